"""The influence of each cell on the reserve (Verrall 1989, 6.1).

The effect of a cell ``y`` is the change in the total reserve ``R`` when ``y`` becomes
``(1 + change) y``. It is ``change * y * dR/dy`` for a model that has a gradient. Any other model is
refitted for each cell.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._options import checked_number
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import (
    DataError,
    ModelError,
    TriangleError,
    silenced,
    warn,
)
from triangle_glm.models import registry
from triangle_glm.models.base import Results
from triangle_glm.models.batch import whole_reserve
from triangle_glm.models.spec import fitted_like, rebuilt
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import select_cells
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import altered, on_grid

# Refits times cells. Link-ratio and credibility models fit in about a millisecond.
_BUDGET, _BUDGET_IF_QUICK, _FEWEST_REFITS = 15_000, 700_000, 10
# The change in a whole band of cells, which is small so that its effect is nearly linear.
_PROBE = 0.01


def influence_table(
    fit: Results, change: Any, cells: Any, dev_periods: int | None, effort: float = 1.0
) -> pd.DataFrame:
    """Return the table of `Results.influence`, with a share of the usual ``effort`` on quick refits."""
    meaning = (
        "a part of each amount, from -1 to 100 and not zero: write a rise of 10% as change=0.1"
    )
    if not (change := checked_number("change", change, meaning, -1, 100)):
        raise DataError(f"change=0 must be {meaning}.")
    grid, amounts = fit.triangle.grid, _as_given(fit).arrays.incremental
    reserve = whole_reserve(fit, dev_periods)
    chosen, slopes = np.abs(amounts) > 0, None
    if cells is None:
        slopes = fit.gradient(reserve.future)
    else:
        named = select_cells(grid, cells, None, None)
        if (empty := named & ~chosen).any():
            raise DataError(
                f"The increment is zero or unknown at {grid.name_cells(empty)}, so no part of it "
                "can be added. Name other cells."
            )
        chosen = named
    if slopes is not None:
        effect = change * (slopes * amounts)[chosen]
    elif not isinstance(fit.model.inputs, Triangle | Segment):
        raise ModelError(
            f"{type(fit.model).__name__} is not fitted to a triangle, so no single cell can be "
            "changed. Ask a model of its triangle, as in tg.Mack(fit.triangle).fit().influence()."
        )
    else:
        effects = partial(_refitted_effects, fit, partial(_total, dev_periods, cells is not None))
        chosen = _affordable(fit, chosen, effort, effects) if cells is None else chosen
        places = np.arange(chosen.size).reshape(chosen.shape)
        effect = effects((places == k for k in places[chosen]), change)
    origin, dev = np.nonzero(chosen)
    columns = {
        "amount": amounts[chosen],
        "effect": effect,
        "share": effect / (abs(reserve.total) or (np.nan if effect.any() else 1.0)),
        "sensitivity": effect / (change * amounts[chosen]),
    }
    index = pd.MultiIndex.from_arrays([grid.origin_index()[origin], grid.age_index()[dev]])
    order = np.argsort(-np.abs(effect), kind="stable")
    return pd.DataFrame(columns, index=index).iloc[order]


def _as_given(fit: Results) -> Triangle:
    """Return the triangle that was fitted, as it stood in its segment before any restatement."""
    return getattr(fit.model.inputs, fit.triangle.arrays.measure or "", fit.triangle)


def _affordable(
    fit: Results, cells: BoolArray, effort: float, effects: Callable[..., FloatArray]
) -> BoolArray:
    """Keep the cells that are likely to matter most, if there are too many to refit for each.

    The guide is the chain ladder's slope in each cell, plus a term for its band of origins and one for
    its band of ages. Those terms match the model's own ``effects`` of a change in each whole band.
    """
    count, triangle = int(cells.sum()), fit.triangle
    most = max(
        int(effort * _BUDGET_IF_QUICK if fit.refits_quickly else _BUDGET) // max(count, 1),
        _FEWEST_REFITS,
    )
    if count <= most:
        return cells
    # Sizes stand in for the amounts, so that the chain ladder exists whatever the data.
    sizes = np.abs(np.nan_to_num(triangle.arrays.incremental))
    sizes = np.where(triangle.grid.future, np.nan, sizes + 1e-6 * sizes.mean())
    with silenced():
        unseen = dict.fromkeys(triangle.grid.ages[triangle.grid.lengths[0] - 1 : -1], 1.0)
        mack: Any = registry.load("mack")
        guide = mack(on_grid(triangle.grid, sizes, cumulative=False), factors=unseen).fit()
        slopes = guide.gradient(guide.future_cells(None))
        # As far as the budget allows, a band is a single origin or age.
        per_axis = 2 * most if fit.refits_quickly else most // 2
        levels = [k * per_axis // (k.max() + 1) for k in np.indices(cells.shape)]
        bands = np.array([cells & (level == k) for level in levels for k in np.unique(level)])
        by_band = effects(bands, _PROBE) / _PROBE
    members, amounts = 1.0 * bands[:, cells], _as_given(fit).arrays.incremental[cells]
    pull = amounts if slopes is None else amounts * slopes[cells]
    missed = np.nan_to_num(by_band - members @ pull)
    terms = np.linalg.lstsq(members * amounts @ members.T, missed, rcond=None)[0]
    pull = np.abs(pull + amounts * (terms @ members))
    kept = np.zeros(cells.shape, dtype=bool)
    kept[tuple(np.argwhere(cells)[np.argsort(-pull, kind="stable")[:most]].T)] = True
    warn(
        f"This model is refitted for each cell, so only the {most} of {count:,} cells that are likely "
        "to matter most were tried. Name any others with cells=[(origin, age)]."
    )
    return kept


def _total(dev_periods: int | None, exact: bool, fit: Results) -> float:
    """Return the reserve of whole origins. Unless it is to be ``exact``, no error is worked out."""
    with silenced():
        cells = fit.future_cells(dev_periods)
        return fit.project(cells).total if exact else float(fit._quick_means(cells).sum())


def _refitted_effects(
    fit: Results, total: Callable[[Results], float], groups: Iterable[BoolArray], change: float
) -> FloatArray:
    """Return the movement in the ``total`` when each group of cells is changed in turn."""
    triangle, totals, reason = _as_given(fit), [], ""
    failed = np.zeros(triangle.shape, dtype=bool)
    for group in groups:
        extra = np.where(group, change * triangle.arrays.incremental, 0.0)
        incremental = triangle.arrays.incremental + extra
        cumulative = triangle.arrays.cumulative + extra.cumsum(axis=1)
        changed: Any = altered(triangle, incremental=incremental, cumulative=cumulative)
        if isinstance(data := fit.model.inputs, Segment):
            # Its other measures stay as they are.
            changed = Segment(**data.measures | {triangle.arrays.measure or "paid": changed})
        try:
            with silenced():
                totals.append(total(fitted_like(rebuilt(fit.model, changed), fit)))
        except TriangleError as error:
            totals.append(np.nan)
            reason, failed = reason or str(error), failed | group
    if reason:
        place = triangle.grid.name_cells(failed)
        warn(f"The model fails after the change at {place}, so the effect is NaN there. {reason}")
    return np.array(totals) - total(fit)
