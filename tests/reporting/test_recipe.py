"""A report's recipe, run as it is printed, gives the report's figures."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.models import registry
from triangle_glm.reporting.fit import analyse, recipe

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

MOTOR = tg.datasets.load("uk_motor").cumulative.to_numpy()
PAID = tg.Triangle(MOTOR, cumulative=True, origins=range(2018, 2025), exposure=30_000)
OTHER = tg.Triangle(MOTOR**1.1, cumulative=True, origins=range(2015, 2022))
NEEDS = {
    "berquist_sherman": {"settlement": "linear"},
    "count_severity": {"count": "closed"},
    "bayes_lognormal": {"prior": {"row": (0.1, 0.05)}},
    "empirical_bayes": {"exchangeable": "row"},
    "kalman_lattice": {"variances": {"column": 0.01}},
    "credibility": {"mean": 0.5, "covariance": 0.01 * np.eye(7)},
    "expected_loss": {"prior": 0.6},
}


def segment():
    def like(values):
        return tg.Triangle(values, cumulative=True, origins=PAID.origins)

    case = np.random.default_rng(0).uniform(0.9, 1.1, MOTOR.shape) * 8000 * 0.5 ** np.arange(7)
    counts = like(np.round((MOTOR + case) / 20)), like(np.round(MOTOR / 20))
    return tg.Segment(PAID, like(MOTOR + case), *counts)


def assert_repeats(model, draws=None, inflate=None, discount=None, names=(), **options):
    analysis = analyse(model.fit(), draws, None, inflate, discount, options)
    lines, names = recipe(analysis, None), dict(names)
    for step in ("Imports", "Input", "Model"):
        exec(lines[step], names)
    views = {"Reserve": analysis.nominal, "Discounted": analysis.discounted}
    for step, shown in (views | {"Bootstrap": analysis.sample}).items():
        if shown is not None:
            again = eval(lines[step], names)
            assert (again.total, again.se) == pytest.approx((shown.total, shown.se), rel=1e-9)


@pytest.mark.parametrize("name", registry.OWN)
def test_the_recipe_of_every_model_gives_its_figures(name):
    model = registry.load(name)
    if name == "claims":
        claims = tg.Claims.example()
        assert_repeats(model(claims, tail=1.05), names={"claims": claims})
    elif model.needs_portfolio:
        assert_repeats(model({"paid": PAID, "incurred": segment().incurred}), discount=0.03)
    else:
        data = segment() if model.needs_segment else PAID.exclude(cells=[(2019, 3)])
        assert_repeats(model(data, **NEEDS.get(name, {})), discount=0.03)


@pytest.mark.parametrize(
    "source",
    [
        lambda: tg.Mack(PAID.exclude(cells=[(2020, 2)])).fit(),
        lambda: tg.Mack(OTHER, last=3).fit(),
        lambda: tg.Mack(OTHER, tail=1.1).fit().to_pattern(),
    ],
    ids=["with an exclusion", "of another triangle", "a pattern"],
)
def test_a_pattern_from_another_fit_is_in_the_recipe(source):
    assert_repeats(tg.BornhuetterFerguson(PAID, prior=0.7, pattern=source()))


def test_a_formulas_own_variables_are_in_the_recipe():
    volume = np.array([1.43, 1.45, 1.52, 1.35, 1.29, 1.47, 1.91])  # noqa: F841
    assert_repeats(tg.GLM(PAID, "np.log(volume[origin]) + column"))


def test_the_measure_that_was_fitted_is_in_the_recipe():
    assert_repeats(tg.Mack(segment().incurred))
    assert_repeats(tg.Mack(segment()))


def test_rates_earned_shares_and_an_unstated_seed_are_in_the_recipe():
    june = tg.Triangle(MOTOR, cumulative=True, origins=PAID.origins, ages=range(6, 84, 12))
    rates = {"inflate": np.full(8, 0.02), "discount": pd.Series(np.linspace(0.01, 0.04, 8))}
    assert_repeats(tg.GLM(june), 200, earned={2024: 0.4}, **rates)
    assert_repeats(tg.CapeCod(june.with_exposure([3e4] * 6 + [15e3], earned=True)), earned=True)
