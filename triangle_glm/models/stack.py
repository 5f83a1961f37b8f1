"""Triangles of one shape, held in one array."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.triangle import Triangle

# The most cells in one stack, which bounds the memory of a fit's working arrays.
_MOST_CELLS = 2**18


@dataclass(frozen=True, eq=False)
class Stack:
    """The `Arrays` of several triangles, with a leading axis over them.

    They share their past and future cells, but each has its own labels.

    Attributes
    ----------
    places : ndarray
        The position of each triangle among those that were offered to `stacks`.
    exposure : ndarray or None
        By triangle and origin, if they all have one by origin.
    """

    places: IntArray
    triangles: Sequence[Triangle]
    incremental: FloatArray
    cumulative: FloatArray
    excluded: BoolArray
    latest: FloatArray
    exposure: FloatArray | None

    def __len__(self) -> int:
        return len(self.places)

    @property
    def grid(self) -> Grid:
        """The first triangle's, for the geometry that they share."""
        return self.triangles[0].grid

    def complete_increments(self) -> tuple[FloatArray, BoolArray]:
        """Return the increments, zero where unknown, and mark the triangles with none left out."""
        unknown = np.isnan(self.incremental)
        gaps = (unknown | self.excluded) & ~self.grid.future
        return np.where(unknown, 0.0, self.incremental), np.logical_not(gaps.any(axis=(1, 2)))


def stacks(triangles: Mapping[int, Triangle]) -> Iterator[Stack]:
    """Stack the triangles by shape, given by position; those that are not `_is_plain` are left out."""
    alike = defaultdict(list)
    for place, triangle in triangles.items():
        if _is_plain(triangle):
            grid, exposed = triangle.grid, triangle.arrays.exposure is not None
            alike[grid.shape, grid.steps, grid.valuation, exposed].append(place)
    for ((origins, ages), _, _, exposed), places in alike.items():
        size = max(_MOST_CELLS // (origins * ages), 1)
        for first in range(0, len(places), size):
            chosen = places[first : first + size]
            members = [triangles[place] for place in chosen]
            parts = [triangle.arrays for triangle in members]
            yield Stack(
                np.array(chosen),
                members,
                _joined([part.incremental for part in parts]),
                _joined([part.cumulative for part in parts]),
                _joined([part.excluded for part in parts]),
                _joined([part.latest for part in parts]),
                _joined([part.exposure for part in parts])[..., 0] if exposed else None,
            )


def _is_plain(triangle: Triangle) -> bool:
    """Say whether every origin period is over and has an amount to date, with some cells to come."""
    grid, arrays = triangle.grid, triangle.arrays
    if grid.elapsed[-1] != 1 or arrays.reported is not None or np.isnan(arrays.latest).any():
        return False
    if grid.underwriting:
        return False
    by_origin = arrays.exposure is None or arrays.exposure.shape[1] == 1
    return bool(by_origin and 0 < grid.lengths[-1] < grid.shape[1])


def _joined(arrays: list[Any]) -> Any:
    """Join arrays on a leading axis, which varies fastest in memory if it is the longest.

    numpy loops over the fastest axis, so ten ages there would cost a loop for every ten numbers.
    """
    joined = np.array(arrays)
    if len(joined) > joined.shape[-1]:
        joined = np.asfortranarray(joined)
    joined.flags.writeable = False
    return joined
