"""Every row of a review's data is read once or left out on purpose, in a run and in a roll."""

import json
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.errors import collect_caveats

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

KEPT = Path(__file__).parents[1] / "data" / "reviews"
EXTRACT = 'cumulative = false, origin = "loss", date = "booked", grain = "Y", paid = "paid"'
PREMIUMS = (
    'exposure = { file = "premium.csv", origin = "year", value = "written", where.line = "%s" }'
)


def transactions(lines=("Auto", "Home", "Marine"), end="2024-12-31"):
    """Return four payments on each claim. A line's claims do not depend on the other lines."""
    frames = []
    for line in lines:
        rng = np.random.default_rng(list(line.encode()))
        claim = np.repeat(np.arange(300), 4)
        loss = np.datetime64("2019-01-01") + rng.integers(0, 7 * 365, 300)[claim]
        columns = {
            "claim": [f"{line}{k}" for k in claim],
            "line": line,
            "event": np.where(claim % 5 == 0, "STORM", ""),
            "loss": loss,
            "booked": loss + rng.integers(0, 900, 1200),
            "paid": rng.lognormal(6, 1, 1200).round(2),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames).query("booked <= @end")


def segment(name, keys="", file="claims.csv", as_of="2024-12-31"):
    data = ", ".join(filter(None, [f'file = "{file}", {EXTRACT}, as_of = "{as_of}"', keys]))
    return f'[segments.{name}]\ndata = {{ {data} }}\nmethods.cl.model = "mack"\n'


def review(*segments, leave_out="", version=2):
    entries = f"leave_out = [{leave_out}]\n" if leave_out else ""
    return f"format_version = {version}\n{entries}{''.join(segments)}"


def left(line, more=""):
    return f'{{ file = "claims.csv", where.line = {line}, why = "In the pool."{more} }}'


def by_status(result, column="paid"):
    return result.reconciliation().groupby("status")[column].sum().to_dict()


AUTO, HOME, MARINE = (segment(x.lower(), f'where.line = "{x}"') for x in ("Auto", "Home", "Marine"))
USUAL = review(AUTO, HOME, leave_out=left('"Marine"'))


@pytest.fixture
def claims(folder):
    (rows := transactions()).to_csv(folder / "claims.csv", index=False)
    return rows


@pytest.fixture
def premiums(folder):
    rows = [(x, year, 1e5 * len(x)) for x in ("Auto", "Cyber") for year in range(2019, 2026)]
    pd.DataFrame(rows, columns=["line", "year", "written"]).to_csv(
        folder / "premium.csv", index=False
    )
    return folder / "premium.csv"


def test_unread_rows_fail_the_total_until_the_entry_that_the_error_gives_is_added(run, claims):
    failed, marine = run(review(AUTO, HOME)), claims.query("line == 'Marine'")
    [error] = map(str, failed.errors)
    assert failed.total is None
    assert f"({len(marine):,} rows, paid {marine.paid.sum():,.0f})" in error
    mended = run(review(error[error.index("leave_out = [") :], "\n", AUTO, HOME))
    assert mended.total.paid == pytest.approx(claims.paid.sum() - marine.paid.sum())


def test_the_reconciliation_has_the_rows_and_amounts_of_the_file(run, claims):
    result, past = run(USUAL.replace("2024-12-31", "2023-12-31")), claims.query("booked < '2024'")
    pool = past.line == "Marine"
    rows = {"read": sum(~pool), "left_out": sum(pool), "later": len(claims) - len(past)}
    assert by_status(result, "rows") == rows | {"total": len(claims)}
    paid = {"read": past.paid[~pool].sum(), "left_out": past.paid[pool].sum(), "later": 0}
    assert by_status(result) == pytest.approx(paid | {"total": past.paid.sum()})


def test_paid_amounts_that_are_neither_read_nor_left_out_fail_the_total(run, claims):
    earlier = segment("home", 'where.line = "Home"', as_of="2023-12-31")
    [error] = run(review(AUTO, earlier, MARINE)).errors
    missing = claims.query("line == 'Home' and booked >= '2024'").paid.sum()
    assert f"differ by {missing:,.0f} from what is read" in str(error)


@pytest.mark.parametrize(
    ("names", "refused"),
    [
        (("auto", "auto_net"), True),
        (("gross_auto", "auto_recoveries"), True),
        (("auto_net", "auto_ceded"), False),
        (("property", "property_reinsurance"), False),
    ],
)
def test_a_class_is_not_added_to_its_own_net_or_ceded_part(run, claims, names, refused):
    first, second = map(segment, names, ('where.line = "Auto"', 'where.line = "Home"'))
    text = review(first, second, MARINE)
    assert (run(text).total is None) == refused
    distinct = text.replace(f"[segments.{names[1]}]", f"[segments.{names[1]}]\ndistinct = true")
    assert run(distinct).total.paid == pytest.approx(claims.paid.sum())


def test_every_output_shows_what_was_left_out_and_a_record_keeps_it(run, claims, folder):
    result = run(USUAL)
    result.save(folder / "record.json")
    (folder / "claims.csv").unlink()
    again = tg.Review.load(folder / "record.json").run()
    assert again.to_dict()["reconciliation"] == result.to_dict()["reconciliation"]
    again.report(folder / "pack.html")
    again.report(folder / "pack.xlsx")
    sheet = openpyxl.load_workbook(folder / "pack.xlsx")["Reconciliation"]
    assert "In the pool." in [cell for row in sheet.values for cell in row]
    for text in (repr(again), (folder / "pack.html").read_text()):
        assert f"{claims.paid.sum():,.0f}" in text


@pytest.mark.parametrize(
    "extra",
    [
        segment("storm", 'where.event = "STORM"'),
        segment("again", 'where.LINE = ["auto", "Marine"]', file="./sub/../claims.csv"),
        segment("large", 'where.line = "Auto", claim = "claim", layer = [3000, inf]'),
    ],
)
def test_rows_that_are_read_twice_fail_the_total(run, claims, folder, extra):
    (folder / "sub").mkdir()
    [error] = run(review(AUTO, HOME, MARINE, extra)).errors
    assert "is also read by the segment auto" in error.cause


def layers(*bands, claim="claim"):
    keys = 'where.line = "Auto", claim = "%s", layer = %s'
    return [segment(f"layer{band[0]}", keys % (claim, band)) for band in map(list, bands)]


def test_layers_must_cover_each_claim_from_nothing_upwards(run, claims):
    whole = run(review(*layers((0, 3000), (3000, np.inf)), HOME, MARINE))
    assert whole.total.paid == pytest.approx(claims.paid.sum())
    excess = (claims.query("line == 'Auto'").groupby("claim").paid.sum() - 3000).clip(0).sum()
    [error] = run(review(*layers((0, 3000)), HOME, MARINE)).errors
    assert f"paid {excess:,.0f}" in error.cause
    assert "layer = [3000.0, inf]" in error.cause
    entry = left('"Auto"', ", layer = [3000, inf]")
    ceded = run(review(*layers((0, 3000)), HOME, MARINE, leave_out=entry))
    assert by_status(ceded)["left_out"] == pytest.approx(excess)


def test_an_entry_for_rows_that_are_read_fails_and_one_for_nothing_is_warned_of(run, claims):
    [error] = run(review(AUTO, HOME, MARINE, leave_out=left('"Home"'))).errors
    assert error.key == ("leave_out", 0)
    assert run(review(AUTO, HOME, leave_out=left('["Marine", "Gone"]') + "," + left('"Old"'))).total
    assert [x.split()[0] for x in run.caught if "names no unread" in x] == ["leave_out[2]"]


def write_sheets(path, names):
    with pd.ExcelWriter(path) as book:
        for name in names:
            rows = transactions([name.split()[0]])
            paid = rows.pivot_table(
                "paid", rows.loss.dt.year, rows.booked.dt.year - rows.loss.dt.year, "sum"
            )
            paid = paid.cumsum(axis=1).rename(columns=lambda x: 12 * x + 12) * (
                1 + ("incurred" in name)
            )
            paid.rename_axis("Accident year").to_excel(book, sheet_name=name)


SHEET = """[segments.auto]
data = { file = "book.xlsx", cumulative = true, sheet = "Auto paid" }
methods.cl.model = "mack"
"""


def test_an_unread_sheet_fails_the_total_and_another_measure_does_not(run, folder):
    write_sheets(folder / "book.xlsx", ["Auto paid", "Auto incurred", "Home paid", "Home incurred"])
    [error] = run(review(SHEET)).errors
    assert "Home paid" in error.cause
    assert "incurred" not in error.cause
    result = run(review(SHEET, leave_out='{ file = "book.xlsx", sheet = "Home paid" }'))
    assert result.total is not None
    assert "Another measure: sheet Auto incurred" in repr(result)


def test_a_copy_in_another_file_fails_the_total_unless_it_is_called_distinct(run, claims, folder):
    claims.query("line == 'Home'").to_csv(folder / "copy.csv", index=False)
    text = review(AUTO, HOME, MARINE, segment("copy", file="copy.csv"))
    assert "a copy of home" in run(text).errors[0].cause
    assert run(text + "distinct = true").total is not None
    assert run(text.replace("version = 2", "version = 1")).total is not None


def test_a_released_file_of_format_1_keeps_its_total_in_a_run_and_a_roll(tmp_path):
    shutil.copytree(KEPT, tmp_path, dirs_exist_ok=True)
    file, data = tmp_path / "format1.toml", pd.read_csv(tmp_path / "format1.csv")
    data.assign(Line="Home", Paid=data.Paid + 7 * data.index**2).to_csv(
        tmp_path / "format1.csv", mode="a", header=False, index=False
    )
    recorded = pytest.approx(json.loads((KEPT / "format1.json").read_text())["total"]["reserve"])
    old = tg.Review.load(file)
    assert old.run().total.reserve == recorded
    assert 'NOT READ: Line = "Home"' in repr(old.run())
    new = old.roll(tmp_path / "format1.csv")
    assert new.plan.format_version == 2
    assert [x.where for x in new.plan.leave_out] == [{"Line": "Home"}]
    assert new.run().total.reserve == recorded


def rolled_to(folder, text, lines, name="next.csv", **options):
    transactions(lines, "2025-12-31").to_csv(folder / name, index=False)
    with collect_caveats(quiet=True):
        return tg.Review(text, folder / "q4.toml").roll(
            folder / name, as_of="2025-12-31", **options
        )


@pytest.mark.parametrize("text", [USUAL, review(AUTO, HOME, version=1)])
@pytest.mark.parametrize("name", ["next.csv", "claims.csv"])
def test_a_roll_drafts_a_new_line_and_keeps_what_was_left_out(run, claims, folder, text, name):
    lines = ["Auto", "Home", "Marine", "Cyber"]
    new = rolled_to(folder, text, lines, name, previous=run(text))
    assert "#> NEW segments.cyber" in new.text
    paid = transactions(lines, "2025-12-31").query("line != 'Marine'").paid.sum()
    assert new.run().total.paid == pytest.approx(paid)


def test_a_new_line_keeps_out_of_an_event_and_gets_its_own_premiums(claims, folder, premiums):
    auto = segment(
        "auto", 'where = { line = "Auto", event.not = "STORM" }, exposure.file = "premium.csv"'
    )
    claims.query("line == 'Auto'").to_csv(folder / "claims.csv", index=False)
    text = review(
        "correlation = [[1, 0.5], [0.5, 1]]\n", auto, segment("storm", 'where.event = "STORM"')
    )
    result = rolled_to(folder, text, ["Auto", "Cyber"]).run()
    assert result.total.paid == pytest.approx(
        transactions(["Auto", "Cyber"], "2025-12-31").paid.sum()
    )
    assert set(result.segments["cyber"].data.segment.exposure) == {5e5}


def test_a_new_line_does_not_take_the_premiums_of_another(claims, folder, premiums):
    pd.read_csv(premiums).query("line == 'Auto'").iloc[:, 1:].to_csv(premiums, index=False)
    claims.query("line == 'Auto'").to_csv(folder / "claims.csv", index=False)
    text = review(segment("auto", 'where.line = "Auto", exposure.file = "premium.csv"'))
    plans = rolled_to(folder, text, ["Auto", "Cyber"]).plan.segments
    assert [x.data.premium_file for x in plans.values()] == ["premium.csv", None]


def test_a_line_that_has_gone_keeps_its_segment_and_fails_but_loses_its_entry(claims, folder):
    new = rolled_to(folder, USUAL, ["Auto"])
    assert "DOES NOT RUN segments.home.data" in new.text
    assert not new.plan.leave_out
    assert new.run().total is None


def test_a_roll_drafts_a_new_sheet(folder):
    write_sheets(folder / "book.xlsx", ["Auto paid"])
    write_sheets(folder / "new.xlsx", ["Auto paid", "Home paid"])
    new = tg.Review(review(SHEET), folder / "q4.toml").roll(folder / "new.xlsx")
    assert list(new.plan.segments) == ["auto", "home"]
    assert new.run().total is not None


def test_draft_and_roll_write_a_file_only_if_asked_and_replace_none(claims, folder):
    before = set(folder.iterdir())
    first = tg.Review.draft(folder / "q4.csv", cumulative=True)
    assert first.roll(folder / "next.csv").run(previous=first.run()).change is not None
    assert set(folder.iterdir()) == before
    assert (
        first.roll(folder / "q1.csv", folder / "q1.toml").text == (folder / "q1.toml").read_text()
    )
    with pytest.raises(tg.DataError, match="force=True"):
        tg.Review.draft(folder / "q4.csv", folder / "q1.toml", cumulative=True)


def test_a_premium_file_is_an_input_like_the_claims(
    run, claims, folder, premiums, tmp_path_factory
):
    text = review(segment("auto", 'where.line = "Auto", ' + PREMIUMS % "Auto"), HOME, MARINE)
    first = run(text)
    with pytest.raises(tg.DataError, match="is an input"):
        first.save(premiums)
    premiums.write_text(premiums.read_text().replace("400000", "1234567"))
    second = run(text, reuse=first)
    assert set(second.segments["auto"].data.segment.exposure) == {1234567}
    checksums = {x.to_dict()["segments"]["auto"]["exposure"]["checksum"] for x in (first, second)}
    assert len(checksums) == 2
    elsewhere = Path(shutil.move(premiums, tmp_path_factory.mktemp("elsewhere")))
    text = text.replace("premium.csv", elsewhere.as_posix())
    assert "outside the review's folder" in run(text).errors[0].cause
    assert run(text, allow_data=elsewhere.parent).total == second.total


def test_a_table_or_a_parquet_folder_stands_in_for_a_file(run, claims, folder):
    expected = pytest.approx(run(USUAL).total.reserve)
    (folder / "claims.csv").unlink()
    assert run(USUAL, sources={"claims.csv": claims}).total.reserve == expected
    with pytest.raises(tg.DataError, match=r"no file claim\.csv"):
        run(USUAL, sources={"claim.csv": claims})
    claims.to_parquet(folder / "parts", partition_cols=["line"], index=False)
    text = USUAL.replace("claims.csv", "parts")
    assert run(text).total.reserve == expected
    new = tg.Review(text, folder / "q4.toml").roll(folder / "parts", as_of="2024-12-31")
    assert new.run().total.reserve == expected


@pytest.mark.parametrize("end", ["2025-03-31", "2025-12-31"])
@pytest.mark.parametrize("amount", [0, 50_000])
def test_a_backdated_payment_is_seen_as_restated_in_its_layer(run, claims, folder, end, amount):
    text = review(*layers((0, 3000), (3000, np.inf)), HOME, MARINE)
    before, rows = run(text), transactions(end=end)
    late = rows.query("line == 'Auto' and booked < '2023'").head(1).assign(paid=amount)
    pd.concat([rows, late]).to_csv(folder / "claims.csv", index=False)
    new = tg.Review(text, folder / "q4.toml").roll(
        folder / "claims.csv", as_of=end, previous=before
    )
    changes = new.run(previous=before).changes
    assert changes["home"].total.restated == 0
    assert (abs(changes["layer3000"].total.restated) > 1000) == bool(amount)


@pytest.mark.parametrize("wide", [False, True])
def test_rows_of_another_measure_need_no_entry_and_are_not_counted_as_paid(run, folder, wide):
    cells = [(2018 + i, 12 * j + 12) for i in range(6) for j in range(6 - i)]
    keys = [(line, measure) for line in ("Motor", "Home") for measure in ("Paid", "Incurred")]
    rows = pd.DataFrame(
        [(*k, *c) for k in keys for c in cells], columns=["Line", "Measure", "Year", "Age"]
    )
    rows["Amount"] = 30 * rows.Age + np.random.default_rng(0).integers(900, 999, len(rows))
    table = rows.pivot_table("Amount", ["Line", "Measure", "Year"], "Age").reset_index()
    (table if wide else rows).to_csv(folder / "claims.csv", index=False)
    text = SHEET.replace("book.xlsx", "claims.csv")
    text = text.replace('sheet = "Auto paid"', 'where.Line = "Motor", paid = "Paid"')
    assert 'Line = "Home"' in run(review(text)).errors[0].cause
    result = run(review(text, leave_out=left('"Home"').replace("line", "Line")))
    latest = (
        rows.query("Measure == 'Paid' and Year + Age / 12 == 2024").groupby("Line").Amount.sum()
    )
    assert result.total.paid == latest["Motor"]
    assert by_status(result)["left_out"] == latest["Home"]


def test_a_range_that_cuts_a_table_short_fails_the_total_unless_the_rest_is_left_out(run, folder):
    write_sheets(folder / "book.xlsx", ["Auto paid"])
    text = SHEET.replace("sheet =", 'cell_range = "A1:E4", sheet =')
    assert 'cell_range = "rest"' in run(review(text)).errors[0].cause

    entry = 'leave_out = [{ file = "book.xlsx", cell_range = "rest" }]\n[segments'
    result = run(review(text).replace("[segments", entry, 1).replace("leave_out = []\n", ""))
    assert by_status(result)["left_out"] == run(review(SHEET)).total.paid - result.total.paid > 0


def claims_and_recoveries(folder, name, layout, size):
    """Write gross claims and a fifth of them as recoveries. Return each one's keys, and its sum."""
    cells = [
        (2020 + i, j, 1000.0 * (i + 5) * (2 - 0.5**j)) for i in range(size) for j in range(size - i)
    ]
    gross = pd.DataFrame(cells, columns=["Year", "Age", "Paid"]).assign(
        Age=lambda x: 12 * x["Age"] + 12
    )
    ceded, total = gross.assign(Paid=gross["Paid"] / 5), gross.groupby("Year")["Paid"].last().sum()
    if layout == "sheets":
        with pd.ExcelWriter(folder / f"{name}.xlsx") as book:
            for sheet, table in {"Gross": gross, "Ceded": ceded}.items():
                table.pivot(index="Year", columns="Age", values="Paid").to_excel(
                    book, sheet_name=sheet
                )
        return f"{name}.xlsx", ['sheet = "Gross"', 'sheet = "Ceded"'], total
    if layout == "columns":
        gross.assign(**{"Ceded paid": ceded["Paid"]}).to_csv(folder / f"{name}.csv", index=False)
        return f"{name}.csv", ['paid = "Paid"', 'paid = "Ceded paid"'], total
    rows = pd.concat([gross.assign(Basis="Gross"), ceded.assign(Basis="Ceded")])
    keys = [f'paid = "Paid", where.Basis = "{x}"' for x in ("Gross", "Ceded")]
    if layout == "extract":
        rows = rows.reset_index(drop=True)
        rows["Paid"] -= rows.groupby(["Basis", "Year"])["Paid"].shift(fill_value=0)
        rows["Loss"] = rows["Year"].astype(str) + "-03-15"
        rows["Booked"] = (rows.pop("Year") + rows.pop("Age") // 12 - 1).astype(str) + "-12-31"
        keys = [f'{x}, origin = "Loss", date = "Booked", grain = "Y"' for x in keys]
    rows.to_csv(folder / f"{name}.csv", index=False)
    return f"{name}.csv", keys, total


def with_recoveries(file, keys, layout, head=""):
    cumulative = str(layout != "extract").lower()
    gross, ceded = (f'data = {{ file = "{file}", cumulative = {cumulative}, {x} }}' for x in keys)
    method = 'methods.cl.model = "mack"'
    return (
        f"format_version = 2\n{head}\n[segments.treaty]\nceded = true\n{ceded}\n{method}\n"
        f"[segments.motor]\n{gross}\n{method}\n"
    )


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize(
    ("layout", "entry"),
    [
        ("sheets", 'sheet = "Ceded"'),
        ("columns", 'value = "Ceded paid"'),
        ("rows", 'where.Basis = "Ceded"'),
        ("extract", 'where.Basis = "Ceded"'),
    ],
)
def test_data_that_only_a_ceded_segment_reads_are_accounted_for(tmp_path, layout, entry):
    file, keys, paid = claims_and_recoveries(tmp_path, "old", layout, 5)
    review = tg.Review(with_recoveries(file, keys, layout), tmp_path / "a.toml")
    result = review.run()
    assert not result.errors
    assert result.total.paid == pytest.approx(paid)
    assert result.to_dict()["total"]["net"]["reserve"] == pytest.approx(0.8 * result.total.reserve)
    lines = result.reconciliation().set_index(["status", "name"])["paid"].to_dict()
    expected = {("read", "motor"): paid, ("read", "treaty"): paid / 5, ("total", ""): 1.2 * paid}
    assert lines == pytest.approx(expected)

    head = f'leave_out = [{{ file = "{file}", {entry}, why = "Recoveries." }}]'
    named = tg.Review(with_recoveries(file, keys, layout, head), tmp_path / "a.toml").run()
    assert named.total == result.total
    assert not [x for x in named.caveats if "leave_out" in x]

    file, _, paid = claims_and_recoveries(tmp_path, "new", layout, 6)
    rolled = review.roll(tmp_path / file)
    assert list(rolled.plan.segments) == ["treaty", "motor"]
    assert rolled.run().total.paid == pytest.approx(paid)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_rows_of_which_a_ceded_segment_reads_a_layer_are_still_gross_claims(tmp_path):
    file, (gross, ceded), _ = claims_and_recoveries(tmp_path, "old", "extract", 5)
    rows = pd.read_csv(tmp_path / file)
    rows.assign(Claim=rows["Basis"] + rows["Loss"]).to_csv(tmp_path / file, index=False)
    keys = [gross, f'{ceded}, claim = "Claim", layer = [100, inf]']
    result = tg.Review(with_recoveries(file, keys, "extract"), tmp_path / "a.toml").run()
    assert result.total is None
    assert 'No segment reads this in old.csv: Basis = "Ceded"' in str(result.errors[0])
