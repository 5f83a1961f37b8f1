"""Generalised linear models with a log link, and contingency tables."""

from triangle_glm.models.glm.contingency import ContingencyTable
from triangle_glm.models.glm.model import GLM

__all__ = ["GLM", "ContingencyTable"]
