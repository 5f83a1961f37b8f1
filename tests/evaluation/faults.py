"""Triangles from known models, sound or with one fault, and how often each check rejects them.

``python -m tests.evaluation.faults`` prints the tables in docs/validation/simulation.rst.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd

import triangle_glm as tg
from triangle_glm.errors import silenced

FAULTS = {
    "trend": "calendar trend",
    "variance": "unequal variance",
    "tails": "normality",
    "serial": "serial correlation",
    "lattice": "lattice correlation",
    "outlier": "outliers",
}


def errors(rng, shape, calendar, fault):
    """Return standard normal errors, or ones with the fault."""
    z = rng.standard_normal(shape)
    if fault == "trend":
        z += 1.5 * np.maximum(calendar - 0.6 * len(z), 0)
    elif fault == "variance":
        z *= 0.4 * 8 ** (np.arange(len(z))[:, None] / len(z))
    elif fault == "tails":
        z = np.clip(rng.standard_t(2, shape), -12, 12) / 2
    elif fault in ("serial", "lattice"):
        lines = z.T if fault == "serial" else z
        for k in range(1, len(lines)):
            lines[k] = 0.7 * lines[k - 1] + 0.51**0.5 * lines[k]
    elif fault == "outlier":
        z[2, 2] += 6
    elif fault == "diagonals":
        z += 1.5 * rng.standard_normal(calendar.max() + 1)[calendar]
    return z


def simulate(truth, seed, size=10, fault=None, steps=1):
    """Return a triangle whose errors enter as the named model says."""
    from scipy.special import gammaincinv, ndtr

    rng, ages = np.random.default_rng(seed), size * steps
    calendar = steps * np.arange(size)[:, None] + np.arange(ages)
    time = 6 * (np.arange(ages) + 1) / ages
    mean = 1000 * rng.uniform(0.7, 1.4, (size, 1)) * time * np.exp(-time / 1.5)
    z = errors(rng, mean.shape, calendar, fault)
    if truth in ("poisson", "gamma"):
        shape = mean / 10 if truth == "poisson" else 16.0
        values = mean * gammaincinv(shape, np.clip(ndtr(z), 1e-15, 1 - 1e-15)) / shape
    elif truth == "counts":
        values = 10.0 * rng.poisson(mean / 10)
    elif truth == "lognormal":
        values = mean * np.exp(0.2 * z)
    else:
        path, growth = mean.copy(), mean[0].cumsum()
        for age in range(1, ages):
            before, factor = path[:, age - 1], growth[age] / growth[age - 1]
            noise = 0.1 * (factor - 1) / factor * z[:, age]
            if truth == "mack":
                path[:, age] = factor * (before + noise * np.sqrt(before * growth[age - 1]))
            else:
                path[:, age] = factor * before * np.exp(noise)
        values = np.diff(path, prepend=0.0)
    values[calendar >= ages] = np.nan
    labels = 12 // steps * np.arange(1, ages + 1)
    return tg.Triangle(values, cumulative=False, ages=labels, exposure=np.ones(size))


def rejections(model, truth, runs, **options):
    """Return the share of the runs in which each check has a p-value of 5% or less."""
    with silenced():
        tables = [model(simulate(truth, k, **options)).fit().checks() for k in range(runs)]
    return (pd.concat([table["p_value"] for table in tables], axis=1) <= 0.05).mean(axis=1)


def prior_rejections(model, runs, *, level=1.0, trend=0.0, given=True):
    """Return how often the check of the prior fails when the origins' levels scatter by 10%."""
    pattern, failed = np.diff(1 - 0.65 ** np.arange(11)), 0
    future = np.add.outer(np.arange(10), np.arange(10)) > 9
    for rng in map(np.random.default_rng, range(runs)):
        levels = level * (1 + trend) ** (np.arange(10) - 4.5) * rng.gamma(100, 0.01, 10)
        values = 5 * rng.gamma(np.outer(1000 * levels, pattern / pattern.sum()) / 5)
        tri = tg.Triangle(np.where(future, np.nan, values), cumulative=False, exposure=1000)
        with silenced():
            fit = (model(tri, prior=1.0) if given else model(tri)).fit()
        failed += fit.own_checks()["prior"].p_value <= 0.05
    return failed / runs


def main(runs):
    sound = {
        "GLM, gamma noise": (tg.GLM, "poisson", {}),
        "GLM, Poisson noise": (tg.GLM, "counts", {}),
        "GLM, 6x6": (tg.GLM, "poisson", {"size": 6}),
        "GLM, 5x20": (tg.GLM, "poisson", {"size": 5, "steps": 4}),
        "Gamma GLM": (partial(tg.GLM, family="gamma"), "gamma", {}),
        "LogNormal": (tg.LogNormal, "lognormal", {}),
        "EmpiricalBayes": (partial(tg.EmpiricalBayes, exchangeable="row"), "lognormal", {}),
        "Mack": (tg.Mack, "mack", {}),
        "Hertig": (tg.Hertig, "hertig", {}),
        "BuhlmannStraub": (tg.BuhlmannStraub, "poisson", {}),
        "KalmanChainLadder": (tg.KalmanChainLadder, "lognormal", {}),
    }
    for name, (model, truth, options) in sound.items():
        shares = rejections(model, truth, runs, **options)
        print(f"{name:20}", *(f"{share:6.1%}" for share in shares), flush=True)
    for model, truth in ((tg.GLM, "poisson"), (tg.LogNormal, "lognormal"), (tg.Mack, "mack")):
        power = [rejections(model, truth, runs // 4, fault=f)[name] for f, name in FAULTS.items()]
        print(f"Power, {model.__name__:13}", *(f"{share:6.0%}" for share in power), flush=True)
    for fault, name in (
        ("diagonals", "Mack calendar years"),
        ("serial", "Mack factor correlation"),
    ):
        print(f"Power, {name}: {rejections(tg.Mack, 'mack', runs // 4, fault=fault)[name]:.0%}")
    for model, given in ((tg.BornhuetterFerguson, True), (tg.BuhlmannStraub, False)):
        cases = ({}, {"level": 1.2}, {"trend": 0.05})
        shares = (prior_rejections(model, runs, given=given, **case) for case in cases)
        print(f"Prior, {model.__name__:20}", *(f"{share:6.1%}" for share in shares))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
