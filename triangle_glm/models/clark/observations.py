"""The amounts that a growth curve is fitted to, each over a run of development periods."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.triangles import Triangle


class Observations(NamedTuple):
    """What an origin added from its ``first`` period to its ``last``, which is mostly the same."""

    origin: IntArray
    first: IntArray
    last: IntArray
    amount: FloatArray

    @classmethod
    def of(cls, triangle: Triangle, allowed: BoolArray) -> Observations:
        """Take the known increments, and the growth across each gap in the cumulative amounts."""
        incremental, cumulative = triangle.arrays.incremental, triangle.arrays.cumulative
        unknown = np.isnan(incremental)
        origin, dev = np.nonzero(allowed & ~unknown)
        bridges = []
        for row, last in np.argwhere(unknown & ~np.isnan(cumulative)):
            first = np.flatnonzero(~np.isnan(cumulative[row, :last])).max(initial=-1) + 1
            if (allowed & unknown)[row, first : last + 1].all():
                before = cumulative[row, first - 1] if first else 0.0
                bridges.append((row, first, last, cumulative[row, last] - before))
        single = (origin, dev, dev, incremental[origin, dev])
        if not bridges:
            return cls(*single)
        joined: list[Any] = [*map(np.append, single, zip(*bridges, strict=True))]
        return cls(*joined)

    def only(self, kept: BoolArray) -> Observations:
        return Observations(self.origin[kept], self.first[kept], self.last[kept], self.amount[kept])

    def cover(self, shape: tuple[int, int]) -> FloatArray:
        """Return 1 in the cells of the rectangle that the amounts cover, and 0 elsewhere."""
        edges = np.zeros((shape[0], shape[1] + 1))
        edges[self.origin, self.first] += 1
        edges[self.origin, self.last + 1] -= 1
        return edges.cumsum(axis=1)[:, :-1]

    def runs(self, width: int) -> tuple[FloatArray, IntArray]:
        """Return a row of ones and zeros for each distinct run of periods, and each amount's row."""
        codes, which = np.unique(self.first * width + self.last, return_inverse=True)
        first, last = np.divmod(codes[:, None], width)
        periods = np.arange(width)
        return ((first <= periods) & (periods <= last)) * 1.0, which
