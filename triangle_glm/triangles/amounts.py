"""Checks and conversions of the numbers in a triangle: amounts, exposures and weights."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.grid import Grid, match_labels

# Variances square the amounts, and some families cube them: this keeps all of that finite.
MAX_AMOUNT = 1e50


def as_table(values: Any) -> Any:
    """Return a 2-D array of what the user gave; short rows of a list end in unknown cells."""
    if isinstance(values, list | tuple) and values and all(np.ndim(row) == 1 for row in values):
        width = max(len(row) for row in values)
        check_size((len(values), width))
        values = np.array([[*row, *[None] * (width - len(row))] for row in values], dtype=object)
    shape = np.shape(values) if hasattr(values, "shape") else ()
    if len(shape) != 2 or 0 in shape:
        raise DataError(
            "A triangle needs a 2-D table of amounts, origins down and ages across. For a long "
            "table use Triangle.from_long, and for a file read_triangle."
        )
    check_size(shape)
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def check_size(shape: tuple[int, ...]) -> None:
    if max(shape) > MAX_PERIODS:
        raise DataError(
            f"The table is {shape[0]} by {shape[1]} and the limit is {MAX_PERIODS} periods on "
            "either axis. Use a coarser grain, or Triangle.from_long if it is a long table."
        )


def as_amounts(table: Any, origins: Sequence[object], ages: Sequence[object]) -> FloatArray:
    """Convert a table to floats, naming the first cell that is not an amount."""

    def refuse(i: int, j: int, problem: str) -> DataError:
        return DataError(
            f"The cell at origin {origins[i]}, age {ages[j]} holds {table[i, j]!s}, which is "
            f"{problem}. Correct it, or use NaN if it is unknown."
        )

    if table.dtype.kind in "iuf":
        amounts = table.astype(float)
    else:
        amounts = np.full(table.shape, np.nan)
        for i, j in zip(*np.nonzero(~pd.isna(table)), strict=True):
            amounts[i, j] = to_float(table[i, j])
            if np.isnan(amounts[i, j]):
                raise refuse(i, j, "not a number")
    huge = np.abs(amounts) > MAX_AMOUNT
    if huge.any():
        i, j = np.argwhere(huge)[0]
        raise refuse(i, j, f"infinite or beyond the limit of {MAX_AMOUNT:g}")
    return amounts


def to_float(cell: Any) -> float:
    """Return the number in a cell, or NaN if it holds anything else."""
    if isinstance(cell, bool | np.bool_ | complex | np.datetime64 | np.timedelta64):
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def increments(cumulative: FloatArray) -> FloatArray:
    return np.diff(cumulative, axis=1, prepend=0.0)


def per_origin_or_cell(values: Any, grid: Grid, name: str, *, signed: bool = False) -> FloatArray:
    """Return non-negative numbers by origin, shape ``(n, 1)``, or by cell, shape ``(n, m)``.

    Labelled input is matched by label; anything else is taken in time order. A table may be
    wider than the triangle, to reach into a tail. With ``signed`` the numbers may be negative, as
    a premium in a file sometimes is: a model that needs them then refuses.
    """
    origins, ages = grid.shape
    if isinstance(values, pd.DataFrame):
        values = values.iloc[match_labels(values.index, grid.origins, name, "origin")]
        if values.shape[1] > 1:
            wide = grid.extended(max(ages, values.shape[1]))
            values = values.iloc[:, match_labels(values.columns, wide.ages, name, "age")]
    if np.asarray(values, dtype=object).ndim < 2:
        values = grid.by_origin(values, name)[:, None]
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{name}= must hold numbers, one for each origin or cell.") from None
    if array.ndim != 2 or len(array) != origins or 1 != array.shape[1] < ages:
        raise DataError(
            f"{name}= has shape {np.shape(values)}. Give one number for each of the {origins} "
            f"origins, or a {origins} by {ages} table that covers the future cells too."
        )
    bad = ~(((array >= 0) | signed) & (np.abs(array) <= MAX_AMOUNT))
    if bad.any():
        by_origin = array.shape[1] == 1
        wide = grid.extended(max(ages, array.shape[1]))
        place = grid.name_origins(bad[:, 0]) if by_origin else wide.name_cells(bad)
        negative, least = ("", "") if signed else (", negative", " of zero or more")
        raise DataError(
            f"{name}= is missing{negative} or infinite at {place}. Give a number{least} everywhere, "
            "future cells included."
        )
    return array


def spread(values: FloatArray, grid: Grid, name: str) -> FloatArray:
    """Lay the result of `per_origin_or_cell` over a grid that may reach into a tail."""
    width = grid.shape[1]
    if values.shape[1] >= width:
        return values[:, :width]
    if (values == values[:, :1]).all():
        return np.broadcast_to(values[:, :1], grid.shape)
    raise DataError(
        f"{name}= is given by cell for {values.shape[1]} development periods, so it says nothing "
        f"of the tail. Give a table {width} columns wide, or one number for each origin."
    )


def as_labels(name: str, given: Iterable[Any] | None, own: Any, count: int) -> list[object]:
    """Return the given labels, or a frame's own, or 1, 2, ... as plain Python values."""
    if given is None:
        given = range(1, count + 1) if own is None else own
    if isinstance(given, pd.MultiIndex):
        raise DataError(f"The {name} have several levels of labels. Keep only the period's own.")
    if not isinstance(given, Iterable):
        raise DataError(f"{name}={given!r} must be a list with a label for each of the {name}.")
    labels = given.tolist() if isinstance(given, pd.Index) else list(given)
    if len(labels) != count:
        raise DataError(f"{name}= has {len(labels)} labels for {count} {name}. Give one for each.")
    labels = [pd.Timestamp(x) if isinstance(x, np.datetime64) else x for x in labels]
    if any(pd.isna(label) is True for label in labels):
        raise DataError(f"One of the {name} has no label. Label it, or remove it.")
    return [label.item() if isinstance(label, np.generic) else label for label in labels]


def in_given_order(exposure: Any, origins: Sequence[object], ages: Sequence[object]) -> Any:
    """Label a plain exposure as the amounts were labelled, so that it is sorted with them."""
    if isinstance(exposure, pd.Series | pd.DataFrame):
        unlabelled = exposure.index.equals(pd.RangeIndex(len(origins))) and 0 not in origins
        if not unlabelled:
            return exposure
    elif isinstance(exposure, Mapping):
        return exposure
    table = np.asarray(exposure, dtype=object)
    if table.shape in ((len(origins),), (len(origins), 1)):
        return pd.Series(table.ravel(), index=origins)
    if table.shape == (len(origins), len(ages)):
        return pd.DataFrame(table, index=origins, columns=ages)
    return exposure
