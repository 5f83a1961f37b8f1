"""The two-part model of an increment (Verrall 1989, 6.2).

A cell is lognormal with probability ``p``. Otherwise it is its exposure times one of the zero or
negative amounts seen, each for a unit of exposure. With ``u`` the mean of ``min(amount, 0)``, the
cell's mean is ``exposure * (p * lognormal mean + u)``. Both ``p`` and ``u`` are averages over a
stratum of observed cells: all of them, or those of one age.

Where the negative amounts have a regression of their own, the amounts seen are reduced to their
signs, so that ``-u`` is the chance of a negative one, and ``u`` is multiplied by that regression's
lognormal *size*. Given the signs the two regressions are independent, of each other and of ``p``
and ``u``. Without a second regression the size is 1, with no error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.lognormal.moments import Moments
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Covariance, Independent, Sum, members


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
        self, moments: Moments, exposure: FloatArray, dev: IntArray, size: Moments | None = None
    ) -> tuple[Covariance, Covariance]:
        """Return the process and estimation covariances of cells with these lognormal parts."""
        strata, sign = self.strata(dev), 1 if moments.posterior else -1
        covariance = self.covariance(unbiased=not moments.posterior)
        if size is None:
            size = Moments(np.ones(len(dev)), np.zeros(len(dev)), Sum(), moments.posterior)
        chance, rest, each = self.chance[strata], self.rest[strata], (np.arange(len(dev)), len(dev))
        estimation = _Estimation((moments, size), (chance, rest), exposure, strata, covariance)

        def square(part: Moments, factor: FloatArray) -> FloatArray:
            error = part.estimation.variances((exposure * factor > 0) * 1.0, *each)
            return factor * (part.process + part.mean**2 + sign * error)

        with np.errstate(over="ignore", invalid="ignore"):
            squares = square(moments, chance) + square(size, self.rest_square[strata])
            process = exposure**2 * (squares - (chance * moments.mean + rest * size.mean) ** 2)
            process -= sign * estimation.variances(np.ones(len(dev)), *each)
        return Independent(process), estimation


@dataclass(frozen=True, eq=False)
class _Estimation:
    """The error of ``p * lognormal mean + u * size``: from each factor, and from their products."""

    lognormals: tuple[Moments, Moments]
    factors: tuple[FloatArray, FloatArray]
    exposure: FloatArray
    strata: IntArray
    covariance: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        weights, width = weights * self.exposure, self.covariance.shape[2]
        parts, position = np.unique(groups * width + self.strata, return_inverse=True)
        covariance, shared = self.covariance[..., parts % width], np.zeros(count)
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = [np.bincount(position, weights * each.mean) for each in self.lognormals]
            own = np.einsum("ap,abp,bp->p", slopes, covariance, slopes)
            for k, lognormal in enumerate(self.lognormals):
                doubtful = self.covariance[k, k, self.strata] > 0
                product = covariance[k, k] * lognormal.estimation.variances(
                    weights * doubtful, position, len(parts)
                )
                own = own + (product if lognormal.posterior else -product)
                shared += lognormal.estimation.variances(weights * self.factors[k], groups, count)
            return shared + np.bincount(parts // width, own, count)


@dataclass(frozen=True, eq=False)
class MixtureKernel:
    """Each draw resamples every stratum, and takes its future cells' signs from that sample.

    ``positive`` draws the lognormal parts, in one block and with their exposure. ``sizes``
    draws those of the negative amounts, if they have a regression, for a unit of exposure.
    """

    positive: Kernel
    mixture: Mixture
    exposure: FloatArray
    dev: IntArray
    sizes: Kernel | None = None

    @property
    def cost(self) -> int:
        return self.positive.cost + 2 * len(self.dev) + (self.sizes.cost if self.sizes else 0)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        ((_, expected, outcome),) = self.positive.draw(rng, size, tally)
        usual = drawn = self.exposure[:, None]
        if self.sizes is not None:
            ((_, means, sizes),) = self.sizes.draw(rng, size, tally)
            usual, drawn = usual * means, drawn * sizes
        samples = self.mixture.samples
        strata = members(self.mixture.strata(self.dev), len(samples))
        for sample, cells in zip(samples, strata, strict=True):
            if not len(cells) or sample.min() > 0:
                continue
            again = sample[rng.integers(len(sample), size=(len(sample), size))]
            chosen = np.take_along_axis(
                again, rng.integers(len(sample), size=(len(cells), size)), 0
            )
            expected[cells] *= (again > 0).mean(axis=0)
            expected[cells] += usual[cells] * np.minimum(again, 0).mean(axis=0)
            outcome[cells] = np.where(chosen > 0, outcome[cells], drawn[cells] * chosen)
        yield Block(0, expected, outcome)
