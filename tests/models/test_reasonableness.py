"""No reserve or error far from Mack's comes in silence."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from benchmarks import caveats

LUMPY = tg.Triangle(
    [[112, 5, 7, 18, 6], [9, 9, 6, 82], [10, 8, 584], [13, 325], [354]], cumulative=False
)


def test_a_reserve_far_above_the_chain_ladders_names_the_cell_that_holds_it():
    fit = tg.GLM(LUMPY, family="normal").fit()
    message = r"9,687,688, where the chain ladder's is 12,989.*largest is at \(origin 5, age"
    with pytest.warns(tg.TriangleWarning, match=message):
        fit.reserve()


def test_an_error_far_above_macks_names_the_age_behind_it():
    values = np.outer(np.arange(10.0, 18), 100 * 0.5 ** np.arange(8))
    values[np.add.outer(range(8), range(8)) >= 8] = np.nan
    values[0, 5] /= 30
    fit = tg.LogNormal(tg.Triangle(values, cumulative=False)).fit()
    for figure in (fit.reserve, lambda: fit.bootstrap(500, seed=1)):
        with pytest.warns(tg.TriangleWarning, match=r"times Mack's.*\(origin 1, age 6\)"):
            figure()


def test_a_tail_that_dwarfs_the_chain_ladders_reserve_is_named():
    rows = [[100, 103, 99, 104], [110, 108, 113], [95, 99], [105]]
    fit = tg.GLM(tg.Triangle(rows, cumulative=False), "row + dev").fit()
    with pytest.warns(tg.TriangleWarning, match="The tail beyond age 4"):
        fit.reserve(dev_periods=20)


@pytest.mark.parametrize("basis", caveats.BASES)
def test_the_default_glm_seldom_warns_on_real_triangles_and_always_when_it_is_far(basis):
    counts, silent = caveats.count("glm", {}, basis, every=2, draws=0)
    assert counts["warned"] <= 0.15 * counts["fitted"]
    assert not silent


def test_a_triangle_valued_inside_a_year_is_compared_too():
    rows = np.nan_to_num(LUMPY.incremental.to_numpy())
    paid = [
        (f"{2020 + i}-01-15", f"{2020 + i + j}-03-01", rows[i, j])
        for i in range(5)
        for j in range(5 - i)
    ]
    frame = pd.DataFrame(paid, columns=["loss", "on", "paid"])
    triangle = tg.Triangle.from_transactions(
        frame, origin="loss", date="on", value="paid", grain="Y", as_of="2024-06-30"
    )
    with pytest.warns(tg.TriangleWarning, match="the chain ladder's is 12,989"):
        tg.GLM(triangle, family="normal").fit().reserve(earned=True)
