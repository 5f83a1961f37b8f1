"""Earned reserves against simulated truth: ``python -m benchmarks.mid_year [books]``."""

import sys
import warnings

import numpy as np
import pandas as pd

import triangle_glm as tg
from tests.reserves.worlds import World


def study(books):
    """Return the bias and the coverage of 90% intervals, by month, history and model."""
    rng, rows = np.random.default_rng(1), []
    for month in (3, 6, 9):
        for _ in range(books):
            world = World(rng, 108 + month)
            for history, triangle in (
                ("same month", world.triangle()),
                ("year ends", world.year_ends()),
            ):
                for model in (tg.GLM, tg.Mack, tg.CapeCod):
                    reserve, owed = model(triangle).fit().reserve(earned=True), world.owed().sum()
                    low, high = reserve.interval(0.9)
                    scores = reserve.total / owed - 1, low < owed < high
                    rows.append((history, model.__name__, month, *scores))
    table = pd.DataFrame(rows, columns=["history", "model", "month", "bias", "covered"])
    return table.pivot_table(index=["history", "model"], columns="month")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TriangleWarning)
    print(study(int(sys.argv[1]) if len(sys.argv) > 1 else 300).round(3))
