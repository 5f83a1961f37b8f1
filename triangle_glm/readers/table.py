"""A table that has been found in a file, and the last steps from it to a triangle."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, listing, silenced, warn
from triangle_glm.readers import checks
from triangle_glm.readers.headings import class_in, measure_of, period_of
from triangle_glm.readers.hints import Choice, Hints, in_file
from triangle_glm.readers.numbers import Numbers
from triangle_glm.readers.sheet import Sheet, as_label
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.cells import DASH, Built, LabelledCells, build
from triangle_glm.triangles.grid import Grid, per_origin_or_cell
from triangle_glm.triangles.tables import has_column
from triangle_glm.triangles.triangle import (
    Source,
    Triangle,
    altered,
    as_headed,
    check_last_diagonal,
    from_built,
)

# Numbers by origin that stand apart from the triangle, in a small table or on their own sheet.


# How many of a table's first columns may hold its origins.
_REACH = 6


def look_up(
    sheets: Iterable[Sheet], name: str, grid: Grid, titles: Sequence[str], numbers: Numbers
) -> FloatArray | None:
    """Return the numbers under a heading, or on a sheet, of this name; ``titles`` break a tie."""
    found = [
        (line, heading)
        for sheet in sheets
        for view in (sheet, sheet.turn())
        for line, heading, above in _lines(view, grid)
        if has_column([heading, *above, sheet.title], name)
    ]
    classes = [class_in(title) for title in titles]
    for names in ([name], classes):
        found = [x for x in found if has_column(names, x[1])] or found
    if len(found) > 1:
        places = listing(f"{heading!r} at {line.where(0, 0)}" for line, heading in found)
        raise DataError(f"{name!r} could be any of {places}. Give the heading of one.")
    if not found:
        return None
    line, written = found[0][0], found[0][0].cells[:, 0].tolist()
    values, marks = replace(numbers).parse(written, lambda k: line.where(k, 0))
    values[marks == DASH] = 0.0
    for row in np.flatnonzero(np.isnan(values)).tolist():
        raise line.refuse(row, 0, f"the exposure {written[row]!r} is not a number. Correct it.")
    return values


def _lines(sheet: Sheet, grid: Grid) -> Iterator[tuple[Sheet, str, list[object]]]:
    """Yield each column of numbers beside all the origins, its heading, and the words above that."""
    wanted = [period_of(origin) or show(origin) for origin in grid.origins]
    for side in np.flatnonzero(sheet.filled.any(axis=0))[:_REACH].tolist():
        labels = [period_of(x) or show(x) for x in map(as_label, sheet.cells[:, side])]
        if any(labels.count(origin) != 1 for origin in wanted):
            continue
        rows = [labels.index(origin) for origin in wanted]
        texts = sheet.part(slice(min(rows)))
        named = np.flatnonzero((texts.filled & ~texts.numeric).any(axis=1)).tolist()
        above = [x for row in named if texts.filled[row].sum() == 1 for x in texts.cells[row] if x]
        for column in np.flatnonzero(sheet.numeric[rows].any(axis=0)).tolist():
            if column != side:
                heads = [str(x) for x in texts.cells[named, column] if x != ""]
                yield sheet.part(rows, [column]), heads[-1] if heads else "", above
        return


# The sheets and blocks that hold no triangle, on which premiums may stand; read only if need be.
Elsewhere = Callable[[], Iterable[Sheet]]


class SourceTable(ABC):
    """The base of wide and long tables.

    Attributes
    ----------
    titles
        The words that name the amounts, the nearest first.
    cells
        The labelled amounts; None for payments.
    hidden
        The name of the hidden rows and columns among them, if any are.
    origin_headings, captions
        The words that head the origins, and the other words round the amounts that are no titles.
    siblings
        The table's other columns of claims.
    """

    layout: str
    numbers: Numbers
    cells: LabelledCells | None = None
    hidden = ""
    origin_headings: tuple[object, ...] = ()
    captions: tuple[str, ...] = ()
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
        """List the assumptions made in reading it."""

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
            triangle = self.meanings(triangle, notes)(triangle)
        return altered(triangle, self.source(triangle, [triangle.grid.describe(), *notes]))

    def meanings(self, sample: Triangle, notes: list[str]) -> Callable[[Triangle], Triangle]:
        """Return a function that sets a triangle's date, measure and basis from the titles."""
        hints, date, underwriting = self.hints, self.hints.valued_at, self.hints.underwriting
        if self.cells is not None:
            checks.of_basis(sample, self.titles)
        if date is None and hints.options.as_of is None:
            if date := checks.date_in_title(sample, self.titles):
                notes.append(f"last diagonal dated {date} by the title")
            else:
                check_last_diagonal(sample, "Give its date as valued_at=")
        if underwriting is None:
            headings = (*self.origin_headings, sample.grid.origins[0])
            underwriting = words.by_underwriting(headings, (*self.titles, *self.captions))
        if underwriting is None:
            warn(
                f"{self.name} names both accident and underwriting periods, and is read by accident. "
                "Give underwriting=True if it is not, or underwriting=False to confirm."
            )
        earned = hints.exposure_earned
        if earned is None and sample.arrays.exposure is not None:
            earned = self._earned(sample if date is None else sample.valued_at(date))

        def stated(triangle: Triangle) -> Triangle:
            triangle = triangle if date is None else triangle.valued_at(date)
            triangle = as_headed(triangle, None, bool(underwriting), earned)
            return altered(triangle, measure=measure_of(self.titles))

        return stated

    def _earned(self, triangle: Triangle) -> bool | None:
        """Infer from its heading whether the exposure of an unfinished period is earned."""
        name, grid = self.hints.exposure, triangle.grid
        if not isinstance(name, str):
            return None
        earned, elapsed = words.is_earned(name), grid.elapsed[-1]
        if self.cells is not None and self.hints.options.as_of is not None and elapsed < 1:
            # The exposure is as of the file's own date, which may be later than the one asked for.
            with suppress(DataError), silenced():
                cells = self.cells
                cells = cells.take(np.unique([cells.rows, cells.columns], True, axis=1)[1])
                whole = build(cells, replace(self.hints.options, as_of=None)).grid
                if whole.end_month(whole.valuation) > grid.end_month(grid.valuation):
                    return (
                        False if earned is False or whole.elapsed[grid.shape[0] - 1] == 1 else None
                    )
        sizes = np.asarray(triangle.arrays.given_exposure).mean(axis=1)[-2:]
        if earned is not None and elapsed < 1 and sizes[0] > 0:
            growth = sizes[-1] / sizes[0] / (elapsed if earned else 1)
            if growth > 1.5 if earned else growth < min(elapsed**0.5, 0.8):
                warn(
                    f"{name!r} is taken as {'earned so far' if earned else 'that of whole periods'}, "
                    f"which makes the newest period {growth:.0%} of the one before. Give "
                    f"exposure_earned={not earned} if it is not; exposure_earned={earned} confirms."
                )
        return earned

    def check_amounts(self) -> None:
        """Make the checks that need no calendar."""
        if self.hidden:
            warn(f"The amounts in the {self.hidden} of {self.name} are read like the others.")
        if self.cells is not None and self.hints.ratio_to is None:
            sizes = {name: self.typical(name) for name in self.premiums}
            checks.of_amounts(self.cells, self.titles, sizes, percent=self.numbers.percent)

    def source(self, sample: Triangle | None, notes: list[str]) -> Source:
        offers = self.premiums
        if sample is not None and sample.underwriting:
            offers.sort(key=lambda name: name in words.EARNED)
        attached = sample is not None and sample.arrays.exposure is not None
        hidden = f"{self.hidden} read" if self.hidden else ""
        return Source(
            self.name,
            self.layout,
            sample.grain if sample else "",
            sample.dev_grain if sample else "",
            tuple(self.set_aside()),
            () if attached else tuple(offers),
            tuple(filter(None, (*notes, *self.notes(), hidden))),
            bool(self.hints.options.cumulative),
            self.titles,
        )

    def _numbers(self, name: str, built: Built, elsewhere: Elsewhere, keyword: str) -> FloatArray:
        found = self.by_origin(name, built)
        if found is None:
            found = look_up(elsewhere(), name, built.grid, self.titles, self.numbers)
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
            notes.append(f"cells multiplied by {base:g}" if base != 1 else "")
            sizes = per_origin_or_cell(base, built.grid, "ratio_to")
            return replace(built, values=built.values * sizes)
        named = repr(base) if isinstance(base, str) else "the numbers given"
        if isinstance(base, str):
            base = self._numbers(base, built, elsewhere, "ratio_to")
        values = built.values * per_origin_or_cell(base, built.grid, "ratio_to")
        in_hundredths = not self.numbers.percent and checks.are_per_cent(built.values, self.titles)
        notes.append(f"cells read as {'per cent of' if in_hundredths else 'ratios to'} {named}")
        return replace(built, values=values / np.float64(100 if in_hundredths else 1))
