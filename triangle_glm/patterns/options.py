"""Checks of options that are numbers, or that may differ from step to step."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError
from triangle_glm.triangles.grid import Grid


def checked_number(name: str, value: Any, low: float, high: float, meaning: str) -> float:
    """Return an option that must be a number from ``low`` to ``high``."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high):
        raise DataError(f"{name}={value!r} must be {meaning}.")
    return float(value)


def is_by_step(value: object) -> bool:
    """Say whether an option holds values for single steps, and not one for all."""
    return isinstance(value, Mapping | pd.Series | list | tuple) or np.ndim(value) > 0  # type: ignore[arg-type]


def is_named(value: object) -> bool:
    """Say whether values go by their labels. A Series that only counts from 0 is a list."""
    if isinstance(value, pd.Series):
        return not value.index.equals(pd.RangeIndex(len(value)))
    return isinstance(value, Mapping)


def by_step(name: str, value: Any, grid: Grid) -> list[Any]:
    """Return an option's value at each step, with None where it has none.

    It is given as one value, as a list of one a step, or as a mapping from the steps' names.
    """
    count = grid.shape[1] - 1
    if not is_by_step(value):
        return [value] * count
    if not is_named(value):
        values = list(value)
        if len(values) != count:
            raise DataError(
                f"{name}= has {len(values)} value(s) for the {count} steps between the ages. Give "
                "one for each, with None to keep the default, or a mapping from age to value."
            )
    else:
        values = [None] * count
        for label, one in value.items():
            step = grid.find_step(label)
            if values[step] is not None:
                raise DataError(
                    f"{name}= names the step {grid.step_labels()[step]} twice. Give it once."
                )
            values[step] = one
    return [
        None if one is pd.NA or (isinstance(one, float) and one != one) else one for one in values
    ]
