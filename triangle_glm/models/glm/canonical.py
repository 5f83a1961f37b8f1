"""The row and column model's identified parameters (Kuang, Nielsen and Nielsen 2009)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.effects import standard_errors
from triangle_glm.design.formula import level_label
from triangle_glm.design.matrix import linked
from triangle_glm.errors import ModelError, check_choice
from triangle_glm.models.glm.problem import Problem, Solution, exact_sums
from triangle_glm.triangles.grid import Grid

IDENTIFICATIONS = ("pattern", "first", "shares", "geometric")


@dataclass(frozen=True, eq=False)
class RowColumn:
    """Means ``corner * ratio[row] * ratio[column]``, and the gradients of their logs.

    ``values`` holds the corner and then the ratios of all rows and all columns to the first that
    is not zero. ``gradient`` has a row for each value and a column for each coefficient.
    """

    grid: Grid
    values: FloatArray
    gradient: FloatArray
    covariance: FloatArray

    @classmethod
    def of(
        cls, problem: Problem, solution: Solution, covariance: FloatArray, per_exposure: bool
    ) -> RowColumn:
        grid = problem.grid
        mean = solution.mean(grid, np.ones(grid.shape, dtype=bool))
        if not mean.any():
            raise ModelError("Every fitted value is zero, so there are no parameters to show.")
        rectangle, live = solution.design.on(grid), mean != 0
        rows, columns = live.any(axis=1), live.any(axis=0)
        i, j = rows.argmax(), columns.argmax()
        origin, dev = np.nonzero(np.outer(rows, columns))
        at_i, at_j = np.full(len(origin), i), np.full(len(origin), j)
        inner = rectangle.rows(origin, dev)
        by_age = rectangle.rows(at_i, dev) - rectangle.rows(at_i, at_j)
        interaction = inner - rectangle.rows(origin, at_j) - by_age
        if (_linalg.largest(interaction, 0) > 1e-9 * _linalg.largest(inner, 0)).any():
            raise ModelError(
                f"The means of {problem.formula.text!r} are not a row effect times a column effect. "
                "Fit 'row + column', or see calendar_effects() and development()."
            )
        if per_exposure:
            mean = (
                np.exp(rectangle.predictor(solution.params))
                * np.outer(rows, columns)
                * np.where(mean < 0, -1, 1)
            )
        if not np.allclose(np.outer(mean[:, j], mean[i]), mean * mean[i, j], rtol=1e-9, atol=0):
            raise ModelError(
                "With this exposure by cell, the means are not a row effect times a column effect. "
                "Pass per_exposure=True for the parameters of a unit of exposure."
            )
        down = _linalg.dense(rectangle.rows(np.arange(len(rows)), np.full(len(rows), j)))
        across = _linalg.dense(rectangle.rows(np.full(len(columns), i), np.arange(len(columns))))
        return cls(
            grid,
            np.concatenate([[mean[i, j]], mean[:, j] / mean[i, j], mean[i] / mean[i, j]]),
            np.vstack([down[i], down - down[i], across - down[i]]),
            covariance,
        )

    def _axes(self) -> list[IntArray]:
        """Return the positions of the rows, and of the columns, that are not zero."""
        live = np.flatnonzero(self.values)[1:]
        return [live[live <= self.grid.shape[0]], live[live > self.grid.shape[0]]]

    def _names(self) -> pd.Index:
        sizes = zip(("row", "column"), self.grid.shape, strict=True)
        names = [
            f"{axis}[{level_label(self.grid, axis, k)}]" for axis, n in sizes for k in range(n)
        ]
        return pd.Index(["level", *names], name="parameter")

    def _require_positive(self) -> None:
        if (self.values < 0).any():
            raise ModelError(
                "Some fitted means are negative, so they have no logarithm. Use development(), or "
                "row_column_effects(identification='pattern'), which keep their signs."
            )

    def canonical(self) -> pd.DataFrame:
        """Return equation 7, with differences across any zero rows and columns (section 4)."""
        self._require_positive()
        later = np.concatenate([axis[1:] for axis in self._axes()])
        earlier = np.concatenate([axis[:-1] for axis in self._axes()])
        estimate = np.log(np.append(self.values[0], self.values[later] / self.values[earlier]))
        gradient = np.vstack([self.gradient[0], self.gradient[later] - self.gradient[earlier]])
        return pd.DataFrame(
            {"estimate": estimate, "se": standard_errors(gradient, self.covariance)},
            index=self._names()[np.append(0, later)],
        )

    def effects(self, identification: str) -> pd.DataFrame:
        """Return ``D``, ``A`` and ``B`` of ``mean = D * A[row] * B[column]`` (section 2)."""
        check_choice("identification", identification, IDENTIFICATIONS)
        values, gradient = self.values.copy(), self.gradient.copy()

        def move(source: IntArray, target: IntArray | int) -> None:
            """Divide some effects by their total or geometric mean, and multiply others by it."""
            if identification == "geometric":
                size, slope = np.exp(np.log(values[source]).mean()), gradient[source].mean(axis=0)
            elif (size := exact_sums(values[source], 0)) == 0:
                raise ModelError("The effects sum to zero, so use identification='first'.")
            else:
                slope = values[source] @ gradient[source] / size
            values[source], gradient[source] = values[source] / size, gradient[source] - slope
            values[target], gradient[target] = values[target] * size, gradient[target] + slope

        rows, columns = self._axes()
        if identification == "geometric":
            self._require_positive()
        if identification == "pattern":
            move(columns, rows)
            move(np.zeros(1, dtype=np.intp), rows)
        elif identification != "first":
            move(columns, 0)
            move(rows, 0)
        errors = standard_errors(values[:, None] * gradient, self.covariance)
        return pd.DataFrame({"estimate": values + 0.0, "se": errors}, index=self._names())


@dataclass(frozen=True)
class Boundary:
    """Whether the Poisson row and column likelihood has a maximum; true if it has none.

    Attributes
    ----------
    outcome : {"interior", "boundary", "outside"}
        On the boundary some means are estimated as zero. Outside, some would have to be negative.
    origins, ages : tuple
        Those whose increments sum to zero or less.
    cells : tuple of (origin, age)
        Other cells that the totals force to zero or less. They make a factor infinite or negative.
    """

    outcome: str
    origins: tuple[object, ...]
    ages: tuple[object, ...]
    cells: tuple[tuple[object, object], ...]

    def __bool__(self) -> bool:
        return self.outcome != "interior"


def find_boundary(problem: Problem) -> Boundary:
    """Apply theorem 2: the row sums, column sums and corner rectangles must all be positive.

    With holes, a cell can have a positive mean if amounts can be moved into it around a cycle of
    rows and columns, taking only from positive cells.
    """
    grid, cells, amount = problem.grid, problem.cells, problem.weight * problem.amount
    by_origin, by_age = problem.margins(1), problem.margins(0)
    rows, columns = (by_origin <= 0) & cells.any(axis=1), (by_age <= 0) & cells.any(axis=0)
    outside = bool((by_origin < 0).any() or (by_age < 0).any())
    forced: BoolArray = np.zeros(grid.shape, dtype=bool)
    if (cells != grid.future).all():
        for age in range(1, grid.shape[1]):
            corner = np.s_[: cells[:, age].sum(), :age]
            total = exact_sums(amount[corner].ravel(), 0)
            forced[corner] |= total <= 0
            outside |= bool(total < 0)
    elif (amount >= 0).all():
        row_group, column_group = linked(cells, amount > 0)
        forced = cells & (row_group[:, None] != column_group)
    elif not outside:
        raise ModelError(
            f"The test needs either every past cell or no negative one, and there are holes as well "
            f"as negative amounts at {grid.name_cells(amount < 0)}. Exclude those too."
        )
    forced &= ~rows[:, None] & ~columns
    touching = rows.any() or columns.any() or forced.any()
    return Boundary(
        "outside" if outside else "boundary" if touching else "interior",
        tuple(grid.origins[i] for i in np.flatnonzero(rows)),
        tuple(grid.ages[j] for j in np.flatnonzero(columns)),
        tuple((grid.origins[i], grid.ages[j]) for i, j in np.argwhere(forced)),
    )
