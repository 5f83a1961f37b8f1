"""Every line of flags that ``inspect`` prints can be handed to ``reserve``."""

import json
import shlex

import pytest

from tests.readers.test_published import CASES, FILES
from triangle_glm.cli import main

CHOSEN = [x for x in CASES if x["file"][:2] in ("04", "07", "11", "13", "14", "16", "17")]


def reserves(path, capsys):
    assert main(["inspect", str(path)]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("   --")]
    for line in lines:
        assert main(["reserve", str(path), "--model", "mack", "--json", *shlex.split(line)]) == 0
        yield json.loads(capsys.readouterr().out)["total"]["reserve"]


@pytest.mark.parametrize("case", CHOSEN, ids=lambda case: case["file"])
def test_the_flags_that_are_listed_give_the_known_reserve(case, capsys):
    assert pytest.approx(case["reserve"]) in list(reserves(FILES / case["file"], capsys))


def test_each_triangle_of_a_long_table_is_listed(capsys):
    found = sorted(reserves(FILES / "19_book_with_mixed_origin_labels.csv", capsys))
    assert found == pytest.approx([2136.68213, 10766.390789])


def test_the_json_names_measures_and_segments(capsys):
    assert main(["inspect", str(FILES / "16_range_omits_heading.xlsx"), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert [part["measure"] for part in record["parts"]] == ["paid", "incurred"]
    assert record["segments"][0]["keywords"]["exposure"] == "Net premium"


def test_a_file_with_nothing_to_read_is_an_error(capsys):
    assert main(["inspect", str(FILES / "06_link_ratios_only.csv")]) == 2
    assert "development factors" in capsys.readouterr().err
