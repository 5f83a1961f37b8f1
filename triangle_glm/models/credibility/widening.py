"""The variances that the errors use, which allow for the error of the estimated ones.

The mean square error of a given estimate is linear in the variances, so their uncertainty is counted
by putting posterior values in its formula, while the credibility factors keep the point estimates.
Each value is the square of the posterior mean of a standard deviation, under Jeffreys' prior. That
exists on small triangles, where the mean of a variance does not, and for a normal sample it brings
the 90% interval within 4% of Student's from two degrees of freedom on.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray

# Candidate variances, as multiples of the origins' scatter. The upper end matters with two origins.
_GRID = np.geomspace(1e-7, 1e2, 120)


def dispersion_factor(df: float) -> float:
    """Return ``E(sigma)**2 / s**2`` for a variance ``s**2`` on ``df`` degrees of freedom."""
    df = max(df, 2.0)
    return df / 2 * math.exp(2 * (math.lgamma((df - 1) / 2) - math.lgamma(df / 2)))


def row_variance(
    estimate: Any,
    deviation: FloatArray,
    covariance: FloatArray,
    slope: FloatArray,
    trend: FloatArray | None,
) -> Any:
    """Return the variance between origins that the errors use; never under its ``estimate``.

    At a variance ``x`` the origins' own ratios, less the prior, are taken as normal with covariance
    ``covariance + (x - estimate) * slope``. An estimated prior, some multiple of ``trend``, is
    projected out. In the basis that makes both matrices diagonal each candidate costs one sum.
    The first three arguments may have a leading axis of triangles.
    """
    if trend is not None:
        contrasts = np.linalg.qr(trend[:, None], mode="complete")[0][:, 1:]
        deviation = deviation @ contrasts
        covariance, slope = (contrasts.T @ matrix @ contrasts for matrix in (covariance, slope))
    if not slope.any():
        return estimate
    return _posterior(np.asarray(estimate), deviation, covariance, slope)[()]


def _posterior(
    estimate: FloatArray, deviation: FloatArray, covariance: FloatArray, slope: FloatArray
) -> FloatArray:
    if (whitened := _whitening(estimate, deviation, covariance, slope)) is None:
        if estimate.size == 1:
            return estimate
        # Halve the stack until those that must keep their estimate stand alone.
        halves = zip(
            *(np.array_split(x, 2) for x in (estimate, deviation, covariance)), strict=True
        )
        return np.concatenate([_posterior(e, d, c, slope) for e, d, c in halves])
    scale, whitening = whitened
    slopes, basis = np.linalg.eigh(whitening @ slope @ whitening.swapaxes(-1, -2))
    squares = (basis.swapaxes(-1, -2) @ whitening @ deviation[..., None]) ** 2
    candidates, slopes = scale[..., None] * _GRID, slopes[..., None]
    variances = 1 + (candidates - scale[..., None])[..., None, :] * slopes
    possible = (variances > 0).all(axis=-2)
    variances[variances <= 0] = 1.0
    log_likelihood = np.where(
        possible, -(np.log(variances) + squares / variances).sum(-2) / 2, -np.inf
    )
    # Jeffreys' density, times the spacing of a geometric grid.
    prior = np.linalg.norm(candidates[..., None, :] * slopes / variances, axis=-2)
    posterior = prior * np.exp(log_likelihood - log_likelihood.max(axis=-1, keepdims=True))
    return np.asarray(np.fmax(estimate, np.average(np.sqrt(candidates), -1, posterior) ** 2))


def _whitening(
    estimate: FloatArray, deviation: FloatArray, covariance: FloatArray, slope: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return a typical variance and what makes the ratios independent at it; None if any has none."""
    scatter = covariance.diagonal(axis1=-2, axis2=-1) + deviation**2
    if not (np.isfinite(covariance).all() and (scatter > 0).all()):
        return None
    # The harmonic mean keeps one origin with next to no volume from setting the scale.
    step = len(slope) / (slope.diagonal() / scatter).sum(axis=-1)
    try:
        root = np.linalg.cholesky(covariance + step[..., None, None] * slope)
    except np.linalg.LinAlgError:
        return None
    return estimate + step, np.linalg.inv(root)
