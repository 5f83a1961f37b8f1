"""What release 0.3.0 stored still opens whole. Its files, in data/release_0_3_0, never change."""

import json

import pytest

import triangle_glm as tg
from tests.reference import DATA
from triangle_glm.cli import main
from triangle_glm.errors import silenced

STORED = DATA / "release_0_3_0"
FIGURES = ("paid", "case", "reserve", "discounted", "se", "ulae", "risk_adjustment", "risk_margin")


def recorded_total(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))["total"]


@pytest.mark.parametrize("suffix", [".toml", ".json"])
@pytest.mark.parametrize("month", ["december", "march"])
def test_a_review_and_its_record_give_the_recorded_close(month, suffix):
    with silenced():
        total = tg.Review.load(STORED / f"{month}{suffix}").run().to_dict()["total"]
    recorded = recorded_total(f"{month}.json")
    for now, then in ((total, recorded), (total["net"], recorded["net"])):
        kept = [key for key in FIGURES if key in then]
        assert [now[key] for key in kept] == pytest.approx([then[key] for key in kept])


def test_a_record_opens_the_next_quarters_movement():
    with silenced():
        result = tg.Review.load(STORED / "march.toml").run(previous=STORED / "december.json")
    total, recorded = result.to_dict()["total"], recorded_total("march.json")
    assert total["movement"]["opening"] == pytest.approx(recorded_total("december.json")["reserve"])
    assert total["movement_liability"] == pytest.approx(recorded["movement_liability"])


def test_a_saved_triangle_keeps_its_underwriting_years():
    tri = tg.read_triangle(STORED / "underwriting.csv", cumulative=True)
    assert tri.underwriting
    assert tri.latest.to_dict() == {2022: 95, 2023: 70, 2024: 12}


def test_a_saved_triangle_keeps_its_valuation_in_mid_year_and_its_earned_premium():
    tri = tg.read_triangle(STORED / "mid_year.csv", cumulative=True)
    assert tri.ages.tolist() == [6, 18, 30]
    assert tri.latest.tolist() == [95, 70, 12]
    # Half of the last year is earned, so the whole year's premium is twice the 55 that was given.
    assert tri.arrays.exposure[:, 0].tolist() == [100, 100, 110]


def test_a_roll_says_that_the_new_date_is_its_own_option(tmp_path, capsys):
    review, data, output = STORED / "december.toml", STORED / "march.csv", tmp_path / "march.toml"
    with pytest.raises(tg.DataError, match=r"2025-03-31.*to the roll itself, with as_of="):
        tg.Review.load(review).roll(data, output)
    assert main(["review", "roll", str(review), "--data", str(data), "-o", str(output)]) == 2
    assert "to the roll itself, with --as-of or --valued-at." in capsys.readouterr().err
