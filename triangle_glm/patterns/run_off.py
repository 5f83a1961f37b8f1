"""The timing of a tail whose size alone is known."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.timeline.interpolation import monthly_decay
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.grid import Grid

_HORIZON_MONTHS = 1200
# Once no more than this part of a tail is left, it is paid with the last period shown.
REMAINDER = 1e-4


def run_off(developed: FloatArray, grid: Grid, decay: float | None = None) -> FloatArray:
    """Return the part of a tail that falls in each later period; the parts add up to 1.

    ``developed`` is the share of the ultimate, tail included, at the end of each period so far.
    What is left goes on falling as it did in the last of them, as in `Pattern.at`, or else by
    ``decay`` a period.
    """
    if decay is None:
        months = grid.dev_months * np.arange(float(len(developed)))
        decay = monthly_decay(months, developed) ** grid.dev_months
    timing = decay ** np.arange(max(horizon(grid) - max(len(developed) - grid.shape[1], 0), 1))
    return gather_remainder(timing / timing.sum())


def horizon(grid: Grid) -> int:
    """Return the periods for which a tail runs unless told otherwise: 100 years."""
    return max(min(_HORIZON_MONTHS // grid.dev_months, MAX_PERIODS - grid.shape[1]), 1)


def gather_remainder(parts: FloatArray) -> FloatArray:
    """Shorten a run of amounts by adding its negligible end to the last one kept."""
    left = np.abs(parts)[::-1].cumsum()[::-1]
    return in_periods(parts, max(int((left > REMAINDER * left[0]).sum()), 1))


def in_periods(parts: FloatArray, periods: int) -> FloatArray:
    """Return a run of amounts over so many periods, the last of which takes all the later ones."""
    period = np.minimum(np.arange(len(parts)), periods - 1)
    return np.bincount(period, parts, periods).astype(float)
