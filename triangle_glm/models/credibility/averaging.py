"""Each age's claims for a unit of exposure, which the additive method adds up (Neuhaus 2014, 4.3)."""

from __future__ import annotations

import numbers
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, check_choice
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.triangles import Triangle


@dataclass(frozen=True)
class Averaging:
    """The options ``average`` and ``last``: how an age's rate is taken from its cells."""

    average: str = "volume"
    last: int | None = None

    def __post_init__(self) -> None:
        check_choice("average", self.average, ("volume", "simple"))
        whole = isinstance(self.last, numbers.Integral) and not isinstance(self.last, bool)
        if self.last is not None and not (whole and self.last >= 1):
            raise DataError(f"last={self.last!r} must be a whole number of origins, 1 or more.")

    def say(self, triangle: Triangle, added: BoolArray | bool = False) -> FloatArray:
        """Return what a unit in each cell adds to its age's rate, once ``added`` cells are known."""
        exposure = exposure_on(triangle, triangle.grid)
        cells = (cells_to_fit(triangle) | added) & (exposure > 0)
        if self.last is not None:
            past = ~triangle.grid.future | added
            cells &= past[::-1].cumsum(axis=0)[::-1] <= self.last
        behind = (
            exposure * cells.sum(axis=0)
            if self.average == "simple"
            else (exposure * cells).sum(axis=0)
        )
        return np.asarray(cells / np.where(cells, behind, np.inf))

    def rates(self, triangle: Triangle) -> FloatArray:
        return np.asarray(
            (self.say(triangle) * np.nan_to_num(triangle.arrays.incremental)).sum(axis=0)
        )

    def on_ultimate(
        self, triangle: Triangle, shares: FloatArray, added: BoolArray | bool = False
    ) -> FloatArray:
        """Return `say` in the rate to ultimate, which the ``shares`` complete for unseen ages."""
        say = self.say(triangle, added)
        seen = shares[: say.shape[1]] @ say.any(axis=0)
        return np.asarray(say / (seen if seen > 0 else np.inf))
