"""The two ways to choose credibility factors: for the least error, or by a fixed rule.

Each gives its `Weights` for one triangle, and the same revisions of the levels for many at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.credibility.formula import Assumptions, Volumes, Weights
from triangle_glm.reserves.simulation import Tally
from triangle_glm.reserves.uncertainty import Rule

DIVERGING = Rule("a share developed was lowered to 2, beyond which the iterations diverge")


class LeastError:
    """The best linear estimate under the model's variances."""

    def weights(self, assumptions: Assumptions, volumes: Volumes) -> Weights:
        """Return the weights of least error: ``Z = L (L + diag(dispersion / weight))^-1`` (4.74).

        An estimated mean is the generalised least-squares one, which for independent levels weights
        the origins by their credibility factors (4.47).
        """
        seen = np.flatnonzero(volumes.weight)
        weight = volumes.weight[seen]
        noise = assumptions.dispersion[seen] * volumes.size[seen] / weight**2
        total = assumptions.covariance[np.ix_(seen, seen)] + np.diag(noise)
        scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), np.inf))
        scale = np.outer(scale, scale)
        precision = np.linalg.pinv(total / scale, 1e-13, hermitian=True) / scale
        pooling, blending = np.zeros((2, *assumptions.covariance.shape))
        blending[:, seen] = assumptions.covariance[:, seen] @ precision / weight
        if assumptions.estimated:
            say = precision.sum(axis=0) if precision.any() else np.abs(weight)
            pooling[:, seen] = say / say.sum() / weight
        return Weights(pooling, blending)

    def revisions(
        self, assumptions: Assumptions, volumes: Volumes, surprise: FloatArray, tally: Tally
    ) -> FloatArray:
        """Return the gain of `weights` times ``surprise`` for many triangles, a column each.

        The next period has no row. All columns must have weight in the same origins.
        """
        seen = np.flatnonzero(volumes.weight[:, 0])
        weight, covariance = volumes.weight[seen], assumptions.covariance[:-1, seen]
        noise = assumptions.dispersion[seen, None] * volumes.size[seen] / weight**2
        among = covariance[seen]
        total = among.diagonal()[:, None] + noise
        scale = np.sqrt(np.where(total > 0, total, np.inf))
        sides = np.array([surprise[seen] / weight, np.ones(weight.shape)]) / scale
        if (among - np.diag(among.diagonal())).any():
            matrix = among / (scale.T[:, :, None] * scale.T[:, None, :])
            # The excess over 1 keeps a singular matrix solvable.
            matrix[:, np.arange(len(seen)), np.arange(len(seen))] = 1 + 1e-13
            sides = np.linalg.solve(matrix, sides.T).T
        own, say = sides / scale
        if not assumptions.estimated:
            return np.asarray(covariance @ own)
        mean = own.sum(axis=0) / say.sum(axis=0) if say.any() else surprise.sum(0) / weight.sum(0)
        return np.asarray(mean + covariance @ (own - say * mean))


@dataclass(frozen=True, eq=False)
class FixedRule:
    """Factors that need no variances, around a prior that is given or estimated.

    Attributes
    ----------
    growth : ndarray
        The trend's level at each origin and the next period.
    decay : float
        In an origin's prior, another origin ``k`` periods away counts ``decay ** k``.
    iterations : int
        Benktander's factor is ``1 - (1 - developed) ** (iterations - 1)``.
    chosen : ndarray, optional
        The user's own factors, in place of those.
    pools : bool
        Whether an estimated prior is Cape Cod's. If not, it is the sum of the ages' rates, which
        the assumptions already hold.
    """

    growth: FloatArray
    decay: float = 1.0
    iterations: int = 1
    chosen: FloatArray | None = None
    pools: bool = True

    def _factors(self, developed: FloatArray) -> FloatArray:
        if self.chosen is None:
            return 1 - (1 - developed) ** (self.iterations - 1)
        return self.chosen if developed.ndim == 1 else self.chosen[:-1, None]

    def weights(self, assumptions: Assumptions, volumes: Volumes) -> Weights:
        """Return the rule's weights; an estimated prior is claims over volume, trended."""
        weight = volumes.weight
        blending = np.diag(self._factors(volumes.developed) / np.where(weight == 0, np.inf, weight))
        if not (assumptions.estimated and self.pools):
            return Weights(np.zeros(blending.shape), blending)
        near = _nearness(weight != 0, self.decay)
        pooling = near * np.outer(self.growth, 1 / self.growth) / (near @ weight)[:, None]
        return Weights(pooling, blending)

    def revisions(
        self, assumptions: Assumptions, volumes: Volumes, surprise: FloatArray, tally: Tally
    ) -> FloatArray:
        """As `LeastError.revisions`."""
        weight, developed, pooled = volumes.weight, volumes.developed, np.zeros(surprise.shape)
        if self.iterations > 2:
            tally.mark(DIVERGING, developed.max(axis=0) > 2)
            developed = np.clip(developed, 0, 2)
        if assumptions.estimated and self.pools:
            near, growth = _nearness(weight[:, 0] != 0, self.decay), self.growth[:-1, None]
            pooled = growth * (near @ (surprise / growth)) / (near @ weight)
        own = (surprise - weight * pooled) / np.where(weight == 0, np.inf, weight)
        return pooled + self._factors(developed) * own


def _nearness(seen: BoolArray, decay: float) -> FloatArray:
    """Return what each seen origin, a column, counts in the ratio of each row."""
    positions = np.arange(len(seen))
    distance = np.where(seen, np.abs(positions[:, None] - positions), np.inf)
    # Measured from the nearest origin with data, so that a fast decay cannot underflow.
    return np.asarray(decay ** (distance - distance.min(axis=1, keepdims=True)) * seen)
