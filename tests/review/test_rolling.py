import re

import pytest

import triangle_glm as tg
from triangle_glm.review.roll import roll
from triangle_glm.review.syntax import parse

THEN = [[100, 200, 300, 300], [100, 210, 300], [100, 190], [100]]
NOW = [[100, 200, 300, 300, 300], [100, 210, 300, 300], [100, 190, 300], [100, 200], [110]]


@pytest.fixture
def rolling(folder):
    def rolled(text, data, **options):
        return roll(tg.Review(text, folder / "a.toml"), folder / data, folder / "b.toml", **options)

    return rolled


def test_a_year_later_only_the_path_and_the_tail_change_and_what_needs_a_look_is_listed(
    rolling, motor
):
    rest = 'leave_out = [{ file = "q4.csv", where.Line.not = "Motor" }]  # not yet'
    motor = motor.replace("format_version = 1", f"format_version = 2\n{rest}")
    rolled = rolling(motor, "next.csv")
    text = re.sub(r"tail = [\d.]+", "tail = 1.02", rolled.review.text)
    assert text.endswith("\n\n" + motor.replace("q4.csv", "next.csv"))
    assert {x.key[-1] for x in rolled.carried} == {"factors", "tail", "prior", "latest", "discount"}
    assert rolling(rolled.review.text, "next.csv").review.text.count("Rolled forward") == 1


def test_a_roll_to_a_quarter_end_keeps_the_comments(rolling, motor):
    rolled = rolling(motor, "q1.csv")
    assert re.findall("# .*", rolled.review.text) == re.findall("# .*", motor)
    assert not rolled.errors


@pytest.mark.parametrize("paid_in", ["2021-02", "2021-11"])
def test_an_exclusion_follows_its_large_payment_through_the_quarters(folder, paid_in):
    rows = [
        f"{y}-01-15,{y + k // 12}-{k % 12 + 1:02}-20,{100 * 0.95**k:.2f}"
        for y in range(2017, 2026)
        for k in range(12 * (2026 - y))
    ]
    (folder / "pay.csv").write_text(
        "\n".join(["accident,date,paid", *rows, f"2020-01-15,{paid_in}-20,900"])
    )
    review = tg.Review(
        'format_version = 1\n[segments.a]\nmethods.cl = { model = "mack", exclude = [[2020, 12]] }\n'
        'data = { file = "pay.csv", cumulative = false, origin = "accident", date = "date", '
        'value = "paid", grain = "Y", as_of = 2024-12-31 }',
        folder / "a.toml",
    )
    for date in ("2025-03-31", "2025-06-30", "2025-09-30", "2025-12-31"):
        review = roll(review, folder / "pay.csv", folder / "a.toml", as_of=date).review
        [[origin, age]] = review.plan.segments["a"].methods["cl"].spec["exclude"]
        assert origin == 2020
        assert age < 12 + int(paid_in[-2:]) <= age + 12


def test_what_has_left_the_data_is_listed_with_its_value(rolling, ladder):
    more = """exclude = [[2021, 12], [2022, 12]]
average = ["simple", "volume", "volume"]
factors = [2.1, nan, nan]
[[segments.a.select]]
origins = [2021]
ultimate = 305
why = "One open claim."
[[segments.a.select]]
origins = [2022, 2023]
weights = { cl = 1 }
[[segments.a.select]]
latest = 1
ultimate = 333
"""
    ladder("now.csv", NOW[1:], first=2022)
    rolled = rolling(ladder("then.csv", THEN, more), "now.csv")
    segment = parse(rolled.review.text)["segments"]["a"]
    assert segment["methods"]["cl"]["exclude"] == [[2022, 12]]
    assert segment["select"][1:] == [
        {"origins": [2024], "ultimate": 333},
        {"origins": [2025], "weights": {"cl": 1}},
    ]
    lapsed = " ".join(x.text for x in rolled.carried if x.kind == "lapsed")
    assert all(words in lapsed for words in ("[2021, 12]", "305", "One open claim."))
    assert not rolled.errors


def test_lists_by_step_and_by_origin_reach_the_new_ones(rolling, motor):
    text = motor.replace("prior = 0.75", f"prior = {[0.7] * 9 + [0.8]}")
    text = text.replace("last = 5", f"last = {[5] * 9}").replace("{ 12 = 1.9 }", str([1.1] * 9))
    text = text.replace("tail = 1.02", "exclude_calendars = [2022]")
    for data in ("next.csv", "q1.csv"):
        rolled = rolling(text, data)
        prior = rolled.review.plan.segments["motor"].methods["paid_bf"].spec["prior"]
        assert (prior["2023"], prior["2024"], prior["2025"]) == (0.7, 0.8, 0.8)
        assert not rolled.errors


def test_typed_premiums_that_miss_the_new_origin_are_pointed_out(rolling, motor):
    rolled = rolling(motor.replace('"Premium"', str([2e7] * 10)), "next.csv")
    assert any(x.key[-1] == "exposure" for x in rolled.carried)
    assert rolled.errors


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_tables_that_were_added_at_the_end_of_the_file_are_rolled_too(rolling, motor, end):
    home = motor[motor.index("[segments") :].replace("motor", "home").replace("Motor", "Home")
    later = """
[segments.motor.methods.other]
model = "mack"
[segments.motor.methods.other.factors]
24 = 1.3
[[segments.motor.select]]
latest = 1
ultimate = 2e7
"""
    rolled = rolling((motor + home + later).replace("\n", end), "q1.csv")
    plan = rolled.review.plan.segments["motor"]
    assert set(plan.methods["other"].spec["factors"]) == {"15", "27"}
    assert (plan.select[2].origins, plan.select[2].latest) == ([2024], None)


def test_typing_the_datas_own_average_rolls_as_the_data_do(rolling, motor, run):
    plain = motor.replace("factors = { 12 = 1.9 }", "").replace("tail = 1.02", "")

    def factors(text):
        return run(text).segments["motor"].booking.methods["paid_cl"].fit.params

    typed = plain.replace("last = 5", f"last = 5\nfactors = {{ 12 = {factors(plain).iloc[0]} }}")
    ours, theirs = (factors(rolling(text, "q1.csv").review.text) for text in (typed, plain))
    assert ours["15-27"] == pytest.approx(theirs["15-27"], rel=0.01)


def test_development_that_outruns_a_tail_leaves_none(rolling, ladder):
    ladder("now.csv", [[100, 200, 300, 300, 330], *NOW[1:]])
    for tail, left in ((1.21, 1.1), (1.05, 1)):
        rolled = rolling(ladder("then.csv", THEN, f"tail = {tail}"), "now.csv")
        assert rolled.review.plan.segments["a"].methods["cl"].spec["tail"] == left


@pytest.mark.parametrize("entry", ["{ selected = { 24-12 = 2 } }", "{ observed = { 12 = 0 } }"])
def test_a_damaged_record_of_the_selections_is_refused(run, ladder, entry):
    with pytest.raises(tg.DataError, match="delete rolled"):
        run(ladder("then.csv", THEN, f"rolled = {entry}"))


@pytest.mark.parametrize("place", ["discount = 0.03", "[segments.motor.data]"])
@pytest.mark.parametrize(
    ("shares", "moved"), [("{ 2024 = 0.6 }", {"2025": 0.6}), ([1] * 9 + [0.6], [1] * 10 + [0.6])]
)
def test_earned_shares_move_on_a_year_later_and_are_asked_for_in_between(
    rolling, motor, place, shares, moved
):
    table = "[segments.motor]\n" * place.startswith("[")
    text = motor.replace(place, f"{table}earned = {shares}\n{place}")
    rolled = rolling(text, "next.csv")
    assert (rolled.review.plan.segments["motor"].earned, rolled.errors) == (moved, [])
    assert rolled.review.text.count("\nearned =") == 1
    assert [error.key[-1] for error in rolling(text, "q1.csv").errors] == ["earned"]
