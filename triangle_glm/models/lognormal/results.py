"""What the fits of the three lognormal models share."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.effects import calendar_table, development_table, hankel_note
from triangle_glm.design.matrix import Rectangle
from triangle_glm.errors import warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Model, Results
from triangle_glm.models.description import Description, coefficient_table
from triangle_glm.models.lognormal import diagnostics
from triangle_glm.models.lognormal.calendar_walk import walking, with_walk
from triangle_glm.models.lognormal.caveats import widest_log
from triangle_glm.models.lognormal.moments import Gaussian
from triangle_glm.models.lognormal.nonpositive import Logs
from triangle_glm.models.lognormal.regression import Regression
from triangle_glm.models.run_on import DevPeriods, periods_of
from triangle_glm.models.weights import future_weights, weights_on
from triangle_glm.models.yardstick import Compared, heaviest_future, heaviest_residuals, warn_if_far
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.triangles.grid import Grid

# The error of a total may take time in the square of its cells, so beyond this it is not volunteered.
_QUICK_CELLS = 2500


class LogLinearResults(Results):
    """Normal coefficients of the logs. The reserve is the predictive one unless overridden."""

    # Of the t distribution, where the model has one.
    _df: int | None = None

    def __init__(
        self,
        model: Model,
        regression: Regression,
        params: FloatArray,
        covariance: FloatArray,
        scale: float,
        unidentified: BoolArray | None = None,
    ) -> None:
        self.model, self.triangle = model, model.triangle
        self._regression, self._logs, self._design = regression, regression.logs, regression.design
        self._params, self._covariance = params, covariance
        # Coefficients with neither data nor a prior are held at zero and never shown.
        self._shown = np.ones(len(params), bool) if unidentified is None else ~unidentified
        self.scale, self.nobs = scale, len(regression.response)

    @property
    def _names(self) -> list[str]:
        return [name for name, shown in zip(self._design.names, self._shown, strict=True) if shown]

    @property
    def params(self) -> pd.Series:
        """The coefficients, on the log scale."""
        return pd.Series(self._params[self._shown], index=self._names, name="params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        errors = np.sqrt(np.maximum(np.diag(self._covariance), 0.0))
        return pd.Series(errors[self._shown], index=self._names, name="bse")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.LogNormal(tg.datasets.load("uk_motor")).fit().cov_params().shape
        (13, 13)
        """
        return self._square(self._covariance)

    def _square(self, matrix: FloatArray) -> pd.DataFrame:
        shown = matrix[np.ix_(self._shown, self._shown)]
        return pd.DataFrame(shown, index=self._names, columns=self._names)

    def _rectangle(self, grid: Grid, needed: BoolArray | bool = False) -> Rectangle:
        """Return the design on a grid, refusing if a needed cell has no estimate."""
        rectangle = self._design.on(grid)
        unknown = dict(rectangle.unknown_by_term)
        for term, columns in self._design.terms.items():
            if len(hidden := columns[~self._shown[columns]]):
                unknown[term] = unknown.get(term, False) | rectangle.touching(hidden)
        rectangle = Rectangle(grid, rectangle.matrix, unknown)
        with self._logs.explained():
            rectangle.require(self._logs.needed(grid) & needed)
        return rectangle

    def _gaussian(self, matrix: Matrix, weight: FloatArray) -> Gaussian:
        return Gaussian(matrix, self._params, self._covariance, self.scale / weight)

    def _future(self, cells: FutureCells) -> Gaussian:
        matrix = self._rectangle(cells.grid, cells.grid.future).rows(cells.origin, cells.dev)
        matrix = _linalg.scaled(matrix, cells.pick(self._logs.needed(cells.grid)))
        weight = future_weights(self._regression.weights, cells)
        return replace(self._gaussian(matrix, weight), cells=cells)

    def _means(self, gaussian: Gaussian) -> FloatArray:
        return gaussian.mean

    def _whole(self, rectangle: Rectangle) -> Gaussian:
        """Return every cell of a rectangle; one left out by a weight of zero is given the average."""
        weight = weights_on(self._regression.weights, rectangle.grid).ravel()
        weight = np.where(weight > 0, weight, self._regression.weight.mean())
        return self._gaussian(rectangle.matrix, weight)

    def expected(self) -> FloatArray:
        grid = self.triangle.grid
        rectangle = self._rectangle(grid)
        mean = self._means(self._whole(rectangle)).reshape(grid.shape)
        expected = self._logs.expected(grid, np.where(rectangle.known, mean, np.nan))
        return np.where(np.isfinite(expected), expected, np.nan)

    def _on_rectangle(self, values: FloatArray) -> FloatArray:
        rectangle = np.full(self.triangle.shape, np.nan)
        rectangle[self._logs.cells] = values
        return rectangle

    @cached_property
    def _studentized(self) -> FloatArray:
        """Log residuals over their standard deviations; NaN where the fit is exact by design."""
        spread = 1 - self._leverage()
        adjusted = self._regression.residuals(self._params) / np.sqrt(
            np.where(spread > 1e-8, spread, np.nan)
        )
        return adjusted * (self.scale**-0.5 if self.scale > 0 else 0.0)

    @property
    def _spare(self) -> float:
        """The cells less the effective number of parameters."""
        return self.nobs - float(self._leverage().sum())

    def _leverage(self) -> FloatArray:
        forms = _linalg.quadratic_forms(self._design.matrix, self._covariance)
        return self._regression.weight * forms / self.scale

    def standardized(self) -> FloatArray:
        return self._on_rectangle(self._studentized)

    def _log_residuals(self) -> FloatArray:
        return self._on_rectangle(self._regression.response - self._design.matrix @ self._params)

    def _residual_kinds(self) -> dict[str, Any]:
        return super()._residual_kinds() | {"log": self._log_residuals}

    def project(self, cells: FutureCells) -> Reserve:
        future = self._future(cells)
        self._warn_of_wide_errors(cells, future)
        reserve = self._logs.reserve(cells, future.moments(), title=self.title, df=self._spare)
        return with_walk(reserve, self._design, self._params, self._covariance)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        future = self._future(cells)
        self._warn_of_wide_errors(cells, future)
        return self._walking(self._logs.kernel(cells, future), cells)

    def _walking(self, kernel: Kernel, cells: FutureCells) -> Kernel:
        return walking(kernel, cells, self._design, self._params, self._covariance)

    def _warn_of_wide_errors(self, cells: FutureCells, future: Gaussian) -> None:
        warn_of_wide_errors(self._logs, cells, future, "Use fewer parameters")

    def _vet(self, reserve: Reserve) -> None:
        quick = isinstance(reserve, ReserveSample) or len(reserve.future) <= _QUICK_CELLS
        warn_if_far(self.triangle, reserve, partial(self._explain, reserve), error=quick)

    def _explain(self, reserve: Reserve, figure: Compared) -> str:
        """Return the cause of a reserve or an error that is far from Mack's, and the remedy."""
        cells = reserve.future
        if not len(cells):
            return heaviest_future(reserve)
        future = self._future(cells)
        size = cells.pick(self._logs.line(cells.grid)[0]) * future.mean
        residuals = self._on_rectangle(self._regression.residuals(self._params))
        return (
            f"{self._logs.remark}{heaviest_future(reserve)} The logs' "
            f"{widest_log(cells, future, size)}, and a lognormal {figure} grows steeply with that. "
            f"{heaviest_residuals(self.triangle.grid, residuals)} Exclude outlying small cells, or "
            "use the GLM or Mack."
        )

    def linearize(self) -> hooks.Linearization:
        return diagnostics.linearize(self._regression, self._covariance, self.scale)

    def panels(self) -> list[hooks.Effect]:
        if not len(self.params):
            return super().panels()
        constant = self._logs.line(self.triangle.grid)[1]
        return diagnostics.log_linear_panels(self, self._design, self._covariance, constant)

    def development(self, *, dev_periods: DevPeriods = None) -> pd.DataFrame:
        """Return the development pattern by age, with standard errors (Verrall 1989, 2.8).

        The columns are ``factor`` (from the age before), ``share`` of the ultimate, the running
        share ``developed``, and an ``_se`` for each. If the formula gives the origins different
        patterns, this is the pattern of their sum.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.LogNormal(tg.datasets.load("christofides_small")).fit()
        >>> (100 * fit.development()["share"]).round(1).tolist()
        [53.7, 33.7, 8.9, 3.8]
        """
        grid = self.triangle.grid.extended(periods_of(self, dev_periods))
        rectangle = self._rectangle(grid, True)
        whole = self._whole(rectangle)
        with np.errstate(all="ignore"):
            mean = np.exp(whole.predictor + whole.noise / 2).reshape(grid.shape)
            return development_table(grid, *self._logs.by_age(rectangle, mean, self._covariance))

    def calendar_effects(self) -> pd.DataFrame:
        """Return each observed diagonal's log ``effect`` under ``hankel(calendar)``, and its ``se``.

        The effects have zero sum and zero trend.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("de_vylder")
        >>> fit = tg.LogNormal(tri, "row + column + hankel(calendar)").fit()
        >>> fit.calendar_effects()["effect"].round(4).tolist()
        [0.0035, 0.031, 0.0075, -0.1222, 0.0801]
        """
        return calendar_table(self._design, self._params, self._covariance)

    def _description(self, facts: dict[str, object], note: str) -> Description:
        shared = {"Cells in the fit": self.nobs, "Parameters": len(self._names)}
        variance = {"Variance of the logs": self.scale}
        tables = {"Coefficients": coefficient_table(self.params, self.bse, self._df)}
        if (negatives := self._logs.negatives) is not None:
            params = pd.Series(negatives.params, negatives.design.names)
            errors = pd.Series(np.sqrt(np.diag(negatives.covariance)), params.index)
            tables["Negative amounts"] = coefficient_table(params, errors, negatives.df)
        notes = [note]
        if "hankel(calendar)" in self._design.terms:
            tables["Calendar effects"] = self.calendar_effects()
            notes.append(hankel_note(self._design))
        return Description(shared | self._logs.facts | variance | facts, tables, notes)


def warn_of_wide_errors(logs: Logs, cells: FutureCells, future: Gaussian, remedy: str) -> None:
    """Warn if the predictive means add up to over twice the medians."""
    slope = cells.pick(logs.line(cells.grid)[0])
    with np.errstate(all="ignore"):
        excess = slope * (future.mean - 2 * np.exp(future.predictor))
        if not excess.sum() > 0:
            return
    warn(
        f"The logs are very uncertain: their {widest_log(cells, future, excess)}. The reserve and "
        f"its error then rest on the far tail of the lognormal and are unreliable. {remedy}, "
        "exclude outlying small cells, or compare with the GLM.",
        stake=excess.sum() + slope @ np.exp(future.predictor),
    )
