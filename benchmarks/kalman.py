"""The Kalman models with their reserves, beside a plain statsmodels Poisson fit."""

import resource
import sys
import warnings

import statsmodels.api as sm
from timing import best_time, plain_design, report, synthetic

import triangle_glm as tg

GIVEN = {"observation": 0.04, "row": 0.01}


def work(model, size, **options):
    triangle = tg.Triangle(synthetic(size), cumulative=False)

    def run():
        reserve = model(triangle, **options).fit().reserve()
        return reserve.se, reserve.by_origin()

    return run


def poisson(size):
    amounts, design = plain_design(synthetic(size))
    return best_time(lambda: sm.GLM(amounts, design, family=sm.families.Poisson()).fit())


def resident_megabytes():
    """Return the whole process's peak, which includes what the compiled filter allocates."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TriangleWarning)
    ladder, peer = tg.KalmanChainLadder, "statsmodels Poisson"
    given, estimated = best_time(work(ladder, 120, variances=GIVEN)), best_time(work(ladder, 120))
    print(f"Peak memory with dynamic rows: {resident_megabytes():.0f} MB (target: under 1 GB)")
    theirs = poisson(120)
    report("Dynamic rows, given variances, 120x120", given, peer, theirs, "at most 6x as long")
    report("Dynamic rows, estimated, 120x120", estimated, peer, theirs, "at most 20x as long")
    others = {
        "Static": work(ladder, 120, dynamic=()),
        "All three dynamic": work(ladder, 120, dynamic=("row", "column", "calendar")),
        "Hoerl curves": work(tg.KalmanHoerl, 120),
    }
    for name, run in others.items():
        report(f"{name}, estimated, 120x120", best_time(run), peer, theirs)
    report("Lattice, estimated, 40x40", best_time(work(tg.KalmanLattice, 40)), peer, poisson(40))
