import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from tests.reference import sample
from tests.reserves.books import FITS, HALVES, SEG, segment
from triangle_glm.errors import silenced

BOOKED = tg.select(SEG, FITS, weights=HALVES)
SAMPLES = {name: fit.bootstrap(1000, seed=1) for name, fit in FITS.items()}
PAID = SAMPLES["paid"]


@given(st.lists(st.floats(0.1, 10), min_size=7, max_size=7))
def test_keeping_the_cv_multiplies_each_origins_draws(ratios):
    scaled = PAID.scale_to(PAID.by_origin()["reserve"] * ratios)
    pd.testing.assert_frame_equal(scaled.draws_by("origin"), PAID.draws_by("origin") * ratios)
    assert scaled.draws == pytest.approx(PAID.draws_by("origin").to_numpy() @ ratios)


@pytest.mark.parametrize("name", SAMPLES)
def test_keeping_the_standard_error_shifts_each_origins_draws(name):
    draws = SAMPLES[name].draws_by("origin")
    expected = draws - draws.mean() + BOOKED.by_origin()["reserve"]
    scaled = SAMPLES[name].scale_to(BOOKED, keep="se")
    pd.testing.assert_frame_equal(scaled.draws_by("origin"), expected)
    assert scaled.draws == pytest.approx(expected.sum(axis=1).to_numpy())


@pytest.mark.parametrize("source", [*SAMPLES.values(), FITS["incurred"].reserve()])
def test_the_cash_flows_and_their_present_value_are_the_booked_ones(source):
    scaled, booked = source.scale_to(BOOKED).discount(0.05), BOOKED.discount(0.05)
    pd.testing.assert_series_equal(scaled.by_calendar()["reserve"], booked.by_calendar()["reserve"])
    columns = ["case", "ibnr", "reserve", "ultimate"]
    pd.testing.assert_frame_equal(scaled.by_origin()[columns], booked.by_origin()[columns])


def test_the_cv_of_an_incurred_model_is_that_of_all_that_it_leaves_unpaid():
    own = SAMPLES["incurred"].by_origin()
    cv = own["se"] / (own["reserve"] + BOOKED.by_origin()["case"])
    assert SAMPLES["incurred"].scale_to(BOOKED).by_origin()["cv"].tolist() == pytest.approx(
        cv.tolist()
    )


@pytest.mark.parametrize("name", SAMPLES)
def test_errors_from_moments_agree_with_those_of_the_draws(name):
    drawn = SAMPLES[name].scale_to(BOOKED).discount(0.05)
    moments = tg.select(SEG, FITS, weights=HALVES, uncertainty=SAMPLES[name]).discount(0.05)
    assert moments.se == pytest.approx(drawn.draws.std(ddof=1))
    for by, table in (("origin", moments.by_origin()), ("calendar", moments.by_calendar())):
        assert table["se"].tolist() == pytest.approx(drawn.draws_by(by).std().tolist(), abs=1e-9)


def test_scaling_and_discounting_may_come_in_either_order_but_not_by_halves():
    first = PAID.discount(0.03).scale_to(BOOKED.discount(0.03))
    assert first.draws == pytest.approx(PAID.scale_to(BOOKED).discount(0.03).draws)
    assert first.by_origin()["ultimate"].to_numpy() == pytest.approx(BOOKED.workings.ultimate)
    with pytest.raises(tg.DataError, match="not discounted alike"):
        PAID.scale_to(BOOKED.discount(0.03))


@pytest.mark.parametrize("factor", [1.0, 1 + 1e-12, 1 + 1e-6, 1 - 1e-4])
def test_an_origin_whose_reserve_is_near_zero_keeps_its_standard_error(factor):
    reserve = tg.Mack(sample("genins"), factors={9: factor}).fit().reserve()
    scaled = reserve.scale_to({2002: 90_000})
    assert scaled.by_origin().loc[2002, "reserve"] == pytest.approx(90_000)
    with silenced():
        assert scaled.by_origin()["se"].tolist() == pytest.approx(
            reserve.by_origin()["se"].tolist()
        )
    assert "near zero" in " ".join(scaled.notes)


@pytest.mark.parametrize("newest", [1, 200])
def test_a_wild_origin_does_not_lend_its_error_to_a_sober_booked_reserve(newest):
    rows = [[1, 900, 1000, 1010], [20, 800, 910], [3, 950], [newest]]
    with silenced():
        reserve = tg.Mack(tg.Triangle(rows, cumulative=True)).fit().reserve()
    booked = 2000 if newest == 200 else 400
    assert reserve.by_origin()["se"].iloc[-1] > booked
    scaled = reserve.scale_to({reserve.by_origin().index[-1]: booked})
    assert scaled.by_origin()["se"].iloc[-1] == pytest.approx(booked / 2)


def test_much_booked_where_the_model_has_no_error_draws_a_warning():
    with pytest.warns(tg.TriangleWarning, match="no error for origin 2018, so the 5,000"):
        assert PAID.scale_to({2018: 5000}).total == pytest.approx(PAID.total + 5000)


def test_a_sample_of_other_data_is_refused():
    with pytest.raises(tg.DataError, match="other data"):
        tg.Mack(segment(1)).fit().reserve().scale_to(BOOKED)
    with pytest.raises(tg.DataError, match="Scale each line"):
        PAID.scale_to(tg.combine({"a": BOOKED}))


def test_scaling_to_itself_or_adding_nothing_keeps_the_quantiles_of_amounts_that_can_fall():
    increments = tg.datasets.load("taylor_ashe").incremental.copy()
    for cell in [(0, 7), (1, 7), (0, 8), (2, 6)]:
        increments.iloc[cell] *= -1
    with silenced():
        reserve = tg.Mack(tg.Triangle(increments, cumulative=False)).fit().reserve()
        alike = [reserve.scale_to(reserve), reserve.scale_to({}), tg.combine({"only": reserve})]
    assert reserve.distribution_name() == "shifted gamma"
    for same in alike:
        pd.testing.assert_series_equal(
            same.quantile([0.005, 0.995]), reserve.quantile([0.005, 0.995])
        )


def test_a_reserve_scaled_to_an_inflated_one_says_that_it_is_inflated():
    inflated = FITS["paid"].reserve().inflate(0.05)
    assert "inflated at 5% a year" in inflated.scale_to(inflated).heading
