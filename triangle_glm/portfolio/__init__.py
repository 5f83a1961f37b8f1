"""Many triangles at once."""

from triangle_glm.portfolio.book import Portfolio

__all__ = ["Portfolio"]
