"""Quantities that any log-linear fit implies: its development pattern and calendar effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.design.matrices import Design, Rectangle
from triangle_glm.design.terms import hankel_basis
from triangle_glm.errors import ModelError, warn


def development_table(
    rectangle: Rectangle, mean: FloatArray, covariance: FloatArray
) -> pd.DataFrame:
    """Return the pattern of the fitted rectangle, with delta-method errors (Verrall 1989, 2.8).

    ``share`` is an age's part of the ultimate and ``developed`` the running sum of the shares.
    ``factor`` leads from the age before, and is 1 at the first age. If the origins' patterns
    differ, this is the pattern of their sum.
    """
    amount = mean.sum(axis=0)
    slope = np.einsum("ij,ijp->jp", mean, rectangle.matrix)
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
        columns[f"{name}_se"] = _errors(gradient, covariance)
    table = pd.DataFrame(columns, index=rectangle.grid.age_index())
    undefined = table.isna().any(axis=1).to_numpy()
    if undefined.any():
        warn(
            f"The pattern or its error is NaN at {rectangle.grid.name_ages(undefined)}: nothing "
            "had developed before, or the dispersion is unknown."
        )
    return table


def calendar_table(design: Design, params: FloatArray, covariance: FloatArray) -> pd.DataFrame:
    """Return the log effect of each observed diagonal under ``hankel(calendar)``, with errors."""
    columns = design.terms.get("hankel(calendar)")
    if columns is None:
        raise ModelError(
            f"The formula {design.formula.text!r} has no calendar effects. Add hankel(calendar)."
        )
    basis = hankel_basis(design.diagonals)
    return pd.DataFrame(
        {
            "effect": basis @ params[columns],
            "se": _errors(basis, covariance[np.ix_(columns, columns)]),
        },
        index=design.grid.calendar_index(design.diagonals),
    )


HANKEL_NOTE = (
    "Calendar effects have zero sum and zero trend over the observed diagonals. Future ones are "
    "taken as zero, with no error: the past trend continues through the other terms."
)


def _errors(gradient: FloatArray, covariance: FloatArray) -> FloatArray:
    return np.sqrt(np.maximum(((gradient @ covariance) * gradient).sum(axis=1), 0.0))
