import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.statespace.mlemodel import MLEModel

import triangle_glm as tg
from tests.reference import chain_ladder, sample, simulated_increments
from triangle_glm.errors import silenced
from triangle_glm.models.kalman import link_ratio, link_ratio_forecast


@pytest.fixture(scope="module")
def fit():
    return tg.KalmanLinkRatio(tg.datasets.load("taylor_ashe")).fit()


@pytest.mark.parametrize("name", ["genins", "raa", "abc", "ukmotor"])
@pytest.mark.filterwarnings("ignore:The standard error is")
def test_long_tails_are_not_cut_short(name):
    reserve = tg.KalmanLinkRatio(sample(name)).fit().reserve()
    assert reserve.total == pytest.approx(
        chain_ladder(sample(name).arrays.cumulative).sum(), rel=0.15
    )


def test_exposure_does_not_cut_the_tail_either(fit):
    assert fit.reserve().total == pytest.approx(18_680_856, rel=0.15)


@pytest.mark.parametrize(("grain", "size"), [("Y", 8), ("Q", 16), ("M", 24)])
@pytest.mark.filterwarnings("ignore:The standard error is")
def test_a_triangle_without_noise_gives_the_chain_ladder(grain, size):
    values = simulated_increments(size, cv=1e-6)
    triangle = tg.Triangle(values, cumulative=False, grain=grain, dev_grain=grain)
    reserve = tg.KalmanLinkRatio(triangle).fit().reserve()
    assert reserve.total == pytest.approx(chain_ladder(triangle.arrays.cumulative).sum(), rel=0.005)


def assert_agree(exact, drawn):
    for table in ("by_origin", "by_calendar"):
        ours, theirs = getattr(exact, table)(), getattr(drawn, table)()
        assert (abs(ours["reserve"] - theirs["reserve"]) <= 0.02 * ours["se"]).all()
        for column in ("se", "process_se", "estimation_se"):
            assert theirs[column].to_numpy() == pytest.approx(ours[column].to_numpy(), rel=0.04)
    assert drawn.total == pytest.approx(exact.total, abs=0.02 * exact.se)
    assert drawn.se == pytest.approx(exact.se, rel=0.02)
    assert drawn.process_se == pytest.approx(exact.process_se, rel=0.03)


def test_draws_have_the_analytic_moments_with_a_tail_and_discounting(fit):
    exact, drawn = fit.reserve(dev_periods=13), fit.bootstrap(100_000, seed=1, dev_periods=13)
    assert_agree(exact, drawn)
    assert_agree(exact.discount(0.1), drawn.discount(0.1))


def test_draws_have_the_analytic_moments_annual_by_quarterly():
    values = simulated_increments(4, steps=4, cv=0.08)[:, :14]
    values[np.add.outer(4 * np.arange(4), np.arange(14)) > 13] = np.nan
    triangle = tg.Triangle(values, cumulative=False, grain="Y", dev_grain="Q")
    # Under the default's heavy tails a late period's simulated error is itself uncertain by 2.5%.
    prior = {"wide_chance": 0, "calendar": 0.2}
    fit = tg.KalmanLinkRatio(triangle.exclude(cells=[(3, 2)]), prior=prior).fit()
    assert_agree(fit.reserve(earned=False), fit.bootstrap(100_000, seed=1, earned=False))


def test_pooling_the_terms_of_a_large_sum_keeps_its_error(monkeypatch):
    triangle = tg.Triangle(simulated_increments(24), cumulative=False, grain="Q", dev_grain="Q")
    reserve = tg.KalmanLinkRatio(triangle).fit().reserve()
    exact = reserve.discount(0.08).se
    monkeypatch.setattr(link_ratio_forecast, "_MOST_TERMS", 40)
    reserve = tg.KalmanLinkRatio(triangle).fit().reserve()
    pooled = reserve.discount(0.08).se
    assert pooled != exact
    assert pooled == pytest.approx(exact, rel=1e-3)


def test_a_tail_adds_cells_and_leaves_the_others(fit):
    plain, longer = fit.reserve(), fit.reserve(dev_periods=15)
    assert longer.total > plain.total
    np.testing.assert_allclose(longer.cells.iloc[:, :10], plain.cells, rtol=1e-9)


def test_a_single_age_has_only_a_tail_from_the_prior():
    single = tg.KalmanLinkRatio(tg.Triangle([[5], [6], [7]], cumulative=False)).fit()
    assert single.fitted.to_numpy().ravel().tolist() == [5, 6, 7]
    with pytest.raises(tg.ModelError, match="one age"):
        single.reserve()
    with silenced():
        assert single.reserve(dev_periods=3).se > 0


def test_an_endless_tail_is_refused(fit):
    with pytest.raises(tg.DataError, match="dev_periods=1000"):
        fit.reserve(dev_periods=1000)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(1e-9, 1e9), st.floats(1e-3, 1e3))
def test_results_scale_with_the_currency_and_not_with_the_unit_of_exposure(fit, rate, unit):
    old = fit.triangle
    new = tg.Triangle(old.incremental * rate, cumulative=False, exposure=old.exposure * unit)
    reserve = tg.KalmanLinkRatio(new).fit().reserve()
    assert reserve.total == pytest.approx(rate * fit.reserve().total, rel=1e-10)
    assert reserve.se == pytest.approx(rate * fit.reserve().se, rel=1e-10)


def test_fits_and_draws_repeat_across_pickles_and_threads(fit):
    refitted = pickle.loads(pickle.dumps(fit.model)).fit()
    assert refitted.params.equals(fit.params)
    draws = fit.bootstrap(6000, seed=3, threads=1).draws
    restored = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(restored.bootstrap(6000, seed=3, threads=2).draws, draws)
    assert pickle.loads(pickle.dumps(fit.reserve())).se == fit.reserve().se


def test_a_reserve_and_its_draws_hold_no_projection_and_outlast_other_fits():
    triangle = tg.Triangle(simulated_increments(20, seed=1), cumulative=False)
    own = tg.KalmanLinkRatio(triangle).fit()
    reserve, draws = own.reserve(), own.bootstrap(100, seed=1)
    wanted = own.reserve().discount(0.05).se, own.bootstrap(100, seed=1).discount(0.05).by_origin()
    # The effects' covariances alone take 3.5 MB.
    assert len(pickle.dumps([own, reserve, draws])) < 1_000_000
    tg.KalmanLinkRatio(tg.datasets.load("uk_motor")).fit().reserve()
    assert reserve.discount(0.05).se == wanted[0]
    assert draws.discount(0.05).by_origin().equals(wanted[1])


def test_statsmodels_forecasts_the_next_origins_link_ratios(fit):
    assert isinstance(fit.model, MLEModel)
    ratios = np.nanmean(fit.model.endog, axis=0)
    assert fit.forecast(2)[0, 1:5] == pytest.approx(ratios[1:5], abs=0.05)
    paths = fit.simulate(1, anchor="end", repetitions=300)
    assert paths[0].mean(axis=1) == pytest.approx(fit.forecast(1)[0], abs=0.1)


def test_fitted_cells_hold_the_reserve_and_residuals_have_unit_size(fit):
    future = fit.triangle.grid.future
    assert fit.fitted.to_numpy()[future].sum() == pytest.approx(fit.reserve().total)
    residuals = fit.residuals().to_numpy()
    assert np.isfinite(residuals).sum() == 45
    assert np.nanmean(residuals**2) == pytest.approx(1, abs=0.25)


def test_the_summary_counts_link_ratios_and_has_no_nan(fit):
    text = str(fit.summary())
    assert "Link ratios in the fit  45" in text
    assert "nan" not in text.lower()


def test_a_number_in_the_prior_fixes_a_parameter(fit):
    quiet = tg.KalmanLinkRatio(fit.triangle, prior={"calendar": 0}).fit()
    assert (quiet.params["calendar"], quiet.bse["calendar"]) == (0, 0)
    assert quiet.reserve().se < fit.reserve().se


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"row": (0, 1)}, "not known"),
        ({"calendar": (0.1, -1)}, "variance of calendar"),
        ({"calendar": (np.nan, 1)}, "mean of calendar"),
        ({"calendar": "big"}, "a mean and a variance"),
        ({"wide_chance": 2}, "from 0 to 1"),
        (0.3, "must be a mapping"),
    ],
)
def test_a_bad_prior_is_refused(fit, prior, message):
    with pytest.raises(tg.DataError, match=message):
        tg.KalmanLinkRatio(fit.triangle, prior=prior)


def test_a_small_effective_sample_is_reported(fit, monkeypatch):
    monkeypatch.setattr(link_ratio, "_FEW_POINTS", 1000)
    with pytest.warns(tg.TriangleWarning, match=f"only {fit.effective_sample_size:.0f} points"):
        fit.model.fit()


def test_intervals_hold_on_quarterly_triangles_with_price_shocks():
    rng, size, percentiles = np.random.default_rng(0), 12, []
    age, diagonal = np.arange(1, size + 1) / 3, np.add.outer(np.arange(size), np.arange(size))
    for seed in range(80):
        prices = np.exp(np.cumsum(rng.normal(0, 0.05, 2 * size)))[diagonal]
        values = age * np.exp(-age) * prices * rng.gamma(25, 40, (size, size))
        past = np.where(diagonal < size, values, np.nan)
        triangle = tg.Triangle(past, cumulative=False, grain="Q", dev_grain="Q")
        with silenced():
            draws = tg.KalmanLinkRatio(triangle).fit().bootstrap(500, seed=seed).draws
        percentiles.append(np.mean(draws < values[diagonal >= size].sum()))
    # Two binomial standard errors either side of 90%.
    assert np.mean(np.abs(np.array(percentiles) - 0.5) < 0.45) == pytest.approx(0.9, abs=0.07)
