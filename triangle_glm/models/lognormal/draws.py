"""Simulation of lognormal cells: from a normal posterior, or by resampling residuals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import FloatArray
from triangle_glm.models.lognormal.moments import Gaussian, square_root
from triangle_glm.reserves.simulation import Block, Tally


@dataclass(frozen=True, eq=False)
class LogLinearKernel:
    """Each draw moves the coefficients by ``loading @ z`` and each log by ``deviation * z``.

    The ``z`` are standard normal, or come from a pool with mean 0 and variance 1. For a refit by
    least squares, ``loading`` is the one projection from the errors of the past cells to the
    coefficients (Neuhaus 2014, 8.3). Vectors over cells are held as columns.
    """

    median: FloatArray
    matrix: Matrix
    loading: Matrix
    deviation: FloatArray
    correction: FloatArray
    pool: FloatArray | None

    @classmethod
    def of(
        cls,
        gaussian: Gaussian,
        mean: FloatArray,
        *,
        loading: Matrix | None = None,
        pool: FloatArray | None = None,
    ) -> LogLinearKernel:
        """Return the kernel whose draws are centred on ``mean``."""
        deviation = np.sqrt(np.broadcast_to(gaussian.noise, mean.shape))
        correction = deviation**2 / 2
        with np.errstate(over="ignore", invalid="ignore"):
            if pool is not None:
                distinct, position = np.unique(deviation, return_inverse=True)
                correction = np.log([np.exp(each * pool).mean() for each in distinct])[position]
            median = np.where(mean == 0, 0.0, mean * np.exp(-gaussian.spread / 2))
        return cls(
            median[:, None],
            _linalg.compact(_linalg.scaled(gaussian.matrix, mean != 0)),
            square_root(gaussian.covariance) if loading is None else loading,
            deviation[:, None],
            correction[:, None],
            pool,
        )

    @property
    def cost(self) -> int:
        return 2 * len(self.median) + self.loading.shape[1]

    def _errors(self, rng: np.random.Generator, count: int, size: int) -> FloatArray:
        if self.pool is None:
            return rng.standard_normal((count, size))
        return self.pool[rng.integers(len(self.pool), size=(count, size))]

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        expected = self.matrix @ (self.loading @ self._errors(rng, self.loading.shape[1], size))
        np.exp(expected, out=expected)
        expected *= self.median
        outcome = self._errors(rng, len(expected), size)
        outcome *= self.deviation
        outcome -= self.correction
        np.exp(outcome, out=outcome)
        outcome *= expected
        yield Block(0, expected, outcome)
