"""Financial years, in which the amounts of segments of any grain are set side by side."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment


class FinancialYears(NamedTuple):
    """The month at whose ``end`` a review is valued, and the ``first`` month of its years, from 0.

    Years start when annual origins do, or else in January, and each is named by its start. Origins
    with no dates count from year 1.
    """

    end: int
    first: int

    @classmethod
    def of(cls, grids: Iterable[Grid]) -> FinancialYears:
        grids = list(grids)
        dated = (x.end_month(x.valuation) for x in grids if x.start is not None)
        end = int(next(dated, max(x.latest_months[0] for x in grids) + 11))
        starts = (end + 1 - x.latest_months[0] for x in grids if x.origin_months == 12)
        return cls(end, int(next(starts, 0)) % 12)

    def year(self, month: int) -> int:
        return (month - self.first) // 12

    def last_month(self, year: int) -> int:
        """Return the month that ends a year, or the valuation's if that is sooner."""
        return min(12 * year + self.first + 11, self.end)

    def of_origins(self, grid: Grid) -> IntArray:
        """Return the year in which each origin starts."""
        return (self.end + 1 - grid.latest_months - self.first) // 12

    def summed(self, grid: Grid, amounts: FloatArray) -> pd.Series:
        """Add up amounts by origin within the years."""
        return pd.Series(amounts).groupby(self.of_origins(grid)).sum()

    def standing(self, data: Segment, year: int) -> FloatArray:
        """Return rows of each origin's paid and case amounts at a year's end; NaN where unknown."""
        grid = data.grid
        rows, months = (
            np.arange(grid.shape[0]),
            grid.latest_months - self.end + self.last_month(year),
        )
        column, between = np.divmod(months - grid.first_age, grid.dev_months)
        cells = rows, np.clip(column, 0, grid.shape[1] - 1)
        paid = data.paid.arrays.cumulative[cells]
        incurred = np.nan if data.incurred is None else data.incurred.arrays.cumulative[cells]
        return np.where(months > 0, np.where(between, np.nan, [paid, incurred - paid]), 0.0)
