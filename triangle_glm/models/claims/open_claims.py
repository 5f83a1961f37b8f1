"""The least uncertainty that open case estimates carry.

The model gives every claim of a cohort the same variance, open or closed. At late lags that is
nearly nothing, since nearly all have closed, and an origin's few open claims would count as certain.
"""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.claims.histories import Histories

# Until claims have closed, an estimate is taken to be 50% out. That counts as five of them.
_PRIOR_ERROR = 0.5
_PRIOR_CLAIMS = 5


def case_variances(histories: Histories) -> FloatArray:
    """Return ``k * sum(case**2)`` by origin and delay.

    ``k = sum((paid later - case)**2) / sum(case**2)``, over the estimates that stood at the end of a
    period on claims that have since closed.
    """
    claim, outstanding = histories.claim, histories.outstanding
    closed = (outstanding == 0)[claim]
    claim, changes = claim[closed], histories.incurred[closed]
    moves = changes - histories.paid[closed]
    # Running totals over all entries serve, since each closed claim's moves add up to zero.
    case, revised = moves.cumsum(), changes.cumsum()
    last = np.cumsum(np.bincount(claim))[claim] - 1
    stood = np.abs(case) > 1e-9 * np.abs(moves).max(initial=0.0)
    case, missed = case[stood], (revised[last] - revised)[stood]
    weight = len(case) / (len(case) + _PRIOR_CLAIMS)
    own = missed @ missed / (case @ case) if weight else 0.0
    return (weight * own + (1 - weight) * _PRIOR_ERROR**2) * histories.by_cohort(outstanding**2)
