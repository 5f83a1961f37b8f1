"""What a log-linear model says of the future cells, before zeros and exposure are allowed for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from triangle_glm._linalg import Matrix, quadratic_forms
from triangle_glm._typing import FloatArray
from triangle_glm.models.lognormal.pairs import Pairs
from triangle_glm.models.lognormal.two_way import Exponential, TwoWay
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.uncertainty import Covariance


@dataclass(frozen=True, eq=False)
class Moments:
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
    """

    matrix: Matrix
    params: FloatArray
    covariance: FloatArray
    noise: FloatArray | float
    cells: FutureCells | None = field(default=None, kw_only=True)

    @cached_property
    def predictor(self) -> FloatArray:
        return self.matrix @ self.params

    @cached_property
    def spread(self) -> FloatArray:
        """The variance of each cell's linear predictor."""
        return np.maximum(quadratic_forms(self.matrix, self.covariance), 0.0)

    @cached_property
    def mean(self) -> FloatArray:
        """The predictive mean, ``exp(x'b + (x'Vx + noise) / 2)``."""
        with np.errstate(over="ignore"):
            return np.exp(self.predictor + (self.spread + self.noise) / 2)

    def moments(self) -> Moments:
        """Return the predictive moments (Verrall 1989, 3.3; Christofides 1997, F).

        The estimation covariance is ``m[k] m[l] (exp(x[k]' V x[l]) - 1)`` and the process variance
        is ``m**2 exp(x'Vx) (exp(noise) - 1)``, where ``m`` is the predictive mean.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            process = self.mean**2 * np.exp(self.spread) * np.expm1(self.noise)
        pairs = Pairs(self.mean, self.matrix, self.covariance, two_way=self.two_way(_plain_terms))
        return Moments(self.mean, process, pairs, True)

    def two_way(self, terms: Callable[[Gaussian], list[Exponential]]) -> TwoWay | None:
        """Return the quick form of a function of pairs of these cells, if their places are known."""
        if self.cells is None:
            return None
        return TwoWay(self.cells, self.matrix, self.covariance, partial(terms, self))


def _plain_terms(fit: Gaussian) -> list[Exponential]:
    return [Exponential(1.0, 1.0, np.zeros(len(fit.predictor)))]


def square_root(covariance: FloatArray) -> FloatArray:
    """Return ``L`` with ``L L' = covariance``, which may be singular or badly scaled."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    units = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    # The symmetric root is unique, so rounding cannot turn it and change the draws of a seed.
    return errors[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
