"""Random amounts around given means: from the family, or from resampled residuals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.models.glm.families import Family
from triangle_glm.reserves.simulation import standard_gamma


@dataclass(frozen=True, eq=False)
class Noise:
    """Errors with variance ``dispersion * V(mean) / weight``.

    ``pool`` holds residuals with mean 0 and variance ``dispersion``, or is None for a parametric
    bootstrap. Arrays have a row a cell and a column a draw.
    """

    family: Family
    dispersion: float
    pool: FloatArray | None

    def past(
        self,
        rng: np.random.Generator,
        mean: FloatArray,
        weight: FloatArray | float,
        size: int,
        apart: BoolArray | bool = False,
    ) -> FloatArray:
        """Return pseudo-data around one column of fitted means; ``apart`` is as in `around`."""
        if self.pool is None:
            return self.around(rng, np.repeat(mean, size, axis=1), weight, mean, apart)
        kind = np.uint16 if len(self.pool) < 2**16 else np.uint32
        amounts = self.pool.take(rng.integers(len(self.pool), size=(len(mean), size), dtype=kind))
        amounts *= np.sqrt(self.family.variance(mean) / weight)
        amounts += mean
        return amounts

    def around(
        self,
        rng: np.random.Generator,
        mean: FloatArray,
        weight: FloatArray | float,
        fitted: FloatArray,
        apart: BoolArray | bool,
    ) -> FloatArray:
        """Return `outcome`, but for the cells of ages that are set ``apart`` as nearly cancelling.

        Those move both ways by amounts that do not depend on their mean, so they are normal, with
        the variance of the ``fitted`` mean in every draw.
        """
        amounts = self.outcome(rng, mean, weight)
        if not np.any(apart):
            return amounts
        deviation = np.sqrt(self.dispersion * self.family.variance(fitted) / weight)
        return np.where(apart, mean + deviation * rng.standard_normal(mean.shape), amounts)

    def outcome(
        self, rng: np.random.Generator, mean: FloatArray, weight: FloatArray | float
    ) -> FloatArray:
        """Draw from the family; where it has no simple law, from one with the same two moments.

        That is the inverse Gaussian for powers above 2, and otherwise the gamma. A negative mean
        gives the mirror image of the draw at its size.
        """
        if self.dispersion == 0:
            return mean.copy()
        power, spread = self.family.power, self.dispersion / weight
        if self.family.is_poisson:
            shape, signed = mean * (1 / spread), mean.min(initial=0) < 0
            amounts = standard_gamma(rng, np.abs(shape, out=shape))
            amounts *= spread
            return np.copysign(amounts, mean, out=amounts) if signed else amounts
        size = np.abs(mean)
        variance = spread * self.family.variance(mean)
        if power == 0:
            return mean + np.sqrt(variance) * rng.standard_normal(mean.shape)
        # The engine refuses a mean that has overflowed; the samplers must not see it.
        random = (variance > 1e-24 * size**2) & (variance < np.inf)
        shape = np.where(random, size**2 / variance, 1.0)
        if self.family.avoids_zero:
            relative = rng.wald(1.0, np.maximum(shape, 1e-300))
        elif 1 < power < 2 and shape.max(initial=0) < 1e15 * (2 - power):
            claims = rng.poisson(shape / (2 - power))
            relative = rng.standard_gamma(claims * (2 - power) / (power - 1)) * (power - 1) / shape
        else:
            relative = standard_gamma(rng, shape) / shape
        return np.where(random & (shape > 0), mean * relative, mean)


@dataclass(frozen=True, eq=False)
class PositiveResiduals:
    """Resampled pseudo-data that keep clear of zero, as inverse Gaussian amounts do.

    A Pearson residual of a small cell, moved to a large one, can take it to zero or below. Here
    the residual of ``r = amount / mean`` is ``z = sqrt(r) - 1 / sqrt(r)``, standardised, and a cell
    gets the ``r`` that belongs to ``stretch * z``, divided by ``average``. Those two columns give
    each cell its mean and variance under the pool.
    """

    pool: FloatArray
    stretch: FloatArray
    average: FloatArray

    @classmethod
    def of(cls, pool: FloatArray, cv: FloatArray) -> PositiveResiduals:
        """Match a pool with unit variance to a column of coefficients of variation."""
        stretches = np.geomspace(1e-4, 1e2, 400)
        ratios = _ratio(stretches[:, None] * pool)
        averages = ratios.mean(axis=1)
        reached = np.maximum.accumulate(ratios.std(axis=1) / averages)
        stretch = np.interp(cv, np.append(0, reached), np.append(0, stretches))
        return cls(
            pool, stretch, np.interp(stretch, np.append(0, stretches), np.append(1, averages))
        )

    def past(
        self, rng: np.random.Generator, mean: FloatArray, weight: FloatArray | float, size: int
    ) -> FloatArray:
        """Return pseudo-data around the means of the cells that the pool was matched to."""
        return _ratio(self.stretch * rng.choice(self.pool, (len(mean), size))) * (
            mean / self.average
        )


def _ratio(residual: FloatArray) -> FloatArray:
    return np.exp(2 * np.arcsinh(residual / 2))
