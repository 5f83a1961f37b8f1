"""Claim records, with their three time axes: accident, report and payment."""

from triangle_glm.triangles.claims.claims import Claims

__all__ = ["Claims"]
