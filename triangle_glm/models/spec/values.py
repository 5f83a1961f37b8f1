"""Plain options and triangles as JSON values, and back.

What JSON lacks is an object with one key that starts with ``$``, such as ``{"$series": {...}}``.
"""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import silenced
from triangle_glm.timeline.labels import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment


def label_json(label: object) -> object:
    """Write an origin or an age so that a triangle finds it again."""
    plain = label.item() if isinstance(label, np.generic) else label
    return plain if isinstance(plain, int | float | str) else show(plain)


def to_json(value: Any, other: Callable[[Any], Any]) -> Any:
    """Return a value in JSON's types; ``other`` writes, or refuses, whatever is not plain."""
    match value:
        case np.ndarray() | np.generic():
            return to_json(value.tolist(), other)
        case float() if math.isinf(value):
            return {"$float": str(value)}
        case float() if math.isnan(value):
            return None
        case None | bool() | int() | float() | str():
            return value
        case pd.Period() | pd.Timestamp():
            return show(value)
        case pd.Series():
            return {"$series": to_json([value.index.tolist(), value.tolist()], other)}
        case pd.DataFrame():
            parts = [value.index.tolist(), value.columns.tolist(), value.to_numpy()]
            return {"$frame": to_json(parts, other)}
        case Mapping():
            return {show(key): to_json(part, other) for key, part in value.items()}
        case list() | tuple() | range() | pd.Index():
            return [to_json(part, other) for part in value]
        case set() | frozenset():
            return to_json(sorted(value), other)
    return other(value)


def from_json(value: Any, other: Callable[[Mapping[str, Any]], Any]) -> Any:
    """Undo `to_json`; ``other`` reads an object, or returns None if it is a plain mapping."""
    match value:
        case {"$float": text}:
            return float(text)
        case {"$series": [index, values]}:
            return pd.Series(from_json(values, other), index=_index(index))
        case {"$frame": [index, columns, values]}:
            return pd.DataFrame(from_json(values, other), _index(index), _index(columns))
        case Mapping():
            found = other(value)
            if found is not None:
                return found
            return {_key(key): from_json(part, other) for key, part in value.items()}
        case list():
            return [from_json(part, other) for part in value]
    return value


def _index(labels: list[Any]) -> pd.Index:
    return pd.RangeIndex(len(labels)) if labels == [*range(len(labels))] else pd.Index(labels)


def _key(key: Any) -> Any:
    """JSON's keys are text, and most ages and origins are whole numbers."""
    return int(key) if isinstance(key, str) and re.fullmatch(r"0|-?[1-9]\d{0,17}", key) else key


def data_json(data: Triangle | Segment) -> dict[str, Any]:
    """Write a triangle as the text of `Triangle.to_csv`, which reads back exactly."""
    if isinstance(data, Segment):
        return {name: data_json(triangle) for name, triangle in data.measures.items()}
    arrays, text = data.arrays, io.StringIO()
    lead = int(np.isnan(arrays.incremental).sum() - np.isnan(arrays.cumulative).sum())
    cumulative = lead > 0 if lead else bool(arrays.given_cumulative)
    data.to_csv(text, cumulative=cumulative)
    return {"cumulative": cumulative, "csv": text.getvalue()}


def data_from_json(value: Mapping[str, Any]) -> Triangle | Segment:
    from triangle_glm.readers import read_triangle

    if "csv" not in value:
        measures: dict[str, Any] = {name: data_from_json(part) for name, part in value.items()}
        return Segment(**measures)
    with silenced():
        return read_triangle(io.StringIO(value["csv"]), cumulative=value["cumulative"])


def same_amounts(first: Triangle, second: Triangle) -> bool:
    """Tell whether two triangles hold the same cells, whatever their exclusions and exposure."""
    one, other = first.arrays, second.arrays
    return (
        vars(one.grid.replace()) == vars(other.grid.replace())
        and np.array_equal(one.incremental, other.incremental, equal_nan=True)
        and np.array_equal(one.cumulative, other.cumulative, equal_nan=True)
    )
