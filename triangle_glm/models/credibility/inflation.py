"""A calendar trend: claims are fitted in the latest diagonal's money, and their projection inflated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.patterns.options import checked_number
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.triangle import altered, on_grid


def checked_trend(name: str, rate: Any, grid: Grid) -> float:
    """Return an annual rate of growth that stays finite over the triangle's span."""
    checked = checked_number(name, rate, -0.5, 1, "from -0.5 to 1: write 5% as 0.05")
    if abs(np.log1p(checked)) * grid.shape[0] * grid.origin_months > 1200:
        raise DataError(f"{name}={rate!r} is too steep for so many origins. Use a smaller one.")
    return checked


@dataclass(frozen=True)
class CalendarTrend:
    """Annual growth up to the latest diagonal, and after it."""

    past: float = 0.0
    future: float = 0.0

    def _index(self, periods: IntArray, grid: Grid) -> FloatArray:
        rate = np.where(periods > 0, self.future, self.past)
        return np.asarray((1 + rate) ** (periods * grid.dev_months / 12))

    def on(self, grid: Grid) -> FloatArray:
        """Return the index of every cell; 1 on the latest diagonal."""
        return self._index(grid.calendar - grid.valuation, grid)

    def at(self, cells: FutureCells) -> FloatArray:
        """Return the index of each future cell."""
        return self._index(cells.ahead + 1, cells.grid)

    def removed_from(self, triangle: Triangle) -> Triangle:
        """Return the increments in the latest diagonal's money."""
        if not self.past:
            return triangle
        grid, arrays = triangle.grid, triangle.arrays
        real = arrays.incremental / self.on(grid)
        deflated = on_grid(grid, real, cumulative=False, exposure=arrays.exposure)
        return altered(deflated, excluded=arrays.excluded)
