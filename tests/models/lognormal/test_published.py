"""The figures of Verrall (1989) and Christofides."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.lognormal.cases import TAYLOR_ASHE, altered
from tests.reference import PUBLISHED

VERRALL, CHRISTOFIDES = PUBLISHED["verrall"], PUBLISHED["christofides"]
MOTOR = PUBLISHED["data"]["uk_motor"]
EXPOSURE = PUBLISHED["data"]["taylor_ashe"]["exposure"]


def check(reserve, figures, **tolerance):
    table = reserve.by_origin().query("reserve != 0")
    found = {"total": reserve.total, "total_se": reserve.se} | table.to_dict("list")
    expected = {key.removeprefix("corrected_"): value for key, value in figures.items()}
    assert {"total", "reserve"} <= expected.keys()
    for key in expected.keys() & found.keys():
        assert_allclose(found[key], expected[key], **tolerance, err_msg=key)


def test_least_squares_gives_verralls_coefficients():
    figures, fit = VERRALL["2.5 least squares"], tg.LogNormal(TAYLOR_ASHE).fit()
    assert_allclose(fit.params, figures["params"], atol=figures["abs"])
    assert_allclose(fit.bse, figures["bse"], atol=figures["abs"])
    assert fit.scale == pytest.approx(figures["sigma2"], abs=figures["abs"])


@pytest.mark.parametrize(
    ("key", "estimator"),
    [
        ("2.5 maximum likelihood", "ml"),
        ("2.5 unbiased", "unbiased"),
        ("2.7 Hoerl curve, unbiased", "unbiased"),
        ("3.3.1 predictive, no prior", "predictive"),
        ("3.3.2 Hoerl curve, predictive", "predictive"),
    ],
)
def test_each_estimator_gives_verralls_reserves(key, estimator):
    fit = tg.LogNormal(TAYLOR_ASHE, "hoerl(dev)" if "Hoerl" in key else "row + column").fit()
    check(fit.reserve(estimator=estimator), VERRALL[key], rtol=VERRALL[key]["rel"])


def test_the_hoerl_curve_gives_verralls_coefficients_and_fitted_values():
    figures, fit = (
        VERRALL["2.7 Hoerl curve, unbiased"],
        tg.LogNormal(TAYLOR_ASHE, "hoerl(dev)").fit(),
    )
    assert_allclose([*fit.params, fit.scale], [*figures["params"], figures["sigma2"]], atol=1e-3)
    assert_allclose(fit.fitted.iloc[0, :3], [457014, 868795, 957642], rtol=1e-5)  # figure 2.10


def test_the_safe_reserve_is_the_normal_quantile():
    safe = tg.LogNormal(TAYLOR_ASHE).fit().reserve().quantile(0.95, distribution="normal")
    assert safe == pytest.approx(17_652_064 + 1.644854 * 2_706_748, rel=1e-6)


@pytest.mark.parametrize(
    ("key", "formula", "prior"),
    [
        ("3.3.1 predictive, no prior", "row + column", {}),
        ("3.4.1 prior N(0.3, 0.05) on each row", "row + column", {"row": (0.3, 0.05)}),
        (
            "3.5.1 Hoerl curve, priors N(2, 0.1) and N(-1, 0.1)",
            "hoerl(dev)",
            {"hoerl(dev)": ([2, -1], 0.1)},
        ),
    ],
)
def test_priors_give_verralls_reserves(key, formula, prior):
    fit = tg.BayesLogNormal(TAYLOR_ASHE, formula, prior=prior).fit()
    check(fit.reserve(), VERRALL[key], rtol=VERRALL[key]["rel"])
    if "params" in VERRALL[key]:
        assert_allclose(fit.params, VERRALL[key]["params"], atol=1e-3)


@pytest.mark.parametrize(
    ("key", "factors"),
    [
        ("3.6.3 empirical Bayes, rows", ["row"]),
        ("3.6.5 empirical Bayes, rows and columns", ["row", "column"]),
    ],
)
def test_the_modal_iteration_gives_verralls_reserves(key, factors):
    figures = VERRALL[key]
    fit = tg.EmpiricalBayes(TAYLOR_ASHE, exchangeable=factors, method="modal").fit()
    check(fit.reserve(), figures, rtol=figures["rel"])
    for factor in factors:
        assert fit.variances[factor] == pytest.approx(figures[f"{factor}_variance"], abs=1e-4)


def test_a_curve_for_each_origin_gives_verralls_coefficients():
    figures = VERRALL["3.7.3 a Hoerl curve for each of the first eight rows, least squares"]
    fit = tg.LogNormal(TAYLOR_ASHE.exclude(origins=[9, 10]), "0 + row + row:hoerl(dev)").fit()
    assert_allclose(fit.params.to_numpy().reshape(3, 8).T, figures["params"], atol=figures["abs"])


def test_exchangeable_curves_come_near_verralls_whose_prior_is_not_stated():
    values = TAYLOR_ASHE.incremental.to_numpy()[:8]
    eight = tg.Triangle(values, cumulative=False, exposure=EXPOSURE[:8])
    fit = tg.EmpiricalBayes(
        eight, "0 + row + row:hoerl(dev)", exchangeable="row", method="modal"
    ).fit()
    printed = [[6.374, 1.748, -0.617], [6.623, 1.991, -0.465]]  # figure 3.26, first and last
    assert_allclose(fit.params.to_numpy().reshape(3, 8).T[[0, -1]], printed, atol=0.03)


def test_changing_the_last_cell_moves_the_last_origin_as_verrall_found():
    figures = VERRALL["6.1 last cell 344014 changed to 544014, reserve of the last origin"]
    fit = tg.LogNormal(altered({(9, 0): 544014}, exposure=EXPOSURE)).fit()
    last = fit.reserve(estimator="predictive").by_origin()["reserve"].iloc[-1]
    assert last == pytest.approx(figures["no_prior"], rel=figures["rel"])


def test_christofides_small_example():
    figures = CHRISTOFIDES["F small example"]
    fit = tg.LogNormal(tg.datasets.load("christofides_small")).fit()
    check(fit.reserve(estimator="predictive"), figures, atol=1, rtol=0)
    assert fit.scale**0.5 == pytest.approx(figures["sigma"], abs=5e-5)
    assert_allclose(100 * fit.development()["share"], figures["pattern_percent"], atol=0.005)


@pytest.mark.parametrize("key", ["table 6", "table 8"])
def test_christofides_motor_tables(key):
    figures = CHRISTOFIDES[key]
    fit = tg.LogNormal(tg.datasets.load("uk_motor"), figures["formula"]).fit()
    check(fit.reserve(dev_periods=13, estimator="predictive"), figures, atol=1, rtol=0)
    assert fit.scale**0.5 == pytest.approx(figures["sigma"], abs=5e-5)


@pytest.mark.parametrize("key", [key for key in CHRISTOFIDES if key.startswith("table 1")])
def test_christofides_tables_with_volume_and_inflation(key):
    figures = CHRISTOFIDES[key]
    triangle = tg.datasets.load("uk_motor").deflate(1 / np.array(MOTOR["to_latest_money"]))
    fit = tg.LogNormal(triangle.with_exposure(MOTOR["claim_volume"]), figures["formula"]).fit()
    reserve = fit.reserve(dev_periods=13, estimator="predictive")
    check(reserve.inflate(0.075), figures, atol=1, rtol=0)
    if "total_at_8.5%" in figures:
        higher = reserve.inflate(0.085)
        expected = figures["total_at_8.5%"], figures["total_se_at_8.5%"]
        assert_allclose([higher.total, higher.se], expected, atol=1)
