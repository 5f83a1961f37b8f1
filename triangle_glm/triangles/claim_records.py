"""Reading claim records: from a table, through its checks, to the arrays of a `Ledger`.

A record is a payment or a change of case estimate on one claim (Neuhaus 2014, chapter 14). With a
claim's records in order of date, the ledger holds for the k-th of them

    paid[k]                                         the amount paid on that day,
    case[k]                                         the estimate outstanding afterwards,
    incurred[k] = paid[k] + case[k] - case[k - 1]   the change in the incurred amount.

Cumulative payments and movements of case estimates are converted to that form as they are read.
Dates are days from 1 January 1970. The records of one claim form a *run*, so that totals to date are
computed for all claims at once, with no loop over claims.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, warn
from triangle_glm.timeline.periods import (
    MAX_PERIODS,
    grain_months,
    month_end,
)
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.tables import QUIET_DAYS, Calendar, Records, is_outlying, months_of

# The day of a blank date, which is numpy's NaT.
_BLANK = np.iinfo(np.int64).min
# The share of the claims, and the number of payments, needed to tell balances from movements.
_MANY_CLAIMS = 0.05
_MANY_PAYMENTS = 20
# A claim's movements count as cancelling within these shares of their absolute sum: the error of
# floating point, and that of amounts which were rounded.
_ROUNDING = 1e-12
_NEARLY_NIL = 1e-3
# With this few records in the same days of the period before, none are presumed to be missing.
_FEW_RECORDS = 3


# Dates and runs


def date_of(day: int) -> str:
    """Write a day, counted from 1 January 1970, in ISO form."""
    return str(np.datetime64(int(day), "D"))


def months(days: IntArray) -> IntArray:
    """Return the month of each day, as `periods` counts them."""
    return months_of(days.view("M8[D]")) if len(days) else days


def month_of_day(day: int) -> int:
    """Return the month of one day."""
    return int(months(np.array([day], dtype=np.int64))[0])


def last_day(month: int) -> int:
    """Return the day on which a month ends."""
    return int(np.datetime64(month_end(month)).astype(np.int64))


def opens_run(keys: IntArray) -> BoolArray:
    """Mark the first of each run of equal keys, none of which is negative."""
    return np.asarray(np.diff(keys, prepend=-1) != 0)


def run_totals(values: FloatArray, first: BoolArray) -> FloatArray:
    """Return running totals that start again with each run."""
    return np.asarray(pd.Series(values).groupby(np.cumsum(first), sort=False).cumsum())


def run_steps(values: FloatArray, first: BoolArray) -> FloatArray:
    """Undo `run_totals`."""
    return np.where(first, values, np.diff(values, prepend=0.0))


def _forward_filled(values: FloatArray, first: BoolArray) -> FloatArray:
    """Fill blanks with the previous value of their run, or with zero if it has none."""
    return np.nan_to_num(pd.Series(values).groupby(np.cumsum(first), sort=False).ffill())


def diagonals(grid: Grid, days: IntArray) -> IntArray:
    """Return the diagonal on which each day falls."""
    return (months(days) - (grid.end_month(0) + 1 - grid.dev_months)) // grid.dev_months


# The checked records


@dataclass(frozen=True, eq=False)
class Ledger:
    """Claims and their records, none later than the valuation. Dates are days from 1970.

    Attributes
    ----------
    labels, accident, report, size
        One entry for each claim, or for each group of ``size`` claims.
    claim, day, paid, case
        One entry for each record, in order of claim and day. ``case`` is outstanding after it.
    end
        The day of the valuation.
    grain, year_end
        The length of a period, and the month in which years end.
    """

    labels: pd.Index
    accident: IntArray
    report: IntArray
    size: FloatArray
    claim: IntArray
    day: IntArray
    paid: FloatArray
    case: FloatArray | None
    end: int
    grain: str
    year_end: int

    @cached_property
    def first(self) -> BoolArray:
        """Marks each claim's first record."""
        return opens_run(self.claim)

    @cached_property
    def incurred(self) -> FloatArray:
        """Each record's payment plus its change in the case estimate."""
        return self.paid if self.case is None else self.paid + run_steps(self.case, self.first)

    @cached_property
    def outstanding(self) -> FloatArray:
        """Each claim's latest case estimate."""
        latest = np.zeros(len(self.size))
        if self.case is not None:
            last = np.roll(self.first, -1)
            latest[self.claim[last]] = self.case[last]
        return latest

    @cached_property
    def paid_to_date(self) -> FloatArray:
        """The sum of each claim's payments."""
        return np.bincount(self.claim, self.paid, len(self.size)).astype(float)

    @property
    def grouped(self) -> bool:
        """Whether any entry stands for more than one claim."""
        return bool((self.size != 1).any())

    def cut(self, end: int) -> Ledger:
        """Return the claims reported, and the records made, up to the end of a day."""
        known, kept = self.report <= end, self.day <= end
        if not known.any():
            raise DataError(
                f"No claim was reported by {date_of(end)}; the first was on "
                f"{date_of(self.report.min())}. Give a later as_of=."
            )
        return Ledger(
            self.labels[known],
            self.accident[known],
            self.report[known],
            self.size[known],
            (np.cumsum(known) - 1)[self.claim[kept]],
            self.day[kept],
            self.paid[kept],
            None if self.case is None else self.case[kept],
            end,
            self.grain,
            self.year_end,
        )

    def add_up(
        self, value: str, by: str, length: int, step: int, first: int | None = None
    ) -> tuple[Grid, FloatArray]:
        """Return the increments that `Claims.triangle` describes, with their grid.

        Origins are ``length`` months long, and development periods ``step`` months. The first
        origin holds the month ``first``, which by default is that of the earliest claim.
        """
        began = months(self.accident if by == "accident" else self.report)
        first, end = first or int(began.min()), month_of_day(self.end)
        start = first - (first - self.year_end) % length
        if (count := (end - start) // step + 1) > MAX_PERIODS:
            raise DataError(
                f"From {month_end(first)[:7]} to {date_of(self.end)} there are {count} periods "
                f"and the limit is {MAX_PERIODS}. Correct the dates, or use a coarser grain."
            )
        days, amounts = self.report, self.size
        if value != "count":
            began, days = began[self.claim], self.day
            amounts = self.paid if value == "paid" else self.incurred
        built = Calendar(start, end, length, step).place(began, months(days), amounts)
        return built.grid, built.values


# Reading


def read_ledger(
    table: Records, columns: Mapping[str, Hashable], options: BuildOptions, *, movements: bool
) -> Ledger:
    """Check the records, put them in order and cut them at the valuation.

    Parameters
    ----------
    table : Records
    columns : mapping
        The name of the column, or None, for each of ``"claim"``, ``"accident"``, ``"report"``,
        ``"date"``, ``"paid"``, ``"case"`` and ``"count"``.
    options : BuildOptions
    movements : bool
        Whether the column of case estimates holds their changes.
    """
    if columns["claim"] is None and columns["count"] is None:
        raise DataError(
            "Name the column that tells claims apart with claim=, or for grouped records the "
            "number of claims with count=."
        )
    rows = _RecordRows(table, columns, options)
    accident = rows.constant(rows.days["accident"], "accident", "accident date", date_of)
    report = rows.constant(rows.days["report"], "report", "report date", date_of)
    rows.check_order("report", "accident", "is reported", "its accident")
    paid, case = rows.amounts()
    rows.check_order("date", "report", "has a record", "it was reported")
    rows.check_outlier("accident", np.min)
    if options.as_of is None:
        rows.check_outlier("date", np.max)

    order: Any
    counts = rows.counts()
    if columns["claim"] is None:
        # A group's rows of one date may be split by type or status of claim, so they are added up.
        _, order, place = np.unique(rows.sort_keys(), return_index=True, return_inverse=True)
        counts = np.bincount(place, counts).astype(float)[place]
        paid = np.bincount(place, paid).astype(float)
        case = None if case is None else np.bincount(place, case).astype(float)
    else:
        order = rows.sorted_order(None if movements else case)
        paid, case = paid[order], None if case is None else case[order]
    size = np.ones(len(accident))
    if columns["count"] is not None:
        size = rows.constant(counts, "count", "number of claims", "{:g}".format)
    claim, day = rows.claim[order], rows.days["date"][order]

    first = opens_run(claim)
    if options.cumulative:
        paid = run_steps(_forward_filled(paid, first), first)
    paid = np.where(np.isnan(paid), 0.0, paid)
    if case is not None and movements:
        case = _balances(np.nan_to_num(case), paid, first, columns["case"])
    elif case is not None:
        case = rows.filled_balances(case, paid, order)
    calendar = int(day.max()), str(options.grain), options.year_end or 12
    ledger = Ledger(rows.labels, accident, report, size, claim, day, paid, case, *calendar)
    if options.as_of is None:
        return ledger.cut(_implied_valuation(ledger))
    ledger = ledger.cut(valuation_day(options))
    _check_recent_records(ledger)
    return ledger


class _RecordRows:
    """The columns as arrays in the table's order, with the checks that name a faulty row.

    A ``role`` is a key of ``columns``, such as ``"report"``.

    Attributes
    ----------
    days : dict
        Each row's ``"accident"``, ``"report"`` and ``"date"``.
    claim, labels
        Each row's claim or group, as a position among the labels.
    horizon : float
        The day after which records will be dropped, and so raise no warning.
    """

    def __init__(
        self, table: Records, columns: Mapping[str, Hashable], options: BuildOptions
    ) -> None:
        self.table, self.columns = table, columns
        self.days = _read_days(table, columns, options)
        self.horizon = np.inf if options.as_of is None else valuation_day(options)
        if columns["claim"] is None:
            pairs = pd.MultiIndex.from_arrays([self.days["accident"], self.days["report"]])
            self.claim, pairs = pairs.factorize()
            dates = [pairs.get_level_values(k).to_numpy().astype("M8[D]") for k in (0, 1)]
            self.labels: pd.Index = pd.MultiIndex.from_arrays(dates, names=["accident", "report"])
        else:
            self.claim, self.labels = _claim_numbers(table, columns["claim"])
        self.first_row = np.empty(len(self.labels), dtype=np.intp)
        self.first_row[self.claim[::-1]] = np.arange(len(table))[::-1]

    def name(self, row: int) -> str:
        """Name a row's claim or group for a message."""
        if self.columns["claim"] is not None:
            return f"claim {self.labels[self.claim[row]]}"
        accident, report = self.days["accident"][row], self.days["report"][row]
        return f"the group of {date_of(accident)} reported {date_of(report)}"

    def check(self, wrong: BoolArray, role: str, problem: str, remedy: str) -> None:
        """Refuse the first of the ``wrong`` rows, if there is one, and count the other claims."""
        if wrong.any():
            row, others = int(wrong.argmax()), len(np.unique(self.claim[wrong])) - 1
            more = f", and {others:,} more have the same fault" if others else ""
            message = f"{self.name(row)} {problem}{more}. {remedy}"
            raise self.table.refuse(row, self.columns[role], message)

    def constant(self, values: Any, role: str, noun: str, write: Callable[[Any], str]) -> Any:
        """Return each claim's value of an attribute that must be the same on all its rows."""
        own = values[self.first_row]
        changed = own[self.claim] != values
        row = changed.argmax()
        self.check(
            changed,
            role,
            f"changes its {noun} from {write(own[self.claim[row]])} to {write(values[row])}",
            "Use one value on all its rows, or give different claims different numbers.",
        )
        return own

    def check_order(self, later: str, earlier: str, event: str, before: str) -> None:
        """Refuse a row whose ``later`` date precedes its ``earlier`` one."""
        wrong = self.days[later] < self.days[earlier]
        second, first = (date_of(self.days[role][wrong.argmax()]) for role in (later, earlier))
        problem = f"{event} on {second}, before {before} on {first}"
        self.check(wrong, later, problem, "Correct the dates, or check the columns.")

    def check_outlier(self, role: str, extreme: Callable[[IntArray], Any]) -> None:
        """Refuse an earliest or latest date that lies decades apart, such as 1900-01-01."""
        days = self.days[role]
        if is_outlying(days, edge := extreme(days)):
            problem = f"has the date {date_of(edge)}, decades from all the others"
            self.check(days == edge, role, problem, "Correct or remove it.")

    def amounts(self) -> tuple[FloatArray, FloatArray | None]:
        """Return payments and case estimates, and date the rows of claims that have neither."""
        columns, days = self.columns, self.days
        paid = self.table.amounts(columns["paid"], blanks=True)
        case = None if columns["case"] is None else self.table.amounts(columns["case"], blanks=True)
        # The larger of a row's two amounts, which is NaN only if both are blank.
        largest = np.abs(paid) if case is None else np.fmax(np.abs(paid), np.abs(case))
        undated = days["date"] == _BLANK
        self.check(undated & (largest > 0), "date", "has an amount without a date", "Date it.")
        days["date"] = np.where(undated, days["report"], days["date"])
        empty = np.isnan(largest) & (days["date"] != days["report"])
        self.check(empty, "paid", "has a dated record with no amount", "Give it, or write 0.")
        return paid, case

    def counts(self) -> FloatArray:
        """Return the number of claims on each row."""
        if self.columns["count"] is None:
            return np.ones(len(self.table))
        counts = self.table.amounts(self.columns["count"])
        wrong = (counts < 1) | (counts % 1 != 0)
        self.check(
            wrong,
            "count",
            f"has {counts[wrong.argmax()]:g} claims",
            "Every row must give the whole number of claims in its group, 1 or more.",
        )
        return counts

    def sort_keys(self) -> IntArray:
        """Return a whole number for each row that rises with its claim, and then with its day."""
        day = self.days["date"] - self.days["date"].min()
        return self.claim * (day.max() + 1) + day

    def sorted_order(self, case: FloatArray | None) -> IntArray:
        """Sort by claim and day. Rows of one day keep their order if the claim's are in order."""
        keys, day = self.sort_keys(), self.days["date"]
        order = np.argsort(keys, kind="stable")
        tied = ~opens_run(keys[order])
        if case is None or not tied.any():
            return order
        # The order of a claim's rows says nothing of the time of day if it ignores the dates.
        claims, unsorted = self.claim[order], np.zeros(len(self.labels), dtype=bool)
        unsorted[claims[1:][(np.diff(order) < 0) & (np.diff(claims) == 0)]] = True
        places = np.flatnonzero((tied | np.roll(tied, -1)) & unsorted[claims])
        rows = order[places]
        order[places] = rows = rows[np.lexsort((-case[rows], keys[rows]))]
        ambiguous = (np.diff(keys[rows]) == 0) & (np.diff(case[rows]) < 0)
        if (ambiguous := rows[1:][ambiguous & (day[rows[1:]] <= self.horizon)]).size:
            warn(
                f"The rows of {self.name(ambiguous[0])} are not in order of date, and it has "
                f"different case estimates on {date_of(day[ambiguous[0]])} ({len(ambiguous):,} "
                "such cases). The lowest counts as the last. To choose, sort the rows by time."
            )
        return order

    def filled_balances(self, case: FloatArray, paid: FloatArray, order: IntArray) -> FloatArray:
        """Return the case estimates of the rows in this ``order``, with blanks carried forward.

        The column is refused if it behaves like movements: if it cancels within many claims, or
        leaves many of them negative.
        """
        claim, blank = self.claim[order], np.isnan(case)
        first = opens_run(claim)
        filled = _forward_filled(case, first) if blank.any() else case
        if (case < 0).any():
            total, size = (np.bincount(claim, np.nan_to_num(x)) for x in (case, np.abs(case)))
            latest = filled[np.roll(first, -1)]
            cancelling, negative = np.mean(np.abs(total) < _NEARLY_NIL * size), np.mean(latest < 0)
            if cancelling > _MANY_CLAIMS or (latest.sum() < 0 and negative > _MANY_CLAIMS):
                raise DataError(
                    f"Column {self.columns['case']!r} is read as the estimate outstanding after "
                    f"each row, but it ends below zero on {negative:.0%} of the claims and adds up "
                    f"to zero on {cancelling:.0%}, as changes of estimate do. Name such a column "
                    "with case_movement=."
                )
        stale = blank & (paid != 0) & (filled != 0) & (self.days["date"][order] <= self.horizon)
        if stale.any():
            row = int(order[stale.argmax()])
            warn(
                f"The case estimate of {self.name(row)} is blank after a payment ({stale.sum():,} "
                "such rows), so it counts as unchanged. Write 0 where a claim is closed."
            )
        return filled


def _claim_numbers(table: Records, name: Hashable) -> tuple[IntArray, pd.Index]:
    """Return each row's claim as a position, and the claims' labels.

    `Records.keys` tidies the labels one by one, which is slow for a million claims. A frame's whole
    numbers, and its text without stray spaces, need no tidying.
    """
    column = table.column(name)
    if type(table) is Records and pd.api.types.infer_dtype(column, skipna=False) in (
        "integer",
        "string",
    ):
        codes, labels = pd.factorize(column)
        tidy = labels.dtype.kind in "iu" or (
            labels.inferred_type == "string"
            and labels.equals(labels.str.strip())
            and not (labels == "").any()
        )
        if tidy and codes.min() >= 0:
            return codes, labels.rename("claim")
    codes, tidied = table.keys(name)
    return codes, pd.Index(tidied, name="claim", tupleize_cols=False)


def _balances(
    moves: FloatArray, paid: FloatArray, first: BoolArray, column: Hashable
) -> FloatArray:
    """Add up each claim's changes of estimate. A remainder from rounding becomes zero."""
    if np.count_nonzero(paid) >= _MANY_PAYMENTS and moves.any() and moves.min() >= 0:
        raise DataError(
            f"Column {column!r} is never negative, though claims are paid, so it holds no changes "
            "of case estimates. If it holds the amounts outstanding, name it with case=."
        )
    case = run_totals(moves, first)
    return np.where(np.abs(case) > _ROUNDING * run_totals(np.abs(moves), first), case, 0.0)


def _read_days(
    table: Records, columns: Mapping[str, Hashable], options: BuildOptions
) -> dict[str, IntArray]:
    """Return each row's ``"accident"``, ``"report"`` and ``"date"``.

    A period stands for its first day, or in the record's date for its last.
    """
    roles = ("accident", "report", "date")
    calendar = grain_months(str(options.grain)), options.year_end
    found: dict[str, Any] = {
        x: table.period_days(columns[x], *calendar, ends=x == "date", blanks=x == "date")
        for x in roles
    }
    dated = [role for role in roles if found[role] is None]
    blanks = {columns["date"]} - {columns["accident"], columns["report"]}
    found |= zip(dated, table.dates([columns[x] for x in dated], blanks=list(blanks)), strict=True)
    days = {role: column.view(np.int64) for role, column in found.items()}
    if (ends := table.period_days(columns["report"], *calendar, ends=True)) is not None:
        # A claim that is reported in the period of its accident is not reported before it.
        accident, report = days["accident"], days["report"]
        in_time = accident <= ends.view(np.int64)
        days["report"] = np.where(in_time, np.maximum(report, accident), report)
    return days


# The valuation


def valuation_day(options: BuildOptions) -> int:
    """Return the day that ``as_of`` names: a date, or the end of a period."""
    time = options.as_of_moment()
    return last_day(time.last_month) - time.days_left


def _records_a_period_before(ledger: Ledger, first: int, last: int) -> int:
    """Count the records of the days after ``first`` up to ``last``, one period earlier."""
    back = round(365.25 * grain_months(ledger.grain) / 12)
    return int(np.count_nonzero((ledger.day > first - back + 1) & (ledger.day < last - back)))


def _implied_valuation(ledger: Ledger) -> int:
    """Return the end of the last period or month that the records seem to fill."""
    last, month = ledger.end, month_of_day(ledger.end)
    for closing in (month + (ledger.year_end - 1 - month) % grain_months(ledger.grain), month):
        end = last_day(closing)
        if end - last <= QUIET_DAYS or _records_a_period_before(ledger, last, end) <= _FEW_RECORDS:
            if end - last > 31:
                warn(
                    f"The last record is of {date_of(last)}, and the valuation is taken to be "
                    f"{date_of(end)}. Give the date of the extract with as_of=."
                )
            return end
    return last


def _check_recent_records(ledger: Ledger) -> None:
    """Refuse a valuation well after dense records stop, or warn if the gap is short."""
    last = int(max(ledger.report.max(), ledger.day.max(initial=ledger.report.min())))
    quiet = ledger.end - last > 3 * QUIET_DAYS
    if quiet and _records_a_period_before(ledger, last, ledger.end) > 10 * _FEW_RECORDS:
        text = (
            f"Nothing is recorded from {date_of(last)} to the valuation, {date_of(ledger.end)}. If "
            "the records stop early, the reserve will be too low: give their date with as_of=."
        )
        # A shorter gap may be a holiday.
        if ledger.end - last > 31:
            raise DataError(text)
        warn(text)
