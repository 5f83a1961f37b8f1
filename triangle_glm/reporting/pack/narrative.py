"""The workbook's sheets that record the run: concerns, judgements, the change and the sources."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from triangle_glm.reporting.attention import Attention
from triangle_glm.reporting.pack import findings
from triangle_glm.reporting.pack.ledger import VALUE, Block, Ledger, amount_style
from triangle_glm.reporting.sheets import HEADER, WRAPPED, Book, Sheet
from triangle_glm.review.results import ReviewResult

_PLOT_ROWS = 23


def write_narrative(book: Book, result: ReviewResult, largest: float) -> Attention:
    """Add the sheets, and return the concerns that they list."""
    segments = result.segments.values()
    found = findings.overall_attention(result, [findings.Findings(x) for x in segments])
    notes = [(x.name, text) for x in segments for text in x.caveats if text.kind == "note"]
    notes += [("Total", text) for text in result.caveats if text.kind == "note"]
    sheet = book.sheet("Attention")
    sheet.attention(found)
    sheet.pairs("Notes", notes)

    rows = (
        (x.name, *decision)
        for x in segments
        if x.booking is not None
        for decision in findings.decisions(x.booking)
    )
    _write_judgements(book.sheet("Judgements"), rows, largest)
    if result.changes:
        _write_change(Ledger(book, "Change", "Change in ultimates, as run", largest), result)
    sheet = book.sheet("Sources")
    sheet.pairs("Sources", findings.provenance(result).items())
    sheet.lines("The review file", result.text.splitlines())
    return found


def _write_judgements(sheet: Sheet, rows: Iterable[Sequence[object]], largest: float) -> None:
    widths = (14, 14, 38, 18, 13, 19, 45)
    looks: list[dict[str, Any]] = [
        WRAPPED | {"align": "right" if 3 <= k <= 5 else "left"} for k in range(len(widths))
    ]
    looks[-1] |= {"indent": 1}
    for column, name in enumerate(("Segment", *findings.DECISION_HEADINGS)):
        sheet.text(0, column, name, looks[column] | HEADER)
        sheet.worksheet.set_column(column, column, widths[column])
    for row, values in enumerate(rows, start=1):
        texts = zip(values, widths, strict=True)
        sheet.make_room(row, [(x, width - 3) for x, width in texts if isinstance(x, str)])
        for column, value in enumerate(values):
            if isinstance(value, str):
                sheet.text(row, column, value, looks[column])
            elif isinstance(value, float) and math.isfinite(value):
                look = sheet.book.format(looks[column] | amount_style(largest))
                sheet.worksheet.write_number(row, column, value, look)
    sheet.worksheet.freeze_panes(1, 1)
    sheet.worksheet.repeat_rows(0)


def _write_change(ledger: Ledger, result: ReviewResult) -> None:
    changes = result.changes
    ledger.section("By segment", "Opening + experience + assumptions + new exposure = closing.")
    block = Block(ledger, list(changes), corner="Segment", total=result.change is not None)
    for key, heading in findings.MOVEMENTS.items():
        amounts = [getattr(x.total, key) for x in changes.values()]
        if None in amounts:
            block.column(heading, amounts, ledger.amount | VALUE)
        else:
            block.amounts(heading, amounts, VALUE)
    if result.change is None:
        ledger.note("Not every segment could be compared, so there is no total.")
    else:
        ledger.section("")
        ledger.sheet.row = ledger.row
        ledger.sheet.picture(findings.waterfall(result.change))
        ledger.row += _PLOT_ROWS
    for name, change in changes.items():
        ledger.section(name)
        block = Block(ledger, change.origins)
        for heading, column in findings.movements(change).items():
            block.amounts(heading, column, VALUE)
    ledger.close()
