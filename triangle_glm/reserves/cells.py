"""The cells that a reserve covers, as flat arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class FutureCells:
    """The cells of a reserve, ordered by development period and then by origin.

    Every vector over future cells follows this order: ``rectangle[cells.origin, cells.dev]``.

    Attributes
    ----------
    grid : Grid
        Reaches as far as the reserve does, tail included.
    latest : ndarray
        Each origin's amount to date.
    origin, dev : ndarray
        Each cell's row and column.
    ahead : ndarray
        The calendar period in which the cell is paid; 0 is the first after the valuation.
    case : ndarray or None
        Each origin's case reserves, where the cells are payments and those are known.
    """

    grid: Grid
    latest: FloatArray
    origin: IntArray
    dev: IntArray
    ahead: IntArray
    case: FloatArray | None = None

    @classmethod
    def of(cls, grid: Grid, latest: FloatArray) -> FutureCells:
        """Return all the future cells of a grid."""
        dev, origin = np.nonzero(grid.future.T)
        return cls(grid, latest, origin, dev, grid.steps * origin + dev - (grid.valuation + 1))

    def with_tail(self, periods: int) -> FutureCells:
        """Add ``periods`` tail cells to every origin.

        An origin that passed the last age some time ago still has its whole tail to come, starting
        in the next period.
        """
        origins, width = self.grid.shape
        grid = self.grid.extended(width + periods)
        later, origin = np.divmod(np.arange(periods * origins), origins)
        ahead = np.maximum(grid.steps * origin + width - grid.valuation - 1, 0) + later
        return FutureCells(
            grid,
            self.latest,
            np.append(self.origin, origin),
            np.append(self.dev, width + later),
            np.append(self.ahead, ahead),
        )

    def covering(self, wanted: BoolArray) -> FutureCells:
        """Add the cells that reach a mask of origins by future calendar periods."""
        grid, used = self.grid, self.by_period(np.ones(len(self)), wanted.shape[1]) > 0
        if not (wanted & ~used[:, : wanted.shape[1]]).any():
            return self
        first = np.minimum(
            grid.valuation + 1 - grid.steps * np.arange(grid.shape[0]), grid.shape[1]
        )
        first[self.origin] = self.dev - self.ahead
        used[:, : wanted.shape[1]] |= wanted
        used = np.logical_or.accumulate(used[:, ::-1], axis=1)[:, ::-1]
        origin, ahead = np.nonzero(used & (first[:, None] + np.arange(used.shape[1]) >= 0))
        dev = first[origin] + ahead
        order = np.lexsort((origin, dev))
        grid = grid.extended(max(int(dev.max()) + 1, grid.shape[1]))
        return replace(self, grid=grid, origin=origin[order], dev=dev[order], ahead=ahead[order])

    def __len__(self) -> int:
        return len(self.origin)

    @cached_property
    def periods(self) -> int:
        """The number of calendar periods up to the last payment."""
        return int(self.ahead.max(initial=-1)) + 1

    def pick(self, rectangle: np.ndarray) -> np.ndarray:
        """Return the future cells of an array whose first two axes are origin and age."""
        return rectangle[self.origin, self.dev]

    def scatter(self, values: FloatArray, fill: float = 0.0) -> FloatArray:
        """Lay a vector over the future cells out on the rectangle."""
        rectangle = np.full(self.grid.shape, fill)
        rectangle[self.origin, self.dev] = values
        return rectangle

    def by_period(self, values: FloatArray, periods: int = 0) -> FloatArray:
        """Lay a vector out by origin and future calendar period, with at least ``periods``."""
        table = np.zeros((self.grid.shape[0], max(periods, self.periods)))
        table[self.origin, self.ahead] = values
        return table

    def add_by_origin(self, values: FloatArray) -> FloatArray:
        """Add up a vector over the future cells within each origin."""
        return np.bincount(self.origin, values, self.grid.shape[0]).astype(float)

    def groups(self, by: str) -> tuple[IntArray, int]:
        """Return each cell's group and the number of groups: by origin, calendar or total."""
        if by == "origin":
            return self.origin, self.grid.shape[0]
        if by == "calendar":
            return self.ahead, self.periods
        return np.zeros(len(self), dtype=np.intp), 1

    def index(self, by: str) -> pd.Index:
        """Label the groups by origin or by calendar period."""
        if by == "origin":
            return self.grid.origin_index()
        first = self.grid.valuation + 1
        return self.grid.calendar_index(range(first, first + self.periods))
