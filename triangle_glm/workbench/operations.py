"""The operations that the page may ask for, each of which gives changes to keys of the review file.

They are the only way from a request to the file's text, and their arguments are typed. None takes a
key or a path, so the page cannot point a review at another file. Origins, steps and diagonals are given
by position, counting from 0.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, get_args, get_type_hints

from triangle_glm._document import percent
from triangle_glm._options import options_of
from triangle_glm.errors import DataError, check_choice, listing
from triangle_glm.models.spec import excluding, label_json
from triangle_glm.patterns.averages import by_step
from triangle_glm.patterns.tails import CURVES
from triangle_glm.review.booking import Booking, MethodResult, rows_of
from triangle_glm.review.carry import by_age
from triangle_glm.review.edit import edited
from triangle_glm.review.judgements import (
    join_reasons,
    judgements_in,
    link_name,
    typed_factors,
)
from triangle_glm.review.results import ReviewResult
from triangle_glm.review.schema import Entry
from triangle_glm.review.syntax import Key
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.grid import per_origin_or_cell
from triangle_glm.triangles.link_ratios import Links

_Item = TypeVar("_Item")

MAX_REASON = 4_000
# Enough for weights to add up to 1 within the file's tolerance, and few enough to read.
_DECIMALS = 8
LATEST = (3, 5)
HELD = "Held as it was, since all its link ratios are excluded."
_KINDS: dict[str, dict[str, Any]] = {
    "volume": {},
    "simple": {"average": "simple"},
    "medial": {"average": "simple", "drop_high": 1, "drop_low": 1},
    "geometric": {"average": "geometric"},
}
# The options behind each row of `Triangle.averages`. A click writes these and not the figure, so
# the factor follows later exclusions and next quarter's data.
AVERAGES = _KINDS | {
    f"{name}, last {count}": rule | {"last": count}
    for count in LATEST
    for name, rule in _KINDS.items()
}
AVERAGE_OPTIONS = list(dict.fromkeys(name for rule in AVERAGES.values() for name in rule))


class Edit(NamedTuple):
    """A change's name, and new values for some keys of the file, with None to remove one."""

    label: str
    changes: dict[Key, Any]
    moves_figures: bool = True


# Reading the request


def _number(text: str, example: str, *, thousands: bool = False) -> float:
    """Read a typed number or percentage. Only an amount may have commas: 1,050 is no factor."""
    typed = text.strip()
    if thousands and re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", typed):
        typed = typed.replace(",", "")
    found = re.fullmatch(r"([-+]?(?:\d{1,18}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d\d?)?) ?(%?)", typed)
    if found is None:
        raise DataError(f"“{typed[:40]}” is not a number. Type one such as {example}.")
    return _tidy(float(found[1]) / (100 if found[2] else 1))


def _tidy(value: float) -> float:
    """Drop the noise of binary fractions, and the point of a whole number."""
    value = float(f"{value:.15g}")
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _reason(text: str) -> str:
    """Return a typed reason without its blank lines and spare spaces."""
    if len(text) > MAX_REASON:
        raise DataError(f"A reason may have {MAX_REASON:,} characters. Shorten it.")
    lines = [" ".join(line.split()) for line in text.splitlines() if line.strip()]
    if re.search("[\x00-\x1f\x7f\ud800-\udfff]", "".join(lines)):
        raise DataError("This holds a control character, which a reason cannot. Type it again.")
    return "\n".join(lines)


def _at(items: Sequence[_Item], position: int, what: str) -> _Item:
    """Return the item at a position that came from the page."""
    if not 0 <= position < len(items):
        raise DataError(f"There is no {what} at position {position}. Load the page again.")
    return items[position]


def named(items: Mapping[str, _Item], name: str, what: str) -> _Item:
    """Return the segment or method of a name that came from the page."""
    if name not in items:
        raise DataError(f"There is no {what} {name[:200]!r}. Load the page again.")
    return items[name]


def booking_of(result: ReviewResult, name: str) -> Booking:
    if (booking := named(result.segments, name, "segment").booking) is None:
        raise DataError(f"{result.segments[name].error} Correct this in the file first.")
    return booking


# A method's judgements


def excluded_by(method: MethodResult, key: str) -> dict[Any, Any]:
    """Return the items of one exclusion key by diagonal, by origin, or by origin and step."""
    places = {"exclude_calendars": lambda x: x.diagonal, "exclude_origins": lambda x: x.origin}
    place = places.get(key, lambda x: (x.origin, x.step))
    return {place(one): one.selected for one in method.declared if one.key == key}


def factors_typed(method: MethodResult) -> dict[int, float] | None:
    """Return the typed factors by step, or None if the file gives the factors in another way."""
    return typed_factors(method.plan.spec.get("factors"), method.data.grid)


def _editable_factors(method: MethodResult) -> dict[int, float]:
    if (typed := factors_typed(method)) is None:
        raise DataError(
            f"The factors of {method.name} are another method's, a pattern, or run past the last "
            "age. Change them there, or in the file."
        )
    return typed


def _method_edit(
    method: MethodResult, label: str, because: Mapping[str, str] | None = None, **keys: Any
) -> Edit:
    """Set or remove a method's keys, ``because`` of some new reasons by heading.

    A judgement that is withdrawn takes its reason with it.
    """
    spec = {key: x for key, x in (method.plan.spec | keys).items() if x is not None}
    standing = {"", *(one.heading for one in judgements_in(spec, method.data.grid))}
    given = method.reasons | dict(because or {})
    if because or any(text and heading not in standing for heading, text in given.items()):
        keys["why"] = join_reasons({x: text for x, text in given.items() if x in standing})
    changed = {key: x for key, x in keys.items() if key == "why" or x != method.plan.spec.get(key)}
    return Edit(f"{label} in {method.name}", {(*method.plan.key, k): x for k, x in changed.items()})


def exclude_link(method: MethodResult, *, row: int, step: int, excluded: bool) -> Edit:
    """Leave a link ratio out, or bring it back."""
    grid = method.data.grid
    origin, age = _at(grid.origins, row, "origin"), _at(grid.ages[:-1], step, "step")
    links, cells = excluded_by(method, "exclude"), excluded_by(method, "exclude_cells")
    with_origin = row in excluded_by(method, "exclude_origins")
    if excluded:
        links.setdefault((row, step), [label_json(origin), label_json(age)])
    elif with_origin or grid.calendar[row, step + 1] in excluded_by(method, "exclude_calendars"):
        whole = "origin" if with_origin else "diagonal"
        raise DataError(f"This link ratio is excluded with its {whole}. Restore the {whole} first.")
    else:
        links.pop((row, step), None)
        cells.pop((row, step), None)
    return _method_edit(
        method,
        f"{'Excluded' if excluded else 'Restored'} link ratio {link_name(grid, row, step)}",
        exclude=list(links.values()) or None,
        exclude_cells=list(cells.values()) or None,
    )


def exclude_origin(method: MethodResult, *, row: int, excluded: bool) -> Edit:
    """Leave out all the link ratios of an origin, or bring them back."""
    origin = _at(method.data.grid.origins, row, "origin")
    origins = excluded_by(method, "exclude_origins")
    if excluded:
        origins.setdefault(row, label_json(origin))
    else:
        origins.pop(row, None)
    label = f"{'Excluded' if excluded else 'Restored'} origin {show(origin)}"
    return _exclude_whole(method, label, "exclude_origins", list(origins.values()))


def exclude_diagonal(method: MethodResult, *, diagonal: int, excluded: bool) -> Edit:
    """Leave out the link ratios that end in a calendar period, or bring them back."""
    grid, items = method.data.grid, excluded_by(method, "exclude_calendars")
    period = grid.calendar_label(_at(range(grid.valuation + 1), diagonal, "diagonal"))
    if excluded:
        items.setdefault(diagonal, label_json(period))
    elif (whole := items.pop(diagonal, None)) is not None:
        # The file may name a year, whose other quarters stay out.
        items |= {t: label_json(grid.calendar_label(t)) for t, x in items.items() if x == whole}
    label = f"{'Excluded' if excluded else 'Restored'} diagonal {show(period)}"
    return _exclude_whole(method, label, "exclude_calendars", list(dict.fromkeys(items.values())))


def _exclude_whole(method: MethodResult, label: str, key: str, names: list[Any]) -> Edit:
    """Exclude origins or diagonals, and hold the factor of a step that then has no link ratio.

    The oldest origin and the latest diagonal have the last step's only ratio, so they could
    otherwise never be excluded. The held factor is a typed one, which goes when a ratio is back.
    """
    spec = method.plan.spec | {key: names}
    typed, factors = factors_typed(method), method.factors
    keys: dict[str, Any] = {key: names or None}
    if typed is None or factors is None or "factors" not in method.fit.model.options:
        return _method_edit(method, label, **keys)
    whole = method.data.measures.get(method.measure, method.data.paid)
    had = Links.of(method.fit.triangle).used.sum(axis=0)
    given, because = method.reasons, {}
    for step, has in enumerate(Links.of(excluding(spec, whole)).used.sum(axis=0)):
        heading = f"Factor {method.data.grid.step_labels()[step]}"
        if had[step] and not has and step not in typed:
            typed[step], because[heading] = _tidy(round(factors[step], _DECIMALS)), HELD
        elif has and given.get(heading) == HELD:
            del typed[step]
    if typed != factors_typed(method):
        keys["factors"] = by_age(typed, method.data.grid) or None
    held = f" and held {listing(because).lower()}" if because else ""
    return _method_edit(method, label + held, because, **keys)


def select_average(method: MethodResult, *, name: str, step: int | None) -> Edit:
    """Use one of `AVERAGES` at a step, or with None at every step, in place of any typed factor."""
    check_choice("average", name, AVERAGES)
    grid, spec, typed = method.data.grid, method.plan.spec, _editable_factors(method)
    if step is None:
        keys = {key: AVERAGES[name].get(key) for key in (*AVERAGE_OPTIONS, "alpha", "factors")}
        return _method_edit(method, f"Selected “{name}” at every step", None, **keys)
    where, keys = _at(grid.step_labels(), step, "step"), {}
    rule = ({"average": "volume"} if "alpha" in spec else {}) | AVERAGES[name]
    for key in AVERAGE_OPTIONS:
        values = dict(enumerate(by_step(key, spec.get(key), grid))) | {step: rule.get(key)}
        alike = len(set(values.values())) == 1
        keys[key] = values[0] if alike else by_age(values, grid) or None
    if typed.pop(step, None) is not None:
        keys["factors"] = by_age(typed, grid) or None
    return _method_edit(method, f"Selected “{name}” at {where}", None, **keys)


def type_factor(method: MethodResult, *, step: int, text: str) -> Edit:
    """Use a typed factor at a step; with no text, go back to the estimate."""
    typed, where = _editable_factors(method), _at(method.data.grid.step_labels(), step, "step")
    factor = _number(text, "1.25") if text.strip() else None
    label = f"Cleared factor {where}" if factor is None else f"Typed {factor} at {where}"
    # A held factor that is typed over is the user's own.
    because = {f"Factor {where}": ""} if method.reasons.get(f"Factor {where}") == HELD else None
    return _method_edit(
        method, label, because, factors=by_age({**typed, step: factor}, method.data.grid) or None
    )


def choose_tail(method: MethodResult, *, text: str) -> Edit:
    """Use a curve or a typed factor as the tail; with no text, have none."""
    if not text.strip():
        return _method_edit(method, "Removed the tail", **dict.fromkeys(method.plan.tail_keys))
    if text in CURVES:
        label = f"Chose the {text.replace('_', ' ')} tail"
        return _method_edit(method, label, tail=text, tail_decay=None)
    factor = _number(text, "1.02")
    return _method_edit(
        method, f"Typed a tail of {factor}", tail=factor, tail_from=None, tail_to=None
    )


def fit_tail_from(method: MethodResult, *, step: int | None) -> Edit:
    """Fit the tail's curve to the factors from a step on; with None, to its usual ones."""
    if step is None:
        return _method_edit(method, "Fitted the tail to its usual factors", tail_from=None)
    age = _at(method.data.grid.ages, step, "step")
    return _method_edit(method, f"Fitted the tail from age {show(age)}", tail_from=label_json(age))


def priors_of(method: MethodResult) -> list[float | None] | None:
    """Return each origin's given prior, or None for a method that has no prior by origin."""
    grid, given = method.data.grid, method.plan.spec.get("prior")
    option = options_of(method.plan.model).get("prior")
    if option is None or option.kind != "by_origin" or method.fit.model.needs_segment:
        return None
    if given is None:
        return [None] * grid.shape[0]
    try:
        return [_tidy(x) for x in per_origin_or_cell(given, grid, "prior")[:, 0]]
    except DataError:
        return None


def type_prior(method: MethodResult, *, row: int | None, text: str) -> Edit:
    """Give one origin's a priori loss ratio, or with None that of all; no text estimates it."""
    origins, priors = method.data.grid.origins, priors_of(method)
    if priors is None:
        raise DataError(f"{method.name} has no prior that can be typed here. Use the file.")
    if row is None and not text.strip():
        return _method_edit(method, "Cleared the prior", prior=None)
    prior = _number(text, "0.75 or 75%")
    if row is None:
        return _method_edit(method, f"Set the prior to {prior}", prior=prior)
    if _at(priors, row, "origin") is None:
        raise DataError("The prior is now estimated. Type one for all origins first.")
    priors[row] = prior
    by_origin = {show(origin): x for origin, x in zip(origins, priors, strict=True)}
    label = f"Set the prior of {show(origins[row])} to {prior}"
    return _method_edit(method, label, prior=prior if len(set(priors)) == 1 else by_origin)


def explain_method(method: MethodResult, *, subject: str, text: str) -> Edit:
    """Give the reason for one of a method's judgements, or with no subject for the method."""
    given = method.reasons
    if subject not in given:
        raise DataError(f"{method.name} no longer has this judgement, so it needs no reason.")
    why = join_reasons(given | {subject: _reason(text)})
    return Edit(f"Gave a reason in {method.name}", {(*method.plan.key, "why"): why}, False)


# The selection's entries


def weigh_origin(booking: Booking, *, row: int, name: str, text: str) -> Edit:
    """Give a method a weight in one origin. The others share the rest as they did before."""
    origin = _at(booking.data.grid.origins, row, "origin")
    weights = _rebalanced(booking, booking.plan.select[booking.decided_by[row]], name, text)
    label = f"Gave {name} {percent(weights.get(name, 0))} of {show(origin)}"
    return _decide(booking, row, label, weights=weights, ultimate=None)


def weigh_entry(booking: Booking, *, entry: int, name: str, text: str) -> Edit:
    """Give a method a weight in all the origins of an entry."""
    own = _at(booking.plan.select, entry, "selection")
    weights = _rebalanced(booking, own, name, text)
    label = f"Gave {name} {percent(weights.get(name, 0))} of {scope(own)}"
    return Edit(label, {(*own.key, "weights"): weights, (*own.key, "ultimate"): None})


def type_ultimate(booking: Booking, *, row: int, text: str) -> Edit:
    """Book a typed ultimate for an origin; with no text, go back to the weights."""
    origin, position = _at(booking.data.grid.origins, row, "origin"), int(booking.decided_by[row])
    if text.strip():
        ultimate = _number(text, "12,500", thousands=True)
        label = f"Typed an ultimate of {ultimate:,} for {show(origin)}"
        return _decide(booking, row, label, weights=None, ultimate=ultimate)
    if booking.plan.select[position].ultimate is None:
        raise DataError("This ultimate comes from the weights. Change those, or type an amount.")
    return remove_entry(booking, entry=position)


def remove_entry(booking: Booking, *, entry: int) -> Edit:
    """Withdraw an entry, so that the earlier ones decide its origins."""
    own = _at(booking.plan.select, entry, "selection")
    if len(booking.plan.select) == 1:
        raise DataError("This is the only selection. Change its weights instead.")
    return Edit(f"Removed the selection for {scope(own)}", {own.key: None})


def explain_entry(booking: Booking, *, entry: int, text: str) -> Edit:
    """Give the reason for an entry."""
    own = _at(booking.plan.select, entry, "selection")
    return Edit(
        f"Gave a reason for {scope(own)}", {(*own.key, "why"): _reason(text) or None}, False
    )


def scope(entry: Entry) -> str:
    """Name the origins of an entry."""
    if entry.origins is not None:
        return ", ".join(map(str, entry.origins))
    return "all origins" if entry.latest is None else f"the latest {entry.latest}"


def _weight(text: str) -> float:
    weight = _number(text, "50% or 0.5") if text.strip() else 0
    if weight > 1 and "%" not in text:
        weight /= 100
    if not 0 <= weight <= 1:
        raise DataError(f"A weight is from 0% to 100%, and this is {percent(weight)}.")
    return weight


def _rebalanced(booking: Booking, entry: Entry, name: str, text: str) -> dict[str, float]:
    weight, names = _weight(text), booking.booked.workings.methods
    named(booking.methods, name, "method")
    others = {x: w for x, w in (entry.weights or {}).items() if x != name and w}
    if not others and weight < 1:
        others = {x: 1 for x in names if x != name}
        if len(others) != 1:
            raise DataError(
                f"No other method has weight here to take the remaining {percent(1 - weight)}. "
                + ("Type that under the method that should have it." if others else "Add a method.")
            )
    rest = (1 - weight) / (sum(others.values()) or 1)
    weights = {x: w * rest for x, w in others.items()} | {name: weight}
    rounded = {x: _tidy(round(weights.get(x, 0), _DECIMALS)) for x in booking.methods}
    return {x: w for x, w in rounded.items() if w}


def _decide(booking: Booking, row: int, label: str, **keys: Any) -> Edit:
    """Change the entry that is an origin's own, or else add one for it."""
    plan, grid = booking.plan, booking.data.grid
    entry = plan.select[booking.decided_by[row]]
    if keys == {"weights": entry.weights, "ultimate": entry.ultimate}:
        return Edit(label, {})
    if entry.origins is not None and rows_of(entry, grid) == [row]:
        return Edit(label, {(*entry.key, key): value for key, value in keys.items()})
    new = {"origins": [label_json(grid.origins[row])]}
    new |= {key: value for key, value in keys.items() if value is not None}
    return Edit(label, {(*plan.key, "select", len(plan.select)): new})


# From a request to the new text

_OPERATIONS: tuple[Any, ...] = (
    exclude_link,
    exclude_origin,
    exclude_diagonal,
    select_average,
    type_factor,
    choose_tail,
    fit_tail_from,
    type_prior,
    explain_method,
    weigh_origin,
    weigh_entry,
    type_ultimate,
    remove_entry,
    explain_entry,
)


def apply_request(text: str, booking: Booking, request: Mapping[str, Any]) -> tuple[str, Edit]:
    """Return a review's text after a request on one of its segments, and the edit that was made.

    A request is such as ``{"op": "choose_tail", "method": "paid_cl", "text": "1.02"}``.
    """
    given, plan = dict(request), booking.plan
    name = given.pop("op", None)
    if (operation := next((x for x in _OPERATIONS if x.__name__ == name), None)) is None:
        raise DataError("There is no such operation. Load the page again.")
    wanted = {
        key: (str,) if key == "method" else get_args(hint) or (hint,)
        for key, hint in get_type_hints(operation).items()
        if key not in ("booking", "return")
    }
    if given.keys() != wanted.keys() or any(type(given[x]) not in wanted[x] for x in given):
        raise DataError(f"{name} takes {', '.join(wanted)}, each of its own type.")
    subject = (
        named(booking.methods, given.pop("method"), "method") if "method" in given else booking
    )
    edit, select = operation(subject, **given), (*plan.key, "select")
    # A segment of one method may have no [[select]] entry in the file, until one is changed.
    selects = any(key[: len(select)] == select for key in edit.changes)
    if selects and "select" not in plan.model_fields_set:
        text = edited(text, {select: [{"weights": plan.select[0].weights}]})
    return edited(text, edit.changes) if edit.changes else text, edit
