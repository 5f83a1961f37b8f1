"""The GLM: its options, its checks of the data and its choice of solver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from triangle_glm._options import option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula
from triangle_glm.design.matrix import Design
from triangle_glm.errors import ModelError
from triangle_glm.models.base import Model
from triangle_glm.models.glm import caveats
from triangle_glm.models.glm.canonical import Boundary, find_boundary
from triangle_glm.models.glm.chain_ladder import (
    RegularSolution,
    TwoWaySolution,
    balance,
    closed_form,
    has_closed_form,
)
from triangle_glm.models.glm.dispersion import AgeDispersions, separate_dispersions
from triangle_glm.models.glm.families import Family, resolve_family
from triangle_glm.models.glm.iterative import IterativeSolution
from triangle_glm.models.glm.power import LOWEST, PowerProfile
from triangle_glm.models.glm.problem import Problem, Solution
from triangle_glm.models.glm.regular import is_regular
from triangle_glm.models.glm.results import GLMResults
from triangle_glm.models.glm.statistics import Statistics
from triangle_glm.models.weights import check_exposure
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import per_origin_or_cell

_CAN_COPE = "The Poisson GLM with 'row + column' and Mack can cope; or exclude the cells."


@with_options
class GLM(Model[GLMResults]):
    """A generalised linear model of the increments, with a log link.

    The mean of a cell is its exposure times ``exp(x'b)``, and its variance is
    ``dispersion * mean ** power / weight``. The default is the chain ladder, provided that every
    past increment is known and in the fit; otherwise the fit says how far it is from Mack's.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.GLM(tg.datasets.load("taylor_ashe"), "row + column", family="gamma").fit()
    >>> round(fit.reserve().total), round(fit.reserve().se)
    (18085772, 2702701)
    """

    triangle: Triangle
    formula: str | Formula = option(
        CHAIN_LADDER,
        kind="formula",
        kw_only=False,
        label="Formula",
        doc="""A patsy formula in ``row``, ``column``, ``diagonal``, ``origin``, ``dev``,
        ``calendar``, ``hoerl()``, ``hankel()`` and your own variables.""",
    )
    family: str | Any = option(
        "poisson",
        kind="plain",
        label="Family",
        doc="""``"poisson"`` (the ODP), ``"gamma"``, ``"inverse_gaussian"``, ``"normal"`` or
        ``"tweedie"``. A statsmodels family with the log link is taken too. The dispersion is always
        estimated, so the Poisson is over-dispersed.""",
    )
    power: float | str | None = option(
        None,
        kind="plain",
        label="Variance power",
        doc="""The variance power of the Tweedie family, or ``"estimate"``. An estimate lies between
        1.05 and 3, or below 2 if some cells are zero; the errors of the fit then take it as
        known.""",
    )
    weights: ArrayLike | None = option(
        None,
        kind="by_origin",
        label="Prior weights",
        doc="Prior weights by origin, or by cell with the future cells included.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        formula, family, power, weights = (
            Formula(self.formula),
            self.family,
            self.power,
            self.weights,
        )
        if weights is not None:
            weights = per_origin_or_cell(weights, self.triangle.grid, "weights")
        self._estimates_power = isinstance(power, str) and (family, power) == (
            "tweedie",
            "estimate",
        )
        chosen = Family(LOWEST) if self._estimates_power else resolve_family(family, power)
        self._problem = Problem(self.triangle, formula, chosen, weights)

    def estimate(self) -> GLMResults:
        check_exposure(self.triangle, free_origins=self._problem.formula.has_factor("row"))
        problem, profile = self._problem, None
        if self._estimates_power:
            pilot = replace(problem, family=Family(LOWEST, criterion="Tweedie"))
            _refuse_negatives(pilot)
            profile = PowerProfile(IterativeSolution(pilot))
            problem = replace(problem, family=Family(profile.estimate()))
        solution = solve(problem)
        if solution.regular is None and problem.is_two_way_poisson and not has_closed_form(problem):
            caveats.report_distance_from_chain_ladder(problem, solution)
        statistics = Statistics(solution.problem, solution)
        caveats.warn_of_steep_variance(statistics)
        return GLMResults(self, statistics, profile)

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
    if problem.is_two_way_poisson:
        if has_closed_form(problem):
            if is_regular(problem.amount):
                return RegularSolution(problem)
            return _two_way(problem, *closed_form(problem))
        if any(_cancelling(problem, axis).any() for axis in (0, 1)):
            Design(problem.formula, problem.grid, problem.cells).on(problem.grid).require(
                np.ones(problem.grid.shape, dtype=bool)
            )
            return _two_way(problem, *balance(problem))
    _refuse_negatives(problem)
    solution = iterate(problem)
    if problem.is_two_way_poisson and _own_dispersions(solution) is not None:
        return _two_way(problem, *balance(problem))
    caveats.report_zeros(problem, solution, solution.zero_rows, solution.zero_columns)
    return solution


def _cancelling(problem: Problem, axis: int) -> BoolArray:
    """Mark the ages or origins whose negative amounts outweigh or cancel the positive ones."""
    return (problem.margins(axis) <= 0) & (problem.amount < 0).any(axis=axis)


def _own_dispersions(solution: Solution) -> AgeDispersions | None:
    problem = solution.problem
    if not (problem.amount < 0).any():
        return None
    fit = Statistics(problem, solution)
    amount = problem.weight * problem.amount
    return separate_dispersions(amount, fit.on_rectangle(fit.pearson), fit.df_resid)


def _two_way(problem: Problem, level: FloatArray, share: FloatArray) -> TwoWaySolution:
    solution = TwoWaySolution(problem, level, share)
    caveats.report_zeros(problem, solution, level == 0, share == 0)
    if solution.signed:
        caveats.note_signed_means(problem)
    if (dispersions := _own_dispersions(solution)) is None:
        return solution
    caveats.note_dispersions(problem.grid, dispersions)
    return TwoWaySolution(replace(problem, dispersions=dispersions), level, share)


def _refuse_negatives(problem: Problem) -> None:
    family = problem.family
    if not (negative := problem.amount < 0).any():
        return
    rows, columns = (problem.margins(axis) < 0 for axis in (1, 0))
    if place := caveats.name_lines(problem.grid, rows, columns):
        raise ModelError(
            f"The increments of {place} sum below zero, which the {family.name} model "
            f"{problem.formula.text!r} cannot fit: its means are positive. {_CAN_COPE}"
        )
    if not family.takes_negative:
        raise ModelError(
            f"The increment is negative at {problem.grid.name_cells(negative)}, which the "
            f"{family.name} model does not allow. {_CAN_COPE}"
        )
