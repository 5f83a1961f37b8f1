from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import triangle_glm as tg
from tests.models.lognormal.cases import dummies, future, log_means, logs, simulated
from triangle_glm import _linalg
from triangle_glm.models.finney import ESTIMATORS, Gaussian, LognormalSampler
from triangle_glm.reserves.simulation import Tally


def dense(triangle, weights, estimator):
    """Return means and the whole covariance matrices, straight from the papers' formulas."""
    y, past = logs(triangle)
    x, z, w, v = dummies(past), dummies(~past), weights[past], 1 / weights[~past]
    inverse = np.linalg.inv(x.T * w @ x)
    params = inverse @ x.T @ (w * y)
    df = len(y) - len(params)
    s2 = w @ (y - x @ params) ** 2 / df
    e, h = np.exp(z @ params), z @ inverse @ z.T
    own = np.diag(h)
    if estimator == "predictive":
        mean = e * np.exp(s2 * (v + own) / 2)
        estimation = np.outer(mean, mean) * np.expm1(s2 * h)
        return mean, np.outer(mean, mean) * np.expm1(s2 * (h + np.diag(v))) - estimation, estimation

    def g(t):
        total = 1.0
        for k in range(20, 0, -1):
            total = 1 + total * s2 * t * df / (df + 2 * k - 2) / k
        return total

    mean, half = e * g((v - own) / 2), (v - own) / 2
    estimation = np.outer(mean, mean) - np.outer(e, e) * g(np.add.outer(half, half) - h)
    return mean, np.diag(e**2 * (g(2 * (v - own)) - g(v - 2 * own))), estimation


@pytest.mark.parametrize("estimator", ["unbiased", "predictive"])
@pytest.mark.parametrize(("size", "block"), [(7, 2**18), (14, 1)])
def test_blocks_add_up_to_the_whole_covariance_matrix(estimator, size, block, monkeypatch):
    monkeypatch.setattr(_linalg, "BLOCK_FLOATS", block)
    triangle, weights = simulated(size, 0.3), np.random.default_rng(1).uniform(0.5, 2, (size, size))
    reserve = (
        tg.LogNormal(triangle, weights=weights).fit().reserve(estimator=estimator).inflate(0.1)
    )
    mean, process, estimation = dense(triangle, weights, estimator)
    origin, dev = np.nonzero(future(size))
    growth = 1.1 ** (origin + dev - size + 1)
    for table, group in ((reserve.by_origin()[1:], origin), (reserve.by_calendar(), origin + dev)):
        sums = (np.unique(group)[:, None] == group) * growth
        assert_allclose(table["reserve"], sums @ mean, rtol=1e-10)
        assert_allclose(table["process_se"] ** 2, np.diag(sums @ process @ sums.T), rtol=1e-9)
        assert_allclose(table["estimation_se"] ** 2, np.diag(sums @ estimation @ sums.T), rtol=1e-9)
    assert reserve.msep == pytest.approx(growth @ (process + estimation) @ growth, rel=1e-9)


@pytest.mark.parametrize("estimator", ["unbiased", "predictive"])
def test_the_sparse_route_of_large_triangles_agrees_too(estimator):
    triangle = simulated(45, 0.3)
    assert not isinstance(_linalg.compact(dummies(future(45))), np.ndarray)
    mean, process, estimation = dense(triangle, np.ones((45, 45)), estimator)
    reserve = tg.LogNormal(triangle).fit().reserve(estimator=estimator)
    assert_allclose(
        [reserve.total, reserve.msep], [mean.sum(), np.sum(process + estimation)], rtol=1e-9
    )


def test_the_first_order_estimator_is_neuhauss():
    triangle = simulated(6, 0.3)
    y, past = logs(triangle)
    x, z = dummies(past), dummies(~past)
    params, squares = np.linalg.lstsq(x, y, rcond=None)[:2]
    own = np.diag(z @ np.linalg.inv(x.T @ x) @ z.T)
    expected = np.exp(z @ params + squares / len(y) * (1 - own) / 2).sum()
    found = tg.LogNormal(triangle).fit().reserve(estimator="first_order").total
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_unbiased_reserve_and_its_msep_are_unbiased_and_maximum_likelihood_is_not(weighted):
    size, sigma, runs = 6, 0.4, 4000
    rng, ahead = np.random.default_rng(3), future(size)
    weights = np.broadcast_to(np.linspace(2, 0.6, size) if weighted else 1.0, ahead.shape)
    x, z, w, v = dummies(~ahead), dummies(ahead), weights[~ahead], 1 / weights[ahead]
    inverse, (nobs, count) = np.linalg.inv(x.T * w @ x), x.shape
    means = np.exp(log_means(size)[ahead] + sigma**2 * v / 2)
    process = means**2 @ np.expm1(sigma**2 * v)
    total = np.ones(len(z)), np.zeros(len(z), dtype=int), 1
    found = {name: [] for name in ESTIMATORS if name != "predictive"}
    for y in log_means(size)[~ahead] + sigma * rng.standard_normal((runs, nobs)) / w**0.5:
        params = inverse @ x.T @ (w * y)
        s2 = w @ (y - x @ params) ** 2 / (nobs - count)
        fit = Gaussian(z, params, s2 * inverse, s2 * v, df=nobs - count)
        for name, rows in found.items():
            each = replace(fit, estimator=name).moments()
            rows.append([each.mean.sum(), each.process.sum(), *each.estimation.variances(*total)])

    def score(values):
        return values.mean() / values.std() * runs**0.5

    reserve, process_estimate, estimation = np.transpose(found["unbiased"])
    assert abs(score(reserve - means.sum())) < 3
    assert abs(score(process_estimate - process)) < 3
    assert abs(score(estimation - (reserve - means.sum()) ** 2)) < 3
    assert score(np.transpose(found["ml"])[0] - means.sum()) > 5
    for name in ("ml", "first_order"):
        reserve, process_estimate, estimation = np.transpose(found[name])
        actual = process + np.mean((reserve - means.sum()) ** 2)
        assert np.mean(process_estimate + estimation) == pytest.approx(actual, rel=0.1)


def test_a_sparse_design_gives_the_moments_and_draws_of_a_dense_one():
    rng = np.random.default_rng(0)
    matrix = (rng.random((30, 6)) < 0.4) * 1.0
    results = []
    for design in (matrix, csr_array(matrix)):
        gaussian = Gaussian(design, np.arange(6) / 10, 0.02 * (np.eye(6) + 0.5), 0.1)
        errors = gaussian.moments().estimation.variances(np.ones(30), np.arange(30) // 29, 2)
        kernel = LognormalSampler(gaussian, gaussian.mean)
        (block,) = kernel.draw(np.random.default_rng(1), 2, Tally())
        results.append(np.concatenate([gaussian.mean, errors, block.outcome.ravel()]))
    np.testing.assert_allclose(*results)
