"""What titles and column names say of the amounts. Of several, the nearest that speaks is heard."""

from __future__ import annotations

import re
from collections.abc import Iterable

from triangle_glm.timeline import words
from triangle_glm.timeline.dates import readings
from triangle_glm.timeline.labels import Moment, moment
from triangle_glm.timeline.periods import month_of

_MEASURE_WORDS = (
    *(words.PAID, words.INCURRED, words.CASE),
    *(words.NUMBER_OF, words.CLOSED, words.NOTIFIED),
)
_WRITTEN_TIME = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|[QH][1-4][ -]?\d{4}|\d{4}[ -]?[QH][1-4]"
    # 31 December 2024, December 31, 2024, Dec-2024 and 31-Dec-24.
    r"|(?:\d\d?(?:st|nd|rd|th|er|\.)?[ -](?:of |de )?)?[^\W\d]{3,}\.?[ -](?:de )?"
    r"(?:\d\d?\w{0,2},? )?\d{4}|\d\d?[ -][^\W\d]{3,}[ -]\d\d\b|\b(?:\d\d?[/.])?\d{4}\b"
)


def measure_of(titles: Iterable[str]) -> str | None:
    """Return the measure that titles name, such as ``"incurred"``; None if they name none or two."""
    for title in titles:
        if title in words.NO_MEASURE:
            return None
        if found := _measures(title):
            return found[0] if len(found) == 1 and found[0] != "other count" else None
    return None


def _measures(title: str) -> list[str]:
    if title in words.NUMBER_OF:
        kinds = {"closed_count": words.CLOSED, "reported_count": words.NOTIFIED}
        counted = [name for name, kind in kinds.items() if title in kind]
        # A count of payments, or of open claims, is no measure of a segment.
        other = title in words.PAID or title in words.OPEN
        return counted or ["other count" if other else "reported_count"]
    paid, incurred, case = (title in kind for kind in _MEASURE_WORDS[:3])
    if (incurred and case) or (paid and case and re.search(r"\+|\bplus\b", title)):
        return ["incurred"]
    return ["paid"] * paid + ["incurred"] * incurred + ["case"] * case


def is_cumulative(titles: Iterable[str]) -> tuple[bool, str] | None:
    """Return whether titles call the amounts cumulative, and the title that does."""
    for title in titles:
        to_date, by_period = title in words.CUMULATIVE, title in words.INCREMENTAL
        if title in words.NOT_CUMULATIVE:
            return False, title
        if to_date or by_period:
            return None if to_date and by_period else (to_date, title)
    return None


def valuation_in(titles: Iterable[str], *, bare: bool) -> tuple[list[Moment], str] | None:
    """Return the time in a title such as "as at 31 December 2024", in each way it can be read.

    With ``bare``, a whole date counts without such words.
    """
    for title in titles:
        stated = title in words.AS_AT
        if not (stated or bare) or title in words.PRINTED:
            continue
        for text in _WRITTEN_TIME.findall(title[:300])[::-1]:
            days = dict.fromkeys(day for day in readings(text) if day)
            times = [Moment(month_of(day), None, day.day) for day in days]
            if stated and not days and (time := moment(text)):
                times = [time]
            if times:
                return times, title
    return None


def is_caption(text: str) -> bool:
    """Say whether words only say what an axis is, as "Development year" does."""
    of_axis = text in words.ORIGIN or text in words.AGE or text in words.DATE
    short = len(words.plain(text).split()) <= (
        4 if text in words.ORIGIN or text in words.AGE else 1
    )
    return of_axis and short and text not in words.AMOUNT and not _measures(text)


def class_in(title: str) -> str:
    """Return what a title says beside its measure: "Motor" of "Motor, paid claims"."""
    for kind in (*_MEASURE_WORDS, words.GENERAL):
        title = kind.removed_from(title)
    return title
