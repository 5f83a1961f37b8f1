"""The claim-level model, on portfolios that follow Neuhaus (2014) chapters 4 to 6."""

from functools import partial

import numpy as np

import triangle_glm as tg
from tests.models.claims.simulator import book_world

# Seven accident years of 75 to 270 claims, and an eighth that is not reserved.
EXPOSURE = np.array([0.5, 1.3, 0.8, 1.8, 1.0, 0.6, 1.4, 1.0])


def covered(basis, runs, seed):
    inside = 0
    for run in range(runs):
        world = book_world([seed, run], incurred=basis == "incurred", trend=0.04, exposure=EXPOSURE)
        reserve = (
            tg.ClaimsModel(world.claims(), basis=basis, exposure=EXPOSURE[:-1]).fit().reserve()
        )
        low, high = reserve.interval(0.9)
        inside += low <= world.outcome()["total"] <= high
    return inside / runs


CASES = {f"ClaimsModel, {basis}": partial(covered, basis) for basis in ("paid", "incurred")}
