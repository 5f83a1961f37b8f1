"""Link ratios: which ones count, and the factors and sigmas that they give.

Step ``k`` leads from age ``k`` to age ``k + 1``. Arrays have a row an origin and a column a step;
`weighted_factors` also takes leading axes, for many triangles at once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import warn
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

# Relative size below which a residual or a sum is only rounding.
ROUNDING = 1e-13


class Links(NamedTuple):
    """The cumulative amounts on either side of each link ratio; 0 where it is not ``used``."""

    before: FloatArray
    after: FloatArray
    used: BoolArray

    @classmethod
    def between(cls, cumulative: FloatArray, allowed: BoolArray) -> Links:
        before, after = cumulative[..., :-1], cumulative[..., 1:]
        used = allowed & ~np.isnan(before + after)
        return cls(np.where(used, before, 0.0), np.where(used, after, 0.0), used)

    @classmethod
    def of(cls, triangle: Triangle, last: int | None = None) -> Links:
        """Take the links with both amounts known, less those that end in an excluded cell."""
        allowed = ~triangle.arrays.excluded[:, 1:]
        if last is not None:
            allowed &= most_recent(~triangle.grid.future[:, 1:], last)
        return cls.between(triangle.arrays.cumulative, allowed)


def most_recent(links: BoolArray, count: int) -> BoolArray:
    """Keep the links of the latest ``count`` origins in each step."""
    return links & (links[::-1].cumsum(axis=0)[::-1] <= count)


def multiplier(amount: FloatArray, alpha: int) -> FloatArray:
    """Return ``C ** (alpha - 1)``, the weight of a link's two amounts in the sums of a factor."""
    if alpha == 0:
        return np.divide(1.0, amount, out=np.zeros(amount.shape), where=amount != 0)
    return amount if alpha == 2 else np.ones(amount.shape)


def variance_scale(amount: FloatArray, alpha: int) -> FloatArray:
    """Return ``|C| ** (2 - alpha)``, the variance of the next amount over sigma squared; 0 at 0."""
    if alpha == 2:
        return (amount != 0) * 1.0
    return np.abs(amount) if alpha == 1 else amount * amount


class Estimates(NamedTuple):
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


def weighted_factors(links: Links, alpha: int) -> Estimates:
    """Estimate factors and sigmas (Mack 1993; 1999 for ``alpha``).

    With ``C`` and ``C'`` the amounts before and after, ``f = sum(C**(alpha-1) C') / sum(C**alpha)``
    and ``sigma**2 = sum((C' - f C)**2 / |C|**(2-alpha)) / (n - 1)`` over the ``n`` links with
    ``C != 0``. The variance of ``f`` is ``sigma**2 sum(|C|**alpha) / sum(C**alpha)**2``.
    """
    before, after = links.before, links.after
    top, bottom = after, before
    if alpha != 1:
        weight = multiplier(before, alpha)
        top, bottom = weight * after, weight * before
    numerator, denominator, size = top.sum(axis=-2), bottom.sum(axis=-2), abs(bottom).sum(axis=-2)
    empty = abs(denominator) <= ROUNDING * size
    denominator[empty] = 0.0
    divisor = denominator + empty
    factor = np.where(empty, 1.0, numerator / divisor)

    live = before != 0
    residual = after - factor[..., None, :] * before
    residual *= live & (abs(residual) > ROUNDING * abs(after))
    squares = (residual * residual / (variance_scale(before, alpha) + ~live)).sum(axis=-2)
    count = live.sum(axis=-2)
    variance = squares / np.where((count > 1) & ~empty, count - 1, np.nan)
    return Estimates(factor, variance, size / divisor**2 * ~empty, count, numerator, denominator)


class Line(NamedTuple):
    """A least-squares line, with the t statistic of its slope."""

    intercept: float
    slope: float
    statistic: float

    @classmethod
    def through(cls, x: FloatArray | IntArray, y: FloatArray) -> Line:
        """Fit two points or more."""
        dx, dy = x - x.mean(), y - y.mean()
        slope = float(dx @ dy / (dx @ dx))
        noise = math.sqrt(((dy - slope * dx) ** 2).sum() / max(len(x) - 2, 1) / (dx @ dx))
        statistic = abs(slope) / noise if noise else math.inf
        return cls(float(y.mean() - slope * x.mean()), slope, statistic)

    def at(self, x: FloatArray | IntArray | float) -> FloatArray:
        return np.asarray(self.intercept + self.slope * x)


def complete_variances(
    variance: FloatArray, wanted: BoolArray, rule: str, grid: Grid
) -> FloatArray:
    """Supply sigma squared at the ``wanted`` steps that have none; at other such steps it is 0."""
    if rule == "log-linear" and (np.isnan(variance) & wanted).any():
        line = _log_linear(variance)
        if line is not None:
            fitted = np.exp(line.at(np.arange(len(variance)))) * wanted
            return np.where(np.isnan(variance), fitted, variance)
        warn(
            "The sigmas have no log-linear trend (it is not significant at 5%, or they end at "
            "zero), so Mack's rule gives the missing ones."
        )
    values, borrowed = _macks_rule(variance.tolist(), wanted.tolist())
    if borrowed and math.isnan(values[borrowed[0]]):
        warn(
            "No age has two link ratios, so sigma and the standard errors are NaN. Use more "
            "origins, or exclude fewer link ratios."
        )
    elif borrowed:
        warn(
            f"The step from {grid.name_ages(np.isin(np.arange(len(values)), borrowed))} has too "
            "few link ratios for a sigma, and too few earlier sigmas for Mack's rule, so it takes "
            "the nearest one. The standard errors are rough."
        )
    return np.array(values)


def _macks_rule(values: list[float], wanted: list[bool]) -> tuple[list[float], list[int]]:
    """Continue with ``min(b**2 / a, a, b)`` after variances ``a`` and ``b`` (Mack 1993).

    Also return the steps that had to borrow a neighbour's variance instead.
    """
    a = b = math.nan
    borrowed = []
    for step, value in enumerate(values):
        if value != value:
            if not wanted[step]:
                values[step] = 0.0
                continue
            if a == a:
                value = min(b * b / a, a, b) if a else 0.0
            else:
                value = b if b == b else next((v for v in values[step:] if v == v), math.nan)
                borrowed.append(step)
            values[step] = value
        a, b = b, value
    return values, borrowed


def _log_linear(variance: FloatArray) -> Line | None:
    from scipy.special import stdtr

    steps = np.flatnonzero(variance > 0)
    if len(steps) < 3 or (variance[steps[-1] :] == 0).any():
        return None
    line = Line.through(steps, np.log(variance[steps]))
    return line if 2 * stdtr(len(steps) - 2, -line.statistic) <= 0.05 else None


def name_links(grid: Grid, links: BoolArray) -> str:
    """Name links by the cells in which they end, as ``Triangle.exclude`` does."""
    cells = np.zeros(grid.shape, dtype=bool)
    cells[:, 1:] = links
    return grid.name_cells(cells)
