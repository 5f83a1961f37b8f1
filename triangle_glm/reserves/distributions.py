"""Distributions matched to a reserve's mean and standard error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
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

    def _law(self) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """Return the quantile function and the distribution function."""
        from scipy import special

        mean, se, shift = self.mean - self.shift, self.se, self.shift
        if self.name == "gamma":
            shape = (mean / se) ** 2
            return (
                lambda q: shift + mean * special.gammaincinv(shape, q) / shape,
                lambda x: special.gammainc(shape, max(x - shift, 0) * shape / mean),
            )
        # The others are functions of a normal score or of Student's t.
        score, level = special.ndtri, special.ndtr
        if self.name in ("t", "log_t"):
            score, level = partial(special.stdtrit, self.df), partial(special.stdtr, self.df)
        if self.name in ("lognormal", "log_t"):
            sigma = np.sqrt(np.log1p((se / mean) ** 2))
            return (
                lambda q: shift + mean * np.exp(sigma * score(q) - sigma**2 / 2),
                lambda x: level(np.log((x - shift) / mean) / sigma + sigma / 2) if x > shift else 0,
            )
        skewness = (self.skewness or 0.0) if self.name == "normal_power" else 0.0
        return (
            lambda q: self.mean + se * _normal_power(score(q), skewness),
            lambda x: level(_normal_score((x - self.mean) / se, skewness)),
        )

    def quantile(self, q: FloatArray) -> FloatArray:
        """Return the amounts that the outcome stays below with the probabilities ``q``."""
        if not self.se > 0:
            return np.full(q.shape, self.mean + self.se)
        return np.asarray(self._law()[0](q))

    def cdf(self, amount: float) -> float:
        """Return the probability that the outcome is at most ``amount``."""
        if not self.se > 0:
            return float(amount >= self.mean) + self.se
        return float(self._law()[1](amount))


def _normal_power(z: FloatArray, skewness: float) -> FloatArray:
    """Return the standardised outcome at a normal score; with no skewness, the score itself."""
    if (skewness * z < -3).any():
        raise ModelError(
            f"At a skewness of {skewness:.2f} the Normal Power formula turns back before this "
            "level. Leave distribution= out, or use a bootstrap."
        )
    return z + skewness * (z**2 - 1) / 6


def _normal_score(outcome: float, skewness: float) -> float:
    """Invert `_normal_power`; infinite for an outcome that it never reaches."""
    shifted = outcome + skewness / 6
    discriminant = 1 + 2 * skewness * shifted / 3
    if discriminant < 0:
        return -np.inf if skewness > 0 else np.inf
    return float(2 * shifted / (1 + np.sqrt(discriminant)))


def default_for(mean: float, se: float, family: str, *, may_fall: bool) -> Matched:
    """Return the ``family`` for a positive mean, and otherwise the normal."""
    if not mean > 0:
        return Matched("normal", mean, se)
    most = _MOST_SIGNED_CV if may_fall else _MOST_CV[family]
    return Matched(family, mean, se, shift=float(np.fmin(mean - se / most, 0.0)))
