"""CSV that reads back identically, and conversion to and from chainladder-python."""

import csv
import datetime
import re

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.readers.test_segments import list_contents
from tests.readers.workbooks import workbook
from tests.reference import sample, simulated_increments

nan = np.nan
ROWS = [[1.125, 0, 0.1 + 0.2], [0, -2e-9], [1e20]]


def small(rows=ROWS, **options):
    return tg.Triangle(rows, cumulative=False, **options)


TRIANGLES = {
    "years": small(origins=[2022, 2023, 2024], ages=[12, 24, 36]),
    "years as text": small(origins=["2022", "2023", "2024"]),
    "periods": small(origins=pd.period_range("2023Q4", periods=3, freq="Q")),
    "dates": small(origins=pd.date_range("2022-07-01", periods=3, freq="12MS")),
    "formulas": small(origins=["=1+1", '@a, "b"', "'é"], ages=["+a", "-b", " c"]),
    "unstated grain": small(grain="M"),
    "holes": small([[1, nan, 3], [nan, nan], [4]]),
    "one cell": small([[5]]),
    "zeros as data": small([[1, 2], [3, 0]]),
    "exposure": tg.datasets.load("taylor_ashe"),
    "exposure by cell": small(exposure=np.arange(9.0).reshape(3, 3)),
    "exclusions": small().exclude(cells=[(1, 2)]),
    "annual by quarterly": small(simulated_increments(3, steps=4)),
}


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("name", TRIANGLES)
def test_csv_reads_back_identically(name, layout, tmp_path):
    tri = TRIANGLES[name]
    tri.to_csv(tmp_path / "out.csv", cumulative=False, layout=layout)
    again = tg.read_triangle(tmp_path / "out.csv", cumulative=False)
    pd.testing.assert_frame_equal(again.incremental, tri.incremental, check_exact=True)
    pd.testing.assert_frame_equal(again.status, tri.status)
    pd.testing.assert_index_equal(again.calendars, tri.calendars)
    assert (again.grain, again.dev_grain) == (tri.grain, tri.dev_grain)
    assert again.exposure is tri.exposure or again.exposure.equals(tri.exposure)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def saved_rows(tri, path, layout="wide"):
    tri.to_csv(path, cumulative=False, layout=layout)
    return list(csv.reader(path.read_text("utf-8-sig").splitlines()))


def as_a_spreadsheet_holds(text):
    if re.fullmatch(r"\d{4}-\d\d-\d\d.*", text):
        return datetime.datetime.fromisoformat(text)
    try:
        return float(text)
    except ValueError:
        return text or None


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("name", TRIANGLES)
def test_csv_saved_again_as_a_workbook_reads_back(name, layout, tmp_path):
    tri = TRIANGLES[name]
    rows = saved_rows(tri, tmp_path / "out.csv", layout)
    cells = [[as_a_spreadsheet_holds(text) for text in row] for row in rows]
    (tmp_path / "out.xlsx").write_bytes(workbook(Sheet=cells))
    again = tg.read_triangle(tmp_path / "out.xlsx", cumulative=False)
    # A workbook keeps 15 digits.
    pd.testing.assert_frame_equal(again.incremental, tri.incremental, rtol=1e-14, atol=0)
    pd.testing.assert_frame_equal(again.status, tri.status)
    assert again.exposure is tri.exposure or again.exposure.equals(tri.exposure)


@pytest.mark.parametrize(
    ("amounts", "decimal"),
    [("1.250,50;2.000,00\n2;3.000,00;", None), ("1250,5;2.000\n2;3.000;", ",")],
)
def test_csv_saved_again_in_another_locale_reads_back(amounts, decimal, tmp_path):
    path = tmp_path / "out.csv"
    note = saved_rows(small([[1, 2], [3]], grain="M"), path)[0][0]
    path.write_text(f"{note};1;2\n1;{amounts}\n")
    again = tg.read_triangle(path, cumulative=False, decimal=decimal)
    np.testing.assert_array_equal(again.incremental, [[1250.5, 2000], [3000, nan]])


@pytest.mark.parametrize(
    ("old", "new"), [("\n", ",\n"), ("\n", "\n,,\n"), ("\n", "\n  \n"), ("\n1,", "\n1.0,")]
)
def test_padding_in_a_noted_file_changes_nothing(old, new, tmp_path):
    path, tri = tmp_path / "out.csv", TRIANGLES["exposure"]
    tri.to_csv(path)
    path.write_text(path.read_text().replace(old, new))
    again = tg.read_triangle(path, cumulative=True)
    pd.testing.assert_frame_equal(again.cumulative, tri.cumulative)
    pd.testing.assert_series_equal(again.exposure, tri.exposure)


def test_thousands_points_in_a_noted_file_are_not_taken_for_decimals(tmp_path):
    path = tmp_path / "out.csv"
    note = saved_rows(small([[1, 2], [3]], grain="M"), path)[0][0]
    path.write_text(f"{note};1;2\n1;1.250;2.000\n2;3.000;\n")
    with pytest.raises(tg.DataError, match="decimal="):
        tg.read_triangle(path, cumulative=False)
    assert tg.read_triangle(path, cumulative=False, decimal=",").latest.tolist() == [3250, 3000]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            r"2023-07-01[^,]*",
            "01/03/2021",
            "the label '01/03/2021' is not the period that was saved",
        ),
        (r"1\.1250", "ask", "line 2, column 2: 'ask' is not an amount"),
    ],
)
def test_a_changed_cell_of_a_noted_file_is_named(old, new, message, tmp_path):
    path = tmp_path / "out.csv"
    dates = pd.date_range("2022-07-01", periods=3, freq="12MS")
    small(origins=dates).exclude(cells=[(dates[0], 2)]).to_csv(path, cumulative=False)
    path.write_text(re.sub(old, new, path.read_text("utf-8-sig")))
    with pytest.raises(tg.DataError, match=message):
        tg.read_triangle(path, cumulative=False)


def test_an_ordinary_triangle_is_written_as_a_plain_table(tmp_path):
    sample("raa").to_csv(tmp_path / "raa.csv")
    frame = pd.read_csv(tmp_path / "raa.csv", index_col="origin")
    np.testing.assert_array_equal(frame, sample("raa").cumulative)


def test_no_label_is_written_as_a_formula(tmp_path):
    TRIANGLES["formulas"].to_csv(tmp_path / "out.csv")
    header, *rows = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert not any(label[0] in "=+-@" for label in header + [row[0] for row in rows])


def test_amounts_that_the_chosen_form_cannot_hold_are_pointed_out(tmp_path):
    with pytest.warns(tg.TriangleWarning, match="cumulative=False"):
        TRIANGLES["holes"].to_csv(tmp_path / "out.csv")


def test_a_noted_file_is_not_read_as_the_other_kind(tmp_path):
    TRIANGLES["exposure"].to_csv(tmp_path / "out.csv")
    with pytest.raises(tg.DataError, match="cumulative=True"):
        tg.read_triangle(tmp_path / "out.csv", cumulative=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "column"), [("raa", "values"), ("quarterly", "paid")])
def test_chainladder_triangles_convert_both_ways(name, column):
    theirs = pytest.importorskip("chainladder").load_sample(name)[column]
    ours = tg.Triangle.from_chainladder(theirs)
    np.testing.assert_array_equal(ours.cumulative, theirs.values[0, 0])
    assert ours.ages.tolist() == theirs.development.tolist()
    np.testing.assert_array_equal(ours.to_chainladder().values, theirs.values)


@pytest.mark.parametrize("origins", [[2022, 2023, 2024], ["2021/22", "2022/23", "2023/24"]])
def test_zeros_survive_chainladder_with_a_warning(origins):
    pytest.importorskip("chainladder")
    tri = tg.Triangle([[0, 5, 6], [2, 4], [0]], cumulative=True, origins=origins)
    theirs = tri.to_chainladder()
    theirs.values[theirs.values == 0] = nan
    with pytest.warns(tg.TriangleWarning, match="zero from unknown"):
        again = tg.Triangle.from_chainladder(theirs)
    np.testing.assert_array_equal(again.cumulative, tri.cumulative)
    assert again.origins.tolist() == origins


@pytest.mark.parametrize(
    "origins",
    [
        ["c\rd", "e\r\nf", "g\0h"],
        [("motor", 1), ("motor", 2), ("motor", 3)],
        pd.date_range("2022-01-01", periods=3, freq="YS", tz="Europe/London"),
    ],
    ids=["control characters", "tuples", "a time zone"],
)
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_labels_that_csv_cannot_hold_as_they_stand_read_back(origins, layout, tmp_path):
    small(origins=origins).to_csv(tmp_path / "out.csv", cumulative=False, layout=layout)
    assert tg.read_triangle(tmp_path / "out.csv", cumulative=False).grid.origins == tuple(origins)


@pytest.mark.parametrize("form", ["01/07/{}", "7/1/{}", "01.07.{}", "1-Jul-{}"])
def test_dates_that_a_spreadsheet_rewrote_are_placed_by_the_note(form, tmp_path):
    path, tri = tmp_path / "out.csv", TRIANGLES["dates"].with_exposure(5)
    tri.to_csv(path)
    path.write_text(re.sub(r"(\d{4})-07-01", lambda m: form.format(m[1]), path.read_text()))
    assert tg.read_triangle(path, cumulative=True).grid.origins == tri.grid.origins


def test_an_assumed_decimal_comma_in_a_noted_file_is_stated(tmp_path):
    path = tmp_path / "out.csv"
    note = saved_rows(small(grain="M"), path)[0][0]
    path.write_text(f"{note};1;2;3\n1;1.250;2.000;500\n2;3.000;400;\n3;700;;\n")
    tri = tg.read_triangle(path, cumulative=False)
    assert tri.latest.tolist() == [3750, 3400, 700]
    assert "decimal comma assumed" in str(tri.source)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_a_short_last_diagonal_and_earned_exposure_read_back(tmp_path):
    rows, years = [[40, 80, 90], [44, 70], [12]], [2022, 2023, 2024]
    tri = tg.Triangle(rows, cumulative=True, origins=years, ages=[12, 24, 36])
    tri = tri.valued_at("2024-06-30").with_exposure([100, 110, 60], earned=True)
    tri.to_csv(tmp_path / "out.csv")
    again = tg.read_triangle(tmp_path / "out.csv", cumulative=True)
    pd.testing.assert_frame_equal(again.cumulative, tri.cumulative)
    np.testing.assert_allclose(again.arrays.exposure.ravel(), [100, 110, 120])
    assert again.as_of(2023).latest.tolist() == [80, 44]


def test_a_saved_triangle_is_listed_as_one_part(tmp_path):
    triangle = small().exclude(origins=small().origins[0])
    triangle.to_csv(tmp_path / "saved.csv")
    [part] = list_contents(tmp_path / "saved.csv").parts
    assert part.triangle.status.equals(triangle.status)
