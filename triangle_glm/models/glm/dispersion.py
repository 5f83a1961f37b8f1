"""The dispersion of a Poisson model when the movements of some ages nearly cancel.

The model gives a cell the variance ``dispersion * |mean|``. Where an age moves up in some origins
and down in others, its mean is near zero though its amounts are not. Its Pearson residuals are then
huge, and one pooled dispersion would lend their size to every other age: increments of -50, 60 and
-9 can multiply the error of a whole triangle by ten.

Such an age is given a dispersion of its own, its chi-square over its cells less one (as England and
Verrall 2006 do for every age), which restores the variance that its amounts show. The other ages
pool theirs. The estimates of the means do not change.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray

# An age nearly cancels if its net movement is under this part of its gross movement.
_NET_SHARE = 0.5
# Pooling is kept unless it multiplies the other ages' dispersion by this, and so doubles the error.
_INFLATION = 4.0
_LEAST_DF = 3


class AgeDispersions(NamedTuple):
    """Dispersions with some ages set apart.

    Attributes
    ----------
    apart : ndarray of bool
        The ages that have their own.
    common, pooled : float
        The dispersion of the other ages, and that of all ages together.
    multiples : ndarray
        Each age's dispersion over ``common``.
    """

    apart: BoolArray
    common: float
    pooled: float
    multiples: FloatArray


def nearly_cancelling(amount: FloatArray) -> BoolArray:
    """Mark the ages whose increments largely offset each other; NaN counts as zero."""
    return np.abs(np.nansum(amount, axis=0)) < _NET_SHARE * np.nansum(np.abs(amount), axis=0)


def separate_dispersions(
    amount: FloatArray, residuals: FloatArray, df: float
) -> AgeDispersions | None:
    """Set apart the ages that nearly cancel, or return None if one dispersion will do.

    ``amount`` and ``residuals`` are rectangles of increments and of Pearson residuals, the latter
    NaN off the fit. ``df`` is the fit's residual degrees of freedom.
    """
    chi_square = np.nansum(residuals**2, axis=0)
    spare = (~np.isnan(residuals)).sum(axis=0) - 1
    own = chi_square / np.maximum(spare, 1)
    candidates = np.flatnonzero(nearly_cancelling(amount) & (spare > 0))
    apart, common = np.zeros(len(own), dtype=bool), 0.0
    # From the worst age down, for as long as the next is well above what the rest would pool to.
    for age in candidates[np.argsort(-own[candidates], kind="stable")]:
        rest = ~apart & (np.arange(len(own)) != age)
        left = df - spare[~rest].sum()
        if left < _LEAST_DF or not 0 < 2 * chi_square[rest].sum() / left < own[age]:
            break
        apart[age], common = True, float(chi_square[rest].sum() / left)
    if not apart.any() or (pooled := float(chi_square.sum() / df)) < _INFLATION * common:
        return None
    return AgeDispersions(apart, common, pooled, np.where(apart, own / common, 1.0))
