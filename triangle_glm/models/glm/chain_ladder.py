"""The Poisson row and column model, solved from its margins with no design matrix.

The mean of a cell is ``exposure * level[origin] * share[dev]``, and fitted row and column sums
equal the observed ones. On a triangle or trapezoid the solution is the chain ladder (Kuang,
Nielsen and Nielsen 2009, theorem 3). A margin may be zero, which takes its parameter out (their
section 4), or negative, which gives signed means with variance proportional to ``|mean|``.

The parameters are the logs of ``|level|`` and ``|share|``. The margin equations have slope
``A = X' diag(mean) X`` and variance ``B = X' diag(|mean|) X``, so by the delta method the estimates
have covariance ``A^-1 B A^-1``. With positive means that is the usual ``A^-1``. Both matrices are
the table of means bordered by its own margins. An age with a dispersion of its own enters ``B``
with that multiple.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm._findings import say
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import is_row_term, level_label
from triangle_glm.design.matrix import Design
from triangle_glm.errors import ModelError
from triangle_glm.models.glm.margins import fit_margins, over
from triangle_glm.models.glm.problem import Problem
from triangle_glm.models.glm.regular import RegularFit, fit_regular
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles.grid import Grid


def has_closed_form(problem: Problem) -> bool:
    """Say whether every past cell is in the fit, alike in weight and exposure within its origin."""
    grid, exposure = problem.grid, problem.triangle.arrays.exposure
    if problem.weights is not None or (exposure is not None and exposure.shape[1] > 1):
        return False
    complete = not np.count_nonzero(problem.triangle.arrays.observed == grid.future)
    return bool(complete and grid.lengths[0] == grid.shape[1] and grid.lengths[-1] > 0)


def closed_form(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Return each origin's level and each age's share of the ultimate."""
    fit = fit_margins(problem.amount, problem.grid)
    say(fit.refusals, problem.grid)
    return over(fit.ultimate, problem.exposure[:, 0]), fit.share


def balance(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Solve the margin equations of any pattern of cells by matching rows and columns in turn."""
    volume = problem.weight * problem.exposure
    rows, columns = problem.margins(1), problem.margins(0)
    share = columns / np.abs(columns).max(initial=1e-300)
    with np.errstate(all="ignore"):
        for _ in range(20_000):
            level = np.where(rows == 0, 0.0, rows / (volume @ share))
            previous, share = share, np.where(columns == 0, 0.0, columns / (level @ volume))
            if not np.abs(share - previous).max() > 1e-14 * np.abs(share).max():
                break
        error = np.abs(level * (volume @ share) - rows).max()
    if not error <= 1e-10 * np.abs(rows).max():
        raise ModelError(
            f"With sums of zero or less at {problem.grid.name_ages(columns <= 0)} and cells left "
            "out or weighted, the row and column totals could not be matched. Use Mack."
        )
    return level, share


def _bordered(table: FloatArray) -> FloatArray:
    """Return ``X' diag(table) X`` for a parameter in every row and every column but the first."""
    rows = len(table)
    matrix = np.diag(np.concatenate([table.sum(axis=1), table.sum(axis=0)[1:]]))
    matrix[:rows, rows:] = table[:, 1:]
    matrix[rows:, :rows] = table[:, 1:].T
    return matrix


@dataclass(frozen=True, eq=False)
class TwoWayEstimation:
    """The covariance of estimated future means, each of which has one row and one column.

    ``total`` is the variance of their plain sum, where that is known already.
    """

    solution: TwoWaySolution
    origin: IntArray
    dev: IntArray
    mean: FloatArray
    total: float | None = None

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        solution = self.solution
        if self.total is not None and count == 1 and not np.count_nonzero(weights - 1.0):
            return np.array([self.total])
        values = weights * self.mean
        if not values.any():
            return np.zeros(count)
        origins, ages = solution.cells.shape
        by_row = np.bincount(self.origin * count + groups, values, origins * count)
        by_column = np.bincount(self.dev * count + groups, values, ages * count)
        gradient: FloatArray = np.concatenate(
            [
                by_row.reshape(origins, count)[solution.rows],
                by_column.reshape(ages, count)[solution.columns[1:]],
            ]
        )
        return np.maximum((gradient * solution.sandwich(gradient)).sum(axis=0), 0.0)


class TwoWaySolution:
    """The `Solution` given by levels and shares."""

    regular: RegularFit | None = None

    def __init__(self, problem: Problem, level: FloatArray, share: FloatArray) -> None:
        self.problem, self.level, self.share = problem, level, share
        self.rows, self.columns = np.flatnonzero(level), np.flatnonzero(share)
        self._mean: FloatArray = problem.exposure * level[:, None] * share
        self.cells: BoolArray = problem.cells & (self._mean != 0)
        self.signed = bool((self._mean < 0).any())
        self.count = len(self.rows) + len(self.columns) - 1 if len(self.rows) else 0

    @property
    def observed_mean(self) -> FloatArray:
        return self._mean[self.cells]

    @cached_property
    def _table(self) -> FloatArray:
        return (self.problem.weight * self._mean)[self.rows][:, self.columns]

    @cached_property
    def _variances(self) -> FloatArray | None:
        """The table behind ``B``, or None where it is the one behind ``A``."""
        if not self.signed and self.problem.dispersions is None:
            return None
        return np.abs(self._table) * self.problem.multiples[self.columns]

    def sandwich(self, vectors: FloatArray) -> FloatArray:
        """Multiply by the unscaled covariance of the row and column parameters."""
        try:
            slope = _bordered(self._table)
            solved = np.linalg.solve(slope, vectors)
            if self._variances is not None:
                solved = np.linalg.solve(slope, _bordered(self._variances) @ solved)
        except np.linalg.LinAlgError:
            raise ModelError(
                "Positive and negative amounts cancel so that the row and column totals do not "
                "determine the errors of the estimates. Use Mack."
            ) from None
        return solved

    @cached_property
    def _to_coefficients(self) -> FloatArray:
        """The map to patsy's coefficients, which take the first row and column as their base."""
        rows, identity = len(self.rows), np.eye(self.count)
        effects = [identity[1:rows] - identity[:1], identity[rows:]]
        return np.concatenate([identity[:1], *effects[:: 1 if self._row_first else -1]])

    @property
    def _terms(self) -> tuple[str, str]:
        terms = self.problem.formula.two_way_terms()
        assert terms is not None
        return terms

    @property
    def _row_first(self) -> bool:
        return is_row_term(self._terms[0])

    @cached_property
    def names(self) -> list[str]:
        names = ["Intercept"] if self.count else []
        for term in self._terms:
            factor, levels = ("row", self.rows) if is_row_term(term) else ("column", self.columns)
            for k in levels[1:] if self.count else ():
                label = level_label(self.problem.grid, factor, k) if factor in term else k
                names.append(f"{term}[T.{label}]")
        return names

    @cached_property
    def params(self) -> FloatArray:
        if not self.count:
            return np.zeros(0)
        level, share = self.level[self.rows], self.share[self.columns]
        logs = np.log(np.abs(np.concatenate([level * share[0], share[1:] / share[0]])))
        return self._to_coefficients @ logs

    @cached_property
    def unscaled_covariance(self) -> FloatArray:
        if not self.count:
            return np.zeros((0, 0))
        return self._to_coefficients @ self.sandwich(self._to_coefficients.T)

    @cached_property
    def design(self) -> Design:
        return Design(self.problem.formula, self.problem.grid, self.cells)

    def mean(self, grid: Grid, needed: BoolArray | None = None) -> FloatArray:
        if grid.shape != self._mean.shape:
            raise ModelError(
                f"The term {self._terms[self._row_first]} has no estimate beyond age "
                f"{self.problem.grid.ages[-1]}, so it gives no tail. Use a curve, as in "
                "'row + hoerl(dev)' or 'row + hoerl(dev, start=2)'."
            )
        return self._mean

    def estimation(self, cells: FutureCells, mean: FloatArray) -> TwoWayEstimation:
        return TwoWayEstimation(self, cells.origin, cells.dev, mean)

    def leverage(self) -> FloatArray:
        if not self.count:
            return np.zeros(0)
        covariance = self.sandwich(np.eye(self.count))
        table = self._table
        leverage = np.abs(table) * self._cell_forms(covariance)
        if self._variances is not None:
            # With v = k |m|, a residual's variance is v (1 - 2 m x'A^-1 x + |m| x'A^-1 B A^-1 x / k).
            leverage /= self.problem.multiples[self.columns]
            leverage = 2 * table * self._cell_forms(np.linalg.inv(_bordered(table))) - leverage
        return leverage[self.cells[self.rows][:, self.columns]]

    def _cell_forms(self, matrix: FloatArray) -> FloatArray:
        """Return ``x' matrix x`` for the design row of every cell."""
        rows = len(self.rows)
        diagonal = np.diag(matrix)
        forms = np.repeat(diagonal[:rows, None], len(self.columns), axis=1)
        forms[:, 1:] += diagonal[rows:] + 2 * matrix[:rows, rows:]
        return forms

    def statsmodels(self) -> Any:
        if self.signed or (self.problem.amount[~self.cells] != 0).any():
            raise ModelError(
                "A row or column sums to zero or less, which a statsmodels GLM with a log link "
                "cannot represent. Use .params, .bse and .cov_params() of this fit."
            )
        return self.problem.fit_statsmodels(self.design, self.params)


class RegularSolution(TwoWaySolution):
    """That of a regular triangle, which has no zero or signed means to look for."""

    regular: RegularFit

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cells, self.signed = problem, problem.cells, False
        self.regular = fit = fit_regular(problem.amount, problem.grid.future)
        self.level, self.share, self._mean = fit.ultimate, fit.share, fit.mean
        if problem.triangle.arrays.exposure is not None:
            self.level = fit.ultimate / problem.exposure[:, 0]
        self.rows, self.columns = np.arange(len(self.level)), np.arange(len(self.share))
        self.count = len(self.rows) + len(self.columns) - 1

    def estimation(self, cells: FutureCells, mean: FloatArray) -> TwoWayEstimation:
        whole = len(cells) == np.count_nonzero(self.problem.grid.future)
        total = float(self.regular.estimation) if whole else None
        return TwoWayEstimation(self, cells.origin, cells.dev, mean, total)
