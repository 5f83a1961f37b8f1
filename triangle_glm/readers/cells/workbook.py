"""Sheets of an xlsx, xlsb, xls or ods workbook, each read only when it is asked for."""

from __future__ import annotations

import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm.errors import DataError, TriangleError, listing
from triangle_glm.readers.cells import markup
from triangle_glm.readers.cells.sheet import MAX_BYTES, Sheet, check_cells
from triangle_glm.timeline.dates import DAYS_TO_1904, from_serial

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAIN_PARTS = {"workbook.xml": "xlsx", "workbook.bin": "xlsb", "content.xml": "ods"}
# How each format says that its days are counted from 1904: an attribute, or a flag in a record.
_FROM_1904 = {
    "xlsx": rb"""date1904=["'](1|true)""",
    "ods": rb"""null-date [^>]*date-value=["']1904""",
    "xls": rb"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00",
    "xlsb": rb"(?s)\A.{0,200}?\x99\x01.[\x01\x21\x09\x29]",
}


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


class Workbook:
    """An open workbook."""

    def __init__(self, data: bytes, name: str) -> None:
        import python_calamine as calamine

        self.name, self._kind, self._main = name, "xls", data
        self._sheets: dict[str, Sheet] = {}
        with self._guarded():
            if data.startswith(_ZIP):
                self._open_archive(data)
            if self._kind == "ods":
                # calamine reads every sheet of this format at once.
                check_cells(sum(extent for _, extent in self._ods_sheets.values()), name)
            self._book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        pages = [x for x in self._book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        self.titles = [page.name for page in pages]
        self._visible = [x.name for x in pages if x.visible == calamine.SheetVisibleEnum.Visible]

    def _open_archive(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(member.file_size for member in self._archive.infolist())
        if size > MAX_BYTES:
            raise DataError(
                f"{self.name} unpacks to {size / 1e6:,.0f} MB and the limit is "
                f"{MAX_BYTES / 1e6:,.0f} MB. Save the sheet with the claims on its own, or as CSV."
            )
        parts = [x for x in self._archive.namelist() if x.rpartition("/")[2] in _MAIN_PARTS]
        if not parts:
            raise DataError(f"{self.name} is an archive but no workbook. Save it as xlsx or CSV.")
        self._main_part = min(parts, key=len)
        self._kind = _MAIN_PARTS[self._main_part.rpartition("/")[2]]
        self._main = self._archive.read(self._main_part)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (TriangleError, KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # A panic in calamine is no Exception.
            raise DataError(
                f"{self.name} cannot be read as a workbook ({str(error)[:100]}). If it has a "
                "password, remove that; otherwise save it again as xlsx or as CSV."
            ) from None

    def choose(self, wanted: str | int | None) -> list[str]:
        """Return the title of the wanted sheet, or those of all the visible ones."""
        if wanted is None:
            return self._visible or self.titles
        text = str(wanted).strip().casefold()
        named = [title for title in self.titles if title.strip().casefold() == text]
        if named:
            return named[:1]
        if text.isdecimal() and int(text) < len(self.titles):
            return [self.titles[int(text)]]
        titles = listing(map(repr, self.titles), most=20)
        raise DataError(f"{self.name} has no sheet {wanted!r}. Give one of {titles} as sheet=.")

    def sheet(self, title: str) -> Sheet:
        if title not in self._sheets:
            with self._guarded():
                self._sheets[title] = self._read(title, f"{self.name}, sheet {title!r}")
        return self._sheets[title]

    def _read(self, title: str, name: str) -> Sheet:
        marked = self._markup(title, name)
        page = self._book.get_sheet_by_name(title, load_merged_cells=False)
        ends = [*marked.cells, *([(page.end[0] + 1, page.end[1] + 1)] if page.end else [])]
        height, width = np.max([(0, 0), *ends], axis=0).tolist()
        check_cells(height * width, name)
        cells = np.full((height, width), "", dtype=object)
        if page.end:
            rows = page.to_python(skip_empty_area=False)
            cells[: len(rows), : len(rows[0])] = rows
        for (line, column), cell in marked.cells.items():
            cells[line - 1, column - 1] = cell
        from_1904 = re.search(_FROM_1904[self._kind], self._main) is not None
        if from_1904:
            _date_the_labels(cells)
        kept = np.flatnonzero((cells != "").any(axis=1))
        return Sheet(
            name,
            cells[kept],
            kept + 1,
            np.arange(width) + 1,
            title=title,
            hidden=(frozenset(marked.hidden_lines), frozenset(marked.hidden_columns)),
            from_1904=from_1904,
            shows_errors=self._kind in ("xlsx", "ods"),
        )

    def _markup(self, title: str, name: str) -> markup.Markup:
        """Read a sheet's XML first: calamine would set aside memory for a far stray cell too."""
        if self._kind == "ods":
            return self._ods_sheets[title][0]
        if self._kind == "xlsx":
            xml = markup.with_places(self._archive.read(self._xlsx_parts[title]))
            check_cells(markup.xlsx_extent(xml), name)
            return markup.xlsx_markup(xml, self._main)
        return markup.Markup()

    @cached_property
    def _ods_sheets(self) -> dict[str, tuple[markup.Markup, int]]:
        return markup.ods_markup(self._main)

    @cached_property
    def _xlsx_parts(self) -> dict[str, str]:
        return markup.xlsx_parts(self._archive, self._main_part)


def _date_the_labels(cells: Any) -> None:
    """Turn into dates, in place, the lines of numbers that are month edges counted from 1904."""
    for lines in (cells[:100], cells.T[:100]):
        for line in lines:
            places = [k for k, cell in enumerate(line) if type(cell) in (int, float)]
            days = {k: day for k in places if (day := from_serial(line[k] + DAYS_TO_1904))}
            edges = all(1 in (x.day, (x + datetime.timedelta(1)).day) for x in days.values())
            if edges and len(days) > max(1, len(places) // 2):
                line[list(days)] = list(days.values())
