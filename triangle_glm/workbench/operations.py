"""The operations that the page may ask for, each of which gives changes to keys of the review file.

They are the only way from a request to the file's text, and their arguments are typed. None takes a
key or a path, so the page cannot point a review at another file. Origins, steps, diagonals and
selections are named by their labels, since a position may mean another by the time it arrives.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from types import UnionType
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from triangle_glm._document import percent
from triangle_glm._options import options_of
from triangle_glm.errors import DataError, check_choice, listing
from triangle_glm.models.spec import EXCLUSIONS, label_json
from triangle_glm.patterns.averages import by_step
from triangle_glm.patterns.tails import CURVES
from triangle_glm.review.booking import Booking, MethodResult, rows_of
from triangle_glm.review.carry import HELD, by_age, held_factors
from triangle_glm.review.edit import edited
from triangle_glm.review.judgements import (
    join_reasons,
    judgements_in,
    link_name,
    typed_factors,
)
from triangle_glm.review.results import ReviewResult
from triangle_glm.review.schema import Entry
from triangle_glm.review.syntax import Key, ReviewError, errors_at, parse
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.grid import per_origin_or_cell

_Item = TypeVar("_Item")

MAX_REASON = 4_000
# Enough for weights to add up to 1 within the file's tolerance, and few enough to read.
_DECIMALS = 8
LATEST = (3, 5)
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
OPERATIONS: dict[str, Callable[..., Edit]] = {}


class Edit(NamedTuple):
    """A change's name, and new values for some keys of the file, with None to remove one.

    Attributes
    ----------
    was : object
        The thing that it names, as it stood. If the user saw another value, the edit is held back.
    notice : str
        What else it does, of which the user must be told.
    text : str or None
        The review's text to make the changes in, if that is not the present one.
    """

    label: str
    changes: dict[Key, Any]
    moves_figures: bool = True
    was: Any = None
    notice: str = ""
    text: str | None = None


def operation(function: Callable[..., Edit]) -> Callable[..., Edit]:
    """Let the page ask for a function, whose first parameter is method, booking or result."""
    OPERATIONS[function.__name__] = function
    return function


# Reading the request


def _number(text: str, example: str, *, thousands: bool = False) -> float:
    """Read a typed number or percentage. Only an amount may have commas: 1,050 is no factor."""
    typed = text.strip()
    if thousands and re.fullmatch(r"-?[1-9]\d{0,2}([,\s]\d{3})+(\.\d*)?", typed):
        typed = re.sub(r"[,\s]", "", typed)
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


def named(items: Mapping[str, _Item], name: str, what: str) -> _Item:
    """Return the item of a name that came from the page."""
    if name not in items:
        raise DataError(f"There is no {what} {name[:200]!r} in the review as it now stands.")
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


def _editable_factors(method: MethodResult) -> dict[int, float]:
    if (typed := typed_factors(method.plan.spec.get("factors"), method.data.grid)) is None:
        raise DataError(
            f"The factors of {method.name} are another method's, a pattern, or run past the last "
            "age. Change them there, or in the file."
        )
    return typed


def _method_edit(
    method: MethodResult,
    label: str,
    /,
    because: Mapping[str, str] | None = None,
    was: Any = None,
    **keys: Any,
) -> Edit:
    """Set or remove a method's keys, ``because`` of some new reasons by heading.

    A judgement that is withdrawn takes its reason with it, and the user is told. A change of
    exclusions may hold a factor or release one.
    """
    if keys.keys() & EXCLUSIONS and (
        held := held_factors(method, method.plan.spec | keys, method.data)
    ):
        keys["factors"], because = held
        label += "".join(f" and held {x.lower()}" for x, why in held[1].items() if why)
    spec = method.plan.changed(keys).spec
    standing = {"", *(one.heading for one in judgements_in(spec, method.data.grid))}
    given = method.reasons
    kept = {x: text for x, text in (given | dict(because or {})).items() if x in standing}
    lost = [text for x, text in given.items() if text not in ("", HELD, kept.get(x))]
    changed = {key: x for key, x in keys.items() if x != method.plan.spec.get(key)}
    if changed and join_reasons(kept) != join_reasons(given):
        changed["why"] = join_reasons(kept)
    changes = {(*method.plan.key, key): x for key, x in changed.items()}
    return Edit(f"{label} in {method.name}", changes, was=was, notice=_reasons_gone(lost))


def _reasons_gone(reasons: Iterable[str]) -> str:
    quoted = " ".join(f"“{text}”" for text in reasons if text)
    return quoted and f"The old choice took its reason with it: {quoted} Undo brings both back."


def _values_under(method: MethodResult, heading: str) -> dict[str, Any]:
    """Return the keys and values of the judgement that a reason is for."""
    return {one.key: one.selected for one in method.declared if one.heading == heading}


@operation
def exclude_link(method: MethodResult, *, origin: str, step: str, excluded: bool) -> Edit:
    """Leave a link ratio out, or bring it back."""
    grid = method.data.grid
    row, k = grid.find_origin(origin), grid.find_step(step)
    links, cells = excluded_by(method, "exclude"), excluded_by(method, "exclude_cells")
    with_origin = row in excluded_by(method, "exclude_origins")
    if excluded:
        links.setdefault((row, k), [label_json(grid.origins[row]), label_json(grid.ages[k])])
    elif with_origin or grid.calendar[row, k + 1] in excluded_by(method, "exclude_calendars"):
        whole = "origin" if with_origin else "diagonal"
        raise DataError(f"This link ratio is excluded with its {whole}. Restore the {whole} first.")
    else:
        links.pop((row, k), None)
        cells.pop((row, k), None)
    return _method_edit(
        method,
        f"{'Excluded' if excluded else 'Restored'} link ratio {link_name(grid, row, k)}",
        exclude=list(links.values()) or None,
        exclude_cells=list(cells.values()) or None,
    )


@operation
def exclude_origin(method: MethodResult, *, origin: str, excluded: bool) -> Edit:
    """Leave out all the link ratios of an origin, or bring them back."""
    row = method.data.grid.find_origin(origin)
    origins = excluded_by(method, "exclude_origins")
    if excluded:
        origins.setdefault(row, label_json(method.data.grid.origins[row]))
    else:
        origins.pop(row, None)
    label = f"{'Excluded' if excluded else 'Restored'} origin {origin}"
    return _method_edit(method, label, exclude_origins=list(origins.values()) or None)


@operation
def exclude_diagonal(method: MethodResult, *, diagonal: str, excluded: bool) -> Edit:
    """Leave out the link ratios that end in a calendar period, or bring them back."""
    grid, items = method.data.grid, excluded_by(method, "exclude_calendars")
    at = grid.find_diagonals(diagonal)[-1]
    if excluded:
        items.setdefault(at, label_json(grid.calendar_label(at)))
    elif (whole := items.pop(at, None)) is not None:
        # The file may name a year, whose other quarters stay out.
        items |= {t: label_json(grid.calendar_label(t)) for t, x in items.items() if x == whole}
    label = f"{'Excluded' if excluded else 'Restored'} diagonal {diagonal}"
    return _method_edit(
        method, label, exclude_calendars=list(dict.fromkeys(items.values())) or None
    )


@operation
def select_average(method: MethodResult, *, name: str, step: str | None) -> Edit:
    """Use one of `AVERAGES` at a step, or with None at every step that has no typed factor."""
    check_choice("average", name, AVERAGES)
    grid, spec, typed = method.data.grid, method.plan.spec, _editable_factors(method)
    if step is None:
        keys = {key: AVERAGES[name].get(key) for key in (*AVERAGE_OPTIONS, "alpha")}
        label = f"Selected “{name}” at every step" + (" that is not typed" if typed else "")
        was = _values_under(method, "Averages")
        return _method_edit(method, label, {"Averages": ""}, was, **keys)
    k, keys = grid.find_step(step), {}
    rule = ({"average": "volume"} if "alpha" in spec else {}) | AVERAGES[name]
    for key in AVERAGE_OPTIONS:
        values = dict(enumerate(by_step(key, spec.get(key), grid))) | {k: rule.get(key)}
        alike = len(set(values.values())) == 1
        keys[key] = values[0] if alike else by_age(values, grid) or None
    selected = _selected_at(method, k)
    if typed.pop(k, None) is not None:
        keys["factors"] = by_age(typed, grid) or None
    return _method_edit(method, f"Selected “{name}” at {step}", None, selected, **keys)


def _selected_at(method: MethodResult, step: int) -> list[Any]:
    """Return a step's typed factor and the options of its average."""
    return [
        by_step(key, method.plan.spec.get(key), method.data.grid)[step]
        for key in ("factors", *AVERAGE_OPTIONS)
    ]


@operation
def type_factor(method: MethodResult, *, step: str, text: str) -> Edit:
    """Use a typed factor at a step; with no text, go back to the estimate."""
    typed, k = _editable_factors(method), method.data.grid.find_step(step)
    factor = _number(text, "1.25") if text.strip() else None
    label = f"Cleared factor {step}" if factor is None else f"Typed {factor} at {step}"
    # A held factor that is typed over is the user's own.
    because = {f"Factor {step}": ""} if method.reasons.get(f"Factor {step}") == HELD else None
    factors = by_age({**typed, k: factor}, method.data.grid) or None
    return _method_edit(method, label, because, _selected_at(method, k), factors=factors)


@operation
def choose_tail(method: MethodResult, *, text: str) -> Edit:
    """Use a curve or a typed factor as the tail; with no text, have none."""
    if not text.strip():
        label, keys = "Removed the tail", dict.fromkeys(method.plan.tail_keys)
    elif text in CURVES:
        label, keys = f"Chose the {text.replace('_', ' ')} tail", {"tail": text, "tail_decay": None}
    else:
        keys = {"tail": _number(text, "1.05, for a tail of 5%"), "tail_from": None, "tail_to": None}
        label = f"Typed a tail of {keys['tail']}"
    return _method_edit(method, label, {"Tail": ""}, _values_under(method, "Tail"), **keys)


@operation
def fit_tail_from(method: MethodResult, *, step: str | None) -> Edit:
    """Fit the tail's curve to the factors from a step on; with None, to its usual ones."""
    grid, was = method.data.grid, _values_under(method, "Tail")
    age = step and label_json(grid.ages[grid.find_step(step)])
    label = f"Fitted the tail from {step or 'its usual step'}"
    return _method_edit(method, label, None, was, tail_from=age)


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


@operation
def type_prior(method: MethodResult, *, origin: str | None, text: str) -> Edit:
    """Give one origin's a priori loss ratio, or with None that of all; no text estimates it."""
    origins, priors = method.data.grid.origins, priors_of(method)
    if priors is None:
        raise DataError(f"{method.name} has no prior that can be typed here. Use the file.")
    if origin is None and not text.strip():
        return _method_edit(method, "Cleared the prior", was=priors, prior=None)
    prior = _number(text, "0.75 or 75%")
    if origin is None:
        return _method_edit(method, f"Set the prior to {prior}", was=priors, prior=prior)
    if (was := priors[method.data.grid.find_origin(origin)]) is None:
        raise DataError("The prior is now estimated. Type one for all origins first.")
    by_origin = dict(zip(map(show, origins), priors, strict=True)) | {origin: prior}
    label, alike = f"Set the prior of {origin} to {prior}", len(set(by_origin.values())) == 1
    return _method_edit(method, label, was=was, prior=prior if alike else by_origin)


@operation
def explain_method(method: MethodResult, *, subject: str, text: str) -> Edit:
    """Give the reason for one of a method's judgements, or with no subject for the method."""
    given = method.reasons
    if subject not in given:
        raise DataError(f"{method.name} no longer has this judgement, so it needs no reason.")
    changes = {(*method.plan.key, "why"): join_reasons(given | {subject: _reason(text)})}
    was = given[subject], _values_under(method, subject)
    return Edit(f"Gave a reason in {method.name}", changes, False, was)


# The selection's entries


def entries_of(booking: Booking) -> dict[str, Entry]:
    """Return the selection's entries, in order, by names that do not depend on their positions."""
    entries: dict[str, Entry] = {}
    for entry in booking.plan.select:
        name = "all origins" if entry.latest is None else f"the latest {entry.latest}"
        if entry.origins is not None:
            name = ", ".join(map(str, entry.origins))
        name += "" if entry.ultimate is None else " (typed)"
        while name in entries:
            name += " again"
        entries[name] = entry
    return entries


def _deciding(booking: Booking, origin: str) -> tuple[Entry, Any]:
    """Return the entry that decides an origin, and the origin as a file writes it."""
    row = booking.data.grid.find_origin(origin)
    return booking.plan.select[booking.decided_by[row]], label_json(booking.data.grid.origins[row])


def _new_entry(booking: Booking, **keys: Any) -> dict[Key, Any]:
    return {(*booking.plan.key, "select", len(booking.plan.select)): keys}


@operation
def weigh_origin(
    booking: Booking, *, origin: str, name: str, text: str, held: dict[str, str]
) -> Edit:
    """Give a method a weight in one origin, beside those just typed there, which are ``held``."""
    entry, written = _deciding(booking, origin)
    own = entry.origins is not None and len(rows_of(entry, booking.data.grid)) == 1
    weights = _rebalanced(booking, entry, name, text, held)
    changes = {(*entry.key, "weights"): weights}
    if not own and weights != entry.weights:
        changes = _new_entry(booking, origins=[written], weights=weights)
    label = f"Gave {name} {percent(weights.get(name, 0))} of {origin}"
    return Edit(label, changes, was=entry.weights)


@operation
def weigh_entry(
    booking: Booking, *, entry: str, name: str, text: str, held: dict[str, str]
) -> Edit:
    """Give a method a weight in all the origins of an entry."""
    own = named(entries_of(booking), entry, "selection for")
    weights = _rebalanced(booking, own, name, text, held)
    label = f"Gave {name} {percent(weights.get(name, 0))} of {entry}"
    return Edit(label, {(*own.key, "weights"): weights}, was=own.weights)


@operation
def type_ultimate(booking: Booking, *, origin: str, text: str) -> Edit:
    """Book a typed ultimate for an origin; with no text, go back to the weights.

    It is an entry of its own, so the weights that it overrules keep their place and their reason.
    """
    entry, written = _deciding(booking, origin)
    was = entry.weights, entry.ultimate
    if text.strip():
        ultimate = _number(text, "12,500", thousands=True)
        changes = {(*entry.key, "ultimate"): ultimate}
        if entry.ultimate is None:
            changes = _new_entry(booking, origins=[written], ultimate=ultimate)
        return Edit(f"Typed an ultimate of {ultimate:,} for {origin}", changes, was=was)
    if entry.ultimate is None:
        raise DataError("This ultimate comes from the weights. Change those, or type an amount.")
    label = f"Cleared the ultimate of {origin}"
    return Edit(label, {entry.key: None}, was=was, notice=_reasons_gone([entry.why]))


@operation
def remove_entry(booking: Booking, *, entry: str) -> Edit:
    """Withdraw an entry, so that the earlier ones decide its origins."""
    own = named(entries_of(booking), entry, "selection for")
    if len(booking.plan.select) == 1:
        raise DataError("This is the only selection. Change its weights instead.")
    was = own.weights, own.ultimate, own.why
    return Edit(f"Removed the selection for {entry}", {own.key: None}, was=was)


@operation
def explain_entry(booking: Booking, *, entry: str, text: str) -> Edit:
    """Give the reason for an entry."""
    own = named(entries_of(booking), entry, "selection for")
    changes = {(*own.key, "why"): _reason(text) or None}
    return Edit(f"Gave a reason for {entry}", changes, False, (own.weights, own.ultimate, own.why))


def _weight(text: str) -> float:
    """Read a percentage, which may go without its sign where it cannot be taken for a share."""
    weight = _number(text, "50%") if text.strip() else 0
    if "%" not in text:
        if 0 < weight <= 1:
            raise DataError(f"Is this {percent(weight)} or {weight}%? Type it with its % sign.")
        weight /= 100
    if not 0 <= weight <= 1:
        raise DataError(f"A weight is from 0% to 100%, and this is {percent(weight)}.")
    return weight


def _rebalanced(
    booking: Booking, entry: Entry, name: str, text: str, held: dict[str, str]
) -> dict[str, float]:
    """Return weights in which the methods that were not typed share the rest as they did before."""
    if entry.weights is None:
        raise DataError("A typed ultimate overrules the weights here. Clear it first.")
    typed = {
        named(booking.methods, x, "method").name: _weight(str(own))
        for x, own in (held | {name: text}).items()
    }
    rest = round(1 - sum(typed.values()), _DECIMALS)
    free = [x for x in booking.booked.workings.methods if x not in typed]
    if held and (rest < 0 or (rest and not free)):
        return _rebalanced(booking, entry, name, text, {})
    others = {x: entry.weights[x] for x in free if entry.weights.get(x)}
    if rest and not others and len(free) != 1:
        raise DataError(
            f"No other method has weight here to take the remaining {percent(rest)}. "
            + ("Go on typing across the row." if free else "Add a method.")
        )
    others = others or dict.fromkeys(free, 1)
    weights = {x: rest * w / sum(others.values()) for x, w in others.items()} | typed
    rounded = {x: _tidy(round(weights.get(x, 0), _DECIMALS)) for x in booking.methods}
    return {x: w for x, w in rounded.items() if w}


# The methods and the uncertainty. A form sends the text of the fields that were changed, by key.


def _value(key: str, typed: object) -> Any:
    """Read a field: a value as the file writes it, a percentage or else words. Blank is None."""
    text = _reason(str(typed))
    # A factor is no percentage, so there such a text is left for the model to refuse.
    if key in ("formula", "method", "name", "why") or (
        "%" in text and key in ("tail", "cdf_floor")
    ):
        return text or None
    try:
        return _number(text, "75%") if text.endswith("%") else parse(f"value = {text}")["value"]
    except ReviewError:
        return text or None


def _filled(table: dict[str, Any], texts: dict[str, str]) -> dict[str, Any]:
    """Return a table of the file as a form leaves it."""
    values = table | {key: _value(key, text) for key, text in texts.items()}
    return {key: x for key, x in values.items() if x is not None}


def tables_of(result: ReviewResult, segment: str) -> Any:
    """Return a segment's tables as the file has them, where a shared trend is still a name."""
    return named(parse(result.text)["segments"], segment, "segment")


@operation
def add_method(
    result: ReviewResult, *, segment: str, source: str | None, text: dict[str, str]
) -> Edit:
    """Add a method with a ``name``: a ``model`` with its options, or a copy of a ``source``."""
    plan, methods = booking_of(result, segment).plan, tables_of(result, segment).get("methods", {})
    copied = {} if source is None else named(methods, source, "method")
    table = _filled(copied, text)
    if (name := table.pop("name", None)) in (None, *methods) or "model" not in table:
        raise DataError(f"A method needs a model, and a name other than {listing(methods)}.")
    changes: dict[Key, Any] = {(*plan.key, "methods", name): table}
    if "select" not in plan.model_fields_set:
        changes[*plan.key, "select"] = [{"weights": plan.select[0].weights}]
    return Edit(f"Added {name}, with no weight", changes, was=copied)


@operation
def set_options(method: MethodResult, *, text: dict[str, str]) -> Edit:
    """Set some of a method's options. One with no text goes back to its default."""
    values = {key: _value(key, typed) for key, typed in text.items()}
    was = method.plan.model_dump(include={"model", *values})
    with errors_at(()):
        edit = _method_edit(method, f"Changed {listing(values)}", None, was, **values)
    # Keys such as dev_periods are not in the spec, with which that edit compares.
    return edit._replace(
        changes=edit.changes | {(*method.plan.key, k): x for k, x in values.items()}
    )


@operation
def remove_method(booking: Booking, *, name: str) -> Edit:
    """Remove a method on which nothing depends."""
    plan, own = booking.plan, named(booking.plan.methods, name, "method")
    users = {
        **{f"the selection for {k}": x.weights or () for k, x in entries_of(booking).items()},
        **{x.name: x.plan.nested.values() for x in booking.fits},
        "the uncertainty": [plan.uncertainty and plan.uncertainty.method],
        "payout": [plan.payout],
    }
    if uses := [user for user, names in users.items() if name in names]:
        raise DataError(f"{name} is used by {listing(uses)}. Choose another method there first.")
    return Edit(f"Removed {name}", {own.key: None}, was=own.model_dump())


@operation
def choose_uncertainty(result: ReviewResult, *, segment: str, text: dict[str, str]) -> Edit:
    """Take a segment's errors from a ``method``, or from none; or change ``keep`` or ``why``."""
    was = tables_of(result, segment).get("uncertainty", {})
    kept = {key: x for key, x in was.items() if "method" not in text or key in ("keep", "why")}
    table = None if text.get("method") == "" else _filled(kept, text)
    return Edit("Changed the uncertainty", {("segments", segment, "uncertainty"): table}, was=was)


# The roll's notices


def notices_in(text: str) -> dict[str, re.Match[str]]:
    """Return the notices by their words. The first group of a match is its tick, if it has one."""
    # A notice starts with a word in capitals, and its further lines are indented.
    found = re.finditer(r"(?m)^#> (DONE )?([A-Z]{2}.*(?:\n#>   .*)*)", text)
    return {" ".join(x[2].replace("\n#>", "").split()): x for x in found}


@operation
def tick_notice(result: ReviewResult, *, notice: str, done: bool) -> Edit:
    """Mark a notice as done in the file, or take the mark off."""
    text, found = result.text, named(notices_in(result.text), notice, "notice")
    ticked = f"{text[: found.start()]}#> {'DONE ' if done else ''}{text[found.start(2) :]}"
    return Edit("Ticked off a notice" if done else "Reopened a notice", {}, False, text=ticked)


# From a request to the new text


def edit_of(result: ReviewResult, request: Mapping[str, Any]) -> Edit:
    """Return the edit that a request makes of a review.

    A request is such as ``{"op": "choose_tail", "segment": "motor", "method": "cl", "text": "1.02"}``.
    """
    given = dict(request)
    function = named(OPERATIONS, str(given.pop("op", None)), "operation")
    hints = get_type_hints(function)
    wanted = {
        key: get_args(hint) if isinstance(hint, UnionType) else (get_origin(hint) or hint,)
        for key, hint in hints.items()
        if key not in ("method", "booking", "result", "return")
    }
    subject: Any = result
    if "result" not in hints:
        subject = booking_of(result, str(given.pop("segment", None)))
    if "method" in hints:
        subject = named(subject.methods, str(given.pop("method", None)), "method")
    if given.keys() != wanted.keys() or any(type(given[x]) not in wanted[x] for x in given):
        raise DataError(f"{request['op']} takes {', '.join(wanted)}, each of its own type.")
    return function(subject, **given)


def text_after(edit: Edit, result: ReviewResult) -> str:
    """Return a review's text with an edit made."""
    text = edit.text or result.text
    for plan in result.plan.segments.values():
        # A segment of one method may have no [[select]] entry in the file, until one is changed.
        select = (*plan.key, "select")
        if "select" not in plan.model_fields_set and any(x[:3] == select for x in edit.changes):
            text = edited(text, {select: [{"weights": plan.select[0].weights}]})
    return edited(text, edit.changes)
