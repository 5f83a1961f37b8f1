"""Between a `Pattern`, which is in months, and a triangle's own development periods."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, listing, note, remedy
from triangle_glm.patterns.pattern import Pattern
from triangle_glm.patterns.run_off import run_off
from triangle_glm.timeline.interpolation import COMPLETE, developed_at, monthly_decay
from triangle_glm.timeline.labels import label_number
from triangle_glm.timeline.periods import ADJECTIVES, GRAINS, MAX_PERIODS, month_end
from triangle_glm.triangles.grid import Grid


def as_pattern(value: Any) -> Pattern | None:
    """Return the pattern of a fit, or a pattern itself; None for anything else."""
    return value.to_pattern() if hasattr(type(value), "to_pattern") else None


def months_of(grid: Grid, periods: int) -> FloatArray:
    """Return the ages in months at which a grid's first development periods end."""
    return grid.first_age + grid.dev_months * np.arange(float(periods))


def from_shares(amounts: FloatArray, grid: Grid, tail: float = 1.0) -> Pattern:
    """Return the pattern learnt from a triangle, given what each development period adds.

    The ``amounts`` have any scale and may run past the last age. ``tail`` is a further factor.
    """
    to_date = amounts.cumsum()
    if not 0 < to_date[-1] < np.inf:
        raise ModelError(
            "The fit has no positive ultimate to share out, so it has no pattern. Use another fit."
        )
    ages, shares = months_of(grid, len(amounts)), to_date / to_date[-1] / tail
    return Pattern(tuple(ages), tuple(shares), GRAINS[grid.origin_months], _valuation(grid))


def from_expected(expected: FloatArray, grid: Grid) -> Pattern:
    """Return the pattern of expected increments by origin and period, over the complete origins."""
    return from_shares(expected[~np.isnan(expected).any(axis=1)].sum(axis=0), grid)


def shares_on(pattern: Pattern, grid: Grid, name: str = "pattern") -> FloatArray:
    """Return each development period's share of the ultimate, for the option called ``name``.

    The shares add up to 1. They cover the triangle's ages and, if anything develops later, the rest
    of the pattern's. A tail beyond both runs off at the pace of the pattern's last step.
    """
    _check_suits(pattern, grid, name)
    knots, width = np.array(pattern.ages, dtype=float), grid.shape[1]
    reach = math.ceil((knots[-1] - grid.first_age) / grid.dev_months) + 1
    ages = months_of(grid, max(min(reach, MAX_PERIODS - 1), width))
    developed = developed_at(ages, knots, np.array(pattern.to_date), grid.origin_months)
    if not np.isin(ages[:width], knots).all():
        note(
            f"{name}= is known at {listing(pattern.ages, most=4)} months, and is interpolated or "
            "extrapolated to the triangle's other ages."
        )
    if abs(left := 1 - developed[-1]) > COMPLETE:
        decay = monthly_decay(knots, np.array(pattern.to_date)) ** grid.dev_months
        later = left * run_off(developed, grid, decay)
        return np.append(np.diff(developed, prepend=0.0), later)
    unfinished = np.flatnonzero(np.abs(developed - 1) > COMPLETE)
    periods = max(unfinished.max(initial=-1) + 2, width)
    return np.diff(np.append(developed[: periods - 1], 1.0), prepend=0.0)


def learnt_after(pattern: Pattern, grid: Grid) -> bool:
    """Say whether a pattern comes from data later than a triangle's valuation."""
    theirs, ours = pattern.valuation, _valuation(grid)
    return isinstance(theirs, type(ours)) and theirs > ours  # type: ignore[operator]


def _valuation(grid: Grid) -> str | int:
    month = int(grid.end_month(grid.valuation))
    return month + 1 if grid.start is None else month_end(month)


def _check_suits(pattern: Pattern, grid: Grid, name: str) -> None:
    ours = GRAINS[grid.origin_months]
    if pattern.grain != ours:
        raise DataError(
            f"{name}= is a pattern of {ADJECTIVES[pattern.grain]} origins, and this triangle's are "
            f"{ADJECTIVES[ours]}. At one age they are not equally developed. Bring the triangles to "
            f"one grain with {remedy('.regrain()', command='grain=', review='grain=')}, or give the "
            "pattern its right grain."
        )
    if pattern.ages[:2] != (1, 2) or grid.dev_months == 1 or pattern.valuation is not None:
        return
    advice = f"A pattern's ages are months: this triangle's first is {grid.first_age}."
    if pattern.ages[-1] <= grid.first_age:
        raise DataError(f"{name}= ends at age {pattern.ages[-1]}, too soon to be used. {advice}")
    if label_number(grid.ages[0]) != grid.first_age:
        raise DataError(
            f"{name}= has the ages 1, 2, ..., which look like counts of periods. {advice} If they "
            "are months, leave out the first."
        )
