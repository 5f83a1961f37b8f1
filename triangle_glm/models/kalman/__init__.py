"""The Kalman models, which subclass statsmodels' ``MLEModel``, and the choice of a calibrated one.

Verrall's three, `chain_ladder`, `hoerl` and `lattice`, model log increments and share `random_walk`.
`link_ratio` and `paid_incurred` are Bayesian, and their intervals are calibrated on real outcomes.

Which of those two to use is decided here, without importing statsmodels. The rule is fixed, since
choosing by a triangle's own past scores did worse on real outcomes.
"""

from __future__ import annotations

import numpy as np

from triangle_glm.errors import remedy
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment, measure

JOINT, LINK_RATIO = "kalman_paid_incurred", "kalman_link_ratio"
# Case reserves below this part of the later payments are as good as none.
_LEAST_CASE = 0.05


def has_case_reserves(data: Triangle | Segment) -> bool:
    """Return whether there are incurred amounts, and they look like paid plus case reserves."""
    return (
        isinstance(data, Segment) and data.incurred is not None and not unreal_case_reserves(data)
    )


def calibrated_models(data: Triangle | Segment) -> tuple[str, ...]:
    """Return the models in the order in which to try them."""
    return (JOINT, LINK_RATIO) if has_case_reserves(data) else (LINK_RATIO,)


def unreal_case_reserves(segment: Segment) -> str | None:
    """Return the reason that incurred less paid cannot be case reserves; None if it can."""
    paid = segment.paid.arrays.cumulative
    incurred = measure(segment, "incurred", "KalmanPaidIncurred").arrays.cumulative
    # Each period's balance counts for the part of a year for which it is held.
    case = (incurred - paid) * segment.grid.dev_months / 12
    paid = np.where(np.isnan(case), np.nan, paid)
    held, owed = np.nansum(np.maximum(case, 0)), np.nansum(np.maximum(-case, 0))
    if owed > held:
        return (
            "Incurred is mostly below paid, so the case reserves are negative and cannot be "
            "developed. Check that the two are not swapped, and that incurred is paid plus case "
            "reserves and not the case reserves alone."
        )
    if held <= _LEAST_CASE * np.nansum(np.maximum(np.diff(paid, axis=1), 0)):
        return (
            "Incurred is the same as paid, or nearly, so there are no case reserves to develop. "
            f"Use a model of the paid triangle, such as {link_ratio_model()}."
        )
    return None


def link_ratio_model() -> str:
    """Return the name of `KalmanLinkRatio` in the interface in use, for a message."""
    return remedy("KalmanLinkRatio", command=LINK_RATIO, review=LINK_RATIO)
