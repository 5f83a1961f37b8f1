"""Normal draws with a reserve's own means and covariances, for a model with no simulation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError
from triangle_glm.reserves.covariance import Independent, Linear
from triangle_glm.reserves.engine import Block, Tally
from triangle_glm.reserves.reserve import Reserve, moments_of


@dataclass(frozen=True, eq=False)
class NormalDraws:
    """Cells that are ``mean + loading @ z + deviation * e`` for standard normal ``z`` and ``e``."""

    mean: FloatArray
    loading: FloatArray
    deviation: FloatArray

    @classmethod
    def of(cls, reserve: Reserve) -> NormalDraws:
        mean, process, estimation = moments_of(reserve)
        if not (isinstance(process, Independent) and isinstance(estimation, Linear)):
            raise ModelError(f"{reserve.title} has no simulation. Use the errors of reserve().")
        values, vectors = np.linalg.eigh(estimation.covariance)
        loading = estimation.jacobian @ (vectors * np.sqrt(np.maximum(values, 0.0)))
        return cls(mean, loading, np.sqrt(process.cell_variances))

    @property
    def cost(self) -> int:
        return 2 * len(self.mean)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        scores = rng.standard_normal((self.loading.shape[1], size))
        expected = self.mean[:, None] + self.loading @ scores
        noise = self.deviation[:, None] * rng.standard_normal(expected.shape)
        yield Block(0, expected, expected + noise)
