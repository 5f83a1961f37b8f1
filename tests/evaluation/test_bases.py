"""A fit of both paid and incurred amounts is scored and refitted on the basis that it shows."""

import numpy as np
import pytest

import triangle_glm as tg

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

SEGMENT = tg.Segment.example()


def incurred_fit(segment):
    return tg.PaidIncurredChain(segment).fit().on_basis("incurred")


def test_incurred_forecasts_are_scored_on_incurred_outcomes():
    outcome = tg.backtest(SEGMENT, incurred_fit).table["outcome"].item()
    assert outcome == tg.backtest(SEGMENT.incurred, tg.Mack).table["outcome"].item()


def test_influence_refits_on_the_same_basis():
    increments = SEGMENT.incurred.incremental
    increments.iloc[2, 1] *= 1.1
    changed = tg.Segment(SEGMENT.paid, tg.Triangle(increments, cumulative=False))
    before, after = (incurred_fit(x).reserve().total for x in (SEGMENT, changed))
    effect = incurred_fit(SEGMENT).influence(cells=[("AY2017", 24)])["effect"].item()
    assert np.isclose(effect, after - before)
