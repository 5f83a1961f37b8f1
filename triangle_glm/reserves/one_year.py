"""The one-year claims development result, its run-off over later years, and the risk margin.

The reserve that will be set in a year is the expected rest, given that year's amounts. So in draws of
the whole future, each with its own parameters, the regression of the later cells on the year's amounts
(a sum for each origin and measure) is that reserve, to first order. It holds both the effect of an
origin's experience on its own future and its effect on the parameters that the others share. Only the
model's sampler is needed, and no refitting.

With the amounts of ``t`` years as regressors, the residual variance is what is still unknown after
``t`` years. Dividing by the residual degrees of freedom takes out what they explain by chance.

The regression itself needs only second moments, so `regression_slopes` and `variance_by_year` take
covariances. A model that knows its own can call them without drawing.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import group_sums, safe_divide, whitening
from triangle_glm._options import checked_number
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, check_choice, note
from triangle_glm.reserves.basis import FutureCells, RateLike, Rates
from triangle_glm.reserves.reserve import Reserve
from triangle_glm.reserves.simulation import (
    Block,
    Kernel,
    Sampler,
    check_finite,
    draw_cells,
    gather,
    once,
    warn_of_dominant_draws,
    wrapped,
)
from triangle_glm.reserves.uncertainty import AnalyticUncertainty, ErrorPart, Matched, probabilities
from triangle_glm.triangles.grid import Grid

# Cells times draws that are kept, which take 80 MB; and the cells whose fewest draws take 400 MB.
_KEPT, _MOST_CELLS = 10_000_000, 50_000
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000


class OneYearView(NamedTuple):
    """A fit's claims development result, as `Results.one_year_view` returns it.

    Each field is a function, so that nothing is computed until it is wanted.

    Attributes
    ----------
    reserve : callable
        Returns the reserve of whole origins, with the errors of the next twelve months.
    sampler : callable
        Given the bootstrap's method, returns a sampler of the cells as they will be known or
        estimated in a year.
    by_year : callable
        Returns the variance that emerges in each future year (a column): a row for each origin, and
        a last one for the total.
    """

    reserve: Callable[[], Reserve]
    sampler: Callable[[str], Kernel]
    by_year: Callable[[], FloatArray]


def regression_slopes(crossed: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return the slopes of some variables (rows) on regressors, whose covariance may be singular.

    ``crossed`` has the covariances of the variables with the regressors.
    """
    root = whitening(covariance)
    return crossed @ root @ root.T


def variance_by_year(
    crossed: FloatArray, covariance: FloatArray, year: IntArray, years: int
) -> tuple[FloatArray, IntArray]:
    """Return the variance of each variable (a row) that each year's regressors newly explain.

    The arguments are as in `regression_slopes`, with the ``year`` in which each regressor becomes
    known. Each year's regressors are reduced to their innovations, the parts that earlier years do
    not predict. The number of those in each year is returned too.
    """
    stacked = np.vstack([covariance, crossed])
    # The covariances of the regressors, and then of the variables, with the innovations so far.
    loadings = np.zeros((len(stacked), 0))
    explained, ranks = np.zeros((len(crossed), years)), np.zeros(years, dtype=np.intp)
    for now in range(years):
        own = np.flatnonzero(year == now)
        left = stacked[:, own] - loadings @ loadings[own].T
        # A regressor that earlier years fix has only rounding left.
        new = left[own].diagonal() > 1e-10 * covariance[own, own]
        added = left[:, new] @ whitening(left[np.ix_(own[new], new)], 1e-10)
        loadings = np.hstack([loadings, added])
        explained[:, now], ranks[now] = _squares(added[len(covariance) :]), added.shape[1]
    return explained, ranks


def _squares(rows: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("gd,gd->g", rows, rows))


def _shares(rows: FloatArray) -> FloatArray:
    return safe_divide(rows, rows.sum(axis=1, keepdims=True))


def _by_origin_and_year(
    cells: FutureCells, values: FloatArray, years: int, first: int = 0
) -> FloatArray:
    """Add up the cells' values from the ``first`` year on: a row an origin, and then the total."""
    table = np.zeros((cells.grid.shape[0], years))
    np.add.at(table, (cells.origin, cells.year), values * (cells.year >= first))
    return np.vstack([table, table.sum(axis=0)])


class SimulatedYears:
    """A model's draws of the future cells, always the same ones, and their regression on year one.

    Parameters
    ----------
    kernel : Kernel
        The sampler of the reserve's cells, followed by the same cells of any other measures.
    cells : FutureCells
    measures : int
        The number of measures in all.

    Attributes
    ----------
    outcome : ndarray
        A row for each cell of each measure, and a column a draw; less the rows' ``mean``.
    expected : ndarray
        The ``first`` year's rows without process error, less their means.
    """

    def __init__(self, kernel: Kernel, cells: FutureCells, measures: int = 1) -> None:
        self.cells, self.year = cells, np.tile(cells.year, measures)
        rows, self.first = len(self.year), self.year == 0
        self.draws = int(np.clip(_KEPT // max(rows, 1), _FEWEST_DRAWS, _MOST_DRAWS))
        if rows > _MOST_CELLS or 2 * measures * cells.grid.shape[0] > self.draws:
            raise ModelError(
                f"{rows:,} future cells in {measures * cells.grid.shape[0]:,} origins, counting "
                "every measure and any tail, are too many to reserve again by simulation: the limits "
                f"are {_MOST_CELLS:,} and {self.draws // 2:,}. Use Mack, which has a formula, shorten "
                "the tail, or add up to longer periods with .regrain()."
            )
        self.joint = Sampler(kernel.draw, max(kernel.cost, rows))
        self.expected, self.outcome = draw_cells(self.joint, self.first, self.draws)
        check_finite(self.outcome)
        warn_of_dominant_draws(
            self.outcome[: len(cells)].sum(axis=0),
            "the year in which the error emerges is in doubt. Use a simpler model.",
        )
        self.mean = self.outcome.mean(axis=1)
        self.outcome -= self.mean[:, None]
        self.expected -= self.expected.mean(axis=1, keepdims=True)
        # The regressors: a sum for each year of each measure of each origin.
        measure = np.arange(measures).repeat(len(cells))
        keys = np.array([self.year, measure, np.tile(cells.origin, measures)])
        keys, regressor = np.unique(keys, axis=1, return_inverse=True)
        self.regressor, self.regressor_year = regressor.ravel(), keys[0]

    @cached_property
    def _regression(self) -> tuple[FloatArray, FloatArray]:
        """The matrix that adds the first year's rows up to its regressors, and the cells' slopes."""
        adding = 1.0 * (
            np.flatnonzero(self.regressor_year == 0)[:, None] == self.regressor[self.first]
        )
        amounts, own = adding @ self.outcome[self.first], self.outcome[: len(self.cells)]
        slopes = regression_slopes(own @ amounts.T, amounts @ amounts.T)
        return adding, slopes * (self.cells.year > 0)[:, None]

    def variances(
        self, ultimate: AnalyticUncertainty, weights: FloatArray, groups: IntArray, count: int
    ) -> FloatArray:
        """Return the process and the estimation variances of some sums over one year.

        The draws only give the share that emerges; the variance to ultimate is the model's own.
        """
        (adding, slopes), paid = self._regression, self.cells.year == 0
        whole = group_sums(self.outcome[: len(self.cells)], weights, groups, count)
        slopes = group_sums(slopes, weights, groups, count) @ adding
        slopes[groups[paid], np.arange(paid.sum())] += weights[paid]
        revised, rank = slopes @ self.outcome[self.first], len(adding)
        chance = _squares(whole - revised) * rank / (self.draws - 1 - rank)
        share = safe_divide(_squares(revised) - chance, _squares(whole)).clip(0, 1)
        estimation = safe_divide(_squares(slopes @ self.expected), _squares(revised)).clip(0, 1)
        parts = (
            x.variances(weights, groups, count) for x in (ultimate.process, ultimate.estimation)
        )
        return np.asarray(sum(parts) * share * np.array([1 - estimation, estimation]))

    def reserve(self, ultimate: Reserve, title: str) -> Reserve:
        """Return a reserve with the part of its error that emerges in the next twelve months."""
        note(
            f"The share of the error that emerges in a year comes from {self.draws:,} simulated "
            "years, each reserved again by regression on its amounts."
        )
        whole = ultimate.analytic
        errors = ErrorPart.pair(partial(self.variances, whole))
        return Reserve(
            self.cells, whole.mean, *errors, title=title, df=whole.df, skewed=whole.skewed
        )

    def sampler(self) -> Kernel:
        """Return a sampler of the first year's cells, with the later ones as then estimated."""
        revise = partial(_revise, self.first, self.mean[:, None], *self._regression)
        return wrapped(self.joint, revise, 3 * len(self.mean))

    @cached_property
    def by_year(self) -> FloatArray:
        """The variance that emerges in each year: a row an origin, and then the total.

        The regression takes in whole years until it has a regressor for every two draws. What is
        still unknown then, as in a long tail, emerges in step with the variances of the later cells.
        """
        cells, count, ones = self.cells, len(self.regressor_year), np.ones(len(self.mean))
        sums = group_sums(self.outcome[: len(cells)], ones[: len(cells)], *cells.groups("origin"))
        sums = np.vstack([sums, sums.sum(axis=0)])
        years = int(cells.year.max(initial=0)) + 1
        reach = self.regressor_year[self.draws // 2 :].min(initial=years)
        used = self.regressor_year < reach
        amounts = group_sums(self.outcome, ones, self.regressor, count)[used]
        explained, ranks = variance_by_year(
            sums @ amounts.T, amounts @ amounts.T, self.regressor_year[used], years
        )
        left = _squares(sums)[:, None] - np.pad(explained, ((0, 0), (1, 0))).cumsum(axis=1)
        unknown = left / (self.draws - 1 - np.append(0, ranks).cumsum())
        later = _by_origin_and_year(cells, _squares(self.outcome[: len(cells)]), years, reach)
        released = unknown[:, -1:] * _shares(later) - np.diff(unknown, axis=1)
        return np.where(released > 1e-12 * unknown[:, :1], released, 0.0)


def _revise(
    first: np.ndarray,
    mean: FloatArray,
    adding: FloatArray,
    slopes: FloatArray,
    blocks: Iterator[Block],
    rng: np.random.Generator,
    size: int,
) -> Iterator[Block]:
    """Replace the draws of the later cells by their regression on the ``first`` year's."""
    drawn, count = np.zeros((2, len(mean), size)), len(slopes)
    gather(blocks, *drawn)
    revised = mean[:count] + slopes @ (adding @ (drawn[:, first] - mean[first]))
    yield Block(0, *np.where(first[:count, None], drawn[:, :count], revised))


def by_regression(
    fit: Any, cells: FutureCells, joint: Kernel | None = None, measures: int = 1
) -> OneYearView:
    """Return the one-year view of any `Results`, from its sampler.

    A model that will learn from other ``measures`` too, such as its incurred amounts, gives their
    ``joint`` sampler; see `SimulatedYears`. Successive views of one fit and the same
    cells share their draws.
    """

    def simulated(method: str) -> SimulatedYears:
        return SimulatedYears(joint or fit.sampler(cells, method), cells, measures)

    def years(method: str = fit.bootstrap_methods[0]) -> SimulatedYears:
        return once(fit, f"{method} years", cells, partial(simulated, method))

    def reserve() -> Reserve:
        ultimate = fit.project(cells)
        return years().reserve(ultimate, f"{fit.title}, one-year view")

    return OneYearView(reserve, lambda method: years(method).sampler(), lambda: years().by_year)


# The run-off, and the cost of the capital that it calls for.


def emerging_variances(reserve: Reserve, one_year: Reserve, timing: FloatArray) -> FloatArray:
    """Return the variance of each year's result: a row an origin, and then the total.

    The first year has the error of ``one_year``, and the rest is spread in proportion to ``timing``.
    Where that has nothing after the first year, the rest follows the payments.
    """
    whole, first = (
        np.concatenate([x.moments(by)[1] for by in ("origin", "total")]) ** 2
        for x in (reserve, one_year)
    )
    paid = _by_origin_and_year(reserve.future, np.abs(reserve.mean), timing.shape[1])
    # With one origin left the total is that origin's, whose smaller sums have kept more digits.
    alone = np.count_nonzero(timing[:-1], axis=0) == 1
    timing = np.vstack([timing[:-1], np.where(alone, timing[:-1].sum(axis=0), timing[-1])])
    later = np.where(timing[:, 1:].any(axis=1, keepdims=True), timing[:, 1:], paid[:, 1:])
    return np.column_stack([first, np.maximum(whole - first, 0.0)[:, None] * _shares(later)])


def run_off_table(reserve: Reserve, variances: FloatArray, by: str) -> pd.DataFrame:
    """Lay out `emerging_variances` as `Results.run_off` returns them."""
    check_choice("by", by, ("total", "origin"))
    years, total = pd.RangeIndex(1, variances.shape[1] + 1, name="year"), variances[-1]
    if by == "origin":
        return pd.DataFrame(np.sqrt(variances[:-1]), reserve.future.index("origin"), years)
    paid = np.bincount(reserve.future.year, reserve.mean, len(years)).astype(float)
    opening, remaining = (values[::-1].cumsum()[::-1] for values in (paid, total))
    columns = {"reserve": opening, "se": np.sqrt(total), "remaining_se": np.sqrt(remaining)}
    return pd.DataFrame(columns, index=years)


class MarginRule(NamedTuple):
    """The capital of future year ``t = 0, 1, ...`` costs ``cost * max(taper**t, floor)``."""

    name: str
    cost: float
    taper: float
    floor: float

    def __str__(self) -> str:
        tapering = f", taper {self.taper:g}, floor {self.floor:g}" if self.taper < 1 else ""
        return f"{self.name}: cost {100 * self.cost:g}%{tapering}"


# Article 37 of Regulation 2015/35, before and after the amendment by Regulation 2026/269.
_FIRST_RULE = MarginRule("Solvency II before 30 January 2027", 0.06, 1.0, 0.0)

_AMENDED_RULE = MarginRule("Solvency II from 30 January 2027", 0.0475, 0.96, 0.5)

_AMENDED_MONTH = 12 * 2027


def margin_rule(
    grid: Grid, cost: float | None = None, taper: float | None = None, floor: float | None = None
) -> MarginRule:
    """Return the EU rule at the valuation, or the latest if that has no date, with any changes."""
    earlier = grid.start is not None and grid.end_month(grid.valuation) < _AMENDED_MONTH
    rule = _FIRST_RULE if earlier else _AMENDED_RULE
    for key, value in {"cost": cost, "taper": taper, "floor": floor}.items():
        if value is not None and value != getattr(rule, key):
            # A cost of exactly 1 is more likely to be 1% than 100%.
            most = np.nextafter(1, 0) if key == "cost" else 1
            own = checked_number(key, value, "a fraction from 0 to 1: write 6% as 0.06", 0, most)
            rule = rule._replace(name=f"{rule.name}, own {key}", **{key: own})
    return rule


class RiskMargin(float):
    """An amount that shows the ``rule`` by which it was worked out."""

    rule: MarginRule

    def __str__(self) -> str:
        return str(float(self))

    def __repr__(self) -> str:
        return f"{self} ({self.rule})"


def cost_of_capital(
    run_off: pd.DataFrame, rule: MarginRule, level: float, rate: RateLike, distribution: str
) -> RiskMargin:
    """Return the present value of the cost of each year's capital, which is due at its end."""
    chosen = probabilities(level, "level").reshape(-1)
    if len(chosen) != 1 or chosen[0] < 0.5:
        raise DataError(f"level={level!r} must be one probability from 0.5 up, such as 0.995.")
    check_choice("distribution", distribution, ("normal", "lognormal", "gamma"))
    capital = [
        Matched(distribution, mean, se).quantile(chosen)[0] - mean
        for mean, se in zip(run_off["reserve"], run_off["se"], strict=True)
    ]
    years, rates = np.arange(len(capital)), Rates.of(rate)
    tapered = np.maximum(rule.taper**years, rule.floor) * capital
    rates.check_length(tapered, 12)
    margin = RiskMargin(
        rule.cost * (1 + rates.by_period(len(years), 12)) ** -(years + 1.0) @ tapered
    )
    margin.rule = rule
    return margin
