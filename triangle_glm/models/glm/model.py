"""The GLM: its options, its checks of the data and its choice of solver.

The equations are in `solvers`, and the chain ladder's closed form in `margins`.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from triangle_glm._options import checked_number, option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula
from triangle_glm.design.matrix import Design
from triangle_glm.errors import DataError, ModelError, Row, format_amount, note, warn
from triangle_glm.models.base import Model
from triangle_glm.models.glm.margins import (
    Boundary,
    TwoWaySolution,
    check_zero_lines,
    dispersion_multiples,
    find_boundary,
    has_closed_form,
    name_lines,
)
from triangle_glm.models.glm.results import (
    GLMResults,
    check_cancelled_ages,
    check_saturated,
    explain_distance,
)
from triangle_glm.models.glm.solvers import (
    NAMED_POWERS,
    DesignSolution,
    Family,
    GLMProblem,
    GLMSolution,
)
from triangle_glm.models.glm.tweedie import LOWEST, PowerProfile
from triangle_glm.models.reasonableness import (
    Compared,
    compare_with_mack,
    heaviest_amounts,
    mack_total,
    name_largest,
)
from triangle_glm.models.trends import SELECTION_ERROR_OPTION, VARIANCE_KNOTS_OPTION, fit_by_age
from triangle_glm.models.weights import check_exposure
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import per_origin_or_cell
from triangle_glm.triangles.link_ratios import Stack, variance_times

if TYPE_CHECKING:
    from statsmodels.genmod.families import Family as StatsmodelsFamily

_POWERS = {"poisson": 1.0, "gamma": 2.0, "inverse_gaussian": 3.0, "normal": 0.0}
FAMILIES = (*_POWERS, "tweedie")
_CAN_COPE = "The Poisson GLM with 'row + column' and Mack can cope; or exclude the cells."
# The relative distance from Mack's reserve that someone who expects the chain ladder would notice.
_NOTICEABLE = 0.005
# How many times the scatter that is seen a steep variance function may imply.
_OVERSTATED = 4.0


@with_options
class GLM(Model[GLMResults]):
    """A generalised linear model of the increments, with a log link.

    The mean of a cell is its exposure times ``exp(x'b)``, and its variance is
    ``dispersion * mean ** power / weight``. The default is the chain ladder, provided that every
    past increment is known and in the fit; otherwise the fit says how far it is from Mack's.

    Notes
    -----
    The Poisson ``"row + column"`` model takes the widest range of data:

    - A zero cell is data. In other models from a power of 2 up, zeros may leave no solution, which is
      an error that names the cells.
    - An origin or age of zeros is fitted as zero, with no error, if the formula gives it a level of its
      own. Its cells and its parameter leave the degrees of freedom. Under a curve it is data. A warning
      says if it would add over 10% to the future amounts, were it like its neighbours.
    - A negative cell is data for the Poisson and the normal, and other families refuse it.
    - An origin or age that sums below zero gives negative means, of variance ``dispersion * |mean|``,
      and coefficients that are the logs of their sizes. Every other model refuses it.
    - A cumulative total that rises from zero or changes sign is refused, since the factor would be
      infinite or negative.
    - An age has a dispersion of its own if its net movement is under half its gross movement, its
      dispersion is over twice that of the rest, and pooling such ages would multiply that of the rest
      by four or more. The reserve does not change, and the bootstrap draws those ages as normal.

    A warning comes with a reserve or an error of over four times Mack's, and with a reserve that is
    under a quarter of his and over two of his errors from it. The error draws none if his model fails
    ``validate()`` and this one passes. A reserve over 1,000 times both the data and Mack's is refused.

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
        ``calendar``, ``hoerl()``, ``hankel()``, ``trend()``, ``steps()`` and your own
        variables. ``"auto"`` finds one, as `search_formula` does.""",
    )
    family: str | StatsmodelsFamily = option(
        "poisson",
        kind="plain",
        label="Family",
        doc="""``"poisson"`` (the ODP), ``"gamma"``, ``"inverse_gaussian"``, ``"normal"`` or
        ``"tweedie"``. A statsmodels family with the log link is taken too, ``NegativeBinomial``
        included. The dispersion is always estimated, so the Poisson is over-dispersed.""",
    )
    power: float | str | None = option(
        None,
        kind="plain",
        label="Variance power",
        doc="""The variance power of the Tweedie family, or ``"estimate"``. It is 0, or from 1 to 5. An
        estimate maximises the likelihood, adjusted for the fitted coefficients, between 1.05 and 3,
        or 1.95 if some cells are zero. It needs amounts that are not negative, and the errors of the
        fit take it as known.""",
    )
    weights: ArrayLike | None = option(
        None,
        kind="shaped",
        label="Prior weights",
        doc="""Prior weights by origin, or by cell with the future cells included. They divide the
        variances, and a weight of zero leaves a past cell out.""",
    )
    variance_knots: Sequence[Hashable] | None = VARIANCE_KNOTS_OPTION
    selection_error: float = SELECTION_ERROR_OPTION

    def __post_init__(self) -> None:
        super().__post_init__()
        self._formula, self._weights = Formula(self.formula), None
        if self.weights is not None:
            self._weights = per_origin_or_cell(self.weights, self.triangle.grid, "weights")
        self._estimates_power = (
            isinstance(self.power, str) and self.power == "estimate" and self.family == "tweedie"
        )
        if self._estimates_power:
            # The family of the pilot fit, from whose cells and design the power is estimated.
            self._family = Family(LOWEST, criterion="Tweedie")
        else:
            self._family = _family_of(self.family, self.power)

    def estimate(self) -> GLMResults:
        check_exposure(self.triangle, free_origins=self._formula.has_factor("row"))
        return fit_by_age(self, self._fit_with)  # type: ignore[no-any-return]

    def _fit_with(self, weights: FloatArray | None) -> GLMResults:
        problem, profile = GLMProblem.of(self.triangle, self._formula, self._family, weights), None
        if self._estimates_power:
            _refuse_negatives(problem)
            profile = PowerProfile(DesignSolution(problem, means_only=True))
            problem = replace(problem, family=Family(profile.estimate()))
        solution = solve(problem)
        if problem.is_two_way_poisson and not solution.closed:
            _explain_difference_from_mack(solution)
        _check_steep_variance(solution)
        return GLMResults(self, solution, profile)

    def boundary(self) -> Boundary:
        """Test the data for a boundary outcome of the Poisson row and column model.

        This is theorem 2 of Kuang, Nielsen and Nielsen (2009). It needs no fit, so it also explains
        why one is refused.

        Returns
        -------
        Boundary
            True unless its ``outcome`` is ``"interior"``; the others are ``"boundary"`` and
            ``"outside"``. ``origins``, ``ages`` and ``cells`` say where. A table with holes can be
            tested only if it has no negative cell.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> tg.GLM(tg.Triangle([[5, 0, 1], [6, 0], [7]], cumulative=False)).boundary()
        Boundary(outcome='boundary', origins=(), ages=(2,), cells=())
        """

        return find_boundary(
            GLMProblem.of(self.triangle, self._formula, self._family, self._weights)
        )


def _family_of(family: Any, power: Any) -> Family:
    """Turn the user's ``family=`` and ``power=`` into a `Family`."""
    if str(family) == "tweedie":
        meaning = (
            "0, from 1 to 5 or 'estimate' for family='tweedie'. No distribution has a power "
            "between 0 and 1"
        )
        lowest = 0 if np.array_equal(power, 0) else 1
        return Family(checked_number("power", power, meaning, lowest, 5))
    chosen = Family(_POWERS[family]) if str(family) in FAMILIES else _from_statsmodels(family)
    if power is not None and not np.array_equal(power, chosen.power):
        raise DataError(
            f"The {chosen.name} family has the variance power {chosen.power:g}. For "
            f"power={power!r} use family='tweedie'."
        )
    return chosen


def _from_statsmodels(family: Any) -> Family:
    from statsmodels.genmod import families

    if isinstance(family, families.Family) and not isinstance(family.link, families.links.Log):
        name = type(family).__name__
        raise DataError(
            f"This {name} family has the {type(family.link).__name__} link, and reserves here need "
            f"the log link. Write sm.families.{name}(link=sm.families.links.Log())."
        )
    if isinstance(family, families.Tweedie):
        return _family_of("tweedie", family.var_power)
    if isinstance(family, families.NegativeBinomial):
        return Family(1.0, float(family.alpha))
    for power, (_, name) in NAMED_POWERS.items():
        if isinstance(family, getattr(families, name)):
            return Family(power)
    raise DataError(
        f"family={family!r} is not known. Choose one of {', '.join(map(repr, FAMILIES))}, or pass "
        "an instance of the statsmodels family of the same name or of NegativeBinomial."
    )


def solve(
    problem: GLMProblem, general: type[DesignSolution] = DesignSolution, *, means_only: bool = False
) -> GLMSolution:
    """Fit the chain ladder by its margins where that is exact or needed, and else by ``general``."""
    grid, negative = problem.grid, problem.amount < 0
    if problem.is_two_way_poisson:
        if problem.weights is None and has_closed_form(problem.triangle):
            return TwoWaySolution(problem, closed=True)
        if any(((problem.margins(axis) <= 0) & negative.any(axis)).any() for axis in (-2, -1)):
            # The design refuses cells that are disconnected, and levels that have no cell.
            Design(problem.formula, grid, problem.cells).on(grid).require(
                np.ones(grid.shape, dtype=bool)
            )
            return TwoWaySolution(problem, closed=False)
    _refuse_negatives(problem)
    solution = general(problem, means_only=means_only)
    if problem.is_two_way_poisson and dispersion_multiples(solution).max() > 1:
        return TwoWaySolution(problem, closed=False)
    if solution.zero_rows.any() or solution.zero_columns.any():
        check_zero_lines(problem, solution.means(grid), solution.zero_rows, solution.zero_columns)
    return solution


@np.errstate(all="ignore")
def poisson_totals(stack: Stack) -> tuple[FloatArray, FloatArray]:
    """Return each triangle's reserve and error under `GLM`'s defaults, with a single fit's checks.

    The triangles must have a closed form. A positive exposure by origin changes no mean.
    """
    grid, past = stack.grid, ~stack.grid.future
    data = past, np.where(past, stack.incremental, 0.0), 1.0 * past, np.ones(grid.shape)
    fit = TwoWaySolution(GLMProblem(stack, Formula(CHAIN_LADDER), Family(1.0), *data), closed=True)
    check_saturated(fit)
    future = fit.means(grid) * grid.future
    process = (np.abs(future).sum(axis=-2) * fit.multiples).sum(axis=-1)
    reserve = future.sum(axis=(-2, -1))
    msep = variance_times(process + fit.total_variance(), fit.dispersion)

    def explain(row: Row, figure: Compared) -> str:
        return explain_distance(fit, heaviest_amounts(stack.grid, future[row]), row)

    far = compare_with_mack(stack, reserve, np.sqrt(msep), explain)
    check_cancelled_ages(fit, np.where(far, np.nan, msep))
    return reserve, np.sqrt(msep)


def _refuse_negatives(problem: GLMProblem) -> None:
    family = problem.family
    if not (negative := problem.amount < 0).any():
        return
    rows, columns = (problem.margins(axis) < 0 for axis in (1, 0))
    if place := name_lines(problem.grid, rows, columns):
        raise ModelError(
            f"The increments of {place} sum below zero, which the {family.name} model "
            f"{problem.formula.text!r} cannot fit: its means are positive. {_CAN_COPE}"
        )
    if not family.takes_negative:
        raise ModelError(
            f"The increment is negative at {problem.grid.name_cells(negative)}, which the "
            f"{family.name} model does not allow. {_CAN_COPE}"
        )


def _explain_difference_from_mack(fit: GLMSolution) -> None:
    """Report the size and the cause of a Poisson row and column model's difference from Mack."""
    problem, grid = fit.problem, fit.problem.grid
    total, mack = fit.means(grid)[grid.future].sum(), float(mack_total(problem.stack)[0])
    if not (gap := abs(total - mack)) > 1e-6 * abs(mack):
        return
    if (unknown := np.isnan(problem.stack.incremental) & ~grid.future).any():
        cause = f"the increments at {grid.name_cells(unknown)} are unknown"
    elif (left_out := ~problem.cells & ~grid.future).any():
        cause = f"the increments at {grid.name_cells(left_out)} are left out"
    else:
        cause = "the cells differ in weight or exposure"
    text = (
        f"The reserve is {format_amount(total)} and Mack's chain ladder gives {format_amount(mack)}, a "
        f"difference of {format_amount(gap)}, because {cause}. The GLM matches the row and "
        "column totals of the increments in the fit, while Mack averages ratios of amounts to date."
    )
    if unknown.any() and gap > _NOTICEABLE * abs(mack):
        warn(text, stake=gap)
    else:
        note(text)


def _check_steep_variance(fit: GLMSolution) -> None:
    """Warn if a variance beyond the gamma's gives the large cells far more scatter than they show.

    Its dispersion is set by the small cells, and its coefficient of variation grows with the mean.
    """
    family = fit.problem.family
    if family.power <= 2 or not fit.dispersion > 0 or fit.is_exact:
        return
    large = (fit.mean >= np.quantile(fit.mean, 0.75)) & ~np.isnan(fit.adjusted)
    if large.sum() < 5:
        return
    implied = np.sqrt(fit.dispersion * np.mean(1 / fit.information[large]))
    seen = np.sqrt(np.mean((fit.adjusted**2 / fit.information)[large]))
    if implied > _OVERSTATED * seen:
        warn(
            f"The {family.name} variance implies a coefficient of variation of {implied:.0%} in the "
            f"largest quarter of the cells, where {seen:.0%} is seen, so the errors are unreliable. "
            f"Small cells set the dispersion, above all "
            f"{name_largest(fit.problem.grid, np.abs(fit.pearson))}. Use family='gamma' or "
            "family='poisson'."
        )
