"""On-level factors for earned premium, by the parallelogram method (Werner and Modlin 2016).

Policies of term ``T`` are written evenly. Of the premium earned at time ``u``, the share written
from time ``t`` on is ``clip((u - t) / T, 0, 1)``. Its average over an origin period is the weight
with which a rate change at ``t`` enters that period's rate level.
"""

from __future__ import annotations

import calendar
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError
from triangle_glm.patterns.options import checked_number
from triangle_glm.timeline.dates import parse_dates
from triangle_glm.timeline.labels import parse_origins


def on_level(
    rate_changes: Mapping[Any, float] | pd.Series, origins: Any, *, term_months: float = 12
) -> pd.Series:
    """Return the factors that bring each origin's earned premium to the latest rate level.

    Parameters
    ----------
    rate_changes : mapping or Series
        From the date on which a change took effect to its size, such as 0.05 for a rise of 5%.
    origins : sequence of labels
        Years, quarters or months, such as ``triangle.origins``.
    term_months : float
        The policies' term. With 0 a change applies at once to all policies in force; that is also
        right for written premium and for underwriting years.

    Returns
    -------
    Series
        By origin, to multiply the premium by.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> tg.on_level({"2022-07-01": 0.1}, range(2021, 2025)).round(4).tolist()
    [1.1, 1.0864, 1.0115, 1.0]
    """
    term = checked_number("term_months", term_months, 0, 1200, "a number of months, such as 12")
    times, changes = _checked_changes(rate_changes)
    index, starts, months = _periods(origins)
    levels = np.append(1.0, (1 + changes).cumprod())
    since = starts[:, None] - times
    weights = (_written_since(since + months, term) - _written_since(since, term)) / months
    return pd.Series(levels[-1] / (1 + weights @ np.diff(levels)), index=index, name="on_level")


def _written_since(months: FloatArray, term: float) -> FloatArray:
    """Return the months of premium earned at new rates, so many months after they began."""
    inside = np.clip(months, 0, term)
    return np.asarray(inside**2 / (2 * term or 1.0) + np.maximum(months - term, 0))


def _periods(origins: Any) -> tuple[pd.Index, FloatArray, int]:
    """Return the labels, the month in which each period begins, and their length."""
    labels = list(origins) if pd.api.types.is_list_like(origins) else []
    placed = parse_origins(labels) if labels else None
    if placed is None or placed.start is None or placed.months is None:
        raise DataError(
            "origins must list periods of the calendar, such as range(2015, 2025), quarters like "
            "'2024Q1', or the .origins of a triangle that has such labels."
        )
    index = origins if isinstance(origins, pd.Index) else pd.Index(labels, name="origin")
    return index, placed.start + placed.months * placed.positions.astype(float), placed.months


def _checked_changes(rate_changes: Any) -> tuple[FloatArray, FloatArray]:
    """Return the times of the changes in months, in order, and their sizes."""
    if not isinstance(rate_changes, Mapping | pd.Series):
        raise DataError("rate_changes must map dates to changes, as {'2022-07-01': 0.05} does.")
    pairs, times, sizes = list(rate_changes.items()), [], []
    for (label, size), day in zip(pairs, parse_dates([p[0] for p in pairs], None), strict=True):
        if day is None:
            raise DataError(
                f"rate_changes has {label!r}, which is no date. Write it like '2022-07-01'."
            )
        meaning = "a change from -0.95 to 2: write a rise of 5% as 0.05"
        sizes.append(checked_number(f"rate_changes[{label!r}]", size, -0.95, 2, meaning))
        times.append(_in_months(day))
    order = np.argsort(times, kind="stable")
    return np.array(times, dtype=float)[order], np.array(sizes, dtype=float)[order]


def _in_months(day: datetime.date) -> float:
    days = calendar.monthrange(day.year, day.month)[1]
    return 12 * day.year + day.month - 1 + (day.day - 1) / days
