"""Documents and summaries as text, HTML, LaTeX, CSV, JSON and Excel."""

import csv
import io
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm._document import Document, Section, Table, share
from triangle_glm.reporting.excel import ExcelBook

LABELS = ["<script>a</script>", "=A+B", "b_c & e", "$d$"]


@pytest.fixture(scope="module")
def fit():
    return tg.GLM(tg.Triangle(simulated_increments(4), cumulative=False, origins=LABELS)).fit()


def test_summaries_are_statsmodels_summaries_with_readable_amounts():
    fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    assert isinstance(fit.summary(), Summary)
    assert "52,601" in fit.summary().as_text()
    assert fit.summary().tables[1][1][0].data == "Intercept"
    total = str(fit.reserve()).splitlines()[-2].split()
    assert total[:5] == ["Total", "34,358,090", "18,680,856", "53,038,946", "2,945,646"]


def test_labels_stay_text_in_every_format(fit):
    summary = fit.reserve().summary()
    assert "<script>" not in fit.reserve()._repr_html_()
    assert "&lt;script&gt;" in summary._repr_html_()
    assert r"b\_c \&" in summary.as_latex()
    assert r"\$d\$" in fit.summary().as_latex()
    assert "'=A+B" in [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))]


def test_a_sample_shows_its_seed_and_only_the_levels_that_it_reaches(fit):
    text = str(fit.bootstrap(100, seed=7))
    assert "100 draws with seed 7" in text
    assert "99%" in text
    assert "99.5%" not in text


def test_every_renderer_shows_the_same_table():
    frame = pd.DataFrame({"a": [1234.56, np.nan, 1234.56], "b": [0.25, 0.5, 0.75], "c": 7.0})
    frame.index = pd.Index(["<x>", "=y", "Total"], name="line")
    marks = np.array([["", "*", ""], ["?", "", ""], ["", "", ""]], dtype=object)
    formats, headings = {"a": "{:,.0f}".format, "b": share}, {"b": "Share", "a": "Amount"}
    table = Table(frame, "", formats, headings, footer=1, marks=marks)
    document = Document("T", sections=[Section("S", [table])], sheet="Front")
    rows = [["<x>", "25.0%*", "1,235"], ["=y", "50.0%", "?"]]
    header, total = ["Line", "Share", "Amount"], ["Total", "75.0%", "1,235"]

    assert table.as_json() == {"headings": header, "rows": rows, "footer": [total]}
    text = [line.split() for line in table.as_text() if not line.startswith("-")]
    assert text == [header, *rows, total]
    for html in (document.as_page().decode(), Document("T", [table]).as_html()):
        cells = map(unescape, re.findall(r"<t[dh]\b[^>]*>([^<]*)<", html))
        assert list(cells) == [*header, *rows[0], *rows[1], *total]
    content = io.BytesIO(ExcelBook().write(document).content())
    sheet = pd.read_excel(content, "S", index_col=0, engine="openpyxl")
    pd.testing.assert_frame_equal(sheet, frame, check_dtype=False)
