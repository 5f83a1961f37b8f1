"""Run-off triangles, their periods and their grains."""

from triangle_glm.triangles.triangle import Triangle

__all__ = ["Triangle"]
