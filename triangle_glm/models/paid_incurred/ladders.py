"""Chain ladders that allow for claim counts: Berquist-Sherman, and count times severity.

Each is Mack's model of one measure. Count times severity changes its factors. Berquist and Sherman
(1977) restate its history, at today's speed of settlement or case adequacy:

*Settlement.* With ``N`` an origin's ultimate count and ``d`` the latest disposal rate (closed over
ultimate) at an age, the closed count there becomes ``d N``. Paid is read off the origin's own curve of
paid against closed, at that count.

*Case adequacy.* With ``a`` the latest average case reserve at an age, seen ``t`` years after a cell,
its incurred amount becomes ``paid + open claims * a / (1 + case_trend)**t``.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from triangle_glm._linalg import safe_divide
from triangle_glm._options import checked_number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import DataError, check_choice, collect_caveats, relay, warn
from triangle_glm.models.chain_ladder import Mack
from triangle_glm.models.paid_incurred.frequency_severity import (
    COUNTS,
    ultimate_counts,
    warn_if_more_closed_than_reported,
)
from triangle_glm.models.paid_incurred.results import MeasurePair
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import ByOrigin, Grid
from triangle_glm.triangles.link_ratios import FactorEstimates, Links
from triangle_glm.triangles.segment import Segment, measure
from triangle_glm.triangles.triangle import altered

_NAME = "berquist_sherman"


@with_options
class BerquistSherman(Mack):
    """The chain ladder of a history restated at today's case adequacy or speed of settlement.

    The restatement is that of `berquist_sherman`, and the segment needs what that does. With
    ``case_trend`` the incurred amounts are projected, and otherwise the paid ones. A restated history
    is smoother than a real one, so no sigma is taken below that of the history as it was. The error
    of the adjustment itself is left out.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.BerquistSherman(tg.Segment.example(), case_trend=0.03).fit()
    >>> fit.title, fit.reserve().measure
    ('Berquist-Sherman', 'incurred')
    """

    needs_segment = True
    _name = "Berquist-Sherman"

    triangle: Any  # A segment, until `_triangle_of` puts the fitted measure in its place.
    case_trend: float | None = option(
        None,
        kind="plain",
        label="Trend in average case reserves",
        doc="Restate each age's average case reserve as the latest one, deflated at this yearly rate.",
    )
    settlement: str | None = option(
        None,
        kind="plain",
        label="Settlement rates restated",
        doc="""Restate payments at the latest disposal rates, by ``"exponential"`` or ``"linear"``
        interpolation.""",
    )

    def _triangle_of(self, data: Any) -> Triangle:
        with collect_caveats(quiet=True) as self._restating:
            restated = berquist_sherman(
                data, case_trend=self.case_trend, settlement=self.settlement
            )
        return measure(restated, "paid" if self.case_trend is None else "incurred", self._name)

    def _estimates(self, links: Links) -> FactorEstimates:
        relay(self._restating)
        real = getattr(self.inputs, self.triangle.arrays.measure).arrays.cumulative
        estimates, as_it_was = map(super()._estimates, (links, Links.between(real, links.used)))
        return estimates._replace(variance=np.fmax(estimates.variance, as_it_was.variance))


@with_options
class CountSeverity(Mack):
    """The ultimate number of claims times their ultimate average cost (Friedland 2010, chapter 11).

    The counts, and the amounts for each claim, are developed by chain ladders of their own, over the
    same link ratios and with the same average. A step's factor is the product of the two. Its sigma
    is the scatter of the amounts' link ratios around that product, and the errors are then Mack's.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.CountSeverity(tg.Segment.example()).fit()
    >>> fit.title, fit.reserve().measure
    ('Count times severity', 'incurred')
    """

    needs_segment = True
    _name = "Count times severity"

    triangle: Any  # A segment, until `_triangle_of` puts the fitted measure in its place.
    count: str = option(
        "reported",
        kind="plain",
        label="Claims counted",
        choices=("reported", "closed"),
        doc="""``"reported"`` projects the incurred amount for each reported claim, and ``"closed"``
        the paid amount for each closed one.""",
    )

    def _triangle_of(self, data: Any) -> Triangle:
        self._counts = measure(data, f"{self.count}_count", self._name)
        return measure(data, "paid" if self.count == "closed" else "incurred", self._name)

    def _links(self) -> Links:
        """Leave out the links without a claim at either end, which have no severity."""
        counts = Links.of(self._counts)
        return super()._links().only((counts.before > 0) & (counts.after > 0))

    def _estimates(self, links: Links) -> FactorEstimates:
        counts = Links.of(self._counts).only(links.used)
        severities = Links(
            safe_divide(links.before, counts.before),
            safe_divide(links.after, counts.after),
            links.used,
        )
        factor = super()._estimates(counts).factor * super()._estimates(severities).factor
        return self._average.around(factor, links)


def berquist_sherman(
    segment: Segment,
    *,
    case_trend: float | None = None,
    settlement: str | None = None,
    ultimate_count: ByOrigin | None = None,
) -> Segment:
    """Return a segment whose history is restated at the latest case adequacy or settlement rates.

    Each origin's latest figures stay as they are. Fit any model to the result. Its error leaves out
    that of the adjustment, and a restated history is smoother than a real one.

    Parameters
    ----------
    segment : Segment
        With reported and closed counts, and with incurred amounts for ``case_trend``.
    case_trend : float, optional
        Restate incurred: each age's average case reserve becomes the latest one, deflated at this
        yearly rate. `Segment.trends` helps to choose it.
    settlement : {"exponential", "linear"}, optional
        Restate the closed counts at the latest disposal rates, and read paid off each origin's own
        curve of paid against closed, interpolated in this way.
    ultimate_count : array-like, optional
        By origin, for ``settlement``. By default the chain ladder of the reported counts.

    Notes
    -----
    With both adjustments, the restated average case reserve goes on the restated open claims, on
    top of the restated payments. With ``settlement`` alone, incurred is left as it is.

    A payment is read between the nearest two ages whose closed counts bracket the restated count,
    or else between the first or last two in which claims closed. Beside an amount of zero or less
    the line is straight. A warning names each cell that cannot be restated.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> rows = [[10, 30, 40], [10, 30], [10]], [[30, 40, 40], [40, 45], [50]]
    >>> rows += [[8, 9, 9], [8, 9], [8]], [[4, 8, 9], [4, 8], [4]]
    >>> seg = tg.Segment(*(tg.Triangle(x, cumulative=True) for x in rows))
    >>> tg.berquist_sherman(seg, case_trend=0).incurred.cumulative.iloc[:, 0].tolist()
    [50.0, 50.0, 50.0]
    """
    _check_options(segment, case_trend, settlement, ultimate_count)
    counts, grid = MeasurePair(segment, _NAME, COUNTS), segment.grid
    warn_if_more_closed_than_reported(counts)
    (reported, closed), paid = counts.cumulative, segment.paid.arrays.cumulative
    restated = {"paid": paid, "closed_count": closed}
    if settlement is not None:
        if ultimate_count is None:
            ultimate = ultimate_counts(counts)[0][:, None]
        else:
            ultimate = grid.by_origin(ultimate_count, "ultimate_count")[:, None]
            if (unknown := np.isnan(ultimate[:, 0])).any():
                raise DataError(
                    f"ultimate_count= is missing at {grid.name_origins(unknown)}. Give it."
                )
        rate, _ = _latest_by_age(safe_divide(closed, ultimate, np.nan))
        target = np.where(_history(grid), rate * ultimate, np.nan)
        moved = _paid_at(grid, target, closed, paid, settlement == "exponential")
        restated = {
            "paid": _restated(grid, paid, moved, "paid", "two different closed counts"),
            "closed_count": np.where(np.isnan(moved + closed + paid), closed, target),
        }
    if case_trend is not None:
        incurred = measure(segment, "incurred", "case_trend=").arrays.cumulative
        average, origin = _latest_by_age(
            safe_divide(incurred - paid, np.maximum(reported - closed, 0), np.nan)
        )
        years = (origin - np.arange(grid.shape[0])[:, None]) * grid.origin_months / 12
        still_open = np.maximum(reported - restated["closed_count"], 0)
        case = np.where(still_open == 0, 0.0, still_open * average / (1 + case_trend) ** years)
        moved = restated["paid"] + case
        restated["incurred"] = _restated(
            grid, incurred, moved, "incurred", "an average case reserve"
        )
    measures = segment.measures
    return Segment(**measures | {name: _with(measures[name], x) for name, x in restated.items()})


def _check_options(segment: Segment, trend: Any, settlement: Any, ultimate_count: Any) -> None:
    if not isinstance(segment, Segment):
        raise DataError(
            f"{_NAME} needs a Segment with claim counts, not a {type(segment).__name__}. Build one "
            "with tg.Segment(paid=..., reported_count=..., closed_count=...)."
        )
    check_choice("settlement", settlement, (None, "exponential", "linear"))
    if trend is not None:
        checked_number("case_trend", trend, "a yearly rate from -0.5 to 1, such as 0.05", -0.5, 1)
    elif settlement is None:
        raise DataError(
            "Say what to restate: case_trend=0.05 for the case reserves, settlement='exponential' "
            "for the speed of settlement, or both. The segment's trends() helps to choose."
        )
    if ultimate_count is not None and settlement is None:
        raise DataError("ultimate_count= serves only the settlement rates. Add settlement=.")
    if segment.paid.arrays.reported is not None:
        warn(
            "The earlier diagonals are interpolated, and models of the restated segment cannot "
            "widen their errors for that. Take the errors from the segment as it was."
        )


def _latest_by_age(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return each age's value in the newest origin that has one, and that origin's position."""
    origin = len(values) - 1 - np.isnan(values[::-1]).argmin(axis=0)
    return values[origin, np.arange(values.shape[1])], origin


def _paid_at(
    grid: Grid, target: FloatArray, closed: FloatArray, paid: FloatArray, exponential: bool
) -> FloatArray:
    """Read each origin's payments at other closed counts; NaN where it has no curve.

    The two ages used are the nearest whose counts bracket the target, or else the first or last two
    between which claims closed. The line is straight beside an amount of zero or less, and runs to
    zero at no claims if it would fall below that.
    """
    moved = np.full(grid.shape, np.nan)
    for origin, wanted in enumerate(target):
        ages = np.flatnonzero(~np.isnan(closed[origin] + paid[origin]))
        count, amounts = closed[origin, ages], paid[origin, ages]
        closures = np.diff(count)
        if not len(rises := np.flatnonzero(closures > 0)):
            continue
        parts = safe_divide(wanted[:, None] - count[:-1], closures, np.nan)
        brackets = (parts >= 0) & (parts <= 1)
        distance = abs(np.arange(len(wanted))[:, None] - (ages[:-1] + ages[1:]) / 2)
        nearest = np.where(brackets, distance, np.inf).argmin(axis=1)
        start = np.where(brackets.any(axis=1), nearest, rises[np.where(wanted > count[0], -1, 0)])
        part, low, high = parts[np.arange(len(wanted)), start], amounts[start], amounts[start + 1]
        curved = exponential & (low > 0) & (high > 0)
        growth = np.where(curved, safe_divide(high, low), 1.0)
        row = np.where(curved, low * growth**part, low + part * (high - low))
        row = np.where((row < 0) & (low >= 0), low * safe_divide(wanted, count[start]), row)
        if (closures < 0).any() and (np.diff(amounts) >= 0).all():
            # Reopened claims give one count several amounts, which must not look like recoveries.
            row = np.minimum(np.fmax.accumulate(row), amounts[-1]) + 0 * row
        moved[origin] = row
    return np.where(np.isclose(target, closed, rtol=1e-12, atol=0), paid, moved)


def _history(grid: Grid) -> BoolArray:
    """Mark the cells before each origin's latest."""
    return np.arange(grid.shape[1]) < grid.lengths[:, None] - 1


def _restated(grid: Grid, old: FloatArray, new: FloatArray, name: str, lacking: str) -> FloatArray:
    """Replace the known earlier amounts, and warn of those that have no replacement."""
    wanted = _history(grid) & ~np.isnan(old)
    if (stuck := wanted & np.isnan(new) & (old != 0)).any():
        warn(
            f"The {name} amount at {grid.name_cells(stuck)} is left as it was, for want of "
            f"{lacking} to restate it from. Check the counts, or exclude its link ratios."
        )
    return np.where(wanted & ~np.isnan(new), new, old)


def _with(triangle: Triangle, cumulative: FloatArray) -> Triangle:
    """Return a triangle with other amounts, keeping its exclusions and exposure."""
    incremental = np.diff(cumulative, prepend=0.0)
    return altered(triangle, cumulative=cumulative, incremental=incremental, reported=None)
