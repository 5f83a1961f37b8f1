"""Wide tables that hold several triangles, told apart by columns such as the line of business."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm.readers.cells.sheet import Sheet, as_label
from triangle_glm.readers.doubts import Choice, Unsettled
from triangle_glm.readers.headings import axis_in, is_heading
from triangle_glm.readers.hints import passing, pinned
from triangle_glm.readers.wide.turns import Turns
from triangle_glm.timeline import words
from triangle_glm.timeline.words import plain

# How far from the top the ages may stand.
_REACH = 30


@dataclass(frozen=True)
class Keyed:
    """A sheet with its row of ages, and by their headings the columns to the left of those."""

    sheet: Sheet
    header: int
    columns: dict[str, int]

    @classmethod
    def of(cls, sheet: Sheet, names: Iterable[Any] = ()) -> Keyed | None:
        """Return None unless the sheet is a wide table with columns of all these names."""
        for header, cells in enumerate(sheet.cells[:_REACH]):
            if len(ages := axis_in(cells)) > 1 and is_heading(cells):
                left = sheet.part([header], slice(ages[0]))
                named = np.flatnonzero(left.filled & ~left.numeric).tolist()
                columns = {plain(str(cells[k])): k for k in named}
                if len(columns) and all(plain(str(name)) in columns for name in names):
                    return cls(sheet, header, columns)
        return None

    def labels(self, name: Any) -> dict[int, Any]:
        """Return the key of each row of amounts. One that is written once holds until the next."""
        sheet, column = self.sheet, self.columns[plain(str(name))]
        found, label = {}, None
        for row in range(self.header + 1, len(sheet.cells)):
            if sheet.cells[row, column] == sheet.cells[self.header, column]:
                continue
            label = as_label(sheet.cells[row, column]) if sheet.filled[row, column] else label
            if sheet.numeric[row, column + 1 :].any():
                if label is None:
                    raise sheet.refuse(row, column, f"this row has no {name!r}. Fill it in.")
                found[row] = label
        return found

    def chosen(self, where: Mapping[Any, Any]) -> Sheet:
        """Return the heading and the rows with these keys, without the columns of single keys."""
        sheet = self.sheet
        rows: Iterable[int] = range(self.header + 1, len(sheet.cells))
        for name, value in where.items():
            labels = self.labels(name)
            own = {row: labels[row] for row in rows if row in labels}
            kept = passing(list(dict.fromkeys(own.values())), value, name, sheet.name)
            rows = [row for row, label in own.items() if label in kept]
        used = [self.columns[plain(str(name))] for name in pinned(where)]
        others = np.delete(np.arange(sheet.cells.shape[1]), used)
        return sheet.part([*range(self.header + 1), *rows], others)

    def refuse_several(self) -> None:
        """Ask for a further key if the names in a column still part the rows into triangles."""
        sheet = self.sheet
        for name, column in self.columns.items():
            below = np.s_[self.header + 1 :, column]
            if name in words.ORIGIN or sheet.numeric[below].any() or not sheet.filled[below].any():
                continue
            labels = list(self.labels(name).values())
            keys, heading = list(dict.fromkeys(labels)), str(sheet.cells[self.header, column])
            if 1 < len(keys) <= len(labels) / 2 and not axis_in(keys):
                raise Unsettled.among(
                    f"{sheet.name} has a triangle for each {heading!r}. Read them as a Portfolio with "
                    f"by={heading!r}, or choose one with where={ {heading: keys[0]}!r}.",
                    (Choice({"where": {heading: key}}, (str(key),)) for key in keys),
                )


def narrowed(sheet: Sheet, where: Mapping[Any, Any]) -> Sheet | None:
    """Return the one triangle that ``where`` names; None if the sheet has no keys to choose by."""
    turns, rest = Turns.of(sheet), dict(where)
    if turns is not None:
        key = next((key for key in rest if plain(str(key)) == plain(turns.heading)), None)
        sheet = turns.chosen(rest.pop(key, None))
    if not (turns or rest):
        return None
    if rest:
        if (keyed := Keyed.of(sheet, rest)) is None:
            return None
        sheet = keyed.chosen(rest)
    if keyed := Keyed.of(sheet):
        keyed.refuse_several()
    return sheet
