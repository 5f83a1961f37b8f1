"""The base class of every fit, and the hooks that a model's results supply."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import (
    Caveat,
    DataError,
    ModelError,
    check_choice,
    collect_caveats,
    notes_in,
    silenced,
    warn,
    warnings_in,
)
from triangle_glm.models import hooks
from triangle_glm.models.trends import with_future_trend
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.pattern import from_shares
from triangle_glm.patterns.tails import DevPeriods, periods_of
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells, Horizon, RateLike
from triangle_glm.reserves.earned import Coverage, EarnedLike
from triangle_glm.reserves.one_year import (
    OneYearView,
    RiskMargin,
    by_regression,
    cost_of_capital,
    emerging_variances,
    margin_rule,
    run_off_table,
)
from triangle_glm.reserves.simulation import Kernel, Seed, normal_sampler, simulate
from triangle_glm.reserves.uncertainty import Independent, Linear
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment, measure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from triangle_glm.evaluation.validation import Validation


BASES = ("paid", "incurred")


class Results:
    """A fitted model.

    Attributes
    ----------
    model : Model
    triangle : Triangle
    params, bse : Series
        The estimates and their standard errors.
    caveats : tuple of str
        The warnings and notes of the fit, each with a ``kind``: ``"warning"`` or ``"note"``.

    Notes
    -----
    A model of your own supplies ``title``, ``params``, ``bse``, ``expected()``, ``standardized()``
    and ``project(cells)``. It may supply ``sampler``, ``one_year_view``, ``check_reasonableness``,
    ``describe``, ``linearize``, ``gradient``, ``panels``, ``own_checks``, ``on_basis`` and
    ``future_cells``, whose docstrings say what each returns, and may set these class attributes:

    - ``bootstrap_methods``, the sampler's methods with the default first;
    - ``predictive``, whether a back-test uses ``"moments"`` or the ``"bootstrap"``;
    - ``builds_on_latest``, if the future is the latest amount times factors;
    - ``refits_quickly``, if a fit takes about a millisecond;
    - ``covers_unexpired``, false if ``project`` leaves out accidents after the valuation.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.GLM(tg.datasets.load("uk_motor")).fit()
    >>> fit.fitted.shape, round(fit.reserve().total)
    ((7, 7), 28656)
    """

    # There is no __init__, so that a statsmodels results class can share a subclass with this.
    model: Any
    triangle: Triangle
    caveats: tuple[Caveat, ...] = ()

    # The first method is the default of `bootstrap`.
    bootstrap_methods: tuple[str, ...] = ("parametric",)
    # How a back-test gets the predictive distribution: "moments" or "bootstrap".
    predictive: ClassVar[str] = "moments"
    # Whether a fit takes about a millisecond, so that `influence` can afford many.
    refits_quickly: ClassVar[bool] = False
    # Whether the future is the latest amount times factors, and not a fitted level times shares.
    builds_on_latest: ClassVar[bool] = False
    # Whether `project` covers whole origin periods, with their accidents after the valuation.
    covers_unexpired: ClassVar[bool] = True

    # For a model that cannot go beyond the last age, the remedy when it is asked to.
    _without_tail: ClassVar[str] = ""

    # For a model of both bases, the position in `BASES` of the one that these results project.
    _basis: int | None = None
    # For a formula model, the rate and the error that `with_future_trend` has stated.
    _future_trend: tuple[float | None, float] = None, 0.0

    if TYPE_CHECKING:

        @property
        def params(self) -> pd.Series: ...

        @property
        def bse(self) -> pd.Series: ...

    @property
    def title(self) -> str:
        """The model in a few words."""
        raise NotImplementedError

    def expected(self) -> FloatArray:
        """Return the expected increments on the triangle's rectangle; NaN where there is none."""
        raise NotImplementedError

    def standardized(self) -> FloatArray:
        """Return residuals of unit variance; NaN off the fit and where it is exact by design."""
        raise NotImplementedError

    def project(self, cells: FutureCells) -> Reserve:
        """Return the means and errors of future cells, as a `Reserve` of whole origin periods.

        Discounting, quantiles and valuations inside a period are then taken care of.
        """
        raise NotImplementedError

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        """Return a sampler of the future cells; by default, normal with `project`'s moments."""
        moments = self.project(cells).analytic
        if not (
            isinstance(moments.process, Independent) and isinstance(moments.estimation, Linear)
        ):
            raise ModelError(f"{self.title} has no simulation. Use the errors of reserve().")
        return normal_sampler(moments.mean, moments.process, moments.estimation)

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        """Return the functions behind `one_year`, `run_off` and `risk_margin`.

        By default the later cells of the sampler's draws are regressed on the first year's. A model
        with a formula can replace one: ``super().one_year_view(cells)._replace(reserve=...)``.
        """
        if self.model.needs_segment or not isinstance(self.model.inputs, Triangle | Segment):
            raise ModelError(
                f"{self.title} has no one-year view: its other data would bring information that "
                "these amounts alone do not show. The error to ultimate is an upper bound."
            )
        return by_regression(self, cells)

    def describe(self) -> hooks.Description:
        """Return the contents of the summary; by default, the estimates."""
        return hooks.Description(
            tables={"Estimates": hooks.coefficient_table(self.params, self.bse)}
        )

    def on_basis(self, basis: str | None) -> Results:
        """Return the results that project ``"paid"`` or ``"incurred"`` amounts; None is the default.

        A model of one triangle has only that triangle's basis. A model of both returns, for the other
        basis, results whose ``triangle`` and hooks are those of that basis.
        """
        check_choice("basis", basis, (None, *BASES))
        if self._basis is not None and basis is not None:
            other = copy.copy(self)
            other.triangle = measure(self.model.inputs, basis, f"basis={basis!r}")
            other._basis = BASES.index(basis)
            return self if other._basis == self._basis else other
        held = self.triangle.arrays.measure
        if basis not in (None, held or "paid"):
            raise ModelError(
                f"basis={basis!r} needs a model of the {basis} amounts, and this one was fitted to "
                f"{f'the {held} triangle' if held else 'one triangle'} alone. Leave basis out, "
                f"or fit it to a segment's .{basis}."
            )
        return self

    def check_reasonableness(self, reserve: Reserve) -> None:
        """Warn if a reserve or a sample of whole origins, to ultimate, is implausible."""

    def linearize(self) -> hooks.Linearization:
        """Return the fit as a weighted regression, from which `checks` simulates residuals."""
        # By default it is taken to be near one of row and column effects with equal variances.
        residuals = self.standardized()
        cells = ~np.isnan(residuals)
        gain = np.ones(cells.sum())
        root = hooks.level_root(cells, gain, origins=True)
        errors = residuals[cells] * np.sqrt(np.maximum(1 - np.einsum("cp,cp->c", root, root), 0.0))
        return hooks.Linearization(cells, root, gain, errors)

    def gradient(self, cells: FutureCells) -> FloatArray | None:
        """Return the slope of the reserve in each increment; with None, `influence` refits."""
        return None

    def panels(self) -> list[hooks.Effect]:
        """Return the panels of `plot_effects`: effects by origin, by age, and any others."""
        grid, (exposure, unit) = self.triangle.grid, hooks.per_exposure(self.triangle)
        table = self.reserve(earned=False).by_origin()
        ultimate, se = (table[name].to_numpy() / exposure for name in ("ultimate", "se"))
        by_origin = hooks.Effect(f"Ultimate{unit}", "Origin", grid.origins, ultimate, se)
        amounts = pd.DataFrame(self.expected()).dropna().sum().to_numpy()
        return [by_origin, hooks.shares(grid.ages, amounts / (amounts.sum() or np.nan))]

    def own_checks(self) -> dict[str, hooks.Check]:
        """Return rows to add to `checks`."""
        return {}

    @property
    def warnings(self) -> tuple[Caveat, ...]:
        """The reasons why a figure of this fit may be materially wrong."""
        return warnings_in(self.caveats)

    @property
    def notes(self) -> tuple[Caveat, ...]:
        """The remarks on this fit that put no figure in doubt."""
        return notes_in(self.caveats)

    def _residual_kinds(self) -> dict[str, Any]:
        return {"standardized": self.standardized, "response": self._response_residuals}

    def _response_residuals(self) -> FloatArray:
        return self.triangle.arrays.incremental - self.expected()

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        """Return the cells to reserve, warning of unknown amounts that fall outside them."""
        triangle = self.triangle
        grid = triangle.grid.extended(dev_periods)
        width = triangle.shape[1]
        if self._without_tail and grid.shape[1] > width:
            raise ModelError(
                f"{type(self.model).__name__} stops at age {triangle.grid.ages[-1]} and has no tail. "
                f"Leave out dev_periods=, or {self._without_tail}."
            )
        if np.isnan(triangle.arrays.latest).any() or grid.shape[1] > width:
            unknown = np.ones(grid.shape, dtype=bool)
            unknown[:, :width] = np.isnan(triangle.arrays.incremental) & np.isnan(
                triangle.arrays.cumulative
            )
            trailing = np.logical_and.accumulate(unknown[:, ::-1], axis=1)[:, ::-1] & ~grid.future
            if trailing.any():
                warn(
                    f"Nothing is known at {grid.name_cells(trailing)}, which lie on or before the "
                    f"latest diagonal ({grid.valuation_label()}). Past cells are not in the reserve: "
                    "if these are unpaid, check the valuation, or cut the data with as_of=."
                )
        return FutureCells.of(grid, triangle.arrays.latest)

    def _quick_means(self, cells: FutureCells) -> FloatArray:
        """Return the future means, well enough to compare two fits or two tails, with no errors."""
        return self.project(cells).mean

    def _amounts_by_age(self, dev_periods: int) -> FloatArray:
        """Return the reserve of each development period, well enough to judge where it ends."""
        cells = self.future_cells(dev_periods)
        return np.bincount(cells.dev, self._quick_means(cells), dev_periods).astype(float)

    @property
    def fitted(self) -> pd.DataFrame:
        """Expected increments on the whole rectangle, past and future."""
        grid, expected = self.triangle.grid, self.expected()
        if np.isnan(expected).any():
            warn(f"The model has no estimate at {grid.name_cells(np.isnan(expected))}: NaN there.")
        return grid.frame(expected)

    def residuals(self, kind: str = "standardized") -> pd.DataFrame:
        """Return residuals by origin and age; NaN where a cell has none.

        Parameters
        ----------
        kind : {"standardized", "response"}
            Standardised residuals have unit variance under the model. Cells that any data would
            fit exactly, such as the chain ladder's two corners, have none. A GLM also has
            ``"pearson"`` and ``"deviance"``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> int(tg.GLM(tg.datasets.load("taylor_ashe")).fit().residuals().count().sum())
        53
        """
        kinds = self._residual_kinds()
        check_choice("kind", kind, kinds)
        return self.triangle.grid.frame(kinds[kind]())

    def reserve(
        self,
        *,
        dev_periods: DevPeriods = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        future_trend: float | None = None,
        future_trend_se: float | None = None,
    ) -> Reserve:
        """Return the reserve with its analytic prediction error.

        Parameters
        ----------
        dev_periods : int or "auto", optional
            Project a tail out to this many development periods in all. ``"auto"`` goes on until
            less than 0.1% of the reserve is still to come.
        earned : bool, or shares by origin, optional
            By default accidents up to the valuation are covered; False covers whole origins.
            Underwriting years are whole unless their earned shares are given, as a list or for
            some origins by label.
        basis : {"paid", "incurred"}, optional
            For a model of both: future payments, which is the default, or the change in incurred.
        future_trend : float, optional
            For a formula model: the calendar trend after the valuation, as an annual rate such as
            0.08. It replaces the fitted slope and that slope's error. A formula in which a calendar
            trend cannot be told from the other terms, as in ``row + column``, is refused.
        future_trend_se : float, optional
            The standard error of that rate, which is one for all future years. It widens the error
            and leaves the mean as it is. Given alone, it adds to the fitted trend's error.

        Notes
        -----
        ``dev_periods`` ends a tail curve. Any other tail keeps its size: a factor is spread over
        those periods, evenly or by ``tail_decay``, and a pattern's later payments come in the last
        of them. The triangle's own number of ages leaves the tail out, with a warning.

        If the earned share of an origin's ultimate is less than has been paid, its reserve would be
        negative. That draws a warning, and is refused beyond a tenth of the amount paid. On
        incurred amounts the error of the earned part counts the claims still to be reported, and
        may understate the revisions of the newest origin's case reserves.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("uk_motor"), "row + hoerl(dev)").fit()
        >>> fit.reserve(dev_periods=13).total > fit.reserve().total
        True
        """
        fit = with_future_trend(self.on_basis(basis), future_trend, future_trend_se)
        return fit._reserve(fit.project, dev_periods, earned)

    def _reserve(
        self,
        project: Callable[[FutureCells], Reserve],
        dev_periods: DevPeriods,
        earned: EarnedLike,
        horizon: Horizon = "ultimate",
    ) -> Reserve:
        """Make a reserve from a projection of whole origins."""
        with collect_caveats() as caught:
            cells = self.future_cells(periods_of(self, dev_periods))
            reserve = Coverage(self, cells, earned, horizon).reserve(project(cells))
        return reserve.replace(caveats=tuple(caught))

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
    ) -> ReserveSample:
        """Simulate the outcome, with both estimation and process error.

        Parameters
        ----------
        draws : int
        seed : int or Generator, optional
            The same seed gives the same draws, whatever the number of threads.
        method : {"residual", "parametric", "refit"}, optional
            By default residuals are resampled where that suits the model. Bayesian and state-space
            models draw from their predictive distribution, which counts as parametric. The
            credibility models also have ``"refit"``, which estimates the pattern in each draw.
        dev_periods, earned, basis, future_trend, future_trend_se : optional
            As in `reserve`.
        threads : int, optional
            By default up to four.

        Notes
        -----
        A warning is raised if a thousandth of the draws hold over half of the variance. Memory
        grows with the draws times the origins and periods, which may be up to 50 million. A run of
        over two seconds shows a progress bar in a terminal or a notebook, and Ctrl-C stops it.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
        >>> round(fit.bootstrap(10_000, seed=1).quantile(0.995), -6)
        28000000.0
        """
        fit = with_future_trend(self.on_basis(basis), future_trend, future_trend_se)
        method = fit._method(method)
        sampler, title = partial(fit.sampler, method=method), f"{fit.title}, {method} bootstrap"
        return fit._simulate(sampler, title, draws, seed, threads, dev_periods, earned)

    def _method(self, method: str | None) -> str:
        method = self.bootstrap_methods[0] if method is None else method
        check_choice("method", method, self.bootstrap_methods)
        return method

    def _simulate(
        self,
        sampler: Callable[[FutureCells], Kernel],
        title: str,
        draws: int,
        seed: Seed,
        threads: int | None,
        dev_periods: DevPeriods,
        earned: EarnedLike,
        horizon: Horizon = "ultimate",
    ) -> ReserveSample:
        """Make a sample from a sampler of whole origins, which may finish it; see `Sampler`."""

        def analytic() -> Reserve:
            with silenced():
                return self._reserve(self.project, dev_periods, earned)

        def run(adjusted: Kernel) -> Reserve:
            mean, simulation = simulate(adjusted, cells, draws, seed, threads)
            sample = ReserveSample(cells, mean, title=title, uncertainty=simulation)
            finish = getattr(kernel, "finish", None)
            return sample if finish is None else finish(sample, analytic)

        with collect_caveats() as caught:
            cells = self.future_cells(periods_of(self, dev_periods))
            coverage, kernel = Coverage(self, cells, earned, horizon), sampler(cells)
            sample = coverage.sample(kernel, run)
        return cast(ReserveSample, sample.replace(caveats=tuple(caught)))

    def one_year(
        self,
        draws: int | None = None,
        *,
        seed: Seed = None,
        method: str | None = None,
        dev_periods: DevPeriods = None,
        threads: int | None = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        future_trend: float | None = None,
        future_trend_se: float | None = None,
    ) -> Reserve:
        """Return the reserve with the error of its claims development result over one year.

        The outcome is the next twelve months' payments plus the reserve then, so ``total`` is
        today's reserve, ``se`` the one-year error and ``risk_adjustment(0.995)`` the loss of one
        year in 200. `Mack` has the formula of Merz and Wüthrich (2008a). A model with no formula
        reserves simulated years again by regression, with the same draws at every call.

        Parameters
        ----------
        draws : int, optional
            Give this many simulated outcomes instead, as a `ReserveSample`.
        seed, method, dev_periods, threads, earned, basis, future_trend, future_trend_se
            As in `bootstrap`.

        Notes
        -----
        The regression gives the share of the variance that emerges in a year, which is applied to
        the error of `reserve`. It has 20,000 draws, or fewer above 500 future cells. Above 50,000
        cells, counting every measure and any tail, it is refused.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
        >>> round(fit.one_year().se), round(fit.one_year(10_000, seed=1).se, -5)
        (1778968, 1800000.0)
        """
        fit = with_future_trend(self.on_basis(basis), future_trend, future_trend_se)
        if draws is None:
            if not (seed is None and method is None and threads is None):
                raise DataError("A seed, method or threads needs a simulation: add draws=10000.")
            return fit._reserve(
                lambda cells: fit.one_year_view(cells).reserve(), dev_periods, earned, "one_year"
            )
        chosen = fit._method(method)
        return fit._simulate(
            lambda cells: fit.one_year_view(cells).sampler(chosen),
            f"{fit.title}, one-year view by re-reserving",
            draws,
            seed,
            threads,
            dev_periods,
            earned,
            "one_year",
        )

    def _run_off(self, dev_periods: DevPeriods, earned: EarnedLike) -> tuple[Reserve, FloatArray]:
        """Return the reserve, and the variance of each year's result by origin and in total."""
        year = self.one_year(dev_periods=dev_periods, earned=earned)
        # The one-year view has raised the caveats of this reserve.
        with silenced():
            reserve = self.reserve(dev_periods=dev_periods, earned=earned)
            timing = self.one_year_view(reserve.future).by_year()
        return reserve, emerging_variances(reserve, year, timing)

    def run_off(
        self,
        *,
        by: str = "total",
        dev_periods: DevPeriods = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        future_trend: float | None = None,
        future_trend_se: float | None = None,
    ) -> pd.DataFrame:
        """Return the one-year error of each future year, as seen from today.

        The first is that of `one_year`, and their squares add up to the reserve's ``msep``. For
        `Mack` they are those of Merz and Wüthrich (2014). Where they are simulated, and the origins
        and years are too many for the draws, the last years share what is left in proportion to the
        variances of their amounts. If the first year's error exceeds that to ultimate, the later years
        get none.

        Parameters
        ----------
        by : {"total", "origin"}
        dev_periods, earned, basis, future_trend, future_trend_se : optional
            As in `reserve`.

        Returns
        -------
        DataFrame
            By year: the ``reserve`` expected at its start, its ``se``, and the ``remaining_se``
            from its start to ultimate. With ``by="origin"``, the ``se`` of origins by years.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.Mack(tg.datasets.load("taylor_ashe")).fit().run_off()["se"].round().tolist()[:3]
        [1778968.0, 1177727.0, 885178.0]
        """
        fit: Results = with_future_trend(self.on_basis(basis), future_trend, future_trend_se)
        return run_off_table(*fit._run_off(dev_periods, earned), by)

    def risk_margin(
        self,
        *,
        rate: RateLike,
        cost: float | None = None,
        taper: float | None = None,
        floor: float | None = None,
        level: float = 0.995,
        distribution: str = "normal",
        dev_periods: DevPeriods = None,
        earned: EarnedLike = None,
        basis: str | None = None,
        future_trend: float | None = None,
        future_trend_se: float | None = None,
    ) -> RiskMargin:
        """Return the cost of holding capital against reserve risk until all is paid.

        Each year's capital is the ``level`` quantile of its loss, whose error is that of `run_off`.

        Parameters
        ----------
        rate : float, sequence of floats or path
            The risk-free rates that discount the cost, as in `Reserve.discount`.
        cost, taper, floor : float, optional
            The capital of year ``t = 0, 1, ...`` costs ``cost * max(taper**t, floor)`` at that
            year's end. By default they follow Solvency II at the valuation date: 6% and no taper,
            or from 30 January 2027, and where there is no date, 4.75%, 0.96 and 0.5.
        level : float
        distribution : {"normal", "lognormal", "gamma"}
            Matched to each year's opening reserve and error.
        dev_periods, earned, basis, future_trend, future_trend_se : optional
            As in `reserve`.

        Returns
        -------
        float
            Its ``rule`` has the ``name``, ``cost``, ``taper`` and ``floor`` that were used.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> margin = tg.Mack(tg.datasets.load("taylor_ashe")).fit().risk_margin(rate=0.03)
        >>> round(margin), margin.rule.name
        (572636, 'Solvency II from 30 January 2027')
        """
        rule = margin_rule(self.triangle.grid, cost, taper, floor)
        reserve, variances = with_future_trend(
            self.on_basis(basis), future_trend, future_trend_se
        )._run_off(dev_periods, earned)
        reserve.basis.check_cash_flow("risk margin")
        run_off = run_off_table(reserve, variances, "total")
        return cost_of_capital(run_off, rule, level, rate, distribution)

    def to_pattern(self, *, dev_periods: DevPeriods = None) -> Pattern:
        """Return the development pattern with its tail, for ``factors=``, ``pattern=`` or ``tail=``.

        Parameters
        ----------
        dev_periods : int or "auto", optional
            As in `reserve`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> pattern = tg.GLM(tg.datasets.load("taylor_ashe")).fit().to_pattern()
        >>> pattern.factors.round(3).tolist()[:2]
        [3.491, 1.747]
        """
        cells, expected = self.future_cells(periods_of(self, dev_periods)), self.expected()
        if cells.grid.shape[1] > (width := expected.shape[1]):
            tail = cells.scatter(self.project(cells).mean, np.nan)[:, width:]
            expected = np.hstack([expected, tail])
        complete = ~np.isnan(expected).any(axis=1)
        return from_shares(expected[complete].sum(axis=0), self.triangle.grid)

    def summary(self) -> Summary:
        """Return the estimates and fit statistics, which print as text, HTML or LaTeX.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> "row[T.2]" in str(tg.GLM(tg.datasets.load("taylor_ashe")).fit().summary())
        True
        """
        from triangle_glm._summary import DocumentSummary
        from triangle_glm.reporting.fit import fit_document

        return DocumentSummary(fit_document(self))

    def checks(self) -> pd.DataFrame:
        """Return tests of the model's assumptions: ``statistic``, ``p_value`` and ``verdict``.

        Six test the residuals, against ones simulated under the model, and two are Mack's tests of
        the link ratios. Credibility models add a test of the prior. Verdicts are at the 5% level, so
        a sound model fails one check in twenty. A check that cannot be made has NaN, and its verdict
        says why.

        Notes
        -----
        The statistics are:

        - *calendar trend*: the largest score, in standard deviations, for a trend that starts after
          some diagonal. Row and column effects absorb a steady trend, so for them it finds only a
          change.
        - *unequal variance*: the strongest correlation of the absolute residuals with age, origin
          or log fitted value.
        - *normality*: the squared correlation of the ordered residuals with their expected values.
        - *serial correlation*: that of successive ages in one origin, less what fitting induces. A
          curve that misses the pattern shows here.
        - *lattice correlation*: likewise for the strongest of three neighbours in the origin
          before: at the same age, in the same calendar period, or one age earlier.
        - *outliers*: the standardised residual furthest from zero.
        - *Mack calendar years*: his Z, which is low if high or low link ratios gather on diagonals.
        - *Mack factor correlation*: his T, the weighted rank correlation of successive link ratios.
          Both of his tests use the triangle's link ratios, less excluded ones, whatever the model.
        - *prior*: the larger t in a regression of each origin's experience less its prior on a
          level and a trend, with the p-value of the F test. It needs five origins.

        The first six are set against 1,999 simulated sets of residuals, or 499 past 1,000 cells and
        199 past 10,000. The seed is fixed, and with 1,999 a p-value near 0.05 has a simulation
        error of 0.005. Each p-value allows for the choice of the strongest candidate. They are not
        made with fewer than five residual degrees of freedom, or past about 245 origins by 245
        ages.

        The simulated errors are normal for models of logs and of link ratios, and for the normal
        GLM. For other GLMs, the credibility models and the claim-level model they are shifted
        gammas, so *normality* and *outliers* flag only what that skewness cannot explain. For the
        last two kinds, whatever a whole origin or age shares is first taken out, so a wrong pattern
        shows only in the plots.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> checks = tg.Mack(tg.datasets.load("taylor_ashe")).fit().checks()
        >>> checks.loc["Mack calendar years", "verdict"]
        'No sign of calendar effects in the link ratios.'
        """
        from triangle_glm.evaluation.checks import check_table

        return check_table(self)

    def influence(
        self,
        *,
        change: float = 0.1,
        cells: Iterable[tuple[Hashable, Hashable]] | None = None,
        dev_periods: DevPeriods = None,
    ) -> pd.DataFrame:
        """Return the effect of a change in each increment on the total reserve, the largest first.

        The GLM, `Mack` and `LogNormal` give every effect to first order, in closed form. Other
        models are refitted for each cell; on a large triangle they try a shortlist, and warn.

        Parameters
        ----------
        change : float
            The part of its own amount by which one increment rises, while the others stay.
        cells : list of (origin, age), optional
            Try only these, each by an exact refit. By default, all that are known and not zero.
        dev_periods : int or "auto", optional
            As in `reserve`.

        Returns
        -------
        DataFrame
            By origin and age: the ``amount``, the ``effect`` on the reserve, that effect's ``share``
            of the reserve, and the ``sensitivity``, which is the effect for each unit added.

        Notes
        -----
        Those three are refitted too if they have an estimated power, a tail curve, a shift, a
        mixture or amounts that cancel. Refits cover every cell up to 122 of them, or 836 for the
        link-ratio and credibility models and `Clark`. Past that the shortlist is found by changing
        whole origins and ages. A model of claim records or of several triangles has no cells to
        change.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> table = tg.GLM(tg.datasets.load("taylor_ashe")).fit().influence()
        >>> table["sensitivity"].head(2).round(1).to_dict()
        {(10, 1): 13.4, (9, 2): 3.6}
        """
        from triangle_glm.evaluation.influence import influence_table

        return influence_table(self, change, cells, periods_of(self, dev_periods))

    def actual_vs_expected(
        self, later: Triangle | Segment, *, by: str = "origin", dev_periods: DevPeriods = None
    ) -> pd.DataFrame:
        """Compare the actual amounts up to a later valuation with those that this fit expected.

        Parameters
        ----------
        later : Triangle or Segment
            The same business at a later month end. That may fall inside one of the fit's periods,
            whose expected amount is then interpolated. Of a segment, the fit's measure is used.
        by : {"origin", "calendar", "total"}
        dev_periods : int or "auto", optional
            As in `reserve`.

        Returns
        -------
        DataFrame
            ``actual``, ``expected``, their ``difference``, its prediction error ``se``, and ``z``,
            the difference over that error. ``unmodelled`` is what emerged in new origins and at
            ages beyond the reserve, of which the fit says nothing.

        Notes
        -----
        A restated past brings a warning. So does an unknown outcome, which is left out of both
        sides unless the cumulative amounts bridge it. At the last ages Mack's error rests on one or
        two link ratios, so a large ``z`` there says little.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.datasets.load("taylor_ashe")
        >>> table = tg.Mack(tri.as_of(9)).fit().actual_vs_expected(tri, by="total")
        >>> table.loc["total", ["actual", "expected", "unmodelled"]].round().tolist()
        [5581583.0, 4841124.0, 411962.0]
        """
        from triangle_glm.evaluation.actual_vs_expected import actual_vs_expected

        return actual_vs_expected(self, later, by, periods_of(self, dev_periods))

    def validate(self, *, holdout: int = 3) -> Validation:
        """Refit without the last 1, 2, ... ``holdout`` diagonals, and test the predictions of them.

        A knot lapses once the data beyond it are dropped. The formula of a search is not sought again.

        Returns
        -------
        Validation
            ``passed`` says whether every prediction was within 2.4 standard errors. ``table`` has
            them by valuation, with the earliest ``reserve`` as re-estimated at each. ``residuals``
            has the dropped cells' standardised errors, and ``plot()`` draws both.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.GLM(tg.datasets.load("taylor_ashe")).fit().validate().passed
        True
        """
        from triangle_glm.evaluation.validation import validate

        return validate(self, holdout)

    @cached_property
    def _outpredicts_mack(self) -> bool:
        from triangle_glm.evaluation.validation import outpredicts_mack

        return outpredicts_mack(self)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """Plot the standardised residuals six ways, and return the figure.

        They are shown by origin, age, calendar period and fitted value with their local mean, in a
        normal Q-Q plot, and as a heat map of the triangle.

        Parameters
        ----------
        fig : Figure, optional
            An empty figure or subfigure to draw on.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fig = tg.GLM(tg.datasets.load("taylor_ashe")).fit().plot_diagnostics()
        >>> fig.axes[2].get_xlabel()
        'Calendar period'
        """
        from triangle_glm.reporting.plots.fit import plot_diagnostics

        return plot_diagnostics(self, fig)

    def plot_development(self, *, scale: str = "cumulative", ax: Axes | None = None) -> Figure:
        """Plot each origin's amounts by age, with their projection, and return the figure.

        Parameters
        ----------
        scale : {"cumulative", "incremental", "log"}
            ``"log"`` shows the positive increments on a log scale.
        ax : Axes, optional

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.Mack(tg.datasets.load("uk_motor")).fit()
        >>> fit.plot_development(scale="log").axes[0].get_yscale()
        'log'
        """
        from triangle_glm.reporting.plots.fit import plot_development

        return plot_development(self, scale, ax)

    def plot_effects(self, *, fig: Figure | None = None) -> Figure:
        """Plot the estimates by origin and by age with 95% bands, and return the figure.

        A formula model shows its effects in all three directions, on the log scale, and its variance
        by age. Dots show where the actual amounts lie. ``fig`` is as in `plot_diagnostics`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("uk_motor"), "row + column + hankel(calendar)").fit()
        >>> [ax.get_xlabel() for ax in fit.plot_effects().axes]
        ['Origin', 'Age', 'Calendar period', 'Age']
        """
        from triangle_glm.reporting.plots.fit import plot_effects

        return plot_effects(self, fig)

    def plot_fan(
        self,
        *,
        origins: Hashable | Iterable[Hashable] | None = None,
        distribution: str | None = None,
        dev_periods: DevPeriods = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each origin's projection in a fan of prediction intervals, and return the figure.

        The intervals are of 50%, 80% and 95%. Past 16 ages they are interpolated.

        Parameters
        ----------
        origins : label or list of labels, optional
            By default the origins with a future, evenly thinned to twelve.
        distribution : str, optional
            As in `Reserve.quantile`.
        dev_periods : int or "auto", optional
            As in `reserve`.
        fig : Figure, optional
            As in `plot_diagnostics`.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> len(tg.Mack(tg.datasets.load("taylor_ashe")).fit().plot_fan(origins=[9, 10]).axes)
        2
        """
        from triangle_glm.reporting.plots.fit import plot_fan

        return plot_fan(self, origins, distribution, dev_periods, fig)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        draws: int | None = None,
        seed: Seed = None,
        inflate: RateLike | None = None,
        discount: RateLike | None = None,
        **options: Any,
    ) -> None:
        """Write the data, model, reserves, diagnostics and warnings to one file.

        Parameters
        ----------
        path : path
            Ending in ``.html`` or ``.xlsx``.
        title : str, optional
        draws : int, optional
            Add a bootstrap with this many draws.
        seed : int or Generator, optional
        inflate, discount : float or sequence of floats, optional
            Rates, as in `Reserve.inflate` and `Reserve.discount`.
        **options
            For `reserve` and `bootstrap`, such as ``dev_periods`` and ``future_trend``.

        Notes
        -----
        Both formats have the same tables, and open with the main figures, every warning and every
        failed check. The page also has the plots. The workbook also has the future cells, the
        residuals and the columns that the page leaves out.

        The report ends with Python that repeats it, seed and versions included. A triangle of up to
        2,000 past cells is written out there.

        A part that the model cannot give, or that would cost too much, is replaced by the reason.
        The table of influence is left out beyond 300 cells if a slow model must be refitted for
        each, and a page leaves out the data beyond about 140 origins by 140 ages.

        Examples
        --------
        >>> import tempfile
        >>> import triangle_glm as tg
        >>> fit = tg.GLM(tg.datasets.load("uk_motor")).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(f"{folder}/motor.xlsx", draws=1000, seed=1, discount=0.03)
        """
        from triangle_glm.reporting.fit import write_report

        write_report(self, path, title, draws, seed, inflate, discount, options)

    def __repr__(self) -> str:
        return f"<{self.title}: call .summary() or .reserve()>"
