"""How a link-ratio fit answers the checks and the influence table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import (
    ROUNDING,
    Linearization,
    level_root,
)
from triangle_glm.models.link_ratio.links import multiplier
from triangle_glm.reserves.cells import FutureCells

if TYPE_CHECKING:
    from triangle_glm.models.link_ratio.mack import MackResults


def linearize(residuals: FloatArray, sizes: FloatArray | None = None) -> Linearization:
    cells = ~np.isnan(residuals) & (np.abs(residuals) > ROUNDING).any(axis=0)
    gain = np.ones(cells.sum()) if sizes is None else np.sqrt(np.abs(sizes[cells[:, 1:]]))
    # Each age has its own sigma, so only the gains within an age can be compared.
    dev = np.nonzero(cells)[1]
    gain = gain / np.sqrt(np.bincount(dev, gain**2)[dev] / np.bincount(dev)[dev])
    return Linearization(cells, level_root(cells, gain, origins=False), gain, scale_by_age=True)


def gradient(fit: MackResults, cells: FutureCells) -> FloatArray | None:
    """An increment moves every later cumulative amount: both ends of links, and the latest."""
    if fit._curve is not None or np.isnan(fit.triangle.arrays.latest).any():
        return None
    (before, after, used), alpha, chain = fit._links, fit.model._alpha, fit._chain(cells)
    onward, steps = np.append(chain.steps.factor[::-1].cumprod()[::-1], 1.0), before.shape[1]
    by_factor = (chain.amount.sum(axis=0) * onward[1:])[:steps] * ~fit._fixed
    denominator, factor = fit._estimates.denominator, fit._estimates.factor
    weight = used * by_factor / np.where(denominator == 0, np.inf, denominator)
    by_after = multiplier(before, alpha)
    by_before = (-after * by_after**2, -factor, after - 2 * factor * before)[alpha]
    by_amount = np.zeros(fit.triangle.shape)
    by_amount[:, 1:] += weight * by_after
    by_amount[:, :-1] += weight * by_before
    by_amount[np.arange(len(before)), chain.start] += onward[chain.start] - 1
    return by_amount[:, ::-1].cumsum(axis=1)[:, ::-1]
