"""Finney's function, which turns an estimated variance into an unbiased exponential.

``g(t) = 0F1(; m/2; m t/2)`` has ``E g(a s**2) = exp(a sigma**2)`` when ``s**2`` has ``m`` degrees
of freedom (Finney 1941; Verrall 1989, 2.4). Its power series cancels for negative ``t``, and
scipy's ``hyp0f1`` overflows there from about ``m = 176``. The series of ``log g`` does neither, and
needs fewer terms as ``m`` grows; beyond its reach the function is a Bessel function.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from triangle_glm._typing import FloatArray


def finney(t: FloatArray, df: float) -> FloatArray:
    """Return ``g(t)``, which may be negative for negative ``t``."""
    return _evaluate(np.asarray(t, dtype=float), df / 2, less_one=False)


def finney_less_one(t: FloatArray, df: float) -> FloatArray:
    """Return ``g(t) - 1``, accurately for small ``t``."""
    return _evaluate(np.asarray(t, dtype=float), df / 2, less_one=True)


def _evaluate(t: FloatArray, half: float, *, less_one: bool) -> FloatArray:
    exponential, reach = np.expm1 if less_one else np.exp, half / 8
    largest = max(t.max(initial=0.0), -t.min(initial=0.0))
    with np.errstate(all="ignore"):
        if largest <= reach:
            return exponential(_logarithm(t, half, largest))
        values = np.full(t.shape, np.nan)
        near, above, below = np.abs(t) <= reach, t > reach, t < -reach
        values[near] = exponential(_logarithm(t[near], half, reach))
        values[above] = _power_series(t[above], half) - less_one
        values[below] = _bessel(t[below], half) - less_one
    return values


@lru_cache(maxsize=32)
def _log_coefficients(half: float) -> FloatArray:
    """Return the coefficients of ``log(g) / t`` in powers of ``t / half``.

    They follow from the Riccati equation of ``g'/g``, and are at most ``4**k``.
    """
    slope = np.ones(56)
    for k in range(1, len(slope)):
        slope[k] = -(slope[:k] @ slope[:k][::-1]) * half / (half + k)
    return slope / np.arange(1, len(slope) + 1)


def _logarithm(t: FloatArray, half: float, largest: float) -> FloatArray:
    coefficients = _log_coefficients(half)
    sizes = np.abs(coefficients) * (largest / half) ** np.arange(len(coefficients))
    ratio, total = t / half, np.zeros(t.shape)
    for coefficient in coefficients[sizes > 1e-17][:0:-1]:
        total += coefficient
        total *= ratio
    total += 1.0
    total *= t
    return total


def _power_series(t: FloatArray, half: float) -> FloatArray:
    """All terms are positive, so the sum either settles or overflows."""
    term, total, k = np.ones(t.shape), np.ones(t.shape), 0
    while (term > 1e-17 * total).any():
        term *= t * (half / (half + k) / (k + 1))
        total += term
        k += 1
    return total


def _bessel(t: FloatArray, half: float) -> FloatArray:
    """Return ``gamma(b) x**(1 - b) J(b - 1, 2x)`` for ``b = half`` and ``x = sqrt(-b t)``."""
    from scipy.special import jv

    x = np.sqrt(-half * t)
    value = jv(half - 1, 2 * x)
    return np.sign(value) * np.exp(math.lgamma(half) + (1 - half) * np.log(x) + np.log(abs(value)))


def finney_rule(count: int, df: float) -> list[tuple[complex, complex]]:
    """Return ``(w, z)`` with ``g(t)`` nearly the real part of the sum of ``w exp(z t)``.

    With ``b = df / 2``, the derivatives of ``g`` at zero are ``b**k / (b (b + 1) ... (b + k - 1))``.
    As moments they have the Bessel polynomials for orthogonal polynomials, whose recurrence gives
    Gauss's rule. The variance is ``-1 / (b + 1)``, so an even ``count`` of nodes falls into conjugate
    pairs, and one of each is returned with twice its weight.
    """
    b, n = df / 2, np.arange(count)
    middle = 2 * n + b - 2
    centres = b * (b - 2) / (middle * (middle + 2))
    links = b / middle[1:] * np.sqrt(n[1:] * (n[1:] + b - 2) / (middle[1:] ** 2 - 1))
    nodes, vectors = np.linalg.eig(np.diag(centres - 1) + np.diag(links, 1) - np.diag(links, -1))
    weights = vectors[0] * np.linalg.inv(vectors)[:, 0]
    return [(2 * w, 1 + z) for w, z in zip(weights, nodes, strict=True) if z.imag > 0]
