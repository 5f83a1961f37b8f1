"""How the triangles of a portfolio move together, as the residuals of their chain ladders show.

To first order, the error of a chain-ladder reserve is a weighted sum of unit shocks, one for each
link. With ``F`` the product of the factors after a step, a future link from the amount ``C`` has
the weight ``sigma sqrt(C) F``. A past link moved the step's factor, and has that weight times
``-(amounts yet to take the step) / (amounts behind the factor)``.

Resampling in step gives each link the residuals of one observed link, the same in every triangle.
The triangles' errors then depend on each other as their residuals do, tails included, and less so
where their weights lie in different links. Any model's own draws can be put in the order of these.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, listing, warn
from triangle_glm.models.base import checked_triangle
from triangle_glm.models.multivariate.correlation import Residuals, warn_of_unknown
from triangle_glm.reserves.combine import following
from triangle_glm.triangles.arithmetic import check_one_grid
from triangle_glm.triangles.grid import Grid

_CHUNK_FLOATS = 2**20


@dataclass(frozen=True, eq=False)
class Dependence:
    """The residuals of triangles on one grid, and the ``weights`` of each one's links in its error."""

    names: list[Hashable]
    residuals: Residuals
    weights: FloatArray

    @classmethod
    def of(cls, members: Mapping[Hashable, Any]) -> Dependence:
        """Take triangles by key; of a segment, the paid one."""
        names, triangles = list(members), [checked_triangle(x) for x in members.values()]
        if len(names) < 2:
            raise DataError("A correlation needs two triangles or more. Leave it out.")
        for name, triangle in zip(names, triangles, strict=True):
            check_one_grid(triangles[0], triangle, str(names[0]), str(name))
        residuals = Residuals.of(triangles)
        latest = np.nan_to_num([triangle.arrays.latest for triangle in triangles])
        return cls(names, residuals, _weights(residuals, latest, triangles[0].grid))

    def table(self, level: float) -> pd.DataFrame:
        """Return each pair's correlation of residuals, with its error and its interval."""
        warn_of_unknown(self.residuals.correlations()[0], self.names, "so it is NaN")
        return self.residuals.pairs(self.names, level)

    def _pool(self) -> FloatArray:
        """Return a row of residuals for each triangle, centred and of unit length."""
        values = self.residuals.values.reshape(len(self.names), -1)
        pool = values[:, values.any(axis=0)]
        known = pool != 0
        pool = (
            pool
            - known * pool.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1), 1)[:, None]
        )
        if (still := ~(pool.any(axis=1) & self.weights.any(axis=1))).any():
            warn(
                f"The link ratios of {listing(self.names[k] for k in np.flatnonzero(still))} do not "
                "vary, or leave nothing to reserve, so they are taken as independent of the rest."
            )
        return _unit(pool)

    def of_reserves(self) -> FloatArray:
        """Return the correlations of the reserves' errors under resampling in step."""
        pool, weights = self._pool(), _unit(self.weights)
        matrix = (pool @ pool.T) * (weights @ weights.T)
        np.fill_diagonal(matrix, 1.0)
        return np.asarray(matrix)

    def in_step(self, draws: FloatArray, rng: np.random.Generator) -> IntArray:
        """Return the order in which each row of draws follows its errors under resampling in step."""
        pool, weights = self._pool(), _unit(self.weights)
        # A trace of noise breaks ties at random, and orders a triangle that has no residuals.
        errors = 1e-9 * rng.standard_normal(draws.shape)
        size = max(_CHUNK_FLOATS // max(weights.shape[1], 1), 1)
        for first in range(0, draws.shape[1] if pool.size else 0, size):
            part = errors[:, first : first + size]
            links = rng.integers(pool.shape[1], size=(weights.shape[1], part.shape[1]))
            for row, own, weight in zip(part, pool, weights, strict=True):
                row += weight @ own[links]
        return following(draws, errors)

    def remark(self) -> str:
        """Say where the dependence comes from, and how well it is known."""
        text = "The correlations are estimated from the triangles' chain-ladder residuals"
        se = self.residuals.pairs(self.names, 0.95)["se"].median()
        if np.isnan(se):
            raise DataError(f"{text}, which are too few to show them. Give correlation= a number.")
        return f"{text}, typically with a standard error of {se:.2f}, which the total's leaves out."


def _unit(rows: FloatArray) -> FloatArray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1.0))


def _weights(residuals: Residuals, latest: FloatArray, grid: Grid) -> FloatArray:
    """Return a row for each triangle, over its links. A step of one link counts for nothing."""
    found, future = residuals.estimates, grid.future[:, 1:]
    growth = np.where(future, found.factor[:, None], 1.0)
    ahead = latest[..., None] * np.roll(growth.cumprod(axis=2), 1, axis=2)
    ahead[..., :1] = latest[..., None]
    ahead *= future
    later = np.roll(found.factor[:, ::-1].cumprod(axis=1), 1, axis=1)[:, ::-1]
    later[:, -1:] = 1.0
    on_factor = ahead.sum(axis=1) / np.where(found.denominator != 0, found.denominator, np.inf)
    weights = np.sqrt(np.abs(ahead)) - on_factor[:, None] * np.sqrt(np.abs(residuals.links.before))
    weights *= (np.sqrt(np.nan_to_num(found.variance)) * later)[:, None]
    return np.asarray(weights.reshape(len(latest), -1))
