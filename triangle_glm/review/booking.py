"""One segment's booked reserve: its methods are fitted, and their ultimates weighted by origin.

A method may take its pattern, factors or tail from another, so they are fitted in that order.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import (
    NOTHING_TO_DATE_TOPIC,
    STANDARD_ERROR_TOPIC,
    Caveat,
    TriangleError,
    collect_caveats,
    relay,
    silenced,
)
from triangle_glm.models.base import Results
from triangle_glm.models.hooks import Check
from triangle_glm.models.spec import from_spec
from triangle_glm.models.trends import with_future_trend
from triangle_glm.patterns import Pattern
from triangle_glm.patterns.tails import periods_of
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.earned import DATA_TOPICS, earned_shares
from triangle_glm.reserves.select import Selection, select
from triangle_glm.review.judgements import Judgement, judgements_in, split_reasons
from triangle_glm.review.schema import (
    NESTING_KINDS,
    Earned,
    Entry,
    MethodPlan,
    SegmentPlan,
    fitting_order,
    is_pattern,
)
from triangle_glm.review.syntax import ReviewError, errors_at
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment

Amount = TypeVar("Amount", float, FloatArray)

# The methods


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
        """The measure that it projects, such as ``"paid"``."""
        return self.reserve.measure or "paid"

    @property
    def spec(self) -> dict[str, Any]:
        """The spec from which `from_spec` builds it again, with those of the methods that it names."""
        return _with_patterns(self.plan) | {key: x.spec for key, x in self.nested.items()}

    @property
    def ultimate(self) -> FloatArray:
        """Its ultimate for each origin."""
        return self.reserve.future.latest + self.reserve.means("origin")

    @cached_property
    def whole(self) -> Reserve:
        """Its reserve of whole origins, with the accidents that are still to happen."""
        if earned_shares(self.earned, self.data.grid).min() == 1:
            return self.reserve
        return self.fit.reserve(dev_periods=self.plan.dev_periods, earned=False)

    @cached_property
    def pattern(self) -> Pattern | None:
        """Its development pattern, if its model has one."""
        try:
            return self.fit.to_pattern(dev_periods=self.plan.dev_periods)
        except TriangleError:
            return None

    @property
    def factors(self) -> FloatArray | None:
        """Its age-to-age factor from each age of the triangle. The last is the tail."""
        if self.pattern is None:
            return None
        shares = np.append(self.pattern.at(self.data.grid.age_months.tolist()).to_date, 1.0)
        return safe_divide(shares[1:], shares[:-1], np.nan)

    @property
    def developed(self) -> FloatArray | None:
        """The share of its ultimate that each origin has reached, on its pattern."""
        factors, lengths = self.factors, self.data.grid.lengths
        if factors is None or not (factors > 0).all():
            return None
        return np.asarray(1 / np.cumprod(factors[::-1])[::-1][np.maximum(lengths, 1) - 1])

    @property
    def cape_cod_ratio(self) -> float | None:
        """The amounts to date over the exposure that its pattern has used up."""
        exposure, developed = self.data.paid.arrays.exposure, self.developed
        adjustment = getattr(self.fit, "adjustment", 1)
        if (
            exposure is None
            or developed is None
            or not (used := (exposure[:, 0] * adjustment) @ developed) > 0
        ):
            return None
        return float(self.fit.triangle.arrays.latest.sum() / used)

    @cached_property
    def emerging(self) -> FloatArray:
        """The share of its variance that emerges in each future year."""
        with silenced(), errors_at((*self.plan.key[:2], "uncertainty")):
            table = self.fit.run_off(dev_periods=self.plan.dev_periods, earned=self.earned)
        variances = table["se"].to_numpy() ** 2
        return safe_divide(variances, variances.sum())

    @cached_property
    def checks(self) -> pd.DataFrame:
        """The tests of its assumptions that a pack shows.

        The link ratios and residuals behind a pattern are tested with the method that estimates it.
        One that takes that pattern has only its model's own tests, such as that of the prior.
        """
        if not self.plan.takes_pattern:
            return self.fit.checks()
        own = self.fit.own_checks()
        return pd.DataFrame(list(own.values()), list(own), Check._fields)

    def refitted(self, keys: Mapping[str, Any]) -> MethodResult | None:
        """Return the method with other values of some keys, or None if that cannot be fitted."""
        sources = {other.name: other for other in self.nested.values()}
        try:
            return fit_method(self.plan.changed(keys), self.data, sources, self.earned)
        except TriangleError:
            return None

    @cached_property
    def declared(self) -> list[Judgement]:
        """Its judgements, as the file gives them."""
        return judgements_in(self.plan.spec, self.data.grid)

    @property
    def reasons(self) -> dict[str, str]:
        """The reason under each judgement's heading, and under ``""`` the method's own."""
        return split_reasons(self.why, self.declared)


def fit_method(
    plan: MethodPlan, data: Segment, fitted: Mapping[str, MethodResult], earned: Earned
) -> MethodResult:
    """Fit a method, given those that it names."""
    nested = {key: fitted[name] for key, name in plan.nested.items()}
    with collect_caveats(quiet=True) as caught:
        spec = _with_patterns(plan) | {key: _as_option(other) for key, other in nested.items()}
        try:
            with errors_at(plan.key):
                model = from_spec(spec, data)
        except ReviewError as error:
            raise ReviewError((*plan.key, *_refused_key(spec, data)), error.cause) from error
        with errors_at(plan.key):
            fit = model.fit()
        if plan.basis is not None:
            with errors_at((*plan.key, "on")):
                fit = fit.on_basis(plan.basis)
        with errors_at(
            (*plan.key, "future_trend_se" if plan.future_trend is None else "future_trend")
        ):
            fit = with_future_trend(fit, plan.future_trend, plan.future_trend_se)
        with errors_at(plan.key):
            reserve = fit.reserve(dev_periods=plan.dev_periods, earned=earned)
    return MethodResult(plan, data, earned, nested, fit, reserve, tuple(caught))


def _with_patterns(plan: MethodPlan) -> dict[str, Any]:
    """Mark tables such as ``pattern = { cdf = { 12 = 2.5 } }`` as a spec marks a `Pattern`."""
    spec = plan.spec
    nesting = [key for key, kind in plan.kinds.items() if kind in NESTING_KINDS]
    return spec | {key: {"$pattern": spec[key]} for key in nesting if is_pattern(spec[key])}


def _as_option(method: MethodResult) -> Any:
    """Return the fit that another method is given, or its pattern if it runs on into a tail."""
    periods = periods_of(method.fit, method.plan.dev_periods)
    complete = method.plan.dev_periods == "auto" and periods == method.data.grid.shape[1]
    return method.fit if periods is None or complete else method.fit.to_pattern(dev_periods=periods)


def _refused_key(spec: dict[str, Any], data: Segment) -> tuple[str, ...]:
    """Find the key that a model refuses: the last without which it can be built."""
    for key in reversed(spec):
        try:
            with errors_at(()):
                from_spec({name: value for name, value in spec.items() if name != key}, data)
        except ReviewError:
            continue
        return (key,)
    return ()


# The selection from the methods


@dataclass(frozen=True)
class Figures(Generic[Amount]):
    """The booked amounts: floats for a total, or arrays by origin.

    ``reserve`` is all that is unpaid, and ``discounted`` its present value, which is the same if
    the review has no discount rate. Without incurred amounts ``case`` and ``ibnr`` are None.
    """

    paid: Amount
    case: Amount | None
    ibnr: Amount | None
    reserve: Amount
    ultimate: Amount
    discounted: Amount

    def times(self, weights: FloatArray | float) -> Figures[Any]:
        return Figures(*(None if x is None else x * weights for x in vars(self).values()))


FIGURES = [field.name for field in fields(Figures)]


def total_of(*parts: Any) -> Any:
    """Add up some `Figures`, or some `Change`, over the parts and over their origins.

    An amount that is unknown anywhere, as None or as NaN, is None in the total.
    """
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    sums = (sum(np.sum(np.array(x, dtype=float)) for x in column) for column in columns)
    return type(parts[0])(*(None if np.isnan(x) else float(x) for x in sums))


@dataclass(frozen=True, eq=False)
class Booking:
    """A segment's methods and the reserve that is selected from them.

    Attributes
    ----------
    methods : dict of MethodResult
        In the order of the file.
    decided_by : ndarray
        For each origin, the position in ``plan.select`` of the entry that stands.
    booked : Selection
        With the arithmetic in its ``workings``, and the errors of ``uncertainty``, if any.
    discounted : Reserve
        Its present value, or itself if the review has no discount rate.
    uncertainty : MethodResult or None
    counted : tuple of MethodResult
        The methods with weight, the one that gives the errors, and those that they name.
    caveats : tuple of Caveat
        Those of the selection and of the methods that count in it.
    """

    plan: SegmentPlan
    data: Segment
    methods: dict[str, MethodResult]
    decided_by: IntArray
    booked: Selection
    discounted: Reserve
    uncertainty: MethodResult | None
    counted: tuple[MethodResult, ...]
    caveats: tuple[Caveat, ...]

    @cached_property
    def figures(self) -> Figures[FloatArray]:
        """The amounts by origin, as arrays."""
        work, present = self.booked.workings, self.discounted
        value = present.means("origin") if present.discounted else work.unpaid
        return Figures(work.paid, work.case, work.ibnr, work.unpaid, work.ultimate, value)

    @cached_property
    def total(self) -> Figures[float]:
        return total_of(self.figures)

    @property
    def fits(self) -> tuple[MethodResult, ...]:
        """The methods, and the uncertainty's model if that is none of them."""
        return tuple(dict.fromkeys([*self.methods.values(), *filter(None, [self.uncertainty])]))

    @property
    def checked(self) -> tuple[MethodResult, ...]:
        """The methods whose assumptions are tested: those that count, unless it is by judgement."""
        return () if self.plan.manual else self.counted

    @property
    def earned(self) -> FloatArray:
        """The share of each origin period that the figures cover."""
        return earned_shares(self.plan.earned, self.data.grid)

    def simulate(self, draws: int, seed: int) -> ReserveSample:
        """Return draws of the uncertainty's model, re-centred on the booked reserve.

        ``seed`` is the review's. The segment's own is derived from its name, so that it keeps its
        draws when others are added or moved. Caveats that the booking has are not raised again.
        """
        own = np.random.SeedSequence([seed, *self.plan.name.encode()]).generate_state(1)
        source, plan = cast(Any, (self.uncertainty, self.plan.uncertainty))
        with collect_caveats(quiet=True) as caught, errors_at((*self.plan.key, "uncertainty")):
            sample = source.fit.bootstrap(
                draws,
                seed=int(own[0]),
                dev_periods=source.plan.dev_periods,
                earned=self.plan.earned,
            ).scale_to(self.booked, keep=plan.keep)
        known = {caveat.message for caveat in self.caveats}
        relay(caveat for caveat in caught if caveat.message not in known)
        return cast(ReserveSample, sample)


def book(plan: SegmentPlan, data: Segment, done: Iterable[MethodResult] = ()) -> Booking:
    """Fit the methods and select from them, or raise a `ReviewError`.

    A method that is among those already ``done`` on these data is not fitted again.
    """
    with errors_at((*plan.key, "earned")):
        earned_shares(plan.earned, data.grid)
    decided_by = deciding_entries(plan, data.grid)
    fitted: dict[str, MethodResult] = {}
    # Unlike ==, repr tells 1 from true. A reason changes no figure.
    known = {
        repr((x.plan.key, x.plan.model_copy(update={"why": ""}), x.earned)): x
        for x in done
        if x.data is data
    }

    def fit(method: MethodPlan) -> MethodResult:
        old = known.get(repr((method.key, method.model_copy(update={"why": ""}), plan.earned)))
        if old and old.nested == {key: fitted[name] for key, name in method.nested.items()}:
            return old if old.why == method.why else replace(old, plan=method)
        return fit_method(method, data, fitted, plan.earned)

    for name in fitting_order(plan.methods):
        fitted[name] = fit(plan.methods[name])
    methods = {name: fitted[name] for name in plan.methods}
    source = None
    errors: dict[str, Any] = {}
    if (asked := plan.uncertainty) is not None:
        source = methods[asked.method] if asked.method else fit(asked)
        errors = {"uncertainty": asked.method or source.reserve, "keep": asked.keep}
    offered = {name: x for name, x in methods.items() if x.measure in ("paid", "incurred")}
    weights, typed = _weights(plan, data.grid, decided_by, offered)
    with collect_caveats(quiet=True) as of_selection, errors_at((*plan.key, "select")):
        booked = select(
            data,
            {name: method.reserve for name, method in offered.items()},
            weights=weights,
            ultimates=typed,
            earned=plan.earned,
            pattern=plan.payout,
            **errors,
        )
    counted = [x for x, w in zip(offered.values(), weights.T, strict=True) if w.any()]
    for method in counted:
        if source and method.plan.future_trend_se and not source.plan.future_trend_se:
            raise ReviewError(
                source.plan.key,
                f"This gives the segment's errors, and they leave out that of {method.name}'s future "
                f'trend. Give it that trend too, or write method = "{method.name}" here.',
            )
    counted += [source] if source and source not in counted else []
    for method in counted:
        counted += [other for other in method.nested.values() if other not in counted]
    with collect_caveats(quiet=True) as caught:
        _relay_caveats(counted, source, dict(zip(offered, weights.T, strict=True)))
        relay(of_selection)
        assert not isinstance(plan.discount, str), "Plan.with_curves reads the file."
        with errors_at((*(plan.key if "discount" in plan.model_fields_set else ()), "discount")):
            present = booked if plan.discount is None else booked.discount(plan.discount)
    return Booking(
        plan, data, methods, decided_by, booked, present, source, tuple(counted), tuple(caught)
    )


def rows_of(entry: Entry, grid: Grid) -> list[int]:
    """Return the positions of the origins that an entry names."""
    count = grid.shape[0]
    if entry.origins is None:
        return list(range(max(count - (entry.latest or count), 0), count))
    with errors_at((*entry.key, "origins")):
        return [grid.find_origin(origin) for origin in entry.origins]


def deciding_entries(plan: SegmentPlan, grid: Grid) -> IntArray:
    """Return for each origin the position of the last entry that names it."""
    decided_by = np.full(grid.shape[0], -1)
    for position, entry in enumerate(plan.select):
        decided_by[rows_of(entry, grid)] = position
    if (left := decided_by < 0).any():
        raise ReviewError(
            (*plan.key, "select"),
            f"No entry covers {grid.name_origins(left)}. Start with one that names no origins, "
            "which is for all.",
        )
    return decided_by


def _weights(
    plan: SegmentPlan, grid: Grid, decided_by: IntArray, offered: Mapping[str, MethodResult]
) -> tuple[FloatArray, dict[object, float]]:
    """Return the weights by origin and method, and the typed ultimates."""
    names = list(offered)
    typed: dict[object, float] = {}
    table = np.zeros((grid.shape[0], len(names)))
    for position, entry in enumerate(plan.select):
        rows = np.flatnonzero(decided_by == position)
        if entry.ultimate is not None:
            if len(rows_of(entry, grid)) > 1:
                raise ReviewError(
                    (*entry.key, "ultimate"),
                    "An ultimate is that of one origin, and this entry names several. Give each "
                    "its own entry, with origins = [2024] or latest = 1.",
                )
            typed |= {grid.origins[row]: entry.ultimate for row in rows}
        for name, weight in (entry.weights or {}).items():
            if name not in names:
                cause = "Only a method on paid or incurred amounts can be given weight."
                raise ReviewError((*entry.key, "weights", name), cause)
            table[rows, names.index(name)] = weight
    return table, typed


def _relay_caveats(
    counted: list[MethodResult], source: MethodResult | None, weights: dict[str, FloatArray]
) -> None:
    """Raise the caveats of the methods that count, each text once.

    A warning about a standard error becomes a note, unless the booked reserve has that error. So
    does one about origins with nothing to date, unless the method has weight there.
    """
    seen: set[str] = set()
    for method in sorted(counted, key=lambda method: method is not source):
        unused = [STANDARD_ERROR_TOPIC]
        if not np.any(weights.get(method.name, 0) * (method.reserve.future.latest == 0)):
            unused.append(NOTHING_TO_DATE_TOPIC)
        for caveat in method.caveats:
            same = f"{caveat.kind} {caveat.topic}" if caveat.topic in DATA_TOPICS else caveat
            if same not in seen:
                seen.add(same)
                if caveat.topic in unused and method is not source:
                    caveat = caveat.replace_fields(kind="note")
                relay([caveat.at(method.name)])
