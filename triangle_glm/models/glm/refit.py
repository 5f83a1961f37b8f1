"""Many refits of one design at once, with a column for each set of pseudo-data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.glm.families import Family

_TOLERANCE = 1e-7
_LONGEST_STEP = 1.5
_MOST_STEPS = 60
# A mean that has moved by a factor of e**12 is on its way to zero or infinity.
_RUNAWAY = 12.0


@dataclass(frozen=True, eq=False)
class Refitter:
    """Batched IRLS from the original fit; ``mean`` and ``weight`` are columns.

    ``projection`` is ``(X' W X)^-1 X' W`` at that fit.
    """

    matrix: Matrix
    mean: FloatArray
    weight: FloatArray
    projection: Matrix
    family: Family

    def refit(self, amounts: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return each draw's change in the parameters, and whether it converged."""
        change = np.zeros((self.matrix.shape[1], amounts.shape[1]))
        done = np.zeros(amounts.shape[1], dtype=bool)
        if self.family.power == 2:
            self._project(amounts / self.mean, change, done)
            change[:, ~done] = 0.0
        self._newton(amounts, change, done)
        return change, done

    def _project(self, ratios: FloatArray, change: FloatArray, done: BoolArray) -> None:
        """Score the gamma, whose IRLS weights never change, with one fixed projection."""
        active = np.arange(len(done))
        for _ in range(_MOST_STEPS):
            step = self.projection @ (ratios - 1)
            move = self.matrix @ step
            longest = np.abs(move).max(axis=0)
            length = np.minimum(1.0, _LONGEST_STEP / longest)
            change[:, active] += length * step
            ratios *= np.exp(-length * move)
            moving = ~(longest < _TOLERANCE)
            if not moving.all():
                done[active[~moving]] = True
                active, ratios = active[moving], ratios[:, moving]
                if not len(active):
                    return

    def _newton(self, amounts: FloatArray, change: FloatArray, done: BoolArray) -> None:
        active = np.flatnonzero(~done)
        for _ in range(_MOST_STEPS):
            if not len(active):
                return
            amount, moved = amounts[:, active], self.matrix @ change[:, active]
            mean = self.mean * np.exp(moved)
            precision = self.weight * mean / self.family.variance(mean)
            score, expected = precision * (amount - mean), precision * mean
            # The observed curvature converges fastest; the floor keeps each step uphill.
            observed = expected + (self.family.elasticity(mean) - 1) * score
            step = self._solve(np.maximum(observed, 0.05 * expected), self.matrix.T @ score)
            move = self.matrix @ step
            longest = np.abs(move).max(axis=0)
            length = self._uphill(amount, mean, move, np.minimum(1.0, _LONGEST_STEP / longest))
            sound = np.isfinite(longest)
            change[:, active[sound]] += (length * step)[:, sound]
            done[active[longest < _TOLERANCE]] = True
            active = active[
                sound & (longest >= _TOLERANCE) & (np.abs(moved).max(axis=0) < _RUNAWAY)
            ]

    def _solve(self, curvature: FloatArray, score: FloatArray) -> FloatArray:
        cells, count = self.matrix.shape
        step, batch = np.empty_like(score), max(1, 2**20 // (cells * count))
        for first in range(0, score.shape[1], batch):
            part = slice(first, first + batch)
            gram = _linalg.gram(self.matrix, curvature.T[part])
            gram *= 1 + 1e-12 * np.eye(count)
            step[:, part] = np.linalg.solve(gram, score.T[part, :, None])[..., 0].T
        return step

    def _uphill(
        self, amount: FloatArray, mean: FloatArray, move: FloatArray, length: FloatArray
    ) -> FloatArray:
        """Halve each draw's step until its quasi-likelihood does not fall."""
        height = self.weight * self.family.quasi_likelihood(amount, mean)
        rounding = 1e-13 * np.abs(height).sum(axis=0)
        for _ in range(12):
            trial = self.weight * self.family.quasi_likelihood(amount, mean * np.exp(length * move))
            falls = (trial - height).sum(axis=0) < -rounding
            if not falls.any():
                break
            length = np.where(falls, length / 2, length)
        return length
