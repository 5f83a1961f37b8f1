"""A spec gives the same model again, and a refit never sees later data."""

import inspect
import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from triangle_glm.models import registry
from triangle_glm.models.spec import (
    builder,
    formula_options,
    from_json,
    rebuilt,
    to_json,
    without_hindsight,
)

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

AMOUNTS = tg.datasets.load("taylor_ashe").cumulative.to_numpy()
YEARS = tg.Triangle(AMOUNTS, cumulative=True, origins=range(2001, 2011), exposure=8e6)
OTHER = tg.Triangle(AMOUNTS**1.05, cumulative=True, origins=range(2001, 2011))
VOLUME = np.linspace(1, 2, 10)
SEGMENT = tg.Segment.example()


def figures(model):
    reserve = model.fit().reserve()
    return pytest.approx((reserve.total, reserve.se), rel=1e-12)


def with_pattern(data, pattern):
    return tg.BornhuetterFerguson(data, prior=0.7, pattern=pattern)


CASES = {
    "exclusions": lambda: tg.Mack(YEARS.exclude(cells=[(2004, 4)], calendars=2005)),
    "factors by age": lambda: tg.Mack(YEARS, factors={2: 1.8}, tail=1.02),
    "factors as a series": lambda: tg.Mack(YEARS, factors=tg.Mack(OTHER).fit().params),
    "unselected factors": lambda: tg.Mack(YEARS, factors=np.array([3.0] + [np.nan] * 8)),
    "a variable": lambda: tg.GLM(YEARS, "np.log(VOLUME[origin]) + column"),
    "weights by cell": lambda: tg.GLM(YEARS, weights=tg.GLM(YEARS).fit().fitted / 1e6),
    "a nested exclusion": lambda: with_pattern(YEARS, tg.Mack(YEARS.exclude(origins=2004)).fit()),
    "an outer exclusion": lambda: with_pattern(YEARS.exclude(origins=2004), tg.Mack(YEARS).fit()),
    "another triangle": lambda: with_pattern(YEARS, tg.Mack(OTHER.exclude(origins=2003)).fit()),
    "another exposure": lambda: with_pattern(
        YEARS, tg.GLM(YEARS.with_exposure(VOLUME), "column").fit()
    ),
    "a pattern": lambda: tg.Mack(YEARS, factors=tg.Pattern.from_cdf({12: 9, 48: 1.5}, grain="Y")),
    "another measure": lambda: with_pattern(SEGMENT, tg.Mack(SEGMENT.incurred).fit()),
    "another basis": lambda: with_pattern(SEGMENT, tg.Munich(SEGMENT).fit().on_basis("incurred")),
    "a model to build": lambda: tg.ClaimsModel(
        tg.Claims.example(), counts=partial(tg.GLM, formula="column")
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_spec_gives_the_same_figures_after_a_trip_through_json(case):
    model = CASES[case]()
    spec = json.loads(json.dumps(model.spec(), allow_nan=False))
    again = tg.from_spec(spec, model.inputs)
    assert figures(again).expected == figures(model)
    assert again.spec() == spec


def test_a_spec_carries_its_exclusions_to_plain_data():
    model = CASES["exclusions"]()
    assert figures(tg.from_spec(model.spec(), YEARS)).expected == figures(model)


def test_a_spec_finds_its_measure_in_a_segment():
    model = tg.Mack(SEGMENT.incurred)
    assert tg.from_spec(model.spec(), SEGMENT).triangle is SEGMENT.incurred
    with pytest.raises(tg.DataError, match="one paid triangle"):
        tg.from_spec(model.spec(), SEGMENT.paid)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"model": "mac"}, "Did you mean mack"),
        ({"model": "mack", "lats": 5}, "Did you mean last"),
        ({"model": "bayes_lognormal"}, "needs the option prior"),
        ({"last": 5}, "names its model"),
        ({"model": "os:system"}, "not known"),
        ({"model": "glm", "formula": "row + I(__import__('os').getpid())"}, "may not have"),
        ({"model": "lognormal", "negatives": "I(__import__('os').getpid())"}, "may not have"),
    ],
)
def test_a_faulty_spec_is_refused_with_its_cause(spec, message):
    with pytest.raises(tg.DataError, match=message):
        tg.from_spec(spec, YEARS)


def test_every_option_that_is_a_formula_is_listed_for_the_allow_list():
    for model in map(registry.load, registry.OWN):
        options = inspect.signature(model).parameters.values()
        assert {x.name for x in options if "Formula" in str(x.annotation)} <= formula_options(model)


def test_what_json_cannot_hold_is_refused():
    model = tg.ClaimsModel(tg.Claims.example(), counts=lambda counts: tg.GLM(counts))
    with pytest.raises(tg.ModelError, match="counts= is a function"):
        model.spec()


def test_a_builder_takes_its_formulas_variables_along():
    local = VOLUME**2
    build = builder(partial(tg.GLM, formula="np.log(local[origin]) + column"))
    wanted = figures(tg.GLM(YEARS, "np.log(local[origin]) + column"))
    del local
    assert figures(pickle.loads(pickle.dumps(build))(YEARS)).expected == wanted


def test_a_nested_fit_follows_changed_amounts_and_keeps_its_exclusions():
    changed = OTHER.with_exposure(8e6)
    wanted = with_pattern(changed, tg.Mack(changed.exclude(origins=2004)).fit())
    assert figures(rebuilt(CASES["a nested exclusion"](), changed)).expected == figures(wanted)


@pytest.mark.parametrize("source", [YEARS, OTHER])
def test_a_nested_fit_of_later_data_is_refitted_at_the_cut(source):
    past = YEARS.as_of(2008)
    honest = with_pattern(past, tg.Mack(source.as_of(2008)).fit())
    assert without_hindsight(honest) is honest
    mended = without_hindsight(with_pattern(past, tg.Mack(source).fit()))
    assert figures(mended).expected == figures(honest)


LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("ab$")
KEYS = st.integers(-99, 9999) | st.text("abc", min_size=1)


@given(st.recursive(LEAVES, lambda x: st.lists(x) | st.dictionaries(KEYS, x), max_leaves=8))
def test_plain_values_survive_json(value):
    text = json.dumps(to_json(value, None), allow_nan=False)
    assert from_json(json.loads(text), lambda _: None) == value


def test_a_series_keeps_its_labels():
    series = pd.Series([0.5, np.nan], index=["2024H1", "2024H2"])
    pd.testing.assert_series_equal(from_json(to_json(series, None), lambda _: None), series)
