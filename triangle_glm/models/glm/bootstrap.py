"""Bootstrap kernels of the GLM (England and Verrall 1999; Neuhaus 2014, 9.4).

Each draw refits the model to pseudo-data and adds process error to the refitted future means, at
the dispersion of the original fit. No draw is dropped: those that a rule repairs are counted.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.glm.chain_ladder import has_closed_form
from triangle_glm.models.glm.noise import Noise, PositiveResiduals
from triangle_glm.models.glm.problem import Solution
from triangle_glm.models.glm.refit import Refitter
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Rule

_LEAST_DENOMINATOR = 0.2
_LEAST_AMOUNT = 0.01
# Routine rules are only counted: the fit warns if the draws end up far from its formula.
SIGNED = Rule("a refitted future mean was negative and was drawn with its sign", routine=True)
DENOMINATOR = Rule(
    "a development factor's denominator was raised to a fifth of its fitted value", routine=True
)
FLOORED = Rule("pseudo-data below 1% of their fitted mean were raised to that", routine=True)
UNSETTLED = Rule("the refit did not converge and its last iterate was used")


def make_kernel(
    solution: Solution,
    dispersion: float,
    residuals: FloatArray | None,
    cells: FutureCells,
    future_mean: FloatArray,
    refitting: type[Refitter] = Refitter,
) -> Kernel:
    """Choose the cheapest exact refit; without ``residuals`` the bootstrap is parametric."""
    problem = solution.problem
    future_weight = problem.future_precision(cells)
    if not future_mean.any():
        return Nothing()
    if np.isnan(dispersion):
        raise ModelError(
            "The model has as many parameters as cells, so there is no dispersion to simulate "
            "with. Use a formula with fewer parameters."
        )
    noise = Noise(problem.family, dispersion, residual_pool(residuals, dispersion))
    apart = problem.multiples > 1
    if problem.is_two_way_poisson and has_closed_form(problem):
        reached = (~problem.grid.future).sum(axis=0)
        return ClosedForm(noise, solution.mean(problem.grid), reached, 1 / problem.multiples, apart)
    mean, weight = solution.observed_mean[:, None], problem.weight[solution.cells][:, None]
    future_apart = False if problem.dispersions is None else apart[cells.dev, None]
    future = FutureMeans(noise, future_mean[:, None], future_weight[:, None], future_apart)
    if problem.is_two_way_poisson:
        origin, dev = np.nonzero(solution.cells)
        table = np.zeros(problem.grid.shape)
        table[origin, dev] = (weight * mean)[:, 0]
        precision = problem.precision[solution.cells][:, None]
        return Margins(future, mean, weight, precision, apart[dev, None], table, origin, dev, cells)
    matrix = solution.design.matrix
    information = weight * mean**2 / problem.family.variance(mean)
    projection = _linalg.projection(matrix, solution.unscaled_covariance, information[:, 0])
    future_matrix = solution.design.on(cells.grid).rows(cells.origin, cells.dev)
    source: Noise | PositiveResiduals = noise
    if noise.pool is not None and problem.family.avoids_zero and dispersion > 0:
        source = PositiveResiduals.of(
            noise.pool / noise.pool.std(), np.sqrt(dispersion / information)
        )
    refitter = refitting(matrix, mean, weight, projection, problem.family)
    return Iterated(future, source, refitter, future_matrix)


def residual_pool(residuals: FloatArray | None, dispersion: float) -> FloatArray | None:
    """Centre the residuals and give them the dispersion that the analytic error uses."""
    if residuals is None:
        return None
    pool = residuals[~np.isnan(residuals)]
    pool = pool - pool.mean()
    if dispersion > 0 and not pool.var() > 1e-12 * dispersion:
        raise ModelError("The residuals are all alike, so use method='parametric'.")
    return pool * np.sqrt(dispersion / pool.var()) if dispersion > 0 else pool


class Nothing:
    """Every future cell is zero."""

    cost = 1

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        return iter(())


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """The closed form, in one pass with one development period in memory.

    ``reached`` counts the origins observed at each age, ``precision`` divides its variance, and
    ``apart`` says whether it nearly cancels.
    """

    noise: Noise
    mean: FloatArray
    reached: IntArray
    precision: FloatArray
    apart: BoolArray

    @property
    def cost(self) -> int:
        return 32 * len(self.mean)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        origins, fitted = len(self.mean), self.mean.cumsum(axis=1)
        precision, apart = self.precision.tolist(), self.apart.tolist()
        to_date = self.noise.past(rng, self.mean[:, :1], precision[0], size, apart[0])
        start = 0
        for dev, rows in enumerate(self.reached.tolist()[1:], start=1):
            paid = self.noise.past(
                rng, self.mean[:rows, dev, None], precision[dev], size, apart[dev]
            )
            usual = fitted[:rows, dev - 1].sum()
            if rows < origins and usual != 0:
                relative = to_date[:rows].sum(axis=0) / usual
                tally.mark(
                    DENOMINATOR, (relative < _LEAST_DENOMINATOR) & self.mean[rows:, dev].any()
                )
                growth = paid.sum(axis=0) / (usual * np.maximum(relative, _LEAST_DENOMINATOR))
                expected = to_date[rows:] * growth
                to_date[rows:] += expected
                if expected.min() < 0:
                    tally.mark(SIGNED, expected.min(axis=0) < 0)
                mean = self.mean[rows:, dev, None]
                outcome = self.noise.around(rng, expected, precision[dev], mean, apart[dev])
                yield Block(start, expected, outcome)
            to_date[:rows] += paid
            start += origins - rows


@dataclass(frozen=True, eq=False)
class FutureMeans:
    """The fitted future means and their weights, as columns."""

    noise: Noise
    mean: FloatArray
    weight: FloatArray
    apart: BoolArray | bool

    def block(self, rng: np.random.Generator, ratio: FloatArray) -> Block:
        expected = np.where(self.mean == 0, 0.0, self.mean * ratio)
        outcome = self.noise.around(rng, expected, self.weight, self.mean, self.apart)
        return Block(0, expected, outcome)


@dataclass(frozen=True, eq=False)
class Margins:
    """The Poisson row and column model on any cells: rescale both until the totals match.

    A refit multiplies the fitted table by a factor for each row and one for each column. Given the
    columns' factors, a row's is its simulated total over its fitted total at those factors, and
    likewise for a column. The two steps alternate, for all draws at once.
    """

    future: FutureMeans
    mean: FloatArray
    weight: FloatArray
    precision: FloatArray
    apart: BoolArray
    table: FloatArray
    origin: IntArray
    dev: IntArray
    cells: FutureCells

    @property
    def cost(self) -> int:
        return 2 * self.table.size

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        amounts = np.zeros((*self.table.shape, size))
        pseudo = self.future.noise.past(rng, self.mean, self.precision, size, self.apart)
        amounts[self.origin, self.dev] = self.weight * pseudo
        row_shares, row_targets = _relative(self.table, amounts.sum(axis=1))
        column_shares, column_targets = _relative(self.table.T, amounts.sum(axis=0))
        # Rows and columns share one free scale. Holding each at 1 on average keeps the floor fair.
        sizes = np.abs(self.table) / np.abs(self.table).sum()
        row_sizes, column_sizes = sizes.sum(axis=1), sizes.sum(axis=0)
        by_column = np.ones(column_targets.shape)
        for _ in range(2000):
            row_base, previous = row_shares @ by_column, by_column
            by_row = row_targets / np.maximum(row_base, _LEAST_DENOMINATOR)
            column_base = column_shares @ by_row / (row_sizes @ np.abs(by_row))
            by_column = column_targets / np.maximum(column_base, _LEAST_DENOMINATOR)
            by_column /= column_sizes @ np.abs(by_column)
            moving = ~(np.abs(by_column - previous).max(axis=0) < 1e-8)
            if not moving.any():
                break
        for base, targets in ((row_base, row_targets), (column_base, column_targets)):
            tally.mark(DENOMINATOR, ((base < _LEAST_DENOMINATOR) & (targets != 0)).any(axis=0))
        tally.mark(UNSETTLED, moving)
        block = self.future.block(rng, by_row[self.cells.origin] * by_column[self.cells.dev])
        tally.mark(SIGNED, block.expected.min(axis=0) < 0)
        yield block


def _relative(table: FloatArray, targets: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Divide each line of a table, and its simulated totals, by its fitted total."""
    totals = table.sum(axis=1, keepdims=True)
    totals[totals == 0] = np.inf
    return table / totals, targets / totals


@dataclass(frozen=True, eq=False)
class Iterated:
    """Any formula and family.

    Powers up to 1 keep negative pseudo-data unless the refit then has no solution.
    """

    future: FutureMeans
    source: Noise | PositiveResiduals
    refitter: Refitter
    future_matrix: Matrix

    @property
    def cost(self) -> int:
        return 6 * len(self.refitter.mean) + 3 * len(self.future.mean)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        refitter = self.refitter
        amounts = self.source.past(rng, refitter.mean, refitter.weight, size)
        change: FloatArray = np.zeros((refitter.matrix.shape[1], size))
        done: BoolArray = np.zeros(size, dtype=bool)
        if refitter.family.takes_negative:
            change, done = refitter.refit(amounts)
        if not done.all():
            again, floor = ~done, _LEAST_AMOUNT * refitter.mean
            tally.mark(FLOORED, again & (amounts < floor).any(axis=0))
            change[:, again], done[again] = refitter.refit(np.maximum(amounts[:, again], floor))
            tally.mark(UNSETTLED, ~done)
        yield self.future.block(rng, np.exp(self.future_matrix @ change))
