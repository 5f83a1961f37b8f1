"""What a GLM is asked to fit, and what either way of solving it must answer."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Design
from triangle_glm.errors import ModelError
from triangle_glm.models.glm.dispersion import AgeDispersions
from triangle_glm.models.glm.families import Family
from triangle_glm.models.glm.regular import RegularFit
from triangle_glm.models.weights import cells_to_fit, exposure_on, future_weights, weights_on
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Covariance
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


@dataclass(frozen=True, eq=False)
class Problem:
    """Increments with mean ``exposure * exp(x'b)`` and variance ``phi * V(mean) / weight``.

    ``dispersions`` gives some ages a multiple of ``phi``. Unlike a weight, it moves no estimate.
    """

    triangle: Triangle
    formula: Formula
    family: Family
    weights: FloatArray | None
    dispersions: AgeDispersions | None = None

    @property
    def grid(self) -> Grid:
        return self.triangle.grid

    @property
    def is_two_way_poisson(self) -> bool:
        return self.family.is_poisson and self.formula.two_way_terms() is not None

    @cached_property
    def cells(self) -> BoolArray:
        """The cells offered to the fit, before any zero row or column is taken out."""
        return cells_to_fit(self.triangle, self.weights)

    @cached_property
    def amount(self) -> FloatArray:
        """The increments, zero off those cells."""
        return np.where(self.cells, self.triangle.arrays.incremental, 0.0)

    @cached_property
    def weight(self) -> FloatArray:
        """The prior weights, zero off those cells."""
        return weights_on(self.weights, self.grid) * self.cells

    @cached_property
    def multiples(self) -> FloatArray:
        """Each age's dispersion over ``phi``."""
        return (
            np.ones(self.grid.shape[1]) if self.dispersions is None else self.dispersions.multiples
        )

    @cached_property
    def precision(self) -> FloatArray:
        """What divides the variance of each cell in the fit."""
        return self.weight if self.dispersions is None else self.weight / self.multiples

    def future_precision(self, cells: FutureCells) -> FloatArray:
        weights = future_weights(self.weights, cells)
        return weights if self.dispersions is None else weights / self.multiples[cells.dev]

    @cached_property
    def exposure(self) -> FloatArray:
        return exposure_on(self.triangle, self.grid)

    def margins(self, axis: int) -> FloatArray:
        """Return weighted sums by age (axis 0) or by origin (axis 1)."""
        return exact_sums(self.weight * self.amount, axis)

    def fit_statsmodels(self, design: Design, start: FloatArray) -> Any:
        """Run statsmodels' IRLS from the estimates. It needs the design with all its zeros."""
        from statsmodels.genmod.generalized_linear_model import GLM

        from triangle_glm.models.by_cell import GLMByCell

        cells = design.cells
        # numpy's complaints concern the deviance and likelihood, which the estimates do not need.
        with np.errstate(all="ignore"):
            model = GLM(
                self.amount[cells],
                design.for_statsmodels(),
                family=self.family.to_statsmodels(),
                offset=None
                if self.triangle.arrays.exposure is None
                else np.log(self.exposure[cells]),
                var_weights=self.weight[cells],
            )
            model.data.xnames = list(design.names)
            try:
                results = model.fit(
                    start_params=start,
                    scale="X2",
                    tol_criterion="params",
                    atol=1e-7,
                    rtol=1e-7,
                    maxiter=25,
                    use_t=True,
                    # The default ends with a rank test that depends on the units of the columns.
                    wls_method="qr",
                )
            except ValueError as error:
                raise ModelError(
                    f"statsmodels cannot evaluate this {self.family.name} fit: it is exact, or some "
                    "amounts have no deviance. Use .params, .bse and .cov_params() of the fit."
                ) from error
        if not results.converged:
            raise ModelError(
                f"statsmodels' iteration does not settle on this {self.family.name} fit. "
                "Use .params, .bse and .cov_params() of the fit."
            )
        return GLMByCell(results, design, self.triangle)


def exact_sums(values: FloatArray, axis: int) -> FloatArray:
    """Sum along an axis; what is left of a cancellation by rounding is zero."""
    sums = values.sum(axis=axis)
    return np.where(np.abs(sums) > 1e-13 * np.abs(values).sum(axis=axis), sums, 0.0)


class Solution(Protocol):
    """The estimates. ``cells`` and ``params`` leave out rows and columns that are fitted as zero."""

    @property
    def problem(self) -> Problem: ...

    @property
    def cells(self) -> BoolArray: ...

    @property
    def regular(self) -> RegularFit | None:
        """The totals in closed form, for the chain ladder on a regular triangle."""
        ...

    @property
    def design(self) -> Design: ...

    @property
    def names(self) -> list[str]: ...

    @property
    def count(self) -> int:
        """The number of parameters."""
        ...

    @property
    def params(self) -> FloatArray: ...

    @property
    def unscaled_covariance(self) -> FloatArray: ...

    @property
    def observed_mean(self) -> FloatArray:
        """The fitted values of ``rectangle[cells]``."""
        ...

    def mean(self, grid: Grid, needed: BoolArray | None = None) -> FloatArray:
        """Return the means of a rectangle: NaN where there is no estimate, unless ``needed``."""
        ...

    def estimation(self, cells: FutureCells, mean: FloatArray) -> Covariance:
        """Return the covariance of the estimated future means, at unit dispersion."""
        ...

    def leverage(self) -> FloatArray:
        """Return one minus the variance of each Pearson residual, at unit dispersion."""
        ...

    def statsmodels(self) -> Any: ...
