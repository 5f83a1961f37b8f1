"""Four ways from a least-squares fit of the logs to means and prediction errors.

For a cell with design row ``x`` and weight ``w``, write ``e = exp(x'b)``, ``v = s**2 / w`` and
``c = x'Vx``, where ``s**2`` is the residual variance on ``m`` degrees of freedom from ``n`` cells
and ``V`` the estimated covariance of ``b``. Each mean is ``e`` times a correction:

============  ========================  ================================
unbiased      ``g((v - c) / 2)``        Verrall 1989, 2.4.2.9
ml            ``exp(v m/n / 2)``        Neuhaus 2014, 8.11
first_order   ``exp((v - c) m/n / 2)``  Neuhaus 2014, 8.13
predictive    ``exp((v + c) / 2)``      Christofides, section F
============  ========================  ================================
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.lognormal.finney import finney, finney_less_one, finney_rule
from triangle_glm.models.lognormal.moments import Gaussian, Moments
from triangle_glm.models.lognormal.pairs import Pairs
from triangle_glm.models.lognormal.two_way import Exponential, nodes_needed
from triangle_glm.reserves.uncertainty import Sum

ESTIMATORS = {
    "unbiased": "unbiased",
    "ml": "maximum likelihood",
    "predictive": "predictive",
    "first_order": "first-order corrected",
}


def estimate(fit: Gaussian, estimator: str, df: int, nobs: int) -> FloatArray:
    """Return an estimator's mean of each cell."""
    if estimator == "predictive":
        return fit.mean
    with np.errstate(over="ignore", invalid="ignore"):
        if estimator == "unbiased":
            return np.exp(fit.predictor) * finney((fit.noise - fit.spread) / 2, df)
        return np.exp(fit.predictor + _exponent(fit, estimator, df, nobs))


def moments(fit: Gaussian, estimator: str, df: int, nobs: int) -> Moments:
    """Return an estimator's means with their process and estimation errors."""
    if estimator == "predictive":
        return fit.moments()
    with np.errstate(over="ignore", invalid="ignore"):
        return _unbiased(fit, df) if estimator == "unbiased" else _plug_in(fit, estimator, df, nobs)


def _exponent(fit: Gaussian, estimator: str, df: int, nobs: int) -> FloatArray:
    return (fit.noise - fit.spread * (estimator == "first_order")) / 2 * df / nobs


def _unbiased(fit: Gaussian, df: int) -> Moments:
    """Return unbiased estimates of all three (Verrall 1989, 2.4.2.9, 2.4.3.3 and 2.4.4.7).

    With ``t = (v - c) / 2``, the process variance is ``e**2 (g(2v - 2c) - g(v - 2c))`` and the
    estimation covariance is ``e[k] e[l] (g(t[k]) g(t[l]) - g(t[k] + t[l] - x[k]' V x[l]))``.
    """
    median, half = np.exp(fit.predictor), (fit.noise - fit.spread) / 2
    excess = partial(finney_less_one, df=df)
    process = median**2 * (excess(4 * half) - excess(2 * half - fit.spread))
    two_way = fit.two_way(partial(_finney_terms, df=df))
    joint = Pairs(median, fit.matrix, -fit.covariance, excess, half, two_way)
    return Moments(median * finney(half, df), process, _Unbiased(excess(half), joint), False)


def _finney_terms(fit: Gaussian, df: int) -> list[Exponential]:
    """Return ``g(t[k] + t[l] - x[k]' V x[l]) - 1`` as exponentials."""
    half = (fit.noise - fit.spread) / 2
    count = nodes_needed(2 * np.abs(half).max() + fit.spread.max(), 2 / df)
    # The nodes are complex, as the rule takes them to be, only if the degrees of freedom are many.
    if count is None or df < 100:
        return []
    return [Exponential(w, -z, z * half) for w, z in finney_rule(count, df)]


@dataclass(frozen=True, eq=False)
class _Unbiased:
    """The square of a sum's estimate, less the unbiased estimate of its square.

    Both are taken in excess of the squared sum of medians, which would otherwise cancel.
    """

    excess: FloatArray
    joint: Pairs

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = weights * self.joint.scale
            base, extra = (np.bincount(groups, values * by, count) for by in (1.0, self.excess))
            return extra * (2 * base + extra) - self.joint.variances(weights, groups, count)


def _plug_in(fit: Gaussian, estimator: str, df: int, nobs: int) -> Moments:
    """Return the variance and squared bias of ``exp(x'b + a)``, ``a`` being a multiple of ``s**2``.

    Taking ``s**2`` as normal, two logs have covariance ``C = x[k]' V x[l] + 2 a[k] a[l] / m``, and
    ``mean[k] mean[l] (1 - exp(-C))`` estimates that of the means. The bias is the distance from the
    unbiased estimate. The process variance is the unbiased one with ``exp`` for ``g``.
    """
    mean, size = estimate(fit, estimator, df, nobs), len(fit.params)
    covariance = np.pad(fit.covariance, (0, 1))
    covariance[size, size] = 2 / df
    exponent = _exponent(fit, estimator, df, nobs)
    matrix = _linalg.beside([fit.matrix, exponent[:, None]])
    two_way = fit.two_way(partial(_shortfall_terms, loading=exponent * np.sqrt(2 / df)))
    bias = _Bias(mean - estimate(fit, "unbiased", df, nobs))
    process = np.exp(2 * (fit.predictor - fit.spread) + fit.noise) * np.expm1(fit.noise)
    pairs = Pairs(mean, matrix, covariance, _shortfall, two_way=two_way)
    return Moments(mean, process, Sum((pairs, bias)), False)


def _shortfall(covariance: FloatArray) -> FloatArray:
    return -np.expm1(-covariance)


def _shortfall_terms(fit: Gaussian, loading: FloatArray) -> list[Exponential]:
    """Return ``1 - exp(-x[k]' V x[l] - u[k] u[l])`` as exponentials, ``u`` being the loading.

    For a standard normal ``Z``, ``exp(-u v)`` is the mean of ``exp(iZ (u + v) + (u**2 + v**2) / 2)``.
    """
    if (count := nodes_needed(2 * np.abs(loading).max(), 1.0)) is None:
        return []
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return [
        Exponential(-2 * weight / weights.sum(), -1.0, 1j * node * loading + loading**2 / 2)
        for node, weight in zip(nodes, weights, strict=True)
        if node > 0
    ]


@dataclass(frozen=True, eq=False)
class _Bias:
    amount: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.bincount(groups, weights * self.amount, count) ** 2.0
