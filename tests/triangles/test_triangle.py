"""The triangle itself: cells, labels, exposure and the triangles derived from it."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import triangle_glm as tg
from tests.reference import simulated_increments

nan = np.nan
ROWS = [[10, 5, 0], [20, -2], [30]]
YEARS = [2022, 2023, 2024]


def small(rows=ROWS, cumulative=False, **options):
    return tg.Triangle(rows, cumulative=cumulative, **{"origins": YEARS, **options})


def quarterly(count=8, first="2023Q1"):
    periods = pd.period_range(first, periods=count, freq="Q")
    return tg.Triangle(simulated_increments(count), cumulative=False, origins=periods)


def test_zero_is_data_and_nan_is_unknown():
    tri = small([[10, nan, 0], [0, 0], [30]])
    assert tri.status.to_numpy().tolist() == [
        ["observed", "missing", "observed"],
        ["observed", "observed", "future"],
        ["observed", "future", "future"],
    ]
    assert_array_equal(tri.latest, [nan, 0, 30])


def test_a_total_can_be_known_where_its_increment_is_not():
    tri = small([[nan, 15, 18], [20, 26], [30]], cumulative=True)
    assert_array_equal(tri.incremental.loc[2022], [nan, nan, 3])
    assert tri.latest.tolist() == [18, 26, 30]


@pytest.mark.parametrize(
    ("origins", "ages", "steps", "future"),
    [(1, 1, 1, 0), (6, 3, 1, 3), (3, 12, 4, 12), (1, 4, 4, 0)],
)
def test_trapezoids_and_finer_development_find_their_future(origins, ages, steps, future):
    values = simulated_increments(origins, ages, steps=steps)
    tri = tg.Triangle(values, cumulative=False, ages=[12 // steps * (j + 1) for j in range(ages)])
    assert (tri.status == "future").to_numpy().sum() == future
    assert (tri.grain, tri.dev_grain) == ("Y", "Y" if steps == 1 else "Q")
    assert_allclose(tri.latest, np.nansum(values, axis=1))


@given(st.permutations(range(4)), st.permutations(range(4)))
def test_the_order_of_rows_and_columns_does_not_matter(rows, columns):
    frame = pd.DataFrame(simulated_increments(4), range(2021, 2025), ["3", "15", "27", "39"])
    exposure = np.array([1.0, 2, 3, 4])
    tri = tg.Triangle(frame.iloc[rows, columns], cumulative=False, exposure=exposure[rows])
    pd.testing.assert_frame_equal(tri.incremental, frame, check_names=False)
    assert_array_equal(tri.exposure, exposure)


def test_a_skipped_origin_keeps_its_place():
    with pytest.warns(tg.TriangleWarning, match="skip origin AY2022"):
        tri = small([[1, 2, 3, 4], [1, 2], [1]], origins=["AY2021", "AY2023", "AY2024"])
    assert tri.latest.tolist() == [10, 0, 3, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cumulative": "yes"}, "not guessed"),
        ({"rows": [1, 2, 3]}, "2-D"),
        ({"rows": [[1, "x", 2], [1, 2], [1]]}, "origin 2022, age 2"),
        ({"rows": [[1, np.inf, 2], [1, 2], [1]]}, "not a finite number"),
        ({"rows": [[nan], [nan], [nan]]}, "no known amount"),
        ({"origins": [2022, 2023]}, "2 labels for 3"),
        ({"origins": 2022}, "origins="),
        ({"origins": [2022, 2023, 20249]}, "20249"),
        ({"origins": [2022, 2023, "Total"]}, "Total"),
        ({"origins": [2022, 2023, "2024Q1"]}, "2024Q1"),
        ({"origins": ["2022-01-01", "2022-13-45", "2024-01-01"]}, "2022-13-45"),
        ({"ages": [1, 2, "Premium"]}, "Premium"),
        ({"ages": YEARS}, "calendar periods"),
        ({"grain": "W"}, "grain='W'"),
        ({"grain": "Q"}, "grain='Q'"),
        ({"exposure": [1, 2]}, "each of the 3"),
        ({"exposure": [1, nan, 3]}, "origin 2023"),
        ({"exposure": {2022: 1, 2023: 2}}, "2024"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, message):
    with pytest.raises(tg.DataError, match=message):
        small(**options)


@pytest.mark.parametrize(
    ("lengths", "ages"),
    [
        ([4, 3, 2, 1], [12, 24, 36, 48]),
        ([3, 3, 3, 2, 1], [1, 2, 3]),
        ([10, 6, 2], range(3, 31, 3)),
        ([7, 6, 5, 4, 3], range(1, 8)),
    ],
)
@pytest.mark.parametrize(("cumulative", "repeated"), [(False, 0), (True, 0), (True, 1)])
def test_a_padded_lower_half_is_the_future(lengths, ages, cumulative, repeated):
    rows = [[10 + i + j for j in range(n)] for i, n in enumerate(lengths)]
    padded = [row + [repeated * row[-1]] * (lengths[0] - len(row)) for row in rows]
    labels = {"cumulative": cumulative, "origins": range(2020, 2020 + len(rows)), "ages": ages}
    expected = tg.Triangle(rows, **labels).cumulative
    pd.testing.assert_frame_equal(tg.Triangle(padded, **labels).cumulative, expected)
    table = pd.DataFrame(padded, labels["origins"], list(ages))
    cells = table.stack().rename_axis(["origin", "age"]).rename("paid").reset_index()
    for tri in (
        tg.read_triangle(table, cumulative=cumulative),
        tg.Triangle.from_long(
            cells, origin="origin", dev="age", value="paid", cumulative=cumulative
        ),
    ):
        pd.testing.assert_frame_equal(tri.cumulative, expected)
    assert (tg.Triangle(padded, **labels, zeros="data").status == "observed").all(axis=None)


@pytest.mark.parametrize(
    "rows", [[[9, 4, 1, 0], [8, 5, 1, 0], [9, 3, 0, 0], [7, 4, 0, 0]], [[0, 0, 0]] * 3]
)
def test_a_square_whose_payments_die_away_is_all_data(rows):
    assert (tg.Triangle(rows, cumulative=False).status == "observed").all(axis=None)


def test_nothing_changes_a_triangle():
    values = simulated_increments(3)
    tri = small(values, exposure=[1, 2, 3])
    before = values.copy()
    values[:] = 0
    for view in (tri.incremental, tri.cumulative, tri.latest, tri.exposure):
        view.iloc[0] = -1
    with pytest.raises(AttributeError, match="immutable"):
        tri.latest = 0
    assert_array_equal(tri.incremental, before)
    assert tri.exposure.tolist() == [1, 2, 3]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_equal_and_still_read_only(clone):
    tri = small(exposure=[1, 2, 3]).exclude(origins=2023)
    again = clone(tri)
    assert repr(again) == repr(tri)
    assert not again.arrays.incremental.flags.writeable


@pytest.mark.parametrize(
    "period", [2023, "2023", "2023Q4", "2023-12-31", "31/12/2023", "2024-03-30"]
)
def test_as_of_keeps_what_was_known_by_then(period):
    earlier = quarterly().as_of(period)
    expected = np.where(
        np.add.outer(range(4), range(4)) < 4, quarterly().incremental.iloc[:4, :4], nan
    )
    assert_array_equal(earlier.incremental, expected)


@pytest.mark.parametrize("period", [2021, 2025, "soon", "2023-02-30", None])
def test_as_of_outside_the_triangle_is_refused(period):
    with pytest.raises(tg.DataError, match=r"2022 to 2024|latest valuation, 2024"):
        small().as_of(period)


def test_excluded_cells_still_count_as_paid():
    tri = small().exclude(cells=[(2022, 1)]).exclude(calendars=2024)
    assert np.argwhere(tri.status == "excluded").tolist() == [[0, 0], [0, 2], [1, 1], [2, 0]]
    assert tri.latest.tolist() == [15, 18, 30]
    with pytest.raises(tg.DataError, match="future"):
        tri.exclude(cells=[(2024, 2)])


def test_exposure_is_matched_by_label_and_can_be_removed():
    tri = small().with_exposure(pd.Series({2024: 3, 2022: 1, 2023: 2, 2025: 9}))
    assert tri.exposure.tolist() == [1, 2, 3]
    assert tri.as_of(2023).exposure.tolist() == [1, 2]
    assert tri.with_exposure(None).exposure is None


@given(st.integers(4, 11), st.integers(1, 4), st.sampled_from(["Y", "H", "Q"]))
def test_regrain_loses_no_amount(count, quarter, dev_grain):
    tri = quarterly(count, f"2020Q{quarter}").with_exposure(1)
    annual = tri.regrain("Y", dev_grain=dev_grain)
    assert_allclose(annual.latest, tri.latest.groupby(tri.origins.year).sum())
    assert_allclose(annual.incremental.sum(axis=1), annual.latest)
    assert annual.exposure.sum() == count


def test_regrain_counts_valuations_back_from_the_latest():
    assert quarterly(7).regrain("Y").ages.tolist() == [9, 21]
    assert quarterly(8, "2022Q3").regrain("Y", year_end=6).origins.tolist() == [
        "2022/23",
        "2023/24",
    ]
    with pytest.raises(tg.DataError, match="only be merged"):
        small().regrain("Q")


@pytest.mark.parametrize("index", [[100, 160, 200], {2024: 2, 2023: 1.6, 2022: 1}])
def test_deflate_restates_each_increment_in_the_latest_money(index):
    assert_allclose(
        small().deflate(index).incremental, [[20, 6.25, 0], [25, -2, nan], [30, nan, nan]]
    )


@pytest.mark.parametrize("index", [[1, 2], [1, 0, 2], {2022: 1, 2024: 2}])
def test_a_bad_index_is_refused(index):
    with pytest.raises(tg.DataError, match="index"):
        small().deflate(index)


def test_the_display_marks_unknown_and_excluded_cells_and_escapes_labels():
    tri = small([[1000, nan, 0], [2000, 5], [3000]], origins=["<b>a", "b", "c"]).exclude(
        origins="c"
    )
    assert "3,000*" in repr(tri)
    assert "? unknown" in repr(tri)
    assert "&lt;b&gt;a" in tri._repr_html_()
    assert len(repr(quarterly(120)).splitlines()) < 40


@pytest.mark.filterwarnings("ignore:The step from age 2")
@pytest.mark.parametrize("model", [tg.GLM, tg.LogNormal, tg.CapeCod])
def test_a_negative_exposure_stops_only_the_models_that_use_it(model):
    triangle = small(exposure=[1, -2, 3])
    assert tg.Mack(triangle).fit().reserve().total == tg.Mack(small()).fit().reserve().total
    with pytest.raises(tg.ModelError, match="negative at origin 2023"):
        model(triangle).fit()


@pytest.mark.parametrize("cumulative", [True, False])
def test_underwriting_periods_stay_so_through_every_operation(cumulative):
    rows, halves = [[1, 3, 4, 5], [2, 4, 6], [1, 4], [2]], ["2023H1", "2023H2", "2024H1", "2024H2"]
    tri = tg.Triangle(rows, cumulative=cumulative, origins=halves, underwriting=True)
    text = io.StringIO()
    tri.valued_at("2024-09-30").to_csv(text)
    derived = [
        *(tri.as_of("2024H1"), tri.regrain("Y"), tri.valued_at("2024-09-30").as_of("2024H1")),
        *(tri + 2 * tri, tri.with_exposure(9), tri.exclude(origins="2023H1")),
        *(
            tg.Segment(tri, 2 * tri).regrain("Y").case,
            tg.Segment(tri),
            pickle.loads(pickle.dumps(tri)),
        ),
        tg.read_triangle(io.StringIO(text.getvalue()), cumulative=True),
    ]
    assert all(x.underwriting for x in derived)
    accidents = tg.Triangle(rows, cumulative=cumulative, origins=halves)
    assert not accidents.underwriting
    with pytest.raises(tg.DataError, match="first triangle has 4 half-yearly underwriting"):
        tri + accidents
