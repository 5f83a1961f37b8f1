"""The variances that the errors use, which allow for the error of the estimated ones.

The mean square error of a given estimate is linear in the variances, so their uncertainty is counted
by putting posterior values in its formula, while the credibility factors keep the point estimates.
Each value is the square of the posterior mean of a standard deviation, under Jeffreys' prior. That
exists on small triangles, where the mean of a variance does not, and for a normal sample it brings
the 90% interval within 4% of Student's from two degrees of freedom on.
"""

from __future__ import annotations

import math

import numpy as np

from triangle_glm._typing import FloatArray

# Candidate variances, as multiples of the origins' scatter. The upper end matters with two origins.
_GRID = np.geomspace(1e-7, 1e2, 120)


def dispersion_factor(df: float) -> float:
    """Return ``E(sigma)**2 / s**2`` for a variance ``s**2`` on ``df`` degrees of freedom."""
    df = max(df, 2.0)
    return df / 2 * math.exp(2 * (math.lgamma((df - 1) / 2) - math.lgamma(df / 2)))


def row_variance(
    estimate: float,
    deviation: FloatArray,
    covariance: FloatArray,
    slope: FloatArray,
    trend: FloatArray | None,
) -> float:
    """Return the variance between origins that the errors use; never under its ``estimate``.

    At a variance ``x`` the origins' own ratios, less the prior, are taken as normal with covariance
    ``covariance + (x - estimate) * slope``. An estimated prior, some multiple of ``trend``, is
    projected out. In the basis that makes both matrices diagonal each candidate costs one sum.
    """
    if trend is not None:
        contrasts = np.linalg.qr(trend[:, None], mode="complete")[0][:, 1:]
        deviation = deviation @ contrasts
        covariance, slope = (contrasts.T @ matrix @ contrasts for matrix in (covariance, slope))
    if not (np.isfinite(covariance).all() and slope.any()):
        return estimate
    # The harmonic mean keeps one origin with next to no volume from setting the scale.
    scatter = covariance.diagonal() + deviation**2
    if not (scatter > 0).all():
        return estimate
    scale = estimate + len(scatter) / (slope.diagonal() / scatter).sum()
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + (scale - estimate) * slope))
    except np.linalg.LinAlgError:
        return estimate
    slopes, basis = np.linalg.eigh(whitening @ slope @ whitening.T)
    squares, candidates = (basis.T @ whitening @ deviation) ** 2, scale * _GRID
    variances = 1 + np.outer(candidates - scale, slopes)
    possible = (variances > 0).all(axis=1)
    candidates, variances = candidates[possible], variances[possible]
    log_likelihood = -(np.log(variances) + squares / variances).sum(axis=1) / 2
    # Jeffreys' density, times the spacing of a geometric grid.
    prior = np.linalg.norm(candidates[:, None] * slopes / variances, axis=1)
    posterior = prior * np.exp(log_likelihood - log_likelihood.max())
    return max(estimate, float(np.average(np.sqrt(candidates), weights=posterior)) ** 2)
