"""The parametric bootstrap of the credibility models: the levels and the pattern, then the cells.

It has the variances of the analytic error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.credibility.solution import GIVE_VARIANCES, Solution
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Tally, standard_gamma
from triangle_glm.reserves.uncertainty import Rule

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
    def around(cls, mean: FloatArray, covariance: FloatArray, counts: bool) -> Levels:
        """Return the law with a given mean and covariance."""
        if np.isnan(covariance).any():
            raise ModelError(
                f"There are too few cells to estimate the variances, so nothing can be simulated. "
                f"{GIVE_VARIANCES}"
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
class LevelsAndShares:
    """A joint law of some levels followed by the pattern's shares, of given mean and covariance.

    It is a normal vector ``root @ z``, of which the ``logged`` entries are exponentiated.
    """

    mean: FloatArray
    root: FloatArray
    logged: BoolArray

    @classmethod
    def around(cls, mean: FloatArray, covariance: FloatArray, logged: BoolArray) -> LevelsAndShares:
        inverse = 1 / np.where(logged, np.where(mean != 0, mean, np.inf), 1.0)
        relative = covariance * np.outer(inverse, inverse)
        both = np.outer(logged, logged)
        relative[both] = np.log1p(np.maximum(relative[both], -0.99))
        return cls(mean, _root(relative), logged)

    def draw(self, rng: np.random.Generator, size: int) -> FloatArray:
        noise = self.root @ rng.standard_normal((len(self.mean), size))
        values, logged = self.mean[:, None] + noise, self.logged
        variance = (self.root[logged] ** 2).sum(axis=1, keepdims=True)
        values[logged] = self.mean[logged, None] * np.exp(noise[logged] - variance / 2)
        return np.asarray(values)

    def products(self, draws: FloatArray, first: IntArray, second: IntArray) -> FloatArray:
        """Return products of two entries, freed of the bias that their covariance would add."""
        covariance = (self.root @ self.root.T)[first, second]
        both, unit = self.logged[first] & self.logged[second], np.where(self.logged, self.mean, 1.0)
        factor = np.exp(-np.where(both, covariance, 0.0))
        shift = np.where(both, 0.0, covariance * unit[first] * unit[second])
        return np.asarray(draws[first] * draws[second] * factor[:, None] - shift[:, None])


@dataclass(frozen=True, eq=False)
class CellNoise:
    """Poisson counts, or gamma amounts; normal ones where the levels are normal.

    Attributes
    ----------
    row, volume, size : ndarray
        Each cell's position among the ``levels``, its volume and its size.
    dispersion, floor : ndarray
        For each of the levels, as in `Forecast`.
    signed : ndarray
        The cells that may well fall on either side of zero, and so are normal too.
    """

    levels: Levels
    row: IntArray
    volume: FloatArray
    size: FloatArray
    dispersion: FloatArray
    floor: FloatArray
    counts: bool
    signed: BoolArray

    def around(
        self, expected: FloatArray, levels: FloatArray, rng: np.random.Generator, tally: Tally
    ) -> FloatArray:
        """Return outcomes of the cells, given their means at some draws of the levels."""
        if self.counts:
            small = expected < _LARGEST_COUNT
            return np.where(small, rng.poisson(np.where(small, expected, 0)), expected)
        variance = self.dispersion[self.row] * self.size
        if self.levels.law == "normal":
            tally.mark(NEGATIVE_LEVEL, levels[self.levels.mean > 0].min(axis=0, initial=0) < 0)
            noise = np.sqrt(variance)[:, None] * rng.standard_normal(expected.shape)
        else:
            # The variance grows with the mean, as a compound Poisson's does.
            rate = np.abs(self.volume) * self.levels.mean[self.row] / variance
            shape = np.abs(expected) * rate[:, None]
            random = (shape > 0) & (shape < 1e24)
            shape[~random] = 1.0
            noise = expected * (standard_gamma(rng, shape) / shape - 1) * random
            normal = rng.standard_normal((self.signed.sum(), expected.shape[1]))
            noise[self.signed] = np.sqrt(variance[self.signed])[:, None] * normal
        if self.floor.any():
            noise -= self._made_up(noise)
        return np.asarray(expected + noise)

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


def mostly_cancelling(volume: FloatArray, size: FloatArray) -> BoolArray:
    """Return the cells at whose age over half of the movements cancel."""
    return np.asarray(size > 2 * np.abs(volume))


@dataclass(frozen=True, eq=False)
class ParametricKernel:
    """Draws of the future cells, for a pattern that is known or, with ``joint``, estimated.

    Attributes
    ----------
    exposure, share : ndarray
        Each cell's exposure, and the position of its share in ``joint``.
    """

    noise: CellNoise
    joint: LevelsAndShares | None
    exposure: FloatArray
    share: IntArray

    @classmethod
    def of(cls, solution: Solution, cells: FutureCells) -> ParametricKernel:
        forecast, counts, shares = solution.forecast, solution.counts, solution.pattern.values
        origins, row = np.unique(cells.origin, return_inverse=True)
        exposure = cells.pick(solution.exposure(cells.grid))
        volume, size = exposure * shares[cells.dev], exposure * solution.experience.sizes[cells.dev]
        covariance = solution.level_error[np.ix_(origins, origins)]
        levels = Levels.around(solution.rounded_level[origins], covariance, counts)
        joint, signed = None, mostly_cancelling(volume, size)
        if solution.pattern_error is not None and len(cells):
            with_levels, among = solution.pattern_error.covariances(len(shares))
            logged = counts | (np.abs(shares) ** 2 > among.diagonal())
            joint = LevelsAndShares.around(
                np.append(levels.mean, shares),
                np.block([[covariance, with_levels[origins]], [with_levels[origins].T, among]]),
                np.append(np.full(len(origins), levels.law != "normal"), logged),
            )
            signed |= ~logged[cells.dev]
        dispersion, floor = forecast.assumptions.dispersion[origins], forecast.floor[origins]
        noise = CellNoise(levels, row, volume, size, dispersion, floor, counts, signed)
        return cls(noise, joint, exposure, len(origins) + cells.dev)

    @property
    def cost(self) -> int:
        return 6 * len(self.exposure)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        noise = self.noise
        if self.joint is None:
            levels = noise.levels.draw(rng, size)
            expected = noise.volume[:, None] * levels[noise.row]
        else:
            draws = self.joint.draw(rng, size)
            levels = draws[: len(noise.dispersion)]
            expected = self.exposure[:, None] * self.joint.products(draws, noise.row, self.share)
        yield Block(0, expected, noise.around(expected, levels, rng, tally))
