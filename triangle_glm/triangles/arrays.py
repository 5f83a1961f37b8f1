"""A triangle's cells as read-only arrays, which is how models see them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.triangles.amounts import increments
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class Arrays:
    """Rectangles of origins by ages; amounts are NaN where they are unknown or future.

    Attributes
    ----------
    incremental, cumulative : ndarray
        Either may be known where the other is not.
    excluded : ndarray
        The increments that the user left out of fits.
    exposure : ndarray or None
        With one column, or one for each age.
    measure : str or None
        What the amounts are, such as ``"incurred"``, where a segment or a file has said so.
    """

    grid: Grid
    incremental: FloatArray
    cumulative: FloatArray
    excluded: BoolArray
    exposure: FloatArray | None
    measure: str | None = None

    def __post_init__(self) -> None:
        for part in vars(self).values():
            if isinstance(part, np.ndarray):
                part.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @classmethod
    def of(
        cls, grid: Grid, values: FloatArray, cumulative: bool, exposure: FloatArray | None
    ) -> Arrays:
        """Derive the increments from amounts to date, or the other way round."""
        steps, to_date = (
            (increments(values), values) if cumulative else (values, values.cumsum(axis=1))
        )
        return cls(grid, steps, to_date, np.zeros(grid.shape, dtype=bool), exposure)

    @cached_property
    def observed(self) -> BoolArray:
        """Cells whose increment is known and not excluded."""
        return ~(np.isnan(self.incremental) | self.excluded)

    @cached_property
    def latest(self) -> FloatArray:
        """Each origin's amount to date."""
        lengths = self.grid.lengths
        return np.where(lengths > 0, self.cumulative[np.arange(len(lengths)), lengths - 1], 0.0)
