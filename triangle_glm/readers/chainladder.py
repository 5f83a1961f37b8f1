"""Conversion from and to the Triangle of chainladder-python."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError, check_choice, note, warn
from triangle_glm.timeline.periods import month_end, month_of
from triangle_glm.triangles.cells import before_the_record, between_known
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.triangle import Triangle, on_grid

_THEIR_GRAINS = {"Y": 12, "S": 6, "Q": 3, "M": 1}


def from_chainladder(other: Any, missing: str | None) -> Triangle:
    check_choice("missing", missing, (None, "zero", "unknown"))
    if not all(hasattr(other, name) for name in ("origin_grain", "val_to_dev", "ddims")):
        raise DataError(f"A {type(other).__name__} is not a Triangle of chainladder-python.")
    if other.shape[:2] != (1, 1):
        raise DataError(
            f"The chainladder Triangle holds {other.shape[0]} index row(s) and {other.shape[1]} "
            "column(s). Select one of each, as in triangle.iloc[0]['paid'], or sum them."
        )
    if other.is_cumulative is None or other.is_pattern or other.is_ultimate:
        raise DataError(
            "The chainladder Triangle must hold observed amounts and say whether they are "
            "cumulative. Build it with cumulative=True or cumulative=False."
        )
    other = other.set_backend("numpy")
    other = other.val_to_dev() if other.is_val_tri else other
    months, step = _THEIR_GRAINS[other.origin_grain], _THEIR_GRAINS[other.development_grain]
    start, ages = month_of(pd.Timestamp(other.odims[0])), [int(age) for age in other.ddims]
    end = month_of(other.valuation_date)
    valuation, rest = divmod(end + 1 - start - ages[0], step)
    if rest:
        raise DataError(
            f"The last valuation, {month_end(end)}, covers only part of the period after "
            f"{month_end(end - rest)}, so no development factor applies to it. Cut the chainladder "
            "Triangle at that earlier date, or give it a finer grain."
        )
    if (np.diff(ages) != step).any():
        raise DataError("The chainladder Triangle skips some ages. Convert it before slicing.")
    count = min(other.shape[2], valuation // (months // step) + 1)
    grid = Grid.regular((count, len(ages)), months, step, ages[0], start, valuation)
    values = np.where(grid.future, np.nan, np.array(other.values[0, 0, :count], dtype=float))
    empty = np.isnan(values) & ~grid.future
    if missing is None and empty.any():
        # That package stores zero as NaN, so only the position of a cell can tell them apart.
        known = ~np.isnan(values)
        unknown = before_the_record(empty, known, grid) & known.any()
        if other.is_cumulative:
            unknown |= empty & between_known(known)
        warn(
            "chainladder does not tell zero from unknown. Its empty past cells are taken as zero at "
            f"{grid.name_cells(empty & ~unknown) or 'no cell'}, and as unknown at "
            f"{grid.name_cells(unknown) or 'no cell'}. "
            "Give missing='zero' or missing='unknown' to choose."
        )
        empty &= ~unknown
    if missing != "unknown":
        values[empty] = 0.0
    if np.isnan(values).all() or np.isinf(values).any():
        raise DataError("The chainladder Triangle has no finite amounts. Check its values.")
    return on_grid(grid, values, cumulative=bool(other.is_cumulative))


def to_chainladder(triangle: Triangle) -> Any:
    try:
        import chainladder
    except ImportError:
        raise DataError("This needs chainladder-python: pip install chainladder.") from None
    grid = triangle.grid
    cumulative = (
        np.isnan(triangle.arrays.cumulative).sum() <= np.isnan(triangle.arrays.incremental).sum()
    )
    values = triangle.arrays.cumulative if cumulative else triangle.arrays.incremental
    start = grid.start
    if start is None:
        start = 12 * 2001
        note("chainladder needs dates, so the first origin is taken to begin on 2001-01-01.")
    if (unknown := np.isnan(values) & ~grid.future).any():
        warn(f"chainladder cannot tell the unknown cells {grid.name_cells(unknown)} from zeros.")
    if triangle.arrays.excluded.any() or triangle.arrays.exposure is not None:
        warn("Exclusions and exposure are not carried over to chainladder.")
    rows, columns = np.nonzero(~grid.future)
    began = start + rows * grid.origin_months - 12 * 1970
    after = began + grid.first_age + columns * grid.dev_months
    frame = pd.DataFrame(
        {
            "origin": began.astype("M8[M]").astype("M8[ns]"),
            "valuation": (after.astype("M8[M]") - np.timedelta64(1, "D")).astype("M8[ns]"),
            "values": values[rows, columns],
        }
    )
    result = chainladder.Triangle(  # type: ignore[abstract]
        frame,
        origin="origin",
        development="valuation",
        columns="values",
        cumulative=bool(cumulative),
        trailing=True,
    )
    grains = _THEIR_GRAINS[result.origin_grain], _THEIR_GRAINS[result.development_grain]
    if grains != (grid.origin_months, grid.dev_months):
        raise DataError(
            f"chainladder reads the dates with the grains {result.origin_grain} and "
            f"{result.development_grain}, which are not the triangle's. Give the triangle more "
            "periods, or regrain it."
        )
    return result
