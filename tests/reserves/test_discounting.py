"""A present value that is discounted again says so."""

import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg

RESERVE = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()


@pytest.mark.parametrize("nominal", [RESERVE, tg.combine({"north": RESERVE, "south": RESERVE})])
def test_discounting_twice_draws_a_warning_and_compounds_the_rates(nominal):
    present = nominal.discount(0.03)
    with pytest.warns(tg.TriangleWarning, match="discounted twice"):
        twice = present.discount(0.02)
    assert_allclose(twice.total, nominal.discount(1.03 * 1.02 - 1).total)
