"""The joint model's intervals on either basis, on 10 by 10 segments simulated from its prior."""

from functools import partial

import numpy as np

import triangle_glm as tg
from tests.models.kalman.simulator import from_the_model


def covered(measure, runs, seed):
    hits = []
    for run in range(runs):
        square = from_the_model([seed, run])
        fit = tg.KalmanPaidIncurred(square.segment).fit()
        sample = fit.bootstrap(1000, seed=run, threads=1, basis=("paid", "incurred")[measure])
        low, high = sample.interval(0.9)
        hits.append(low <= square.outcome[measure] <= high)
    return np.mean(hits)


CASES = {
    "KalmanPaidIncurred, paid": partial(covered, 0),
    "KalmanPaidIncurred, incurred": partial(covered, 1),
}
