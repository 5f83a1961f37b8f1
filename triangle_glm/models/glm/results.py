"""A fitted GLM: its estimates, tests, tables and reserve, and the warnings on that reserve.

A future cell has process variance ``phi V(m) / w``. The estimated means have the gradients ``m x`` in
the coefficients, which gives the estimation variance of any sum of them by the delta method (England
and Verrall 1999).
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray
from triangle_glm.design.matrix import in_span
from triangle_glm.errors import (
    ModelError,
    Row,
    check_choice,
    format_amount,
    rows_where,
    silenced,
    warn,
)
from triangle_glm.models import hooks
from triangle_glm.models.base import Model
from triangle_glm.models.glm.bootstrap import make_kernel
from triangle_glm.models.glm.margins import TwoWaySolution
from triangle_glm.models.glm.solvers import GLMSolution
from triangle_glm.models.glm.tweedie import PowerProfile
from triangle_glm.models.inference import (
    FormulaResults,
    RowColumn,
    development_table,
    separation_table,
)
from triangle_glm.models.reasonableness import (
    FAR,
    heaviest_future,
    heaviest_residuals,
    refuse_runaway,
    warn_if_far,
)
from triangle_glm.models.weights import future_weights
from triangle_glm.patterns.tails import DevPeriods, periods_of
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.reserves.uncertainty import Independent, Scaled

if TYPE_CHECKING:
    from statsmodels.genmod.generalized_linear_model import GLMResultsWrapper

# With fewer draws, chance alone can move their mean by half an error.
_LEAST_DRAWS = 100
# The ratio of a simulated error to the formula's, or its inverse, that needs explaining.
_DRIFT = 1.5


class FTest(NamedTuple):
    """An F test of the terms that one model adds to another."""

    statistic: float
    p_value: float
    df_diff: int


class GLMResults(FormulaResults):
    """A fitted `GLM`, with the members of every model's results and those below.

    Attributes
    ----------
    scale : float
        The dispersion: Pearson's chi-square over ``df_resid``. Ages whose movements nearly cancel
        may be left out of it and given their own, which the summary then says. ``statsmodels`` and
        ``compare_f_test`` still use one dispersion for all.
    power : float
        The variance power, given or estimated.
    solver : str
        The source of the estimates: ``"statsmodels GLM"``, the chain ladder's own equations, or
        Newton's method. That serves over 100,000 cells times coefficients, an exact fit, amounts that
        have no deviance, and a fit on which statsmodels does not settle.
    nobs, df_resid : int
        Cells in the fit, and those less the parameters. Zero rows and columns count in neither.

    Notes
    -----
    ``residuals`` also has the kinds ``"pearson"`` and ``"deviance"``. Tests of the coefficients use
    Student's t on ``df_resid``.

    ``bootstrap(method="residual")``, the default up to a power of 2, resamples Pearson residuals that
    are adjusted for leverage, centred and scaled to the dispersion. Cells that are fitted exactly stay
    out of the pool. ``"parametric"``, the default above, draws pseudo-data like the process error. That
    is normal at a power of 0, compound Poisson between 1 and 2, inverse Gaussian above 2 and otherwise
    gamma, always with the model's mean and variance.

    No draw is dropped. These repairs are counted in the sample's ``adjustments``:

    - In the Poisson ``"row + column"`` model, a negative future mean is drawn at its size and given its
      sign, and a factor's denominator is kept to at least a fifth of its fitted value.
    - In other models, pseudo-data below 1% of their mean are raised to that. Powers up to 1 first try
      the data as they are.
    - A refit that does not converge keeps its last iterate, with a warning in over 1% of the draws.

    A warning says if the draws' mean is over half an error from the formula's, or if one of the two
    errors is over 1.5 times the other.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.scale), fit.df_resid
    (52601, 36)
    """

    _solution: GLMSolution

    def __init__(
        self, model: Model[Any], solution: GLMSolution, profile: PowerProfile | None = None
    ) -> None:
        self.model, self.triangle = model, model.triangle
        self._solution, self._problem, self._profile = solution, solution.problem, profile
        self._formula, self.solver = solution.problem.formula, solution.solver
        self.power, self.scale = self._problem.family.power, float(solution.dispersion)
        self.nobs, self.df_resid = int(solution.nobs), int(solution.df_resid)
        # Beyond the gamma a refit depends on the lower tail, which a few residuals estimate badly.
        methods = ("residual", "parametric")
        self.bootstrap_methods = methods[::-1] if self._problem.family.avoids_zero else methods
        check_saturated(solution)

    @property
    def title(self) -> str:
        return f"GLM, {self._problem.family.name}: {self._problem.formula.text}"

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates, or for a quasi-likelihood the extended one.

        The normal, gamma, inverse Gaussian and Tweedie families with a power between 1 and 2 have
        statsmodels' log-likelihood. The over-dispersed Poisson and the other families are no
        distribution and have no true AIC. They give Nelder and Pregibon's extended quasi-likelihood,
        ``-sum(deviance / phi + log(2 pi phi V(y) / w)) / 2``, with no second term at an amount of zero,
        and `aic` and `bic` are then the quasi ones. It is NaN where there is no deviance or dispersion.
        """
        fit, family = self._solution, self._problem.family
        deviance = fit.deviances.sum()
        if not self.scale > 0 or np.isnan(deviance):
            return np.nan
        if family.has_likelihood:
            return float(
                family.to_statsmodels().loglike(
                    fit.amount, fit.mean, fit.precision, scale=self.scale
                )
            )
        variances = (self.scale * family.variance(fit.amount) / fit.precision)[fit.amount != 0]
        return float(-(deviance / self.scale + np.log(2 * np.pi * variances).sum()) / 2)

    @cached_property
    def statsmodels(self) -> GLMResultsWrapper:
        """The statsmodels results of this fit, over the cells in it, origin by origin.

        Where ``solver`` is not statsmodels, they are fitted when first asked for, which on a large
        triangle takes far longer than the fit. Their ``predict`` and ``get_prediction`` also take a
        table with the columns ``row`` and ``column``, or ``origin`` and ``dev``, and then include the
        exposure, unless ``offset=`` or ``exposure=`` is given. Tests by term, such as
        ``wald_test_terms()``, know the formula. A fit that is exact or has negative means has no such
        results, and neither has one of over 20 million cells times coefficients.
        """
        return self._solution.regression or self._solution.fit_statsmodels()

    def compare_f_test(self, restricted: GLMResults) -> FTest:
        """Test whether this model's extra terms improve on a model nested in it.

        The statistic is the fall in deviance for each extra parameter, over this model's
        dispersion.

        Returns
        -------
        FTest
            ``(statistic, p_value, df_diff)``, as in statsmodels, with those names. The
            denominator has this model's ``df_resid``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("taylor_ashe")
        >>> test = tg.GLM(tri).fit().compare_f_test(tg.GLM(tri, "row + hoerl(dev)").fit())
        >>> test.df_diff, test.p_value < 0.05
        (7, True)
        """

        from scipy.special import fdtrc

        larger = self._solution
        if not isinstance(restricted, GLMResults):
            raise ModelError("An F test compares two GLM fits. Give the fit with fewer terms.")
        if reason := _why_not_nested(larger, restricted._solution):
            raise ModelError(f"These fits cannot be compared by an F test: {reason}.")
        extra = restricted.df_resid - self.df_resid
        statistic = max(larger.gain_over(restricted._solution), 0.0) / extra
        return FTest(statistic, float(fdtrc(extra, self.df_resid, statistic)), extra)

    # Fitted values and residuals

    def expected(self) -> FloatArray:
        return self._solution.means(self._problem.grid)

    def _as_regression(self) -> tuple[FloatArray, FloatArray, float]:
        """Return the last IRLS step's response and weights, and the deviance up to a constant."""
        fit, problem, size = self._solution, self._problem, np.abs(self._solution.mean)
        response = np.log(size / problem.exposure[fit.cells]) + fit.amount / fit.mean - 1
        height = problem.weight[fit.cells] @ problem.family.quasi_likelihood(fit.amount, size)
        return response, fit.information, -2 * float(height)

    def standardized(self) -> FloatArray:
        fit = self._solution
        # An exact fit leaves only rounding, which dividing by its own size would blow up.
        return fit.on_rectangle(fit.adjusted * (0.0 if fit.is_exact else self.scale**-0.5))

    def _residual_kinds(self) -> dict[str, Any]:
        fit, pearson = self._solution, self._solution.pearson[self._solution.cells]
        return super()._residual_kinds() | {
            "pearson": lambda: fit.on_rectangle(pearson),
            "deviance": lambda: fit.on_rectangle(np.sign(pearson) * np.sqrt(fit.deviances)),
        }

    def linearize(self) -> hooks.Linearization:
        """Return the weighted regression of the fit's last IRLS step."""
        fit = self._solution
        gain = np.sqrt(fit.information)
        skewness = self._problem.family.skewness_per_cv * np.sqrt(self.scale) / gain
        root = hooks.orthonormal(_linalg.scaled(fit.design.matrix, gain))
        return hooks.Linearization(fit.cells, root, gain, skewness=skewness)

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        """Differentiate the score equations ``X' k (y - m) = 0``, where ``k = w |m| / V(m)``.

        Then ``db/dy = J^-1 x k``, with ``J`` the observed information, and ``dR/db = sum(m x)`` over
        the future means.
        """
        fit, problem = self._solution, self._problem
        if self._profile is not None or not fit.count or problem.amount[~fit.cells].any():
            return None
        matrix, weight, sign = fit.design.matrix, problem.weight[fit.cells], np.sign(fit.mean)
        _, expected, observed = problem.family.derivatives(fit.amount, fit.mean, weight)
        slope = self._future_means(cells) @ fit.design.on(cells.grid).rows(cells.origin, cells.dev)
        try:
            direction = np.linalg.solve(_linalg.gram(matrix, sign * observed), slope)
        except np.linalg.LinAlgError:
            return None
        return np.nan_to_num(fit.on_rectangle(expected / np.abs(fit.mean) * (matrix @ direction)))

    # The reserve

    def _future_means(self, cells: FutureCells) -> FloatArray:
        return cells.pick(self._solution.means(cells.grid, cells.grid.future))

    def _project(self, cells: FutureCells) -> Reserve:
        fit, mean = self._solution, self._future_means(cells)
        with np.errstate(over="ignore", invalid="ignore"):
            process = self._problem.family.variance(mean) * fit.multiples.take(
                cells.dev, mode="clip"
            )
        if self._problem.weights is not None:
            process /= future_weights(self._problem.weights, cells)
        errors = (
            Scaled(Independent(process), self.scale),
            Scaled(fit.estimation(cells, mean), self.scale),
        )
        return Reserve(cells, mean, *errors, title=self.title, df=self.df_resid)

    def _sampler(self, cells: FutureCells, method: str) -> Kernel:
        return make_kernel(
            self._solution,
            cells,
            self._future_means(cells),
            self.scale,
            resample=method == "residual",
        )

    def check_reasonableness(self, reserve: Reserve) -> None:
        fit, simulated = self._solution, isinstance(reserve, ReserveSample)
        # The closed form's reserve is Mack's, and a bound usually shows that its error is near his.
        plain = isinstance(fit, TwoWaySolution) and fit.closed and not (simulated or fit.has_zeros)
        if plain and self.scale > 0 and reserve.msep <= 0.99 * FAR**2 * fit.least_mack_error():  # type: ignore[attr-defined]
            return
        if not isinstance(fit, TwoWaySolution):
            refuse_runaway(self.triangle, reserve)
        if warn_if_far(
            self.triangle,
            reserve,
            lambda figure: explain_distance(fit, heaviest_future(reserve)),
            fit=self,
        ):
            return
        with silenced():
            msep = reserve.msep
        check_cancelled_ages(fit, np.asarray(msep))
        if isinstance(reserve, ReserveSample):
            self._check_draws(reserve)

    def _check_draws(self, sample: ReserveSample) -> None:
        """Warn if the refits of a bootstrap have moved its mean or its error far from the formula's."""
        analytic = self.project(sample.future)
        with silenced():
            se = analytic.se
        if not se > 0 or self._solution.is_exact or len(sample.draws) < _LEAST_DRAWS:
            return
        if abs(sample.total - analytic.total) > se / 2 or not 1 / _DRIFT < sample.se / se < _DRIFT:
            warn(
                f"The draws have a mean of {format_amount(sample.total)} and an error of "
                f"{format_amount(sample.se)}, against {format_amount(analytic.total)} and "
                f"{format_amount(se)} by formula: the simulated triangles scatter so widely that their "
                "reserves are skewed. "
                f"{heaviest_residuals(self._problem.grid, self._solution.pearson)} Try the other "
                "method=, or fewer parameters.",
                stake=max(abs(sample.total - analytic.total), abs(sample.se - se)),
            )

    # Tables

    def development(self, *, dev_periods: DevPeriods = None, by: str = "age") -> pd.DataFrame:
        """Return the development pattern by age, with standard errors.

        The columns are ``factor`` (from the age before), ``share`` of the ultimate, the running
        share ``developed``, an ``_se`` for each, and ``step``, which names the factor's two ages. If
        the formula gives the origins different patterns, this is the pattern of their sum. With
        ``by="origin"`` the rectangle is read downwards, which gives the row development factors of
        Kuang, Nielsen and Nielsen (2009).

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.GLM(tg.datasets.load("taylor_ashe")).fit().development()
        >>> pattern["factor"].round(3).tolist()[:3]
        [1.0, 3.491, 1.747]
        """
        check_choice("by", by, ("age", "origin"))
        grid, axis = self._problem.grid.extended(periods_of(self, dev_periods)), int(by == "origin")
        mean = self._solution.means(grid, np.ones(grid.shape, dtype=bool))
        slopes = self._solution.design.on(grid).slopes(mean, axis)
        return development_table(grid, mean.sum(axis), slopes, self._covariance, by=by)

    def _row_column(self, per_exposure: bool) -> RowColumn:
        fit, grid = self._solution, self._problem.grid
        mean = fit.means(grid, np.ones(grid.shape, dtype=bool))
        return RowColumn(fit.design, mean, fit.params, self._covariance, per_exposure)

    def canonical(self, *, per_exposure: bool = False) -> pd.DataFrame:
        """Return the canonical parameters of a row and column model: ``estimate`` and ``se``.

        ``level`` is the log mean of the first cell, and the others are the log growth from the row
        or column before (Kuang, Nielsen and Nielsen 2009). Zero rows and columns are left out, and
        the next difference spans them. The means include the exposure, unless ``per_exposure``. Any
        family will do, and any formula whose mean is a row effect times a column effect.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> table = tg.GLM(tg.datasets.load("taylor_ashe")).fit().canonical()
        >>> table.loc["column[2]"].round(3).tolist()
        [0.913, 0.149]
        """

        return self._row_column(per_exposure).canonical()

    def row_column_effects(
        self, identification: str = "pattern", *, per_exposure: bool = False
    ) -> pd.DataFrame:
        """Return the factors of ``mean = level * row * column``: ``estimate`` and ``se``.

        Parameters
        ----------
        identification : {"pattern", "first", "shares", "geometric"}
            ``"pattern"``: the level is 1 and the columns sum to 1, so a row is its expected
            ultimate. Otherwise rows and columns both start at 1, sum to 1, or multiply to 1.
        per_exposure : bool
            Describe the mean of a unit of exposure.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> effects = tg.GLM(tg.datasets.load("taylor_ashe")).fit().row_column_effects()
        >>> round(effects.loc["row[10]", "estimate"])
        4969825
        """

        return self._row_column(per_exposure).effects(identification)

    def separation(self) -> pd.DataFrame:
        """Return the inflation that a column and diagonal model implies: the separation method.

        ``price_index`` is 1 in the latest period and suits `Triangle.deflate`. ``rate`` is its
        change in one period, NaN in the first. Each has an ``_se``. The formula may depend on age
        and calendar period alone, as ``"origin + column + hankel(calendar)"`` does. With
        ``"column + calendar"`` the rate is constant (Neuhaus 2014, 12.3).

        The classical method is the Poisson fit with ``weights=1 / exposure``. Without weights, larger
        origins count for more. A reserve of deflated amounts takes the index as known.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("taylor_ashe")
        >>> prices = tg.GLM(tri, "origin + column + hankel(calendar)").fit().separation()
        >>> real = tri.deflate(prices["price_index"])
        >>> prices["rate"].round(2).tolist()[-3:]
        [-0.24, 0.32, 0.18]
        """
        grid, solution = self._problem.grid, self._solution
        mean = solution.means(grid)
        first = grid.calendar[~np.isnan(self.triangle.arrays.incremental)].min()
        cells = (np.abs(mean) > 0) & ~grid.future & (grid.calendar >= first)
        table = separation_table(solution.design.on(grid), cells, solution.params, self._covariance)
        if self.triangle.arrays.exposure is None:
            warn(
                "The triangle has no exposure, so growth of the business counts as inflation. Give "
                "claim counts or volumes with exposure=, or 1 if the amounts are averages."
            )
        return table

    def power_interval(self) -> tuple[float, float]:
        """Return the 95% likelihood interval of an estimated power, within the range searched.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("uk_motor")
        >>> fit = tg.GLM(tri, "row + hoerl(dev)", family="tweedie", power="estimate").fit()
        >>> low, high = fit.power_interval()
        >>> low <= fit.power <= high
        True
        """
        if self._profile is None:
            raise ModelError("The power was given. Fit with family='tweedie', power='estimate'.")
        return self._profile.interval

    def describe(self) -> hooks.Description:
        fit, has_likelihood = self._solution, self._problem.family.has_likelihood
        facts: dict[str, object] = {
            "Solver": self.solver,
            "Cells in the fit": self.nobs,
            "Parameters": int(fit.count),
            "Residual degrees of freedom": self.df_resid,
            "Dispersion": self.scale,
            "Pearson chi-square": (fit.pearson**2).sum(),
        }
        notes = ["Log link."]
        if not has_likelihood:
            notes.append(
                "The fit is by quasi-likelihood, so it has no AIC. The quasi-AIC is that of the "
                "extended quasi-likelihood; nested fits also have compare_f_test()."
            )
        if not np.isnan(deviance := fit.deviances.sum()):
            facts["Deviance"] = deviance
        if np.isfinite(aic := self.aic):
            facts["AIC" if has_likelihood else "Quasi-AIC"] = aic
        if self._profile is not None:
            low, high = self.power_interval()
            facts["Power, estimated"] = f"{self.power:g} (95%: {low:g} to {high:g})"
            notes.append("The standard errors take the estimated power as known.")
        return self._with_coefficients(hooks.Description(facts, {}, notes))


def _why_not_nested(larger: GLMSolution, smaller: GLMSolution) -> str:
    """Return why two fits allow no F test, and the remedy; no text if they do."""
    cells = larger.cells
    if not (
        larger.problem.family == smaller.problem.family
        and np.array_equal(cells, smaller.cells)
        and np.array_equal(larger.problem.weight[cells], smaller.problem.weight[cells])
        and np.allclose(larger.amount, smaller.amount, rtol=1e-12, atol=0)
    ):
        return (
            "they differ in family, cells or weights. Use one family and one triangle, with any zero "
            "rows and columns excluded"
        )
    if not larger.pooled > 0 or (larger.mean < 0).any():
        return "the larger has no dispersion or has negative means. Compare them by back-test"
    if smaller.df_resid <= larger.df_resid:
        return "the argument must be the one with fewer parameters. Swap them"
    shift = np.log(smaller.problem.exposure[cells] / larger.problem.exposure[cells])
    nested = in_span(
        larger.design.matrix, _linalg.beside([smaller.design.matrix, shift[:, None]])
    ).all()
    return "" if nested else "they are not nested. Compare them by back-test"


# Warnings on one fit, or on each of a stack


def check_saturated(fit: GLMSolution) -> None:
    """Warn of a fit that has no degree of freedom left."""
    for row in rows_where((fit.nobs > 0) & (fit.df_resid <= 0)):
        warn(
            f"The model has as many parameters as cells ({fit.nobs[row]}), so the dispersion and the "
            "standard errors are NaN. Use a formula with fewer parameters.",
            row=row,
        )


def check_cancelled_ages(fit: GLMSolution, msep: FloatArray) -> None:
    """Warn if ages that cancel exactly, and so carry no error, would add more than ``msep`` to it."""
    problem = fit.problem
    ages = np.asarray(problem.amount.any(axis=-2) & ~fit.cells.any(axis=-2))
    past, to_come = np.maximum(problem.cells.sum(axis=-2), 1), problem.grid.future.sum(axis=0)
    variance = (problem.amount**2).sum(axis=-2) / np.maximum(past - 1, 1)
    omitted = (variance * ages * (to_come + to_come**2 / past)).sum(axis=-1)
    for row in rows_where(omitted > msep):
        se, whole = np.sqrt(msep[row]), np.sqrt(msep[row] + omitted[row])
        warn(
            f"The movements at {problem.grid.name_ages(ages[row])} cancel exactly, so the "
            f"model gives them no variance. With theirs, the standard error of {format_amount(se)} "
            f"would be about {format_amount(whole)}. Use a link-ratio model such as Mack.",
            stake=whole - se,
            row=row,
        )


def explain_distance(fit: GLMSolution, future: str, row: Row = ()) -> str:
    """Return the cells behind a reserve or an error that is far from Mack's, and the remedy.

    ``future`` is a sentence on where the future amounts lie.
    """
    return (
        f"{future} {heaviest_residuals(fit.problem.grid, fit.pearson[row])} Check those cells, or "
        "use fewer parameters, the Poisson family, or Mack, which has a variance for each age."
    )
