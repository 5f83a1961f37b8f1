from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from triangle_glm.models.finney import finney


def exact(t, df):
    """Sum the defining series with digits to spare for its cancellation."""
    with localcontext(prec=200):
        half, term, total = Decimal(df) / 2, Decimal(1), Decimal(0)
        for k in range(1200):
            total, term = total + term, term * Decimal(t) * half / (half + k) / (k + 1)
        return total


@pytest.mark.parametrize("df", [1, 2, 3, 7, 36, 176, 400, 1500, 7021, 60_000])
def test_finneys_function_matches_its_series_in_exact_arithmetic(df):
    t = [-100, -40, -5, -2, -df / 16 if df < 1600 else -1, -0.3, -1e-9, 0, 1e-9, 0.05, 1, 5, 100]
    expected = [exact(each, df) for each in t]
    np.testing.assert_allclose(finney(t, df), [float(g) for g in expected], rtol=2e-11)
    np.testing.assert_allclose(
        finney(t, df, less_one=True), [float(g - 1) for g in expected], rtol=2e-11
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.floats(-8, 8), st.integers(1, 8000))
def test_a_single_value_is_as_accurate_as_an_array(t, df):
    assert finney([t], df)[0] == pytest.approx(float(exact(t, df)), rel=1e-11, abs=1e-14)


@pytest.mark.parametrize("factor", [-1.5, 0.5])
def test_its_expectation_is_the_exponential(factor):
    density = stats.chi2(5, scale=1 / 5).pdf
    mean = integrate.quad(lambda s: finney([factor * s], 5)[0] * density(s), 0, 40)[0]
    assert mean == pytest.approx(np.exp(factor), rel=1e-7)


def test_it_can_be_negative_and_overflows_quietly():
    assert finney([-2.0], 3)[0] == pytest.approx(np.sin(12**0.5) / 12**0.5)
    assert finney([1e9], 3)[0] == np.inf
