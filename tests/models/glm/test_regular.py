"""The closed form of regular triangles, against statsmodels and the full comparison with Mack."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from triangle_glm.models.glm.regular import fit_regular, is_regular

import triangle_glm as tg
from triangle_glm.errors import silenced
from triangle_glm.models.reasonableness import FAR


def lumpy(seed, origins, ages, count=()):
    """Return increments, zero in the future, whose scatter differs wildly by age."""
    rng = np.random.default_rng(seed)
    future = np.add.outer(range(origins), range(ages)) >= origins
    scatter = 10 ** rng.uniform(-3, 0.3, ages)
    values = np.exp(scatter * rng.standard_normal((*count, origins, ages)) - np.arange(ages))
    values[..., 1:, 1:] *= rng.random((origins - 1, ages - 1)) > 0.1
    return 1e4 * values * ~future, future


def triangle_of(amount, future):
    return tg.Triangle(np.where(future, np.nan, amount), cumulative=False)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(3, 8), st.integers(0, 3))
def test_the_totals_are_those_of_statsmodels_and_the_floor_is_under_macks(seed, ages, extra):
    amount, future = lumpy(seed, ages + extra, ages)
    origin, dev = np.indices(future.shape)
    design = np.dstack([np.eye(len(future))[origin], np.eye(ages)[dev][..., 1:]])
    plain = sm.GLM(amount[~future], design[~future], sm.families.Poisson())
    plain = plain.fit(scale="X2", tol_criterion="params", atol=1e-11)
    mean = plain.predict(design[future])
    slope = mean @ design[future]
    fit = fit_regular(amount, future)
    assert_allclose([fit.reserve, fit.dispersion], [mean.sum(), plain.scale], rtol=1e-7)
    assert_allclose(fit.msep, plain.scale * mean.sum() + slope @ plain.cov_params() @ slope, 1e-6)
    with silenced():
        mack = tg.Mack(triangle_of(amount, future)).fit().reserve().msep
    assert fit.mack_floor <= mack * (1 + 1e-9)
    if extra:
        assert_allclose(fit.mack_floor, mack, rtol=1e-8)


def test_the_screen_lets_no_error_far_from_macks_pass():
    rng, future, warned = np.random.default_rng(0), lumpy(0, 6, 6)[1], []
    for scatter in np.geomspace(0.005, 0.5, 30):
        # The first step sets the dispersion, but only a tiny origin has yet to take it.
        amount = np.outer([9e3, 8e3, 9e3, 7e3, 8e3, 1], 0.5 ** np.arange(6)) * ~future
        amount *= rng.lognormal(0, 0.005, amount.shape)
        moved = amount[:5, 1] * scatter * rng.uniform(-1, 1, 5)
        amount[:5, :2] += np.column_stack([moved, -moved])
        with silenced():
            triangle = triangle_of(amount, future)
            ours, macks = (model(triangle).fit().reserve() for model in (tg.GLM, tg.Mack))
        warned.append(any(c.topic in ("far from the chain ladder", "error") for c in ours.caveats))
        assert warned[-1] == (ours.se > FAR * macks.se)
    assert 0 < sum(warned) < len(warned)


def test_a_stack_of_triangles_gives_what_each_does():
    amounts, future = lumpy(1, 7, 6, (3,))
    together = fit_regular(amounts, future)
    for k, amount in enumerate(amounts):
        for stacked, alone in zip(together, fit_regular(amount, future), strict=True):
            assert_allclose(stacked[k], alone, rtol=1e-12)


@pytest.mark.parametrize(("cell", "value"), [((1, 1), -1.0), ((2, 0), 0.0), ((0, 4), 0.0)])
def test_a_negative_amount_an_empty_start_or_an_empty_age_is_not_regular(cell, value):
    amounts = lumpy(2, 5, 5, (2,))[0]
    amounts[1][cell] = value
    assert is_regular(amounts).tolist() == [True, False]
