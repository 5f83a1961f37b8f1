"""The GLM against R, the chain ladder, plain statsmodels and a numerical delta method."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import fdtrc

import triangle_glm as tg
from tests.reference import (
    case_id,
    chain_ladder,
    clrd_paid,
    peer_cases,
    sample,
    simulated_increments,
)

# The same model as "row + column", spelt so that it takes the design matrix and statsmodels.
GENERAL = "C(origin + 0) + C(dev + 0)"


@pytest.mark.filterwarnings("ignore:The inverse Gaussian variance implies", "ignore:.*times Mack's")
@pytest.mark.parametrize("case", peer_cases("glm"), ids=case_id)
def test_reserves_and_errors_match_r(case):
    power = float(case["call"].split("var.power=")[1].split(",")[0])
    reserve = tg.GLM(sample(case["sample"]), family="tweedie", power=power).fit().reserve()
    rtol, expected = 1e-5 if power == 3 else 1e-6, case["values"]
    np.testing.assert_allclose(reserve.by_origin()["reserve"], expected["reserve"], rtol=rtol)
    np.testing.assert_allclose(reserve.by_origin()["se"], expected["se"], rtol=rtol)
    assert reserve.se == pytest.approx(expected["se_total"], rel=rtol)


@pytest.mark.parametrize(
    ("name", "family", "total", "se"),
    [
        ("genins", "poisson", 18_680_856, 2_945_646),
        ("genins", "gamma", 18_085_772, 2_702_701),
        ("raa", "poisson", 52_135, 17_613),
    ],
)
def test_the_well_known_totals_are_reproduced(name, family, total, se):
    reserve = tg.GLM(sample(name), family=family).fit().reserve()
    assert (round(reserve.total), round(reserve.se)) == (total, se)


@given(
    origins=st.integers(3, 7),
    short=st.integers(0, 1),
    steps=st.sampled_from([1, 4]),
    seed=st.integers(0, 99),
    exposed=st.booleans(),
)
def test_the_closed_form_agrees_with_statsmodels(origins, short, steps, seed, exposed):
    values = simulated_increments(origins, (origins - short) * steps, steps=steps, seed=seed)
    exposure = np.arange(2.0, origins + 2) if exposed else None
    triangle = tg.Triangle(
        values, cumulative=False, exposure=exposure, dev_grain="Y" if steps == 1 else "Q"
    )
    fast, plain = tg.GLM(triangle).fit(), tg.GLM(triangle, GENERAL).fit()
    np.testing.assert_allclose(fast.params, plain.statsmodels.params, atol=1e-8)
    np.testing.assert_allclose(fast.bse, plain.statsmodels.bse, rtol=1e-7)
    np.testing.assert_allclose(fast.residuals(), plain.residuals(), atol=1e-6)
    for table in ("by_origin", "by_calendar"):
        ours, theirs = (getattr(fit.reserve().discount(0.03), table)() for fit in (fast, plain))
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.parametrize("formula", ["row + column", "column + row", "y ~ C(origin) + C(dev)"])
def test_the_closed_form_names_its_coefficients_as_patsy_does(formula):
    fit = tg.GLM(sample("ukmotor"), formula).fit()
    assert list(fit.params.index) == fit.statsmodels.model.exog_names
    np.testing.assert_allclose(fit.params, fit.statsmodels.params, atol=1e-9)


@pytest.mark.parametrize("name", ["Poisson", "Gamma", "Gaussian", "InverseGaussian"])
def test_weights_and_exposure_reach_the_future_cells_as_a_dense_computation_says(name):
    values, rng = simulated_increments(6, seed=3), np.random.default_rng(1)
    weights, exposure = rng.uniform(0.5, 2, (2, 6, 6))
    origin, dev = np.indices((6, 6))
    design = np.stack([np.ones((6, 6)), origin, np.log1p(dev), dev], axis=-1)
    past, family = ~np.isnan(values), getattr(sm.families, name)(sm.families.links.Log())
    plain = sm.GLM(
        values[past], design[past], family, exposure=exposure[past], var_weights=weights[past]
    ).fit(scale="X2", tol_criterion="params", atol=1e-13, maxiter=500)
    mean = exposure[~past] * np.exp(design[~past] @ plain.params)
    gradient = mean @ design[~past]

    triangle = tg.Triangle(values, cumulative=False, exposure=exposure)
    fit = tg.GLM(triangle, "origin + hoerl(dev)", family=family, weights=weights).fit()
    reserve = fit.reserve()
    assert reserve.total == pytest.approx(mean.sum(), rel=1e-8)
    assert reserve.estimation_se**2 == pytest.approx(gradient @ plain.cov_params() @ gradient)
    process = plain.scale * (family.variance(mean) / weights[~past]).sum()
    assert reserve.process_se**2 == pytest.approx(process)
    np.testing.assert_allclose(
        fit.residuals("deviance").to_numpy()[past], plain.resid_deviance, 1e-6
    )


@pytest.mark.parametrize("excluded", [[], [(2, 2)]])
def test_signed_means_have_the_error_of_a_numerical_delta_method(excluded):
    values = simulated_increments(6, seed=2)
    values[:, 3] *= -0.5

    def fit(amounts):
        return tg.GLM(tg.Triangle(amounts, cumulative=False).exclude(cells=excluded)).fit()

    base, variance = fit(values), 0.0
    assert "age 4 sum below zero" in base.notes[0]
    mean = base.fitted.to_numpy()
    for cell in zip(*np.nonzero(~np.isnan(values)), strict=True):
        step = np.zeros(values.shape)
        step[cell] = 1e-3
        slope = (fit(values + step).reserve().total - fit(values - step).reserve().total) / 2e-3
        variance += slope**2 * base.scale * abs(mean[cell])
    assert base.reserve().estimation_se ** 2 == pytest.approx(variance, rel=1e-6)
    future = np.abs(mean[np.isnan(values)]).sum()
    assert base.reserve().process_se ** 2 == pytest.approx(base.scale * future)
    if not excluded:
        assert base.reserve().total == pytest.approx(chain_ladder(values.cumsum(axis=1)).sum())


def test_the_cas_paid_triangles_give_the_chain_ladder_or_a_reason():
    answered = 0
    for key, square in clrd_paid().items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tg.TriangleWarning)
            try:
                table = tg.GLM(tg.Triangle(square, cumulative=True)).fit().reserve().by_origin()
            except tg.TriangleError as error:
                assert "age" in str(error), key  # noqa: PT017
                continue
        np.testing.assert_allclose(table["reserve"], chain_ladder(square), 1e-9, 1e-7, err_msg=key)
        if not np.isfinite(table.to_numpy()).all():
            assert any("NaN" in str(warning.message) for warning in caught), key
        answered += 1
    assert answered >= 720


@given(
    scale=st.sampled_from([1e-4, 3.0, 1e7]), family=st.sampled_from(["poisson", "gamma", "normal"])
)
def test_the_currency_scales_the_reserve_and_its_error(scale, family):
    values = simulated_increments(6)
    one, other = (
        tg.GLM(tg.Triangle(values * k, cumulative=False), "row + hoerl(dev)", family=family)
        .fit()
        .reserve(dev_periods=9)
        for k in (1, scale)
    )
    assert (other.total, other.se) == pytest.approx((scale * one.total, scale * one.se), rel=1e-8)


def test_the_f_test_of_a_gamma_model_is_the_drop_in_statsmodels_deviance():
    triangle = sample("genins")
    large, small = (tg.GLM(triangle, f, family="gamma").fit() for f in ("row + column", "column"))
    drop = small.statsmodels.deviance - large.statsmodels.deviance
    statistic, p_value, df_diff = large.compare_f_test(small)
    assert (statistic, df_diff) == (pytest.approx(drop / 9 / large.scale), 9)
    assert p_value == pytest.approx(fdtrc(9, 36, statistic))
    with pytest.raises(tg.ModelError, match="Swap"):
        small.compare_f_test(large)
    with pytest.raises(tg.ModelError, match="not nested"):
        small.compare_f_test(tg.GLM(triangle, "origin", family="gamma").fit())


def test_development_factors_are_the_chain_ladders_with_the_error_of_a_simulation():
    triangle = tg.Triangle(simulated_increments(6, cv=0.05), cumulative=False)
    fit = tg.GLM(triangle).fit()
    mean = np.where(triangle.status == "future", np.nan, fit.fitted)
    draws = np.random.default_rng(0).normal(mean, np.sqrt(fit.scale * mean), (20_000, 6, 6))
    cumulative = draws.cumsum(axis=2)
    factors = np.nansum(cumulative[..., 1:], 1) / np.nansum((cumulative - draws)[..., 1:], 1)
    table = fit.development().iloc[1:]
    np.testing.assert_allclose(table["factor"], factors.mean(axis=0), rtol=1e-3)
    np.testing.assert_allclose(table["factor_se"], factors.std(axis=0), rtol=0.02)
