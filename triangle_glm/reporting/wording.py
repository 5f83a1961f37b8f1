"""What a projection is called, which depends on the measure that was projected."""

from __future__ import annotations

from typing import NamedTuple


class Words(NamedTuple):
    """The names of the amount to date, of what is to come, and of its spread over time."""

    latest: str
    reserve: str
    flows: str


_COUNTS = Words("Number to date", "Number to come", "Emergence")
_WORDS = {
    "paid": Words("Paid to date", "Reserve", "Cash flows"),
    "incurred": Words("Incurred to date", "IBNR", "Emergence"),
    "case": Words("Case reserves", "Change to come", "Emergence"),
    "reported_count": _COUNTS,
    "closed_count": _COUNTS,
}


def words_for(measure: str | None) -> Words:
    return _WORDS.get(measure or "", Words("Amount to date", "Reserve", "Cash flows"))
