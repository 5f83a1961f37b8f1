"""Excel workbooks in which numbers are numbers and labels are never formulas."""

from __future__ import annotations

import io
import re
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, count, takewhile
from typing import Any

import numpy as np
import pandas as pd
from xlsxwriter import Workbook

from triangle_glm._document import printable
from triangle_glm.reporting.attention import Attention
from triangle_glm.reporting.pictures import Picture
from triangle_glm.reporting.records import plain

_NARROWEST, _WIDEST, _LINE_HEIGHT, _TALLEST = 9, 90, 15, 400
# Excel's own limits are 31 characters for a sheet's name and 32,767 for a cell.
LONGEST_NAME, _LONGEST_TEXT = 31, 32_000
_A4 = 9

TITLE = {"bold": True, "font_size": 12}
HEADER = {"bold": True, "bottom": 1, "bg_color": "#DDEBF7", "text_wrap": True}
REMARK = {"font_color": "#595959"}
LEFT = {"align": "left", "valign": "top"}
WRAPPED = LEFT | {"text_wrap": True}
CONCERN = {"bg_color": "#FFF4E0"}


class Book:
    """A workbook in memory.

    Attributes
    ----------
    workbook : xlsxwriter.Workbook
        For what `Sheet` does not write, such as formulas and defined names.
    """

    def __init__(self) -> None:
        self._stream = io.BytesIO()
        self.workbook = Workbook(self._stream, {"in_memory": True})
        self.workbook.set_properties({"author": "triangle_glm"})
        self._formats: dict[frozenset[Any], Any] = {}
        self._taken = {"history"}

    def sheet(self, name: str) -> Sheet:
        """Add a sheet, under the nearest name that Excel allows and that is not taken."""
        stem = re.sub(r"[\[\]:*?/\\'!\s]+", " ", printable(name)).strip() or "Sheet"
        ends = chain([""], (f" {k}" for k in count(2)))
        names = (shortened(stem, LONGEST_NAME - len(end)) + end for end in ends)
        free = next(x for x in names if x.casefold() not in self._taken)
        self._taken.add(free.casefold())
        return Sheet(self, self.workbook.add_worksheet(free))

    def format(self, style: Mapping[str, Any]) -> Any:
        key = frozenset(style.items())
        if key not in self._formats:
            self._formats[key] = self.workbook.add_format(dict(style))
        return self._formats[key]

    def content(self) -> bytes:
        """Close the workbook and return its file."""
        self.workbook.close()
        return self._stream.getvalue()


class Sheet:
    """A worksheet that is filled from the top down, with columns as wide as their contents.

    Attributes
    ----------
    row : int
        The next free row, from 0.
    """

    def __init__(self, book: Book, worksheet: Any) -> None:
        self.book, self.worksheet, self.row = book, worksheet, 0
        self._widths: dict[int, int] = {}
        # Origins and ages are labels, which Excel would flag as numbers stored as text.
        worksheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        worksheet.set_landscape()
        worksheet.set_paper(_A4)
        worksheet.set_margins(left=0.4, right=0.4, top=0.4, bottom=0.65)
        worksheet.fit_to_pages(1, 0)
        worksheet.set_footer("&L&A&RPage &P of &N")

    def table(self, title: str, frame: pd.DataFrame | str) -> None:
        """Write a frame, or the reason that there is none. One at the top has its headings frozen."""
        if isinstance(frame, str):
            self.lines(title, [frame])
            return
        self.title(title)
        depth = frame.index.nlevels
        if self.row == 0:
            self.worksheet.freeze_panes(1, depth)
        for column, name in enumerate([*frame.index.names, *frame.columns]):
            self.put(
                self.row, column, name, HEADER | {"align": "left" if column < depth else "right"}
            )
        for row, key in enumerate(frame.index, self.row + 1):
            for column, part in enumerate(key if depth > 1 else [key]):
                self.put(row, column, part, LEFT)
        for position in range(frame.shape[1]):
            self._column(depth + position, frame.iloc[:, position])
        self.row += len(frame) + 2

    def _column(self, column: int, values: pd.Series) -> None:
        if values.dtype.kind != "f":
            for row, value in enumerate(values, self.row + 1):
                self.put(row, column, value, {})
            return
        numbers, form = values.to_numpy(float), self.book.format(number_style(values))
        known = np.flatnonzero(np.isfinite(numbers))
        for row, number in zip(known.tolist(), numbers[known].tolist(), strict=True):
            self.worksheet.write_number(self.row + 1 + row, column, number, form)
        self._widen(column, f"{-np.abs(numbers[known]).max(initial=0.0):,.2f}")

    def pairs(self, title: str, pairs: Iterable[tuple[Any, Any]], style: Any = None) -> None:
        """Write names beside their values. Text too long for a cell runs on in those below."""
        if not (pairs := list(pairs)):
            return
        self.title(title)
        for name, value in pairs:
            self.put(self.row, 0, name, LEFT | (style or {}))
            for piece in _pieces(printable(value)) if isinstance(value, str) else [value]:
                self.put(
                    self.row, 1, piece, WRAPPED | number_style(pd.Series([piece])) | (style or {})
                )
                self.make_room(self.row, [(str(piece), _WIDEST)])
                self.row += 1
        self.row += 1

    def make_room(self, row: int, texts: Iterable[tuple[str, int]]) -> None:
        """Make a row tall enough for texts that are wrapped to these widths."""
        lines = max(
            sum(len(line) // width + 1 for line in text.split("\n")) for text, width in texts
        )
        self.worksheet.set_row(row, min(_LINE_HEIGHT * lines, _TALLEST))

    def attention(self, found: Attention) -> None:
        title = "Needs attention" if found.concerns else "Warnings and checks"
        self.pairs(title, [*found.concerns, ("In all", found.tally)], found.concerns and CONCERN)

    def lines(self, title: str, lines: Iterable[str]) -> None:
        """Write sentences, each running across the columns."""
        self.title(title)
        for line in lines:
            self.text(self.row, 0, line, {})
            self.row += 1
        self.row += 1

    def picture(self, picture: Picture | str) -> None:
        """Put a picture, or the reason that there is none, last on the sheet."""
        if isinstance(picture, str):
            self.lines("", [picture])
            return
        options = {"image_data": io.BytesIO(picture.png), "description": picture.description}
        self.worksheet.insert_image(self.row, 0, "plot.png", options)

    def title(self, title: str) -> None:
        if title:
            self.text(self.row, 0, title, TITLE)
            self.row += 1

    def put(self, row: int, column: int, value: Any, style: Mapping[str, Any]) -> None:
        """Write one value; an unknown one leaves the cell empty."""
        value = plain(value)
        if isinstance(value, str | list):
            self.text(row, column, str(value), style)
        else:
            self.worksheet.write(row, column, value, self.book.format(style))
        self._widen(column, f"{value:,.2f}" if isinstance(value, float) else str(value))

    def text(self, row: int, column: int, text: str, style: Mapping[str, Any]) -> None:
        """Write words, which stay words whatever they start with."""
        text = printable(text)[:_LONGEST_TEXT]
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for the markup of rich text, and not escape it.
            text += " "
        if text.startswith(("=", "+", "-", "@")):
            style = {**style, "quote_prefix": True}
        self.worksheet.write_string(row, column, text, self.book.format(style))

    def _widen(self, column: int, shown: str) -> None:
        width = min(max(len(shown) + 2, _NARROWEST), _WIDEST)
        if width > self._widths.get(column, 0):
            self._widths[column] = width
            self.worksheet.set_column(column, column, width)


def shortened(name: str, length: int) -> str:
    """Cut a name to a length as Excel counts it, where a rare character takes two places."""
    return name.encode("utf-16-le")[: 2 * length].decode("utf-16-le", "ignore").strip()


def abbreviations(names: Collection[str], length: int) -> dict[str, str]:
    """Shorten names. Of those that start alike, the start and the part that differs are kept."""
    found, kept = {}, length // 2
    for name in names:
        shared = max(sum(takewhile(bool, map(str.__eq__, name, x))) * (x != name) for x in names)
        found[name] = shortened(name, length)
        if shared >= length and len(name) > length:
            end = shortened(name[min(shared, len(name) - kept) :], kept)
            found[name] = f"{shortened(name, length - kept - 1)}~{end}"
    return found


def number_style(values: pd.Series) -> dict[str, Any]:
    """Choose one number format for a column."""
    if values.dtype.kind != "f":
        return {}
    if values.name == "cv":
        return {"num_format": "0.0%"}
    largest = values.abs().max()
    return {
        "num_format": "#,##0" if largest >= 1000 else "0.0000" if largest >= 0.01 else "General"
    }


def _pieces(text: str) -> list[str]:
    return [text[k : k + _LONGEST_TEXT] for k in range(0, len(text) or 1, _LONGEST_TEXT)]
