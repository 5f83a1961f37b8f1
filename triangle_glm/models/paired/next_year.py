"""The one-year view of one basis, whose reserve next year will follow the amounts of both.

The regression of `one_year` takes its news from the origins of the cells that it is given. So the
other basis is laid after this one as further origins, which count for nothing in any sum.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.one_year.regression import Futures, RevisedDraws
from triangle_glm.models.paired.simulation import Draws
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.covariance import Covariance, Sum
from triangle_glm.reserves.engine import Block, Tally
from triangle_glm.reserves.reserve import moments_of


@dataclass(frozen=True, eq=False)
class NextYear:
    """The kernel of one basis's cells as they will be known or estimated in a year."""

    futures: Futures
    revised: RevisedDraws

    @classmethod
    def of(cls, own: Draws, cells: FutureCells) -> NextYear:
        both = replace(own, bases=(*own.bases, 1 - own.bases[0]))
        origin = np.append(cells.origin, cells.origin + cells.grid.shape[0])
        twice = replace(
            cells, origin=origin, dev=np.tile(cells.dev, 2), ahead=np.tile(cells.ahead, 2)
        )
        futures = Futures.of(both, twice)
        return cls(futures, RevisedDraws.of(both, futures))

    @property
    def cost(self) -> int:
        return self.revised.cost

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        for _, expected, outcome in self.revised.draw(rng, size, tally):
            yield Block(0, expected[: len(expected) // 2], outcome[: len(outcome) // 2])

    def reserve(self, ultimate: Reserve, title: str) -> Reserve:
        """Return a reserve with the part of its error that emerges in the next twelve months."""
        mean, *errors = moments_of(ultimate)
        parts = (_Emerging(self.futures, Sum(tuple(errors)), row) for row in (0, 1))
        return Reserve(ultimate.future, mean, *parts, title=title)


@dataclass(frozen=True, eq=False)
class _Emerging:
    futures: Futures
    ultimate: Covariance
    row: int

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        shares = self.futures.first_year(np.append(weights, 0 * weights), np.tile(groups, 2), count)
        return np.asarray(self.ultimate.variances(weights, groups, count) * shares[self.row])
