"""Sheets of calculations: blocks of inputs, values and formulas, one beneath another."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from triangle_glm._document import label
from triangle_glm.reporting.pack.terms import Cell, Term, add_up
from triangle_glm.reporting.sheets import HEADER, LEFT, REMARK, TITLE, Book

Style = Mapping[str, Any]
Content = Term | float | None

PLAIN: Style = {}
FACTOR, SHARE, WHOLE = {"num_format": "0.0000"}, {"num_format": "0.00%"}, {"num_format": "0"}
INPUT = {"font_color": "#0000FF", "bg_color": "#FFFBE6"}
VALUE = {"italic": True, "bg_color": "#E7E6E6"}
LEFT_OUT = {"font_strikeout": True, "font_color": "#C00000", "bg_color": "#FDE9E7"}
FAILED = {"bold": True, "font_color": "#C00000"}
WARNING = {"font_color": "#9C5700"}
LINK = {"font_color": "#005A8E", "underline": 1}
STRONG, TOTAL = {"bold": True}, {"bold": True, "top": 1}

_LABELS, _NOTE_LETTERS = 26, 125
# What fits a landscape page at full size, and how far it may shrink before it runs on sideways.
_PAGE_LETTERS, _PAGE_ROWS, _SMALLEST = 140, 36, 0.6


def amount_style(largest: float) -> dict[str, Any]:
    return {"num_format": "#,##0" if largest >= 1000 else "#,##0.00" if largest >= 1 else "0.0000"}


class Ledger:
    """A sheet that is kept in memory until `close`, so that a calculation can be taken back.

    Attributes
    ----------
    amount : dict
        The style of its amounts.
    row : int
        The next free row, from 0.
    """

    def __init__(self, book: Book, name: str, title: str, largest: float) -> None:
        self.sheet, self.amount = book.sheet(name), amount_style(largest)
        self.name = self.sheet.worksheet.name
        self._prefix, self._title = f"'{self.name}'!", title
        self._width = max(13, len(f"{largest:,.0f}") + 4)
        self.clear()

    def clear(self) -> None:
        self._numbers: list[tuple[int, int, Content, Style]] = []
        self._texts: list[tuple[int, int, str, Style]] = [(0, 0, self._title, TITLE)]
        self._rules: list[tuple[str, str, Style]] = []
        self._starts: list[int] = []
        self._heights: dict[int, int] = {}
        self.row = 1

    @property
    def sound(self) -> bool:
        """Whether no formula gives an error."""
        return all(math.isfinite(x.value) for _, _, x, _ in self._numbers if isinstance(x, Term))

    def put(self, row: int, column: int, content: Content, style: Style) -> Cell:
        """Write a formula, a number or nothing, and return a reference to it."""
        if not isinstance(content, Term | None):
            content = float(content) if math.isfinite(content) else None
        if content is not None or "bg_color" in style or "top" in style:
            self._numbers.append((row, column, content, style))
        value = content.value if isinstance(content, Term) else content
        return Cell(self._prefix, row, column, value)

    def text(self, row: int, column: int, value: object, style: Style) -> None:
        self._texts.append((row, column, label(value), style))

    def link(self, row: int, name: str, sheet: str) -> None:
        """Make a row's label lead to another sheet."""
        self.sheet.worksheet.write_url(row, 0, f"internal:'{sheet}'!A1")
        self.text(row, 0, name, LINK)

    def note(self, text: str, style: Style = REMARK) -> None:
        for line in textwrap.wrap(text, _NOTE_LETTERS):
            self.text(self.row, 0, line, style)
            self.row += 1

    def section(self, title: str, note: str = "") -> None:
        self.row += 1
        self._starts.append(self.row)
        self.note(title, STRONG)
        self.note(note)

    def heading(self, row: int, column: int, name: object) -> None:
        text, width = label(name), self._width if column else _LABELS
        self.text(row, column, text, HEADER | {"align": "right" if column else "left"})
        if len(text) >= width:
            lines = len(textwrap.wrap(text, width - 1))
            self._heights[row] = max(self._heights.get(row, 1), lines)

    def header(self, names: Iterable[object]) -> None:
        for column, name in enumerate(names):
            self.heading(self.row, column, name)
        self.row += 1

    def start_line(self, name: object, style: Style = LEFT) -> int:
        """Label the next row and return its number, for cells that are put one by one."""
        self.text(self.row, 0, name, style)
        self.row += 1
        return self.row - 1

    def line(self, name: object, contents: Iterable[Content], style: Style) -> list[Cell]:
        row = self.start_line(name, LEFT | STRONG if style.get("bold") else LEFT)
        return [self.put(row, k, content, style) for k, content in enumerate(contents, start=1)]

    def mark(self, first: Cell, last: Cell, test: str, style: Style) -> None:
        """Style a rectangle's cells while ``test`` holds; it is written for the first of them."""
        self._rules.append((f"{first.address}:{last.address}", test, style))

    def close(self) -> None:
        """Write the cells, and set the sheet up for the screen and the printer."""
        worksheet, form = self.sheet.worksheet, self.sheet.book.format
        for row, column, text, style in self._texts:
            self.sheet.text(row, column, text, style)
        for row, column, content, style in self._numbers:
            if isinstance(content, Term):
                value = float(content.value) if math.isfinite(content.value) else "#N/A"
                formula = content.text.replace(self._prefix, "")
                worksheet.write_formula(row, column, formula, form(style), value)
            else:
                worksheet.write(row, column, content, form(style))
        for cells, test, style in self._rules:
            rule = {"type": "formula", "criteria": f"={test}", "format": form(style)}
            worksheet.conditional_format(cells, rule)
        for row, lines in self._heights.items():
            worksheet.set_row(row, 15 * lines)
        columns = max(column for _, column, _, _ in self._texts)
        worksheet.set_column(0, 0, _LABELS)
        worksheet.set_column(1, max(columns, 1), self._width)
        worksheet.freeze_panes(1, 1)
        worksheet.hide_gridlines(2)
        self._paginate(_LABELS + columns * self._width)
        self.clear()

    def _paginate(self, letters: int) -> None:
        """Break the pages between sections, and repeat the labels on every page."""
        worksheet, across = self.sheet.worksheet, math.ceil(letters * _SMALLEST / _PAGE_LETTERS)
        rows = _PAGE_ROWS * max(letters / across / _PAGE_LETTERS, 1)
        breaks = [0]
        for start, end in zip(self._starts, [*self._starts[1:], self.row], strict=False):
            if end - breaks[-1] > rows and start > self._starts[0]:
                breaks.append(start)
        worksheet.set_h_pagebreaks(breaks[1:])
        worksheet.fit_to_pages(across, 0)
        worksheet.repeat_rows(0)
        if across > 1:
            worksheet.repeat_columns(0)


class Block:
    """A table with a row for each label, to which columns are added from the left.

    Attributes
    ----------
    totals : dict
        The cell at the foot of each column that has one, by the column's name.
    """

    def __init__(
        self,
        ledger: Ledger,
        labels: Sequence[object],
        *,
        corner: str = "Origin",
        total: bool = True,
    ) -> None:
        self.ledger, self._columns, self._top = ledger, 0, ledger.row
        self.totals: dict[object, Cell] = {}
        ledger.header([corner])
        self.rows = [ledger.start_line(name) for name in labels]
        self._foot = ledger.start_line("Total", TOTAL) if total else None

    def column(
        self,
        name: object,
        contents: Iterable[Content],
        style: Style | Sequence[Style],
        foot: Content = None,
    ) -> list[Cell]:
        """Add a column, in one style or one for each row."""
        self._columns += 1
        ledger, column = self.ledger, self._columns
        ledger.heading(self._top, column, name)
        styles = [style] * len(self.rows) if isinstance(style, Mapping) else style
        cells = [
            ledger.put(row, column, content, look)
            for row, content, look in zip(self.rows, contents, styles, strict=True)
        ]
        if self._foot is not None and foot is not None:
            self._total(name, foot, styles[0])
        elif self._foot is not None:
            ledger.put(self._foot, column, None, TOTAL)
        return cells

    def amounts(self, name: object, contents: Iterable[Content], mark: Style = PLAIN) -> list[Cell]:
        """Add a column of amounts, with their total."""
        cells = self.column(name, contents, {**self.ledger.amount, **mark})
        self._total(name, add_up(cells), self.ledger.amount)
        return cells

    def _total(self, name: object, formula: Content, style: Style) -> None:
        if self._foot is not None:
            look = TOTAL | {"num_format": style["num_format"]}
            self.totals[name] = self.ledger.put(self._foot, self._columns, formula, look)


def by_row(columns: Sequence[Sequence[Cell]]) -> list[list[Cell]]:
    return [list(row) for row in zip(*columns, strict=True)]
