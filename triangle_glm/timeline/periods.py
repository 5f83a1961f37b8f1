"""Grains and calendar arithmetic. A month is the integer ``12 * year + month - 1``."""

from __future__ import annotations

import calendar

import pandas as pd

from triangle_glm.errors import check_choice

MONTHS = {"Y": 12, "H": 6, "Q": 3, "M": 1}
GRAINS = {months: grain for grain, months in MONTHS.items()}
ADJECTIVES = {"Y": "annual", "H": "half-yearly", "Q": "quarterly", "M": "monthly"}

# A hundred years of months on either axis; one such square of amounts takes 12 MB.
MAX_PERIODS = 1200


def grain_months(grain: str, name: str = "grain") -> int:
    """Return the length of a grain in months, refusing an unknown one."""
    check_choice(name, grain, MONTHS)
    return MONTHS[grain]


def month_of(date: pd.Timestamp) -> int:
    """Return the month in which a date falls."""
    return int(12 * date.year + date.month - 1)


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
