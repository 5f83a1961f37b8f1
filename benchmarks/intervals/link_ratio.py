"""Mack and Hertig on ten-year triangles drawn from their own models, near Taylor-Ashe's estimates."""

from functools import partial

import numpy as np

import triangle_glm as tg
from triangle_glm.triangles.triangle import on_grid

FACTORS = np.array([3.5, 1.75, 1.45, 1.17, 1.10, 1.08, 1.05, 1.04, 1.02])
# The standard deviation of each log link ratio, for an origin of average size.
SPREADS = np.array([0.19, 0.10, 0.09, 0.06, 0.05, 0.04, 0.02, 0.015, 0.01])
TYPICAL = 1000 * np.append(1.0, FACTORS[:-1].cumprod())
GRID = tg.datasets.load("taylor_ashe").grid


def mack_step(alpha, rng, before, step):
    if alpha == 2:
        return FACTORS[step] * rng.normal(before, TYPICAL[step] * SPREADS[step])
    shape = (before / TYPICAL[step]) ** alpha / SPREADS[step] ** 2
    return before * FACTORS[step] * rng.gamma(shape) / shape


def hertig_step(rng, before, step):
    return before * FACTORS[step] * rng.lognormal(0, SPREADS[step], before.shape)


def by_formula(fit, seed):
    return fit.reserve()


def by_bootstrap(fit, seed):
    return fit.bootstrap(500, seed=seed, threads=1)


def covered(model, develop, predict, runs, seed):
    rng = np.random.default_rng(seed)
    squares = np.empty((runs, 10, 10))
    squares[..., 0] = 1000 * rng.uniform(0.4, 1.6, (runs, 10))
    for step in range(9):
        squares[..., step + 1] = develop(rng, squares[..., step], step)
    inside = 0
    for run, square in enumerate(squares):
        triangle = on_grid(GRID, np.where(GRID.future, np.nan, square), cumulative=True)
        reserve = predict(model(triangle).fit(), seed + run)
        outcome = square[:, -1].sum() - triangle.arrays.latest.sum()
        inside += reserve.quantile(0.05) <= outcome <= reserve.quantile(0.95)
    return inside / runs


CASES = {
    "Mack": partial(covered, tg.Mack, partial(mack_step, 1), by_formula),
    "Mack, bootstrap": partial(covered, tg.Mack, partial(mack_step, 1), by_bootstrap),
    "Mack, alpha=0": partial(covered, partial(tg.Mack, alpha=0), partial(mack_step, 0), by_formula),
    "Mack, alpha=2": partial(covered, partial(tg.Mack, alpha=2), partial(mack_step, 2), by_formula),
    "Hertig": partial(covered, tg.Hertig, hertig_step, by_formula),
}
