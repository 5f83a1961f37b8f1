"""How a credibility fit answers the checks and the influence table."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.credibility.solution import Solution
from triangle_glm.models.hooks import LEVEL, Check, Linearization, level_root, untested

_LEAST_ORIGINS = 5


class Departure(NamedTuple):
    """The larger t statistic, whether it is the trend's, and the p-value of the joint F test."""

    statistic: float
    trend: bool
    p_value: float


def departure(solution: Solution) -> Departure | None:
    """Regress experience less prior on a level and a trend, by generalised least squares.

    The scale comes from the residuals, because a variance between origins that was estimated
    around a wrong prior has swallowed that prior's error. An estimated prior fits the level by
    design, so only its trend is tested. Return None if the data cannot tell.
    """
    from scipy import stats

    experience, assumptions = solution.experience, solution.assumptions
    seen = np.flatnonzero(experience.seen)
    noise = assumptions.dispersion[seen] * experience.noise
    covariance = assumptions.covariance[np.ix_(seen, seen)] + np.diag(noise)
    prior = solution.prior[seen]
    if len(seen) < _LEAST_ORIGINS or not np.isfinite(covariance).all():
        return None
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return None
    size = np.abs(prior) if prior.all() else np.ones(len(seen))
    columns = np.column_stack([size, size * seen, experience.ratio - prior])
    upper = np.asarray(np.linalg.qr(np.linalg.solve(root, columns), mode="r"))
    df = len(seen) - 2
    if not abs(upper[2, 2]) > 1e-9 * np.abs(upper).max():
        return None
    scores = np.sign(upper.diagonal()[:2]) * upper[:2, 2] / abs(upper[2, 2]) * np.sqrt(df)
    tested = scores[1:] if assumptions.estimated else scores
    trend = assumptions.estimated or abs(scores[1]) > abs(scores[0])
    p_value = stats.f.sf(np.mean(tested**2), len(tested), df)
    return Departure(float(scores[int(trend)]), bool(trend), float(p_value))


def check_prior(solution: Solution) -> Check:
    if (found := departure(solution)) is None:
        return untested("too few origins vary around the prior")
    verdict = "No sign that the origins' experience departs from the prior."
    if found.p_value <= LEVEL:
        ways = ("falls against", "rises against") if found.trend else ("lies below", "lies above")
        verdict = f"The origins' experience {ways[found.statistic > 0]} the prior."
    return Check(found.statistic, found.p_value, verdict)


def against_prior(solution: Solution) -> dict[str, np.ndarray]:
    """Compare each origin's credibility factor, taken alone, with 0 and 1 (Neuhaus 2014, 11.6).

    The level's squared error is ``z**2 noise + (1 - z)**2 variance``, a parabola in ``z`` whose
    least is at the optimal factor. So it is over the prior's just when ``z`` is over twice that.
    """
    experience = solution.experience
    forecast = replace(solution.linear, assumptions=solution.assumptions)
    z, variance = solution.credibility.diagonal(), solution.assumptions.covariance.diagonal()
    noise = np.zeros(len(z))
    noise[experience.seen] = solution.assumptions.dispersion[experience.seen] * experience.noise
    optimal = variance / np.where(experience.seen & (variance != 0), variance + noise, np.inf)

    def error(factor: FloatArray | float) -> FloatArray:
        return np.sqrt(
            np.maximum(factor**2 * noise + (1 - factor) ** 2 * variance - forecast.floor, 0)
        )

    return {
        "credibility": z,
        "optimal": optimal,
        "se": error(z),
        "prior_se": error(0.0),
        "chain_ladder_se": np.where(experience.seen, error(1.0), np.inf),
        "worse_than_prior": z * (z - 2 * optimal) > 0,
    }


def _residuals(solution: Solution) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return each cell's volume, its residual, and the variance of its noise."""
    triangle = solution.triangle
    width, exposure = triangle.shape[1], solution.exposure(triangle.grid)
    volume = exposure * solution.pattern.values[:width]
    size = exposure * solution.experience.sizes[:width]
    residual = triangle.arrays.incremental - volume * solution.forecast.level[:-1, None]
    return volume, residual, solution.assumptions.dispersion[:-1, None] * size


def standardized(solution: Solution) -> FloatArray:
    """Divide each residual by its error, sharing an estimated pattern's leverage out evenly."""
    volume, residual, noise = _residuals(solution)
    forecast = replace(solution.linear, assumptions=solution.assumptions)
    own, error = forecast.gain.diagonal()[:-1, None], forecast.error.diagonal()[:-1, None]
    if (say := solution.prior_say()) is not None:
        # The prior's error reaches a level as far as credibility leaves it to the prior.
        missed, among = forecast.missed[:-1, :-1], solution.assumptions.covariance[:-1, :-1]
        reach, on_levels = missed.sum(axis=1, keepdims=True), (say * volume).sum(axis=1)
        with_level = (
            forecast.gain[:-1, :-1] @ (say * noise).sum(axis=1) - missed @ among @ on_levels
        )
        of_prior = (say**2 * noise).sum() + on_levels @ among @ on_levels
        own, error = own + reach * say, error + reach * (2 * with_level[:, None] + reach * of_prior)
    variance = (noise * (1 - 2 * volume * own) + volume**2 * error) * solution.experience.unfitted
    known = solution.experience.cells & (variance > 1e-8 * noise) & (noise > 0)
    return np.asarray(residual / np.sqrt(np.where(known, variance, np.nan)))


def linearize(solution: Solution) -> Linearization:
    """Take out whatever a whole origin or age shares, which the levels and pattern do in part."""
    volume, residual, noise = _residuals(solution)
    mean = volume * solution.forecast.level[:-1, None]
    cells = solution.experience.cells & (noise > 0) & (mean != 0)
    deviation = np.sqrt(noise[cells])
    gain, errors = mean[cells] / deviation, residual[cells] / deviation
    skewness = (1 if solution.counts else 2) / np.abs(gain)
    return Linearization(cells, level_root(cells, gain, origins=True), gain, errors, skewness)
