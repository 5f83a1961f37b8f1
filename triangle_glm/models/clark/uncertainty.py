"""The simulation of Clark's model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.clark.curves import Growth
from triangle_glm.models.clark.estimates import Estimates
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Tally, standard_gamma

_NODES = 12
# The curves' average reserve over the fitted one, beyond which centring distorts or ruins the draws.
_LOPSIDED, _HOPELESS = 1.25, 10.0


@dataclass(frozen=True, eq=False)
class CurveDraws:
    """Lognormal omega and theta, then gamma levels given that curve, then gamma cells.

    The reserve is convex in the parameters, so their draws average more than the fit. ``centring``
    is the factor, found by Gauss-Hermite quadrature, that gives each cell its fitted mean back.
    """

    fit: Estimates
    growth: Growth
    cells: FutureCells
    centring: FloatArray

    @classmethod
    def of(cls, fit: Estimates, growth: Growth, cells: FutureCells) -> CurveDraws:
        plain = cls(fit, growth, cells, np.ones(len(cells)))
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        scores = np.reshape(np.meshgrid(nodes, nodes), (2, -1))
        with np.errstate(all="ignore"):
            means = plain.means(scores, fit.claims[:, None])
        average = means @ np.outer(weights, weights).ravel() / weights.sum() ** 2
        fitted = fit.means(growth, cells.origin, cells.dev)[0]
        excess = np.abs(average).sum() / (np.abs(fitted).sum() or 1.0)
        cause = "The data leave the curve so uncertain that its draws"
        remedy = "Give an earlier max_age=, or use form='cape_cod'."
        if not excess <= _HOPELESS:
            raise ModelError(f"{cause} have no stable mean. {remedy}")
        if excess > _LOPSIDED:
            warn(
                f"{cause} average {excess:.2f} times the reserve. They are scaled back to it, so "
                f"their quantiles are rough. {remedy}",
                stake=(excess - 1) * fitted.sum(),
            )
        return replace(plain, centring=fitted / np.where(average != 0, average, 1.0))

    @property
    def cost(self) -> int:
        return 6 * (len(self.cells) + len(self.growth.log_age))

    def means(self, scores: FloatArray, claims: FloatArray) -> FloatArray:
        """Return the cells' means, a column a draw, given standard normal scores of the curve."""
        fit, origin = self.fit, self.cells.origin
        values, vectors = np.linalg.eigh(fit.covariance)
        logs = fit.logs + (vectors * np.sqrt(np.abs(values)) @ scores).T
        level = claims / np.maximum(fit.cover @ fit.growth.shares(logs).T, 1e-100)
        means = level[fit.group[origin]] * self.growth.shares(logs).T[self.cells.dev]
        return np.asarray(means * (fit.exposure[origin] * self.centring)[:, None])

    def _around(self, rng: np.random.Generator, mean: FloatArray) -> FloatArray:
        if not (scale := self.fit.scale) > 0:
            return mean
        return np.asarray(np.copysign(scale * standard_gamma(rng, np.abs(mean) / scale), mean))

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        claims = self._around(rng, np.repeat(self.fit.claims[:, None], size, axis=1))
        expected = self.means(rng.standard_normal((2, size)), claims)
        yield Block(0, expected, self._around(rng, expected))
