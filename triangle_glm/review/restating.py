"""An earlier valuation's data, as a later file reports the same history."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import TriangleError, note, silenced
from triangle_glm.review.ages import AgeMap
from triangle_glm.review.data import Files
from triangle_glm.review.plan import DataPlan
from triangle_glm.review.record import RecordedSegment
from triangle_glm.timeline.periods import month_end
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import altered, as_reported, on_grid, restated


def past_of(plan: DataPlan, files: Files, earlier: RecordedSegment, new: Segment) -> Segment | None:
    """Read the later file up to the earlier valuation, if its ages differ and its dates allow it."""
    with suppress(TriangleError), silenced():
        old = earlier.data().grid
        shared = np.isin(old.age_months, new.grid.age_months).all()
        if shared or old.start is None or "valued_at" in plan.keywords:
            return None
        dated = plan.keywords | {"as_of": month_end(int(old.end_month(old.valuation)))}
        past = files.read(DataPlan.of(plan.file, dated).without_exposure()).segment
        ages = AgeMap(old, past.grid)
        return past if ages.same and not ages.months else None
    return None


def restated_segment(old: Segment, new: Segment, past: Segment | None) -> tuple[Segment, str, bool]:
    """Return the earlier data with the later file's corrections, and words for any that there are.

    The last value says whether any amounts could be compared.
    """
    exposure, found = _exposure(old.paid, new.paid, AgeMap(old.grid, new.grid))
    new = past or new
    ages = AgeMap(old.grid, new.grid)
    triangles, comparable = {}, False
    for name, triangle in old.measures.items():
        plain, last_months = as_reported(triangle)
        shift = _differences(triangle, new.measures.get(name), ages)
        comparable |= not np.isnan(shift).all()
        amounts = plain.arrays.cumulative
        changed = np.abs(shift) > 1e-9 * np.nanmax(np.abs(amounts), initial=0)
        if changed.any():
            found.append(f"{name.replace('_', ' ')} at {plain.grid.name_cells(changed)}")
            corrected = on_grid(plain.grid, amounts + _carried_on(shift), cumulative=True)
            triangle = restated(corrected, last_months)
        triangles[name] = altered(
            triangle, exposure=exposure, exposure_earned=old.paid.arrays.exposure_earned
        )
    if not comparable:
        note(
            "The two valuations have no age in common, so a restatement of the past cannot be told "
            "from other experience."
        )
    return Segment(**triangles), "; ".join(found), bool(comparable)


def _months(triangle: Triangle) -> tuple[FloatArray, IntArray]:
    """Return the amounts as they were reported, and the true age of each in months."""
    plain, last_months = as_reported(triangle)
    grid = plain.grid
    short = 0 if last_months is None else grid.dev_months - last_months
    return plain.arrays.cumulative, grid.age_months - short * (grid.calendar == grid.valuation)


def _differences(old: Triangle, new: Triangle | None, ages: AgeMap) -> FloatArray:
    """Return new less old at each old cell that both report, and NaN at the others."""
    before, then = _months(old)
    shift = np.full(before.shape, np.nan)
    if new is None:
        return shift
    after, now = _months(new)
    for row in range(ages.dropped, len(before)):
        _, was, is_now = np.intersect1d(then[row], now[row - ages.dropped], return_indices=True)
        shift[row, was] = after[row - ages.dropped, is_now] - before[row, was]
    return shift


def _carried_on(shift: FloatArray) -> FloatArray:
    """Let a cell that the later file does not report keep the correction of the one before it."""
    known = np.where(np.isnan(shift), 0, np.arange(shift.shape[1]))
    filled = np.take_along_axis(shift, np.maximum.accumulate(known, axis=1), axis=1)
    return np.nan_to_num(filled)


def _exposure(old: Triangle, new: Triangle, ages: AgeMap) -> tuple[FloatArray | None, list[str]]:
    """Take the later exposure of the origins that were over. That of the others is still growing."""
    before, after = old.arrays.exposure, new.arrays.exposure
    if before is None or after is None or before.shape[1] > 1 or after.shape[1] > 1:
        return before, []
    later = np.concatenate([before[: ages.dropped], after])[: len(before)]
    changed = (old.grid.elapsed == 1) & ~np.isclose(later, before, rtol=1e-9, atol=0)[:, 0]
    words = [f"the exposure of {old.grid.name_origins(changed)}"] if changed.any() else []
    return np.where(changed[:, None], later, before), words
