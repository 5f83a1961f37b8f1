"""Every mean square error against the whole covariance matrix, and against simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.errors import silenced
from triangle_glm.triangles.triangle import on_grid

# Triangles that lie at their mean give Mack next to no error, so that any other is far from his.
pytestmark = pytest.mark.filterwarnings("ignore:The (reserve|standard error) is .*(ladder|Mack)'s")

EXPOSURE = np.array([900.0, 1400, 700, 2000, 1100])
NEXT = 800.0
SHARES = np.array([0.3, 0.35, 0.2, 0.1, 0.05])
MEAN, ROW, OBSERVATION, STEP = 0.7, 0.01, 3.0, 0.002
GRID = tg.Triangle(simulated_increments(5), cumulative=False).grid
TIME = np.arange(1, 7)
WALK = STEP * np.minimum.outer(TIME, TIME)
SEASONAL = ROW * (-0.5) ** np.abs(TIME[:, None] - TIME)
AMOUNTS = {"variances": {"row": ROW, "observation": OBSERVATION}}
INDEPENDENT = ROW * np.eye(6)

# The model, its options, the levels' covariance, and the dispersion (None for Poisson counts).
CASES = {
    "bf": (tg.BornhuetterFerguson, AMOUNTS | {"prior": MEAN}, INDEPENDENT, OBSERVATION),
    "cape cod": (tg.CapeCod, AMOUNTS | {"decay": 0.6}, INDEPENDENT, OBSERVATION),
    "benktander": (tg.Benktander, AMOUNTS, INDEPENDENT, OBSERVATION),
    "straub": (tg.BuhlmannStraub, AMOUNTS | {"prior": MEAN}, INDEPENDENT, OBSERVATION),
    "straub, no prior": (tg.BuhlmannStraub, AMOUNTS, INDEPENDENT, OBSERVATION),
    "witting": (
        tg.HesselagerWitting,
        AMOUNTS | {"prior": MEAN, "concentration": 15},
        INDEPENDENT,
        OBSERVATION,
    ),
    "walk": (tg.RandomWalkCredibility, {"prior": MEAN, "variances": {"row": STEP}}, WALK, None),
    "general": (tg.Credibility, {"mean": MEAN, "covariance": SEASONAL}, SEASONAL, None),
    "chosen": (
        tg.HesselagerWitting,
        AMOUNTS | {"prior": MEAN, "concentration": 15, "credibility": [1, 0.8, 0.5, 0.3, -0.1]},
        INDEPENDENT,
        OBSERVATION,
    ),
    "gamma": (tg.PoissonGamma, {"prior": MEAN, "variances": {"row": ROW}}, INDEPENDENT, None),
    "gamma, no prior": (tg.PoissonGamma, {"variances": {"row": ROW}}, INDEPENDENT, None),
    "walk, no prior": (tg.RandomWalkCredibility, {"variances": {"row": STEP}}, WALK, None),
}
VOLUME = np.outer([*EXPOSURE, NEXT], SHARES)


def fit_to(name, square, grid=GRID, **changes):
    model, options = CASES[name][0], {"pattern": SHARES} | CASES[name][1] | changes
    values = np.where(grid.future, np.nan, square[:5])
    triangle = on_grid(grid, values, cumulative=False, exposure=EXPOSURE[:, None])
    with silenced():
        return model(triangle, **options).fit()


def cell_covariance(name):
    """Return that of all 30 cells, the next period's included (Neuhaus 2014, 7.17)."""
    _, options, levels, dispersion = CASES[name]
    volume = VOLUME.ravel()
    matrix = np.kron(levels, np.ones((5, 5))) * np.outer(volume, volume)
    matrix += np.diag((dispersion or MEAN) * volume)
    dirichlet = (np.diag(SHARES) - np.outer(SHARES, SHARES)) / (
        options.get("concentration", np.inf) + 1
    )
    return matrix + np.kron(np.diag(VOLUME.sum(axis=1) ** 2 * (ROW + MEAN**2)), dirichlet)


def squares_of(name, square, grid):
    """Return the cells as known or predicted at a grid's valuation, the next period's included."""
    fit = fit_to(name, square, grid)
    predicted = np.vstack([fit.expected(), fit.next_period(NEXT).mean])
    return np.where(np.vstack([grid.future, [True] * 5]), predicted, square).ravel()


@pytest.mark.parametrize("name", list(CASES)[:9])
def test_errors_are_those_of_the_predictors_coefficients_on_the_whole_covariance(name):
    centre, units = MEAN * VOLUME, np.eye(30).reshape(30, 6, 5)
    today, later = (
        np.array([squares_of(name, centre + unit, grid) - centre.ravel() for unit in units]).T
        for grid in (GRID, GRID.replace(valuation=5))
    )
    origin, age = np.divmod(np.arange(30), 5)
    future = (origin + age > 4) & (origin < 5)
    fit = fit_to(name, centre)

    for reserve, outcome in (fit.reserve(), np.eye(30)), (fit.one_year(), later):
        error = (outcome - today) @ cell_covariance(name) @ (outcome - today).T
        by_origin = (origin == np.arange(5)[:, None]) * future
        by_calendar = (origin + age == np.arange(5, 9)[:, None]) * future
        discounts = future * 1.05 ** (4.5 - origin - age)
        assert_allclose(reserve.by_origin()["se"] ** 2, np.diag(by_origin @ error @ by_origin.T))
        assert_allclose(
            reserve.by_calendar()["se"] ** 2,
            np.diag(by_calendar @ error @ by_calendar.T),
            atol=1e-9,
        )
        assert_allclose(reserve.discount(0.05).msep, discounts @ error @ discounts)
    unexpired = (np.eye(30) - today)[25:].sum(axis=0)
    assert_allclose(fit.next_period(NEXT).msep, unexpired @ cell_covariance(name) @ unexpired)

    past = ~future & (origin < 5)
    own = np.array([fit_to(name, centre + unit).expected() - centre[:5] for unit in units])
    residual = np.eye(30)[:25] - own.reshape(30, 25).T
    spread = np.sqrt(np.diag(residual @ cell_covariance(name) @ residual.T))
    moved = fit_to(name, centre + np.arange(30).reshape(6, 5) % 7)
    expected = moved.residuals("response").to_numpy().ravel() / spread
    assert_allclose(moved.residuals().to_numpy().ravel()[past[:25]], expected[past[:25]])


@pytest.mark.parametrize("name", ["straub", "witting", "walk", "general"])
def test_the_prediction_is_the_best_linear_one_from_all_the_cells(name):
    square = (MEAN * VOLUME * np.random.default_rng(0).uniform(0.6, 1.5, (6, 5))).round()
    past, matrix = np.append(~GRID.future, [False] * 5), cell_covariance(name)
    surprise = np.linalg.solve(matrix[past][:, past], (square - MEAN * VOLUME).ravel()[past])
    assert_allclose(
        squares_of(name, square, GRID), MEAN * VOLUME.ravel() + matrix[:, past] @ surprise
    )


def simulate(name, rng):
    _, options, covariance, dispersion = CASES[name]
    if covariance is INDEPENDENT:
        level = rng.gamma(MEAN**2 / ROW, ROW / MEAN, 6)
    else:
        level = MEAN + np.linalg.cholesky(covariance) @ rng.standard_normal(6)
    shares = SHARES
    if "concentration" in options:
        shares = rng.dirichlet(options["concentration"] * SHARES, 6)
    mean = (level * VOLUME.sum(axis=1))[:, None] * shares
    claim = (dispersion or MEAN) / MEAN
    return claim * rng.poisson(mean / claim)


@pytest.mark.parametrize("name", CASES)
def test_each_msep_is_the_mean_squared_error_in_its_own_model(name):
    rng, scores, count = np.random.default_rng(5), [], 400
    for _ in range(count):
        square = simulate(name, rng)
        fit, later = fit_to(name, square), squares_of(name, square, GRID.replace(valuation=5))
        outcomes = square[:5][GRID.future], later[:25][GRID.future.ravel()], square[5]
        reserves = fit.reserve(), fit.one_year(), fit.next_period(NEXT)
        scores.append([(x.sum() - r.total) / r.se for x, r in zip(outcomes, reserves, strict=True)])
    scores = np.array(scores)
    assert (np.abs(scores.mean(axis=0)) < 3.5 / np.sqrt(count)).all()
    assert (np.abs((scores**2).mean(axis=0) - 1) < 3.5 * np.sqrt(2 / count)).all()


def test_chosen_factors_have_the_books_errors():
    square, z = simulate("gamma", np.random.default_rng(2)), np.array([1, 0.9, 0.2, 0.5, 0.0])
    seen, left = ((VOLUME[:5] * cells).sum(axis=1) for cells in (~GRID.future, GRID.future))
    own = (square[:5] * ~GRID.future).sum(axis=1) / seen
    table = fit_to("gamma", square, credibility=z).reserve().by_origin()
    assert_allclose(table["reserve"], left * (z * own + (1 - z) * MEAN))
    # Neuhaus (2014), 4.35 and 4.37.
    of_level = z**2 * MEAN / seen + (1 - z) ** 2 * ROW
    assert_allclose(table["se"] ** 2, left**2 * of_level + left * MEAN)
    # Neuhaus (2014), 7.19, 7.20 and 7.22.
    within, between = OBSERVATION + EXPOSURE * (ROW + MEAN**2) / 16, (15 * ROW - MEAN**2) / 16
    fit = fit_to("witting", square, credibility=dict(zip(range(5, 0, -1), z[::-1], strict=True)))
    of_level = z**2 * within / seen + (1 - z) ** 2 * between
    assert_allclose(fit.reserve().by_origin()["se"] ** 2, left**2 * of_level + left * within)


def test_an_estimated_gamma_mean_adds_the_variance_of_its_credibility_weighted_estimate():
    fit = fit_to("gamma, no prior", simulate("gamma", np.random.default_rng(1)))
    seen = (VOLUME[:5] * ~GRID.future).sum(axis=1)
    of_mean = 1 / (1 / (ROW + fit.prior.iloc[0] / seen)).sum()
    assert_allclose(fit.next_period(1).estimation_se ** 2, ROW + of_mean)


def test_a_factor_over_twice_the_optimal_one_is_worse_than_the_prior():
    rng, seen = np.random.default_rng(0), (VOLUME[:5] * ~GRID.future).sum(axis=1)
    z = np.array([1, 0.5, 1, 0.2, 1])
    variances = {"row": ROW, "observation": 10.0}
    table = fit_to("straub", MEAN * VOLUME, credibility=z, variances=variances).against_prior()
    level = rng.normal(MEAN, np.sqrt(ROW), (100_000, 5))
    own = rng.normal(level, np.sqrt(10 / seen))
    errors = [(factor * own + (1 - factor) * MEAN - level).std(axis=0) for factor in (z, 0, 1)]
    assert_allclose(table[["se", "prior_se", "chain_ladder_se"]].T, errors, rtol=0.01)
    assert table["worse_than_prior"].tolist() == (errors[0] > errors[1]).tolist()


def test_the_normal_power_has_the_skewness_of_the_posteriors_negative_binomials():
    from scipy.stats import nbinom, norm

    square = simulate("gamma", np.random.default_rng(1))
    fit, z = fit_to("gamma", square), norm.ppf(0.995)
    shape = MEAN**2 / ROW + (square[:5] * ~GRID.future).sum(axis=1)
    rate = MEAN / ROW + (VOLUME[:5] * ~GRID.future).sum(axis=1)
    left = (VOLUME[:5] * GRID.future).sum(axis=1)
    laws = nbinom(shape[1:], (rate / (rate + left))[1:]), nbinom(MEAN**2 / ROW, 70 / (70 + NEXT))
    for reserve, law in zip((fit.reserve(), fit.next_period(NEXT)), laws, strict=True):
        mean, variance, skewness = law.stats("mvs")
        skew = np.sum(skewness * variance**1.5) / np.sum(variance) ** 1.5
        expected = np.sum(mean) + np.sqrt(np.sum(variance)) * (z + skew * (z**2 - 1) / 6)
        assert_allclose(reserve.quantile(0.995, distribution="normal_power"), expected)
    assert abs(expected - laws[1].ppf(0.995)) < 1.5


def test_the_poisson_gamma_errors_are_the_posteriors():
    square = simulate("gamma", np.random.default_rng(1))
    fit = fit_to("gamma", square)
    shape = MEAN**2 / ROW + (square[:5] * ~GRID.future).sum(axis=1)
    rate = MEAN / ROW + (VOLUME[:5] * ~GRID.future).sum(axis=1)
    left = (VOLUME[:5] * GRID.future).sum(axis=1)
    soon = (VOLUME[:5] * (GRID.calendar == 5)).sum(axis=1)
    table = fit.reserve().by_origin()
    assert_allclose(table["reserve"], left * shape / rate)
    assert_allclose(table["se"] ** 2, left * shape / rate + left**2 * shape / rate**2)
    next_count = soon * shape / rate + soon**2 * shape / rate**2
    revision = 1 + (left - soon) / (rate + soon)
    assert_allclose(fit.one_year().by_origin()["se"] ** 2, next_count * revision**2)

    from scipy.stats import nbinom

    draws = fit.bootstrap(20_000, seed=1).draws_by("origin")[5]
    law = nbinom(shape[4], rate[4] / (rate[4] + left[4]))
    levels = law.ppf([0.05, 0.5, 0.95])
    assert_allclose([(draws <= level).mean() for level in levels], law.cdf(levels), atol=0.012)


@pytest.mark.parametrize("name", CASES)
def test_the_bootstrap_agrees_with_the_formula(name):
    fit = fit_to(name, (MEAN * VOLUME).round())
    simulated, analytic = fit.bootstrap(20_000, seed=1, threads=1), fit.reserve()
    assert abs(simulated.total - analytic.total) < 4 * analytic.se / np.sqrt(20_000)
    assert_allclose(simulated.by_origin()["se"], analytic.by_origin()["se"], rtol=0.03)
    assert_allclose(simulated.by_calendar()["se"], analytic.by_calendar()["se"], rtol=0.03)
    assert_allclose(simulated.se, analytic.se, rtol=0.02)
    assert_allclose(simulated.estimation_se, analytic.estimation_se, rtol=0.02)
    assert (simulated.draws % 1 == 0).all() == (CASES[name][3] is None)
    assert_array_equal(simulated.draws, fit.bootstrap(20_000, seed=1, threads=2).draws)


def test_levels_near_zero_are_normal_and_their_negative_draws_are_counted():
    triangle = tg.Triangle(simulated_increments(5), cumulative=False, exposure=EXPOSURE)
    variances = {"row": 9.0, "observation": 50.0}
    fit = tg.BornhuetterFerguson(triangle, prior=2, variances=variances).fit()
    simulated = fit.bootstrap(20_000, seed=1)
    assert_allclose(simulated.se, fit.reserve().se, rtol=0.02)
    # Each of four levels is negative with probability Phi(-2/3) = 0.2525.
    assert_allclose(simulated.adjustments.item() / 20_000, 1 - 0.7475**4, atol=0.012)


@pytest.mark.parametrize("size", [20, 30, 40])
def test_counts_in_run_off_are_simulated_though_rounding_takes_a_level_below_zero(size):
    counts = np.zeros((size, size))
    counts[:4, :3] = [[60, 30, 10], [55, 35, 8], [70, 25, 12], [40, 20, 9]]
    counts[np.add.outer(range(size), range(size)) >= size] = np.nan
    triangle = tg.Triangle(counts, cumulative=False).with_exposure(1)
    with silenced():
        fit = tg.RandomWalkCredibility(triangle, variances={"row": 100.0}).fit()
        assert not fit.bootstrap(100, seed=1).draws.any()


def test_a_random_pattern_adds_no_process_variance_to_a_whole_period():
    """The shares add up to 1 in every draw, so only the observation variance is left."""
    fit = tg.HesselagerWitting(
        tg.datasets.load("taylor_ashe").with_exposure(1000),
        concentration=50,
        variances={"row": 1e5, "observation": 4e4},
    ).fit()
    assert_allclose(fit.next_period(800).process_se ** 2, 4e4 * 800)
