"""A triangle's cells as read-only arrays, which is how models see them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, remedy
from triangle_glm.triangles.amounts import increments
from triangle_glm.triangles.grid import Grid

# A period's exposure seldom grows by this factor, and often falls by this share.
_RARE_GROWTH, _COMMON_FALL = 1.6, 0.2


class Reported(NamedTuple):
    """Amounts at the ends of whole periods, but for a last diagonal of fewer months."""

    arrays: Arrays
    last_months: int


@dataclass(frozen=True, eq=False)
class Arrays:
    """Rectangles of origins by ages; amounts are NaN where they are unknown or future.

    Attributes
    ----------
    incremental, cumulative : ndarray
        Either may be known where the other is not.
    excluded : ndarray
        The increments that the user left out of fits.
    exposure : ndarray or None
        With one column, or one for each age. It is always that of the whole origin period, like
        the amounts that a development pattern projects; `Grid.elapsed` of it is earned.
    measure : str or None
        What the amounts are, such as ``"incurred"``, where a segment or a file has said so.
    exposure_earned : bool or None
        Whether the user gave the exposure earned by the valuation, which was then scaled up to
        whole periods; None if they have not said.
    given_cumulative : bool
        Whether the user gave amounts to date, which is how the triangle is displayed.
    reported : Reported or None
        The amounts as they were given, where these are interpolated from them.
    """

    grid: Grid
    incremental: FloatArray
    cumulative: FloatArray
    excluded: BoolArray
    exposure: FloatArray | None
    measure: str | None = None
    exposure_earned: bool | None = None
    given_cumulative: bool = True
    reported: Reported | None = None

    def __post_init__(self) -> None:
        for part in vars(self).values():
            if isinstance(part, np.ndarray):
                part.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @classmethod
    def of(
        cls, grid: Grid, values: FloatArray, cumulative: bool, exposure: FloatArray | None
    ) -> Arrays:
        """Derive the increments from amounts to date, or the other way round."""
        steps, to_date = (
            (increments(values), values) if cumulative else (values, values.cumsum(axis=1))
        )
        excluded = np.zeros(grid.shape, dtype=bool)
        return cls(grid, steps, to_date, excluded, exposure, given_cumulative=bool(cumulative))

    @property
    def given_exposure(self) -> FloatArray | None:
        """The exposure as the user knows it: of whole periods, or earned by the valuation."""
        if self.exposure is None or not self.exposure_earned:
            return self.exposure
        return self.exposure * self.grid.elapsed[:, None]

    @cached_property
    def observed(self) -> BoolArray:
        """Cells whose increment is known and not excluded."""
        return ~(np.isnan(self.incremental) | self.excluded)

    @cached_property
    def latest(self) -> FloatArray:
        """Each origin's amount to date."""
        lengths = self.grid.lengths
        return np.where(lengths > 0, self.cumulative[np.arange(len(lengths)), lengths - 1], 0.0)


def check_whole_exposure(arrays: Arrays) -> None:
    """Refuse an exposure from which that of each whole origin period is not known."""
    grid, elapsed = arrays.grid, arrays.grid.elapsed[-1]
    if arrays.exposure is None:
        return

    def say(earned: bool) -> str:
        key = f"exposure_earned={earned}"
        return remedy(f".with_exposure(exposure, earned={earned})", command=key, review=key)

    if grid.underwriting and arrays.exposure_earned and grid.on_risk.any():
        raise ModelError(
            f"The exposure of underwriting {grid.name_origins(grid.on_risk)} is what has been "
            "earned so far, and the amounts develop to the ultimate of all its policies. Give the "
            f"premium written for the whole period as exposure=, or if it is that, say {say(False)}."
        )
    if arrays.exposure_earned is not None or not 0 < elapsed < 1:
        return
    *earlier, given = arrays.exposure.mean(axis=1)[-3:]
    with np.errstate(all="ignore"):
        off_trend = abs(np.log(given * earlier[0] / earlier[-1] ** 2)) if earlier else np.inf
    # The number speaks for itself if the other meaning lies ten times as far from the trend, or
    # would be a leap in the business when this one is no great fall.
    on_trend = off_trend <= -0.1 * np.log(elapsed)
    too_large = given >= max(earlier, default=np.inf) * max(
        _RARE_GROWTH * elapsed, 1 - _COMMON_FALL
    )
    if given and not (on_trend or too_large):
        raise ModelError(
            f"Only {elapsed:.0%} of {grid.name_origins(grid.elapsed == elapsed)} is over, and "
            f"nothing says what its exposure of {given:,.6g} covers. Give {say(True)} if it is what "
            f"has been earned so far, or {say(False)} if it is the whole period's."
        )


def whole_periods(earned: FloatArray, grid: Grid) -> FloatArray:
    """Scale exposure earned by the valuation up to whole origin periods, at the same rate."""
    return earned / np.where(grid.elapsed > 0, grid.elapsed, 1.0)[:, None]
