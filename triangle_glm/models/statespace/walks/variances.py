"""Maximum likelihood estimates of the variances that the user has not given.

The diffuse likelihood is the restricted (REML) likelihood of the short regression, whose response
has covariance ``V = sum(variance[k] * K[k])``. That form has exact derivatives, and costs a small
part of a pass of the filter.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.optimize import brentq, nnls

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, listing
from triangle_glm.models.statespace.walks.regression import OBSERVATION, Regression

GIVEN, ESTIMATED, AT_ZERO, IDLE = "given", "estimated", "at zero", "no steps"
HELD = "held at zero"
LEAST_VARIANCE, MOST_VARIANCE = 1e-12, 1e12
MAX_ITERATIONS = 200
# An estimated observation variance stays above this share of the logs' whole variance.
_LEAST_SHARE = 1e-8
# Small triangles often have two maxima. Past this many rows one start is enough, and all we afford.
_SEVERAL_STARTS = 400


@dataclass(frozen=True, eq=False)
class Estimates:
    """Variances, how each came about, and their covariance: zero unless both are `ESTIMATED`."""

    values: dict[str, float]
    status: dict[str, str]
    covariance: FloatArray

    @property
    def given(self) -> dict[str, float]:
        """The variances that were not searched for."""
        searched = (ESTIMATED, AT_ZERO)
        return {name: x for name, x in self.values.items() if self.status[name] not in searched}


class RestrictedLikelihood:
    """Minus the log-likelihood of the free variances, up to a constant."""

    def __init__(self, regression: Regression, given: Mapping[str, float], free: list[str]) -> None:
        held = [{"prior": 1.0, **given}.get(name, 0.0) for name in regression.sources]
        matrix, self.response = regression.remainder, regression.residuals
        size = len(self.response)
        self.diagonal = np.full(size, given.get(OBSERVATION, 0.0))
        if any(held):
            # On these axes a nearly vague prior is a large diagonal entry, which costs no digits.
            axes, values, _ = np.linalg.svd((matrix * np.sqrt(held))[:, np.flatnonzero(held)])
            matrix, self.response = axes.T @ matrix, axes.T @ self.response
            self.diagonal[: len(values)] += values**2
        self.noise: BoolArray = np.array([name == OBSERVATION for name in free])
        parts = (matrix[:, regression.sources == name] for name in free)
        self.kernels = np.array([part @ part.T for part in parts])
        self.kernels[self.noise] = np.eye(size)
        # The residual directions outside the short regression hold zeros, of variance "observation".
        self.outside = (regression.df - size) * self.noise
        self.df = regression.df

    def _factor(self, point: FloatArray) -> FloatArray:
        covariance = np.tensordot(point, self.kernels, 1) + np.diag(self.diagonal)
        return np.linalg.cholesky(covariance)

    def value(self, point: FloatArray) -> float:
        try:
            factor = self._factor(point)
        except np.linalg.LinAlgError:
            return np.inf
        white = linalg.solve_triangular(factor, self.response, lower=True, check_finite=False)
        rest = self.outside @ np.log(np.where(self.noise, point, 1.0))
        return float(np.log(np.diag(factor)).sum() + (white @ white + rest) / 2)

    def slopes(self, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the gradient, and the expected and observed information.

        With ``a = inv(V) y`` they are ``(tr(inv(V) K) - a'K a) / 2``, ``tr(inv(V) K inv(V) L) / 2``,
        and ``a'K inv(V) L a`` less the expected information (Harville 1977, section 5).
        """
        root = linalg.lapack.dtrtri(self._factor(point), lower=True)[0]
        inverse = root.T @ root
        products = np.array(
            [
                inverse if own else inverse @ k
                for own, k in zip(self.noise, self.kernels, strict=True)
            ]
        )
        weights = inverse @ self.response
        moved, units = self.kernels @ weights, np.where(self.noise, point, 1.0)
        gradient = (np.einsum("kii->k", products) - moved @ weights + self.outside / units) / 2
        traces = np.tensordot(products, products, ([1, 2], [2, 1]))
        expected = (traces + np.diag(self.outside / units**2)) / 2
        return gradient, expected, moved @ inverse @ moved.T - expected

    @property
    def whole(self) -> float:
        """The mean square of the logs about their diffuse part."""
        return max(float(self.response @ self.response) / self.df, LEAST_VARIANCE)

    @property
    def alone(self) -> FloatArray:
        """The size at which each variance would account for all of that by itself."""
        return np.asarray(self.whole * self.df / (np.einsum("kii->k", self.kernels) + self.outside))

    @property
    def lower(self) -> FloatArray:
        """The least that each variance may be."""
        return self.noise * max(_LEAST_SHARE * self.whole, LEAST_VARIANCE)

    def starts(self) -> Iterator[FloatArray]:
        """Share the logs' variance out evenly, and then mostly to each source in turn."""
        count, alone = len(self.kernels), self.alone
        yield alone / count
        if len(self.response) <= _SEVERAL_STARTS:
            yield from alone * np.where(np.eye(count), 1.0, 1e-3)


def estimate(regression: Regression, names: Sequence[str], given: Mapping[str, float]) -> Estimates:
    """Return all the variances in ``names``: those given, and the rest by maximum likelihood."""
    values = {name: given.get(name, 0.0) for name in names}
    status = {name: GIVEN if name in given else IDLE for name in names}
    covariance = np.zeros((len(names), len(names)))
    free = [name for name in names if name not in given and regression.needs(name)]
    if not free:
        return Estimates(values, status, covariance)
    _check_informed(regression, free)
    likelihood = RestrictedLikelihood(regression, given, free)
    _check_distinct(likelihood, regression, free)
    lower = likelihood.lower
    climbs = (_climb(likelihood, np.maximum(start, lower), lower) for start in likelihood.starts())
    summits = [point for point in climbs if point is not None]
    if not summits:
        raise ModelError(
            f"The search for the variances of {listing(free)} did not converge. {_advice(free)}"
        )
    # Ties go to the first start, so that rounding does not choose between equal maxima.
    heights = np.array([likelihood.value(point) for point in summits])
    best = summits[int(np.argmax(heights <= heights.min() + 1e-7))]
    inside = best > lower
    values |= dict(zip(free, best.tolist(), strict=True))
    status |= {name: ESTIMATED if ok else AT_ZERO for name, ok in zip(free, inside, strict=True)}
    if inside.any():
        _, expected, observed = likelihood.slopes(best)
        units, factor = _curvature(inside, observed, expected)
        root = np.linalg.inv(factor) / units
        places = np.flatnonzero([status[name] == ESTIMATED for name in names])
        covariance[np.ix_(places, places)] = root.T @ root
    return Estimates(values, status, covariance)


def profile_limits(regression: Regression, fitted: Estimates, deviations: float) -> FloatArray:
    """Return each variance's limits, where its profile log-likelihood falls by ``deviations**2 / 2``.

    Unlike an estimate plus or minus its error, these are never negative, and exist at zero too.
    """
    names, given = list(fitted.values), fitted.given
    floor = regression.posterior(fitted.values).llf - deviations**2 / 2

    def height(log_value: float, name: str) -> float:
        best = estimate(regression, names, given | {name: np.exp(log_value)})
        return regression.posterior(best.values).llf - floor

    def limit(name: str, bound: float) -> float:
        inside, bound = np.log(max(fitted.values[name], LEAST_VARIANCE)), np.log(bound)
        while inside != bound:
            outside = float(np.clip(bound, inside - 2, inside + 2))
            if height(outside, name) < 0:
                return float(np.exp(brentq(height, inside, outside, (name,), xtol=1e-6)))
            inside = outside
        return 0.0 if bound < 0 else np.inf

    def limits(name: str) -> list[float]:
        if name in given:
            return [given[name]] * 2
        return [limit(name, LEAST_VARIANCE), limit(name, MOST_VARIANCE)]

    return np.array([limits(name) for name in names])


def _climb(
    likelihood: RestrictedLikelihood, point: FloatArray, lower: FloatArray
) -> FloatArray | None:
    """Take scoring steps, then Newton steps near the top, each kept within the bounds."""
    value, gain = likelihood.value(point), np.inf
    if not np.isfinite(value):
        return None
    for _ in range(MAX_ITERATIONS):
        gradient, expected, observed = likelihood.slopes(point)
        moving = (point > lower) | (gradient < 0)
        if not moving.any():
            return point
        units, factor = _curvature(moving, observed if gain < 0.5 else expected, expected)
        room = (point - lower)[moving] * units
        aim = factor.T @ room - np.linalg.solve(factor, gradient[moving] / units)
        target = lower.copy()
        target[moving] += nnls(factor.T, aim)[0] / units
        before, gain = gain, float(gradient @ (point - target))
        if gain < 1e-17 or before <= gain < 1e-7:
            return target
        for share in 0.5 ** np.arange(40):
            trial = (1 - share) * point + share * target
            # The last steps gain less than the rounding of the likelihood.
            if (reached := likelihood.value(trial)) <= value + 1e-7 * (gain < 1e-7):
                break
        else:
            return point if gain < 1e-5 else None
        point, value = np.maximum(trial, lower), reached
    return None


def _curvature(
    chosen: BoolArray, preferred: FloatArray, expected: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return units and the Cholesky factor, in those units, of a positive definite information."""
    pair = np.ix_(chosen, chosen)
    units = np.sqrt(np.diag(expected[pair]))
    matrix = preferred[pair] / np.outer(units, units)
    if np.linalg.eigvalsh(matrix)[0] < 1e-9:
        matrix = expected[pair] / np.outer(units, units) + 1e-9 * np.eye(len(units))
    return units, np.linalg.cholesky(matrix)


def _check_informed(regression: Regression, free: list[str]) -> None:
    def informed(name: str) -> bool:
        if name == OBSERVATION:
            return regression.df > 0
        return bool(regression.remainder[:, regression.sources == name].any())

    if blind := [name for name in free if not informed(name)]:
        raise ModelError(
            f"The {regression.nobs} cell(s) in the fit say nothing about the variance of "
            f"{listing(blind)}: they are all used up in estimating the origins and ages. "
            f"{_advice(blind)}"
        )


def _check_distinct(
    likelihood: RestrictedLikelihood, regression: Regression, free: list[str]
) -> None:
    flat = likelihood.kernels.reshape(len(free), -1)
    gram = flat @ flat.T + np.diag(likelihood.outside)
    lengths = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if values[0] < 1e-10:
        mixed = np.array(free)[np.abs(vectors[:, values < 1e-10]).max(axis=1) > 1e-4].tolist()
        raise ModelError(
            f"The {regression.nobs} cells in the fit cannot tell the variances of {listing(mixed)} "
            f"apart. {_advice(mixed)}"
        )


def _advice(names: list[str]) -> str:
    example = 0.1 if names[-1] == OBSERVATION else 0.01
    return (
        "Use a simpler model, such as Mack; or fit this one to a larger triangle of similar business "
        f'and pass that fit\'s .params as variances=, as in variances={{"{names[-1]}": {example}}}.'
    )
