"""Inference on a log-linear regression: statsmodels' tests, and the effects that a fit implies.

The effects are the development pattern, calendar effects, a price index, and row and column factors.
Each is a function ``g(b)`` of the coefficients, with the delta-method variance ``g' Cov(b) g``. The
file ends with the random walk that future calendar effects follow under ``hankel(calendar)``.
"""

from __future__ import annotations

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm import _linalg
from triangle_glm._options import checked_number
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import Formula, hankel_basis, level_label
from triangle_glm.design.matrix import Design, Rectangle, linked, standard_errors
from triangle_glm.errors import ModelError, check_choice, listing, note
from triangle_glm.models import hooks
from triangle_glm.models.results import Results
from triangle_glm.models.trends import trend_panels, trend_table, variance_table
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, wrapped
from triangle_glm.reserves.uncertainty import Linear
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import exact_sums

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModelResults
    from statsmodels.stats.contrast import ContrastResults

# Text such as "a = b", a matrix with a column for each parameter, or that and the constants.
Hypotheses: TypeAlias = "str | ArrayLike | tuple[ArrayLike, ArrayLike]"


class FormulaResults(Results):
    """A fitted regression, with the inference of a statsmodels result.

    A subclass supplies the attributes below, ``llf``, and ``_project`` and
    ``_sampler``, which leave out the random walk of future calendar effects. Its ``_solution`` has
    the ``design``, its ``params`` with their ``unscaled_covariance``, ``leverage()``, and the ``names``
    of those that are shown. The chain ladder's reserve needs none of them, so they are read only when
    wanted.
    """

    nobs: int
    df_resid: int
    _formula: Formula
    scale: float
    _solution: Any
    # The coefficients of the design that are shown, and whether their tests are Student's.
    _shown: BoolArray | slice = slice(None)
    _use_t = True
    # The range of each age, and each range's variance over that of the first: see `fit_by_age`.
    _variance_ranges: IntArray = np.zeros(MAX_PERIODS, dtype=np.intp)
    _variance_ratios: FloatArray = np.ones(1)

    @property
    def _covariance(self) -> FloatArray:
        return np.asarray(self.scale * self._solution.unscaled_covariance)

    @property
    def params(self) -> pd.Series:
        """The coefficients, on the log scale."""
        return pd.Series(
            self._solution.params[self._shown], self._solution.names, name="params", copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        errors = np.sqrt(np.maximum(np.diag(self._covariance), 0.0))
        return pd.Series(errors[self._shown], self._solution.names, name="bse")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.GLM(tg.datasets.load("uk_motor")).fit().cov_params().shape
        (13, 13)
        """
        return self._square(self._covariance)

    def _square(self, matrix: FloatArray) -> pd.DataFrame:
        names = self._solution.names
        return pd.DataFrame(matrix[self._shown][:, self._shown], names, names)

    @property
    def _inference(self) -> LikelihoodModelResults:
        return statsmodels_inference(self.params, self.cov_params(), self.df_resid, self._use_t)

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood at the estimates."""

    @property
    def aic(self) -> float:
        """Akaike's criterion: ``-2 llf`` plus twice the coefficients and ``variance_knots``.

        A quasi-likelihood has no AIC. Its ``llf`` is the extended quasi-likelihood, and this is then
        the quasi-AIC.
        """
        return self._criterion(2.0)

    def _criterion(self, penalty: float) -> float:
        return -2 * self.llf + penalty * (len(self.params) + len(self._variance_ratios) - 1)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: ``-2 llf`` plus ``log(nobs)`` for each that `aic` counts."""
        return self._criterion(float(np.log(max(self.nobs, 1))))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value of each coefficient, as in the summary."""
        return pd.Series(np.array(self._inference.pvalues), self._solution.names, name="pvalues")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``1 - alpha`` confidence interval of each coefficient, as columns 0 and 1.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe"), family="gamma").fit()
        >>> fit.conf_int().loc["column[T.2]"].round(2).tolist()
        [0.6, 1.22]
        """
        return pd.DataFrame(self._inference.conf_int(checked_alpha(alpha)), self._solution.names)

    def t_test(self, r_matrix: Hypotheses, **options: Any) -> ContrastResults:
        """Test linear hypotheses on the coefficients one by one, as statsmodels' ``t_test`` does.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe"), family="gamma").fit()
        >>> bool(fit.t_test("column[T.2] = column[T.3]").pvalue > 0.05)
        True
        """
        return self._inference.t_test(
            linear_restrictions(r_matrix, self._solution.names), **options
        )

    def wald_test(self, r_matrix: Hypotheses, **options: Any) -> ContrastResults:
        """Test linear hypotheses on the coefficients jointly, as statsmodels' ``wald_test`` does.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
        >>> bool(fit.wald_test("column[T.2] = 0, column[T.3] = 0").pvalue < 0.05)
        True
        """
        restrictions = linear_restrictions(r_matrix, self._solution.names)
        return self._inference.wald_test(restrictions, **{"scalar": True} | options)

    def calendar_effects(self) -> pd.DataFrame:
        """Return each observed diagonal's log ``effect`` under ``hankel(calendar)``, and its ``se``.

        The effects have zero sum and zero trend, in which every diagonal counts alike. One that is
        excluded has no effect. With annual origins and finer ages, ``column`` absorbs whatever repeats
        each year, so the effects then sum to zero within each season. The term needs three diagonals,
        and none may be all zeros.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("de_vylder"), "row + column + hankel(calendar)").fit()
        >>> fit.calendar_effects()["effect"].round(4).tolist()
        [0.019, 0.0227, -0.0472, -0.0495, 0.0551]
        """
        design = self._solution.design
        if (columns := design.terms.get("hankel(calendar)")) is None:
            raise ModelError(
                f"The formula {design.formula.text!r} has no calendar effects. Add hankel(calendar)."
            )
        basis = hankel_basis(design.diagonals, design.seasons)
        effects = {
            "effect": basis @ self._solution.params[columns],
            "se": standard_errors(basis, self._covariance[np.ix_(columns, columns)]),
        }
        return pd.DataFrame(effects, index=design.grid.calendar_index(design.diagonals))

    @abstractmethod
    def _project(self, cells: FutureCells) -> Reserve: ...

    @abstractmethod
    def _sampler(self, cells: FutureCells, method: str) -> Kernel: ...

    def project(self, cells: FutureCells) -> Reserve:
        reserve = self._project(cells)
        for logs in self._shared_errors(cells):
            jacobian = _linalg.scaled(_linalg.indicators(cells.ahead, cells.periods), reserve.mean)
            process, estimation = (Linear(jacobian, np.expm1(part)) for part in logs)
            reserve = reserve.replace(uncertainty=reserve.analytic.plus(process, estimation))
        return reserve

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        kernel = self._sampler(cells, method)
        for logs in self._shared_errors(cells):
            kernel = wrapped(kernel, partial(_draw_walk, logs, cells.ahead), 2 * len(cells))
        return kernel

    def _shared_errors(self, cells: FutureCells) -> Iterator[FloatArray]:
        """Yield `_walk`, and the like for a ``selection_error``, which is the same in every period."""
        if (logs := self._walk(cells)) is not None:
            yield logs
        if (share := self.model.options.get("selection_error")) and len(cells):
            yield np.multiply.outer(
                [0.0, np.log1p(share**2)], np.ones((cells.periods, cells.periods))
            )

    def _walk(self, cells: FutureCells) -> FloatArray | None:
        """Return the process and the estimation covariance of future log calendar effects, if any."""
        fit, (rate, se), logs = self._solution, self._future_trend, None
        if self._formula.calendar_walks:
            logs = _walk_covariances(fit.design, fit.params, self._covariance, cells)
        if (rate is None and not se) or not len(cells):
            return logs
        trend = "goes on as fitted" if rate is None else f"is taken as {100 * rate:g}% a year"
        error = f"{'a further' if rate is None else 'a'} standard error of {100 * se:g} points"
        note(f"After the valuation the calendar trend {trend}, with {error if se else 'no error'}.")
        logs = np.zeros((2, cells.periods, cells.periods)) if logs is None else logs
        deviations = trend_deviations(rate, se, cells)
        # A stated rate replaces the walk's drift, and so the error of that.
        logs[1] = logs[1] * (rate is None) + np.outer(deviations, deviations)
        return logs

    def trends(self) -> pd.DataFrame:
        """Return the fitted trends and levels by origin, development and calendar period.

        Each row is a stretch ``from`` one label ``to`` another in a ``direction``, with an annual
        ``rate`` of growth or else a ``level``, and the ``se`` of that. Levels come from ``steps()``,
        factors and indicators, and are multiples of the first. A curve has a rate for each period.
        A term in both origin and age is averaged over the other. One that mixes calendar with
        either lies in no direction, and is left out.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("uk_motor"), "trend(dev, knots=[2]) + calendar").fit()
        >>> fit.trends()["rate"].round(2).tolist()
        [-0.31, -0.38, 0.06]
        """
        return trend_table(self)

    def panels(self) -> list[hooks.Effect]:
        return trend_panels(self) if len(self._solution.names) else super().panels()

    def _with_coefficients(self, own: hooks.Description) -> hooks.Description:
        """Add the coefficients, and any calendar effects, to the contents of a summary."""
        df = self.df_resid if self._use_t else None
        tables = {"Coefficients": hooks.coefficient_table(self.params, self.bse, df)} | own.tables
        if len(self._variance_ratios) > 1:
            tables["Variances by age"] = variance_table(self)
        if self._formula.uses("hankel") and "hankel(calendar)" in self._solution.design.terms:
            tables["Calendar effects"] = self.calendar_effects()
            future = (
                "go on from the last as a random walk, with its error"
                if self._formula.calendar_walks
                else "are taken as zero, with no error"
            )
            own.notes.append(
                "Calendar effects have zero sum and zero trend over the observed diagonals. Future "
                f"ones {future}: the past trend continues through the other terms."
            )
        return hooks.Description(own.facts, tables, own.notes)


def statsmodels_inference(
    params: pd.Series, covariance: ArrayLike, df_resid: float, use_t: bool
) -> LikelihoodModelResults:
    """Return statsmodels' generic results around some estimates, for its tests and intervals."""
    from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

    model = LikelihoodModel(np.zeros(1), params.to_frame().T, hasconst=False)
    results = LikelihoodModelResults(model, params.to_numpy(), np.asarray(covariance))
    results.df_resid, results.use_t = df_resid, use_t
    return results


def linear_restrictions(stated: Hypotheses, names: Iterable[str]) -> tuple[FloatArray, FloatArray]:
    """Return the matrix and the constants of some hypotheses, refusing any that cannot be read."""
    from patsy import DesignInfo, PatsyError

    names = list(names)
    try:
        parsed = DesignInfo(names).linear_constraint(stated)
    except (PatsyError, ValueError) as error:
        raise ModelError(
            f"The restriction cannot be read ({error}). Give a matrix with a column for each of "
            f'{listing(names, most=12)}, or text such as "{names[-1]} = 0".'
        ) from None
    return parsed.coefs, parsed.constants


def checked_alpha(alpha: float) -> float:
    """Return the part of the probability that lies outside a confidence interval."""
    meaning = "between 0 and 1: 0.05 gives 95% intervals"
    return float(checked_number("alpha", alpha, meaning, 0, 1, strict=True))


def development_table(
    grid: Grid, amount: FloatArray, slope: FloatArray, covariance: FloatArray, *, by: str = "age"
) -> pd.DataFrame:
    """Return the pattern of the fitted rectangle, with delta-method errors (Verrall 1989, 2.8).

    ``amount`` has each age's fitted total, and ``slope`` its gradient in the coefficients.

    ``share`` is an age's part of the ultimate and ``developed`` the running sum of the shares.
    ``factor`` leads from the age before, and is 1 at the first age. If the origins' patterns
    differ, this is the pattern of their sum. ``by="origin"`` is that of the transposed rectangle.
    A factor is NaN where nothing had developed before, and an error is NaN if the figure depends on a
    coefficient whose variance is unknown.
    """
    by_age = by == "age"
    to_date, to_date_slope = amount.cumsum(), slope.cumsum(axis=0)
    before = np.maximum(np.arange(len(amount)) - 1, 0)
    last, unknown = np.full(len(amount), -1), np.isnan(covariance.diagonal())
    ratios = {
        "factor": (to_date, to_date_slope, before),
        "share": (amount, slope, last),
        "developed": (to_date, to_date_slope, last),
    }
    columns = {}
    for name, (top, top_slope, under) in ratios.items():
        bottom = np.where(to_date[under] == 0, np.nan, to_date[under])
        columns[name] = top / bottom
        gradient = (top_slope - columns[name][:, None] * to_date_slope[under]) / bottom[:, None]
        errors = standard_errors(gradient, np.nan_to_num(covariance))
        depends = np.abs(gradient[:, unknown]) > 1e-12 * np.abs(columns[name][:, None])
        columns[f"{name}_se"] = np.where(depends.any(axis=1), np.nan, errors)
    table = pd.DataFrame(columns, index=grid.age_index() if by_age else grid.origin_index())
    if by_age:
        table["step"] = ["", *grid.step_labels()]
    return table


def separation_table(
    rectangle: Rectangle, cells: BoolArray, params: FloatArray, covariance: FloatArray
) -> pd.DataFrame:
    """Split log means into an age effect and a calendar effect, and return the second as an index.

    The model is ``mean = exposure * share[dev] * index[calendar]`` (Neuhaus 2014, 12.3) on
    ``cells``. With development finer than origin, the data cannot tell a seasonal index from the
    shares, so the index gets the same average distance from its trend in every season.
    """
    grid, (origin, dev) = rectangle.grid, np.nonzero(cells)
    matrix = rectangle.rows(origin, dev)
    diagonals, position = np.unique(grid.calendar[cells], return_inverse=True)
    dummies = _linalg.beside(
        [_linalg.indicators(position, len(diagonals)), _linalg.indicators(dev, grid.shape[1])]
    )
    inverse = np.linalg.pinv(_linalg.gram(dummies), 1e-11, hermitian=True)
    split, allowed = inverse @ _linalg.dense(dummies.T @ matrix), 1e-7 * _linalg.largest(matrix, 0)
    if any(
        (np.abs(dummies[block] @ split - _linalg.dense(matrix[block])) > allowed).any()
        for block in _linalg.blocks(*matrix.shape)
    ):
        raise ModelError(
            "The separation method needs a mean that depends on age and calendar period alone, and "
            "this formula has origin effects too. Fit 'origin + column + hankel(calendar)'."
        )
    table = np.zeros((len(diagonals), grid.shape[1]), dtype=bool)
    table[position, dev] = True
    blocks = len(set(linked(table, table)[0]))
    if blocks > len(set(diagonals % grid.steps)) or blocks == len(diagonals):
        raise ModelError(
            "Too few ages have claims in more than one calendar period to link the periods into "
            "one index. Use a triangle with more origins."
        )
    logs = split[: len(diagonals)]
    seasons = np.eye(grid.steps)[diagonals % grid.steps]
    logs = logs - seasons @ np.linalg.lstsq(np.c_[seasons, diagonals], logs, rcond=None)[0][:-1]
    level = logs - logs[-1]
    change = np.vstack([level[:1] * 0, np.diff(logs, axis=0) / np.diff(diagonals)[:, None]])
    index, growth = np.exp(level @ params), np.exp(change @ params)
    growth[0] = np.nan
    return pd.DataFrame(
        {
            "price_index": index,
            "price_index_se": index * standard_errors(level, covariance),
            "rate": growth - 1,
            "rate_se": growth * standard_errors(change, covariance),
        },
        index=grid.calendar_index(diagonals),
    )


class RowColumn:
    """The identified parameters of a row and column model (Kuang, Nielsen and Nielsen 2009).

    The means are ``corner * ratio[row] * ratio[column]``. ``values`` holds the corner and then the
    ratios of all rows and all columns to the first that is not zero. ``gradient`` has the slopes of
    their logs, with a row for each value and a column for each coefficient.
    """

    def __init__(
        self,
        design: Design,
        mean: FloatArray,
        params: FloatArray,
        covariance: FloatArray,
        per_exposure: bool,
    ) -> None:
        self.grid, self.covariance, rectangle = design.grid, covariance, design.on(design.grid)
        rows, columns = mean.any(axis=1), mean.any(axis=0)
        i, j = rows.argmax(), columns.argmax()
        if per_exposure:
            mean = (
                np.exp(rectangle.predictor(params))
                * np.outer(rows, columns)
                * np.where(mean < 0, -1, 1)
            )
        if not np.allclose(np.outer(mean[:, j], mean[i]), mean * mean[i, j], rtol=1e-9, atol=0):
            raise ModelError(
                f"The means of {design.formula.text!r} are not a row effect times a column effect. "
                "Fit 'row + column', or see calendar_effects() and development(). With an exposure by "
                "cell, pass per_exposure=True."
            )
        down = _linalg.dense(rectangle.rows(np.arange(len(mean)), np.full(len(mean), j)))
        across = _linalg.dense(rectangle.rows(np.full(len(mean.T), i), np.arange(len(mean.T))))
        self.values = np.concatenate([[mean[i, j]], mean[:, j] / mean[i, j], mean[i] / mean[i, j]])
        self.gradient = np.vstack([down[i], down - down[i], across - down[i]])

    def _axes(self) -> list[IntArray]:
        """Return the positions of the rows, and of the columns, that are not zero."""
        live = np.flatnonzero(self.values)[1:]
        return [live[live <= self.grid.shape[0]], live[live > self.grid.shape[0]]]

    def _names(self) -> pd.Index:
        sizes = zip(("row", "column"), self.grid.shape, strict=True)
        names = [
            f"{axis}[{level_label(self.grid, axis, k)}]" for axis, n in sizes for k in range(n)
        ]
        return pd.Index(["level", *names], name="parameter")

    def _require_positive(self) -> None:
        if (self.values < 0).any():
            raise ModelError(
                "Some fitted means are negative, so they have no logarithm. Use development(), or "
                "row_column_effects(identification='pattern'), which keep their signs."
            )

    def canonical(self) -> pd.DataFrame:
        """Return equation 7, with differences across any zero rows and columns (section 4)."""
        self._require_positive()
        later = np.concatenate([axis[1:] for axis in self._axes()])
        earlier = np.concatenate([axis[:-1] for axis in self._axes()])
        estimate = np.log(np.append(self.values[0], self.values[later] / self.values[earlier]))
        gradient = np.vstack([self.gradient[0], self.gradient[later] - self.gradient[earlier]])
        return pd.DataFrame(
            {"estimate": estimate, "se": standard_errors(gradient, self.covariance)},
            index=self._names()[np.append(0, later)],
        )

    def effects(self, identification: str) -> pd.DataFrame:
        """Return ``D``, ``A`` and ``B`` of ``mean = D * A[row] * B[column]`` (section 2)."""
        check_choice("identification", identification, ("pattern", "first", "shares", "geometric"))
        values, gradient = self.values.copy(), self.gradient.copy()

        def move(source: IntArray, target: IntArray | int) -> None:
            """Divide some effects by their total or geometric mean, and multiply others by it."""
            if identification == "geometric":
                size, slope = np.exp(np.log(values[source]).mean()), gradient[source].mean(axis=0)
            elif (size := exact_sums(values[source], 0)) == 0:
                raise ModelError("The effects sum to zero, so use identification='first'.")
            else:
                slope = values[source] @ gradient[source] / size
            values[source], gradient[source] = values[source] / size, gradient[source] - slope
            values[target], gradient[target] = values[target] * size, gradient[target] + slope

        rows, columns = self._axes()
        if identification == "geometric":
            self._require_positive()
        if identification == "pattern":
            move(columns, rows)
            move(np.zeros(1, dtype=np.intp), rows)
        elif identification != "first":
            move(columns, 0)
            move(rows, 0)
        errors = standard_errors(values[:, None] * gradient, self.covariance)
        return pd.DataFrame({"estimate": values + 0.0, "se": errors}, index=self._names())


# Future calendar effects


def trend_deviations(rate: float | None, se: float, cells: FutureCells) -> FloatArray:
    """Return the deviation that a future trend's error gives the log of each future period."""
    return np.arange(1, cells.periods + 1) * cells.grid.dev_months / 12 * se / (1 + (rate or 0.0))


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
    if others := terms - {"hankel(calendar)"}:
        raise ModelError(
            f"The term {min(others)} has no single effect for a diagonal to go on from. Write "
            "hankel(calendar) as a term of its own, or hankel(calendar, future='zero')."
        )
    if not (terms and len(cells)):
        return None
    past = design.diagonals - design.diagonals.mean()
    weights = np.cumsum(past)[:-1] / (past @ past)
    ahead = cells.grid.valuation - design.diagonals[-1] + 1.0 + np.arange(cells.periods)
    shapes = np.minimum.outer(ahead, ahead), np.outer(ahead, ahead) * (np.diff(past) @ weights**2)
    return step_variance(design, params, covariance) * np.array(shapes)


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
