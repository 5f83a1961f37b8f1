"""A fitted credibility model: its levels, reserve, one-year view, next period and diagnostics."""

from __future__ import annotations

import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide, standardised, whitening
from triangle_glm._options import checked_number
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError, collect_caveats, note, silenced, warn
from triangle_glm.models import hooks
from triangle_glm.models.credibility.bootstrap import RefitSampler, parametric_sampler
from triangle_glm.models.credibility.errors import (
    CellPrediction,
    CredibilitySolution,
    LevelEstimate,
    poisson_gamma_skewness,
)
from triangle_glm.models.credibility.estimation import GIVE_VARIANCES
from triangle_glm.models.reasonableness import Compared, heaviest_residuals, warn_if_far
from triangle_glm.models.results import Results
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.pattern import from_shares
from triangle_glm.patterns.tails import DevPeriods, periods_of
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView, by_regression
from triangle_glm.reserves.simulation import Kernel, errors_scaled
from triangle_glm.reserves.uncertainty import ErrorPart, Scaled
from triangle_glm.timeline.periods import period_label, show
from triangle_glm.triangles.grid import Grid

# A standard error of this many times all the amounts means nothing.
_ABSURD = 10
_LEAST_ORIGINS = 5


def price_index(periods: IntArray, grid: Grid, trend: tuple[float, float]) -> FloatArray:
    """Return the index so many ``periods`` after the latest diagonal, for a past and a future trend."""
    return np.asarray(
        (1 + np.where(periods > 0, trend[1], trend[0])) ** (periods * grid.dev_months / 12)
    )


class CredibilityResults(Results):
    """A fitted credibility model, with the members of every model's results and those below.

    ``bootstrap()`` has two methods. The default, ``"parametric"``, draws the levels and an estimated
    pattern with the errors that `reserve` gives them. ``"refit"`` simulates past and future claims,
    estimates the pattern and the levels again, and adds the prediction errors to the reserve
    (Neuhaus 2014, 4.5). A tail, and a pattern that is given or another fit's, then stay fixed.

    Attributes
    ----------
    params, bse : Series
        Each origin's level, which is its claims for a unit of exposure, and that estimate's error.
    prior : Series
        The level expected before an origin's own experience, as given or estimated.
    adjustment : Series
        The factor on each origin's exposure for rate changes and the level of claims. Levels and
        priors are for a unit of the exposure so adjusted.
    credibility : Series
        The weight of each origin's own experience in its level.
    pattern : Series
        Each age's share of the ultimate, tail included.
    variances : dict
        The variances in use, as given or estimated.

    Notes
    -----
    Excluded cells count neither as claims nor as exposure used up. Where early history is missing
    the cumulative amount counts, except with the additive pattern. The models of counts refuse
    negative cells, and warn of cells that vary over twice as much as Poisson counts.

    An error of over ten times the amounts to date and the reserve is given as NaN. A bootstrap is
    refused if the error of an estimated share exceeds the whole ultimate.

    ``one_year()`` updates the levels, and an estimated prior and pattern, by the model's own
    method. With ``draws`` it uses the best linear estimate, so the methods with fixed weights
    refuse that.

    In the parametric bootstrap the levels are gamma if they are independent and the pattern is
    known, and otherwise lognormal. Cells are Poisson counts or gamma amounts. Amounts are normal
    where a share or a level is within one standard error of zero, or where the movements mostly
    cancel. The analytic process variance of `RandomWalkCredibility` and `Credibility` uses the mean
    frequency, and the bootstrap each origin's own, which is the better guide if the frequency has
    drifted far.

    The draws of ``"refit"`` average exactly the fit's reserve, so those of counts are not whole
    numbers. In them a sum behind the pattern, or an origin's share developed, is kept above a fifth
    of its fitted value. For Benktander with over two iterations a share developed is kept below 2.
    The pattern of another fit to the same amounts is refused, since its error would be lost.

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
        self, model: Any, solution: CredibilitySolution, variances: dict[str, float]
    ) -> None:
        self.model, self.triangle, self.variances = model, model.triangle, variances
        self._solution, self._trend, grid = solution, model._calendar_trend, self.triangle.grid
        if np.isnan(solution.reported.error).any():
            warn(
                "There are too few cells to estimate the variances, so the standard errors are NaN. "
                + GIVE_VARIANCES
            )
        if (negative := (solution.rounded_level[:-1] < 0) & grid.future[:, -1]).any():
            warn(
                f"The expected claims of {grid.name_origins(negative)} are negative. Check those "
                "origins' amounts, or give a prior to Bornhuetter-Ferguson."
            )

    @property
    def title(self) -> str:
        return str(self.model._name)

    def _by_origin(self, values: FloatArray, name: str) -> pd.Series:
        origins = self.triangle.origins
        return pd.Series(values[: len(origins)].copy(), index=origins, name=name)

    @property
    def params(self) -> pd.Series:
        """The estimated levels."""
        return self._by_origin(self._solution.reported.level, "params")

    @property
    def bse(self) -> pd.Series:
        """The root mean square errors of the levels."""
        return self._by_origin(np.sqrt(np.maximum(self._solution.joint_error.diagonal(), 0)), "bse")

    @property
    def prior(self) -> pd.Series:
        """The prior levels."""
        return self._by_origin(self._solution.prior, "prior")

    @property
    def adjustment(self) -> pd.Series:
        """The factors on the exposure."""
        return self._by_origin(self.model._adjustment, "adjustment")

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
        shares = self._solution.shares
        return pd.Series(
            shares.copy(), self.triangle.grid.extended(len(shares)).age_index(), name="share"
        )

    def to_pattern(self, *, dev_periods: DevPeriods = None) -> Pattern:
        """Return the development pattern, tail included; see `Results.to_pattern`."""
        grid = self.triangle.grid.extended(self._periods(periods_of(self, dev_periods)))
        return from_shares(self._solution.over(grid).shares, self.triangle.grid)

    def expected(self) -> FloatArray:
        solution, grid = self._solution, self.triangle.grid
        index = price_index(grid.calendar - grid.valuation, grid, self._trend)
        return (solution.volume * solution.reported.level[:, None])[:-1] * index

    # The reserve and its errors.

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
        prediction = CellPrediction(self._solution, cells)
        return self._inflated(prediction, self.title, self._solution.variation)

    def _inflated(
        self,
        prediction: CellPrediction,
        title: str,
        variation: FloatArray | None = None,
        kind: type[Reserve] = Reserve,
    ) -> Reserve:
        """Return a reserve from its moments in the latest diagonal's money."""
        note(self._errors_covered())
        cells, errors = prediction.cells, ErrorPart.pair(prediction.variances)
        skewness = None if variation is None else partial(poisson_gamma_skewness, variation)
        reserve = kind(cells, prediction.mean, *errors, title=title, skewness=skewness)
        if any(self._trend):
            reserve = reserve.scaled(price_index(cells.ahead + 1, cells.grid, self._trend))
        if self._solution.statistics is None or self.model.options.get("variances"):
            return reserve
        size = abs(reserve.total) + np.nansum(np.abs(self.triangle.arrays.latest))
        with silenced():
            if not reserve.se > _ABSURD * size > 0:
                return reserve
        warn(
            f"The standard error would be over {_ABSURD} times all the amounts, because a share of "
            "the pattern or an origin's ratio rests on next to nothing, so it is NaN. Give a "
            "pattern= or variances= from similar business, or use Mack."
        )
        unknown = Scaled(reserve.analytic.estimation, np.nan)
        return reserve.replace(uncertainty=replace(reserve.analytic, estimation=unknown))

    def _errors_covered(self) -> str:
        """Return the note on which estimates' errors are counted."""
        if (estimator := self._solution.pattern.estimator) is None:
            return "The errors take the development pattern as known."
        return (
            f"The errors include that of the development pattern, as the {estimator.replace('_', ' ')} "
            "method estimates it. Any tail is taken as known."
        )

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        solution, refit = self._solution, method == "refit" and len(cells) > 0
        # The delta method fails for a share whose error exceeds the whole ultimate.
        loose = solution.joint_error.diagonal()[len(solution.prior) :] > 1
        if loose.any() and not self.model.options.get("variances"):
            raise ModelError(
                "The outcome cannot be simulated. The pattern's share at "
                f"{self.triangle.grid.name_ages(loose)} rests on so little that its error exceeds "
                "the whole ultimate. Give a pattern= from similar business, or use Mack."
            )
        if refit and solution.pattern.estimator and not solution.pattern.own:
            raise ModelError(
                'A pattern from another fit stays fixed under method="refit", which would leave out '
                "that pattern's error. The default method counts it."
            )
        note(self._errors_covered())
        if refit:
            note(
                "Prediction errors lean to the left, so the highest quantiles are somewhat too low."
            )
        prediction = CellPrediction(solution, cells)
        capped = self.model.options.get("iterations", 1) > 2
        kernel = (
            RefitSampler(prediction, capped=capped) if refit else parametric_sampler(prediction)
        )
        if not any(self._trend):
            return kernel
        index = price_index(cells.ahead + 1, cells.grid, self._trend)
        return errors_scaled(kernel, 0 * index, index, index)._replace(finish=kernel.finish)

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        """The one-year error has a formula (Neuhaus 2014, 11.22); later years need the regression."""
        regression = by_regression(self, cells)

        def reserve() -> Reserve:
            prediction = CellPrediction(self._solution, cells, one_year=True)
            return self._inflated(prediction, f"{self.title}, one-year view")

        def sampler(method: str) -> Kernel:
            if method == "refit":
                raise ModelError(
                    "method='refit' draws errors to ultimate, and has no one-year view. Leave it out."
                )
            if self.model._fixed_weights:
                raise ModelError(
                    "A simulated year would be reserved again by the best linear estimate, and not "
                    "by this method's own weights. Leave out draws= for the formula."
                )
            return regression.sampler(method)

        return OneYearView(reserve, sampler, regression.by_year)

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
        exposure = checked_number("exposure", exposure, "a number of zero or more", 0, 1e50)
        solution, title = self._solution, f"{self.title}, next period"
        cells = _next_cells(self.triangle.grid.extended(len(solution.shares)))
        with collect_caveats() as caught:
            self.model._check_next_period()
            prediction = CellPrediction(solution, cells, next_exposure=exposure)
            reserve = self._inflated(prediction, title, solution.variation, NextPeriodReserve)
        return reserve.replace(caveats=tuple(caught))

    # Comparison with the chain ladder.

    def check_reasonableness(self, reserve: Reserve) -> None:
        warn_if_far(self.triangle, reserve, self._cause, fit=self)

    def _cause(self, figure: Compared) -> str:
        """Name the sources of the error, or the origin whose level is furthest from its claims."""
        solution, grid, own = self._solution, self.triangle.grid, np.nan_to_num(self._own_levels())
        if figure == "error":
            return (
                f"The variance between origins rests on levels from {own.min():.3g} to "
                f"{own.max():.3g} for a unit of exposure, around a prior of {self.prior.mean():.3g}: "
                "check the exposure and the prior. One dispersion serves every age, where Mack has one "
                "for each. " + heaviest_residuals(grid, self.standardized())
            )
        level, to_come = self.params.to_numpy(), (solution.volume[:-1] * grid.future).sum(axis=1)
        k = np.abs((level - own) * to_come).argmax()
        return (
            f"Origin {show(grid.origins[k])} is reserved at {level[k]:.3g} for a unit of exposure, "
            f"where its own claims point to {own[k]:.3g}. Check its exposure, the prior and the "
            f"pattern ({solution.pattern.source.replace('_', ' ')})."
        )

    def _own_levels(self) -> FloatArray:
        """Return the level to which each origin's own claims point; NaN if it has no volume."""
        experience = self._solution.experience
        return safe_divide(experience.claims, experience.volumes.weight, np.nan)[:-1]

    # Diagnostics, which take the variances as they were estimated.

    def _residuals(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each cell's volume, its residual, and the variance of its noise."""
        solution, volume = self._solution, self._solution.volume[:-1]
        residual = (
            solution.triangle.arrays.incremental - volume * solution.reported.level[:-1, None]
        )
        return volume, residual, (solution.assumptions.dispersion[:, None] * solution.size)[:-1]

    def _unwidened(self) -> LevelEstimate:
        linear = self._solution.linear
        return LevelEstimate(linear.level, self._solution.assumptions, linear.volumes, linear.gain)

    def standardized(self) -> FloatArray:
        """Divide each residual by its error, sharing an estimated pattern's leverage out evenly."""
        solution, estimate = self._solution, self._unwidened()
        volume, residual, noise = self._residuals()
        own, error = estimate.gain.diagonal()[:-1, None], estimate.error.diagonal()[:-1, None]
        if solution.adds_rates:
            # The prior's error reaches a level as far as credibility leaves it to the prior.
            weights = solution.pattern.prior_weights(solution.triangle)
            missed, among = estimate.missed[:-1, :-1], solution.assumptions.covariance[:-1, :-1]
            reach, on_levels = missed.sum(axis=1, keepdims=True), (weights * volume).sum(axis=1)
            cross = (
                estimate.gain[:-1, :-1] @ (weights * noise).sum(axis=1) - missed @ among @ on_levels
            )
            of_prior = (weights**2 * noise).sum() + on_levels @ among @ on_levels
            own = own + reach * weights
            error = error + reach * (2 * cross[:, None] + reach * of_prior)
        variance = (
            noise * (1 - 2 * volume * own) + volume**2 * error
        ) * solution.experience.unfitted
        known = solution.experience.cells & (noise > 0)
        return standardised(residual, variance * known, 1e-8 * np.abs(noise))

    def linearize(self) -> hooks.Linearization:
        """Take out whatever a whole origin or age shares, which the levels and pattern do in part."""
        solution, (volume, residual, noise) = self._solution, self._residuals()
        mean = volume * solution.reported.level[:-1, None]
        cells = solution.experience.cells & (noise > 0) & (mean != 0)
        gain, errors = (values[cells] / np.sqrt(noise[cells]) for values in (mean, residual))
        root = hooks.level_root(cells, gain, origins=True)
        skewness = (1 if solution.counts else 2) / abs(gain)
        return hooks.Linearization(cells, root, gain, errors, skewness)

    def against_prior(self) -> pd.DataFrame:
        """Show where an origin's experience has so much weight that the prior alone would be better.

        The prior, the pattern and the variances are taken as known, and each origin is taken alone
        (Neuhaus 2014, 11.6). With the factor ``z`` the level's squared error is
        ``z**2 noise + (1 - z)**2 variance``, a parabola whose least is at the optimal factor. So it
        is over the prior's just when ``z`` is over twice that.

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
        solution = self._solution
        seen = self._solution.experience.seen
        floor = self._unwidened().floor
        z, variance = solution.credibility.diagonal(), solution.assumptions.covariance.diagonal()
        noise = np.zeros(len(z))
        noise[seen] = solution.assumptions.dispersion[seen] * solution.experience.noise
        optimal = variance / np.where(seen & (variance != 0), variance + noise, np.inf)
        se, prior_se, own_se = (
            np.sqrt(np.maximum(x**2 * noise + (1 - x) ** 2 * variance - floor, 0))
            for x in (z, 0, 1)
        )
        columns = {
            "credibility": z,
            "optimal": optimal,
            "se": se,
            "prior_se": prior_se,
            "chain_ladder_se": np.where(seen, own_se, np.inf),
            "worse_than_prior": z * (z - 2 * optimal) > 0,
        }
        return pd.DataFrame(columns).iloc[:-1].set_axis(self.triangle.origins)

    def own_checks(self) -> dict[str, hooks.Check]:
        """Regress experience less prior on a level and a trend, by generalised least squares.

        The scale comes from the residuals, because a variance between origins that was estimated
        around a wrong prior has swallowed that prior's error. An estimated prior fits the level by
        design, so only its trend is tested. The statistic is the larger t, and the test a joint F.
        """
        from scipy.special import fdtrc

        experience, assumptions = self._solution.experience, self._solution.assumptions
        untested = {"prior": hooks.untested("too few origins vary around the prior")}
        seen = np.flatnonzero(experience.seen)
        noise, prior = assumptions.dispersion[seen] * experience.noise, self._solution.prior[seen]
        covariance = assumptions.covariance[np.ix_(seen, seen)] + np.diag(noise)
        if len(seen) < _LEAST_ORIGINS or not np.isfinite(covariance).all():
            return untested
        size = np.abs(prior) if prior.all() else np.ones(len(seen))
        root = whitening(covariance, 1e-15)
        columns = root.T @ np.column_stack([size, size * seen, experience.ratio - prior])
        upper, df = np.asarray(np.linalg.qr(columns, mode="r")), len(seen) - 2
        if len(columns) < len(seen) or not abs(upper[2, 2]) > 1e-9 * np.abs(upper).max():
            return untested
        scores = np.sign(upper.diagonal()[:2]) * upper[:2, 2] / abs(upper[2, 2]) * np.sqrt(df)
        tested = scores[1:] if assumptions.estimated else scores
        trend = assumptions.estimated or abs(scores[1]) > abs(scores[0])
        statistic = float(scores[int(trend)])
        p_value = float(fdtrc(len(tested), df, np.mean(tested**2)))
        verdict = "No sign that the origins' experience departs from the prior."
        if p_value <= hooks.LEVEL:
            ways = ("falls against", "rises against") if trend else ("lies below", "lies above")
            verdict = f"The origins' experience {ways[statistic > 0]} the prior."
        return {"prior": hooks.Check(statistic, p_value, verdict)}

    def panels(self) -> list[hooks.Effect]:
        grid, title = self.triangle.grid, f"Level{hooks.per_exposure(self.triangle)[1]}"
        level, se, prior = (part.to_numpy() for part in (self.params, self.bse, self.prior))
        levels = hooks.Effect(title, "Origin", grid.origins, level, se, prior=prior)
        return [levels, hooks.shares(grid.ages, self._solution.shares)]

    def describe(self) -> hooks.Description:
        solution, pattern = self._solution, self.pattern
        levels = pd.DataFrame(
            {
                "developed": self._by_origin(solution.experience.volumes.developed, ""),
                "experience": self._own_levels(),
                "prior": self.prior,
                "credibility": self.credibility,
                "level": self.params,
                "std err": self.bse,
            }
        )
        if (self.adjustment != 1).any():
            levels.insert(0, "exposure times", self.adjustment)
        shares = pd.DataFrame({"share": pattern, "developed": pattern.cumsum()})
        facts: dict[str, object] = {
            "Pattern": solution.pattern.source.replace("_", " "),
            "Prior": "estimated" if solution.assumptions.estimated else "given",
        }
        if isinstance(prior := self.model.options.get("prior"), Results):
            facts["Prior"] = f"from the ultimates of {prior.title}, and taken as known"
        if any(self._trend):
            facts["Annual trend"] = f"{self._trend[0]:.2%}, then {self._trend[1]:.2%}"
        if len(pattern) > (width := self.triangle.shape[1]):
            facts["Share in the tail"] = float(pattern.iloc[width:].sum())
        for name, value in self.variances.items():
            title = name.capitalize() + ("" if name == "concentration" else " variance")
            facts[title] = "infinite: a fixed pattern" if value == np.inf else value
        tables = {"Claims for a unit of exposure": levels, "Pattern": shares.iloc[:width]}
        return hooks.Description(facts, tables, [self._errors_covered()])


class NextPeriodReserve(Reserve):
    """The claims of one more origin. Its grid keeps the others, for the sake of the calendar."""

    def by_origin(self) -> pd.DataFrame:
        """Return the one row of the next period; see `Reserve.by_origin`."""
        return super().by_origin().iloc[-1:]


def _next_cells(grid: Grid) -> FutureCells:
    """Return the cells of one more origin, which is the last row of their grid."""
    origins, dev, last = grid.shape[0], np.arange(grid.shape[1]), grid.origins[-1]
    label: object = "next"
    if isinstance(last, pd.Period) or (isinstance(last, numbers.Integral) and int(last) < 9999):
        label = last + 1
    elif grid.start is not None:
        label = period_label(
            grid.start + (origins + 1) * grid.origin_months - 1, grid.origin_months
        )
    wait = max(grid.steps * origins - grid.valuation - 1, 0)
    grid = grid.replace(origins=(*grid.origins, label))
    return FutureCells(grid, np.zeros(origins + 1), np.full(len(dev), origins), dev, wait + dev)
