"""Variance functions and quasi-likelihoods of the log-link families."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, check_choice

_POWERS = {"poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0, "normal": 0.0}
_NAMES = {1.0: "over-dispersed Poisson", 2.0: "gamma", 3.0: "inverse Gaussian", 0.0: "normal"}
_STATSMODELS = {1.0: "Poisson", 2.0: "Gamma", 3.0: "InverseGaussian", 0.0: "Gaussian"}
FAMILIES = (*_POWERS, "tweedie")
MAX_POWER = 5.0


@dataclass(frozen=True)
class Family:
    """Variance ``|mean| ** power + alpha * mean ** 2``; only the negative binomial has alpha.

    ``criterion`` names a contingency-table criterion that has this variance.
    """

    power: float
    alpha: float = 0.0
    criterion: str = ""

    @property
    def name(self) -> str:
        if self.criterion:
            return self.criterion
        if self.alpha:
            return f"negative binomial (alpha {self.alpha:g})"
        return _NAMES.get(self.power, f"Tweedie (power {self.power:.4g})")

    @property
    def is_poisson(self) -> bool:
        return self.power == 1 and not self.alpha

    @property
    def takes_negative(self) -> bool:
        return self.power <= 1 and not self.alpha

    @property
    def avoids_zero(self) -> bool:
        """Whether one amount near zero would dominate a fit, so simulated ones must keep clear."""
        return self.power > 2 or self.criterion == "inverse Gaussian"

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the variance function; a mean of zero is a cell that is known to be empty."""
        size = np.abs(mean)
        if self.power <= 0:
            return np.power(size, self.power, out=np.zeros(size.shape), where=size > 0)
        variance = size if self.power == 1 else size**self.power
        return variance + self.alpha * size**2 if self.alpha else variance

    def elasticity(self, mean: FloatArray) -> FloatArray | float:
        """Return d log variance / d log mean."""
        return 2 - 1 / (1 + self.alpha * mean) if self.alpha else self.power

    def quasi_likelihood(self, amount: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the integral of ``(amount - m) / variance(m)`` up to ``mean``, for any amount."""
        if self.alpha:
            return amount * np.log(mean) - (amount + 1 / self.alpha) * np.log1p(self.alpha * mean)
        return amount * _integral(mean, 1 - self.power) - _integral(mean, 2 - self.power)

    def has_deviance(self, amount: FloatArray) -> BoolArray:
        """Say where a perfect fit has a finite quasi-likelihood."""
        if self.power == 0:
            return np.ones(amount.shape, dtype=bool)
        return amount >= 0 if self.power < 2 else amount > 0

    def to_statsmodels(self) -> Any:
        from statsmodels.genmod import families

        link = families.links.Log()
        if self.alpha:
            return families.NegativeBinomial(link, alpha=self.alpha)
        if self.power in _STATSMODELS:
            return getattr(families, _STATSMODELS[self.power])(link)
        return families.Tweedie(link, var_power=self.power)


def _integral(mean: FloatArray, exponent: float) -> FloatArray:
    return np.log(mean) if exponent == 0 else mean**exponent / exponent


def resolve_family(family: Any, power: Any) -> Family:
    """Turn the user's ``family=`` and ``power=`` into a `Family`."""
    if not isinstance(family, str):
        if power is not None:
            raise DataError("power= goes with family='tweedie', not with a statsmodels family.")
        return _from_statsmodels(family)
    check_choice("family", family, FAMILIES)
    if family != "tweedie":
        if power is not None and power != _POWERS[family]:
            raise DataError(
                f"family={family!r} has the variance power {_POWERS[family]:g}. For power={power!r} "
                "use family='tweedie'."
            )
        return Family(_POWERS[family])
    if not isinstance(power, numbers.Real) or not (power == 0 or 1 <= float(power) <= MAX_POWER):
        raise DataError(
            f"family='tweedie' needs power=, either 0, from 1 to {MAX_POWER:g} or 'estimate', not "
            f"{power!r}. No distribution has a power between 0 and 1."
        )
    return Family(float(power))


def _from_statsmodels(family: Any) -> Family:
    from statsmodels.genmod import families

    if isinstance(family, families.Family) and not isinstance(family.link, families.links.Log):
        name = type(family).__name__
        raise DataError(
            f"This {name} family has the {type(family.link).__name__} link, and reserves here need "
            f"the log link. Write sm.families.{name}(link=sm.families.links.Log())."
        )
    if isinstance(family, families.Tweedie):
        return resolve_family("tweedie", family.var_power)
    if isinstance(family, families.NegativeBinomial):
        return Family(1.0, float(family.alpha))
    for power, name in _STATSMODELS.items():
        if isinstance(family, getattr(families, name)):
            return Family(power)
    raise DataError(
        f"family={family!r} is not known. Choose one of {', '.join(map(repr, FAMILIES))}, or pass "
        "an instance of the statsmodels family of the same name or of NegativeBinomial."
    )
