"""The residuals, dispersion and deviance of a solved GLM, on plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.glm.problem import Problem, Solution


@dataclass(frozen=True, eq=False)
class Statistics:
    """How a solution fits its data. Vectors run over ``rectangle[solution.cells]``."""

    problem: Problem
    solution: Solution

    @cached_property
    def amount(self) -> FloatArray:
        return self.problem.amount[self.solution.cells]

    @cached_property
    def mean(self) -> FloatArray:
        return self.solution.observed_mean

    @cached_property
    def precision(self) -> FloatArray:
        """What divides each cell's variance."""
        return self.problem.precision[self.solution.cells]

    @property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.solution.cells))

    @property
    def df_resid(self) -> int:
        return self.nobs - self.solution.count

    @cached_property
    def pearson(self) -> FloatArray:
        """The residuals whose mean square is the dispersion."""
        variance = self.problem.family.variance(self.mean)
        return (self.amount - self.mean) * np.sqrt(self.precision / variance)

    @cached_property
    def dispersion(self) -> float:
        if self.solution.regular is not None:
            return float(self.solution.regular.dispersion)
        return float(self.pearson @ self.pearson) / self.df_resid if self.df_resid > 0 else np.nan

    @cached_property
    def adjusted(self) -> FloatArray:
        """Pearson residuals with the variance of the errors; NaN where the fit is exact."""
        spread = 1 - self.solution.leverage()
        return self.pearson / np.sqrt(np.where(spread > 1e-8, spread, np.nan))

    @property
    def is_exact(self) -> bool:
        return np.allclose(self.amount, self.mean, rtol=1e-9, atol=0)

    @property
    def skewness_per_cv(self) -> float:
        """A cell's skewness over its coefficient of variation: 2 for a gamma, else the power."""
        power = self.problem.family.power
        return 0.0 if power <= 0 else max(power, 2.0)

    @cached_property
    def deviances(self) -> FloatArray:
        """Each cell's part of the deviance; NaN where its amount is outside the family's range."""
        family, amount, mean = self.problem.family, self.amount, self.mean
        with np.errstate(all="ignore"):
            if family.power == 0:
                return self.precision * (amount - mean) ** 2
            perfect = np.where(amount == 0, 0.0, family.quasi_likelihood(amount, amount))
            deviance = 2 * self.precision * (perfect - family.quasi_likelihood(amount, mean))
        return np.where(family.has_deviance(amount), np.maximum(deviance, 0.0), np.nan)

    def gain_over(self, restricted: Statistics) -> float:
        """Return the fall in deviance from a nested fit, in units of the dispersion."""
        larger, smaller = (
            self.problem.family.quasi_likelihood(self.amount, fit.mean)
            for fit in (self, restricted)
        )
        return 2 * float(self.precision @ (larger - smaller)) / self.dispersion

    def on_rectangle(self, values: FloatArray) -> FloatArray:
        """Lay a vector out by origin and age, with NaN off the fit."""
        rectangle = np.full(self.problem.grid.shape, np.nan)
        rectangle[self.solution.cells] = values
        return rectangle
