"""What a reserve says about its own figures."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import triangle_glm as tg

PAID = tg.datasets.load("taylor_ashe")
SEGMENT = tg.Segment(PAID, 1.2 * PAID)


def test_a_reserve_of_incurred_amounts_says_so_and_is_no_cash_flow():
    fit = tg.Mack(SEGMENT.incurred).fit()
    for reserve in (fit.reserve(), fit.bootstrap(100, seed=1), fit.one_year()):
        assert "leaves out the case reserves" in " ".join(str(reserve).split())
        with pytest.raises(tg.ModelError, match="not a cash flow"):
            reserve.discount(0.03)
    with pytest.raises(tg.ModelError, match="no risk margin"):
        fit.risk_margin(rate=0.03)


def test_a_model_of_one_triangle_has_only_its_own_basis():
    paid, incurred = tg.Mack(SEGMENT).fit(), tg.Mack(SEGMENT.incurred).fit()
    assert incurred.reserve(basis="incurred").total == pytest.approx(
        1.2 * paid.reserve(basis="paid").total
    )
    for figure, basis in [(paid.reserve, "incurred"), (incurred.bootstrap, "paid")]:
        with pytest.raises(tg.ModelError, match=f"needs a model of the {basis}"):
            figure(basis=basis)
    with pytest.raises(tg.DataError, match="'paid', 'incurred'"):
        paid.reserve(basis="ultimate")


def test_the_ultimate_is_inflated_but_never_discounted():
    fit = tg.GLM(PAID).fit()
    for reserve in (fit.reserve(), fit.bootstrap(100, seed=1)):
        nominal = reserve.inflate(0.02).by_origin()
        for both in (reserve.inflate(0.02).discount(0.05), reserve.discount(0.05).inflate(0.02)):
            assert_allclose(both.by_origin()["ultimate"], nominal["latest"] + nominal["reserve"])
            assert both.total < nominal["reserve"].sum()


def test_the_log_t_is_a_lognormal_with_students_tails():
    reserve = tg.LogNormal(PAID).fit().reserve()
    sigma = np.sqrt(np.log1p((reserve.se / reserve.total) ** 2))
    # 55 cells less 19 parameters.
    expected = reserve.total * np.exp(sigma * stats.t(36).ppf(0.995) - sigma**2 / 2)
    assert reserve.quantile(0.995, distribution="log_t") == pytest.approx(expected)
    assert reserve.confidence_level(expected, distribution="log_t") == pytest.approx(0.995)


def test_the_default_quantiles_are_near_the_models_own_draws():
    rows = [[90, 400, 640, 700, 720], [20, 260, 330, 420], [150, 330, 560], [60, 420], [110]]
    fit, levels = tg.Mack(tg.Triangle(rows, cumulative=True)).fit(), [0.025, 0.75, 0.975, 0.995]
    reserve, drawn = fit.reserve(), fit.bootstrap(200_000, seed=1).quantile(levels)
    matched = reserve.quantile(levels)
    assert_allclose(matched.iloc[:3], drawn.iloc[:3], atol=0.15 * reserve.se)
    # Far out, the gamma is a little more prudent than the draws.
    assert drawn[0.995] < matched[0.995] < 1.05 * drawn[0.995]
    assert reserve.confidence_level(reserve.quantile(0.75)) == pytest.approx(0.75)


def test_a_model_of_logarithms_is_lognormal_when_booked_and_added_too():
    fit = tg.LogNormal(PAID).fit()
    booked = tg.select(PAID, {"cl": tg.Mack(PAID).fit()}, weights={"cl": 1}, uncertainty=fit)
    for reserve in (fit.reserve(), booked, tg.combine({"a": booked, "b": booked})):
        assert reserve.quantile(0.995) == pytest.approx(
            reserve.quantile(0.995, distribution="lognormal")
        )


def test_a_negative_reserve_is_normal():
    falling = tg.Triangle([[90, 80, 78, 77], [95, 88, 84], [99, 90], [97]], cumulative=True)
    reserve = tg.Mack(falling).fit().reserve()
    assert reserve.interval() == pytest.approx(stats.norm(reserve.total, reserve.se).interval(0.95))


@pytest.mark.parametrize("named", [True, False])
def test_a_positive_ibnr_is_skewed_and_may_turn_out_negative(named):
    rows = [[90, 120, 115, 121], [95, 110, 118], [99, 97], [97]]
    incurred = tg.Triangle(rows, cumulative=True)
    reserve = (
        tg.Mack(tg.Segment(incurred / 2, incurred).incurred if named else incurred).fit().reserve()
    )
    assert 0.5 < reserve.se / reserve.total < 1
    gamma = stats.gamma(9, reserve.total - 3 * reserve.se, reserve.se / 3)
    assert reserve.interval() == pytest.approx(gamma.interval(0.95))
    assert reserve.interval()[0] < 0


def test_a_reserve_far_below_its_error_keeps_its_moments_and_a_positive_margin():
    rows = [[90, 120, 110, 111], [95, 70, 78], [99, 97], [97]]
    reserve = tg.Mack(tg.Triangle(rows, cumulative=True)).fit().reserve()
    assert 0 < 5 * reserve.total < reserve.se
    values = reserve.quantile((np.arange(100_000) + 0.5) / 100_000)
    assert (values.mean(), values.std()) == pytest.approx((reserve.total, reserve.se), rel=1e-3)
    assert reserve.risk_adjustment(0.75) > 0.3 * reserve.se


def test_a_triangle_of_one_age_has_no_reserve():
    with pytest.raises(tg.ModelError, match="one age"):
        tg.Mack(tg.Triangle([[52], [50], [47], [13]], cumulative=True)).fit().reserve()


def test_a_dated_square_says_why_nothing_is_reserved():
    square = np.outer([1.0, 1.1, 1.3], [5, 8, 9]) + np.eye(3)
    fit = tg.Mack(tg.Triangle(square, cumulative=True, origins=[2022, 2023, 2024])).fit()
    with pytest.warns(tg.TriangleWarning, match="nothing is left.*as_of='2024'"):
        assert fit.reserve().total == 0


def test_the_basis_follows_a_reserve_through_scaling_selecting_and_adding():
    fit = tg.Mack(SEGMENT).fit()
    year = fit.one_year()
    booked = tg.select(SEGMENT, {"cl": fit}, weights={"cl": 1}, uncertainty=year)
    for reserve in (year, booked, year.scale_to(booked), tg.combine({"a": booked, "b": year})):
        valued = reserve.replace(caveats=()).inflate(0.02).discount([0.03] * 9)
        assert (valued.basis.measure, valued.basis.horizon) == ("paid", "one_year")
        assert valued.heading.endswith("inflated at 2% a year, discounted on a curve")
        assert valued.nominal().total == pytest.approx(reserve.inflate(0.02).total)
        with pytest.raises(tg.DataError, match="for one year"):
            tg.combine({"year": valued, "ultimate": fit.reserve().discount(0.03)})


def test_a_sum_of_present_values_says_how_they_were_discounted():
    reserve = tg.Mack(PAID).fit().reserve()
    alike, unlike = (
        tg.combine({"a": reserve.discount(0.03), "b": reserve.discount(rate)})
        for rate in (0.03, 0.02)
    )
    assert alike.heading.endswith("discounted at 3% a year")
    assert unlike.heading.endswith("discounted at each line's own rate")
    assert unlike.nominal().total == pytest.approx(2 * reserve.total)


def test_a_reserve_lists_its_warnings_and_has_no_draws():
    with pytest.warns(tg.TriangleWarning) as raised:
        reserve = tg.ExpectedLoss(PAID.with_exposure(1e7), prior=2).fit().reserve()
    assert reserve.warnings[-1] == str(raised[-1].message)
    assert not hasattr(reserve, "draws")
