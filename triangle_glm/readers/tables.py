"""Long tables in files: finding the header, and dropping the lines that are not data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.readers import headings
from triangle_glm.readers.files import Frame
from triangle_glm.readers.numbers import Numbers, mark_of
from triangle_glm.readers.sheet import NoTable, Sheet, as_label
from triangle_glm.timeline import words
from triangle_glm.triangles.building.table import NUMBER, Table, find_column

_HEAD = 60
_KINDS = (words.ORIGIN, words.AGE, words.VALUATION, words.PAYMENT, words.AMOUNT)


class FileTable(Table):
    """A table whose cells may be text in any locale, and whose rows have places in a file."""

    def __init__(
        self,
        source: Sheet | Frame,
        header: int | None,
        decimal: str | None,
        dayfirst: bool | None,
    ) -> None:
        self.name, self.sheet, self.set_aside = source.name, None, []
        if isinstance(source, Frame):
            frame = source.frame
        else:
            start = 0 if header is None else header + 1
            self.sheet = source.part(slice(start, None))
            names = [f"column {number}" for number in source.columns]
            if header is not None:
                names = [" ".join(str(cell).split()) for cell in source.cells[header]]
                if not names[-1] and _has_row_names(self.sheet):
                    names = ["", *names[:-1]]
            if not len(self.sheet.cells):
                raise DataError(f"{source.name} has column names but no rows. Check the export.")
            frame = pd.DataFrame(self.sheet.cells, columns=names, dtype=object, copy=False)
            if titles := int(source.part(slice(header or 0)).filled.any(axis=1).sum()):
                self.set_aside.append(f"{titles} title line(s)")
        super().__init__(frame, dayfirst=dayfirst)
        self.numbers = Numbers(decimal, getattr(source, "separator", None))

    def position(self, name: object) -> int:
        try:
            return super().position(name)
        except DataError as error:
            raise DataError(f"In {self.name}: {error}") from None

    def where(self, row: int, name: object) -> str:
        if self.sheet is None:
            return f"{self.name}, {super().where(row, name)}"
        column = self.position(name)
        return f"{self.sheet.where(row, column)} ({self.frame.columns[column]!r})"

    def _tidy(self, label: Any) -> Any:
        return as_label(label)

    def keys(self, name: object, *, blanks: bool = False) -> tuple[IntArray, list[Any]]:
        codes, labels = super().keys(name, blanks=blanks)
        text = self.sheet is not None and self.sheet.separator is not None
        if text and all(x.isdecimal() and len(x) < 19 and str(int(x)) == x for x in labels):
            return codes, [int(label) for label in labels]
        return codes, labels

    def _parse_amounts(self, name: object) -> tuple[FloatArray, IntArray]:
        return self.numbers.parse(self.column(name).tolist(), lambda row: self.where(row, name))

    def drop_other_lines(self, anchors: Sequence[object]) -> None:
        """Drop blank lines, totals, repeated headers and notes; ``anchors`` hold periods or dates."""
        odd = np.zeros(len(self), dtype=bool)
        for name in anchors:
            if self.column(name).dtype.kind in "iu":
                continue
            codes, labels = pd.factorize(self.column(name))
            flags = [
                isinstance(x, str) and not _DATE_LIKE.fullmatch(x) and _is_wordy(x) for x in labels
            ]
            odd |= np.array([*flags, True])[codes]
        rows = np.flatnonzero(odd)
        first, last = np.flatnonzero(~odd)[[0, -1]] if not odd.all() else (0, len(odd))
        names = [str(name) for name in self.frame.columns]
        dropped, totals, notes = [], 0, 0
        for row, cells in zip(rows, self.frame.iloc[rows].to_numpy(object).tolist(), strict=True):
            texts = [str(x).strip() for x in cells if pd.isna(x) is not True and str(x).strip()]
            numeric = any(mark_of(text) == NUMBER for text in texts)
            if any(text in words.TOTAL and len(text) < 40 for text in texts) and self._is_total(
                cells, anchors
            ):
                totals += 1
            elif texts and texts != [name for name in names if name]:
                if numeric or (first < row < last and len(texts) > 1):
                    continue
                notes += 1
            dropped.append(row)
        self.set_aside += [
            f"{n} {kind} line(s)" for n, kind in ((totals, "total"), (notes, "text")) if n
        ]
        if len(dropped) == len(self):
            raise DataError(f"{self.name} has column names but no rows of data. Check the export.")
        if dropped:
            kept = np.delete(np.arange(len(self)), dropped)
            self.frame, self.row_names = self.frame.iloc[kept], self.row_names[kept]
            self.sheet = None if self.sheet is None else self.sheet.part(kept)
        self._refuse_overflow()

    def _is_total(self, cells: list[Any], anchors: Sequence[object]) -> bool:
        """A row with one date missing and a "total loss" among its remarks is no total."""
        own = [as_label(cells[self.position(name)]) for name in anchors]
        return any(label in words.TOTAL for label in own) or all(label is None for label in own)

    def _refuse_overflow(self) -> None:
        """Refuse numbers beyond the last name: an unquoted 1,234 has been split in two."""
        if self.sheet is None or self.sheet.separator is None:
            return
        named = max((k for k, name in enumerate(self.frame.columns) if name), default=0)
        for column in range(named + 1, self.frame.shape[1]):
            for row in np.flatnonzero(self.sheet.cells[:, column] != "")[:1000]:
                if self.sheet.cells[row, column].strip():
                    raise self.sheet.refuse(
                        int(row),
                        column,
                        "the line has more fields than the header has names. Name the column, or "
                        f"put quotes round any value that holds {self.sheet.separator!r}.",
                    )

    def join_years(self) -> None:
        """Where a column of years is followed by one of their quarters or months, join the two."""
        names = list(self.frame.columns)
        for k, (year, part) in enumerate(pairwise(names)):
            alike = any(year in kind and part in kind for kind in (words.ORIGIN, words.VALUATION))
            if not alike or part not in words.PART_OF_YEAR or part in words.AGE:
                continue
            pairs = pd.MultiIndex.from_arrays(
                [self.frame.iloc[:, c].astype(str) for c in (k, k + 1)]
            )
            codes, distinct = pairs.factorize()
            years, parts = (
                np.array([name, *distinct.get_level_values(level)], dtype=object)
                for level, name in enumerate((year, part))
            )
            headings.join_parts(years, parts)
            joined = years[1:] == ""
            if joined.sum() > 1:
                self.frame = self.frame.copy()
                labels = np.where(joined, parts[1:], years[1:])[codes]
                self.frame.isetitem(k, pd.Series(labels, self.frame.index, object))

    def fill_down(self, name: object) -> None:
        """Repeat labels that are written once for each group of rows, as merged cells are."""
        codes, labels = self.labels(name, blanks=True)
        if codes[0] >= 0 and (codes >= 0).sum() == len(labels) <= 0.7 * len(codes):
            self.frame = self.frame.copy()
            filled = np.array(labels, dtype=object)[np.maximum.accumulate(codes)]
            self.frame.isetitem(self.position(name), pd.Series(filled, self.frame.index, object))


def _has_row_names(body: Sheet) -> bool:
    """Say whether the rows are numbered in a field that has no name, as by R's write.table."""
    if body.separator in (None, ",") or not len(body.cells):
        return False
    numbers = body.cells[:_HEAD, 0].tolist()
    counted = numbers[0] == "1" and all(map(str.isdecimal, numbers))
    return counted and len(set(numbers)) == len(numbers) and all(body.cells[:_HEAD, -1])


_DATE_LIKE = re.compile(r"\d[\d\-/.: T]*")


def _is_wordy(text: str) -> bool:
    return (
        not re.search(r"\d", text)
        or text in words.TOTAL
        or len(text.split()) > 4
        or (re.search(r"(?i)\b(rows?|records?|page|source|note)\b", text) is not None)
    )


def named_header(sheet: Sheet, names: Sequence[object]) -> int:
    """Return the row that has most of the given column names."""

    def has(row: int, name: object) -> bool:
        try:
            find_column([str(cell).strip() for cell in sheet.cells[row]], name)
        except DataError as error:
            return "columns named" in str(error)
        return True

    head = sheet.part(slice(_HEAD))
    if not head.filled.any():
        raise NoTable(f"{sheet.name} is empty. Check the export, or the cell_range=.")
    scores = [
        (sum(has(row, name) for name in names), int(head.filled[row].sum()), -row)
        for row in range(len(head.cells))
    ]
    found, _, row = max(scores)
    if not found:
        shown = ", ".join(repr(str(cell)[:30]) for cell in sheet.cells[-row, :15] if cell != "")
        raise NoTable(f"There is no column {names[0]!r} in {sheet.name}. Use one of {shown}.")
    return -row


def guessed_header(sheet: Sheet) -> tuple[int | None, int] | None:
    """Return the row of column names (None if there is none) and the first row of a long table."""
    head = sheet.part(slice(_HEAD), slice(200))
    counts = head.filled.sum(axis=1)
    numeric = (sum(map(_is_datum, row)) for row in head.cells)
    first = next((row for row, count in enumerate(numeric) if count > 1 and counts[row] > 2), None)
    if first is None:
        return None
    candidates = []
    for row in [row for row in range(first) if counts[row] > 2][-3:]:
        covered = (head.filled[row] & head.filled[first]).sum() >= counts[first] - 1
        ages = headings.axis_in(head.cells[row])
        # Names such as V1, V2, V3 are no ages if periods recur under one of them.
        if covered and (
            2 * len(ages) < counts[row] or any(_recur(head.cells[first:, k]) for k in ages[:3])
        ):
            known = sum(any(cell in kind for kind in _KINDS) for cell in head.cells[row])
            candidates.append((known, int(counts[row]), row))
    if candidates:
        return max(candidates)[2], first
    bare = (
        not first
        and counts[0] == counts.max() <= 4
        and all(map(_is_datum, head.cells[0, : counts[0]]))
    )
    return (None, first) if bare else None


def _recur(cells: Any) -> bool:
    labels = [as_label(cell) for cell in cells]
    distinct = list(dict.fromkeys(labels))
    dated = None not in labels and headings.times(distinct) is not None
    return dated and 3 * len(distinct) <= 2 * len(labels) and headings.is_axis(distinct)


def _is_datum(cell: object) -> bool:
    """Say whether a cell is a number or a period rather than a name."""
    if not isinstance(cell, str):
        return True
    return (
        bool(cell)
        and (mark_of(cell) == NUMBER or headings.times([cell]) is not None)
        and not (
            any(cell in kind for kind in _KINDS)
            and len(cell.split()) > 1
            and cell not in words.ORIGIN
        )
    )
