"""The error that estimating the variances adds to a prediction.

At variances ``v`` the effects are normal, with mean ``m(v)`` and covariance ``C(v)``. The projection
uses ``m`` at the estimates ``u``. Over the posterior of ``v``, its mean squared error is::

    E[C(v)] + E[(m(v) - m(u)) (m(v) - m(u))']

and the noise of a future cell has the variance ``E[v["observation"]]``. The future logs are taken as
normal with those moments. The exact mixture would be a log-t, which has no mean or variance at all.

The posterior is the restricted likelihood times a prior under which each standard deviation is
``reach * U**3``, with ``U`` uniform. The reach is the size at which that source alone would account
for all the scatter of the logs, or twice its estimate if that is more. So the prior has no units and
is nearly flat in the log, yet proper. The cube was chosen by simulation: with a flatter prior, a walk
that hardly moves gets intervals that are far too wide. The prior is there to add doubt and not to
overrule the cells, so a variance whose posterior mean falls short of its estimate is raised to that.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from triangle_glm._typing import FloatArray
from triangle_glm.models.lognormal.moments import Gaussian, square_root
from triangle_glm.models.statespace.integration import Sample, integrate
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Posterior, Regression
from triangle_glm.models.statespace.walks.variances import Estimates, RestrictedLikelihood

# Past this many steps the likelihood is costly, and so near to normal that few points will do.
_LARGE = 200


@dataclass(frozen=True, eq=False)
class Widened(Gaussian):
    """Logs with a wider spread, whose lognormal means stay at ``centre``."""

    centre: FloatArray

    @cached_property
    def mean(self) -> FloatArray:
        return self.centre


def plausible_variances(
    regression: Regression, fitted: Estimates, leeway: Mapping[str, float]
) -> list[dict[str, float]]:
    """Return a few equally likely sets of variances, with the moments of their posterior.

    Each set costs a solution for the effects, so there are only two for each free variance: the
    standard deviations' mean, plus and minus each axis of their covariance. ``leeway``
    multiplies the prior's reach, by name.
    """
    free = [name for name in fitted.values if name not in fitted.given]
    likelihood = RestrictedLikelihood(regression, fitted.given, free)
    alone = np.sqrt(likelihood.alone) * [leeway.get(name, 1.0) for name in free]
    best = np.array([fitted.values[name] for name in free])
    reach = np.maximum(alone, 2 * np.sqrt(best))

    def deviations(scores: FloatArray) -> FloatArray:
        return np.asarray(reach * ndtr(scores) ** 3)

    def log_likelihood(scores: FloatArray) -> FloatArray:
        points = np.maximum(deviations(scores) ** 2, likelihood.lower)
        return -np.array([likelihood.value(point) for point in points])

    # On a small triangle the posterior often has a shelf towards zero, far from its mode.
    batch, survey = (32, 1.0) if len(likelihood.response) > _LARGE else (128, 2.0)
    sample = integrate(log_likelihood, len(free), 0.75 * batch, batch=batch, survey=survey)
    spread = Sample(deviations(sample.scores), sample.weights)
    axes = np.sqrt(len(free)) * square_root(spread.covariance).T
    points = np.maximum((spread.mean + np.vstack([axes, -axes])) ** 2, likelihood.lower)
    points += np.maximum(best - points.mean(axis=0), 0)
    return [fitted.given | dict(zip(free, point.tolist(), strict=True)) for point in points]


def mean_squared_error(
    regression: Regression, points: list[dict[str, float]], fitted: Posterior, matrix: Any
) -> tuple[FloatArray, float]:
    """Return the error's covariance for some sums of the effects, and the variance of the noise."""
    total = np.zeros((matrix.shape[0],) * 2)
    for point in points:
        posterior = regression.posterior(point)
        gap = matrix @ (posterior.mean - fitted.mean)
        total += posterior.covariance(matrix) + np.outer(gap, gap)
    return total / len(points), float(np.mean([point[OBSERVATION] for point in points]))
