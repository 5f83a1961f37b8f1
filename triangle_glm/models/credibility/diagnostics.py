"""How a credibility fit answers the checks and the influence table."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from triangle_glm.models.hooks import (
    LEVEL,
    Check,
    Linearization,
    level_root,
    untested,
)

if TYPE_CHECKING:
    from triangle_glm.models.credibility.results import CredibilityResults


_LEAST_ORIGINS = 5


class Departure(NamedTuple):
    """The larger t statistic, whether it is the trend's, and the p-value of the joint F test."""

    statistic: float
    trend: bool
    p_value: float


def departure(fit: CredibilityResults) -> Departure | None:
    """Regress experience less prior on a level and a trend, by generalised least squares.

    The scale comes from the residuals, because a variance between origins that was estimated
    around a wrong prior has swallowed that prior's error. An estimated prior fits the level by
    design, so only its trend is tested. Return None if the data cannot tell.
    """
    from scipy import stats

    experience, structure = fit._experience, fit._linear.structure
    seen = np.flatnonzero(experience.seen)
    noise = structure.dispersion[seen] * experience.noise
    covariance = structure.covariance[np.ix_(seen, seen)] + np.diag(noise)
    prior = fit._prior[seen]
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
    tested = scores[1:] if structure.estimated else scores
    trend = structure.estimated or abs(scores[1]) > abs(scores[0])
    p_value = stats.f.sf(np.mean(tested**2), len(tested), df)
    return Departure(float(scores[int(trend)]), bool(trend), float(p_value))


def check_prior(fit: CredibilityResults) -> Check:
    if (found := departure(fit)) is None:
        return untested("too few origins vary around the prior")
    verdict = "No sign that the origins' experience departs from the prior."
    if found.p_value <= LEVEL:
        ways = ("falls against", "rises against") if found.trend else ("lies below", "lies above")
        verdict = f"The origins' experience {ways[found.statistic > 0]} the prior."
    return Check(found.statistic, found.p_value, verdict)


def linearize(fit: CredibilityResults) -> Linearization:
    """Take out whatever a whole origin or age shares, which the levels and pattern do in part."""
    volume, mean = fit._rectangle(fit.triangle.grid), fit.expected()
    noise = fit._linear.structure.dispersion[:-1, None] * np.abs(volume)
    cells = fit._experience.cells & (noise > 0) & (mean != 0)
    deviation = np.sqrt(noise[cells])
    gain, errors = mean[cells] / deviation, fit._response_residuals()[cells] / deviation
    skewness = (1 if fit.model._counts else 2) / np.abs(gain)
    return Linearization(cells, level_root(cells, gain, origins=True), gain, errors, skewness)
