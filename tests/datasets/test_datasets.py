"""The bundled triangles are the papers'."""

import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import PUBLISHED


@pytest.mark.parametrize("name", PUBLISHED["data"])
def test_a_dataset_holds_the_published_increments(name):
    triangle, published = tg.datasets.load(name), PUBLISHED["data"][name]
    for row, printed in zip(triangle.incremental.to_numpy(), published["rows"], strict=True):
        np.testing.assert_array_equal(row[: len(printed)], np.array(printed, dtype=float))
    assert (triangle.exposure is not None) == (name == "taylor_ashe")
