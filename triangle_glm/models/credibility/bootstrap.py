"""The parametric bootstrap of the credibility models: first the levels, then the cells.

Like the analytic error, it takes the pattern and the variances as known.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.credibility.formula import Forecast
from triangle_glm.reserves.engine import Block, Rule, Tally
from triangle_glm.reserves.gamma import standard_gamma

NEGATIVE_LEVEL = Rule("a simulated level fell below zero and was kept", routine=True)
# Beyond this mean numpy has no Poisson variates, and their error is under 1 in 10**7.
_LARGEST_COUNT = 1e15


@dataclass(frozen=True, eq=False)
class Levels:
    """A law of the levels with their estimates as its mean and their error as its covariance.

    Independent levels are gamma, which is the Poisson-gamma posterior, and correlated ones are
    lognormal. Amounts use the normal instead if some level is within one standard error of zero,
    or below it.
    """

    mean: FloatArray
    root: FloatArray
    law: str

    @classmethod
    def of(cls, forecast: Forecast, origins: IntArray, counts: bool) -> Levels:
        """Return the law of some origins' levels, in the order given."""
        covariance = (forecast.error - np.diag(forecast.floor))[np.ix_(origins, origins)]
        # Rounding is judged against all the levels, since those asked for may all be zero.
        level = forecast.level
        rounding = (level < 0) & (level >= -1e-12 * np.abs(level).max())
        return cls.around(np.where(rounding, 0.0, level)[origins], covariance, counts)

    @classmethod
    def around(cls, mean: FloatArray, covariance: FloatArray, counts: bool) -> Levels:
        """Return the law with a given mean and covariance."""
        if np.isnan(covariance).any():
            raise ModelError(
                "The variances cannot be estimated from so few cells, so nothing can be simulated. "
                "Give variances={'row': ..., 'observation': ...}."
            )
        if counts and (mean < 0).any():
            raise ModelError(
                "An estimated claim frequency is negative, so counts cannot be simulated. Check "
                "the mean and covariance of the frequencies."
            )
        spread = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        if not (counts or (mean > spread).all()):
            return cls(mean, _root(covariance), "normal")
        inverse = 1 / np.where(mean > 0, mean, np.inf)
        if not (covariance - np.diag(covariance.diagonal())).any():
            return cls(mean, spread * inverse, "gamma")
        logs = np.log1p(np.maximum(covariance * np.outer(inverse, inverse), -0.99))
        return cls(mean, _root(logs), "lognormal")

    def draw(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Return levels with a row an origin and a column a draw."""
        mean = self.mean[:, None]
        if self.law == "gamma":
            shape = np.repeat(np.maximum(self.root, 1e-15)[:, None] ** -2, size, axis=1)
            return mean * np.where(
                self.root[:, None] > 1e-15, standard_gamma(rng, shape) / shape, 1
            )
        noise = self.root @ rng.standard_normal((len(mean), size))
        if self.law == "normal":
            return mean + noise
        return mean * np.exp(noise - (self.root**2).sum(axis=1, keepdims=True) / 2)


def _root(covariance: FloatArray) -> FloatArray:
    """Return R with ``R R'`` the covariance, or a valid one near it with the same variances."""
    spread = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    scale = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return np.asarray(root * (spread / np.maximum(np.linalg.norm(root, axis=1), 1e-8))[:, None])


@dataclass(frozen=True, eq=False)
class CredibilityKernel:
    """Poisson counts, or gamma amounts; normal ones where the levels are normal.

    Attributes
    ----------
    row, volume : ndarray
        Each cell's position among the ``levels``, and its volume.
    dispersion, floor : ndarray
        For each of the levels, as in `Forecast`.
    """

    levels: Levels
    row: IntArray
    volume: FloatArray
    dispersion: FloatArray
    floor: FloatArray
    counts: bool

    @property
    def cost(self) -> int:
        return 6 * len(self.volume)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        yield Block(0, *self.given(self.levels.draw(rng, size), rng, tally))

    def given(
        self, levels: FloatArray, rng: np.random.Generator, tally: Tally
    ) -> tuple[FloatArray, FloatArray]:
        """Return the cells' means at some draws of the levels, and their outcomes."""
        expected = self.volume[:, None] * levels[self.row]
        if self.counts:
            small = expected < _LARGEST_COUNT
            return expected, np.where(small, rng.poisson(np.where(small, expected, 0)), expected)
        dispersion = self.dispersion[self.row, None]
        if self.levels.law == "normal":
            tally.mark(NEGATIVE_LEVEL, levels[self.levels.mean > 0].min(axis=0, initial=0) < 0)
            spread = np.sqrt(dispersion * np.abs(self.volume[:, None]))
            noise = spread * rng.standard_normal(expected.shape)
        else:
            # The variance grows with the level, as a compound Poisson's does.
            shape = np.abs(expected) * (self.levels.mean[self.row, None] / dispersion)
            random = (shape > 0) & (shape < 1e24)
            shape[~random] = 1.0
            noise = expected * (standard_gamma(rng, shape) / shape - 1) * random
        if self.floor.any():
            noise -= self._made_up(noise)
        return expected, expected + noise

    def _made_up(self, noise: FloatArray) -> FloatArray:
        """Return what takes independent noise to the covariances of a random pattern.

        Taking ``c v sum(noise)`` from each cell, with ``c = (1 - sqrt(1 + floor V / dispersion)) /
        V`` and ``V`` the origin's volume, adds ``floor v v'`` to their covariance matrix.
        """
        volume = np.bincount(self.row, self.volume, len(self.floor))
        kept = np.sqrt(np.maximum(1 + self.floor * volume / self.dispersion, 0.0))
        part = np.where((volume > 0) & (self.floor < 0), (1 - kept) / volume, 0.0)
        sums = np.zeros((len(volume), noise.shape[1]))
        np.add.at(sums, self.row, noise)
        return (part[:, None] * sums)[self.row] * self.volume[:, None]
