"""Recoveries on a gross reserve, under a quota share and then an excess of loss on each claim.

These are the three rules of Neuhaus (2014) chapter 13, with 13.2 as an option in place of the third.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.distributions import Sizes
from triangle_glm.models.claims.histories import tabulate
from triangle_glm.models.claims.projection import Projection
from triangle_glm.models.claims.setup import Setup
from triangle_glm.triangles.claims.ledger import diagonals


def recoveries(
    setup: Setup,
    reported: Projection,
    unreported: Projection,
    share: float,
    retention: float,
    sizes: Sizes | None,
) -> pd.DataFrame:
    """Return the table by origin. Without ``sizes``, unreported claims stay under the retention."""
    origins = setup.grid.shape[:1]
    rbns, ibnr = (tabulate(p.origin, p.mean.sum(axis=1), origins) for p in (reported, unreported))
    gross, on_reported, on_unreported = rbns + ibnr, np.zeros(origins), np.zeros(origins)
    if retention < np.inf:
        on_reported = _on_case_estimates(setup, share, retention)
        if sizes is not None:
            ceded = _part_above(sizes, unreported, retention / share) * unreported.mean.sum(axis=1)
            on_unreported = share * tabulate(unreported.origin, ceded, origins)
    # The model may expect less than the large claims' estimates, and no more can be recovered.
    on_reported = np.minimum(on_reported, np.maximum(share * gross - on_unreported, 0.0))
    ceded = (1 - share) * gross + on_reported + on_unreported
    columns = {
        "gross": gross,
        "quota_share": (1 - share) * gross,
        "excess_reported": on_reported,
        "excess_unreported": on_unreported,
        "recoveries": ceded,
        "net": gross - ceded,
    }
    return pd.DataFrame(columns, index=setup.grid.origin_index())


def _on_case_estimates(setup: Setup, share: float, retention: float) -> FloatArray:
    """Return what each origin's claims will pass the retention by, less what they already have."""
    ledger = setup.ledger
    if ledger.grouped or (ledger.case is None and setup.estimates is None):
        raise DataError(
            "Recoveries over a retention need each claim's own estimate: single claims with case=, "
            "or estimates=. With payments alone, fit claims.ceded(...)."
        )
    paid = tabulate(ledger.claim, ledger.paid, ledger.size.shape)
    unpaid = ledger.outstanding if setup.estimates is None else setup.estimates
    before, after = (
        np.maximum(share * amount - retention, 0.0) for amount in (paid, paid + unpaid)
    )
    return tabulate(diagonals(setup.grid, ledger.accident), after - before, setup.grid.shape[:1])


def _part_above(sizes: Sizes, cohorts: Projection, limit: float) -> FloatArray:
    """Return the part of each cohort's cost that lies above a limit on each claim."""
    whole, part = sizes.moments(np.inf)[0], np.zeros(len(cohorts.origin))
    if not np.isfinite(whole).all():
        raise ModelError("The fitted distribution has no mean to share. Choose another method=.")
    # The sizes are at the latest origin's level, so a fixed limit is higher for an earlier one.
    for level in np.unique(cohorts.level):
        own = cohorts.level == level
        part[own] = divide(whole - sizes.moments(limit / level)[0], whole)[cohorts.band[own]]
    return part
