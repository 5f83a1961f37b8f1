"""The two equations of `KalmanPaidIncurred`: their data, their posteriors, and learning their prior.

In a yearly step an origin's paid and incurred amounts P and R move by dP and dR, in units of its
volume. With the case reserve ``W = max(R - P, 0) + FLOOR``, the two responses are::

    reporting     BEND * asinh(dR / (BEND * W))
    settlement    dP / (R + dR - P), held from 0 to 1

The first is about dR / W for a small movement, and grows like the log of a large one.

A response less its prior mean is ``effect + sigma * scale * error``, and the effects are jointly
normal with a covariance K that does not depend on sigma. Divide each step by its scale and turn to
the eigenvectors of K there. The data become independent components ``y = sqrt(l) u + sigma e``,
with l an eigenvalue and u and e standard normal, so for every sigma at once::

    y ~ N(0, l + sigma**2)        u | y ~ N(y sqrt(l) / (l + sigma**2), sigma**2 / (l + sigma**2))

Any other step's effect is a regression on u plus an independent remainder. This is what the Kalman
filter and smoother give for one sigma a pass, and the tests hold the two equal.

K has up to four regimes: with or without a lasting departure from the prior's mean, and with the
usual drift or that of a steady segment. The data weigh them as they do the values of sigma, which
is how a segment overrules a prior that does not suit it.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import warn
from triangle_glm.models.kalman.base import (
    WeightedPoints,
    ar1_correlations,
    prior_changes,
    prior_number,
    without_business,
)
from triangle_glm.triangles.arrays import Arrays
from triangle_glm.triangles.link_ratios import Links, last_known, to_ultimate

EQUATIONS = ("reporting", "settlement")
# The docstring of `KalmanPaidIncurred` says what each means.
# `python benchmarks/joint.py constants` derives these from the upper triangles of 1988-1997, all but
# the departure, the drift and their chances, which are set and not estimated.
DEFAULT_PRIOR = {
    # The mean: a constant, and the coefficients of the other regressors of `YearlyHistory.opening`.
    "reporting_level": -0.029,
    "reporting_early": 0.154,
    "reporting_case": -0.208,
    "reporting_gap": 0.137,
    "reporting_maturity": -0.306,
    # The segment's own pattern: its standard deviation, and its correlations a year apart.
    "reporting_pattern": 0.107,
    "reporting_origin_correlation": 0.958,
    "reporting_age_correlation": 0.768,
    # The calendar effects, likewise.
    "reporting_calendar": 0.069,
    "reporting_calendar_correlation": 0.71,
    # The median of sigma, the standard deviation of its log, and how the noise falls with size.
    "reporting_noise": 0.155,
    "reporting_noise_spread": 0.648,
    "reporting_case_power": 0.148,
    "reporting_exposure_power": 0.254,
    # The standard deviation of a lasting departure from the mean, and the chance that there is one.
    "reporting_departure": 0.3,
    "reporting_departure_chance": 0.15,
    # The multiplier of the pattern and the calendar effects of a steady segment, and its chance.
    "reporting_drift": 0.3,
    "reporting_drift_chance": 0.1,
    # The share settled has a constant mean and noise of one size.
    "settlement_level": 0.469,
    "settlement_pattern": 0.156,
    "settlement_origin_correlation": 0.991,
    "settlement_age_correlation": 0.89,
    "settlement_calendar": 0.048,
    "settlement_calendar_correlation": 0.834,
    "settlement_noise": 0.163,
    "settlement_noise_spread": 0.637,
    "settlement_departure": 0.3,
    "settlement_departure_chance": 0.15,
    "settlement_drift": 0.3,
    "settlement_drift_chance": 0.1,
}
_COEFFICIENTS = ("level", "early", "case", "gap", "maturity")
_POWERS = ("case_power", "exposure_power")
# The constants that are learnt on the log scale, and on the logit scale.
_LOGS = ("pattern", "calendar", "noise", "noise_spread")
_LOGITS = ("origin_correlation", "age_correlation", "calendar_correlation")
# The standard deviation of the penalty, on the scale on which each constant is searched.
_PENALTY_SD = {
    **dict.fromkeys(("level", "early"), 0.5),
    **dict.fromkeys(("case", "gap", "maturity", "case_power", "exposure_power"), 0.2),
    **dict.fromkeys(_LOGS, 0.5),
    **dict.fromkeys(_LOGITS, 1.0),
}
# A constant is kept this far inside its range, where that scale ends.
_EDGE = 1e-3
_RANGES = {
    **dict.fromkeys(_COEFFICIENTS, (-5.0, 5.0)),
    **dict.fromkeys(("pattern", "calendar", "departure", "drift", "noise_spread"), (0.0, 2.0)),
    **dict.fromkeys(_LOGITS, (0.0, 1.0)),
    **dict.fromkeys(_POWERS, (-1.0, 1.0)),
    "noise": (0.001, 2.0),
    **dict.fromkeys(("departure_chance", "drift_chance"), (0.0, 1.0)),
}

# The least case reserve, as a share of the volume, and the movement at which the response bends.
FLOOR, BEND = 0.015, 0.4
# Added to the amounts under a logarithm, so that they may be zero.
_OFFSET = 0.1
# The caps on the regressor of paid over incurred, and on the log of an origin's relative volume.
_MOST_GAP, _MOST_LOG_SIZE = 2.0, 3.0
# Rounding makes the fit the same, to the last bit, in any currency.
_DECIMALS = 10
# Without exposure, the weight of an origin's claims in the volume of one that is a year away.
_NEIGHBOUR = 0.5
# The grid of log sigma, in standard deviations of its prior.
SCORES = np.linspace(-5.5, 4.5, 61)
_LOG_CHANCES = -(SCORES**2) / 2 - np.log(np.exp(-(SCORES**2) / 2).sum())
# The correlation of a lasting departure from one step to the next.
_DEPARTURE_CORRELATION = 0.95
# An eigenvalue below this part of the largest is rounding.
_RANK = 1e-11


def checked_prior(changes: Any) -> dict[str, float]:
    """Return the default prior with the user's changes."""
    return DEFAULT_PRIOR | {
        name: prior_number(name, value, *_RANGES[name.partition("_")[2]])
        for name, value in prior_changes(changes, DEFAULT_PRIOR).items()
    }


def constants_of(prior: dict[str, float], equation: str) -> SimpleNamespace:
    """Return one equation's constants by their short names; one that it lacks is zero."""
    own = {name: prior.get(f"{equation}_{name}", 0.0) for name in _RANGES}
    coefficients, powers = [own[name] for name in _COEFFICIENTS], [own[name] for name in _POWERS]
    return SimpleNamespace(**own, coefficients=coefficients, powers=powers)


# The data


class YearlySteps(NamedTuple):
    """Steps of origins, each from the age of its column to the next, with their diagonals."""

    origin: IntArray
    step: IntArray

    @property
    def diagonal(self) -> IntArray:
        return self.origin + self.step + 1


class EquationData(NamedTuple):
    """The data of one equation. ``log_sizes`` has the logs of which the noise is a power."""

    steps: YearlySteps
    response: FloatArray
    regressors: FloatArray
    log_sizes: FloatArray


class Opening(NamedTuple):
    """W and the terms of `EquationData`, from the amounts at the start of a step."""

    case: Any
    regressors: tuple[Any, ...]
    log_sizes: tuple[Any, Any]

    def mean(self, constants: SimpleNamespace) -> Any:
        """Return the prior mean of the response."""
        return _weighted(constants.coefficients, self.regressors)

    def scale(self, constants: SimpleNamespace) -> Any:
        """Return the multiplier of sigma."""
        return np.exp(-_weighted(constants.powers, self.log_sizes))


def _weighted(weights: Sequence[float], terms: tuple[Any, ...]) -> Any:
    """Add the terms up, the smallest arrays first."""
    pairs = sorted(zip(weights, terms, strict=True), key=lambda pair: np.size(pair[1]))
    return sum(weight * term for weight, term in pairs)


class YearlyHistory:
    """Yearly amounts over the volume; the first axis of a pair is paid, then incurred.

    Attributes
    ----------
    amounts, increments : ndarray
        By measure, origin and age; NaN where unknown, and for an origin with no volume. If the first
        valuation falls inside the origin year, its amounts are scaled up to a whole year's.
    known : ndarray of bool
        The cells at which both amounts are known.
    filled : ndarray
        The amounts in those cells, and the usual ones elsewhere.
    elapsed : float
        The share of an origin year that is over at its first valuation.
    usual : ndarray
        By measure and age, the mean of the positive amounts.
    allowed : ndarray
        By measure, origin and step, whether the step may be fitted.
    log_size : ndarray
        Of each origin's volume over their geometric mean.
    """

    def __init__(self, paid: Arrays, incurred: Arrays) -> None:
        self.grid = paid.grid
        self.elapsed = min(paid.grid.first_age / 12, 1.0)
        pair = (paid, incurred)
        amounts = np.array([measure.cumulative for measure in pair])
        increments = np.array([measure.incremental for measure in pair])
        amounts[:, :, 0] /= self.elapsed
        increments[:, :, 1] -= amounts[:, :, 0] * (1 - self.elapsed)
        self.volume = volume = volumes(np.fmax(*amounts), paid.exposure, 1.0)
        self.usual = np.array([usual_by_age(measure, volume) for measure in amounts]).round(
            _DECIMALS
        )
        unit = np.where(volume > 0, volume, np.nan)
        logs = np.log(unit) - (np.log(volume[volume > 0]).mean() if volume.any() else 0.0)
        self.log_size = np.nan_to_num(logs).clip(-_MOST_LOG_SIZE, _MOST_LOG_SIZE).round(_DECIMALS)
        self.amounts, self.increments = (np.array([amounts, increments]) / unit[:, None]).round(
            _DECIMALS
        )
        self.allowed = ~np.array([measure.excluded[:, 1:] for measure in pair])
        self.known = ~np.isnan(self.amounts).any(axis=0)
        self.filled = np.where(self.known, self.amounts, self.usual[:, None])

    def years(self, step: Any) -> Any:
        """Return the age at the start of a step: half a year more than its accidents' mean age."""
        age = self.grid.first_age / 12 + step
        return np.maximum(age, (1 + age) / 2)

    def opening(self, origin: Any, step: Any, paid: Any, incurred: Any) -> Opening:
        """Describe steps by the amounts at their start, in the precision of those amounts."""
        usual_paid, usual_incurred = (
            self.usual[:, np.minimum(step, self.grid.shape[1] - 1)] + _OFFSET
        )
        # A first valuation inside the year has seen only part of the origin's accidents.
        log_size = self.log_size[origin] + (step == 0) * np.log(self.elapsed)
        usual_ratio, maturity, early, log_size = (
            np.asarray(value, paid.dtype)
            for value in (
                usual_paid / usual_incurred,
                np.log(usual_incurred),
                1 / self.years(step),
                log_size,
            )
        )
        case = np.maximum(incurred - paid, 0) + FLOOR
        log_case, base = np.log(case), np.maximum(incurred, 0) + _OFFSET
        # As in the Munich chain ladder: the excess of paid over its usual ratio to incurred, over W.
        gap = np.log((np.maximum(paid, 0) + _OFFSET) / (base * usual_ratio)) * base / case
        regressors = 1.0, early, early * log_case, early * gap.clip(-_MOST_GAP, _MOST_GAP), maturity
        return Opening(case, regressors, (log_case, log_size))

    def observations(self) -> tuple[EquationData, EquationData]:
        """Return the data of the reporting equation and of the settlement equation."""
        origin, step = np.nonzero(self.known[:, :-1] & self.known[:, 1:])
        paid, incurred = self.amounts[:, origin, step]
        paid_after, incurred_after = self.amounts[:, origin, step + 1]
        opening = self.opening(origin, step, paid, incurred)
        regressors, log_sizes = (np.column_stack(np.broadcast_arrays(*x)) for x in opening[1:])
        due = incurred_after - paid

        def chosen(kept: BoolArray, response: FloatArray) -> EquationData:
            steps = YearlySteps(origin[kept], step[kept])
            return EquationData(steps, response[kept], regressors[kept], log_sizes[kept])

        movement = BEND * np.arcsinh((incurred_after - incurred) / (BEND * opening.case))
        share = np.clip((paid_after - paid) / np.maximum(due, FLOOR), 0, 1)
        paid_allowed, incurred_allowed = self.allowed[:, origin, step]
        return chosen(incurred_allowed, movement), chosen(paid_allowed & (due >= FLOOR), share)


def movement_of(response: Any, case: Any) -> Any:
    """Return the change in incurred that a reporting response stands for."""
    # This is sinh, which numpy computes several times more slowly than exp.
    growth = np.exp(np.clip(response / BEND, -20, 20))
    return BEND / 2 * case * (growth - 1 / growth)


def volumes(amounts: FloatArray, exposure: FloatArray | None, origin_years: float) -> FloatArray:
    """Share the latest amounts out over the origins by exposure, whose unit then drops out."""
    positive = np.maximum(amounts, 0)
    exposure = (
        _implied_exposure(positive, origin_years) if exposure is None else exposure.mean(axis=1)
    )
    latest, column = last_known(positive)
    counted = (column >= 0) & (exposure > 0)
    if not counted.any():
        return np.zeros(len(amounts))
    # Where every claim has closed at nothing, the earlier estimates still give a size.
    total = latest[counted].sum() or np.nanmax(positive[counted], axis=1).sum()
    return np.asarray(exposure * (total / exposure[counted].sum()))


def _implied_exposure(amounts: FloatArray, origin_years: float) -> FloatArray:
    """Return a local mean of the chain ladder's ultimates, as in Gluck's (1997) Cape Cod.

    An origin gets none if it has had no claim for longer than any other waited for its first.
    """
    links = Links.between(amounts)
    backwards = safe_divide(links.before.sum(axis=0), links.after.sum(axis=0), 1.0)
    developed = to_ultimate(backwards.clip(0.05, 20))
    latest, column = last_known(amounts)
    origin = np.arange(len(amounts))
    weights = _NEIGHBOUR ** (origin_years * np.abs(origin[:, None] - origin))

    live = ~without_business(amounts, column)
    exposed = weights @ (developed[column] * (live & (column >= 0)))
    return live * safe_divide(weights @ latest, exposed)


def usual_by_age(amounts: FloatArray, volume: FloatArray) -> FloatArray:
    """Return the positive amounts for a unit of volume, carried over ages that have none known."""
    exposed = volume @ ~np.isnan(amounts)
    if not (seen := exposed > 0).any():
        return np.zeros(len(exposed))
    sums, ages = np.nansum(np.maximum(amounts[volume > 0], 0), axis=0), np.arange(len(exposed))
    return np.asarray(np.interp(ages, ages[seen], sums[seen] / exposed[seen]))


# The posterior


def lasting_covariance(
    departure: float, elapsed: float, first: np.ndarray, second: np.ndarray
) -> FloatArray:
    """Return the covariance of the effects that all origins share, between two lists of steps.

    The prior knows little of a first step from inside the year, of which only ``elapsed`` is over.
    """
    unknown = (1 - elapsed) ** 2 * np.outer(first == 0, second == 0)
    return np.asarray(
        departure**2 * ar1_correlations(_DEPARTURE_CORRELATION, first, second) + unknown
    )


class Regime:
    """The data of one equation under one covariance of the effects; arrays are by sigma first.

    Attributes
    ----------
    axes : ndarray
        The eigenvectors, as columns.
    rotation : ndarray
        From the steps to the independent components.
    log_likelihoods, log_joint : ndarray
        The second adds the log of each sigma's prior chance.
    """

    def __init__(
        self,
        data: EquationData,
        own: SimpleNamespace,
        history: YearlyHistory,
        departure: float = 0.0,
        drift: float = 1.0,
    ) -> None:
        self.steps, self.constants, self.history = data.steps, own, history
        self.departure, self.drift = departure, drift
        self.sigmas = own.noise * np.exp(own.noise_spread * SCORES)
        self.scale = np.exp(-data.log_sizes @ own.powers)
        scaled = self.covariance(data.steps, data.steps) / np.outer(self.scale, self.scale)
        # One eigendecomposition serves for every value of sigma; see the module's docstring.
        values, self.axes = np.linalg.eigh(scaled)
        self.roots = np.sqrt(np.where(values > _RANK * values.max(initial=0), values, 0.0))
        self.rotation = self.axes.T / self.scale
        self.components = self.rotation @ (data.response - data.regressors @ own.coefficients)
        terms = np.log(2 * np.pi * self.variances) + self.components**2 / self.variances
        self.log_likelihoods = -terms.sum(axis=1) / 2 - np.log(self.scale).sum()
        self.log_joint = _LOG_CHANCES + self.log_likelihoods

    @property
    def variances(self) -> FloatArray:
        """The variances of the components. They are cheap, and too many for each fit to keep."""
        return self.roots**2 + self.sigmas[:, None] ** 2

    def posterior(self) -> tuple[FloatArray, FloatArray]:
        """Return the means and the standard deviations of u given the data, by component and sigma."""
        variances = self.variances.T
        return (self.components * self.roots)[:, None] / variances, self.sigmas / np.sqrt(variances)

    def pattern(self, first: YearlySteps, second: YearlySteps) -> FloatArray:
        """Return the covariance of the segment's own pattern: AR(1) by origin and by step."""
        own = self.constants
        by_origin = ar1_correlations(own.origin_correlation, first.origin, second.origin)
        return (
            own.pattern**2
            * by_origin
            * ar1_correlations(own.age_correlation, first.step, second.step)
        )

    def calendar(self, first: YearlySteps, second: YearlySteps) -> FloatArray:
        """Return the covariance of the AR(1) calendar effects, from shocks up to the valuation."""
        persistence, now = self.constants.calendar_correlation, self.history.grid.valuation
        past = [np.minimum(steps.diagonal, now) for steps in (first, second)]
        faded = [persistence ** np.maximum(steps.diagonal - now, 0) for steps in (first, second)]
        return self.constants.calendar**2 * ar1_correlations(persistence, *past) * np.outer(*faded)

    def covariance(self, first: YearlySteps, second: YearlySteps) -> FloatArray:
        """Return the prior covariance of some steps' effects, without calendar shocks still to come."""
        drifting = self.pattern(first, second) + self.calendar(first, second)
        lasting = lasting_covariance(self.departure, self.history.elapsed, first.step, second.step)
        return self.drift**2 * drifting + lasting

    def regression(self, steps: YearlySteps) -> tuple[FloatArray, FloatArray]:
        """Return the loadings of some steps' effects on u, and the covariance of their remainder."""
        loadings = safe_divide(self.covariance(steps, self.steps) @ self.rotation.T, self.roots)
        return loadings, self.covariance(steps, steps) - loadings @ loadings.T


def _possible_values(usual: float, other: float, chance: float) -> dict[float, float]:
    """Return the chances of the values that are possible."""
    if other == usual or chance == 1:
        return {other: 1.0}
    return {usual: 1 - chance, other: chance} if chance else {usual: 1.0}


class EquationPosterior:
    """The regimes of an equation, and the chance of each regime and sigma given the data."""

    def __init__(
        self, data: EquationData, constants: SimpleNamespace, history: YearlyHistory
    ) -> None:
        self.data, self.constants = data, constants
        departures = _possible_values(0.0, constants.departure, constants.departure_chance)
        drifts = _possible_values(1.0, constants.drift, constants.drift_chance)
        cases = list(product(departures, drifts))
        self.regimes = [Regime(data, constants, history, *case) for case in cases]
        self.departures, self.drifts = np.transpose(cases)
        self.sigmas = self.regimes[0].sigmas
        logs = np.array([regime.log_joint for regime in self.regimes])
        logs += np.log([[departures[departure] * drifts[drift]] for departure, drift in cases])
        self.weights: FloatArray = np.exp(logs - np.logaddexp.reduce(logs, axis=None))

    def prior_deviation(self) -> float:
        """Return how far the responses lie above the prior's mean, in its standard deviations.

        That is their mean at each step, averaged over the steps, against the first regime.
        """
        regime, step = self.regimes[0], self.data.steps.step
        if not len(step):
            return 0.0
        contrast = regime.axes.T @ (regime.scale / np.bincount(step)[step])
        variance = self.weights.sum(axis=0) @ regime.variances @ contrast**2
        return float(contrast @ regime.components / np.sqrt(variance))

    def parameters(self) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the covariance of sigma, the departure's size and the drift's."""
        axes = np.broadcast_arrays(self.sigmas, self.departures[:, None], self.drifts[:, None])
        return WeightedPoints(np.reshape(axes, (3, -1)).T, self.weights.ravel()).moments()

    def effects(self, steps: YearlySteps) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the standard deviation of some steps' effects."""
        mean, square = np.zeros((2, len(steps.step)))
        for regime, weights in zip(self.regimes, self.weights, strict=True):
            loadings, rest = regime.regression(steps)
            centres, deviations = regime.posterior()
            means = loadings @ centres
            mean += means @ weights
            square += (means**2 + loadings**2 @ deviations**2 + rest.diagonal()[:, None]) @ weights
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def residuals(self) -> tuple[FloatArray, FloatArray]:
        """Return the errors over their noise and the root of the hat matrix, at the posterior mode."""
        which, point = np.unravel_index(self.weights.argmax(), self.weights.shape)
        regime = self.regimes[which]
        variances = regime.variances[point]
        errors = regime.axes @ (regime.components * regime.sigmas[point] / variances)
        return errors, regime.axes * regime.roots / np.sqrt(variances)


# Learning the prior from a portfolio


def log_likelihood(
    data: EquationData, own: SimpleNamespace, history: YearlyHistory
) -> tuple[float, dict[str, float]]:
    """Return one segment's log likelihood, summed over sigma, and its slopes for the search.

    With S the covariance of the responses and ``a = inv(S) @ (responses - mean)``, the slope in
    anything that S depends on is ``sum(Q * dS) / 2``, where Q is the posterior mean over sigma of
    ``a a' - inv(S)``. The slope in the coefficients is the regressors times the mean of a.
    """
    regime, steps = Regime(data, own, history), data.steps
    total = float(np.logaddexp.reduce(regime.log_joint))
    weights, solved = np.exp(regime.log_joint - total), regime.components / regime.variances
    # The diagonal of a a' - inv(S) by sigma, on the components.
    excess = solved**2 - 1 / regime.variances

    def on_steps(weights: FloatArray) -> FloatArray:
        inner = (solved.T * weights) @ solved
        np.fill_diagonal(inner, weights @ excess)
        return np.asarray(regime.rotation.T @ inner @ regime.rotation)

    whole = on_steps(weights)
    noise = on_steps(weights * regime.sigmas**2).diagonal() * regime.scale**2
    pattern, calendar = (whole * part(steps, steps) for part in (regime.pattern, regime.calendar))

    def by_lag(products: FloatArray, times: np.ndarray, correlation: float) -> float:
        return float((products * np.abs(times[:, None] - times)).sum() * (1 - correlation) / 2)

    coefficients = data.regressors.T @ (regime.rotation.T @ (weights @ solved))
    slopes = dict(zip(_COEFFICIENTS, coefficients, strict=True))
    slopes["case_power"], slopes["exposure_power"] = -noise @ data.log_sizes
    return total, slopes | {
        "pattern": pattern.sum(),
        "origin_correlation": by_lag(pattern, steps.origin, own.origin_correlation),
        "age_correlation": by_lag(pattern, steps.step, own.age_correlation),
        "calendar": calendar.sum(),
        "calendar_correlation": by_lag(calendar, steps.diagonal, own.calendar_correlation),
        "noise": noise.sum(),
        "noise_spread": own.noise_spread
        * (weights * SCORES * regime.sigmas**2)
        @ excess.sum(axis=1),
    }


def to_search_scale(name: str, value: float) -> float:
    """Put a constant on the scale of the search."""
    if name in _LOGITS:
        return float(logit(np.clip(value, _EDGE, 1 - _EDGE)))
    return float(np.log(max(value, _EDGE))) if name in _LOGS else value


def from_search_scale(name: str, value: float) -> float:
    """Undo `to_search_scale`, keeping to the range that ``prior=`` takes."""
    value = expit(value) if name in _LOGITS else np.exp(min(value, 5)) if name in _LOGS else value
    return float(np.clip(value, *_RANGES[name]))


def learn_equation(
    equation: str, start: dict[str, float], histories: Sequence[YearlyHistory]
) -> dict[str, float]:
    """Return the constants of one equation that make the histories likeliest, by their full names.

    A normal penalty about the ``start`` keeps a small portfolio's estimates sensible, and fades as the
    portfolio grows.
    """
    data = [history.observations()[EQUATIONS.index(equation)] for history in histories]
    own = (key.partition("_")[2] for key in start if key.startswith(equation))
    names = [name for name in own if name in _PENALTY_SD]
    centre = np.array([to_search_scale(name, start[f"{equation}_{name}"]) for name in names])
    precision = np.array([_PENALTY_SD[name] ** -2 for name in names])

    def constants(move: FloatArray) -> dict[str, float]:
        point = zip(names, centre + move, strict=True)
        return {f"{equation}_{name}": from_search_scale(name, value) for name, value in point}

    def evaluate(move: FloatArray) -> tuple[float, FloatArray]:
        own = constants_of(start | constants(move), equation)
        parts = [
            log_likelihood(one, own, history) for one, history in zip(data, histories, strict=True)
        ]
        return sum(x for x, _ in parts), np.array([[x[name] for name in names] for _, x in parts])

    # The scatter of the segments' slopes estimates the curvature, which makes the search short.
    slopes = evaluate(np.zeros(len(names)))[1]
    slopes -= slopes.mean(axis=0)
    root = np.linalg.cholesky(np.linalg.inv(slopes.T @ slopes + np.diag(precision)))

    def loss(scores: FloatArray) -> tuple[float, FloatArray]:
        move = root @ scores
        value, slopes = evaluate(move)
        return precision @ move**2 / 2 - value, root.T @ (precision * move - slopes.sum(axis=0))

    found = minimize(
        loss, np.zeros(len(names)), jac=True, method="L-BFGS-B", options={"gtol": 0.02}
    )
    if np.abs(found.jac).max() > 0.5:
        warn(
            f"The search for the {equation} constants stopped short of the best. Check that every "
            "segment has real case reserves, and back-test the prior before you use it."
        )
    return constants(root @ found.x)
