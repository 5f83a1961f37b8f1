"""Payments whose dates are numbers of days, or of other units, from the start of the book."""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.readers.doubts import Unsettled
from triangle_glm.readers.hints import Roles
from triangle_glm.timeline.periods import MAX_PERIODS, grain_months
from triangle_glm.triangles.amounts import to_float
from triangle_glm.triangles.building.options import Options
from triangle_glm.triangles.building.table import Table
from triangle_glm.triangles.grid import Grid


class NumberedPayments:
    """Payments by numbered period. With a year of 365, days 1 to 365 are the first year."""

    def __init__(self, table: Table, roles: Roles, options: Options, year_length: float) -> None:
        self.months = grain_months(options.grain or "Y")
        self.step = grain_months(options.dev_grain or options.grain or "Y", "dev_grain")
        if self.step > self.months:
            raise DataError(
                f"dev_grain={options.dev_grain!r} is coarser than the origins. Give a finer one."
            )
        self.amounts = table.amounts(roles.value)
        began, paid = table.amounts(roles.origin), table.amounts(roles.date)
        for row in np.flatnonzero((paid < began) | (began < 0))[:1].tolist():
            problem = f"a payment at {paid[row]:g} has its origin at {began[row]:g}. Correct them."
            raise table.refuse(row, roles.date, problem)
        # Whole days that start at 0 are counted from 0.
        self.first = int(began.min() > 0 or (began % 1).any() or (paid % 1).any())
        self.length = year_length * self.step / 12
        self.began = self._period(began) // (self.months // self.step)
        self.paid = self._period(paid)
        self.end = self._valuation(paid, options.as_of)
        if self.end >= MAX_PERIODS:
            raise DataError(
                f"With year_length={year_length:g} there are {self.end + 1:,} periods and the limit "
                f"is {MAX_PERIODS}. Check the numbers, or use a coarser grain."
            )

    def _period(self, times: FloatArray) -> IntArray:
        """Return the development period, from 0, in which each time falls."""
        periods = np.ceil(np.round((times + 1 - self.first) / self.length, 9))
        return np.clip(periods, 1, 1e9).astype(np.int64) - 1

    def _valuation(self, paid: FloatArray, as_of: Any) -> int:
        """Return the last period. Without ``as_of``, the payments must run close to its end."""
        last = (
            paid.max() if as_of is None else to_float(float(as_of) if _is_decimal(as_of) else as_of)
        )
        if not last >= 0:
            raise DataError(f"With year_length=, as_of={as_of!r} must be a number like the dates.")
        period = int(self._period(np.array([last]))[0])
        closing = (period + 1) * self.length - 1 + self.first
        recent = np.unique(paid[paid >= last - self.length])
        pause = min(np.diff(recent).max(initial=0), self.length / 12) if as_of is None else 0
        if closing - last <= max(pause, self.length / (90 if as_of is None else 400)):
            return period
        raise Unsettled.needing(
            f"The payments stop at {last:g}, before their last period ends, so its diagonal may be "
            f"too small. Give as_of={closing:g} if nothing happened after them, or drop that period "
            f"with as_of={closing - self.length:g}.",
            as_of=closing,
        )

    def add_up(self, rows: IntArray | slice = slice(None)) -> tuple[Grid, FloatArray]:
        """Sum payments into increments; a past cell with no payment is zero."""
        kept = self.paid[rows] <= self.end
        if not kept.any():
            raise DataError("Nothing was paid by then. Give a later as_of=.")
        began, paid = self.began[rows][kept], self.paid[rows][kept]
        steps, first = self.months // self.step, int(began.min())
        valuation = self.end - first * steps
        grid = Grid(
            origins=tuple(range(first + 1, self.end // steps + 2)),
            ages=tuple(self.step * (k + 1) for k in range(valuation + 1)),
            origin_months=self.months,
            dev_months=self.step,
            first_age=self.step,
            start=None,
            valuation=valuation,
        )
        sums = np.zeros(grid.shape)
        np.add.at(sums, (began - first, paid - began * steps), self.amounts[rows][kept])
        return grid, np.where(grid.future, np.nan, sums)


def _is_decimal(value: object) -> bool:
    return isinstance(value, str) and value.replace(".", "", 1).isdecimal()
