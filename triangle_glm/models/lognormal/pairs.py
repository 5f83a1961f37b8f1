"""Sums over all pairs of future cells, taken in blocks so that memory stays small."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.lognormal.two_way import TwoWay


@dataclass(frozen=True, eq=False)
class Pairs:
    """The covariance ``scale[k] * scale[l] * function(shift[k] + shift[l] + x[k]' V x[l])``.

    The function is not linear, so the sum does not collapse onto the parameters as a GLM's does.
    ``two_way`` is the same function in a form whose large sums are quick, where the design allows.
    """

    scale: FloatArray
    matrix: Matrix
    covariance: FloatArray
    function: Callable[[FloatArray], FloatArray] = np.expm1
    shift: FloatArray | None = None
    two_way: TwoWay | None = None

    @cached_property
    def _own(self) -> FloatArray:
        """The function's value for each cell paired with itself."""
        own = _linalg.quadratic_forms(self.matrix, self.covariance)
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
                quick = None if self.two_way is None else self.two_way.total(chosen, values[chosen])
                sums[group] = self._sum(chosen, values[chosen]) if quick is None else quick
        return sums

    def _sum(self, cells: IntArray, values: FloatArray) -> float:
        """Add up the lower triangle of the pairs, a strip of columns at a time."""
        matrix = _linalg.compact(self.matrix[cells])
        shift = None if self.shift is None else self.shift[cells]
        width, total = max(_linalg.BLOCK_FLOATS // len(cells), 16), 0.0
        for start in range(0, len(cells), width):
            strip = slice(start, start + width)
            block = matrix[start:] @ (matrix[strip] @ self.covariance).T
            if shift is not None:
                block += shift[start:, None]
                block += shift[strip]
            lines = self.function(block) @ values[strip]
            total += float(2 * values[start:] @ lines - values[strip] @ lines[:width])
        return total
