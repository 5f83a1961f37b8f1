"""The posterior of a normal linear model with some vague coefficients (Verrall 1989, 3.1)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.lognormal.regression import Regression

# Where a fit is exact, the variance of a log of average weight is held here.
_LEAST_VARIANCE = 1e-12
MAX_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class Posterior:
    params: FloatArray
    covariance: FloatArray
    scale: float


@dataclass(frozen=True, eq=False)
class Split:
    """Coefficients ``centre + vague @ f + random @ u``, with a flat prior on ``f``.

    Taking ``f`` out by projection leaves a regression on ``u`` alone, which each prior variance
    then only rescales: no variance is inverted, so one of zero is harmless.
    """

    regression: Regression
    centre: FloatArray
    vague: FloatArray
    random: FloatArray

    @cached_property
    def _factor(self) -> FloatArray:
        """The triangular factor of the weighted columns of ``f``, of ``u`` and of the response."""
        regression, matrix = self.regression, self.regression.design.matrix
        short = _linalg.condensed(
            matrix, regression.weight, regression.response - matrix @ self.centre
        )
        columns = short[:, :-1] @ self.vague, short[:, :-1] @ self.random, short[:, -1]
        return np.asarray(np.linalg.qr(np.column_stack(columns), mode="r"))

    @property
    def remainder(self) -> tuple[FloatArray, FloatArray]:
        """A short design for ``u`` and its response, with the sums of squares that ``f`` leaves."""
        rest = self._factor[self.vague.shape[1] :, self.vague.shape[1] :]
        return rest[:, :-1], rest[:, -1]

    @cached_property
    def _flat(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The coefficients at ``u = 0``, their slope in ``u``, and the root of their covariance."""
        size = self.vague.shape[1]
        root = self.vague @ np.linalg.inv(self._factor[:size, :size])
        solved = root @ self._factor[:size, size:]
        return self.centre + solved[:, -1], self.random - solved[:, :-1], root

    @property
    def least_variance(self) -> float:
        return _LEAST_VARIANCE * float(self.regression.weight.mean())

    def spectrum(self, root: FloatArray) -> Spectrum:
        """Return the problem for a prior ``u ~ N(0, root root')``, ready for any error variance."""
        matrix, response = self.remainder
        scaled = matrix @ root
        left, values, right = np.linalg.svd(scaled)
        # What rounding leaves of a direction that the data do not inform must not count as data.
        values = np.where(values > 1e-15 * values.max(initial=0.0), values, 0.0)
        return Spectrum(root @ right.T, values, left.T @ response)

    def posterior(self, spectrum: Spectrum, scale: float) -> Posterior:
        base, slope, root = self._flat
        errors = np.ones(spectrum.directions.shape[1])
        errors[: len(spectrum.values)] = np.sqrt(scale / (scale + spectrum.values**2))
        moved = slope @ spectrum.directions * errors
        covariance = scale * root @ root.T + moved @ moved.T
        return Posterior(base + slope @ spectrum.effects(scale), covariance, scale)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Directions of ``u`` that are independent both before and after the data."""

    directions: FloatArray
    values: FloatArray
    response: FloatArray

    def effects(self, scale: float) -> FloatArray:
        """Return the posterior mean of ``u``."""
        size = len(self.values)
        gain = self.values / (scale + self.values**2)
        return self.directions[:, :size] @ (gain * self.response[:size])

    def sum_of_squares(self, scale: float) -> float:
        """Return the weighted sum of squared residuals at the posterior mean."""
        residuals = self.response.copy()
        residuals[: len(self.values)] *= scale / (scale + self.values**2)
        return float(residuals @ residuals)


def settle_variance(spectrum: Spectrum, divisor: float, least: float) -> float:
    """Iterate ``scale = sum of squares / divisor`` upwards from least squares (Verrall 1989, 3.4)."""
    scale = least
    for _ in range(MAX_ITERATIONS):
        previous, scale = scale, max(spectrum.sum_of_squares(scale) / divisor, least)
        if abs(scale - previous) <= 1e-13 * scale:
            warn_if_exact(scale, least)
            return scale
    raise ModelError(
        "The variance of the logs did not converge: the prior and the data are at odds. Check the "
        "prior's means, which are on the log scale, or widen its variances."
    )


def warn_if_exact(scale: float, least: float) -> None:
    if scale <= least:
        warn(
            "The formula fits every cell exactly, so the variance of the logs is about zero, the "
            "data overrule any prior, and the errors are too small. Check the amounts, or use "
            "fewer parameters."
        )
