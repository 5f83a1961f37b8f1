"""One segment's part of the web page."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._display.tables import Table
from triangle_glm._document import amount_format, blank_or, label, share, variation
from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import LEVEL
from triangle_glm.patterns.links import Links, weighted_factors
from triangle_glm.reporting import pages, pictures
from triangle_glm.reporting.attention import Attention
from triangle_glm.reporting.exhibit import heat_map
from triangle_glm.reporting.pack import findings
from triangle_glm.reporting.pack.findings import Findings
from triangle_glm.reporting.report.contents import or_reason
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.reserve import cell_means, describe_rate
from triangle_glm.review.booking import Booking, Figures, MethodResult, factors_of

# Triangles of more cells than this are left to the workbook.
_MOST_CELLS, _MOST_COLUMNS = 2_500, 12


class Chapter(NamedTuple):
    title: str
    about: list[str]
    figures: list[pages.Card]
    attention: Attention
    sections: dict[str, list[Any]]


def of(found: Findings, *, plots: bool) -> Chapter:
    segment, booking = found.segment, found.segment.booking
    title, source = segment.plan.title, findings.data_file(segment)
    about = [f"{segment.data.segment.grid.describe()}."] if segment.data else []
    about += [segment.plan.why] * bool(segment.plan.why)
    if booking is None:
        return Chapter(title, about, [], found.attention, {})
    sections = {
        "Booked": [_booked(booking), _cash_flows(booking)],
        "Methods and loss ratios": _methods(booking, plots),
        "Judgements": [_judgements(booking)],
        "Change since last time": [],
        "Development": _development(booking),
        "Diagnostics": _diagnostics(found, booking, plots),
        "Distribution": distribution(
            segment.quantiles, booking.booked, segment.sample, plots=plots
        ),
        "Data": [*_triangles(booking), pages.Listing(source)],
        "Notes": [text for text in segment.caveats if text.kind == "note"],
    }
    if (change := segment.change) is not None:
        table = _amounts("Ultimates, and what emerged", change.origins, findings.movements(change))
        sections["Change since last time"] = [table]
    figures = cards(segment.total, booking.booked, [segment.plan.discount])
    return Chapter(title, about, figures, found.attention, {k: x for k, x in sections.items() if x})


def cards(total: Figures, booked: Reserve | None, rates: list[Any]) -> list[pages.Card]:
    """Return the main figures of segments with these discount rates."""
    write = amount_format([total.reserve, total.ultimate])
    split = "" if total.case is None else f"case {write(total.case)}, IBNR {write(total.ibnr)}"
    found = [pages.Card("Reserve", write(total.reserve), split)]
    if any(rate is not None for rate in rates):
        same = rates.count(rates[0]) == len(rates)
        basis = describe_rate(rates[0]) if same else "at each segment's rate"
        found.append(pages.Card("Discounted", write(total.discounted), basis))
    found.append(pages.Card("Ultimate", write(total.ultimate), f"paid {write(total.paid)}"))
    if booked is not None and booked.has_error:
        cv = variation(total.reserve, booked.se)
        se = blank_or(booked.se, write) or "unknown"
        found.append(pages.Card("Standard error", se, cv and f"{cv} of the reserve"))
    return found


def signed(amount: float, write: Callable[[float], str]) -> str:
    text = blank_or(amount, write)
    return f"+{text}" if amount > 0 and text != write(0) else text


def _table(
    title: str, rows: Sequence[object], columns: Mapping[str, list[str]], corner: str = "Origin"
) -> Table:
    """Label columns of text, which may have one more entry for the total."""
    total = any(len(column) > len(rows) for column in columns.values())
    labels = [*map(label, rows), *["Total"] * total]
    lines = list(zip(labels, *columns.values(), strict=True))
    return Table(title, [corner, *columns], lines, total=total)


def _totalled(columns: Mapping[str, FloatArray]) -> dict[str, list[str]]:
    full = {name: np.append(x, np.nansum(x)) for name, x in columns.items()}
    write = amount_format(list(full.values()))
    return {name: [blank_or(x, write) for x in column.tolist()] for name, column in full.items()}


def _amounts(title: str, origins: Sequence[object], columns: Mapping[str, FloatArray]) -> Table:
    return _table(title, origins, _totalled(columns))


def _loss_ratios(amounts: FloatArray, exposure: FloatArray) -> list[str]:
    pairs = zip([*amounts, amounts.sum()], [*exposure, exposure.sum()], strict=True)
    # Over an exposure such as a number of policies, the ratio is a cost and no percentage.
    write = share if abs(amounts.sum()) < 10 * exposure.sum() else "{:,.2f}".format
    return [write(amount / base) if base > 0 else "" for amount, base in pairs]


def _booked(booking: Booking) -> Table:
    work, figures = booking.booked.workings, vars(booking.figures)
    columns = {x: figures[k] for k, x in findings.FIGURES.items() if figures[k] is not None}
    if not booking.discounted.discounted:
        del columns["Discounted"]
    written = _totalled(columns)
    if work.exposure is not None:
        written |= _totalled({"Exposure": work.exposure})
        written["Loss ratio"] = _loss_ratios(work.ultimate, work.exposure)
    return _table("By origin", work.origins, written)


def _methods(booking: Booking, plots: bool) -> list[Any]:
    work = booking.booked.workings
    selected = "Selected" + " ultimate" * ("Selected" in work.methods)
    ultimates = dict(zip(work.methods, work.ultimates.T, strict=True)) | {selected: work.ultimate}
    written = _totalled(ultimates)
    for name, weights in zip(work.methods, work.weights.T, strict=True):
        if weights.any():
            written[f"Weight of {name}"] = [*(f"{100 * x:.4g}%" if x else "" for x in weights), ""]
    models = "; ".join(f"{x.name} is {findings.model_of(x)}" for x in booking.methods.values())
    parts: list[Any] = [f"{models}.", _table("Ultimates", work.origins, written)]
    if work.exposure is not None:
        ratios = {name: _loss_ratios(x, work.exposure) for name, x in ultimates.items()}
        parts.append(_table("Ultimate over exposure", work.origins, ratios))
    if plots:
        show = "reserve" if work.exposure is None else "loss_ratio"
        draw = partial(booking.booked.plot_methods, show=show)
        parts.append(pictures.of_axes(draw, "Each method beside the selection, by origin"))
    return parts


def _judgements(booking: Booking) -> Table:
    write = amount_format(booking.figures.ultimate)
    rows = [(*x[:4], signed(x.effect, write), x.why) for x in findings.decisions(booking)]
    return Table("", findings.DECISION_HEADINGS, rows)


def _cash_flows(booking: Booking) -> Table:
    grid, columns = booking.data.grid, {}
    for name, reserve in {"Payments": booking.booked, "Discounted": booking.discounted}.items():
        if name == "Payments" or reserve.discounted:
            columns[name] = reserve.future.by_period(cell_means(reserve)).sum(axis=0)
    # A long tail is shown in one row.
    count = min(len(columns["Payments"]), max(grid.shape[1], 15))
    periods = [label(grid.calendar_label(grid.valuation + 1 + k)) for k in range(count)]
    if count < len(columns["Payments"]):
        periods.append("Later")
        columns = {name: np.append(x[:count], x[count:].sum()) for name, x in columns.items()}
    return _table("Cash flows", periods, _totalled(columns), "Period")


def _development(booking: Booking) -> list[Any]:
    """Show each measure's link ratios, and beneath them the factors of the methods on it."""
    grid, parts = booking.data.grid, []
    if np.prod(grid.shape) > _MOST_CELLS:
        return []
    steps = [*grid.step_labels(), "Tail"]
    for measure, triangle in booking.data.measures.items():
        methods = [x for x in booking.methods.values() if x.measure == measure]
        if not methods or len(steps) == 1:
            continue
        links = Links.between(triangle.arrays.cumulative, ~grid.future[:, 1:])
        ratios = np.column_stack([links.ratios(), np.full(grid.shape[0], np.nan)])
        excluded = np.any([x.fit.triangle.arrays.excluded for x in methods], axis=0)
        factors = {"all, by volume": np.append(weighted_factors(links).factor, np.nan)}
        factors |= {x.name: own for x in methods if (own := _own_factors(x)) is not None}
        table = pd.DataFrame(ratios, grid.origin_index(), steps)
        beneath = pd.DataFrame(np.array(list(factors.values())), list(factors))
        used = np.roll(~excluded, -1, axis=1)
        title = f"Link ratios of {measure.replace('_', ' ')}, and each method's factors"
        for ages in _pages(len(steps)):
            rows = grid.lengths > ages.start + 1
            shown = table.iloc[rows, ages], used[rows, ages], beneath.iloc[:, ages]
            parts.append(pages.HeatMap(heat_map(*shown, title=title, spaced=False)))
    return parts


def _pages(columns: int) -> list[slice]:
    """Cut a triangle's columns into runs that fit across a printed page."""
    return [slice(k, k + _MOST_COLUMNS) for k in range(0, columns, _MOST_COLUMNS)]


def _own_factors(method: MethodResult) -> FloatArray | None:
    borrowed = "pattern" in method.nested and not {"tail", "tail_decay"} & set(method.plan.spec)
    return None if borrowed else factors_of(method)


def _triangles(booking: Booking) -> list[Any]:
    grid, parts = booking.data.grid, []
    if np.prod(grid.shape) > _MOST_CELLS:
        return ["The triangles are too large for a page. The pack in .xlsx holds them."]
    for measure, triangle in booking.data.measures.items():
        amounts = triangle.arrays.cumulative
        write = amount_format(amounts)
        rows = [
            [label(origin), *(blank_or(x, write) or "?" * (j < length) for j, x in enumerate(row))]
            for origin, row, length in zip(
                grid.origins, amounts.tolist(), grid.lengths.tolist(), strict=True
            )
        ]
        title, names = f"Cumulative {measure.replace('_', ' ')}", [*map(label, grid.ages)]
        for ages in _pages(len(names)):
            lines = [[row[0], *row[1:][ages]] for row in rows if any(row[1:][ages])]
            parts.append(Table(title, ["Origin", *names[ages]], lines))
    return parts


def _diagnostics(found: Findings, booking: Booking, plots: bool) -> list[Any]:
    frames = {name: x for name, x in found.checks.items() if not isinstance(x, str)}
    parts: list[Any] = [f"{name}. {x}" for name, x in found.checks.items() if isinstance(x, str)]
    names = list(dict.fromkeys(check for frame in frames.values() for check in frame.index))
    columns = {}
    for method, frame in frames.items():
        p_values = dict(zip(frame.index, frame["p_value"], strict=True))
        columns[method] = [_p_value(p_values.get(name, np.nan)) for name in names]
    if names:
        parts.append(_table("p-values of the checks (* failed)", names, columns, "Check"))
    if plots and (counted := findings.methods_that_count(booking)):
        main = counted[0]
        description = f"Standardised residuals of {main.name}"
        draw = partial(pictures.of_panels, main.fit.plot_diagnostics, description)
        parts.append(or_reason(draw, description))
    return parts


def _p_value(value: float) -> str:
    return blank_or(value, "{:.3f}".format) + "*" * bool(value <= LEVEL)


def distribution(
    quantiles: Mapping[float, float], booked: Reserve, sample: ReserveSample | None, *, plots: bool
) -> list[Any]:
    """Show the review's quantiles of the undiscounted reserve."""
    if not quantiles:
        return [
            "The review names no model of this segment's uncertainty, so it has no distribution."
        ]
    write = amount_format([booked.total])
    columns = {"Quantile": [blank_or(x, write) for x in quantiles.values()]}
    if sample is not None:
        tails = (or_reason(partial(sample.tvar, level)) for level in quantiles)
        columns["Tail value at risk"] = ["" if isinstance(x, str) else write(x) for x in tails]
    levels = [f"{100 * level:g}%" for level in quantiles]
    parts: list[Any] = [_table(findings.quantile_basis(booked, sample), levels, columns, "Level")]
    if plots:
        plot = (sample or booked).plot_distribution
        parts.append(or_reason(partial(pictures.of_axes, plot, "The distribution of the reserve")))
    return parts
