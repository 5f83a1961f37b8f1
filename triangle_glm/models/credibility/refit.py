"""The bootstrap that estimates the pattern and the levels again in each draw (Neuhaus 2014, 4.5).

A draw simulates every cell, past and future, reserves its past, and adds the error of that
prediction to the fit's reserve. The variances and any tail stay as fitted. Draws are on the last axis.

Levels drawn afresh from the prior would give triangles unlike the one in hand, and a vague prior
none at all. So each level keeps to its estimate as far as that is credible, and the draw's prior is
moved so that level less prior still has the model's covariance. Credibility 0 then draws from the
prior, credibility 1 holds the fitted levels as the book does, and a fixed pattern gives the
analytic error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.credibility.bootstrap import (
    CellNoise,
    Levels,
    ParametricKernel,
    mostly_cancelling,
)
from triangle_glm.models.credibility.formula import Volumes, without_rounding
from triangle_glm.models.credibility.solution import Solution
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Tally
from triangle_glm.reserves.uncertainty import RecentredDraws, Rule
from triangle_glm.triangles.link_ratios import Links

_LEAST = 0.2
PATTERN_SUM = Rule("a sum behind the pattern was raised to a fifth of its fitted value")
DEVELOPED = Rule("an origin's share developed was raised to a fifth of its fitted value")


def _raised(values: FloatArray, fitted: FloatArray, rule: Rule, tally: Tally) -> FloatArray:
    """Keep each row at or above a fifth of its fitted value, where that is positive."""
    least = np.where(fitted > 0, _LEAST * fitted, -np.inf)[:, None]
    tally.mark(rule, np.asarray((values < least).any(axis=0)))
    return np.maximum(values, least)


def chain_ladder_shares(
    used: BoolArray, mean: FloatArray, fitted: FloatArray, amounts: FloatArray, tally: Tally
) -> FloatArray:
    """Return the shares of volume-weighted factors over the ``used`` links (Neuhaus 2014, 4.4).

    A step whose two sums are not both positive at the cells' ``mean`` keeps its ``fitted`` factor.
    """
    cumulative, centre, developed = amounts.cumsum(axis=1), mean.cumsum(axis=1), fitted.cumsum()
    sides = slice(None, -1), slice(1, None)
    expected = np.array([(centre[:, side] * used).sum(axis=0) for side in sides])
    live = expected.min(axis=0) > 0
    before, after = (
        _raised(np.einsum("ik,ikd->kd", used * 1.0, cumulative[:, side]), sums, PATTERN_SUM, tally)
        for side, sums in zip(sides, expected * live, strict=True)
    )
    back = np.ones(amounts.shape[1:])
    back[:-1] = (developed[:-1] / np.where(developed[1:] > 0, developed[1:], 1.0))[:, None]
    np.divide(before, after, out=back[:-1], where=live[:, None])
    return np.diff(back[::-1].cumprod(axis=0)[::-1], axis=0, prepend=0.0)


def additive_shares(
    say: FloatArray, mean: FloatArray, fitted: FloatArray, amounts: FloatArray, tally: Tally
) -> FloatArray:
    """Return shares in proportion to each age's rate, given each cell's ``say`` (Neuhaus 2014, 4.7).

    What their sum lacks of its least value is added in the ``fitted`` shares.
    """
    rates, expected = np.einsum("ik,ikd->kd", say, amounts), (say * mean).sum()
    if not expected > 0:
        return np.repeat(fitted[:, None], amounts.shape[-1], axis=1)
    total = _raised(rates.sum(axis=0, keepdims=True), np.array([expected]), PATTERN_SUM, tally)
    return np.asarray((rates + fitted[:, None] * (total - rates.sum(axis=0))) / total)


@dataclass(frozen=True, eq=False)
class RefitKernel:
    """Prediction errors of future cells, which `CentredSimulation` moves to the fit's reserve.

    Attributes
    ----------
    source : CellNoise
        Of the whole rectangle, tail included, row by row.
    reach : ndarray
        A level's distance from its prior, for each unit of its distance from its mean.
    exposure, counted : ndarray
        The rectangle's exposures, and the past cells that are an origin's experience.
    pattern, cancelled : ndarray
        By age: the fitted shares, and what their sizes add to them.
    estimate : callable or None
        From past cells to shares that add up to 1 over the triangle's ages; None keeps ``pattern``.
    revise : callable
        From volumes, and claims less those that the prior expects, to levels less the prior.
    prior_say : ndarray or None
        Each past cell's say in a prior that adds up the ages' rates.
    """

    source: CellNoise
    reach: FloatArray
    cells: FutureCells
    exposure: FloatArray
    counted: BoolArray
    pattern: FloatArray
    cancelled: FloatArray
    fitted: Volumes
    estimate: Callable[[FloatArray, Tally], FloatArray] | None
    revise: Callable[[Volumes, FloatArray, Tally], FloatArray]
    prior_say: FloatArray | None

    @classmethod
    def of(cls, solution: Solution, cells: FutureCells) -> RefitKernel:
        triangle, experience, pattern = solution.triangle, solution.experience, solution.pattern
        # Refuses what the parametric bootstrap refuses, such as unknown variances.
        ParametricKernel.of(solution, cells)
        (origins, width), ages = triangle.shape, cells.grid.shape[1]
        exposure, assumptions = solution.exposure(cells.grid), solution.linear.assumptions
        shares, sizes = pattern.values[:ages], experience.sizes[:ages]
        # Differences between the levels are part of an additive pattern's error, so none is held.
        held = pattern.source != "additive"
        centre = solution.forecast.level if held else solution.prior
        centre = np.where(np.abs(centre) > 1e-12 * np.abs(centre).max(), centre, 0.0)
        covariance = solution.level_covariance(centre)[:-1, :-1]
        missed = without_rounding(np.eye(origins) - held * solution.credibility[:-1, :-1])
        left = np.maximum(((missed @ covariance) * missed).sum(axis=1), (1e-6 * centre[:-1]) ** 2)
        whole = covariance.diagonal()
        free = np.sqrt(np.minimum(left / np.where(whole > 0, whole, np.inf), 1.0))
        volume, size = (exposure * shares).ravel(), (exposure * sizes).ravel()
        source = CellNoise(
            Levels.around(centre[:-1], covariance * np.outer(free, free), solution.counts),
            np.repeat(np.arange(origins), ages),
            volume,
            size,
            assumptions.dispersion[:-1],
            -assumptions.scatter[:-1],
            solution.counts,
            mostly_cancelling(volume, size),
        )
        estimate, inner = None, shares[:width]
        if pattern.own:
            known = exposure[:, :width] * inner * centre[:-1, None], inner / inner.sum()
            estimate = (
                partial(chain_ladder_shares, Links.of(triangle).used, *known)
                if held
                else partial(additive_shares, pattern.averaging.say(triangle), *known)
            )
        return cls(
            source,
            # A prior any further off has no weight, and would only add rounding.
            1 / np.maximum(free, 1e-10),
            cells,
            exposure,
            experience.counted,
            shares,
            sizes - np.abs(shares),
            Volumes(*(values[:-1] for values in experience.volumes)),
            estimate,
            partial(solution.rule.revisions, solution.assumptions),
            solution.prior_say(),
        )

    @property
    def cost(self) -> int:
        return 6 * self.exposure.size + 2 * len(self.reach) ** 2

    def predict(self, past: FloatArray, prior: FloatArray, tally: Tally) -> FloatArray:
        """Return the future cells that the method expects from each draw's past and prior."""
        width, cells = past.shape[1], self.cells
        shares = np.repeat(self.pattern[:, None], past.shape[-1], axis=1)
        if self.estimate is not None:
            shares[:width] = self.estimate(past, tally) * self.pattern[:width].sum()
        exposure, inner = self.exposure[:, :width] * self.counted, shares[:width]
        seen = (self.fitted.weight != 0)[:, None]
        weight = _raised(exposure @ inner * seen, self.fitted.weight, DEVELOPED, tally)
        developed = _raised(
            self.counted @ inner, self.fitted.developed * seen[:, 0], DEVELOPED, tally
        )
        size = exposure @ (np.abs(inner) + self.cancelled[:width, None])
        volumes = Volumes(weight, np.maximum(size, weight), developed)
        claims = np.einsum("ik,ikd->id", self.counted * seen * 1.0, past)
        if self.prior_say is not None:
            expected = (self.prior_say * self.exposure[:, :width]) @ self.pattern[:width] @ prior
            prior = prior + np.einsum("ik,ikd->d", self.prior_say, past) - expected
        level = prior + self.revise(volumes, claims - weight * prior, tally)
        return cells.pick(self.exposure)[:, None] * shares[cells.dev] * level[cells.origin]

    def finish(self, sample: Reserve, analytic: Callable[[], Reserve]) -> ReserveSample:
        return centre(sample, analytic)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        law = self.source.levels
        levels = law.draw(rng, size)
        means = self.source.volume[:, None] * levels[self.source.row]
        expected, amounts = (
            values.reshape(*self.exposure.shape, size)
            for values in (means, self.source.around(means, levels, rng, tally))
        )
        prior = levels - self.reach[:, None] * (levels - law.mean[:, None])
        predicted = self.predict(amounts[:, : self.counted.shape[1]], prior, tally)
        yield Block(0, self.cells.pick(expected) - predicted, self.cells.pick(amounts) - predicted)


def centre(sample: Reserve, analytic: Callable[[], Reserve]) -> ReserveSample:
    """Shift each cell's prediction errors so that they average the fit's own estimate."""
    cells, mean = sample.future, analytic().mean
    drawn: Any = sample.uncertainty
    centred = RecentredDraws(drawn.count, drawn.seed, drawn.touched, drawn, cells, mean)
    return ReserveSample(cells, mean, title=sample.title, uncertainty=centred)
