"""The part of a reserve that emerges within some months of the valuation."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.earned import thinned
from triangle_glm.reserves.reserve import Reserve, moments_of, with_moments
from triangle_glm.timeline.interpolation import developed_at


def within(reserve: Reserve, months: int, *, builds_on_latest: bool) -> Reserve:
    """Return what an analytic reserve expects in the next ``months``, with its errors.

    A period that ends after them is split along the origin's own interpolated development. Its
    claims fall on either side independently; the error of the interpolation is not counted.
    """
    cells, whole = reserve.future, moments_of(reserve)
    periods, rest = divmod(months, cells.grid.dev_months)
    weights, dispersion = 1.0 * (cells.ahead < periods), np.zeros(len(cells))
    if rest:
        split = cells.ahead == periods
        origins, size = cells.origin[split], np.abs(whole.mean[split])
        weights[split] = [
            _early_part(cells, whole.mean, k, rest) for k in np.flatnonzero(split).tolist()
        ]
        variance = whole.process.variances(1.0 * split, *cells.groups("origin"))[origins]
        # A chain of factors also counts the noise in the latest amount as process variance.
        to_date = np.abs(np.nan_to_num(cells.latest[origins])) if builds_on_latest else 0 * size
        scale = size * (1 + np.divide(size, to_date, out=np.zeros(len(size)), where=to_date > 0))
        dispersion[split] = np.divide(variance, scale, out=np.zeros(len(size)), where=scale > 0)
    return with_moments(reserve, thinned(whole, weights, dispersion))


def _early_part(cells: FutureCells, mean: FloatArray, cell: int, months: int) -> float:
    """Return the share of a cell that falls in its first ``months``."""
    grid, origin = cells.grid, cells.origin[cell]
    own, latest = cells.origin == origin, np.nan_to_num(cells.latest[origin])
    start = grid.latest_months[origin] + grid.dev_months * cells.ahead[cell]
    before, ultimate = (
        latest + mean[own & (cells.dev < cells.dev[cell])].sum(),
        latest + mean[own].sum(),
    )
    if start <= 0 or not ultimate or abs(mean[cell]) <= 1e-9 * abs(ultimate):
        return months / grid.dev_months
    knots, shares = (
        start + np.array([0.0, grid.dev_months]),
        np.array([before, before + mean[cell]]),
    )
    reached = developed_at(knots[:1] + months, knots, shares / ultimate, grid.origin_months)[0]
    return float((reached * ultimate - before) / mean[cell])
