import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.lognormal.cases import TAYLOR_ASHE, dummies, logs, simulated
from tests.reference import clrd_paid

COLUMNS = ["reserve", "se", "process_se", "estimation_se"]


# Skewed residuals move a cell's error by about sigma * skewness / 2, hence their smaller sigma.
@pytest.mark.parametrize(("method", "sigma"), [("residual", 0.02), ("parametric", 0.1)])
@pytest.mark.parametrize("estimator", ["unbiased", "predictive"])
def test_the_simulated_errors_agree_with_the_analytic_ones(method, sigma, estimator):
    triangle = simulated(9, sigma, exposure=np.linspace(1, 2, 9))
    fit = tg.LogNormal(triangle, "row + hoerl(dev)", weights=np.linspace(3, 1, 9)).fit()
    options = {"dev_periods": 9, "estimator": estimator}
    reserve, sample = (
        fit.reserve(**options),
        fit.bootstrap(30_000, seed=1, method=method, **options),
    )
    assert_allclose(sample.by_origin()[COLUMNS], reserve.by_origin()[COLUMNS], rtol=0.03)
    assert_allclose(sample.by_calendar()[COLUMNS], reserve.by_calendar()[COLUMNS], rtol=0.03)
    assert sample.total == pytest.approx(reserve.total, rel=0.002)


@pytest.mark.parametrize(
    "model",
    [
        tg.BayesLogNormal(TAYLOR_ASHE, prior={"row": (0.3, 0.05)}),
        tg.EmpiricalBayes(TAYLOR_ASHE, exchangeable=("row", "column")),
    ],
)
def test_bayesian_draws_have_the_posterior_predictive_moments(model):
    reserve, sample = model.fit().reserve(), model.fit().bootstrap(50_000, seed=1)
    assert_allclose(sample.by_origin()[COLUMNS], reserve.by_origin()[COLUMNS], rtol=0.025)
    assert sample.se == pytest.approx(reserve.se, rel=0.012)


def test_resampled_process_error_is_that_of_the_residuals_skewness_included():
    fit = tg.LogNormal(simulated(9, 0.3)).fit()
    pool = fit.residuals().stack().dropna()
    factors = np.exp(fit.scale**0.5 * (pool - pool.mean()) / pool.std(ddof=0))
    last = fit.bootstrap(60_000, seed=1).by_origin().iloc[1]
    found = last["process_se"] / np.hypot(last["reserve"], last["estimation_se"])
    assert found == pytest.approx(factors.std(ddof=0) / factors.mean(), rel=0.02)


def test_the_projection_is_a_weighted_refit_and_exact_cells_stay_out_of_the_pool():
    triangle, weights = simulated(7), np.linspace(1, 3, 7)
    fit, (_, past) = tg.LogNormal(triangle, weights=weights).fit(), logs(triangle)
    kernel = fit.sampler(fit.future_cells(None), "residual")
    residuals = fit.residuals().stack().dropna()
    assert len(kernel.pool) == 28 - 2
    assert_allclose(kernel.pool, (residuals - residuals.mean()) / residuals.std(ddof=0))
    errors = np.random.default_rng(0).choice(kernel.pool, 28)
    pseudo = np.full(past.shape, np.nan)
    deviation = np.sqrt(fit.scale / weights[np.nonzero(past)[0]])
    pseudo[past] = np.exp(dummies(past) @ fit.params + deviation * errors)
    refit = tg.LogNormal(tg.Triangle(pseudo, cumulative=False), weights=weights).fit()
    assert_allclose(fit.params + kernel.loading @ errors, refit.statsmodels.params)


def test_a_seed_gives_the_same_draws_with_any_threads_and_after_pickling():
    fit = tg.LogNormal(TAYLOR_ASHE).fit()
    one, two = (fit.bootstrap(6000, seed=4, threads=count) for count in (1, 2))
    assert np.array_equal(one.draws, two.draws)
    assert (
        pickle.loads(pickle.dumps(one))
        .inflate(0.1)
        .by_origin()
        .equals(two.inflate(0.1).by_origin())
    )


@pytest.mark.parametrize("choice", ["drop", "shift", "mixture", "mixture_by_age"])
def test_real_triangles_give_finite_draws_or_an_explanation(choice):
    models = [
        lambda triangle: tg.LogNormal(triangle, nonpositive=choice),
        lambda triangle: tg.BayesLogNormal(triangle, prior={"row": (0, 0.2)}, nonpositive=choice),
        lambda triangle: tg.EmpiricalBayes(triangle, exchangeable="row", nonpositive=choice),
    ]
    finite = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TriangleWarning)
        for k, square in enumerate(list(clrd_paid().values())[::10]):
            try:
                fit = models[k % 3](tg.Triangle(square, cumulative=True)).fit()
                finite.append(np.isfinite(fit.bootstrap(50, seed=1, threads=1).draws).all())
            except tg.TriangleError:
                continue
    assert len(finite) > 10
    assert all(finite)
