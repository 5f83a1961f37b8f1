"""A curve of annual rates in a file: two columns, the term in years and the rate."""

from __future__ import annotations

import os
import re

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.readers.cells.files import File
from triangle_glm.readers.cells.numbers import Numbers
from triangle_glm.readers.cells.sheet import Sheet
from triangle_glm.readers.hints import Format

_PER_CENT = re.compile(r"%|per ?cent|\bpct\b")
_OTHER_UNITS = re.compile(r"month|quarter|\bdays?\b|\bbps?\b|basis point|forward|factor")
# A number with no sign of per cent is a fraction, as everywhere. From here up that is in doubt.
_DOUBTFUL = 0.2
_FORM = "Give one sheet with two columns: the terms 1, 2, 3, ... in years, and their annual rates."


def read_curve(path: str | os.PathLike[str]) -> FloatArray:
    """Return the rate of each future year, as a fraction."""
    sheet, headings = _table(path)
    if unit := _OTHER_UNITS.search(" ".join(headings)):
        raise DataError(f"A heading of {sheet.name} says {unit[0]!r}. {_FORM}")
    terms = _column(sheet, 0, Numbers(None, sheet.separator))
    if (wrong := terms != np.arange(1, len(terms) + 1)).any():
        row = int(wrong.argmax())
        raise DataError(
            f"At {sheet.where(row, 0)}: the term is {terms[row]:g}, where {row + 1} is due. {_FORM}"
        )
    # No rate is in the thousands, so a comma in one is its decimal mark.
    comma = any(isinstance(cell, str) and "," in cell for cell in sheet.cells[:, 1])
    numbers = Numbers("," if comma else ".", sheet.separator)
    rates = _column(sheet, 1, numbers)
    if numbers.percent:
        return rates
    largest = np.abs(rates).max()
    if _PER_CENT.search(headings[1].replace("_", " ")):
        if 0 < largest < _DOUBTFUL:
            raise DataError(
                f"The rates of {sheet.name} are headed as per cent, but none is above {largest:g}. "
                "If they are fractions, or cells formatted as per cent, head them 'rate'. If not, "
                "write each with its % sign."
            )
        return rates / 100
    if largest >= _DOUBTFUL and "fraction" not in headings[1]:
        raise DataError(
            f"A rate of {largest:g} in {sheet.name} would be {largest:.0%} a year. Head the column "
            "'rate %' if it is in per cent, or 'rate as a fraction' if that is meant."
        )
    return rates


def _table(path: str | os.PathLike[str]) -> tuple[Sheet, list[str]]:
    """Return the rows of the curve, and the headings of its two columns in lower case."""
    file = File(path)
    sheet, *others = file.pages(Format())
    if others or not isinstance(sheet, Sheet):
        raise DataError(f"{file.name} is not one small table. {_FORM}")
    sheet = sheet.part(sheet.filled.any(axis=1), sheet.filled.any(axis=0))
    if sheet.cells.shape[1] != 2 or not sheet.numeric.any():
        raise DataError(f"{file.name} does not have two columns of numbers. {_FORM}")
    first = int(sheet.numeric.any(axis=1).argmax())
    headings = [" ".join(map(str, column)).lower() for column in sheet.cells[:first].T]
    return sheet.part(slice(first, None)), headings


def _column(sheet: Sheet, column: int, numbers: Numbers) -> FloatArray:
    cells = sheet.cells[:, column].tolist()
    values, _ = numbers.parse(cells, lambda row: sheet.where(row, column), ratios=column == 1)
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise DataError(
            f"At {sheet.where(row, column)}: {cells[row]!r:.60} is not a number like the others in "
            f"its column. {_FORM}"
        )
    return values
