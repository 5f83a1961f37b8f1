"""Patterns, and longer lists of factors, given to the link-ratio models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
PLAIN = tg.Mack(TAYLOR_ASHE).fit()
YOUNG = tg.Triangle([[100, 170, 200], [110, 190], [120]], cumulative=True, ages=[12, 24, 36])
BENCHMARK = {12: 1.7, 24: 1.15, 36: 1.07, 48: 1.03, 60: 1.01}
GIVEN_ERRORS = {"sigma": 0.1, "tail_se": 0, "tail_sigma": 0}


@pytest.mark.parametrize(
    "factors",
    [list(BENCHMARK.values()), BENCHMARK, tg.Pattern.from_factors(BENCHMARK)],
    ids=["list", "mapping", "pattern"],
)
def test_factors_beyond_the_last_age_become_the_tail_with_their_timing(factors):
    fit = tg.Mack(YOUNG, factors=factors, **GIVEN_ERRORS).fit()
    assert round(fit.reserve().total, 1) == 217.0
    assert_allclose(fit.reserve().cells.iloc[0, 3:], [14, 214 * 0.03, 214 * 1.03 * 0.01])
    for periods in (4, 5, 9):
        assert_allclose(fit.reserve(dev_periods=periods).total, fit.reserve().total)


@pytest.mark.parametrize("model", [tg.Mack, tg.Hertig])
@pytest.mark.parametrize(
    "tail", [{}, {"tail": 1.05}, {"tail": 1.05, "tail_decay": 0.7}, {"tail": "weibull"}], ids=str
)
def test_a_fits_pattern_gives_the_same_cash_flows_again(model, tail):
    fit = model(TAYLOR_ASHE, **tail).fit()
    for factors in (fit, fit.to_pattern()):
        again = model(TAYLOR_ASHE, factors=factors).fit()
        assert_allclose(again.reserve().by_calendar(), fit.reserve().by_calendar())
    assert_allclose(model(TAYLOR_ASHE, factors=fit.params).fit().params, fit.params)


def test_a_pattern_is_interpolated_to_the_triangles_ages():
    pattern, rows = tg.Pattern.from_factors(BENCHMARK), [[30, 140, 190], [33, 150], [35]]
    triangle = tg.Triangle(rows, cumulative=True, ages=[6, 18, 30])
    fit = tg.Mack(triangle, factors=pattern, **GIVEN_ERRORS).fit()
    ultimate = fit.reserve(earned=False).by_origin()["ultimate"]
    assert_allclose(ultimate, pattern.at([6, 18, 30]).cdf[::-1] * [190, 150, 35])
    assert "interpolated" in fit.notes[0]


def test_the_tail_of_a_shorter_pattern_runs_on_through_the_triangle():
    short = PLAIN.to_pattern().at(range(12, 85, 12))
    fit = tg.Mack(TAYLOR_ASHE, factors=short).fit()
    ours, whole = (one.reserve().by_origin() for one in (fit, PLAIN))
    assert_allclose(ours["reserve"][3:], whole["reserve"][3:])
    assert (ours["reserve"] > 0).all()


def test_a_pattern_supplies_the_tail_from_where_it_is_attached():
    pattern = tg.Pattern.from_factors(BENCHMARK)
    fit = tg.Mack(YOUNG, tail=pattern, **GIVEN_ERRORS).fit()
    assert_allclose(fit.params, [360 / 210, 200 / 170, 1.07 * 1.03 * 1.01])
    early = tg.Mack(YOUNG, tail=pattern, tail_attach=24, **GIVEN_ERRORS).fit()
    assert_allclose(early.params, [360 / 210, 1.15, 1.07 * 1.03 * 1.01])


def test_a_fit_that_is_given_as_a_tail_is_run_on_or_else_refused():
    curve = tg.GLM(TAYLOR_ASHE, "row + hoerl(dev)").fit()
    wanted = curve.to_pattern(dev_periods=60).cdf[120]
    assert_allclose(tg.Mack(TAYLOR_ASHE, tail=curve).fit().params["tail"], wanted, rtol=1e-3)
    with pytest.raises(tg.ModelError, match="Give that fit a tail"):
        tg.Mack(TAYLOR_ASHE, tail=PLAIN)


@pytest.mark.parametrize("decay", [None, 0.5])
def test_a_given_tail_attached_earlier_leads_from_that_age_to_ultimate(decay):
    fit = tg.Mack(TAYLOR_ASHE, tail=1.2, tail_attach=7, tail_decay=decay).fit()
    assert_allclose([*fit.params[:6], fit.params[6:].prod()], [*PLAIN.params[:6], 1.2])
    left = 1 - fit.to_pattern().developed.loc[72:120].to_numpy()
    assert_allclose(left[2:] / left[1:-1], decay or left[1] / left[0])


@pytest.mark.parametrize("option", ["factors", "tail"])
def test_a_pattern_of_another_origin_grain_is_refused(option):
    with pytest.raises(tg.DataError, match="quarterly origins, and this triangle's are annual"):
        tg.Mack(YOUNG, **{option: tg.Pattern.from_factors(BENCHMARK, grain="Q")})


def test_ages_that_count_years_are_not_read_as_months_in_silence():
    with pytest.raises(tg.DataError, match="ages are months"):
        tg.Mack(TAYLOR_ASHE, factors=tg.Pattern.from_factors(PLAIN.params))
    with pytest.raises(tg.DataError, match="counts of periods"):
        tg.Mack(TAYLOR_ASHE, factors=tg.Pattern.from_factors(dict.fromkeys(range(1, 20), 1.1)))


def test_the_step_column_feeds_factors_back_and_shifted_ones_are_flagged():
    table = PLAIN.development()
    again = tg.Mack(TAYLOR_ASHE, factors=table.set_index("step")["factor"].iloc[1:]).fit()
    assert_allclose(again.reserve().total, PLAIN.reserve().total)
    for shifted in (table["factor"].to_dict(), np.array(table["factor"][:-1])):
        with pytest.warns(tg.TriangleWarning, match="far outside its link ratios"):
            tg.Mack(TAYLOR_ASHE, factors=shifted).fit()


@pytest.mark.parametrize("model", [tg.Mack, tg.CapeCod])
def test_a_warning_on_the_tail_is_raised_once_and_kept_by_the_fit(model):
    young = tg.Triangle([[10, 25], [12, 29], [11, 28], [9]], cumulative=True, exposure=500)
    with pytest.warns(tg.TriangleWarning) as caught:
        fit = model(young, tail=12).fit()
    assert sum("multiplies ultimates" in text for text in fit.warnings) == 1
    assert [str(one.message) for one in caught] == list(fit.warnings)


def test_a_tail_from_a_pattern_that_ends_is_one_if_it_is_complete_and_else_refused():
    fit = tg.Mack(TAYLOR_ASHE, tail=tg.Pattern.from_cdf({12: 2.0, 24: 1.0})).fit()
    assert fit.reserve().total == pytest.approx(PLAIN.reserve().total)
    assert any("tail factor is 1" in text for text in fit.notes)
    with pytest.raises(tg.DataError, match="stopped while claims were still developing"):
        tg.Mack(TAYLOR_ASHE, tail=PLAIN.to_pattern())
