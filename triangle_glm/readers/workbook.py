"""Sheets of an xlsx, xlsb, xls or ods workbook, each read only when it is asked for."""

from __future__ import annotations

import datetime
import html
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
    letters,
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

    def _markup(self, title: str, name: str) -> Markup:
        """Read a sheet's XML first: calamine would set aside memory for a far stray cell too."""
        if self._kind == "ods":
            return self._ods_sheets[title][0]
        if self._kind == "xlsx":
            xml = _with_places(self._archive.read(self._xlsx_parts[title]))
            check_cells(_xlsx_extent(xml), name)
            return _xlsx_markup(xml, self._main)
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


_TAG = rb"<(?:\w+:)?"
_TRUE = rb"""=["'](?:1|true)["']"""
_FORMULA = re.compile(_TAG + rb"f[ >/]")
_CELL = re.compile(_TAG + rb"c\b([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_PLACE = re.compile(rb"""\br=["']([A-Z]+)(\d+)""")


@dataclass
class Markup:
    """Cells to put in place of the values read, by line and column from 1, and what is hidden."""

    cells: dict[tuple[int, int], object] = field(default_factory=dict)
    hidden_lines: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)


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


def _with_places(xml: bytes) -> bytes:
    """Give every row and cell its optional ``r``; one without it follows the one before."""
    if not re.search(_TAG + rb"(?:c|row)\b(?![^>]*\br=)", xml):
        return xml
    line = column = 0

    def placed(tag: re.Match[bytes]) -> bytes:
        nonlocal line, column
        if tag[2] == b"row":
            line, column = _whole(tag[3], b"r") or line + 1, 0
            return b'%s r="%d"%s' % (tag[1], line, tag[3])
        at = _PLACE.search(tag[3])
        column = column_number(at[1].decode()) if at else column + 1
        return tag[0] if at else b'%s r="%s%d"%s' % (tag[1], letters(column).encode(), line, tag[3])

    return re.sub(rb"(" + _TAG + rb"(c|row))\b([^>]*)", placed, xml)


def _xlsx_extent(xml: bytes) -> int:
    """Return a bound on the cells in the rectangle that holds a sheet's values."""
    last = _PLACE.search(xml, max(xml.rfind(b'<c r="'), 0))
    if last and not re.search(rb"""r=["'][A-Z]{2}""", xml) and int(last[2]) <= 2**20:
        return 0
    places = [place for cell in _CELL.finditer(xml) if (place := _PLACE.search(cell[1]))]
    width = max((column_number(x.decode()) for x in {place[1] for place in places}), default=0)
    return width * max((int(place[2]) for place in places), default=0)


def _xlsx_markup(xml: bytes, book: bytes) -> Markup:
    """Read a sheet's member; ``book`` is the text of workbook.xml."""
    markup = Markup()
    if b"hidden" in xml:
        for row in re.findall(_TAG + rb"row\b([^>]*\bhidden" + _TRUE + rb"[^>]*)", xml):
            markup.hidden_lines.add(_whole(row, b"r"))
        for span in re.findall(_TAG + rb"col\b([^>]*\bhidden" + _TRUE + rb"[^>]*)", xml):
            last = min(_whole(span, b"max"), 2**14)
            markup.hidden_columns.update(range(_whole(span, b"min"), last + 1))
    if not (_FORMULA.search(xml) or re.search(rb"""t=["']e["']""", xml)):
        return markup
    zeros, calculated = {}, False
    for attributes, content in _CELL.findall(xml):
        is_error = re.search(rb"""\bt=["']e["']""", attributes)
        if not (is_error or _FORMULA.search(content)) or not (at := _PLACE.search(attributes)):
            continue
        place, value = (int(at[2]), column_number(at[1].decode())), _inner(content, b"v")
        formula = Uncalculated(f"={_inner(content, b'f')}")
        if is_error:
            markup.cells[place] = value or "#N/A"
        elif value == "0":
            zeros[place] = formula
        elif value:
            calculated = True
            # Of a value and the empty one that it was meant to replace, calamine takes the last.
            if re.search(rb"</v><v ?(/>|></v>)", content):
                markup.cells[place] = value
        elif not re.search(rb"""\bt=["'](str|inlineStr)["']""", attributes):
            markup.cells[place] = formula
    # Some programs write 0 for every formula and leave the calculation to whoever opens the file.
    if not calculated and re.search(b"fullCalcOnLoad" + _TRUE, book):
        markup.cells |= zeros
    return markup


def _whole(attributes: bytes, name: bytes) -> int:
    match = re.search(rb"\b" + name + rb"""=["'](\d{1,9})""", attributes)
    return int(match[1]) if match else 0


def _inner(content: bytes, tag: bytes) -> str:
    match = re.search(_TAG + tag + rb"\b[^>]*(?<!/)>([^<]*)", content)
    return html.unescape(match[1].decode(errors="replace")) if match else ""


def _ods_markup(xml: bytes) -> dict[str, tuple[Markup, int]]:
    """Read content.xml, and return for each sheet its markup and the extent of its values."""
    sheets = {}
    markup, line, column, declared, height, width = Markup(), 1, 1, 1, 0, 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        facts = {key.rpartition("}")[2]: value for key, value in element.items()}
        count = int(facts.get("number-columns-repeated") or facts.get("number-rows-repeated") or 1)
        hidden = facts.get("visibility", "visible") != "visible"
        if tag in ("table-cell", "covered-table-cell"):
            if "value-type" in facts:
                width, height = max(width, column + count - 1), line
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
            if height == line:
                height += count - 1
                markup.hidden_lines.update(range(line, line + hidden * min(count, 2**20)))
            line, column = line + count, 1
            element.clear()
        elif tag == "table":
            sheets[facts.get("name", "")] = markup, height * width
            markup, line, column, declared, height, width = Markup(), 1, 1, 1, 0, 0
    return sheets
