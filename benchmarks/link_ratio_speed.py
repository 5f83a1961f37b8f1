"""KalmanLinkRatio on one thread, beside chainladder-python's bootstrap."""

import warnings

import chainladder as cl
from timing import best_time, peak_memory, report, synthetic

import triangle_glm as tg


def annual():
    ours, theirs = tg.datasets.load("taylor_ashe"), cl.load_sample("genins")

    def peer():
        sample = cl.BootstrapODPSample(n_sims=10_000, random_state=1).fit_transform(theirs)
        return cl.Chainladder().fit(sample).ibnr_

    def run():
        return tg.KalmanLinkRatio(ours).fit().bootstrap(10_000, seed=1, threads=1).total

    work = "Fit and 10,000 draws, 10x10"
    report(work, best_time(run), "chainladder-python", best_time(peer), "10x faster")


def large(size, grain):
    triangle = tg.Triangle(synthetic(size), cumulative=False, grain=grain, dev_grain=grain)

    def run():
        fit = tg.KalmanLinkRatio(triangle).fit()
        return fit.reserve().by_origin(), fit.reserve().se, fit.bootstrap(1000, seed=1, threads=1)

    print(f"Fit, reserve and 1,000 draws, {size}x{size}: {best_time(run):.1f} s,", end=" ")
    print(f"peak memory {peak_memory(run):.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    annual()
    large(40, "Q")
    large(120, "M")
