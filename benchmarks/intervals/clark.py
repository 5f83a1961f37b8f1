"""Clark's model on ten-year triangles drawn from it, near Taylor-Ashe's estimates."""

from functools import partial

import numpy as np

import triangle_glm as tg
from triangle_glm.triangles.triangle import on_grid

GRID = tg.datasets.load("taylor_ashe").grid
OMEGA, THETA, SCALE, PERIODS = 1.4, 48.0, 60_000, 20
EXPOSURE = np.linspace(10e6, 13.6e6, 10)


def covered(curve, form, draws, runs, seed):
    rng, power = np.random.default_rng(seed), ((12 * np.arange(PERIODS) + 6) / THETA) ** OMEGA
    developed = 1 - np.exp(-power) if curve == "weibull" else power / (1 + power)
    mean, inside = np.outer(0.55 * EXPOSURE, np.diff(developed, prepend=0)), 0
    for run in range(runs):
        amounts = SCALE * rng.gamma(mean / SCALE)
        past = np.where(GRID.future, np.nan, amounts[:, :10])
        triangle = on_grid(GRID, past, cumulative=False, exposure=EXPOSURE[:, None])
        fit = tg.Clark(triangle, curve=curve, form=form, max_age=PERIODS).fit()
        reserve = fit.bootstrap(draws, seed=seed + run, threads=1) if draws else fit.reserve()
        low, high = reserve.interval(0.9)
        inside += low <= amounts.sum() - np.nansum(past) <= high
    return inside / runs


CASES = {
    "Clark": partial(covered, "loglogistic", "ldf", 0),
    "Clark, bootstrap": partial(covered, "loglogistic", "ldf", 500),
    "Clark, Weibull Cape Cod": partial(covered, "weibull", "cape_cod", 0),
}
