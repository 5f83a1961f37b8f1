"""The projection of several triangles together, with its errors and its simulation.

Step ``k`` takes an origin's amounts ``x`` to ``A (1, x)`` plus noise. A weighted sum ``T`` of future
increments is linear in the amounts at each age, with slopes ``pull`` that run backward:

    pull[k] = (weight[k] - weight[k + 1]) * share + B' pull[k + 1],

``B`` being the factors in ``A`` and ``share`` each triangle's part in the sum. Step ``k`` then adds
``pull' Cov(noise) pull`` for each origin to the process variance of ``T``, and ``g' Cov(A) g`` to
its estimation variance, where ``g`` adds up ``outer(pull, (1, x))`` over the origins. For ultimates
this is the recursion of Zhang (2010), and it serves calendar periods and discounting too.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.multivariate.regression import Step, with_constant
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Tally


def completed(amounts: FloatArray, steps: list[Step], future: np.ndarray) -> FloatArray:
    """Fill in the future of cumulative amounts by origin, age and triangle."""
    square = amounts.copy()
    for k, step in enumerate(steps):
        ahead = future[:, k + 1]
        square[ahead, k + 1] = with_constant(square[ahead, k]) @ step.coefficients.T
    return square


def noise_variance(step: Step, before: FloatArray, pull: FloatArray) -> FloatArray:
    """Return the variance of ``pull`` times the step's noise; triangles are on the last axis."""
    scaled = pull * np.sqrt(np.abs(before))
    return np.asarray(((scaled @ step.sigma) * scaled).sum(axis=-1))


def slopes(step: Step, before: FloatArray, pull: FloatArray) -> FloatArray:
    """Return those of ``pull`` times the amounts after the step, in its free coefficients."""
    equation, term = np.nonzero(step.free)
    return np.asarray(pull[..., equation] * with_constant(before)[..., term])


def mean_variance(step: Step, slope: FloatArray) -> FloatArray:
    return np.asarray(((slope @ step.covariance) * slope).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class Projection:
    """The future cells of a sum of the triangles, each taken ``share`` times; also their kernel."""

    steps: list[Step]
    square: FloatArray
    cells: FutureCells
    share: FloatArray

    @property
    def mean(self) -> FloatArray:
        return self.cells.pick(np.diff(self.square @ self.share, axis=1, prepend=0.0))

    def pulls(
        self, weights: FloatArray, groups: IntArray, count: int
    ) -> Iterator[tuple[int, IntArray, FloatArray]]:
        """Yield each step from the last, the origins yet to take it, and their pull by group."""
        cells = self.cells
        pull = np.zeros((count, len(self.square), len(self.share)))
        for k in reversed(range(len(self.steps))):
            here = np.flatnonzero(cells.dev == k + 1)
            origins, own = cells.origin[here], weights[here, None] * self.share
            pull[groups[here], origins] += own
            yield k, origins, pull[:, origins]
            pull = pull @ self.steps[k].coefficients[:, 1:]
            pull[groups[here], origins] -= own

    @property
    def cost(self) -> int:
        return 6 * len(self.square) * len(self.share) + 2 * len(self.share) ** 2

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        """Draw normal coefficients and normal noise, step by step."""
        cells, count = self.cells, len(self.share)
        # The amounts without noise and with it, by draw, origin and triangle.
        paths = np.zeros((2, size, len(self.square), count))
        for k, step in enumerate(self.steps):
            if not len(here := np.flatnonzero(cells.dev == k + 1)):
                continue
            origins = cells.origin[here]
            joining = origins[~cells.grid.future[origins, k]]
            paths[:, :, joining] = self.square[joining, k]
            drawn = np.repeat(step.coefficients[None], size, axis=0)
            drawn[:, step.free] += _normal(rng, step.covariance, (size,))
            before = paths[:, :, origins]
            after = with_constant(before) @ drawn.transpose(0, 2, 1)
            after[1] += np.sqrt(np.abs(before[1])) * _normal(rng, step.sigma, before.shape[1:3])
            paths[:, :, origins] = after
            expected, outcome = (after - before) @ self.share
            yield Block(int(here[0]), expected.T, outcome.T)


def _normal(rng: np.random.Generator, covariance: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    sizes = np.sqrt(covariance.diagonal())
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    root = vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
    return np.asarray(rng.standard_normal((*shape, len(sizes))) @ (root * sizes))


@dataclass(frozen=True, eq=False)
class ProcessError:
    """The covariance that the steps' noise gives to the future cells."""

    of: Projection

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        total = np.zeros(count)
        for k, origins, pull in self.of.pulls(weights, groups, count):
            total += noise_variance(self.of.steps[k], self.of.square[origins, k], pull).sum(axis=1)
        return total


@dataclass(frozen=True, eq=False)
class EstimationError:
    """The covariance that the coefficients' errors give, to first order as in Mack (1993)."""

    of: Projection

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        total = np.zeros(count)
        for k, origins, pull in self.of.pulls(weights, groups, count):
            step = self.of.steps[k]
            total += mean_variance(step, slopes(step, self.of.square[origins, k], pull).sum(axis=1))
        return total


@dataclass(frozen=True, eq=False)
class ProductError:
    """What products of the factors' errors add (Merz and Wüthrich 2008); plain factors only.

    The errors of two origins' projections have the covariance ``outer(x, x') * excess``, where
    ``1 + excess`` multiplies up ``1 + Cov(f) / outer(f, f)`` over the steps that both have taken.
    A step's own error acts on that as it does on ``outer(x, x')``.
    """

    of: Projection

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        steps, square, future = self.of.steps, self.of.square, self.of.cells.grid.future
        factors = [step.coefficients[:, 1:].diagonal() for step in steps]
        growth = [
            1 + step.covariance / np.outer(f, f) for step, f in zip(steps, factors, strict=True)
        ]
        built = np.cumprod([np.ones((len(self.of.share),) * 2), *growth], axis=0)
        first, total = (~future).sum(axis=1) - 1, np.zeros(count)
        for k, origins, pull in self.of.pulls(weights, groups, count):
            excess = built[k] / built[np.maximum.outer(first[origins], first[origins])] - 1
            moved = (pull * square[origins, k]).reshape(count, -1)
            inner = (excess * steps[k].covariance).transpose(0, 2, 1, 3)
            total += ((moved @ inner.reshape(moved.shape[1], moved.shape[1])) * moved).sum(axis=1)
        return total
