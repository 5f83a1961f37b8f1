"""How a GLM answers the checks and the influence table."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import (
    Linearization,
    orthonormal,
)
from triangle_glm.reserves.cells import FutureCells

if TYPE_CHECKING:
    from triangle_glm.models.glm.results import GLMResults


def linearize(fit: GLMResults) -> Linearization:
    solution, family = fit._solution, fit._problem.family
    mean = solution.observed_mean
    gain = np.abs(mean) * np.sqrt(fit._weight / family.variance(mean))
    # A gamma's skewness is twice its coefficient of variation, and a Tweedie's `power` times it.
    multiple = 0.0 if family.power <= 0 else max(family.power, 2.0)
    if getattr(fit, "lognormal_corrections", None) is not None:
        multiple = 0.0
    skewness = multiple * np.sqrt(fit.scale) / gain
    root = orthonormal(solution.design.matrix * gain[:, None])
    return Linearization(solution.cells, root, gain, skewness=skewness)


def gradient(fit: GLMResults, cells: FutureCells) -> FloatArray | None:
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
