"""The one simulation loop: chunking, seeding, threads and progress around a model's sampler.

Draws are made in chunks whose size depends on the sampler alone, each with its own stream from the
seed, so the number of threads cannot change a draw. A bootstrap keeps only the sums by origin and by
calendar period, so its memory does not grow with draws times cells. Sums with other weights, such as
discounted ones by origin, come from the same draws made again.
"""

from __future__ import annotations

import os
import sys
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeVar
from weakref import finalize

import numpy as np

from triangle_glm._linalg import psd_root
from triangle_glm._options import checked_number
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, collect_caveats, holding, relay, warn
from triangle_glm.reserves.basis import FutureCells, Rates
from triangle_glm.reserves.uncertainty import Independent, Linear, Rule, SimulatedUncertainty

Seed = int | np.random.Generator | None
_Result = TypeVar("_Result")

# Draws times (origins + calendar periods); the sums kept then take 800 MB.
MAX_KEPT = 50_000_000
_CHUNK_FLOATS, _CHUNK_DRAWS = 2**20, 2500
_QUIET_SECONDS = 2.0
# What `once` keeps, by the fit's id, since a fit need not be hashable, and then by name.
_LATEST: dict[int, dict[str, Any]] = {}
_foreseen: ContextVar[Rates | None] = ContextVar("foreseen", default=None)


class Block(NamedTuple):
    """Draws of consecutive future cells from ``start`` on: a row a cell, a column a draw.

    ``expected`` is the mean given that draw's parameters and ``outcome`` adds process error.
    """

    start: int
    expected: FloatArray
    outcome: FloatArray

    @property
    def cells(self) -> slice:
        """The block's positions among the future cells."""
        return slice(self.start, self.start + len(self.outcome))


class Tally(dict[Rule, BoolArray]):
    """For each repair rule, the draws of a chunk that it touched."""

    def mark(self, rule: Rule, draws: BoolArray) -> None:
        self[rule] = self.get(rule, False) | draws


class Kernel(Protocol):
    """A model's sampler. It is picklable, keeps no state between calls and never warns."""

    @property
    def cost(self) -> int:
        """Roughly how many floats one draw holds in memory at a time."""
        ...

    def draw(self, rng: np.random.Generator, size: int, tally: Tally, /) -> Iterator[Block]:
        """Yield each future cell at most once, in any number of blocks; the rest are zero."""
        ...


class Sampler(NamedTuple):
    """A `Kernel` that is made from a function, such as a ``functools.partial``.

    Attributes
    ----------
    draw, cost
        As in `Kernel`.
    finish : callable, optional
        Is given the sample, and a function that returns the analytic reserve of the same accidents.
        Its result is that of ``bootstrap()``.
    """

    draw: Callable[[np.random.Generator, int, Tally], Iterator[Block]]
    cost: int
    finish: Callable[..., Any] | None = None


# From the blocks of a chunk, its generator and its number of draws, to other blocks.
Change = Callable[[Iterator[Block], np.random.Generator, int], Iterator[Block]]


def wrapped(kernel: Kernel, change: Change, cost: int = 0) -> Sampler:
    """Return a sampler whose blocks pass through a generator function, which adds ``cost``."""
    return Sampler(partial(_draw_changed, kernel, change), kernel.cost + cost)


def _draw_changed(
    kernel: Kernel, change: Change, rng: np.random.Generator, size: int, tally: Tally
) -> Iterator[Block]:
    return change(kernel.draw(rng, size, tally), rng, size)


def errors_scaled(
    kernel: Kernel, mean: FloatArray, process: FloatArray, estimation: FloatArray
) -> Sampler:
    """Multiply each cell's process error, and its estimation error about ``mean``, by a factor."""
    return wrapped(kernel, partial(_scale_errors, np.array([mean, process, estimation])))


def _scale_errors(by_cell: FloatArray, blocks: Iterator[Block], *_: object) -> Iterator[Block]:
    for block in blocks:
        mean, process, estimation = by_cell[:, block.cells, None]
        revised = mean + estimation * (block.expected - mean)
        yield Block(block.start, revised, revised + process * (block.outcome - block.expected))


def normal_sampler(mean: FloatArray, process: Independent, estimation: Linear) -> Sampler:
    """Return a sampler of normal cells with these means and covariances."""
    loading = estimation.jacobian @ psd_root(estimation.covariance)
    draw = partial(_draw_normal, mean, loading, np.sqrt(process.cell_variances))
    return Sampler(draw, 2 * len(mean))


def _draw_normal(
    mean: FloatArray,
    loading: FloatArray,
    deviation: FloatArray,
    rng: np.random.Generator,
    size: int,
    tally: Tally,
) -> Iterator[Block]:
    expected = mean[:, None] + loading @ rng.standard_normal((loading.shape[1], size))
    yield Block(0, expected, expected + deviation[:, None] * rng.standard_normal(expected.shape))


def fix_seed(seed: Seed) -> int:
    """Return a whole number that repeats the run, drawing one if need be."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    meaning = "a whole number of 0 or more, or a numpy Generator"
    return int(checked_number("seed", seed, meaning, 0, whole=True))


def _run_chunks(
    kernel: Kernel,
    draws: int,
    seed: int,
    threads: int,
    consume: Callable[[slice, Iterator[Block]], _Result],
) -> Iterator[tuple[_Result, Tally]]:
    """Call ``consume`` on each chunk's positions and blocks; yield its results, with the tallies."""
    from tqdm import tqdm

    size = int(np.clip(_CHUNK_FLOATS // max(kernel.cost, 1), 1, _CHUNK_DRAWS))
    parts = [slice(first, min(first + size, draws)) for first in range(0, draws, size)]

    def chunk(part: slice) -> tuple[_Result, Tally]:
        stream = np.random.SeedSequence(seed, spawn_key=(part.start // size,))
        rng, tally = np.random.Generator(np.random.SFC64(stream)), Tally()
        # The caller reports an overflow, for the run as a whole.
        with np.errstate(all="ignore"):
            return consume(part, kernel.draw(rng, part.stop - part.start, tally)), tally

    # tqdm hides its bar unless standard error is a terminal, which a notebook's is not.
    hidden = False if "ipykernel" in sys.modules else None
    bar = tqdm(total=draws, unit=" draws", leave=False, delay=_QUIET_SECONDS, disable=hidden)
    # An error or an interrupt closes the iterator of map, which cancels the chunks not yet begun.
    with bar, ThreadPoolExecutor(threads) as pool:
        results = map(chunk, parts) if threads == 1 else pool.map(chunk, parts)
        for result, part in zip(results, parts, strict=True):
            bar.update(part.stop - part.start)
            yield result


def once(fit: Any, name: str, cells: FutureCells | None, work: Callable[[], _Result]) -> _Result:
    """Return the result of costly work that a fit and its cells fix, and raise its caveats again.

    Only the latest fit's results are kept, since those of every fit would fill the memory of a review.
    """
    if id(fit) not in _LATEST:
        _LATEST.clear()
        finalize(fit, _LATEST.pop, id(fit), None)
    kept = _LATEST.setdefault(id(fit), {})
    key = None if cells is None else np.r_[cells.origin, cells.dev, cells.ahead].tobytes()
    if (found := kept.get(name)) is None or found[0] != key:
        with collect_caveats(quiet=True) as caught:
            found = kept[name] = key, work(), caught
    relay(found[2])
    return found[1]  # type: ignore[no-any-return]


def gather(blocks: Iterable[Block], expected: FloatArray, outcome: FloatArray) -> None:
    """Write blocks into two arrays of cells by draws."""
    for block in blocks:
        expected[block.cells], outcome[block.cells] = block.expected, block.outcome


def draw_cells(kernel: Kernel, chosen: BoolArray, draws: int) -> tuple[FloatArray, FloatArray]:
    """Return the ``chosen`` cells' expected amounts, and every cell's outcomes, a column a draw.

    The draws are always the same ones.
    """
    expected, outcome = np.zeros((chosen.sum(), draws)), np.zeros((len(chosen), draws))

    def keep(part: slice, blocks: Iterator[Block]) -> None:
        means = np.zeros_like(outcome[:, part])
        gather(blocks, means, outcome[:, part])
        expected[:, part] = means[chosen]

    list(_run_chunks(kernel, draws if len(chosen) else 0, 0, 1, keep))
    return expected, outcome


def discounting_too(rates: Rates | None) -> AbstractContextManager[Any]:
    """Make each bootstrap also keep its present values by origin, to spare drawing it again."""
    return holding(_foreseen, rates)


def _draw_sums(
    kernel: Kernel,
    cells: FutureCells,
    weights: Sequence[FloatArray | None],
    draws: int,
    seed: int,
    threads: int,
) -> tuple[dict[str, FloatArray], FloatArray, dict[Rule, int]]:
    """Return the weighted sums by origin and by period, the cells' means, and the rules' counts.

    The sums by origin have two rows for each of the ``weights``, and the rest only the first's.
    """
    origin = np.zeros((2 * len(weights), cells.grid.shape[0], draws))
    calendar = np.zeros((2, cells.periods, draws))
    # Along a run of cells, origin and calendar period both rise in even steps. A run is added to
    # the sums through plain slices, several times faster than by index.
    steps = cells.grid.steps
    regular = (np.diff(cells.origin) == 1) & (np.diff(cells.ahead) == steps)
    breaks = (np.flatnonzero(~regular) + 1).tolist()

    def add_up(part: slice, blocks: Iterator[Block]) -> FloatArray:
        cell_sums = np.zeros(len(cells))
        # Contiguous arrays add up about twice as fast as slices of the whole.
        by_origin = np.zeros_like(origin[..., part])
        by_calendar = np.zeros_like(calendar[..., part])
        for block in blocks:
            start, kinds = block.start, []
            for own in weights:
                kinds += [x if own is None else x * own[block.cells, None] for x in block[1:]]
            cell_sums[block.cells], stop = np.einsum("cd->c", kinds[1]), block.cells.stop
            inside = breaks[bisect_left(breaks, start + 1) : bisect_left(breaks, stop)]
            for first, last in pairwise([start, *inside, stop] if stop > start else []):
                row, period, count = cells.origin[first], cells.ahead[first], last - first
                for kind, values in enumerate(kinds):
                    run = values[first - start : last - start]
                    by_origin[kind, row : row + count] += run
                    if kind < 2:
                        by_calendar[kind, period : period + count * steps : steps] += run
        origin[..., part], calendar[..., part] = by_origin, by_calendar
        return cell_sums

    cell_sums, touched = np.zeros(len(cells)), Counter[Rule]()
    for sums, tally in _run_chunks(kernel, draws if len(cells) else 0, seed, threads, add_up):
        cell_sums += sums
        touched.update({rule: int(np.sum(marked)) for rule, marked in tally.items()})
    check_finite(calendar.reshape(-1, draws))
    return {"origin": origin, "calendar": calendar}, cell_sums / draws, dict(+touched)


def check_finite(draws: FloatArray) -> None:
    """Refuse draws, one in each column, whose squares would overflow."""
    if broken := int((~((draws < 1e120) & (draws > -1e120))).any(axis=0).sum()):
        raise ModelError(
            f"{broken:,} of {draws.shape[1]:,} draws are not finite: the data say too little about "
            "some parameters. Use a model with fewer parameters."
        )


def warn_of_dominant_draws(totals: FloatArray, consequence: str) -> None:
    """Warn if a thousandth of the simulated totals, or three, make up most of their variance."""
    count, squares = len(totals), (totals - totals.mean()) ** 2
    if count >= 100 and squares.sum() > 1e-20 * count * totals.mean() ** 2:
        few = max(3, count // 1000)
        if (share := np.partition(squares, -few)[-few:].sum() / squares.sum()) > 0.5:
            warn(f"{few} of {count:,} draws make up {share:.0%} of the variance, so {consequence}")


@dataclass(eq=False)
class Simulation(SimulatedUncertainty):
    """A sampler with its seed: running it again gives the same draws.

    Attributes
    ----------
    first_run : list
        The sums that it kept, unless they were let go: each with its grouping and its cells' weights.
    """

    kernel: Kernel
    cells: FutureCells
    threads: int
    first_run: list[tuple[str, FloatArray | float, FloatArray]]

    def __post_init__(self) -> None:
        if self.totals_only:
            self.first_run = []

    def _draw(self, by: str) -> FloatArray:
        for grouping, weights, sums in self.first_run:
            if by in (grouping, "total") and (own := self._factors(grouping, weights)) is not None:
                sums = sums if (own == 1).all() else sums * own[:, None]
                break
        else:
            grouping = "calendar" if by == "total" else by
            run = [self.weights * np.ones(len(self.cells))], self.count, self.seed, self.threads
            sums = _draw_sums(self.kernel, self.cells, *run)[0][grouping]
        return sums.sum(axis=1, keepdims=True) if by == "total" else sums

    def _factors(self, by: str, applied: FloatArray | float) -> FloatArray | None:
        """Return the weight of each group beyond those ``applied``, if its cells all have the same.

        Discounting is by calendar period. Scaling to booked amounts and reinsurance are by origin.
        """
        (groups, count), left = self.cells.groups(by), self.weights / applied
        factors = np.ones(count)
        factors[groups] = left
        return factors if np.allclose(factors[groups], left, rtol=1e-14, atol=0) else None


def simulate(
    kernel: Kernel, cells: FutureCells, draws: int, seed: Seed, threads: int | None
) -> tuple[FloatArray, Simulation]:
    """Check the user's options, and return each cell's mean outcome and the draws of the sums."""
    most = MAX_KEPT // (cells.grid.shape[0] + cells.periods)
    meaning = f"a whole number from 2 to {most:,}, the limit for a triangle of this size"
    draws, seed = checked_number("draws", draws, meaning, 2, most, whole=True), fix_seed(seed)
    threads = min(4, os.cpu_count() or 1) if threads is None else threads
    threads = checked_number("threads", threads, "a whole number from 1 to 256", 1, 256, whole=True)
    rates = _foreseen.get()
    present = [] if rates is None else [rates.discount_factors(cells)]
    sums, mean, touched = _draw_sums(kernel, cells, [None, *present], draws, seed, threads)
    kept: list[Any] = [(by, 1.0, sums[by][:2]) for by in ("calendar", "origin")]
    kept += [("origin", factors, sums["origin"][2:]) for factors in present]
    for rule, count in touched.items():
        if count > 0.01 * draws and not rule.routine:
            warn(
                f"In {count:,} of {draws:,} draws, {rule.text}. The simulated distribution rests "
                "partly on that rule: compare it with the analytic reserve."
            )
    warn_of_dominant_draws(
        sums["calendar"][1].sum(axis=0),
        "the mean and standard error are unstable. Rely on quantiles, or use a simpler model.",
    )
    return mean, Simulation(draws, seed, touched, kernel, cells, threads, kept)
