"""Each step's estimates: joint where the links allow, and otherwise by separate chain ladders."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, collect_warnings, note, warn
from triangle_glm.models.multivariate.regression import (
    Regression,
    Step,
    free_entries,
    semidefinite,
)
from triangle_glm.patterns.averages import complete_variances
from triangle_glm.patterns.links import Links, name_links, weighted_factors
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid


class Steps(NamedTuple):
    """The estimates, which of them are ``joint``, and the links ``used`` in every triangle."""

    each: list[Step]
    joint: BoolArray
    used: BoolArray


def estimate_steps(
    triangles: Mapping[Hashable, Triangle], total: Triangle, form: Regression, separate_last: int
) -> Steps:
    grid, count = total.grid, len(triangles)
    amounts = np.array([triangle.arrays.cumulative for triangle in triangles.values()])
    links = Links.between(amounts, ~total.arrays.excluded[:, 1:])
    steps = _separate(triangles, links, grid)
    shared = np.asarray((links.used & (links.before > 0)).all(axis=0))
    joint = np.zeros(len(steps), dtype=bool)
    failed: dict[str, BoolArray] = defaultdict(lambda: np.zeros_like(joint))
    for k in range(len(steps) - separate_last):
        before, after = (side[:, shared[:, k], k].T for side in (links.before, links.after))
        if len(before) == links.used[..., k].any(axis=0).sum() == 1 and k >= 2:
            steps[k] = _by_macks_rule(steps[k], before[0], steps[k - 2].sigma, steps[k - 1].sigma)
        elif len(before) < max(count, form.width + 1):
            failed["there are too few link ratios for a joint estimate"][k] = True
        elif (step := form.fit(before, after)) is None:
            failed["the covariance is singular: too few link ratios vary independently"][k] = True
        else:
            steps[k], joint[k] = step, True
    for cause, where in failed.items():
        warn(
            f"From {grid.name_ages(where)} {cause}. Separate chain ladders are used there, so the "
            "error of the sum takes the triangles as independent in those steps.",
            topic="separate steps",
        )
    _explain(grid, links, shared, joint, joint & (shared.sum(axis=0) - form.width < count))
    if separate_last and steps:
        note(
            f"The last {min(separate_last, len(steps))} step(s) are separate chain ladders, which "
            "are taken as independent."
        )
    return Steps(steps, joint, np.where(joint, shared, links.used.all(axis=0)))


def _separate(triangles: Mapping[Hashable, Triangle], links: Links, grid: Grid) -> list[Step]:
    """Return Mack's estimates of each triangle, as steps with no covariances."""
    found, needed = weighted_factors(links), grid.future[:, 1:].any(axis=0)
    variances = np.zeros(found.factor.shape)
    for k, (name, triangle) in enumerate(triangles.items()):
        if (unseen := needed & ~links.used[k].any(axis=0)).any():
            raise ModelError(
                f"{name} has no link ratio from {grid.name_ages(unseen)}: each is unknown or "
                "excluded. Exclude fewer, or reserve it alone with Mack and factors=."
            )
        live = found.denominator[k] != 0
        with collect_warnings(quiet=True) as caught:
            variances[k] = complete_variances(found.variance[k], live, "mack", grid)
        if np.isnan(variances[k]).any():
            raise ModelError(
                f"{name} has no age with two link ratios, so its variances are unknown. Leave it "
                "out, or exclude fewer link ratios."
            )
        for text in caught:
            warn(f"In {name}: {text}")
        _warn_of_zeros(name, triangle, needed & ~live)
    free, zeros = free_entries(len(triangles)), np.zeros((len(triangles), 1))
    return [
        Step(np.hstack([zeros, np.diag(factor)]), np.diag(sigma), np.diag(sigma * doubt), free)
        for factor, sigma, doubt in zip(
            found.factor.T, variances.T, found.imprecision.T, strict=True
        )
    ]


def _warn_of_zeros(name: Hashable, triangle: Triangle, empty: BoolArray) -> None:
    grid, latest = triangle.grid, triangle.arrays.latest
    if (guessed := empty & (grid.future[:, 1:] & (latest != 0)[:, None]).any(axis=0)).any():
        warn(
            f"In {name} no amounts lie behind the factor from {grid.name_ages(guessed)}, so it is "
            "taken as 1 and the reserve may be too low. Reserve it alone, with a pattern."
        )
    begun = np.logical_or.accumulate(latest != 0)
    if (stuck := (latest <= 0) & begun & grid.future.any(axis=1)).any():
        warn(
            f"In {name} the amount to date of {grid.name_origins(stuck)} is not positive, so "
            "factors give it no sound reserve. Reserve it with BornhuetterFerguson."
        )


def _by_macks_rule(step: Step, before: FloatArray, older: FloatArray, newer: FloatArray) -> Step:
    """Give a step of one link the sizes of the last two Sigmas, continued entry by entry."""
    a, b = np.abs(older), np.abs(newer)
    sigma = semidefinite(np.minimum(np.minimum(a, b), b**2 / np.where(a > 0, a, np.inf)))
    return step._replace(sigma=sigma, covariance=np.diag(sigma.diagonal() / before))


def _explain(
    grid: Grid, links: Links, shared: BoolArray, joint: BoolArray, short: BoolArray
) -> None:
    informative = ((links.before != 0) | (links.after != 0)).any(axis=0)
    if (lost := informative & ~shared & joint).any():
        warn(
            f"The link ratios into {name_links(grid, lost)} are unknown in some triangle, or start "
            "from an amount that is not positive, so they are left out of every triangle's factors. "
            "Exclude them to accept that, or reserve the triangles apart."
        )
    if short.any():
        warn(
            f"From {grid.name_ages(short)} there are so few link ratios that the covariance is "
            "nearly singular, and the estimation error there is too small. Give separate_last="
            f"{len(joint) - int(short.argmax())}.",
            topic="separate steps",
        )
