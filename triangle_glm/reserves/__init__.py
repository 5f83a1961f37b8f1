"""The reserve that every model returns, and what is made from reserves."""

from triangle_glm.reserves.reserve import Reserve, ReserveSample

__all__ = ["Reserve", "ReserveSample"]
