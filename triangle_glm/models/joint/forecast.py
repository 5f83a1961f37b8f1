"""A projection of yearly steps as the reserve of one measure: to ultimate, or over one year.

The one-year view needs, for each draw of next year's amounts, the reserve that would then be set.
That is the mean of the later steps given those amounts. Refitting in every draw would nest one
simulation in another, so the mean is taken from a regression of the later steps on next year's paid
and incurred increments of all origins. The paid amounts alone would miss much of the news.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.joint.projection import Projection, Shocks
from triangle_glm.models.joint.years import SharedVariances, Sharing
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import years_ahead
from triangle_glm.reserves.simulation import Block, Tally

# Keeps a root in being where some steps are certain, or are fixed by others.
_RIDGE = 1e-8


def _correlation_root(covariance: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the Cholesky factor of the correlations, and one over each standard deviation."""
    deviations = np.sqrt(np.maximum(covariance.diagonal(), 0))
    scale = np.divide(1, deviations, out=np.zeros(len(deviations)), where=deviations > 0)
    correlation = covariance * np.outer(scale, scale)
    return np.linalg.cholesky(correlation + _RIDGE * np.eye(len(scale))), scale


@dataclass(frozen=True, eq=False)
class Forecast:
    """The cells of the paid (0) or incurred (1) measure, as moments or as a kernel of draws.

    With ``slopes``, of the measure's steps on next year's increments, it is the one-year view.
    """

    projection: Projection
    sharing: Sharing
    measure: int
    slopes: FloatArray | None = None

    @property
    def _own(self) -> slice:
        return slice(self.measure * len(self.projection), (self.measure + 1) * len(self.projection))

    @property
    def _next_year(self) -> BoolArray:
        """Mark the steps of both measures that will be known in a year."""
        projection = self.projection
        return np.tile(projection.steps.diagonal <= projection.history.grid.valuation + 1, 2)

    def over_one_year(self) -> Forecast:
        covariance, known = self.projection.moments.covariance, self._next_year
        root, scale = _correlation_root(covariance[np.ix_(known, known)])
        slopes = cho_solve((root, True), scale[:, None] * covariance[known, self._own]).T * scale
        # Only next year's cells will have been seen to scatter about their shares.
        sharing = replace(self.sharing, variances=self.sharing.variances * known[self._own])
        return replace(self, sharing=sharing, slopes=slopes)

    def emergence(self, cells: FutureCells) -> FloatArray:
        """Return the variance that each year's news explains: a row an origin, and then the total."""
        projection, covariance = self.projection, self.projection.moments.covariance
        year = np.tile(projection.steps.diagonal - projection.history.grid.valuation - 1, 2)
        order = np.argsort(year, kind="stable")
        # With the steps in order of time, the columns of the root are their successive surprises.
        root, scale = _correlation_root(covariance[np.ix_(order, order)])
        origins = np.arange(cells.grid.shape[0])[:, None] == cells.origin
        sums = np.vstack([origins, np.ones(len(cells))]) @ self.sharing.shares
        crossed = scale[:, None] * (sums @ covariance[self._own, order]).T
        loadings = solve_triangular(root, crossed, lower=True)
        years = np.arange(years_ahead(cells).max(initial=0) + 1)
        return np.asarray(loadings.T**2 @ (year[order, None].clip(0, years[-1]) == years))

    def means(self) -> FloatArray:
        return np.asarray(self.sharing.shares @ self.projection.moments.mean[self._own])

    def reserve(self, cells: FutureCells, title: str) -> Reserve:
        moments, known = self.projection.moments, self._next_year
        whole, estimation = (
            matrix[self._own, self._own].copy()
            if self.slopes is None
            else self.slopes @ matrix[np.ix_(known, known)] @ self.slopes.T
            for matrix in (moments.covariance, moments.estimation)
        )
        parts = (SharedVariances(self.sharing, whole, estimation, x) for x in (True, False))
        return Reserve(cells, self.means(), *parts, title=title, skewed=True)

    @property
    def cost(self) -> int:
        return self.projection.cost + 4 * int(self.sharing.shares.shape[0])

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        # The same seed gives the same shocks for both measures, so their draws are pairs.
        shocks = self.projection.shocks(rng, size)
        expected, outcome = (self._steps(shocks, noisy) for noisy in (False, True))
        shares = self.sharing.shares
        expected, outcome = shares @ expected, shares @ outcome
        if self.sharing.variances.any():
            outcome += self.sharing.noise(rng, size)
        yield Block(0, expected, outcome)

    def _steps(self, shocks: list[Shocks], noisy: bool) -> FloatArray:
        projection = self.projection
        volume = projection.history.volume[projection.steps.origin, None]
        if self.slopes is None:
            return np.asarray(volume * projection.develop(shocks, noisy=noisy)[self.measure])
        mean, known = projection.moments.mean[:, None], self._next_year
        seen = np.concatenate(volume * projection.develop(shocks, noisy=noisy, years=1))[known]
        return np.asarray(mean[self._own] + self.slopes @ (seen - mean[known]))
