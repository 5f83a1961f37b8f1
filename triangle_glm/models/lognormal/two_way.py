"""The sum over all pairs of cells by matrix products, where the design is origin plus age.

Let the design row of cell ``(i, j)`` be ``r[i] + c[j]``. The covariance of its linear predictor with
that of ``(k, l)`` is then ``A[i, k] + D[j, l] + B[i, l] + B[k, j]``, where ``A = r V r'``,
``D = c V c'`` and ``B = r V c'``. Write ``a, d, b`` for ``expm1`` of those, and ``b'`` for ``b`` at
``[k, j]``. The exponential of the covariance, less one, is the sum of

    a + d + a d,    (1 + a) (1 + d) (b + b'),    (1 + a + d) b b',    a d b b'.

Weighted by ``M[i, j] M[k, l]`` and summed over all four indices, each term of the first three leaves
some two indices unlinked, and so is a few matrix products. The last links them all, but is of the
fourth order in covariances that, between different origins and ages, shrink with the triangle's
size. It is left out if a bound shows it to be negligible: as ``|b b'| <= (b**2 + b'**2) / 2``, its
sum is at most that of ``|M| |M| |a| |d| b**2``, which is matrix products again.

The estimators' other functions of the covariance are short sums of exponentials, by Gauss's rules.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.reserves.basis import FutureCells

# With fewer cells than this, the plain sum takes some hundredths of a second.
FEWEST_CELLS = 2000
# The most that may be left out, as a share of the sum.
TOLERANCE = 1e-10


class Exponential(NamedTuple):
    """The real part of ``weight * expm1(rate * x[k]' V x[l] + offset[k] + offset[l])``."""

    weight: complex
    rate: complex
    offset: Any


@dataclass(frozen=True, eq=False)
class TwoWay:
    """A function of pairs of cells that is a sum of ``terms()``, or has none if that is empty."""

    cells: FutureCells
    matrix: Matrix
    covariance: FloatArray
    terms: Callable[[], list[Exponential]]

    def total(self, chosen: IntArray, values: FloatArray) -> float | None:
        """Return the sum of ``values[k] values[l]`` times the function; None if it is not assured."""
        if len(chosen) < FEWEST_CELLS:
            return None
        origin, dev = (
            np.unique(along[chosen], return_inverse=True)[1]
            for along in (self.cells.origin, self.cells.dev)
        )
        shape = origin.max() + 1, dev.max() + 1
        # The tables of origins by origins and of ages by ages must be far smaller than the pairs.
        if 8 * max(shape) > len(chosen):
            return None
        parts = _split(self.matrix[chosen], origin, dev, np.abs(values))
        if parts is None or not (terms := self.terms()):
            return None
        rows, columns = parts
        leading = rows @ self.covariance
        blocks = leading @ rows.T, columns @ self.covariance @ columns.T, leading @ columns.T
        apart = together = doubt = 0.0
        for weight, rate, offset in terms:
            excess = values * np.expm1(offset[chosen])
            table = np.zeros(shape, np.result_type(excess, rate))
            table[origin, dev] = values + excess
            found, bound = _contract(table, *(np.expm1(rate * block) for block in blocks))
            # What the sum would be without covariances, and what they add.
            apart += (weight * excess.sum() * (2 * values.sum() + excess.sum())).real
            together += (weight * found).real
            doubt += abs(weight) * bound
        return float(apart + together) if doubt <= TOLERANCE * abs(together) else None


def _split(
    matrix: Matrix, origin: IntArray, dev: IntArray, sizes: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return the design's parts by origin and by age, or None if it is not their sum.

    They are read from the fullest origin and age. A vector can pass from one part to the other:
    centring the ages' part takes out the error that all ages share, and keeps ``B`` and ``D`` small.
    """
    index = np.full((origin.max() + 1, dev.max() + 1), -1)
    index[origin, dev] = np.arange(len(origin))
    fullest = np.bincount(origin).argmax()
    across, down = index[fullest], index[:, np.bincount(dev).argmax()]
    if min(across.min(), down.min()) < 0:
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
    """Return the sum of the first three terms above, and the bound on the fourth."""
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
