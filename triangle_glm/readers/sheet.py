"""A rectangle of cells as a file holds them, with the places that messages name."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, IntArray
from triangle_glm.errors import DataError, listing
from triangle_glm.readers.numbers import is_number
from triangle_glm.timeline.periods import age_in_words
from triangle_glm.triangles.tables import tidy

MAX_BYTES = 250_000_000
MAX_CELLS = 40_000_000
RANGE = re.compile(r"([A-Z]{1,3})(\d{0,8}):([A-Z]{1,3})(\d{0,8})")
_BY_CELL = {"filled", "numeric"}


@dataclass(frozen=True, eq=False)
class Frame:
    """A table that arrived with typed columns. If it has a ``separator``, its index is its lines."""

    name: str
    frame: pd.DataFrame
    separator: str | None = None
    title: None = None


def check_cells(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise DataError(
            f"{name} has more than the limit of {MAX_CELLS:,} cells. Remove stray cells and the "
            "columns that are not needed, or load it yourself and pass the DataFrame."
        )


def letters(column: int) -> str:
    """Name a column, counted from 1, as a spreadsheet does."""
    return letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def column_number(name: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(name[::-1]))


@dataclass(frozen=True, eq=False)
class Sheet:
    """LabelledCells, blank ones as ``""``, with the line and column number of each in its file.

    ``separator`` is None unless the file is text, and ``title`` unless it is a workbook. ``hidden``
    has the numbers of the hidden lines and columns. Without ``shows_errors``, a cell such as #N/A
    has come as a blank. A ``turned`` sheet has the file's columns as its rows, so that one rule can
    serve for both.
    """

    name: str
    cells: Any
    lines: IntArray
    columns: IntArray
    separator: str | None = None
    title: str | None = None
    notes: tuple[str, ...] = ()
    hidden: tuple[frozenset[int], frozenset[int]] = (frozenset(), frozenset())
    from_1904: bool = False
    shows_errors: bool = True
    turned: bool = False

    @classmethod
    def of(cls, name: str, flat: list[Any], lengths: Any, lines: Any, **facts: Any) -> Sheet:
        """Build a sheet from rows of any length laid end to end."""
        width = int(np.max(lengths, initial=0))
        check_cells(width * len(lengths), name)
        cells = given = np.fromiter(flat, object, len(flat))
        if len(flat) < width * len(lengths):
            cells = np.full(width * len(lengths), "", dtype=object)
            cells[(np.arange(width) < np.array(lengths)[:, None]).ravel()] = given
        cells = cells.reshape(len(lengths), width)
        return cls(name, cells, np.asarray(lines, dtype=int), np.arange(1, width + 1), **facts)

    @classmethod
    def of_frame(cls, name: str, frame: pd.DataFrame) -> Sheet:
        """Lay a frame out as it would be printed, with its labels above and to the left."""
        if not isinstance(frame.index, pd.RangeIndex) or frame.index.name or frame.index.start:
            levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        else:
            levels = []
        rows = []
        if levels or not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
            for k in range(frame.columns.nlevels):
                rows.append([*(x.name for x in levels), *frame.columns.get_level_values(k)])
        body = frame.astype(object).to_numpy().tolist()
        rows += [[*labels, *row] for *labels, row in zip(*levels, body, strict=True)]
        flat = ["" if _is_missing(cell) else cell for row in rows for cell in row]
        return cls.of(name, flat, [len(row) for row in rows], range(1, len(rows) + 1))

    @cached_property
    def filled(self) -> BoolArray:
        flags = [not (isinstance(x, str) and not x.strip()) for x in self.cells.ravel().tolist()]
        return np.array(flags, dtype=bool).reshape(self.cells.shape)

    @cached_property
    def numeric(self) -> BoolArray:
        flags = np.zeros(self.cells.shape, dtype=bool)
        flags[self.filled] = list(map(is_number, self.cells[self.filled].tolist()))
        return flags

    def _rearranged(self, move: Callable[[Any], Any], **changes: Any) -> Sheet:
        """Move the cells, and with them what has been worked out about each."""
        sheet = replace(self, cells=move(self.cells), **changes)
        vars(sheet).update({k: move(vars(self)[k]) for k in vars(self).keys() & _BY_CELL})
        return sheet

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> Sheet:
        return self._rearranged(
            lambda x: x[rows][:, columns], lines=self.lines[rows], columns=self.columns[columns]
        )

    def turn(self) -> Sheet:
        return self._rearranged(
            np.transpose, lines=self.columns, columns=self.lines, turned=not self.turned
        )

    def inside(self, cell_range: str) -> tuple[BoolArray, BoolArray]:
        """Mark the rows and the columns of a range such as ``"B4:H10"``."""
        match = RANGE.fullmatch(str(cell_range).upper().replace("$", "").strip())
        if not match:
            raise DataError(f"cell_range={cell_range!r} must be written like 'B4:H10'.")
        left, right = sorted(map(column_number, match.group(1, 3)))
        top, bottom = sorted((int(match[2] or 0), int(match[4] or 10**9)))
        return (
            (self.lines >= top) & (self.lines <= bottom),
            (self.columns >= left) & (self.columns <= right),
        )

    def within(self, cell_range: str | None) -> Sheet:
        return self if cell_range is None else self.part(*self.inside(cell_range))

    def where(self, row: int, column: int) -> str:
        if self.turned:
            return self.turn().where(column, row)
        line, number = self.lines[row], int(self.columns[column])
        if self.title is not None:
            return (
                f"{self.name}, row {line}, column {letters(number)} (cell {letters(number)}{line})"
            )
        return f"{self.name}, line {line}, column {number}"

    def span(self, rows: Any, columns: Any) -> str:
        """Name the range that covers some rows and columns."""
        left, right = (letters(int(self.columns[k])) for k in (min(columns), max(columns)))
        return f"{left}{self.lines[min(rows)]}:{right}{self.lines[max(rows)]}"

    def name_hidden(self, rows: Any, columns: Any) -> str:
        """Name those of some rows and columns that a spreadsheet does not show."""
        if not any(self.hidden):
            return ""
        lines = sorted(self.hidden[0].intersection(self.lines[rows].tolist()))
        others = sorted(self.hidden[1].intersection(self.columns[columns].tolist()))
        kinds = (("row", lines), ("column", list(map(letters, others))))
        return " and ".join(f"hidden {kind}(s) {listing(found)}" for kind, found in kinds if found)

    def refuse(self, row: int, column: int, problem: str) -> DataError:
        return DataError(f"At {self.where(row, column)}: {problem}")


def _is_missing(cell: object) -> bool:
    return pd.isna(cell) is True or (isinstance(cell, str) and cell.startswith("Unnamed: "))


def as_label(cell: Any) -> Any:
    """Return a cell as a label: whole numbers as integers, dates as timestamps, None if blank."""
    if isinstance(cell, datetime.date) and cell is not pd.NaT and 1700 < cell.year < 2250:
        return pd.Timestamp(cell)
    if not isinstance(cell, str):
        return tidy(cell)
    return _text_label(cell.strip())


@lru_cache(maxsize=16384)
def _text_label(text: str) -> Any:
    if later := age_in_words(text):
        return later
    if not text[:1].isdecimal():
        # An apostrophe marks text that a spreadsheet would take for a formula.
        return re.sub(r"^'(?=[-=+@'])|^=\"(.*)\"$", lambda match: match[1] or "", text) or None
    if re.fullmatch(r"(0|[1-9]\d{0,14})([.,]00?)?", text):
        return int(re.split(r"[.,]", text)[0])
    if re.fullmatch(r"(1[,.\s]9|2[,.\s]0)\d\d", text):
        return int(text[0] + text[2:])
    if re.fullmatch(r"[1-9]?\d[.,](25|50?|75)|\d(\.\d{1,15})?[eE]\+?0?\d", text):
        return tidy(float(text.replace(",", ".")))
    return text
