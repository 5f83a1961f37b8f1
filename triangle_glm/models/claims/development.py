"""The moments of one claim's development, and the book's two models of them.

In both, the increments ``X[t]`` of a claim have the covariance ``diag(a) + c * m m'`` around their
mean ``m``. The best linear predictor of a later increment, given the lags up to ``age``, is

    m[t] * (1 + gain[age] * sum(loading[s] * (X[s] - m[s]) for s <= age))

with ``loading = m / a`` and ``gain = c / (1 + c * cumsum(m**2 / a))``. It is linear in the claims,
so a cohort needs only its sums. This is Neuhaus (2014) 6.9 to 6.14 and 6.42 to 6.46.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray

# Beyond this the shares are as good as fixed.
MAX_CONCENTRATION = 1e6


@dataclass(frozen=True, eq=False)
class IncrementMoments:
    """The mean and covariance ``diag(own) + shared * mean mean'`` of a claim's increments.

    A row is a band of delays and a column a lag. ``own`` is the variance that an increment has by
    itself, and ``shared`` the relative variance of the claim's size, which moves them all.
    """

    mean: FloatArray
    own: FloatArray
    shared: FloatArray

    @classmethod
    def dirichlet(cls, mean: FloatArray, cv2: FloatArray, concentration: float) -> IncrementMoments:
        """A claim of squared coefficient of variation ``cv2`` is paid in Dirichlet shares (6.8)."""
        scatter = (1 + cv2) / (1 + concentration)
        sizes = np.abs(mean)
        return cls(mean, (scatter * sizes.sum(axis=1))[:, None] * sizes, cv2 - scatter)

    @property
    def covariance(self) -> FloatArray:
        outer = self.mean[:, :, None] * self.mean[:, None, :]
        return self.shared[:, None, None] * outer + self.own[:, :, None] * np.eye(outer.shape[1])

    @property
    def loading(self) -> FloatArray:
        return divide(self.mean, self.own)

    @property
    def gain(self) -> FloatArray:
        shared = self.shared[:, None]
        below = 1 + shared * (self.loading * self.mean).cumsum(axis=1)
        return divide(shared, np.where(below > 1e-9, below, 0.0))


class Development:
    """Payments, or changes in the incurred amount, of a claim of the latest accident period.

    As it stands it has known parameters.

    Attributes
    ----------
    mean, loading, gain : ndarray
        By band of delays and lag.
    covariance : ndarray
        By band, lag and lag.
    concentration : float
        Of the Dirichlet distribution of the shares.
    """

    def __init__(
        self, increments: IncrementMoments, concentration: float, third: FloatArray
    ) -> None:
        self._take(increments, concentration)
        self._third = third

    def _take(self, increments: IncrementMoments, concentration: float) -> None:
        self.increments, self.concentration = increments, concentration
        self.mean, self.loading, self.gain = increments.mean, increments.loading, increments.gain

    @property
    def covariance(self) -> FloatArray:
        return self.increments.covariance

    @property
    def moments(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The first three moments about zero of a claim's ultimate amount, by band."""
        mean = self.mean.sum(axis=1)
        second = mean**2 + np.maximum(self.covariance.sum(axis=(1, 2)), 0.0)
        return mean, second, self._third_moment(mean, second)

    def _third_moment(self, mean: FloatArray, second: FloatArray) -> FloatArray:
        return np.where(np.isnan(self._third), lognormal_third(mean, second), self._third)

    @property
    def cubes(self) -> FloatArray:
        """The third cumulant of each increment, where something is known of it."""
        return np.zeros_like(self.mean)

    @property
    def error(self) -> FloatArray:
        """The error of `mean`, as loadings on independent standard variables along a last axis."""
        return np.zeros((*self.mean.shape, 0))

    @property
    def claims(self) -> FloatArray:
        """The number of claims from which each `mean` is estimated; zero if it is given."""
        return np.zeros_like(self.mean)

    @property
    def lent(self) -> FloatArray:
        """Where `mean` is borrowed, the average of the claims that lend it; elsewhere NaN."""
        return np.full_like(self.mean, np.nan)

    @property
    def drift(self) -> FloatArray:
        """The derivative of `mean` with respect to the trend."""
        return np.zeros_like(self.mean)


def divide(above: FloatArray, below: FloatArray) -> FloatArray:
    """Divide, giving zero where there is nothing to divide by."""
    shape = np.broadcast_shapes(np.shape(above), np.shape(below))
    return np.asarray(np.divide(above, below, out=np.zeros(shape), where=below != 0))


def lognormal_third(mean: FloatArray, second: FloatArray) -> FloatArray:
    """Return the third moment about zero of the lognormal with these first two."""
    return divide(second, mean) ** 3


def dirichlet_moments(
    powers: list[FloatArray], concentration: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the first three moments about zero of ``sum(u * shares)`` for Dirichlet shares.

    ``powers`` holds ``sum(v * u**k)`` for k = 1, 2, 3, where ``v`` is the mean of the shares.
    """
    (one, two, three), a = powers, concentration
    cube = (a * a * one**3 + 3 * a * one * two + 2 * three) / ((a + 1) * (a + 2))
    return one, (a * one**2 + two) / (a + 1), cube


def root(covariance: FloatArray) -> FloatArray:
    """Return symmetric square roots of covariance matrices, dropping negative eigenvalues.

    The variances are kept, and so is the correlation wherever it is valid.
    """
    spread = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0.0))
    values, vectors = np.linalg.eigh(divide(covariance, spread[..., None] * spread[..., None, :]))
    kept = np.where(values > 1e-12, values, 0.0)
    roots = (vectors * np.sqrt(kept)[..., None, :]) @ np.swapaxes(vectors, -1, -2)
    return np.asarray(roots * divide(spread, np.linalg.norm(roots, axis=-1))[..., None])
