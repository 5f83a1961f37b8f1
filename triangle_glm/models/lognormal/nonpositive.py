"""From increments to logarithms and back, with the user's treatment of zeros and negatives.

A model fits ``Logs.response``, which is ``log((increment + shift) / exposure)``, and hands back its
lognormal predictions. `Logs` restores the exposure and carries the treatment into the result:

drop
    Such cells are left out, and a cell's mean is ``exposure * lognormal mean``.
shift
    A constant is added to every cell, and the mean is ``exposure * lognormal mean - shift``.
mixture, mixture_by_age
    A cell is lognormal with probability ``p`` (Verrall 1989, 6.2). Otherwise it is its exposure times
    one of the zero or negative amounts seen, each for a unit of exposure. With ``u`` the mean of
    ``min(amount, 0)``, the mean is ``exposure * (p * lognormal mean + u)``. Both ``p`` and ``u`` are
    averages over a stratum of observed cells: all of them, or those of one age.

In a mixture the negative amounts may have a regression of their own. The amounts seen are then
reduced to their signs, so that ``-u`` is the chance of a negative one, and ``u`` is multiplied by that
regression's lognormal *size*. Given the signs the two regressions are independent, of each other and
of ``p`` and ``u``. Without a second regression the size is 1, with no error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from triangle_glm import _linalg
from triangle_glm._options import number, option
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Design, Rectangle
from triangle_glm.errors import DataError, ModelError, format_amount, note, warn
from triangle_glm.models.finney import Gaussian, LognormalMoments, LognormalSampler
from triangle_glm.models.reasonableness import (
    MATERIAL,
    heaviest_future,
    heaviest_residuals,
    name_largest,
    refuse_runaway,
    report_left_out,
    warn_if_far,
)
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.reserves import Reserve, ReserveSample
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Kernel, Tally, wrapped
from triangle_glm.reserves.uncertainty import Covariance, Independent, Sum, Weighted, members
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import MAX_AMOUNT, Grid

# The error of a total may take time in the square of its cells: about a minute at the limit.
MAX_CELLS = 100_000
# Beyond this many cells, the error is computed only when it is asked for.
_QUICK_CELLS = 2500
# One-sided 5% point of the score test for a trend with age in the chance of a positive amount.
_TREND = 1.645
# Alternations between row and column means; on a triangle each about halves the error.
_SWEEPS = 30
# A lognormal mean depends on the variance of the logs, which fewer residuals hardly estimate.
_FEWEST_RESIDUALS = 3
_FEWER_PARAMETERS = (
    "Give negatives= fewer parameters, as in 'dev' or '1', or leave it out to use the average "
    "negative amount."
)

# The options that the lognormal and the random-walk models share.
NONPOSITIVE_OPTION = option(
    "raise",
    kind="plain",
    label="Zero and negative increments",
    doc="""What to do with zero and negative increments. They are refused (``"raise"``), left out
    (``"drop"``), lifted by adding a constant to every cell (``"shift"``), or given a probability,
    which is the same everywhere (``"mixture"``) or one for each age (``"mixture_by_age"``). In a
        mixture such a cell is one of the zero or negative amounts seen, in proportion to exposure, and
        the errors include those of the probability and of the mean negative amount (Verrall 1989, 6.2).
        By age, a tail or an age with no data follows the age before, and an age with no positive
        amount projects none.""",
    choices=("raise", "drop", "shift", "mixture", "mixture_by_age"),
)
SHIFT_OPTION = option(
    None,
    kind="plain",
    label="Constant added to the increments",
    doc="""The constant of ``nonpositive="shift"``. By default it is the lower quartile of the
    positive increments plus twice the size of the most negative, or zero if all are positive. It is
        added before dividing by the exposure, and taken off every projection and draw, which may then
        be negative. The error does not allow for its choice, and a warning says if doubling the
        default would move the reserve by over 2%.""",
    check=number("a finite amount of zero or more", 0, MAX_AMOUNT),
)


def check_treatment(options: Mapping[str, Any]) -> None:
    """Refuse a ``shift=`` or ``negatives=`` that does not go with a model's ``nonpositive=``."""
    if options.get("negatives") is not None and not options["nonpositive"].startswith("mixture"):
        raise DataError(
            "negatives= applies only with nonpositive='mixture' or 'mixture_by_age', which give "
            "the chance of a negative amount. Choose one of them, or leave out negatives=."
        )
    if options["shift"] is not None and options["nonpositive"] != "shift":
        raise DataError("shift= applies only with nonpositive='shift'. Give both or neither.")


class Logs:
    """The log responses of a triangle, and the way back to money.

    The cells that have weight and exposure are taken, with a caveat on what the treatment assumes.

    Parameters
    ----------
    triangle : Triangle
    options : mapping
        A model's ``nonpositive`` and ``shift``, and its ``negatives`` if it has that option.
    weights : ndarray, optional

    Attributes
    ----------
    cells : ndarray of bool
        The cells that have a response.
    response : ndarray
        ``log((increment + shift) / exposure)`` on the rectangle; NaN off `cells`.
    shift : float
        The constant added to every increment.
    left_out : int
        The number of zero and negative cells that have no response.
    mixture : Mixture or None
    negatives : NegativeAmounts or None
        The regression of the negative amounts. With it, the mixture is one of signs.
    """

    mixture: Mixture | None = None
    negatives: NegativeAmounts | None = None

    def __init__(
        self, triangle: Triangle, options: Mapping[str, Any], weights: FloatArray | None = None
    ) -> None:
        grid = triangle.grid
        amounts = triangle.arrays.incremental
        treatment = options["nonpositive"]
        offered = cells_to_fit(triangle, weights)
        if not (amounts[offered] > 0).any():
            raise ModelError(
                "No increment in the fit is positive, so a lognormal model has nothing to fit. "
                "Exclude fewer cells, or use the GLM."
            )
        self.shift = (
            _shift(grid, amounts, offered, options["shift"]) if treatment == "shift" else 0.0
        )
        bad = offered & (amounts + self.shift <= 0)
        self.triangle, self.cells, self.left_out = triangle, offered & ~bad, int(bad.sum())
        exposure = np.where(offered, exposure_on(triangle, grid), 1.0)
        self.response = np.log(np.where(self.cells, amounts + self.shift, np.nan)) - np.log(
            exposure
        )
        if not self.left_out:
            return
        if treatment == "shift":
            raise ModelError(
                f"With shift={self.shift:g} the increment is still not positive at "
                f"{grid.name_cells(bad)}. Give a constant above {abs(amounts[bad].min()):,.10g}."
            )
        if treatment == "raise":
            raise ModelError(
                f"The increment is zero or negative at {grid.name_cells(bad)}, so it has no "
                "logarithm. Choose nonpositive='drop' to leave such cells out, nonpositive='shift' "
                "to add a constant to every cell, or nonpositive='mixture' to give them a "
                "probability of their own (nonpositive='mixture_by_age' for one at each age)."
            )
        if treatment == "drop":
            report_left_out(
                triangle,
                offered,
                bad,
                f"The zero or negative increments at {grid.name_cells(bad)} are left out and every "
                "future cell is taken to be positive.",
                "nonpositive='mixture' allows for them",
            )
            return
        by_age, amounts = treatment == "mixture_by_age", amounts / exposure
        (_note_empty_ages if by_age else _warn_of_trend)(grid, offered, bad)
        if options.get("negatives") is not None and (below := offered & (amounts < 0)).any():
            self.negatives = NegativeAmounts(options["negatives"], triangle, amounts, below)
            amounts = np.sign(amounts)
        self.mixture = Mixture(amounts, offered, by_age=by_age)

    @property
    def facts(self) -> dict[str, object]:
        """The treatment, for a summary."""
        facts: dict[str, object] = {}
        if self.shift:
            facts["Added to every increment"] = self.shift
        if self.left_out:
            facts["Zero or negative cells"] = self.left_out
        return facts if self.negatives is None else facts | self.negatives.facts

    def explained(self) -> AbstractContextManager[None]:
        """Add to an error about too few cells that some have no response, if that is so."""
        advice = (
            "Zero and negative cells are not in the regression: nonpositive='shift' keeps them, "
            "nonpositive='mixture_by_age' copes with an age that has no others, and EmpiricalBayes "
            "with such an origin."
        )
        return _errors_extended("", advice) if self.left_out else nullcontext()

    def slope(self, grid: Grid) -> FloatArray:
        """Return the factor ``exposure * p`` of each cell's lognormal mean; 0 if it needs none."""
        chance = 1.0 if self.mixture is None else self.mixture.chance[self.mixture.strata(grid)]
        return exposure_on(self.triangle, grid) * chance

    def _rest(self, grid: Grid) -> FloatArray:
        """Return each cell's ``exposure * u``, or else minus the shift."""
        exposure = exposure_on(self.triangle, grid)
        if self.mixture is None:
            return np.where(exposure > 0, 0.0 - self.shift, 0.0)
        return exposure * self.mixture.rest[self.mixture.strata(grid)]

    @np.errstate(over="ignore")
    def expected(self, mean: FloatArray) -> FloatArray:
        """Return the triangle's expected increments from its lognormal means; NaN if not finite."""
        grid, slope = self.triangle.grid, self.slope(self.triangle.grid)
        rest = self._rest(grid)
        if self.negatives is not None:
            sizes = self.negatives.on(grid).estimate.reshape(grid.shape)
            sizes = np.where(self.negatives.design.on(grid).known, sizes, np.nan)
            rest = rest * np.where(rest < 0, sizes, 0.0)
        expected = slope * np.where(slope > 0, mean, 0.0) + rest
        return np.where(np.isfinite(expected), expected, np.nan)

    def by_age(
        self, rectangle: Rectangle, mean: FloatArray, covariance: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each age's expected total, its slopes in the parameters, and their covariance.

        ``mean`` covers the rectangle. A mixture adds parameters of its own.
        """
        from scipy.linalg import block_diag

        grid = rectangle.grid
        slope, rest, size = self.slope(grid), self._rest(grid), np.ones(grid.shape)
        mean = np.where(slope > 0, mean, 0.0)
        slopes, blocks = [rectangle.slopes(slope * mean, axis=0)], [covariance]
        if self.negatives is not None:
            logs = self.negatives.on(grid, rest < 0)
            size = np.where(
                rest < 0, np.exp(logs.predictor + logs.noise / 2).reshape(grid.shape), 0.0
            )
            slopes.append(self.negatives.design.on(grid).slopes(rest * size, axis=0))
            blocks.append(logs.covariance)
        if self.mixture is not None:
            exposure, strata = exposure_on(self.triangle, grid), self.mixture.strata(grid)
            own = np.column_stack([(exposure * part).sum(axis=0) for part in (mean, size)])
            blocks += list(np.moveaxis(self.mixture.covariance(unbiased=True), 2, 0))
            slopes += [own * (strata == k)[:, None] for k in range(len(self.mixture.samples))]
        return (slope * mean + rest * size).sum(axis=0), np.hstack(slopes), block_diag(*blocks)

    @np.errstate(over="ignore", invalid="ignore")
    def reserve(
        self, cells: FutureCells, future: Gaussian, *, title: str, df: float | None = None
    ) -> Reserve:
        """Return the reserve, given the distribution of its cells' logs."""
        if len(cells) > MAX_CELLS:
            raise ModelError(
                f"There are {len(cells):,} future cells, and the limit for the analytic error is "
                f"{MAX_CELLS:,}. Use the bootstrap, a coarser grain or a shorter tail."
            )
        grid, moments = cells.grid, future.moments()
        slope, rest = cells.pick(self.slope(grid)), cells.pick(self._rest(grid))
        lognormal, process = (np.where(slope > 0, x, 0.0) for x in (moments.mean, moments.process))
        size = LognormalMoments(np.ones(len(cells)), np.zeros(len(cells)), Sum(), moments.posterior)
        if self.negatives is not None and len(cells):
            size = self.negatives.future(cells, -rest, future.estimator).moments()
        mean = slope * lognormal + rest * np.where(rest < 0, size.mean, 0.0)
        # An amount whose square would overflow is refused as not finite.
        mean[np.abs(mean) > MAX_AMOUNT**2] = np.inf
        exposure = cells.pick(exposure_on(self.triangle, grid))
        errors: tuple[Covariance, Covariance]
        if self.mixture is None or not len(cells):
            errors = Independent(exposure**2 * process), Weighted(moments.estimation, exposure)
        else:
            positive = moments._replace(mean=lognormal, process=process)
            strata = self.mixture.strata(grid)[cells.dev]
            estimation = MixtureError(self.mixture, positive, size, exposure, strata)
            errors = estimation.process(), estimation
        reserve = Reserve(cells, mean, *errors, title=title, df=df, skewed=True)
        if self.shift and (negative := cells.add_by_origin(mean) < 0).any():
            # Where the past has recoveries, a negative reserve is no sign of a fault.
            (note if (self.triangle.arrays.incremental < 0).any() else warn)(
                f"With the constant taken off, the reserve of {grid.name_origins(negative)} "
                "is negative. If no recoveries are expected, try a smaller shift= or "
                "nonpositive='mixture_by_age'."
            )
        return reserve

    @np.errstate(over="ignore")
    def kernel(self, cells: FutureCells, future: Gaussian, **resampling: Any) -> Kernel:
        """Return the simulation of the cells: by default, their posterior predictive distribution.

        ``resampling`` has the ``loading`` and ``pool`` of `LognormalSampler`.
        """
        grid = cells.grid
        exposure, rest = cells.pick(exposure_on(self.triangle, grid)), cells.pick(self._rest(grid))
        centre = exposure * np.where(cells.pick(self.slope(grid)) > 0, future.estimate, 0.0)
        offset = rest[:, None] if self.shift else None
        kernel = LognormalSampler(future, centre, offset=offset, **resampling)
        if self.mixture is None:
            return kernel
        sizes = self.negatives.kernel(cells, -rest, future.estimator) if self.negatives else None
        strata = self.mixture.strata(grid)[cells.dev]
        change = partial(self.mixture.draw, exposure, strata, sizes)
        return wrapped(kernel, change, 2 * len(cells) + (sizes.cost if sizes else 0))

    @np.errstate(all="ignore")
    def warn_of_wide_errors(self, cells: FutureCells, future: Gaussian, remedy: str) -> None:
        """Warn if the predictive means add up to over twice the medians."""
        slope = cells.pick(self.slope(cells.grid))
        excess = slope * (future.mean - 2 * np.exp(future.predictor))
        if excess.sum() > 0:
            warn(
                f"The logs are very uncertain: their {_widest_log(cells, future, excess)}. The reserve "
                "and its error then rest on the far tail of the lognormal and are unreliable. "
                f"{remedy}, exclude outlying small cells, or compare with the GLM.",
                stake=excess.sum() + slope @ np.exp(future.predictor),
            )

    def compare_with_mack(
        self, reserve: Reserve, residuals: Callable[[], FloatArray], fit: Any
    ) -> None:
        """Warn of a reserve or an error that is far from Mack's, with its cause on the log scale."""

        def explain(figure: str) -> str:
            return (
                f"{heaviest_future(reserve)} A lognormal {figure} grows steeply with the variance of "
                f"the logs. {heaviest_residuals(self.triangle.grid, residuals())} Exclude outlying "
                "small cells, or use the GLM or Mack."
            )

        quick = isinstance(reserve, ReserveSample) or len(reserve.future) <= _QUICK_CELLS
        refuse_runaway(self.triangle, reserve)
        warn_if_far(self.triangle, reserve, explain, error=quick, fit=fit)


@contextmanager
def _errors_extended(before: str, after: str) -> Iterator[None]:
    """Put a sentence before and after the message of any `ModelError`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{before} {error} {after}".strip()) from None


def _widest_log(cells: FutureCells, future: Gaussian, importance: FloatArray) -> str:
    """Return a clause on the standard deviation of the log at the most important future cell."""
    worst = np.argmax(np.nan_to_num(importance, nan=-np.inf))
    deviation = np.sqrt((future.spread + future.noise)[worst])
    place = name_largest(cells.grid, cells.scatter(importance, np.nan))
    return f"standard deviation is {deviation:.3g} at {place}"


# Shifting


def _shift(grid: Grid, amounts: FloatArray, cells: BoolArray, given: float | None) -> float:
    """Return the constant to add. If it is chosen here, warn if the choice matters."""
    lowest = float(amounts[cells].min())
    if given is not None or lowest > 0:
        return float(given or 0.0)
    constant = float(np.quantile(amounts[cells & (amounts > 0)], 0.25)) - 2 * lowest
    chosen, doubled = (_two_way_reserve(grid, amounts, cells, k * constant) for k in (1, 2))
    if not abs(doubled - chosen) <= MATERIAL * abs(chosen):
        warn(
            f"{constant:,.6g} is added to every increment and taken off every projection, to lift "
            f"{name_largest(grid, np.where(cells, -amounts, np.nan))} above zero. Twice that would "
            f"move the reserve by roughly {format_amount(doubled - chosen)}, and its error does not "
            "allow for the choice: try others with shift=.",
            stake=doubled - chosen,
        )
    return constant


@np.errstate(over="ignore")
def _two_way_reserve(grid: Grid, amounts: FloatArray, cells: BoolArray, constant: float) -> float:
    """Gauge a shifted reserve from row and column means of the logs, whatever the formula."""
    logs = np.log(np.where(cells, amounts + constant, 1.0))
    in_row, in_column = np.maximum(cells.sum(axis=1), 1), np.maximum(cells.sum(axis=0), 1)
    column = np.zeros(grid.shape[1])
    for _ in range(_SWEEPS):
        row = (logs.sum(axis=1) - cells @ column) / in_row
        column = (logs.sum(axis=0) - row @ cells) / in_column
    fitted = row[:, None] + column
    future = grid.future & np.outer(cells.any(axis=1), cells.any(axis=0))
    return float((np.exp(fitted[future] + (logs - fitted)[cells].var() / 2) - constant).sum())


# The mixture


def _warn_of_trend(grid: Grid, offered: BoolArray, bad: BoolArray) -> None:
    """Warn if one chance of a zero or negative amount does not suit all ages."""
    age, flags = np.nonzero(offered)[1], bad[offered]
    score = (age - age.mean()) @ flags
    if score > _TREND * np.sqrt(len(age) * age.var() * flags.var()) > 0:
        warn(
            f"Zero and negative increments grow more frequent with age: they are at "
            f"{grid.name_cells(bad)}. The mixture gives every cell the same chance of one, which "
            "distorts the reserve. Use nonpositive='mixture_by_age'."
        )


def _note_empty_ages(grid: Grid, offered: BoolArray, bad: BoolArray) -> None:
    if (empty := bad.any(axis=0) & (bad == offered).all(axis=0)).any():
        note(
            f"No increment is positive at {grid.name_ages(empty)}, so no positive amount is "
            "projected there, and the error does not allow for one. A tail follows the last age."
        )


class Mixture:
    """The observed amounts for a unit of exposure, by stratum.

    Attributes
    ----------
    samples : list of ndarray
    chance, rest, rest_square : ndarray
        By stratum: ``p``, ``u``, and the mean of ``min(amount, 0)**2``.
    """

    def __init__(self, amounts: FloatArray, cells: BoolArray, *, by_age: bool) -> None:
        self._of_age = np.zeros(cells.shape[1], dtype=np.intp)
        if by_age:
            self._of_age = np.maximum(np.cumsum(cells.any(axis=0)) - 1, 0)
        self.samples = [amounts[cells & (self._of_age == k)] for k in range(self._of_age[-1] + 1)]
        self.chance = np.array([np.mean(sample > 0) for sample in self.samples])
        self.rest = np.array([np.minimum(sample, 0).mean() for sample in self.samples])
        self.rest_square = np.array(
            [np.mean(np.minimum(sample, 0) ** 2) for sample in self.samples]
        )

    def strata(self, grid: Grid) -> IntArray:
        """Return the stratum of each age; an age with no data shares the one before it."""
        return self._of_age[np.minimum(np.arange(grid.shape[1]), len(self._of_age) - 1)]

    def covariance(self, *, unbiased: bool) -> FloatArray:
        """Return the covariance matrix of ``chance`` and ``rest``, with strata on the last axis."""
        sizes = np.array([len(sample) for sample in self.samples])
        p, u = self.chance, self.rest
        spread = np.array([[p * (1 - p), -p * u], [-p * u, self.rest_square - u**2]])
        return spread / np.maximum(sizes - unbiased, 1)

    def draw(
        self,
        exposure: FloatArray,
        strata: IntArray,
        sizes: LognormalSampler | None,
        blocks: Iterator[Block],
        rng: np.random.Generator,
        size: int,
    ) -> Iterator[Block]:
        """Resample every stratum in each draw, and take its future cells' signs from that sample.

        ``blocks`` are the lognormal parts, in one block and with their exposure. ``sizes`` draws those
        of the negative amounts, if they have a regression, for a unit of exposure.
        """
        ((_, expected, outcome),) = blocks
        usual = drawn = exposure[:, None]
        if sizes is not None:
            ((_, means, amounts),) = sizes.draw(rng, size, Tally())
            usual, drawn = usual * means, drawn * amounts
        for sample, cells in zip(self.samples, members(strata, len(self.samples)), strict=True):
            if len(cells) and sample.min() <= 0:
                again = sample[rng.integers(len(sample), size=(len(sample), size))]
                chosen = np.take_along_axis(
                    again, rng.integers(len(sample), size=(len(cells), size)), 0
                )
                expected[cells] *= (again > 0).mean(axis=0)
                expected[cells] += usual[cells] * np.minimum(again, 0).mean(axis=0)
                outcome[cells] = np.where(chosen > 0, outcome[cells], drawn[cells] * chosen)
        yield Block(0, expected, outcome)


class MixtureError:
    """The errors of cells that are ``exposure * (p * positive + u * size)``, two lognormal parts.

    As a covariance it is the estimation error: from each factor, and from their products.
    """

    def __init__(
        self,
        mixture: Mixture,
        positive: LognormalMoments,
        size: LognormalMoments,
        exposure: FloatArray,
        strata: IntArray,
    ) -> None:
        self.mixture, self.exposure, self.strata = mixture, exposure, strata
        self.parts, self.factors = (positive, size), (mixture.chance[strata], mixture.rest[strata])
        self.covariance = mixture.covariance(unbiased=not positive.posterior)
        # How an estimation variance enters the square of a mean; see `LognormalMoments`.
        self.sign = 1 if positive.posterior else -1

    def process(self) -> Independent:
        """Return each cell's second moment less its squared mean."""
        (positive, size), (chance, rest) = self.parts, self.factors
        each = np.arange(len(chance)), len(chance)
        variance = -((chance * positive.mean + rest * size.mean) ** 2)
        for part, factor in ((positive, chance), (size, self.mixture.rest_square[self.strata])):
            error = part.estimation.variances((self.exposure * factor > 0) * 1.0, *each)
            variance += factor * (part.process + part.mean**2 + self.sign * error)
        own = self.variances(np.ones(len(chance)), *each)
        return Independent(self.exposure**2 * variance - self.sign * own)

    @np.errstate(over="ignore", invalid="ignore")
    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        weights, width = weights * self.exposure, self.covariance.shape[2]
        pairs, position = np.unique(groups * width + self.strata, return_inverse=True)
        covariance, shared = self.covariance[..., pairs % width], np.zeros(count)
        slopes = [np.bincount(position, weights * part.mean) for part in self.parts]
        own = np.einsum("ap,abp,bp->p", slopes, covariance, slopes)
        for k, part in enumerate(self.parts):
            uncertain = weights * (self.covariance[k, k, self.strata] > 0)
            error = part.estimation.variances(uncertain, position, len(pairs))
            own = own + self.sign * covariance[k, k] * error
            shared += part.estimation.variances(weights * self.factors[k], groups, count)
        return shared + np.bincount(pairs // width, own, count)


class NegativeAmounts:
    """The regression of ``log(-increment / exposure)`` in the negative cells (Verrall 1989, 6.2).

    It has a formula and a variance of its own, and is fitted by statsmodels' OLS, without weights.
    """

    def __init__(
        self, formula: Formula, triangle: Triangle, amounts: FloatArray, cells: BoolArray
    ) -> None:
        from triangle_glm.models.by_cell import fit_least_squares

        grid = triangle.grid

        self._about = f"negatives={formula.text!r} is fitted to the negative increments alone."
        with _errors_extended(self._about, _FEWER_PARAMETERS):
            self.design = Design(formula, grid, cells)
        if cells.sum() < (needed := len(self.design.names) + _FEWEST_RESIDUALS):
            raise ModelError(
                f"Too few increments are negative for a model of their own: {cells.sum()}, at "
                f"{grid.name_cells(cells)}, where the coefficients and a variance need {needed}. "
                f"{_FEWER_PARAMETERS}"
            )
        self.fit = fit_least_squares(self.design, triangle, np.log(-amounts[cells]))
        self.df = int(self.fit.df_resid)
        self.facts: dict[str, object] = {
            "Formula of the negative amounts": formula.text,
            "Negative cells": int(cells.sum()),
            "Variance of their logs": float(self.fit.scale),
        }

    def on(self, grid: Grid, needed: BoolArray | bool = False) -> Gaussian:
        """Return the logs on a whole rectangle, refusing if a needed cell has no estimate."""
        with _errors_extended(self._about, _FEWER_PARAMETERS):
            rectangle = self.design.on(grid)
            rectangle.require(np.broadcast_to(needed, grid.shape))
        estimates = self.fit.params, self.fit.cov_params(), self.fit.scale
        return Gaussian(rectangle.matrix, *estimates, estimator="unbiased", df=self.df)

    @np.errstate(all="ignore")
    def future(self, cells: FutureCells, weight: FloatArray, estimator: str) -> Gaussian:
        """Return the logs of future cells, whose sizes count in the reserve with a ``weight``."""
        whole = self.on(cells.grid, cells.scatter(weight) > 0)
        matrix = _linalg.scaled(
            self.design.on(cells.grid).rows(cells.origin, cells.dev), weight > 0
        )
        future = replace(whole, matrix=matrix, cells=cells, estimator=estimator)
        excess = weight * (future.mean - 2 * np.exp(future.predictor))
        if excess.sum() > 0 or (weight * future.estimate < 0).any():
            importance = np.where(weight > 0, future.spread, np.nan)
            warn(
                "The logs of the negative amounts are very uncertain: their "
                f"{_widest_log(cells, future, importance)}. The allowance for negative amounts and "
                f"its error are then unreliable. {_FEWER_PARAMETERS}"
            )
        return future

    def kernel(self, cells: FutureCells, weight: FloatArray, estimator: str) -> LognormalSampler:
        """Return normal draws of the logs, whose residuals are as a rule too few to resample."""
        future = self.future(cells, weight, estimator)
        return LognormalSampler(future, np.where(weight > 0, future.estimate, 0.0))
