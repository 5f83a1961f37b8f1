"""Reserves from individual claims: reported, unreported and unexpired."""

from triangle_glm.models.claims.markov import MarkovModel
from triangle_glm.models.claims.model import ClaimsModel

__all__ = ["ClaimsModel", "MarkovModel"]
