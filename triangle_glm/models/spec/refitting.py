"""The same model on other data: changed, cut back, or one of many."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from triangle_glm.design.formula import Formula
from triangle_glm.errors import DataError, warn
from triangle_glm.models import registry
from triangle_glm.models.base import Model, Results
from triangle_glm.models.spec.reading import Reading, formula_options, model_class
from triangle_glm.models.spec.writing import measure_within
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.pattern import learnt_after
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment, each
from triangle_glm.triangles.triangle import altered, cut


def builder(model: Any, *, earlier: bool = False) -> Callable[[Any], Any]:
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
    return model  # type: ignore[no-any-return]


def _from_spec(spec: Mapping[str, Any], earlier: bool, data: Any) -> Any:
    return Reading(data, False, earlier).model(spec, data)


def fitted_like(model: Model, fit: Results) -> Any:
    """Fit a model that stands in for another fit's, on that fit's basis if it has two."""
    new = model.fit()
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


def without_hindsight(model: Any) -> Any:
    """Return the model with each nested fit of later data refitted to those data as they then stood.

    A fixed pattern that was learnt from later data cannot be refitted, and draws a warning.
    """
    if not isinstance(model, Model):
        return model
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
        back = partial(cut, diagonal=diagonal)
        past = each(inner.inputs, back) if isinstance(inner.inputs, Segment) else back(inner.inputs)
        inner = type(inner)(past, **inner.options)
    inner = without_hindsight(inner)
    return fit if inner is fit.model else fitted_like(inner, fit)


def _warn_of_hindsight(name: str, grid: Grid) -> None:
    warn(
        f"{name}= was learnt from data later than the cut at {grid.calendar_label(grid.valuation)}, "
        "so the scores flatter the model. Give the fit itself, which is refitted at each cut.",
        topic="hindsight",
    )
