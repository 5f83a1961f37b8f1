"""The error of an estimated pattern and of estimated variances, against slow computations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import triangle_glm as tg
from tests.models.credibility.test_credibility_errors import (
    CASES,
    MEAN,
    VOLUME,
    cell_covariance,
    fit_to,
)
from triangle_glm.errors import silenced
from triangle_glm.models.credibility.estimation import dispersion_factor
from triangle_glm.triangles.triangle import on_grid

# Triangles that lie at their mean give Mack next to no error, so that any other is far from his.
pytestmark = pytest.mark.filterwarnings("ignore:The (reserve|standard error) is .*(ladder|Mack)'s")

SHARES = np.array([0.3, 0.35, 0.2, 0.15])


def slopes(function, centre):
    """Return the Jacobian of a function of a rectangle, by forward differences."""
    units, at_centre = 1e-4 * np.eye(centre.size).reshape(-1, *centre.shape), function(centre)
    return np.array([function(centre + unit) - at_centre for unit in units]).T / 1e-4


AVERAGED = {"pattern": "additive", "prior": None, "average": "simple", "last": 2}
METHODS = [
    (name, {"pattern": pattern})
    for name in ("bf", "cape cod", "benktander", "witting", "walk, no prior")
    for pattern in ("chain_ladder", "additive")
]


@pytest.mark.parametrize(("name", "options"), [*METHODS, ("bf", AVERAGED)], ids=str)
def test_errors_are_those_of_the_whole_methods_slopes_in_every_cell(name, options):
    centre = MEAN * VOLUME
    fit = fit_to(name, centre, **options)
    grid = fit.triangle.grid

    def completed(square, grid):
        fit = fit_to(name, square, grid, **options)
        known = np.where(grid.future, fit.expected(), square[:5])
        return np.append(known, fit.next_period(VOLUME[5].sum()).mean)

    today = slopes(lambda square: completed(square, grid), centre)
    later = slopes(lambda square: completed(square, grid.replace(valuation=5)), centre)
    origin, age = np.divmod(np.arange(30), 5)
    future, covariance = (origin + age > 4) & (origin < 5), cell_covariance(name)
    for reserve, outcome in (fit.reserve(), np.eye(30)), (fit.one_year(), later):
        error = (outcome - today) @ covariance @ (outcome - today).T
        for table, groups in (
            (reserve.by_origin(), origin == np.arange(5)[:, None]),
            (reserve.by_calendar(), origin + age == np.arange(5, 9)[:, None]),
        ):
            sums = groups * future
            assert_allclose(table["se"] ** 2, np.diag(sums @ error @ sums.T), rtol=1e-4)
        discounts = future * 1.05 ** (4.5 - origin - age)
        assert_allclose(reserve.discount(0.05).msep, discounts @ error @ discounts, rtol=1e-4)
    unexpired = (np.eye(30) - today)[25:].sum(axis=0)
    assert_allclose(fit.next_period(800).msep, unexpired @ covariance @ unexpired, rtol=1e-4)


@pytest.mark.parametrize("pattern", ["chain_ladder", "additive"])
def test_so_they_are_with_half_years_an_excluded_cell_and_exposure_by_cell(pattern):
    rng, shares = np.random.default_rng(0), np.array([0.2, 0.3, 0.2, 0.15, 0.1, 0.05])
    rows = [[1.0] * 6, [1.0] * 4, [1.0] * 2]
    grid = tg.Triangle(rows, cumulative=False, origins=range(2021, 2024), ages=range(6, 37, 6)).grid
    # The chain ladder is only unbiased for an exposure by origin.
    exposure = rng.uniform(500, 1500, (3, 6 if pattern == "additive" else 1))
    volume, variances = exposure * shares, {"row": 0.02, "observation": 3.0}

    def fit_at(square, grid):
        known = np.where(grid.future, np.nan, square)
        triangle = on_grid(grid, known, cumulative=False, exposure=exposure)
        triangle = triangle.exclude(cells=[(2022, 18)])
        return tg.BuhlmannStraub(triangle, pattern=pattern, variances=variances).fit()

    def total(square, at):
        return np.where(at.future, fit_at(square, at).expected(), square)[grid.future].sum()

    covariance = np.kron(0.02 * np.eye(3), np.ones((6, 6))) * np.outer(volume, volume)
    covariance += np.diag(3 * volume.ravel())
    today, later = (
        slopes(lambda square, at=at: total(square, at), volume)
        for at in (grid, grid.replace(valuation=7))
    )
    fit = fit_at(volume, grid)
    for reserve, outcome in (fit.reserve(), grid.future.ravel()), (fit.one_year(), later):
        assert_allclose(reserve.msep, (outcome - today) @ covariance @ (outcome - today), rtol=1e-4)


@pytest.mark.parametrize("pattern", ["chain_ladder", "additive"])
@pytest.mark.parametrize("name", ["bf", "benktander", "witting", "gamma, no prior", "walk"])
def test_the_default_bootstrap_has_the_patterns_error_too(name, pattern):
    # A wild pattern makes the product of a level's and a share's errors, which draws hold, large.
    milder = {"concentration": 200} if name == "witting" else {}
    fit = fit_to(name, (MEAN * VOLUME).round(), pattern=pattern, **milder)
    sample, analytic = fit.bootstrap(10_000, seed=1, threads=1), fit.reserve()
    assert abs(sample.total - analytic.total) < 4 * analytic.se / 100
    assert_allclose(sample.by_origin()["se"], analytic.by_origin()["se"], rtol=0.04)
    assert_allclose(sample.estimation_se, analytic.estimation_se, rtol=0.03)
    assert (sample.draws % 1 == 0).all() == (CASES[name][3] is None)


@pytest.mark.parametrize("df", [2, 3, 5, 9, 36, 1000])
def test_the_widened_dispersion_brings_the_normal_interval_near_students(df):
    posterior_mean = stats.chi2(df).expect(lambda x: np.sqrt(df / x), lb=0, ub=df + 400)
    assert_allclose(dispersion_factor(df), posterior_mean**2, rtol=1e-6)
    assert_allclose(stats.norm.ppf(0.95) * posterior_mean, stats.t.ppf(0.95, df), rtol=0.04)


def trapezoid(levels, exposure, seed):
    counts = np.random.default_rng(seed).poisson(np.outer(levels * exposure, SHARES)) * 1.0
    counts[np.add.outer(range(len(levels)), range(4)) >= len(levels)] = np.nan
    return tg.Triangle(counts, cumulative=False, exposure=exposure)


def posterior_row_variance(triangle, dispersion, shape):
    """Integrate the restricted likelihood of the origins' ratios under Jeffreys' prior."""
    weight = triangle.exposure.to_numpy() * SHARES.cumsum()[triangle.grid.lengths - 1]
    ratio = triangle.latest.to_numpy() / weight

    def density(sd):
        covariance = sd**2 * shape + np.diag(dispersion / weight)
        inverse = np.linalg.inv(covariance)
        projection = inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
        prior = sd * np.sqrt(np.trace(projection @ shape @ projection @ shape))
        spread = np.sqrt(np.linalg.det(covariance) * inverse.sum())
        return prior * np.exp(-ratio @ projection @ ratio / 2) / spread

    sds = np.linspace(0, 1.5, 1500)
    values = np.array([density(sd) for sd in sds])
    return (integrate.simpson(values * sds) / integrate.simpson(values)) ** 2


def test_the_errors_use_the_posteriors_of_both_variances():
    triangle = trapezoid(np.linspace(0.8, 1.3, 9), np.linspace(100, 400, 9), seed=1)
    fit = tg.CapeCod(triangle, pattern=SHARES).fit()
    dispersion = fit.variances["observation"] * dispersion_factor(30 - 9)
    row = posterior_row_variance(triangle, dispersion, np.eye(9))
    given = tg.CapeCod(triangle, pattern=SHARES, variances={"row": row, "observation": dispersion})
    assert row > 1.1 * fit.variances["row"]
    assert_allclose(fit.reserve().by_origin(), given.fit().reserve().by_origin(), rtol=1e-3)
    assert_allclose(fit.one_year().se, given.fit().one_year().se, rtol=1e-3)


def test_a_walk_whose_steps_are_estimated_at_zero_may_still_have_moved():
    triangle = trapezoid(np.ones(9), np.linspace(100, 400, 9), seed=1)
    fit = tg.RandomWalkCredibility(triangle, pattern=SHARES).fit()
    assert fit.variances["row"] == 0
    level, time = fit.params.iloc[0], np.arange(1, 11)
    walk = np.minimum.outer(time, time)
    row = posterior_row_variance(triangle, level, walk[:9, :9])
    weight = triangle.exposure.to_numpy() * SHARES.cumsum()[triangle.grid.lengths - 1]
    missed = np.append(-weight / weight.sum(), 1)
    of_level = row * missed @ walk @ missed + level / weight.sum()
    assert_allclose(fit.next_period(1).estimation_se ** 2, of_level, rtol=2e-3)


def test_poisson_gamma_takes_the_posterior_of_the_widened_variance_around_its_own_estimate():
    triangle = trapezoid(np.linspace(0.8, 1.3, 9), np.linspace(100, 400, 9), seed=1)
    fit = tg.PoissonGamma(triangle, pattern=SHARES, prior=1.0).fit()
    weight = triangle.exposure.to_numpy() * SHARES.cumsum()[triangle.grid.lengths - 1]
    sds = np.linspace(0, 1.5, 1500)[:, None]
    spread = np.sqrt(sds**2 + 1 / weight)
    density = stats.norm.pdf(triangle.latest.to_numpy() / weight, 1, spread).prod(axis=1)
    density *= np.linalg.norm(sds / spread**2, axis=1)
    variances = {"row": np.average(sds[:, 0], weights=density) ** 2}
    wide = tg.PoissonGamma(triangle, pattern=SHARES, prior=1.0, variances=variances).fit()
    expected = wide.bse**2 * fit.params / wide.params + (wide.params - fit.params) ** 2
    assert_allclose(fit.bse**2, expected, rtol=1e-3)


@pytest.mark.parametrize("model", [tg.BuhlmannStraub, tg.CapeCod, tg.RandomWalkCredibility])
def test_the_default_interval_covers_outcomes_of_the_model_with_everything_estimated(model):
    rng, inside, runs = np.random.default_rng(1), 0, 250
    exposure, shares = rng.uniform(50, 200, 10), np.arange(10, 0, -1) / 55
    future = np.add.outer(range(10), range(10)) > 9
    for _ in range(runs):
        walks = model is tg.RandomWalkCredibility
        level = 1 + rng.normal(0, 0.05, 10).cumsum() if walks else rng.gamma(25, 0.04, 10)
        square = rng.poisson(np.outer(level * exposure, shares))
        triangle = tg.Triangle(
            np.where(future, np.nan, square), cumulative=False, exposure=exposure
        )
        with silenced():
            low, high = model(triangle).fit().reserve().interval(0.9)
        inside += low <= square[future].sum() <= high
    # Two and a half standard errors.
    assert abs(inside / runs - 0.9) < 0.048
