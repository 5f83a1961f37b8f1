"""The split of the change, against cases worked by hand on factors of 2, 1.5 and 1."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from triangle_glm.review import Review
from triangle_glm.review.roll import roll

THEN = [[100, 200, 300, 300], [100, 200, 300], [100, 200], [100]]
AS_EXPECTED = [[100, 200, 300, 300, 300], [100, 200, 300, 300], [100, 200, 300], [100, 200], [110]]


def split(result):
    change = result.change
    for row in result.to_dict()["segments"].values():
        for own in (row["change"], *row["change"]["by_origin"]):
            parts = (own[x] for x in ("opening", "experience", "assumptions", "new_exposure"))
            assert sum(parts) == pytest.approx(own["closing"], rel=1e-13, abs=1e-9)
    assert change.closing == pytest.approx(result.total.ultimate)
    return pytest.approx(
        (change.experience, change.assumptions, change.new_exposure, change.restated), abs=1e-6
    )


@pytest.fixture
def then(run, ladder):
    return run(ladder("then.csv", THEN))


def test_new_judgements_on_the_same_data_are_all_assumptions(run, ladder, then):
    assert split(run(ladder("now.csv", THEN, "tail = 1.1"), previous=then)) == (0, 120, 0, 0)


def test_data_that_emerge_as_expected_give_no_experience(run, ladder, then):
    result = run(ladder("now.csv", AS_EXPECTED), previous=then)
    assert split(result) == (0, 0, 330, 0)
    assert result.changes["a"].emergence["paid"].total == pytest.approx((200, 200))


def test_a_surprise_and_a_new_tail_are_told_apart(run, ladder, then):
    rows = [*AS_EXPECTED[:3], [100, 240], [100]]
    result = run(ladder("now.csv", rows, "tail = 1.1"), previous=then)
    # 2024 is now 240 * 1.5, the four old years 1,260, and 2025 is 100 * 2.1 * 1.5 * 1.1.
    assert split(result) == (60, 126, 346.5, 0)
    assert result.changes["a"].emergence["paid"].total == pytest.approx((240, 200))


def test_restated_history_is_shown_apart(run, ladder, then):
    rows = [*AS_EXPECTED[:2], [110, 220, 330], [100, 240], [0.0]]
    result = run(ladder("now.csv", rows), previous=then)
    assert split(result) == (90, 0, 0, 30)
    assert any(x.topic == "restated" and "origin 2023, age 12" in x for x in run.caught)


def test_an_origin_that_leaves_the_data_is_negative_new_exposure(run, ladder, then):
    result = run(ladder("now.csv", AS_EXPECTED[1:], first=2022), previous=then)
    assert split(result) == (0, 0, 330 - 300, 0)


def test_segments_that_are_added_or_gone_keep_the_sum(run, ladder, then):
    result = run(ladder("now.csv", AS_EXPECTED).replace("segments.a", "segments.b"), previous=then)
    assert split(result) == (0, 0, 330, 0)
    assert {name: x.status for name, x in result.changes.items()} == {"b": "added", "a": "gone"}


def test_a_later_review_is_not_taken_for_a_previous_one(run, ladder):
    result = run(ladder("then.csv", THEN), previous=run(ladder("now.csv", AS_EXPECTED)))
    assert result.change is None
    assert any("the other way round" in text for text in run.caught)


@pytest.mark.parametrize("steps", [["next"], ["q1", "q2", "next"]])
def test_a_rolled_review_that_is_not_touched_has_no_change_of_assumptions(
    run, motor, folder, steps
):
    text, earlier = motor, run(motor)
    for step in steps:
        review = Review(text, folder / "review.toml")
        text = roll(review, folder / f"{step}.csv", folder / "review.toml").review.text
        result = run(text, previous=earlier)
        change, ultimate = result.change, result.segments["motor"].by_origin()["ultimate"]
        now, before = (x.segments["motor"].booking.earned for x in (result, earlier))
        new = ultimate.iloc[-1] * (1 - (before[-1] / now[-1] if len(before) == len(now) else 0))
        seen = 0 if len(steps) == 1 else None
        assert split(result) == (change.closing - change.opening - new, 0, new, seen)
        earlier = result


def test_the_expected_amounts_of_one_method_are_those_of_its_fit(run, motor):
    text = motor[: motor.index("last = 5")]
    earlier = run(text.replace("q4.csv", "q1.csv"))
    later = run(text.replace("q4.csv", "q2.csv"), previous=earlier)
    fit = earlier.segments["motor"].booking.methods["paid_cl"].fit
    table = fit.actual_vs_expected(later.segments["motor"].data.segment)
    np.testing.assert_allclose(
        later.changes["motor"].emergence["paid"].expected, table["expected"], atol=1e-6
    )


def test_a_short_last_diagonal_is_compared_at_the_year_ends_that_both_report(
    run, ladder, then, folder
):
    rows = [[*THEN[0], 300], [*THEN[1], 300], [110, 220, 250], [100, 130], [10]]
    ladder("now.csv", rows)
    review = Review(then.text, folder / "a.toml")
    rolled = roll(review, folder / "now.csv", folder / "b.toml", valued_at="2025-03-31")
    result = run(rolled.review.text, previous=then)
    new = result.segments["a"].by_origin()["ultimate"].iloc[-1]
    assert split(result) == (result.change.closing - 1200 - new, 0, new, 30)
    assert result.changes["a"].emergence["paid"].total[0] == pytest.approx(60)


@pytest.mark.parametrize("edit", ["tail = 1.03", "tail = 1.02\nsigma = -1"])
def test_what_this_release_makes_differently_of_a_record_is_not_experience(run, folder, edit):
    stored = Path(__file__).parents[1] / "data" / "reviews"
    shutil.copy(stored / "format1.csv", folder)
    record = json.loads((stored / "format1.json").read_text())
    text, record["review"] = record["review"], record["review"].replace("tail = 1.02", edit)
    record["checksum"] = hashlib.sha256(record["review"].encode()).hexdigest()
    (folder / "record.json").write_text(json.dumps(record))
    change = run(text, previous=folder / "record.json").change
    assert change.opening == pytest.approx(record["total"]["ultimate"], rel=1e-12)
    assert (change.experience, change.assumptions) == pytest.approx((0, 0), abs=1e-3)
    assert any("under assumptions" in caveat for caveat in run.caught)


def test_a_backdated_payment_is_a_restatement_at_a_quarter_end_too(run, folder):
    rows = [f"{y}-01-15,{y + k}-02-20,100" for y in range(2021, 2026) for k in range(2026 - y)[:2]]
    text = (
        'format_version = 1\n[segments.a]\nearned = false\nmethods.cl = { model = "mack" }\n'
        'data = { file = "pay.csv", cumulative = false, origin = "accident", date = "date", '
        'value = "paid", grain = "Y", as_of = 2024-12-31 }'
    )
    (folder / "pay.csv").write_text("\n".join(["accident,date,paid", *rows]))
    earlier = run(text)
    rows += ["2022-01-15,2022-06-01,50", "2022-01-15,2023-06-01,50"]
    (folder / "pay.csv").write_text("\n".join(["accident,date,paid", *rows]))
    result = run(text.replace("2024-12-31", "2025-03-31"), previous=earlier)
    assert result.change.restated == pytest.approx(100)
    assert result.changes["a"].emergence["paid"].total[0] == pytest.approx(100)


def test_new_earned_shares_are_new_exposure(run, ladder):
    earlier = run("earned = { 2024 = 0.5 }\n" + ladder("then.csv", THEN))
    result = run("earned = { 2025 = 0.6 }\n" + ladder("now.csv", AS_EXPECTED), previous=earlier)
    assert split(result) == (0, 0, 150 + 0.6 * 330, 0)


def test_a_segment_that_is_gone_is_warned_of_alike_by_the_run_and_the_pack(run, ladder, folder):
    text = ladder("a.csv", [[100, 200, 220], [100, 160], [100]])
    renamed = run(text.replace("segments.a", "segments.b"), previous=run(text))
    [warning] = [x for x in run.caught if "previous review also had a" in x]
    renamed.report(folder / "pack.html")
    assert warning in (folder / "pack.html").read_text(encoding="utf-8")
