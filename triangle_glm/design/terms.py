"""The variables and functions that a formula may use."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.triangles.grid import Grid

FACTORS = {"row": "origin", "column": "dev", "diagonal": "calendar"}
VARIABLES = (*FACTORS, *FACTORS.values())
# The names under which a rewritten factor finds every cell's label, and `by_cell`.
LABELS = {factor: f"_label_of_{factor}" for factor in FACTORS}
BY_CELL = "_by_cell"
# Given the bare type, pandas enters warnings.catch_warnings(), which is not safe in threads.
_OBJECT = np.dtype(object)


def level_label(grid: Grid, factor: str, position: int) -> object:
    """Return a factor's level as patsy should print it: whole numbers stay so, the rest is text."""
    if factor == "diagonal":
        label = grid.calendar_label(position)
    else:
        label = (grid.origins if factor == "row" else grid.ages)[position]
    if isinstance(label, pd.Timestamp):
        return label.date().isoformat()
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def cell_positions(grid: Grid, origin: IntArray, dev: IntArray) -> dict[str, IntArray]:
    return {"origin": origin, "dev": dev, "calendar": grid.steps * origin + dev}


def cell_variables(
    grid: Grid, positions: dict[str, IntArray], levels: dict[str, IntArray]
) -> dict[str, Any]:
    """Return the formula's variables; a factor is missing where its level is not in ``levels``."""
    variables: dict[str, Any] = {**positions, BY_CELL: partial(by_cell, grid)}
    last = cell_positions(grid, *(np.array([size - 1]) for size in grid.shape))
    for factor, known in levels.items():
        place, count = positions[FACTORS[factor]], int(last[FACTORS[factor]][0]) + 1
        labels = pd.Index([level_label(grid, factor, k) for k in range(count)], dtype=_OBJECT)
        variables[factor] = _ordered(pd.Index(known).get_indexer(place), labels[known])
        # Rising numbers can be compared with any number; other labels only with one another.
        if labels.inferred_type == "integer" and labels.is_monotonic_increasing:
            variables[LABELS[factor]] = pd.Series(labels.to_numpy(np.int64)[place])
        else:
            variables[LABELS[factor]] = _ordered(place, labels)
    return variables


def _ordered(codes: IntArray, labels: pd.Index) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))


def by_cell(grid: Grid, values: Any, index: Any, typed: str) -> Any:
    """Return ``values[index]`` for a caller's variable, where ``typed`` is the index's code."""
    if isinstance(values, list | tuple | range):
        values = np.asarray(values)
    elif isinstance(values, pd.DataFrame) and isinstance(index, tuple):
        values = values.to_numpy()
    elif isinstance(values, Mapping) and np.ndim(index) == 1:
        values = pd.Series(values)
    if isinstance(values, pd.Series) and typed in ("origin", "dev") and 0 not in values.index:
        # It is labelled as the triangle is, while origin and dev count from 0.
        labels = grid.origins if typed == "origin" else grid.ages
        values = values.loc[list(labels)].reset_index(drop=True)
    found = values[index]
    return found.reset_index(drop=True) if isinstance(found, pd.Series | pd.DataFrame) else found


def hoerl(dev: Any, start: int = 0) -> FloatArray:
    """Return the Hoerl curve's columns ``log(dev + 1)`` and ``dev``, with free earlier levels."""
    if not isinstance(start, numbers.Integral) or not 0 <= start <= 1000:
        raise ModelError(f"hoerl(start={start!r}) needs a development period, counted from 0.")
    dev = np.asarray(dev, dtype=float)
    on_curve = dev >= start
    free = [dev == period for period in range(start)]
    return np.column_stack([*free, np.log1p(dev) * on_curve, dev * on_curve])


def hoerl_names(width: int) -> list[str]:
    return [*(f"dev {period}" for period in range(width - 2)), "log", "linear"]


def hankel_free(diagonals: IntArray, seasons: int = 1) -> BoolArray:
    """Mark the diagonals with a coefficient: all but the last and the first of each season."""
    free = np.ones(len(diagonals), dtype=bool)
    free[np.unique(diagonals % seasons, return_index=True)[1]] = False
    free[np.flatnonzero(free)[-1:]] = False
    return free


def hankel_basis(diagonals: IntArray, seasons: int = 1) -> FloatArray:
    """Map the effects of the free diagonals to all of them, with zero sum and zero trend.

    The other effects follow from the constraints (ter Berg 2005, section 7). With annual origins
    and quarterly ages, a column factor also absorbs whatever repeats every fourth diagonal, so
    the effects then sum to zero within each of the four ``seasons``.
    """
    season, free = diagonals % seasons, hankel_free(diagonals, seasons)
    constraints = np.vstack([np.unique(season)[:, None] == season, diagonals - diagonals[0]])
    basis = np.eye(len(diagonals))[:, free]
    basis[~free] = -np.linalg.solve(constraints[:, ~free], constraints[:, free])
    return basis


class Hankel:
    """The ``hankel(calendar)`` term, as a patsy stateful transform.

    Later diagonals have the last effect if it ``walks``. Any other outside the fit has none.
    """

    def __init__(self, seasons: int, walks: bool) -> None:
        self.seasons, self.walks = seasons, walks
        self.diagonals: IntArray = np.empty(0, dtype=np.int64)

    def memorize_chunk(self, calendar: Any, *options: Any, **named: Any) -> None:
        if options or named:
            raise ModelError("hankel() has one option, written future='walk' or future='zero'.")
        if np.asarray(calendar).dtype.kind not in "iu" or isinstance(calendar, pd.Series):
            raise ModelError(
                "hankel() takes the whole numbers of calendar: write hankel(calendar)."
            )
        self.diagonals = np.union1d(self.diagonals, calendar)

    def memorize_finish(self) -> None:
        if not hankel_free(self.diagonals, self.seasons).any():
            raise ModelError(
                f"hankel() needs {self.seasons + 2} observed diagonals and there are "
                f"{len(self.diagonals)}. Leave the term out."
            )

    def transform(self, calendar: Any) -> FloatArray:
        if self.walks:
            calendar = np.minimum(calendar, self.diagonals[-1])
        position = pd.Index(self.diagonals).get_indexer(np.asarray(calendar))
        # Other diagonals have position -1, which is the added row of zeros.
        return np.pad(hankel_basis(self.diagonals, self.seasons), ((0, 1), (0, 0)))[position]
