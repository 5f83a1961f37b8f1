"""Development after the longest lag that any claim has been through.

The tails are those of `patterns`, on lags in place of ages. What is decided here is the decay of a
noisy pattern, and how long the oldest claims' case estimates take to be paid.
"""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, warn
from triangle_glm.models.claims.histories import Histories
from triangle_glm.patterns.tails import CURVES, Tail
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.grid import Grid

# Annual ratios of one year's amount to the one before.
_USUAL_DECAY = 0.5
_SLOWEST_DECAY = 0.85
_LONGEST_YEARS = 10
# A decay that is estimated runs until this share is left, which is paid with its last period.
_LEFT = 0.01
# A fitted tail is an extrapolation, which the data cannot test.
_FITTED_CV = 0.5
# Old case estimates look stale above this share of the payments and this multiple of the last ones.
_STALE_SHARE = 0.05
_STALE_RATIO = 30
_OLDEST_CLAIMS = 30


class LaterShares(NamedTuple):
    """Later increments as shares of the total up to the last lag, and their relative error."""

    shares: FloatArray = np.zeros(0)
    cv: float = 0.0


def late_share(increments: FloatArray) -> float:
    """Return the share of a pattern that falls in its last period, or last eighth if longer."""
    late = abs(increments[-max(1, len(increments) // 8) :].sum())
    return float(late / np.abs(increments).sum()) if late else 0.0


def checked_tail(tail: Any, decay: Any, grid: Grid) -> Tail | None:
    """Return the choice that ``tail`` and ``tail_decay`` make."""
    if not (tail is None or isinstance(tail, numbers.Real) or str(tail) in CURVES):
        raise DataError(
            f"tail={tail!r} must be a factor such as 1.05, or one of {', '.join(map(repr, CURVES))}. "
            "A triangle's pattern cannot serve, as a claim's periods count from its report."
        )
    return Tail.chosen(grid, tail, decay)


def _decay(increments: FloatArray) -> tuple[float, float] | None:
    """Return the ratio between periods over the last half of a pattern, and its last amount."""
    span = max(1, len(increments) // 4)
    early, late = increments[-2 * span : -span].sum(), increments[-span:].sum()
    if not abs(late) < abs(early) or late * early < 0:
        return None
    ratio = float(late / early) ** (1 / span)
    return ratio, float(late * ratio ** (span - 1) / (ratio ** np.arange(span)).sum())


def _parts(tail: Tail, increments: FloatArray, grid: Grid, most: int) -> FloatArray:
    """Return a tail on these lags, in at most ``most`` periods or ten years."""
    lags = grid.replace(ages=tuple(range(len(increments))), first_age=grid.dev_months)
    fitted = replace(tail, attach=len(increments) - 1).fit_shares(
        increments, lags, decay_shares=True
    )
    periods = min(most, len(fitted.parts), _LONGEST_YEARS * 12 // grid.dev_months)
    # Without its curve and decay, a tail pays what is cut off in its last period.
    return replace(fitted, curve=None, decay=None).over(periods)


def _run_off(size: float, increments: FloatArray, grid: Grid) -> FloatArray:
    """Spread a share of the total at the pace at which the pattern has been falling."""
    if not size:
        return np.zeros(0)
    decay, years = _decay(increments), grid.dev_months / 12
    ratio = min(decay[0] if decay and decay[0] else _USUAL_DECAY**years, _SLOWEST_DECAY**years)
    periods = int(np.ceil(np.log(_LEFT) / np.log(ratio)))
    return size * _parts(Tail(0, given=2.0, decay=ratio), np.ones(1), grid, periods)


def chosen_tail(tail: Tail | None, increments: FloatArray, grid: Grid) -> LaterShares:
    """Return the user's tail on a pattern by lag.

    A claim's pattern is too noisy for a line through its logarithms, so ``"exponential"`` continues
    the decay of the shares, as in Neuhaus (2014) 4.82.
    """
    if tail is None or tail.given == 1 or (tail.estimated and not late_share(increments)):
        return LaterShares()
    if tail.given is not None:
        if tail.decay is None:
            return LaterShares(_run_off(tail.given - 1, increments, grid))
        return LaterShares(_parts(tail, np.ones(1), grid, MAX_PERIODS))
    if increments.sum() <= 0:
        raise ModelError("The claims add up to no positive amount, so no tail can continue them.")
    if tail.curve != "exponential":
        return LaterShares(_parts(tail, increments, grid, MAX_PERIODS), _FITTED_CV)
    decay = _decay(increments)
    if decay is None or decay[0] > _SLOWEST_DECAY ** (grid.dev_months / 12):
        raise ModelError(
            "The last periods of the development do not fall fast enough for an exponential tail. "
            "Give a factor instead, such as tail=1.05."
        )
    ratio, last = decay
    size = last * ratio / (1 - ratio) / increments.sum()
    return LaterShares(_run_off(size, increments, grid), _FITTED_CV)


def case_tail(histories: Histories, chosen: LaterShares) -> LaterShares:
    """Return the payments that the oldest claims' case estimates imply, to time the incurred basis."""
    oldest = histories.age >= np.count_nonzero(histories.exposed[1:] >= _OLDEST_CLAIMS)
    paid, case = (
        histories.by_claim(histories.paid)[oldest].sum(),
        histories.outstanding[oldest].sum(),
    )
    pattern, open_ = histories.pooled_means(histories.paid), case / paid if paid > 0 else 0.0
    if open_ > _STALE_SHARE and open_ > _STALE_RATIO * late_share(pattern):
        warn(
            f"The oldest claims have case estimates of {open_:.0%} of their payments, though little "
            "is being paid on them. These are all in the reserve. If they are stale, set them to 0 "
            "or use basis='paid'.",
            stake=case,
        )
    open_ = max(open_, 0.0)
    runs = _run_off(open_, pattern, histories.grid), (1 + open_) * np.maximum(chosen.shares, 0.0)
    width = max(map(len, runs))
    return LaterShares(np.sum([np.pad(run, (0, width - len(run))) for run in runs], axis=0))
