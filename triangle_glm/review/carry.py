"""Carrying a segment's judgements to later data.

The result is a list of edits, each with a sentence. ``roll`` makes them in the file. The analysis of
change makes the same ones, so a file that was rolled and not touched shows no change of assumptions.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Literal, assert_never

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._options import Kind
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.design.knots import position_of, with_knots
from triangle_glm.errors import DataError, TriangleError, listing, silenced
from triangle_glm.models.spec import excluding, label_json
from triangle_glm.patterns.averages import LinkRatioRules, by_step
from triangle_glm.patterns.pattern import months_of
from triangle_glm.reserves.earned import earned_shares
from triangle_glm.review.booking import Booking, MethodResult, rows_of
from triangle_glm.review.edit import Changes, apply
from triangle_glm.review.judgements import join_reasons, typed_factors
from triangle_glm.review.schema import Earned, Entry, is_pattern
from triangle_glm.review.syntax import Key, dotted
from triangle_glm.timeline.periods import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid, as_list, continuation
from triangle_glm.triangles.link_ratios import Links, weighted_factors
from triangle_glm.triangles.segment import Segment, measure

# The decimals to which a derived factor or a scaled ultimate is written.
DECIMALS = 6
# The reason that marks a typed factor as one that stands in for a step's excluded link ratios.
HELD = "Held as it was, since all its link ratios are excluded."

_RESELECTED = {
    "factors": "For the new ages, {} has become {}. Compare it with the new link ratios.",
    "tail": "{} has become {}, which allows for the development that has joined the triangle.",
    "tail_attach": "Age {} has become {}.",
    "rolled": "This keeps the selections at their own ages for the next roll. Leave it as it is.",
    "unrolled": "The selections are at the ages of the data, so this is removed.",
}


@dataclass(frozen=True)
class Carried:
    """The effect of a roll-forward on one judgement.

    Attributes
    ----------
    key : tuple
        Its place in the earlier file.
    kind : {"changed", "lapsed", "check", "new"}
        It was rewritten for the new data, no longer applies, or stands but needs a fresh look; or
        it is a segment that was drafted for a new line of business.
    value : object
        The key's new value, unless the kind is ``"check"``. None removes the key.
    """

    key: Key
    kind: Literal["changed", "lapsed", "check", "new"]
    text: str
    value: Any = None

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.text}"


def changes_of(carried: Iterable[Carried]) -> Changes:
    """Return the edits of the file, which are all but the judgements that only need checking."""
    return {one.key: one.value for one in carried if one.kind in ("changed", "lapsed")}


def carry(old: Booking, new: Segment, earned: Earned) -> list[Carried]:
    """Return the edits that carry a segment's judgements to later data, ``earned`` so far."""
    ages = AgeMap(old.data.grid, new.grid)
    edits: list[Carried] = []
    with silenced():
        for method in old.fits:
            own, spec = list(_of_method(method, new, ages)), dict(method.plan.spec)
            apply({key[-1:]: value for key, value in changes_of(own).items()}, spec)
            if HELD in method.why and (held := held_factors(method, spec, new)):
                spec["factors"], why = held[0], join_reasons(method.reasons | held[1])
                text = f"{listing(held[1])} was held for want of a link ratio, and now has one."
                own += [
                    Carried((*method.plan.key, "factors"), "lapsed", text, held[0]),
                    Carried((*method.plan.key, "why"), "changed", "Its reason goes too.", why),
                ]
            edits += [*own, *_of_factors(method, spec, new, ages)]
    return [*edits, *_of_selection(old, ages, earned)]


def held_factors(
    method: MethodResult, spec: Mapping[str, Any], data: Segment
) -> tuple[dict[str, Any] | None, dict[str, str]] | None:
    """Return new ``factors`` and their reasons, if other exclusions or later data call for any.

    A step whose last link ratio is excluded keeps its factor as a typed one, until it has a ratio
    again. Otherwise the oldest origin and the latest diagonal could never be excluded.
    """
    grid, factors = method.data.grid, method.factors
    typed: dict[int, Any] | None = typed_factors(method.plan.spec.get("factors"), grid)
    if typed is None or factors is None or "factors" not in method.fit.model.options:
        return None
    had, given, because = Links.of(method.fit.triangle).used.sum(axis=0), method.reasons, {}
    has = Links.of(excluding(spec, data.measures.get(method.measure, data.paid))).used.sum(axis=0)
    for step, heading in enumerate(f"Factor {x}" for x in grid.step_labels()[: len(has)]):
        if data is method.data and had[step] and not has[step] and step not in typed:
            typed[step], because[heading] = round(float(factors[step]), 8), HELD
        elif has[step] and given.get(heading) == HELD:
            typed[step], because[heading] = None, ""
    return (by_age(typed, grid) or None, because) if because else None


def carry_earned(old: Booking, new: Segment) -> Carried | None:
    """Return the edit of ``earned``, if it holds shares that the new data outdate."""
    given, ages = old.plan.earned, AgeMap(old.data.grid, new.grid)
    if isinstance(given, bool) or not (ages.months or ages.dropped):
        return None
    key, (periods, rest) = (*old.plan.key, "earned"), divmod(ages.months, new.grid.origin_months)
    if rest:
        text = f"{_as_json(given)} were the shares at the old valuation. Give those at the new one."
        return Carried(key, "lapsed", text, [])
    # Each origin takes the share of the one that was its age.
    shares = np.concatenate([np.ones(periods), old.earned, np.zeros(new.grid.shape[0])])
    moved: Any = shares[ages.dropped :][: new.grid.shape[0]].tolist()
    if isinstance(given, dict):
        pairs = list(zip(map(show, new.grid.origins), moved, new.grid.elapsed, strict=True))
        moved = {name: x for name, x, over in pairs if min(x, over) < 1} or {pairs[-1][0]: 1.0}
    text = (
        f"{_as_json(given)} has moved on with the origins, to {_as_json(moved)}. Check the shares."
    )
    return Carried(key, "changed", text, moved)


def _of_method(method: MethodResult, new: Segment, ages: AgeMap) -> Iterator[Carried]:
    """Move a method's exclusions, and each of its options as its declared kind requires."""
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
            yield from _of_option(key, method.plan.kinds.get(name, "shaped"), value, method, ages)


def _of_option(
    key: Key, kind: Kind, value: Any, method: MethodResult, ages: AgeMap
) -> Iterator[Carried]:
    """Move one option. Typed factors and tails are moved together, by `_of_factors`."""
    typed_tail = isinstance(method.plan.spec.get("tail"), int | float)
    match kind:
        case "plain" | "names" | "tail":
            pass
        case "by_step":
            if lists_steps(value):
                yield from _rules(key, value, ages)
        case "age":
            if not ages.same and not (key[-1] == "tail_attach" and typed_tail):
                moved = ages.knots_like("dev", as_list(value))
                age = moved if isinstance(value, list) else moved[0]
                yield Carried(key, "changed", f"Age {value} has become {age}.", age)
        case "formula":
            if isinstance(value, str) and (formula := with_knots(value, ages.knots_like)) != value:
                yield Carried(key, "changed", f"For the new data it has become {formula}.", formula)
        case "by_origin":
            yield from by_origin_option(key, value, ages)
        case "factors" | "pattern":
            listed = kind == "pattern" and isinstance(value, list)
            tailed = typed_tail and isinstance(value, dict) and not lists_steps(value)
            if ages.old.ages != ages.new.ages and (listed or tailed):
                yield from _pattern(key, method, typed_tail)
        case "origins" | "dated":
            lapsed = list(_origins(key, as_list(value), ages)) if kind == "origins" else []
            yield from lapsed
            if ages.months and not lapsed:
                text = f"{_as_json(value)} stands. Add any that the new data call for."
                yield Carried(key, "check", text)
        case "severity":
            if ages.months:
                yield _severities(key, value, method, ages)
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
            text = f"The selected {_as_json(old)} stands. Compare it with the new link ratios."
            yield Carried(key, "check", text)
        elif value != old:
            text = _RESELECTED[name if value or name != "rolled" else "unrolled"]
            yield Carried(key, "changed", text.format(_as_json(old), _as_json(value)), value)


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _cells(
    key: Key, cells: list[Any], method: MethodResult, new: Segment, ages: AgeMap
) -> Iterator[Carried]:
    """Move excluded link ratios, or cells, to the new ones that hold the same outlying amounts."""
    old, links = ages.old, key[-1] == "exclude"
    later = measure(new, method.measure, "The method")
    kept, moved, gone = [], [], []
    for cell in cells:
        row = old.find_origin(cell[0])
        column = old.find_step(cell[1]) + 1 if links else old.find_age(cell[1])
        columns = ages.cells_like(row, column, method.fit.triangle, later)
        found = [[cell[0], label_json(ages.new.ages[j - links])] for j in columns if j >= links]
        if not found:
            gone.append(_as_json(cell))
        elif ages.same:
            found = [cell]
        else:
            moved.append(f"{_as_json(cell)} has become {', '.join(map(_as_json, found))}")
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
        text = f"On the new diagonals, {_as_json(periods)} has become {_as_json(labels)}."
        yield Carried(key, "changed" if all(found) else "lapsed", text, labels or None)


def _rules(key: Key, value: Any, ages: AgeMap) -> Iterator[Carried]:
    """Move an option that differs from step to step."""
    if ages.old.ages == ages.new.ages or (ages.same and isinstance(value, dict)):
        return
    given, count = by_position(value, ages.old), ages.new.shape[1] - 1
    last = ages.old.shape[1] - 2
    # A list has a value for every step, so a new step takes the last one.
    like = {
        k: min(ages.old_step(k), last if isinstance(value, list) else count) for k in range(count)
    }
    table = by_age({k: given[step] for k, step in like.items() if step in given}, ages.new)
    text = f"For the new ages, {_as_json(value)} has become {_as_json(table)}."
    yield Carried(key, "changed" if table else "lapsed", text, table or None)


def _severities(key: Key, value: Any, method: MethodResult, ages: AgeMap) -> Carried:
    """Trend the latest origin's selected severities to the new latest origin."""
    if not ages.same:
        text = f"{_as_json(value)} was selected for other ages, so it is removed. Select afresh."
        return Carried(key, "lapsed", text)
    growth = (1 + method.fit.params["trend"]) ** (len(ages.added) * ages.old.origin_months / 12)
    given = enumerate(by_step("severity", value, ages.old))
    table = by_age({k: x and round(float(x * growth), DECIMALS) for k, x in given}, ages.new)
    text = f"{_as_json(value)} is trended to the latest origin, as {_as_json(table)}."
    return Carried(key, "changed", text, table)


def by_origin_option(key: Key, value: Any, ages: AgeMap) -> Iterator[Carried]:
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
        text += f"The new data no longer hold {_as_json(gone)}."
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
            f"This stays with {_as_json(newest.origins)}, so {listing(map(show, ages.added))} falls "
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
        what = _as_json(entry.weights or entry.ultimate)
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


# Finding the cells and steps of one valuation among those of a later one.
#
# From a year end to the next, a cell keeps its labels. To a quarter end the ages move, from 12, 24, 36
# to 3, 15, 27, and each old period lies across two new ones.


class AgeMap:
    """The correspondence between the origins and ages of an earlier grid and a later one.

    Attributes
    ----------
    months : int
        Between the valuations.
    same : bool
        Whether their cells stand for the same periods.
    dropped : int
        How many of the oldest origins the later one lacks.
    added : tuple
        Its new origins.
    origins : tuple
        Those of either grid; ``shared`` marks the ones that both have.
    """

    def __init__(self, old: Grid, new: Grid) -> None:
        self.old, self.new = old, new
        self.dropped, self.months, self.same = continuation(old, new)
        if self.months < 0:
            raise DataError(
                f"The new data are valued at {new.valuation_label()}, before the earlier review's "
                f"{old.valuation_label()}. Give them the other way round."
            )
        self.added = new.origins[old.shape[0] - self.dropped :]
        self.origins = (*old.origins[: self.dropped], *new.origins)
        if len(self.origins) < old.shape[0]:
            raise DataError(
                f"The new data end with origin {show(new.origins[-1])}, and the earlier review went "
                f"on to {show(old.origins[-1])}. Check the file."
            )
        position = np.arange(len(self.origins))
        self.shared = (self.dropped <= position) & (position < old.shape[0])

    def of_old(self, values: FloatArray) -> FloatArray:
        """Lay values for the old origins along all of them, with zeros for the others."""
        return np.pad(values, (0, len(self.added)))

    def of_new(self, values: FloatArray) -> FloatArray:
        """Lay values for the new origins along all of them, with zeros for the others."""
        return np.pad(values, (self.dropped, 0))

    def row_of(self, row: int) -> int | None:
        """Return where an old origin now stands, if it does."""
        return row - self.dropped if 0 <= row - self.dropped < self.new.shape[0] else None

    def old_step(self, step: int) -> int:
        """Return the old step whose rule a new one follows.

        Steps of one length keep their position, so that four quarterly rolls end where they began.
        """
        if self.old.dev_months == self.new.dev_months:
            return step
        middle = self.new.first_age + self.new.dev_months * (2 * step + 1) // 2
        return max((middle - self.old.first_age) // self.old.dev_months, 0)

    def column_like(self, column: int) -> int:
        """Return the new age that takes the place of an old one.

        Over four quarters 12 becomes 15, 18, 21 and 12 again, and never an age within the first year.
        """
        if (step := self.old.dev_months) == self.new.dev_months:
            shift = self.old.first_age // step - self.new.first_age // step
            return int(np.clip(column + shift, 0, self.new.shape[1] - 1))
        return int(np.abs(self.new.age_months - self.old.age_months[column]).argmin())

    def knots_like(self, axis: str, knots: list[Any]) -> list[Any]:
        """Return old knots on the new grid: ages that take their place, or the periods still inside."""
        if axis != "dev":
            first = self.dropped * (self.old.steps if axis == "calendar" else 1)
            return [x for x in knots if position_of(self.old, axis, x) > first or not self.dropped]
        columns = sorted({self.column_like(self.old.find_age(x)) for x in knots})
        return knots if self.same else [label_json(self.new.ages[x]) for x in columns]

    def cells_like(self, row: int, column: int, earlier: Triangle, later: Triangle) -> list[int]:
        """Return the columns of the new cells that hold the outlier of an old cell."""
        now = self.row_of(row)
        if now is None:
            return []
        ends = self.new.age_months[: self.new.lengths[now]]
        sign = np.sign(_residuals(earlier)[row, column])
        return self._holding(self.old.age_months[column], ends, sign * _residuals(later)[now])

    def diagonals_like(self, diagonal: int, earlier: Triangle, later: Triangle) -> list[int]:
        """Return the new diagonals that hold the outlier of an old one."""
        old, new = self.old, self.new
        before, after = (
            np.bincount(x.grid.calendar.ravel(), _residuals(x).ravel(), x.grid.valuation + 1)
            for x in (earlier, later)
        )
        end = old.first_age + old.dev_months * diagonal - old.origin_months * self.dropped
        ends = new.first_age + new.dev_months * np.arange(new.valuation + 1)
        return self._holding(end, ends, np.sign(before[diagonal]) * after)

    def _holding(self, end: int, ends: IntArray, sizes: FloatArray) -> list[int]:
        """Return the new periods within an old one, or else the larger of those that overlap it."""
        start, starts = max(end - self.old.dev_months, 0), np.maximum(ends - self.new.dev_months, 0)
        shared = np.minimum(ends, end) - np.maximum(starts, start)
        if (inside := np.flatnonzero(shared == ends - starts)).size:
            return [int(k) for k in inside]
        across = np.flatnonzero(shared > 0).tolist()
        return sorted(across, key=lambda k: (sizes[k], shared[k]))[-1:]


def _residuals(triangle: Triangle) -> FloatArray:
    """Return how far each increment is from what the other origins' link ratios would give."""
    before, after, known = Links.between(triangle.arrays.cumulative)
    others_before, others_after = before.sum(axis=0) - before, after.sum(axis=0) - after
    compared = known & (others_before != 0)
    factors = safe_divide(others_after, others_before)
    return np.pad(np.where(compared, after - factors * before, 0.0), ((0, 0), (1, 0)))


# Carrying selected factors and tails to other ages.
#
# A selection stays at the ages at which it was made, and each valuation's factors are derived from it.
# In March a selected 12-24 factor is split at 15 months as the data split it, and
#
#     factor 15-27 = selected part 15-24 * observed 24-27
#     tail from 75 = tail from 72 / observed 72-75
#
# The development from 24 to 27 months is in neither valuation's triangle, but the two together show
# it. Each roll multiplies it by the next stretch, and the method's key ``rolled`` keeps the product.


# The months at which a factor starts and ends. A tail ends at infinity.
Span = tuple[float, float]
Factors = dict[Span, float]


def lists_steps(value: Any) -> bool:
    """Tell whether a key holds values for single steps, and not a pattern or one value for all."""
    if isinstance(value, dict):
        return not (is_pattern(value) or "model" in value or "$pattern" in value)
    return isinstance(value, list)


def by_position(value: Any, grid: Grid) -> dict[int, Any]:
    """Return a key's values by the position of their step, which may lie past the last age."""
    if isinstance(value, list):
        return {step: one for step, one in enumerate(value) if one == one}
    longer = grid.extended(grid.shape[1] + len(value) + 1)
    steps = {longer.find_step(label): one for label, one in value.items() if label != "tail"}
    return {step: one for step, one in steps.items() if one == one}


def by_age(values: Mapping[int, Any], grid: Grid) -> dict[str, Any]:
    """Return values by the position of their step as a file writes them, leaving out None."""
    longer = grid.extended(max(max(values, default=0) + 1, grid.shape[1]))
    return {show(longer.ages[k]): values[k] for k in sorted(values) if values[k] is not None}


def reselected(
    method: MethodResult, spec: dict[str, Any], new: Segment, ages: AgeMap
) -> dict[str, Any]:
    """Return the new values of ``factors``, ``tail``, ``tail_attach`` and ``rolled``.

    ``spec`` is the method's, with its other keys carried already. None removes a key.
    """
    old, grid, state = ages.old, ages.new, method.plan.rolled
    typed = _typed_factors(spec, old)
    made = _original_selections(typed, state)
    if not made:
        return {"rolled": None}
    starts = {start for start, end in typed if end < math.inf}
    # Factors may go past the last age only where they stood for the tail before.
    beyond = max(starts, default=0) >= old.age_months[-1]
    edges = sorted({age for span in made for age in span} - {math.inf})
    reach = math.ceil((edges[-1] - grid.first_age) / grid.dev_months) + 1
    months = months_of(grid, max(reach, grid.shape[1]))
    points = np.union1d(months, edges)
    level, observed = _observed(method, spec, new, ages, points, edges)

    steps = {span: factor for span, factor in made.items() if span[1] < math.inf}
    pieces, derived, table = np.diff(level), {}, {}
    for span, factor in steps.items():
        own = slice(*np.searchsorted(points, span))
        pieces[own] = _split(math.log(factor), pieces[own], np.diff(points)[own])
    for step in range(len(months) - 1 if beyond else grid.shape[1] - 1):
        span = (months[step], months[step + 1])
        factor = math.exp(pieces[slice(*np.searchsorted(points, span))].sum())
        if any(_overlap(span, other) for other in steps) and math.isfinite(factor):
            derived[span] = table[step] = steps.get(span, round(factor, DECIMALS))
    keys: dict[str, Any] = (
        {"factors": by_age(table, grid)} if lists_steps(spec.get("factors")) else {}
    )

    for (start, end), tail in made.items():
        if end == math.inf:
            column = grid.shape[1] - 1
            if "tail_attach" in spec:
                column = min(int(np.searchsorted(months, start)), column)
                keys["tail_attach"] = grid.ages[column]
            joined = np.diff(level[np.searchsorted(points, [start, months[column]])]).item()
            derived[months[column], end] = left = _tail_left(tail, joined)
            (keys if "tail" in spec else keys["factors"])["tail"] = left

    between = {x: f for x, f in made.items() if not {*x} <= {*months, math.inf}}
    keys["rolled"] = between and {
        "selected": _named(between),
        "derived": _named(
            {x: f for x, f in derived.items() if any(_overlap(x, y) for y in between)}
        ),
        "observed": {f"{age:g}": round(math.exp(x), DECIMALS + 2) for age, x in observed.items()},
    }
    return {name: None if value == {} else value for name, value in keys.items()}


def _typed_factors(spec: dict[str, Any], grid: Grid) -> Factors:
    """Return the factors and the tail that a method's keys give as numbers."""
    given, tail, last = spec.get("factors"), spec.get("tail"), grid.shape[1] - 1
    steps = by_position(given, grid) if lists_steps(given) else {}
    if isinstance(given, list) and max(steps, default=-1) == last:
        tail = steps.pop(last)
    elif isinstance(given, dict) and lists_steps(given):
        tail = given.get("tail", tail)
    months = months_of(grid, max([*steps, last]) + 2).tolist()
    typed = {(months[step], months[step + 1]): factor for step, factor in steps.items()}
    if isinstance(tail, int | float) and (tail != 1 or "tail_attach" in spec):
        start = grid.find_age(spec["tail_attach"]) if "tail_attach" in spec else last
        typed[months[start], math.inf] = tail
    return typed


def _original_selections(typed: Factors, state: dict[str, dict[str, float]]) -> Factors:
    """Return the selections from which a roll derived a file's factors, as ``rolled`` keeps them.

    A factor that the user has edited since is a new selection, and replaces those that it overlaps.
    """
    kept, derived = (_spans(state.get(name, {})) for name in ("selected", "derived"))
    own = {span for span in (*typed, *derived) if typed.get(span) != derived.get(span)}
    while overruled := [span for span in kept if any(_overlap(span, x) for x in own)]:
        own |= {span for span in derived if any(_overlap(span, x) for x in overruled)}
        kept = {span: factor for span, factor in kept.items() if span not in overruled}
    return kept | {span: factor for span, factor in typed.items() if span in own}


def _overlap(a: Span, b: Span) -> bool:
    """Tell whether two steps share some months. A tail overlaps only another tail."""
    return a[0] < b[1] and b[0] < a[1] and math.isinf(a[1]) == math.isinf(b[1])


def _named(factors: Factors) -> dict[str, float]:
    return {f"{a:g}-{b:g}".replace("inf", "ult"): factors[a, b] for a, b in sorted(factors)}


def _spans(factors: dict[str, float]) -> Factors:
    ends = (name.replace("ult", "inf").split("-") for name in factors)
    return {(float(a), float(b)): x for (a, b), x in zip(ends, factors.values(), strict=True)}


def _split(selected: float, observed: FloatArray, months: FloatArray) -> FloatArray:
    """Share a selected log factor among the pieces of its step, given their observed logs.

    Each piece takes its observed log, scaled down if the selection is smaller than their sum. Any
    excess is shared in proportion to their absolute sizes, or to their months if those are all zero.
    """
    observed = np.nan_to_num(observed)
    followed = observed * np.clip(selected / (observed.sum() or math.inf), 0, 1)
    size = np.abs(observed) if observed.any() else months
    return np.asarray(followed + (selected - followed.sum()) * size / size.sum())


def _tail_left(tail: float, joined: float) -> float:
    """Divide a tail by the development, as a logarithm, that has ``joined`` the triangle.

    The tail stops at 1. Any development beyond it counts as experience.
    """
    if tail == 1 or not abs(joined) > 0:
        return tail
    left = round(tail / math.exp(joined), DECIMALS)
    return max(left, 1.0) if tail > 1 else min(left, 1.0)


def _observed(
    method: MethodResult,
    spec: dict[str, Any],
    new: Segment,
    ages: AgeMap,
    points: FloatArray,
    edges: list[float],
) -> tuple[FloatArray, dict[float, float]]:
    """Return the log share developed at each point, and its rise from each edge to the next age.

    Last time's pattern is used for any stretch that the data do not show.
    """
    earlier, later = (measure(x, method.measure, "The method") for x in (method.data, new))
    links, months = _counted(spec, later), ages.new.age_months
    level: FloatArray = np.zeros(len(points))
    if method.pattern is not None:
        with suppress(TriangleError):
            level = _log(np.array(method.pattern.at(points.tolist()).to_date))
    former, at = level.copy(), np.searchsorted(points, months)
    estimates = weighted_factors(links)
    logs = _log(estimates.factor * (estimates.denominator > 0))
    logs = np.where(np.isnan(logs), np.diff(former[at]), logs)
    level[at[:-1]] = level[at[-1]] - logs[::-1].cumsum()[::-1]

    rises, known = {}, method.plan.rolled.get("observed", {})
    for edge in (x for x in edges if x < months[-1] and x not in months):
        was, now = (int(np.searchsorted(x.age_months, edge)) for x in (ages.old, ages.new))
        rise = math.log(1 if edge in ages.old.age_months else known.get(f"{edge:g}", math.nan))
        if was == ages.old.shape[1]:
            rise = math.nan
        elif ages.old.age_months[was] != months[now]:
            before = earlier.arrays.cumulative[ages.dropped :, was]
            after = later.arrays.cumulative[: len(before), now]
            both = ~np.isnan(before + after) & (links.used[: len(before), now - 1] if now else True)
            rise += np.diff(_log(np.array([before[both].sum(), after[both].sum()]))).item()
        point = np.searchsorted(points, edge)
        if math.isnan(rise):
            rise = former[at[now]] - former[point]
        else:
            rises[edge] = rise
        # The rise is limited to that of its step, so that a restatement is not taken for development.
        low, high = sorted([0.0, logs[now - 1]]) if now else (-math.inf, math.inf)
        level[point] = level[at[now]] - np.clip(rise, low, high)
    return level, rises


def _counted(spec: dict[str, Any], later: Triangle) -> Links:
    """Return the links of the new data that a method's exclusions and rules keep."""
    rules = {rule.name: spec[rule.name] for rule in fields(LinkRatioRules) if rule.name in spec}
    with suppress(TriangleError):
        return LinkRatioRules.chosen(later.grid, **rules).links(excluding(spec, later))
    return Links.of(later)


def _log(values: FloatArray) -> FloatArray:
    return np.log(np.where(values > 0, values, np.nan))
