"""How a lognormal fit answers the checks and the influence table."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import (
    Linearization,
)
from triangle_glm.models.lognormal.moments import square_root
from triangle_glm.reserves.cells import FutureCells

if TYPE_CHECKING:
    from triangle_glm.models.lognormal.least_squares import LogNormalResults
    from triangle_glm.models.lognormal.results import LogLinearResults


def linearize(fit: LogLinearResults) -> Linearization:
    gain = np.sqrt(fit._regression.weight / fit.scale)
    root = (fit._design.matrix * gain[:, None]) @ square_root(fit._covariance)
    return Linearization(fit._logs.cells, root, gain)


def gradient(fit: LogNormalResults, cells: FutureCells) -> FloatArray | None:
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
    slopes[logs.cells] = by_log / fit.triangle.arrays.incremental[logs.cells]
    return slopes
