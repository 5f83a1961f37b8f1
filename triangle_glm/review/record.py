"""Reading the record of a review: its judgements, its data and its results, in one JSON file."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._files import resolved
from triangle_glm.errors import Caveat, DataError, listing
from triangle_glm.models.spec import data_from_json
from triangle_glm.review.booking import FIGURES, Figures
from triangle_glm.review.data import read_text
from triangle_glm.review.reconcile import Line, Reconciliation
from triangle_glm.review.schema import SegmentPlan, check_version, plan_of
from triangle_glm.review.syntax import errors_at, parse
from triangle_glm.triangles.segment import Segment

KIND = "triangle-glm review record"
MAX_RECORD_BYTES = 200_000_000
_OF_ALL_SEGMENTS = ("segments", "correlation", "leave_out", "groups", "solvency2", "ifrs17")
_OF_THE_CLOSE = ("curves", "positions", "year_to_date")


class RecordedSegment:
    """One segment of a record.

    Attributes
    ----------
    values : dict
        The review file's values, with no other segment. They have no uncertainty either, since a
        later review needs only the means.
    origins, figures
        As they were recorded.
    checksum : str or None
        Of the file from which its claims were read.
    """

    def __init__(self, name: str, values: dict[str, Any], saved: dict[str, Any]) -> None:
        self.name, self.values, self.checksum = name, values, saved.get("checksum")
        self._triangles, rows = saved["data"], saved["by_origin"]
        self.origins = tuple(row["origin"] for row in rows)
        self.figures = Figures(*(np.array([row[key] for row in rows], float) for key in FIGURES))
        if not np.isfinite([self.figures.ultimate, self.figures.reserve]).all():
            raise ValueError(f"an amount of {name} is missing")
        self.data_warnings = tuple(map(Caveat, saved.get("data_warnings", ())))

    @cached_property
    def plan(self) -> SegmentPlan:
        return plan_of(self.values).segments[self.name]

    @cached_property
    def data(self) -> Segment:
        """Its triangles."""
        with errors_at(("segments", self.name, "data")):
            data = data_from_json(self._triangles)
        if not isinstance(data, Segment) or data.grid.shape[0] != len(self.origins):
            raise DataError(f"The record's data of {self.name} do not match its results.")
        if data.exposure is not None and data.paid.arrays.exposure_earned is None:
            # Whatever a release would now ask of such data, the record's figures took it as whole.
            return data.with_exposure(data.exposure, earned=False)
        return data


class Record:
    """A review as it was saved.

    Attributes
    ----------
    path : Path or None
    title, date : str
    text : str
        The review file.
    segments : dict of RecordedSegment
    valuations : set of str
    total : Figures
        Of the gross segments.
    reconciliation : Reconciliation
        It has no lines in a record of format 1.
    curves : dict
        The rates that each file of a discount curve held.
    positions, year_to_date
        As in `movement.History`, as JSON values. A record of format 1 has none.
    """

    def __init__(self, saved: Any, path: Path | None = None) -> None:
        """Check the JSON value of a record."""
        self.path, name = path, "This" if path is None else path.name
        if not isinstance(saved, dict) or saved.get("kind") != KIND:
            raise DataError(
                f"{name} is not the record of a review. Make one with: triangle-glm review run "
                "FILE --save RECORD.json"
            )
        check_version(saved, "record")
        try:
            self._read(saved)
            edited = next(_edits(saved), None)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise DataError(
                f"{name} is damaged ({type(error).__name__}: {error}). Save the record again."
            ) from error
        if edited:
            raise DataError(
                f"{name} has been changed since it was saved: {edited}. Restore it from a copy. To "
                "change a review, edit its review file and save a new record."
            )

    def _read(self, saved: dict[str, Any]) -> None:
        if type(version := saved["format_version"]) is not int or version < 1:
            raise ValueError(f"its format_version is {version!r}")
        self.title, self.date, self.text = str(saved["title"]), str(saved["date"]), saved["review"]
        self.curves, self.positions, self.year_to_date = (saved.get(x) or {} for x in _OF_THE_CLOSE)
        self.total = Figures(*(saved["total"][key] for key in FIGURES))
        self.valuations = {str(own["valuation"]) for own in saved["segments"].values()}
        lines = saved["reconciliation"] if version > 1 else []
        self.reconciliation = Reconciliation([Line(**line) for line in lines])
        values = parse(self.text)
        for table in (values, *values["segments"].values()):
            table.pop("uncertainty", None)
            if isinstance(table.get("discount"), str):
                table["discount"] = self.curves[table["discount"]]
        shared = {k: x for k, x in values.items() if k not in _OF_ALL_SEGMENTS}
        self.segments = {
            name: RecordedSegment(name, shared | {"segments": {name: own}}, saved["segments"][name])
            for name, own in values["segments"].items()
        }

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Record:
        file = Path(os.path.expanduser(path)).absolute()
        text = read_text(file, MAX_RECORD_BYTES)
        try:
            saved = json.loads(text)
        except (ValueError, RecursionError) as error:
            if KIND in text[:200]:
                cause = f"{file.name} is cut short or damaged ({error}). Restore it from a copy."
                raise DataError(cause) from None
            saved = None
        return cls(saved, file)


def checksum_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _edits(saved: dict[str, Any]) -> Iterator[str]:
    """Yield each way in which a record contradicts itself."""
    if checksum_of(saved["review"]) != saved["checksum"]:
        yield "its review does not match its checksum"
    segments = saved["segments"]
    gross = [own["total"] for own in segments.values() if not own.get("ceded")]
    sums = {"the total": (saved["total"], gross)}
    sums |= {f"segment {k}": (own["total"], own["by_origin"]) for k, own in segments.items()}
    for place, (total, rows) in sums.items():
        rounding = 1e-9 * sum(abs(row["paid"]) + abs(row["reserve"]) for row in rows)
        if any(abs(row["paid"] + row["reserve"] - row["ultimate"]) > rounding for row in rows):
            yield f"a reserve within {place} is not its ultimate less the amount paid"
        for key in FIGURES:
            if (
                total[key] is not None
                and abs(sum(row[key] for row in rows) - total[key]) > rounding
            ):
                yield f"{key} of {place} is not the sum of its parts"
    if "positions" in saved and checksum_of(closing_text(saved)) != saved["closing_checksum"]:
        yield "its net figures, curves or history do not match their checksum"


def closing_text(saved: dict[str, Any]) -> str:
    """Write the parts of a record on which the next movement and the history rest."""
    return json.dumps([saved[key] for key in ("total", *_OF_THE_CLOSE)], sort_keys=True)


def check_record_path(
    path: str | os.PathLike[str], *, force: bool, valuations: set[str] | None = None
) -> None:
    """Refuse to save over a file, unless it is a record of these valuations."""
    if not resolved(path).is_file():
        return
    if Path(path).suffix.lower() != ".json":
        raise DataError(f"{path} exists, and is not a record. End a record's name in .json.")
    if force:
        return
    advice = "Choose another name, or replace it with force=True."
    try:
        held = Record.load(path).valuations
    except DataError as error:
        raise DataError(f"{path} exists, and cannot be read as a record. {advice}") from error
    if valuations not in (None, held):
        raise DataError(f"{path} is the record of another valuation, {listing(held)}. {advice}")
