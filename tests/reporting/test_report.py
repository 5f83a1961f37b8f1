import os
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest

import triangle_glm as tg
from tests.reference import simulated_increments
from triangle_glm.cli import main

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
HOSTILE = ["<script>alert(1)</script>", "=1+1", "$a^$ & b", "@SUM(A1)\x07", "#N/A"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)

    def after(self, name):
        return self.text[len(self.text) - self.text[::-1].index(name)]


def hostile_fit():
    amounts = simulated_increments(5)
    amounts[0, 4] = 0
    with pytest.warns(tg.TriangleWarning):
        return tg.GLM(tg.Triangle(amounts, cumulative=False, origins=HOSTILE)).fit()


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "out.html"
    weights = pd.Series(np.linspace(1, 2, 10), index=TAYLOR_ASHE.origins)
    fit = tg.GLM(TAYLOR_ASHE, "row + hoerl(dev)", family="gamma", weights=weights).fit()
    fit.report(path, draws=500, discount=[0.02] * 12, dev_periods=12)
    return Page(path)


def test_the_page_needs_no_other_file(page):
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert page.tags.count("img") == 4
    assert {"Reserve", "Cash flows", "Bootstrap", "Model", "Diagnostics", "Data"} < set(page.text)


def test_the_printed_recipe_repeats_the_reserve_and_the_draws(page):
    names = {"tg": tg, "pd": pd, "triangle": TAYLOR_ASHE}
    exec(page.after("Model"), names)
    assert f"{eval(page.after('Reserve'), names).se:,.0f}" == page.after("Standard error")
    quantile = eval(page.after("Bootstrap"), names).quantile(0.995)
    assert f"{quantile:,.0f}" == page.after("99.5% quantile of the draws")
    assert tg.__version__ in page.after("Versions")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_labels_stay_text_and_warnings_are_shown_on_the_page(tmp_path):
    fit = hostile_fit()
    fit.report(tmp_path / "out.html", title="<script>x</script>")
    page = Page(tmp_path / "out.html")
    assert "script" not in page.tags
    assert {*HOSTILE, "<script>x</script>", fit.warnings[0]} < set(page.text)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_labels_stay_text_and_warnings_are_shown_in_the_workbook(tmp_path):
    fit = hostile_fit()
    fit.report(tmp_path / "out.xlsx", title="=2+2")
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} == {"n", "s"}
    assert {"=1+1", "=2+2", "#N/A", r"@SUM(A1)\x07", fit.warnings[0]} < {c.value for c in cells}


def test_numbers_in_the_workbook_are_numbers_at_full_precision(tmp_path):
    assert main(["reserve", "--example", "taylor_ashe", "--report", str(tmp_path / "a.xlsx")]) == 0
    sheets = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None, index_col=0)
    reserve = tg.GLM(TAYLOR_ASHE).fit().reserve()
    for name, frame in [
        ("Cash flows", reserve.by_calendar()),
        ("Future cells", reserve.cells),
        ("Cumulative", TAYLOR_ASHE.cumulative),
    ]:
        np.testing.assert_allclose(sheets[name], frame, rtol=1e-14)
    assert sheets["By origin"].loc["Total", "se"] == pytest.approx(2_945_646, abs=1)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("suffix", ["html", "xlsx"])
@pytest.mark.parametrize(
    "model",
    [
        lambda: tg.GLM(tg.Triangle([[1.0, 2.0], [3.0]], cumulative=False)),
        lambda: tg.Mack(tg.Triangle(np.arange(1.0, 17).reshape(4, 4), cumulative=False)),
        lambda: tg.ClaimsModel(tg.Claims.example()),
    ],
    ids=["no errors", "nothing to reserve", "claims"],
)
def test_a_part_that_cannot_be_made_does_not_stop_the_report(tmp_path, model, suffix):
    fit, path = model().fit(), tmp_path / f"out.{suffix}"
    fit.report(path)
    if suffix == "html":
        assert fit.reserve().summary().sections[0].rows[-1][2] in Page(path).text
    else:
        total = pd.read_excel(path, "By origin", index_col=0).loc["Total", "reserve"]
        assert total == pytest.approx(fit.reserve().total)


def test_a_failed_write_leaves_the_old_report(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "out.xlsx").write_bytes(b"last quarter")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(tg.DataError, match="No space left"):
        tg.GLM(tg.datasets.load("christofides_small")).fit().report(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"last quarter"]


@pytest.mark.parametrize("options", [{"seed": 1}, {"estimator": "ml"}, {"method": "residual"}])
def test_an_option_that_would_be_ignored_is_refused(tmp_path, options):
    with pytest.raises(tg.DataError, match=next(iter(options))):
        tg.GLM(TAYLOR_ASHE).fit().report(tmp_path / "out.html", **options)
