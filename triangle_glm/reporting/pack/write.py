"""Choosing a pack's format from its file name, and saving it."""

from __future__ import annotations

import os
from pathlib import Path

from triangle_glm._files import write_atomically
from triangle_glm.errors import silenced
from triangle_glm.reporting.report.write import check_path
from triangle_glm.review.data import check_output
from triangle_glm.review.results import ReviewResult


def write_pack(result: ReviewResult, path: str | os.PathLike[str]) -> None:
    """Write a review's pack to a file whose name ends in ``.xlsx`` or ``.html``."""
    check_path(path)
    check_output(path, result.inputs)
    if Path(path).suffix.lower() == ".xlsx":
        from triangle_glm.reporting.pack.workbook import render
    else:
        from triangle_glm.reporting.pack.page import render
    # The run has raised the review's warnings, and the pack's refits would only repeat them.
    with silenced():
        content = render(result)
    write_atomically(path, content)
