"""The Kalman models' intervals, from the bootstrap, on 10 by 10 triangles simulated from each.

A square comes from the system matrices that the model gives to statsmodels.
"""

from functools import partial

import numpy as np

import triangle_glm as tg
from triangle_glm.models.kalman.link_ratio_equations import CONSTANTS, DEFAULTS

SIZE, DRAWS = 10, 1000
AGES = np.arange(SIZE)
FUTURE = np.add.outer(AGES, AGES) >= SIZE
EXPOSURE = 1000 * np.array([1.0, 1.6, 0.7, 1.2, 2.5, 0.9, 1.8, 0.5, 1.4, 2.0])
# The walks are deviations from this curve of log increments for a unit of exposure.
CURVE = np.log(AGES + 1) - 0.5 * AGES - 2


def triangle(increments):
    return tg.Triangle(np.where(FUTURE, np.nan, increments), cumulative=False, exposure=EXPOSURE)


def covered(model, increments, rng):
    low, high = np.quantile(
        model(triangle(increments)).fit().bootstrap(DRAWS, seed=rng, threads=1).draws, [0.05, 0.95]
    )
    return low <= increments[FUTURE].sum() <= high


def simulate(form, params, rng):
    """Run a model's own system forward; diffuse effects start at zero."""
    form.update(params)

    def at(name, origin):
        matrix = getattr(form.ssm, name)
        return matrix[:, :, min(origin, matrix.shape[2] - 1)]

    def normal(covariance):
        return rng.multivariate_normal(np.zeros(len(covariance)), covariance, method="eigh")

    state, rows = normal(form.initialization(model=form.ssm)[2]), []
    for origin in range(SIZE):
        rows.append(at("design", origin) @ state + normal(at("obs_cov", origin)))
        shocks = at("selection", origin) @ normal(at("state_cov", origin))
        state = at("transition", origin) @ state + shocks
    return np.array(rows)


def walks(model, variances, runs, seed):
    rng, form = np.random.default_rng(seed), model(triangle(np.ones((SIZE, SIZE))))
    squares = (
        EXPOSURE[:, None] * np.exp(CURVE + simulate(form, variances, rng)) for _ in range(runs)
    )
    return np.mean([covered(model, square, rng) for square in squares])


def link_ratios(runs, seed):
    """Draw the parameters from their prior. The wide regime doubles the future's surprises."""
    rng, form = np.random.default_rng(seed), tg.KalmanLinkRatio(triangle(np.ones((SIZE, SIZE))))
    mean, variance = np.array([DEFAULTS[name] for name in form.param_names]).T
    calendar, hits = form.param_names.index("calendar"), []
    for _ in range(runs):
        params = rng.normal(mean, np.sqrt(variance))
        params[calendar] = max(params[calendar], 0)
        logs = simulate(form, params, rng)
        if rng.random() < CONSTANTS["wide_chance"]:
            known = tg.KalmanLinkRatio(triangle(increments_from(logs)))
            expected = known.smooth(params, return_ssm=True).smoothed_forecasts.T
            expected[:, 0] = logs[:, 0]
            logs = np.where(FUTURE, 2 * logs - expected, logs)
        hits.append(covered(tg.KalmanLinkRatio, increments_from(logs), rng))
    return np.mean(hits)


def increments_from(logs):
    return np.diff(EXPOSURE[:, None] * np.exp(logs.cumsum(axis=1)), axis=1, prepend=0)


ALL_WALKS = partial(tg.KalmanChainLadder, dynamic=("row", "column", "calendar"))
CASES = {
    "KalmanChainLadder": partial(walks, tg.KalmanChainLadder, [0.08, 0.03]),
    "KalmanChainLadder, rows, columns and calendar": partial(
        walks, ALL_WALKS, [0.08, 0.03, 0.2, 0.02]
    ),
    "KalmanHoerl": partial(walks, tg.KalmanHoerl, [0.08, 0.03, 0.002, 1e-5]),
    "KalmanLattice": partial(walks, tg.KalmanLattice, [0.08, 0.01, 0.004]),
    "KalmanLinkRatio": link_ratios,
}
