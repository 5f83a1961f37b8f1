"""The cells and the exposure of a long table, which has a row for each cell."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.timeline.dates import from_serial
from triangle_glm.timeline.labels import SHEET_ERROR, names_time, show
from triangle_glm.timeline.periods import MAX_PERIODS
from triangle_glm.triangles.amounts import MAX_AMOUNT, per_origin_or_cell
from triangle_glm.triangles.building.cells import Built, Cells
from triangle_glm.triangles.building.table import Table
from triangle_glm.triangles.grid import Grid


def long_cells(table: Table, origin: Any, value: Any, dev: Any, valuation: Any) -> Cells:
    """List a table's cells. A ``dev`` column that holds years or dates is read as valuations."""
    if (dev is None) == (valuation is None):
        raise DataError(
            "Name either the column of ages with dev= or that of valuation dates with valuation=."
        )
    names = {"origin": origin, "age": valuation if dev is None else dev, "value": value}
    if len({table.position(name) for name in names.values()}) < 3:
        raise DataError("origin=, value= and dev= or valuation= must name three different columns.")
    rows, origins = table.labels(origin)
    columns, ages = table.labels(names["age"])
    for name, codes, labels in ((origin, rows, origins), (names["age"], columns, ages)):
        if len(labels) > 2 * MAX_PERIODS:
            raise DataError(
                f"Column {name!r} has {len(labels):,} different labels and the limit is "
                f"{MAX_PERIODS} periods. If the rows are payments, give date= and grain=."
            )
        for code, label in enumerate(labels):
            if isinstance(label, str) and SHEET_ERROR.match(label):
                problem = f"{label} is a spreadsheet's error, not a period. Mend the formula."
                raise table.refuse(int((codes == code).argmax()), name, problem)
    values, marks = table.marked_amounts(value)
    dated = sum(names_time(age) or from_serial(age) is not None for age in ages)
    return Cells(
        origins,
        ages,
        rows,
        columns,
        values,
        marks,
        entries=np.arange(len(table)),
        by_valuation=dev is None or 2 * dated > len(ages),
        where=lambda entry, part: table.where(entry, names[part]),
        text=lambda entry: table.column(value).iloc[entry],
    )


def names_column(table: Table, exposure: Any) -> bool:
    """Say whether ``exposure`` is the name of a column rather than the numbers themselves."""
    if isinstance(exposure, str):
        return True
    return isinstance(exposure, Hashable) and exposure in table.frame.columns


def exposure_of(table: Table, exposure: Any, built: Built) -> FloatArray | None:
    """Return the exposure for each origin, from a column of the table or as it is given."""
    if exposure is None:
        return None
    if not names_column(table, exposure):
        return per_origin_or_cell(exposure, built.grid, "exposure", signed=True)
    column = table.amounts(exposure, blanks=True)
    return by_origin(column, built.entries, built.grid, table, exposure)


def by_origin(
    column: FloatArray, entries: IntArray, grid: Grid, table: Table, name: Any
) -> FloatArray:
    """Return the one number that a column gives for each origin; it may be given only once."""
    cells = np.where(entries >= 0, column[entries], np.nan)
    most, least = np.fmax.reduce(cells, axis=1), np.fmin.reduce(cells, axis=1)
    if ((most == least) & (np.abs(most) <= MAX_AMOUNT)).all():
        return most[:, None]
    if (varies := most > least).any():
        row = int(varies.argmax())
        raise table.refuse(
            int(entries[row, np.nanargmax(cells[row])]),
            name,
            f"origin {show(grid.origins[row])} has the exposure {most[row]:g} here and "
            f"{least[row]:g} elsewhere. Give each origin one number, or attach a table of "
            "exposures with Triangle.with_exposure.",
        )
    most[(entries < 0).all(axis=1)] = 0.0
    return per_origin_or_cell(most, grid, "exposure", signed=True)
