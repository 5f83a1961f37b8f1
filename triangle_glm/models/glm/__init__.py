"""Generalised linear models with a log link."""

from triangle_glm.models.glm.model import GLM

__all__ = ["GLM"]
