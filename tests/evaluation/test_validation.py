"""Validation by dropping diagonals, and its effect on the comparison with Mack."""

import numpy as np
import pytest

import triangle_glm as tg

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")


def accelerating(seed=0):
    """Return a smooth triangle whose inflation rises by 15 points for its last three years."""
    i, j = np.indices((11, 11))
    noise = np.random.default_rng(seed).normal(0, 0.01, i.shape)
    amounts = np.exp(10 - 0.3 * j + 0.15 * np.maximum(i + j - 7, 0) + noise)
    return tg.Triangle(np.where(i + j < 11, amounts, np.nan), cumulative=False)


@pytest.mark.parametrize("model", [tg.Mack, tg.GLM, tg.LogNormal, tg.KalmanChainLadder])
def test_each_row_is_a_back_test(model):
    table = model(TAYLOR_ASHE).fit().validate().table
    assert table.index.tolist() == [7, 8, 9, 10]
    for holdout in (1, 2, 3):
        scored = tg.backtest(TAYLOR_ASHE, model, holdout=holdout).table.iloc[0]
        actual, expected, se = scored[["outcome", "predicted", "se"]]
        wanted = [actual, expected, se, (actual - expected) / se]
        assert table.loc[10 - holdout].tolist()[:4] == pytest.approx(wanted)


def test_the_reserve_is_estimated_again_from_the_ultimates_of_the_same_origins_and_ages():
    table, first = tg.GLM(TAYLOR_ASHE).fit().validate(holdout=2).table, TAYLOR_ASHE.as_of(8)
    for valuation in (8, 9, 10):
        past = TAYLOR_ASHE.as_of(valuation)
        square = past.incremental.fillna(tg.GLM(past).fit().fitted).iloc[:8, :8]
        wanted = square.sum().sum() - first.incremental.sum().sum()
        assert table.loc[valuation, "reserve"] == pytest.approx(wanted)


def test_the_first_residuals_are_those_of_actual_against_expected():
    residuals = tg.Mack(TAYLOR_ASHE).fit().validate().residuals
    wanted = tg.Mack(TAYLOR_ASHE.as_of(7)).fit().actual_vs_expected(TAYLOR_ASHE.as_of(8))["z"]
    assert residuals[8].dropna().to_dict() == pytest.approx(wanted.loc[2:7].to_dict())
    assert residuals.count().tolist() == [6, 5, 4]


def test_a_change_of_inflation_fails_and_shows_in_the_plot():
    validation = tg.Mack(accelerating()).fit().validate()
    assert not validation.passed
    residuals, reserve = validation.plot().axes
    assert (np.diff(residuals.lines[-1].get_ydata()) > 0).all()
    assert (np.diff(reserve.lines[0].get_ydata()) > 0).all()


def test_a_cut_that_cannot_be_fitted_is_named():
    with pytest.raises(tg.ModelError, match=r"With holdout=3 .* as many parameters as cells"):
        tg.LogNormal(TAYLOR_ASHE.as_of(5)).fit().validate()
    with pytest.raises(tg.DataError, match="holdout=0"):
        tg.Mack(TAYLOR_ASHE).fit().validate(holdout=0)


def test_an_error_far_above_macks_is_no_warning_where_only_mack_fails():
    fit = tg.KalmanChainLadder(accelerating(), dynamic="trend").fit()
    reserve = fit.reserve()
    assert reserve.se > 4 * tg.Mack(accelerating()).fit().reserve().se
    assert not reserve.warnings
    assert "fails validate()" in reserve.notes[-1]


def test_nothing_is_refitted_for_an_error_near_macks(monkeypatch):
    fit, refits = tg.LogNormal(TAYLOR_ASHE).fit(), []
    monkeypatch.setattr(tg.Model, "fit", refits.append)
    fit.reserve()
    assert not refits
