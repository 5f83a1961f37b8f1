"""Recognising period labels among other cells, and reading the titles of a table.

The labels of one axis share a template, such as ``"dev #"``, and are evenly spaced. Titles give the
measure, whether the amounts are cumulative, and the valuation date. The nearest title wins.
"""

from __future__ import annotations

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import open_questions
from triangle_glm.readers.sheet import as_label, is_number
from triangle_glm.timeline import words
from triangle_glm.timeline.periods import (
    MONTH_NUMBERS,
    YEARS,
    LabelError,
    Moment,
    age_number,
    label_number,
    moment,
    moments,
    readings,
)

# Period labels


_YEAR = re.compile(r"(?<![\d.,])(19|20)\d\d(\.0)?(?![\d.,])")
_STEP = re.compile(r"\D{0,12}?([1-9]\d{0,2}) ?(?:-+>?|–|→|to|:|/) ?([1-9]\d{0,2})\D{0,12}")
_STEPS = (1, 12, 6, 3, 0.5, 0.25)
_FILLERS = {"st", "nd", "rd", "th", "er", "e", "eme"}


def is_earlier(label: object) -> bool:
    """Return whether a label stands for all the periods before the first."""
    return label in words.EARLIER or (isinstance(label, str) and label.startswith(("<", "≤")))


def is_summary(label: object) -> bool:
    """Return whether a label names totals, factors, results or premiums rather than a period."""
    kinds = (words.TOTAL, words.FACTOR, words.RESULT, words.PREMIUM)
    return is_earlier(label) or any(label in kind for kind in kinds)


def template(label: object) -> str | None:
    """Return the form that the labels of one axis share: ``"dev #"`` for ``"Dev12"``."""
    if isinstance(label, datetime.date | pd.Period):
        return "# # #"
    if isinstance(label, str):
        return _text_template(label[:80])
    return "#" if isinstance(label, int | float) and not isinstance(label, bool) else None


@lru_cache(maxsize=8192)
def _text_template(text: str) -> str | None:
    tokens = [
        "#" if token.isdecimal() or token in MONTH_NUMBERS else token.rstrip("s")
        for token in words.plain(re.sub(r"[T ]\d+:\d\d.*", "", text)).split()
        if token not in _FILLERS
    ]
    # Signs, currencies and marks for thousands belong to amounts.
    if not re.search(r"\d", text) or re.search(
        r"^#\D|^[-(][\d.,'\s]+\)?$|\d-$|\d,\d|^\W*[$€£¥]|\d\s*[$€£¥]$", text
    ):
        return None
    return "<" if text.startswith(("<", "≤")) else " ".join(tokens)


def commonest(labels: Sequence[object]) -> list[int]:
    """Return the positions of the labels that share the commonest template."""
    forms = [template(label) for label in labels]
    counts = Counter(form for form in forms if form is not None)
    for form, count in counts.most_common():
        places = [k for k, own in enumerate(forms) if own == form]
        # "Incurred to date 12" heads an age when every column reads so; "Premium 2024" does not.
        label = labels[places[0]]
        if not is_summary(label) or (count > 1 and label not in words.FACTOR):
            return places
    return []


def times(labels: Sequence[object]) -> list[int] | None:
    """Return the first month of each label that names a time, if most of them do."""
    if 99 not in labels and all(type(x) is int and x < YEARS.start for x in labels):
        return None
    for dayfirst in (None, True):
        try:
            with open_questions():
                found = [time.month for time in moments(labels, dayfirst=dayfirst) if time]
        except LabelError:
            continue
        return found if 2 * len(found) > len(labels) else None
    return None


def period_of(label: object) -> object:
    """Return a label's period in any style, so that AY2019 is 2019; None if it names none."""
    if not template(label):
        return None
    with open_questions():
        time = moment(label)
    number = age_number(label)
    return time or (str(label) if number is None else number)


def usual_step(values: Sequence[float], steps: Sequence[float] = _STEPS) -> float | None:
    """Return the one of ``steps`` that separates at least half of the sorted values."""
    gaps = np.diff(np.unique(values)).round(6).tolist()
    step = max(steps, key=gaps.count)
    return step if gaps and 2 * gaps.count(step) >= len(gaps) else None


def is_axis(labels: Sequence[object]) -> bool:
    """Return whether labels are mostly evenly spaced periods or ages, in any order."""
    if len(labels) < 2 or 3 * len(set(map(str, labels))) < min(len(labels), 6):
        return False
    if are_steps(labels):
        return True
    months = times(labels)
    if months is not None:
        dated = all(not isinstance(x, int) and any(readings(x)) for x in labels)
        return dated or usual_step(months, (12, 6, 3, 1)) is not None
    numbers = [number for number in map(age_number, labels) if number is not None]
    if 2 * len(numbers) <= len(labels) or min(numbers) > 400:
        return False
    return usual_step(numbers) is not None


def axis_in(row: Iterable[Any]) -> list[int]:
    """Return the positions in a row of cells that hold the labels of an axis, if any do."""
    labels = [as_label(cell) for cell in row]
    places = commonest(labels)
    return places if is_axis([labels[k] for k in places]) else []


def are_steps(labels: Sequence[object]) -> bool:
    """Return whether labels pair ages as link ratios do: 12-24, 24-36, or 24/12, 36/24."""
    found = [_STEP.fullmatch(label) for label in labels if isinstance(label, str)]
    pairs = [sorted(map(int, match.groups())) for match in found if match]
    # One mistyped age in a long row does not make them anything else.
    breaks = sum(a[1] != b[0] for a, b in pairwise(sorted(pairs)))
    if breaks > (len(pairs) > 4) or 2 * len(pairs) <= max(len(labels), 2):
        return False
    start, end = min(pairs)
    return start <= 2 * (end - start)


def is_heading(row: Any) -> bool:
    """Return whether cells are column labels, spaced too evenly to be amounts."""
    cells = [cell for cell in row.tolist() if cell != ""]
    return _is_even(cells[:16]) and (len(cells) <= 16 or _is_even(cells))


def _is_even(cells: list[Any]) -> bool:
    labels = [as_label(cell) for cell in cells]
    places = commonest(labels)
    own = [labels[k] for k in places]
    if len(set(map(str, own))) < 2 or sum(map(is_number, cells)) > len(own) + 1:
        return False
    if not is_number(cells[places[0]]):
        return are_steps(own) or is_axis(own)
    months = times(own)
    counts = np.array(months if months else list(map(age_number, own)), dtype=float)
    gaps = np.diff(counts).tolist()
    step = max(gaps, key=gaps.count)
    early = len(counts) == len(own) and (months is not None or counts.min() <= 2 * abs(step))
    return early and abs(step) in _STEPS and gaps.count(step) >= 0.7 * len(gaps)


def count_nonzero(cells: Any) -> int:
    return sum(is_number(x) and re.search("[1-9]", str(x)) is not None for x in cells if x != "")


def join_parts(years: Any, parts: Any) -> None:
    """Move each year into the labels of its quarters or months, in place."""
    if not _YEAR.search(" ".join(map(str, years[:80]))):
        return
    heads = [cell for cell in parts[:30] if isinstance(cell, str) and cell in words.PART_OF_YEAR]
    heads = [head for head in heads if not re.search(r"\d", head)]
    unit = words.plain(heads[0]) if heads and heads[0] not in words.AGE else ""
    prefix = "M" if re.search(r"\bm", unit) else "H" if "half" in unit else "Q" if unit else None
    joined, year = {}, None
    for k, (above, part) in enumerate(zip(years, parts, strict=True)):
        if str(above).strip():
            form = template(label := as_label(above))
            number = (form and "# #" not in form and label_number(label)) or 0
            year = label if not number % 1 and int(number) in YEARS else None
        if year is None or part == "":
            continue
        part = as_label(part)
        named = isinstance(part, str) and (
            re.fullmatch(r"(q|qtr|quarter|t|h|s) [1-4]", words.plain(part))
            or words.plain(part) in MONTH_NUMBERS
        )
        if named or (prefix and part in range(1, 13)):
            joined[k] = f"{year} {part}" if named else f"{year}{prefix}{part}"
        elif template(part) and not is_summary(part):
            return
    if len(joined) > 1:
        for k, label in joined.items():
            years[k], parts[k] = "", label


# Titles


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
        # A count of payments, or of open claims, is not a measure of a segment.
        other = title in words.PAID or title in words.OPEN
        return counted or ["other count" if other else "reported_count"]
    paid, incurred, case = (title in kind for kind in _MEASURE_WORDS[:3])
    if (incurred and case) or (paid and case and re.search(r"\+|\bplus\b", title)):
        return ["incurred"]
    named = {"paid": paid, "incurred": incurred, "case": case}
    return [measure for measure, is_named in named.items() if is_named]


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
            times = [Moment.of_day(day) for day in days]
            if stated and not days and (time := moment(text)):
                times = [time]
            if times:
                return times, title
    return None


def is_caption(text: str) -> bool:
    """Return whether a text only names an axis, as "Development year" does."""
    of_axis = text in words.ORIGIN or text in words.AGE or text in words.DATE
    short = len(words.plain(text).split()) <= (
        4 if text in words.ORIGIN or text in words.AGE else 1
    )
    return of_axis and short and text not in words.AMOUNT and not _measures(text)


def names_premiums(title: str) -> bool:
    """Return whether a title says only "premium", as "Premium finance" does not."""
    rest = words.GENERAL.removed_from(words.PREMIUM.removed_from(title))
    return bool(re.search(r"pr(e|ae?)mi", words.plain(title))) and words.plain(rest) in (
        "",
        "gross",
        "net",
    )


def class_in(title: str) -> str:
    """Return a title without its measure: "Motor" of "Motor, paid claims"."""
    for kind in (*_MEASURE_WORDS, words.GENERAL):
        title = kind.removed_from(title)
    return title
