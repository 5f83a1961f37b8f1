import itertools
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.lognormal.cases import TAYLOR_ASHE, altered, future
from triangle_glm.models.finney import LognormalMoments
from triangle_glm.models.lognormal.nonpositive import Mixture, MixtureError
from triangle_glm.reserves.uncertainty import Linear

CHANGES = {(2, 5): 0.0, (4, 1): -50_000.0, (1, 3): -20_000.0}
EXPOSURE = np.linspace(1, 2, 10)
MESSY = altered(CHANGES, exposure=EXPOSURE)


def dropped(triangle=MESSY):
    with pytest.warns(tg.TriangleWarning, match="left out.*too high"):
        return tg.LogNormal(triangle, nonpositive="drop").fit()


def test_the_default_error_names_the_cells_and_the_choices():
    with pytest.raises(tg.ModelError, match=r"\(origin 2, age 4\).*'drop'.*'shift'.*'mixture'"):
        tg.LogNormal(MESSY).fit()


@pytest.mark.parametrize("choice", ["drop", "shift", "mixture", "mixture_by_age"])
def test_no_choice_changes_a_positive_triangle(choice):
    found = tg.LogNormal(TAYLOR_ASHE, nonpositive=choice).fit().reserve()
    assert found.by_origin().equals(tg.LogNormal(TAYLOR_ASHE).fit().reserve().by_origin())


def test_dropping_is_excluding():
    expected = tg.LogNormal(MESSY.exclude(cells=[(i + 1, j + 1) for i, j in CHANGES])).fit()
    assert_allclose(dropped().reserve().by_origin(), expected.reserve().by_origin())


def test_a_shift_comes_off_every_projection_and_leaves_the_errors():
    moved = tg.Triangle(MESSY.incremental + 3e5, cumulative=False, exposure=EXPOSURE)
    plain, fit = (
        tg.LogNormal(moved).fit(),
        tg.LogNormal(MESSY, nonpositive="shift", shift=3e5).fit(),
    )
    assert_allclose(fit.fitted, plain.fitted - 3e5)
    assert_allclose(fit.reserve().cells, plain.reserve().cells - 3e5)
    assert fit.reserve().se == pytest.approx(plain.reserve().se)
    assert_allclose(fit.bootstrap(500, seed=1).draws, plain.bootstrap(500, seed=1).draws - 45 * 3e5)


def test_the_default_shift_is_announced_and_scales_with_the_currency():
    totals = []
    for rate in (1, 1e-6):
        triangle = tg.Triangle(MESSY.incremental * rate, cumulative=False)
        fit = tg.LogNormal(triangle, nonpositive="shift").fit()
        assert fit.describe().facts["Added to every increment"] > 0
        totals.append(fit.reserve().total / rate)
    assert totals[0] == pytest.approx(totals[1])


@pytest.mark.filterwarnings("ignore:.*times Mack's")
def test_a_default_shift_on_which_the_reserve_turns_warns_by_how_much():
    rows = [[900, 200, 40, -8, 0], [980, 230, 35, -5], [850, 180, 42], [1040, 250], [1500]]
    triangle = tg.Triangle(rows, cumulative=False)
    with pytest.warns(tg.TriangleWarning, match=r"lift \(origin 1, age 4\)"):
        fit = tg.LogNormal(triangle, nonpositive="shift").fit()
    constant, move = map(
        float, re.match(r"([\d.]+) .* roughly (-?[\d.]+)", fit.warnings[0]).groups()
    )
    doubled = tg.LogNormal(triangle, nonpositive="shift", shift=2 * constant).fit()
    totals = [each.reserve(estimator="ml").total for each in (fit, doubled)]
    assert move == pytest.approx(totals[1] - totals[0], rel=0.01)


def test_a_dropped_zero_that_hardly_matters_is_only_noted():
    fit = tg.LogNormal(altered({(4, 0): 0.0}), nonpositive="drop").fit()
    assert "(origin 5, age 1) are left out" in fit.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nonpositive": "shift", "shift": 50_000}, r"\(origin 5, age 2\).*above 50,000"),
        ({"nonpositive": "shift", "shift": np.nan}, "finite amount"),
        ({"nonpositive": "shift", "shift": "big"}, "finite amount"),
        ({"nonpositive": "drop", "shift": 5}, "only with"),
        ({"nonpositive": "ignore"}, "not known"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tg.TriangleError, match=message):
        tg.LogNormal(MESSY, **options).fit()


def test_the_mixture_is_verralls_weighted_average():
    rest = sum(amount / EXPOSURE[i] for (i, _), amount in CHANGES.items()) / 55
    expected = 52 / 55 * dropped().fitted + rest * EXPOSURE[:, None]
    fit = tg.LogNormal(MESSY, nonpositive="mixture").fit()
    assert_allclose(fit.fitted, expected)
    assert fit.reserve().total == pytest.approx(expected.to_numpy()[future(10)].sum())


def test_the_mixture_by_age_weights_each_age_by_its_own_cells():
    expected = dropped().fitted.to_numpy().copy()
    for (i, j), amount in CHANGES.items():
        expected[:, j] += (amount / EXPOSURE[i] * EXPOSURE - expected[:, j]) / (10 - j)
    assert_allclose(tg.LogNormal(MESSY, nonpositive="mixture_by_age").fit().fitted, expected)


def test_the_mixtures_variances_are_exactly_unbiased():
    # Every sample of two ages of three cells, and a lognormal estimate that errs by +-1 slope.
    values, chances = np.array([1.0, 0.0, -2.0]), np.array([0.6, 0.3, 0.1])
    truth, slope, process = np.array([5.0, 3.0, 4.0]), np.array([1.0, 0.5, 2.0]), np.full(3, 2.0)
    exposure, dev, weights = np.array([1.0, 2.0, 3.0]), np.array([0, 1, 1]), np.array([1, 1.1, 1.2])
    mean = exposure * (0.6 * truth - 0.2)
    variance = exposure**2 * (0.6 * (process + truth**2) + 0.4) - mean**2
    total, found = (weights, np.zeros(3, dtype=int), 1), np.zeros(4)
    unit = LognormalMoments(np.ones(3), np.zeros(3), Linear(np.zeros((3, 1)), np.eye(1)), False)
    for *drawn, sign in itertools.product(*[range(3)] * 6, (-1, 1)):
        mixture = Mixture(values[drawn].reshape(3, 2), np.ones((3, 2), bool), by_age=True)
        lognormal = LognormalMoments(
            truth + sign * slope, process, Linear(slope[:, None], np.eye(1)), False
        )
        estimate = exposure * (mixture.chance[dev] * lognormal.mean + mixture.rest[dev])
        error = MixtureError(mixture, lognormal, unit, exposure, dev)
        errors = [part.variances(*total)[0] for part in (error.process(), error)]
        miss = weights @ (estimate - mean)
        found += chances[drawn].prod() / 2 * np.array([miss, miss**2, *errors])
    assert_allclose(found, [0, found[3], weights**2 @ variance, found[1]], atol=1e-10)


@pytest.mark.parametrize("choice", ["mixture", "mixture_by_age"])
def test_the_mixtures_predictive_moments_are_those_of_its_draws(choice):
    fit = tg.BayesLogNormal(MESSY, prior={"row": (0, 0.05)}, nonpositive=choice).fit()
    columns = ["reserve", "se", "process_se", "estimation_se"]
    reserve, sample = fit.reserve(), fit.bootstrap(60_000, seed=1)
    assert_allclose(sample.by_origin()[columns], reserve.by_origin()[columns], rtol=0.025)
    assert sample.se == pytest.approx(reserve.se, rel=0.012)


def test_the_mixture_adds_the_error_of_its_chances_to_the_pattern():
    zeros = altered({(2, 5): 0.0})
    plain = dropped(zeros).development()
    pooled = tg.LogNormal(zeros, nonpositive="mixture").fit().development()
    assert_allclose(pooled.set_index("step"), plain.set_index("step"), atol=1e-9)
    found = tg.LogNormal(zeros, nonpositive="mixture_by_age").fit().development()
    step, before = found["factor"].iloc[5] - 1, plain["factor"].iloc[5] - 1
    assert step == pytest.approx(0.8 * before)
    relative = (plain["factor_se"].iloc[5] / before) ** 2 + 0.8 * 0.2 / 4 / 0.8**2
    assert found["factor_se"].iloc[5] == pytest.approx(step * relative**0.5)


def test_zeros_at_late_ages_point_to_the_mixture_by_age_which_copes():
    late = altered({(0, 9): 0.0, (0, 8): 0.0, (1, 8): 0.0})
    with pytest.warns(tg.TriangleWarning, match="more frequent with age"):
        fit = tg.LogNormal(late, nonpositive="mixture").fit()
    with pytest.raises(tg.ModelError, match=r"age 9.*mixture_by_age"):
        fit.reserve()
    short = (
        tg.LogNormal(tg.Triangle(late.incremental.iloc[:, :8], cumulative=False)).fit().reserve()
    )
    fit = tg.LogNormal(late, nonpositive="mixture_by_age").fit()
    assert "No increment is positive at ages 9, 10" in fit.notes[0]
    found = fit.reserve()
    assert_allclose([found.total, found.se], [short.total, short.se])


def test_a_triangle_with_no_positive_increment_is_refused():
    with pytest.raises(tg.ModelError, match="No increment in the fit is positive"):
        tg.LogNormal(
            tg.Triangle(MESSY.incremental * 0, cumulative=False), nonpositive="shift"
        ).fit()
