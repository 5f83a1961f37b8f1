from functools import partial

import pytest

import triangle_glm as tg
from tests.reference import sample

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
GAMMA = partial(tg.GLM, family="gamma")


def test_each_row_holds_the_models_own_reserve_and_back_test():
    table = tg.compare(TAYLOR_ASHE, [tg.GLM, GAMMA], holdout=2).table
    assert table.index.tolist() == ["GLM", "GLM(family='gamma')"]
    assert table["se"].tolist() == pytest.approx([2_945_646, 2_702_701], abs=1)
    assert table["crps"].iloc[1] == tg.backtest(TAYLOR_ASHE, GAMMA, holdout=2).crps


def test_models_of_one_name_each_keep_a_row():
    table = tg.compare(TAYLOR_ASHE, [tg.GLM, tg.GLM, lambda t: GAMMA(t)], holdout=0).table
    assert table.index.tolist() == ["GLM", "GLM (2)", "model 3"]
    assert "crps" not in table


def test_a_model_that_fails_leaves_its_reason():
    with pytest.warns(tg.TriangleWarning, match="1 of 2 models failed"):
        comparison = tg.compare(sample("raa"), {"<b>$a$": tg.GLM, "gamma": GAMMA}, holdout=0)
    assert "1982" in comparison.table.loc["gamma", "error"]
    assert "&lt;b&gt;" in comparison.summary().as_html()
    labels = [tick.get_text() for tick in comparison.plot().axes[0].get_yticklabels()]
    assert labels == [r"<b>\$a\$", "gamma (failed)"]


def test_a_hold_out_that_cannot_be_scored_keeps_the_reserve():
    with pytest.warns(tg.TriangleWarning, match="no hold-out scores"):
        table = tg.compare(TAYLOR_ASHE, [tg.GLM], holdout=9).table
    assert table["reserve"].iloc[0] == pytest.approx(18_680_856, abs=1)
    assert table["crps"].isna().all()
