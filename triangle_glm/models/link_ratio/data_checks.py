"""What the link-ratio models need of a triangle, and what they say when it is lacking."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, note, warn
from triangle_glm.patterns.links import Alpha, Links, name_links
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


def starting_points(triangle: Triangle, tail: bool) -> tuple[IntArray, FloatArray]:
    """Return each origin's last age with a known cumulative amount, and that amount."""
    grid, latest = triangle.grid, triangle.arrays.latest
    if grid.lengths[-1] and not np.isnan(latest).any():
        return grid.lengths - 1, latest
    known = ~np.isnan(triangle.arrays.cumulative)
    ages = np.arange(grid.shape[1])
    start = np.where(known, ages, -1).max(axis=1)
    lost = (start < 0) | (~np.isnan(triangle.arrays.incremental) & (ages > start[:, None])).any(
        axis=1
    )
    unwanted = np.isnan(latest) & ~(grid.future[:, -1] | tail)
    if (lost & ~unwanted).any():
        raise ModelError(
            f"The cumulative amount of {grid.name_origins(lost & ~unwanted)} is unknown, and link "
            "ratios have nothing else to multiply. Fill in the missing amounts, or use a model of "
            "the increments such as the GLM."
        )
    base = triangle.arrays.cumulative[np.arange(len(start)), start]
    return np.where(unwanted, ages[-1], start), np.where(unwanted, 0.0, base)


def check_support(
    grid: Grid, links: Links, unsupported: BoolArray, start: IntArray, base: FloatArray
) -> None:
    """Refuse or flag the steps without a factor, and the origins with nothing to multiply."""
    if not (base.any() or links.after.any() or links.before.any()):
        warn("Every origin stands at zero, so the reserve is zero, with no error.")
        return
    if unsupported.any():
        needed = np.arange(len(unsupported)) >= start[base != 0].min(initial=len(unsupported))
        unseen = unsupported & ~links.used.any(axis=0)
        infinite = unsupported & (links.before != links.after).any(axis=0)
        for steps, cause in (
            (unseen, "every link ratio there is unknown or excluded"),
            (infinite, "the amounts there add up to zero and then change"),
        ):
            if (steps & needed).any():
                raise ModelError(
                    f"No factor leads from {grid.name_ages(steps & needed)}: {cause}. Select one "
                    f"with factors={{{grid.ages[(steps & needed).argmax()]!r}: 1.1}}, or use a model "
                    "based on exposure."
                )
        fact = (
            f"No amounts lie behind the factor from {grid.name_ages(unsupported)}, so it is taken "
            "as 1, with no error."
        )
        if (unsupported & needed).any():
            warn(f"{fact} The reserve may be too low.")
        else:
            note(f"{fact} No origin needs it.")
    if (idle := (base == 0) & (start < len(unsupported))).any():
        warn(
            f"The amount to date of {grid.name_origins(idle)} is zero, so its reserve is zero, with "
            "no error. If claims may still come there, use a model based on exposure."
        )


def warn_of_idle_exclusions(triangle: Triangle) -> None:
    """Flag cells excluded at the first age alone, as by a user who names a link by its start."""
    grid, excluded = triangle.grid, triangle.arrays.excluded
    if grid.shape[1] < 2 or not excluded[:, 0].any():
        return
    idle = np.zeros(grid.shape, dtype=bool)
    idle[:, 0] = excluded[:, 0] & ~excluded[:, 1] & ~grid.future[:, 1]
    # A whole excluded diagonal takes in a first age as a matter of course.
    idle[1:] &= np.isin(grid.calendar, grid.calendar[~excluded])[1:]
    if idle.any():
        warn(
            f"Excluding {grid.name_cells(idle)} leaves out no link ratio. A link ratio is named by "
            f"the cell in which it ends: for {grid.step_labels()[0]}, exclude age {grid.ages[1]}."
        )


def warn_of_amounts(triangle: Triangle, links: Links, alpha: Alpha) -> None:
    """Flag the amounts that lie outside Mack's model."""
    grid = triangle.grid
    if (negative := triangle.arrays.cumulative < 0).any():
        warn(
            f"The cumulative amount is negative at {grid.name_cells(negative)}. Factors use the "
            "signed amounts and variances their sizes; check that the factors make sense."
        )
    if (jumps := (links.before == 0) & (links.after != 0)).any():
        counts = (jumps & (alpha == 1)).any()
        role = "counts in the factor but not in sigma" if counts else "is left out"
        warn(
            f"The amount moves from zero at {name_links(grid, jumps)}, which Mack's model does not "
            f"allow. That link {role}, so the error may be too low."
        )
