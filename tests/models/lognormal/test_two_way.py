import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.lognormal.cases import altered, simulated
from triangle_glm.models.finney import Pairs, _contract, finney, finney_rule, nodes_needed

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
SIZE = 66
TRIANGLE = simulated(SIZE, sigma=0.3, exposure=np.linspace(1, 2, SIZE))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, (SIZE, SIZE))


@pytest.fixture
def compare(monkeypatch):
    """Check an error against the plain sum, and return whether matrix products gave it."""

    def check(reserve):
        total, found = Pairs.two_way_sum, []
        monkeypatch.setattr(
            Pairs, "two_way_sum", lambda *given: found.append(total(*given)) or found[-1]
        )
        quick = reserve().estimation_se
        monkeypatch.setattr(Pairs, "two_way_sum", lambda *given: None)
        assert quick**2 == pytest.approx(reserve().estimation_se ** 2, rel=1e-9)
        return any(each is not None for each in found)

    return check


@pytest.mark.parametrize("estimator", ["unbiased", "ml", "predictive", "first_order"])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_matrix_products_give_the_sum_over_pairs(compare, estimator, weights):
    fit = tg.LogNormal(TRIANGLE, weights=weights).fit()
    assert compare(lambda: fit.reserve(estimator=estimator))


def test_they_serve_curves_with_a_trend_and_a_tail(compare):
    fit = tg.LogNormal(TRIANGLE, "row + np.log1p(dev) + dev").fit()
    assert compare(lambda: fit.reserve(dev_periods=SIZE + 5))


def test_they_serve_a_posterior_and_a_mixture(compare):
    messy = altered({(3, 4): -50.0, (20, 9): 0.0}, TRIANGLE)
    fit = tg.BayesLogNormal(messy, prior={"row": (0.0, 5.0)}, nonpositive="mixture").fit()
    assert compare(fit.reserve)


def test_an_interaction_is_summed_plainly(compare):
    assert not compare(tg.LogNormal(TRIANGLE, "row + column + origin:dev").fit().reserve)


def test_covariances_too_large_for_the_bound_are_summed_plainly(compare):
    fit = tg.LogNormal(simulated(SIZE, sigma=3.0)).fit()
    assert not compare(lambda: fit.reserve(estimator="predictive"))


def test_the_reserve_can_be_stored_before_its_error_is_asked_for():
    reserve = tg.LogNormal(TRIANGLE).fit().reserve()
    assert pickle.loads(pickle.dumps(reserve)).se == reserve.se


@pytest.mark.parametrize("seed", range(5))
def test_the_products_miss_exactly_the_fourth_term_which_is_within_its_bound(seed):
    rng = np.random.default_rng(seed)
    table, b = rng.normal(size=(2, 4, 5))
    a, d = (x + x.T for x in (rng.normal(size=(4, 4)), rng.normal(size=(5, 5))))
    pattern = "ij,kl,ik,jl,il,kj"
    whole = np.einsum(pattern, table, table, 1 + a, 1 + d, 1 + b, 1 + b) - table.sum() ** 2
    fourth = np.einsum(pattern, table, table, a, d, b, b)
    found, bound = _contract(table, a, d, b)
    assert found + fourth == pytest.approx(whole)
    assert abs(fourth) <= bound


@pytest.mark.parametrize(("df", "reach"), [(100, 0.5), (2000, 0.01), (2000, 3.0), (60_000, 8.0)])
def test_finneys_function_is_a_short_sum_of_exponentials(df, reach):
    t = np.linspace(-reach, reach, 20)
    rule = finney_rule(nodes_needed(reach, 2 / df), df)
    found = sum(w * np.expm1(z * t) for w, z in rule).real
    assert_allclose(found, finney(t, df, less_one=True), rtol=1e-13)
