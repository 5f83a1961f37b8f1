"""Nothing after the cut reaches a back-test's fit, through a nested fit or another measure."""

from functools import partial

import pytest

import triangle_glm as tg

AMOUNTS = tg.datasets.load("taylor_ashe").cumulative.to_numpy()
YEARS = tg.Triangle(AMOUNTS, cumulative=True, origins=range(2001, 2011), exposure=8e6)
SEGMENT = tg.Segment(YEARS, tg.Triangle(AMOUNTS**1.01, cumulative=True, origins=YEARS.origins))


@pytest.mark.filterwarnings("ignore:The variance between origins")
def test_a_nested_fit_is_refitted_at_the_cut():
    def crps(model):
        return tg.backtest(YEARS, model, holdout=2).crps

    whole = tg.Mack(YEARS).fit()
    honest = crps(partial(tg.CapeCod, pattern=tg.Mack(YEARS.as_of(2008)).fit()))
    assert crps(partial(tg.CapeCod, pattern=whole)) == pytest.approx(honest)
    assert crps(lambda past: tg.CapeCod(past, pattern=whole).fit()) == pytest.approx(honest)
    assert crps(tg.CapeCod(YEARS, pattern=whole).spec()) == pytest.approx(honest)


@pytest.mark.filterwarnings("ignore:The variance between origins")
def test_a_fixed_pattern_learnt_later_draws_a_warning():
    model = partial(tg.BornhuetterFerguson, prior=0.7, pattern=tg.Mack(YEARS).fit().to_pattern())
    with pytest.warns(tg.TriangleWarning, match="later than the cut"):
        tg.backtest(YEARS, model, holdout=2)


def test_a_segment_is_cut_whole_and_scored_on_the_measure_that_was_fitted():
    seen = []

    def on_incurred(segment):
        seen.append((segment.paid.shape, segment.incurred.shape))
        return tg.Mack(segment.incurred)

    scored = tg.backtest(SEGMENT, on_incurred, holdout=2)
    assert seen == [((8, 8), (8, 8))]
    assert scored.crps == tg.backtest(SEGMENT.incurred, tg.Mack, holdout=2).crps
    assert tg.backtest(SEGMENT, tg.Mack).crps == tg.backtest(YEARS, tg.Mack).crps


def test_a_comparison_of_paid_with_incurred_says_that_they_differ_in_kind():
    with pytest.warns(tg.TriangleWarning, match="paid by mack, incurred by mack on incurred"):
        tg.compare(SEGMENT, ["mack", {"model": "mack", "on": "incurred"}], holdout=0)


def test_a_back_test_at_mid_year_predicts_all_that_emerges():
    june = tg.Triangle(AMOUNTS, cumulative=True, origins=YEARS.origins, ages=range(6, 120, 12))
    assert tg.backtest(june, tg.Mack).bias == pytest.approx(tg.backtest(YEARS, tg.Mack).bias)
