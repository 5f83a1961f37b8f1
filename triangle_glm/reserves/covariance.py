"""Covariances of future cells, known only through the variances of their weighted sums.

No class here forms the cell-by-cell matrix. A model with another structure supplies its own
picklable class with the one method of `Covariance`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from triangle_glm._typing import FloatArray, IntArray


class Covariance(Protocol):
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

    jacobian: FloatArray
    covariance: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        gradients = np.zeros((count, self.jacobian.shape[1]))
        for group, cells in enumerate(members(groups, count)):
            gradients[group] = weights[cells] @ self.jacobian[cells]
        return np.maximum(((gradients @ self.covariance) * gradients).sum(axis=1), 0.0)


@dataclass(frozen=True, eq=False)
class OneParameterEach:
    """`Linear`, where each cell moves with one ``parameter`` alone, at the rate ``slope``.

    For uncorrelated parameters, ``covariance`` may be the vector of their variances.
    """

    parameter: IntArray
    slope: FloatArray
    covariance: FloatArray

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        size = len(self.covariance)
        sums = np.bincount(groups * size + self.parameter, weights * self.slope, count * size)
        gradients = sums.reshape(count, size)
        if self.covariance.ndim == 1:
            return np.asarray(gradients**2 @ self.covariance)
        return np.asarray((gradients @ self.covariance * gradients).sum(axis=1))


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
