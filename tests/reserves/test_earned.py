"""Reserves for past accidents only, when the valuation falls inside an origin period."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import sample_path
from tests.reserves.worlds import World
from triangle_glm.models import registry
from triangle_glm.reserves.earned import earned_weights

# Each quarter costs 100, paid 40, 30, 20, 10: at 30 June 60 + 30 + 10 is owed.
QUARTERS = tg.Triangle(
    [([40, 30, 20, 10] + [0] * 10)[: 14 - i] for i in range(14)],
    cumulative=False,
    origins=pd.period_range("2021Q1", "2024Q2", freq="Q"),
    exposure=125,
)
YEARS = QUARTERS.regrain("Y")
WORLD = World(np.random.default_rng(3), months=54, claims=400)
NEEDS = {
    "berquist_sherman": {"settlement": "linear"},
    "count_severity": {"count": "closed"},
    # The loglogistic curve has a long tail, which these claims do not.
    "clark": {"curve": "weibull"},
    "bornhuetter_ferguson": {"prior": 4.8},
    "bayes_lognormal": {"prior": {"row": (0, 1)}},
    "empirical_bayes": {"exchangeable": "row"},
    "benktander": {"prior": 4.8},
    "expected_loss": {"prior": 4.8},
}
EVERY = sorted(set(registry.OWN) - {"claims", "credibility", "multivariate", "poisson_gamma"})


def quietly(model, triangle):
    with warnings.catch_warnings(action="ignore", category=tg.TriangleWarning):
        return model(triangle).fit()


@pytest.mark.parametrize(
    "model", [tg.Mack, tg.GLM, tg.CapeCod, partial(tg.BornhuetterFerguson, prior=0.8)]
)
@pytest.mark.parametrize(("dev_grain", "flows"), [("Y", [100, 0]), ("Q", [60, 30, 10, 0])])
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_a_regular_book_owes_the_same_by_year_as_by_quarter(model, dev_grain, flows):
    fit = model(QUARTERS.regrain("Y", dev_grain=dev_grain)).fit()
    assert fit.reserve(earned=False).total == pytest.approx(300)
    reserve = fit.reserve(earned=True)
    assert_allclose(reserve.by_calendar()["reserve"][: len(flows)], flows, atol=1e-9)
    assert reserve.by_origin().loc[2024, "ultimate"] == pytest.approx(200)
    assert fit.bootstrap(50, seed=1, earned=True).total == pytest.approx(100)


def test_the_default_is_accidents_up_to_the_valuation():
    fit, book = quietly(tg.Mack, YEARS), tg.Portfolio({"a": YEARS, "b": YEARS})
    for figure in (fit.reserve, fit.one_year, partial(fit.bootstrap, 50, seed=1)):
        assert figure().total == pytest.approx(100)
    assert fit.run_off()["reserve"].iloc[0] == pytest.approx(100)
    with warnings.catch_warnings(action="ignore", category=tg.TriangleWarning):
        assert book.total(tg.Mack).total == pytest.approx(200)
        assert tg.compare(YEARS, [tg.Mack], holdout=0).table["reserve"].item() == pytest.approx(100)
    assert "200 of the reserve" in " ".join(fit.reserve(earned=False).notes)
    assert "earned" in fit.reserve().heading


@pytest.mark.parametrize(
    ("first", "amounts", "shares", "whole", "owed"),
    [
        (6, [30, 560, 950, 1000], {2023: 0.875, 2024: 0.125}, 1460, 50 + 315 + 95),
        (12, [250, 800, 970, 1000], {2024: 0.5}, 980, 30 + 200 + 250),
    ],
)
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_underwriting_years_are_whole_until_their_shares_are_given(
    first, amounts, shares, whole, owed
):
    labels = {"origins": range(2021, 2025), "ages": range(first, 49, 12)}
    rows = [amounts[: 4 - i] for i in range(4)]
    triangle = tg.Triangle(rows, cumulative=True, underwriting=True, **labels)
    fit = tg.Mack(triangle).fit()
    booked = partial(tg.select, triangle, {"cl": fit}, weights={"cl": 1})
    for figure in (fit.reserve, booked):
        assert figure().total == pytest.approx(whole)
        assert "whole underwriting years" in figure().heading
        assert figure(earned=shares).total == pytest.approx(owed)
        with pytest.raises(tg.DataError, match="Give the share"):
            figure(earned=True)
    assert fit.reserve(earned={2023: 0.875}).total == pytest.approx(whole - 125)


def test_a_year_end_is_unchanged():
    fit = tg.Mack(tg.datasets.load("taylor_ashe")).fit()
    pd.testing.assert_frame_equal(fit.reserve(earned=True).by_origin(), fit.reserve().by_origin())


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("layout", ["triangle", "year_ends"])
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_every_model_comes_near_what_is_owed(name, layout):
    data = WORLD.segment(layout) if registry.load(name).needs_segment else getattr(WORLD, layout)()
    fit = tg.from_spec({"model": name, **NEEDS.get(name, {})}, data).fit()
    reserve, sample = fit.reserve(earned=True), fit.bootstrap(400, seed=1, earned=True)
    # The whole year's reserve is 60% more. A fitted curve follows the pattern less closely.
    near = 0.25 if name == "kalman_hoerl" else 0.1
    assert reserve.total == pytest.approx(WORLD.owed().sum(), rel=near)
    assert sample.total == pytest.approx(reserve.total, rel=0.05)
    assert pickle.loads(pickle.dumps(sample)).discount(0.03).by_origin()["se"].iloc[-1] > 0
    if name != "expected_loss":
        assert fit.one_year().total == pytest.approx(reserve.total)


@pytest.mark.parametrize("model", [tg.Mack, tg.GLM])
@pytest.mark.parametrize("step", [12, 3])
def test_the_chain_ladder_owes_the_earned_share_of_its_ultimate(model, step):
    fit = quietly(model, WORLD.triangle(step))
    whole = fit.reserve(earned=False).by_origin()
    shares = [1, 1, 1, 0.875, 0.125]
    for earned, expected in [
        (True, [1, 1, 1, 1, 0.5]),
        (shares, shares),
        ({2018: 0.875, "2019": 0.125}, shares),
    ]:
        owed = whole["ultimate"] * expected - whole["latest"]
        assert_allclose(fit.reserve(earned=earned).by_origin()["reserve"], owed, atol=1e-6)


def test_a_prior_owes_its_earned_share_whatever_has_been_paid():
    fit = tg.BornhuetterFerguson(WORLD.triangle(), prior=4.7).fit()
    owed = 4.7e5 * (0.5 - fit.to_pattern().developed.iloc[0])
    assert fit.reserve(earned=True).by_origin().loc[2019, "reserve"] == pytest.approx(owed)


@pytest.mark.parametrize("months", [75, 78, 81])
@pytest.mark.parametrize(("step", "near"), [(12, 0.015), (3, 1e-9)])
def test_earned_accidents_are_paid_when_they_truly_are(months, step, near):
    world = World(None, months)
    flows = quietly(tg.Mack, world.triangle(step)).reserve(earned=True).by_calendar()["reserve"]
    truth = [world.owed(step * k, step * (k + 1)).sum() for k in range(len(flows))]
    assert_allclose(flows, truth, atol=near * sum(truth))


def newest_misses_and_errors(layout, books):
    """Return the root mean squares of both, each for the GLM and for Mack."""
    rng, rows = np.random.default_rng(1), []
    for _ in range(books):
        world = World(rng)
        triangle = getattr(world, layout)()
        for model in (tg.GLM, tg.Mack):
            means, errors = model(triangle).fit().reserve(earned=True).moments("origin")
            rows.append((world.owed()[-1] - means[-1], errors[-1]))
    return np.sqrt(np.mean(np.reshape(rows, (-1, 2, 2)) ** 2, axis=0)).T


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_the_error_of_the_unfinished_origin_is_as_simulated():
    # The standard deviation of 300 misses is itself known to 4%.
    assert_allclose(*newest_misses_and_errors("triangle", 300), rtol=0.13)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_an_interpolated_history_gives_the_misses_and_errors_of_the_real_one():
    interpolated, real = (newest_misses_and_errors(x, 40) for x in ("year_ends", "triangle"))
    assert_allclose(interpolated, real, rtol=0.13)


@pytest.mark.parametrize("model", [tg.GLM, tg.Mack])
def test_the_draws_have_the_analytic_errors_and_leave_other_origins_alone(model):
    fit = quietly(model, World(np.random.default_rng(2), 54).triangle())
    run = partial(fit.bootstrap, 5000, seed=1, method="parametric")
    sample = run(earned=True)
    analytic = fit.reserve(earned=True)
    assert_allclose(sample.by_calendar()["se"], analytic.by_calendar()["se"], rtol=0.07)
    assert_allclose(sample.draws_by("origin")[2018], run(earned=False).draws_by("origin")[2018])


def test_a_poisson_cell_keeps_a_variance_in_proportion_to_its_mean():
    fit = quietly(tg.GLM, WORLD.triangle())
    reserve = fit.reserve(earned=True)
    assert reserve.process_se**2 == pytest.approx(fit.scale * reserve.total)


@settings(deadline=None, derandomize=True)
@given(
    st.lists(st.integers(-20, 100), min_size=1, max_size=12).filter(any),
    st.integers(1, 11),
    st.sampled_from([1, 3, 12]),
    st.floats(-0.2, 1),
)
def test_the_earned_cells_add_up_to_what_is_owed(means, age, step, part):
    mean = np.array(means, dtype=float)
    weights = earned_weights(mean, part * mean.sum(), age, step, age / 12)
    assert weights @ mean == pytest.approx(part * mean.sum(), abs=1e-8)


def test_motor_claims_at_mid_year_are_near_what_was_later_paid():
    claims = pd.read_csv(sample_path("prism")).query("Line == 'Auto'")
    date = "2014-06-30"
    owed = claims.query("AccidentDate <= @date and PaymentDate > @date")["Paid"].sum()
    names = {"origin": "AccidentDate", "date": "PaymentDate", "value": "Paid"}
    fit = quietly(tg.Mack, tg.Triangle.from_transactions(claims, **names, grain="Y", as_of=date))
    reserve = fit.reserve(earned=True)
    assert (round(owed, -5), round(fit.reserve(earned=False).total, -5)) == (25.2e6, 41.5e6)
    assert abs(reserve.total - owed) < min(2 * reserve.se, 0.1 * owed)


@pytest.mark.parametrize(
    ("earned", "message"),
    [
        (0.5, "each of the 4 origins"),
        ("yes", "each of the 4 origins"),
        ([1, 1, 1, 50], "origin 2024.*0.5"),
        ({2024: np.nan}, "origin 2024"),
        ({2030: 0.5}, "2030 is not in the triangle"),
    ],
)
def test_doubtful_shares_are_refused(earned, message):
    with pytest.raises(tg.DataError, match=message):
        quietly(tg.Mack, YEARS).reserve(earned=earned)


def test_a_share_that_is_already_paid_is_refused_unless_noise_explains_it():
    fit = quietly(tg.Mack, YEARS)
    with pytest.raises(tg.ModelError, match=r"origin 2024.*a reserve of -30 "):
        fit.reserve(earned={2024: 0.2})
    with pytest.warns(tg.TriangleWarning, match="a reserve of -2 "):
        fit.reserve(earned={2024: 0.27})


def test_exposure_is_the_whole_periods_unless_it_is_said_to_be_earned():
    assert YEARS.exposure.tolist() == [500, 500, 500, 250]
    assert tg.Segment(YEARS).paid.exposure.tolist() == [500, 500, 500, 250]
    assert YEARS.as_of("2023-06-30").exposure.tolist() == [500, 500, 500]
    model = partial(tg.BornhuetterFerguson, prior=0.8)
    for exposure, earned, words in [(250, True, "earned by"), (500, None, "whole period")]:
        fit = quietly(model, YEARS.with_exposure([500, 500, 500, exposure], earned=earned))
        assert fit.reserve(earned=True).total == pytest.approx(100)
        assert any(words in note for note in fit.notes)
    with pytest.raises(tg.ModelError, match="earned"):
        quietly(model, YEARS.with_exposure([500, 500, 500, 250]))


def test_a_negative_premium_stops_only_the_models_that_need_it():
    rows = [
        ("a", 2020 + i, j + 1, 9 + i * j + j, 50 - 20 * i) for i in range(4) for j in range(4 - i)
    ]
    frame = pd.DataFrame(rows, columns=["line", "ay", "lag", "paid", "premium"])
    names = {"origin": "ay", "dev": "lag", "value": "paid", "cumulative": True}
    plain = tg.Mack(tg.Triangle.from_long(frame, **names)).fit().reserve().total
    book = tg.Portfolio.from_long(frame, by=["line"], exposure="premium", **names)
    assert book.reserve(tg.Mack)["reserve"].item() == pytest.approx(plain)
    with pytest.raises(tg.ModelError, match="negative at origin 2023"):
        tg.CapeCod(tg.Triangle.from_long(frame, exposure="premium", **names)).fit()
