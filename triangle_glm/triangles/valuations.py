"""The calendar of a triangle: finding cells and diagonals, cutting back, and deflating."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, listing, warn
from triangle_glm.timeline.labels import moment
from triangle_glm.triangles.arrays import Arrays
from triangle_glm.triangles.grid import Grid, match_labels


def last_diagonal(grid: Grid, period: object) -> int:
    """Return the last diagonal valued by the end of a period, or on or before a date."""
    span = grid.span_of(period)
    labels = [str(grid.calendar_label(t)) for t in range(grid.valuation + 1)]
    if span is None or (str(period) in labels and (grid.start is not None or grid.steps == 1)):
        return grid.find_diagonals(period)[-1]
    end = span[0] + span[1] - 1 - _falls_before_month_end(period)
    diagonal = (end - grid.end_month(0)) // grid.dev_months
    if diagonal < 0 or span[0] >= grid.end_month(grid.valuation + 1):
        raise DataError(
            f"{period} is outside the triangle, whose valuations run from {labels[0]} to "
            f"{labels[-1]}. Choose a period between them."
        )
    if diagonal > grid.valuation:
        raise DataError(
            f"{period} ends after the latest valuation, {labels[-1]}. Choose that or an earlier one."
        )
    return diagonal


def ends_before_valuation(grid: Grid, period: object) -> bool:
    """Say whether a period or a date, other than the last diagonal's label, ends before that."""
    span = grid.span_of(period)
    if span is None or str(period) == str(grid.calendar_label(grid.valuation)):
        return False
    return sum(span) - 1 - _falls_before_month_end(period) < grid.end_month(grid.valuation)


def _falls_before_month_end(period: object) -> bool:
    time = moment(period)
    return time is not None and time.days_left > 0


def cut_at(arrays: Arrays, diagonal: int) -> Arrays:
    """Return the cells with ``diagonal`` as their latest."""
    old = arrays.grid
    rows, columns = slice(diagonal // old.steps + 1), slice(diagonal + 1)
    grid = old.replace(origins=old.origins[rows], ages=old.ages[columns], valuation=diagonal)
    incremental = np.where(grid.future, np.nan, arrays.incremental[rows, columns])
    cumulative = np.where(grid.future, np.nan, arrays.cumulative[rows, columns])
    if np.isnan(incremental).all() and np.isnan(cumulative).all():
        raise DataError(
            f"Nothing was known by {old.calendar_label(diagonal)}. Choose a later period."
        )
    # At an earlier date the exposure that is kept is the whole period's, if that is known.
    earned, under_way = arrays.exposure_earned, old.elapsed[grid.shape[0] - 1] < 1
    if diagonal < old.valuation and earned is not None:
        earned = earned and old.underwriting and bool(old.on_risk[rows].any())
    elif not under_way and grid.elapsed[-1] < 1 and arrays.exposure is not None:
        earned = False
    if arrays.reported is not None:
        warn(
            f"The amounts at {grid.valuation_label()} are interpolated from later ones, so they know "
            "part of what followed. Cut the triangle with .as_of(), which uses reported amounts."
        )
    return replace(
        arrays,
        grid=grid,
        incremental=incremental,
        cumulative=cumulative,
        excluded=arrays.excluded[rows, columns] & ~grid.future,
        exposure=None if arrays.exposure is None else arrays.exposure[rows],
        exposure_earned=earned,
        reported=None,
    )


def as_list(labels: Any) -> list[Any]:
    """Accept one label where a list of them is expected."""
    if labels is None:
        return []
    many = isinstance(labels, Iterable) and not isinstance(labels, str)
    return list(labels) if many else [labels]


def _pairs(keyword: str, given: Any) -> list[Any]:
    pairs = as_list(given)
    if isinstance(given, tuple) and len(pairs) == 2 and not isinstance(pairs[0], tuple | list):
        pairs = [given]
    for pair in pairs:
        if len(as_list(pair)) != 2:
            raise DataError(f"{keyword}= holds {pair!r}. Give a list of (origin, age) pairs.")
    return pairs


def select_links(grid: Grid, links: Any) -> BoolArray:
    """Mark the cells in which link ratios end, each named by its origin and starting age."""
    chosen = np.zeros(grid.shape, dtype=bool)
    for origin, age in _pairs("links", links):
        row, step = grid.find_origin(origin), grid.find_step(age)
        if grid.future[row, step + 1]:
            raise DataError(
                f"Origin {origin} has no link ratio {grid.step_labels()[step]} yet, so there is "
                "nothing to exclude. Name a link by the age at which it starts."
            )
        chosen[row, step + 1] = True
    return chosen


def select_cells(grid: Grid, cells: Any, origins: Any, calendars: Any) -> BoolArray:
    """Mark the past cells named singly, by origin or by calendar period."""
    chosen = np.zeros(grid.shape, dtype=bool)
    for origin, age in _pairs("cells", cells):
        chosen[grid.find_origin(origin), grid.find_age(age)] = True
    if (chosen & grid.future).any():
        raise DataError(
            f"{grid.name_cells(chosen & grid.future)} lies in the future, so there is nothing to "
            "exclude. Name past cells only."
        )
    for origin in as_list(origins):
        chosen[grid.find_origin(origin)] = True
    for period in as_list(calendars):
        chosen |= np.isin(grid.calendar, grid.find_diagonals(period))
    return chosen & ~grid.future


def deflated(arrays: Arrays, index: Any) -> Arrays:
    """Return the amounts in the money of the latest diagonal."""
    known = ~np.isnan(arrays.incremental)
    incremental = arrays.incremental * to_latest_money(arrays.grid, known, index)
    cumulative = incremental.cumsum(axis=1)
    lost = np.isnan(cumulative) & ~np.isnan(arrays.cumulative)
    if lost.any():
        warn(
            f"The cumulative amounts of {arrays.grid.name_origins(lost.any(axis=1))} include "
            "payments of unknown date, so they are unknown once deflated. The known increments "
            "are kept."
        )
    return replace(arrays, incremental=incremental, cumulative=cumulative)


def to_latest_money(grid: Grid, known: BoolArray, index: Any) -> FloatArray:
    """Return each cell's factor into the latest period's money, from a price index."""
    needed = np.union1d(grid.calendar[known], [grid.valuation])
    labels = [grid.calendar_label(int(t)) for t in needed]
    if isinstance(index, Mapping):
        index = pd.Series(index)
    labelled = isinstance(index, pd.Series) and not (
        isinstance(index.index, pd.RangeIndex) and index.index.start == 0
    )
    try:
        values = np.array(index, dtype=float)
    except (TypeError, ValueError):
        raise DataError("The index must hold numbers, one for each calendar period.") from None
    if labelled:
        prices = values[match_labels(index.index, labels, "index", "calendar period")]
    elif values.shape in ((grid.valuation + 1,), (grid.valuation + 1 - needed[0],)):
        prices = values[needed - grid.valuation - 1]
    else:
        raise DataError(
            f"The index has {values.size} value(s), but the calendar periods {labels[0]} to "
            f"{labels[-1]} need {grid.valuation + 1 - needed[0]}. Give one price level for each, "
            "or a Series labelled by period."
        )
    bad = ~(np.isfinite(prices) & (prices > 0))
    if bad.any():
        raise DataError(
            f"The index is not a positive number for {listing(np.array(labels, object)[bad])}. "
            "Give price levels, not rates of change."
        )
    factors = np.ones(max(grid.calendar.max(), grid.valuation) + 1)
    factors[needed] = prices[-1] / prices
    return factors[grid.calendar]
