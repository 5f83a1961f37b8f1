"""The Poisson row and column model of regular triangles, with its error, in a few sums.

A triangle is regular if every past increment is known, none is negative, and every first
increment and every age's total is positive. Arrays may have leading axes, for many at once.

The likelihood then factorises (Kuang, Nielsen and Nielsen 2009): each origin's amount to date is
Poisson, and of the amounts ``after`` an age the part ``paid`` at it is binomial. These estimates are
independent, so by the delta method no matrix is inverted. At unit dispersion::

    process variance      sum(reserve)
    estimation variance   sum(reserve**2 / latest) + sum(ahead**2 * paid / (before * after))

``ahead`` is the sum of the ultimates of the origins that have yet to reach an age. In those terms
Mack's (1993) squared error, for a step with factor ``f`` from an age at which the share ``developed``
is paid, is ``sigma**2 / f**2 * ahead * (1 / developed + ahead / before)``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.yardstick import FAR

# Keeps the screen on the safe side of any rounding in the full comparison.
_MARGIN = 0.99


class RegularFit(NamedTuple):
    """The fit of each triangle.

    Attributes
    ----------
    ultimate, share, mean : ndarray
        By origin, by age, and their product.
    reserve, estimation : ndarray
        The total and its estimation variance at unit dispersion.
    dispersion : ndarray
        Pearson's; NaN with no degree of freedom.
    mack_floor : ndarray
        Mack's squared error without the steps that have one link ratio, so never more than his.
    """

    ultimate: FloatArray
    share: FloatArray
    mean: FloatArray
    reserve: FloatArray
    estimation: FloatArray
    dispersion: FloatArray
    mack_floor: FloatArray

    @property
    def msep(self) -> FloatArray:
        return self.dispersion * (self.reserve + self.estimation)

    @property
    def near_mack(self) -> BoolArray:
        """Where `warn_if_far` is sure to be silent. The reserve itself is Mack's."""
        return self.msep <= _MARGIN * FAR**2 * self.mack_floor


def is_regular(amount: FloatArray) -> BoolArray:
    """Say which triangles of increments, all known and zero in the future, are regular."""
    least = np.minimum(amount[..., 0].min(axis=-1), amount.max(axis=-2).min(axis=-1))
    return np.asarray((least > 0) & (amount.min(axis=(-2, -1)) >= 0))


def fit_regular(amount: FloatArray, future: BoolArray) -> RegularFit:
    """Fit regular triangles of increments, zero in the ``future``, which they all share."""
    past = 1.0 - future
    # On small arrays a product with ones is quicker than a sum.
    origins, ages = past[:, 0], past[0]
    reached, cumulative = origins @ past, amount.cumsum(axis=-1)
    latest, start, linked = cumulative[..., -1], cumulative[..., :-1], past[:, 1:]
    paid, before = origins @ amount, origins @ (start * linked)
    after = before + paid[..., 1:]
    back, growth = before / after, paid[..., 1:] / before

    developed, share = np.empty(paid.shape), np.empty(paid.shape)
    developed[..., -1] = 1.0
    back[..., ::-1].cumprod(axis=-1, out=developed[..., -2::-1])
    share[..., 0], share[..., 1:] = developed[..., 0], developed[..., :-1] * growth
    ultimate = latest / (share @ past.T)
    mean = ultimate[..., None] * share[..., None, :]
    to_come, ahead = (mean * future) @ ages, ultimate @ (1.0 - linked)

    df = reached @ ages - sum(future.shape) + 1
    chi_square = origins @ ((amount - mean) * ((amount / mean - 1.0) * past)) @ ages
    surprise = (amount[..., 1:] - start * growth[..., None, :]) * linked
    sigma_squared = origins @ (surprise * (surprise / start)) / np.maximum(reached[1:] - 1, 1)
    gearing, steps = ahead / before, ages[1:]
    return RegularFit(
        ultimate,
        share,
        mean,
        to_come @ origins,
        (to_come * (to_come / latest)) @ origins + (ahead * gearing * growth * back) @ steps,
        chi_square / (df if df > 0 else np.nan),
        (sigma_squared * back * back * ahead * (1.0 / developed[..., :-1] + gearing)) @ steps,
    )
