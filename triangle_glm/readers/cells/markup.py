"""What a sheet's XML says and its values do not: errors, unsaved formulas and hidden lines.

calamine reads an error such as #N/A, and a formula that has no value, as an empty cell.
"""

from __future__ import annotations

import html
import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

from triangle_glm.readers.cells.numbers import Uncalculated
from triangle_glm.readers.cells.sheet import column_number, letters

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


def xlsx_parts(archive: zipfile.ZipFile, book: str) -> dict[str, str]:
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


def with_places(xml: bytes) -> bytes:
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


def xlsx_extent(xml: bytes) -> int:
    """Return a bound on the cells in the rectangle that holds a sheet's values."""
    last = _PLACE.search(xml, max(xml.rfind(b'<c r="'), 0))
    if last and not re.search(rb"""r=["'][A-Z]{2}""", xml) and int(last[2]) <= 2**20:
        return 0
    places = [place for cell in _CELL.finditer(xml) if (place := _PLACE.search(cell[1]))]
    width = max((column_number(x.decode()) for x in {place[1] for place in places}), default=0)
    return width * max((int(place[2]) for place in places), default=0)


def xlsx_markup(xml: bytes, book: bytes) -> Markup:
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


def ods_markup(xml: bytes) -> dict[str, tuple[Markup, int]]:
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
