"""Models of the ratios between successive cumulative amounts."""

from triangle_glm.models.link_ratio.hertig import Hertig
from triangle_glm.models.link_ratio.mack import Mack

__all__ = ["Hertig", "Mack"]
