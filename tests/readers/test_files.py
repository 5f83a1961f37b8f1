"""The sample files, text in any locale, workbooks, Parquet and limits."""

import datetime
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.readers.workbooks import workbook
from tests.reference import DATA, sample_path, simulated_increments
from triangle_glm.readers.segments import read_book

INPUTS = DATA / "inputs"
CASES = json.loads((INPUTS / "expected.json").read_text())
ROWS = [["AY", 12, 24, 36], [2022, 410, 620, 700], [2023, 433, 655], [2024, 470]]
LATEST = [700, 655, 470]


def read(data, cumulative=True, **hints):
    data = data.encode() if isinstance(data, str) else data
    return tg.read_triangle(io.BytesIO(data), cumulative=cumulative, **hints)


def edited(data, old, new):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return buffer.getvalue()


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_sample_files_give_their_known_reserves(case):
    path, hints = INPUTS / case["file"], {"cumulative": case["cumulative"], **case.get("given", {})}
    if "error_names" in case:
        with pytest.raises(tg.DataError, match=case["error_names"]):
            tg.read_triangle(path, **hints)
        return
    tri = tg.read_triangle(path, **hints)
    assert tri.latest.sum() == pytest.approx(case["latest"], abs=1e-6)
    if "reserve" in case:
        assert tg.Mack(tri).fit().reserve().total == pytest.approx(case["reserve"], abs=1e-6)
    if "premium" in case:
        offered = tg.read_triangle(path, exposure=tri.source.exposures[0], **hints)
        assert offered.exposure.tolist() == case["premium"]


def test_the_source_says_in_one_line_how_the_file_was_read():
    tri = tg.read_triangle(INPUTS / "12_titles_premium_totals.csv", cumulative=True)
    assert str(tri.source) == (
        "Read 12_titles_premium_totals.csv as wide by age; 5 annual origins by 5 annual ages, "
        "valued at 2024; decimal point assumed (else give decimal=','); "
        "set aside: 2 title line(s), column 'Earned Premium', row 'Total'; "
        "not used, but available with exposure='Earned Premium'."
    )
    assert pickle.loads(pickle.dumps(tri)).source == tri.source
    assert tg.datasets.load("uk_motor").source is None


def test_payments_need_only_their_grain():
    path = INPUTS / "07_sparse_transactions.csv"
    assert tg.read_triangle(path, cumulative=False, grain="Y").latest.sum() == pytest.approx(
        31381.89
    )
    with pytest.raises(tg.DataError, match=r"payments.*grain='Y'"):
        tg.read_triangle(path, cumulative=False)
    with pytest.raises(tg.DataError, match="cumulative=False"):
        tg.read_triangle(path, cumulative=True, grain="Y")


@pytest.mark.parametrize(
    ("name", "value", "grains"),
    [
        ("quarterly", "paid", "YQ"),
        ("friedland_auto_freq_sev", "Reported Claims", "HH"),
        ("prism_oqdq", "Paid", "QQ"),
        ("prism_osdm", "reportedCount", "HM"),
        ("raa", None, "YY"),
    ],
)
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_public_long_files_need_at_most_their_value(name, value, grains):
    tri = tg.read_triangle(sample_path(name), cumulative=True, value=value)
    assert tri.grain + tri.dev_grain == grains
    total = pd.read_csv(sample_path(name))[value or "values"].sum()
    assert tri.cumulative.sum().sum() == pytest.approx(total)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1’234.5", 1234.5),
        ("12,34,567", 1234567),
        ("1.234.567", 1234567),
        ("0,123", 0.123),
        ("(1,234.50)", -1234.5),
        ("$ (12)", -12),
        ("-£12", -12),
        ("12,5-", -12.5),
        ("−12", -12),
        ("12,- €", 12),
        ("kr. 12", 12),
        ("12 EUR", 12),
        ("１２", 12),
        ("1.5E+03", 1500),
    ],
)
def test_numbers_are_read_in_any_locale(text, value):
    assert read(f"AY;1;2\n2023;5;{text}\n2024;6;").latest[2023] == value


@pytest.mark.parametrize("text", ["1,23,4", "12k", "1 2", "--5", "(5", "5%", "1e999", "12.03.2024"])
def test_malformed_numbers_are_refused(text):
    with pytest.raises(tg.DataError, match="line 2, column 3"):
        read(f"AY;1;2\n2023;5;{text}\n2024;6;")


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_could_part_thousands_or_decimals_needs_the_keyword(mark):
    text = "AY;1;2\n2023;1_234;2_345\n2024;1_456;".replace("_", mark)
    with pytest.raises(tg.DataError, match=r"line 2, column 2.*decimal="):
        read(text)
    assert read(text, decimal=mark).latest[2024] == 1.456
    assert read(text, decimal=".,".replace(mark, "")).latest[2024] == 1456


@pytest.mark.parametrize("cells", ["1.5;2,5", "$1;€2"])
def test_mixed_decimal_marks_or_currencies_are_refused(cells):
    with pytest.raises(tg.DataError, match=r"column 3.*column 2"):
        read(f"AY;1;2\n2023;{cells}\n2024;6;")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_usual_encoding_and_line_end_is_read(encoding, end):
    text = end.join(["Année\t1\t2", "2023\t1\xa0200 €\t1\xa0500 €", "2024\t900 €"])
    assert read(text.encode(encoding)).latest.tolist() == [1500, 900]


def test_the_one_sheet_with_a_triangle_is_found():
    tri = read(
        workbook(Cover=[["Motor book"], ["Version", 3]], Paid=[[], ["Title"], *ROWS], Empty=[])
    )
    assert tri.latest.tolist() == LATEST
    assert "'Paid'" in str(tri.source)


def test_several_sheets_are_listed_and_one_can_be_chosen():
    data = workbook(Incurred=[ROWS[0], [2022, 1, 2, 3], [2023, 1, 2]], Paid=ROWS)
    with pytest.raises(tg.DataError, match=r"'Incurred', 'Paid'.*sheet="):
        read(data)
    for sheet in ("paid", 1):
        assert read(data, sheet=sheet, cell_range="A1:D4").latest.tolist() == LATEST
    with pytest.raises(tg.DataError, match="no sheet 'Net'"):
        read(data, sheet="Net")


def test_excel_dates_label_either_axis():
    ends = [datetime.datetime(year, 6, 30) for year in (2023, 2024)]
    starts = [datetime.date(year, 7, 1) for year in (2022, 2023)]
    tri = read(workbook(S=[[None, *ends], [starts[0], 5, 8], [starts[1], None, 6]]))
    assert tri.ages.tolist() == [12, 24]
    assert tri.latest.to_dict() == {pd.Timestamp(starts[0]): 8, pd.Timestamp(starts[1]): 6}


def test_a_formula_is_read_only_if_its_value_was_saved():
    data = workbook(S=[*ROWS[:2], [2023, 433, "=B3+222"], ROWS[3]])
    formula = b"<f>B3+222</f>"
    for unsaved in (data, edited(data, formula, formula + b"<v>0</v>")):
        with pytest.raises(tg.DataError, match=r"cell C3.*without its value"):
            read(unsaved)
    assert read(edited(data, formula, formula + b"<v>655</v>")).latest.tolist() == LATEST


@pytest.mark.parametrize("cell", ["#DIV/0!", True, datetime.date(2024, 1, 5)])
def test_a_workbook_cell_that_is_no_amount_is_named(cell):
    with pytest.raises(tg.DataError, match=r"sheet 'S'.*cell B3"):
        read(workbook(S=[*ROWS[:2], [2023, cell, 655], ROWS[3]]))


def test_parquet_is_read_wide_or_long(tmp_path):
    wide = pd.DataFrame([dict(zip(map(str, ROWS[0]), row, strict=False)) for row in ROWS[1:]])
    wide = wide.set_index("AY")
    long = wide.reset_index().melt("AY", var_name="age", value_name="paid").dropna()
    for frame in (wide, long):
        frame.to_parquet(tmp_path / "paid.parquet")
        assert (
            tg.read_triangle(tmp_path / "paid.parquet", cumulative=True).latest.tolist() == LATEST
        )


def test_thirty_years_of_months_are_read():
    values = simulated_increments(360).round(2)
    frame = pd.DataFrame(values, pd.period_range("1995-01", periods=360, freq="M"), range(1, 361))
    tri = read(frame.to_csv(), cumulative=False)
    assert tri.grain == "M"
    np.testing.assert_array_equal(tri.incremental, values)


def test_input_past_the_limits_is_refused(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(tg.DataError, match="limit of 250 MB"):
        tg.read_triangle(tmp_path / "huge.csv", cumulative=True)
    with pytest.raises(tg.DataError, match="limit is 1200"):
        read("origin,1,2\n" + "".join(f"{k},5,6\n" for k in range(1, 1300)))
    monkeypatch.setattr("triangle_glm.readers.workbook.MAX_BYTES", 1000)
    with pytest.raises(tg.DataError, match="unpacks to"):
        read(workbook(S=ROWS))


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"\xd0\xcf\x11\xe0abc", "password"), (b"PK\x03\x04abc", "xlsx"), (b"PAR1abcPAR1", "Parquet")],
)
def test_a_file_that_cannot_be_read_says_what_it_is(data, message):
    with pytest.raises(tg.DataError, match=message):
        read(data)


def test_a_missing_file_is_a_data_error(tmp_path):
    with pytest.raises(tg.DataError, match="No such file"):
        tg.read_triangle(tmp_path / "none.csv", cumulative=True)


RECORDS = (
    "Claims\nID;Loss;Paid on;Sum\n007;13.02.2023;01.03.2023;1.200,5\n7;01.02.2024;;\nTotal;;;1\n"
)


def test_claim_records_are_read_in_any_locale_and_a_fault_names_its_line():
    names = {"claim": "id", "accident": "loss", "report": "loss", "date": "paid_on", "paid": "sum"}
    claims = tg.Claims.from_records(io.StringIO(RECORDS), grain="Y", as_of=2024, **names).by_claim()
    assert claims["paid"].to_dict() == {"007": 1200.5, "7": 0}
    assert claims["accident"].tolist() == [pd.Timestamp("2023-02-13"), pd.Timestamp("2024-02-01")]
    with pytest.raises(tg.DataError, match=r"line 4, column 3.*without a date"):
        tg.Claims.from_records(
            io.StringIO(RECORDS.replace("2024;;", "2024;;5")), grain="Y", **names
        )


def test_a_file_is_split_by_keys_and_a_bad_group_stops_no_other():
    text = "line,AY,lag,paid\nb,2023,1,5\nb,2023,2,8\nb,2024,1,6\na,2023,1,oops\n"
    book, _, source = read_book(io.StringIO(text), "line", cumulative=True)
    assert "line 5, column 4" in str(book["a",])
    assert book["b",].latest.tolist() == [8, 6]
    assert "2 triangles by line" in str(source)
