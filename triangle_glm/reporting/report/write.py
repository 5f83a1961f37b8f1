"""Choosing a report's format from its file name, and saving it."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from triangle_glm._files import check_writable, resolved, write_atomically
from triangle_glm.errors import Caveats, DataError, collect_warnings
from triangle_glm.models.base import Results
from triangle_glm.reporting.report.analysis import Analysis, analyse


def check_path(path: str | os.PathLike[str]) -> None:
    """Refuse a report's path before any work is spent on it."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (
        ".html",
        ".htm",
        ".xlsx",
    ):
        raise DataError(f"The report {path} has no known format. End its name in .html or .xlsx.")
    if not os.path.isdir(resolved(path).parent):
        raise DataError(f"The report's folder {Path(path).parent} does not exist. Create it first.")
    check_writable(path)


def write_report(
    fit: Results,
    path: str | os.PathLike[str],
    title: str | None,
    draws: int | None,
    seed: Any,
    inflate: Any,
    discount: Any,
    options: dict[str, Any],
) -> None:
    check_path(path)
    with collect_warnings() as messages:
        save(analyse(fit, draws, seed, inflate, discount, options), path, messages, title=title)


def save(
    analysis: Analysis,
    path: str | os.PathLike[str],
    raised: Caveats,
    *,
    title: str | None = None,
    command: str | None = None,
) -> None:
    """Write the report. ``raised`` is a live list that also receives those raised from here on."""
    from triangle_glm.reporting.report.contents import Contents

    if Path(path).suffix.lower() == ".xlsx":
        from triangle_glm.reporting.report.workbook import render
    else:
        from triangle_glm.reporting.report.page import render
    write_atomically(path, render(Contents(analysis, raised, title, command)))
