"""What a user waits for with each model: its reserve, its report, and its one-year view.

The last is ``one_year``, ``run_off`` and, for payments, ``risk_margin``. Each step starts from a new
fit, and counts it. The data are quarterly beyond 10 by 10, and monthly beyond 40 by 40. Name models or
sizes to run only those; 120 must be asked for: ``python benchmarks/models.py mack clark 120``.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import triangle_glm as tg
from triangle_glm.models import registry

OPTIONS = {
    "bayes_lognormal": {"prior": {"row": (0.0, 0.05)}},
    "benktander": {"prior": 0.7},
    "berquist_sherman": {"case_trend": 0.03},
    "bornhuetter_ferguson": {"prior": 0.7},
    "empirical_bayes": {"exchangeable": "row"},
    "expected_loss": {"prior": 0.7},
}


def segment(size, seed=11):
    """Return ten years of claims that are reported, reserved, and closed with a payment."""
    rng = np.random.default_rng(seed)
    grain = "Y" if size <= 10 else "Q" if size <= 40 else "M"
    years = 10 * np.arange(1, size + 1) / size
    claims = 300 * size * rng.uniform(0.8, 1.25, (size, 1))
    reported, closed = (
        1 + rng.poisson(claims * np.diff(1 - np.exp(-years / delay), prepend=0))
        for delay in (1.5, 2.5)
    )
    reported = np.maximum(reported.cumsum(axis=1), closed.cumsum(axis=1))
    paid = (1000 * closed * rng.gamma(25, 1 / 25, closed.shape)).cumsum(axis=1)
    closed = closed.cumsum(axis=1)
    case = 1000 * (reported - closed + 1) * rng.gamma(100, 1 / 100, closed.shape)
    future = np.add.outer(np.arange(size), np.arange(size)) >= size
    measures = {"paid": paid, "incurred": paid + case}
    measures |= {"reported_count": reported, "closed_count": closed}
    options = {"cumulative": True, "grain": grain, "exposure": 1400 * claims[:, 0]}
    return tg.Segment(
        **{k: tg.Triangle(np.where(future, np.nan, x), **options) for k, x in measures.items()}
    )


def fitted(name, size):
    data = segment(size)
    if name == "multivariate":
        data = {"one": data.paid, "other": segment(size, 12).paid}
    elif name == "poisson_gamma":
        data = data.reported_count
    elif name == "credibility":
        return tg.Credibility(data, mean=0.7, covariance=0.01 * np.eye(size)).fit()
    return registry.load(name)(data, **OPTIONS.get(name, {})).fit()


def reserve(fit):
    return fit.reserve().by_origin()


def report(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.report(Path(folder) / "report.html")


def one_year(fit):
    year = fit.one_year()
    is_cash = year.measure in (None, "paid")
    return year.se, fit.run_off(), is_cash and fit.risk_margin(rate=0.03)


def seconds(step, name, size):
    began = time.process_time()
    try:
        step(fitted(name, size))
    except tg.TriangleError as error:
        print(f"{name}: {error}", file=sys.stderr)
        return "refused"
    return f"{time.process_time() - began:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sizes = [int(word) for word in sys.argv[1:] if word.isdecimal()] or [10, 40]
    # ClaimsModel takes single claims: see claims.py.
    names = [word for word in sys.argv[1:] if not word.isdecimal()]
    names = names or [name for name in registry.OWN if name != "claims"]
    report(fitted("kalman", 5))  # Imports are not the subject.
    print(f"{'CPU seconds':30}{'reserve':>9}{'report':>9}{'one year':>9}")
    for size in sizes:
        for name in names:
            times = "".join(f"{seconds(x, name, size):>9}" for x in (reserve, report, one_year))
            print(f"{f'{name} {size}x{size}':30}{times}", flush=True)
