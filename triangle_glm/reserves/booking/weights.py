"""Reading a selection's weights."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, listing, nearest
from triangle_glm.reserves.matching import amounts_by_origin
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.grid import Grid

_ROUNDING = 1e-6


def weight_table(given: Any, names: Sequence[Any], grid: Grid, typed: BoolArray) -> FloatArray:
    """Return weights by origin and method, which are zero where the ultimate is ``typed`` in."""
    table = _table(given, names, grid)
    table[np.isnan(table) | typed[:, None]] = 0.0
    if (table < 0).any():
        row, column = np.argwhere(table < 0)[0]
        raise DataError(
            f"The weight of {names[column]} for origin {show(grid.origins[row])} is "
            f"{table[row, column]:g}. Weights cannot be negative."
        )
    sums = table.sum(axis=1)
    if (wrong := ~(np.abs(sums - 1) <= _ROUNDING) & ~typed).any():
        found = listing(dict.fromkeys(f"{x:.7g}" for x in sums[wrong]))
        raise DataError(
            f"The weights of {grid.name_origins(wrong)} add up to {found}. Make each origin's add "
            "up to 1, writing 50% as 0.5, or type its ultimate in ultimates=."
        )
    return np.asarray(table / np.where(typed, 1.0, sums)[:, None])


def _table(given: Any, names: Sequence[Any], grid: Grid) -> FloatArray:
    shape = (grid.shape[0], len(names))
    if isinstance(given, Mapping) and _is_by_origin(given, names):
        methods = dict.fromkeys(name for row in given.values() for name in dict(row))
        given = {name: {k: row.get(name) for k, row in given.items()} for name in methods}
    if isinstance(given, Mapping | pd.Series | pd.DataFrame):
        return _by_method(given, names, grid)
    try:
        table = np.array(given, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape != shape:
        raise DataError(
            f"weights= must be a table of {shape[0]} origins by {shape[1]} methods, or a mapping "
            f"such as {{{names[0]!r}: 1}}."
        )
    return table


def _is_by_origin(given: Mapping[Any, Any], names: Sequence[Any]) -> bool:
    rows = [row for row in given.values() if isinstance(row, Mapping | pd.Series)]
    return (
        len(rows) == len(given)
        and not all(key in names for key in given)
        and any(key in names for row in rows for key in dict(row))
    )


def _by_method(given: Any, names: Sequence[Any], grid: Grid) -> FloatArray:
    table, seen = np.zeros((grid.shape[0], len(names))), set()
    # A frame that was given no index has its rows in the order of the origins.
    unlabelled = (
        isinstance(given, pd.DataFrame)
        and isinstance(given.index, pd.RangeIndex)
        and given.index.equals(pd.RangeIndex(grid.shape[0]))
    )
    for name, weights in given.items():
        if name not in names or name in seen:
            problem = "twice" if name in seen else "which is not a method"
            raise DataError(
                f"weights= names {name}, {problem}.{nearest(name, names) * (name not in seen)} "
                f"Give a column to each of {listing(names)}, and a row to each origin."
            )
        seen.add(name)
        if isinstance(weights, numbers.Real):
            weights = [weights] * grid.shape[0]
        table[:, names.index(name)] = amounts_by_origin(
            weights.to_numpy() if unlabelled else weights, grid, f"The weight of {name}"
        )
    return table
