"""Every option that takes a number for each origin reads it in the same way."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

TRIANGLE = tg.Triangle(
    [[50, 80, 90], [60, 95], [55]], cumulative=True, origins=[2022, 2023, 2024], exposure=100
)
VARIANCES = {"row": 0.01, "observation": 1}
FIT = tg.BornhuetterFerguson(TRIANGLE, prior=0.9, variances=VARIANCES).fit()
VALUES = [1.0, 0.99, 0.9]
READERS = {
    "exposure": lambda x: TRIANGLE.with_exposure(x).exposure,
    "prior": lambda x: tg.BornhuetterFerguson(TRIANGLE, prior=x, variances=VARIANCES).fit().prior,
    "credibility": lambda x: tg.BuhlmannStraub(TRIANGLE, credibility=x).fit().credibility,
    "earned": lambda x: FIT.reserve(earned=x).earned,
    "booked": lambda x: FIT.reserve().scale_to(x).by_origin()["reserve"],
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    "given",
    [
        VALUES,
        pd.Series(VALUES),
        {"2024": 0.9, "2022": 1.0, "2023": 0.99},
        {2021: 0.5, 2022.0: 1.0, 2023.0: 0.99, 2024.0: 0.9},
        pd.DataFrame({"value": VALUES[::-1]}, index=[2024, 2023, 2022]),
    ],
)
def test_each_layout_gives_the_same_numbers(reader, given):
    np.testing.assert_allclose(np.ravel(READERS[reader](given)), VALUES)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({2022: 1, 2023: 1, 2042: 1}, "2042 is not in the triangle|nothing for origin 2024"),
        ({2022: 1, 2023: 1, 2024: 1, "2024": 1}, "origin 2024 twice"),
        ([1, 1], "each of the 3 origins"),
    ],
)
def test_a_misspelt_repeated_or_missing_origin_is_refused(reader, given, message):
    with pytest.raises(tg.DataError, match=message):
        READERS[reader](given)


def test_one_number_is_refused_where_it_might_be_a_total():
    with pytest.raises(tg.DataError, match="each of the 3 origins"):
        READERS["booked"](100)
