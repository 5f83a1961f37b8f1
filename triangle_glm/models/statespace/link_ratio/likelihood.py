"""The likelihood and the smoothed effects at many parameter points at once.

The filter handles one point a pass. But given its effects (pattern ``m``, calendar ``c`` and
levels ``l``, each scaled so that its prior does not depend on the parameters) the model is a
regression with independent errors::

    y[i, j]                               = pattern[j] m[j] + calendar[j] c[t] + e[i, j]
    y[i, 0] + catch_up * sum_j e[i, j]    = l[i] + u[i] - catch_up * (the sum of unseen e)

where the left sum is over the link ratios in the fit. One Cholesky factor of the normal equations
then gives what the filter gives, and numpy batches those. The tests hold the two equal.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from triangle_glm._typing import FloatArray
from triangle_glm.models.statespace.link_ratio.curves import (
    Curves,
    autoregression,
    level_covariance,
    noise_factors,
)
from triangle_glm.models.statespace.link_ratio.prior import Constants
from triangle_glm.models.statespace.link_ratio.ratios import Ratios

_BATCH_FLOATS = 2**18


class Effects(NamedTuple):
    """Normal posteriors, one for each point, of pattern, calendar and surprise, in that order.

    An origin's surprise is the error of its level equation, and ``precision`` is the inverse of
    that error's prior variance, or 0 if the origin's first amount is not in the fit.
    """

    mean: FloatArray
    covariance: FloatArray
    precision: FloatArray


class _Equations(NamedTuple):
    normal: FloatArray
    levels: FloatArray
    precision: FloatArray
    log_variances: FloatArray


class Likelihood:
    """The sums over cells that do not depend on the parameters, and the algebra that does."""

    def __init__(self, ratios: Ratios, constants: Constants) -> None:
        self.ratios = ratios
        self.grid = grid = ratios.grid
        self.steps, self.diagonals = grid.shape[1] - 1, grid.valuation + 1
        self.links = ratios.links
        self.started = ~np.isnan(ratios.logs[:, 0])
        self.logs = np.nan_to_num(ratios.logs)
        self.factors = noise_factors(ratios, constants)
        self.origin, self.step = np.nonzero(self.links)
        self.diagonal = grid.calendar[self.origin, self.step + 1]

        # By step and diagonal: the weights, and the weighted ratios and their squares.
        values = self.logs[self.origin, self.step + 1]
        self.sums = np.zeros((3, self.steps, self.diagonals))
        powers = values ** np.arange(3)[:, None]
        self.sums[:, self.step, self.diagonal] = powers / self.factors[self.origin]

        covariance = block_diag(
            autoregression(constants.pattern_correlation, grid, self.steps),
            autoregression(constants.calendar_correlation, grid, self.diagonals),
            level_covariance(ratios, constants),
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
        for equations in self._batches(points):
            pivots = _pivots(equations.normal)
            determinant = 2 * np.log(pivots[:, :-1]).sum(axis=1) + equations.log_variances
            values.append(-(self.constant + determinant + pivots[:, -1] ** 2 - 1) / 2)
        return np.nan_to_num(np.concatenate(values), nan=-np.inf, neginf=-np.inf)

    def effects(self, points: FloatArray) -> Effects:
        """Return the posterior of the effects at each row of parameters."""
        parts, shared = [], self.steps + self.diagonals
        for normal, levels, precision, _ in self._batches(points):
            covariance = np.linalg.inv(normal[:, :-1, :-1])
            mean = covariance @ normal[:, :-1, -1:]
            change = np.tile(np.eye(self.size), (len(normal), 1, 1))
            change[:, shared:] = -levels[:, :, :-1]
            mean = (change @ mean)[:, :, 0]
            mean[:, shared:] += levels[:, :, -1]
            parts.append((mean, change @ covariance @ change.transpose(0, 2, 1), precision))
        return Effects(*map(np.concatenate, zip(*parts, strict=True)))

    def _batches(self, points: FloatArray) -> Iterator[_Equations]:
        count = max(_BATCH_FLOATS // self.size**2, 1)
        for first in range(0, len(points), count):
            yield self._equations(Curves.at(points[first : first + count], self.grid))

    def _equations(self, curves: Curves) -> _Equations:
        count, origins, steps = len(curves.noise), len(self.logs), self.steps
        shared, catch_up = steps + self.diagonals, curves.catch_up

        levels = np.zeros((count, origins, self.size + 1))
        levels[:, :, :steps] = (catch_up * curves.pattern)[:, None] * self.links
        levels[:, self.origin, steps + self.diagonal] = (catch_up * curves.calendar)[:, self.step]
        levels[:, :, shared:-1] = np.eye(origins)
        levels[:, :, -1] = self.logs[:, 0] + catch_up * self.logs[:, 1:].sum(axis=1)
        variance = curves.origin + catch_up**2 * (curves.noise @ ~self.links.T) * self.factors
        precision = self.started / variance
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

        log_variances = np.log(curves.noise) @ self.links.sum(axis=0)
        return _Equations(
            normal, levels, precision, log_variances + np.log(variance) @ self.started
        )


def _pivots(matrices: FloatArray) -> FloatArray:
    """Return the diagonals of the Cholesky factors; NaN for a matrix that has none."""
    try:
        return np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape[:2], np.nan)
        return np.concatenate([_pivots(half) for half in np.array_split(matrices, 2)])
