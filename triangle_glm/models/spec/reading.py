"""From a spec to its model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from triangle_glm._options import option_errors, options_of
from triangle_glm.design.formula import Formula, check_untrusted
from triangle_glm.errors import DataError, TriangleError
from triangle_glm.models import registry
from triangle_glm.models.base import Model
from triangle_glm.models.spec.values import data_from_json, from_json
from triangle_glm.models.spec.writing import class_name
from triangle_glm.patterns import Pattern
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment, each, measure
from triangle_glm.triangles.triangle import altered
from triangle_glm.triangles.valuations import as_list

# A spec's keys for exclusions, and the keywords of `Triangle.exclude` behind them.
EXCLUSIONS = {
    "exclude": "links",
    "exclude_cells": "cells",
    "exclude_origins": "origins",
    "exclude_calendars": "calendars",
}
_OWN_KEYS = ("model", "on", "variables", *EXCLUSIONS)
_NESTED_KEYS = ("data", "with_exposure")
_DEEPEST = 8


def from_spec(spec: Mapping[str, Any], data: Any, *, trusted: bool = False) -> Any:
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
    return Reading(data, trusted).model(spec, data)


@dataclass(frozen=True)
class Reading:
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

    def model(self, spec: Mapping[str, Any], data: Any) -> Any:
        kind = model_class(spec)
        if kind.needs_portfolio and isinstance(data, Mapping):
            members = {key: self._member(spec, member, kind) for key, member in data.items()}
            return cast(Any, kind)(members, **self.options(kind, spec, data))
        if "on" in spec:
            data = self._measure(spec["on"], data, kind)
        options = self.options(kind, spec, data)
        return kind(self._excluding(spec, data), **options)

    def options(self, kind: type, spec: Mapping[str, Any], data: Any) -> dict[str, Any]:
        own = (*_OWN_KEYS, *(_NESTED_KEYS if self.depth else ()))
        given = {key: value for key, value in spec.items() if key not in own}
        for _, cause in option_errors(kind, spec["model"], given, _OWN_KEYS):
            raise DataError(cause)
        options = {key: from_json(x, partial(self._object, data)) for key, x in given.items()}
        held = from_json(spec.get("variables", {}), lambda _: None)
        variables = {k: np.array(x) if isinstance(x, list) else x for k, x in held.items()}
        for key in formula_options(kind):
            if isinstance(text := options.get(key), str):
                if not self.trusted:
                    check_untrusted(text, variables)
                options[key] = Formula(text, variables)
        return options

    def _member(self, spec: Mapping[str, Any], data: Any, kind: type[Model]) -> Any:
        """Return one of several triangles that are fitted together, with the spec's exclusions."""
        if "on" in spec:
            data = Reading(data, self.trusted)._measure(spec["on"], data, kind)
        return self._excluding(spec, data)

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

    def _excluding(self, spec: Mapping[str, Any], data: Any) -> Any:
        chosen = {word: spec[key] for key, word in EXCLUSIONS.items() if spec.get(key)}
        if chosen and not isinstance(data, Triangle | Segment):
            raise DataError(f"Nothing can be excluded from {type(data).__name__}. Leave that out.")
        if not self.earlier:
            return data.exclude(**chosen) if chosen else data
        for word, names in chosen.items():
            for name in as_list(names):
                try:
                    data = data.exclude(**{word: [name]})
                except TriangleError:
                    continue
        return data

    def _object(self, data: Any, value: Mapping[str, Any]) -> Any:
        if "model" in value:
            return self._fit(value, data)
        if "$builder" in value:
            kind = model_class(value["$builder"])
            return partial(kind, **self._deeper(data).options(kind, value["$builder"], data))
        return Pattern.from_dict(value["$pattern"]) if "$pattern" in value else None

    def _deeper(self, whole: Any) -> Reading:
        if self.depth == _DEEPEST:
            raise DataError(f"The spec nests fits more than {_DEEPEST} deep. Nest fewer.")
        return Reading(whole, self.trusted, self.earlier, self.depth + 1)

    def _fit(self, spec: Mapping[str, Any], data: Any) -> Any:
        """Fit a nested spec. Its own list of cells stands in place of those the data exclude."""
        whole = self.whole
        if "data" in spec:
            whole = data = data_from_json(spec["data"])
        elif model_class(spec).needs_segment:
            data = whole
        if "exclude_cells" in spec or "with_exposure" in spec:
            whole, data = (_own_view(part, spec) for part in (whole, data))
        if "on" in spec and model_class(spec).needs_segment:
            both = {key: value for key, value in spec.items() if key != "on"}
            return self._deeper(whole).model(both, data).fit().on_basis(spec["on"])
        return self._deeper(whole).model(spec, data).fit()


def _own_view(data: Any, spec: Mapping[str, Any]) -> Any:
    if isinstance(data, Segment):
        return each(data, partial(_own_view, spec=spec))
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
    """Say whether a model, as a class, a partial, a name or a spec, fits a whole portfolio at once."""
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
