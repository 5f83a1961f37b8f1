"""Checking that a triangle carries on from the one that was fitted."""

from __future__ import annotations

import numpy as np

from triangle_glm.errors import DataError, warn
from triangle_glm.timeline.labels import show
from triangle_glm.triangles import Triangle


def check_continuation(old: Triangle, new: Triangle) -> None:
    """Refuse another book or an earlier valuation, and warn of a past that has changed.

    The new triangle may have lost its oldest origins, as a rolling window does.
    """
    before, after = old.grid, new.grid
    origins, refit = [show(origin) for origin in before.origins], "Fit a new model to it instead."
    width = min(old.shape[1], new.shape[1])
    grains = [(grid.origin_months, grid.dev_months) for grid in (before, after)]
    ages = [[show(age) for age in grid.ages[:width]] for grid in (before, after)]
    if grains[0] != grains[1] or ages[0] != ages[1] or show(after.origins[0]) not in origins:
        raise DataError(
            "update() needs the same triangle at a later date, but this one has other origins, ages "
            f"or grains. {refit}"
        )
    dropped = origins.index(show(after.origins[0]))
    if after.valuation + dropped * before.steps < before.valuation:
        raise DataError(
            f"The new triangle ends at {after.calendar_label(after.valuation)}, before the fitted one "
            f"({before.calendar_label(before.valuation)}). For earlier estimates use "
            "effects(as_of=...)."
        )
    if (old.arrays.exposure is None) != (new.arrays.exposure is None):
        raise DataError(
            "One triangle has an exposure and the other has none, so the variances do not carry "
            f"over. Add or remove it with .with_exposure(), or else: {refit.lower()}"
        )
    height = min(old.shape[0] - dropped, new.shape[0])
    was, now = np.s_[dropped : dropped + height, :width], np.s_[:height, :width]
    changed, freed = np.zeros((2, *after.shape), dtype=bool)
    same = np.isclose(
        new.arrays.incremental[now], old.arrays.incremental[was], 1e-9, 0, equal_nan=True
    )
    changed[now] = ~same & ~before.future[was]
    freed[now] = old.arrays.excluded[was] & ~new.arrays.excluded[now]
    if changed.any():
        warn(
            f"The past has changed at {after.name_cells(changed)}. The update uses the new amounts, "
            "with the variances from the old ones."
        )
    if freed.any():
        warn(
            f"The earlier fit excluded {after.name_cells(freed)} and the new triangle does not, so "
            "the update uses them. Call .exclude() on it to leave them out again."
        )
