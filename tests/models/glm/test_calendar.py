"""Calendar effects and the separation method."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import triangle_glm as tg
from tests.reference import simulated_increments

SEPARATION = "origin + column + hankel(calendar)"
EXTENDED = "row + column + hankel(calendar)"
AT_ZERO = 'row + column + hankel(calendar, future="zero")'
BAYES = partial(tg.BayesLogNormal, prior={"row": (0, 10)})


def past_of(square):
    future = np.add(*np.indices(square.shape)) >= len(square)
    return tg.Triangle(np.where(future, np.nan, square), cumulative=False)


def wandering(rng, step, cv):
    """Draw a square whose log price level is a random walk with a drift of 3%."""
    origin, dev = np.indices((10, 10))
    prices = np.exp(rng.normal(0.03, step, 19).cumsum())[origin + dev]
    return 1000 * 0.7**dev * prices * rng.gamma(cv**-2, cv**2, dev.shape)


def separate(averages):
    """Solve Neuhaus' equations 12.5 and 12.6 from the last diagonal back."""
    size = len(averages)
    index, share = np.zeros(size), np.zeros(size)
    for k in reversed(range(size)):
        index[k] = sum(averages[k - age, age] for age in range(k + 1)) / (1 - share.sum())
        share[k] = np.nansum(averages[:, k]) / index[k:].sum()
    return index / index[-1]


@given(seed=st.integers(0, 999), formula=st.sampled_from([SEPARATION, "column + diagonal"]))
def test_the_separation_method_equals_the_poisson_column_diagonal_fit(seed, formula):
    averages, volume = simulated_increments(6, seed=seed), np.linspace(10, 30, 6)
    triangle = tg.Triangle(averages * volume[:, None], cumulative=False, exposure=volume)
    table = tg.GLM(triangle, formula, weights=1 / volume).fit().separation()
    np.testing.assert_allclose(table["price_index"], separate(averages), rtol=1e-8)
    np.testing.assert_allclose(table["rate"], table["price_index"].pct_change(), atol=1e-10)


def test_the_index_has_the_errors_of_diagonal_effects_and_deflates_them_away():
    triangle = tg.Triangle(
        simulated_increments(6), cumulative=False, origins=range(2019, 2025), exposure=1
    )
    table = tg.GLM(triangle, SEPARATION).fit().separation()
    plain = tg.GLM(triangle, "column + C(diagonal, Treatment(2024))").fit().bse.iloc[-5:]
    np.testing.assert_allclose((table["price_index_se"] / table["price_index"])[:-1], plain, 1e-7)
    assert table["rate_se"].iloc[-1] == pytest.approx(
        plain.iloc[-1] / table["price_index"].iloc[-2]
    )
    # The gamma's weights do not change with the amounts, so for it one pass removes everything.
    index = tg.GLM(triangle, SEPARATION, family="gamma").fit().separation()["price_index"]
    again = tg.GLM(triangle.deflate(index), SEPARATION, family="gamma").fit().separation()
    np.testing.assert_allclose(again["price_index"], 1, atol=1e-8)


@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.parametrize("formula", [SEPARATION, "column + calendar"])
def test_planted_inflation_is_recovered(steps, formula):
    origin, dev = np.indices((10, 10 * steps))
    calendar, volume = steps * origin + dev, np.linspace(50, 120, 10)
    noise = np.random.default_rng(0).gamma(2500, 1 / 2500, dev.shape)
    values = volume[:, None] * 0.8 ** (dev / steps) * 1.07 ** (calendar / steps) * noise
    values[calendar >= 10 * steps] = np.nan
    grain = "Y" if steps == 1 else "Q"
    triangle = tg.Triangle(values, cumulative=False, exposure=volume, dev_grain=grain)
    table = tg.GLM(triangle, formula, family="gamma").fit().separation()
    slope = np.polyfit(np.arange(10 * steps), np.log(table["price_index"]), 1)[0]
    assert np.expm1(slope * steps) == pytest.approx(0.07, abs=0.004)
    assert ((table["rate"] - (1.07 ** (1 / steps) - 1)).abs() < 4 * table["rate_se"])[1:].all()
    assert triangle.deflate(table["price_index"]).shape == triangle.shape


def test_an_index_without_exposure_warns_and_one_with_row_effects_is_refused():
    triangle = tg.datasets.load("de_vylder")
    with pytest.warns(tg.TriangleWarning, match="growth of the business"):
        assert tg.GLM(triangle, SEPARATION).fit().separation().index.tolist() == [6, 7, 8, 9, 10]
    with pytest.raises(tg.ModelError, match="origin effects"):
        tg.GLM(triangle).fit().separation()


@pytest.mark.parametrize(("steps", "excluded"), [(1, []), (1, [4]), (4, []), (4, [7])])
def test_hankel_effects_have_no_level_or_trend_and_fit_as_free_diagonals_do(steps, excluded):
    values = simulated_increments(6, 5 * steps, steps=steps)
    triangle = tg.Triangle(values, cumulative=False, dev_grain="Y" if steps == 1 else "Q")
    fit = tg.GLM(triangle.exclude(calendars=excluded), EXTENDED).fit()
    effects = fit.calendar_effects()["effect"]
    assert set(effects.index) == set(triangle.calendars) - set(excluded)
    np.testing.assert_allclose([effects.sum(), effects @ effects.index], 0, atol=1e-10)
    origin, dev = np.indices(values.shape)
    residuals = fit.residuals("response").to_numpy()
    for label in effects.index:
        assert residuals[steps * origin + dev == label - 1].sum() == pytest.approx(0, abs=1e-6)
    for label, effect in effects.items():
        assert fit.params.get(f"hankel(calendar)[{label}]", effect) == pytest.approx(effect)


def test_a_planted_shock_is_found_and_not_projected():
    origin, dev = np.indices((7, 7))
    shock = np.array([0, 0, -0.1, 0.2, -0.1, 0, 0, *[0] * 6])
    mean = (100 + 10 * origin) * 0.7**dev * np.exp(shock[origin + dev])
    fit = tg.GLM(past_of(mean), AT_ZERO).fit()
    np.testing.assert_allclose(fit.calendar_effects()["effect"], shock[:7], atol=1e-9)
    np.testing.assert_allclose(fit.fitted, mean, rtol=1e-9)
    assert "Future ones are taken as zero" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("model", [tg.GLM, tg.LogNormal])
def test_future_effects_go_on_from_the_last_unless_they_are_asked_to_be_zero(model):
    origin, dev = np.indices((7, 7))
    level = (100 + 10 * origin) * 0.7**dev
    effects = np.array([5, 0, -3, -4, -3, 0, 5]) / 100
    triangle = past_of(level * np.exp(effects[np.minimum(origin + dev, 6)]))
    at_zero = level[origin + dev > 6].sum()
    assert model(triangle, EXTENDED).fit().reserve().total == pytest.approx(at_zero * np.exp(0.05))
    assert model(triangle, AT_ZERO).fit().reserve().total == pytest.approx(at_zero)
    assert tg.ContingencyTable(triangle, EXTENDED).fit().reserve().total == pytest.approx(at_zero)
    rebuilt = tg.from_spec(model(triangle, AT_ZERO).spec(), triangle)
    assert rebuilt.fit().reserve().total == pytest.approx(at_zero)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_intervals_hold_when_prices_wander():
    rng, inside = np.random.default_rng(1), []
    for _ in range(150):
        square = wandering(rng, 0.05, 0.05)
        low, high = tg.LogNormal(past_of(square), EXTENDED).fit().reserve().interval(0.9)
        inside.append(low < square[np.add(*np.indices(square.shape)) > 9].sum() < high)
    assert np.mean(inside) == pytest.approx(0.9, abs=0.06)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("model", [tg.GLM, tg.LogNormal, BAYES])
def test_the_draws_and_the_one_year_view_have_the_error_of_the_walk(model):
    triangle = past_of(wandering(np.random.default_rng(2), 0.05, 0.02))
    fit = model(triangle, EXTENDED).fit()
    reserve, sample = fit.reserve(), fit.bootstrap(4000, seed=1)
    assert [sample.total, sample.se] == pytest.approx([reserve.total, reserve.se], rel=0.05)
    assert 3 * model(triangle, AT_ZERO).fit().reserve().se < fit.one_year().se < reserve.se


@pytest.mark.parametrize("term", ["hankel(calendar, future='flat')", "hankel(calendar):I(dev + 1)"])
def test_a_future_that_is_unknown_or_has_no_single_effect_is_refused(term):
    with pytest.raises(tg.ModelError, match="future='zero'"):
        tg.GLM(tg.datasets.load("taylor_ashe"), f"row + column + {term}").fit().reserve()


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_a_quarterly_walk_with_annual_origins_has_the_error_of_its_steps():
    rng, (origin, dev) = np.random.default_rng(0), np.indices((12, 48))
    calendar, steps = 4 * origin + dev, rng.normal(0, 0.03, 92)
    values = 1000 * 0.9**dev * np.exp(steps.cumsum())[calendar] * rng.normal(1, 1e-3, dev.shape)
    triangle = tg.Triangle(np.where(calendar < 48, values, np.nan), cumulative=False, dev_grain="Q")
    first = tg.LogNormal(triangle, EXTENDED).fit().reserve().by_calendar().iloc[0]
    assert first["process_se"] / first["reserve"] == pytest.approx(steps[1:48].std(), rel=0.1)


def test_an_aliased_hankel_term_is_not_advised_as_its_own_remedy():
    triangle = tg.Triangle(simulated_increments(6), cumulative=False)
    with pytest.raises(tg.ModelError, match=r"Drop one of them.*gives each diagonal a level"):
        tg.GLM(triangle, EXTENDED + " + I(calendar == 3)").fit()


def test_periods_that_no_age_links_get_no_index():
    fit = tg.GLM(tg.Triangle([[9, 7, 4, 3]], cumulative=False, exposure=1), "dev").fit()
    with pytest.raises(tg.ModelError, match="link the periods"):
        fit.separation()
