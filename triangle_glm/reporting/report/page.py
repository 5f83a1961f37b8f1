"""The report as one web page that needs no other file and runs no script."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._display.tables import Table, described_tables, frame_table
from triangle_glm._document import amount_format, blank_or, label
from triangle_glm.reporting import pages, pictures
from triangle_glm.reporting.report.contents import INFLUENCE, Contents, or_reason
from triangle_glm.reporting.tables import calendar_table, origin_tables
from triangle_glm.reserves import Reserve
from triangle_glm.triangles import Triangle

# A browser takes seconds over a table of more cells than this.
_MOST_CELLS = 20_000


def render(contents: Contents) -> bytes:
    sections, figures = _sections(contents), contents.headlines()
    write = amount_format([figure.amount for figure in figures[1:3]])
    cards = [pages.Card(name, blank_or(x, write) or "unknown", words) for name, x, words in figures]
    return pages.render(
        "report.html",
        title=contents.title,
        model=contents.reserve.heading,
        data=contents.fit.triangle.grid.describe(),
        figures=cards,
        sections=sections,
        attention=contents.attention(),
    )


def _sections(contents: Contents) -> dict[str, list[Any]]:
    reserve, discounted, sample = contents.reserve, contents.discounted, contents.sample
    words, notes = contents.words, contents.notes()
    sections: dict[str, list[Any]] = {
        words.reserve: [*origin_tables(reserve), *notes],
        words.flows: [
            calendar_table(reserve),
            _plot(reserve.plot_cash_flows, "Expected amounts by calendar period"),
        ],
    }
    if discounted is not None:
        sections["Discounted"] = [*_further(discounted, notes), calendar_table(discounted)]
    if sample is not None:
        sections["Bootstrap"] = [
            *_further(sample, notes),
            _plot(sample.plot_distribution, "The simulated distribution of the total"),
        ]
    fan = partial(contents.fit.plot_fan, dev_periods=contents.dev_periods)
    return sections | {
        "Model": [
            *_model(contents),
            contents.panels(fan, "Each origin's amounts to date and to come"),
        ],
        "Diagnostics": [
            _frame("Checks", contents.checks),
            contents.residual_plots(),
            _frame(INFLUENCE, contents.influence),
            *contents.influence_notes,
        ],
        "Data": _data(contents),
        "To repeat it": [pages.Listing(contents.recipe)],
    }


def _model(contents: Contents) -> list[Any]:
    said = or_reason(contents.fit.describe, "The estimates")
    if isinstance(said, str):
        return [said]
    return [*described_tables(said.facts, said.tables), *said.notes]


def _data(contents: Contents) -> list[Any]:
    if np.prod(contents.fit.triangle.shape) > _MOST_CELLS:
        return ["The triangle is too large to show on a page. A report in .xlsx holds it."]
    parts: list[Any] = []
    for name, triangle in contents.triangles().items():
        name = name or (triangle.arrays.measure or "").replace("_", " ")
        tables = {
            f"Cumulative {name}".strip(): triangle.cumulative,
            f"Incremental {name}".strip()
            + " (? unknown, * excluded from the fit)": triangle.incremental,
        }
        parts += starmap(partial(_amounts, triangle=triangle), tables.items())
    exposure = contents.exposure()
    return parts if exposure is None else [*parts, frame_table("Exposure", exposure)]


def _amounts(title: str, frame: pd.DataFrame, triangle: Triangle) -> Table:
    values, write = frame.to_numpy(), amount_format(frame)
    marks = np.where(np.isnan(values), "?", np.where(triangle.arrays.excluded, "*", ""))
    marks[triangle.grid.future] = ""
    rows = [
        (label(origin), *(blank_or(x, write) + mark for x, mark in zip(row, own, strict=True)))
        for origin, row, own in zip(frame.index, values, marks, strict=True)
    ]
    return Table(title, ("Origin", *map(label, frame.columns)), rows)


def _further(reserve: Reserve, said: list[str]) -> list[Any]:
    """Return another view's tables, and those of its notes that have not been given already."""
    notes = (note for note in reserve.notes if note not in said)
    return [f"{reserve.heading}.", *origin_tables(reserve), *notes]


def _frame(title: str, frame: pd.DataFrame | str) -> Table | str:
    return f"{title}. {frame}" if isinstance(frame, str) else frame_table(title, frame)


def _plot(draw: Callable[..., Any], description: str) -> pictures.Picture | str:
    return or_reason(partial(pictures.of_axes, draw, description), description)
