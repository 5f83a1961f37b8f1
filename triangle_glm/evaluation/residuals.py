"""A fit's residuals, and what they would look like if its model were true.

Residuals are not independent: those of a row and column fit sum to zero along every row and column.
To first order they are ``(I - H)**0.5 z`` for independent errors ``z`` and a hat matrix
``H = root @ root.T``, so each family of models needs only to say what its ``root`` is.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.base import Results
from triangle_glm.models.credibility.results import CredibilityResults
from triangle_glm.models.glm.results import GLMResults
from triangle_glm.models.link_ratio.links import multiplier
from triangle_glm.models.link_ratio.mack import MackResults
from triangle_glm.models.link_ratio.results import LinkRatioResults
from triangle_glm.models.lognormal.moments import square_root
from triangle_glm.models.lognormal.results import LogLinearResults
from triangle_glm.triangles.grid import Grid

# The simulated residuals are the same in every call, so that a p-value can be quoted.
_SEED = 1989
_DRAWS, _DRAWS_IF_LARGE, _LARGE = 1999, 499, 1000
_ROUNDING = 1e-6
_MOST_SKEW = 6.0


class _Linear(NamedTuple):
    """A fit as a weighted regression; vectors run over ``rectangle[cells]``.

    Attributes
    ----------
    root : ndarray
        Cells by parameters.
    gain : ndarray
        What a unit on the scale of the effects adds to a cell, in standard deviations.
    errors : ndarray, optional
        Residuals before any allowance for leverage, if the standardised ones will not give them.
    """

    cells: BoolArray
    root: FloatArray
    gain: FloatArray
    errors: FloatArray | None = None
    skewness: FloatArray | float = 0.0
    scale_by_age: bool = False


def _orthonormal(matrix: FloatArray) -> FloatArray:
    sizes = np.linalg.norm(matrix, axis=0)
    matrix = matrix[:, sizes > 0] / sizes[sizes > 0]
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    return np.asarray(matrix @ (vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])))


def _levels(cells: BoolArray, gain: FloatArray, *, origins: bool) -> FloatArray:
    """Return the root of a level for each age, and perhaps for each origin."""
    origin, dev = np.nonzero(cells)
    dummies = [np.eye(cells.shape[1])[dev]] + [np.eye(cells.shape[0])[origin]] * origins
    return _orthonormal(np.hstack(dummies) * gain[:, None])


def _of_glm(fit: GLMResults) -> _Linear:
    solution, family = fit._solution, fit._problem.family
    mean = solution.observed_mean
    gain = np.abs(mean) * np.sqrt(fit._weight / family.variance(mean))
    # A gamma's skewness is twice its coefficient of variation, and a Tweedie's `power` times it.
    multiple = 0.0 if family.power <= 0 else max(family.power, 2.0)
    if getattr(fit, "lognormal_corrections", None) is not None:
        multiple = 0.0
    skewness = multiple * np.sqrt(fit.scale) / gain
    root = _orthonormal(solution.design.matrix * gain[:, None])
    return _Linear(solution.cells, root, gain, skewness=skewness)


def _of_logs(fit: LogLinearResults) -> _Linear:
    gain = np.sqrt(fit._regression.weight / fit.scale)
    root = (fit._design.matrix * gain[:, None]) @ square_root(fit._covariance)
    return _Linear(fit._logs.cells, root, gain)


def _of_links(fit: LinkRatioResults, residuals: FloatArray) -> _Linear:
    cells = ~np.isnan(residuals) & (np.abs(residuals) > _ROUNDING).any(axis=0)
    gain = np.ones(cells.sum())
    if isinstance(fit, MackResults):
        before = fit._links.before[cells[:, 1:]]
        gain = np.sqrt(np.abs(multiplier(before, fit.model._alpha) * before))
    # Each age has its own sigma, so only the gains within an age can be compared.
    dev = np.nonzero(cells)[1]
    gain = gain / np.sqrt(np.bincount(dev, gain**2)[dev] / np.bincount(dev)[dev])
    return _Linear(cells, _levels(cells, gain, origins=False), gain, scale_by_age=True)


def _of_credibility(fit: CredibilityResults, residuals: FloatArray) -> _Linear:
    """Take out whatever a whole origin or age shares, which the levels and pattern do in part."""
    volume, mean = fit._rectangle(fit.triangle._grid), fit._expected()
    noise = fit._linear.structure.dispersion[:-1, None] * np.abs(volume)
    cells = fit._experience.cells & (noise > 0) & (mean != 0)
    deviation = np.sqrt(noise[cells])
    gain, errors = mean[cells] / deviation, fit._response_residuals()[cells] / deviation
    skewness = (1 if fit.model._counts else 2) / np.abs(gain)
    return _Linear(cells, _levels(cells, gain, origins=True), gain, errors, skewness)


def _of_filtered_links(fit: Any, residuals: FloatArray) -> _Linear:
    from triangle_glm.models.statespace.link_ratio.curves import Curves

    grid, point, cells = fit.triangle._grid, fit.params.to_numpy()[None], ~np.isnan(residuals)
    curves, step = Curves.at(point, grid), np.nonzero(cells)[1] - 1
    effects = square_root(fit._likelihood.effects(point).covariance[0])
    deviation = np.sqrt(fit._smoothed_logs[2][cells[:, 1:]])
    root = (
        curves.pattern[0, step, None] * effects[step]
        + curves.calendar[0, step, None] * effects[grid.shape[1] - 1 + grid.calendar[cells]]
    )
    return _Linear(cells, root / deviation[:, None], np.ones(len(step)))


def _of_walks(fit: Any) -> _Linear:
    cells = fit._logs.cells
    design = fit.model._structure.design[np.flatnonzero(cells)]
    root = design @ fit._posterior.loading / np.sqrt(fit._noise)
    return _Linear(cells, root, np.ones(len(root)))


def _of_claims(fit: Any, residuals: FloatArray) -> _Linear:
    """Take out what a whole origin or age shares: the severities and the pattern do so in part."""
    mean, variance = fit._past
    cells = ~np.isnan(residuals) & (mean != 0)
    gain = mean[cells] / np.sqrt(variance[cells])
    root = _levels(cells, gain, origins=True)
    # Claims are more skewed than a gamma: a lognormal has three times its coefficient of variation.
    return _Linear(cells, root, gain, residuals[cells], 3 / np.abs(gain))


def _linear(fit: Results, residuals: FloatArray) -> _Linear:
    if isinstance(fit, GLMResults):
        return _of_glm(fit)
    if isinstance(fit, LogLinearResults):
        return _of_logs(fit)
    if isinstance(fit, LinkRatioResults):
        return _of_links(fit, residuals)
    if isinstance(fit, CredibilityResults):
        return _of_credibility(fit, residuals)
    # These are known by a member, since importing their classes takes a second.
    if hasattr(type(fit), "_predictor"):
        return _of_walks(fit)
    if hasattr(type(fit), "_past"):
        return _of_claims(fit, residuals)
    if hasattr(type(fit), "_smoothed_logs"):
        return _of_filtered_links(fit, residuals)
    # Any other model is taken to be near one of rows and columns with equal variances.
    cells = ~np.isnan(residuals)
    gain = np.ones(cells.sum())
    root = _levels(cells, gain, origins=True)
    errors = residuals[cells] * np.sqrt(np.maximum(1 - (root**2).sum(axis=1), 0.0))
    return _Linear(cells, root, gain, errors)


@dataclass(frozen=True, eq=False)
class Residuals:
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
    def of(cls, fit: Results) -> Residuals | None:
        """Return None if the fit leaves no residuals, or only zeros."""
        residuals = fit._standardized()
        if not (np.abs(residuals) > _ROUNDING).any():
            return None
        linear = _linear(fit, residuals)
        cells, root = linear.cells, linear.root
        spread = np.sqrt(np.maximum(1 - (root**2).sum(axis=1), 0.0))
        if linear.errors is None:
            observed = residuals[cells] * spread
        else:
            observed = linear.errors - root @ (root.T @ linear.errors)
        kept = (spread > 1e-4) & ~np.isnan(observed)
        if not (np.abs(observed[kept]) > _ROUNDING).any():
            return None
        errors = np.vstack([observed, _simulate(root, linear.skewness)])[:, kept]
        spread, shown = spread[kept], np.zeros(cells.shape, dtype=bool)
        shown[cells] = kept
        group = np.unique(np.nonzero(shown)[1] * linear.scale_by_age, return_inverse=True)[1]
        members = np.eye(group.max() + 1)[group]
        scale = np.sqrt(errors**2 @ members / (spread**2 @ members))
        return cls(
            fit.triangle._grid,
            shown,
            errors / np.maximum(scale, 1e-300)[:, group] / spread,
            spread,
            linear.gain[kept],
            group,
            fit._expected()[shown],
            float(spread @ spread),
            bool(np.any(linear.skewness)),
        )


def _simulate(root: FloatArray, skewness: FloatArray | float) -> FloatArray:
    """Draw rows with covariance ``I - root @ root.T`` from normal or shifted gamma errors."""
    rng = np.random.default_rng(_SEED)
    size = (_DRAWS if len(root) <= _LARGE else _DRAWS_IF_LARGE, len(root))
    if np.any(skewness):
        shape = 4 / np.clip(skewness, 1e-3, _MOST_SKEW) ** 2
        errors = (rng.standard_gamma(shape, size) - shape) / np.sqrt(shape)
    else:
        errors = rng.standard_normal(size)
    values, vectors = np.linalg.eigh(root.T @ root)
    # (I - RR')**0.5 = I - R f(R'R) R' with f(v) = 1 / (1 + (1 - v)**0.5).
    rest = np.sqrt(np.where(values > 1 - 1e-8, 0.0, 1 - values))
    return np.asarray(errors - (errors @ root) @ ((vectors / (1 + rest)) @ vectors.T) @ root.T)
