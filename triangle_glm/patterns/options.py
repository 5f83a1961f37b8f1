"""Checks of options that are numbers, or that may differ from step to step."""

from __future__ import annotations

import numbers
from typing import Any

from triangle_glm.errors import DataError


def checked_number(name: str, value: Any, low: float, high: float, meaning: str) -> float:
    """Return an option that must be a number from ``low`` to ``high``."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        raise DataError(f"{name}={value!r} must be {meaning}.")
    return float(value)
