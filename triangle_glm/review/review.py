"""A review file, ready to run."""

from __future__ import annotations

import datetime
import math
import os
import platform
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from triangle_glm import __version__
from triangle_glm._parallel import run_all
from triangle_glm.errors import at_stake, listing, warn
from triangle_glm.review import change, keys
from triangle_glm.review.data import Data, Files, path_of, read_text
from triangle_glm.review.exporting import record_json
from triangle_glm.review.keys import ReviewError, blamed_on
from triangle_glm.review.plan import SegmentPlan, plan_of
from triangle_glm.review.record import Record
from triangle_glm.review.restating import past_of
from triangle_glm.review.results import ReviewResult, SegmentResult
from triangle_glm.review.running import Job, add_up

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
        What the file says, once checked.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import triangle_glm as tg
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> tg.datasets.load("uk_motor").to_csv(folder / "motor.csv")
    >>> text = '''
    ... format_version = 1
    ... [segments.motor]
    ... data = { file = "motor.csv", cumulative = true }
    ... methods.paid_cl = { model = "mack" }
    ... '''
    >>> round(tg.Review(text, folder / "q4.toml").run().total.reserve)
    28656
    """

    def __init__(self, text: str, path: str | os.PathLike[str]) -> None:
        self.text, self.path = text, Path(os.path.expanduser(path)).absolute()
        self.plan = plan_of(keys.parse(text))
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
            return cls(read_text(file, keys.MAX_BYTES), file)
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
        previous: Any = None,
        allow_data: Any = None,
        executor: Any = None,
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
        done = run_all(Job.run, [(x,) for x in jobs], executor, progress=progress, unit="segments")
        segments = dict(zip(plan.segments, done, strict=True))
        earlier = {} if previous is None else previous.segments
        result = ReviewResult(
            plan=plan,
            path=self.path,
            text=self.text,
            segments=segments,
            previous=previous,
            gone={name: change.gone(x) for name, x in earlier.items() if name not in segments},
            inputs=(*self.inputs, *([previous.path] if previous and previous.path else ())),
            versions=dict(_versions()),
            date=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            **add_up(plan, segments)._asdict(),
        )
        _warn_of(result)
        return result

    def _job(
        self,
        plan: SegmentPlan,
        files: Files,
        draws: int | None,
        previous: Record | None,
        reuse: ReviewResult | None,
    ) -> Job:
        done = None if reuse is None else reuse.segments.get(plan.name)
        data: Data | ReviewError
        try:
            with blamed_on((*plan.key, "data")):
                data = self._data(plan, files, done)
        except ReviewError as error:
            data = error
        earlier = None if previous is None else previous.segments.get(plan.name)
        recorded = None if self._record is None else self._record.segments[plan.name]
        job = Job(
            plan, data, draws, self.plan.seed, previous is not None, earlier, recorded=recorded
        )
        if reuse and done and data is done.data:
            job = self._reusing(job, done, reuse, same_previous=previous is reuse.previous)
        if earlier and job.baseline is None and isinstance(data, Data) and data.file:
            job = replace(job, past=past_of(plan.data, files, earlier, data.segment))
        return job

    def _reusing(
        self, job: Job, done: SegmentResult, reuse: ReviewResult, *, same_previous: bool
    ) -> Job:
        """Give a job whatever of its work has been done on the same data."""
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
        if done and done.data and done.plan.data == plan.data and files.holds(plan.data, done.data):
            return done.data
        return files.read(plan.data)

    def __repr__(self) -> str:
        return f"<Review {self.plan.title!r} of {listing(self.plan.segments)}: call .run()>"


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "pandas", "statsmodels")}
    return {"triangle_glm": __version__, "python": platform.python_version(), **libraries}


def _warn_of(result: ReviewResult) -> None:
    """Raise the failures, and then the warnings with the most money at stake."""
    for error in result.errors:
        warn(f"The review has no total. {error}", topic="failed", stake=math.inf)
    reserves = {k: x.total.reserve if x.booking else 0.0 for k, x in result.segments.items()}
    parts = [(f"{k}: ", reserves[k], x.caveats) for k, x in result.segments.items()]
    found = [
        (at_stake(caveat, reserve), place + caveat, caveat.topic)
        for place, reserve, caveats in [*parts, ("", sum(reserves.values()), result.caveats)]
        for caveat in caveats
        if caveat.kind == "warning"
    ]
    if result.gone:
        text = (
            f"The previous review also had {listing(result.gone)}, which counts as negative new "
            "exposure. If it was only renamed, give it its old name."
        )
        found.append((abs(sum(x.total.opening for x in result.gone.values())), text, None))
    found.sort(key=lambda warning: -warning[0])
    for stake, text, topic in found[:_MOST_WARNINGS]:
        warn(text, topic=topic, stake=stake)
    if rest := len(found[_MOST_WARNINGS:]):
        where = "with their segments, in the pack and in the JSON"
        warn(f"{rest:,} more warnings, with less at stake, are {where}.", stake=0)
