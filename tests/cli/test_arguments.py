"""Values and quotes that every shell passes on."""

import shlex

import pytest

from tests.readers.test_meaning import LONG
from triangle_glm.cli.console import literal, shell_line


@pytest.mark.parametrize("typed", ["{1: 3, 2: 1.9}", "1=3,2=1.9", "{'1': 3, '2':1.9}"])
def test_a_mapping_needs_no_inner_quotes(as_json, typed):
    command = "reserve", "--example", "taylor_ashe", "--model", "mack", "--factors"
    assert as_json(*command, typed)["total"] == as_json(*command, '{"1": 3, "2": 1.9}')["total"]


def test_bare_words_in_lists_and_mappings_are_text_and_other_text_stays():
    assert literal("{2024Q1: 0.4, row: [0.3, .05]}") == {"2024Q1": 0.4, "row": [0.3, 0.05]}
    assert literal("[volume, simple, null]") == ["volume", "simple", None]
    assert [literal(x) for x in ("Net premium", "[1, 2")] == ["Net premium", "[1, 2"]


def test_a_printed_command_has_double_quotes_wherever_a_posix_shell_allows():
    assert shell_line(["--exposure", "Net premium", "a!=b"]) == '--exposure "Net premium" "a!=b"'
    words = ["US$ paid", 'a "b"', "Motor!A1:H8", "", "it's", "data\\new.csv"]
    assert shlex.split(shell_line(words)) == words


@pytest.mark.parametrize(
    "flags", [["line!=Home,line!=Van"], ["line<>Home", "--where", "line != Van"], ["line==Motor"]]
)
def test_where_leaves_out_what_follows_not_equal(as_json, tmp_path, flags):
    (file := tmp_path / "lines.csv").write_text(LONG)
    answer = as_json("reserve", file, "--cumulative", "--model", "mack", "--where", *flags)
    assert answer["total"]["reserve"] == pytest.approx(50 * (7 / 4 - 1))


def test_a_draft_has_no_segment_for_a_line_that_is_left_out(as_json, tmp_path):
    (file := tmp_path / "lines.csv").write_text(LONG)
    flags = "--cumulative", "--where", "line!=Home", "-o", tmp_path / "a.toml"
    assert list(as_json("review", "init", file, *flags)["segments"]) == ["motor", "van"]


@pytest.mark.parametrize(
    ("text", "asked"),
    [
        (
            "year,12,24,36\n2022,100,260,240\n2023,110,280,\n2024,120,,\n",
            "--cumulative or --incremental",
        ),
        ("Cumulative paid\nyear,12,24\nPrior,50,90\n2023,110,280\n2024,120,\n", "--without-prior"),
    ],
)
def test_a_draft_guesses_nothing_that_moves_the_total(run, tmp_path, text, asked):
    (file := tmp_path / "paid.csv").write_text(text)
    status, _, error = run("review", "init", file, "-o", tmp_path / "a.toml")
    assert status == 2
    assert asked in error


def test_a_line_that_cannot_be_read_is_drafted_and_fails_the_total(run, tmp_path):
    (file := tmp_path / "lines.csv").write_text(LONG.replace("Van,2023,24,700", "Van,2023,24,7oo"))
    assert run("review", "init", file, "--cumulative", "-o", tmp_path / "a.toml")[0] == 0
    status, shown, error = run("review", "run", tmp_path / "a.toml")
    assert status == 2
    assert "'7oo' is not a finite number" in " ".join((shown + error).split())
