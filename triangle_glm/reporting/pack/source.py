"""A segment's data sheet, to which every formula leads back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from triangle_glm.reporting.pack.ledger import SHARE, Block, Ledger, by_row
from triangle_glm.reporting.pack.terms import Cell, quotient
from triangle_glm.review.booking import Booking
from triangle_glm.triangles.grid import Grid


class Source(NamedTuple):
    """The cells of a data sheet.

    Attributes
    ----------
    cumulative, latest : dict
        By measure, with an entry for each origin.
    exposure : list or None
        That of whole origin periods.
    earned : list or None
        The share of each origin that the reserve covers, unless that is all of every one.
    """

    grid: Grid
    cumulative: dict[str, list[list[Cell]]]
    latest: dict[str, list[Cell]]
    exposure: list[Cell] | None
    earned: list[Cell] | None


def write_source(ledger: Ledger, booking: Booking) -> Source:
    grid, arrays, cumulative, latest = booking.data.grid, booking.data.paid.arrays, {}, {}
    ledger.note(f"{grid.describe()}. An empty cell before the latest diagonal is unknown.")
    for measure, triangle in booking.data.measures.items():
        ledger.section(f"Cumulative {measure.replace('_', ' ')}")
        block = Block(ledger, grid.origins, total=False)
        columns = zip(grid.ages, triangle.arrays.cumulative.T, strict=True)
        cumulative[measure] = by_row([block.column(*column, ledger.amount) for column in columns])

    ledger.section("At the valuation")
    block = Block(ledger, grid.origins)
    for measure, rows in cumulative.items():
        ends = (row[n - 1] if n else 0.0 for row, n in zip(rows, grid.lengths, strict=True))
        latest[measure] = block.amounts(measure.replace("_", " ").capitalize(), ends)
    exposure, partial = None, bool((grid.elapsed < 1).any())
    over = block.column("Share of period over", grid.elapsed, SHARE) if partial else None
    if (given := arrays.given_exposure) is not None and given.shape[1] == 1:
        if over is not None and arrays.exposure_earned:
            earned = zip(block.amounts("Exposure earned", given[:, 0]), over, strict=True)
            whole = (quotient(amount, share, 0) for amount, share in earned)
            exposure = block.amounts("Exposure of whole period", whole)
        else:
            exposure = block.amounts("Exposure", given[:, 0])
    if not np.array_equal(booking.earned, grid.elapsed):
        over = (
            block.column("Earned share", booking.earned, SHARE) if min(booking.earned) < 1 else None
        )
    return Source(grid, cumulative, latest, exposure, over)
