"""One equation in state-space form, stepping by origin.

An origin observes its responses at every step. The state holds, for each step, the segment's
pattern, the effect of the calendar year that the origin meets there, and the lasting departure.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from triangle_glm._typing import FloatArray
from triangle_glm.models.joint.equation import Effects, decay
from triangle_glm.models.joint.history import History
from triangle_glm.models.joint.prior import Constants

STATES = ("pattern", "calendar", "departure")


class System(NamedTuple):
    """The matrices that do not vary, then the responses' means and variances by step and origin."""

    design: FloatArray
    transition: FloatArray
    selection: FloatArray
    state_cov: FloatArray
    start: FloatArray
    means: FloatArray
    variances: FloatArray


def system(history: History, own: Constants, params: FloatArray, origins: int) -> System:
    """Return the system; a step whose opening amounts are unknown is given the usual ones."""
    sigma, departure, drift = params
    count = history.grid.shape[1] - 1
    steps, same = np.arange(count), np.eye(count)
    pattern = (drift * own.pattern) ** 2 * decay(own.age_correlation, steps, steps)
    calendar = (drift * own.calendar) ** 2 * decay(own.calendar_correlation, steps, steps)
    lasting = Effects(own, history.grid, departure).lasting(steps, steps)
    # The next origin meets the same calendar years a step earlier, and one new one.
    shift = np.eye(count, k=1)
    shift[-1, -1] = own.calendar_correlation
    renewed = (drift * own.calendar) ** 2 * (1 - own.calendar_correlation**2)
    means, scales = _responses(history, own, origins)
    return System(
        design=np.hstack([same] * len(STATES)),
        transition=block_diag(own.origin_correlation * same, shift, same),
        selection=np.eye(3 * count)[:, [*steps, 2 * count - 1]],
        state_cov=block_diag((1 - own.origin_correlation**2) * pattern, renewed),
        start=block_diag(pattern, calendar, lasting),
        means=means.T,
        variances=(sigma * scales.T) ** 2,
    )


def _responses(history: History, own: Constants, origins: int) -> tuple[FloatArray, FloatArray]:
    """Return the prior mean and the noise's scale by origin and step, for later origins too."""
    origin, step = np.indices((origins, history.grid.shape[1] - 1))
    like = np.minimum(origin, len(history.volume) - 1)
    known = history.amounts_or_usual[:, like, step]
    paid, incurred = np.where(origin == like, known, history.usual[:, step])
    opening = history.opening(like, step, paid, incurred)
    return opening.mean(own), opening.scale(own)
