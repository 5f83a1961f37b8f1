"""Which link ratios count in a factor, and how they are averaged."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice, note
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
