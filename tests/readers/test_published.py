"""Tables as insurers publish them: what is read, what stops the reader, and what it then offers."""

import ast
import io
import json
import re

import numpy as np
import pytest

import triangle_glm as tg
from tests.readers import generated
from tests.readers.test_layouts import PAID, ROWS, YEARS, long, read, transposed, wide
from tests.reference import DATA

FILES = DATA / "published_files"
CASES = json.loads((FILES / "expected.json").read_text())
RATIOS = ["0.41,0.62,0.7,0.73", "0.433,0.655,0.741,", "0.47,0.69,,", "0.505,,,"]
FACTORS = ["1.51,1.13,1.04,1.01", "1.52,1.14,1.05,", "1.47,1.12,,", "1.49,,,"]
SQUARE = ["410,620,700,730", "433,655,741,773", "470,690,780,813", "505,756,854,891"]


def with_premium(rows, title=""):
    return title + wide("AY,Premium,12,24,36,48", rows=[f"1000,{row}" for row in rows])


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_file_gives_its_known_reserve_or_an_error_that_offers_the_way(case):
    path, cumulative = FILES / case["file"], case["cumulative"]
    if "error_names" in case:
        with pytest.raises(tg.DataError, match=case["error_names"]) as error:
            tg.read_triangle(path, cumulative=cumulative)
        assert all(str(value) in str(error.value) for value in case.get("given", {}).values())
    if "reserve" in case:
        tri = tg.read_triangle(path, cumulative=cumulative, **case.get("given", {}))
        assert tri.latest.sum() == pytest.approx(case["latest"], abs=1e-6)
        assert tg.Mack(tri).fit().reserve().total == pytest.approx(case["reserve"], abs=1e-6)


# The later seeds hold small counts that once passed for labels.
@pytest.mark.parametrize("seed", [*range(50), 296, 336, 371, 448, 542, 616, 669, 720])
def test_a_generated_sheet_gives_its_triangle_or_ranges_that_each_give_one(seed):
    made = generated.sheet(seed)

    def which(**hints):
        tri = tg.read_triangle(io.BytesIO(made.data), cumulative=made.cumulative, **hints)
        values = tri.cumulative if made.cumulative else tri.incremental
        return [np.array_equal(values, x, equal_nan=True) for x in made.triangles].index(True)

    if len(made.triangles) == 1:
        assert which() == 0
        return
    with pytest.raises(tg.DataError, match="blocks") as error:
        which()
    ranges = set(re.findall(r"[A-Z]+\d+:[A-Z]+\d+", str(error.value)))
    assert sorted(which(cell_range=span) for span in ranges) == list(range(len(made.triangles)))


@pytest.mark.parametrize("turn", [str, transposed])
@pytest.mark.parametrize(
    "text",
    [
        with_premium(RATIOS),
        with_premium([re.sub(r"\d+", lambda m: f"{int(m[0]) / 10}%", row) for row in ROWS]),
        with_premium(
            [re.sub(r"\d+", lambda m: f"{int(m[0]) / 10}", row) for row in ROWS], "Paid (%),,,,,\n"
        ),
    ],
    ids=["fractions", "signs", "per cent in the title"],
)
def test_ratios_are_refused_until_they_are_multiplied_by_the_premium(text, turn):
    if turn is transposed and text.startswith("Paid"):
        text = "Paid (%)\n" + turn(text.partition("\n")[2])
    else:
        text = turn(text)
    with pytest.raises(tg.DataError, match=r"ratios.*ratio_to='Premium'"):
        read(text)
    np.testing.assert_allclose(read(text, ratio_to="Premium").cumulative, PAID)


def test_ratios_in_a_long_table_are_treated_alike():
    text = long("AY,lag,loss ratio,premium", lambda i, j, x: f"{2021 + i},{j},{x / 1000},1000")
    with pytest.raises(tg.DataError, match="ratio_to='premium'"):
        read(text)
    np.testing.assert_allclose(read(text, ratio_to="premium").cumulative, PAID)


def test_small_cells_with_nothing_to_explain_them_draw_a_warning():
    with pytest.warns(tg.TriangleWarning, match="may be ratios"):
        read(wide(rows=RATIOS))
    np.testing.assert_allclose(read(wide(rows=RATIOS), ratio_to=1).cumulative, PAID / 1000)


@pytest.mark.parametrize(
    "header", ["AY,12,24,36,48", "AY,12-24,24-36,36-48,48-60", "AY,1 to 2,2 to 3,3 to 4,4 to 5"]
)
@pytest.mark.parametrize("turn", [str, transposed])
def test_factors_are_never_taken_for_amounts(header, turn):
    with pytest.raises(tg.DataError, match="development factors"):
        read(turn(wide(header, rows=FACTORS)))


@pytest.mark.parametrize(
    "date", ["31 December 2024", "December 31, 2024", "31.12.2024", "Q4 2024", "year-end 2024"]
)
def test_a_square_that_runs_past_its_title_is_refused_until_it_is_cut(date):
    text = f'"Paid as at {date} (EUR 000)"\n' + wide(rows=SQUARE)
    with pytest.raises(tg.DataError, match="as_of='2024-12-31'"):
        read(text)
    np.testing.assert_array_equal(read(text, as_of="2024-12-31").cumulative, PAID)


def test_a_square_completed_by_factors_is_refused():
    with pytest.raises(tg.DataError, match=r"projections.*as_of='2024'"):
        read(wide(rows=SQUARE))
    assert read(wide(rows=SQUARE), as_of="2027").cumulative.notna().all(axis=None)


@pytest.mark.parametrize(
    "text",
    [
        wide() + "Unallocated,300,420,450,460\n",
        wide(
            "AY,12,24,36,48,,Other", rows=[f"{row},,{390 + 7 * k**2}" for k, row in enumerate(ROWS)]
        ),
    ],
)
def test_amounts_that_are_set_aside_unexplained_draw_a_warning(text):
    with pytest.warns(tg.TriangleWarning, match=r"(Unallocated|Other).*left out"):
        np.testing.assert_array_equal(read(text).cumulative, PAID)


@pytest.mark.parametrize(
    ("title", "cumulative"),
    [("Cumulative paid", True), ("Incremental claims", False), ("Paid (non-cumulative)", False)],
)
def test_a_title_that_contradicts_the_flag_is_refused_unless_the_amounts_deny_it(title, cumulative):
    shapes = {
        True: wide(),
        False: wide(rows=["410,210,80,30", "433,222,86,", "470,220,,", "505,,,"]),
    }
    assert read(f"{title}\n{shapes[cumulative]}", cumulative).source.cumulative is cumulative
    with pytest.raises(tg.DataError, match=f"cumulative={cumulative}"):
        read(f"{title}\n{shapes[cumulative]}", not cumulative)
    with pytest.warns(tg.TriangleWarning, match=f"cumulative={cumulative}"):
        read(f"{title}\n{shapes[not cumulative]}", not cumulative)


@pytest.mark.parametrize("cumulative", [True, False])
def test_a_small_triangle_whose_shape_contradicts_the_flag_draws_a_warning(cumulative):
    to_date = tg.Triangle(
        [[310, 520, 610, 655], [335, 580, 660], [290, 470], [365]], cumulative=True
    )
    wrong = to_date.incremental if cumulative else to_date.cumulative
    with pytest.warns(tg.TriangleWarning) as heard:
        tg.Mack(tg.Triangle(wrong, cumulative=cumulative)).fit()
    assert any(f"cumulative={not cumulative}" in str(warning.message) for warning in heard)


@pytest.mark.parametrize(
    ("title", "measure"),
    [
        ("Incurred losses", "incurred"),
        ("Paid + case reserves", "incurred"),
        ("Zahlungen", "paid"),
        ("Number of claims closed", "closed_count"),
        ("Paid and incurred", None),
        ("Incurred but not reported", None),
    ],
)
def test_a_title_says_what_the_amounts_are(title, measure):
    assert read(f"{title}\n{wide()}").arrays.measure == measure


@pytest.mark.parametrize(
    "ages",
    [
        ["Year of loss", "After one year", "After two years", "After three years"],
        ["At year end", "12 months later", "24 months later", "36 months later"],
        ["As first stated", "1 year later", "2 years later", "3 years later"],
        ["Im Anfalljahr", "Ein Jahr später", "Zwei Jahre später", "Drei Jahre später"],
        ["Estimation initiale", "Un an après", "Deux ans après", "Trois ans après"],
    ],
)
@pytest.mark.parametrize("turn", [str, transposed])
def test_the_line_before_one_year_later_is_the_first_age(ages, turn):
    np.testing.assert_array_equal(read(turn(wide(",".join(["", *ages])))).cumulative, PAID)


def test_a_supervisory_return_is_read_with_its_prior_row_and_its_totals():
    lines = [
        "S.19.01.21 Gross Claims Paid (non-cumulative)",
        ",,Development year",
        "Year,,0,1,2,3,4 & +,,,In Current year,Sum of years (cumulative)",
        ",,C0010,C0020,C0030,C0040,C0050,,,C0170,C0180",
        "Prior,R0100,,,,,55,,R0100,55,55",
        "N-3,R0220,410,210,80,30,,,R0220,30,730",
        "N-2,R0230,433,222,86,,,,R0230,86,741",
        "N-1,R0240,470,220,,,,,R0240,220,690",
        "N,R0250,505,,,,,,R0250,505,505",
        ",,,,,,,Total,R0260,896,2721",
    ]
    tri = read("\n".join(lines), cumulative=False, without_prior=True)
    np.testing.assert_array_equal(tri.cumulative, PAID)
    assert tri.origins.tolist() == ["N-3", "N-2", "N-1", "N"]


def test_one_message_asks_for_everything_and_its_example_works():
    rows = ["01/02/2023;03/04/2023;1.200;2.400", "05/06/2024;07/08/2024;1.300;2.600"]
    text = "\n".join(["loss date;payment date;paid;incurred", *rows])
    with pytest.raises(tg.DataError) as error:
        read(text, as_of="2024-12-31")
    example = re.search(r"Together, for example: (.*)\.$", str(error.value))[1]
    hints = {k: ast.literal_eval(v) for k, v in re.findall(r"(\w+)=('[^']*'|\w+)", example)}
    assert hints.keys() == {"value", "cumulative", "grain", "decimal", "dayfirst"}
    assert read(text, as_of="2024-12-31", **hints).latest.tolist() == [1.2, 1.3]


def test_day_numbers_fall_into_periods_and_an_early_stop_is_questioned():
    text = "loss_day,paid_day,amount\n1,365,5\n365,366,7\n366,600,11\n"
    with pytest.raises(tg.DataError, match=r"as_of=730.*as_of=365"):
        read(text, False, year_length=365)
    tri = read(text, False, year_length=365, as_of=730)
    np.testing.assert_array_equal(tri.incremental, [[5, 7], [11, np.nan]])
    assert read(text, False, year_length=365, as_of="365").latest.tolist() == [5]


NUMBERED = (
    "line,loss_day,paid_day,amount\nA,0,10,1\nA,400,729,2\nB,5,360,4\nB,5,364,8\nC,5,365,16\n"
)


@pytest.mark.parametrize(("line", "first"), [("A", [1, 0]), ("B", [12, 0]), ("C", [0, 16])])
def test_every_class_of_numbered_payments_has_the_calendar_of_the_whole_table(line, first):
    hints = {"cumulative": False, "year_length": 365}
    alone = tg.read_triangle(io.StringIO(NUMBERED), where={"line": line}, **hints)
    member = tg.Portfolio.from_file(io.StringIO(NUMBERED), by="line", **hints)[line]
    for triangle in (alone, member):
        assert triangle.incremental.iloc[0].tolist() == first
        assert triangle.shape == (2, 2)


@pytest.mark.parametrize(
    ("row", "fault"),
    [("9,8", "before its origin"), ("-1,8", "not below 0"), ("9,", "'' is not a date")],
)
def test_a_bad_day_number_spoils_its_own_class_only(row, fault):
    text = f"{NUMBERED}C,{row},1\n"
    book = tg.Portfolio.from_file(io.StringIO(text), by="line", cumulative=False, year_length=365)
    assert book["B"].latest.sum() == 12
    with pytest.raises(tg.DataError, match=f"line 7.*{fault}"):
        book["C"]


def test_a_table_of_several_triangles_is_read_one_at_a_time_with_where():
    text = long("line,AY,lag,paid", lambda i, j, x: f"A,{YEARS[i]},{j},1\nB,{YEARS[i]},{j},{x}")
    with pytest.raises(tg.DataError, match=r"by='line'.*where=\{'line': 'A'\}"):
        read(text)
    np.testing.assert_array_equal(read(text, where={"line": "b"}).cumulative, PAID)


@pytest.mark.parametrize("first", ["Estimate to date", "Reserve", "Current year"])
@pytest.mark.parametrize("turn", [str, transposed])
def test_a_line_that_alone_holds_an_origin_is_never_set_aside(first, turn):
    with pytest.raises(tg.DataError, match=first):
        read(turn(wide(f"AY,{first},1,2,3")))


def test_factors_with_three_decimals_are_not_taken_for_thousands():
    text = "AY;12;24;36;48\n2021;1.512;1.129;1.043;1\n2022;1.513;1.131;1.04;\n2023;1.468;1.12;;"
    for variant in (text, text.replace("1.04;", "1.041;").replace("1.12;", "1.121;")):
        with pytest.raises(tg.DataError, match="development factors"):
            read(variant)


def test_whole_numbers_that_look_like_per_cent_of_the_premium_are_questioned():
    rows = ["9000,41,62,70,73", "9100,43,65,74,", "9300,47,69,,", "9900,50,,,"]
    text = wide("AY,GWP,12,24,36,48", rows=rows)
    with pytest.raises(tg.DataError, match="ratio_to='GWP'"):
        read(text)
    assert read(f"Number of claims\n{text}").latest.tolist() == [73, 74, 69, 50]
