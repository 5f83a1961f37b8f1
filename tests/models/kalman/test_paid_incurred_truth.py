"""The joint model against simulated outcomes, and against refitting it a year on."""

import json

import numpy as np
import pytest

import triangle_glm as tg
from tests.models.kalman.simulator import claims, from_the_model

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")


def topics(fit):
    return {caveat.topic for caveat in fit.warnings}


def errors(squares, draws=300, **options):
    """Return the mean forecasts' errors over the outcomes, and over their standard errors."""
    fits = [tg.KalmanPaidIncurred(square.segment, **options).fit() for square in squares]
    samples = [fit.bootstrap(draws, seed=1, threads=1, earned=False) for fit in fits]
    outcomes = np.array([square.outcome[0] for square in squares])
    misses = [sample.total for sample in samples] - outcomes
    return misses / outcomes, misses / [sample.se for sample in samples], fits


def test_errors_have_the_stated_size_under_the_model():
    _, scores, fits = errors([from_the_model(seed, size=7) for seed in range(60)])
    assert 0.75 < np.sqrt(np.mean(scores**2)) < 1.25
    assert np.mean(["prior conflict" in topics(fit) for fit in fits]) < 0.25


def test_a_long_reporting_delay_overrules_the_prior_with_a_warning():
    squares = [claims(seed, delay=2.5, count=3000) for seed in range(10)]
    misses, _, fits = errors(squares)
    assert abs(misses.mean()) < 0.04
    assert all("prior conflict" in topics(fit) for fit in fits)
    assert "develop more" in fits[0].checks().loc["reporting prior", "verdict"]
    stubborn = {"reporting_departure_chance": 0, "reporting_drift_chance": 0}
    assert errors(squares, prior=stubborn)[0].mean() < -0.08


@pytest.mark.parametrize(
    "shape",
    [
        {},
        {"month": 6},
        {"month": 3, "dev_grain": "Q"},
        {"grain": "Q"},
        {"grain": "Q", "month": 8, "dev_grain": "M", "years": 6},
        {"years": 5},
        {"years": 16},
    ],
    ids=str,
)
def test_other_grains_sizes_and_valuations_are_forecast_well(shape):
    misses, scores, fits = errors([claims(seed, **shape) for seed in range(8)])
    assert abs(misses.mean()) < 0.08
    assert np.abs(misses).max() < 0.25
    assert np.abs(scores).max() < 2.5
    assert sum(bool(fit.warnings) for fit in fits) <= 1


def test_the_closed_years_of_a_long_triangle_add_nothing():
    fit = tg.KalmanPaidIncurred(claims(1, years=26, count=200).segment).fit()
    by_origin = fit.bootstrap(300, seed=1).by_origin()
    assert (
        by_origin[["reserve", "se"]].iloc[:12].abs().sum().max() < 1e-3 * by_origin["reserve"].sum()
    )


def test_without_exposure_the_origins_sizes_are_inferred():
    squares = [claims(seed) for seed in range(8)]
    bare = [x._replace(segment=x.segment.with_exposure(None)) for x in squares]
    assert np.linalg.norm(errors(bare)[0]) < 1.25 * np.linalg.norm(errors(squares)[0])


def test_each_quarters_forecast_has_an_error_of_about_the_right_size():
    scores = []
    for seed in range(4):
        square = claims(seed, grain="Q", years=6, count=300)
        table = tg.KalmanPaidIncurred(square.segment).fit().reserve().by_origin().iloc[-12:]
        scores += [*(table["reserve"] - square.later[0].sum(axis=1)[-12:]) / table["se"]]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_the_one_year_view_is_what_refitting_a_year_on_gives():
    segment = from_the_model(3, size=6).segment
    fit = tg.KalmanPaidIncurred(segment).fit()
    forecast = fit.sampler(fit.future_cells(None), "parametric")
    projection = forecast.projection
    shocks = projection.shocks(np.random.default_rng(1), 60)
    (origin, step), volume = projection.steps, projection.history.volume
    steps = volume[origin, None] * projection.develop(shocks, noisy=True)
    first, refitted = origin + step == 5, []
    for draw in np.moveaxis(steps[:, first], -1, 0):
        later = np.array([segment.paid.incremental, segment.incurred.incremental])
        later[:, origin[first], step[first] + 1] = draw
        pair = [tg.Triangle(x, cumulative=False) for x in later]
        again = tg.KalmanPaidIncurred(tg.Segment(*pair, exposure=segment.exposure)).fit()
        refitted.append(draw[0].sum() + again.bootstrap(2000, seed=1, threads=1).total)
    (block,) = forecast.over_one_year().draw(np.random.default_rng(1), 60, None)
    regressed = block.outcome.sum(axis=0)
    assert np.corrcoef(regressed, refitted)[0, 1] > 0.97
    assert np.std(regressed) == pytest.approx(np.std(refitted), rel=0.08)
    assert fit.one_year().total == fit.reserve().total
    assert fit.one_year().se == pytest.approx(fit.one_year(10_000, seed=1).se, rel=0.04)
    assert fit.one_year().se < fit.reserve().se


def test_a_portfolios_own_constants_are_learnt_and_suit_more_of_its_kind():
    truth = {"reporting_level": 0.15, "reporting_noise": 0.08, "settlement_level": 0.3}
    truth |= {"settlement_noise": 0.06, "settlement_pattern": 0.06, "reporting_pattern": 0.05}
    alike = truth | {"reporting_departure": 0, "settlement_departure": 0}
    book = tg.Portfolio({k: from_the_model(k, alike, 8).segment for k in range(30)})
    learnt = json.loads(json.dumps(tg.KalmanPaidIncurred.learn_prior(book)))
    assert learnt["reporting_level"] == pytest.approx(0.15, abs=0.04)
    assert learnt["settlement_level"] == pytest.approx(0.3, abs=0.03)
    for name in ("reporting_noise", "settlement_noise", "settlement_pattern"):
        assert learnt[name] == pytest.approx(truth[name], rel=0.3)
    others = [from_the_model(k, alike, 6).segment for k in range(30, 38)]
    for prior, low, high in ((None, 1.0, 4.0), (learnt, -0.7, 0.7)):
        fits = [tg.KalmanPaidIncurred(other, prior=prior).fit() for other in others]
        assert low < np.mean([fit.own_checks()["reporting prior"].statistic for fit in fits]) < high
    model = tg.KalmanPaidIncurred(book[0], prior=learnt)
    assert tg.from_spec(json.loads(json.dumps(model.spec())), book[0]).options == model.options
