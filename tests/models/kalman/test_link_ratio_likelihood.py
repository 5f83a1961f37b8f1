"""The batched algebra against statsmodels' filter, and against the model written out in full."""

import numpy as np
import pytest
from scipy import stats

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.errors import silenced
from triangle_glm.models.kalman.base import integrate
from triangle_glm.models.kalman.link_ratio_equations import AgeCurves, LinkRatioLikelihood


def made(values, **options):
    return tg.Triangle(values, cumulative=False, **options)


def holed():
    values = simulated_increments(7).cumsum(axis=1)
    values[1, 2] = values[0, :2] = np.nan
    return tg.Triangle(values, cumulative=True, exposure=np.arange(1.0, 8))


SHAPES = {
    "exposure": tg.datasets.load("taylor_ashe"),
    "no exposure": tg.datasets.load("uk_motor"),
    "holes": holed(),
    "excluded": made(simulated_increments(6)).exclude(cells=[(2, 1), (3, 3)], calendars=5),
    "trapezoid": made(simulated_increments(8, 4)),
    "quarterly": made(simulated_increments(9), grain="Q", dev_grain="Q"),
    "annual by quarterly": made(simulated_increments(3, steps=4), grain="Y", dev_grain="Q"),
    "windows apart": made(simulated_increments(3, 3, steps=4), grain="Y", dev_grain="Q"),
    "square": made(np.arange(16.0, 0, -1).reshape(4, 4)),
    "one row": made([[5, 3, 1]]),
    "one column": made([[5], [3], [4]]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_batched_likelihood_is_the_filters(name):
    model = tg.KalmanLinkRatio(SHAPES[name])
    points = model._prior.points(np.random.default_rng(0).normal(size=(6, 8)))
    batched = LinkRatioLikelihood(model._ratios, model._prior.constants)(points)
    assert batched == pytest.approx([model.loglike(point) for point in points], rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name", ["exposure", "holes", "annual by quarterly"])
def test_the_batched_pattern_is_the_smoothers(name):
    with silenced():
        fit = tg.KalmanLinkRatio(SHAPES[name]).fit()
    effects, links = fit._likelihood.effects(fit.params.to_numpy()[None]), fit.triangle.shape[1] - 1
    assert effects[0][0, :links] == pytest.approx(fit.smoothed_state[:links, -1], abs=1e-8)
    smoothed = fit.smoothed_state_cov[:links, :links, -1]
    assert effects[1][0, :links, :links] == pytest.approx(smoothed, abs=1e-8)


def test_the_reserve_is_that_of_the_joint_normal_written_out():
    """The documented model, cell by cell, with a tail of two ages."""
    size, width, exposure = 5, 7, np.array([1.0, 1.5, 1.2, 2.0, 2.5])
    triangle = made(simulated_increments(size) * exposure[:, None], exposure=exposure)
    logs = {"pattern": 0.6, "pattern_decay": 0.3, "noise": 0.1, "noise_decay": 0.2, "origin": 0.1}
    prior = {f"log_{name}": np.log(value) for name, value in logs.items()}
    prior |= {"noise_power": 0.5, "calendar": 0.2, "catch_up": 0.8, "wide_chance": 0}
    reserve = tg.KalmanLinkRatio(triangle, prior=prior).fit().reserve(dev_periods=width)

    i, j = np.indices((size, width)).reshape(2, -1)
    first, age, same = j == 0, np.maximum(j, 1), i[:, None] == i
    pattern = ~first * 0.6 * np.exp(-0.3 * (age - 1)) / age
    noise = ~first * ((0.1 * np.exp(-0.2 * (age - 1))) ** 2 / age + 1e-6)
    calendar = 0.2 * np.sqrt(pattern**2 + noise)
    errors = np.eye(len(i)) - 0.8 * same * np.outer(first, ~first & (j < size))
    covariance = (
        np.outer(pattern, pattern) * 0.95 ** np.abs(j[:, None] - j)
        + np.outer(calendar, calendar) * 0.85 ** np.abs((i + j)[:, None] - i - j)
        + errors * noise * (exposure[i] / stats.gmean(exposure)) ** -0.5 @ errors.T
        + np.outer(first, first) * (10 + 0.09**2 * np.minimum.outer(i, i) + same * (0.01 + 1e-6))
    )
    seen = i + j < size
    y = np.diff(np.log(triangle.arrays.cumulative), axis=1, prepend=np.log(exposure)[:, None])
    y[:, 0] -= y[:, 0].mean()
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, ~seen]).T
    mean = gain @ y[i[seen], j[seen]]
    spread = covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]
    rows = 1.0 * (np.arange(size)[:, None] == i[~seen])
    mean, spread = rows @ mean, rows @ spread @ rows.T
    ultimate = triangle.arrays.latest * np.exp(mean + np.diag(spread) / 2)

    assert reserve.by_origin()["ultimate"].to_numpy() == pytest.approx(ultimate, rel=1e-7)
    assert reserve.msep == pytest.approx(ultimate @ np.expm1(spread) @ ultimate, rel=1e-7)


def test_a_year_of_the_prior_hardly_depends_on_the_grain():
    annual = made(simulated_increments(6))
    monthly = made(simulated_increments(6, steps=12), grain="Y", dev_grain="M")
    point = tg.KalmanLinkRatio(annual).start_params[None]
    coarse, fine = (AgeCurves(point, triangle.grid) for triangle in (annual, monthly))
    for name in ("pattern", "noise", "calendar"):
        yearly = getattr(fine, name)[0, 23:].reshape(-1, 12).sum(axis=1)
        assert yearly == pytest.approx(getattr(coarse, name)[0, 1:], rel=0.07)


@pytest.mark.parametrize("precision", [1.0, 1e4])
def test_integration_finds_a_known_normal_posterior(precision):
    rng = np.random.default_rng(1)
    design, centre = rng.normal(size=(5, 8)) * np.sqrt(precision), rng.normal(size=8) * 2
    sample = integrate(lambda z: -(((z - centre) @ design.T) ** 2).sum(axis=1) / 2, 8, 500)
    covariance = np.linalg.inv(np.eye(8) + design.T @ design)
    sd = np.sqrt(np.diag(covariance))
    assert (sample.moments()[0] - covariance @ design.T @ design @ centre) / sd == pytest.approx(
        0, abs=0.1
    )
    assert np.sqrt(np.diag(sample.moments()[1])) == pytest.approx(sd, rel=0.1)


def test_the_integrated_reserve_matches_quadrature():
    triangle = tg.datasets.load("uk_motor")
    fixed = tg.KalmanLinkRatio(triangle).fit().params.to_dict()
    nodes, weights, moments = np.linspace(-5, -1, 61), [], []
    for node in nodes:
        fit = tg.KalmanLinkRatio(triangle, prior=fixed | {"log_noise": node}).fit()
        weights.append(np.exp(fit.llf) * stats.norm.pdf(node, -1.6, 1))
        with silenced():
            reserve = fit.reserve()
        moments.append([reserve.total, reserve.msep + reserve.total**2])
    mean, square = np.average(moments, axis=0, weights=weights)
    reserve = tg.KalmanLinkRatio(triangle, prior=fixed | {"log_noise": (-1.6, 1)}).fit().reserve()
    assert reserve.total == pytest.approx(mean, rel=1e-3)
    assert reserve.msep == pytest.approx(square - mean**2, rel=0.01)
