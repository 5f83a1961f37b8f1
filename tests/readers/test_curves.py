"""Curves of rates in files."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from triangle_glm.errors import DataError
from triangle_glm.readers.curves import read_curve


def curve_in(folder, text):
    (path := folder / "curve.csv").write_text(text)
    return read_curve(path)


@pytest.mark.parametrize(
    "text",
    [
        "term,rate\n1,0.025\n2,-0.001\n3,0.031\n",
        "1,0.025\n2,-0.001\n3,0.031\n",
        "Term (years),Spot\n1,2.5%\n2,-0.1%\n3,3.1%\n",
        "Laufzeit;Zins in %\n1;2,500\n2;-0,100\n3;3,100\n",
        "term,rate_pct\n1,2.5\n2,-0.1\n3,3.1\n\n",
    ],
)
def test_fractions_and_marked_per_cents_are_the_same_curve(tmp_path, text):
    assert_allclose(curve_in(tmp_path, text), [0.025, -0.001, 0.031])


def test_a_workbook_is_read(tmp_path):
    path = tmp_path / "curve.xlsx"
    pd.DataFrame({"term": [1, 2], "rate": [0.02, 0.03]}).to_excel(path, index=False, startrow=2)
    assert_allclose(read_curve(path), [0.02, 0.03])


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("term,rate\n1,0.5\n2,0.7\n", "70% a year"),
        ("term,rate %\n1,0.02\n2,0.03\n", "headed as per cent"),
        ("term,rate\n1,0.02\n3,0.03\n", "where 2 is due"),
        ("term,rate\n1,2%\n2,3%\n3,0.03\n", "line 4"),
        ("term,rate\n1,0.02\n2,\n", "line 3"),
        ("months,rate\n1,0.02\n2,0.03\n", "month"),
        ("term,EUR,GBP\n1,0.02,0.03\n2,0.02,0.03\n", "two columns"),
    ],
)
def test_a_doubtful_curve_is_refused(tmp_path, text, problem):
    with pytest.raises(DataError, match=problem):
        curve_in(tmp_path, text)
