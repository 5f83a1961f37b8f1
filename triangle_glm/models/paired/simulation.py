"""From a method's rule for future increments to its point estimate, its draws and their moments.

A method writes its projection once, as a function of `Shocks`. With no shocks that is the point
estimate; with those of the parameters alone, the mean given the parameters; with both, the outcome.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.reserves.simulation import Block, Kernel, Tally, draw_cells
from triangle_glm.reserves.uncertainty import members

# Moments come from as many draws as fill `_KEPT` floats, within these limits, and from one seed.
_DRAWS, _KEPT = (500, 5000), 2_000_000


@dataclass(frozen=True)
class Shocks:
    """Standard normals with a last axis of ``size`` draws; zeros where there is no generator."""

    size: int = 1
    of_parameters: np.random.Generator | None = None
    of_process: np.random.Generator | None = None

    def parameters(self, *shape: int) -> FloatArray:
        return self._normals(self.of_parameters, shape)

    def process(self, *shape: int) -> FloatArray:
        return self._normals(self.of_process, shape)

    def spread(self, values: FloatArray) -> FloatArray:
        """Return a copy of some values for each draw."""
        return np.repeat(values[..., None], self.size, axis=-1)

    def _normals(self, rng: np.random.Generator | None, shape: tuple[int, ...]) -> FloatArray:
        return np.zeros((*shape, 1)) if rng is None else rng.standard_normal((*shape, self.size))


class Development(Protocol):
    def develop(self, shocks: Shocks) -> FloatArray:
        """Return increments by basis, future cell and draw, in the order of `FutureCells`."""
        ...


def joined(steps: Sequence[FloatArray], shocks: Shocks) -> FloatArray:
    """Join the increments of successive steps, of which a full square has none."""
    return np.concatenate(steps, axis=1) if steps else np.zeros((2, 0, shocks.size))


@dataclass(frozen=True, eq=False)
class Draws:
    """The kernel of one basis. With one seed, the draws of the two bases are pairs."""

    development: Development
    basis: int
    cost: int

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        seed = rng.integers(2**63)
        expected, outcome = (
            self.development.develop(Shocks(size, _generator(seed), process))[self.basis]
            for process in (None, rng)
        )
        yield Block(0, expected, outcome)


@dataclass(frozen=True, eq=False)
class Sampled:
    """The covariance of simulated errors: a row a cell, a column a draw."""

    errors: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        sums = (weights[cells] @ self.errors[cells] for cells in members(groups, count))
        return np.array([total @ total for total in sums]) / self.errors.shape[1]


def sampled_errors(kernel: Kernel, mean: FloatArray) -> tuple[Sampled, Sampled]:
    """Return the process and the estimation covariance about a point estimate."""
    expected, outcome = draw_cells(
        kernel, len(mean), int(np.clip(_KEPT // max(len(mean), 1), *_DRAWS))
    )
    return Sampled(outcome - expected), Sampled(expected - mean[:, None])


def _generator(seed: int | np.integer) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))
