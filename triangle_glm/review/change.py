"""Why the ultimates have moved since an earlier review.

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
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray
from triangle_glm.errors import Caveat, TriangleError, collect_caveats, listing, note, warn
from triangle_glm.reserves.earned import earned_shares
from triangle_glm.review.ages import AgeMap
from triangle_glm.review.booking import Booking, book
from triangle_glm.review.carrying import carry, changes_of
from triangle_glm.review.edit import apply
from triangle_glm.review.expectation import expected_emergence
from triangle_glm.review.plan import Earned, plan_of
from triangle_glm.review.record import RecordedSegment
from triangle_glm.review.restating import restated_segment
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.segment import Segment


@dataclass(frozen=True)
class Change:
    """The movement of ultimates: floats for a total, or arrays by origin.

    ``opening + experience + assumptions + new_exposure = closing``. ``restated`` is the part of
    ``experience`` that comes from corrections to what had already been reported. Where the data
    cannot show those, it is None, or NaN by origin.
    """

    opening: Any
    experience: Any
    assumptions: Any
    new_exposure: Any
    closing: Any
    restated: Any

    @classmethod
    def added(cls, *parts: Change) -> Change:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        totals = [float(sum(np.sum(np.array(x, dtype=float)) for x in own)) for own in columns]
        return cls(*(None if np.isnan(x) else x for x in totals or [0.0] * len(fields(cls))))


class Emergence(NamedTuple):
    """What each origin added between the valuations; NaN where last time's review had no view."""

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
    """

    status: Literal["continued", "added", "gone"]
    origins: tuple[object, ...]
    figures: Change
    emergence: dict[str, Emergence]

    @property
    def total(self) -> Change:
        return Change.added(self.figures)

    def by_origin(self) -> pd.DataFrame:
        """Return the movement, then ``paid_actual``, ``paid_expected`` and the like."""
        columns = dict(vars(self.figures))
        for name, (actual, expected) in self.emergence.items():
            columns |= {f"{name}_actual": actual, f"{name}_expected": expected}
        return pd.DataFrame(columns, pd.Index(self.origins, name="origin", tupleize_cols=False))


@dataclass(frozen=True, eq=False)
class Baseline:
    """All of the change that does not depend on this time's judgements, along ``origins``."""

    origins: tuple[object, ...]
    gone: int
    opening: FloatArray
    experience: FloatArray
    restated: FloatArray
    kept: FloatArray
    carried: FloatArray
    emergence: dict[str, Emergence]
    caveats: tuple[Caveat, ...]

    def change_to(self, now: Booking) -> SegmentChange:
        closing = np.pad(now.figures.ultimate, (self.gone, 0))
        new_exposure = (1 - self.kept) * closing
        new_exposure[: self.gone] = -self.opening[: self.gone]
        assumptions = self.kept * (closing - self.carried)
        figures = Change(
            self.opening, self.experience, assumptions, new_exposure, closing, self.restated
        )
        return SegmentChange("continued", self.origins, figures, self.emergence)


def added(now: Booking) -> SegmentChange:
    """Return the movement of a segment that the earlier review did not have."""
    closing, nothing = now.figures.ultimate, np.zeros(now.data.grid.shape[0])
    figures = Change(nothing, nothing, nothing, closing, closing, nothing)
    return SegmentChange("added", now.data.grid.origins, figures, {})


def gone(earlier: RecordedSegment) -> SegmentChange:
    """Return the movement of a segment that this review no longer has."""
    opening, nothing = earlier.ultimate, np.zeros(len(earlier.origins))
    figures = Change(opening, nothing, nothing, -opening, nothing, nothing)
    return SegmentChange("gone", earlier.origins, figures, {})


def baseline(
    earlier: RecordedSegment, new: Segment, earned: Earned, past: Segment | None
) -> Baseline:
    """Apply an earlier review's judgements to later data.

    ``earned`` is the later review's, and ``past`` the later data cut at the earlier valuation.
    """
    old, plan = earlier.data(), earlier.plan
    ages = AgeMap(old.grid, new.grid)
    # Shares by origin are facts of their own valuation, and so are not carried.
    if isinstance(earned, bool) and isinstance(plan.earned, bool) and not new.grid.underwriting:
        earned = plan.earned
    opening, now = ages.of_old(earlier.ultimate), ages.of_new(earned_shares(earned, new.grid))
    before = ages.of_old(earned_shares(plan.earned, old.grid))
    kept = np.divide(before, now, out=1.0 * ages.shared, where=now > 0)

    def whole(amounts: FloatArray) -> FloatArray:
        return np.divide(amounts, kept, out=0 * kept, where=kept > 0)

    with collect_caveats(quiet=True) as caught:
        try:
            then = book(plan, old)
        except TriangleError as error:
            warn(
                "The earlier review no longer runs, so experience cannot be told apart, and the "
                f"whole change in its origins counts under assumptions. The reason: {error}"
            )
            unknown = np.where(ages.shared, np.nan, 0.0)
            figures = opening, 0 * opening, unknown, kept, whole(opening)
            return Baseline(ages.origins, ages.dropped, *figures, {}, tuple(caught))
        again = ages.of_old(then.figures.ultimate)
        check_repeats(opening, again, "The difference counts under assumptions.")
        corrected, seen = _corrected(then, new, past)
        restated = ages.shared * (ages.of_old(corrected.figures.ultimate) - again)
        emergence = _emergence(then, corrected.data, new, ages)
        try:
            carried = ages.of_new(_carried(earlier, then, new, earned))
        except TriangleError as error:
            warn(
                "Last time's judgements cannot be applied to the new data, so experience is only "
                f"what was paid beyond the expected. The reason: {error}"
            )
            surprise = np.nan_to_num(np.subtract(*emergence["paid"])) if emergence else 0.0
            carried = whole(again + restated + surprise)
        if ages.dropped:
            note(
                f"{listing(map(show, ages.origins[: ages.dropped]))} has left the data, which "
                "counts as negative new exposure."
            )
    return Baseline(
        origins=ages.origins,
        gone=ages.dropped,
        opening=opening,
        experience=np.where(ages.shared, kept * carried - again, 0.0),
        restated=np.where(ages.shared & ~np.bool_(seen), np.nan, restated),
        kept=kept,
        # What the same judgements and data no longer give is a change of method.
        carried=carried + whole(opening - again),
        emergence=emergence,
        caveats=tuple(caught),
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
    """Return the earlier review on the history that is now reported, and if that can be seen."""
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


def _carried(earlier: RecordedSegment, then: Booking, new: Segment, earned: Earned) -> FloatArray:
    values = copy.deepcopy(earlier.values)
    apply(changes_of(carry(then, new, earned)), values)
    plan = plan_of(values).segments[then.plan.name].model_copy(update={"earned": earned})
    return np.asarray(book(plan, new).figures.ultimate)
