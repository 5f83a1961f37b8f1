"""The kernel of `triangle_glm.timeline.interpolation`, under the name that others still import."""

from triangle_glm.timeline.interpolation import (
    SLOWEST_DECAY,
    USUAL_DECAY,
    developed_at,
    monthly_decay,
)

__all__ = ["SLOWEST_DECAY", "USUAL_DECAY", "developed_at", "monthly_decay"]
