"""A last diagonal that covers part of a period, and payments cut at any month end."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reserves.worlds import World
from triangle_glm.reserves.earned import emerging_within

ROWS = [[40, 80, 95, 98], [44, 90, 99], [50, 76], [14]]
PLAIN = tg.Triangle(ROWS, cumulative=True, origins=range(2021, 2025), ages=[12, 24, 36, 48])
JUNE = PLAIN.valued_at("2024-06-30")
DATES = ["2021-12-31", "2022-12-31", "2023-12-31", "2024-06-30"]
LONG = pd.DataFrame(
    [
        (2021 + i, DATES[i + j], 12 * j + (6 if i + j == 3 else 12), amount)
        for i, row in enumerate(ROWS)
        for j, amount in enumerate(row)
    ],
    columns=["year", "valued", "age", "paid"],
)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.cumulative, other.cumulative)
    pd.testing.assert_frame_equal(one.status, other.status)
    assert one.grid.describe() == other.grid.describe()


@pytest.mark.parametrize("column", ["valued", "age"])
@pytest.mark.parametrize("as_of", [None, "2024-06-30"])
def test_every_layout_gives_the_same_triangle(column, as_of):
    names = {"origin": "year", "value": "paid", "dev": column, "cumulative": True, "as_of": as_of}
    wide = LONG.pivot(index="year", columns=column, values="paid").to_csv()
    assert_same(tg.Triangle.from_long(LONG, **names), JUNE)
    assert_same(tg.read_triangle(io.StringIO(wide), cumulative=True, as_of=as_of), JUNE)
    both = pd.concat([LONG.assign(line="a"), LONG.assign(line="b")])
    for missing in (None, "zero"):
        book = tg.Portfolio.from_long(both, by="line", missing=missing, **names)
        assert_same(book["b"], JUNE)


def test_a_frame_with_a_column_for_every_age_is_closed_up():
    frame = LONG.pivot(index="year", columns="age", values="paid")
    assert_same(tg.Triangle(frame, cumulative=True), JUNE)


def test_the_triangle_says_what_was_interpolated_and_keeps_what_was_reported():
    assert "valued at 2024-06-30 (earlier diagonals interpolated)" in repr(JUNE)
    assert JUNE.ages.tolist() == [6, 18, 30, 42]
    assert JUNE.latest.tolist() == [98, 99, 76, 14]
    for period in (2023, "2024-03-31", "2022-12-31"):
        assert_same(JUNE.as_of(period), PLAIN.as_of(period))
    assert_same(JUNE.as_of("2024-06-30"), JUNE)
    assert_same((3 * JUNE - JUNE).as_of(2023), 2 * PLAIN.as_of(2023))
    assert_same(JUNE.regrain("Y").as_of(2023), PLAIN.as_of(2023))
    index = {2021: 90, 2022: 93, 2023: 99, 2024: 100}
    assert_same(JUNE.deflate(index), PLAIN.deflate(index).valued_at("2024-06-30"))


def test_an_age_of_the_year_ends_is_refused_with_the_reason():
    with pytest.raises(tg.DataError, match=r"interpolated to its ages\. Use one of 6, 18"):
        JUNE.exclude(links=[(2021, 12)])


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("cumulative", [True, False])
def test_it_survives_a_file(layout, cumulative):
    triangle = JUNE.with_exposure([9, 9, 9, 5], earned=True).exclude(cells=[(2022, 18)])
    file = io.StringIO()
    triangle.to_csv(file, layout=layout, cumulative=cumulative)
    again = tg.read_triangle(io.StringIO(file.getvalue()), cumulative=cumulative)
    assert_same(again, triangle)
    assert_same(again.as_of(2023), triangle.as_of(2023))
    assert_allclose(again.arrays.exposure[:, 0], [9, 9, 9, 10])


def test_a_back_test_uses_only_reported_amounts():
    world = World(np.random.default_rng(1), 78)
    scores = [
        tg.backtest(x, tg.GLM).table for x in (world.year_ends(), world.year_ends().as_of(2020))
    ]
    pd.testing.assert_frame_equal(*scores)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.integers(2, 6), st.integers(2, 6), st.sampled_from([3, 6, 12]), st.integers(1, 11))
def test_no_amount_is_lost_and_the_history_lies_between_its_valuations(count, width, first, months):
    rng, width = np.random.default_rng(count * months), min(width, count)
    rows = [rng.gamma(1, 9, min(width, count - i)) for i in range(count)]
    if first + months <= 12:
        rows[-1] = [np.nan]
    ages = first + 12 * np.arange(width)
    plain = tg.Triangle(
        rows, cumulative=False, origins=range(2001, 2001 + count), ages=ages, dev_grain="Y"
    )
    if plain.grid.valuation < count - 1:
        return
    end = np.datetime64(f"{1999 + count}-01") + first + months
    moved = plain.valued_at(str(end + np.timedelta64(0, "D") - 1))
    assert_allclose(moved.latest.fillna(0), plain.latest.fillna(0))
    assert_allclose(moved.incremental.sum(axis=1), moved.latest.fillna(0))
    assert not (moved.incremental < -1e-9).any(axis=None)
    before = str(end - months + np.timedelta64(0, "D") - 1)
    assert_same(moved.as_of(before), plain.as_of(before))


@pytest.mark.parametrize("months", [75, 78, 81])
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_the_reserve_and_its_present_value_are_near_the_truth(months):
    world = World(None, months)
    reserve = tg.Mack(world.year_ends()).fit().reserve(earned=True)
    value = sum(world.owed(k, k + 1).sum() * 1.05 ** (-(k + 0.5) / 12) for k in range(60))
    assert reserve.total == pytest.approx(world.owed().sum(), rel=0.02)
    assert reserve.discount(0.05).total == pytest.approx(value, rel=0.025)


def test_the_reserve_says_what_its_newest_origin_assumes():
    with pytest.warns(tg.TriangleWarning, match="valued at 6 months.*origin 2024 assumes"):
        reserve = tg.Mack(JUNE).fit().reserve(earned=True)
    assert "covers 6 of 12 months" in " ".join(reserve.notes)


@pytest.mark.parametrize("date", ["2023-06-30", "2024-06-15", "2025-03-31", "soon"])
def test_a_date_outside_the_last_diagonal_is_refused(date):
    with pytest.raises(tg.DataError, match="2024-01-31 to 2024-12-31"):
        PLAIN.valued_at(date)


@settings(deadline=None, derandomize=True, max_examples=25)
@given(
    st.integers(0, 11), st.sampled_from(["YY", "YQ", "HH", "QQ", "HM"]), st.sampled_from([3, 12])
)
def test_payments_at_any_month_end_are_the_monthly_triangle_added_up(month, grains, year_end):
    rng = np.random.default_rng(month)
    began = np.datetime64("2021-02-01") + rng.integers(0, 1300, 200)
    paid = pd.DataFrame({"a": began, "b": began + rng.integers(0, 500, 200), "x": 1.0})
    paid.loc[0, ["a", "b"]] = pd.Timestamp(2020, year_end, 1) + pd.DateOffset(months=1)
    as_of = pd.Timestamp(2024, month + 1, 1) + pd.offsets.MonthEnd(0)
    names = {"origin": "a", "date": "b", "value": "x", "as_of": as_of, "year_end": year_end}
    direct = tg.Triangle.from_transactions(paid, grain=grains[0], dev_grain=grains[1], **names)
    monthly = tg.Triangle.from_transactions(paid, grain="M", **names)
    assert_same(direct, monthly.regrain(grains[0], dev_grain=grains[1], year_end=year_end))


@pytest.mark.parametrize("layout", ["year_ends", "triangle", "quarters"])
def test_a_year_end_fit_is_compared_with_the_next_quarter(layout):
    world = World(np.random.default_rng(1), 63, claims=4000)
    later = world.triangle(3) if layout == "quarters" else getattr(world, layout)()
    fit = tg.GLM(world.year_ends().as_of(2019)).fit()
    table = fit.actual_vs_expected(tg.Segment(later))
    emerged = world.to_date(63) - world.to_date(60)
    assert_allclose(table["actual"] + table["unmodelled"], emerged)
    assert table["unmodelled"].tolist() == [emerged[0], 0, 0, 0, 0, emerged[-1]]
    total = fit.actual_vs_expected(later, by="total").iloc[0]
    assert total["expected"] == pytest.approx(emerged[1:-1].sum(), rel=0.05)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_a_quarters_error_is_as_simulated():
    rng, rows = np.random.default_rng(2), []
    for _ in range(100):
        world = World(rng, 111)
        emerged = (world.to_date(111) - world.to_date(108))[:-1].sum()
        december = world.triangle(3).as_of(2023).regrain("Y")
        for model in (tg.GLM, tg.Mack):
            fit = model(december).fit()
            expected = emerging_within(fit.reserve(), 3, builds_on_latest=fit.builds_on_latest)
            rows.append((emerged - expected.total, expected.se))
    miss, se = np.reshape(rows, (-1, 2, 2)).T
    # The standard deviation of 100 misses is itself known to 7%.
    assert_allclose(miss.std(axis=1), np.sqrt(np.mean(se**2, axis=1)), rtol=0.17)
