"""A segment for each group of a table, from a column for each measure."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from triangle_glm.errors import DataError, TriangleError
from triangle_glm.readers.segments import assemble
from triangle_glm.triangles.segment import MEASURES, Segment


def take_columns(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the keywords that name a measure's column, and return those that were given."""
    named = {name: options.pop(name, None) for name in (*MEASURES, "case")}
    return {name: column for name, column in named.items() if column is not None}


def segments(
    read: Callable[..., Mapping[Any, Any]], columns: Mapping[str, Any], cumulative: bool
) -> dict[Any, Segment | TriangleError]:
    """Return each group's segment, or why it has none. ``read`` gives one column's triangles."""
    if "paid" not in columns:
        raise DataError("A segment needs paid amounts. Name their column with paid=.")
    if "case" in columns and "incurred" in columns:
        raise DataError("incurred= is paid plus case=, so one of them is enough. Leave one out.")
    parts = {name: read(value=column, cumulative=cumulative) for name, column in columns.items()}
    return {
        key: _joined({name: part[key] for name, part in parts.items()}) for key in parts["paid"]
    }


def _joined(triangles: dict[str, Any]) -> Segment | TriangleError:
    for name, triangle in triangles.items():
        if isinstance(triangle, TriangleError):
            return DataError(f"In {name}: {triangle}")
    try:
        return assemble(triangles)
    except TriangleError as error:
        return error.with_traceback(None)
