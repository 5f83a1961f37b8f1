"""Mack's options, and its errors against slow computations and simulations."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.chain_ladder.awkward import quarterly
from tests.reference import sample, simulated_increments
from triangle_glm.errors import silenced
from triangle_glm.triangles.link_ratios import (
    ChainSteps,
    Links,
    carry_forward,
    origin_reserves,
    squared_errors,
    weighted_factors,
)
from triangle_glm.triangles.triangle import on_grid

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
C = TAYLOR_ASHE.cumulative.to_numpy()


def test_an_excluded_cell_drops_only_the_link_ratio_that_ends_in_it():
    fit = tg.Mack(TAYLOR_ASHE.exclude(cells=[(4, 2)])).fit()
    kept = [0, 1, 2, 4, 5, 6, 7, 8]
    assert_allclose(fit.params["1-2"], C[kept, 1].sum() / C[kept, 0].sum())
    assert_allclose(fit.params[1:], tg.Mack(TAYLOR_ASHE).fit().params[1:])
    assert_allclose(fit.reserve().by_origin()["latest"], TAYLOR_ASHE.latest)


def test_the_last_three_link_ratios_are_what_excluding_older_diagonals_leaves():
    last = tg.Mack(TAYLOR_ASHE, last=3).fit()
    older = tg.Mack(TAYLOR_ASHE.exclude(calendars=range(1, 8))).fit()
    assert_allclose(last.params["1-2"], C[6:9, 1].sum() / C[6:9, 0].sum())
    assert_allclose(last.reserve().by_origin(), older.reserve().by_origin())


@pytest.mark.parametrize("factors", [{2: 2.0}, {"2-3": 2.0}, [None, 2.0, *[np.nan] * 7]])
def test_a_selected_factor_scales_the_ultimates_that_it_reaches(factors):
    plain, fit = tg.Mack(TAYLOR_ASHE).fit(), tg.Mack(TAYLOR_ASHE, factors=factors).fit()
    ratio = fit.reserve().by_origin()["ultimate"] / plain.reserve().by_origin()["ultimate"]
    assert_allclose(ratio, [1] * 8 + [2 / plain.params["2-3"]] * 2)
    assert_allclose(fit.bse, plain.bse)


def test_the_factors_of_a_fit_can_be_given_back():
    plain = tg.Mack(TAYLOR_ASHE).fit()
    again = tg.Mack(TAYLOR_ASHE, factors=plain.params).fit()
    assert_allclose(again.reserve().by_origin(), plain.reserve().by_origin())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 30}, "alpha=30"),
        ({"sigma": "linear"}, "sigma='linear'"),
        ({"last": 0}, "last=0"),
        ({"factors": [1.5, 1.2]}, "2 value.* 9 steps"),
        ({"factors": {10: 1.1}, "tail": 1.05}, "holds a tail of 1.1"),
        ({"factors": {11: 1.1}}, "none from age 10"),
        ({"factors": {24: 1.1}}, "Age 24"),
        ({"factors": {1: [3, 4]}}, "numbers"),
        ({"average": "median"}, "average='median'"),
        ({"average": "simple", "alpha": 2}, "Give one of them"),
        ({"drop_high": -1}, "drop_high=-1"),
        ({"drop_low": [1, 1]}, "2 value.* 9 steps"),
        ({"drop_above": 1, "drop_below": 5}, "every link ratio"),
        ({"sigma": {1: -1}}, "sigma=-1"),
        ({"mse": "murphy"}, "mse='murphy'"),
        ({"factors": {3: -1}}, "age 3"),
        ({"factors": "high"}, "numbers"),
        ({"tail": 0}, "tail=0"),
        ({"tail": True}, "tail=True"),
        ({"tail": "gamma"}, "inverse_power"),
        ({"tail_se": 0.1}, "needs a tail"),
        ({"tail": 1.1, "tail_sigma": -1}, "tail_sigma=-1"),
        ({"tail_decay": 1}, "between 0 and 1"),
        ({"tail": "exponential", "tail_decay": 0.5}, "its own decay"),
        ({"tail": 1.1, "tail_from": 3}, "needs a curve"),
        ({"tail_attach": 3}, "needs a tail"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(tg.DataError, match=message):
        tg.Mack(TAYLOR_ASHE, **options)


def slow_covariances(fit, alpha):
    """Return the future cells' process and estimation covariance matrices, origin by origin."""
    known, factor = fit.triangle.cumulative.to_numpy(), fit.params.to_numpy()
    future = np.isnan(known)

    def cells(factor, shocks):
        square = known.copy()
        for i, j in zip(*np.nonzero(future), strict=True):
            square[i, j] = square[i, j - 1] * factor[j - 1] + shocks[i, j]
        return np.diff(square, axis=1, prepend=0)[future], square

    none = np.zeros(known.shape)
    mean, square = cells(factor, none)
    process = estimation = 0
    for i, j in zip(*np.nonzero(future), strict=True):
        shock = none.copy()
        shock[i, j] = fit.sigma.iloc[j - 1] * square[i, j - 1] ** (1 - alpha / 2)
        change = cells(factor, shock)[0] - mean
        process = process + np.outer(change, change)
    for shift in np.diag(fit.bse):
        change = cells(factor + shift, none)[0] - mean
        estimation = estimation + np.outer(change, change)
    return mean, process, estimation


@pytest.mark.parametrize("alpha", [0, 1, 2])
@pytest.mark.parametrize("triangle", [sample("raa"), quarterly()], ids=["annual", "quarterly"])
def test_errors_by_calendar_and_discounted_equal_those_of_the_whole_matrix(triangle, alpha):
    fit, grid = tg.Mack(triangle, alpha=alpha).fit(), triangle.grid
    mean, process, estimation = slow_covariances(fit, alpha)
    ahead = grid.calendar[grid.future] - grid.valuation - 1
    periods = (ahead == np.arange(ahead.max() + 1)[:, None]) * 1.0
    table = fit.reserve().by_calendar()
    assert_allclose(table["reserve"], periods @ mean)
    assert_allclose(table["process_se"] ** 2, np.diag(periods @ process @ periods.T))
    assert_allclose(table["estimation_se"] ** 2, np.diag(periods @ estimation @ periods.T))
    weights = 1.05 ** -((ahead + 0.5) * grid.dev_months / 12)
    assert_allclose(fit.reserve().discount(0.05).msep, weights @ (process + estimation) @ weights)


@pytest.mark.parametrize("alpha", [0, 1, 2])
def test_the_msep_is_the_mean_squared_error_of_triangles_from_macks_model(alpha):
    rng, count = np.random.default_rng(alpha), 3000
    squares = np.empty((count, 9, 5))
    squares[..., 0] = np.linspace(800, 1500, 9)
    for age, (factor, spread) in enumerate([(2, 0.2), (1.4, 0.1), (1.15, 0.05), (1.05, 0.03)]):
        before = squares[..., age]
        noise = (
            spread * 1000 * (before / 1000) ** (1 - alpha / 2) * rng.standard_normal(before.shape)
        )
        squares[..., age + 1] = before * factor + noise
    grid = tg.Triangle(simulated_increments(9, 5), cumulative=False).grid
    seen = np.where(grid.future, np.nan, squares)
    # All at once through the kernels, which the first triangle shows to be the model's.
    fits = weighted_factors(Links.between(seen, ~grid.future[:, 1:]), alpha)
    latest = seen[:, np.arange(9), grid.lengths - 1]
    amount = carry_forward(latest, grid.lengths - 1, fits.factor)
    steps = ChainSteps(fits.factor, fits.variance * fits.factor_variance_scale, fits.variance)
    reserve = origin_reserves(amount, fits.factor).sum(axis=1)
    se = np.sqrt(squared_errors(amount, steps, alpha).sum(axis=1))
    first = tg.Mack(on_grid(grid, seen[0], cumulative=True), alpha=alpha).fit().reserve()
    assert_allclose([first.total, first.se], [reserve[0], se[0]])
    errors = squares[..., -1].sum(axis=1) - latest.sum(axis=1) - reserve
    # Three Monte Carlo errors of a mean square are 3 * sqrt(2 / 3000) = 8%.
    assert_allclose(np.mean(np.square(se)), np.mean(errors**2), rtol=0.08)


@pytest.mark.parametrize("alpha", [0, 1, 2])
@pytest.mark.parametrize("triangle", [sample("raa"), quarterly()], ids=["annual", "quarterly"])
def test_the_one_year_process_error_is_that_of_refitting_after_each_surprise(triangle, alpha):
    fit, grid = tg.Mack(triangle, alpha=alpha).fit(), triangle.grid
    soon = grid.future & (grid.calendar <= grid.valuation + 12 // grid.dev_months)
    later = grid.replace(valuation=grid.valuation + 12 // grid.dev_months)

    def ultimates(shocked):
        square = triangle.cumulative.to_numpy().copy()
        for i, j in zip(*np.nonzero(soon), strict=True):
            spread = fit.sigma.iloc[j - 1] * square[i, j - 1] ** (1 - alpha / 2)
            square[i, j] = square[i, j - 1] * fit.params.iloc[j - 1]
            square[i, j] += 1e-5 * spread * ((i, j) == shocked)
        reserve = tg.Mack(on_grid(later, square, cumulative=True), alpha=alpha).fit().reserve()
        return reserve.by_origin()["ultimate"].to_numpy()

    shocks = zip(*np.nonzero(soon), strict=True)
    slopes = (np.array([ultimates(cell) for cell in shocks]) - ultimates(None)) / 1e-5
    year = fit.one_year()
    assert_allclose(year.by_origin()["process_se"], np.sqrt((slopes**2).sum(axis=0)), 1e-4, 1e-5)
    assert_allclose(year.process_se, np.sqrt((slopes.sum(axis=1) ** 2).sum()), 1e-4)


def test_next_years_link_ratio_takes_its_weight_in_the_window_that_moves_on():
    fit = tg.Mack(TAYLOR_ASHE, last=3).fit()
    table, factor, sigma = fit.one_year().by_origin(), fit.params.to_numpy(), fit.sigma.to_numpy()
    # Origin 5 takes one step, and three later factors move. The first of them drops origin 1.
    moved = [(6, 3, C[1:4, 6].sum()), (7, 2, C[:3, 7].sum()), (8, 1, C[:2, 8].sum())]
    relative = sigma[5] ** 2 / factor[5] ** 2 / C[4, 5]
    relative += sum((sigma[k] / factor[k] / total) ** 2 * C[i, k] for k, i, total in moved)
    assert_allclose(table["process_se"][5], table["ultimate"][5] * relative**0.5)


@pytest.mark.parametrize("steps", [slice(None), slice(2, 4)])
def test_typing_in_the_estimates_keeps_their_one_year_error_and_run_off(steps):
    plain = tg.Mack(TAYLOR_ASHE).fit()
    typed = tg.Mack(TAYLOR_ASHE, factors=plain.params[steps]).fit()
    assert_allclose(typed.one_year().by_origin(), plain.one_year().by_origin())
    assert_allclose(typed.run_off(), plain.run_off())
    assert_allclose(typed.one_year(500, seed=1).se, plain.one_year(500, seed=1).se)


def test_a_seed_without_draws_is_refused():
    with pytest.raises(tg.DataError, match="draws="):
        tg.Mack(TAYLOR_ASHE).fit().one_year(seed=1)


def test_residuals_are_those_of_weighted_least_squares_through_the_origin():
    import statsmodels.api as sm

    root = np.sqrt(C[:8, 1])
    expected = sm.OLS(C[:8, 2] / root, root).fit().get_influence().resid_studentized_internal
    fit = tg.Mack(TAYLOR_ASHE).fit()
    assert_allclose(fit.residuals()[3].dropna(), expected)
    assert fit.residuals().count().sum() == 44
    assert_allclose(fit.fitted.where(np.isnan(C)), fit.reserve().cells)


def test_the_pattern_is_the_poisson_glms_and_carries_the_factors_errors():
    fit = tg.Mack(TAYLOR_ASHE).fit()
    ours, theirs = fit.development(), tg.GLM(TAYLOR_ASHE).fit().development()
    assert ours.columns[:6].equals(theirs.columns[:6])
    assert_allclose(
        ours[["factor", "share", "developed"]], theirs[["factor", "share", "developed"]]
    )
    assert_allclose(ours["factor_se"][1:], fit.bse)
    relative = np.sqrt(((fit.bse / fit.params) ** 2).sum())
    assert_allclose(ours["developed_se"].iloc[0], ours["developed"].iloc[0] * relative)


@given(st.integers(0, 1000), st.floats(1e-6, 1e9), st.sampled_from([0, 1, 2]))
def test_results_scale_with_the_currency(seed, rate, alpha):
    values, figures = simulated_increments(6, seed=seed), []
    for scale in (1, rate):
        with silenced():
            fit = tg.Mack(
                tg.Triangle(values * scale, cumulative=False), alpha=alpha, tail=1.1
            ).fit()
            figures.append(
                np.array([fit.reserve().total, fit.reserve().se, fit.one_year().se]) / scale
            )
    assert_allclose(*figures, rtol=1e-8)


def test_fits_and_reserves_survive_pickling():
    fit = tg.Mack(TAYLOR_ASHE, tail="exponential", last=5).fit()
    again, reserve = pickle.loads(pickle.dumps((fit, fit.reserve())))
    assert again.reserve().se == reserve.se == fit.reserve().se
    assert "exponential" in str(again.summary())
