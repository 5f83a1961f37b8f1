"""The lognormal models at 120 by 120, beside a plain statsmodels Poisson fit of that triangle."""

import statsmodels.api as sm
from timing import best_time, peak_memory, plain_design, report, synthetic

import triangle_glm as tg


def reserve(model):
    found = model.fit().reserve()
    return found.by_origin(), found.se


def main():
    increments = synthetic(120)
    triangle, data = tg.Triangle(increments, cumulative=False), plain_design(increments)
    plain = best_time(lambda: sm.GLM(*data, family=sm.families.Poisson()).fit(scale="X2"))
    fit = tg.LogNormal(triangle).fit()
    bayes = tg.BayesLogNormal(triangle, prior={"row": (0, 0.05)})
    empirical = tg.EmpiricalBayes(triangle, exchangeable=("row", "column"))
    cases = [
        ("LogNormal, unbiased", lambda: reserve(fit.model), "at most 4x as long, under 500 MB"),
        ("BayesLogNormal", lambda: reserve(bayes), ""),
        ("EmpiricalBayes, rows and columns", lambda: reserve(empirical), ""),
        ("1,000 residual draws", lambda: fit.bootstrap(1000, seed=1, threads=1), ""),
    ]
    for name, work, target in cases:
        title = f"{name}, {peak_memory(work):.0f} MB"
        report(title, best_time(work), "statsmodels Poisson", plain, target)


if __name__ == "__main__":
    main()
