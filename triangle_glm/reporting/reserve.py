"""A reserve's tables, its summary and its report.

The tables here are the only ones of their kind: a fit's report, a review's pack and the workbench show
the same. `Reserve.report` serves a reserve that has no single fit behind it, such as a selection, a
scaled sample or a sum.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import (
    HEADINGS,
    Document,
    Facts,
    Format,
    Section,
    Table,
    amount_format,
    blank_or,
    label,
    percent,
    risk_table,
    share,
)
from triangle_glm._linalg import safe_divide
from triangle_glm.errors import collect_caveats
from triangle_glm.reporting import parts
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.combine import Combination
from triangle_glm.reserves.reserve import variation
from triangle_glm.reserves.select import Selection
from triangle_glm.reserves.uncertainty import probabilities

# A sum of more lines than this has a row for each, and no section.
_MOST_SECTIONS = 20

# Tables


def total_row(reserve: Reserve) -> dict[str, float]:
    """Return the total under the column names of ``by_origin()``."""
    amounts, total = reserve.amounts(), reserve.total
    latest = amounts["paid" if "paid" in amounts else "latest"].sum()
    row = {"latest": float(latest), "reserve": total, "ultimate": float(amounts["ultimate"].sum())}
    if not reserve.has_error:
        return row
    errors = {name: getattr(reserve, name) for name in ("se", "process_se", "estimation_se")}
    return row | errors | {"cv": float(variation(np.array(total), errors["se"]))}


def format_for(reserve: Reserve) -> Format:
    """Choose one format for all the amounts of a reserve."""
    total = total_row(reserve)
    return amount_format([total["reserve"], total["se"]] if total.get("se") else total["latest"])


def ratio_format(overall: float) -> Format:
    """Format loss ratios. Over an exposure such as a number of policies, they are costs."""
    return "{:,.2f}".format if abs(overall) >= 10 else share


def with_total(frame: pd.DataFrame, known: Mapping[str, float] | None = None) -> pd.DataFrame:
    """Add the row ``Total``: the sums of the columns, but for the figures that are ``known``."""
    sums = zip(frame.columns, frame.to_numpy(dtype=float).sum(axis=0), strict=True)
    total = [(known or {}).get(name, amount) for name, amount in sums]
    keys = [label(key) if isinstance(key, tuple) else key for key in frame.index]
    name = ", ".join(filter(None, frame.index.names))  # type: ignore[arg-type]
    index = pd.Index([*keys, "Total"], name=name, dtype=object)
    return pd.DataFrame(np.vstack([frame.to_numpy(dtype=float), total]), index, frame.columns)


def amounts_table(
    reserve: Reserve,
    by: str,
    title: str = "",
    discounted: Reserve | None = None,
    omit: Collection[str] = ("exposure",),
    **options: Any,
) -> Table:
    """Return a reserve ``by`` origin, calendar or line, with its total and any present values.

    The columns in ``omit`` are not printed, and a workbook has them all. ``options`` are those of
    `Combination.by_line`.
    """
    frame, known = getattr(reserve, f"by_{by}")(**options), total_row(reserve)
    if discounted is not None:
        names = {"reserve": "discounted", "se": "discounted_se"}
        present = getattr(discounted, f"by_{by}")()
        frame = frame.assign(**{x: present[key] for key, x in names.items() if key in present})
        known |= {names[key]: x for key, x in total_row(discounted).items() if key in names}
    frame, write = with_total(frame, known), format_for(reserve)
    formats = dict.fromkeys(frame.columns, write) | {"cv": share}
    if "loss_ratio" in frame:
        frame["loss_ratio"] = safe_divide(
            frame["ultimate"].to_numpy(), frame["exposure"].to_numpy(), np.nan
        )
        formats["loss_ratio"] = ratio_format(frame["loss_ratio"].iloc[-1])
    if "cv" in frame:
        # The CV of a reserve that prints as zero is noise.
        frame["cv"] = np.where(
            [write(x) == write(0.0) for x in frame["reserve"]], np.nan, frame["cv"]
        )
    names = HEADINGS | {"reserve": parts.words_for(reserve.measure).reserve}
    if "case" in frame or "paid" in frame:
        # The split of the error makes room for the case reserves and IBNR.
        names["latest"], omit = "Paid", [*omit, "process_se", "estimation_se"]
    headings = {key: name for key, name in names.items() if key in frame and key not in omit}
    return Table(frame, title, formats, headings, footer=1)


def _quantiles(reserve: Reserve, title: str = "") -> Table | None:
    if not isinstance(reserve, ReserveSample):
        return None
    return risk_table(reserve, format_for(reserve), title)


def method_tables(booked: Selection) -> list[Table]:
    """Return each method's ultimate beside the selected one, and the weights."""
    work = booked.workings
    origins = pd.Index(work.origins, name="Origin", dtype=object, tupleize_cols=False)
    names = [label(method) for method in work.methods]
    amounts = np.column_stack([work.ultimates, work.ultimate])
    ultimates = with_total(pd.DataFrame(amounts, origins, [*names, "Selected"]))
    shares = np.column_stack([work.weights, ~np.isnan(work.typed)])
    weights = pd.DataFrame(np.where(shares == 0, np.nan, shares), origins, [*names, "Typed"])
    return [
        Table(ultimates, "Ultimate by method", format_for(booked), footer=1),
        Table(weights if shares[:, -1].any() else weights.iloc[:, :-1], "Weights", percent),
    ]


def reserve_document(reserve: Reserve) -> Document:
    """Return the summary of a reserve."""
    tables = [
        amounts_table(reserve, "line") if isinstance(reserve, Combination) else None,
        amounts_table(reserve, "origin"),
        _quantiles(reserve),
        *(method_tables(reserve) if isinstance(reserve, Selection) else []),
    ]
    warnings = [f"Warning: {text}" for text in reserve.warnings]
    return Document(reserve.heading, [*tables, *reserve.notes, *warnings])


# The sections of a report


def headlines(
    reserve: Reserve,
    discounted: Reserve | None,
    further: Mapping[str, float],
    remarks: Mapping[str, str],
) -> Facts:
    """Return the main figures of a reserve and some ``further`` ones, with remarks by name."""
    total = with_total(reserve.by_origin(), total_row(reserve)).iloc[-1]
    words = parts.words_for(reserve.measure)
    names = {"latest": words.latest, "case": "Case reserves", "ibnr": "IBNR"}
    names |= {"reserve": words.reserve, "se": "Standard error", "ultimate": "Ultimate"}
    figures = {name: total[key] for key, name in names.items() if key in total}
    if discounted is not None:
        figures["Discounted"] = discounted.total
        remarks = {**remarks, "Discounted": str(discounted.basis.discount)}
    write = format_for(reserve)
    pairs = [*figures.items(), *further.items()]
    return Facts(pairs, "", "cards", lambda x: blank_or(x, write) or "unknown", remarks)


def reserve_sections(reserve: Reserve, discounted: Reserve | None, page: bool) -> list[Section]:
    """Return the reserve by origin and by calendar period, and then its present value.

    A ``page`` has a plot of the cash flows where a workbook has the future cells.
    """
    words = parts.words_for(reserve.measure)
    by_origin = amounts_table(reserve, "origin", discounted=discounted)
    flows = amounts_table(reserve, "calendar", discounted=discounted)
    plot = page and parts.figure(reserve.plot_cash_flows, "Expected amounts by calendar period")
    return [
        Section(words.reserve, [by_origin], sheet="By origin"),
        Section(words.flows, [flows, plot]),
        Section("Future cells", [not page and Table(reserve.cells)]),
        Section("Discounted", view_parts(discounted, reserve.notes)),
        Section("Methods", _method_parts(reserve, page)),
    ]


def view_parts(reserve: Reserve | None, given: Collection[str] = ()) -> list[Any]:
    """Return any further view of a reserve, with those of its notes that are not ``given``."""
    if reserve is None:
        return []
    return [
        amounts_table(reserve, "origin", reserve.heading),
        _quantiles(reserve),
        amounts_table(reserve, "calendar", parts.words_for(reserve.measure).flows),
        *(note for note in reserve.notes if note not in given),
    ]


def _method_parts(reserve: Reserve, page: bool) -> list[Any]:
    if not isinstance(reserve, Selection):
        return []
    work = reserve.workings
    models = pd.DataFrame({"on": work.measures, "model": work.titles}, reserve.weights.columns)
    plot = page and parts.figure(reserve.plot_methods, "Each method's ultimate by origin")
    return [Table(models), plot, *method_tables(reserve)]


def report_reserve(
    reserve: Reserve,
    path: str | os.PathLike[str],
    title: str | None,
    discount: Any,
    level: float,
    distribution: str | None,
) -> None:
    """Write the report of `Reserve.report`."""
    page, level = parts.check_path(path), float(probabilities(level, "level"))
    with collect_caveats() as raised:
        discounted = None if discount is None else reserve.discount(discount)
        final = reserve if discounted is None else discounted
        sections, margin, remarks = reserve_sections(reserve, discounted, page), {}, {}
        if final.has_error:
            margin["Risk adjustment"] = final.risk_adjustment(level, distribution=distribution)
            basis = [f"to {percent(level)}", final.distribution_name(distribution)]
            remarks["Risk adjustment"] = ", ".join([*basis, *final.basis.words])
            draw = partial(final.plot_distribution, distribution=distribution)
            plot = page and parts.figure(draw, "The distribution of the total")
            nominal = _quantiles(reserve, "" if discounted is None else "Before discounting")
            sections.append(Section("Distribution", [nominal, plot]))
        if isinstance(final, Combination):
            asked: Any = {"level": level if final.has_error else None, "distribution": distribution}
            sections.insert(
                0, Section("By line", [amounts_table(final, "line", final.heading, **asked)])
            )
            lines = final.parts.items() if len(final.parts) <= _MOST_SECTIONS else []
            sections += [
                Section(f"{k}. {label(key)}", [*view_parts(line), *_method_parts(line, page)])
                for k, (key, line) in enumerate(lines, start=1)
            ]
        valued = f"Valued at {reserve.future.grid.valuation_label()}"
        front = [
            Facts([("Basis", reserve.heading), ("Data", valued)], style="subtitle"),
            headlines(reserve, discounted, margin, remarks),
            parts.attention([*reserve.caveats, *raised], None),
        ]
    sections.insert(1, Section("Notes", reserve.notes, sheet="Summary"))
    parts.save_report(path, title, front, sections)
