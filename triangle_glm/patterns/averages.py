"""Which link ratios count in a factor, how they are averaged, and the sigmas that go with them.

These are the actuary's judgements on the chain ladder, checked against a triangle's ages. The
arithmetic is in `triangles.link_ratios`. The file ends with the usual exhibit of link ratios.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._options import Check, checked_number, number
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import (
    STANDARD_ERROR_TOPIC,
    DataError,
    ModelError,
    check_choice,
    note,
    rows_alike,
    silenced,
    warn,
)
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid, as_list
from triangle_glm.triangles.link_ratios import (
    ROUNDING,
    Alpha,
    FactorEstimates,
    Links,
    log_estimates,
    macks_rule,
    name_links,
    squared_residuals,
    to_ultimate,
    weighted_factors,
)

# Each average's alpha. A geometric mean weights its link ratios equally.
AVERAGES = {"volume": 1, "simple": 0, "regression": 2, "geometric": 0}
SIGMA_RULES = {"mack": "Mack's rule", "log-linear": "log-linear"}
# Beyond these limits, powers of the amounts overflow.
_ALPHA = number("a number from -10 to 10; 1 weights by volume", -10, 10)
_SIGMA = number("'mack', 'log-linear' or a number of zero or more", 0, 1e60)
_ONE_OR_MORE = number("a whole number of link ratios, 1 or more", 1, whole=True)


# Options that may differ from step to step


def is_by_step(value: Any) -> bool:
    """Return whether an option holds values for single steps, and not one for all."""
    return isinstance(value, Mapping | pd.Series | list | tuple) or np.ndim(value) > 0


def is_named(value: object) -> bool:
    """Return whether values go by their labels. A Series that only counts from 0 is a list."""
    if isinstance(value, pd.Series):
        return not value.index.equals(pd.RangeIndex(len(value)))
    return isinstance(value, Mapping)


def by_step(name: str, value: Any, grid: Grid) -> list[Any]:
    """Return an option's value at each step, with None where it has none.

    It is given as one value, as a list of one a step, or as a mapping from the steps' names.
    """
    count = grid.shape[1] - 1
    if not is_by_step(value):
        return [value] * count
    if not is_named(value):
        values = list(value)
        if len(values) != count:
            raise DataError(
                f"{name}= has {len(values)} value(s) for the {count} steps between the ages. Give "
                "one for each, with None to keep the default, or a mapping from age to value."
            )
    else:
        values = [None] * count
        for label, one in value.items():
            step = grid.find_step(label)
            if values[step] is not None:
                raise DataError(
                    f"{name}= names the step {grid.step_labels()[step]} twice. Give it once."
                )
            values[step] = one
    return [
        None if one is pd.NA or (isinstance(one, float) and one != one) else one for one in values
    ]


def numbers_by_step(name: str, value: Any, grid: Grid, check: Check, default: float) -> Any:
    """Return an option's checked number at each step as an array, or None if it is not given."""
    if value is None:
        return None
    values = by_step(name, value, grid)
    return np.array([default if one is None else check(name, one) for one in values], dtype=float)


def _number_dropped(name: str, value: Any) -> Any:
    """Check a number of link ratios to drop, for which True stands for one."""
    count = int(value) if isinstance(value, bool | np.bool_) else value
    return checked_number(name, count, "a whole number of link ratios, 0 or more", 0, whole=True)


def _limit(name: str, value: Any) -> Any:
    infinite = isinstance(value, float) and math.isinf(value)
    return value if infinite else checked_number(name, value, "a link ratio")


# The link ratios that count, and their average


def most_recent(links: BoolArray, count: FloatArray | float | None) -> BoolArray:
    """Keep the links of the latest ``count`` origins in each step, or for None of all.

    Origins and steps are the last two axes.
    """
    rank = np.flip(np.flip(links, -2).cumsum(axis=-2), -2)
    return links if count is None else links & (rank <= count)


@dataclass(frozen=True, eq=False)
class LinkRatioRules:
    """The rules that choose link ratios. An array has a value for each step; None is no rule."""

    last: FloatArray | None = None
    last_after_exclusions: bool = False
    drop_high: FloatArray | None = None
    drop_low: FloatArray | None = None
    drop_above: FloatArray | None = None
    drop_below: FloatArray | None = None
    preserve: int = 1

    @classmethod
    def chosen(cls, grid: Grid, **options: Any) -> LinkRatioRules:
        """Check the options of these names, which `Mack` describes. Any others are passed over."""
        above = numbers_by_step("drop_above", options.get("drop_above"), grid, _limit, np.inf)
        below = numbers_by_step("drop_below", options.get("drop_below"), grid, _limit, -np.inf)
        if above is not None and below is not None and (above <= below).any():
            raise DataError(
                f"drop_above= is not above drop_below= at {grid.name_ages(above <= below)}, which "
                "would drop every link ratio. The ratios between the two are kept."
            )
        preserve: Any = _ONE_OR_MORE("preserve", options.get("preserve", 1))
        return cls(
            numbers_by_step("last", options.get("last"), grid, _ONE_OR_MORE, np.inf),
            bool(options.get("last_after_exclusions")),
            numbers_by_step("drop_high", options.get("drop_high"), grid, _number_dropped, 0),
            numbers_by_step("drop_low", options.get("drop_low"), grid, _number_dropped, 0),
            above,
            below,
            preserve,
        )

    @property
    def trims(self) -> bool:
        """Whether link ratios are dropped for their size."""
        rules = (self.drop_high, self.drop_low, self.drop_above, self.drop_below)
        return any(rule is not None for rule in rules)

    def window(self, triangle: Triangle, arriving: BoolArray | bool = False) -> BoolArray:
        """Mark the latest links of each step, once those ``arriving`` are known too."""
        counted = (
            Links.of(triangle).used if self.last_after_exclusions else ~triangle.grid.future[:, 1:]
        ) | arriving
        return most_recent(counted, self.last)

    def candidates(self, triangle: Triangle) -> Links:
        """Return the links that are not excluded and are recent enough."""
        links = Links.of(triangle)
        return links if self.last is None else links.only(self.window(triangle))

    def links(self, triangle: Triangle, alpha: Alpha = 1) -> Links:
        """Return the links that count in an average with the weights ``alpha``."""
        links = self.candidates(triangle)
        if not self.trims:
            return links
        # A link from zero to an amount ranks as infinite in the volume average, the only one that
        # counts it. One from zero to zero has no rank.
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.round(links.after / links.before, 12)
        ratios[(links.before == 0) & (alpha != 1)] = np.nan
        count = (~np.isnan(ratios)).sum(axis=0)
        dropped, spared = np.zeros(ratios.shape, dtype=bool), np.zeros(len(count), dtype=bool)
        for unwanted in (self._extreme(ratios, links.before), self._beyond_limits(ratios)):
            enough = count - (dropped | unwanted).sum(axis=0) >= self.preserve
            dropped |= unwanted & enough
            spared |= unwanted.any(axis=0) & ~enough
        if spared.any():
            note(
                f"Dropping link ratios from {triangle.grid.name_ages(spared)} would leave too "
                f"few (preserve={self.preserve}), so they are kept."
            )
        return links.only(~dropped)

    def _extreme(self, ratios: FloatArray, before: FloatArray) -> BoolArray:
        """Mark the highest and lowest ratios. Equal ones rank by their starting amounts."""
        ranked = ~np.isnan(ratios)
        rank = np.lexsort((before, ratios), axis=0).argsort(axis=0)
        low = 0 if self.drop_low is None else self.drop_low
        high = 0 if self.drop_high is None else self.drop_high
        return np.asarray(ranked & ((rank < low) | (rank >= ranked.sum(axis=0) - high)))

    def _beyond_limits(self, ratios: FloatArray) -> BoolArray:
        above = np.inf if self.drop_above is None else self.drop_above
        below = -np.inf if self.drop_below is None else self.drop_below
        return (ratios >= above) & np.isfinite(above) | (ratios <= below) & np.isfinite(below)


@dataclass(frozen=True, eq=False)
class LinkRatioAverage:
    """The weights of the link ratios, and the steps at which their mean is geometric."""

    alpha: Alpha = 1.0
    geometric: BoolArray | None = None

    @classmethod
    def chosen(cls, grid: Grid, alpha: Any = 1, average: Any = None) -> LinkRatioAverage:
        """Check the options. Where both are by step, ``alpha`` serves the steps with no average."""
        if average is None and not is_by_step(alpha):
            return cls(_ALPHA("alpha", alpha))  # type: ignore[arg-type]
        powers = numbers_by_step("alpha", 1 if alpha is None else alpha, grid, _ALPHA, 1).tolist()
        names = by_step("average", average, grid)
        for step, name in enumerate(names):
            if name is not None:
                check_choice("average", name, AVERAGES)
                if powers[step] not in (1, AVERAGES[name]) and not is_by_step(average):
                    raise DataError(
                        f"average={name!r} and alpha={alpha!r} weight the link ratios differently. "
                        "Give one of them."
                    )
                powers[step] = float(AVERAGES[name])
        geometric = np.array([name == "geometric" for name in names], dtype=bool)
        return cls(
            np.array(powers) if len(set(powers)) > 1 else next(iter(powers), 1.0),
            geometric if geometric.any() else None,
        )

    @property
    def weights(self) -> str:
        """The weights, in a word or two."""
        if self.geometric is not None and self.geometric.all():
            return "geometric"
        if self.geometric is not None or isinstance(self.alpha, np.ndarray):
            return "mixed"
        named = {0.0: "equal", 1.0: "volume", 2.0: "squared volume"}
        return named.get(self.alpha, f"volume to the power {self.alpha:g}")

    def alphas(self, steps: int) -> FloatArray:
        """Return the alpha of each step; a tail takes that of the last."""
        return np.atleast_1d(self.alpha).take(np.arange(steps), mode="clip")

    def estimates(self, links: Links, grid: Grid) -> FactorEstimates:
        """Return the factors and sigmas. A geometric mean has its sigma measured around itself."""
        estimates = weighted_factors(links, self.alpha)
        if self.geometric is None:
            return estimates
        if (bad := (links.ratios() <= 0) & self.geometric).any():
            raise ModelError(
                f"The link ratio into {name_links(grid, bad)} is not positive, so there is no "
                "geometric average. Exclude those cells, or use another average."
            )
        logs = log_estimates(links)
        factor = np.where(self.geometric & (logs.ratios > 0), np.exp(logs.factor), estimates.factor)
        return self.around(factor, links)

    def around(self, factor: FloatArray, links: Links) -> FactorEstimates:
        """Return the estimates with other factors, and with the sigmas measured around those."""
        estimates = weighted_factors(links, self.alpha)
        squares = squared_residuals(links, factor, self.alpha).sum(axis=0)
        freedom = np.where(np.isnan(estimates.variance), np.nan, estimates.ratios - 1)
        return estimates._replace(factor=factor, variance=squares / freedom)


def chain_ladder_shares(triangle: Triangle) -> FloatArray:
    """Return each age's share of the ultimate by volume-weighted factors (Neuhaus 2014, 4.4).

    The shares are built backward from the last age, so early ages without claims get none.
    """
    grid, links = triangle.grid, Links.of(triangle)
    estimates = weighted_factors(links)
    before, after = estimates.denominator, estimates.numerator
    empty = (before == 0) & (np.abs(after) <= ROUNDING * np.abs(links.after).sum(axis=0))
    back = np.where(empty, 1.0, safe_divide(before, np.maximum(after, 0.0)))
    claimed = np.logical_or.accumulate((np.abs(triangle.arrays.cumulative) > 0).any(axis=0))[:-1]
    failed = ~links.used.any(axis=0) | (back < 0) | ((back == 0) & (claimed | (after < 0)))
    if failed.any():
        raise ModelError(
            f"The chain ladder has no factor from {grid.name_ages(failed)}: every link ratio there is "
            "unknown or excluded, or its sums are not both positive. Use pattern='additive', or give "
            "a pattern."
        )
    if (empty & claimed).any():
        warn(
            f"No amounts lie behind the factor from {grid.name_ages(empty & claimed)}, so the pattern "
            "has no development there. The reserve may be too low: consider giving a pattern."
        )
    return np.diff(to_ultimate(back), prepend=0.0)


def factors_of(shares: FloatArray) -> FloatArray:
    """Return the factors between periods with these shares; 1 while nothing has developed."""
    return 1 + safe_divide(shares[1:], np.maximum(shares.cumsum()[:-1], 0.0))


# Sigmas


class FittedLine(NamedTuple):
    """A least-squares line, with the t statistic of its slope, to extrapolate factors and sigmas.

    `scipy.stats.linregress` would do, but takes longer to import than a whole review to run.
    """

    intercept: float
    slope: float
    statistic: float

    @classmethod
    def through(cls, x: FloatArray | IntArray, y: FloatArray) -> FittedLine:
        """Fit two points or more."""
        dx, dy = x - x.mean(), y - y.mean()
        slope = float(dx @ dy / (dx @ dx))
        noise = math.sqrt(((dy - slope * dx) ** 2).sum() / max(len(x) - 2, 1) / (dx @ dx))
        statistic = abs(slope) / noise if noise else math.inf
        return cls(float(y.mean() - slope * x.mean()), slope, statistic)

    def at(self, x: FloatArray | IntArray | float) -> FloatArray:
        return np.asarray(self.intercept + self.slope * x)


@dataclass(frozen=True, eq=False)
class Sigmas:
    """The option ``sigma``.

    Attributes
    ----------
    rule : str or float
        For the steps without an estimate: one of `SIGMA_RULES`, or their sigma.
    own : ndarray or None
        The user's sigma at each step, or NaN.
    """

    rule: Any = "mack"
    own: FloatArray | None = None

    @classmethod
    def chosen(cls, grid: Grid, sigma: Any) -> Sigmas:
        if is_by_step(sigma):
            return cls(own=numbers_by_step("sigma", sigma, grid, _SIGMA, np.nan))
        if isinstance(sigma, str) and sigma in SIGMA_RULES:
            return cls(sigma)
        return cls(_SIGMA("sigma", sigma))

    def variances(
        self, estimated: FloatArray, wanted: BoolArray, grid: Grid, units: FloatArray | float
    ) -> FloatArray:
        """Return sigma squared at every step, given NaN where it has no estimate.

        A rule extrapolates the variances over their ``units``.
        """
        if self.own is not None:
            estimated = np.where(np.isnan(self.own), estimated, self.own**2)
        if isinstance(self.rule, str):
            completed = complete_variances(estimated / units, wanted, self.rule, grid) * units
            return np.where(np.isnan(estimated), completed, estimated)
        return np.where(np.isnan(estimated), self.rule**2 * wanted, estimated)


def complete_variances(
    variance: FloatArray, wanted: BoolArray, rule: str, grid: Grid
) -> FloatArray:
    """Supply sigma squared at the ``wanted`` steps that have none; at other such steps it is 0."""
    if rule == "log-linear" and (np.isnan(variance) & wanted).any():
        from scipy.special import stdtr

        steps = np.flatnonzero(variance > 0)
        if len(steps) > 2 and not (variance[steps[-1] :] == 0).any():
            line = FittedLine.through(steps, np.log(variance[steps]))
            if 2 * stdtr(len(steps) - 2, -line.statistic) <= 0.05:
                fitted = np.exp(line.at(np.arange(len(variance)))) * wanted
                return np.where(np.isnan(variance), fitted, variance)
        warn(
            "The sigmas have no log-linear trend (it is not significant at 5%, or they end at "
            "zero), so Mack's rule gives the missing ones."
        )
    completed, borrowed = macks_rule(variance, wanted)
    warn_of_borrowed_sigmas(grid, completed, borrowed)
    return completed


def warn_of_borrowed_sigmas(grid: Grid, variance: FloatArray, borrowed: BoolArray) -> None:
    """Warn where `macks_rule` had too few sigmas to continue."""
    unknown = np.isnan(variance).any(axis=-1, keepdims=True)
    for row, _ in rows_alike(unknown & borrowed.any(axis=-1, keepdims=True)):
        warn(
            "No age has two link ratios, so sigma and the standard errors are NaN. Use more "
            "origins, or exclude fewer link ratios.",
            topic=STANDARD_ERROR_TOPIC,
            row=row,
        )
    for row, steps in rows_alike(borrowed & ~unknown):
        warn(
            f"The step from {grid.name_ages(steps)} has too few link ratios for a sigma, and too few "
            "earlier sigmas for Mack's rule, so it takes the nearest one. The standard errors are "
            "rough.",
            topic=STANDARD_ERROR_TOPIC,
            row=row,
        )


# The exhibit


class LinkRatioTable(pd.DataFrame):
    """Link ratios that a notebook shows as a heat map. Whatever is made from them is a plain frame."""

    _metadata = ["_shown"]  # noqa: RUF012

    def __init__(self, ratios: pd.DataFrame, used: BoolArray, beneath: pd.DataFrame) -> None:
        super().__init__(ratios.copy())  # type: ignore[call-arg]
        self._shown = ratios, used, beneath

    def _repr_html_(self) -> str | None:
        from triangle_glm.reporting.triangle import heat_map

        unchanged = self.equals(self._shown[0])
        return heat_map(*self._shown) if unchanged else super()._repr_html_()  # type: ignore[misc]


def link_ratio_table(
    triangle: Triangle, used: BoolArray | None = None, selected: FloatArray | None = None
) -> pd.DataFrame:
    """Return every link ratio by origin and step, excluded ones too; NaN where there is none.

    A fit gives the links that it ``used`` and the factors that it ``selected``, for the display.
    """
    every, counted = Links.between(triangle.arrays.cumulative), Links.of(triangle)
    steps = pd.Index(triangle.grid.step_labels(), name="step")
    ratios = pd.DataFrame(every.ratios(), index=triangle.origins, columns=steps)
    rows = {"volume": _average(counted, 1), "simple": _average(counted, 0)}
    if selected is not None:
        rows["selected"] = selected
    return LinkRatioTable(ratios, counted.used if used is None else used, pd.DataFrame(rows).T)


def average_table(triangle: Triangle, last: Any = (3, 5)) -> pd.DataFrame:
    """Return four averages of the link ratios that are not excluded: of all, then of the latest.

    A link from zero counts in the volume average alone, and an average that cannot be taken is NaN.
    """
    grid = triangle.grid
    rows: dict[str, FloatArray] = {}
    for count in (None, *as_list(last)):
        links = LinkRatioRules.chosen(grid, last=count).links(triangle)
        with silenced():
            middle = LinkRatioRules.chosen(grid, last=count, drop_high=1, drop_low=1).links(
                triangle, 0
            )
        logs = log_estimates(links)
        positive = (logs.ratios > 0) & ~(links.ratios() <= 0).any(axis=0)
        suffix = "" if count is None else f", last {count}"
        rows |= {
            f"volume{suffix}": _average(links, 1),
            f"simple{suffix}": _average(links, 0),
            f"medial{suffix}": _average(middle, 0),
            f"geometric{suffix}": np.where(positive, np.exp(logs.factor), np.nan),
        }
    index, steps = pd.Index(list(rows), name="average"), pd.Index(grid.step_labels(), name="step")
    return pd.DataFrame(np.array(list(rows.values())), index=index, columns=steps)


def _average(links: Links, alpha: int) -> FloatArray:
    estimates = weighted_factors(links, alpha)
    return np.where(estimates.denominator != 0, estimates.factor, np.nan)
