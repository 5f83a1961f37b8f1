"""Writing a triangle as CSV."""

from __future__ import annotations

import csv
import io
import os
from typing import Any

import numpy as np

from triangle_glm._files import write_atomically
from triangle_glm.errors import (
    DataError,
    TriangleError,
    check_choice,
    collect_caveats,
    warn,
    warnings_in,
)
from triangle_glm.readers.read import read_triangle
from triangle_glm.readers.saved import first_cell, label_types, restore_labels, write_label
from triangle_glm.triangles.axes import BuildOptions
from triangle_glm.triangles.triangle import Triangle, as_reported, on_grid


def write_csv(triangle: Triangle, path: Any, cumulative: bool, layout: str) -> None:
    """Write a plain table if that reads back the same, and otherwise one with a note."""
    BuildOptions(cumulative)
    check_choice("layout", layout, ("wide", "long"))
    note = first_cell(triangle, cumulative, layout)
    triangle, last_months = as_reported(triangle)
    values = triangle.arrays.cumulative if cumulative else triangle.arrays.incremental
    kept = on_grid(triangle.grid, values, cumulative=cumulative)
    lost = np.isnan(kept.arrays.incremental) & ~np.isnan(triangle.arrays.incremental)
    lost |= np.isnan(kept.arrays.cumulative) & ~np.isnan(triangle.arrays.cumulative)
    if np.isnan(values).all():
        raise DataError(f"No such amount is known. Write with cumulative={not cumulative}.")
    if lost.any():
        warn(
            f"The amounts at {triangle.grid.name_cells(lost)} are known only as "
            f"{'increments' if cumulative else 'totals to date'} and are not in the file. Write "
            f"with cumulative={not cumulative} to keep them."
        )
    rows = (_wide if layout == "wide" else _long)(triangle, values, cumulative)
    if last_months is not None or not _reads_back(_as_csv(rows), triangle, values, cumulative):
        rows[0][0] = note
        _check_labels(triangle)
    text = _as_csv(rows)
    if hasattr(path, "write"):
        path.write(text)
    elif isinstance(path, str | os.PathLike):
        # Without a byte-order mark, Excel takes UTF-8 for a local code page.
        write_atomically(
            os.path.expanduser(path),
            text.encode("utf-8" if text.isascii() else "utf-8-sig", "replace"),
        )
    else:
        raise DataError(f"Cannot write to a {type(path).__name__}. Give a path or an open file.")


def _check_labels(triangle: Triangle) -> None:
    for labels in (triangle.grid.origins, triangle.grid.ages):
        try:
            again = restore_labels(list(map(write_label, labels)), label_types(labels))
        except ValueError as error:
            raise DataError(f"The triangle cannot be saved: {error}. Relabel it.") from None
        if again != labels:
            warn(f"Labels such as {labels[0]!r} are saved as text, and will be read back as text.")


def _number(value: float) -> str:
    """Write the shortest exact form, but never three decimals, which look like thousands."""
    text = "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text


def _wide(triangle: Triangle, values: Any, cumulative: bool) -> list[list[str]]:
    grid, exposure = triangle.grid, triangle.arrays.given_exposure
    names = [write_label(age) for age in grid.ages]
    if exposure is not None:
        count = exposure.shape[1]
        names += ["exposure"] if count == 1 else [f"exposure {k + 1}" for k in range(count)]
        values = np.hstack([values, exposure])
    body = zip(grid.origins, values.tolist(), strict=True)
    return [
        ["origin", *names],
        *([write_label(origin), *map(_number, row)] for origin, row in body),
    ]


def _long(triangle: Triangle, values: Any, cumulative: bool) -> list[list[str]]:
    """List the past cells, and as many future ones as it takes to name every label."""
    grid, exposure = triangle.grid, triangle.arrays.given_exposure
    rows = [["origin", "age", "cumulative" if cumulative else "incremental"]]
    listed = ~grid.future
    listed[0] = listed[:, 0] = True
    if exposure is not None and exposure.shape[1] > 1:
        rows[0].append("cell exposure")
        grid = grid.extended(exposure.shape[1])
        values = np.pad(
            values, ((0, 0), (0, grid.shape[1] - values.shape[1])), constant_values=np.nan
        )
        listed = np.ones(grid.shape, dtype=bool)
    elif exposure is not None:
        rows[0].append("exposure")
    origins, ages = ([write_label(label) for label in axis] for axis in (grid.origins, grid.ages))
    for i, j in np.argwhere(listed).tolist():
        rows.append([origins[i], ages[j], _number(values[i, j])])
        if exposure is not None:
            rows[-1].append(_number(exposure[i, min(j, exposure.shape[1] - 1)]))
    return rows


def _as_csv(rows: list[list[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(rows)
    return buffer.getvalue()


def _reads_back(text: str, triangle: Triangle, values: Any, cumulative: bool) -> bool:
    if triangle.arrays.exposure is not None or triangle.arrays.excluded.any():
        return False
    try:
        with collect_caveats(quiet=True) as messages:
            again = read_triangle(io.StringIO(text), cumulative=cumulative)
    except TriangleError:
        return False
    return (
        not warnings_in(messages)
        and first_cell(again, cumulative, "") == first_cell(triangle, cumulative, "")
        and (again.grid.origins, again.grid.ages) == (triangle.grid.origins, triangle.grid.ages)
        and np.array_equal(
            again.arrays.cumulative if cumulative else again.arrays.incremental,
            values,
            equal_nan=True,
        )
    )
