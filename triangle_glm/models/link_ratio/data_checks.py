"""What the link-ratio models need of a triangle, and what they say when it is lacking."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from triangle_glm._findings import At, Finding, fixed
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import STANDARD_ERROR_TOPIC, ModelError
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


def all_zero(where: Any) -> Finding:
    """Flag the triangles that have nothing to project."""
    text = "Every origin stands at zero, so the reserve is zero, with no error."
    return Finding("warning", where, fixed(text))


def lacking_support(
    links: Links, unsupported: BoolArray, start: IntArray, base: FloatArray
) -> Iterator[Finding]:
    """Refuse or flag the steps without a factor, and the origins with nothing to multiply."""
    if base.all() and not unsupported.any():
        return
    steps, live = unsupported.shape[-1], base != 0
    moving = (links.before != links.after).any(axis=-2)
    some = live.any(axis=-1) | moving.any(axis=-1) | (links.before != 0).any(axis=(-2, -1))
    yield all_zero(~some)

    needed = unsupported & (np.arange(steps) >= np.where(live, start, steps).min(-1)[..., None])
    yield _no_factor(needed & ~links.used.any(-2), "every link ratio there is unknown or excluded")
    yield _no_factor(needed & moving, "the amounts there add up to zero and then change")

    def fact(grid: Grid, k: At) -> str:
        return (
            f"No amounts lie behind the factor from {grid.name_ages(unsupported[k])}, so it is "
            "taken as 1, with no error."
        )

    matters = needed.any(axis=-1)
    yield Finding("warning", matters, lambda *at: f"{fact(*at)} The reserve may be too low.")
    harmless = some & unsupported.any(axis=-1) & ~matters
    yield Finding("note", harmless, lambda *at: f"{fact(*at)} No origin needs it.")

    idle = ~live & (start < steps)
    yield Finding(
        "warning",
        some & idle.any(axis=-1),
        lambda grid, k: (
            f"The amount to date of {grid.name_origins(idle[k])} is zero, so its reserve is zero, "
            "with no error. If claims may still come there, use a model based on exposure."
        ),
    )


def _no_factor(steps: BoolArray, cause: str) -> Finding:
    return Finding(
        "error",
        steps.any(axis=-1),
        lambda grid, k: (
            f"No factor leads from {grid.name_ages(steps[k])}: {cause}. Select one with "
            f"factors={{{grid.ages[steps[k].argmax()]!r}: 1.1}}, or use a model based on exposure."
        ),
    )


def idle_exclusions(geometry: Grid, excluded: BoolArray) -> Iterator[Finding]:
    """Flag cells excluded at the first age alone, as by a user who names a link by its start."""
    if geometry.shape[1] < 2 or not excluded[..., 0].any():
        return
    idle = np.zeros(excluded.shape, dtype=bool)
    idle[..., 0] = excluded[..., 0] & ~excluded[..., 1] & ~geometry.future[:, 1]
    # A whole excluded diagonal takes in a first age as a matter of course.
    for origin in range(1, geometry.shape[0]):
        diagonal = geometry.calendar == geometry.calendar[origin, 0]
        idle[..., origin, 0] &= ~excluded[..., diagonal].all(axis=-1)
    yield Finding(
        "warning",
        idle.any(axis=(-2, -1)),
        lambda grid, k: (
            f"Excluding {grid.name_cells(idle[k])} leaves out no link ratio. A link ratio is named "
            f"by the cell in which it ends: for {grid.step_labels()[0]}, exclude age {grid.ages[1]}."
        ),
    )


def odd_amounts(cumulative: FloatArray, links: Links, alpha: Alpha) -> Iterator[Finding]:
    """Flag the amounts that lie outside Mack's model."""
    if not (cumulative <= 0).any():
        return
    negative, jumps = cumulative < 0, (links.before == 0) & (links.after != 0)
    yield Finding(
        "warning",
        negative.any(axis=(-2, -1)),
        lambda grid, k: (
            f"The cumulative amount is negative at {grid.name_cells(negative[k])}. Factors use the "
            "signed amounts and variances their sizes; check that the factors make sense."
        ),
    )

    def of_jumps(grid: Grid, k: At) -> str:
        counts = (jumps[k] & (alpha == 1)).any()
        role = "counts in the factor but not in sigma" if counts else "is left out"
        return (
            f"The amount moves from zero at {name_links(grid, jumps[k])}, which Mack's model does "
            f"not allow. That link {role}, so the error may be too low."
        )

    yield Finding("warning", jumps.any(axis=(-2, -1)), of_jumps, STANDARD_ERROR_TOPIC)
