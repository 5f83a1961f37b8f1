"""The options that the link-ratio models share, and their checks of the data."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, check_choice, warn
from triangle_glm.models.base import Model
from triangle_glm.models.link_ratio.links import Links, name_links
from triangle_glm.models.link_ratio.tails import (
    Tail,
    checked_number,
)
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


class LinkRatioModel(Model):
    """A model of the ratios between successive cumulative amounts; `Mack` describes the options."""

    def __init__(
        self,
        triangle: Triangle,
        *,
        sigma: str = "mack",
        last: int | None = None,
        factors: Any = None,
        tail: float | str | None = None,
        tail_se: float | None = None,
        tail_sigma: float | None = None,
        tail_decay: float | None = None,
        tail_from: Any = None,
        tail_attach: Any = None,
    ) -> None:
        super().__init__(
            triangle,
            sigma=sigma,
            last=last,
            factors=factors,
            tail=tail,
            tail_se=tail_se,
            tail_sigma=tail_sigma,
            tail_decay=tail_decay,
            tail_from=tail_from,
            tail_attach=tail_attach,
        )
        check_choice("sigma", sigma, ("mack", "log-linear"))
        whole = isinstance(last, numbers.Integral) and not isinstance(last, bool)
        if last is not None and not (whole and last >= 1):
            raise DataError(f"last={last!r} must be a whole number of link ratios, 1 or more.")
        grid = self.triangle.grid
        self._sigma, self._last = sigma, last
        self._selected = None if factors is None else _selected_factors(factors, grid)
        self._tail = Tail.chosen(grid, tail, tail_decay, tail_from, tail_attach)
        self._tail_errors = {"tail_se": tail_se, "tail_sigma": tail_sigma}
        for name, value in self._tail_errors.items():
            if value is not None:
                checked_number(name, value, 0, 1e60, "a number of zero or more")
                if self._tail is None:
                    raise DataError(f"{name}={value!r} needs a tail, such as tail=1.05.")


def step_labels(grid: Grid) -> list[str]:
    return [f"{start}-{end}" for start, end in zip(grid.ages, grid.ages[1:], strict=False)]


def _selected_factors(factors: Any, grid: Grid) -> FloatArray:
    """Return the user's factor for each step, or NaN."""
    labels = step_labels(grid)
    if isinstance(factors, pd.Series) and factors.index.equals(pd.RangeIndex(len(labels))):
        factors = factors.tolist()
    if isinstance(factors, pd.Series) and (factors.name, factors.index.name) == (
        "factor",
        grid.age_index().name,
    ):
        warn(
            "factors= reads each label as the age at which a step starts, and development() labels "
            "a factor by the age at which it ends. To reuse a fit's factors, take its .params."
        )
    if isinstance(factors, Mapping | pd.Series):
        by_step: list[Any] = [None] * len(labels)
        for age, factor in factors.items():
            names = [*labels, "tail"]
            step = names.index(age) if age in names else grid.find_age(age)
            if step == len(labels):
                raise DataError(
                    f"factors= names the last age, {age}. Name each factor by the age from which "
                    "it leads, and give the one beyond the last age as tail=1.05."
                )
            if by_step[step] is not None:
                raise DataError(f"factors= names the step {labels[step]} twice. Give it once.")
            by_step[step] = factor
        factors = by_step
    try:
        selected = np.array(factors, dtype=float)
    except (TypeError, ValueError):
        raise DataError("factors= must hold numbers, or None to keep an estimate.") from None
    if selected.shape != (len(labels),):
        raise DataError(
            f"factors= has {selected.size} value(s) for the {len(labels)} steps between the ages. "
            "Give one for each, with None to keep an estimate, or a mapping from age to factor."
        )
    if (bad := (selected <= 0) | (selected > 1e9)).any():
        raise DataError(
            f"factors= must be positive and finite, and is not at {grid.name_ages(bad)}."
        )
    return selected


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
        effect = (
            "The reserve may be too low" if (unsupported & needed).any() else "No origin needs it"
        )
        warn(
            f"No amounts lie behind the factor from {grid.name_ages(unsupported)}, so it is taken "
            f"as 1, with no error. {effect}."
        )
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
            f"the cell in which it ends: for {step_labels(grid)[0]}, exclude age {grid.ages[1]}."
        )


def warn_of_amounts(triangle: Triangle, links: Links, alpha: int) -> None:
    """Flag the amounts that lie outside Mack's model."""
    grid = triangle.grid
    if (negative := triangle.arrays.cumulative < 0).any():
        warn(
            f"The cumulative amount is negative at {grid.name_cells(negative)}. Factors use the "
            "signed amounts and variances their sizes; check that the factors make sense."
        )
    if (jumps := (links.before == 0) & (links.after != 0)).any():
        role = "counts in the factor but not in sigma" if alpha == 1 else "is left out"
        warn(
            f"The amount moves from zero at {name_links(grid, jumps)}, which Mack's model does not "
            f"allow. That link {role}, so the error may be too low."
        )
