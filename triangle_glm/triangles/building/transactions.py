"""Triangles from payment transactions."""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.timeline.dates import YEARS, LabelError, from_serial, readings
from triangle_glm.timeline.labels import moment, moments, show
from triangle_glm.timeline.periods import (
    ADJECTIVES,
    GRAINS,
    MAX_PERIODS,
    grain_months,
    month_end,
    period_label,
)
from triangle_glm.triangles.building.options import Options
from triangle_glm.triangles.building.table import Table
from triangle_glm.triangles.grid import Grid

_EPOCH = 12 * 1970
# A period may end with a long weekend on which nothing is paid.
_QUIET_DAYS = 4
# Ten years without a single accident, or payment, before the first or the last one is a slip.
_LONE_MONTHS = 120


def months_of(days: Any) -> IntArray:
    """Return the month of each day; a look-up is several times faster than numpy's calendar."""
    counts = days.view(np.int64)
    first, last = counts.min(), counts.max()
    if last - first > len(days):
        return days.astype("M8[M]").astype(np.int64) + _EPOCH
    calendar = np.arange(first, last + 1).astype("M8[D]").astype("M8[M]").astype(np.int64)
    return (calendar + _EPOCH)[counts - first]


def valuation_month(days: Any, step: int, options: Options) -> int:
    """Return the month at whose end the payments are valued.

    That is the month of ``as_of``. Without it, the dates must run so close to the end of a
    development period of ``step`` months that nothing seems to be left out.
    """
    end = options.cutoff()
    if end is not None:
        time = moment(options.as_of, dayfirst=options.dayfirst)
        if time is None or not time.days_left:
            return end
        raise DataError(
            f"as_of={show(options.as_of)!r} covers only part of a month, so the last diagonal "
            f"would be too small. Give a month end, such as as_of='{month_end(end)}'."
        )
    last = days.max()
    month = int(last.astype("M8[M]").astype(np.int64)) + _EPOCH
    closing = month + ((options.year_end or 12) - 1 - month) % step
    left = int((np.datetime64(month_end(closing)) - last).astype(int))
    if left <= _QUIET_DAYS or (month == closing and left <= _longest_recent_pause(days)):
        return closing
    finer = next(grain for months, grain in GRAINS.items() if (closing - month) % months == 0)
    raise DataError(
        f"The last date, {last}, covers only part of the {ADJECTIVES[GRAINS[step]]} period after "
        f"{month_end(closing - step)}, so the valuation is not clear. Give the month end up to which "
        f"the payments are complete, such as as_of='{month_end(month)}', or drop that period with "
        f"as_of='{month_end(closing - step)}'"
        + (f", or use a finer grain such as dev_grain={finer!r}." if month < closing else ".")
    )


def _longest_recent_pause(days: Any) -> int:
    recent = np.unique(days[days >= days.max() - np.timedelta64(366, "D")])
    return int(np.diff(recent).astype(int).max()) if len(recent) > 1 else 31


class Payments:
    """Payments by month of origin and month of payment, checked and ready to be added up."""

    def __init__(self, table: Table, origin: Any, date: Any, value: Any, options: Options) -> None:
        if options.grain is None:
            raise DataError("Payments need the length of a period: grain='Y', 'H', 'Q' or 'M'.")
        self.months = grain_months(options.grain)
        self.step = grain_months(options.dev_grain or options.grain, "dev_grain")
        if self.step > self.months:
            raise DataError(
                f"dev_grain={options.dev_grain!r} is coarser than grain={options.grain!r}. "
                "Development must be at least as fine as the origins."
            )
        self.table, self.options, self.names = table, options, (origin, date)
        self.amounts = table.amounts(value)
        periods = self._periods(origin, self.months), self._periods(date, self.step, ends=True)
        dated = [name for name, found in zip(self.names, periods, strict=True) if found is None]
        days = iter(table.dates(dated))
        self.days = [next(days) if found is None else found for found in periods]
        self.began, self.paid = map(months_of, self.days)
        self._refuse_slips(self.began, 0, lowest=True)
        if options.as_of is None:
            self._refuse_slips(self.paid, 1, lowest=False)
        self.end = valuation_month(self.days[1], self.step, options)
        if periods[1] is not None and (self.end + 1 - (options.year_end or 12)) % self.step:
            self._refuse_split_periods(date)

    def _refuse_split_periods(self, name: Any) -> None:
        """Refuse payments by period if valuations counted back from ``as_of`` fall inside those."""
        began = months_of(self._periods(name, self.step))
        if (split := (self.end - began) // self.step != (self.end - self.paid) // self.step).any():
            raise self.table.refuse(
                int(split.argmax()),
                name,
                f"the period runs over an anniversary of the valuation, {month_end(self.end)}. Give "
                "dates of payment, or an as_of= that ends such a period.",
            )

    def _periods(self, name: Any, months: int, *, ends: bool = False) -> Any:
        """Return the first or last day of each row's period, or None for a column of dates."""
        first = self.table.column(name).iloc[:5].tolist()
        if any(any(readings(x)) or from_serial(x) for x in first) or not any(map(moment, first)):
            return None
        codes, labels = self.table.labels(name)
        year_end = self.options.year_end or 12
        try:
            found = moments(labels, dayfirst=self.options.dayfirst, year_end=year_end)
        except LabelError as error:
            raise DataError(f"In column {name!r}: {error}") from None
        edges = []
        for code, time in enumerate(found):
            if time is None or (time.month - year_end) % months + (time.months or 1) > months:
                raise self.table.refuse(
                    int((codes == code).argmax()),
                    name,
                    f"{labels[code]} is not a date within one {ADJECTIVES[GRAINS[months]]} period. "
                    "Correct it, or give a coarser grain=.",
                )
            edges.append(time.month + (time.months or 1) * ends - _EPOCH)
        return (np.array(edges, dtype="M8[M]").astype("M8[D]") - np.timedelta64(ends, "D"))[codes]

    def _refuse_slips(self, months: IntArray, which: int, *, lowest: bool) -> None:
        """Refuse a date in an impossible year, or one that stands decades away from the others."""
        row = int(months.argmin() if lowest else months.argmax())
        away = np.abs(months - months[row])
        near = int((away <= _LONE_MONTHS).sum())
        lone = 20 * near <= len(months) and away[away > _LONE_MONTHS].min() > 3 * _LONE_MONTHS
        if months[row] // 12 not in YEARS or lone:
            raise self.table.refuse(
                row,
                self.names[which],
                f"the date {self.days[which][row]} lies decades from all the others. Correct it, "
                "or remove the row.",
            )

    def add_up(self, rows: IntArray | slice = slice(None)) -> tuple[Grid, FloatArray]:
        """Sum payments into increments; a past cell with no payment is zero."""
        began, paid, amounts = self.began[rows], self.paid[rows], self.amounts[rows]
        if (early := self.days[1][rows] < self.days[0][rows]).any():
            row = int(np.arange(len(self.table))[rows][early.argmax()])
            raise self.table.refuse(
                row,
                self.names[1],
                f"the payment on {self.days[1][row]} comes before its origin, {self.days[0][row]} "
                f"({early.sum()} such row(s)). Correct the dates, or check origin= and date=.",
            )
        if paid.max() > self.end:
            kept = paid <= self.end
            if not kept.any():
                raise DataError(f"Nothing was paid by {month_end(self.end)}. Give a later as_of=.")
            began, paid, amounts = began[kept], paid[kept], amounts[kept]
        grid = self._grid(began, rows)
        assert grid.start is not None
        origins = (began - grid.start) // self.months
        diagonals = (paid - (grid.end_month(0) + 1 - self.step)) // self.step
        cells = origins * (grid.shape[1] - grid.steps) + diagonals
        sums = np.bincount(cells, amounts, grid.future.size).reshape(grid.shape)
        return grid, np.where(grid.future, np.nan, sums)

    def _grid(self, began: IntArray, rows: IntArray | slice) -> Grid:
        first = int(began.min())
        start = first - (first - (self.options.year_end or 12)) % self.months
        valuation, first_age = (self.end - start) // self.step, (self.end - start) % self.step + 1
        if valuation >= MAX_PERIODS:
            raise self.table.refuse(
                int(np.arange(len(self.table))[rows][self.began[rows].argmin()]),
                self.names[0],
                f"from {month_end(first)[:7]} to {month_end(self.end)} there are {valuation + 1} "
                f"periods and the limit is {MAX_PERIODS}. Correct the dates, or use a coarser grain.",
            )
        ends = range(start + self.months - 1, self.end + self.months, self.months)
        return Grid(
            origins=tuple(period_label(end, self.months) for end in ends),
            ages=tuple(first_age + self.step * k for k in range(valuation + 1)),
            origin_months=self.months,
            dev_months=self.step,
            first_age=first_age,
            start=start,
            valuation=valuation,
        )
