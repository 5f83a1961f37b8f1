"""Small tables of assumptions in a file: a curve of annual rates, or a development pattern."""

from __future__ import annotations

import json
import os
import re
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.readers.files import File
from triangle_glm.readers.hints import FileFormat
from triangle_glm.readers.sheet import NumberParser, Sheet

# A curve of annual rates


_PER_CENT = re.compile(r"%|per ?cent|\bpct\b")
_OTHER_UNITS = re.compile(r"month|quarter|\bdays?\b|\bbps?\b|basis point|forward|factor")
# A number with no sign of per cent is a fraction, as everywhere. From here up it may be per cent.
_LARGEST_FRACTION = 0.2
_FORM = "Give one sheet with two columns: the terms 1, 2, 3, ... in years, and their annual rates."


def read_curve(path: str | os.PathLike[str]) -> FloatArray:
    """Return the rate of each future year, as a fraction."""
    sheet = _only_sheet(File(path), _FORM)
    if sheet.cells.shape[1] != 2 or not sheet.numeric.any():
        raise DataError(f"{sheet.name} does not have two columns of numbers. {_FORM}")
    first = int(sheet.numeric.any(axis=1).argmax())
    headings = [" ".join(map(str, column)).lower() for column in sheet.cells[:first].T]
    sheet = sheet.part(slice(first, None))
    if unit := _OTHER_UNITS.search(" ".join(headings)):
        raise DataError(f"A heading of {sheet.name} says {unit[0]!r}. {_FORM}")
    terms = _column(sheet, 0, NumberParser(None, sheet.separator))
    if (wrong := terms != np.arange(1, len(terms) + 1)).any():
        row = int(wrong.argmax())
        raise sheet.refuse(row, 0, f"the term is {terms[row]:g}, where {row + 1} is due. {_FORM}")
    # No rate is in the thousands, so a comma in one is its decimal mark.
    comma = any(isinstance(cell, str) and "," in cell for cell in sheet.cells[:, 1])
    numbers = NumberParser("," if comma else ".", sheet.separator)
    rates = _column(sheet, 1, numbers)
    if numbers.percent:
        return rates
    largest = np.abs(rates).max()
    if _PER_CENT.search(headings[1].replace("_", " ")):
        if 0 < largest < _LARGEST_FRACTION:
            raise DataError(
                f"The rates of {sheet.name} are headed as per cent, but none is above {largest:g}. "
                "If they are fractions, or cells formatted as per cent, head them 'rate'. If not, "
                "write each with its % sign."
            )
        return rates / 100
    if largest >= _LARGEST_FRACTION and "fraction" not in headings[1]:
        raise DataError(
            f"A rate of {largest:g} in {sheet.name} would be {largest:.0%} a year. Head the column "
            "'rate %' if it is in per cent, or 'rate as a fraction' if that is meant."
        )
    return rates


def _column(sheet: Sheet, column: int, numbers: NumberParser) -> FloatArray:
    part = sheet.part(columns=[column])
    values, _ = numbers.parse_sheet(part, ratios=column == 1)
    part.refuse_any(
        np.isnan(values), "{!r:.60} is not a number like the others in its column. " + _FORM
    )
    return values[:, 0]


def _only_sheet(file: File, form: str) -> Sheet:
    """Return the rows and columns of a file that are not empty."""
    sheet, *others = file.pages(FileFormat())
    if others or not isinstance(sheet, Sheet):
        raise DataError(f"{file.name} is not one small table. {form}")
    return sheet.trimmed()


# A development pattern


# The first that fits names a column, so that a "cumulative factor" is not an age-to-age factor.
_HEADINGS = {
    "developed": r"developed",
    "cdf": r"cdf|\bcum.*(factor|ldf)|to.ult",
    "factors": r"factor|ldf|link ratio|age.to.age",
    "age": r"\b(age|month|step)s?\b",
    "grain": r"grain",
}
_KINDS = ("developed", "cdf", "factors")
# Shares that end this many times above or below the whole are in the wrong unit.
_FAR = 10
_PATTERN_FORM = (
    "Give it two columns, headed age and one of factor, cdf or developed, or write it as JSON."
)


def read_pattern(path: str) -> dict[str, Any]:
    """Return a table of factors or of shares developed, or JSON, as `Pattern.from_dict` takes it.

    A column is headed ``age``, in months, and another ``factor``, ``cdf`` or ``developed``, or in
    words such as "Selected LDF" or "% developed". Cells may have per cent signs or decimal commas.
    """
    file = File(path)
    if re.match(rb"(\xef\xbb\xbf)?\s*\{", file.head):
        try:
            return dict(json.loads(file.head))
        except (ValueError, RecursionError) as error:
            raise DataError(
                f"The pattern {path} cannot be read: {error}. {_PATTERN_FORM}"
            ) from error
    sheet = _only_sheet(file, _PATTERN_FORM)
    header, *rows = [[str(cell).strip() for cell in row] for row in sheet.cells] or [[]]
    roles = list(map(_role, header))
    kind = next((role for role in roles if role in _KINDS), None)
    if "age" not in roles or kind is None or not rows:
        raise DataError(f"{path} is not laid out as a pattern. {_PATTERN_FORM}")
    in_hundredths = "%" in header[roles.index(kind)]
    values: dict[Any, float] = {}
    for row in rows:
        label, written = row[roles.index("age")].lower(), row[roles.index(kind)]
        age = int(float(label)) if re.fullmatch(r"\d{1,9}(\.0)?", label) else label
        # No factor is in the thousands, so a comma in one is its decimal mark.
        number = re.fullmatch(r"(-?\d*\.?\d+(?:e-?\d+)?) *(%?)", written.lower().replace(",", "."))
        unheaded = any(cell and not heading for cell, heading in zip(row, header, strict=True))
        if unheaded or not number or age in [*values, ""]:
            raise DataError(
                f"In {path}, the row {', '.join(filter(None, row))!r} must have an age of its own "
                "and a plain number, such as 1.25."
            )
        values[age] = float(number[1]) / (100 if in_hundredths or number[2] else 1)
    grains = {row[roles.index("grain")] for row in rows} - {""} if "grain" in roles else set()
    grain = {"grain": "".join(grains)} if grains else {}
    if kind != "developed":
        return {kind: values, **grain}
    if not 1 / _FAR < (most := max(values.values())) < _FAR:
        raise DataError(
            f"In {path}, the share developed reaches {100 * most:g}%. Write fractions under the "
            "heading 'developed', or per cent under '% developed'."
        )
    return {"ages": list(values), "developed": list(values.values()), **grain}


def _role(heading: str) -> str:
    """Return the role of a column from a heading such as "Age (months)" or "Selected LDF"."""
    found = (role for role, words in _HEADINGS.items() if re.search(words, heading.lower()))
    return next(found, "")
