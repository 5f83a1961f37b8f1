"""Models that blend each origin's experience with a prior level for its exposure."""

from triangle_glm.models.credibility.amounts import BuhlmannStraub, HesselagerWitting
from triangle_glm.models.credibility.counts import Credibility, PoissonGamma, RandomWalkCredibility
from triangle_glm.models.credibility.fixed_weights import Benktander, BornhuetterFerguson, CapeCod

__all__ = [
    "Benktander",
    "BornhuetterFerguson",
    "BuhlmannStraub",
    "CapeCod",
    "Credibility",
    "HesselagerWitting",
    "PoissonGamma",
    "RandomWalkCredibility",
]
