"""From increments to logarithms and back, with the user's treatment of zeros and negatives.

Nothing here knows the regression. A model fits ``Logs.response`` and hands back what it predicts
for a unit of exposure; `Logs` restores the exposure and carries the treatment into the result.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from triangle_glm._linalg import Matrix
from triangle_glm._options import number, option
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Rectangle
from triangle_glm.errors import DataError, ModelError, note, warn
from triangle_glm.models.lognormal import caveats
from triangle_glm.models.lognormal.draws import LogLinearKernel
from triangle_glm.models.lognormal.mixture import Mixture, MixtureKernel
from triangle_glm.models.lognormal.moments import Gaussian, Moments
from triangle_glm.models.lognormal.negatives import Negatives
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import Covariance, Independent
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import MAX_AMOUNT
from triangle_glm.triangles.grid import Grid

# The error of the total may take time in the square of this: about a minute at the limit.
MAX_CELLS = 100_000


def nonpositive_option() -> Any:
    """Declare ``nonpositive=``, which the lognormal and the random-walk models share."""
    return option(
        "raise",
        kind="plain",
        label="Zero and negative increments",
        doc="""What to do with zero and negative increments. They are refused (``"raise"``), left out
        (``"drop"``), lifted by adding a constant to every cell (``"shift"``), or given a probability,
        which is the same everywhere (``"mixture"``) or one for each age (``"mixture_by_age"``).""",
        choices=("raise", "drop", "shift", "mixture", "mixture_by_age"),
    )


def shift_option() -> Any:
    """Declare ``shift=``, which goes with `nonpositive_option`."""
    return option(
        None,
        kind="plain",
        label="Constant added to the increments",
        doc="""The constant of ``nonpositive="shift"``. By default it is the lower quartile of the
        positive increments plus twice the size of the most negative, or zero if all are positive.""",
        check=number("a finite amount of zero or more", 0, MAX_AMOUNT),
    )


@dataclass(frozen=True)
class Treatment:
    """The options ``nonpositive=``, ``shift=`` and ``negatives=``, checked."""

    nonpositive: str = "raise"
    shift: float | None = None
    negatives: Formula | None = None

    def __post_init__(self) -> None:
        if self.negatives is not None and self.nonpositive not in ("mixture", "mixture_by_age"):
            raise DataError(
                "negatives= applies only with nonpositive='mixture' or 'mixture_by_age', which give "
                "the chance of a negative amount. Choose one of them, or leave out negatives=."
            )
        if self.shift is not None and self.nonpositive != "shift":
            raise DataError("shift= applies only with nonpositive='shift'. Give both or neither.")

    def apply(self, triangle: Triangle, weights: FloatArray | None = None) -> Logs:
        """Take logs of the cells that have weight and exposure, warning of what that assumes."""
        grid, amounts = triangle.grid, triangle.arrays.incremental
        offered = cells_to_fit(triangle, weights)
        if not offered.any():
            raise ModelError("No increment is left to fit. Exclude fewer cells, or add data.")
        bad = offered & (amounts <= 0)
        if np.array_equal(bad, offered):
            raise ModelError(
                "No increment is positive, so a lognormal model has nothing to fit. Use the GLM."
            )
        if self.nonpositive == "shift":
            return Logs(triangle, offered, shift=self._constant(grid, amounts, offered))
        if not bad.any():
            return Logs(triangle, offered)
        if self.nonpositive == "raise":
            raise ModelError(
                f"The increment is zero or negative at {grid.name_cells(bad)}, so it has no "
                "logarithm. Choose nonpositive='drop' to leave such cells out, nonpositive='shift' "
                "to add a constant to every cell, or nonpositive='mixture' to give them a "
                "probability of their own (nonpositive='mixture_by_age' for one at each age)."
            )
        if self.nonpositive == "drop":
            caveats.report_left_out(
                triangle,
                offered,
                bad,
                f"The zero or negative increments at {grid.name_cells(bad)} are left out and every "
                "future cell is taken to be positive.",
                "nonpositive='mixture' allows for them",
            )
            return Logs(triangle, offered & ~bad, left_out=int(bad.sum()))
        by_age = self.nonpositive == "mixture_by_age"
        (caveats.note_empty_ages if by_age else caveats.warn_of_trend)(grid, offered, bad)
        amounts, negatives = amounts / np.where(offered, exposure_on(triangle, grid), 1.0), None
        if self.negatives is not None and (below := offered & (amounts < 0)).any():
            negatives = Negatives.of(self.negatives, grid, amounts, below)
            amounts = np.sign(amounts)
        mixture = Mixture.of(amounts, offered, by_age=by_age)
        return Logs(
            triangle, offered & ~bad, left_out=int(bad.sum()), mixture=mixture, negatives=negatives
        )

    def _constant(self, grid: Grid, amounts: FloatArray, cells: BoolArray) -> float:
        lowest = float(amounts[cells].min())
        if self.shift is not None:
            if lowest + self.shift <= 0:
                place = grid.name_cells(cells & (amounts + self.shift <= 0))
                raise ModelError(
                    f"With shift={self.shift:g} the increment is still not positive at {place}. "
                    f"Give a constant above {abs(lowest):,.10g}."
                )
            return float(self.shift)
        if lowest > 0:
            return 0.0
        constant = float(np.quantile(amounts[cells & (amounts > 0)], 0.25)) - 2 * lowest
        caveats.report_shift(grid, amounts, cells, constant)
        return constant


@dataclass(frozen=True, eq=False)
class Logs:
    """The log responses of a triangle, and the way back to money.

    Attributes
    ----------
    cells : ndarray of bool
        The cells that have a response.
    shift : float
        The constant added to every increment.
    left_out : int
        The number of zero and negative cells that have no response.
    negatives : Negatives or None
        The regression of the negative amounts. With it, the mixture is one of signs.
    """

    triangle: Triangle
    cells: BoolArray
    shift: float = 0.0
    left_out: int = 0
    mixture: Mixture | None = field(default=None, repr=False)
    negatives: Negatives | None = field(default=None, repr=False)

    def estimated_by(self, estimator: str) -> Logs:
        """Return these logs with another estimator of the negative amounts' lognormal means."""
        if self.negatives is None:
            return self
        return replace(self, negatives=replace(self.negatives, estimator=estimator))

    @property
    def response(self) -> FloatArray:
        """``log((increment + shift) / exposure)`` on the rectangle; NaN off `cells`."""
        exposure = exposure_on(self.triangle, self.triangle.grid)[self.cells]
        logs = np.full(self.cells.shape, np.nan)
        amounts = self.triangle.arrays.incremental[self.cells] + self.shift
        logs[self.cells] = np.log(amounts) - np.log(exposure)
        return logs

    @property
    def facts(self) -> dict[str, object]:
        """The treatment, for a summary."""
        facts: dict[str, object] = {}
        if self.shift:
            facts["Added to every increment"] = self.shift
        if self.left_out:
            fate = "left out" if self.mixture is None else "in the mixture"
            facts[f"Zero or negative cells {fate}"] = self.left_out
        if self.mixture is not None and len(self.mixture.samples) == 1:
            facts["Chance of a positive amount"] = float(self.mixture.chance[0])
        return facts if self.negatives is None else facts | self.negatives.facts

    @property
    def remark(self) -> str:
        """The treatment as a sentence and a space, for a warning whose cause it may be."""
        if self.shift:
            return f"The logs are of the increments plus {self.shift:,.6g}. "
        if not self.left_out:
            return ""
        place = self.triangle.grid.name_cells(
            self.triangle.arrays.observed & (self.triangle.arrays.incremental <= 0)
        )
        return f"The zero or negative increments at {place} are not in the regression. "

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Add to an error about too few cells that some have no response, if that is so."""
        try:
            yield
        except ModelError as error:
            if not self.left_out:
                raise
            raise ModelError(
                f"{error} Zero and negative cells are not in the regression: nonpositive='shift' "
                "keeps them, nonpositive='mixture_by_age' copes with an age that has no others, and "
                "EmpiricalBayes with such an origin."
            ) from None

    def line(self, grid: Grid) -> tuple[FloatArray, FloatArray]:
        """Return the slope and intercept that turn each cell's lognormal mean into money."""
        exposure = exposure_on(self.triangle, grid)
        if self.mixture is None:
            return exposure, np.where(exposure > 0, 0.0 - self.shift, 0.0)
        strata = self.mixture.strata(np.arange(grid.shape[1]))
        rest = exposure * self.mixture.rest[strata]
        if self.negatives is not None:
            rest = rest * np.where(rest < 0, self.negatives.expected(grid), 0.0)
        return exposure * self.mixture.chance[strata], rest

    def _negative_weight(self, grid: Grid) -> FloatArray:
        """Return each cell's exposure times its chance of being negative, in a mixture of signs."""
        assert self.mixture is not None
        rest = self.mixture.rest[self.mixture.strata(np.arange(grid.shape[1]))]
        return -rest * exposure_on(self.triangle, grid)

    def needed(self, grid: Grid) -> BoolArray:
        """Mark the cells whose expected increment depends on the regression."""
        return self.line(grid)[0] > 0

    def expected(self, grid: Grid, mean: FloatArray) -> FloatArray:
        """Return the expected increments, given a rectangle of lognormal means."""
        slope, intercept = self.line(grid)
        with np.errstate(over="ignore"):
            return slope * np.where(slope > 0, mean, 0.0) + intercept

    def by_age(
        self, rectangle: Rectangle, mean: FloatArray, covariance: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each age's expected total, its slopes in the parameters, and their covariance.

        ``mean`` covers the rectangle. A mixture adds parameters of its own.
        """
        from scipy.linalg import block_diag

        grid = rectangle.grid
        slope = self.line(grid)[0]
        mean = np.where(slope > 0, mean, 0.0)
        slopes, blocks = [rectangle.slopes(slope * mean, axis=0)], [covariance]
        size = np.ones(grid.shape)
        if self.negatives is None:
            totals = self.expected(grid, mean).sum(axis=0)
        else:
            weight = self._negative_weight(grid)
            self.negatives.require(grid, weight > 0)
            size = np.where(weight > 0, self.negatives.plug_in(grid), 0.0)
            totals = (slope * mean - weight * size).sum(axis=0)
            slopes.append(self.negatives.design.on(grid).slopes(-weight * size, axis=0))
            blocks.append(self.negatives.covariance)
        if self.mixture is not None:
            exposure = exposure_on(self.triangle, grid)
            own = np.column_stack([(exposure * part).sum(axis=0) for part in (mean, size)])
            strata = self.mixture.strata(np.arange(grid.shape[1]))
            blocks += list(np.moveaxis(self.mixture.covariance(unbiased=True), 2, 0))
            slopes += [own * (strata == k)[:, None] for k in range(len(self.mixture.samples))]
        return totals, np.hstack(slopes), block_diag(*blocks)

    def reserve(
        self, cells: FutureCells, moments: Moments, *, title: str, df: float | None = None
    ) -> Reserve:
        """Return the reserve, given the lognormal moments of its cells."""
        if len(cells) > MAX_CELLS:
            raise ModelError(
                f"There are {len(cells):,} future cells, and the limit for the analytic error is "
                f"{MAX_CELLS:,}. Use the bootstrap, a coarser grain or a shorter tail."
            )
        needed = cells.pick(self.needed(cells.grid))
        lognormal, process = (np.where(needed, x, 0.0) for x in (moments.mean, moments.process))
        mean = cells.pick(self.expected(cells.grid, cells.scatter(lognormal)))
        # An amount whose square would overflow is refused as not finite.
        mean[np.abs(mean) > MAX_AMOUNT**2] = np.inf
        exposure = cells.pick(exposure_on(self.triangle, cells.grid))
        errors: tuple[Covariance, Covariance]
        if self.mixture is None or not len(cells):
            errors = (
                _Exposed(Independent(process), exposure),
                _Exposed(moments.estimation, exposure),
            )
        else:
            moments = replace(moments, mean=lognormal, process=process)
            size = None
            if self.negatives is not None:
                size = self.negatives.moments(cells, cells.pick(self._negative_weight(cells.grid)))
            errors = self.mixture.errors(moments, exposure, cells.dev, size)
        reserve = Reserve(cells, mean, *errors, title=title, df=df, skewed=True)
        if self.shift and (negative := cells.scatter(mean).sum(axis=1) < 0).any():
            # Where the past has recoveries, a negative reserve is no sign of a fault.
            (note if (self.triangle.arrays.incremental < 0).any() else warn)(
                f"With the constant taken off, the reserve of {cells.grid.name_origins(negative)} "
                "is negative. If no recoveries are expected, try a smaller shift= or "
                "nonpositive='mixture_by_age'."
            )
        return reserve

    def kernel(
        self,
        cells: FutureCells,
        gaussian: Gaussian,
        *,
        mean: FloatArray | None = None,
        loading: Matrix | None = None,
        pool: FloatArray | None = None,
    ) -> Kernel:
        """Return the simulation of the cells: by default, their posterior predictive distribution.

        The options are those of `LogLinearKernel.of`.
        """
        slope, intercept = (cells.pick(part) for part in self.line(cells.grid))
        exposure = cells.pick(exposure_on(self.triangle, cells.grid))
        with np.errstate(over="ignore"):
            centre = exposure * np.where(slope > 0, gaussian.mean if mean is None else mean, 0.0)
        kernel = LogLinearKernel.of(gaussian, centre, loading=loading, pool=pool)
        if self.mixture is not None:
            sizes = None
            if self.negatives is not None:
                sizes = self.negatives.kernel(cells, cells.pick(self._negative_weight(cells.grid)))
            return MixtureKernel(kernel, self.mixture, exposure, cells.dev, sizes)
        return _Shifted(kernel, intercept[:, None]) if self.shift else kernel


@dataclass(frozen=True, eq=False)
class _Exposed:
    """The covariance of cells that are each multiplied by their exposure."""

    unit: Covariance
    exposure: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.unit.variances(weights * self.exposure, groups, count)


@dataclass(frozen=True, eq=False)
class _Shifted:
    kernel: LogLinearKernel
    intercept: FloatArray

    @property
    def cost(self) -> int:
        return self.kernel.cost

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        for start, expected, outcome in self.kernel.draw(rng, size, tally):
            yield Block(start, expected + self.intercept, outcome + self.intercept)
