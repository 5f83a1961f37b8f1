"""Log link ratios with random calendar and origin effects, their variances integrated out."""

from triangle_glm.models.statespace.link_ratio.model import KalmanLinkRatio

__all__ = ["KalmanLinkRatio"]
