"""Triangles from long tables and from payments, singly and by key."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import triangle_glm as tg
from tests.reference import clrd_paid, sample_path
from triangle_glm.triangles.triangle import split_long

CELLS = pd.DataFrame(
    {
        "ay": [2022, 2022, 2022, 2023, 2023, 2024],
        "lag": [1, 2, 3, 1, 2, 1],
        "paid": [4.0, 6, 7, 5, 8, 9],
        "premium": [10, 10, 10, 20, None, 30],
    }
)
NAMES = {"origin": "ay", "dev": "lag", "value": "paid"}


def from_payments(rows, **options):
    frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows, columns=["a", "b", "x"])
    return tg.Triangle.from_transactions(
        frame, origin="a", date="b", value="x", **{"grain": "Y", **options}
    )


def test_an_absent_cell_is_unknown_unless_declared_zero():
    sparse = CELLS.drop(index=1)
    with pytest.warns(tg.TriangleWarning, match=r"origin 2022, age 2.*missing='zero'"):
        assert (
            tg.Triangle.from_long(sparse, cumulative=False, **NAMES).status.loc[2022, 2]
            == "missing"
        )
    for cumulative in (False, True):
        tri = tg.Triangle.from_long(sparse, cumulative=cumulative, missing="zero", **NAMES)
        assert tri.incremental.loc[2022, 2] == 0


def test_an_exposure_column_must_give_each_origin_one_number():
    tri = tg.Triangle.from_long(CELLS, cumulative=True, exposure="premium", **NAMES)
    assert tri.exposure.tolist() == [10, 20, 30]
    with pytest.raises(tg.DataError, match=r"row 4.*origin 2023"):
        tg.Triangle.from_long(CELLS.fillna(21), cumulative=True, exposure="premium", **NAMES)


def test_duplicate_cells_are_refused_with_both_rows():
    with pytest.raises(tg.DataError, match=r"row 6.*twice.*row 1"):
        tg.Triangle.from_long(CELLS.iloc[[*range(6), 1]].reset_index(), cumulative=True, **NAMES)


@given(
    st.integers(0, 999), st.sampled_from(["YY", "YQ", "HQ", "QQ", "QM"]), st.sampled_from([3, 12])
)
def test_payments_add_up_as_a_plain_loop_does(seed, grains, year_end):
    rng = np.random.default_rng(seed)
    began = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1400, 60), "D")
    frame = pd.DataFrame({"a": began, "b": began + pd.to_timedelta(rng.integers(0, 900, 60), "D")})
    frame["x"] = rng.normal(50, 60, 60)
    end = pd.Timestamp(2024, year_end, 31)
    tri = from_payments(frame, grain=grains[0], dev_grain=grains[1], as_of=end, year_end=year_end)
    months, step = ({"Y": 12, "H": 6, "Q": 3, "M": 1}[grain] for grain in grains)
    kept = frame[frame["b"] <= end]
    origin, paid = (12 * kept[c].dt.year + kept[c].dt.month - 1 - year_end for c in "ab")
    expected = np.zeros(tri.shape)
    for a, b, x in zip(origin, paid, kept["x"], strict=True):
        expected[a // months - origin.min() // months, (b - a // months * months) // step] += x
    assert_allclose(tri.incremental.fillna(0), expected)
    assert not (tri.status == "missing").any(axis=None)


@pytest.mark.parametrize(
    ("began", "paid"),
    [
        (2023, 2024),
        ("2023Q2", "Dec-24"),
        ("2023-05-06 10:30:00", "31 Dec 2024"),
        ("06/05/2023", "30/12/2024"),
        (20230506, 45657),
        (pd.Timestamp("2023-12-31 23:00", tz="America/New_York"), pd.Period("2024-12-31")),
    ],
)
def test_payments_may_be_dated_in_any_style(began, paid):
    assert from_payments([(began, paid, 7)]).incremental.loc[2023].tolist() == [0, 7]


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        (("2023-05-06", "2024-09-30", 1), {}, "2024-09-30.*as_of='2023-12-31'"),
        (("2023-05-06", 2023, 1), {"as_of": "2024-09-30"}, "anniversary of the valuation"),
        (("2023-05-06", "2024-02-03", 1), {"as_of": "2024-12-15"}, "2024-12-15.*part of"),
        (("2023-05-06", "2023-05-01", 1), {"as_of": 2024}, "row 0.*before its origin"),
        (("20199-05-06", "2024-12-31", 1), {}, "row 0.*20199"),
        (("1823-05-06", "2024-12-31", 1), {"grain": "M"}, "limit is 1200"),
        (("06/05/2023", "07/08/2024", 1), {}, "dayfirst="),
        (("2023-05-06", None, 1), {}, "row 0, column 'b'"),
        (("2023-05-06", "2024-12-31", None), {}, "amount is missing"),
    ],
)
def test_doubtful_payments_are_refused(row, options, message):
    with pytest.raises(tg.DataError, match=message):
        from_payments([row], **options)


def test_the_cas_triangles_split_as_a_plain_loop_does():
    frame = pd.read_csv(sample_path("clrd")).sample(frac=1, random_state=0)
    book = split_long(
        frame,
        ["GRCODE", "LOB"],
        origin="AccidentYear",
        valuation="DevelopmentYear",
        value="CumPaidLoss",
        cumulative=True,
    )
    assert list(book) == list(clrd_paid())
    assert_array_equal([tri.arrays.cumulative for tri in book.values()], list(clrd_paid().values()))


def test_a_group_that_fell_silent_shares_the_calendar_when_absence_means_zero():
    frame = pd.concat([CELLS.assign(line="a"), CELLS.iloc[[0, 1]].assign(line="b")])
    book = split_long(frame, "line", cumulative=True, missing="zero", **NAMES)
    assert book["b",].latest.tolist() == [6, 0, 0]
    assert book["b",].cumulative.loc[2022].tolist() == [4, 6, 6]


def test_payments_may_be_dated_with_arrow_dates():
    pytest.importorskip("pyarrow")
    days = {"loss": ["2023-02-01", "2024-03-01"], "paid_on": ["2024-01-05", "2024-12-31"]}
    frame = pd.DataFrame(days).astype("M8[s]").astype("date32[pyarrow]").assign(amount=[5.0, 7.0])
    tri = tg.Triangle.from_transactions(
        frame, origin="loss", date="paid_on", value="amount", grain="Y"
    )
    np.testing.assert_array_equal(tri.incremental, [[0, 5], [7, np.nan]])


def test_monthly_periods_that_lie_a_quarter_apart_are_quarters():
    origins = pd.period_range("2024-01", periods=7, freq="M")[::3]
    tri = tg.Triangle([[1, 2, 3], [4, 5], [6]], cumulative=True, origins=origins)
    assert (tri.grain, str(tri.calendars[-1])) == ("Q", "2024Q3")
