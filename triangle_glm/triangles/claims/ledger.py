"""Checked claim records as arrays, and the triangles that they add up to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.timeline.periods import MAX_PERIODS, month_end, period_label
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.tables import months_of


def date_of(day: int) -> str:
    """Write a day, counted from 1 January 1970, in ISO form."""
    return str(np.datetime64(int(day), "D"))


def months(days: IntArray) -> IntArray:
    """Return the month of each day, as `periods` counts them."""
    return months_of(days.view("M8[D]")) if len(days) else days


def month_of_day(day: int) -> int:
    return int(months(np.array([day], dtype=np.int64))[0])


def last_day(month: int) -> int:
    return int(np.datetime64(month_end(month)).astype(np.int64))


def opens_run(keys: IntArray) -> BoolArray:
    """Mark the first of each run of equal keys."""
    first = np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=first[1:])
    return first


def run_totals(values: FloatArray, first: BoolArray) -> FloatArray:
    """Return running totals that start again with each run."""
    return np.asarray(pd.Series(values).groupby(np.cumsum(first), sort=False).cumsum())


def run_steps(values: FloatArray, first: BoolArray) -> FloatArray:
    """Undo `run_totals`."""
    return np.where(first, values, np.diff(values, prepend=0.0))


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

    @property
    def grouped(self) -> bool:
        return bool((self.size != 1).any())

    def cut(self, end: int) -> Ledger:
        """Return what was known at the end of a day."""
        known, kept = self.report <= end, self.day <= end
        if not known.any():
            raise DataError(
                f"No claim was reported by {date_of(end)}; the first was on "
                f"{date_of(self.report.min())}. Give a later as_of=."
            )
        if known.all() and kept.all():
            return replace(self, end=end)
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
        )

    def retained(self, share: float, retention: float) -> Ledger:
        """Apply ``min(retention, share * amount)`` to each claim's paid and incurred to date."""
        paid = share * run_totals(self.paid, self.first)
        net, case = np.minimum(paid, retention), self.case
        if case is not None:
            case = np.minimum(paid + share * case, retention) - net
        return replace(self, paid=run_steps(net, self.first), case=case)

    def less(self, other: Ledger) -> Ledger:
        """Return what is left of each record after another share of the same records."""

        def rest(whole: FloatArray, part: FloatArray) -> FloatArray:
            # A claim that is wholly kept must leave exactly nothing, or it would count as open.
            return np.where(np.abs(whole - part) > 1e-9 * np.abs(whole), whole - part, 0.0)

        case = None if self.case is None or other.case is None else rest(self.case, other.case)
        return replace(self, paid=rest(self.paid, other.paid), case=case)

    def square(self, length: int, year_end: int) -> Grid:
        """Return the grid of accident and development periods of ``length`` months."""
        return self.grid(month_of_day(self.accident.min()), length, length, year_end)

    def grid(self, first: int, length: int, step: int, year_end: int) -> Grid:
        """Return the grid whose origins hold the month ``first`` and run to the valuation.

        Valuations are counted back from the latest, so the first age may be short.
        """
        start, end = first - (first - year_end) % length, month_of_day(self.end)
        valuation, first_age = (end - start) // step, (end - start) % step + 1
        if valuation >= MAX_PERIODS:
            raise DataError(
                f"From {month_end(first)[:7]} to {date_of(self.end)} there are {valuation + 1} "
                f"periods and the limit is {MAX_PERIODS}. Correct the dates, or use a coarser grain."
            )
        ends = range(start + length - 1, end + length, length)
        return Grid(
            origins=tuple(period_label(month, length) for month in ends),
            ages=tuple(first_age + step * k for k in range(valuation + 1)),
            origin_months=length,
            dev_months=step,
            first_age=first_age,
            start=start,
            valuation=valuation,
        )


def diagonals(grid: Grid, days: IntArray) -> IntArray:
    """Return the diagonal on which each day falls."""
    return (months(days) - (grid.end_month(0) + 1 - grid.dev_months)) // grid.dev_months


def add_up(grid: Grid, began: IntArray, days: IntArray, amounts: FloatArray) -> FloatArray:
    """Sum amounts by the origin of the month ``began`` and by age; NaN in the future."""
    origins = (began - (grid.start or 0)) // grid.origin_months
    cells = origins * (grid.shape[1] - grid.steps) + diagonals(grid, days)
    sums = np.bincount(cells, amounts, grid.future.size).reshape(grid.shape)
    return np.where(grid.future, np.nan, sums)
