"""The estimates as they stood at each diagonal, and each diagonal's forecast from those before."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.lognormal.priors import Prior
from triangle_glm.models.statespace.walks.effects import EffectMap
from triangle_glm.models.statespace.walks.regression import Posterior, Regression, triangular
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class History:
    """Means and variances, stacked on the first axis; NaN where there was no estimate.

    Attributes
    ----------
    effects : ndarray
        By diagonal and effect, from the cells up to that diagonal.
    forecasts : ndarray
        By origin and age, of the linear predictor, from the diagonals before the cell's own.
    entry : ndarray
        The diagonal on which each effect first acts on a cell in the fit.
    """

    effects: FloatArray
    forecasts: FloatArray
    entry: IntArray

    def filtered(self, diagonal: int) -> FloatArray:
        """Return each effect's first estimate, up to a diagonal, that has seen a cell of its own."""
        due = np.arange(diagonal + 1)[:, None] >= self.entry
        ready = due & ~np.isnan(self.effects[0, : diagonal + 1])
        first = self.effects[:, ready.argmax(axis=0), np.arange(len(self.entry))]
        return np.where(ready.any(axis=0), first, np.nan)


def moments(posterior: Posterior, matrix: sparse.csr_array) -> FloatArray:
    """Return the mean and variance of each row of a design; NaN where it has no estimate."""
    both = np.array([matrix @ posterior.mean, posterior.variances(matrix)])
    return np.where(posterior.known(matrix), both, np.nan)


def replay(
    effect_map: EffectMap,
    prior: Prior,
    grid: Grid,
    response: FloatArray,
    variances: Mapping[str, float],
) -> History:
    """Take in the diagonals in turn (Verrall 1989, 4.2).

    This is the filter in square-root information form: the past is carried as a triangular factor
    of the design and the response, so no step's cost grows with the number of cells.
    """
    size, logs, calendar = effect_map.design.shape[1], response.ravel(), grid.calendar.ravel()
    effects = np.full((2, grid.valuation + 1, size), np.nan)
    forecasts, entry = np.full((2, len(logs)), np.nan), np.full(size, grid.valuation + 1)
    past, nobs, posterior = np.zeros((0, size + 1)), 0, None
    for diagonal in range(grid.valuation + 1):
        cells = np.flatnonzero((calendar == diagonal) & ~np.isnan(logs))
        if len(cells):
            matrix = effect_map.design[cells]
            if posterior is not None:
                forecasts[:, cells] = moments(posterior, matrix)
            entry = np.where(abs(matrix).sum(axis=0) > 0, np.minimum(entry, diagonal), entry)
            past = np.vstack([past, np.column_stack([matrix.toarray(), logs[cells]])])
            past, nobs = triangular(past) if len(past) > size else past, nobs + len(cells)
            regression = Regression(
                effect_map, prior, sparse.csr_array(past[:, :-1]), past[:, -1], nobs
            )
            posterior = regression.posterior(variances)
        if posterior is not None:
            effects[:, diagonal] = moments(posterior, sparse.eye_array(size, format="csr"))
    return History(effects, forecasts.reshape(2, *grid.shape), entry)
