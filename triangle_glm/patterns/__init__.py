"""Link ratios, their averages and selections, tails, and the development patterns that they make."""

from triangle_glm.patterns.pattern import Pattern

__all__ = ["Pattern"]
