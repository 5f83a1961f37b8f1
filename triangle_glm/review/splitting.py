"""Reading in one pass the many segments that one long table holds.

Segments that differ only in the values of ``where`` are split as a portfolio is. That lays them on
one calendar and passes over the doubts that the reader has of a single odd triangle. So only those are
taken that leave no room for either: the rest are read one by one.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from triangle_glm.errors import TriangleError, collect_caveats, warnings_in
from triangle_glm.models.spec.values import same_amounts
from triangle_glm.readers.book import read_book
from triangle_glm.review.plan import DataPlan
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import altered

# For fewer segments than this, one by one is as quick.
_FEWEST_TO_SPLIT = 8


def _family(plan: DataPlan) -> str | None:
    """Return what the plans that can be read together have in common."""
    where = plan.keywords.get("where")
    if not (where and isinstance(where, dict)):
        return None
    return repr((plan.file, plan.keywords | {"where": list(where)}))


def _member(plan: DataPlan) -> tuple[str, ...]:
    return tuple(map(str, plan.keywords["where"].values()))


def _split_table(path: Path, plan: DataPlan, sample: Segment) -> dict[tuple[str, ...], Segment]:
    """Return the regular segments of a plan's family, given the plan's own as it is read alone."""
    keywords = dict(plan.keywords)
    by = list(keywords.pop("where"))
    try:
        with collect_caveats(quiet=True) as caught:
            members, _, source = read_book(path, by, **keywords)
    except TriangleError:
        return {}
    segments = {
        tuple(map(str, key)): Segment(altered(x, source)) if isinstance(x, Triangle) else x
        for key, x in members.items()
        if not isinstance(x, TriangleError)
    }
    again = segments.get(_member(plan))
    if warnings_in(caught) or again is None or not _same(again, sample):
        return {}
    return {key: segment for key, segment in segments.items() if _regular(segment, sample)}


def _same(first: Segment, second: Segment) -> bool:
    exposures: tuple[Any, Any] = first.paid.arrays.exposure, second.paid.arrays.exposure
    pairs = zip(first.measures.values(), second.measures.values(), strict=True)
    return np.array_equal(*exposures) and all(same_amounts(*pair) for pair in pairs)


def _regular(segment: Segment, sample: Segment) -> bool:
    """Tell whether a segment has the sample's cells, all positive, and is still moving."""
    grid = segment.grid
    if vars(grid.replace()) != vars(sample.grid.replace()):
        return False
    last = grid.calendar == grid.valuation
    return all(
        (x.arrays.cumulative[~grid.future] > 0).all() and x.arrays.incremental[last].any()
        for x in segment.measures.values()
    )
