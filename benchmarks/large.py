"""Time and peak memory of the regression models on monthly triangles of 10 and 30 years.

Each case runs in a process of its own. Name models or sizes to run only those:
``python benchmarks/large.py gamma lognormal 360``.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

from timing import synthetic

import triangle_glm as tg

MODELS = {
    "poisson": tg.GLM,
    "gamma": lambda tri: tg.GLM(tri, family="gamma"),
    "tweedie": lambda tri: tg.GLM(tri, family="tweedie", power=1.5),
    "hankel": lambda tri: tg.GLM(tri, "row + column + hankel(calendar)", family="gamma"),
    "lognormal": tg.LogNormal,
    "bayes": lambda tri: tg.BayesLogNormal(tri, prior={"row": (0.0, 0.05)}),
    "empirical": lambda tri: tg.EmpiricalBayes(tri, exchangeable="row"),
}
STEPS = {
    "total error": lambda fit: fit.reserve().se,
    "by origin and period": lambda fit: (fit.reserve().by_origin(), fit.reserve().by_calendar()),
    "residuals": lambda fit: fit.residuals(),
    "panels": lambda fit: fit.panels(),
    "gradient": lambda fit: fit.gradient(fit.future_cells(None)),
    "linearize": lambda fit: fit.linearize(),
}


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def measure(name, size):
    warnings.simplefilter("ignore")

    def fitted(size):
        return MODELS[name](tg.Triangle(synthetic(size), cumulative=False)).fit()

    fitted(40).reserve()  # Imports are not the subject.
    try:
        fit, seconds = timed(fitted, size)
    except tg.ModelError as error:
        return f"{name} {size}x{size}: refused. {error}"
    times = {"fit": seconds} | {step: timed(work, fit)[1] for step, work in STEPS.items()}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    spent = ", ".join(f"{step} {seconds:.2f}" for step, seconds in times.items())
    return f"{name} {size}x{size}: peak {peak:.0f} MB; CPU seconds: {spent}"


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:] if word.isdecimal()] or [120, 360]
    for name in [word for word in sys.argv[1:] if not word.isdecimal()] or MODELS:
        for size in sizes:
            with ProcessPoolExecutor(1) as process:
                print(process.submit(measure, name, size).result(), flush=True)
