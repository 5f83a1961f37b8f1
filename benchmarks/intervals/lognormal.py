"""The lognormal models, on ten-year squares whose origin effects are drawn as each one assumes."""

from functools import partial

import numpy as np

import triangle_glm as tg
from benchmarks.intervals.glm import CURVE, SIZE, covered

# The standard deviations of a log, near that of Taylor and Ashe's data, and of an origin's effect.
NOISE, BETWEEN = 0.3, 0.15


def square(rng, exposure, *, from_first=False, zeros=0.0):
    """Draw lognormal amounts; a prior on ``row`` is of differences ``from_first`` origin."""
    effects = rng.normal(0, BETWEEN, SIZE)
    effects[0] *= not from_first
    amounts = np.outer(exposure * np.exp(effects), CURVE) * rng.lognormal(7, NOISE, (SIZE, SIZE))
    # The corners are spared, or an origin or an age could be left with no cell.
    paid = rng.random((SIZE, SIZE)) >= zeros
    paid[0, -2:] = paid[-2:, 0] = True
    return amounts * paid


CASES = {
    "LogNormal": partial(covered, tg.LogNormal, square),
    "LogNormal, mixture": partial(
        covered, partial(tg.LogNormal, nonpositive="mixture"), partial(square, zeros=0.05)
    ),
    "BayesLogNormal": partial(
        covered,
        partial(tg.BayesLogNormal, prior={"row": (0, BETWEEN**2)}),
        partial(square, from_first=True),
    ),
    "EmpiricalBayes": partial(covered, partial(tg.EmpiricalBayes, exchangeable="row"), square),
}
