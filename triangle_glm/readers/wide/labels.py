"""Completing the labels that a printed table leaves to the eye."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

from triangle_glm.readers import headings
from triangle_glm.readers.cells.numbers import is_currency, is_number
from triangle_glm.readers.cells.sheet import Sheet, as_label
from triangle_glm.timeline import words
from triangle_glm.timeline.labels import age_number, with_age_zero

# How far from the top or the left edge of a block its labels may stand.
_LABEL_REACH = 30


def complete(sheet: Sheet) -> Sheet:
    """Return a block in which each period has one label, over or beside its amounts."""
    cells = sheet.cells.copy()
    for lines in (cells, cells.T):
        for k in range(min(len(lines), _LABEL_REACH) - 1):
            headings.join_parts(lines[k], lines[k + 1])
            lines[k] = with_age_zero(lines[k].tolist())
            _name_first_age(lines[k], lines[k + 1 :])
    _gather_spanned(cells)
    return replace(sheet, cells=cells)


def _name_first_age(labels: Any, body: Any) -> None:
    """Whatever it is called, the line of amounts before "one year later" is the first age."""
    for k in range(1, len(labels)):
        if not isinstance(labels[k], str) or len(labels[k]) < 8 or labels[k] not in words.LATER:
            continue
        later, before = as_label(labels[k]), as_label(labels[k - 1])
        first = age_number(later) == (12 if later in words.PART_OF_YEAR else 1)
        if not first or not isinstance(before, str) or before.startswith("#"):
            continue
        unnumbered = not headings.template(before) or before == "0 years later"
        own, after = (sum(map(is_number, body[:, line])) for line in (k - 1, k))
        other = before in words.PREMIUM or headings.is_heading(body[:, k - 1])
        if unnumbered and not other and own >= after > 0:
            labels[k - 1] = re.sub(
                r"\d+( year\b)?", lambda m: "0" + " years" * bool(m[1]), later, count=1
            )


def _gather_spanned(cells: Any) -> None:
    """Move amounts under a label that spans several columns, as for "$", "(1,200" and ")"."""
    for header in range(min(len(cells), _LABEL_REACH)):
        places = headings.axis_in(cells[header])
        if places:
            break
    width = min((b - a for a, b in pairwise(places)), default=1)
    if not 1 < width < 5:
        return
    body = cells[header + 1 :]
    spans = [range(k, min(k + width, cells.shape[1])) for k in places]
    if any(cells[header, k] != "" for span in spans for k in span[1:]):
        return
    pieces = [
        [[x for x in row[span] if str(x).strip() and not is_currency(x)] for row in body]
        for span in spans
    ]
    if any(sum(map(_has_digits, cell)) > 1 for column in pieces for cell in column):
        return
    for span, column in zip(spans, pieces, strict=True):
        body[:, span] = ""
        for row, cell in enumerate(column):
            body[row, span[0]] = cell[0] if len(cell) == 1 else "".join(map(str, cell))


def _has_digits(cell: object) -> bool:
    return any(map(str.isdecimal, str(cell)))
