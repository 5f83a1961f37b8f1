"""Which link ratios count in a factor, and how they are averaged."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._findings import Finding, fixed, say
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import (
    STANDARD_ERROR_TOPIC,
    DataError,
    ModelError,
    check_choice,
    note,
    silenced,
    warn,
)
from triangle_glm.patterns.links import (
    Alpha,
    FactorEstimates,
    Links,
    log_estimates,
    name_links,
    squared_residuals,
    weighted_factors,
)
from triangle_glm.patterns.options import by_step, checked_number, is_by_step
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

# Each average's alpha. A geometric mean weights its link ratios equally.
AVERAGES = {"volume": 1, "simple": 0, "regression": 2, "geometric": 0}
# Beyond this, powers of the amounts overflow.
_LARGEST_ALPHA = 10


def most_recent(links: BoolArray, count: FloatArray | int) -> BoolArray:
    """Keep the links of the latest ``count`` origins in each step."""
    return links & (links[::-1].cumsum(axis=0)[::-1] <= count)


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
    def chosen(
        cls,
        grid: Grid,
        *,
        last: Any = None,
        last_after_exclusions: bool = False,
        drop_high: Any = None,
        drop_low: Any = None,
        drop_above: Any = None,
        drop_below: Any = None,
        preserve: int = 1,
    ) -> LinkRatioRules:
        """Check the options, which `Mack` describes."""
        check_choice("last_after_exclusions", last_after_exclusions, (False, True))
        above = _limits("drop_above", drop_above, grid, np.inf)
        below = _limits("drop_below", drop_below, grid, -np.inf)
        if above is not None and below is not None and (above <= below).any():
            raise DataError(
                f"drop_above= is not above drop_below= at {grid.name_ages(above <= below)}, which "
                "would drop every link ratio. The ratios between the two are kept."
            )
        return cls(
            _counts("last", last, grid, 1, np.inf),
            bool(last_after_exclusions),
            _counts("drop_high", drop_high, grid, 0, 0),
            _counts("drop_low", drop_low, grid, 0, 0),
            above,
            below,
            _count("preserve", preserve, 1),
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
        return counted if self.last is None else most_recent(counted, self.last)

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
        beyond = np.zeros(ratios.shape, dtype=bool)
        if self.drop_above is not None:
            beyond |= (ratios >= self.drop_above) & np.isfinite(self.drop_above)
        if self.drop_below is not None:
            beyond |= (ratios <= self.drop_below) & np.isfinite(self.drop_below)
        return beyond


@dataclass(frozen=True, eq=False)
class LinkRatioAverage:
    """The weights of the link ratios, and the steps at which their mean is geometric."""

    alpha: Alpha = 1.0
    geometric: BoolArray | None = None

    @classmethod
    def chosen(cls, grid: Grid, alpha: Any = 1, average: Any = None) -> LinkRatioAverage:
        """Check the options. Where both are by step, ``alpha`` serves the steps with no average."""
        if average is None and not is_by_step(alpha):
            return cls(_alpha(alpha))
        powers = [1.0 if one is None else _alpha(one) for one in by_step("alpha", alpha, grid)]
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
        squares = squared_residuals(links, factor, self.alpha).sum(axis=0)
        freedom = np.where(np.isnan(estimates.variance), np.nan, estimates.ratios - 1)
        return estimates._replace(factor=factor, variance=squares / freedom)


def _alpha(value: Any) -> float:
    meaning = f"a number from -{_LARGEST_ALPHA} to {_LARGEST_ALPHA}; 1 weights by volume"
    return checked_number("alpha", value, -_LARGEST_ALPHA, _LARGEST_ALPHA, meaning)


def _count(name: str, value: Any, least: int) -> int:
    """Return a number of link ratios. Where none is allowed, True stands for one."""
    if least == 0 and isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name}={value!r} must be a whole number of link ratios, {least} or more.")
    return int(value)


def _counts(name: str, value: Any, grid: Grid, least: int, default: float) -> FloatArray | None:
    if value is None:
        return None
    values = by_step(name, value, grid)
    return np.array([default if x is None else _count(name, x, least) for x in values], dtype=float)


def _limits(name: str, value: Any, grid: Grid, default: float) -> FloatArray | None:
    if value is None:
        return None
    return np.array(
        [
            default if x is None else checked_number(name, x, -np.inf, np.inf, "a link ratio")
            for x in by_step(name, value, grid)
        ]
    )


# Least-squares lines, by which factors and sigmas are extrapolated.


class FittedLine(NamedTuple):
    """A least-squares line, with the t statistic of its slope."""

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


# Sigmas that the user gives, and those of steps with too few link ratios to show their own.


RULES = {"mack": "Mack's rule", "log-linear": "log-linear"}
_NO_SIGMA = (
    "No age has two link ratios, so sigma and the standard errors are NaN. Use more origins, or "
    "exclude fewer link ratios."
)


@dataclass(frozen=True, eq=False)
class Sigmas:
    """The option ``sigma``.

    Attributes
    ----------
    rule : str or float
        For the steps without an estimate: one of `RULES`, or their sigma.
    own : ndarray or None
        The user's sigma at each step, or NaN.
    """

    rule: str | float = "mack"
    own: FloatArray | None = None

    @classmethod
    def chosen(cls, grid: Grid, sigma: Any) -> Sigmas:
        if isinstance(sigma, str):
            check_choice("sigma", sigma, RULES)
            return cls(sigma)
        if not is_by_step(sigma):
            return cls(_sigma(sigma))
        own = [np.nan if one is None else _sigma(one) for one in by_step("sigma", sigma, grid)]
        return cls(own=np.array(own))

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


def _sigma(value: Any) -> float:
    return checked_number(
        "sigma", value, 0, 1e60, "'mack', 'log-linear' or a number of zero or more"
    )


def complete_variances(
    variance: FloatArray, wanted: BoolArray, rule: str, grid: Grid
) -> FloatArray:
    """Supply sigma squared at the ``wanted`` steps that have none; at other such steps it is 0."""
    if rule == "log-linear" and (np.isnan(variance) & wanted).any():
        line = _log_linear(variance)
        if line is not None:
            fitted = np.exp(line.at(np.arange(len(variance)))) * wanted
            return np.where(np.isnan(variance), fitted, variance)
        warn(
            "The sigmas have no log-linear trend (it is not significant at 5%, or they end at "
            "zero), so Mack's rule gives the missing ones."
        )
    completed, findings = macks_rule(variance, wanted)
    say(findings, grid)
    return completed


def macks_rule(variance: FloatArray, wanted: BoolArray) -> tuple[FloatArray, list[Finding]]:
    """Continue with ``min(b**2 / a, a, b)`` after variances ``a`` and ``b`` (Mack 1993).

    A step with fewer than two before it borrows the nearest. The arrays may have a leading axis.
    """
    missing = np.isnan(variance)
    gaps = np.flatnonzero(missing.any(axis=tuple(range(missing.ndim - 1))))
    if not len(gaps):
        return variance, []
    values, borrowed = np.where(missing, 0.0, variance), np.zeros_like(missing)
    earliest = np.take_along_axis(variance, missing.argmin(axis=-1)[..., None], -1)[..., 0]
    a, b = (variance[..., k] if k >= 0 else np.nan * earliest for k in (gaps[0] - 2, gaps[0] - 1))
    with np.errstate(all="ignore"):
        for step in range(gaps[0], gaps[-1] + 1):
            lacking, alone = missing[..., step] & wanted[..., step], np.isnan(a)
            continued = np.fmin(b * b / a, np.minimum(a, b))
            supplied = np.where(alone, np.where(np.isnan(b), earliest, b), continued)
            values[..., step] = value = np.where(lacking, supplied, values[..., step])
            borrowed[..., step] = lacking & alone
            counts = lacking | ~missing[..., step]
            a, b = np.where(counts, b, a), np.where(counts, value, b)
    rough, none = borrowed.any(axis=-1), np.isnan(earliest)
    return values, [
        Finding("warning", rough & none, fixed(_NO_SIGMA), STANDARD_ERROR_TOPIC),
        Finding(
            "warning",
            rough & ~none,
            lambda grid, k: (
                f"The step from {grid.name_ages(borrowed[k])} has too few link ratios for a sigma, "
                "and too few earlier sigmas for Mack's rule, so it takes the nearest one. The "
                "standard errors are rough."
            ),
            STANDARD_ERROR_TOPIC,
        ),
    ]


def _log_linear(variance: FloatArray) -> FittedLine | None:
    from scipy.special import stdtr

    steps = np.flatnonzero(variance > 0)
    if len(steps) < 3 or (variance[steps[-1] :] == 0).any():
        return None
    line = FittedLine.through(steps, np.log(variance[steps]))
    return line if 2 * stdtr(len(steps) - 2, -line.statistic) <= 0.05 else None


# The factor exhibit: a triangle's link ratios and their usual averages, as tables.


def _steps(triangle: Triangle) -> pd.Index:
    return pd.Index(triangle.grid.step_labels(), name="step")


class LinkRatioTable(pd.DataFrame):
    """Link ratios that a notebook shows as a heat map. Whatever is made from them is a plain frame."""

    _metadata = ["_shown"]  # noqa: RUF012
    _shown: tuple[pd.DataFrame, BoolArray, pd.DataFrame]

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
    every, counted = (
        Links.between(triangle.arrays.cumulative, ~triangle.grid.future[:, 1:]),
        Links.of(triangle),
    )
    ratios = pd.DataFrame(every.ratios(), index=triangle.origins, columns=_steps(triangle))
    rows = {"volume": _mean(counted, 1), "simple": _mean(counted, 0)}
    if selected is not None:
        rows["selected"] = selected
    return LinkRatioTable(ratios, counted.used if used is None else used, pd.DataFrame(rows).T)


def average_table(triangle: Triangle, last: Any = (3, 5)) -> pd.DataFrame:
    """Return four averages of the link ratios that are not excluded: of all, then of the latest.

    A link from zero counts in the volume average alone, and an average that cannot be taken is NaN.
    """
    grid = triangle.grid
    rows: dict[str, FloatArray] = {}
    counts = last if isinstance(last, Iterable) and not isinstance(last, str) else [last]
    for count in (None, *counts):
        links = LinkRatioRules.chosen(grid, last=count).links(triangle)
        with silenced():
            middle = LinkRatioRules.chosen(grid, last=count, drop_high=1, drop_low=1).links(
                triangle, 0
            )
        logs = log_estimates(links)
        positive = (logs.ratios > 0) & ~(links.ratios() <= 0).any(axis=0)
        averages = {
            "volume": _mean(links, 1),
            "simple": _mean(links, 0),
            "medial": _mean(middle, 0),
            "geometric": np.where(positive, np.exp(logs.factor), np.nan),
        }
        suffix = "" if count is None else f", last {count}"
        rows |= {name + suffix: values for name, values in averages.items()}
    index = pd.Index(list(rows), name="average")
    return pd.DataFrame(np.array(list(rows.values())), index=index, columns=_steps(triangle))


def _mean(links: Links, alpha: int) -> FloatArray:
    estimates = weighted_factors(links, alpha)
    return np.where(estimates.denominator != 0, estimates.factor, np.nan)
