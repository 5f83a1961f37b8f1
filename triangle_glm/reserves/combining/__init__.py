"""The sum of several lines' reserves."""

from triangle_glm.reserves.combining.combination import Combination, CombinedSample
from triangle_glm.reserves.combining.combine import combine, common_measure

__all__ = ["Combination", "CombinedSample", "combine", "common_measure"]
