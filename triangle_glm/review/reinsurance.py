"""From gross to net: the part of each segment, and of its error, that the insurer keeps.

Treaties apply in this order. First come the ceded segments, such as an excess of loss or a
catastrophe cover. Then a group's quota share ``q`` takes its part of what they leave::

    net = (1 - q) * (gross - ceded segments)

A net-to-gross ratio stands for ``1 - q``, and for all of the group's reinsurance.

A recovery moves with the claims that it covers, so it has no error of its own in the net figure.
It is taken as a fixed share, in each year of origin, of the gross reserves that it covers, and their
errors fall by that share. That is exact for proportional treaties and for a layer that is ceded
whole. For other covers it overstates the net error, since they take the more variable part.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import FloatArray
from triangle_glm.errors import listing
from triangle_glm.review.booking import Booking
from triangle_glm.review.schema import DataPlan, GroupPlan, Plan
from triangle_glm.review.syntax import ReviewError
from triangle_glm.review.years import FinancialYears
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.grid import as_list

BySegment = dict[str, FloatArray]


def retention(
    plan: Plan, bookings: Mapping[str, Booking], years: FinancialYears
) -> tuple[BySegment, BySegment]:
    """Return each segment's weight in the net amounts, and each gross one's in the net error.

    Both are by origin. The first is negative for a ceded segment.
    """
    retained: BySegment = {name: np.ones(x.data.grid.shape[0]) for name, x in bookings.items()}
    for group in plan.groups.values():
        retained |= _retained_in(group, {name: bookings[name] for name in group.segments}, years)
    at_risk = {name: retained[name].copy() for name in plan.gross}

    def by_year(names: list[str], figure: str, weights: BySegment | None = None) -> pd.Series:
        amounts = {
            x: getattr(bookings[x].figures, figure) * (weights or {}).get(x, 1) for x in names
        }
        sums = [years.summed(bookings[name].data.grid, own) for name, own in amounts.items()]
        return pd.concat(sums, axis=1).sum(axis=1)

    for name in (x for x in bookings if x not in at_risk):
        pool = next((x.segments for x in plan.groups.values() if name in x.segments), bookings)
        gross, ceded = [x for x in pool if x in at_risk], [x for x in pool if x not in at_risk]
        ultimates = by_year(ceded, "ultimate").align(by_year(gross, "ultimate"), fill_value=0)
        pairs = {"reserve": (by_year(ceded, "reserve").sum(), by_year(gross, "reserve").sum())}
        pairs |= {f"ultimate of {k}": (x, ultimates[1][k]) for k, x in ultimates[0].items()}
        for what, (recovery, claims) in pairs.items():
            if recovery > max(claims, 0) * (1 + 1e-9):
                raise ReviewError(
                    ("segments", name, "ceded"),
                    f"The ceded {what}, {recovery:,.0f}, is above the gross {claims:,.0f} of "
                    f"{listing(gross)}. Check the data and the methods of {listing(ceded)}.",
                )
        own = plan.segments[name].data
        covered = [x for x in gross if _share_claims(own, plan.segments[x].data)] or gross
        recovered, base = by_year([name], "reserve", retained), by_year(covered, "reserve")
        for other in covered:
            origins = years.of_origins(bookings[other].data.grid)
            at_risk[other] -= safe_divide(recovered.reindex(origins, fill_value=0), base[origins])
        retained[name] = -retained[name]
    return retained, {name: shares.clip(0, 1) for name, shares in at_risk.items()}


def _retained_in(
    group: GroupPlan, members: Mapping[str, Booking], years: FinancialYears
) -> BySegment:
    """Return what a group's proportional treaty leaves of each origin of its segments.

    Shares are listed by origin or by year. The treaty had not begun before the first of them.
    """
    if group.treaty is None:
        return {}
    key, given = (*group.key, group.treaty), getattr(group, group.treaty)
    grids = {name: x.data.grid for name, x in members.items()}
    if isinstance(given, list):
        origins = next((x.origins for x in grids.values() if len(x.origins) == len(given)), None)
        if origins is None:
            raise ReviewError(
                key, "Give one share for each origin, or a table such as { 2024 = 0.2 }."
            )
        given = dict(zip(map(show, origins), given, strict=True))
    rows = pd.concat(
        pd.DataFrame({"segment": name, "origin": map(show, x.origins), "year": years.of_origins(x)})
        for name, x in grids.items()
    )
    shares = (
        pd.Series(given, rows.index) if not isinstance(given, dict) else _listed(key, given, rows)
    )
    kept = (shares if group.treaty == "net_to_gross" else 1 - shares).fillna(1.0).to_numpy(float)
    return {name: kept[(rows["segment"] == name).to_numpy()] for name in grids}


def _listed(key: Any, given: dict[str, float], rows: pd.DataFrame) -> pd.Series:
    """Look up each row's share by its origin or else by its year; NaN before the first."""
    labels = rows["origin"].where(rows["origin"].isin(given), rows["year"].astype(str))
    if unknown := given.keys() - set(labels):
        raise ReviewError(
            key, f"No segment of the group has the origin {listing(sorted(unknown))}."
        )
    shares = labels.map(given)
    begun = rows["year"] >= rows["year"][shares.notna()].min()
    if absent := rows["origin"][begun & shares.isna()].unique().tolist():
        raise ReviewError(key, f"There is no share for {listing(absent)}. Add it.")
    return shares


def _share_claims(ceded: DataPlan | None, gross: DataPlan | None) -> bool:
    """Tell whether two segments may read the same amounts of one file."""
    if ceded is None or gross is None or ceded.file != gross.file:
        return False
    one, two = ceded.keywords, gross.keywords
    starts, ends = zip(*(x.get("layer", (0, np.inf)) for x in (one, two)), strict=True)
    if max(starts) >= min(ends) and one.get("claim") == two.get("claim"):
        return False
    first, second = one.get("where", {}), two.get("where", {})
    return all(_both_allow(first[x], second[x]) for x in first.keys() & second.keys())


def _both_allow(one: Any, other: Any) -> bool:
    """Tell whether some value meets two conditions of ``where``."""
    if isinstance(one, dict):
        return isinstance(other, dict) or _both_allow(other, one)
    if isinstance(other, dict):
        return not set(as_list(one)) <= set(as_list(other["not"]))
    return not set(as_list(one)).isdisjoint(as_list(other))
