"""Re-reserving simulated years for any model, by regression instead of refitting.

The reserve set in a year is the expected rest, given that year's amounts. So in draws of the whole
future, each with its own parameters, the regression of the later cells on the year's amounts (the
*news*, a sum for each origin and measure) is that reserve, to first order. It holds both what
an origin's surprise says of its own future and how it moves the parameters that the others share.
Only the model's simulation is needed.

With the news of ``t`` years as regressors, the residual variance is what is still unknown after
``t`` years. Dividing by the residual degrees of freedom takes out what they explain by chance.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, note, warn
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.engine import Block, Kernel, Tally
from triangle_glm.reserves.reserve import cell_means, scaled, shaped_like, variances_of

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


def _whitening(rows: FloatArray, sizes: FloatArray) -> FloatArray:
    """Return what makes rows orthonormal, less the directions that are nothing beside ``sizes``."""
    scale = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    values, vectors = np.linalg.eigh(rows @ rows.T * np.outer(scale, scale))
    kept = values > 1e-10
    return np.asarray((vectors[:, kept] / np.sqrt(values[kept])).T * scale)


def _squares(rows: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("gd,gd->g", rows, rows))


def _all_cells(
    kernels: Sequence[Kernel], count: int, rng: np.random.Generator, size: int, tally: Tally
) -> FloatArray:
    """Return draws by (expected or outcome, each kernel's cells in turn, draw), from one stream."""
    drawn = np.zeros((2, len(kernels), count, size))
    streams = [rng, *(copy.deepcopy(rng) for _ in kernels[1:])]
    for measure, (kernel, stream) in enumerate(zip(kernels, streams, strict=True)):
        for start, *pair in kernel.draw(stream, size, tally):
            for whole, block in zip(drawn[:, measure], pair, strict=True):
                whole[start : start + len(block)] = block
    return drawn.reshape(2, -1, size)


@dataclass(frozen=True, eq=False)
class Futures:
    """A model's draws of the future cells less their ``mean``; always the same ones.

    Attributes
    ----------
    kernels : sequence of Kernel
        What draws the reserve's amounts, and then any other measures in step with them.
    outcome : ndarray
        A row for each cell of each measure, and a column a draw.
    expected : ndarray
        The first year's rows, without process error.
    """

    kernels: Sequence[Kernel]
    cells: FutureCells
    mean: FloatArray
    outcome: FloatArray
    expected: FloatArray

    @classmethod
    def of(cls, kernels: Sequence[Kernel], cells: FutureCells) -> Futures:
        seen = np.tile(years_ahead(cells) == 0, len(kernels))
        draws = min(_KEPT // max(len(seen), 1), _MOST_DRAWS)
        if draws < _FEWEST_DRAWS:
            raise ModelError(
                f"{len(seen):,} future cells are too many to reserve again by simulation: the "
                f"limit is {_KEPT // _FEWEST_DRAWS:,}. {_TOO_LARGE}"
            )
        rng = np.random.default_rng(0)
        outcome, expected = np.zeros((len(seen), draws)), np.zeros((seen.sum(), draws))
        size = max(_CHUNK_FLOATS // max(kernels[0].cost, len(seen), 1), 1)
        for first in range(0, draws if len(cells) else 0, size):
            part = slice(first, min(first + size, draws))
            with np.errstate(all="ignore"):
                drawn = _all_cells(kernels, len(cells), rng, part.stop - first, Tally())
            if not (np.abs(drawn) < 1e120).all():
                raise ModelError(
                    "Some simulated years are not finite: the data say too little about some "
                    "parameters. Use a model with fewer parameters."
                )
            expected[:, part], outcome[:, part] = drawn[0, seen], drawn[1]
        mean = outcome.mean(axis=1)
        outcome -= mean[:, None]
        futures = cls(kernels, cells, mean, outcome, expected - expected.mean(axis=1)[:, None])
        futures._warn_if_unstable()
        return futures

    @property
    def own(self) -> FloatArray:
        """The draws of the reserve's own cells."""
        return self.outcome[: len(self.cells)]

    @property
    def draws(self) -> int:
        return int(self.outcome.shape[1])

    def _warn_if_unstable(self) -> None:
        squares, few = self.own.sum(axis=0) ** 2, max(3, self.draws // 1000)
        if np.partition(squares, -few)[-few:].sum() > 0.5 * squares.sum():
            warn(
                f"{few} of {self.draws:,} simulated futures make up most of the variance, so the "
                "year in which the error emerges is in doubt. Use a simpler model."
            )

    def _within(self, year: int) -> BoolArray:
        return np.tile(years_ahead(self.cells) == year, len(self.kernels))

    def _adding(self, year: int) -> FloatArray:
        """Return what adds a year's rows up to its news: a sum for each measure of each origin."""
        measures = np.arange(len(self.kernels))[:, None] * self.cells.grid.shape[0]
        source = (measures + self.cells.origin).ravel()[self._within(year)]
        return np.asarray(1.0 * (np.unique(source)[:, None] == source))

    @cached_property
    def seen(self) -> BoolArray:
        """The rows of the first year."""
        return self._within(0)

    @cached_property
    def scoring(self) -> FloatArray:
        """What turns those rows into the year's news, as orthonormal rows of draws."""
        news = self._adding(0) @ self.outcome[self.seen]
        return _whitening(news, _squares(news) ** 0.5) @ self._adding(0)

    @cached_property
    def slopes(self) -> FloatArray:
        """The regression of each later cell on that news; 0 for the first year's own cells."""
        scores = self.scoring @ self.outcome[self.seen]
        return np.asarray(self.own @ scores.T * (years_ahead(self.cells) > 0)[:, None])

    def first_year(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the shares of each sum's variance that emerge in a year: process, estimation."""
        seen, rank, paid = self.seen, len(self.scoring), years_ahead(self.cells) == 0
        whole = _sums(self.own, weights, groups, count)
        slopes = _sums(self.slopes, weights, groups, count) @ self.scoring
        slopes[groups[paid], np.arange(paid.sum())] += weights[paid]
        revised = slopes @ self.outcome[seen]
        chance = _squares(whole - revised) * rank / (self.draws - 1 - rank)
        emerged = _squares(revised)
        share = _ratio(emerged - chance, _squares(whole))
        estimation = _ratio(_squares(slopes @ self.expected), emerged)
        return share * np.array([1 - estimation, estimation])

    def by_year(self) -> FloatArray:
        """Return the variance that emerges in each year: a row an origin, and then the total."""
        cells = self.cells
        rest = _sums(self.own, np.ones(len(cells)), *cells.groups("origin"))
        rest = np.vstack([rest, rest.sum(axis=0)])
        known, unknown = np.zeros((0, self.draws)), [_squares(rest) / (self.draws - 1)]
        for year in range(int(years_ahead(cells).max(initial=0)) + 1):
            news = self._adding(year) @ self.outcome[self._within(year)]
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
    ultimate: Reserve
    row: int

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        share = self.futures.first_year(weights, groups, count)[self.row]
        return np.asarray(share * self._to_ultimate(weights, groups, count))

    def _to_ultimate(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Ask the reserve itself, since not every one keeps its errors as covariances."""
        for by in ("total", "origin", "calendar"):
            usual, number = self.futures.cells.groups(by)
            if number == count and np.array_equal(usual, groups):
                return np.asarray(variances_of(scaled(self.ultimate, weights), by).sum(axis=0))
        parts = (scaled(self.ultimate, weights * (groups == group)) for group in range(count))
        return np.array([variances_of(part, "total").sum() for part in parts])


def over_one_year(ultimate: Reserve, futures: Futures, title: str) -> Reserve:
    """Return a reserve with the part of its error that emerges in the next twelve months."""
    note(
        f"The share of the error that emerges in a year comes from {futures.draws:,} simulated "
        "years, each reserved again by regression on its amounts."
    )
    mean = cell_means(ultimate)
    parts = (Emerging(futures, ultimate, row) for row in (0, 1))
    return shaped_like(Reserve(futures.cells, mean, *parts, title=title), ultimate)


@dataclass(frozen=True, eq=False)
class RevisedDraws:
    """A model's draws of the first year's cells, with the later ones as then estimated."""

    kernels: Sequence[Kernel]
    seen: BoolArray
    mean: FloatArray
    scoring: FloatArray
    slopes: FloatArray

    @classmethod
    def of(cls, futures: Futures) -> RevisedDraws:
        return cls(futures.kernels, futures.seen, futures.mean, futures.scoring, futures.slopes)

    @property
    def cost(self) -> int:
        return self.kernels[0].cost + 3 * len(self.mean)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        count, mean = len(self.slopes), self.mean[:, None]
        drawn = _all_cells(self.kernels, count, rng, size, tally)
        scores = self.scoring @ (drawn[:, self.seen] - mean[self.seen])
        revised = mean[:count] + self.slopes @ scores
        yield Block(0, *np.where(self.seen[:count, None], drawn[:, :count], revised))
