"""The Tweedie variance power, estimated by an adjusted profile likelihood.

A triangle has a parameter for every two or three cells, and its smallest cell is fitted exactly,
which biases the plain likelihood. So the coefficients are integrated out by Laplace's method, as
restricted maximum likelihood does for a linear model.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, note
from triangle_glm.models.glm.solvers import DesignSolution, Family

# Nearer to 1 the law is almost a lattice, and the likelihood has a spike at each lucky dispersion.
LOWEST, HIGHEST, HIGHEST_WITH_ZEROS = 1.05, 3.0, 1.95
# Half the 95% point of chi-square on one degree of freedom.
_DROP = 1.9207294
_TERMS = 48


def log_density(
    amount: FloatArray, mean: FloatArray, dispersion: FloatArray, power: float
) -> FloatArray:
    """Return the Tweedie log density for a power above 1, or at zero the log probability.

    It is ``exp(-deviance / (2 dispersion))`` times the density of the amount at its own mean.
    """
    family, positive = Family(power), amount > 0
    size, spread = amount[positive], dispersion[positive]
    logs = family.quasi_likelihood(amount, mean) / dispersion
    logs[positive] -= family.quasi_likelihood(size, size) / spread
    logs[positive] += _at_own_mean(spread * size ** (power - 2), power) - np.log(size)
    return logs


def _at_own_mean(variance: FloatArray, power: float) -> FloatArray:
    """Return the log density at 1 of Tweedie variables with mean 1.

    Below a power of 2 it is the Poisson mixture of gammas, summed around its largest term.
    Otherwise, and for tiny variances, it is the saddlepoint approximation with a Stirling
    correction that has the right first term, ``variance * power * (power - 3) / 24``, and is exact
    at powers 2 and 3.
    """
    from scipy.special import gammaln, logsumexp

    shape = 2 / np.maximum(variance * power * (3 - power), 1e-12)
    stirling = gammaln(shape) - (shape - 0.5) * np.log(shape) + shape - np.log(2 * np.pi) / 2
    logs = -np.log(2 * np.pi * variance) / 2 - np.where(shape > 100, 1 / (12 * shape), stirling)
    if power < 2 and (wide := variance > 0.01).any():
        claims, severity = 1 / (variance[wide] * (2 - power)), (2 - power) / (power - 1)
        # The terms follow a smooth bell, so a broad one is summed exactly enough from every k-th.
        stride = np.maximum(np.floor(np.sqrt(claims * (power - 1)) / 1.5), 1)
        count = np.maximum(np.round(claims) - 20 * stride, 1) + np.arange(_TERMS)[:, None] * stride
        terms = count * (np.log(claims) + severity * np.log(claims * severity))
        terms -= gammaln(count + 1) + gammaln(count * severity)
        logs[wide] = logsumexp(terms, axis=0) + np.log(stride) - claims * (1 + severity)
    return logs


@dataclass(frozen=True, eq=False)
class PowerProfile:
    """The likelihood of the power, on the cells and design of a pilot fit."""

    pilot: DesignSolution

    def log_likelihood(self, power: float) -> float:
        """Return ``log likelihood - log det(X'WX / dispersion) / 2`` at its best dispersion."""
        from scipy.optimize import minimize_scalar

        pilot, family = self.pilot, Family(power)
        matrix, amount, weight = pilot.design.matrix, pilot.amount, pilot.weight
        with np.errstate(all="ignore"):
            params, moving = pilot.maximise(family)
        if moving.any():
            return -np.inf
        mean = np.exp(matrix @ params + pilot.offset)
        information = weight * mean ** (2 - power)
        pearson = information @ (amount / mean - 1) ** 2 / (len(mean) - pilot.count)

        def objective(shift: float) -> float:
            dispersion = pearson * np.exp(shift)
            likelihood = log_density(amount, mean, dispersion / weight, power).sum()
            return float(-likelihood - pilot.count * np.log(dispersion) / 2)

        bounds = (-5.0, 5.0)
        if power < 1.25:
            # Small cells hold a whole number of claims, which gives several peaks.
            centre = min(np.linspace(-5, 5, 51), key=objective)
            bounds = (centre - 0.2, centre + 0.2)
        best = minimize_scalar(objective, bounds=bounds, method="bounded", options={"xatol": 1e-4})
        return float(-best.fun - np.linalg.slogdet(_linalg.gram(matrix, information))[1] / 2)

    @cached_property
    def _grid(self) -> tuple[FloatArray, FloatArray]:
        """The likelihood across the range, without the powers at which the fit has no solution."""
        highest = HIGHEST if self.pilot.amount.all() else HIGHEST_WITH_ZEROS
        powers = np.array([LOWEST, *np.arange(1.25, highest, 0.25), highest])
        values = np.array([self.log_likelihood(power) for power in powers])
        return powers[np.isfinite(values)], values[np.isfinite(values)]

    @cached_property
    def _peak(self) -> tuple[float, float]:
        from scipy.optimize import minimize_scalar

        powers, values = self._grid
        best = int(values.argmax())
        found = minimize_scalar(
            lambda power: -max(self.log_likelihood(power), values.min() - 1),
            bounds=(powers[max(best - 1, 0)], powers[min(best + 1, len(powers) - 1)]),
            method="bounded",
            options={"xatol": 1e-4},
        )
        if -found.fun <= values[best]:
            return float(powers[best]), float(values[best])
        return float(found.x), float(-found.fun)

    def estimate(self) -> float:
        """Return the best power, to three decimals."""
        pilot = self.pilot
        exact = np.allclose(pilot.amount, pilot.mean, rtol=1e-6, atol=0)
        if len(pilot.amount) - pilot.count < 3 or exact:
            raise ModelError(
                "The formula fits these cells exactly, or with fewer than three degrees of freedom "
                "to spare, so they say nothing of the power. Give it as a number: power=1.5, say."
            )
        powers = self._grid[0]
        if not len(powers):
            raise ModelError("The fit does not converge at any power. Use family='poisson'.")
        power = round(self._peak[0], 3)
        if not powers[0] < power < powers[-1]:
            note(
                f"The likelihood of the power is highest at {power:g}, an end of the range that "
                f"could be searched ({powers[0]:g} to {powers[-1]:g}). Check the residual plots."
            )
        return power

    @cached_property
    def interval(self) -> tuple[float, float]:
        """The 95% likelihood interval, cut off at the ends of the range."""
        from scipy.optimize import brentq

        (powers, values), (peak, top) = self._grid, self._peak
        inside = np.append(powers[values >= top - _DROP], peak)

        def end(inner: float, beyond: FloatArray) -> float:
            if not len(beyond):
                return float(inner)
            crossing = brentq(
                lambda power: max(self.log_likelihood(power) - top + _DROP, -1e6),
                inner,
                beyond[0],
                xtol=1e-4,
            )
            return round(float(crossing), 3)

        low, high = inside.min(), inside.max()
        return end(low, powers[powers < low][::-1]), end(high, powers[powers > high])
