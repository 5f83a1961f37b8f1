"""One known triangle as different people and programs write it."""

import io

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg

ROWS = [[100, 160, 190, 200, 205], [110, 170, 205, 220], [120, 185, 215], [130, 205], [140]]
VALUED = [[""] * i + row for i, row in enumerate(ROWS)]
CELLS = [(2019 + i, j + 1, x) for i, row in enumerate(ROWS) for j, x in enumerate(row)]
YEARS, AGES = list(range(2019, 2024)), [1, 2, 3, 4, 5]


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def wide(origins=YEARS, ages=AGES, rows=ROWS, separator=","):
    body = [[origin, *row] for origin, row in zip(origins, rows, strict=True)]
    return lines([["", *ages], *body], separator)


def read(text, *, cumulative=True, **hints):
    data = text.encode() if isinstance(text, str) else text
    return tg.read_triangle(io.BytesIO(data), cumulative=cumulative, **hints)


def check(tri, rows=ROWS):
    expected = [row + [np.nan] * (len(rows[0]) - len(row)) for row in rows]
    np.testing.assert_allclose(tri.cumulative, expected)


@pytest.mark.parametrize(
    ("origins", "last"),
    [
        (["3Q05", "4Q05", "1Q06", "2Q06", "3Q06"], "2006Q3"),
        (["2H99", "1H00", "2H00", "1H01", "2H01"], "2001H2"),
        (["Q32019", "Q42019", "Q12020", "Q22020", "Q32020"], "2020Q3"),
        (["Q3'19", "Q4'19", "Q1'20", "Q2'20", "Q3'20"], "2020Q3"),
        (["III/2019", "IV/2019", "I/2020", "II/2020", "III/2020"], "2020Q3"),
        (["3/2019", "4/2019", "1/2020", "2/2020", "3/2020"], "2020Q3"),
        (["2019-03", "2019-04", "2020-01", "2020-02", "2020-03"], "2020Q3"),
        (["Jan-Mar 19", "Apr-Jun 19", "Jul-Sep 19", "Oct-Dec 19", "Jan-Mar 20"], "2020Q1"),
        (["Oct-99", "Nov-99", "Dec-99", "Jan-00", "Feb-00"], "2000-02"),
        ([f"7/1/{y}-6/30/{y + 1}" for y in YEARS], "2023/24"),
        ([f"01.04.{y} - 31.03.{y + 1}" for y in YEARS], "2023/24"),
    ],
)  # fmt: skip
def test_origins_are_placed_in_time_however_they_are_spelled(origins, last):
    long = [(origins[year - 2019], age, x) for year, age, x in CELLS[::-1]]
    for text in wide(origins[::-1], rows=ROWS[::-1]), lines([("origin", "dev", "paid"), *long]):
        tri = read(text)
        check(tri)
        assert (list(tri.origins), str(tri.calendars[-1])) == (origins, last)


def test_years_that_look_like_the_first_months_stay_years():
    assert read(wide(["2001-02", "2002-03", "2003-04"], AGES[:3], ROWS[2:])).grain == "Y"


@pytest.mark.parametrize(
    "ages",
    [
        ["N", "N+1", "N+2", "N+3", "N+4"],
        ["At end of accident year", "One year later"]
        + [f"{count} years later" for count in ("Two", "Three", "Four")],
        ["End of year", "1 year later", "2 years later", "3 years later", "4 years later"],
    ],
)
def test_a_first_age_with_no_number_in_it_is_read(ages):
    check(read(wide(ages=ages)))
    across = [[row[j] for row in ROWS if len(row) > j] for j in range(5)]
    check(read(wide(ages, YEARS, across)))
    check(read(lines([("origin", "dev", "paid"), *((y, ages[a - 1], x) for y, a, x in CELLS)])))


@pytest.mark.parametrize(
    ("text", "place"),
    [
        (wide(ages=["Initial", 1, 2, 3, 4]), "line 1, column 2"),
        (wide(ages=["Current year", 1, 2, 3, 4]), "line 1, column 2"),
        (wide(ages=[*YEARS[:4], "Current"], rows=VALUED), "line 1, column 6"),
        (wide([*YEARS[:4], "Current"]), "line 6, column 1"),
        (wide(ages=[12, 24, 37, 48, 60]), "line 1, column 4"),
    ],
)
def test_amounts_of_the_triangle_under_an_odd_label_are_refused_not_set_aside(text, place):
    with pytest.raises(tg.DataError, match=place):
        read(text)


def test_a_period_in_another_style_after_a_blank_line_is_kept():
    check(read(wide().replace("\n2023", "\n\nAY2023")))


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("last", ["2023 YTD", "2023Q3", "30/09/2023", "Sep-23"])
def test_a_part_year_after_whole_years_needs_a_date_or_is_dropped(last):
    text = wide(ages=[*YEARS[:4], last], rows=VALUED)
    if last == "2023 YTD":
        with pytest.raises(tg.DataError, match=f"{last}.*as_of='2022-12-31'"):
            read(text)
    else:
        assert read(text).latest.tolist() == [row[-1] for row in ROWS]
        assert read(text).ages.tolist() == [9, 21, 33, 45, 57]
    check(read(text, as_of="2022-12-31"), [row[:-1] for row in ROWS[:-1]])


def test_a_newest_origin_marked_as_unfinished_needs_a_date():
    text = wide([*YEARS[:4], "2023 YTD"])
    with pytest.raises(tg.DataError, match=r"2023 YTD is not over.*valued_at=.*as_of='2022'"):
        read(text)
    assert read(text, valued_at="2023-06-30").ages[0] == 6
    assert read(f"Paid at 30 June 2023\n{text}").ages[0] == 6
    check(read(text, as_of="2022"), [row[:-1] for row in ROWS[:-1]])


def test_blank_corners_of_a_table_by_valuation_are_no_ages():
    tri = read(wide(ages=[f"{year + 1}-03-31" for year in YEARS], rows=VALUED))
    check(tri)
    assert list(tri.ages) == [15, 27, 39, 51, 63]
    short = [row[:3] for row in ROWS]
    check(read(wide(ages=YEARS, rows=[[""] * i + row for i, row in enumerate(short)])), short)


def test_valuation_dates_over_numbered_origins_are_not_taken_for_origins():
    with pytest.raises(tg.DataError, match="not on one calendar"):
        read(wide(AGES, YEARS, VALUED))


@pytest.mark.parametrize("row", [["", *["£000"] * 5], [f"({k})" for k in range(1, 7)]])
def test_units_and_column_numbers_under_the_header_are_set_aside(row):
    check(read(wide().replace("\n", "\n" + lines([row]), 1)))


@pytest.mark.parametrize(
    "text",
    [
        lines([("Var1", "Var2", "Freq"), *CELLS]),
        lines([("V1", "V2", "V3"), *CELLS]),
        '"origin" "dev" "value"\n' + lines([(f'"{k}"', *x) for k, x in enumerate(CELLS, 1)], " "),
        f"{'ay':12}{'dev':12}paid\n{'-' * 11} {'-' * 11} {'-' * 11}\n"
        + "".join(f"{y:11} {a:11} {x:11}\n" for y, a, x in CELLS),
        "".join(f'"{line}"\n' for line in wide().splitlines()),
        wide(rows=[row + ["(null)"] * (5 - len(row)) for row in ROWS]),
    ],
    ids=["R table", "R matrix", "R row names", "sqlcmd", "lines in quotes", "null"],
)  # fmt: skip
def test_the_exports_of_other_programs_are_read(text):
    check(read(text))


@pytest.mark.parametrize("page", ["cp1252", "cp850", "mac_roman"])
def test_a_code_page_other_than_windows_1252_is_never_guessed(page):
    months = ["déc.-19", "janv.-20", "févr.-20", "mars-20", "avr.-20"]
    rows = [[f"£{x}\xa0000,50" for x in row] for row in ROWS]
    data = wide(months, rows=rows, separator=";").encode(page)
    if page != "cp1252":
        with pytest.raises(tg.DataError, match=r"line 3, column 2.*not a finite number"):
            read(data)
    tri = read(data, encoding=None if page == "cp1252" else page)
    check(tri, [[1000 * x + 0.5 for x in row] for row in ROWS])
    assert list(tri.origins) == months


@pytest.mark.parametrize(
    ("mark", "separator"), [(".", ","), (".", ";"), (".", "\t"), (",", ";"), (",", "\t")]
)
def test_one_mark_before_three_digits_is_never_guessed(mark, separator):
    text = wide(rows=[[f"{x}{mark}125" for x in row] for row in ROWS], separator=separator)
    other = ".,".replace(mark, "")
    thousands = [[1000 * x + 125 for x in row] for row in ROWS]
    with pytest.raises(tg.DataError, match=r"line 2, column 2.*decimal="):
        read(text)
    check(read(text, decimal=mark), [[x + 0.125 for x in row] for row in ROWS])
    check(read(text, decimal=other), thousands)
    for settling in ("Total", f"1{mark}600{mark}625"), ("LDF", f"1{other}565"):
        check(read(text + lines([settling], separator).replace("1,565", '"1,565"')), thousands)


@pytest.mark.parametrize("cumulative", [True, False])
@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("absent", ["origin", "age"])
def test_an_absent_origin_or_age_is_filled_with_a_warning_that_names_the_choice(
    cumulative, layout, absent
):
    frame = pd.DataFrame(CELLS, columns=["origin", "age", "paid"])
    frame = frame[frame[absent] != (2021 if absent == "origin" else 3)]
    if layout == "wide":
        frame = frame.pivot(index="origin", columns="age", values="paid")
    text = frame.to_csv(index=layout == "wide")

    def cell(**hints):
        tri = read(text, cumulative=cumulative, **hints)
        assert tri.shape == (5, 5)
        return (tri.cumulative if cumulative else tri.incremental).loc[2021, 3]

    carried = cumulative and absent == "age"
    with pytest.warns(tg.TriangleWarning, match=f"skip {absent}.*missing='zero'"):
        np.testing.assert_equal(cell(), np.nan if carried else 0)
    assert cell(missing="zero") == (185 if carried else 0)
    assert np.isnan(cell(missing="unknown"))


def test_plain_text_is_split_as_the_csv_module_splits_it():
    text = lines([("ay", "dev", "paid"), *((y, a, x + 0.5) for y, a, x in CELLS)])
    plain, quoted = read(text), read(text.replace("100.5", '" 100.5"'))
    pd.testing.assert_frame_equal(plain.cumulative, quoted.cumulative)
    with pytest.raises(tg.DataError, match=r"line 16, column 3.*'1-40.5'"):
        read(text.replace("140.5", "1-40.5"))


def test_a_mistyped_date_among_few_payments_is_named():
    rows = [
        ("2021-02-01", "2021-04-03"),
        ("2021-06-05", "20233-12-31"),
        ("2022-06-05", "2023-12-31"),
    ]
    text = lines([("loss_date", "payment_date", "amount"), *((*row, 10) for row in rows)])
    with pytest.raises(tg.DataError, match=r"line 3, column 2.*'20233-12-31' is not a date"):
        read(text, cumulative=False, grain="Y")


def test_parquet_with_periods_as_column_labels_is_read():
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(CELLS).pivot(index=1, columns=0, values=2).rename_axis("dev")
    frame.columns = pd.period_range("2019Q1", periods=5, freq="Q")
    check(read(frame.to_parquet()))


@pytest.mark.parametrize("missing", ["NULL", "n/a", "NaN", "(blank)", "Unknown", "?", "\\N"])
@pytest.mark.parametrize("place", [0, len(CELLS) - 1])
@pytest.mark.parametrize("first_year", [1, 2019])
def test_a_missing_origin_is_no_origin_of_its_own(missing, place, first_year):
    rows = [[year - 2019 + first_year, age, paid] for year, age, paid in CELLS]
    rows[place][0] = missing
    with pytest.raises(tg.DataError, match=f"line {place + 2}.* not a period like the others"):
        read(lines([["origin", "age", "paid"], *rows]))


@pytest.mark.parametrize("error", ["#DIV/0!", "#DEEL/0!", "Err:502"])
@pytest.mark.parametrize("spoilt", ["2021,{},5", "{},1,5"])
def test_a_spreadsheets_error_is_no_label(error, spoilt):
    rows = ["2021,2,8", "2021,3,9", "2022,1,6", "2022,2,9", "2023,1,7"]
    text = "\n".join(["origin,age,paid", spoilt.format(error), *rows])
    with pytest.raises(tg.DataError, match=error):
        read(text)
