"""What the posteriors say of the past steps and of the pattern by age, for tables and plots."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import FloatArray
from triangle_glm.models.hooks import Effect
from triangle_glm.models.joint.equation import Posterior
from triangle_glm.models.joint.history import BEND, History, Steps, first_elapsed, movement_of


def fitted_increments(history: History, posteriors: tuple[Posterior, ...]) -> FloatArray:
    """Return yearly increments in money by measure, origin and age, each step without its noise.

    A step starts from the amounts before it, or the usual ones where those are unknown. Its payment
    is the fitted share of what was outstanding after the step's actual change in incurred.
    """
    origin, step = np.nonzero(~history.grid.future[:, 1:])
    paid, incurred = before = history.amounts_or_usual[:, origin, step]
    opening = history.opening(origin, step, paid, incurred)
    response, share = (
        opening.mean(posterior.constants) + posterior.effects(Steps(origin, step))[0]
        for posterior in posteriors
    )
    movement, actual = movement_of(response, opening.case), history.increments[1, origin, step + 1]
    due = incurred - paid + np.where(np.isnan(actual), movement, actual)
    unexpired = before * (step == 0) * (1 - first_elapsed(history.grid))
    fitted = np.zeros(history.amounts.shape)
    fitted[:, :, 0] = history.amounts_or_usual[:, :, 0] * first_elapsed(history.grid)
    fitted[:, origin, step + 1] = unexpired + np.array([share.clip(0, 1) * due, movement])
    return fitted * history.volume[:, None]


def by_age(history: History, posteriors: tuple[Posterior, ...]) -> list[Effect]:
    """Return next year's movement and share settled at each step, for the usual amounts."""
    grid = history.grid
    step = np.arange(grid.shape[1] - 1)
    steps = Steps(np.clip(grid.valuation - step, 0, grid.shape[0] - 1), step)
    opening = history.opening(*steps, *history.usual[:, :-1])
    (response, doubt), (share, share_doubt) = (posterior.effects(steps) for posterior in posteriors)
    prior, prior_share = (opening.mean(posterior.constants) for posterior in posteriors)
    labels = grid.step_labels()
    return [
        Effect(
            "Incurred's change over case",
            "Step",
            labels,
            movement_of(prior + response, 1.0),
            doubt * np.cosh((prior + response) / BEND),
            share=True,
            prior=movement_of(prior, 1.0),
        ),
        Effect(
            "Share of the outstanding paid",
            "Step",
            labels,
            np.clip(prior_share + share, 0, 1),
            share_doubt,
            share=True,
            prior=prior_share,
        ),
    ]
