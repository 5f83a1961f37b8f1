"""The GLMs, on ten-year squares drawn from each one's own mean and variance."""

from functools import partial

import numpy as np

import triangle_glm as tg

SIZE = 10
DEV = np.arange(SIZE)
FUTURE = np.add.outer(DEV, DEV) >= SIZE
CURVE = (DEV + 1) ** 1.5 * np.exp(-0.65 * DEV)
# The coefficient of variation of a cell of average size.
SCATTER = 0.2


def covered(model, square, runs, seed):
    """Return the share of outcomes inside the default 90% interval.

    ``square(rng, exposure)`` draws all the increments, past and future.
    """
    rng, inside = np.random.default_rng(seed), 0
    for _ in range(runs):
        exposure = np.exp(rng.normal(0, 0.4, SIZE))
        amounts = square(rng, exposure)
        past = tg.Triangle(np.where(FUTURE, np.nan, amounts), cumulative=False, exposure=exposure)
        low, high = model(past).fit().reserve().interval(0.9)
        inside += low <= amounts[FUTURE].sum() <= high
    return inside / runs


def tweedie(power, rng, exposure, *, by_exposure=False):
    """Draw amounts with variance ``mean**power``, or ``exposure * (mean / exposure)**power``."""
    mean = np.outer(exposure * np.exp(rng.normal(0, 0.1, SIZE)), CURVE / CURVE.mean())
    variance = SCATTER**2 * mean**power * exposure[:, None] ** ((1 - power) * by_exposure)
    if power == 0:
        # A tenth of the scatter, or the late ages would sum below zero, which the model refuses.
        return 1000 * rng.normal(mean, np.sqrt(variance) / 10)
    if power == 3:
        return 1000 * rng.wald(mean, mean**3 / variance)
    return 1000 * rng.gamma(mean**2 / variance, variance / mean)


def case(model, power, /, *, by_exposure=False, **options):
    return partial(
        covered, partial(model, **options), partial(tweedie, power, by_exposure=by_exposure)
    )


CASES = {
    "GLM": case(tg.GLM, 1),
    "GLM, Hoerl curve": case(tg.GLM, 1, formula="row + hoerl(dev)"),
    "GLM, gamma": case(tg.GLM, 2, family="gamma"),
    "GLM, Tweedie 1.5": case(tg.GLM, 1.5, family="tweedie", power=1.5),
    "GLM, inverse Gaussian": case(tg.GLM, 3, family="inverse_gaussian"),
    "GLM, normal": case(tg.GLM, 0, family="normal"),
    "ContingencyTable": case(tg.ContingencyTable, 1, by_exposure=True),
    "ContingencyTable, gamma": case(tg.ContingencyTable, 2, by_exposure=True, criterion="gamma"),
}
