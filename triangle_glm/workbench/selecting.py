"""Operations on a segment's ``[[select]]`` entries: weights, typed ultimates and their reasons."""

from __future__ import annotations

from typing import Any

from triangle_glm.errors import DataError
from triangle_glm.models.spec import label_json
from triangle_glm.review.booking import Booking, rows_of
from triangle_glm.review.schema import Entry
from triangle_glm.timeline.labels import show
from triangle_glm.workbench.entries import Edit, at, method_named, number, reason, tidy

# Enough for weights to add up to 1 within the file's tolerance, and few enough to read.
_DECIMALS = 8


def weigh_origin(booking: Booking, *, row: int, name: str, text: str) -> Edit:
    """Give a method a weight in one origin. The others share the rest as they did before."""
    origin = at(booking.data.grid.origins, row, "origin")
    weights = _rebalanced(booking, booking.plan.select[booking.decided_by[row]], name, text)
    label = f"Gave {name} {percent(weights.get(name, 0))} of {show(origin)}"
    return _decide(booking, row, label, weights=weights, ultimate=None)


def weigh_entry(booking: Booking, *, entry: int, name: str, text: str) -> Edit:
    """Give a method a weight in all the origins of an entry."""
    own = at(booking.plan.select, entry, "selection")
    weights = _rebalanced(booking, own, name, text)
    label = f"Gave {name} {percent(weights.get(name, 0))} of {scope(own)}"
    return Edit(label, {(*own.key, "weights"): weights, (*own.key, "ultimate"): None})


def type_ultimate(booking: Booking, *, row: int, text: str) -> Edit:
    """Book a typed ultimate for an origin; with no text, go back to the weights."""
    origin, position = at(booking.data.grid.origins, row, "origin"), int(booking.decided_by[row])
    if text.strip():
        ultimate = number(text, "12,500", thousands=True)
        label = f"Typed an ultimate of {ultimate:,} for {show(origin)}"
        return _decide(booking, row, label, weights=None, ultimate=ultimate)
    if booking.plan.select[position].ultimate is None:
        raise DataError("This ultimate comes from the weights. Change those, or type an amount.")
    return remove_entry(booking, entry=position)


def remove_entry(booking: Booking, *, entry: int) -> Edit:
    """Withdraw an entry, so that the earlier ones decide its origins."""
    own = at(booking.plan.select, entry, "selection")
    if len(booking.plan.select) == 1:
        raise DataError("This is the only selection. Change its weights instead.")
    return Edit(f"Removed the selection for {scope(own)}", {own.key: None})


def explain_entry(booking: Booking, *, entry: int, text: str) -> Edit:
    """Give the reason for an entry."""
    own = at(booking.plan.select, entry, "selection")
    return Edit(f"Gave a reason for {scope(own)}", {(*own.key, "why"): reason(text) or None}, False)


def scope(entry: Entry) -> str:
    """Say which origins an entry names."""
    if entry.origins is not None:
        return ", ".join(map(str, entry.origins))
    return "all origins" if entry.latest is None else f"the latest {entry.latest}"


def percent(weight: float) -> str:
    return f"{round(100 * weight, 2):g}%"


def _weight(text: str) -> float:
    weight = number(text, "50% or 0.5") if text.strip() else 0
    if weight > 1 and "%" not in text:
        weight /= 100
    if not 0 <= weight <= 1:
        raise DataError(f"A weight is from 0% to 100%, and this is {percent(weight)}.")
    return weight


def _rebalanced(booking: Booking, entry: Entry, name: str, text: str) -> dict[str, float]:
    weight, names = _weight(text), booking.booked.workings.methods
    method_named(booking, name)
    others = {x: w for x, w in (entry.weights or {}).items() if x != name and w}
    if not others and weight < 1:
        others = {x: 1 for x in names if x != name}
        if len(others) != 1:
            raise DataError(
                f"No other method has weight here to take the remaining {percent(1 - weight)}. Type "
                f"that under the method that should have it{', which the file lacks' * (not others)}."
            )
    rest = (1 - weight) / (sum(others.values()) or 1)
    weights = {x: w * rest for x, w in others.items()} | {name: weight}
    rounded = {x: tidy(round(weights.get(x, 0), _DECIMALS)) for x in booking.methods}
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
