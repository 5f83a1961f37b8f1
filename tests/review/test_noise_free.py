"""In a world without noise, true judgements stay true as they are rolled."""

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from tests.review.noise_free import LOSS_RATIO, World, head
from triangle_glm.errors import silenced
from triangle_glm.review.draft import draft
from triangle_glm.review.roll import roll
from triangle_glm.review.syntax import toml

WORLDS = st.builds(
    World,
    paid=st.floats(4, 48),
    incurred=st.floats(1, 4),
    shape=st.sampled_from([1, 0.7, 2]),
    size=st.sampled_from([1e3, 50, 1e8]),
    growth=st.floats(0.8, 1.3),
    shift=st.sampled_from([0, 3, 6]),
)


def rolled_through(world, review, now, steps):
    """Yield each later valuation with its results, compared with the one before."""
    with silenced():
        result = review.run()
    for step in steps:
        now += step
        with silenced():
            review = roll(review, world.write(review.path.parent, now), review.path).review
            result = review.run(previous=result)
        yield now, result


def true_review(world, folder, now, steps, typed):
    """Return a review whose selected factors, tails, prior and typed ultimate are the true ones."""
    file = world.write(folder, now)
    ages, text = world.ages(now)[::-1], head(file)
    for on in ("paid", "incurred"):
        factors = {ages[k]: world.factor(ages[k], on) for k in sorted(steps) if k < len(ages) - 1}
        text += f"""
[segments.m.methods.{on}_cl]
model = "mack"
on = "{on}"
tail = {1 / world.share(now, on)}
{f"factors = {toml(factors)}" * bool(factors)}
[segments.m.methods.{on}_bf]
model = "bornhuetter_ferguson"
on = "{on}"
pattern = "{on}_cl"
prior = {LOSS_RATIO if on == "paid" else [LOSS_RATIO] * len(ages)}
"""
    origin = tg.read_triangle(file, cumulative=True, value="Paid").origins[-1 - typed]
    text += f"""
[[segments.m.select]]
weights = {{ paid_cl = 0.7, incurred_cl = 0.3 }}
[[segments.m.select]]
latest = 2
weights = {{ paid_cl = 0.4, paid_bf = 0.4, incurred_bf = 0.2 }}
[[segments.m.select]]
origins = {toml([origin])}
ultimate = {world.ultimate(len(ages) - 1 - typed) * min(ages[typed] / 12, 1)}
"""
    return tg.Review(text, folder / "review.toml")


@settings(max_examples=12, derandomize=True, deadline=None, phases=[Phase.generate])
@given(
    world=WORLDS,
    now=st.sampled_from([72, 48, 63, 66, 81]),
    steps=st.sets(st.integers(0, 5)),
    typed=st.integers(0, 3),
)
def test_rolling_gives_the_true_reserve_and_no_experience(
    tmp_path_factory, world, now, steps, typed
):
    review = true_review(world, tmp_path_factory.mktemp("world"), now, steps, typed)
    for months in ([3, 3, 3, 3], [12]):
        for later, result in rolled_through(world, review, now, months):
            owed = world.owed(later)
            assert result.total.reserve == pytest.approx(owed, rel=1e-3)
            assert abs(result.change.experience) < 1e-3 * owed
            assert abs(result.change.assumptions) < 1e-9 * owed
        for name, method in result.plan.segments["m"].methods.items():
            began = review.plan.segments["m"].methods[name]
            assert (method.spec.get("factors"), method.rolled) == (began.spec.get("factors"), {})


def ladder(world, folder, more, now=72):
    text = f'{head(world.write(folder, now))}[segments.m.methods.cl]\nmodel = "mack"\n{more}\n'
    return tg.Review(text, folder / "review.toml")


SLOW = World(paid=36)
TAIL = 1 / SLOW.share(72)
TO_LAST_AGE = {age: SLOW.share(72) / SLOW.share(age) for age in range(12, 73, 12)}


@pytest.mark.parametrize(
    "keys",
    [
        f"tail = {1 / SLOW.share(48)}\ntail_attach = 48",
        f"factors = {{ tail = {TAIL} }}",
        f"factors = {[*map(SLOW.factor, range(12, 72, 12)), TAIL]}",
        f"factors = {toml({age: SLOW.factor(age) for age in range(60, 360, 12)})}",
        f"factors = {toml({'cdf': TO_LAST_AGE})}\ntail = {TAIL}",
    ],
    ids=["attached", "named", "listed", "later factors", "beside a pattern"],
)
def test_a_tail_rolls_however_it_is_written(tmp_path, keys):
    for now, result in rolled_through(SLOW, ladder(SLOW, tmp_path, keys), 72, [3, 6, 3, 12]):
        assert result.total.reserve == pytest.approx(SLOW.owed(now), rel=1e-3)
        assert abs(result.change.experience) < 1e-3 * SLOW.owed(now)


def test_a_tail_comes_back_as_it_was_when_the_oldest_origin_leaves_each_year(tmp_path):
    review = ladder(SLOW, tmp_path, f"tail = {TAIL}\nfactors = {{ 60 = {SLOW.factor(60)} }}")
    began = review.plan.segments["m"].methods["cl"].spec
    for now in (75, 78, 81, 84):
        review = roll(review, SLOW.write(tmp_path, now, oldest=1), review.path).review
        spec = review.plan.segments["m"].methods["cl"].spec
        assert spec["tail"] == pytest.approx(1 / SLOW.share(now - 12), rel=1e-3)
    assert spec == began


def test_a_curve_that_is_fitted_from_the_first_year_end_never_starts_before_it(tmp_path):
    review = ladder(SLOW, tmp_path, 'tail = "exponential"\ntail_from = 12')
    results = (result for _, result in rolled_through(SLOW, review, 72, [3, 3, 3, 3]))
    assert [x.plan.segments["m"].methods["cl"].spec["tail_from"] for x in results] == [
        15,
        18,
        21,
        12,
    ]


def test_a_selection_above_the_data_is_split_as_they_are_and_comes_back(tmp_path):
    world = World()
    review = ladder(world, tmp_path, f"factors = {{ 12 = {world.factor(12) ** 2} }}")
    results = [result for _, result in rolled_through(world, review, 72, [3, 3, 3, 3])]
    march, *_, december = (x.plan.segments["m"].methods["cl"] for x in results)
    wanted = world.factor(15) * world.share(24) / world.share(15)
    assert march.spec["factors"]["15"] == pytest.approx(wanted, rel=1e-6)
    assert december == review.plan.segments["m"].methods["cl"]


def test_a_factor_that_is_typed_over_at_a_quarter_end_becomes_the_selection(tmp_path):
    review = ladder(SLOW, tmp_path, "factors = { 12 = 2.5, 48 = 1.2 }")
    march = roll(review, SLOW.write(tmp_path, 75), review.path).review
    derived = march.plan.segments["m"].methods["cl"].spec["factors"]
    edited = tg.Review(march.text.replace(f" 51 = {derived['51']}", " 51 = 1.05"), march.path)
    results = [result for _, result in rolled_through(SLOW, edited, 75, [9, 3])]
    december, again = (x.plan.segments["m"].methods["cl"].spec["factors"] for x in results)
    assert (december["12"], again["39"], again["51"]) == (2.5, derived["39"], 1.05)


@pytest.mark.parametrize("paid", [10, 36])
def test_a_draft_rolls_with_next_to_no_experience(tmp_path, paid):
    world, path = World(paid=paid), tmp_path / "review.toml"
    with silenced():
        review = tg.Review(draft(world.write(tmp_path, 72), path, cumulative=True), path)
    for months in (3, 12):
        [(now, result)] = rolled_through(world, review, 72, [months])
        assert result.total.reserve == pytest.approx(world.owed(now), rel=0.01)
        # The Kalman model is fitted afresh, and its tail is not this world's.
        assert abs(result.change.experience) < 0.015 * world.owed(now)


@pytest.mark.parametrize("now", [72, 75, 78, 81])
def test_a_quarters_expected_amounts_are_those_that_emerge(tmp_path, now):
    review = true_review(World(), tmp_path, now, set(), 2)
    [(_, result)] = rolled_through(World(), review, now, [3])
    for emergence in result.changes["m"].emergence.values():
        actual, expected = emergence.total
        assert expected == pytest.approx(actual, rel=0.015)


# A year is split into quarters along the paid pattern as it was before its extension.
@pytest.mark.parametrize(("months", "within"), [(12, 1e-3), (3, 0.03)])
def test_what_is_booked_beyond_the_paid_pattern_is_expected_after_it(tmp_path, months, within):
    review = ladder(SLOW, tmp_path, 'on = "incurred"')
    [(_, result)] = rolled_through(SLOW, review, 72, [months])
    actual, expected = result.changes["m"].emergence["paid"].total
    assert expected == pytest.approx(actual, rel=within)
