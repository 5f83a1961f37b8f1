"""The bootstrap that estimates the pattern again, against plain fits, formulas and known truth."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import triangle_glm as tg
from tests.models.chain_ladder.awkward import AWKWARD
from tests.models.credibility.test_credibility_errors import CASES, MEAN, VOLUME, fit_to
from triangle_glm.errors import silenced
from triangle_glm.reserves.simulation import Tally
from triangle_glm.triangles.triangle import altered

# Triangles that lie at their mean give Mack next to no error, so that any other is far from his.
pytestmark = pytest.mark.filterwarnings("ignore:The (reserve|standard error) is .*(ladder|Mack)'s")

SHARES = np.array([0.07, 0.17, 0.18, 0.19, 0.11, 0.075, 0.07, 0.05, 0.065, 0.02])
EXPOSURE = np.array([1.1, 1.3, 1.25, 1.1, 1.0, 1.0, 0.95, 0.9, 0.7, 0.75])
FUTURE = np.add.outer(range(10), range(10)) > 9
TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
VARIANCES = {"variances": {"row": 0.3, "observation": 30.0}}
LAGS = np.abs(np.subtract.outer(range(6), range(6)))


def refit(fit, draws=10_000, **options):
    return fit.bootstrap(draws, seed=1, method="refit", **options)


def text_of(thing):
    return " ".join(str(thing.summary()).split())


@pytest.mark.parametrize("pattern", ["chain_ladder", "additive"])
@pytest.mark.parametrize("shape", ["excluded cell", "no early history", "exposure by cell"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (tg.BornhuetterFerguson, {"prior": 1.0}),
        (tg.CapeCod, {"trend": 0.05, "decay": 0.7}),
        (tg.Benktander, {"iterations": 3}),
        (tg.BuhlmannStraub, VARIANCES),
        (tg.BuhlmannStraub, {"prior": 1.0} | VARIANCES),
        (tg.RandomWalkCredibility, {"prior": 1.0, "variances": {"row": 0.001}}),
        (tg.Credibility, {"mean": 1.0, "covariance": 0.01 * 0.5**LAGS}),
    ],
)
def test_each_draw_is_reserved_as_a_plain_fit_would_reserve_it(model, options, shape, pattern):
    triangle = AWKWARD[shape]
    options = options | ({"tail": 1.1} if shape == "excluded cell" else {})
    pasts = np.random.default_rng(0).integers(200, 500, (6, 6, 3)) * 1.0
    periods = 8 if "tail" in options else None
    with silenced():
        fit, slow = model(triangle, pattern=pattern, **options).fit(), []
        for past in pasts.transpose(2, 0, 1):
            values = past.cumsum(axis=1) + 0 * triangle.arrays.cumulative
            other = tg.Triangle(values, cumulative=True, exposure=triangle.arrays.exposure)
            other = altered(other, excluded=triangle.arrays.excluded)
            slow.append(
                model(other, pattern=pattern, **options).fit().reserve(dev_periods=periods).mean
            )
    prior, tally = np.full((6, 1), options.get("prior", options.get("mean", 0.0))), Tally()
    fast = fit.sampler(fit.future_cells(periods), "refit").predict(pasts, prior, tally)
    assert_allclose(fast.T, slow)
    assert not any(draws.any() for draws in tally.values())


@pytest.mark.parametrize("name", CASES)
def test_with_a_given_pattern_the_refit_has_the_analytic_error(name):
    # These two formulas take a cell's variance at the mean frequency, not at the origin's own.
    at_mean = CASES[name][0] in (tg.RandomWalkCredibility, tg.Credibility)
    wobble = 1 if at_mean else np.array([1.3, 0.7, 1.0, 0.8, 1.25, 1.0])[:, None]
    fit = fit_to(name, (MEAN * VOLUME * wobble).round())
    sample, analytic = refit(fit, 20_000), fit.reserve()
    assert_allclose(sample.by_origin()["se"], analytic.by_origin()["se"], rtol=0.04)
    assert_allclose(sample.by_calendar()["se"], analytic.by_calendar()["se"], rtol=0.04)
    assert_allclose(sample.se, analytic.se, rtol=0.025)


@pytest.mark.parametrize("row", [1e12, 1e60])
def test_with_full_credibility_counts_have_the_poisson_glms_error(row):
    counts = np.random.default_rng(3).poisson(1000 * np.outer(range(1, 11), SHARES))
    triangle = tg.Triangle(np.where(FUTURE, np.nan, counts), cumulative=False, exposure=EXPOSURE)
    glm = tg.GLM(triangle).fit()
    with silenced():
        fit = tg.PoissonGamma(triangle, variances={"row": row}).fit()
        sample = refit(fit, 20_000)
    expected = glm.reserve().by_origin()
    assert_allclose(sample.by_origin()["reserve"], expected["reserve"], rtol=1e-6)
    assert_allclose(sample.by_origin()["se"], expected["se"] / np.sqrt(glm.scale), rtol=0.02)
    assert_allclose(sample.se, glm.reserve().se / np.sqrt(glm.scale), rtol=0.02)
    assert_allclose(fit.reserve().by_origin()["se"], expected["se"] / np.sqrt(glm.scale), rtol=1e-6)
    assert_allclose(fit.reserve().se, glm.reserve().se / np.sqrt(glm.scale), rtol=1e-6)


@pytest.mark.parametrize("row", [1e24, 1e100])
def test_with_full_credibility_amounts_come_near_the_poisson_glms_error(row):
    # The GLM's variances grow with each origin's level, and these do not.
    triangle = TAYLOR_ASHE.with_exposure(1)
    known = {"observation": tg.BuhlmannStraub(triangle).fit().variances["observation"]}
    fit = tg.BuhlmannStraub(triangle, variances=known | {"row": row}).fit()
    for reserve in fit.reserve(), refit(fit):
        assert_allclose(reserve.se, tg.GLM(triangle).fit().reserve().se, rtol=0.03)
    plain = tg.Benktander(triangle, pattern="chain_ladder", iterations=1000, variances=known).fit()
    assert_allclose(fit.reserve().se, plain.reserve().se)
    assert_allclose(fit.one_year().se, plain.one_year().se)


def test_the_draws_are_centred_on_the_reserve_in_every_view_and_repeat():
    fit = tg.CapeCod(TAYLOR_ASHE, tail=1.05).fit()
    sample, reserve = refit(fit, 4000, threads=1), fit.reserve()
    for ours, theirs in (sample, reserve), (sample.discount(0.04), reserve.discount(0.04)):
        assert_allclose(ours.by_origin()["reserve"], theirs.by_origin()["reserve"])
        assert_allclose(ours.by_calendar()["reserve"], theirs.by_calendar()["reserve"])
        assert_allclose(ours.draws_by("origin").sum(axis=1), ours.draws)
    assert_array_equal(refit(fit, 4000, threads=2).draws, sample.draws)
    again = pickle.loads(pickle.dumps(sample))
    assert_array_equal(again.inflate(0.1).by_origin(), sample.inflate(0.1).by_origin())


def test_a_refit_refuses_another_fits_pattern_and_says_that_the_tail_is_fixed():
    fit = tg.CapeCod(TAYLOR_ASHE, pattern=tg.Mack(TAYLOR_ASHE).fit()).fit()
    assert "as the chain ladder method" in text_of(fit.reserve())
    with pytest.raises(tg.ModelError, match="another fit stays fixed"):
        refit(fit)
    fit = tg.CapeCod(TAYLOR_ASHE, tail="exponential").fit()
    assert "tail is taken as known" in text_of(refit(fit, 50))
    with pytest.warns(tg.TriangleWarning, match="leave out the tail"):
        assert_allclose(refit(fit, 50, dev_periods=10).total, fit.reserve(dev_periods=10).total)


def test_sums_near_zero_are_raised_and_counted():
    triangle = tg.Triangle([[2, 1], [1]], cumulative=False, exposure=1)
    fit = tg.PoissonGamma(triangle, prior=3, variances={"row": 0}).fit()
    with pytest.warns(tg.TriangleWarning, match="a fifth of its fitted value"):
        sample = refit(fit, 20_000)
    # The factor's denominator is Poisson with mean 2, and under a fifth of that only at zero.
    touched = sample.adjustments.filter(like="sum behind the pattern").item()
    assert_allclose(touched / 20_000, np.exp(-2), atol=0.01)


@pytest.mark.parametrize(
    "model", [tg.Benktander, tg.CapeCod, tg.HesselagerWitting, tg.RandomWalkCredibility]
)
def test_whatever_has_a_bootstrap_has_a_finite_refit(model):
    simulated = 0
    for triangle in AWKWARD.values():
        with silenced():
            try:
                fit = model(triangle).fit()
                fit.bootstrap(2, seed=1)
            except tg.TriangleError:
                continue
            assert_allclose(refit(fit, 50).total, fit.reserve().total, atol=1e-9)
            simulated += 1
    assert simulated > 12
