"""Finding the row of a long table's column names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from triangle_glm.readers import headings
from triangle_glm.readers.cells.numbers import mark_of
from triangle_glm.readers.cells.sheet import Sheet, as_label
from triangle_glm.readers.doubts import NoTable
from triangle_glm.timeline import words
from triangle_glm.triangles.building.table import NUMBER, has_column

_HEADER_ROWS = 60
_KINDS = (words.ORIGIN, words.AGE, words.VALUATION, words.PAYMENT, words.AMOUNT)


def named_header(sheet: Sheet, names: Sequence[object]) -> int:
    """Return the row that has most of the given column names."""
    head = sheet.part(slice(_HEADER_ROWS))
    if not head.filled.any():
        raise NoTable(f"{sheet.name} is empty. Check the export, or the cell_range=.")
    scores = [
        (
            sum(has_column(head.cells[row].tolist(), name) for name in names),
            int(head.filled[row].sum()),
            -row,
        )
        for row in range(len(head.cells))
    ]
    found, _, row = max(scores)
    if not found:
        shown = ", ".join(repr(str(cell)[:30]) for cell in sheet.cells[-row, :15] if cell != "")
        raise NoTable(f"There is no column {names[0]!r} in {sheet.name}. Use one of {shown}.")
    return -row


def guessed_header(sheet: Sheet) -> tuple[int | None, int] | None:
    """Return the row of column names (None if there is none) and the first row of a long table."""
    head = sheet.part(slice(_HEADER_ROWS), slice(200))
    counts = head.filled.sum(axis=1)
    numeric = (sum(map(_is_datum, row)) for row in head.cells)
    first = next((row for row, count in enumerate(numeric) if count > 1 and counts[row] > 2), None)
    if first is None:
        return None
    candidates = []
    for row in [row for row in range(first) if counts[row] > 2][-3:]:
        covered = (head.filled[row] & head.filled[first]).sum() >= counts[first] - 1
        ages = headings.axis_in(head.cells[row])
        # Names such as V1, V2, V3 are no ages if periods recur under one of them.
        if covered and (
            2 * len(ages) < counts[row] or any(_recur(head.cells[first:, k]) for k in ages[:3])
        ):
            known = sum(any(cell in kind for kind in _KINDS) for cell in head.cells[row])
            candidates.append((known, int(counts[row]), row))
    if candidates:
        return max(candidates)[2], first
    bare = (
        not first
        and counts[0] == counts.max() <= 4
        and all(map(_is_datum, head.cells[0, : counts[0]]))
    )
    return (None, first) if bare else None


def _recur(cells: Any) -> bool:
    labels = [as_label(cell) for cell in cells]
    distinct = list(dict.fromkeys(labels))
    dated = None not in labels and headings.times(distinct) is not None
    return dated and 3 * len(distinct) <= 2 * len(labels) and headings.is_axis(distinct)


def _is_datum(cell: object) -> bool:
    """Say whether a cell is a number or a period rather than a name."""
    if not isinstance(cell, str):
        return True
    return (
        bool(cell)
        and (mark_of(cell) == NUMBER or headings.times([cell]) is not None)
        and not (
            any(cell in kind for kind in _KINDS)
            and len(cell.split()) > 1
            and cell not in words.ORIGIN
        )
    )
