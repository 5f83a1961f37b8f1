"""The origin period after the last: its cells, its label and its reserve."""

from __future__ import annotations

import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm.errors import ModelError, warn
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.timeline.periods import period_label
from triangle_glm.triangles.grid import Grid


class NextPeriod(NamedTuple):
    """What a model's options leave unsaid about the next period."""

    warning: str | None = None
    refusal: str | None = None

    def check(self) -> None:
        if self.refusal:
            raise ModelError(self.refusal)
        if self.warning:
            warn(self.warning)


class NextPeriodReserve(Reserve):
    """The claims of one more origin. Its grid keeps the others, for the sake of the calendar."""

    def by_origin(self) -> pd.DataFrame:
        """Return the one row of the next period; see `Reserve.by_origin`."""
        return super().by_origin().iloc[-1:]


def next_cells(grid: Grid) -> FutureCells:
    """Return the cells of one more origin, which is the last row of their grid."""
    origins, dev = grid.shape[0], np.arange(grid.shape[1])
    wait = max(grid.steps * origins - grid.valuation - 1, 0)
    grid = grid.replace(origins=(*grid.origins, _next_origin(grid)))
    return FutureCells(grid, np.zeros(origins + 1), np.full(len(dev), origins), dev, wait + dev)


def _next_origin(grid: Grid) -> object:
    last = grid.origins[-1]
    if isinstance(last, pd.Period):
        return last + 1
    if isinstance(last, numbers.Integral) and int(last) < 9999:
        return int(last) + 1
    if grid.start is None:
        return "next"
    return period_label(
        grid.start + (grid.shape[0] + 1) * grid.origin_months - 1, grid.origin_months
    )
