"""Segments, and the arithmetic of triangles."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from tests.reference import simulated_increments

SEGMENT = tg.Segment.example()
SMALL = tg.Triangle([[4, 6], [0]], cumulative=True, origins=[2023, 2024], exposure=[10, 20])


def quarters(seed):
    origins = pd.period_range("2022Q1", periods=8, freq="Q")
    return tg.Triangle(simulated_increments(8, seed=seed), cumulative=False, origins=origins)


@given(st.integers(0, 99), st.floats(-1e3, 1e3))
def test_sums_and_multiples_act_cell_by_cell_and_commute_with_regrain(seed, factor):
    first, second = quarters(seed), quarters(seed + 100)
    mixed = np.float64(factor) * first - second / 4
    wanted = factor * first.cumulative - second.cumulative / 4
    pd.testing.assert_frame_equal(mixed.cumulative, wanted)
    by_year = first.regrain("Y") * factor + (-second).regrain("Y") / 4
    pd.testing.assert_frame_equal(mixed.regrain("Y").incremental, by_year.incremental, atol=1e-6)


def test_a_sum_keeps_the_exclusions_and_unknown_cells_of_both():
    holed = tg.Triangle([[1, None], [2]], cumulative=False, origins=[2023, 2024])
    total = sum([SMALL.exclude(cells=[(2023, 1)]), holed])
    assert total.status.to_numpy().tolist() == [["excluded", "missing"], ["observed", "future"]]


def test_a_shared_exposure_is_kept_and_those_of_two_books_are_added():
    assert (SMALL + SMALL).exposure.tolist() == [10, 20]
    assert (SMALL + SMALL.with_exposure([1, 2])).exposure.tolist() == [11, 22]
    assert (SMALL * 1000).exposure.tolist() == [10, 20]


def test_a_ratio_is_a_frame_with_nothing_where_it_divides_by_zero():
    assert np.array_equal(SMALL / (2 * SMALL), [[0.5, 0.5], [np.nan, np.nan]], equal_nan=True)


def test_triangles_of_other_periods_are_refused():
    later = tg.Triangle([[4, 6], [0]], cumulative=True, origins=[2024, 2025])
    square = tg.Triangle([[4, 6], [1, 2]], cumulative=True, origins=[2023, 2024])
    with pytest.raises(tg.DataError, match=r"2023, 2024.*2024, 2025"):
        SMALL + later
    with pytest.raises(tg.DataError, match=r"paid triangle.*valued at.*incurred one"):
        tg.Segment(SMALL, square)
    with pytest.raises(tg.DataError, match="finite"):
        SMALL * np.nan
    with pytest.raises(TypeError):
        SMALL + 1


def test_cuts_and_exclusions_reach_every_measure():
    changed = SEGMENT.exclude(links=[("AY2016", "12-24")]).as_of("AY2020")
    assert list(changed.measures) == ["paid", "incurred", "reported_count", "closed_count"]
    for name, triangle in changed.measures.items():
        wanted = SEGMENT.measures[name].as_of("AY2020").exclude(cells=[("AY2016", 24)])
        pd.testing.assert_frame_equal(triangle.status, wanted.status)
        pd.testing.assert_frame_equal(triangle.cumulative, wanted.cumulative)
        assert triangle.exposure.tolist() == SEGMENT.exposure.tolist()[:6]


def test_case_reserves_are_incurred_less_paid():
    wanted = SEGMENT.incurred.cumulative - SEGMENT.paid.cumulative
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(SEGMENT)).case.cumulative, wanted)
    assert tg.Segment(SMALL).case is None


def test_a_model_of_one_triangle_fits_the_paid_one():
    assert tg.Mack(SEGMENT).fit().reserve().total == tg.Mack(SEGMENT.paid).fit().reserve().total


def test_conflicting_exposures_are_refused_unless_one_is_given():
    other = SMALL.with_exposure([1, 2])
    with pytest.raises(tg.DataError, match="different exposures"):
        tg.Segment(SMALL, other)
    assert tg.Segment(SMALL, other, exposure=7).incurred.exposure.tolist() == [7, 7]
