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
        with pytest.warns(tg.TriangleWarning, match="no cash flow"):
            reserve.discount(0.03)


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


def test_a_far_quantile_of_a_skewed_reserve_from_the_default_normal_warns():
    reserve = tg.LogNormal(PAID).fit().reserve()
    with pytest.warns(tg.TriangleWarning, match="99.5% quantile.*'log_t'"):
        default = reserve.quantile(0.995)
    assert default == reserve.quantile(0.995, distribution="normal") > reserve.quantile(0.75)
    volatile = tg.Triangle([[5, 9, 20, 21], [1, 9, 11], [8, 9], [4]], cumulative=True)
    with pytest.warns(tg.TriangleWarning, match="'lognormal'"):
        tg.Mack(volatile).fit().reserve().interval(0.99)


def test_a_dated_square_says_why_nothing_is_reserved():
    square = np.outer([1.0, 1.1, 1.3], [5, 8, 9]) + np.eye(3)
    fit = tg.Mack(tg.Triangle(square, cumulative=True, origins=[2022, 2023, 2024])).fit()
    with pytest.warns(tg.TriangleWarning, match="nothing is left.*as_of='2024'"):
        assert fit.reserve().total == 0
