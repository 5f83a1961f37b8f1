import json

import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.cli import main
from triangle_glm.datasets.book import book_csv


@pytest.fixture
def review(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(words, status=0):
        assert main(["review", *words.split(), "--json"]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if out else err

    return command


def test_the_example_is_drafted_run_saved_rolled_and_compared(review):
    review("init --example -o q4.toml")
    first = review("run q4.toml --save q4.json")
    review("roll q4.toml --data example_2025q1.csv -o q1.toml")
    second = review("run q1.toml --previous q4.json")
    names = {"paid", "case", "ibnr", "reserve", "ultimate", "discounted"}
    assert first["format_version"] == 1
    assert set(first["segments"]) == {"motor", "home", "liability"}
    for segment in second["segments"].values():
        for name in names:
            assert sum(x[name] for x in segment["by_origin"]) == pytest.approx(
                segment["total"][name]
            )
    assert second["total"]["change"]["opening"] == pytest.approx(first["total"]["ultimate"])
    assert second["total"]["change"]["assumptions"] == 0


@pytest.mark.parametrize("layout", ["wide", "long", "payments", "sheets"])
def test_a_draft_of_paid_amounts_alone_gives_the_chain_ladder(review, tmp_path, layout):
    rows = tg.datasets.load("uk_motor").incremental.to_numpy()
    paid = tg.Triangle(rows, cumulative=False, origins=range(2018, 2025), ages=range(12, 96, 12))
    cells = paid.incremental.stack().dropna().rename("paid").reset_index()
    (tmp_path / "work").mkdir()
    name, lines = "data.csv", 1
    if layout == "wide":
        paid.cumulative.to_csv(name)
    elif layout == "long":
        cells.to_csv(name, index=False)
    elif layout == "payments":
        dates = (cells["origin"] + cells["age"] // 12 - 1).astype(str) + "-12-31"
        columns = {"accident date": cells["origin"].astype(str) + "-06-15", "payment date": dates}
        pd.DataFrame(columns | {"amount": cells["paid"]}).to_csv(name, index=False)
    else:
        name, lines = "data.xlsx", 2
        with pd.ExcelWriter(name) as book:
            for sheet in ("Motor", 'Marine "cargo"'):
                paid.cumulative.to_excel(book, sheet_name=sheet)
    review(f"init {name} -o work/a.toml" + " --grain Y" * (layout == "payments"))
    total = review("run work/a.toml")["total"]
    assert total["reserve"] == pytest.approx(lines * tg.Mack(paid).fit().reserve().total)
    assert total["case"] is None


def test_measures_with_unusual_names_are_taken_from_the_flags(review, tmp_path):
    (tmp_path / "a.csv").write_text(book_csv(2024, 12).replace("Paid,Incurred", "GP,GI"))
    answer = review("init a.csv --cumulative --paid GP --incurred GI")
    assert set(answer["segments"]) == {"motor", "home", "liability"}
    assert "incurred_bf" in answer["segments"]["motor"]


def test_a_failed_segment_sets_the_exit_status_and_nothing_is_overwritten(review, tmp_path):
    review("init --example -o q4.toml")
    assert "may hold judgements" in review("init --example -o q4.toml", 2)
    for words in (
        "run q4.toml --save q4.toml",
        "run q4.toml --report example_2024q4.csv",
        "init example_2024q4.csv -o example_2024q4.csv --force",
        "roll q4.toml --data example_2025q1.csv -o q4.toml --force",
        "roll q4.toml --data example_2025q1.csv -o example_2025q1.csv --force",
    ):
        assert "is an input" in review(words, 2)
    file = tmp_path / "q4.toml"
    file.write_text(file.read_text().replace('Line = "Home"', 'Line = "Hone"'))
    answer = review("run q4.toml --save q4.json", 2)
    assert answer["total"]["reserve"] is None
    assert "Hone" in answer["segments"]["home"]["error"]
    assert not (tmp_path / "q4.json").exists()
