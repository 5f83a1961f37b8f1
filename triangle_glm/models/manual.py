"""A reserve that is set by judgement, as ``[segments.NAME.manual]`` of a review gives it.

It is a model so that booking, discounting, simulation and the packs treat it like any other method.
The amount is IBNR: it comes on top of any case reserves in the segment's data. All that is unpaid
follows one payout, and is uncertain by one gamma factor with mean 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._linalg import as_floats
from triangle_glm._options import number, option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.errors import DataError, ModelError
from triangle_glm.models.base import Model, Results
from triangle_glm.models.hooks import unit_gamma
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Sampler
from triangle_glm.reserves.uncertainty import Linear, Sum
from triangle_glm.timeline.periods import show
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.segment import Segment
from triangle_glm.triangles.triangle import on_grid

_MOST_YEARS = 100


def _check_payout(name: str, payout: Any) -> None:
    shares = as_floats(payout)
    listed = shares.ndim == 1 and len(shares) <= _MOST_YEARS and (shares >= 0).all()
    if not (listed and abs(shares.sum() - 1) < 1e-6):
        raise DataError(
            f"{name}= must list the share paid in each of up to {_MOST_YEARS} future years, and "
            "those must add up to 1."
        )


@with_options
class ManualReserve(Model["ManualResults"]):
    """An amount of IBNR for one origin, with its payout and its error."""

    needs_segment = True

    segment: Segment
    origin: Any = option(kind="plain", label="Origin", doc="The origin that it belongs to.")
    reserve: float = option(
        kind="plain", label="Manual reserve", doc="The amount.", check=number("an amount")
    )
    cv: float | None = option(
        None,
        kind="plain",
        label="Coefficient of variation",
        doc="That of all that is unpaid. Without it the reserve has no error.",
        check=number("a fraction from 0 to 5: write 30% as 0.3", 0, 5),
    )
    payout: Any = option(
        (1,), kind="plain", label="Payout", doc="The share paid in each year.", check=_check_payout
    )

    def estimate(self) -> ManualResults:
        return ManualResults(self)


class ManualResults(Results):
    """The cash flows of a `ManualReserve`, by origin and future period."""

    title = "Manual reserve"
    covers_unexpired = False

    def __init__(self, model: ManualReserve) -> None:
        self.model, self.triangle, data = model, model.triangle, model.segment
        unpaid = (data.incurred or data.paid).arrays.latest - data.paid.arrays.latest
        unpaid[data.grid.find_origin(model.origin)] += model.reserve
        periods = 12 // data.grid.dev_months
        self.flows = np.outer(unpaid, np.repeat(model.payout, periods) / periods)

    def expected(self) -> FloatArray:
        raise ModelError("A manual reserve is not fitted to the data.")

    standardized = expected

    def future_cells(self, dev_periods: int | None) -> FutureCells:
        return super().future_cells(None).covering(self.flows != 0)

    def project(self, cells: FutureCells) -> Reserve:
        mean = np.pad(self.flows, ((0, 0), (0, cells.periods)))[cells.origin, cells.ahead]
        error = Linear(mean[:, None], np.array([[(self.model.cv or 0.0) ** 2]]))
        return Reserve(cells, mean, error, Sum(), title=self.title)

    def sampler(self, cells: FutureCells, method: str) -> Sampler:
        shape = max(self.model.cv or 0.0, 1e-13) ** -2
        return Sampler(partial(_draw, self.project(cells).mean, shape), len(cells))

    def reserve(self, **options: Any) -> Reserve:
        return _for_any_cover(super().reserve())

    def bootstrap(self, draws: int = 10_000, **options: Any) -> Any:
        return _for_any_cover(super().bootstrap(draws, seed=options.get("seed")))

    def run_off(self, **options: Any) -> pd.DataFrame:
        """Return the one-year errors, taking the variance to emerge as the amounts are paid."""
        return pd.DataFrame({"se": self.reserve().se * np.sqrt(self.model.payout)})


def _for_any_cover(reserve: Reserve) -> Reserve:
    """The amount is for whichever accidents the review covers."""
    return reserve.replace(basis=replace(reserve.basis, earned=None))


def _draw(
    mean: FloatArray, shape: float, rng: np.random.Generator, size: int, tally: object
) -> Iterator[Block]:
    expected = np.outer(mean, np.ones(size))
    yield Block(0, expected, expected * unit_gamma(rng, np.full(size, shape)))


def empty_segment(origin: object, others: list[Grid]) -> Segment:
    """Return amounts of zero at the valuation of other grids, with ``origin`` among their origins."""
    like = max(
        others,
        key=lambda x: (x.start is not None, str(origin) in map(show, x.origins), x.origin_months),
    )
    grid = like.replace(interpolated=False, underwriting=False)
    fiscal = like.origin_months == 12 and (like.start or 0) % 12
    if type(origin) is int and like.start is not None and not fiscal:
        year, month = divmod(like.end_month(like.valuation), 12)
        if not 0 < (count := year - origin + 1) <= _MOST_YEARS:
            raise DataError(f"origin={origin} must be one of the {_MOST_YEARS} years up to {year}.")
        grid = Grid.regular((count, count), 12, 12, month + 1, 12 * origin, count - 1)
    nothing = on_grid(grid, np.where(grid.future, np.nan, 0.0), cumulative=True)
    return Segment(nothing, incurred=nothing)
