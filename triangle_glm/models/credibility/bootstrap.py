"""The two bootstraps of the credibility models. Draws are on the last axis.

The *parametric* one draws the levels and the pattern, and then the cells. It has the variances of the
analytic error.

The *refit* estimates the pattern and the levels again in each draw (Neuhaus 2014, 4.5). A draw
simulates every cell, past and future, reserves its past, and adds the error of that prediction to the
fit's reserve. The variances and any tail stay as fitted. Levels drawn afresh from the prior would give
triangles unlike the one in hand, and a vague prior none at all. So each level keeps to its estimate as
far as that is credible, and the draw's prior is moved so that level less prior still has the model's
covariance. Credibility 0 then draws from the prior, credibility 1 holds the fitted levels as the book
does, and a fixed pattern gives the analytic error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from triangle_glm._linalg import psd_root, safe_divide
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.credibility.errors import CellPrediction, without_rounding
from triangle_glm.models.credibility.estimation import GIVE_VARIANCES, Volumes
from triangle_glm.models.hooks import unit_gamma
from triangle_glm.models.weights import exposure_on
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.simulation import Block, Sampler, Tally
from triangle_glm.reserves.uncertainty import RecentredDraws, Rule
from triangle_glm.triangles.link_ratios import Links, to_ultimate

NEGATIVE_LEVEL = Rule("a simulated level fell below zero and was kept", routine=True)
PATTERN_SUM = Rule("a sum behind the pattern was raised to a fifth of its fitted value")

DEVELOPED = Rule("an origin's share developed was raised to a fifth of its fitted value")
DIVERGING = Rule("a share developed was lowered to 2, beyond which the iterations diverge")
# Beyond this mean numpy has no Poisson variates, and their error is under 1 in 10**7.
_LARGEST_COUNT = 1e15


class LevelDistribution:
    """A joint distribution of some levels, and then of any ``shares``, with a given covariance.

    Independent levels are gamma, which is the Poisson-gamma posterior, and correlated ones are
    lognormal. Amounts use the normal instead if some level is within one standard error of zero, or
    below it, and so does any such share.

    Attributes
    ----------
    root : ndarray
        The draws are ``root @ z`` for normal ``z``, of which the ``logged`` entries are exponentiated.
    variation : ndarray or None
        The coefficients of variation of gamma levels.
    """

    def __init__(
        self, levels: FloatArray, covariance: FloatArray, counts: bool, shares: ArrayLike = ()
    ) -> None:
        count, self.mean, self.counts = len(levels), np.append(levels, shares), counts
        if np.isnan(covariance[:count, :count]).any():
            raise ModelError(
                "There are too few cells to estimate the variances, so nothing can be simulated. "
                + GIVE_VARIANCES
            )
        if counts and (levels < 0).any():
            raise ModelError(
                "An estimated claim frequency is negative, so counts cannot be simulated. Check "
                "the mean and covariance of the frequencies."
            )
        spread = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        self.normal = not (counts or (levels > spread[:count]).all())
        self.logged = counts | (np.abs(self.mean) > spread)
        self.logged[:count] = not self.normal
        inverse = np.where(self.logged, safe_divide(1.0, self.mean), 1.0)
        correlated = np.size(shares) or (covariance - np.diag(covariance.diagonal())).any()
        self.variation = None if self.normal or correlated else spread * inverse
        relative, both = covariance * np.outer(inverse, inverse), np.outer(self.logged, self.logged)
        relative[both] = np.log1p(np.maximum(relative[both], -0.99))
        # On the log scale the matrix may not be a covariance. The nearest one keeps the variances.
        root = psd_root(relative)
        deviations = np.sqrt(np.maximum(relative.diagonal(), 0.0))
        self.root = root * safe_divide(deviations, np.linalg.norm(root, axis=1))[:, None]

    def draw(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Return draws with a row for each level or share."""
        mean, logged = self.mean[:, None], self.logged
        if self.variation is not None:
            return mean * unit_gamma(rng, np.repeat(self.variation[:, None] ** -2.0, size, axis=1))
        noise = self.root @ rng.standard_normal((len(mean), size))
        values, variance = mean + noise, (self.root[logged] ** 2).sum(axis=1, keepdims=True)
        values[logged] = mean[logged] * np.exp(noise[logged] - variance / 2)
        return np.asarray(values)

    def products(self, draws: FloatArray, first: IntArray, second: IntArray) -> FloatArray:
        """Return products of two entries, freed of the bias that their covariance would add."""
        covariance = (self.root @ self.root.T)[first, second]
        both, unit = self.logged[first] & self.logged[second], np.where(self.logged, self.mean, 1.0)
        factor = np.exp(-np.where(both, covariance, 0.0))
        shift = np.where(both, 0.0, covariance * unit[first] * unit[second])
        return np.asarray(draws[first] * draws[second] * factor[:, None] - shift[:, None])


class CellNoise:
    """Poisson counts, or gamma amounts; normal ones where the levels are normal.

    Parameters
    ----------
    levels : LevelDistribution
    row, volume, size : ndarray
        Each cell's position among the levels, its volume and its size.
    dispersion, floor : ndarray
        For each of the levels, as in `LevelEstimate`.

    Attributes
    ----------
    signed : ndarray
        The cells that may well fall on either side of zero, and so are normal too.
    """

    def __init__(
        self,
        levels: LevelDistribution,
        row: IntArray,
        volume: FloatArray,
        size: FloatArray,
        dispersion: FloatArray,
        floor: FloatArray,
    ) -> None:
        self.levels, self.row, self.volume = levels, row, volume
        self.dispersion, self.floor, self.variance = dispersion, floor, dispersion[row] * size
        # At such an age over half of the movements cancel.
        self.signed = size > 2 * np.abs(volume)

    def around(
        self, expected: FloatArray, levels: FloatArray, rng: np.random.Generator, tally: Tally
    ) -> FloatArray:
        """Return outcomes of the cells, given their means at some draws of the levels."""
        if self.levels.counts:
            small = expected < _LARGEST_COUNT
            return np.where(small, rng.poisson(np.where(small, expected, 0)), expected)
        deviation, mean = np.sqrt(self.variance)[:, None], self.levels.mean[: len(levels)]
        if self.levels.normal:
            tally.mark(NEGATIVE_LEVEL, levels[mean > 0].min(axis=0, initial=0) < 0)
            noise = deviation * rng.standard_normal(expected.shape)
        else:
            # The variance grows with the mean, as a compound Poisson's does.
            shape = (
                np.abs(expected) * (np.abs(self.volume) * mean[self.row] / self.variance)[:, None]
            )
            noise = expected * (unit_gamma(rng, shape) - 1)
            normal = rng.standard_normal((self.signed.sum(), expected.shape[1]))
            noise[self.signed] = deviation[self.signed] * normal
        if self.floor.any():
            noise -= self._correction(noise)
        return np.asarray(expected + noise)

    def _correction(self, noise: FloatArray) -> FloatArray:
        """Return the amount to subtract from independent noise for a random pattern's covariance.

        Taking ``c v sum(noise)`` from each cell, with ``c = (1 - sqrt(1 + floor V / dispersion)) /
        V`` and ``V`` the origin's volume, adds ``floor v v'`` to their covariance matrix.
        """
        volume = np.bincount(self.row, self.volume, len(self.floor))
        kept = np.sqrt(np.maximum(1 + self.floor * volume / self.dispersion, 0.0))
        part = np.where((volume > 0) & (self.floor < 0), (1 - kept) / volume, 0.0)
        sums = np.zeros((len(volume), noise.shape[1]))
        np.add.at(sums, self.row, noise)
        return (part[:, None] * sums)[self.row] * self.volume[:, None]


def parametric_sampler(prediction: CellPrediction) -> Sampler:
    """Return a sampler of the future cells, for a pattern that is known or estimated."""
    solution, cells = prediction.solution, prediction.cells
    origins, row = np.unique(cells.origin, return_inverse=True)
    shares = solution.shares if solution.statistics is not None and len(cells) else np.zeros(0)
    # The shares of a tail have no error.
    kept = np.append(origins, len(solution.prior) + np.arange(len(shares)))
    covariance = np.pad(solution.joint_error, (0, len(shares)))[np.ix_(kept, kept)]
    levels = LevelDistribution(solution.rounded_level[origins], covariance, solution.counts, shares)
    dispersion, floor = prediction.dispersion[origins], solution.reported.floor[origins]
    noise = CellNoise(levels, row, prediction.volume, prediction.size, dispersion, floor)
    share = len(origins) + cells.dev if len(shares) else None
    if share is not None:
        noise.signed |= ~levels.logged[share]
    return Sampler(partial(_draw_parametric, noise, prediction.exposure, share), 6 * len(cells))


def _draw_parametric(
    noise: CellNoise,
    exposure: FloatArray,
    share: IntArray | None,
    rng: np.random.Generator,
    size: int,
    tally: Tally,
) -> Iterator[Block]:
    """Draw the cells; ``share`` is the row of each one's share, if the pattern is estimated."""
    draws = noise.levels.draw(rng, size)
    if share is None:
        expected = noise.volume[:, None] * draws[noise.row]
    else:
        expected = exposure[:, None] * noise.levels.products(draws, noise.row, share)
    yield Block(0, expected, noise.around(expected, draws[: len(noise.floor)], rng, tally))


def _raised(values: FloatArray, fitted: FloatArray, rule: Rule, tally: Tally) -> FloatArray:
    """Keep each row at or above a fifth of its fitted value, where that is positive."""
    least = np.where(fitted > 0, fitted / 5, -np.inf)[:, None]
    tally.mark(rule, np.asarray((values < least).any(axis=0)))
    return np.maximum(values, least)


class RefitSampler:
    """Prediction errors of the future cells, which `finish` centres on the fit's reserve.

    With ``capped``, a share developed is kept from 0 to 2, where Benktander's iterations converge.

    Attributes
    ----------
    source : CellNoise
        Of the whole rectangle, tail included, row by row.
    reach : ndarray
        A level's distance from its prior, for each unit of its distance from its mean.
    mean : ndarray
        The triangle's cells at the levels around which they are drawn.
    weights : ndarray
        For the chain ladder's pattern, the links that are used; for the additive, each cell's weight.
    """

    def __init__(self, prediction: CellPrediction, *, capped: bool) -> None:
        # Refuses what the parametric bootstrap refuses, such as unknown variances.
        parametric_sampler(prediction)
        self.solution = solution = prediction.solution
        self.cells, self.capped, triangle = prediction.cells, capped, solution.triangle
        self.exposure, assumptions = exposure_on(triangle, self.cells.grid), solution.widened
        origins, ages = self.exposure.shape
        # Differences between the levels are part of an additive pattern's error, so none is held.
        held = solution.pattern.source != "additive"
        centre = (solution.reported.level if held else solution.prior).copy()
        centre[np.abs(centre) <= 1e-12 * np.abs(centre).max()] = 0.0
        if solution.gamma:
            # The posterior variance is in proportion to the level.
            covariance: FloatArray = assumptions.covariance * safe_divide(centre, assumptions.mean)
        else:
            covariance = assumptions.covariance + np.diag(assumptions.scatter)
        covariance, centre = covariance[:-1, :-1], centre[:-1]
        missed = without_rounding(np.eye(origins) - held * solution.credibility[:-1, :-1])
        left = np.maximum(((missed @ covariance) * missed).sum(axis=1), (1e-6 * centre) ** 2)
        free = np.sqrt(safe_divide(left, covariance.diagonal()).clip(0, 1))
        self.source = CellNoise(
            LevelDistribution(centre, covariance * np.outer(free, free), solution.counts),
            np.repeat(np.arange(origins), ages),
            (self.exposure * solution.shares[:ages]).ravel(),
            (self.exposure * solution.sizes[:ages]).ravel(),
            assumptions.dispersion[:-1],
            -assumptions.scatter[:-1],
        )
        # A prior any further off has no weight, and would only add rounding.
        self.reach = 1 / np.maximum(free, 1e-10)
        self.mean = solution.volume[:-1] * centre[:, None]
        self.weights = (
            1.0 * Links.of(triangle).used if held else solution.pattern.rate_weights(triangle)
        )
        self.prior_weights = (
            solution.pattern.prior_weights(triangle) if solution.adds_rates else None
        )
        self.cost = 6 * self.exposure.size + 2 * origins**2

    def _chain_ladder(self, past: FloatArray, fitted: FloatArray, tally: Tally) -> FloatArray:
        """Return each draw's shares by volume-weighted factors (Neuhaus 2014, 4.4).

        A step whose two sums are not both positive on average keeps its ``fitted`` factor. The sums
        are not those of `weighted_factors`, since they are floored, and draws are on the last axis.
        """
        cumulative = past.cumsum(axis=1)
        centre = self.mean.cumsum(axis=1)
        developed = fitted.cumsum()
        sides = slice(None, -1), slice(1, None)
        expected = np.array([(centre[:, side] * self.weights).sum(axis=0) for side in sides])
        live = expected.min(axis=0) > 0
        before, after = (
            _raised(
                np.einsum("ik,ikd->kd", self.weights, cumulative[:, side]), sums, PATTERN_SUM, tally
            )
            for side, sums in zip(sides, expected * live, strict=True)
        )
        kept = developed[:-1] / np.where(developed[1:] > 0, developed[1:], 1.0)
        reciprocals = np.where(live[:, None], safe_divide(before, after), kept[:, None])
        return np.diff(to_ultimate(reciprocals.T).T, axis=0, prepend=0.0)

    def _additive(self, past: FloatArray, fitted: FloatArray, tally: Tally) -> FloatArray:
        """Return each draw's shares in proportion to the ages' rates (Neuhaus 2014, 4.7).

        If their sum is below its floor, the shortfall is added in proportion to the ``fitted`` shares.
        """
        rates = np.einsum("ik,ikd->kd", self.weights, past)
        expected = (self.weights * self.mean).sum()
        if not expected > 0:
            return fitted[:, None]
        total = _raised(rates.sum(axis=0, keepdims=True), np.array([expected]), PATTERN_SUM, tally)
        return np.asarray((rates + fitted[:, None] * (total - rates.sum(axis=0))) / total)

    def predict(self, past: FloatArray, prior: FloatArray, tally: Tally) -> FloatArray:
        """Return the future cells that the method expects from each draw's past and prior."""
        solution, cells, width = self.solution, self.cells, past.shape[1]
        shares = np.repeat(solution.shares[:, None], past.shape[-1], 1)
        fitted = solution.shares[:width]
        if solution.pattern.own:
            estimate = (
                self._additive if solution.pattern.source == "additive" else self._chain_ladder
            )
            shares[:width] = estimate(past, fitted / fitted.sum(), tally) * fitted.sum()
        today = Volumes(*(values[:-1] for values in solution.experience.volumes))
        counted, inner, seen = solution.experience.counted, shares[:width], today.weight != 0
        exposure = self.exposure[:, :width] * counted
        weight = _raised(exposure @ inner * seen[:, None], today.weight, DEVELOPED, tally)
        developed = _raised(counted @ inner, today.developed * seen, DEVELOPED, tally)
        if self.capped:
            tally.mark(DIVERGING, developed.max(axis=0) > 2)
            developed = developed.clip(0, 2)
        # Each age keeps the movements that cancelled in the fit.
        size = exposure @ (np.abs(inner) + (solution.sizes[:width] - np.abs(fitted))[:, None])
        claims = np.einsum("ik,ikd->id", counted * seen[:, None] * 1.0, past)
        if self.prior_weights is not None:
            expected = (self.prior_weights * self.exposure[:, :width]) @ fitted @ prior
            prior = prior + np.einsum("ik,ikd->d", self.prior_weights, past) - expected
        volumes = Volumes(weight, np.maximum(size, weight), developed)
        level = prior + sum(solution.rule(solution.assumptions, volumes, claims - weight * prior))
        return cells.pick(self.exposure)[:, None] * shares[cells.dev] * level[cells.origin]

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        levels = self.source.levels.draw(rng, size)
        means = self.source.volume[:, None] * levels[self.source.row]
        expected, amounts = (
            values.reshape(*self.exposure.shape, size)
            for values in (means, self.source.around(means, levels, rng, tally))
        )
        prior = levels - self.reach[:, None] * (levels - self.source.levels.mean[:, None])
        predicted = self.predict(amounts[:, : self.mean.shape[1]], prior, tally)
        yield Block(0, self.cells.pick(expected) - predicted, self.cells.pick(amounts) - predicted)

    def finish(self, sample: Reserve, analytic: Callable[[], Reserve]) -> Reserve:
        """Shift each cell's prediction errors so that they average the fit's own estimate."""
        drawn: Any = sample.uncertainty
        mean = analytic().mean
        centred = RecentredDraws(drawn.count, drawn.seed, drawn.touched, drawn, self.cells, mean)
        return sample.replace(mean=mean, uncertainty=centred)
