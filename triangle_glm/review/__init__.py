"""A review: one file of judgements, its results, and the step to the next valuation."""

from triangle_glm.review.run import Review

__all__ = ["Review"]
