"""The workbook's formulas, recalculated by LibreOffice, against the package's own figures."""

import shutil
import subprocess
import zipfile
from itertools import product
from unittest.mock import patch

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.reporting.reviews import run, run_close, single, usual, write_claims, write_close
from triangle_glm.errors import DataError, silenced
from triangle_glm.reporting.review import write_pack
from triangle_glm.review import Review
from triangle_glm.review.draft import draft

MACK, BF, CAPE = 'model = "mack"', 'model = "bornhuetter_ferguson"', 'model = "cape_cod"'
CURVE = f"discount = {np.linspace(0.02, 0.05, 120).round(4).tolist()}"
PRIORS = {2018 + k: 0.7 + k / 100 for k in range(7)}

# Segments all of whose methods have formulas.
LIVE = {
    "averages": {
        "simple": f'{MACK}; average = "simple"; drop_high = 1',
        "geometric": f'{MACK}; average = "geometric"; last = 3; exclude = [[2022, 12]]',
        "mixed": f'{MACK}; alpha = {{ 12 = 2, 24 = 0.5 }}; on = "incurred"',
    },
    "tails": {
        "curve": f'{MACK}; tail = "exponential"',
        "weibull": f'{MACK}; tail = "weibull"; tail_from = 24',
        "short": f'{MACK}; tail = "inverse_power"; dev_periods = 12',
        "decay": f"{MACK}; tail = 1.05; tail_decay = 0.5; tail_attach = 60",
        "lent": f'{MACK}; tail = "curve"; average = "simple"',
        "copied": f'{MACK}; factors = "decay"',
        "bf": f'{BF}; prior = 0.8; pattern = "curve"',
    },
    "exposures": {
        "additive": BF,
        "priors": f"{BF}; prior = {list(PRIORS.values())}; tail = 1.03",
        "trended": f"{CAPE}; trend = 0.04; decay = 0.75",
        "without": f"{CAPE}; exclude_cells = [[2020, 12], [2021, 36]]",
        "benktander": 'model = "benktander"; prior = 0.7; iterations = 3',
        "expected": 'model = "expected_loss"; prior = 0.8',
        "levelled": f"{CAPE}; rate_changes = {{ 2021-07-01 = 0.1 }}; cdf_floor = 1",
    },
    "incurred": {"cl": f'{MACK}; on = "incurred"', "bf": f'{BF}; on = "incurred"; prior = 0.8'},
    "recoveries": {
        "paid": f"{MACK}; factors = {{ 60 = 1.02, 72 = 0.985 }}",
        "incurred": 'model = "Mack"; on = "incurred"; tail = 1.1',
    },
}
# Reviews of the usual methods: their segments, which are named after their files, and first ages.
USUAL = {"december": {"year": 12}, "summer": {"quarters": 3, "june": 6}}
CURVES = ("curve", "weibull", "short")
RECALCULATED = (*USUAL, "may", "options", "others", "odd", "close")

# Each changes cells of every segment, as (sheet, section, row, column, value), and the file alike.
EDITS = {
    "factor": ([("paid_cl", "Factors", "Selected factor", 1, 2.3)], ("= 1.9", "= 2.3")),
    "tail": ([("paid_cl", "Factors", "Selected factor", "Tail", 1.1)], ("= 1.02", "= 1.1")),
    "new_tail": (
        [("cape", "Factors", "Selected factor", "Tail", 1.04)],
        ('"cape_cod"', '"cape_cod"\ntail = 1.04'),
    ),
    "prior": ([("paid_bf", "Prior", "A priori loss ratio", 1, 0.9)], ("= 0.75", "= 0.9")),
    "weight": (
        [
            ("selection", "Weights", origin, method, weight)
            for origin in ("2023", "2024")
            for method, weight in (("paid_bf", 0.1), ("cape", 0.7))
        ],
        ("paid_bf = 0.5, cape = 0.3", "paid_bf = 0.1, cape = 0.7"),
    ),
    "exclusion": (
        [("cape", "Link ratios that count", "2020", 1, 0)],
        ('"cape_cod"', '"cape_cod"\nexclude = [[2020, {age}]]'),
    ),
    "ultimate": ([("selection", "Weights", "2019", "Typed ultimate", 9500)], ("9100", "9500")),
}
CLOSE_CELLS = [
    ("Close", "Subtotals and movements", "ULAE ratio", 1, 0.08),
    ("storm manual reserve", "storm: manual reserve", "IBNR of 2023", 1, 1500),
    ("motor paid_bf", "Prior", "A priori loss ratio", 1, 0.9),
    ("Rates", "Annual spot rates", "All", 1, 0.01),
    *(
        (f"{name} cash flows", "Present value", str(year), "Weight in the net", weight)
        for name, weight in {"motor": 0.6, "xol": -0.6}.items()
        for year in range(2018, 2025)
    ),
]
CLOSE_KEYS = [
    ("0.05", "0.08"),
    ("= 900", "= 1500"),
    ("= 0.75", "= 0.9"),
    ("[0.02", "[0.01"),
    ("share = 0.2", "share = 0.4"),
]


def find(sheet, section, row, column):
    """Return the cell of a section, by its row's label and its column's heading or number."""
    labels = [cell.value for cell in sheet["A"]]
    top = labels.index(section)
    line = labels.index(row, top + 1) + 1
    if isinstance(column, str):
        above = sheet.iter_rows(min_row=top + 1, max_row=line)
        column = next(cell.column for cells in above for cell in cells if cell.value == column) - 1
    return sheet.cell(line, column + 1)


def named(book, name):
    ((sheet, cell),) = book.defined_names[name].destinations
    return book[sheet][cell].value


def usuals(review, changes=()):
    segments = []
    for name, age in USUAL[review].items():
        segments.append(usual(name, f"{name}.csv", age))
        for old, new in changes:
            assert old in segments[-1]
            segments[-1] = segments[-1].replace(old, new.format(age=age))
    return "".join(segments)


def curves(more=""):
    return single("a", "year.csv", **{name: LIVE["tails"][name] + more for name in CURVES})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packs")
    write_close(folder)
    write_claims(folder / "quarters.csv", step=3, first=6)
    write_claims(folder / "june.csv", first=6)
    write_claims(folder / "may.csv", first=5)
    return folder


@pytest.fixture(scope="module")
def results(folder):
    """The reviews whose packs are in the folder."""
    options = "".join(single(name, "year.csv", **methods) for name, methods in LIVE.items())
    midyear = single(
        "midyear", "may.csv", **LIVE["exposures"] | {"without": LIVE["tails"]["curve"]}
    )
    others = single(
        "others", "year.csv", glm='model = "glm"', bf=f'{BF}; prior = 0.7; pattern = "glm"'
    )
    others += single("trend", "year.csv", trended=f"{BF}; trend = 0.05")
    odd = "".join(
        usual(f'"{name}"') for name in ("=1+1", "a/b:c'd!" * 5, "A/b:c'd!" * 5, "😀" * 30)
    )
    found = {
        **{review: run(folder, usuals(review), CURVE) for review in USUAL},
        "may": run(folder, usual(file="may.csv", age=5) + midyear),
        "curves": run(folder, curves()),
        "whole": run(folder, usual(file="june.csv", age=6), "earned = false"),
        "options": run(folder, options),
        "others": run(folder, others),
        "odd": run(folder, odd.replace("Immature.", "=HYPERLINK(1)"), 'title = "=2+2"'),
        "close": run_close(folder, previous=run_close(folder, ("year.csv", "old.csv"))),
        "failed": run(folder, usual() + usual("lost", "missing.csv")),
    }
    for name, result in found.items():
        assert name == "failed" or not result.errors
        write_pack(result, folder / f"{name}.xlsx")
    return found


@pytest.fixture(scope="module")
def recalculated(folder, results):
    """Open a pack, or an overtyped one, whose stored values LibreOffice has had to work out."""
    if shutil.which("soffice") is None:
        pytest.skip("LibreOffice (soffice) is not installed, so nothing can recalculate the pack.")
    (bare := folder / "bare").mkdir()
    # openpyxl keeps a formula and drops its value.
    for name in (*RECALCULATED, "failed"):
        openpyxl.load_workbook(folder / f"{name}.xlsx").save(bare / f"{name}.xlsx")
    # These have columns for the slowest tail that can be typed in: 57 years.
    for review, periods in {"december": 58, "summer": 4 * 58}.items():
        with patch("triangle_glm.reporting.formulas.patterns._SPARE_PERIODS", periods):
            write_pack(results[review], folder / f"{review} wide.xlsx")
    for name in ("december", "december wide", "summer wide"):
        book = openpyxl.load_workbook(folder / f"{name}.xlsx")
        for segment, (cells, _) in product(USUAL[name.split()[0]], EDITS.values()):
            for sheet, *place, value in cells:
                find(book[f"{segment} {sheet}"], *place).value = value
        book.save(bare / f"{name} overtyped.xlsx")
    book = openpyxl.load_workbook(folder / "curves.xlsx")
    for name in CURVES:
        find(book[f"a {name}"], "Factors", "Selected factor", "60-72").value = 1.06
    book.save(bare / "curves overtyped.xlsx")
    book = openpyxl.load_workbook(folder / "whole.xlsx")
    selection = next(sheet for sheet in book if sheet.title.endswith(" selection"))
    find(selection, "Weights", "2024", "paid_bf").value = 0.9
    book.save(bare / "too much weight.xlsx")
    book = openpyxl.load_workbook(folder / "close.xlsx")
    for sheet, *place, value in CLOSE_CELLS:
        find(book[sheet], *place).value = value
    book.save(bare / "close overtyped.xlsx")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = [
        "soffice",
        profile,
        "--headless",
        "--convert-to",
        "xlsx",
        "--outdir",
        folder / "done",
    ]
    subprocess.run([*command, *bare.iterdir()], check=True, capture_output=True, timeout=300)
    return lambda name: openpyxl.load_workbook(folder / "done" / f"{name}.xlsx", data_only=True)


def assert_same(book, result):
    for key in ("paid", "case", "ibnr", "reserve", "ultimate", "discounted"):
        assert named(book, f"total_{key}") == pytest.approx(getattr(result.total, key), rel=1e-9)
    for name, segment in result.segments.items():
        selection, cash = book[f"{name} selection"], book[f"{name} cash flows"]
        reserves = segment.by_origin()["reserve"]
        shown = [find(selection, "Booked", str(x), "Reserve").value for x in reserves.index]
        assert shown == pytest.approx(list(reserves), rel=1e-9, abs=1e-8), name
        flows = segment.booking.booked.by_calendar()["reserve"]
        shown = [find(cash, "Cash flows", "Total", k + 1).value or 0 for k in range(len(flows))]
        assert shown == pytest.approx(list(flows), rel=1e-9, abs=1e-8), name


@pytest.mark.parametrize("name", [*USUAL, "may", "whole", "options", "others"])
def test_the_stored_values_are_the_packages_figures(folder, results, name):
    assert_same(openpyxl.load_workbook(folder / f"{name}.xlsx", data_only=True), results[name])


@pytest.mark.parametrize("name", RECALCULATED)
def test_every_formula_recalculates_to_its_stored_value(folder, recalculated, name):
    stored, again = (
        openpyxl.load_workbook(folder / f"{name}.xlsx", data_only=True),
        recalculated(name),
    )
    for sheet, other in zip(stored, again, strict=True):
        cells = [x for row in sheet.iter_rows() for x in row if isinstance(x.value, int | float)]
        found = [other.cell(x.row, x.column).value for x in cells]
        np.testing.assert_allclose(found, [x.value for x in cells], 1e-9, 1e-8, err_msg=sheet.title)


@pytest.mark.parametrize("review", USUAL)
def test_overtyping_gives_the_figures_of_a_review_with_those_changes(folder, recalculated, review):
    changed = run(folder, usuals(review, [change for _, change in EDITS.values()]), CURVE)
    assert_same(recalculated(f"{review} wide overtyped"), changed)


@pytest.mark.parametrize("name", ["close", "close overtyped"])
def test_the_close_is_live_from_gross_to_net(folder, results, recalculated, name):
    result = results["close"] if name == "close" else run_close(folder, *CLOSE_KEYS)
    book, answer = recalculated(name), result.to_dict()
    total, group = answer["total"], answer["groups"]["Auto"]["total"]
    assert named(book, "total_reserve") == pytest.approx(total["reserve"], rel=1e-9)
    title = "Reserves by group. PV: present value. RA: risk adjustment"
    for row, own in {"Auto": group, "Total": total}.items():
        expected = {"Gross": own["reserve"], "Ceded": own["ceded"]["reserve"], "ULAE": own["ulae"]}
        expected |= {"Net PV": own["net"]["discounted"], "ULAE PV": own["ulae_discounted"]}
        shown = {x: find(book["Close"], title, row, x).value for x in expected}
        assert shown == pytest.approx(expected, rel=1e-9)
    # The risk adjustment is a value, and so stays as it was run.
    as_run = results["close"].to_dict()["total"]["net"]["risk_adjustment"]
    net = find(book["Summary"], "Liability for incurred claims", "Total", "Net").value
    assert net == pytest.approx(total["net"]["discounted"] + total["ulae_discounted"] + as_run)
    assert [x for x in book.sheetnames if x.startswith("storm")] == ["storm manual reserve"]


def test_each_movement_adds_up_to_its_closing_figure(results, recalculated):
    total, sheet = results["close"].to_dict()["total"], recalculated("close")["Close"]
    for basis, own in {"Gross": total, "Net": total["net"]}.items():
        for column, key in {"Discounted": "discounted", "Liability": "liability"}.items():
            cell = find(sheet, f"{basis} movement since the previous review", "Closing", column)
            assert cell.value == pytest.approx(own[key], rel=1e-9)


def test_a_typed_tail_that_outruns_the_columns_is_paid_in_the_last(recalculated):
    book, wide = recalculated("december overtyped"), recalculated("december wide overtyped")
    assert named(book, "total_reserve") == pytest.approx(named(wide, "total_reserve"), rel=1e-9)
    assert named(book, "total_discounted") > named(wide, "total_discounted")


def test_weights_that_do_not_add_up_leave_no_reserve(recalculated):
    book = recalculated("too much weight")
    for key in ("reserve", "ibnr", "ultimate", "discounted"):
        assert named(book, f"total_{key}") == "#N/A"


def test_a_fitted_tail_follows_an_overtyped_factor(folder, recalculated):
    changed = run(folder, curves("; factors = { 60 = 1.06 }"))
    reserve = named(recalculated("curves overtyped"), "total_reserve")
    assert reserve == pytest.approx(changed.total.reserve, rel=1e-9)


def remarks(book, words):
    return [x.title for x in book if any(words in str(cell.value) for cell in x["A"])]


@pytest.mark.parametrize("name", [*USUAL, "may", "whole", "options"])
def test_the_classical_methods_have_formulas_whatever_their_options(folder, results, name):
    book = openpyxl.load_workbook(folder / f"{name}.xlsx")
    assert not remarks(book, "has no formulas here")
    assert not remarks(book, "Values, which give the cash flows")


def test_other_models_and_options_are_marked_as_values(folder, results):
    book = openpyxl.load_workbook(folder / "others.xlsx")
    assert remarks(book, "has no formulas here") == ["others glm", "trend trended"]
    value = find(book["others glm"], "Projection", "2024", "To come")
    assert value.data_type == "n"
    assert value.font.italic
    assert find(book["others bf"], "Projection", "2024", "To come").data_type == "f"


def test_a_failed_segment_fails_the_total(folder, results, recalculated):
    stored = openpyxl.load_workbook(folder / "failed.xlsx", data_only=True)
    assert (
        named(stored, "total_reserve") == named(recalculated("failed"), "total_reserve") == "#N/A"
    )
    assert "Summary" in remarks(stored, "missing.csv")


def test_the_users_text_stays_text_and_sheets_have_valid_names(folder, results):
    book = openpyxl.load_workbook(folder / "odd.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    for text in ("=1+1", "=2+2", "=HYPERLINK(1)"):
        assert {cell.data_type for cell in cells if cell.value == text} == {"s"}
    assert len({name.lower() for name in book.sheetnames}) == 10 + 4 * 7
    assert max(len(name.encode("utf-16-le")) for name in book.sheetnames) <= 62


def test_sheets_keep_the_part_of_their_names_that_differs_and_flag_no_labels(folder, tmp_path):
    result = run(folder, usual("commercial_property_uk") + usual("commercial_property_us"))
    write_pack(result, tmp_path / "a.xlsx")
    names = openpyxl.load_workbook(tmp_path / "a.xlsx").sheetnames
    assert {"commerc~perty_uk selection", "commerc~perty_us selection"} <= set(names)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as archive:
        assert b'numberStoredAsText="1"' in archive.read("xl/worksheets/sheet7.xml")


@pytest.mark.parametrize("file", ["year.csv", "june.csv", "policy.csv"])
def test_a_draft_has_its_own_figures_and_quantiles_in_the_workbook(folder, tmp_path, file):
    text = (folder / file.replace("policy", "year")).read_text()
    (tmp_path / file).write_text(text.replace("Premium", "Written premium"))
    underwriting = file == "policy.csv"
    with silenced():
        text = draft(
            tmp_path / file, tmp_path / "a.toml", cumulative=True, underwriting=underwriting
        )
        result = Review(text.replace("# earned = {", "earned = {"), tmp_path / "a.toml").run()
    write_pack(result, tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx", data_only=True)
    assert_same(book, result)
    for level, amount in result.quantiles.items():
        cell = find(
            book["Summary"], "Quantiles of the reserve when run", "Total", f"{100 * level:g}%"
        )
        assert cell.value == pytest.approx(amount, rel=1e-12)
    assert result.quantiles


def test_unknown_and_zero_cells_leave_the_formulas_in_place(folder, tmp_path):
    frame = pd.read_csv(folder / "year.csv").set_index(["Origin", "Age"])
    frame.loc[(2018, 12), "Paid"], frame.loc[(2019, 36), "Paid"] = 0, np.nan
    frame.to_csv(tmp_path / "gaps.csv")
    result = run(tmp_path, single("gaps", "gaps.csv", **LIVE["averages"], cape=CAPE))
    write_pack(result, tmp_path / "gaps.xlsx")
    book = openpyxl.load_workbook(tmp_path / "gaps.xlsx", data_only=True)
    assert_same(book, result)
    assert not remarks(book, "has no formulas here")


def test_a_pack_needs_a_known_format(results, tmp_path):
    with pytest.raises(DataError, match=r"\.html or \.xlsx"):
        write_pack(results["whole"], tmp_path / "pack.pdf")
