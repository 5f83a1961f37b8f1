"""The share of the ultimate that has developed, at ages other than those where it is known.

Accidents fall evenly over an origin period of ``L`` months, so at age ``t`` the part
``e = min(t / L, 1)`` of them has happened, on average ``max(t / 2, t - L / 2)`` months ago.

- Before the first knot each accident develops after a gamma delay, whose mean ``m`` and shape ``k``
  are set to meet the first two knots. Adding up over the accidents so far gives
  ``D(t) = (H(t) - H(t - e L)) / L``, where ``H(x) = x P(k, k x / m) - m P(k + 1, k x / m)`` is the
  integral of the delay's distribution function ``P``. That never exceeds ``e``.
- From a knot within the origin period, or at its end, to the next, a rising share follows the gamma
  delay that is set to meet those two.
- Between other knots time is counted as ``u``, the product of ``e`` and the average age. Where both
  shares lie between 0 and 1, ``log(-log(1 - D))`` is a straight line in ``log(u)``: a Weibull
  curve. Elsewhere ``D`` is a straight line in ``u``. Either runs monotonically from knot to knot.
- After the last knot, the undeveloped share decays geometrically, at its rate between the last two.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray

# The annual decay of the undeveloped share: its default, if the knots give none, and its maximum.
USUAL_DECAY, SLOWEST_DECAY = 0.5, 0.85
# A share this near to 1 is complete, and one this near to 0 has not begun.
COMPLETE = 1e-12
# The range of the first delay's shape, and of the log of its mean in months.
_SHAPES, _LOG_DELAYS = (0.5, 4.0), (np.log(1e-6), np.log(1e4))
# A delay that adds less than this between two knots gives only rounding there.
_LEAST_RISE = 1e-6


def developed_at(
    ages: FloatArray, knots: FloatArray, shares: FloatArray, origin_months: int
) -> FloatArray:
    """Return the shares developed at positive ``ages``, given those at ``knots``; all in months."""
    before = np.searchsorted(knots, ages, side="right") - 1
    result = shares[before]
    if (early := before < 0).any():
        curve = _by_gamma_delay(np.append(ages[early], knots[0]), knots, shares, origin_months)
        result[early] = shares[0] * curve[:-1] / curve[-1]
    if (late := ages > knots[-1]).any():
        decay = monthly_decay(knots, shares)
        result[late] = 1 - (1 - shares[-1]) * decay ** (ages[late] - knots[-1])
    if (inside := ~early & ~late & (ages != knots[before])).any():
        pair = before[inside] + np.arange(2)[:, None]
        times = _elapsed(ages[inside], origin_months), _elapsed(knots[pair], origin_months)
        result[inside] = _between(*times, shares[pair])
        for k in np.unique(before[inside & (knots[before] <= origin_months)]).tolist():
            own, (low, high) = inside & (before == k), shares[k : k + 2]
            if COMPLETE < low < min(high, 1):
                wanted = np.append(knots[k : k + 2], ages[own])
                curve = _by_gamma_delay(wanted, knots[k:], shares[k:], origin_months)
                if (rise := curve[1] - curve[0]) > _LEAST_RISE:
                    part = np.clip((curve[2:] - curve[0]) / rise, 0, 1)
                    result[own] = low + (high - low) * part
    return result


def monthly_decay(knots: FloatArray, shares: FloatArray) -> float:
    """Return the monthly decay factor of the undeveloped share ``1 - D`` after the last knot."""
    left = 1 - shares[-2:]
    if len(left) < 2 or left[0] * left[1] <= 0 or abs(left[1]) >= abs(left[0]):
        return float(USUAL_DECAY ** (1 / 12))
    rate = (left[1] / left[0]) ** (1 / (knots[-1] - knots[-2]))
    return float(min(rate, SLOWEST_DECAY ** (1 / 12)))


def _elapsed(ages: FloatArray, origin_months: int) -> FloatArray:
    """Return ``u``: the elapsed share of the origin period times its accidents' average age."""
    return np.where(ages < origin_months, ages**2 / (2 * origin_months), ages - origin_months / 2)


def _between(time: FloatArray, ends: FloatArray, shares: FloatArray) -> FloatArray:
    """Interpolate; ``ends`` and ``shares`` have a row for the knots before and one for those after."""
    straight = shares[0] + (shares[1] - shares[0]) * (time - ends[0]) / (ends[1] - ends[0])
    curved = ((shares > COMPLETE) & (shares < 1 - COMPLETE)).all(axis=0)
    hazard = -np.log1p(-np.where(curved, shares, 0.5))
    part = np.log(time / ends[0]) / np.log(ends[1] / ends[0])
    weibull = -np.expm1(-hazard[0] * (hazard[1] / hazard[0]) ** part)
    return np.clip(np.where(curved, weibull, straight), shares.min(axis=0), shares.max(axis=0))


def _by_gamma_delay(
    ages: FloatArray, knots: FloatArray, shares: FloatArray, origin_months: int
) -> FloatArray:
    """Follow the gamma delay that meets the first knot and comes nearest to the second."""
    from scipy.optimize import brentq
    from scipy.special import gammainc

    def curve(age: FloatArray | float, log_delay: float, shape: float) -> FloatArray:
        ends, delay = np.array([age, np.maximum(age - origin_months, 0)]), np.exp(log_delay)
        scaled = ends * shape / delay
        integral = ends * gammainc(shape, scaled) - delay * gammainc(shape + 1, scaled)
        return np.asarray((integral[0] - integral[1]) / origin_months)

    def log_delay(shape: float) -> float:
        # A share that no delay can give uses the nearest share that one can.
        most, least = (curve(knots[0], x, shape) for x in _LOG_DELAYS)
        reachable = np.clip(shares[0], least, most)
        return float(brentq(lambda x: curve(knots[0], x, shape) - reachable, *_LOG_DELAYS))

    def residual(shape: float) -> float:
        return float(curve(knots[1], log_delay(shape), shape) - shares[1])

    shape, (flattest, steepest) = 1.0, _SHAPES
    if len(knots) > 1 and 0 < shares[0] < shares[1] < 1:
        if residual(flattest) >= 0:
            shape = flattest
        else:
            shape = steepest if residual(steepest) <= 0 else brentq(residual, flattest, steepest)
    return curve(ages, log_delay(shape), shape)
