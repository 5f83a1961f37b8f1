"""Every model keeps the same promises."""

import pickle
import re
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.models.base import Model
from triangle_glm.triangles.claims.example import example_records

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
    "Mack": tg.Mack,
    "Mack-tail": partial(tg.Mack, tail=1.05),
    "Hertig": tg.Hertig,
    "BornhuetterFerguson": tg.BornhuetterFerguson,
    "CapeCod": tg.CapeCod,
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
    amounts = simulated_increments(8, seed=5, cv=0.1).round() * currency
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
    public = [getattr(tg, name) for name in tg.__all__]
    models = {x.__name__ for x in public if isinstance(x, type) and issubclass(x, Model)} - {
        "Model"
    }
    assert models == {name.split("-")[0] for name in MODELS}


def test_results_carry_the_users_labels(fit):
    triangle = fit.triangle
    for frame in (fit.fitted, fit.residuals(), fit.residuals("response")):
        assert frame.index.equals(triangle.origins)
        assert frame.columns.equals(triangle.ages)
    assert fit.reserve().by_origin().index.equals(triangle.origins)
    assert fit.reserve().by_calendar().index[0] not in triangle.calendars
    assert isinstance(fit.params, pd.Series)
    assert fit.params.index.equals(fit.bse.index)
    assert fit.params.index.is_unique


@pytest.mark.parametrize("simulated", [False, True])
def test_sums_by_origin_and_by_calendar_period_agree_with_the_total(fit, simulated):
    plain = fit.bootstrap(200, seed=1) if simulated else fit.reserve()
    assert isinstance(plain, tg.ReserveSample if simulated else tg.Reserve)
    for reserve in (plain, plain.inflate(0.05).discount([0.01, 0.02] + [0.03] * 200)):
        by_origin, by_calendar = reserve.by_origin(), reserve.by_calendar()
        assert reserve.total > 0
        assert np.nansum(reserve.cells) == pytest.approx(reserve.total)
        assert reserve.msep == pytest.approx(reserve.process_se**2 + reserve.estimation_se**2)
        for frame in (by_origin, by_calendar):
            assert np.isfinite(frame).all(axis=None)
            assert frame["reserve"].sum() == pytest.approx(reserve.total)
            assert reserve.se <= frame["se"].sum() * (1 + 1e-9)
        assert by_origin["latest"].tolist() == pytest.approx(fit.triangle.latest.tolist())


def test_fitted_future_cells_are_the_reserves(fit):
    cells = fit.reserve().cells.iloc[:, : fit.triangle.shape[1]].to_numpy()
    future = ~np.isnan(cells)
    assert fit.fitted.to_numpy()[future] == pytest.approx(cells[future])


def test_simulated_and_analytic_errors_agree(fit):
    reserve, sample = fit.reserve(), fit.bootstrap(10_000, seed=1)
    assert sample.total == pytest.approx(reserve.total, rel=0.02)
    assert sample.se == pytest.approx(reserve.se, rel=0.1)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in COUNT_MODELS])
def test_results_scale_with_the_currency(name):
    ones, thousands = fitted(name).reserve(), fitted(name, 1024).reserve()
    assert thousands.total == pytest.approx(1024 * ones.total, rel=1e-6)
    assert thousands.se == pytest.approx(1024 * ones.se, rel=1e-5)


def test_models_and_results_survive_pickling(fit):
    reserve, sample = fit.reserve(), fit.bootstrap(50, seed=1)
    model, copy, *reserves = pickle.loads(pickle.dumps((fit.model, fit, reserve, sample)))
    assert model.fit().reserve().se == pytest.approx(reserve.se)
    assert np.array_equal(copy.bootstrap(50, seed=1).draws, sample.draws)
    assert str(copy.summary()) == str(fit.summary())
    assert [one.discount(0.1).se for one in reserves] == [
        x.discount(0.1).se for x in (reserve, sample)
    ]


def test_a_seed_fixes_the_draws_whatever_the_threads(fit):
    draws = fit.bootstrap(3000, seed=1, threads=1).draws
    assert np.array_equal(draws, fit.bootstrap(3000, seed=1, threads=2).draws)
    assert not np.array_equal(draws[:50], fit.bootstrap(50, seed=2).draws)


def test_summaries_print_in_every_format_without_nan(fit):
    for summary in (fit.summary(), fit.reserve().summary(), fit.bootstrap(50, seed=1).summary()):
        assert isinstance(summary, Summary)
        for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
            assert not re.search(r"\b(nan|inf)\b|np\.", text, re.IGNORECASE)


def test_diagnostics_draw_and_every_check_has_a_verdict(fit):
    figure = plt.figure()
    assert fit.plot_diagnostics(fig=figure) is figure
    assert len(figure.axes) >= 6
    plt.close(figure)
    assert fit.checks()["verdict"].str.len().min() > 0


@pytest.mark.parametrize("name", [name for name in MODELS if name != "ClaimsModel"])
def test_a_model_can_be_back_tested_and_run_on_a_portfolio(name):
    triangle, model = data(name, 1), MODELS[name]
    row = tg.Portfolio({"one": triangle}).reserve(model).iloc[0]
    assert row["se"] == pytest.approx(fitted(name).reserve().se)
    if name != "Credibility":  # Its covariance matrix fixes the number of origins.
        assert 0 < tg.backtest(triangle, model, draws=1000, seed=1).table["percentile"].iloc[0] < 1
