"""Actual against expected: what emerged between two valuations, beside what the fit foresaw."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, check_choice, listing, warn
from triangle_glm.models.base import Results
from triangle_glm.models.run_on import DevPeriods
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.earned import emerging_within
from triangle_glm.reserves.reserve import means_and_errors, only
from triangle_glm.timeline.labels import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.continuation import Continuation, changed_past, continuation
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment, measure


class _Emerged(NamedTuple):
    """The amounts of each row of the table."""

    rows: pd.Index
    actual: FloatArray
    unmodelled: FloatArray
    expected: FloatArray
    se: FloatArray


def expected_within(fit: Results, months: int, dev_periods: DevPeriods = None) -> Reserve:
    """Return what a fit expects between its valuation and so many months later.

    It covers the fit's own origins, with any accidents that happen to them meanwhile.
    """
    reserve = fit.reserve(dev_periods=dev_periods, earned=False)
    if not months % fit.triangle.grid.dev_months:
        return only(reserve, reserve.future.ahead < months // fit.triangle.grid.dev_months)
    return emerging_within(reserve, months, builds_on_latest=fit.builds_on_latest)


def actual_vs_expected(
    fit: Results, later: Triangle | Segment, by: str, dev_periods: DevPeriods
) -> pd.DataFrame:
    check_choice("by", by, ("origin", "calendar", "total"))
    if isinstance(later, Segment):
        later = measure(later, fit.triangle.arrays.measure or "paid", "The comparison")
    if not isinstance(later, Triangle):
        raise DataError(
            f"The later valuation must be a Triangle, not a {type(later).__name__}. Build one with "
            "tg.Triangle(values, cumulative=...) or tg.read_triangle(path, cumulative=...)."
        )
    step = _checked_step(fit.triangle, later)
    same_cells = step.same_ages and not (later.grid.interpolated or fit.triangle.grid.interpolated)
    if cells := changed_past(fit.triangle, later):
        counted = "Only the new increments count" if same_cells else "The change counts"
        warn(
            f"The later triangle restates the past at {cells}. {counted} as actual; check that "
            "both triangles are on one basis."
        )
    compare = _cell_by_cell if same_cells else _by_latest_amounts
    index, actual, unmodelled, expected, se = compare(fit, later, step, by, dev_periods)
    difference, certain = actual - expected, se == 0
    if (upset := certain & ~np.isclose(actual, expected, rtol=1e-9, atol=0)).any():
        place = "the total" if by == "total" else f"{by} {listing(map(show, index[upset]))}"
        warn(f"The model allowed no error for {place}, and missed, so z is NaN there.")
    z = np.divide(difference, se, out=np.where(upset, np.nan, 0.0), where=~certain)
    columns = {"actual": actual, "expected": expected, "difference": difference, "se": se, "z": z}
    return pd.DataFrame(columns | {"unmodelled": unmodelled}, index=index)


def _checked_step(earlier: Triangle, later: Triangle) -> Continuation:
    old, new = earlier.grid, later.grid
    step = continuation(old, new)
    if step.months <= 0:
        raise DataError(
            f"The later triangle ends at {new.valuation_label()}, which is not after the fit's "
            "valuation. Fit the model to the earlier one, which .as_of(period) gives."
        )
    gone = np.ones(old.shape[0], dtype=bool)
    gone[step.dropped : step.dropped + new.shape[0]] = False
    if (gone := gone & old.future.any(axis=1)).any():
        warn(f"The later triangle lacks {old.name_origins(gone)}, so it is on neither side.")
    return step


def _cell_by_cell(
    fit: Results, later: Triangle, step: Continuation, by: str, dev_periods: DevPeriods
) -> _Emerged:
    """Compare the new diagonals of a triangle that has the fit's ages."""
    grid, reserve = later.grid, fit.reserve(dev_periods=dev_periods, earned=False)
    then = fit.triangle.grid.valuation - step.dropped * grid.steps
    row, dev = reserve.future.origin - step.dropped, reserve.future.dev
    inside = (row >= 0) & (row < grid.shape[0]) & (dev < grid.shape[1])
    reserved = np.zeros(grid.shape, dtype=bool)
    reserved[row[inside], dev[inside]] = True

    window = (grid.calendar > then) & ~grid.future
    amounts = later.arrays.incremental if by == "calendar" else _bridged(later, window, reserved)
    if (unknown := window & np.isnan(amounts)).any():
        warn(f"The outcome at {grid.name_cells(unknown)} is unknown, so it is on neither side.")
    known = window & ~unknown
    inside[inside] = known[row[inside], dev[inside]]

    groups, index, shift = _grouping(grid, by, then, step.dropped)
    expected, se = (
        _from(x, shift, len(index)) for x in means_and_errors(only(reserve, inside), by)
    )
    actual, unmodelled = (
        np.bincount(groups[cells], amounts[cells], len(index)).astype(float)
        for cells in (known & reserved, known & ~reserved)
    )
    return _Emerged(index, actual, unmodelled, expected, se)


def _by_latest_amounts(
    fit: Results, later: Triangle, step: Continuation, by: str, dev_periods: DevPeriods
) -> _Emerged:
    """Compare the change in each origin's amount to date; by calendar, that is one period."""
    grid, count = later.grid, later.shape[0]
    change = later.arrays.latest - _from(fit.triangle.arrays.latest, step.dropped, count)
    if (unknown := np.isnan(change)).any():
        warn(f"The outcome of {grid.name_origins(unknown)} is unknown, so it is on neither side.")
    reserve = expected_within(fit, step.months, dev_periods)
    row = reserve.future.origin - step.dropped
    reserve = only(reserve, np.isin(row, np.flatnonzero(~unknown)))
    reserved = np.isin(np.arange(count), row)
    actual, unmodelled = (np.where(x & ~unknown, change, 0.0) for x in (reserved, ~reserved))
    if by == "origin":
        expected, se = (_from(x, step.dropped, count) for x in means_and_errors(reserve, by))
        return _Emerged(grid.origin_index(), actual, unmodelled, expected, se)
    index = pd.Index(["total"]) if by == "total" else pd.Index([grid.valuation_label()], name=by)
    totals = actual.sum(keepdims=True), unmodelled.sum(keepdims=True)
    return _Emerged(index, *totals, *means_and_errors(reserve, "total"))


def _from(values: FloatArray, first: int, count: int) -> FloatArray:
    """Return ``count`` values from a position on, with zeros where they run out."""
    return np.append(values[first:], np.zeros(count))[:count]


def _grouping(grid: Grid, by: str, then: int, skipped: int) -> tuple[IntArray, pd.Index, int]:
    """Return each cell's group, the labels, and how many of the reserve's groups come before."""
    if by == "origin":
        return np.indices(grid.shape)[0], grid.origin_index(), skipped
    if by == "calendar":
        return grid.calendar - then - 1, grid.calendar_index(range(then + 1, grid.valuation + 1)), 0
    return np.zeros(grid.shape, dtype=np.intp), pd.Index(["total"]), 0


def _bridged(later: Triangle, window: BoolArray, reserved: BoolArray) -> FloatArray:
    """Return the increments, filling runs of unknown ones whose sum the cumulative amounts give."""
    amounts = later.arrays.incremental.copy()
    for origin in np.flatnonzero((window & np.isnan(amounts)).any(axis=1)):
        path = np.append(0.0, later.arrays.cumulative[origin])
        ends = np.flatnonzero(~np.isnan(path))
        for first, last in pairwise(ends):
            run = origin, slice(first, last)
            if (
                window[run].all()
                and np.ptp(reserved[run] * 1) == 0
                and np.isnan(amounts[run]).any()
            ):
                amounts[run] = (path[last] - path[first]) / (last - first)
    return amounts
