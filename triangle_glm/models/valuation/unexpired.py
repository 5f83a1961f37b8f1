"""Reading ``earned=``, and saying what a reserve holds for accidents yet to happen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, listing, note, warn
from triangle_glm.reserves.earned import unexpired
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.grid import Grid


def earned_shares(earned: Any, grid: Grid) -> FloatArray:
    """Return the share of each origin that a reserve is to cover."""
    if earned is None or isinstance(earned, bool | np.bool_):
        return grid.elapsed if earned else np.ones(grid.shape[0])
    if isinstance(earned, Mapping | pd.Series):
        shares = grid.elapsed.astype(object)
        for origin, share in earned.items():
            shares[grid.find_origin(origin)] = share
        earned = shares
    try:
        shares = np.array(earned, dtype=float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.shape != grid.shape[:1]:
        raise DataError(
            f"earned= must be True, False, or the earned share of each of the {grid.shape[0]} "
            f"origins: a list, or a mapping such as {{{show(grid.origins[-1])!r}: 0.5}}."
        )
    if (bad := ~((shares >= 0) & (shares <= 1))).any():
        raise DataError(
            f"earned= must lie from 0 to 1, and does not at {grid.name_origins(bad)}. Write 50% as "
            "0.5."
        )
    if (early := (shares > 0) & (shares < 1) & (grid.elapsed == 0)).any():
        raise DataError(f"earned= gives a share to {grid.name_origins(early)}, not yet begun.")
    return shares


def explain_whole(grid: Grid, to_date: FloatArray, to_come: FloatArray, *, asked: bool) -> None:
    """Say how much of a reserve for whole origins is for accidents after the valuation."""
    amount = unexpired(grid.elapsed, to_date, to_come).sum()
    text = (
        f"At {grid.valuation_label()} {_progress(grid, grid.elapsed, 'over')}, so "
        f"{_amount(amount)} of the reserve of {_amount(to_come.sum())} is for accidents that have "
        "not happened yet."
    )
    if asked:
        note(text, topic="unexpired")
    else:
        warn(f"{text} Give earned=True to leave them out, or earned=False.", topic="unexpired")


def explain_earned(
    grid: Grid, shares: FloatArray, to_date: FloatArray, to_come: FloatArray
) -> None:
    """Say what an earned reserve leaves out, and doubt shares that the amounts have outrun."""
    left_out = unexpired(shares, to_date, to_come)
    note(
        f"Accidents after {grid.valuation_label()} are left out: "
        f"{_progress(grid, shares, 'earned')}, and the rest is expected to cost "
        f"{_amount(left_out.sum())}.",
        topic="unexpired",
    )
    if (outrun := (to_come > 0) & (left_out > to_come * (1 + 1e-9))).any():
        warn(
            f"The model expects more to date for {grid.name_origins(outrun)} than the earned share "
            "of its ultimate, so the earned reserve is negative there. If accidents are seasonal "
            "or the business is shrinking, give the shares by origin in earned=."
        )


def explain_square(grid: Grid) -> None:
    """Say why a full rectangle has no reserve. One of real years is likely to hold projections."""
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
