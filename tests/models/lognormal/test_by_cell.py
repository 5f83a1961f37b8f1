"""The statsmodels results of a fit predict from a table of cells."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg

MOTOR = tg.datasets.load("uk_motor")
TRIANGLE = tg.Triangle(
    MOTOR.incremental.to_numpy(), cumulative=False, origins=range(2018, 2025), exposure=range(5, 12)
)
LABELS = pd.DataFrame({"row": [2018, 2024], "column": [2, 7]}, index=["past", "future"])
POSITIONS = pd.DataFrame({"origin": [0, 6], "dev": [1, 6]}, index=LABELS.index)


@pytest.mark.parametrize("table", [LABELS, POSITIONS, LABELS.to_dict("list")])
@pytest.mark.parametrize("formula", ["row + column", "origin + hoerl(dev)"])
def test_a_glm_predicts_its_fitted_values_exposure_included(table, formula):
    fit = tg.GLM(TRIANGLE, formula).fit()
    expected = fit.fitted.to_numpy()[[0, 6], [1, 6]]
    results = pickle.loads(pickle.dumps(fit.statsmodels))
    assert_allclose(results.predict(table), expected)
    assert_allclose(results.get_prediction(table).summary_frame()["mean"], expected)


def test_a_curve_predicts_its_tail_and_a_factor_refuses_to():
    beyond = pd.DataFrame({"origin": [3], "dev": [8]})
    fit = tg.GLM(TRIANGLE, "row + hoerl(dev)").fit()
    assert_allclose(fit.statsmodels.predict(beyond), fit.reserve(dev_periods=9).cells.iloc[3, 8])
    with pytest.raises(tg.ModelError, match="column has no estimate"):
        tg.GLM(TRIANGLE).fit().statsmodels.predict(beyond)


def test_a_lognormal_fit_predicts_logs_and_rows_of_the_design_still_work():
    fit = tg.LogNormal(TRIANGLE).fit()
    results = fit.statsmodels
    assert results.predict(LABELS)["past"] == pytest.approx(results.fittedvalues[1])
    assert_allclose(results.predict(results.model.exog), results.predict())
    # Some covariances are zero, which each computation rounds in its own way.
    assert_allclose(results.cov_params(), fit.cov_params(), atol=1e-16)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"row": [1999], "column": [1]}, "no cell at 1999: row must be one of 2018"),
        ({"origin": [2018], "dev": [1]}, "origin counts periods from 0"),
        ({"origin": [1], "dev": [np.nan]}, "no cell at nan"),
        ({"row": [2018]}, "needs 'column' or 'dev'"),
    ],
)
def test_a_table_that_names_no_cell_is_refused(table, message):
    with pytest.raises(tg.DataError, match=message):
        tg.GLM(TRIANGLE).fit().statsmodels.predict(pd.DataFrame(table))


@pytest.mark.parametrize("model", [tg.LogNormal, lambda t: tg.GLM(t, family="gamma")])
def test_a_summary_survives_the_removal_of_statsmodels_data(model):
    fit = model(TRIANGLE).fit()
    fit.statsmodels.remove_data()
    assert str(fit.summary()) == str(model(TRIANGLE).fit().summary())
