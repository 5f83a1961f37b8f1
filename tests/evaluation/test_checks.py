from functools import partial
from itertools import product

import numpy as np
import pytest
from scipy import stats

import triangle_glm as tg
from tests.evaluation.faults import FAULTS, prior_rejections, rejections, simulate
from tests.models.chain_ladder.awkward import AWKWARD
from tests.reference import case_id, peer_cases, sample
from triangle_glm.errors import silenced
from triangle_glm.evaluation import checks
from triangle_glm.evaluation.checks import SimulatedResiduals
from triangle_glm.models.base import Results

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
EXACTLY_LINEAR = {
    "glm": tg.GLM,
    "gamma curve": partial(tg.GLM, formula="row + hoerl(dev)", family="gamma"),
    "weighted logs": partial(tg.LogNormal, weights=np.arange(1, 11)),
    "empirical": partial(tg.EmpiricalBayes, exchangeable="row"),
    "mack": tg.Mack,
    "mack 0": partial(tg.Mack, alpha=0),
    "mack 2": partial(tg.Mack, alpha=2),
    "hertig": tg.Hertig,
    "kalman": lambda tri: tg.KalmanChainLadder(tri),
    "kalman lattice": lambda tri: tg.KalmanLattice(tri),
    "kalman links": lambda tri: tg.KalmanLinkRatio(tri),
}


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr(checks, "_DRAWS", {np.inf: 199})


@pytest.mark.parametrize("case", peer_cases("calendar_test"), ids=case_id)
def test_macks_calendar_test_agrees_with_r(case):
    tri, expected = sample(case["sample"]), case["values"]
    found = checks.calendar_years(tri.link_ratios().to_numpy().round(12), tri.grid.calendar[:, 1:])
    assert found == pytest.approx([expected[name] for name in ("Z", "E", "Var")], rel=1e-9)
    row, (low, high) = tg.Mack(tri).fit().checks().loc["Mack calendar years"], expected["range"]
    assert row["statistic"] == expected["Z"]
    assert (row["p_value"] > 0.05) == (low < expected["Z"] < high)


@pytest.mark.parametrize("case", peer_cases("factor_correlation_test"), ids=case_id)
def test_macks_factor_correlation_agrees_with_r(case):
    row = tg.Mack(sample(case["sample"])).fit().checks().loc["Mack factor correlation"]
    statistic, variance = case["values"]["T"], case["values"]["Var"]
    assert row["statistic"] == pytest.approx(statistic, rel=1e-8)
    assert row["p_value"] == pytest.approx(2 * stats.norm.sf(abs(statistic) / variance**0.5))


@pytest.mark.parametrize("count", [2, 3, 6, 7])
def test_the_moments_of_a_diagonal_are_those_of_coin_tosses(count):
    lesser = [min(sum(toss), count - sum(toss)) for toss in product((0, 1), repeat=count)]
    ratios = np.repeat([[1.0], [2.0]], count, axis=1)
    found = checks.calendar_years(ratios, np.repeat([[0], [1]], count, axis=1))
    assert found == pytest.approx((0, 2 * np.mean(lesser), 2 * np.var(lesser)))


@pytest.mark.parametrize("model", EXACTLY_LINEAR.values(), ids=EXACTLY_LINEAR)
def test_the_checks_test_the_residuals_that_the_fit_shows(model):
    with silenced():
        fit = model(TAYLOR_ASHE).fit()
    found, own = SimulatedResiduals.of(fit), fit.residuals().to_numpy()
    np.testing.assert_array_equal(found.cells, ~np.isnan(own))
    ratio = found.values[:, 0] / own[found.cells]
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-5)
    np.testing.assert_allclose(found.values[:, 1:].std(axis=1), 1, atol=0.1)


def test_simulated_residuals_have_the_covariance_of_a_shrunken_fit():
    root = np.random.default_rng(0).normal(size=(6, 3))
    root /= np.linalg.norm(root, 2)
    draws = checks._simulate(root, np.linspace(0, 1, 6))
    np.testing.assert_allclose(np.cov(draws), np.eye(6) - root @ root.T, atol=0.08)


@pytest.mark.parametrize("skewness", [0.3, 1.0, 3.0])
def test_simulated_errors_have_the_quantiles_of_a_gamma(skewness):
    draws, levels = checks._simulate(np.zeros((1000, 1)), skewness)[:, 1:], [0.001, 0.1, 0.9, 0.999]
    expected = stats.pearson3(skewness).ppf(levels)
    np.testing.assert_allclose(np.quantile(draws, levels), expected, rtol=0.025)


def test_the_normality_statistic_is_the_squared_correlation_of_the_qq_plot():
    fit = tg.LogNormal(TAYLOR_ASHE).fit()
    values = np.sort(fit.residuals().stack().dropna())
    scores = stats.norm.ppf((np.arange(1, 54) - 3 / 8) / (53 + 1 / 4))
    # Least squares on 55 cells leaves residuals whose quantiles are nearly the normal's.
    expected = np.corrcoef(values, scores)[0, 1] ** 2
    assert fit.checks().loc["normality", "statistic"] == pytest.approx(expected, abs=0.003)


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize(
    ("model", "truth"), [(tg.GLM, "poisson"), (tg.LogNormal, "lognormal"), (tg.Mack, "mack")]
)
def test_a_true_model_fails_each_check_about_once_in_twenty(model, truth):
    shares = rejections(model, truth, 150)
    # Three standard errors above 5%; the mean of the eight is known more closely.
    assert shares.max() < 0.105
    assert 0.025 < shares.mean() < 0.07


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize(("model", "truth"), [(tg.GLM, "poisson"), (tg.Mack, "mack")])
@pytest.mark.parametrize("fault", FAULTS)
def test_each_check_finds_the_fault_that_it_names(model, truth, fault):
    assert rejections(model, truth, 10, size=15, fault=fault)[FAULTS[fault]] >= 0.6


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize(
    ("fault", "check", "words"),
    [
        ("diagonals", "Mack calendar years", "gather in calendar periods"),
        ("serial", "Mack factor correlation", "another high"),
        ("trend", "calendar trend", "upward"),
        ("variance", "unequal variance", "more in later origins"),
        ("serial", "serial correlation", "together"),
        ("lattice", "lattice correlation", "same age move together"),
        ("diagonals", "lattice correlation", "same calendar period move together"),
        ("outlier", "outliers", "origin 3, age 36 is unusually high"),
    ],
)
def test_a_verdict_says_what_is_wrong(fault, check, words):
    fit = tg.Hertig(simulate("hertig", 1, size=25, fault=fault)).fit()
    assert words in fit.checks().loc[check, "verdict"]


def test_steady_inflation_is_found_only_where_the_model_cannot_absorb_it():
    plain = simulate("lognormal", 3)
    inflated = tg.Triangle(plain.incremental * 1.2**plain.grid.calendar, cumulative=False)
    before, after = (tg.LogNormal(tri).fit().checks().iloc[0] for tri in (plain, inflated))
    assert after["statistic"] == pytest.approx(before["statistic"])
    assert "upward" in tg.LogNormal(inflated, "column").fit().checks()["verdict"].iloc[0]


def test_a_model_of_every_diagonal_has_no_calendar_trend_left_to_test():
    row = tg.GLM(TAYLOR_ASHE, "row + column + hankel(calendar)").fit().checks().iloc[0]
    assert np.isnan(row["p_value"])
    assert row["verdict"] == "Not tested: the model fits every calendar period."


@pytest.mark.parametrize("model", [tg.GLM, tg.Mack, tg.LogNormal, tg.BuhlmannStraub])
def test_checks_do_not_depend_on_the_currency(model):
    scaled = tg.Triangle(
        TAYLOR_ASHE.incremental / 977, cumulative=False, exposure=TAYLOR_ASHE.exposure
    )
    first, second = (model(tri).fit().checks() for tri in (TAYLOR_ASHE, scaled))
    np.testing.assert_allclose(first.iloc[:, :2], second.iloc[:, :2], rtol=1e-6)


def test_a_new_model_is_checked_through_the_base_hooks(monkeypatch):
    monkeypatch.setattr(checks, "_DRAWS", {np.inf: 20_000})
    known = tg.LogNormal(TAYLOR_ASHE).fit()

    class New(Results):
        triangle, expected, standardized = TAYLOR_ASHE, known.expected, known.standardized

    new, old = New().checks(), known.checks()
    np.testing.assert_allclose(new["statistic"], old["statistic"], atol=0.04)
    np.testing.assert_allclose(new["p_value"], old["p_value"], atol=0.02)


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("model", [tg.GLM, tg.Mack, tg.LogNormal, tg.Benktander])
def test_on_awkward_triangles_each_check_has_figures_or_a_reason(model):
    tables = {}
    for name, tri in AWKWARD.items():
        with silenced():
            try:
                fit = model(tri).fit()
            except tg.TriangleError:
                continue
            tables[name] = table = fit.checks()
        untested = table["verdict"].str.startswith("Not tested: ")
        assert np.isfinite(table.iloc[:, :2]).eq(~untested, axis=0).all(axis=None), name
    assert tables["3x3"]["p_value"].isna().all()
    assert tables["quarterly"]["p_value"].notna().all()


@pytest.mark.parametrize("given", [True, False])
def test_a_true_prior_fails_its_check_about_once_in_twenty(given):
    # Three standard errors either side of 5%.
    assert 0.017 < prior_rejections(tg.BornhuetterFerguson, 400, given=given) < 0.083


def test_the_check_of_the_prior_is_statsmodels_f_test_of_a_level_and_a_trend():
    from statsmodels.regression.linear_model import WLS

    variances, exposure = {"row": 1e6, "observation": 5e4}, TAYLOR_ASHE.exposure.to_numpy()
    fit = tg.BornhuetterFerguson(TAYLOR_ASHE, prior=9000, variances=variances).fit()
    used = exposure * fit.pattern.cumsum().to_numpy()[::-1]
    design = np.column_stack([np.ones(10), np.arange(10)])
    line = WLS(TAYLOR_ASHE.latest.to_numpy() / used - 9000, design, 1 / (1e6 + 5e4 / used)).fit()
    assert fit.checks().loc["prior", "p_value"] == pytest.approx(line.f_test(np.eye(2)).pvalue)


@pytest.mark.parametrize(
    ("prior", "words"),
    [(3000, "lies above"), (20_000, "lies below"), (None, "rises against")],
)
def test_the_verdict_says_which_way_a_prior_is_wrong(prior, words):
    fit = tg.BornhuetterFerguson(TAYLOR_ASHE, prior=prior).fit()
    assert words in fit.checks().loc["prior", "verdict"]


def test_tied_link_ratios_share_their_rank_and_a_constant_step_is_left_out():
    ratios = np.random.default_rng(0).integers(0, 4, (9, 6)).astype(float)
    ratios[np.add.outer(range(9), range(6)) > 8] = np.nan
    ratios[:4, 5] = 1.0
    pairs = [ratios[: 8 - k, k : k + 2] for k in range(4)]
    weights = np.array([len(x) - 1 for x in pairs])
    expected = weights @ [stats.spearmanr(*x.T).statistic for x in pairs] / weights.sum()
    assert checks.factor_correlation(ratios) == pytest.approx((expected, 0, 1 / weights.sum()))
