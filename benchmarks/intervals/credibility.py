"""Squares simulated from each credibility model, for the coverage of its 90% intervals.

The pattern and the variances are estimated in every fit, and so is the prior unless the row says
otherwise. Exposures differ by a factor of up to four.
"""

from functools import partial

import numpy as np

import triangle_glm as tg

# Near the Bühlmann-Straub fit to Taylor-Ashe, for exposures of about 1.
SHARES = np.array([0.07, 0.17, 0.18, 0.19, 0.11, 0.075, 0.07, 0.05, 0.065, 0.02])
EXPOSURE = np.array([0.6, 1.3, 0.8, 2.0, 1.0, 0.5, 1.5, 0.9, 1.8, 0.75])
CALENDAR = np.add.outer(range(10), range(10))
VARIATION, DISPERSION, CONCENTRATION = 0.2, 0.01, 100
FREQUENCY, STEP = 100, 0.05
AUTOREGRESSIVE = (0.1 * FREQUENCY) ** 2 * 0.5 ** np.abs(np.subtract.outer(range(10), range(10)))


def gamma_levels(rng):
    return rng.gamma(VARIATION**-2, VARIATION**2, 10)


def amounts(rng, shares=SHARES):
    return rng.gamma((gamma_levels(rng) * EXPOSURE)[:, None] * shares / DISPERSION, DISPERSION)


def random_patterns(rng):
    return amounts(rng, rng.dirichlet(CONCENTRATION * SHARES, 10))


def counts(levels, rng):
    return rng.poisson(np.outer(FREQUENCY * levels(rng) * EXPOSURE, SHARES)) * 1.0


def walking_levels(rng):
    return 1 + rng.normal(0, STEP, 10).cumsum()


def correlated_levels(rng):
    return 1 + np.linalg.cholesky(AUTOREGRESSIVE) @ rng.standard_normal(10) / FREQUENCY


MODELS = {
    "BornhuetterFerguson": (tg.BornhuetterFerguson, amounts),
    "BornhuetterFerguson, true prior": (partial(tg.BornhuetterFerguson, prior=1.0), amounts),
    "CapeCod": (tg.CapeCod, amounts),
    "Benktander": (tg.Benktander, amounts),
    "ExpectedLoss, true prior": (partial(tg.ExpectedLoss, prior=1.0), amounts),
    "BuhlmannStraub": (tg.BuhlmannStraub, amounts),
    "HesselagerWitting": (tg.HesselagerWitting, random_patterns),
    "PoissonGamma": (tg.PoissonGamma, partial(counts, gamma_levels)),
    "RandomWalkCredibility": (tg.RandomWalkCredibility, partial(counts, walking_levels)),
    "Credibility, true moments": (
        partial(tg.Credibility, mean=FREQUENCY, covariance=AUTOREGRESSIVE),
        partial(counts, correlated_levels),
    ),
}


def fit_at(model, square, diagonal):
    known = np.where(diagonal >= CALENDAR, square, np.nan)
    return model(tg.Triangle(known, cumulative=False, exposure=EXPOSURE)).fit()


def to_ultimate(model, square, rng):
    return fit_at(model, square, 9).reserve(), square[CALENDAR > 9].sum()


def simulated(model, square, rng):
    return fit_at(model, square, 9).bootstrap(400, seed=rng, threads=1), square[CALENDAR > 9].sum()


def over_one_year(model, square, rng):
    outcome = square[CALENDAR == 10].sum() + fit_at(model, square, 10).reserve().total
    return fit_at(model, square, 9).one_year(), outcome


def covered(name, view, runs, seed):
    """Return the share of outcomes inside the 90% interval of one view of one model."""
    (model, simulate), rng, inside = MODELS[name], np.random.default_rng(seed), 0
    for _ in range(runs):
        reserve, outcome = view(model, simulate(rng), rng)
        low, high = reserve.interval(0.9)
        inside += low <= outcome <= high
    return inside / runs


VIEWS = {"": to_ultimate, ": bootstrap": simulated, ": one year": over_one_year}
CASES = {
    name + label: partial(covered, name, view)
    for name in MODELS
    for label, view in VIEWS.items()
    # The expected loss method never revises its ultimates.
    if not (name.startswith("ExpectedLoss") and view is over_one_year)
}
