"""Estimating how much exchangeable effects vary: by REML, or by Verrall's joint mode."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.lognormal.linear_bayes import MAX_ITERATIONS, Split

# The prior sum of squares in Verrall's program; it keeps the mode away from zero.
_PRIOR_SQUARES = 0.2
# An effect that varies this many times more than a cell's error is as good as free.
_WIDEST = 1e6
_STARTS = (1.0, 0.2, 6.0)


@dataclass(frozen=True, eq=False)
class Group:
    """Independent levels, each a vector of ``len(units)`` effects with one covariance matrix.

    Effects lie level by level in ``u``. ``units`` maps effects of like size to them, for the search.
    """

    levels: int
    units: FloatArray

    @property
    def width(self) -> int:
        return len(self.units)


def _spans(groups: Sequence[Group]) -> Iterator[slice]:
    start = 0
    for group in groups:
        yield slice(start, start := start + group.levels * group.width)


def whole_root(groups: Sequence[Group], roots: Sequence[FloatArray]) -> FloatArray:
    """Return the root of the covariance of all effects, given that of each group's levels."""
    size = sum(group.levels * group.width for group in groups)
    whole = np.zeros((size, size))
    for group, root, span in zip(groups, roots, _spans(groups), strict=True):
        whole[span, span] = np.kron(np.eye(group.levels), root)
    return whole


class _Restricted:
    """Minus twice the restricted log likelihood, with the error variance profiled out.

    For effects of covariance ``scale * L L'`` and the design ``Z`` that is left of them once the
    vague coefficients are out, it is ``log det(I + L'Z'ZL) + df log(penalised sum of squares)``
    (Patterson and Thompson 1971). The search is over the lower triangles of each group's ``L``.
    """

    def __init__(self, split: Split, groups: Sequence[Group]) -> None:
        self.groups, (self.matrix, self.response) = groups, split.remainder
        self.df = len(split.regression.response) - split.vague.shape[1]
        self.least = split.least_variance * self.df
        self.lower = [np.tril_indices(group.width) for group in groups]
        self.owner = np.repeat(np.arange(len(groups)), [len(rows) for rows, _ in self.lower])
        self.identity = np.concatenate([1.0 * (rows == columns) for rows, columns in self.lower])

    def roots(self, point: FloatArray) -> list[FloatArray]:
        roots = [np.zeros_like(group.units) for group in self.groups]
        for k, root in enumerate(roots):
            root[self.lower[k]] = point[self.owner == k]
        return [group.units @ root for group, root in zip(self.groups, roots, strict=True)]

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray, float]:
        """Return the criterion, its gradient and the error variance."""
        roots = self.roots(point)
        scaled = self.matrix @ whole_root(self.groups, roots)
        factor = np.asarray(np.linalg.qr(np.vstack([scaled.T, np.eye(len(scaled))]), mode="r"))
        white = np.linalg.solve(factor.T, np.column_stack([self.matrix, self.response]))
        squares = float(white[:, -1] @ white[:, -1]) + self.least
        score, slopes = white[:, :-1].T @ white[:, -1], []
        for k, span in enumerate(_spans(self.groups)):
            group = self.groups[k]
            columns, scores = (x[..., span].reshape(-1, group.width) for x in (white, score))
            by_covariance = columns.T @ columns - self.df / squares * scores.T @ scores
            slopes.append((2 * group.units.T @ by_covariance @ roots[k])[self.lower[k]])
        value = 2 * np.log(np.abs(np.diag(factor))).sum() + self.df * np.log(squares)
        return float(value), np.concatenate(slopes), squares / self.df

    def search(self, start: FloatArray) -> tuple[float, FloatArray, bool]:
        """Descend in ``asinh`` of the entries: linear near zero, logarithmic far from it."""
        from scipy.optimize import minimize

        def criterion(angle: FloatArray) -> tuple[float, FloatArray]:
            value, slope, _ = self.evaluate(np.sinh(angle))
            return value, slope * np.cosh(angle)

        edge = np.arcsinh(_WIDEST)
        found = minimize(
            criterion,
            np.arcsinh(start),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-edge, edge)] * len(start),
            options={"ftol": 1e-15, "gtol": 1e-7, "maxiter": 500, "maxcor": 30},
        )
        flat = (np.abs(found.jac) < 1e-3 * np.sqrt(self.df)) | (np.abs(found.x) >= edge)
        return float(found.fun), np.sinh(found.x), bool(flat.all())


def reml(split: Split, groups: Sequence[Group]) -> tuple[float, list[FloatArray]]:
    """Return the error variance and the root of each group's covariance."""
    problem = _Restricted(split, groups)
    # The likelihood of a small triangle can have two peaks, and zero is always a stationary point.
    searches = [problem.search(size * problem.identity) for size in _STARTS]
    lowest = min(value for value, _, _ in searches)
    value, point, converged = max(
        (found for found in searches if found[0] <= lowest + 1e-7), key=lambda found: found[2]
    )
    if not converged:
        warn(
            "The REML search did not converge, so the variances may not be the best. Try "
            "method='modal', or a simpler formula."
        )
    for group in range(len(groups)):
        pooled = point * (problem.owner != group)
        if problem.evaluate(pooled)[0] <= value + 1e-9:
            point = pooled
    scale = problem.evaluate(point)[2]
    return scale, [np.sqrt(scale) * root for root in problem.roots(point)]


def modal(split: Split, groups: Sequence[Group]) -> tuple[float, list[FloatArray]]:
    """Alternate between effects and variances from least squares on (Verrall 1989, 3.6 and 3.7).

    The error variance is the residual sum of squares over ``n + 2``. A group's is 0.2 plus the sum
    of squared deviations from the common mean, over ``t + 0.1`` for ``t`` single effects (the
    first, which is not in the group, included) and over ``t - p - 1`` for ``t`` curves of ``p``.
    """
    divisors = [g.levels + 1.1 if g.width == 1 else g.levels - g.width - 1 for g in groups]
    for group, divisor in zip(groups, divisors, strict=True):
        if divisor <= 0:
            raise ModelError(
                f"method='modal' needs {group.width + 2} curves of {group.width} coefficients, and "
                f"there are {group.levels}. Use method='reml'."
            )
    scale = split.least_variance
    roots: list[FloatArray] = [np.eye(group.width) for group in groups]
    for _ in range(MAX_ITERATIONS):
        spectrum = split.spectrum(whole_root(groups, roots))
        effects, before = spectrum.effects(scale), (scale, roots)
        squares = spectrum.sum_of_squares(scale)
        scale, roots = max(squares / (len(split.regression.response) + 2), split.least_variance), []
        for group, divisor, span in zip(groups, divisors, _spans(groups), strict=True):
            deviations = effects[span].reshape(-1, group.width)
            scatter = deviations.T @ deviations + _PRIOR_SQUARES * np.eye(group.width)
            roots.append(np.linalg.cholesky(scatter / divisor))
        moves = [np.abs(new - old).max() for new, old in zip(roots, before[1], strict=True)]
        if max(abs(scale / before[0] - 1), *moves) <= 1e-10:
            return scale, roots
    raise ModelError("The modal iteration did not converge. Use method='reml'.")
