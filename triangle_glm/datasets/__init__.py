"""The papers' triangles."""

from triangle_glm.datasets._registry import load, sources

__all__ = ["load", "sources"]
