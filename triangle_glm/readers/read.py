"""The entry point that reads a file into a triangle."""

from __future__ import annotations

from typing import Any

import pandas as pd

from triangle_glm.errors import DataError
from triangle_glm.triangles import Triangle


def read_triangle(
    path: Any,
    *,
    cumulative: bool,
    origin: str | None = None,
    dev: str | None = None,
    valuation: str | None = None,
    value: str | None = None,
) -> Triangle:
    """Read a wide or long CSV file."""
    try:
        frame = pd.read_csv(path)
    except (OSError, ValueError) as error:
        raise DataError(f"{path} cannot be read: {error}") from None
    names = list(frame.columns)
    if value is None and not frame[names[0]].duplicated().any():
        frame = frame.set_index(names[0]).rename(columns=lambda x: int(x) if x.isdigit() else x)
        return Triangle(frame, cumulative=cumulative)
    return Triangle.from_long(
        frame,
        origin=origin or names[0],
        value=value or names[-1],
        dev=dev or (None if valuation else names[1]),
        valuation=valuation,
        cumulative=cumulative,
    )
