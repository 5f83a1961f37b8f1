"""The bootstrap on one thread, beside open-riskpy, its own random numbers and statsmodels."""

import numpy as np
import statsmodels.api as sm
from riskpy import reserving as riskpy
from timing import best_time, peak_memory, plain_design, report, synthetic

import triangle_glm as tg


def chain_ladder(size, draws):
    increments = synthetic(size)
    triangle = tg.Triangle(increments, cumulative=False)
    theirs = riskpy.Triangle(increments.cumsum(axis=1))
    fit = tg.GLM(triangle).fit()
    shapes = fit.reserve().cells.stack().dropna().to_numpy() / fit.scale

    def run():
        return tg.GLM(triangle).fit().bootstrap(draws, seed=1, threads=1).total

    def random_numbers():
        rng = np.random.Generator(np.random.SFC64(1))
        for _ in range(10):
            rng.integers(fit.nobs, size=(fit.nobs, draws // 10), dtype=np.uint16)
            rng.standard_gamma(shapes[:, None], size=(len(shapes), draws // 10))

    work, ours = f"Chain-ladder bootstrap, {size}x{size}, {draws:,} draws", best_time(run)
    peer = best_time(lambda: riskpy.bootstrap_chain_ladder(theirs, n=draws, seed=1).total)
    report(work, ours, "open-riskpy", peer, "2x faster")
    report(work, ours, "numpy's random numbers alone", best_time(random_numbers))
    print(f"  peak memory {peak_memory(run):.1f} MB")


def gamma(size, draws):
    increments = synthetic(size)
    fit = tg.GLM(tg.Triangle(increments, cumulative=False), family="gamma").fit()
    amounts, design = plain_design(increments)
    family = sm.families.Gamma(sm.families.links.Log())
    ours = best_time(lambda: fit.bootstrap(draws, seed=1, threads=1)) / draws
    theirs = best_time(lambda: sm.GLM(amounts, design, family=family).fit())
    report(
        f"Gamma bootstrap, {size}x{size}, a draw", ours, "a statsmodels refit", theirs, "30x faster"
    )


if __name__ == "__main__":
    chain_ladder(10, 10_000)
    chain_ladder(120, 1_000)
    gamma(10, 10_000)
    gamma(40, 1_000)
