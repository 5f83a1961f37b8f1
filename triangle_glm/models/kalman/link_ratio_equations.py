"""The equations of `KalmanLinkRatio`: their prior, their data and their likelihood.

Let ``y[i, j]`` be origin ``i``'s log link ratio at step ``j``, on diagonal ``t``, and ``y[i, 0]`` the
log of its first amount over its exposure. The pattern ``m``, the calendar effects ``c`` and the
levels ``l`` are each scaled so that their prior does not depend on the parameters::

    y[i, j]                            = pattern[j] m[j] + calendar[j] c[t] + e[i, j]
    y[i, 0] + catch_up * sum_j e[i, j] = l[i] + u[i] - catch_up * (the sum of unseen e)

The left sum is over the link ratios in the fit. ``m`` and ``c`` are AR(1) and ``l`` is a random walk.
`AgeCurves` gives the scales and the variances of ``e`` and ``u`` from eight parameters, over whose
posterior every figure is averaged.

That takes the likelihood at hundreds of parameter points, and statsmodels' filter handles one a pass.
But given its effects the model is a regression with independent errors, so one Cholesky factor of the
normal equations gives what the filter gives, and numpy batches those. The tests hold the two equal.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from triangle_glm._linalg import BLOCK_FLOATS, safe_divide
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, ModelError, silenced, warn
from triangle_glm.models.glm import GLM
from triangle_glm.models.kalman.base import (
    ar1_correlations,
    prior_changes,
    prior_number,
    warn_of_no_business,
    without_business,
)
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.patterns.pattern import months_of
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.triangle import altered

# Each parameter's normal prior, as mean and variance.
DEFAULTS = {
    "log_pattern": (-0.8, 0.64),
    "log_pattern_decay": (-1.0, 0.49),
    "log_noise": (-1.6, 1.0),
    "log_noise_decay": (-1.3, 0.36),
    "noise_power": (0.5, 0.09),
    "calendar": (0.2, 0.04),
    "log_origin": (-2.0, 1.0),
    "catch_up": (0.7, 0.0625),
}
# One triangle cannot estimate these. The docstring of `KalmanLinkRatio` gives their source.
CONSTANTS = {
    "pattern_correlation": 0.95,
    "calendar_correlation": 0.85,
    "level_step": 0.09,
    "exposure_power": 0.5,
    "wide_chance": 0.1,
}
# The range of each constant, and of each parameter's prior mean.
_RANGES = dict.fromkeys(DEFAULTS, (-20.0, 3.0)) | {
    "calendar": (-3.0, 3.0),
    "noise_power": (-3.0, 3.0),
    "catch_up": (-2.0, 2.0),
    "pattern_correlation": (0.0, 0.999),
    "calendar_correlation": (0.0, 0.999),
    "level_step": (0.001, 10.0),
    "exposure_power": (0.0, 2.0),
    "wide_chance": (0.0, 1.0),
}
_MOST_VARIANCE = 25.0
# The standard deviation that a year's link ratio always keeps, so that zeros cannot make it 0.
LEAST_NOISE = 0.001
# The variance of the first origin's level, and of the yearly growth if there is no exposure.
LEVEL_VARIANCE = 10.0
GROWTH_VARIANCE = 0.01
# A cumulative amount that is not positive is raised to this share of the usual amount at its age.
FLOOR = 0.1
# Rounding makes the fit the same, to the last bit, in any currency.
_DECIMALS = 9


class ParameterPrior:
    """The default prior with the user's changes, checked.

    Attributes
    ----------
    mean, sd : ndarray
        Of independent normal priors, in the order of `DEFAULTS`.
    free : int
        The number of parameters that are not fixed.
    constants : namespace
        With the names of `CONSTANTS`.
    """

    def __init__(self, changes: Any) -> None:
        normals, constants = dict(DEFAULTS), dict(CONSTANTS)
        for name, value in prior_changes(changes, [*DEFAULTS, *CONSTANTS]).items():
            if name in CONSTANTS:
                constants[name] = prior_number(name, value, *_RANGES[name])
                continue
            pair = np.array(value if np.iterable(value) else (value, 0.0), object)
            if pair.shape != (2,):
                raise DataError(
                    f"In prior=, {name!r} is {value!r}. Give a mean and a variance, such as "
                    f"{DEFAULTS[name]}, or one number to fix it."
                )
            normals[name] = (
                prior_number(f"the mean of {name}", pair[0], *_RANGES[name]),
                prior_number(f"the variance of {name}", pair[1], 0.0, _MOST_VARIANCE),
            )
        self.mean, variance = np.array(list(normals.values())).T
        self.sd, self.free = np.sqrt(variance), int(np.count_nonzero(variance))
        self.constants = SimpleNamespace(**constants)

    def points(self, scores: FloatArray) -> FloatArray:
        """Turn standard normal scores of the free parameters into rows of all the parameters."""
        points = np.tile(self.mean, (len(scores), 1))
        points[:, self.sd > 0] += scores * self.sd[self.sd > 0]
        # The prior's mass below zero is the chance that there is no calendar effect at all.
        calendar = list(DEFAULTS).index("calendar")
        points[:, calendar] = np.maximum(points[:, calendar], 0)
        return points


class AgeCurves:
    """Scales with a row for each point; those by age have a column for each link ratio.

    With ``x`` the claims' mean age in years half-way through a step, ``w`` the step's growth in
    that age and ``dt`` its length in years::

        pattern  = exp(log_pattern - pattern_decay * (x - 1)) * w / x
        noise    = dt * (exp(log_noise - noise_decay * (x - 1)) / x**noise_power)**2
        calendar = calendar * sqrt(pattern**2 + dt * noise)

    So the sums over a year of ``pattern``, ``noise`` and ``calendar`` hardly depend on the grain.

    Attributes
    ----------
    pattern : ndarray
        The prior standard deviation of the mean log link ratio.
    noise : ndarray
        The variance of a log link ratio, for an origin of average exposure.
    calendar : ndarray
        The standard deviation of the calendar effect.
    origin : ndarray
        The variance of an origin about its level.
    catch_up : ndarray
        The share of later noise that the first amount has already offset.
    """

    def __init__(self, points: FloatArray, grid: Grid) -> None:
        given = SimpleNamespace(**dict(zip(DEFAULTS, points.T[:, :, None], strict=True)))
        months = months_of(grid, grid.shape[1])
        years = grid.dev_months / 12
        ends = (months - np.minimum(months, grid.origin_months) / 2) / 12
        age = (ends[1:] + ends[:-1]) / 2
        pattern = given.log_pattern - _exp(given.log_pattern_decay) * (age - 1)
        noise = given.log_noise - _exp(given.log_noise_decay) * (age - 1)
        self.pattern = _exp(pattern) * np.diff(ends) / age
        self.noise = years * (_exp(noise - given.noise_power * np.log(age)) ** 2 + LEAST_NOISE**2)
        self.calendar = given.calendar * np.sqrt(self.pattern**2 + years * self.noise)
        self.origin, self.catch_up = _exp(given.log_origin) ** 2 + LEAST_NOISE**2, given.catch_up


def _exp(logs: FloatArray) -> FloatArray:
    """Exponentiate a scale, holding it below 55, beyond which no triangle takes it."""
    return np.exp(np.where(logs.real < 4, logs, 4))


def autoregression(yearly: float, grid: Grid, size: int) -> FloatArray:
    """Return the correlations of an AR(1) over development periods, given that a year apart."""
    return ar1_correlations(yearly ** (grid.dev_months / 12), np.arange(size), np.arange(size))


# From a triangle to log link ratios


class LogLinkRatios:
    """A triangle as the model sees it, with a warning of every amount that is filled in or raised.

    Attributes
    ----------
    logs : ndarray
        The first column is the log of the first amount over the exposure, less its mean. The rest are
        log link ratios, each in the cell where it ends. NaN is not in the fit.
    links : ndarray of bool
        The link ratios in the fit, by origin and step.
    amounts : ndarray
        Cumulative amounts after filling and flooring; 0 for an origin that has no exposure.
    latest : ndarray
        The amount from which each origin is projected.
    size : ndarray
        Exposure over its geometric mean, or 1.
    """

    def __init__(self, triangle: Triangle) -> None:
        self.grid = grid = triangle.grid
        self.has_exposure = triangle.arrays.exposure is not None
        volume = exposure_on(triangle, grid).mean(axis=1)
        cumulative = _completed(triangle, volume > 0)
        volume = np.where(_empty(grid, cumulative, volume, self.has_exposure), 0.0, volume)
        used = cells_to_fit(triangle) & ~np.isnan(cumulative) & (volume > 0)[:, None]
        used[:, 1:] &= ~np.isnan(cumulative[:, :-1])
        self.amounts = _floored(grid, cumulative, used, volume)

        logs = np.log(np.where(self.amounts > 0, self.amounts, np.nan))
        log_volume = np.log(np.where(volume > 0, volume, 1.0))
        logs = np.where(used, np.diff(logs, axis=1, prepend=log_volume[:, None]), np.nan)
        logs[:, 0] -= logs[used[:, 0], 0].mean() if used[:, 0].any() else 0.0
        active = used.any(axis=1)
        log_size = log_volume - (log_volume[active].mean() if active.any() else log_volume)
        self.size = np.exp(np.where(volume > 0, log_size, 0.0).clip(-3, 3).round(_DECIMALS))
        self.logs, self.links = logs.round(_DECIMALS), ~np.isnan(logs[:, 1:])
        self.latest = np.nan_to_num(self.amounts[np.arange(len(volume)), grid.lengths - 1])


def _completed(triangle: Triangle, exposed: BoolArray) -> FloatArray:
    """Return the cumulative amounts, with estimates where unknown increments hide them.

    A gap that a later known cumulative amount closes needs no estimate and stays unknown.
    """
    grid, cumulative = triangle.grid, triangle.arrays.cumulative.copy()
    if (not_begun := (grid.lengths == 0) & exposed).any():
        raise ModelError(
            f"There is no amount yet for {grid.name_origins(not_begun)} to which link ratios could "
            "apply. Remove the origin, or use an exposure-based model such as BornhuetterFerguson."
        )
    hidden = (
        np.logical_and.accumulate(np.isnan(cumulative)[:, ::-1], axis=1)[:, ::-1] & ~grid.future
    )
    hidden &= (~np.isnan(triangle.arrays.incremental)).any(axis=1, keepdims=True) | exposed[:, None]
    hidden &= ((hidden & triangle.arrays.observed) | grid.future).any(axis=1, keepdims=True)
    if not hidden.any():
        return cumulative
    gaps = hidden & np.isnan(triangle.arrays.incremental)
    increments = np.where(gaps, _chain_ladder(triangle, gaps), triangle.arrays.incremental)
    for age in np.flatnonzero(hidden.any(axis=0)):
        rows = hidden[:, age]
        cumulative[rows, age] = increments[rows, age] + (cumulative[rows, age - 1] if age else 0)
    warn(
        f"Link ratios need cumulative amounts, so the chain ladder's fitted values stand in for "
        f"the unknown increments at {grid.name_cells(gaps)}. They are not fitted as data, and "
        "their own error is not in the prediction error."
    )
    return cumulative


def _chain_ladder(triangle: Triangle, gaps: BoolArray) -> FloatArray:
    """Return the Poisson GLM's fitted values; excluded cells help only where nothing else does."""
    fitted = np.full(triangle.shape, np.nan)
    for excluded in (triangle.arrays.excluded, np.zeros_like(gaps)):
        with silenced(), suppress(ModelError):
            values = GLM(altered(triangle, excluded=excluded, exposure=None)).fit().expected()
            fitted = np.where(np.isnan(fitted), values, fitted)
        unknown = gaps & np.isnan(fitted)
        if not unknown.any():
            return fitted
    raise ModelError(
        "Link ratios need cumulative amounts, and the increments at "
        f"{triangle.grid.name_cells(unknown)} are unknown and cannot be estimated by the chain "
        "ladder. Supply them or the cumulative amounts, or use a model of the increments."
    )


def _empty(grid: Grid, cumulative: FloatArray, volume: FloatArray, has_exposure: bool) -> BoolArray:
    """Mark the origins that are taken to have no business, and so no reserve."""
    if not (cumulative[volume > 0] > 0).any():
        warn("No cumulative amount is above zero, so the reserve is zero, with no error.")
        return np.ones(len(volume), dtype=bool)
    if has_exposure:
        return volume == 0
    empty = without_business(cumulative, grid.lengths - 1)
    warn_of_no_business(grid, empty)
    return empty


def _floored(grid: Grid, cumulative: FloatArray, used: BoolArray, volume: FloatArray) -> FloatArray:
    """Replace each zero or negative amount by `FLOOR` times what is usual for its origin and age.

    Usual is the origin's volume times the positive amounts per unit of volume at that age, or at
    an earlier one if that is more. The result is held to the origin's later positive amounts.
    """
    active = (volume > 0)[:, None]
    positive, low = active & (cumulative > 0), active & (cumulative <= 0)
    amounts = np.where(active, cumulative, 0.0)
    if not low.any():
        return amounts
    counted = positive & used if (positive & used).any() else positive
    usual = np.maximum.accumulate(
        safe_divide(np.where(counted, amounts, 0).sum(axis=0), volume @ counted)
    )
    usual = np.where(usual > 0, usual, usual[usual > 0].min())
    later = np.minimum.accumulate(np.where(positive, amounts, np.inf)[:, ::-1], axis=1)[:, ::-1]
    warn(
        f"The cumulative amount is zero or negative at {grid.name_cells(low)}. Link ratios need a "
        f"positive one, so up to {FLOOR:.0%} of what is usual at that age stands in for it. Compare "
        "the origins concerned with an exposure-based model."
    )
    return np.where(low, np.minimum(FLOOR * np.outer(volume, usual), later), amounts)


# The likelihood


class LinkRatioLikelihood:
    """The likelihood and the smoothed effects at many parameter points at once.

    Attributes
    ----------
    factors : ndarray
        The multiplier of each origin's noise variance: small origins are noisier.
    size : int
        The number of effects: the pattern, the calendar effects and the levels, in that order.
    """

    def __init__(self, ratios: LogLinkRatios, constants: SimpleNamespace) -> None:
        self.ratios, self.constants, grid = ratios, constants, ratios.grid
        self.steps, self.diagonals = grid.shape[1] - 1, grid.valuation + 1
        self.started = ~np.isnan(ratios.logs[:, 0])
        self.logs = np.nan_to_num(ratios.logs)
        self.factors = ratios.size**-constants.exposure_power
        self.origin, self.step = np.nonzero(ratios.links)
        self.diagonal = grid.calendar[self.origin, self.step + 1]

        # By step and diagonal: the weights, and the weighted ratios and their squares.
        values = self.logs[self.origin, self.step + 1]
        self.sums = np.zeros((3, self.steps, self.diagonals))
        powers = values ** np.arange(3)[:, None]
        self.sums[:, self.step, self.diagonal] = powers / self.factors[self.origin]

        # The levels are a random walk, with growth if there is no exposure.
        years = np.arange(grid.shape[0]) * grid.origin_months / 12
        walk = constants.level_step**2 * np.minimum.outer(years, years)
        growth = 0.0 if ratios.has_exposure else GROWTH_VARIANCE
        covariance = block_diag(
            autoregression(constants.pattern_correlation, grid, self.steps),
            autoregression(constants.calendar_correlation, grid, self.diagonals),
            LEVEL_VARIANCE + walk + growth * np.outer(years, years),
        )
        self.size = len(covariance)
        # The data are a last column, whose pivot is then 1 + the residual sum of squares.
        self.prior = block_diag(np.linalg.inv(covariance), 1.0)
        self.constant = (
            np.linalg.slogdet(covariance)[1]
            + np.log(self.factors[self.origin]).sum()
            + (len(values) + self.started.sum()) * np.log(2 * np.pi)
        )

    def __call__(self, points: FloatArray) -> FloatArray:
        """Return the log likelihood of each row of parameters; -inf where rounding defeats it."""
        values = []
        for curves in self._batches(points):
            pivots = _pivots(self._normal_equations(curves)[0])
            log_variances = (
                np.log(curves.noise) @ self.ratios.links.sum(axis=0)
                + np.log(self.level_variances(curves)) @ self.started
            )
            determinant = 2 * np.log(pivots[:, :-1]).sum(axis=1) + log_variances
            values.append(-(self.constant + determinant + pivots[:, -1] ** 2 - 1) / 2)
        return np.nan_to_num(np.concatenate(values), nan=-np.inf, neginf=-np.inf)

    def effects(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the posterior means and covariances of the effects at each row of parameters.

        In place of its level, each origin has its *level error*: the residual of its level equation.
        """
        means, covariances, shared = [], [], self.steps + self.diagonals
        for normal, levels in map(self._normal_equations, self._batches(points)):
            covariance = np.linalg.inv(normal[:, :-1, :-1])
            change = np.tile(np.eye(self.size), (len(normal), 1, 1))
            change[:, shared:] = -levels[:, :, :-1]
            means.append((change @ (covariance @ normal[:, :-1, -1:]))[:, :, 0])
            means[-1][:, shared:] += levels[:, :, -1]
            covariances.append(change @ covariance @ change.transpose(0, 2, 1))
        return np.concatenate(means), np.concatenate(covariances)

    def level_variances(self, curves: AgeCurves) -> FloatArray:
        """Return the prior variance of each origin's level error, by point."""
        return (
            curves.origin
            + curves.catch_up**2 * (curves.noise @ ~self.ratios.links.T) * self.factors
        )

    def _batches(self, points: FloatArray) -> Iterator[AgeCurves]:
        count = max(BLOCK_FLOATS // self.size**2, 1)
        for first in range(0, len(points), count):
            yield AgeCurves(points[first : first + count], self.ratios.grid)

    def _normal_equations(self, curves: AgeCurves) -> tuple[FloatArray, FloatArray]:
        """Return the normal equations and the rows of the level equations, with the data last."""
        count, origins, steps = len(curves.noise), len(self.logs), self.steps
        shared, catch_up = steps + self.diagonals, curves.catch_up

        levels = np.zeros((count, origins, self.size + 1))
        levels[:, :, :steps] = (catch_up * curves.pattern)[:, None] * self.ratios.links
        levels[:, self.origin, steps + self.diagonal] = (catch_up * curves.calendar)[:, self.step]
        levels[:, :, shared:-1] = np.eye(origins)
        levels[:, :, -1] = self.logs[:, 0] + catch_up * self.logs[:, 1:].sum(axis=1)
        precision = self.started / self.level_variances(curves)
        normal = (levels.transpose(0, 2, 1) * precision[:, None]) @ levels
        normal += self.prior

        weights, values, squares = self.sums
        pattern, calendar = curves.pattern / curves.noise, curves.calendar / curves.noise
        cross = (pattern * curves.calendar)[:, :, None] * weights
        normal[:, :steps, steps:shared] += cross
        normal[:, steps:shared, :steps] += cross.transpose(0, 2, 1)
        own = pattern * curves.pattern * weights.sum(axis=1), calendar * curves.calendar @ weights
        normal[:, np.arange(shared), np.arange(shared)] += np.hstack(own)
        right = np.hstack([pattern * values.sum(axis=1), calendar @ values])
        normal[:, :shared, -1] += right
        normal[:, -1, :shared] += right
        normal[:, -1, -1] += (1 / curves.noise) @ squares.sum(axis=1)

        return normal, levels


def _pivots(matrices: FloatArray) -> FloatArray:
    """Return the diagonals of the Cholesky factors; NaN for a matrix that has none."""
    try:
        return np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape[:2], np.nan)
        return np.concatenate([_pivots(half) for half in np.array_split(matrices, 2)])
