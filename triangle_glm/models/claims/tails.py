"""Development after the longest lag that any claim has been through."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.claims.histories import Histories

# Annual ratios of one year's amount to the one before.
_USUAL_DECAY = 0.5
_SLOWEST_DECAY = 0.85
_LONGEST_YEARS = 10
# A fitted tail is an extrapolation, which the data cannot test.
_FITTED_CV = 0.5
# Old case estimates look stale above this share of the payments and this multiple of the last ones.
_STALE_SHARE = 0.05
_STALE_RATIO = 30
_OLDEST_CLAIMS = 30


class Tail(NamedTuple):
    """Later increments as shares of the total up to the last lag, and their relative error."""

    shares: FloatArray = np.zeros(0)
    cv: float = 0.0


def late_share(increments: FloatArray) -> float:
    """Return the share of a pattern that falls in its last period, or last eighth if longer."""
    late = abs(increments[-max(1, len(increments) // 8) :].sum())
    return float(late / np.abs(increments).sum()) if late else 0.0


def _decay(increments: FloatArray) -> tuple[float, float] | None:
    """Return the ratio between periods over the last half of a pattern, and its last amount."""
    span = max(1, len(increments) // 4)
    early, late = increments[-2 * span : -span].sum(), increments[-span:].sum()
    if not abs(late) < abs(early) or late * early < 0:
        return None
    ratio = float(late / early) ** (1 / span)
    return ratio, float(late * ratio ** (span - 1) / (ratio ** np.arange(span)).sum())


def _spread(size: float, increments: FloatArray, months: int, cv: float = 0.0) -> Tail:
    """Run a tail off geometrically. The last period takes what is left after 99%, or ten years."""
    if not size:
        return Tail()
    decay = _decay(increments)
    ratio = decay[0] if decay and decay[0] else _USUAL_DECAY ** (months / 12)
    ratio = min(ratio, _SLOWEST_DECAY ** (months / 12))
    periods = min(int(np.ceil(np.log(0.01) / np.log(ratio))), _LONGEST_YEARS * 12 // months)
    return Tail(-size * np.diff(ratio ** np.arange(periods), append=0.0), cv)


def chosen_tail(tail: float | str | None, increments: FloatArray, months: int) -> Tail:
    """Return the tail of a given factor, or by exponential decay as in Neuhaus (2014) 4.82."""
    if not isinstance(tail, str):
        return _spread((tail or 1.0) - 1, increments, months)
    if not late_share(increments):
        return Tail()
    decay = _decay(increments)
    if decay is None or decay[0] > _SLOWEST_DECAY ** (months / 12) or increments.sum() <= 0:
        raise ModelError(
            "The last periods of the development do not fall fast enough for an exponential tail. "
            "Give a factor instead, such as tail=1.05."
        )
    ratio, last = decay
    return _spread(last * ratio / (1 - ratio) / increments.sum(), increments, months, _FITTED_CV)


def case_tail(histories: Histories, chosen: Tail) -> Tail:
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
            "or use basis='paid'."
        )
    size = (1 + open_) * (1 + chosen.shares.sum()) - 1
    return _spread(max(size, 0.0), pattern, histories.grid.dev_months)
