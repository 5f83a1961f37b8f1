"""The link ratios, their averages and their heat map."""

import pickle
import re

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

import triangle_glm as tg

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
C = TAYLOR_ASHE.cumulative.to_numpy()


def test_the_averages_are_the_obvious_ones_of_the_links_that_are_not_excluded():
    triangle = TAYLOR_ASHE.exclude(links=[(7, 1)])
    assert_allclose(triangle.link_ratios(), C[:, 1:] / C[:, :-1])
    first = triangle.averages(last=5)["1-2"]
    for suffix, rows in (("", [0, 1, 2, 3, 4, 5, 7, 8]), (", last 5", [4, 5, 7, 8])):
        ratios = C[rows, 1] / C[rows, 0]
        expected = {
            "volume": C[rows, 1].sum() / C[rows, 0].sum(),
            "simple": ratios.mean(),
            "medial": np.sort(ratios)[1:-1].mean(),
            "geometric": stats.gmean(ratios),
        }
        assert_allclose([first[name + suffix] for name in expected], list(expected.values()))


def test_an_average_that_cannot_be_taken_is_nan():
    triangle = tg.Triangle([[10, -2, 5], [0, 6], [8]], cumulative=True)
    first = triangle.averages(last=())["1-2"]
    assert_allclose(first, [0.4, -0.2, -0.2, np.nan])


def test_the_heat_map_strikes_out_what_a_fit_left_out_and_shows_its_factors():
    triangle = TAYLOR_ASHE.exclude(links=[(1, 1)])
    assert re.findall("<s>(.*?)</s>", triangle.link_ratios()._repr_html_()) == ["3.143"]
    page = tg.Mack(triangle, drop_high={1: 1}, factors={2: 1.777}).fit().link_ratios()._repr_html_()
    assert re.findall("<s>(.*?)</s>", page) == ["3.143", "4.568"]
    assert "1.777" in page.split("selected")[1]


def test_the_table_is_an_ordinary_frame_once_it_is_changed():
    table = pickle.loads(pickle.dumps(TAYLOR_ASHE.link_ratios()))
    assert "rgba" in table._repr_html_()
    assert type(table.round(2)) is type(table.iloc[:2]) is type(table.T) is pd.DataFrame
    table["own"] = 1.0
    assert "own" in table._repr_html_()


def test_labels_stay_text():
    triangle = tg.Triangle([[1, 2], [3]], cumulative=True, origins=["<i>1", "<i>2"])
    assert "<i>" not in triangle.link_ratios()._repr_html_()


def test_a_triangle_is_shown_as_it_was_given():
    for cumulative, word in ((True, "cumulative"), (False, "incremental")):
        lines = repr(tg.Triangle([[5, 7], [6]], cumulative=cumulative)).splitlines()
        assert word in lines[0]
        assert lines[3].split()[1:] == ["5", "7"]
