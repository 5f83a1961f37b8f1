"""Actual against expected: the amounts that emerged between two valuations, and a fit's forecast.

Each row has ``z = (actual - expected) / se``, where ``se`` is the fit's prediction error for those
cells. If the later triangle has the fit's ages, its new diagonals are compared cell by cell. Otherwise
the comparison is of the change in each origin's amount to date, with the forecast interpolated.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, check_choice, listing, warn
from triangle_glm.models.base import Results, checked_triangle
from triangle_glm.patterns.tails import DevPeriods
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.earned import emerging_within
from triangle_glm.timeline.periods import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Continuation, continuation
from triangle_glm.triangles.segment import Segment, measure
from triangle_glm.triangles.triangle import changed_past


def actual_vs_expected(
    fit: Results, later: Triangle | Segment, by: str, dev_periods: DevPeriods
) -> pd.DataFrame:
    """Return the table of `Results.actual_vs_expected`."""
    check_choice("by", by, ("origin", "calendar", "total"))
    if isinstance(later, Segment):
        later = measure(later, fit.triangle.arrays.measure or "paid", "The comparison")
    later = checked_triangle(later)
    old, step = fit.triangle.grid, continuation(fit.triangle.grid, later.grid)
    if step.months <= 0:
        raise DataError(
            f"The later triangle ends at {later.grid.valuation_label()}, which is not after the "
            "fit's valuation. Fit the model to the earlier one, which .as_of(period) gives."
        )
    gone = old.lengths < old.shape[1]
    gone[step.dropped : step.dropped + later.shape[0]] = False
    if gone.any():
        warn(f"The later triangle lacks {old.name_origins(gone)}, so it is on neither side.")
    same_cells = step.same_ages and not (later.grid.interpolated or fit.triangle.grid.interpolated)
    if cells := changed_past(fit.triangle, later):
        counted = "Only the new increments count" if same_cells else "The change counts"
        warn(
            f"The later triangle restates the past at {cells}. {counted} as actual; check that "
            "both triangles are on one basis."
        )
    compare = _cell_by_cell if same_cells else _by_latest_amounts
    table = compare(fit, fit.reserve(dev_periods=dev_periods, earned=False), later, step, by)
    difference, certain = table["actual"] - table["expected"], table["se"] == 0
    missed = certain & ~np.isclose(table["actual"], table["expected"], rtol=1e-9, atol=0)
    if missed.any():
        warn(
            f"The model allowed no error in the row {listing(map(show, table.index[missed]))}, and "
            "missed, so z is NaN there."
        )
    z = (difference / table["se"]).mask(certain, 0.0).mask(missed)
    table = table.assign(difference=difference, z=z)
    return table[["actual", "expected", "difference", "se", "z", "unmodelled"]]


def _cell_by_cell(
    fit: Results, reserve: Reserve, later: Triangle, step: Continuation, by: str
) -> pd.DataFrame:
    """Compare the new diagonals of a triangle that has the fit's ages."""
    grid = later.grid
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

    # Each cell's row of the table, and the number of the reserve's rows that come before the first.
    groups: IntArray = np.zeros(grid.shape, dtype=np.intp)
    index, shift = pd.Index(["total"]), 0
    if by == "origin":
        groups, index, shift = np.indices(grid.shape)[0], grid.origin_index(), step.dropped
    elif by == "calendar":
        groups = grid.calendar - then - 1
        index = grid.calendar_index(range(then + 1, grid.valuation + 1))
    expected, se = (_from(x, shift, len(index)) for x in reserve.scaled(inside).moments(by))
    columns = {
        name: np.bincount(groups[cells], amounts[cells], len(index))
        for name, cells in (("actual", known & reserved), ("unmodelled", known & ~reserved))
    }
    return pd.DataFrame(columns | {"expected": expected, "se": se}, index, dtype=float)


def _by_latest_amounts(
    fit: Results, reserve: Reserve, later: Triangle, step: Continuation, by: str
) -> pd.DataFrame:
    """Compare the change in each origin's amount to date; by calendar, that is one period."""
    grid, count = later.grid, later.shape[0]
    change = later.arrays.latest - _from(fit.triangle.arrays.latest, step.dropped, count)
    if (unknown := np.isnan(change)).any():
        warn(f"The outcome of {grid.name_origins(unknown)} is unknown, so it is on neither side.")
    reserve = emerging_within(reserve, step.months, builds_on_latest=fit.builds_on_latest)
    row = reserve.future.origin - step.dropped
    reserve = reserve.scaled(np.isin(row, np.flatnonzero(~unknown)))
    reserved = np.isin(np.arange(count), row)
    columns = {"actual": np.where(reserved & ~unknown, change, 0.0)}
    columns["unmodelled"] = np.where(~reserved & ~unknown, change, 0.0)
    if by == "origin":
        expected, se = (_from(x, step.dropped, count) for x in reserve.moments(by))
        return pd.DataFrame(columns | {"expected": expected, "se": se}, grid.origin_index())
    index = pd.Index(["total"]) if by == "total" else pd.Index([grid.valuation_label()], name=by)
    totals = {name: amounts.sum() for name, amounts in columns.items()}
    expected, se = reserve.moments("total")
    return pd.DataFrame(totals | {"expected": expected, "se": se}, index)


def _from(values: FloatArray, first: int, count: int) -> FloatArray:
    """Return ``count`` values from a position on, with zeros where they run out."""
    return np.append(values[first:], np.zeros(count))[:count]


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
