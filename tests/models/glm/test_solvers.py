"""Who fits each GLM, and the inference that follows, against plain statsmodels and scipy."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.errors import silenced

ASHE = tg.datasets.load("taylor_ashe").with_exposure(None)
LOG = sm.families.links.Log()
FAMILIES = {
    "normal": sm.families.Gaussian(LOG),
    "gamma": sm.families.Gamma(LOG),
    "inverse_gaussian": sm.families.InverseGaussian(LOG),
    "tweedie": sm.families.Tweedie(LOG, var_power=1.5),
}


def dummies(shape):
    origin, dev = np.indices(shape)
    rows, columns = np.eye(shape[0])[origin], np.eye(shape[1])[dev]
    return np.dstack([np.ones(shape), rows[..., 1:], columns[..., 1:]])


def plain(increments, family):
    """Fit rows and columns with statsmodels alone, from its own start."""
    seen = ~np.isnan(increments)
    model = sm.GLM(increments[seen], dummies(seen.shape)[seen], family)
    return model.fit(scale="X2", tol_criterion="params", atol=1e-11, maxiter=500, use_t=True)


def lumpy(seed, origins, ages):
    """Return increments with some zeros, whose scatter differs wildly by age."""
    rng = np.random.default_rng(seed)
    scatter = 10 ** rng.uniform(-3, 0.3, ages)
    values = np.exp(scatter * rng.standard_normal((origins, ages)) - np.arange(ages))
    values[1:, 1:] *= rng.random((origins - 1, ages - 1)) > 0.1
    return np.where(np.add.outer(range(origins), range(ages)) >= origins, np.nan, 1e4 * values)


@pytest.mark.parametrize("family", FAMILIES)
def test_estimates_and_inference_are_those_of_statsmodels(family):
    with silenced():
        fit = tg.GLM(ASHE, family=family, power=1.5 if family == "tweedie" else None).fit()
    expected = plain(ASHE.incremental.to_numpy(), FAMILIES[family])
    assert fit.solver == "statsmodels GLM"
    assert fit.solver in str(fit.summary())
    assert fit.scale == fit.statsmodels.scale
    assert (fit.params.to_numpy() == fit.statsmodels.params).all()
    for name in ("params", "bse", "pvalues", "llf", "aic"):
        assert_allclose(getattr(fit, name), getattr(expected, name), rtol=1e-6, atol=1e-9)
    assert_allclose(fit.bic, expected.bic_llf, rtol=1e-8)
    assert_allclose(fit.conf_int(0.1), expected.conf_int(0.1), atol=1e-7)


@pytest.mark.parametrize(
    ("family", "size", "solver"), [("poisson", 10, "closed form"), ("gamma", 50, "Newton")]
)
def test_the_packages_own_kernels_give_statsmodels_tests_too(family, size, solver):
    increments = simulated_increments(size)
    fit = tg.GLM(tg.Triangle(increments, cumulative=False), family=family).fit()
    expected = plain(increments, FAMILIES.get(family, sm.families.Poisson()))
    assert solver in fit.solver
    assert_allclose(fit.cov_params(), expected.cov_params(), rtol=1e-6, atol=1e-12)
    assert_allclose(fit.pvalues, expected.pvalues, rtol=1e-4, atol=1e-12)
    assert_allclose(fit.conf_int(), expected.conf_int(), atol=1e-7)
    rows = np.eye(len(fit.params))[1:3]
    assert_allclose(fit.t_test("row[T.2] = 0").pvalue, expected.t_test(rows[0]).pvalue, rtol=1e-6)
    assert_allclose(fit.wald_test(rows).pvalue, expected.wald_test(rows, scalar=True).pvalue, 1e-6)


def test_the_poisson_has_the_aic_of_the_extended_quasi_likelihood():
    fit, expected = tg.GLM(ASHE).fit(), plain(ASHE.incremental.to_numpy(), sm.families.Poisson())
    amount, scale = expected.model.endog, expected.scale
    minus_twice = expected.deviance / scale + np.log(2 * np.pi * scale * amount).sum()
    assert_allclose(fit.aic, minus_twice + 2 * 19, rtol=1e-9)
    # That is Stirling's approximation to the likelihood of the dispersion times a Poisson count.
    counts = amount / scale * np.log(expected.mu / scale) - expected.mu / scale
    assert_allclose(
        fit.llf, (counts - special.gammaln(amount / scale + 1) - np.log(scale)).sum(), 2e-3
    )
    assert "Quasi-AIC" in str(fit.summary())
    assert "has no AIC" in " ".join(str(fit.summary()).split())


def test_the_linearized_criterion_has_the_lognormal_likelihood():
    fit = tg.ContingencyTable(ASHE, criterion="linearized").fit()
    logs = stats.lognorm.logpdf(ASHE.incremental, np.sqrt(fit.scale), scale=fit.fitted)
    assert fit.solver == "statsmodels WLS"
    assert_allclose(fit.llf, np.nansum(logs))


def test_negative_means_have_tests_and_no_likelihood():
    rows = [[90, 40, -9, 2], [80, 50, -5], [70, 30], [60]]
    fit = tg.GLM(tg.Triangle(rows, cumulative=False)).fit()
    assert_allclose(fit.pvalues, 2 * stats.t.sf(abs(fit.params / fit.bse), fit.df_resid))
    assert np.isnan([fit.llf, fit.aic, fit.bic]).all()


@pytest.mark.parametrize("unit", [1e-24, 1e12])
def test_units_that_statsmodels_would_clip_move_no_error(unit):
    fit, scaled = (tg.GLM(x, family="gamma").fit() for x in (ASHE, unit * ASHE))
    assert_allclose(scaled.bse, fit.bse, rtol=1e-8)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(3, 8), st.integers(0, 3))
def test_the_closed_forms_total_error_is_the_delta_methods(seed, ages, extra):
    increments = lumpy(seed, ages + extra, ages)
    expected = plain(increments, sm.families.Poisson())
    future = dummies(increments.shape)[np.isnan(increments)]
    mean = expected.predict(future)
    msep = expected.scale * mean.sum() + mean @ future @ expected.cov_params() @ (mean @ future)
    with silenced():
        reserve = tg.GLM(tg.Triangle(increments, cumulative=False, zeros="data")).fit().reserve()
    assert_allclose([reserve.total, reserve.msep], [mean.sum(), msep], rtol=1e-6)


def test_every_error_far_from_macks_is_warned_of():
    rng, unknown, warned = np.random.default_rng(0), np.isnan(lumpy(0, 6, 6)), []
    for scatter in np.geomspace(0.005, 0.5, 30):
        # The first step sets the dispersion, but only a tiny origin has yet to take it.
        amount = np.outer([9e3, 8e3, 9e3, 7e3, 8e3, 1], 0.5 ** np.arange(6))
        amount *= rng.lognormal(0, 0.005, amount.shape)
        moved = amount[:5, 1] * scatter * rng.uniform(-1, 1, 5)
        amount[:5, :2] += np.column_stack([moved, -moved])
        with silenced():
            triangle = tg.Triangle(np.where(unknown, np.nan, amount), cumulative=False)
            ours, macks = (model(triangle).fit().reserve() for model in (tg.GLM, tg.Mack))
        warned.append(
            any(caveat.topic == "error" or "validate()" in caveat for caveat in ours.caveats)
        )
        assert warned[-1] == (ours.se > 4 * macks.se)
    assert 0 < sum(warned) < len(warned)
