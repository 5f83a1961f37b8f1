"""Every model keeps the same promises."""

from functools import cache, partial

import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.extending import PROMISES
from triangle_glm.models import registry
from triangle_glm.triangles.claims import example_records

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

ORIGINS, AGES = [f"AY{year}" for year in range(2015, 2023)], list(range(12, 97, 12))
EXPOSURE = np.linspace(90, 130, 8)
COUNT_MODELS = {
    "PoissonGamma": tg.PoissonGamma,
    "RandomWalkCredibility": tg.RandomWalkCredibility,
    "Credibility": partial(tg.Credibility, mean=22, covariance=9 * np.eye(8) + 4),
}
MODELS = COUNT_MODELS | {
    "GLM": tg.GLM,
    "GLM-gamma-curve": partial(tg.GLM, formula="row + hoerl(dev)", family="gamma"),
    "GLM-tweedie-calendar": partial(
        tg.GLM, formula="row + column + hankel(calendar)", family="tweedie", power=1.5
    ),
    "ContingencyTable": partial(tg.ContingencyTable, criterion="inverse_gaussian"),
    "LogNormal": tg.LogNormal,
    "BayesLogNormal": partial(tg.BayesLogNormal, prior={"row": (0, 0.05)}),
    "EmpiricalBayes": partial(tg.EmpiricalBayes, exchangeable="row"),
    "KalmanChainLadder": tg.KalmanChainLadder,
    "KalmanChainLadder-calendar": partial(tg.KalmanChainLadder, dynamic=("row", "calendar")),
    "KalmanHoerl": tg.KalmanHoerl,
    "KalmanLattice": tg.KalmanLattice,
    "KalmanLinkRatio": tg.KalmanLinkRatio,
    "Clark": partial(tg.Clark, max_age=120),
    "MultivariateChainLadder": tg.MultivariateChainLadder,
    "Munich": tg.Munich,
    "PaidIncurredChain": tg.PaidIncurredChain,
    "CaseOutstanding": tg.CaseOutstanding,
    "FrequencySeverity": tg.FrequencySeverity,
    "FrequencySeverity-adjusted": partial(tg.FrequencySeverity, last=3, tail=1.05),
    "Munich-tail": partial(tg.Munich, last=3, tail="exponential"),
    "PaidIncurredChain-tail": partial(tg.PaidIncurredChain, last=3, tail=1.05),
    "BerquistSherman": partial(tg.BerquistSherman, case_trend=0.02, settlement="linear"),
    "CountSeverity": tg.CountSeverity,
    "KalmanPaidIncurred": tg.KalmanPaidIncurred,
    "Mack": tg.Mack,
    "Mack-tail": partial(tg.Mack, tail=1.05),
    "Hertig": tg.Hertig,
    "BornhuetterFerguson": tg.BornhuetterFerguson,
    "CapeCod": tg.CapeCod,
    "CapeCod-adjusted": partial(tg.CapeCod, cdf_floor=1, tail=0.98),
    "ExpectedLoss": partial(tg.ExpectedLoss, prior=25),
    "Benktander": tg.Benktander,
    "BuhlmannStraub": tg.BuhlmannStraub,
    "HesselagerWitting": tg.HesselagerWitting,
    "ClaimsModel": tg.ClaimsModel,
}


def data(name, currency):
    if name == "ClaimsModel":
        records = example_records()
        records[["paid", "case"]] *= currency
        columns = {key: key for key in ("claim", "accident", "report", "date", "paid", "case")}
        return tg.Claims.from_records(records, grain="Y", as_of="2024-12-31", **columns)
    if getattr(tg, name.split("-")[0]).needs_segment:
        seg = tg.Segment.example()
        counts = seg.reported_count, seg.closed_count
        premium = 30 * currency * seg.exposure
        return tg.Segment(seg.paid * currency, seg.incurred * currency, *counts, premium)
    if name == "MultivariateChainLadder":
        return {line: paid(seed, currency) for line, seed in (("home", 5), ("motor", 6))}
    return paid(5, currency)


def paid(seed, currency):
    amounts = simulated_increments(8, seed=seed, cv=0.1).round() * currency
    return tg.Triangle(amounts, cumulative=False, origins=ORIGINS, ages=AGES, exposure=EXPOSURE)


@cache
def fitted(name, currency=1):
    return MODELS[name](data(name, currency)).fit()


@pytest.fixture(params=MODELS)
def name(request):
    return request.param


@pytest.fixture
def fit(name):
    return fitted(name)


def test_no_public_model_is_left_out():
    assert set(registry.own_homes()) == {name.split("-")[0] for name in MODELS}


@pytest.mark.parametrize("promise", PROMISES)
def test_every_model_keeps_every_promise(fit, promise):
    promise(fit)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "Credibility"])
def test_validation_sets_a_model_against_the_amounts_that_came_in(name):
    if name == "ClaimsModel":
        with pytest.raises(tg.ModelError, match="earlier as_of="):
            fitted(name).validate()
        return
    fit = fitted(name)
    table, amounts = fit.validate(holdout=1).table, fit.triangle.arrays.incremental
    # The last diagonal, but for the origin and the age that were not there before.
    assert table["actual"].iloc[0] == pytest.approx(np.fliplr(amounts).diagonal()[1:-1].sum())
    assert np.isfinite(table["z"]).all()


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in (*COUNT_MODELS, "ExpectedLoss")]
)
def test_results_scale_with_the_currency(name):
    ones, thousands = fitted(name).reserve(), fitted(name, 1024).reserve()
    assert thousands.total == pytest.approx(1024 * ones.total, rel=1e-6)
    assert thousands.se == pytest.approx(1024 * ones.se, rel=1e-5)


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in ("ClaimsModel", "MultivariateChainLadder")]
)
def test_a_model_can_be_back_tested_and_run_on_a_portfolio(name):
    triangle, model = data(name, 1), MODELS[name]
    row = tg.Portfolio({"one": triangle}).reserve(model).iloc[0]
    assert row["se"] == pytest.approx(fitted(name).reserve().se)
    if name != "Credibility":  # Its covariance matrix fixes the number of origins.
        assert 0 < tg.backtest(triangle, model, draws=1000, seed=1).table["percentile"].iloc[0] < 1
