"""The link ratios of `triangle_glm.patterns`, under the names that other families still import."""

from triangle_glm.patterns.links import (
    ROUNDING,
    Estimates,
    Links,
    multiplier,
    name_links,
    variance_scale,
    weighted_factors,
)
from triangle_glm.patterns.selection import most_recent
from triangle_glm.patterns.sigmas import complete_variances

__all__ = [
    "ROUNDING",
    "Estimates",
    "Links",
    "complete_variances",
    "most_recent",
    "multiplier",
    "name_links",
    "variance_scale",
    "weighted_factors",
]
