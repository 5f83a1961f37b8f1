"""One segment's booked reserve, from its plan and its data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import STANDARD_ERROR_TOPIC, Caveat, ModelError, collect_caveats, relay
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.booking import Selection, select
from triangle_glm.reserves.earned import earned_shares
from triangle_glm.reserves.reserve import cell_means
from triangle_glm.review.keys import ReviewError, blamed_on
from triangle_glm.review.methods import MethodResult, fit_method
from triangle_glm.review.plan import Entry, MethodPlan, SegmentPlan, fitting_order
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment

# Caveats that every method raises alike, since they are about the data.
_OF_THE_DATA = ("unexpired", "interpolated")


@dataclass(frozen=True)
class Figures:
    """The booked amounts: floats for a total, or arrays by origin.

    ``reserve`` is all that is unpaid, and ``discounted`` its present value, which is the same if
    the review has no discount rate. Without incurred amounts ``case`` and ``ibnr`` are None.
    """

    paid: Any
    case: Any
    ibnr: Any
    reserve: Any
    ultimate: Any
    discounted: Any

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def added(cls, *parts: Figures) -> Figures:
        """Return the total of some figures. One that any part lacks is unknown."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(_sum(column) for column in columns))


def _sum(amounts: tuple[Any, ...]) -> float | None:
    return None if any(x is None for x in amounts) else float(sum(np.sum(x) for x in amounts))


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
    caveats: tuple[Caveat, ...]

    @cached_property
    def figures(self) -> Figures:
        """The amounts by origin, as arrays."""
        work, present = self.booked.workings, self.discounted
        value = work.unpaid
        if present.discounted:
            value = present.future.add_by_origin(cell_means(present))
        return Figures(work.paid, work.case, work.ibnr, work.unpaid, work.ultimate, value)

    @cached_property
    def total(self) -> Figures:
        return Figures.added(self.figures)

    @property
    def fits(self) -> tuple[MethodResult, ...]:
        """The methods, and the uncertainty's model."""
        return (*self.methods.values(), *filter(None, [self.uncertainty]))

    @property
    def earned(self) -> FloatArray:
        """The share of each origin period that the figures cover."""
        return earned_shares(self.plan.earned, self.data.grid)

    def by_origin(self) -> pd.DataFrame:
        """Return the figures that are known, by origin."""
        known = {name: x for name, x in vars(self.figures).items() if x is not None}
        return pd.DataFrame(known, index=self.data.grid.origin_index())

    def simulate(self, draws: int, seed: int) -> ReserveSample:
        """Return draws of the uncertainty's model, re-centred on the booked reserve.

        ``seed`` is the review's. The segment's own is derived from its name, so that it keeps its
        draws when others are added or moved.
        """
        own = np.random.SeedSequence([seed, *self.plan.name.encode()]).generate_state(1)
        source, plan = self.uncertainty, self.plan.uncertainty
        if source is None or plan is None:
            raise ModelError(f"Add [segments.{self.plan.name}.uncertainty] to simulate it.")
        with blamed_on((*self.plan.key, "uncertainty")):
            sample = source.fit.bootstrap(
                draws,
                seed=int(own[0]),
                dev_periods=source.plan.dev_periods,
                earned=self.plan.earned,
            )
            return sample.scale_to(self.booked, keep=plan.keep)  # type: ignore[arg-type, return-value]


def book(plan: SegmentPlan, data: Segment, done: Iterable[MethodResult] = ()) -> Booking:
    """Fit the methods and select from them, or raise a `ReviewError`.

    A method that is among those already ``done`` on these data is not fitted again.
    """
    with blamed_on((*plan.key, "earned")):
        earned_shares(plan.earned, data.grid)
    decided_by = deciding_entries(plan, data.grid)
    fitted: dict[str, MethodResult] = {}
    # Unlike ==, repr tells 1 from true.
    known = {repr((x.plan.key, x.plan, x.earned)): x for x in done if x.data is data}

    def fit(method: MethodPlan) -> MethodResult:
        old = known.get(repr((method.key, method, plan.earned)))
        if old and all(fitted[other.name] is other for other in old.nested.values()):
            return old
        return fit_method(method, data, fitted, plan.earned)

    for name in fitting_order(plan.methods):
        fitted[name] = fit(plan.methods[name])
    methods = {name: fitted[name] for name in plan.methods}
    source, errors = None, {}
    if (asked := plan.uncertainty) is not None:
        source = methods[asked.method] if asked.method else fit(asked)
        errors = {"uncertainty": asked.method or source.reserve, "keep": asked.keep}
    offered = {name: x for name, x in methods.items() if x.measure in ("paid", "incurred")}
    weights, typed = _weights(plan, data.grid, decided_by, offered)
    with collect_caveats(quiet=True) as of_selection, blamed_on((*plan.key, "select")):
        booked = select(
            data,
            {name: method.reserve for name, method in offered.items()},
            weights=weights,
            ultimates=typed,
            earned=plan.earned,
            pattern=plan.payout,
            **errors,
        )
    with collect_caveats(quiet=True) as caught:
        counted = [x for x, w in zip(offered.values(), weights.T, strict=True) if w.any()]
        _relay_caveats(counted, source)
        relay(of_selection)
        with blamed_on((*plan.key, "discount")):
            present = booked if plan.discount is None else booked.discount(plan.discount)
    return Booking(plan, data, methods, decided_by, booked, present, source, tuple(caught))


def rows_of(entry: Entry, grid: Grid) -> list[int]:
    """Return the positions of the origins that an entry names."""
    count = grid.shape[0]
    if entry.origins is None:
        return list(range(max(count - (entry.latest or count), 0), count))
    with blamed_on((*entry.key, "origins")):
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


def _relay_caveats(counted: list[MethodResult], source: MethodResult | None) -> None:
    """Raise the caveats of some methods and of those that they take from, each text once.

    A warning about a standard error becomes a note, unless the booked reserve has that error.
    """
    seen: set[str] = set()
    methods = [*filter(None, [source]), *counted]
    for method in methods:
        methods += [other for other in method.nested.values() if other not in methods]
        for caveat in method.caveats:
            same = f"{caveat.kind} {caveat.topic}" if caveat.topic in _OF_THE_DATA else caveat
            if same not in seen:
                seen.add(same)
                if caveat.topic == STANDARD_ERROR_TOPIC and method is not source:
                    caveat = caveat.replace_fields(kind="note")
                relay([caveat.at(method.name)])
