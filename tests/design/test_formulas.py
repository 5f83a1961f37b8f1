"""Terms, rank and estimability, and the places where patsy goes wrong in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.design.allowlist import check_untrusted

TRIANGLE = tg.Triangle(simulated_increments(7), cumulative=False, origins=range(2018, 2025))


def total(formula, **options):
    return tg.GLM(TRIANGLE, formula).fit().reserve(**options).total


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("row + hoerl(dev)", "y ~ C(origin) + np.log(dev + 1) + dev"),
        ("row + hoerl(dev, start=2)", "row + I(dev == 0) + I(dev == 1) + np.log1p(dev) + dev"),
        ("column + calendar", "column + center(origin)"),
        ("column + I(row >= 2022)", "0 + column + I(origin > 3)"),
        ("row + bs(dev, df=3)", "row + dev + I(dev**2) + I(dev**3)"),
        ("C(row, Treatment(2020)) + column", "row + column"),
    ],
)
def test_formulas_with_one_span_give_one_reserve(formula, same):
    assert total(formula) == pytest.approx(total(same), rel=1e-9)


def test_an_intercept_alone_is_the_mean():
    assert total("1") == pytest.approx(21 * TRIANGLE.incremental.stack().mean())


def test_levels_carry_the_users_labels_in_time_order():
    frame = pd.DataFrame(
        simulated_increments(11), index=pd.period_range("2020", periods=11, freq="Q")
    )
    frame.columns = [str(3 * k) for k in range(1, 12)]
    names = tg.GLM(tg.Triangle(frame, cumulative=False), family="gamma").fit().params.index
    assert names[1] == "row[T.2020Q2]"
    assert list(names[11:14]) == ["column[T.6]", "column[T.9]", "column[T.12]"]


def test_the_callers_variables_are_seen_and_survive_pickling():
    volume, bend = np.arange(7.0) ** 2, lambda age: np.sqrt(age)  # noqa: F841
    model = tg.GLM(TRIANGLE, "volume[origin] + bend(dev) + dev")
    volume[:] = 0
    expected = total("I(origin**2) + np.sqrt(dev) + dev")
    assert pickle.loads(pickle.dumps(model.fit())).reserve().total == pytest.approx(expected)


def test_a_variable_named_like_a_patsy_function_does_not_hide_it():
    I = C = 3  # noqa: E741, F841
    fit = tg.GLM(TRIANGLE, "C(dev) + I(origin)").fit()
    assert fit.reserve().total == pytest.approx(total("column + origin"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("row + column + diagonal", r"row, column, diagonal are aliased.*hankel\(calendar\)"),
        ("origin + dev + calendar", "origin, dev, calendar are aliased"),
        ("row + origin + column", "row, origin are aliased"),
        ("column + diagonal", r"term diagonal has no estimate.*hankel"),
        ("column + C(calendar)", r"C\(calendar\) has no estimate"),
        ("column + I(calendar > 6)", r"No observed cell informs I\(calendar > 6\)"),
        ("column + bs(calendar, df=4)", r"bs\(calendar, df=4\).*upper_bound"),
        ("row + np.log(dev)", r"np.log\(dev\) is not finite at \(origin 2018, age 1\)"),
        ("row + np.sqrt(3 - dev)", "not finite"),
        ("column + np.log(8 - calendar)", "has no estimate"),
        ("column + I(calendar - calendar.mean())", r"center\(x\)"),
        ("row + dev**2", r"I\(dev\*\*2\)"),
        ("row + I(dev^2)", r"I\(dev\*\*2\)"),
        ("row + colum", "colum.*The variables are"),
        ("row + (column", "cannot be read"),
        ("np.log(y) ~ row + column", "right-hand side only"),
        ("column + np.arange(28)", "future cells"),
        ("0", "no terms"),
    ],
)
def test_a_formula_that_cannot_work_says_which_term_and_why(formula, message):
    with pytest.raises(tg.ModelError, match=message):
        total(formula)


def test_an_excluded_origin_has_no_row_effect_but_a_trend_reaches_it():
    without = TRIANGLE.exclude(origins=2022)
    with pytest.raises(tg.ModelError, match=r"term row has no estimate for \(origin 2022"):
        tg.GLM(without).fit().reserve()
    assert tg.GLM(without, "origin + column").fit().reserve().by_origin().loc[2022, "reserve"] > 0


def test_an_oversized_design_is_refused_before_it_is_built():
    large = tg.Triangle(simulated_increments(120), cumulative=False)
    with pytest.raises(tg.ModelError, match="limit"):
        tg.GLM(large, "row:column:diagonal").fit()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ row + hoerl(dev, start=2) + hankel(calendar)",
        "C(origin) + I(dev == 0) + np.log(dev + 1):I(origin > 3) - 1",
        "column + I(row == '2019Q1') + bs(dev, knots=[2, 4]) + I(dev**2)",
    ],
)
def test_the_allow_list_passes_ordinary_formulas(formula):
    assert check_untrusted(formula) is None


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os')",
        "open('x', 'w')",
        "np.load('x')",
        "dev.tofile('x')",
        "I(dev.__class__)",
        "I([x for x in dev])",
        "I((lambda: 1)())",
        "Q('dev')",
        "I(9**9**9)",
        "I('a' * 999999999)",
        "bs(dev, df=99999999)",
        "dev # \n open",
        "print(1) ~ row",
        "row + " * 300 + "column",
    ],
)
def test_the_allow_list_refuses_anything_else(formula):
    with pytest.raises(tg.DataError, match="command line"):
        check_untrusted(formula)


@given(st.lists(st.sampled_from([*"+-*:/()~,01 ", "row", "dev", "I(", "hoerl(", "**", "=="])))
def test_arbitrary_formulas_fit_or_raise_a_triangle_error(pieces):
    try:
        check_untrusted("".join(pieces))
        assert np.isfinite(total("".join(pieces)))
    except tg.TriangleError:
        pass
