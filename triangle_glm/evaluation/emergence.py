"""Actual against expected: what emerged between two valuations, beside what the fit foresaw."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, check_choice, listing, warn
from triangle_glm.models.base import Results
from triangle_glm.reserves.reserve import only
from triangle_glm.timeline.labels import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


def actual_vs_expected(
    fit: Results, later: Triangle, by: str, dev_periods: int | None
) -> pd.DataFrame:
    check_choice("by", by, ("origin", "calendar", "total"))
    if not isinstance(later, Triangle):
        raise DataError(
            f"The later valuation must be a Triangle, not a {type(later).__name__}. Build one with "
            "tg.Triangle(values, cumulative=...) or tg.read_triangle(path, cumulative=...)."
        )
    grid, skipped = later.grid, _dropped_origins(fit.triangle.grid, later.grid)
    then = fit.triangle.grid.valuation - skipped * grid.steps
    if grid.valuation <= then:
        raise DataError(
            f"The later triangle ends at {grid.calendar_label(grid.valuation)}, which is not after "
            "the fit's valuation. Fit the model to the earlier one, which .as_of(period) gives."
        )
    _warn_of_restatement(fit.triangle, later, skipped)
    reserve = fit.reserve(dev_periods=dev_periods, earned=False)
    row, dev = reserve.future.origin - skipped, reserve.future.dev
    inside = (row >= 0) & (row < grid.shape[0]) & (dev < grid.shape[1])
    reserved = np.zeros(grid.shape, dtype=bool)
    reserved[row[inside], dev[inside]] = True

    window = (grid.calendar > then) & ~grid.future
    amounts = later.arrays.incremental if by == "calendar" else _bridged(later, window, reserved)
    if (unknown := window & np.isnan(amounts)).any():
        warn(f"The outcome at {grid.name_cells(unknown)} is unknown, so it is on neither side.")
    known = window & ~unknown
    inside[inside] = known[row[inside], dev[inside]]
    reserve = only(reserve, inside)

    groups, index, shift = _grouping(grid, by, then, skipped)
    expected, se = (
        np.append(values[shift:], np.zeros(len(index)))[: len(index)]
        for values in (reserve._means(by), np.sqrt(reserve._variances(by).msep))
    )
    actual, unmodelled = (
        np.bincount(groups[cells], amounts[cells], len(index)).astype(float)
        for cells in (known & reserved, known & ~reserved)
    )
    difference = actual - expected
    certain = se == 0
    if (upset := certain & ~np.isclose(actual, expected, rtol=1e-9, atol=0)).any():
        place = "the total" if by == "total" else f"{by} {listing(map(show, index[upset]))}"
        warn(f"The model allowed no error for {place}, and missed, so z is NaN there.")
    z = np.divide(difference, se, out=np.where(upset, np.nan, 0.0), where=~certain)
    columns = {"actual": actual, "expected": expected, "difference": difference, "se": se, "z": z}
    return pd.DataFrame(columns | {"unmodelled": unmodelled}, index=index)


def _grouping(grid: Grid, by: str, then: int, skipped: int) -> tuple[IntArray, pd.Index, int]:
    """Return each cell's group, the labels, and how many of the reserve's groups come before."""
    if by == "origin":
        return np.indices(grid.shape)[0], grid.origin_index(), skipped
    if by == "calendar":
        return grid.calendar - then - 1, grid.calendar_index(range(then + 1, grid.valuation + 1)), 0
    return np.zeros(grid.shape, dtype=np.intp), pd.Index(["total"]), 0


def _dropped_origins(old: Grid, new: Grid) -> int:
    """Check that two grids line up, and count the oldest origins that the newer one lacks."""
    before, after = ([show(label) for label in grid.origins] for grid in (old, new))
    skipped = before.index(after[0]) if after[0] in before else 0
    ages = zip(map(show, old.ages), map(show, new.ages), strict=False)
    labels = [*zip(before[skipped:], after, strict=False), *ages]
    clocks = [(grid.origin_months, grid.dev_months, grid.first_age) for grid in (old, new)]
    if clocks[0] != clocks[1] or any(first != second for first, second in labels):
        raise DataError(
            f"The later triangle has origins {listing(after, most=3)} and ages "
            f"{listing(new.ages, most=3)}, which do not continue the fit's origins "
            f"{listing(before, most=3)} and ages {listing(old.ages, most=3)}. Give both the same "
            "labels and grain."
        )
    gone = np.ones(old.shape[0], dtype=bool)
    gone[skipped : skipped + new.shape[0]] = False
    if (gone := gone & old.future.any(axis=1)).any():
        warn(f"The later triangle lacks {old.name_origins(gone)}, so it is on neither side.")
    return skipped


def _warn_of_restatement(earlier: Triangle, later: Triangle, skipped: int) -> None:
    rows = min(earlier.shape[0] - skipped, later.shape[0])
    ages = min(earlier.shape[1], later.shape[1])
    changed = np.zeros(later.shape, dtype=bool)
    for part in ("incremental", "cumulative"):
        old = getattr(earlier.arrays, part)[skipped : skipped + rows, :ages]
        new = getattr(later.arrays, part)[:rows, :ages]
        changed[:rows, :ages] |= np.abs(new - old) > 1e-9 * np.nanmax(np.abs(old), initial=0)
    if changed.any():
        warn(
            f"The later triangle restates the past at {later.grid.name_cells(changed)}. Only the "
            "new increments count as actual; check that both triangles are on one basis."
        )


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
