"""Linear algebra: roots of covariances, and least squares on a design that may be sparse.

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
from dataclasses import dataclass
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


def safe_divide(top: ArrayLike, bottom: ArrayLike, otherwise: float = 0.0) -> FloatArray:
    """Divide, giving ``otherwise`` where the divisor is zero."""
    nonzero = np.not_equal(bottom, 0)
    return np.where(nonzero, np.divide(top, np.where(nonzero, bottom, 1.0)), otherwise)


def _principal_axes(covariance: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return standard deviations, as a column, and the eigenvalues and vectors of correlations."""
    units = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))[..., None]
    values, vectors = np.linalg.eigh(safe_divide(covariance, units * units.swapaxes(-1, -2)))
    return units, values, vectors


def psd_root(covariance: FloatArray) -> FloatArray:
    """Return a square ``L`` with ``L L' = covariance``, for one matrix or a stack of them."""
    units, values, vectors = _principal_axes(covariance)
    return np.asarray(units * vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :])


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


def combined(matrix: Matrix, directions: FloatArray) -> Matrix:
    """Return ``matrix @ directions``, where each direction involves few coefficients."""
    return matrix @ (directions if isinstance(matrix, np.ndarray) else sparse(directions))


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
    if isinstance(matrix, np.ndarray):
        return (np.linalg.qr(scaled(matrix, np.sqrt(weight)))[0] ** 2).sum(axis=1)
    root, lengths = inverse_root(matrix, weight), np.zeros(len(weight))
    for block in blocks(len(weight), len(root)):
        rows = matrix[block] @ root
        lengths[block] = np.einsum("cp,cp->c", rows, rows)
    return weight * lengths


def triangular(matrix: Matrix, weight: FloatArray) -> FloatArray:
    """Return an upper triangular ``R`` with ``R'R = X'WX``, whatever the rank."""
    root = None if isinstance(matrix, np.ndarray) else _cholesky(gram(matrix, weight))
    return _by_rotations(scaled(matrix, np.sqrt(weight))) if root is None else root


def inverse_root(matrix: Matrix, weight: FloatArray) -> FloatArray:
    """Return ``L`` with ``L L' = (X'WX)^-1``."""
    return np.linalg.inv(triangular(matrix, weight))


def condensed(matrix: Matrix, weight: FloatArray, response: FloatArray) -> FloatArray:
    """Return the `triangular` of the design with the response as its last column.

    That is a regression with no more rows than columns and the sums of squares of the whole one.
    """
    root = None if isinstance(matrix, np.ndarray) else _cholesky(gram(matrix, weight))
    if root is None:
        return _by_rotations(scaled(beside([matrix, response[:, None]]), np.sqrt(weight)))
    from scipy.linalg import cho_solve

    # The residuals are formed and fitted again, since a difference of squares would cancel.
    filled, params = root + np.diag(np.diag(root) == 0), np.zeros(len(root))
    residuals = response
    for _ in range(2):
        params += cho_solve((filled, False), matrix.T @ (weight * residuals), check_finite=False)
        residuals = response - matrix @ params
    whole = np.pad(root, (0, 1))
    whole[:, -1] = np.append(root @ params, np.sqrt(weight @ residuals**2))
    return whole


def least_squares(
    matrix: Matrix, weight: FloatArray, response: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the coefficients of a regression of full rank, and ``(X'WX)^-1``."""
    count = matrix.shape[1]
    short = condensed(matrix, weight, response)[:count]
    root = np.linalg.inv(short[:, :count])
    return np.linalg.solve(short[:, :count], short[:, count]), root @ root.T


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


def _by_rotations(matrix: Matrix) -> FloatArray:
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
    return inverse @ weighted if isinstance(matrix, np.ndarray) else _Product(inverse, weighted)


@dataclass(frozen=True, eq=False)
class _Product:
    """Two matrices that are applied in turn, since their product would be large and full."""

    left: FloatArray
    right: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]

    def __matmul__(self, values: FloatArray) -> FloatArray:
        return self.left @ (self.right @ values)
