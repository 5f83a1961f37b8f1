"""Sheets of an xlsx workbook."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from triangle_glm.errors import DataError, TriangleError, collect_warnings, listing, warn
from triangle_glm.readers.sheet import MAX_BYTES, NoTable, Sheet, Uncalculated, check_cells

_Found = TypeVar("_Found")


def workbook_sheets(data: bytes, name: str, wanted: str | int | None) -> list[Sheet]:
    """Return the wanted sheet, or every visible one."""
    import openpyxl

    try:
        has_formulas = _inspect(data, name)
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it would lose on saving.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = has_formulas and openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            return [
                _sheet(page, formulas, f"{name}, sheet {page.title!r}")
                for page in _choose(book.worksheets, wanted, name)
            ]
    except TriangleError:
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in the zip and XML libraries.
        raise DataError(
            f"{name} cannot be read as an xlsx workbook ({str(error)[:100]}). Save it again as xlsx "
            "or as CSV."
        ) from None


def _inspect(data: bytes, name: str) -> bool:
    """Refuse a workbook that would unpack too large, and say whether it has formulas."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > MAX_BYTES:
            raise DataError(
                f"{name} unpacks to {size / 1e6:,.0f} MB and the limit is {MAX_BYTES / 1e6:,.0f} MB. "
                "Save the sheet with the claims on its own, or as CSV."
            )
        parts = archive.namelist()
        if not any(part.endswith("workbook.xml") for part in parts):
            raise DataError(f"{name} is an archive but no xlsx workbook. Save it as xlsx or CSV.")
        pages = (archive.read(part) for part in parts if "worksheets/" in part)
        return any(re.search(rb"<(\w+:)?f[ >]", page) for page in pages)


def _choose(pages: list[Any], wanted: str | int | None, name: str) -> list[Any]:
    if wanted is None:
        return [page for page in pages if page.sheet_state == "visible"] or pages
    text = str(wanted).strip().casefold()
    for page in pages:
        if page.title.strip().casefold() == text:
            return [page]
    if text.isdecimal() and int(text) < len(pages):
        return [pages[int(text)]]
    titles = listing((repr(page.title) for page in pages), most=20)
    raise DataError(f"{name} has no sheet {wanted!r}. Give one of {titles} as sheet=.")


def _sheet(page: Any, formulas: Any, name: str) -> Sheet:
    flat: list[Any] = []
    lengths, lines, seen = [], [], 0
    # The stated size of a sheet is often wrong.
    page.reset_dimensions()
    rows = _checked_rows(page, formulas) if formulas else page.iter_rows(values_only=True)
    for line, row in enumerate(rows, 1):
        seen += max(len(row), 16)
        check_cells(seen if line > 1_048_576 else seen - 16 * line, name)
        cells = ["" if cell is None else cell for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            flat += cells
            lengths.append(len(cells))
            lines.append(line)
    # Some programs write 0 for every formula and leave the calculation to whoever opens the file.
    zeros = [k for k, cell in enumerate(flat) if isinstance(cell, _Calculated)]
    stale = zeros and formulas.calculation.fullCalcOnLoad and not any(flat[k].value for k in zeros)
    for k in zeros:
        flat[k] = Uncalculated(flat[k].formula) if stale and flat[k].value == 0 else flat[k].value
    return Sheet.of(name, flat, lengths, lines, workbook=True)


class _Calculated:
    def __init__(self, formula: str, value: object) -> None:
        self.formula, self.value = formula, value


def _checked_rows(page: Any, formulas: Any) -> Iterator[list[Any]]:
    """Yield rows of values in which a formula without one is marked, not left blank."""
    source = formulas[page.title]
    source.reset_dimensions()
    for cells, originals in zip(page.iter_rows(), source.iter_rows(), strict=True):
        row = [cell.value for cell in cells]
        for k, original in enumerate(originals):
            if original.data_type == "f":
                formula = str(getattr(original.value, "text", original.value))
                if row[k] is not None:
                    row[k] = _Calculated(formula, row[k])
                elif cells[k].data_type != "str":
                    row[k] = Uncalculated(formula)
        yield row


def only_one(sources: Sequence[Any], find: Callable[[Any], _Found]) -> _Found:
    """Return what ``find`` makes of the one sheet that holds claims data."""
    if len(sources) == 1:
        return find(sources[0])
    found: list[tuple[Any, Any, list[Any]]] = []
    for source in sources:
        with collect_warnings(quiet=True) as heard:
            try:
                found.append((source, find(source), heard))
            except NoTable:
                continue
            except DataError as error:
                found.append((source, error, heard))
    book = sources[0].name.rsplit(", sheet ", 1)[0] if sources else "The workbook"
    titles = [source.name.rsplit(", sheet ", 1)[1] for source in [f[0] for f in found] or sources]
    if len(found) != 1:
        state = f"has {len(found)} sheets with data" if found else "has no triangle on its sheets"
        raise DataError(f"{book} {state}: {listing(titles, most=20)}. Choose one with sheet=.")
    _, outcome, messages = found[0]
    if isinstance(outcome, DataError):
        raise outcome
    for message in messages:
        warn(message)
    return outcome
