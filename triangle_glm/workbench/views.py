"""The workbench's views, as JSON. Every figure is formatted here, and the page does no arithmetic.

`page` is the answer to each click. `slow_view` gives the checks, diagnostics and distribution, which
the page asks for afterwards. The tables of booked amounts are those of the review's pack.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import (
    Format,
    Table,
    amount_format,
    blank_or,
    error_table,
    json_value,
    percent,
    share,
)
from triangle_glm._typing import FloatArray
from triangle_glm.errors import Caveat, DataError, TriangleError, collect_caveats, warnings_in
from triangle_glm.models.hooks import LEVEL
from triangle_glm.models.spec import EXCLUSIONS
from triangle_glm.patterns.averages import by_step
from triangle_glm.patterns.tails import CURVES, Tail, first_full_step
from triangle_glm.reporting import parts
from triangle_glm.reporting import review as pack
from triangle_glm.reporting.reserve import amounts_table, method_tables, total_row, with_total
from triangle_glm.reporting.triangle import shades
from triangle_glm.review.booking import Booking, MethodResult, book
from triangle_glm.review.change import Change
from triangle_glm.review.record import RecordedSegment
from triangle_glm.review.results import ReviewResult, ranked_warnings
from triangle_glm.review.schema import MAX_SEGMENTS
from triangle_glm.review.sensitivity import written
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.link_ratios import Links
from triangle_glm.workbench import operations
from triangle_glm.workbench.operations import AVERAGE_OPTIONS, AVERAGES, LATEST
from triangle_glm.workbench.session import Session

View = dict[str, Any]

# The draws of a review that asks for none, and the bars of their histogram.
DRAWS, _BINS = 5_000, 48
_HEADLINES = {
    "ultimate": "Ultimate",
    "ibnr": "IBNR",
    "reserve": "Unpaid",
    "loss_ratio": "Loss ratio",
}
_OVERVIEW = parts.BOOKED | _HEADLINES | {"effect": "Last change", "previous": "Previous ultimate"}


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
    now, was, then = _amounts(result), _amounts(session.before), _recorded_amounts(result)
    write = amount_format([row["ultimate"] for row in now.values()])
    change = result.change
    if own is not None:
        change = own.change.total if own.change else None
    sources = {x.error: x.name for x in result.segments.values()}
    caveats = [(sources.get(error), Caveat(str(error), "error")) for error in result.errors]
    caveats += ranked_warnings(result)
    shown = session.status() | {
        "title": result.plan.title,
        "file": session.path.name,
        "undo": session.undoable[-1].label if session.undoable else None,
        "redo": session.redoable[-1].label if session.redoable else None,
        "last": session.last,
        "previous": result.previous and f"{result.previous.title}, run {result.previous.date[:10]}",
        "segments": [
            {
                "name": x.name,
                "title": f"{x.plan.title} (ceded)" if x.plan.ceded else x.plan.title,
                "failed": x.error is not None,
                "warnings": len(warnings_in(x.caveats)),
                "reserve": blank_or(now[x.name]["reserve"], write),
            }
            for x in result.segments.values()
        ],
        "segment": name,
        "headline": _headline(now[name], was.get(name, {}), then.get(name, {})),
        "movement": _movement(change),
        "caveats": [_caveat(x, place) for place, x in caveats if name in (None, place)],
    }
    if own is None:
        return shown | {"overview": _overview(now, was, then, write).as_json()}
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
    return shown | ({"factors": _factors(chosen)} if view == "factors" else {})


def _exposure(booking: Booking | None) -> float:
    exposure: Any = booking and booking.booked.workings.exposure
    return np.nan if exposure is None else float(np.sum(exposure)) or np.nan


def _amounts(result: ReviewResult | None) -> dict[str | None, Any]:
    """Return each segment's booked amounts and loss ratio by name, and under None the total's."""
    if result is None:
        return {}
    frame = pack.segment_table(result, result.segments).frame.drop(
        columns="discounted", errors="ignore"
    )
    bases = {name: _exposure(segment.booking) for name, segment in result.segments.items()}
    frame["loss_ratio"] = frame["ultimate"] / [
        *bases.values(),
        sum(bases[x] for x in result.plan.gross),
    ]
    return dict(zip([*result.segments, None], frame.to_dict("records"), strict=True))


@lru_cache(maxsize=MAX_SEGMENTS)
def _recorded(earlier: RecordedSegment) -> FloatArray:
    """Return last time's ultimate and reserve as recorded, and the case and exposure of its data."""
    try:
        again = book(earlier.plan, earlier.data())
    except TriangleError:
        again = None
    case = again and again.total.case
    return np.array(
        [sum(earlier.figures.ultimate), sum(earlier.figures.reserve), case, _exposure(again)], float
    )


def _recorded_amounts(result: ReviewResult) -> dict[str | None, Any]:
    """Return the previous review's figures, as `_amounts` does."""
    if result.previous is None or not result.previous.segments:
        return {}
    rows: dict[Any, Any] = {name: _recorded(x) for name, x in result.previous.segments.items()}
    rows[None] = sum(x for name, x in rows.items() if not result.previous.segments[name].plan.ceded)
    return {
        name: {
            "ultimate": ultimate,
            "reserve": unpaid,
            "ibnr": unpaid - case,
            "loss_ratio": ultimate / base,
        }
        for name, (ultimate, unpaid, case, base) in rows.items()
    }


def _headline(now: Any, was: Any, then: Any) -> list[View]:
    """Return the main figures, with the effect of the last change and their previous values."""
    amount, figures = amount_format([now["ultimate"]]), []
    for key, label in _HEADLINES.items():
        write, difference = amount, amount
        if key == "loss_ratio":
            write, difference = share, lambda x: f"{100 * x:.2f} pts"
        value, previous = _texts([now[key], then.get(key, np.nan)], write)
        effect = blank_or(now[key] - was.get(key, np.nan), parts.signed(difference, ""))
        figures.append(
            {"key": key, "label": label, "value": value, "effect": effect, "previous": previous}
        )
    return figures


def _movement(change: Change[float] | None) -> list[list[str]]:
    if change is None:
        return []
    write, causes = parts.signed(amount_format([change.closing])), ("experience", "assumptions")
    return [[pack.MOVEMENTS[key], write(getattr(change, key))] for key in (*causes, "new_exposure")]


def _overview(now: Any, was: Any, then: Any, write: Format) -> Table:
    index = pd.Index(["Total" if name is None else name for name in now], name="segment")
    frame = pd.DataFrame(list(now.values()), index)
    frame["effect"] = frame["ultimate"] - [was.get(x, {}).get("ultimate", np.nan) for x in now]
    frame["previous"] = [then.get(name, {}).get("ultimate", np.nan) for name in now]
    formats = dict.fromkeys(frame, write) | {"loss_ratio": share, "effect": parts.signed(write, "")}
    headings = {
        key: name for key, name in _OVERVIEW.items() if key in frame and frame[key].notna().any()
    }
    return Table(frame, "", formats, headings, footer=1)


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
    factors, typed = method.factors, operations.factors_typed(method)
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
    bare = method.without(*keys) if "tail_attach" in spec else None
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


# The slow views


def slow_view(result: ReviewResult, kind: str, segment: str, method: str) -> View:
    """Return a segment's failed ``"checks"``, its ``"distribution"``, or a method's diagnostics."""
    booking = operations.booking_of(result, segment)
    if kind == "distribution":
        return _distribution(result, booking)
    if kind == "checks":
        checks = pack.segment_checks(result.segments[segment])
        failed, made, _ = parts.failed_checks(checks, together=True)
        listed = [_caveat(x, segment) | {"method": x.place[0]} for x in failed]
        return {"made": made, "failed": listed}
    own = operations.named(booking.methods, method, "method")
    residuals = parts.or_reason(lambda: _residuals(own))
    ratios = parts.or_reason(booking.data.diagnostics)
    return {
        "title": own.fit.title,
        "caveats": [_caveat(caveat) for caveat in own.caveats],
        "checks": parts.or_reason(lambda: _checks(own).as_json()),
        "residuals": [] if isinstance(residuals, str) else residuals,
        "ratios": [
            {
                "title": str(name).replace("_", " ").capitalize(),
                "labels": [show(age) for age in part.columns],
                "lines": [[show(key[1]), json_value(row)] for key, row in part.iterrows()],
            }
            for name, part in (
                [] if isinstance(ratios, str) else ratios.groupby(level=0, sort=False)
            )
        ],
    }


def _checks(method: MethodResult) -> Table:
    frame = method.fit.checks()
    outcomes = [frame["p_value"] <= LEVEL, frame["p_value"].notna()]
    frame = frame.assign(result=np.select(outcomes, ["✗ Failed", "✓ Passed"], "Not made"))
    formats = {"p_value": lambda p: "< 0.001" if p < 0.001 else f"{p:.3f}"}
    return Table(frame, "", formats, {"result": "Result", "p_value": "p", "verdict": "Finding"})


def _residuals(method: MethodResult) -> list[View]:
    """Return the standardised residuals and their means by origin, age and calendar period."""
    grid, residuals = method.fit.triangle.grid, method.fit.residuals().to_numpy()
    rows, columns = np.nonzero(np.isfinite(residuals))
    values, periods = residuals[rows, columns], map(grid.calendar_label, range(grid.valuation + 1))
    panels = []
    for title, labels, places in (
        ("Origin", grid.origins, rows),
        ("Age", grid.ages, columns),
        ("Calendar period", list(periods), grid.calendar[rows, columns]),
    ):
        counts, sums = (np.bincount(places, x, len(labels)) for x in (None, values))
        panels.append(
            {
                "title": title,
                "labels": [show(x) for x in labels],
                "points": list(zip(places.tolist(), values.round(3).tolist(), strict=True)),
                "means": json_value(sums / np.where(counts, counts, np.nan)),
            }
        )
    return panels if len(values) else []


def _distribution(result: ReviewResult, booking: Booking) -> View:
    """Return the quantiles and errors that ``review run`` gives a segment, with a histogram."""
    name, draws, booked = booking.plan.name, result.plan.draws or DRAWS, booking.total.reserve
    if booking.uncertainty is None:
        raise DataError(
            f"A weighted mean of methods has no error of its own. Add [segments.{name}."
            f'uncertainty] to the file, with method = "{next(iter(booking.methods))}" or a model.'
        )
    with collect_caveats(quiet=True) as caught:
        sample = booking.simulate(draws, result.plan.seed)
    # A review that asks for no draws takes its quantiles from the standard error.
    segment = replace(result.segments[name], sample=sample if result.plan.draws else None)
    shown = segment.sample or booking.booked
    # The last draws in a thousand would squeeze the rest of a skewed sample into a few bars.
    totals = np.asarray(sample.draws)
    counts, edges = np.histogram(totals, _BINS, tuple(np.quantile(totals, [0.001, 0.999])))
    write = amount_format(booking.figures.ultimate)
    amounts = pd.Series(segment.quantiles).rename(percent).rename_axis("Level")
    margins = {"Unpaid": amounts, "Over the selection": amounts - booked}
    frame = pd.DataFrame(margins | {"As a share": amounts / (booked if booked > 0 else np.nan) - 1})
    by_origin = with_total(shown.by_origin()[["reserve", "se"]], total_row(shown))
    return {
        "source": f"{draws:,} draws of {booking.uncertainty.fit.title}",
        "basis": pack.quantile_basis(segment),
        "caveats": [_caveat(x) for x in warnings_in(caught)],
        "booked": booked,
        "shares": (counts / len(totals)).tolist(),
        "edges": edges.tolist(),
        "quantiles": [{"level": k, "at": x, "amount": write(x)} for k, x in amounts.items()],
        "margins": Table(
            frame, "", dict.fromkeys(margins, write) | {"As a share": share}
        ).as_json(),
        "origins": error_table(by_origin, write, footer=1).as_json(),
    }
