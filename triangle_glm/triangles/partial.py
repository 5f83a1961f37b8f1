"""A last diagonal that covers part of a period, such as June after a history of year ends.

No factor of that history links to the last diagonal. So the history is moved to the valuation's
own anniversaries, which gives the ordinary triangle of ages 6, 18, 30 that the payments would have
given, and that every model can read. The last diagonal stays as it is. Each earlier increment is
split at the anniversary, in the proportion in which the chain ladder's pattern, interpolated,
develops before and after it.

With ``D`` that pattern, ``t`` the age at the end of a period of ``p`` months and ``a`` the
anniversary within it, the fraction moved to the next cell is ``(D(t) - D(a)) / (D(t) - D(t - p))``.

The amounts as they were reported are kept, for files and for earlier valuations.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError
from triangle_glm.timeline.interpolation import SLOWEST_DECAY, developed_at
from triangle_glm.timeline.periods import moment, month_end, show
from triangle_glm.triangles.arrays import Arrays, Reported, increments
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import Links, to_ultimate


def months_covered(grid: Grid, date: object) -> int:
    """Return the months of the last development period that are over on a date within it."""
    if grid.start is None:
        raise DataError("The origins name no dates. Label them with years or periods first.")
    time, end = moment(date), grid.end_month(grid.valuation)
    months = 0 if time is None or time.days_left else time.last_whole_month - end + grid.dev_months
    if not 0 < months <= grid.dev_months:
        raise DataError(
            f"{show(date)} is not a month end within the last diagonal. Give one from "
            f"{month_end(end - grid.dev_months + 1)} to {month_end(end)}; for an earlier diagonal "
            "use .as_of() first."
        )
    return months


def pattern_of(reported: Reported) -> tuple[FloatArray, FloatArray]:
    """Return each age's share of the ultimate, and the fraction of it before the anniversary."""
    grid, cumulative = reported.arrays.grid, reported.arrays.cumulative
    whole = np.where(grid.calendar < grid.valuation, cumulative, np.nan)[:, : grid.valuation]
    # Exclusions play no part: they are a judgement on a fit, and must not move the data.
    links = Links.between(whole)
    known = to_ultimate(safe_divide(links.before.sum(axis=0), links.after.sum(axis=0), 1.0))
    if len(known) > 2 and (last := np.diff(known[-3:])).min() > 0:
        # The curve's shape depends on how much is still to come after the last age.
        decay = min(last[1] / last[0], SLOWEST_DECAY)
        known /= 1 + last[1] * decay / (1 - decay)

    ends = grid.age_months.astype(float)
    anniversaries = ends - (grid.dev_months - reported.last_months)
    by_end, by_anniversary = (
        developed_at(np.maximum(ages, 1e-9), ends[: len(known)], known, grid.origin_months)
        for ages in (ends, anniversaries)
    )
    shares = np.diff(by_end, prepend=0.0)
    evenly = np.full(len(ends), 1 - reported.last_months / grid.dev_months)
    late = np.divide(by_end - by_anniversary, shares, out=evenly, where=np.abs(shares) > 1e-12)
    return shares, np.where(anniversaries > 0, np.clip(1 - late, 0.0, 1.0), 0.0)


def restate(arrays: Arrays, last_months: int) -> Arrays:
    """Move the history to the anniversaries of a last diagonal that covers ``last_months``."""
    old, reported = arrays.grid, Reported(arrays, last_months)
    if not 0 < last_months < old.dev_months or old.valuation < 1:
        raise DataError(
            f"A last diagonal of {last_months} month(s) needs whole diagonals of more months before "
            "it. Label the ages in months instead."
        )
    grid, skipped = _anniversary_grid(old, last_months)
    if (unborn := (grid.lengths == 0) & (np.nan_to_num(arrays.latest) != 0)).any():
        raise DataError(
            f"There is an amount for {grid.name_origins(unborn)}, which has not begun at "
            f"{grid.valuation_label()}. Correct the labels or the date."
        )
    if arrays.exposure is not None and arrays.exposure.shape[1] > 1 and grid.shape != old.shape:
        raise DataError("Give the exposure by origin, or by cell once the valuation date is set.")
    early = np.where(old.calendar == old.valuation, 1.0, pattern_of(reported)[1])
    late = np.where(early == 1, 0.0, (1 - early) * arrays.incremental)

    def on_anniversaries(values: FloatArray, final: FloatArray) -> FloatArray:
        columns = np.column_stack([values, final])[:, skipped : skipped + grid.shape[1]]
        return np.where(grid.future, np.nan, columns)

    cumulative = on_anniversaries(arrays.cumulative - late, arrays.cumulative[:, -1])
    carried = np.pad(late[:, :-1], ((0, 0), (1, 0)))
    incremental = on_anniversaries(arrays.incremental - late + carried, late[:, -1])
    return replace(
        arrays,
        grid=grid,
        incremental=np.where(np.isnan(incremental), increments(cumulative), incremental),
        cumulative=cumulative,
        excluded=_moved(arrays.excluded, grid, skipped),
        reported=reported,
    ).with_exposure(arrays.given_exposure, arrays.exposure_earned)


def unrestate(arrays: Arrays, reported: Reported) -> Arrays:
    """Return the amounts as they were reported, with the current exclusions and exposure."""
    plain = reported.arrays
    skipped = _anniversary_grid(plain.grid, reported.last_months)[1]
    return replace(
        arrays,
        grid=plain.grid,
        incremental=plain.incremental,
        cumulative=plain.cumulative,
        excluded=_moved(arrays.excluded, plain.grid, -skipped),
        reported=None,
    ).with_exposure(arrays.given_exposure, arrays.exposure_earned)


def _anniversary_grid(old: Grid, last_months: int) -> tuple[Grid, int]:
    """Return the new grid, and 1 if the first old age moves to before its origin begins."""
    first_age = old.first_age - old.dev_months + last_months
    skipped = int(first_age <= 0)
    first_age += skipped * old.dev_months
    # An origin that ran to the last age has the rest of that period in one more.
    width = old.shape[1] - skipped + int(old.valuation >= old.shape[1])
    return old.replace(
        ages=tuple(first_age + old.dev_months * j for j in range(width)),
        first_age=first_age,
        valuation=old.valuation - skipped,
        interpolated=True,
    ), skipped


def _moved(mask: BoolArray, grid: Grid, columns: int) -> BoolArray:
    """Lay a mask on another grid, moved to the left by some columns."""
    padded = np.pad(mask, ((0, 0), (1, 2)))
    return padded[:, 1 + columns : 1 + columns + grid.shape[1]] & ~grid.future
