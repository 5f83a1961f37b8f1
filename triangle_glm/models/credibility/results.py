"""A fitted credibility model: its levels, reserve, one-year view and next period."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._findings import say
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, collect_warnings, note
from triangle_glm.models import hooks
from triangle_glm.models.base import Model, Results
from triangle_glm.models.credibility import diagnostics
from triangle_glm.models.credibility.blending import FixedRule
from triangle_glm.models.credibility.bootstrap import ParametricKernel
from triangle_glm.models.credibility.caveats import (
    cause_of,
    check_fixed_pattern,
    errors_cover,
    loose_pattern,
    prior_source,
)
from triangle_glm.models.credibility.data_checks import absurd_error, odd_levels
from triangle_glm.models.credibility.inflation import CalendarTrend
from triangle_glm.models.credibility.next_period import NextPeriod, NextPeriodReserve, next_cells
from triangle_glm.models.credibility.prediction import PredictionError
from triangle_glm.models.credibility.refit import RefitKernel, centre
from triangle_glm.models.credibility.skewness import poisson_gamma_skewness
from triangle_glm.models.credibility.solution import Solution
from triangle_glm.models.description import Description
from triangle_glm.models.reasonableness import warn_if_far
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.options import checked_number
from triangle_glm.patterns.pattern import from_shares
from triangle_glm.patterns.tails import DevPeriods, periods_of
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import by_regression
from triangle_glm.reserves.simulation import Kernel, errors_scaled
from triangle_glm.reserves.uncertainty import ErrorPart, Scaled, Weighted


class Labels(NamedTuple):
    """What a model tells its results besides the numbers that they are computed from."""

    title: str
    variances: dict[str, float]
    next_period: NextPeriod


class CredibilityResults(Results):
    """A fitted credibility model, with the members of every model's results and those below.

    Attributes
    ----------
    params, bse : Series
        Each origin's level, which is its claims for a unit of exposure, and that estimate's error.
    prior : Series
        The level expected before an origin's own experience, as given or estimated.
    credibility : Series
        The weight of each origin's own experience in its level.
    pattern : Series
        Each age's share of the ultimate, tail included.
    variances : dict
        The variances in use, as given or estimated.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.Benktander(tg.datasets.load("taylor_ashe"), pattern="chain_ladder").fit()
    >>> fit.credibility.round(2).tolist()[-3:]
    [0.42, 0.24, 0.07]
    """

    refits_quickly = True
    bootstrap_methods: tuple[str, ...] = ("parametric", "refit")

    def __init__(
        self, model: Model, solution: Solution, labels: Labels, inflation: CalendarTrend
    ) -> None:
        self.model, self.triangle, self.variances = model, model.triangle, labels.variances
        self._solution, self._labels, self._inflation = solution, labels, inflation
        grid, no_error = self.triangle.grid, np.isnan(solution.forecast.error).any()
        say(odd_levels(solution.rounded_level[:-1], no_error, grid.future), grid)

    @property
    def title(self) -> str:
        return self._labels.title

    def _by_origin(self, values: FloatArray, name: str) -> pd.Series:
        return pd.Series(values[:-1].copy(), index=self.triangle.origins, name=name)

    @property
    def params(self) -> pd.Series:
        """The estimated levels."""
        return self._by_origin(self._solution.forecast.level, "params")

    @property
    def bse(self) -> pd.Series:
        """The root mean square errors of the levels."""
        return self._by_origin(np.sqrt(np.maximum(self._solution.level_error.diagonal(), 0)), "bse")

    @property
    def prior(self) -> pd.Series:
        """The prior levels."""
        return self._by_origin(self._solution.prior, "prior")

    @property
    def credibility_matrix(self) -> pd.DataFrame:
        """The weight of each column's experience in each row's level."""
        origins = self.triangle.origins
        return pd.DataFrame(self._solution.credibility[:-1, :-1], index=origins, columns=origins)

    @property
    def credibility(self) -> pd.Series:
        """The credibility factors."""
        return self._by_origin(self._solution.credibility.diagonal(), "credibility")

    @property
    def pattern(self) -> pd.Series:
        """The development pattern."""
        shares = self._solution.pattern.values
        ages = self.triangle.grid.extended(len(shares)).age_index()
        return pd.Series(shares.copy(), index=ages, name="share")

    def to_pattern(self, *, dev_periods: DevPeriods = None) -> Pattern:
        """Return the development pattern, tail included; see `Results.to_pattern`."""
        grid = self.triangle.grid.extended(self._periods(periods_of(self, dev_periods)))
        return from_shares(self._solution.over(grid).pattern.values, self.triangle.grid)

    def expected(self) -> FloatArray:
        solution, grid = self._solution, self.triangle.grid
        volume = solution.exposure(grid) * solution.pattern.values[: grid.shape[1]]
        return volume * solution.forecast.level[:-1, None] * self._inflation.on(grid)

    def standardized(self) -> FloatArray:
        return diagnostics.standardized(self._solution)

    def _periods(self, dev_periods: int | None) -> int:
        pattern = self._solution.pattern
        if dev_periods is None:
            return len(pattern.values)
        periods = self.triangle.grid.extended(dev_periods).shape[1]
        if periods > len(pattern.values) and pattern.tail is None:
            raise ModelError(
                f"dev_periods={dev_periods} reaches past the end of the pattern. Give the model a "
                "longer pattern, or a tail such as tail='exponential' or tail=1.05."
            )
        return periods

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        cells = super().future_cells(None)
        tail = self._periods(dev_periods) - self.triangle.shape[1]
        return cells.with_tail(tail) if tail else cells

    def project(self, cells: FutureCells) -> Reserve:
        solution = self._solution.over(cells.grid)
        targets = solution.targets(cells)
        error = solution.error_to_ultimate(targets)
        return self._built(Reserve, cells, solution.mean(targets), error, self.title)

    def _project_one_year(self, cells: FutureCells) -> Reserve:
        solution = self._solution.over(cells.grid)
        targets = solution.targets(cells)
        targets = targets._replace(realised=cells.ahead < 12 // cells.grid.dev_months)
        error, title = solution.error_over_horizon(targets), f"{self.title}, one-year view"
        return self._built(Reserve, cells, solution.mean(targets), error, title, False)

    def _built(
        self,
        kind: type[Reserve],
        cells: FutureCells,
        mean: FloatArray,
        error: PredictionError,
        title: str,
        skewed: bool = True,
    ) -> Reserve:
        """Return a reserve from its moments in the latest diagonal's money."""
        note(errors_cover(self._solution))
        index = self._inflation.at(cells)
        process, estimation = (Weighted(part, index) for part in ErrorPart.pair(error.both))
        variation = self._solution.posterior_variation if skewed else None
        skewness = None if variation is None else partial(poisson_gamma_skewness, variation)
        reserve = kind(cells, mean * index, process, estimation, title=title, skewness=skewness)
        if self._solution.pattern_error is not None and not self.model.options.get("variances"):
            se = np.sqrt(np.abs(reserve.analytic.variances("total").sum()))
            finding = absurd_error(se, reserve.total, self.triangle.arrays.latest)
            say([finding], cells.grid)
            if finding.where:
                return kind(cells, mean * index, process, Scaled(estimation, np.nan), title=title)
        return reserve

    def check_reasonableness(self, reserve: Reserve) -> None:
        warn_if_far(self.triangle, reserve, partial(cause_of, self._solution))

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        solution, refit = self._solution.over(cells.grid), method == "refit" and len(cells) > 0
        if not self.model.options.get("variances") and (cause := loose_pattern(solution)):
            raise ModelError(f"The outcome cannot be simulated. {cause}")
        note(errors_cover(solution, refit=refit))
        if refit:
            check_fixed_pattern(solution)
        kernel: Kernel = (
            RefitKernel.of(solution, cells) if refit else ParametricKernel.of(solution, cells)
        )
        index = self._inflation.at(cells)
        if (index != 1).any():
            inflated = errors_scaled(kernel, 0 * index, index, index)
            return inflated._replace(finish=centre if refit else None)
        return kernel

    def _one_year_sampler(self, cells: FutureCells, method: str) -> Kernel:
        if method == "refit":
            raise ModelError(
                "method='refit' draws errors to ultimate, and has no one-year view. Leave it out."
            )
        if isinstance(self._solution.rule, FixedRule):
            raise ModelError(
                "A simulated year would be reserved again by the best linear estimate, and not by "
                "this method's own weights. Leave out draws= for the formula."
            )
        return by_regression(self, cells).sampler(method)

    def next_period(self, exposure: float) -> Reserve:
        """Return the claims of the next, unexpired origin period (Neuhaus 2014, 4.10).

        Parameters
        ----------
        exposure : float
            The unexpired exposure, such as the unearned premium, in the triangle's units.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tri = tg.Triangle([[50, 20], [60]], cumulative=False, exposure=[100, 110])
        >>> variances = {"row": 0.01, "observation": 1}
        >>> fit = tg.BornhuetterFerguson(tri, prior=0.7, variances=variances).fit()
        >>> round(fit.next_period(120).total), round(fit.next_period(120).msep)
        (84, 264)
        """
        exposure = checked_number("exposure", exposure, 0, 1e50, "a number of zero or more")
        solution, title = self._solution, f"{self.title}, next period"
        cells = next_cells(self.triangle.grid.extended(len(solution.pattern.values)))
        targets = solution.targets(cells, np.full(len(cells), exposure))
        error = solution.error_to_ultimate(targets, exposure)
        with collect_warnings() as caught:
            self._labels.next_period.check()
            reserve = self._built(NextPeriodReserve, cells, solution.mean(targets), error, title)
        reserve.caveats = caught.with_notes()
        return reserve

    def against_prior(self) -> pd.DataFrame:
        """Say where an origin's experience has so much weight that the prior alone would be better.

        The prior, the pattern and the variances are taken as known, and each origin is taken alone
        (Neuhaus 2014, 11.6).

        Returns
        -------
        DataFrame
            By origin: the ``credibility`` factor and the ``optimal`` one; the level's error with that
            factor (``se``), with 0 (``prior_se``) and with 1 (``chain_ladder_se``); and
            ``worse_than_prior``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.BuhlmannStraub(tg.datasets.load("taylor_ashe"), credibility=1).fit()
        >>> fit.against_prior()["worse_than_prior"].tolist()[-3:]
        [False, True, True]
        """
        columns = diagnostics.against_prior(self._solution)
        return pd.DataFrame(columns).iloc[:-1].set_axis(self.triangle.origins)

    def linearize(self) -> hooks.Linearization:
        return diagnostics.linearize(self._solution)

    def own_checks(self) -> dict[str, hooks.Check]:
        return {"prior": diagnostics.check_prior(self._solution)}

    def panels(self) -> list[hooks.Effect]:
        grid, title = self.triangle.grid, f"Level{hooks.per_exposure(self.triangle)[1]}"
        level, se, prior = (part.to_numpy() for part in (self.params, self.bse, self.prior))
        levels = hooks.Effect(title, "Origin", grid.origins, level, se, prior=prior)
        return [levels, hooks.shares(grid.ages, self._solution.pattern.values)]

    def describe(self) -> Description:
        solution, pattern = self._solution, self.pattern
        experience = solution.experience
        own = np.full(len(experience.claims), np.nan)
        own[experience.seen] = experience.ratio
        levels = pd.DataFrame(
            {
                "developed": self._by_origin(experience.volumes.developed, ""),
                "experience": self._by_origin(own, ""),
                "prior": self.prior,
                "credibility": self.credibility,
                "level": self.params,
                "std err": self.bse,
            }
        )
        shares = pd.DataFrame({"share": pattern, "developed": pattern.cumsum()})
        facts: dict[str, object] = {
            "Pattern": solution.pattern.source.replace("_", " "),
            "Prior": prior_source(solution),
        }
        if self._inflation != CalendarTrend():
            facts["Annual trend"] = f"{self._inflation.past:.2%}, then {self._inflation.future:.2%}"
        if len(pattern) > (width := self.triangle.shape[1]):
            facts["Share in the tail"] = float(pattern.iloc[width:].sum())
        for name, value in self.variances.items():
            title = name.capitalize() + ("" if name == "concentration" else " variance")
            facts[title] = "infinite: a fixed pattern" if value == np.inf else value
        tables = {"Claims for a unit of exposure": levels, "Pattern": shares.iloc[:width]}
        return Description(facts, tables, [errors_cover(solution)])
