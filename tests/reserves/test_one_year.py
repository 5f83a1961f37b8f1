"""The one-year view of every model, its run-off, the risk margin and Mack's skewness.

Figures are from R ChainLadder 0.2.21: CDR, quantile and QuantileIFRS17 with est.sigma="Mack".
"""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import sample, sample_path, simulated_increments
from triangle_glm.errors import DataError, collect_caveats, notes_in, silenced, warn
from triangle_glm.models.paid_incurred import results as paired
from triangle_glm.reserves import one_year
from triangle_glm.reserves.one_year import SimulatedYears, regression_slopes, variance_by_year
from triangle_glm.reserves.simulation import Tally
from triangle_glm.triangles.triangle import on_grid

TRIANGLE = tg.datasets.load("taylor_ashe")
RUN_OFF = [1778967.66336, 1177727.31325, 885178.177521, 607736.329308, 428680.787586]
RUN_OFF += [267503.304889, 128556.757895, 96764.264529, 49055.4347885]


@pytest.mark.parametrize("name", ["genins", "mw2014"])
def test_macks_run_off_is_that_of_merz_and_wuthrich(name):
    expected = json.loads((Path(__file__).parents[1] / "data/methods/run_off.json").read_text())[
        name
    ]
    with silenced():
        fit = tg.Mack(sample(name)).fit()
    assert_allclose(fit.run_off()["se"], expected["se_total_by_year"], rtol=1e-8)
    assert_allclose(fit.run_off(by="origin").T, expected["se_by_year_and_origin"], rtol=1e-8)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    alpha=st.sampled_from([0, 1, 2]),
    tail=st.sampled_from([None, 1.05, "exponential"]),
    factors=st.sampled_from([None, {2: 1.8}]),
    last=st.sampled_from([None, 5]),
)
def test_macks_years_add_up_to_his_error(**options):
    with silenced():
        fit = tg.Mack(TRIANGLE, **options).fit()
        reserve, by_origin, total = fit.reserve(), fit.run_off(by="origin"), fit.run_off()
    assert_allclose((by_origin**2).sum(axis=1), reserve.by_origin()["se"] ** 2)
    assert_allclose(total.iloc[0][["reserve", "remaining_se"]], [reserve.total, reserve.se])
    # A moving window forgets link ratios, so its years are correlated and have to be scaled.
    if options["last"] is None:
        assert_allclose(fit.one_year_view(reserve.future).by_year()[-1].sum(), reserve.msep)


def test_the_regression_finds_macks_formulas_in_his_own_draws():
    fit = tg.Mack(TRIANGLE).fit()
    cells = fit.future_cells(None)
    errors = SimulatedYears(fit.sampler(cells, "parametric"), cells).by_year[-1] ** 0.5
    assert_allclose(errors, RUN_OFF, rtol=0.05)


def test_the_poisson_model_agrees_with_rs_re_reserved_bootstrap():
    fit = tg.GLM(TRIANGLE).fit()
    year = fit.one_year()
    assert (year.total, year.se) == (fit.reserve().total, fit.one_year().se)
    assert_allclose([year.se, fit.one_year(20_000, seed=1).se], 2410504.5, rtol=0.04)


@pytest.mark.parametrize("model", [tg.Hertig, lambda tri: tg.GLM(tri, family="gamma")])
def test_the_regression_follows_refits_draw_by_draw(model):
    fit, count = model(TRIANGLE).fit(), 60
    cells = fit.future_cells(None)
    kernel = fit.one_year_view(cells).sampler(fit.bootstrap_methods[0])
    [block] = kernel.draw(np.random.default_rng(1), count, Tally())
    later, refitted = replace(cells.grid, valuation=cells.grid.valuation + 1), []
    for drawn in block.outcome.T:
        amounts = np.where(cells.grid.future, cells.scatter(drawn), TRIANGLE.arrays.incremental)
        amounts[later.future] = np.nan
        with silenced():
            reserve = model(on_grid(later, amounts, cumulative=False)).fit().reserve()
        refitted.append(drawn[cells.ahead == 0].sum() + reserve.total)
    assert np.corrcoef(refitted, block.outcome.sum(axis=0))[0, 1] > 0.98
    assert_allclose(block.outcome.sum(axis=0).std(), np.std(refitted), rtol=0.08)


@pytest.mark.parametrize("model", [tg.GLM, tg.LogNormal, tg.Hertig])
def test_any_run_off_starts_with_the_one_year_error_and_adds_up(model):
    fit = model(TRIANGLE).fit()
    table = fit.run_off()
    assert_allclose(table.iloc[0][["se", "remaining_se"]], [fit.one_year().se, fit.reserve().se])
    assert table["se"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("last", "cost", "taper", "name"),
    [(2026, 0.06, 1, "before 30"), (2027, 0.0475, 0.96, "from 30"), (10, 0.0475, 0.96, "from 30")],
)
def test_the_risk_margin_follows_the_rule_at_the_valuation(last, cost, taper, name):
    rows, origins = TRIANGLE.cumulative.to_numpy(), range(last - 9, last + 1)
    fit = tg.Mack(tg.Triangle(rows, cumulative=True, origins=origins)).fit()
    present = 2.5758293035 * np.array(RUN_OFF) / 1.03 ** np.arange(1, len(RUN_OFF) + 1)
    margin = fit.risk_margin(rate=0.03)
    assert_allclose(margin, cost * present @ taper ** np.arange(len(present)))
    assert name in repr(margin)
    assert fit.risk_margin(rate=0.03, distribution="lognormal") > margin
    own = fit.risk_margin(rate=0.03, cost=0.04, taper=0.1, floor=0.25)
    assert_allclose(own, 0.04 * (present[0] + 0.25 * present[1:].sum()))


def test_the_run_off_does_not_say_that_errors_are_of_one_year():
    with collect_caveats() as caught:
        tg.Mack(TRIANGLE).fit().run_off()
    assert not notes_in(caught)


@pytest.mark.parametrize("option", [{"cost": 6}, {"taper": 96}, {"level": 99.5}, {"level": 0.005}])
def test_a_misstated_cost_or_level_is_refused(option):
    with pytest.raises(DataError, match=next(iter(option))):
        tg.Mack(TRIANGLE).fit().risk_margin(rate=0.03, **option)


def test_macks_skewness_is_that_of_dal_moro_and_krvavych():
    reserve = tg.Mack(TRIANGLE).fit().reserve()
    youngest = [0.179950815053, 0.0549677343059, 0.267411686816, 0.286188661106, 0.314106559262]
    assert_allclose(reserve.uncertainty.skewness("origin")[5:], youngest, rtol=1e-8)
    assert_allclose(reserve.uncertainty.skewness("total"), 0.214295152357, rtol=1e-8)
    assert_allclose(reserve.quantile(0.75, distribution="normal_power"), 20283757.4053)
    raa = tg.Mack(sample("raa")).fit().reserve()
    assert_allclose(raa.uncertainty.skewness("total"), 1.26673567437, rtol=1e-8)


def test_the_claim_level_model_has_a_one_year_error_within_that_to_ultimate():
    fit = tg.ClaimsModel(tg.Claims.example()).fit()
    year = fit.one_year().discount(0.03)
    reserve = fit.reserve().discount(0.03)
    assert_allclose(year.total, reserve.total)
    assert_allclose(year.by_calendar()["se"].iloc[0], reserve.by_calendar()["se"].iloc[0])
    assert year.by_calendar()["se"].iloc[0] < year.se < reserve.se


@pytest.mark.parametrize(
    ("correlation", "margin", "confidence"),
    [
        ([[1, 0.4], [0.4, 1]], 50_000, 0.833264648306),
        ([[1, 0.5, 0.3], [0.5, 1, 0.2], [0.3, 0.2, 1]], 80_000, 0.882952507622),
    ],
)
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_the_diversified_confidence_level_is_rs(correlation, margin, confidence):
    auto = pd.read_csv(sample_path("auto")).eval("age = development - origin + 1")
    triangles = {
        line: tg.Triangle(rows.pivot(index="origin", columns="age", values="paid"), cumulative=True)
        for line, rows in auto.groupby("lob", sort=False)
    }
    if len(correlation) == 3:
        amounts = sample("raa").cumulative.set_axis(triangles["PersonalAuto"].cumulative.index)
        triangles["raa"] = tg.Triangle(amounts, cumulative=True)
    lines = {line: tg.Mack(triangle).fit().reserve() for line, triangle in triangles.items()}
    # R's correlations are of the normals in a Z + b (Z**2 - 1), and ours of the outcomes.
    skews = np.ravel([line.uncertainty.skewness("total") for line in lines.values()])
    b = np.sqrt(2) * np.cos(np.arccos(-skews / np.sqrt(8)) / 3 + 4 * np.pi / 3)
    a, normals = np.sqrt(1 - 2 * b**2), np.array(correlation)
    outcomes = np.outer(a, a) * normals + 2 * np.outer(b, b) * normals**2
    for matrix, tolerance in ((outcomes, 1e-9), (normals, 0.002)):
        total = tg.combine(lines, correlation=matrix)
        level = total.confidence_level(total.total + margin, distribution="normal_power")
        assert level == pytest.approx(confidence, abs=tolerance)


def test_a_one_year_error_is_not_added_to_an_ultimate_one():
    fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
    assert tg.combine({"a": fit.one_year(), "b": fit.one_year()}).se == pytest.approx(
        2**0.5 * fit.one_year().se
    )
    with pytest.raises(DataError, match="of a are for one year"):
        tg.combine({"a": fit.one_year(), "b": fit.reserve()})


def test_the_regression_takes_a_singular_covariance():
    """A random walk has steps of variance 1, 4 and 9, and its first value is listed twice."""
    loadings = np.array([[1, 0, 0], [1, 0, 0], [1, 2, 0], [1, 2, 3]], dtype=float)
    covariance = loadings @ loadings.T
    explained, ranks = variance_by_year(covariance[-1:], covariance, np.array([0, 0, 1, 2]), 3)
    assert_allclose(explained, [[1, 4, 9]])
    assert ranks.tolist() == [1, 1, 1]
    assert_allclose(regression_slopes(covariance[-1:, :2], covariance[:2, :2]).sum(), 1)


def counted(monkeypatch, owner, name):
    """Return a list that grows with each call of a function."""
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(args) or original(*args))
    return calls


@pytest.mark.parametrize("model", [tg.GLM, tg.CapeCod, tg.Munich])
def test_the_one_year_view_run_off_and_margin_share_one_simulation(model, monkeypatch):
    years, errors = (counted(monkeypatch, x, "draw_cells") for x in (one_year, paired))
    with silenced():
        fit = model(tg.Segment.example()).fit()
        first, run_off = fit.one_year().se, fit.run_off()
        fit.risk_margin(rate=0.03)
    assert (len(years), len(errors)) == (1, model is tg.Munich)
    assert run_off["se"][1] == pytest.approx(first)


def test_a_shared_simulation_is_not_used_for_other_cells_and_warns_each_time(monkeypatch):
    monkeypatch.setattr(one_year, "warn_of_dominant_draws", lambda *_: warn("Doubtful."))
    fit, other = (tg.GLM(TRIANGLE, "row + dev + np.log(dev + 1)").fit() for _ in range(2))
    for periods in (None, None, 12):
        with collect_caveats(quiet=True) as caught:
            se = fit.one_year(dev_periods=periods).se
        assert "Doubtful." in caught
    with silenced():
        assert se == other.one_year(dev_periods=12).se


@pytest.mark.parametrize(("model", "size", "grain"), [(tg.Clark, 40, "Q"), (tg.Munich, 120, "M")])
def test_a_long_tail_or_a_large_pair_has_a_run_off(model, size, grain):
    paid = tg.Triangle(simulated_increments(size), cumulative=False, grain=grain)
    noise = np.random.default_rng(1).uniform(1.1, 1.3, paid.shape)
    incurred = tg.Triangle(paid.cumulative.to_numpy() * noise, cumulative=True, grain=grain)
    with silenced():
        fit = model(tg.Segment(paid, incurred)).fit()
        run_off = fit.run_off()["se"]
        assert (run_off**2).sum() == pytest.approx(fit.reserve().msep)


def test_years_past_the_reach_of_the_regression_leave_the_margin_near_macks(monkeypatch):
    # 1,000 draws reach 14 of the 39 years.
    monkeypatch.setattr(one_year, "_KEPT", 0)
    with silenced():
        fit = tg.Mack(tg.Triangle(simulated_increments(40), cumulative=False)).fit()
        exact = fit.risk_margin(rate=0.03)
        monkeypatch.setattr(fit, "one_year_view", partial(one_year.by_regression, fit))
        assert fit.risk_margin(rate=0.03) == pytest.approx(exact, rel=0.05)
