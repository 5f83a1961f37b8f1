"""Long tables in files: their cells as text, and the lines that are not data."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.readers import headings
from triangle_glm.readers.cells.numbers import Numbers, mark_of
from triangle_glm.readers.cells.sheet import Frame, Sheet, as_label
from triangle_glm.readers.hints import passing
from triangle_glm.timeline import words
from triangle_glm.timeline.dates import DAYS_TO_1904
from triangle_glm.triangles.building.table import BLANK, DASH, NUMBER, Table, has_column

_HEAD = 60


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
        self.titles: list[str] = []
        # The one column that may hold percentages.
        self.may_hold_ratios: object = None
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
            above = [" ".join(map(str, row)).strip() for row in source.cells[: header or 0]]
            self.titles = [" ".join(line.split()) for line in above[::-1] if line]
            if self.titles:
                self.set_aside.append(f"{len(self.titles)} title line(s)")
            self.titles += filter(None, [source.title])
        super().__init__(frame, dayfirst=dayfirst)
        self.numbers = Numbers(decimal, source.separator)

    def position(self, name: object) -> int:
        try:
            return super().position(name)
        except DataError as error:
            raise DataError(f"In {self.name}: {error}") from None

    def where(self, row: int, name: object) -> str:
        if self.sheet is None and self.numbers.separator is None:
            return f"{self.name}, {super().where(row, name)}"
        column = self.position(name)
        in_bulk = f"{self.name}, line {self.row_names[row]}, column {column + 1}"
        place = in_bulk if self.sheet is None else self.sheet.where(row, column)
        return f"{place} ({self.frame.columns[column]!r})"

    def _tidy(self, label: Any) -> Any:
        return as_label(label)

    def keys(self, name: object, *, blanks: bool = False) -> tuple[IntArray, list[Any]]:
        codes, labels = super().keys(name, blanks=blanks)
        text = self.numbers.separator is not None and self.column(name).dtype.kind not in "if"
        if text and all(re.fullmatch(r"0|[1-9][0-9]{0,17}", str(x)) for x in labels):
            return codes, [int(label) for label in labels]
        return codes, labels

    def _parse_amounts(self, name: object) -> tuple[FloatArray, IntArray]:
        return self.numbers.parse(
            self.column(name).tolist(),
            lambda row: self.where(row, name),
            ratios=name == self.may_hold_ratios,
        )

    def _from_serial(self, label: Any) -> Any:
        day = super()._from_serial(label)
        from_1904 = self.sheet is not None and self.sheet.from_1904
        return day + datetime.timedelta(DAYS_TO_1904) if day and from_1904 else day

    @property
    def notes(self) -> tuple[str, ...]:
        return () if self.sheet is None else self.sheet.notes

    def name_hidden(self) -> str:
        return "" if self.sheet is None else self.sheet.name_hidden(slice(None), [])

    def is_numeric(self, name: object) -> bool:
        return mark_of(self.column(name).iloc[0]) == NUMBER

    def _keep(self, rows: IntArray) -> None:
        self.frame, self.row_names = self.frame.iloc[rows], self.row_names[rows]
        self.sheet = None if self.sheet is None else self.sheet.part(rows)

    def _put(self, position: int, cells: Any) -> None:
        """Replace a column, leaving the caller's frame as it is."""
        self.frame = self.frame.copy(deep=False)
        self.frame.isetitem(position, pd.Series(cells, self.frame.index, cells.dtype))

    def keep_where(self, wanted: Mapping[Any, Any]) -> None:
        """Keep the rows that meet a condition on each of some columns."""
        for name, value in wanted.items():
            codes, labels = self.keys(name, blanks=True)
            # A blank has the code -1.
            labels = [*labels, *[None] * bool(codes.min() < 0)]
            kept = set(passing(labels, value, name, self.name))
            self._keep(np.flatnonzero(np.array([label in kept for label in labels])[codes]))

    def read_blanks_as_nil(self, name: object, beside: Sequence[object], always: bool) -> None:
        """Write 0 for a blank payment, always or in the rows that hold another measure."""
        others = [x for x in beside if has_column([*self.frame.columns], x)]
        if not always and len(others) < 2:
            return
        values, marks = self.marked_amounts(name)
        nil = marks == BLANK
        if not always and nil.any():
            nil &= np.any([self.marked_amounts(x)[1] == NUMBER for x in others], axis=0)
        if nil.any() and marks.max() <= DASH:
            self._put(self.position(name), np.where(nil | (marks == DASH), 0.0, values))

    def add_up(self, name: object, *, periods: Sequence[object], keys: Sequence[object]) -> None:
        """Keep the first of the rows that share their periods and keys, with the sum of a column."""
        codes = [*(self.labels(x)[0] for x in periods), *(self.keys(x)[0] for x in keys)]
        groups = pd.MultiIndex.from_arrays(codes).factorize()[0]
        sums = np.bincount(groups, self.amounts(name))
        self._keep(np.unique(groups, return_index=True)[1])
        self._put(self.position(name), sums)

    def drop_other_lines(self, anchors: Sequence[object]) -> None:
        """Drop blank lines, totals, repeated headers and notes; ``anchors`` hold periods or dates."""
        odd = np.zeros(len(self), dtype=bool)
        for name in anchors:
            if self.column(name).dtype.kind in "iu":
                continue
            codes, labels = _factorized(self.column(name))
            flags = [
                isinstance(x, str) and not _DATE_LIKE.fullmatch(x) and _is_wordy(x)
                for x in labels.tolist()
            ]
            if any(flags) or codes.min() < 0:
                odd |= np.array([*flags, True])[codes]
        rows = np.flatnonzero(odd)
        first, last = odd.argmin(), len(odd) - 1 - odd[::-1].argmin()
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
            self._keep(np.delete(np.arange(len(self)), dropped))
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
                self._put(k, np.where(joined, parts[1:], years[1:])[codes])

    def fill_down(self, name: object) -> None:
        """Repeat labels that are written once for each group of rows, as merged cells are."""
        codes, labels = self.labels(name, blanks=True)
        if codes[0] >= 0 and (codes >= 0).sum() == len(labels) <= 0.7 * len(codes):
            filled = np.array(labels, dtype=object)[np.maximum.accumulate(codes)]
            self._put(self.position(name), filled)


def _factorized(column: pd.Series) -> tuple[Any, pd.Index]:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories
    return pd.factorize(column)  # type: ignore[no-any-return]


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
