"""The simulation of claim-level reserves: estimates, then claim numbers, then their cost.

Given the numbers, an origin's total is a shifted gamma with the model's three moments. Its cells
follow the total by regression, with normal residuals, so that every covariance is the model's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.models.claims.development import divide, root
from triangle_glm.models.claims.parts import Part
from triangle_glm.models.claims.sums import Sensitivity
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import members


class Noise(NamedTuple):
    """The process error of one origin's cells, given the expected number of claims."""

    cells: IntArray
    along: FloatArray
    across: FloatArray
    skewness: float

    @classmethod
    def of(cls, cells: IntArray, covariance: FloatArray, third: float) -> Noise:
        spread = np.sqrt(max(covariance.sum(), 0.0))
        along = divide(covariance.sum(axis=1), spread)
        across = root(covariance - np.outer(along, along))
        skewness = float(np.clip(divide(np.array(third), spread**3), -50, 50))
        return cls(cells, along, across, skewness if abs(skewness) > 1e-3 else 1e-3)

    def draw(self, rng: np.random.Generator, volume: FloatArray) -> FloatArray:
        """Draw for ``volume`` times the expected number of claims, which scales every cumulant."""
        shape = volume * (2 / self.skewness) ** 2
        total = (rng.standard_gamma(shape) - shape) * (self.skewness / 2)
        rest = self.across @ rng.standard_normal((len(self.cells), len(volume)))
        return np.outer(self.along, total) + rest * np.sqrt(volume)


@dataclass(frozen=True, eq=False)
class PartKernel:
    """One part. ``cost_of`` turns the count model's cells into payments; None if they are known."""

    mean: FloatArray
    sensitivity: Sensitivity
    noises: list[Noise]
    numbers: Kernel | None
    cost_of: Any

    @classmethod
    def of(cls, part: Part) -> PartKernel:
        from scipy import sparse

        projection, cells = part.projection, part.cells
        weighting = part.weighting(np.ones(len(cells)), "origin")
        thirds = weighting.total(projection.number[:, None] * projection.third_cumulant(weighting))
        noises = []
        for origin, own in enumerate(members(cells.origin, cells.grid.shape[0])):
            if (own := own[np.isin(own, part.cell[projection.origin == origin])]).size:
                ahead = np.ix_(cells.ahead[own], cells.ahead[own])
                covariance = projection.covariance(origin, cells.periods)[ahead]
                noises.append(Noise.of(own, covariance, thirds[origin]))
        counts = projection.counts
        if counts is None or projection.chosen is None or not noises:
            return cls(part.mean, part.sensitivity, noises, None, None)
        if not np.isfinite(part.variances(np.ones(len(cells)), "total")).all():
            raise ModelError(
                "The count model cannot estimate its error from so few cells, so nothing can be "
                "simulated. Give counts= a model with fewer parameters."
            )
        cohort, lag = np.nonzero(projection.active)
        places = (part.cell[cohort, lag], projection.chosen[cohort])
        shape = (len(cells), len(counts.mean))
        cost_of = sparse.csr_array((projection.each[cohort, lag], places), shape=shape)
        return cls(part.mean, part.sensitivity, noises, counts.kernel(), cost_of)

    def draw(
        self, rng: np.random.Generator, shocks: list[FloatArray], tally: Tally
    ) -> tuple[FloatArray, FloatArray]:
        size, error = len(shocks[0]), self.sensitivity.response(shocks)
        if self.numbers is None:
            expected = error + self.mean[:, None]
            outcome = expected.copy()
            for noise in self.noises:
                outcome[noise.cells] += noise.draw(rng, np.ones(size))
            return expected, outcome
        numbers = np.zeros((2, self.cost_of.shape[1], size))
        for start, *pair in self.numbers.draw(rng, size, tally):
            numbers[:, start : start + len(pair[0])] = pair
        expected, outcome = self.cost_of @ numbers[0] + error, self.cost_of @ numbers[1]
        for noise in self.noises:
            cells = noise.cells
            volume = np.maximum(divide(outcome[cells].sum(axis=0), self.mean[cells].sum()), 0.0)
            outcome[cells] += error[cells] * volume + noise.draw(rng, volume)
        return expected, outcome


@dataclass(frozen=True, eq=False)
class ClaimsKernel:
    """Draws every part, so that the same seed gives parts that add up, and keeps those ``wanted``."""

    parts: tuple[PartKernel, ...]
    wanted: tuple[int, ...]
    # Makes the finished sample from the plain one; see `Sampler`.
    finish: Callable[..., Any] | None = None

    @property
    def cost(self) -> int:
        return len(self.parts[0].mean) // 2

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        shocks = self.parts[0].sensitivity.shocks(rng, size)
        draws = [part.draw(rng, shocks, tally) for part in self.parts[: max(self.wanted) + 1]]
        expected, outcome = draws[self.wanted[0]]
        for index in self.wanted[1:]:
            expected += draws[index][0]
            outcome += draws[index][1]
        yield Block(0, expected, outcome)
