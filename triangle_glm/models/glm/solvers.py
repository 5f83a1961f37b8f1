"""The GLM's families, and its fit by statsmodels from starting values found by Newton's method.

An increment ``y`` has mean ``m = exposure * exp(x'b)`` and variance ``phi V(m) / w``. The estimates
solve the quasi-score equations (England and Verrall 1999; Neuhaus 2014, 9) ::

    X' (w m (y - m) / V(m)) = 0,

and have covariance ``phi (X' W X)^-1``, with ``W = w m**2 / V(m)`` and Pearson's ``phi``.

statsmodels' IRLS takes full steps, and from its own start it fails on some real triangles.
So `newton` finds the maximum, and ``sm.GLM`` is fitted from there; the estimates, their covariance
and the dispersion are then statsmodels'. Newton's own stand only where the design is too large for
a dense matrix, or statsmodels refuses the cells. The same routine refits a bootstrap's pseudo-data.
The Poisson row and column model has a closed form, which is in `margins`.
"""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Design, in_span
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.reasonableness import name_largest
from triangle_glm.models.weights import cells_to_fit, exposure_on, weights_on
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Covariance, Linear
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import Stack, exact_sums

SEVERAL_MAXIMA = "several maxima"
# By variance power: the family's name in messages, and in statsmodels.
NAMED_POWERS = {
    1.0: ("over-dispersed Poisson", "Poisson"),
    2.0: ("gamma", "Gamma"),
    3.0: ("inverse Gaussian", "InverseGaussian"),
    0.0: ("normal", "Gaussian"),
}
# Cells times coefficients, as of rows and columns at 45 by 45. Beyond this statsmodels' dense
# algebra takes many times as long as the rest of a fit, and is left until it is asked for.
_MOST_DENSE_ENTRIES = 100_000
# The most that the log of a mean moves in one step, and in a whole refit: one that has moved by a
# factor of e**12 is on its way to zero or infinity.
_LONGEST_STEP, _RUNAWAY = 2.0, 12.0


@dataclass(frozen=True)
class Family:
    """Variance ``|mean| ** power + alpha * mean ** 2``; only the negative binomial has alpha.

    ``criterion`` names a contingency-table criterion that has this variance. It is only a name:
    a criterion with equations of its own is a subclass.
    """

    power: float
    alpha: float = 0.0
    criterion: str = ""
    most_steps: ClassVar[int] = 200

    @property
    def name(self) -> str:
        if self.alpha:
            return f"negative binomial (alpha {self.alpha:g})"
        return (
            self.criterion or NAMED_POWERS.get(self.power, [f"Tweedie (power {self.power:.4g})"])[0]
        )

    @property
    def is_poisson(self) -> bool:
        return self.power == 1 and not self.alpha

    @property
    def takes_negative(self) -> bool:
        return self.power <= 1 and not self.alpha

    @property
    def avoids_zero(self) -> bool:
        """Whether one amount near zero would dominate a fit, so simulated ones must keep clear."""
        return self.power > 2

    def variance(self, mean: FloatArray) -> FloatArray:
        """Return the variance function; a mean of zero is a cell that is known to be empty."""
        size = np.abs(mean)
        if self.power <= 0:
            return np.power(size, self.power, out=np.zeros(size.shape), where=size > 0)
        variance = size if self.power == 1 else size**self.power
        return variance + self.alpha * size**2 if self.alpha else variance

    def residuals(self, amount: FloatArray, mean: FloatArray) -> FloatArray:
        """Return Pearson's residuals at unit weight; 0 where the mean is."""
        return (amount - mean) / np.sqrt(np.where(mean, self.variance(mean), np.inf))

    def quasi_likelihood(
        self, amount: FloatArray, mean: FloatArray, weight: Any = 1.0
    ) -> FloatArray:
        """Return the integral of ``weight (amount - m) / V(m)`` up to ``mean``, for any amount."""
        if self.alpha:
            unit = amount * np.log(mean) - (amount + 1 / self.alpha) * np.log1p(self.alpha * mean)
        else:
            unit = amount * _integral(mean, 1 - self.power) - _integral(mean, 2 - self.power)
        return np.asarray(weight * unit)

    def derivatives(
        self, amount: FloatArray, mean: FloatArray, weight: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each cell's score in its log mean, and its expected and observed information."""
        precision = weight * mean / self.variance(mean)
        score, expected = precision * (amount - mean), precision * mean
        elasticity = 2 - 1 / (1 + self.alpha * mean) if self.alpha else self.power
        return score, expected, expected + (elasticity - 1) * score

    def working_residuals(self, ratio: FloatArray, weight: FloatArray) -> FloatArray:
        """Return the score over the expected information, given ``amount / mean``."""
        return ratio - 1

    @np.errstate(all="ignore")
    def deviances(self, amount: FloatArray, mean: FloatArray) -> FloatArray:
        """Return the unit deviances; NaN where a perfect fit has no finite quasi-likelihood."""
        if self.power == 0:
            return (amount - mean) ** 2
        perfect = np.where(amount == 0, 0.0, self.quasi_likelihood(amount, amount))
        deviance = np.maximum(2 * (perfect - self.quasi_likelihood(amount, mean)), 0.0)
        return np.where(amount >= 0 if self.power < 2 else amount > 0, deviance, np.nan)

    @property
    def skewness_per_cv(self) -> float:
        """A cell's skewness over its coefficient of variation: 2 for a gamma, else the power."""
        return 0.0 if self.power <= 0 else max(self.power, 2.0)

    @property
    def has_likelihood(self) -> bool:
        """Whether statsmodels has a distribution of this variance with a free dispersion."""
        return self.power in (0, 2, 3) or 1 < self.power < 2

    def to_statsmodels(self) -> Any:
        from statsmodels.genmod import families

        link = families.links.Log()
        if self.alpha:
            return families.NegativeBinomial(link, alpha=self.alpha)
        if self.power in NAMED_POWERS:
            return getattr(families, NAMED_POWERS[self.power][1])(link)
        return families.Tweedie(link, var_power=self.power)


def _integral(mean: FloatArray, exponent: float) -> FloatArray:
    return np.log(mean) if exponent == 0 else mean**exponent / exponent


# Newton's method


@np.errstate(all="ignore")
def newton(
    matrix: _linalg.Matrix,
    amounts: FloatArray,
    start: FloatArray,
    weight: FloatArray,
    family: Family,
    projection: _linalg.Matrix | None = None,
) -> tuple[FloatArray, BoolArray]:
    """Maximise the quasi-likelihood of each column of ``amounts``, by steps that are halved to gain.

    Parameters
    ----------
    matrix : Matrix
    amounts : ndarray
        Cells by data sets.
    start, weight : ndarray
        Columns: the logs of the means to start from, and the prior weights.
    family : Family
    projection : Matrix, optional
        For a bootstrap, ``(X' W X)^-1 X' W`` at the original fit. Refits stop sooner. Under the
        gamma's variance ``W`` never changes, so they are first tried by scoring with this matrix.

    Returns
    -------
    change : ndarray
        The change in the coefficients, with a column for each data set.
    converged : ndarray of bool
    """
    refit = projection is not None
    tolerance, most_steps = (1e-7, 60) if refit else (1e-9, family.most_steps)
    change = np.zeros((matrix.shape[1], amounts.shape[1]))
    converged = np.zeros(amounts.shape[1], dtype=bool)
    for fixed in (projection, None) if refit and family.power == 2 else (None,):
        active = np.flatnonzero(~converged)
        change[:, active] = 0.0
        amount, log_mean = amounts.take(active, axis=1), np.repeat(start, len(active), axis=1)
        for _ in range(most_steps):
            if not len(active):
                break
            if fixed is None:
                step = _newton_step(
                    matrix, *family.derivatives(amount, np.exp(log_mean), weight), refit
                )
            else:
                step = fixed @ family.working_residuals(amount / np.exp(log_mean), weight)
            move = matrix @ step
            longest = np.abs(move).max(axis=0)
            length = np.minimum(1.0, _LONGEST_STEP / longest)
            converged[active[longest < tolerance]] = True
            going = np.isfinite(longest) & (longest >= tolerance)
            if fixed is None and going.any():
                length = _uphill(family, amount, log_mean, weight, move, length)
                if refit:
                    going &= np.abs(log_mean - start).max(axis=0) < _RUNAWAY
            change[:, active] += np.where(np.isfinite(longest), length * step, 0.0)
            log_mean += length * move
            if not going.all():
                active = active[going]
                amount, log_mean = amount.compress(going, axis=1), log_mean.compress(going, axis=1)
    return change, converged


def _newton_step(
    matrix: _linalg.Matrix,
    score: FloatArray,
    expected: FloatArray,
    observed: FloatArray,
    refit: bool,
) -> FloatArray:
    """Solve for each column's step with the observed information, which converges fastest.

    That need not be positive definite. A single fit then takes the expected information. Refits
    cannot be tested one by one, so each cell's part has a floor. NaN means that there is no step.
    """
    gradient, (cells, count) = matrix.T @ score, matrix.shape
    step = np.full(gradient.shape, np.nan)
    if refit:
        information = np.maximum(observed, 0.05 * expected).T
        batch = max(1, 2**20 // (cells * count))
        for first in range(0, len(information), batch):
            part = slice(first, first + batch)
            gram = _linalg.gram(matrix, information[part]) * (1 + 1e-12 * np.eye(count))
            step[:, part] = np.linalg.solve(gram, gradient.T[part, :, None])[..., 0].T
        return step
    for information in (observed, expected):
        with suppress(np.linalg.LinAlgError, ValueError):
            return _solved(matrix, information[:, 0], gradient)
    return step


def _solved(matrix: _linalg.Matrix, weight: FloatArray, gradient: FloatArray) -> FloatArray:
    """Return ``(X' W X)^-1 gradient``; the factorisation fails unless that is positive definite."""
    from scipy.linalg import cho_factor, cho_solve

    return np.asarray(cho_solve(cho_factor(_linalg.gram(matrix, weight)), gradient))


def _uphill(
    family: Family,
    amount: FloatArray,
    log_mean: FloatArray,
    weight: FloatArray,
    move: FloatArray,
    length: FloatArray,
) -> FloatArray:
    """Halve each column's step until its quasi-likelihood does not fall."""
    height = family.quasi_likelihood(amount, np.exp(log_mean), weight)
    rounding = 1e-14 * np.abs(height).sum(axis=0)
    for _ in range(30):
        gain = (
            family.quasi_likelihood(amount, np.exp(log_mean + length * move), weight) - height
        ).sum(axis=0)
        falls = ~(gain > -rounding) & (length > 1e-9)
        if not falls.any():
            break
        length = np.where(falls, length / 2, length)
    return length


# The problem and its solution


@dataclass(frozen=True, eq=False)
class GLMProblem:
    """The data of a GLM, as rectangles. For the closed form they may have a leading axis.

    Attributes
    ----------
    cells : ndarray of bool
        Those offered to the fit, before any zero row or column is taken out.
    amount, weight : ndarray
        The increments and the prior weights, zero off those cells.
    triangle, weights
        Of a single triangle: itself, and the prior weights as given.
    """

    stack: Stack
    formula: Formula
    family: Family
    cells: BoolArray
    amount: FloatArray
    weight: FloatArray
    exposure: FloatArray
    triangle: Any = None
    weights: FloatArray | None = None

    @classmethod
    def of(
        cls, triangle: Triangle, formula: Formula, family: Family, weights: FloatArray | None
    ) -> GLMProblem:
        cells, stack = cells_to_fit(triangle, weights), Stack.of(triangle.arrays)
        amount = np.where(cells, stack.incremental, 0.0)
        weight = weights_on(weights, stack.grid) * cells
        exposure = exposure_on(triangle, stack.grid)
        return cls(stack, formula, family, cells, amount, weight, exposure, triangle, weights)

    @property
    def grid(self) -> Grid:
        return self.stack.grid

    @property
    def is_two_way_poisson(self) -> bool:
        return self.family.is_poisson and self.formula.two_way_terms() is not None

    def margins(self, axis: int) -> FloatArray:
        """Return weighted sums by age (axis -2) or by origin (axis -1)."""
        return exact_sums(self.weight * self.amount, axis)


class GLMSolution:
    """Fitted means with their residuals and dispersion. A subclass says how they were found.

    Attributes
    ----------
    cells : ndarray of bool
        The cells in the fit, without the rows and columns that are fitted as zero. The vectors
        ``amount``, ``mean``, ``precision`` and so on run over ``rectangle[cells]``.
    fitted, pearson : ndarray
        Rectangles of the means and of Pearson's residuals, zero off those cells.
    count : int
        The number of coefficients.
    multiples : ndarray
        Each age's dispersion over ``dispersion``. Unlike a weight, it moves no estimate.
    pooled : float
        The dispersion if all ages share one.
    regression : statsmodels results or None
        The source of ``params``, ``unscaled_covariance`` and ``dispersion``, if statsmodels is.
    """

    solver: str
    names: list[str]
    params: FloatArray
    design: Design
    unscaled_covariance: FloatArray
    regression: Any = None
    closed = False

    def __init__(
        self, problem: GLMProblem, fitted: FloatArray, cells: BoolArray, count: Any
    ) -> None:
        self.problem, self.fitted, self.cells, self.count = problem, fitted, cells, count
        self.nobs = cells.sum(axis=(-2, -1))
        self.df_resid = self.nobs - count
        self.pearson = problem.family.residuals(problem.amount, fitted) * np.sqrt(problem.weight)
        self.multiples: FloatArray = np.ones(problem.amount.shape[:-2] + problem.amount.shape[-1:])
        self.dispersion = self.pooled = self._mean_square()

    def _mean_square(self) -> Any:
        return (self.pearson**2).sum(axis=(-2, -1)) / np.where(
            self.df_resid > 0, self.df_resid, np.nan
        )

    @abstractmethod
    def means(self, grid: Grid, needed: BoolArray | None = None) -> FloatArray:
        """Return the means of a rectangle: NaN where there is no estimate, unless ``needed``."""

    def rows(self, grid: Grid, origin: IntArray, dev: IntArray) -> _linalg.Matrix:
        """Return the design's rows for some cells."""
        return self.design.on(grid).rows(origin, dev)

    def leverage(self) -> FloatArray:
        """Return one minus the variance of each Pearson residual, at unit dispersion."""
        return _linalg.leverages(self.design.matrix, self.information)

    def estimation(self, cells: FutureCells, mean: FloatArray) -> Covariance:
        """Return the covariance of the estimated future means, at unit dispersion."""
        jacobian = _linalg.scaled(self.rows(cells.grid, cells.origin, cells.dev), mean)
        return Linear(jacobian, self.unscaled_covariance)

    @property
    def amount(self) -> FloatArray:
        return self.problem.amount[self.cells]

    @property
    def mean(self) -> FloatArray:
        return self.fitted[self.cells]

    @property
    def precision(self) -> FloatArray:
        """The divisor of each cell's variance: its weight over its age's multiple."""
        return (self.problem.weight / self.multiples)[self.cells]

    @property
    def information(self) -> FloatArray:
        """The IRLS weights, the diagonal of ``W``."""
        return self.precision * self.mean**2 / self.problem.family.variance(self.mean)

    @cached_property
    def adjusted(self) -> FloatArray:
        """Pearson residuals with the variance of the errors; NaN where the fit is exact."""
        return _linalg.standardised(self.pearson[self.cells], 1 - self.leverage())

    @property
    def is_exact(self) -> bool:
        return np.allclose(self.amount, self.mean, rtol=1e-9, atol=0)

    @property
    def deviances(self) -> FloatArray:
        """Each cell's part of the deviance; NaN where its amount is outside the family's range."""
        return self.precision * self.problem.family.deviances(self.amount, self.mean)

    def gain_over(self, restricted: GLMSolution) -> float:
        """Return the fall in deviance from a nested fit, in units of the pooled dispersion."""
        larger, smaller = (
            self.problem.family.quasi_likelihood(self.amount, fit.mean)
            for fit in (self, restricted)
        )
        return float(2 * self.problem.weight[self.cells] @ (larger - smaller) / self.pooled)

    def on_rectangle(self, values: FloatArray | BoolArray) -> FloatArray:
        """Lay a vector out by origin and age, with NaN off the fit."""
        rectangle = np.full(self.cells.shape, np.nan)
        rectangle[self.cells] = values
        return rectangle

    def _statsmodels_results(self, matrix: FloatArray, offset: FloatArray) -> Any:
        """Run statsmodels' IRLS from the estimates so far."""
        from statsmodels.genmod.generalized_linear_model import GLM

        from triangle_glm.models.by_cell import GLMByCell

        problem = self.problem
        model = GLM(
            self.amount,
            matrix,
            family=problem.family.to_statsmodels(),
            offset=None if problem.triangle.arrays.exposure is None else offset,
            var_weights=problem.weight[self.cells],
        )
        model.data.xnames = list(self.names)
        # statsmodels' own rank, and its default solver's, depend on the units of the columns.
        model.df_model, model.df_resid = self.count - 1, self.df_resid
        results = model.fit(
            start_params=self.params,
            scale="X2",
            tol_criterion="params",
            atol=1e-7,
            rtol=1e-7,
            maxiter=25,
            use_t=True,
            wls_method="qr",
        )
        if not results.converged:
            raise ValueError("its iteration does not settle")
        return GLMByCell(results, self.design, problem.triangle)

    @np.errstate(all="ignore")
    def fit_statsmodels(self) -> Any:
        """Return statsmodels' fit of these cells, or raise `ModelError` with the reason for none."""
        matrix = self.design.for_statsmodels()
        # statsmodels warns of perfect separation where all residuals are under 1e-8.
        if self.df_resid <= 0 or self.is_exact or np.abs(self.amount - self.mean).max() < 2e-8:
            raise self._no_statsmodels("it is exact")
        if self.problem.family.power not in (0, 1, 2) and (self.amount < 0).any():
            raise self._no_statsmodels("some amounts have no deviance")
        try:
            return self._statsmodels_results(matrix, np.log(self.problem.exposure[self.cells]))
        except (ValueError, np.linalg.LinAlgError) as error:
            raise self._no_statsmodels(str(error).rstrip(".")) from error

    def _no_statsmodels(self, reason: str) -> ModelError:
        return ModelError(
            f"statsmodels cannot evaluate this {self.problem.family.name} fit: {reason}. Use .params, "
            ".bse, .cov_params() and .t_test() of the fit."
        )


class DesignSolution(GLMSolution):
    """The fit of any formula and family. With ``means_only``, statsmodels is left out."""

    solver = "Newton's method"

    def __init__(self, problem: GLMProblem, *, means_only: bool = False) -> None:
        self.problem = problem
        self.design = Design(problem.formula, problem.grid, problem.cells)
        if not (problem.amount > 0).any():
            raise ModelError(
                "No increment in the fit is positive, so a log-linear mean has no estimate. The "
                "Poisson GLM with 'row + column' and Mack can take such a triangle."
            )
        self.zero_rows, self.zero_columns = self._zero_lines()
        self.cells = self._usable(problem.cells & ~self.zero_rows[:, None] & ~self.zero_columns)
        if (self.cells != problem.cells).any():
            self.design = Design(problem.formula, problem.grid, self.cells, offered=problem.cells)
        self.names, self.weight = self.design.names, problem.weight[self.cells]
        self.offset: FloatArray = np.log(problem.exposure[self.cells])
        with np.errstate(all="ignore"):
            self._take(self._estimate())
        if means_only or self.nobs * self.count > _MOST_DENSE_ENTRIES:
            return
        with suppress(ModelError):
            results = self.fit_statsmodels()
            # statsmodels clips tiny means and inverts X'WX as it stands, and says nothing if either
            # spoils the covariance. The leverages then fail to add up to the coefficients.
            normal = _linalg.gram(self.design.matrix, self.information)
            if abs((results.normalized_cov_params * normal).sum() - self.count) < 1e-6:
                self._take(results.params)
                self.regression = results
                self.solver = f"statsmodels {type(results.model).__name__}"
                self.unscaled_covariance = results.normalized_cov_params
                self.dispersion = results.scale

    def _take(self, params: FloatArray) -> None:
        """Keep some coefficients, with their means and residuals."""
        self.params, fitted = params, np.zeros(self.cells.shape)
        fitted[self.cells] = np.exp(self.design.matrix @ params + self.offset)
        super().__init__(self.problem, fitted, self.cells, len(params))

    def _zero_lines(self) -> tuple[BoolArray, BoolArray]:
        """Find the all-zero origins and ages that the formula can fit by themselves.

        Their level has no finite estimate, so they are fitted as zero and leave the fit. Under a
        curve they are ordinary data.
        """
        problem = self.problem
        rows, columns = (
            np.asarray(problem.cells.any(axis) & ~problem.amount.any(axis)) for axis in (1, 0)
        )
        if rows.any() or columns.any():
            rectangle = self.design.on(problem.grid)
            origin, dev = np.nonzero(rectangle.known & (problem.cells | problem.grid.future))
            lines = np.hstack(
                [origin[:, None] == np.flatnonzero(rows), dev[:, None] == np.flatnonzero(columns)]
            )
            free = in_span(rectangle.rows(origin, dev), lines)
            rows[rows], columns[columns] = np.split(free, [rows.sum()])
        return rows, columns

    def _usable(self, cells: BoolArray) -> BoolArray:
        """Return the cells that the criterion can take."""
        return cells

    def maximise(
        self, family: Family, start: FloatArray | None = None, weight: FloatArray | None = None
    ) -> tuple[FloatArray, BoolArray]:
        """Return the coefficients under some family, and the cells whose means ran away, if any."""
        matrix, amount = self.design.matrix, self.amount
        if start is None:
            # Least squares on the logs, in which amounts of zero or less have little weight.
            positive = amount > 0
            logs = np.log(np.where(positive, amount, np.median(amount[positive]))) - self.offset
            weights = np.where(positive, 1.0, 1e-3)
            start = _solved(matrix, weights, matrix.T @ (weights * logs))
        log_mean, weight = matrix @ start + self.offset, self.weight if weight is None else weight
        change, converged = newton(
            matrix, amount[:, None], log_mean[:, None], weight[:, None], family
        )
        moved = np.abs(matrix @ change[:, 0])
        return start + change[:, 0], ~converged & ~(moved < 0.5 * moved.max())

    def _estimate(
        self, start: FloatArray | None = None, found: FloatArray | None = None
    ) -> FloatArray:
        """Return the highest maximum: from ``start``, or ``found`` by some other method.

        Between the Poisson and the gamma the quasi-likelihood is concave. Beyond the gamma or the
        normal, real triangles show several maxima, so two further starts are tried.
        """
        matrix, family, grid = self.design.matrix, self.problem.family, self.problem.grid
        trials = [self.maximise(family, start)]
        if not 0 <= family.power <= 2:
            poisson = self.maximise(Family(1.0), weight=np.ones(len(self.weight)))[0]
            trials += [self.maximise(family, other) for other in (poisson, self._start_at_data())]
        peaks = [] if found is None else [found]
        peaks += [params for params, moving in trials if not moving.any()]
        if not peaks:
            raise ModelError(
                f"The {family.name} fit did not converge: the means at "
                f"{grid.name_cells(self.on_rectangle(trials[0][1]) == 1)} do not settle, usually "
                "because zero or negative amounts pull them to zero. Use fewer terms or a variance "
                "nearer the Poisson's, or exclude the cells. The Poisson GLM with 'row + column' and "
                "Mack take the widest range of data."
            )
        if all(np.abs(matrix @ (params - peaks[0])).max() < 1e-3 for params in peaks):
            return peaks[0]
        means = np.exp((matrix @ np.array(peaks).T).T + self.offset)
        ratios = self.on_rectangle(means.max(axis=0) / means.min(axis=0))
        warn(
            f"The {family.name} criterion has several maxima on this triangle, whose means at "
            f"{name_largest(grid, ratios)} differ by a factor of {np.nanmax(ratios):.3g}. The highest "
            "found is used, but the reserve is unstable: prefer a variance between the Poisson and "
            "the gamma.",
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

    @cached_property
    def unscaled_covariance(self) -> FloatArray:  # type: ignore[override]
        root = _linalg.inverse_root(self.design.matrix, self.information)
        return root @ root.T

    def means(self, grid: Grid, needed: BoolArray | None = None) -> FloatArray:
        rectangle = self.design.on(grid)
        exposure = exposure_on(self.problem.triangle, grid)
        zero = (exposure == 0) | self.zero_rows[:, None]
        zero[:, : len(self.zero_columns)] |= self.zero_columns
        if needed is not None:
            rectangle.require(needed & ~zero)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = exposure * np.exp(rectangle.predictor(self.params))
        return np.where(zero, 0.0, np.where(rectangle.known, mean, np.nan))
