"""The credibility estimate of the levels, and the prediction error of anything that follows from it.

Every model of the family estimates the levels as ``mean + gain @ (claims - weight * mean)``, where
``weight`` is each origin's volume to date. They differ only in the ``gain``. With ``Z`` the gain times
the weights and ``L`` the covariance of the levels, the estimate's mean square error is (Neuhaus 2014,
4.73)::

    (I - Z) L (I - Z)' + Z diag(noise) Z'

*Sums of future cells.* Cells that are realised within the horizon count as they turn out, and the
others as they are estimated at its end. Less today's estimate, that is linear in three independent
things: the levels, the noise in the past, and the noise in the realised cells (4.76, 7.22 and 11.22).

*An estimated pattern* adds an error, by the delta method. To first order the estimated shares move
with one statistic for each age ``l``::

    t[l] = sum over origins i of  own[i, l] X[i, l] + earlier[i, l] (X[i, 0] + ... + X[i, l - 1])

For the additive pattern ``t`` is the age's claims over its exposure. For the chain ladder it is the
change in ``log(before / after)`` of the step into that age. Every cell is its volume times its
origin's level plus independent noise, so the covariances of ``t`` with itself, with the origins'
claims and with the levels are sums over the triangle, and no matrix of cells by cells is formed.
A prior that adds up the ages' rates is a sum of more such statistics. It is carried as one more
parameter after the shares.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._linalg import safe_divide, sums_before
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.credibility.estimation import Experience, SharesByAge, Volumes
from triangle_glm.models.weights import exposure_on
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import AnalyticUncertainty
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


class Assumptions(NamedTuple):
    """A model's assumptions about the levels and the cells.

    Attributes
    ----------
    mean, covariance : ndarray
        Of the levels. A random pattern takes ``scatter`` off the variances (Neuhaus 2014, 7.20).
    dispersion : ndarray
        A cell's variance for a unit of volume, a random pattern's part (7.19) included.
    scatter : ndarray
        The mean square level over the Dirichlet concentration plus 1; zero for a fixed pattern.
    estimated : bool
        Whether the mean comes from the same data, so that its error counts.
    """

    mean: FloatArray
    covariance: FloatArray
    dispersion: FloatArray
    scatter: FloatArray
    estimated: bool


# A model's rule of credibility. It is given columns of volumes, and columns of each origin's claims
# less those expected. It returns the change in the prior, and the further change in the levels.
CredibilityRule = Callable[[Assumptions, Volumes, FloatArray], tuple[FloatArray, FloatArray]]


def without_rounding(missed: FloatArray, scale: FloatArray | float = 1.0) -> FloatArray:
    """Zero the entries that differ from it only by rounding, which a vague prior would magnify."""
    return np.where(np.abs(missed) > 1e-11 * scale, missed, 0.0)


class LevelEstimate:
    """Estimated levels, ``mean + gain @ (claims - weight * mean)``, with their error.

    Attributes
    ----------
    missed : ndarray
        ``I - Z``: the part of each level's distance from the mean that the estimates miss.
    error : ndarray
        The levels' mean square error.
    floor : ndarray
        The diagonal of ``error`` had the levels been known: zero, or less for a random pattern.
        An origin that pays early under a random pattern pays less later, so its future cells covary
        negatively. That belongs to the process error.
    """

    def __init__(
        self, level: FloatArray, assumptions: Assumptions, volumes: Volumes, gain: FloatArray
    ) -> None:
        self.level, self.assumptions, self.volumes, self.gain = level, assumptions, volumes, gain
        dispersion, scatter = assumptions.dispersion, assumptions.scatter
        self.missed = without_rounding(np.eye(len(level)) - gain * volumes.weight)
        self.error = self.missed @ assumptions.covariance @ self.missed.T
        self.error += (gain * dispersion * volumes.size) @ gain.T
        left = dispersion - scatter * volumes.weight
        self.floor = -scatter * dispersion / np.where((scatter > 0) & (left > 0), left, np.inf)


def _with_zero_row(rectangle: np.ndarray) -> np.ndarray:
    return np.concatenate([rectangle, np.zeros_like(rectangle[:1])])


class AgeStatistics(NamedTuple):
    """The statistics ``t`` that the shares and a prior move with, one in each column.

    Attributes
    ----------
    own, earlier : ndarray
        Their coefficients, with a row for each origin and the next period.
    age : ndarray
        The age of each.
    slopes : ndarray
        Those of each share, and then of the prior, in each statistic.
    """

    own: FloatArray
    earlier: FloatArray
    age: IntArray
    slopes: FloatArray

    def loadings(self, values: FloatArray) -> FloatArray:
        """Return each origin's part of each statistic, with ``values`` for its cells."""
        own = self.own * values[:, self.age]
        return without_rounding(own + self.earlier * sums_before(values)[:, self.age], np.abs(own))

    def covariance(self, other: AgeStatistics, noise: FloatArray) -> FloatArray:
        """Return that of these statistics, a row each, with others, from the cells' noise."""
        same_age = (self.own * noise[:, self.age]).T @ other.own
        same_age += (self.earlier * sums_before(noise)[:, self.age]).T @ other.earlier
        other_later = self.loadings(noise).T @ other.earlier
        other_earlier = self.earlier.T @ other.loadings(noise)
        gap = other.age - self.age[:, None]
        return np.where(gap == 0, same_age, np.where(gap > 0, other_later, other_earlier))


class CredibilitySolution:
    """A credibility model with all its estimates, as arrays.

    Parameters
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

    Attributes
    ----------
    shares, sizes : ndarray
        By age, tail included.
    exposure, volume, size, counted : ndarray
        Of each of the triangle's cells, past and future, with a last row of zeros for the next period.
    prior : ndarray
        The prior level, as given or estimated.
    linear : LevelEstimate
        The estimate, with its error averaged over all the triangles that the model allows.
    reported : LevelEstimate
        The estimate with the error that is reported, before that of the pattern.
    variation : ndarray or None
        For gamma levels, one over the shape of each posterior.
    statistics : AgeStatistics or None
        None if neither the pattern nor a sum of rates was estimated from this triangle.
    noise : ndarray
        Each cell's variance given the level, as it enters those statistics.
    """

    def __init__(
        self,
        triangle: Triangle,
        pattern: SharesByAge,
        experience: Experience,
        assumptions: Assumptions,
        widened: Assumptions,
        rule: CredibilityRule,
        *,
        counts: bool,
        gamma: bool,
        adds_rates: bool,
    ) -> None:
        self.triangle, self.pattern, self.experience = triangle, pattern, experience
        self.assumptions, self.widened, self.rule = assumptions, widened, rule
        self.counts, self.gamma, self.adds_rates = counts, gamma, adds_rates
        self.shares, self.sizes, width = pattern.values, experience.sizes, triangle.shape[1]
        self.exposure = _with_zero_row(exposure_on(triangle, triangle.grid))
        self.volume = self.exposure * self.shares[:width]
        self.size = self.exposure * self.sizes[:width]
        self.counted = _with_zero_row(experience.counted)

        volumes, mean = experience.volumes, assumptions.mean
        surprise = experience.claims - volumes.weight * mean
        pooling, blending = self.weights(assumptions, volumes)
        self.prior, gain = mean + pooling @ surprise, pooling + blending
        self.linear = self.reported = LevelEstimate(mean + gain @ surprise, widened, volumes, gain)
        self.variation: FloatArray | None = None
        if gamma:
            self.reported, self.variation = self._gamma_posterior(surprise, pooling[0])
        dispersion = np.maximum(self.linear.level, 0.0) if counts else widened.dispersion
        self.noise = self.size * dispersion[:, None]
        self.statistics = self.statistics_with(np.zeros(triangle.shape, dtype=bool))

    def weights(self, assumptions: Assumptions, volumes: Volumes) -> tuple[FloatArray, FloatArray]:
        """Return the rule as two matrices that add up to the gain; the first estimates the prior."""
        columns = Volumes(*(values[:, None] for values in volumes))
        return self.rule(assumptions, columns, np.eye(len(volumes.weight)))

    @cached_property
    def credibility(self) -> FloatArray:
        """The weight of each column's experience in each row's level, for a known prior."""
        volumes = self.experience.volumes
        return self.weights(self.assumptions._replace(estimated=False), volumes)[1] * volumes.weight

    def _gamma_posterior(
        self, surprise: FloatArray, pooling: FloatArray
    ) -> tuple[LevelEstimate, FloatArray]:
        """Return the posterior as a prior with no data yet, plus an estimated mean's error."""
        mean, between = self.widened.mean, self.widened.covariance.diagonal()
        weight, level = self.experience.volumes.weight, np.maximum(self.linear.level, 0.0)
        # One over the rate of each level's posterior (Neuhaus 2014, 4.27).
        scale = between / np.where(between > 0, mean + between * weight, 1.0)
        of_mean = pooling**2 @ (mean * weight + between * weight**2)
        missed = without_rounding(1 - scale * weight)
        covariance = np.diag(level * scale) + of_mean * np.outer(missed, missed)
        if self.widened is not self.assumptions:
            # The widened variance would have given other levels.
            gap = mean + scale * surprise - level
            covariance += np.outer(gap, gap)
        posterior = Assumptions(level, covariance, level, self.widened.scatter, estimated=False)
        no_data = Volumes(*np.zeros((3, len(level))))
        return LevelEstimate(level, posterior, no_data, 0 * covariance), safe_divide(scale, level)

    def over(self, grid: Grid) -> CredibilitySolution:
        """Return this with its tail fitted into a grid's periods; the levels stay as they are."""
        width, tail = self.triangle.shape[1], self.pattern.tail
        if tail is None or grid.shape[1] == len(self.shares):
            return self
        changed = copy.copy(self)
        later = tail.over(grid.shape[1] - width) * self.shares[:width].sum()
        changed.shares = np.append(self.shares[:width], later)
        changed.sizes = np.append(self.sizes[:width], np.abs(later))
        return changed

    @property
    def rounded_level(self) -> FloatArray:
        """The levels, with zero for those that only rounding has taken below it."""
        level = self.reported.level
        return np.where((level < 0) & (level >= -1e-12 * np.abs(level).max()), 0.0, level)

    def statistics_with(self, added: BoolArray) -> AgeStatistics | None:
        """Return the statistics once the ``added`` future cells come in as expected."""
        pattern, basis, width = self.pattern, self.pattern.basis, added.shape[1]
        shares, ages, sets = self.shares[:width], np.arange(width), []
        expected = exposure_on(basis, basis.grid) * shares * self.linear.level[:-1, None] * added
        if pattern.estimator == "additive":
            own = pattern.rate_weights(basis, added)
            total = (own * np.nan_to_num(np.where(added, expected, basis.arrays.incremental))).sum()
            slopes = safe_divide(np.eye(width) * shares.sum() - shares[:, None], max(total, 0.0))
            sets.append((own, 0 * own, _with_zero_row(slopes)))
        elif pattern.estimator == "chain_ladder":
            projected = basis.arrays.latest[:, None] + expected.cumsum(axis=1)
            cumulative = np.where(added, projected, basis.arrays.cumulative)
            # The cells in which a link ratio that counts ends.
            used = ~np.isnan(np.diff(cumulative, prepend=np.nan)) & ~basis.arrays.excluded
            developed, after = shares.cumsum(), np.where(used, cumulative, 0.0).sum(axis=0)
            live = (after > 0) & (developed > shares)
            own = -1 / np.where(live, after, np.inf) * used
            earlier = -own * shares / np.where(live, developed - shares, np.inf)
            # A step moves the share developed at every earlier age in proportion.
            slopes = np.diff(developed[:, None] * (ages[:, None] < ages), axis=0, prepend=0.0)
            sets.append((own, earlier, _with_zero_row(slopes)))
        if self.adds_rates:
            own = pattern.prior_weights(self.triangle, added)
            sets.append((own, 0 * own, np.vstack([np.zeros((width, width)), np.ones(width)])))
        if not sets:
            return None
        own, earlier, slopes = (np.hstack(parts) for parts in zip(*sets, strict=True))
        age = np.tile(ages, len(sets))
        return AgeStatistics(_with_zero_row(own), _with_zero_row(earlier), age, slopes)

    @cached_property
    def joint_error(self) -> FloatArray:
        """The covariance of the errors of the levels, and then of the triangle's estimated shares."""
        levels = self.reported.error - np.diag(self.reported.floor)
        if (t := self.statistics) is None:
            return levels
        linear, between, on_levels = self.linear, self.widened.covariance, t.loadings(self.volume)
        # The covariance of the shares and the prior, and theirs with the errors that the levels
        # would have had with a known pattern.
        among = (
            t.slopes
            @ (t.covariance(t, self.noise) + on_levels.T @ between @ on_levels)
            @ t.slopes.T
        )
        cross = (
            linear.gain @ t.loadings(self.noise * self.counted)
            - linear.missed @ between @ on_levels
        )
        cross = cross @ t.slopes.T
        # A larger share to date explains more of an origin's claims, and so lowers its level.
        slopes = -linear.gain @ (linear.level[:, None] * self.exposure * self.counted)
        slopes = np.column_stack([slopes, linear.missed.sum(axis=1)])
        levels += slopes @ among @ slopes.T + cross @ slopes.T + slopes @ cross.T
        with_levels = (cross + slopes @ among)[:, :-1]
        return np.block([[levels, with_levels], [with_levels.T, among[:-1, :-1]]])


def _quadratic(left: FloatArray, matrix: FloatArray, right: FloatArray) -> FloatArray:
    return np.asarray(((left @ matrix) * right).sum(axis=1))


def sums_by(
    groups: IntArray, count: int, place: IntArray, places: int, values: FloatArray
) -> FloatArray:
    """Add up values of the future cells, with a row a group and a column a place."""
    sums = np.bincount(groups * places + place, values, count * places)
    return sums.astype(float).reshape(count, places)


class CellPrediction:
    """The means of some future cells, and the errors of their weighted sums.

    Parameters
    ----------
    solution : CredibilitySolution
    cells : FutureCells
    one_year : bool
        Whether only the next twelve months' cells are realised. The levels, and an estimated prior
        and pattern, are then updated with those.
    next_exposure : float, optional
        The exposure of the next period, if the cells are that period's.

    Attributes
    ----------
    exposure, volume, size, mean : ndarray
        Of each cell.
    """

    def __init__(
        self,
        solution: CredibilitySolution,
        cells: FutureCells,
        *,
        one_year: bool = False,
        next_exposure: float | None = None,
    ) -> None:
        self.solution = solution = solution.over(cells.grid)
        self.cells, reported = cells, solution.reported
        self.dispersion, self._floor = reported.assumptions.dispersion.copy(), reported.floor.copy()
        if next_exposure is None:
            self.exposure = cells.pick(exposure_on(solution.triangle, cells.grid))
        else:
            self.exposure = np.full(len(cells), next_exposure)
            # A random pattern's part of the dispersion grows with the exposure.
            scatter = reported.assumptions.scatter[-1]
            self.dispersion[-1] += scatter * next_exposure
            self._floor[-1] = -scatter
        self.volume = self.exposure * solution.shares[cells.dev]
        self.size = self.exposure * solution.sizes[cells.dev]
        self.mean = self.volume * reported.level[cells.origin]
        self.realised = cells.year == 0 if one_year else np.ones(len(cells), dtype=bool)
        # The gains and the statistics at the end of the horizon.
        self._gains, self._later = (reported.gain, solution.linear.gain), None
        if one_year:
            linear = self._later_gain(solution.linear.volumes, solution.assumptions)
            posterior = reported.volumes, reported.assumptions
            self._gains = self._later_gain(*posterior) if solution.gamma else linear, linear
            self._inside = self.realised & (cells.dev < solution.triangle.shape[1])
            self._soon = np.zeros(solution.counted.shape, dtype=bool)
            self._soon[cells.origin[self._inside], cells.dev[self._inside]] = True
            self._later = solution.statistics_with(self._soon[:-1])

    def _of_realised(self, values: FloatArray) -> FloatArray:
        """Add up the realised cells' values for each origin and the next period."""
        return np.bincount(self.cells.origin, values * self.realised, len(self.dispersion)) * 1.0

    def _later_gain(self, today: Volumes, assumptions: Assumptions) -> FloatArray:
        added = self.volume, self.size, self.solution.shares[self.cells.dev]
        later = (now + self._of_realised(more) for now, more in zip(today, added, strict=True))
        return np.asarray(sum(self.solution.weights(assumptions, Volumes(*later))))

    def _slopes(
        self, estimate: LevelEstimate, later_gain: FloatArray, whole: FloatArray, paid: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return slopes by group and origin, given the ``whole`` and the ``paid`` (realised) volumes.

        The first two are those of a sum's estimates, today and later, in the origin's claims. The
        others are those of its error in the origin's level: through the realised cells, and in all.
        """
        today, later = whole @ estimate.gain, (whole - paid) @ later_gain
        future = paid + later * self._of_realised(self.volume)
        levels = future + (later - today) * estimate.volumes.weight
        return today, later, future, without_rounding(levels, np.abs(whole).sum(1, keepdims=True))

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the process and the estimation variances of the weighted sums in some groups."""
        estimate, sizes = self.solution.reported, self.size * self.realised
        by_origin = partial(sums_by, groups, count, self.cells.origin, len(self.dispersion))
        volumes = by_origin(weights * self.volume), by_origin(weights * self.volume * self.realised)
        today, later, future, levels = self._slopes(estimate, self._gains[0], *volumes)
        squares = by_origin(weights**2 * sizes) + 2 * later * by_origin(weights * sizes)
        future_noise = (squares + later**2 * self._of_realised(sizes)) @ self.dispersion
        past_noise = (later - today) ** 2 @ (self.dispersion * estimate.volumes.size)
        msep = (
            future_noise + past_noise + _quadratic(levels, estimate.assumptions.covariance, levels)
        )
        process = np.maximum(np.fmin(future_noise + future**2 @ self._floor, msep), 0.0)
        if (statistics := self.solution.statistics) is not None:
            msep = msep + self._added_by_pattern(statistics, volumes, weights, groups, count)
        # A sum of nothing has no error, even where the variances are unknown.
        some = np.bincount(groups, np.abs(weights * self.size), count) > 0
        return np.where(some, [process, np.maximum(msep - process, 0.0)], 0.0)

    def _added_by_pattern(
        self,
        now: AgeStatistics,
        volumes: tuple[FloatArray, FloatArray],
        weights: FloatArray,
        groups: IntArray,
        count: int,
    ) -> FloatArray:
        """Return the mean square error that estimating the pattern adds to the linear estimate's."""
        solution, cells, noise = self.solution, self.cells, self.solution.noise
        level, width = solution.linear.level, noise.shape[1]
        today, later, _, known = self._slopes(solution.linear, self._gains[1], *volumes)

        def on_parameters(weights: FloatArray, on_claims: FloatArray, counted: BoolArray) -> Any:
            """Return the slopes of an estimated sum in the shares, and then in the prior."""
            ultimates = weights * self.exposure * level[cells.origin]
            direct = sums_by(groups, count, np.minimum(cells.dev, width), width + 1, ultimates)
            on_shares = direct[:, :width] - on_claims @ (
                level[:, None] * solution.exposure * counted
            )
            volume = np.bincount(groups, weights * self.volume, count)
            on_prior = volume - on_claims @ (solution.volume * counted).sum(axis=1)
            return np.column_stack([on_shares, on_prior])

        # The error's slopes in today's statistics, and then in the later ones.
        first = -on_parameters(weights, today, solution.counted) @ now.slopes
        levels, past_noise = first @ now.loadings(solution.volume).T, noise * solution.counted
        added = _quadratic(first, now.covariance(now, noise), first)
        added += 2 * _quadratic(later - today, now.loadings(past_noise), first)
        if (then := self._later) is not None:
            inside, soon = self._inside, self._soon
            second = on_parameters(weights * ~self.realised, later, solution.counted | soon)
            second = second @ then.slopes
            levels += second @ then.loadings(solution.volume).T
            added += _quadratic(second, then.covariance(then, noise), second)
            added += 2 * _quadratic(first, now.covariance(then, noise), second)
            added += 2 * _quadratic(later - today, then.loadings(past_noise), second)
            added += 2 * _quadratic(later, then.loadings(noise * soon), second)
            # A realised cell counts in its own sum, and in the statistics from its age on.
            origin, age = cells.origin[inside], cells.dev[inside]
            ahead = then.age - age[:, None]
            on_cells = then.own[origin] * (ahead == 0) + then.earlier[origin] * (ahead > 0)
            through = (second[groups[inside]] * on_cells).sum(axis=1)
            added += 2 * np.bincount(
                groups[inside], weights[inside] * noise[origin, age] * through, count
            )
        return added + _quadratic(levels, solution.widened.covariance, levels + 2 * known)


def poisson_gamma_skewness(
    variation: FloatArray, moments: AnalyticUncertainty, by: str
) -> FloatArray:
    """Return the skewness of sums of counts with independent gamma frequencies.

    With ``m[k]`` an origin's sum of ``weight**k * mean``, and ``c`` one over the shape of its gamma
    posterior, its third central moment is ``m[3] + 3 c m[1] m[2] + 2 c**2 m[1]**3`` (Neuhaus 2014,
    11.7 and 11.12). The errors of an estimated prior and pattern add to the variance alone.
    """
    cells = moments.cells
    first, second, third = (
        sums_by(
            *cells.groups(by), cells.origin, len(variation), moments.mean * moments.weights**power
        )
        for power in (1, 2, 3)
    )
    cubes = third + 3 * variation * first * second + 2 * variation**2 * first**3
    return safe_divide(cubes.sum(axis=1), moments.variances(by).sum(axis=0) ** 1.5)
