"""The reserve that every model returns, with its simulation, selections and sums."""

from triangle_glm.reserves.reserve import Reserve, ReserveSample

__all__ = ["Reserve", "ReserveSample"]
