"""Running a review: each segment is read and booked, here or through an executor, and then added up.

A segment that fails does not stop the others, but the review then has no total.
"""

from __future__ import annotations

import datetime
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._document import software_versions
from triangle_glm._files import write_atomically
from triangle_glm._parallel import run_all
from triangle_glm.errors import (
    DataError,
    TriangleError,
    collect_caveats,
    listing,
    note,
    notes_in,
    ranked,
    relay,
    silenced,
    warn,
    warnings_in,
)
from triangle_glm.models.manual import empty_segment
from triangle_glm.readers.curves import read_curve
from triangle_glm.reserves import ReserveSample
from triangle_glm.reserves.simulation import discounting_too
from triangle_glm.review import change
from triangle_glm.review.booking import Booking, MethodResult, book
from triangle_glm.review.close import Close
from triangle_glm.review.data import (
    Data,
    Files,
    Folders,
    check_new_review,
    path_of,
    read_text,
    stamp_of,
)
from triangle_glm.review.draft import draft
from triangle_glm.review.reconcile import Reconciliation, reconcile, repeated
from triangle_glm.review.record import Record, RecordedSegment
from triangle_glm.review.results import (
    ReviewResult,
    SegmentResult,
    prepare_packs,
    ranked_warnings,
    record_json,
)
from triangle_glm.review.schema import DataPlan, Plan, SegmentPlan, plan_of
from triangle_glm.review.syntax import (
    MAX_BYTES,
    ReviewError,
    dotted,
    errors_at,
    parse,
    warn_of_first,
)
from triangle_glm.triangles.segment import Segment

# The argument previous=: an earlier review, as the path of its record or as its results.
Previous = str | os.PathLike[str] | ReviewResult | Record | None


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

    @classmethod
    def draft(
        cls,
        file: str | os.PathLike[str],
        output: str | os.PathLike[str] | None = None,
        *,
        force: bool = False,
        **hints: Any,
    ) -> Review:
        """Draft a review of a file of claims, as ``triangle-glm review init`` does.

        Parameters
        ----------
        file : path
        output : path, optional
            Where to write the review file. Without it nothing is written: the draft is in
            ``text``, and runs as if it stood beside the data.
        force : bool
            Whether to replace a review file that is at ``output``.
        **hints
            ``cumulative`` and any other keywords of `read_segment`, and the four that follow. The
            error for an ambiguous file asks for those that it needs.

            - ``by``: columns, for a segment of each group of rows.
            - ``premium``: a file of premiums by origin, and by line if there are several.
            - ``leave_out``: the names of classes that are not to be added.
            - ``distinct``: True if the tables are separate classes, although that does not show.
              Even then a class is never added to its own net or ceded amounts.

        Notes
        -----
        A table that is a copy, a running sum or a sum of others, to rounding, is named in the draft's
        ``leave_out`` with the reason, and so is one that the hints pass over. One that may repeat
        others in another way is asked about, and no draft is written: an earlier valuation, a part, an
        inflated copy, or a column or sheet that names no class. A table that names no measure is
        taken as paid, with a warning.

        A class that cannot be read or has no paid amounts is marked ``CHECK``, and fails the total
        until it is mended. So does one with claims only in its latest origin, unless it is below 0.1%
        of the file: that is booked with no IBNR, and a warning.

        Dated transactions get annual origins and quarterly development. If they have claim numbers,
        a comment offers a split into attritional and large claims.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> file = small_review().with_name("motor.csv")
        >>> _ = file.write_text("AY,Age,Paid\\n2022,1,40\\n2022,2,70\\n2022,3,77\\n"
        ...                     "2023,1,50\\n2023,2,85\\n2024,1,55")
        >>> review = tg.Review.draft(file, file.with_name("first.toml"), cumulative=True)
        >>> review.path.exists(), list(review.plan.segments)
        (True, ['motor'])
        """
        path = output or Path(file).with_name("review.toml")
        review = cls(draft(file, path, **hints), path)
        return review._written(output, review.inputs[1:], force)

    def roll(
        self,
        data: str | os.PathLike[str] | Mapping[str, Any],
        output: str | os.PathLike[str] | None = None,
        *,
        as_of: str | None = None,
        valued_at: str | None = None,
        previous: Previous = None,
        allow_data: Folders = None,
        force: bool = False,
    ) -> Review:
        """Carry this review to new data, as ``triangle-glm review roll`` does.

        The head of the new review's ``text`` lists what became of each judgement. A new line of
        business, and anything that stops the new review from running, is also warned of.

        Parameters
        ----------
        data : path or dict
            The new file; a folder with files of the old names; or new files by the name of a
            segment or of an old file.
        output : path, optional
            Where to write the new review file. Without it nothing is written, and the new review
            runs as if it stood beside this one.
        as_of, valued_at : str, optional
            For the new data. The old dates are never kept.
        previous : path or ReviewResult, optional
            This review's record, which supplies the old data if their files have been replaced.
        allow_data : path or list of paths, optional
            Folders from which the old data may be read, besides the review's own.
        force : bool
            Whether to replace a review file that is at ``output``.

        Notes
        -----
        Premiums are read from the file of their old name beside the new claims, or else from the old
        file, unless ``data`` names another. ``leave_out`` follows the new files, and loses any entry
        that no longer names anything. A file of format 1 becomes one of format 2 with the same total.

        An entry for the ``latest`` origins moves with the data, and one that lists ``origins`` stays.
        A list of shares, or a pattern with a tail factor beside it, is rewritten as factors to
        ultimate. Over four quarters ``tail_from`` and ``tail_attach`` go from 24 months to 27, 30, 33
        and back to 24. Earned shares that cannot be moved become ``earned = []``, and their segment
        fails until it has new ones.

        No figure depends on the key ``rolled``. It goes once the selected factors are at the data's
        own ages again. A tail curve is fitted again, so one that does not suit the book shows as
        experience.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> file = small_review()
        >>> rolled = tg.Review.load(file).roll(file.with_name("motor.csv"))
        >>> rolled.text.splitlines()[0]
        '#> Rolled forward from q4.toml.'
        """
        from triangle_glm.review.roll import roll

        path = output or self.path.with_name("rolled.toml")
        dates = {"as_of": as_of, "valued_at": valued_at}
        rolled = roll(self, data, path, previous=previous, allow_data=allow_data, **dates)
        for found in [*(x for x in rolled.carried if x.kind == "new"), *rolled.errors]:
            warn(str(found))
        return rolled.review._written(output, rolled.inputs, force)

    def _written(self, output: Any, inputs: Iterable[Path], force: bool) -> Review:
        if output is not None:
            check_new_review(output, inputs, force=force)
            write_atomically(output, self.text.encode())
        return self

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The review file and the files of its data."""
        files = (path_of(file, self.path.parent) for file in dict.fromkeys(self.plan.files))
        return (self.path, *dict.fromkeys(files))

    def run(
        self,
        *,
        previous: Previous = None,
        allow_data: Folders = None,
        sources: Mapping[str, Any] | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        simulate: bool = True,
        reuse: ReviewResult | None = None,
        for_report: bool = False,
    ) -> ReviewResult:
        """Fit every method, make the selections and add them up.

        A segment that fails does not stop the others. It is warned of, and there is then no total.
        Nor is there one if some data are in no segment and not in ``leave_out``, or are in two,
        or if segments are named as one class gross and net.

        Warnings come with the most money at stake first, and one that has no amount counts as 5% of
        its segment's reserve. The first 20 are raised, and the result and its packs have them all.

        Parameters
        ----------
        previous : path or ReviewResult, optional
            An earlier review's record, with which to explain the change in ultimates.
        allow_data : path or list of paths, optional
            Folders from which data may be read, besides the review's own.
        sources : dict, optional
            Tables to read in place of some files, as ``{"claims.csv": table}``; see `read_segment`.
        executor : concurrent.futures.Executor, optional
            Runs the segments in parallel. The files are still read here, each once.
        progress : bool, optional
            Whether to show a progress bar; by default in a terminal.
        simulate : bool
            False leaves out the file's ``draws``.
        reuse : ReviewResult, optional
            The results of this review before an edit. Only what has changed is done again.
        for_report : bool
            Whether to make the packs' checks and sensitivities with each segment, and so in the
            ``executor``. Otherwise the first `ReviewResult.report` makes them.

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
        plans = list(self.plan.data.values())
        # With these the one scan of a file also has the columns that only leave_out names.
        left = [DataPlan.of(x.file, {"where": x.where}) for x in self.plan.leave_out]
        files = Files(self.path.parent, plans + left, allow_data, sources)
        named = {files.identity(x): x for plan in plans for x in plan.files if not self._record}
        for file in sources or ():
            if files.identity(file) not in named:
                known = listing(named.values()) or "none, since it is a record"
                raise DataError(f"The review reads no file {file} for sources=. It reads {known}.")
        draws = self.plan.draws if simulate else None
        result = self._run_on(
            files, draws, record_of(previous), reuse, executor, progress, for_report
        )
        _warn_of(result)
        return result

    def _run_on(
        self,
        files: Files,
        draws: int | None = None,
        previous: Record | None = None,
        reuse: ReviewResult | None = None,
        executor: Executor | None = None,
        progress: bool | None = False,
        for_report: bool = False,
    ) -> ReviewResult:
        curves = dict(self._record.curves) if self._record else {}

        def rates(file: str) -> list[float]:
            if self._record is None:
                stamp_of(path := files.path(file))
                curves[file] = read_curve(path).tolist()
            return curves[file]

        plan = self.plan.with_curves(rates)
        earlier = {} if previous is None else previous.segments
        # A manual reserve with no data is valued when the others are, so it comes after them.
        order = sorted(plan.segments.values(), key=lambda x: x.data is None)
        data: dict[str, Data | ReviewError] = {}

        def jobs() -> Iterator[tuple[SegmentJob, bool]]:
            """Read one segment at a time, while any workers book those before it."""
            for own in order:
                done = None if reuse is None else reuse.segments.get(own.name)
                data[own.name] = self._data(own, files, done, data.values())
                job = self._job(own, data[own.name], draws, previous)
                if reuse and done and done.data is job.data:
                    job = job.reusing(done, reuse.plan, same_previous=previous is reuse.previous)
                yield job.with_past(files), for_report

        done = run_all(
            SegmentJob.run, jobs(), executor, progress=progress, unit="segments", count=len(order)
        )
        by_name = {x.name: x for x in done}
        result = ReviewResult(
            plan=plan,
            path=self.path,
            text=self.text,
            segments={name: by_name[name] for name in plan.segments},
            previous=previous,
            gone={
                name: change.of_whole_segment("gone", x.origins, x.figures.ultimate)
                for name, x in earlier.items()
                if name not in by_name
            },
            inputs=(*self.inputs, *([previous.path] if previous and previous.path else ())),
            versions=dict(software_versions()),
            date=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            reconciled=self._reconciled(files, data, reuse),
            curves=curves,
            record=self._record,
        )
        return _added_up(result)

    def _reconciled(
        self, files: Files, found: dict[str, Data | ReviewError], reuse: ReviewResult | None
    ) -> Reconciliation:
        """Account for the data, unless a record or the result before an edit already does."""
        if self._record is not None:
            return self._record.reconciliation
        plan = self.plan
        if reuse and reuse.plan.leave_out == plan.leave_out:
            before = {
                k: (x.data, x.plan.ceded, x.plan.distinct)
                for k, x in reuse.segments.items()
                if x.plan.data
            }
            if before == {
                k: (found[k], x.ceded, x.distinct) for k, x in plan.segments.items() if x.data
            }:
                return reuse.reconciled
        read = {name: x.segment for name, x in found.items() if isinstance(x, Data)}
        if not read.keys() >= plan.data.keys():
            return Reconciliation()
        ceded = {name: x for name, x in plan.data.items() if plan.segments[name].ceded}
        accounted = reconcile(files, plan.data, plan.leave_out, read, ceded)
        # Recoveries need not cover a file, but two of them must not read the same amounts either.
        accounted.errors += [x for x in reconcile(files, ceded).errors if x.key[0] == "segments"]
        accounted.errors = accounted.errors or [
            *repeated(plan, {x: read[x] for x in plan.data if x not in ceded})
        ]
        return accounted

    def _job(
        self,
        plan: SegmentPlan,
        data: Data | ReviewError,
        draws: int | None,
        previous: Record | None,
    ) -> SegmentJob:
        return SegmentJob(
            plan,
            data,
            simulation=(draws, self.plan.seed) if draws and plan.uncertainty else None,
            reweighted=self.plan.has_reinsurance or self.plan.ifrs17 is not None,
            runs_off=self.plan.solvency2 is not None and not plan.ceded,
            compared=previous is not None,
            earlier=previous.segments.get(plan.name) if previous else None,
            recorded=self._record.segments[plan.name] if self._record else None,
        )

    def _data(
        self, plan: SegmentPlan, files: Files, done: SegmentResult | None, others: Iterable[Any]
    ) -> Data | ReviewError:
        """Return a segment's data, or why there are none. ``done`` is its result before an edit."""
        try:
            with errors_at((*plan.key, "manual" if plan.data is None else "data")):
                if self._record is not None:
                    saved = self._record.segments[plan.name]
                    return Data(saved.data, saved.data_warnings)
                if plan.data is not None:
                    same = done and done.plan.data == plan.data
                    return files.read(plan.data, done.data if done and same else None)
                grids = [x.segment.grid for x in others if isinstance(x, Data)]
                if not (plan.manual and grids):
                    raise DataError(
                        "It takes its valuation from a segment with data, and none was read."
                    )
                return Data(empty_segment(plan.manual.spec["origin"], grids))
        except ReviewError as error:
            return error

    def __repr__(self) -> str:
        return f"<Review {self.plan.title!r} of {listing(self.plan.segments)}: call .run()>"


def record_of(previous: Previous) -> Record | None:
    if isinstance(previous, ReviewResult):
        return Record(record_json(previous))
    return previous if isinstance(previous, Record | None) else Record.load(previous)


def _warn_of(result: ReviewResult) -> None:
    """Raise the failures, and then the warnings with the most money at stake."""
    for error in result.errors:
        warn(f"The review has no total. {error}", topic="failed", stake=math.inf)
    found = [x if name is None else x.at(name) for name, x in ranked_warnings(result)]
    warn_of_first(found, "with their segments, in the pack and in the JSON")


# The work on each segment, and their sum


@dataclass(frozen=True)
class SegmentJob:
    """The work on one segment, with any parts of an earlier result that can be reused.

    Attributes
    ----------
    data : Data, or the ReviewError that came in its place
    simulation : tuple or None
        The number of draws and the review's seed, if it is to be simulated.
    reweighted : bool
        Whether the close will take the net part of those draws, or their present value.
    runs_off : bool
        Whether the risk margin will need the years in which its error emerges.
    compared : bool
        Whether there is a previous review. ``earlier`` is this segment in it, if it was there.
    recorded : RecordedSegment or None
        The saved segment, when it is a record that is being run.
    past : Segment or None
        Its file read up to the earlier valuation, where only that shows a restatement.
    methods : tuple of MethodResult
        Those from before an edit, which are reused where their keys are unchanged.
    baseline : Baseline or None
        That from before an edit.
    done : SegmentResult or None
        The whole result from before an edit that did not concern it.
    """

    plan: SegmentPlan
    data: Data | ReviewError
    simulation: tuple[int, int] | None
    reweighted: bool
    runs_off: bool
    compared: bool
    earlier: RecordedSegment | None
    recorded: RecordedSegment | None
    past: Segment | None = None
    methods: tuple[MethodResult, ...] = ()
    baseline: change.Baseline | None = None
    done: SegmentResult | None = None

    def reusing(self, done: SegmentResult, before: Plan, *, same_previous: bool) -> SegmentJob:
        """Return the job with what is still valid of a result on the same data."""
        drawn = done.sample and (before.draws, before.seed)
        # Unlike ==, repr tells 1 from true, and notices a new order of the methods.
        unchanged = drawn == self.simulation and repr(self.plan) == repr(done.plan)
        if done.booking and unchanged and same_previous:
            return replace(self, done=done, baseline=done.baseline)
        baseline = done.baseline if same_previous and self.plan.earned == done.plan.earned else None
        return replace(self, methods=done.booking.fits if done.booking else (), baseline=baseline)

    def with_past(self, files: Files) -> SegmentJob:
        """Return the job with its ``past``, if a baseline is still to be worked out from its file."""
        plan, data = self.plan.data, self.data
        if self.baseline or self.recorded or not (self.earlier and plan and isinstance(data, Data)):
            return self
        return replace(self, past=change.past_of(plan, files, self.earlier, data.segment))

    def run(self, for_report: bool) -> SegmentResult:
        """Book the segment. A failure is returned as the result's ``error``."""
        result = self.done or self._booked()
        if for_report:
            prepare_packs(result)
        return result

    def _booked(self) -> SegmentResult:
        plan, data = self.plan, self.data
        if isinstance(data, ReviewError):
            return SegmentResult(plan, error=data)
        with collect_caveats(quiet=True) as caught:
            relay(data.caveats)
            try:
                with errors_at(plan.key):
                    booking = book(plan, data.segment, self.methods)
                    relay(booking.caveats)
                    if self.recorded is not None:
                        _check_record(self.recorded, booking)
                    if source := booking.uncertainty:
                        # The close needs these, which are kept, and are worth a worker's time.
                        with silenced():
                            _ = booking.booked.se, self.runs_off and source.emerging
                    sample = self.simulation and self._sample(booking, *self.simulation)
            except ReviewError as error:
                return SegmentResult(plan, data, error=error, caveats=tuple(caught))
            baseline, moved = self._change(booking)
        caveats = (*ranked(warnings_in(caught), booking.total.reserve), *notes_in(caught))
        return SegmentResult(plan, data, booking, None, sample, baseline, moved, caveats)

    def _sample(self, booking: Booking, draws: int, seed: int) -> ReserveSample:
        """Draw once, and keep only the sums that the close needs, since they fill the memory."""
        with discounting_too(booking.discounted.basis.discount if self.reweighted else None):
            sample: Any = booking.simulate(draws, seed)
        kept = sample.uncertainty if self.reweighted else sample.uncertainty.keeping_totals_only()
        return sample.replace(uncertainty=kept)

    def _change(self, now: Booking) -> tuple[change.Baseline | None, change.SegmentChange | None]:
        """Analyse the change in ultimates since the previous review, if there is one."""
        if not self.compared:
            return None, None
        if self.earlier is None:
            note("The previous review had no segment of this name, so all of it is new exposure.")
            return None, change.of_whole_segment(
                "added", now.data.grid.origins, now.figures.ultimate
            )
        try:
            with errors_at(()):
                baseline = self.baseline or change.baseline(self.earlier, now, self.past)
        except TriangleError as error:
            warn(
                f"There is no comparison with the previous review: {error} In the movement, any "
                "interest on this segment counts as a change of estimate."
            )
            return None, None
        relay(baseline.caveats)
        return baseline, baseline.change_to(now)


def _check_record(recorded: RecordedSegment, now: Booking) -> None:
    """Warn if this release does not give a record's ultimates, or else its present value."""
    change.check_repeats(
        recorded.figures.ultimate, now.figures.ultimate, "These are today's figures."
    )
    then, present = recorded.figures.discounted.sum(), now.total.discounted
    if np.isclose(recorded.figures.reserve.sum(), now.total.reserve) and not np.isclose(
        then, present
    ):
        warn(
            f"The record's present value is {then:,.0f}. This release assumes other payment dates "
            f"for the same reserve, and gives {present:,.0f}.",
            stake=then - present,
        )


def _added_up(result: ReviewResult) -> ReviewResult:
    """Give a result the sum of its segments, or the reasons why they cannot be added."""
    plan, segments, faults = result.plan, result.segments, result.reconciled.errors
    errors = [x.error for x in segments.values() if x.error is not None]
    if errors := errors + (faults if plan.format_version > 1 else []):
        return replace(result, errors=tuple(errors))
    bookings = {name: x.booking for name, x in segments.items() if x.booking is not None}
    samples = {name: x.sample for name, x in segments.items() if x.sample is not None}

    with collect_caveats(quiet=True) as caught:
        for fault in faults:
            warn(f"In format 2 this review would have no total. {fault}", topic="unreconciled")
        for entry in result.reconciled.unused:
            warn(f"{dotted(entry.key)} names no unread claims. Correct or delete it.", stake=0)
        try:
            close = Close(plan, bookings, samples)
        except ReviewError as error:
            return replace(result, errors=(error,))
    return replace(result, close=close, caveats=tuple(caught))
