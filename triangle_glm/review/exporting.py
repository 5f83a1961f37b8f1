"""A review's results as JSON, and the record that adds its data and its file."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from triangle_glm.errors import Caveat, DataError, silenced
from triangle_glm.models.spec.values import data_json, label_json
from triangle_glm.reserves import Reserve
from triangle_glm.review.booking import Booking, Figures
from triangle_glm.review.change import SegmentChange
from triangle_glm.review.plan import FORMAT_VERSION
from triangle_glm.review.record import KIND, checksum_of

if TYPE_CHECKING:
    from triangle_glm.review.results import ReviewResult, SegmentResult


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
        raise DataError(f"A review that failed is not saved. Mend this first: {result.errors[0]}")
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
            name: {"spec": _finite(x.spec), "why": x.why, "ultimate": [*map(_number, x.ultimate)]}
            | {"on": x.measure}
            for name, x in booking.methods.items()
        }
    if data is not None:
        answer["valuation"] = data.segment.grid.valuation_label()
        answer |= {"file": result.plan.data.file, "checksum": data.file and data.file.checksum}
    return answer | _caveats(result.caveats)


def _finite(value: Any) -> Any:
    """Write TOML's ``nan``, which leaves a place in a list empty, as null."""
    if isinstance(value, dict):
        return {name: _finite(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_finite(part) for part in value]
    return _number(value) if isinstance(value, float) else value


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
