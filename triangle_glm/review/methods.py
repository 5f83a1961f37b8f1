"""Fitting a segment's methods, and setting each judgement beside what it replaced."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import Caveat, TriangleError, collect_warnings, silenced
from triangle_glm.models.base import Results
from triangle_glm.models.run_on import periods_of
from triangle_glm.models.spec import from_spec
from triangle_glm.models.spec.values import from_json
from triangle_glm.patterns.options import is_named
from triangle_glm.reserves.reserve import Reserve, cell_means
from triangle_glm.review.keys import Mistake, blamed_on
from triangle_glm.review.plan import NESTING, Earned, MethodPlan
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.segment import Segment


@dataclass(frozen=True)
class Judgement:
    """One thing that the file says of a method, beside what the method gives without that key.

    Attributes
    ----------
    key : str
        The option. One that lists several factors or link ratios has a judgement for each.
    subject : str
        Such as ``"Factor 12-24"`` or ``"Tail factor"``, or else the key.
    selected : object
        The figure that is used, or the option's value.
    estimate : float or None
        The figure that it replaced, where there is one.
    effect : float or None
        What the whole key adds to the method's ultimate. It stands on the key's first judgement,
        and is None if the method cannot do without the key.
    """

    key: str
    subject: str
    selected: Any
    estimate: float | None
    effect: float | None


@dataclass(frozen=True, eq=False)
class MethodResult:
    """A fitted method.

    Attributes
    ----------
    plan : MethodPlan
        Its ``name``, ``why``, and ``spec`` as in the file.
    fit : Results
    reserve : Reserve
        The future change in its own measure, for the accidents that the review covers.
    nested : dict
        From an option, such as ``pattern``, to the method that supplies it.
    caveats : tuple of Caveat
    """

    plan: MethodPlan
    data: Segment
    earned: Earned
    nested: dict[str, MethodResult]
    fit: Results
    reserve: Reserve
    caveats: tuple[Caveat, ...]

    @property
    def name(self) -> str:
        return self.plan.name

    @property
    def why(self) -> str:
        return self.plan.why

    @property
    def measure(self) -> str:
        """What it projects, such as ``"paid"``."""
        return self.reserve.measure or "paid"

    @property
    def spec(self) -> dict[str, Any]:
        """The spec from which `from_spec` builds it again, with those of the methods that it names."""
        return _with_patterns(self.plan.spec) | {key: x.spec for key, x in self.nested.items()}

    @property
    def ultimate(self) -> FloatArray:
        """Its ultimate for each origin."""
        cells = self.reserve.future
        return cells.latest + cells.add_by_origin(cell_means(self.reserve))

    def without(self, *keys: str) -> MethodResult | None:
        """Return the method fitted without some of its keys, or None if it needs them."""
        spec = {key: value for key, value in self.plan.spec.items() if key not in keys}
        nested = {key: name for key, name in self.plan.nested.items() if key not in keys}
        plan = replace(self.plan, spec=spec, nested=nested, why="")
        try:
            return fit_method(
                plan, self.data, {x.name: x for x in self.nested.values()}, self.earned
            )
        except TriangleError:
            return None

    @cached_property
    def judgements(self) -> tuple[Judgement, ...]:
        """Its options, each beside the estimate that it replaced. This costs a fit for each."""
        keys = [key for key in self.plan.spec if key not in ("model", "on", "variables")]
        with silenced():
            return tuple(judgement for key in keys for judgement in _judgements(self, key))


def fit_method(
    plan: MethodPlan, data: Segment, fitted: Mapping[str, MethodResult], earned: Earned
) -> MethodResult:
    """Fit a method, given those that it names."""
    nested = {key: fitted[name] for key, name in plan.nested.items()}
    with collect_warnings(quiet=True) as caught:
        spec = _with_patterns(plan.spec) | {key: _lent(other) for key, other in nested.items()}
        try:
            with blamed_on(plan.key):
                model = from_spec(spec, data)
        except Mistake as mistake:
            raise Mistake((*plan.key, *_culprit(spec, data)), mistake.cause) from mistake
        with blamed_on(plan.key):
            fit = model.fit()
        if plan.basis is not None:
            with blamed_on((*plan.key, "on")):
                fit = fit.on_basis(plan.basis)
        with blamed_on(plan.key):
            reserve = fit.reserve(dev_periods=plan.dev_periods, earned=earned)
    return MethodResult(plan, data, earned, nested, fit, reserve, caught.with_notes())


def _with_patterns(spec: dict[str, Any]) -> dict[str, Any]:
    """Mark tables such as ``pattern = { cdf = { 12 = 2.5 } }`` as a spec marks a `Pattern`."""
    tables = {key: spec[key] for key in NESTING if isinstance(spec.get(key), dict)}
    patterns = {key: x for key, x in tables.items() if x.keys() & {"cdf", "developed", "factors"}}
    return spec | {key: {"$pattern": x} for key, x in patterns.items() if "model" not in x}


def _lent(method: MethodResult) -> Any:
    periods = periods_of(method.fit, method.plan.dev_periods)
    complete = method.plan.dev_periods == "auto" and periods == method.data.grid.shape[1]
    return method.fit if periods is None or complete else method.fit.to_pattern(dev_periods=periods)


def _culprit(spec: dict[str, Any], data: Segment) -> tuple[str, ...]:
    """Find the key that a model refuses: the last without which it can be built."""
    for key in reversed(spec):
        try:
            with blamed_on(()):
                from_spec({name: value for name, value in spec.items() if name != key}, data)
        except Mistake:
            continue
        return (key,)
    return ()


def factors_of(method: MethodResult | None) -> FloatArray | None:
    """Return a method's factor from each of its triangle's ages, of which the last is the tail."""
    if method is None:
        return None
    try:
        pattern = method.fit.to_pattern(dev_periods=method.plan.dev_periods)
    except TriangleError:
        return None
    shares = np.append(pattern.at(method.data.grid.age_months.tolist()).to_date, 1.0)
    unknown = np.full(len(shares) - 1, np.nan)
    return np.divide(shares[1:], shares[:-1], out=unknown, where=shares[:-1] != 0)


def developed_shares(method: MethodResult) -> FloatArray | None:
    """Return the share of its ultimate that each origin has reached, on a method's pattern."""
    factors, lengths = factors_of(method), method.data.grid.lengths
    if factors is None or not (factors > 0).all():
        return None
    return np.asarray(1 / np.cumprod(factors[::-1])[::-1][np.maximum(lengths, 1) - 1])


def cape_cod_ratio(method: MethodResult) -> float | None:
    """Return the amounts to date over the exposure that a method's pattern has used up."""
    exposure, developed = method.data.paid.arrays.exposure, developed_shares(method)
    if exposure is None or developed is None or not (used := exposure[:, 0] @ developed) > 0:
        return None
    return float(method.fit.triangle.arrays.latest.sum() / used)


def _judgements(method: MethodResult, key: str) -> Iterator[Judgement]:
    plain = method.without(key)
    effect = None if plain is None else float((method.ultimate - plain.ultimate).sum())
    rows = _rows(method, plain, key) or [(key, method.plan.spec[key], None)]
    for k, (subject, selected, estimate) in enumerate(rows):
        replaced = float(estimate) if estimate is not None and np.isfinite(estimate) else None
        yield Judgement(key, subject, selected, replaced, None if k else effect)


def _rows(method: MethodResult, plain: MethodResult | None, key: str) -> list[tuple[str, Any, Any]]:
    """Return the subject, the figure used and the one replaced, for each part of an option."""
    grid, value = method.data.grid, from_json(method.plan.spec[key], lambda _: None)
    if key == "prior":
        return _prior_rows(method, value)
    if key not in ("factors", "tail", "exclude"):
        return []
    used, estimated = factors_of(method), factors_of(plain)
    if used is None or estimated is None:
        return []
    steps = [*(f"Factor {step}" for step in grid.step_labels()), "Tail factor"]
    if key == "tail":
        source = f" ({value})" * isinstance(value, str)
        return [(steps[-1] + source, float(used[-1]), estimated[-1])]
    if key == "exclude":
        rows, amounts = [], method.fit.triangle.arrays.cumulative
        for origin, age in value:
            i, j = grid.find_origin(origin), grid.find_step(age)
            ratio = f" of {amounts[i, j + 1] / amounts[i, j]:.4f}" if amounts[i, j] else ""
            subject = f"{steps[j]}, without the link ratio{ratio} of {show(grid.origins[i])}"
            rows.append((subject, float(used[j]), estimated[j]))
        return rows
    if key != "factors" or isinstance(value, str):
        return []
    changed = np.flatnonzero(~np.isclose(used, estimated, rtol=1e-12, atol=0))
    return [(steps[j], float(used[j]), estimated[j]) for j in changed]


def _prior_rows(method: MethodResult, value: Any) -> list[tuple[str, Any, Any]]:
    pooled, subject = cape_cod_ratio(method), "A priori loss ratio{}, beside Cape Cod's"
    if isinstance(value, list):
        value = dict(zip(map(show, method.data.grid.origins), value, strict=False))
    priors = {f" of {k}": x for k, x in value.items()} if is_named(value) else {"": value}
    if pooled is None or not all(isinstance(x, int | float) for x in priors.values()):
        return []
    return [(subject.format(origin), x, pooled) for origin, x in priors.items()]
