"""Any formula and family, fitted by Newton steps that cannot run away."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.matrix import Design, in_span
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.glm.families import Family
from triangle_glm.models.glm.problem import Problem
from triangle_glm.models.weights import exposure_on
from triangle_glm.models.yardstick import name_largest
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles.grid import Grid

_MOST_STEPS = 200
_LONGEST_STEP = 2.0
SEVERAL_MAXIMA = "several maxima"


def climb(
    matrix: Matrix,
    amount: FloatArray,
    weight: FloatArray,
    offset: FloatArray,
    family: Family,
    start: FloatArray | None = None,
) -> tuple[FloatArray, BoolArray]:
    """Maximise the quasi-likelihood by Newton steps, each halved until it gains.

    statsmodels' IRLS has no such safeguard, and for the normal and inverse Gaussian it can circle
    or diverge. Returns the parameters and the cells whose means were still moving, if any.
    """
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    def solve(curvature: FloatArray, score: FloatArray) -> FloatArray:
        normal = _linalg.gram(matrix, curvature)
        return np.asarray(cho_solve(cho_factor(normal), matrix.T @ score))

    def height(log_mean: FloatArray) -> FloatArray:
        return weight * family.quasi_likelihood(amount, np.exp(log_mean))

    # Least squares on the logs, in which amounts of zero or less have little say.
    positive = amount > 0
    guess = np.where(positive, amount, np.median(amount[positive]))
    say = np.where(positive, 1.0, 1e-3)
    params = solve(say, say * (np.log(guess) - offset)) if start is None else start
    log_mean = matrix @ params + offset
    move = np.ones(len(amount))
    for _ in range(_MOST_STEPS):
        mean = np.exp(log_mean)
        precision = weight * mean / family.variance(mean)
        score, expected = precision * (amount - mean), precision * mean
        try:
            try:
                step = solve(expected + (family.elasticity(mean) - 1) * score, score)
            except LinAlgError:
                step = solve(expected, score)
        except (LinAlgError, ValueError):
            break
        move = matrix @ step
        longest = np.abs(move).max()
        if longest < 1e-9:
            return params + step, np.zeros(len(amount), dtype=bool)
        length, heights = min(1.0, _LONGEST_STEP / longest), height(log_mean)
        rounding = 1e-14 * np.abs(heights).sum()
        while length > 1e-9 and not (height(log_mean + length * move) - heights).sum() > -rounding:
            length /= 2
        params, log_mean = params + length * step, log_mean + length * move
    return params, ~(np.abs(move) < 0.5 * np.abs(move).max())


class IterativeSolution:
    """The `Solution` of a design matrix."""

    regular = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        design = Design(problem.formula, problem.grid, problem.cells)
        if not (problem.amount > 0).any():
            raise ModelError(
                "No increment in the fit is positive, so a log-linear mean has no estimate. The "
                "Poisson GLM with 'row + column' and Mack can take such a triangle."
            )
        self.zero_rows, self.zero_columns = _zero_lines(problem, design)
        self.cells = self._usable(problem.cells & ~self.zero_rows[:, None] & ~self.zero_columns)
        if (self.cells != problem.cells).any():
            design = Design(problem.formula, problem.grid, self.cells, drop_empty=True)
        self.design, self.names, self.count = design, design.names, len(design.names)

        self.amount, self.weight = problem.amount[self.cells], problem.weight[self.cells]
        self.offset: FloatArray = np.log(problem.exposure[self.cells])
        with np.errstate(all="ignore"):
            self.params = self._estimate()
        self.observed_mean: FloatArray = np.exp(design.matrix @ self.params + self.offset)

    def _usable(self, cells: BoolArray) -> BoolArray:
        return cells

    def _climb(
        self, start: FloatArray | None = None, found: FloatArray | None = None
    ) -> FloatArray:
        """Return the highest maximum: from ``start``, or ``found`` by some other method.

        Between the Poisson and the gamma the quasi-likelihood is concave. Beyond the gamma or the
        normal, real triangles show several maxima, so two further starts are tried.
        """
        matrix, family = self.design.matrix, self.problem.family
        data = matrix, self.amount, self.weight, self.offset
        climbs = [climb(*data, family, start)]
        if not 0 <= family.power <= 2:
            poisson = climb(
                matrix, self.amount, np.ones(len(self.amount)), self.offset, Family(1.0)
            )[0]
            climbs += [climb(*data, family, other) for other in (poisson, self._start_at_data())]
        peaks = [found] if found is not None else []
        peaks += [params for params, moving in climbs if not moving.any()]
        if not peaks:
            raise self._no_estimate(climbs[0][1])
        if all(np.abs(matrix @ (params - peaks[0])).max() < 1e-3 for params in peaks):
            return peaks[0]
        means = np.exp((matrix @ np.array(peaks).T).T + self.offset)
        ratios = np.full(self.cells.shape, np.nan)
        ratios[self.cells] = means.max(axis=0) / means.min(axis=0)
        warn(
            f"The {family.name} criterion has several maxima on this triangle, whose means at "
            f"{name_largest(self.problem.grid, ratios)} differ by a factor of "
            f"{np.nanmax(ratios):.3g}. The highest found is used, but the reserve is unstable: "
            "prefer a variance between the Poisson and the gamma.",
            topic=SEVERAL_MAXIMA,
        )
        return peaks[(family.quasi_likelihood(self.amount, means) @ self.weight).argmax()]

    def _start_at_data(self) -> FloatArray:
        """Regress the logs with the weights that a perfect fit would have."""
        positive = self.amount > 0
        size, matrix = self.amount[positive], self.design.matrix[positive]
        root = np.sqrt(self.weight[positive]) * size ** (1 - self.problem.family.power / 2)
        root = np.nan_to_num(root / root.max())
        logs = np.log(size) - self.offset[positive]
        short, rounding = _linalg.condensed(matrix, root**2, logs), np.finfo(float).eps * len(logs)
        return np.linalg.lstsq(short[:, :-1], short[:, -1], rcond=rounding)[0]

    def _estimate(self) -> FloatArray:
        return self._climb()

    @cached_property
    def unscaled_covariance(self) -> FloatArray:
        root = _linalg.inverse_root(self.design.matrix, self._information)
        return root @ root.T

    @property
    def _information(self) -> FloatArray:
        mean = self.observed_mean
        return self.weight * mean**2 / self.problem.family.variance(mean)

    def _no_estimate(self, moving: BoolArray) -> ModelError:
        cells = np.zeros(self.cells.shape, dtype=bool)
        cells[self.cells] = moving
        return ModelError(
            f"The {self.problem.family.name} fit did not converge: the means at "
            f"{self.problem.grid.name_cells(cells)} do not settle, usually because zero or negative "
            "amounts pull them to zero. Use fewer terms or a variance nearer the Poisson's, or "
            "exclude the cells. The Poisson GLM with 'row + column' and Mack take the widest "
            "range of data."
        )

    def mean(self, grid: Grid, needed: BoolArray | None = None) -> FloatArray:
        rectangle = self.design.on(grid)
        exposure = exposure_on(self.problem.triangle, grid)
        zero = (exposure == 0) | self.zero_rows[:, None]
        zero[:, : len(self.zero_columns)] |= self.zero_columns
        if needed is not None:
            rectangle.require(needed & ~zero)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = exposure * np.exp(rectangle.predictor(self.params))
        return np.where(zero, 0.0, np.where(rectangle.known, mean, np.nan))

    def estimation(self, cells: FutureCells, mean: FloatArray) -> MeansCovariance:
        matrix = self.design.on(cells.grid).rows(cells.origin, cells.dev)
        return MeansCovariance(matrix, mean, self.unscaled_covariance)

    def leverage(self) -> FloatArray:
        return _linalg.leverages(self.design.matrix, self._information)

    def statsmodels(self) -> Any:
        return self.problem.fit_statsmodels(self.design, self.params)


@dataclass(frozen=True, eq=False)
class MeansCovariance:
    """The covariance of means in proportion to ``exp(x'b)``, whose gradients are ``mean * x``."""

    matrix: Matrix
    mean: FloatArray
    covariance: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        gradients = _linalg.group_sums(self.matrix, weights * self.mean, groups, count)
        return np.maximum(_linalg.quadratic_forms(gradients, self.covariance), 0.0)


def _zero_lines(problem: Problem, design: Design) -> tuple[BoolArray, BoolArray]:
    """Find the all-zero origins and ages that the formula can fit by themselves.

    Their level has no finite estimate, so they are fitted as zero and leave the fit. Under a
    curve they are ordinary data.
    """
    nonzero = problem.amount != 0
    rows, columns = (problem.cells.any(axis) & ~nonzero.any(axis) for axis in (1, 0))
    if rows.any() or columns.any():
        rectangle = design.on(problem.grid)
        origin, dev = np.nonzero(rectangle.known & (problem.cells | problem.grid.future))
        lines = np.hstack(
            [origin[:, None] == np.flatnonzero(rows), dev[:, None] == np.flatnonzero(columns)]
        )
        free = in_span(rectangle.rows(origin, dev), lines)
        rows[rows], columns[columns] = np.split(free, [rows.sum()])
    return rows, columns
