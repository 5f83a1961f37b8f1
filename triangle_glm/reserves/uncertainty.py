"""The uncertainty that a reserve holds: from two moments, from draws, or scaled from another.

Every figure of a reserve is a weighted sum of its future cells: by origin, by calendar period or in
total, after inflation, discounting or a share. So an uncertainty only has to give the variances, or
the draws, of such sums. None forms the cell-by-cell covariance matrix.

A variance comes in two rows: *process*, the cells' own noise, and *estimation*, the error of their
estimated means. Their sum is the mean square error of prediction. Where there are no draws, quantiles
come from a distribution that is `Matched` to a sum's mean and standard error.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, ModelError, check_choice
from triangle_glm.reserves.basis import FutureCells

# Given each cell's weight and group, and the number of groups: the variances of the groups' sums.
VariancesOfSums = Callable[[FloatArray, IntArray, int], FloatArray]


class Covariance(Protocol):
    """A covariance of future cells. A model may supply its own picklable class with this method."""

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        """Return the variance of ``sum(weights * cell)`` within each of ``count`` groups."""
        ...


def members(groups: IntArray, count: int) -> list[IntArray]:
    """Return the positions of the cells in each group."""
    order = np.argsort(groups, kind="stable")
    return [*np.split(order, np.cumsum(np.bincount(groups, minlength=count)))[:count]]


@dataclass(frozen=True, eq=False)
class Independent:
    """Uncorrelated cells."""

    cell_variances: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        return np.bincount(groups, weights**2 * self.cell_variances, count).astype(float)


@dataclass(frozen=True, eq=False)
class Linear:
    """Cells that move with some parameters: covariance ``J V J'``, J being cells by parameters."""

    jacobian: _linalg.Matrix
    covariance: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        gradients = _linalg.group_sums(self.jacobian, weights, groups, count)
        return np.maximum(_linalg.quadratic_forms(gradients, self.covariance), 0.0)


@dataclass(frozen=True, eq=False)
class Scaled:
    """A covariance times a dispersion. A sum with no variance keeps none if that is NaN."""

    unscaled: Covariance
    factor: float

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        unscaled = self.unscaled.variances(weights, groups, count)
        return np.where(unscaled == 0, 0.0, self.factor * unscaled)


@dataclass(frozen=True, eq=False)
class Weighted:
    """The covariance of cells that are each multiplied by a number."""

    whole: Covariance
    factors: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        return self.whole.variances(weights * self.factors, groups, count)


@dataclass(frozen=True, eq=False)
class Sum:
    """Independent sources of error; with no parts, no error."""

    parts: tuple[Covariance, ...] = ()

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        return sum((part.variances(weights, groups, count) for part in self.parts), np.zeros(count))


@dataclass(frozen=True, eq=False)
class ErrorPart:
    """Row 0 (process) or row 1 (estimation) of variances that are computed together."""

    both: VariancesOfSums
    row: int

    @classmethod
    def pair(cls, both: VariancesOfSums) -> tuple[ErrorPart, ErrorPart]:
        """Return the process and the estimation covariance. A reserve computes them in one call."""
        return cls(both, 0), cls(both, 1)

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        return np.asarray(self.both(weights, groups, count)[self.row])


@dataclass(eq=False, kw_only=True)
class Uncertainty:
    """The errors of the sums of a reserve's cells. It is never changed in place.

    Attributes
    ----------
    weights : ndarray or float
        The factor by which each cell has been multiplied since the model projected it.
    df : float or None
        The degrees of freedom of the variances, for the ``"t"`` and ``"log_t"`` distributions.
    skewed : bool
        Whether the model is one of logarithms, whose quantiles are by default lognormal.
    """

    weights: FloatArray | float = 1.0
    df: float | None = None
    skewed: bool = False

    def scaled(self, factors: FloatArray) -> Self:
        """Return the uncertainty of the cells, each multiplied by its factor."""
        return replace(self, weights=self.weights * factors)

    def variances(self, by: str) -> FloatArray:
        """Return the process and the estimation variances by origin, by calendar or in total."""
        raise NotImplementedError

    def skewness(self, by: str) -> FloatArray | None:
        """Return the skewness of each of those sums; None if third moments are not known."""
        return None


@dataclass(eq=False)
class AnalyticUncertainty(Uncertainty):
    """Errors from a model's formulas. The fields describe the cells before ``weights``.

    Attributes
    ----------
    skewness_of : callable or None
        From this object and a grouping to the skewness of its sums.
    """

    cells: FutureCells
    mean: FloatArray
    process: Covariance
    estimation: Covariance
    skewness_of: Callable[[AnalyticUncertainty, str], FloatArray | None] | None = None

    def variances(self, by: str) -> FloatArray:
        sums = (self.weights * np.ones(len(self.cells)), *self.cells.groups(by))
        match self.process, self.estimation:
            case ErrorPart(first, 0), ErrorPart(second, 1) if first is second:
                return np.asarray(first(*sums))
        return np.array([self.process.variances(*sums), self.estimation.variances(*sums)])

    def skewness(self, by: str) -> FloatArray | None:
        return None if self.skewness_of is None else self.skewness_of(self, by)

    def errors_times(self, factors: FloatArray) -> Self:
        """Return the same means with each cell's errors multiplied by its factor."""
        process, estimation = Weighted(self.process, factors), Weighted(self.estimation, factors)
        return replace(self, process=process, estimation=estimation)

    def plus(self, process: Covariance, estimation: Covariance) -> Self:
        """Return the same means with further, independent errors."""
        return replace(
            self,
            process=Sum((self.process, process)),
            estimation=Sum((self.estimation, estimation)),
        )


class Rule(NamedTuple):
    """A repair of simulated values. The text ends the sentence "In 12 draws, ...".

    A rule that touches over 1% of the draws raises a warning, unless it is ``routine``: one that
    distorts nothing, and is only counted.
    """

    text: str
    routine: bool = False


@dataclass(eq=False)
class SimulatedUncertainty(Uncertainty):
    """Errors from simulated outcomes.

    Sums of draws are arrays indexed by (expected or outcome, group, draw). The estimation variance
    is that of each draw's expected value, and the process variance is the rest.

    Attributes
    ----------
    count, seed : int
        The number of draws, and the seed that repeats them.
    touched : dict
        The number of draws that each repair rule changed.
    totals_only : bool
        Whether other sums are drawn again each time, and not kept. A large portfolio needs that.
    """

    count: int
    seed: int
    touched: dict[Rule, int]
    totals_only: bool = field(default=False, kw_only=True)
    _kept: dict[str, FloatArray] = field(default_factory=dict, init=False)
    _chosen: IntArray | None = field(default=None, init=False)

    def _draw(self, by: str) -> FloatArray:
        raise NotImplementedError

    def sums(self, by: str) -> FloatArray:
        """Return the draws of the sums by origin, by calendar period or in total."""
        sums = self._kept[by] if by in self._kept else self._draw(by)
        if by == "total" or not self.totals_only:
            self._kept[by] = sums
        return sums if self._chosen is None else sums[..., self._chosen]

    def variances(self, by: str) -> FloatArray:
        expected, outcome = self.sums(by).var(axis=2, ddof=1)
        estimation = np.minimum(expected, outcome)
        return np.array([outcome - estimation, estimation])

    def resampled(self, chosen: IntArray) -> Self:
        """Return the draws at some positions. Their totals must have been drawn already."""
        changed = copy.copy(self)
        changed._chosen, changed.totals_only = chosen, False
        return changed

    def keeping_totals_only(self) -> Self:
        """Return the same draws, holding only their totals in memory."""
        changed = replace(self, totals_only=True)
        changed._kept["total"] = self.sums("total")
        return changed


@dataclass(eq=False)
class ScaledUncertainty(Uncertainty):
    """A model's prediction error, rescaled to a reserve that was booked at other amounts.

    With ``X`` an origin's outcome under the model, ``m`` its mean and ``b`` the booked amount, the
    outcome becomes ``b + f (X - m)``. ``f = 1`` keeps the standard deviation and ``f = b / m`` the
    coefficient of variation. Correlations between origins are the model's either way.

    A model of payments gives each cell its own error, and ``weights`` is ``f``. A model of incurred
    amounts knows the error of an origin's ultimate but not when it is paid. That error is spread
    like the booked payments, and ``weights`` is ``f`` times each cell's share of its origin.

    Attributes
    ----------
    source, source_cells
        The model's uncertainty, and the cells of its reserve.
    cells : FutureCells
        Those of the booked reserve. They include the source's, unless ``by_origin``.
    by_origin : bool
        Whether each origin's error is spread over its cells.
    """

    source: Uncertainty
    source_cells: FutureCells
    cells: FutureCells
    by_origin: bool

    @property
    def _table(self) -> FloatArray:
        return self.cells.by_period(np.asarray(self.weights))

    def _cell_by_cell(self) -> Uncertainty:
        return self.source.scaled(self._table[self.source_cells.origin, self.source_cells.ahead])

    def _loadings(self, by: str) -> FloatArray:
        """Return the share of each origin's error (a column) in each group (a row)."""
        if by == "calendar":
            return self._table.T
        totals = self._table.sum(axis=1)
        return np.diag(totals) if by == "origin" else totals[None]

    def _padded(self, values: FloatArray, by: str) -> FloatArray:
        """Add zeros for the periods after the source's last, along the second axis."""
        padded = np.zeros((len(values), self.cells.groups(by)[1], *values.shape[2:]))
        padded[:, : values.shape[1]] = values
        return padded

    def variances(self, by: str) -> FloatArray:
        if not self.by_origin:
            return self._padded(self._cell_by_cell().variances(by), by)
        loadings, origin = self._loadings(by), self.source_cells.origin
        if by == "origin":
            return self.source.variances(by) * np.diag(loadings) ** 2
        sums = [self.source.scaled(row[origin]).variances("total") for row in loadings]
        return np.reshape(sums, (-1, 2)).T

    def skewness(self, by: str) -> FloatArray | None:
        known = None if self.by_origin else self._cell_by_cell().skewness(by)
        return None if known is None else self._padded(known[None], by)[0]

    def sums(self, by: str) -> FloatArray:
        """Return the rescaled draws of a simulated source."""
        source = self.source if self.by_origin else self._cell_by_cell()
        assert isinstance(source, SimulatedUncertainty)
        if self.by_origin:
            return self._loadings(by) @ source.sums("origin")
        return self._padded(source.sums(by), by)

    def keeping_totals_only(self) -> Self:
        """Return the same with a simulated source that holds only its totals."""
        assert isinstance(self.source, SimulatedUncertainty)
        return replace(self, source=self.source.keeping_totals_only())


@dataclass(eq=False)
class RecentredDraws(SimulatedUncertainty):
    """The draws of a ``source``, shifted so that each of the ``cells`` averages its ``mean``."""

    source: SimulatedUncertainty | ScaledUncertainty
    cells: FutureCells
    mean: FloatArray

    def _draw(self, by: str) -> FloatArray:
        sums = self.source.scaled(np.asarray(self.weights)).sums(by)
        shift = self.cells.add(self.weights * self.mean, by) - sums[1].mean(axis=1)
        return np.asarray(sums + shift[:, None])

    def keeping_totals_only(self) -> Self:
        changed = super().keeping_totals_only()
        changed.source = self.source.keeping_totals_only()
        return changed


# Distributions matched to a reserve's mean and standard error.


DISTRIBUTIONS = ("normal", "lognormal", "gamma", "t", "log_t", "normal_power")
# The coefficient of variation beyond which the default keeps its shape and reaches below zero, as
# the models' own draws do. Unshifted, its upper quantiles would sink below the mean.
_MOST_CV = {"gamma": 1.0, "lognormal": 1.5}
# That for amounts which can fall. On Schedule P a tenth of the changes in reported amounts lay
# below the 0.5% quantile without it, and too many lay above the normal's 99.5%.
_MOST_SIGNED_CV = 1 / 3


def probabilities(q: Any, name: str) -> FloatArray:
    """Check one probability or several."""
    levels = _linalg.as_floats(q)
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise DataError(f"{name}={q!r} must lie strictly between 0 and 1: write 99.5% as 0.995.")
    return levels


@dataclass(frozen=True)
class Matched:
    """A named distribution with a given mean and standard error.

    ``"t"`` is the regression interval ``mean + t * se``, and ``"log_t"`` is the matched lognormal
    with a t in place of its normal, since its sigma is estimated. ``"normal_power"`` is
    ``mean + se * (z + skewness * (z**2 - 1) / 6)`` (Neuhaus 2014, 11.4), over the range in
    which that increases. A gamma or lognormal starts at ``shift``.
    """

    name: str
    mean: float
    se: float
    df: float | None = None
    skewness: float | None = None
    shift: float = 0.0

    def __post_init__(self) -> None:
        check_choice("distribution", self.name, DISTRIBUTIONS)
        problem = None
        if self.name in ("lognormal", "gamma", "log_t") and self.mean <= self.shift and self.se > 0:
            problem = f"needs a positive reserve, and this one is {self.mean:,.6g}"
        elif self.name in ("t", "log_t") and not self.df:
            problem = "needs residual degrees of freedom, which this model does not have"
        elif self.name == "normal_power" and self.skewness is None:
            problem = (
                "needs third moments, which only the reserve() of Mack (in total and by origin), "
                "ClaimsModel and PoissonGamma gives"
            )
        if problem:
            raise ModelError(
                f"The {self.name} distribution {problem}. Use distribution='normal' or a bootstrap."
            )

    def _functions(self) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """Return the quantile function and the distribution function."""
        from scipy import special

        mean, se, shift = self.mean - self.shift, self.se, self.shift
        if self.name == "gamma":
            shape = (mean / se) ** 2
            return (
                lambda q: shift + mean * special.gammaincinv(shape, q) / shape,
                lambda x: special.gammainc(shape, max(x - shift, 0) * shape / mean),
            )
        # The others are functions of a normal score or of Student's t.
        score, level = special.ndtri, special.ndtr
        if self.name in ("t", "log_t"):
            score, level = partial(special.stdtrit, self.df), partial(special.stdtr, self.df)
        if self.name in ("lognormal", "log_t"):
            sigma = np.sqrt(np.log1p((se / mean) ** 2))
            return (
                lambda q: shift + mean * np.exp(sigma * score(q) - sigma**2 / 2),
                lambda x: level(np.log((x - shift) / mean) / sigma + sigma / 2) if x > shift else 0,
            )
        skewness = (self.skewness or 0.0) if self.name == "normal_power" else 0.0
        return (
            lambda q: self.mean + se * _normal_power(score(q), skewness),
            lambda x: level(_normal_score((x - self.mean) / se, skewness)),
        )

    def quantile(self, q: FloatArray) -> FloatArray:
        """Return the amounts that the outcome stays below with the probabilities ``q``."""
        if not self.se > 0:
            return np.full(q.shape, self.mean + self.se)
        return np.asarray(self._functions()[0](q))

    def cdf(self, amount: float) -> float:
        """Return the probability that the outcome is at most ``amount``."""
        if not self.se > 0:
            return float(amount >= self.mean) + self.se
        return float(self._functions()[1](amount))


def _normal_power(z: FloatArray, skewness: float) -> FloatArray:
    """Return the standardised outcome at a normal score; with no skewness, the score itself."""
    if (skewness * z < -3).any():
        raise ModelError(
            f"At a skewness of {skewness:.2f} the Normal Power formula turns back before this "
            "level. Leave distribution= out, or use a bootstrap."
        )
    return z + skewness * (z**2 - 1) / 6


def _normal_score(outcome: float, skewness: float) -> float:
    """Invert `_normal_power`; infinite for an outcome that it never reaches."""
    shifted = outcome + skewness / 6
    discriminant = 1 + 2 * skewness * shifted / 3
    if discriminant < 0:
        return -np.inf if skewness > 0 else np.inf
    return float(2 * shifted / (1 + np.sqrt(discriminant)))


def default_for(mean: float, se: float, family: str, *, may_fall: bool) -> Matched:
    """Return the ``family`` for a positive mean, and otherwise the normal."""
    if not mean > 0:
        return Matched("normal", mean, se)
    most = _MOST_SIGNED_CV if may_fall else _MOST_CV[family]
    return Matched(family, mean, se, shift=float(np.fmin(mean - se / most, 0.0)))
