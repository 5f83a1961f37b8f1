"""What a model of logs says of the cells without one, and of reserves that rest on far tails."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import note, warn
from triangle_glm.models.lognormal.moments import Gaussian
from triangle_glm.models.yardstick import amount, name_largest
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

# The part of a reserve from which an overstatement matters.
_MATERIAL = 0.02
# One-sided 5% point of the score test for a trend with age in the chance of a positive amount.
_TREND = 1.645


def report_left_out(
    triangle: Triangle, offered: BoolArray, left_out: BoolArray, fact: str, remedy: str
) -> None:
    """State a ``fact`` about zeros and negatives that a fit ignores, and how much that may matter.

    The gauge is rough and needs no fit: each future cell is given the average of its age, first
    without those cells and then with them.
    """
    increments, count = triangle.arrays.incremental, triangle.grid.future.sum(axis=0)
    without, with_all = (
        count @ (np.where(cells, increments, 0.0).sum(axis=0) / np.maximum(cells.sum(axis=0), 1))
        for cells in (offered & ~left_out, offered)
    )
    if without - with_all > _MATERIAL * without:
        warn(
            f"{fact} If such amounts recur, the reserve is too high, by roughly "
            f"{amount(without - with_all)}: {remedy}."
        )
    else:
        note(f"{fact} That does little to the reserve.")


def warn_of_trend(grid: Grid, offered: BoolArray, bad: BoolArray) -> None:
    """Warn if one chance of a zero or negative amount does not suit all ages."""
    age, flags = np.nonzero(offered)[1], bad[offered]
    score = (age - age.mean()) @ flags
    if score > _TREND * np.sqrt(len(age) * age.var() * flags.var()) > 0:
        late = age > age.mean()
        warn(
            f"Zero and negative increments grow more frequent with age: {flags[late].mean():.0%} of "
            f"the cells from age {grid.ages[age[late].min()]} on, against "
            f"{flags[~late].mean():.0%} before. The mixture gives every cell the same chance of "
            "one, which distorts the reserve. Use nonpositive='mixture_by_age'."
        )


def note_empty_ages(grid: Grid, offered: BoolArray, bad: BoolArray) -> None:
    if (empty := bad.any(axis=0) & (bad == offered).all(axis=0)).any():
        tail = " or in a tail" * bool(empty[offered.any(axis=0)][-1])
        note(
            f"No increment is positive at {grid.name_ages(empty)}, so no positive amount is "
            f"projected there{tail}, and the error does not allow for one."
        )


def widest_log(cells: FutureCells, future: Gaussian, importance: FloatArray) -> str:
    """Return a clause on the standard deviation of the log at the most important future cell."""
    worst = np.argmax(np.nan_to_num(importance, nan=-np.inf))
    deviation = np.sqrt((future.spread + future.noise)[worst])
    place = name_largest(cells.grid, cells.scatter(importance, np.nan))
    return f"standard deviation is {deviation:.3g} at {place}"
