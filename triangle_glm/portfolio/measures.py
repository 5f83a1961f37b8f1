"""A segment for each group of a table, from a column for each measure."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from triangle_glm.errors import DataError, TriangleError
from triangle_glm.triangles.segment import MEASURES, Segment
from triangle_glm.triangles.source import Source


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
        if "case" in triangles:
            incurred = triangles["paid"] + triangles.pop("case")
            triangles["incurred"] = incurred.with_exposure(None)
        return Segment(**triangles)
    except TriangleError as error:
        return error.with_traceback(None)


def one_source(source: Source, columns: Mapping[str, Any]) -> Source:
    """Add the other measures' columns to the record of how the first was read."""
    used = {str(column) for column in columns.values()}
    return replace(
        source,
        notes=(*source.notes, *(f"{name} from {column!r}" for name, column in columns.items())),
        set_aside=tuple(part for part in source.set_aside if not any(x in part for x in used)),
    )
