"""The workbench's views, as JSON. Every figure is formatted here, and the page does no arithmetic.

`page` is the answer to each click. `slow_view` gives what the page asks for once the clicking pauses,
most of which is made by the same functions as the packs and a fit's report.
"""

from __future__ import annotations

import base64
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm._document import (
    HEADINGS,
    Facts,
    Figure,
    Format,
    Section,
    Table,
    amount_format,
    blank_or,
    fact,
    json_value,
    percent,
    share,
)
from triangle_glm._options import options_of
from triangle_glm._parallel import attempt
from triangle_glm._typing import FloatArray
from triangle_glm.errors import Caveat, TriangleError, collect_caveats, listing, warnings_in
from triangle_glm.models import registry
from triangle_glm.models.hooks import LEVEL
from triangle_glm.models.spec import EXCLUSIONS
from triangle_glm.patterns.averages import by_step
from triangle_glm.patterns.tails import CURVES, Tail, first_full_step
from triangle_glm.reporting import parts
from triangle_glm.reporting import review as pack
from triangle_glm.reporting.fit import fit_document
from triangle_glm.reporting.reserve import amounts_table, method_tables
from triangle_glm.reporting.triangle import heat_table, shades
from triangle_glm.reserves.earned import earned_shares
from triangle_glm.review.booking import Booking, MethodResult, book, total_of
from triangle_glm.review.close import Account
from triangle_glm.review.judgements import typed_factors
from triangle_glm.review.record import RecordedSegment
from triangle_glm.review.results import ReviewResult, ranked_warnings
from triangle_glm.review.sensitivity import written
from triangle_glm.review.syntax import toml
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.link_ratios import Links
from triangle_glm.workbench import operations
from triangle_glm.workbench.operations import AVERAGE_OPTIONS, AVERAGES, LATEST
from triangle_glm.workbench.session import Session

View = dict[str, Any]

_HEADLINES = {
    "ultimate": "Ultimate",
    "ibnr": "IBNR",
    "reserve": "Unpaid",
    "loss_ratio": "Loss ratio",
}
# The fields that a review adds to the options of every model, and of one with a formula.
_REVIEW_FIELDS = [
    {"key": "dev_periods", "label": "Periods projected", "help": "A number of periods, or auto."},
    {
        "key": "future_trend",
        "label": "Future trend",
        "help": "A yearly rate, or a shared one's name.",
    },
    {"key": "future_trend_se", "label": "Error of that trend", "help": "3 points is 0.03."},
]


def _texts(values: Any, write: Format = "{:.4f}".format) -> list[str]:
    """Format numbers, by default as factors. One that is not finite is blank."""
    return [write(x) if np.isfinite(x) else "" for x in values]


def _caveat(caveat: Caveat, segment: str | None = None) -> View:
    return {"kind": parts.heading_of(caveat), "text": caveat, "segment": segment}


# The frame around every view


def page(session: Session, segment: str | None, view: str, method: str | None) -> View:
    """Return all that one view shows. A segment or method that is gone gives way to the default."""
    result, own = session.result, session.result.segments.get(segment or "")
    name = own.name if own else None
    write = pack.review_format(result)
    sources = {x.error: x.name for x in result.segments.values()}
    caveats = [(sources.get(error), Caveat(str(error), "error")) for error in result.errors]
    caveats += ranked_warnings(result)
    shown = session.status() | {
        "title": result.plan.title,
        "file": session.path.name,
        "undo": session.undoable[-1][0] if session.undoable else None,
        "redo": session.redoable[-1][0] if session.redoable else None,
        "last": session.last,
        "previous": result.previous and listing(sorted(result.previous.valuations)),
        "segments": [
            {
                "name": x.name,
                "title": f"{x.plan.title} (ceded)" if x.plan.ceded else x.plan.title,
                "failed": x.error is not None,
                "warnings": len(warnings_in(x.caveats)),
                "reserve": x.booking and write(x.total.reserve),
            }
            for x in result.segments.values()
        ],
        "segment": name,
        "headline": _headline(
            *(_amounts(x, name) for x in (result, session.before, result.previous))
        ),
        "notices": [
            {"text": k, "done": bool(x[1])} for k, x in operations.notices_in(result.text).items()
        ],
        "caveats": [_caveat(x, place) for place, x in caveats if name in (None, place)],
    }
    if own is None:
        return shown | {"concerns": _concerns(result, caveats)}
    if (booking := own.booking) is None:
        return shown
    shown["about"] = booking.data.grid.describe() + "".join(
        f"; {show(origin)} is {earned:.0%} earned"
        for origin, earned in zip(booking.data.grid.origins, booking.earned, strict=True)
        if earned < 1
    )
    if view == "ultimates":
        return shown | {"ultimates": _ultimates(booking, result, session.before)}
    names = [k for k, x in booking.methods.items() if view != "factors" or not x.plan.takes_pattern]
    chosen = booking.methods[method if method in names else names[0]]
    shown |= {"methods": names, "method": chosen.name}
    if view == "factors":
        earlier = result.previous.segments.get(own.name) if result.previous else None
        shown["factors"] = _factors(chosen) | {"previous": _factors_then(earlier, chosen)}
    return shown | ({"forms": _forms(result, chosen)} if view == "methods" else {})


def _concerns(result: ReviewResult, caveats: list[tuple[str | None, Caveat]]) -> list[View]:
    """Return the failures, and then the pack's warnings and surprises by the money at stake."""
    found = [(np.inf if x.kind == "error" else x.stake, _caveat(x, at)) for at, x in caveats] + [
        (abs(amount), {"kind": kind, "text": f"{text[0].upper()}{text[1:]}.", "segment": name})
        for name, amount, kind, text in pack.surprises(result)
    ]
    return [x for _, x in sorted(found, key=lambda pair: -(pair[0] or 0.0))]


def _factors_then(earlier: RecordedSegment | None, method: MethodResult) -> View | None:
    """Return a method's factors last time, with their own steps and the column where they start."""
    old = (last := _booked_again(earlier)) and last.methods.get(method.name)
    if not old or old.factors is None:
        return None
    then, ages = old.data.grid, method.data.grid.age_months
    return {
        "start": int(np.abs(ages - then.age_months[0]).argmin()),
        "steps": [*then.step_labels(), "Tail"],
        "values": _texts(old.factors),
    }


@lru_cache
def _booked_again(earlier: RecordedSegment | None) -> Booking | None:
    """Return last time's methods and selection on last time's data, if they can be had."""
    return attempt(lambda: book(earlier.plan, earlier.data))[0] if earlier else None


def _amounts(review: Any, name: str | None) -> dict[str, float]:
    """Return the headline figures of a result or a record: a segment's, or else the gross total."""
    segments = review.segments if review else {}
    if name is None:
        total, added = review and review.total, [x for x in segments.values() if not x.plan.ceded]
    else:
        added = [segments[name]] if name in segments else []
        total = added and _total(added[0])
    amounts = {key: np.float64(getattr(total, key, None)) for key in _HEADLINES}
    exposure = sum(map(_exposure, added)) if total else np.nan
    return amounts | {"loss_ratio": amounts["ultimate"] / (exposure or np.nan)}


def _total(segment: Any) -> Any:
    """Return the figures of a segment of a record or of a result; None if it failed."""
    source = segment if isinstance(segment, RecordedSegment) else segment.booking
    return source and total_of(source.figures)


def _exposure(segment: Any) -> float:
    """Return the exposure that a segment's figures cover; NaN unless it has one by origin."""
    data = segment.data if isinstance(segment, RecordedSegment) else segment.data.segment
    if (exposure := data.paid.arrays.exposure) is None or exposure.shape[1] > 1:
        return np.nan
    return float(exposure[:, 0] @ earned_shares(segment.plan.earned, data.grid))


def _headline(now: Any, was: Any, then: Any) -> list[View]:
    """Return the main figures, with the effect of the last change and their previous values."""
    amount, figures = amount_format([now["ultimate"]]), []
    for key, label in _HEADLINES.items():
        write, difference = amount, amount
        if key == "loss_ratio":
            write, difference = share, lambda x: f"{100 * x:.2f} pts"
        value, previous = _texts([now[key], then[key]], write)
        effect = blank_or(now[key] - was[key], parts.signed(difference, ""))
        figures.append(
            {"key": key, "label": label, "value": value, "effect": effect, "previous": previous}
        )
    return figures


# Ultimates


def _ultimates(booking: Booking, result: ReviewResult, before: ReviewResult | None) -> View:
    """Return the table by origin, as columns that end with their total."""
    booked, work, name = booking.booked, booking.booked.workings, booking.plan.name
    table, by_method = amounts_table(booked, "origin"), method_tables(booked)[0]
    cells = dict(zip(table.frame.columns, table.cells.T.tolist(), strict=True))
    origins = [show(x) for x in work.origins]
    write: Any = by_method.formats
    exposure = np.nan if work.exposure is None else np.where(work.exposure, work.exposure, np.nan)

    def aligned(other: Any) -> FloatArray:
        """Return the ultimates of another run for these origins, and then its own total."""
        amounts = other and getattr(other, "figures", other).ultimate
        known = dict(zip(map(show, other.origins), amounts, strict=True)) if other else {}
        total = sum(known.values()) if known else np.nan
        return np.array([*(known.get(origin, np.nan) for origin in origins), total])

    def series(amounts: FloatArray) -> View:
        return {"amounts": json_value(amounts), "ratios": json_value(amounts / exposure)}

    was = before and before.segments.get(name)
    effect = aligned(work) - aligned(was and was.booked and was.booked.workings)
    previous = aligned(earlier := result.previous and result.previous.segments.get(name))
    priors = {k: operations.priors_of(method) for k, method in booking.methods.items()}
    return {
        "origins": origins,
        "manual": booking.plan.manual is not None,
        "methods": [
            {
                "name": own,
                "title": work.titles[k],
                "ultimates": by_method.cells[:, k].tolist(),
                "weights": [percent(x) if x else "" for x in work.weights[:, k]],
                "plot": series(work.ultimates[:, k]),
            }
            for k, own in enumerate(work.methods)
        ],
        **{key: cells.get(key, []) for key in _HEADLINES},
        "typed": np.isfinite(work.typed).tolist(),
        "effect": _texts(effect, parts.signed(write, "")),
        "previous": _texts(previous, write),
        "plot": series(work.ultimate),
        "previous_plot": series(previous[:-1]) if earlier else None,
        "priors": [
            {
                "name": own,
                "values": ["" if x is None else str(x) for x in values],
                "all": str(values[0]) if len(set(values)) == 1 and values[0] is not None else "",
                "estimated": values[0] is None,
            }
            for own, values in priors.items()
            if values is not None
        ],
        # A method that takes its pattern from another has no view of factors to list these.
        "judgements": [
            [own, _judgements(method)]
            for own, method in booking.methods.items()
            if priors[own] is not None or method.plan.takes_pattern
        ],
        "entries": [
            {
                "scope": scope,
                "weights": [
                    percent(w) if (w := (entry.weights or {}).get(x)) else "" for x in work.methods
                ],
                "ultimate": None if entry.ultimate is None else write(entry.ultimate),
                "overruled": position not in booking.decided_by,
                "why": entry.why,
            }
            for position, (scope, entry) in enumerate(operations.entries_of(booking).items())
        ],
    }


# Factors


def _factors(method: MethodResult) -> View:
    """Return a method's link ratios, averages, selected factors and tail."""
    grid, options = method.data.grid, method.fit.model.options
    factors, typed = method.factors, typed_factors(method.plan.spec.get("factors"), grid)
    factors = np.full(grid.shape[1], np.nan) if factors is None else factors
    excluded = operations.excluded_by(method, "exclude_calendars")
    return {
        "name": method.name,
        "title": parts.model_of(method),
        "steps": grid.step_labels(),
        "rows": _ratio_rows(method),
        "diagonals": [
            {"at": t, "label": show(grid.calendar_label(t)), "excluded": t in excluded}
            for t in np.unique(grid.calendar[:, 1:][~grid.future[:, 1:]]).tolist()
        ],
        "averages": _average_rows(method, factors[:-1], typed),
        "selected": _texts(factors),
        "typed": [step in (typed or {}) for step in range(len(factors) - 1)],
        "to_ultimate": _texts(factors[::-1].cumprod()[::-1]),
        "takes_factors": "factors" in options and typed is not None,
        "takes_averages": typed is not None and all(key in options for key in AVERAGE_OPTIONS),
        "tail": _tail(method, factors[:-1]) if "tail" in options else None,
        "judgements": _judgements(method),
    }


def _judgements(method: MethodResult) -> list[View]:
    """Return the decisions and the reason under each heading, and last the method's own reason."""
    rows = []
    for heading, why in sorted(method.reasons.items(), key=lambda x: not x[0]):
        texts = [_in_words(one) for one in method.declared if one.heading == heading]
        rows.append({"subject": heading, "decision": "; ".join(dict.fromkeys(texts)), "why": why})
    return rows


def _in_words(one: Any) -> str:
    value = written(one.selected).strip("{}[]").replace("_", " ")
    return (
        "excluded"
        if one.key in EXCLUSIONS
        else f"{one.subject}: {value}".removeprefix(f"{one.heading}: ")
    )


def _ratio_rows(method: MethodResult) -> list[View]:
    """Return each origin's cells as their text, shade, state and diagonal."""
    grid, triangle = method.data.grid, method.fit.triangle
    links = Links.between(triangle.arrays.cumulative, ~grid.future[:, 1:])
    counted = getattr(method.fit, "links_used", Links.of(triangle).used)
    states = np.select([triangle.arrays.excluded[:, 1:], counted], ["excluded", "used"], "unused")
    ratios, excluded = links.ratios(), operations.excluded_by(method, "exclude_origins")
    columns, rows = (shades(ratios), states, grid.calendar[:, 1:]), []
    for row in np.flatnonzero(links.used.any(axis=1)).tolist():
        # A link from zero has no ratio, but counts in the volume average, so it can be clicked.
        texts = [text or "n/a" for text in _texts(ratios[row])]
        cells = zip(texts, *(x[row].tolist() for x in columns), strict=True)
        known = [cell if used else None for cell, used in zip(cells, links.used[row], strict=True)]
        rows.append({"label": show(grid.origins[row]), "excluded": row in excluded, "cells": known})
    return rows


def _average_rows(method: MethodResult, factors: FloatArray, typed: Any) -> list[View]:
    grid, spec = method.data.grid, method.plan.spec
    table = method.fit.triangle.averages(last=LATEST)
    given = {key: by_step(key, spec.get(key), grid) for key in AVERAGE_OPTIONS}
    given["average"] = [None if x == "volume" else x for x in given["average"]]
    rules = [{key: x[k] for key, x in given.items() if x[k]} for k in range(len(factors))]
    estimated = [typed is not None and step not in typed for step in range(len(factors))]
    rows = []
    for name, values in zip(table.index, table.to_numpy(), strict=True):
        # Other options may overrule the average, and it is then not marked as the one in use.
        in_use = np.isclose(values, factors, rtol=1e-9, atol=0) & np.array(estimated, dtype=bool)
        chosen = [bool(x) and rule == AVERAGES[name] for x, rule in zip(in_use, rules, strict=True)]
        rows.append({"name": name, "values": _texts(values), "chosen": chosen})
    return rows


def _tail(method: MethodResult, factors: FloatArray) -> View:
    """Return the tail in use, the factor that each curve would give, and the points of the plot."""
    grid, spec, keys = method.data.grid, method.plan.spec, method.plan.tail_keys
    bare = method.refitted(dict.fromkeys(keys)) if "tail_attach" in spec else None
    if bare is not None and bare.factors is not None:
        factors = bare.factors[:-1]
    count = len(factors) + max(len(factors) // 2, 3)
    curves = []
    for name in CURVES:
        try:
            tail = Tail.chosen(
                grid, name, None, *map(spec.get, ("tail_from", "tail_attach", "tail_to"))
            )
            fitted = tail.fit(factors, grid) if tail and np.isfinite(factors).all() else None
        except TriangleError:
            fitted = None
        along = fitted.curve.factors(0, count) if fitted and fitted.curve else np.zeros(0)
        if name == "bondy" and tail and fitted and tail.fit_from is None:
            # It continues one factor, and has no values before that.
            along[: tail.attach - 1] = np.nan
        # With no growth to fit, a curve stands in that adds nothing.
        factor = _texts([fitted.factor])[0] if fitted and fitted.factor != 1 else ""
        curves.append({"name": name, "factor": factor, "excess": json_value(along - 1)})
    given = spec.get("tail")
    return {
        "choice": given if isinstance(given, str) else "",
        "given": bool(keys),
        "curves": curves,
        "excess": json_value(factors - 1),
        "size": None if method.factors is None else json_value(method.factors[-1] - 1),
        "ages": [show(age) for age in grid.extended(count).ages],
        "takes_start": "tail_from" in method.fit.model.options and given in list(CURVES),
        "start": grid.find_age(spec["tail_from"]) if "tail_from" in spec else None,
        "usual_start": first_full_step(grid),
        "end": grid.find_age(spec["tail_to"]) if "tail_to" in spec else None,
    }


# The forms of the methods


def _as_text(value: Any) -> str:
    """Write a value of the file as it is typed in a form."""
    return "" if value is None else value if isinstance(value, str) else toml(value)


def _fields(model: str) -> list[View]:
    options = options_of(registry.load(model))
    return [
        {
            "key": key,
            "label": x.label,
            "help": x.help,
            "kind": x.kind,
            "default": "required" if x.required else _as_text(x.default),
            "choices": [*map(_as_text, (True, False) if type(x.default) is bool else x.choices)],
        }
        for key, x in options.items()
    ] + _REVIEW_FIELDS[: None if "formula" in options else 1]


def _forms(result: ReviewResult, chosen: MethodResult) -> View:
    """Return each model's fields, and what the file gives for a method and the uncertainty."""
    tables = operations.tables_of(result, str(chosen.plan.key[1]))
    own, model = tables.get("manual") or tables["methods"][chosen.name], chosen.plan.spec["model"]
    return {
        # Another package's model that cannot be loaded has the reason in place of its fields.
        "fields": {x: parts.or_reason(partial(_fields, x)) for x in [*registry.names(), model]},
        "usual": registry.USUAL,
        "measures": list(chosen.data.measures),
        "model": model,
        "values": {key: _as_text(x) for key, x in own.items()},
        "uncertainty": {key: _as_text(x) for key, x in tables.get("uncertainty", {}).items()},
    }


# The slow views


def slow_view(result: ReviewResult, kind: str, segment: str, method: str) -> View:
    """Return the view of one ``kind``: of the review, of a segment, or of one of its methods."""
    if kind == "overview":
        return _overview(result)
    booking = operations.booking_of(result, segment)
    if of_segment := {"since": _since, "checks": _failed, "distribution": _distribution}.get(kind):
        return of_segment(result, booking)
    of_method = {"diagnostics": _diagnostics, "fit": _fit, "search": _search}[kind]
    return of_method(operations.named(booking.methods, method, "method"))


def _part(part: Any) -> View:
    if isinstance(part, Figure):
        return {"text": part.description, "png": base64.b64encode(part.png).decode()}
    if isinstance(part, Facts):
        return {"facts": [[*line, part.remarks.get(line[0])] for line in part.table.lines]}
    if isinstance(part, Table):
        return {"title": part.title, "table": part.as_json(), "shades": json_value(part.shades)}
    return {"text": part}


def _sections(**sections: Any) -> View:
    """Write lists of the document model's parts as JSON, without those that are empty."""
    return {name: [*map(_part, Section(name, x).parts)] for name, x in sections.items()}


def _overview(result: ReviewResult) -> View:
    """Return the front of the pack, given a result that has the file's draws."""
    (movement, *liability), (gross, *others) = pack.booked_parts(result)
    return _sections(
        booked=[pack.basis(result), pack.headlines(result), gross],
        movement=[
            movement,
            result.previous and pack.change_table(result, "Gross ultimates", "n/a"),
        ],
        distribution=pack.total_distribution(result),
        close=[*liability, *others],
    )


def _failed(result: ReviewResult, booking: Booking) -> View:
    checks = pack.segment_checks(result.segments[booking.plan.name])
    failed, made, _ = parts.failed_checks(checks, together=True)
    return {"made": made, "failed": [_caveat(x) | {"method": x.place[0]} for x in failed]}


def _distribution(result: ReviewResult, booking: Booking) -> View:
    """Return the distribution that ``review run`` gives a segment, and its errors by origin."""
    plan, booked = result.plan, booking.booked
    with collect_caveats(quiet=True) as caught:
        sample = (
            booking.simulate(plan.draws, plan.seed) if plan.draws and booking.uncertainty else None
        )
    account = Account(booking.total, booked, sample=sample)
    return _sections(
        distribution=pack.distribution_parts(account),
        origins=[
            amounts_table(
                sample or booked, "origin", omit={*HEADINGS, "paid"} - {"reserve", "se", "cv"}
            )
        ],
    ) | {
        "caveats": [_caveat(x) for x in warnings_in(caught)],
        "spread": blank_or(account.quantiles.get(0.75, np.nan), amount_format([booked.total])),
    }


def _since(result: ReviewResult, booking: Booking) -> View:
    """Return a segment's change by origin, and each origin's selection last time and now."""
    name, now = booking.plan.name, _selections(booking)
    last = _booked_again(result.previous and result.previous.segments.get(name))
    frame = pd.DataFrame({"Last time": last and _selections(last), "Now": now}, now.index)
    frame[""] = np.select(
        [frame["Last time"].isna(), frame["Last time"] != now], ["new", "changed"], ""
    )
    return _sections(
        change=[(own := result.segments[name].change) and pack.origin_change_table(own, "")],
        selection=[Table(frame)],
    )


def _selections(booking: Booking) -> pd.Series:
    work = booking.booked.workings
    texts = [
        ", ".join(f"{k} {percent(x)}" for k, x in sorted(zip(work.methods, row, strict=True)) if x)
        if np.isnan(typed)
        else f"typed as {fact(typed)}"
        for row, typed in zip(work.weights, work.typed, strict=True)
    ]
    return pd.Series(texts, pd.Index(map(show, work.origins), name="Origin"))


def _search(method: MethodResult) -> View:
    """Return the rival formulas for a method, and the fields that would give it the best."""
    model, searched = method.fit.model, ("formula", "variance_knots", "selection_error")
    options = {key: x for key, x in model.options.items() if key not in searched}
    found = tg.search_formula(model.inputs, type(model), **options)
    fields = {key: _as_text(found.fit.model.spec().get(key)) for key in searched}
    return _sections(
        rivals=[
            Table(found.table.set_index("formula"), formats={"score": "{:.1f}".format}),
            *found.fit.warnings,
        ]
    ) | {"fields": fields}


def _fit(method: MethodResult) -> View:
    """Return a method's reserve and summary, and for a formula its trends and its plots."""
    fit: Any = method.fit
    has_formula = hasattr(fit, "trends")
    return _sections(
        reserve=[amounts_table(method.reserve, "origin")],
        summary=[] if method.plan.spec["model"] == "manual" else fit_document(fit).parts,
        trends=[
            Table(
                fit.trends().set_index("direction"),
                formats={"from": show, "to": show, "rate": share},
            ),
            parts.figure(fit.plot_effects, "The fitted effects", fit),
        ]
        if has_formula
        else [],
        residuals=[
            has_formula and parts.figure(fit.plot_diagnostics, "Standardised residuals", fit)
        ],
    )


def _diagnostics(method: MethodResult) -> View:
    """Return a method's checks and residuals, and the data's ratios; or why there are none."""
    return {
        "title": method.fit.title,
        "caveats": [_caveat(caveat) for caveat in method.caveats],
        "checks": parts.or_reason(lambda: _checks(method).as_json()),
        "residuals": parts.or_reason(
            lambda: _panels(method.fit.triangle.grid, method.fit.residuals(), "mean")
        ),
        "ratios": parts.or_reason(lambda: _ratios(method.data)),
    }


def _checks(method: MethodResult) -> Table:
    frame = method.fit.checks()
    outcomes = [frame["p_value"] <= LEVEL, frame["p_value"].notna()]
    frame = frame.assign(result=np.select(outcomes, ["✗ Failed", "✓ Passed"], "Not made"))
    formats = {"p_value": lambda p: "< 0.001" if p < 0.001 else f"{p:.3f}"}
    return Table(frame, "", formats, {"result": "Result", "p_value": "p", "verdict": "Finding"})


def _panels(grid: Any, cells: pd.DataFrame, average: str) -> list[View]:
    """Return the values of some cells, with their average, by origin, age and calendar period."""
    rows, columns = np.nonzero(np.isfinite(cells.to_numpy()))
    values = pd.Series(cells.to_numpy()[rows, columns])
    periods = [*map(grid.calendar_label, range(grid.valuation + 1))]
    return [
        {
            "title": title,
            "labels": [show(x) for x in labels],
            "points": list(zip(places.tolist(), values.round(3).tolist(), strict=True)),
            "averages": json_value(values.groupby(places).agg(average).reindex(range(len(labels)))),
        }
        for title, labels, places in (
            ("By origin", grid.origins, rows),
            ("By age", grid.ages, columns),
            ("By calendar period", periods, grid.calendar[rows, columns]),
        )
    ]


def _ratios(data: tg.Segment) -> list[View]:
    """Return each ratio between the measures: its values, its trend by age, and its changes.

    A new practice in setting case reserves or settling claims moves all the ages at once, so it
    shows in one calendar period as a change from the origin before.
    """
    ratios = data.diagnostics()
    names = ratios.index.unique(0)
    trends = 100 * data.trends()["trend"].unstack().reindex(names, columns=ratios.columns)
    return [
        {
            "title": name.replace("_", " ").capitalize(),
            "labels": [show(age) for age in x.columns],
            "lines": [[show(origin), json_value(row)] for origin, row in x.iterrows()],
            "values": _part(
                heat_table(
                    x, x.notna().to_numpy(), trends.loc[[name]].set_axis(["Trend, % a year"])
                )
            ),
            "changes": _panels(data.grid, watched / watched.shift() - 1, "median")[-1]
            | {"title": f"Median change{what} on the origin before, by calendar period"},
        }
        for name, x in zip(names, map(ratios.xs, names), strict=True)
        # Paid over incurred is near 1 at most ages, whatever is done to the case reserves.
        for what, watched in [
            (" in case over paid", 1 / x - 1) if name == "paid_to_incurred" else ("", x)
        ]
    ]
