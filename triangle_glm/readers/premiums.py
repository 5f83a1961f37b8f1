"""Numbers by origin that stand apart from the triangle, in a small table or on their own sheet."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, listing
from triangle_glm.readers import meaning
from triangle_glm.readers.cells.numbers import Numbers
from triangle_glm.readers.cells.sheet import Sheet, as_label
from triangle_glm.readers.headings import period_of
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.building.table import DASH, has_column
from triangle_glm.triangles.grid import Grid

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
    classes = [meaning.class_in(title) for title in titles]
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
