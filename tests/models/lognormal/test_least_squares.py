import pickle
import warnings
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.anova import anova_lm

import triangle_glm as tg
from tests.models.lognormal.cases import TAYLOR_ASHE, altered, dummies, logs, simulated
from tests.reference import PUBLISHED, simulated_increments
from triangle_glm.models.lognormal import ols

MODELS = {
    "least squares": tg.LogNormal,
    "bayes": lambda *given, **k: tg.BayesLogNormal(*given, prior={"Intercept": (6, 9)}, **k),
    "empirical": lambda *given, **k: tg.EmpiricalBayes(*given, exchangeable="row", **k),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def test_the_weighted_fit_and_its_residuals_are_those_of_statsmodels():
    triangle, weights = simulated(8), np.linspace(1, 3, 8)
    y, past = logs(triangle)
    root = np.sqrt(weights[np.nonzero(past)[0]])
    plain = sm.OLS(y * root, dummies(past) * root[:, None]).fit()
    fit = tg.LogNormal(triangle, weights=weights).fit()
    assert_allclose(fit.params, plain.params, atol=1e-10)
    assert_allclose(fit.cov_params(), plain.cov_params(), atol=1e-12)
    assert_allclose(fit.statsmodels.bse, plain.bse)
    assert "row[T.2]" in str(fit.statsmodels.summary())
    leverage = plain.get_influence().hat_matrix_diag
    spread = np.where(leverage < 1 - 1e-8, 1 - leverage, np.nan)
    assert_allclose(fit.residuals().to_numpy()[past], plain.resid / (plain.scale * spread) ** 0.5)
    assert_allclose(fit.residuals("log").to_numpy()[past], plain.resid / root, atol=1e-10)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-20, 30), st.sampled_from(["unbiased", "ml", "predictive", "first_order"]))
def test_results_scale_with_the_currency_and_not_with_exposure_or_weights(power, estimator):
    triangle, rate = simulated(6), 10.0**power
    base = tg.LogNormal(triangle).fit().reserve(estimator=estimator)
    scaled = tg.Triangle(triangle.incremental * rate, cumulative=False, exposure=np.arange(1, 7))
    found = tg.LogNormal(scaled, weights=np.full(6, 40.0)).fit().reserve(estimator=estimator)
    assert_allclose([found.total, found.se], [rate * base.total, rate * base.se], rtol=1e-9)


def test_development_factors_and_shares_have_verralls_errors():
    fit = tg.LogNormal(TAYLOR_ASHE).fit()
    names = fit.params.index[10:]
    level, covariance = (
        np.exp([0, *fit.params[names]]),
        np.pad(fit.cov_params().loc[names, names], (1, 0)),
    )
    share, factor = level / level.sum(), np.r_[1, level.cumsum()[1:] / level.cumsum()[:-1]]
    by_share = np.diag(share) - np.outer(share, share)
    earlier = np.tril(level / np.r_[1, level.cumsum()[:-1]][:, None], -1)
    by_factor = (factor - 1)[:, None] * (np.eye(10) - earlier)
    table = fit.development()
    for name, value, slope in (("share", share, by_share), ("factor", factor, by_factor)):
        assert_allclose(table[name], value)
        assert_allclose(
            table[f"{name}_se"], np.diag(slope @ covariance @ slope.T) ** 0.5, atol=1e-12
        )


def test_calendar_effects_are_ter_bergs():
    fit = tg.LogNormal(tg.datasets.load("de_vylder"), "row + column + hankel(calendar)").fit()
    expected = PUBLISHED["ter_berg"]["table 2"]["linearized"]["calendar_effects"]
    assert_allclose(fit.calendar_effects()["effect"], expected, atol=5e-5)


@every_model
def test_every_model_shows_calendar_effects_of_zero_sum_and_trend(model):
    fit = model(
        TAYLOR_ASHE.with_exposure(np.tile([1, 2], 5)), "row + column + hankel(calendar)"
    ).fit()
    effects = fit.calendar_effects()["effect"].to_numpy()
    assert np.abs(effects).max() > 0.05
    assert_allclose(np.polyfit(range(10), effects, 1), 0, atol=1e-12)
    assert "Calendar effects" in str(fit.summary())
    assert fit.reserve().se > 0


@pytest.mark.parametrize("formula", ["row * hoerl(dev)", "0 + C(origin) + C(origin):hoerl(dev)"])
def test_origins_too_short_for_their_own_curve_are_named(formula):
    with pytest.raises(tg.ModelError, match=r"Too short.*origins 9, 10.*minimum\(origin, 7\)"):
        tg.LogNormal(TAYLOR_ASHE, formula).fit()


@pytest.mark.filterwarnings("ignore:The standard error is.*times Mack's")
def test_the_advised_sharing_of_the_last_curve_works():
    fit = tg.LogNormal(simulated(10, 0.02), "C(np.minimum(origin, 7)) * hoerl(dev)").fit()
    assert len(fit.params) == 24
    assert fit.reserve().total > 0


def test_a_negative_unbiased_estimate_is_refused():
    values = [[100, 1, 100], [1, 100, np.nan], [100, np.nan, np.nan]]
    fit = tg.LogNormal(tg.Triangle(values, cumulative=False)).fit()
    for figure in (fit.reserve, fit.bootstrap):
        with pytest.warns(tg.TriangleWarning), pytest.raises(tg.ModelError, match="first_order"):
            figure()


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 8)], ids=["OLS", "WLS"])
@pytest.mark.parametrize("dense", [True, False])
def test_the_inference_is_statsmodels_whichever_solver_fits(weights, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(ols, "MAX_DENSE_ENTRIES", 0)
    y, past = logs(simulated(8))
    by_cell = 1.0 if weights is None else weights[np.nonzero(past)[0]]
    plain = sm.WLS(y, dummies(past), weights=by_cell).fit()
    fit = tg.LogNormal(simulated(8), weights=weights).fit()
    assert ("statsmodels" in str(fit.summary())) == dense
    assert_allclose([fit.llf, fit.aic, fit.bic], [plain.llf, plain.aic, plain.bic])
    assert_allclose(fit.pvalues, plain.pvalues, atol=1e-12)
    assert_allclose(fit.conf_int(0.1), plain.conf_int(0.1))
    contrast = np.eye(15)[1] - np.eye(15)[2]
    assert_allclose(fit.t_test("row[T.2] = row[T.3]").pvalue, plain.t_test(contrast).pvalue)
    rows = np.eye(15)[1:8]
    assert_allclose(fit.wald_test(rows).pvalue, plain.wald_test(rows, scalar=True).pvalue)
    assert_allclose(fit.statsmodels.params, plain.params, atol=1e-10)


def test_a_polynomial_in_the_year_gives_the_reserve_of_the_centred_one():
    centred, by_year = (
        tg.LogNormal(TAYLOR_ASHE, f"I(origin + {k}) + I((origin + {k})**2) + column")
        .fit()
        .reserve()
        for k in (0, 1990)
    )
    # The design's condition number is about 1e6, and x'Vx loses the digits of its square.
    assert by_year.total == pytest.approx(centred.total, rel=1e-5)


def test_statsmodels_tests_by_term_are_those_of_its_own_formula():
    cells = TAYLOR_ASHE.incremental.rename_axis(index="row", columns="column").stack().dropna()
    fit = tg.LogNormal(TAYLOR_ASHE.with_exposure(None)).fit()
    ours = pickle.loads(pickle.dumps(fit.statsmodels))
    theirs = smf.ols("np.log(y) ~ C(row) + C(column)", cells.rename("y").reset_index()).fit()
    for kind in (1, 2, 3):
        assert_allclose(anova_lm(ours, typ=kind), anova_lm(theirs, typ=kind))
    pairs = ours.t_test_pairwise("row"), theirs.t_test_pairwise("C(row)")
    assert_allclose(*(each.result_frame["t"] for each in pairs))
    assert len(tg.GLM(TAYLOR_ASHE).fit().statsmodels.t_test_pairwise("row").result_frame) == 45


def test_an_exact_triangle_has_its_reserve_and_no_error():
    triangle = simulated(6, 0.0)
    fit = tg.LogNormal(triangle).fit()
    expected = tg.GLM(triangle).fit().reserve().total
    assert_allclose([fit.reserve().total, *fit.bootstrap(5, seed=1).draws], expected)
    assert fit.reserve().se == 0
    assert fit.residuals().abs().max().max() == 0


@every_model
@pytest.mark.parametrize("values", [[[5.0]], [[5, 3], [6, np.nan]], [[5, 3, 2, 1]]])
def test_a_triangle_with_nothing_to_spare_is_refused(model, values):
    with pytest.raises(tg.ModelError):
        model(tg.Triangle(values, cumulative=False)).fit()


def awkward():
    holed = simulated_increments(8)
    holed[2, 1] = np.nan
    quarterly = simulated_increments(4, steps=4)
    return {
        "trapezoid": tg.Triangle(simulated_increments(9, 5), cumulative=False),
        "holed": tg.Triangle(holed, cumulative=False),
        "excluded": TAYLOR_ASHE.exclude(cells=[(3, 2)]),
        "quarterly": tg.Triangle(
            quarterly, cumulative=False, origins=range(2020, 2024), ages=range(3, 49, 3)
        ),
    }


@every_model
@pytest.mark.parametrize("shape", ["trapezoid", "holed", "excluded", "quarterly"])
def test_other_shapes_land_near_the_gamma_glm_and_survive_pickling(model, shape):
    triangle = awkward()[shape]
    fit = pickle.loads(pickle.dumps(model(triangle).fit()))
    reserve, peer = (
        pickle.loads(pickle.dumps(fit.reserve())),
        tg.GLM(triangle, family="gamma").fit(),
    )
    assert abs(reserve.total - peer.reserve().total) < 2 * peer.reserve().se
    assert_allclose(fit.fitted.where(reserve.cells.notna()), reserve.cells)
    assert "nan" not in str(fit.summary()).lower()


@every_model
def test_a_full_square_has_nothing_outstanding_but_may_have_a_tail(model):
    square = tg.Triangle(simulated_increments(11, 6)[:6], cumulative=False)
    fit = model(square, "row + hoerl(dev)").fit()
    assert (fit.reserve().total, fit.reserve().se, fit.bootstrap(10).total) == (0, 0, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TriangleWarning)
        assert fit.reserve(dev_periods=8).total > 0


@every_model
def test_a_weight_of_zero_leaves_a_cell_out(model):
    weights = np.ones((10, 10))
    weights[2, 1] = 0
    found = model(altered({(2, 1): -5}), weights=weights).fit().reserve()
    expected = model(altered({(2, 1): np.nan})).fit().reserve()
    assert_allclose([found.total, found.se], [expected.total, expected.se])


def test_an_unknown_estimator_is_refused():
    with pytest.raises(tg.DataError, match="'unbiased', 'ml'"):
        tg.LogNormal(TAYLOR_ASHE).fit().reserve(estimator="finney")


def test_too_many_future_cells_for_the_analytic_error_are_refused():
    fit = tg.LogNormal(tg.Triangle(simulated_increments(300, 4), cumulative=False), "dev").fit()
    limit = pytest.raises(tg.ModelError, match="limit for the analytic error is 100,000")
    with pytest.warns(tg.TriangleWarning, match="Nothing is known"), limit:
        fit.reserve(dev_periods=500)


def test_a_tail_that_overflows_is_an_error():
    values = simulated(5).incremental * np.exp(3.0 * np.arange(5))
    fit = tg.LogNormal(tg.Triangle(values, cumulative=False), "dev").fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.TriangleWarning)
        with pytest.raises(tg.ModelError, match="not finite"):
            fit.reserve(dev_periods=130, estimator="ml")


@pytest.mark.parametrize("model", [tg.LogNormal, partial(tg.EmpiricalBayes, exchangeable="row")])
def test_the_log_t_lies_beyond_the_default_quantile(model):
    reserve = model(TAYLOR_ASHE).fit().reserve()
    assert reserve.quantile(0.995, distribution="log_t") > reserve.quantile(0.995)


@pytest.mark.parametrize(
    "model", [tg.LogNormal, partial(tg.ContingencyTable, criterion="linearized"), tg.GLM]
)
def test_a_fit_and_its_statsmodels_results_give_the_same_intervals(model):
    fit = model(tg.datasets.load("taylor_ashe")).fit()
    assert_allclose(fit.conf_int(0.1), fit.statsmodels.conf_int(0.1), atol=1e-7)
    with pytest.raises(tg.DataError, match="alpha=95 must be between 0 and 1"):
        fit.conf_int(95)
    with pytest.raises(tg.ModelError, match="restriction cannot be read"):
        fit.t_test("slope = 0")


def test_the_estimator_changes_the_future_of_an_unfinished_origin_and_not_its_past():
    amounts = [[20, 90, 50, 24], [31, 70, 66], [22, 120], [35]]
    fit = tg.LogNormal(tg.Triangle(amounts, cumulative=False)).fit()
    whole, earned = (
        fit.reserve(estimator="predictive", earned=shares).by_origin()["reserve"].iloc[-1]
        for shares in (False, [1, 1, 1, 0.75])
    )
    assert_allclose(earned, whole - 0.25 * (fit.fitted.iloc[-1, 0] + whole))
