"""Growth curves fitted to the increments by maximum likelihood (Clark 2003)."""

from triangle_glm.models.clark.model import Clark

__all__ = ["Clark"]
