"""Triangles that repeat others are found from their amounts."""

import numpy as np
import pytest

import triangle_glm as tg
from triangle_glm.readers.overlaps import overlaps


def increments(seed, size=6):
    amounts = np.random.default_rng(seed).gamma(4, 2500, (size, size)) * 0.7 ** np.arange(size)
    return np.where(np.add.outer(range(size), range(size)) < size, amounts, np.nan)


def found(tables):
    triangles = {key: tg.Triangle(x.round(), cumulative=False) for key, x in tables.items()}
    return {x.key: (x.kind, set(x.of)) for x in overlaps(triangles)}


def test_copies_and_running_sums_are_found_through_rounding_and_units():
    a, b = 100 * increments(1), increments(2)
    tables = {"thousands": a / 1000, "a": a, "b": b, "again": b + 0.4, "to date": b.cumsum(axis=1)}
    assert found(tables) == {
        "thousands": ("copy", {"a"}),
        "again": ("copy", {"b"}),
        "to date": ("running sum", {"b"}),
    }


@pytest.mark.parametrize("count", [5, 18])
def test_sums_are_found_through_a_hierarchy_in_any_order(count):
    lines = {k: increments(k) for k in range(count)}
    sums = {"odd": range(1, count, 2), "ends": (0, 4), "company": range(count)}
    tables = {name: sum(lines[k] for k in parts) for name, parts in sums.items()} | lines
    assert found(tables) == {name: ("sum", set(parts)) for name, parts in sums.items()}


def test_totals_in_both_directions_are_found_among_hundreds():
    tables = {(c, k): increments(5 * c + k) for c in range(60) for k in range(5)}
    totals = {(c, "x"): sum(tables[c, k] for k in range(5)) for c in range(60)}
    totals |= {("x", k): sum(tables[c, k] for c in range(60)) for k in range(5)}
    totals["x", "x"] = sum(tables.values())
    assert set(found(tables | totals)) == set(totals)


def test_a_name_does_not_make_a_total():
    assert not found({name: increments(k) for k, name in enumerate(["Motor", "Home", "Total"])})


def test_empty_and_tiny_triangles_do_not_agree_by_chance():
    one = increments(0) * 0
    one[0, 0] = 3
    assert not found({"a": one, "b": one, "c": 2 * one, "d": 0 * one, "e": 0 * one})


def test_small_multiples_of_one_triangle_are_a_sum_only_if_one_is_called_so():
    base = increments(0)
    assert not found({"Motor": base, "Home": 2 * base, "Contractors All Risks": 3 * base})
    assert list(found({"Motor": base, "Home": 2 * base, "All lines": 3 * base})) == ["All lines"]
