"""Building, interpolating, saving and showing a Pattern."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import gammainc

import triangle_glm as tg
from triangle_glm.patterns.pattern import learnt_after, shares_on

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
PATTERN = tg.Pattern.from_factors({12: 2.0, 24: 1.25}, tail=1.02)
QUICK = settings(max_examples=60, derandomize=True, deadline=None)


@st.composite
def patterns(draw, shares=st.floats(0, 1.3)):  # noqa: B008
    ages = sorted(draw(st.sets(st.integers(1, 60), min_size=1, max_size=6)))
    return tg.Pattern(ages, [draw(shares) for _ in ages], draw(st.sampled_from("YHQM")))


def test_factors_to_ultimate_are_products_of_the_factors_however_the_steps_are_named():
    assert_allclose(PATTERN.cdf, [2.55, 1.275, 1.02])
    assert PATTERN.factors.to_dict() == pytest.approx({12: 2, 24: 1.25, 36: 1.02})
    assert tg.Pattern.from_factors({"24-36": 1.25, "tail": 1.02, "12": 2}) == PATTERN
    assert_allclose(tg.Pattern.from_cdf(PATTERN.cdf[::-1]).developed, PATTERN.developed)
    assert tg.Pattern.from_factors({3: 2.0}, grain="Q").ages == (3, 6)


@QUICK
@given(patterns())
def test_interpolation_keeps_the_knots_and_moves_one_way_between_them(pattern):
    fine = pattern.at(np.arange(1, 161) / 2).developed
    assert fine[list(pattern.ages)].tolist() == list(pattern.to_date)
    for first, last in zip((0, *pattern.ages), (*pattern.ages, 80), strict=True):
        moves = np.diff(fine.loc[first:last])
        assert (moves >= -1e-12).all() or (moves <= 1e-12).all()
    assert abs(1 - fine[80]) <= abs(1 - pattern.to_date[-1]) + 1e-12


@QUICK
@given(patterns(st.floats(1e-3, 1.3)))
def test_a_pattern_survives_json_and_pickling(pattern):
    assert tg.Pattern.from_dict(json.loads(json.dumps(pattern.to_dict()))) == pattern
    assert hash(pickle.loads(pickle.dumps(pattern))) == hash(pattern)


@pytest.mark.parametrize(("delay", "shape"), [(2, 1), (6, 0.7), (20, 2.5), (40, 1)])
def test_the_first_year_is_that_of_accidents_spread_evenly_with_a_gamma_delay(delay, shape):
    accidents = (np.arange(12_000) + 0.5) / 1000

    def developed(age):
        return np.mean(gammainc(shape, np.maximum(age - accidents, 0) * shape / delay))

    pattern = tg.Pattern.from_cdf({age: 1 / developed(age) for age in (12, 24, 36)})
    early = [3, 6, 9, 18]
    assert_allclose(pattern.at(early).developed, [developed(t) for t in early], rtol=1e-5)
    # Between later knots the curve is a Weibull, so it only comes within a point of the ultimate.
    assert_allclose(pattern.at(30).developed, developed(30), atol=0.01)
    for first in (3, 6, 9):
        pattern = tg.Pattern.from_cdf({age: 1 / developed(age) for age in (first, first + 12)})
        later = [first + 3, first + 9]
        assert_allclose(pattern.at(later).developed, [developed(t) for t in later], rtol=1e-5)


def test_claims_known_at_once_develop_as_the_exposure_is_earned():
    assert_allclose(tg.Pattern.from_cdf({12: 1.0}).at([3, 6, 24]).developed, [0.25, 0.5, 1], 1e-5)


def test_a_tail_runs_off_at_the_pace_of_the_last_step():
    pattern = tg.Pattern.from_cdf({12: 1 / 0.6, 24: 1 / 0.8})
    assert_allclose(pattern.at([36, 48]).developed, [0.9, 0.95])


@QUICK
@given(patterns(), st.sampled_from([3, 6, 12]))
def test_the_shares_on_a_triangle_add_up_to_one_and_follow_the_pattern(pattern, step):
    grid = TAYLOR_ASHE.grid.replace(dev_months=step, first_age=step)
    pattern = dataclasses.replace(pattern, grain="Y", valuation=120)
    shares = shares_on(pattern, grid)
    assert_allclose(shares.sum(), 1)
    assert_allclose(shares.cumsum()[:10], pattern.at(step * np.arange(1, 11)).developed, atol=1e-11)


def test_a_fitted_pattern_remembers_when_its_data_end():
    dated = tg.Triangle(
        TAYLOR_ASHE.cumulative.to_numpy(), cumulative=True, origins=range(2001, 2011)
    )
    for triangle, earlier in ((dated, 2008), (TAYLOR_ASHE, 8)):
        pattern = tg.Pattern.from_dict(tg.Mack(triangle).fit().to_pattern().at([6, 18]).to_dict())
        assert learnt_after(pattern, triangle.as_of(earlier).grid)
        assert not learnt_after(pattern, triangle.grid)
    assert not learnt_after(PATTERN, dated.grid)
    assert "from data to 2010-12-31" in repr(tg.Mack(dated).fit().to_pattern())


def test_a_pattern_of_one_age_can_be_shown():
    assert "100.0%" in repr(tg.Pattern.from_cdf({12: 1.0}))


def test_a_pattern_is_immutable():
    with pytest.raises(AttributeError):
        PATTERN.grain = "Q"


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"factors": [1.8, 1.2]}, "map ages in months"),
        ({"factors": {}}, "no step"),
        ({"factors": {12: 0}}, r"factors\[12\]=0 must"),
        ({"factors": {12: float("nan")}}, r"factors\[12\]=nan must"),
        ({"factors": {0: 2}}, "age=0"),
        ({"factors": {"first": 2}}, "age='first'"),
        ({"factors": {"12-24": 2, "36-48": 1.1}}, "join up"),
        ({"factors": {12: 2, "12": 3}}, "each given once"),
        ({"factors": {12: 2, "tail": 1.1}, "tail": 1.2}, "twice"),
        ({"cdf": {12: 2}, "grain": "W"}, "grain='W'"),
        ({"cdf": {12: 2}, "tail": 1.1}, "keys: cdf, tail"),
        ({"ages": [12], "developed": [0.5, 1]}, "one for each"),
        ({"ages": [12], "developed": [1], "valuation": "June"}, "a date"),
        ([1, 2], "keys: none"),
    ],
)
def test_a_bad_pattern_is_explained(value, message):
    with pytest.raises(tg.DataError, match=message):
        tg.Pattern.from_dict(value)
