"""What the page sends: typed numbers, reasons and positions, and the edit that they amount to."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

from triangle_glm.errors import DataError
from triangle_glm.review.booking import Booking, MethodResult
from triangle_glm.review.syntax import Key

MAX_REASON = 4_000

T = TypeVar("T")


class Edit(NamedTuple):
    """New values for some keys of the file, with None to remove one, and what to call the change."""

    label: str
    changes: dict[Key, Any]
    moves_figures: bool = True


def number(text: str, example: str, *, thousands: bool = False) -> float:
    """Read a typed number or percentage. Only an amount may have commas: 1,050 is no factor."""
    typed = text.strip()
    if thousands and re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", typed):
        typed = typed.replace(",", "")
    found = re.fullmatch(r"([-+]?(?:\d{1,18}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d\d?)?) ?(%?)", typed)
    if found is None:
        raise DataError(f"“{typed[:40]}” is not a number. Type one such as {example}.")
    return tidy(float(found[1]) / (100 if found[2] else 1))


def tidy(value: float) -> float:
    """Drop the noise of binary fractions, and the point of a whole number."""
    value = float(f"{value:.15g}")
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def reason(text: str) -> str:
    """Return a typed reason without its blank lines and spare spaces."""
    if len(text) > MAX_REASON:
        raise DataError(f"A reason may have {MAX_REASON:,} characters. Shorten it.")
    lines = [" ".join(line.split()) for line in text.splitlines() if line.strip()]
    if re.search("[\x00-\x1f\x7f\ud800-\udfff]", "".join(lines)):
        raise DataError("This holds a control character, which a reason cannot. Type it again.")
    return "\n".join(lines)


def at(items: Sequence[T], position: int, what: str) -> T:
    """Return the item at a position that came from the page."""
    if not 0 <= position < len(items):
        raise DataError(f"There is no {what} at position {position}. Load the page again.")
    return items[position]


def method_named(booking: Booking, name: str) -> MethodResult:
    if name not in booking.methods:
        raise DataError(f"There is no method {name[:200]!r}. Load the page again.")
    return booking.methods[name]
