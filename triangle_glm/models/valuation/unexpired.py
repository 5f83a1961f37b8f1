"""Saying what a reserve holds for accidents yet to happen."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, listing, note, remedy, warn
from triangle_glm.reserves.earned import unexpired
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.grid import Grid

# The part of the amount to date by which noise may carry it past the earned share of the ultimate.
_NOISE = 0.1


def explain_whole(grid: Grid, to_date: FloatArray, to_come: FloatArray) -> None:
    """Say how much of a reserve for whole origins is for accidents after the valuation."""
    amount = unexpired(grid.elapsed, to_date, to_come).sum()
    note(
        f"At {grid.valuation_label()} {_progress(grid, grid.elapsed, 'over')}, so "
        f"{_amount(amount)} of the reserve of {_amount(to_come.sum())} is for accidents that have "
        "not happened yet.",
        topic="unexpired",
    )


def explain_earned(
    grid: Grid, shares: FloatArray, to_date: FloatArray, to_come: FloatArray, *, may_fall: bool
) -> None:
    """Say what an earned reserve leaves out, and refuse shares that the amounts have outrun.

    Amounts that ``may_fall``, such as incurred ones, can rightly have a negative reserve.
    """
    left_out = unexpired(shares, to_date, to_come)
    note(
        f"Accidents after {grid.valuation_label()} are left out: "
        f"{_progress(grid, shares, 'earned')}, and the rest is expected to cost "
        f"{_amount(left_out.sum())}.",
        topic="unexpired",
    )
    outrun = (to_come > 0) & (left_out > to_come * (1 + 1e-9))
    if outrun.any() and not may_fall:
        excess = (left_out - to_come)[outrun]
        text = (
            f"The model expects more to date for {grid.name_origins(outrun)} than the earned share "
            f"of its ultimate, which leaves a reserve of {_amount(-excess.sum())} there. If "
            "accidents are seasonal or the business is shrinking, give the true shares by origin "
            f"in {remedy('earned=', command='--earned-shares')}, or earned=False for whole origins."
        )
        if (excess > _NOISE * np.abs(to_date[outrun])).any():
            raise ModelError(text)
        warn(text, stake=excess.sum())


def explain_square(grid: Grid) -> None:
    """Say why a full rectangle has no reserve. One of real years is likely to hold projections."""
    if grid.shape[1] == 1:
        raise ModelError(
            "The triangle has one age, so it shows no development and gives no reserve. Give the "
            "amounts at earlier valuations too, or a tail= that completes them."
        )
    diagonal = grid.steps * grid.shape[0] - 1
    if min(grid.shape) > 2 and grid.valuation > diagonal:
        (note if grid.start is None else warn)(
            "Every origin has reached the last age, so nothing is left to reserve. If the lower "
            "half holds projections or later outcomes, cut it off with "
            f"as_of='{grid.calendar_label(diagonal)}'."
        )


def _progress(grid: Grid, shares: FloatArray, word: str) -> str:
    return listing(
        f"origin {show(grid.origins[k])} is {shares[k]:.0%} {word}"
        for k in np.flatnonzero(shares < 1)
    )


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
