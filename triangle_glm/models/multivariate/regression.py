"""One development step of several triangles, as a seemingly unrelated regression (Zhang 2010).

With ``x`` and ``y`` an origin's amounts in the triangles before and after the step,

    E y = A (1, x),    Cov y = Sigma * outer(sqrt(x), sqrt(x)).

``A`` has a row a triangle: an intercept, then a factor on each triangle. Only its ``free`` entries
are estimated, and the rest are zero. Dividing a triangle's equation by its ``sqrt(x)`` leaves errors
with the covariance ``Sigma``. Least squares on each equation gives a first ``Sigma``, and
generalised least squares with that gives ``A`` and its covariance. The process error takes the
``Sigma`` of the final residuals.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.patterns.links import ROUNDING

# The least eigenvalue of a correlation matrix that can still be inverted to some purpose.
_SINGULAR = 1e-9


class Step(NamedTuple):
    """``A`` and ``Sigma``, and the ``covariance`` of the ``free`` entries of ``A``, row by row."""

    coefficients: FloatArray
    sigma: FloatArray
    covariance: FloatArray
    free: BoolArray


def with_constant(amounts: FloatArray) -> FloatArray:
    """Return ``(1, x)`` for each ``x`` along the last axis."""
    return np.concatenate([np.ones((*amounts.shape[:-1], 1)), amounts], axis=-1)


def free_entries(count: int, *, general: bool = False, intercept: bool = False) -> BoolArray:
    return np.column_stack([np.full(count, intercept), np.eye(count, dtype=bool) | general])


def is_singular(gram: FloatArray) -> bool:
    sizes = np.sqrt(gram.diagonal())
    return not sizes.all() or np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0] < _SINGULAR


def inverse(gram: FloatArray) -> FloatArray:
    """Invert on the scale of correlations, since triangles differ in size by any multiple."""
    sizes = np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    return np.asarray(np.linalg.inv(gram / sizes) / sizes)


@dataclass(frozen=True, eq=False)
class Regression:
    """The form of the joint steps; ``theil`` chooses the divisor of Merz and Wüthrich (2008)."""

    free: BoolArray
    theil: bool
    iterations: int

    @property
    def width(self) -> int:
        """The coefficients in each triangle's equation."""
        return int(self.free[0].sum())

    def fit(self, before: FloatArray, after: FloatArray) -> Step | None:
        """Fit positive amounts, a row an origin; None if a matrix to be inverted is singular."""
        equation, term = np.nonzero(self.free)
        root, own = np.sqrt(before), np.eye(len(self.free))[equation]
        design, response = with_constant(before)[:, term] / root[:, equation], after / root
        gram, moments = design.T @ design, design.T @ response
        if is_singular(apart := gram * (own @ own.T)):
            return None
        divisor: FloatArray | float = len(before) - self.width
        if self.theil:
            # The trace of the product of two equations' residual projectors.
            across = inverse(apart) @ gram
            divisor = len(before) - 2 * self.width + own.T @ (across * across.T) @ own

        def solve(precision: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
            covariance = inverse(gram * (own @ precision @ own.T))
            estimates = covariance @ (moments * precision[equation]).sum(axis=1)
            residuals = response - design * estimates @ own
            residuals *= np.abs(residuals) > 1e3 * ROUNDING * np.abs(response)
            return estimates, covariance, residuals.T @ residuals / divisor

        estimates, covariance, sigma = solve(np.eye(len(self.free)))
        first, reach = estimates, np.sqrt(covariance.diagonal() * sigma.diagonal()[equation])
        for _ in range(self.iterations):
            if not np.isfinite(sigma).all() or is_singular(sigma):
                return None
            estimates, covariance, sigma = solve(inverse(sigma))
        # With fewer degrees of freedom than triangles, only the unequal weights keep Sigma from
        # being singular, and its inverse can throw the coefficients anywhere.
        if len(before) - self.width < len(self.free) and (np.abs(estimates - first) > reach).any():
            return None
        coefficients = np.zeros(self.free.shape)
        coefficients[self.free] = estimates
        return Step(coefficients, semidefinite(sigma), covariance, self.free)


def semidefinite(sigma: FloatArray) -> FloatArray:
    """Shrink covariances that were estimated entry by entry until they can all hold at once."""
    sizes = np.sqrt(np.where(sigma.diagonal() > 0, sigma.diagonal(), np.inf))
    least = min(np.linalg.eigvalsh(sigma / np.outer(sizes, sizes))[0], 0.0)
    return np.asarray((sigma - least * np.diag(sigma.diagonal())) / (1 - least))
