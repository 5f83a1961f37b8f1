"""The expected loss ratio method, whose ultimate ignores the claims to date altogether.

An origin's reserve is ``prior * exposure - latest``. That is Bornhuetter-Ferguson's, less the whole
``surprise = latest - prior * volume to date``, which is taken back from the future cells in the
shares ``recouped``. So a cell's error is its own departure from the prior, plus its share of the
surprise, and an origin's error is the departure of its whole ultimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError
from triangle_glm.models.credibility.bootstrap import CellNoise, LevelDistribution
from triangle_glm.models.credibility.bornhuetter_ferguson import (
    PRIOR_ORIGINS_OPTION,
    PRIOR_TREND_OPTION,
    CredibilityModel,
)
from triangle_glm.models.credibility.errors import CellPrediction, CredibilitySolution, sums_by
from triangle_glm.models.credibility.results import CredibilityResults
from triangle_glm.models.reasonableness import Compared
from triangle_glm.models.results import Results
from triangle_glm.patterns.averages import factors_of
from triangle_glm.patterns.tails import FittedTail
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Independent
from triangle_glm.triangles.grid import ByOrigin, Labels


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

    def __init__(self, solution: CredibilitySolution, cells: FutureCells) -> None:
        self.cells, self.future = cells, CellPrediction(solution, cells)
        self.prior, self.dispersion = solution.prior[:-1], solution.widened.dispersion[:-1]
        self.between = solution.widened.covariance.diagonal()[:-1]
        sizes = np.abs(self.future.volume)
        first = np.full(len(self.prior), cells.periods)
        np.minimum.at(first, cells.origin, cells.ahead)
        finished = cells.add_by_origin(sizes) == 0
        timing = np.where(finished[cells.origin], cells.ahead == first[cells.origin], sizes)
        self.recouped = timing / cells.add_by_origin(timing)[cells.origin]
        self.volume = solution.exposure[:-1, 0] - cells.add_by_origin(self.future.volume)
        self.size = (solution.size[:-1] * ~solution.triangle.grid.future).sum(axis=1)
        surprise = cells.latest - self.prior * self.volume
        self.mean = self.future.mean - self.recouped * surprise[cells.origin]
        self.cost = 6 * (len(cells) + len(self.prior))

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        by_origin = partial(sums_by, groups, count, self.cells.origin, len(self.prior))
        on_past = by_origin(weights * self.recouped)
        on_level = by_origin(weights * self.future.volume) + on_past * self.volume
        return np.asarray(on_level**2 @ self.between + on_past**2 @ (self.dispersion * self.size))

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        # The future cells are followed by one cell for the whole past of each origin.
        row, count = np.append(self.cells.origin, np.arange(len(self.prior))), len(self.cells)
        volume = np.append(self.future.volume, self.volume)
        sizes = np.append(self.future.size, self.size)
        distribution = LevelDistribution(self.prior, np.diag(self.between), counts=False)
        noise = CellNoise(distribution, row, volume, sizes, self.dispersion, 0 * self.prior)
        levels = distribution.draw(rng, size)
        expected, at_prior = volume[:, None] * levels[row], (volume * self.prior[row])[:, None]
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

    def __init__(
        self, model: ExpectedLoss, solution: CredibilitySolution, variances: dict[str, float]
    ) -> None:
        if solution.pattern.tail is None:
            # An empty tail gives the origins that have passed the last age a cell to settle in.
            solution.pattern.tail = FittedTail(factors_of(solution.shares), np.zeros(1))
        super().__init__(model, solution, variances)

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        return super().future_cells(max(self._periods(dev_periods), self.triangle.shape[1] + 1))

    def expected(self) -> FloatArray:
        """Return the prior's increments in the past, and the reserve's in the future."""
        cells, grid = self.future_cells(None), self.triangle.grid
        reserved = cells.scatter(Settlement(self._solution, cells).mean)[:, : grid.shape[1]]
        return np.where(grid.future, reserved, super().expected())

    def project(self, cells: FutureCells) -> Reserve:
        settlement = Settlement(self._solution, cells)
        process = Independent(settlement.dispersion[cells.origin] * settlement.future.size)
        return Reserve(cells, settlement.mean, process, settlement, title=self.title)

    def sampler(self, cells: FutureCells, method: str) -> Kernel:
        return Settlement(self._solution, cells)

    def one_year_view(self, cells: FutureCells) -> OneYearView:
        raise ModelError(
            "The expected loss method never revises its ultimates, so it cannot measure the risk of "
            "one year. Use Bornhuetter-Ferguson with the same prior."
        )

    def _cause(self, figure: Compared) -> str:
        return (
            f"This method ignores the claims to date, so its {figure} holds all that the origins "
            "differ from the prior, old ones too. Check the prior, or use BornhuetterFerguson."
        )


@with_options
class ExpectedLoss(CredibilityModel):
    """Ultimates that are the a priori loss ratio times the exposure, whatever has emerged.

    The reserve is that ultimate less the amount to date, so it can be negative, and an origin past
    the end of the pattern can have one. Its error is that of the ultimate around the prior.

    The triangle needs an exposure by origin. The pattern times the cash flows and enters the errors,
    but does not change the reserve. An origin with no development left is settled in the next period.
    The ultimates are never revised, so ``one_year()`` is refused.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tri = tg.datasets.load("taylor_ashe").with_exposure(8_000_000)
    >>> table = tg.ExpectedLoss(tri, prior=[0.65] * 9 + [0.7]).fit().reserve().by_origin()
    >>> table["ultimate"].round().tolist()[-2:]
    [5200000.0, 5600000.0]
    """

    _name = "Expected loss"
    _results = ExpectedLossResults

    prior: ByOrigin | Results = option(
        kind="by_origin",
        label="Prior",
        doc="""The a priori loss ratio (ELR): one, or one for each origin. A fit gives the ratio of
        its ultimates to the adjusted exposure, over the ``prior_origins``.""",
    )
    prior_origins: Labels = PRIOR_ORIGINS_OPTION
    prior_trend: float = PRIOR_TREND_OPTION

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
