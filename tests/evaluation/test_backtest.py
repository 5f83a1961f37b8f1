import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import triangle_glm as tg
from tests.reference import chain_ladder
from triangle_glm.evaluation.backtest import crps

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")


def square(seed, size=8, dispersion=20):
    """Return a full square from the over-dispersed Poisson model."""
    mean = np.outer(np.linspace(4000, 6000, size), 0.75 ** np.arange(size))
    amounts = np.random.default_rng(seed).gamma(mean / dispersion, dispersion)
    return tg.Triangle(amounts, cumulative=False)


def only(test):
    return test.table.iloc[0]


def test_a_full_square_is_cut_back_to_a_triangle_and_scored_on_its_run_off():
    full = square(1)
    cumulative = full.cumulative.to_numpy()
    past = np.where(np.add.outer(range(8), range(8)) < 8, cumulative, np.nan)
    row = only(tg.backtest(full, tg.GLM))
    assert row["outcome"] == pytest.approx(cumulative[:, -1].sum() - np.fliplr(past).trace())
    assert row["predicted"] == pytest.approx(chain_ladder(past).sum())
    assert row["se"] == pytest.approx(tg.GLM(full.as_of(8)).fit().reserve().se)
    assert row["percentile"] == pytest.approx(
        stats.norm.cdf(row["outcome"], row["predicted"], row["se"])
    )
    assert row["cells"] == 28


def test_held_out_diagonals_are_scored_where_origin_and_age_were_known():
    amounts = TAYLOR_ASHE.incremental.to_numpy()
    cells = [(i, j) for i in range(8) for j in range(8) if 8 <= i + j <= 9]
    expected = tg.GLM(TAYLOR_ASHE.as_of(8)).fit().fitted.to_numpy()
    row = only(tg.backtest(TAYLOR_ASHE, tg.GLM, holdout=2))
    assert row["outcome"] == sum(amounts[cell] for cell in cells)
    assert row["predicted"] == pytest.approx(sum(expected[cell] for cell in cells))


def test_one_diagonal_has_the_error_of_next_periods_cash_flow():
    flow = tg.GLM(TAYLOR_ASHE.as_of(9)).fit().reserve().by_calendar().iloc[0]
    row = only(tg.backtest(TAYLOR_ASHE, tg.GLM))
    assert (row["predicted"], row["se"]) == pytest.approx((flow["reserve"], flow["se"]))
    drawn = only(tg.backtest(TAYLOR_ASHE, tg.GLM, distribution="bootstrap", seed=1))
    assert drawn["predicted"] == pytest.approx(flow["reserve"], rel=0.02)
    assert drawn["se"] == pytest.approx(flow["se"], rel=0.05)
    assert drawn["crps"] == pytest.approx(row["crps"], rel=0.15)


def test_nothing_after_the_cut_reaches_the_model():
    seen = []

    def spy(triangle):
        seen.append(pickle.dumps(triangle))
        return tg.GLM(triangle)

    amounts = square(2).incremental.to_numpy()
    altered = np.where(np.add.outer(range(8), range(8)) >= 8, 7 * amounts, amounts)
    for values in (amounts, altered):
        tg.backtest(tg.Triangle(values, cumulative=False, exposure=np.ones(8)), spy)
    assert seen[0] == seen[1]


def test_an_unknown_outcome_is_left_out_of_both_sides_with_a_warning():
    amounts = square(3).incremental.to_numpy().copy()
    whole = only(tg.backtest(tg.Triangle(amounts, cumulative=False), tg.GLM))
    lost, amounts[5, 6] = amounts[5, 6], np.nan
    with pytest.warns(tg.TriangleWarning, match=r"origin 6, age 7\) is unknown"):
        row = only(tg.backtest(tg.Triangle(amounts, cumulative=False), tg.GLM))
    expected = tg.GLM(square(3).as_of(8)).fit().fitted.iloc[5, 6]
    assert row["outcome"] == pytest.approx(whole["outcome"] - lost)
    assert row["predicted"] == pytest.approx(whole["predicted"] - expected)


def test_a_hole_between_known_cumulative_amounts_loses_nothing():
    cumulative = square(3).cumulative.to_numpy().copy()
    cumulative[5, 5] = np.nan
    row = only(tg.backtest(tg.Triangle(cumulative, cumulative=True), tg.GLM))
    assert row["outcome"] == pytest.approx(only(tg.backtest(square(3), tg.GLM))["outcome"])
    assert row["cells"] == 28


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=30), st.floats(-1e3, 1e3))
def test_crps_equals_its_definition(values, outcome):
    values = np.array(values)
    slow = np.abs(values - outcome).mean() - np.abs(values[:, None] - values).mean() / 2
    assert crps(values, outcome) == pytest.approx(slow, abs=1e-9)


def test_crps_of_a_normal_prediction_equals_the_closed_form():
    row = only(tg.backtest(square(4), tg.GLM))
    z = (row["outcome"] - row["predicted"]) / row["se"]
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert row["crps"] == pytest.approx(row["se"] * exact, rel=1e-4)


def test_the_lognormal_ultimate_is_matched_on_the_cumulative_amount():
    row = only(tg.backtest(square(4), tg.GLM, distribution="lognormal_ultimate"))
    paid = square(4).as_of(8).latest.sum()
    variance = np.log1p((row["se"] / (paid + row["predicted"])) ** 2)
    z = (np.log((paid + row["outcome"]) / (paid + row["predicted"])) + variance / 2) / variance**0.5
    assert row["percentile"] == pytest.approx(stats.norm.cdf(z))


@pytest.mark.filterwarnings("ignore:.*triangles came with caveats")
def test_a_true_model_passes_and_a_false_one_fails():
    book = tg.Portfolio({seed: square(seed) for seed in range(400)})
    true = tg.backtest(book, tg.GLM, distribution="t")
    assert true.coverage(0.9) == pytest.approx(0.9, abs=3 * (0.09 / 400) ** 0.5)
    assert true.ks == pytest.approx(stats.kstest(true.table["percentile"], "uniform").statistic)
    assert true.ks < true.ks_critical == pytest.approx(1.358 / 20, rel=0.01)
    assert abs(true.bias) < 3 * true.rmse / 20
    few = tg.Portfolio({seed: book[seed] for seed in range(30)})
    flat = tg.backtest(few, partial(tg.GLM, formula="row"))
    assert flat.ks > flat.ks_critical
    assert flat.bias > 0
    assert flat.relative_crps > 5 * true.relative_crps
    assert "do not fit" in str(flat)


def test_failures_are_counted_and_shown():
    book = tg.Portfolio({"good": square(1), "tiny": tg.Triangle([[1.0]], cumulative=False)})
    with pytest.warns(tg.TriangleWarning, match="1 of 2 triangles failed"):
        test = tg.backtest(book, tg.GLM)
    assert test.failures == 1
    assert "tiny failed: holdout=1 leaves nothing to fit" in str(test)
    assert "1 failed" in test.plot().axes[0].get_legend().get_texts()[1].get_text()


def test_an_executor_gives_the_same_scores():
    book = tg.Portfolio({seed: square(seed) for seed in range(5)})
    run = partial(tg.backtest, book, tg.GLM, distribution="bootstrap", draws=500, seed=3)
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool).table.equals(run().table)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tg.GLM, {"holdout": 0}, "whole number"),
        (tg.GLM, {"holdout": 10}, "leaves nothing"),
        (tg.GLM, {"holdout": 9}, "No held-out cell"),
        (tg.GLM, {"distribution": "cauchy"}, "not known"),
        (tg.GLM(TAYLOR_ASHE), {}, "Pass the class"),
        (lambda triangle: tg.GLM(TAYLOR_ASHE), {}, "changed the triangle's periods"),
    ],
)
def test_bad_requests_are_refused(model, options, message):
    with pytest.raises(tg.TriangleError, match=message):
        tg.backtest(TAYLOR_ASHE, model, **options)
