"""The GLM: its options, its checks of the data and its choice of solver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from triangle_glm._typing import BoolArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula
from triangle_glm.design.matrices import Design
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.base import Model
from triangle_glm.models.glm.canonical import Boundary, find_boundary
from triangle_glm.models.glm.chain_ladder import (
    TwoWaySolution,
    balance,
    closed_form,
    has_closed_form,
)
from triangle_glm.models.glm.families import Family, resolve_family
from triangle_glm.models.glm.iterative import IterativeSolution
from triangle_glm.models.glm.power import LOWEST, PowerProfile
from triangle_glm.models.glm.problem import Problem, Solution
from triangle_glm.models.glm.results import GLMResults
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import per_origin_or_cell

_CAN_COPE = "The Poisson GLM with 'row + column' and Mack can cope; or exclude the cells."


class GLM(Model):
    """A generalised linear model of the increments, with a log link.

    The mean of a cell is its exposure times ``exp(x'b)``, and its variance is
    ``dispersion * mean ** power / weight``. The default is the chain ladder.

    Parameters
    ----------
    triangle : Triangle
    formula : str
        A patsy formula in ``row``, ``column``, ``diagonal``, ``origin``, ``dev``, ``calendar``,
        ``hoerl()``, ``hankel()`` and your own variables.
    family : {"poisson", "gamma", "inverse_gaussian", "normal", "tweedie"} or statsmodels family
        The dispersion is always estimated, so the Poisson is over-dispersed.
    power : float or "estimate", optional
        The variance power of the Tweedie family. An estimate lies between 1.05 and 3, or below 2
        if some cells are zero; the errors of the fit then take it as known.
    weights : array-like, optional
        Prior weights by origin, or by cell with the future cells included.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.GLM(tg.datasets.load("taylor_ashe"), "row + column", family="gamma").fit()
    >>> round(fit.reserve().total), round(fit.reserve().se)
    (18085772, 2702701)
    """

    def __init__(
        self,
        triangle: Triangle,
        formula: str | Formula = CHAIN_LADDER,
        *,
        family: Any = "poisson",
        power: float | str | None = None,
        weights: Any = None,
    ) -> None:
        formula = Formula(formula)
        super().__init__(triangle, formula=formula, family=family, power=power, weights=weights)
        if weights is not None:
            weights = per_origin_or_cell(weights, self.triangle.grid, "weights")
        self._estimates_power = isinstance(power, str) and (family, power) == (
            "tweedie",
            "estimate",
        )
        chosen = Family(LOWEST) if self._estimates_power else resolve_family(family, power)
        self._problem = Problem(self.triangle, formula, chosen, weights)

    def estimate(self) -> GLMResults:
        problem, profile = self._problem, None
        if self._estimates_power:
            pilot = replace(problem, family=Family(LOWEST, criterion="Tweedie"))
            _refuse_negatives(pilot)
            profile = PowerProfile(IterativeSolution(pilot))
            problem = replace(problem, family=Family(profile.estimate()))
        return GLMResults(self, problem, solve(problem), profile)

    def boundary(self) -> Boundary:
        """Test the data for a boundary outcome of the Poisson row and column model.

        This is theorem 2 of Kuang, Nielsen and Nielsen (2009). It needs no fit, so it also explains
        why one is refused.

        Returns
        -------
        Boundary
            True unless its ``outcome`` is ``"interior"``; the others are ``"boundary"`` and
            ``"outside"``. ``origins``, ``ages`` and ``cells`` say where.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.GLM(tg.Triangle([[5, 0, 1], [6, 0], [7]], cumulative=False)).boundary()
        Boundary(outcome='boundary', origins=(), ages=(2,), cells=())
        """
        return find_boundary(self._problem)


def solve(problem: Problem, iterate: type[IterativeSolution] = IterativeSolution) -> Solution:
    """Estimate a GLM by the cheapest route that is right for its data."""
    if problem.family.is_poisson and problem.formula.two_way_terms():
        if has_closed_form(problem):
            return _two_way(problem, *closed_form(problem))
        if any(_cancelling(problem, axis).any() for axis in (0, 1)):
            Design(problem.formula, problem.grid, problem.cells).on(problem.grid).require(
                np.ones(problem.grid.shape, dtype=bool)
            )
            return _two_way(problem, *balance(problem))
    _refuse_negatives(problem)
    solution = iterate(problem)
    _warn_of_zeros(problem, solution.zero_rows, solution.zero_columns)
    return solution


def _cancelling(problem: Problem, axis: int) -> BoolArray:
    """Mark the ages or origins whose negative amounts outweigh or cancel the positive ones."""
    return (problem.margins(axis) <= 0) & (problem.amount < 0).any(axis=axis)


def _name_lines(problem: Problem, rows: BoolArray, columns: BoolArray) -> str:
    grid = problem.grid
    names = [grid.name_ages(columns)] * bool(columns.any())
    return " and ".join(names + [grid.name_origins(rows)] * bool(rows.any()))


def _two_way(problem: Problem, level: np.ndarray, share: np.ndarray) -> TwoWaySolution:
    solution = TwoWaySolution(problem, level, share)
    _warn_of_zeros(problem, level == 0, share == 0)
    if solution.signed:
        rows, columns = (problem.margins(axis) < 0 for axis in (1, 0))
        place = _name_lines(problem, rows, columns) or "some ages"
        warn(
            f"The increments of {place} sum below zero. The reserve is the chain ladder's, with "
            "signed means and variance proportional to |mean|; coefficients are logs of sizes."
        )
    return solution


def _warn_of_zeros(problem: Problem, rows: BoolArray, columns: BoolArray) -> None:
    if not (rows.any() or columns.any()):
        return
    if rows.all():
        warn("Every origin stands at zero, so the reserve is zero, with no error.")
        return
    unsupported = columns & ~problem.cells[~rows].any(axis=0)
    if unsupported.any():
        warn(
            f"No origin with claims has reached {problem.grid.name_ages(unsupported)}, so no "
            "development is projected there. The reserve may be too low: consider a tail."
        )
    if place := _name_lines(problem, rows, columns & ~unsupported):
        warn(
            f"The increments of {place} sum to zero, so their future cells are projected as zero, "
            "with no error. If claims may still come there, use a curve or an exposure-based model."
        )


def _refuse_negatives(problem: Problem) -> None:
    family = problem.family
    if not (negative := problem.amount < 0).any():
        return
    rows, columns = (problem.margins(axis) < 0 for axis in (1, 0))
    if place := _name_lines(problem, rows, columns):
        raise ModelError(
            f"The increments of {place} sum below zero, which the {family.name} model "
            f"{problem.formula.text!r} cannot fit: its means are positive. {_CAN_COPE}"
        )
    if not family.takes_negative:
        raise ModelError(
            f"The increment is negative at {problem.grid.name_cells(negative)}, which the "
            f"{family.name} model does not allow. {_CAN_COPE}"
        )
