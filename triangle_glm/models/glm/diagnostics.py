"""How a GLM answers the checks and the influence table."""

from __future__ import annotations

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray
from triangle_glm.models.glm.statistics import Statistics
from triangle_glm.models.hooks import Linearization, orthonormal
from triangle_glm.reserves.basis import FutureCells


def linearize(fit: Statistics) -> Linearization:
    """Return the weighted regression of the fit's last IRLS step."""
    gain = np.abs(fit.mean) * np.sqrt(fit.precision / fit.problem.family.variance(fit.mean))
    skewness = fit.skewness_per_cv * np.sqrt(fit.dispersion) / gain
    root = orthonormal(_linalg.scaled(fit.solution.design.matrix, gain))
    return Linearization(fit.solution.cells, root, gain, skewness=skewness)


def gradient(fit: Statistics, cells: FutureCells, future: FloatArray) -> FloatArray | None:
    """Differentiate the score equations ``X' k (y - m) = 0``, where ``k = w |m| / V(m)``.

    Then ``db/dy = J^-1 x k``, with ``J`` the observed information, and ``dR/db = sum(m x)`` over the
    ``future`` means.
    """
    solution, problem = fit.solution, fit.problem
    if not solution.count or problem.amount[~solution.cells].any():
        return None
    matrix, mean, family = solution.design.matrix, fit.mean, problem.family
    say = problem.weight[solution.cells] * np.abs(mean) / family.variance(mean)
    curvature = say * (mean + (family.elasticity(mean) - 1) * (fit.amount - mean))
    pull = future @ solution.design.on(cells.grid).rows(cells.origin, cells.dev)
    try:
        direction = np.linalg.solve(_linalg.gram(matrix, curvature), pull)
    except np.linalg.LinAlgError:
        return None
    slopes = np.zeros(problem.grid.shape)
    slopes[solution.cells] = say * (matrix @ direction)
    return slopes
