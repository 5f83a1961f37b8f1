"""Severity distributions and reinsurance, against simulations with known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import triangle_glm as tg
from tests.models.claims import simulator as sim
from tests.models.claims.simulator import book_world, messy_world
from tests.models.claims.test_claims_model import quietly


def paid_on_report(size, accident, report, end=2019):
    columns = {"accident": accident, "report": report, "date": report, "paid": size}
    frame = pd.DataFrame(columns | {"claim": range(len(size))})
    return tg.Claims.from_records(frame, grain="Y", as_of=end, **sim.COLUMNS)


def test_the_pareto_is_scipys_maximum_likelihood_and_has_its_limited_moments():
    rng = np.random.default_rng(0)
    size, year = 500 * rng.pareto(2.5, 4000) * (np.arange(4000) % 5 > 0), np.full(4000, 2019)
    fit = quietly(paid_on_report(size, year, year), trend=0)
    shape, _, scale = stats.lomax.fit(size[size > 0], 2.5, floc=0, scale=500)
    net = fit.severity(method="pareto", share=0.5, retention=2000)
    assert (net.attrs["shape"], *net.attrs["scale"]) == pytest.approx((shape, scale), rel=1e-3)
    law = stats.lomax(net.attrs["shape"], scale=0.5 * net.attrs["scale"][0])
    one, two, three = (
        0.8 * (law.expect(lambda y, k=k: y**k, ub=2000) + 2000**k * law.sf(2000)) for k in (1, 2, 3)
    )
    mean, sd, skewness = net.iloc[0]
    assert (mean, sd**2) == pytest.approx((one, two - one**2))
    assert skewness * sd**3 == pytest.approx(three - 3 * one * two + 2 * one**3)
    with pytest.warns(tg.TriangleWarning, match="the skewness cannot be finite"):
        gross = fit.severity(method="pareto").iloc[0]
    assert gross[["mean", "skewness"]].tolist() == pytest.approx([1.6 * law.mean(), np.inf])


def test_the_pareto_finds_a_scale_for_each_delay_and_flags_a_light_tail():
    rng = np.random.default_rng(1)
    accident, delay = rng.integers(2016, 2020, 20_000), rng.integers(0, 2, 20_000)
    claims = paid_on_report(rng.pareto(4, 20_000) * (1 + 2 * delay), accident, accident + delay)
    table = quietly(claims, trend=0).severity(method="pareto")
    assert (table.attrs["shape"], *table.attrs["scale"]) == pytest.approx((4, 1, 3), rel=0.1)
    light = quietly(paid_on_report(rng.gamma(9, 1, 20_000), accident, accident + delay))
    with pytest.warns(tg.TriangleWarning, match="exponential"):
        light.severity(method="pareto")


@pytest.mark.parametrize(("shape", "reporting"), [(2.0, 0.001), (0.7, 0.02)])
def test_norbergs_model_recovers_its_parameters_and_the_claims_not_yet_seen(shape, reporting):
    rng, count = np.random.default_rng(2), 400_000
    size, time = rng.gamma(shape, 400, count), rng.uniform(2015, 2020, count)
    report = np.minimum(time + rng.exponential(1 / (reporting * size)), 2100).astype(int)
    accident = time.astype(int)
    fit = quietly(paid_on_report(size[:20_000], accident[:20_000], report[:20_000]), trend=0)
    for limit in (None, 300):
        table = fit.severity(method="norberg", retention=limit)
        truth = pd.Series(size).clip(upper=limit).groupby(np.minimum(report - accident, 4))
        assert table["mean"].to_numpy() == pytest.approx(truth.mean().to_numpy(), rel=0.05)
        assert table["sd"].to_numpy() == pytest.approx(truth.std().to_numpy(), rel=0.06)
    expected = {"shape": shape, "rate": 1 / 400, "reporting": reporting}
    assert table.attrs == pytest.approx(expected, rel=0.05)


def test_norbergs_model_is_flagged_where_late_claims_are_the_larger():
    with pytest.warns(tg.TriangleWarning, match="late severities are too low"):
        quietly(messy_world(0, claims=500).claims()).severity(method="norberg")


def test_weighting_by_settlement_time_removes_the_bias_of_settled_claims():
    world = messy_world(2, claims=6000, inflation=0.0)
    claims = world.claims()
    known = claims.by_claim().query("accident.dt.year == report.dt.year")
    truth = world.records.groupby("claim")["paid"].sum()[known.index]
    fit = quietly(claims, trend=0)
    table, net = (fit.severity(method="settlement", retention=x) for x in (None, 8000))
    assert table.loc["0", "mean"] == pytest.approx(truth.mean(), rel=0.015)
    assert net.loc["0", "sd"] == pytest.approx(truth.clip(upper=8000).std(), rel=0.015)
    assert known["paid"][known["case"] == 0].mean() < 0.95 * truth.mean()
    by_lag = np.array([table.attrs[name][0] for name in ("settled_by_lag", "mean_by_lag")])
    assert by_lag[0] @ by_lag[1] == pytest.approx(table.loc["0", "mean"])


def test_a_table_of_severities_can_be_given_back_as_parameters():
    claims = messy_world(3, claims=300).claims("Q")
    fit = quietly(claims, trend=0)
    table = fit.severity()
    given = sim.PAID | {name: table[name] for name in ("mean", "sd", "skewness")}
    again = quietly(claims, parameters=given)
    assert any("-" in band for band in table.index)
    assert again.reserve().ibnr.total == pytest.approx(fit.reserve().ibnr.total)


@pytest.mark.parametrize(
    ("method", "message"), [("gamma", "not known"), ("settlement", "case estimates")]
)
def test_a_method_that_cannot_serve_is_refused(method, message):
    with pytest.raises(tg.DataError, match=message):
        quietly(book_world(0).claims(case=None)).severity(method=method)


def test_ceded_and_net_claims_add_up_and_the_ceded_reserve_is_what_reinsurers_pay():
    world, treaty = book_world(4, claims=3000), {"share": 0.7, "retention": 1500}
    claims, records = world.claims(), world.records
    net, ceded = claims.net(**treaty), claims.ceded(**treaty)
    for value in ("paid", "incurred"):
        both = net.triangle(value).cumulative + ceded.triangle(value).cumulative
        pd.testing.assert_frame_equal(both, claims.triangle(value).cumulative)
    gross = world.outcome()["total"]
    to_date = (0.7 * records.groupby("claim")["paid"].cumsum()).clip(upper=1500)
    records["paid"] = to_date - to_date.groupby(records["claim"]).shift(fill_value=0)
    reserve = quietly(ceded).reserve()
    assert abs(reserve.total - (gross - world.outcome()["total"])) < 3 * reserve.se


def test_recoveries_on_exact_case_estimates_are_those_of_each_claim():
    world = book_world(5, claims=500)
    fit = quietly(world.claims())
    table = fit.recoveries(share=0.7, retention=1500)
    records = world.records[world.records["report"] <= world.valuation]

    def excess(rows):
        paid = rows.groupby([rows["accident"].dt.year, "claim"])["paid"].sum()
        return (0.7 * paid - 1500).clip(lower=0).groupby(level=0).sum().to_numpy()

    later = excess(records) - excess(records[records["date"] <= world.valuation])
    gross = fit.reserve().by_origin()["reserve"].to_numpy()
    assert table["excess_reported"].to_numpy() == pytest.approx(later, abs=1e-6)
    assert table["net"].to_numpy() == pytest.approx(0.7 * gross - later, abs=1e-6)
    assert (table["recoveries"] + table["net"]).to_numpy() == pytest.approx(gross)
    with pytest.raises(tg.DataError, match="ceded"):
        quietly(world.claims(case=None)).recoveries(retention=1500)


def test_recoveries_on_unreported_claims_follow_the_severity_and_its_trend():
    fit = quietly(book_world(6, years=9, claims=4000, trend=0.3).claims(), trend=0.3)
    table = fit.recoveries(share=0.7, retention=1500, method="settlement")
    numbers = fit.counts.reserve().cells.fillna(0).to_numpy()[:, :4]
    # The part of an exponential claim of mean m over a limit M has the mean m * exp(-M / m).
    mean = 0.7 * np.outer(1.3 ** np.arange(-8, 1), sim.MEAN)
    truth = (numbers * mean * np.exp(-1500 / mean)).sum(axis=1)
    assert table["excess_unreported"].to_numpy() == pytest.approx(truth, rel=0.1, abs=1)
