"""The one-year errors of all future years, and the cost of the capital that they call for."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._display.tables import readable
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, check_choice, warn
from triangle_glm.models.one_year.regression import years_ahead
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.distributions import Matched, probabilities
from triangle_glm.reserves.interest import year_end_factors
from triangle_glm.reserves.reserve import cell_means, means_and_errors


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

    def margin(self, cost: Any, level: Any, rate: Any, distribution: str) -> float:
        """Return the present value of ``cost`` times each year's capital, due at its end."""
        if not (isinstance(cost, numbers.Real) and 0 <= float(cost) < 1):
            raise DataError(f"cost={cost!r} must be from 0 to below 1: write 6% as 0.06.")
        chosen = probabilities(level, "level").reshape(-1)
        if len(chosen) != 1 or chosen[0] < 0.5:
            raise DataError(f"level={level!r} must be one probability from 0.5 up, such as 0.995.")
        check_choice("distribution", distribution, ("normal", "lognormal", "gamma"))
        if self.reserve.measure not in (None, "paid"):
            warn(
                f"The amounts are {self.reserve.measure}, not payments. If they settle sooner than "
                "the claims are paid, capital is held for longer and this margin is too low."
            )
        capital = [
            Matched(distribution, mean, se).quantile(chosen)[0] - mean
            for mean, se in zip(self.opening, np.sqrt(self.variances[-1]), strict=True)
        ]
        return float(cost) * float(year_end_factors(rate, len(capital)) @ capital)
