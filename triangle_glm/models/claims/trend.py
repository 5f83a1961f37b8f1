"""The growth of claim sizes from one accident period to the next."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.histories import Histories, from_end, tabulate

# Annual rates on the log scale: the prior standard deviation, and the furthest that is searched.
_PRIOR = 0.1
_STEEPEST = 0.7
_FEWEST_UNITS = 10


class Trend(NamedTuple):
    """The logarithm of the growth in a period, and its standard error."""

    slope: float = 0.0
    se: float = 0.0

    def levels(self, origins: IntArray, latest: int) -> FloatArray:
        """Return the size of claims relative to those of the origin ``latest``."""
        return np.exp(self.slope * (origins - latest))


def estimate_trend(histories: Histories, amounts: FloatArray, bands: IntArray) -> Trend:
    """Compare accident periods at the same band of delays and the same lag.

    This is the Poisson score equation for a slope beside a free level for each band and lag, with
    bands weighted to count alike for each claim. Its variance is the sandwich estimate over claims.
    A normal prior around zero keeps a handful of claims from setting a wild trend.
    """
    grid, band = histories.grid, bands[histories.delay]
    years = grid.origin_months / 12
    shape = (int(bands[-1]) + 1, grid.shape[0], histories.lags)
    if grid.shape[0] < 2 or len(band) < _FEWEST_UNITS:
        return Trend(0.0, _PRIOR * years)
    row = (band * shape[1] + histories.origin) * shape[2]
    cell = row[histories.claim] + histories.lag
    claims = from_end(tabulate(row + histories.age, histories.size, shape))
    sums = tabulate(cell, amounts, shape)
    totals = sums.sum(axis=1, keepdims=True)
    scale = np.abs(divide(totals, claims.sum(axis=1, keepdims=True))).sum(axis=2, keepdims=True)
    weight, time = divide(np.ones(1), scale), np.arange(1.0 - shape[1], 1)[:, None]
    slope = 0.0
    for _ in range(50):
        level = np.exp(slope * time)
        mix = divide(claims * level, (claims * level).sum(axis=1, keepdims=True))
        centred = time - (mix * time).sum(axis=1, keepdims=True)
        information = (weight * totals * mix * centred**2).sum()
        if not information > 1e-9:
            return Trend(0.0, _PRIOR * years)
        step = np.clip((weight * centred * sums).sum() / information, -0.2 * years, 0.2 * years)
        before, slope = slope, float(np.clip(slope + step, -_STEEPEST * years, _STEEPEST * years))
        if abs(slope - before) < 1e-10:
            break
    scores = weight * centred
    expected = (scores * divide(totals * mix, claims)).cumsum(axis=2).ravel()[row + histories.age]
    residuals = histories.by_claim(scores.ravel()[cell] * amounts) - histories.size * expected
    # The last term is the variance if claims differ by 1%: a perfect fit proves little.
    variance = float(residuals @ residuals / information**2 + 1e-4 / information)
    credibility = (_PRIOR * years) ** 2 / ((_PRIOR * years) ** 2 + variance)
    return Trend(credibility * slope, float(np.sqrt(credibility * variance)))
