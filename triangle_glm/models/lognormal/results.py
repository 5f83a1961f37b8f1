"""The regression of the logs and its results, which the three lognormal models share.

``log(increment / exposure)`` is normal, with mean ``x'b`` and variance ``scale / weight``. The models
differ only in how they reach a normal distribution for ``b``. From there on the reserve, its draws and
the diagnostics are the same. The GLM also uses the walk of future calendar effects, at the end.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula, hankel_basis
from triangle_glm.design.matrix import Design, Rectangle
from triangle_glm.errors import ModelError, note
from triangle_glm.models import hooks
from triangle_glm.models.base import Model, Results
from triangle_glm.models.hooks import Description, coefficient_table
from triangle_glm.models.inference import (
    FormulaResults,
    calendar_table,
    development_table,
    hankel_note,
)
from triangle_glm.models.lognormal.finney import Gaussian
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
from triangle_glm.reserves.simulation import Block, Kernel, wrapped
from triangle_glm.reserves.uncertainty import Linear
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid, per_origin_or_cell

_POSITIVE_ESTIMATES = "Use fewer parameters, or estimator='first_order'."


@with_options
class LogLinearModel(Model["LogLinearResults"]):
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
        doc="Prior weights, by origin or by cell with the future cells included.",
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
    """The logs with their design, before any way of estimating the coefficients.

    Attributes
    ----------
    weights : ndarray or None
        As the user gave them, future cells included.
    response, weight : ndarray
        Of the cells in the fit.
    """

    def __init__(self, logs: Logs, design: Design, weights: FloatArray | None) -> None:
        self.logs, self.design, self.weights = logs, design, weights
        self.response = logs.response[logs.cells]
        self.weight = weights_on(weights, design.grid)[logs.cells]

    def residuals(self, params: FloatArray) -> FloatArray:
        """Return the residuals, each times the root of its weight."""
        return (self.response - self.design.matrix @ params) * np.sqrt(self.weight)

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
    """Normal coefficients of the logs, with the covariance ``scale * unscaled``.

    Coefficients that are not ``identified`` have neither data nor a prior. They are held at zero and
    never shown.
    """

    # The estimator of the means, from `finney.ESTIMATORS`.
    _estimator = "predictive"

    def __init__(
        self,
        model: LogLinearModel,
        data: LogRegression,
        params: FloatArray,
        unscaled: FloatArray,
        scale: float,
        identified: BoolArray,
    ) -> None:
        self.model, self.triangle = model, model.triangle
        self._data, self._logs, self._design = data, data.logs, data.design
        self._params, self._unscaled, self._covariance = params, unscaled, scale * unscaled
        self._shown, self._names = identified, pd.Index(data.design.names)[identified]
        self.scale, self.nobs = scale, len(data.response)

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
            rectangle.require((self._logs.slope(grid) > 0) & needed)
        return rectangle

    def _future(self, cells: FutureCells) -> Gaussian:
        """Return the distribution of the future cells' logs."""
        matrix = self._rectangle(cells.grid, cells.grid.future).rows(cells.origin, cells.dev)
        matrix = _linalg.scaled(matrix, cells.pick(self._logs.slope(cells.grid)) > 0)
        return self._gaussian(matrix, future_weights(self._data.weights, cells), cells)

    def _whole(self, rectangle: Rectangle) -> Gaussian:
        """Return the logs on a rectangle; a cell with a weight of zero is given the average."""
        weight = weights_on(self._data.weights, rectangle.grid).ravel()
        return self._gaussian(
            rectangle.matrix, np.where(weight > 0, weight, self._data.weight.mean())
        )

    def _gaussian(
        self, matrix: _linalg.Matrix, weight: FloatArray, cells: FutureCells | None = None
    ) -> Gaussian:
        estimates, df = (self._params, self._covariance), self.nobs - len(self._params)
        return Gaussian(
            matrix, *estimates, self.scale / weight, cells=cells, estimator=self._estimator, df=df
        )

    def _checked_future(self, cells: FutureCells) -> Gaussian:
        future = self._future(cells)
        self._logs.warn_of_wide_errors(cells, future, "Use fewer parameters")
        return future

    def expected(self) -> FloatArray:
        rectangle = self._rectangle(self.triangle.grid)
        mean = self._whole(rectangle).estimate.reshape(self.triangle.shape)
        return self._logs.expected(np.where(rectangle.known, mean, np.nan))

    @cached_property
    def _leverage(self) -> FloatArray:
        return self._data.weight * _linalg.quadratic_forms(self._design.matrix, self._unscaled)

    def _log_residuals(self) -> FloatArray:
        residuals = self._logs.response.copy()
        residuals[self._logs.cells] -= self._design.matrix @ self._params
        return residuals

    def _weighted_residuals(self) -> FloatArray:
        return self._log_residuals() * np.sqrt(weights_on(self._data.weights, self.triangle.grid))

    def standardized(self) -> FloatArray:
        """Return log residuals over their standard deviations; NaN where the fit is exact by design."""
        residuals, spread = self._weighted_residuals(), 1 - self._leverage
        residuals[self._logs.cells] /= np.sqrt(np.where(spread > 1e-8, spread, np.nan))
        return residuals * (self.scale**-0.5 if self.scale > 0 else 0.0)

    def _residual_kinds(self) -> dict[str, Any]:
        return super()._residual_kinds() | {"log": self._log_residuals}

    def project(self, cells: FutureCells) -> Reserve:
        future = self._checked_future(cells)
        if (negative := cells.scatter(future.estimate) < 0).any():
            place = cells.grid.name_cells(negative)
            fact = f"The unbiased estimate is negative at {place}, where the data say very little."
            if (cells.add_by_origin(future.estimate) < 0).any():
                raise ModelError(f"{fact} {_POSITIVE_ESTIMATES}")
            note(f"{fact} It is kept, since raising it would bias the total.")
        reserve = self._logs.reserve(cells, future, title=self.title, df=self.df_resid)
        return with_walk(reserve, self._design, self._params, self._covariance)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        """Draw from the normal distribution of the coefficients, or refit on resampled residuals."""
        future, loading, pool = self._checked_future(cells), None, None
        if (negative := cells.scatter(future.estimate) < 0).any():
            raise ModelError(
                f"The unbiased estimate is negative at {cells.grid.name_cells(negative)}, so "
                f"lognormal draws cannot be centred on it. {_POSITIVE_ESTIMATES}"
            )
        if method == "residual" and self.scale > 0 and len(cells):
            residuals = self.standardized()
            pool = residuals[~np.isnan(residuals)]
            if not pool.std() > 1e-6:
                raise ModelError("The residuals are all alike, so use method='parametric'.")
            roots = np.sqrt(self._data.weight * self.scale)
            loading = _linalg.projection(self._design.matrix, self._unscaled, roots)
            pool = (pool - pool.mean()) / pool.std()
        kernel = self._logs.kernel(cells, future, loading=loading, pool=pool)
        return walking(kernel, cells, self._design, self._params, self._covariance)

    def check_reasonableness(self, reserve: Reserve) -> None:
        remedy = "or use the GLM or Mack"
        self._logs.compare_with_mack(reserve, self._future, self._weighted_residuals, remedy)

    def linearize(self) -> hooks.Linearization:
        """Return the regression of the logs, whose hat matrix allows for any prior."""
        gain = np.sqrt(self._data.weight / self.scale)
        root = _linalg.scaled(self._design.matrix, gain) @ _linalg.psd_root(self._covariance)
        return hooks.Linearization(self._logs.cells, root, gain)

    def panels(self) -> list[hooks.Effect]:
        if not len(self.params):
            return super().panels()
        constant = self._logs.intercept(self.triangle.grid)
        return log_linear_panels(self, self._design, self._covariance, constant)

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

    def _description(
        self, facts: dict[str, object], remark: str, df: int | None = None
    ) -> Description:
        """Return the summary, with t tests on ``df`` degrees of freedom or else z tests."""
        shared = {"Cells in the fit": self.nobs, "Parameters": len(self._names)}
        facts = shared | self._logs.facts | {"Variance of the logs": self.scale} | facts
        tables, notes = {"Coefficients": coefficient_table(self.params, self.bse, df)}, [remark]
        if (negatives := self._logs.negatives) is not None:
            fit, names = negatives.fit, negatives.design.names
            params, errors = pd.Series(fit.params, names), pd.Series(fit.bse, names)
            tables["Negative amounts"] = coefficient_table(params, errors, negatives.df)
        if "hankel(calendar)" in self._design.terms:
            tables["Calendar effects"] = self.calendar_effects()
            notes.append(hankel_note(self._design))
        return Description(facts, tables, notes)


def log_linear_panels(
    fit: Results, design: Design, covariance: FloatArray, constant: FloatArray | float = 0.0
) -> list[hooks.Effect]:
    """Return the effects of a fit whose means are ``constant`` plus a multiple of ``exp(x'b)``."""
    mean = fit.expected()
    slopes = design.on(fit.triangle.grid).slopes(mean - constant, axis=1)
    origins = hooks.fitted_totals(fit.triangle, mean, slopes, covariance)
    return [origins, hooks.development_shares(fit), *hooks.calendar_panels(fit)]


# Future calendar effects


def step_variance(design: Design, params: FloatArray, covariance: FloatArray) -> float:
    """Return the variance ``q`` of one period's step in the log calendar effect.

    The differences of the estimated effects have the covariance ``q * diag(gaps)`` plus that of their
    estimation. ``sqrt(q)`` is its posterior median under their restricted likelihood and a flat prior.
    The maximum is often zero, and its 90% intervals held only 83% to 85% of simulated outcomes.
    """
    columns, gaps = design.terms["hankel(calendar)"], np.diff(design.diagonals)
    steps = np.diff(hankel_basis(design.diagonals, design.seasons), axis=0) / np.sqrt(gaps)[:, None]
    # The constraints have taken out the drift and the seasons, so only contrasts of those are seen.
    seasons = np.eye(design.seasons)[design.diagonals % design.seasons]
    fixed = np.column_stack([gaps, np.diff(seasons, axis=0)[:, 1:]]) / np.sqrt(gaps)[:, None]
    contrasts = np.linalg.svd(fixed)[0][:, fixed.shape[1] :].T @ steps
    noise = contrasts @ covariance[np.ix_(columns, columns)] @ contrasts.T
    if np.isnan(noise).any():
        return np.nan
    # On these axes the likelihood is a sum, for all values of q at once.
    values, vectors = np.linalg.eigh(noise)
    squares = (vectors.T @ contrasts @ params[columns]) ** 2
    if not squares.any():
        return 0.0
    deviations = np.linspace(0.005, 3, 300) * np.sqrt(squares.mean())
    variances = deviations[:, None] ** 2 + np.maximum(values, 0.0)
    likelihood = -(np.log(variances) + squares / variances).sum(axis=1) / 2
    below = np.exp(likelihood - likelihood.max()).cumsum()
    return float(np.interp(below[-1] / 2, below, deviations) ** 2)


def _walk_covariances(
    design: Design, params: FloatArray, covariance: FloatArray, cells: FutureCells
) -> FloatArray | None:
    """Return the process and the estimation covariance of the future periods' log effects.

    Under ``hankel(calendar)`` future effects go on from the last one as a random walk; under any other
    formula this is None. The observed effects are a walk with drift, less its least-squares line, which
    the other terms have absorbed and continue. With steps of variance ``q``, the errors of the log
    effects ``h`` and ``k`` periods after the last observed one have the covariance::

        q * min(h, k) + q * h * k * sum(w**2)

    where ``w`` are the weights of the past steps in the line's slope. The first part is process error
    and the second estimation error. A cell is multiplied by a lognormal factor of mean 1 for each.
    """
    terms = {term for term in design.terms if re.search(r"hankel\(.*calendar", term)}
    if design.formula.calendar_walks and (others := terms - {"hankel(calendar)"}):
        raise ModelError(
            f"The term {min(others)} has no single effect for a diagonal to go on from. Write "
            "hankel(calendar) as a term of its own, or hankel(calendar, future='zero')."
        )
    if not (design.formula.calendar_walks and terms and len(cells)):
        return None
    past = design.diagonals - design.diagonals.mean()
    weights = np.cumsum(past)[:-1] / (past @ past)
    ahead = cells.grid.valuation - design.diagonals[-1] + 1.0 + np.arange(cells.periods)
    shapes = np.minimum.outer(ahead, ahead), np.outer(ahead, ahead) * (np.diff(past) @ weights**2)
    return step_variance(design, params, covariance) * np.array(shapes)


def with_walk(
    reserve: Reserve, design: Design, params: FloatArray, covariance: FloatArray
) -> Reserve:
    """Return a reserve with the error of its future calendar effects, if they walk."""
    if (logs := _walk_covariances(design, params, covariance, reserve.future)) is None:
        return reserve
    by_period = _linalg.indicators(reserve.future.ahead, reserve.future.periods)
    process, estimation = (
        Linear(_linalg.scaled(by_period, reserve.mean), np.expm1(x)) for x in logs
    )
    return reserve.replace(uncertainty=reserve.analytic.plus(process, estimation))


def walking(
    kernel: Kernel, cells: FutureCells, design: Design, params: FloatArray, covariance: FloatArray
) -> Kernel:
    """Return a kernel that also draws the future calendar effects, if they walk."""
    if (logs := _walk_covariances(design, params, covariance, cells)) is None:
        return kernel
    return wrapped(kernel, partial(_draw_walk, logs, cells.ahead), 2 * len(cells))


def _draw_walk(
    logs: FloatArray, period: IntArray, blocks: Iterator[Block], rng: np.random.Generator, size: int
) -> Iterator[Block]:
    """Multiply each period by the error of the trend so far, and its outcome also by the walk."""
    step_sd = np.sqrt(np.diff(logs[0].diagonal(), prepend=0.0))[:, None]
    trend_sd = np.sqrt(logs[1].diagonal())[:, None]
    trend = np.exp(trend_sd * (rng.standard_normal(size) - trend_sd / 2))
    steps = step_sd * (rng.standard_normal((len(step_sd), size)) - step_sd / 2)
    both = trend * np.exp(steps.cumsum(axis=0))
    for block in blocks:
        own = period[block.cells]
        yield Block(block.start, block.expected * trend[own], block.outcome * both[own])
