"""The Tweedie density and the estimate of its power."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import triangle_glm as tg
from tests.reference import clrd_paid, sample, simulated_increments
from triangle_glm.models.glm.tweedie import log_density

AMOUNTS = np.array([0.05, 0.9, 3.0, 3.3, 12.0])


def estimate(triangle, formula="row + column", **options):
    return tg.GLM(triangle, formula, family="tweedie", power="estimate", **options).fit()


def planted(power, cv, seed, size=30):
    """Return Tweedie increments, with calendar shocks, whose smallest mean has the given cv."""
    rng, (origin, dev) = np.random.default_rng(seed), np.indices((size, size))
    mean = 500 ** (1 - dev / size) * rng.uniform(0.9, 1.1, 2 * size)[origin + dev]
    shape = (mean / mean.min()) ** (2 - power) / cv**2
    if power < 2:
        claims = rng.poisson(shape / (2 - power))
        relative = rng.gamma(claims * (2 - power) / (power - 1)) * (power - 1) / shape
    else:
        relative = rng.gamma(shape) / shape if power == 2 else rng.wald(1, shape)
    return tg.Triangle(np.where(origin + dev < size, mean * relative, np.nan), cumulative=False)


@pytest.mark.parametrize("dispersion", [0.004, 0.02, 0.5, 20])
@pytest.mark.parametrize("power", [1.05, 1.3, 1.7, 1.98])
def test_the_density_is_the_poisson_mixture_of_gammas(power, dispersion):
    claims, counts = 3 ** (2 - power) / (dispersion * (2 - power)), np.arange(1, 20_000)[:, None]
    scale = dispersion * (power - 1) * 3 ** (power - 1)
    severities = stats.gamma.logpdf(AMOUNTS, counts * (2 - power) / (power - 1), scale=scale)
    expected = [-claims, *logsumexp(stats.poisson.logpmf(counts, claims) + severities, axis=0)]
    found = log_density(np.append(0, AMOUNTS), np.full(6, 3.0), np.full(6, dispersion), power)
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dispersion", [1e-4, 0.3, 4])
def test_the_density_is_exact_for_the_gamma_and_the_inverse_gaussian(dispersion):
    laws = {
        2: stats.gamma(1 / dispersion, scale=3 * dispersion),
        3: stats.invgauss(3 * dispersion, scale=1 / dispersion),
    }
    for power, law in laws.items():
        found = log_density(AMOUNTS, np.full(5, 3.0), np.full(5, dispersion), power)
        np.testing.assert_allclose(found, law.logpdf(AMOUNTS), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize(("power", "cv"), [(1.2, 0.7), (1.5, 3), (1.8, 0.3), (2, 0.3), (3, 0.03)])
def test_a_planted_power_is_recovered_beside_calendar_terms(power, cv):
    fit = estimate(planted(power, cv, seed=1), "row + column + hankel(calendar)")
    low, high = fit.power_interval()
    assert low <= power <= high
    assert high - low < 0.3


def test_the_fit_is_that_of_the_estimated_power_in_any_currency():
    triangle = sample("abc")
    fit = pickle.loads(pickle.dumps(estimate(triangle)))
    given = tg.GLM(triangle, family="tweedie", power=fit.power).fit()
    assert fit.reserve().se == pytest.approx(given.reserve().se)
    assert f"{fit.power} (95%" in str(fit.summary())
    rescaled = estimate(tg.Triangle(triangle.incremental * 1e-6, cumulative=False), weights=40)
    assert rescaled.power == pytest.approx(fit.power, abs=0.001)
    with pytest.raises(tg.ModelError, match="was given"):
        given.power_interval()


def test_an_estimate_at_the_end_of_the_range_is_noted():
    (note,) = estimate(sample("mw2008")).notes
    assert "highest at 1.05" in note


def test_data_that_cannot_show_a_power_are_refused():
    with pytest.raises(tg.ModelError, match="say nothing of the power"):
        estimate(tg.Triangle(simulated_increments(3), cumulative=False))
    with pytest.raises(tg.ModelError, match=r"negative at \(origin 1982, age 7\)"):
        estimate(sample("raa"))
    with pytest.raises(tg.DataError, match="family='tweedie'"):
        tg.GLM(sample("raa"), family="gamma", power="estimate")


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_a_likelihood_with_several_peaks_in_the_dispersion_is_continuous_in_the_power():
    triangle = tg.Triangle(clrd_paid()[17256, "othliab"], cumulative=True)
    profile = estimate(triangle, "origin + column + hankel(calendar)")._profile
    assert (
        np.abs(np.diff([profile.log_likelihood(p) for p in np.arange(1.06, 1.09, 0.005)])).max() < 2
    )


@pytest.mark.parametrize("family", ["poisson", "tweedie"])
def test_several_powers_at_once_are_refused(family):
    with pytest.raises(tg.DataError, match="power=array"):
        tg.GLM(tg.datasets.load("uk_motor"), family=family, power=np.ones(3))
