"""What has no present value."""

import numpy as np
import pytest

import triangle_glm as tg
from triangle_glm.reserves import simulation
from triangle_glm.reserves.basis import Rates

RESERVE = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()


@pytest.mark.parametrize("nominal", [RESERVE, tg.combine({"north": RESERVE, "south": RESERVE})])
def test_a_present_value_is_not_discounted_again(nominal):
    with pytest.raises(tg.DataError, match="present value already"):
        nominal.discount(0.03).inflate(0.01).discount(0.02)


def test_a_small_tail_beyond_the_curve_takes_its_last_rate():
    tailed = tg.Mack(tg.datasets.load("uk_motor"), tail=1.03).fit().reserve()
    curve = [0.01, 0.02, 0.02, 0.03, 0.03, 0.03, 0.04]
    present = tailed.discount(curve)
    assert present.total == pytest.approx(tailed.discount(curve + [0.04] * 100).total)
    assert "ends at year 7" in " ".join(present.notes)


def test_foreseen_rates_give_the_same_present_values_from_one_run(monkeypatch):
    fit, rates = tg.Mack(tg.datasets.load("uk_motor")).fit(), Rates.of(0.04)

    def booked():
        return fit.bootstrap(500, seed=1).scale_to({6: 15_000}).discount(rates)

    expected = booked().draws_by("origin")
    with simulation.discounting_too(rates):
        sample = booked()
    with monkeypatch.context() as patch:
        patch.setattr(simulation, "_draw_sums", None)
        np.testing.assert_allclose(sample.draws_by("origin"), expected, atol=1e-8)
        light = sample.replace(uncertainty=sample.uncertainty.keeping_totals_only())
        np.testing.assert_allclose(light.draws, expected.sum(axis=1))
    np.testing.assert_allclose(light.draws_by("origin"), expected, atol=1e-8)
