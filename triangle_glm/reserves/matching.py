"""Checking that a reserve, or figures by origin, belong to the data at hand."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, note
from triangle_glm.reserves.reserve import Reserve
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.grid import Grid


def measure_of(
    reserve: Reserve, grid: Grid, latest: Mapping[str, FloatArray], name: str, other: str
) -> str:
    """Return which of the ``latest`` diagonals a reserve starts from, refusing one of other data.

    A label on the reserve's triangle must agree with its amounts. Without a label the amounts
    decide, and the first measure wins a tie.
    """
    _check_grid(reserve.future.grid, grid, name, other)
    label, own = reserve.measure, reserve.future.latest
    if label is not None and label not in latest:
        remedy = (
            "Select on a tg.Segment(paid=..., incurred=...)."
            if label == "incurred"
            else "Use a model of the paid or the incurred amounts."
        )
        raise DataError(
            f"{name} projects {label.replace('_', ' ')} amounts, and {other} has only "
            f"{' and '.join(latest)}. {remedy}"
        )
    candidates = list(latest) if label is None else [label]
    for measure in candidates:
        if not _differs(own, latest[measure]).any():
            if label is None and len(candidates) > 1:
                note(f"{name} is taken as {measure}, since its latest diagonal is that one.")
            return measure
    nearest = min(candidates, key=lambda measure: _differs(own, latest[measure]).sum())
    first = int(np.argmax(_differs(own, latest[nearest])))
    raise DataError(
        f"{name} is of other data than {other}: it has {own[first]:,.10g} to date for origin "
        f"{show(grid.origins[first])}, where the {nearest} amount is {latest[nearest][first]:,.10g}. "
        "Fit it to the same data."
    )


def _differs(ours: FloatArray, theirs: FloatArray) -> Any:
    apart = np.abs(ours - theirs) > 1e-9 * np.fmax.reduce(np.abs(theirs), initial=0.0)
    return apart | (np.isnan(ours) != np.isnan(theirs))


def _check_grid(ours: Grid, theirs: Grid, name: str, other: str) -> None:
    def scales(grid: Grid) -> tuple[object, ...]:
        return grid.origin_months, grid.dev_months, grid.start, grid.latest_months[0], grid.origins

    def words(grid: Grid) -> str:
        return f"{grid.describe()}, from origin {show(grid.origins[0])}"

    if ours is not theirs and scales(ours) != scales(theirs):
        raise DataError(
            f"{name} is of {words(ours)}, but {other} is of {words(theirs)}. Fit it to the same "
            "origins, grain and valuation."
        )


def check_cover(reserve: Reserve, earned: FloatArray | None, name: str, other: str) -> None:
    """Refuse a reserve that covers other shares of the origin periods than ``earned``."""
    if reserve.earned is None or earned is None:
        return
    if (apart := np.abs(reserve.earned - earned) > 1e-9).any():
        k = int(np.argmax(apart))
        raise DataError(
            f"{name} covers {reserve.earned[k]:.0%} of origin "
            f"{show(reserve.future.grid.origins[k])}, and {other} {earned[k]:.0%}. Give both the "
            "same earned=."
        )


def amounts_by_origin(given: Any, grid: Grid, name: str) -> FloatArray:
    """Read a number for each origin, in a list or for some by label; NaN where there is none."""
    count = grid.shape[0]
    if isinstance(given, Mapping | pd.Series):
        values, seen = [None] * count, set()
        for origin, value in given.items():
            if (row := position_of(origin, grid)) in seen:
                raise DataError(f"{name} has origin {show(origin)} twice. Give it once.")
            seen.add(row)
            values[row] = None if value is pd.NA else value
        given = values
    try:
        amounts = np.array(given, dtype=float)
    except (TypeError, ValueError):
        amounts = np.zeros(0)
    if amounts.shape != (count,) or np.isinf(amounts).any():
        raise DataError(
            f"{name} must be finite numbers by origin: a list of {count}, or a mapping such as "
            f"{{{show(grid.origins[-1])!r}: ...}}."
        )
    return amounts


def position_of(origin: object, grid: Grid) -> int:
    """Find an origin, quickly if it is given as the grid has it."""
    return grid.origins.index(origin) if origin in grid.origins else grid.find_origin(origin)
