"""What has no present value."""

import pytest

import triangle_glm as tg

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
