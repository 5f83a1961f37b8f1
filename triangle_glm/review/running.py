"""Running a review's segments, here or through an executor, and adding them up."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triangle_glm.errors import (
    Caveat,
    TriangleError,
    collect_caveats,
    note,
    notes_in,
    ranked,
    relay,
    warn,
    warnings_in,
)
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.combining import combine
from triangle_glm.review import change
from triangle_glm.review.booking import Booking, book
from triangle_glm.review.data import Data
from triangle_glm.review.keys import ReviewError, blamed_on
from triangle_glm.review.methods import MethodResult
from triangle_glm.review.overlaps import warn_of_overlaps
from triangle_glm.review.plan import Plan, SegmentPlan
from triangle_glm.review.record import RecordedSegment
from triangle_glm.review.results import SegmentResult
from triangle_glm.triangles.segment import Segment


@dataclass(frozen=True)
class Job:
    """The work on one segment, with whatever of it is already done.

    Attributes
    ----------
    data : Data, or the ReviewError that came in its place
    compared : bool
        Whether there is a previous review. ``earlier`` is this segment in it, if it was there.
    methods : tuple of MethodResult
        Those of an earlier plan, which serve again where they are unchanged.
    past : Segment or None
        Its file read up to the earlier valuation, where only that shows a restatement.
    recorded : RecordedSegment or None
        The saved segment, when it is a record that is being run.
    """

    plan: SegmentPlan
    data: Data | ReviewError
    draws: int | None
    seed: int
    compared: bool
    earlier: RecordedSegment | None
    booking: Booking | None = None
    methods: tuple[MethodResult, ...] = ()
    baseline: change.Baseline | None = None
    sample: ReserveSample | None = None
    recorded: RecordedSegment | None = None
    past: Segment | None = None

    def run(self) -> SegmentResult:
        plan, data = self.plan, self.data
        if isinstance(data, ReviewError):
            return SegmentResult(plan, error=data)
        with collect_caveats(quiet=True) as caught:
            relay(data.caveats)
            try:
                with blamed_on(plan.key):
                    booking = self.booking or book(plan, data.segment, self.methods)
                    relay(booking.caveats)
                    if self.recorded is not None:
                        _check_record(self.recorded, booking)
                    sample = self._simulated(booking)
            except ReviewError as error:
                return SegmentResult(plan, data, error=error, caveats=tuple(caught))
            baseline, moved = self._moved(booking)
        caveats = (*ranked(warnings_in(caught), booking.total.reserve), *notes_in(caught))
        return SegmentResult(plan, data, booking, None, sample, baseline, moved, caveats)

    def _simulated(self, booking: Booking) -> ReserveSample | None:
        if self.sample is not None or self.draws is None or booking.uncertainty is None:
            return self.sample
        with collect_caveats(quiet=True) as caught:
            sample = booking.simulate(self.draws, self.seed)
        known = {caveat.message for caveat in booking.caveats}
        relay(caveat for caveat in caught if caveat.message not in known)
        return sample

    def _moved(self, now: Booking) -> tuple[change.Baseline | None, change.SegmentChange | None]:
        if not self.compared:
            return None, None
        if self.earlier is None:
            note("The previous review had no segment of this name, so all of it is new exposure.")
            return None, change.added(now)
        try:
            with blamed_on(()):
                baseline = self.baseline or change.baseline(
                    self.earlier, now.data, now.plan.earned, self.past
                )
        except TriangleError as error:
            warn(f"There is no comparison with the previous review: {error}")
            return None, None
        relay(baseline.caveats)
        return baseline, baseline.change_to(now)


def _check_record(recorded: RecordedSegment, now: Booking) -> None:
    """Warn if this release does not give a record's ultimates, or else its present value."""
    change.check_repeats(recorded.ultimate, now.figures.ultimate, "These are today's figures.")
    then, present = recorded.discounted, now.total.discounted
    if np.isclose(recorded.reserve.sum(), now.total.reserve) and not np.isclose(then, present):
        warn(
            f"The record's present value is {then:,.0f}. This release assumes other payment dates "
            f"for the same reserve, and gives {present:,.0f}.",
            stake=then - present,
        )


class Sum(NamedTuple):
    """The segments together, or the reasons why they cannot be added."""

    errors: tuple[ReviewError, ...]
    booked: Reserve | None = None
    discounted: Reserve | None = None
    sample: ReserveSample | None = None
    caveats: tuple[Caveat, ...] = ()


def _present(booking: Booking) -> Reserve:
    """Among segments that are discounted, one that has no rate counts at a rate of zero."""
    return booking.discounted if booking.discounted.discounted else booking.booked.discount(0)


def add_up(plan: Plan, segments: dict[str, SegmentResult]) -> Sum:
    if errors := tuple(x.error for x in segments.values() if x.error is not None):
        return Sum(errors)
    bookings = {name: x.booking for name, x in segments.items() if x.booking is not None}
    samples = {name: x.sample for name, x in segments.items() if x.sample is not None}

    def added(parts: dict[str, Any]) -> Any:
        return combine(parts, correlation=plan.correlation, seed=plan.seed)

    with collect_caveats(quiet=True) as caught:
        warn_of_overlaps({name: x.data for name, x in bookings.items()})
        try:
            with blamed_on(("segments",)):
                booked = present = added({name: x.booked for name, x in bookings.items()})
                if any(x.discounted.discounted for x in bookings.values()):
                    present = added({name: _present(x) for name, x in bookings.items()})
                sample = added(samples) if len(samples) == len(segments) else None
        except ReviewError as error:
            return Sum((error,))
    return Sum((), booked, present, sample, tuple(caught))
