"""The one check that a later triangle carries on from an earlier one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray
from triangle_glm.errors import DataError, listing
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.triangle import Triangle, whole_diagonals


class Continuation(NamedTuple):
    """How a later grid lies on an earlier one.

    Attributes
    ----------
    dropped : int
        The oldest origins that the later one lacks, as a rolling window does.
    months : int
        From the earlier valuation to the later; negative if they are the wrong way round.
    same_ages : bool
        Whether their cells stand for the same periods. They do not from a year end to a March.
    """

    dropped: int
    months: int
    same_ages: bool


def continuation(old: Grid, new: Grid) -> Continuation:
    """Line up two grids, refusing those of different books."""
    before, after = ([show(label) for label in grid.origins] for grid in (old, new))
    dropped = before.index(after[0]) if after[0] in before else 0
    same_ages = (old.dev_months, old.first_age) == (new.dev_months, new.first_age)
    labels = list(zip(before[dropped:], after, strict=False))
    if same_ages and old.interpolated == new.interpolated:
        labels += zip(map(show, old.ages), map(show, new.ages), strict=False)
    starts = {
        grid.start - k * old.origin_months for grid, k in ((old, 0), (new, dropped)) if grid.start
    }
    if old.origin_months != new.origin_months or len(starts) > 1 or any(a != b for a, b in labels):
        raise DataError(
            f"The later triangle has origins {listing(after, most=3)} and ages "
            f"{listing(new.ages, most=3)}, which do not continue the fit's origins "
            f"{listing(before, most=3)} and ages {listing(old.ages, most=3)}. Give both the same "
            "labels and grain."
        )
    months = int(new.latest_months[0] - old.latest_months[dropped])
    return Continuation(dropped, months, same_ages)


def changed_past(earlier: Triangle, later: Triangle) -> str | None:
    """Name the cells that both triangles report, and on which they differ, if there are any."""
    dropped = continuation(earlier.grid, later.grid).dropped
    old, new = whole_diagonals(earlier).arrays, whole_diagonals(later).arrays
    rows = max(min(old.grid.shape[0] - dropped, new.grid.shape[0]), 0)
    _, was, now = np.intersect1d(old.grid.age_months, new.grid.age_months, return_indices=True)
    pairs = [(old.cumulative, new.cumulative)]
    if (old.grid.dev_months, old.grid.first_age) == (new.grid.dev_months, new.grid.first_age):
        pairs.append((old.incremental, new.incremental))
    changed: BoolArray = np.zeros(new.grid.shape, dtype=bool)
    for first, second in pairs:
        amounts = first[dropped : dropped + rows, was]
        rounding = 1e-9 * np.nanmax(np.abs(amounts), initial=0)
        changed[:rows, now] |= np.abs(second[:rows, now] - amounts) > rounding
    return new.grid.name_cells(changed) if changed.any() else None
