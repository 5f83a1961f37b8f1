"""The one simulation loop: chunking, seeding, threads and progress around a model's kernel.

Draws are made in chunks whose size depends on the kernel alone, each with its own stream from the
seed, so the number of threads cannot change a draw. Only sums by origin and by calendar period are
kept, so memory does not grow with draws times cells.
"""

from __future__ import annotations

import numbers
import os
import sys
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple, Protocol

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, ModelError
from triangle_glm.reserves.cells import FutureCells

# Draws times (origins + calendar periods); the sums kept then take 800 MB.
MAX_KEPT = 50_000_000
_CHUNK_FLOATS = 2**20
_CHUNK_DRAWS = 2500
_QUIET_SECONDS = 2.0


class Block(NamedTuple):
    """Draws of consecutive future cells from ``start`` on: a row a cell, a column a draw.

    ``expected`` is the mean given that draw's parameters and ``outcome`` adds process error.
    """

    start: int
    expected: FloatArray
    outcome: FloatArray


class Rule(NamedTuple):
    """A repair of simulated values. The text ends the sentence "In 12 draws, ...".

    A rule that touches over 1% of the draws raises a warning, unless it is ``routine``: one that
    distorts nothing, and is only counted.
    """

    text: str
    routine: bool = False


class Tally(dict[Rule, BoolArray]):
    """For each repair rule, the draws of a chunk that it touched."""

    def mark(self, rule: Rule, draws: BoolArray) -> None:
        self[rule] = self.get(rule, False) | draws


class Kernel(Protocol):
    """A model's simulation. It is picklable, keeps no state between calls and never warns."""

    @property
    def cost(self) -> int:
        """Roughly how many floats one draw holds in memory at a time."""
        ...

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        """Yield each future cell at most once, in any number of blocks; the rest are zero."""
        ...


@dataclass(frozen=True, eq=False)
class ScaledErrors:
    """A kernel's draws, with each cell's ``process`` and ``estimation`` errors times a factor."""

    kernel: Kernel
    mean: FloatArray
    process: FloatArray
    estimation: FloatArray

    @property
    def cost(self) -> int:
        return self.kernel.cost

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        for start, expected, outcome in self.kernel.draw(rng, size, tally):
            cells = np.s_[start : start + len(outcome), None]
            revised = self.mean[cells] + self.estimation[cells] * (expected - self.mean[cells])
            yield Block(start, revised, revised + self.process[cells] * (outcome - expected))


@dataclass(frozen=True, eq=False)
class Sums:
    """Simulated sums, indexed by (expected or outcome, group, draw), and each cell's mean."""

    origin: FloatArray
    calendar: FloatArray
    cell_means: FloatArray
    touched: dict[Rule, int]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A kernel with its seed: running it again gives the same draws."""

    kernel: Kernel
    cells: FutureCells
    draws: int
    seed: int
    threads: int

    @classmethod
    def plan(
        cls, kernel: Kernel, cells: FutureCells, draws: Any, seed: Any, threads: Any
    ) -> Simulation:
        """Check the user's options and fix the seed."""
        most = MAX_KEPT // (cells.grid.shape[0] + cells.periods)
        if not isinstance(draws, numbers.Integral) or not 2 <= int(draws) <= most:
            raise DataError(
                f"draws={draws!r} must be a whole number from 2 to {most:,}, the limit for a "
                "triangle of this size."
            )
        if threads is None:
            threads = min(4, os.cpu_count() or 1)
        if not isinstance(threads, numbers.Integral) or not 1 <= int(threads) <= 256:
            raise DataError(f"threads={threads!r} must be a whole number from 1 to 256.")
        return cls(kernel, cells, int(draws), fix_seed(seed), int(threads))

    def run(self, weights: FloatArray | None = None) -> Sums:
        """Simulate, with each cell multiplied by its weight."""
        cells = self.cells
        size = int(np.clip(_CHUNK_FLOATS // max(self.kernel.cost, 1), 1, _CHUNK_DRAWS))
        origin = np.zeros((2, cells.grid.shape[0], self.draws))
        calendar = np.zeros((2, cells.periods, self.draws))
        runs = _Runs(cells)

        def chunk(first: int) -> tuple[FloatArray, Tally]:
            part = slice(first, min(first + size, self.draws))
            stream = np.random.SeedSequence(self.seed, spawn_key=(first // size,))
            rng = np.random.Generator(np.random.SFC64(stream))
            cell_sums, tally = np.zeros(len(cells)), Tally()
            # Contiguous copies add up about twice as fast as slices of the whole.
            by_origin, by_calendar = origin[..., part].copy(), calendar[..., part].copy()
            # An overflow is reported below, for the run as a whole.
            with np.errstate(all="ignore"):
                for start, *pair in self.kernel.draw(rng, part.stop - first, tally):
                    where = slice(start, start + len(pair[0]))
                    if weights is not None:
                        pair = [values * weights[where, None] for values in pair]
                    cell_sums[where] = np.einsum("cd->c", pair[1])
                    for kind, values in enumerate(pair):
                        runs.add(start, values, by_origin[kind], by_calendar[kind])
            origin[..., part], calendar[..., part] = by_origin, by_calendar
            return cell_sums, tally

        cell_sums, touched = np.zeros(len(cells)), Counter[Rule]()
        starts = range(0, self.draws if len(cells) else 0, size)
        with _Progress(self.draws) as progress:
            for first, (sums, tally) in zip(starts, _map(chunk, starts, self.threads), strict=True):
                cell_sums += sums
                touched.update({rule: int(np.sum(draws)) for rule, draws in tally.items()})
                progress.reach(min(first + size, self.draws))
        broken = int((~(np.abs(calendar) < 1e120)).any(axis=(0, 1)).sum())
        if broken:
            raise ModelError(
                f"{broken:,} of {self.draws:,} draws are not finite: the data say too little about "
                "some parameters. Use a model with fewer parameters."
            )
        return Sums(origin, calendar, cell_sums / self.draws, dict(+touched))


def fix_seed(seed: Any) -> int:
    """Return a whole number that repeats the run, drawing one if need be."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise DataError(f"seed={seed!r} must be a whole number of 0 or more, or a numpy Generator.")
    return int(seed)


class _Runs:
    """Stretches of cells over which origin and calendar period both rise in even steps.

    Each is added to the sums through plain slices, several times faster than by index.
    """

    def __init__(self, cells: FutureCells) -> None:
        self.cells = cells
        regular = (np.diff(cells.origin) == 1) & (np.diff(cells.ahead) == cells.grid.steps)
        self.breaks: list[int] = (np.flatnonzero(~regular) + 1).tolist()

    def add(self, start: int, values: FloatArray, origin: FloatArray, calendar: FloatArray) -> None:
        stop, steps = start + len(values), self.cells.grid.steps
        inside = self.breaks[bisect_left(self.breaks, start + 1) : bisect_left(self.breaks, stop)]
        edges = [start, *inside, stop]
        for first, last in zip(edges, edges[1:] if stop > start else (), strict=False):
            run, count = values[first - start : last - start], last - first
            row, period = self.cells.origin[first], self.cells.ahead[first]
            origin[row : row + count] += run
            calendar[period : period + count * steps : steps] += run


def _map(work: Callable[[int], Any], items: range, threads: int) -> Iterator[Any]:
    """Yield results in order. Few chunks are ever queued, so an interrupt stops the run soon."""
    if threads == 1 or len(items) < 2:
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Any]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


class _Progress:
    """A bar on standard error once a run proves long, in a terminal or a notebook only."""

    def __init__(self, total: int) -> None:
        self.total, self.began = total, monotonic()
        self.bar: Any = None

    def __enter__(self) -> _Progress:
        return self

    def reach(self, done: int) -> None:
        if self.bar is None and monotonic() - self.began > _QUIET_SECONDS and _is_watched():
            from tqdm import tqdm

            self.bar = tqdm(total=self.total, initial=done, unit=" draws", leave=False)
        if self.bar is not None:
            self.bar.update(done - self.bar.n)

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()


def _is_watched() -> bool:
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(stream and stream.isatty())
