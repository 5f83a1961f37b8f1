"""Paid and incurred amounts forecast together, by developing the case reserves."""

from triangle_glm.models.joint.model import KalmanPaidIncurred
from triangle_glm.models.joint.results import KalmanPaidIncurredResults

__all__ = ["KalmanPaidIncurred", "KalmanPaidIncurredResults"]
