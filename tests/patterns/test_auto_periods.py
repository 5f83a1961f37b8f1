"""dev_periods="auto" runs a model on until next to nothing is open."""

import numpy as np
import pytest

import triangle_glm as tg

TRIANGLE = tg.datasets.load("taylor_ashe")


def geometric(ratio):
    """Six origins that pay 100, and then each year ``ratio`` times as much as the year before."""
    return tg.Triangle([100 * ratio ** np.arange(6 - k) for k in range(6)], cumulative=False)


@pytest.mark.parametrize("ratio", [0.2, 0.5, 0.75])
def test_a_geometric_decay_is_summed_to_a_thousandth(ratio):
    fit = tg.GLM(geometric(ratio), "row + dev").fit()
    owed = (100 * ratio ** np.arange(1, 7) / (1 - ratio)).sum()
    reserve = fit.reserve(dev_periods="auto")
    assert 0.9988 * owed < reserve.total < owed
    assert fit.reserve(dev_periods=reserve.cells.shape[1] - 1).total < 0.999 * owed


def test_the_draws_and_the_pattern_run_as_far_as_the_reserve():
    fit = tg.KalmanLinkRatio(TRIANGLE).fit()
    periods = fit.reserve(dev_periods="auto").cells.shape[1]
    assert fit.bootstrap(200, seed=1, dev_periods="auto").cells.shape[1] == periods
    assert fit.to_pattern(dev_periods="auto") == fit.to_pattern(dev_periods=periods)


def test_a_given_tail_is_kept_whole():
    fit = tg.Mack(TRIANGLE, tail=1.05).fit()
    assert fit.reserve(dev_periods="auto").total == fit.reserve().total


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (tg.Mack(TRIANGLE), "needs a model that has a tail"),
        (tg.GLM(TRIANGLE), "needs a model that has a tail"),
        (tg.GLM(geometric(1.0), "row + dev"), "finds no end"),
    ],
)
def test_a_model_with_no_tail_or_no_end_is_refused(model, words):
    with pytest.raises(tg.ModelError, match=words):
        model.fit().reserve(dev_periods="auto")
