"""The random-walk models as generalised least squares, and the estimation of their variances.

The effects are ``centre + F f + sum(sqrt(variance[k]) * W[k] z[k])``, with diffuse coefficients ``f``
and standard normal steps ``z`` (Verrall 1989, 4.2.3). This is the model that statsmodels' filter runs
on, written as one regression. It serves where the filter and smoother give nothing, or are slow:

- the covariances between origins, on which the error of the total rests;
- the estimates as they stood at past diagonals, since the filter steps by origin;
- the likelihood at the hundreds of points that a search and an integration need. Once the diffuse
  coefficients are projected out, it is the restricted (REML) likelihood of a short regression, with
  exact derivatives. One value takes 0.3 ms at 120 by 120, where a pass of the filter takes 80 ms.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.lapack import dsygst
from scipy.optimize import brentq, nnls
from scipy.special import ndtr

from triangle_glm import _linalg
from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.design.matrix import null_space
from triangle_glm.errors import ModelError, listing
from triangle_glm.models.kalman.base import WeightedPoints, integrate
from triangle_glm.models.lognormal.bayes import CoefficientPrior

OBSERVATION = "observation"
# How a variance came by its value. A walk along two origins has no steps, and so needs none.
GIVEN = "given"
ESTIMATED = "estimated"
AT_ZERO = "at zero"
HELD = "held at zero"
NO_STEPS = "no steps"
LEAST_VARIANCE, MOST_VARIANCE = 1e-12, 1e12
MAX_ITERATIONS = 200
# An estimated observation variance stays above this share of the logs' whole variance.
_LEAST_SHARE = 1e-8
# Small triangles often have two maxima. Past this many rows one start is enough.
_SEVERAL_STARTS = 400
# Past this many steps the likelihood is costly, and so near to normal that few points will do.
_LARGE = 200
_ADVICE = (
    "Use a simpler model, such as Mack; or fit this one to a larger triangle of similar business "
    "and pass that fit's .params as variances=."
)


class WalkRegression(_linalg.MixedRegression):
    """The regression of some cells' logs on the effects.

    Parameters
    ----------
    matrix, response : sparse matrix, ndarray
        A row for each cell.
    fixed, walks
        As in `random_walk.EffectGroup`.
    prior : CoefficientPrior
        On the fixed coefficients.

    Attributes
    ----------
    diffuse : ndarray of bool
        The coefficients that the data alone estimate. One that nothing informs is left out.
    unknown : ndarray
        As columns, the directions of the effects that neither data nor a prior inform.
    steps, step_sources : sparse matrix, ndarray of str
        The effects of each standard normal step, and the name of its variance, or ``"prior"``.
    met : ndarray of bool
        The steps that act on a cell in the fit. The others are those of future diagonals, for example.
    sources : ndarray of str
        The ``step_sources`` of those, which are the columns of the short regression.
    """

    def __init__(
        self,
        matrix: _linalg.Matrix,
        response: FloatArray,
        fixed: _linalg.Matrix,
        walks: Mapping[str, _linalg.Matrix],
        prior: CoefficientPrior,
    ) -> None:
        roots = {
            "prior": fixed[:, np.flatnonzero(prior.informed)] @ sparse.csr_array(prior.root),
            **walks,
        }
        self.steps = sparse.hstack(list(roots.values()), format="csc")
        self.step_sources = np.repeat(list(roots), [each.shape[1] for each in roots.values()])
        self.met: BoolArray = abs(self.steps).T @ abs(matrix).sum(axis=0) > 0
        self.sources, nobs = self.step_sources[self.met], len(response)
        vague = np.flatnonzero(~prior.informed)
        kept, directions = _independent_columns(_linalg.compact(matrix @ fixed[:, vague]))
        self.diffuse: BoolArray = np.isin(np.arange(fixed.shape[1]), vague[kept])
        self.unknown = fixed[:, vague] @ directions
        if nobs > 2 * matrix.shape[1]:
            short = _linalg.condensed(_linalg.compact(matrix), np.ones(nobs), response)
            matrix, response = short[:, :-1], short[:, -1]
        random = self.steps[:, np.flatnonzero(self.met)]
        super().__init__(matrix, response, nobs, fixed @ prior.mean, fixed[:, vague[kept]], random)


def _independent_columns(matrix: _linalg.Matrix) -> tuple[BoolArray, FloatArray]:
    """Mark a full set of independent columns, and return the null space in the columns' units."""
    lengths = np.sqrt((matrix**2).sum(axis=0))
    kept = lengths > 0
    used = np.flatnonzero(kept)
    aliased = null_space(matrix[:, used])
    directions = np.zeros((len(kept), aliased.shape[1]))
    if aliased.size:
        kept[used[linalg.qr(aliased.T, mode="r", pivoting=True)[1][: aliased.shape[1]]]] = False
        directions[used] = np.linalg.qr(aliased / lengths[used, None])[0]
    return kept, np.hstack([directions, np.eye(len(kept))[:, lengths == 0]])


class WalkPosterior(_linalg.NormalPosterior):
    """The effects at given variances, as ``mean + loading @ z + ahead @ z'``.

    ``z`` and ``z'`` are standard normal. ``ahead`` is sparse, and holds the steps that no cell in the
    fit has met.
    """

    def __init__(self, regression: WalkRegression, variances: Mapping[str, float]) -> None:
        spread = np.sqrt([{"prior": 1.0, **variances}[name] for name in regression.step_sources])
        root, met = sparse.diags_array(spread, format="csc"), regression.met
        moving = root[np.flatnonzero(met)][:, np.flatnonzero(met & (spread > 0))]
        super().__init__(regression, variances[OBSERVATION], moving)
        self.unknown, self.variances = regression.unknown, variances
        self.ahead = regression.steps @ root[:, np.flatnonzero(~met)]

    def known(self, matrix: _linalg.Matrix) -> BoolArray:
        """Mark the rows of a sparse design that can be estimated."""
        return np.asarray((np.abs(matrix @ self.unknown) < 1e-7).all(axis=1))

    def moments(self, matrix: _linalg.Matrix) -> FloatArray:
        """Return the mean and the variance of each row of a design; NaN where it has no estimate."""
        variances = np.asarray(((matrix @ self.ahead) ** 2).sum(axis=1), dtype=float)
        for rows in _linalg.blocks(len(variances), self.loading.shape[1]):
            variances[rows] += ((matrix[rows] @ self.loading) ** 2).sum(axis=1)
        return np.where(self.known(matrix), [matrix @ self.mean, variances], np.nan)

    def errors(
        self, matrix: _linalg.Matrix, likelihood: RestrictedLikelihood | None, changes: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the covariance of a design's rows, and the mean squared error of their means.

        The second is averaged over some ``changes`` (rows) to the likelihood's free variances. The
        means' error ``e`` has a loading ``A[k]`` on each source of variance, as the response ``y`` has
        ``B[k]``. At present ``e`` and ``y`` are uncorrelated. So after a change ``d`` their covariance
        is ``sum(d[k] A[k] B[k]')``, and that of ``e`` has grown by ``sum(d[k] A[k] A[k]')``.
        Conditioning on ``y`` then takes one Cholesky factor, and no new solution for the effects.
        """
        regression: Any = self.regression
        slope, flat = matrix @ regression.slope, matrix @ regression.flat_root
        seen, ahead = slope @ self._spread, matrix @ self.ahead
        covariance = seen @ seen.T + self.scale * flat @ flat.T + (ahead @ ahead.T).toarray()
        if likelihood is None:
            return covariance, covariance
        gain = seen @ (likelihood.design @ self._spread).T / self.scale
        error, crossed = covariance.copy(), np.empty((len(likelihood.free), *gain.shape))
        for k, name in enumerate(likelihood.free):
            if name == OBSERVATION:
                loading, unseen, crossed[k] = gain, flat, -gain
            else:
                own = likelihood.design[:, regression.sources == name]
                loading = slope[:, regression.sources == name] - gain @ own
                later = np.flatnonzero(~regression.met & (regression.step_sources == name))
                unseen = (matrix @ regression.steps[:, later]).toarray()
                crossed[k] = loading @ own.T
            error += changes[:, k].mean() * (loading @ loading.T + unseen @ unseen.T)
        at = np.array([self.variances[name] for name in likelihood.free])
        for change in changes:
            # The response is whitened along with the covariances, as their last column.
            columns = np.vstack([np.tensordot(change, crossed, 1), likelihood.response]).T
            white = linalg.solve_triangular(
                likelihood.factor(at + change),
                columns,
                lower=True,
                overwrite_b=True,
                check_finite=False,
            )
            explained, gap = white[:, :-1], white[:, -1] @ white[:, :-1]
            error += (np.outer(gap, gap) - explained.T @ explained) / len(changes)
        return covariance, error


class VarianceEstimates(NamedTuple):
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
    """Minus the log-likelihood of the free variances, up to a constant.

    The short regression's response has the covariance ``V = sum(variance[k] * kernels[k])``, plus a
    ``diagonal`` from the variances that are given.

    Attributes
    ----------
    full_size : ndarray
        The size at which each variance would by itself account for all the scatter of the logs.
    lower : ndarray
        The least that each may be.
    """

    def __init__(
        self, regression: WalkRegression, given: Mapping[str, float], free: list[str]
    ) -> None:
        held = [{"prior": 1.0, **given}.get(name, 0.0) for name in regression.sources]
        matrix, self.response = regression.design, regression.response
        size = len(self.response)
        self.diagonal = np.full(size, given.get(OBSERVATION, 0.0))
        if any(held):
            # On these axes a nearly vague prior is a large diagonal entry, which costs no digits.
            axes, values, _ = np.linalg.svd((matrix * np.sqrt(held))[:, np.flatnonzero(held)])
            matrix, self.response = axes.T @ matrix, axes.T @ self.response
            self.diagonal[: len(values)] += values**2
        self.design, self.free = matrix, free
        self.noise: BoolArray = np.array([name == OBSERVATION for name in free])
        parts = (matrix[:, regression.sources == name] for name in free)
        self.kernels = np.array([part @ part.T for part in parts])
        self.kernels[self.noise] = np.eye(size)
        # The residual directions outside the short regression hold zeros, of variance "observation".
        self.outside = (regression.df - size) * self.noise
        mean_square = max(float(self.response @ self.response) / regression.df, LEAST_VARIANCE)
        self.full_size = (
            mean_square * regression.df / (np.einsum("kii->k", self.kernels) + self.outside)
        )
        self.lower = self.noise * max(_LEAST_SHARE * mean_square, LEAST_VARIANCE)

    def factor(self, point: FloatArray) -> FloatArray:
        """Return the lower Cholesky factor of ``V``, which is worked out in place."""
        covariance = np.tensordot(point, self.kernels, 1)
        covariance.flat[:: len(covariance) + 1] += self.diagonal
        return linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)

    def value(self, point: FloatArray) -> float:
        try:
            factor = self.factor(point)
        except np.linalg.LinAlgError:
            return np.inf
        white = linalg.solve_triangular(factor, self.response, lower=True, check_finite=False)
        rest = self.outside @ np.log(np.where(self.noise, point, 1.0))
        return float(np.log(np.diag(factor)).sum() + (white @ white + rest) / 2)

    def slopes(self, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the gradient, and the expected and observed information.

        With ``a = inv(V) y`` they are ``(tr(inv(V) K) - a'K a) / 2``, ``tr(inv(V) K inv(V) L) / 2``,
        and ``a'K inv(V) L a`` less the expected information (Harville 1977, section 5). They are
        worked out after whitening ``y`` and each kernel by the factor of ``V``, in half the time.
        """
        factor, units = self.factor(point), np.where(self.noise, point, 1.0)
        white = linalg.solve_triangular(factor, self.response, lower=True, check_finite=False)
        # Of a whitened kernel LAPACK gives the lower triangle, which is all that is needed.
        halves = np.array(
            [np.tril(dsygst(kernel.T, factor, lower=1)[0]) for kernel in self.kernels]
        )
        diagonals, flat = np.einsum("kii->ki", halves), halves.reshape(len(halves), -1)
        moved = halves @ white + white @ halves - diagonals * white
        gradient = (diagonals.sum(axis=1) - moved @ white + self.outside / units) / 2
        traces = 2 * (flat @ flat.T) - diagonals @ diagonals.T
        expected = (traces + np.diag(self.outside / units**2)) / 2
        return gradient, expected, moved @ moved.T - expected


def estimate_variances(
    regression: WalkRegression, names: Sequence[str], given: Mapping[str, float]
) -> VarianceEstimates:
    """Return all the variances in ``names``: those given, and the rest by maximum likelihood."""
    values = {name: given.get(name, 0.0) for name in names}
    status = {name: GIVEN if name in given else NO_STEPS for name in names}
    covariance, needed = np.zeros((len(names), len(names))), {OBSERVATION, *regression.step_sources}
    if not (free := [name for name in names if name not in given and name in needed]):
        return VarianceEstimates(values, status, covariance)
    likelihood = _identified_likelihood(regression, given, free)
    # The scatter of the logs is shared out evenly, and then given mostly to each source in turn.
    starts = [likelihood.full_size / len(free)]
    if len(likelihood.response) <= _SEVERAL_STARTS:
        starts += list(likelihood.full_size * np.where(np.eye(len(free)), 1.0, 1e-3))
    searches = (_newton_search(likelihood, np.maximum(start, likelihood.lower)) for start in starts)
    if not (maxima := [point for point in searches if point is not None]):
        raise ModelError(
            f"The search for the variances of {listing(free)} did not converge. {_ADVICE}"
        )
    # Ties go to the first start, so that rounding does not choose between equal maxima.
    losses = np.array([likelihood.value(point) for point in maxima])
    best = maxima[int(np.argmax(losses <= losses.min() + 1e-7))]
    inside = best > likelihood.lower
    values |= dict(zip(free, best.tolist(), strict=True))
    status |= {name: ESTIMATED if ok else AT_ZERO for name, ok in zip(free, inside, strict=True)}
    if inside.any():
        _, expected, observed = likelihood.slopes(best)
        units, factor = _curvature(inside, observed, expected)
        root = np.linalg.inv(factor) / units
        places = np.flatnonzero([status[name] == ESTIMATED for name in names])
        covariance[np.ix_(places, places)] = root.T @ root
    return VarianceEstimates(values, status, covariance)


def _identified_likelihood(
    regression: WalkRegression, given: Mapping[str, float], free: list[str]
) -> RestrictedLikelihood:
    """Return the likelihood, refusing variances that it does not depend on or cannot tell apart."""
    informed = set(regression.sources[regression.design.any(axis=0)])
    informed |= {OBSERVATION} if regression.df > 0 else set()
    if missing := [name for name in free if name not in informed]:
        raise ModelError(
            f"The {regression.nobs} cell(s) in the fit hold no information on the variance of "
            f"{listing(missing)}: they are all used up in estimating the origins and ages. "
            f"{_ADVICE}"
        )
    likelihood = RestrictedLikelihood(regression, given, free)
    flat = likelihood.kernels.reshape(len(free), -1)
    gram = flat @ flat.T + np.diag(likelihood.outside)
    lengths = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    if values[0] < 1e-10:
        mixed = np.array(free)[np.abs(vectors[:, values < 1e-10]).max(axis=1) > 1e-4].tolist()
        raise ModelError(
            f"The {regression.nobs} cells in the fit cannot tell the variances of {listing(mixed)} "
            f"apart. {_ADVICE}"
        )
    return likelihood


def _newton_search(likelihood: RestrictedLikelihood, point: FloatArray) -> FloatArray | None:
    """Take scoring steps, then Newton steps near the maximum, within the bounds; None if that fails."""
    value, gain, lower = likelihood.value(point), np.inf, likelihood.lower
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


def profile_limits(
    regression: WalkRegression, fitted: VarianceEstimates, deviations: float
) -> FloatArray:
    """Return each variance's limits, where its profile log-likelihood falls by ``deviations**2 / 2``.

    Unlike an estimate plus or minus its error, these are never negative, and exist at zero too.
    """
    names, given = list(fitted.values), fitted.given
    floor = WalkPosterior(regression, fitted.values).llf - deviations**2 / 2

    def excess(log_value: float, name: str) -> float:
        best = estimate_variances(regression, names, given | {name: np.exp(log_value)})
        return WalkPosterior(regression, best.values).llf - floor

    def limit(name: str, bound: float) -> float:
        if name in given:
            return given[name]
        inside, bound = np.log(max(fitted.values[name], LEAST_VARIANCE)), np.log(bound)
        while inside != bound:
            outside = float(np.clip(bound, inside - 2, inside + 2))
            if excess(outside, name) < 0:
                return float(np.exp(brentq(excess, inside, outside, (name,), xtol=1e-6)))
            inside = outside
        return 0.0 if bound < 0 else np.inf

    return np.array([[limit(name, LEAST_VARIANCE), limit(name, MOST_VARIANCE)] for name in names])


def plausible_variances(
    regression: WalkRegression, fitted: VarianceEstimates, prior_reach: Mapping[str, float]
) -> tuple[RestrictedLikelihood, FloatArray]:
    """Return the likelihood, and a few equally likely changes to the estimates of its variances.

    The changed variances have the moments of their posterior.

    The posterior is the restricted likelihood times a prior under which each standard deviation is
    ``reach * U**3``, with ``U`` uniform. The reach is the size at which that source alone would account
    for all the scatter of the logs, times any ``prior_reach`` of its name, or twice its estimate if
    that is more. So the prior has no units and is nearly flat in the log, yet proper. The cube was
    chosen by simulation: with a flatter prior, a walk that hardly moves gets intervals that are far
    too wide. The prior is there to add uncertainty and not to overrule the cells, so a variance whose
    posterior mean falls short of its estimate is raised to that.

    Each change costs a Cholesky factor, so there are only two for each free variance: the
    standard deviations' mean, plus and minus each axis of their covariance.
    """
    free = [name for name in fitted.values if name not in fitted.given]
    likelihood = RestrictedLikelihood(regression, fitted.given, free)
    full_size = np.sqrt(likelihood.full_size) * [prior_reach.get(name, 1.0) for name in free]
    best = np.array([fitted.values[name] for name in free])
    reach = np.maximum(full_size, 2 * np.sqrt(best))

    def log_likelihood(scores: FloatArray) -> FloatArray:
        points = np.maximum((reach * ndtr(scores) ** 3) ** 2, likelihood.lower)
        return -np.array([likelihood.value(point) for point in points])

    # On a small triangle the posterior often has a shelf towards zero, far from its mode.
    batch, first_width = (32, 1.0) if len(likelihood.response) > _LARGE else (128, 2.0)
    sample = integrate(
        log_likelihood, len(free), 0.75 * batch, batch=batch, first_width=first_width
    )
    mean, covariance = WeightedPoints(reach * ndtr(sample.points) ** 3, sample.weights).moments()
    axes = np.sqrt(len(free)) * _linalg.psd_root(covariance).T
    points = np.maximum((mean + np.vstack([axes, -axes])) ** 2, likelihood.lower)
    return likelihood, points - np.minimum(best, points.mean(axis=0))
