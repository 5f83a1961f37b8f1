"""Whether the triangles of a portfolio stand at one date."""

from __future__ import annotations

import numbers
from collections import defaultdict
from collections.abc import Hashable, Mapping

from triangle_glm._document import label
from triangle_glm.errors import listing
from triangle_glm.triangles.grid import Grid

_MOST_DATES = 4


def mixed_valuations(grids: Mapping[Hashable, Grid], *, undated: bool) -> str | None:
    """Return a warning if the valuations differ; ``undated`` compares numbered origins too."""
    dates = defaultdict(list)
    for key, grid in grids.items():
        end, first = grid.end_month(grid.valuation), grid.origins[0]
        if grid.start is not None:
            dates[end].append(key)
        elif undated and isinstance(first, numbers.Integral):
            dates[end + int(first) * grid.origin_months].append(key)
    if len(dates) < 2:
        return None
    groups = (
        f"{listing(map(label, keys), most=3)} at {grids[keys[0]].valuation_label()}"
        for _, keys in sorted(dates.items(), reverse=True)[:_MOST_DATES]
    )
    more = ", and others" * (len(dates) > _MOST_DATES)
    return (
        f"The triangles are valued at different dates: {'; '.join(groups)}{more}. An earlier one's "
        "reserve includes what has been paid since. If periods without a row had no payments, read "
        "the table with missing='zero'; otherwise update the data, or cut them all with as_of=."
    )
