"""Re-reserving simulated years for any model, by regression instead of refitting.

The reserve set in a year is the expected rest, given that year's amounts. So in draws of the whole
future, each with its own parameters, the regression of the later cells on the year's amounts (the
*news*, one sum for each origin) is that reserve, to first order. It holds both what an origin's
surprise says of its own future and how it moves the parameters that the others share. Only the
model's simulation is needed.

With the news of ``t`` years as regressors, the residual variance is what is still unknown after
``t`` years. Dividing by the residual degrees of freedom takes out what they explain by chance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, note, warn
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.covariance import Covariance
from triangle_glm.reserves.engine import Block, Kernel, Tally
from triangle_glm.reserves.reserve import moments_of, shaped_like

# Cells times draws that are kept, which take 80 MB.
_KEPT = 10_000_000
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 20_000
_CHUNK_FLOATS = 2**20
_TOO_LARGE = "Use Mack, which has a formula, or add up to longer periods with .regrain()."


def years_ahead(cells: FutureCells) -> IntArray:
    """Return the year in which each cell is paid; 0 is the next twelve months."""
    return cells.ahead * cells.grid.dev_months // 12


def _sums(values: FloatArray, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
    """Add up weighted rows within their groups."""
    from scipy.sparse import csr_array

    rows = np.arange(len(groups))
    return np.asarray(csr_array((weights, (groups, rows)), shape=(count, len(groups))) @ values)


def _news(values: FloatArray, cells: FutureCells, year: int) -> FloatArray:
    """Return one year's amounts, with a row for each origin that has any."""
    within = years_ahead(cells) == year
    origins, groups = np.unique(cells.origin[within], return_inverse=True)
    return _sums(values[within], np.ones(len(groups)), groups, len(origins))


def _whitening(rows: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return what makes rows orthonormal, less the directions that are nothing beside ``sizes``."""
    scale = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    values, vectors = np.linalg.eigh(rows @ rows.T * np.outer(scale, scale))
    kept = values > 1e-10
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T * scale)


def _squares(rows: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("gd,gd->g", rows, rows))


def _all_cells(
    kernel: Kernel, count: int, rng: np.random.Generator, size: int, tally: Tally
) -> FloatArray:
    """Return draws by (expected or outcome, cell, draw)."""
    drawn = np.zeros((2, count, size))
    for start, *pair in kernel.draw(rng, size, tally):
        for whole, block in zip(drawn, pair, strict=True):
            whole[start : start + len(block)] = block
    return drawn


@dataclass(frozen=True, eq=False)
class Futures:
    """A model's draws of the future cells less their ``mean``, a row a cell; always the same ones.

    ``expected`` has the first year's cells alone, without process error.
    """

    cells: FutureCells
    mean: FloatArray
    outcome: FloatArray
    expected: FloatArray

    @classmethod
    def of(cls, kernel: Kernel, cells: FutureCells) -> Futures:
        draws = min(_KEPT // max(len(cells), 1), _MOST_DRAWS)
        if draws < _FEWEST_DRAWS:
            raise ModelError(
                f"{len(cells):,} future cells are too many to reserve again by simulation: the "
                f"limit is {_KEPT // _FEWEST_DRAWS:,}. {_TOO_LARGE}"
            )
        rng, seen = np.random.default_rng(0), years_ahead(cells) == 0
        outcome, expected = np.zeros((len(cells), draws)), np.zeros((seen.sum(), draws))
        size = max(_CHUNK_FLOATS // max(kernel.cost, len(cells), 1), 1)
        for first in range(0, draws if len(cells) else 0, size):
            part = slice(first, min(first + size, draws))
            with np.errstate(all="ignore"):
                drawn = _all_cells(kernel, len(cells), rng, part.stop - first, Tally())
            if not (np.abs(drawn) < 1e120).all():
                raise ModelError(
                    "Some simulated years are not finite: the data say too little about some "
                    "parameters. Use a model with fewer parameters."
                )
            expected[:, part], outcome[:, part] = drawn[0, seen], drawn[1]
        mean = outcome.mean(axis=1)
        outcome -= mean[:, None]
        futures = cls(cells, mean, outcome, expected - expected.mean(axis=1, keepdims=True))
        futures._warn_if_unstable()
        return futures

    @property
    def draws(self) -> int:
        return int(self.outcome.shape[1])

    def _warn_if_unstable(self) -> None:
        squares, few = self.outcome.sum(axis=0) ** 2, max(3, self.draws // 1000)
        if np.partition(squares, -few)[-few:].sum() > 0.5 * squares.sum():
            warn(
                f"{few} of {self.draws:,} simulated futures make up most of the variance, so the "
                "year in which the error emerges is in doubt. Use a simpler model."
            )

    @cached_property
    def seen(self) -> BoolArray:
        """The cells of the first year."""
        return np.asarray(years_ahead(self.cells) == 0)

    @cached_property
    def scoring(self) -> FloatArray:
        """What turns the first year's cells into its news, as orthonormal rows of draws."""
        origin = self.cells.origin[self.seen]
        news = _news(self.outcome, self.cells, 0)
        return _whitening(news, _squares(news) ** 0.5) @ (np.unique(origin)[:, None] == origin)

    @cached_property
    def slopes(self) -> FloatArray:
        """The regression of each later cell on those rows; 0 for the first year's own cells."""
        scores = self.scoring @ self.outcome[self.seen]
        return np.asarray(self.outcome @ scores.T * ~self.seen[:, None])

    def first_year(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the shares of each sum's variance that emerge in a year: process, estimation."""
        seen, rank = self.seen, len(self.scoring)
        whole = _sums(self.outcome, weights, groups, count)
        slopes = _sums(self.slopes, weights, groups, count) @ self.scoring
        slopes[groups[seen], np.arange(seen.sum())] += weights[seen]
        revised = slopes @ self.outcome[seen]
        chance = _squares(whole - revised) * rank / (self.draws - 1 - rank)
        emerged = _squares(revised)
        share = _ratio(emerged - chance, _squares(whole))
        estimation = _ratio(_squares(slopes @ self.expected), emerged)
        return share * np.array([1 - estimation, estimation])

    def by_year(self) -> FloatArray:
        """Return the variance that emerges in each year: a row an origin, and then the total."""
        cells = self.cells
        rest = _sums(self.outcome, np.ones(len(cells)), *cells.groups("origin"))
        rest = np.vstack([rest, rest.sum(axis=0)])
        known, unknown = np.zeros((0, self.draws)), [_squares(rest) / (self.draws - 1)]
        for year in range(int(years_ahead(cells).max(initial=0)) + 1):
            news = _news(self.outcome, cells, year)
            if 2 * (len(known) + len(news)) > self.draws:
                raise ModelError(f"There are too many origins and years to simulate. {_TOO_LARGE}")
            fresh = news - news @ known.T @ known
            fresh = _whitening(fresh, _squares(news) ** 0.5) @ fresh
            rest -= rest @ fresh.T @ fresh
            known = np.vstack([known, fresh])
            unknown.append(_squares(rest) / (self.draws - 1 - len(known)))
        released = -np.diff(unknown, axis=0).T
        return np.where(released > 1e-12 * unknown[0][:, None], released, 0.0)


def _ratio(part: FloatArray, whole: FloatArray) -> FloatArray:
    return np.divide(part, whole, out=np.zeros(len(whole)), where=whole > 0).clip(0, 1)


@dataclass(frozen=True, eq=False)
class Emerging:
    """A reserve's own variance to ultimate, times one of the shares of `Futures.first_year`."""

    futures: Futures
    ultimate: tuple[Covariance, Covariance]
    row: int

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        whole = sum(part.variances(weights, groups, count) for part in self.ultimate)
        return np.asarray(whole * self.futures.first_year(weights, groups, count)[self.row])


def over_one_year(ultimate: Reserve, futures: Futures, title: str) -> Reserve:
    """Return a reserve with the part of its error that emerges in the next twelve months."""
    note(
        f"The share of the error that emerges in a year comes from {futures.draws:,} simulated "
        "years, each reserved again by regression on its amounts."
    )
    mean, process, estimation = moments_of(ultimate)
    parts = (Emerging(futures, (process, estimation), row) for row in (0, 1))
    return shaped_like(Reserve(futures.cells, mean, *parts, title=title), ultimate)


@dataclass(frozen=True, eq=False)
class RevisedDraws:
    """A model's draws of the first year's cells, with the later ones as then estimated."""

    kernel: Kernel
    seen: BoolArray
    mean: FloatArray
    scoring: FloatArray
    slopes: FloatArray

    @classmethod
    def of(cls, kernel: Kernel, futures: Futures) -> RevisedDraws:
        return cls(kernel, futures.seen, futures.mean, futures.scoring, futures.slopes)

    @property
    def cost(self) -> int:
        return self.kernel.cost + 3 * len(self.mean)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        seen, mean = self.seen, self.mean[:, None]
        drawn = _all_cells(self.kernel, len(mean), rng, size, tally)
        scores = self.scoring @ (drawn[:, seen] - mean[seen])
        drawn[:, ~seen] = mean[~seen] + self.slopes[~seen] @ scores
        yield Block(0, *drawn)
