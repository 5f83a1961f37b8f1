"""Dates as people write them: numeric in any order, with month names, or as serial numbers."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError
from triangle_glm.timeline.words import plain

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
    """A fault in one label, which a reader can trace to its line and column."""

    label: object = None
    axis: str = ""

    @classmethod
    def of(cls, label: object, message: str, axis: str = "") -> LabelError:
        error = cls(message)
        error.label, error.axis = label, axis
        return error


class DayOrderError(LabelError):
    """Nothing shows whether the day or the month comes first."""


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


def from_serial(label: object) -> datetime.date | None:
    """Read a spreadsheet's count of days."""
    if isinstance(label, str) and re.fullmatch(r"\d{5}([.,]\d+)?", label.strip()):
        label = int(label.strip()[:5])
    if isinstance(label, numbers.Real) and SERIALS.start <= float(label) < SERIALS.stop:
        return _EPOCH + datetime.timedelta(int(float(label)))
    return None


def readings(label: object) -> Readings:
    """Return the day that a label names when read day first and when read month first."""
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
        raise LabelError.of(
            labels[odd[0]],
            f"The dates {labels[odd[0]]} and {labels[usual[0]]} put the day and the month in "
            "different orders. Write them all the same way.",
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
    raise DayOrderError.of(
        labels[open_[0]],
        f"The date {labels[open_[0]]} could be {first} or {second}, and no other date settles it. "
        "Give dayfirst=True or dayfirst=False.",
    )
