import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import triangle_glm as tg
from tests.book import book_csv
from triangle_glm.cli import main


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
def test_a_draft_of_paid_amounts_alone_gives_the_chain_ladder_and_a_tail(review, tmp_path, layout):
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
        name, lines = "data.xlsx", 3
        with pd.ExcelWriter(name) as book:
            for scale, sheet in enumerate(("Motor", 'Marine "cargo"'), 1):
                (scale * paid.cumulative).to_excel(book, sheet_name=sheet)
    kind = {"long": "--incremental", "payments": "--incremental --grain Y"}.get(layout)
    review(f"init {name} -o work/a.toml {kind or '--cumulative'}")
    total = review("run work/a.toml --allow-data .")["total"]
    tail = tg.KalmanLinkRatio(paid).fit().to_pattern(dev_periods="auto")
    assert total["reserve"] == pytest.approx(lines * tg.Mack(paid, tail=tail).fit().reserve().total)
    assert total["reserve"] > lines * tg.Mack(paid).fit().reserve().total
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
    file.write_text(file.read_text().replace('line = "Home"', 'line = "Hone"'))
    answer = review("run q4.toml --save q4.json", 2)
    assert answer["total"]["reserve"] is None
    assert "Hone" in answer["segments"]["home"]["error"]
    assert not (tmp_path / "q4.json").exists()


@pytest.mark.parametrize("file", ["../private/a.csv", "{folder}/private/a.csv", "link.csv"])
def test_data_outside_the_folder_are_read_only_if_allowed(review, tmp_path, file):
    for name in ("private", "inbox"):
        (tmp_path / name).mkdir()
    tg.datasets.load("uk_motor").to_csv(tmp_path / "private/a.csv")
    if file == "link.csv":
        (tmp_path / "inbox/link.csv").symlink_to(tmp_path / "private/a.csv")
    data = f"data = {{ file = '{file.format(folder=tmp_path)}', cumulative = true }}"
    text = f"format_version = 1\n[segments.a]\n{data}\nmethods.cl.model = 'mack'\n"
    (tmp_path / "inbox/r.toml").write_text(text)
    refused = review("run inbox/r.toml --report inbox/pack.html", 2)
    assert "outside the review's folder" in refused["errors"][0]
    assert "75,672" not in (tmp_path / "inbox/pack.html").read_text("utf-8")
    assert "--allow-data" in review("roll inbox/r.toml --data private/a.csv -o inbox/b.toml", 2)
    assert review("run inbox/r.toml --allow-data private")["total"]["paid"] == 75_672


def test_a_record_of_another_valuation_is_replaced_only_by_force(review, tmp_path):
    for year in (2023, 2024):
        rows = [[100, 150, 160], [110, 170], [120]]
        paid = tg.Triangle(rows, cumulative=True, origins=range(year - 2, year + 1))
        paid.to_csv(f"{year}.csv")
        review(f"init {year}.csv --cumulative -o {year}.toml")
    review("run 2023.toml --save signed.json")
    review("run 2023.toml --save signed.json")
    signed = (tmp_path / "signed.json").read_bytes()
    answer = review("run 2024.toml --save signed.json --report pack.html", 2)
    assert (tmp_path / "signed.json").read_bytes() == signed
    assert answer["total"]["paid"] == 450
    assert (tmp_path / "pack.html").exists()
    review("run 2024.toml --save signed.json --force")
    assert (tmp_path / "signed.json").read_bytes() != signed


@pytest.mark.parametrize("output", ["--report a.pdf", "--report no/a.html", "--save no/a.json"])
def test_an_output_that_cannot_be_written_is_refused_before_the_run(review, monkeypatch, output):
    review("init --example -o q4.toml")
    monkeypatch.delattr(tg.Review, "run")
    assert review(f"run q4.toml {output}", 2).startswith("error: ")


def _alive(group):
    """Count the processes of a group that have not ended."""
    count = 0
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, own = path.read_text().rpartition(")")[2].split()[:3]
        except OSError:
            continue
        count += state != "Z" and int(own) == group
    return count


@pytest.mark.skipif(sys.platform != "linux", reason="It looks for processes in /proc.")
@pytest.mark.parametrize("interrupt", [True, False])
def test_workers_end_with_the_command(review, tmp_path, interrupt):
    review("init --example -o q4.toml")
    file = tmp_path / "q4.toml"
    file.write_text(file.read_text().replace("# draws = 10000", "draws = 500000"))
    words = [sys.executable, "-m", "triangle_glm", "review", "run", "q4.toml", "--workers", "2"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, start_new_session=True) as command:
        # The command and its two workers.
        while _alive(command.pid) < 3:
            assert command.poll() is None
            time.sleep(0.02)
        time.sleep(0.3)
        (os.killpg if interrupt else os.kill)(
            command.pid, signal.SIGINT if interrupt else signal.SIGKILL
        )
        # The pipe closes only when every worker has let go of it.
        _, said = command.communicate(timeout=120)
    assert b"Traceback" not in said
    assert command.returncode == (130 if interrupt else -signal.SIGKILL)
