"""How a link-ratio fit answers the checks and the influence table."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.hooks import ROUNDING, Linearization, level_root
from triangle_glm.models.link_ratio.chain import Chain
from triangle_glm.patterns.links import Alpha, Links, multiplier


def linearize(residuals: FloatArray, sizes: FloatArray | None = None) -> Linearization:
    cells = ~np.isnan(residuals) & (np.abs(residuals) > ROUNDING).any(axis=0)
    gain = np.ones(cells.sum()) if sizes is None else np.sqrt(np.abs(sizes[cells[:, 1:]]))
    # Each age has its own sigma, so only the gains within an age can be compared.
    dev = np.nonzero(cells)[1]
    gain = gain / np.sqrt(np.bincount(dev, gain**2)[dev] / np.bincount(dev)[dev])
    return Linearization(cells, level_root(cells, gain, origins=False), gain, scale_by_age=True)


def gradient(
    chain: Chain, links: Links, gains: FloatArray, alpha: Alpha, estimated: BoolArray
) -> FloatArray:
    """Return the slope of the reserve in each increment, where the ``estimated`` factors move.

    An increment moves every later cumulative amount: both ends of links, and the latest. A factor
    has the slope ``gains`` in the amount after a link of ratio ``F``, and that times
    ``(alpha - 1) F - alpha f`` in the amount before it.
    """
    origins, steps = links.used.shape
    onward = np.append(chain.steps.factor[::-1].cumprod()[::-1], 1.0)
    by_after = links.used * gains * (chain.amount.sum(axis=0) * onward[1:])[:steps] * estimated
    ratios = links.after * multiplier(links.before, 0)
    by_amount = np.zeros((origins, steps + 1))
    by_amount[:, 1:] += by_after
    by_amount[:, :-1] += by_after * ((alpha - 1) * ratios - alpha * chain.steps.factor[:steps])
    by_amount[np.arange(origins), chain.start] += onward[chain.start] - 1
    return by_amount[:, ::-1].cumsum(axis=1)[:, ::-1]
