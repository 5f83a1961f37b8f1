"""Each operation gives the figures of the same judgement made in Python."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.workbench import views
from triangle_glm.workbench.operations import AVERAGES
from triangle_glm.workbench.session import Session

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
STEPS = tg.datasets.load("uk_motor").link_ratios().columns


def do(session, op, **arguments):
    session.edit({"op": op, "segment": "motor", **arguments})
    return session.result.segments["motor"].booking


def ladder(triangle, **options):
    return pytest.approx(tg.Mack(triangle, **options).fit().reserve().total, rel=1e-7)


@pytest.mark.parametrize(
    ("op", "where", "exclusion"),
    [
        ("exclude_link", {"origin": "2", "step": STEPS[1]}, lambda o, a: {"cells": [(o[2], a[2])]}),
        ("exclude_origin", {"origin": "2"}, lambda o, a: {"origins": [o[2]]}),
        ("exclude_diagonal", {"diagonal": "3"}, lambda o, a: {"calendars": [o[3]]}),
    ],
)
def test_an_exclusion_is_made_and_withdrawn(session, motor, path, op, where, exclusion):
    booking = do(session, op, method="cl", excluded=True, **where)
    assert booking.total.reserve == ladder(motor.exclude(**exclusion(motor.origins, motor.ages)))
    do(session, op, method="cl", excluded=False, **where)
    assert session.result.text == path.read_text()


def test_excluding_the_latest_diagonal_holds_the_last_factor_and_says_so(session, motor, path):
    booking = do(session, "exclude_diagonal", method="cl", diagonal="6", excluded=True)
    held = {motor.ages[5]: motor.link_ratios().iloc[0, 5]}
    assert booking.total.reserve == ladder(motor.exclude(calendars=[6]), factors=held)
    assert "held factor" in session.last
    assert "Held as it was" in booking.methods["cl"].why
    do(session, "exclude_diagonal", method="cl", diagonal="6", excluded=False)
    assert session.result.text == path.read_text()


@pytest.mark.parametrize("name", AVERAGES)
def test_a_clicked_average_is_the_factor_at_that_step_only(session, motor, name):
    do(session, "type_factor", method="cl", step=STEPS[0], text="2")
    booking = do(session, "select_average", method="cl", name=name, step=STEPS[0])
    table = motor.averages()
    expected = [table.loc[name].iloc[0], *table.loc["volume"].iloc[1:]]
    np.testing.assert_allclose(booking.methods["cl"].fit.params, expected)
    rows = views.page(session, "motor", "factors", "cl")["factors"]["averages"]
    assert [row["name"] for row in rows if row["chosen"][0]] == [name]


def test_one_step_departs_from_an_average_chosen_for_all(session, motor):
    do(session, "select_average", method="cl", name="simple, last 3", step=None)
    booking = do(session, "select_average", method="cl", name="volume", step=STEPS[1])
    expected = motor.averages().loc["simple, last 3"].to_numpy().copy()
    expected[1] = motor.averages().loc["volume"].iloc[1]
    np.testing.assert_allclose(booking.methods["cl"].fit.params, expected)


def test_tails_replace_each_other_and_the_offered_factors_are_those_used(session, motor, path):
    offered = views.page(session, "motor", "factors", "cl")["factors"]["tail"]["curves"]
    for curve in offered:
        booking = do(session, "choose_tail", method="cl", text=curve["name"])
        assert f"{booking.methods['cl'].fit.params['tail']:.4f}" == curve["factor"]
    do(session, "choose_tail", method="cl", text="exponential")
    booking = do(session, "fit_tail_from", method="cl", step=STEPS[2])
    assert booking.total.reserve == ladder(motor, tail="exponential", tail_from=motor.ages[2])
    assert do(session, "choose_tail", method="cl", text="1.05").total.reserve == ladder(
        motor, tail=1.05
    )
    do(session, "choose_tail", method="cl", text="")
    assert session.result.text == path.read_text()


@pytest.mark.parametrize("text", ["30", "30%", " 30 % "])
def test_the_other_methods_take_the_rest_of_a_weight(session, text):
    booking = do(session, "weigh_origin", origin="6", name="bf", text=text, held={})
    assert booking.booked.workings.weights.tolist() == [[1, 0]] * 6 + [[0.7, 0.3]]
    assert (
        len(do(session, "weigh_origin", origin="6", name="cl", text="0", held={}).plan.select) == 2
    )


def test_one_origins_prior_moves_only_its_own_ultimate(session, motor):
    before = session.result.segments["motor"].booking.methods["bf"].ultimate
    after = do(session, "type_prior", method="bf", origin="6", text="80%").methods["bf"].ultimate
    undeveloped = 1 - 1 / tg.Mack(motor).fit().params.prod()
    np.testing.assert_allclose(after - before, [0] * 6 + [0.1 * 26000 * undeveloped], atol=1e-6)
    assert "# from pricing" in session.result.text


def test_a_typed_ultimate_stands_until_it_is_cleared(session, motor):
    assert do(session, "type_ultimate", origin="6", text="21,000").figures.ultimate[6] == 21000
    assert do(session, "type_ultimate", origin="6", text="").total.reserve == ladder(motor)


@pytest.mark.parametrize("inline", [False, True])
def test_a_selection_that_was_left_unsaid_is_written_when_needed(path, inline):
    keys = ['data = { file = "motor.csv", cumulative = true }', 'methods.cl = { model = "mack" }']
    table = (
        f"segments.motor = {{ {', '.join(keys)} }}"
        if inline
        else "\n".join(["[segments.motor]", *keys])
    )
    path.write_text(f"format_version = 1\n{table}\n")
    assert do(Session(path), "type_ultimate", origin="6", text="21000").figures.ultimate[6] == 21000


def test_each_judgement_keeps_its_own_reason_until_it_is_withdrawn(session):
    do(session, "type_factor", method="cl", step=STEPS[0], text="1.9")
    do(session, "choose_tail", method="cl", text="1.02")
    factor = views.page(session, "motor", "factors", "cl")["factors"]["judgements"][0]["subject"]
    for subject, text in {factor: "Large claim.\nTwice.", "Tail": "Market.", "": "Stable."}.items():
        do(session, "explain_method", method="cl", subject=subject, text=text)
    rows = views.page(session, "motor", "factors", "cl")["factors"]["judgements"]
    assert [row["why"] for row in rows] == ["Large claim.\nTwice.", "Market.", "Stable."]
    booking = do(session, "type_factor", method="cl", step=STEPS[0], text="")
    assert booking.methods["cl"].why == "Stable.\nTail: Market."


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"op": "type_factor", "method": "cl", "step": STEPS[0], "text": "1,050"}, "not a number"),
        ({"op": "type_factor", "method": "cl", "step": STEPS[0], "text": "nan"}, "not a number"),
        ({"op": "type_factor", "method": "cl", "step": STEPS[0], "text": "-2"}, "positive"),
        ({"op": "type_factor", "method": "cl", "step": "9-10", "text": "2"}, "not in the triangle"),
        ({"op": "type_factor", "method": "cl", "step": True, "text": "2"}, "own type"),
        ({"op": "type_factor", "method": "x", "step": STEPS[0], "text": "2"}, "no method"),
        ({"op": "choose_tail", "method": "cl", "text": "other.csv"}, "not a number"),
        ({"op": "choose_tail", "method": "cl", "text": "1.1", "file": "other.csv"}, "takes"),
        (
            {"op": "weigh_origin", "origin": "0", "name": "bf", "text": "120%", "held": {}},
            "0% to 100%",
        ),
        ({"op": "choose_tail", "method": "cl", "text": "5%"}, "For 5% more"),
        ({"op": "type_prior", "method": "bf", "origin": None, "text": "75"}, "Write 75%"),
        (
            {"op": "weigh_origin", "origin": "0", "name": "bf", "text": "1", "held": {}},
            "100% or 1%",
        ),
        ({"op": "explain_entry", "entry": "all origins", "text": "\ud800"}, "control character"),
        ({"op": "remove_entry", "entry": "all origins"}, "only selection"),
        ({"op": "rewritten"}, "no operation"),
    ],
)
def test_a_bad_entry_is_explained_and_changes_nothing(session, edit, message):
    before = session.result
    with pytest.raises(tg.DataError, match=message):
        session.edit(edit | {"segment": "motor"})
    assert session.result is before
    assert not session.undoable


def test_a_held_factor_outlasts_the_choice_of_an_average(session, motor):
    do(session, "exclude_link", method="cl", origin="0", step=STEPS[5], excluded=True)
    do(session, "type_factor", method="cl", step=STEPS[0], text="2")
    do(session, "explain_method", method="cl", subject=f"Factor {STEPS[0]}", text="Large claim.")
    booking = do(session, "select_average", method="cl", name="volume, last 3", step=None)
    typed = {0: 2, 5: motor.link_ratios().iloc[0, 5]}
    assert booking.total.reserve == ladder(motor, last=3, factors=typed)
    assert "Large claim." in booking.methods["cl"].why


def test_a_new_tail_drops_the_old_ones_reason_and_says_so(session):
    tail = {"op": "choose_tail", "segment": "motor", "method": "cl", "text": "1.02"}
    session.edit(tail)
    do(session, "explain_method", method="cl", subject="Tail", text="Market.")
    assert not session.edit(tail)
    assert "Market." in session.result.text
    assert "“Market.”" in session.edit(tail | {"text": "exponential"})
    assert "Market." not in session.result.text


def test_a_typed_ultimate_leaves_an_origins_weights_and_their_reason_alone(session):
    do(session, "weigh_origin", origin="6", name="bf", text="30", held={})
    do(session, "explain_entry", entry="6", text="Green.")
    before = session.result.text
    booking = do(session, "type_ultimate", origin="6", text="21 000")
    entry = booking.plan.select[booking.decided_by[6]]
    assert (entry.ultimate, entry.why) == (21000, "")
    do(session, "type_ultimate", origin="6", text="")
    assert session.result.text == before


def test_a_removed_selection_takes_its_own_comments_and_no_others(path):
    entry = (
        "\n# Above {0}.\n[[segments.motor.select]]\norigins = [{0}]  # By {0}.\nultimate = 2e4\n"
    )
    text = path.read_text()
    path.write_text(text.replace("\n# Errors.", entry.format(5) + entry.format(6) + "\n# Errors."))
    do(session := Session(path), "remove_entry", entry="5 (typed)")
    assert session.result.text == text.replace("\n# Errors.", entry.format(6) + "\n# Errors.")


def test_a_curve_with_nothing_to_fit_has_no_factor(session):
    for step in STEPS[1:]:
        do(session, "type_factor", method="cl", step=step, text="1")
    curves = views.page(session, "motor", "factors", "cl")["factors"]["tail"]["curves"]
    assert not any(curve["factor"] for curve in curves)


def test_an_ultimate_with_a_digit_too_many_is_warned_of(session):
    for text, warned in {"21,000": False, "210,000": True}.items():
        caveats = do(session, "type_ultimate", origin="6", text=text).caveats
        assert any("Check its digits" in caveat for caveat in caveats) == warned


def test_a_held_factor_lapses_when_later_data_give_its_step_a_ratio(tmp_path):
    whole = tg.Triangle(
        pd.DataFrame(
            [[100, 150, 180, 180], [110, 160, 168, None], [90, 140, None, None], [95] + [None] * 3],
            index=range(2021, 2025),
            columns=[12, 24, 36, 48],
            dtype=float,
        ),
        cumulative=True,
    )
    whole.to_csv(tmp_path / "new.csv")
    whole.as_of(2023).to_csv(tmp_path / "old.csv")
    (path := tmp_path / "q4.toml").write_text(
        'format_version = 2\n[segments.motor]\ndata = { file = "old.csv", cumulative = true }\n'
        '[segments.motor.methods.cl]\nmodel = "mack"\n'
    )
    do(session := Session(path), "exclude_diagonal", method="cl", diagonal="2023", excluded=True)
    session.save()
    rolled = tg.Review.load(path).roll(tmp_path / "new.csv")
    method = rolled.run().segments["motor"].booking.methods["cl"]
    assert (method.factors[1], method.why) == (pytest.approx(168 / 160), "")
    assert "Factor 24-36 was held" in rolled.text
