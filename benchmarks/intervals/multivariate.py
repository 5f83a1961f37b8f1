"""The sum of two ten-year triangles drawn from Mack's model, with a correlation of 0.6."""

from functools import partial

import numpy as np

import triangle_glm as tg
from triangle_glm.triangles.triangle import on_grid

GRID = tg.datasets.load("taylor_ashe").grid
FACTORS = np.array([3.5, 1.75, 1.45, 1.17, 1.10, 1.08, 1.05, 1.04, 1.02])
SIGMAS = np.array([6.0, 6.0, 6.0, 5.5, 5.0, 4.0, 2.0, 1.5, 1.0])
ROOT = np.linalg.cholesky([[1, 0.6], [0.6, 1]])


def covered(predict, runs, seed):
    rng, inside = np.random.default_rng(seed), 0
    for run in range(runs):
        squares = np.empty((2, 10, 10))
        squares[..., 0] = rng.uniform(600, 1400, (2, 10))
        for k, before in enumerate(squares.transpose(2, 0, 1)[:-1]):
            noise = SIGMAS[k] * np.sqrt(before) * (ROOT @ rng.standard_normal((2, 10)))
            squares[..., k + 1] = FACTORS[k] * before + noise
        lines = [on_grid(GRID, np.where(GRID.future, np.nan, x), cumulative=True) for x in squares]
        outcome = squares[..., -1].sum() - sum(line.arrays.latest.sum() for line in lines)
        low, high = predict(tg.Portfolio(dict(enumerate(lines))), seed + run).interval(0.9)
        inside += low <= outcome <= high
    return inside / runs


def jointly(book, seed):
    return tg.MultivariateChainLadder(book).fit().reserve()


def added_up(book, seed):
    return book.total(tg.Mack, correlation="residuals")


def in_step(book, seed):
    return book.bootstrap(tg.Mack, 500, seed=seed, correlation="residuals")


CASES = {
    "MultivariateChainLadder": partial(covered, jointly),
    "Portfolio of Mack, estimated correlation": partial(covered, added_up),
    "Portfolio of Mack, bootstrap in step": partial(covered, in_step),
}
