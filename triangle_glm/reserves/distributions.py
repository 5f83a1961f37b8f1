"""Distributions matched to a reserve's mean and standard error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, check_choice, warn

DISTRIBUTIONS = ("normal", "lognormal", "gamma", "t", "log_t", "normal_power")
_FAR = 0.01
# The gap between two quantiles that matters, as a part of the reserve. The lognormal overstates
# the skewness of most models, but understates that of a model of logarithms.
_MATERIAL = {False: 0.15, True: 0.01}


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
        if self.name in ("lognormal", "gamma", "log_t") and self.mean <= 0 < self.se:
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
        if self.name not in ("normal", "normal_power"):
            return np.asarray(self._frozen().ppf(q))
        from scipy.special import ndtri

        z = ndtri(q)
        if self.name == "normal" or not self.skewness:
            return np.asarray(self.mean + self.se * z)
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

        if self.name in ("lognormal", "log_t"):
            variance = np.log1p((self.se / self.mean) ** 2)
            median = self.mean * np.exp(-variance / 2)
            if self.name == "log_t":
                return stats.t(self.df, np.log(median), np.sqrt(variance))
            return stats.lognorm(np.sqrt(variance), scale=median)
        if self.name == "gamma":
            return stats.gamma((self.mean / self.se) ** 2, scale=self.se**2 / self.mean)
        if self.name == "t":
            return stats.t(self.df, self.mean, self.se)
        return stats.norm(self.mean, self.se)


def warn_of_far_normal(normal: Matched, levels: FloatArray, *, skewed: bool) -> None:
    """Warn if a far quantile of the normal is materially off that of a skewed distribution."""
    far = levels[np.minimum(levels, 1 - levels) <= _FAR + 1e-12]
    if not (len(far) and normal.mean > 0 and normal.se > 0):
        return
    level, name = far.max(keepdims=True), "log_t" if skewed and normal.df else "lognormal"
    taken, other = normal.quantile(level)[0], replace(normal, name=name).quantile(level)[0]
    if abs(other - taken) > _MATERIAL[skewed] * normal.mean:
        warn(
            f"The {100 * level[0]:g}% quantile of {taken:,.0f} is that of a normal distribution, but "
            f"this reserve is skewed: distribution={name!r} gives {other:,.0f}. Choose a "
            "distribution, or use a bootstrap.",
            topic="far_quantile",
        )
