"""Several measures and several classes of business in one file."""

import io

import numpy as np
import pytest

import triangle_glm as tg
from tests.readers.workbooks import workbook
from triangle_glm.readers.read import Reader
from triangle_glm.readers.scan import Contents
from triangle_glm.readers.segments import read_book

PAID, INCURRED = [[40, 80, 90], [44, 85], [50]], [[85, 95, 92], [90, 99], [105]]
PREMIUM = [150, 160, 170]


def list_contents(source, **hints):
    parts = Reader(source).parts(hints)
    return Contents("", parts, parts)


def block(rows, times=1, title=None, premium=False):
    body = [
        [2022 + i, *[PREMIUM[i]] * premium, *(times * x for x in row)] for i, row in enumerate(rows)
    ]
    return [*[[title]] * bool(title), ["AY", *["Premium"] * premium, 12, 24, 36], *body, []]


def cells(times=1):
    for i, row in enumerate(PAID):
        for j, paid in enumerate(row):
            yield 2022 + i, 12 * j + 12, times * paid, times * INCURRED[i][j], PREMIUM[i]


def text(*rows):
    return "\n".join(",".join(map(str, row)) for row in rows).encode()


PREMIUMS = [["Year", "Earned"], *zip((2022, 2023, 2024), PREMIUM, strict=True)]
ONE_CLASS = {
    "columns": text(["AY", "Age", "Paid", "Incurred", "Premium"], *cells()),
    "keys": text(
        ["Measure", "AY", "Age", "Amount", "Premium"],
        *(["Paid", y, a, p, e] for y, a, p, _, e in cells()),
        *(["Incurred", y, a, x, e] for y, a, _, x, e in cells()),
    ),
    "sheets": workbook(Incurred=block(INCURRED), Paid=block(PAID), Premium=PREMIUMS),
    "blocks": text(
        *block(INCURRED, 1, "Incurred claims (000)", True), *block(PAID, 1, "Paid claims")
    ),
    "a table of premiums": text(
        *block(PAID, 1, "Paid"), *block(INCURRED, 1, "Incurred"), ["AY", "Premium"], *PREMIUMS[1:]
    ),
}
TWO_CLASSES = {
    "a sheet for each class": workbook(
        Motor=block(PAID, 1, "Paid") + block(INCURRED, 1, "Incurred"),
        Home=block(PAID, 2, "Paid") + block(INCURRED, 2, "Incurred"),
    ),
    "a sheet for each measure": workbook(
        Paid=block(PAID, 1, "Motor") + block(PAID, 2, "Home"),
        Incurred=block(INCURRED, 1, "Motor") + block(INCURRED, 2, "Home"),
    ),
    "a sheet for each pair": workbook(
        **{
            f"{name} {kind}": block(rows, times)
            for name, times in (("Motor", 1), ("Home", 2))
            for kind, rows in (("paid", PAID), ("incurred", INCURRED))
        }
    ),
    "sections": text(
        *(["Motor"], *block(PAID, 1, "Paid"), *block(INCURRED, 1, "Incurred")),
        *(["Home"], *block(PAID, 2, "Paid"), *block(INCURRED, 2, "Incurred")),
    ),
    "a long table": text(
        ["Line", "AY", "Age", "Paid", "Incurred", "Premium"],
        *(["Motor", *row] for row in cells()),
        *(["Home", *row] for row in cells(2)),
    ),
}


def check(segment, times=1):
    assert segment.paid.latest.tolist() == [times * row[-1] for row in PAID]
    assert segment.incurred.latest.tolist() == [times * row[-1] for row in INCURRED]


@pytest.mark.parametrize("name", ONE_CLASS)
def test_a_name_finds_its_column_key_sheet_or_block(name):
    names = {"paid": "Paid", "incurred": "incurred", "exposure": "Premium"}
    segment = tg.read_segment(io.BytesIO(ONE_CLASS[name]), cumulative=True, **names)
    check(segment)
    assert segment.exposure.tolist() == PREMIUM


@pytest.mark.parametrize("name", ONE_CLASS)
def test_an_unknown_name_is_answered_with_those_that_there_are(name):
    with pytest.raises(tg.DataError, match=r"'Reported'.*Incurred"):
        tg.read_segment(
            io.BytesIO(ONE_CLASS[name]), cumulative=True, paid="Paid", incurred="Reported"
        )


@pytest.mark.parametrize("kind", ["balances", "changes"])
def test_case_reserves_beside_increments_may_be_balances_or_changes(kind):
    case = [np.subtract(*rows) for rows in zip(INCURRED, PAID, strict=True)]
    case = case if kind == "balances" else [np.diff(row, prepend=0) for row in case]
    data = text(
        *block([np.diff(row, prepend=0) for row in PAID], 1, "Paid"), *block(case, 1, "Case")
    )
    segment = tg.read_segment(io.BytesIO(data), cumulative=False, paid="Paid", case="Case")
    check(segment)
    assert kind in str(segment.incurred.source)


def test_payments_and_reserve_movements_may_each_leave_the_other_blank():
    data = text(
        ["loss date", "payment date", "paid", "reserve"],
        ["2023-02-11", "2023-03-14", "", 100],
        ["2023-02-11", "2024-05-16", 70, -80],
        ["2024-07-13", "2024-08-19", 20, ""],
    )
    hints = {"grain": "Y", "as_of": "2024-12-31", "paid": "paid", "case": "reserve"}
    segment = tg.read_segment(io.BytesIO(data), cumulative=False, **hints)
    assert (segment.paid.latest.tolist(), segment.incurred.latest.tolist()) == ([70, 20], [90, 20])


@pytest.mark.parametrize("names", [{}, {"paid": "Paid", "incurred": "Incurred"}])
@pytest.mark.parametrize("name", TWO_CLASSES)
def test_a_file_becomes_segments_in_one_call(name, names):
    members, _, _ = read_book(io.BytesIO(TWO_CLASSES[name]), cumulative=True, **names)
    assert members.keys() == {("Motor",), ("Home",)}
    check(members["Motor",])
    check(members["Home",], 2)


@pytest.mark.parametrize("name", TWO_CLASSES)
def test_the_listed_keywords_read_each_part_and_each_segment(name):
    contents = list_contents(io.BytesIO(TWO_CLASSES[name]))
    assert len(contents.parts) == 4
    for part in contents.parts:
        tri = tg.read_triangle(io.BytesIO(TWO_CLASSES[name]), **part.keywords)
        rows, times = PAID if part.measure == "paid" else INCURRED, 1 + (part.segment == "Home")
        assert tri.latest.tolist() == [times * row[-1] for row in rows]
    for times, line in enumerate(("Motor", "Home"), 1):
        check(tg.read_segment(io.BytesIO(TWO_CLASSES[name]), **contents.segments[line]), times)


def test_a_sheet_of_totals_is_not_counted_twice():
    data = workbook(Motor=block(PAID), Home=block(PAID, 2), Total=block(PAID, 3))
    assert list(read_book(io.BytesIO(data), cumulative=True)[0]) == [("Motor",), ("Home",)]


def test_a_class_with_only_incurred_amounts_is_a_failure_and_not_left_out():
    sheets = {
        "Motor paid": block(PAID),
        "Motor incurred": block(PAID, 2),
        "Home incurred": block(PAID),
    }
    members = read_book(io.BytesIO(workbook(**sheets)), cumulative=True)[0]
    assert "no paid amounts" in str(members["Home",])


def test_one_class_never_takes_the_premiums_of_another():
    data = workbook(Motor=block(PAID, premium=True), Home=block(PAID, 2))
    with pytest.raises(tg.DataError, match="no column 'Premium'"):
        tg.read_triangle(io.BytesIO(data), cumulative=True, sheet="Home", exposure="Premium")


def alternating(*, repeat_origins, heading="Basis"):
    rows = [["AY", heading, 12, 24, 36]]
    for i, (paid, incurred) in enumerate(zip(PAID, INCURRED, strict=True)):
        pad = [""] * i
        rows.append([2022 + i, "Paid", *paid, *pad])
        rows.append([2022 + i if repeat_origins else "", "Incurred", *incurred, *pad])
    return rows


@pytest.mark.parametrize("repeat_origins", [True, False])
@pytest.mark.parametrize("turn", [list, lambda rows: zip(*rows, strict=True)])
def test_rows_or_columns_that_alternate_are_measures(repeat_origins, turn):
    data = text(*turn(alternating(repeat_origins=repeat_origins)))
    segment = tg.read_segment(io.BytesIO(data), cumulative=True, paid="Paid", incurred="Incurred")
    assert segment.paid.latest.to_dict() == {2022: 90, 2023: 85, 2024: 50}
    assert segment.incurred.latest.to_dict() == {2022: 92, 2023: 99, 2024: 105}
    with pytest.raises(tg.DataError, match=r"'Basis': 'Paid', 'Incurred'.*where="):
        tg.read_triangle(io.BytesIO(data), cumulative=True)


def test_one_of_the_rows_that_alternate_is_chosen_by_its_name():
    data = text(*alternating(repeat_origins=False, heading=""))
    triangle = tg.read_triangle(io.BytesIO(data), cumulative=True, where={"measure": "incurred"})
    assert (triangle.latest.sum(), triangle.arrays.measure) == (296, "incurred")
    with pytest.raises(tg.DataError, match="one of 'Paid', 'Incurred'"):
        tg.read_triangle(io.BytesIO(data), cumulative=True, where={"measure": "case"})


def by_line(*, repeat_lines):
    rows = [["Line", "AY", "Premium", 12, 24, 36]]
    for line, times in (("Motor", 1), ("Home", 2), ("Total", 3)):
        _, *body, _ = block(PAID, times, premium=True)
        rows += [[line * (repeat_lines or k == 0), *row] for k, row in enumerate(body)]
    return text(*rows)


@pytest.mark.parametrize("repeat_lines", [True, False])
def test_a_wide_table_is_split_by_its_column_of_lines(repeat_lines):
    data, hints = by_line(repeat_lines=repeat_lines), {"cumulative": True, "exposure": "Premium"}
    home = tg.read_triangle(io.BytesIO(data), where={"line": "home"}, **hints)
    assert (home.latest.tolist(), home.exposure.tolist()) == ([180, 170, 100], PREMIUM)
    book = tg.Portfolio.from_file(io.BytesIO(data), by="Line", **hints)
    assert {key: x.latest.sum() for key, x in book.items()} == {"Motor": 225, "Home": 450}
    with pytest.raises(tg.DataError, match="one of 'Motor', 'Home'"):
        tg.read_triangle(io.BytesIO(data), where={"Line": "Boat"}, **hints)


@pytest.mark.parametrize("by", ["Line", "sheet"])
def test_lines_whose_rows_take_turns_are_segments(by):
    header, *rows = alternating(repeat_origins=False)
    home = [[*row[:2], *(2 * x for x in row[2:])] for row in rows]
    data = text(["Line", *header], *(["Motor", *x] for x in rows), *(["Home", *x] for x in home))
    names = {"paid": "Paid", "incurred": "Incurred"}
    book = tg.Portfolio.from_file(io.BytesIO(data), by=by, cumulative=True, **names)
    assert {key: x.case.latest.sum() for key, x in book.items()} == {"Motor": 71, "Home": 142}


def test_transactions_of_each_measure_may_have_a_sheet_of_their_own():
    def sheet(*amounts):
        days = ["2023-06-15", "2024-03-15", "2024-12-31"]
        rows = zip(["2023-02-11", "2023-02-11", "2024-05-17"], days, amounts, strict=True)
        return [["accident_date", "payment_date", "amount"], *map(list, rows)]

    data = workbook(Paid=sheet(10, 20, 5), Moves=sheet(70, -30, 9), Stands=sheet(70, 40, 9))
    hints = {"cumulative": False, "grain": "Y", "paid": "Paid"}
    segment = tg.read_segment(io.BytesIO(data), case="Moves", **hints)
    assert segment.incurred.latest.tolist() == [70, 14]
    with pytest.raises(tg.DataError, match="hardly ever fall"):
        tg.read_segment(io.BytesIO(data), case="Stands", **hints)
