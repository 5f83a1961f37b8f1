"""Every model's figures on a few triangles stay as they were.

The files in data/pinned hold what the package gave, so they show a change and not an error. A figure
there moves only with a correction, which the upgrade page then lists. To rewrite a family's file,
run ``python -m tests.test_pinned FAMILY``.
"""

import json
import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import simulated_increments

FOLDER = Path(__file__).parent / "data" / "pinned"
FAMILIES = {
    "glm": {
        "poisson": tg.GLM,
        "gamma": partial(tg.GLM, family="gamma"),
        "normal": partial(tg.GLM, family="normal"),
        "hoerl": partial(tg.GLM, formula="row + hoerl(dev)", family="gamma"),
        "tweedie": partial(tg.GLM, family="tweedie", power=1.5),
        "calendar": partial(tg.GLM, formula="row + column + hankel(calendar)"),
        "contingency": partial(tg.ContingencyTable, criterion="least_squares"),
    },
    "lognormal": {
        "lognormal": tg.LogNormal,
        "mixture": partial(tg.LogNormal, nonpositive="mixture"),
        "bayes": partial(tg.BayesLogNormal, prior={"row": (0, 0.05)}),
        "empirical": partial(tg.EmpiricalBayes, exchangeable="row"),
    },
    "statespace": {
        "walk": tg.KalmanChainLadder,
        "given": partial(tg.KalmanChainLadder, variances={"observation": 0.1, "row": 0.03}),
        "hoerl": tg.KalmanHoerl,
        "lattice": tg.KalmanLattice,
        "link_ratio": tg.KalmanLinkRatio,
    },
    "link_ratio": {
        "mack": tg.Mack,
        "simple": partial(tg.Mack, alpha=0, last=4, sigma="log-linear"),
        "selected": partial(tg.Mack, tail=1.05, tail_decay=0.7, tail_se=0.02, tail_sigma=5),
        "exponential": partial(tg.Mack, tail="exponential"),
        "inverse_power": partial(tg.Mack, tail="inverse_power"),
        "hertig": tg.Hertig,
    },
    "credibility": {
        "bornhuetter_ferguson": tg.BornhuetterFerguson,
        "tail": partial(tg.BornhuetterFerguson, pattern="chain_ladder", tail=1.05, tail_decay=0.7),
        "cape_cod": partial(tg.CapeCod, trend=0.03, decay=0.8),
        "benktander": tg.Benktander,
        "buhlmann_straub": tg.BuhlmannStraub,
        "hesselager_witting": tg.HesselagerWitting,
        "poisson_gamma": tg.PoissonGamma,
        "random_walk": tg.RandomWalkCredibility,
        "credibility": lambda data: tg.Credibility(
            data, mean=22, covariance=9 * np.eye(data.shape[0]) + 4
        ),
        "expected_loss": partial(tg.ExpectedLoss, prior=25),
    },
    "clark": {
        "ldf": partial(tg.Clark, curve="loglogistic", max_age=240),
        "weibull": partial(tg.Clark, curve="weibull", form="cape_cod"),
    },
    "segments": {
        "munich": tg.Munich,
        "paid_incurred_chain": tg.PaidIncurredChain,
        "case_outstanding": tg.CaseOutstanding,
        "frequency_severity": tg.FrequencySeverity,
        "kalman": tg.KalmanPaidIncurred,
    },
    "multivariate": {"plain": tg.MultivariateChainLadder},
    "claims": {
        "incurred": tg.ClaimsModel,
        "paid": partial(tg.ClaimsModel, basis="paid"),
        "tail": partial(tg.ClaimsModel, tail=1.05),
    },
}


def data_sets(family):
    if family == "claims":
        return {"example": tg.Claims.example()}
    segment = tg.Segment.example()
    if family == "segments":
        return {"example": segment, "excluded": segment.exclude(links=[("AY2017", 12)])}
    if family == "multivariate":
        # The incurred amounts serve as the payments of a second line.
        second = tg.Triangle(
            segment.incurred.cumulative, cumulative=True, exposure=segment.exposure
        )
        return {"example": {"a": segment.paid, "b": second}}
    quarterly = simulated_increments(4, seed=2, steps=4).round()
    messy = simulated_increments(8, seed=3).round()
    messy[1, 5], messy[3, 2] = -20, 0
    labels = {"origins": range(2021, 2025), "ages": range(3, 49, 3)}
    years = partial(tg.Triangle, cumulative=False)
    return {
        "taylor_ashe": tg.datasets.load("taylor_ashe"),
        "excluded": tg.datasets.load("uk_motor").exclude(cells=[(2, 2)]),
        "by_quarter": (by_quarter := years(quarterly, **labels)),
        "mid_year": by_quarter.as_of("2024-06-30"),
        "messy": years(messy, origins=range(2017, 2025), exposure=np.linspace(90, 130, 8)),
    }


def figures(model, data):
    """Return the figures of each view of a fit, leaving out those that are refused."""
    try:
        fit = model(data).fit()
        reserve = fit.reserve()
    except tg.TriangleError:
        return {}
    origins, periods = reserve.by_origin(), reserve.by_calendar()
    views = {
        "total": lambda: [reserve.total, reserve.se, reserve.discount(0.05).total],
        "by origin": lambda: origins["reserve"],
        "errors by origin": lambda: origins["se"],
        "by period": lambda: periods["reserve"],
        "errors by period": lambda: periods["se"],
        "quantiles": lambda: [reserve.quantile(0.05), reserve.quantile(0.995)],
        "whole origins": lambda: [(x := fit.reserve(earned=False)).total, x.se],
        "one year": lambda: [fit.one_year().se],
        "run-off": lambda: fit.run_off()["se"],
    }
    found = {}
    for view, values in views.items():
        with suppress(tg.TriangleError):
            found[view] = [float(f"{value:.9g}") for value in values()]
    warned = {x.topic for x in (*fit.caveats, *reserve.caveats) if x.kind == "warning"}
    return found | {"warnings": sorted(topic or "other" for topic in warned)}


def family_figures(family):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TriangleWarning)
        return {
            f"{name} on {label}: {view}": values
            for label, data in data_sets(family).items()
            for name, model in FAMILIES[family].items()
            for view, values in figures(model, data).items()
        }


@pytest.mark.parametrize("family", FAMILIES)
def test_figures_and_the_topics_of_warnings_are_the_pinned_ones(family):
    pinned, found = json.loads((FOLDER / f"{family}.json").read_text()), family_figures(family)
    near = partial(pytest.approx, rel=1e-5, abs=1e-6, nan_ok=True)
    wanted = {case: x if case.endswith("warnings") else near(x) for case, x in pinned.items()}
    assert sorted(found) == sorted(pinned)
    assert {case: x for case, x in found.items() if x != wanted[case]} == {}


if __name__ == "__main__":
    for family in sys.argv[1:]:
        lines = (f' "{case}": {json.dumps(x)}' for case, x in family_figures(family).items())
        (FOLDER / f"{family}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
