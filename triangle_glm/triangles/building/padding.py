"""Telling zeros that only fill the future from zeros that are amounts."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import warn
from triangle_glm.triangles.building.axes import Axes, row_ends
from triangle_glm.triangles.building.options import Options


def padding(values: FloatArray, dashes: BoolArray, axes: Axes, options: Options) -> BoolArray:
    """Mark the zeros that lie after the latest diagonal; ``values`` has zeros for the dashes.

    They are amounts where the table leaves its future blank, or where it is a full square whose
    late payments die away. ``zeros="future"`` marks all after the last diagonal with an amount.
    """
    known, cumulative = ~np.isnan(values), options.cumulative
    nonzero = known & (values != 0)
    if not nonzero.any() or (nonzero == known).all():
        return np.zeros(values.shape, dtype=bool)
    origins, ages = values.shape
    steps = axes.steps(nonzero if known[-1, -1] or cumulative else known)
    calendar = steps * np.arange(origins)[:, None] + np.arange(ages)
    latest = int(calendar[nonzero].max())
    after = calendar > latest
    if options.zeros == "future" or not (known & after).any():
        return known & after

    ends = row_ends(nonzero)
    on_latest = int((nonzero & (calendar == latest)).any(axis=1).sum())
    cut_short = (ends >= 0) & after.any(axis=1)
    reaching = int((cut_short & (ends + steps * np.arange(origins) == latest)).sum())
    # Amounts to date do not all fall to nothing on one diagonal.
    collapses = cumulative and reaching >= 2 and 2 * reaching > cut_short.sum()
    if collapses:
        return known & after
    # Written zeros beside a future of dashes are amounts.
    written = known & ~dashes
    if dashes[-1, -1] and not written[-1, -1]:
        latest = int(calendar[written].max())
    elif not known[-1, -1]:
        last = int(calendar[known].max())
        if known[after & (calendar <= last)].all() or last < steps * origins:
            if last >= steps * origins > latest and reaching >= 3:
                _warn_of_empty_diagonal(options)
            return np.zeros(values.shape, dtype=bool)
    if latest >= steps * origins and not dashes[-1, -1]:
        staircase = on_latest >= 3 and reaching >= max(2, 0.8 * cut_short.sum())
        return known & after & bool(staircase)
    if latest < steps * (origins - 1):
        # The newest origin has a row, so it is taken to have begun.
        latest = steps * origins - 1
        if reaching >= 3:
            _warn_of_empty_diagonal(options)
    return known & (calendar > latest)


def _warn_of_empty_diagonal(options: Options) -> None:
    if options.as_of is not None or options.zeros is not None:
        return
    warn(
        "The latest diagonal holds only zeros, which are taken as amounts. If they stand for the "
        "future, give zeros='future'; if they are amounts, confirm the valuation with as_of=."
    )
