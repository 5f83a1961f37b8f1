"""From a model's projection of whole origins to the reserve that was asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Protocol, TypeVar

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, note, silenced
from triangle_glm.models.valuation import interpolated
from triangle_glm.models.valuation.unexpired import (
    explain_earned,
    explain_square,
    explain_whole,
)
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.earned import Earned, earned_shares, whole_origins
from triangle_glm.reserves.engine import Kernel, ScaledErrors
from triangle_glm.reserves.reserve import SIGNED, Moments, moments_of, with_moments
from triangle_glm.triangles import Triangle

_Kind = TypeVar("_Kind", bound=Reserve)
# The share of negative increments from which amounts of no stated measure are like incurred ones.
_MOST_NEGATIVE_SHARE = 0.05


class Fit(Protocol):
    """The hooks of `Results` that are needed here."""

    triangle: Triangle
    builds_on_latest: ClassVar[bool]
    covers_unexpired: ClassVar[bool]

    def expected(self) -> FloatArray: ...

    def project(self, cells: FutureCells) -> Reserve: ...


class Scope:
    """The accidents that a reserve is to cover, and the changes that this makes to a projection.

    ``vet`` is shown the reserve of whole origins. With ``one_year``, the errors are those of the
    next twelve months.
    """

    def __init__(
        self,
        fit: Fit,
        cells: FutureCells,
        earned: Any,
        vet: Callable[[Reserve], None],
        one_year: bool,
    ) -> None:
        self.fit, self.cells, self.vet, self.one_year = fit, cells, vet, one_year
        self.grid = fit.triangle.grid
        self.shares = earned_shares(earned, self.grid)
        self.splits = fit.covers_unexpired and bool((self.shares < 1).any())
        self.widening: FloatArray | None = None
        if (reported := fit.triangle.arrays.reported) is not None:
            factors = interpolated.error_factors(
                reported, self.grid, builds_on_latest=fit.builds_on_latest
            )
            self.widening = factors[cells.origin]

    def reserve(self, project: Callable[[FutureCells], Reserve]) -> Reserve:
        """Return the reserve, given what projects whole origins."""
        reserve = project(self.cells)
        self.vet(self._to_ultimate if self.one_year else reserve)
        whole = moments = self._moments(reserve)
        if self.splits:
            to_ultimate = self._moments(self._to_ultimate) if self.one_year else whole
            moments = self._earned(to_ultimate).moments(whole)
        if self.splits or self.widening is not None:
            reserve = with_moments(reserve, moments)
        return self._labelled(reserve, whole.mean)

    def sample(
        self, sampler: Callable[[FutureCells], Kernel], run: Callable[[Kernel], ReserveSample]
    ) -> ReserveSample:
        """Return the sample, given what draws whole origins and what runs such a kernel."""
        kernel = sampler(self.cells)
        if not self.splits and self.widening is None:
            sample = run(kernel)
            self.vet(self._to_ultimate if self.one_year else sample)
            return self._labelled(sample, moments_of(sample).mean)
        self.vet(self._to_ultimate)
        whole = self._moments(self._to_ultimate)
        if self.widening is not None:
            kernel = ScaledErrors(kernel, whole.mean, self.widening, self.widening)
        if not self.splits:
            return self._labelled(run(kernel), whole.mean)
        earned = self._earned(whole)
        if np.isnan(earned.dispersion).any():
            raise ModelError(
                "The model has no process variance for the unfinished origin, so its earned part "
                "cannot be simulated. Use a simpler model, or earned=False."
            )
        return self._labelled(run(earned.kernel(kernel)), whole.mean)

    def _moments(self, whole: Reserve) -> Moments:
        moments = moments_of(whole)
        return moments if self.widening is None else interpolated.widened(moments, self.widening)

    @cached_property
    def _to_ultimate(self) -> Reserve:
        """The analytic reserve of whole origins, whose caveats are not those of the result."""
        with silenced():
            return self.fit.project(self.cells)

    @cached_property
    def _to_date(self) -> FloatArray:
        """What the projection takes each origin to have reached by the valuation."""
        latest = self.fit.triangle.arrays.latest
        if self.fit.builds_on_latest and not np.isnan(latest).any():
            return latest
        expected = np.where(self.grid.future, 0.0, self.fit.expected()).sum(axis=1)
        first, second = (latest, expected) if self.fit.builds_on_latest else (expected, latest)
        return np.where(np.isnan(first), second, first)

    def _earned(self, whole: Moments) -> Earned:
        if (unknown := (self.shares < 1) & np.isnan(self._to_date)).any():
            raise ModelError(
                f"The amount to date of {self.grid.name_origins(unknown)} is unknown, so its earned "
                "part cannot be told from the rest. Give the amount, or use earned=False."
            )
        return Earned.of(
            self.cells,
            whole,
            self.shares,
            self._to_date,
            builds_on_latest=self.fit.builds_on_latest,
            horizon=12 // self.grid.dev_months if self.one_year else None,
        )

    def _labelled(self, reserve: _Kind, whole_mean: FloatArray) -> _Kind:
        """Say what the amounts are, and which accidents they are for."""
        grid, reserve.measure = self.grid, self.fit.triangle.arrays.measure
        reserve.earned = self.shares if self.fit.covers_unexpired else grid.elapsed
        increments = self.fit.triangle.arrays.incremental
        falls = np.count_nonzero(increments < 0) > _MOST_NEGATIVE_SHARE * np.count_nonzero(
            ~np.isnan(increments)
        )
        reserve.may_fall = bool(falls) and reserve.measure is None
        if self.one_year:
            note("The errors are those of the next twelve months alone.", topic="one_year")
        if not len(self.cells):
            explain_square(grid)
        if not (self.splits or grid.underwriting or grid.elapsed[-1] < 1):
            return reserve
        to_come = self.cells.add_by_origin(whole_mean)
        if not self.fit.covers_unexpired:
            note(f"The reserve is for accidents up to {grid.valuation_label()}.", topic="unexpired")
        elif self.splits:
            reserve.title += ", earned"
            expects_falls = bool((whole_mean < 0).any()) and reserve.measure is None
            may_fall = expects_falls or reserve.may_fall or reserve.measure in SIGNED
            explain_earned(grid, self.shares, self._to_date, to_come, may_fall=may_fall)
        elif grid.underwriting:
            reserve.title += whole_origins(grid)
            note(
                "The reserve includes accidents that are still to happen on policies of these "
                "origins. Shares by origin in earned= leave them out.",
                topic="unexpired",
            )
        elif to_come[grid.elapsed < 1].any():
            explain_whole(grid, self._to_date, to_come)
        return reserve
