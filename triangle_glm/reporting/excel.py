"""Excel workbooks, in which numbers are numbers and the user's text is never a formula.

`ExcelBook.write` renders a `Document`. The live sheets of a review's pack are written on the same
`ExcelSheet`, line by line or as a `ColumnBlock`, which is a table whose cells may be formulas.
"""

from __future__ import annotations

import io
import math
import re
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain, count
from operator import itemgetter
from os.path import commonprefix
from typing import Any

import numpy as np
from xlsxwriter import Workbook

from triangle_glm._document import (
    Document,
    Facts,
    Figure,
    Table,
    json_value,
    label,
    percent,
    printable,
)
from triangle_glm.reporting.formulas.terms import Cell, Term, add_up

Style = Mapping[str, Any]
Content = Term | float | None

PLAIN: Style = {}
TITLE, STRONG, TOTAL = {"bold": True, "font_size": 12}, {"bold": True}, {"bold": True, "top": 1}
HEADER = {"bold": True, "bottom": 1, "bg_color": "#DDEBF7", "text_wrap": True}
LEFT, REMARK = {"align": "left", "valign": "top"}, {"font_color": "#595959"}
FACTOR, SHARE, WHOLE = {"num_format": "0.0000"}, {"num_format": "0.00%"}, {"num_format": "0"}
# The key to the live sheets: a judgement, a figure that does not recalculate, an unused link ratio.
INPUT = {"font_color": "#0000FF", "bg_color": "#FFFBE6"}
VALUE = {"italic": True, "bg_color": "#E7E6E6"}
LEFT_OUT = {"font_strikeout": True, "font_color": "#C00000", "bg_color": "#FDE9E7"}

# Excel's own limits are 31 characters for a sheet's name and 32,767 for a cell.
LONGEST_NAME, _LONGEST_TEXT = 31, 32_000
# Widths in letters: of the labels of a live sheet, of a table's text, of a fact, and of a note.
_LABEL_WIDTH, _TEXT_WIDTH, _FACT_WIDTH, _NOTE_WIDTH = 26, 48, 90, 125
# What fits a landscape A4 page at full size, and how far it may shrink before it runs on sideways.
_A4, _PAGE_LETTERS, _PAGE_ROWS, _SMALLEST = 9, 140, 36, 0.6
_ROW_POINTS, _ROW_PIXELS, _TALLEST = 15, 20, 400


def number_style(largest: float) -> dict[str, Any]:
    """Choose the format of statistics up to some size."""
    form = "#,##0" if largest >= 1000 else "0.0000" if largest >= 0.01 else "General"
    return {"num_format": form}


def shortened(name: str, length: int) -> str:
    """Cut a name to a length as Excel counts it, where a rare character takes two places."""
    return name.encode("utf-16-le")[: 2 * length].decode("utf-16-le", "ignore").strip()


def abbreviations(names: Collection[str], length: int) -> dict[str, str]:
    """Shorten names. Of those that start alike, the start and the part that differs are kept."""
    found, kept = {}, length // 2
    for name in names:
        starts = (commonprefix([name, x]) for x in names if x != name)  # noqa: RUF071
        shared = max(map(len, starts), default=0)
        found[name] = shortened(name, length)
        if shared >= length and len(name) > length:
            end = shortened(name[min(shared, len(name) - kept) :], kept)
            found[name] = f"{shortened(name, length - kept - 1)}~{end}"
    return found


class ExcelBook:
    """A workbook in memory, or one whose finished sheets wait in a ``folder``, which is not cleared.

    In a folder each row is final once a later one is written, so only `ExcelSheet.close` writes.
    """

    def __init__(self, folder: str | None = None) -> None:
        self._stream = io.BytesIO()
        options = {"constant_memory": True, "tmpdir": folder} if folder else {"in_memory": True}
        self.workbook = Workbook(self._stream, options)
        self.workbook.set_properties({"author": "triangle_glm"})
        self._formats: dict[frozenset[Any], Any] = {}
        self._taken = {"history"}

    def sheet(self, name: str, title: str = "", largest: float = 0.0) -> ExcelSheet:
        """Add a sheet for amounts up to ``largest``, under the nearest free name that Excel allows."""
        stem = re.sub(r"[\[\]:*?/\\'!\s]+", " ", printable(name)).strip() or "Sheet"
        ends = chain([""], (f" {k}" for k in count(2)))
        names = (shortened(stem, LONGEST_NAME - len(end)) + end for end in ends)
        free = next(x for x in names if x.casefold() not in self._taken)
        self._taken.add(free.casefold())
        return ExcelSheet(self, self.workbook.add_worksheet(free), title, largest)

    def write(self, document: Document) -> ExcelBook:
        """Add a document's sections, each on its own sheet or under those that share it."""
        sheets: dict[str, ExcelSheet] = {}
        for section in filter(lambda x: x.parts, document.walk()):
            name = section.sheet or section.title
            if name not in sheets:
                sheets[name] = self.sheet(name, document.title if section is document else "")
            elif section.title:
                sheets[name].section(section.title)
            for part in section.parts:
                sheets[name].add(part)
        for sheet in sheets.values():
            sheet.close()
        return self

    def format(self, style: Style) -> Any:
        key = frozenset(style.items())
        if key not in self._formats:
            self._formats[key] = self.workbook.add_format(dict(style))
        return self._formats[key]

    def content(self) -> bytes:
        """Close the workbook and return its file."""
        self.workbook.close()
        return self._stream.getvalue()


class ExcelSheet:
    """A worksheet that is filled from the top down.

    Its cells are kept in memory until `close`, so that a calculation can be taken back by `clear`.

    Attributes
    ----------
    amount : dict
        The style of its amounts.
    links : dict
        By row and column, the sheet to which a text leads.
    row : int
        The next free row, from 0.
    """

    def __init__(self, book: ExcelBook, worksheet: Any, title: str, largest: float) -> None:
        self.book, self.worksheet, self._title = book, worksheet, title
        form = "#,##0" if largest >= 1000 else "#,##0.00" if largest >= 1 else "0.0000"
        self.amount = {"num_format": form}
        self._prefix = f"'{worksheet.name}'!"
        self._width = max(13, len(f"{largest:,.0f}") + 4)
        self._widths = {0: _LABEL_WIDTH} if title else {}
        self.clear()

    def clear(self) -> None:
        self._cells: list[tuple[int, int, Any, Style]] = []
        self._rules, self.links = dict[str, Any](), dict[tuple[int, int], str]()
        self._starts: list[int] = []
        self.row = 0
        self.note(self._title, TITLE)

    @property
    def has_errors(self) -> bool:
        """Whether any formula gives an error."""
        terms = (content for _, _, content, _ in self._cells if isinstance(content, Term))
        return not all(math.isfinite(term.value) for term in terms)

    # Cells and lines

    def put(self, row: int, column: int, content: Content, style: Style) -> Cell:
        """Write a formula, a number or nothing, and return a reference to it."""
        if not isinstance(content, Term | None):
            content = float(content) if math.isfinite(content) else None
        if content is not None or "bg_color" in style or "top" in style:
            self._cells.append((row, column, content, style))
        return Cell(
            self._prefix, row, column, content.value if isinstance(content, Term) else content
        )

    def text(self, row: int, column: int, value: object, style: Style) -> None:
        self._cells.append((row, column, label(value), style))

    def note(self, text: str, style: Style = REMARK) -> None:
        """Write a paragraph, which runs across the columns."""
        for line in textwrap.wrap(text, _NOTE_WIDTH):
            self.start_line(line, style)

    def section(self, title: str, note: str = "") -> None:
        self.row += bool(self.row)
        self._starts.append(self.row)
        self.note(title, STRONG)
        self.note(note)

    def header(self, names: Iterable[object]) -> None:
        for column, name in enumerate(names):
            self.text(self.row, column, name, HEADER | {"align": "right" if column else "left"})
        self.row += 1

    def start_line(self, name: object, style: Style = LEFT) -> int:
        """Label the next row and return its number, for cells that are put one by one."""
        self.text(self.row, 0, name, style)
        self.row += 1
        return self.row - 1

    def line(self, name: object, contents: Iterable[Content], style: Style) -> list[Cell]:
        row = self.start_line(name)
        return [self.put(row, k, content, style) for k, content in enumerate(contents, start=1)]

    def mark(self, first: Cell, last: Cell, test: str, style: Style) -> None:
        """Style a rectangle's cells while ``test`` holds; it is written for the first of them."""
        rule = {"type": "formula", "criteria": f"={test}", "format": self.book.format(style)}
        self._rules[f"{first.address}:{last.address}"] = rule

    # The parts of a document

    def add(self, part: Any) -> None:
        if isinstance(part, str):
            self.note(part, PLAIN)
        elif isinstance(part, Figure):
            options = {"image_data": io.BytesIO(part.png), "description": part.description}
            self.worksheet.insert_image(self.row + 1, 0, "plot.png", options)
            self.row += 2 + part.height // _ROW_PIXELS
        elif isinstance(part, Table):
            self._table(part)
        else:
            self._facts(part)

    def _table(self, table: Table) -> None:
        """Write a whole frame, with its labels and column names as they are."""
        self.section(table.title)
        frame, top = table.frame, self.row
        labels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        for k, column in enumerate([*labels, *(values for _, values in frame.items())]):
            numeric = k >= len(labels) and column.dtype.kind in "fi"
            words = LEFT | {"text_wrap": True, "indent": min(k, 1)}
            self._value(top, k, column.name, HEADER | ({"align": "right"} if numeric else words))
            if numeric and column.dtype.kind == "f":
                self._numbers(top + 1, k, column, table)
                continue
            for row, value in enumerate(column, top + 1):
                self._value(row, k, value, PLAIN if numeric else words)
        self.row += len(frame) + 1

    def _numbers(self, top: int, column: int, values: Any, table: Table) -> None:
        numbers = values.to_numpy(float)
        known = np.flatnonzero(np.isfinite(numbers))
        largest = np.abs(numbers[known]).max(initial=0.0)
        write = table.formats if callable(table.formats) else table.formats.get(values.name)
        # A format's own way of writing zero, such as 0.00, is its number format.
        zero = "0.0%" if write is percent or values.name == "cv" else write and write(0.0)
        own = {"num_format": f"#,##{zero}"} if zero and largest >= 0.01 else number_style(largest)
        style = own | {"valign": "top"}
        self._cells += [(top + k, column, numbers[k], style) for k in known.tolist()]
        self._widen(column, f"{-largest:,.0f}", _TEXT_WIDTH)

    def _facts(self, facts: Facts) -> None:
        """Write names beside their values. Each line of a text has a row, and so has a remark."""
        if facts.title:
            self.section(facts.title)
        tint = {"bg_color": "#FFF4E0"} if facts.style == "attention" and facts.pairs else {}
        for name, value in [*facts.pairs, *([("In all", facts.note)] if facts.note else [])]:
            self._value(self.row, 0, name, LEFT | tint)
            lines, style = [value], LEFT | tint | {"text_wrap": True}
            if isinstance(value, str):
                lines = re.findall(rf"(?m)^$|.{{1,{_LONGEST_TEXT}}}", printable(value))
            elif isinstance(value, float):
                style |= number_style(abs(value))
            for line in [*lines, *filter(None, [facts.remarks.get(name)])]:
                self._value(self.row, 1, line, style, _FACT_WIDTH)
                self.row += 1

    def _value(
        self, row: int, column: int, value: Any, style: Style, widest: int = _TEXT_WIDTH
    ) -> None:
        """Write a number or a label, and widen its column. An unknown one leaves the cell empty."""
        value = json_value(value)
        self._cells.append((row, column, str(value) if isinstance(value, list) else value, style))
        self._widen(column, f"{value:,.0f}" if isinstance(value, float) else str(value), widest)

    def _widen(self, column: int, shown: str, widest: int) -> None:
        self._widths[column] = max(self._widths.get(column, 11), min(len(shown) + 3, widest))

    # Writing out

    def close(self) -> None:
        """Write the cells, and set the sheet up for the screen and the printer."""
        worksheet, heights = self.worksheet, dict[int, int]()
        # The cells of a column share one style, which is slow to look up by its value.
        styles = {id(style): style for _, _, _, style in self._cells}
        formats = {key: self.book.format(style) for key, style in styles.items()}
        for row, column, content, style in sorted(self._cells, key=itemgetter(0)):
            if isinstance(content, Term):
                value = float(content.value) if math.isfinite(content.value) else "#N/A"
                formula = content.text.replace(self._prefix, "")
                worksheet.write_formula(row, column, formula, formats[id(style)], value)
            elif isinstance(content, str):
                if target := self.links.get((row, column)):
                    worksheet.write_url(row, column, f"internal:'{target}'!A1")
                self._write_text(row, column, content, style)
                room = self._widths.get(column, self._width) - 2
                if "text_wrap" in style and len(content) > room:
                    # LibreOffice does not fit a row to its wrapped text by itself.
                    heights[row] = max(heights.get(row, 1), len(textwrap.wrap(content, room)))
                    worksheet.set_row(row, min(_ROW_POINTS * heights[row], _TALLEST))
            else:
                worksheet.write(row, column, content, formats[id(style)])
        for cells, rule in self._rules.items():
            worksheet.conditional_format(cells, rule)
        last = max(map(itemgetter(1), self._cells), default=0)
        widths = [self._widths.get(column, self._width) for column in range(last + 1)]
        for column, width in enumerate(widths):
            worksheet.set_column(column, column, width)
        worksheet.hide_gridlines(2 if self._title else 1)
        # Origins and ages are labels, which Excel would flag as numbers stored as text.
        worksheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        self._paginate(sum(widths))
        if worksheet.constant_memory:
            # Each sheet would otherwise hold a file open, and a process may have only a few hundred.
            # XlsxWriter has no public way to close it. A test shows whether this one still works.
            worksheet._opt_close()
        self.clear()

    def _write_text(self, row: int, column: int, text: str, style: Style) -> None:
        """Write text, which stays text whatever it starts with."""
        text = printable(text)[:_LONGEST_TEXT]
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for the markup of rich text, and not escape it.
            text += " "
        if text.startswith(("=", "+", "-", "@")):
            style = {**style, "quote_prefix": True}
        self.worksheet.write_string(row, column, text, self.book.format(style))

    def _paginate(self, letters: int) -> None:
        """Break the pages between sections, and repeat the first row on every page.

        No column is repeated: LibreOffice takes minutes to open many sheets that have one.
        """
        worksheet, across = self.worksheet, math.ceil(letters * _SMALLEST / _PAGE_LETTERS)
        rows = _PAGE_ROWS * max(letters / across / _PAGE_LETTERS, 1)
        breaks = [0]
        for start, end in zip(self._starts, [*self._starts[1:], self.row], strict=False):
            if end - breaks[-1] > rows and start > self._starts[0]:
                breaks.append(start)
        worksheet.set_h_pagebreaks(breaks[1:])
        worksheet.set_landscape()
        worksheet.set_paper(_A4)
        worksheet.set_margins(left=0.4, right=0.4, top=0.4, bottom=0.65)
        worksheet.set_footer("&L&A&RPage &P of &N")
        worksheet.fit_to_pages(across, 0)
        if self._title or any(row == 0 and "bottom" in style for row, _, _, style in self._cells):
            # The first row is a title or a header.
            worksheet.repeat_rows(0)
            worksheet.freeze_panes(1, 1)


class ColumnBlock:
    """A live table with a row for each label, to which columns are added from the left.

    It starts a section, unless it has no title.

    Attributes
    ----------
    totals : dict
        The cell at the foot of each column that has one, by the column's name.
    """

    def __init__(
        self,
        sheet: ExcelSheet,
        title: str,
        labels: Sequence[object],
        note: str = "",
        *,
        corner: str = "Origin",
        total: str | None = "Total",
    ) -> None:
        if title:
            sheet.section(title, note)
        self.sheet, self._columns, self._top = sheet, 0, sheet.row
        self.totals: dict[object, Cell] = {}
        sheet.header([corner])
        self.rows = [sheet.start_line(name) for name in labels]
        self._foot = sheet.start_line(total, TOTAL) if total else None

    def column(
        self,
        name: object,
        contents: Iterable[Content],
        style: Style | Sequence[Style],
        foot: Content | str = None,
    ) -> list[Cell]:
        """Add a column, in one style or one for each row. A ``foot`` of ``"sum"`` adds it up."""
        self._columns += 1
        sheet, column = self.sheet, self._columns
        sheet.text(self._top, column, name, HEADER | {"align": "right"})
        styles = [style] * len(self.rows) if isinstance(style, Mapping) else style
        cells = [
            sheet.put(row, column, content, look)
            for row, content, look in zip(self.rows, contents, styles, strict=True)
        ]
        if self._foot is not None:
            total = add_up(cells) if isinstance(foot, str) else foot
            look = TOTAL | {"num_format": styles[0]["num_format"]}
            self.totals[name] = sheet.put(self._foot, column, total, look)
        return cells

    def amounts(self, name: object, contents: Iterable[Content], mark: Style = PLAIN) -> list[Cell]:
        """Add a column of amounts, with their total."""
        return self.column(name, contents, {**self.sheet.amount, **mark}, "sum")


def by_row(columns: Sequence[Sequence[Cell]]) -> list[list[Cell]]:
    return [list(row) for row in zip(*columns, strict=True)]
