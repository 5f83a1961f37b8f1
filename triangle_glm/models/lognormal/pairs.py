"""Sums over all pairs of future cells, taken in blocks so that memory stays small."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from triangle_glm._typing import FloatArray, IntArray

# Two megabytes stay in the processor's cache through the several passes that a block needs.
_BLOCK_FLOATS = 2**18


def for_products(matrix: Any) -> Any:
    """Return a design in the form that multiplies fastest: sparse, if large and mostly zero."""
    if not isinstance(matrix, np.ndarray):
        return matrix.tocsr()
    if matrix.size < 50_000 or np.count_nonzero(matrix) > matrix.size / 16:
        return matrix
    from scipy.sparse import csr_array

    return csr_array(matrix)


def quadratic_forms(matrix: Any, covariance: FloatArray) -> FloatArray:
    """Return ``x' V x`` for each row ``x`` of a design, which may be a sparse array."""
    if isinstance(matrix, np.ndarray):
        return np.einsum("cp,cp->c", for_products(matrix) @ covariance, matrix)
    forms, height = np.zeros(matrix.shape[0]), max(_BLOCK_FLOATS // len(covariance), 1)
    for start in range(0, len(forms), height):
        rows = matrix[start : start + height]
        forms[start : start + height] = rows.multiply(rows @ covariance).sum(axis=1).ravel()
    return forms


@dataclass(frozen=True, eq=False)
class Pairs:
    """The covariance ``scale[k] * scale[l] * function(shift[k] + shift[l] + x[k]' V x[l])``.

    The function is not linear, so the sum does not collapse onto the parameters as a GLM's does.
    """

    scale: FloatArray
    matrix: FloatArray
    covariance: FloatArray
    function: Callable[[FloatArray], FloatArray] = np.expm1
    shift: FloatArray | None = None

    @cached_property
    def _own(self) -> FloatArray:
        """The function's value for each cell paired with itself."""
        own = quadratic_forms(self.matrix, self.covariance)
        return self.function(own if self.shift is None else own + 2 * self.shift)

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        # An overflow becomes a NaN error, which the reserve reports.
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(weights == 0, 0.0, weights * self.scale)
            cells = np.flatnonzero(values)
            cells = cells[np.argsort(groups[cells], kind="stable")]
            sizes = np.bincount(groups[cells], minlength=count)
            ends, sums = np.cumsum(sizes), np.zeros(count)
            if (sizes == 1).any():
                alone = cells[ends[sizes == 1] - 1]
                sums[sizes == 1] = values[alone] ** 2 * self._own[alone]
            for group in np.flatnonzero(sizes > 1):
                chosen = cells[ends[group] - sizes[group] : ends[group]]
                sums[group] = self._sum(chosen, values[chosen])
        return sums

    def _sum(self, cells: IntArray, values: FloatArray) -> float:
        """Add up the lower triangle of the pairs, a strip of columns at a time."""
        matrix = for_products(self.matrix[cells])
        shift = None if self.shift is None else self.shift[cells]
        width, total = max(_BLOCK_FLOATS // len(cells), 16), 0.0
        for start in range(0, len(cells), width):
            strip = slice(start, start + width)
            block = matrix[start:] @ (matrix[strip] @ self.covariance).T
            if shift is not None:
                block += shift[start:, None]
                block += shift[strip]
            lines = self.function(block) @ values[strip]
            total += float(2 * values[start:] @ lines - values[strip] @ lines[:width])
        return total
