"""What a model of logs says of the cells without one, and of reserves that rest on far tails."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import note, warn
from triangle_glm.models.lognormal.moments import Gaussian
from triangle_glm.models.yardstick import format_amount, name_largest
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

# The part of a reserve from which a change in it matters.
_MATERIAL = 0.02
# One-sided 5% point of the score test for a trend with age in the chance of a positive amount.
_TREND = 1.645
# Alternations between row and column means; on a triangle each about halves what is left to settle.
_SWEEPS = 30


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
            f"{format_amount(without - with_all)}: {remedy}.",
            stake=without - with_all,
        )
    else:
        note(f"{fact} That does little to the reserve.")


def report_shift(grid: Grid, amounts: FloatArray, cells: BoolArray, constant: float) -> None:
    """State the constant that was chosen, with a warning if the reserve turns on it."""
    lowest = name_largest(grid, np.where(cells, -amounts, np.nan))
    fact = (
        f"{constant:,.6g} is added to every increment and taken off every projection, to lift "
        f"{lowest} above zero."
    )
    chosen, doubled = (_two_way_reserve(grid, amounts, cells, k * constant) for k in (1, 2))
    if abs(doubled - chosen) <= _MATERIAL * abs(chosen):
        note(f"{fact} The reserve depends little on this constant.")
    else:
        warn(
            f"{fact} Twice that would move the reserve by roughly {format_amount(doubled - chosen)}, and "
            "its error does not allow for the choice: try others with shift=.",
            stake=doubled - chosen,
        )


def _two_way_reserve(grid: Grid, amounts: FloatArray, cells: BoolArray, constant: float) -> float:
    """Gauge a shifted reserve from row and column means of the logs, whatever the formula."""
    logs = np.log(np.where(cells, amounts + constant, 1.0))
    in_row, in_column = np.maximum(cells.sum(axis=1), 1), np.maximum(cells.sum(axis=0), 1)
    column = np.zeros(grid.shape[1])
    for _ in range(_SWEEPS):
        row = (logs.sum(axis=1) - cells @ column) / in_row
        column = (logs.sum(axis=0) - row @ cells) / in_column
    fitted = row[:, None] + column
    future = grid.future & np.outer(cells.any(axis=1), cells.any(axis=0))
    with np.errstate(over="ignore"):
        return float((np.exp(fitted[future] + (logs - fitted)[cells].var() / 2) - constant).sum())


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
