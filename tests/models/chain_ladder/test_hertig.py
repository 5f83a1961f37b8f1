"""Hertig's model against the formulas written out, and against its own simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import sample, simulated_increments
from triangle_glm.triangles.triangle import on_grid


def test_the_reserve_and_its_errors_are_those_of_the_whole_lognormal_covariance():
    triangle = sample("ukmotor")
    known, fit = triangle.cumulative.to_numpy(), tg.Hertig(triangle).fit()
    logs = np.diff(np.log(known), axis=1)
    count, variance = np.arange(6, 0, -1), np.nanvar(logs[:, :5], axis=0, ddof=1)
    variance = np.append(variance, min(variance[4] ** 2 / variance[3], *variance[3:]))
    factor = np.exp(np.nanmean(logs, axis=0) + variance * (1 + 1 / count) / 2)

    origin, age = np.nonzero(np.isnan(known))
    takes = (np.arange(6) >= 6 - origin[:, None]) & (np.arange(6) < age[:, None])
    amount = triangle.latest.to_numpy()[origin] * np.where(takes, factor, 1).prod(axis=1)
    same = origin[:, None] == origin
    shared, own = (takes * variance / count) @ takes.T, (takes * variance) @ takes.T * same
    difference = np.eye(len(age)) - (same & (age[:, None] == age + 1))
    whole, estimation = (
        difference @ (np.outer(amount, amount) * np.expm1(s)) @ difference.T
        for s in (shared + own, shared)
    )

    reserve = fit.reserve()
    assert_allclose(fit.params, factor)
    assert_allclose(reserve.by_origin()["ultimate"][1:], amount[age == 6])
    assert_allclose(reserve.msep, whole.sum())
    for table, groups in (reserve.by_origin()[1:], origin), (reserve.by_calendar(), origin + age):
        sums = (groups == np.unique(groups)[:, None]) * 1.0
        assert_allclose(table["se"] ** 2, np.diag(sums @ whole @ sums.T))
        assert_allclose(table["estimation_se"] ** 2, np.diag(sums @ estimation @ sums.T))


def test_the_msep_is_the_mean_squared_error_of_triangles_from_hertigs_model():
    rng, errors, mseps = np.random.default_rng(1), [], []
    grid = tg.Triangle(simulated_increments(10, 4), cumulative=False).grid
    for _ in range(2000):
        logs = rng.normal([7, 0.7, 0.3, 0.1], [0.1, 0.15, 0.08, 0.04], (10, 4))
        square = np.exp(logs.cumsum(axis=1))
        triangle = on_grid(grid, np.where(grid.future, np.nan, square), cumulative=True)
        reserve = tg.Hertig(triangle).fit().reserve()
        errors.append(square[:, -1].sum() - triangle.arrays.latest.sum() - reserve.total)
        mseps.append(reserve.msep)
    # Three Monte Carlo errors of a mean square are 3 * sqrt(2 / 2000) = 9.5%.
    assert_allclose(np.mean(mseps), np.mean(np.square(errors)), rtol=0.095)


def test_residuals_have_unit_variance_in_each_step():
    residuals = tg.Hertig(sample("abc")).fit().residuals().iloc[:, 1:-1]
    assert_allclose((residuals**2).mean(), 1)


def test_a_link_ratio_without_a_logarithm_is_named_and_can_be_excluded():
    rows = [[4, 8, 9, 10], [0, 7, 9, 11], [5, 9, 12], [6, 11], [5]]
    triangle = tg.Triangle(rows, cumulative=True)
    with pytest.raises(tg.ModelError, match=r"origin 2, age 2"):
        tg.Hertig(triangle).fit()
    assert tg.Hertig(triangle.exclude(cells=[(2, 2)])).fit().reserve().total > 0


def test_a_wild_sigma_is_flagged():
    rows = [[1, 80, 90], [40, 70, 90], [50, 90], [60]]
    with pytest.warns(tg.TriangleWarning) as raised:
        tg.Hertig(tg.Triangle(rows, cumulative=True)).fit()
    assert "age 1 have a sigma above 1" in str(raised[0].message)
    assert "from 1 to 80 at (origin 1, age 2)" in str(raised[1].message)
