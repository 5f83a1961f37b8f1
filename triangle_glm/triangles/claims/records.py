"""From a table of claim records to a checked `Ledger`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, warn
from triangle_glm.timeline.periods import (
    LabelError,
    from_serial,
    grain_months,
    moment,
    moments,
    readings,
)
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.claims.ledger import (
    Ledger,
    date_of,
    last_day,
    opens_run,
    run_steps,
    run_totals,
)
from triangle_glm.triangles.tables import Records

_BLANK = np.iinfo(np.int64).min
# Thirty years without an accident after the first one, or a record before the last, is a slip.
_LONE_DAYS = 30 * 365
# What tells balances from changes: a share of the claims, and a number of payments.
_MANY_CLAIMS, _MANY_PAYMENTS = 0.05, 20
# Parts of a claim's changes of estimate: what floating point leaves, and what rounded amounts do.
_ROUNDING, _NEARLY_NIL = 1e-12, 1e-3


class Columns(NamedTuple):
    """The names of the columns."""

    claim: Any
    accident: Any
    report: Any
    date: Any
    paid: Any
    case: Any
    count: Any


def read_ledger(table: Records, columns: Columns, options: BuildOptions, *, moves: bool) -> Ledger:
    """Check the records and put them in order. The ledger ends on the last date in them.

    With ``moves``, the column of case estimates holds their changes.
    """
    if columns.claim is None and columns.count is None:
        raise DataError(
            "Name the column that tells claims apart with claim=, or for grouped records the "
            "number of claims with count=."
        )
    rows = _Rows(table, columns, options, moves)
    accident = rows.constant(rows.accident, columns.accident, "accident date", date_of)
    report = rows.constant(rows.report, columns.report, "report date", date_of)
    rows.refuse_disorder(rows.report, rows.accident, columns.report, "is reported", "its accident")
    paid, case = rows.amounts()
    rows.refuse_disorder(rows.day, rows.report, columns.date, "has a record", "it was reported")
    rows.refuse_slips()
    if columns.claim is None:
        return rows.merged(accident, report, paid, case)
    size = np.ones(len(accident))
    if columns.count is not None:
        size = rows.constant(rows.counts(), columns.count, "number of claims", "{:g}".format)
    order = rows.order(None if moves else case)
    paid, case = paid[order], None if case is None else case[order]
    return rows.ledger(accident, report, size, order, paid, case)


class _Rows:
    """The columns as arrays in the table's order, with each row's claim."""

    def __init__(
        self, table: Records, columns: Columns, options: BuildOptions, moves: bool
    ) -> None:
        self.table, self.columns, self.options, self.moves = table, columns, options, moves
        self.accident, self.report, self.day = _days(table, columns, options)
        self.claim, self.labels = self._groups() if columns.claim is None else self._claims()
        self.first_row = np.empty(len(self.labels), dtype=np.intp)
        self.first_row[self.claim[::-1]] = np.arange(len(table))[::-1]

    def _claims(self) -> tuple[IntArray, pd.Index]:
        column = self.table.column(self.columns.claim)
        try:
            codes, labels = pd.factorize(column)
        except TypeError:
            raise DataError(f"Column {self.columns.claim!r} must hold claim numbers.") from None
        textual = labels.inferred_type == "string"
        plain = labels.dtype.kind in "iu" or (
            textual and labels.equals(labels.str.strip()) and not (labels == "").any()
        )
        if not plain or codes.min() < 0:
            codes, tidied = self.table.keys(self.columns.claim)
            labels = pd.Index(tidied, tupleize_cols=False)
        return codes, labels.rename("claim")

    def _groups(self) -> tuple[IntArray, pd.Index]:
        codes, pairs = pd.MultiIndex.from_arrays([self.accident, self.report]).factorize()
        dates = [pairs.get_level_values(k).to_numpy().astype("M8[D]") for k in (0, 1)]
        return codes, pd.MultiIndex.from_arrays(dates, names=["accident", "report"])

    def name(self, row: int) -> str:
        if self.columns.claim is not None:
            return f"claim {self.labels[self.claim[row]]}"
        return f"the group of {date_of(self.accident[row])} reported {date_of(self.report[row])}"

    def refuse(self, wrong: BoolArray, column: Any, problem: str, remedy: str) -> DataError:
        row, others = int(wrong.argmax()), len(np.unique(self.claim[wrong])) - 1
        more = f", and {others:,} more have the same fault" if others else ""
        return self.table.refuse(row, column, f"{self.name(row)} {problem}{more}. {remedy}")

    def constant(self, values: Any, column: Any, what: str, write: Any) -> Any:
        """Return each claim's value of an attribute that must not change."""
        own = values[self.first_row]
        if (changed := own[self.claim] != values).any():
            row = int(changed.argmax())
            raise self.refuse(
                changed,
                column,
                f"changes its {what} from {write(own[self.claim[row]])} to {write(values[row])}",
                "Use one value on all its rows, or give different claims different numbers.",
            )
        return own

    def refuse_disorder(
        self, later: IntArray, earlier: IntArray, column: Any, event: str, before: str
    ) -> None:
        if (wrong := later < earlier).any():
            row = int(wrong.argmax())
            problem = (
                f"{event} on {date_of(later[row])}, before {before} on {date_of(earlier[row])}"
            )
            raise self.refuse(wrong, column, problem, "Correct the dates, or check the columns.")

    def refuse_slips(self) -> None:
        """Refuse a date that stands decades apart, such as 1900-01-01 for one not known."""
        checks = [(self.accident, self.accident.min(), self.columns.accident)]
        if self.options.as_of is None:
            checks.append((self.day, self.day.max(), self.columns.date))
        for days, edge, column in checks:
            if days.max() - days.min() > _LONE_DAYS:
                lone = np.abs(days - edge) <= _LONE_DAYS
                if 20 * lone.sum() <= len(days) and np.ptp(days[lone]) < _LONE_DAYS // 3:
                    problem = f"has the date {date_of(edge)}, decades from all the others"
                    raise self.refuse(days == edge, column, problem, "Correct or remove it.")

    def amounts(self) -> tuple[FloatArray, FloatArray | None]:
        """Return payments and case estimates, and date the rows of claims that have neither."""
        columns = self.columns
        paid = self.table.amounts(columns.paid, blanks=True)
        case = None if columns.case is None else self.table.amounts(columns.case, blanks=True)
        unexplained = np.isnan(paid) if case is None else np.isnan(paid) & np.isnan(case)
        if (undated := self.day == _BLANK).any():
            wrong = undated & (np.nan_to_num(paid) != 0)
            if case is not None:
                wrong |= undated & (np.nan_to_num(case) != 0)
            if wrong.any():
                raise self.refuse(wrong, columns.date, "has an amount without a date", "Date it.")
            self.day = np.where(undated, self.report, self.day)
        if (unexplained := unexplained & (self.day != self.report)).any():
            problem = "has a dated record with no amount"
            raise self.refuse(unexplained, columns.paid, problem, "Give it, or write 0.")
        return paid, case

    def counts(self) -> FloatArray:
        counts = self.table.amounts(self.columns.count)
        if (wrong := (counts < 1) | (counts % 1 != 0)).any():
            raise self.refuse(
                wrong,
                self.columns.count,
                f"has {counts[wrong.argmax()]:g} claims",
                "Every row must give the whole number of claims in its group, 1 or more.",
            )
        return counts

    def _keys(self) -> IntArray:
        first = self.day.min()
        return self.claim * (self.day.max() - first + 1) + (self.day - first)

    def order(self, case: FloatArray | None) -> IntArray | slice:
        """Sort by claim and day. Rows of one day keep their order if the claim's are in order."""
        keys = self._keys()
        if (keys[1:] >= keys[:-1]).all():
            return slice(None)
        order = _stable_order(keys)
        tied = ~opens_run(keys[order])
        if case is None or not tied.any():
            return order
        # The order of a claim's rows says nothing of the time of day if it ignores the dates.
        claims, jumbled = self.claim[order], np.zeros(len(self.labels), dtype=bool)
        jumbled[claims[1:][(np.diff(order) < 0) & (np.diff(claims) == 0)]] = True
        places = np.flatnonzero((tied | np.roll(tied, -1)) & jumbled[claims])
        rows = order[places]
        order[places] = rows = rows[np.lexsort((-case[rows], keys[rows]))]
        doubtful = (np.diff(keys[rows]) == 0) & (np.diff(case[rows]) < 0)
        if (doubtful := rows[1:][doubtful & (self.day[rows[1:]] <= _horizon(self.options))]).size:
            warn(
                f"The rows of {self.name(doubtful[0])} are not in order of date, and it has "
                f"different case estimates on {date_of(self.day[doubtful[0]])} ({len(doubtful):,} "
                "such cases). The lowest counts as the last. To choose, sort the rows by time."
            )
        return order

    def merged(
        self, accident: IntArray, report: IntArray, paid: FloatArray, case: FloatArray | None
    ) -> Ledger:
        """Add up a group's rows of one date, which may be split by type or status of claim."""
        _, rows, place = np.unique(self._keys(), return_index=True, return_inverse=True)
        counts = np.bincount(place, self.counts())[place]
        size = self.constant(counts, self.columns.count, "number of claims", "{:g}".format)
        case = None if case is None else np.bincount(place, case).astype(float)
        return self.ledger(
            accident, report, size, rows, np.bincount(place, paid).astype(float), case
        )

    def ledger(
        self,
        accident: IntArray,
        report: IntArray,
        size: FloatArray,
        rows: IntArray | slice,
        paid: FloatArray,
        case: FloatArray | None,
    ) -> Ledger:
        claim, day = self.claim[rows], self.day[rows]
        ledger = Ledger(self.labels, accident, report, size, claim, day, paid, case, int(day.max()))
        if self.options.cumulative:
            paid = run_steps(_carried(paid, ledger.first), ledger.first)
        elif np.isnan(paid).any():
            paid = np.nan_to_num(paid)
        if case is not None and self.moves:
            case = _balances(np.nan_to_num(case), paid, ledger, self.columns.case)
        elif case is not None:
            _refuse_movements(case, ledger, self.columns.case)
            blank, case = np.isnan(case), _carried(case, ledger.first)
            stale = blank & (paid != 0) & (case != 0) & (day <= _horizon(self.options))
            if stale.any():
                row = int(np.arange(len(self.claim))[rows][stale.argmax()])
                warn(
                    f"The case estimate of {self.name(row)} is blank after a payment "
                    f"({stale.sum():,} such rows), so it counts as unchanged. Write 0 where a claim "
                    "is closed."
                )
        return replace(ledger, paid=paid, case=case)


def _balances(moves: FloatArray, paid: FloatArray, ledger: Ledger, column: Any) -> FloatArray:
    """Add up each claim's changes of estimate; what rounding leaves of a closed claim is zero."""
    if np.count_nonzero(paid) >= _MANY_PAYMENTS and moves.any() and moves.min() >= 0:
        raise DataError(
            f"Column {column!r} is never negative, though claims are paid, so it holds no changes "
            "of case estimates. If it holds the amounts outstanding, name it with case=."
        )
    case = run_totals(moves, ledger.first)
    return np.where(np.abs(case) > _ROUNDING * run_totals(np.abs(moves), ledger.first), case, 0.0)


def _refuse_movements(case: FloatArray, ledger: Ledger, column: Any) -> None:
    """Refuse balances that cancel within many claims, or that leave many claims negative."""
    if not (case < 0).any():
        return
    values = np.nan_to_num(case)
    total, size = (np.bincount(ledger.claim, x) for x in (values, np.abs(values)))
    latest = _carried(case, ledger.first)[np.roll(ledger.first, -1)]
    cancelling = np.mean(np.abs(total) < _NEARLY_NIL * size)
    if cancelling > _MANY_CLAIMS or (latest.sum() < 0 and np.mean(latest < 0) > _MANY_CLAIMS):
        raise DataError(
            f"Column {column!r} is read as the estimate outstanding after each row, but it ends "
            f"below zero on {np.mean(latest < 0):.0%} of the claims and adds up to zero on "
            f"{cancelling:.0%}, as changes of estimate do. Name such a column with case_movement=."
        )


def valuation_day(options: BuildOptions) -> int:
    """Return the day that ``as_of`` names: a date, or the end of a period."""
    time = moment(options.as_of, dayfirst=options.dayfirst, year_end=options.year_end)
    if time is None:
        raise DataError(f"as_of={options.as_of!r} is no date or period. Write it like 2024-12-31.")
    return last_day(time.month + (time.months or 1) - 1) - time.days_left


def _horizon(options: BuildOptions) -> float:
    return np.inf if options.as_of is None else valuation_day(options)


def _carried(values: FloatArray, first: BoolArray) -> FloatArray:
    """Fill blanks with the claim's previous value, or with zero if it has none."""
    blank = np.isnan(values)
    if not blank.any():
        return values
    source = np.maximum.accumulate(np.where(blank & ~first, 0, np.arange(len(values))))
    return np.nan_to_num(values[source])


def _stable_order(keys: IntArray) -> IntArray:
    """Return a stable argsort; sorting keys with the row in their low bits is far faster."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 62:
        return np.argsort(keys, kind="stable")
    return np.sort(keys << bits | np.arange(len(keys))) & ((1 << bits) - 1)


def _days(table: Records, columns: Columns, options: BuildOptions) -> list[IntArray]:
    """Return the accident, report and record days. A period stands for its first or last day."""
    names = (columns.accident, columns.report, columns.date)
    periods = [_period_days(table, name, options, ends=k == 2) for k, name in enumerate(names)]
    dated = [name for name, days in zip(names, periods, strict=True) if days is None]
    blanks = [] if columns.date in names[:2] else [columns.date]
    found = iter(table.dates(dated, blanks=blanks))
    accident, report, day = (next(found).view(np.int64) if x is None else x for x in periods)
    if periods[1] is not None:
        ends = _period_days(table, columns.report, options, ends=True)
        report = np.where(accident <= ends, np.maximum(report, accident), report)
    return [accident, report, day]


def _period_days(table: Records, name: Any, options: BuildOptions, *, ends: bool) -> Any:
    """Return a day for each row of a column of periods, or None for a column of dates."""
    column = table.column(name)
    first = [] if column.dtype.kind == "M" else column.iloc[:100].dropna().iloc[:5].tolist()
    if any(any(readings(x)) or from_serial(x) for x in first) or not any(map(moment, first)):
        return None
    codes, labels = table.labels(name, blanks=ends)
    year_end = options.year_end or 12
    try:
        found = moments(labels, dayfirst=options.dayfirst, year_end=year_end)
    except LabelError as error:
        raise DataError(f"In column {name!r}: {error}") from None
    length, days = grain_months(str(options.grain)), []
    for code, time in enumerate(found):
        if time is None or (time.month - year_end) % length + (time.months or 1) > length:
            problem = (
                f"{labels[code]} does not lie within one period. Give a date or a coarser grain=."
            )
            raise table.refuse(int((codes == code).argmax()), name, problem)
        end = time.month + (time.months or 1) - 1
        days.append(last_day(end) if ends else last_day(time.month - 1) + 1)
    return np.array([*days, _BLANK])[codes]
