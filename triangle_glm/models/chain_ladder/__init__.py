"""Models of the ratios between successive cumulative amounts: Mack's, Hertig's and the multivariate."""

from triangle_glm.models.chain_ladder.hertig import Hertig
from triangle_glm.models.chain_ladder.mack import Mack
from triangle_glm.models.chain_ladder.multivariate import MultivariateChainLadder

__all__ = ["Hertig", "Mack", "MultivariateChainLadder"]
