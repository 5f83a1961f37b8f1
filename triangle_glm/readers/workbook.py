"""Sheets of an xlsx, xlsb, xls or ods workbook, each read only when it is asked for."""

from __future__ import annotations

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from triangle_glm.errors import DataError, TriangleError, listing
from triangle_glm.readers.hints import NotInFile
from triangle_glm.readers.sheet import (
    MAX_BYTES,
    Sheet,
    Uncalculated,
    check_cells,
    column_number,
)
from triangle_glm.timeline.periods import DAYS_TO_1904, from_serial

ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MAIN_PARTS = {"workbook.xml": "xlsx", "workbook.bin": "xlsb", "content.xml": "ods"}
# How each format says that its days are counted from 1904: an attribute, or a flag in a record.
_FROM_1904 = {
    "xlsx": rb"""date1904=["'](1|true)""",
    "ods": rb"""null-date [^>]*date-value=["']1904""",
    "xls": rb"\x22\x00\x02\x00\x01\x00\x0e\x00\x02\x00",
    "xlsb": rb"(?s)\A.{0,200}?\x99\x01.[\x01\x21\x09\x29]",
}


class Workbook:
    """An open workbook."""

    def __init__(self, data: bytes, name: str) -> None:
        import python_calamine as calamine

        self.name, self._kind, self._main = name, "xls", data
        self._sheets: dict[str, Sheet] = {}
        with self._guarded():
            if data.startswith(ZIP):
                self._open_archive(data)
            if self._kind == "xlsx":
                self._xlsx_parts = _xlsx_parts(self._archive, self._main_part)
            elif self._kind == "ods":
                self._ods_sheets = _ods_markup(self._main)
                # calamine reads every sheet of this format at once.
                check_cells(sum(x.height * x.width for x in self._ods_sheets.values()), name)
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
            raise DataError(
                f"{self.name} is an archive but not a workbook. Save it as xlsx or CSV."
            )
        self._main_part = min(parts, key=len)
        self._kind = _MAIN_PARTS[self._main_part.rpartition("/")[2]]
        self._main = self._archive.read(self._main_part)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (TriangleError, KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # A panic in calamine is not an Exception.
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
        raise NotInFile(f"{self.name} has no sheet {wanted!r}. Give one of {titles} as sheet=.")

    def sheet(self, title: str) -> Sheet:
        if title not in self._sheets:
            with self._guarded():
                self._sheets[title] = self._read(title, f"{self.name}, sheet {title!r}")
        return self._sheets[title]

    def _read(self, title: str, name: str) -> Sheet:
        marked = self._markup(title)
        check_cells(marked.height * marked.width, name)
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

    def _markup(self, title: str) -> Markup:
        """Read a sheet's XML first: calamine would set aside memory for a far stray cell too."""
        if self._kind == "ods":
            return self._ods_sheets[title]
        if self._kind == "xlsx":
            return _xlsx_markup(self._archive.read(self._xlsx_parts[title]), self._main)
        return Markup()


def _date_the_labels(cells: Any) -> None:
    """Turn into dates, in place, the lines of numbers that are month edges counted from 1904."""
    for lines in (cells[:100], cells.T[:100]):
        for line in lines:
            places = [k for k, cell in enumerate(line) if type(cell) in (int, float)]
            days = {k: day for k in places if (day := from_serial(line[k] + DAYS_TO_1904))}
            edges = all(1 in (x.day, (x + datetime.timedelta(1)).day) for x in days.values())
            if edges and len(days) > max(1, len(places) // 2):
                line[list(days)] = list(days.values())


# Errors, unsaved formulas and hidden lines, from a sheet's XML
#
# calamine reads an error such as #N/A, and a formula that has no value, as an empty cell.


_TRUE = ("1", "true")
# A formula, an error and a hidden line.
_MARKS = (rb"f(?<=[<:]f)[ >/]", rb"""t=["']e["']""", rb"hidden")


@dataclass
class Markup:
    """Cells to put in place of the values read, by line and column from 1, and what is hidden.

    ``height`` and ``width`` reach to the furthest value.
    """

    cells: dict[tuple[int, int], object] = field(default_factory=dict)
    hidden_lines: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    height: int = 0
    width: int = 0


def _xlsx_parts(archive: zipfile.ZipFile, book: str) -> dict[str, str]:
    """Return the archive's member for each sheet's title; ``book`` is that of workbook.xml."""
    folder, base = posixpath.split(book)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{base}.rels")))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    members = {name.casefold(): name for name in archive.namelist()}
    parts = {}
    for sheet in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        path = posixpath.normpath(posixpath.join(folder, targets.get(link, ""))).lstrip("/")
        parts[sheet.get("name", "")] = members.get(path.casefold(), path)
    return parts


def _is_plain(xml: bytes) -> bool:
    """Return whether a sheet has only values, and none so far out that it could be too large."""
    if b' r="A' not in xml or any(re.search(mark, xml) for mark in _MARKS):
        return False
    # Columns up to Z may have a million lines, and those up to ZZ ten thousand.
    wide = re.search(rb"""r=["'][A-Z]{2}""", xml)
    far = rb"""r=["']([A-Z]{3}|[A-Z]*\d{5})""" if wide else rb"""r=["'][A-Z]?\d{7}"""
    return not re.search(far, xml)


def _xlsx_cells(xml: bytes, markup: Markup) -> Iterator[tuple[tuple[int, int], Any]]:
    """Yield each cell that holds anything with its place, and note the hidden lines and columns."""
    line = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag, hidden = element.tag.rpartition("}")[2], element.get("hidden") in _TRUE
        if tag == "col" and hidden:
            last = min(int(element.attrib["max"]), 2**14)
            markup.hidden_columns.update(range(int(element.attrib["min"]), last + 1))
        elif tag == "row":
            # A row or a cell that does not state its place follows the one before.
            line, column = int(element.get("r", line + 1)), 0
            markup.hidden_lines.update([line] if hidden else [])
            for cell in element:
                place = cell.get("r", "")
                name = place.rstrip("0123456789")
                column = column_number(name) or column + 1
                if len(cell):
                    yield (int(place[len(name) :] or line), column), cell
            element.clear()


def _xlsx_markup(xml: bytes, book: bytes) -> Markup:
    """Read a sheet's member; ``book`` is the text of workbook.xml."""
    markup, zeros, calculated = Markup(), {}, False
    for place, cell in () if _is_plain(xml) else _xlsx_cells(xml, markup):
        markup.height, markup.width = max(markup.height, place[0]), max(markup.width, place[1])
        prefix = cell.tag.removesuffix("c")
        formula, value = cell.findtext(prefix + "f"), cell.findtext(prefix + "v")
        if cell.get("t") == "e":
            markup.cells[place] = value or "#N/A"
        elif formula is None:
            continue
        elif value == "0":
            zeros[place] = Uncalculated(f"={formula}")
        elif value:
            calculated = True
            # Of a value and the empty one that it was meant to replace, calamine takes the last.
            if not cell.findall(prefix + "v")[-1].text:
                markup.cells[place] = value
        elif cell.get("t") not in ("str", "inlineStr"):
            markup.cells[place] = Uncalculated(f"={formula}")
    # Some programs write 0 for every formula and leave the calculation to whoever opens the file.
    if not calculated and re.search(rb"""fullCalcOnLoad=["'](1|true)""", book):
        markup.cells |= zeros
    return markup


def _ods_markup(xml: bytes) -> dict[str, Markup]:
    """Read content.xml, and return the markup of each sheet."""
    sheets = {}
    markup, line, column, declared = Markup(), 1, 1, 1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        facts = {key.rpartition("}")[2]: value for key, value in element.items()}
        count = int(facts.get("number-columns-repeated") or facts.get("number-rows-repeated") or 1)
        hidden = facts.get("visibility", "visible") != "visible"
        if tag in ("table-cell", "covered-table-cell"):
            if "value-type" in facts:
                markup.width, markup.height = max(markup.width, column + count - 1), line
            if "error" in element.attrib.values():
                text = "".join(element.itertext()) or "#N/A"
                markup.cells |= {(line, column + k): text for k in range(min(count, 2**14))}
            elif "formula" in facts and "value-type" not in facts and not len(element):
                markup.cells[line, column] = Uncalculated(facts["formula"].removeprefix("of:"))
            column += count
        elif tag == "table-column":
            markup.hidden_columns.update(range(declared, declared + hidden * min(count, 2**14)))
            declared += count
        elif tag == "table-row":
            if markup.height == line:
                markup.height += count - 1
                markup.hidden_lines.update(range(line, line + hidden * min(count, 2**20)))
            line, column = line + count, 1
            element.clear()
        elif tag == "table":
            sheets[facts.get("name", "")] = markup
            markup, line, column, declared = Markup(), 1, 1, 1
    return sheets
