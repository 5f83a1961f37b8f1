"""The warning for amounts that look to have been declared with the wrong ``cumulative=``.

The flag is never guessed, so this changes no figure. It reads only the oldest origins, which have
had time to settle, and it speaks only if they agree. In a small triangle every row must agree.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from triangle_glm._findings import Finding
from triangle_glm._typing import FloatArray
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid

_ORIGINS, _LEAST_AGES = 3, 5


def _levels_off(row: list[float]) -> bool:
    """Tell whether amounts settle near their peak, as a running total does."""
    last, peak = row[-1], max(row)
    return 0 < 0.7 * peak <= last and abs(last - row[-2]) <= 0.12 * last and min(row) < 0.9 * peak


def _dies_away(row: list[float]) -> bool:
    """Tell whether amounts fall to a small part of their peak, as increments do."""
    return max(row) > 0 and row[-1] < 0.4 * max(row)


def _oldest_all(test: Callable[[list[float]], bool], values: FloatArray) -> bool:
    for origin in range(_ORIGINS):
        row = [value for value in values[origin].tolist() if not math.isnan(value)]
        if len(row) < _LEAST_AGES or not test(row):
            return False
    return True


def _small_rows(values: FloatArray) -> list[list[float]]:
    """List the rows of a triangle that is too small for its oldest origins alone to speak."""
    if not 3 < values.shape[1] < _LEAST_AGES + _ORIGINS - 1:
        return []
    rows = [[value for value in row if not math.isnan(value)] for row in values.tolist()]
    rows = [row for row in rows if len(row) > 1]
    return rows if len(rows) >= _ORIGINS and len(rows[0]) > 3 else []


def _look_cumulative(values: FloatArray) -> bool:
    rows = _small_rows(values)
    if rows and _levels_off(rows[0]) and all(row == sorted(row) and row[0] > 0 for row in rows):
        return True
    return _oldest_all(_levels_off, values)


def _look_incremental(values: FloatArray) -> bool:
    rows = _small_rows(values)
    if rows and _dies_away(rows[0]) and all(row[-1] < 0.8 * max(row) for row in rows if row[2:]):
        return True
    return _oldest_all(_dies_away, values)


def basis_caveats(triangle: Triangle) -> Iterator[str]:
    """Yield the warning, if the triangle calls for one."""
    if triangle.shape[0] < _ORIGINS:
        return
    if _look_cumulative(triangle.arrays.incremental):
        yield (
            "The increments of the oldest origins level off near their peak, as amounts to date do. "
            "If the data are cumulative, read them with cumulative=True, or the reserve will be far "
            "too high."
        )
    elif _look_incremental(triangle.arrays.cumulative):
        yield (
            "The cumulative amounts of the oldest origins fall to a small part of their peak, as "
            "increments do. If the data are incremental, read them with cumulative=False."
        )


def basis_findings(triangles: Sequence[Triangle]) -> list[Finding]:
    """Return the same for a stack of triangles."""
    texts = [next(basis_caveats(triangle), "") for triangle in triangles]
    return [Finding("warning", np.array(list(map(bool, texts))), partial(_text_at, texts))]


def _text_at(texts: list[str], grid: Grid, k: Any) -> str:
    return str(texts[k])
