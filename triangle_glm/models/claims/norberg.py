"""Norberg's joint model of size and reporting delay, in whole periods (Neuhaus 2014, 5.4).

A claim ``Y`` is gamma with shape ``a`` and rate ``b``, and is reported after an exponential time of
rate ``mu * Y``, so large claims come first. If the accident is uniform within its period, the delay
``D`` in periods has

    P(D > d | Y) = integral of exp(-mu * Y * u) over u from d to d + 1.                    (1)

The gamma density times ``exp(-mu * y * u)`` is ``(1 + c u)**-a`` times a gamma density of rate
``b (1 + c u)``, where ``c = mu / b``. So the claims with ``D > d`` are a mixture of gammas over ``u``,
and a band of delays is the difference of two such mixtures.

A claim is seen only if its delay is at most its origin's age, so the likelihood of each is divided
by the probability of that. Otherwise the small claims, which are still to come, would be missed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError, warn

_NODES = 48
# On the log scale, with amounts in units of their mean.
_BOUNDS = (-12.0, 12.0)
# A rank correlation of size with delay this many standard errors above zero contradicts the model.
_CONTRADICTED = 2.0


def _mixture(shape: float, ratio: float, delays: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return ``1 + c u`` and the weights of the gammas that make up ``D > d``; a row for each d.

    The nodes are Gauss-Legendre's in ``log(1 + c u)``, in which the weights vary slowly.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    low, high = (np.log1p(ratio * (delays[:, None] + end)) for end in (0, 1))
    logs = low + (high - low) * (nodes + 1) / 2
    return np.exp(logs), weights * (high - low) / 2 * np.exp((1 - shape) * logs) / ratio


@dataclass(frozen=True, eq=False)
class Norberg:
    """The fitted model. ``firsts`` and ``positive`` are each band's first delay and share not nil."""

    shape: float
    rate: float
    reporting: float
    firsts: IntArray
    positive: FloatArray

    @property
    def params(self) -> dict[str, Any]:
        return {"shape": self.shape, "rate": self.rate, "reporting": self.reporting}

    def moments(self, limit: float) -> FloatArray:
        stretch, weights = _mixture(self.shape, self.reporting / self.rate, self.firsts[1:] - 1)
        from_first = np.column_stack(
            [
                self._of_gamma(np.array(self.rate), limit),
                (weights * self._of_gamma(self.rate * stretch, limit)).sum(axis=2),
            ]
        )
        chance, *moments = -np.diff(from_first, axis=1, append=0.0)
        return np.asarray(self.positive * np.array(moments) / chance)

    def _of_gamma(self, rate: FloatArray, limit: float) -> FloatArray:
        """Return ``E min(Y, limit)**k`` for k from 0 to 3, along a new first axis."""
        from scipy.special import gammainc, gammaincc, poch

        shape, reach = self.shape, rate * limit
        above = gammaincc(shape, reach)
        capped = [limit**k * above if limit < np.inf else 0.0 for k in range(4)]
        below = [poch(shape, k) / rate**k * gammainc(shape + k, reach) for k in range(4)]
        return np.array([low + high for low, high in zip(below, capped, strict=True)])


def fit(
    amount: FloatArray, delay: IntArray, longest: IntArray, firsts: IntArray, positive: FloatArray
) -> Norberg:
    """Maximise the likelihood. ``longest`` is the greatest delay that each claim could have shown."""
    from scipy.optimize import minimize
    from scipy.special import exprel, gammaln
    from scipy.stats import rankdata

    if not delay.any() or not longest[delay == 0].any():
        raise ModelError(
            "Norberg's model needs claims reported both in their accident period and after it. Use "
            "a finer or coarser grain, or another method=."
        )
    unit = float(amount.mean())
    y, late = amount / unit, delay > 0
    log_y, horizons = np.log(y).mean(), np.bincount(longest) / len(y)

    def loss(logs: FloatArray) -> float:
        shape, rate, reporting = np.exp(logs)
        size = shape * logs[1] - gammaln(shape) + (shape - 1) * log_y - rate
        # From (1): with r = mu * y and s = (1 - exp(-r)) / r, P(D = 0) is 1 - s, and later
        # delays have r * s**2 * exp(-r (d - 1)).
        r = reporting * y
        s = exprel(-r)
        at_once = np.log(np.where(r < 1e-8, r / 2, 1 - s))
        timing = np.where(late, np.log(r * s**2) - r * (delay - 1), at_once).mean()
        unseen = _mixture(shape, reporting / rate, np.arange(len(horizons)))[1].sum(axis=1)
        return float(horizons @ np.log(np.maximum(1 - unseen, 1e-300)) - size - timing)

    options = {"xatol": 1e-6, "fatol": 1e-10, "maxiter": 2000}
    simplex = {"initial_simplex": np.vstack([np.zeros(3), 0.5 * np.eye(3)])}
    best = minimize(
        loss, np.zeros(3), method="Nelder-Mead", bounds=[_BOUNDS] * 3, options=options | simplex
    )
    if not best.success or np.abs(best.x).max() > _BOUNDS[1] - 1:
        raise ModelError("Norberg's model has no best fit to these claims. Use another method=.")
    correlation = np.corrcoef(rankdata(y), rankdata(delay))[0, 1] if np.ptp(y) else 0.0
    if correlation * np.sqrt(len(y)) > _CONTRADICTED:
        warn(
            f"Claims reported late are the larger ones here (rank correlation {correlation:.2f}), "
            "and Norberg's model makes them the smaller, so its late severities are too low."
        )
    shape, rate, reporting = np.exp(best.x).tolist()
    return Norberg(shape, rate / unit, reporting / unit, firsts, positive)
