"""Carrying a segment's judgements to later data.

The result is a list of edits, each with a sentence. ``roll`` makes them in the file. The analysis of
change makes the same ones, so a file that was rolled and not touched shows no change of assumptions.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, assert_never

import numpy as np

from triangle_glm._options import Kind, options_of
from triangle_glm.errors import TriangleError, listing, silenced
from triangle_glm.models.spec.values import label_json
from triangle_glm.reserves.earned import earned_shares
from triangle_glm.review.ages import AgeMap
from triangle_glm.review.booking import Booking, rows_of
from triangle_glm.review.edit import Changes, apply
from triangle_glm.review.keys import Key, dotted
from triangle_glm.review.methods import MethodResult
from triangle_glm.review.plan import Earned, Entry
from triangle_glm.review.selections import DECIMALS, by_age, by_position, is_by_step, reselected
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.segment import Segment, measure
from triangle_glm.triangles.valuations import as_list

_RESELECTED = {
    "factors": "For the new ages, {} has become {}. Compare it with the new link ratios.",
    "tail": "{} has become {}, which allows for the development that has joined the triangle.",
    "tail_attach": "Age {} has become {}.",
    "rolled": "This keeps the selections at their own ages for the next roll. Leave it as it is.",
    "unrolled": "The selections are at the ages of the data, so this is removed.",
}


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


def changes_of(carried: Iterable[Carried]) -> Changes:
    """Return the edits of the file, which are all but the judgements that only need checking."""
    return {one.key: one.value for one in carried if one.kind != "check"}


def carry(old: Booking, new: Segment, earned: Earned) -> list[Carried]:
    """Return what becomes of each of a segment's judgements on later data, ``earned`` so far."""
    ages = AgeMap(old.data.grid, new.grid)
    methods = [*old.methods.values()]
    if old.uncertainty is not None and old.uncertainty not in methods:
        methods.append(old.uncertainty)
    edits: list[Carried] = []
    with silenced():
        for method in methods:
            own, spec = list(_of_method(method, new, ages)), dict(method.plan.spec)
            apply({key[-1:]: value for key, value in changes_of(own).items()}, spec)
            edits += [*own, *_of_factors(method, spec, new, ages)]
    return [*edits, *_of_selection(old, ages, earned)]


def carry_earned(old: Booking, new: Segment) -> Carried | None:
    """Return the edit of ``earned``, if it holds shares that the new data outdate."""
    given, ages = old.plan.earned, AgeMap(old.data.grid, new.grid)
    if isinstance(given, bool) or not (ages.months or ages.dropped):
        return None
    key, (periods, rest) = (*old.plan.key, "earned"), divmod(ages.months, new.grid.origin_months)
    if rest:
        text = f"{_written(given)} were the shares at the old valuation. Give those at the new one."
        return Carried(key, "lapsed", text, [])
    # Each origin takes the share of the one that was its age.
    shares = np.concatenate([np.ones(periods), old.earned, np.zeros(new.grid.shape[0])])
    moved: Any = shares[ages.dropped :][: new.grid.shape[0]].tolist()
    if isinstance(given, dict):
        pairs = list(zip(map(show, new.grid.origins), moved, new.grid.elapsed, strict=True))
        moved = {name: x for name, x, over in pairs if min(x, over) < 1} or {pairs[-1][0]: 1.0}
    text = (
        f"{_written(given)} has moved on with the origins, to {_written(moved)}. Check the shares."
    )
    return Carried(key, "changed", text, moved)


def _of_method(method: MethodResult, new: Segment, ages: AgeMap) -> Iterator[Carried]:
    """Move a method's exclusions, and each of its options as its declared kind requires."""
    options = options_of(method.plan.model)
    for name, value in method.plan.spec.items():
        key = (*method.plan.key, name)
        if name in ("model", "on") or name in method.nested:
            continue
        if name in ("exclude", "exclude_cells"):
            yield from _cells(key, value, method, new, ages)
        elif name == "exclude_origins":
            yield from _origins(key, as_list(value), ages)
        elif name == "exclude_calendars":
            yield from _calendars(key, as_list(value), method, new, ages)
        else:
            # Nothing is known of a formula's variables, or of a keyword that is not declared.
            kind = options[name].kind if name in options else "shaped"
            yield from _of_option(key, kind, value, method, ages)


def _of_option(
    key: Key, kind: Kind, value: Any, method: MethodResult, ages: AgeMap
) -> Iterator[Carried]:
    """Move one option. Typed factors and tails are moved together, by `_of_factors`."""
    typed_tail = isinstance(method.plan.spec.get("tail"), int | float)
    match kind:
        case "plain" | "names" | "formula" | "tail":
            pass
        case "by_step":
            if is_by_step(value):
                yield from _rules(key, value, ages)
        case "age":
            if not ages.same and not (key[-1] == "tail_attach" and typed_tail):
                age = label_json(ages.new.ages[ages.column_like(ages.old.find_age(value))])
                yield Carried(key, "changed", f"Age {value} has become {age}.", age)
        case "by_origin":
            yield from _by_origin_option(key, value, ages)
        case "factors" | "pattern":
            listed = kind == "pattern" and isinstance(value, list)
            tailed = typed_tail and isinstance(value, dict) and not is_by_step(value)
            if ages.old.ages != ages.new.ages and (listed or tailed):
                yield from _pattern(key, method, typed_tail)
        case "shaped":
            if _has_list(value) and (ages.months or ages.dropped):
                text = "This is laid out for the earlier triangle. Give it again for the new one."
                yield Carried(key, "check", text)
        case _:
            assert_never(kind)


def _has_list(value: Any) -> bool:
    return any(map(_has_list, value.values())) if isinstance(value, dict) else type(value) is list


def _pattern(key: Key, method: MethodResult, typed_tail: bool) -> Iterator[Carried]:
    """Write a given pattern, and a tail factor that goes with it, in a form that suits any ages."""
    pattern, spec = method.fit.to_pattern(), method.plan.spec
    cdf = pattern.cdf[np.isfinite(pattern.cdf)]
    if typed_tail and "tail_decay" not in spec:
        cdf = cdf.loc[: method.data.grid.age_months[-1]]
    table = {str(age): round(float(x), 9) for age, x in cdf.items()}
    text = "This is rewritten as factors to ultimate by month, which suit any ages."
    yield Carried(key, "changed", text, {"grain": pattern.grain, "cdf": table})
    for name in ("tail", "tail_decay", "tail_attach"):
        if name in spec:
            yield Carried((*key[:-1], name), "changed", f"This is now part of {key[-1]}.")


def _of_factors(
    method: MethodResult, spec: dict[str, Any], new: Segment, ages: AgeMap
) -> Iterator[Carried]:
    if not ages.months and ages.old.ages == ages.new.ages:
        return
    before = spec | {"rolled": method.plan.rolled or None}
    for name, value in reselected(method, spec, new, ages).items():
        key, old = (*method.plan.key, name), before.get(name)
        if name == "tail_attach":
            value = label_json(value)
        unmoved = name == "factors" and ages.same and isinstance(old, dict) and "tail" not in old
        if name == "factors" and (value == old or (unmoved and not method.plan.rolled)):
            text = f"The selected {_written(old)} stands. Compare it with the new link ratios."
            yield Carried(key, "check", text)
        elif value != old:
            text = _RESELECTED[name if value or name != "rolled" else "unrolled"]
            yield Carried(key, "changed", text.format(_written(old), _written(value)), value)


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
        text = f"The new data no longer hold {', '.join(gone)}. " if gone else ""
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


def _rules(key: Key, value: Any, ages: AgeMap) -> Iterator[Carried]:
    """Move an option that differs from step to step."""
    if ages.old.ages == ages.new.ages or (ages.same and isinstance(value, dict)):
        return
    given, count = by_position(value, ages.old), ages.new.shape[1] - 1
    last = ages.old.shape[1] - 2
    # A list speaks of every step, so a new one follows the last.
    like = {
        k: min(ages.old_step(k), last if isinstance(value, list) else count) for k in range(count)
    }
    table = by_age({k: given[step] for k, step in like.items() if step in given}, ages.new)
    text = f"For the new ages, {_written(value)} has become {_written(table)}."
    yield Carried(key, "changed" if table else "lapsed", text, table or None)


def _by_origin_option(key: Key, value: Any, ages: AgeMap) -> Iterator[Carried]:
    """Extend values by origin to the new origins, which take that of the latest."""
    old, added = ages.old, listing(map(show, ages.added))
    if isinstance(value, int | float):
        if ages.added:
            yield Carried(key, "check", f"The {key[-1]} of {value} now also applies to {added}.")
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
    text = f"{added} takes the latest {key[-1]}, {last}. Give it its own. " if ages.added else ""
    if ages.dropped:
        gone = {show(old.origins[k]): given[k] for k in range(ages.dropped)}
        text += f"The new data no longer hold {_written(gone)}."
    yield Carried(key, "changed", text.strip(), table)


def _of_selection(old: Booking, ages: AgeMap, earned: Earned) -> Iterator[Carried]:
    entries = old.plan.select
    for entry in entries:
        yield from _of_entry(entry, old, ages, earned)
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


def _of_entry(entry: Entry, old: Booking, ages: AgeMap, earned: Earned) -> Iterator[Carried]:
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
        yield from _typed_ultimate(entry, entry.ultimate, rows[0], old, ages, earned)
    elif entry.origins is not None:
        yield from _origins((*entry.key, "origins"), entry.origins, ages)
    elif entry.latest is not None and ages.added:
        now = listing(map(show, ages.new.origins[-entry.latest :]))
        then = listing(map(show, ages.old.origins[-entry.latest :]))
        yield Carried((*entry.key, "latest"), "check", f"This now means {now}, and meant {then}.")


def _typed_ultimate(
    entry: Entry, ultimate: float, row: int, old: Booking, ages: AgeMap, earned: Earned
) -> Iterator[Carried]:
    origin, key = label_json(ages.old.origins[row]), (*entry.key, "ultimate")
    if entry.origins is None and ages.added:
        text = f"A typed ultimate stays with its origin, {origin}."
        yield Carried((*entry.key, "origins"), "changed", text, [origin])
        if entry.latest is not None:
            yield Carried((*entry.key, "latest"), "changed", "This gives way to origins.")
    then = now = old.earned[row]
    if earned != []:
        now = earned_shares(earned, ages.new)[row - ages.dropped]
    elif then < 1:
        text = f"{ultimate:,} was for the {then:.0%} of {origin} that was earned. Set it afresh."
        yield Carried(key, "check", text)
        return
    if now != then > 0:
        scaled = round(float(ultimate * now / then), DECIMALS)
        text = (
            f"{ultimate:,} was for the {then:.0%} of {origin} that was earned. It is scaled to "
            f"{scaled:,} for {now:.0%}. Set it afresh."
        )
        yield Carried(key, "changed", text, scaled)
    elif ages.months:
        text = f"The {ultimate:,} of {origin} was typed before the new data. Set it afresh."
        yield Carried(key, "check", text)
