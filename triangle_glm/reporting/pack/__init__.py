"""A review's pack: a workbook with live formulas, or one web page."""

from triangle_glm.reporting.pack.write import write_pack

__all__ = ["write_pack"]
