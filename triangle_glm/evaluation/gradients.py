"""The slope of the total reserve in each increment, for the models that have it in closed form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.base import Results
from triangle_glm.models.glm.results import GLMResults
from triangle_glm.models.link_ratio.links import multiplier
from triangle_glm.models.link_ratio.mack import MackResults
from triangle_glm.models.lognormal.least_squares import LogNormalResults
from triangle_glm.reserves.cells import FutureCells


def gradient(fit: Results, cells: FutureCells) -> FloatArray | None:
    """Return the slopes on the triangle's rectangle, or None if the model must be refitted."""
    if isinstance(fit, MackResults):
        return _of_mack(fit, cells)
    if isinstance(fit, LogNormalResults):
        return _of_logs(fit, cells)
    # A contingency table's other criteria and its calibration have equations of their own.
    if type(fit) is GLMResults:
        return _of_glm(fit, cells)
    return None


def _of_glm(fit: GLMResults, cells: FutureCells) -> FloatArray | None:
    """Differentiate the score equations ``X' k (y - m) = 0``, where ``k = w |m| / V(m)``.

    Then ``db/dy = J^-1 x k``, with ``J`` the observed information, and ``dR/db = sum(m x)`` over the
    future cells.
    """
    solution, problem = fit._solution, fit._problem
    if fit._profile is not None or not solution.count or problem.amount[~solution.cells].any():
        return None
    matrix, mean, family = solution.design.matrix, solution.observed_mean, problem.family
    precision = fit._weight * np.abs(mean) / family.variance(mean)
    curvature = precision * (mean + (family.elasticity(mean) - 1) * (fit._amount - mean))
    future = fit._future_means(cells)
    pull = future[future != 0] @ cells.pick(solution.design.on(cells.grid).matrix)[future != 0]
    try:
        direction = np.linalg.solve((matrix.T * curvature) @ matrix, pull)
    except np.linalg.LinAlgError:
        return None
    slopes = np.zeros(fit.triangle.shape)
    slopes[solution.cells] = precision * (matrix @ direction)
    return slopes


def _of_logs(fit: LogNormalResults, cells: FutureCells) -> FloatArray | None:
    """A log ``z`` moves the coefficients by ``(X'WX)^-1 x w`` and the variance by ``2 w e / df``."""
    logs, regression = fit._logs, fit._regression
    if logs.mixture is not None or logs.shift or not len(cells):
        return None
    future, exposure = fit._future(cells), cells.pick(logs.line(cells.grid)[0])
    pull = (exposure * fit._means(future)) @ future.matrix
    by_log = regression.weight * (fit._design.matrix @ (fit._unscaled @ pull))
    if fit.scale > 0:
        low, high = (
            exposure
            @ fit._means(replace(future, covariance=k * future.covariance, noise=k * future.noise))
            for k in (1 - 1e-5, 1 + 1e-5)
        )
        errors = regression.residuals(fit._params) * np.sqrt(regression.weight)
        by_log += (high - low) / (2e-5 * fit.scale) * 2 * errors / fit.df_resid
    slopes = np.zeros(fit.triangle.shape)
    slopes[logs.cells] = by_log / fit.triangle._incremental[logs.cells]
    return slopes


def _of_mack(fit: MackResults, cells: FutureCells) -> FloatArray | None:
    """An increment moves every later cumulative amount: both ends of links, and the latest."""
    if fit._curve is not None or np.isnan(fit.triangle._latest).any():
        return None
    (before, after, used), alpha, chain = fit._links, fit.model._alpha, fit._chain(cells)
    onward, steps = np.append(chain.steps.factor[::-1].cumprod()[::-1], 1.0), before.shape[1]
    by_factor = (chain.amount.sum(axis=0) * onward[1:])[:steps] * ~fit._fixed
    denominator, factor = fit._estimates.denominator, fit._estimates.factor
    weight = used * by_factor / np.where(denominator == 0, np.inf, denominator)
    by_after = multiplier(before, alpha)
    by_before = (-after * by_after**2, -factor, after - 2 * factor * before)[alpha]
    by_amount = np.zeros(fit.triangle.shape)
    by_amount[:, 1:] += weight * by_after
    by_amount[:, :-1] += weight * by_before
    by_amount[np.arange(len(before)), chain.start] += onward[chain.start] - 1
    return by_amount[:, ::-1].cumsum(axis=1)[:, ::-1]
