"""A run-off table completed as a contingency table (ter Berg 2005)."""

from __future__ import annotations

import math
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._options import option, with_options
from triangle_glm._typing import FloatArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula
from triangle_glm.errors import (
    DataError,
    ModelError,
    collect_warnings,
    listing,
    note,
    warn,
)
from triangle_glm.models.base import Model
from triangle_glm.models.description import Description
from triangle_glm.models.glm import criteria
from triangle_glm.models.glm.bootstrap import residual_pool
from triangle_glm.models.glm.iterative import SEVERAL_MAXIMA, IterativeSolution
from triangle_glm.models.glm.model import solve
from triangle_glm.models.glm.results import GLMResults
from triangle_glm.models.glm.statistics import Statistics
from triangle_glm.models.lognormal.finney import Gaussian, LogLinearKernel
from triangle_glm.models.weights import check_exposure, future_weights
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.triangles import Triangle

_MOST_POINTS = 1000
_NOTABLE_CALIBRATION = 0.1


@with_options
class ContingencyTable(Model["ContingencyResults"]):
    """A log-linear table with any pattern of observed cells, fitted by one of ter Berg's criteria.

    The mean of a cell is ``V * R``, where ``V`` is the triangle's exposure and ``log R`` follows
    the formula. Exposure also weights the fit: under every criterion the variance is
    proportional to it.

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.ContingencyTable(tg.datasets.load("de_vylder"), criterion="gamma").fit()
    >>> round(fit.calibration_factor, 5)
    0.99659
    >>> (fit.completion().sum() / 1000).round().to_dict()
    {'reconstructed': 2515.0, 'future': 1157.0, 'completion': 3672.0, 'calibrated': 3659.0}
    """

    triangle: Triangle
    formula: str | Formula = option(
        CHAIN_LADDER,
        kind="formula",
        kw_only=False,
        label="Formula",
        doc="""A patsy formula, as for the GLM. ``"row + column + hankel(calendar)"`` adds calendar
        effects, which as in the paper are zero in the future unless the term says
        ``future="walk"``.""",
    )
    criterion: str = option(
        "poisson",
        kind="plain",
        label="Criterion",
        choices=("poisson", "gamma", "inverse_gaussian", "least_squares", "linearized", "zigzag"),
        doc="""The estimation criterion of a contingency table. The variance is proportional to
        ``V * R`` for ``"poisson"``, to ``V`` for ``"least_squares"``, to ``V * R ** (1 - c)`` for
        ``"zigzag"``, and to ``V * R ** 2`` for ``"gamma"``, ``"inverse_gaussian"`` and
        ``"linearized"``. So this inverse Gaussian is not the GLM's. ``"linearized"`` is least
        squares on the logs.""",
    )
    c: float | None = option(
        None,
        kind="plain",
        label="Zigzag power",
        doc="The member of the zigzag family: -1 is the gamma, 0 the Poisson and 1 least squares.",
    )
    calibrate: bool = option(
        False,
        kind="plain",
        label="Calibrated",
        doc="""Multiply the reserve and its simulations by the observed total over the fitted total
        of the same cells.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        formula, criterion, c, calibrate = (
            Formula(self.formula),
            self.criterion,
            self.c,
            self.calibrate,
        )
        self._criterion = _CRITERIA[criterion]
        if (member := self._criterion.c) is None:
            if not isinstance(c, numbers.Real) or not math.isfinite(c):
                raise DataError(
                    f"criterion='zigzag' needs a finite number, as in c=0.5, not {c!r}."
                )
            member = float(c)
        elif c is not None:
            raise DataError(f"c={c!r} goes with criterion='zigzag', not with {criterion!r}.")
        self._calibrate = bool(calibrate)
        text = re.sub(r"hankel\(\s*calendar\s*\)", "hankel(calendar, future='zero')", formula.text)
        self._problem = criteria.zigzag_problem(
            self.triangle, Formula(text, formula.variables), member, self._criterion.name
        )

    def estimate(self) -> ContingencyResults:
        check_exposure(self.triangle, free_origins=self._problem.formula.has_factor("row"))
        criterion = self._criterion
        solution = solve(self._problem, criterion.solution)
        statistics = criterion.statistics(solution.problem, solution)
        return criterion.results(self, statistics, self._calibrate)


class ContingencyResults(GLMResults):
    """A fitted `ContingencyTable`, with the members of a GLM's results and those below.

    ``fitted`` is always before calibration.

    Attributes
    ----------
    calibration_factor : float
        The observed total over the fitted total of the same cells. It is 1 for the Poisson.
    lognormal_corrections : Series or None
        For ``"linearized"``: ``exp(variance / 2)`` for a cell of average exposure, with the sum of
        squares divided by the number of cells (``"ml"``) or by ``df_resid`` (``"df_resid"``).

    Examples
    --------
    >>> import triangle_glm as tg
    >>> fit = tg.ContingencyTable(tg.datasets.load("de_vylder"), criterion="linearized").fit()
    >>> fit.lognormal_corrections.round(3).to_dict()
    {'ml': 1.006, 'df_resid': 1.012}
    """

    lognormal_corrections: pd.Series | None = None

    def __init__(self, model: Model, statistics: Statistics, calibrate: bool) -> None:
        super().__init__(model, statistics)
        self._calibrate, fitted = calibrate, statistics.mean.sum()
        self.calibration_factor = float(statistics.amount.sum() / fitted) if fitted else 1.0
        if abs(self.calibration_factor - 1) > _NOTABLE_CALIBRATION:
            remedy = "" if self._calibrate else ", or scale the reserve with calibrate=True"
            warn(
                f"The observed cells add up to {self.calibration_factor:.3g} times their fitted "
                f"values, so the fit is biased. Check the residuals and the formula{remedy}."
            )

    @property
    def title(self) -> str:
        calibrated = ", calibrated" * self._calibrate
        problem = self._problem
        return f"Contingency table, {problem.family.name}{calibrated}: {problem.formula.text}"

    @property
    def shape(self) -> float | None:
        """The maximum-likelihood shape of a unit of exposure; None unless the criterion has one.

        It is that of the positive cells, and infinite if the fit is exact.
        The gamma and the inverse Gaussian have the variance ``V * R**2 / shape``. Standard errors
        use ``scale`` in place of ``1 / shape``, since that allows for the parameters fitted.
        """
        if self.power != 2 or self.lognormal_corrections is not None:
            return None
        fit = self._statistics
        if fit.is_exact:
            return math.inf
        if not (positive := fit.amount > 0).all():
            zeros = self._problem.grid.name_cells(fit.on_rectangle(fit.amount) == 0)
            note(
                f"A gamma amount cannot be zero, as at {zeros}, so the shape is that of "
                "the positive cells."
            )
        return self._shape((fit.amount / fit.mean)[positive], fit.precision[positive])

    def _shape(self, ratio: FloatArray, weight: FloatArray) -> float:
        return criteria.gamma_shape(ratio, weight)

    def _future_means(self, cells: FutureCells) -> FloatArray:
        factor = self.calibration_factor if self._calibrate else 1.0
        return factor * super()._future_means(cells)

    def completion(self) -> pd.DataFrame:
        """Return each origin's expected total over the cells whose increment is unknown.

        ``reconstructed`` is over past cells and ``future`` is the reserve before calibration.
        ``completion`` is their sum, and ``calibrated`` is that times the calibration factor.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.ContingencyTable(tg.datasets.load("de_vylder")).fit()
        >>> (fit.completion()["completion"] / 1000).round().tolist()
        [267.0, 657.0, 712.0, 619.0, 256.0, 16.0, 44.0, 96.0, 299.0, 695.0]
        """
        table = _completion(self.triangle, self.fitted.to_numpy())
        return table.assign(calibrated=self.calibration_factor * table["completion"])

    def zigzag(self, c: Any = None) -> pd.DataFrame:
        """Return the totals of `completion`, before calibration, across the zigzag family.

        Parameters
        ----------
        c : float or sequence of floats, optional
            By default from -2 to 2 in steps of 0.1. Where there is no fit the totals are NaN, with
            a warning.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.ContingencyTable(tg.datasets.load("de_vylder")).fit()
        >>> fit.zigzag([-1, 0, 1])["completion"].round().tolist()
        [3671542.0, 3660186.0, 3637719.0]
        """
        members, triangle = _members(c), self.triangle
        needed = np.isnan(triangle.arrays.incremental)
        totals = np.full((len(members), 3), np.nan)
        failures: dict[str, ModelError] = {}
        unstable: list[str] = []
        for k, member in enumerate(members):
            try:
                with collect_warnings(quiet=True) as caveats:
                    problem = criteria.zigzag_problem(triangle, self._problem.formula, member)
                    mean = solve(problem, criteria.ZigzagSolution).mean(problem.grid, needed)
                totals[k] = _completion(triangle, mean).sum(skipna=False)
                if any(caveat.topic == SEVERAL_MAXIMA for caveat in caveats):
                    unstable.append(f"{member:g}")
            except ModelError as error:
                failures[f"{member:g}"] = error
        if unstable:
            warn(
                f"For c of {listing(unstable)} the criterion has several maxima. The highest "
                "found is used."
            )
        if failures:
            reason = next(iter(failures.values()))
            if np.isnan(totals).all():
                raise reason
            warn(f"There is no fit for c of {listing(failures)}, so the totals are NaN. {reason}")
        return pd.DataFrame(totals, index=pd.Index(members, name="c"), columns=_TOTALS)

    def plot_zigzag(
        self, c: Any = None, *, total: str = "completion", ax: Any = None, label: str | None = None
    ) -> Any:
        """Plot a total of `zigzag` against ``c`` and return the figure.

        Parameters
        ----------
        c : sequence of floats, optional
        total : {"completion", "future", "reconstructed"}
        ax : Axes, optional
        label : str, optional
            Names the curve in a legend, for several on one ``ax``.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.ContingencyTable(tg.datasets.load("de_vylder")).fit()
        >>> fit.plot_zigzag().axes[0].get_xlabel()
        'c'
        """
        from triangle_glm.reporting.plots.fit import plot_zigzag

        return plot_zigzag(self, c, total, ax, label)

    def gradient(self, cells: FutureCells) -> None:
        """Have influence refit: other criteria and the calibration have equations of their own."""

    def describe(self) -> Description:
        description = super().describe()
        facts, notes = description.facts, description.notes
        notes[0] = (
            f"Log link, with variance proportional to exposure x (mean / exposure)^{self.power:g}."
        )
        facts["Calibration factor"] = self.calibration_factor
        with collect_warnings(quiet=True) as caveats:
            if (shape := self.shape) is not None:
                facts["Shape, maximum likelihood"] = shape
            table = self.completion()
        table.index = table.index.astype(object)
        table.loc["Total"] = table.sum(skipna=False)
        description.tables["Completion"] = table
        notes += ["Reconstructed cells lie in the past and are not in the reserve."]
        notes += caveats.with_notes()
        return description


class _InverseGaussianResults(ContingencyResults):
    _refitting = criteria.InverseGaussianRefitter

    def _shape(self, ratio: FloatArray, weight: FloatArray) -> float:
        return float(1 / self._statistics.deviances.mean())


class _LinearizedResults(ContingencyResults):
    def __init__(self, model: Model, statistics: Statistics, calibrate: bool) -> None:
        super().__init__(model, statistics, calibrate)
        variance = self.scale / statistics.precision.mean()
        variances = variance * np.array([self.df_resid / self.nobs, 1])
        with np.errstate(over="ignore"):
            self.lognormal_corrections = pd.Series(np.exp(variances / 2), index=["ml", "df_resid"])

    def _kernel(self, cells: FutureCells, method: str) -> Kernel:
        mean, solution = self._future_means(cells), self._solution
        if not (self.scale > 0 and mean.any()):
            return super()._kernel(cells, method)
        matrix = solution.design.on(cells.grid).rows(cells.origin, cells.dev)
        noise = self.scale / future_weights(self._problem.weights, cells)
        future = Gaussian(matrix, solution.params, self._covariance, noise)
        if method == "parametric":
            return LogLinearKernel.of(future, mean)
        roots = np.sqrt(self._statistics.precision * self.scale)
        loading = _linalg.projection(solution.design.matrix, solution.unscaled_covariance, roots)
        pool = residual_pool(self._statistics.adjusted / np.sqrt(self.scale), 1.0)
        return LogLinearKernel.of(future, mean, loading=loading, pool=pool)

    def describe(self) -> Description:
        description = super().describe()
        facts = description.facts
        del facts["Pearson chi-square"]
        facts["Sum of squares of the logs"] = facts.pop("Deviance")
        assert self.lognormal_corrections is not None
        for divisor, correction in self.lognormal_corrections.items():
            facts[f"Lognormal correction, {divisor}"] = correction
        description.notes.append(
            "Before calibration, fitted values are geometric means, which lie below the means."
        )
        return description


class _Criterion(NamedTuple):
    """A criterion's name in messages, the zigzag member ``c`` with its variance, and its parts."""

    name: str
    c: float | None
    solution: type[IterativeSolution] = IterativeSolution
    statistics: type[Statistics] = Statistics
    results: type[ContingencyResults] = ContingencyResults


_CRITERIA = {
    "poisson": _Criterion("Poisson", 0.0),
    "gamma": _Criterion("gamma", -1.0),
    "inverse_gaussian": _Criterion(
        "inverse Gaussian",
        -1.0,
        criteria.InverseGaussianSolution,
        criteria.InverseGaussianStatistics,
        _InverseGaussianResults,
    ),
    "least_squares": _Criterion("least squares", 1.0),
    "linearized": _Criterion(
        "linearized",
        -1.0,
        criteria.LinearizedSolution,
        criteria.LinearizedStatistics,
        _LinearizedResults,
    ),
    "zigzag": _Criterion("", None, criteria.ZigzagSolution),
}
_TOTALS = ["reconstructed", "future", "completion"]


def _completion(triangle: Triangle, mean: FloatArray) -> pd.DataFrame:
    grid, unknown = triangle.grid, np.isnan(triangle.arrays.incremental)
    masks = unknown & ~grid.future, grid.future, unknown
    sums = np.column_stack([np.where(mask, mean, 0.0).sum(axis=1) for mask in masks])
    return pd.DataFrame(sums, index=grid.origin_index(), columns=_TOTALS)


def _members(c: Any) -> FloatArray:
    try:
        members = np.arange(-20, 21) / 10 if c is None else np.array(c, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        members = np.zeros(0)
    if members.ndim != 1 or not 0 < len(members) <= _MOST_POINTS or not np.isfinite(members).all():
        raise DataError(f"c= must be a finite number, or a list of up to {_MOST_POINTS:,} of them.")
    return members
