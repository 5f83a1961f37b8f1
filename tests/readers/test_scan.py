"""The list of a file's tables, and what the file leaves open."""

import io
import itertools
import unicodedata
from pathlib import Path

import numpy as np
import pytest

import triangle_glm as tg
from tests.readers.test_segments import INCURRED, PAID, block, list_contents, text
from tests.readers.workbooks import workbook

FILES = Path(__file__).parents[1] / "data" / "inputs" / "drafts"
AMOUNTS = np.array(
    [[5213, 9137, 11251, 12019], [4877, 8761, 10933, 0], [6101, 9973, 0, 0], [5651, 0, 0, 0]]
)
CELLS = [(2021 + i, 12 * j + 12, int(x)) for (i, j), x in np.ndenumerate(AMOUNTS) if x]
LATEST = [12019, 10933, 9973, 5651]
MEASURES = {"cumulative": True, "paid": "Paid", "incurred": "Incurred"}


def file(*rows, separator=","):
    return io.StringIO("\n".join(separator.join(map(str, row)) for row in rows))


def triangle(title, rows=AMOUNTS, write=int):
    body = [[2021 + i, *(write(x) for x in row if x)] for i, row in enumerate(rows)]
    return [[title], ["AY", 12, 24, 36, 48], *body]


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("01_payment_year_column.csv", [(6, 6)]),
        ("08_factors_of_older_years_below.xlsx", [(8, 8)]),
        ("09_unlabelled_pair_over_results.xlsx", [(6, 6)] * 2),
        ("10_bare_grid_over_results.xlsx", [(6, 6)]),
        ("11_listing_beside_triangle.xlsx", [(6, 6)]),
        ("14_accounts_beside_triangle.xlsx", [(6, 6)]),
        ("18_grid_and_pair.xlsx", [(8, 8), (6, 6), (6, 6)]),
    ],
)
def test_the_tables_of_claims_are_listed_with_keywords_that_read_them(name, shapes):
    parts = [x for x in list_contents(FILES / name).parts if x.is_claims]
    assert [tg.read_triangle(FILES / name, **x.keywords).shape for x in parts] == shapes


def test_ratios_beside_two_premiums_name_both():
    with pytest.raises(tg.DataError, match=r"Written Premium.*Earned Premium"):
        tg.read_triangle(FILES / "12_two_premiums_beside_ratios.xlsx", cumulative=True)


@pytest.mark.parametrize(
    "other",
    [
        lambda year, age, paid: (year + age // 12 - 1, ""),
        lambda year, age, paid: (1 + paid % 3, ""),
        lambda year, age, paid: (round(paid / (year - 2000 + age), 1), year - 2000 + age),
    ],
    ids=["years", "codes", "averages"],
)
def test_columns_that_are_not_claims_are_told_by_their_numbers(other):
    rows = ([*cell, *other(*cell)] for cell in CELLS)
    data = file(["AY", "Age", "Utbetalt", "X", "Count"], *rows)
    assert tg.read_triangle(data, cumulative=True).latest.tolist() == LATEST


def test_a_triangle_of_premiums_is_not_claims_but_a_line_with_that_word_is():
    sheets = {"A": triangle("Earned premium"), "B": triangle("Premium finance")}
    assert [x.is_claims for x in list_contents(io.BytesIO(workbook(**sheets))).parts] == [
        False,
        True,
    ]


def test_any_number_of_keys_is_listed_and_an_amount_is_never_one():
    keys = itertools.product(range(100, 210), ("Fire", "Motor"))
    rows = ([7 * code + len(line), code, line, *cell] for code, line in keys for cell in CELLS)
    parts = list_contents(
        file(["Posted reserve", "Firm", "Line", "AY", "Age", "Paid"], *rows)
    ).parts
    paid = [x.place["where"] for x in parts if x.measure == "paid"]
    assert (len(paid), paid[0]) == (220, {"Firm": 100, "Line": "Fire"})


def test_a_bad_cell_spoils_its_own_class_only():
    rows = [[line, *cell] for line in ("Home", "Motor") for cell in CELLS]
    rows[-1][-1] = "about 5651"
    home, motor = list_contents(file(["Line", "AY", "Age", "Paid"], *rows)).parts
    assert (home.triangle.latest.tolist(), motor.is_claims) == (LATEST, True)
    assert "about 5651" in motor.problem


@pytest.mark.parametrize(
    "odd", ["RC GÉNÉRALE", "RC  générale", unicodedata.normalize("NFD", "RC générale")]
)
def test_keys_that_differ_only_in_their_spelling_are_one(odd):
    rows = [
        [line, y, a, x + len(line) * y] for line in ("Home", "RC générale") for y, a, x in CELLS
    ]
    rows[-1][0], header = odd, ["Line", "AY", "Age", "Paid"]
    book = tg.Portfolio.from_file(file(header, *rows), by="Line", cumulative=True)
    assert {key: x.shape for key, x in book.items()} == {"Home": (4, 4), "RC générale": (4, 4)}
    assert [x.segment for x in list_contents(file(header, *rows)).parts] == list(book)


def thousands(amount):
    return f"{amount:,}".replace(",", ".")


def test_a_column_that_shows_the_decimal_mark_settles_it_for_the_others():
    rows = ([y, a, f"{thousands(x)},25", thousands(x + 2000)] for y, a, x in CELLS)
    segment = tg.read_segment(
        file(["AY", "Age", "Paid", "Incurred"], *rows, separator=";"), **MEASURES
    )
    assert segment.case.latest.tolist() == [1999.75] * 4


def test_a_sheet_that_shows_the_decimal_mark_settles_it_for_the_others():
    data = workbook(
        Paid=triangle("Motor", write=thousands),
        Incurred=triangle("Motor", write=lambda x: f"{thousands(x)},50"),
    )
    assert tg.read_segment(io.BytesIO(data), **MEASURES).paid.latest.tolist() == LATEST


def test_labels_with_a_point_do_not_settle_the_decimal_mark():
    data = file(["Version", "1.2"], *triangle("Paid", write=thousands), separator=";")
    with pytest.raises(tg.DataError, match="decimal="):
        tg.read_triangle(data, cumulative=True)


def test_paid_amounts_that_are_a_thousandth_of_the_incurred_are_refused():
    data = workbook(Paid=triangle("Motor", write=lambda x: x / 1000), Incurred=triangle("Motor"))
    with pytest.raises(tg.DataError, match="paid amounts are about a thousandth"):
        tg.read_segment(io.BytesIO(data), **MEASURES)


@pytest.mark.parametrize("last", [2022, 2023])
def test_claims_that_closed_at_nil_keep_the_grid_of_their_table(last):
    rows = ([y, a, 0, x * (y + a // 12 - 1 <= last)] for y, a, x in CELLS)
    segment = tg.read_segment(file(["AY", "Age", "Paid", "Incurred"], *rows), **MEASURES)
    assert segment.incurred.latest.to_dict() == dict.fromkeys(range(2021, 2025), 0)


def test_a_title_with_both_kinds_of_year_is_a_question():
    rows = triangle("Paid by accident year / underwriting year")
    rows[1][0] = "Year"
    with pytest.raises(tg.DataError, match="underwriting=False"):
        tg.read_triangle(file(*rows), cumulative=True)
    assert tg.read_triangle(file(*rows), cumulative=True, underwriting=True).underwriting


def test_a_total_is_told_by_its_amounts_and_not_by_its_name():
    other = AMOUNTS + (AMOUNTS % 1000)
    sheets = {"Motor": AMOUNTS, "All other": other, "Non-life": AMOUNTS + other}
    data = workbook(**{name: triangle("Paid", rows) for name, rows in sheets.items()})
    with pytest.warns(tg.TriangleWarning, match="Non-life is left out: it is the sum"):
        assert list(tg.Portfolio.from_file(io.BytesIO(data), cumulative=True)) == [
            "Motor",
            "All other",
        ]


def test_a_table_with_no_measure_beside_others_fails_and_is_not_left_out():
    data = text(
        *block(PAID, 1, "Motor paid"),
        *block(INCURRED, 1, "Motor incurred"),
        *block(PAID, 7, "Home"),
    )
    book = tg.Portfolio.from_file(io.BytesIO(data), cumulative=True)
    with pytest.raises(tg.DataError, match="no paid amounts"):
        book["Home"]


def test_a_total_that_does_not_add_up_fails_and_is_not_added():
    sheets = {"Motor": AMOUNTS, "Home": AMOUNTS + AMOUNTS % 1000, "Total": 3 * AMOUNTS}
    data = workbook(**{name: triangle("Paid", rows) for name, rows in sheets.items()})
    with pytest.raises(tg.DataError, match="not the sum"):
        tg.Portfolio.from_file(io.BytesIO(data), cumulative=True)["Total"]


def test_a_stray_number_does_not_overrule_marks_that_only_large_amounts_have():
    rows = triangle("Paid", AMOUNTS // 6, thousands)
    with pytest.raises(tg.DataError, match="decimal="):
        tg.read_triangle(file(["Index", "104.25"], *rows, separator=";"), cumulative=True)


def beside(left, right, at):
    pairs = itertools.zip_longest(left, right, fillvalue=[])
    return [[*one, *[None] * (at - len(one)), *other] for one, other in pairs]


LISTING = [["Claim", "Name", "Amount"], *([1000 + k, "Smith", 100 + 37 * k] for k in range(20))]
FACTORS = [[2016 + i, *(1.5 - j / 10 + i / 100 for j in range(min(5, 8 - i)))] for i in range(8)]
BARE = [row[1:] for row in triangle("")[2:]]
AROUND = {
    "a listing to the right": {"A": beside(triangle("Paid"), LISTING, 7)},
    "a listing to the left": {"A": beside(LISTING, triangle("Paid"), 5)},
    "factors by age": {"A": triangle("Paid"), "B": [["AY", 12, 24, 36, 48, 60], *FACTORS]},
    "averages": {"A": triangle("Paid"), "B": triangle("Mean cost", AMOUNTS // 7)},
    "a figure under a bare grid": {"A": [["Paid"], *BARE, [], ["Tail", 1.05]]},
    "a note under the heading": {"A": [*triangle("Paid")[:2], ["cf. incurred"], *triangle("")[2:]]},
    "accounts": {
        "A": triangle("Paid"),
        "B": [["", 2024, 2023], ["Cash", 5, 4], ["Bonds", 9], ["Loans", 7, 8]],
    },
}


@pytest.mark.parametrize("name", AROUND)
def test_what_stands_around_a_triangle_is_not_claims(name):
    parts = list_contents(io.BytesIO(workbook(**AROUND[name])), cumulative=True).parts
    assert [(x.measure, x.triangle.latest.tolist()) for x in parts if x.is_claims] == [
        ("paid", LATEST)
    ]
