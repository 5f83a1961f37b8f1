"""Spreading each origin's reserve over future calendar periods."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.patterns.links import ROUNDING
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.earned import earned_weights
from triangle_glm.triangles.grid import Grid


def payout_shares(expected: FloatArray, unpaid: FloatArray) -> FloatArray:
    """Return the share of each origin's ``unpaid`` that falls in each period; rows add up to 1.

    The shares are those of the ``expected`` payments, by origin and period. Where recoveries cancel
    much of the payments, such shares would magnify both, so an amount beyond the expected one
    follows the payments alone. An origin with nothing expected is paid in the next period.
    """
    expected = np.pad(expected, ((0, 0), (0, 1))) if not expected.shape[1] else expected
    net, gross = expected.sum(axis=1), np.abs(expected).sum(axis=1)
    within = (unpaid * net > 0) & (np.abs(unpaid) <= np.abs(net) * (1 + 1e-9))
    sound = (np.abs(net) >= gross / 2) | (within & (np.abs(net) > ROUNDING * gross))
    shape = np.where(sound[:, None], expected, np.maximum(expected, 0.0))
    shape[gross == 0, 0] = 1.0
    return np.asarray(shape / shape.sum(axis=1, keepdims=True))


def expected_by_pattern(shares: FloatArray, grid: Grid, earned: FloatArray) -> FloatArray:
    """Return what a unit of each origin's ultimate pays in each future period.

    ``shares`` are those of the development periods. An origin of which only the share ``earned``
    is covered is paid sooner than a whole one.
    """
    width = grid.shape[1]
    cells = FutureCells.of(grid, np.zeros(grid.shape[0])).with_tail(len(shares) - width)
    mean = shares[cells.dev]
    for origin in np.flatnonzero((earned > 0) & (earned < 1)):
        own, share = cells.origin == origin, earned[origin]
        if mean[own].any():
            owed, age = mean[own].sum() - (1 - share), int(grid.latest_months[origin])
            mean[own] *= earned_weights(mean[own], owed, age, grid.dev_months, share)
    return cells.by_period(mean)


def with_flows(cells: FutureCells, flows: FloatArray) -> tuple[FutureCells, FloatArray]:
    """Return cells that reach all the amounts by origin and period, and the amount of each."""
    cells = cells.covering(flows != 0)
    table = np.zeros((len(flows), max(flows.shape[1], cells.periods)))
    table[:, : flows.shape[1]] = flows
    return cells, table[cells.origin, cells.ahead]
