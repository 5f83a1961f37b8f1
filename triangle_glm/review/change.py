"""The analysis of change: the causes of the movement in ultimates since an earlier review.

Each origin's ultimate is worked out four times:

    opening     as it was recorded
    restated    last time's judgements, on last time's cells as the new data report them
    carried     last time's judgements, rolled forward, on all the new data
    closing     this time's judgements, on all the new data

Only the share ``kept = earned then / earned now`` of an origin was covered last time: all of an old
one, none of a new one, and half of a year that went from March to June. So

    experience   = kept * carried - opening          of which, restated - opening
    assumptions  = kept * (closing - carried)
    new exposure = (1 - kept) * closing

which add up to closing - opening. An origin that has left the data is negative new exposure.
"""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import (
    Caveat,
    TriangleError,
    collect_caveats,
    listing,
    note,
    silenced,
    warn,
)
from triangle_glm.reserves.basis import Rates
from triangle_glm.reserves.earned import earned_shares, emerging_within
from triangle_glm.review.booking import Amount, Booking, MethodResult, book, fit_method, total_of
from triangle_glm.review.carry import AgeMap, carry, changes_of
from triangle_glm.review.data import Files
from triangle_glm.review.edit import apply
from triangle_glm.review.record import RecordedSegment
from triangle_glm.review.schema import DataPlan, Earned, MethodPlan, plan_of
from triangle_glm.timeline.interpolation import USUAL_DECAY
from triangle_glm.timeline.periods import month_end, show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import altered, as_reported, on_grid, restated


@dataclass(frozen=True)
class Change(Generic[Amount]):
    """The movement of ultimates: floats for a total, or arrays by origin.

    ``opening + experience + assumptions + new_exposure = closing``.

    Attributes
    ----------
    opening, closing
        The ultimates as they were recorded, and as they are now.
    experience
        The effect of the new data under last time's judgements, rolled forward.
    assumptions
        The effect of the changes to the review file, on the new data.
    new_exposure
        New origins and segments, and the newly earned part of an unfinished origin, at their closing
        ultimates. Those that have gone are negative.
    restated
        The part of ``experience`` that comes from corrections to what had already been reported.
        Where the data cannot show those, as between triangles of ages 12, 24 and 3, 15, it is None,
        or NaN by origin.
    """

    opening: Amount
    experience: Amount
    assumptions: Amount
    new_exposure: Amount
    closing: Amount
    restated: Amount | None


class Emergence(NamedTuple):
    """Each origin's change between the valuations; NaN where the earlier review had no view."""

    actual: FloatArray
    expected: FloatArray

    @property
    def total(self) -> tuple[float, float]:
        return float(np.nansum(self.actual)), float(np.nansum(self.expected))


@dataclass(frozen=True, eq=False)
class SegmentChange:
    """The movement of one segment.

    Attributes
    ----------
    status : {"continued", "added", "gone"}
    origins : tuple
        Any that have left the data, and then those of the segment.
    figures : Change
        Arrays along ``origins``.
    emergence : dict of Emergence
        For ``"paid"`` and ``"incurred"``, where both reviews have them and time has passed.
    finance : dict of ndarray
        Along the segment's own origins, and where they apply: the ``unwind`` of the discount, the
        ``curve_change``, and the amount paid on origins that have been ``dropped`` from the data.
    """

    status: Literal["continued", "added", "gone"]
    origins: tuple[object, ...]
    figures: Change[FloatArray]
    emergence: dict[str, Emergence]
    finance: dict[str, FloatArray] = field(default_factory=dict)

    @property
    def total(self) -> Change[float]:
        """The movement of all its origins together."""
        return total_of(self.figures)

    def by_origin(self) -> pd.DataFrame:
        """Return the fields of `Change` by origin, and then actual against expected.

        ``paid_actual`` and ``paid_expected`` are the payments since the previous review, on its
        origins, and ``incurred_actual`` and ``incurred_expected`` the changes in incurred amounts. The
        expected amount follows last time's methods of that measure, by their weights. What was booked
        beyond their reserve emerges in the same proportion, and part of a period is interpolated.
        """
        columns = dict(vars(self.figures))
        for name, (actual, expected) in self.emergence.items():
            columns |= {f"{name}_actual": actual, f"{name}_expected": expected}
        return pd.DataFrame(columns, pd.Index(self.origins, name="origin", tupleize_cols=False))


@dataclass(frozen=True, eq=False)
class Baseline:
    """The parts of the change that do not depend on this time's judgements.

    The workbench keeps them between clicks, since only ``closing`` moves.

    Attributes
    ----------
    so_far : SegmentChange
        With the opening ultimates, the experience and what emerged, and no change of curve yet.
    kept, carried : ndarray
        As in the equations at the top of this module, along its origins.
    rates : Rates
        The earlier review's discount rates.
    """

    so_far: SegmentChange
    kept: FloatArray
    carried: FloatArray
    rates: Rates
    caveats: tuple[Caveat, ...]

    def change_to(self, now: Booking) -> SegmentChange:
        figures, finance = self.so_far.figures, dict(self.so_far.finance)
        gone = len(self.kept) - now.data.grid.shape[0]
        closing = np.pad(now.figures.ultimate, (gone, 0))
        new_exposure = (1 - self.kept) * closing
        new_exposure[:gone] = -figures.opening[:gone]
        assumptions = self.kept * (closing - self.carried)
        figures = replace(
            figures, assumptions=assumptions, new_exposure=new_exposure, closing=closing
        )
        if (now.discounted.basis.discount or Rates(0.0)) != self.rates:
            cells = now.booked.future
            on_old_curve = cells.add_by_origin(now.booked.mean * self.rates.discount_factors(cells))
            finance["curve_change"] = now.figures.discounted - on_old_curve
        return replace(self.so_far, figures=figures, finance=finance)


def of_whole_segment(
    status: Literal["added", "gone"], origins: tuple[object, ...], ultimates: FloatArray
) -> SegmentChange:
    """Return the movement of a segment that only one of the two reviews has."""
    nothing = np.zeros(len(origins))
    opening, closing = (nothing, ultimates) if status == "added" else (ultimates, nothing)
    figures = Change(opening, nothing, nothing, closing - opening, closing, nothing)
    return SegmentChange(status, origins, figures, {})


def baseline(earlier: RecordedSegment, later: Booking, past: Segment | None) -> Baseline:
    """Apply an earlier review's judgements to the data of a later one.

    ``past`` is the later data cut at the earlier valuation.
    """
    old, plan, new, earned = earlier.data, earlier.plan, later.data, later.plan.earned
    ages = AgeMap(old.grid, new.grid)
    # Shares by origin are facts of their own valuation, and so are not carried.
    if isinstance(earned, bool) and isinstance(plan.earned, bool) and not new.grid.underwriting:
        earned = plan.earned
    opening, now = (
        ages.of_old(earlier.figures.ultimate),
        ages.of_new(earned_shares(earned, new.grid)),
    )
    before = ages.of_old(earned_shares(plan.earned, old.grid))
    kept = np.divide(before, now, out=1.0 * ages.shared, where=now > 0)
    rates, paid = Rates.of(plan.discount or 0), earlier.figures.paid[: ages.dropped].sum()
    finance = {"dropped": np.pad([paid], (0, new.grid.shape[0] - 1))}

    def found(
        experience: FloatArray, restated: FloatArray, carried: FloatArray, emergence: Any
    ) -> Baseline:
        figures = Change(opening, experience, 0 * opening, 0 * opening, 0 * opening, restated)
        so_far = SegmentChange("continued", ages.origins, figures, emergence, finance)
        return Baseline(so_far, kept, carried, rates, tuple(caught))

    with collect_caveats(quiet=True) as caught:
        try:
            then = book(plan, old)
        except TriangleError as error:
            warn(
                "The earlier review no longer runs, so experience cannot be told apart, and the "
                f"whole change in its origins counts under assumptions. The reason: {error}"
            )
            unknown = np.where(ages.shared, np.nan, 0.0)
            return found(0 * opening, unknown, safe_divide(opening, kept), {})
        cells = then.booked.future
        interest = rates.discount_factors(cells, ages.months) - rates.discount_factors(cells)
        finance["unwind"] = ages.of_old(cells.add_by_origin(then.booked.mean * interest))[
            ages.dropped :
        ]
        again = ages.of_old(then.figures.ultimate)
        check_repeats(opening, again, "The difference counts under assumptions.")
        corrected, seen = _corrected(then, new, past)
        restated = ages.shared * (ages.of_old(corrected.figures.ultimate) - again)
        emergence = _emergence(then, corrected.data, new, ages)
        try:
            carried = ages.of_new(_carried(earlier, then, later, earned))
        except TriangleError as error:
            warn(
                "Last time's judgements cannot be applied to the new data, so experience is only "
                f"what was paid beyond the expected. The reason: {error}"
            )
            surprise = np.nan_to_num(np.subtract(*emergence["paid"])) if emergence else 0.0
            carried = safe_divide(again + restated + surprise, kept)
        if ages.dropped:
            note(
                f"{listing(map(show, ages.origins[: ages.dropped]))} has left the data, which "
                "counts as negative new exposure."
            )
    return found(
        experience=np.where(ages.shared, kept * carried - again, 0.0),
        restated=np.where(ages.shared & ~np.bool_(seen), np.nan, restated),
        # What the same judgements and data no longer give is a change of method.
        carried=carried + safe_divide(opening - again, kept),
        emergence=emergence,
    )


def _emergence(then: Booking, old: Segment, new: Segment, ages: AgeMap) -> dict[str, Emergence]:
    """Measure from the ``old`` amounts as they are restated, so that a correction is no payment."""
    found: dict[str, Emergence] = {}
    for name in ("paid", "incurred"):
        if ages.months and name in new.measures and name in old.measures:
            before, after = (data.measures[name].arrays.latest for data in (old, new))
            actual = ages.of_new(after) - ages.of_old(before)
            expected = ages.of_old(expected_emergence(then, name, ages.months))
            known = ages.shared & ~np.isnan(expected)
            found[name] = Emergence(*np.where(known, [actual, expected], np.nan))
    return found


def check_repeats(recorded: FloatArray, again: FloatArray, consequence: str) -> None:
    """Warn if a record's data and judgements no longer give its ultimates."""
    if np.abs(again - recorded).sum() > 1e-6 * np.abs(recorded).sum():
        warn(
            f"The earlier review's data and judgements now give ultimates of {again.sum():,.0f}, "
            f"and its record has {recorded.sum():,.0f}: the software or the record has changed. "
            + consequence,
            stake=again.sum() - recorded.sum(),
        )


def _corrected(then: Booking, new: Segment, past: Segment | None) -> tuple[Booking, bool]:
    """Book the earlier review on its restated data, and tell whether a restatement would show."""
    data, what, seen = restated_segment(then.data, new, past)
    if not what:
        return then, seen
    try:
        corrected = book(then.plan, data)
    except TriangleError as error:
        warn(f"The new data restate {what}. Its effect is in experience, not shown apart: {error}")
        return then, False
    effect = corrected.total.ultimate - then.total.ultimate
    warn(
        f"The new data restate {what}, which moves last time's ultimates by {effect:+,.0f}. That is "
        "part of experience. Check that both valuations are on one basis.",
        topic="restated",
        stake=effect,
    )
    return corrected, seen


def _carried(earlier: RecordedSegment, then: Booking, now: Booking, earned: Earned) -> FloatArray:
    """Return the ultimates of the earlier review, rolled forward to the new data.

    A method whose keys come out as they are ``now`` is not fitted again.
    """
    values = copy.deepcopy(earlier.values)
    apply(changes_of(carry(then, now.data, earned)), values)
    plan = plan_of(values).segments[then.plan.name].model_copy(update={"earned": earned})
    return np.asarray(book(plan, now.data, now.fits).figures.ultimate)


# Actual against expected: the emergence that the earlier review implied.


def expected_emergence(then: Booking, measure: str, months: int) -> FloatArray:
    """Return the expected change in each origin's paid or incurred amount over some months.

    An origin follows the methods of that measure, by their weights, or else the one with most
    weight overall; paid ones are extended as the booked cash flows are. Any other difference from
    the booked reserve emerges in the same proportion. An origin that was not over counts whole,
    since the actual amounts hold its later accidents too.
    """
    with silenced():
        try:
            methods, weights = _timing_methods(then, measure)
            emerging, outstanding = np.zeros((2, len(weights)))
            for method, weight in zip(methods, weights.T, strict=True):
                soon = emerging_within(
                    method.whole, months, builds_on_latest=method.fit.builds_on_latest
                )
                emerging += weight * soon.means("origin")
                outstanding += weight * method.whole.means("origin")
            whole = _whole_ultimate(then)
        except TriangleError:
            return np.full(then.data.grid.shape[0], np.nan)
    if measure == "paid":
        early, late = _extension(then, months)
        emerging, outstanding = emerging + early, outstanding + late
    # Where the pattern has run out, what is left emerges like a tail whose pace is unknown.
    share = np.clip(safe_divide(emerging, outstanding, 1 - USUAL_DECAY ** (months / 12)), 0, 1)
    return np.asarray(
        emerging + share * (whole - then.data.measures[measure].arrays.latest - outstanding)
    )


def _extension(then: Booking, months: int) -> tuple[FloatArray, FloatArray]:
    """Return whole origins' payments beyond their paid pattern: within some months, and in all."""
    periods, part = divmod(months / then.data.grid.dev_months, 1)
    flows = then.booked.workings.beyond / np.where(then.earned > 0, then.earned, 1.0)[:, None]
    before, after = (flows[:, int(periods) + k :].sum(axis=1) for k in (0, 1))
    return flows.sum(axis=1) - before ** (1 - part) * after**part, flows.sum(axis=1)


def _whole_ultimate(then: Booking) -> FloatArray:
    """Return the booked ultimates with the accidents that were still to happen."""
    work, earned = then.booked.workings, then.earned
    if (earned == 1).all():
        return work.ultimate
    whole = work.ultimate.copy()
    for name, weight in zip(work.methods, work.weights.T, strict=True):
        if weight.any():
            method = then.methods[name]
            whole += weight * (method.whole.means("origin") - method.reserve.means("origin"))
    typed = np.divide(work.typed, earned, out=work.typed.copy(), where=earned > 0)
    return np.where(np.isnan(work.typed), whole, typed)


def _timing_methods(then: Booking, measure: str) -> tuple[list[MethodResult], FloatArray]:
    """Return the methods that time a measure, and their weights by origin."""
    work = then.booked.workings
    own = [k for k, name in enumerate(work.measures) if name == measure]
    if not own:
        plan = MethodPlan.model_validate({"model": "mack", "on": measure}).at(*then.plan.key)
        return [fit_method(plan, then.data, {}, False)], np.ones((len(work.origins), 1))
    if measure == "paid" and then.plan.payout is not None:
        return [then.methods[then.plan.payout]], np.ones((len(work.origins), 1))
    weights = work.weights[:, own]
    weights[~weights.any(axis=1), weights.sum(axis=0).argmax()] = 1.0
    used = weights.any(axis=0)
    methods = [then.methods[work.methods[k]] for k in np.array(own)[used]]
    return methods, weights[:, used] / weights.sum(axis=1, keepdims=True)


# Restatements: an earlier valuation's data, as a later file reports them


def past_of(plan: DataPlan, files: Files, earlier: RecordedSegment, new: Segment) -> Segment | None:
    """Read the later file up to the earlier valuation, if its ages differ and its dates allow it."""
    with suppress(TriangleError), silenced():
        old = earlier.data.grid
        shared = np.isin(old.age_months, new.grid.age_months).all()
        if shared or old.start is None or "valued_at" in plan.keywords:
            return None
        dated = plan.keywords | {"as_of": month_end(int(old.end_month(old.valuation)))}
        past = files.read(DataPlan.of(plan.file, dated).without_exposure()).segment
        ages = AgeMap(old, past.grid)
        return past if ages.same and not ages.months else None
    return None


def restated_segment(old: Segment, new: Segment, past: Segment | None) -> tuple[Segment, str, bool]:
    """Return the earlier data with the later file's corrections, and a description of those.

    The last value says whether any amounts could be compared.
    """
    exposure, found = _exposure(old.paid, new.paid, AgeMap(old.grid, new.grid))
    new = past or new
    ages = AgeMap(old.grid, new.grid)
    triangles, comparable = {}, False
    for name, triangle in old.measures.items():
        plain, last_months = as_reported(triangle)
        shift = _differences(triangle, new.measures.get(name), ages)
        comparable |= not np.isnan(shift).all()
        amounts = plain.arrays.cumulative
        changed = np.abs(shift) > 1e-9 * np.nanmax(np.abs(amounts), initial=0)
        if changed.any():
            found.append(f"{name.replace('_', ' ')} at {plain.grid.name_cells(changed)}")
            # A cell that the later file does not report keeps the correction of the one before it.
            shift = pd.DataFrame(shift).ffill(axis=1).fillna(0.0).to_numpy()
            corrected = on_grid(plain.grid, amounts + shift, cumulative=True)
            triangle = restated(corrected, last_months)
        triangles[name] = altered(
            triangle, exposure=exposure, exposure_earned=old.paid.arrays.exposure_earned
        )
    if not comparable:
        note(
            "The two valuations have no age in common, so a restatement of the past cannot be told "
            "from other experience."
        )
    return Segment(**triangles), "; ".join(found), bool(comparable)


def _months(triangle: Triangle) -> tuple[FloatArray, IntArray]:
    """Return the amounts as they were reported, and the true age of each in months."""
    plain, last_months = as_reported(triangle)
    grid = plain.grid
    short = 0 if last_months is None else grid.dev_months - last_months
    return plain.arrays.cumulative, grid.age_months - short * (grid.calendar == grid.valuation)


def _differences(old: Triangle, new: Triangle | None, ages: AgeMap) -> FloatArray:
    """Return new less old at each old cell that both report, and NaN at the others."""
    before, then = _months(old)
    shift = np.full(before.shape, np.nan)
    if new is None:
        return shift
    after, now = _months(new)
    for row in range(ages.dropped, len(before)):
        _, was, is_now = np.intersect1d(then[row], now[row - ages.dropped], return_indices=True)
        shift[row, was] = after[row - ages.dropped, is_now] - before[row, was]
    return shift


def _exposure(old: Triangle, new: Triangle, ages: AgeMap) -> tuple[FloatArray | None, list[str]]:
    """Take the later exposure of the origins that were over. That of the others is still growing."""
    before, after = old.arrays.exposure, new.arrays.exposure
    if before is None or after is None or before.shape[1] > 1 or after.shape[1] > 1:
        return before, []
    later = np.concatenate([before[: ages.dropped], after])[: len(before)]
    changed = (old.grid.elapsed == 1) & ~np.isclose(later, before, rtol=1e-9, atol=0)[:, 0]
    words = [f"the exposure of {old.grid.name_origins(changed)}"] if changed.any() else []
    return np.where(changed[:, None], later, before), words
