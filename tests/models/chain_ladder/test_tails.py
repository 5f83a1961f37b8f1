"""Tail factors, curves and their timing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import simulated_increments

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
PLAIN = tg.Mack(TAYLOR_ASHE).fit()
STEPS = np.arange(1, 110)


def with_factors(factors, **options):
    """Fit a triangle whose link ratios are exactly these factors."""
    values = np.where(TAYLOR_ASHE.grid.future, np.nan, np.append(100.0, factors[:9]).cumprod())
    return tg.Mack(tg.Triangle(values, cumulative=True), **options).fit()


@pytest.mark.parametrize(
    ("curve", "factors"),
    [("exponential", 1 + 2 * 0.6**STEPS), ("inverse_power", 1 + 2.0 * STEPS**-2.5)],
)
def test_a_curve_continues_factors_that_lie_on_it_for_100_years_or_as_asked(curve, factors):
    fit = with_factors(factors, tail=curve)
    assert_allclose(fit.params["tail"], factors[9:].prod())
    assert_allclose(fit.development(dev_periods=13)["factor"][1:], factors[:12])
    oldest = fit.reserve(dev_periods=13).by_origin().iloc[0]
    assert_allclose(oldest["ultimate"] / oldest["latest"], factors[9:12].prod())


def test_a_curve_is_the_least_squares_line_from_the_chosen_age():
    slope, intercept = np.polyfit(STEPS[3:9], np.log(PLAIN.params[3:] - 1), 1)
    curve = 1 + np.exp(intercept + slope * STEPS)
    fit = tg.Mack(TAYLOR_ASHE, tail="exponential", tail_from=4, tail_attach=8).fit()
    assert_allclose(fit.params, [*PLAIN.params[:7], *curve[7:9], curve[9:].prod()])


@pytest.mark.parametrize("attach", [None, 7])
def test_decay_shrinks_each_factors_excess_over_one(attach):
    factors = PLAIN.params.tolist()[: 9 if attach is None else attach - 1]
    while len(factors) < 200:
        factors.append(1 + 0.7 * (factors[-1] - 1))
    fit = tg.Mack(TAYLOR_ASHE, tail_decay=0.7, tail_attach=attach).fit()
    assert_allclose(fit.params, [*factors[:9], np.prod(factors[9:])])


def test_a_curve_passes_over_factors_at_or_below_one_with_a_warning():
    factors = 1 + 2 * 0.6**STEPS
    factors[[5, 8]] = 1.0, 0.99
    with pytest.warns(tg.TriangleWarning, match="ages 6, 9 is not above 1"):
        assert_allclose(
            with_factors(factors, tail="exponential").params["tail"], factors[9:].prod()
        )
    with pytest.raises(tg.ModelError, match="no curve can be fitted"):
        with_factors(np.array([*[0.99] * 8, 1.5]), tail="exponential")
    flat = with_factors(np.array([1.5, *[0.99] * 8]), tail="exponential")
    assert flat.reserve().by_origin().iloc[0][["reserve", "se"]].tolist() == [0, 0]


def test_a_curve_that_rises_is_refused_and_one_that_barely_falls_is_flagged():
    with pytest.raises(tg.ModelError, match="do not fall"):
        with_factors(1 + 0.01 * STEPS, tail="exponential")
    with pytest.warns(tg.TriangleWarning, match="dev_periods="):
        with_factors(1 + 0.1 / STEPS, tail="inverse_power")


def test_the_timing_of_a_given_tail_changes_its_present_value_only():
    given = tg.Mack(TAYLOR_ASHE, tail=1.05).fit()
    halving = tg.Mack(TAYLOR_ASHE, tail=1.05, tail_decay=0.5).fit().reserve()
    evenly = given.reserve(dev_periods=14)
    for spread in (halving, evenly):
        assert_allclose(spread.by_origin(), given.reserve().by_origin())
    assert_allclose(halving.cells[12], halving.cells[11] / 2)
    assert_allclose(evenly.cells[14], evenly.cells[11])
    with pytest.warns(tg.TriangleWarning, match="leave out the tail factor of 1.05"):
        without = given.reserve(dev_periods=10)
    assert_allclose(without.by_origin(), PLAIN.reserve().by_origin())


def test_origins_long_past_the_last_age_start_the_whole_tail_in_the_next_period():
    triangle = tg.Triangle(simulated_increments(8, 4), cumulative=False)
    plain = tg.Mack(triangle).fit().reserve()
    reserve = tg.Mack(triangle, tail=1.1, tail_decay=0.6).fit().reserve()
    assert_allclose(reserve.by_origin()["ultimate"], 1.1 * plain.by_origin()["ultimate"])
    first = plain.by_calendar()["reserve"].iloc[0] + 0.04 * triangle.latest.iloc[:5].sum()
    assert_allclose(reserve.by_calendar()["reserve"].iloc[0], first)


def test_more_periods_without_a_tail_are_refused():
    with pytest.raises(tg.ModelError, match="tail='exponential'"):
        PLAIN.reserve(dev_periods=12)


def test_a_tail_below_one_releases_reserves():
    reserve = tg.Mack(TAYLOR_ASHE, tail=0.98).fit().reserve()
    assert_allclose(reserve.by_origin()["ultimate"], 0.98 * PLAIN.reserve().by_origin()["ultimate"])
    assert reserve.by_origin()["se"].iloc[0] > 0


def on_ages(developed, first, step=12, years=7):
    """Return annual origins that all follow a function of the age in months."""
    ages = np.arange(first % step or step, first + 12 * years - 11, step)
    latest = first + 12 * np.arange(years)[::-1, None]
    values = np.where(ages <= latest, [1000 * developed(age) for age in ages], np.nan)
    origins = range(2018, 2018 + years)
    return tg.Triangle(values, cumulative=True, origins=origins, ages=ages.tolist())


@pytest.mark.parametrize(("month", "step"), [(3, 12), (6, 12), (9, 12), (12, 3), (6, 3)])
@pytest.mark.parametrize(
    ("curve", "excess"),
    [
        ("exponential", lambda years: 0.1 * 0.7**years),
        ("inverse_power", lambda years: 0.2 * years**-3.0),
        ("weibull", lambda years: 1 / np.expm1(2 * years**0.7)),
    ],
)
def test_a_curve_leaves_out_the_steps_in_which_the_origin_fills_up(curve, excess, month, step):
    def developed(age):
        if age < 12:
            return developed(12) * (age / 12) ** 2
        return 1 / np.prod(1 + excess((age + step * np.arange(1200 // step)) / 12))

    fit = tg.Mack(on_ages(developed, month, step), tail=curve).fit()
    assert_allclose(fit.params["tail"], 1 / developed(72 + month), rtol=1e-5)


@pytest.mark.parametrize("options", [{"tail": "bondy"}, {"tail_decay": 0.5}])
def test_a_step_within_the_origin_period_is_not_continued(options):
    with pytest.raises(tg.ModelError, match="end of the origin period"):
        tg.Mack(on_ages(np.sqrt, 3), tail_attach=15, **options).fit()


@pytest.mark.parametrize("step", [12, 3])
@pytest.mark.parametrize("given", ["factor", "attached", "named", "listed", "pattern", "factors"])
def test_a_tail_runs_off_at_the_pace_of_the_last_step_however_it_is_given(given, step):
    def developed(age):
        return 1 - np.exp(-age / 36)

    triangle, tail = on_ages(developed, 12, step), 1 / developed(84)
    pattern = tg.Pattern.from_cdf({x: 1 / developed(x) for x in range(step, 85, step)})
    options = {
        "factor": {"tail": tail},
        "attached": {"tail": 1 / developed(60), "tail_attach": 60},
        "named": {"factors": {"tail": tail}},
        "listed": {"factors": pattern.factors.tolist()},
        "pattern": {"tail": pattern},
        "factors": {"factors": pattern},
    }
    flows = tg.Mack(triangle, **options[given]).fit().reserve().by_calendar()["reserve"]
    ages = np.arange(12, 85, 12)[:, None] + step * np.arange(16)
    assert_allclose(flows[:15], 1000 * np.diff(developed(ages)).sum(axis=0))
