"""Distributions matched to a reserve's mean and standard error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice, warn

DISTRIBUTIONS = ("normal", "lognormal", "gamma", "t", "normal_power")


def probabilities(q: Any, name: str) -> FloatArray:
    """Check one probability or several."""
    try:
        levels = np.array(q, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise DataError(f"{name}={q!r} must lie strictly between 0 and 1: write 99.5% as 0.995.")
    return levels


@dataclass(frozen=True)
class Matched:
    """A named distribution with a given mean and standard error.

    ``"t"`` is the regression interval ``mean + t * se``. ``"normal_power"`` is
    ``mean + se * (z + skewness * (z**2 - 1) / 6)`` (Neuhaus 2014, 11.4), held at its turning
    point beyond the range in which that increases.
    """

    name: str
    mean: float
    se: float
    df: float | None = None
    skewness: float | None = None

    def __post_init__(self) -> None:
        check_choice("distribution", self.name, DISTRIBUTIONS)
        problem = None
        if self.name in ("lognormal", "gamma") and self.mean <= 0 < self.se:
            problem = f"needs a positive reserve, and this one is {self.mean:,.6g}"
        elif self.name == "t" and not self.df:
            problem = "needs residual degrees of freedom, which this model does not have"
        elif self.name == "normal_power" and self.skewness is None:
            problem = "needs third moments, which only the claim-level model gives"
        if problem:
            raise ModelError(
                f"The {self.name} distribution {problem}. Use distribution='normal' or a bootstrap."
            )

    def quantile(self, q: FloatArray) -> FloatArray:
        if not self.se > 0:
            return np.full(q.shape, self.mean + self.se)
        if self.name != "normal_power" or not self.skewness:
            return np.asarray(self._frozen().ppf(q))
        from scipy.special import ndtri

        z = ndtri(q)
        beyond = self.skewness * z < -3
        if beyond.any():
            warn(
                f"At a skewness of {self.skewness:.2f} the Normal Power formula turns back before "
                "this level, so its turning point is given. Use a bootstrap."
            )
        z = np.where(beyond, -3 / self.skewness, z)
        return self.mean + self.se * (z + self.skewness * (z**2 - 1) / 6)

    def cdf(self, amount: float) -> float:
        if not self.se > 0:
            return float(amount >= self.mean) + self.se
        if self.name != "normal_power" or not self.skewness:
            return float(self._frozen().cdf(amount))
        from scipy.special import ndtr

        shifted = (amount - self.mean) / self.se + self.skewness / 6
        discriminant = 1 + 2 * self.skewness * shifted / 3
        if discriminant < 0:
            return float(self.skewness < 0)
        return float(ndtr(2 * shifted / (1 + np.sqrt(discriminant))))

    def _frozen(self) -> Any:
        from scipy import stats

        if self.name == "lognormal":
            variance = np.log1p((self.se / self.mean) ** 2)
            return stats.lognorm(np.sqrt(variance), scale=self.mean * np.exp(-variance / 2))
        if self.name == "gamma":
            return stats.gamma((self.mean / self.se) ** 2, scale=self.se**2 / self.mean)
        if self.name == "t":
            return stats.t(self.df, self.mean, self.se)
        return stats.norm(self.mean, self.se)
