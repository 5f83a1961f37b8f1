"""A review's summary and its pack.

The pack opens with the booked figures and what matters most. As a web page it ends with a chapter
for each segment. As a workbook it has the record of the run, and the live sheets of
`triangle_glm.reporting.formulas` take the place of the chapters.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import (
    Document,
    Facts,
    Format,
    Part,
    Section,
    Table,
    amount_format,
    blank_or,
    percent,
)
from triangle_glm._files import write_atomically
from triangle_glm._parallel import run_all
from triangle_glm.errors import Caveat, notes_in, silenced, warnings_in
from triangle_glm.models.hooks import LEVEL
from triangle_glm.reporting import close, parts
from triangle_glm.reporting.reserve import amounts_table, method_tables, ratio_format, with_total
from triangle_glm.reporting.triangle import HEAT_KEY, heat_table, triangle_table
from triangle_glm.review.booking import FIGURES, Booking
from triangle_glm.review.change import SegmentChange
from triangle_glm.review.close import Account
from triangle_glm.review.data import check_output
from triangle_glm.review.results import (
    ReviewResult,
    SegmentResult,
    account_of,
    judgements_in_segments,
    prepare_packs,
    ranked_warnings,
)
from triangle_glm.review.syntax import ReviewError, bare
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
_CHANGE_KEY = (
    "Opening + experience + assumptions + new exposure = closing. Experience is the effect of the new "
    "data under last time's judgements, assumptions are the change of judgement, and new exposure is "
    "the accidents since then."
)
_MOST_PRINTED = 12
# Plots take most of a page's time and size, so only the largest segments have them.
_MOST_PLOTTED = 6
# Larger triangles are left to the workbook.
_MOST_CELLS = 2_500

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


def segment_table(result: ReviewResult, names: Iterable[str]) -> Table:
    """Return the booked amounts of some segments, and the gross total unless any has failed."""
    headings = {
        k: x for k, x in parts.BOOKED.items() if k != "discounted" or result.plan.is_discounted
    }
    rows = {name: x.booking and x.total for name in names for x in [result.segments[name]]}
    return _by_segment("Gross claims", rows, result.total, headings, "failed")


def change_table(result: ReviewResult, title: str, gap: str) -> Table:
    ceded = result.plan.segments.keys() - result.plan.gross
    rows = dict.fromkeys(result.plan.gross)
    rows |= {name: x.total for name, x in result.changes.items() if name not in ceded}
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
    booked = segment_table(result, result.plan.gross)
    tables = [replace(booked, frame=booked.frame.filter(FIGURES), title="")]
    notes: list[Any] = [f"FAILED {error}" for error in result.errors]
    if result.close and result.history:
        tables += filter(None, [*close.sums_tables(result.close), *close.statements(result.close)])
        tables += [*close.movements(result.history), close.ledger_table(result.close)]
        notes += [
            *close.explanations(result.close),
            (result.plan.ifrs17 or result.plan.solvency2)
            and "The standards' triangles are in the packs and the JSON.",
        ]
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
            change_table(result, title, "failed"),
            Table(emerged, "Emerged since, on last time's origins", amount_format(emerged)),
        ]
    files = _reconciliation(result, _MOST_PRINTED)
    # Of many files, only those are printed that hold more than one segment's data.
    tables += [x for x in files if len(files) <= _MOST_PRINTED or len(x.frame) > 2]
    if result.booked is not None and result.quantiles:
        se = result.booked.se
        name = "gross reserve" if result.plan.has_reinsurance else "reserve"
        notes.append(f"The standard error of the {name} is {amount_format([se])(se)}.")
        amounts = [result.quantiles[level] for level in (0.05, 0.95, 0.75, 0.995)]
        text = "Its 90% range is {} to {}.\nIts 75% and 99.5% quantiles are {} and {}."
        notes += text.format(*map(amount_format(amounts), amounts)).splitlines()
    return Document(result.plan.title, [*(replace(x, headings=None) for x in tables), *notes])


# Caveats and checks


def segment_checks(segment: SegmentResult) -> parts.Checks:
    """Return the checks of each method that counts in a segment's reserve."""
    methods = () if segment.booking is None else segment.booking.checked
    return {(x.name,): parts.or_reason(partial(getattr, x, "checks")) for x in methods}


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


def review_format(result: ReviewResult) -> Format:
    """Choose one format for the amounts of a review."""
    return amount_format([x.total.ultimate for x in result.segments.values() if x.booking])


def _check_parts(checks: parts.Checks) -> list[Part]:
    """Return a segment's checks, allowing for their number by Bonferroni's rule."""
    found: list[Part] = [f"{name}. {x}" for (name,), x in checks.items() if isinstance(x, str)]
    failed, made, _ = parts.failed_checks(checks, together=True)
    if made:
        columns = {name: x["p_value"] for (name,), x in checks.items() if not isinstance(x, str)}
        frame = pd.concat(columns, axis=1, sort=False).T.rename_axis("Method")
        marks = np.where(frame <= LEVEL / made, "*", "").astype(object)
        found += [
            f"{len(failed) or 'None'} of {made} checks failed. To allow for their number, one fails "
            f"(*) at a p-value of {LEVEL:.0%} / {made} = {LEVEL / made:.2g} or less.",
            *failed,
            Table(frame.round(6), "p-values", "{:.4f}".format, marks=marks),
        ]
    return found


# The pack


def write_pack(
    result: ReviewResult, path: str | os.PathLike[str], progress: bool | None = None
) -> None:
    """Write a review's pack to a file whose name ends in ``.xlsx`` or ``.html``."""
    page = parts.check_path(path)
    check_output(path, result.inputs)
    write_atomically(path, pack_content(result, page, progress))


def pack_content(result: ReviewResult, page: bool, progress: bool | None = False) -> bytes:
    # The run has raised the review's warnings, and the pack's refits would only repeat them.
    with silenced():
        document = _pack_document(result, page, progress)
        if page:
            return document.as_page()
        from triangle_glm.reporting.formulas.booking import pack_workbook

        return pack_workbook(result, document, progress)


def _record(result: ReviewResult, judgements: list[Any]) -> Iterator[Section]:
    """Yield the sections on the whole review that both packs have."""
    whole, history = result.close, result.history
    judgements = [*judgements, *(close.effects_of_close(whole) if whole else ())]
    yield Section("Judgements", judgements and _judgements(result, judgements))
    if whole and history:
        yield Section("Sensitivities", _sensitivities(result))
        for title in ("Claims development", "S.19.01"):
            yield Section(
                title, close.development_tables(history, title), folded=title == "S.19.01"
            )
        yield Section("Basis of the close", close.explanations(whole))
    layers = any(x.keywords.get("layer") for x in result.plan.data.values())
    yield Section(
        "Reconciliation",
        [
            close.ledger_table(whole) if whole else None,
            *_reconciliation(result),
            layers and "A row that is cut into layers counts in each.",
        ],
    )
    if result.previous is not None:
        yield Section(
            "Change in ultimates", [change_table(result, "Gross ultimates", "n/a"), _CHANGE_KEY]
        )


def _pack_document(result: ReviewResult, page: bool, progress: bool | None) -> Document:
    segments = sorted(result.segments.values(), key=lambda x: x.plan.ceded)
    jobs = [(x,) for x in segments]
    run_all(prepare_packs, jobs, None, progress=progress, unit="segments checked")
    checks = {name: _check_parts(segment_checks(x)) for name, x in result.segments.items()}
    judgements = judgements_in_segments(result)
    warnings = [x if name is None else x.at(name) for name, x in ranked_warnings(result)]
    subtitle = Facts([("Basis", basis(result))], style="subtitle")
    matters = _most_material(result, warnings, judgements)
    notes: list[str] = [*notes_in(result.caveats)]
    sections = [
        Section("Warnings", [Facts(_listed(warnings), style="attention")]),
        *_record(result, judgements),
    ]
    file = Facts([("Without its comments", bare(result.text))], style="listing")
    sources = [
        Section("Sources", [Facts(_provenance(result), style="listing")]),
        Section("The review file", [file], sheet="Sources", folded=True),
    ]
    if not page:
        notes += [x.at(segment.name) for segment in segments for x in notes_in(segment.caveats)]
        sections += [
            *(
                Section("", [origin_change_table(x, k)], sheet="Change in ultimates")
                for k, x in result.changes.items()
            ),
            Section("Notes", notes),
            Section(
                "Checks", ["The statistical checks of the methods that count in each segment."]
            ),
            *(Section(name, own, sheet="Checks") for name, own in checks.items()),
        ]
        return Document(result.plan.title, [subtitle, matters], sections + sources)
    plotted = sorted(segments, key=lambda x: -abs(x.total.reserve) if x.booking else 0)[
        :_MOST_PLOTTED
    ]
    if len(plotted) < len(segments):
        notes.append(f"Only the {_MOST_PLOTTED} largest segments have plots.")
    front, sums = booked_parts(result)
    chapters = [(x, checks[x.name], x in plotted) for x in segments]
    sections = [
        Section("Booked figures", sums),
        *sections,
        Section(
            "Distribution of the gross total",
            total_distribution(result),
        ),
        Section("Notes", notes),
        *sources,
        *run_all(_chapter, chapters, None, progress=progress, unit="chapters"),
    ]
    return Document(result.plan.title, [subtitle, headlines(result), *front, matters], sections)


def booked_parts(result: ReviewResult) -> tuple[list[Any], list[Any]]:
    """Return the tables of the first page, and the other tables of booked figures."""
    sums = [replace(segment_table(result, result.plan.gross), link="#chapter-")]
    if not (result.close and result.history):
        return [None], sums
    statements = [*close.statements(result.close)]
    sums += [*close.sums_tables(result.close), *statements[1:], *close.movements(result.history)]
    return [close.reserve_movement(result.history), *statements[:1]], sums


def _listed(caveats: Iterable[Caveat]) -> list[tuple[str, str]]:
    return [(parts.heading_of(x), x) for x in dict.fromkeys(caveats)]


def basis(result: ReviewResult) -> str:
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
        **{f"Rates of {file}": ", ".join(map(percent, x)) for file, x in result.curves.items()},
    }
    if result.plan.draws:
        facts["Simulation"] = f"{result.plan.draws:,} draws, seed {result.plan.seed}"
    if (previous := result.previous) is not None:
        facts["Compared with"] = f"{previous.title}, run {previous.date}"
    for data in filter(None, (x.data for x in result.segments.values())):
        facts |= {f"SHA-256 of {file}": checksum for file, checksum in data.checksums.items()}
    return list(facts.items())


def headlines(result: ReviewResult) -> Facts:
    """Return the cards of the first page."""
    if result.close is None:
        return Facts(
            [("Reserve", "No total")], "", "cards", remarks={"Reserve": "the review failed"}
        )
    total, write = result.close.total, review_format(result)
    figures, remarks = {}, {}
    for name, account in {"Gross reserve": total.gross, "Net reserve": total.net}.items():
        if account is not None:
            figures[name] = account.figures.reserve
            amounts = {
                "case": account.figures.case,
                "IBNR": account.figures.ibnr,
                "standard error": account.se,
            }
            remarks[name] = ", ".join(
                f"{k} {write(x)}" for k, x in amounts.items() if x is not None
            )
    return Facts(list(figures.items()), "", "cards", write, remarks)


def _most_material(result: ReviewResult, warnings: list[Caveat], judgements: list[Any]) -> Facts:
    """List any failures, and then the largest warnings, surprises, movements and judgements."""
    write = parts.signed(review_format(result), "")
    found = [(x.stake or 0.0, "Warning", str(x)) for x in warnings]
    found += [(amount, kind, f"{name}: {text}.") for name, amount, kind, text in surprises(result)]
    for segment, place, subject, selected, replaced, gross, net, why in judgements:
        # A judgement in a ceded segment moves the net reserve alone.
        amount, basis = (gross, "gross") if gross else (net, "net")
        choice = ", in place of ".join(filter(None, [selected, replaced]))
        if moved := blank_or(amount, write):
            text = f"{segment}, {place}: {moved} on the {basis} reserve. {subject} {choice}".strip()
            found.append((amount, "Judgement", f"{text}. {why}".strip()))
    found.sort(key=lambda x: -abs(x[0]))
    pairs = _listed(_failure(error, result.segments.values()) for error in result.errors)
    note = f"Warnings in all: {len(warnings) or 'none'}. Statistical checks are in the appendices."
    return Facts(
        [*pairs, *(x[1:] for x in found[:5])], "What matters most, by money", "attention", note=note
    )


def surprises(result: ReviewResult) -> Iterator[tuple[str, float, str, str]]:
    """Yield each segment's largest departure from the expected, and the change in its prior years."""
    write, whole = parts.signed(review_format(result)), result.close
    for name, change in result.changes.items():
        if totals := [(measure, *x.total) for measure, x in change.emergence.items()]:
            measure, actual, expected = max(totals, key=lambda x: abs(x[1] - x[2]))
            text = (
                f"{measure} claims moved by {write(actual)}, where {write(expected)} was expected"
            )
            yield name, actual - expected, "Actual against expected", text
        if whole and change.status == "continued":
            years, grid = whole.years, whole.bookings[name].data.grid
            moves = (change.figures.closing - change.figures.opening)[-grid.shape[0] :]
            if moved := float(moves[years.of_origins(grid) < years.year(years.end)].sum()):
                text = f"the ultimates of earlier years moved by {write(moved)}"
                yield name, moved, "Prior years", text


# A segment's chapter


def _chapter(segment: SegmentResult, checks: list[Part], plots: bool) -> Document:
    booking, plan = segment.booking, segment.plan
    about = segment.data and plan.data and f"{segment.data.segment.grid.describe()}."
    ceded = plan.ceded and "These are recoveries from reinsurers, and are not in the gross total."
    subtitle = Facts([("Data", about), ("Ceded", ceded), ("Reason", plan.why)], style="subtitle")
    failure = [_failure(segment.error, [segment])] if segment.error else []
    attention = Facts(_listed([*failure, *warnings_in(segment.caveats)]), style="attention")
    if booking is None:
        return Document(plan.title, [subtitle, attention])
    # The page does not show the errors of present values, which some models are slow to give.
    present = None if plan.discount is None else booking.discounted.replace(uncertainty=None)
    by_origin = amounts_table(booking.booked, "origin", "By origin", present, omit=())
    change: Any = segment.change and origin_change_table(
        segment.change, "Ultimates, and what emerged"
    )
    flows = amounts_table(booking.booked, "calendar", "Cash flows", present)
    data, development = _triangles(booking) if plan.data else ([], [])
    residuals = [
        parts.figure(x.fit.plot_diagnostics, f"Standardised residuals of {x.name}", x.fit)
        for x in booking.counted[:1]
        if plots and not plan.manual
    ]
    sections = [
        Section("Methods", [] if plan.manual else _methods(booking, plots)),
        Section("Appendix: statistical checks", checks),
        Section("Residuals", residuals, folded=True),
        Section(
            "Cash flows and distribution",
            [flows, *distribution_parts(account_of(segment), plots=False)],
            folded=True,
        ),
        Section("Link ratios", development, folded=True),
        Section("Data", data, folded=True),
        Section("Notes", notes_in(segment.caveats), folded=True),
    ]
    return Document(plan.title, [subtitle, attention, by_origin, change], sections)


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
    # The tables of a single method would only repeat the booked figures.
    tables = [ultimates, weights, ratios] if weights.frame.shape[1] > 1 else []
    return [f"{models}.", *tables, plot]


def origin_change_table(change: SegmentChange, title: str) -> Table:
    """Return a segment's change by origin, with actual against expected."""
    frame = change.by_origin().rename_axis("Origin")
    names = {key: name for key, name in MOVEMENTS.items() if frame[key].notna().all()}
    for measure in change.emergence:
        names |= {f"{measure}_{x}": f"{x.capitalize()} {measure}" for x in ("actual", "expected")}
    frame = frame[list(names)].rename(columns=names)
    frame = with_total(frame, frame.sum().to_dict())  # type: ignore[arg-type]
    return Table(frame, title, amount_format(frame), footer=1)


def _triangles(booking: Booking) -> tuple[list[Part], list[Part]]:
    """Return each measure's amounts, and its link ratios over the factors of the methods on it."""
    grid, data, development = booking.data.grid, list[Part](), list[Part]()
    if np.prod(grid.shape) > _MOST_CELLS:
        return ["The triangles are too large for a page. The pack in .xlsx holds them."], []
    for measure, triangle in booking.data.measures.items():
        name = measure.replace("_", " ")
        data.append(triangle_table(triangle, True, f"Cumulative {name}"))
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
        development.append(
            heat_table(ratios.assign(Tail=np.nan), np.roll(~excluded, -1, 1), beneath, title)
        )
    return data, development and [*development, HEAT_KEY]


def total_distribution(result: ReviewResult) -> list[Any]:
    return distribution_parts(result.close.total.gross) if result.close and result.quantiles else []


def distribution_parts(own: Account, plots: bool = True) -> list[Any]:
    """Return the review's quantiles of a segment's undiscounted reserve, or of the total."""
    if (source := own.distribution) is None:
        return ["The review gives this segment no uncertainty, so it has no distribution."]
    levels = pd.Index(map(percent, own.quantiles), name="Level")
    frame = pd.DataFrame({"Quantile": own.quantiles.values()}, levels)
    if own.sample is not None:
        tails = [parts.or_reason(partial(own.sample.tvar, level)) for level in own.quantiles]
        frame["Tail value at risk"] = [np.nan if isinstance(x, str) else x for x in tails]
    origin = (
        f"{len(source.draws):,} draws"
        if source is not own.booked
        else f"a {source.distribution_name()} distribution with the standard error"
    )
    return [
        Table(frame, f"From {origin}, not discounted", amount_format([own.figures.reserve])),
        parts.figure(source.plot_distribution, "The distribution of the reserve")
        if plots
        else None,
    ]


# Judgements and sensitivities


def _judgements(result: ReviewResult, rows: list[Any]) -> list[Part]:
    reinsured = result.close and result.plan.has_reinsurance
    amounts = ["Gross effect" if reinsured else "Effect", "Net effect"]
    headings = ["Segment", "Where", "Judgement", "Selected", "In place of", *amounts, "Reason"]
    frame = pd.DataFrame(rows, columns=headings).set_index(headings[:2])
    formats = dict.fromkeys(amounts, parts.signed(review_format(result)))
    return [
        Table(frame if reinsured else frame.drop(columns="Net effect"), formats=formats),
        "An effect is the booked figure less what it would be without that one judgement, so effects "
        "do not add up. Those within a segment are on the undiscounted claims reserve. One is blank if "
        "the method cannot be fitted without the judgement.",
    ]


def _sensitivities(result: ReviewResult) -> list[Part]:
    """Return the reserve in each case, and then its difference from the booked one."""
    cases, write = result.sensitivities().rename_axis("Case"), review_format(result)
    headings = {key: x for key, x in close.columns_of(result.plan).items() if key in cases}
    amounts = cases[list(headings)].rename(columns=headings)
    changes = (amounts - amounts.iloc[0]).add_suffix(", change")
    formats = dict.fromkeys(amounts, write) | dict.fromkeys(changes, parts.signed(write))
    return [
        Table(amounts.join(changes).assign(Segments=cases["segments"]), formats=formats),
        "These are claims reserves, without ULAE or margins. A case moves the segments that it names, "
        "and the others stay as booked. The tail and the priors do not move a typed ultimate. "
        "Inflation is added to what the methods project. A blank case cannot be fitted.",
    ]
