"""One grid for reserves of different grains and lengths.

Everything is counted from the valuation: origins back from it, and calendar periods on from it.
The common grid has the longest origin period and the longest development period among them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.timeline.periods import period_label
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class Placing:
    """Where one part's origins, calendar periods and cells fall among those of the sum."""

    origin: IntArray
    calendar: IntArray
    cell: IntArray

    def groups(self, by: str) -> IntArray:
        """Return the sum's group for each of the part's."""
        return {"origin": self.origin, "calendar": self.calendar}.get(by, np.zeros(1, np.intp))


def align(parts: Sequence[FutureCells]) -> tuple[FutureCells, list[Placing]]:
    """Return the cells of the sum, and the place of each part in them."""
    grid = _common_grid([part.grid for part in parts])
    rows = [(grid.latest_months[0] - x.grid.latest_months) // grid.origin_months for x in parts]
    periods = [np.arange(x.periods) * x.grid.dev_months // grid.dev_months for x in parts]
    places = [(r[x.origin], t[x.ahead]) for x, r, t in zip(parts, rows, periods, strict=True)]
    wanted = np.zeros((grid.shape[0], max(t.max(initial=-1) for t in periods) + 1), dtype=bool)
    for place in places:
        wanted[place] = True

    def added(amounts: list[FloatArray]) -> FloatArray:
        return np.bincount(np.concatenate(rows), np.concatenate(amounts), grid.shape[0]) * 1.0

    cases = [part.case for part in parts if part.case is not None]
    none = np.zeros(0, dtype=np.intp)
    latest, case = (
        added([x.latest for x in parts]),
        added(cases) if len(cases) == len(parts) else None,
    )
    cells = FutureCells(grid, latest, none, none, none, case).covering(wanted)
    index = cells.by_period(np.arange(float(len(cells)))).astype(np.intp)
    return cells, list(map(Placing, rows, periods, (index[place] for place in places)))


def _common_grid(grids: Sequence[Grid]) -> Grid:
    length, step = max(x.origin_months for x in grids), max(x.dev_months for x in grids)
    ages = np.concatenate([grid.latest_months for grid in grids])
    lead = max(
        (grid for grid in grids if grid.origin_months == length),
        key=lambda grid: (grid.start is not None, grid.shape[0], grid.dev_months),
    )
    earlier = -int((lead.latest_months[0] - ages.max()) // length)
    oldest = int(lead.latest_months[0]) + earlier * length
    count = int(oldest - ages.min()) // length + 1
    one_date = len({x.end_month(x.valuation) for x in grids if x.start is not None}) == 1
    start = lead.start - earlier * length if lead.start is not None and one_date else None
    if count == lead.shape[0] and start == lead.start:
        origins = lead.origins
    elif start is not None:
        origins = tuple(period_label(start + length * (k + 1) - 1, length) for k in range(count))
    else:
        origins = tuple(range(1, count + 1))
    valuation, months = divmod(oldest - 1, step)
    labels = tuple(months + 1 + step * k for k in range(valuation + 1))
    return Grid(
        origins,
        labels,
        length,
        step,
        months + 1,
        start,
        valuation,
        underwriting=all(x.underwriting for x in grids),
    )
