"""The estimation criteria of ter Berg (2005), with exposure ``V`` and mean ``V * R``.

His zigzag family solves ``X' ((Y - V R) R**c) = 0``. That is the GLM with variance power ``1 - c``
and prior weights ``V**-c``, and it holds the gamma, Poisson and least-squares criteria. His inverse
Gaussian and linearized criteria have the gamma's variance, ``V R**2``, and equations of their own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import Formula
from triangle_glm.errors import ModelError
from triangle_glm.models.glm.families import Family
from triangle_glm.models.glm.iterative import IterativeSolution
from triangle_glm.models.glm.problem import Problem
from triangle_glm.models.glm.refit import Refitter
from triangle_glm.models.glm.statistics import Statistics
from triangle_glm.models.lognormal.nonpositive import report_left_out
from triangle_glm.triangles import Triangle


def zigzag_problem(triangle: Triangle, formula: Formula, c: float, name: str = "") -> Problem:
    """Return the GLM whose variance is proportional to ``V * R ** (1 - c)``."""
    exposure, weights = triangle.arrays.exposure, None
    if exposure is not None and c != 0:
        with np.errstate(over="ignore"):
            weights = np.where(exposure > 0, exposure, 1.0) ** -c
    largest = np.abs(triangle.arrays.incremental[triangle.arrays.observed]).max(initial=0)
    reach = abs(np.log10(largest or 1)) * (abs(c) + 1)
    if reach > 140 or (weights is not None and not ((weights > 1e-140) & (weights < 1e140)).all()):
        raise ModelError(
            f"With c={c:g}, powers of these amounts or exposures are beyond the range of floating "
            "point. Use a value nearer to zero, or units in which they are nearer to 1."
        )
    return Problem(
        triangle, formula, Family(1 - c, criterion=name or f"zigzag (c = {c:g})"), weights
    )


def alternate(amount: FloatArray, exposure: FloatArray, c: float) -> tuple[FloatArray, bool]:
    """Run the zigzag of section 4.5 on tables that are zero off the observed cells.

    Rows become ``Y pi**c / (W pi**(c + 1))``, and then columns likewise. Returns the table ``R``
    and whether it has settled, which is not so if a step is small only because the weights
    ``W R**(c + 1)`` all but break the table into blocks.
    """
    columns = np.ones(amount.shape[1])
    for _ in range(20_000):
        rows = amount @ columns**c / (exposure @ columns ** (c + 1))
        previous, columns = columns, rows**c @ amount / (rows ** (c + 1) @ exposure)
        change = np.abs(columns / previous - 1).max()
        if not change > 1e-14:
            break
    table = np.outer(rows, columns)
    weight = exposure * table ** (c + 1)
    links = weight / np.sqrt(weight.sum(axis=1, keepdims=True)) / np.sqrt(weight.sum(axis=0))
    if not (np.isfinite(links).all() and (table > 0).all()):
        return table, False
    rate = np.linalg.svd(links, compute_uv=False)[1:2].sum() ** 2
    return table, bool(max(change, 1e-15) < 1e-8 * (1 - rate))


class ZigzagSolution(IterativeSolution):
    """The paper's iteration for rows and columns, which reaches further in ``c`` than Newton's."""

    def _estimate(self) -> FloatArray:
        problem, matrix = self.problem, self.design.matrix
        if not problem.formula.two_way_terms():
            return self._climb()
        live = np.ix_(self.cells.any(axis=1), self.cells.any(axis=0))
        exposure = problem.exposure * self.cells
        table, settled = alternate(problem.amount[live], exposure[live], 1 - problem.family.power)
        logs = np.log(table[self.cells[live]])
        if not np.isfinite(logs).all():
            return self._climb()
        params = np.linalg.solve(_linalg.gram(matrix), matrix.T @ logs)
        if not settled:
            return self._climb(params)
        return params if 0 <= problem.family.power <= 2 else self._climb(found=params)


class PositiveSolution(IterativeSolution):
    """A criterion with no room for a zero, which therefore gets no weight (section 2)."""

    def _usable(self, cells: BoolArray) -> BoolArray:
        if (zero := cells & (self.problem.amount == 0)).any():
            report_left_out(
                self.problem.triangle,
                cells,
                zero,
                f"The {self.problem.family.name} criterion gives no weight to the zeros at "
                f"{self.problem.grid.name_cells(zero)}.",
                "with criterion='poisson' or criterion='gamma' they count as data",
            )
        return cells & ~zero


class LinearizedSolution(PositiveSolution):
    """Least squares on ``log(Y / V)`` with weights ``V`` (section 6)."""

    def _estimate(self) -> FloatArray:
        logs = np.log(self.amount) - self.offset
        return _linalg.least_squares(self.design.matrix, self.weight, logs)[0]

    def statsmodels(self) -> Any:
        from statsmodels.regression.linear_model import WLS

        from triangle_glm.models.by_cell import RegressionByCell

        matrix = self.design.for_statsmodels()
        model = WLS(np.log(self.amount) - self.offset, matrix, weights=self.weight)
        model.data.xnames = list(self.names)
        return RegressionByCell(model.fit(method="qr"), self.design, self.problem.triangle)


class LinearizedStatistics(Statistics):
    """Residuals of the logs, which the criterion takes as normal."""

    @cached_property
    def pearson(self) -> FloatArray:
        return np.sqrt(self.precision) * np.log(self.amount / self.mean)

    @property
    def skewness_per_cv(self) -> float:
        return 0.0

    @cached_property
    def deviances(self) -> FloatArray:
        return self.pearson**2

    def gain_over(self, restricted: Statistics) -> float:
        return float((restricted.deviances - self.deviances).sum() / self.dispersion)


def unit_misfit(ratio: FloatArray) -> FloatArray:
    """Return ``r + 1 / r - 2``, the inverse Gaussian's distance of ``amount / mean`` from 1."""
    return (ratio - 1) ** 2 / ratio


@dataclass(frozen=True, eq=False)
class InverseGaussianRefitter(Refitter):
    """Maximum likelihood for equation 3.6, for many sets of amounts at once.

    With ``r = amount / mean``, the dispersion is the average of ``weight * (r + 1 / r - 2)``. Given
    that, the criterion is convex, with score ``weight * (r - 1 / r) + dispersion`` and curvature
    ``weight * (r + 1 / r)``. Steps use the fixed projection while it serves, and then Newton's.
    """

    def refit(self, amounts: FloatArray) -> tuple[FloatArray, BoolArray]:
        matrix, weight, ratio = self.matrix, self.weight, amounts / self.mean
        change = np.zeros((matrix.shape[1], amounts.shape[1]))
        done, active = np.zeros(amounts.shape[1], dtype=bool), np.arange(amounts.shape[1])
        # The overall level and the dispersion pull on each other, so the level is solved exactly.
        constant = self.projection @ np.ones(weight.shape)
        has_level = np.allclose(matrix @ constant, 1.0)
        for count in range(500):
            if has_level:
                level = (weight * ratio).sum(axis=0) / weight.sum()
                change[:, active] += constant * np.log(level)
                ratio /= level
            score = weight * (ratio - 1 / ratio) + (weight * unit_misfit(ratio)).mean(axis=0)
            curvature = weight * (ratio + 1 / ratio)
            if count < 25:
                step = self.projection @ (score / weight)
            else:
                step = self._solve(curvature, matrix.T @ score)
            move = matrix @ step
            length = (score * move).sum(axis=0) / (curvature * move**2).sum(axis=0).clip(1e-300)
            longest = np.abs(length * move).max(axis=0)
            length /= np.maximum(longest, 1.0)
            change[:, active] += length * step
            ratio *= np.exp(-length * move)
            done[active[longest < 1e-10]] = True
            active, ratio = active[longest >= 1e-10], ratio[:, longest >= 1e-10]
            if not len(active):
                break
        return change, done


class InverseGaussianSolution(PositiveSolution):
    """The inverse Gaussian with mean ``V R`` and variance ``V R**2 / shape`` (section 3)."""

    def _estimate(self) -> FloatArray:
        matrix, weight = self.design.matrix, self.weight
        start, inverse = _linalg.least_squares(matrix, weight, np.log(self.amount) - self.offset)
        projection = _linalg.projection(matrix, inverse, weight)
        mean = np.exp(matrix @ start + self.offset)
        refitter = InverseGaussianRefitter(
            matrix, mean[:, None], weight[:, None], projection, self.problem.family
        )
        change, done = refitter.refit(self.amount[:, None])
        if not done.all():
            raise ModelError(
                "The inverse Gaussian criterion did not converge: some amounts are very far from "
                "their means. Exclude them, or use criterion='gamma'."
            )
        return start + change[:, 0]

    @cached_property
    def unscaled_covariance(self) -> FloatArray:
        """Allow for the estimated shape: in this law it is not orthogonal to the mean."""
        matrix, spare = self.design.matrix, max(len(self.amount) - self.count, 1)
        dispersion = self.weight @ (self.amount / self.observed_mean - 1) ** 2 / spare
        sums = matrix.T @ np.ones(len(self.amount))
        scatter = _linalg.gram(matrix) - np.outer(sums, sums) / len(self.amount)
        return np.linalg.inv(_linalg.gram(matrix, self.weight) + dispersion / 2 * scatter)

    def statsmodels(self) -> Any:
        raise ModelError(
            "This inverse Gaussian has a variance proportional to the squared mean, and statsmodels "
            "has no such model. Use .params, .bse and .cov_params() of this fit."
        )


class InverseGaussianStatistics(Statistics):
    """The deviance of the inverse Gaussian criterion."""

    @cached_property
    def deviances(self) -> FloatArray:
        return self.precision * unit_misfit(self.amount / self.mean)

    def gain_over(self, restricted: Statistics) -> float:
        """Turn the likelihood ratio of equation 3.6 into an F ratio, as for a normal model."""
        means = np.log(self.mean / restricted.mean)
        ratio = restricted.deviances.sum() / self.deviances.sum()
        return float((ratio * np.exp(means.mean()) - 1) * self.df_resid)


def gamma_shape(ratio: FloatArray, weight: FloatArray) -> float:
    """Maximise equation 3.4: match ``log(shape W) - digamma(shape W)`` to ``r - 1 - log(r)``."""
    from scipy.optimize import brentq
    from scipy.special import digamma

    target = weight @ (ratio - 1 - np.log1p(ratio - 1))
    # log(x) - digamma(x) lies between 1 / (2 x) and 1 / x, and tends to the first.
    least = len(ratio) / (2 * target)
    if least * weight.min() > 1e6:
        return float(least)

    def excess(multiple: float) -> float:
        shapes = multiple * least * weight
        return float(weight @ (np.log(shapes) - digamma(shapes)) - target)

    return float(least * brentq(excess, 0.99, 2.0))
