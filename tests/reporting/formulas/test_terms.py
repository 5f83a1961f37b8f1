"""A term's text must mean what its value is."""

import operator

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from triangle_glm.reporting.formulas.terms import term

OPERATORS = st.sampled_from([operator.add, operator.sub, operator.mul, operator.truediv])
TERMS = st.recursive(
    st.floats(-9, 9).map(term),
    lambda parts: st.builds(lambda apply, a, b: apply(a, b), OPERATORS, parts, parts),
    max_leaves=8,
)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.data())
def test_brackets_keep_the_order_of_the_arithmetic(data):
    with np.errstate(all="ignore"):
        formula = data.draw(TERMS)
    try:
        value = eval(formula.text)
    except ZeroDivisionError:
        return
    np.testing.assert_allclose(value, formula.value, rtol=1e-12)


def test_signs_and_powers_are_bracketed_since_spreadsheets_read_them_their_own_way():
    assert ((term(-2) ** 2) ** (term(3) - 1)).text == "((-2)^2)^(3-1)"
