"""What headings and titles say of the origins, the exposure and the date; and rows left out."""

import io

import pandas as pd
import pytest

import triangle_glm as tg
from tests.readers.test_layouts import long, read, transposed, wide
from triangle_glm.triangles.arrays import check_whole_exposure

BY_POLICY = [
    *("Underwriting year", "UW year", "UWY", "U/W Year", "uw_yr", "UY", "PolicyYear", "YOA"),
    *("Year of account", "Zeichnungsjahr", "Année de souscription", "Año de suscripción"),
    *("Anno di sottoscrizione", "Tekenjaar", "Ano de subscrição", "Teckningsår", "引受年度"),
]
JUNE = "year,12,24,36,48\n2021,40,80,95,98\n2022,44,90,99,\n2023,50,76,,\n2024,14,,,\n"


@pytest.mark.parametrize("heading", BY_POLICY)
def test_a_heading_says_that_origins_are_underwriting_years(heading):
    table = wide(f"{heading},12,24,36,48")
    cells = long(f"{heading},age,paid", lambda i, j, x: f"{2021 + i},{12 * j + 12},{x}")
    assert all(read(text).underwriting for text in (table, transposed(table), cells))
    assert not read(table, underwriting=False).underwriting
    frame = pd.read_csv(io.StringIO(cells)).assign(line="Motor")
    names = {"origin": heading, "dev": "age", "value": "paid", "cumulative": True}
    assert tg.Triangle.from_long(frame, **names).underwriting
    assert tg.Portfolio.from_long(frame, by="line", **names)["Motor"].underwriting
    assert tg.Portfolio.from_file(frame, by="line", cumulative=True)["Motor"].underwriting


@pytest.mark.parametrize(
    ("text", "underwriting"),
    [
        ("Paid claims by underwriting year\n" + wide("Year,12,24,36,48"), True),
        ("Underwriting year,Development,,,\n" + wide(",12,24,36,48"), True),
        (",Policy year,,,\n" + transposed(wide("Age,12,24,36,48")), True),
        (wide(",12,24,36,48", [f"UY{year}" for year in range(2021, 2025)]), True),
        ("Accident year / Underwriting year,Z0020,Underwriting year\n" + wide(",0,1,2,3"), True),
        ("Accident year / Underwriting year,Z0020,Accident year\n" + wide(",0,1,2,3"), False),
        ("Acme Underwriting Ltd, CY and PY claims\n" + wide("Year,12,24,36,48"), False),
        ("Converted from underwriting years\n" + wide("Accident year,12,24,36,48"), False),
    ],
)
def test_the_nearest_words_that_tell_decide_the_kind_of_origin(text, underwriting):
    assert read(text).underwriting is underwriting


def test_one_heading_or_the_keyword_makes_a_whole_segment_one_of_underwriting_years():
    text = f"Paid\n{wide('Year,12,24,36,48')}\nIncurred\n{wide('UWY,12,24,36,48')}"
    names = {"cumulative": True, "paid": "Paid", "incurred": "Incurred"}
    assert tg.read_segment(io.StringIO(text), **names).paid.underwriting
    assert not tg.read_segment(io.StringIO(text), **names, underwriting=False).underwriting


def premiums(heading, newest, month=9, origin="Year"):
    rows = ["2021,1000,40,80,95", "2022,1000,44,90,", f"2023,{newest},50,,"]
    return "\n".join([f"{origin},{heading},{month},{month + 12},{month + 24}", *rows])


@pytest.mark.parametrize(
    ("heading", "newest"),
    [
        *((name, 900) for name in ("Earned premium", "NEP", "Primes acquises", "Premium YTD")),
        *((name, 1200) for name in ("Written premium", "GWP", "Full-year earned premium")),
    ],
)
def test_a_heading_says_what_the_exposure_of_an_unfinished_year_covers(heading, newest):
    tri = read(premiums(heading, newest), exposure=heading)
    assert tri.arrays.exposure[-1, 0] == pytest.approx(1200)
    cells = tri.cumulative.stack().dropna().rename("paid").reset_index().assign(line="Motor")
    cells[heading] = cells["origin"].map(tri.exposure)
    names = {"origin": "origin", "dev": "age", "value": "paid", "exposure": heading}
    for other in (
        tg.Triangle.from_long(cells, cumulative=True, **names),
        tg.Portfolio.from_file(cells, by="line", cumulative=True, exposure=heading)["Motor"],
    ):
        assert other.arrays.exposure[-1, 0] == pytest.approx(1200)


def test_an_exposure_that_nothing_explains_is_refused_only_in_an_unfinished_year():
    text = premiums("Premium", 900)
    tri, saved = read(text, exposure="Premium"), io.StringIO()
    tri.to_csv(saved)
    for unsaid in (tri, read(saved.getvalue())):
        with pytest.raises(tg.ModelError, match=r"75% of origin 2023.*earned=True"):
            check_whole_exposure(unsaid.arrays)
    check_whole_exposure(read(text, exposure="Premium", exposure_earned=True).arrays)
    check_whole_exposure(read(premiums("Premium", 900, 12), exposure="Premium").arrays)
    check_whole_exposure(tri.as_of("2022-09-30").arrays)
    # A file of the last release did not say, and meant the whole year's.
    check_whole_exposure(read(saved.getvalue().replace(" earned=unsaid", "")).arrays)


def test_earned_premium_is_not_scaled_up_when_the_table_is_cut_at_an_earlier_date():
    tri = read(premiums("Earned premium", 900), exposure="Earned premium", as_of="2022-09-30")
    assert tri.arrays.exposure[:, 0].tolist() == [1000, 1000]


def test_earned_premium_is_no_exposure_for_underwriting_years_that_are_still_earning():
    earned, written = (
        read(premiums(name, 500, 12, "UW year"), exposure=name) for name in ("NEP", "GWP")
    )
    with pytest.raises(tg.ModelError, match="premium written for the whole period"):
        check_whole_exposure(earned.arrays)
    check_whole_exposure(written.arrays)


def test_a_premium_whose_size_denies_its_heading_draws_a_warning():
    with pytest.warns(tg.TriangleWarning, match="200% of the one before"):
        read(premiums("Earned premium", 1000, 6), exposure="Earned premium")


@pytest.mark.parametrize("date", ["at 30 June 2024", "as at Q2 2024", "Stand 30.06.2024"])
def test_a_title_dates_the_last_diagonal(date):
    expected = read(JUNE).valued_at("2024-06-30").cumulative
    text = f"Paid claims {date}\n{JUNE}"
    pd.testing.assert_frame_equal(read(text).cumulative, expected)
    both = io.StringIO(f"{text}\nIncurred\n{JUNE.replace('2024,14', '2024,45')}")
    segment = tg.read_segment(both, cumulative=True, paid="Paid", incurred="Incurred")
    assert segment.incurred.ages[0] == 6
    cells = read(JUNE).cumulative.stack().dropna().rename("paid").reset_index().assign(line="Motor")
    listed = io.StringIO(f"Claims {date}\n{cells.to_csv(index=False)}")
    book = tg.Portfolio.from_file(listed, by="line", cumulative=True)
    pd.testing.assert_frame_equal(book["Motor"].cumulative, expected)


LINES = {"Home": 1, "Motor": 10, "Van": 100}
LONG = "line,origin,age,paid\n" + "".join(
    f"{line},{origin},{age},{size * amount}\n"
    for line, size in LINES.items()
    for origin, age, amount in [(2023, 12, 4), (2023, 24, 7), (2024, 12, 5)]
)
WIDE = "line,origin,12,24\n" + "".join(
    f"{line},2023,{4 * size},{7 * size}\n{line},2024,{5 * size},\n" for line, size in LINES.items()
)


@pytest.mark.parametrize("text", [LONG, WIDE])
def test_where_leaves_out_the_values_after_not(text):
    assert read(text, where={"line": {"not": ["home", "Van"]}}).latest.sum() == 120
    shouted = text.replace("Home,2024", "HOME,2024")
    assert read(shouted, where={"line": {"not": ["Home", "Van"]}}).latest.sum() == 120
    for where in ({"line": {"not": "Home"}}, {"line": ["Motor", "Van"]}):
        book = tg.Portfolio.from_file(io.StringIO(text), by="line", cumulative=True, where=where)
        assert {key: x.latest.sum() for key, x in book.items()} == {"Motor": 120, "Van": 1200}
        with pytest.raises(tg.DataError, match="by='line'"):
            read(text, where=where)


@pytest.mark.parametrize("text", [LONG, WIDE])
@pytest.mark.parametrize(
    "where",
    [{"line!": "Home"}, {"line": "!Home"}, {"line": {"not": "Hom"}}, {"line": {"no": "Van"}}],
)
def test_a_condition_that_is_not_understood_selects_nothing(text, where):
    with pytest.raises(tg.DataError, match="where="):
        read(text, where=where)
