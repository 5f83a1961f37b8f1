"""The error of the estimated variances, and the warnings of a reserve far from Mack's."""

from itertools import product

import numpy as np
import pytest

import triangle_glm as tg
from tests.models.kalman import dense
from tests.reference import simulated_increments

TRIANGLE = tg.datasets.load("taylor_ashe")
MODELS = [tg.KalmanChainLadder, tg.KalmanHoerl, tg.KalmanLattice]


def alone(triangle):
    """The variances at which the noise, or the row walk, would explain the logs' scatter."""
    i, j = np.nonzero(~triangle.grid.future)
    design, walk = dense.chain_ladder(i, j, i + j, {"row": 1.0})
    logs = np.log(triangle.arrays.incremental / triangle.arrays.exposure)[i, j]
    rest = np.eye(len(i)) - design @ np.linalg.pinv(design)
    return logs @ rest @ logs / np.array([np.trace(rest), np.trace(rest @ walk)])


def test_the_error_is_that_of_a_grid_over_the_variances():
    fit = tg.KalmanChainLadder(TRIANGLE).fit()
    reach = np.maximum(alone(TRIANGLE), 4 * fit.params.to_numpy())
    best = dense.solve(dense.chain_ladder, TRIANGLE, fit.params.to_dict())
    weights, errors = [], []
    # A standard deviation is its reach times the cube of a uniform; the noise's is never small.
    for uniforms in product(np.linspace(0.66, 0.98, 12), (np.arange(16) + 0.5) / 16):
        variances = dict(zip(fit.params.index, reach * np.array(uniforms) ** 6, strict=True))
        point = dense.solve(dense.chain_ladder, TRIANGLE, variances)
        gap = point.future_mean - best.future_mean
        weights.append(np.exp(point.llf - best.llf))
        errors.append(point.future_covariance + np.outer(gap, gap))
    expected = np.sqrt(best.cells @ np.expm1(np.average(errors, 0, weights)) @ best.cells)
    assert expected > 1.1 * best.total_se
    assert fit.reserve().se == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("model", MODELS)
def test_estimated_variances_widen_the_error_and_leave_the_reserve(model):
    fit = model(TRIANGLE).fit()
    reserve, known = fit.reserve(), model(TRIANGLE, variances=fit.params).fit().reserve()
    np.testing.assert_allclose(reserve.cells, known.cells, rtol=1e-10)
    assert reserve.se > 1.02 * known.se
    sample = fit.bootstrap(40_000, seed=1)
    assert sample.total == pytest.approx(reserve.total, abs=4 * reserve.se / 200)
    assert sample.se == pytest.approx(reserve.se, rel=0.03)
    assert sample.estimation_se == pytest.approx(reserve.estimation_se, rel=0.03)


def test_a_calendar_walk_estimated_at_zero_still_counts():
    dynamic = ("row", "column", "calendar")
    fit = tg.KalmanChainLadder(TRIANGLE, dynamic=dynamic).fit()
    without = tg.KalmanChainLadder(TRIANGLE, dynamic=dynamic, variances={"calendar": 0}).fit()
    assert (fit.params["calendar"], fit.warnings) == (0, ())
    assert fit.reserve().se > 1.05 * without.reserve().se


def test_a_large_triangle_leaves_little_doubt_about_the_variances():
    triangle = dense.simulate(dense.chain_ladder, 30, {"observation": 0.08, "row": 0.03}, 0)[0]
    fit = tg.KalmanChainLadder(triangle).fit()
    known = tg.KalmanChainLadder(triangle, variances=fit.params).fit()
    assert 1 < fit.reserve().se / known.reserve().se < 1.05


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_an_error_far_above_macks_names_the_cell_behind_it():
    values = simulated_increments(9, cv=0.05)
    values[1, 5] /= 1000
    fit = tg.KalmanChainLadder(tg.Triangle(values, cumulative=False)).fit()
    for reserve in (fit.reserve(), fit.bootstrap(500, seed=1)):
        (far,) = (text for text in reserve.caveats if text.topic == "error")
        assert "largest is at (origin 2, age 6)" in far


def test_link_ratios_follow_the_chain_ladder_where_nothing_moves():
    values = simulated_increments(8)
    values[:, 1:] *= [0.001, 0, 0, 0, 0, 0, 0]
    triangle = tg.Triangle(values, cumulative=False)
    found, mack = (model(triangle).fit().reserve() for model in (tg.KalmanLinkRatio, tg.Mack))
    assert found.total == pytest.approx(mack.total, rel=0.1)
