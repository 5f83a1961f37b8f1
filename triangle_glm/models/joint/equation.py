"""One equation's posterior: of sigma, of a departure from the prior, and of every step's effect.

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

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.joint.history import Observations, Steps, first_elapsed
from triangle_glm.models.joint.prior import Constants
from triangle_glm.triangles.grid import Grid

# The grid of log sigma, in standard deviations of its prior.
SCORES = np.linspace(-5.5, 4.5, 61)
_LOG_CHANCES = -(SCORES**2) / 2 - np.log(np.exp(-(SCORES**2) / 2).sum())
_DEPARTURE_CORRELATION = 0.95
# An eigenvalue below this part of the largest is rounding.
_RANK = 1e-11


def decay(correlation: float, first: np.ndarray, second: np.ndarray) -> FloatArray:
    """Return the correlations of an AR(1) between two lists of whole times."""
    lags = np.abs(first[:, None] - second)
    return np.asarray((correlation ** np.arange(lags.max(initial=0) + 1.0))[lags])


@dataclass(frozen=True, eq=False)
class Effects:
    """The prior covariances of the steps' effects, leaving out calendar shocks still to come."""

    constants: Constants
    grid: Grid
    departure: float = 0.0
    drift: float = 1.0

    def pattern(self, first: Steps, second: Steps) -> FloatArray:
        own = self.constants
        by_origin = decay(own.origin_correlation, first.origin, second.origin)
        return own.pattern**2 * by_origin * decay(own.age_correlation, first.step, second.step)

    def calendar(self, first: Steps, second: Steps) -> FloatArray:
        persistence, now = self.constants.calendar_correlation, self.grid.valuation
        past = [np.minimum(steps.diagonal, now) for steps in (first, second)]
        faded = [persistence ** np.maximum(steps.diagonal - now, 0) for steps in (first, second)]
        return self.constants.calendar**2 * decay(persistence, *past) * np.outer(*faded)

    def lasting(self, first: np.ndarray, second: np.ndarray) -> FloatArray:
        """What all origins share at a step. The prior knows little of one from inside the year."""
        unknown = (1 - first_elapsed(self.grid)) ** 2 * np.outer(first == 0, second == 0)
        return np.asarray(
            self.departure**2 * decay(_DEPARTURE_CORRELATION, first, second) + unknown
        )

    def covariance(self, first: Steps, second: Steps) -> FloatArray:
        drifting = self.pattern(first, second) + self.calendar(first, second)
        return self.drift**2 * drifting + self.lasting(first.step, second.step)


class Regression(NamedTuple):
    """Some steps' effects as ``loadings @ u`` plus a remainder with covariance ``rest``."""

    loadings: FloatArray
    rest: FloatArray


class Regime:
    """The data of one equation under one covariance of the effects; arrays are by sigma first.

    Attributes
    ----------
    axes : ndarray
        The eigenvectors, as columns.
    turn : ndarray
        From the steps to the independent components.
    log_likelihoods : ndarray
    means, deviations : ndarray
        Of the components u, given the data.
    """

    def __init__(self, data: Observations, effects: Effects) -> None:
        own, self.steps, self.effects = effects.constants, data.steps, effects
        self.sigmas = own.noise * np.exp(own.noise_spread * SCORES)
        self.scale = np.exp(-data.log_sizes @ own.powers)
        scaled = effects.covariance(data.steps, data.steps) / np.outer(self.scale, self.scale)
        values, self.axes = np.linalg.eigh(scaled)
        self.roots = np.sqrt(np.where(values > _RANK * values.max(initial=0), values, 0.0))
        self.turn = self.axes.T / self.scale
        self.components = self.turn @ (data.response - data.regressors @ own.coefficients)
        self.variances = self.roots**2 + self.sigmas[:, None] ** 2
        terms = np.log(2 * np.pi * self.variances) + self.components**2 / self.variances
        self.log_likelihoods = -terms.sum(axis=1) / 2 - np.log(self.scale).sum()
        self.means = self.components * self.roots / self.variances
        self.deviations = self.sigmas[:, None] / np.sqrt(self.variances)

    @property
    def log_joint(self) -> FloatArray:
        """By sigma, the log of its prior chance times its likelihood."""
        return np.asarray(_LOG_CHANCES + self.log_likelihoods)

    def regression(self, steps: Steps) -> Regression:
        cross = self.effects.covariance(steps, self.steps) @ self.turn.T
        loadings = cross / np.where(self.roots > 0, self.roots, np.inf)
        return Regression(loadings, self.effects.covariance(steps, steps) - loadings @ loadings.T)


def _either(usual: float, other: float, chance: float) -> dict[float, float]:
    """Return the chances of the values that are possible."""
    if other == usual or chance == 1:
        return {other: 1.0}
    return {usual: 1 - chance, other: chance} if chance else {usual: 1.0}


class Posterior:
    """The regimes of an equation, and the chance of each regime and sigma given the data."""

    def __init__(self, data: Observations, constants: Constants, grid: Grid) -> None:
        self.data, self.constants = data, constants
        departures = _either(0.0, constants.departure, constants.departure_chance)
        drifts = _either(1.0, constants.drift, constants.drift_chance)
        cases = list(product(departures, drifts))
        self.regimes = [Regime(data, Effects(constants, grid, *case)) for case in cases]
        self.departures, self.drifts = np.transpose(cases)
        self.sigmas = self.regimes[0].sigmas
        logs = np.array([regime.log_joint for regime in self.regimes])
        logs += np.log([[departures[departure] * drifts[drift]] for departure, drift in cases])
        self.weights: FloatArray = np.exp(logs - np.logaddexp.reduce(logs, axis=None))

    def surprise(self) -> float:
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
        points = np.reshape(axes, (len(axes), -1))
        moves = points - points[:, :1]
        shift = moves @ self.weights.ravel()
        moves -= shift[:, None]
        return points[:, 0] + shift, (moves * self.weights.ravel()) @ moves.T

    def effects(self, steps: Steps) -> tuple[FloatArray, FloatArray]:
        """Return the mean and the standard deviation of some steps' effects."""
        mean, square = np.zeros((2, len(steps.step)))
        for regime, weights in zip(self.regimes, self.weights, strict=True):
            loadings, rest = regime.regression(steps)
            means = loadings @ regime.means.T
            mean += means @ weights
            square += (
                means**2 + loadings**2 @ regime.deviations.T**2 + rest.diagonal()[:, None]
            ) @ weights
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def residuals(self) -> tuple[FloatArray, FloatArray]:
        """Return the errors over their noise and the root of the hat matrix, at the posterior mode."""
        which, point = np.unravel_index(self.weights.argmax(), self.weights.shape)
        regime = self.regimes[which]
        variances = regime.variances[point]
        errors = regime.axes @ (regime.components * regime.sigmas[point] / variances)
        return errors, regime.axes * regime.roots / np.sqrt(variances)
