"""A fitted GLM: its estimates, tables and reserve."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._findings import say
from triangle_glm._typing import FloatArray
from triangle_glm.design.effects import (
    calendar_table,
    development_table,
    hankel_note,
    separation_table,
)
from triangle_glm.errors import ModelError, check_choice, warn
from triangle_glm.models import hooks
from triangle_glm.models.base import Model
from triangle_glm.models.description import Description, coefficient_table
from triangle_glm.models.glm import caveats, diagnostics
from triangle_glm.models.glm.bootstrap import make_kernel
from triangle_glm.models.glm.canonical import RowColumn
from triangle_glm.models.glm.nesting import FTest, f_test
from triangle_glm.models.glm.power import PowerProfile
from triangle_glm.models.glm.refit import Refitter
from triangle_glm.models.glm.statistics import Statistics
from triangle_glm.models.inference import FormulaResults
from triangle_glm.models.lognormal.results import log_linear_panels, walking, with_walk
from triangle_glm.models.run_on import DevPeriods, periods_of
from triangle_glm.models.yardstick import warn_if_far
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.reserves.uncertainty import Independent, Scaled


class GLMResults(FormulaResults):
    """A fitted `GLM`, with the members of every model's results and those below.

    Attributes
    ----------
    scale : float
        The dispersion: Pearson's chi-square over ``df_resid``. Ages whose movements nearly cancel
        may be left out of it and given their own, which the summary then says.
    power : float
        The variance power, given or estimated.
    nobs, df_resid : int
        Cells in the fit, and those less the parameters. Zero rows and columns count in neither.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    >>> round(fit.scale), fit.df_resid
    (52601, 36)
    """

    _refitting: type[Refitter] = Refitter

    def __init__(
        self, model: Model, statistics: Statistics, profile: PowerProfile | None = None
    ) -> None:
        self._statistics, self._profile = statistics, profile
        self._problem, self._solution = statistics.problem, statistics.solution
        self.model, self.triangle = model, self._problem.triangle
        self.power = self._problem.family.power
        # Beyond the gamma a refit turns on the lower tail, of which a few residuals say little.
        methods = ("residual", "parametric")
        self.bootstrap_methods = methods[::-1] if self._problem.family.avoids_zero else methods
        self.nobs, self.df_resid = statistics.nobs, statistics.df_resid
        self.scale = statistics.dispersion
        say([caveats.saturated(self.nobs, self.df_resid)], self._problem.grid)

    @property
    def title(self) -> str:
        return f"GLM, {self._problem.family.name}: {self._problem.formula.text}"

    @property
    def params(self) -> pd.Series:
        """The coefficients, on the log scale."""
        return pd.Series(self._solution.params.copy(), index=self._solution.names, name="params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        errors = np.sqrt(np.diag(self._covariance))
        return pd.Series(errors, index=self._solution.names, name="bse")

    @property
    def _covariance(self) -> FloatArray:
        return self.scale * self._solution.unscaled_covariance

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the coefficients.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.GLM(tg.datasets.load("uk_motor")).fit().cov_params().shape
        (13, 13)
        """
        names = self._solution.names
        return pd.DataFrame(self._covariance, index=names, columns=names)

    @cached_property
    def statsmodels(self) -> Any:
        """The statsmodels ``GLMResults`` of this fit, over the cells in it, origin by origin.

        It is built when first asked for, which on a large triangle takes far longer than the fit.
        Its ``predict`` and ``get_prediction`` also take a table with the columns ``row`` and
        ``column``, or ``origin`` and ``dev``, and then include the exposure.
        """
        return self._solution.statsmodels()

    def expected(self) -> FloatArray:
        return self._solution.mean(self._problem.grid)

    def standardized(self) -> FloatArray:
        fit = self._statistics
        # An exact fit leaves only rounding, which dividing by its own size would blow up.
        return fit.on_rectangle(fit.adjusted * (0.0 if fit.is_exact else self.scale**-0.5))

    def _deviance_residuals(self) -> FloatArray:
        fit = self._statistics
        return fit.on_rectangle(np.sign(fit.pearson) * np.sqrt(fit.deviances))

    def _residual_kinds(self) -> dict[str, Any]:
        return super()._residual_kinds() | {
            "pearson": lambda: self._statistics.on_rectangle(self._statistics.pearson),
            "deviance": self._deviance_residuals,
        }

    def _future_means(self, cells: FutureCells) -> FloatArray:
        return cells.pick(self._solution.mean(cells.grid, cells.grid.future))

    def project(self, cells: FutureCells) -> Reserve:
        mean = self._future_means(cells)
        with np.errstate(over="ignore", invalid="ignore"):
            process = self._problem.family.variance(mean)
        estimation = self._solution.estimation(cells, mean)
        if self._problem.weights is not None or self._problem.dispersions is not None:
            process = process / self._problem.future_precision(cells)
        reserve = Reserve(
            cells,
            mean,
            Scaled(Independent(process), self.scale),
            Scaled(estimation, self.scale),
            title=self.title,
            df=self.df_resid,
        )
        if not self._problem.formula.calendar_walks:
            return reserve
        return with_walk(reserve, self._solution.design, self._solution.params, self._covariance)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        kernel, solution = self._kernel(cells, method), self._solution
        if not self._problem.formula.calendar_walks:
            return kernel
        return walking(kernel, cells, solution.design, solution.params, self._covariance)

    def _kernel(self, cells: FutureCells, method: str) -> Kernel:
        fit = self._statistics
        pool = fit.adjusted if method == "residual" else None
        if pool is not None and self._problem.family.avoids_zero:
            pool = pool / np.sqrt(np.maximum(fit.amount / fit.mean, 0.01))
        mean = self._future_means(cells)
        return make_kernel(self._solution, self.scale, pool, cells, mean, self._refitting)

    def _vet(self, reserve: Reserve) -> None:
        fit, regular = self._statistics, self._solution.regular
        # Mack reads a last diagonal that covers part of a period in a way of his own.
        near = regular is not None and self.triangle.arrays.reported is None and regular.near_mack
        if near and not isinstance(reserve, ReserveSample):
            return
        if warn_if_far(self.triangle, reserve, partial(caveats.explain, fit, reserve)):
            return
        caveats.warn_of_unseen_movement(fit, reserve)
        if isinstance(reserve, ReserveSample):
            caveats.warn_of_drift(fit, reserve, self.project(reserve.future))

    def development(self, *, dev_periods: DevPeriods = None, by: str = "age") -> pd.DataFrame:
        """Return the development pattern by age, with standard errors.

        The columns are ``factor`` (from the age before), ``share`` of the ultimate, the running
        share ``developed``, and an ``_se`` for each. If the formula gives the origins different
        patterns, this is the pattern of their sum. With ``by="origin"`` the rectangle is read
        downwards, which gives the row development factors of Kuang, Nielsen and Nielsen (2009).

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.GLM(tg.datasets.load("taylor_ashe")).fit().development()
        >>> pattern["factor"].round(3).tolist()[:3]
        [1.0, 3.491, 1.747]
        """
        check_choice("by", by, ("age", "origin"))
        grid, axis = self._problem.grid.extended(periods_of(self, dev_periods)), int(by == "origin")
        mean = self._solution.mean(grid, np.ones(grid.shape, dtype=bool))
        slopes = self._solution.design.on(grid).slopes(mean, axis)
        return development_table(grid, mean.sum(axis), slopes, self._covariance, by=by)

    def canonical(self, *, per_exposure: bool = False) -> pd.DataFrame:
        """Return the canonical parameters of a row and column model: ``estimate`` and ``se``.

        ``level`` is the log mean of the first cell, and the others are the log growth from the row
        or column before (Kuang, Nielsen and Nielsen 2009). Zero rows and columns are left out, and
        the next difference spans them. The means include the exposure, unless ``per_exposure``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> table = tg.GLM(tg.datasets.load("taylor_ashe")).fit().canonical()
        >>> table.loc["column[2]"].round(3).tolist()
        [0.913, 0.149]
        """
        return RowColumn.of(
            self._problem, self._solution, self._covariance, per_exposure
        ).canonical()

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
        parts = RowColumn.of(self._problem, self._solution, self._covariance, per_exposure)
        return parts.effects(identification)

    def separation(self) -> pd.DataFrame:
        """Return the inflation that a column and diagonal model implies: the separation method.

        ``price_index`` is 1 in the latest period and suits `Triangle.deflate`. ``rate`` is its
        change in one period, NaN in the first. Each has an ``_se``. The formula may depend on age
        and calendar period alone, as ``"origin + column + hankel(calendar)"`` does.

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
        mean = solution.mean(grid)
        if not mean.any():
            raise ModelError("Every fitted value is zero, so there is no index to estimate.")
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

    def calendar_effects(self) -> pd.DataFrame:
        """Return each observed diagonal's log ``effect`` under ``hankel(calendar)``, and its ``se``.

        The effects have zero sum and zero trend.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("de_vylder"), "row + column + hankel(calendar)").fit()
        >>> fit.calendar_effects()["effect"].round(4).tolist()
        [0.019, 0.0227, -0.0472, -0.0495, 0.0551]
        """
        return calendar_table(self._solution.design, self._solution.params, self._covariance)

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
        other = restricted._statistics if isinstance(restricted, GLMResults) else None
        return f_test(self._statistics, other)

    def linearize(self) -> hooks.Linearization:
        return diagnostics.linearize(self._statistics)

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        if self._profile is not None:
            return None
        return diagnostics.gradient(self._statistics, cells, self._future_means(cells))

    def panels(self) -> list[hooks.Effect]:
        if not len(self.params):
            return super().panels()
        return log_linear_panels(self, self._solution.design, self._covariance)

    def describe(self) -> Description:
        facts: dict[str, object] = {
            "Cells in the fit": self.nobs,
            "Parameters": self._solution.count,
            "Residual degrees of freedom": self.df_resid,
            "Dispersion": self.scale,
            "Pearson chi-square": (self._statistics.pearson**2).sum(),
        }
        notes = [
            "Log link. The fit is by quasi-likelihood, so it has no AIC: use compare_f_test()."
        ]
        if np.isnan(deviance := self._statistics.deviances.sum()):
            notes.append("Some amounts lie outside the family's range, so there is no deviance.")
        else:
            facts["Deviance"] = deviance
        if self._profile is not None:
            low, high = self.power_interval()
            facts["Power, estimated"] = f"{self.power:g} (95%: {low:g} to {high:g})"
            notes.append("The standard errors take the estimated power as known.")
        tables = {"Coefficients": coefficient_table(self.params, self.bse, self.df_resid)}
        if (
            self._problem.formula.uses("hankel")
            and "hankel(calendar)" in self._solution.design.terms
        ):
            tables["Calendar effects"] = self.calendar_effects()
            notes.append(hankel_note(self._solution.design))
        return Description(facts, tables, notes)
