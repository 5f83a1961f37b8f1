"""How well `search_formula` finds a change of inflation, how it forecasts, and what it costs.

python benchmarks/search.py simulated [SEEDS]    planted and invented changes, and coverage
python benchmarks/search.py schedule_p           paid squares of 1988-1997, against the chain ladder
python benchmarks/search.py speed                40 by 40, in statsmodels fits of row + column
"""

import sys
import time
import timeit
import warnings
from functools import partial

import numpy as np
import pandas as pd

import triangle_glm as tg

# The origins' levels, the shape by age, the noise, and the model that is searched.
WORLDS = [
    ("flat", "kinked", "lognormal", tg.LogNormal),
    ("step", "hoerl", "lognormal", tg.GLM),
    ("random", "rough", "lognormal", tg.LogNormal),
    ("walk", "hoerl", "poisson", tg.GLM),
    ("random", "hoerl", "by age", tg.LogNormal),
    ("walk", "rough", "gamma", partial(tg.GLM, family="gamma")),
]


def simulate(world, size, noise, change, seed):
    """Return a triangle, its outcome, and the year after which inflation rose by ``change``."""
    rng, (i, j) = np.random.default_rng([seed, size, int(100 * change)]), np.indices((size, size))
    knot, hoerl = int(rng.integers(size // 3, size - 3)), 1.2 * np.log1p(j) - 6 * j / size
    levels = {
        "flat": 0,
        "step": 0.2 * (i >= size // 2),
        "random": rng.normal(0, 0.15, size)[i],
        "walk": rng.normal(0.03, 0.06, size).cumsum()[i],
    }
    shapes = {
        "hoerl": hoerl,
        "kinked": 0.5 * np.minimum(j, 1) - 3 / size * np.maximum(j - 1, 0),
        "rough": hoerl + rng.normal(0, 0.15, size)[j],
    }
    inflation = 0.04 * (i + j) + change * np.maximum(i + j - knot, 0)
    mean, past = np.exp(8 + levels[world[0]] + shapes[world[1]] + inflation), i + j < size
    dispersion, logs = noise**2 * np.median(mean[past]), rng.normal(0, noise, mean.shape)
    amounts = {
        "lognormal": mean * np.exp(logs),
        "by age": mean * np.exp(logs * np.where(j < size // 2, 0.7, 2)),
        "poisson": rng.gamma(mean / dispersion, dispersion),
        "gamma": rng.gamma(noise**-2, mean * noise**2),
    }[world[2]]
    years = range(2000, 2000 + size)
    triangle = tg.Triangle(np.where(past, amounts, np.nan), cumulative=False, origins=years)
    return triangle, amounts[~past].sum(), years[knot]


def calendar_knots(fit):
    trends = fit.trends()
    return trends["from"][trends["direction"] == "calendar"].tolist()[1:]


def trial(world, size, noise, change, seed):
    """Return whether a change was found, whether within a year of the knot, and whether covered."""
    triangle, outcome, knot = simulate(world, size, noise, change, seed)
    fit = world[3](triangle, "auto").fit()
    knots, (low, high) = calendar_knots(fit), fit.reserve().interval(0.9)
    near = any(abs(found - knot) <= 1 for found in knots)
    return {"any": bool(knots), "near": near, "covered": low < outcome < high}


def simulated(seeds=20):
    rows = [
        {"size": size, "noise": noise, "change": change, "world": " ".join(world[:3])}
        | trial(world, size, noise, change, seed)
        for size, noise in ((10, 0.05), (15, 0.1), (10, 0.1))
        for change in (0, 0.1)
        for world in WORLDS
        for seed in range(1000, 1000 + int(seeds))
    ]
    for keys in (["size", "noise", "change"], ["world"]):
        print(pd.DataFrame(rows).groupby(keys)[["any", "near", "covered"]].mean().round(3))


def schedule_p():
    from schedule_p import squares

    rows = []
    for square in squares("paid").values():
        past = square.as_of(1997)
        outcome = square.incremental.sum().sum() - past.incremental.sum().sum()
        for name, model in {"search": partial(tg.GLM, formula="auto"), "Mack": tg.Mack}.items():
            reserve = model(past).fit().reserve()
            (low, high), miss = reserve.interval(0.9), abs(reserve.total - outcome)
            rows.append((name, miss / square.exposure.sum(), miss, low <= outcome <= high))
    table = pd.DataFrame(rows, columns=["model", "error / premium", "error", "in 90% interval"])
    print(len(table) // 2, "squares\n", table.groupby("model").mean())


def speed():
    import statsmodels.formula.api as smf
    from statsmodels.genmod.families import Poisson

    triangle = simulate(WORLDS[4], 40, 0.15, 0.02, 0)[0]
    cells = triangle.incremental.stack().dropna().rename("y").reset_index()
    peers = {
        tg.GLM: smf.glm("y ~ C(origin) + C(age)", cells, family=Poisson()),
        tg.LogNormal: smf.ols("np.log(y) ~ C(origin) + C(age)", cells),
    }

    def seconds(work):
        return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=1))

    for model, peer in peers.items():
        own = seconds(partial(tg.search_formula, triangle, model))
        family = {"family": Poisson()} if model is tg.GLM else {}
        bare = seconds(lambda: type(peer)(peer.endog, peer.exog, **family).fit())  # noqa: B023
        whole = seconds(lambda: type(peer).from_formula(peer.formula, cells, **family).fit())  # noqa: B023
        print(
            f"{model.__name__}: {own:.2f} s, {own / whole:.0f} fits, {own / bare:.0f} without patsy"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TriangleWarning)
    {"simulated": simulated, "schedule_p": schedule_p, "speed": speed}[sys.argv[1]](*sys.argv[2:])
