"""Means, errors and draws of lognormal cells, by Finney's unbiased estimate and its three rivals.

For a cell with design row ``x`` and weight ``w``, write ``e = exp(x'b)``, ``v = s**2 / w`` and
``c = x'Vx``, where ``s**2`` is the residual variance on ``m`` degrees of freedom from ``n`` cells
and ``V`` the estimated covariance of ``b``. Each estimator of the mean is ``e`` times a correction:

============  ========================  ================================
unbiased      ``g((v - c) / 2)``        Verrall 1989, 2.4.2.9
ml            ``exp(v m/n / 2)``        Neuhaus 2014, 8.11
first_order   ``exp((v - c) m/n / 2)``  Neuhaus 2014, 8.13
predictive    ``exp((v + c) / 2)``      Christofides 1997, section F
============  ========================  ================================

Finney's function ``g(t) = 0F1(; m/2; m t/2)`` has ``E g(a s**2) = exp(a sigma**2)`` (Finney 1941;
Verrall 1989, 2.4). The predictive mean is also the posterior mean of the Bayesian and Kalman models.

Everything here is for a unit of exposure and a positive amount. `lognormal.nonpositive.Logs` turns it
into money.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from triangle_glm import _linalg
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import ModelError
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.simulation import Block, Tally
from triangle_glm.reserves.uncertainty import Covariance, Linear, Sum

ESTIMATORS = {
    "unbiased": "unbiased",
    "ml": "maximum likelihood",
    "predictive": "predictive",
    "first_order": "first-order corrected",
}
# With fewer cells than this, the plain sum over pairs takes some hundredths of a second.
FEWEST_CELLS = 2000
# The most that the two-way sum over pairs may leave out, as a share of itself.
TOLERANCE = 1e-10


# Finney's function


def finney(t: FloatArray, df: float, *, less_one: bool = False) -> FloatArray:
    """Return ``g(t)``, which may be negative, or else ``g(t) - 1`` accurately for small ``t``.

    Its power series cancels for negative ``t``, and scipy's ``hyp0f1`` overflows there from about
    ``df = 176``. The series of ``log g`` does neither, and needs fewer terms as ``df`` grows. Beyond
    its reach, ``g`` is ``hyp0f1`` for positive ``t`` and a Bessel function for negative ``t``.
    """
    t, half = np.asarray(t, dtype=float), df / 2
    exponential, reach = np.expm1 if less_one else np.exp, half / 8
    largest = max(t.max(initial=0.0), -t.min(initial=0.0))
    with np.errstate(all="ignore"):
        if largest <= reach:
            return exponential(_logarithm(t, half, largest))
        from scipy.special import hyp0f1

        values = np.full(t.shape, np.nan)
        near, above, below = np.abs(t) <= reach, t > reach, t < -reach
        values[near] = exponential(_logarithm(t[near], half, reach))
        values[above] = hyp0f1(half, half * t[above]) - less_one
        values[below] = _bessel(t[below], half) - less_one
    return values


@lru_cache(maxsize=32)
def _log_coefficients(half: float) -> FloatArray:
    """Return the coefficients of ``log(g) / t`` in powers of ``t / half``.

    They follow from the Riccati equation of ``g'/g``, and are at most ``4**k``.
    """
    slope = np.ones(56)
    for k in range(1, len(slope)):
        slope[k] = -(slope[:k] @ slope[:k][::-1]) * half / (half + k)
    return slope / np.arange(1, len(slope) + 1)


def _logarithm(t: FloatArray, half: float, largest: float) -> FloatArray:
    coefficients = _log_coefficients(half)
    sizes = np.abs(coefficients) * (largest / half) ** np.arange(len(coefficients))
    ratio, total = t / half, np.zeros(t.shape)
    for coefficient in coefficients[sizes > 1e-17][:0:-1]:
        total += coefficient
        total *= ratio
    total += 1.0
    total *= t
    return total


def _bessel(t: FloatArray, half: float) -> FloatArray:
    """Return ``gamma(b) x**(1 - b) J(b - 1, 2x)`` for ``b = half`` and ``x = sqrt(-b t)``."""
    from scipy.special import jv

    x = np.sqrt(-half * t)
    value = jv(half - 1, 2 * x)
    return np.sign(value) * np.exp(math.lgamma(half) + (1 - half) * np.log(x) + np.log(abs(value)))


def finney_rule(count: int, df: float) -> list[tuple[complex, complex]]:
    """Return ``(w, z)`` with ``g(t)`` nearly the real part of the sum of ``w exp(z t)``.

    With ``b = df / 2``, the derivatives of ``g`` at zero are ``b**k / (b (b + 1) ... (b + k - 1))``.
    As moments they have the Bessel polynomials for orthogonal polynomials, whose recurrence gives
    Gauss's rule. The variance is ``-1 / (b + 1)``, so an even ``count`` of nodes falls into conjugate
    pairs, and one of each is returned with twice its weight.
    """
    b, n = df / 2, np.arange(count)
    middle = 2 * n + b - 2
    centres = b * (b - 2) / (middle * (middle + 2))
    links = b / middle[1:] * np.sqrt(n[1:] * (n[1:] + b - 2) / (middle[1:] ** 2 - 1))
    nodes, vectors = np.linalg.eig(np.diag(centres - 1) + np.diag(links, 1) - np.diag(links, -1))
    weights = vectors[0] * np.linalg.inv(vectors)[:, 0]
    return [(2 * w, 1 + z) for w, z in zip(weights, nodes, strict=True) if z.imag > 0]


# The estimators


class LognormalMoments(NamedTuple):
    """Means and errors of lognormal cells, for a unit of exposure.

    Attributes
    ----------
    mean, process : ndarray
        Each cell's mean and process variance.
    estimation : Covariance
    posterior : bool
        Whether the true means scatter around ``mean``, or ``mean`` scatters around them. The square
        of a true mean is then estimated by ``mean**2`` plus, or else minus, its estimation variance.
    """

    mean: FloatArray
    process: FloatArray
    estimation: Covariance
    posterior: bool


@dataclass(frozen=True, eq=False)
class Gaussian:
    """Cells whose logs are ``matrix @ b + e``, with ``b ~ N(params, covariance)``.

    Attributes
    ----------
    matrix : ndarray or csr_array
        A row for each cell and a column for each coefficient.
    params, covariance : ndarray
        The covariance may be singular.
    noise : ndarray or float
        The variance of each cell's independent normal error ``e``.
    cells : FutureCells, optional
        Where the cells lie, if they are those of a reserve.
    estimator : str
        One of `ESTIMATORS`. All but the predictive one need a least-squares fit.
    df : int
        The residual degrees of freedom of that fit.
    centre : ndarray, optional
        Predictive means to keep, where ``covariance`` and ``noise`` have been widened since.
    offset : ndarray or float
        A known part of each log.
    """

    matrix: _linalg.Matrix
    params: FloatArray
    covariance: FloatArray
    noise: FloatArray | float
    _: KW_ONLY
    cells: FutureCells | None = None
    estimator: str = "predictive"
    df: int = 0
    centre: FloatArray | None = None
    offset: FloatArray | float = 0.0

    @cached_property
    def predictor(self) -> FloatArray:
        """Each cell's linear predictor, ``x'b``."""
        return self.matrix @ self.params + self.offset

    @cached_property
    def spread(self) -> FloatArray:
        """The variance of each cell's linear predictor, ``x'Vx``."""
        return np.maximum(_linalg.quadratic_forms(self.matrix, self.covariance), 0.0)

    @cached_property
    @np.errstate(over="ignore")
    def mean(self) -> FloatArray:
        """The predictive mean, ``exp(x'b + (x'Vx + noise) / 2)``, whatever the estimator."""
        plain = np.exp(self.predictor + (self.spread + self.noise) / 2)
        return plain if self.centre is None else self.centre

    @property
    def _unbiased(self) -> FloatArray:
        return np.exp(self.predictor) * finney((self.noise - self.spread) / 2, self.df)

    @property
    def _exponent(self) -> FloatArray:
        """The log of the correction of the ``ml`` or the ``first_order`` estimator."""
        spread = self.spread if self.estimator == "first_order" else np.zeros(len(self.spread))
        return (self.noise - spread) / 2 * self.df / (self.df + len(self.params))

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def estimate(self) -> FloatArray:
        """The estimator's mean of each cell."""
        if self.estimator == "predictive":
            return self.mean
        if self.estimator == "unbiased":
            return self._unbiased
        return np.exp(self.predictor + self._exponent)

    @np.errstate(over="ignore", invalid="ignore")
    def moments(self) -> LognormalMoments:
        """Return the estimator's means with their process and estimation errors.

        With ``m`` the predictive mean, its estimation covariance is
        ``m[k] m[l] (exp(x[k]' V x[l]) - 1)`` and its process variance is
        ``m**2 exp(x'Vx) (exp(noise) - 1)`` (Verrall 1989, 3.3; Christofides 1997, F).
        """
        if self.estimator == "unbiased":
            return self._unbiased_moments()
        if self.estimator != "predictive":
            return self._plug_in_moments()
        process = self.mean**2 * np.exp(self.spread) * np.expm1(self.noise)
        terms = [Exponential(1.0, 1.0, np.zeros(len(process)))]
        pairs = Pairs(self, self.mean, np.expm1, terms)
        return LognormalMoments(self.mean, process, pairs, True)

    def _unbiased_moments(self) -> LognormalMoments:
        """Return unbiased estimates of all three (Verrall 1989, 2.4.2.9, 2.4.3.3 and 2.4.4.7).

        With ``t = (v - c) / 2``, the process variance is ``e**2 (g(2v - 2c) - g(v - 2c))`` and the
        estimation covariance is ``e[k] e[l] (g(t[k]) g(t[l]) - g(t[k] + t[l] - x[k]' V x[l]))``.
        """
        median, half = np.exp(self.predictor), (self.noise - self.spread) / 2
        excess = partial(finney, df=self.df, less_one=True)
        process = median**2 * (excess(4 * half) - excess(2 * half - self.spread))
        reach = 2 * np.abs(half).max(initial=0) + self.spread.max(initial=0)
        count, terms = nodes_needed(reach, 2 / self.df), []
        # The nodes are complex, as the rule takes them to be, only if the degrees of freedom are many.
        if count and self.df >= 100:
            terms = [Exponential(w, -z, z * half) for w, z in finney_rule(count, self.df)]
        pairs = Pairs(self, median, excess, terms, shift=half)
        return LognormalMoments(self.estimate, process, pairs, False)

    def _plug_in_moments(self) -> LognormalMoments:
        """Return the variance and squared bias of ``exp(x'b + a)``, ``a`` being a multiple of ``s**2``.

        Taking ``s**2`` as normal, two logs have covariance ``C = x[k]' V x[l] + u[k] u[l]`` with
        ``u = a sqrt(2 / m)``, and ``mean[k] mean[l] (1 - exp(-C))`` estimates that of the means. The
        bias is the distance from the unbiased estimate. The process variance is the unbiased one with
        ``exp`` for ``g``.
        """
        common, terms = self._exponent * np.sqrt(2 / self.df), []
        # For a standard normal Z, exp(-u v) is the mean of exp(iZ (u + v) + (u**2 + v**2) / 2).
        if count := nodes_needed(2 * np.abs(common).max(initial=0), 1.0):
            nodes, weights = np.polynomial.hermite_e.hermegauss(count)
            terms = [
                Exponential(-2 * weight / weights.sum(), -1.0, 1j * node * common + common**2 / 2)
                for node, weight in zip(nodes, weights, strict=True)
                if node > 0
            ]
        pairs = Pairs(self, self.estimate, _shortfall, terms, common=common)
        bias = Linear((self.estimate - self._unbiased)[:, None], np.ones((1, 1)))
        process = np.exp(2 * (self.predictor - self.spread) + self.noise) * np.expm1(self.noise)
        return LognormalMoments(self.estimate, process, Sum((pairs, bias)), False)


def _shortfall(covariance: FloatArray) -> FloatArray:
    return -np.expm1(-covariance)


# Sums over all pairs of cells


class Exponential(NamedTuple):
    """The real part of ``weight * expm1(rate * x[k]' V x[l] + offset[k] + offset[l])``."""

    weight: complex
    rate: complex
    offset: Any


@dataclass(frozen=True, eq=False)
class Pairs:
    """The covariance ``scale[k] * scale[l] * function(C[k, l])``, with ``C[k, l] = x[k]' V x[l]``.

    The function is not linear, so the variance of a sum does not collapse onto the parameters as a
    GLM's does. It is a sum over all pairs of cells.

    Attributes
    ----------
    terms : list of Exponential
        The same function as a short sum of exponentials, by Gauss's rules; empty if it has none.
    shift : ndarray, optional
        For the unbiased estimator, whose function is ``f = g - 1``. It makes the last factor
        ``(1 + f(shift[k])) (1 + f(shift[l])) - (1 + f(shift[k] + shift[l] - C[k, l]))``.
    common : ndarray, optional
        Makes the argument ``C[k, l] + common[k] * common[l]``.
    """

    logs: Gaussian
    scale: FloatArray
    function: Callable[[FloatArray], FloatArray]
    terms: list[Exponential]
    shift: FloatArray | None = None
    common: FloatArray | None = None

    def _values(self, covariances: FloatArray, first: IntArray, second: IntArray) -> FloatArray:
        """Return the function at pairs of cells, overwriting their ``C``."""
        if self.shift is not None:
            np.subtract(self.shift[first], covariances, out=covariances)
            covariances += self.shift[second]
        if self.common is not None:
            covariances += self.common[first] * self.common[second]
        return self.function(covariances)

    # An overflow becomes a NaN error, which the reserve reports.
    @np.errstate(over="ignore", invalid="ignore")
    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        values = np.where(weights == 0, 0.0, weights * self.scale)
        cells = np.flatnonzero(values)
        cells = cells[np.argsort(groups[cells], kind="stable")]
        sizes = np.bincount(groups[cells], minlength=count)
        ends, sums = np.cumsum(sizes), np.zeros(count)
        alone = cells[ends[sizes == 1] - 1]
        sums[sizes == 1] = values[alone] ** 2 * self._values(self.logs.spread[alone], alone, alone)
        for group in np.flatnonzero(sizes > 1):
            chosen = cells[ends[group] - sizes[group] : ends[group]]
            quick = self.two_way_sum(chosen, values[chosen])
            sums[group] = self._plain_sum(chosen, values[chosen]) if quick is None else quick
        if self.shift is None:
            return sums
        # Both squares are taken in excess of the squared sum of medians, which would otherwise cancel.
        base, extra = (
            np.bincount(groups, values * by, count) for by in (1, self.function(self.shift))
        )
        return extra * (2 * base + extra) - sums

    def _plain_sum(self, cells: IntArray, values: FloatArray) -> float:
        """Add up the lower triangle of the pairs, a strip of columns at a time to save memory."""
        matrix, total = _linalg.compact(self.logs.matrix[cells]), 0.0
        for strip in _linalg.blocks(len(cells), len(cells)):
            below, own = slice(strip.start, None), values[strip]
            block = matrix[below] @ (matrix[strip] @ self.logs.covariance).T
            lines = self._values(block, cells[below, None], cells[strip]) @ own
            total += float(2 * values[below] @ lines - own @ lines[: len(own)])
        return total

    def two_way_sum(self, chosen: IntArray, values: FloatArray) -> float | None:
        """Return the same sum by matrix products if the design is origin plus age, and else None.

        Let the design row of cell ``(i, j)`` be ``r[i] + c[j]``. The covariance of its linear
        predictor with that of ``(k, l)`` is then ``A[i, k] + D[j, l] + B[i, l] + B[k, j]``, where
        ``A = r V r'``, ``D = c V c'`` and ``B = r V c'``. Write ``a, d, b`` for ``expm1`` of those, and
        ``b'`` for ``b`` at ``[k, j]``. The exponential of the covariance, less one, is the sum of::

            a + d + a d,    (1 + a) (1 + d) (b + b'),    (1 + a + d) b b',    a d b b'

        Weighted by ``M[i, j] M[k, l]`` and summed over all four indices, each term of the first three
        leaves some two indices unlinked, and so is a few matrix products. The last links them all, but
        is of the fourth order in covariances that, between different origins and ages, shrink with the
        triangle's size. It is left out if a bound shows it to be negligible: as
        ``|b b'| <= (b**2 + b'**2) / 2``, its sum is at most that of ``|M| |M| |a| |d| b**2``, which is
        matrix products again.
        """
        cells, covariance = self.logs.cells, self.logs.covariance
        if cells is None or not self.terms or len(chosen) < FEWEST_CELLS:
            return None
        origin, dev = (
            np.unique(along[chosen], return_inverse=True)[1] for along in (cells.origin, cells.dev)
        )
        parts = _by_origin_and_age(self.logs.matrix[chosen], origin, dev, np.abs(values))
        if parts is None:
            return None
        rows, columns = parts
        leading = rows @ covariance
        blocks = leading @ rows.T, columns @ covariance @ columns.T, leading @ columns.T
        apart = together = bound = 0.0
        for weight, rate, offset in self.terms:
            excess = values * np.expm1(offset[chosen])
            table = np.zeros((len(rows), len(columns)), np.result_type(excess, rate))
            table[origin, dev] = values + excess
            found, left_out = _contract(table, *(np.expm1(rate * block) for block in blocks))
            # The sum as it would be without covariances, and then the part that they add.
            apart += (weight * excess.sum() * (2 * values.sum() + excess.sum())).real
            together += (weight * found).real
            bound += abs(weight) * left_out
        return float(apart + together) if bound <= TOLERANCE * abs(together) else None


def _by_origin_and_age(
    matrix: _linalg.Matrix, origin: IntArray, dev: IntArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return the design's parts by origin and by age, or None if it is not their sum.

    They are read from the fullest origin and age. A vector can pass from one part to the other:
    centring the ages' part takes out the error that all ages share, and keeps ``B`` and ``D`` small.
    """
    index = np.full((origin.max() + 1, dev.max() + 1), -1)
    index[origin, dev] = np.arange(len(origin))
    fullest = np.bincount(origin).argmax()
    across, down = index[fullest], index[:, np.bincount(dev).argmax()]
    # To be worth while, the tables by origin and by age must also be far smaller than the pairs.
    if min(across.min(), down.min()) < 0 or 8 * max(index.shape) > len(origin):
        return None
    columns, rows = _linalg.dense(matrix[across]), _linalg.dense(matrix[down])
    rows = rows - rows[fullest]
    rounding = 1e-14 * _linalg.largest(matrix, 0)
    for block in _linalg.blocks(len(origin), matrix.shape[1]):
        misfit = _linalg.dense(matrix[block]) - rows[origin[block]] - columns[dev[block]]
        if (np.abs(misfit) > rounding).any():
            return None
    centre = np.average(columns, axis=0, weights=np.bincount(dev, sizes))
    return rows + centre, columns - centre


def _contract(table: Any, a: Any, d: Any, b: Any) -> tuple[complex, float]:
    """Return the sum of the first three terms of `Pairs.two_way_sum`, and the bound on the fourth."""
    by_origin, by_age = table.sum(axis=1), table.sum(axis=0)
    left, right = a @ table, table @ d
    first = by_origin @ a @ by_origin + by_age @ d @ by_age + (left * right).sum()
    second = 2 * (b * (left + by_age) * (right + by_origin[:, None])).sum()
    origins, ages = table @ b.T, table.T @ b
    third = ((1 + a) * origins * origins.T).sum() + (d * ages * ages.T).sum()
    size = np.abs(table)
    bound = (np.abs(b) ** 2 * (np.abs(a) @ size) * (size @ np.abs(d))).sum()
    return first + second + third, float(bound)


def nodes_needed(reach: float, variance: float) -> int | None:
    """Return an even number of Gauss nodes that gives ``E exp(t Z) - 1`` to rounding, if 8 do.

    For ``|t| <= reach`` and a ``Z`` of this variance, the error with ``n`` nodes is about
    ``n! / (2n)! (t**2 variance)**n`` times the exponential.
    """
    for count in (2, 4, 6, 8) if reach < 10 else ():
        error = (reach**2 * variance) ** count / math.perm(2 * count, count)
        if error * math.exp(reach) <= 1e-16 * reach:
            return count
    return None


# Simulation


class LognormalSampler:
    """Draws of lognormal cells, which are centred on ``mean`` and then have any ``offset`` added.

    Each draw moves the coefficients by ``loading @ z`` and each log by its deviation times ``z``. The
    ``z`` are standard normal, or come from a ``pool`` with mean 0 and variance 1. For a refit by least
    squares, ``loading`` is the one projection from the errors of the past cells to the coefficients
    (Neuhaus 2014, 8.3). Vectors over cells are held as columns.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(
        self,
        logs: Gaussian,
        mean: FloatArray,
        *,
        loading: _linalg.Matrix | None = None,
        pool: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> None:
        if logs.cells is not None and (negative := logs.cells.scatter(mean) < 0).any():
            raise ModelError(
                f"The unbiased estimate is negative at {logs.cells.grid.name_cells(negative)}, so "
                "lognormal draws cannot be centred on it. Use fewer parameters, or "
                "estimator='first_order'."
            )
        self.pool, self.offset = pool, offset
        self.median = np.where(mean == 0, 0.0, mean * np.exp(-logs.spread / 2))[:, None]
        self.matrix = _linalg.compact(_linalg.scaled(logs.matrix, mean != 0))
        self.loading = _linalg.psd_root(logs.covariance) if loading is None else loading
        self.deviation = np.sqrt(np.broadcast_to(logs.noise, mean.shape))[:, None]
        self.cost = 2 * len(mean) + self.loading.shape[1]
        # The log of the mean of exp(deviation * z).
        self.correction = self.deviation**2 / 2
        if pool is not None:
            distinct, position = np.unique(self.deviation[:, 0], return_inverse=True)
            self.correction = np.log([np.exp(each * pool).mean() for each in distinct])[
                position, None
            ]

    def _errors(self, rng: np.random.Generator, count: int, size: int) -> FloatArray:
        if self.pool is None:
            return rng.standard_normal((count, size))
        return self.pool[rng.integers(len(self.pool), size=(count, size))]

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        # The arrays are large, so they are changed in place.
        expected = self.matrix @ (self.loading @ self._errors(rng, self.loading.shape[1], size))
        np.exp(expected, out=expected)
        expected *= self.median
        outcome = self._errors(rng, len(expected), size)
        outcome *= self.deviation
        outcome -= self.correction
        np.exp(outcome, out=outcome)
        outcome *= expected
        if self.offset is not None:
            expected, outcome = expected + self.offset, outcome + self.offset
        yield Block(0, expected, outcome)
