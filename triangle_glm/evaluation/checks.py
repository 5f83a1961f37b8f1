"""Tests of a fit's assumptions: six of its residuals, and Mack's (1994) two of its link ratios.

Residuals are not independent: those of a row and column fit sum to zero along every row and column.
To first order they are ``(I - H)**0.5 z`` for independent errors ``z`` and a hat matrix
``H = root @ root.T``, so each family of models needs only to supply its ``root``. Each of the six tests
computes one statistic on the observed residuals and on residuals that are simulated in this way. Its
p-value is the share of them all that are at least as extreme as the observed one.

The time goes on passes over the simulated residuals. So they are held in single precision, with the
draws of each cell together, and every fit of one size starts from the same normal draws.

Mack's tests use only the ranks of the link ratios within each age, and a normal approximation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._linalg import safe_divide
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.base import Results
from triangle_glm.models.hooks import LEVEL, ROUNDING, Check, untested
from triangle_glm.reserves.simulation import once
from triangle_glm.timeline.periods import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.link_ratios import Links

# The simulated residuals are the same in every call, so that a p-value can be quoted.
_SEED = 1989
# The draws for up to so many cells. With `MOST_ENTRIES`, they keep the checks under about 600 MB.
_DRAWS = {1000: 1999, 10_000: 499, np.inf: 199}
# Cells times effects, which is the size of a root: a little over 240 origins by 240 ages.
MOST_ENTRIES = 15_000_000
# Up to this skewness a gamma is the cube of a normal, to within 3% in its quantile of 1 in 100,000.
_SLIGHT_SKEW, _MOST_SKEW = 1.0, 6.0
# Statistics that differ by less than this are equal but for rounding in single precision.
_TIE = 1e-5


@dataclass(frozen=True, eq=False)
class SimulatedResiduals:
    """The residuals of a fit beside simulated ones; vectors run over ``rectangle[cells]``.

    Attributes
    ----------
    values : ndarray
        Standardised residuals with a row for each cell. The first column is observed and the others
        are simulated.
    spread : ndarray
        ``sqrt(1 - h)``, by which each was divided to allow for its leverage ``h``.
    gain : ndarray
        The derivative of a cell's mean with respect to its linear predictor, in standard deviations.
    group : ndarray
        Cells of one group share an estimate of their variance.
    df : float
        The residual degrees of freedom.
    skewed : bool
        Whether the model's own errors are skewed.
    """

    grid: Grid
    cells: BoolArray
    values: FloatArray
    spread: FloatArray
    gain: FloatArray
    group: IntArray
    fitted: FloatArray
    df: float
    skewed: bool

    @classmethod
    def of(cls, fit: Results) -> SimulatedResiduals | None:
        """Return None if the fit leaves no residuals, or only zeros, or is `too_large`."""
        if too_large(fit) or not (np.abs(residuals := fit.standardized()) > ROUNDING).any():
            return None
        linear = fit.linearize()
        cells, root = linear.cells, linear.root
        spread = np.sqrt(np.maximum(1 - (root**2).sum(axis=1), 0.0))
        if linear.errors is None:
            observed = residuals[cells] * spread
        else:
            observed = linear.errors - root @ (root.T @ linear.errors)
        kept = (spread > 1e-4) & ~np.isnan(observed)
        if not (np.abs(observed[kept]) > ROUNDING).any():
            return None
        values = _simulate(root, linear.skewness)
        values[:, 0] = observed / np.abs(observed[kept]).max()
        values = values[kept]
        spread, shown = spread[kept], np.zeros(cells.shape, dtype=bool)
        shown[cells] = kept
        group = np.unique(np.nonzero(shown)[1] * linear.scale_by_age, return_inverse=True)[1]
        variances = _weighted_sums(np.eye(group.max() + 1)[group], np.square(values))
        variances /= np.bincount(group, spread**2)[:, None]
        values /= np.sqrt(np.maximum(variances, 1e-30))[group]
        values /= spread[:, None].astype(np.float32)
        return cls(
            fit.triangle.grid,
            shown,
            values,
            spread,
            linear.gain[kept],
            group,
            fit.expected()[shown],
            float(spread @ spread),
            bool(np.any(linear.skewness)),
        )

    def ordered(self) -> FloatArray:
        """Return a copy of the values with each column sorted."""
        rows = self.values.T.copy()
        rows.sort()
        return rows.T


def simulated_residuals(fit: Results) -> SimulatedResiduals | None:
    """Return the simulation that a fit's checks and its plots share."""
    return once(fit, "residuals", None, partial(SimulatedResiduals.of, fit))


def too_large(fit: Results) -> bool:
    """Tell whether a matrix of the fit's cells by its rows and columns would pass the limit."""
    return int(fit.triangle.arrays.observed.sum()) * sum(fit.triangle.shape) > MOST_ENTRIES


def _weighted_sums(weights: FloatArray, values: FloatArray) -> FloatArray:
    """Return a row of sums over the cells for each column of ``weights``, in single precision."""
    return weights.T.astype(np.float32) @ values


@lru_cache(maxsize=2)
def _normals(draws: int, cells: int) -> FloatArray:
    """Return a row of draws for each cell, after a first column that is left for the observed."""
    normals = np.zeros((cells, draws + 1), dtype=np.float32)
    normals[:, 1:] = np.random.default_rng(_SEED).standard_normal((draws, cells)).T
    return normals


def _gammas(normals: FloatArray, skewness: FloatArray) -> FloatArray:
    """Return gamma errors with mean 0 and variance 1, and a skewness ``6 c`` for each row.

    Drawing them takes ten times as long as Wilson and Hilferty's (1931) cube of a normal ``z``,
    ``((1 + c u)**3 - 1) / (3 c)`` with ``u = z - c``. So only the more skewed are drawn.
    """
    sixth = (skewness[:, None] / 6).astype(np.float32)
    shifted = normals - sixth
    errors = ((shifted * (sixth**2 / 3) + sixth) * shifted + 1) * shifted
    drawn = skewness > _SLIGHT_SKEW
    shape = 4 / skewness[drawn, None] ** 2
    rng = np.random.default_rng(_SEED + 1)
    gammas = rng.standard_gamma(shape, (len(shape), normals.shape[1]))
    errors[drawn] = (gammas - shape) / np.sqrt(shape)
    return errors


def _simulate(root: FloatArray, skewness: FloatArray | float) -> FloatArray:
    """Draw columns with covariance ``I - root @ root.T`` from normal or shifted gamma errors."""
    errors = _normals(next(draws for most, draws in _DRAWS.items() if len(root) <= most), len(root))
    if np.any(skewness):
        errors = _gammas(errors, np.clip(skewness, 0, _MOST_SKEW) * np.ones(len(root)))
    # (I - RR')**0.5 = I - R f(R'R) R' with f(v) = 1 / (1 + (1 - v)**0.5). This decomposes a matrix
    # of effects by effects, where `psd_root` would take one of cells by cells.
    values, vectors = np.linalg.eigh(root.T @ root)
    rest = np.sqrt(np.where(values > 1 - 1e-8, 0.0, 1 - values))
    half = (root @ (vectors / np.sqrt(1 + rest))).astype(np.float32)
    fitted = half @ (half.T @ errors)
    return np.subtract(errors, fitted, out=fitted)


# Tests of the link ratios


class RankTest(NamedTuple):
    """A statistic with its mean and variance under the chain ladder's assumptions."""

    statistic: float
    mean: float
    variance: float

    @property
    def p_value(self) -> float:
        """Two-sided, from the normal distribution."""
        return math.erfc(abs(self.statistic - self.mean) / math.sqrt(2 * self.variance))


def calendar_years(ratios: FloatArray, calendar: IntArray) -> RankTest:
    """Test whether large and small link ratios gather on diagonals (Mack 1994, appendix H).

    A ratio is large or small against the median of its age. ``Z`` adds up the lesser of the two
    counts on each diagonal. With ``n`` such ratios there and ``c = C(n - 1, (n - 1) // 2) / 2**n``,
    its term has mean ``E = n/2 - c n`` and variance ``n (n - 1) (1/4 - c) + E - E**2``.
    """
    seen = ~np.isnan(ratios).all(axis=0)
    ratios, calendar = ratios[:, seen], calendar[:, seen]
    median, size = np.nanmedian(ratios, axis=0), calendar.max(initial=0) + 1
    large = np.bincount(calendar[ratios > median], minlength=size)
    small = np.bincount(calendar[ratios < median], minlength=size)
    n = (large + small)[large + small > 1]
    central = np.array([math.comb(k - 1, (k - 1) // 2) / 2**k for k in n.tolist()])
    means = n / 2 - central * n
    variances = n * (n - 1) * (0.25 - central) + means - means**2
    return RankTest(
        float(np.minimum(large, small).sum()), float(means.sum()), float(variances.sum())
    )


def factor_correlation(ratios: FloatArray) -> RankTest:
    """Test whether successive link ratios of an origin are correlated (Mack 1994, appendix G).

    ``T`` averages Spearman's correlations of adjacent steps, weighted by their pairs less one. Its
    variance is one over the sum of those weights. A step whose ratios all tie is left out.
    """
    paired = ~np.isnan(ratios[:, :-1] + ratios[:, 1:])
    # Tied ratios share their mean rank. Each step's ranks are centred, and are 0 without a pair.
    steps = np.hstack([np.where(paired, x, np.nan) for x in (ratios[:, :-1], ratios[:, 1:])])
    ranks = pd.DataFrame(steps).rank().to_numpy() - np.tile(paired.sum(axis=0) + 1, 2) / 2
    first, second = np.hsplit(np.nan_to_num(ranks), 2)
    sizes = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    weights = np.where(sizes > 0, paired.sum(axis=0) - 1, 0)
    total = weights @ safe_divide((first * second).sum(axis=0), sizes)
    variance = float(safe_divide(1, weights.sum()))
    return RankTest(float(total) * variance, 0.0, variance)


# Tests of the residuals

_LEAST_DF = 5
_LEAST_PAIRS = 4


def _verdict(statistic: float, p_value: float, failed: str, passed: str) -> Check:
    return Check(float(statistic), p_value, failed if p_value <= LEVEL else passed)


def _p_value(statistics: FloatArray) -> float:
    """Return the share of some sizes, the observed first one among them, that reach it."""
    return float(np.mean(statistics >= statistics[0] * (1 - _TIE)))


def _furthest(sizes: FloatArray) -> int:
    """Return the position of the largest size, or of the first of several that tie."""
    return int((sizes >= sizes.max() * (1 - _TIE)).argmax())


def _strongest(statistics: FloatArray) -> tuple[int, float, float] | None:
    """Pick the row whose observed statistic lies furthest from its simulated ones.

    Return the row, that distance in standard deviations, and a p-value that allows for the
    choice. Return None if the fit leaves none of them free to vary.
    """
    deviation = statistics[:, 1:].std(axis=1, keepdims=True)
    if not (free := deviation > 10 * _TIE).any():
        return None
    centred = statistics - statistics[:, 1:].mean(axis=1, keepdims=True)
    scores = centred / np.where(free, deviation, np.inf)
    row = _furthest(np.abs(scores[:, 0]))
    return row, float(scores[row, 0]), _p_value(np.abs(scores).max(axis=0))


def _products(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the sum over the cells of the products of two arrays, for each draw."""
    return np.asarray(np.einsum("cd,cd->d", first, second))


def _unit_columns(matrix: FloatArray, least: float = 1e-9) -> FloatArray:
    """Scale each column in place to a length of 1, or to 0 if it is shorter than ``least``."""
    sizes = np.sqrt(_products(matrix, matrix))
    matrix /= np.where(sizes > least, sizes, np.inf)
    return matrix


def _standardise(values: FloatArray) -> FloatArray:
    """Centre and scale each column in place, so that sums of products are correlations."""
    values -= values.mean(axis=0)
    return _unit_columns(values, 100 * _TIE)


def calendar_trend(residuals: SimulatedResiduals) -> Check:
    """Take the largest score statistic for a trend that starts after some diagonal.

    The first candidate is a straight line, which row and column effects absorb, and the last is a
    jump on the latest diagonal.
    """
    calendar = residuals.grid.calendar[residuals.cells]
    starts = np.unique(calendar)[:-1]
    gain = np.abs(residuals.gain) / np.abs(residuals.gain).max()
    trends = _unit_columns(np.maximum(calendar[:, None] - starts, 0) * gain[:, None])
    found = _strongest(_weighted_sums(trends * residuals.spread[:, None], residuals.values))
    if found is None:
        return untested("the model fits every calendar period")
    start, score, p_value = found
    when = show(residuals.grid.calendar_label(int(starts[start])))
    way = "upward" if score > 0 else "downward"
    failed = f"The calendar trend turns {way} after period {when} or so."
    return _verdict(score, p_value, failed, "No sign of a calendar trend that the model misses.")


def unequal_variance(residuals: SimulatedResiduals) -> Check:
    """Take the strongest correlation of absolute residuals with age, origin or log fitted value."""
    origin, dev = np.nonzero(residuals.cells)
    size = np.abs(residuals.fitted)
    known = size > 0
    logs = np.log(np.where(known, size, size[known].min() if known.any() else 1.0))
    covariates = np.column_stack([dev, origin, logs])
    members = np.eye(residuals.group.max() + 1)[residuals.group]
    covariates = (
        covariates - (members.T @ covariates / members.sum(axis=0)[:, None])[residuals.group]
    )
    sizes = _standardise(np.abs(residuals.values))
    correlations = _weighted_sums(_unit_columns(covariates), sizes)
    if (found := _strongest(correlations)) is None:
        return untested("the residuals cannot differ in size")
    row, score, p_value = found
    where = ("at later ages", "in later origins", "at larger fitted values")[row]
    failed = f"The residuals spread {'more' if score > 0 else 'less'} {where}."
    return _verdict(correlations[row, 0], p_value, failed, "No sign of unequal variance.")


def normality(residuals: SimulatedResiduals) -> Check:
    """Take Shapiro and Francia's statistic: the squared correlation in the Q-Q plot.

    The expected quantiles are the simulated ones. Residuals scaled within each age have short
    tails, so against the normal's quantiles long-tailed errors would seem to fit better.
    """
    ordered = _standardise(residuals.ordered())
    ordered -= _unit_columns(ordered.mean(axis=1, keepdims=True))
    # The squared distance is 2 - 2r, and keeps the digits that a correlation near 1 would lose.
    distances = _products(ordered, ordered)
    end = ", beyond the skewness that the model expects." if residuals.skewed else "."
    failed, passed = f"The residuals are not normal{end}", f"No sign of non-normality{end}"
    return _verdict((1 - distances[0] / 2) ** 2, _p_value(distances), failed, passed)


def _correlation(
    residuals: SimulatedResiduals, neighbours: dict[tuple[int, int], str], kind: str
) -> Check:
    """Take the strongest correlation with a neighbour, less what the fit itself induces."""
    origin, dev = np.nonzero(residuals.cells)
    position = np.full(residuals.cells.shape, -1)
    position[origin, dev] = np.arange(len(origin))
    values, products, names = residuals.values, [], []
    for (up, back), name in neighbours.items():
        inside = (origin >= up) & (dev >= back) & (dev - back < residuals.grid.shape[1])
        other = position[origin[inside] - up, dev[inside] - back]
        own, other = np.flatnonzero(inside)[other >= 0], other[other >= 0]
        if len(own) >= _LEAST_PAIRS:
            products.append(_products(values[own], values[other]) / len(own))
            names.append(name)
    if not products:
        return untested("too few residuals have a neighbour")
    correlations = np.array(products) / (_products(values, values) / len(values))
    if (found := _strongest(correlations)) is None:
        return untested("the fit leaves neighbours no freedom")
    row, score, p_value = found
    excess = correlations[row, 0] - correlations[row, 1:].mean()
    failed = f"Residuals {names[row]} move {'together' if score > 0 else 'in opposition'}."
    return _verdict(excess, p_value, failed, f"No sign of correlation {kind}.")


def lattice_correlation(residuals: SimulatedResiduals) -> Check:
    neighbours = {
        (1, 0): "of adjacent origins at the same age",
        (1, -residuals.grid.steps): "of adjacent origins in the same calendar period",
        (1, 1): "one origin and one age apart",
    }
    return _correlation(residuals, neighbours, "between adjacent origins")


def outliers(residuals: SimulatedResiduals) -> Check:
    """Take the residual furthest from zero."""
    sizes = np.abs(residuals.values)
    worst, p_value = _furthest(sizes[:, 0]), _p_value(sizes.max(axis=0))
    value, (origin, dev) = float(residuals.values[worst, 0]), np.argwhere(residuals.cells)[worst]
    place = f"origin {show(residuals.grid.origins[origin])}, age {residuals.grid.ages[dev]}"
    failed = f"The amount at {place} is unusually {'high' if value > 0 else 'low'}."
    return _verdict(value, p_value, failed, f"No outlier; the largest residual is at {place}.")


_OF_RESIDUALS: dict[str, Callable[[SimulatedResiduals], Check]] = {
    "calendar trend": calendar_trend,
    "unequal variance": unequal_variance,
    "normality": normality,
    "serial correlation": partial(
        _correlation, neighbours={(0, 1): "at successive ages"}, kind="between successive ages"
    ),
    "lattice correlation": lattice_correlation,
    "outliers": outliers,
}


def _of_link_ratios(triangle: Triangle) -> dict[str, Check]:
    # Rounded, so that equal ratios tie in any currency.
    ratios = np.round(Links.of(triangle).ratios(), 12)
    years = calendar_years(ratios, triangle.grid.calendar[:, 1:])
    factors = factor_correlation(ratios)
    # With less than this to go on, no outcome at all would be significant.
    first = second = untested("too few link ratios differ")
    if years.variance and years.mean**2 / years.variance > 1.96**2:
        how = "gather in" if years.statistic < years.mean else "are oddly balanced within"
        failed = f"High and low link ratios {how} calendar periods."
        passed = "No sign of calendar effects in the link ratios."
        first = _verdict(years.statistic, years.p_value, failed, passed)
    if factors.variance and 1 / factors.variance > 1.96**2:
        follower = "another high" if factors.statistic > 0 else "a low"
        failed = f"A high link ratio tends to be followed by {follower} one."
        passed = "No sign of correlation between successive link ratios."
        second = _verdict(factors.statistic, factors.p_value, failed, passed)
    return {"Mack calendar years": first, "Mack factor correlation": second}


def check_table(fit: Results) -> pd.DataFrame:
    """Return the table of `Results.checks`."""
    residuals = simulated_residuals(fit)
    if residuals is not None and residuals.df >= _LEAST_DF - 1e-6:
        rows = {name: check(residuals) for name, check in _OF_RESIDUALS.items()}
    else:
        reason = f"the fit leaves {'no' if residuals is None else 'too few'} residuals"
        if too_large(fit):
            reason = "the triangle is too large to simulate; check it at a coarser grain"
        rows = dict.fromkeys(_OF_RESIDUALS, untested(reason))
    rows |= _of_link_ratios(fit.triangle) | fit.own_checks()
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="check"))
