"""The GLM's bootstrap against R, the analytic error and statsmodels' refits."""

import numpy as np
import pytest
import statsmodels.api as sm

import triangle_glm as tg
from tests.reference import clrd_paid, peer_cases, sample, simulated_increments
from triangle_glm.models.glm.bootstrap import GLMNoise
from triangle_glm.models.glm.solvers import Family

FAMILIES = [("poisson", None), ("gamma", None), ("normal", None), ("tweedie", 1.4), ("tweedie", 3)]


@pytest.fixture(scope="module")
def calm():
    return tg.Triangle(simulated_increments(7, cv=0.05), cumulative=False)


def test_taylor_ashe_agrees_with_rs_bootstrap():
    ours = tg.GLM(sample("genins")).fit().bootstrap(50_000, seed=1)
    for case in peer_cases("bootstrap")[:2]:
        theirs = case["values"]
        assert ours.total == pytest.approx(theirs["mean_total"], rel=0.015)
        assert ours.se == pytest.approx(theirs["sd_total"], rel=0.04)
        assert ours.quantile(0.995) == pytest.approx(theirs["q995_total"], rel=0.05)
        np.testing.assert_allclose(ours.by_origin()["se"], theirs["sd"], rtol=0.04)


@pytest.mark.parametrize("method", ["residual", "parametric"])
@pytest.mark.parametrize(("family", "power"), FAMILIES)
def test_the_simulated_error_agrees_with_the_analytic_one(calm, family, power, method):
    weights = np.linspace(0.5, 2, 7)
    fit = tg.GLM(calm, "row + hoerl(dev)", family=family, power=power, weights=weights).fit()
    simulated = fit.bootstrap(4000, seed=2, method=method, dev_periods=9)
    analytic = fit.reserve(dev_periods=9)
    assert simulated.total == pytest.approx(analytic.total, rel=0.005)
    np.testing.assert_allclose(simulated.by_calendar()["se"], analytic.by_calendar()["se"], 0.05)
    assert simulated.estimation_se == pytest.approx(analytic.estimation_se, rel=0.05)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("excluded", [[], [(2, 2)]])
@pytest.mark.parametrize("steps", [1, 4])
def test_signed_chain_ladders_simulate_their_analytic_error(excluded, steps):
    values = simulated_increments(6, 5 * steps, steps=steps, cv=0.05)
    values[:, -2] *= -1
    fit = tg.GLM(tg.Triangle(values, cumulative=False).exclude(cells=excluded)).fit()
    simulated = fit.bootstrap(10_000, seed=1)
    for table in ("by_origin", "by_calendar"):
        ours, theirs = (getattr(r, table)() for r in (simulated, fit.reserve()))
        np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.04)
        assert ((ours["reserve"] - theirs["reserve"]).abs() <= 0.06 * theirs["se"]).all()
    assert simulated.adjustments.iloc[0] == 10_000


@pytest.mark.parametrize(("family", "power"), FAMILIES)
def test_batched_refits_are_those_of_statsmodels(calm, family, power):
    fit = tg.GLM(calm, "row + hoerl(dev)", family=family, power=power).fit()
    refit, _, past, _ = fit.sampler(fit.future_cells(None), "residual").draw.args
    amounts = past.mean * np.random.default_rng(0).gamma(20, 1 / 20, (fit.nobs, 3))
    change, done = refit(amounts)
    assert done.all()
    for draw in range(3):
        plain = sm.GLM(amounts[:, draw], fit.statsmodels.model.exog, fit.statsmodels.family)
        expected = plain.fit(tol_criterion="params", atol=1e-11, maxiter=500).params
        np.testing.assert_allclose(fit.params + change[:, draw], expected, atol=1e-6)


@pytest.mark.parametrize("power", [0, 1, 1.3, 2, 2.5, 3])
def test_process_noise_has_the_familys_two_moments(power):
    noise = GLMNoise(
        Family(power), np.array([[3.0]]), np.array([[0.3 / 2]]), np.array([[False]]), None
    )
    draws = noise.outcome(np.random.default_rng(0), np.full((1, 200_000), 3.0))
    assert draws.mean() == pytest.approx(3, rel=0.005)
    assert draws.var() == pytest.approx(0.3 * 3**power / 2, rel=0.03)


def test_a_thin_triangle_counts_and_reports_its_repairs():
    thin = [[1, 50, 3, 1], [2, 1, 40], [30, 2], [5]]
    fit = tg.GLM(tg.Triangle(thin, cumulative=False)).fit()
    with pytest.warns(tg.TriangleWarning, match="reserves are skewed"):
        simulated = fit.bootstrap(2000, seed=1)
    assert len(simulated.draws) == 2000
    assert simulated.adjustments.filter(like="denominator").iloc[0] > 20


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize(
    ("options", "every", "least"),
    [({}, 1, 700), ({"family": "gamma"}, 12, 15), ({"formula": "row + hoerl(dev)"}, 12, 15)],
)
def test_cas_triangles_give_finite_draws_or_a_reason(options, every, least):
    answered = 0
    for square in list(clrd_paid().values())[::every]:
        try:
            fit = tg.GLM(tg.Triangle(square, cumulative=True), **options).fit()
            draws = fit.bootstrap(100, seed=0).draws
        except tg.TriangleError:
            continue
        assert np.isfinite(draws).all()
        answered += 1
    assert answered >= least


@pytest.mark.parametrize("method", ["residual", "parametric"])
@pytest.mark.parametrize("power", [2.6, 3])
def test_powers_above_two_simulate_no_amounts_near_zero(power, method):
    fit = tg.GLM(sample("genins"), family="tweedie", power=power).fit()
    simulated = fit.bootstrap(4000, seed=1, method=method)
    assert simulated.se == pytest.approx(fit.reserve().se, rel=0.15)
    assert simulated.adjustments.empty


def test_positive_pseudo_data_have_the_mean_and_variance_of_each_cell():
    pool, cv = np.array([-1.5, -0.5, 0, 0.5, 1.5]), np.array([[0.0], [1e-3], [0.2], [0.9]])
    source = GLMNoise(Family(3.0), np.full((4, 1), 3.0), cv**2 / 3, cv < 0, pool)
    draws = source.pseudo_data(np.random.default_rng(0), 200_000)
    np.testing.assert_allclose(draws.mean(axis=1), 3, rtol=0.005)
    np.testing.assert_allclose(draws.std(axis=1), 3 * cv[:, 0], rtol=0.01)
