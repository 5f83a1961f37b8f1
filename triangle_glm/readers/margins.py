"""Whether a column that no age or date heads belongs to the triangle all the same."""

from __future__ import annotations

import re

from triangle_glm.readers import headings
from triangle_glm.readers.blocks import Block
from triangle_glm.readers.numbers import mark_of
from triangle_glm.readers.sheet import Sheet, as_label
from triangle_glm.timeline import words
from triangle_glm.timeline.labels import age_number
from triangle_glm.triangles.building.table import NUMBER


def count_nonzero(sheet: Sheet, row: int, columns: list[int]) -> int:
    cells = sheet.cells[row, columns]
    return sum(mark_of(x) == NUMBER and re.search("[1-9]", str(x)) is not None for x in cells)


def may_be_on_axis(block: Block, column: int, name: str) -> bool:
    """Say whether setting a column aside could lose an age or a valuation."""
    sheet, columns = block.sheet, block.columns
    summary = headings.is_summary(name)
    if name in words.PREMIUM or (summary and name not in words.CURRENT):
        return False
    labels = [as_label(cell) for cell in sheet.cells[block.header, columns]]
    dates, ages = headings.times(labels), [age_number(label) or 0 for label in labels]
    left = column == columns[0] - 1 > (block.side or 0)
    right = sheet.columns[column] == sheet.columns[columns[-1]] + 1
    order = dates or ages
    backwards = order[0] > order[-1]
    before, after = (right, left) if backwards else (left, right)
    if backwards:
        columns, ages = columns[::-1], ages[::-1]

    # An origin's only amount stands just before the first age or after the last date.
    if (after if dates else before and ages[0] == 1) and any(
        count_nonzero(sheet, row, [column]) > count_nonzero(sheet, row, columns)
        for row in block.rows
    ):
        return True
    if summary:
        return False
    counts = block.numeric.sum(axis=0)
    shorter = counts[column] < len(block.rows)
    # The staircase goes on down after the last age, or before the first date.
    lowest = min(counts[columns[0]], counts[columns[-1]])
    steps_down = shorter and (
        (after and counts[column] <= counts[columns[-1]]) or (before and counts[column] <= lowest)
    )
    lacks_first_age = before and not dates and len(ages) > 1 and 3 * ages[0] == 2 * ages[1] > 0
    return bool(min(columns) < column < max(columns) or steps_down or lacks_first_age)
