"""The parts that the reports of a fit, a reserve and a review share, and the saving of a report."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from triangle_glm._document import HEADINGS, Document, Facts, Figure, Format, Section
from triangle_glm._files import check_writable, write_atomically
from triangle_glm.errors import Caveat, DataError, TriangleError
from triangle_glm.models.hooks import LEVEL

_Part = TypeVar("_Part")
# The table of checks of each fit, or the reason that it has none, by the fit's segment and method.
Checks = Mapping[tuple[str, ...], pd.DataFrame | str]

# The headings of a review's booked amounts, in the order in which they are shown.
BOOKED = {"paid": "Paid"} | {
    key: HEADINGS[key] for key in ("case", "ibnr", "reserve", "discounted", "ultimate")
}


class MeasureWords(NamedTuple):
    """The names of a measure's amount to date, its future amount, and their split by period."""

    latest: str = "Amount to date"
    reserve: str = "Reserve"
    flows: str = "Cash flows"


_WORDS = {
    "paid": MeasureWords("Paid to date"),
    "incurred": MeasureWords("Incurred to date", "IBNR", "Emergence"),
    "case": MeasureWords("Case reserves", "Change to come", "Emergence"),
    "reported_count": MeasureWords("Number to date", "Number to come", "Emergence"),
    "closed_count": MeasureWords("Number to date", "Number to come", "Emergence"),
}


def words_for(measure: str | None) -> MeasureWords:
    return _WORDS.get(measure or "", MeasureWords())


def model_of(method: Any) -> str:
    """Name the model of a review's method, and the measure that it projects."""
    return f"{method.fit.title}, on {method.measure.replace('_', ' ')}"


def signed(write: Format, zero: str | None = None) -> Format:
    """Return a format for differences, with a sign, and with ``zero`` for one too small to show."""

    def write_signed(value: float) -> str:
        if (size := write(abs(value))) == write(0.0):
            return size if zero is None else zero
        return ("+" if value > 0 else "-") + size

    return write_signed


def or_reason(make: Callable[[], _Part], name: str = "") -> _Part | str:
    """Return a part of a report, or the reason that it cannot be made."""
    prefix = f"{name}. Not available" if name else "Not available"
    try:
        return make()
    except TriangleError as error:
        return f"{prefix}: {error}"
    except MemoryError:
        return f"{prefix}: There is not enough memory for it on a triangle of this size."


def figure(draw: Callable[..., Any], description: str, fit: Any = None) -> Figure | str:
    """Draw a plot that takes ``ax=``; or, given the ``fit`` that it shows, one that takes ``fig=``."""
    from triangle_glm.reporting.plots.style import rendered

    origins = None if fit is None else fit.triangle.grid.origins
    return or_reason(lambda: rendered(draw, description, origins), description)


def failed_checks(checks: Checks, *, together: bool = False) -> tuple[list[Caveat], int, int]:
    """Return a caveat for each check that failed, the number made, and the number not made.

    Checks that are judged ``together`` share the level between them, which is Bonferroni's rule.
    """
    rows = [
        ((*place, name), verdict, p_value)
        for place, table in checks.items()
        if not isinstance(table, str)
        for name, verdict, p_value in zip(
            table.index.tolist(), table["verdict"].tolist(), table["p_value"].tolist(), strict=True
        )
    ]
    unmade = sum(math.isnan(p_value) for _, _, p_value in rows)
    level = LEVEL / max(len(rows) - unmade, 1) if together else LEVEL
    failed = [
        Caveat(f"{x} (p = {p:.2g})", topic="check", place=at) for at, x, p in rows if p <= level
    ]
    return failed, len(rows) - unmade, unmade


def heading_of(caveat: Caveat) -> str:
    if caveat.topic == "check":
        return "Failed check"
    return "Failed" if caveat.kind == "error" else caveat.kind.capitalize()


def attention(caveats: Iterable[Caveat], checks: Checks | None) -> Facts:
    """List the failures, warnings and failed checks, over a sentence that counts them.

    ``checks`` is None for a reserve that has no single fit to check.
    """
    listed = [caveat for caveat in dict.fromkeys(caveats) if caveat.kind != "note"]
    count = sum(caveat.kind == "warning" for caveat in listed)
    warned = f"{count or 'No'} warning{' was' if count == 1 else 's were'} raised"
    failed, made, unmade = failed_checks(checks or {})
    if checks is None:
        tally = f"{warned}. Each fit's own report has its checks"
    elif not made:
        tally = f"{warned}, but the assumptions could not be checked"
    else:
        tally = f"{len(failed) or 'None'} of {made:,} checks failed at the {LEVEL:.0%} level"
        if unmade:
            tally += f"; {unmade:,} could not be made"
        if count or not failed:
            tally = f"{warned}. {tally}"
    pairs = [(heading_of(caveat), caveat) for caveat in listed + failed]
    title = "Needs attention" if pairs else "Warnings and checks"
    return Facts(pairs, title, "attention", note=f"{tally}.")


def check_path(path: str | os.PathLike[str]) -> bool:
    """Refuse a report's path before any work is spent on it. Return True for a web page."""
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    if suffix not in (".html", ".htm", ".xlsx"):
        raise DataError(f"The report {path} has no known format. End its name in .html or .xlsx.")
    check_writable(path)
    return suffix != ".xlsx"


def save_report(
    path: str | os.PathLike[str], title: object, front: list[Any], sections: list[Section]
) -> None:
    """Save the report of a fit or a reserve, as a web page or a workbook."""
    name = "Claims reserve" if title is None else str(title)
    document = Document(name, front, sections, sheet="Summary")
    if check_path(path):
        write_atomically(path, document.as_page())
    else:
        from triangle_glm.reporting.excel import ExcelBook

        write_atomically(path, ExcelBook().write(document).content())
