"""The expected loss ratio method, whose ultimate ignores the claims to date altogether.

An origin's reserve is ``prior * exposure - latest``. That is Bornhuetter-Ferguson's, less the whole
``surprise = latest - prior * volume to date``, which is taken back from the future cells in the
shares ``recouped``. So a cell's error is its own departure from the prior, plus its share of the
surprise, and an origin's error is the departure of its whole ultimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError, note
from triangle_glm.models.credibility.bootstrap import CellNoise, Levels, mostly_cancelling
from triangle_glm.models.credibility.model import CredibilityModel
from triangle_glm.models.credibility.prediction import Sums, Targets
from triangle_glm.models.credibility.results import CredibilityResults
from triangle_glm.models.credibility.solution import Solution
from triangle_glm.models.reasonableness import Compared, warn_if_far
from triangle_glm.patterns.averages import factors_of
from triangle_glm.patterns.tails import FittedTail
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Independent
from triangle_glm.triangles.grid import ByOrigin

_NO_ONE_YEAR = (
    "The expected loss method never revises its ultimates, so it cannot measure the risk of one "
    "year. Use Bornhuetter-Ferguson with the same prior."
)


@with_options
class ExpectedLoss(CredibilityModel):
    """Ultimates that are the a priori loss ratio times the exposure, whatever has emerged.

    The reserve is that ultimate less the amount to date, so it can be negative, and an origin past
    the end of the pattern can have one. Its error is that of the ultimate around the prior.

    The triangle needs an exposure by origin. The pattern times the cash flows and enters the errors,
    but does not change the reserve. An origin with no development left is settled in the next period.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> table = tg.ExpectedLoss(tri, prior=[0.65] * 9 + [0.7]).fit().reserve().by_origin()
    >>> table["ultimate"].round().tolist()[-2:]
    [5200000.0, 5600000.0]
    """

    _name = "Expected loss"

    _fixed_weights = True

    prior: ByOrigin = option(
        kind="by_origin",
        label="Prior",
        doc="The a priori loss ratio (ELR): one, or one for each origin.",
    )

    def __post_init__(self) -> None:
        if self.prior is None:
            raise DataError("The expected loss method needs a loss ratio, such as prior=0.7.")
        super().__post_init__()
        arrays, grid = self.triangle.arrays, self.triangle.grid
        if arrays.exposure is not None and arrays.exposure.shape[1] > 1:
            raise ModelError(
                "A loss ratio applies to one exposure for each origin, and this one varies by cell. "
                "Give it by origin, or use BornhuetterFerguson."
            )
        if np.isnan(arrays.latest).any():
            raise ModelError(
                f"The amount to date of {grid.name_origins(np.isnan(arrays.latest))} is unknown, so "
                "it cannot be taken from the ultimate. Give it, or use BornhuetterFerguson."
            )

    def estimate(self) -> ExpectedLossResults:
        solution, labels = self._solve()
        if (pattern := solution.pattern).tail is None:
            # An empty tail gives the origins that have passed the last age a cell to settle in.
            empty = FittedTail(factors_of(pattern.values), np.zeros(1))
            solution = replace(solution, pattern=pattern._replace(tail=empty))
        return ExpectedLossResults(self, solution, labels, self._inflation)


@dataclass(frozen=True, eq=False)
class Settlement:
    """The future cells of the method, with their estimation error and their draws.

    Attributes
    ----------
    recouped : ndarray
        Each cell's share of its origin's surprise.
    volume, size : ndarray
        Those of each origin's past.
    prior, between, dispersion : ndarray
        By origin: the level's mean and variance, and a cell's variance for a unit of size.
    """

    cells: Targets
    mean: FloatArray
    recouped: FloatArray
    volume: FloatArray
    size: FloatArray
    prior: FloatArray
    between: FloatArray
    dispersion: FloatArray

    @classmethod
    def of(cls, solution: Solution, future: FutureCells) -> Settlement:
        triangle, cells, widened = solution.triangle, solution.targets(future), solution.widened
        origins, width = triangle.shape
        exposure = solution.exposure(triangle.grid)[:, 0]
        prior, sizes = solution.prior[:-1], np.abs(cells.volume)
        first = np.full(origins, future.periods)
        np.minimum.at(first, cells.origin, future.ahead)
        finished = np.bincount(cells.origin, sizes, origins) == 0
        timing = np.where(finished[cells.origin], future.ahead == first[cells.origin], sizes)
        recouped = timing / np.bincount(cells.origin, timing, origins)[cells.origin]
        volume = exposure - np.bincount(cells.origin, cells.volume, origins)
        size = exposure * (~triangle.grid.future @ solution.experience.sizes[:width])
        surprise = triangle.arrays.latest - prior * volume
        mean = solution.mean(cells) - recouped * surprise[cells.origin]
        variances = widened.covariance.diagonal()[:-1].copy(), widened.dispersion[:-1]
        return cls(cells, mean, recouped, volume, size, prior, *variances)

    def variances(self, weights: FloatArray, groups: Any, count: int) -> FloatArray:
        sums, origins = Sums(weights, groups, count), len(self.prior)
        on_past = sums.by(self.cells.origin, origins, self.recouped)
        on_level = sums.by(self.cells.origin, origins, self.cells.volume) + on_past * self.volume
        return np.asarray(on_level**2 @ self.between + on_past**2 @ (self.dispersion * self.size))

    @property
    def cost(self) -> int:
        return 6 * (len(self.mean) + len(self.prior))

    @property
    def noise(self) -> CellNoise:
        """That of the future cells, followed by one cell for the whole past of each origin."""
        levels = Levels.around(self.prior, np.diag(self.between), counts=False)
        row = np.append(self.cells.origin, np.arange(len(self.prior)))
        volume, size = (
            np.append(self.cells.volume, self.volume),
            np.append(self.cells.size, self.size),
        )
        signed, floor = mostly_cancelling(volume, size), 0 * self.prior
        return CellNoise(levels, row, volume, size, self.dispersion, floor, False, signed)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        noise, count = self.noise, len(self.mean)
        levels = noise.levels.draw(rng, size)
        expected = noise.volume[:, None] * levels[noise.row]
        at_prior = (noise.volume * self.prior[noise.row])[:, None]
        errors, miss = noise.around(expected, levels, rng, tally) - at_prior, expected - at_prior
        centre = self.mean[:, None] + self.recouped[:, None] * errors[count + self.cells.origin]
        yield Block(0, centre + miss[:count], centre + errors[:count])


class ExpectedLossResults(CredibilityResults):
    """A fit of `ExpectedLoss`, with the members of `CredibilityResults`.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> tg.ExpectedLoss(tri, prior=0.65).fit().reserve().by_origin()["ultimate"].round().nunique()
    1
    """

    bootstrap_methods = ("parametric",)
    builds_on_latest = True

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        return super().future_cells(max(self._periods(dev_periods), self.triangle.shape[1] + 1))

    def _settlement(self, cells: FutureCells) -> Settlement:
        return Settlement.of(self._solution.over(cells.grid), cells)

    def expected(self) -> FloatArray:
        """Return the prior's increments in the past, and the reserve's in the future."""
        cells, grid = self.future_cells(None), self.triangle.grid
        reserved = cells.scatter(self._settlement(cells).mean)[:, : grid.shape[1]]
        return np.where(grid.future, reserved, super().expected())

    def project(self, cells: FutureCells) -> Reserve:
        settlement = self._settlement(cells)
        owed = np.bincount(cells.origin, settlement.mean)
        if (exceeded := owed < -1e-9 * np.abs(cells.latest)).any():
            note(
                f"The amount to date of {cells.grid.name_origins(exceeded)} already exceeds the "
                "expected loss, so the reserve there is negative."
            )
        process = Independent(settlement.dispersion[cells.origin] * settlement.cells.size)
        return Reserve(cells, settlement.mean, process, settlement, title=self.title)

    def _project_one_year(self, cells: FutureCells) -> Reserve:
        raise ModelError(_NO_ONE_YEAR)

    def _one_year_sampler(self, cells: FutureCells, method: str) -> Kernel:
        raise ModelError(_NO_ONE_YEAR)

    def check_reasonableness(self, reserve: Reserve) -> None:
        def cause(figure: Compared) -> str:
            return (
                f"This method ignores the claims to date, so its {figure} holds all that the "
                "origins differ from the prior, old ones too. Check the prior, or use "
                "BornhuetterFerguson."
            )

        warn_if_far(self.triangle, reserve, cause)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return self._settlement(cells)
