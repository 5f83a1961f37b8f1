"""Averages, dropped link ratios, tail curves and the independence term."""

import itertools
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import DATA, sample_path

CASES = json.loads((DATA / "methods" / "link_ratio.json").read_text())["cases"]
TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
PLAIN = tg.Mack(TAYLOR_ASHE).fit()
C = TAYLOR_ASHE.cumulative.to_numpy()


def cases(*methods):
    chosen = [case for case in CASES if case["method"] in methods]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["id"])


@cache
def triangle_of(name, column):
    long = pd.read_csv(sample_path(name))
    long["age"] = 12 * (long["development"] - long["origin"] + 1)
    return tg.Triangle(long.pivot(index="origin", columns="age", values=column), cumulative=True)


def fit_of(case, **options):
    return tg.Mack(triangle_of(case["sample"], case["column"]), **options).fit()


@cases("averages")
def test_averages_and_dropped_link_ratios_equal_chainladder_pythons(case):
    fit, values = fit_of(case, **case["options"]), case["values"]
    assert_allclose(fit.params, values["factors"], rtol=case["rtol"])
    assert_allclose(fit.reserve().by_origin()["reserve"], values["reserve"], rtol=case["rtol"])


@cases("factor_by_delta")
@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
def test_any_real_alpha_gives_rs_factor(case):
    ours = [fit_of(case, alpha=2 - delta).params.iloc[0] for delta in case["options"]["delta"]]
    assert_allclose(ours, case["values"]["first_factor"], rtol=case["rtol"])


@cases("weibull_tail", "bondy_tail")
def test_weibull_and_bondy_tails_equal_the_references(case):
    curve, first = case["method"].removesuffix("_tail"), case["options"].get("earliest_age")
    fit, values = fit_of(case, tail=curve, tail_from=first), case["values"]
    assert_allclose(fit.params["tail"], values["tail"], rtol=case["rtol"])
    assert_allclose(fit.reserve().total, values["reserve_total"], rtol=case["rtol"])


@cases("mack_independence")
def test_the_independence_term_equals_rs(case):
    reserve, values = fit_of(case, mse="independence").reserve(), case["values"]
    assert_allclose(reserve.by_origin()["se"], values["se"], rtol=case["rtol"])
    assert_allclose(reserve.se, values["se_total"], rtol=case["rtol"])


def test_the_independence_term_is_the_exact_variance_of_discounted_cells():
    rows = [[10, 30, 40, 41], [12, 20, 35, 40], [9, 31, 33], [11, 18], [10]]
    fit = tg.Mack(tg.Triangle(rows, cumulative=True), mse="independence").fit()
    values = []
    # Each factor is one standard error up or down, which has the right first two moments.
    for signs in itertools.product([-1, 1], repeat=3):
        moved = tg.Mack(fit.triangle, factors=fit.params + fit.bse * np.array(signs)).fit()
        values.append(moved.reserve().discount(0.2).total)
    assert_allclose(fit.reserve().discount(0.2).estimation_se, np.std(values))


@pytest.mark.parametrize("model", [tg.Mack, tg.Hertig])
def test_dropping_the_highest_is_excluding_them_in_errors_and_draws_too(model):
    highest = TAYLOR_ASHE.link_ratios().iloc[:, :6].idxmax()
    by_hand = model(TAYLOR_ASHE.exclude(links=[(i, step) for step, i in highest.items()])).fit()
    by_rule = model(TAYLOR_ASHE, drop_high=[1] * 6 + [0, None, 0]).fit()
    assert_allclose(by_rule.reserve().by_origin(), by_hand.reserve().by_origin())
    assert_allclose(*(fit.bootstrap(200, seed=1).draws for fit in (by_rule, by_hand)))
    assert f"1-2 of {highest.iloc[0]}" in by_rule.describe().notes[0]


def test_a_rule_that_would_empty_a_step_drops_nothing_and_says_so():
    fit = tg.Mack(TAYLOR_ASHE, drop_below=1.08).fit()
    assert_allclose(fit.params["9-10"], PLAIN.params["9-10"])
    assert_allclose(fit.params["8-9"], C[1, 8] / C[1, 7])
    assert "ages 7, 9 would leave too few" in fit.notes[0]


def test_options_by_step_give_each_step_what_it_would_have_alone():
    options = {"average": {1: "geometric", "2-3": "simple"}, "alpha": {3: 0.5}, "last": {4: 3}}
    fit = tg.Mack(TAYLOR_ASHE, **options).fit()
    alone = [{"average": "geometric"}, {"alpha": 0}, {"alpha": 0.5}, {"last": 3}, {}]
    for step, own in enumerate(alone):
        other = tg.Mack(TAYLOR_ASHE, **own).fit()
        for name in ("params", "bse", "sigma"):
            assert_allclose(getattr(fit, name).iloc[step], getattr(other, name).iloc[step])
    again = tg.from_spec(json.loads(json.dumps(fit.model.spec())), TAYLOR_ASHE).fit()
    assert again.reserve().se == fit.reserve().se


@pytest.mark.parametrize("alpha", [1, [0, 1, 2, 0, 1, 2, 0, 1, 0]], ids=str)
@pytest.mark.parametrize("sigma", ["mack", "log-linear"])
def test_weights_by_step_scale_with_the_currency(alpha, sigma):
    small, large = (
        tg.Mack(TAYLOR_ASHE * rate, alpha=alpha, sigma=sigma, tail=1.05).fit().reserve().se / rate
        for rate in (1e-3, 1)
    )
    assert_allclose(small, large)


@pytest.mark.parametrize(("after", "origins"), [(False, [6, 8]), (True, [5, 6, 8])])
def test_the_latest_are_counted_before_or_after_exclusions(after, origins):
    fit = tg.Mack(TAYLOR_ASHE.exclude(links=[(8, 1)]), last=3, last_after_exclusions=after).fit()
    assert_allclose(fit.params["1-2"], C[origins, 1].sum() / C[origins, 0].sum())


def test_own_sigmas_set_both_errors():
    doubled = tg.Mack(TAYLOR_ASHE, sigma=2 * PLAIN.sigma).fit()
    assert_allclose(doubled.reserve().by_origin()["se"], 2 * PLAIN.reserve().by_origin()["se"])
    assert_allclose(tg.Mack(TAYLOR_ASHE, sigma=5).fit().sigma, [*PLAIN.sigma[:8], 5])
    one = tg.Mack(TAYLOR_ASHE, sigma={"8-9": 10}).fit().sigma
    assert_allclose(one[7:], [10, 10**2 / PLAIN.sigma["7-8"]])


@pytest.mark.parametrize(
    "options", [{"alpha": 0.5}, {"alpha": {1: 0, 2: 2}}, {"drop_high": 1, "last": 5}], ids=str
)
def test_the_gradient_is_the_slope_of_refitting(options):
    fit = tg.Mack(TAYLOR_ASHE, **options).fit()
    cells = [(1, 1), (2, 3), (6, 2), (10, 1)]
    exact = fit.influence(change=1e-6, cells=cells)["sensitivity"]
    assert_allclose(fit.influence()["sensitivity"][exact.index], exact, rtol=1e-4)
