"""A fit's residuals, and what they would look like if its model were true.

SimulatedResiduals are not independent: those of a row and column fit sum to zero along every row and column.
To first order they are ``(I - H)**0.5 z`` for independent errors ``z`` and a hat matrix
``H = root @ root.T``, so each family of models needs only to say what its ``root`` is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.base import Results
from triangle_glm.models.hooks import ROUNDING
from triangle_glm.triangles.grid import Grid

# The simulated residuals are the same in every call, so that a p-value can be quoted.
_SEED = 1989
# The draws for up to so many cells. With `MOST_ENTRIES`, they keep the checks under about 600 MB.
_DRAWS = {1000: 1999, 10_000: 499, np.inf: 199}
# Cells times effects, which is the size of a root: a little over 240 origins by 240 ages.
MOST_ENTRIES = 15_000_000
_MOST_SKEW = 6.0


@dataclass(frozen=True, eq=False)
class SimulatedResiduals:
    """The residuals of a fit beside simulated ones; vectors run over ``rectangle[cells]``.

    Attributes
    ----------
    values : ndarray
        Standardised residuals with a column for each cell. The first row is observed and the others
        are simulated.
    spread : ndarray
        What each was divided by to allow for its leverage.
    gain : ndarray
        What a unit on the scale of the effects adds to a cell, in standard deviations.
    group : ndarray
        Cells of one group share an estimate of their variance.
    df : float
        The residual degrees of freedom.
    skewed : bool
        Whether the model's own errors are skewed.
    """

    grid: Grid
    cells: BoolArray
    values: FloatArray
    spread: FloatArray
    gain: FloatArray
    group: IntArray
    fitted: FloatArray
    df: float
    skewed: bool

    @classmethod
    def of(cls, fit: Results) -> SimulatedResiduals | None:
        """Return None if the fit leaves no residuals, or only zeros, or is `too_large`."""
        if too_large(fit):
            return None
        residuals = fit.standardized()
        if not (np.abs(residuals) > ROUNDING).any():
            return None
        linear = fit.linearize()
        cells, root = linear.cells, linear.root
        spread = np.sqrt(np.maximum(1 - (root**2).sum(axis=1), 0.0))
        if linear.errors is None:
            observed = residuals[cells] * spread
        else:
            observed = linear.errors - root @ (root.T @ linear.errors)
        kept = (spread > 1e-4) & ~np.isnan(observed)
        if not (np.abs(observed[kept]) > ROUNDING).any():
            return None
        errors = np.vstack([observed, _simulate(root, linear.skewness)])[:, kept]
        spread, shown = spread[kept], np.zeros(cells.shape, dtype=bool)
        shown[cells] = kept
        group = np.unique(np.nonzero(shown)[1] * linear.scale_by_age, return_inverse=True)[1]
        members = np.eye(group.max() + 1)[group]
        scale = np.sqrt(errors**2 @ members / (spread**2 @ members))
        return cls(
            fit.triangle.grid,
            shown,
            errors / np.maximum(scale, 1e-300)[:, group] / spread,
            spread,
            linear.gain[kept],
            group,
            fit.expected()[shown],
            float(spread @ spread),
            bool(np.any(linear.skewness)),
        )


def too_large(fit: Results) -> bool:
    """Tell whether a matrix of the fit's cells by its rows and columns would pass the limit."""
    return int(fit.triangle.arrays.observed.sum()) * sum(fit.triangle.shape) > MOST_ENTRIES


def _simulate(root: FloatArray, skewness: FloatArray | float) -> FloatArray:
    """Draw rows with covariance ``I - root @ root.T`` from normal or shifted gamma errors."""
    rng = np.random.default_rng(_SEED)
    size = (next(draws for most, draws in _DRAWS.items() if len(root) <= most), len(root))
    if np.any(skewness):
        shape = 4 / np.clip(skewness, 1e-3, _MOST_SKEW) ** 2
        errors = (rng.standard_gamma(shape, size) - shape) / np.sqrt(shape)
    else:
        errors = rng.standard_normal(size)
    values, vectors = np.linalg.eigh(root.T @ root)
    # (I - RR')**0.5 = I - R f(R'R) R' with f(v) = 1 / (1 + (1 - v)**0.5).
    rest = np.sqrt(np.where(values > 1 - 1e-8, 0.0, 1 - values))
    return np.asarray(errors - (errors @ root) @ ((vectors / (1 + rest)) @ vectors.T) @ root.T)
