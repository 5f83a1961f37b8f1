"""Simulation kernels of the link-ratio models.

Pseudo link ratios are drawn around the factors in use while the observed amounts stay as their
weights (England and Verrall 2006). No denominator is simulated, so none can come near zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.link_ratio.chain import NEAR_ZERO, Chain, Revision
from triangle_glm.patterns.links import variance_scale
from triangle_glm.reserves.simulation import Block, Tally, standard_gamma
from triangle_glm.reserves.uncertainty import Rule

NEGATIVE_FACTOR = Rule("a simulated factor fell below zero and was kept, to preserve the mean")
NEGATIVE_AMOUNT = Rule("a simulated cumulative amount fell below zero and was kept", routine=True)
HELD_FACTOR = Rule(
    f"amounts of both signs cancelled to under {NEAR_ZERO:.0%} of their size in the denominator of "
    "a factor, which was then not re-estimated"
)


@dataclass(frozen=True, eq=False)
class ChainKernel:
    """Walks the steps with a row an origin; a subclass draws the factors and the amounts."""

    chain: Chain

    def __post_init__(self) -> None:
        steps = self.chain.steps
        if (np.isnan(steps.variance + steps.error) & self.chain.amount.any(axis=0)).any():
            raise ModelError(
                "There are too few link ratios to estimate sigma, so nothing can be simulated. Use "
                "more origins, or exclude fewer link ratios."
            )

    @property
    def cost(self) -> int:
        return 8 * len(self.chain.base) + 2 * int(np.diff(self.chain.edges).max(initial=0))

    def _factors(self, rng: np.random.Generator, step: int, size: int, tally: Tally) -> FloatArray:
        raise NotImplementedError

    def _amounts(
        self,
        rng: np.random.Generator,
        step: int,
        rows: IntArray,
        before: FloatArray,
        factor: FloatArray,
        tally: Tally,
    ) -> FloatArray:
        raise NotImplementedError

    def _block(self, step: int, expected: FloatArray, outcome: FloatArray) -> Block:
        """Lay a step's increments, by origin, out over its cells."""
        cells = slice(*self.chain.edges[step : step + 2])
        rows, share = self.chain.cells.origin[cells], self.chain.share[cells, None]
        return Block(cells.start, expected[rows] * share, outcome[rows] * share)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        chain = self.chain
        expected, outcome, mean_rise, rise = np.zeros((4, len(chain.base), size))
        expected[:] = outcome[:] = chain.base[:, None]
        for step in np.flatnonzero(chain.amount.any(axis=0)).tolist():
            rows = np.flatnonzero(chain.active[:, step])
            factor, before = self._factors(rng, step, size, tally), outcome[rows]
            outcome[rows] = after = self._amounts(rng, step, rows, before, factor, tally)
            rise[rows] = after - before
            mean_rise[rows] = growth = expected[rows] * (factor - 1)
            expected[rows] += growth
            yield self._block(step, mean_rise, rise)


@dataclass(frozen=True, eq=False)
class MackKernel(ChainKernel):
    """Mack's model: gamma cumulative amounts, or normal ones from ``alpha=2`` up.

    Attributes
    ----------
    alpha : ndarray
        By step.
    loadings : list of ndarray
        For each of the triangle's steps, what a unit residual in each link adds to the factor.
    pool : ndarray or None
        Residuals of mean 0 and variance 1; None for normal errors, which a tail always has.
    """

    alpha: FloatArray
    loadings: list[FloatArray]
    pool: FloatArray | None

    def _factors(self, rng: np.random.Generator, step: int, size: int, tally: Tally) -> FloatArray:
        steps = self.chain.steps
        if self.pool is None or step >= len(self.loadings):
            noise = np.sqrt(steps.error[step]) * rng.standard_normal(size)
        else:
            loading = self.loadings[step]
            noise = loading @ self.pool.take(
                rng.integers(len(self.pool), size=(len(loading), size))
            )
        factor = steps.factor[step] + noise
        tally.mark(NEGATIVE_FACTOR, (factor < 0) & (steps.factor[step] >= 0))
        return factor

    def _amounts(
        self,
        rng: np.random.Generator,
        step: int,
        rows: IntArray,
        before: FloatArray,
        factor: FloatArray,
        tally: Tally,
    ) -> FloatArray:
        mean = before * factor
        if self.chain.steps.variance[step] == 0:
            return mean
        alpha = self.alpha[step]
        # Above 2 the variance has a pole at zero, which normal amounts can reach.
        sizes = before if alpha <= 2 else self.chain.amount[rows, step, None]
        variance = self.chain.steps.variance[step] * variance_scale(sizes, alpha)
        if alpha >= 2:
            # This variance does not shrink with the amount, which no positive variable can match.
            after = mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
            tally.mark(NEGATIVE_AMOUNT, ((after < 0) & (before > 0)).any(axis=0))
            return after
        shape = mean * mean / variance
        random = (shape > 0) & (shape < 1e24)
        shape[~random] = 1.0
        return np.where(random, mean * standard_gamma(rng, shape) / shape, mean)


@dataclass(frozen=True, eq=False)
class ReReservingKernel(MackKernel):
    """The cells as they will be known, or estimated again by the chain ladder, in a year."""

    revision: Revision

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        chain = self.chain
        # Index 0 leaves the process error out, and 1 is the outcome.
        amounts = np.empty((2, len(chain.base), size))
        amounts[:] = chain.base[:, None]
        for step in np.flatnonzero(chain.amount.any(axis=0)).tolist():
            seen = np.flatnonzero(self.revision.seen[:, step])
            today, truth = chain.steps.factor[step], self._factors(rng, step, size, tally)
            arrived = (
                amounts[0, seen] * truth,
                self._amounts(rng, step, seen, amounts[1, seen], truth, tally),
            )
            rises = []
            for before, after in zip(amounts, arrived, strict=True):
                gain, held = self.revision.gains(step, before, self.alpha[step])
                tally.mark(HELD_FACTOR, held)
                revised = today + (gain[seen] * (after - today * before[seen])).sum(axis=0)
                rise = before * (revised - 1) * chain.active[:, step, None]
                rise[seen] = after - before[seen]
                before += rise
                rises.append(rise)
            yield self._block(step, *rises)


@dataclass(frozen=True, eq=False)
class HertigKernel(ChainKernel):
    """Hertig's model: lognormal factors, and lognormal link ratios around them."""

    def _factors(self, rng: np.random.Generator, step: int, size: int, tally: Tally) -> FloatArray:
        factor, error = self.chain.steps.factor[step], self.chain.steps.error[step]
        return factor * _unit_lognormal(rng, np.log1p(error / factor**2), (size,))

    def _amounts(
        self,
        rng: np.random.Generator,
        step: int,
        rows: IntArray,
        before: FloatArray,
        factor: FloatArray,
        tally: Tally,
    ) -> FloatArray:
        return before * factor * _unit_lognormal(rng, self.chain.steps.variance[step], before.shape)


def _unit_lognormal(
    rng: np.random.Generator, variance: float, shape: tuple[int, ...]
) -> FloatArray:
    return np.exp(np.sqrt(variance) * rng.standard_normal(shape) - variance / 2)
