"""A table that has been found in a file, and the last steps from it to a triangle."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, listing, warn
from triangle_glm.readers import checks, meaning, premiums
from triangle_glm.readers.cells.numbers import Numbers
from triangle_glm.readers.cells.sheet import Sheet
from triangle_glm.readers.doubts import Choice, in_file
from triangle_glm.readers.hints import Hints
from triangle_glm.timeline import words
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import per_origin_or_cell
from triangle_glm.triangles.building.cells import Built, Cells
from triangle_glm.triangles.source import Source
from triangle_glm.triangles.triangle import altered, from_built

# The sheets and blocks that hold no triangle, on which premiums may stand; read only if need be.
Elsewhere = Callable[[], Iterable[Sheet]]


class Reading(ABC):
    """What wide and long tables have in common.

    Attributes
    ----------
    titles
        The words that name the amounts, the nearest first.
    cells
        The labelled amounts; None for payments.
    hidden
        The name of the hidden rows and columns among them, if any are.
    siblings
        The table's other columns of claims.
    """

    layout: str
    numbers: Numbers
    cells: Cells | None = None
    hidden = ""
    shows_errors = True
    siblings: tuple[Choice, ...] = ()

    def __init__(self, name: str, titles: tuple[str, ...], hints: Hints) -> None:
        self.name, self.titles, self.hints = name, titles, hints

    def classes(self) -> list[Choice]:
        """Return the classes of business that are added up here, unless one of them is chosen."""
        return []

    @abstractmethod
    def build(self) -> Built:
        """Place the amounts in time."""

    @abstractmethod
    def headings(self) -> list[str]:
        """Name the other numbers that the table gives by origin."""

    @abstractmethod
    def typical(self, name: str) -> float:
        """Return roughly how large the numbers under one of those headings are."""

    @abstractmethod
    def by_origin(self, name: str, built: Built) -> FloatArray | None:
        """Return the numbers under a heading, or None if there is no such heading."""

    @abstractmethod
    def set_aside(self) -> list[str]:
        """Name what the table holds beside the triangle."""

    @abstractmethod
    def notes(self) -> list[str]:
        """Say what was assumed in reading it."""

    @property
    def premiums(self) -> list[str]:
        return [name for name in self.headings() if name in words.PREMIUM]

    def triangle(self, elsewhere: Elsewhere, *, with_exposure: bool = True) -> Triangle:
        """Build the triangle, check it, and record how it was read."""
        hints, options = self.hints, self.hints.options
        exposure = hints.exposure if with_exposure else None
        with in_file(self.name):
            self.check_amounts()
            built = self.build()
            notes = list(built.notes)
            if hints.ratio_to is not None:
                built = self._times_premiums(built, elsewhere, notes)
            if isinstance(exposure, str):
                notes.append(f"exposure from {exposure!r}")
                exposure = self._numbers(exposure, built, elsewhere, "exposure")
            checks.of_triangle(built, self.titles, options, shows_errors=self.shows_errors)
            triangle = from_built(built, cumulative=options.cumulative)
            if exposure is not None:
                triangle = triangle.with_exposure(exposure)
        source = self.source(triangle, [triangle.grid.describe(), *notes])
        return altered(triangle, source, measure=meaning.measure_of(self.titles))

    def check_amounts(self) -> None:
        """Make the checks that need no calendar."""
        if self.hidden:
            warn(f"The amounts in the {self.hidden} of {self.name} are read like the others.")
        if self.cells is None:
            return
        checks.of_basis(self.titles, self.hints.options.cumulative)
        if self.hints.ratio_to is None:
            sizes = {name: self.typical(name) for name in self.premiums}
            checks.of_amounts(self.cells, self.titles, sizes, percent=self.numbers.percent)

    def source(self, sample: Triangle | None, notes: list[str]) -> Source:
        attached = sample is not None and sample.arrays.exposure is not None
        hidden = f"{self.hidden} read" if self.hidden else ""
        return Source(
            self.name,
            self.layout,
            sample.grain if sample else "",
            sample.dev_grain if sample else "",
            tuple(self.set_aside()),
            () if attached else tuple(self.premiums),
            tuple(filter(None, (*notes, *self.notes(), hidden))),
            bool(self.hints.options.cumulative),
            self.titles,
        )

    def _numbers(self, name: str, built: Built, elsewhere: Elsewhere, keyword: str) -> FloatArray:
        found = self.by_origin(name, built)
        if found is None:
            found = premiums.look_up(elsewhere(), name, built.grid, self.titles, self.numbers)
        if found is None:
            known = listing(map(repr, self.headings()), most=15)
            raise DataError(
                f"There is no column {name!r} with a number for each origin. "
                + (f"Use one of {known}." if known else f"Give {keyword}= the numbers themselves.")
            )
        return found

    def _times_premiums(self, built: Built, elsewhere: Elsewhere, notes: list[str]) -> Built:
        """Turn ratios into amounts."""
        base: Any = self.hints.ratio_to
        if isinstance(base, numbers.Real):
            notes.append(f"cells multiplied by {base:g}" * (base != 1))
            sizes = per_origin_or_cell(base, built.grid, "ratio_to")
            return replace(built, values=built.values * sizes)
        named = repr(base) if isinstance(base, str) else "the numbers given"
        if isinstance(base, str):
            base = self._numbers(base, built, elsewhere, "ratio_to")
        values = built.values * per_origin_or_cell(base, built.grid, "ratio_to")
        in_hundredths = not self.numbers.percent and checks.are_per_cent(built.values, self.titles)
        notes.append(f"cells read as {'per cent of' if in_hundredths else 'ratios to'} {named}")
        return replace(built, values=values / np.float64(100 if in_hundredths else 1))
