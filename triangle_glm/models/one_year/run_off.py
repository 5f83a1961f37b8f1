"""The one-year errors of all future years, and the cost of the capital that they call for."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._display.tables import readable
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, check_choice
from triangle_glm.models.one_year.regression import years_ahead
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.distributions import Matched, probabilities
from triangle_glm.reserves.interest import year_end_factors
from triangle_glm.reserves.reserve import cell_means, check_cash_flow, means_and_errors
from triangle_glm.triangles.grid import Grid


class MarginRule(NamedTuple):
    """The capital of future year ``t = 0, 1, ...`` costs ``cost * max(taper**t, floor)``."""

    name: str
    cost: float
    taper: float
    floor: float

    def __str__(self) -> str:
        tapering = f", taper {self.taper:g}, floor {self.floor:g}" * (self.taper < 1)
        return f"{self.name}: cost {100 * self.cost:g}%{tapering}"


# Article 37 of Regulation 2015/35, before and after the amendment by Regulation 2026/269.
_FIRST_RULE = MarginRule("Solvency II before 30 January 2027", 0.06, 1.0, 0.0)
_AMENDED_RULE = MarginRule("Solvency II from 30 January 2027", 0.0475, 0.96, 0.5)
_AMENDED_MONTH = 12 * 2027


def margin_rule(grid: Grid, cost: Any = None, taper: Any = None, floor: Any = None) -> MarginRule:
    """Return the EU rule at the valuation, or the latest if that has no date, with any changes."""
    earlier = grid.start is not None and grid.end_month(grid.valuation) < _AMENDED_MONTH
    rule = _FIRST_RULE if earlier else _AMENDED_RULE
    for key, value in {"cost": cost, "taper": taper, "floor": floor}.items():
        if value is None or value == getattr(rule, key):
            continue
        valid = isinstance(value, numbers.Real) and 0 <= float(value) <= 1
        if not valid or (key == "cost" and value == 1):
            raise DataError(f"{key}={value!r} must be a fraction from 0 to 1: write 6% as 0.06.")
        changes: dict[str, Any] = {key: float(value), "name": f"{rule.name}, own {key}"}
        rule = rule._replace(**changes)
    return rule


class RiskMargin(float):
    """An amount that shows the ``rule`` by which it was worked out."""

    rule: MarginRule

    def __str__(self) -> str:
        return str(float(self))

    def __repr__(self) -> str:
        return f"{self} ({self.rule})"


def _mseps(reserve: Reserve) -> FloatArray:
    return np.concatenate([means_and_errors(reserve, by)[1] for by in ("origin", "total")]) ** 2


@dataclass(frozen=True, eq=False)
class RunOff:
    """A reserve, and the variance that emerges in each year: a row an origin, then the total."""

    reserve: Reserve
    variances: FloatArray

    @classmethod
    def of(cls, reserve: Reserve, one_year: Reserve, timing: FloatArray) -> RunOff:
        """Give the first year its own error, and spread the rest in proportion to ``timing``.

        Where that has nothing after the first year, the rest follows the payments.
        """
        cells, first = reserve.future, _mseps(one_year)
        paid = np.zeros(timing.shape)
        np.add.at(paid, (cells.origin, years_ahead(cells)), np.abs(cell_means(reserve)))
        paid[-1] = paid.sum(axis=0)
        # With one origin left the total is that origin's, whose smaller sums have kept more digits.
        alone = np.count_nonzero(timing[:-1], axis=0) == 1
        timing = np.vstack([timing[:-1], np.where(alone, timing[:-1].sum(axis=0), timing[-1])])
        later = np.where(timing[:, 1:].any(axis=1, keepdims=True), timing[:, 1:], paid[:, 1:])
        sums = later.sum(axis=1, keepdims=True)
        rest = np.maximum(_mseps(reserve) - first, 0.0)[:, None]
        later = rest * later / np.where(sums > 0, sums, 1.0)
        return cls(reserve, np.column_stack([first, later]))

    @property
    def opening(self) -> FloatArray:
        """The reserve expected at the start of each year."""
        years = years_ahead(self.reserve.future)
        paid = np.bincount(years, cell_means(self.reserve), self.variances.shape[1])
        return paid[::-1].cumsum()[::-1].astype(float)

    def table(self, by: str) -> pd.DataFrame:
        check_choice("by", by, ("total", "origin"))
        years, total = pd.RangeIndex(1, len(self.opening) + 1, name="year"), self.variances[-1]
        if by == "origin":
            origins = self.reserve.future.index("origin")
            return readable(pd.DataFrame(np.sqrt(self.variances[:-1]), origins, years))
        remaining = np.sqrt(total[::-1].cumsum()[::-1])
        columns = {"reserve": self.opening, "se": np.sqrt(total), "remaining_se": remaining}
        return readable(pd.DataFrame(columns, index=years))

    def margin(self, rule: MarginRule, level: Any, rate: Any, distribution: str) -> RiskMargin:
        """Return the present value of the cost of each year's capital, due at its end."""
        chosen = probabilities(level, "level").reshape(-1)
        if len(chosen) != 1 or chosen[0] < 0.5:
            raise DataError(f"level={level!r} must be one probability from 0.5 up, such as 0.995.")
        check_choice("distribution", distribution, ("normal", "lognormal", "gamma"))
        check_cash_flow(self.reserve, "risk margin")
        capital = [
            Matched(distribution, mean, se).quantile(chosen)[0] - mean
            for mean, se in zip(self.opening, np.sqrt(self.variances[-1]), strict=True)
        ]
        tapered = np.maximum(rule.taper ** np.arange(len(capital)), rule.floor) * capital
        margin = RiskMargin(rule.cost * year_end_factors(rate, tapered) @ tapered)
        margin.rule = rule
        return margin
