import tomllib

import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st

from triangle_glm.review.edit import edited

LAYOUTS = {
    "headed": '[s.m]\nmodel = "mack"  # kept\n\n# next\n[s.other]\nx = 1\n',
    "inline": '[s]\nm = { model = "mack" }  # kept\n# next\nother.x = 1\n',
    "dotted": '[s]\nm.model = "mack"  # kept\n# next\nother.x = 1\nm.on = "paid"\n',
    "scattered": '[s.m]\nmodel = "mack"  # kept\n[t]\n# next\n[s.other]\nx = 1\n[s.m.more]\ny = 2\n',
    "unended": '# next\n[s.m]\nmodel = "mack"  # kept',
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_keys_are_set_and_removed_in_any_layout(text):
    values = {"factors": {"12": 1.9}, "exclude": [[2019, 12]], "why": 'Two\n"lines" # here'}
    new = edited(text, {("s", "m", key): value for key, value in values.items()})
    expected = tomllib.loads(text)
    expected["s"]["m"] |= values
    assert tomllib.loads(new) == expected
    back = edited(new, {("s", "m", key): None for key in values})
    assert tomllib.loads(back) == tomllib.loads(text)
    assert "# kept" in back
    assert "# next" in back


def test_a_new_key_goes_above_the_comment_that_heads_the_next_table():
    new = edited(LAYOUTS["headed"], {("s", "m", "tail"): 1.02})
    assert new == LAYOUTS["headed"].replace("kept\n", "kept\ntail = 1.02\n")


def test_an_entry_is_added_above_the_next_comment_and_removed_without_it():
    text = "[[s.select]]\na = 1\n\n# next\n[s.other]\n"
    new = edited(text, {("s", "select", 1): {"a": 2}})
    assert new == text.replace("# next", "[[s.select]]\na = 2\n\n# next")
    assert edited(new, {("s", "select", 1): None}).split() == text.split()


def test_the_comment_on_a_removed_value_stays():
    text = "[m]\nexclude = [\n  [1, 2],  # storm\n  [3, 4],  # fire\n]\ntail = 1.1  # market\n"
    new = edited(text, {("m", "exclude"): [[3, 4], [5, 6]], ("m", "tail"): None})
    assert tomllib.loads(new) == {"m": {"exclude": [[3, 4], [5, 6]]}}
    assert all(words in new for words in ("# storm", "[3, 4],  # fire", "# market"))


def test_windows_line_ends_are_kept():
    assert edited("[m]\r\na = 1\r\n", {("m", "b"): 2}) == "[m]\r\na = 1\r\nb = 2\r\n"


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.text("a \"'\\#[]=\né", min_size=1))
def test_a_reason_cannot_leave_its_quotes(why):
    new = edited("[m]\na = 1  # kept\n", {("m", "why"): why})
    assert tomllib.loads(new) == {"m": {"a": 1, "why": why}}


def test_a_heading_inside_a_string_is_not_taken_for_the_table():
    text = 'why = """\n[m]\na = 1\n[n]\n"""\n["m"]\na = 1\n'
    assert edited(text, {("m", "a"): 2}) == text.removesuffix("1\n") + "2\n"


def test_an_exclusion_that_is_listed_twice_does_not_prevent_a_change():
    new = edited("[m]\nexclude = [[1, 2], [1, 2]]\n", {("m", "exclude"): [[1, 2], [3, 4]]})
    assert tomllib.loads(new) == {"m": {"exclude": [[1, 2], [3, 4]]}}


def test_the_slow_parser_reads_only_the_segment_that_changes(monkeypatch):
    tables = [f'[segments.s{k}]\nwhy = """\n[segments.s7]\n"""\n' for k in range(20)]
    parse, parsed = tomlkit.parse, []
    monkeypatch.setattr(tomlkit, "parse", lambda text: parsed.append(text) or parse(text))
    new = edited("".join(tables), {("segments", "s7", "discount"): 0.03})
    assert parsed == [tables[7]]
    assert new == "".join([*tables[:8], "discount = 0.03\n", *tables[8:]])


@pytest.mark.parametrize("first", ["segments.a.x = 1\n", "[segments]\na.x = 1\n"])
def test_a_segment_is_found_wherever_its_keys_stand(first):
    text = f"{first}[segments.b]\nx = 1\n  [ 'segments' . a . data ]\ny = 1\n[segments.c]\n"
    new = edited(text, {("segments", "a", "x"): 2, ("segments", "a", "data", "y"): 3})
    assert new == text.replace("a.x = 1", "a.x = 2").replace("y = 1", "y = 3")
