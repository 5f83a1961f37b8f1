"""Delimited and aligned text: its encoding, its separator and its fields."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterator

import numpy as np
from charset_normalizer import from_bytes

from triangle_glm.errors import DataError
from triangle_glm.readers.sheet import Sheet, check_cells, mark_of
from triangle_glm.timeline.periods import age_number, names_time
from triangle_glm.triangles.cells import NUMBER

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# For a file whose encoding is not given. Other code pages have the same digits and separators.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_SAMPLE_LINES = 80
# In order of preference, where several would do.
_SEPARATORS = "\t;|,&~^!¦\x1f "


def text_sheet(data: bytes, name: str, encoding: str | None, separator: str | None) -> Sheet:
    """Split a text file into cells."""
    text, notes = _decode(data, name, encoding)
    text = io.StringIO(text, newline=None).read().replace("\0", "").strip("\ufeff\x1a")
    if re.fullmatch(r'("[^"\n]*+(""[^"\n]*+)*+"(\n++|$)){2,}+', text):
        # A spreadsheet that did not know the separator has saved each line as one field.
        text = "\n".join(line[1:-1].replace('""', '"') for line in text.split("\n"))
    if declared := re.match(r"\"?sep=(.)\"?[^\w\n]*\n", text, re.IGNORECASE):
        text, separator = text[declared.end() - 1 :], separator or declared[1]
    separator = _NAMED.get(separator, separator) if isinstance(separator, str) else separator
    if separator is None:
        separator = _choose_separator(text)
    elif not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"separator={separator!r} must be one character, such as ';', or 'tab'.")
    check_cells(text.count(separator) * (separator != " ") + text.count("\n"), name)
    if separator == "&":
        # The rows of a LaTeX table.
        text = re.sub(r"\\\\|\\(hline|\w+rule)\b|\\(?=[%$])", "", text)
    split = _aligned(text) if separator == " " else _delimited(text, separator, name)
    rows = {line: row for line, row in split if row}
    return Sheet.of(name, [*rows.values()], [*rows], separator=separator, notes=notes)


def _decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Return the text, and a note if it was read as Windows-1252 by default."""
    choices = _ENCODINGS if encoding is None else [str(encoding)]
    matches = from_bytes(data, cp_isolation=choices, threshold=math.inf, preemptive_behaviour=False)
    # They come best first, but a table has too few words to rank any above valid UTF-8.
    found = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if found is None:
        tried = encoding or "UTF-8, UTF-16, UTF-32 or Windows-1252"
        raise DataError(
            f"{name} is not text in {tried}, nor a workbook or Parquet. Save it as one of those, "
            "or give its encoding=, such as 'cp1250'."
        )
    assumed = encoding is None and found.encoding == "cp1252" and not data.isascii()
    return str(found), ("text taken as cp1252 (else give encoding=)",) if assumed else ()


def _choose_separator(text: str) -> str:
    """Choose the separator that leaves most lines as well-formed numbers and labels."""
    sample = text[:400_000]
    lines = [line[:2000] for line in sample.split("\n") if re.search(r"\d", line)]
    lines = lines[:_SAMPLE_LINES]

    def score(separator: str) -> float:
        total = 0.0
        for line in lines:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            numeric = [field for field in fields[:12] if re.search(r"\d", field)]
            if len(fields) > 1 and numeric:
                total += 0.2 + 0.8 * sum(map(_well_formed, numeric)) / len(numeric)
        return total

    scores = {separator: score(separator) for separator in _SEPARATORS if separator in sample}
    best = max(scores.values(), default=0.0)
    return next((sign for sign, value in scores.items() if value >= 0.85 * best > 0), ",")


def _well_formed(field: str) -> bool:
    if mark_of(field) == NUMBER:
        return True
    loose = re.search(r'[;|\t"~^!¦]|\d\s*&\s*\d|,(?! \d{4})|^\s*\d+ +\d+\s*$', field)
    return not loose and (names_time(field) or age_number(field) is not None)


def _delimited(text: str, separator: str, name: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            # An unclosed quotation mark would join the following rows into one field.
            if reader.line_num > line and any(_spans_rows(field, separator) for field in row):
                raise csv.Error("a quotation mark is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{name}, line {line}, cannot be split into fields: {error}. Check its quotation marks."
        ) from None


def _spans_rows(field: str, separator: str) -> bool:
    return any(
        part.count(separator) > 1 and re.search(r"\d", part) for part in field.split("\n")[1:]
    )


def _aligned(text: str) -> Iterator[tuple[int, list[str]]]:
    """Split at spaces. Where the columns line up, a blank cell keeps its place."""
    lines = text.expandtabs().split("\n")
    wide = sum("  " in line.strip() for line in lines[:_SAMPLE_LINES])
    padded = 2 * wide >= sum(bool(line.strip()) for line in lines[:_SAMPLE_LINES])
    # In padded text a single space can lie inside a label, but not between two numbers.
    inner = r"(?: (?![-(]?\d)\S+|(?<=[^\W\d]) \d+(?!\S)(?! \S))*" if padded else ""
    token = re.compile(rf'"[^"]*"|(?:[Qq][1-4] )?\S+{inner}')
    found = [list(token.finditer(line)) for line in lines]
    starts = _column_starts(found) if padded and len(lines) < 5000 else None
    for number, tokens in enumerate(found, 1):
        row = [match[0].strip('"') for match in tokens]
        if starts is not None and len(tokens) not in (0, len(starts)):
            cells = [""] * len(starts)
            for match, field in zip(tokens, row, strict=True):
                at = max(int(np.searchsorted(starts, match.end() - 1, side="right")) - 1, 0)
                cells[at] = f"{cells[at]} {field}".strip()
            row = cells if len(tokens) > 1 or mark_of(row[0]) == NUMBER else row
        elif (
            starts is None
            and len(row) > 3
            and not any(map(str.isdigit, "".join(row[:2])))
            and row[-1][-1:].isdigit()
        ):
            words = next(k for k, field in enumerate(row) if any(map(str.isdigit, field)))
            row = [" ".join(row[:words]), *row[words:]]
        yield number, row


def _column_starts(found: list[list[re.Match[str]]]) -> list[int] | None:
    """Return where each column begins, if gaps run down the whole table between all fields."""
    rows = [row for row in found if sum(any(map(str.isdigit, m[0])) for m in row) > 1]
    if not rows:
        return None
    occupied = np.zeros(max(row[-1].end() for row in rows) + 1, dtype=int)
    for match in (match for row in rows for match in row):
        occupied[match.start() : match.end()] = 1
    starts = np.flatnonzero(np.diff(occupied, prepend=0) == 1)
    for row in rows:
        places = np.searchsorted(starts, [match.start() for match in row], side="right")
        if len(set(places)) < len(row):
            return None
    return starts.tolist() if len(starts) <= max(map(len, rows)) + 1 else None
