"""Numbers written for people."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from triangle_glm.timeline.labels import show

# What XML has no place for: control characters, and the bytes of a name that is not UTF-8.
_UNWRITABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def amount_format(values: Any) -> Callable[[float], str]:
    """Choose one format for a set of amounts: thousands marked, decimals only where they matter."""
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes)]
    largest = sizes.max(initial=0.0)
    if largest >= 1e15 or 0 < largest < 1e-6:
        return lambda value: f"{value:.4g}"
    whole = largest >= 1000 or not (sizes % 1).any()
    decimals = 0 if whole else 3 - int(np.floor(np.log10(largest)))
    return lambda value: f"{value:z,.{decimals}f}"


def share(value: float) -> str:
    return f"{value:.1%}"


def variation(amount: float, se: float) -> str:
    """Write a coefficient of variation, or nothing if the amount is zero."""
    return blank_or(se / abs(amount), share) if amount else ""


def blank_or(value: float, write: Callable[[float], str]) -> str:
    """Write a number, or nothing if it is unknown."""
    return "" if np.isnan(value) else write(value)


def fact(value: object) -> str:
    """Write a single statistic."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    if not np.isfinite(number):
        return "n/a"
    whole = isinstance(value, numbers.Integral) or 1e4 <= abs(number) < 1e15
    return f"{number:,.0f}" if whole else f"{number:.5g}"


def label(value: object) -> str:
    """Write a label, or the parts of a key."""
    return ", ".join(map(show, value)) if isinstance(value, tuple) else show(value)


def spelt_out(text: str) -> str:
    """Write the characters that a workbook or a plot cannot hold as Python spells them."""
    return _UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], text)
