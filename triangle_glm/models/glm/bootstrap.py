"""The bootstrap of the GLM (England and Verrall 1999; Neuhaus 2014, 9.4).

Each draw refits the model to pseudo-data and adds process error to the refitted future means, at
the dispersion of the original fit. No draw is dropped: those that a rule repairs are counted.
Arrays have a row for each cell and a column for each draw.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.glm.margins import match_margins
from triangle_glm.models.glm.solvers import Family, GLMSolution, newton
from triangle_glm.models.hooks import residual_pool, unit_gamma
from triangle_glm.models.weights import future_weights
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Sampler, Tally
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
    fit: GLMSolution,
    cells: FutureCells,
    future_mean: FloatArray,
    dispersion: float,
    *,
    resample: bool,
) -> Kernel:
    """Choose the cheapest exact refit. Without ``resample`` the bootstrap is parametric."""
    problem, family = fit.problem, fit.problem.family
    future_weight = future_weights(problem.weights, cells)
    if not future_mean.any():
        return Sampler(_no_blocks, 1)
    if np.isnan(dispersion):
        raise ModelError(
            "The model has as many parameters as cells, so there is no dispersion to simulate "
            "with. Use a formula with fewer parameters."
        )
    pool = None
    if resample:
        damping = np.sqrt(np.maximum(fit.amount / fit.mean, 0.01)) if family.avoids_zero else 1.0
        pool = residual_pool(fit.adjusted / damping, dispersion)

    def noise(mean: FloatArray, weight: FloatArray, dev: IntArray | list[int]) -> GLMNoise:
        multiple = fit.multiples.take(dev, mode="clip")[:, None]
        return GLMNoise(
            family, mean[:, None], dispersion * multiple / weight[:, None], multiple > 1, pool
        )

    if fit.closed:
        means, reached, unit = fit.means(cells.grid), (~problem.grid.future).sum(axis=0), np.ones(1)
        before = [noise(means[:rows, dev], unit, [dev]) for dev, rows in enumerate(reached)]
        after = [noise(means[rows:, dev], unit, [dev]) for dev, rows in enumerate(reached)]
        return Sampler(partial(_draw_chain_ladder, before, after), 32 * len(means))
    past = noise(fit.mean, problem.weight[fit.cells], np.nonzero(fit.cells)[1])
    future = noise(future_mean, future_weight, cells.dev)
    if problem.is_two_way_poisson:
        return Sampler(partial(_draw_by_margins, fit, cells, past, future), 2 * fit.cells.size)
    root = _linalg.inverse_root(fit.design.matrix, fit.information)
    refit = partial(
        newton,
        fit.design.matrix,
        start=np.log(past.mean),
        weight=fit.precision[:, None],
        family=family,
        projection=_linalg.projection(fit.design.matrix, root @ root.T, fit.information),
    )
    draw = partial(
        _draw_by_newton, refit, fit.rows(cells.grid, cells.origin, cells.dev), past, future
    )
    return Sampler(draw, 6 * len(past.mean) + 3 * len(future.mean))


@dataclass(frozen=True, eq=False)
class GLMNoise:
    """Random amounts of some cells, with variance ``dispersion * V(mean)``.

    Attributes
    ----------
    mean, dispersion : ndarray
        Columns. A cell's dispersion allows for its weight and its age.
    apart : ndarray of bool
        Marks the cells of ages that nearly cancel. Those move both ways by amounts that do not depend
        on their mean, so they are normal, with the variance of the fitted mean in every draw.
    pool : ndarray or None
        Residuals with mean 0 and variance 1, or None for a parametric bootstrap.
    """

    family: Family
    mean: FloatArray
    dispersion: FloatArray
    apart: BoolArray
    pool: FloatArray | None

    @cached_property
    def _deviation(self) -> FloatArray:
        return np.sqrt(self.dispersion * self.family.variance(self.mean))

    def pseudo_data(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Draw amounts around the fitted means."""
        if self.pool is None:
            return self.outcome(rng, np.repeat(self.mean, size, axis=1))
        kind = np.uint16 if len(self.pool) < 2**16 else np.uint32
        amounts = self.pool.take(
            rng.integers(len(self.pool), size=(len(self.mean), size), dtype=kind)
        )
        if self.family.avoids_zero:
            stretch, average = self._positive_scales
            return _positive_ratio(stretch * amounts) * (self.mean / average)
        amounts *= self._deviation
        amounts += self.mean
        return amounts

    @cached_property
    def _positive_scales(self) -> tuple[FloatArray, FloatArray]:
        """Two columns that keep resampled amounts clear of zero, as inverse Gaussian amounts are.

        A Pearson residual of a small cell, moved to a large one, can take it to zero or below. So the
        residual of ``r = amount / mean`` is taken as ``z = sqrt(r) - 1 / sqrt(r)``, and a cell gets the
        ``r`` that belongs to ``stretch * z``, divided by ``average``. Those give each cell its mean and
        variance under the pool.
        """
        stretches = np.append(0, np.geomspace(1e-4, 1e2, 400))
        ratios = _positive_ratio(stretches[:, None] * self.pool)
        averages = ratios.mean(axis=1)
        reached = np.maximum.accumulate(ratios.std(axis=1) / averages)
        stretch = np.interp(self._deviation / self.mean, reached, stretches) * (self._deviation > 0)
        return stretch, np.interp(stretch, stretches, averages)

    def outcome(self, rng: np.random.Generator, mean: FloatArray) -> FloatArray:
        """Draw amounts around some refitted means."""
        if not self.dispersion.any():
            return mean.copy()
        amounts = self._from_family(rng, mean)
        if not self.apart.any():
            return amounts
        return np.where(
            self.apart, mean + self._deviation * rng.standard_normal(mean.shape), amounts
        )

    def _from_family(self, rng: np.random.Generator, mean: FloatArray) -> FloatArray:
        """Draw from the family; where it has no simple law, from one with the same two moments.

        That is the inverse Gaussian for powers above 2, and otherwise the gamma. A negative mean
        gives the mirror image of the draw at its size.
        """
        power = self.family.power
        if self.family.is_poisson:
            shape, signed = mean * (1 / self.dispersion), mean.min(initial=0) < 0
            amounts = rng.standard_gamma(np.abs(shape, out=shape))
            amounts *= self.dispersion
            return np.copysign(amounts, mean, out=amounts) if signed else amounts
        variance = self.dispersion * self.family.variance(mean)
        if power == 0:
            return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        # The engine refuses a mean that has overflowed; the samplers must not see it.
        random = (variance > 1e-24 * mean**2) & (variance < np.inf)
        shape = np.where(random, mean**2 / variance, 1.0)
        if self.family.avoids_zero:
            relative: FloatArray = rng.wald(1.0, np.maximum(shape, 1e-300))
        elif 1 < power < 2 and shape.max(initial=0) < 1e15 * (2 - power):
            claims = rng.poisson(shape / (2 - power))
            relative = rng.standard_gamma(claims * (2 - power) / (power - 1)) * (power - 1) / shape
        else:
            relative = unit_gamma(rng, shape)
        return np.where(random & (shape > 0), mean * relative, mean)

    def block(self, rng: np.random.Generator, ratio: FloatArray) -> Block:
        """Return the draws of all future cells, given each refitted mean over the fitted one."""
        expected = np.where(self.mean == 0, 0.0, self.mean * ratio)
        return Block(0, expected, self.outcome(rng, expected))


def _positive_ratio(residual: FloatArray) -> FloatArray:
    return np.exp(2 * np.arcsinh(residual / 2))


def _no_blocks(rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
    """Draw a future in which every cell is zero."""
    return iter(())


def _draw_chain_ladder(
    before: list[GLMNoise], after: list[GLMNoise], rng: np.random.Generator, size: int, tally: Tally
) -> Iterator[Block]:
    """Refit by the closed form, given the cells of each age ``before`` and ``after`` the valuation.

    This makes one pass with a single development period in memory, which `weighted_factors` on a
    stack of whole pseudo-triangles could not.
    """
    to_date, fitted, start = before[0].pseudo_data(rng, size), before[0].mean.copy(), 0
    for past, future in zip(before[1:], after[1:], strict=True):
        paid, rows = past.pseudo_data(rng, size), len(past.mean)
        usual = fitted[:rows].sum()
        if len(future.mean) and usual != 0:
            relative = to_date[:rows].sum(axis=0) / usual
            tally.mark(DENOMINATOR, (relative < _LEAST_DENOMINATOR) & future.mean.any())
            growth = paid.sum(axis=0) / (usual * np.maximum(relative, _LEAST_DENOMINATOR))
            expected = to_date[rows:] * growth
            to_date[rows:] += expected
            tally.mark(SIGNED, (expected < 0).any(axis=0))
            yield Block(start, expected, future.outcome(rng, expected))
        to_date[:rows] += paid
        fitted[:rows] += past.mean
        start += len(future.mean)


def _draw_by_margins(
    fit: GLMSolution,
    cells: FutureCells,
    past: GLMNoise,
    future: GLMNoise,
    rng: np.random.Generator,
    size: int,
    tally: Tally,
) -> Iterator[Block]:
    """Refit the Poisson row and column model on any cells, whose means may change sign."""
    weight = fit.problem.weight
    amounts = np.zeros((*fit.cells.shape, size))
    amounts[fit.cells] = weight[fit.cells, None] * past.pseudo_data(rng, size)
    rows, columns = amounts.sum(axis=1), amounts.sum(axis=0)
    by_row, by_column, floored, unsettled = match_margins(
        weight * fit.fitted,
        rows,
        columns,
        np.ones(columns.shape),
        _LEAST_DENOMINATOR,
        1e-8,
    )
    block = future.block(rng, by_row[cells.origin] * by_column[cells.dev])
    tally.mark(DENOMINATOR, floored)
    tally.mark(UNSETTLED, unsettled)
    tally.mark(SIGNED, block.expected.min(axis=0) < 0)
    yield block


def _draw_by_newton(
    refit: Callable[[FloatArray], tuple[FloatArray, BoolArray]],
    future_matrix: _linalg.Matrix,
    past: GLMNoise,
    future: GLMNoise,
    rng: np.random.Generator,
    size: int,
    tally: Tally,
) -> Iterator[Block]:
    """Refit any formula and family. Powers up to 1 keep negative pseudo-data if they have a fit.

    ``refit`` returns each draw's change in the coefficients, and whether it converged.
    """
    amounts = past.pseudo_data(rng, size)
    change: FloatArray = np.zeros((future_matrix.shape[1], size))
    done: BoolArray = np.zeros(size, dtype=bool)
    if past.family.takes_negative:
        change, done = refit(amounts)
    if not done.all():
        again, floor = ~done, _LEAST_AMOUNT * past.mean
        tally.mark(FLOORED, again & (amounts < floor).any(axis=0))
        change[:, again], done[again] = refit(np.maximum(amounts[:, again], floor))
        tally.mark(UNSETTLED, ~done)
    yield future.block(rng, np.exp(future_matrix @ change))
