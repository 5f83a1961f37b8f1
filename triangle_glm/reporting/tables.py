"""A reserve's tables, written for people."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from triangle_glm._display.layout import Layout
from triangle_glm._display.tables import Table, heading, risk_table
from triangle_glm._document import amount_format, blank_or, label, share
from triangle_glm.reporting.records import total_row
from triangle_glm.reporting.wording import words_for
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.booking import Selection
from triangle_glm.reserves.combining import Combination

_COLUMNS = {
    "latest": "Latest",
    "case": "Case",
    "ibnr": "IBNR",
    "discount": "Discount",
    "reserve": "Reserve",
    "ultimate": "Ultimate",
    "loss_ratio": "Loss ratio",
    "se": "S.e.",
    "process_se": "Process",
    "estimation_se": "Estimation",
    "cv": "CV",
    "risk_adjustment": "Risk adjustment",
    "diversified": "Diversified",
}
# What makes room for the case reserves and IBNR.
_SPLIT_OF_ERROR = ("process_se", "estimation_se")


def reserve_layout(reserve: Reserve) -> Layout:
    tables = origin_tables(reserve)
    if isinstance(reserve, Combination):
        tables.insert(0, amounts_table(reserve, reserve.by_line()))
    if isinstance(reserve, Selection):
        tables += method_tables(reserve)
    warnings = [f"Warning: {text}" for text in reserve.caveats if text.kind == "warning"]
    return Layout(reserve.heading, tables, [*reserve.notes, *warnings])


def origin_tables(reserve: Reserve) -> list[Table]:
    """Return the table by origin and, for a sample with enough draws, that of its quantiles."""
    tables = [amounts_table(reserve, reserve.by_origin())]
    if isinstance(reserve, ReserveSample):
        tables.append(risk_table(reserve, format_for(total_row(reserve))))
    return [table for table in tables if table.rows]


def calendar_table(reserve: Reserve) -> Table:
    return amounts_table(reserve, reserve.by_calendar())


def with_total(reserve: Reserve, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the row ``Total`` to a reserve's table by origin, calendar period or line."""
    total = frame.sum(skipna=False).to_dict() | total_row(reserve)
    if "loss_ratio" in frame:
        total["loss_ratio"] = total["ultimate"] / total["exposure"] if total["exposure"] else np.nan
    keys = [label(key) if isinstance(key, tuple) else key for key in frame.index]
    index = pd.Index([*keys, "Total"], name=heading(frame.index), dtype=object)
    values = np.vstack([frame.to_numpy(), [total[column] for column in frame]])
    return pd.DataFrame(values, index, frame.columns)


def amounts_table(reserve: Reserve, frame: pd.DataFrame) -> Table:
    """Write such a table with its total."""
    frame, write = with_total(reserve, frame), format_for(total_row(reserve))
    names = _COLUMNS | {"reserve": words_for(reserve.measure).reserve}
    booked = "case" in frame or "paid" in frame
    names |= {"latest": "Paid"} if booked else {}
    columns = [x for x in _COLUMNS if x in frame and not (booked and x in _SPLIT_OF_ERROR)]

    def cell(row: dict[str, float], column: str) -> str:
        if column == "cv" and write(row["reserve"]) == write(0.0):
            return ""
        return blank_or(row[column], share if column in ("cv", "loss_ratio") else write)

    records = zip(map(label, frame.index), frame.to_dict("records"), strict=True)
    rows = [(name, *(cell(row, column) for column in columns)) for name, row in records]
    header = (str(frame.index.name).capitalize(), *(names[column] for column in columns))
    return Table("", header, rows, total=True)


def method_tables(booked: Selection) -> list[Table]:
    """Return each method's ultimate beside the selected one, and the weights."""
    work, write = booked.workings, format_for(total_row(booked))
    origins, methods = [label(x) for x in work.origins], [label(x) for x in work.methods]
    ultimates = np.column_stack([work.ultimates, work.ultimate])
    amounts = zip([*origins, "Total"], [*ultimates, ultimates.sum(axis=0)], strict=True)
    shares = np.column_stack([work.weights, ~np.isnan(work.typed)])
    shown = len(methods) + bool(shares[:, -1].any())
    weights = [
        (origin, *(f"{100 * x:.4g}%" if x else "" for x in row[:shown]))
        for origin, row in zip(origins, shares, strict=True)
    ]
    return [
        Table(
            "Ultimate by method",
            ("Origin", *methods, "Selected"),
            [(origin, *map(write, row)) for origin, row in amounts],
            total=True,
        ),
        Table("Weights", ("Origin", *[*methods, "Typed"][:shown]), weights),
    ]


def format_for(total: dict[str, float]) -> Callable[[float], str]:
    """Choose one format for all the amounts of a reserve with this total."""
    return amount_format(
        [total["reserve"], total.get("se", 0)] if total.get("se") else total["latest"]
    )
