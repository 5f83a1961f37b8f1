"""What a user's origin, age and date labels mean in time."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.triangles.periods import GRAINS, grain_months, month_of

_YEARS = range(1500, 2500)
_PART_OF_YEAR = re.compile(r"(\d{4})\s*([HQ])([1-4])", re.IGNORECASE)
_SPLIT_YEAR = re.compile(r"(\d{4})/(\d\d)")
_NUMBER = re.compile(r"\D*?(\d+(?:\.\d+)?)\D*")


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


def label_span(label: object) -> tuple[int, int | None] | None:
    """Return a label's first month and its length in months, or None if it names no time.

    A date gives its month and no length.
    """
    if isinstance(label, pd.Period):
        first = month_of(label.start_time)
        months = month_of(label.end_time) - first + 1
        return first, months if label.freqstr != "D" else None
    if isinstance(label, datetime.date | np.datetime64):
        return month_of(pd.Timestamp(label)), None
    text = str(label).strip()
    if match := _PART_OF_YEAR.fullmatch(text):
        months = grain_months(match[2].upper())
        return 12 * int(match[1]) + (int(match[3]) - 1) * months, months
    if (match := _SPLIT_YEAR.fullmatch(text)) and (int(match[1]) + 1) % 100 == int(match[2]):
        return 12 * int(match[1]) + 6, 12
    if re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text):
        return month_of(pd.Timestamp(text)), None
    number = label_number(label)
    if number is not None and number in _YEARS:
        return 12 * int(number), 12
    return None


def label_number(label: object) -> float | None:
    """Return the one number in a label such as ``12`` or ``"Dev12"``, or None."""
    if isinstance(label, numbers.Real):
        return float(label) if np.isfinite(float(label)) else None
    match = _NUMBER.fullmatch(str(label))
    return float(match[1]) if match else None


def parse_origins(labels: Sequence[object], grain: str | None = None) -> Origins:
    """Place origin labels in time. Labels with no number in them keep the order given."""
    months = None if grain is None else grain_months(grain)
    spans = [span for span in map(label_span, labels) if span is not None]
    if len(spans) < len(labels):
        values = [value for value in map(label_number, labels) if value is not None]
        if len(values) < len(labels):
            return Origins(np.arange(len(labels)), None, months)
        counts = np.array(values, dtype=np.int64)
        return Origins(counts - counts.min(), None, months)
    starts = np.array([first for first, _ in spans])
    offsets = starts - starts.min()
    months = months or spans[0][1] or max(m for m in GRAINS if not (offsets % m).any())
    if (offsets % months).any():
        stray = labels[int(np.flatnonzero(offsets % months)[0])]
        raise DataError(
            f"Origin {stray} is out of step with periods of {months} months. "
            "Correct the label, or give the right grain=."
        )
    return Origins(offsets // months, int(starts.min()), months)


def parse_ages(labels: Sequence[object]) -> FloatArray | None:
    """Return the number in each age label, or None if the labels hold no numbers."""
    values = [label_number(label) for label in labels]
    if all(value is None for value in values):
        return None
    if None in values:
        raise DataError(
            f"Column {labels[values.index(None)]!r} is not an age like the others. "
            "Remove it, or pass it as exposure= if it holds premiums."
        )
    return np.array(values, dtype=float)
