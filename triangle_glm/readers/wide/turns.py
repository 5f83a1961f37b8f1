"""Wide tables whose rows or columns take turns: for each origin, paid and then incurred."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, listing
from triangle_glm.readers.cells.sheet import Sheet
from triangle_glm.readers.doubts import Choice, Unsettled
from triangle_glm.readers.headings import axis_in, is_summary
from triangle_glm.timeline import words
from triangle_glm.timeline.words import plain

# How many of the first columns may hold the names, and how many names may take turns.
_TURN_REACH, _MOST_NAMES = 4, 8
# What where= calls a column of names that has no heading.
_UNHEADED = "measure"


@dataclass(frozen=True)
class Turns:
    """The ``rows`` of a sheet whose ``names``, in one ``column``, come round again and again."""

    sheet: Sheet
    column: int
    header: int
    heading: str
    rows: list[int]
    names: list[str]

    @classmethod
    def of(cls, sheet: Sheet) -> Turns | None:
        """Find such rows, or else such columns."""
        for view in (sheet, sheet.turn()):
            for column in range(min(view.cells.shape[1], _TURN_REACH)):
                if found := cls._in_column(view, column):
                    return found
        return None

    @classmethod
    def _in_column(cls, sheet: Sheet, column: int) -> Turns | None:
        top = range(min(len(sheet.cells), 30))
        line = sheet.part(columns=[column])
        named = np.flatnonzero(line.filled[:, 0] & ~line.numeric[:, 0])
        texts = [str(x).strip() for x in line.cells[named, 0]]
        if len(set(texts[:60])) > len(texts[:60]) - 3:
            return None
        header = next(
            (row for row in top if len(axis_in(sheet.cells[row, column + 1 :])) > 2), None
        )
        if header is None:
            return None
        heading = str(sheet.cells[header, column]).strip()
        if texts.count(heading) > 1:
            # This is a row of a long table, whose small numbers passed for ages.
            return None
        rows = [
            row
            for row in named[named > header].tolist()
            if not any(map(is_summary, sheet.cells[row, :column]))
        ]
        own = [str(x).strip() for x in sheet.cells[rows, column]]
        names = list(dict.fromkeys(own))
        cycles = all(name == names[k % len(names)] for k, name in enumerate(own))
        if not (cycles and 1 < len(names) <= _MOST_NAMES and len(own) >= 3 * len(names)):
            return None
        # In stacked triangles the origins come round too, but with different numbers of amounts.
        counts = sheet.numeric[rows[: len(names)], column + 1 :].sum(axis=1)
        if axis_in(names) or np.ptp(counts) > 1:
            return None
        return cls(sheet, column, header, heading or _UNHEADED, rows, names)

    def chosen(self, wanted: Any) -> Sheet:
        """Return the sheet with only the rows of one name, or ask for a name if none is given."""
        sheet, count = self.sheet, len(self.names)
        lines = "columns" if sheet.turned else "rows"
        if wanted is None:
            raise Unsettled.among(
                f"The {lines} of {sheet.name} are by turns {listing(map(repr, self.names))}. Choose "
                f"one triangle with where={ {self.heading: self.names[0]}!r} or the like.",
                (Choice({"where": {self.heading: name}}, (name,)) for name in self.names),
            )
        fits = [k for k, name in enumerate(self.names) if plain(name) == plain(str(wanted))]
        if len(fits) != 1:
            raise DataError(
                f"{wanted!r} names none of the {lines} of {sheet.name}. Give {self.heading!r} "
                f"one of {listing(map(repr, self.names))}."
            )
        own, cells = self.rows[fits[0] :: count], sheet.cells.copy()
        # An origin's label and premium are often written once, beside the first of its rows.
        shared = [k < self.column or x in words.PREMIUM for k, x in enumerate(cells[self.header])]
        for row, first in zip(own, self.rows[::count], strict=False):
            blank = np.flatnonzero(shared & ~sheet.filled[row])
            cells[row, blank] = cells[first, blank]
        kept = np.setdiff1d(np.arange(len(cells)), np.setdiff1d(self.rows, own))
        others = np.arange(cells.shape[1]) != self.column
        part = replace(sheet, cells=cells).part(kept, others)
        return part.turn() if sheet.turned else part
