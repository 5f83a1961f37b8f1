"""The expected loss ratio method, whose ultimate ignores the claims to date altogether.

An origin's reserve is ``prior * exposure - latest``. That is Bornhuetter-Ferguson's, less the whole
``surprise = latest - prior * volume to date``, which is taken back from the future cells in the
shares ``recouped``. So a cell's error is its own departure from the prior, plus its share of the
surprise, and an origin's error is the departure of its whole ultimate.

*On-level premium.* A loss ratio needs its premium at one level of rates, which `on_level` gives by the
parallelogram method (Werner and Modlin 2016). Policies of term ``T`` are written evenly. Of the premium
earned at time ``u``, the share written from time ``t`` on is ``clip((u - t) / T, 0, 1)``. Its average
over an origin period is the weight with which a rate change at ``t`` enters that period's rate level.
"""

from __future__ import annotations

import calendar
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._options import checked_number, option, with_options
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, check_choice, note
from triangle_glm.models.credibility.bootstrap import CellNoise, LevelDistribution
from triangle_glm.models.credibility.bornhuetter_ferguson import CredibilityModel
from triangle_glm.models.credibility.errors import CellPrediction, CredibilitySolution, sums_by
from triangle_glm.models.credibility.results import CredibilityResults
from triangle_glm.models.reasonableness import Compared
from triangle_glm.patterns.averages import factors_of
from triangle_glm.patterns.tails import FittedTail
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.one_year import OneYearView
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Independent
from triangle_glm.timeline.periods import parse_dates, parse_origins
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import ByOrigin, Grid
from triangle_glm.triangles.segment import Segment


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
        owed = np.bincount(cells.origin, settlement.mean)
        if (exceeded := owed < -1e-9 * np.abs(cells.latest)).any():
            note(
                f"The amount to date of {cells.grid.name_origins(exceeded)} already exceeds the "
                "expected loss, so the reserve there is negative."
            )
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


def on_level(
    rate_changes: Mapping[Any, float] | pd.Series,
    origins: Triangle | Segment | Iterable[Hashable],
    *,
    term_months: float | None = None,
    year_end: int | None = None,
) -> pd.Series:
    """Return the factors that bring each origin's earned premium to the latest rate level.

    Parameters
    ----------
    rate_changes : mapping or Series
        From the date on which a change took effect to its size, such as 0.05 for a rise of 5%.
    origins : Triangle, Segment or sequence of labels
        Years, quarters or months. A triangle, and its ``origins``, know when their year ends.
    term_months : float, optional
        The policies' term: by default 12, or 0 for a triangle of underwriting years. With 0 a change
        applies at once to all policies in force, which is also right for written premium.
    year_end : int, optional
        For plain labels, the month in which each year ends. Labels such as 2020/21 need it.

    Returns
    -------
    Series
        By origin, to multiply the premium by.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.on_level({"2022-07-01": 0.1}, range(2021, 2025)).round(4).tolist()
    [1.1, 1.0864, 1.0115, 1.0]
    """
    if isinstance(origins, Triangle | Segment):
        origins = origins.grid.origin_index()
    grid = getattr(origins, "grid", None)
    if term_months is None:
        term_months = 0 if grid is not None and grid.underwriting else 12
    term = checked_number("term_months", term_months, "a number of months, such as 12", 0, 1200)
    times, changes = _checked_changes(rate_changes)
    index, starts, months = _periods(origins, grid, year_end)
    levels = np.append(1.0, (1 + changes).cumprod())
    since = starts[:, None] - times
    weights = (_written_since(since + months, term) - _written_since(since, term)) / months
    return pd.Series(levels[-1] / (1 + weights @ np.diff(levels)), index=index, name="on_level")


def _written_since(months: FloatArray, term: float) -> FloatArray:
    """Return the months of premium earned at new rates, so many months after they began."""
    inside = np.clip(months, 0, term)
    return np.asarray(inside**2 / (2 * term or 1.0) + np.maximum(months - term, 0))


def _periods(
    origins: Any, grid: Grid | None, year_end: int | None
) -> tuple[pd.Index, FloatArray, int]:
    """Return the labels, the month in which each period begins, and their length."""
    check_choice("year_end", year_end, (None, *range(1, 13)))
    if grid is not None and grid.start is not None:
        months = grid.origin_months
        if year_end is not None and (grid.start - year_end) % months:
            raise DataError(
                f"The triangle's periods do not end with year_end={year_end}. Leave it out."
            )
        return origins, grid.start + months * np.arange(float(len(origins))), months
    labels = list(origins) if pd.api.types.is_list_like(origins) else []
    placed = parse_origins(labels, year_end=year_end) if labels else None
    if placed is None or placed.start is None or placed.months is None:
        raise DataError(
            "origins must list periods of the calendar, such as range(2015, 2025), quarters like "
            "'2024Q1', or the .origins of a triangle that has such labels."
        )
    if year_end is None and placed.start != parse_origins(labels, year_end=12).start:
        raise DataError(
            f"A label such as {labels[0]} does not show when the year ends. Give the month, as in "
            "year_end=3, or pass the triangle."
        )
    index = origins if isinstance(origins, pd.Index) else pd.Index(labels, name="origin")
    return index, placed.start + placed.months * placed.positions.astype(float), placed.months


def _checked_changes(rate_changes: Any) -> tuple[FloatArray, FloatArray]:
    """Return the times of the changes in months, in order, and their sizes."""
    if not isinstance(rate_changes, Mapping | pd.Series):
        raise DataError("rate_changes must map dates to changes, as {'2022-07-01': 0.05} does.")
    pairs, times, sizes = list(rate_changes.items()), [], []
    for (label, size), day in zip(pairs, parse_dates([p[0] for p in pairs], None), strict=True):
        if day is None:
            raise DataError(
                f"rate_changes has {label!r}, which is not a date. Write it like '2022-07-01'."
            )
        meaning = (
            "a change from -0.95 to 0.7, not a factor: write a rise of 5% as 0.05, and a larger "
            "rise than 70% as two on successive days"
        )
        sizes.append(checked_number(f"rate_changes[{label!r}]", size, meaning, -0.95, 0.7))
        days = calendar.monthrange(day.year, day.month)[1]
        times.append(12 * day.year + day.month - 1 + (day.day - 1) / days)
    order = np.argsort(times, kind="stable")
    return np.array(times, dtype=float)[order], np.array(sizes, dtype=float)[order]
