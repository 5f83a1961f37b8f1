import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.lognormal.cases import TAYLOR_ASHE, altered, dummies, logs, simulated
from triangle_glm.models.lognormal.bayes import parse_prior

NAMES = ["Intercept", "row[T.2]", "row[T.3]", "I(dev == 0)"]
TERMS = {"Intercept": np.array([0]), "row": np.array([1, 2]), "I(dev == 0)": np.array([3])}


def test_a_full_covariance_gives_the_textbook_posterior_and_credibility():
    triangle, weights = simulated(6), np.linspace(1, 2, 6)
    y, past = logs(triangle)
    x, w = dummies(past), weights[np.nonzero(past)[0]]
    mean, covariance = np.linspace(0, 0.3, 5), 0.02 * 0.7 ** abs(np.subtract.outer(*[range(5)] * 2))
    fit = tg.BayesLogNormal(triangle, prior={"row": (mean, covariance)}, weights=weights).fit()
    precision, centre = np.pad(np.linalg.inv(covariance), (1, 5)), np.pad(mean, (1, 5))
    posterior = np.linalg.inv(x.T * w @ x / fit.scale + precision)
    assert_allclose(fit.cov_params(), posterior, atol=1e-12)
    assert_allclose(fit.params, posterior @ (x.T * w @ y / fit.scale + precision @ centre))
    assert fit.scale == pytest.approx(w @ (y - x @ fit.params) ** 2 / (21 - 11))
    credibility = fit.credibility_matrix.to_numpy()
    least_squares = tg.LogNormal(triangle, weights=weights).fit().params.to_numpy()
    assert_allclose(fit.params, centre + credibility @ (least_squares - centre))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.sampled_from([1e9, 1e14, 1e30, np.inf]))
def test_a_vague_prior_gives_least_squares(mean, variance):
    fit = tg.BayesLogNormal(TAYLOR_ASHE, prior={"row": (mean, variance), "column": (0, 1e9)}).fit()
    expected = tg.LogNormal(TAYLOR_ASHE).fit().reserve(estimator="predictive")
    assert_allclose(fit.reserve().by_origin(), expected.by_origin(), rtol=1e-7)


def test_a_variance_of_zero_fixes_a_coefficient_as_an_exposure_would():
    triangle = simulated(7)
    fit = tg.BayesLogNormal(triangle, "origin + column", prior={"origin": (0.05, 0)}).fit()
    offset = tg.LogNormal(triangle.with_exposure(np.exp(0.05 * np.arange(7))), "column").fit()
    assert_allclose(fit.reserve().by_origin(), offset.reserve(estimator="predictive").by_origin())
    assert (fit.params["origin"], fit.bse["origin"]) == (0.05, 0)


def test_a_prior_stands_in_for_an_origin_without_data():
    triangle = TAYLOR_ASHE.exclude(origins=[10])
    fit = tg.BayesLogNormal(triangle, prior={"row[T.10]": (0.4, 0.02)}).fit()
    assert_allclose([fit.params["row[T.10]"], fit.bse["row[T.10]"] ** 2], [0.4, 0.02])
    assert fit.reserve().by_origin()["reserve"].iloc[-1] > 3e6
    with pytest.raises(tg.ModelError, match=r"row has no estimate for \(origin 10"):
        tg.BayesLogNormal(triangle, prior={}).fit().reserve()


def test_a_prior_identifies_a_calendar_trend_that_the_data_cannot():
    formula = "row + column + calendar"
    fit = tg.BayesLogNormal(TAYLOR_ASHE, formula, prior={"calendar": (0.05, 0.01)}).fit()
    assert fit.reserve().total == pytest.approx(19_511_632, rel=1e-5)
    with pytest.raises(tg.ModelError, match="aliased"):
        tg.BayesLogNormal(TAYLOR_ASHE, formula, prior={}).fit()


def test_a_prior_that_the_data_contradict_warns():
    with pytest.warns(tg.TriangleWarning, match="contradict the prior"):
        tg.BayesLogNormal(altered({}), prior={"row": (6, 0.001)}).fit()


def test_a_coefficient_overrides_its_term_in_either_order():
    entries = [("row[T.3]", (1, 2)), ("row", (0.3, 0.05)), ("I(dev==0)", (5, np.inf))]
    for order in (entries, entries[::-1]):
        prior = parse_prior(dict(order), NAMES, TERMS)
        assert prior.mean.tolist() == [0, 0.3, 1, 0]
        assert prior.covariance.tolist() == np.diag([0, 0.05, 2, 0]).tolist()
        assert prior.informed.tolist() == [False, True, True, False]


def test_a_covariance_may_span_terms_and_is_matched_by_label():
    labels = ["row[T.3]", "Intercept"]
    moments = pd.Series([1, 6], labels), pd.DataFrame([[2, 1], [1, 3]], labels, labels)
    prior = parse_prior({("Intercept", "row[T.3]"): moments}, NAMES, TERMS)
    assert prior.mean.tolist() == [6, 0, 1, 0]
    assert prior.covariance[np.ix_([0, 2], [0, 2])].tolist() == [[3, 1], [1, 2]]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ((0.3, 0.05), "must map"),
        ({"rows": (0, 1)}, "Did you mean row"),
        ({"row": 0.3}, "a mean and a variance"),
        ({"row": "12"}, "a mean and a variance"),
        ({"row": ([1, 2, 3], 1)}, "covers 2"),
        ({"row": (np.nan, 1)}, "finite means"),
        ({"row": (0, -1)}, "zero or more"),
        ({"row": (0, [[1, 2], [2, 1]])}, "semi-definite"),
        ({"row": (0, [[1, 0.5], [0, 1]])}, "symmetric"),
        ({"row": ({"a": 1}, 1)}, "labelled"),
        ({"row": (0, [[1, 0.5], [0.5, 1]]), "row[T.2]": (0, 1)}, "already has"),
        ({("row", "row[T.2]"): (0, 1)}, "already has"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(tg.DataError, match=message):
        parse_prior(prior, NAMES, TERMS)


JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=2), st.lists, max_leaves=6
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.dictionaries(st.sampled_from([*NAMES, "row"]), st.tuples(JSON, JSON), max_size=2))
def test_any_prior_is_either_refused_or_a_distribution(prior):
    try:
        parsed = parse_prior(prior, NAMES, TERMS)
    except tg.DataError:
        return
    assert np.isfinite(parsed.mean).all()
    assert np.linalg.eigvalsh(parsed.covariance)[0] >= -1e-8 * parsed.covariance.max()


def test_a_posterior_has_normal_intervals_and_no_likelihood():
    fit = tg.BayesLogNormal(TAYLOR_ASHE, prior={"row": (0.3, 0.05)}).fit()
    assert_allclose(fit.conf_int()[1], fit.params + 1.959964 * fit.bse, atol=1e-6)
    with pytest.raises(AttributeError, match="no llf, aic or bic"):
        _ = fit.aic
