"""The arithmetic of a reserve against a dense covariance matrix, and its distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.reserves.uncertainty import Matched


@pytest.fixture(scope="module")
def fit():
    values = simulated_increments(4, steps=4)
    triangle = tg.Triangle(
        values, cumulative=False, origins=range(2021, 2025), ages=range(3, 51, 3)
    )
    return tg.GLM(triangle, "origin + dev", family="gamma").fit()


def test_every_sum_has_the_variance_of_the_dense_matrix(fit):
    reserve = fit.reserve(dev_periods=18).inflate(0.05).discount([0.01, 0.02, 0.03, 0.04])
    origin, dev = np.nonzero(4 * np.arange(4)[:, None] + np.arange(18) > 15)
    quarter = 4 * origin + dev - 15
    design = np.c_[np.ones(len(dev)), origin, dev]
    spot = 0.01 * np.ceil(quarter / 4)
    mean = np.exp(design @ fit.params) * 1.05 ** (quarter / 4) / (1 + spot) ** ((quarter - 0.5) / 4)
    covariance = np.outer(mean, mean) * (design @ fit.cov_params().to_numpy() @ design.T)
    covariance += np.diag(fit.scale * mean**2)
    for table, group in ((reserve.by_origin(), origin), (reserve.by_calendar(), quarter - 1)):
        sums = np.eye(len(table))[group].T
        np.testing.assert_allclose(table["reserve"], sums @ mean)
        np.testing.assert_allclose(table["se"] ** 2, np.diag(sums @ covariance @ sums.T))
    assert reserve.msep == pytest.approx(covariance.sum())
    assert reserve.cells.sum().sum() == pytest.approx(mean.sum())
    assert str(reserve.by_calendar().index[0]) == "2025Q1"
    assert reserve.cells.columns[-1] == 54


@pytest.mark.parametrize("distribution", ["normal", "lognormal", "gamma"])
def test_a_matched_distribution_has_the_reserves_two_moments(fit, distribution):
    reserve = fit.reserve()
    values = reserve.quantile((np.arange(100_000) + 0.5) / 100_000, distribution=distribution)
    assert (values.mean(), values.std()) == pytest.approx((reserve.total, reserve.se), rel=1e-4)
    booked = reserve.total + reserve.risk_adjustment(0.75, distribution=distribution)
    assert reserve.confidence_level(booked, distribution=distribution) == pytest.approx(0.75)


def test_the_t_interval_uses_the_residual_degrees_of_freedom(fit):
    reserve = fit.reserve()
    expected = stats.t(37, reserve.total, reserve.se).interval(0.9)
    assert reserve.interval(0.9, distribution="t") == pytest.approx(expected)


def test_quantiles_by_origin_leave_a_settled_origin_at_zero(fit):
    table, quantiles = fit.reserve().by_origin(), fit.reserve().quantile(0.975, by="origin")
    mean, se = table["reserve"].iloc[1:], table["se"].iloc[1:]
    expected = stats.gamma((mean / se) ** 2, scale=se**2 / mean).ppf(0.975)
    np.testing.assert_allclose(quantiles, [0, *expected])


def test_normal_power_is_near_a_mildly_skewed_gamma_and_inverts():
    matched = Matched("normal_power", 100.0, 10.0, skewness=0.2)
    quantile = float(matched.quantile(np.array(0.995)))
    assert quantile == pytest.approx(stats.gamma(100).ppf(0.995), rel=2e-4)
    assert matched.cdf(quantile) == pytest.approx(0.995)


def test_a_negative_reserve_has_no_lognormal_quantile():
    with pytest.raises(tg.ModelError, match="positive reserve"):
        Matched("lognormal", -1.0, 1.0)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.quantile(99.5), "0.995"),
        (lambda r: r.interval(0.9, distribution="cauchy"), "lognormal"),
        (lambda r: r.discount(3), "300%"),
        (lambda r: r.inflate([0.5, 1, 2]), "200%"),
        (lambda r: r.discount(-1), "above -1"),
        (lambda r: r.discount([0.01]), "run for 3 years"),
        (lambda r: r.discount(pd.Series({1: 0.01, 2: 0.01, 5: 0.02})), "without gaps"),
        (lambda r: r.inflate("3%"), "must be a finite number"),
    ],
)
def test_bad_arguments_say_what_is_wanted(fit, ask, message):
    with pytest.raises(tg.DataError, match=message):
        ask(fit.reserve())


def test_a_full_square_owes_nothing():
    square = tg.Triangle(np.arange(1.0, 10).reshape(3, 3) ** 2, cumulative=False)
    for family in ("poisson", "gamma"):
        fit = tg.GLM(square, family=family).fit()
        for reserve in (fit.reserve(), fit.bootstrap(100)):
            assert (reserve.discount(0.03).total, reserve.se, reserve.quantile(0.9)) == (0, 0, 0)
            assert (len(reserve.by_origin()), len(reserve.by_calendar())) == (3, 0)


def test_an_unknown_amount_to_date_comes_with_a_warning():
    reserve = tg.GLM(tg.datasets.load("de_vylder")).fit().reserve()
    with pytest.warns(tg.TriangleWarning, match="origins 1, 2, 3, 4, 5 is unknown"):
        assert reserve.by_origin()["ultimate"].isna().sum() == 5
