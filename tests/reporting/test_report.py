import io
import os
from collections import Counter
from functools import partial
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest

import triangle_glm as tg
from tests.reference import sample, simulated_increments
from triangle_glm._document import Document, Facts
from triangle_glm.cli import main
from triangle_glm.errors import warn
from triangle_glm.evaluation import checks as residuals
from triangle_glm.evaluation import influence
from triangle_glm.reporting.excel import ExcelBook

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
    def warning(estimate):
        warn(f"Look at {HOSTILE[0]}.")
        return estimate()

    model = tg.GLM(tg.Triangle(simulated_increments(5), cumulative=False, origins=HOSTILE))
    model.estimate = partial(warning, model.estimate)
    with pytest.warns(tg.TriangleWarning):
        return model.fit()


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
    names = {}
    for step in ("Imports", "Input", "Model"):
        exec(page.after(step), names)
    assert f"{eval(page.after('Discounted'), names).total:,.0f}" in page.text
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
    sheets = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None, index_col=0, engine="openpyxl")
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
        assert fit.reserve().summary().tables[0][-1][2].data in Page(path).text
    else:
        total = pd.read_excel(path, "By origin", index_col=0, engine="openpyxl")
        assert total.loc["Total", "reserve"] == pytest.approx(fit.reserve().total)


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


@pytest.fixture
def without_plots(monkeypatch):
    monkeypatch.setattr("triangle_glm.reporting.parts.figure", lambda *_, **__: "A plot.")


def sheets_of(path):
    return pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")


def test_failed_checks_stand_on_the_first_screen(tmp_path, without_plots):
    fit = tg.GLM(sample("abc")).fit()
    failed = fit.checks().query("p_value <= 0.05")
    assert len(failed) >= 2
    fit.report(tmp_path / "a.html")
    fit.report(tmp_path / "a.xlsx")
    top = (tmp_path / "a.html").read_text().split('<h2 id="reserve">')[0]
    front = " ".join(sheets_of(tmp_path / "a.xlsx")["Summary"].iloc[:, 0].map(str))
    for text in (top, front):
        assert all(verdict in text for verdict in failed["verdict"])
        assert f"{len(failed)} of 8 checks failed" in text
        assert "No warnings" not in text


def test_a_discounted_report_keeps_the_nominal_figures(tmp_path, without_plots):
    fit = tg.Mack(TAYLOR_ASHE).fit()
    fit.report(tmp_path / "a.xlsx", discount=0.03)
    total = sheets_of(tmp_path / "a.xlsx")["By origin"].loc["Total"]
    assert total[["reserve", "ultimate"]].round().tolist() == [18_680_856, 53_038_946]
    flows = fit.reserve().by_calendar()["reserve"]
    assert total["discounted"] == pytest.approx(flows @ 1.03 ** -(np.arange(9) + 0.5))


def test_a_report_on_incurred_amounts_says_what_the_figure_is(tmp_path, without_plots):
    segment = tg.Segment(TAYLOR_ASHE, 2 * TAYLOR_ASHE)
    tg.Mack(segment.incurred).fit().report(tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    assert {"IBNR", "case reserves are not included", "Incurred to date"} < set(text)
    assert "Cash flows" not in text


def test_a_report_on_the_incurred_basis_checks_the_incurred_amounts(tmp_path, without_plots):
    fit = tg.Munich(tg.Segment.example()).fit()
    fit.report(tmp_path / "a.xlsx", basis="incurred")
    sheets = sheets_of(tmp_path / "a.xlsx")
    np.testing.assert_allclose(sheets["Cumulative"], fit.model.inputs.incurred.cumulative)
    np.testing.assert_allclose(sheets["Residuals"], fit.on_basis("incurred").residuals())


def test_a_report_on_a_segment_holds_every_measure(tmp_path, without_plots):
    tg.Mack(tg.Segment(TAYLOR_ASHE, 2 * TAYLOR_ASHE)).fit().report(tmp_path / "a.xlsx")
    incurred = sheets_of(tmp_path / "a.xlsx")["Cumulative incurred"]
    np.testing.assert_allclose(incurred, 2 * TAYLOR_ASHE.cumulative)


def test_a_part_that_is_too_costly_is_replaced_by_its_reason(tmp_path, monkeypatch):
    def exhausted(*_, **__):
        raise MemoryError

    fit = tg.Mack(TAYLOR_ASHE).fit()
    monkeypatch.setattr(residuals, "MOST_ENTRIES", 1000)
    monkeypatch.setattr(fit, "linearize", None)
    monkeypatch.setattr(fit, "plot_fan", exhausted)
    fit.report(tmp_path / "a.html")
    text = " ".join(Page(tmp_path / "a.html").text)
    for reason in (
        "too large to simulate",
        "too costly",
        "not enough memory",
        "6 could not be made",
    ):
        assert reason in text


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("a\ufffe", r"a\ufffe"),
        ("caf\udce9.csv", r"caf\udce9.csv"),
        ("<r>a & <b</r>", "<r>a & <b</r> "),
        ("{=1+1}", "{=1+1}"),
        ("x" * 40_000, "x" * 40_000),
    ],
    ids=["not XML", "not UTF-8", "rich text", "array formula", "long"],
)
def test_any_text_makes_a_valid_workbook(text, written):
    book = ExcelBook().write(Document("", [Facts([("name", text)])], sheet=text))
    book.sheet(text)
    first, second = openpyxl.load_workbook(io.BytesIO(book.content()))
    assert "".join(cell.value for cell in first["B"]) == written
    assert first.title != second.title


def test_a_read_only_file_is_left_alone(tmp_path):
    (path := tmp_path / "signed.xlsx").write_text("signed")
    path.chmod(0o444)
    for write in (TAYLOR_ASHE.to_csv, tg.Mack(TAYLOR_ASHE).fit().report):
        with pytest.raises(tg.DataError, match="read-only"):
            write(path)
    assert path.read_text() == "signed"


def test_a_discounted_report_says_which_quantiles_are_nominal(tmp_path, without_plots):
    draws = tg.GLM(TAYLOR_ASHE).fit().bootstrap(2000, seed=1)
    draws.report(tmp_path / "a.html", discount=0.05)
    text = Page(tmp_path / "a.html").text
    assert f"{draws.quantile(0.995):,.0f}" in text[text.index("Before discounting") :]


def test_a_report_simulates_residuals_once_and_refits_for_a_shortlist(tmp_path, monkeypatch):
    calls = Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: calls.update([name]) or original(*args))

    count(residuals, "_simulate")
    count(influence, "fitted_like")
    tg.Hertig(tg.Triangle(simulated_increments(40), cumulative=False)).fit().report(
        tmp_path / "a.html"
    )
    assert calls == {"_simulate": 1, "fitted_like": 40 + 40 + 21}
    assert "only the 21 of 820 cells" in " ".join(Page(tmp_path / "a.html").text)
