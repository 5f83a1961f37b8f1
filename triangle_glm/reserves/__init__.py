"""The reserve that every model returns, from two moments or from draws."""

from triangle_glm.reserves.reserve import Reserve
from triangle_glm.reserves.sample import ReserveSample

__all__ = ["Reserve", "ReserveSample"]
