"""How often each bootstrap's intervals hold, on squares simulated with known truth.

``python -m tests.models.credibility.interval_study`` prints the table in docs/credibility.rst.
"""

import sys

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm.errors import collect_warnings

# Near the Bühlmann-Straub fit to Taylor-Ashe, for exposures of about 1.
SHARES = np.array([0.07, 0.17, 0.18, 0.19, 0.11, 0.075, 0.07, 0.05, 0.065, 0.02])
EXPOSURE = np.array([1.1, 1.3, 1.25, 1.1, 1.0, 1.0, 0.95, 0.9, 0.7, 0.75])
FUTURE = np.add.outer(range(10), range(10)) > 9
VARIATION, DISPERSION, FREQUENCY = 0.2, 0.01, 100

CASES = {
    "Bühlmann-Straub": (tg.BuhlmannStraub, {}),
    "Bornhuetter-Ferguson, true prior": (tg.BornhuetterFerguson, {"prior": 1.0}),
    "Bornhuetter-Ferguson, no prior": (tg.BornhuetterFerguson, {}),
    "Poisson-gamma": (tg.PoissonGamma, {}),
}


def square(rng, counts):
    level = rng.gamma(VARIATION**-2, VARIATION**2, (10, 1))
    volume = np.outer(EXPOSURE, SHARES)
    if counts:
        return rng.poisson(FREQUENCY * level * volume) * 1.0
    return rng.gamma(level * volume / DISPERSION, DISPERSION)


def study(name, squares, draws, seed=1):
    """Return, by method, the true error over the stated one and where the outcomes fell."""
    (model, options), rng = CASES[name], np.random.default_rng(seed)
    rows = []
    for _ in range(squares):
        values = square(rng, model is tg.PoissonGamma)
        outcome = values[FUTURE].sum()
        triangle = tg.Triangle(
            np.where(FUTURE, np.nan, values), cumulative=False, exposure=EXPOSURE
        )
        with collect_warnings(quiet=True):
            fit = model(triangle, **options).fit()
            for method in "parametric", "refit":
                sample = fit.bootstrap(draws, seed=rng, method=method, threads=1)
                rank = (np.sign(outcome - sample.draws).mean() + 1) / 2
                rows.append((method, (outcome - sample.total) ** 2, sample.msep, rank))
    table = pd.DataFrame(rows, columns=["method", "square", "msep", "rank"])
    table["inside 90%"] = table["rank"].between(0.05, 0.95)
    table["above 95%"], table["above 99.5%"] = table["rank"] > 0.95, table["rank"] > 0.995
    means = table.groupby("method").mean()
    means["error ratio"] = np.sqrt(means["square"] / means["msep"])
    return means[["error ratio", "inside 90%", "above 95%", "above 99.5%"]]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(pd.concat({name: study(name, count, 1000) for name in CASES}).round(3).to_string())
