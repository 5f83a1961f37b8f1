"""A review's summary and its pack.

The pack opens with the booked figures and what needs attention. As a web page it then has a chapter
for each segment. As a workbook it has the record of the run, and the live sheets of
`triangle_glm.reporting.formulas` take the place of the chapters.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm import _document as doc
from triangle_glm._document import Document, Facts, Part, Section, Table, amount_format
from triangle_glm._files import write_atomically
from triangle_glm.errors import Caveat, notes_in, silenced
from triangle_glm.models.hooks import LEVEL
from triangle_glm.reporting import parts
from triangle_glm.reporting.reserve import amounts_table, method_tables, ratio_format, with_total
from triangle_glm.reporting.triangle import HEAT_KEY, heat_table, triangle_table
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.review.booking import FIGURES, Booking, MethodResult, rows_of
from triangle_glm.review.change import Change, SegmentChange
from triangle_glm.review.close import quantile_source
from triangle_glm.review.data import check_output
from triangle_glm.review.judgements import split_reasons
from triangle_glm.review.results import (
    ReviewResult,
    SegmentResult,
    ranked_warnings,
)
from triangle_glm.review.syntax import ReviewError
from triangle_glm.triangles.link_ratios import Links, weighted_factors

MOVEMENTS = {
    "opening": "Opening",
    "experience": "Experience",
    "restated": "Of which restated",
    "assumptions": "Assumptions",
    "new_exposure": "New exposure",
    "closing": "Closing",
}
_STATUSES = {
    "read": "Read by {}",
    "left_out": "Left out: {}",
    "unread": "NOT READ: {}",
    "other_measure": "Another measure: {}",
    "later": "Later than the valuation",
    "difference": "Difference",
    "total": "In the file",
}
_MOST_PRINTED = 12
# Plots take most of a page's time and size, so only the largest segments have them.
_MOST_PLOTTED, _CAVEATS_SHOWN = 6, 4
# Larger triangles are left to the workbook, and wider ones are cut to fit a printed page.
_MOST_CELLS, _MOST_COLUMNS = 2_500, 12

# Tables by segment


def _by_segment(
    title: str, rows: Mapping[str, Any], total: Any, headings: Mapping[str, str], gap: str
) -> Table:
    """Tabulate some fields of each segment and of the total, with ``gap`` where there are none."""
    figures = [*rows.values(), total]
    amounts = np.array([[getattr(x, key, None) for key in headings] for x in figures], float)
    frame = pd.DataFrame(amounts, pd.Index([*rows, "Total"], name="segment"), list(headings))
    marks = np.array([[gap if x is None else ""] for x in figures], dtype=object)
    known = frame.notna().any() | frame.isna().all(axis=None)
    shown = {key: name for key, name in headings.items() if known[key]}
    return Table(frame, title, amount_format(amounts), shown, footer=1, marks=marks)


def segment_table(result: ReviewResult) -> Table:
    """Return the booked amounts of each segment and their total, unless any has failed."""
    discounted = any(plan.discount is not None for plan in result.plan.segments.values())
    headings = {k: x for k, x in parts.BOOKED.items() if k != "discounted" or discounted}
    rows = {name: x.booking and x.total for name, x in result.segments.items()}
    return _by_segment("Booked figures", rows, result.total, headings, "failed")


def _change_table(result: ReviewResult, title: str, gap: str) -> Table:
    rows = dict.fromkeys(result.segments) | {k: x.total for k, x in result.changes.items()}
    return _by_segment(title, rows, result.change, MOVEMENTS, gap)


def _reconciliation(result: ReviewResult, most: int | None = None) -> list[Table]:
    """Return a table for each data file. Beyond the ``most`` lines of a kind, they are added up."""
    tables = []
    for file, lines in result.reconciliation().groupby("file", sort=False):
        rows = []
        for status, own in lines.groupby("status", sort=False):
            if most is not None and len(own) > most:
                sums = own[["rows", "paid"]].sum(skipna=False)
                rows.append((_STATUSES[status].format(f"{len(own):,} of them"), *sums, ""))
            else:
                rows += [
                    (_STATUSES[status].format(x.name), x.rows, x.paid, x.why)
                    for x in own.itertuples()
                ]
        frame = pd.DataFrame(rows, columns=["Data", "Rows", "Paid", "Reason"]).set_index("Data")
        frame = frame.loc[:, (frame.notna() & frame.ne("")).any()]
        formats = {"Rows": "{:,.0f}".format, "Paid": amount_format(lines["paid"])}
        tables.append(Table(frame, f"Reconciliation to {file}", formats, footer=1))
    return tables


def review_summary(result: ReviewResult) -> Document:
    """Return the summary that ``review run`` prints. Its columns are named as in the JSON."""
    booked = segment_table(result)
    tables = [replace(booked, frame=booked.frame.filter(FIGURES), title="")]
    if result.previous is not None:
        title = "Change in ultimates (restated is part of experience)"
        sums = {
            f"{name}, {measure}": (*x.total, x.total[0] - x.total[1])
            for name, change in result.changes.items()
            for measure, x in change.emergence.items()
        }
        index = pd.Index(list(sums), name="segment")
        emerged = pd.DataFrame(list(sums.values()), index, ["actual", "expected", "difference"])
        tables += [
            _change_table(result, title, "failed"),
            Table(emerged, "Emerged since, on last time's origins", amount_format(emerged)),
        ]
    files = _reconciliation(result, _MOST_PRINTED)
    # Of many files, only those are printed that hold more than one segment's data.
    tables += [x for x in files if len(files) <= _MOST_PRINTED or len(x.frame) > 2]
    notes = [f"FAILED {error}" for error in result.errors]
    if result.booked is not None and result.quantiles:
        se = result.booked.se
        notes.append(f"The standard error of the reserve is {amount_format([se])(se)}.")
        amounts = [result.quantiles[level] for level in (0.05, 0.95, 0.75, 0.995)]
        text = "Its 90% range is {} to {}.\nIts 75% and 99.5% quantiles are {} and {}."
        notes += text.format(*map(amount_format(amounts), amounts)).splitlines()
    return Document(result.plan.title, [*(replace(x, headings=None) for x in tables), *notes])


# Caveats and checks


def segment_checks(segment: SegmentResult) -> parts.Checks:
    """Return the checks of each method that counts in a segment's reserve."""
    methods = () if segment.booking is None else segment.booking.counted
    return {(method.name,): parts.or_reason(method.fit.checks) for method in methods}


def _failure(error: ReviewError, segments: Iterable[SegmentResult]) -> Caveat:
    """Word a failure for a pack, which is passed on, without quoting a file that was not read."""
    for segment in segments:
        if segment.error is error and segment.data is None and segment.plan.data:
            cause = (
                f"{segment.plan.data.file} could not be read. The reason may quote its cells, so it "
                "is shown only where the review is run."
            )
            return Caveat(str(ReviewError(error.key, cause)), "error")
    return Caveat(str(error), "error")


def _size(segment: SegmentResult) -> float:
    return 0.0 if segment.booking is None else abs(segment.total.reserve)


# The pack


def write_pack(result: ReviewResult, path: str | os.PathLike[str]) -> None:
    """Write a review's pack to a file whose name ends in ``.xlsx`` or ``.html``."""
    page = parts.check_path(path)
    check_output(path, result.inputs)
    write_atomically(path, pack_content(result, page))


def pack_content(result: ReviewResult, page: bool) -> bytes:
    # The run has raised the review's warnings, and the pack's refits would only repeat them.
    with silenced():
        document = _pack_document(result, page)
        if page:
            return document.as_page()
        from triangle_glm.reporting.formulas.booking import pack_workbook

        return pack_workbook(result, document)


def _pack_document(result: ReviewResult, page: bool) -> Document:
    segments = list(result.segments.values())
    largest = sorted(segments, key=_size, reverse=True)
    checks = {segment.name: segment_checks(segment) for segment in largest}
    caveats = [_failure(error, segments) for error in result.errors]
    caveats += [x if name is None else x.at(name) for name, x in ranked_warnings(result)]
    placed = {(name, *key): x for name, own in checks.items() for key, x in own.items()}
    attention = parts.attention(caveats, placed, max(_CAVEATS_SHOWN, len(result.errors)))
    subtitle = Facts([("Basis", _basis(result))], style="subtitle")
    notes: list[str] = [*notes_in(result.caveats)]
    sources = Section("Sources", [Facts(_provenance(result), style="listing")])
    reconciled = Section("Reconciliation", [*_reconciliation(result)])
    if any(x.keywords.get("layer") for x in result.plan.data.values()):
        reconciled.parts = [*reconciled.parts, "A row that is cut into layers counts in each."]
    change, waterfall = Section("Change since last time", sheet="Change"), None
    if result.previous is not None:
        change.parts = [
            _change_table(result, "Ultimates", "n/a"),
            "Opening + experience + assumptions + new exposure = closing. Experience is the effect "
            "of the new data under last time's judgements, assumptions are the change of judgement, "
            "and new exposure is the accidents since then.",
        ]
    if result.change is not None:
        from triangle_glm.reporting.plots.reserve import plot_waterfall

        draw = partial(plot_waterfall, result.change)
        waterfall = parts.figure(draw, "The change in ultimates, by cause")
    if not page:
        notes += [x.at(segment.name) for segment in segments for x in notes_in(segment.caveats)]
        by_origin = [_movement_table(own, name) for name, own in result.changes.items()]
        sections = [
            Section("Notes", notes, sheet="Attention"),
            Section("Judgements", [_judgement_table(x.booking for x in segments)]),
            replace(change, parts=[*change.parts, waterfall, *by_origin]),
            reconciled,
            sources,
        ]
        return Document(result.plan.title, [subtitle, attention], sections, "Attention")
    plotted = largest[:_MOST_PLOTTED]
    if len(plotted) < len(segments):
        notes.append(f"Only the {_MOST_PLOTTED} largest segments have plots.")
    whole = result.quantiles and len(segments) > 1
    sections = [
        change,
        reconciled,
        Section("Distribution of the total", _distribution(result) if whole else []),
        Section("Notes", notes),
        *(_chapter(x, checks[x.name], x in plotted) for x in segments),
        sources,
    ]
    table = replace(segment_table(result), link="#chapter-")
    cards = _cards(result, result.discounted, result.change)
    return Document(result.plan.title, [subtitle, cards, attention, table, waterfall], sections)


def _basis(result: ReviewResult) -> str:
    """State when the data were valued, and which accidents the figures are for."""
    grids = [x.data.segment.grid for x in result.segments.values() if x.data is not None]
    dates = ", ".join(dict.fromkeys(grid.valuation_label() for grid in grids))
    words = f"{len(result.segments):,} segment{'s' if len(result.segments) > 1 else ''}"
    words += f", valued at {dates}." if dates else "."
    covers = {
        "up to the valuation only" if (x.booking.earned < 1).any() else "after the valuation too"
        for x in result.segments.values()
        if x.booking is not None and x.booking.data.grid.on_risk.any()
    }
    if cover := ", or in some segments ".join(sorted(covers, reverse=True)):
        words += f" The figures are for accidents {cover}."
    return f"{words} Run on {result.date[:10]}."


def _provenance(result: ReviewResult) -> list[tuple[str, str]]:
    facts = {
        "Review file": result.path.name,
        "Run": result.date,
        "Versions": ", ".join(f"{name} {number}" for name, number in result.versions.items()),
    }
    if result.plan.draws:
        facts["Simulation"] = f"{result.plan.draws:,} draws, seed {result.plan.seed}"
    if (previous := result.previous) is not None:
        facts["Compared with"] = f"{previous.title}, run {previous.date}"
    facts |= {name: x for segment in result.segments.values() for name, x in _checksum(segment)}
    return [*facts.items(), ("The review file", result.text)]


def _checksum(segment: SegmentResult) -> list[tuple[str, str]]:
    files = zip(
        segment.plan.data.files if segment.plan.data else (),
        segment.data.files if segment.data else (),
        strict=False,
    )
    return [(f"SHA-256 of {name}", file.checksum) for name, file in files if file]


def _cards(
    own: ReviewResult | SegmentResult, present: Reserve | None, change: Change[float] | None = None
) -> Facts:
    """Return the main figures of a segment or of the whole review, and any ``change`` in them."""
    if (total := own.total) is None:
        return Facts(
            [("Reserve", "No total")], "", "cards", remarks={"Reserve": "the review failed"}
        )
    write = amount_format([total.reserve, total.ultimate])
    figures, remarks = {"Reserve": write(total.reserve)}, {"Ultimate": f"paid {write(total.paid)}"}
    if total.case is not None and total.ibnr is not None:
        remarks["Reserve"] = f"case {write(total.case)}, IBNR {write(total.ibnr)}"
    if total.discounted != total.reserve:
        figures["Discounted"] = write(total.discounted)
        remarks["Discounted"] = str(present and present.basis.discount)
    figures["Ultimate"] = write(total.ultimate)
    if (booked := own.booked) is not None and booked.has_error:
        figures["Standard error"] = doc.blank_or(booked.se, write) or "unknown"
        cv = booked.se / (abs(total.reserve) or np.nan)
        remarks["Standard error"] = doc.blank_or(cv, "{:.1%} of the reserve".format)
    if change is not None:
        earlier = parts.signed(write)(change.experience + change.assumptions)
        figures["Change in ultimates"] = parts.signed(write)(change.closing - change.opening)
        remarks["Change in ultimates"] = f"{earlier} on last time's exposure"
    return Facts(list(figures.items()), style="cards", remarks=remarks)


# A segment's chapter


def _chapter(segment: SegmentResult, checks: parts.Checks, plots: bool) -> Document:
    booking, plan = segment.booking, segment.plan
    about = [("Data", f"{segment.data.segment.grid.describe()}.")] if segment.data else []
    subtitle = Facts([*about, ("Reason", plan.why)], style="subtitle")
    failure = [_failure(segment.error, [segment])] if segment.error else []
    attention = parts.attention([*failure, *segment.caveats], checks)
    if booking is None:
        return Document(plan.title, [subtitle, attention])
    present = booking.discounted if booking.discounted.discounted else None
    by_origin = amounts_table(booking.booked, "origin", "By origin", present, omit=())
    change: Any = segment.change and _movement_table(segment.change, "Ultimates, and what emerged")
    data, development = _triangles(booking)
    sections = [
        Section("Booked", [by_origin, _cash_flows(booking, present, by_origin)]),
        Section("Methods and loss ratios", _methods(booking, plots)),
        Section("Judgements", [_judgement_table([booking], named=False)]),
        Section("Change since last time", [change]),
        Section("Development", development),
        Section("Diagnostics", _diagnostics(booking, checks, plots)),
        Section("Distribution", _distribution(segment, plots)),
        Section("Data", [*data, Facts(_checksum(segment), style="listing")]),
        Section("Notes", notes_in(segment.caveats)),
    ]
    cards = _cards(segment, present)
    return Document(plan.title, [subtitle, cards, attention], sections)


def _cash_flows(booking: Booking, present: Reserve | None, by_origin: Table) -> Table:
    """Return the payments by calendar period. A long tail is shown in one row."""
    grid, reserves = booking.data.grid, {"Payments": booking.booked, "Discounted": present}
    flows = {name: x.means("calendar") for name, x in reserves.items() if x}
    starts = np.arange(min(len(flows["Payments"]), max(grid.shape[1], 15) + 1))
    periods = [grid.calendar_label(grid.valuation + 1 + k) for k in starts.tolist()]
    if len(starts) < len(flows["Payments"]):
        periods[-1] = "Later"
    frame = pd.DataFrame({name: np.add.reduceat(x, starts) for name, x in flows.items()}, periods)
    write = by_origin.formats["reserve"]  # type: ignore[index]
    return Table(with_total(frame.rename_axis("Period")), "Cash flows", write, footer=1)


def _methods(booking: Booking, plots: bool) -> list[Any]:
    ultimates, weights = method_tables(booking.booked)
    models = "; ".join(f"{x.name} is {parts.model_of(x)}" for x in booking.methods.values())
    ratios, exposure = None, booking.booked.workings.exposure
    if exposure is not None:
        base = np.append(exposure, exposure.sum())
        frame = ultimates.frame.div(np.where(base > 0, base, np.nan), axis=0)
        write = ratio_format(frame.to_numpy()[-1, -1])
        ratios = Table(frame, "Ultimate over exposure", write, footer=1)
    draw = partial(booking.booked.plot_methods, show="loss_ratio" if ratios else "reserve")
    plot = plots and parts.figure(draw, "Each method beside the selection, by origin")
    return [f"{models}.", ultimates, weights, ratios, plot]


def _movement_table(change: SegmentChange, title: str) -> Table:
    """Return a segment's change by origin, with actual against expected."""
    frame = change.by_origin().rename_axis("Origin")
    names = {key: name for key, name in MOVEMENTS.items() if frame[key].notna().all()}
    for measure in change.emergence:
        names |= {f"{measure}_{x}": f"{x.capitalize()} {measure}" for x in ("actual", "expected")}
    frame = frame[list(names)].rename(columns=names)
    frame = with_total(frame, frame.sum().to_dict())  # type: ignore[arg-type]
    return Table(frame, title, amount_format(frame), footer=1)


def _printable_pages(table: Table, lengths: Any) -> Iterator[Table]:
    """Cut a triangle into runs of columns, each with the rows whose ``lengths`` reach it."""
    for first in range(0, table.frame.shape[1], _MOST_COLUMNS):
        rows = np.append(lengths > first, np.ones(table.footer, dtype=bool))
        yield table.cut(rows, slice(first, first + _MOST_COLUMNS))


def _triangles(booking: Booking) -> tuple[list[Part], list[Part]]:
    """Return each measure's amounts, and its link ratios over the factors of the methods on it."""
    grid, data, development = booking.data.grid, list[Part](), list[Part]()
    if np.prod(grid.shape) > _MOST_CELLS:
        return ["The triangles are too large for a page. The pack in .xlsx holds them."], []
    for measure, triangle in booking.data.measures.items():
        name = measure.replace("_", " ")
        data += _printable_pages(triangle_table(triangle, True, f"Cumulative {name}"), grid.lengths)
        methods = [x for x in booking.methods.values() if x.measure == measure]
        if not methods or grid.shape[1] == 1:
            continue
        links = Links.between(triangle.arrays.cumulative, ~grid.future[:, 1:])
        ratios = pd.DataFrame(links.ratios(), grid.origin_index(), grid.step_labels())
        # A pattern that is taken whole from another method is shown under that one.
        factors = {"all, by volume": np.append(weighted_factors(links).factor, np.nan)} | {
            x.name: x.factors for x in methods if x.plan.tail_keys or not x.plan.takes_pattern
        }
        beneath = pd.DataFrame({k: x for k, x in factors.items() if x is not None}).T
        excluded = np.any([x.fit.triangle.arrays.excluded for x in methods], axis=0)
        title = f"Link ratios of {name}, and each method's factors"
        table = heat_table(ratios.assign(Tail=np.nan), np.roll(~excluded, -1, 1), beneath, title)
        development += _printable_pages(table, grid.lengths - 1)
    return data, development and [*development, HEAT_KEY]


def _diagnostics(booking: Booking, checks: parts.Checks, plots: bool) -> list[Part]:
    found: list[Part] = [f"{name}. {x}" for (name,), x in checks.items() if isinstance(x, str)]
    columns = {name: x["p_value"] for (name,), x in checks.items() if not isinstance(x, str)}
    if columns:
        frame = pd.concat(columns, axis=1, sort=False).rename_axis("Check")
        marks = np.where(frame <= LEVEL, "*", "").astype(object)
        found.append(
            Table(frame, "p-values of the checks (* failed)", "{:.3f}".format, marks=marks)
        )
    if plots and (counted := booking.counted):
        description = f"Standardised residuals of {counted[0].name}"
        found.append(parts.figure(counted[0].fit.plot_diagnostics, description, counted[0].fit))
    return found


def quantile_basis(own: ReviewResult | SegmentResult) -> str:
    """State where the quantiles of a review or a segment come from, given that it has some."""
    source: Any = quantile_source(own)
    if isinstance(source, ReserveSample):
        return f"From {len(source.draws):,} draws, not discounted"
    return (
        f"From a {source.distribution_name()} distribution with the standard error, not discounted"
    )


def _distribution(own: ReviewResult | SegmentResult, plots: bool = True) -> list[Any]:
    """Return the review's quantiles of a segment's undiscounted reserve, or of the total."""
    if (booked := own.booked) is None or not own.quantiles:
        return ["The review gives this segment no uncertainty, so it has no distribution."]
    levels = pd.Index(map(doc.percent, own.quantiles), name="Level")
    frame = pd.DataFrame({"Quantile": own.quantiles.values()}, levels)
    if own.sample is not None:
        tails = [parts.or_reason(partial(own.sample.tvar, level)) for level in own.quantiles]
        frame["Tail value at risk"] = [np.nan if isinstance(x, str) else x for x in tails]
    draw = (own.sample or booked).plot_distribution
    return [
        Table(frame, quantile_basis(own), amount_format([booked.total])),
        parts.figure(draw, "The distribution of the reserve") if plots else None,
    ]


# Judgements

_JUDGEMENT_COLUMNS = (
    "Where",
    "Judgement",
    "Selected",
    "In place of",
    "Effect on ultimate",
    "Reason",
)
_Row = tuple[str, str, str, str, float, str]


def _judgement_table(bookings: Iterable[Booking | None], named: bool = True) -> Table:
    """List each judgement beside the estimate that it replaced, with its effect and its reason.

    The effect is on the method's ultimate or on the selected one, and is NaN if it is unknown.
    """
    booked = list(filter(None, bookings))
    rows = [(x.plan.name, *row) for x in booked for row in _judgement_rows(x)]
    frame = pd.DataFrame(rows, columns=["Segment", *_JUDGEMENT_COLUMNS])
    frame = frame.set_index("Segment") if named else frame.iloc[:, 1:].set_index("Where")
    write = parts.signed(amount_format([x.figures.ultimate.max() for x in booked]))
    return Table(frame, formats={"Effect on ultimate": write})


def _judgement_rows(booking: Booking) -> Iterator[_Row]:
    for method in booking.methods.values():
        if method.why and not method.judgements:
            yield method.name, "Model", method.fit.title, "", np.nan, method.why
        yield from _method_rows(method, method.name, method.why)
    yield from _selection_rows(booking)
    if (plan := booking.plan.uncertainty) and (source := booking.uncertainty):
        subject = f"Errors, keeping each origin's {'CV' if plan.keep == 'cv' else 'standard error'}"
        yield "Uncertainty", subject, source.fit.title, "", np.nan, plan.why
        if source not in booking.methods.values():
            yield from _method_rows(source, "Uncertainty", "")


def _method_rows(method: MethodResult, place: str, why: str) -> Iterator[_Row]:
    """Give each judgement its own reason. That of the whole method stands in the first row."""
    reasons = split_reasons(why, list(method.judgements))
    for k, one in enumerate(method.judgements):
        selected, estimate = doc.fact(one.selected), ""
        if one.estimate is not None:
            selected, estimate = f"{one.selected:.4f}", f"{one.estimate:.4f}"
        elif isinstance(one.selected, dict | list):
            selected = json.dumps(one.selected, default=str, ensure_ascii=False).replace('"', "")
        reason = f"{'' if k else reasons['']} {reasons[one.heading]}".strip()
        effect = np.nan if one.effect is None else one.effect
        reason = reason or ("As above." if reasons[""] else "")
        yield place, one.subject, selected, estimate, effect, reason


def _selection_rows(booking: Booking) -> Iterator[_Row]:
    """Set each entry beside what the entries before it would give for its origins."""
    work, grid = booking.booked.workings, booking.data.grid
    write, so_far = amount_format(work.ultimate), np.full(grid.shape[0], np.nan)
    for position, entry in enumerate(booking.plan.select):
        rows, weights = rows_of(entry, grid), entry.weights or {}
        shares = np.array([weights.get(name, 0.0) for name in work.methods])
        own = work.ultimates[rows] @ shares if entry.ultimate is None else np.array(entry.ultimate)
        selected, replaced = own.sum(), so_far[rows].sum()
        so_far[rows] = own
        blend = ", ".join(f"{name} {doc.percent(x)}" for name, x in weights.items() if x)
        subject = blend or "Typed ultimate"
        if position not in booking.decided_by:
            subject += " (overruled by later entries)"
        names = [doc.label(grid.origins[row]) for row in rows]
        unbroken = len(rows) > 2 and (np.diff(rows) == 1).all()
        place = f"{names[0]} to {names[-1]}" if unbroken else ", ".join(names)
        before = doc.blank_or(replaced, write)
        yield place, subject, write(selected), before, selected - replaced, entry.why
