"""The expected loss method, on-level factors and the additive method's trend.

The figures are chainladder-python 0.10.1's: ExpectedLoss, parallelogram_olf, IncrementalAdditive.
"""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.chain_ladder.awkward import AWKWARD
from tests.reference import sample_path
from triangle_glm.errors import collect_caveats, silenced, warnings_in

# The small triangles here are so smooth that Mack has next to no error.
pytestmark = pytest.mark.filterwarnings("ignore:The standard error is .* times Mack's")

PREMIUM = 10_000_000 + 400_000 * np.arange(10)
TAYLOR_ASHE = tg.datasets.load("taylor_ashe").with_exposure(PREMIUM)
CHANGES = {"2003-07-01": 0.1, "2005-01-01": -0.05, "2006-04-01": 0.08, "2008-10-01": 0.04}
# By term in months, from 2003 to 2010.
FACTORS = {
    12: "1.15925333333 1.07930482759 1.0944 1.09848410758 1.04241299304 1.03870162297 1.01093560146 1",
    6: "1.14511609756 1.06704 1.10861298701 1.08 1.04 1.03740648379 1.00240963855 1",
    24: "1.1664536646 1.11785142857 1.0868 1.09643825059 1.06971428571 1.04055399866 1.02463054187 "
    "1.00543806647",
    0: "1.11785142857 1.06704 1.1232 1.05962264151 1.04 1.0297029703 1 1",
}


def test_the_expected_loss_reserve_is_the_ultimate_less_the_latest_in_every_origin():
    reserve = tg.ExpectedLoss(TAYLOR_ASHE, prior=0.55).fit().reserve()
    table = reserve.by_origin()
    assert_allclose(table["reserve"].iloc[[0, 1, 9]], [1_598_537, 380_915, 7_135_986])
    assert_allclose(table["ultimate"], 0.55 * PREMIUM)
    assert_allclose([reserve.total, reserve.by_calendar()["reserve"].sum()], 30_541_910)


def test_loss_ratios_may_be_a_mapping_a_series_or_a_list_and_give_negative_reserves():
    ratios = np.linspace(0.3, 0.6, 10)
    labelled = pd.Series(ratios, index=TAYLOR_ASHE.origins)[::-1]
    for prior in list(ratios), labelled, labelled.to_dict():
        reserve = tg.ExpectedLoss(TAYLOR_ASHE, prior=prior).fit().reserve()
        assert_allclose(reserve.by_origin()["reserve"], ratios * PREMIUM - TAYLOR_ASHE.latest)
    assert reserve.by_origin()["reserve"].min() < 0


def test_the_pattern_times_the_expected_loss_and_a_finished_origin_settles_at_once():
    triangle = tg.Triangle([[50, 20, 5], [60, 22], [40]], cumulative=False, exposure=100)
    fit = tg.ExpectedLoss(triangle, prior=0.9, pattern=[0.5, 0.3, 0.2]).fit()
    assert_allclose(fit.fitted.loc[3], [45, 30, 20])
    assert_allclose(fit.reserve().by_calendar()["reserve"], [15 + 8 + 30, 20, 0])


@pytest.mark.parametrize("pattern", [None, [0.1] * 8 + [0.05] * 4])
def test_the_expected_losss_error_is_that_of_the_whole_ultimate(pattern):
    with silenced():
        fit = tg.ExpectedLoss(TAYLOR_ASHE, prior=0.45, pattern=pattern).fit()
        reserve, sample = fit.reserve(), fit.bootstrap(10_000, seed=1)
    # A new origin's claims are a whole ultimate too.
    assert_allclose(reserve.by_origin()["se"], [fit.next_period(size).se for size in PREMIUM], 1e-6)
    assert_allclose(sample.total, reserve.total, rtol=0.01)
    for view in "by_origin", "by_calendar":
        ours, theirs = (getattr(x, view)()["se"] for x in (sample, reserve))
        assert_allclose(ours, theirs, rtol=0.04)
    for view in fit.one_year, fit.run_off, lambda: fit.one_year(100):
        with pytest.raises(tg.ModelError, match="never revises"):
            view()


def test_every_awkward_triangle_has_its_expected_loss_or_a_reason():
    fitted = 0
    for triangle in AWKWARD.values():
        try:
            with silenced():
                triangle = triangle.with_exposure(1000)
                table = tg.ExpectedLoss(triangle, prior=2).fit().reserve().by_origin()
        except tg.TriangleError:
            continue
        assert_allclose(table["ultimate"], 2000, atol=1e-12 * table["latest"].abs().max())
        fitted += 1
    assert fitted > 15


@pytest.mark.parametrize("term", FACTORS)
def test_on_level_factors_are_the_parallelograms(term):
    factors = tg.on_level(CHANGES, range(2001, 2011), term_months=term)
    assert_allclose(factors, [1.173744] * 2 + [float(x) for x in FACTORS[term].split()], rtol=1e-10)
    assert factors.index.tolist() == list(range(2001, 2011))


@given(
    st.dictionaries(
        st.dates(datetime.date(2018, 1, 1), datetime.date(2024, 1, 1)),
        st.floats(-0.3, 0.3),
        max_size=4,
    ),
    st.sampled_from([0, 6, 12, 18]),
)
def test_a_years_rate_level_is_the_mean_of_its_quarters(changes, term):
    quarters = pd.period_range("2020Q1", "2022Q4", freq="Q")
    levels = 1 / tg.on_level(changes, quarters, term_months=term).to_numpy().reshape(3, 4)
    assert_allclose(
        1 / tg.on_level(changes, [2020, 2021, 2022], term_months=term), levels.mean(axis=1)
    )


@pytest.mark.parametrize("labels", [[2021, 2022, 2023], ["2020/21", "2021/22", "2022/23"]])
def test_on_level_factors_follow_the_year_end(labels):
    text = "AY,12,24,36\n{},10,20,25\n{},11,21,\n{},12,,".format(*labels)
    rise, hints = {"2021-04-01": 0.1}, {"cumulative": True, "year_end": 3}
    triangle = tg.read_triangle(io.StringIO(text), **hints)
    for origins, options in (triangle.origins, {}), (triangle, {}), (labels, {"year_end": 3}):
        assert_allclose(tg.on_level(rise, origins, **options), [1.1, 1.1 / 1.05, 1])
    written = tg.read_triangle(io.StringIO(text), underwriting=True, **hints)
    assert_allclose(tg.on_level(rise, written.origins), [1.1, 1, 1])


@pytest.mark.parametrize("model", [tg.BornhuetterFerguson, tg.Benktander, tg.ExpectedLoss])
@pytest.mark.parametrize("prior", [45, [0.45] * 9 + [45]])
def test_a_prior_in_per_cent_is_refused_but_one_for_each_policy_is_not(model, prior):
    with pytest.raises(tg.ModelError, match=r"Write 45% as 0\.45"):
        model(TAYLOR_ASHE, prior=prior).fit()
    assert model(TAYLOR_ASHE.with_exposure(PREMIUM / 100), prior=45).fit().reserve().total > 0


def schedule_p(line, company):
    rows = pd.read_csv(sample_path("clrd")).query("LOB == @line and GRCODE == @company")
    names = {"origin": "AccidentYear", "dev": "DevelopmentLag", "exposure": "EarnedPremNet"}
    return tg.Triangle.from_long(rows, value="CumPaidLoss", cumulative=True, **names)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_a_first_age_that_cancels_to_rounding_leaves_the_error_in_proportion():
    fit = tg.Benktander(schedule_p("wkcomp", 13943)).fit()
    reserve, sample = fit.reserve(), fit.bootstrap(4000, seed=1)
    assert reserve.se < 0.1 * fit.triangle.latest.sum()
    assert abs(sample.total - reserve.total) < 0.1 * reserve.se


@pytest.mark.parametrize("model", [tg.CapeCod, tg.BuhlmannStraub])
def test_a_pattern_that_rests_on_next_to_nothing_gives_no_error(model):
    with collect_caveats(quiet=True) as caught:
        fit = model(schedule_p("othliab", 10083)).fit()
        assert np.isnan(fit.reserve().se)
    assert "next to nothing" in " ".join(warnings_in(caught))
    with pytest.raises(tg.ModelError, match="exceeds the whole ultimate"):
        fit.bootstrap(100)


def test_a_change_in_mid_month_counts_from_its_day():
    factor = tg.on_level({"2021-04-16": 0.1}, [2021], term_months=0)
    assert_allclose(factor, 1.1 / (1 + 0.1 * 8.5 / 12))


@pytest.mark.parametrize(
    ("changes", "origins", "message"),
    [
        ({"2021-01-01": 5}, [2021], "0.05"),
        ({"2021-07-01": 1.05}, [2021], "not a factor"),
        ({"2021-07-01": 0.95}, [2021], "not a factor"),
        (CHANGES, ["2020/21", "2021/22"], "when the year ends"),
        ({"soon": 0.05}, [2021], "not a date"),
        ([0.05], [2021], "map dates"),
        (CHANGES, range(1, 11), "calendar"),
    ],
)
def test_bad_rate_changes_are_named(changes, origins, message):
    with pytest.raises(tg.DataError, match=message):
        tg.on_level(changes, origins)


def schmidt_triangle():
    long = pd.read_csv(sample_path("ia_sample"))
    exposure = long.groupby("origin")["exposure"].first()
    return tg.Triangle.from_long(
        long, origin="origin", valuation="development", value="loss", cumulative=True
    ).with_exposure(exposure)


@pytest.mark.parametrize(
    ("options", "first_rate", "youngest", "total"),
    [
        ({}, 0.243212248058, 5263.82539296, 10654.1441384),
        ({"trend": 0.05}, 0.270586511233, 6249.65759005, 12339.1741583),
        ({"trend": 0.02, "future_trend": 0.05}, 0.253764614756, 6041.82111381, 12007.0918287),
        ({"average": "simple", "last": 3}, 0.243020294107, 5299.81080427, 10704.2279616),
    ],
)
def test_the_additive_method_with_a_trend_or_a_chosen_average(options, first_rate, youngest, total):
    fit = tg.BornhuetterFerguson(schmidt_triangle(), **options).fit()
    reserve = fit.reserve()
    assert_allclose(fit.prior.iloc[0] * fit.pattern.iloc[0], first_rate)
    assert_allclose([reserve.by_origin()["reserve"].iloc[-1], reserve.total], [youngest, total])
    assert_allclose(fit.fitted.to_numpy()[fit.triangle.grid.future].sum(), total)


def test_a_future_trend_alone_is_inflation_of_the_reserve_and_its_draws():
    triangle = schmidt_triangle()
    plain, trended = (tg.BornhuetterFerguson(triangle, future_trend=x).fit() for x in (0, 0.05))
    assert_allclose(trended.reserve().by_origin(), plain.reserve().inflate(0.05).by_origin())
    for method in "parametric", "refit":
        ours, theirs = (fit.bootstrap(50, seed=1, method=method) for fit in (trended, plain))
        assert_allclose(ours.draws, theirs.inflate(0.05).draws)
