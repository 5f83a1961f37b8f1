"""The results of a review and of each of its segments, as objects and as JSON."""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._document import Document, usable_levels
from triangle_glm._files import write_atomically
from triangle_glm.errors import Caveat, DataError, silenced
from triangle_glm.models.spec import data_json, label_json, to_json
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.review.booking import Booking, Figures
from triangle_glm.review.change import Baseline, Change, SegmentChange
from triangle_glm.review.data import Data, check_output
from triangle_glm.review.record import KIND, Record, check_record_path, checksum_of
from triangle_glm.review.schema import FORMAT_VERSION, Plan, SegmentPlan
from triangle_glm.review.syntax import ReviewError

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99, 0.995)


@dataclass(frozen=True, eq=False)
class SegmentResult:
    """The result of one segment, or the reason that it failed.

    Attributes
    ----------
    plan : SegmentPlan
        Its keys in the review file.
    data : Data or None
        Its triangles and their file; None if they could not be read.
    booking : Booking or None
        Its methods and its reserve; None if it failed, and ``error`` then says where and why.
    sample : ReserveSample or None
        Its undiscounted draws, if the review asks for some and it has an uncertainty.
    change : SegmentChange or None
    caveats : tuple of Caveat
        Of the data, the methods that count, the selection and the change.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> from triangle_glm.review.example import small_review
    >>> file = small_review()
    >>> result = tg.Review.load(file).run()
    >>> result.segments["motor"].error is None
    True
    """

    plan: SegmentPlan
    data: Data | None = None
    booking: Booking | None = None
    error: ReviewError | None = None
    sample: ReserveSample | None = None
    baseline: Baseline | None = None
    change: SegmentChange | None = None
    caveats: tuple[Caveat, ...] = ()

    @property
    def name(self) -> str:
        return self.plan.name

    @property
    def total(self) -> Figures:
        """The booked amounts. This raises the error of a segment that failed."""
        return self._booked().total

    @cached_property
    def quantiles(self) -> dict[float, float]:
        """The undiscounted reserve's quantiles by level; empty without an uncertainty.

        They are those of the review's draws, or else of a skewed distribution with its error.
        """
        return _quantiles(self.booking.booked if self.booking else None, self.sample)

    def by_origin(self) -> pd.DataFrame:
        """Return the booked amounts by origin.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(small_review()).run()
        >>> result.segments["motor"].by_origin().columns.tolist()
        ['paid', 'reserve', 'ultimate', 'discounted']
        """
        return self._booked().by_origin()

    def _booked(self) -> Booking:
        if self.booking is None:
            raise DataError(str(self.error))
        return self.booking


@dataclass(frozen=True, eq=False, repr=False)
class ReviewResult:
    """The figures of a review, as `Review.run` returns them.

    Attributes
    ----------
    plan : Plan
        The file's ``title``, ``discount``, ``correlation``, ``earned``, ``draws`` and ``seed``.
    path : Path
    text : str
        The review file.
    segments : dict of SegmentResult
    errors : tuple of ReviewError
        Why there is no total. If there are none, there is one.
    booked, discounted : Reserve or None
        The sum of the segments, with its errors if every segment has an uncertainty.
    sample : ReserveSample or None
    previous : Record or None
    gone : dict of SegmentChange
        The segments that only the previous review had.
    caveats : tuple of Caveat
        Those of the sum; each segment has its own.
    inputs : tuple of Path
        The files that no output may replace.
    versions : dict
    date : str
        When it was run.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> from triangle_glm.review.example import small_review
    >>> file = small_review()
    >>> result = tg.Review.load(file).run()
    >>> round(result.total.reserve)
    28656
    """

    plan: Plan
    path: Path
    text: str
    segments: dict[str, SegmentResult]
    errors: tuple[ReviewError, ...]
    booked: Reserve | None
    discounted: Reserve | None
    sample: ReserveSample | None
    previous: Record | None
    gone: dict[str, SegmentChange]
    caveats: tuple[Caveat, ...]
    inputs: tuple[Path, ...]
    versions: dict[str, str]
    date: str

    @cached_property
    def total(self) -> Figures | None:
        """The sum of all the segments, or None if any failed."""
        return None if self.errors else Figures.added(*(x.total for x in self.segments.values()))

    @cached_property
    def quantiles(self) -> dict[float, float]:
        """The total's quantiles, as a segment has them; empty unless every segment does."""
        return _quantiles(self.booked, self.sample)

    @property
    def changes(self) -> dict[str, SegmentChange]:
        """The movement of each segment that has one, those that are gone included."""
        return {name: x.change for name, x in self.segments.items() if x.change} | self.gone

    @cached_property
    def change(self) -> Change | None:
        """The movement of all ultimates since the previous review, if every segment has one."""
        if self.errors or any(x.change is None for x in self.segments.values()):
            return None
        return Change.added(*(x.figures for x in self.changes.values()))

    def by_segment(self) -> pd.DataFrame:
        """Return each segment's booked amounts; NaN where it failed or has no incurred.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(small_review()).run()
        >>> round(result.by_segment().loc["motor", "reserve"])
        28656
        """
        rows = [vars(x.total) if x.booking else {} for x in self.segments.values()]
        index = pd.Index(self.segments, name="segment")
        return pd.DataFrame(rows, index, Figures.names()).astype(float)

    def to_dict(self) -> dict[str, Any]:
        """Return the results as the JSON value that ``--json`` prints.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(small_review()).run()
        >>> round(result.to_dict()["total"]["reserve"])
        28656
        """

        return results_json(self)

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a record that stands alone: the data, the judgements, the results and the versions.

        It replaces a record of the same valuation, and any other JSON file only with ``force``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> result = tg.Review.load(file := small_review()).run()
        >>> result.save(file.with_suffix(".json"))
        >>> tg.Review.load(file.with_suffix(".json")).run().total == result.total
        True
        """

        check_output(path, self.inputs)
        record = record_json(self)
        check_record_path(path, force=force, valuations=Record.of(record).valuations)
        write_atomically(path, json.dumps(record, indent=1, allow_nan=False).encode())

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the pack, to a file ending in ``.xlsx`` or ``.html``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> from triangle_glm.review.example import small_review
        >>> file = small_review()
        >>> tg.Review.load(file).run().report(file.with_suffix(".xlsx"))
        """
        from triangle_glm.reporting.review import write_pack

        write_pack(self, path)

    def _summary(self) -> Document:
        from triangle_glm.reporting.review import review_summary

        return review_summary(self)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def has_enough_draws(sample: ReserveSample) -> bool:
    """Tell whether the draws reach the highest quantile that a review shows."""
    return LEVELS[-1] in usable_levels(len(sample.draws))


def _quantiles(booked: Reserve | None, sample: ReserveSample | None) -> dict[float, float]:
    if booked is None or not booked.has_error:
        return {}
    source = sample if sample is not None and has_enough_draws(sample) else booked
    # The run has already raised the warnings about the error.
    with silenced():
        return dict(zip(LEVELS, source.quantile(LEVELS).tolist(), strict=True))


# A review's results as JSON, and the record that adds its data and its file.


def results_json(result: ReviewResult) -> dict[str, Any]:
    with silenced():
        total = _total(result.total, result.booked, result.quantiles)
        segments = {name: _segment(own) for name, own in result.segments.items()}
    answer = {
        "format_version": FORMAT_VERSION,
        "title": result.plan.title,
        "total": total,
        "errors": [str(error) for error in result.errors],
        "segments": segments,
    }
    if result.previous is not None:
        total["change"] = answer["change"] = result.change and dict(vars(result.change))
        answer["previous"] = {"title": result.previous.title, "date": result.previous.date}
        answer["gone"] = {name: {"change": _change(x)} for name, x in result.gone.items()}
    return answer | {
        "checksum": checksum_of(result.text),
        "versions": result.versions,
        "seed": result.plan.seed,
        **_caveats(result.caveats),
    }


def record_json(result: ReviewResult) -> dict[str, Any]:
    if result.errors:
        raise DataError(
            f"A review that failed is not saved. Correct this first: {result.errors[0]}"
        )
    record = results_json(result)
    for name, own in result.segments.items():
        if own.data is not None:
            record["segments"][name]["data"] = data_json(own.data.segment)
            record["segments"][name]["data_warnings"] = _caveats(own.data.caveats)["warnings"]
    return {"kind": KIND, "date": result.date} | record | {"review": result.text}


def _number(value: Any) -> float | None:
    return None if value is None or not math.isfinite(value) else float(value) + 0.0


def _row(columns: dict[str, Any], row: int) -> dict[str, Any]:
    return {name: None if x is None else _number(x[row]) for name, x in columns.items()}


def _caveats(caveats: tuple[Caveat, ...]) -> dict[str, list[str]]:
    return {f"{kind}s": [str(x) for x in caveats if x.kind == kind] for kind in ("warning", "note")}


def _total(
    figures: Figures | None = None,
    booked: Reserve | None = None,
    quantiles: dict[float, float] | None = None,
) -> dict[str, Any]:
    total: dict[str, Any] = {
        name: _number(getattr(figures, name, None)) for name in Figures.names()
    }
    if booked is not None and booked.has_error:
        total["se"] = _number(booked.se)
    if quantiles:
        total["quantiles"] = {str(level): _number(x) for level, x in quantiles.items()}
    return total


def _segment(result: SegmentResult) -> dict[str, Any]:
    booking, data = result.booking, result.data
    answer: dict[str, Any] = {
        "total": _total(booking.total, booking.booked, result.quantiles) if booking else _total(),
        "by_origin": [] if booking is None else _by_origin(booking),
        "error": None if result.error is None else str(result.error),
    }
    if result.change is not None:
        answer["change"] = moved = _change(result.change)
        answer["total"]["change"] = dict(vars(result.change.total))
        for row, own in zip(answer["by_origin"][::-1], moved["by_origin"][::-1], strict=False):
            row["change"] = {name: x for name, x in own.items() if name != "origin"}
    if booking is not None:
        answer["methods"] = {
            name: {
                "spec": to_json(x.spec, str),
                "why": x.why,
                "ultimate": [*map(_number, x.ultimate)],
            }
            | {"on": x.measure}
            for name, x in booking.methods.items()
        }
    if data is not None:
        answer["valuation"] = data.segment.grid.valuation_label()
        answer |= {"file": result.plan.data.file, "checksum": data.file and data.file.checksum}
    return answer | _caveats(result.caveats)


def _by_origin(booking: Booking) -> list[dict[str, Any]]:
    work = booking.booked.workings
    return [
        {
            "origin": label_json(origin),
            **_row(vars(booking.figures), row),
            "weights": {work.methods[k]: float(weights[k]) for k in np.flatnonzero(weights)},
        }
        for row, (origin, weights) in enumerate(zip(work.origins, work.weights, strict=True))
    ]


def _change(change: SegmentChange) -> dict[str, Any]:
    rows = [
        {"origin": label_json(origin), **_row(vars(change.figures), row)}
        for row, origin in enumerate(change.origins)
    ]
    emerged = {}
    for name, own in change.emergence.items():
        emerged[name] = dict(zip(own._fields, own.total, strict=True))
        for k, row in enumerate(rows):
            row.setdefault("actual_vs_expected", {})[name] = _row(own._asdict(), k)
    extra = {"status": change.status, "actual_vs_expected": emerged, "by_origin": rows}
    return vars(change.total) | extra
