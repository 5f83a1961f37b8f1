"""Fitting a model to a whole stack of triangles at once, for the models that can."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib import import_module
from typing import Any

import numpy as np

from triangle_glm._findings import Finding, fixed
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DEFAULT_STAKE_SHARE, Caveat
from triangle_glm.models import registry
from triangle_glm.models.batch import Attempt
from triangle_glm.models.spec import model_class
from triangle_glm.models.stack import Stack
from triangle_glm.reserves.reserve import unknown_variance

# From a model's name to the module, under `models`, and the function that fits it to a stack. That
# takes the stack, and by keyword those of the model's options that it can serve. It returns `Totals`,
# or None if it cannot serve that stack. Only the listed class is served, since a subclass may
# differ in anything.
STACKED = {
    "mack": "link_ratio.batch:mack_totals",
    "glm": "glm.batch:poisson_totals",
}


@dataclass(frozen=True, eq=False)
class Totals:
    """Each triangle's reserve and error, and what a fit of its own would have said, in order.

    Attributes
    ----------
    settled : ndarray
        The triangles for which all that holds. The others need a fit of their own.
    """

    stack: Stack
    reserve: FloatArray
    se: FloatArray
    findings: list[Finding]
    settled: BoolArray

    def having(self, kind: str) -> BoolArray:
        """Mark the triangles with a finding of this kind, even one that follows an error."""
        marked = np.zeros(len(self.stack), dtype=bool)
        for finding in self.findings:
            if finding.kind == kind:
                marked |= finding.where
        return marked

    def stakes(self) -> FloatArray:
        """Return the most that is at stake in any one warning of each triangle."""
        most, default = np.zeros(len(self.stack)), DEFAULT_STAKE_SHARE * np.abs(self.reserve)
        for finding in self.findings:
            if finding.kind == "warning":
                stake = np.abs(np.nan if finding.stake is None else finding.stake)
                stake = np.where(np.isnan(stake), default, stake)
                most = np.where(finding.where, np.fmax(most, stake), most)
        return most

    @cached_property
    def _holds(self) -> BoolArray:
        masks = [finding.where for finding in self.findings]
        return np.array(masks, dtype=bool).reshape(len(masks), len(self.stack)).T

    def attempt(self, k: int) -> Attempt:
        """Word the findings of one triangle."""
        grid = self.stack.triangles[k].grid
        warnings: list[Caveat] = []
        notes: list[str] = []
        for place in self._holds[k].nonzero()[0].tolist():
            finding = self.findings[place]
            text = finding.words(grid, k)
            if finding.kind == "error":
                return Attempt(None, tuple(warnings), text, tuple(notes))
            if finding.kind == "note":
                notes.append(text)
            else:
                warnings.append(Caveat(text))
                if finding.stake is not None:
                    warnings[-1].stake = abs(float(finding.stake[k]))
        return Attempt((self.reserve[k], self.se[k]), tuple(warnings), None, tuple(notes))


def unknown_error(where: BoolArray) -> Finding:
    """Return what a reserve says when it is asked for an error that it cannot give."""
    return Finding("warning", where, fixed(unknown_variance("the total")))


def stacked_fit(model: Any) -> Callable[[Stack], Totals | None] | None:
    """Return what fits a class, a partial, a name or a spec to a stack, if anything does."""
    kind, options = model, {}
    if isinstance(model, str):
        kind = registry.load(model)
    elif isinstance(model, Mapping):
        kind, options = model_class(model), {k: x for k, x in model.items() if k != "model"}
    elif type(model) is partial and not model.args:
        kind, options = model.func, model.keywords
    if not isinstance(kind, type) or (found := _listed(kind)) is None:
        return None
    fit, served, defaults = found
    if not all(isinstance(value, str | int | float | None) for value in options.values()):
        return None
    options = {k: x for k, x in options.items() if (k, type(x), x) not in defaults}
    return partial(fit, **options) if options.keys() <= served else None


@cache
def _listed(kind: type) -> tuple[Callable[..., Any], set[str], list[Any]] | None:
    """Return a class's stacked fit, the options that it serves, and the class's defaults."""
    if (name := registry.name_of(kind)) not in STACKED:
        return None
    module, _, function = STACKED[name].partition(":")
    fit = getattr(import_module(f"{__package__}.{module}"), function)
    defaults = [(one.name, type(one.default), one.default) for one in _keywords(kind)]
    return fit, {one.name for one in _keywords(fit)}, defaults


def _keywords(function: Callable[..., Any]) -> Iterable[inspect.Parameter]:
    return list(inspect.signature(function).parameters.values())[1:]
