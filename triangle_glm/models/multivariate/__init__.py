"""Chain ladders of several triangles whose development is correlated."""

from triangle_glm.models.multivariate.model import MultivariateChainLadder

__all__ = ["MultivariateChainLadder"]
