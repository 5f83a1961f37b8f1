"""The development of a band of delays at lags that too few of its own claims have reached.

Late reports are young, so their later lags must be borrowed from earlier reports. The chain ladder
would lend every band the same growth, and so restart payments on a band that has finished. Here a
band takes that growth times its *pace*: how fast it has lately grown, relative to the others.

With ``G[t]`` the growth at lag ``t`` for a unit of pace, a band of ``n`` claims and pace ``p`` shows

    own growth = p * G[t] + noise of variance v[t] / n,

where ``v[t]`` is the variance of one claim's growth. The pace starts at 1 and takes a random step at
each lag, and a Kalman filter follows it. Where a band's claims are few or its payments lumpy, it
stays near 1, which is the chain ladder. Where they are many, the latest lags decide.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.claims.development import divide

# With fewer claims at a lag, a band borrows its growth there.
_OWN_CLAIMS = 4
# The standard deviation of a year's step in the pace.
_ANNUAL_STEP = 0.5
# As far above 1 as a halt is below it, so that noise in the pace adds no bias.
_FASTEST = 2.0
# Two patterns are alike if moving this share of one would give the other.
_ALIKE = 0.15


def relative_pace(
    averages: FloatArray, claims: FloatArray, squares: FloatArray, df: FloatArray, years: float
) -> FloatArray:
    """Return the multiple of all the claims' growth that each band takes at each lag.

    The arrays are by band and lag. ``squares`` holds the centred sums of squares of the increments,
    on ``df`` degrees of freedom, and ``years`` is the length of a lag.
    """
    totals, relative = averages.cumsum(axis=1), np.ones(averages.shape)
    pace, variance, tested = (
        np.ones(len(totals)),
        np.zeros(len(totals)),
        np.zeros(len(totals), bool),
    )
    for lag in range(1, averages.shape[1]):
        seen = (claims[:, lag] >= _OWN_CLAIMS) & (totals[:, lag - 1] > 0)
        number, base, added = claims[seen, lag], totals[seen, lag - 1], averages[seen, lag]
        growth = float(divide(number @ added, number @ (pace[seen] * base)))
        variance[seen] += _ANNUAL_STEP**2 * years
        if growth and (freedom := df[seen, lag] @ pace[seen]):
            noise = (squares[seen, lag] / base**2).sum() / freedom / (number * growth**2)
            credibility = variance[seen] / (variance[seen] + noise)
            shown = added / base / growth
            pace[seen] = np.clip(pace[seen] + credibility * (shown - pace[seen]), 0.0, _FASTEST)
            variance[seen] *= 1 - credibility
            tested |= seen
        if lenders := float(divide(number @ (pace[seen] * base), number @ base)):
            relative[tested, lag] = np.minimum(pace[tested] / lenders, _FASTEST)
        else:
            relative[tested, lag] = np.minimum(pace[tested], 1.0)
    return relative


def borrows(claims: FloatArray) -> BoolArray:
    return claims < _OWN_CLAIMS


def lent_averages(averages: FloatArray, claims: FloatArray) -> FloatArray:
    """Return the average of all claims at each lag where a band borrows, and NaN elsewhere.

    A band that has developed like the first delay, over two lags or more, is taken not to borrow.
    """
    own = ~borrows(claims)
    mine, first = (
        divide(x, np.abs(x).sum(1, keepdims=True)) for x in (averages * own, averages[0] * own)
    )
    alike = (own.sum(axis=1) > 1) & (np.abs(mine - first).sum(axis=1) / 2 < _ALIKE)
    pooled = divide((averages * claims).sum(axis=0), claims.sum(axis=0))
    return np.where(own | alike[:, None], np.nan, pooled)


def complete(
    averages: FloatArray, claims: FloatArray, pace: FloatArray, changes: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Return the mean increments of every band and lag, and how they move with the averages.

    Where a band is thin or unseen it takes ``pace`` times the chain-ladder growth of all the claims
    at that lag, or times their plain average if they have nothing to grow from. ``changes`` holds
    changes to the averages along a last axis; the pace is held fixed under them.
    """
    mean = averages.copy()
    moved = np.zeros((*mean.shape, 0)) if changes is None else changes.copy()
    total, total_moved = np.zeros(len(mean)), np.zeros_like(moved[:, 0])
    for lag, weight in enumerate(claims.T):
        if (thin := borrows(weight)).any():
            added, base = weight @ mean[:, lag], weight @ total
            added_moved = weight @ moved[:, lag]
            if base > 1e-9 * abs(added):
                growth = added / base
                growth_moved = (added_moved - growth * (weight @ total_moved)) / base
                mean[thin, lag] = growth * total[thin]
                moved[thin, lag] = growth * total_moved[thin] + np.outer(total[thin], growth_moved)
            else:
                mean[thin, lag], moved[thin, lag] = added / weight.sum(), added_moved / weight.sum()
            mean[thin, lag] *= pace[thin, lag]
            moved[thin, lag] *= pace[thin, lag, None]
        total += mean[:, lag]
        total_moved += moved[:, lag]
    return mean, moved
