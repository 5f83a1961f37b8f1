"""Mack's (1994) tests of link ratios, which use only their ranks within each age."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.patterns.links import Links
from triangle_glm.triangles import Triangle


class RankTest(NamedTuple):
    """A statistic with its mean and variance under the chain ladder's assumptions."""

    statistic: float
    mean: float
    variance: float

    @property
    def p_value(self) -> float:
        """Two-sided, from the normal distribution."""
        return math.erfc(abs(self.statistic - self.mean) / math.sqrt(2 * self.variance))


def link_ratios(triangle: Triangle) -> FloatArray:
    """Return the ratios by origin and step; NaN if unknown, excluded or starting from zero."""
    # Rounded, so that equal ratios tie in any currency.
    return np.round(Links.of(triangle).ratios(), 12)


def calendar_years(ratios: FloatArray, calendar: IntArray) -> RankTest:
    """Test whether large and small link ratios gather on diagonals (Mack 1994, appendix H).

    A ratio is large or small against the median of its age. ``Z`` adds up the lesser of the two
    counts on each diagonal. With ``n`` such ratios there and ``c = C(n - 1, (n - 1) // 2) / 2**n``,
    its term has mean ``E = n/2 - c n`` and variance ``n (n - 1) (1/4 - c) + E - E**2``.
    """
    seen = ~np.isnan(ratios).all(axis=0)
    ratios, calendar = ratios[:, seen], calendar[:, seen]
    total = mean = variance = 0.0
    if not seen.any():
        return RankTest(total, mean, variance)
    median, size = np.nanmedian(ratios, axis=0), int(calendar.max()) + 1
    large, small = (
        np.bincount(calendar[side], minlength=size).tolist()
        for side in (ratios > median, ratios < median)
    )
    for above, below in zip(large, small, strict=True):
        if (n := above + below) > 1:
            central = math.comb(n - 1, (n - 1) // 2) / 2**n
            expected = n / 2 - central * n
            total += min(above, below)
            mean += expected
            variance += n * (n - 1) * (0.25 - central) + expected - expected**2
    return RankTest(total, mean, variance)


def factor_correlation(ratios: FloatArray) -> RankTest:
    """Test whether successive link ratios of an origin are correlated (Mack 1994, appendix G).

    ``T`` averages Spearman's correlations of adjacent steps, weighted by their pairs less one. Its
    variance is one over the sum of those weights. A step whose ratios all tie is left out.
    """
    total = weight = 0.0
    for step in range(ratios.shape[1] - 1):
        pairs = ratios[:, step : step + 2]
        pairs = pairs[~np.isnan(pairs).any(axis=1)]
        if len(pairs) > 1 and np.ptp(pairs, axis=0).all():
            total += (len(pairs) - 1) * np.corrcoef(_ranks(pairs[:, 0]), _ranks(pairs[:, 1]))[0, 1]
            weight += len(pairs) - 1
    return RankTest(float(total / weight), 0.0, 1 / weight) if weight else RankTest(0.0, 0.0, 0.0)


def _ranks(values: FloatArray) -> FloatArray:
    """Return ranks from 1, with ties sharing their mean. Importing scipy's would slow each report."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right") + 1) / 2
