"""Triangles that the first release saved, in tests/data/saved, still open whole."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.reference import DATA


def made(**labels):
    return tg.Triangle([[410, 210.5, 80], [433, 222], [470]], cumulative=False, **labels)


YEARS = [2022, 2023, 2024]
SAVED = {
    "plain": made(origins=YEARS, ages=[12, 24, 36]),
    "exposure_and_exclusion": made(origins=YEARS, exposure=[900, 950, 1000]).exclude(
        cells=[(2022, 2)]
    ),
    "quarters": made(origins=pd.period_range("2023Q4", periods=3, freq="Q")),
    "dates": made(
        origins=pd.date_range("2022-07-01", periods=3, freq="12MS"),
        exposure=np.arange(9.0).reshape(3, 3),
    ),
    "text": made(origins=["=1+1", '@a, "b"', "é"], grain="M"),
}


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("name", SAVED)
def test_a_triangle_saved_by_the_first_release_opens_whole(name, layout):
    tri = tg.read_triangle(DATA / "saved" / f"{name}_{layout}.csv", cumulative=layout == "wide")
    pd.testing.assert_frame_equal(tri.incremental, SAVED[name].incremental)
    pd.testing.assert_frame_equal(tri.status, SAVED[name].status)
    np.testing.assert_array_equal(tri.arrays.exposure, SAVED[name].arrays.exposure)
    assert (tri.grain, tri.grid.start) == (SAVED[name].grain, SAVED[name].grid.start)
