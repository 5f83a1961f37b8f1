"""Zeros, negatives, holes, and the places where statsmodels goes wrong in silence."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

import triangle_glm as tg
from tests.reference import chain_ladder, sample, simulated_increments


def triangle(edit=None, value=0.0, **options):
    values = simulated_increments(6)
    if edit is not None:
        values[edit] = values[edit] * 0 + value
    return tg.Triangle(values, cumulative=False, origins=range(2019, 2025), **options)


def test_a_zero_cell_is_data_not_a_hole():
    zero, hole = (tg.GLM(triangle((1, 2), value)).fit() for value in (0.0, np.nan))
    assert (zero.nobs, hole.nobs) == (21, 20)
    assert zero.reserve().total == pytest.approx(chain_ladder(zero.triangle.cumulative).sum())


@pytest.mark.parametrize("family", ["poisson", "gamma", "normal"])
@pytest.mark.parametrize("line", [np.s_[0], np.s_[2], np.s_[5], np.s_[:, 3], np.s_[:, 5]])
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_a_zero_row_or_column_is_fitted_as_zero_with_a_caveat(family, line):
    fit = tg.GLM(triangle(line), family=family).fit()
    assert re.search("sum to zero|No origin with claims", fit.caveats[0])
    assert not fit.fitted.to_numpy()[line].any()
    assert np.isfinite(fit.reserve().by_origin().to_numpy()).all()
    assert np.isfinite(fit.statsmodels.bse).all()


def test_a_zero_column_under_a_curve_is_ordinary_data():
    fit = tg.GLM(triangle(np.s_[:, 4]), "row + hoerl(dev)").fit()
    assert fit.nobs == 21
    assert (fit.fitted[5] > 0).all()


def test_ages_with_no_business_behind_them_are_named():
    with pytest.warns(tg.TriangleWarning) as caught:
        fit = tg.GLM(triangle(np.s_[:2])).fit()
    assert "No origin with claims has reached ages 5, 6" in str(caught[0].message)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)


def test_an_all_zero_triangle_owes_nothing():
    with pytest.warns(tg.TriangleWarning, match="Every origin stands at zero"):
        fit = tg.GLM(triangle(np.s_[:])).fit()
    assert (fit.reserve().total, fit.reserve().se, fit.bootstrap(10).se) == (0, 0, 0)
    assert "nan" not in str(fit.summary()).lower()


def test_an_infinite_factor_is_refused_by_age():
    with pytest.raises(tg.ModelError, match=r"age 2 .* rises from zero.*origin 2024"):
        tg.GLM(triangle(np.s_[:5, 0])).fit()


@pytest.mark.parametrize("options", [{"family": "gamma"}, {"formula": "row + hoerl(dev)"}])
def test_other_models_refuse_a_negative_column_and_say_which_can_cope(options):
    with pytest.raises(tg.ModelError, match=r"age 4 sum below zero.*'row \+ column' and Mack"):
        tg.GLM(triangle(np.s_[:, 3], -5.0), **options).fit()


@pytest.mark.parametrize(("family", "power"), [("gamma", None), ("tweedie", 1.5)])
def test_a_negative_cell_is_named_where_the_family_forbids_it(family, power):
    with pytest.raises(tg.ModelError, match=r"origin 2020, age 3"):
        tg.GLM(triangle((1, 2), -5.0), family=family, power=power).fit()


def test_a_negative_cell_leaves_no_infinite_statistic_in_the_summary():
    text = str(tg.GLM(sample("raa")).fit().summary()).lower()
    assert "deviance" not in text
    assert "inf" not in text
    assert "nan" not in text


def test_one_zero_cell_does_not_stop_the_inverse_gaussian_early():
    data = triangle((1, 1))
    fit = tg.GLM(data, "hoerl(dev)", family="inverse_gaussian").fit()
    score = ((data.incremental - fit.fitted) / fit.fitted**2).sum().to_numpy()
    dev = np.arange(6)
    np.testing.assert_allclose(score @ np.c_[dev**0, dev, np.log1p(dev)], 0, atol=1e-11)


def test_a_fit_with_no_finite_estimate_is_an_error():
    with pytest.raises(tg.ModelError, match=r"did not converge.*origin 2020, age 3"):
        tg.GLM(triangle((1, 2)), "row + column + I((origin == 1) & (dev == 2))").fit()


def test_a_statsmodels_family_with_its_default_inverse_link_is_refused():
    with pytest.raises(tg.DataError, match=r"links\.Log"):
        tg.GLM(triangle(), family=sm.families.Gamma())


def test_the_negative_binomial_agrees_with_statsmodels():
    family = sm.families.NegativeBinomial(alpha=0.05)
    fit = tg.GLM(triangle(), family=family).fit()
    model = fit.statsmodels.model
    plain = sm.GLM(model.endog, model.exog, family).fit(scale="X2", tol=1e-13)
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-6)


def test_a_misspelt_option_is_not_ignored():
    with pytest.raises(TypeError):
        tg.GLM(triangle()).fit(max_iter=5)
    with pytest.raises(tg.DataError, match="'gamma'"):
        tg.GLM(triangle(), family="gama")
    with pytest.raises(tg.DataError, match="tweedie"):
        tg.GLM(triangle(), power=1.5)


def test_a_zero_weight_is_an_exclusion_and_costs_a_degree_of_freedom():
    weights = np.ones((6, 6))
    weights[1, 2] = 0
    weighted = tg.GLM(triangle(), weights=weights).fit()
    excluded = tg.GLM(triangle().exclude(cells=[(2020, 3)])).fit()
    assert weighted.df_resid == excluded.df_resid == 9
    assert weighted.reserve().se == pytest.approx(excluded.reserve().se)
    weights[5, 5] = 0
    with pytest.raises(tg.ModelError, match="zero at the future"):
        tg.GLM(triangle(), weights=weights).fit().reserve()


def test_the_corners_have_no_standardized_residual():
    residuals = tg.GLM(triangle()).fit().residuals().to_numpy()
    assert np.isnan(residuals[[0, 5], [5, 0]]).all()
    assert np.isfinite(residuals).sum() == 19


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_an_exact_fit_has_no_error(family):
    values = np.outer([1.0, 2, 3, 4], [8, 4, 2, 1]) + 0 * simulated_increments(4)
    fit = tg.GLM(tg.Triangle(values, cumulative=False), family=family).fit()
    assert fit.reserve().total == pytest.approx(2 + 9 + 28)
    assert fit.reserve().se < 1e-9
    assert fit.bootstrap(200, seed=0, method="parametric").se < 1e-9
    assert fit.residuals().abs().max().max() == 0


def test_a_saturated_fit_warns_that_it_has_no_error():
    with pytest.warns(tg.TriangleWarning, match="as many parameters as cells"):
        fit = tg.GLM(tg.Triangle([[1, 2], [3]], cumulative=False)).fit()
    assert fit.reserve().total == pytest.approx(6)
    with pytest.warns(tg.TriangleWarning, match="NaN"):
        assert np.isnan(fit.reserve().se)


def test_a_gap_on_the_latest_diagonal_is_not_reserved_in_silence():
    fit = tg.GLM(triangle((3, 2), np.nan)).fit()
    with pytest.warns(tg.TriangleWarning, match=r"origin 2022, age 3.*not in the reserve"):
        fit.reserve()


def test_claims_without_exposure_are_refused():
    with pytest.raises(tg.ModelError, match="no exposure"):
        tg.GLM(triangle(exposure=[1, 1, 0, 1, 1, 1]), family="gamma").fit()
    with pytest.raises(tg.ModelError, match="no exposure"):
        tg.GLM(triangle(exposure=[1, 1, 0, 1, 1, 1])).fit()


def test_a_column_factor_has_no_tail():
    for family in ("poisson", "gamma"):
        with pytest.raises(tg.ModelError, match=r"column.*hoerl"):
            tg.GLM(triangle(), family=family).fit().reserve(dev_periods=9)


@pytest.mark.parametrize("formula", ["row + column", "row + hoerl(dev)"])
def test_a_fit_survives_pickling(formula):
    fit = tg.GLM(triangle(), formula).fit()
    assert fit.statsmodels.converged
    assert pickle.loads(pickle.dumps(fit)).reserve().se == fit.reserve().se


def test_the_chain_ladder_needs_none_of_the_slow_imports():
    code = (
        "import sys, triangle_glm as tg;"
        "tg.GLM(tg.datasets.load('uk_motor')).fit().reserve().by_origin();"
        "print([m for m in ('statsmodels', 'patsy', 'scipy', 'matplotlib') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("family", ["gamma", "normal"])
def test_a_fit_with_no_residual_at_all_needs_no_statsmodels_deviance(family):
    fit = tg.GLM(tg.Triangle([[1, 1, 1], [1, 1], [1]], cumulative=False), family=family).fit()
    assert (fit.reserve().total, fit.reserve().se) == (3, 0)
    with pytest.raises(tg.ModelError, match="it is exact"):
        fit.statsmodels  # noqa: B018


def test_a_term_seen_only_on_zero_rows_is_not_projected_as_if_it_were_zero():
    fit = tg.GLM(triangle(np.s_[:2]), "row + hoerl(dev) + I(dev >= 4)").fit()
    with pytest.raises(tg.ModelError, match=r"I\(dev >= 4\) has no estimate.*origin 2021, age 5"):
        fit.reserve()


def test_the_inverse_gaussian_takes_the_highest_of_several_maxima_and_says_so():
    rows = [[39, 11, 6, 74, 152], [25, 14, 18, 2], [54, 50, 9], [30, 8], [27]]
    with pytest.warns(tg.TriangleWarning, match="several maxima"):
        fit = tg.GLM(tg.Triangle(rows, cumulative=False), family="inverse_gaussian").fit()
    amount, design = fit.statsmodels.model.endog, fit.statsmodels.model.exog

    def deviance(params):
        return ((amount / np.exp(design @ params) - 1) ** 2 / amount).sum()

    starts = np.random.default_rng(0).normal([3] + [0] * 8, 1, (12, 9))
    lowest = min(minimize(deviance, start).fun for start in starts)
    assert deviance(fit.params.to_numpy()) == pytest.approx(lowest, rel=1e-4)
