"""Reserves against chainladder-python, the limits, and the estimators of the variances."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.chain_ladder.test_peers import triangle_of
from tests.reference import case_id, peer_cases, simulated_increments
from triangle_glm.errors import silenced

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
EXPOSURE = TAYLOR_ASHE.exposure.to_numpy()
SHARES = np.array([0.3, 0.35, 0.2, 0.15])


@pytest.mark.parametrize("case", peer_cases("bf", "benktander", "cape_cod"), ids=case_id)
def test_reserves_equal_chainladder_pythons(case):
    model = {"bf": tg.BornhuetterFerguson, "benktander": tg.Benktander, "cape_cod": tg.CapeCod}
    names = {"apriori": "prior", "n_iters": "iterations", "trend": "trend", "decay": "decay"}
    found = re.findall(r"(\w+)=([\d.]+)", case["call"])
    options = {names[name]: float(text) if "." in text else int(text) for name, text in found}
    fit = model[case["method"]](triangle_of(case), **options).fit()
    assert_allclose(fit.reserve().by_origin()["reserve"], case["values"]["reserve"], rtol=1e-8)
    if "detrended_apriori" in case["values"]:
        assert_allclose(fit.prior, case["values"]["detrended_apriori"], rtol=1e-8)


def test_without_a_prior_bornhuetter_ferguson_is_the_poisson_glm_of_the_ages_alone():
    ours = tg.BornhuetterFerguson(TAYLOR_ASHE).fit()
    assert_allclose(ours.fitted, tg.GLM(TAYLOR_ASHE, "column").fit().fitted, rtol=1e-7)
    assert (ours.credibility == 0).all()


@pytest.mark.parametrize("model", [tg.BornhuetterFerguson, tg.Benktander])
@pytest.mark.parametrize("tail", [None, 1.1])
def test_with_any_pattern_an_estimated_prior_is_the_sum_of_the_ages_rates(model, tail):
    amounts = TAYLOR_ASHE.incremental
    rates = amounts.sum() / (np.asarray(EXPOSURE) @ amounts.notna().to_numpy())
    fit = model(TAYLOR_ASHE, pattern="chain_ladder", tail=tail).fit()
    assert_allclose(fit.prior, rates.sum() * (tail or 1))
    assert round(rates.sum(), 1) == 8219.0


@pytest.mark.parametrize(
    "options", [{"average": "medial"}, {"last": 0}, {"last": 3, "pattern": "chain_ladder"}], ids=str
)
def test_an_average_that_the_additive_method_lacks_is_refused(options):
    with pytest.raises(tg.DataError, match=next(iter(options))):
        tg.BornhuetterFerguson(TAYLOR_ASHE, **options)


def test_credibility_zero_is_bornhuetter_ferguson_and_one_is_the_chain_ladder():
    def reserves(model, **options):
        return model(TAYLOR_ASHE, **options).fit().reserve().by_origin()["reserve"]

    none, full = {"row": 0}, {"observation": 0}
    plain = reserves(tg.BornhuetterFerguson, prior=9000)
    assert_allclose(reserves(tg.BuhlmannStraub, prior=9000, variances=none), plain)
    assert_allclose(reserves(tg.Benktander, prior=9000, iterations=1), plain)
    assert_allclose(reserves(tg.BuhlmannStraub, variances=none), reserves(tg.CapeCod))
    assert_allclose(reserves(tg.BuhlmannStraub, variances=full), reserves(tg.Mack))
    assert_allclose(reserves(tg.Benktander, prior=9000, iterations=1000), reserves(tg.Mack))
    assert_allclose(reserves(tg.CapeCod, decay=0), reserves(tg.Mack))
    assert_allclose(reserves(tg.BuhlmannStraub, credibility=1), reserves(tg.Mack))
    assert_allclose(reserves(tg.BuhlmannStraub, credibility=0), reserves(tg.CapeCod))


@pytest.mark.parametrize(("concentration", "rtol"), [(1e6, 1e-3), (np.inf, 1e-10)])
def test_hesselager_witting_tends_to_buhlmann_straub(concentration, rtol):
    ours = tg.HesselagerWitting(TAYLOR_ASHE, concentration=concentration).fit()
    limit = tg.BuhlmannStraub(TAYLOR_ASHE).fit()
    assert_allclose(ours.credibility, limit.credibility, rtol=rtol)
    assert_allclose(ours.reserve().by_origin(), limit.reserve().by_origin(), rtol=rtol)


def test_the_most_random_pattern_has_the_books_negative_credibility():
    mean, row, observation = 9000, 3e6, 3e8
    variances = {"row": row, "observation": observation}
    with silenced():
        fit = tg.HesselagerWitting(
            TAYLOR_ASHE, prior=mean, concentration=0, variances=variances
        ).fit()
    developed = fit.pattern.cumsum().to_numpy()[::-1]
    under = EXPOSURE * mean**2 * (1 - developed) + observation + EXPOSURE * row
    assert_allclose(fit.credibility, -EXPOSURE * mean**2 * developed / under)


def test_buhlmann_straub_is_where_de_vylders_iteration_ends():
    shares = tg.GLM(TAYLOR_ASHE).fit().development()["share"].to_numpy()
    volume, amount = np.outer(EXPOSURE, shares), TAYLOR_ASHE.incremental.to_numpy()
    weight = (volume * ~np.isnan(amount)).sum(axis=1)
    own = np.nansum(amount, axis=1) / weight
    within = np.nansum(volume * (amount / volume - own[:, None]) ** 2) / 36
    between = 1.0
    for _ in range(500):
        factor = between * weight / (between * weight + within)
        mean = factor @ own / factor.sum()
        between = factor @ (own - mean) ** 2 / 9
    fit = tg.BuhlmannStraub(TAYLOR_ASHE).fit()
    assert_allclose([fit.variances["row"], fit.variances["observation"]], [between, within])
    assert_allclose(fit.credibility, factor)
    assert_allclose(fit.prior, mean)
    assert_allclose(fit.params, mean + factor * (own - mean))
    assert round(fit.reserve().total) == 16_750_229
    # A given pattern takes none of the 45 degrees of freedom.
    given = tg.BuhlmannStraub(TAYLOR_ASHE, pattern=shares).fit()
    assert_allclose(given.variances["observation"], within * 36 / 45)
    assert round(given.reserve().total) == 17_025_393


def trapezoid(square, exposure):
    return tg.Triangle(
        square + 0 * simulated_increments(*square.shape), cumulative=False, exposure=exposure
    )


@pytest.mark.parametrize("prior", [None, 0.1])
def test_poisson_gamma_maximises_the_negative_binomial_likelihood(prior):
    from scipy import optimize, stats

    rng = np.random.default_rng(3)
    exposure = rng.uniform(200, 900, 12)
    triangle = trapezoid(
        rng.poisson(np.outer(exposure * rng.gamma(8, 1 / 80, 12), SHARES)), exposure
    )
    weight = exposure * np.append(np.ones(9), SHARES.cumsum()[2::-1])

    def deviance(logs):
        shape, mean = np.exp(logs[0]), prior or np.exp(logs[1])
        return -stats.nbinom.logpmf(triangle.latest, shape, shape / (shape + mean * weight)).sum()

    best = optimize.minimize(deviance, [2, -2], method="Nelder-Mead", options={"xatol": 1e-8})
    shape, mean = np.exp(best.x[0]), prior or np.exp(best.x[1])
    fit = tg.PoissonGamma(triangle, pattern=SHARES, prior=prior).fit()
    assert_allclose([fit.prior.iloc[0], fit.variances["row"]], [mean, mean**2 / shape], rtol=1e-5)
    assert_allclose(fit.credibility, weight / (weight + shape / mean), rtol=1e-5)


def test_hesselager_witting_recovers_the_parameters_of_many_origins():
    rng, estimates = np.random.default_rng(1), []
    for _ in range(12):
        exposure = rng.choice([100.0, 1000.0], 200)
        mean = (exposure * rng.gamma(25, 0.04, 200))[:, None] * rng.dirichlet(40 * SHARES, 200)
        triangle = trapezoid(5 * rng.poisson(mean / 5), exposure)
        estimates.append(
            list(tg.HesselagerWitting(triangle, pattern=SHARES).fit().variances.values())
        )
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(12)
    assert (np.abs(np.mean(estimates, axis=0) - [0.04, 5, 40]) < 3.5 * error).all()
    assert (error < [0.004, 0.5, 4]).all()


def test_the_random_walk_recovers_its_step_variance():
    rng, estimates = np.random.default_rng(1), []
    for _ in range(40):
        level = 1 + rng.normal(0, 0.02, 60).cumsum()
        triangle = trapezoid(rng.poisson(np.outer(10_000 * level, SHARES)), 10_000)
        estimates.append(tg.RandomWalkCredibility(triangle, pattern=SHARES).fit().variances["row"])
    assert abs(np.mean(estimates) - 0.02**2) < 3.5 * np.std(estimates) / np.sqrt(40)


def test_an_estimated_start_of_the_walk_is_a_vague_one():
    triangle = trapezoid(
        np.random.default_rng(2).poisson(np.outer([90, 120, 150, 100, 80], SHARES)), 100
    )
    estimated = tg.RandomWalkCredibility(triangle, variances={"row": 0.02}).fit()
    variances = {"row": 0.02, "initial": 1e5}
    pooled = tg.CapeCod(triangle).fit().prior.iloc[0]
    vague = tg.RandomWalkCredibility(triangle, prior=pooled, variances=variances).fit()
    assert_allclose(estimated.reserve().by_origin(), vague.reserve().by_origin(), rtol=1e-5)
    assert_allclose(vague.credibility_matrix.sum(axis=1), 1, rtol=1e-5)


@pytest.mark.parametrize(
    "model", [tg.BuhlmannStraub, tg.CapeCod, tg.PoissonGamma, tg.RandomWalkCredibility]
)
def test_a_variance_below_zero_is_set_to_zero_with_a_note(model):
    rows = [[30, 20, 10], [35, 17, 9], [27, 22], [31]]
    triangle = tg.Triangle(rows, cumulative=False, exposure=100)
    fit = model(triangle).fit()
    assert any("set to zero" in text for text in fit.notes)
    assert fit.variances["row"] == 0
    assert (fit.credibility == 0).all()
    assert_allclose(
        fit.params, triangle.latest.sum() / (100 * fit.pattern.cumsum()[[3, 3, 2, 1]].sum())
    )


@given(
    st.integers(0, 1000),
    st.floats(1e-6, 1e9),
    st.floats(1e-6, 1e9),
    st.sampled_from([tg.Benktander, tg.CapeCod, tg.BuhlmannStraub, tg.HesselagerWitting]),
)
def test_results_scale_with_the_currency_and_not_with_the_exposures_unit(seed, rate, unit, model):
    values, figures = simulated_increments(6, seed=seed), []
    for scale, size in (1, 1), (rate, unit):
        triangle = tg.Triangle(values * scale, cumulative=False, exposure=size * np.arange(5, 11))
        with silenced():
            fit = model(triangle).fit()
            reserves = fit.reserve(), fit.one_year(), fit.next_period(size)
        figures.append([[reserve.total / scale, reserve.se / scale] for reserve in reserves])
    assert_allclose(*figures, rtol=1e-7)


def test_a_simulated_year_is_refused_for_fixed_weights():
    fit = tg.BornhuetterFerguson(TAYLOR_ASHE).fit()
    with pytest.raises(tg.ModelError, match="own weights"):
        fit.one_year(200, seed=1)
    with pytest.raises(tg.ModelError, match="no one-year view"):
        fit.one_year(200, method="refit")
