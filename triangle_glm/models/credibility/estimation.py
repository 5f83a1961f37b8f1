"""Estimates of the variances behind the credibility factors, with the pattern taken as known.

Each is the root of a decreasing function. Iterating toward it, as De Vylder does, reaches the same
value, but ever more slowly as that nears zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import note

Function = Callable[[float], float]


def positive_root(excess: Function, guess: float, smallest: float = 1e-13) -> float:
    """Return where a decreasing function crosses zero; 0 if that is under ``smallest * guess``."""
    from scipy.optimize import brentq

    if not guess > 0 or excess(smallest * guess) <= 0:
        return 0.0
    high = 1.0
    while excess(high * guess) > 0:
        high *= 4
    root = brentq(lambda x: excess(guess * np.exp(x)), np.log(smallest), np.log(high), xtol=1e-13)
    return float(guess * np.exp(root))


def flag_zero(variance: float, name: str = "between origins") -> float:
    if variance == 0:
        note(
            f"The origins differ no more than chance explains, so the variance {name} is set to "
            "zero. The errors allow for its being larger."
        )
    return variance


def between_variance(
    ratio: FloatArray, noise: Callable[[float], FloatArray], mean: FloatArray, estimated: bool
) -> float:
    """Return De Vylder's fixed point ``L = sum(z (r - m)**2) / (n - 1)`` (Neuhaus 2014, 7.5).

    ``z = L / (L + noise(L))``. If ``estimated``, ``m`` is the multiple of ``mean`` that fits best
    with weights ``z``; otherwise it is ``mean``, and the divisor is ``n``. NaN with too few origins.
    """
    df = len(ratio) - estimated
    if df < 1 or np.isnan(noise(0.0)).any():
        return np.nan

    def deviations(say: FloatArray) -> FloatArray:
        return ratio - mean * ((say * mean) @ ratio / (say @ mean**2) if estimated else 1.0)

    def excess(variance: float) -> float:
        say = 1 / (variance + noise(variance))
        return float(say @ deviations(say) ** 2 - df)

    guess = float(np.mean(deviations(np.ones(len(ratio))) ** 2))
    return flag_zero(positive_root(excess, guess) if guess > 1e-24 * np.mean(ratio**2) else 0.0)


def split_dispersion(
    squares: FloatArray, df: FloatArray, size: FloatArray, fixed: float | None, slope: float | None
) -> tuple[float, float]:
    """Fit ``E(squares) = df * (fixed + slope * size)``, with neither part below zero.

    This is the variance within an origin under a random pattern (Neuhaus 2014, 7.19), where the
    slope is ``1 / (concentration + 1)``. A part that is given is kept.
    """
    pooled, centre = squares.sum() / df.sum(), df @ size / df.sum()
    if slope is None and not centre > 0:
        slope = 0.0
    if slope is None and fixed is None:
        slope = np.clip(squares @ (size - centre) / (df @ (size - centre) ** 2), 0, pooled / centre)
    elif slope is None:
        slope = max((pooled - fixed) / centre, 0.0)
    return max(pooled - slope * centre, 0.0) if fixed is None else fixed, float(slope)


def step_variance(ratio: FloatArray, noise: FloatArray, gaps: FloatArray) -> float:
    """Return the variance of a random walk's steps from those of the ratios (Neuhaus 2014, 4.65).

    Each squared difference is weighted by the inverse of its expectation, ``gap * s2 + noise``.
    """
    squares, noises = np.diff(ratio) ** 2, noise[1:] + noise[:-1]

    def excess(variance: float) -> float:
        return float((squares / (gaps * variance + noises)).sum() - len(squares))

    return flag_zero(positive_root(excess, float(squares.mean())), "of the random walk's steps")


def poisson_mean(claims: FloatArray, weight: FloatArray, damping: Function) -> float:
    """Solve ``sum((N - w t) / (1 + w damping(t))) = 0`` for the mean frequency ``t`` (4.47).

    ``damping(t)`` is the variance of the frequencies over ``t``.
    """

    def excess(mean: float) -> float:
        return float(((claims - weight * mean) / (1 + weight * damping(mean))).sum())

    return positive_root(excess, float(claims.sum() / weight.sum()))


def gamma_variation(claims: FloatArray, weight: FloatArray, prior: FloatArray | None) -> float:
    """Return ``1 / shape``, the levels' squared coefficient of variation, by maximum likelihood.

    The likelihood is the negative binomial of the counts to date (Neuhaus 2014, 4.33). Without a
    ``prior`` mean, that is estimated too.
    """
    from scipy.special import digamma

    def means(variation: float) -> FloatArray:
        if prior is not None:
            return weight * prior
        return weight * poisson_mean(claims, weight, lambda mean: variation * mean)

    def excess(variation: float) -> float:
        """The slope of the log-likelihood in ``variation``, times its square."""
        shape, mean = 1 / variation, means(variation)
        if shape > 1e3:
            # The two digammas would cancel to rounding; this is their asymptotic difference.
            rise = np.log1p(claims / shape) + claims / (2 * shape * (shape + claims))
            rise += (shape**-2 - (shape + claims) ** -2.0) / 12
        else:
            rise = digamma(shape + claims) - digamma(shape)
        return -float((rise - np.log1p(mean / shape) + (mean - claims) / (shape + mean)).sum())

    if not claims.any():
        return flag_zero(0.0)
    return flag_zero(positive_root(excess, 1 / float(claims.max()), smallest=1e-5))
