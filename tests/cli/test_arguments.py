"""Values and quotes that every shell passes on."""

import shlex

import pytest

from triangle_glm.cli.arguments import literal, shell_line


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
