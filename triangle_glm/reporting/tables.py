"""A reserve's tables, written for people."""

from __future__ import annotations

from collections.abc import Callable

import pandas as pd

from triangle_glm._display.formats import amount_format, blank_or, label, share
from triangle_glm._display.layout import Layout
from triangle_glm._display.tables import Table, risk_table
from triangle_glm.reporting.records import total_row
from triangle_glm.reporting.wording import words_for
from triangle_glm.reserves import Reserve, ReserveSample

_AMOUNTS = {
    "latest": "Latest",
    "reserve": "Reserve",
    "ultimate": "Ultimate",
    "se": "S.e.",
    "process_se": "Process",
    "estimation_se": "Estimation",
}


def reserve_layout(reserve: Reserve) -> Layout:
    warnings = [f"Warning: {text}" for text in reserve.caveats if text.kind == "warning"]
    return Layout(reserve.heading, origin_tables(reserve), [*reserve.notes, *warnings])


def origin_tables(reserve: Reserve) -> list[Table]:
    """Return the table by origin and, for a sample with enough draws, that of its quantiles."""
    total = total_row(reserve)
    tables = [_with_total(reserve, reserve.by_origin(), total)]
    if isinstance(reserve, ReserveSample):
        tables.append(risk_table(reserve, _format_for(total)))
    return [table for table in tables if table.rows]


def calendar_table(reserve: Reserve) -> Table:
    return _with_total(reserve, reserve.by_calendar(), total_row(reserve))


def _with_total(reserve: Reserve, frame: pd.DataFrame, total: dict[str, float]) -> Table:
    write, columns = _format_for(total), [column for column in _AMOUNTS if column in frame]
    records = zip(map(label, frame.index), frame.to_dict("records"), strict=True)
    rows = [
        (
            name,
            *(blank_or(row[column], write) for column in columns),
            "" if write(row["reserve"]) == write(0.0) else blank_or(row["cv"], share),
        )
        for name, row in (*records, ("Total", total))
    ]
    names = _AMOUNTS | {"reserve": words_for(reserve.measure).reserve}
    header = (frame.index.name.capitalize(), *(names[column] for column in columns), "CV")
    return Table("", header, rows, total=True)


def _format_for(total: dict[str, float]) -> Callable[[float], str]:
    return amount_format([total["reserve"], total["se"]] if total["se"] else total["latest"])
