"""An extract's rows as a lazy narwhals frame with typed columns, wherever those rows are.

The frame has these columns, in which ``k`` is the position of a column in the source:

=============== ============================================================================
``c{k}``        The cell, or a code for it. Equal cells are equal here.
``amount{k}``   Its amount: null if it is blank, and infinite if it is no number.
``began``       The day of the accident as ``32 * month + day``, and null if it is no date.
``dated``       That of the row. ``origin`` and ``month`` are the months of the two.
``claim``       The claim's number, or null; only if it is asked for, like the next two.
``time``        What orders the rows of one day, if their dates have times.
``row``         The position of the row, if the source keeps an order.
=============== ============================================================================

A fault is thus a value, which is refused only when a segment reads its row. Rows in memory are typed
by `FileRecords`. Of rows in an engine only the distinct texts are fetched; they are read by the same
rules, and joined back.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ask
from triangle_glm.readers.columns import FileRecords
from triangle_glm.readers.engines import LargeTable, column_id
from triangle_glm.readers.sheet import TypedTable
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.cells import to_float
from triangle_glm.triangles.grid import MAX_AMOUNT
from triangle_glm.triangles.tables import Calendar, payment_periods, tidy

# More rows than this without a date are not totals or notes.
_MOST_NOTES = 1000
_SORTABLE_TIME = re.compile(r".*[T ]\d\d:\d\d[\d:.]*Z?")


class Columns(NamedTuple):
    """The positions of the columns that are read, apart from the two dates."""

    amounts: frozenset[int] = frozenset()
    keys: frozenset[int] = frozenset()
    claim: int | None = None


class _Rows:
    """The typed ``frame``, and the way back from it to the cells of the source.

    ``table`` holds the source's rows or a sample of them, and ``periods`` has the labels of the
    rows' dates if they are periods. Each kind of rows has these methods: ``read`` sets ``frame``,
    ``collect`` runs a query on it, ``keys`` and ``claim_label`` turn what was collected into the
    source's labels, and ``first`` finds the first row that meets a condition.
    """

    frame: nw.LazyFrame[Any]
    periods: FileRecords | None = None
    date_form = "2024-12-31"

    def __init__(self, table: FileRecords, dates: Sequence[Any], options: BuildOptions) -> None:
        self.table, self.dates, self.options = table, dates, options

    def _days(self, table: FileRecords, names: Sequence[Any]) -> list[FloatArray]:
        """Read some of the two columns of dates. A period of payment counts as its last day."""
        days, year_end = {}, self.options.year_end
        for name, months, ends in zip(
            self.dates, payment_periods(self.options), (False, True), strict=True
        ):
            if name in names:
                days[name] = table.period_days(
                    name, months, year_end, ends=ends, blanks=True, lenient=True
                )
        self.periods = None if days.get(self.dates[1]) is None else table
        dated = [name for name in names if days[name] is None]
        days |= zip(dated, table.dates(dated, blanks=dated, lenient=True), strict=True)
        return [day_numbers(days[name]) for name in names]

    def _has_times(self) -> bool:
        """Return whether the rows of one day are put in order by sorting their dates."""
        cells = self.table.column(self.dates[1]).iloc[:100].dropna()
        return all(_SORTABLE_TIME.fullmatch(str(cell)) for cell in cells)


class HeldRows(_Rows):
    """Rows in memory."""

    def read(self, columns: Columns) -> None:
        table = self.table
        found: dict[str, Any] = dict(
            zip(("began", "dated"), self._days(table, self.dates), strict=True)
        )
        found |= {"origin": found["began"] // 32, "month": found["dated"] // 32}
        found["row"] = np.arange(len(table))
        self._labels = {}
        for k, name in enumerate(table.names):
            if k in columns.amounts:
                found[f"amount{k}"] = table.unchecked_amounts(name)
            if k in columns.keys or k == columns.claim:
                found[column_id(k)], self._labels[k] = table.keys(name, blanks=True)
            elif columns.claim is not None:
                found[column_id(k)] = _codes(table.frame.iloc[:, k])
        if columns.claim is not None:
            codes, self._claims = found[column_id(columns.claim)], self._labels[columns.claim]
            found["claim"] = np.where(codes < 0, np.nan, codes)
            if self._has_times():
                found["time"] = pd.factorize(table.column(self.dates[1]).astype(str), sort=True)[0]
        self.frame = nw.from_native(pd.DataFrame(found, copy=False)).lazy()

    def collect(self, query: Any) -> pd.DataFrame:
        return query.collect().to_native().reset_index(drop=True)

    def keys(self, found: pd.DataFrame, position: int) -> tuple[IntArray, list[Any]]:
        return found[column_id(position)].to_numpy(), self._labels[position]

    def claim_label(self, claim: Any) -> Any:
        return self._claims[int(claim)]

    def first(self, condition: nw.Expr) -> tuple[FileRecords, int]:
        return self.table, int(self.collect(self.frame.filter(condition))["row"].min())


class NumberedRows(HeldRows):
    """Payments dated by plain numbers. With a year of 365, days 1 to 365 are the first year.

    Each counts as made on the first day of its development period, in a calendar from the year 0.
    """

    date_form = "365, and not below 0"

    def __init__(
        self, table: FileRecords, dates: Sequence[Any], options: BuildOptions, year_length: float
    ) -> None:
        super().__init__(table, dates, options)
        self.months, self.step = payment_periods(options)
        self.length = year_length * self.step / 12

    def _days(self, table: FileRecords, names: Sequence[Any]) -> list[FloatArray]:
        times = np.array([table.marked_amounts(name)[0] for name in names])
        began, self._paid = np.where((times >= 0) & (times <= MAX_AMOUNT), times, np.nan)
        # Whole days that start at 0 are counted from 0.
        self._first = int(not (began == 0).any() or (np.nan_to_num(times) % 1).any())
        origin, dated = (32 * self.step * self._period(x) + 1 for x in (began, self._paid))
        return [origin, np.where(self._paid < began, origin - 1, dated)]

    def _period(self, times: Any) -> Any:
        """Return the development period, from 0, in which each time falls."""
        return np.clip(np.ceil(np.round((times + 1 - self._first) / self.length, 9)), 1, 1e9) - 1

    def calendar(self, condition: nw.Expr, as_of: Any) -> Calendar:
        """Return the calendar of some rows. Without ``as_of``, they must nearly fill a period."""
        rows = self.collect(self.frame.filter(condition)).dropna(subset=["began", "dated"])
        paid = self._paid[rows["row"]]
        last = paid.max() if as_of is None else to_float(as_of)
        if not last >= 0:
            raise DataError(f"With year_length=, as_of={as_of!r} must be a number like the dates.")
        if (count := int(self._period(last)) + 1) > MAX_PERIODS:
            raise DataError(
                f"With this year_length= there are {count:,} periods and the limit is "
                f"{MAX_PERIODS}. Check the numbers, or use a coarser grain."
            )
        if rows["month"].min() >= count * self.step:
            raise DataError("Nothing was paid by then. Give a later as_of=.")
        closing = count * self.length - 1 + self._first
        recent = np.unique(paid[paid >= last - self.length])
        pause = min(np.diff(recent).max(initial=0), self.length / 12) if as_of is None else 0
        if closing - last > max(pause, self.length / (90 if as_of is None else 400)):
            ask(
                f"The payments stop at {last:g}, before their last period ends, so its diagonal may "
                f"be too small. Give as_of={closing:g} if nothing happened after them, or drop that "
                f"period with as_of={closing - self.length:g}.",
                {"as_of": closing},
                {"as_of": closing - self.length},
            )
        start = int(rows["origin"].min()) // self.months * self.months
        return Calendar(start, count * self.step - 1, self.months, self.step, numbered=True)


class EngineRows(_Rows):
    """Rows that stay in DuckDB or another engine."""

    def __init__(
        self, page: LargeTable, table: FileRecords, dates: Sequence[Any], options: BuildOptions
    ) -> None:
        super().__init__(table, dates, options)
        self.page = page

    def read(self, columns: Columns) -> None:
        table, page = self.table, self.page
        # The sample settles the decimal mark, if any of its numbers shows one.
        for k in sorted(columns.amounts):
            table.marked_amounts(page.names[k])
        positions = list(map(table.position, self.dates))
        page.prepare(positions, [*columns.amounts], table.numbers.decimal, table.dayfirst)
        self._claim = columns.claim
        rows = page.rows() if columns.claim is None else page.stored(self._numbered())
        self._schema = rows.collect_schema()
        # A column of text is typed by a join with a table of its labels.
        self._lookups: list[tuple[nw.Expr, str, Any]] = []
        self._typed = self._day_columns(rows, positions)
        self._typed |= {f"amount{k}": self._amount_column(rows, k) for k in columns.amounts}
        if columns.claim is not None and self._has_times():
            self._typed["time"] = nw.col(column_id(positions[1]))
        self.frame = self._apply(rows)

    def _apply(self, rows: Any) -> Any:
        for label, name, lookup in self._lookups:
            rows = rows.with_columns(label.alias(name)).join(lookup, on=name, how="left")
        rows = rows.with_columns(**self._typed)
        return rows.with_columns(origin=nw.col("began") // 32, month=nw.col("dated") // 32)

    def _distinct(self, rows: Any, label: nw.Expr) -> list[str]:
        found = rows.select(label=label).filter(~nw.col("label").is_null()).unique()
        return sorted(self.page.collect(found)["label"])

    def _looked_up(self, rows: Any, label: nw.Expr, labels: list[str], values: Any) -> nw.Expr:
        """Return the value of each row's label; null if that is NaN."""
        name = f"label{len(self._lookups)}"
        known = ~np.isnan(values)
        if not known.any():
            return nw.lit(None, nw.Float64)
        columns = {
            name: np.array(labels, object)[known].tolist(),
            f"{name}_is": values[known].tolist(),
        }
        self._lookups.append((label, name, self.page.lookup(rows, columns)))
        return nw.col(f"{name}_is")

    def _day_columns(self, rows: Any, positions: list[int]) -> dict[str, nw.Expr]:
        found, texts = {}, {}
        for name, k in zip(self.dates, positions, strict=True):
            if self._schema[column_id(k)] in (nw.Date, nw.Datetime):
                date = nw.col(column_id(k)).dt
                year, month, day = (
                    x.cast(nw.Int32) for x in (date.year(), date.month(), date.day())
                )
                found[name] = (year * 12 + month - 1) * 32 + day
            else:
                # Times of day would make nearly every label distinct.
                texts[name] = _text(k).str.replace_all(r"[T :]+[0-9]+:[0-9][0-9].*", "")
        if texts:
            labels = {name: self._distinct(rows, text) for name, text in texts.items()}
            table = _Labels(self, texts, labels)
            for name, days in zip(texts, self._days(table, [*texts]), strict=True):
                own = labels[name]
                found[name] = self._looked_up(rows, texts[name], own, days[: len(own)]).cast(
                    nw.Int64
                )
        return {"began": found[self.dates[0]], "dated": found[self.dates[1]]}

    def _amount_column(self, rows: Any, position: int) -> nw.Expr:
        if self._schema[column_id(position)].is_numeric():
            return nw.col(column_id(position)).cast(nw.Float64)
        text, name, mark = _text(position), self.page.names[position], self.table.numbers.decimal
        pattern, digits = "^-?[0-9]+$", text
        if mark is not None:
            thousands = ".,".replace(mark, "")
            pattern = (
                f"^-?([0-9]+|[1-9][0-9]?[0-9]?([{thousands}][0-9][0-9][0-9])+)([{mark}][0-9]+)?$"
            )
            digits = text.str.replace_all(f"[{thousands}]", "").str.replace_all(",", ".")
        plain = text.str.contains(pattern)
        amounts = nw.when(plain).then(digits).cast(nw.Float64)
        if labels := self._distinct(rows.filter(~plain), text):
            values = _Labels(self, {name: text}, {name: labels}).unchecked_amounts(name)
            return nw.coalesce(amounts, self._looked_up(rows, text, labels, values))
        return amounts

    def collect(self, query: Any) -> pd.DataFrame:
        return self.page.collect(query)

    def keys(self, found: pd.DataFrame, position: int) -> tuple[IntArray, list[Any]]:
        name = column_id(position)
        return self.records(found[[name]]).keys(name, blanks=True)

    def claim_label(self, claim: Any) -> Any:
        return tidy(claim)

    def records(self, frame: pd.DataFrame) -> FileRecords:
        page = TypedTable(self.page.name, frame, self.page.separator)
        table = FileRecords(page, None, None, self.table.dayfirst)
        table.numbers = self.table.numbers
        return table

    def _fetch(self, rows: Any, most: int) -> pd.DataFrame:
        numbered = "row" in rows.collect_schema()
        found = self.page.fetch((rows.sort("row") if numbered else rows).head(most)).frame
        if not numbered:
            # A database's rows have no order, so one is named by what it holds.
            cells = found.iloc[:, :8].to_numpy(object).tolist()
            found.index = pd.Index([f"({', '.join(map(str, row))})" for row in cells])
        return found

    def first(self, condition: nw.Expr) -> tuple[FileRecords, int]:
        return self.records(self._fetch(self._apply(self._numbered()).filter(condition), 1)), 0

    def first_as_written(self, condition: nw.Expr) -> FileRecords:
        """Return the first row that meets a condition on its cells, before those are typed."""
        return self.records(self._fetch(self.page.rows(numbered=True).filter(condition), 1))

    def _numbered(self) -> Any:
        """Return the rows as they are written, with ``row`` and ``claim``."""
        rows, claim = self.page.rows(numbered=True), nw.col("claim")
        if self._claim is None:
            return rows
        if rows.collect_schema()[column_id(self._claim)].is_numeric():
            return rows.with_columns(claim=nw.col(column_id(self._claim)))
        rows = rows.with_columns(claim=_text(self._claim))
        return rows.with_columns(claim=nw.when(claim != "").then(claim))

    def drop_other_lines(self) -> bool:
        """Drop the rows without a date if they are all totals or notes, and say whether they are."""
        undated = nw.col("began").is_null() | nw.col("dated").is_null()
        strays = self._fetch(self._apply(self._numbered()).filter(undated), _MOST_NOTES)
        table = self.records(pd.concat([self.table.frame.iloc[:1], strays.astype(object)]))
        table.drop_other_lines(self.dates)
        if len(table) > 1 or len(strays) == _MOST_NOTES:
            return False
        self.table.set_aside, self.frame = table.set_aside, self.frame.filter(~undated)
        return True


class _Labels(FileRecords):
    """The distinct texts of some columns. A message names the first row that holds the text."""

    def __init__(self, rows: EngineRows, texts: dict[Any, nw.Expr], labels: dict[Any, list[str]]):
        columns = {name: pd.Series(own or [""], dtype=object) for name, own in labels.items()}
        page = TypedTable(rows.page.name, pd.DataFrame(columns), rows.page.separator)
        super().__init__(page, None, None, rows.table.dayfirst)
        self.numbers, self._rows, self._texts = rows.table.numbers, rows, texts

    def where(self, row: int, name: object) -> str:
        condition = self._texts[name] == self.column(name).iloc[row]
        return self._rows.first_as_written(condition).where(0, name)


def _text(position: int) -> nw.Expr:
    return nw.col(column_id(position)).cast(nw.String).str.strip_chars()


def _codes(cells: pd.Series) -> IntArray:
    # Cells may be lists, which have no hash.
    return pd.factorize(cells.astype(str) if cells.dtype == object else cells)[0]


def day_numbers(days: Any) -> Any:
    """Write days as ``32 * month + day``: integers, which group faster, unless one is NaN for none."""
    codes, distinct = pd.factorize(days.view(np.int64))
    dates = pd.DatetimeIndex(distinct.view("M8[D]"))
    return (32 * (12 * dates.year + dates.month - 1) + dates.day).to_numpy()[codes]


def days_of(numbers: Any) -> Any:
    """Undo `day_numbers`."""
    months, days = np.divmod(np.asarray(numbers, dtype=np.int64), 32)
    return (np.datetime64("0000-01") + months.astype("m8[M]")) + (days - 1).astype("m8[D]")
