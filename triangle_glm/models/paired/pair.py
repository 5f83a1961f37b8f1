"""Paid and incurred amounts as one array, and the estimates that the methods share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, ModelError, warn
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment, measure

BASES = ("paid", "incurred")
# The part of an amount below which a difference from it is only rounding.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Pair:
    """Amounts to date. The first axis of every array is paid, then incurred.

    Attributes
    ----------
    cumulative, excluded : ndarray
        By origin and age.
    latest : ndarray
        By origin; known for every origin that has a future.
    """

    grid: Grid
    cumulative: FloatArray
    excluded: BoolArray
    latest: FloatArray

    @classmethod
    def of(cls, segment: Segment, needed_by: str, names: tuple[str, str] = BASES) -> Pair:
        arrays = [known_to_date(segment, name, needed_by).arrays for name in names]
        fields = zip(*((one.cumulative, one.excluded, one.latest) for one in arrays), strict=True)
        pair = cls(segment.grid, *map(np.stack, fields))
        if pair.linked.sum(axis=1).max(axis=1, initial=0).min() < 2:
            raise ModelError(
                f"{needed_by} needs two origins that are known at two successive ages, to measure "
                "how they vary. Use more origins, or exclude fewer cells."
            )
        return pair

    @property
    def linked(self) -> BoolArray:
        """Mark the steps with both ends known, less those that end in an excluded cell."""
        return ~(np.isnan(np.diff(self.cumulative)) | self.excluded[..., 1:])

    @property
    def ahead(self) -> BoolArray:
        """Mark the steps that each origin has still to take."""
        return self.grid.future[:, 1:]

    @property
    def needed(self) -> BoolArray:
        """Mark the steps that any origin has still to take."""
        return np.asarray(self.ahead.any(axis=0))

    @property
    def open(self) -> BoolArray:
        """Mark the origins that have a future."""
        return np.asarray(self.ahead.any(axis=1))

    @property
    def case(self) -> FloatArray:
        paid, incurred = self.cumulative
        return np.where(abs(incurred - paid) <= ROUNDING * abs(paid), 0.0, incurred - paid)

    def future_steps(self) -> Iterator[tuple[int, slice]]:
        """Yield each step that lies ahead, with the origins that have to take it."""
        for step, count in enumerate(self.ahead.sum(axis=0)):
            if count:
                yield step, slice(self.grid.shape[0] - count, None)

    def name_steps(self, steps: BoolArray) -> str:
        return f"from {self.grid.name_ages(np.append(steps, False))}"

    def name_links(self, links: BoolArray) -> str:
        """Name links by the cells that they start from."""
        return self.grid.name_cells(links)

    def warn_of_unseen_steps(self, unseen: BoolArray, measure_name: str) -> None:
        if (unseen := unseen & self.needed).any():
            warn(
                f"No {measure_name} link ratio can be used {self.name_steps(unseen)}, so no "
                "development is assumed there. Exclude fewer cells, or fill the holes."
            )

    def warn_of_empty_origins(self) -> None:
        if (empty := self.open & (self.latest == 0).all(axis=0)).any():
            warn(
                f"Nothing is paid or incurred in {self.grid.name_origins(empty)}, so the reserve "
                "there is zero. If there was business, use BornhuetterFerguson for it."
            )


def known_to_date(segment: Segment, name: str, needed_by: str) -> Triangle:
    """Return a measure, which must be known on the latest diagonal of every open origin."""
    triangle, grid = measure(segment, name, needed_by), segment.grid
    unknown = np.isnan(triangle.arrays.latest) & grid.future.any(axis=1)
    if unknown.any():
        cells = unknown[:, None] & (grid.calendar == grid.valuation)
        raise DataError(
            f"{needed_by} projects from the latest diagonal, and {name} is unknown at "
            f"{grid.name_cells(cells)}. Give the figure, or use an earlier valuation."
        )
    return triangle


def quotient(top: FloatArray, bottom: FloatArray, otherwise: float = 0.0) -> FloatArray:
    """Divide, with a stated answer where the divisor is zero."""
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1), otherwise)


def borrowed(values: FloatArray, known: BoolArray) -> FloatArray:
    """Fill the last axis, where it is not known, from the nearest earlier entry or else the first."""
    own = np.where(known, np.arange(len(known)), known.argmax())
    return values[..., np.maximum.accumulate(own)]


def correlated(normals: FloatArray, correlation: float) -> FloatArray:
    """Give two independent standard normals, along the first axis, a correlation."""
    first, second = normals
    return np.stack([first, correlation * first + np.sqrt(max(1 - correlation**2, 0)) * second])
