"""The slow figures, which the page asks for once a click has been answered."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm._document import amount_format, blank_or, share, variation
from triangle_glm.errors import DataError, TriangleError
from triangle_glm.models.hooks import LEVEL
from triangle_glm.reporting import parts
from triangle_glm.reporting.review import quantile_basis, segment_checks
from triangle_glm.review import Review
from triangle_glm.review.booking import MethodResult
from triangle_glm.review.results import ReviewResult
from triangle_glm.review.run import SegmentJob
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.segment import Segment
from triangle_glm.workbench.entries import method_named
from triangle_glm.workbench.exhibit import plotted
from triangle_glm.workbench.session import booking_of

DRAWS = 5_000
_BINS = 48


def failed_checks(result: ReviewResult, segment: str) -> dict[str, Any]:
    """Return the checks that fail, among those of the methods that count in a segment."""
    booking_of(result, segment)
    checks = segment_checks(result.segments[segment])
    failed = [["Failed check", x] for x in parts.failed_checks(checks)]
    return {"made": int(parts.p_values(checks).count()), "failed": failed}


def diagnostics(result: ReviewResult, segment: str, method: str) -> dict[str, Any]:
    """Return a method's checks and residuals, and the ratios between the segment's measures."""
    booking = booking_of(result, segment)
    own = method_named(booking, method)
    return {
        "title": own.fit.title,
        "caveats": [[x.kind.capitalize(), str(x)] for x in own.caveats],
        "ratios": _measure_ratios(booking.data),
        **_checks(own),
        **_residuals(own),
    }


def _checks(method: MethodResult) -> dict[str, Any]:
    try:
        table = method.fit.checks()
    except TriangleError as error:
        return {"checks": [], "no_checks": str(error)}
    rows = [
        {
            "name": str(name),
            "p": blank_or(p, lambda x: "< 0.001" if x < 0.001 else f"{x:.3f}"),
            "failed": bool(p <= LEVEL),
            "verdict": str(verdict),
        }
        for name, p, verdict in zip(table.index, table["p_value"], table["verdict"], strict=True)
    ]
    return {"checks": rows}


def _residuals(method: MethodResult) -> dict[str, Any]:
    grid = method.fit.triangle.grid
    try:
        residuals = method.fit.residuals().to_numpy()
    except TriangleError:
        return {"residuals": []}
    rows, columns = np.nonzero(np.isfinite(residuals))
    values, periods = residuals[rows, columns], map(grid.calendar_label, range(grid.valuation + 1))
    panels = []
    for title, labels, places in (
        ("Origin", grid.origins, rows),
        ("Age", grid.ages, columns),
        ("Calendar period", list(periods), grid.calendar[rows, columns]),
    ):
        counts, sums = (np.bincount(places, x, len(labels)) for x in (None, values))
        panels.append(
            {
                "title": title,
                "labels": [show(x) for x in labels],
                "points": list(zip(places.tolist(), values.round(3).tolist(), strict=True)),
                "means": plotted(sums / np.where(counts, counts, np.nan)),
            }
        )
    return {"residuals": panels if len(values) else []}


def _measure_ratios(data: Segment) -> list[dict[str, Any]]:
    try:
        table = data.diagnostics()
    except TriangleError:
        return []
    return [
        {
            "title": str(name).replace("_", " ").capitalize(),
            "labels": [show(age) for age in table.columns],
            "lines": [[show(key[1]), plotted(row)] for key, row in part.iterrows()],
        }
        for name, part in table.groupby(level=0, sort=False)
    ]


def distribution(result: ReviewResult, segment: str) -> dict[str, Any]:
    """Return the quantiles and errors that ``review run`` gives a segment, with a histogram."""
    booking, data = booking_of(result, segment), result.segments[segment].data
    if booking.uncertainty is None or data is None:
        raise DataError(
            f"A weighted mean of methods has no error of its own. Add [segments.{segment}."
            f'uncertainty] to the file, with method = "{next(iter(booking.methods))}" or a model.'
        )
    draws = result.plan.draws or DRAWS
    done = SegmentJob(
        booking.plan, data, draws, result.plan.seed, False, None, booking=booking
    ).run()
    if (sample := done.sample) is None:
        raise DataError(str(done.error))
    totals, booked = np.asarray(sample.draws), booking.total.reserve
    quantiles = (done if result.plan.draws else result.segments[segment]).quantiles
    shown = sample if result.plan.draws else booking.booked
    # The last draws in a thousand would squeeze the rest of a skewed sample into a few bars.
    counts, edges = np.histogram(totals, _BINS, tuple(np.quantile(totals, [0.001, 0.999])))
    write, table = amount_format(booking.figures.ultimate), shown.by_origin()
    by_origin = zip(map(show, table.index), table["reserve"], table["se"], strict=True)
    return {
        "source": f"{draws:,} draws of {booking.uncertainty.fit.title}",
        "basis": quantile_basis(booking.booked, sample if result.plan.draws else None),
        "warnings": [x for x in done.caveats if x.kind == "warning" and x not in booking.caveats],
        "booked": booked,
        "shares": (counts / len(totals)).tolist(),
        "edges": edges.tolist(),
        "quantiles": [
            {
                "level": f"{100 * level:g}%",
                "at": amount,
                "amount": write(amount),
                "margin": write(amount - booked),
                "share": share(amount / booked - 1) if booked > 0 else "",
            }
            for level, amount in quantiles.items()
        ],
        "origins": [
            [label, write(mean), write(se), variation(mean, se)]
            for label, mean, se in (*by_origin, ("Total", shown.total, shown.se))
        ],
    }


def pack(result: ReviewResult, suffix: str, allow_data: Any = None) -> bytes:
    """Return the pack of the review as it stands, for the browser to save."""
    full = Review(result.text, result.path).run(
        previous=result.previous, allow_data=allow_data, reuse=result, progress=False
    )
    with tempfile.TemporaryDirectory() as folder:
        full.report(path := Path(folder) / f"pack.{suffix}")
        return path.read_bytes()
