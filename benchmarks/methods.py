"""Fits of the less common methods, beside chainladder-python's. Each reads one figure of its fit."""

import warnings

import chainladder as cl
import numpy as np
import pandas as pd
from timing import best_time, report

import triangle_glm as tg

OURS = tg.datasets.load("taylor_ashe").with_exposure(1e7)
THEIRS = cl.load_sample("genins")
PREMIUM = THEIRS.latest_diagonal * 0 + 1e7
CHANGES = {"2002-07-01": 0.05, "2004-01-01": -0.02, "2007-04-01": 0.08}


def peer_reserve(tail):
    return cl.Chainladder().fit(tail.fit_transform(THEIRS)).ibnr_.sum()


PAIRS = {
    "Clark LDF, loglogistic": (
        lambda: tg.Clark(OURS, curve="loglogistic").fit().params,
        lambda: cl.ClarkLDF().fit(THEIRS).omega_,
    ),
    "Clark LDF, Weibull": (
        lambda: tg.Clark(OURS, curve="weibull").fit().params,
        lambda: cl.ClarkLDF(growth="weibull").fit(THEIRS).omega_,
    ),
    "Clark Cape Cod": (
        lambda: tg.Clark(OURS, curve="loglogistic", form="cape_cod").fit().params,
        lambda: cl.ClarkLDF().fit(THEIRS, sample_weight=PREMIUM).elr_,
    ),
    "Reserve with Clark's tail": (
        lambda: tg.Mack(OURS, tail=tg.Clark(OURS, curve="loglogistic").fit()).fit().reserve().total,
        lambda: peer_reserve(cl.TailClark()),
    ),
    "Reserve with a Weibull tail": (
        lambda: tg.Mack(OURS, tail="weibull").fit().reserve().total,
        lambda: peer_reserve(cl.TailCurve("weibull")),
    ),
    "Reserve with Bondy's tail": (
        lambda: tg.Mack(OURS, tail="bondy").fit().reserve().total,
        lambda: peer_reserve(cl.TailBondy()),
    ),
    "Expected loss reserve": (
        lambda: tg.ExpectedLoss(OURS, prior=0.55).fit().reserve().total,
        lambda: cl.ExpectedLoss(apriori=0.55).fit(THEIRS, sample_weight=PREMIUM).ibnr_.sum(),
    ),
    "Additive method": (
        lambda: tg.BornhuetterFerguson(OURS).fit().fitted,
        lambda: cl.IncrementalAdditive().fit(THEIRS, sample_weight=PREMIUM).incremental_,
    ),
    "On-level factors": (
        lambda: tg.on_level(CHANGES, range(2001, 2011)),
        lambda: cl.parallelogram_olf(
            np.array([*CHANGES.values()]), pd.to_datetime([*CHANGES]), "2001-01-01", "2010-12-31"
        ),
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for work, pair in PAIRS.items():
        ours, theirs = (best_time(run, seconds=0.3) for run in pair)
        report(work, ours, "chainladder-python", theirs, "5x faster")
