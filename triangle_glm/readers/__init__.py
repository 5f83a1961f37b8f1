"""Files to triangles."""

from triangle_glm.readers.read import read_triangle

__all__ = ["read_triangle"]
