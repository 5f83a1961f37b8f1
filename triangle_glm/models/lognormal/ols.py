"""The lognormal model, fitted by least squares (Verrall 1989, chapter 2; Christofides 1997).

    log(increment / exposure) = x'b + e,    e ~ N(0, scale / weight)

patsy builds the design, and statsmodels' OLS or WLS fits it. Sparse least squares takes a design that
is too large to hold dense. `finney` has the four estimators of a cell's mean, with their errors. The
bootstrap refits by one projection (Neuhaus 2014, 8.3).
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Design, in_span
from triangle_glm.errors import ModelError, check_choice, listing
from triangle_glm.models.base import Results
from triangle_glm.models.finney import ESTIMATORS
from triangle_glm.models.hooks import Description
from triangle_glm.models.lognormal.empirical_bayes import level_coefficients
from triangle_glm.models.lognormal.nonpositive import Logs
from triangle_glm.models.lognormal.results import (
    LogLinearModel,
    LogLinearResults,
    LogRegression,
)
from triangle_glm.models.trends import (
    SELECTION_ERROR_OPTION,
    VARIANCE_KNOTS_OPTION,
    fit_by_age,
    with_future_trend,
)
from triangle_glm.models.weights import check_exposure
from triangle_glm.patterns.tails import DevPeriods, periods_of
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.earned import EarnedLike
from triangle_glm.reserves.simulation import Seed

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import RegressionResultsWrapper

# A residual standard deviation below this, on the log scale, is rounding.
_EXACT = 1e-10
# Cells times coefficients up to which the design is made dense for statsmodels: rows and columns for
# about 12 years of months. At 10 years statsmodels takes 0.3 s, and sparse least squares 0.01 s.
MAX_DENSE_ENTRIES = 3_000_000
# The relative step in the variance for a numerical derivative.
_STEP = 1e-5


@with_options
class LogNormal(LogLinearModel["LogNormalResults"]):
    """A linear model of the logarithms of the increments, fitted by least squares.

    ``log(increment / exposure)`` is normal with mean ``x'b`` and variance ``scale / weight``.

    Notes
    -----
    The model needs more cells than parameters, since a mean depends on the variance. A curve for each
    origin, ``"row * hoerl(dev)"``, needs three cells in each. Let the youngest share one, as in
    ``"C(np.minimum(origin, 7)) * hoerl(dev)"``, or use `EmpiricalBayes`.

    Small amounts have large logs. A warning says if the predictive means add up to over twice the
    medians, and if the reserve or its error is far from Mack's, as for `GLM`. The analytic error takes
    up to 100,000 future cells. Its time grows as the cube of the triangle's size if the formula is an
    origin's part plus an age's, and otherwise as the fourth power.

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
        needs three more of them than it has coefficients. A cell's mean is then ``p P - q N``,
        with the chances ``p`` and ``q`` of each sign and the two lognormal means ``P`` and ``N``. These
        logs are always drawn as normal, and have no residuals. By default a negative amount is one of
        those seen.""",
    )
    variance_knots: Sequence[Hashable] | None = VARIANCE_KNOTS_OPTION
    selection_error: float = SELECTION_ERROR_OPTION

    def estimate(self) -> LogNormalResults:
        check_exposure(self.triangle, free_origins=Formula(self.formula).has_factor("row"))
        return fit_by_age(self, self._fit_with)  # type: ignore[no-any-return]

    def _fit_with(self, weights: FloatArray | None) -> LogNormalResults:
        formula, grid = Formula(self.formula), self.triangle.grid
        logs = Logs(self.triangle, self.options, weights)
        try:
            design = Design(formula, grid, logs.cells)
        except ModelError:
            # A fault of the formula itself is raised here; only one of rank is put down to zeros.
            _refuse_short_origins(Design(formula, grid, logs.cells, for_priors=True))
            with logs.explained():
                raise
        return LogNormalResults(self, LogRegression(logs, design, weights))


def _refuse_short_origins(design: Design) -> None:
    """Name the origins that have fewer cells than coefficients of their own."""
    counts, own = design.cells.sum(axis=1), len(level_coefficients(design, "row"))
    short = (counts > 0) & (counts < own)
    if short.any() and {":", "*", "/"} & set(design.formula.text):
        raise ModelError(
            f"Too short for a curve of its own: {design.grid.name_origins(short)}, with "
            f"{listing(counts[short])} cell(s) in the fit for {own} coefficients. Use EmpiricalBayes "
            "with exchangeable='row' to borrow from the other origins; let the youngest share a curve, "
            "as in 'C(np.minimum(origin, 7)) * hoerl(dev)'; or use one shape for all, as in "
            "'row + hoerl(dev)'."
        ) from None


class LogNormalResults(LogLinearResults):
    """A fitted `LogNormal`, with the members of every model's results and those below.

    ``fitted`` holds the unbiased estimates. ``residuals`` also has the kind ``"log"``, and the
    standardised ones are on that scale too. Tests of the coefficients use Student's t.

    Attributes
    ----------
    scale : float
        The variance of the logs: the weighted residual sum of squares over ``df_resid``.
    nobs, df_resid : int
        Cells in the fit, and those less the parameters.
    llf, aic, bic : float
        Of the logs, as in statsmodels. They compare formulas for the same cells, but not with a GLM.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.LogNormal(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.scale, 6), fit.df_resid
    (0.116217, 36)
    """

    bootstrap_methods = ("residual", "parametric")
    _fitted_estimator = _estimator = "unbiased"
    # The title of a reserve names its estimator.
    _subtitle = ""

    def __init__(self, model: LogNormal, data: LogRegression) -> None:
        size = len(data.design.names)
        self._solution, self.df_resid = data, data.degrees_of_freedom(size)
        self._by_statsmodels = len(data.response) * size <= MAX_DENSE_ENTRIES
        if self._by_statsmodels:
            fit = self.statsmodels
            data.params, data.unscaled_covariance = fit.params, fit.normalized_cov_params
            scale = float(fit.scale)
        else:
            data.params, data.unscaled_covariance = _linalg.least_squares(
                data.design.matrix, data.weight, data.response
            )
            scale = float((data.residuals() ** 2).sum()) / self.df_resid
        super().__init__(model, data, scale if scale > _EXACT**2 * data.weight.mean() else 0.0)

    @cached_property
    def statsmodels(self) -> RegressionResultsWrapper:
        """The statsmodels OLS or WLS fit of the logs, over the cells in it, origin by origin.

        Its ``predict`` also takes a table of cells, and gives the logs for a unit of exposure. Where
        sparse least squares gave the estimates, it is fitted when first asked for, for up
        to 20 million cells times coefficients.
        """
        from triangle_glm.models.by_cell import fit_least_squares

        data = self._solution
        weight = None if data.weights is None else data.weight
        return fit_least_squares(data.design, data.logs.triangle, data.response, weight)

    @property
    @np.errstate(divide="ignore")
    def llf(self) -> float:
        """The log-likelihood of the logs, at the maximum likelihood estimate of their variance."""
        if self._by_statsmodels:
            return float(self.statsmodels.llf)
        variances = self.scale * self.df_resid / self.nobs / self._solution.weight
        return float(-(np.log(2 * np.pi * variances) + 1).sum() / 2)

    @property
    def title(self) -> str:
        return f"Lognormal{self._subtitle}: {self._formula.text}"

    def _as_regression(self) -> tuple[FloatArray, FloatArray, float]:
        """Return the logs, their weights, and the residual sum of squares."""
        return self._solution.response, self._solution.weight, self.scale * self.df_resid

    def _with_estimator(self, estimator: str) -> LogNormalResults:
        check_choice("estimator", estimator, ESTIMATORS)
        other = copy.copy(self)
        other._estimator, other._subtitle = estimator, f", {ESTIMATORS[estimator]}"
        return other

    def reserve(
        self,
        *,
        dev_periods: DevPeriods = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        future_trend: float | None = None,
        future_trend_se: float | None = None,
        estimator: str = "unbiased",
    ) -> Reserve:
        """Return the reserve with its analytic prediction error.

        Parameters
        ----------
        dev_periods, earned, basis, future_trend, future_trend_se
            As for every model.
        estimator : {"unbiased", "ml", "predictive", "first_order"}
            Finney's unbiased estimate, with unbiased variances; maximum likelihood; the predictive
            mean of Christofides; or maximum likelihood with a first-order bias correction. The
            estimation error of the two by likelihood includes their distance from the unbiased one.
            The predictive error takes the variance of the logs as known.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.LogNormal(tg.datasets.load("uk_motor"), "row + I(dev == 0) + dev").fit()
        >>> reserve = fit.reserve(dev_periods=13, estimator="predictive")
        >>> round(reserve.total), round(reserve.se)
        (34377, 2742)
        """
        fit = with_future_trend(self, future_trend, future_trend_se)
        return Results.reserve(
            fit._with_estimator(estimator),
            dev_periods=periods_of(fit, dev_periods),
            earned=earned,
            basis=basis,
        )

    def bootstrap(
        self,
        draws: int = 10_000,
        *,
        seed: Seed = None,
        method: str | None = None,
        dev_periods: DevPeriods = None,
        threads: int | None = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        future_trend: float | None = None,
        future_trend_se: float | None = None,
        estimator: str = "unbiased",
    ) -> ReserveSample:
        """Simulate the outcome, with both estimation and process error.

        Parameters
        ----------
        draws, seed, dev_periods, threads, earned, basis, future_trend, future_trend_se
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
        fit = with_future_trend(self, future_trend, future_trend_se)
        return Results.bootstrap(
            fit._with_estimator(estimator),
            draws,
            seed=seed,
            method=method,
            dev_periods=periods_of(fit, dev_periods),
            threads=threads,
            earned=earned,
            basis=basis,
        )

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        """Return the slope of the unbiased reserve in each increment.

        A log moves the coefficients by ``(X'WX)^-1 x w``, and the log of the variance by
        ``2 w e / sum(w e**2)``. The slope of the reserve in the latter is taken numerically.
        """
        logs, data = self._logs, self._solution
        if logs.mixture is not None or logs.shift or not len(cells):
            return None
        future, exposure = self._future(cells), cells.pick(logs.slope(cells.grid))
        by_coefficient = (exposure * future.estimate) @ future.matrix
        by_log = data.weight * (
            data.design.matrix @ (self._solution.unscaled_covariance @ by_coefficient)
        )
        if self.scale > 0:
            low, high = (
                exposure
                @ replace(future, covariance=k * future.covariance, noise=k * future.noise).estimate
                for k in (1 - _STEP, 1 + _STEP)
            )
            errors = data.residuals()
            by_log += (high - low) / _STEP * errors * np.sqrt(data.weight) / (errors @ errors)
        slopes = np.zeros(logs.cells.shape)
        slopes[logs.cells] = by_log / self.triangle.arrays.incremental[logs.cells]
        return slopes

    def describe(self) -> Description:
        logs, weight = self._solution.response, self._solution.weight
        facts: dict[str, object] = {"Residual degrees of freedom": self.df_resid}
        if self.scale > 0:
            # The logs are measured from their mean if the formula has a constant, and else from zero.
            if in_span(self._solution.design.matrix, np.ones((len(logs), 1))).all():
                logs = logs - np.average(logs, weights=weight)
            facts["R-squared of the logs"] = 1 - self.scale * self.df_resid / float(
                weight @ logs**2
            )
        facts["Solver"] = (
            f"statsmodels {type(self.statsmodels.model).__name__}"
            if self._by_statsmodels
            else "sparse least squares"
        )
        ratio = "increment" if self.triangle.arrays.exposure is None else "increment / exposure"
        note = f"Least squares on log({ratio}). Fitted values are unbiased estimates."
        return self._description(facts, note)
