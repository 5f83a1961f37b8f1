"""A run-off table completed as a contingency table (ter Berg 2005).

A cell with exposure ``V`` has mean ``V R``. The zigzag family of criteria solves ::

    X' ((Y - V R) R**c) = 0.

That is the GLM with variance power ``1 - c`` and prior weights ``V**-c``, and it holds the gamma,
Poisson and least-squares criteria. The inverse Gaussian (section 3) and linearized (section 6)
criteria have the gamma's variance, ``V R**2``, and equations of their own.
"""

from __future__ import annotations

import math
import re
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from triangle_glm import _linalg
from triangle_glm._options import checked_number, option, with_options
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.formula import CHAIN_LADDER, Formula
from triangle_glm.errors import DataError, ModelError, collect_caveats, listing, relay, warn
from triangle_glm.models.base import Model
from triangle_glm.models.finney import Gaussian, LognormalSampler
from triangle_glm.models.glm.model import solve
from triangle_glm.models.glm.results import GLMResults
from triangle_glm.models.glm.solvers import (
    SEVERAL_MAXIMA,
    DesignSolution,
    Family,
    GLMProblem,
    GLMSolution,
)
from triangle_glm.models.hooks import Description, residual_pool
from triangle_glm.models.reasonableness import report_left_out
from triangle_glm.models.weights import check_exposure, future_weights
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Kernel
from triangle_glm.triangles import Triangle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NOTABLE_CALIBRATION = 0.1
_TOTALS = ["reconstructed", "future", "completion"]


@with_options
class ContingencyTable(Model["ContingencyResults"]):
    """A log-linear table with any pattern of observed cells, fitted by one of ter Berg's criteria.

    The mean of a cell is ``V * R``, where ``V`` is the triangle's exposure and ``log R`` follows
    the formula. Exposure also weights the fit: under every criterion the variance is
    proportional to it.

    Notes
    -----
    Zero rows and columns and negative cells are treated as in the `GLM` with the same variance, so
    negative cells need ``c >= 0``. The inverse Gaussian and linearized criteria give a zero no weight.
    ter Berg does so under the gamma too, but here it is data. Cells that fall into disconnected blocks
    are refused.

    The paper has no prediction errors. Here they are the GLM's, with two exceptions. The inverse
    Gaussian takes the covariance of its coefficients from the Fisher information, with the shape
    estimated too. The linearized criterion takes it from the regression of the logs; its analytic error
    is of first order, and its draws are lognormal and centred on the reserve.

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
        of the same cells. That factor is taken as known. The linearized criterion estimates geometric
        means, so it needs this for a reserve that aims at the mean.""",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.criterion == "zigzag":
            checked_number("c", self.c, "a finite number for criterion='zigzag', as in c=0.5")
        elif self.c is not None:
            raise DataError(
                f"c={self.c!r} goes with criterion='zigzag', not with {self.criterion!r}."
            )
        formula = Formula(self.formula)
        text = re.sub(r"hankel\(\s*calendar\s*\)", "hankel(calendar, future='zero')", formula.text)
        family, self._general = _CRITERIA[self.criterion] if self.c is None else _zigzag(self.c)
        self._problem = _problem(self.triangle, Formula(text, formula.variables), family)

    def estimate(self) -> ContingencyResults:
        check_exposure(self.triangle, free_origins=self._problem.formula.has_factor("row"))
        return ContingencyResults(self, solve(self._problem, self._general))


def _problem(triangle: Triangle, formula: Formula, family: Family) -> GLMProblem:
    """Return the GLM whose variance is proportional to ``V * R ** power``."""
    exposure, weights, c = triangle.arrays.exposure, None, 1 - family.power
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
    return GLMProblem.of(triangle, formula, family, weights)


# The criteria


class ZigzagSolution(DesignSolution):
    """Starts rows and columns by the paper's iteration, which reaches further in ``c`` than Newton's.

    Rows become ``Y pi**c / (W pi**(c + 1))``, and then columns likewise (section 4.5). That has not
    settled if a step is small only because the weights ``W R**(c + 1)`` all but break the table into
    blocks.
    """

    def _estimate(
        self, start: FloatArray | None = None, found: FloatArray | None = None
    ) -> FloatArray:
        problem, matrix, c = self.problem, self.design.matrix, 1 - self.problem.family.power
        if not problem.formula.two_way_terms():
            return super()._estimate()
        live = np.ix_(self.cells.any(axis=1), self.cells.any(axis=0))
        amount, exposure = problem.amount[live], (problem.exposure * self.cells)[live]
        columns = np.ones(amount.shape[1])
        for _ in range(20_000):
            rows = amount @ columns**c / (exposure @ columns ** (c + 1))
            previous, columns = columns, rows**c @ amount / (rows ** (c + 1) @ exposure)
            if not (change := np.abs(columns / previous - 1).max()) > 1e-14:
                break
        table = np.outer(rows, columns)
        if not np.isfinite(logs := np.log(table[self.cells[live]])).all():
            return super()._estimate()
        params = np.linalg.solve(_linalg.gram(matrix), matrix.T @ logs)
        weight = exposure * table ** (c + 1)
        links = weight / np.sqrt(weight.sum(axis=1, keepdims=True)) / np.sqrt(weight.sum(axis=0))
        sound = np.isfinite(links).all() and (table > 0).all()
        rate = np.linalg.svd(links, compute_uv=False)[1:2].sum() ** 2 if sound else 1.0
        if not max(change, 1e-15) < 1e-8 * (1 - rate):
            return super()._estimate(start=params)
        return params if -1 <= c <= 1 else super()._estimate(found=params)


def _zigzag(c: float) -> tuple[Family, type[DesignSolution]]:
    return Family(1 - float(c), criterion=f"zigzag (c = {c:g})"), ZigzagSolution


class LinearizedFamily(Family):
    """Residuals of the logs, which the criterion takes as normal."""

    skewness_per_cv = 0.0
    has_likelihood = False

    def residuals(self, amount: FloatArray, mean: FloatArray) -> FloatArray:
        return np.log(_linalg.safe_divide(amount, mean, 1.0))

    def deviances(self, amount: FloatArray, mean: FloatArray) -> FloatArray:
        return self.residuals(amount, mean) ** 2

    def quasi_likelihood(
        self, amount: FloatArray, mean: FloatArray, weight: Any = 1.0
    ) -> FloatArray:
        return np.asarray(-weight * self.deviances(amount, mean) / 2)


class LinearizedSolution(DesignSolution):
    """Least squares on ``log(Y / V)`` with weights ``V``. A zero gets no weight (section 2)."""

    solver = "least squares"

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

    def _estimate(
        self, start: FloatArray | None = None, found: FloatArray | None = None
    ) -> FloatArray:
        return _linalg.least_squares(
            self.design.matrix, self.weight, np.log(self.amount) - self.offset
        )[0]

    def _statsmodels_results(self, matrix: FloatArray, offset: FloatArray) -> Any:
        from triangle_glm.models.by_cell import fit_least_squares

        logs = np.log(self.amount) - offset
        return fit_least_squares(self.design, self.problem.triangle, logs, self.weight)


class InverseGaussianFamily(Family):
    """The inverse Gaussian with mean ``V R`` and variance ``V R**2 / shape`` (equation 3.6).

    With ``r = amount / mean``, the best dispersion ``phi`` is the average of ``w (r + 1 / r - 2)``,
    which leaves ``sum(log(mean / phi))`` to maximise. At a given ``phi`` the criterion is concave,
    with score ``(w (r - 1 / r) + phi) / 2`` and information ``w (r + 1 / r) / 2``. Holding ``phi``
    for a step makes the convergence linear, and slow on very scattered data.
    """

    most_steps = 20_000
    avoids_zero = True
    has_likelihood = False

    def deviances(self, amount: FloatArray, mean: FloatArray) -> FloatArray:
        return (amount - mean) ** 2 / (amount * mean)

    def quasi_likelihood(
        self, amount: FloatArray, mean: FloatArray, weight: Any = 1.0
    ) -> FloatArray:
        return np.log(mean / (weight * self.deviances(amount, mean)).mean(axis=0).clip(1e-300))

    def working_residuals(self, ratio: FloatArray, weight: FloatArray) -> FloatArray:
        inverse = 1 / ratio
        return (ratio - inverse + (weight.T @ (ratio + inverse - 2)) / len(ratio) / weight) / 2

    def derivatives(
        self, amount: FloatArray, mean: FloatArray, weight: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        ratio = amount / mean
        return (
            weight * self.working_residuals(ratio, weight),
            weight,
            weight * (ratio + 1 / ratio) / 2,
        )


class InverseGaussianSolution(LinearizedSolution):
    """Maximum likelihood on the positive cells, from the linearized estimates."""

    solver = DesignSolution.solver

    def _estimate(
        self, start: FloatArray | None = None, found: FloatArray | None = None
    ) -> FloatArray:
        params, moving = self.maximise(self.problem.family, super()._estimate())
        if moving.any():
            raise ModelError(
                "The inverse Gaussian criterion did not converge: some amounts are very far from "
                "their means. Exclude them, or use criterion='gamma'."
            )
        return params

    @cached_property
    def unscaled_covariance(self) -> FloatArray:  # type: ignore[override]
        """The inverse information, allowing for the shape, which is not orthogonal to the mean."""
        matrix = self.design.matrix
        dispersion = (self.pearson**2).sum() / max(self.df_resid, 1)
        sums = matrix.T @ np.ones(self.nobs)
        scatter = _linalg.gram(matrix) - np.outer(sums, sums) / self.nobs
        return np.linalg.inv(_linalg.gram(matrix, self.weight) + dispersion / 2 * scatter)

    def fit_statsmodels(self) -> Any:
        raise self._no_statsmodels(
            "it has no inverse Gaussian with a variance proportional to the squared mean"
        )

    def gain_over(self, restricted: GLMSolution) -> float:
        """Turn the likelihood ratio of equation 3.6 into an F ratio, as for a normal model."""
        ratio = restricted.deviances.sum() / self.deviances.sum()
        return float(
            (ratio * np.exp(np.log(self.mean / restricted.mean).mean()) - 1) * self.df_resid
        )


_CRITERIA = {
    "poisson": (Family(1.0, criterion="Poisson"), DesignSolution),
    "gamma": (Family(2.0, criterion="gamma"), DesignSolution),
    "least_squares": (Family(0.0, criterion="least squares"), DesignSolution),
    "inverse_gaussian": (
        InverseGaussianFamily(2.0, criterion="inverse Gaussian"),
        InverseGaussianSolution,
    ),
    "linearized": (LinearizedFamily(2.0, criterion="linearized"), LinearizedSolution),
}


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


class ContingencyResults(GLMResults):
    """A fitted `ContingencyTable`, with the members of a GLM's results and those below.

    ``fitted`` is always before calibration.

    Attributes
    ----------
    calibration_factor : float
        The observed total over the fitted total of the same cells. It is 1 for the Poisson, and
        draws a warning if it is over 10% from 1.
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

    def __init__(self, model: ContingencyTable, solution: GLMSolution) -> None:
        super().__init__(model, solution)
        fitted = solution.mean.sum()
        self.calibration_factor = float(solution.amount.sum() / fitted) if fitted else 1.0
        if abs(self.calibration_factor - 1) > _NOTABLE_CALIBRATION:
            warn(
                f"The observed cells add up to {self.calibration_factor:.3g} times their fitted "
                "values, so the fit is biased. Check the residuals and the formula. With "
                "calibrate=True the reserve is scaled by that factor."
            )
        if model.criterion == "linearized":
            variances = (
                self.scale / solution.precision.mean() * np.array([self.df_resid / self.nobs, 1])
            )
            with np.errstate(over="ignore"):
                self.lognormal_corrections = pd.Series(
                    np.exp(variances / 2), index=["ml", "df_resid"]
                )

    @property
    def title(self) -> str:
        calibrated, problem = ", calibrated" if self.model.calibrate else "", self._problem
        return f"Contingency table, {problem.family.name}{calibrated}: {problem.formula.text}"

    @property
    def shape(self) -> float | None:
        """The maximum-likelihood shape of a unit of exposure; None unless the criterion has one.

        It is that of the positive cells, and infinite if the fit is exact.
        The gamma and the inverse Gaussian have the variance ``V * R**2 / shape``. Standard errors
        use ``scale`` in place of ``1 / shape``, since that allows for the parameters fitted.
        """

        fit = self._solution
        if self.power != 2 or self.model.criterion == "linearized":
            return None
        if fit.is_exact:
            return math.inf
        if self.model.criterion == "inverse_gaussian":
            return float(1 / fit.deviances.mean())
        positive = fit.amount > 0
        return gamma_shape((fit.amount / fit.mean)[positive], fit.precision[positive])

    def _future_means(self, cells: FutureCells) -> FloatArray:
        factor = self.calibration_factor if self.model.calibrate else 1.0
        return factor * super()._future_means(cells)

    def _sampler(self, cells: FutureCells, method: str) -> Kernel:
        """Draw the linearized criterion as the regression on logs that it is."""
        mean, fit = self._future_means(cells), self._solution
        if self.model.criterion != "linearized" or not (self.scale > 0 and mean.any()):
            return super()._sampler(cells, method)
        noise = self.scale / future_weights(self._problem.weights, cells)
        future = Gaussian(
            fit.rows(cells.grid, cells.origin, cells.dev), fit.params, self._covariance, noise
        )
        if method == "parametric":
            return LognormalSampler(future, mean)
        roots = np.sqrt(fit.precision * self.scale)
        loading = _linalg.projection(fit.design.matrix, fit.unscaled_covariance, roots)
        return LognormalSampler(
            future, mean, loading=loading, pool=residual_pool(fit.adjusted, self.scale)
        )

    def completion(self) -> pd.DataFrame:
        """Return each origin's expected total over the cells whose increment is unknown.

        ``reconstructed`` is over past cells and ``future`` is the reserve before calibration.
        ``completion`` is their sum, and ``calibrated`` is that times the calibration factor. A
        reconstruction is not forced to agree with a known cumulative amount.

        Examples
        --------
        >>> import triangle_glm as tg
        >>> fit = tg.ContingencyTable(tg.datasets.load("de_vylder")).fit()
        >>> (fit.completion()["completion"] / 1000).round().tolist()
        [267.0, 657.0, 712.0, 619.0, 256.0, 16.0, 44.0, 96.0, 299.0, 695.0]
        """
        table = _completion(self.triangle, self.fitted.to_numpy())
        return table.assign(calibrated=self.calibration_factor * table["completion"])

    def zigzag(self, c: ArrayLike | None = None) -> pd.DataFrame:
        """Return the totals of `completion`, before calibration, across the zigzag family.

        A flat curve says that the choice of variance matters little, and not that the error is small.
        Far from zero a few cells carry all the weight, and there may be several maxima or none.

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
        for k, member in enumerate(members):
            family, general = _zigzag(member)
            try:
                with collect_caveats(quiet=True) as caveats:
                    fit = solve(
                        _problem(triangle, self._problem.formula, family), general, means_only=True
                    )
                totals[k] = _completion(triangle, fit.means(triangle.grid, needed)).sum(
                    skipna=False
                )
                relay(caveat for caveat in caveats if caveat.topic == SEVERAL_MAXIMA)
            except ModelError as error:
                failures[f"{member:g}"] = error
        if failures:
            reason = next(iter(failures.values()))
            warn(f"There is no fit for c of {listing(failures)}, so the totals are NaN. {reason}")
        return pd.DataFrame(totals, index=pd.Index(members, name="c"), columns=_TOTALS)

    def plot_zigzag(
        self,
        c: ArrayLike | None = None,
        *,
        total: str = "completion",
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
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
        if (shape := self.shape) is not None:
            facts["Shape of the positive cells"] = shape
        with collect_caveats(quiet=True) as caveats:
            table = self.completion()
        table.index = table.index.astype(object)
        table.loc["Total"] = table.sum(skipna=False)
        description.tables["Completion"] = table
        notes += ["Reconstructed cells lie in the past and are not in the reserve.", *caveats]
        if self.model.criterion == "linearized":
            notes.append(
                "The deviance is the sum of squares of the logs. Before calibration, fitted values are "
                "geometric means, which lie below the means."
            )
        return description


def _completion(triangle: Triangle, mean: FloatArray) -> pd.DataFrame:
    grid, unknown = triangle.grid, np.isnan(triangle.arrays.incremental)
    masks = unknown & ~grid.future, grid.future, unknown
    sums = np.column_stack([np.where(mask, mean, 0.0).sum(axis=1) for mask in masks])
    return pd.DataFrame(sums, index=grid.origin_index(), columns=_TOTALS)


def _members(c: ArrayLike | None) -> FloatArray:
    members = np.arange(-20, 21) / 10 if c is None else np.atleast_1d(_linalg.as_floats(c))
    if members.ndim != 1 or not len(members) or not np.isfinite(members).all():
        raise DataError("c= must be a finite number, or a list of them.")
    return members
