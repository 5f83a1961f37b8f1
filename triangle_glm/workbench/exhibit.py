"""What the page shows of one method's development: link ratios, averages, factors and the tail."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import TriangleError
from triangle_glm.patterns.averages import LinkRatioAverage, LinkRatioRules
from triangle_glm.patterns.curves import CURVES
from triangle_glm.patterns.links import Links
from triangle_glm.patterns.options import by_step
from triangle_glm.patterns.tails import Tail
from triangle_glm.review.booking import MethodResult, factors_of
from triangle_glm.timeline.labels import show
from triangle_glm.workbench.development import AVERAGES, LATEST
from triangle_glm.workbench.judgements import (
    AVERAGE_KEYS,
    TAIL_KEYS,
    Exclusions,
    judgements,
    reasons,
    typed_factors,
)

# Distances from a step's median, in robust standard deviations, at which the shade deepens.
_SHADES = (0.6, 1.3, 2.5)
_MAD_TO_SD = 1.4826


def written(factor: float) -> str:
    return f"{factor:.4f}" if np.isfinite(factor) else ""


def development_view(method: MethodResult) -> dict[str, Any]:
    """Return the factor exhibit of a method."""
    grid, options = method.data.grid, method.fit.model.options
    factors = factors_of(method)
    if factors is None:
        factors = np.full(grid.shape[1], np.nan)
    typed = typed_factors(method.plan.spec, grid)
    excluded = Exclusions.of(method.plan.spec, grid)
    ends = np.unique(grid.calendar[:, 1:][~grid.future[:, 1:]]).tolist()
    return {
        "name": method.name,
        "title": f"{method.fit.title}, on {method.measure.replace('_', ' ')}",
        "steps": grid.step_labels(),
        "rows": _ratio_rows(method, excluded),
        "diagonals": [
            {"at": t, "label": show(grid.calendar_label(t)), "excluded": t in excluded.diagonals}
            for t in ends
        ],
        "averages": _average_rows(method, factors[:-1], typed),
        "selected": [written(x) for x in factors],
        "typed": [x is not None for x in typed or ()],
        "to_ultimate": [written(x) for x in factors[::-1].cumprod()[::-1]],
        "takes_factors": "factors" in options and typed is not None,
        "takes_averages": typed is not None and all(key in options for key in AVERAGE_KEYS),
        "tail": _tail(method, factors[:-1]) if "tail" in options else None,
        "judgements": judgement_rows(method),
    }


def judgement_rows(method: MethodResult) -> list[dict[str, str]]:
    """Return each of a method's judgements with its reason, and last the method's own."""
    decided, given = judgements(method.plan.spec, method.data.grid) | {"": ""}, reasons(method)
    return [{"subject": x, "decision": text, "why": given[x]} for x, text in decided.items()]


def _counted(method: MethodResult) -> BoolArray:
    """Mark the link ratios that the method's own rules keep."""
    options, names = method.fit.model.options, [field.name for field in fields(LinkRatioRules)]
    rules = {x: options[x] for x in names} if {*names, "alpha", "average"} <= set(options) else {}
    grid = method.data.grid
    alpha = (
        LinkRatioAverage.chosen(grid, options["alpha"], options["average"]).alpha if rules else 1.0
    )
    return LinkRatioRules.chosen(grid, **rules).links(method.fit.triangle, alpha).used


def _ratio_rows(method: MethodResult, excluded: Exclusions) -> list[dict[str, Any]]:
    grid, arrays = method.data.grid, method.fit.triangle.arrays
    links = Links.between(arrays.cumulative, ~grid.future[:, 1:])
    ratios = links.ratios()
    states = np.select([arrays.excluded[:, 1:], _counted(method)], ["excluded", "used"], "unused")
    columns = ratios, _shades(ratios), states, grid.calendar[:, 1:], links.used
    rows = []
    for row in np.flatnonzero(links.used.any(axis=1)).tolist():
        # A link from zero has no ratio, but counts in the volume average, so it can be clicked.
        cells = [
            [written(ratio) or "n/a", shade, state, diagonal] if known else None
            for ratio, shade, state, diagonal, known in zip(
                *(x[row].tolist() for x in columns), strict=True
            )
        ]
        label, out = show(grid.origins[row]), row in excluded.origins
        rows.append({"at": row, "label": label, "excluded": out, "cells": cells})
    return rows


def _shades(ratios: FloatArray) -> Any:
    """Grade each ratio from -3 to 3 within its step. Exclusions do not move the grades."""
    known = np.ma.masked_invalid(ratios)
    distance = known - np.ma.median(known, axis=0)
    spread = _MAD_TO_SD * np.ma.median(abs(distance), axis=0)
    # Where most ratios are equal, any other stands out; the floor is the last digit shown.
    score = (distance / np.ma.maximum(spread, 1e-4)).filled(0.0)
    return (np.sign(score) * np.digitize(np.abs(score), _SHADES)).astype(int)


def _average_rows(
    method: MethodResult, factors: FloatArray, typed: list[Any] | None
) -> list[dict[str, Any]]:
    grid, spec = method.data.grid, method.plan.spec
    table = method.fit.triangle.averages(last=LATEST)
    given = {key: by_step(key, spec.get(key), grid) for key in AVERAGE_KEYS}
    given["average"] = [None if x == "volume" else x for x in given["average"]]
    rules = [{key: x[k] for key, x in given.items() if x[k]} for k in range(len(factors))]
    estimated = [x is None for x in typed] if typed else [False] * len(factors)
    rows = []
    for name, values in zip(table.index, table.to_numpy(), strict=True):
        # Other options may overrule the average, and it is then not marked as the one in use.
        in_use = np.isclose(values, factors, rtol=1e-9, atol=0) & estimated
        chosen = [bool(x) and rule == AVERAGES[name] for x, rule in zip(in_use, rules, strict=True)]
        rows.append({"name": name, "values": [written(x) for x in values], "chosen": chosen})
    return rows


def _tail(method: MethodResult, factors: FloatArray) -> dict[str, Any]:
    """Return the tail in use, what each curve would give, and the points of the plot."""
    grid, spec = method.data.grid, method.plan.spec
    if "tail_attach" in spec and (plain := factors_of(method.without(*TAIL_KEYS))) is not None:
        factors = plain[:-1]
    count = len(factors) + max(len(factors) // 2, 3)
    curves = []
    for name in CURVES:
        try:
            tail = Tail.chosen(grid, name, None, spec.get("tail_from"), spec.get("tail_attach"))
            fitted = tail.fit(factors, grid) if tail and np.isfinite(factors).all() else None
        except TriangleError:
            fitted = None
        along = fitted.curve.factors(0, count) if fitted and fitted.curve else np.zeros(0)
        if name == "bondy" and tail and fitted and tail.fit_from is None:
            # It continues one factor, and says nothing of those before.
            along[: tail.attach - 1] = np.nan
        factor = written(fitted.factor) if fitted else ""
        curves.append({"name": name, "factor": factor, "excess": plotted(along - 1)})
    given = spec.get("tail")
    return {
        "choice": given if isinstance(given, str) else "",
        "given": any(key in spec for key in TAIL_KEYS),
        "curves": curves,
        "excess": plotted(factors - 1),
        "ages": [show(age) for age in grid.extended(count).ages],
        "takes_start": "tail_from" in method.fit.model.options and given in list(CURVES),
        "start": grid.find_age(spec["tail_from"]) if "tail_from" in spec else None,
    }


def plotted(values: Any) -> list[float | None]:
    """Return numbers for a plot. JSON has no NaN."""
    return [x if np.isfinite(x) else None for x in np.asarray(values, dtype=float).tolist()]
