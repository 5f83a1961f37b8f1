"""Terms, rank and estimability, and the places where patsy goes wrong in silence."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.design.formula import Formula, check_untrusted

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
        ("row + column + I(diagonal >= 2023)", "row + column + I(calendar >= 5)"),
        ("row + column + I(2022.5 > diagonal)", "row + column + I(calendar >= 5)"),
        ("column + np.isin(diagonal, [2023, 2026])", "column + np.isin(calendar, [5, 8])"),
        ("row + cr(dev, df=6, constraints='center')", "row + column"),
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


VOLUME = [1.43, 1.45, 1.52, 1.35, 1.29, 1.47, 1.91]
YEARS = range(2018, 2025)


@pytest.mark.parametrize(
    ("make", "term"),
    [
        (pd.Series, "x[origin]"),
        (pd.Series, "np.asarray(x)[origin]"),
        (list, "x[origin]"),
        (lambda v: pd.Series(v, YEARS), "x[origin]"),
        (lambda v: pd.Series(v, YEARS)[::-1].copy(), "x[origin]"),
        (lambda v: pd.Series(v, YEARS), "x[row]"),
        (lambda v: pd.Series(v, YEARS), "x.iloc[origin]"),
        (lambda v: dict(zip(YEARS, v, strict=True)), "x[row]"),
        (lambda v: pd.DataFrame({"v": v}), "x.v[origin]"),
        (lambda v: {"v": list(v)}, "x['v'][origin]"),
        (lambda v: pd.DataFrame(np.outer(v, np.ones(7))), "x[origin, dev]"),
        (pd.Series, "x[origin] * x[dev] * (row > 0) / x[dev]"),
    ],
)
def test_any_container_is_indexed_by_cell_and_copied_with_the_model(make, term):
    volume, x = np.array(VOLUME), make(VOLUME)  # noqa: F841
    expected = tg.GLM(TRIANGLE, "np.log(volume[origin]) + column").fit().reserve().total
    model = tg.GLM(TRIANGLE, f"np.log({term}) + column")
    if isinstance(x, list | dict):
        (x["v"] if "'v'" in term else x).clear()
    else:
        x.iloc[6] = 5.0
    fit = model.fit()
    assert fit.reserve().total == pytest.approx(expected)
    assert "_by_cell" not in " ".join(fit.params.index)


def test_only_variables_that_are_read_are_kept():
    scope = {"df": 1, "center": 2, "k": 3, "x": 4}
    formula = Formula("cr(dev, df=k, constraints='center') + I(x == 4)", scope)
    assert formula.variables == {"k": 3, "x": 4}


def test_text_labels_compare_in_time_order_in_the_future_too():
    origins = pd.period_range("2020", periods=7, freq="Q")
    quarters = tg.Triangle(simulated_increments(7), cumulative=False, origins=origins)
    fit = tg.GLM(quarters, "row + column + I(diagonal >= '2021Q2')").fit()
    assert fit.reserve().total == pytest.approx(total("row + column + I(calendar >= 5)"))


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
        ("row + colum", "'colum' is not defined. row, column and diagonal"),
        ("row + (column", "cannot be read"),
        ("np.log(y) ~ row + column", "right-hand side only"),
        ("column + np.arange(28)", "future cells"),
        ("0", "no terms"),
        ("row + cr(dev, df=4)", "constraints='center'"),
        ("bs(dev, df=25, degree=24)", "limit is 19"),
        ("bs(dev, 25, None, 20 + 4)", "limit is 19"),
        ("cr(dev, df=90):cr(origin, df=90):cr(calendar, df=90)", "729,001 coefficients"),
        ("C(origin*100 + dev):C(dev*100 + origin):C(calendar*100 + dev)", "coefficients"),
        ("/".join(f"I(dev > {k})" for k in range(22)), "22 factors"),
        (f"({'+'.join(f'I(dev + {k})' for k in range(25))})**6", "245,505 terms"),
        ("row + I(dev == 'a)", "cannot be read"),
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


@given(st.lists(st.sampled_from([*"+-*:/()~,01 ", "row", "dev", "I(", "hoerl(", "**", "=="])))
def test_arbitrary_formulas_fit_or_raise_a_triangle_error(pieces):
    try:
        check_untrusted("".join(pieces))
        assert np.isfinite(total("".join(pieces)))
    except tg.TriangleError:
        pass
