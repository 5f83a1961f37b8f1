"""The chain ladder's levels and shares from a triangle's margins; arrays may have a leading axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm._findings import Finding
from triangle_glm._typing import FloatArray
from triangle_glm.models.glm.problem import exact_sums
from triangle_glm.triangles.grid import Grid

_OTHER_MODELS = "Use a model that leans on exposure, such as BornhuetterFerguson"


class Margins(NamedTuple):
    """The fit, which means nothing where one of the ``refusals`` holds.

    Attributes
    ----------
    ultimate, to_date : ndarray
        By origin: its expected total, and the share of that which is past.
    share, before, after : ndarray
        By age: its share of the ultimate, and the amounts before and after it of the origins that
        have reached it.
    """

    ultimate: FloatArray
    to_date: FloatArray
    share: FloatArray
    before: FloatArray
    after: FloatArray
    refusals: tuple[Finding, Finding]


def over(top: FloatArray | float, bottom: FloatArray) -> FloatArray:
    """Divide, with zero where the divisor is zero."""
    return np.asarray(top / np.where(bottom == 0, np.inf, bottom))


def fit_margins(amount: FloatArray, geometry: Grid) -> Margins:
    """Fit increments that are all known, and zero in the future."""
    paid, latest, past = exact_sums(amount, -2), exact_sums(amount, -1), ~geometry.future
    after = (amount.cumsum(axis=-1) * past).sum(axis=-2)
    before = after - paid
    rounding = 1e-13 * (np.abs(amount).cumsum(axis=-1) * past).sum(axis=-2)
    after[np.abs(after) <= rounding] = 0.0
    before[np.abs(before) <= rounding] = 0.0
    inverse_factor = np.where(after == 0, 1.0, over(before, after))
    developed = np.ones_like(after)
    developed[..., :-1] = inverse_factor[..., :0:-1].cumprod(axis=-1)[..., ::-1]
    share = developed * over(paid, after)
    share[..., 0] = developed[..., 0]
    to_date = developed[..., geometry.lengths - 1]

    unusable = (before != 0) & (np.sign(before) != np.sign(after))
    stranded = (to_date == 0) & (latest != 0)
    jump = (before == 0) & (after != 0) & (np.arange(geometry.shape[1]) > 0)
    not_positive = Finding(
        "error",
        unusable.any(axis=-1),
        lambda grid, k: (
            f"At {grid.name_ages(unusable[k])} the cumulative total falls to zero or changes sign, "
            f"so the development factor is not positive. Check the data. {_OTHER_MODELS}."
        ),
    )
    infinite = Finding(
        "error",
        stranded.any(axis=-1),
        lambda grid, k: (
            f"At {grid.name_ages(jump[k])} the cumulative total rises from zero, so the development "
            f"factor is infinite and {grid.name_origins(stranded[k])} cannot be projected. "
            f"{_OTHER_MODELS}."
        ),
    )
    return Margins(over(latest, to_date), to_date, share, before, after, (not_positive, infinite))
