"""Operations on one method: exclusions, averages, factors, the tail, priors and their reasons.

Origins, steps and diagonals are given by position, counting from 0.
"""

from __future__ import annotations

from typing import Any

from triangle_glm.errors import DataError, check_choice, listing
from triangle_glm.models.spec import EXCLUSIONS, label_json
from triangle_glm.patterns.curves import CURVES
from triangle_glm.patterns.links import Links
from triangle_glm.patterns.options import by_step
from triangle_glm.review.booking import MethodResult, factors_of
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.amounts import per_origin_or_cell
from triangle_glm.workbench.entries import Edit, at, number, reason, tidy
from triangle_glm.workbench.judgements import (
    AVERAGE_KEYS,
    TAIL_KEYS,
    Exclusions,
    as_why,
    by_age,
    link_name,
    method_edit,
    reasons,
    typed_factors,
)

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


def _verb(excluded: bool) -> str:
    return "Excluded" if excluded else "Restored"


def exclude_link(method: MethodResult, *, row: int, step: int, excluded: bool) -> Edit:
    """Leave a link ratio out, or bring it back."""
    grid = method.data.grid
    origin, age = at(grid.origins, row, "origin"), at(grid.ages[:-1], step, "step")
    now = Exclusions.of(method.plan.spec, grid)
    if excluded:
        now.links.setdefault((row, step), [label_json(origin), label_json(age)])
    elif row in now.origins or grid.calendar[row, step + 1] in now.diagonals:
        whole = "origin" if row in now.origins else "diagonal"
        raise DataError(f"This link ratio is excluded with its {whole}. Restore the {whole} first.")
    else:
        now.links.pop((row, step), None)
        now.cells.pop((row, step), None)
    return method_edit(
        method,
        f"{_verb(excluded)} link ratio {link_name(grid, row, step)}",
        exclude=list(now.links.values()) or None,
        exclude_cells=list(now.cells.values()) or None,
    )


def exclude_origin(method: MethodResult, *, row: int, excluded: bool) -> Edit:
    """Leave out all the link ratios of an origin, or bring them back."""
    origin = at(method.data.grid.origins, row, "origin")
    origins = Exclusions.of(method.plan.spec, method.data.grid).origins
    if excluded:
        origins.setdefault(row, label_json(origin))
    else:
        origins.pop(row, None)
    label = f"{_verb(excluded)} origin {show(origin)}"
    return _exclude_whole(method, label, "exclude_origins", list(origins.values()))


def exclude_diagonal(method: MethodResult, *, diagonal: int, excluded: bool) -> Edit:
    """Leave out the link ratios that end in a calendar period, or bring them back."""
    grid = method.data.grid
    period = grid.calendar_label(at(range(grid.valuation + 1), diagonal, "diagonal"))
    named = Exclusions.of(method.plan.spec, grid).diagonals
    if excluded:
        named.setdefault(diagonal, label_json(period))
    elif (whole := named.pop(diagonal, None)) is not None:
        # The file may name a year, whose other quarters stay out.
        named |= {t: label_json(grid.calendar_label(t)) for t, x in named.items() if x == whole}
    periods = list(dict.fromkeys(named.values()))
    label = f"{_verb(excluded)} diagonal {show(period)}"
    return _exclude_whole(method, label, "exclude_calendars", periods)


def _exclude_whole(method: MethodResult, label: str, key: str, names: list[Any]) -> Edit:
    """Exclude origins or diagonals, and hold the factor of a step that then has no link ratio.

    The oldest origin and the latest diagonal have the last step's only ratio, so they could
    otherwise never be excluded. The held factor is a typed one, which goes when a ratio is back.
    """
    grid, spec = method.data.grid, method.plan.spec | {key: names}
    typed, factors = typed_factors(spec, grid), factors_of(method)
    keys: dict[str, Any] = {key: names or None}
    if typed is None or factors is None or "factors" not in method.fit.model.options:
        return method_edit(method, label, **keys)
    chosen = {word: spec[own] for own, word in EXCLUSIONS.items() if spec.get(own)}
    whole = method.data.measures.get(method.measure, method.data.paid)
    had, has = (
        Links.of(x).used.sum(axis=0) for x in (method.fit.triangle, whole.exclude(**chosen))
    )
    given, because = reasons(method), {}
    for step, left in enumerate(has):
        subject = f"Factor {grid.step_labels()[step]}"
        if had[step] and not left and typed[step] is None:
            typed[step], because[subject] = tidy(round(factors[step], 8)), HELD
            keys["factors"] = by_age(typed, grid)
        elif left and given.get(subject) == HELD:
            typed[step] = None
            keys["factors"] = by_age(typed, grid)
    held = f" and held {listing(because).lower()}" * bool(because)
    return method_edit(method, label + held, because, **keys)


def _factors(method: MethodResult) -> list[Any]:
    if (typed := typed_factors(method.plan.spec, method.data.grid)) is None:
        raise DataError(
            f"The factors of {method.name} are another method's, a pattern, or run past the last "
            "age. Change them there, or in the file."
        )
    return typed


def select_average(method: MethodResult, *, name: str, step: int | None) -> Edit:
    """Use one of `AVERAGES` at a step, or with None at every step, in place of any typed factor."""
    check_choice("average", name, AVERAGES)
    grid, spec, typed = method.data.grid, method.plan.spec, _factors(method)
    where = "every step" if step is None else at(grid.step_labels(), step, "step")
    rule = AVERAGES[name]
    keys: dict[str, Any] = {}
    if step is None:
        keys = {key: rule.get(key) for key in (*AVERAGE_KEYS, "alpha", "factors")}
        return method_edit(method, f"Selected “{name}” at {where}", **keys)
    if "alpha" in spec:
        rule = {"average": "volume"} | rule
    for key in AVERAGE_KEYS:
        values = by_step(key, spec.get(key), grid)
        values[step] = rule.get(key)
        keys[key] = values[0] if len(set(values)) == 1 else by_age(values, grid)
    if typed[step] is not None:
        typed[step] = None
        keys["factors"] = by_age(typed, grid)
    return method_edit(method, f"Selected “{name}” at {where}", **keys)


def type_factor(method: MethodResult, *, step: int, text: str) -> Edit:
    """Use a typed factor at a step; with no text, go back to the estimate."""
    grid, typed = method.data.grid, _factors(method)
    where = at(grid.step_labels(), step, "step")
    typed[step] = number(text, "1.25") if text.strip() else None
    label = f"Cleared factor {where}" if typed[step] is None else f"Typed {typed[step]} at {where}"
    # A held factor that is typed over is the user's own.
    subject = f"Factor {where}"
    because = {subject: ""} if reasons(method).get(subject) == HELD else None
    return method_edit(method, label, because, factors=by_age(typed, grid))


def choose_tail(method: MethodResult, *, text: str) -> Edit:
    """Use a curve or a typed factor as the tail; with no text, have none."""
    if not text.strip():
        return method_edit(method, "Removed the tail", **dict.fromkeys(TAIL_KEYS))
    if text in CURVES:
        label = f"Chose the {text.replace('_', ' ')} tail"
        return method_edit(method, label, tail=text, tail_decay=None)
    factor = number(text, "1.02")
    return method_edit(method, f"Typed a tail of {factor}", tail=factor, tail_from=None)


def fit_tail_from(method: MethodResult, *, step: int | None) -> Edit:
    """Fit the tail's curve to the factors from a step on; with None, to its usual ones."""
    if step is None:
        return method_edit(method, "Fitted the tail to its usual factors", tail_from=None)
    age = at(method.data.grid.ages, step, "step")
    return method_edit(method, f"Fitted the tail from age {show(age)}", tail_from=label_json(age))


def priors_of(method: MethodResult) -> list[float | None] | None:
    """Return each origin's given prior, or None for a method that has no prior by origin."""
    grid, given = method.data.grid, method.plan.spec.get("prior")
    if "prior" not in method.fit.model.options or method.fit.model.needs_segment:
        return None
    if given is None:
        return [None] * grid.shape[0]
    try:
        return [tidy(x) for x in per_origin_or_cell(given, grid, "prior")[:, 0]]
    except DataError:
        return None


def type_prior(method: MethodResult, *, row: int | None, text: str) -> Edit:
    """Give one origin's a priori loss ratio, or with None that of all; no text estimates it."""
    origins, priors = method.data.grid.origins, priors_of(method)
    if priors is None:
        raise DataError(f"{method.name} has no prior that can be typed here. Use the file.")
    if row is None and not text.strip():
        return method_edit(method, "Cleared the prior", prior=None)
    prior = number(text, "0.75 or 75%")
    if row is None:
        return method_edit(method, f"Set the prior to {prior}", prior=prior)
    if at(priors, row, "origin") is None:
        raise DataError("The prior is now estimated. Type one for all origins first.")
    priors[row] = prior
    named = {str(label_json(origin)): x for origin, x in zip(origins, priors, strict=True)}
    label = f"Set the prior of {show(origins[row])} to {prior}"
    return method_edit(method, label, prior=prior if len(set(priors)) == 1 else named)


def explain_method(method: MethodResult, *, subject: str, text: str) -> Edit:
    """Give the reason for one of a method's judgements, or with no subject for the method."""
    given = reasons(method)
    if subject not in given:
        raise DataError(f"{method.name} no longer has this judgement, so it needs no reason.")
    why = as_why(given | {subject: reason(text)})
    return Edit(f"Gave a reason in {method.name}", {(*method.plan.key, "why"): why}, False)
