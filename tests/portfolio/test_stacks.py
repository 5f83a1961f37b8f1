"""Triangles fitted a stack at a time give what they give one by one."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.chain_ladder.awkward import AWKWARD
from tests.reference import clrd_paid
from triangle_glm import portfolio
from triangle_glm.errors import collect_caveats, silenced

MODELS = [tg.Mack, tg.GLM]


@pytest.fixture(autouse=True)
def quiet():
    with silenced():
        yield


@pytest.fixture(scope="module")
def cas():
    keys, rng = list(clrd_paid()), np.random.default_rng(21)
    with silenced():
        chosen = [keys[k] for k in rng.choice(len(keys), 80, replace=False)]
        triangles = {key: tg.Triangle(clrd_paid()[key], cumulative=True) for key in chosen}
        return tg.Portfolio({key: x.with_exposure(volumes(x, rng)) for key, x in triangles.items()})


def volumes(triangle, rng):
    """Return a premium for each origin that is of the size of the triangle's amounts."""
    return (1 + np.abs(triangle.latest).mean()) * rng.uniform(1, 3, triangle.shape[0])


def assert_as_single_fits(book, model):
    with collect_caveats(quiet=True) as together:
        table = book.reserve(model)
    with collect_caveats(quiet=True) as alone:
        expected = book.reserve(lambda triangle: model(triangle))
    scale = max(np.nanmax(np.abs(member.cumulative.to_numpy())) for member in book.values())
    figures = ["reserve", "se"]
    assert_allclose(table[figures], expected[figures], rtol=1e-9, atol=1e-12 * scale)
    pd.testing.assert_frame_equal(table.drop(columns=figures), expected.drop(columns=figures))
    assert together == alone


@pytest.mark.parametrize("model", MODELS)
def test_real_triangles_give_the_figures_and_caveats_of_single_fits(cas, model):
    assert_as_single_fits(cas, model)


@pytest.mark.parametrize("model", MODELS)
def test_only_a_real_triangle_that_must_be_validated_needs_a_fit_of_its_own(
    cas, model, monkeypatch
):
    remarks = cas.reserve(model)[["warnings", "notes"]].astype(str).sum(axis=1)
    doubted = remarks.index[remarks.str.contains(r"times Mack's|validate\(\)")]
    monkeypatch.setattr(portfolio, "fit_model", None)
    table = cas.reserve(model)
    assert set(table.index[table["error"].fillna("").str.contains("TypeError")]) == set(doubted)
    assert table["reserve"].count() > 60


@pytest.mark.parametrize("model", MODELS)
def test_awkward_triangles_of_many_shapes_give_what_single_fits_give(model):
    assert_as_single_fits(tg.Portfolio(AWKWARD), model)


@st.composite
def messy_books(draw):
    origins, ages = draw(st.integers(2, 7)), draw(st.integers(2, 7))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    future = np.add.outer(np.arange(origins), np.arange(ages)) >= max(origins, ages)
    triangles = {}
    for k in range(draw(st.integers(1, 9))):
        values = rng.gamma(draw(st.sampled_from([0.3, 20])), 50, future.shape)
        values *= rng.choice([1, 0, -1], future.shape, p=draw(MIXES))
        values[rng.random(origins) < draw(CHANCES)] = 0
        values[:, rng.random(ages) < draw(CHANCES)] = 0
        cumulative = np.where(future, np.nan, values.cumsum(axis=1))
        if origins > 2 and ages > 2 and draw(st.booleans()) and draw(st.booleans()):
            cumulative[0, 1] = np.nan
        triangle = tg.Triangle(
            cumulative, cumulative=True, origins=range(2000 + k, 2000 + k + origins)
        )
        if draw(st.sampled_from([True, True, True, False])):
            written = values.any(axis=1) | (rng.random(origins) < 0.5)
            written &= rng.random(origins) > 0.03
            triangle = triangle.with_exposure(volumes(triangle, rng) * written)
        left_out = np.argwhere(
            ~future & (rng.random(future.shape) < draw(CHANCES) * draw(st.booleans()))
        )
        cells = [(triangle.origins[i], triangle.ages[j]) for i, j in left_out[1:]]
        triangles[k] = triangle.exclude(cells=cells) if cells else triangle
    return tg.Portfolio(triangles)


MIXES = st.sampled_from([(1, 0, 0), (0.9, 0, 0.1), (0.5, 0.4, 0.1), (0.1, 0.9, 0)])
CHANCES = st.sampled_from([0, 0, 0.2, 0.7])


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(data=st.data())
def test_messy_triangles_give_the_figures_and_caveats_of_single_fits(model, data):
    assert_as_single_fits(data.draw(messy_books()), model)


class Subclass(tg.Mack):
    pass


@pytest.mark.parametrize(
    ("model", "stacks"),
    [
        ("mack", True),
        ({"model": "mack"}, True),
        (partial(tg.Mack, sigma="mack"), True),
        (partial(tg.Mack, alpha=2), False),
        (partial(tg.Mack, misspelt=1), False),
        ({"model": "mack", "on": "incurred"}, False),
        ({"model": "mack", "exclude_cells": [[1, 2]]}, False),
        (Subclass, False),
        (partial(tg.GLM, family="poisson"), True),
        (partial(tg.GLM, family="gamma"), False),
    ],
)
def test_only_options_that_a_stacked_fit_serves_are_left_to_it(model, stacks, monkeypatch):
    monkeypatch.setattr(portfolio, "fit_model", None)
    table = tg.Portfolio({"motor": tg.datasets.load("uk_motor")}).reserve(model)
    assert table["error"].isna().all() == stacks


def test_the_table_is_a_plain_frame_with_its_messages_written(cas):
    table = cas.reserve(tg.Mack)
    assert type(table) is pd.DataFrame
    assert {type(text) for text in table["warnings"]} == {str, type(None)}


def test_a_total_of_stacked_fits_pickles_and_gives_its_parts(cas):
    cas = cas.drop(cas.reserve(tg.Mack)["error"].dropna().index)
    total = pickle.loads(pickle.dumps(cas.total(tg.Mack)))
    assert_allclose(sum(part.total for part in total.parts.values()), total.total)
    assert pickle.loads(pickle.dumps(cas)).reserve(tg.Mack).equals(cas.reserve(tg.Mack))


@pytest.mark.parametrize("model", [tg.Mack, tg.GLM])
def test_a_paid_triangle_in_a_stack_is_not_added_to_an_incurred_one(model):
    segment = tg.Segment.example()
    book = tg.Portfolio({"paid": segment.paid, "incurred": segment.incurred})
    with pytest.raises(tg.DataError, match="unlike things"):
        book.total(model)
