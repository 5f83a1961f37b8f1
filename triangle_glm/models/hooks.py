"""The records that a fit gives to its summary, checks and plots, and shared parts of its draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError
from triangle_glm.models.weights import exposure_on
from triangle_glm.triangles import Triangle

# The size of every check, and the standardised residual below which a fit counts as exact.
LEVEL, ROUNDING = 0.05, 1e-6


class Linearization(NamedTuple):
    """A fit as a weighted regression; vectors run over ``rectangle[cells]``.

    Attributes
    ----------
    root : ndarray
        Cells by parameters: the hat matrix is ``root @ root.T``.
    gain : ndarray
        The derivative of each cell's mean in its linear predictor, in standard deviations.
    errors : ndarray, optional
        Residuals before any allowance for leverage, if the standardised ones will not give them.
    """

    cells: BoolArray
    root: FloatArray
    gain: FloatArray
    errors: FloatArray | None = None
    skewness: FloatArray | float = 0.0
    scale_by_age: bool = False


class Effect(NamedTuple):
    """Estimates along one axis of the triangle.

    Attributes
    ----------
    se : ndarray
        NaN where there is none.
    share : bool
        Whether the estimates read best as percentages.
    logged : bool
        Whether the errors are symmetric on the log scale.
    prior, actual : ndarray, optional
        A prior's values, and the data's own, to set beside the estimates.
    """

    title: str
    axis: str
    labels: Sequence[object]
    estimate: FloatArray
    se: FloatArray
    share: bool = False
    logged: bool = False
    prior: FloatArray | None = None
    actual: FloatArray | None = None


class Check(NamedTuple):
    """A row of ``fit.checks()``."""

    statistic: float
    p_value: float
    verdict: str


def untested(reason: str) -> Check:
    return Check(np.nan, np.nan, f"Not tested: {reason}.")


def orthonormal(matrix: _linalg.Matrix) -> FloatArray:
    """Return orthonormal columns that span those of a matrix."""
    return np.asarray(matrix @ _linalg.whitening(_linalg.gram(matrix)))


def level_root(cells: BoolArray, gain: FloatArray, *, origins: bool) -> FloatArray:
    """Return `Linearization.root` for a level at each age, and with ``origins`` at each origin."""
    origin, dev = np.nonzero(cells)
    dummies = [_linalg.indicators(dev, cells.shape[1])]
    if origins:
        dummies.append(_linalg.indicators(origin, cells.shape[0]))
    return orthonormal(_linalg.scaled(_linalg.beside(dummies), gain))


def linearized_by_age(cells: BoolArray, gain: FloatArray) -> Linearization:
    """Return the regression of a model that has a factor and a variance for each age."""
    return Linearization(cells, level_root(cells, gain, origins=False), gain, scale_by_age=True)


def per_exposure(triangle: Triangle) -> tuple[FloatArray, str]:
    """Return each origin's exposure, and the words for it in a panel's title."""
    exposure = exposure_on(triangle, triangle.grid).mean(axis=1)
    unit = "" if triangle.arrays.exposure is None else " per unit of exposure"
    return np.where(exposure > 0, exposure, np.nan), unit


def shares(ages: Sequence[object], share: FloatArray) -> Effect:
    return Effect(
        "Share of the ultimate", "Age", ages, share[: len(ages)], np.full(len(ages), np.nan), True
    )


@dataclass(frozen=True)
class Description:
    """The contents of a summary: single statistics, titled tables and lines of text."""

    facts: dict[str, object] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def coefficient_table(params: pd.Series, bse: pd.Series, df: float | None = None) -> pd.DataFrame:
    """Return estimates with t tests on ``df`` degrees of freedom, or z tests, and 95% intervals."""
    from scipy import special

    letter, freedom = ("z", 1e12) if df is None else ("t", max(df, 1))
    ratio = params / bse.where(bse > 0)
    reach = special.stdtrit(freedom, 0.975) * bse
    columns = {"coef": params, "std err": bse, letter: ratio}
    columns[f"P>|{letter}|"] = 2 * special.stdtr(freedom, -ratio.abs())
    return pd.DataFrame(columns | {"[0.025": params - reach, "0.975]": params + reach})


# Draws


def residual_pool(residuals: FloatArray, variance: float = 1.0) -> FloatArray:
    """Return the residuals that are not NaN, centred and scaled to unit variance, for resampling.

    ``variance`` is the one that the model gives them.
    """
    pool = residuals[~np.isnan(residuals)]
    if variance > 0 and not pool.var() > 1e-12 * variance:
        raise ModelError("The residuals are all alike, so use method='parametric'.")
    return _linalg.safe_divide(pool - pool.mean(), pool.std())


def unit_gamma(rng: np.random.Generator, shape: FloatArray) -> FloatArray:
    """Draw gamma multipliers of mean 1 and variance ``1 / shape``.

    They are exactly 1 where the shape is zero, undefined, or so large that the variance is rounding.
    """
    random = (shape > 0) & (shape < 1e24)
    draws = rng.standard_gamma(np.where(random, shape, 1.0))
    # In place, since these arrays are the largest of a bootstrap.
    np.divide(draws, shape, out=draws, where=random)
    draws[~random] = 1.0
    return draws
