"""Link ratios, and the factors, sigmas and chain-ladder shares that they give.

Step ``k`` leads from age ``k`` to age ``k + 1``. Arrays have a row an origin and a column a step;
`weighted_factors` and `shares_of_links` also take a leading axis, for many triangles at once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from triangle_glm._findings import Finding, say
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

# Relative size below which a residual or a sum is only rounding.
ROUNDING = 1e-13

# The power of the starting amount that weights a link ratio: one for all steps, or one for each.
Alpha = float | FloatArray


class Links(NamedTuple):
    """The cumulative amounts on either side of each link ratio; 0 where it is not ``used``."""

    before: FloatArray
    after: FloatArray
    used: BoolArray

    @classmethod
    def between(cls, cumulative: FloatArray, allowed: BoolArray) -> Links:
        before, after = cumulative[..., :-1], cumulative[..., 1:]
        unknown = np.isnan(cumulative)
        used = allowed & ~(unknown[..., :-1] | unknown[..., 1:])
        return cls(np.where(used, before, 0.0), np.where(used, after, 0.0), used)

    @classmethod
    def of(cls, triangle: Triangle) -> Links:
        """Take the links with both amounts known, less those that end in an excluded cell."""
        return cls.between(triangle.arrays.cumulative, ~triangle.arrays.excluded[:, 1:])

    def at(self, index: Any) -> Links:
        """Return the part that an index picks, such as some triangles of a stack."""
        return Links(self.before[index], self.after[index], self.used[index])

    def only(self, kept: BoolArray) -> Links:
        return Links(self.before * kept, self.after * kept, self.used & kept)

    def ratios(self) -> FloatArray:
        """Return the link ratios; NaN where one is not used or starts from zero."""
        return self.after / np.where(self.before != 0, self.before, np.nan)


def multiplier(amount: FloatArray, alpha: Alpha) -> FloatArray:
    """Return ``|C|**alpha / C``, the weight of a link's two amounts in the sums of a factor.

    It is 0 at 0. The chain ladder, with ``alpha=1``, adds up the amounts whatever their sign.
    """
    if np.ndim(alpha) == 0 and alpha == 1:
        return np.ones(amount.shape)
    return np.where(alpha == 1, 1.0, np.sign(amount) * _power(amount, alpha - 1))


def variance_scale(amount: FloatArray, alpha: Alpha) -> FloatArray:
    """Return ``|C| ** (2 - alpha)``, the variance of the next amount over sigma squared; 0 at 0."""
    return np.abs(amount) if np.ndim(alpha) == 0 and alpha == 1 else _power(amount, 2 - alpha)


def _power(amount: FloatArray, exponent: Alpha) -> FloatArray:
    live = amount != 0
    return np.asarray(np.where(live, np.abs(amount), 1.0) ** exponent * live)


class FactorEstimates(NamedTuple):
    """Each step's estimates. Without a ``denominator`` the factor is 1.

    Attributes
    ----------
    variance : ndarray
        Sigma squared; NaN with fewer than two link ratios.
    imprecision : ndarray
        The variance of the factor over sigma squared.
    ratios : ndarray
        The link ratios that start from an amount other than zero.
    """

    factor: FloatArray
    variance: FloatArray
    imprecision: FloatArray
    ratios: IntArray
    numerator: FloatArray
    denominator: FloatArray


def weighted_factors(links: Links, alpha: Alpha = 1) -> FactorEstimates:
    """Estimate factors and sigmas (Mack 1993; 1999 for ``alpha``).

    With ``C`` and ``C'`` the amounts before and after, ``f = sum(C**(alpha-1) C') / sum(C**alpha)``
    and ``sigma**2 = sum((C' - f C)**2 / |C|**(2-alpha)) / (n - 1)`` over the ``n`` links with
    ``C != 0``. The variance of ``f`` is ``sigma**2 sum(|C|**alpha) / sum(C**alpha)**2``.
    """
    before, after = links.before, links.after
    top, bottom = after, before
    if np.ndim(alpha) or alpha != 1:
        weight = multiplier(before, alpha)
        top, bottom = weight * after, weight * before
    numerator, denominator, size = top.sum(axis=-2), bottom.sum(axis=-2), abs(bottom).sum(axis=-2)
    empty = abs(denominator) <= ROUNDING * size
    denominator[empty] = 0.0
    divisor = denominator + empty
    factor = np.where(empty, 1.0, numerator / divisor)

    squares = squared_residuals(links, factor, alpha).sum(axis=-2)
    count = (before != 0).sum(axis=-2, dtype=np.int32)
    variance = squares / np.where((count > 1) & ~empty, count - 1, np.nan)
    return FactorEstimates(
        factor, variance, size / divisor / divisor * ~empty, count, numerator, denominator
    )


def squared_residuals(links: Links, factor: FloatArray, alpha: Alpha) -> FloatArray:
    """Return each link's term in the sum behind sigma squared."""
    before, after, _ = links
    # In place, since over a stack fresh memory costs more than the arithmetic.
    residual = factor[..., None, :] * before
    residual -= after
    work, idle = np.abs(after), before == 0
    work *= ROUNDING
    residual *= ~idle & (np.abs(residual, out=residual) > work)
    residual *= residual
    residual /= np.add(variance_scale(before, alpha), idle, out=work)
    return np.asarray(residual)


def log_estimates(links: Links) -> FactorEstimates:
    """Return the mean and variance of the logs of the positive link ratios, as factor and variance."""
    ratios = links.ratios()
    live = ratios > 0
    # A plain mean and variance are the chain ladder's from amounts of 1.
    return weighted_factors(Links(live * 1.0, np.log(np.where(live, ratios, 1.0)), live))


def chain_ladder_shares(triangle: Triangle) -> FloatArray:
    """Return each age's share of the ultimate by volume-weighted factors (Neuhaus 2014, 4.4)."""
    shares, findings = shares_of_links(triangle.arrays.cumulative, Links.of(triangle))
    say(findings, triangle.grid)
    return shares


def shares_of_links(cumulative: FloatArray, links: Links) -> tuple[FloatArray, list[Finding]]:
    """Build the shares backward from the last age, so early ages without claims get none."""
    estimates = weighted_factors(links)
    before, after = estimates.denominator, estimates.numerator
    empty = (before == 0) & (np.abs(after) <= ROUNDING * np.abs(links.after).sum(axis=-2))
    back = np.divide(before, after, out=empty * 1.0, where=~empty & (after > 0))
    claimed = np.logical_or.accumulate((np.abs(cumulative) > 0).any(axis=-2), axis=-1)
    developed, claimed = np.ones(claimed.shape), claimed[..., :-1]
    developed[..., :-1] = back[..., ::-1].cumprod(axis=-1)[..., ::-1]
    unusable, guessed = (back < 0) | ((back == 0) & (claimed | (after < 0))), empty & claimed
    unseen = np.logical_not(links.used.any(axis=-2))
    return np.diff(developed, prepend=0.0), [
        _no_share(unseen, "every link ratio there is unknown or excluded"),
        _no_share(unusable, "its sums are not both positive"),
        Finding(
            "warning",
            guessed.any(axis=-1),
            lambda grid, k: (
                f"No amounts lie behind the factor from {grid.name_ages(guessed[k])}, so the pattern "
                "has no development there. The reserve may be too low: consider giving a pattern."
            ),
        ),
    ]


def _no_share(steps: BoolArray, cause: str) -> Finding:
    return Finding(
        "error",
        steps.any(axis=-1),
        lambda grid, k: (
            f"The chain ladder has no factor from {grid.name_ages(steps[k])}: {cause}. Use "
            "pattern='additive', or give a pattern."
        ),
    )


def factors_of(shares: FloatArray) -> FloatArray:
    """Return the factors between periods with these shares; 1 while nothing has developed."""
    developed = shares.cumsum()[:-1]
    return np.asarray(1 + shares[1:] / np.where(developed > 0, developed, np.inf))


def name_links(grid: Grid, links: BoolArray) -> str:
    """Name links by the cells in which they end, as ``Triangle.exclude`` does."""
    cells = np.zeros(grid.shape, dtype=bool)
    cells[:, 1:] = links
    return grid.name_cells(cells)
