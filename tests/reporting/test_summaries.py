"""Summaries as text, HTML, LaTeX and CSV."""

import csv
import io

import pytest
from statsmodels.iolib.summary import Summary

import triangle_glm as tg
from tests.reference import simulated_increments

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
