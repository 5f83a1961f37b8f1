"""The labels of a saved triangle: how each kind is written, and how it is restored."""

from __future__ import annotations

import ast
import datetime
import numbers
from collections.abc import Callable, Sequence

import pandas as pd

from triangle_glm.readers.cells.sheet import as_label
from triangle_glm.timeline.dates import from_serial, readings
from triangle_glm.timeline.labels import moment, show
from triangle_glm.timeline.periods import month_of
from triangle_glm.triangles.building.table import tidy

# An origin's first month and its length in months.
Span = tuple[int, int]

_PLAIN: dict[str, Callable[[str], object]] = {
    "int": lambda text: int(str(as_label(text))),
    "float": float,
    "text": str,
    "literal": lambda text: ast.literal_eval(text[:1000]),
}


def _kind(label: object) -> str:
    """Name a label's type. What a line of CSV cannot hold as it stands is a Python literal."""
    if isinstance(label, pd.Period):
        return str(label.freqstr)
    if isinstance(label, datetime.datetime):
        zone = "" if label.tzinfo is None else f"@{label.tzinfo}".replace("/", "|").replace(" ", "")
        return f"timestamp{zone}"
    if isinstance(label, tuple) or (isinstance(label, str) and not label.isprintable()):
        return "literal"
    named = ((numbers.Integral, "int"), (numbers.Real, "float"), (datetime.date, "date"))
    return next((name for kind, name in named if isinstance(label, kind)), "text")


def kinds(labels: Sequence[object]) -> str:
    names = list(map(_kind, labels))
    return names[0] if len(set(names)) == 1 else "/".join(names)


def written(label: object) -> str:
    """Write a label so that no spreadsheet runs it as a formula."""
    text = repr(label) if _kind(label) == "literal" else show(label)
    risky = isinstance(label, str) and (text[:1] in "=+-@'" or text[:1].isspace())
    return f"'{text}" if risky else text


def restored(
    cells: Sequence[object], types: str, spans: Sequence[Span] | None = None
) -> tuple[object, ...]:
    """Undo `written`, or raise a ValueError. ``spans`` say where the labels lie, if they are dated."""
    names = types.split("/") if "/" in types else [types] * len(cells)
    if len(names) != len(cells):
        raise ValueError(f"it has {len(cells)} labels where {len(names)} were saved")
    return tuple(map(_restored, cells, names, spans or [(0, 0)] * len(cells)))


def _restored(cell: object, kind: str, span: Span) -> object:
    text = show(tidy(cell) if isinstance(cell, float) else cell).removeprefix("'")
    kind, _, zone = kind.partition("@")
    try:
        if kind in _PLAIN:
            return _PLAIN[kind](text)
        if not text[:4].isdecimal() or (len(text) > 4 and text[4].isdecimal()):
            text = _rewritten(text, span).isoformat()
        if kind == "date":
            return datetime.date.fromisoformat(text)
        if kind != "timestamp":
            return pd.Period(text, freq=kind)
        time = pd.Timestamp(text)
        return time.tz_localize(None).tz_localize(zone.replace("|", "/")) if zone else time
    except (ValueError, SyntaxError, LookupError):
        raise ValueError(f"the label {text!r} is not the period that was saved there") from None


def _rewritten(text: str, span: Span) -> datetime.date:
    """Read a date such as 01/07/2023 or Jul-23 in the one way that puts it in its own period."""
    days = {day for day in (*readings(text), from_serial(text)) if day}
    if not days and (time := moment(text)):
        days = {datetime.date(time.month // 12, time.month % 12 + 1, 1)}
    first, months = span
    [day] = [day for day in days if month_of(day) in (first, first + months - 1)] or [
        day for day in days if 0 <= month_of(day) - first < months
    ]
    return day
