"""Log link ratios with random calendar and origin effects, their variances integrated out.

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

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.initialization import Initialization

from triangle_glm._linalg import BLOCK_FLOATS, psd_root, safe_divide, standardised
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, collect_caveats, relay, silenced, warn
from triangle_glm.models import hooks
from triangle_glm.models.glm import GLM
from triangle_glm.models.hooks import Description
from triangle_glm.models.kalman.base import (
    BayesianKalmanResults,
    StateSpaceModel,
    WeightedPoints,
    ar1_correlations,
    integrate,
    note_varying_exposure,
    prior_changes,
    prior_number,
    warn_of_no_business,
    without_business,
)
from triangle_glm.models.reasonableness import heaviest_future, heaviest_residuals
from triangle_glm.models.weights import cells_to_fit, check_exposure, exposure_on
from triangle_glm.patterns.pattern import months_of
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import ErrorPart, members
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
# One triangle cannot estimate these. docs/models/calibrated.rst gives the evidence.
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
# Origins, ages and diagonals together; time grows with the cube of this.
MOST_EFFECTS = 1200
# With more effects than this, the parameters are so well known that fewer points will do.
_LARGE = 150
# An effective sample below this draws a warning.
_FEW_POINTS = 30
# The multipliers of a future deviation in the usual and the wide regime, and the cap on its size.
STRETCHES, MOST_SD = (1.0, 2.0), 1.0
# A sum over more cumulative amounts than this has neighbouring ones pooled.
_MOST_TERMS = 600
# A batch of points then stays in the processor's cache.
_BATCH_FLOATS = 2**15
# Points times the square of the state, which a long tail can make too large.
_MOST_FLOATS = 30_000_000


@with_options
class KalmanLinkRatio(StateSpaceModel):
    """Log link ratios with random calendar and origin effects, for intervals that hold.

    Each log link ratio is a smooth pattern by age, plus a calendar effect that persists from year
    to year, plus noise. An origin that has run behind its neighbours partly catches up. The sizes
    of these effects and the speed of their decay with age are learnt from the triangle, and their
    uncertainty is part of the prediction error. Take quantiles from ``bootstrap()``.

    The triangle is paid or reported. An exposure such as premium sharpens the youngest origins.

    Notes
    -----
    As an ``MLEModel`` it steps by origin. A row of ``endog`` holds the log of the first amount
    over the exposure, less its mean over the origins, and then the log link ratios.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanLinkRatio(tg.datasets.load("uk_motor")).fit()
    >>> round(fit.reserve().total, -3)
    28000.0
    """

    triangle: Triangle
    prior: Mapping[str, float | tuple[float, float]] | None = option(
        None,
        kind="plain",
        label="Prior",
        doc="""Changes by name to the default prior, which is stated per year and suits any grain.
        Give a ``(mean, variance)``, or one number to fix it, for any of ``"log_pattern"``,
        ``"log_pattern_decay"``, ``"log_noise"``, ``"log_noise_decay"``, ``"noise_power"``,
        ``"calendar"``, ``"log_origin"`` and ``"catch_up"``; and one number for any of
        ``"pattern_correlation"``, ``"calendar_correlation"``, ``"level_step"``,
        ``"exposure_power"`` and ``"wide_chance"``.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        grid = self.triangle.grid
        self._prior = ParameterPrior(self.prior)
        if (size := sum(grid.shape) + grid.valuation) > MOST_EFFECTS:
            raise ModelError(
                f"The triangle has {size:,} origins, ages and diagonals together, and this model's "
                f"limit is {MOST_EFFECTS:,}. Use a coarser grain."
            )
        with collect_caveats(quiet=True) as self._caveats:
            self._ratios = LogLinkRatios(self.triangle)
        effects = [f"{name}[{age}]" for name in ("pattern", "calendar") for age in grid.ages[1:]]
        start = dict(zip(DEFAULTS, self._prior.mean, strict=True))
        shocks = min(grid.steps + 1, grid.shape[1])
        self._observe(self._ratios.logs, start, [*effects, "level", "growth"], shocks)

    def _system(self, params: FloatArray, steps: int) -> dict[str, Any]:
        """The state is the pattern, the calendar effects that the origin meets, level and growth."""
        ratios, constants = self._ratios, self._prior.constants
        grid, curves = ratios.grid, AgeCurves(params[None], ratios.grid)
        links, years = grid.shape[1] - 1, grid.origin_months / 12
        loadings = np.hstack([np.diag(curves.pattern[0]), np.diag(curves.calendar[0])])
        design = np.roll(block_diag(loadings, [[1.0, 0.0]]), 1, axis=0)

        errors = np.vstack([-curves.catch_up * np.ones(links), np.eye(links)])
        factors = np.append(ratios.size**-constants.exposure_power, np.ones(steps - self.nobs))
        noise = ((errors * curves.noise) @ errors.T)[:, :, None] * factors
        noise[0, 0] += curves.origin[0, 0]

        # The next origin's window of diagonals overlaps this one's; the rest continues the AR(1).
        calendar = autoregression(constants.calendar_correlation, grid, links + grid.steps)
        window, kept = calendar[:links, :links], max(links - grid.steps, 0)
        shift = np.eye(links, k=grid.steps)
        shift[kept:, -1:] = calendar[grid.steps + kept :, links - 1 : links]
        fresh = (window - shift @ window @ shift.T)[kept:, kept:]

        pattern = autoregression(constants.pattern_correlation, grid, links)
        growth = 0.0 if ratios.has_exposure else GROWTH_VARIANCE
        start = block_diag(pattern, window, LEVEL_VARIANCE, growth)
        return {
            "design": design,
            "obs_cov": noise,
            "transition": block_diag(np.eye(links), shift, [[1.0, years], [0.0, 1.0]]),
            "selection": np.eye(self.k_states)[:, links + kept : -1],
            "state_cov": block_diag(fresh, constants.level_step**2 * years),
            "initialization": Initialization(self.k_states, "known", stationary_cov=start),
        }

    def _holding(self, fixed: Mapping[str, float]) -> dict[str, Any]:
        return {"prior": {**(self.prior or {}), **fixed}}

    def estimate(self) -> KalmanLinkRatioResults:
        check_exposure(self.triangle)
        relay(self._caveats)
        prior, ratios, grid = self._prior, self._ratios, self.triangle.grid
        likelihood = LinkRatioLikelihood(ratios, prior.constants)
        count = 32 if likelihood.size > _LARGE else 128
        sample = integrate(lambda scores: likelihood(prior.points(scores)), prior.free, 1.5 * count)
        if prior.free and sample.effective_size < _FEW_POINTS:
            warn(
                f"The integration over the variances has an effective sample of only "
                f"{sample.effective_size:.0f} points, so the reserve and its error are imprecise. "
                "Look for outlying cells to exclude, or narrow the priors with prior=."
            )
        needed = grid.future[ratios.latest > 0].any(axis=0)
        if (unseen := needed & np.append(False, ~ratios.links.any(axis=0))).any():
            warn(
                f"No link ratio in the fit ends at {grid.name_ages(unseen)}, so development there "
                "comes from the other ages and the prior alone."
            )

        return KalmanLinkRatioResults(self, likelihood, sample, prior.points(sample.thinned(count)))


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
        wanted = "a mean and a variance by name, as in prior={'calendar': (0.3, 0.01)}"
        normals, constants = dict(DEFAULTS), dict(CONSTANTS)
        for name, value in prior_changes(changes, [*DEFAULTS, *CONSTANTS], wanted).items():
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
        note_varying_exposure(triangle)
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


# The predictive distribution


class LinkRatioProjection:
    """The future of a triangle at equally likely parameter points: exact moments, and draws.

    Given a point, an origin's future log growth is normal. Its deviation from the mean is doubled in a
    rare wide regime, the same for the whole triangle, which thickens the tails, and its standard
    deviation is capped, which keeps the mean stable. So every future cumulative amount is a mixture of
    lognormals, and a weighted sum of increments is a weighted sum of those.

    Attributes
    ----------
    state, root : ndarray
        By point, the mean and a root of the covariance of the state. That is the pattern at every step,
        tail included, the latest calendar effect and each origin's level error.
    precision : ndarray
        The inverse of a level error's prior variance; 0 if the origin's first amount is not in the fit.
    logs : ndarray
        By point and cell, the mean, the variance and the process variance of the log growth.
    stretches, growth : ndarray
        By regime, point and cell: the multiplier of the log growth's deviation, and the expected
        cumulative amount over the latest, less 1.
    """

    def __init__(
        self,
        likelihood: LinkRatioLikelihood,
        points: FloatArray,
        effects: tuple[FloatArray, FloatArray],
        cells: FutureCells,
    ) -> None:
        grid, ratios, constants = cells.grid, likelihood.ratios, likelihood.constants
        most = max(int(np.sqrt(_MOST_FLOATS / len(points))) - grid.shape[0], ratios.grid.shape[1])
        if grid.shape[1] > most:
            raise DataError(
                f"dev_periods={grid.shape[1]} is beyond this model's limit of {most} for this "
                "triangle. Use a shorter tail."
            )
        self.cells, self.latest, self.curves = cells, ratios.latest, AgeCurves(points, grid)
        self.steps, self.fitted_steps = grid.shape[1] - 1, ratios.grid.shape[1] - 1
        self.chances = np.array([1 - constants.wide_chance, constants.wide_chance])
        self.persistence = constants.calendar_correlation ** (grid.dev_months / 12)
        self.factors = likelihood.factors
        self.precision = likelihood.started / likelihood.level_variances(
            AgeCurves(points, ratios.grid)
        )
        correlation = autoregression(constants.pattern_correlation, grid, self.steps)
        self.state, self.root = _state(*effects, correlation, self.fitted_steps, grid.shape[0])

        self.logs = self._cell_logs()
        self.stretches = _stretches(self.logs[1])
        self.growth = np.expm1(self.logs[0] + self.stretches**2 * self.logs[1] / 2)
        self.cost = 3 * self.state.shape[1] + cells.periods
        self._answers: dict[bytes, tuple[float, float]] = {}

    def ages(self) -> Iterator[tuple[int, slice, slice]]:
        """Yield each step that has future cells, with their positions and their origins."""
        starts = np.searchsorted(self.cells.dev, np.arange(1, self.steps + 2))
        for step, (start, stop) in enumerate(pairwise(starts)):
            if start < stop:
                yield step, slice(start, stop), slice(self.cells.origin[start], None)

    def _cell_logs(self) -> FloatArray:
        """Return, by point and cell, the mean, variance and process variance of the log growth.

        This is `_log_covariances` for every cell, accumulated age by age because that is far cheaper.
        """
        curves, steps, precision = self.curves, self.steps, self.precision
        logs = np.zeros((3, len(self.state), len(self.cells)))
        # The mean is carried as a first column beside the loadings.
        state = np.dstack([self.state, self.root])
        known = np.zeros_like(state[:, steps + 1 :])
        # `shared` is the covariance of an origin's calendar shocks so far with the next effect.
        process, shared, offset = np.zeros((3, *precision.shape))
        for step, here, rows in self.ages():
            loading = curves.calendar[:, step, None]
            carried = self.persistence ** (self.cells.ahead[here] + 1)
            noise = curves.noise[:, step, None] * self.factors[rows]
            coupled = curves.catch_up * noise * (step < self.fitted_steps)
            known[:, rows] += curves.pattern[:, step, None, None] * state[:, step, None]
            known[:, rows] += (loading * carried)[:, :, None] * state[:, steps, None]
            known[:, rows] -= (coupled * precision[:, rows])[:, :, None] * state[:, steps + 1 :][
                :, rows
            ]
            fresh = loading * (1 - carried**2)
            process[:, rows] += noise + loading * (fresh + 2 * shared[:, rows])
            shared[:, rows] = self.persistence * (shared[:, rows] + fresh)
            offset[:, rows] += coupled
            spread = process[:, rows] - offset[:, rows] ** 2 * precision[:, rows]
            squares = np.einsum("psk,psk->ps", known[:, rows, 1:], known[:, rows, 1:])
            logs[:, :, here] = known[:, rows, 0], squares + spread, spread
        return logs

    def _log_covariances(
        self, origin: IntArray, paths: FloatArray, points: slice
    ) -> tuple[FloatArray, FloatArray]:
        """Return the covariances of the sums ``paths @ log link ratios`` of some origins, by point.

        The first is the whole, and the second its part from the effects that more data would reveal.
        """
        curves, steps, grid = self.curves, self.steps, self.cells.grid
        root, noise, precision = self.root[points], curves.noise[points], self.precision[points]
        row, step = np.nonzero(paths)
        ahead = grid.calendar[origin[row], step + 1] - grid.valuation - 1
        periods = np.arange(ahead.max() + 1)
        shocks = np.zeros((len(root), len(origin), len(periods)))
        shocks[:, row, ahead] = paths[row, step] * curves.calendar[points][:, step]
        # Each future calendar effect rests on the latest one, and on the shocks since.
        carried = self.persistence ** (periods + 1)
        renewed = np.tril(ar1_correlations(self.persistence, periods, periods))

        coupled = noise[:, : self.fitted_steps] @ paths[:, : self.fitted_steps].T
        coupled *= curves.catch_up[points] * self.factors[origin]
        shared = np.dstack([paths * curves.pattern[points, None], shocks @ carried])
        known = root[:, steps + 1 + origin]
        known *= -(coupled * precision[:, origin])[:, :, None]
        known += shared @ root[:, : steps + 1]
        # Of an origin's own noise, the part that its level has already offset comes off the variance.
        own = _products(paths * np.sqrt(self.factors[origin, None] * noise[:, None]))
        own -= _products((coupled * np.sqrt(precision[:, origin]))[:, :, None])
        estimation = _products(known)
        calendar = _products(shocks @ renewed) * (1 - self.persistence**2)
        return own * (origin[:, None] == origin) + estimation + calendar, estimation

    def means(self) -> FloatArray:
        """Return the expected increments."""
        growth = self.cells.scatter(self.chances @ self.growth.mean(axis=1))
        return self.cells.pick(np.diff(growth, axis=1, prepend=0) * self.latest[:, None])

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the process and the estimation variance of each group's weighted sum."""
        cells, parts = self.cells, np.zeros((2, count))
        position = cells.scatter(np.arange(1.0, len(cells) + 1)).astype(int) - 1
        before = position[cells.origin, cells.dev - 1]
        for group, chosen in enumerate(members(groups, count)):
            # An increment is its cumulative amount less the one before, if that too is future.
            terms = np.zeros(len(cells) + 1)
            terms[chosen] = weights[chosen]
            terms[before[chosen]] -= weights[chosen]
            terms[:-1] *= self.latest[cells.origin]
            terms[-1] = 0
            if len(used := np.flatnonzero(terms)):
                # Several tables and plots ask about the same sums.
                key = used.tobytes() + terms[used].tobytes()
                if key not in self._answers:
                    self._answers[key] = self._variance(used, terms[used])
                parts[:, group] = self._answers[key]
        return parts

    def _variance(self, chosen: IntArray, terms: FloatArray) -> tuple[float, float]:
        """Split the variance of ``sum(terms * growth[chosen])`` into process and estimation.

        Two lognormals with means ``a``, ``b`` and log covariance ``v`` have covariance
        ``a * b * (exp(v) - 1)``. The spread of the sum's mean over points and regimes is added.
        """
        cells, ends = self.cells, np.arange(1, self.steps + 1)
        origin = cells.origin[chosen]
        # For each chosen cell, the future steps that lead to it.
        paths = 1.0 * (
            (ends >= cells.grid.lengths[origin, None]) & (ends <= cells.dev[chosen, None])
        )
        means = (self.growth[:, :, chosen] * terms).sum(axis=2)
        amounts: FloatArray = (self.growth[:, :, chosen] + 1) * terms
        if len(chosen) > _MOST_TERMS:
            origin, paths, amounts = _pooled(origin, paths, amounts)
        chances, within = self.chances, np.zeros(2)
        count = max(_BATCH_FLOATS // (len(origin) * max(len(origin), self.state.shape[1])), 1)
        for first in range(0, len(self.state), count):
            part = slice(first, first + count)
            whole, known = self._log_covariances(origin, paths, part)
            stretches = _stretches(whole.diagonal(axis1=1, axis2=2))
            for chance, stretch, amount in zip(chances, stretches, amounts[:, part], strict=True):
                both = stretch[:, :, None] * stretch[:, None]
                for kind, logs in enumerate((whole, known)):
                    pairs = amount[:, None] @ np.expm1(both * logs) @ amount[:, :, None]
                    within[kind] += chance * pairs.sum() / len(self.state)
        between = chances @ ((means - chances @ means.mean(axis=1)) ** 2).mean(axis=1)
        return max(within[0] - within[1], 0.0), max(within[1], 0.0) + between

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        """Draw one age at a time, taking the parameter points in turn, in a random order.

        Arrays are by origin, turn and point, so that what belongs to a point broadcasts.
        """
        order = rng.permutation(len(self.state))[:size]
        shape = (-(-size // len(order)), len(order))
        steps, origins, curves = self.steps, len(self.latest), self.curves
        catch_up = curves.catch_up[order, 0]

        # Everything is a deviation from the point's own mean, which `logs` holds.
        normals = rng.standard_normal((len(order), self.state.shape[1], shape[0]))
        state = np.ascontiguousarray((self.root[order] @ normals).transpose(1, 2, 0))
        shocks = rng.standard_normal((self.cells.periods, *shape)) * np.sqrt(
            1 - self.persistence**2
        )
        for period in range(1, self.cells.periods):
            shocks[period] += self.persistence * shocks[period - 1]
        wide = rng.random(shape) < self.chances[1]

        known, process, pending = np.zeros((3, origins, *shape))
        before = np.ones((2, origins, *shape))
        # Given the level, an origin's errors are drawn in turn. `pending` is the sum that those so
        # far add to its level error, and `precision` is that of the part still unexplained.
        first = self.precision[order].T[:, None]
        precision = first.copy()
        for step, here, rows in self.ages():
            ahead, loading = self.cells.ahead[here], curves.calendar[order, step]
            noise = self.factors[rows, None, None] * curves.noise[order, step]
            coupled = catch_up * noise * (step < self.fitted_steps)
            left = np.maximum(1 - catch_up * coupled * precision[rows], 1e-12)

            error = rng.standard_normal((len(ahead), *shape)) * np.sqrt(noise * left)
            error -= coupled * precision[rows] * pending[rows]
            pending[rows] += catch_up * error
            precision[rows] /= left
            process[rows] += error + loading * shocks[ahead]
            known[rows] += curves.pattern[order, step] * state[step]
            known[rows] += self.persistence ** (ahead[:, None, None] + 1) * loading * state[steps]
            known[rows] -= coupled * first[rows] * state[steps + 1 :][rows]

            mean, _, spread = self.logs[:, order, here].transpose(0, 2, 1)[:, :, None]
            narrow, broad = self.stretches[:, order, here].transpose(0, 2, 1)[:, :, None]
            stretch = np.where(wide, broad, narrow)
            after = np.stack([stretch * (spread / 2), process[rows]])
            after += known[rows]
            after *= stretch
            after += mean
            np.exp(after, out=after)
            increments = (after - before[:, rows]) * self.latest[rows, None, None]
            before[:, rows] = after
            yield Block(here.start, *increments.reshape(2, len(ahead), -1)[:, :, :size])


def _state(
    mean: FloatArray, covariance: FloatArray, correlation: FloatArray, fitted: int, origins: int
) -> tuple[FloatArray, FloatArray]:
    """Drop the earlier calendar effects, and continue the pattern into the tail."""
    size, steps = mean.shape[1], len(correlation)
    change = np.zeros((steps + 1 + origins, size))
    change[:fitted, :fitted] = np.eye(fitted)
    change[steps:, -origins - 1 :] = np.eye(origins + 1)
    carried = correlation[fitted:, max(fitted - 1, 0) : fitted]
    change[fitted:steps, max(fitted - 1, 0) : fitted] = carried
    covariance = change @ covariance @ change.T
    covariance[:, fitted:steps, fitted:steps] += correlation[fitted:, fitted:] - carried @ carried.T
    # A Cholesky factor takes a twentieth of the time of the general root, for each of the points.
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        root = psd_root(covariance)
    return mean @ change.T, root


def _stretches(variance: FloatArray) -> FloatArray:
    """Return the multipliers of a deviation by regime, capped so that it has at most `MOST_SD`."""
    return np.minimum.outer(STRETCHES, MOST_SD / np.sqrt(np.maximum(variance, 1e-300)))


def _products(loadings: FloatArray) -> FloatArray:
    """Return a stack of covariances from loadings on independent standard normals."""
    return loadings @ loadings.transpose(0, 2, 1)


def _pooled(
    origin: IntArray, paths: FloatArray, amounts: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Replace an origin's neighbouring terms of one sign by one lognormal at their mean log.

    That keeps the mean, and the variance to first order. Only discounting or inflating a large
    triangle has so many terms, and then the last of each origin, which stays alone, outweighs
    the rest.
    """
    size, length = amounts.mean(axis=(0, 1)), paths.sum(axis=1)
    longest = np.zeros(origin.max() + 1)
    np.maximum.at(longest, origin, length)
    width = np.ceil(len(origin) / _MOST_TERMS)
    keys = np.column_stack([origin, np.ceil((longest[origin] - length) / width), size > 0])
    _, first, pool = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    belongs = 1.0 * (pool.reshape(-1, 1) == np.arange(len(first)))
    shares = belongs.T * np.maximum(np.abs(size), 1e-300)
    return origin[first], shares / shares.sum(axis=1, keepdims=True) @ paths, amounts @ belongs


# The results


class KalmanLinkRatioResults(BayesianKalmanResults):
    """A fitted `KalmanLinkRatio`, with the members of every model's results and those below.

    ``params`` and ``bse`` are posterior means and standard deviations. Reserves average over the
    posterior, whereas statsmodels' members, such as ``llf``, ``forecast`` and ``simulate``, hold
    the parameters at their means.

    Attributes
    ----------
    effective_sample_size : float
        How many independent draws of the parameters the integration is worth.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.KalmanLinkRatio(tg.datasets.load("uk_motor")).fit()
    >>> fit.effective_sample_size > 100, fit.forecast(1).shape
    (True, (1, 7))
    """

    model: KalmanLinkRatio
    title = "Kalman link ratios"
    _nonnegative = ("calendar",)

    def __init__(
        self,
        model: KalmanLinkRatio,
        likelihood: LinkRatioLikelihood,
        sample: WeightedPoints,
        points: FloatArray,
    ) -> None:
        prior = model._prior
        mean, covariance = WeightedPoints(prior.points(sample.points), sample.weights).moments()
        params = pd.Series(mean, index=model.param_names)
        super().__init__(model, params, covariance, fixed=params.index[prior.sd == 0])
        self._ratios, self._likelihood, self._points = likelihood.ratios, likelihood, points
        self.effective_sample_size = sample.effective_size

    @cached_property
    def _effects(self) -> tuple[FloatArray, FloatArray]:
        return self._likelihood.effects(self._points)

    def _projection(self, cells: FutureCells) -> LinkRatioProjection:
        key = cells.grid.shape, cells.origin.tobytes(), cells.dev.tobytes(), cells.ahead.tobytes()
        arguments = self._likelihood, self._points, self._effects, cells
        return self._cached_projection(key, lambda: LinkRatioProjection(*arguments))

    def _checked_projection(self, cells: FutureCells) -> LinkRatioProjection:
        projection = self._projection(cells)
        # The cells whose standard deviation is capped at most points, even in the usual regime.
        mostly = (projection.logs[1] > MOST_SD**2).mean(axis=0) > 0.5
        if (capped := (cells.add_by_origin(1.0 * mostly) > 0) & (self._ratios.latest > 0)).any():
            warn(
                f"The data hold so little information on {cells.grid.name_origins(capped)} that "
                f"the standard deviation of the log ultimate is held at its cap of {MOST_SD:g}. The "
                "upper tail there is understated: compare with an exposure-based model."
            )
        return projection

    def project(self, cells: FutureCells) -> Reserve:
        projection = self._checked_projection(cells)
        errors = ErrorPart.pair(projection.variances)
        return Reserve(cells, projection.means(), *errors, title=self.title, skewed=True)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return self._checked_projection(cells)

    def _explain(self, reserve: Reserve, figure: str) -> str:
        """Return the cause of a reserve that is far from Mack's, and the remedy."""
        grid, logs = self._ratios.grid, self._ratios.logs
        steps = np.column_stack([np.zeros(len(logs)), logs[:, 1:]])
        if (still := self._ratios.links.any(axis=0) & ~(np.abs(logs[:, 1:]) > 0).any(axis=0)).any():
            cause = (
                f"Nothing has moved at {grid.name_ages(np.append(False, still))}. The chain ladder "
                "takes that as certain, whereas this model carries some of the earlier ages' "
                "development and scatter on to them."
            )
        else:
            steps[:, 1:] -= self._smoothed_logs[0]
            cause = (
                "The model smooths the link ratios and their scatter over the ages, and allows for "
                f"calendar effects. {heaviest_residuals(grid, steps)}"
            )
        return (
            f"{cause} {heaviest_future(reserve)} Exclude a link ratio that will not recur, or "
            "back-test the two."
        )

    @cached_property
    def _smoothed_logs(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each past log link ratio's fitted value, that value's variance, and the noise's."""
        grid, point = self._ratios.grid, self._params.to_numpy()[None]
        curves, ((mean,), (covariance,)) = AgeCurves(point, grid), self._likelihood.effects(point)
        step = np.arange(grid.shape[1] - 1)
        diagonal = len(step) + np.minimum(grid.calendar[:, 1:], grid.valuation)
        fitted = curves.pattern * mean[step] + curves.calendar * mean[diagonal]
        variance = (
            curves.pattern**2 * covariance[step, step]
            + 2 * curves.pattern * curves.calendar * covariance[step, diagonal]
            + curves.calendar**2 * covariance[diagonal, diagonal]
        )
        return fitted, variance, self._likelihood.factors[:, None] * curves.noise

    def expected(self) -> FloatArray:
        """Past cells are expected from the amount before them; first cells are as observed."""
        fitted, _, noise = self._smoothed_logs
        factors, amounts = np.exp(fitted + np.minimum(noise, 1) / 2), self._ratios.amounts.copy()
        for step in reversed(range(factors.shape[1])):
            earlier = amounts[:, step + 1] / factors[:, step]
            amounts[:, step] = np.where(np.isnan(amounts[:, step]), earlier, amounts[:, step])
        expected = np.column_stack([amounts[:, 0], amounts[:, :-1] * (factors - 1)])
        cells = FutureCells.of(self._ratios.grid, self.triangle.arrays.latest)
        expected[cells.origin, cells.dev] = self._projection(cells).means()
        return expected

    def standardized(self) -> FloatArray:
        fitted, variance, noise = self._smoothed_logs
        residuals = standardised(self._ratios.logs[:, 1:] - fitted, noise - variance, 1e-8 * noise)
        return np.column_stack([np.full(len(residuals), np.nan), residuals])

    def linearize(self) -> hooks.Linearization:
        grid, point = self._ratios.grid, self._params.to_numpy()[None]
        cells = ~np.isnan(self.standardized())
        curves, step = AgeCurves(point, grid), np.nonzero(cells)[1] - 1
        effects = psd_root(self._likelihood.effects(point)[1][0])
        deviation = np.sqrt(self._smoothed_logs[2][cells[:, 1:]])
        root = (
            curves.pattern[0, step, None] * effects[step]
            + curves.calendar[0, step, None] * effects[grid.shape[1] - 1 + grid.calendar[cells]]
        )
        return hooks.Linearization(cells, root / deviation[:, None], np.ones(len(step)))

    def describe(self) -> Description:
        prior = self.model._prior
        facts: dict[str, object] = {
            "Link ratios in the fit": int(self._ratios.links.sum()),
            "Exposure": "used" if self._ratios.has_exposure else "none",
        }
        if prior.free:
            facts["Effective sample size"] = round(self.effective_sample_size)
        columns = {"posterior mean": self.params, "posterior sd": self.bse}
        table = pd.DataFrame(columns | {"prior mean": prior.mean, "prior sd": prior.sd})
        notes = ["The parameters are per year, and reserves average over their posterior."]
        return Description(facts, {"Parameters": table}, notes)
