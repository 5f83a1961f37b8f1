"""The booked reserve under other assumptions: in some set cases, and without each judgement.

A segment is booked again with some keys changed, so the answer is what the review file would give with
that edit. Only the methods that the change touches are fitted again, and the errors are left out.
Treaties apply to the change as they do to the booked figures.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import amount_format, fact, label, percent
from triangle_glm._options import options_of
from triangle_glm._typing import FloatArray
from triangle_glm.errors import TriangleError, listing, silenced
from triangle_glm.models.spec import EXCLUSIONS
from triangle_glm.patterns.averages import by_step
from triangle_glm.reserves.basis import FutureCells, Rates
from triangle_glm.review.booking import Booking, MethodResult, book, rows_of
from triangle_glm.review.close import Close
from triangle_glm.review.judgements import Judgement
from triangle_glm.review.schema import Entry, SegmentPlan, fitting_order

# A key that lists more factors or exclusions than this is measured as one judgement.
_MOST_APART = 12


def _rebooked(
    booking: Booking, keys: Mapping[str, dict[str, Any]], select: list[Entry] | None = None
) -> Booking | None:
    """Book a segment with other ``keys`` of some methods, or other entries; None if that fails."""
    plan = booking.plan
    methods = plan.methods | {name: plan.methods[name].changed(own) for name, own in keys.items()}
    update = {"methods": methods, "select": select or plan.select, "uncertainty": None}
    try:
        return book(plan.model_copy(update=update), booking.data, booking.fits)
    except TriangleError:
        return None


def _change(booking: Booking, other: Any) -> FloatArray:
    """Return rows of the rise in the reserve and in its present value, by origin.

    ``other`` is another booking, or its rows of those amounts. None, for one that failed, gives NaN.
    """
    if isinstance(other, Booking):
        other = [other.figures.reserve, other.figures.discounted]
    return np.array(other, dtype=float) - [booking.figures.reserve, booking.figures.discounted]


def effect(close: Close | None, plan: SegmentPlan, change: FloatArray) -> FloatArray:
    """Return the rise in the gross and the net reserve, and in their present values."""
    weights = (not plan.ceded, close.retained[plan.name] if close else np.nan)
    return np.array([(row * weight).sum() for row in change for weight in weights])


def _given_priors(method: MethodResult) -> FloatArray | None:
    """Return each origin's a priori loss ratio, if the file gives one or names a method for it."""
    priors = getattr(method.fit.model, "_prior", None) if "prior" in method.plan.spec else None
    return priors[: method.data.grid.shape[0]] if isinstance(priors, np.ndarray) else None


def _typed_prior(prior: Any) -> dict[str, Any]:
    """Return the keys of a prior that is a figure, and so is not derived from any origins."""
    return {"prior": prior, "prior_origins": None, "prior_trend": None}


# The cases. Each yields its name and a segment's new amounts.

_Cases = Iterator[tuple[str, Any]]


def scenarios_of(booking: Booking) -> list[list[tuple[str, FloatArray]]]:
    """Return for each kind of case the names of a segment's cases, and its change in each."""
    with silenced():
        return [
            [(case, _change(booking, other)) for case, other in kind(booking)]
            for kind in (_methods_alone, _longer_tails, _higher_priors, _moved_rates)
        ]


def sensitivities(close: Close, cases: list[Any]) -> pd.DataFrame:
    """Return the table of `ReviewResult.sensitivities`, given `scenarios_of` each booking."""
    accounts = (close.total.gross.figures, (close.total.net or close.total.gross).figures)
    booked = np.array([getattr(x, key) for key in ("reserve", "discounted") for x in accounts])
    rows, moved = defaultdict(booked.copy, Booked=booked), defaultdict[str, list[str]](list)
    for of_one_kind in zip(*cases, strict=True):
        for booking, own in zip(close.bookings.values(), of_one_kind, strict=True):
            for case, change in own:
                rows[case] += effect(close, booking.plan, change)
                moved[case].append(booking.plan.name)
    columns = ["gross", "net", "gross_discounted", "net_discounted"]
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="case"), columns)
    return frame.assign(
        segments=[
            "all" if len(moved[x]) == len(close.bookings) else listing(moved[x]) for x in rows
        ]
    )


def _methods_alone(booking: Booking) -> _Cases:
    for name in () if booking.plan.manual else booking.booked.workings.methods:
        yield (
            f"{name} alone",
            _rebooked(booking, {}, [Entry(weights={name: 1})]),
        )


def _longer_tails(booking: Booking) -> _Cases:
    """Raise each tail factor that is typed, or is 1. Methods that take such a tail follow it.

    A factor in place of a curve or of a model's own tail would also change its timing. So the other
    methods have their ultimates raised by 1%, which is paid just after the last age.
    """
    if booking.plan.manual:
        return
    keys, refitted, work = {}, set[str](), booking.booked.workings
    for name in fitting_order(booking.plan.methods):
        plan = booking.methods[name].plan
        typed = isinstance(plan.spec.get("tail"), int | float)
        lenders = {x for key, x in plan.nested.items() if plan.kinds[key] != "by_origin"}
        if lenders & refitted and not typed:
            refitted.add(name)
        elif "tail" in options_of(plan.model) and (typed or _has_no_tail(booking.methods[name])):
            keys[name] = {"tail": 1.01 * (plan.spec["tail"] if typed else 1)}
            refitted.add(name)
    other = _rebooked(booking, keys) if keys else booking
    raised = [x not in refitted and _follows_pattern(booking.methods[x]) for x in work.methods]
    added = 0.01 * (work.weights * work.ultimates) @ raised
    cells = FutureCells.of(booking.data.grid, work.paid).with_tail(1)
    rates = booking.discounted.basis.discount or Rates(0.0)
    present = added * rates.discount_factors(cells)[-len(added) :]
    amounts = other and [other.figures.reserve + added, other.figures.discounted + present]
    yield "Tail factors 1% higher", amounts


def _has_no_tail(method: MethodResult) -> bool:
    factors = method.factors
    return not method.plan.tail_keys and (factors is None or abs(factors[-1] - 1) <= 1e-12)


def _follows_pattern(method: MethodResult) -> bool:
    """Tell whether a method's ultimates depend on its pattern. Those of an expected loss do not."""
    if "pattern" not in options_of(method.plan.model):
        return True
    width = method.data.grid.shape[1]
    other = method.refitted({"pattern": [1 / width] * width})
    return other is None or not np.allclose(other.ultimate, method.ultimate, rtol=1e-9, atol=0)


def _higher_priors(booking: Booking) -> _Cases:
    given = {name: _given_priors(method) for name, method in booking.methods.items()}
    if keys := {
        name: _typed_prior((1.05 * x).tolist()) for name, x in given.items() if x is not None
    }:
        yield "Priors 5% higher", _rebooked(booking, keys)


def _moved_rates(booking: Booking) -> _Cases:
    """The payments are valued cell by cell, since a curve's length was checked on those booked."""
    payments, rates = booking.booked.replace(uncertainty=None), booking.discounted.basis.discount
    curve = np.array(rates.annual if rates else 0.0)
    steps = {"1 point higher": 0.01, "1 point lower": -0.01}
    cases = {f"Inflation {k}": (payments.inflate(x), curve) for k, x in steps.items()}
    cases |= {f"Discount rates {k}": (payments, curve + x) for k, x in steps.items() if rates}
    for case, (moved, spot) in cases.items():
        present = moved.scaled(Rates.of(spot).discount_factors(moved.future))
        yield case, [moved.means("origin"), present.means("origin")]


# The judgements. Each yields its place, its name, the choice, the alternative, the amounts without
# it, and its reason.

_Row = tuple[str, str, str, str, Any, str]


def judgements_of(booking: Booking) -> list[tuple[Any, ...]]:
    """Return a segment's judgements, each with the change that would follow from undoing it."""
    return [(*words, _change(booking, other), why) for *words, other, why in _rows(booking)]


def written(value: Any) -> str:
    """Write the value of a key for a reader."""
    if isinstance(value, dict | list):
        return json.dumps(value, default=str, ensure_ascii=False).replace('"', "")
    # A small whole number may be a year.
    return str(value) if type(value) is int and value < 10_000 else fact(value)


def _keys(method: MethodResult) -> str:
    return "; ".join(
        [method.fit.title, *(f"{x.key} {written(x.selected)}" for x in method.declared)]
    )


def _rows(booking: Booking) -> Iterator[_Row]:
    if manual := booking.plan.manual:
        # Any case reserves stand without it.
        rest = 0.0 if booking.figures.case is None else booking.figures.case
        yield "manual", "IBNR", _keys(booking.methods["manual"]), "", rest, manual.why
        return
    for method in booking.methods.values():
        yield from _method_rows(booking, method)
    if "select" in booking.plan.model_fields_set:
        yield from (_entry_row(booking, k) for k in range(len(booking.plan.select)))
    if (plan := booking.plan.uncertainty) and (source := booking.uncertainty):
        subject = f"Errors, keeping each origin's {'CV' if plan.keep == 'cv' else 'standard error'}"
        yield "uncertainty", subject, plan.method or _keys(source), "", booking, plan.why


def _method_rows(booking: Booking, method: MethodResult) -> Iterator[_Row]:
    """Give each judgement its own reason.

    That of the whole method has a row to itself, unless there is one judgement that it can mean.
    """
    reasons = method.reasons
    meant = [x for x in method.declared if not (x.key == "pattern" and method.plan.takes_pattern)]
    if len(meant) == 1:
        reasons[meant[0].heading] = f"{reasons['']} {reasons[meant[0].heading]}".strip()
    elif reasons[""]:
        yield method.name, "The method as a whole", method.fit.title, "", None, reasons[""]
    for key, subject in {
        "dev_periods": "Periods projected",
        "future_trend": "Future trend",
    }.items():
        if isinstance(value := getattr(method.plan, key), int | float):
            other = _rebooked(booking, {method.name: {key: None}})
            yield method.name, subject, written(value), "the default", other, ""
    for key in method.plan.spec:
        own = [x for x in method.declared if x.key == key]
        # One entry of the file may exclude several diagonals.
        apart = [list(ones) for _, ones in groupby(own, lambda x: x.selected)]
        for ones in apart if len(apart) <= _MOST_APART else [own]:
            why = " ".join(filter(None, dict.fromkeys(reasons[x.heading] for x in ones)))
            subject = listing((x.subject for x in ones), most=3)
            yield method.name, subject, *_undone(booking, method, ones), why


def _undone(
    booking: Booking, method: MethodResult, ones: list[Judgement]
) -> tuple[str, str, Booking | None]:
    """Return what some judgements of one key select, what they replace, and the booking with that."""
    key, given = ones[0].key, method.plan.spec[ones[0].key]
    source = f" ({given})" if isinstance(given, str) else ""
    if key == "prior" and (priors := _given_priors(method)) is not None:
        ratio = method.cape_cod_ratio
        other = _rebooked(booking, {method.name: _typed_prior(ratio)})
        return _range(priors) + source, f"Cape Cod's {ratio:.4f}" if ratio else "", other
    steps = [-1] if key == "tail" else [x.step for x in ones if x.step is not None and x.step >= 0]
    keys: dict[str, Any] = dict.fromkeys(method.plan.tail_keys if key == "tail" else [key])
    if key in EXCLUSIONS and isinstance(given, list):
        keys[key] = [x for x in given if x not in [one.selected for one in ones]] or None
    elif ones[0].step is not None:
        typed = by_step(key, given, method.data.grid)
        keys[key] = [None if step in steps else x for step, x in enumerate(typed)]
    other = _rebooked(booking, {method.name: keys})
    if not steps or method.factors is None:
        return ("", "", other) if key in EXCLUSIONS else (written(given), "the default", other)
    plain = other.methods[method.name].factors if other else None
    return (
        _range(method.factors[steps]) + source,
        "" if plain is None else _range(plain[steps]),
        other,
    )


def _range(values: FloatArray) -> str:
    return " to ".join(dict.fromkeys(f"{x:.4f}" for x in (values.min(), values.max())))


def _entry_row(booking: Booking, position: int) -> _Row:
    """Set an entry beside the others. For an origin that they leave, the first method stands alone."""
    grid, work, entries = booking.data.grid, booking.booked.workings, list(booking.plan.select)
    entry = entries.pop(position)
    other: Any = _rebooked(booking, {}, [Entry(weights={work.methods[0]: 1}), *entries])
    rows, write = rows_of(entry, grid), amount_format(work.ultimate)
    names = [label(grid.origins[row]) for row in rows]
    unbroken = len(rows) > 2 and (np.diff(rows) == 1).all()
    place = f"{names[0]} to {names[-1]}" if unbroken else listing(names)
    if entry.weights is None:
        before = write(other.figures.ultimate[rows].sum()) if other else ""
        return place, "Typed ultimate", write(entry.ultimate or 0), before, other, entry.why
    earlier = other.decided_by[booking.decided_by == position] if other else ()
    before = "; ".join(dict.fromkeys(_blend(other.plan.select[k]) for k in earlier))
    subject = "Weights" if position in booking.decided_by else "Weights, overruled by later entries"
    return place, subject, _blend(entry), before, other, entry.why


def _blend(entry: Entry) -> str:
    weights = (entry.weights or {}).items()
    return ", ".join(f"{name} {percent(x)}" for name, x in weights if x) or "a typed ultimate"
