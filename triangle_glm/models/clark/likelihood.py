"""The maximum of Clark's likelihood, with the levels profiled out.

An amount ``c`` has the mean ``mu = level * exposure * share``, and the over-dispersed Poisson
log-likelihood is ``sum(c log mu - mu)``. Given the curve, a level is its claims ``C`` over its
exposure used up ``S``. What is left to maximise is

    sum(c log share) - sum(C log S),

in which every share and every ``S`` is a weighted sum of the periods' shares. So it has the form
``weights @ log(rows @ shares)``, with two parameters however large the triangle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.clark.curves import Growth

_MOST_STEPS, _MOST_HALVINGS = 60, 30
# Newton's method squares the error, so the step after one of this size changes nothing.
_CONVERGED = 1e-7
# For a unit of claims: a likelihood flatter than this has no maximum to speak of.
_LEAST_CURVATURE = 1e-9


class Maximum(NamedTuple):
    """Where the search ended; ``information`` is minus the Hessian, or None if that is no maximum."""

    logs: FloatArray
    information: FloatArray | None


def maximise(growth: Growth, rows: FloatArray, weights: FloatArray, start: FloatArray) -> Maximum:
    """Climb by Newton's method, with steps that are kept short and uphill.

    Negative amounts make the likelihood unbounded where their shares vanish, so the maximum that
    is wanted is the local one, near a sensible ``start``.
    """
    size = np.abs(weights).sum()
    rows, weights, logs = rows[weights != 0], weights[weights != 0] / size, start

    def expand(at: FloatArray) -> tuple[float, FloatArray]:
        sums = rows @ growth.expansion(at)
        if not sums[:, 0].min() > 1e-250:
            return -np.inf, sums
        return float(weights @ np.log(sums[:, 0])), sums[:, 1:] / sums[:, :1]

    height, relative = expand(logs)
    for _ in range(_MOST_STEPS if height > -np.inf else 0):
        slopes = relative[:, :2]
        information = (slopes.T * weights) @ slopes - (weights @ relative[:, 2:]).reshape(2, 2)
        curvatures, axes = np.linalg.eigh(information)
        step = axes @ (weights @ slopes @ axes / np.maximum(np.abs(curvatures), 1e-14))
        length = np.abs(step).max()
        if length < _CONVERGED:
            peaked = curvatures[0] > _LEAST_CURVATURE
            return Maximum(logs + step, information * size if peaked else None)
        step *= min(1.0, 0.5 / length)
        for _ in range(_MOST_HALVINGS):
            reached, relative = expand(logs + step)
            if reached >= height - 1e-13:
                break
            step /= 2
        else:
            break
        logs, height = logs + step, reached
    return Maximum(logs, None)
