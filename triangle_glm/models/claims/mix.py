"""The checks that cheap, early claims do not set the number or the cost of late ones unnoticed.

A count model takes an origin's early reports as the measure of its late ones. If the records mix
kinds of claim whose numbers grow differently, that is wrong long before a test of drift can show it,
because the late claims of the origins that matter have not been seen.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.histories import Histories
from triangle_glm.models.claims.projection import Projection
from triangle_glm.models.reasonableness import FAR, format_amount

# Unreported claims this many times as costly as their origins' reported ones may be another kind.
_UNLIKE = 2.0
# A log likelihood ratio of 20 to 1 shows that late numbers do follow early ones.
_SHOWN = 3.0
# The part of a reserve from which scaled-up development matters.
_MATERIAL = 0.1


def check_borrowing(projections: tuple[Projection, ...], se: Callable[[], float]) -> None:
    """Refuse a reserve that rests on the growth of far smaller claims, or warn of a lesser gap.

    In a short history, late reports take their later lags from early ones, scaled up to their own
    size. If the two are different kinds of claim, that starts payments on claims that have ended.
    """
    basis, sums = projections[0].severity.basis, []
    averages = basis.lent
    for cohorts in projections:
        volume = (cohorts.number * cohorts.level * (not cohorts.face_value))[:, None]
        volume = volume * (cohorts.future & ~np.isnan(averages[cohorts.band]))
        amounts = volume * basis.mean[cohorts.band], volume * averages[cohorts.band], cohorts.mean
        sums.append([np.nansum(each) for each in amounts])
    # The reported claims are judged alone too, since they are shown alone.
    to_date = np.cumsum(sums, axis=0)
    if not (np.abs(to_date[:, 0] - to_date[:, 1]) > _MATERIAL * np.abs(to_date[:, 2])).any():
        return
    scaled, lent, reserve = to_date[-1]
    text = (
        f"The history is too short to show how late reports develop, so {format_amount(scaled)} of the "
        f"reserve of {format_amount(reserve)} is the growth of earlier reports, scaled to their size. "
        f"Without that scaling it would be {format_amount(lent)}. If the records mix kinds of claim, fit "
        "each apart; or use a finer grain=, or give known values in parameters=."
    )
    beyond_error = abs(scaled - lent) > se()
    if abs(scaled) > FAR * abs(lent) and (beyond_error or 2 * abs(scaled - lent) > abs(reserve)):
        raise ModelError(text)
    if beyond_error:
        warn(text, stake=scaled - lent)


def warn_of_mix(histories: Histories, unreported: Projection, se: Callable[[], float]) -> None:
    """Warn if more than the reserve's error ``se()`` rests on unlike claims growing in step."""
    counts, past, delay = histories.counts, ~histories.grid.future, unreported.delay
    periods, severity = counts.shape[1], unreported.severity
    size = severity.basis.mean.sum(axis=1)[severity.band(np.arange(periods))]
    seen = divide(counts @ size, counts.sum(axis=1))[unreported.origin]
    # An origin with nothing reported is compared with the claims of all origins.
    seen = np.where(seen != 0, seen, counts.sum(axis=0) @ size / counts.sum())
    contrast = float(divide(unreported.number @ size[delay], unreported.number @ seen))
    if contrast < _UNLIKE:
        return
    usual, each = counts.sum(axis=0) / past.sum(axis=0), unreported.each.sum(axis=1)
    cost = np.bincount(delay, unreported.number * each).cumsum()
    if _support(counts, past, usual, int(np.argmax(cost >= cost[-1] / 2))) > _SHOWN:
        return
    if abs(cost[-1] - (steady := usual[delay] @ each)) > se():
        warn(
            f"Unreported claims cost {contrast:.1f} times as much as the reported ones from which "
            "their number is projected, and the records do not show that the two move in step. If "
            f"late claims stay at their past average number, IBNR is {steady:,.0f}, not "
            f"{cost[-1]:,.0f}. If the records mix kinds of claim, fit each apart; or choose the "
            "model of their numbers yourself with counts=.",
            stake=cost[-1] - steady,
        )


def _support(counts: FloatArray, past: BoolArray, usual: FloatArray, late: int) -> float:
    """Return the log likelihood ratio of late numbers that follow early ones, against level ones.

    Both are multinomial over the origins, for the claims with a delay of ``late`` or more.
    """
    expected = past * usual
    actual, level = counts[:, late:].sum(axis=1), expected[:, late:].sum(axis=1)
    # Half a claim keeps an origin without early reports possible.
    ratio = (counts[:, :late].sum(axis=1) + 0.5) / (expected[:, :late].sum(axis=1) + 0.5)
    return float(actual @ np.log(ratio / np.average(ratio, weights=level))) if level.any() else 0.0
