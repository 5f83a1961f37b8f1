"""The regression of the logs and its results, which the three lognormal models share.

``log(increment / exposure)`` is normal, with mean ``x'b`` and variance ``scale / weight``. The models
differ only in how they reach a normal distribution for ``b``. From there on the reserve, its draws and
the diagnostics are the same.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula
from triangle_glm.design.matrix import Design, Rectangle
from triangle_glm.errors import ModelError, note
from triangle_glm.models import hooks
from triangle_glm.models.base import Model
from triangle_glm.models.finney import Gaussian
from triangle_glm.models.inference import (
    FormulaResults,
    development_table,
)
from triangle_glm.models.lognormal.nonpositive import (
    NONPOSITIVE_OPTION,
    SHIFT_OPTION,
    Logs,
    check_treatment,
)
from triangle_glm.models.weights import check_exposure, future_weights, weights_on
from triangle_glm.patterns.tails import DevPeriods, periods_of
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid, per_origin_or_cell

_Fit = TypeVar("_Fit", bound="LogLinearResults")


@with_options
class LogLinearModel(Model[_Fit]):
    """The options that the lognormal models share."""

    triangle: Triangle
    formula: str | Formula = option(
        CHAIN_LADDER,
        kind="formula",
        label="Formula",
        doc="""The terms of the linear predictor, as for `GLM`. ``"row * hoerl(dev)"`` gives each
        origin a curve of its own.""",
        kw_only=False,
    )
    weights: ArrayLike | None = option(
        None,
        kind="shaped",
        label="Weights",
        doc="""Prior weights, by origin or by cell with the future cells included. They divide the
        variances of the logs, and a weight of zero leaves a past cell out. In a mixture they apply to
        the positive amounts only.""",
    )
    nonpositive: str = NONPOSITIVE_OPTION
    shift: float | None = SHIFT_OPTION

    def __post_init__(self) -> None:
        super().__post_init__()
        check_treatment(self.options)
        self._weights: FloatArray | None = None
        if self.weights is not None:
            self._weights = per_origin_or_cell(self.weights, self.triangle.grid, "weights")

    def _regression(self) -> LogRegression:
        """Return the logs, on a design that keeps the coefficients which only a prior informs."""
        check_exposure(self.triangle)
        logs = Logs(self.triangle, self.options, self._weights)
        design = Design(Formula(self.formula), self.triangle.grid, logs.cells, for_priors=True)
        return LogRegression(logs, design, self._weights)


class LogRegression:
    """The logs with their design, and the coefficients once a model has estimated them.

    Attributes
    ----------
    weights : ndarray or None
        As the user gave them, future cells included.
    response, weight : ndarray
        Of the cells in the fit.
    params, unscaled_covariance : ndarray
        The model sets these.
    identified : ndarray of bool
        A coefficient that has neither data nor a prior is not. It is held at zero and never shown.
    """

    params: FloatArray
    unscaled_covariance: FloatArray

    def __init__(self, logs: Logs, design: Design, weights: FloatArray | None) -> None:
        self.logs, self.design, self.weights = logs, design, weights
        self.response = logs.response[logs.cells]
        self.weight = weights_on(weights, design.grid)[logs.cells]
        self.identified: BoolArray = np.ones(len(design.names), dtype=bool)

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.design.names)[self.identified]

    def residuals(self) -> FloatArray:
        """Return the residuals, each times the root of its weight."""
        return (self.response - self.design.matrix @ self.params) * np.sqrt(self.weight)

    def leverage(self) -> FloatArray:
        return self.weight * _linalg.quadratic_forms(self.design.matrix, self.unscaled_covariance)

    def degrees_of_freedom(self, rank: int) -> int:
        """Return the cells less ``rank`` parameters, refusing a fit that leaves none."""
        if len(self.response) <= rank:
            with self.logs.explained():
                raise ModelError(
                    f"The model has as many parameters as cells ({rank}), so there is no estimate "
                    "of the variance, on which a lognormal mean depends. Use a formula with fewer "
                    "parameters, or the GLM."
                )
        return len(self.response) - rank


class LogLinearResults(FormulaResults):
    """Normal coefficients of the logs, with the covariance ``scale * unscaled_covariance``."""

    # The estimators of the fitted values and of a reserve's means, from `finney.ESTIMATORS`.
    _fitted_estimator = _estimator = "predictive"

    _solution: LogRegression

    def __init__(self, model: LogLinearModel[Any], fit: LogRegression, scale: float) -> None:
        self.model, self.triangle, self._formula = model, model.triangle, fit.design.formula
        self._solution, self._logs, self._shown = fit, fit.logs, fit.identified
        self.scale, self.nobs = scale, len(fit.response)

    def _rectangle(self, grid: Grid, needed: BoolArray | bool = False) -> Rectangle:
        """Return the design on a grid, refusing if a needed cell has no estimate."""
        rectangle = self._solution.design.on(grid)
        unknown = dict(rectangle.unknown_by_term)
        for term, columns in self._solution.design.terms.items():
            if len(hidden := columns[~self._solution.identified[columns]]):
                unknown[term] = unknown.get(term, False) | rectangle.touching(hidden)
        rectangle = replace(rectangle, unknown_by_term=unknown)
        with self._logs.explained():
            rectangle.require((self._logs.slope(grid) > 0) & needed)
        return rectangle

    def _future(self, cells: FutureCells) -> Gaussian:
        """Return the distribution of the future cells' logs."""
        rectangle = self._rectangle(cells.grid, cells.grid.future)
        matrix = rectangle.rows(cells.origin, cells.dev)
        matrix = _linalg.scaled(matrix, cells.pick(self._logs.slope(cells.grid)) > 0)
        return self._gaussian(
            matrix,
            future_weights(self._solution.weights, cells),
            cells.pick(rectangle.offset),
            cells,
        )

    def _whole(self, rectangle: Rectangle) -> Gaussian:
        """Return the logs on a rectangle; a cell with a weight of zero is given the average."""
        weight = weights_on(self._solution.weights, rectangle.grid).ravel()
        weight = np.where(weight > 0, weight, self._solution.weight.mean())
        return self._gaussian(rectangle.matrix, weight, rectangle.offset.ravel())

    def _gaussian(
        self,
        matrix: _linalg.Matrix,
        weight: FloatArray,
        offset: FloatArray,
        cells: FutureCells | None = None,
    ) -> Gaussian:
        estimates, df = (
            (self._solution.params, self._covariance),
            self.nobs - len(self._solution.params),
        )
        estimator = self._fitted_estimator if cells is None else self._estimator
        return Gaussian(
            matrix,
            *estimates,
            self.scale / weight,
            cells=cells,
            estimator=estimator,
            df=df,
            offset=offset,
        )

    def _checked_future(self, cells: FutureCells) -> Gaussian:
        future = self._future(cells)
        self._logs.warn_of_wide_errors(cells, future, "Use fewer parameters")
        return future

    def expected(self) -> FloatArray:
        rectangle = self._rectangle(self.triangle.grid)
        mean = self._whole(rectangle).estimate.reshape(self.triangle.shape)
        return self._logs.expected(np.where(rectangle.known, mean, np.nan))

    def _log_residuals(self) -> FloatArray:
        residuals = self._logs.response.copy()
        residuals[self._logs.cells] -= self._solution.design.matrix @ self._solution.params
        return residuals

    def _weighted_residuals(self) -> FloatArray:
        return self._log_residuals() * np.sqrt(
            weights_on(self._solution.weights, self.triangle.grid)
        )

    def standardized(self) -> FloatArray:
        """Return log residuals over their standard deviations; NaN where the fit is exact by design."""
        residuals, cells = self._weighted_residuals(), self._logs.cells
        residuals[cells] = _linalg.standardised(residuals[cells], 1 - self._solution.leverage())
        return residuals * (self.scale**-0.5 if self.scale > 0 else 0.0)

    def _residual_kinds(self) -> dict[str, Any]:
        return super()._residual_kinds() | {"log": self._log_residuals}

    def _project(self, cells: FutureCells) -> Reserve:
        future = self._checked_future(cells)
        if (negative := cells.scatter(future.estimate) < 0).any():
            place = cells.grid.name_cells(negative)
            fact = f"The unbiased estimate is negative at {place}, where the data say very little."
            if (cells.add_by_origin(future.estimate) < 0).any():
                raise ModelError(f"{fact} Use fewer parameters, or estimator='first_order'.")
            note(f"{fact} It is kept, since raising it would bias the total.")
        return self._logs.reserve(cells, future, title=self.title, df=self.df_resid)

    def _sampler(self, cells: FutureCells, method: str) -> Kernel:
        """Draw from the normal distribution of the coefficients, or refit on resampled residuals."""
        future, loading, pool = self._checked_future(cells), None, None
        if method == "residual" and self.scale > 0 and len(cells):
            pool = hooks.residual_pool(self.standardized())
            roots = np.sqrt(self._solution.weight * self.scale)
            loading = _linalg.projection(
                self._solution.design.matrix, self._solution.unscaled_covariance, roots
            )

        return self._logs.kernel(cells, future, loading=loading, pool=pool)

    def check_reasonableness(self, reserve: Reserve) -> None:
        self._logs.compare_with_mack(reserve, self._weighted_residuals, self)

    def linearize(self) -> hooks.Linearization:
        """Return the regression of the logs, whose hat matrix allows for any prior."""
        gain = np.sqrt(self._solution.weight / self.scale)
        root = _linalg.scaled(self._solution.design.matrix, gain) @ _linalg.psd_root(
            self._covariance
        )
        return hooks.Linearization(self._logs.cells, root, gain)

    def development(self, *, dev_periods: DevPeriods = None) -> pd.DataFrame:
        """Return the development pattern by age, with standard errors (Verrall 1989, 2.8).

        The columns are ``factor`` (from the age before), ``share`` of the ultimate, the running
        share ``developed``, an ``_se`` for each, and ``step``, which names the factor's two ages. If
        the formula gives the origins different patterns, this is the pattern of their sum.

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

    def _description(self, facts: dict[str, object], remark: str) -> hooks.Description:
        """Return the summary, given the model's own facts and a remark on its estimates."""
        shared = {"Cells in the fit": self.nobs, "Parameters": len(self._solution.names)}
        facts = shared | self._logs.facts | {"Variance of the logs": self.scale} | facts
        tables = {}
        if (negatives := self._logs.negatives) is not None:
            fit, names = negatives.fit, negatives.design.names
            params, errors = pd.Series(fit.params, names), pd.Series(fit.bse, names)
            tables["Negative amounts"] = hooks.coefficient_table(params, errors, negatives.df)
        return self._with_coefficients(hooks.Description(facts, tables, [remark]))
