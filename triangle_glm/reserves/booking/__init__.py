"""From several methods to one booked reserve."""

from triangle_glm.reserves.booking.selecting import select
from triangle_glm.reserves.booking.selection import Selection, Workings

__all__ = ["Selection", "Workings", "select"]
