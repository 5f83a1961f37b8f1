"""Next time's review file, from this one and the new data."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from triangle_glm._files import same_file
from triangle_glm.errors import DataError, listing, nearest, silenced
from triangle_glm.review.booking import book
from triangle_glm.review.carry import Carried, carry, carry_earned, changes_of
from triangle_glm.review.data import Files, Folders, path_of
from triangle_glm.review.draft import relative_path
from triangle_glm.review.edit import edited
from triangle_glm.review.record import Record
from triangle_glm.review.run import Review
from triangle_glm.review.schema import DataPlan, SegmentPlan
from triangle_glm.review.syntax import ReviewError, comment, errors_at
from triangle_glm.triangles.segment import Segment

# Starts the lines of the list at the head of a rolled file, which the next roll replaces.
_MARK = "#> "
_WORDS = {"lapsed": "NO LONGER APPLIES", "changed": "CHANGED", "check": "CHECK"}


class Rolled(NamedTuple):
    """The new review, the roll's effect on each judgement, and any errors that stop it running."""

    review: Review
    carried: list[Carried]
    errors: list[ReviewError]

    @property
    def files(self) -> list[Path]:
        """The new files of data."""
        review = self.review
        return [path_of(x.data, review.path.parent) for x in review.plan.segments.values()]

    @property
    def lines(self) -> list[str]:
        """The judgements by kind and then the errors, as the head of the new file lists them."""
        listed = [
            f"{word} {x}" for kind, word in _WORDS.items() for x in self.carried if x.kind == kind
        ]
        return listed + [f"DOES NOT RUN {error}" for error in self.errors]


def roll(
    review: Review,
    data: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    as_of: str | None = None,
    valued_at: str | None = None,
    previous: Record | None = None,
    allow_data: Folders = None,
) -> Rolled:
    """Carry a review to new data. Nothing is written.

    Parameters
    ----------
    data : path or mapping
        The new file; a folder with files of the old names; or a file for each segment.
    output : path
        Where the new review is to be kept.
    as_of, valued_at : str, optional
        For the new data. The old dates are never kept.
    previous : Record, optional
        Supplies the old data, if their files are gone or have been replaced.
    allow_data : path or list of paths, optional
        Folders other than the review's from which its old data may be read.
    """
    paths, dates = _new_files(review, data), {"as_of": as_of, "valued_at": valued_at}
    old_files = Files(review.path.parent, allowed=allow_data)
    new_files = Files(Path(), allowed=list(set(paths.values())))
    edits, carried, fresh, shares = [], [], {}, {}
    for name, plan in review.plan.segments.items():
        key = (*plan.key, "data")
        with silenced(), errors_at(key):
            then = book(plan, _old_data(plan, old_files, previous))
            later, dated = _later(plan, paths[name], dates)
            fresh[name] = new = _new_data(later, new_files, dated, key)
            shares[name] = moved = carry_earned(then, new)
            earned = plan.earned if moved is None else moved.value
            carried += [*dated, *_of_data(plan, then.data, new), *carry(then, new, earned)]
        edits.append(Carried((*key, "file"), "changed", "", relative_path(paths[name], output)))
    carried += _of_earned(review, shares)
    for table in review.plan.tables():
        carried += [
            Carried(x, "check", "This is the last valuation's.") for x in table.flagged_keys()
        ]
    unlisted = re.sub(rf"\A(?:{_MARK}.*\n)+(?:\r?\n)?", "", review.text)
    body = edited(unlisted, changes_of([*edits, *carried]))
    rolled = Rolled(Review(body, output), carried, [])
    for name, plan in rolled.review.plan.segments.items():
        try:
            with silenced():
                book(plan, fresh[name])
        except ReviewError as error:
            rolled.errors.append(error)
    lines = [f"Rolled forward from {review.path.name}.", *rolled.lines]
    head = "".join(comment(line, _MARK, "  ") for line in lines) + "\n"
    head = head.replace("\n", "\r\n") if "\r\n" in body else head
    return rolled._replace(review=Review(head + body, output))


def _of_earned(review: Review, edits: dict[str, Carried | None]) -> list[Carried]:
    """Edit the review's own ``earned`` for the segments that take it, if they agree."""
    plan = review.plan
    own = {name: x for name, x in edits.items() if x is not None}
    taking = [name for name, x in plan.segments.items() if "earned" not in x.model_fields_set]
    if taking and all(x in own and own[x].value == own[taking[0]].value for x in taking):
        shared = replace(own[taking[0]], key=("earned",))
        return [shared, *(x for name, x in own.items() if name not in taking)]
    return list(own.values())


def _new_files(review: Review, data: Any) -> dict[str, Path]:
    plans = review.plan.segments
    old = {name: path_of(plan.data, review.path.parent) for name, plan in plans.items()}
    if isinstance(data, Mapping):
        for name in data.keys() - plans.keys():
            raise DataError(f"The review has no segment {name!r}.{nearest(name, plans)}")
        if missing := [name for name in plans if name not in data]:
            raise DataError(
                f"No new data are named for {listing(missing)}. Add SEGMENT=FILE for each."
            )
        return {name: Path(os.path.expanduser(data[name])) for name in plans}
    new, first = Path(os.path.expanduser(data)), next(iter(old.values()))
    if new.is_dir():
        return {name: new / path.name for name, path in old.items()}
    if any(path != first and not same_file(path, first) for path in old.values()):
        raise DataError(
            f"The review reads several files: {listing(dict.fromkeys(x.name for x in old.values()))}. "
            "Give a folder that holds new ones of those names, or SEGMENT=FILE for each segment."
        )
    return dict.fromkeys(plans, new)


def _old_data(plan: SegmentPlan, files: Files, previous: Record | None) -> Segment:
    if previous is not None and plan.name in previous.segments:
        return previous.segments[plan.name].data()
    try:
        return files.read(plan.data).segment
    except DataError as error:
        raise DataError(
            f"{error} Rolling needs the old data too: restore them, or name the review's record "
            "with previous=."
        ) from error


def _later(plan: SegmentPlan, path: Path, dates: dict[str, Any]) -> tuple[DataPlan, list[Carried]]:
    """Return how to read the new file, and the edits of its dates."""
    data, edits = plan.data, []
    for name, date in dates.items():
        key, before = (*plan.key, "data", name), data.keywords.get(name)
        if date is not None:
            edits.append(Carried(key, "changed", f"The date is now {date}.", date))
        elif before is not None:
            text = f"{before} was the old valuation. If the new data need a date, add theirs."
            edits.append(Carried(key, "lapsed", text))
    keywords = {name: x for name, x in (data.keywords | dates).items() if x is not None}
    return DataPlan.of(str(path), keywords), edits


def _new_data(plan: DataPlan, files: Files, edits: list[Carried], key: Any) -> Segment:
    """Read the new file. Exposures typed in the review cannot cover a new origin yet."""
    try:
        return files.read(plan).segment
    except DataError:
        if not isinstance(plan.keywords.get("exposure"), list | dict):
            raise
    text = "These do not cover the new origins. The review runs once you have added theirs."
    edits.append(Carried((*key, "exposure"), "check", text))
    return files.read(plan.without_exposure()).segment


def _of_data(plan: SegmentPlan, old: Segment, new: Segment) -> list[Carried]:
    if old.grid.describe() != new.grid.describe():
        return []
    text = (
        f"The new data are valued at {new.grid.valuation_label()}, like the old. If they should be "
        "later, check the file, and any range of cells named here."
    )
    return [Carried((*plan.key, "data"), "check", text)]
