"""A credibility model with all its estimates, as arrays: what its results are computed from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.credibility.blending import FixedRule, LeastError
from triangle_glm.models.credibility.experience import Experience
from triangle_glm.models.credibility.formula import (
    Assumptions,
    Forecast,
    Volumes,
    Weights,
    without_rounding,
)
from triangle_glm.models.credibility.pattern_error import (
    AgeStatistics,
    PatternError,
    Statistics,
    with_zero_row,
)
from triangle_glm.models.credibility.patterns import Shares
from triangle_glm.models.credibility.prediction import (
    EstimatedPattern,
    KnownPattern,
    PredictionError,
    Targets,
)
from triangle_glm.models.weights import exposure_on
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

GIVE_VARIANCES = (
    "Take them from a larger triangle of similar business: fit the model to that, and pass its "
    ".variances as variances=."
)


@dataclass(frozen=True, eq=False)
class Solution:
    """The estimated levels, and the errors of anything predicted from them.

    Attributes
    ----------
    triangle : Triangle
        Under a calendar trend, in the money of the latest diagonal.
    assumptions, widened : Assumptions
        With the variances that set the credibility factors, and with those of the errors.
    counts : bool
        Whether the cells are Poisson counts.
    gamma : bool
        Whether the levels are gamma too, and the errors those of their posterior.
    adds_rates : bool
        Whether the prior is the sum of the ages' rates, whose error goes with the pattern's.
    """

    triangle: Triangle
    pattern: Shares
    experience: Experience
    assumptions: Assumptions
    widened: Assumptions
    rule: LeastError | FixedRule
    counts: bool
    gamma: bool
    adds_rates: bool = False

    def exposure(self, grid: Grid) -> FloatArray:
        """Return that of each cell of the triangle's grid or its tail."""
        return exposure_on(self.triangle, grid)

    def over(self, grid: Grid) -> Solution:
        """Return this with its tail fitted into a grid's periods; the levels stay as they are."""
        width, tail = self.triangle.shape[1], self.pattern.tail
        if tail is None or grid.shape[1] == len(self.pattern.values):
            return self
        inner = self.pattern.values[:width]
        later = tail.over(grid.shape[1] - width) * inner.sum()
        sizes = np.append(self.experience.sizes[:width], np.abs(later))
        pattern = self.pattern._replace(values=np.append(inner, later))
        return replace(self, pattern=pattern, experience=replace(self.experience, sizes=sizes))

    @cached_property
    def weights(self) -> Weights:
        return self.rule.weights(self.assumptions, self.experience.volumes)

    @property
    def credibility(self) -> FloatArray:
        """The weight of each column's experience in each row's level."""
        return self.weights.blending * self.experience.volumes.weight

    @property
    def _surprise(self) -> FloatArray:
        return self.experience.claims - self.experience.volumes.weight * self.assumptions.mean

    @cached_property
    def prior(self) -> FloatArray:
        return self.assumptions.mean + self.weights.pooling @ self._surprise

    @cached_property
    def linear(self) -> Forecast:
        """The estimate, with its error averaged over all the triangles that the model allows."""
        volumes = self.experience.volumes
        gain = self.weights.gain(volumes.weight)
        return Forecast(self.assumptions.mean + gain @ self._surprise, self.widened, volumes, gain)

    @cached_property
    def forecast(self) -> Forecast:
        """The estimate with the error that is reported, before that of the pattern."""
        return self._posterior() if self.gamma else self.linear

    @cached_property
    def _posterior_scale(self) -> FloatArray:
        """One over the rate of each level's gamma posterior (Neuhaus 2014, 4.27)."""
        between, weight = self.widened.covariance.diagonal(), self.experience.volumes.weight
        return between / np.where(between > 0, self.widened.mean + between * weight, 1.0)

    @property
    def posterior_variation(self) -> FloatArray | None:
        """One over the shape of each level's gamma posterior; None for any other model."""
        level = self.forecast.level
        return self._posterior_scale / np.where(level > 0, level, np.inf) if self.gamma else None

    def _posterior(self) -> Forecast:
        """Return the posterior as a prior with no data yet, plus an estimated mean's error."""
        mean, between = self.widened.mean, self.widened.covariance.diagonal()
        weight, scale = self.experience.volumes.weight, self._posterior_scale
        level = np.maximum(self.linear.level, 0.0)
        of_mean = self.weights.pooling[0] ** 2 @ (mean * weight + between * weight**2)
        missed = without_rounding(1 - scale * weight)
        covariance = np.diag(level * scale) + of_mean * np.outer(missed, missed)
        if self.widened is not self.assumptions:
            # The widened variance would have given other levels.
            gap = mean + scale * self._surprise - level
            covariance += np.outer(gap, gap)
        posterior = Assumptions(level, covariance, level, self.widened.scatter, estimated=False)
        nothing = np.zeros(len(level))
        return Forecast(level, posterior, Volumes(nothing, nothing, nothing), 0 * covariance)

    @property
    def rounded_level(self) -> FloatArray:
        """The levels, with zero for those that only rounding has taken below it."""
        level = self.forecast.level
        return np.where((level < 0) & (level >= -1e-12 * np.abs(level).max()), 0.0, level)

    @cached_property
    def level_error(self) -> FloatArray:
        """The covariance of the levels' errors, from all sources."""
        error = self.forecast.error - np.diag(self.forecast.floor)
        return error if self.pattern_error is None else error + self.pattern_error.added_to_levels()

    def level_covariance(self, level: FloatArray) -> FloatArray:
        """Return the covariance around the prior with which to simulate levels of this size."""
        mean, covariance = self.widened.mean, self.widened.covariance
        if self.gamma:
            # The posterior variance is in proportion to the level.
            return covariance * level / np.where(mean > 0, mean, np.inf)
        return covariance + np.diag(self.widened.scatter)

    @cached_property
    def pattern_error(self) -> PatternError | None:
        """None if neither the pattern nor a sum of rates was estimated from this triangle."""
        if self.pattern.estimator is None and not self.adds_rates:
            return None
        width, linear = self.triangle.shape[1], self.linear
        exposure = with_zero_row(self.exposure(self.triangle.grid))
        dispersion = np.maximum(linear.level, 0.0) if self.counts else self.widened.dispersion
        return PatternError(
            linear,
            self._statistics(np.zeros(self.triangle.shape, dtype=bool)),
            exposure,
            exposure * self.pattern.values[:width],
            exposure * self.experience.sizes[:width] * dispersion[:, None],
            with_zero_row(self.experience.counted),
        )

    def prior_say(self, added: BoolArray | bool = False) -> FloatArray | None:
        """Return each cell's say in a prior that adds up the ages' rates."""
        if not self.adds_rates:
            return None
        return self.pattern.averaging.on_ultimate(self.triangle, self.pattern.values, added)

    def _statistics(self, added: BoolArray) -> Statistics:
        """Return the statistics once the ``added`` future cells come in as expected."""
        pattern = None if self.pattern.estimator is None else self._of_pattern(added)
        return Statistics.of(pattern, self.prior_say(added))

    def _of_pattern(self, added: BoolArray) -> AgeStatistics:
        basis, arrays = self.pattern.basis, self.pattern.basis.arrays
        shares, exposure = self.pattern.values[: basis.shape[1]], self.exposure(basis.grid)
        expected = exposure * shares * self.linear.level[:-1, None] * added
        if self.pattern.estimator == "additive":
            amounts = np.where(added, expected, arrays.incremental)
            t = AgeStatistics.additive(amounts, self.pattern.averaging.say(basis, added), shares)
        else:
            projected = arrays.latest[:, None] + expected.cumsum(axis=1)
            cumulative = np.where(added, projected, arrays.cumulative)
            used = ~np.isnan(np.diff(cumulative, prepend=np.nan)) & ~arrays.excluded
            t = AgeStatistics.chain_ladder(cumulative, used, shares)
        return t

    def targets(self, cells: FutureCells, exposure: FloatArray | None = None) -> Targets:
        """Return some future cells, all realised; by default with the triangle's exposure."""
        exposure = cells.pick(self.exposure(cells.grid)) if exposure is None else exposure
        share, size = self.pattern.values[cells.dev], self.experience.sizes[cells.dev]
        realised = np.ones(len(cells), dtype=bool)
        return Targets(
            cells.origin, cells.dev, exposure, exposure * share, exposure * size, realised
        )

    def mean(self, cells: Targets) -> FloatArray:
        return cells.volume * self.forecast.level[cells.origin]

    def error_to_ultimate(self, cells: Targets, next_exposure: float = 0.0) -> PredictionError:
        """A random pattern's part of the next period's dispersion grows with its exposure."""
        assumptions = self.forecast.assumptions
        dispersion = assumptions.dispersion.copy()
        dispersion[-1] += assumptions.scatter[-1] * next_exposure
        forecast = replace(self.forecast, assumptions=assumptions._replace(dispersion=dispersion))
        known, pattern = KnownPattern(forecast, cells, forecast.gain), None
        if self.pattern_error is not None:
            linear = KnownPattern(self.linear, cells, self.linear.gain)
            pattern = EstimatedPattern(linear, self.pattern_error)
        return PredictionError(known, pattern)

    def error_over_horizon(self, cells: Targets) -> PredictionError:
        """The levels, and an estimated prior and pattern, are updated with the realised cells."""
        linear = self._updated(self.linear, self.assumptions, cells)
        known, pattern = linear, None
        if self.gamma:
            known = self._updated(self.forecast, self.forecast.assumptions, cells)
        if self.pattern_error is not None:
            added = np.zeros(self.triangle.shape, dtype=bool)
            inside = cells.realised & (cells.age < added.shape[1])
            added[cells.origin[inside], cells.age[inside]] = True
            pattern = EstimatedPattern(linear, self.pattern_error, self._statistics(added))
        return PredictionError(known, pattern)

    def _updated(self, today: Forecast, assumptions: Assumptions, cells: Targets) -> KnownPattern:
        added = (
            np.bincount(cells.origin, values * cells.realised, len(today.level))
            for values in (cells.volume, cells.size, self.pattern.values[cells.age])
        )
        later = Volumes(*(now + more for now, more in zip(today.volumes, added, strict=True)))
        return KnownPattern(today, cells, self.rule.weights(assumptions, later).gain(later.weight))
