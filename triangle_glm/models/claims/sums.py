"""Weighted sums of future payments: by cohort for process error, by cell for estimation error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.claims.development import Development


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights by cohort and lag, with the group of the sum in which each counts.

    In a sum by origin or in total a cohort lies in one group. In a sum by calendar period each of
    its lags lies in a different one, which is ``by_lag``. Results have a row for each cohort, and
    accordingly one column or one for each lag.
    """

    weights: FloatArray
    group: IntArray
    count: int
    by_lag: bool

    def dot(self, values: FloatArray, power: int = 1) -> FloatArray:
        terms = values * (self.weights if power == 1 else self.weights**power)
        return terms if self.by_lag else terms.sum(axis=1, keepdims=True)

    def quadratic(self, covariance: FloatArray, band: IntArray) -> FloatArray:
        if self.by_lag:
            return self.dot(np.einsum("btt->bt", covariance)[band], 2)
        moved = np.empty_like(self.weights)
        for which, matrix in enumerate(covariance):
            moved[band == which] = self.weights[band == which] @ matrix
        return self.dot(moved)

    def total(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.group.ravel(), values.ravel(), self.count).astype(float)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The estimation error of future cells, linear in independent standard variables.

    Attributes
    ----------
    parts : list of (development, own, allocated, coefficients)
        One for each `ErrorForm`. If the development's means are out by ``e``, the cells are out by
        ``own @ e - allocated @ (coefficients @ e)``. Both matrices are sparse, with a row a cell.
    trend : ndarray
        What one standard error of the trend does to each cell.
    """

    parts: list[tuple[Development, Any, Any, FloatArray]]
    trend: FloatArray

    def loadings(self, sums: Any) -> FloatArray:
        """Return the loadings of the sums that the rows of a sparse matrix make of the cells."""
        columns = [(sums @ self.trend)[:, None]]
        for development, own, allocated, coefficients in self.parts:
            (bands, lags), error = development.mean.shape, development.error
            by_age = (sums @ allocated).toarray().reshape(-1, bands, lags).transpose(1, 0, 2)
            through = (by_age @ coefficients).transpose(1, 0, 2).reshape(-1, bands * lags)
            gradient = (sums @ own).toarray() - through
            columns.append(gradient @ error.reshape(bands * lags, error.shape[2]))
        return np.hstack(columns)

    def shocks(self, rng: np.random.Generator, size: int) -> list[FloatArray]:
        """Draw errors of the trend and of each development's means, to be shared by all cohorts."""
        errors = (development.error for development, *_ in self.parts)
        moves = [np.tensordot(e, rng.standard_normal((e.shape[2], size)), 1) for e in errors]
        return [rng.standard_normal(size), *moves]

    def response(self, shocks: list[FloatArray]) -> FloatArray:
        """Return the change of each cell in each draw."""
        change, size = np.outer(self.trend, shocks[0]), len(shocks[0])
        for (_, own, allocated, coefficients), move in zip(self.parts, shocks[1:], strict=True):
            change += own @ move.reshape(-1, size) - allocated @ (coefficients @ move).reshape(
                -1, size
            )
        return change
