"""Which model's intervals to trust, for a user who has named none.

The rule is fixed, since choosing by a triangle's own past scores did worse on real outcomes.
"""

from __future__ import annotations

from triangle_glm.models.joint.caveats import unreal_case_reserves
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment

JOINT, LINK_RATIO = "kalman_paid_incurred", "kalman_link_ratio"


def has_case_reserves(data: Triangle | Segment) -> bool:
    """Tell whether there are incurred amounts, and they look like paid plus case reserves."""
    return (
        isinstance(data, Segment) and data.incurred is not None and not unreal_case_reserves(data)
    )


def calibrated_models(data: Triangle | Segment) -> tuple[str, ...]:
    """Return the models in the order in which to try them."""
    return (JOINT, LINK_RATIO) if has_case_reserves(data) else (LINK_RATIO,)
