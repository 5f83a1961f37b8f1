"""What both packs tell a reviewer: the concerns, the judgements and where the figures came from."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._document import amount_format, fact, label
from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import LEVEL
from triangle_glm.reporting import pictures
from triangle_glm.reporting.attention import Attention, Concern, failed_checks
from triangle_glm.reporting.report.contents import or_reason
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.reserve import distribution_name
from triangle_glm.review.booking import Booking, MethodResult, rows_of
from triangle_glm.review.change import Change, SegmentChange
from triangle_glm.review.results import ReviewResult, SegmentResult, has_enough_draws
from triangle_glm.review.syntax import ReviewError

FIGURES = {
    "paid": "Paid",
    "case": "Case",
    "ibnr": "IBNR",
    "reserve": "Reserve",
    "discounted": "Discounted",
    "ultimate": "Ultimate",
}
MOVEMENTS = {
    "opening": "Opening",
    "experience": "Experience",
    "restated": "Of which restated",
    "assumptions": "Assumptions",
    "new_exposure": "New exposure",
    "closing": "Closing",
}
_OPTIONS = {
    "last": "Latest link ratios that count",
    "average": "Average of the link ratios",
    "drop_high": "Highest link ratios dropped",
    "drop_low": "Lowest link ratios dropped",
    "pattern": "Development pattern",
    "prior": "A priori loss ratio",
}


class Findings:
    """A segment's checks, by method, and all its concerns."""

    def __init__(self, segment: SegmentResult) -> None:
        self.segment = segment
        counted = [] if segment.booking is None else methods_that_count(segment.booking)
        self.checks: dict[str, pd.DataFrame | str] = {
            method.name: or_reason(method.fit.checks) for method in counted
        }
        self.warnings = [Concern("Warning", x) for x in segment.caveats if x.kind == "warning"]
        self.failed = [
            Concern(f"{concern.heading}, in {name}", concern.text)
            for name, checks in self.checks.items()
            for concern in failed_checks(checks)
        ]
        frames = [x for x in self.checks.values() if not isinstance(x, str)]
        self.made = sum(int(frame["p_value"].count()) for frame in frames)

    @property
    def attention(self) -> Attention:
        error = self.segment.error
        concerns = [
            *([Concern("Failed", failure(error, [self.segment]))] if error else []),
            *self.warnings,
            *self.failed,
        ]
        return Attention(concerns, "" if error else _tally(len(self.warnings), [self]))


def failure(error: ReviewError, segments: Iterable[SegmentResult]) -> str:
    """Word a failure for a pack, which is passed on, without quoting a file that was not read."""
    for segment in segments:
        if segment.error is error and segment.data is None:
            cause = (
                f"{segment.plan.data.file} could not be read. The reason may quote its cells, so it "
                "is shown only where the review is run."
            )
            return str(ReviewError(error.key, cause))
    return str(error)


def quantile_basis(booked: Reserve, sample: ReserveSample | None) -> str:
    """Say where a review's quantiles come from."""
    if sample is not None and has_enough_draws(sample):
        return f"From {len(sample.draws):,} draws, not discounted"
    return (
        f"From a {distribution_name(booked)} distribution with the standard error, not discounted"
    )


def methods_that_count(booking: Booking) -> list[MethodResult]:
    """Return those with weight, the lender of the errors, and those that any of them names."""
    work = booking.booked.workings
    found = [
        booking.methods[x] for x, w in zip(work.methods, work.weights.T, strict=True) if w.any()
    ]
    found += [booking.uncertainty] if booking.uncertainty else []
    for method in found:
        found += [other for other in method.nested.values() if other not in found]
    return list(dict.fromkeys(found))


def overall_attention(result: ReviewResult, findings: list[Findings]) -> Attention:
    """Put failures first, and then the concerns of the sum and of the segments, largest first."""
    warnings = [Concern("Warning", x) for x in result.caveats if x.kind == "warning"]
    warnings += [
        Concern(name, "The previous review had this segment, and this one has not.")
        for name in result.gone
    ]
    failures = (failure(error, result.segments.values()) for error in result.errors)
    concerns = [*(Concern("No total", text) for text in failures), *warnings]
    for own in sorted(findings, key=lambda x: -size_of(x.segment)):
        name = own.segment.name
        concerns += [Concern(name, f"{x.heading}. {x.text}") for x in (*own.warnings, *own.failed)]
    return Attention(
        concerns, _tally(len(warnings) + sum(len(x.warnings) for x in findings), findings)
    )


def model_of(method: MethodResult) -> str:
    return f"{method.fit.title}, on {method.measure.replace('_', ' ')}"


def size_of(segment: SegmentResult) -> float:
    return 0.0 if segment.booking is None else abs(segment.total.reserve)


def _tally(warnings: int, findings: list[Findings]) -> str:
    failed, made = sum(len(x.failed) for x in findings), sum(x.made for x in findings)
    warned = f"{warnings or 'No'} warning{'s' * (warnings != 1)}."
    if not made:
        return f"{warned} The methods' assumptions could not be checked."
    chance = f", as about {LEVEL * made:,.0f} would by chance" * bool(failed and made >= 1 / LEVEL)
    return (
        f"{warned} {failed or 'None'} of {made:,} checks failed at the {LEVEL:.0%} level{chance}."
    )


class Decision(NamedTuple):
    """A judgement beside the estimate that it replaced, written for reading.

    Attributes
    ----------
    place : str
        The method, or the origins of a selection.
    effect : float
        What it adds to the method's ultimate, or to the selected one; NaN if that is unknown.
    """

    place: str
    subject: str
    selected: str
    estimate: str
    effect: float
    why: str


DECISION_HEADINGS = (
    "Where",
    "Judgement",
    "Selected",
    "In place of",
    "Effect on ultimate",
    "Reason",
)


def decisions(booking: Booking) -> list[Decision]:
    found = [row for method in booking.methods.values() for row in _of_method(method)]
    found += _of_selection(booking)
    if (plan := booking.plan.uncertainty) and (lender := booking.uncertainty):
        subject = f"Errors, keeping each origin's {'CV' if plan.keep == 'cv' else 'standard error'}"
        found.append(Decision("Uncertainty", subject, lender.fit.title, "", np.nan, plan.why))
        if lender not in booking.methods.values():
            found += [
                x._replace(place="Uncertainty", why="")
                for x in _of_method(lender)
                if x.subject != "Model"
            ]
    return found


def _of_method(method: MethodResult) -> Iterator[Decision]:
    if method.why and not method.judgements:
        yield Decision(method.name, "Model", method.fit.title, "", np.nan, method.why)
    for k, own in enumerate(method.judgements):
        effect = np.nan if own.effect is None else own.effect
        estimate = "" if own.estimate is None else f"{own.estimate:.4f}"
        selected = f"{own.selected:.4f}" if estimate else _written(own.selected)
        why = "As above." if k and method.why else method.why
        subject = _OPTIONS.get(own.subject, own.subject)
        yield Decision(method.name, subject, selected, estimate, effect, why)


def _written(value: Any) -> str:
    if isinstance(value, dict | list):
        return json.dumps(value, default=str, ensure_ascii=False).replace('"', "")
    return fact(value)


def _of_selection(booking: Booking) -> Iterator[Decision]:
    """Set each entry beside what the entries before it would give for its origins."""
    work, grid = booking.booked.workings, booking.data.grid
    write, so_far = amount_format(work.ultimate), np.full(grid.shape[0], np.nan)
    for position, entry in enumerate(booking.plan.select):
        rows, weights = rows_of(entry, grid), entry.weights or {}
        shares = np.array([weights.get(name, 0.0) for name in work.methods])
        own = work.ultimates[rows] @ shares if entry.ultimate is None else np.array(entry.ultimate)
        selected, replaced, so_far[rows] = own.sum(), so_far[rows].sum(), own
        subject = ", ".join(f"{name} {100 * x:.4g}%" for name, x in weights.items() if x)
        if not (booking.decided_by == position).any():
            subject = f"{subject or 'Typed ultimate'} (overruled by later entries)"
        names = [label(grid.origins[row]) for row in rows]
        unbroken = len(rows) > 2 and (np.diff(rows) == 1).all()
        yield Decision(
            f"{names[0]} to {names[-1]}" if unbroken else ", ".join(names),
            subject or "Typed ultimate",
            write(selected),
            "" if np.isnan(replaced) else write(replaced),
            selected - replaced,
            entry.why,
        )


def provenance(result: ReviewResult) -> dict[str, str]:
    facts = {
        "Review file": result.path.name,
        "Run": result.date,
        "Versions": ", ".join(f"{name} {number}" for name, number in result.versions.items()),
    }
    if result.plan.draws:
        facts["Simulation"] = f"{result.plan.draws:,} draws, seed {result.plan.seed}"
    if (previous := result.previous) is not None:
        facts["Compared with"] = f"{previous.title}, run {previous.date}"
    for segment in result.segments.values():
        facts |= data_file(segment)
    return facts


def data_file(segment: SegmentResult) -> dict[str, str]:
    if segment.data is None or segment.data.file is None:
        return {}
    return {f"SHA-256 of {segment.plan.data.file}": segment.data.file.checksum}


def basis(result: ReviewResult) -> str:
    """Say when the data were valued, and which accidents the figures are for."""
    grids = [x.data.segment.grid for x in result.segments.values() if x.data is not None]
    dates = ", ".join(dict.fromkeys(grid.valuation_label() for grid in grids))
    words = f"{len(result.segments):,} segment{'s' * (len(result.segments) > 1)}"
    words += f", valued at {dates}." if dates else "."
    covers = {
        "up to the valuation only" if (x.booking.earned < 1).any() else "after the valuation too"
        for x in result.segments.values()
        if x.booking is not None and x.booking.data.grid.on_risk.any()
    }
    if cover := ", or in some segments ".join(sorted(covers, reverse=True)):
        words += f" The figures are for accidents {cover}."
    return words


def movements(change: SegmentChange) -> dict[str, FloatArray]:
    """Return the columns of a segment's change by origin, with actual against expected."""
    columns = {name: getattr(change.figures, key) for key, name in MOVEMENTS.items()}
    columns = {name: x for name, x in columns.items() if not np.isnan(x).any()}
    for measure, (actual, expected) in change.emergence.items():
        columns |= {f"Actual {measure}": actual, f"Expected {measure}": expected}
    return columns


def waterfall(change: Change) -> pictures.Picture:
    from triangle_glm.reporting.plots.reserve import plot_waterfall

    return pictures.of_axes(partial(plot_waterfall, change), "The change in ultimates, by cause")
