"""Carrying a segment's judgements to later data.

The result is a list of edits, each with a sentence. ``roll`` makes them in the file. The analysis of
change makes the same ones, so a file that was rolled and not touched shows no change of assumptions.
"""

from __future__ import annotations

import json
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Literal

import numpy as np

from triangle_glm.errors import TriangleError, collect_warnings, listing
from triangle_glm.models.spec.values import label_json
from triangle_glm.review.ages import AgeMap
from triangle_glm.review.booking import Booking, rows_of
from triangle_glm.review.keys import Key, dotted
from triangle_glm.review.methods import MethodResult, factors_of
from triangle_glm.review.plan import Entry
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.segment import Segment, measure
from triangle_glm.triangles.valuations import as_list

_BY_STEP = (
    "alpha",
    "average",
    "sigma",
    "last",
    "drop_high",
    "drop_low",
    "drop_above",
    "drop_below",
)
_DECIMALS = 6


@dataclass(frozen=True)
class Carried:
    """What became of one judgement.

    Attributes
    ----------
    key : tuple
        Its place in the earlier file.
    kind : {"changed", "lapsed", "check"}
        It was rewritten for the new data, no longer applies, or stands but needs a fresh look.
    value : object
        The key's new value, unless the kind is ``"check"``. None removes the key.
    """

    key: Key
    kind: Literal["changed", "lapsed", "check"]
    text: str
    value: Any = None

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.text}"


def apply(edits: Iterable[Carried], document: Any, put: Any = operator.setitem) -> None:
    """Make edits in nested tables, with ``put(table, name, value)`` for the assignments."""
    removals = []
    for edit in edits:
        if edit.kind == "check":
            continue
        table, name = reduce(operator.getitem, edit.key[:-1], document), edit.key[-1]
        if edit.value is None:
            removals.append((table, name))
        elif isinstance(name, int):
            table.append(edit.value)
        else:
            put(table, name, edit.value)
    # From the end, so that the entries still to be removed keep their numbers.
    for table, name in reversed(removals):
        del table[name]


def carry(old: Booking, new: Segment) -> list[Carried]:
    """Return what becomes of each of a segment's judgements on later data."""
    ages = AgeMap(old.data.grid, new.grid)
    methods = [*old.methods.values()]
    if old.uncertainty is not None and old.uncertainty not in methods:
        methods.append(old.uncertainty)
    with collect_warnings(quiet=True):
        edits = [edit for method in methods for edit in _of_method(method, new, ages)]
    return [*edits, *_of_selection(old, ages)]


def _of_method(method: MethodResult, new: Segment, ages: AgeMap) -> Iterator[Carried]:
    for name, value in method.plan.spec.items():
        key = (*method.plan.key, name)
        if name in method.nested:
            continue
        if name in ("exclude", "exclude_cells"):
            yield from _cells(key, value, method, new, ages)
        elif name == "exclude_origins":
            yield from _origins(key, as_list(value), ages)
        elif name == "exclude_calendars":
            yield from _calendars(key, as_list(value), method, new, ages)
        elif name == "factors" and _is_by_step(value):
            yield from _factors(key, value, method, ages)
        elif name in _BY_STEP and _is_by_step(value):
            yield from _rules(key, value, ages)
        elif name in ("tail_from", "tail_attach") and not ages.same:
            age = label_json(ages.new.ages[ages.column_like(ages.old.find_age(value))])
            yield Carried(key, "changed", f"Age {value} has become {age}.", age)
        elif name == "tail" and isinstance(value, int | float):
            yield from _tail(key, value, method, ages)
        elif name == "pattern" and isinstance(value, list) and ages.old.ages != ages.new.ages:
            cdf = method.fit.to_pattern().cdf
            table = {str(age): round(float(x), 9) for age, x in cdf[np.isfinite(cdf)].items()}
            text = "The shares are rewritten as factors to ultimate by month, which suit any ages."
            yield Carried(key, "changed", text, {"grain": new.paid.grain, "cdf": table})
        elif name == "prior":
            yield from _prior(key, value, ages)


def _is_by_step(value: Any) -> bool:
    patterned = {"cdf", "developed", "factors", "model", "$pattern"}
    return isinstance(value, list) or (isinstance(value, dict) and not value.keys() & patterned)


def _written(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _cells(
    key: Key, cells: list[Any], method: MethodResult, new: Segment, ages: AgeMap
) -> Iterator[Carried]:
    """Keep excluded link ratios, or cells, with the amounts for whose sake they were excluded."""
    old, links = ages.old, key[-1] == "exclude"
    later = measure(new, method.measure, "The method")
    kept, moved, gone = [], [], []
    for cell in cells:
        row = old.find_origin(cell[0])
        column = old.find_step(cell[1]) + 1 if links else old.find_age(cell[1])
        columns = ages.cells_like(row, column, method.fit.triangle, later)
        found = [[cell[0], label_json(ages.new.ages[j - links])] for j in columns if j >= links]
        if not found:
            gone.append(_written(cell))
        elif ages.same:
            found = [cell]
        else:
            moved.append(f"{_written(cell)} has become {', '.join(map(_written, found))}")
        kept += [one for one in found if one not in kept]
    if gone or moved:
        text = f"The new data no longer hold {', '.join(gone)}. " * bool(gone)
        if moved:
            text += (
                f"The ages have moved, and {'; '.join(moved)}. Where the old period lies across two "
                "new ones, the one that stands out more was taken: look at the other too."
            )
        yield Carried(key, "lapsed" if gone else "changed", text.strip(), kept or None)


def _origins(key: Key, origins: Sequence[Any], ages: AgeMap) -> Iterator[Carried]:
    kept = [x for x in origins if ages.row_of(ages.old.find_origin(x)) is not None]
    if gone := [x for x in origins if x not in kept]:
        text = f"The new data no longer hold origin {listing(gone, most=len(gone))}."
        yield Carried(key, "lapsed", text, kept or None)


def _calendars(
    key: Key, periods: list[Any], method: MethodResult, new: Segment, ages: AgeMap
) -> Iterator[Carried]:
    if ages.same and not ages.dropped:
        return
    later = measure(new, method.measure, "The method")
    diagonals = sorted({t for period in periods for t in ages.old.find_diagonals(period)})
    found = [ages.diagonals_like(t, method.fit.triangle, later) for t in diagonals]
    labels = [label_json(ages.new.calendar_label(t)) for t in sorted(set().union(*found))]
    if [*map(str, labels)] != sorted(map(str, periods)):
        text = f"On the new diagonals, {_written(periods)} has become {_written(labels)}."
        yield Carried(key, "changed" if all(found) else "lapsed", text, labels or None)


def _steps(value: Any, ages: AgeMap) -> dict[int, Any]:
    """Return an option's values by the position of their step, which may lie past the last age."""
    if isinstance(value, list):
        return {step: one for step, one in enumerate(value) if one == one}
    longer = ages.old.extended(ages.old.shape[1] + len(value) + 1)
    return {longer.find_step(label): one for label, one in value.items() if label != "tail"}


def _by_age(values: dict[int, Any], ages: AgeMap) -> dict[str, Any]:
    longer = ages.new.extended(max(max(values, default=0) + 1, ages.new.shape[1]))
    return {show(longer.ages[step]): values[step] for step in sorted(values)}


def _factors(key: Key, value: Any, method: MethodResult, ages: AgeMap) -> Iterator[Carried]:
    selected = _steps(value, ages)
    tail = {"tail": value["tail"]} if isinstance(value, dict) and "tail" in value else {}
    if tail:
        yield from _tail((*key, "tail"), tail["tail"], method, ages)
    if ages.same and isinstance(value, list) and ages.old.ages != ages.new.ages:
        text = "The list is now written by age, and the new step takes its estimate."
        yield Carried(key, "changed", text, _by_age(selected, ages) or None)
    elif ages.same and ages.months:
        text = f"The selected {_written(value)} stands. Compare it with the new link ratios."
        yield Carried(key, "check", text)
    elif not ages.same and selected:
        steps = sorted({k for step in selected for k in ages.steps_across(step)})
        # With a tail beside them, the factors must stop at the last age.
        if tail or "tail" in method.plan.spec or max(selected) < ages.old.shape[1] - 1:
            steps = [k for k in steps if k < ages.new.shape[1] - 1]
        pattern = method.fit.to_pattern(dev_periods=method.plan.dev_periods)
        shares = {k: pattern.at(ages.span_of_step(k)).to_date for k in steps}
        factors = {k: round(b / a, _DECIMALS) for k, (a, b) in shares.items() if min(a, b) > 0}
        table = _by_age(factors, ages) | tail
        text = (
            f"The selected {_written(value)} is interpolated to the new ages as {_written(table)}, "
            "along last time's pattern. Compare it with the new link ratios."
        )
        yield Carried(key, "changed", text, table or None)


def _rules(key: Key, value: Any, ages: AgeMap) -> Iterator[Carried]:
    """Move an option that differs from step to step."""
    if ages.old.ages == ages.new.ages or (ages.same and isinstance(value, dict)):
        return
    given, count = _steps(value, ages), ages.new.shape[1] - 1
    last = ages.old.shape[1] - 2
    # A list speaks of every step, so a new one follows the last.
    like = {
        k: min(ages.old_step(k), last if isinstance(value, list) else count) for k in range(count)
    }
    table = _by_age({k: given[step] for k, step in like.items() if step in given}, ages)
    text = f"For the new ages, {_written(value)} has become {_written(table)}."
    yield Carried(key, "changed" if table else "lapsed", text, table or None)


def _tail(key: Key, factor: float, method: MethodResult, ages: AgeMap) -> Iterator[Carried]:
    before, after = (int(grid.age_months[-1]) for grid in (ages.old, ages.new))
    if before == after or "tail_attach" in method.plan.spec or factor == 1:
        return
    text = f"The tail of {factor} stands, but now starts at {after} months and not at {before}."
    if factors_of(method) is not None:
        left = 1 / method.fit.to_pattern().at(after).to_date[0]
        text += f" Last time's pattern leaves {left:.4f} from there."
    yield Carried(key, "check", text)


def _prior(key: Key, value: Any, ages: AgeMap) -> Iterator[Carried]:
    old, added = ages.old, listing(map(show, ages.added))
    if isinstance(value, int | float):
        if ages.added:
            yield Carried(key, "check", f"The prior of {value} now also applies to {added}.")
        return
    try:
        if isinstance(value, dict):
            given = {old.find_origin(origin): one for origin, one in value.items()}
        else:
            given = dict(enumerate(value)) if isinstance(value, list) else {}
    except TriangleError:
        return
    if len(given) < old.shape[0] or not (ages.added or ages.dropped):
        return
    last = given[max(given)]
    table = {show(x): given.get(k + ages.dropped, last) for k, x in enumerate(ages.new.origins)}
    text = f"{added} takes the latest prior, {last}. Give it its own. " * bool(ages.added)
    if ages.dropped:
        gone = {show(old.origins[k]): given[k] for k in range(ages.dropped)}
        text += f"The new data no longer hold {_written(gone)}."
    yield Carried(key, "changed", text.strip(), table)


def _of_selection(old: Booking, ages: AgeMap) -> Iterator[Carried]:
    entries = old.plan.select
    for entry in entries:
        yield from _of_entry(entry, old, ages)
    weighted = [entry for entry in entries if entry.weights is not None]
    reach = [x.latest or ages.new.shape[0] for x in weighted if x.origins is None]
    bare = ages.new.origins[: ages.new.shape[0] - max(reach, default=0)]
    named = {
        show(ages.old.origins[row])
        for entry in entries
        if entry.origins is not None or entry.ultimate is not None
        for row in rows_of(entry, ages.old)
    }
    if left := [origin for origin in bare if show(origin) not in named]:
        yield from _cover(left, old)
    newest = entries[old.decided_by[-1]]
    if ages.added and not left and newest.origins is not None and newest.weights is not None:
        yield Carried(
            (*newest.key, "origins"),
            "check",
            f"This stays with {_written(newest.origins)}, so {listing(map(show, ages.added))} falls "
            f"under another entry. latest = {len(newest.origins)} would move with the data.",
        )


def _cover(left: list[object], old: Booking) -> Iterator[Carried]:
    """Give the origins that no entry names the weights of the latest origin that had any."""
    entries = old.plan.select
    weighted = [entries[k].weights for k in old.decided_by if entries[k].weights is not None]
    weights = weighted[-1] if weighted else {next(iter(old.methods)): 1}
    text = (
        f"No entry covered {listing(map(show, left))}, so this one is added with the weights of the "
        "latest origin."
    )
    entry = {"origins": [*map(label_json, left)], "weights": weights}
    yield Carried((*old.plan.key, "select", len(entries)), "changed", text, entry)


def _of_entry(entry: Entry, old: Booking, ages: AgeMap) -> Iterator[Carried]:
    rows = rows_of(entry, ages.old)
    fixed = entry.origins is not None or entry.ultimate is not None
    if fixed and all(ages.row_of(row) is None for row in rows):
        what = _written(entry.weights or entry.ultimate)
        names = listing(show(ages.old.origins[row]) for row in rows)
        text = (
            f"The new data no longer hold {names}, so the entry of {what} is removed. {entry.why}"
        )
        yield Carried(entry.key, "lapsed", text.strip())
    elif entry.ultimate is not None:
        yield from _typed(entry, entry.ultimate, rows[0], old, ages)
    elif entry.origins is not None:
        yield from _origins((*entry.key, "origins"), entry.origins, ages)
    elif entry.latest is not None and ages.added:
        now = listing(map(show, ages.new.origins[-entry.latest :]))
        then = listing(map(show, ages.old.origins[-entry.latest :]))
        yield Carried((*entry.key, "latest"), "check", f"This now means {now}, and meant {then}.")


def _typed(
    entry: Entry, ultimate: float, row: int, old: Booking, ages: AgeMap
) -> Iterator[Carried]:
    origin, key = label_json(ages.old.origins[row]), (*entry.key, "ultimate")
    if entry.origins is None and ages.added:
        text = f"A typed ultimate stays with its origin, {origin}."
        yield Carried((*entry.key, "origins"), "changed", text, [origin])
        if entry.latest is not None:
            yield Carried((*entry.key, "latest"), "changed", "This gives way to origins.")
    then, now = old.earned[row], ages.new.elapsed[row - ages.dropped] if old.plan.earned else 1.0
    if now != then > 0:
        scaled = round(float(ultimate * now / then), _DECIMALS)
        text = (
            f"{ultimate:,} was for the {then:.0%} of {origin} that was earned. It is scaled to "
            f"{scaled:,} for {now:.0%}. Set it afresh."
        )
        yield Carried(key, "changed", text, scaled)
    elif ages.months:
        text = f"The {ultimate:,} of {origin} was typed before the new data. Set it afresh."
        yield Carried(key, "check", text)
