"""Models that blend each origin's experience with a prior level for its exposure."""

from triangle_glm.models.credibility.amounts import BuhlmannStraub, HesselagerWitting
from triangle_glm.models.credibility.counts import Credibility, PoissonGamma, RandomWalkCredibility
from triangle_glm.models.credibility.expected_loss import ExpectedLoss
from triangle_glm.models.credibility.fixed_weights import Benktander, BornhuetterFerguson, CapeCod
from triangle_glm.models.credibility.rate_levels import on_level

__all__ = [
    "Benktander",
    "BornhuetterFerguson",
    "BuhlmannStraub",
    "CapeCod",
    "Credibility",
    "ExpectedLoss",
    "HesselagerWitting",
    "PoissonGamma",
    "RandomWalkCredibility",
    "on_level",
]
