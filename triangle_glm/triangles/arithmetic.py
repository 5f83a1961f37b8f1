"""Sums, differences and multiples of triangles on one grid."""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, listing
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.arrays import Arrays, Reported

if TYPE_CHECKING:
    from triangle_glm.triangles.triangle import Triangle


def check_one_grid(first: Triangle, second: Triangle, first_name: str, second_name: str) -> None:
    """Refuse two triangles unless their cells stand for the same periods."""
    one, other = first.grid, second.grid
    if one is other:
        return
    for kind, ours, theirs in (
        ("origins", one.origins, other.origins),
        ("ages", one.ages, other.ages),
    ):
        if list(map(show, ours)) != list(map(show, theirs)):
            raise DataError(
                f"The {first_name} triangle has {len(ours)} {kind}, {listing(map(show, ours), most=3)},"
                f" and the {second_name} one has {len(theirs)}, {listing(map(show, theirs), most=3)}. "
                "Give both the same labels, with .as_of() or .regrain() if need be."
            )
    if one.underwriting != other.underwriting:
        raise DataError(
            f"Only the {first_name if one.underwriting else second_name} triangle is by underwriting "
            "period, and the other by accident period. Give both the same underwriting=."
        )
    if vars(one.replace(origins=(), ages=())) != vars(other.replace(origins=(), ages=())):
        raise DataError(
            f"The {first_name} triangle has {one.describe()}, and the {second_name} one has "
            f"{other.describe()}. Bring them to one date and grain, with .as_of() or .regrain()."
        )


def added(first: Triangle, second: Triangle, sign: int) -> Arrays:
    """Return ``first + sign * second``; a cell unknown or excluded in either is so in the result.

    Equal exposures are kept, as for paid plus case reserves. Those of two different books are
    added in a sum. Any other pair gives none.
    """
    check_one_grid(first, second, "first", "second")
    return _added(first.arrays, second.arrays, sign)


def _added(one: Arrays, other: Arrays, sign: int) -> Arrays:
    exposure, reported = None, None
    if one.reported and other.reported:
        (ours, months), (theirs, their_months) = one.reported, other.reported
        if (months, ours.grid.shape) != (their_months, theirs.grid.shape):
            raise DataError(
                "The two triangles' earlier valuations differ. Give both the same dates."
            )
        reported = Reported(_added(ours, theirs, sign), months)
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
            f"number{' other than zero' * divide}."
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


def ratio(first: Triangle, second: Triangle) -> pd.DataFrame:
    """Return one cumulative amount over the other; NaN where the second is zero."""
    check_one_grid(first, second, "first", "second")
    below = second.arrays.cumulative
    return first.grid.frame(first.arrays.cumulative / np.where(below == 0, np.nan, below))
