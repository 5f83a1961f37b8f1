"""A log-linear model of the sizes of the negative increments (Verrall 1989, 6.2).

Given which cells are negative, their sizes are a second lognormal regression, with a formula and a
variance of its own and independent of the first. It is fitted by least squares without weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Design
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.lognormal import estimators
from triangle_glm.models.lognormal.caveats import widest_log
from triangle_glm.models.lognormal.draws import LogLinearKernel
from triangle_glm.models.lognormal.moments import Gaussian, Moments
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles.grid import Grid

# A lognormal mean turns on the variance of the logs, of which fewer residuals say next to nothing.
FEWEST_SPARE = 3
_REMEDY = (
    "Give negatives= fewer parameters, as in 'dev' or '1', or leave it out to use the average "
    "negative amount."
)


@dataclass(frozen=True, eq=False)
class Negatives:
    """The regression of ``log(-increment / exposure)``, and the estimator of its means."""

    design: Design
    params: FloatArray
    covariance: FloatArray
    scale: float
    df: int
    estimator: str = "unbiased"

    @classmethod
    def of(cls, formula: Formula, grid: Grid, amounts: FloatArray, cells: BoolArray) -> Negatives:
        """Fit the negative ``cells`` of a rectangle of amounts for a unit of exposure."""
        logs = np.log(-amounts[cells])
        _check_count(grid, cells, 1)
        with _explained(formula):
            design = Design(formula, grid, cells)
        _check_count(grid, cells, len(design.names))
        params, unscaled = _linalg.least_squares(design.matrix, np.ones(len(logs)), logs)
        df = len(logs) - len(params)
        scale = float(((logs - design.matrix @ params) ** 2).sum()) / df
        return cls(design, params, scale * unscaled, scale, df)

    @property
    def nobs(self) -> int:
        return self.df + len(self.params)

    @property
    def facts(self) -> dict[str, object]:
        return {
            "Formula of the negative amounts": self.design.formula.text,
            "Negative cells": self.nobs,
            "Variance of their logs": self.scale,
        }

    def require(self, grid: Grid, needed: BoolArray) -> None:
        """Refuse to project cells on which the formula has no estimate."""
        with _explained(self.design.formula):
            self.design.on(grid).require(needed)

    def _means(self, gaussian: Gaussian) -> FloatArray:
        return estimators.estimate(gaussian, self.estimator, self.df, self.nobs)

    def _whole(self, grid: Grid) -> Gaussian:
        with _explained(self.design.formula):
            return Gaussian(self.design.on(grid).matrix, self.params, self.covariance, self.scale)

    def expected(self, grid: Grid) -> FloatArray:
        """Return the mean size of a negative amount in each cell; NaN where there is no estimate."""
        mean = self._means(self._whole(grid)).reshape(grid.shape)
        return np.where(self.design.on(grid).known, mean, np.nan)

    def plug_in(self, grid: Grid) -> FloatArray:
        """Return the lognormal means at the estimates, whose logs are linear in the coefficients."""
        return np.exp(self._whole(grid).predictor + self.scale / 2).reshape(grid.shape)

    def _future(self, cells: FutureCells, weight: FloatArray) -> Gaussian:
        """Return the logs of cells whose sizes count in the reserve with a ``weight``."""
        self.require(cells.grid, cells.scatter(weight) > 0)
        matrix = _linalg.scaled(
            self.design.on(cells.grid).rows(cells.origin, cells.dev), weight > 0
        )
        future = Gaussian(matrix, self.params, self.covariance, self.scale, cells=cells)
        with np.errstate(all="ignore"):
            excess = weight * (future.mean - 2 * np.exp(future.predictor))
            doubtful = excess.sum() > 0 or (weight * self._means(future) < 0).any()
        if doubtful:
            importance = np.where(weight > 0, future.spread, np.nan)
            warn(
                "The logs of the negative amounts are very uncertain: their "
                f"{widest_log(cells, future, importance)}. The allowance for negative amounts and "
                f"its error are then unreliable. {_REMEDY}"
            )
        return future

    def moments(self, cells: FutureCells, weight: FloatArray) -> Moments:
        """Return the means and errors of the sizes of future negative amounts."""
        return estimators.moments(self._future(cells, weight), self.estimator, self.df, self.nobs)

    def kernel(self, cells: FutureCells, weight: FloatArray) -> LogLinearKernel:
        """Return normal draws of the logs, whose residuals are as a rule too few to resample."""
        future = self._future(cells, weight)
        mean = np.where(weight > 0, self._means(future), 0.0)
        if (mean < 0).any():
            raise ModelError(
                "The unbiased estimate of a negative amount has the wrong sign at "
                f"{cells.grid.name_cells(cells.scatter(mean) < 0)}, so lognormal draws cannot be "
                f"centred on it. {_REMEDY}"
            )
        return LogLinearKernel.of(future, mean)


def _check_count(grid: Grid, cells: BoolArray, parameters: int) -> None:
    if (count := int(cells.sum())) < parameters + FEWEST_SPARE:
        remedy = "Leave out negatives= to use the average negative amount."
        raise ModelError(
            f"Too few increments are negative for a model of their own: {count}, at "
            f"{grid.name_cells(cells)}, where {parameters} coefficient(s) and a variance need "
            f"{parameters + FEWEST_SPARE}. {_REMEDY if parameters > 1 else remedy}"
        )


@contextmanager
def _explained(formula: Formula) -> Iterator[None]:
    """Say that an error concerns the second formula."""
    try:
        yield
    except ModelError as error:
        raise ModelError(
            f"negatives={formula.text!r} is fitted to the negative increments alone. {error} {_REMEDY}"
        ) from None
