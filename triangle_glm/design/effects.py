"""Quantities that any log-linear fit implies: its pattern, calendar effects and price index."""

from __future__ import annotations

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import hankel_basis
from triangle_glm.design.matrix import Design, Rectangle, linked
from triangle_glm.errors import ModelError
from triangle_glm.triangles.grid import Grid


def development_table(
    grid: Grid, amount: FloatArray, slope: FloatArray, covariance: FloatArray, *, by: str = "age"
) -> pd.DataFrame:
    """Return the pattern of the fitted rectangle, with delta-method errors (Verrall 1989, 2.8).

    ``amount`` has each age's fitted total, and ``slope`` its gradient in the coefficients.

    ``share`` is an age's part of the ultimate and ``developed`` the running sum of the shares.
    ``factor`` leads from the age before, and is 1 at the first age. If the origins' patterns
    differ, this is the pattern of their sum. ``by="origin"`` is that of the transposed rectangle.
    A factor is NaN where nothing had developed before.
    """
    by_age = by == "age"
    to_date, to_date_slope = amount.cumsum(), slope.cumsum(axis=0)
    before = np.maximum(np.arange(len(amount)) - 1, 0)
    last = np.full(len(amount), -1)
    ratios = {
        "factor": (to_date, to_date_slope, before),
        "share": (amount, slope, last),
        "developed": (to_date, to_date_slope, last),
    }
    columns = {}
    for name, (top, top_slope, under) in ratios.items():
        bottom = np.where(to_date[under] == 0, np.nan, to_date[under])
        columns[name] = top / bottom
        gradient = (top_slope - columns[name][:, None] * to_date_slope[under]) / bottom[:, None]
        columns[f"{name}_se"] = standard_errors(gradient, covariance)
    table = pd.DataFrame(columns, index=grid.age_index() if by_age else grid.origin_index())
    if by_age:
        table["step"] = ["", *grid.step_labels()]
    return table


def calendar_table(design: Design, params: FloatArray, covariance: FloatArray) -> pd.DataFrame:
    """Return the log effect of each observed diagonal under ``hankel(calendar)``, with errors."""
    columns = design.terms.get("hankel(calendar)")
    if columns is None:
        raise ModelError(
            f"The formula {design.formula.text!r} has no calendar effects. Add hankel(calendar)."
        )
    basis = hankel_basis(design.diagonals, design.seasons)
    return pd.DataFrame(
        {
            "effect": basis @ params[columns],
            "se": standard_errors(basis, covariance[np.ix_(columns, columns)]),
        },
        index=design.grid.calendar_index(design.diagonals),
    )


def separation_table(
    rectangle: Rectangle, cells: BoolArray, params: FloatArray, covariance: FloatArray
) -> pd.DataFrame:
    """Split log means into an age effect and a calendar effect, and return the second as an index.

    The model is ``mean = exposure * share[dev] * index[calendar]`` (Neuhaus 2014, 12.3) on
    ``cells``. With development finer than origin, the data cannot tell a seasonal index from the
    shares, so the index gets the same average distance from its trend in every season.
    """
    grid, (origin, dev) = rectangle.grid, np.nonzero(cells)
    matrix = rectangle.rows(origin, dev)
    diagonals, position = np.unique(grid.calendar[cells], return_inverse=True)
    dummies = _linalg.beside(
        [_linalg.indicators(position, len(diagonals)), _linalg.indicators(dev, grid.shape[1])]
    )
    inverse = np.linalg.pinv(_linalg.gram(dummies), 1e-11, hermitian=True)
    split, allowed = inverse @ _linalg.dense(dummies.T @ matrix), 1e-7 * _linalg.largest(matrix, 0)
    if any(
        (np.abs(dummies[block] @ split - _linalg.dense(matrix[block])) > allowed).any()
        for block in _linalg.blocks(*matrix.shape)
    ):
        raise ModelError(
            "The separation method needs a mean that depends on age and calendar period alone, and "
            "this formula has origin effects too. Fit 'origin + column + hankel(calendar)'."
        )
    table = np.zeros((len(diagonals), grid.shape[1]), dtype=bool)
    table[position, dev] = True
    blocks = len(set(linked(table, table)[0]))
    if blocks > len(set(diagonals % grid.steps)) or blocks == len(diagonals):
        raise ModelError(
            "Too few ages have claims in more than one calendar period to link the periods into "
            "one index. Use a triangle with more origins."
        )
    logs = split[: len(diagonals)]
    seasons = np.eye(grid.steps)[diagonals % grid.steps]
    logs = logs - seasons @ np.linalg.lstsq(np.c_[seasons, diagonals], logs, rcond=None)[0][:-1]
    level = logs - logs[-1]
    change = np.vstack([level[:1] * 0, np.diff(logs, axis=0) / np.diff(diagonals)[:, None]])
    index, growth = np.exp(level @ params), np.exp(change @ params)
    growth[0] = np.nan
    return pd.DataFrame(
        {
            "price_index": index,
            "price_index_se": index * standard_errors(level, covariance),
            "rate": growth - 1,
            "rate_se": growth * standard_errors(change, covariance),
        },
        index=grid.calendar_index(diagonals),
    )


def hankel_note(design: Design) -> str:
    future = "go on from the last as a random walk, with its error"
    future = future if design.formula.calendar_walks else "are taken as zero, with no error"
    return (
        "Calendar effects have zero sum and zero trend over the observed diagonals. Future ones "
        f"{future}: the past trend continues through the other terms."
    )


def standard_errors(gradient: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return the error of each quantity whose gradient in the coefficients is a row."""
    return np.sqrt(np.maximum(((gradient @ covariance) * gradient).sum(axis=1), 0.0))
