"""Checks on a ``prior=`` that changes a model's defaults by name."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping
from typing import Any

from triangle_glm.errors import DataError, nearest


def checked_changes(changes: Any, names: Collection[str], wanted: str) -> Mapping[str, Any]:
    """Return a mapping of known names; ``wanted`` says what it should give, for the message."""
    if changes is None:
        return {}
    if not isinstance(changes, Mapping):
        raise DataError(f"prior={changes!r} must give {wanted}.")
    for name in changes:
        if name not in names:
            raise DataError(
                f"prior= names {name!r}, which is not known.{nearest(name, names)} Choose from "
                f"{', '.join(map(repr, names))}."
            )
    return changes


def checked_number(what: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise DataError(f"In prior=, {what} is {value!r}. Give a number from {low:g} to {high:g}.")
    return float(value)
