"""CSV that reads back exactly, because its first cell states what the labels do not show.

The first cell is like ``origin [cumulative wide grain=Q dev_grain=Q ...]``. The file stays a plain
table for other programs.
"""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError
from triangle_glm.readers.sheet import Sheet
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import as_amounts, check_size, per_origin_or_cell
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.options import Options
from triangle_glm.triangles.periods import MONTHS, month_end
from triangle_glm.triangles.source import Source

_MARK = re.compile(r"origin \[(cumulative|incremental) (wide|long) (grain=.*)\]")
_READERS = {
    "int": int,
    "float": float,
    "text": str,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


def mark(triangle: Triangle, cumulative: bool, layout: str) -> str:
    """Write the first cell."""
    grid = triangle._grid
    facts = {
        "grain": triangle.grain,
        "dev_grain": triangle.dev_grain,
        "first_age": grid.first_age,
        "start": "" if grid.start is None else month_end(grid.start)[:7],
        "diagonals": grid.valuation + 1,
        "ages": grid.shape[1],
        "origin_type": _types(grid.origins),
        "age_type": _types(grid.ages),
        "excluded": "/".join(f"{i}:{j}" for i, j in np.argwhere(triangle._excluded)),
    }
    stated = " ".join(f"{key}={value}" for key, value in facts.items() if value != "")
    return f"origin [{'cumulative' if cumulative else 'incremental'} {layout} {stated}]"


def _types(labels: Sequence[object]) -> str:
    kinds = (
        (numbers.Integral, "int"),
        (numbers.Real, "float"),
        (datetime.datetime, "timestamp"),
        (datetime.date, "date"),
        (object, "text"),
    )
    names = [
        x.freqstr
        if isinstance(x, pd.Period)
        else next(n for kind, n in kinds if isinstance(x, kind))
        for x in labels
    ]
    return names[0] if len(set(names)) == 1 else "/".join(names)


def _typed(texts: Sequence[str], types: str) -> tuple[object, ...]:
    names = types.split("/") if "/" in types else [types] * len(texts)
    return tuple(
        _READERS[name](text.removeprefix("'")) if name in _READERS else pd.Period(text, freq=name)  # type: ignore[operator]
        for text, name in zip(texts, names, strict=True)
    )


def is_marked(source: object) -> bool:
    if not isinstance(source, Sheet) or not source.cells.size:
        return False
    return _MARK.fullmatch(str(source.cells[0, 0])) is not None


def read(sheet: Any, options: Options, exposure: Any) -> Triangle:
    """Rebuild the triangle that `Triangle.to_csv` wrote."""
    kind, layout, stated = _MARK.findall(sheet.cells[0, 0])[0]
    if (kind == "cumulative") != options.cumulative:
        raise DataError(
            f"{sheet.name} says that it is {kind}. Give cumulative={kind == 'cumulative'}."
        )
    try:
        triangle = _rebuild(sheet.cells, layout, dict(re.findall(r"(\w+)=(\S+)", stated)), options)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise DataError(
            f"{sheet.name} no longer matches the note in its first cell ({str(error)[:200]}). If it "
            "has been edited, delete the part in brackets."
        ) from None
    if options.as_of is not None:
        triangle = triangle.as_of(options.as_of)
    if exposure is not None and not (isinstance(exposure, str) and triangle.exposure is not None):
        triangle = triangle.with_exposure(exposure)
    notes = (triangle._grid.describe(), "grains and labels as its first cell states")
    source = Source(sheet.name, f"{layout} by age", triangle.grain, triangle.dev_grain, notes=notes)
    return triangle._replace(source=source)


def _rebuild(cells: Any, layout: str, facts: dict[str, str], options: Options) -> Triangle:
    width, body = int(facts["ages"]), cells[1:]
    if layout == "wide":
        origins, ages = body[:, 0], cells[0, 1 : width + 1]
        table, extra = body[:, 1 : width + 1], body[:, width + 1 :]
    else:
        (rows, origins), (columns, ages) = pd.factorize(body[:, 0]), pd.factorize(body[:, 1])
        check_size((len(origins), len(ages)))
        if len(set(zip(rows, columns, strict=True))) < len(body):
            raise ValueError("a cell is given twice")
        both = np.full((len(origins), len(ages), body.shape[1] - 2), "", dtype=object)
        both[rows, columns] = body[:, 2:]
        table, extra, ages = both[:, :width, 0], both[:, :, 1:], ages[:width]
        extra = extra[:, 0] if cells[0, -1] != "cell exposure" else extra[:, :, 0]
    check_size(table.shape)
    start = facts.get("start")
    grid = Grid(
        origins=_typed(origins, facts["origin_type"]),
        ages=_typed(ages, facts["age_type"]),
        origin_months=MONTHS[facts["grain"]],
        dev_months=MONTHS[facts["dev_grain"]],
        first_age=int(facts["first_age"]),
        start=None if start is None else 12 * int(start[:4]) + int(start[5:]) - 1,
        valuation=int(facts["diagonals"]) - 1,
    )
    values = as_amounts(np.where(table == "", None, table), grid.origins, grid.ages)
    known = ~np.isnan(values)
    sound = grid.steps and 0 <= grid.valuation <= grid.calendar.max() + grid.steps * grid.shape[1]
    if not sound or len(ages) != width or not known.any() or known[grid.future].any():
        raise ValueError("the amounts do not end on the stated diagonal")
    size = per_origin_or_cell(extra, grid, "exposure") if extra.size else None
    excluded = np.zeros(grid.shape, dtype=bool)
    for i, j in re.findall(r"(\d+):(\d+)", facts.get("excluded", "")):
        excluded[int(i), int(j)] = True
    triangle = Triangle._on_grid(grid, values, cumulative=options.cumulative, exposure=size)
    return triangle._replace(_excluded=excluded & ~grid.future)
