"""Inflation and discount factors for future calendar periods."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, note

# The part of the amounts that may fall after a curve's last term, and take its last rate.
_MOST_BEYOND = 0.2


def inflation_factors(rate: Any, amounts: FloatArray, months: int) -> FloatArray:
    """Compound each future year's rate over whole periods from the latest diagonal."""
    return np.cumprod((1 + _rates(rate, amounts, months)) ** (months / 12))


def discount_factors(rate: Any, amounts: FloatArray, months: int) -> FloatArray:
    """Discount from the middle of each period at the spot rate of the year in which it falls."""
    return (1 + _rates(rate, amounts, months)) ** (-(np.arange(len(amounts)) + 0.5) * months / 12)


def year_end_factors(rate: Any, amounts: FloatArray) -> FloatArray:
    """Discount from the end of each future year at its spot rate."""
    return (1 + _rates(rate, amounts, 12)) ** -np.arange(1.0, len(amounts) + 1)


def names_a_file(rate: Any) -> bool:
    """Tell a path from a rate that is written as text, whether rightly or not."""
    return isinstance(rate, os.PathLike) or (
        isinstance(rate, str) and bool(re.search(r"[/\\]|\.[A-Za-z]+$", rate))
    )


def _rates(rate: Any, amounts: FloatArray, months: int) -> FloatArray:
    """Return the annual rate that applies to the amount of each period."""
    year = np.arange(len(amounts)) * months // 12
    years = int(year.max(initial=-1)) + 1
    if from_file := names_a_file(rate):
        from triangle_glm.readers.curves import read_curve

        rate = read_curve(rate)
    if isinstance(rate, Mapping | pd.Series):
        rate = pd.Series(rate).sort_index()
        terms = pd.to_numeric(rate.index, errors="coerce").to_numpy(dtype=float)
        if not (np.diff(terms) == 1).all() or 1 < terms[:1].sum() < 1000:
            raise DataError(
                f"The curve is labelled {list(rate.index[:6])}. Give one rate for every future "
                "year, from the first and without gaps."
            )
    try:
        curve = np.array(rate, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"rate={rate!r} must be a number, or one for each future year.") from None
    if curve.ndim > 1 or not (np.isfinite(curve) & (curve > -1)).all():
        raise DataError("Each rate must be a finite number above -1: write 3% as 0.03.")
    # A file's reader has settled its unit.
    if (curve >= 1).any() and not from_file:
        raise DataError(
            f"A rate of {curve.max():g} would be {curve.max():.0%} a year. Write 3% as 0.03. Rates "
            "of 100% and more can be given in a file, with their % signs."
        )
    if curve.ndim == 0:
        return np.full(len(amounts), curve)
    if len(curve) < years:
        beyond = np.abs(amounts[year >= len(curve)]).sum() / (np.abs(amounts).sum() or 1.0)
        if beyond > _MOST_BEYOND or not len(curve):
            raise DataError(
                f"The curve has {len(curve)} annual rate(s) but payments run for {years} years. "
                "Extend it, by repeating the last rate if that is what you assume."
            )
        note(
            f"The curve ends at year {len(curve)}. Its last rate serves for the {beyond:.1%} after it."
        )
    return curve[np.minimum(year, len(curve) - 1)]
