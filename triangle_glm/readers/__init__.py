"""Files to triangles."""

from triangle_glm.readers.read import read_triangle
from triangle_glm.readers.segments import read_segment

__all__ = ["read_segment", "read_triangle"]
