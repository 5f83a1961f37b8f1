"""Finding the cells and steps of one valuation among those of a later one.

From a year end to the next, a cell keeps its labels. To a quarter end the ages move, from 12, 24, 36
to 3, 15, 27, and each old period lies across two new ones.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.timeline.labels import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.continuation import continuation
from triangle_glm.triangles.grid import Grid


class AgeMap:
    """How a later grid lies on an earlier one.

    Attributes
    ----------
    months : int
        Between the valuations.
    same : bool
        Whether their cells stand for the same periods.
    dropped : int
        How many of the oldest origins the later one lacks.
    added : tuple
        Its new origins.
    origins : tuple
        Those of either grid; ``shared`` marks the ones that both have.
    """

    def __init__(self, old: Grid, new: Grid) -> None:
        self.old, self.new = old, new
        self.dropped, self.months, self.same = continuation(old, new)
        if self.months < 0:
            raise DataError(
                f"The new data are valued at {new.valuation_label()}, before the earlier review's "
                f"{old.valuation_label()}. Give them the other way round."
            )
        self.added = new.origins[old.shape[0] - self.dropped :]
        self.origins = (*old.origins[: self.dropped], *new.origins)
        if len(self.origins) < old.shape[0]:
            raise DataError(
                f"The new data end with origin {show(new.origins[-1])}, and the earlier review went "
                f"on to {show(old.origins[-1])}. Check the file."
            )
        position = np.arange(len(self.origins))
        self.shared = (self.dropped <= position) & (position < old.shape[0])

    def of_old(self, values: FloatArray) -> FloatArray:
        """Lay values for the old origins along all of them, with zeros for the others."""
        return np.pad(values, (0, len(self.added)))

    def of_new(self, values: FloatArray) -> FloatArray:
        """Lay values for the new origins along all of them, with zeros for the others."""
        return np.pad(values, (self.dropped, 0))

    def row_of(self, row: int) -> int | None:
        """Return where an old origin now stands, if it does."""
        return row - self.dropped if 0 <= row - self.dropped < self.new.shape[0] else None

    def old_step(self, step: int) -> int:
        """Return the old step whose rule a new one follows.

        Steps of one length keep their position, so that four quarterly rolls end where they began.
        """
        if self.old.dev_months == self.new.dev_months:
            return step
        middle = self.new.first_age + self.new.dev_months * (2 * step + 1) // 2
        return max((middle - self.old.first_age) // self.old.dev_months, 0)

    def column_like(self, column: int) -> int:
        """Return the new age that takes the place of an old one.

        Over four quarters 12 becomes 15, 18, 21 and 12 again, and never an age within the first year.
        """
        if (step := self.old.dev_months) == self.new.dev_months:
            shift = self.old.first_age // step - self.new.first_age // step
            return int(np.clip(column + shift, 0, self.new.shape[1] - 1))
        return int(np.abs(self.new.age_months - self.old.age_months[column]).argmin())

    def cells_like(self, row: int, column: int, earlier: Triangle, later: Triangle) -> list[int]:
        """Return the columns of the new cells that hold what made an old cell stand out."""
        now = self.row_of(row)
        if now is None:
            return []
        ends = self.new.age_months[: self.new.lengths[now]]
        sign = np.sign(_departures(earlier)[row, column])
        return self._holding(self.old.age_months[column], ends, sign * _departures(later)[now])

    def diagonals_like(self, diagonal: int, earlier: Triangle, later: Triangle) -> list[int]:
        """Return the new diagonals that hold what made an old one stand out."""
        old, new = self.old, self.new
        before, after = (
            np.bincount(x.grid.calendar.ravel(), _departures(x).ravel(), x.grid.valuation + 1)
            for x in (earlier, later)
        )
        end = old.first_age + old.dev_months * diagonal - old.origin_months * self.dropped
        ends = new.first_age + new.dev_months * np.arange(new.valuation + 1)
        return self._holding(end, ends, np.sign(before[diagonal]) * after)

    def _holding(self, end: int, ends: IntArray, marks: FloatArray) -> list[int]:
        """Return the new periods within an old one, or else the more marked of those across it."""
        start, starts = max(end - self.old.dev_months, 0), np.maximum(ends - self.new.dev_months, 0)
        shared = np.minimum(ends, end) - np.maximum(starts, start)
        if (inside := np.flatnonzero(shared == ends - starts)).size:
            return [int(k) for k in inside]
        across = np.flatnonzero(shared > 0).tolist()
        return sorted(across, key=lambda k: (marks[k], shared[k]))[-1:]


def _departures(triangle: Triangle) -> FloatArray:
    """Return how far each increment is from what the other origins' link ratios would give."""
    amounts = triangle.arrays.cumulative
    known = ~np.isnan(amounts[:, :-1] + amounts[:, 1:])
    before, after = (np.where(known, x, 0.0) for x in (amounts[:, :-1], amounts[:, 1:]))
    others_before, others_after = before.sum(axis=0) - before, after.sum(axis=0) - after
    compared = known & (others_before != 0)
    factors = np.divide(others_after, others_before, out=np.ones(known.shape), where=compared)
    return np.pad(np.where(compared, after - factors * before, 0.0), ((0, 0), (1, 0)))
