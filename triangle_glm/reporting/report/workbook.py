"""The report as an Excel workbook, in which numbers are numbers and labels are never formulas."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.drawing.image import Image
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from triangle_glm.reporting.records import plain, total_row, usable_levels
from triangle_glm.reporting.report.contents import INFLUENCE, Contents, picture
from triangle_glm.reserves import Reserve

_WIDEST = 90
_BOLD, _HEADING = Font("Calibri", 11, bold=True), Font("Calibri", 12, bold=True)
_RULE = Border(bottom=Side(style="thin"))


def render(contents: Contents) -> bytes:
    book, fit, sample = Workbook(), contents.fit, contents.sample
    book.remove(book.active)
    book.properties.creator = "triangle_glm"
    front = _Sheet(book, "Summary")
    _Sheet(book, "By origin").table("", _with_total(contents.reserve))
    _Sheet(book, "Cash flows").table("", contents.reserve.by_calendar())
    _Sheet(book, "Future cells").table("", contents.reserve.cells)
    if sample is not None:
        sheet, levels = _Sheet(book, "Bootstrap"), usable_levels(sample)
        sheet.table("By origin", _with_total(sample))
        risks = {"quantile": sample.quantile(levels), "tvar": sample.tvar(levels)}
        sheet.table("Total", pd.DataFrame(risks).rename_axis("level"))
        sheet.table("Cash flows", sample.by_calendar())
        sheet.lines("", sample._notes())

    sheet, description = _Sheet(book, "Model"), fit.describe()
    sheet.pairs(fit.title, description.facts)
    for title, frame in description.tables.items():
        sheet.table(title, frame)
    sheet.lines("", description.notes)

    sheet = _Sheet(book, "Diagnostics")
    sheet.table("Checks", contents.checks)
    sheet.image(picture(fit.plot_diagnostics))
    _Sheet(book, "Influence").table(INFLUENCE, contents.influence)
    _Sheet(book, "Residuals").table("", fit.residuals())
    _Sheet(book, "Cumulative").table("", fit.triangle.cumulative)
    _Sheet(book, "Incremental").table("", fit.triangle.incremental)
    if fit.triangle.exposure is not None:
        _Sheet(book, "Exposure").table("", pd.DataFrame(fit.triangle.exposure))

    totals = {"Reserve": contents.reserve.total, "Standard error": contents.reserve.se}
    front.pairs(contents.title, {"Model": contents.model} | totals)
    front.pairs("Notes", dict(enumerate(contents.reserve.notes, start=1)))
    front.pairs("Warnings", dict(enumerate(contents.warnings, start=1)) or {"None": None})
    front.pairs("To repeat it", contents.provenance)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _with_total(reserve: Reserve) -> pd.DataFrame:
    frame = reserve.by_origin()
    total = pd.DataFrame([total_row(reserve)], index=["Total"])
    return pd.concat([frame.set_axis(frame.index.astype(object)), total]).rename_axis("origin")


class _Sheet:
    """A worksheet that is filled from the top down, with columns as wide as their contents."""

    def __init__(self, book: Workbook, name: str) -> None:
        self.sheet, self.row = book.create_sheet(name), 1
        self.widths: dict[int, int] = {}

    def table(self, title: str, frame: pd.DataFrame | str) -> None:
        if isinstance(frame, str):
            self.lines(title, [frame])
            return
        self._title(title)
        depth, names = frame.index.nlevels, frame.index.names
        if self.row == 1:
            self.sheet.freeze_panes = f"{get_column_letter(depth + 1)}2"
        for column, name in enumerate([*names, *frame.columns], start=1):
            cell = self._put(column, name)
            cell.font, cell.border = _BOLD, _RULE
            cell.alignment = Alignment(horizontal="left" if column <= depth else "right")
        formats = [_number_format(frame.iloc[:, k]) for k in range(frame.shape[1])]
        for key, *values in frame.itertuples(name=None):
            self.row += 1
            for column, part in enumerate(key if depth > 1 else [key], start=1):
                self._put(column, part).alignment = Alignment(horizontal="left")
            for column, (value, form) in enumerate(zip(values, formats, strict=True), depth + 1):
                if not pd.isna(value):
                    self._put(column, value, form)
        self.row += 2

    def pairs(self, title: str, pairs: Mapping[Any, Any]) -> None:
        if not pairs:
            return
        self._title(title)
        for name, value in pairs.items():
            self._put(1, name).alignment = Alignment(horizontal="left", vertical="top")
            cell = self._put(2, value, _number_format(pd.Series([value])))
            cell.alignment = Alignment(horizontal="left", vertical="top", wrap_text=True)
            lines = len(textwrap.wrap(str(value), _WIDEST))
            self.sheet.row_dimensions[self.row].height = min(15 * max(lines, 1), 400)
            self.row += 1
        self.row += 1

    def lines(self, title: str, lines: Iterable[str]) -> None:
        self._title(title)
        for line in lines:
            _set(self.sheet.cell(self.row, 1), line)
            self.row += 1
        self.row += 1

    def image(self, png: bytes | str) -> None:
        if isinstance(png, str):
            self.lines("", [png])
        else:
            self.sheet.add_image(Image(io.BytesIO(png)), f"A{self.row}")

    def _title(self, title: str) -> None:
        if title:
            _set(self.sheet.cell(self.row, 1), title).font = _HEADING
            self.row += 1

    def _put(self, column: int, value: Any, form: str = "General") -> Any:
        cell = _set(self.sheet.cell(self.row, column), value)
        number = isinstance(cell.value, float)
        shown = f"{cell.value:,.2f}" if number else str(cell.value)
        if form != "General" and not isinstance(cell.value, str):
            cell.number_format = form
        width = int(np.clip(len(shown) + 2, 9, _WIDEST))
        if width > self.widths.get(column, 0):
            self.widths[column] = width
            self.sheet.column_dimensions[get_column_letter(column)].width = width
        return cell


def _set(cell: Any, value: Any) -> Any:
    value = plain(value)
    if not isinstance(value, str | list):
        cell.value = value
        return cell
    # XML has no place for control characters, so they are spelt out.
    cell.value = ILLEGAL_CHARACTERS_RE.sub(lambda found: ascii(found[0])[1:-1], str(value))
    cell.data_type = "s"
    cell.quotePrefix = cell.value.startswith(("=", "+", "-", "@"))
    return cell


def _number_format(values: pd.Series) -> str:
    if values.dtype.kind != "f":
        return "General"
    if values.name == "cv":
        return "0.0%"
    largest = values.abs().max()
    return "#,##0" if largest >= 1000 else "0.0000" if largest >= 0.01 else "General"
