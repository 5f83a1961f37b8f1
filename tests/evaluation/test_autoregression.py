import pickle
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from statsmodels.regression.linear_model import yule_walker

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.evaluation.autoregression import lattice_autoregression

TRUTH = {(1, 0): 0.6, (0, 1): 0.1, (2, 0): -0.2}


def example(size, seed):
    """Verrall's example 5.2.2.1 on a triangle, after a burn-in."""
    field = np.random.default_rng(seed).standard_normal((size + 20, size + 20))
    for age in range(1, size + 20):
        field[:, age] = lfilter([1], [1, -0.6, 0.2], field[:, age] + 0.1 * field[:, age - 1])
    future = np.add.outer(np.arange(size), np.arange(size)) >= size
    return np.where(future, np.nan, field[20:, 20:])


@given(st.integers(0, 1000), st.sampled_from([(1, 0), (0, 2), (1, -1), (2, 1), (1, -3)]))
def test_autocovariances_equal_a_loop_over_the_cells(seed, lag):
    values = example(9, seed)
    values[2, 3] = np.nan
    centred = values - np.nanmean(values)
    cells = {place: value for place, value in np.ndenumerate(centred) if not np.isnan(value)}
    earlier = {(i + lag[0], j + lag[1]): value for (i, j), value in cells.items()}
    products = [value * earlier[place] for place, value in cells.items() if place in earlier]
    row = lattice_autoregression(values, lags=[lag]).autocovariances.iloc[1]
    assert row["autocovariance"] == pytest.approx(sum(products) / len(cells))
    assert row["pairs"] == len(products)


def test_one_column_gives_statsmodels_yule_walker():
    series = example(200, 1)[:, :1]
    # statsmodels 0.15 asks which form the answer should take; earlier versions have only this one.
    form = {"result_object": False} if "result_object" in signature(yule_walker).parameters else {}
    expected = yule_walker(series.ravel(), 2, method="mle", **form)
    found = lattice_autoregression(series, lags=[(1, 0), (2, 0)])
    assert found.params.to_numpy() == pytest.approx(expected[0])
    assert found.scale == pytest.approx(expected[1] ** 2)
    assert found.aic == pytest.approx(200 * np.log(found.scale) + 4)


def test_aic_picks_the_lags_of_verralls_example():
    candidates = [(1, 0), (0, 1), (1, 1), (2, 0)]
    found = [lattice_autoregression(example(60, k), candidates=candidates) for k in range(100)]
    assert all(set(TRUTH) <= set(each.lags) for each in found)
    # AIC admits a needless lag when a chi-square on one degree exceeds 2, 16% of the time.
    assert 75 <= sum(set(each.lags) == set(TRUTH) for each in found) <= 93


def test_coefficients_and_their_errors_recover_the_truth():
    found = [lattice_autoregression(example(150, k), lags=list(TRUTH)) for k in range(60)]
    params = pd.DataFrame([each.params for each in found])
    assert params.mean().to_dict() == pytest.approx(TRUTH, abs=0.015)
    assert params.std().to_numpy() == pytest.approx(found[0].bse.to_numpy(), rel=0.25)
    assert found[0].params[1, 0] == found[0].params.iloc[0]


def test_independent_cells_mostly_get_no_lags():
    noise = np.random.default_rng(0).standard_normal((100, 30, 30))
    found = [lattice_autoregression(each, candidates=[(1, 0)]) for each in noise]
    assert 75 <= sum(each.lags == () for each in found) <= 93
    assert "none" in str(next(each for each in found if not each.lags).summary())


def test_transposing_swaps_the_lags_and_units_do_not_matter():
    values = example(20, 3)
    found = lattice_autoregression(values, lags=[(1, 0), (0, 2)])
    turned = lattice_autoregression(5 + 1e6 * values.T, lags=[(0, 1), (2, 0)])
    assert turned.params.to_numpy() == pytest.approx(found.params.to_numpy())


@pytest.mark.parametrize("model", ["GLM", "Mack"])
def test_a_fit_stands_for_its_standardised_residuals(model):
    fit = getattr(tg, model)(tg.datasets.load("taylor_ashe")).fit()
    found = pickle.loads(pickle.dumps(lattice_autoregression(fit)))
    same = lattice_autoregression(fit.residuals(), adjust=True)
    pd.testing.assert_frame_equal(found.table, same.table)
    assert len(found.table) == 32
    assert "nan" not in str(found.summary()).lower()


def test_fitting_rows_and_columns_does_not_pass_for_autocorrelation():
    fits = [
        tg.LogNormal(tg.Triangle(simulated_increments(10, seed=k), cumulative=False)).fit()
        for k in range(60)
    ]

    def mean(**options):
        found = [lattice_autoregression(fit, lags=[(1, 0), (0, 1)], **options) for fit in fits]
        return np.mean([each.params for each in found], axis=0)

    assert mean(adjust=False).max() < -0.12
    assert mean() == pytest.approx([0, 0], abs=0.05)


def test_lags_that_few_pairs_show_are_left_out_of_the_choice():
    values = example(30, 0)[:2, :10]
    assert (2, 0) not in lattice_autoregression(values).autocovariances.index
    with pytest.warns(tg.TriangleWarning, match=r"\(2, 0\)"):
        lattice_autoregression(values, candidates=[(1, 0), (2, 0)])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1.0, 2.0], {}, "2-D array"),
        (tg.datasets.load("uk_motor"), {}, "fit a model first"),
        ([[1.0, np.inf]], {}, "row 0, column 1"),
        (np.ones((5, 5)), {}, "do not vary"),
        (np.full((5, 5), np.nan), {}, "do not vary"),
        ([[1.0, 2.0]], {}, "Fewer than 3 pairs"),
        (np.eye(5), {"lags": [(9, 0)]}, "Fewer than 3 pairs"),
        (np.eye(5), {"lags": (1, 0)}, "pairs of whole numbers"),
        (np.eye(5), {"lags": [(0, -1)]}, "earlier"),
        (np.eye(5), {"lags": [(1, 0), (1, 0)]}, "each once"),
        (np.eye(5), {"candidates": [(1, k) for k in range(13)]}, "at most 12"),
        (np.eye(5), {"lags": [], "candidates": []}, "not both"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(tg.TriangleError, match=message):
        lattice_autoregression(data, **options)


def test_the_state_space_form_gives_back_the_autoregression():
    errors = np.random.default_rng(0).normal(size=(12, 12))
    found = lattice_autoregression(errors.cumsum(0).cumsum(1), lags=[(1, 0), (0, 1), (1, 1)])
    direct, form = np.zeros((13, 13)), found.state_space().to_numpy()
    horizontal, vertical = np.zeros((2, 14, 13))
    for i, j in np.ndindex(errors.shape):
        earlier = direct[i, j + 1], direct[i + 1, j], direct[i, j]
        direct[i + 1, j + 1] = found.params[[(1, 0), (0, 1), (1, 1)]] @ earlier + errors[i, j]
        states = form @ [horizontal[i, j], vertical[i, j], errors[i, j]]
        horizontal[i + 1, j], vertical[i, j + 1] = states
    np.testing.assert_allclose(vertical[:12], direct[1:], atol=1e-10)
    with pytest.raises(tg.ModelError, match="candidates="):
        lattice_autoregression(errors, lags=[(2, 0)]).state_space()
