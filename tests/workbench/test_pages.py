"""The overview, the roll's notices and the forms of the methods."""

import io
import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest

import triangle_glm as tg
from tests.reporting.reviews import CLOSE, usual, write_claims, write_close
from triangle_glm.errors import TriangleError, silenced
from triangle_glm.workbench import views
from triangle_glm.workbench.session import NeedsConfirming, Session


@pytest.fixture(autouse=True)
def quiet():
    with silenced():
        yield


def slow(session, kind, segment="motor", method=""):
    result = session.simulated(session.result) if kind == "overview" else session.result
    return views.slow_view(result, kind, segment, method)


def frame(part):
    table = part["table"]
    return pd.DataFrame(table["rows"] + table["footer"], columns=table["headings"]).set_index(
        table["headings"][0]
    )


def numbers(texts):
    return [float(x.replace(",", "")) for x in texts]


def insured(motor):
    return motor.with_exposure(np.arange(20_000, 27_000, 1000))


def edit(session, op, **keys):
    """Make an edit of the motor segment, and return its tables as they are then saved."""
    session.edit({"op": op, "segment": "motor", **keys})
    session.save()
    return tomllib.loads(session.path.read_text())["segments"]["motor"]


def add(session, source=None, **text):
    return edit(session, "add_method", source=source, text=text)


@pytest.fixture
def rolled(tmp_path):
    write_claims(tmp_path / "old.csv", until=2023)
    write_claims(tmp_path / "year.csv")
    review = tg.Review("format_version = 2\n" + usual(file="old.csv"), tmp_path / "old.toml")
    review.run().save(tmp_path / "old.json")
    review.roll(tmp_path / "year.csv", tmp_path / "new.toml")
    return Session(tmp_path / "new.toml", tmp_path / "old.json")


@pytest.mark.parametrize("draws", ["", "draws = 100\n", "draws = 1000\n"])
def test_the_page_the_json_and_both_packs_have_the_same_figures(tmp_path, draws):
    write_close(tmp_path)
    (path := tmp_path / "close.toml").write_text(f"format_version = 2\n{draws}{CLOSE}{usual()}")
    session, answer = Session(path), tg.Review.load(path).run().to_dict()
    overview, total = slow(session, "overview"), answer["total"]
    html = " ".join(re.sub("<[^>]*>", " ", session.pack(page=True).decode()).split())
    book = openpyxl.load_workbook(io.BytesIO(session.pack(page=False)), data_only=True)
    cells = [[x for x in row if x is not None] for row in book.worksheets[0].values]

    def in_workbook(name, amounts):
        rows = [row[1:] for row in cells if row[:1] == [name] and len(row) == len(amounts) + 1]
        return any(row == pytest.approx(amounts, abs=0.5) for row in rows)

    quantiles = {
        "Total": (overview["distribution"][0], total),
        "motor": (
            slow(session, "distribution")["distribution"][0],
            answer["segments"]["motor"]["total"],
        ),
    }
    for name, (part, own) in quantiles.items():
        shown = frame(part)["Quantile"]
        assert shown.tolist() == [f"{x:,.0f}" for x in own["quantiles"].values()]
        assert all(f"{level} {amount}" in html for level, amount in shown.items())
        assert in_workbook(name, numbers(shown))
    assert slow(session, "distribution")["spread"] == shown["75%"]
    cards = [x[1] for x in overview["booked"][1]["facts"]]
    assert cards == [f"{x['reserve']:,.0f}" for x in (total, total["net"])]
    liability = frame(overview["close"][0]).loc["Total"]
    assert liability[["Gross", "Net"]].tolist() == [
        f"{x['liability']:,.0f}" for x in (total, total["net"])
    ]
    assert " ".join(["Total", *liability]) in html
    assert in_workbook("Total", numbers(liability))
    for name, own in {
        None: total,
        **{k: x["total"] for k, x in answer["segments"].items()},
    }.items():
        for figure in views.page(session, name, "", None)["headline"][:3]:
            amount = own[figure["key"]]
            assert numbers([figure["value"] or "nan"]) == pytest.approx(
                [np.nan if amount is None else amount], abs=0.5, nan_ok=True
            )


def test_a_review_that_fails_has_no_total_and_lists_the_failure_first(path):
    text = path.read_text()
    path.write_text(text + text[text.index("[segments") :].replace("motor", "home"))
    page = views.page(session := Session(path), None, "", None)
    assert [page["concerns"][0][key] for key in ("segment", "kind")] == ["home", "Failed"]
    assert not any(x["value"] for x in page["headline"])
    assert slow(session, "overview")["booked"][1]["facts"][0][1] == "No total"


def test_the_segment_with_more_money_at_stake_comes_first(tmp_path):
    for name, until in {"old": 2023, "new": 2024}.items():
        write_claims(small := tmp_path / f"small_{name}.csv", until=until)
        write_claims(large := tmp_path / f"large_{name}.csv", until=until, seed=2)
        (pd.read_csv(large, index_col=["Origin", "Age"]) * 100).to_csv(large)
        text = "format_version = 2\n" + "".join(
            f'[segments.{k}]\ndata = {{ file = "{x.name}", cumulative = true, paid = "Paid" }}\n'
            'methods.cl = { model = "mack" }\n'
            for k, x in {"a": small, "b": large}.items()
        )
        (path := tmp_path / f"{name}.toml").write_text(text)
        tg.Review.load(path).run().save(path.with_suffix(".json"))
    concerns = views.page(Session(path, tmp_path / "old.json"), None, "", None)["concerns"]
    assert list(dict.fromkeys(x["segment"] for x in concerns if x["segment"])) == ["b", "a"]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_notice_is_ticked_off_in_the_file_and_the_next_roll_drops_it(rolled, ending):
    path, text = rolled.path, rolled.path.read_text().replace("\n", ending)
    path.write_bytes(text.encode())
    rolled.check_disk()
    notices = views.page(rolled, None, "", None)["notices"]
    assert len(notices) == len(re.findall("(?m)^#> [A-Z]{3}", text)) + text.count("#> NO ") > 1
    request = {"op": "tick_notice", "notice": notices[1]["text"], "done": True}
    for _ in range(2):
        rolled.edit(request)
    rolled.save()
    ticked = path.read_bytes().decode()
    assert ticked.replace("#> DONE ", "#> ", 1) == text != ticked
    again = views.page(Session(path), None, "", None)["notices"]
    assert again == [x | {"done": k == 1} for k, x in enumerate(notices)]
    assert "DONE" not in tg.Review.load(path).roll(path.with_name("year.csv")).text
    rolled.edit(request | {"done": False})
    assert rolled.result.text == text


def test_the_change_and_last_times_selection_are_shown_by_origin(rolled):
    since, folder = slow(rolled, "since"), rolled.path.parent
    change, selection = frame(since["change"][0]), frame(since["selection"][0])
    old, new = (
        pd.read_csv(folder / x).groupby("Origin")["Paid"].last() for x in ("old.csv", "year.csv")
    )
    assert numbers(change["Actual paid"][: len(old)]) == (new - old).dropna().tolist()
    # The latest two were 2022 and 2023.
    assert selection.loc["2022"].tolist() == [
        "cape 30%, paid_bf 50%, paid_cl 20%",
        "incurred_cl 40%, paid_cl 60%",
        "changed",
    ]
    assert selection.loc[["2023", "2024"], ""].tolist() == ["", "new"]
    before = views.page(rolled, "motor", "factors", "paid_cl")["factors"]["previous"]
    assert [before["values"][k] for k in (0, -1)] == ["1.9000", "1.0200"]
    assert (before["start"], before["steps"][0], before["steps"][-2]) == (0, "12-24", "60-72")


def test_a_method_is_added_changed_and_removed_under_its_own_heading(session, motor):
    text = session.result.text
    tables = add(
        session,
        name="my glm",
        model="glm",
        formula="row + hoerl(dev)",
        power="1.5",
        family="tweedie",
    )
    assert tables["methods"]["my glm"] == {
        "model": "glm",
        "formula": "row + hoerl(dev)",
        "power": 1.5,
        "family": "tweedie",
    }
    assert list(tables["methods"]) == ["cl", "bf", "my glm"]
    assert '[segments.motor.methods."my glm"]' in session.result.text
    options = {"formula": "row + trend(dev)", "power": "", "family": "", "dev_periods": "9"}
    tables = edit(session, "set_options", method="my glm", text=options)
    assert tables["methods"]["my glm"] == {
        "model": "glm",
        "formula": "row + trend(dev)",
        "dev_periods": 9,
    }
    shown, fit = (
        slow(session, "fit", method="my glm"),
        tg.GLM(insured(motor), "row + trend(dev)").fit(),
    )
    assert (
        frame(shown["reserve"][0]).loc["Total", "Reserve"]
        == f"{fit.reserve(dev_periods=9).total:,.0f}"
    )
    assert (
        f"{fit.trends()['rate'].dropna().iloc[0]:.1%}" in frame(shown["trends"][0])["rate"].tolist()
    )
    assert shown["trends"][1]["png"] != shown["residuals"][0]["png"]
    assert (
        "dev_periods"
        not in edit(session, "set_options", method="my glm", text={"dev_periods": ""})["methods"][
            "my glm"
        ]
    )
    edit(session, "remove_method", name="my glm")
    assert session.path.read_text() == text


def test_a_copy_has_all_the_judgements_and_a_lone_method_keeps_its_weight(path):
    text = path.read_text()
    path.write_text(text[: text.index("\n# The plan")] + 'exclude = [[1, 1]]\nwhy = "Odd."\n')
    total = (session := Session(path)).result.total
    tables = add(session, "cl", name="2024")
    assert tables["methods"]["2024"] == tables["methods"]["cl"]
    assert (tables["select"], session.result.total) == ([{"weights": {"cl": 1}}], total)


def test_the_uncertainty_is_chosen_removed_and_chosen_again(session, motor):
    add(session, name="odp", model="glm")
    chosen = {"method": "odp", "keep": "se", "why": "5%"}
    assert edit(session, "choose_uncertainty", text=chosen)["uncertainty"] == chosen
    assert session.result.booked.se == pytest.approx(tg.GLM(insured(motor)).fit().reserve().se)
    assert "uncertainty" not in edit(session, "choose_uncertainty", text={"method": ""})
    assert edit(session, "choose_uncertainty", text={"method": "cl"})["uncertainty"] == {
        "method": "cl"
    }


@pytest.mark.parametrize(
    ("op", "keys", "words"),
    [
        ("add_method", {"source": None, "text": {"name": "cl", "model": "glm"}}, "name other than"),
        ("add_method", {"source": None, "text": {"name": "x", "model": "expected_loss"}}, "prior"),
        (
            "add_method",
            {"source": None, "text": {"name": "x", "model": "glm", "formula": "row + print(1)"}},
            "print",
        ),
        ("set_options", {"method": "cl", "text": {"last": "five"}}, "last"),
        ("set_options", {"method": "cl", "text": {"file": "other.csv"}}, "no option file"),
        ("set_options", {"method": "cl", "text": {"tail": "5%"}}, "5%"),
        ("remove_method", {"name": "cl"}, "all origins, bf.* the uncertainty"),
    ],
)
def test_a_form_that_the_review_cannot_run_with_changes_nothing(session, op, keys, words):
    with pytest.raises(TriangleError, match=words):
        edit(session, op, **keys)
    assert not session.undoable


def test_a_form_is_held_back_only_if_its_own_fields_have_changed(session):
    seen = {"method": "bf", "revision": session.revision}
    assert (
        edit(session, "set_options", text={"prior": "80%"}, **seen)["methods"]["bf"]["prior"] == 0.8
    )
    edit(session, "set_options", text={"cdf_floor": "1"}, **seen)
    with pytest.raises(NeedsConfirming):
        edit(session, "set_options", text={"prior": "0.6"}, **seen)


def test_the_searched_formula_books_the_reserve_and_the_error_of_the_search(session, motor):
    add(session, name="logs", model="lognormal")
    edit(
        session, "set_options", method="logs", text=slow(session, "search", method="logs")["fields"]
    )
    found = tg.search_formula(insured(motor), tg.LogNormal).fit.reserve()
    own = tg.Review.load(session.path).run().segments["motor"].booking.methods["logs"].reserve
    assert (own.total, own.se) == pytest.approx((found.total, found.se))


def test_stronger_case_reserves_show_on_their_first_diagonal(tmp_path):
    origin, age = np.nonzero(np.add.outer(range(12), range(12)) < 12)
    paid = 1000 * (1 - 0.7 ** (age + 1)) * 1.03**origin
    case = paid * 0.5**age * np.where(origin + age >= 8, 1.2, 1)
    data = {"Origin": 2010 + origin, "Age": 12 * (age + 1), "Paid": paid, "Incurred": paid + case}
    pd.DataFrame(data).to_csv(tmp_path / "book.csv", index=False)
    (path := tmp_path / "book.toml").write_text(
        'format_version = 2\n[segments.motor]\nmethods.cl = { model = "mack" }\n'
        'data = { file = "book.csv", cumulative = true, paid = "Paid", incurred = "Incurred" }'
    )
    (ratio,) = slow(Session(path), "diagnostics", method="cl")["ratios"]
    assert ratio["changes"]["averages"][1:] == pytest.approx([0] * 7 + [0.2] + [0] * 3, abs=1e-6)
    values = frame(ratio["values"])["12"]
    assert values[["2017", "2018"]].tolist() == ["0.500", "0.455"]
    assert float(values["Trend, % a year"]) < 0
