import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from tests.models.kalman import dense
from tests.reference import simulated_increments
from triangle_glm import _linalg
from triangle_glm.models.kalman import random_walk
from triangle_glm.triangles.triangle import altered

SHAPES = dense.shapes()
pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")


def assert_reserve(reserve, expected):
    table = reserve.by_origin()
    assert table["reserve"].to_numpy() == pytest.approx(expected.reserve, rel=1e-8)
    assert table["se"].to_numpy() == pytest.approx(expected.se, rel=1e-8)
    assert reserve.se == pytest.approx(expected.total_se, rel=1e-8)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("name", dense.VARIANTS)
def test_every_variant_equals_dense_generalised_least_squares(name, shape):
    build, form, variances = dense.variant(name)
    model, expected = build(SHAPES[shape]), dense.solve(form, SHAPES[shape], variances)
    fit = model.fit()
    assert_reserve(fit.reserve(), expected)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-8)
    assert model.loglike(fit.params.to_numpy()) == pytest.approx(expected.llf, abs=1e-8)
    assert "Kalman filter and smoother" in str(fit.summary())
    left = 0.08 - expected.variance
    residuals = (model.endog - expected.mean) / np.sqrt(np.where(left > 1e-9, left, np.nan))
    np.testing.assert_allclose(fit.residuals(), residuals, atol=1e-8)


@pytest.mark.parametrize("name", dense.VARIANTS)
def test_the_direct_solution_serves_where_the_smoother_is_too_slow(name, monkeypatch):
    monkeypatch.setattr(random_walk, "MAX_SMOOTHER_SIZE", 0)
    build, form, variances = dense.variant(name)
    fit, expected = build(SHAPES["holes"]).fit(), dense.solve(form, SHAPES["holes"], variances)
    assert_reserve(fit.reserve(), expected)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-8)


@pytest.mark.parametrize("shape", ["holes", "excluded"])
@pytest.mark.parametrize("name", ["static", "rows", "all", "hoerl"])
def test_a_condensed_regression_is_the_same_regression(name, shape, monkeypatch):
    monkeypatch.setattr(_linalg, "SMALL", 0)
    monkeypatch.setattr(_linalg, "FILLED", 1)
    monkeypatch.setattr(random_walk, "MAX_SMOOTHER_SIZE", 0)
    build, form, variances = dense.variant(name)
    fit, expected = build(SHAPES[shape]).fit(), dense.solve(form, SHAPES[shape], variances)
    assert_reserve(fit.reserve(), expected)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-8)


def test_a_silent_failure_of_the_diffuse_filter_does_not_reach_the_reserve():
    triangle = SHAPES["taylor_ashe"]
    fit = tg.KalmanChainLadder(triangle, dynamic=(), variances={"observation": 1e-11}).fit()
    effects, expected = fit.effects()["effect"], tg.LogNormal(triangle).fit().params
    assert effects.to_dict() == pytest.approx(expected.to_dict(), abs=1e-8)
    with pytest.warns(tg.TriangleWarning, match="loses accuracy"):
        fit.forecast(1)


@pytest.mark.parametrize("shape", SHAPES)
def test_static_and_diffuse_is_least_squares(shape):
    fit, plain = (
        tg.KalmanChainLadder(SHAPES[shape], dynamic=()).fit(),
        tg.LogNormal(SHAPES[shape]).fit(),
    )
    assert fit.params["observation"] == pytest.approx(plain.scale, rel=1e-10)
    assert fit.effects()["effect"].to_dict() == pytest.approx(plain.params.to_dict(), abs=1e-8)
    assert fit.effects()["se"].to_dict() == pytest.approx(plain.bse.to_dict(), abs=1e-8)
    expected = plain.reserve(estimator="predictive")
    np.testing.assert_allclose(fit.reserve().by_calendar(), expected.by_calendar(), rtol=1e-8)


@pytest.mark.parametrize("nonpositive", ["drop", "shift", "mixture", "mixture_by_age"])
def test_zeros_and_negatives_are_treated_as_in_the_lognormal_model(nonpositive):
    values = simulated_increments(8)
    values[1, 4], values[3, 2] = 0, -40
    triangle = tg.Triangle(values, cumulative=False)
    fit = tg.KalmanChainLadder(triangle, dynamic=(), nonpositive=nonpositive).fit()
    plain = tg.LogNormal(triangle, nonpositive=nonpositive).fit()
    expected = plain.reserve(estimator="predictive").by_origin()
    np.testing.assert_allclose(fit.reserve().by_origin(), expected, rtol=1e-8)
    assert fit.warnings == plain.warnings


@pytest.mark.parametrize(
    "prior",
    [
        {"row": (0.3, 0.05)},
        {"Intercept": (6, 0.5), "row": (0.3, 0.05), "column": (0, 1)},
        {"row[T.10]": (0.5, 0), ("row[T.2]", "column[T.2]"): ([0, 1], [[0.2, 0.1], [0.1, 0.3]])},
    ],
)
def test_priors_give_the_bayesian_regression(prior):
    bayes = tg.BayesLogNormal(SHAPES["taylor_ashe"], prior=prior).fit()
    options = {"dynamic": (), "prior": prior, "variances": {"observation": bayes.scale}}
    fit = tg.KalmanChainLadder(SHAPES["taylor_ashe"], **options).fit()
    np.testing.assert_allclose(fit.reserve().by_origin(), bayes.reserve().by_origin(), rtol=1e-8)
    assert fit.model.loglike(fit.params.to_numpy()) == pytest.approx(fit.llf, abs=1e-8)


@pytest.mark.parametrize(
    "options", [{"variances": {"row": 1e12}}, {"dynamic": (), "prior": {"row": (5, 1e14)}}]
)
def test_a_vague_walk_or_prior_gives_least_squares(options):
    fit = tg.KalmanChainLadder(SHAPES["taylor_ashe"], **options).fit()
    reserve = fit.model.fit_constrained(fit.params).reserve()
    expected = tg.LogNormal(SHAPES["taylor_ashe"]).fit().reserve(estimator="predictive")
    assert (reserve.total, reserve.se) == pytest.approx((expected.total, expected.se), rel=1e-8)


def test_hoerl_curves_reach_into_a_tail():
    build, form, variances = dense.variant("hoerl")
    expected = dense.solve(form, SHAPES["taylor_ashe"], variances, ages=15)
    assert_reserve(build(SHAPES["taylor_ashe"]).fit().reserve(dev_periods=15), expected)


STEPS = np.array([[0.03, -0.01, 0.001], [-0.01, 0.02, -0.003], [0.001, -0.003, 0.0006]])


@pytest.mark.parametrize(
    "steps", [STEPS, np.diag([0.03, 0, 1e-5]), np.outer(*[[0.1, -0.1, 0.02]] * 2)]
)
def test_correlated_steps_equal_dense_generalised_least_squares(steps):
    variances, triangle = {"observation": 0.08}, SHAPES["holes"]
    fit = tg.KalmanHoerl(triangle, variances=variances, step_covariance=steps).fit()
    expected = dense.solve(dense.hoerl, triangle, variances | {"steps": steps}, ages=11)
    assert_reserve(fit.reserve(dev_periods=11), expected)
    assert fit.params.to_dict() == {"observation": 0.08, "steps": 1}
    assert fit.model.loglike(fit.params) == pytest.approx(expected.llf, abs=1e-8)
    assert tg.from_spec(fit.model.spec(), triangle).fit().llf == pytest.approx(fit.llf)


def test_the_multiple_of_a_step_covariance_can_be_estimated():
    one, other = (
        tg.KalmanHoerl(
            SHAPES["taylor_ashe"], variances={"steps": None}, step_covariance=steps
        ).fit()
        for steps in (STEPS, 10 * STEPS)
    )
    assert one.params["steps"] == pytest.approx(10 * other.params["steps"])
    assert one.params["steps"] > 0
    assert one.reserve().se == pytest.approx(other.reserve().se)


@pytest.mark.parametrize(
    "steps", [0.1, "wide", np.eye(2), -np.eye(3), np.triu(STEPS), STEPS * np.nan]
)
def test_a_step_covariance_must_be_one(steps):
    with pytest.raises(tg.DataError, match="3 by 3 covariance"):
        tg.KalmanHoerl(SHAPES["taylor_ashe"], step_covariance=steps)


def test_hoerl_curves_that_do_not_move_are_one_regression():
    still = {"row": 0, "log": 0, "linear": 0}
    fit = tg.KalmanHoerl(SHAPES["taylor_ashe"], variances=still).fit()
    reserve = fit.model.fit_constrained(fit.params).reserve()
    plain = tg.LogNormal(SHAPES["taylor_ashe"], "hoerl(dev)").fit().reserve(estimator="predictive")
    np.testing.assert_allclose(reserve.by_origin(), plain.by_origin(), rtol=1e-8)


@pytest.mark.parametrize("name", ["rows", "all", "hoerl", "lattice"])
def test_statsmodels_forecasts_the_origins_to_come(name):
    build, form, variances = dense.variant(name)
    values = simulated_increments(7, 5)
    fit = build(tg.Triangle(values, cumulative=False)).fit()
    longer = tg.Triangle(values, cumulative=False)
    longer = altered(
        longer,
        grid=longer.grid.replace(origins=tuple(range(1, 10))),
        incremental=np.vstack([values, np.full((2, 5), np.nan)]),
        cumulative=np.vstack([longer.arrays.cumulative, np.full((2, 5), np.nan)]),
        excluded=np.zeros((9, 5), bool),
    )
    expected, forecast = dense.solve(form, longer, variances), fit.get_forecast(2)
    assert forecast.predicted_mean == pytest.approx(expected.mean[7:], abs=1e-8)
    spread = np.diagonal(forecast.var_pred_mean, axis1=1, axis2=2)
    assert spread == pytest.approx(expected.variance[7:] + 0.08, abs=1e-8)
    paths = fit.simulate(2, anchor="end", repetitions=300)
    assert (np.abs(paths.mean(axis=2) - expected.mean[7:]) < 6 * np.sqrt(spread / 300)).all()


@pytest.mark.parametrize("name", ["rows", "all", "hoerl", "lattice"])
def test_the_bootstrap_draws_from_the_predictive_distribution(name):
    fit = dense.variant(name)[0](SHAPES["trapezoid"]).fit()
    sample, reserve = fit.bootstrap(40_000, seed=1), fit.reserve()
    assert sample.total == pytest.approx(reserve.total, abs=4 * reserve.se / 200)
    assert sample.se == pytest.approx(reserve.se, rel=0.03)
    np.testing.assert_array_equal(sample.draws, fit.bootstrap(40_000, seed=1, threads=1).draws)


@given(st.sampled_from(list(dense.VARIANTS)), st.integers(0, 99), st.sampled_from([1e-6, 1e9]))
def test_estimated_fits_scale_with_the_currency(name, seed, rate):
    model, options = dense.VARIANTS[name][:2]
    values = simulated_increments(7, seed=seed)
    one, other = (
        model(tg.Triangle(k * values, cumulative=False), **options).fit().reserve()
        for k in (1, rate)
    )
    assert (other.total, other.se) == pytest.approx((rate * one.total, rate * one.se), rel=1e-6)
