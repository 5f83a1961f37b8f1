"""A draft counts each claim of a file once, or asks; and what it asks for works as printed."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.readers.workbooks import workbook
from tests.reference import DATA
from triangle_glm.cli import main


@pytest.fixture
def init(tmp_path, capsys, monkeypatch):
    """Draft a file and run the draft. Return the total, or None; ``init.said`` has the messages."""
    monkeypatch.chdir(tmp_path)
    # Which tables are read does not depend on the methods, and the Kalman models take the time.
    monkeypatch.setattr("triangle_glm.review.draft.calibrated_models", lambda data: [])

    def drafting(file, *flags):
        status = main(["review", "init", str(file), "--force", *flags])
        drafting.said = " ".join(capsys.readouterr())
        if status:
            return None
        drafting.text = (tmp_path / "review.toml").read_text("utf-8")
        main(["review", "run", "review.toml", "--json", "--allow-data", str(DATA)])
        drafting.result = json.loads(capsys.readouterr().out or "{}")
        total = drafting.result.get("total", {})
        return None if total.get("paid") is None else total

    return drafting


# The flags beyond the basis, and the paid and incurred totals, as added up with pandas.
INPUTS = {
    "01": ("--incremental", 54971, None),
    "02": ("", 43708.58, None),
    "03": ("", 9688, None),
    "04": ("", 25399.8, None),
    "05": ("--cumulative", 94047, 114106),
    "06": ("--cumulative", 154396, 183291),
    "07": ("--incremental", 257115, None),
    "08": ("--cumulative", 918865, None),
    "09": ("--cumulative", 6240, 7599),
    "10": ("--cumulative", 28047, None),
    "13": ("--cumulative", 35802, 42758),
    "14": ("--cumulative", 16193, None),
    "15": ("--incremental --add-up", 48990, None),
    "16": ("--cumulative --grain Y --add-up", 205688, None),
    "17": ("", 386107, 386107 + 156766),
}


@pytest.mark.parametrize("number", INPUTS)
def test_each_claim_of_an_awkward_file_is_counted_once(init, number):
    flags, paid, incurred = INPUTS[number]
    [file] = (DATA / "inputs" / "drafts").glob(f"{number}_*")
    total = init(file, *flags.split())
    assert total, init.said
    assert total["paid"] == pytest.approx(paid, abs=0.5)
    assert total["case"] == (incurred and pytest.approx(incurred - paid))


@pytest.mark.parametrize("number", ["02", "03"])
@pytest.mark.parametrize("basis", ["--cumulative", "--incremental"])
def test_increments_beside_their_running_sums_are_counted_once_on_either_basis(init, number, basis):
    [file] = (DATA / "inputs" / "drafts").glob(f"{number}_*")
    assert init(file, basis)["paid"] == pytest.approx(INPUTS[number][1], abs=0.5)


PUBLISHED = json.loads((DATA / "published_files" / "expected.json").read_text())


@pytest.mark.parametrize("case", PUBLISHED, ids=lambda case: case["file"][:2])
def test_no_published_layout_is_drafted_wrongly_in_silence(init, case):
    basis = "--cumulative" if case["cumulative"] else "--incremental"
    if total := init(DATA / "published_files" / case["file"], basis):
        # One file has two lines, and one the paid amounts above the estimates that it is about.
        latest = {"19": 49112 + 9832, "02": 47657}.get(case["file"][:2]) or case["latest"]
        assert total["paid"] == pytest.approx(latest)
        headed_as_paid = case["file"][:2] in ("02", "11", "12", "16")
        assert headed_as_paid or "Nothing says" in init.said


def amounts(seed, size=5):
    steps = np.random.default_rng(seed).gamma(9, 1e4, (size, size)) * 0.6 ** np.arange(size)
    known = np.add.outer(range(size), range(size)) < size
    frame = pd.DataFrame(np.where(known, steps.cumsum(axis=1).round(), np.nan))
    return frame.set_axis(range(2025 - size, 2025)).set_axis(range(12, 12 * size + 1, 12), axis=1)


def latest(*frames):
    return sum(frame.ffill(axis=1).iloc[:, -1].sum() for frame in frames)


def write(layout, tables, keys=("Line",)):
    if layout == "sheets":
        rows = {
            name: [["Paid"], ["Year", *x.columns], *([k, *y.dropna()] for k, y in x.iterrows())]
            for name, x in tables.items()
        }
        with open("a.xlsx", "wb") as file:
            file.write(workbook(**rows))
        return "a.xlsx"
    cells = {name: x.stack().dropna() for name, x in tables.items()}
    pd.concat(cells, names=[*keys, "Year", "Age"]).rename("Paid").to_csv("a.csv")
    return "a.csv"


@pytest.mark.parametrize("layout", ["rows", "sheets"])
def test_only_a_line_that_is_the_sum_of_others_is_left_out(init, layout):
    names = ["Motor", "Contractors All Risks", "All other", "Total permanent disability"]
    lines = {name: amounts(k) for k, name in enumerate(names)}
    total = init(write(layout, lines | {"Acme": sum(lines.values())}), "--cumulative")
    assert total["paid"] == latest(*lines.values())
    assert re.search('"Acme".*why = "It is the sum of', init.text)


A, B, C = amounts(1), amounts(2), (amounts(3) / 2).round()


@pytest.mark.parametrize("layout", ["rows", "sheets"])
@pytest.mark.parametrize(
    "other",
    [
        {"Motor & co's fleet": C},
        {"Total": A + B + C},
        {"Large claims": C},
        {"Marine": A},
    ],
    ids=lambda other: next(iter(other)),
)
def test_a_doubtful_class_is_asked_about_and_each_answer_works(init, layout, other):
    file = write(layout, {"Motor": A, "Home": B} | other)
    assert init(file, "--cumulative") is None
    answers = re.findall(r'--leave-out (?:"[\w,]+"|\w+)|--distinct', init.said)
    first, last = (init(file, "--cumulative", *shlex.split(answers[k])) for k in (0, -1))
    assert first["paid"] == latest(A, B)
    assert last["paid"] == latest(A, B, *other.values())


@pytest.mark.parametrize("layout", ["rows", "sheets"])
@pytest.mark.parametrize("names", [("Motor", "Motor net"), ("Gross motor", "Motor (ceded)")])
def test_no_flag_adds_the_net_amounts_of_a_class_to_its_gross(init, layout, names):
    file = write(layout, {names[0]: A, "Home": B, names[1]: C})
    for flags in ([], ["--distinct"]):
        assert init(file, "--cumulative", *flags) is None
        assert "--distinct" not in init.said
    answer = re.search(r"--leave-out \w+", init.said)[0]
    assert init(file, "--cumulative", *answer.split())["paid"] == latest(A, B)


@pytest.mark.parametrize("flags", [["--sheet", "Home"], ["--where", "Line=Home"]])
def test_what_a_flag_passes_over_is_left_out_on_purpose(init, flags):
    file = write("sheets" if "--sheet" in flags else "rows", {"Motor": A, "Home": B, "Marine": C})
    assert init(file, "--cumulative", *flags)["paid"] == latest(B)
    assert "leave_out" in init.text


def test_a_book_is_drafted_by_company_and_line_with_its_empty_and_new_lines(init):
    book = {(k // 2, "ab"[k % 2]): amounts(k, size=4) for k in range(204)}
    book[102, "a"] = book[0, "a"] * 0
    book[102, "b"] = book[0, "a"].mul([0, 0, 0, 0.01], axis=0).round()
    total = init(write("rows", book, ["Code", "Kind"]), "--cumulative", "--by", "Code,Kind")
    assert total["paid"] == latest(*book.values())
    assert len(init.result["segments"]) == 206
    assert init.text.count("# last = 5") == init.text.count("CHECK") == 1


def test_more_classes_than_a_review_may_have_are_refused(init, monkeypatch):
    monkeypatch.setattr("triangle_glm.review.classes.MAX_SEGMENTS", 2)
    file = write("rows", {"Motor": A, "Home": B, "Marine": C})
    with pytest.raises(tg.DataError, match="holds 3 classes, and a review may have 2"):
        tg.Review.draft(file, "review.toml", cumulative=True)


def blocks(**sheets):
    """Write sheets of titled blocks."""
    rows = {name: [] for name in sheets}
    for name, tables in sheets.items():
        for title, x in tables.items():
            rows[name] += [[title], ["Year", *x.columns]]
            rows[name] += [*([k, *y.dropna()] for k, y in x.iterrows()), [], []]
    with open("a.xlsx", "wb") as file:
        file.write(workbook(**rows))
    return "a.xlsx"


def test_each_measure_may_stand_beside_its_increments(init):
    tables = {"Cumulative paid": A, "Cumulative incurred": A + B}
    steps = {
        k.replace("Cumulative", "Incremental"): x.diff(axis=1).fillna(x) for k, x in tables.items()
    }
    total = init(blocks(Motor=steps | tables))
    assert (total["paid"], total["case"]) == (latest(A), latest(B))


@pytest.mark.parametrize("title", ["Net paid", "Paid, of which theft", "Paid in thousands"])
def test_lines_that_are_headed_as_on_different_bases_are_not_added(init, title):
    assert init(blocks(Motor={"Gross paid": A}, Home={title: C}), "--cumulative") is None
    assert "--leave-out home" in init.said


def test_columns_of_paid_amounts_are_not_added_unasked(init):
    columns = {"Paid indemnity": A.stack().dropna(), "Paid expenses": C.stack().dropna()}
    pd.DataFrame(columns).rename_axis(["Year", "Age"]).to_csv("a.csv")
    assert init("a.csv", "--cumulative") is None
    assert init("a.csv", "--cumulative", "--distinct")["paid"] == latest(A, C)


def test_a_bad_incurred_cell_fails_the_total(init):
    table = pd.read_csv(write("rows", {"Motor": A, "Home": B}))
    table.assign(Incurred=["about 5", *table["Paid"][1:] * 2]).to_csv("a.csv", index=False)
    assert init("a.csv", "--cumulative") is None
    assert "CHECK: Motor does not run" in init.text
