"""From a model to its spec."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from triangle_glm._options import options_of
from triangle_glm.design.formula import Formula
from triangle_glm.errors import ModelError
from triangle_glm.models import registry
from triangle_glm.models.base import Model, Results
from triangle_glm.models.spec.values import data_json, label_json, same_amounts, to_json
from triangle_glm.patterns import Pattern
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment


def spec_of(model: Model) -> dict[str, Any]:
    """Return the model's name, its options, the measure that it fits and its exclusions."""
    spec = _named(type(model), model.options, model)
    of_one_measure = isinstance(model.inputs, Triangle | Mapping)
    if of_one_measure and model.triangle.arrays.measure not in (None, "paid"):
        spec["on"] = model.triangle.arrays.measure
    if cells := excluded_cells(model.triangle):
        spec["exclude_cells"] = cells
    return spec


def excluded_cells(triangle: Triangle) -> list[list[object]]:
    grid = triangle.grid
    cells = np.argwhere(triangle.arrays.excluded)
    return [[label_json(grid.origins[i]), label_json(grid.ages[j])] for i, j in cells]


def class_name(kind: type) -> str:
    """Return a class's listed name, or else where it is defined."""
    return registry.name_of(kind) or f"{kind.__module__}:{kind.__qualname__}"


def _named(kind: type, options: Mapping[str, Any], owner: Model) -> dict[str, Any]:
    spec: dict[str, Any] = {"model": class_name(kind)}
    declared = options_of(kind)
    for name, value in options.items():
        if isinstance(value, Formula):
            variables = {key: x for key, x in value.variables.items() if x is not np or key != "np"}
            if variables:
                written = to_json(variables, partial(_refuse, "A formula's variable"))
                spec["variables"] = spec.get("variables", {}) | written
            value = value.text
        if name not in declared or not declared[name].is_default(value):
            spec[name] = to_json(value, partial(_option, name, owner))
    return spec


def _option(name: str, owner: Model, value: Any) -> Any:
    """Write an option that is no plain value: a fit, a model to be built, or a pattern."""
    if isinstance(value, Results):
        other_basis = value.triangle.arrays.measure != value.model.triangle.arrays.measure
        basis = {"on": value.triangle.arrays.measure} if other_basis else {}
        return _nested(name, value.model, owner) | basis
    kind, options = (value.func, value.keywords) if isinstance(value, partial) else (value, {})
    if isinstance(kind, type) and issubclass(kind, Model) and not getattr(value, "args", ()):
        return {"$builder": _named(kind, options, owner)}
    if isinstance(value, Pattern):
        return {"$pattern": value.to_dict()}
    return _refuse(f"{name}=", value)


def _nested(name: str, model: Model, owner: Model) -> dict[str, Any]:
    """Write a fit inside a spec, with its own data unless those are among its owner's."""
    spec = _named(type(model), model.options, model)
    if not isinstance(model.inputs, Triangle | Segment):
        return _refuse(f"{name}=, a fit of claim records or of several triangles,", model)
    on = measure_within(model, owner)
    if on is None:
        return spec | {"data": data_json(model.inputs)}
    if on:
        spec["on"] = on
    own, outer = model.triangle.arrays, owner.triangle.arrays
    if own.excluded.any() or outer.excluded.any():
        spec["exclude_cells"] = excluded_cells(model.triangle)
    if not np.array_equal(own.exposure, outer.exposure):  # type: ignore[arg-type]
        spec["with_exposure"] = None if own.exposure is None else own.exposure.tolist()
    return spec


def measure_within(model: Model, owner: Model) -> str | None:
    """Say where a nested model's amounts are among its owner's.

    Return ``""`` if they are the same, the name of a measure of the owner's segment, or None.
    """
    held = owner.inputs.measures if isinstance(owner.inputs, Segment) else {}
    if isinstance(model.inputs, Segment) and model.needs_segment:
        own = model.inputs.measures
        return "" if all(k in held and same_amounts(own[k], held[k]) for k in own) else None
    places = {"": owner.triangle} | held
    return next((k for k, x in places.items() if same_amounts(model.triangle, x)), None)


def _refuse(what: str, value: Any) -> Any:
    raise ModelError(
        f"{what} is a {type(value).__name__}, which a spec cannot hold, since a spec is JSON. Use "
        "numbers, text, arrays, a pattern, a fit or a model's class."
    )
