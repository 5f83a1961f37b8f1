"""Periods, dates and labels: where an origin, age or valuation label lies in time.

A month is the integer ``12 * year + month - 1``, and a grain is a period of 12, 6, 3 or 1 months.
Labels are read in three steps:

1. `readings` gives the dates that one label could be, and `parse_dates` chooses one order of day and
   month for a set of them.
2. `moment` and `moments` give the first month and the length of a date or a written period, such as
   ``2019Q3``, ``FY2020``, ``2019/20`` or ``Jul-23``. Some forms can be read only as a set: 2011/12 is
   a year beside 2012/13, and a month beside 2011/11.
3. `parse_origins` puts origins in time order, and finds their common length.

An ambiguous label is refused with a `LabelError`, and is never guessed.
"""

from __future__ import annotations

import calendar
import datetime
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import IntArray
from triangle_glm.errors import DataError, ask, check_choice
from triangle_glm.timeline import words
from triangle_glm.timeline.words import plain

# Grains and months


MONTHS = {"Y": 12, "H": 6, "Q": 3, "M": 1}
GRAINS = {months: grain for grain, months in MONTHS.items()}
ADJECTIVES = {"Y": "annual", "H": "half-yearly", "Q": "quarterly", "M": "monthly"}
# A hundred years of months on either axis; one such square of amounts takes 12 MB.
MAX_PERIODS = 1200


def grain_months(grain: str, name: str = "grain") -> int:
    """Return the length of a grain in months, refusing an unknown one."""
    check_choice(name, grain, MONTHS)
    return MONTHS[grain]


def month_of(date: datetime.date) -> int:
    """Return the month in which a date falls."""
    return 12 * date.year + date.month - 1


def month_end(month: int) -> str:
    """Return the last day of a month in ISO form."""
    year, index = divmod(month, 12)
    return f"{year:04d}-{index + 1:02d}-{calendar.monthrange(year, index + 1)[1]}"


def period_label(end: int, months: int) -> object:
    """Label the period of ``months`` months that ends with the month ``end``.

    Calendar years are integers and other years read ``"2019/20"``. A quarter or half-year that
    is out of step with the calendar is named by its last month.
    """
    year, index = divmod(int(end), 12)
    if months == 12:
        return year if index == 11 else f"{year - 1}/{year % 100:02d}"
    if months == 6 and index % 6 == 5:
        return f"{year}H{index // 6 + 1}"
    if months == 3 and index % 3 == 2:
        return pd.Period(year=year, quarter=index // 3 + 1, freq="Q")
    return pd.Period(year=year, month=index + 1, freq="M")


# Dates: numeric in any order, with month names, or as a spreadsheet's serial numbers


YEARS = range(1500, 2500)
# Spreadsheets count days from the end of 1899; these run from 1941 to 2119.
SERIALS = range(15_000, 80_000)
_EPOCH = datetime.date(1899, 12, 30)
# Some workbooks count from the start of 1904 instead.
DAYS_TO_1904 = 1462
_MONTH_NAMES = (
    "january januar janner janvier enero ene janeiro gennaio gen januari styczen января январь",
    "february februar fevrier febrero fevereiro febbraio februari luty февраля февраль",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec марта март",
    "april avril abril aprile kwiecien апреля апрель",
    "may mai mayo maio maggio mei maj мая маи",
    "june juni juin junio junho giugno czerwiec июня июнь",
    "july juli juillet julio julho luglio lipiec июля июль",
    "august aout agosto augustus augusti sierpien августа август",
    "september septembre septiembre setembro settembre wrzesien сентября сентябрь",
    "october oktober octobre octubre outubro ottobre pazdziernik октября октябрь",
    "november novembre noviembre novembro listopad ноября ноябрь",
    "december dezember decembre diciembre dezembro dicembre grudzien декабря декабрь",
)
_PREFIXES = [
    (name[:length], month)
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
]
# "jui" could be June or July.
MONTH_NUMBERS = {prefix: month for prefix, month in _PREFIXES if prefix != "jui"}
_TIME = re.compile(
    r"[T\s:]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|[+-]\d\d(:?\d\d)?)?$", re.IGNORECASE
)
Readings = tuple[datetime.date | None, datetime.date | None]


class LabelError(DataError):
    """An invalid ``label`` on the ``"origin"`` or ``"age"`` axis, which a reader can locate."""

    def __init__(self, message: str, label: object = None, axis: str = "") -> None:
        super().__init__(message)
        self.label, self.axis = label, axis


def full_year(digits: str) -> int | None:
    """Read a year of four digits, or of two from 1950 to 2049."""
    if len(digits) == 2:
        return int(digits) + (2000 if int(digits) < 50 else 1900)
    return int(digits) if len(digits) == 4 and int(digits) in YEARS else None


def _date(year: str, month: int | str, day: str) -> datetime.date | None:
    try:
        return datetime.date(full_year(year) or 0, int(month), int(day))
    except (ValueError, OverflowError):
        return None


def from_serial(label: object, from_1904: bool = False) -> datetime.date | None:
    """Read a spreadsheet's count of days."""
    if isinstance(label, str) and re.fullmatch(r"\d{5}([.,]\d+)?", label.strip()):
        label = int(label.strip()[:5])
    if isinstance(label, numbers.Real) and SERIALS.start <= float(label) < SERIALS.stop:
        return _EPOCH + datetime.timedelta(int(float(label)) + (DAYS_TO_1904 if from_1904 else 0))
    return None


def readings(label: object) -> Readings:
    """Return a label's date when read day first and when read month first; None if it is not one."""
    if isinstance(label, pd.Period):
        label = label.start_time if label.freqstr == "D" else None
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, datetime.date) and label is not pd.NaT:
        day = datetime.date(label.year, label.month, label.day) if label.year in YEARS else None
        return day, day
    if isinstance(label, numbers.Real) and 1e7 < float(label) < 1e8 and not float(label) % 1:
        label = str(int(float(label)))
    if not isinstance(label, str) or len(label) > 60:
        return None, None
    return _written_days(label)


@lru_cache(maxsize=8192)
def _written_days(label: str) -> Readings:
    text = _TIME.sub("", label.strip())
    tokens = plain(text).split()
    digits = [token for token in tokens if token.isdecimal()]
    named = [MONTH_NUMBERS[token] for token in tokens if token in MONTH_NUMBERS]
    day = None
    if named and len(digits) == 2:
        year, number = digits if len(digits[0]) == 4 else digits[::-1]
        day = _date(year, named[-1], number)
    elif len(digits) == 1 and len(digits[0]) == 8:
        day = _date(digits[0][:4], digits[0][4:6], digits[0][6:])
    elif len(digits) == 3 and len(digits[0]) == 4:
        day = _date(*digits)
    elif len(digits) == 3 and re.search(r"\d([-/.]) ?\d\d?\1 ?\d", text):
        first, second, year = digits
        return _date(year, second, first), _date(year, first, second)
    return day, day


def parse_dates(labels: Sequence[object], dayfirst: bool | None) -> list[datetime.date | None]:
    """Read labels that all put day and month in the same order; None for one that is no date.

    Without ``dayfirst`` the order comes from a day above 12, from points as separators, or from
    the one reading in which every date is the first of a month.
    """
    both = [readings(label) for label in labels]
    if dayfirst is None:
        dayfirst = _is_day_first(labels, both)
    return [pair[0 if dayfirst else 1] for pair in both]


def _is_day_first(labels: Sequence[object], both: list[Readings]) -> bool:
    open_ = [k for k, pair in enumerate(both) if pair[0] != pair[1]]
    by_day = [k for k in open_ if both[k][1] is None]
    by_month = [k for k in open_ if both[k][0] is None]
    if by_day and by_month:
        usual, odd = sorted((by_day, by_month), key=len, reverse=True)
        raise LabelError(
            f"The dates {labels[odd[0]]} and {labels[usual[0]]} put the day and the month in "
            "different orders. Write them all the same way.",
            labels[odd[0]],
        )
    if by_day or by_month or not open_:
        return not by_month
    if all(re.search(r"\d\. ?\d+\.", str(labels[k])) for k in open_):
        return True
    for side in (0, 1):
        days = [pair[side] for pair in both]
        if all(day is None or day.day == 1 for day in days):
            return side == 0
    first, second = both[open_[0]]
    text = (
        f"The date {labels[open_[0]]} could be {first} or {second}, and no other date shows which. "
        "Give dayfirst=True or dayfirst=False."
    )
    return bool(ask(text, {"dayfirst": True}, {"dayfirst": False})["dayfirst"])


# Numbered labels and ages


# A spreadsheet's error values, such as #DIV/0!, #N/A and Err:502, which are never periods.
SHEET_ERROR = re.compile(r"\s*(?:#.*[!?]|#N/?[AVB]\b|Err:|Fehler:)")
_NUMBER = re.compile(rf"(?!{SHEET_ERROR.pattern})" r"\D*?(\d{1,15}(?:[.,]\d{1,15})?)\D*")
_AGE_BAND = re.compile(r"\D*(\d{1,4}) ?(?:-|–|to) ?(\d{1,4})\D*")
_FIRST_YEAR = re.compile(r"(?:at )?(?:the )?end of (?:\w+ ){0,2}year")
_NUMBERED_LATER = re.compile(r"(?i)\d years? (later|after)|after \d")
_COUNTED_BACK = re.compile(r"(\D{1,30}?)(?: ?[-–−] ?(\d{1,3}))?")


def show(label: object) -> str:
    """Write a label for a message or a file; a date needs no time of day."""
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        return label.date().isoformat()
    return str(label)


def label_number(label: object) -> float | None:
    """Return the one number in a label such as ``12`` or ``"Dev12"``, or None."""
    if isinstance(label, numbers.Real):
        return float(label) if abs(label) <= 1e15 else None  # type: ignore[operator]
    match = _NUMBER.fullmatch(str(label)[:200])
    return float(match[1].replace(",", ".")) if match else None


def age_number(label: object) -> float | None:
    """Return the age in a label; a band such as ``"12-24"`` is the age at its end."""
    band = _AGE_BAND.fullmatch(label[:200]) if isinstance(label, str) else None
    if band and 0 < int(band[2]) - int(band[1]) <= 12:
        return float(band[2])
    return label_number(label)


def with_age_zero(labels: Sequence[object]) -> list[object]:
    """Write the N of N, N+1, N+2 as N+0, and that of N-2, N-1, N as N-0."""
    ones = [x for x in labels if isinstance(x, str) and x.rstrip().endswith("1")]
    found = [re.fullmatch(r"\s*(\D+?) ?([-–−+]) ?1\s*", text) for text in ones]
    stems = {match[1]: match[2] for match in found if match}
    return [
        f"{x.strip()}{stems[x.strip()]}0" if isinstance(x, str) and x.strip() in stems else x
        for x in labels
    ]


@lru_cache(maxsize=8192)
def age_in_words(text: str) -> str | None:
    """Write an age of published accounts, such as "Two years later", with its number."""
    if len(text) > 80 or " " not in text:
        return None
    if _FIRST_YEAR.fullmatch(words.plain(text)):
        return "0 years later"
    if text not in words.LATER or text not in words.YEAR or _NUMBERED_LATER.search(text):
        return None
    # A number in words comes first: "(2)" after it is a footnote.
    tokens = words.plain(text).split()
    counts = [words.NUMBERS[token] for token in tokens if token in words.NUMBERS]
    count = sum(counts) or next((int(x) for x in tokens if x.isdecimal() and len(x) < 3), 0)
    return f"{count} year{'s' if count > 1 else ''} later" if count and len(tokens) < 7 else None


def counted_back(labels: Sequence[object]) -> list[int] | None:
    """Return -2, -1, 0 for the origins N-2, N-1, N of a supervisory return; None for any others."""
    found = [_COUNTED_BACK.fullmatch(x.strip()) if isinstance(x, str) else None for x in labels]
    matches = [match for match in found if match]
    stems, counts = {match[1] for match in matches}, [-int(match[2] or 0) for match in matches]
    if len(matches) < len(labels) or len(stems) != 1 or not any(counts):
        return None
    # Origin-1, Origin-2 count forward.
    latest = any(match[2] is None for match in matches)
    return counts if latest or re.search(r"(?i)\b([nt]|cy|current.*)$", stems.pop()) else None


# Written periods


_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./](?:\d{4}|\d\d)")
_MARKS = {
    3: "q|qtr|quarter|quartal|t|trim|trimestre|k|kw|kv|kwartaal",
    6: "h|hy|hj|half|halbjahr|s|sem|semester|semestre",
    1: "m|month",
}
_PARTS = [
    (months, re.compile(pattern))
    for months, marks in _MARKS.items()
    # In this order, since the 05 of "1Q05" is the year; "Q12019" has no gap before its year.
    for pattern in (
        rf"\b(\d) (?:st |nd |rd |th |er |e )?(?:{marks})\b",
        rf"\b(?:{marks}) (0?\d|1[0-2])(?=(?:(?:19|20)\d\d)?\b)",
    )
]


class Moment(NamedTuple):
    """The position of a label in time.

    ``month`` is its first month. A date or a bare month has no length in ``months``, since it may
    stand for a longer period that begins or ends there. ``day`` is 0 unless the label is a date.
    """

    month: int
    months: int | None
    day: int = 0

    @property
    def days_left(self) -> int:
        """Days from a date to the end of its month."""
        year, index = divmod(self.month, 12)
        return calendar.monthrange(year, index + 1)[1] - self.day if self.day else 0

    @property
    def last_month(self) -> int:
        return self.month + (self.months or 1) - 1

    @property
    def last_whole_month(self) -> int:
        """The last month that is over by the end of the period or day."""
        return self.last_month - (self.days_left > 0)

    @classmethod
    def of_day(cls, day: datetime.date) -> Moment:
        return cls(month_of(day), None, day.day)


def moment(
    label: object, *, dayfirst: bool | None = None, year_end: int | None = None
) -> Moment | None:
    """Place one label in time, or return None if it names no time."""
    day = parse_dates([label], dayfirst)[0]
    if day is not None:
        return Moment.of_day(day)
    month = None if "/" in str(label) else _period(label, False, year_end)
    return month or _period(label, True, year_end)


def moments(
    labels: Sequence[object], *, dayfirst: bool | None = None, year_end: int | None = None
) -> list[Moment | None]:
    """Place the labels of one axis in time, using the whole set to resolve ambiguous forms."""
    days = parse_dates(labels, dayfirst)
    texts = [_text(label) for label in labels]
    digits = [re.findall(r"\d+", text) for text in texts]
    if len(labels) and not any(days) and (coded := _coded_periods(labels, texts, digits, year_end)):
        return coded
    pairs = [_split_year(found) is not None for found in digits if len(found) == 2]
    split = 2 * sum(pairs) > len(pairs) and (len(pairs) > 1 or "/" in "".join(texts))
    return [
        Moment.of_day(day)
        if day
        else _period(label, split, year_end) or _period(label, True, year_end)
        for label, day in zip(labels, days, strict=True)
    ]


def names_time(label: object) -> bool:
    """Return whether a label, taken alone, is a period or a date."""
    return any(readings(label)) or _period(label, True, None) is not None


def _period(label: object, split: bool, year_end: int | None) -> Moment | None:
    """Read a label that is not a date. With ``split``, 2011/12 is a year and not a month."""
    if isinstance(label, pd.Period):
        start = month_of(label.start_time)
        months = month_of(label.end_time) - start + 1
        return Moment(start, months) if months in GRAINS else None
    # An amount such as 2019.5 is not a month, though the text "2019.05" may be.
    if "." in (text := _text(label)) and not isinstance(label, str):
        return None
    return _written_period(text, split, year_end)


@lru_cache(maxsize=8192)
def _written_period(text: str, split: bool, year_end: int | None) -> Moment | None:
    """Read a year, half-year, quarter or month. ``split`` reads 2011/12 as a year."""
    if len(ends := _DATE.findall(text)) == 2:
        # A period written as its first and last dates, in whichever order of day and month fits.
        for first, last in zip(*map(readings, ends), strict=True):
            months = round((last - first).days / 30.4) if first and last else 0
            if first and first.day == 1 and months in GRAINS:
                return Moment(month_of(first), months)
        return None
    is_amount = re.search(r"(?<![QqHh])\d[.,']\d|^[-(]?[$€£¥]?\s*\d{1,3}\s\d\d\W*$", text)
    if is_amount and not re.fullmatch(r"\d\d\.\d{4}|\d{4}\.\d\d?", text):
        return None
    text, months, part = words.plain(text), 12, 1
    for length, pattern in _PARTS:
        if match := pattern.search(text):
            text, months, part = pattern.sub("", text, count=1), length, int(match[1])
            break
    tokens = text.split()
    digits = [token for token in tokens if token.isdecimal()]
    named = [MONTH_NUMBERS[token] for token in tokens if token in MONTH_NUMBERS]
    if months == 12 and len(named) == 2 and len(digits) == 1 and (year := full_year(digits[0])):
        length = named[1] - named[0] + 1
        return Moment(12 * year + named[0] - 1, length) if length in GRAINS else None
    if months == 12 and len(digits) == 1 and len(digits[0]) == 6:
        digits = [digits[0][:4], digits[0][4:]]
    if (split or months < 12) and (year := _split_year(digits)):
        year_end = year_end or 6
    elif months == 12 and len(digits) + len(named) == 2 and digits:
        if not named:
            named = [int(digits.pop(1 if len(digits[0]) == 4 else 0))]
        year = full_year(digits[0])
        return Moment(12 * year + named[0] - 1, None) if year and 1 <= named[0] <= 12 else None
    elif len(digits) == 1 and (months < 12 or len(digits[0]) == 4):
        year = full_year(digits[0])
    else:
        return None
    if year is None or not 1 <= part <= 12 // months:
        return None
    return Moment(12 * (year - 1) + (year_end or 12) + (part - 1) * months, months)


def _split_year(digits: Sequence[str]) -> int | None:
    """Return the later year of a pair such as 2007/08."""
    if len(digits) != 2 or (first := full_year(digits[0])) is None:
        return None
    return first + 1 if digits[1] in (str(first + 1), f"{(first + 1) % 100:02d}") else None


def _text(label: object) -> str:
    whole = isinstance(label, float) and label.is_integer() and abs(label) < 1e15
    return f"{label:.0f}" if whole else str(label)[:60]


def _coded_periods(
    labels: Sequence[object], texts: list[str], digits: list[list[str]], year_end: int | None
) -> list[Moment | None] | None:
    """Read codes that are periods only as a set: serial dates, 20191 for a quarter, AY19."""
    if parts := _numbered_parts(texts):
        return parts
    serials = [Moment.of_day(day) for day in map(from_serial, labels) if day]
    if len(serials) == len(labels) and all(m.day == 1 or not m.days_left for m in serials):
        return list(serials)
    if not all(len(found) == 1 and len(found[0]) <= 2 for found in digits):
        return None
    years = sorted(int(found[0]) for found in digits)
    wraps = years[-1] == 99 and years[0] == 0 and max(np.diff(years)) > 40
    wraps = wraps and len(set(years)) == len(years) and (np.diff(years) > 2).sum() == 1
    marked = all(re.fullmatch(r"([acfpu]w?y ?['’]?|['’])\d\d", t, re.IGNORECASE) for t in texts)
    if not (wraps or marked) or names_time(labels[0]):
        return None
    return [_written_period(str(full_year(d[0].zfill(2))), False, year_end) for d in digits]


def _numbered_parts(texts: list[str]) -> list[Moment | None] | None:
    """Read quarters or half-years with no letter to mark them: 2019.3, 201903, 3/2019, III/2019."""
    pattern = r"(?:(0?[1-4]|I{1,3}|IV)[-./ ])?((?:19|20)\d\d)(?(1)|[-./ ]?(0?[1-4]|I{1,3}|IV))"
    found = [match for text in texts if (match := re.fullmatch(pattern, text))]
    if len(found) < len(texts):
        return None
    years, written = [int(match[2]) for match in found], [match[1] or match[3] for match in found]
    parts = [int(x) if x.isdecimal() else ("I", "II", "III", "IV").index(x) + 1 for x in written]
    months = 6 if set(parts) == {1, 2} and len(set(years)) > 1 else 3
    starts = [12 * year + months * (part - 1) for year, part in zip(years, parts, strict=True)]
    # Most forms could be months, or years such as 2001-02, unless they run on into a new year.
    clear = "I" in written[0] or re.fullmatch(r"\d{4}\.?\d", texts[0])
    unbroken = len(set(years)) > 1 and set(np.diff(np.unique(starts))) == {months}
    if len(set(parts)) < 2 or not (clear or unbroken):
        return None
    return [Moment(start, months) for start in starts]


# Origins


@dataclass(frozen=True)
class Origins:
    """Origin labels placed in time.

    ``positions`` counts periods from the earliest origin, which begins in the month ``start``.
    ``start`` is None for labels that name no date, and ``months`` is None if they also leave the
    length of a period open.
    """

    positions: IntArray
    start: int | None
    months: int | None

    def take(self, chosen: list[int]) -> Origins:
        """Keep some of the labels, and count from the earliest of those."""
        first = int(self.positions[chosen].min())
        start = None if self.start is None else self.start + first * (self.months or 0)
        return Origins(self.positions[chosen] - first, start, self.months)


def parse_origins(
    labels: Sequence[object],
    grain: str | None = None,
    *,
    dayfirst: bool | None = None,
    year_end: int | None = None,
) -> Origins:
    """Place origin labels in time. Labels with no number in them keep the order given."""
    months = None if grain is None else grain_months(grain)
    found = moments(labels, dayfirst=dayfirst, year_end=year_end)
    times = [time for time in found if time is not None]
    if len(times) < len(labels):
        return Origins(_undated_positions(labels, found), None, months)
    lengths = [time.months for time in times]
    usual = max(set(lengths), key=lengths.count)
    for label, length in zip(labels, lengths, strict=True):
        if length != usual or (length and months and length != months):
            raise LabelError(
                f"Origin {show(label)} is not a period of the same length as "
                + (
                    f"{show(labels[lengths.index(usual)])}. Label all origins alike."
                    if length != usual
                    else f"grain={grain!r}. Leave the grain out; Triangle.regrain merges periods."
                ),
                label,
                "origin",
            )
    starts = np.array([time.month for time in times])
    offsets = starts - starts.min()
    if usual == 1 and months is None and len(labels) > 2 and not (offsets % 3).any():
        # Months that are always whole quarters apart stand for the longer periods.
        usual = None
    months = months or usual or max(m for m in GRAINS if not (offsets % m).any())
    if (offsets % months).any():
        stray = labels[int(np.flatnonzero(offsets % months)[0])]
        raise LabelError(
            f"Origin {show(stray)} is out of step with periods of {months} months. "
            "Correct the label, or give the right grain=.",
            stray,
            "origin",
        )
    start = int(starts.min())
    if usual is None and _are_period_ends(times, months, year_end):
        start -= months - 1
    return Origins(offsets // months, start, months)


def _are_period_ends(times: list[Moment], months: int, year_end: int | None) -> bool:
    """Return whether dates or bare months stand for the ends of their periods, not the starts."""
    if all(time.day and not time.days_left for time in times):
        return True
    closes = (times[0].month + 1 - (year_end or 12)) % months == 0
    return closes and (months < 12 or not times[0].day)


def _undated_positions(labels: Sequence[object], found: list[Moment | None]) -> IntArray:
    """Order origins that name no dates by their numbers, or else keep the order given."""
    if back := counted_back(labels):
        return np.array(back) - min(back)
    values = [label_number(label) for label in labels]
    months = [time.month for time in found if time is not None]
    dated = 2 * len(months) >= len(labels)
    numbered = 2 * values.count(None) <= len(labels)
    disordered = dated and months != sorted(months)
    for label, value, time in zip(labels, values, found, strict=True):
        summary = label in words.TOTAL or label in words.EARLIER or label in words.FACTOR
        # An export writes a missing origin as NULL, n/a or a mere sign, such as ? or \N.
        missing = label in words.UNKNOWN or len(words.plain(str(label))) < 2
        misdated = dated and (value is not None or any(map(str.isdigit, str(label)[:1])))
        stray = (summary or missing) and value is None and (dated or numbered)
        if time is None and (misdated or disordered or stray):
            raise LabelError(
                f"Origin {show(label)} is not a period like the others. Correct the label, or "
                "remove the row if it is not a single origin.",
                label,
                "origin",
            )
    if None in values or any(value % 1 for value in values if value):
        ordered = None not in values and len(set(values)) == len(values)
        return np.argsort(np.argsort(np.array(values))) if ordered else np.arange(len(labels))
    counts = np.array(values, dtype=np.int64)
    return counts - counts.min()
