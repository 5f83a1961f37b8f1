"""Models that blend each origin's experience with a prior level for its exposure.

A method is read in its own module: `bornhuetter_ferguson`, `expected_loss`, `buhlmann_straub` or
`counts`. They share the `estimation` of the pattern and the variances, the prediction `errors`, the
`bootstrap` and the `results`.
"""

from triangle_glm.models.credibility.bornhuetter_ferguson import (
    Benktander,
    BornhuetterFerguson,
    CapeCod,
)
from triangle_glm.models.credibility.buhlmann_straub import BuhlmannStraub, HesselagerWitting
from triangle_glm.models.credibility.counts import Credibility, PoissonGamma, RandomWalkCredibility
from triangle_glm.models.credibility.expected_loss import ExpectedLoss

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
]
