"""What the web page shows, and where."""

import re
import zipfile
from html import unescape

import pandas as pd
import pytest

import triangle_glm as tg
from tests.reporting.reviews import run, single, usual, write_claims
from triangle_glm.reporting import review
from triangle_glm.reporting.review import write_pack

UNCERTAINTY = '[segments.motor.uncertainty]\nmodel = "mack"\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    write_claims(folder / "old.csv", until=2023)
    write_claims(folder / "year.csv")
    # Payments that double on the latest diagonal fail the checks.
    frame = pd.read_csv(folder / "year.csv")
    latest = frame["Origin"] + frame["Age"] // 12 == 2025
    frame.loc[latest, ["Paid", "Incurred"]] *= 2
    frame.to_csv(folder / "jump.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def _no_plots_of_segments(monkeypatch, request):
    if "plots" not in request.node.name:
        monkeypatch.setattr(review, "_MOST_PLOTTED", 0)


def written(result, folder):
    write_pack(result, folder / "pack.html")
    return (folder / "pack.html").read_text(encoding="utf-8")


def rows(html):
    cells = (re.findall(r"<t[dh]\b[^>]*>(.*?)</t[dh]>", x) for x in re.findall("<tr.*?</tr>", html))
    return [[unescape(re.sub("<.*?>", "", cell)) for cell in row] for row in cells]


def test_the_front_has_the_figures_the_change_and_the_failed_checks(folder):
    earlier = run(folder, usual(file="old.csv"))
    result = run(folder, usual(file="jump.csv"), previous=earlier)
    front = written(result, folder).split("<article")[0]
    assert f"<dd>{result.total.reserve:,.0f}</dd>" in front
    assert f"<dd>{result.total.ultimate - earlier.total.ultimate:+,.0f}</dd>" in front
    assert 'alt="The change in ultimates' in front
    checks = result.segments["motor"].booking.methods["incurred_cl"].fit.checks()
    failed = checks.index[checks["p_value"] <= 0.05]
    assert len(failed)
    for name in failed:
        assert f"<b>Failed check.</b> <span>motor: incurred_cl: {name}: " in front


def test_each_judgement_stands_beside_what_it_replaced(folder):
    result = run(folder, usual())
    table = {row[1]: row[2:] for row in rows(written(result, folder)) if len(row) == 6}
    booking = result.segments["motor"].booking
    estimate = tg.Mack(booking.data.paid.exclude(links=[(2021, 12)]), last=4).fit().params.iloc[0]
    assert table["Factor 12-24"][:2] == ["1.9000", f"{estimate:.4f}"]
    assert table["Latest link ratios"][-1] == "One large claim settled in 2022."
    paid, incurred = (booking.methods[x].ultimate[1] for x in ("paid_cl", "incurred_cl"))
    replaced = 0.6 * paid + 0.4 * incurred
    shown = [
        "9,100",
        f"{replaced:,.0f}",
        f"{9100 - replaced:+,.0f}",
        "A dispute is near settlement.",
    ]
    assert table["Typed ultimate"] == shown


def test_the_page_stands_alone_with_its_plots_and_sources(folder):
    result = run(folder, usual() + UNCERTAINTY, "draws = 200")
    html = written(result, folder)
    assert {x[:5] for x in re.findall(r'src="(.*?)"', html)} == {"data:"}
    assert {x[0] for x in re.findall(r'href="(.*?)"', html)} == {"#"}
    assert html.count("<img") == 3
    segment = result.segments["motor"]
    for fact in (segment.data.file.checksum, result.date, result.versions["triangle_glm"]):
        assert fact in html
    assert f"{segment.sample.quantile(0.95):,.0f}" in next(x for x in rows(html) if x[0] == "95%")


def test_a_failed_segment_leaves_no_total(folder):
    html = written(run(folder, usual() + usual("lost", "missing.csv")), folder)
    front = html.split("<article")[0]
    assert "<dd>No total</dd>" in front
    assert "missing.csv" in front
    assert [set(row[1:]) for row in rows(front) if row[0] in ("lost", "Total")] == [{"failed"}] * 2


def test_the_users_text_is_escaped(folder):
    method = {'"<b>m"': 'model = "mack"; last = 3; why = "<script>why"'}
    html = written(run(folder, single('"<i>s"', "year.csv", **method), 'title = "<u>t"'), folder)
    for text in ("<b>m", "<script>why", "<i>s", "<u>t"):
        assert text not in html
        assert text in unescape(html)


@pytest.mark.parametrize("top", ["", "draws = 500"])
def test_the_quantiles_are_the_reviews_own(folder, top):
    result = run(folder, usual() + UNCERTAINTY, top)
    shown = [row[:2] for row in rows(written(result, folder))]
    for level, amount in result.segments["motor"].quantiles.items():
        assert [f"{100 * level:g}%", f"{amount:,.0f}"] in shown


def test_a_pack_quotes_no_cell_of_a_file_that_could_not_be_read(folder):
    (folder / "staff.csv").write_text("name,salary\nEmployee A,51000\nEmployee B,62000\n")
    data = (
        'file = "staff.csv"\ncumulative = true\norigin = "name"\ndev = "salary"\nvalue = "salary"'
    )
    text = f'[segments.a.data]\n{data}\nwhere = {{ name = "x" }}\n'
    result = run(folder, text + '[segments.a.methods.cl]\nmodel = "mack"')
    assert "Employee A" in str(result.errors[0])
    html = written(result, folder)
    write_pack(result, folder / "pack.xlsx")
    with zipfile.ZipFile(folder / "pack.xlsx") as archive:
        strings = archive.read("xl/sharedStrings.xml").decode()
    for pack in (html, strings):
        assert "staff.csv could not be read" in pack
        assert "Employee" not in pack


def test_a_judgement_stands_beside_its_own_reason(folder):
    why = r'why = "Stable.\nTail: The market."'
    method = f'model = "mack"; last = 3; tail = 1.02; {why}'
    table = rows(written(run(folder, single("a", "year.csv", cl=method)), folder))
    assert [row[-1] for row in table if row[0] == "cl" and len(row) == 6] == [
        "Stable.",
        "The market.",
    ]


def test_a_segment_with_nothing_to_come_has_both_packs(folder):
    frame = pd.read_csv(folder / "year.csv").query("Origin <= 2021 and Age <= 48")
    frame.to_csv(folder / "closed.csv", index=False)
    result = run(folder, single("a", "closed.csv", cl='model = "mack"'))
    assert "<dd>0</dd>" in written(result, folder)
    write_pack(result, folder / "pack.xlsx")
