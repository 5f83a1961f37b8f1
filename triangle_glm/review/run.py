"""Running a review: each segment is read and booked, here or through an executor, and then added up.

A segment that fails does not stop the others, but the review then has no total.
"""

from __future__ import annotations

import datetime
import math
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._document import software_versions
from triangle_glm._parallel import run_all
from triangle_glm.errors import (
    TriangleError,
    collect_caveats,
    listing,
    note,
    notes_in,
    ranked,
    relay,
    warn,
    warnings_in,
)
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.combine import combine
from triangle_glm.review import change
from triangle_glm.review.booking import Booking, MethodResult, book
from triangle_glm.review.data import Data, Files, Folders, path_of, read_text
from triangle_glm.review.record import Record, RecordedSegment
from triangle_glm.review.results import ReviewResult, SegmentResult, ranked_warnings, record_json
from triangle_glm.review.schema import SegmentPlan, plan_of
from triangle_glm.review.syntax import MAX_BYTES, ReviewError, errors_at, parse
from triangle_glm.triangles.segment import Segment

_MOST_WARNINGS = 20


class Review:
    """Every judgement of a reserve review: the data, the methods, the weights and the reasons.

    Open a file with `load`. The manual's page on the review file lists its keys.

    Parameters
    ----------
    text : str
        The file's TOML.
    path : path
        Where the file is, or would be. The paths of its data count from there.

    Attributes
    ----------
    text, path
    plan
        The file's keys, once checked.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import triangle_glm as tg
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> tg.datasets.load("uk_motor").to_csv(folder / "motor.csv")
    >>> text = '''
    ... format_version = 2
    ... [segments.motor]
    ... data = { file = "motor.csv", cumulative = true }
    ... methods.paid_cl = { model = "mack" }
    ... '''
    >>> round(tg.Review(text, folder / "q4.toml").run().total.reserve)
    28656
    """

    def __init__(self, text: str, path: str | os.PathLike[str]) -> None:
        self.text, self.path = text, Path(os.path.expanduser(path)).absolute()
        self.plan = plan_of(parse(text))
        self._record: Record | None = None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Review:
        """Read and check a review file, or a saved record, which then runs on its own data.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> file = small_review()
        >>> tg.Review.load(file)
        <Review 'Reserve review' of motor: call .run()>
        """
        file = Path(os.path.expanduser(path))
        if file.suffix.lower() != ".json":
            return cls(read_text(file, MAX_BYTES), file)
        record = Record.load(file)
        review = cls(record.text, file)
        review._record = record
        return review

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The review file and the files of its data."""
        files = (path_of(x.data, self.path.parent) for x in self.plan.segments.values())
        return tuple(dict.fromkeys([self.path, *files]))

    def run(
        self,
        *,
        previous: str | os.PathLike[str] | ReviewResult | Record | None = None,
        allow_data: Folders = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        simulate: bool = True,
        reuse: ReviewResult | None = None,
    ) -> ReviewResult:
        """Fit every method, make the selections and add them up.

        A segment that fails does not stop the others. It is warned of, and there is then no total.

        Parameters
        ----------
        previous : path or ReviewResult, optional
            An earlier review's record, with which to explain the change in ultimates.
        allow_data : path or list of paths, optional
            Folders from which data may be read, besides the review's own.
        executor : concurrent.futures.Executor, optional
            Runs the segments in parallel.
        progress : bool, optional
            Whether to show a progress bar; by default in a terminal.
        simulate : bool
            False leaves out the file's ``draws``.
        reuse : ReviewResult, optional
            The results of this review before an edit. Only what has changed is done again.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> file = small_review()
        >>> before = tg.Review.load(file).run()
        >>> tailed = tg.Review(file.read_text() + "tail = 1.01", file)
        >>> change = tailed.run(previous=before).change
        >>> round(change.assumptions / change.opening, 6), change.experience
        (0.01, 0.0)
        """
        if isinstance(previous, ReviewResult):
            previous = Record.of(record_json(previous))
        elif not isinstance(previous, Record | None):
            previous = Record.load(previous)
        plan = self.plan
        files = Files(self.path.parent, (own.data for own in plan.segments.values()), allow_data)
        draws = plan.draws if simulate else None
        jobs = [self._job(own, files, draws, previous, reuse) for own in plan.segments.values()]
        done = run_all(
            SegmentJob.run, [(x,) for x in jobs], executor, progress=progress, unit="segments"
        )
        segments = dict(zip(plan.segments, done, strict=True))
        earlier = {} if previous is None else previous.segments
        result = ReviewResult(
            plan=plan,
            path=self.path,
            text=self.text,
            segments=segments,
            previous=previous,
            gone={
                name: change.of_dropped_segment(x)
                for name, x in earlier.items()
                if name not in segments
            },
            inputs=(*self.inputs, *([previous.path] if previous and previous.path else ())),
            versions=dict(software_versions()),
            date=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        )
        result = _added_up(result)
        _warn_of(result)
        return result

    def _job(
        self,
        plan: SegmentPlan,
        files: Files,
        draws: int | None,
        previous: Record | None,
        reuse: ReviewResult | None,
    ) -> SegmentJob:
        done = None if reuse is None else reuse.segments.get(plan.name)
        data: Data | ReviewError
        try:
            with errors_at((*plan.key, "data")):
                data = self._data(plan, files, done)
        except ReviewError as error:
            data = error
        earlier = None if previous is None else previous.segments.get(plan.name)
        recorded = None if self._record is None else self._record.segments[plan.name]
        job = SegmentJob(
            plan, data, draws, self.plan.seed, previous is not None, earlier, recorded=recorded
        )
        if reuse and done and data is done.data:
            job = self._reusing(job, done, reuse, same_previous=previous is reuse.previous)
        if earlier and job.baseline is None and isinstance(data, Data) and data.file:
            job = replace(job, past=change.past_of(plan.data, files, earlier, data.segment))
        return job

    def _reusing(
        self, job: SegmentJob, done: SegmentResult, reuse: ReviewResult, *, same_previous: bool
    ) -> SegmentJob:
        """Give a job the parts of an earlier result, on the same data, that are still valid."""
        if same_previous and job.plan.earned == done.plan.earned:
            job = replace(job, baseline=done.baseline)
        # Unlike ==, this tells 1 from true, and notices a new order of the methods.
        if repr(job.plan) != repr(done.plan):
            return replace(job, methods=done.booking.fits if done.booking else ())
        same_draws = (self.plan.draws, self.plan.seed) == (reuse.plan.draws, reuse.plan.seed)
        return replace(job, booking=done.booking, sample=done.sample if same_draws else None)

    def _data(self, plan: SegmentPlan, files: Files, done: SegmentResult | None) -> Data:
        if self._record is not None:
            saved = self._record.segments[plan.name]
            return Data(saved.data(), caveats=saved.data_warnings)
        if (
            done
            and done.data
            and done.plan.data == plan.data
            and files.is_current(plan.data, done.data)
        ):
            return done.data
        return files.read(plan.data)

    def __repr__(self) -> str:
        return f"<Review {self.plan.title!r} of {listing(self.plan.segments)}: call .run()>"


def _warn_of(result: ReviewResult) -> None:
    """Raise the failures, and then the warnings with the most money at stake."""
    for error in result.errors:
        warn(f"The review has no total. {error}", topic="failed", stake=math.inf)
    found = ranked_warnings(result)
    for name, caveat in found[:_MOST_WARNINGS]:
        warn(caveat if name is None else caveat.at(name))
    if rest := len(found[_MOST_WARNINGS:]):
        where = "with their segments, in the pack and in the JSON"
        warn(f"{rest:,} more warnings, with less at stake, are {where}.", stake=0)


# The work on each segment, and their sum


@dataclass(frozen=True)
class SegmentJob:
    """The work on one segment, with any parts of an earlier result that can be reused.

    Attributes
    ----------
    data : Data, or the ReviewError that came in its place
    compared : bool
        Whether there is a previous review. ``earlier`` is this segment in it, if it was there.
    methods : tuple of MethodResult
        Those of an earlier plan, which are reused where their keys are unchanged.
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
        """Book the segment. A failure is returned as the result's ``error``."""
        plan, data = self.plan, self.data
        if isinstance(data, ReviewError):
            return SegmentResult(plan, error=data)
        with collect_caveats(quiet=True) as caught:
            relay(data.caveats)
            try:
                with errors_at(plan.key):
                    booking = self.booking or book(plan, data.segment, self.methods)
                    relay(booking.caveats)
                    if self.recorded is not None:
                        _check_record(self.recorded, booking)
                    sample = self.sample
                    if sample is None and self.draws and booking.uncertainty:
                        sample = booking.simulate(self.draws, self.seed)
            except ReviewError as error:
                return SegmentResult(plan, data, error=error, caveats=tuple(caught))
            baseline, moved = self._change(booking)
        caveats = (*ranked(warnings_in(caught), booking.total.reserve), *notes_in(caught))
        return SegmentResult(plan, data, booking, None, sample, baseline, moved, caveats)

    def _change(self, now: Booking) -> tuple[change.Baseline | None, change.SegmentChange | None]:
        """Analyse the change in ultimates since the previous review, if there is one."""
        if not self.compared:
            return None, None
        if self.earlier is None:
            note("The previous review had no segment of this name, so all of it is new exposure.")
            return None, change.of_new_segment(now)
        try:
            with errors_at(()):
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


def _present(booking: Booking) -> Reserve:
    """Among segments that are discounted, one that has no rate counts at a rate of zero."""
    return booking.discounted if booking.discounted.discounted else booking.booked.discount(0)


def _added_up(result: ReviewResult) -> ReviewResult:
    """Give a result the sum of its segments, or the reasons why they cannot be added."""
    plan, segments = result.plan, result.segments
    if errors := tuple(x.error for x in segments.values() if x.error is not None):
        return replace(result, errors=errors)
    bookings = {name: x.booking for name, x in segments.items() if x.booking is not None}
    samples = {name: x.sample for name, x in segments.items() if x.sample is not None}

    def added(parts: dict[str, Any]) -> Any:
        return combine(parts, correlation=plan.correlation, seed=plan.seed)

    with collect_caveats(quiet=True) as caught:
        warn_of_overlaps({name: x.data for name, x in bookings.items()})
        try:
            with errors_at(("segments",)):
                booked = present = added({name: x.booked for name, x in bookings.items()})
                if any(x.discounted.discounted for x in bookings.values()):
                    present = added({name: _present(x) for name, x in bookings.items()})
                sample = added(samples) if len(samples) == len(segments) else None
        except ReviewError as error:
            return replace(result, errors=(error,))
    return replace(result, booked=booked, discounted=present, sample=sample, caveats=tuple(caught))


# Segments that overlap, so that a total would count the same claims twice


_GROSS = {"gross", "brut", "brutto", "bruto", "lordo"}
_PART_OF_GROSS = {"net", "netto", "neto", "retained", "ceded", "recoveries", "reinsurance", "ri"}


def warn_of_overlaps(segments: Mapping[str, Segment]) -> None:
    """Warn of segments that are copies, the sum of the rest, or gross and net of one class."""
    latest = {name: data.paid.arrays.latest for name, data in segments.items()}
    paid = {name: float(amounts.sum()) for name, amounts in latest.items() if amounts.any()}
    whole = sum(paid.values())

    if copies := _alike((name, segments[name].paid.arrays.cumulative.tobytes()) for name in paid):
        warn(
            f"{listing(copies[0])} have the same paid amounts, which the total counts each time. "
            "Check the data of each.",
            stake=paid[copies[0][0]],
        )
    elif len(paid) > 2 and (sums := [x for x in paid if abs(2 * paid[x] - whole) < 1e-6 * whole]):
        warn(
            f"{sums[0]} has paid as much as all the other segments together. If it is their sum, "
            "the total counts everything twice: take it out.",
            stake=paid[sums[0]],
        )

    words = {name: set(re.findall(r"[^\W_]+", name.lower())) for name in segments}
    classes = _alike(
        (name, frozenset(own - _GROSS - _PART_OF_GROSS)) for name, own in words.items()
    )
    for names in classes:
        if all(any(words[name] & basis for name in names) for basis in (_GROSS, _PART_OF_GROSS)):
            warn(
                f"{listing(names)} seem to be one class before and after reinsurance, and the total "
                "adds them up. Give each basis a review of its own.",
                stake=min(paid.get(name, 0.0) for name in names),
            )
            break


def _alike(marked: Iterable[tuple[str, Hashable]]) -> list[list[str]]:
    """Return the groups of names that share a mark."""
    groups = defaultdict(list)
    for name, mark in marked:
        groups[mark].append(name)
    return [names for names in groups.values() if len(names) > 1]
