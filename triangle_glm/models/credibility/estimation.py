"""Estimates of the variances behind the credibility factors, with the pattern taken as known.

Each is the root of a decreasing function. Iterating toward it, as De Vylder does, reaches the same
value, but ever more slowly as that nears zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from triangle_glm._findings import Finding, fixed
from triangle_glm._typing import FloatArray
from triangle_glm.errors import note

Function = Callable[[float], float]

# The part of a first guess below which a variance is taken as zero.
_SMALLEST = 1e-13
_NO_SCATTER = (
    "The origins differ no more than chance explains, so the variance {} is set to zero. The "
    "errors allow for its being larger."
)


def positive_root(excess: Function, guess: float, smallest: float = _SMALLEST) -> float:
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
        note(_NO_SCATTER.format(name))
    return variance


def no_scatter(between: FloatArray) -> Finding:
    """Return what `flag_zero` says of `between_variances`."""
    return Finding("note", between == 0, fixed(_NO_SCATTER.format("between origins")))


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

    def excess(variance: float) -> float:
        return float(_squares(ratio, 1 / (variance + noise(variance)), mean, estimated) - df)

    return flag_zero(positive_root(excess, float(_first_guess(ratio, mean, estimated))))


def between_variances(
    ratio: FloatArray, noise: FloatArray, mean: FloatArray, estimated: bool
) -> FloatArray:
    """Return `between_variance` for many triangles, a row each, by bisecting its logarithm."""
    df, guess = ratio.shape[1] - estimated, _first_guess(ratio, mean, estimated)

    def too_small(log: FloatArray) -> Any:
        return _squares(ratio, 1 / ((guess * np.exp(log))[:, None] + noise), mean, estimated) > df

    # With no noise at all the root is guess * n / df, at most twice the guess.
    low, width = np.full(len(guess), np.log(_SMALLEST)), np.log(4 / _SMALLEST)
    positive = (guess > 0) & too_small(low)
    while (width := width / 2) > 1e-13:
        low += width * too_small(low + width)
    return np.asarray(guess * np.exp(low + width) * positive)


def _squares(ratio: FloatArray, say: FloatArray, mean: FloatArray, estimated: bool) -> Any:
    """Return the weighted squares around ``mean``, or around the multiple of it that fits best."""
    if estimated:
        mean = mean * ((say * ratio) @ mean / (say @ mean**2))[..., None]
    return (say * (ratio - mean) ** 2).sum(axis=-1)


def _first_guess(ratio: FloatArray, mean: FloatArray, estimated: bool) -> FloatArray:
    """Return the plain mean square, or zero if that is only rounding."""
    guess = _squares(ratio, np.ones(ratio.shape), mean, estimated) / ratio.shape[-1]
    return np.where(guess > 1e-24 * (ratio**2).mean(axis=-1), guess, 0.0)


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
