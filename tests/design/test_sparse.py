"""Designs held without their zeros, against patsy's own columns and statsmodels' own fits."""

import pickle
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from triangle_glm import _linalg
from triangle_glm.design.formula import Formula
from triangle_glm.design.matrix import Design
from triangle_glm.errors import silenced

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
quick = settings(max_examples=25, deadline=None, derandomize=True)


@contextmanager
def sparse_at_any_size():
    with patch.multiple(_linalg, SMALL=0, FILLED=1.0, BLOCK_FLOATS=1):
        yield


def messy(seed, size, *, holes=0.1):
    """Return a trapezoid with exposure and excluded cells, and weights by cell."""
    rng = np.random.default_rng(seed)
    origin, dev = np.indices((size + 2, size))
    exposure = rng.uniform(1, 50, size + 2)
    values = exposure[:, None] * np.exp(-dev / 3) * rng.gamma(8, 100, origin.shape)
    values[origin + dev >= size + 2] = np.nan
    left_out = (rng.random(origin.shape) < holes) & (origin > 0) & (dev > 0) & ~np.isnan(values)
    triangle = tg.Triangle(values, cumulative=False).with_exposure(exposure)
    grid = triangle.grid
    cells = [(grid.origins[i], grid.ages[j]) for i, j in np.argwhere(left_out)]
    triangle = triangle.exclude(cells=cells) if cells else triangle
    return triangle, exposure, rng.uniform(0.5, 2, origin.shape), ~np.isnan(values) & ~left_out


def plain_design(formula, shape):
    origin, dev = np.indices(shape).reshape(2, -1)
    cells = pd.DataFrame({"origin": origin, "dev": dev, "calendar": origin + dev})
    return np.asarray(patsy.dmatrix(formula, cells))


FORMULAS = st.sampled_from(
    [
        "C(origin) + C(dev)",
        "C(origin) + C(dev) + I(calendar == 3)",
        "C(origin, Sum) + dev + np.log(dev + 1)",
        "0 + C(dev) + origin + origin:dev",
    ]
)


@pytest.mark.parametrize(
    "formula",
    [
        "row + column",
        "0 + row + column + hankel(calendar)",
        "row * hoerl(dev)",
        "hoerl(dev):row:I(calendar > 4)",
        "C(origin, Helmert) + C(dev, Poly)",
        "row + bs(dev, df=4, upper_bound=12) + center(calendar):I(dev == 0)",
        "column + diagonal",
        "column + np.log(9.5 - calendar)",
        "1",
    ],
)
def test_the_columns_and_the_unknown_cells_are_patsys(formula):
    def built():
        grid = TAYLOR_ASHE.grid
        design = Design(
            Formula(formula, {}), grid, ~grid.future, for_priors=True, offered=~grid.future
        )
        return design, design.on(grid.extended(12))

    plain, plain_whole = built()
    with sparse_at_any_size():
        design, whole = built()
    assert isinstance(plain.matrix, np.ndarray)
    assert not isinstance(design.matrix, np.ndarray)
    assert design.names == plain.names
    assert_allclose(design.matrix.toarray(), plain.matrix, rtol=1e-14)
    assert_allclose(_linalg.dense(whole.matrix), plain_whole.matrix, rtol=1e-14)
    assert (whole.known == plain_whole.known).all()


@quick
@given(st.integers(0, 10**6), st.integers(5, 9), FORMULAS, st.sampled_from([0, 1, 1.4, 2, 3]))
def test_a_glm_and_its_errors_are_statsmodels(seed, size, formula, power):
    triangle, exposure, weights, cells = messy(seed, size)
    with sparse_at_any_size(), silenced():
        fit = tg.GLM(triangle, formula, family="tweedie", power=power, weights=weights).fit()
        reserve, residuals = fit.reserve(), fit.residuals().to_numpy()[cells]
        by_origin = reserve.by_origin()
    design, offset = plain_design(formula, cells.shape), np.log(exposure).repeat(size)
    plain = sm.GLM(
        triangle.arrays.incremental[cells],
        design[cells.ravel()],
        sm.families.Tweedie(sm.families.links.Log(), var_power=power),
        offset=offset[cells.ravel()],
        var_weights=weights[cells],
    ).fit(scale="X2", tol_criterion="params", atol=1e-11, maxiter=500)
    assert_allclose(fit.params, plain.params, atol=1e-8)
    assert_allclose(fit.cov_params(), plain.cov_params(), rtol=1e-6, atol=1e-10)

    mean = np.exp(design @ plain.params + offset) * triangle.grid.future.ravel()
    slopes = (design * mean[:, None]).reshape(*cells.shape, -1).sum(axis=1)
    process = plain.scale * (mean**power * (mean > 0) / weights.ravel()).reshape(cells.shape)
    estimation = slopes @ plain.cov_params() @ slopes.T
    assert_allclose(by_origin["se"] ** 2, process.sum(axis=1) + np.diag(estimation), rtol=1e-6)
    assert_allclose(reserve.se**2, process.sum() + estimation.sum(), rtol=1e-6)
    spread = 1 - plain.get_hat_matrix_diag(observed=False)
    assert (np.isnan(residuals) == (spread < 1e-8)).all()
    expected = plain.resid_pearson[spread > 1e-8] / np.sqrt(plain.scale * spread[spread > 1e-8])
    assert_allclose(residuals[spread > 1e-8], expected, atol=1e-6)


@quick
@given(st.integers(0, 10**6), st.integers(5, 9), FORMULAS)
def test_least_squares_on_the_logs_is_statsmodels(seed, size, formula):
    triangle, exposure, weights, cells = messy(seed, size)
    with sparse_at_any_size(), silenced():
        fit = tg.LogNormal(triangle, formula, weights=weights).fit()
        r_squared = fit.describe().facts["R-squared of the logs"]
    logs = np.log(triangle.arrays.incremental / exposure[:, None])[cells]
    plain = sm.WLS(logs, plain_design(formula, cells.shape)[cells.ravel()], weights[cells]).fit()
    for found in (fit, fit.statsmodels):
        assert_allclose(found.params, plain.params, atol=1e-11)
        assert_allclose(found.cov_params(), plain.cov_params(), atol=1e-12)
    assert_allclose(r_squared, plain.rsquared, rtol=1e-10)


MODELS = {
    "gamma": lambda tri: tg.GLM(tri, "row + column + hankel(calendar)", family="gamma"),
    "tweedie": lambda tri: tg.GLM(tri, "row + hoerl(dev)", family="tweedie", power=1.5),
    "criterion": lambda tri: tg.ContingencyTable(tri, criterion="inverse_gaussian"),
    "lognormal": tg.LogNormal,
    "bayes": lambda tri: tg.BayesLogNormal(tri, prior={"row": (0.0, 0.05)}),
    "empirical": lambda tri: tg.EmpiricalBayes(tri, exchangeable="row"),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_figure_is_the_same_in_either_form(name):
    def figures():
        with silenced():
            fit = pickle.loads(pickle.dumps(MODELS[name](TAYLOR_ASHE).fit()))
            root, slopes = fit.linearize().root, fit.gradient(fit.future_cells(None))
            return [
                fit.reserve().by_calendar(),
                fit.reserve().se,
                fit.residuals(),
                fit.development().select_dtypes(float),
                fit.panels()[0].se,
                root @ root.T,
                0.0 if slopes is None else slopes,
                fit.bootstrap(20, seed=1).draws,
            ]

    with sparse_at_any_size():
        found = figures()
    for ours, plain in zip(found, figures(), strict=True):
        assert_allclose(ours, plain, rtol=1e-6, atol=1e-9)


def test_nearly_collinear_columns_keep_their_accuracy():
    """The normal equations would lose fourteen digits here."""
    age = np.linspace(100, 101, 60)
    matrix, truth = age[:, None] ** np.arange(3), np.array([3.0, -2.0, 0.5])
    with sparse_at_any_size():
        params = _linalg.least_squares(_linalg.sparse(matrix), np.ones(60), matrix @ truth)[0]
    assert_allclose(params, truth, rtol=1e-6)


def test_aliased_terms_are_named_on_a_large_triangle():
    triangle = messy(0, 60, holes=0)[0]
    with pytest.raises(tg.ModelError, match=r"row, column.* calendar are aliased"):
        tg.GLM(triangle, "row + column + calendar", family="gamma").fit()
