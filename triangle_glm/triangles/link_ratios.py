"""The chain ladder on arrays: link ratios, factors, projections and Mack's error.

Step ``k`` leads from age ``k`` to age ``k + 1``. With ``C`` and ``C'`` an origin's cumulative amounts
before and after a step, Mack's (1993, 1999) model is ::

    E[C' | C] = f C,        Var[C' | C] = sigma**2 |C|**(2 - alpha).

Arrays have a row for each origin and a column for each step. They may also have a leading axis of
triangles, so the same code fits one triangle and a whole book. Nothing here raises a warning.

Zeros and gaps are treated alike by every caller. A link is used if both of its amounts are known and
the cell in which it ends is not excluded. A step whose starting amounts add up to zero, or cancel to
within rounding, has no estimate and gets the factor 1; `missing_factors` says where that matters.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, listing
from triangle_glm.triangles.arrays import Arrays
from triangle_glm.triangles.axes import row_ends
from triangle_glm.triangles.grid import Grid

# Relative size below which a residual or a sum is only rounding.
ROUNDING = 1e-13
# The power of the starting amount that weights a link ratio: one for all steps, or one for each.
Alpha = float | FloatArray


class Stack(NamedTuple):
    """The arrays of one triangle, or of several with the same labels, past and future."""

    grid: Grid
    incremental: FloatArray
    cumulative: FloatArray
    excluded: BoolArray
    latest: FloatArray

    @classmethod
    def of(cls, arrays: Arrays) -> Stack:
        """Take one triangle, with no leading axis."""
        amounts = arrays.incremental, arrays.cumulative, arrays.excluded, arrays.latest
        return cls(arrays.grid, *amounts)

    @classmethod
    def joined(cls, members: Sequence[Arrays]) -> Stack:
        """Join triangles on a leading axis, which varies fastest in memory if it is the longest.

        numpy loops over the fastest axis, so ten ages there would cost a loop for every ten numbers.
        """
        grid = members[0].grid
        order: Any = "F" if len(members) > grid.shape[1] else "C"
        amounts = (
            np.array([getattr(arrays, name) for arrays in members], order=order)
            for name in cls._fields[1:]
        )
        return cls(grid, *amounts)


class Links(NamedTuple):
    """The cumulative amounts on either side of each link ratio; 0 where it is not ``used``."""

    before: FloatArray
    after: FloatArray
    used: BoolArray

    @classmethod
    def between(cls, cumulative: FloatArray, allowed: BoolArray | bool = True) -> Links:
        """Take the ``allowed`` links that have both amounts known."""
        before, after = cumulative[..., :-1], cumulative[..., 1:]
        unknown = np.isnan(cumulative)
        used = allowed & ~(unknown[..., :-1] | unknown[..., 1:])
        return cls(np.where(used, before, 0.0), np.where(used, after, 0.0), used)

    @classmethod
    def of(cls, triangle: Any) -> Links:
        """Take a `Triangle`'s known links, less those that end in an excluded cell."""
        return cls.between(triangle.arrays.cumulative, ~triangle.arrays.excluded[:, 1:])

    def only(self, kept: BoolArray) -> Links:
        return Links(self.before * kept, self.after * kept, self.used & kept)

    def ratios(self) -> FloatArray:
        """Return the link ratios; NaN where one is not used or starts from zero."""
        return self.after / np.where(self.before != 0, self.before, np.nan)


def name_links(grid: Grid, links: BoolArray) -> str:
    """Name links by the cells in which they end, as ``Triangle.exclude`` does."""
    origins, steps = links.nonzero()
    names = map(grid.name_cell, origins.tolist(), (steps + 1).tolist())
    return listing(names, len(origins), most=4)


# Factors and sigmas


def exact_sums(values: FloatArray, axis: int) -> FloatArray:
    """Sum along an axis; what is left of a cancellation by rounding is zero."""
    sums = values.sum(axis=axis)
    return np.where(np.abs(sums) > ROUNDING * np.abs(values).sum(axis=axis), sums, 0.0)


def multiplier(amount: FloatArray, alpha: Alpha) -> FloatArray:
    """Return ``|C|**alpha / C``, the weight of a link's two amounts in the sums of a factor.

    It is 0 at 0. The chain ladder, with ``alpha=1``, adds up the amounts whatever their sign.
    """
    if _is_volume(alpha):
        return np.ones(amount.shape)
    return np.where(alpha == 1, 1.0, np.sign(amount) * _power(amount, alpha - 1))


def variance_scale(amount: FloatArray, alpha: Alpha) -> FloatArray:
    """Return ``|C| ** (2 - alpha)``, the variance of the next amount over sigma squared; 0 at 0."""
    return np.abs(amount) if _is_volume(alpha) else _power(amount, 2 - alpha)


def _is_volume(alpha: Alpha) -> bool:
    return not isinstance(alpha, np.ndarray) and alpha == 1


def _power(amount: FloatArray, exponent: Alpha) -> FloatArray:
    live = amount != 0
    return np.asarray(np.where(live, np.abs(amount), 1.0) ** exponent * live)


class FactorEstimates(NamedTuple):
    """Each step's estimates. Where the ``denominator`` is zero the factor is 1.

    Attributes
    ----------
    variance : ndarray
        Sigma squared; NaN with fewer than two link ratios.
    factor_variance_scale : ndarray
        The variance of the factor over sigma squared.
    ratios : ndarray
        The number of link ratios that start from an amount other than zero.
    """

    factor: FloatArray
    variance: FloatArray
    factor_variance_scale: FloatArray
    ratios: IntArray
    numerator: FloatArray
    denominator: FloatArray


def weighted_factors(links: Links, alpha: Alpha = 1) -> FactorEstimates:
    """Estimate factors and sigmas (Mack 1993; 1999 for ``alpha``).

    ``f = sum(C**(alpha-1) C') / sum(C**alpha)``, and over the ``n`` links with ``C != 0``,
    ``sigma**2 = sum((C' - f C)**2 / |C|**(2-alpha)) / (n - 1)``. The variance of ``f`` is
    ``sigma**2 sum(|C|**alpha) / sum(C**alpha)**2``.
    """
    top, bottom = links.after, links.before
    if not _is_volume(alpha):
        weight = multiplier(links.before, alpha)
        top, bottom = weight * top, weight * bottom
    numerator, denominator, size = top.sum(axis=-2), bottom.sum(axis=-2), abs(bottom).sum(axis=-2)
    empty = abs(denominator) <= ROUNDING * size
    denominator[empty] = 0.0
    divisor = np.where(empty, np.inf, denominator)
    factor = numerator / divisor + empty
    squares = squared_residuals(links, factor, alpha).sum(axis=-2)
    count = (links.before != 0).sum(axis=-2, dtype=np.int32)
    variance = squares / np.where((count > 1) & ~empty, count - 1, np.nan)
    return FactorEstimates(
        factor, variance, size / divisor / divisor, count, numerator, denominator
    )


def squared_residuals(links: Links, factor: FloatArray, alpha: Alpha) -> FloatArray:
    """Return each link's term in the sum behind sigma squared."""
    # In place, since over a stack fresh memory costs more than the arithmetic.
    residual, live = factor[..., None, :] * links.before, links.before != 0
    residual -= links.after
    residual *= live & (np.abs(residual) > ROUNDING * np.abs(links.after))
    residual *= residual
    residual /= variance_scale(links.before, alpha) + ~live
    return np.asarray(residual)


def log_estimates(links: Links) -> FactorEstimates:
    """Return the mean and variance of the logs of the positive link ratios, as factor and variance."""
    ratios = links.ratios()
    live = ratios > 0
    # A plain mean and variance are the chain ladder's from amounts of 1.
    return weighted_factors(Links(live * 1.0, np.log(np.where(live, ratios, 1.0)), live))


def macks_rule(variance: FloatArray, wanted: BoolArray) -> tuple[FloatArray, BoolArray]:
    """Continue sigma squared with ``min(b**2 / a, a, b)`` after ``a`` and ``b`` (Mack 1993).

    A missing variance that is not ``wanted`` becomes 0. A step with fewer than two variances before
    it takes the nearest one, and is marked in the second array.
    """
    missing = np.isnan(variance)
    values, borrowed = np.where(missing, 0.0, variance), np.zeros_like(missing)
    gaps = np.flatnonzero(missing.any(axis=tuple(range(missing.ndim - 1))))
    if not len(gaps):
        return values, borrowed
    earliest = np.take_along_axis(variance, missing.argmin(axis=-1)[..., None], -1)[..., 0]
    a, b = (variance[..., k] if k >= 0 else np.nan * earliest for k in (gaps[0] - 2, gaps[0] - 1))
    with np.errstate(all="ignore"):
        for step in range(gaps[0], gaps[-1] + 1):
            lacking, alone = missing[..., step] & wanted[..., step], np.isnan(a)
            continued = np.fmin(b * b / a, np.minimum(a, b))
            supplied = np.where(alone, np.where(np.isnan(b), earliest, b), continued)
            values[..., step] = value = np.where(lacking, supplied, values[..., step])
            borrowed[..., step] = lacking & alone
            counts = lacking | ~missing[..., step]
            a, b = np.where(counts, b, a), np.where(counts, value, b)
    return values, borrowed


# Projection


def to_ultimate(factor: FloatArray) -> FloatArray:
    """Return the product of the factors from each age on, which is 1 at the last age.

    Given the reciprocals of the factors, that is the share of the ultimate developed at each age.
    """
    products = np.ones((*factor.shape[:-1], factor.shape[-1] + 1))
    products[..., :-1] = factor[..., ::-1].cumprod(axis=-1)[..., ::-1]
    return products


def last_known(cumulative: FloatArray) -> tuple[FloatArray, IntArray]:
    """Return each row's last amount that is not NaN and its column; 0 and -1 if it has none."""
    column = row_ends(~np.isnan(cumulative))
    return np.nan_to_num(cumulative[np.arange(len(cumulative)), column]), column


def starting_points(stack: Stack, *, tail: bool = False) -> tuple[IntArray, FloatArray]:
    """Return the age from which each origin is projected, and its cumulative amount there.

    Only a single triangle may have an amount to date that is unknown.
    """
    grid, unknown = stack.grid, np.isnan(stack.latest)
    if grid.lengths[-1] and not unknown.any():
        return grid.lengths - 1, stack.latest
    (base, start), ages = last_known(stack.cumulative), np.arange(grid.shape[1])
    lost = (start < 0) | (~np.isnan(stack.incremental) & (ages > start[:, None])).any(axis=1)
    finished = unknown & ~(grid.future[:, -1] | tail)
    if (lost & ~finished).any():
        raise ModelError(
            f"The cumulative amount of {grid.name_origins(lost & ~finished)} is unknown, and link "
            "ratios have nothing else to multiply. Fill in the missing amounts, or use a model of "
            "the increments such as the GLM."
        )
    return np.where(finished, ages[-1], start), np.where(finished, 0.0, base)


def missing_factors(
    links: Links, unsupported: BoolArray, start: IntArray, base: FloatArray
) -> tuple[BoolArray, BoolArray, BoolArray]:
    """Mark the ``unsupported`` steps that some amount has yet to take, and those that are fatal.

    The factor 1 cannot stand in where no link is used (the second mask), or where the amounts add
    up to zero and then change (the third).
    """
    steps = unsupported.shape[-1]
    needed = unsupported & (
        np.arange(steps) >= np.where(base != 0, start, steps).min(-1)[..., None]
    )
    return needed, needed & ~links.used.any(-2), needed & (links.before != links.after).any(-2)


def carry_forward(base: FloatArray, start: IntArray, factor: FloatArray) -> FloatArray:
    """Return each origin's expected amount before each step that it has yet to take, else 0."""
    amount = base[..., None] * (np.arange(factor.shape[-1]) == start[:, None])
    for step in range(1, factor.shape[-1]):
        amount[..., step] += amount[..., step - 1] * factor[..., step - 1, None]
    return amount


def origin_reserves(amount: FloatArray, factor: FloatArray) -> FloatArray:
    """Return each origin's reserve, from the amounts that `carry_forward` gives."""
    return np.asarray(np.einsum("...ik,...k->...i", amount, factor - 1))


# Mack's error


class ChainSteps(NamedTuple):
    """For each step its factor, the variance of that estimate, and sigma squared."""

    factor: FloatArray
    error: FloatArray
    variance: FloatArray


def variance_times(size: FloatArray, variance: FloatArray | float) -> FloatArray:
    """Multiply, so that an amount of no size has no variance even where that is unknown."""
    return np.where(size == 0, 0.0, size * variance)


def squared_errors(amount: FloatArray, steps: ChainSteps, alpha: Alpha) -> FloatArray:
    """Return each step's part of the squared error of the sum of the ultimates (Mack 1993).

    With ``P`` the product of the factors after the step, that is the process variance
    ``P**2 sigma**2 sum(|C|**(2-alpha))`` and the estimation variance ``P**2 Var(f) sum(C)**2``.
    """
    onward = to_ultimate(steps.factor)[..., 1:] ** 2
    process = variance_times(onward * variance_scale(amount, alpha).sum(axis=-2), steps.variance)
    return process + variance_times(onward * amount.sum(axis=-2) ** 2, steps.error)


class ChainLadderTotal(NamedTuple):
    """The volume-weighted chain ladder with Mack's rule, no selections and no tail.

    Attributes
    ----------
    supported, borrowed : ndarray of bool
        By step: those with an estimated factor, and those whose sigma is a neighbour's.
    by_step : ndarray
        The parts of the squared error.
    ultimate : ndarray
        The sum of the sizes of the origins' ultimates.
    """

    links: Links
    steps: ChainSteps
    supported: BoolArray
    borrowed: BoolArray
    by_step: FloatArray
    ultimate: FloatArray
    reserve: FloatArray
    se: FloatArray


@np.errstate(over="ignore", invalid="ignore")
def chain_ladder_total(stack: Stack, start: IntArray, base: FloatArray) -> ChainLadderTotal:
    """Return the reserve and Mack's error of each triangle, given its `starting_points`."""
    links = Links.between(stack.cumulative, ~stack.excluded[..., 1:])
    estimates = weighted_factors(links)
    supported = estimates.denominator != 0
    variance, borrowed = macks_rule(estimates.variance, supported)
    steps = ChainSteps(estimates.factor, variance * estimates.factor_variance_scale, variance)
    amount = carry_forward(base, start, steps.factor)
    by_step = squared_errors(amount, steps, 1)
    amount *= stack.grid.future[:, 1:]
    by_origin = origin_reserves(amount, steps.factor)
    totals = np.abs(base + by_origin).sum(-1), by_origin.sum(-1), np.sqrt(by_step.sum(-1))
    return ChainLadderTotal(links, steps, supported, borrowed, by_step, *totals)
