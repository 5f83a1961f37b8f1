"""Carrying selected factors and tails to other ages.

A selection stays at the ages at which it was made, and each valuation's factors are derived from it.
In March a selected 12-24 factor is split at 15 months as the data split it, and

    factor 15-27 = selected part 15-24 * observed 24-27
    tail from 75 = tail from 72 / observed 72-75

The development from 24 to 27 months is in neither valuation's triangle, but the two together show
it. Each roll multiplies it by the next stretch, and the method's key ``rolled`` keeps the product.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import fields
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import TriangleError
from triangle_glm.models.spec import from_spec
from triangle_glm.models.spec.reading import EXCLUSIONS
from triangle_glm.patterns.averages import LinkRatioRules
from triangle_glm.patterns.links import Links, weighted_factors
from triangle_glm.patterns.pattern import months_of
from triangle_glm.review.ages import AgeMap
from triangle_glm.review.methods import MethodResult
from triangle_glm.timeline.labels import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment, measure

DECIMALS = 6
# The months at which a factor starts and ends. A tail ends at infinity.
Span = tuple[float, float]
Factors = dict[Span, float]


def is_by_step(value: Any) -> bool:
    """Say whether a key holds values for single steps, and not a pattern or one value for all."""
    patterned = {"cdf", "developed", "factors", "model", "$pattern"}
    return isinstance(value, list) or (isinstance(value, dict) and not value.keys() & patterned)


def by_position(value: Any, grid: Grid) -> dict[int, Any]:
    """Return a key's values by the position of their step, which may lie past the last age."""
    if isinstance(value, list):
        return {step: one for step, one in enumerate(value) if one == one}
    longer = grid.extended(grid.shape[1] + len(value) + 1)
    steps = {longer.find_step(label): one for label, one in value.items() if label != "tail"}
    return {step: one for step, one in steps.items() if one == one}


def by_age(values: dict[int, Any], grid: Grid) -> dict[str, Any]:
    """Return values by position as a file writes them."""
    longer = grid.extended(max(max(values, default=0) + 1, grid.shape[1]))
    return {show(longer.ages[step]): values[step] for step in sorted(values)}


def reselected(
    method: MethodResult, spec: dict[str, Any], new: Segment, ages: AgeMap
) -> dict[str, Any]:
    """Return the new values of ``factors``, ``tail``, ``tail_attach`` and ``rolled``.

    ``spec`` is the method's, with its other keys carried already. None removes a key.
    """
    old, grid, state = ages.old, ages.new, method.plan.rolled
    typed = _typed_factors(spec, old)
    made = _as_made(typed, state)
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
        {"factors": by_age(table, grid)} if is_by_step(spec.get("factors")) else {}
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
    steps = by_position(given, grid) if is_by_step(given) else {}
    if isinstance(given, list) and max(steps, default=-1) == last:
        tail = steps.pop(last)
    elif isinstance(given, dict) and is_by_step(given):
        tail = given.get("tail", tail)
    months = months_of(grid, max([*steps, last]) + 2).tolist()
    typed = {(months[step], months[step + 1]): factor for step, factor in steps.items()}
    if isinstance(tail, int | float) and (tail != 1 or "tail_attach" in spec):
        start = grid.find_age(spec["tail_attach"]) if "tail_attach" in spec else last
        typed[months[start], math.inf] = tail
    return typed


def _as_made(typed: Factors, state: dict[str, dict[str, float]]) -> Factors:
    """Return the selections behind a file's factors. One that was edited since is its own."""
    kept, derived = (_spans(state.get(name, {})) for name in ("selected", "derived"))
    own = {span for span in (*typed, *derived) if typed.get(span) != derived.get(span)}
    while overruled := [span for span in kept if any(_overlap(span, x) for x in own)]:
        own |= {span for span in derived if any(_overlap(span, x) for x in overruled)}
        kept = {span: factor for span, factor in kept.items() if span not in overruled}
    return kept | {span: factor for span, factor in typed.items() if span in own}


def _overlap(a: Span, b: Span) -> bool:
    """Say whether two steps share some months. A tail overlaps only another tail."""
    return a[0] < b[1] and b[0] < a[1] and math.isinf(a[1]) == math.isinf(b[1])


def _named(factors: Factors) -> dict[str, float]:
    return {f"{a:g}-{b:g}".replace("inf", "ult"): factors[a, b] for a, b in sorted(factors)}


def _spans(factors: dict[str, float]) -> Factors:
    ends = (name.replace("ult", "inf").split("-") for name in factors)
    return {(float(a), float(b)): x for (a, b), x in zip(ends, factors.values(), strict=True)}


def _split(selected: float, observed: FloatArray, months: FloatArray) -> FloatArray:
    """Share a selected log factor among the pieces of its step, given their observed logs.

    As far as the selection agrees with the data it follows them, up and down. The rest goes by
    their sizes, or by time if they show no development.
    """
    observed = np.nan_to_num(observed)
    followed = observed * np.clip(selected / (observed.sum() or math.inf), 0, 1)
    size = np.abs(observed) if observed.any() else months
    return np.asarray(followed + (selected - followed.sum()) * size / size.sum())


def _tail_left(tail: float, joined: float) -> float:
    """Take a log factor out of a tail. Development that outruns a tail ends it, and is experience."""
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
    """Return the log amount developed at each point, and its rise from each edge to the next age.

    Where the data show nothing, last time's pattern stands in.
    """
    earlier, later = method.fit.triangle, measure(new, method.measure, "The method")
    links, months = _counted(spec, method.measure, new, later), ages.new.age_months
    level: FloatArray = np.zeros(len(points))
    with suppress(TriangleError):
        pattern = method.fit.to_pattern(dev_periods=method.plan.dev_periods)
        level = _log(np.array(pattern.at(points.tolist()).to_date))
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
        # Held within its step, so that amounts restated between the files cannot pass for development.
        low, high = sorted([0.0, logs[now - 1]]) if now else (-math.inf, math.inf)
        level[point] = level[at[now]] - np.clip(rise, low, high)
    return level, rises


def _counted(spec: dict[str, Any], name: str, new: Segment, later: Triangle) -> Links:
    """Return the links of the new data that a method's exclusions and rules keep."""
    excluded = {key: spec[key] for key in EXCLUSIONS if key in spec}
    rules = {rule.name: spec[rule.name] for rule in fields(LinkRatioRules) if rule.name in spec}
    with suppress(TriangleError):
        triangle = from_spec({"model": "mack", "on": name} | excluded, new).triangle
        return LinkRatioRules.chosen(new.grid, **rules).links(triangle)
    return Links.of(later)


def _log(values: FloatArray) -> FloatArray:
    return np.log(np.where(values > 0, values, np.nan))
