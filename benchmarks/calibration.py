"""Do the intervals hold? The tables of docs/validation/outcomes.rst.

python benchmarks/calibration.py             the 345 squares, without their exposure
python benchmarks/calibration.py ablation    each part of the model left out in turn
python benchmarks/calibration.py folds       priors learnt without the companies or line scored
python benchmarks/calibration.py quarterly   simulated quarterly triangles
python benchmarks/calibration.py tails       long-tailed triangles beside the chain ladder
python benchmarks/calibration.py sparse      paid squares with zero or negative amounts
"""

from __future__ import annotations

import argparse
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from schedule_p import BASES, sparse_squares, squares
from timing import peer_data

import triangle_glm as tg
from triangle_glm.evaluation.backtest import Backtest
from triangle_glm.models.kalman.link_ratio_equations import DEFAULTS

# The comparisons share a seed, so their differences need fewer draws than the main table.
FEW_DRAWS = 2000


def backtest(triangles, model, **options):
    return tg.backtest(tg.Portfolio(triangles), model, seed=1, **options)


def kalman(triangles, prior=None):
    return backtest(triangles, partial(tg.KalmanLinkRatio, prior=prior), draws=FEW_DRAWS)


@cache
def mack(basis):
    return backtest(squares(basis), tg.Mack, distribution="lognormal_ultimate")


def losses(test):
    """Return each scored square's CRPS over its premium."""
    return (test.table["crps"] / test.table["size"]).dropna().astype(float)


def scores(test, basis):
    ours, theirs = losses(test).align(losses(mack(basis)), join="inner")
    return (
        f"failed {test.failures:2}  inside 90% {test.coverage(0.9):5.1%}  above 99.5% "
        f"{test.exceedance(0.995):4.1%}  KS {100 * test.ks:4.1f}  CRPS {ours.sum() / theirs.sum():.3f}"
    )


def table():
    for basis in BASES:
        test = backtest(squares(basis), partial(without_exposure, tg.KalmanLinkRatio))
        print(f"{basis:9}{scores(test, basis)}", flush=True)


def without_exposure(model, triangle):
    return model(triangle.with_exposure(None))


def plugged_in(triangle):
    return tg.KalmanLinkRatio(triangle, prior=tg.KalmanLinkRatio(triangle).fit().params.to_dict())


def changed(**prior):
    return partial(tg.KalmanLinkRatio, prior=prior)


VARIANTS = {
    "the defaults": tg.KalmanLinkRatio,
    "parameters plugged in": plugged_in,
    "no calendar effect": changed(calendar=0),
    "calendar not persistent": changed(calendar_correlation=0),
    "no catching up": changed(catch_up=0),
    "level not drifting": changed(level_step=0.001),
    "decay not learnt": changed(log_pattern_decay=DEFAULTS["log_pattern_decay"][0]),
    "pattern not smooth": changed(pattern_correlation=0),
    "noise ignores exposure": changed(exposure_power=0),
    "no wide regime": changed(wide_chance=0),
}


def ablation():
    """Score each variant, with the standard error over companies of its change in CRPS."""
    for basis in BASES:
        print(basis)
        book, default = squares(basis), None
        for name, model in VARIANTS.items():
            test = backtest(book, model, draws=FEW_DRAWS)
            default = losses(test) if default is None else default
            change = (losses(test) - default).groupby(level=1).sum() / losses(mack(basis)).sum()
            error = change.std() * np.sqrt(len(change))
            print(f"  {name:25}{scores(test, basis)} ± {error:.3f}", flush=True)


def learnt_prior(posteriors):
    """Return the mean and variance of the parameters over many fits: one step of EM."""
    means, variances = (pd.DataFrame(part) for part in zip(*posteriors, strict=True))
    spread = means.var(ddof=0) + variances.mean()
    return {name: (means[name].mean(), spread[name]) for name in DEFAULTS}


def folds():
    """Score each fold under a prior learnt from the other folds' upper triangles.

    The learning starts from a prior twice as wide as the default, so that the data and not the
    default decide. Paid and reported triangles share one prior, as they do by default.
    """
    books = {basis: squares(basis) for basis in BASES}
    wide = {name: (mean, 4 * variance) for name, (mean, variance) in DEFAULTS.items()}
    posteriors = []
    for book in books.values():
        for key, square in book.items():
            fit = tg.KalmanLinkRatio(square.as_of(1997), prior=wide).fit()
            posteriors.append((key, (fit.params, fit.bse**2)))
    for name, (mean, variance) in learnt_prior([part for _, part in posteriors]).items():
        print(f"all squares: {name:18} mean {mean:5.2f}  sd {variance**0.5:.2f}")
    companies = sorted({company for _, company in books["paid"]})
    schemes = {"company": lambda key: companies.index(key[1]) % 5, "line": lambda key: key[0]}
    for scheme, fold_of in schemes.items():
        for basis, book in books.items():
            tables = []
            for fold in sorted(set(map(fold_of, book))):
                prior = learnt_prior([part for key, part in posteriors if fold_of(key) != fold])
                tables.append(kalman({k: book[k] for k in book if fold_of(k) == fold}, prior).table)
            pooled = Backtest(pd.concat(tables), seed=1)
            print(f"by {scheme:8}{basis:9}{scores(pooled, basis)}", flush=True)
    for basis, book in books.items():
        for line, rows in kalman(book).table.groupby(level=0):
            print(f"defaults, {basis:9}{line:23}{len(rows):3}  {scores(Backtest(rows, 1), basis)}")


def simulated(noise, inflation, size, rng):
    """Return a quarterly square from a row-column model, which is not the model under test."""
    age = 6 * np.arange(1, size + 1) / size
    share = age * np.exp(-1.2 * age)
    mean = 500 * rng.lognormal(0, 0.1, (size, 1)) * share / share.sum()
    index = np.cumsum(rng.normal(0, inflation / 2, 2 * size))
    mean *= np.exp(index[np.add.outer(np.arange(size), np.arange(size))])
    values = mean * rng.gamma(25, 1 / 25, mean.shape) if noise == "gamma" else rng.poisson(mean)
    return tg.Triangle(values, cumulative=False, grain="Q", dev_grain="Q")


def quarterly(count=100):
    for size in (20, 40):
        for noise in ("gamma", "poisson"):
            for inflation in (0, 0.03):
                rng = np.random.default_rng(size)
                book = {k: simulated(noise, inflation, size, rng) for k in range(count)}
                ours, theirs = kalman(book), backtest(book, tg.Mack)
                print(
                    f"{size}x{size}, {noise:7} noise, price shocks {inflation:.0%} a year: inside "
                    f"90% {ours.coverage(0.9):.0%} (Mack {theirs.coverage(0.9):.0%}), CRPS "
                    f"{ours.crps / theirs.crps:.2f} of Mack's, failed {ours.failures}",
                    flush=True,
                )


def tails():
    for name in ("genins", "raa", "abc", "ukmotor"):
        long = peer_data(name).assign(age=lambda rows: rows["development"] - rows["origin"] + 1)
        wide = long.pivot(index="origin", columns="age", values="values")
        triangle = tg.Triangle(wide, cumulative=True)
        ours, theirs = (model(triangle).fit().reserve() for model in (tg.KalmanLinkRatio, tg.Mack))
        print(
            f"{name:8} {ours.total:12,.0f} ± {ours.se:10,.0f}   Mack {theirs.total:12,.0f} ± "
            f"{theirs.se:10,.0f}   {ours.total / theirs.total - 1:+.1%}"
        )


def sparse():
    test = kalman(sparse_squares())
    print(
        f"{len(test.table)} squares, failed {test.failures}, inside 90% {test.coverage(0.9):.1%}, "
        f"above 95% {test.exceedance(0.95):.1%}, above 99.5% {test.exceedance(0.995):.1%}"
    )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (table, ablation, folds, quarterly, tails, sparse)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", nargs="?", default="table", choices=jobs)
    warnings.simplefilter("ignore", tg.TriangleWarning)
    jobs[parser.parse_args().job]()
