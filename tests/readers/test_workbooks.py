"""Workbooks of each format: errors, hidden lines, the 1904 calendar and limits."""

import io
import re
import struct
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import pytest

import triangle_glm as tg
from tests.readers.test_files import LATEST, ROWS, edited, read
from tests.readers.workbooks import workbook
from tests.reference import DATA


def changed(data, change):
    book, buffer = openpyxl.load_workbook(io.BytesIO(data)), io.BytesIO()
    change(book)
    book.save(buffer)
    return buffer.getvalue()


def xlsb(rows):
    """Write the least binary workbook that holds rows of numbers ([MS-XLSB], section 2.1.4)."""

    def record(kind, body=b""):
        return (
            bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7])
            + bytes([len(body)])
            + body
        )

    def text(words):
        return struct.pack("<I", len(words)) + words.encode("utf-16-le")

    sheet = record(129) + record(148, struct.pack("<4I", 0, len(rows), 0, 9)) + record(145)
    for line, row in enumerate(rows):
        sheet += record(0, struct.pack("<I", line) + bytes(13))
        sheet += b"".join(record(5, struct.pack("<IId", k, 0, x)) for k, x in enumerate(row) if x)
    listed = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("S"))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(
            "xl/workbook.bin", record(131) + record(143) + listed + record(144) + record(132)
        )
        link = '<Relationship Id="rId1" Target="worksheets/sheet1.bin"/>'
        archive.writestr("xl/_rels/workbook.bin.rels", f"<Relationships>{link}</Relationships>")
        archive.writestr("xl/worksheets/sheet1.bin", sheet + record(146) + record(130))
    return buffer.getvalue()


def test_a_binary_workbook_is_read():
    assert read(xlsb([[None, *ROWS[0][1:]], *ROWS[1:]])).latest.tolist() == LATEST


def test_an_ods_workbook_shows_its_errors_and_hidden_lines():
    path = DATA / "published_files" / "error_and_hidden.ods"
    with (
        pytest.warns(tg.TriangleWarning, match=r"hidden row\(s\) 2 and hidden column\(s\) C"),
        pytest.raises(tg.DataError, match=r"cell C3.*#DIV/0!"),
    ):
        tg.read_triangle(path, cumulative=True)


def test_a_blank_that_may_be_an_error_in_an_old_workbook_draws_a_warning():
    with pytest.warns(tg.TriangleWarning, match="origin 2023, age 24.*#N/A"):
        tg.read_triangle(DATA / "published_files" / "error_and_hidden.xls", cumulative=True)


def test_hidden_rows_are_read_and_named():
    data = changed(workbook(S=ROWS), lambda b: setattr(b["S"].row_dimensions[3], "hidden", True))
    with pytest.warns(tg.TriangleWarning, match=r"hidden row\(s\) 3"):
        tri = read(data)
    assert tri.latest.tolist() == LATEST


def test_serial_numbers_in_a_1904_workbook_count_from_1904():
    def from_1904(book):
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904

    def serial(day):
        return (pd.Timestamp(day) - pd.Timestamp("1904-01-01")).days

    rows = [ROWS[0], *([serial(f"{row[0]}-01-01"), *row[1:]] for row in ROWS[1:])]
    assert read(changed(workbook(S=rows), from_1904)).origins[0] == pd.Timestamp("2022-01-01")
    rows = [
        ["loss date", "payment date", "amount"],
        [serial("2023-03-09"), serial("2024-02-11"), 5],
    ]
    hints = {"origin": "loss date", "date": "payment date", "grain": "Y", "as_of": "2024-12-31"}
    tri = read(changed(workbook(S=rows), from_1904), False, **hints)
    assert tri.incremental.loc[2023].tolist() == [0, 5]


def test_only_the_sheet_asked_for_is_read():
    data = edited(workbook(Paid=ROWS, Broken=[[987654]]), b"<v>987654</v></c>", b"<v>1</x></y>")
    assert read(data, sheet="Paid").latest.tolist() == LATEST


def test_a_stray_cell_in_the_far_corner_is_refused_before_memory_is_spent():
    data = changed(workbook(S=ROWS), lambda book: book["S"].cell(1_000_000, 16_000, 1))
    with pytest.raises(tg.DataError, match="stray cells"):
        read(data)


def test_parquet_holds_a_repeated_string_once():
    notes = pd.Categorical.from_codes([0] * 2000, ["x" * 3_000_000])
    data = pd.DataFrame({"AY": 2024, "lag": 1, "paid": 1.0, "note": notes}).to_parquet(
        store_schema=False
    )
    names = {"origin": "AY", "dev": "lag", "value": "paid", "add_up": True}
    assert read(data, False, **names).latest.tolist() == [2000]


@pytest.mark.parametrize("tags", [rb"c", rb"c|row"])
def test_an_error_is_found_in_a_sheet_whose_cells_do_not_state_their_places(tags):
    data = workbook(S=[["Year", 12, 24], [2022, 4, 8], [2023, 5, "#N/A"], [2024, 6]])
    bare = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(bare, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'<(%s) r="\w+"' % tags, rb"<\1", old.read(name)))
    with pytest.raises(tg.DataError, match=r"C3.*#N/A"):
        tg.read_triangle(io.BytesIO(bare.getvalue()), cumulative=True)


def test_whole_decimals_from_a_database_are_origins_and_ages():
    rows = [
        (2022, 12, 4),
        (2022, 24, 8),
        (2022, 36, 9),
        (2023, 12, 5),
        (2023, 24, 7),
        (2024, 12, 6),
    ]
    frame = pd.DataFrame(rows, columns=["origin", "age", "paid"]).map(lambda x: Decimal(f"{x}.00"))
    for source in (frame, io.BytesIO(frame.to_parquet())):
        tri = tg.read_triangle(source, cumulative=True)
        assert tri.latest.to_dict() == {2022: 9, 2023: 7, 2024: 6}
