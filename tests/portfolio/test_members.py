"""What a portfolio says of its members: their dates, their measures and their notes."""

import io
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.errors import note

MOTOR = tg.datasets.load("uk_motor")
PAID = {
    "home": [[50, 20, 8, 2, 1], [55, 25, 9, 3], [60, 22, 7], [58, 26], [61]],
    "boat": [[200, 90, 30, 10], [220, 110, 42], [240, 100], [250]],
}


def table(first_year):
    rows = [
        (line, first_year + i, first_year + i + j, j + 1, amount)
        for line, triangle in PAID.items()
        for i, row in enumerate(triangle)
        for j, amount in enumerate(row)
    ]
    return pd.DataFrame(rows, columns=["line", "ay", "cy", "age", "paid"])


READ = {"by": "line", "origin": "ay", "value": "paid", "cumulative": False}


@pytest.mark.parametrize(("first", "axis"), [(2020, {"valuation": "cy"}), (1, {"dev": "age"})])
def test_triangles_valued_at_different_dates_have_no_total(first, axis):
    book = tg.Portfolio.from_long(table(first), **READ, **axis)
    dates = f"home at {first + 4}; boat at {first + 3}"
    with pytest.warns(tg.TriangleWarning, match=dates):
        book.reserve(tg.Mack)
    for ask in (partial(book.bootstrap, draws=50, seed=1), book.total):
        with pytest.raises(tg.DataError, match=dates):
            ask(tg.Mack)


def test_periods_without_payments_bring_the_dates_together():
    book = tg.Portfolio.from_long(table(2020), **READ, valuation="cy", missing="zero")
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        assert book.reserve(tg.Mack).loc["boat", "reserve"] == pytest.approx(27.5, abs=0.05)
    assert not any("different dates" in str(one.message) for one in raised)


def test_a_table_with_several_measures_gives_segments():
    frame = table(2020).query("line == 'home'").eval("reported = 2 * paid")
    long = tg.Portfolio.from_long(frame, **READ, dev="age", incurred="reported")
    text = io.StringIO(frame.drop(columns="cy").to_csv(index=False))
    columns = {"paid": "paid", "incurred": "reported"}
    filed = tg.Portfolio.from_file(text, by="line", cumulative=False, **columns)
    alone = tg.Mack(tg.Triangle(PAID["home"], cumulative=False)).fit().reserve().total
    for book in (long, filed):
        assert book.total(tg.Mack).total == pytest.approx(alone)
        incurred = book.total({"model": "mack", "on": "incurred"})
        assert incurred.total == pytest.approx(2 * alone)
        assert "case reserves" in incurred.table.loc["home", "notes"]


def test_an_incomplete_origin_is_treated_as_in_a_single_fit():
    june = tg.Triangle(MOTOR.cumulative.to_numpy(), cumulative=True, ages=range(6, 84, 12))
    book = tg.Portfolio({"june": june})
    assert book.total(tg.Mack).total == tg.Mack(june).fit().reserve(earned=True).total


def test_notes_stay_with_their_row_and_are_no_warnings():
    def remarking(triangle):
        note("A remark.")
        return tg.Mack(triangle)

    total = tg.Portfolio({"a": MOTOR}).total(remarking)
    assert total.table.loc["a", ["warnings", "notes"]].tolist() == [None, "A remark."]
    assert "a: A remark." in str(total)


def test_a_formulas_variables_reach_other_threads():
    vol = np.array([1.43, 1.45, 1.52, 1.35, 1.29, 1.47, 1.91])  # noqa: F841
    model = partial(tg.GLM, formula="np.log(vol[origin]) + column")
    book = tg.Portfolio({"a": MOTOR, "b": MOTOR})
    with ThreadPoolExecutor(2) as pool:
        assert book.reserve(model, executor=pool)["reserve"].round(2).tolist() == [24875.30] * 2
        assert tg.compare(MOTOR, [model], executor=pool).table["crps"].notna().all()


def test_threads_leave_the_warning_filters_as_they_were():
    gamma = partial(tg.GLM, family="gamma")
    assert gamma(MOTOR).fit().statsmodels is not None
    before = list(warnings.filters)

    def with_statsmodels(triangle):
        fit = gamma(triangle).fit()
        assert fit.statsmodels is not None
        return fit

    with ThreadPoolExecutor(4) as pool:
        tg.Portfolio(dict.fromkeys(range(24), MOTOR)).reserve(with_statsmodels, executor=pool)
    assert warnings.filters == before
