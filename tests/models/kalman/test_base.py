import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import triangle_glm as tg
from triangle_glm.models.hooks import Description
from triangle_glm.models.kalman.base import BayesianKalmanResults, StateSpaceModel


class Trend(StateSpaceModel):
    """The first column as a slope times 1, 2, 3, ..., plus noise."""

    def __init__(self, triangle):
        super().__init__(triangle)
        self._observe(self.triangle.arrays.incremental[:, :1], {"variance": 1.0}, ["slope"], 1)

    def _system(self, params, steps):
        return {
            "design": np.arange(1.0, steps + 1).reshape(1, 1, steps),
            "obs_cov": params.reshape(1, 1),
            "transition": np.eye(1),
            "initialization": Initialization(1, "diffuse"),
        }

    def estimate(self):
        return TrendResults(self, pd.Series({"variance": 4.0}), np.array([[0.25]]))


class TrendResults(BayesianKalmanResults):
    title = "Trend"
    _nonnegative = ()

    def describe(self):
        return Description({"Cells": 3})


@pytest.fixture
def fit():
    return Trend(tg.Triangle([[2, 1, 1], [4, 1], [6]], cumulative=False)).fit()


def test_models_and_results_are_statsmodels_own(fit):
    assert isinstance(fit.model, MLEModel)
    assert isinstance(fit, MLEResults)
    assert fit.llf == pytest.approx(fit.model.loglike([4.0]))
    assert fit.bse.to_dict() == {"variance": 0.5}
    assert fit.conf_int().loc["variance"].tolist() == pytest.approx([4 - 0.98, 4 + 0.98], abs=1e-4)


def test_a_forecast_continues_matrices_that_vary(fit):
    assert fit.forecast(2) == pytest.approx([8, 10])
    assert fit.get_forecast(1).var_pred_mean == pytest.approx([4 + 4 * 16 / 14])


def test_simulation_runs_on_from_the_end(fit):
    paths = fit.simulate(2, anchor="end", repetitions=400)
    assert paths.mean(axis=2).ravel() == pytest.approx([8, 10], abs=1)


def test_the_summary_is_the_packages(fit):
    assert "Cells" in str(fit.summary())
    assert "Ljung" not in str(fit.summary())


def test_the_smoother_runs_on_demand_and_stays_out_of_pickles(fit):
    assert not hasattr(fit, "_repr_html_")
    assert "_smoothed" not in vars(fit)
    expected = fit.forecast(1)
    restored = pickle.loads(pickle.dumps(fit))
    assert "_smoothed" not in vars(restored)
    assert restored.forecast(1) == pytest.approx(expected)


def test_plain_arrays_cannot_be_appended(fit):
    with pytest.raises(tg.ModelError, match="new triangle"):
        fit.append([8.0])


def test_an_unknown_attribute_does_not_start_the_smoother(fit):
    assert not hasattr(fit, "development")
    fit.t_test("variance = 3"), fit.conf_int(), fit.pvalues
    assert "_smoothed" not in vars(fit)
