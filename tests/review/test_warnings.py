"""Data and records from which a review could take a wrong total in silence."""

import hashlib
import json
from functools import reduce
from operator import getitem

import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.cli.console import in_flags
from triangle_glm.errors import collect_caveats, silenced
from triangle_glm.review.draft import draft
from triangle_glm.review.syntax import in_keys

ROWS = [[100, 150, 170, 175], [110, 170, 190], [120, 175], [130]]


def drafted(folder, name, **hints):
    with collect_caveats(quiet=True) as caught:
        text = draft(folder / name, folder / "review.toml", cumulative=True, **hints)
    return text, " ".join(caught)


def test_blocks_without_titles_are_asked_about(folder, ladder):
    ladder("one.csv", ROWS)
    ladder("two.csv", [[x + 40 for x in row] for row in ROWS])
    blocks = ((folder / name).read_text() for name in ("one.csv", "two.csv"))
    (folder / "both.csv").write_text("\n\n".join(blocks))
    with pytest.raises(tg.DataError, match="separate classes"):
        drafted(folder, "both.csv")


@pytest.mark.parametrize("hints", [{}, {"incurred": "Incurred"}, {"paid": "Incurred"}])
def test_incurred_amounts_do_not_stand_in_for_paid_ones_in_a_draft(folder, hints):
    frame = pd.read_csv(folder / "q4.csv").drop(columns="Paid")
    frame.to_csv(folder / "incurred.csv", index=False)
    with pytest.raises(tg.DataError, match="incurred"):
        drafted(folder, "incurred.csv", **hints)


def test_incurred_amounts_do_not_stand_in_for_paid_ones_in_a_review(folder, run, ladder):
    text = ladder("a.csv", ROWS)
    (folder / "a.csv").write_text("Incurred claims\n" + (folder / "a.csv").read_text())
    result = run(text)
    assert result.total is None
    assert "Name the payments with the key paid" in str(result.errors[0])


@pytest.mark.parametrize("model", ["Munich", "PaidIncurredChain", "KalmanPaidIncurred"])
def test_a_model_of_both_measures_projects_the_one_that_is_named(folder, run, motor, model):
    head = motor[: motor.index("# The main")]
    method = f'[segments.motor.methods.both]\nmodel = "{model}"\non = "incurred"\n'
    result = run(f'draws = 200\n{head}{method}[segments.motor.uncertainty]\nmethod = "both"')
    data = result.segments["motor"].data.segment
    with silenced():
        ibnr = getattr(tg, model)(data).fit().reserve(basis="incurred").total
        result.report(folder / "pack.xlsx")
    assert result.total.ibnr == pytest.approx(ibnr)
    assert result.sample.draws.mean() == pytest.approx(result.total.reserve)


def test_a_record_that_no_longer_gives_its_figures_says_so(folder, run, ladder):
    run(ladder("a.csv", ROWS)).save(path := folder / "record.json")
    record = json.loads(path.read_text())
    record["review"] += "tail = 1.01\n"
    record["checksum"] = hashlib.sha256(record["review"].encode()).hexdigest()
    path.write_text(json.dumps(record))
    with collect_caveats(quiet=True) as caught:
        tg.Review.load(path).run()
    assert "the software or the record has changed" in " ".join(caught)


@pytest.mark.parametrize(
    "place",
    [
        ("review",),
        ("total", "reserve"),
        ("segments", "a", "total", "discounted"),
        ("segments", "a", "by_origin", 2, "reserve"),
        ("segments", "a", "by_origin", 2, "paid"),
    ],
)
def test_an_edited_record_is_refused(folder, run, ladder, place):
    run(ladder("a.csv", ROWS)).save(path := folder / "record.json")
    record = json.loads(path.read_text())
    reduce(getitem, place[:-1], record)[place[-1]] += "# A reason." if place[0] == "review" else 1
    path.write_text(json.dumps(record))
    with pytest.raises(tg.DataError, match="changed since it was saved"):
        tg.Review.load(path)


def test_a_record_that_is_cut_short_is_called_so(folder, run, ladder):
    run(ladder("a.csv", ROWS)).save(path := folder / "record.json")
    path.write_text(path.read_text()[:-99])
    with pytest.raises(tg.DataError, match="cut short"):
        tg.Review.load(path)


def test_a_backslash_between_double_quotes_is_explained(run, ladder):
    text = ladder("a.csv", ROWS).replace("a.csv", "data\\tri.csv")
    assert "single quotes" in str(run(text).errors[0])


def test_warnings_come_in_order_of_the_money_at_stake(folder, run):
    text = "format_version = 1\n"
    for name, size in {"small": 1, "large": 1000, "middling": 30}.items():
        tg.Triangle([[size * x for x in row] for row in ROWS], cumulative=True).to_csv(
            folder / name
        )
        text += f"""[segments.{name}]
            data = {{ file = "{name}", cumulative = true }}
            methods.cl.model = "mack"
            select = [{{ weights.cl = 1 }}, {{ latest = 1, ultimate = {30 * size} }}]
            """
    run(text)
    assert [x.partition(":")[0] for x in run.caught if "typed" in x] == [
        "large",
        "middling",
        "small",
    ]


@pytest.mark.parametrize(
    ("advice", "keys", "flags"),
    [
        ("Use cumulative=False.", "Use cumulative = false.", "Use --incremental."),
        ("Give exposure=.", "Give the key exposure.", "Give --exposure."),
        (
            "Use exposure='Net premium'",
            'Use exposure = "Net premium"',
            'Use --exposure "Net premium"',
        ),
        ("earned={2024: 0.5}", "earned = { 2024 = 0.5 }", "--earned-shares 2024=0.5"),
        ("tail= is 1.5; tail=1.05 is not.", "The key tail is 1.5; tail = 1.05 is not.", None),
        ("by=['Co', 'Line 2']", 'by = ["Co", "Line 2"]', '--by "Co,Line 2"'),
        ("Add allow_data=.", "Add allow_data=.", "Add --allow-data."),
    ],
)
def test_advice_is_worded_for_a_review_file_or_a_shell(advice, keys, flags):
    assert in_keys(advice) == keys
    assert in_flags(advice, {"exposure", "earned", "allow_data", "by"}) == (flags or advice)


def test_a_record_does_not_replace_another_review_file(folder, run, ladder):
    (other := folder / "other.toml").write_text(text := ladder("a.csv", ROWS))
    with pytest.raises(tg.DataError, match="is not a record"):
        run(text).save(other)
    assert other.read_text() == text


def test_old_judgements_that_cannot_run_leave_experience_as_the_payments_beyond_the_expected(
    folder, run, ladder
):
    then = run(ladder("old.csv", ROWS).replace("mack", "lognormal"))
    # The recovery of 2021 has no logarithm.
    later = [[*row, amount] for row, amount in zip(ROWS, [170, 199, 200, 190], strict=True)]
    now = run(ladder("new.csv", [*later, [140]]), previous=then)
    assert "cannot be applied to the new data" in " ".join(run.caught)
    expected = then.booked.by_calendar()["reserve"].iloc[0]
    assert now.change.experience == pytest.approx(759 - 670 - expected)
    moved = now.change.experience + now.change.assumptions + now.change.new_exposure
    assert moved == pytest.approx(now.total.ultimate - then.total.ultimate)


@pytest.mark.parametrize("entry", ["weights = { cl = 1 }", "ultimate = 200"])
def test_an_origin_with_nothing_paid_is_warned_of_only_if_the_chain_ladder_books_it(
    tmp_path, entry
):
    rows = [[100, 150, 160, 162], [110, 170, 178], [120, 175], [0]]
    tg.Triangle(rows, cumulative=True).to_csv(tmp_path / "a.csv")
    text = f"""
        format_version = 2
        [segments.a]
        data = {{ file = "a.csv", cumulative = true }}
        methods.cl.model = "mack"
        select = [{{ weights = {{ cl = 1 }} }}, {{ latest = 1, {entry} }}]
    """
    with collect_caveats(quiet=True) as caught:
        tg.Review(text, tmp_path / "a.toml").run()
    assert any("so its reserve is zero" in x for x in caught) == ("weights" in entry)
