"""Bringing the origins to one level: of premium rates, and of the cost of claims.

*On-level premium.* A loss ratio needs its premium at one level of rates, which `on_level` gives by the
parallelogram method (Werner and Modlin 2016). Policies of term ``T`` are written evenly. Of the premium
earned at time ``u``, the share written from time ``t`` on is ``clip((u - t) / T, 0, 1)``. Its average
over an origin period is the weight with which a rate change at ``t`` enters that period's rate level.
"""

from __future__ import annotations

import calendar
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._options import checked_number, option
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, check_choice
from triangle_glm.timeline.periods import parse_dates, parse_origins
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import ByOrigin, Grid
from triangle_glm.triangles.segment import Segment

CLAIM_LEVEL_OPTION = option(
    None,
    kind="by_origin",
    label="Level of claims",
    doc="""An index by origin of the cost of claims, apart from any trend. A tort reform that took
    25% off the last two of four origins is ``[1, 1, 0.75, 0.75]``.""",
)


def relative_index(index: ByOrigin | None, grid: Grid, name: str) -> FloatArray:
    """Return an index by origin over its value at the latest one; ones if there is none."""
    if index is None:
        return np.ones(grid.shape[0])
    levels = grid.by_origin(index, name)
    # Within one index no level is 100 times another, and an index under 0.5 is a list of changes.
    if (bad := ~(levels > np.fmax.reduce(levels) / 100) | (levels.max() < 0.5)).any():
        raise DataError(
            f"{name}= must be an index with a positive level for every origin, and is not at "
            f"{grid.name_origins(bad)}. Write a fall of 25% as 1 and then 0.75."
        )
    return np.asarray(levels / levels[-1])


def on_level(
    rate_changes: Mapping[Any, float] | pd.Series,
    origins: Triangle | Segment | Iterable[Hashable],
    *,
    term_months: float | None = None,
    year_end: int | None = None,
) -> pd.Series:
    """Return the factors that bring each origin's earned premium to the latest rate level.

    Parameters
    ----------
    rate_changes : mapping or Series
        From the date on which a change took effect to its size, such as 0.05 for a rise of 5%. One
        above 0.7 is refused, since it is likely to be a factor. Policies are taken as written evenly.
    origins : Triangle, Segment or sequence of labels
        Years, quarters or months. A triangle, and its ``origins``, know when their year ends.
    term_months : float, optional
        The policies' term: by default 12, or 0 for a triangle of underwriting years. With 0 a change
        applies at once to all policies in force, which is also right for written premium.
    year_end : int, optional
        For plain labels, the month in which each year ends. Labels such as 2020/21 need it.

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
    if isinstance(origins, Triangle | Segment):
        origins = origins.grid.origin_index()
    grid = getattr(origins, "grid", None)
    if term_months is None:
        term_months = 0 if grid is not None and grid.underwriting else 12
    term = checked_number("term_months", term_months, "a number of months, such as 12", 0, 1200)
    times, changes = _checked_changes(rate_changes)
    index, starts, months = _periods(origins, grid, year_end)
    levels = np.append(1.0, (1 + changes).cumprod())
    since = starts[:, None] - times
    weights = (_written_since(since + months, term) - _written_since(since, term)) / months
    return pd.Series(levels[-1] / (1 + weights @ np.diff(levels)), index=index, name="on_level")


def _written_since(months: FloatArray, term: float) -> FloatArray:
    """Return the months of premium earned at new rates, so many months after they began."""
    inside = np.clip(months, 0, term)
    return np.asarray(inside**2 / (2 * term or 1.0) + np.maximum(months - term, 0))


def _periods(
    origins: Any, grid: Grid | None, year_end: int | None
) -> tuple[pd.Index, FloatArray, int]:
    """Return the labels, the month in which each period begins, and their length."""
    check_choice("year_end", year_end, (None, *range(1, 13)))
    if grid is not None and grid.start is not None:
        months = grid.origin_months
        if year_end is not None and (grid.start - year_end) % months:
            raise DataError(
                f"The triangle's periods do not end with year_end={year_end}. Leave it out."
            )
        return origins, grid.start + months * np.arange(float(len(origins))), months
    labels = list(origins) if pd.api.types.is_list_like(origins) else []
    placed = parse_origins(labels, year_end=year_end) if labels else None
    if placed is None or placed.start is None or placed.months is None:
        raise DataError(
            "origins must list periods of the calendar, such as range(2015, 2025), quarters like "
            "'2024Q1', or the .origins of a triangle that has such labels."
        )
    if year_end is None and placed.start != parse_origins(labels, year_end=12).start:
        raise DataError(
            f"A label such as {labels[0]} does not show when the year ends. Give the month, as in "
            "year_end=3, or pass the triangle."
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
                f"rate_changes has {label!r}, which is not a date. Write it like '2022-07-01'."
            )
        meaning = (
            "a change from -0.95 to 0.7, not a factor: write a rise of 5% as 0.05, and a larger "
            "rise than 70% as two on successive days"
        )
        sizes.append(checked_number(f"rate_changes[{label!r}]", size, meaning, -0.95, 0.7))
        days = calendar.monthrange(day.year, day.month)[1]
        times.append(12 * day.year + day.month - 1 + (day.day - 1) / days)
    order = np.argsort(times, kind="stable")
    return np.array(times, dtype=float)[order], np.array(sizes, dtype=float)[order]
