"""The words that go with a credibility model's figures: what its errors cover, and why one is odd."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.errors import ModelError
from triangle_glm.models.credibility.blending import FixedRule
from triangle_glm.models.credibility.diagnostics import standardized
from triangle_glm.models.credibility.solution import Solution
from triangle_glm.models.reasonableness import Compared, heaviest_residuals
from triangle_glm.timeline.labels import show

OWN_PATTERN = "The errors include that of the development pattern"


def errors_cover(solution: Solution, *, refit: bool = False) -> str:
    """Say which estimates' errors are counted."""
    pattern = solution.pattern
    if pattern.own:
        text = OWN_PATTERN
    elif pattern.estimator and not refit:
        text = f"{OWN_PATTERN}, taken as the chain ladder's"
    else:
        text = "The errors take the development pattern as known"
    if pattern.estimator and pattern.tail is not None and pattern.tail.parts.any():
        text += "; the tail is taken as known"
    if refit:
        text += (
            ". Prediction errors lean to the left, so the highest quantiles are somewhat too low"
        )
    return f"{text}."


def prior_source(solution: Solution) -> str:
    if not solution.assumptions.estimated:
        return "given"
    pooled = isinstance(solution.rule, FixedRule)
    pooled &= not (solution.adds_rates or solution.pattern.source == "additive")
    return "estimated as in Cape Cod" if pooled else "estimated"


def check_fixed_pattern(solution: Solution) -> None:
    """Refuse a refit that would leave out an error which the default method counts."""
    pattern = solution.pattern
    if pattern.borrowed and pattern.estimator:
        raise ModelError(
            'A pattern from another fit stays fixed under method="refit", which would leave out '
            "that pattern's error. The default method counts it."
        )


def loose_pattern(solution: Solution) -> str | None:
    """Say where an estimated share's error exceeds the whole ultimate, which voids the delta method."""
    if solution.pattern_error is None:
        return None
    grid = solution.triangle.grid
    loose = solution.pattern_error.covariances(grid.shape[1])[1].diagonal() > 1
    if not loose.any():
        return None
    return (
        f"The pattern's share at {grid.name_ages(loose)} rests on so little that its error exceeds "
        "the whole ultimate. Give a pattern= from similar business, or use Mack."
    )


def cause_of(solution: Solution, figure: Compared) -> str:
    """Say why the reserve or its error is far from the chain ladder's."""
    if not solution.experience.seen.any():
        return "No origin has both exposure and a share of the pattern, so only the prior counts."
    grid = solution.triangle.grid
    to_come = solution.exposure(grid) * solution.pattern.values[: grid.shape[1]] * grid.future
    return (_cause_of_reserve if figure == "reserve" else _cause_of_error)(solution, to_come)


def _cause_of_reserve(solution: Solution, to_come: FloatArray) -> str:
    """Name the origin whose level moves the reserve furthest from its own experience."""
    level, source = solution.forecast.level, solution.pattern.source
    ratio = np.zeros(len(level))
    ratio[solution.experience.seen] = solution.experience.ratio
    k = int(np.abs((level - ratio)[:-1] * to_come.sum(axis=1)).argmax())
    text = (
        f"Origin {show(solution.triangle.grid.origins[k])} is reserved at {level[k]:.3g} for a "
        f"unit of exposure, where its own claims point to {ratio[k]:.3g}. Check its exposure and "
        "the prior"
    )
    if source != "chain_ladder":
        return f"{text}, and the pattern ({source}), which may not be the chain ladder's."
    rises, falls = (np.maximum(sign * to_come, 0).sum() for sign in (1, -1))
    if 2 * min(rises, falls) > max(rises, falls):
        return f"{text}. The expected rises and falls largely cancel, which magnifies the gap."
    return f"{text}."


def _cause_of_error(solution: Solution, to_come: FloatArray) -> str:
    """Blame the differences between origins if they are most of the error, and else the residuals."""
    linear, grid = solution.linear, solution.triangle.grid
    seen, ratio = np.flatnonzero(solution.experience.seen), solution.experience.ratio
    volume = np.append(to_come.sum(axis=1), 0.0)
    missed = volume @ linear.missed
    whole = volume @ linear.error @ volume + np.abs(volume) @ linear.assumptions.dispersion
    if 2 * missed @ linear.assumptions.covariance @ missed > whole:
        low, high = (show(grid.origins[seen[k]]) for k in (ratio.argmin(), ratio.argmax()))
        return (
            "Most of it is the variance between origins. Their claims for a unit of exposure run "
            f"from {ratio.min():.3g} in origin {low} to {ratio.max():.3g} in origin {high}, around a "
            f"prior of {solution.prior[seen].mean():.3g}. Check the exposure and the prior."
        )
    return (
        "One dispersion serves every age and origin here, where Mack has a variance for each age. "
        + heaviest_residuals(grid, standardized(solution))
    )
