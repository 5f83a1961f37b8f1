"""Triangles with a known lognormal truth, and dense computations to compare with."""

import numpy as np

import triangle_glm as tg

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")


def log_means(size):
    age = np.arange(size)
    return 6 + 0.05 * np.arange(size)[:, None] + 1.2 * np.log1p(age) - 4.0 / size * age


def future(size):
    return np.add.outer(np.arange(size), np.arange(size)) >= size


def simulated(size, sigma=0.2, seed=0, **options):
    noise = sigma * np.random.default_rng(seed).standard_normal((size, size))
    values = np.where(future(size), np.nan, np.exp(log_means(size) + noise))
    return tg.Triangle(values, cumulative=False, **options)


def altered(changes, triangle=TAYLOR_ASHE, exposure=None):
    values = triangle.incremental.to_numpy().copy()
    for cell, amount in changes.items():
        values[cell] = amount
    return tg.Triangle(values, cumulative=False, exposure=exposure)


def dummies(mask):
    """Return an intercept, row and column dummies for the cells of a mask, origin by origin."""
    origin, dev = np.nonzero(mask)
    rows, columns = (np.eye(count)[:, 1:] for count in mask.shape)
    return np.column_stack([np.ones(len(origin)), rows[origin], columns[dev]])


def logs(triangle):
    """Return the logs of a triangle without exposure, origin by origin, and where they lie."""
    values = triangle.incremental.to_numpy()
    return np.log(values[values > 0]), values > 0
