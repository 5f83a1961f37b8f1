"""The figures that follow each click, written out for the page, which does no arithmetic."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._document import amount_format, blank_or, share
from triangle_glm.errors import TriangleError
from triangle_glm.review.booking import Booking, book
from triangle_glm.review.record import RecordedSegment
from triangle_glm.review.results import ReviewResult, SegmentResult
from triangle_glm.review.schema import MAX_SEGMENTS
from triangle_glm.timeline.labels import show
from triangle_glm.workbench.development import priors_of
from triangle_glm.workbench.exhibit import development_view, judgement_rows, plotted
from triangle_glm.workbench.selecting import percent, scope
from triangle_glm.workbench.session import Session

Write = Callable[[float], str]

_HEADLINES = {"ultimate": "Ultimate", "ibnr": "IBNR", "reserve": "Unpaid"}
_MOVEMENTS = {
    "experience": "Experience",
    "assumptions": "Assumptions",
    "new_exposure": "New exposure",
}


class Totals(NamedTuple):
    """The amounts of one or more segments; NaN where one is unknown."""

    ultimate: float = np.nan
    ibnr: float = np.nan
    reserve: float = np.nan
    exposure: float = np.nan

    @classmethod
    def of(cls, booking: Booking | None) -> Totals:
        if booking is None:
            return cls()
        work = booking.booked.workings
        return cls(*(_sum(x) for x in (work.ultimate, work.ibnr, work.unpaid, work.exposure)))

    @classmethod
    def added(cls, parts: Iterable[Totals]) -> Totals:
        rows = list(parts)
        return cls(*np.sum(rows, axis=0).tolist()) if rows else cls()

    @property
    def loss_ratio(self) -> float:
        return self.ultimate / self.exposure if self.exposure else np.nan


def _sum(amounts: Any) -> float:
    return np.nan if amounts is None else float(np.sum(amounts))


def _totals(result: ReviewResult | None, name: str | None) -> Totals:
    """Return the totals of a segment, or with no name those of all."""
    segments = {} if result is None else result.segments
    return Totals.added(Totals.of(x.booking) for own, x in segments.items() if name in (None, own))


@lru_cache(maxsize=MAX_SEGMENTS)
def _recorded(earlier: RecordedSegment) -> Totals:
    """Return last time's ultimate and reserve as recorded, with the case and exposure of its data."""
    try:
        again = Totals.of(book(earlier.plan, earlier.data()))
    except TriangleError:
        again = Totals()
    reserve, case = _sum(earlier.reserve), again.reserve - again.ibnr
    return Totals(_sum(earlier.ultimate), reserve - case, reserve, again.exposure)


def _previous(result: ReviewResult, name: str | None) -> Totals:
    segments = {} if result.previous is None else result.previous.segments
    return Totals.added(_recorded(x) for own, x in segments.items() if name in (None, own))


def _signed(write: Write) -> Write:
    """Write a difference with its sign, and nothing if it is unknown or too small to show."""

    def signed(value: float) -> str:
        if not np.isfinite(value) or (size := write(abs(value))) == write(0.0):
            return ""
        return ("+" if value > 0 else "−") + size

    return signed


def status(session: Session) -> dict[str, Any]:
    """Return what a tab needs in order to tell that it is out of date."""
    return {"revision": session.revision, "unsaved": session.unsaved, "conflict": session.conflict}


def page(session: Session, segment: str | None, view: str, method: str | None) -> dict[str, Any]:
    """Return all that one view shows. A segment or method that is gone gives way to the default."""
    result, own = session.result, session.result.segments.get(segment or "")
    before = session.last.before if session.last else None
    shown = status(session) | {
        "title": result.plan.title,
        "file": session.path.name,
        "undo": session.undoable[-1].label if session.undoable else None,
        "redo": session.redoable[-1].label if session.redoable else None,
        "last": session.last and session.last.label,
        "previous": result.previous and f"{result.previous.title}, run {result.previous.date[:10]}",
        "segments": _segment_rows(result, before),
        "segment": own and own.name,
        "headline": _headline(result, before, own.name if own else None),
        "movement": _movement(result, own),
    }
    if own is None:
        return shown | {"concerns": _overall_concerns(result)}
    shown["concerns"] = _concerns(own)
    if (booking := own.booking) is None:
        return shown
    shown["about"] = booking.data.grid.describe()
    if view == "ultimates":
        return shown | {"ultimates": _ultimates(booking, result, before)}
    if view == "distribution":
        return shown
    names = list(booking.methods)
    if view == "factors":
        names = [x for x in names if "pattern" not in booking.methods[x].nested]
    chosen = booking.methods[method if method in names else names[0]]
    shown |= {"methods": names, "method": chosen.name}
    return shown | ({"factors": development_view(chosen)} if view == "factors" else {})


def _headline(
    result: ReviewResult, before: ReviewResult | None, name: str | None
) -> list[dict[str, str]]:
    now, was, then = _totals(result, name), _totals(before, name), _previous(result, name)
    amount = amount_format([now.ultimate])

    def figure(key: str, label: str, write: Write, difference: Write) -> dict[str, str]:
        value, old, previous = (getattr(x, key) for x in (now, was, then))
        return {
            "key": key,
            "label": label,
            "value": blank_or(value, write),
            "effect": _signed(difference)(value - old),
            "previous": blank_or(previous, write),
        }

    figures = [figure(key, label, amount, amount) for key, label in _HEADLINES.items()]
    return [*figures, figure("loss_ratio", "Loss ratio", share, lambda x: f"{100 * x:.2f} pts")]


def _movement(result: ReviewResult, own: SegmentResult | None) -> list[list[str]]:
    change = result.change if own is None else own.change.total if own.change else None
    if change is None:
        return []
    write = _signed(amount_format([change.closing]))
    return [[label, write(getattr(change, key)) or "0"] for key, label in _MOVEMENTS.items()]


def _segment_rows(result: ReviewResult, before: ReviewResult | None) -> list[dict[str, Any]]:
    totals = {name: Totals.of(x.booking) for name, x in result.segments.items()}
    write = amount_format([x.ultimate for x in totals.values()])
    was = {} if before is None else before.segments
    then = {} if result.previous is None else result.previous.segments
    rows = []
    for name, own in result.segments.items():
        now, old = totals[name], Totals.of(was[name].booking if name in was else None)
        booked = {} if own.booking is None else vars(own.total)
        rows.append(
            {key: blank_or(_sum(booked.get(key)), write) for key in ("paid", "case", *_HEADLINES)}
            | {
                "name": name,
                "title": own.plan.title,
                "failed": own.error is not None,
                "warnings": sum(x.kind == "warning" for x in own.caveats),
                "loss_ratio": blank_or(now.loss_ratio, share),
                "effect": _signed(write)(now.ultimate - old.ultimate),
                "previous": write(_sum(then[name].ultimate)) if name in then else "",
            }
        )
    return rows


def _concern(kind: str, text: object, segment: str | None = None) -> dict[str, Any]:
    return {"kind": kind, "text": str(text), "segment": segment}


def _concerns(own: SegmentResult) -> list[dict[str, Any]]:
    found = [_concern("Failed", own.error, own.name)] if own.error else []
    return found + [_concern("Warning", x, own.name) for x in own.caveats if x.kind == "warning"]


def _overall_concerns(result: ReviewResult) -> list[dict[str, Any]]:
    of_segments = [x.error for x in result.segments.values()]
    found = [_concern("Failed", x) for x in result.errors if x not in of_segments]
    found += [_concern("Warning", x) for x in result.caveats if x.kind == "warning"]
    found += [_concern("Warning", f"The previous review also had {x}.") for x in result.gone]
    found += [concern for own in result.segments.values() for concern in _concerns(own)]
    return sorted(found, key=lambda concern: concern["kind"] != "Failed")


def _ultimates(
    booking: Booking, result: ReviewResult, before: ReviewResult | None
) -> dict[str, Any]:
    """Return the table by origin, as columns that end with their total."""
    work, name = booking.booked.workings, booking.plan.name
    origins, write = [show(x) for x in work.origins], amount_format(work.ultimate)

    def totalled(amounts: Any) -> Any:
        return (
            np.full(len(origins) + 1, np.nan) if amounts is None else np.r_[amounts, _sum(amounts)]
        )

    def column(amounts: Any) -> list[str]:
        return [blank_or(x, write) for x in totalled(amounts)]

    def aligned(labels: Any, amounts: Any) -> Any:
        known = dict(zip(map(show, labels), amounts, strict=True))
        return np.r_[[known.get(x, np.nan) for x in origins], _sum(amounts)]

    was = before and before.segments.get(name)
    old = was and was.booking and was.booking.booked.workings
    earlier = result.previous and result.previous.segments.get(name)
    unknown = totalled(None)
    effect = totalled(work.ultimate) - (aligned(old.origins, old.ultimate) if old else unknown)
    previous = aligned(earlier.origins, earlier.ultimate) if earlier else unknown
    exposure = totalled(work.exposure)
    exposure[exposure == 0] = np.nan

    def series(amounts: Any) -> dict[str, Any]:
        return {"amounts": plotted(amounts), "ratios": plotted(amounts / exposure[:-1])}

    return {
        "origins": origins,
        "methods": [
            {
                "name": own,
                "title": title,
                "ultimates": column(ultimates),
                "weights": [percent(x) if x else "" for x in weights],
                "plot": series(ultimates),
            }
            for own, title, ultimates, weights in zip(
                work.methods, work.titles, work.ultimates.T, work.weights.T, strict=True
            )
        ],
        "ultimate": column(work.ultimate),
        "typed": np.isfinite(work.typed).tolist(),
        "ibnr": column(work.ibnr),
        "reserve": column(work.unpaid),
        "loss_ratio": [blank_or(x, share) for x in totalled(work.ultimate) / exposure],
        "effect": [_signed(write)(x) for x in effect],
        "previous": [blank_or(x, write) for x in previous],
        "plot": series(work.ultimate),
        "previous_plot": series(previous[:-1]) if earlier else None,
        "priors": _priors(booking),
        "entries": _entries(booking, write),
    }


def _priors(booking: Booking) -> list[dict[str, Any]]:
    found = []
    for method in booking.methods.values():
        if (priors := priors_of(method)) is not None:
            written = ["" if x is None else str(x) for x in priors]
            found.append(
                {
                    "name": method.name,
                    "values": written,
                    "all": written[0] if len(set(written)) == 1 else "",
                    "estimated": priors[0] is None,
                    "judgements": [x for x in judgement_rows(method) if _is_about_prior(x)],
                }
            )
    return found


def _is_about_prior(judgement: dict[str, str]) -> bool:
    """A reason for the whole method, as typed in an editor, is usually the prior's."""
    return judgement["subject"] == "Prior" or bool(judgement["why"] and not judgement["subject"])


def _entries(booking: Booking, write: Write) -> list[dict[str, Any]]:
    names = booking.booked.workings.methods
    return [
        {
            "scope": scope(entry),
            "weights": [percent(w) if (w := (entry.weights or {}).get(x)) else "" for x in names],
            "ultimate": None if entry.ultimate is None else write(entry.ultimate),
            "overruled": position not in booking.decided_by,
            "why": entry.why,
        }
        for position, entry in enumerate(booking.plan.select)
    ]
