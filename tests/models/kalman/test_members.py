"""Every public member of statsmodels' MLEModel and MLEResults is right, or refused with a remedy."""

import inspect
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import triangle_glm as tg

MOTOR = tg.datasets.load("uk_motor").exclude(cells=[(3, 2)])
ASHE = tg.datasets.load("taylor_ashe")
MODELS = [tg.KalmanChainLadder, tg.KalmanHoerl, tg.KalmanLattice, tg.KalmanLinkRatio]
# Invented case reserves, for the model that needs them.
CASE = MOTOR.cumulative * np.random.default_rng(1).uniform(1.3, 1.5, (7, 7)) * 0.45 ** np.arange(7)
PAIRED = tg.Segment(MOTOR, MOTOR + tg.Triangle(CASE, cumulative=True))

REFUSED_BY_MODELS = {
    *("clone", "from_formula", "information", "observed_information_matrix", "predict"),
    *("initialize_approximate_diffuse", "initialize_known", "initialize_stationary"),
}
REFUSED_BY_RESULTS = {
    *("append", "apply", "extend", "news", "initialize", "remove_data", "mae", "mse", "sse"),
    *("test_heteroskedasticity", "test_normality", "test_serial_correlation"),
    *("t_test_pairwise", "wald_test_terms", "cov_params_oim", "cov_params_opg"),
    *("cov_params_robust", "cov_params_robust_approx", "cov_params_robust_oim"),
}
# These have NaN by design: at cells off the fit, or for a parameter with no standard error.
PARTLY_NAN = {"endog", "resid", "forecasts_error", "standardized_forecasts_error"}
PARTLY_NAN |= {"zvalues", "tvalues", "pvalues"}


@pytest.fixture(scope="module", params=[*MODELS, tg.KalmanPaidIncurred])
def fit(request):
    return request.param(data_for(request.param)).fit()


def data_for(model):
    return PAIRED if model.needs_segment else MOTOR


def public(*owners):
    return sorted({name for owner in owners for name in dir(owner) if not name.startswith("_")})


def use(owner, name, values):
    """Read a member, and call it if it is a method, with a value for each required argument."""
    member = getattr(owner, name)
    if not inspect.isroutine(member):
        return member
    needed = [
        values[p.name]
        for p in inspect.signature(member).parameters.values()
        if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    return member(*needed)


def refusals(owner, names, values):
    refused = {}
    for name in names:
        try:
            result = use(owner, name, values)
        except tg.ModelError as error:
            refused[name] = str(error)
            continue
        if isinstance(result, float | np.ndarray | pd.Series | pd.DataFrame):
            finite = np.isfinite(np.asarray(result))
            assert finite.any() if name in PARTLY_NAN else finite.all(), name
    assert all(re.search("[Uu]se |Fit the|Give |Name ", text) for text in refused.values())
    return set(refused)


def test_every_member_of_the_model_works_or_is_refused(fit):
    model, first = type(fit.model)(fit.model.inputs), {fit.params.index[0]: fit.params.iloc[0]}
    point = fit.params.to_numpy() + 0.01
    values = {"params": point, "constrained": point, "unconstrained": point, "nsimulations": 2}
    values |= {"endog": model.endog, "constraints": first}
    model.update(point)
    names = [name for name in public(MLEModel, MLEModel([1.0], 1)) if name != "fix_params"]
    assert refusals(model, names, values) == REFUSED_BY_MODELS
    assert model.fit().params.equals(fit.params)


def test_every_member_of_the_results_works_or_is_refused(fit, tmp_path):
    stock = MLEResults(fit.model, fit.params.values, fit.model.smooth(fit.params, return_ssm=True))
    values = {"fname": str(tmp_path / "fit.pickle"), "nsimulations": 2, "criteria": "bic"}
    values["r_matrix"] = f"{fit.params.index[0]} = 0"
    fit.save(values["fname"])
    bayesian = isinstance(fit.model, tg.KalmanLinkRatio | tg.KalmanPaidIncurred)
    posterior = {"cov_params_approx"} if bayesian else set()
    assert refusals(fit, public(stock), values) == REFUSED_BY_RESULTS | posterior
    assert set(public(stock)) <= set(dir(fit))
    assert not hasattr(fit, "mse")
    assert fit.load(values["fname"]).reserve().total == fit.reserve().total


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.model.fit(method="bfgs"),
        lambda fit: fit.model.fit(fit.params),
        lambda fit: fit.model.fit(gtol=1e-8),
        lambda fit: fit.model.score(fit.params, method="harvey"),
        lambda fit: fit.model.score_obs(fit.params, method="harvey"),
        lambda fit: fit.model.hessian(fit.params, method="oim"),
        lambda fit: setattr(fit.model, "loglikelihood_burn", 1),
        lambda fit: setattr(fit.model, "initialization", "diffuse"),
        lambda fit: type(fit.model).from_formula("y ~ 1", None),
        lambda fit: fit.info_criteria("aic", method="lutkepohl"),
        lambda fit: fit.t_test("nothing = 0"),
        lambda fit: fit.t_test(np.eye(11)),
    ],
)
def test_arguments_that_would_be_ignored_or_wrong_are_refused(fit, call):
    with pytest.raises(tg.ModelError):
        call(fit)


def test_the_summary_and_the_diagnostics_do_not_ignore_statsmodels_arguments(fit):
    with pytest.raises(TypeError, match="alpha"):
        fit.summary(alpha=0.1)
    with pytest.raises(TypeError, match="lags"):
        fit.plot_diagnostics(lags=3)


def test_an_unknown_parameter_cannot_be_fixed(fit):
    with pytest.raises(ValueError, match="nothing"):
        fit.model.fit_constrained({"nothing": 1})


def test_saving_without_the_data_is_refused_and_harms_nothing(fit, tmp_path):
    with pytest.raises(tg.ModelError, match="needs the triangle"):
        fit.save(tmp_path / "fit.pickle", remove_data=True)
    assert not list(tmp_path.iterdir())
    assert fit.model.fit(disp=False).params.equals(fit.params)


@pytest.mark.parametrize("model", MODELS)
def test_fixing_a_parameter_is_giving_it_as_an_option(model):
    option, fixed = ("variances", {"row": 0.02})
    if model is tg.KalmanLinkRatio:
        option, fixed = ("prior", {"catch_up": 0.9})
    free, expected = model(MOTOR), model(MOTOR, **{option: fixed}).fit()
    with free.fix_params(fixed):
        inside = free.fit()
    for fit in (inside, free.fit_constrained(fixed)):
        assert fit.params.equals(expected.params)
        assert fit.params[list(fixed)].to_dict() == fixed
        assert fit.fixed_params == list(fixed)
        assert fit.model.options[option] == fixed
    assert free.fit().fixed_params == []
    with pytest.raises(tg.ModelError, match="no standard error"):
        inside.t_test(np.eye(len(inside.params)))


def test_information_criteria_count_cells(fit):
    # The joint model has two responses for each step, and none for the first age.
    cells, size = 40 if fit.model.needs_segment else 27, fit.df_model
    assert fit.nobs_effective == cells
    assert fit.llf == pytest.approx(fit.llf_obs.sum())
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * size)
    assert fit.aicc == pytest.approx(fit.aic + 2 * size * (size + 1) / (cells - size - 1))
    assert fit.info_criteria("bic") == pytest.approx(-2 * fit.llf + size * np.log(cells))


def test_the_tests_of_parameters_use_the_fits_own_errors(fit):
    name, z = fit.params.index[0], fit.params.iloc[0] / fit.bse.iloc[0]
    first = np.eye(len(fit.params))[:1]
    assert fit.t_test(f"{name} = 0").tvalue.item() == pytest.approx(z)
    assert fit.t_test(first).pvalue.item() == pytest.approx(fit.pvalues[name])
    assert fit.wald_test(first, scalar=True).statistic == pytest.approx(z**2)
    assert np.squeeze(fit.f_test(first).fvalue) == pytest.approx(z**2)


def test_derivatives_are_those_of_the_likelihood(fit):
    model, point = fit.model, fit.params.to_numpy() + 0.01
    slopes = approx_fprime(point, model.loglike, 1e-7, centered=True)
    assert model.score(point) == pytest.approx(slopes, rel=1e-4, abs=1e-4)
    curvature = approx_hess(point, model.loglike, 1e-4) / model.nobs
    assert model.hessian(point) == pytest.approx(curvature, rel=5e-3, abs=5e-3)


def test_the_approximate_covariance_is_the_inverse_of_statsmodels_hessian():
    fit = tg.KalmanChainLadder(ASHE).fit()
    inverse = np.linalg.inv(-fit.nobs * fit.model.hessian(fit.params))
    assert np.asarray(fit.cov_params_approx) == pytest.approx(inverse, rel=1e-4)


def test_a_variances_limits_are_where_the_likelihood_ratio_test_rejects():
    for fit in (tg.KalmanChainLadder(ASHE).fit(), tg.KalmanLattice(MOTOR).fit()):
        limits = fit.conf_int(0.1)
        assert ((limits[0] <= fit.params) & (fit.params < limits[1]) & (limits[0] >= 0)).all()
        for (name, _), limit in limits.stack().items():
            if limit > 0:
                ratio = 2 * (fit.llf - fit.model.fit_constrained({name: limit}).llf)
                assert ratio == pytest.approx(stats.chi2.ppf(0.9, 1), abs=1e-4)


def test_standardized_errors_stand_at_their_cells_and_give_the_likelihood(fit):
    errors, seen = fit.standardized_forecasts_error.T, ~np.isnan(fit.model.endog)
    assert np.isnan(errors[: fit.nobs_diffuse]).all()
    for origin in range(fit.nobs_diffuse, fit.nobs):
        own = seen[origin]
        assert np.array_equal(~np.isnan(errors[origin]), own)
        spread = np.linalg.slogdet(fit.forecasts_error_cov[:, :, origin][np.ix_(own, own)])[1]
        expected = stats.norm.logpdf(errors[origin, own]).sum() - spread / 2
        assert fit.llf_obs[origin] == pytest.approx(expected)


def test_simulations_take_either_seed_and_centre_on_the_forecast(fit):
    assert np.array_equal(fit.simulate(3, random_state=1), fit.simulate(3, rng=1))
    paths, forecast = fit.simulate(1, anchor="end", repetitions=400, rng=1)[0], fit.get_forecast(1)
    spread = forecast.se_mean[0]
    assert (np.abs(paths.mean(axis=1) - forecast.predicted_mean[0]) < spread / 5).all()
    assert paths.std(axis=1) == pytest.approx(spread, rel=0.15)


@pytest.mark.parametrize("model", MODELS[:3])
def test_a_simulation_from_the_start_has_the_level_of_the_data(model):
    fit = model(MOTOR).fit()
    first = fit.simulate(1, repetitions=50, rng=1)[0].mean(axis=1)
    assert first == pytest.approx(fit.model.endog[0], abs=0.3)


def test_a_step_in_the_rows_lasts_beyond_the_last_origin():
    fit = tg.KalmanChainLadder(MOTOR).fit()
    responses = fit.impulse_responses(12, anchor=3)
    assert responses == pytest.approx(np.full((12, 7), np.sqrt(fit.params["row"])))


def test_settings_of_the_filter_leave_the_fit_whole(fit):
    model = pickle.loads(pickle.dumps(fit.model))
    model.set_conserve_memory(memory_conserve=True)
    model.set_smoother_output(0)
    again = model.fit()
    assert again.reserve().total == pytest.approx(fit.reserve().total)
    assert again.smoothed_state == pytest.approx(fit.smoothed_state)
    assert again.forecast(1) == pytest.approx(fit.forecast(1))


def test_the_diagnostics_take_a_size(fit):
    assert fit.plot_diagnostics(figsize=(9, 5)).get_size_inches().tolist() == [9, 5]
