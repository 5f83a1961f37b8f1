"""Next time's review file, from this one and the new data."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from triangle_glm.errors import DataError, listing, nearest, silenced
from triangle_glm.readers.hints import NotInFile
from triangle_glm.review.booking import book
from triangle_glm.review.carry import (
    AgeMap,
    Carried,
    by_origin_option,
    carry,
    carry_earned,
    changes_of,
)
from triangle_glm.review.classes import FoundSegment
from triangle_glm.review.data import Files, Folders
from triangle_glm.review.draft import draft_each, relative_path
from triangle_glm.review.edit import edited
from triangle_glm.review.reconcile import Line, describe, reconcile
from triangle_glm.review.record import Record
from triangle_glm.review.run import Previous, Review, record_of
from triangle_glm.review.schema import FORMAT_VERSION, DataPlan, SegmentPlan
from triangle_glm.review.syntax import Key, ReviewError, comment, dotted, errors_at, in_keys, parse
from triangle_glm.triangles.segment import Segment

# Starts the lines of the list at the head of a rolled file, which the next roll replaces.
_MARK = "#> "
_GONE = (
    "This line is not in the new data. If it has been renamed, give it its old name there and roll "
    "again, since its judgements have not been carried. If it has really gone, delete the segment."
)
_DRAFTED = (
    "is new in the data, and has been drafted. Check its methods; or delete the segment, and name "
    "the line in leave_out."
)
_WORDS = {"new": "NEW", "lapsed": "NO LONGER APPLIES", "changed": "CHANGED", "check": "CHECK"}


class Rolled(NamedTuple):
    """The new review, the roll's effect on each judgement, and any errors that stop it running.

    ``inputs`` are the files, old and new, that the new review file must not replace.
    """

    review: Review
    carried: list[Carried]
    errors: list[ReviewError]
    inputs: list[Path]

    @property
    def lines(self) -> list[str]:
        """The judgements by kind and then the errors. Keys with the same notice share a line."""
        keys: dict[tuple[str, str], list[str]] = {}
        for x in self.carried:
            keys.setdefault((x.kind, x.text), []).append(dotted(x.key))
        listed = [
            f"{word} {', '.join(own)}: {text}"
            for wanted, word in _WORDS.items()
            for (kind, text), own in keys.items()
            if kind == wanted
        ]
        return listed + [f"DOES NOT RUN {error}" for error in self.errors]


def roll(
    review: Review,
    data: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    as_of: str | None = None,
    valued_at: str | None = None,
    previous: Previous = None,
    allow_data: Folders = None,
) -> Rolled:
    """Carry a review to new data, with the arguments of `Review.roll`. Nothing is written."""
    old_plans, record = review.plan.data, record_of(previous) or review._record
    old_files = Files(review.path.parent, old_plans.values(), allow_data)
    paths, dates = _new_files(review, data, old_files), {"as_of": as_of, "valued_at": valued_at}
    moves = {name: _later(x, paths[name], dates, output) for name, x in old_plans.items()}
    plans = {name: later for name, (later, _) in moves.items()}
    folder = Path(os.path.expanduser(output)).absolute().parent
    curves = {key: old_files.path(file) for key, file in review.plan.curves.items()}
    files = Files(folder, plans.values(), {*curves.values()}.union(*paths.values()))
    edits: dict[Key, Any] = {key: relative_path(path, output) for key, path in curves.items()}
    carried, fresh, shares, ages = [], {}, {}, {}
    # No judgement depends on the rates, and the old curve may have been replaced.
    undiscounted = review.plan.with_curves(lambda file: None).segments
    for name, (later, dated) in moves.items():
        plan, key = undiscounted[name], old_plans[name].key
        edits[*key, "file"] = later.file
        if later.premium_file:
            edits[*key, "exposure", "file"] = later.premium_file
        with silenced(), errors_at(key):
            then = book(plan, _old_data(old_plans[name], old_files, record))
            try:
                fresh[name] = new = _new_data(later, files, dated, key)
            except NotInFile as error:
                dated.append(Carried(plan.key, "check", _GONE))
                missing = ReviewError(key, in_keys(str(error)))
            else:
                ages[name] = AgeMap(then.data.grid, new.grid)
                shares[name] = moved = carry_earned(then, new)
                earned = plan.earned if moved is None else moved.value
                dated += [*_of_data(plan, then.data, new), *carry(then, new, earned)]
        carried += dated
    if not fresh:
        raise missing
    carried += _of_earned(review, shares)
    for group in review.plan.groups.values():
        if group.treaty and (known := [ages[x] for x in group.segments if x in ages]):
            longest = max(known, key=lambda x: x.old.shape[0])
            carried += by_origin_option(
                (*group.key, group.treaty), getattr(group, group.treaty), longest
            )
    if (control := review.plan.control) is not None:
        text = "This was the ledger at the last valuation, so it is removed. Give the new total."
        stale = sorted(control.model_fields_set & {"paid", "case"})
        carried += [Carried((*control.key, name), "lapsed", text) for name in stale]
    for table in review.plan.tables():
        carried += [
            Carried(x, "check", "This is the last valuation's.") for x in table.flagged_keys()
        ]
    new_names = {old_files.identity(x.file): plans[name].file for name, x in old_plans.items()}
    for entry in review.plan.leave_out:
        edits[*entry.key, "file"] = new_names.get(old_files.identity(entry.file), entry.file)
    if review.plan.format_version < FORMAT_VERSION:
        # With these entries a review of format 1 has the same total in format 2.
        unread = _unread_before(review, old_files, record)
        entries = [
            x.entry("No segment read this in format 1.")
            | {"file": new_names.get(old_files.identity(x.file), x.file)}
            for x in unread
        ]
        if "leave_out" in review.plan.model_fields_set:
            edits |= {
                ("leave_out", k): x for k, x in enumerate(entries, len(review.plan.leave_out))
            }
        else:
            edits["leave_out",] = entries or None
        text = "All data must now be in a segment or in leave_out."
        text += f" That has gained {listing(x.name for x in unread)}." if unread else ""
        carried.append(Carried(("format_version",), "changed", text, FORMAT_VERSION))
    unlisted = re.sub(rf"\A(?:{_MARK}.*\n)+(?:\r?\n)?", "", review.text)
    body = edited(unlisted, {**edits, **changes_of(carried)})
    with silenced():
        body, added = _accounted_for(Review(body, output), files, fresh)
        new_review = Review(body, output)
        errors = list(new_review._run_on(files).errors)
    inputs = [
        *review.inputs,
        *new_review.inputs[1:],
        *filter(None, [getattr(record, "path", None)]),
    ]
    rolled = Rolled(new_review, carried + added, errors, inputs)
    lines = [f"Rolled forward from {review.path.name}.", *rolled.lines]
    head = "".join(comment(line, _MARK, "  ") for line in lines) + "\n"
    head = head.replace("\n", "\r\n") if "\r\n" in body else head
    return rolled._replace(review=Review(head + body, output))


def _unread_before(review: Review, files: Files, previous: Record | None) -> list[Line]:
    """Return what a review of format 1 left out of its own data, as far as those can be had."""
    if previous is not None and previous.reconciliation.lines:
        return previous.reconciliation.unread
    plans, recorded = {}, previous.segments if previous else {}
    for name, plan in review.plan.data.items():
        with suppress(DataError):
            checksum = files.open(plan.file).file.checksum
            # A file that has been replaced may hold a new line, which was never left out.
            if name not in recorded or checksum == recorded[name].checksum:
                plans[name] = plan
    return reconcile(files, plans, review.plan.leave_out).unread


def _accounted_for(
    review: Review, files: Files, fresh: dict[str, Segment]
) -> tuple[str, list[Carried]]:
    """Draft the lines that are new in the data, and drop the entries for those that have gone.

    ``fresh`` holds the data of the segments that could be read. Returns the text and its changes.
    """
    plan = review.plan
    plans = {k: x for k, x in plan.data.items() if k in fresh}
    found = reconcile(files, plans, plan.leave_out, fresh, plans.keys() - plan.gross)
    carried = [
        Carried(x.key, "lapsed", f"The new data do not have {describe(x.place)}, so it is removed.")
        for x in found.unused
        if x.cell_range is None
    ]
    # A block that was left out by its range may only have moved, and is then no new line.
    moved = {x.sheet for x in found.unused if x.cell_range is not None}
    drafts, names = "", list(plan.segments)
    for line, title, keywords in found.classes:
        if keywords is not None and line.place.get("sheet") not in moved:
            data = _with_own_exposure(DataPlan.of(line.file, keywords), files, fresh.values())
            [(drafted, _)] = draft_each(
                files, line.file, [FoundSegment(title, data.keywords)], names
            )
            drafts += f"\n{drafted}"
            names += parse(drafted)["segments"]
            carried.append(Carried(("segments", names[-1]), "new", f"{line.sized} {_DRAFTED}"))
    if drafts and isinstance(matrix := plan.correlation, list):
        wider = np.eye(len(names))
        wider[: len(matrix), : len(matrix)] = matrix
        advice = "The new segments have no correlation with the others yet. Give them theirs."
        carried.append(Carried(("correlation",), "changed", advice, wider.tolist()))
    text = edited(review.text, changes_of(carried))
    return text + (drafts.replace("\n", "\r\n") if "\r\n" in text else drafts), carried


def _with_own_exposure(plan: DataPlan, files: Files, others: Iterable[Segment]) -> DataPlan:
    """Return a new line's plan, without an exposure that cannot be read or is another line's."""
    with suppress(DataError):
        own: Any = files.read(plan).segment.paid.arrays.exposure
        taken: list[Any] = [x.paid.arrays.exposure for x in others]
        if not any(np.array_equal(own, x) for x in taken):
            return plan
    return plan.without_exposure()


def _of_earned(review: Review, edits: dict[str, Carried | None]) -> list[Carried]:
    """Edit the review's own ``earned`` for the segments that take it, if they agree."""
    plan = review.plan
    own = {name: x for name, x in edits.items() if x is not None}
    taking = [name for name in plan.data if "earned" not in plan.segments[name].model_fields_set]
    if taking and all(x in own and own[x].value == own[taking[0]].value for x in taking):
        shared = replace(own[taking[0]], key=("earned",))
        return [shared, *(x for name, x in own.items() if name not in taking)]
    return list(own.values())


def _new_files(review: Review, data: Any, files: Files) -> dict[str, list[Path]]:
    """Return each segment's new file of claims, and any of premiums."""
    plans = review.plan.data
    old = {files.identity(x.file): Path(x.file).name for x in plans.values()}
    if not isinstance(data, Mapping):
        new = Path(os.path.expanduser(data))
        named = {x.file: new / Path(x.file).name for x in plans.values()}
        # A folder of Parquet files is itself one table.
        if new.is_dir() and (
            any(map(Path.exists, named.values())) or not any(new.rglob("*.parquet"))
        ):
            data = named
        elif len(old) == 1:
            data = dict.fromkeys(plans, new)
        else:
            raise DataError(
                f"The review reads several files: {listing(old.values())}. Give a folder that holds "
                "new ones of those names, or SEGMENT=FILE for each segment."
            )
    known = [*plans, *(file for plan in plans.values() for file in plan.files)]
    for name in data.keys() - known:
        raise DataError(f"The review has no segment or file {name!r}.{nearest(name, known)}")
    if missing := [name for name, x in plans.items() if name not in data and x.file not in data]:
        raise DataError(f"No new data are named for {listing(missing)}. Add SEGMENT=FILE for each.")
    paths = {}
    for name, plan in plans.items():
        claims = Path(os.path.expanduser(data.get(name) or data[plan.file])).absolute()
        paths[name] = [claims]
        if premiums := plan.premium_file:
            beside = claims.with_name(Path(premiums).name)
            if files.identity(premiums) == files.identity(plan.file):
                beside = claims
            given = data.get(premiums) or (beside if beside.exists() else files.path(premiums))
            paths[name].append(Path(os.path.expanduser(given)).absolute())
    return paths


def _old_data(plan: DataPlan, files: Files, previous: Record | None) -> Segment:
    if previous is not None and (name := str(plan.key[1])) in previous.segments:
        return previous.segments[name].data
    try:
        return files.read(plan).segment
    except DataError as error:
        raise DataError(
            f"{error} Rolling needs the old data too: restore them, or name the review's record "
            "with previous=."
        ) from error


def _later(
    data: DataPlan, paths: list[Path], dates: dict[str, Any], output: str | os.PathLike[str]
) -> tuple[DataPlan, list[Carried]]:
    """Return how the new review reads the new files, and the edits of its dates."""
    edits = []
    for name, date in dates.items():
        key, before = (*data.key, name), data.keywords.get(name)
        if date is not None:
            edits.append(Carried(key, "changed", f"The date is now {date}.", date))
        elif before is not None:
            text = f"{before} was the old valuation. If the new data need a date, add theirs."
            edits.append(Carried(key, "lapsed", text))
    keywords = {name: x for name, x in (data.keywords | dates).items() if x is not None}
    file, *premiums = (relative_path(path, output) for path in paths)
    if premiums:
        keywords["exposure"] = keywords["exposure"] | {"file": premiums[0]}
        text = f"The premiums are read from {premiums[0]}. See that it is up to date."
        edits.append(Carried((*data.key, "exposure"), "check", text))
    return DataPlan.of(file, keywords), edits


def _new_data(plan: DataPlan, files: Files, edits: list[Carried], key: Any) -> Segment:
    """Read the new file. Exposures typed in the review cannot cover a new origin yet."""
    try:
        return files.read(plan).segment
    except DataError as error:
        if re.search(r"\b(as_of|valued_at)=", str(error)):
            # In the old review that date would apply to the old data.
            advice = "Give the date of the new data to the roll itself, with as_of= or valued_at=."
            raise ReviewError(key, f"{in_keys(str(error))} {advice}") from error
        if not isinstance(plan.keywords.get("exposure"), list | dict):
            raise
    segment = files.read(plan.without_exposure()).segment
    text = "These do not cover the new origins. The review runs once you have added theirs."
    edits.append(Carried((*key, "exposure"), "check", text))
    return segment


def _of_data(plan: SegmentPlan, old: Segment, new: Segment) -> list[Carried]:
    if old.grid.describe() != new.grid.describe():
        return []
    text = (
        f"The new data are valued at {new.grid.valuation_label()}, like the old. If they should be "
        "later, check the file, and any range of cells named here."
    )
    return [Carried((*plan.key, "data"), "check", text)]
