"""Typed columns of a long table, with errors that name the row and the column."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, listing
from triangle_glm.timeline import dates
from triangle_glm.timeline.dates import LabelError
from triangle_glm.timeline.words import plain
from triangle_glm.triangles.amounts import MAX_AMOUNT, to_float

# What a cell of amounts holds. All but NUMBER come with the value NaN.
NUMBER, BLANK, DASH, ERROR, TEXT = range(5)


def _columns_named(names: Sequence[object], name: object) -> list[int]:
    def loose(label: object) -> str:
        return plain(str(label)).replace(" ", "")

    found = [k for k, known in enumerate(names) if str(known) == str(name)]
    return found or [k for k, known in enumerate(names) if loose(known) == loose(name) != ""]


def has_column(names: Sequence[object], name: object) -> bool:
    return bool(_columns_named(names, name))


def find_column(names: Sequence[object], name: object) -> int:
    """Return the position of a column, overlooking letter case, spaces and signs if need be."""
    found = _columns_named(names, name)
    if len(found) > 1:
        raise DataError(f"There are {len(found)} columns named {name!r}. Rename all but one.")
    if not found:
        choices = listing((repr(known) for known in names if known != ""), most=15)
        raise DataError(f"There is no column {name!r}. Use one of {choices}.")
    return found[0]


def tidy(label: Any) -> Any:
    """Return a label as a plain Python value, None if it is blank."""
    if isinstance(label, str):
        return label.strip() or None
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    label = label.item() if isinstance(label, np.generic) else label
    if pd.isna(label) is True:
        return None
    label = float(label) if isinstance(label, Decimal) and label == float(label) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


class Table:
    """A DataFrame with a row for each cell, payment or claim record."""

    def __init__(self, frame: pd.DataFrame, *, dayfirst: bool | None = None) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise DataError(
                f"A long table must be a DataFrame, not {type(frame).__name__}. For a file use "
                "read_triangle."
            )
        if frame.empty:
            raise DataError("The table has no rows of data. Check the filter or the export.")
        self.row_names = frame.index
        levels = [name for name in frame.index.names if name is not None]
        if levels and not set(levels) & set(frame.columns):
            frame = frame.reset_index(levels)
        self.frame, self.dayfirst = frame, dayfirst

    def __len__(self) -> int:
        return len(self.frame)

    def position(self, name: object) -> int:
        return find_column(list(self.frame.columns), name)

    def column(self, name: object) -> pd.Series:
        return self.frame.iloc[:, self.position(name)]

    def where(self, row: int, name: object) -> str:
        """Name a cell for a message."""
        return f"row {self.row_names[row]}, column {name!r}"

    def refuse(self, row: int, name: object, problem: str) -> DataError:
        return DataError(f"At {self.where(row, name)}: {problem}")

    def _tidy(self, label: Any) -> Any:
        return tidy(label)

    def _from_serial(self, label: Any) -> Any:
        return dates.from_serial(label)

    def labels(self, name: object, *, blanks: bool = False) -> tuple[IntArray, list[Any]]:
        """Return each row's place among the distinct periods of a column (-1 if blank), and those."""
        return self._distinct(name, self._tidy, blanks)

    def keys(self, name: object, *, blanks: bool = False) -> tuple[IntArray, list[Any]]:
        """Do the same for a column of names or codes, in which "007" is not 7."""
        return self._distinct(name, tidy, blanks)

    def _distinct(self, name: object, clean: Any, blanks: bool) -> tuple[IntArray, list[Any]]:
        try:
            codes, raw = pd.factorize(self.column(name))
        except TypeError:
            raise DataError(f"Column {name!r} holds lists or the like. Give it labels.") from None
        places: dict[Any, int] = {}
        tidied = map(clean, raw.tolist())
        merged = [-1 if x is None else places.setdefault(x, len(places)) for x in tidied]
        codes = np.array([*merged, -1])[codes]
        if not blanks and codes.min() < 0:
            raise self.refuse(int(codes.argmin()), name, "it is blank. Fill it, or remove the row.")
        return codes, list(places)

    def marked_amounts(self, name: object) -> tuple[FloatArray, IntArray]:
        """Return a column's numbers and what each cell holds."""
        column = self.column(name)
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, copy=True, na_value=np.nan)
            marks = np.isnan(values).astype(np.int8)
        else:
            values, marks = self._parse_amounts(name)
        marks[np.abs(values) > MAX_AMOUNT] = TEXT
        return values, marks

    def _parse_amounts(self, name: object) -> tuple[FloatArray, IntArray]:
        column = self.column(name)
        values = np.array([to_float(cell) for cell in column.tolist()], dtype=float)
        return values, np.where(column.isna(), BLANK, np.where(np.isnan(values), TEXT, NUMBER))

    def no_amount(self, row: int, name: object) -> DataError:
        cell = str(self.column(name).iloc[row]).strip()[:60]
        return self.refuse(
            row, name, f"{cell!r} is not a finite number up to {MAX_AMOUNT:g}. Correct the cell."
        )

    def amounts(self, name: object, *, blanks: bool = False) -> FloatArray:
        """Return a column of numbers, in which a dash is zero and a blank, if allowed, NaN."""
        values, marks = self.marked_amounts(name)
        if marks.any():
            if marks.max() > DASH:
                raise self.no_amount(int((marks > DASH).argmax()), name)
            if not blanks and (marks == BLANK).any():
                problem = "the amount is missing. Give it, write 0, or remove the row."
                raise self.refuse(int((marks == BLANK).argmax()), name, problem)
            values[marks == DASH] = 0.0
        return values

    def dates(self, names: Sequence[object], *, blanks: Sequence[object] = ()) -> list[Any]:
        """Return columns as arrays of days. They share one order of day and month."""
        days = {name: self._typed_dates(name) for name in names}
        written = {n: self.labels(n, blanks=True) for n in names if days[n] is None}
        labels = [label for _, distinct in written.values() for label in distinct]
        try:
            parsed = iter(dates.parse_dates(labels, self.dayfirst))
        except LabelError as error:
            name = next(name for name in written if error.label in written[name][1])
            codes, distinct = written[name]
            row = int((codes == distinct.index(error.label)).argmax())
            raise self.refuse(row, name, str(error)) from None
        for name, (codes, distinct) in written.items():
            found = [next(parsed) or self._from_serial(label) for label in distinct]
            if None in found:
                at = found.index(None)
                problem = f"{distinct[at]!r} is not a date. Write it like 2024-12-31."
                raise self.refuse(int((codes == at).argmax()), name, problem)
            days[name] = np.array([*found, None], dtype="M8[D]")[codes]
        for name in names:
            if name not in blanks and (blank := np.isnat(days[name])).any():
                problem = "the date is missing. Give it, or remove the row."
                raise self.refuse(int(blank.argmax()), name, problem)
        return [days[name] for name in names]

    def _typed_dates(self, name: object) -> Any:
        """Return a column of days without reading it label by label, if that can be done."""
        column = self.column(name)
        if column.dtype.kind == "M":
            if isinstance(column.dtype, pd.ArrowDtype) and "date" in column.dtype.name:
                column = column.astype("timestamp[s][pyarrow]")
            return column.dt.tz_localize(None).to_numpy().astype("M8[D]")
        if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) > 100:
            days = _iso_days(pd.Series(column.cat.categories.astype(str)), "")
            return (
                None
                if days is None
                else np.append(days, np.datetime64("NaT", "D"))[column.cat.codes]
            )
        if isinstance(column.iloc[0], str) and len(column.iloc[0]) > 15:
            # Times of day make nearly every label distinct.
            return _iso_days(column.astype(str), r"[ T][\d:.]+")
        return None


def _iso_days(texts: pd.Series, time: str) -> Any:
    """Return the days of texts that are all like 2024-12-31 and then a pattern, or else None."""
    if not texts.str.fullmatch(r"(?:19|20)\d\d-\d\d-\d\d" + time).all():
        return None
    days = pd.to_datetime(texts.str[:10], format="%Y-%m-%d", errors="coerce")
    return None if days.hasnans else days.to_numpy().astype("M8[D]")
