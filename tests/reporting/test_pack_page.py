"""What the web page shows, and where."""

import re
import zipfile
from html import unescape

import pandas as pd
import pytest

import triangle_glm as tg
from tests.reporting.reviews import run, run_close, single, usual, write_close
from triangle_glm.reporting import review
from triangle_glm.reporting.review import write_pack

UNCERTAINTY = '[segments.motor.uncertainty]\nmodel = "mack"\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    write_close(folder)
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


def first_page(html):
    return unescape(html.split("<body>")[1].split('<h2 id="booked-figures">')[0])


def judgements(html):
    """Return the rest of each row of the table of judgements, by its place and its name."""
    table = html.split('<h2 id="judgements">')[1].split("</table>")[0]
    return {(row[0], row[1]): row[2:] for row in rows(table)[1:]}


def test_the_first_page_has_the_close_and_what_matters_most(folder):
    earlier = run_close(folder, ("year.csv", "old.csv"))
    result = run_close(folder, ('"year.csv', '"jump.csv'), previous=earlier)
    front, total = first_page(written(result, folder)), result.to_dict()["total"]
    shown = {row[0]: row[1:] for row in rows(front)}
    for basis in (total, total["net"]):
        assert f"<dd>{basis['reserve']:,.0f}</dd>" in front
        assert f"{basis['liability']:,.0f}" in shown["Total"]
        assert f"{-basis['movement']['paid']:,.0f}" in shown["Paid"]
    matters = re.findall("<li><b>(.*?)</b> <span>(.*?)</span>", front)
    assert len(matters) == 5
    before, now = (x.segments["motor"].by_origin()["ultimate"] for x in (earlier, result))
    moved = f"motor: the ultimates of earlier years moved by {(now - before).sum():+,.0f}."
    assert ("Prior years.", moved) in matters
    assert any(heading == "Actual against expected." for heading, _ in matters)
    assert "(p = " not in front


def test_checks_stand_in_the_appendix_and_allow_for_their_number(folder):
    result = run(folder, usual(file="jump.csv"))
    front, chapter = written(result, folder).split("<article")
    # A method that takes another's pattern has only the test of its prior.
    p_values = pd.concat(
        x.fit.checks()["p_value"].iloc[-1 if "pattern" in x.nested else 0 :]
        for x in result.segments["motor"].booking.counted
    )
    made, failed = p_values.count(), (p_values <= 0.05 / p_values.count()).sum()
    assert 0 < failed < (p_values <= 0.05).sum()
    assert f"{failed} of {made} checks failed" in chapter
    assert (front.count("(p = "), chapter.count("(p = ")) == (0, failed)


def test_a_ceded_segment_is_not_among_the_gross_claims(folder):
    result = run_close(folder)
    table = written(result, folder).split("<caption>Gross claims")[1].split("</table>")[0]
    assert [row[0] for row in rows(table)[1:]] == ["storm", "motor", "Total"]
    for words in (
        "Ceded segments are deducted first",
        "Risk adjustment at 80%",
        "cost 4.75%|cost 6%",
    ):
        assert re.search(words, repr(result))


WITHOUT = {
    ("motor, paid_cl", "Tail"): ("tail = 1.02", ""),
    ("motor, paid_cl", "Factor 12-24"): ("factors = { 12 = 1.9 }", ""),
    ("motor, paid_cl", "Latest link ratios"): ("last = 4", ""),
    ("motor, paid_bf", "Pattern"): ('pattern = "paid_cl"', ""),
    ("motor, 2019", "Typed ultimate"): (
        "ultimate = 9100",
        "weights = { paid_cl = 0.6, incurred_cl = 0.4 }",
    ),
    ("motor, 2023, 2024", "Weights"): (
        "paid_cl = 0.2, paid_bf = 0.5, cape = 0.3",
        "paid_cl = 0.6, incurred_cl = 0.4",
    ),
    ("xol, paid_cl", "Tail"): (", tail = 1.04", ""),
    ("storm, manual", "IBNR"): ("reserve = 900", "reserve = 1e-9"),
    ("Auto, group", "Quota share of motor, xol"): ("quota_share = 0.2", "quota_share = 0"),
}


def test_each_effect_is_the_booked_reserve_less_that_without_the_judgement(folder):
    result = run_close(folder)
    table, booked = judgements(written(result, folder)), result.to_dict()["total"]
    for key, change in WITHOUT.items():
        total = run_close(folder, change).to_dict()["total"]
        effects = [
            booked["reserve"] - total["reserve"],
            booked["net"]["reserve"] - total["net"]["reserve"],
        ]
        shown = [float(x.replace(",", "")) for x in table[key][2:4]]
        assert shown == pytest.approx(effects, abs=0.5), key
    assert table["All, ulae", "ULAE ratio"][2:] == [f"{booked['ulae']:+,.0f}"] * 2 + [
        "Last year's costs."
    ]


def test_factors_and_exclusions_of_one_key_have_an_effect_each(folder):
    def review(factors, exclude):
        keys = f'model = "mack"; factors = {{ {factors} }}; exclude = {exclude}'
        return run(folder, single("a", "year.csv", cl=keys))

    result = review("12 = 2.9, 24 = 1.9", [[2018, 36], [2019, 48]])
    table = judgements(written(result, folder))
    for name, other in {
        "Factor 24-36": review("12 = 2.9", [[2018, 36], [2019, 48]]),
        "Link ratio 48-60 of 2019 excluded": review("12 = 2.9, 24 = 1.9", [[2018, 36]]),
    }.items():
        assert table["a, cl", name][2] == f"{result.total.reserve - other.total.reserve:+,.0f}"


def test_a_future_trend_is_a_judgement(folder):
    def review(keys):
        model = 'model = "lognormal"; formula = "trend(dev) + trend(calendar)"'
        return run(folder, single("a", "year.csv", m=model + keys))

    result = review("; future_trend = 0.1")
    effect = result.total.reserve - review("").total.reserve
    assert judgements(written(result, folder))["a, m", "Future trend"][2] == f"{effect:+,.0f}"


def test_the_claims_development_adds_up_to_the_liability(folder):
    result = run_close(folder)
    table = (
        written(result, folder).split("<caption>Claims development, net")[1].split("</table>")[0]
    )
    assert rows(table)[-1][-1] == f"{result.to_dict()['total']['net']['liability']:,.0f}"


def test_the_pack_leaves_out_the_files_comments_but_not_its_text(folder):
    method = 'model = "mack"  # stale; why = """Claim #4,\n# and #5."""'
    html = written(run(folder, single("a", "year.csv", cl=method), "#> CHECK this"), folder)
    assert "CHECK" not in html
    assert "stale" not in html
    assert 'why = """Claim #4,\n# and #5."""' in unescape(html)


def test_each_judgement_stands_beside_what_it_replaced(folder):
    result = run(folder, usual())
    table, booking = judgements(written(result, folder)), result.segments["motor"].booking
    estimate = tg.Mack(booking.data.paid.exclude(links=[(2021, 12)]), last=4).fit().params.iloc[0]
    assert table["motor, paid_cl", "Factor 12-24"][:2] == ["1.9000", f"{estimate:.4f}"]
    assert (
        table["motor, paid_cl", "The method as a whole"][-1] == "One large claim settled in 2022."
    )
    paid, incurred = (booking.methods[x].ultimate[1] for x in ("paid_cl", "incurred_cl"))
    replaced = 0.6 * paid + 0.4 * incurred
    shown = [
        "9,100",
        f"{replaced:,.0f}",
        f"{9100 - replaced:+,.0f}",
        "A dispute is near settlement.",
    ]
    assert table["motor, 2019", "Typed ultimate"] == shown


def test_the_page_stands_alone_with_its_plots_and_sources(folder):
    result = run(folder, usual() + UNCERTAINTY, "draws = 200")
    html = written(result, folder)
    assert {x[:5] for x in re.findall(r'src="(.*?)"', html)} == {"data:"}
    assert {x[0] for x in re.findall(r'href="(.*?)"', html)} == {"#"}
    assert html.count("<img") == 3
    segment = result.segments["motor"]
    for fact in (*segment.data.checksums.values(), result.date, result.versions["triangle_glm"]):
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
        strings = "".join(
            archive.read(x).decode() for x in archive.namelist() if x.endswith(".xml")
        )
    for pack in (html, strings):
        assert "staff.csv could not be read" in pack
        assert "Employee" not in pack


def test_a_judgement_stands_beside_its_own_reason(folder):
    cl = r'model = "mack"; last = 3; tail = 1.02; why = "Stable.\nTail: The market."'
    bf = 'model = "bornhuetter_ferguson"; pattern = "cl"; prior = 0.7; why = "The plan."'
    table = judgements(written(run(folder, single("a", "year.csv", cl=cl, bf=bf)), folder))
    reasons = {name: row[-1] for (_, name), row in table.items() if row[-1]}
    assert reasons == {
        "The method as a whole": "Stable.",
        "Tail": "The market.",
        "Prior": "The plan.",
    }


def test_a_segment_with_nothing_to_come_has_both_packs(folder):
    frame = pd.read_csv(folder / "year.csv").query("Origin <= 2021 and Age <= 48")
    frame.to_csv(folder / "closed.csv", index=False)
    result = run(folder, single("a", "closed.csv", cl='model = "mack"'))
    assert "<dd>0</dd>" in written(result, folder)
    write_pack(result, folder / "pack.xlsx")
