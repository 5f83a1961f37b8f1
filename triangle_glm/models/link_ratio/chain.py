"""Amounts carried forward by a chain of factors, and the variances of their weighted sums.

A tail is one more step, whose increment is paid over the tail's periods in fixed shares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.patterns.links import Alpha, multiplier, variance_scale
from triangle_glm.reserves.basis import FutureCells

# A factor is not re-estimated from amounts whose signed sum is under this part of their sizes.
NEAR_ZERO = 0.1


class Steps(NamedTuple):
    """For each step its factor, the variance of that estimate, and sigma squared."""

    factor: FloatArray
    error: FloatArray
    variance: FloatArray


def carry_forward(base: FloatArray, active: BoolArray, factor: FloatArray) -> FloatArray:
    """Return each origin's expected amount before each step that it has yet to take, else 0."""
    amount = np.empty(active.shape)
    amount[..., :1] = base[..., None]
    amount[..., 1:] = np.where(active[..., :-1], factor[..., None, :-1], 1.0)
    return amount.cumprod(axis=-1) * active


def squared_errors(amount: FloatArray, steps: Steps, alpha: Alpha) -> FloatArray:
    """Return what each step adds to the squared error of all ultimates together (Mack 1993).

    With ``P`` the product of the factors after the step, that is the process variance
    ``P**2 sigma**2 sum(|C|**(2-alpha))`` and the estimation variance ``P**2 Var(f) sum(C)**2``.
    """
    return pooled_errors(amount.sum(axis=-2), variance_scale(amount, alpha).sum(axis=-2), steps)


def pooled_errors(total: FloatArray, size: FloatArray, steps: Steps) -> FloatArray:
    """Return `squared_errors` from the two sums over the origins."""
    onward = np.ones_like(steps.factor)
    onward[..., :-1] = steps.factor[..., :0:-1].cumprod(axis=-1)[..., ::-1] ** 2
    return np.asarray(onward * (steps.variance * size + steps.error * total**2))


def reserves(amount: FloatArray, factor: FloatArray) -> FloatArray:
    """Return what each origin will add, from its amounts before the steps that it has yet to take."""
    return np.asarray((amount * (factor[..., None, :] - 1)).sum(axis=-1))


@dataclass(eq=False)
class Chain:
    """The projection of some future cells.

    Attributes
    ----------
    start, base : ndarray
        Each origin's last known age and its amount there.
    step, share : ndarray
        The step that pays each cell, and the cell's part of that step's increment.
    """

    cells: FutureCells
    steps: Steps
    start: IntArray
    base: FloatArray
    step: IntArray
    share: FloatArray

    def __post_init__(self) -> None:
        factor = self.steps.factor
        self.active = np.arange(len(factor)) >= self.start[:, None]
        self.amount = carry_forward(self.base, self.active, factor)
        self.mean = (self.amount * (factor - 1))[self.cells.origin, self.step] * self.share

    @cached_property
    def edges(self) -> list[int]:
        """Where each step's cells begin and end among the future cells."""
        return [*np.searchsorted(self.step, np.arange(len(self.steps.factor) + 1)).tolist()]

    def known_within(self, years: int) -> BoolArray:
        """Mark the steps, by origin, whose outcome will be known in so many years."""
        grid = self.cells.grid
        arrival = grid.calendar[:, 1 : len(self.steps.factor) + 1]
        return self.active & (arrival <= grid.valuation + years * 12 // grid.dev_months)

    def sensitivities(
        self, weights: FloatArray, groups: IntArray, count: int
    ) -> Iterator[tuple[int, FloatArray]]:
        """Yield, last step first, what a unit more at a step's end adds to each group's sum.

        The array has a row a group and a column an origin. It holds the step's own cell and all
        that the later factors make of the unit.
        """
        origins = len(self.base)
        index, weights = groups * origins + self.cells.origin, weights * self.share
        later = np.zeros((count, origins))
        for step in range(len(self.steps.factor) - 1, -1, -1):
            cells = slice(self.edges[step], self.edges[step + 1])
            own = np.bincount(index[cells], weights[cells], count * origins).reshape(count, origins)
            yield step, own + later
            later = own * (self.steps.factor[step] - 1) + later * self.steps.factor[step]


class Joint(Protocol):
    def both(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return two rows: the process and the estimation variance of each group's sum."""
        ...


@dataclass(frozen=True, eq=False)
class Part:
    """One of two variances that are computed together, as a reserve's covariance."""

    joint: Joint
    row: int

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        return np.asarray(self.joint.both(weights, groups, count)[self.row])


def times(size: FloatArray, variance: FloatArray | float) -> FloatArray:
    """Multiply, so that what has no size has no variance even where that is unknown."""
    return np.where(size == 0, 0.0, size * variance)


class Revision(NamedTuple):
    """How next year's link ratios will enter the factors.

    Attributes
    ----------
    seen, counted : ndarray
        By origin and step: the links known in a year, and those that then count in a factor.
    kept, kept_size : ndarray
        By step: today's links' part of that factor's denominator, and the sum of their sizes.
    """

    seen: BoolArray
    counted: BoolArray
    kept: FloatArray
    kept_size: FloatArray

    def gains(self, step: int, amount: FloatArray, alpha: float) -> tuple[FloatArray, BoolArray]:
        """Return the change in a factor for a unit of surprise in each link, and if it is held.

        ``amount`` has a row an origin and a column a draw.
        """
        weight = multiplier(amount, alpha) * self.counted[:, step, None]
        denominator = self.kept[step] + (weight * amount).sum(axis=0)
        size = self.kept_size[step] + np.abs(weight * amount).sum(axis=0)
        held = np.abs(denominator) <= NEAR_ZERO * size
        return weight / np.where(held, np.inf, denominator), held & (size > 0)


@dataclass(frozen=True, eq=False)
class MackVariances:
    """Mack's variances for any weighted sum, to ultimate or, with a revision, over one year.

    A step's surprise ``C' - f C`` has process variance ``sigma**2 |C|**(2-alpha)``, and shares
    ``C`` times the factor's error with the other origins. To ultimate every surprise counts (Mack
    1993). Over one year only that year's do, but each also moves the factor that the younger
    origins will use (Merz and Wüthrich 2008, to first order).
    """

    chain: Chain
    alpha: FloatArray
    revision: Revision | None = None

    def both(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        chain, steps = self.chain, self.chain.steps
        variances = np.zeros((2, count))
        for step, effect in chain.sensitivities(weights, groups, count):
            amount, alpha = chain.amount[:, step], self.alpha[step]
            if self.revision is not None:
                seen = self.revision.seen[:, step]
                gain = self.revision.gains(step, amount[:, None], alpha)[0][:, 0]
                effect = np.where(seen, effect + np.outer(effect @ (amount * ~seen), gain), 0.0)
            variances[0] += times(effect**2 @ variance_scale(amount, alpha), steps.variance[step])
            variances[1] += times((effect @ amount) ** 2, steps.error[step])
        return variances


@dataclass(frozen=True, eq=False)
class HertigVariances:
    """The variances of weighted sums when the link ratios are lognormal (Neuhaus 2014, 7.9).

    Two cumulative amounts have covariance ``C1 C2 (exp(s) - 1)``, where ``s`` adds up, over the
    steps that both take, ``v = log(1 + Var(f) / f**2)`` and, within one origin, ``sigma**2``. That
    is summed here by the last common step, so no cell-by-cell matrix is needed.

    The estimation variance is that of a product of independent factors, whatever their distribution.
    So it is also Mack's with the independence term (Murphy 1994; Buchwalder and others 2006).
    """

    chain: Chain

    def both(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        chain, steps = self.chain, self.chain.steps
        shared = np.log1p(steps.error / steps.factor**2)
        order = np.argsort(chain.start, kind="stable")
        variances = np.zeros((2, count))
        with np.errstate(over="ignore", invalid="ignore"):
            # What a step adds to exp(s) for an origin, or for a pair of which it is the younger.
            pair, own = (
                np.where(chain.active, np.exp(terms.cumsum(axis=1) - terms) * np.expm1(terms), 0.0)
                for terms in (
                    np.where(chain.active, shared, 0.0),
                    np.where(chain.active, shared + steps.variance, 0.0),
                )
            )
            for step, effect in chain.sensitivities(weights, groups, count):
                value = (effect * chain.amount[:, step] * steps.factor[step])[:, order]
                variances[0] += times(value**2, own[order, step] - pair[order, step]).sum(axis=1)
                products = value * (2 * value.cumsum(axis=1) - value)
                variances[1] += times(products, pair[order, step]).sum(axis=1)
        return variances
