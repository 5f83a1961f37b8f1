"""The two-part model of an increment (Verrall 1989, 6.2).

A cell is lognormal with probability ``p``. Otherwise it is its exposure times one of the zero or
negative amounts seen, each for a unit of exposure. With ``u`` the mean of ``min(amount, 0)``, the
cell's mean is ``exposure * (p * lognormal mean + u)``. Both ``p`` and ``u`` are averages over a
stratum of observed cells: all of them, or those of one age.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.lognormal.moments import Moments
from triangle_glm.reserves.covariance import Covariance, Independent, members
from triangle_glm.reserves.engine import Block, Kernel, Tally


@dataclass(frozen=True, eq=False)
class Mixture:
    """The observed amounts for a unit of exposure, by stratum, and the stratum of each age."""

    samples: tuple[FloatArray, ...]
    of_age: IntArray

    @classmethod
    def of(cls, amounts: FloatArray, cells: BoolArray, *, by_age: bool) -> Mixture:
        if not by_age:
            return cls((amounts[cells],), np.zeros(cells.shape[1], dtype=np.intp))
        seen = cells.any(axis=0)
        samples = tuple(amounts[cells[:, age], age] for age in np.flatnonzero(seen))
        return cls(samples, np.maximum(np.cumsum(seen) - 1, 0))

    def strata(self, dev: IntArray) -> IntArray:
        """Return the stratum of each age; an age with no data shares the one before it."""
        return self.of_age[np.minimum(dev, len(self.of_age) - 1)]

    @cached_property
    def chance(self) -> FloatArray:
        return np.array([np.mean(sample > 0) for sample in self.samples])

    @cached_property
    def rest(self) -> FloatArray:
        return np.array([np.minimum(sample, 0).mean() for sample in self.samples])

    @cached_property
    def rest_square(self) -> FloatArray:
        return np.array([np.mean(np.minimum(sample, 0) ** 2) for sample in self.samples])

    def covariance(self, *, unbiased: bool) -> FloatArray:
        """Return the covariance matrix of ``chance`` and ``rest``, with strata on the last axis."""
        sizes = np.array([len(sample) for sample in self.samples])
        p, u = self.chance, self.rest
        spread = np.array([[p * (1 - p), -p * u], [-p * u, self.rest_square - u**2]])
        return spread / np.maximum(sizes - unbiased, 1)

    def errors(
        self, moments: Moments, exposure: FloatArray, dev: IntArray
    ) -> tuple[Covariance, Covariance]:
        """Return the process and estimation covariances of cells with these lognormal parts."""
        strata, sign = self.strata(dev), 1 if moments.posterior else -1
        covariance = self.covariance(unbiased=not moments.posterior)
        estimation = _Estimation(moments, exposure, strata, self.chance[strata], covariance)
        chance, each = self.chance[strata], (np.arange(len(dev)), len(dev))
        lognormal = moments.estimation.variances((exposure * chance > 0) * 1.0, *each)
        with np.errstate(over="ignore", invalid="ignore"):
            square = chance * (moments.process + moments.mean**2 + sign * lognormal)
            mean = chance * moments.mean + self.rest[strata]
            process = exposure**2 * (square + self.rest_square[strata] - mean**2)
            process -= sign * estimation.variances(np.ones(len(dev)), *each)
        return Independent(process), estimation


@dataclass(frozen=True, eq=False)
class _Estimation:
    """The error of ``p * lognormal mean + u``: from each factor, and from their product."""

    moments: Moments
    exposure: FloatArray
    strata: IntArray
    chance: FloatArray
    covariance: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        weights, width = weights * self.exposure, self.covariance.shape[2]
        parts, position = np.unique(groups * width + self.strata, return_inverse=True)
        covariance, lognormal = self.covariance[..., parts % width], self.moments.estimation
        doubtful = self.covariance[0, 0, self.strata] > 0
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = [np.bincount(position, weights * by) for by in (self.moments.mean, 1.0)]
            own = np.einsum("ap,abp,bp->p", slopes, covariance, slopes)
            product = covariance[0, 0] * lognormal.variances(
                weights * doubtful, position, len(parts)
            )
            own = own + (product if self.moments.posterior else -product)
            shared = lognormal.variances(weights * self.chance, groups, count)
            return shared + np.bincount(parts // width, own, count)


@dataclass(frozen=True, eq=False)
class MixtureKernel:
    """Each draw resamples every stratum, and takes its future cells' signs from that sample.

    ``positive`` draws the lognormal parts, in one block and with their exposure.
    """

    positive: Kernel
    mixture: Mixture
    exposure: FloatArray
    dev: IntArray

    @property
    def cost(self) -> int:
        return self.positive.cost + 2 * len(self.dev)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        ((_, expected, outcome),) = self.positive.draw(rng, size, tally)
        samples = self.mixture.samples
        strata = members(self.mixture.strata(self.dev), len(samples))
        for sample, cells in zip(samples, strata, strict=True):
            if not len(cells) or sample.min() > 0:
                continue
            again = sample[rng.integers(len(sample), size=(len(sample), size))]
            chosen = np.take_along_axis(
                again, rng.integers(len(sample), size=(len(cells), size)), 0
            )
            exposure = self.exposure[cells, None]
            expected[cells] *= (again > 0).mean(axis=0)
            expected[cells] += exposure * np.minimum(again, 0).mean(axis=0)
            outcome[cells] = np.where(chosen > 0, outcome[cells], exposure * chosen)
        yield Block(0, expected, outcome)
