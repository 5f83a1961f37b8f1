"""The GLM with its prediction error, beside prospicio and plain statsmodels; and the import."""

import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from prospicio import reserving as prospicio
from timing import best_time, peak_memory, plain_design, report, synthetic

import triangle_glm as tg


def poisson(size, target):
    increments = synthetic(size)
    origin, dev = np.nonzero(~np.isnan(increments))
    long = pd.DataFrame(
        {
            "origin": pd.to_datetime([f"{1900 + k}-01-01" for k in origin]),
            "age": 12 * (dev + 1),
            "paid": increments.cumsum(axis=1)[origin, dev],
        }
    )
    theirs = prospicio.Triangle.from_frame(
        long, "origin", "age", "paid", origin_grain="Y", development_grain="Y"
    )
    ours = tg.Triangle(increments, cumulative=False)

    def run():
        return tg.GLM(ours).fit().reserve().se

    def peer():
        return prospicio.OdpGlm().fit(theirs, "paid").total_prediction_error()["rmsep"]

    np.testing.assert_allclose(run(), peer(), rtol=1e-5)
    report(
        f"Poisson fit and error, {size}x{size}",
        best_time(run),
        "prospicio",
        best_time(peer),
        target,
    )
    print(f"  peak memory {peak_memory(run):.1f} MB")


def gamma(size):
    increments = synthetic(size)
    triangle = tg.Triangle(increments, cumulative=False)
    amounts, design = plain_design(increments)
    family = sm.families.Gamma(sm.families.links.Log())
    ours = best_time(lambda: tg.GLM(triangle, family="gamma").fit().reserve().se)
    theirs = best_time(lambda: sm.GLM(amounts, design, family=family).fit())
    report(
        f"Gamma fit and error, {size}x{size}", ours, "statsmodels, fit alone", theirs, "30x faster"
    )


def import_time(module):
    def children():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = children()
    subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
    return children() - before


if __name__ == "__main__":
    poisson(10, "faster")
    poisson(40, "20x faster")
    poisson(120, "100x faster, under 300 MB")
    gamma(120)
    pairs = [(import_time("triangle_glm"), import_time("pandas")) for _ in range(7)]
    ours, theirs = np.min(pairs, axis=0)
    report("Import", ours, "pandas", theirs, "at most 1.3 times as long")
