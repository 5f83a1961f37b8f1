"""Models as data. A spec is a JSON value that names a model and gives its options.

Review files and the command line build their models from specs, and back-tests and portfolios use them
to build the same model on other data. A value that JSON lacks is an object with one key that starts
with ``$``, such as ``{"$series": [index, values]}``.
"""

from __future__ import annotations

import inspect
import io
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from triangle_glm._options import option_errors, options_of
from triangle_glm.design.formula import AUTO, Formula, check_untrusted
from triangle_glm.errors import DataError, ModelError, TriangleError, silenced, warn
from triangle_glm.models import registry
from triangle_glm.models.base import Model, Results, checked_triangle
from triangle_glm.models.trends import with_future_trend
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.pattern import learnt_after
from triangle_glm.timeline.periods import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.claims import Claims
from triangle_glm.triangles.grid import Grid, as_list
from triangle_glm.triangles.segment import Segment, each, measure
from triangle_glm.triangles.triangle import altered, cut

# A function from data to a model, such as a model's class; or else a spec, or a model's name.
ModelLike = Callable[[Any], Model[Any] | Results] | Mapping[str, Any] | str


# Values and data as JSON


def label_json(label: object) -> object:
    """Write an origin or an age so that a triangle finds it again."""
    plain = label.item() if isinstance(label, np.generic) else label
    return plain if isinstance(plain, int | float | str) else show(plain)


def to_json(value: Any, other: Callable[[Any], Any]) -> Any:
    """Return a value in JSON's types; ``other`` writes, or refuses, whatever is not plain."""
    match value:
        case np.ndarray() | np.generic():
            return to_json(value.tolist(), other)
        case float() if math.isinf(value):
            return {"$float": str(value)}
        case float() if math.isnan(value):
            return None
        case None | bool() | int() | float() | str():
            return value
        case pd.Period() | pd.Timestamp():
            return show(value)
        case pd.Series():
            return {"$series": to_json([value.index.tolist(), value.tolist()], other)}
        case pd.DataFrame():
            parts = [value.index.tolist(), value.columns.tolist(), value.to_numpy()]
            return {"$frame": to_json(parts, other)}
        case Mapping():
            return {show(key): to_json(part, other) for key, part in value.items()}
        case list() | tuple() | range() | pd.Index():
            return [to_json(part, other) for part in value]
        case set() | frozenset():
            return to_json(sorted(value), other)
    return other(value)


def from_json(value: Any, other: Callable[[Mapping[str, Any]], Any]) -> Any:
    """Undo `to_json`; ``other`` reads an object, or returns None if it is a plain mapping."""
    match value:
        case {"$float": text}:
            return float(text)
        case {"$series": [index, values]}:
            return pd.Series(from_json(values, other), index=_index(index))
        case {"$frame": [index, columns, values]}:
            return pd.DataFrame(from_json(values, other), _index(index), _index(columns))
        case Mapping():
            found = other(value)
            if found is not None:
                return found
            return {_key(key): from_json(part, other) for key, part in value.items()}
        case list():
            return [from_json(part, other) for part in value]
    return value


def _index(labels: list[Any]) -> pd.Index:
    return pd.RangeIndex(len(labels)) if labels == [*range(len(labels))] else pd.Index(labels)


def _key(key: Any) -> Any:
    """JSON's keys are text, and most ages and origins are whole numbers."""
    return int(key) if isinstance(key, str) and re.fullmatch(r"0|-?[1-9]\d{0,17}", key) else key


def data_json(data: Triangle | Segment) -> dict[str, Any]:
    """Write a triangle as the text of `Triangle.to_csv`, which reads back exactly."""
    if isinstance(data, Segment):
        return {name: data_json(triangle) for name, triangle in data.measures.items()}
    arrays, text = data.arrays, io.StringIO()
    lead = int(np.isnan(arrays.incremental).sum() - np.isnan(arrays.cumulative).sum())
    cumulative = lead > 0 if lead else bool(arrays.given_cumulative)
    data.to_csv(text, cumulative=cumulative)
    return {"cumulative": cumulative, "csv": text.getvalue()}


def data_from_json(value: Mapping[str, Any]) -> Triangle | Segment:
    from triangle_glm.readers import read_triangle

    if "csv" not in value:
        measures: dict[str, Any] = {name: data_from_json(part) for name, part in value.items()}
        return Segment(**measures)
    with silenced():
        return read_triangle(io.StringIO(value["csv"]), cumulative=value["cumulative"])


def same_amounts(first: Triangle, second: Triangle) -> bool:
    """Tell whether two triangles hold the same cells, whatever their exclusions and exposure."""
    one, other = first.arrays, second.arrays
    return (
        vars(one.grid.replace()) == vars(other.grid.replace())
        and np.array_equal(one.incremental, other.incremental, equal_nan=True)
        and np.array_equal(one.cumulative, other.cumulative, equal_nan=True)
    )


# From a model to its spec.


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
    """Write an option that is not a plain value: a fit, a model to be built, or a pattern."""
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
    """Find where a nested model's amounts are among its owner's.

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


# From a spec to its model.


# A spec's keys for exclusions, and the keywords of `Triangle.exclude` behind them.
EXCLUSIONS = {
    "exclude": "links",
    "exclude_cells": "cells",
    "exclude_origins": "origins",
    "exclude_calendars": "calendars",
}
# The keys of a spec that are not options of its model.
SPEC_KEYS = ("model", "on", "variables", *EXCLUSIONS)
_NESTED_KEYS = ("data", "with_exposure")
_DEEPEST = 8


def from_spec(
    spec: Mapping[str, Any],
    data: Triangle | Segment | Claims | Mapping[Any, Triangle | Segment],
    *,
    trusted: bool = False,
) -> Model[Any]:
    """Build the model that a spec describes, on some data.

    Parameters
    ----------
    spec : mapping
        As ``model.spec()`` gives it: ``"model"``, a name as on the command line, and the model's
        keywords. ``"on"`` names a segment's measure. ``"exclude"`` lists link ratios by origin and
        starting age; there are also ``"exclude_cells"``, ``"exclude_origins"`` and
        ``"exclude_calendars"``. A keyword that takes a fit takes a spec, fitted to the same data.
    data : Triangle, Segment, Claims, or a mapping of triangles that are fitted together
    trusted : bool
        Whether a formula may be any Python. By default it must pass the command line's allow-list,
        since a spec may come from someone else.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> spec = {"model": "mack", "last": 5, "exclude": [[4, 3]]}
    >>> model = tg.from_spec(spec, tg.datasets.load("taylor_ashe"))
    >>> model.spec()
    {'model': 'mack', 'last': 5, 'exclude_cells': [[4, 4]]}
    """
    return SpecReader(data, trusted).model(spec, data)


@dataclass(frozen=True)
class SpecReader:
    """The data that a spec and those inside it are built on.

    Attributes
    ----------
    earlier : bool
        Whether the data have been cut back, so that exclusions beyond them are passed over.
    """

    whole: Any
    trusted: bool
    earlier: bool = False
    depth: int = 0

    def model(self, spec: Mapping[str, Any], data: Any) -> Model[Any]:
        kind = model_class(spec)
        if kind.needs_portfolio and isinstance(data, Mapping):
            members = {key: self._member(spec, member, kind) for key, member in data.items()}
            return cast(Any, kind)(members, **self.options(kind, spec, data))
        if "on" in spec:
            data = self._measure(spec["on"], data, kind)
        options = self.options(kind, spec, data)
        return kind(excluding(spec, data, earlier=self.earlier), **options)

    def options(self, kind: type, spec: Mapping[str, Any], data: Any) -> dict[str, Any]:
        own = (*SPEC_KEYS, *(_NESTED_KEYS if self.depth else ()))
        given = {key: value for key, value in spec.items() if key not in own}
        for _, cause in option_errors(kind, spec["model"], given, SPEC_KEYS):
            raise DataError(cause)
        options = {key: from_json(x, partial(self._object, data)) for key, x in given.items()}
        held = from_json(spec.get("variables", {}), lambda _: None)
        variables = {k: np.array(x) if isinstance(x, list) else x for k, x in held.items()}
        for key in formula_options(kind):
            if isinstance(text := options.get(key), str):
                if not self.trusted and text != AUTO:
                    check_untrusted(text, variables)
                options[key] = Formula(text, variables)
        return options

    def _member(self, spec: Mapping[str, Any], data: Any, kind: type[Model]) -> Any:
        """Return one of several triangles that are fitted together, with the spec's exclusions."""
        if "on" in spec:
            data = SpecReader(data, self.trusted)._measure(spec["on"], data, kind)
        return excluding(spec, data, earlier=self.earlier)

    def _measure(self, name: str, data: Any, kind: type[Model]) -> Any:
        if kind.needs_segment:
            raise DataError(f"{kind.__name__} fits the whole segment. Leave out on={name!r}.")
        if isinstance(self.whole, Segment):
            return measure(self.whole, name, f"on={name!r}")
        held = data.arrays.measure if isinstance(data, Triangle) else None
        if held != name and (held is not None or self.depth):
            raise DataError(
                f"The spec has on={name!r}, and the data are one {held or 'unnamed'} triangle. Give "
                "a Segment that has that measure."
            )
        return data

    def _object(self, data: Any, value: Mapping[str, Any]) -> Any:
        if "model" in value:
            return self._fit(value, data)
        if "$builder" in value:
            kind = model_class(value["$builder"])
            return partial(kind, **self._deeper(data).options(kind, value["$builder"], data))
        return Pattern.from_dict(value["$pattern"]) if "$pattern" in value else None

    def _deeper(self, whole: Any) -> SpecReader:
        if self.depth == _DEEPEST:
            raise DataError(f"The spec nests fits more than {_DEEPEST} deep. Nest fewer.")
        return SpecReader(whole, self.trusted, self.earlier, self.depth + 1)

    def _fit(self, spec: Mapping[str, Any], data: Any) -> Any:
        """Fit a nested spec. Its own list of cells stands in place of those the data exclude."""
        whole = self.whole
        if "data" in spec:
            whole = data = data_from_json(spec["data"])
        elif model_class(spec).needs_segment:
            data = whole
        if "exclude_cells" in spec or "with_exposure" in spec:
            whole, data = (each_triangle(x, partial(_own_view, spec=spec)) for x in (whole, data))
        if "on" in spec and model_class(spec).needs_segment:
            both = {key: value for key, value in spec.items() if key != "on"}
            return self._deeper(whole).model(both, data).fit().on_basis(spec["on"])
        return self._deeper(whole).model(spec, data).fit()


def excluding(spec: Mapping[str, Any], data: Any, *, earlier: bool = False) -> Any:
    """Return data with a spec's exclusions. Those beyond ``earlier`` data are passed over."""
    chosen = {word: spec[key] for key, word in EXCLUSIONS.items() if spec.get(key)}
    if chosen and not isinstance(data, Triangle | Segment):
        raise DataError(f"Nothing can be excluded from {type(data).__name__}. Leave that out.")
    if not earlier:
        return data.exclude(**chosen) if chosen else data
    for word, names in chosen.items():
        for name in as_list(names):
            with suppress(TriangleError):
                data = data.exclude(**{word: [name]})
    return data


def _own_view(data: Any, spec: Mapping[str, Any]) -> Any:
    """Give a triangle a nested spec's exposure, and clear the exclusions that the spec replaces."""
    if "with_exposure" in spec:
        exposure = spec["with_exposure"]
        data = data.with_exposure(None if exposure is None else exposure[: data.shape[0]])
    if "exclude_cells" in spec:
        data = altered(data, data.source, excluded=np.zeros(data.shape, dtype=bool))
    return data


def model_class(spec: Any) -> type[Model]:
    """Return the class that a spec names. One that is not listed must have been imported."""
    if not isinstance(spec, Mapping) or "model" not in spec:
        raise DataError("A spec is a mapping that names its model, as in {'model': 'mack'}.")
    if ":" not in str(spec["model"]):
        return registry.load(spec["model"])
    # The latest definition comes last, as when a notebook's cell is run again.
    found = [kind for kind in _descendants(Model) if class_name(kind) == spec["model"]]
    if not found:
        raise DataError(f"The model {spec['model']} is not known. Import its class first.")
    return found[-1]


def fits_together(model: Any) -> bool:
    """Tell whether a model, as a class, a partial, a name or a spec, fits a whole portfolio at once."""
    if isinstance(model, str | Mapping):
        model = registry.load(model) if isinstance(model, str) else model_class(model)
    return bool(
        getattr(model.func if isinstance(model, partial) else model, "needs_portfolio", False)
    )


def _descendants(kind: type[Model]) -> Iterator[type[Model]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def formula_options(kind: type) -> set[str]:
    """Return the options that may hold a formula, which must pass the allow-list if not trusted.

    A class with a constructor of its own may hand ``formula`` or ``negatives`` on to one of ours.
    """
    declared = {name for name, option in options_of(kind).items() if option.kind == "formula"}
    return declared | {"formula", "negatives"}


# The same model on other data: changed, cut back, or one of many.


def builder(model: ModelLike, *, earlier: bool = False) -> Callable[[Any], Any]:
    """Return a function from data to a model, which gives the same in any thread or process.

    ``model`` is such a function already, a spec, or a model's name. With ``earlier`` the data will
    have been cut back, so a spec's exclusions may lie beyond them.
    """
    if isinstance(model, str):
        return registry.load(model)
    if isinstance(model, Mapping):
        model_class(model)
        return partial(_from_spec, model, earlier)
    if isinstance(model, Model | Results) or not callable(model):
        raise DataError(
            f"The model must be a callable from a triangle to a model, not a {type(model).__name__}."
            " Pass the class, as in tg.GLM, functools.partial(tg.GLM, family='gamma'), or a spec, "
            "as model.spec() gives."
        )
    if isinstance(model, partial) and inspect.isclass(model.func) and issubclass(model.func, Model):
        # The caller's variables are out of sight of other threads, so they are looked up now.
        texts = {key: model.keywords.get(key) for key in formula_options(model.func)}
        formulas = {key: Formula(text) for key, text in texts.items() if isinstance(text, str)}
        return partial(model, **formulas) if formulas else model
    return model


def _from_spec(spec: Mapping[str, Any], earlier: bool, data: Any) -> Any:
    return SpecReader(data, False, earlier).model(spec, data)


def each_triangle(data: Any, change: Callable[[Triangle], Triangle]) -> Any:
    """Change a triangle, each measure of a segment, or each of those in a dictionary."""
    if isinstance(data, dict):
        return {key: each_triangle(member, change) for key, member in data.items()}
    return each(data, change) if isinstance(data, Segment) else change(checked_triangle(data))


def fitted_like(model: Model, fit: Results) -> Any:
    """Fit a model that stands in for another fit's, on that fit's basis and future trend."""
    new = with_future_trend(model.fit(), *fit._future_trend)
    return new.on_basis(fit.triangle.arrays.measure) if model.needs_segment else new


def rebuilt(model: Model, data: Triangle | Segment) -> Any:
    """Return the model on changed amounts of one shape; a nested fit of those amounts is refitted."""

    def follow(fit: Results) -> Any:
        inner, on = fit.model, measure_within(fit.model, model)
        if on is None:
            return fit
        if isinstance(data, Segment) and inner.needs_segment:
            return fitted_like(rebuilt(inner, data), fit)
        arrays = (getattr(data, on or "paid") if isinstance(data, Segment) else data).arrays
        changed = altered(
            inner.triangle, incremental=arrays.incremental, cumulative=arrays.cumulative
        )
        return rebuilt(inner, changed).fit()

    options = {k: follow(x) if isinstance(x, Results) else x for k, x in model.options.items()}
    return type(model)(data, **options)


def without_hindsight(model: Model) -> Any:
    """Return the model with each nested fit of later data refitted to those data as they then stood.

    A fixed pattern that was learnt from later data cannot be refitted, and draws a warning.
    """
    grid, options = model.triangle.grid, dict(model.options)
    for name, value in model.options.items():
        if isinstance(value, Results):
            options[name] = _as_it_stood(name, value, grid)
        elif isinstance(value, Pattern) and learnt_after(value, grid):
            _warn_of_hindsight(name, grid)
    if all(options[name] is value for name, value in model.options.items()):
        return model
    return type(model)(model.inputs, **options)


def _as_it_stood(name: str, fit: Results, grid: Grid) -> Any:
    inner, own = fit.model, fit.triangle.grid
    undated_twins = own.start is None and grid.start is None and own.origins[0] == grid.origins[0]
    now = grid.end_month(grid.valuation)
    comparable = undated_twins or None not in (own.start, grid.start)
    if comparable and own.end_month(own.valuation) > now:
        diagonal = (now - own.end_month(0)) // own.dev_months
        if diagonal < 0 or not isinstance(inner.inputs, Triangle | Segment):
            _warn_of_hindsight(name, grid)
            return fit
        past = each_triangle(inner.inputs, partial(cut, diagonal=diagonal))
        inner = type(inner)(past, **inner.options)
    inner = without_hindsight(inner)
    return fit if inner is fit.model else fitted_like(inner, fit)


def _warn_of_hindsight(name: str, grid: Grid) -> None:
    warn(
        f"{name}= was learnt from data later than the cut at {grid.calendar_label(grid.valuation)}, "
        "so the scores flatter the model. Give the fit itself, which is refitted at each cut.",
        topic="hindsight",
    )
