"""How a lognormal fit answers the checks, the influence table and the plot of effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray
from triangle_glm.design.matrix import Design
from triangle_glm.models import hooks
from triangle_glm.models.base import Results
from triangle_glm.models.lognormal.moments import Gaussian, square_root
from triangle_glm.models.lognormal.regression import Regression
from triangle_glm.reserves.basis import FutureCells

_STEP = 1e-5


def linearize(regression: Regression, covariance: FloatArray, scale: float) -> hooks.Linearization:
    """Return the regression of the logs, whose hat matrix allows for any prior."""
    gain = np.sqrt(regression.weight / scale)
    root = _linalg.scaled(regression.design.matrix, gain) @ square_root(covariance)
    return hooks.Linearization(regression.logs.cells, root, gain)


def gradient(
    regression: Regression,
    unscaled: FloatArray,
    cells: FutureCells,
    future: Gaussian,
    means: Callable[[Gaussian], FloatArray],
) -> FloatArray:
    """Return the slope of a least-squares reserve in each increment.

    A log ``z`` moves the coefficients by ``(X'WX)^-1 x w``, where ``unscaled`` is that inverse, and
    the log of the variance by ``2 w e / sum(w e**2)``. The slope of the estimator ``means`` in the
    latter is taken numerically.
    """
    logs = regression.logs
    exposure = cells.pick(logs.line(cells.grid)[0])
    pull = (exposure * means(future)) @ future.matrix
    by_log = regression.weight * (regression.design.matrix @ (unscaled @ pull))
    if np.any(future.noise):
        low, high = (
            exposure
            @ means(replace(future, covariance=k * future.covariance, noise=k * future.noise))
            for k in (1 - _STEP, 1 + _STEP)
        )
        errors = regression.residuals(future.params)
        by_log += (high - low) / _STEP * errors * np.sqrt(regression.weight) / (errors @ errors)
    slopes = np.zeros(logs.cells.shape)
    slopes[logs.cells] = by_log / logs.triangle.arrays.incremental[logs.cells]
    return slopes


def log_linear_panels(
    fit: Results, design: Design, covariance: FloatArray, constant: FloatArray | float = 0.0
) -> list[hooks.Effect]:
    """Return the effects of a fit whose means are ``constant`` plus a multiple of ``exp(x'b)``."""
    mean = fit.expected()
    slopes = design.on(fit.triangle.grid).slopes(mean - constant, axis=1)
    origins = hooks.fitted_totals(fit.triangle, mean, slopes, covariance)
    return [origins, hooks.development_shares(fit), *hooks.calendar_panels(fit)]
