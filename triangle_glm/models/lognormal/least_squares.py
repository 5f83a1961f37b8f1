"""The lognormal model, fitted by least squares."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Design, in_span
from triangle_glm.errors import ModelError, check_choice, listing, note
from triangle_glm.models.base import Model
from triangle_glm.models.description import Description
from triangle_glm.models.lognormal import diagnostics
from triangle_glm.models.lognormal.calendar_walk import with_walk
from triangle_glm.models.lognormal.estimators import ESTIMATORS, estimate, moments
from triangle_glm.models.lognormal.levels import families
from triangle_glm.models.lognormal.model import LogLinearModel
from triangle_glm.models.lognormal.moments import Gaussian
from triangle_glm.models.lognormal.nonpositive import Logs
from triangle_glm.models.lognormal.regression import Regression
from triangle_glm.models.lognormal.results import LogLinearResults
from triangle_glm.models.run_on import DevPeriods
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel

# A residual standard deviation below this, on the log scale, is rounding.
_EXACT = 1e-10


@with_options
class LogNormal(LogLinearModel):
    """A linear model of the logarithms of the increments, fitted by least squares.

    ``log(increment / exposure)`` is normal with mean ``x'b`` and variance ``scale / weight``.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> reserve = tg.LogNormal(tg.datasets.load("taylor_ashe")).fit().reserve()
    >>> round(reserve.total, -2), round(reserve.se, -2)
    (17652100.0, 2706700.0)
    """

    negatives: str | Formula | None = option(
        None,
        kind="formula",
        label="Formula of the negative amounts",
        doc="""With either mixture, a formula for the logs of the negative increments. It models
        ``log(-increment / exposure)`` in the negative cells, as in ``"dev"`` (Verrall 1989, 6.2), and
        needs three more of them than it has coefficients. By default a negative amount is one of
        those seen.""",
    )

    def estimate(self) -> LogNormalResults:
        logs = self._logs(free_origins=self._formula.has_factor("row"))
        try:
            design = Design(self._formula, self.triangle.grid, logs.cells)
        except ModelError:
            self._refuse_short_origins(logs)
            # A fault of the formula itself is raised here; only one of rank is put down to zeros.
            Design(self._formula, self.triangle.grid, logs.cells, for_priors=True)
            with logs.explained():
                raise
        regression = Regression(logs, design, self._weights)
        df = regression.degrees_of_freedom(len(design.names))
        return LogNormalResults(self, regression, df)

    def _refuse_short_origins(self, logs: Logs) -> None:
        """Name the origins that have fewer cells than coefficients of their own."""
        grid, counts = self.triangle.grid, logs.cells.sum(axis=1)
        if not {":", "*", "/"} & set(self._formula.text):
            return
        own = len(families(Design(self._formula, grid, logs.cells, for_priors=True), "row"))
        if not (short := (counts > 0) & (counts < own)).any():
            return
        last = int(np.argmax(short)) - 1
        shared = f", share a curve by writing C(np.minimum(origin, {last})) for row" * (last > 0)
        raise ModelError(
            f"Too short for a curve of its own: {grid.name_origins(short)}, with "
            f"{listing(counts[short])} cell(s) in the fit for {own} coefficients. Use EmpiricalBayes "
            f"with exchangeable='row' to borrow from the other origins{shared}, or use one shape "
            "for all, as in 'row + hoerl(dev)'."
        ) from None


class LogNormalResults(LogLinearResults):
    """A fitted `LogNormal`, with the members of every model's results and those below.

    ``fitted`` holds the unbiased estimates. ``residuals`` also has the kind ``"log"``.

    Attributes
    ----------
    scale : float
        The variance of the logs: the weighted residual sum of squares over ``df_resid``.
    nobs, df_resid : int
        Cells in the fit, and those less the parameters.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.LogNormal(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.scale, 6), fit.df_resid
    (0.116217, 36)
    """

    bootstrap_methods = ("residual", "parametric")

    def __init__(self, model: Model, regression: Regression, df: int) -> None:
        self.df_resid = self._df = df
        matrix, weight = regression.design.matrix, regression.weight
        params, self._unscaled = _linalg.least_squares(matrix, weight, regression.response)
        scale = float((regression.residuals(params) ** 2).sum()) / df
        scale = scale if scale > _EXACT**2 * weight.mean() else 0.0
        super().__init__(model, regression, params, scale * self._unscaled, scale)

    @cached_property
    def statsmodels(self) -> Any:
        """The statsmodels OLS or WLS fit of the logs, over the cells in it, origin by origin.

        It is built when first asked for, for up to 20 million cells times coefficients. Its
        ``predict`` also takes a table of cells, and gives the logs for a unit of exposure.
        """
        from statsmodels.regression.linear_model import OLS, WLS

        from triangle_glm.models.by_cell import RegressionByCell

        regression, design = self._regression, self._design
        data = regression.response, design.for_statsmodels()
        model = OLS(*data) if regression.weights is None else WLS(*data, weights=regression.weight)
        model.data.xnames = list(design.names)
        # The design has passed a rank check that, unlike statsmodels', ignores its columns' units.
        model.df_resid, model.df_model = self.df_resid, len(design.names) - model.k_constant
        return RegressionByCell(model.fit(method="qr"), design, self.triangle)

    def _r_squared(self) -> float:
        """Measure the logs from their mean if the formula has a constant, and else from zero."""
        logs, weight = self._regression.response, self._regression.weight
        if in_span(self._design.matrix, np.ones((len(logs), 1))).all():
            logs = logs - np.average(logs, weights=weight)
        return 1 - self.scale * self.df_resid / float(weight @ logs**2)

    @property
    def title(self) -> str:
        return f"Lognormal: {self._design.formula.text}"

    def _titled(self, estimator: str) -> str:
        return f"Lognormal, {ESTIMATORS[estimator]}: {self._design.formula.text}"

    def _leverage(self) -> FloatArray:
        return self._regression.weight * _linalg.quadratic_forms(
            self._design.matrix, self._unscaled
        )

    def _means(self, gaussian: Gaussian) -> FloatArray:
        return estimate(gaussian, "unbiased", self.df_resid, self.nobs)

    def reserve(
        self,
        *,
        dev_periods: DevPeriods = None,
        earned: Any = None,
        basis: str | None = None,
        estimator: str = "unbiased",
    ) -> Reserve:
        """Return the reserve with its analytic prediction error.

        Parameters
        ----------
        dev_periods, earned, basis
            As for every model.
        estimator : {"unbiased", "ml", "predictive", "first_order"}
            Finney's unbiased estimate, with unbiased variances; maximum likelihood; the predictive
            mean of Christofides; or maximum likelihood with a first-order bias correction.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.LogNormal(tg.datasets.load("uk_motor"), "row + I(dev == 0) + dev").fit()
        >>> reserve = fit.reserve(dev_periods=13, estimator="predictive")
        >>> round(reserve.total), round(reserve.se)
        (34377, 2742)
        """
        check_choice("estimator", estimator, ESTIMATORS)
        self.on_basis(basis)
        return self._reserve(partial(self.project, estimator=estimator), dev_periods, earned)

    def project(self, cells: FutureCells, estimator: str = "unbiased") -> Reserve:
        future = self._future(cells)
        self._warn_of_wide_errors(cells, future)
        found = moments(future, estimator, self.df_resid, self.nobs)
        if place := _name_negatives(cells, found.mean):
            fact = f"The unbiased estimate is negative at {place}, where the data say very little."
            if (cells.add_by_origin(found.mean) < 0).any():
                raise ModelError(f"{fact} Use fewer parameters, or estimator='first_order'.")
            note(f"{fact} It is kept, since raising it would bias the total.")
        logs = self._logs.estimated_by(estimator)
        reserve = logs.reserve(cells, found, title=self._titled(estimator), df=self.df_resid)
        return with_walk(reserve, self._design, self._params, self._covariance)

    def bootstrap(
        self,
        draws: int = 10_000,
        *,
        seed: int | np.random.Generator | None = None,
        method: str | None = None,
        dev_periods: DevPeriods = None,
        threads: int | None = None,
        earned: Any = None,
        basis: str | None = None,
        estimator: str = "unbiased",
    ) -> ReserveSample:
        """Simulate the outcome, with both estimation and process error.

        Parameters
        ----------
        draws, seed, dev_periods, threads, earned, basis
            As for every model.
        method : {"residual", "parametric"}, optional
            Resample the leverage-adjusted residuals of the logs (the default), or draw normal ones.
        estimator : {"unbiased", "ml", "predictive", "first_order"}
            The draws are centred on this estimator's reserve. ``"predictive"`` gives the refitted
            means with no correction for bias.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> sample = tg.LogNormal(tg.datasets.load("taylor_ashe")).fit().bootstrap(seed=1)
        >>> round(sample.total, -6), round(sample.se, -6)
        (18000000.0, 3000000.0)
        """
        method = self.bootstrap_methods[0] if method is None else method
        check_choice("method", method, self.bootstrap_methods)
        check_choice("estimator", estimator, ESTIMATORS)
        self.on_basis(basis)
        sampler = partial(self.sampler, method=method, estimator=estimator)
        title = f"{self._titled(estimator)}, {method} bootstrap"
        return self._simulate(sampler, title, draws, seed, threads, dev_periods, earned)

    def sampler(self, cells: FutureCells, method: str, estimator: str = "unbiased") -> Kernel:
        future = self._future(cells)
        self._warn_of_wide_errors(cells, future)
        mean = estimate(future, estimator, self.df_resid, self.nobs)
        if place := _name_negatives(cells, mean):
            raise ModelError(
                f"The unbiased estimate is negative at {place}, so lognormal draws cannot be "
                "centred on it. Use fewer parameters, or estimator='first_order'."
            )
        logs = self._logs.estimated_by(estimator)
        if method == "parametric" or self.scale == 0 or not len(cells):
            return self._walking(logs.kernel(cells, future, mean=mean), cells)
        pool = self._studentized[~np.isnan(self._studentized)]
        if not pool.std() > 1e-6:
            raise ModelError("The residuals are all alike, so use method='parametric'.")
        roots = np.sqrt(self._regression.weight * self.scale)
        projection = _linalg.projection(self._design.matrix, self._unscaled, roots)
        pool = (pool - pool.mean()) / pool.std()
        kernel = logs.kernel(cells, future, mean=mean, loading=projection, pool=pool)
        return self._walking(kernel, cells)

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        if self._logs.mixture is not None or self._logs.shift or not len(cells):
            return None
        future = self._future(cells)
        return diagnostics.gradient(self._regression, self._unscaled, cells, future, self._means)

    def describe(self) -> Description:
        facts: dict[str, object] = {"Residual degrees of freedom": self.df_resid}
        if self.scale > 0:
            facts["R-squared of the logs"] = self._r_squared()
        ratio = "increment" if self.triangle.arrays.exposure is None else "increment / exposure"
        note = f"Least squares on log({ratio}). Fitted values are unbiased estimates."
        return self._description(facts, note)


def _name_negatives(cells: FutureCells, mean: FloatArray) -> str:
    return cells.grid.name_cells(cells.scatter(mean) < 0) if (mean < 0).any() else ""
