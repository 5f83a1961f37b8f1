"""Adding a triangle up to coarser periods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.timeline.periods import GRAINS, grain_months, month_end, period_label
from triangle_glm.triangles.amounts import increments
from triangle_glm.triangles.arrays import Arrays, whole_periods
from triangle_glm.triangles.grid import Grid


class Regraining:
    """The map from the cells of a grid to those of a coarser one.

    New origins follow the calendar, or the year that ends with ``year_end``. New valuations are
    counted back from the latest, so the latest diagonal is always whole; if it falls inside a
    period, the first age is the short one.
    """

    def __init__(self, old: Grid, grain: str | None, dev_grain: str | None, year_end: int | None):
        origin_months = old.origin_months if grain is None else grain_months(grain)
        dev_months = origin_months if dev_grain is None else grain_months(dev_grain, "dev_grain")
        if origin_months < old.origin_months or not old.dev_months <= dev_months <= origin_months:
            raise DataError(
                f"The triangle has grain {GRAINS[old.origin_months]!r} and dev_grain "
                f"{GRAINS[old.dev_months]!r}. Periods can only be merged, and development must "
                "stay at least as fine as the origins. For finer periods start from the payments."
            )
        lead = _months_before_first_origin(old, origin_months, year_end)
        count = old.shape[0]
        self.group: IntArray = (lead + old.origin_months * np.arange(count)) // origin_months

        # Months from the start of the first new origin to each old valuation.
        valued = lead + old.first_age + old.dev_months * old.calendar
        latest = lead + old.first_age + old.dev_months * old.valuation
        age = valued - origin_months * self.group[:, None]
        earliest = int(age[:, 0].min())
        first_age = earliest + (latest - earliest) % dev_months
        self.column: IntArray = np.maximum(-((first_age - age) // dev_months), 0)
        # Ages that no origin has reached are left out: nothing could be estimated for them.
        new_width = int(self.column[~old.future].max()) + 1
        start = None if old.start is None else old.start - lead
        self.old = old
        self.grid = Grid(
            origins=self._origins(origin_months, start),
            ages=tuple(first_age + dev_months * j for j in range(new_width)),
            origin_months=origin_months,
            dev_months=dev_months,
            first_age=first_age,
            start=start,
            valuation=(latest - first_age) // dev_months,
            interpolated=old.interpolated,
            underwriting=old.underwriting,
        )
        ages = first_age + dev_months * np.arange(new_width)
        # The old column valued at each new age: negative before the origin begins.
        self.source: IntArray = (ages - age[:, :1]) // old.dev_months

    def apply(self, arrays: Arrays) -> Arrays:
        """Return the cells on the new grid."""
        cumulative = np.where(self.grid.future, np.nan, self.cumulate(arrays.cumulative))
        incremental = np.where(self.grid.future, np.nan, self.add_up(arrays.incremental))
        earned = arrays.exposure_earned
        if self.lacks_origins:
            earned = earned or not self.old.underwriting
        return replace(
            arrays,
            grid=self.grid,
            incremental=np.where(np.isnan(incremental), increments(cumulative), incremental),
            cumulative=cumulative,
            excluded=self.add_up(arrays.excluded.astype(float)) > 0,
            exposure=self.add_up_exposure(arrays.exposure),
            exposure_earned=earned,
            reported=None,
        )

    def _origins(self, months: int, start: int | None) -> tuple[object, ...]:
        if months == self.old.origin_months:
            return self.old.origins
        groups = range(int(self.group[-1]) + 1)
        if start is None:
            return tuple(k + 1 for k in groups)
        return tuple(period_label(start + (k + 1) * months - 1, months) for k in groups)

    def add_up(self, cells: FloatArray) -> FloatArray:
        """Sum old cells into new ones; an unknown part makes the sum unknown."""
        total = np.zeros(self.grid.shape)
        rows, columns = np.nonzero(self.column < self.grid.shape[1])
        np.add.at(total, (self.group[rows], self.column[rows, columns]), cells[rows, columns])
        return total

    def add_up_origins(self, values: FloatArray) -> FloatArray:
        total = np.zeros((self.grid.shape[0], values.shape[1]))
        np.add.at(total, self.group, values)
        return total

    def add_up_exposure(self, exposure: FloatArray | None) -> FloatArray | None:
        """Return whole periods' exposure; one that is under way goes on as it has begun."""
        if exposure is None:
            return None
        if self.lacks_origins:
            exposure = exposure * self.old.elapsed[:, None]
        if exposure.shape[1] == 1:
            total = self.add_up_origins(exposure)
        else:
            total = self.add_up(exposure[:, : self.old.shape[1]])
        return whole_periods(total, self.grid) if self.lacks_origins else total

    @property
    def lacks_origins(self) -> bool:
        """Whether the last new origin is under way, and lacks old origins that are yet to begin."""
        covered = self.grid.latest_months[-1] - self.old.latest_months[-1] + self.old.origin_months
        return bool(self.grid.elapsed[-1] < 1 and covered < self.grid.origin_months)

    def cumulate(self, cumulative: FloatArray) -> FloatArray:
        """Pick the old cumulative amounts at the new valuations; the last age counts as final."""
        columns = np.clip(self.source, 0, self.old.shape[1] - 1)
        picked = np.take_along_axis(cumulative, columns, axis=1)
        return self.add_up_origins(np.where(self.source < 0, 0.0, picked))


def _months_before_first_origin(old: Grid, months: int, year_end: int | None) -> int:
    if year_end is not None and year_end not in range(1, 13):
        raise DataError(f"year_end={year_end!r} must be a month from 1 to 12.")
    if old.start is None or (months == old.origin_months and year_end is None):
        return 0
    lead = (old.start - (year_end or 12)) % months
    if lead % old.origin_months:
        raise DataError(
            f"The first origin begins after {month_end(old.start - 1)}, so its periods do not fit "
            f"into years that end in month {year_end or 12}. Give the year_end= that they follow."
        )
    return lead
