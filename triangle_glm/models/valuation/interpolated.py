"""Giving back the variation that an interpolated history lacks.

Amounts that were split and joined again at other dates (see `triangles.partial`) are smoother than
real ones, so a model fitted to them finds too small a variance. How much too small is worked out
for increments whose variance is proportional to their mean. With ``b`` the reported shares of the
ultimate and ``w`` their parts before the anniversary, a restated increment is
``(1 - w[j-1]) X[j-1] + w[j] X[j]``. Its variance is ``(1 - w[j-1])**2 b[j-1] + w[j]**2 b[j]``,
where a real one's has no squares.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import note, warn
from triangle_glm.reserves.covariance import Weighted
from triangle_glm.reserves.reserve import Moments
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.arrays import Reported
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.partial import pattern_of


def error_factors(reported: Reported, restated: Grid, *, builds_on_latest: bool) -> FloatArray:
    """Return what each origin's errors must be multiplied by, and say what was assumed."""
    shares, early = pattern_of(reported)
    grid, shares = reported.arrays.grid, np.maximum(np.abs(shares), 1e-12)
    if builds_on_latest:
        factors = _for_link_ratios(grid, shares, early)
    else:
        factors = np.full(grid.shape[0], _for_increments(grid, shares, early))
    _explain(reported, restated, factors, early[0])
    return factors


def _for_increments(grid: Grid, shares: FloatArray, early: FloatArray) -> float:
    """Compare the Pearson statistic about each origin's level with its degrees of freedom."""
    carried, carried_variance = (np.append(0.0, ((1 - early) ** k * shares)[:-1]) for k in (1, 2))
    # On the last diagonal, the part before the anniversary is a real amount.
    own_variance = np.where(grid.calendar == grid.valuation, early, early**2) * shares
    mean = carried + early * shares
    cells = ~grid.future & (mean > 0)
    pearson = ((carried_variance + own_variance) / np.where(mean > 0, mean, 1.0))[cells].sum()
    origins = cells.any(axis=1).sum()
    return float(np.sqrt((cells.sum() - origins) / (pearson - origins))) if pearson > origins else 1


def _for_link_ratios(grid: Grid, shares: FloatArray, early: FloatArray) -> FloatArray:
    """Compare the variance of each step's surprise ``C' - f C`` with a real one's."""
    before = shares.cumsum() - shares
    developed = np.maximum(before + early * shares, 1e-12)
    factor, start, end = developed[1:] / developed[:-1], slice(None, -1), slice(1, None)
    real = developed[start] * factor * (factor - 1)
    last_of = 1 / np.maximum((~grid.future[:, end]).sum(axis=0), 1)
    seen = (factor - 1) ** 2 * before[start] + (1 - factor * early[start]) ** 2 * shares[start]
    seen += (last_of * early[end] + (1 - last_of) * early[end] ** 2) * shares[end]
    ahead = grid.future[:, end] & (early[start] + before[start] > 0)
    real, seen = (ahead @ (variance / developed[end] ** 2) for variance in (real, seen))
    return np.sqrt(np.maximum(np.divide(real, seen, out=np.ones(len(seen)), where=seen > 0), 1.0))


def _explain(reported: Reported, grid: Grid, factors: FloatArray, first_part: float) -> None:
    """Say what the interpolation assumed, as a warning where a whole origin rests on it."""
    old, low, high = reported.arrays.grid, f"{factors.min():.1f}", f"{factors.max():.1f}"
    note(
        f"The last diagonal covers {reported.last_months} of {old.dev_months} months, so the earlier "
        "ones are interpolated to its anniversaries. That smooths them, and the errors are "
        f"multiplied by {low if low == high else f'up to {high}'} to allow for it.",
        topic="interpolated",
    )
    if grid.lengths[-1] == 1 and grid.first_age < old.first_age == old.origin_months:
        warn(
            f"No earlier origin was valued at {grid.first_age} months. The reserve of origin "
            f"{show(grid.origins[-1])} assumes that {first_part:.0%} of the amount "
            f"at {old.first_age} months has come by then, and its error leaves out that this may be "
            "wrong. Valuations at the same time of earlier years, or the payments, would settle it.",
            topic="interpolated",
        )


def widened(moments: Moments, factors: FloatArray) -> Moments:
    """Multiply each cell's errors."""
    mean, process, estimation = moments
    return Moments(mean, Weighted(process, factors), Weighted(estimation, factors))
