"""Distributions matched to a reserve's mean and standard error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice

DISTRIBUTIONS = ("normal", "lognormal", "gamma", "t", "log_t", "normal_power")
# The coefficient of variation beyond which the default keeps its shape and reaches below zero, as
# the models' own draws do. Unshifted, its upper quantiles would sink below the mean.
_MOST_CV = {"gamma": 1.0, "lognormal": 1.5}
# That for amounts which can fall. On Schedule P a tenth of the changes in reported amounts lay
# below the 0.5% quantile without it, and too many lay above the normal's 99.5%.
_MOST_SIGNED_CV = 1 / 3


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

    ``"t"`` is the regression interval ``mean + t * se``, and ``"log_t"`` is the matched lognormal
    with a t in place of its normal, since its sigma is estimated. ``"normal_power"`` is
    ``mean + se * (z + skewness * (z**2 - 1) / 6)`` (Neuhaus 2014, 11.4), over the range in
    which that increases. A gamma or lognormal starts at ``shift``.
    """

    name: str
    mean: float
    se: float
    df: float | None = None
    skewness: float | None = None
    shift: float = 0.0

    def __post_init__(self) -> None:
        check_choice("distribution", self.name, DISTRIBUTIONS)
        problem = None
        if self.name in ("lognormal", "gamma", "log_t") and self.mean <= self.shift and self.se > 0:
            problem = f"needs a positive reserve, and this one is {self.mean:,.6g}"
        elif self.name in ("t", "log_t") and not self.df:
            problem = "needs residual degrees of freedom, which this model does not have"
        elif self.name == "normal_power" and self.skewness is None:
            problem = (
                "needs third moments, which only the reserve() of Mack (in total and by origin), "
                "ClaimsModel and PoissonGamma gives"
            )
        if problem:
            raise ModelError(
                f"The {self.name} distribution {problem}. Use distribution='normal' or a bootstrap."
            )

    def quantile(self, q: FloatArray) -> FloatArray:
        if not self.se > 0:
            return np.full(q.shape, self.mean + self.se)
        if self.name == "log_t":
            return np.exp(self._frozen().ppf(q))
        if self.name == "t":
            return np.asarray(self._frozen().ppf(q))
        from scipy.special import gammaincinv, ndtri

        z, mean = ndtri(q), self.mean - self.shift
        if self.name == "gamma":
            shape = (mean / self.se) ** 2
            return np.asarray(self.shift + mean * gammaincinv(shape, q) / shape)
        if self.name == "lognormal":
            variance = np.log1p((self.se / mean) ** 2)
            return np.asarray(self.shift + mean * np.exp(np.sqrt(variance) * z - variance / 2))
        if self.name == "normal" or not self.skewness:
            return np.asarray(self.mean + self.se * z)
        if (self.skewness * z < -3).any():
            raise ModelError(
                f"At a skewness of {self.skewness:.2f} the Normal Power formula turns back before "
                "this level. Leave distribution= out, or use a bootstrap."
            )
        return self.mean + self.se * (z + self.skewness * (z**2 - 1) / 6)

    def cdf(self, amount: float) -> float:
        if not self.se > 0:
            return float(amount >= self.mean) + self.se
        if self.name == "log_t":
            return float(self._frozen().cdf(np.log(amount))) if amount > 0 else 0.0
        if self.name != "normal_power" or not self.skewness:
            return float(self._frozen().cdf(amount))
        from scipy.special import ndtr

        shifted = (amount - self.mean) / self.se + self.skewness / 6
        discriminant = 1 + 2 * self.skewness * shifted / 3
        if discriminant < 0:
            return float(self.skewness < 0)
        return float(ndtr(2 * shifted / (1 + np.sqrt(discriminant))))

    def _frozen(self) -> Any:
        """Return scipy's distribution; for the log-t, that of the logarithm."""
        from scipy import stats

        mean = self.mean - self.shift
        if self.name in ("lognormal", "log_t"):
            variance = np.log1p((self.se / mean) ** 2)
            median = mean * np.exp(-variance / 2)
            if self.name == "log_t":
                return stats.t(self.df, np.log(median), np.sqrt(variance))
            return stats.lognorm(np.sqrt(variance), self.shift, median)
        if self.name == "gamma":
            return stats.gamma((mean / self.se) ** 2, self.shift, self.se**2 / mean)
        if self.name == "t":
            return stats.t(self.df, self.mean, self.se)
        return stats.norm(self.mean, self.se)


def default_for(mean: float, se: float, family: str, *, signed: bool) -> Matched:
    """Return the ``family`` for a positive mean, and otherwise the normal."""
    if not mean > 0:
        return Matched("normal", mean, se)
    most = _MOST_SIGNED_CV if signed else _MOST_CV[family]
    return Matched(family, mean, se, shift=float(np.fmin(mean - se / most, 0.0)))
