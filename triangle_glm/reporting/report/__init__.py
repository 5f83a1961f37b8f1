"""One file with everything behind a reserve, as a web page or a workbook."""

from triangle_glm.reporting.report.analysis import Analysis, analyse
from triangle_glm.reporting.report.write import check_path, save, write_report

__all__ = ["Analysis", "analyse", "check_path", "save", "write_report"]
