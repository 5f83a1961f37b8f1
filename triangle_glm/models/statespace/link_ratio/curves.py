"""The model's scales by age and its fixed covariances, on any grain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.statespace.link_ratio.prior import Constants, Parameters
from triangle_glm.models.statespace.link_ratio.ratios import Ratios
from triangle_glm.triangles.grid import Grid

# The standard deviation that a year's link ratio always keeps, so that zeros cannot make it 0.
LEAST_NOISE = 0.001
# The variance of the first origin's level, and of the yearly growth if there is no exposure.
LEVEL_VARIANCE = 10.0
GROWTH_VARIANCE = 0.01


@dataclass(frozen=True, eq=False)
class Curves:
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

    pattern: FloatArray
    noise: FloatArray
    calendar: FloatArray
    origin: FloatArray
    catch_up: FloatArray

    @classmethod
    def at(cls, points: FloatArray, grid: Grid) -> Curves:
        given = Parameters(*points.T[:, :, None])
        age, width = link_ages(grid)
        years = grid.dev_months / 12
        pattern = given.log_pattern - _exp(given.log_pattern_decay) * (age - 1)
        pattern = _exp(pattern) * width / age
        noise = given.log_noise - _exp(given.log_noise_decay) * (age - 1)
        noise = years * (_exp(noise - given.noise_power * np.log(age)) ** 2 + LEAST_NOISE**2)
        calendar = given.calendar * np.sqrt(pattern**2 + years * noise)
        origin = _exp(given.log_origin) ** 2 + LEAST_NOISE**2
        return cls(pattern, noise, calendar, origin, given.catch_up)


def _exp(logs: FloatArray) -> FloatArray:
    """Exponentiate a scale, holding it below 55, beyond which no triangle takes it."""
    return np.exp(np.where(logs.real < 4, logs, 4))


def link_ages(grid: Grid) -> tuple[FloatArray, FloatArray]:
    """Return the mean age in years of an origin's claims amid each step, and its growth in it."""
    months = grid.first_age + grid.dev_months * np.arange(grid.shape[1])
    age = (months - np.minimum(months, grid.origin_months) / 2) / 12
    return (age[1:] + age[:-1]) / 2, np.diff(age)


def autoregression(yearly: float, grid: Grid, size: int) -> FloatArray:
    """Return the correlations of an AR(1) over development periods, given that a year apart."""
    steps = np.arange(size)
    return np.asarray((yearly ** (grid.dev_months / 12)) ** np.abs(steps[:, None] - steps))


def level_covariance(ratios: Ratios, constants: Constants) -> FloatArray:
    """Return the covariance of the origins' levels: a random walk, with growth if need be."""
    years = np.arange(ratios.grid.shape[0]) * ratios.grid.origin_months / 12
    walk = constants.level_step**2 * np.minimum.outer(years, years)
    growth = 0.0 if ratios.has_exposure else GROWTH_VARIANCE
    return np.asarray(LEVEL_VARIANCE + walk + growth * np.outer(years, years))


def noise_factors(ratios: Ratios, constants: Constants) -> FloatArray:
    """Return what multiplies each origin's noise variance: small origins are noisier."""
    return np.asarray(ratios.size**-constants.exposure_power)
