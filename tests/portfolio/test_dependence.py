"""Estimated correlations and resampling in step, on triangles drawn with a known correlation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from triangle_glm.errors import silenced
from triangle_glm.portfolio import Dependence
from triangle_glm.triangles.triangle import on_grid

ASHE = tg.datasets.load("taylor_ashe")
FACTORS = np.array([3.5, 1.75, 1.45, 1.17, 1.10, 1.08, 1.05, 1.04, 1.02])
# The second line's noise lies later, so its reserve is less correlated than its residuals.
SIGMAS = np.array([8.0 * 0.6 ** np.arange(9), np.append(np.full(7, 2.0), [0.5, 0.1])])


def simulated(runs, correlation, seed):
    """Return pairs of triangles from Mack's model, and what each went on to pay."""
    rng = np.random.default_rng(seed)
    squares = np.empty((runs, 2, 10, 10))
    squares[..., 0] = rng.uniform(600, 1400, (runs, 2, 10))
    for k, factor in enumerate(FACTORS):
        shocks = np.linalg.cholesky([[1, correlation], [correlation, 1]]) @ rng.normal(
            size=(runs, 2, 10)
        )
        before = squares[..., k]
        squares[..., k + 1] = factor * before + SIGMAS[:, k, None] * np.sqrt(before) * shocks
    past = np.where(ASHE.grid.future, np.nan, squares)
    books = [dict(enumerate(on_grid(ASHE.grid, x, cumulative=True) for x in pair)) for pair in past]
    return books, squares[..., -1].sum(axis=-1) - np.nansum(np.diff(past, prepend=0), axis=(2, 3))


@pytest.mark.parametrize("truth", [-0.4, 0.0, 0.6])
def test_the_interval_covers_the_true_correlation(truth):
    books, _ = simulated(300, truth, seed=1)
    rows = np.array([tg.Portfolio(book).correlations(0.9).iloc[0] for book in books])
    estimate, se, low, high, _ = rows.T
    assert abs(estimate.mean() - truth) < 0.05
    assert_allclose(se.mean(), estimate.std(), rtol=0.15)
    assert 0.85 < np.mean((low <= truth) & (truth <= high)) < 0.95


def test_the_reserves_correlation_is_that_of_their_real_errors():
    books, outcomes = simulated(1500, 0.6, seed=2)
    lines = tg.Portfolio(dict(enumerate(line for book in books for line in book.values())))
    with silenced():
        errors = outcomes - lines.reserve(tg.Mack)["reserve"].to_numpy().reshape(-1, 2)
    estimates = [Dependence(book).of_reserves()[0, 1] for book in books[:300]]
    assert_allclose(np.mean(estimates), np.corrcoef(errors.T)[0, 1], atol=0.08)


def test_the_weights_give_macks_error():
    mack = tg.Mack(ASHE, sigma=0.0).fit().reserve()
    assert_allclose(np.linalg.norm(Dependence({1: ASHE, 2: ASHE}).weights, axis=1), mack.se)


def test_draws_in_step_keep_their_values_and_take_the_reserves_correlation():
    dependence, rng = Dependence(simulated(1, 0.7, seed=3)[0][0]), np.random.default_rng(4)
    draws = rng.normal(size=(2, 20_000))
    ordered = np.take_along_axis(draws, dependence.in_step(draws, rng), axis=1)
    assert_allclose(np.sort(ordered), np.sort(draws))
    assert_allclose(np.corrcoef(ordered), dependence.of_reserves(), atol=0.02)


def test_a_triangle_that_does_not_vary_is_named_and_independent():
    flat = on_grid(ASHE.grid, np.where(ASHE.grid.future, np.nan, 5.0), cumulative=True)
    book = tg.Portfolio({"one": ASHE, "twice": 2 * ASHE, "flat": flat})
    dependence = Dependence(book)
    with pytest.warns(tg.TriangleWarning, match="of flat do not vary"):
        assert_allclose(dependence.of_reserves(), [[1, 1, 0], [1, 1, 0], [0, 0, 1]], atol=1e-12)
    with pytest.warns(tg.TriangleWarning, match="one with flat"):
        assert book.correlations()["correlation"].isna().tolist() == [False, True, True]


def test_triangles_on_different_grids_are_refused():
    with pytest.raises(tg.DataError, match="motor"):
        Dependence({"ashe": ASHE, "motor": tg.datasets.load("uk_motor")})
