"""The summaries of a fit and of a reserve."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from triangle_glm.models.base import Results
from triangle_glm.models.description import Description
from triangle_glm.reporting.formats import amount_format, blank_or, fact, label, share
from triangle_glm.reporting.records import total_row, usable_levels
from triangle_glm.reporting.tables import Table, TextSummary
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.aggregate import PortfolioSample

_AMOUNTS = {
    "latest": "Latest",
    "reserve": "Reserve",
    "ultimate": "Ultimate",
    "se": "S.e.",
    "process_se": "Process",
    "estimation_se": "Estimation",
}


def fit_summary(fit: Results) -> TextSummary:
    description = fit.describe()
    facts = {"Triangle": fit.triangle.grid.describe()} | description.facts
    notes = [*description.notes, *fit.notes, *(f"Warning: {message}" for message in fit.warnings)]
    return described(fit.title, Description(facts, description.tables, notes))


def described(title: str, description: Description) -> TextSummary:
    tables = [Table("", (), [(name, fact(value)) for name, value in description.facts.items()])]
    tables += [frame_table(name, frame) for name, frame in description.tables.items()]
    return TextSummary(title, tables, description.notes)


def reserve_summary(reserve: Reserve) -> TextSummary:
    total = total_row(reserve)
    tables = [_with_total(reserve.by_origin(), total)]
    if isinstance(reserve, ReserveSample):
        tables.append(risk_table(reserve, _format_for(total)))
    return TextSummary(reserve.heading, tables, list(reserve.notes))


def calendar_table(reserve: Reserve) -> Table:
    return _with_total(reserve.by_calendar(), total_row(reserve))


def _with_total(frame: pd.DataFrame, total: dict[str, float]) -> Table:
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
    header = (frame.index.name.capitalize(), *(_AMOUNTS[column] for column in columns), "CV")
    return Table("", header, rows, total=True)


def _format_for(total: dict[str, float]) -> Callable[[float], str]:
    return amount_format([total["reserve"], total["se"]] if total["se"] else total["latest"])


def risk_table(sample: ReserveSample | PortfolioSample, write: Callable[[float], str]) -> Table:
    rows = [
        (f"{100 * level:g}%", write(sample.quantile(level)), write(sample.tvar(level)))
        for level in usable_levels(sample)
    ]
    return Table("", ("Level", "Quantile", "Tail value at risk"), rows)


def frame_summary(title: str, frame: pd.DataFrame) -> TextSummary:
    return TextSummary(title, [frame_table("", frame)], [])


def frame_table(title: str, frame: pd.DataFrame) -> Table:
    """Write a frame with one format for each column, leaving unknown entries blank."""
    columns = [_column(frame.iloc[:, k]) for k in range(frame.shape[1])]
    header = (heading(frame.index), *map(label, frame.columns))
    return Table(title, header, list(zip(map(label, frame.index), *columns, strict=True)))


def heading(index: pd.Index) -> str:
    return ", ".join(str(name) for name in index.names if name is not None)


def _column(values: pd.Series) -> list[str]:
    if values.dtype.kind != "f":
        return ["" if pd.isna(value) else fact(value) for value in values]
    if values.name in ("t", "z"):
        return [blank_or(value, "{:z.2f}".format) for value in values]
    largest = values[np.isfinite(values)].abs().max()
    plain = 0.01 <= largest < 100 or str(values.name).startswith("P>")
    write = "{:z.4f}".format if plain else amount_format(values)
    return [blank_or(value, write) for value in values]
