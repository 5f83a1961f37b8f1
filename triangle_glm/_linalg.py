"""Linear algebra: roots of covariances, least squares, and the posterior of a normal linear model.

Roots are taken of the correlation matrix, so that the answer does not depend on the units of each
variable, and they allow a singular matrix.

A design costs in proportion to its entries that are not zero. A cell has one origin, one age and
one diagonal, so its row of the design has a few entries however many coefficients there are. Held
sparse, ``X'v`` is then the row, column and diagonal sums of ``v``, and ``X'WX`` is the table of
weights bordered by those sums. A `Matrix` is held that way unless it is small or mostly filled.
Both forms have ``shape``, ``@``, ``.T`` and indexing by rows or columns; everything else is here,
and no other module asks which form it has.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from triangle_glm._typing import BoolArray, FloatArray, IntArray

# An ndarray or a scipy csr_array, of cells by coefficients.
Matrix: TypeAlias = Any

# With fewer entries than this, or a larger share of them filled, dense products are quicker.
SMALL, FILLED = 50_000, 1 / 12
# Two megabytes stay in the processor's cache through the several passes that a block needs.
BLOCK_FLOATS = 2**18
# The normal equations lose as many digits as their condition number has. Beyond this, QR is used.
_WORST_CONDITION = 1e9
# An eigenvalue of the normal equations below this share of the largest is zero but for rounding.
_SINGULAR = 1e-14


def safe_divide(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> FloatArray:
    """Divide, giving ``otherwise`` where the divisor is zero."""
    nonzero = np.not_equal(bottom, 0)
    return np.where(nonzero, np.divide(top, np.where(nonzero, bottom, 1.0)), otherwise)


def as_floats(value: Any) -> FloatArray:
    """Return a user's numbers as a new array. Anything else gives one NaN, for the caller to refuse."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return np.array(np.nan)


def sums_before(values: FloatArray) -> FloatArray:
    """Return the sum of the entries before each, along the last axis."""
    return np.asarray(values.cumsum(axis=-1) - values)


def standardised(
    errors: FloatArray, variances: FloatArray, least: FloatArray | float = 1e-8
) -> FloatArray:
    """Divide errors by their standard deviations; NaN unless the variance is above ``least``.

    A variance that small belongs to a cell that any data would fit exactly.
    """
    return np.asarray(errors / np.sqrt(np.where(variances > least, variances, np.nan)))


def _principal_axes(covariance: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return standard deviations, as a column, and the eigenvalues and vectors of correlations."""
    units = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))[..., None]
    values, vectors = np.linalg.eigh(safe_divide(covariance, units * units.swapaxes(-1, -2)))
    return units, values, vectors


def psd_root(covariance: FloatArray) -> FloatArray:
    """Return a square ``L`` with ``L L' = covariance``, for one matrix or a stack of them.

    It is the symmetric root of the correlations, times the standard deviations. That root is unique,
    so rounding cannot rotate it and change the draws of a seed.
    """
    units, values, vectors = _principal_axes(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    return np.asarray(units * root @ vectors.swapaxes(-1, -2))


def is_covariance(matrix: FloatArray) -> bool:
    """Return whether a matrix is finite, symmetric and positive semi-definite, in any units."""
    if not (np.abs(matrix) < 1e100).all() or (np.diag(matrix) < 0).any():
        return False
    root, errors = psd_root(matrix), np.sqrt(np.diag(matrix))
    return bool((np.abs(root @ root.T - matrix) <= 1e-8 * np.outer(errors, errors)).all())


def whitening(covariance: FloatArray, tolerance: float = 1e-11) -> FloatArray:
    """Return ``W`` with ``W' covariance W = I``, so that ``W W'`` is a generalised inverse.

    It has a column for each eigenvalue of the correlations that is above the tolerance.
    """
    units, values, vectors = _principal_axes(covariance)
    kept = values > tolerance
    return safe_divide(vectors[:, kept] / np.sqrt(values[kept]), units)


def sparse(*parts: Any, **options: Any) -> Matrix:
    from scipy.sparse import csr_array

    return csr_array(*parts, **options)


def dense(matrix: Matrix) -> FloatArray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def compact(matrix: Matrix) -> Matrix:
    """Return a matrix in the form that multiplies fastest."""
    size, is_dense = matrix.shape[0] * matrix.shape[1], isinstance(matrix, np.ndarray)
    if size < SMALL or (np.count_nonzero(matrix) if is_dense else matrix.nnz) > FILLED * size:
        return dense(matrix)
    return sparse(matrix)


def indicators(codes: IntArray, count: int) -> Matrix:
    """Return a column for each of ``count`` levels, with a one where a cell has that level."""
    if len(codes) * count < SMALL:
        return np.eye(count)[codes]
    return sparse((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), count))


def beside(parts: Sequence[Matrix]) -> Matrix:
    """Join matrices with the same rows."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.hstack(parts)
    from scipy.sparse import hstack

    return sparse(hstack([sparse(part) for part in parts], format="csr"))


def scaled(matrix: Matrix, factors: FloatArray | BoolArray) -> Matrix:
    """Multiply each row by its factor."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def spread_out(matrix: Matrix, rows: BoolArray) -> Matrix:
    """Put the rows of a matrix where a mask is true, and zeros elsewhere."""
    if isinstance(matrix, np.ndarray):
        whole = np.zeros((len(rows), matrix.shape[1]))
        whole[rows] = matrix
        return whole
    ends = matrix.indptr[np.append(0, np.cumsum(rows))]
    return sparse((matrix.data, matrix.indices, ends), (len(rows), matrix.shape[1]))


def largest(matrix: Matrix, axis: int) -> FloatArray:
    """Return the largest size in each column (axis 0) or row (axis 1); NaN if there is one."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=axis, initial=0.0)
    entries, sizes = matrix.tocoo(), np.zeros(matrix.shape[1 - axis])
    with np.errstate(invalid="ignore"):
        np.maximum.at(sizes, entries.row if axis else entries.col, np.abs(entries.data))
    return sizes


def clear_undefined(matrix: Matrix) -> None:
    """Set to zero, in place, the entries that are not finite."""
    values = matrix if isinstance(matrix, np.ndarray) else matrix.data
    values[~np.isfinite(values)] = 0.0


def blocks(count: int, floats_each: int) -> Iterator[slice]:
    """Cut ``count`` rows or columns into runs that can be held dense."""
    step = max(BLOCK_FLOATS // max(floats_each, 1), 16)
    return (slice(start, start + step) for start in range(0, count, step))


def gram(matrix: Matrix, weight: FloatArray | None = None) -> FloatArray:
    """Return ``X'WX``, or a stack of them for a stack of weights."""
    if weight is None:
        return dense(matrix.T @ matrix)
    if isinstance(matrix, np.ndarray):
        return (matrix.T * weight[..., None, :]) @ matrix
    if weight.ndim > 1:
        return np.array([gram(matrix, each) for each in weight])
    return dense(matrix.T @ scaled(matrix, weight))


def group_sums(matrix: Matrix, weight: FloatArray, groups: IntArray, count: int) -> Matrix:
    """Return the weighted sum of the rows in each of ``count`` groups."""
    if count * len(groups) < SMALL and isinstance(matrix, np.ndarray):
        return np.where(groups == np.arange(count)[:, None], weight, 0.0) @ matrix
    return sparse((weight, (groups, np.arange(len(groups)))), (count, len(groups))) @ matrix


def quadratic_forms(matrix: Matrix, covariance: FloatArray) -> FloatArray:
    """Return ``x' V x`` for each row ``x``."""
    if isinstance(matrix, np.ndarray):
        return np.einsum("cp,cp->c", compact(matrix) @ covariance, matrix)
    forms = np.zeros(matrix.shape[0])
    for block in blocks(len(forms), len(covariance)):
        rows = matrix[block]
        height = rows.shape[0]
        owner = np.repeat(np.arange(height), np.diff(rows.indptr))
        products = rows.data * (rows @ covariance)[owner, rows.indices]
        forms[block] = np.bincount(owner, products, height)
    return forms


def leverages(matrix: Matrix, weight: FloatArray) -> FloatArray:
    """Return the diagonal of the hat matrix of a weighted regression of full rank."""
    root, lengths = inverse_root(matrix, weight), np.zeros(len(weight))
    for block in blocks(len(weight), len(root)):
        rows = matrix[block] @ root
        lengths[block] = np.einsum("cp,cp->c", rows, rows)
    return weight * lengths


def triangular(matrix: Matrix, weight: FloatArray) -> FloatArray:
    """Return an upper triangular ``R`` with ``R'R = X'WX``, whatever the rank."""
    root = None if isinstance(matrix, np.ndarray) else _cholesky(gram(matrix, weight))
    return _qr_by_blocks(scaled(matrix, np.sqrt(weight))) if root is None else root


def inverse_root(matrix: Matrix, weight: FloatArray) -> FloatArray:
    """Return ``L`` with ``L L' = (X'WX)^-1``."""
    return np.linalg.inv(triangular(matrix, weight))


def condensed(matrix: Matrix, weight: FloatArray, response: FloatArray) -> FloatArray:
    """Return a short unweighted regression that has the cross-products of a tall weighted one.

    The response is its last column, and it has no more rows than columns. The design may have any
    rank. With ``X'WX = S'S`` and least squares estimates ``b``, the rows are ``[S, S b]`` and
    ``[0, sqrt(residual sum of squares)]``.
    """
    if not isinstance(matrix, np.ndarray):
        normal = gram(matrix, weight)
        used = np.flatnonzero(normal.diagonal())
        units, values, vectors = _principal_axes(normal[np.ix_(used, used)])
        kept = values > _SINGULAR * values.max(initial=0)
        if kept.any() and values[kept][0] * _WORST_CONDITION > values[-1]:
            axes, roots = vectors[:, kept], np.sqrt(values[kept])
            params = _refined(matrix[:, used], weight, response, axes / roots / units)
            short = np.zeros((len(roots) + 1, len(normal) + 1))
            short[:-1, used] = (units * axes * roots).T
            short[:, -1] = short[:, used] @ params
            # The residuals come from the cells themselves, since a difference of squares would cancel.
            short[-1, -1] = np.sqrt(weight @ (response - matrix[:, used] @ params) ** 2)
            return short
    return _qr_by_blocks(scaled(beside([matrix, response[:, None]]), np.sqrt(weight)))


def least_squares(
    matrix: Matrix, weight: FloatArray, response: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the coefficients of a regression of full rank, and ``(X'WX)^-1``."""
    root = inverse_root(matrix, weight)
    return _refined(matrix, weight, response, root), root @ root.T


def _refined(
    matrix: Matrix, weight: FloatArray, response: FloatArray, root: FloatArray
) -> FloatArray:
    """Solve the normal equations, whose inverse is ``root @ root.T``, by iterative refinement."""
    params = np.zeros(len(root))
    for _ in range(3):
        params += root @ (root.T @ (matrix.T @ (weight * (response - matrix @ params))))
    return params


class MixedRegression:
    """A normal linear model in which some coefficients have a flat prior, and others a normal one.

    The model is ``y = X b + e`` with ``b = centre + F f + R u``. The errors ``e`` are independent with
    one variance, ``f`` has a flat prior, and ``u`` is normal with mean zero.

    One QR factor of ``[X F, X R, y - X centre]`` serves for every variance of ``e`` and ``u``. Its
    first rows give ``f`` from ``u``. The others are a short regression on ``u`` alone, whose
    likelihood is the restricted (REML) one. `NormalPosterior` conditions on it.

    Parameters
    ----------
    matrix, response : Matrix, ndarray
        ``X`` and ``y``, or their `condensed` form.
    nobs : int
        The number of observations before any condensing.
    centre, flat, random : ndarray, Matrix, Matrix
        ``centre``, ``F`` and ``R``. ``X F`` must have full rank.

    Attributes
    ----------
    df : int
        The observations less the flat coefficients.
    design, response : ndarray
        The short regression on ``u``.
    base, slope, flat_root : ndarray
        Given ``u``, ``b`` has the mean ``base + slope @ u``, and the covariance
        ``flat_root @ flat_root.T`` times the variance of ``e``.
    log_pivots : float
        ``log|F'X'X F| / 2``.
    """

    def __init__(
        self,
        matrix: Matrix,
        response: FloatArray,
        nobs: int,
        centre: FloatArray,
        flat: Matrix,
        random: Matrix,
    ) -> None:
        size, columns = flat.shape[1], dense(matrix @ random)
        whole = np.column_stack([dense(matrix @ flat), columns, response - matrix @ centre])
        factor = np.asarray(np.linalg.qr(whole, mode="r"))
        self.nobs, self.df = nobs, nobs - size
        self.design, self.response = factor[size:, size:-1], factor[size:, -1]
        # A column that the flat coefficients absorb is zero but for rounding.
        absorbed = np.linalg.norm(self.design, axis=0) <= 1e-10 * np.linalg.norm(columns, axis=0)
        self.design[:, absorbed] = 0.0
        self.flat_root = flat @ triangular_inverse(factor[:size, :size])
        solved = self.flat_root @ factor[:size, size:]
        self.base, self.slope = centre + solved[:, -1], dense(random) - solved[:, :-1]
        self.log_pivots = float(np.log(np.abs(factor.diagonal()[:size])).sum())


class NormalPosterior:
    """The posterior of a `MixedRegression` with ``Var(e) = scale`` and ``Var(u) = root @ root.T``.

    Write ``u = root @ z``. The prior of ``z`` is a row of the identity below the data, and one more
    QR factor gives its posterior. No variance is inverted, so one may be zero or very large.
    Everything else is computed when it is first used.
    """

    def __init__(self, regression: MixedRegression, scale: float, root: Matrix) -> None:
        self.regression, self.scale, self._root = regression, scale, root
        data = np.column_stack([regression.design @ root, regression.response]) / np.sqrt(scale)
        prior = np.diag(np.append(np.ones(root.shape[1]), 0.0))
        self._factor = np.asarray(np.linalg.qr(np.vstack([data, prior]), mode="r"))

    @cached_property
    def _spread(self) -> FloatArray:
        """A root of the posterior covariance of ``u``."""
        return self._root @ triangular_inverse(self._factor[:-1, :-1])

    @cached_property
    def effects(self) -> FloatArray:
        """The posterior mean of ``u``."""
        return self._spread @ self._factor[:-1, -1]

    @cached_property
    def mean(self) -> FloatArray:
        """The posterior mean of ``b``."""
        return self.regression.base + self.regression.slope @ self.effects

    @cached_property
    def loading(self) -> FloatArray:
        """A root of the posterior covariance of ``b``."""
        flat = np.sqrt(self.scale) * self.regression.flat_root
        return np.hstack([flat, self.regression.slope @ self._spread])

    @property
    def sum_of_squares(self) -> float:
        """The sum of squared residuals at the posterior mean."""
        return float(
            ((self.regression.response - self.regression.design @ self.effects) ** 2).sum()
        )

    @cached_property
    def llf(self) -> float:
        """The diffuse log-likelihood (Durbin and Koopman 2012, 7.2.2).

        With ``V`` the covariance of ``y`` given ``f``, and ``r`` the residuals, that is
        ``-(n log(2 pi) + log|V| + log|F'X' inv(V) X F| + r' inv(V) r) / 2``.
        """
        regression, pivots = self.regression, np.abs(self._factor.diagonal())
        constant = regression.nobs * np.log(2 * np.pi) + regression.df * np.log(self.scale)
        determinants = regression.log_pivots + np.log(pivots[:-1]).sum()
        return float(-(constant + pivots[-1] ** 2) / 2 - determinants)


def triangular_inverse(upper: FloatArray) -> FloatArray:
    """Invert an upper triangular matrix, which may be empty."""
    from scipy.linalg.lapack import dtrtri

    return dtrtri(upper)[0] if len(upper) else upper


def _cholesky(normal: FloatArray) -> FloatArray | None:
    """Return the factor, with zeros for empty columns, or None if it would not be accurate."""
    from scipy.linalg.lapack import dpocon, dpotrf

    lengths = np.sqrt(np.diag(normal))
    units = np.where(lengths > 0, lengths, 1.0)
    normal = normal / np.outer(units, units) + np.diag(lengths == 0)
    root, failed = dpotrf(normal)
    if failed or not dpocon(root, np.abs(normal).sum(axis=0).max())[0] > 1 / _WORST_CONDITION:
        return None
    return np.asarray(root * lengths)


def _qr_by_blocks(matrix: Matrix) -> FloatArray:
    """Return the R of a QR decomposition, taking in a block of rows at a time."""
    width = matrix.shape[1]
    root, height = np.zeros((0, width)), max(8 * width, BLOCK_FLOATS // max(width, 1))
    for start in range(0, matrix.shape[0], height):
        stack = np.vstack([root, dense(matrix[start : start + height])])
        root = np.asarray(np.linalg.qr(stack, mode="r"))
    return root


def projection(matrix: Matrix, inverse: FloatArray, weight: FloatArray) -> Matrix:
    """Return ``inverse @ X'W``, which takes values by cell to coefficients by ``@``."""
    weighted = scaled(matrix, weight).T
    if isinstance(matrix, np.ndarray):
        return inverse @ weighted
    from scipy.sparse.linalg import aslinearoperator

    # The two are applied in turn, since their product would be large and full.
    return aslinearoperator(inverse) @ aslinearoperator(weighted)
