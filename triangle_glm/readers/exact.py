"""CSV that reads back exactly, because its first cell states what the labels do not show.

The first cell is like ``origin [cumulative wide grain=Q dev_grain=Q ...]``. The file stays a plain
table for other programs, and may come back from a spreadsheet as a workbook or in another locale.
"""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm.errors import DataError
from triangle_glm.readers.numbers import Numbers
from triangle_glm.readers.sheet import Sheet, as_label
from triangle_glm.timeline.labels import show
from triangle_glm.timeline.periods import MONTHS, month_end
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import check_size, per_origin_or_cell
from triangle_glm.triangles.building.options import Options
from triangle_glm.triangles.building.table import BLANK, NUMBER
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.source import Source
from triangle_glm.triangles.triangle import altered, on_grid

_MARK = re.compile(r"origin \[(cumulative|incremental) (wide|long) (grain=.*)\]")
_READERS: dict[str, Callable[[str], object]] = {
    "int": lambda text: int(str(as_label(text))),
    "float": float,
    "text": str,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


def mark(triangle: Triangle, cumulative: bool, layout: str) -> str:
    """Write the first cell."""
    grid = triangle.grid
    facts = {
        "grain": triangle.grain,
        "dev_grain": triangle.dev_grain,
        "first_age": grid.first_age,
        "start": "" if grid.start is None else month_end(grid.start)[:7],
        "diagonals": grid.valuation + 1,
        "ages": grid.shape[1],
        "origin_type": _types(grid.origins),
        "age_type": _types(grid.ages),
        "excluded": "/".join(f"{i}:{j}" for i, j in np.argwhere(triangle.arrays.excluded)),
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


def _typed(cells: Sequence[object], types: str) -> tuple[object, ...]:
    names = types.split("/") if "/" in types else [types] * len(cells)
    if len(names) != len(cells):
        raise ValueError(f"it has {len(cells)} labels where {len(names)} were saved")
    return tuple(map(_label, cells, names))


def _label(cell: object, kind: str) -> object:
    """Restore one label. A date that no longer starts with its year is refused, not guessed at."""
    text = show(cell).removeprefix("'")
    try:
        if kind in ("int", "float", "text") or text[:4].isdecimal():
            return _READERS[kind](text) if kind in _READERS else pd.Period(text, freq=kind)
    except ValueError:
        pass
    raise ValueError(f"the label {text!r} is not written as it was saved")


def _with_numbers(sheet: Sheet, first: int, decimal: str | None) -> Any:
    """Return the cells with numbers, NaN if blank, below the header and from column ``first`` on."""
    cells = sheet.cells.copy()
    body = cells[1:, first:]

    def where(k: int) -> str:
        row, column = divmod(k, body.shape[1])
        return sheet.where(row + 1, column + first)

    reader = Numbers(decimal or ("." if sheet.separator == "," else None), sheet.separator)
    values, marks = reader.parse(body.ravel().tolist(), where)
    bad = (marks != NUMBER) & (marks != BLANK)
    if bad.any():
        k = int(bad.argmax())
        raise DataError(
            f"At {where(k)}: {str(body.flat[k])[:60]!r} is not an amount. Write a number, or leave "
            "the cell empty if it is unknown."
        )
    body[:] = values.reshape(body.shape)
    return cells


def is_marked(source: object) -> bool:
    if not isinstance(source, Sheet) or not source.cells.size:
        return False
    return _MARK.fullmatch(str(source.cells[0, 0])) is not None


def read(sheet: Any, options: Options, exposure: Any, decimal: str | None) -> Triangle:
    """Rebuild the triangle that `Triangle.to_csv` wrote."""
    kind, layout, stated = _MARK.findall(sheet.cells[0, 0])[0]
    if (kind == "cumulative") != options.cumulative:
        raise DataError(
            f"{sheet.name} says that it is {kind}. Give cumulative={kind == 'cumulative'}."
        )
    sheet = sheet.part(sheet.filled.any(axis=1), sheet.filled.any(axis=0))
    cells = _with_numbers(sheet, 1 if layout == "wide" else 2, decimal)
    try:
        triangle = _rebuild(cells, layout, dict(re.findall(r"(\w+)=(\S+)", stated)), options)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        raise DataError(
            f"{sheet.name} no longer matches the note in its first cell ({str(error)[:200]}). If it "
            "has been edited, delete the part in brackets."
        ) from None
    if options.as_of is not None:
        triangle = triangle.as_of(options.as_of)
    if exposure is not None and not (isinstance(exposure, str) and triangle.exposure is not None):
        triangle = triangle.with_exposure(exposure)
    notes = (triangle.grid.describe(), "grains and labels as its first cell states")
    source = Source(sheet.name, f"{layout} by age", triangle.grain, triangle.dev_grain, notes=notes)
    return altered(triangle, source=source)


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
        both = np.full((len(origins), len(ages), body.shape[1] - 2), np.nan)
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
    values = table.astype(float)
    known = ~np.isnan(values)
    sound = grid.steps and 0 <= grid.valuation <= grid.calendar.max() + grid.steps * grid.shape[1]
    if not sound or len(ages) != width or not known.any() or known[grid.future].any():
        raise ValueError("the amounts do not end on the stated diagonal")
    size = per_origin_or_cell(extra, grid, "exposure") if extra.size else None
    excluded = np.zeros(grid.shape, dtype=bool)
    for i, j in re.findall(r"(\d+):(\d+)", facts.get("excluded", "")):
        excluded[int(i), int(j)] = True
    triangle = on_grid(grid, values, cumulative=options.cumulative, exposure=size)
    return altered(triangle, excluded=excluded & ~grid.future)
