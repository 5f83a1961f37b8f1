import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.lognormal.cases import TAYLOR_ASHE, altered, future, simulated
from triangle_glm.models.finney import LognormalMoments
from triangle_glm.models.lognormal.nonpositive import Mixture, MixtureError
from triangle_glm.reserves.uncertainty import Linear

pytestmark = pytest.mark.filterwarnings("ignore:.*Mack's")
SIZE = 14
EXPOSURE = np.linspace(1, 2, SIZE)
VALUES = simulated(SIZE).incremental.to_numpy().copy()
VALUES[1::3, 1:10:2] *= -0.4
VALUES[2, 4] = 0.0
SIGNED = tg.Triangle(VALUES, cumulative=False, exposure=EXPOSURE)


def fitted(triangle=SIGNED, nonpositive="mixture", negatives="dev"):
    return tg.LogNormal(triangle, nonpositive=nonpositive, negatives=negatives).fit()


def one_sign(sign, formula):
    """Fit the cells of one sign as a triangle of their own."""
    sizes = np.where(np.isnan(VALUES), np.nan, np.abs(VALUES) + (VALUES == 0))
    triangle = tg.Triangle(sizes, cumulative=False, exposure=EXPOSURE)
    return tg.LogNormal(triangle, formula, weights=(sign * VALUES > 0) | future(SIZE)).fit()


@pytest.mark.parametrize("estimator", ["unbiased", "ml", "predictive", "first_order"])
@pytest.mark.parametrize(("choice", "axis"), [("mixture", None), ("mixture_by_age", 0)])
def test_the_forecast_is_the_weighted_average_of_two_regressions(choice, axis, estimator):
    expected = 0.0
    for sign, formula in ((1, "row + column"), (-1, "dev")):
        chance = (sign * VALUES > 0).sum(axis) / (~future(SIZE)).sum(axis)
        cells = one_sign(sign, formula).reserve(estimator=estimator).cells.to_numpy()
        expected += sign * chance * cells
    found = fitted(nonpositive=choice).reserve(estimator=estimator).cells.to_numpy()
    assert_allclose(found[future(SIZE)], expected[future(SIZE)])


def test_the_variances_are_exactly_unbiased():
    # Every sample of signs in two ages of two cells, and two estimates that each err by +-1 slope.
    signs, chances = np.array([1.0, 0.0, -1.0]), np.array([0.6, 0.1, 0.3])
    truth, slope = np.array([[5.0, 3, 4], [2, 1, 3]]), np.array([[1, 0.5, 2], [0.3, 0.7, -1]])
    process = np.array([[2.0, 1, 3], [0.5, 2, 1]])
    exposure, dev, weights = np.array([1.0, 2, 3]), np.array([0, 1, 1]), np.array([1, 1.1, 1.2])
    mean = exposure * ([0.6, -0.3] @ truth)
    variance = exposure**2 * ([0.6, 0.3] @ (process + truth**2)) - mean**2
    total, found = (weights, np.zeros(3, dtype=int), 1), np.zeros(4)
    for *drawn, first, second in itertools.product(*[range(3)] * 4, (-1, 1), (-1, 1)):
        mixture = Mixture(signs[drawn].reshape(2, 2), np.ones((2, 2), bool), by_age=True)
        up, down = (
            LognormalMoments(
                truth[k] + e * slope[k], process[k], Linear(slope[k, :, None], np.eye(1)), False
            )
            for k, e in enumerate((first, second))
        )
        estimate = exposure * (mixture.chance[dev] * up.mean + mixture.rest[dev] * down.mean)
        error = MixtureError(mixture, up, down, exposure, dev)
        errors = [part.variances(*total)[0] for part in (error.process(), error)]
        miss = weights @ (estimate - mean)
        found += chances[drawn].prod() / 4 * np.array([miss, miss**2, *errors])
    assert_allclose(found, [0, found[3], weights**2 @ variance, found[1]], atol=1e-10)


@pytest.mark.parametrize("choice", ["mixture", "mixture_by_age"])
def test_the_predictive_moments_are_those_of_the_draws(choice):
    fit, columns = fitted(nonpositive=choice), ["reserve", "se", "process_se", "estimation_se"]
    reserve = fit.reserve(estimator="predictive")
    sample = fit.bootstrap(40_000, seed=1, method="parametric", estimator="predictive")
    assert_allclose(sample.by_origin()[columns], reserve.by_origin()[columns], rtol=0.03)
    assert sample.se == pytest.approx(reserve.se, rel=0.015)


def test_the_pattern_is_net_of_the_negative_amounts():
    totals = 0.0
    for sign, formula in ((1, "row + column"), (-1, "dev")):
        part = one_sign(sign, formula)
        origin, dev = np.indices(VALUES.shape).reshape(2, -1)
        logs = part.statsmodels.predict({"origin": origin, "dev": dev}).to_numpy()
        by_age = EXPOSURE @ np.exp(logs + part.scale / 2).reshape(VALUES.shape)
        totals += sign * (sign * VALUES > 0).sum() * by_age
    assert_allclose(fitted().development()["share"], totals / totals.sum())


def test_the_fit_is_shown_and_stored():
    fit = fitted()
    assert "Negative amounts" in str(fit.summary())
    assert pickle.loads(pickle.dumps(fit)).reserve().se == fit.reserve().se


def test_a_triangle_without_negative_amounts_needs_no_model_of_them():
    for triangle in (TAYLOR_ASHE, altered({(2, 5): 0.0})):
        assert fitted(triangle).reserve().se == fitted(triangle, negatives=None).reserve().se


def test_too_few_negative_cells_are_refused():
    changes = {(4, 1): -5e4, (1, 3): -2e4, (2, 2): -3e4}
    with pytest.raises(tg.ModelError, match=r"Too few.*3, at \(origin 2, age 4\).*need 5. Give"):
        fitted(altered(changes))
    with pytest.raises(tg.ModelError, match=r"Too few.*need 5. Give negatives= fewer"):
        fitted(altered(changes | {(0, 4): -1e4}))


def test_a_factor_serves_only_where_it_has_every_level_that_can_be_negative():
    assert fitted(nonpositive="mixture_by_age", negatives="column").reserve().se > 0
    fit = fitted(negatives="column")
    for call in (fit.reserve, fit.bootstrap, fit.development):
        with pytest.raises(tg.ModelError, match=r"negatives='column'.*no estimate"):
            call()


def test_a_wild_extrapolation_of_the_negative_amounts_warns():
    changes = {(0, 1): -1e2, (1, 1): -5e4, (2, 2): -3e2, (3, 2): -9e4, (4, 1): -4e3}
    with pytest.warns(tg.TriangleWarning, match="negative amounts are very uncertain"):
        fitted(altered(changes)).reserve()


def test_the_formula_needs_a_mixture():
    with pytest.raises(tg.DataError, match="only with nonpositive='mixture'"):
        fitted(nonpositive="drop")
