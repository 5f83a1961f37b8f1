"""A triangle's cells as read-only arrays, which is how models see them, and operations on those.

Increments and cumulative amounts are both kept, because either may be known where the other is not:
a missing increment makes every later cumulative amount unknown, and a missing cumulative amount
hides two increments. Each operation here carries both, with the exclusions and the exposure.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, remedy, warn
from triangle_glm.timeline.periods import GRAINS, grain_months, month_end
from triangle_glm.triangles.grid import Grid, to_latest_money

# A period's exposure seldom grows by this factor, and often falls by this share.
_RARE_GROWTH, _COMMON_FALL = 1.6, 0.2


class Reported(NamedTuple):
    """Amounts at the ends of whole periods, but for a last diagonal of fewer months."""

    arrays: Arrays
    last_months: int


@dataclass(frozen=True, eq=False)
class Arrays:
    """Rectangles of origins by ages; amounts are NaN where they are unknown or future.

    Attributes
    ----------
    incremental, cumulative : ndarray
        Either may be known where the other is not.
    excluded : ndarray
        The increments that the user left out of fits.
    exposure : ndarray or None
        With one column, or one for each age. It is always that of the whole origin period, like
        the amounts that a development pattern projects; `Grid.elapsed` of it is earned.
    measure : str or None
        What the amounts are, such as ``"incurred"``, where a segment or a file has said so.
    exposure_earned : bool or None
        Whether the user gave the exposure earned by the valuation, which was then scaled up to
        whole periods; None if that is not stated.
    given_cumulative : bool
        Whether the user gave amounts to date, which is how the triangle is displayed.
    reported : Reported or None
        The amounts as they were given, where these are interpolated from them.
    """

    grid: Grid
    incremental: FloatArray
    cumulative: FloatArray
    excluded: BoolArray
    exposure: FloatArray | None
    measure: str | None = None
    exposure_earned: bool | None = None
    given_cumulative: bool = True
    reported: Reported | None = None

    def __post_init__(self) -> None:
        for part in vars(self).values():
            if isinstance(part, np.ndarray):
                part.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @classmethod
    def of(
        cls, grid: Grid, values: FloatArray, cumulative: bool, exposure: FloatArray | None
    ) -> Arrays:
        """Derive the increments from amounts to date, or the other way round."""
        steps, to_date = (
            (increments(values), values) if cumulative else (values, values.cumsum(axis=1))
        )
        excluded = np.zeros(grid.shape, dtype=bool)
        return cls(grid, steps, to_date, excluded, exposure, given_cumulative=bool(cumulative))

    def with_exposure(self, given: FloatArray | None, earned: bool | None) -> Arrays:
        """Attach an exposure. One that is ``earned`` so far is scaled up to whole periods."""
        if given is not None and earned:
            given = given / np.where(self.grid.elapsed > 0, self.grid.elapsed, 1.0)[:, None]
        return replace(self, exposure=given, exposure_earned=earned)

    @property
    def given_exposure(self) -> FloatArray | None:
        """The exposure as it was given: of whole periods, or earned by the valuation."""
        if self.exposure is None or not self.exposure_earned:
            return self.exposure
        return self.exposure * self.grid.elapsed[:, None]

    @cached_property
    def observed(self) -> BoolArray:
        """Cells whose increment is known and not excluded."""
        return ~(np.isnan(self.incremental) | self.excluded)

    @cached_property
    def latest(self) -> FloatArray:
        """Each origin's amount to date."""
        lengths = self.grid.lengths
        return np.where(lengths > 0, self.cumulative[np.arange(len(lengths)), lengths - 1], 0.0)


def increments(cumulative: FloatArray) -> FloatArray:
    # This is several times faster than np.diff with prepend=.
    return np.concatenate([cumulative[:, :1], cumulative[:, 1:] - cumulative[:, :-1]], axis=1)


def check_whole_exposure(arrays: Arrays) -> None:
    """Refuse an exposure that does not determine the exposure of each whole origin period."""
    grid, elapsed = arrays.grid, arrays.grid.elapsed[-1]
    if arrays.exposure is None:
        return
    as_earned, as_whole = (
        remedy(
            f".with_exposure(exposure, earned={earned})",
            command=f"exposure_earned={earned}",
            review=f"exposure_earned={earned}",
        )
        for earned in (True, False)
    )
    if grid.underwriting and arrays.exposure_earned and grid.on_risk.any():
        raise ModelError(
            f"The exposure of underwriting {grid.name_origins(grid.on_risk)} is what has been "
            "earned so far, and the amounts develop to the ultimate of all its policies. Give the "
            f"premium written for the whole period as exposure=, or if it is that, give {as_whole}."
        )
    if arrays.exposure_earned is not None or not 0 < elapsed < 1:
        return
    *earlier, given = arrays.exposure.mean(axis=1)[-3:]
    with np.errstate(all="ignore"):
        off_trend = abs(np.log(given * earlier[0] / earlier[-1] ** 2)) if earlier else np.inf
    # Take it as the whole period's if reading it as earned would lie ten times as far from the
    # trend, or would imply rare growth while this reading implies no more than a common fall.
    on_trend = off_trend <= -0.1 * np.log(elapsed)
    too_large = given >= max(earlier, default=np.inf) * max(
        _RARE_GROWTH * elapsed, 1 - _COMMON_FALL
    )
    if given and not (on_trend or too_large):
        raise ModelError(
            f"Only {elapsed:.0%} of {grid.name_origins(grid.elapsed == elapsed)} is over, and "
            f"it is not stated what its exposure of {given:,.6g} covers. Give {as_earned} if it is "
            f"what has been earned so far, or {as_whole} if it is the whole period's."
        )


# Earlier valuations, deflation and arithmetic


def cut_at(arrays: Arrays, diagonal: int) -> Arrays:
    """Return the cells with ``diagonal`` as their latest."""
    old = arrays.grid
    rows, columns = slice(diagonal // old.steps + 1), slice(diagonal + 1)
    grid = old.replace(origins=old.origins[rows], ages=old.ages[columns], valuation=diagonal)
    incremental = np.where(grid.future, np.nan, arrays.incremental[rows, columns])
    cumulative = np.where(grid.future, np.nan, arrays.cumulative[rows, columns])
    if np.isnan(incremental).all() and np.isnan(cumulative).all():
        raise DataError(
            f"Nothing was known by {old.calendar_label(diagonal)}. Choose a later period."
        )
    # At an earlier date the exposure that is kept is the whole period's, if that is known.
    earned, under_way = arrays.exposure_earned, old.elapsed[grid.shape[0] - 1] < 1
    if diagonal < old.valuation and earned is not None:
        earned = earned and old.underwriting and bool(old.on_risk[rows].any())
    elif not under_way and grid.elapsed[-1] < 1 and arrays.exposure is not None:
        earned = False
    if arrays.reported is not None:
        warn(
            f"The amounts at {grid.valuation_label()} are interpolated from later ones, so they depend "
            "on later data. Cut the triangle with .as_of(), which uses reported amounts."
        )
    return replace(
        arrays,
        grid=grid,
        incremental=incremental,
        cumulative=cumulative,
        excluded=arrays.excluded[rows, columns] & ~grid.future,
        exposure=None if arrays.exposure is None else arrays.exposure[rows],
        exposure_earned=earned,
        reported=None,
    )


def deflated(arrays: Arrays, index: Any) -> Arrays:
    """Return the amounts in the money of the latest diagonal."""
    known = ~np.isnan(arrays.incremental)
    incremental = arrays.incremental * to_latest_money(arrays.grid, known, index)
    cumulative = incremental.cumsum(axis=1)
    lost = np.isnan(cumulative) & ~np.isnan(arrays.cumulative)
    if lost.any():
        warn(
            f"The cumulative amounts of {arrays.grid.name_origins(lost.any(axis=1))} include "
            "payments of unknown date, so they are unknown once deflated. The known increments "
            "are kept."
        )
    return replace(arrays, incremental=incremental, cumulative=cumulative)


def added(one: Arrays, other: Arrays, sign: int) -> Arrays:
    """Return ``one + sign * other``; a cell unknown or excluded in either is so in the result.

    Equal exposures are kept, as for paid plus case reserves. Those of two different books are
    added in a sum. Any other pair gives none.
    """
    exposure, reported = None, None
    if one.reported and other.reported:
        (ours, months), (theirs, their_months) = one.reported, other.reported
        if (months, ours.grid.shape) != (their_months, theirs.grid.shape):
            raise DataError(
                "The two triangles' earlier valuations differ. Give both the same dates."
            )
        reported = Reported(added(ours, theirs, sign), months)
    if one.exposure is not None and other.exposure is not None:
        if np.array_equal(one.exposure, other.exposure):
            exposure = one.exposure
        elif sign > 0 and one.exposure.shape == other.exposure.shape:
            exposure = one.exposure + other.exposure
    return Arrays(
        one.grid,
        one.incremental + sign * other.incremental,
        one.cumulative + sign * other.cumulative,
        one.excluded | other.excluded,
        exposure,
        one.measure if one.measure == other.measure else None,
        one.exposure_earned if one.exposure_earned == other.exposure_earned else None,
        one.given_cumulative or other.given_cumulative,
        reported,
    )


def scaled(arrays: Arrays, factor: numbers.Real, *, divide: bool = False) -> Arrays:
    """Return the amounts times a number, or over it. The exposure stays as it is."""
    number = float(factor)
    if not np.isfinite(number) or (divide and not number):
        raise DataError(
            f"A triangle cannot be {'divided' if divide else 'multiplied'} by {factor}. Use a finite "
            f"number{' other than zero' if divide else ''}."
        )
    operation = np.divide if divide else np.multiply
    reported = arrays.reported
    if reported is not None:
        reported = reported._replace(arrays=scaled(reported.arrays, factor, divide=divide))
    return replace(
        arrays,
        reported=reported,
        incremental=operation(arrays.incremental, number),
        cumulative=operation(arrays.cumulative, number),
    )


# Coarser periods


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
        self.group: IntArray = (lead + old.origin_months * np.arange(old.shape[0])) // origin_months

        # Months from the start of the first new origin to each old valuation.
        valued = lead + old.first_age + old.dev_months * old.calendar
        latest = lead + old.first_age + old.dev_months * old.valuation
        age = valued - origin_months * self.group[:, None]
        earliest = int(age[:, 0].min())
        first_age = earliest + (latest - earliest) % dev_months
        self.column: IntArray = np.maximum(-((first_age - age) // dev_months), 0)
        # Ages that no origin has reached are left out: nothing could be estimated for them.
        new_width = int(self.column[~old.future].max()) + 1
        self.old = old
        grid = Grid.regular(
            (int(self.group[-1]) + 1, new_width),
            origin_months,
            dev_months,
            first_age,
            start=None if old.start is None else old.start - lead,
            valuation=(latest - first_age) // dev_months,
        )
        self.grid = grid.replace(
            origins=old.origins if origin_months == old.origin_months else grid.origins,
            interpolated=old.interpolated,
            underwriting=old.underwriting,
        )
        # The old column valued at each new age: negative before the origin begins.
        self.source: IntArray = (grid.age_months - age[:, :1]) // old.dev_months

    def apply(self, arrays: Arrays) -> Arrays:
        """Return the cells on the new grid."""
        old, new = self.old, self.grid
        # Old cumulative amounts at the new valuations. The last age counts as final.
        picked = np.take_along_axis(
            arrays.cumulative, self.source.clip(0, old.shape[1] - 1), axis=1
        )
        cumulative = self.add_up_origins(np.where(self.source < 0, 0.0, picked))
        cumulative[new.future] = np.nan
        incremental = np.where(new.future, np.nan, self.add_up(arrays.incremental))

        # If the last new origin lacks old origins that have yet to begin, its exposure is added up
        # as earned so far, and is then extrapolated to the whole period.
        covered = new.latest_months[-1] - old.latest_months[-1] + old.origin_months
        lacks_origins = bool(new.elapsed[-1] < 1 and covered < new.origin_months)
        exposure, earned = arrays.exposure, arrays.exposure_earned
        if exposure is not None:
            exposure = exposure * old.elapsed[:, None] if lacks_origins else exposure
            exposure = (self.add_up if exposure.shape[1] > 1 else self.add_up_origins)(exposure)
        merged = replace(
            arrays,
            grid=new,
            incremental=np.where(np.isnan(incremental), increments(cumulative), incremental),
            cumulative=cumulative,
            excluded=self.add_up(arrays.excluded.astype(float)) > 0,
            reported=None,
        ).with_exposure(exposure, lacks_origins)
        return replace(
            merged, exposure_earned=(earned or not old.underwriting) if lacks_origins else earned
        )

    def add_up(self, cells: FloatArray) -> FloatArray:
        """Sum old cells into new ones; an unknown part makes the sum unknown."""
        total = np.zeros(self.grid.shape)
        rows, columns = np.nonzero(self.column < self.grid.shape[1])
        np.add.at(total, (self.group[rows], self.column[rows, columns]), cells[rows, columns])
        return total

    def add_up_origins(self, values: FloatArray) -> FloatArray:
        """Sum the rows of old origins into those of new ones."""
        total = np.zeros((self.grid.shape[0], values.shape[1]))
        np.add.at(total, self.group, values)
        return total


def _months_before_first_origin(old: Grid, months: int, year_end: int | None) -> int:
    """Return the months from the start of the first new origin to that of the first old one."""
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
