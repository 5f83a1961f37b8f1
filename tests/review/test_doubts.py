"""Data and records from which a review could take a wrong total in silence."""

import json

import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.errors import collect_warnings
from triangle_glm.review.draft import draft

ROWS = [[100, 150, 170, 175], [110, 170, 190], [120, 175], [130]]


def drafted(folder, name, **hints):
    with collect_warnings(quiet=True) as heard:
        text = draft(folder / name, folder / "review.toml", cumulative=True, **hints)
    return text, " ".join(heard)


def write_classes(folder, **scales):
    cells = [
        (name, 2021 + i, 12 * j + 12, scale * amount)
        for name, scale in scales.items()
        for i, row in enumerate(ROWS)
        for j, amount in enumerate(row)
    ]
    frame = pd.DataFrame(cells, columns=["Line", "Year", "Age", "Paid"])
    frame.to_csv(folder / "lines.csv", index=False)


@pytest.mark.parametrize(
    ("scales", "words"),
    [
        ({"Motor gross": 10, "Motor net": 8}, "before and after reinsurance"),
        ({"Motor": 10, "Home": 3, "Company": 13}, "company has paid as much as all the other"),
        ({"Motor": 10, "Home": 10}, "have the same paid amounts"),
        ({"Motor gross": 10, "Home net": 8, "Marine": 3}, None),
    ],
)
def test_claims_that_count_twice_are_warned_of(folder, run, scales, words):
    write_classes(folder, **scales)
    text, said = drafted(folder, "lines.csv")
    result = run(text)
    assert result.total.paid == 670 * sum(scales.values())
    if words is None:
        assert not said
        assert not run.heard
    else:
        assert words in said
        assert words in " ".join(result.caveats)


def test_blocks_without_titles_are_warned_of(folder, ladder):
    ladder("one.csv", ROWS)
    ladder("two.csv", [[x + 40 for x in row] for row in ROWS])
    blocks = ((folder / name).read_text() for name in ("one.csv", "two.csv"))
    (folder / "both.csv").write_text("\n\n".join(blocks))
    assert "adds them up as the paid amounts" in drafted(folder, "both.csv")[1]


@pytest.mark.parametrize("hints", [{}, {"incurred": "Incurred"}, {"paid": "Incurred"}])
def test_incurred_amounts_alone_run_and_say_so_even_from_a_record(folder, run, hints):
    frame = pd.read_csv(folder / "q4.csv").drop(columns="Paid")
    frame.to_csv(folder / "incurred.csv", index=False)
    text, said = drafted(folder, "incurred.csv", **hints)
    assert "only IBNR" in said
    result = run(text)
    motor = tg.read_triangle(
        folder / "q4.csv", cumulative=True, value="Incurred", where={"Line": "Motor"}
    )
    ibnr = result.segments["motor"].booking.methods["paid_cl"].reserve.total
    assert ibnr == pytest.approx(tg.Mack(motor).fit().reserve().total)

    result.save(folder / "record.json")
    (folder / "incurred.csv").unlink()
    with collect_warnings(quiet=True) as heard:
        assert tg.Review.load(folder / "record.json").run().total == result.total
    assert "only IBNR" in " ".join(heard)


@pytest.mark.parametrize("model", ["Munich", "PaidIncurredChain", "KalmanPaidIncurred"])
def test_a_model_of_both_measures_projects_the_one_that_is_named(folder, run, motor, model):
    head = motor[: motor.index("# The main")]
    method = f'[segments.motor.methods.both]\nmodel = "{model}"\non = "incurred"\n'
    result = run(f'draws = 200\n{head}{method}[segments.motor.uncertainty]\nmethod = "both"')
    data = result.segments["motor"].data.segment
    with collect_warnings(quiet=True):
        ibnr = getattr(tg, model)(data).fit().reserve(basis="incurred").total
        result.report(folder / "pack.xlsx")
    assert result.total.ibnr == pytest.approx(ibnr)
    assert result.sample.draws.mean() == pytest.approx(result.total.reserve)


def test_a_record_that_no_longer_gives_its_figures_says_so(folder, run, ladder):
    run(ladder("a.csv", ROWS)).save(path := folder / "record.json")
    path.write_text(json.dumps(_with_tail(json.loads(path.read_text()))))
    with collect_warnings(quiet=True) as heard:
        tg.Review.load(path).run()
    assert "the software or the record has changed" in " ".join(heard)


def _with_tail(record):
    return record | {"review": record["review"] + "tail = 1.01\n"}


def test_a_record_does_not_replace_another_review_file(folder, run, ladder):
    (other := folder / "other.toml").write_text(text := ladder("a.csv", ROWS))
    with pytest.raises(tg.DataError, match="is no record"):
        run(text).save(other)
    assert other.read_text() == text


def test_old_judgements_that_cannot_run_leave_experience_as_the_payments_beyond_the_expected(
    folder, run, ladder
):
    then = run(ladder("old.csv", ROWS).replace("mack", "lognormal"))
    # The recovery of 2021 has no logarithm.
    later = [[*row, amount] for row, amount in zip(ROWS, [170, 199, 200, 190], strict=True)]
    now = run(ladder("new.csv", [*later, [140]]), previous=then)
    assert "cannot be applied to the new data" in " ".join(run.heard)
    expected = then.booked.by_calendar()["reserve"].iloc[0]
    assert now.change.experience == pytest.approx(759 - 670 - expected)
    moved = now.change.experience + now.change.assumptions + now.change.new_exposure
    assert moved == pytest.approx(now.total.ultimate - then.total.ultimate)
