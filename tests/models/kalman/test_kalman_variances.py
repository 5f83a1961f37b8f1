import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.statespace.mlemodel import MLEModel

import triangle_glm as tg
from tests.models.kalman import dense
from tests.reference import simulated_increments

TRIANGLE = tg.datasets.load("taylor_ashe")
quiet = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")


@quiet
@pytest.mark.parametrize("name", dense.VARIANTS)
def test_the_estimates_maximise_the_filters_likelihood(name):
    kind, options = dense.VARIANTS[name][:2]
    model = kind(TRIANGLE, **options)
    fit = model.fit()
    found = minimize(lambda root: -model.loglike(root**2), model.start_params**0.5, method="BFGS")
    assert fit.llf >= -found.fun - 1e-9
    assert fit.params.to_numpy() == pytest.approx(found.x**2, abs=1e-4)


def test_standard_errors_are_the_curvature_of_the_filters_likelihood():
    model = tg.KalmanChainLadder(TRIANGLE, dynamic=("row", "column"))
    fit = model.fit()
    hessian = approx_hess3(fit.params.to_numpy(), model.loglike, 1e-3 * fit.params.to_numpy())
    np.testing.assert_allclose(fit.cov_params(), np.linalg.inv(-hessian), rtol=1e-3, atol=1e-8)


def test_statsmodels_own_optimiser_still_works():
    model = tg.KalmanChainLadder(TRIANGLE)
    stock = MLEModel.fit(model, disp=False)
    assert stock.params == pytest.approx(model.fit().params.to_numpy(), rel=0.01)
    assert model.update([0.2, 0.1]).tolist() == [0.2, 0.1]
    assert model["obs_cov", 0, 0] == 0.2


def test_a_given_variance_is_held_while_the_rest_are_estimated():
    model = tg.KalmanChainLadder(TRIANGLE, variances={"row": 0.0289})
    fit = model.fit()
    assert (fit.params["row"], fit.bse["row"]) == (0.0289, 0)
    for change in (0.999, 1.001):
        assert model.loglike([change * fit.params["observation"], 0.0289]) < fit.llf
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * (11 + 1))


@quiet
@pytest.mark.parametrize(("name", "size"), [("all", 20), ("hoerl", 20), ("lattice", 14)])
def test_simulated_variances_are_recovered(name, size):
    (model, options), (_, form, truth) = dense.VARIANTS[name][:2], dense.variant(name)
    fits = [model(dense.simulate(form, size, truth, k)[0], **options).fit() for k in range(40)]
    params = pd.DataFrame([fit.params for fit in fits])
    # The slope's steps are too small to see here, and the bound at zero biases their estimate up.
    seen = [key for key in truth if key != "linear"]
    assert ((params.mean() - pd.Series(truth)).abs() < 3 * params.sem())[seen].all()
    errors = np.mean([fit.bse["observation"] for fit in fits])
    assert errors == pytest.approx(params["observation"].std(), rel=0.3)


def test_a_variance_at_zero_is_reported_as_such():
    fit = tg.KalmanChainLadder(TRIANGLE, dynamic=("row", "column", "calendar")).fit()
    assert fit.params["calendar"] == 0
    assert fit.model.loglike(fit.params.to_numpy() + np.array([0, 0, 0, 1e-6])) < fit.llf
    line = next(x for x in str(fit.summary()).splitlines() if x.startswith("calendar "))
    assert line.split() == ["calendar", "0", "at", "zero"]


@pytest.mark.parametrize("dynamic", [(), ("row",), ("row", "column")])
def test_an_exact_fit_gives_the_exact_reserve_with_a_warning(dynamic):
    square = np.outer([1, 1.2, 0.9, 1.5, 1.1, 1.3], [50, 80, 40, 20, 15, 5])
    future = np.add.outer(range(6), range(6)) > 5
    triangle = tg.Triangle(np.where(future, np.nan, square), cumulative=False)
    with pytest.warns(tg.TriangleWarning, match="observation variance is estimated at zero"):
        fit = tg.KalmanChainLadder(triangle, dynamic=dynamic).fit()
    assert fit.reserve().total == pytest.approx(square[future].sum(), rel=1e-6)


@pytest.mark.filterwarnings("ignore:The standard error is")
def test_a_walk_in_the_shape_that_would_run_wild_is_held_at_zero():
    truth = {"observation": 0.05, "row": 0.01, "log": 0, "linear": 0.02}
    triangle = dense.simulate(dense.hoerl, 10, truth, 0)[0]
    fit = tg.KalmanHoerl(triangle).fit()
    assert "held at zero" in fit.notes[0]
    assert fit.params["linear"] == 0
    assert "held at zero" in str(fit.summary().tables[1])
    overruled = tg.KalmanHoerl(triangle, variances={"linear": 0.02}).fit()
    assert overruled.params["linear"] == 0.02
    with pytest.warns(tg.TriangleWarning, match="still rise at age 10"):
        wild = overruled.reserve()
    assert wild.by_origin()["cv"].iloc[-1] > fit.reserve().by_origin()["cv"].iloc[-1]


@pytest.mark.parametrize(
    ("size", "dynamic", "message"),
    [(2, ("row",), "no information on"), (3, ("calendar",), "cannot tell")],
)
def test_variances_that_the_cells_cannot_give_are_asked_for(size, dynamic, message):
    triangle = tg.Triangle(simulated_increments(size), cumulative=False)
    with pytest.raises(tg.ModelError, match=f"{message}.*variances="):
        tg.KalmanChainLadder(triangle, dynamic=dynamic).fit()
