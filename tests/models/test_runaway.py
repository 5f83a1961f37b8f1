"""A formula whose reserve is out of all proportion to the data is refused."""

import numpy as np
import pytest

import triangle_glm as tg

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")


@pytest.mark.parametrize("model", [tg.GLM, tg.LogNormal])
def test_a_trend_that_runs_away_within_the_triangle_is_refused(model):
    # The logs are a cubic in the calendar period, which is flat in the past and then explodes.
    logs = [[0.02 * (i + j) * (i + j - 3) * (i + j - 7) for j in range(8 - i)] for i in range(8)]
    triangle = tg.Triangle([100 * np.exp(row) for row in logs], cumulative=False)
    fit = model(triangle, "calendar + I(calendar**2) + I(calendar**3)").fit()
    with pytest.raises(tg.ModelError, match="the data do not determine it"):
        fit.reserve()


def test_a_large_reserve_that_the_chain_ladder_shares_is_given():
    # The latest origin is 10,000 times the others and has paid next to none of its ultimate.
    rows = [[1, 1e4, 1e8], [1, 1e4], [1e4]]
    reserve = tg.GLM(tg.Triangle(rows, cumulative=False), "row + dev").fit().reserve()
    assert reserve.total == pytest.approx(1e8 + 1e8 + 1e12)
