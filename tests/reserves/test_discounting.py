"""What has no present value."""

import pytest

import triangle_glm as tg

RESERVE = tg.Mack(tg.datasets.load("uk_motor")).fit().reserve()


@pytest.mark.parametrize("nominal", [RESERVE, tg.combine({"north": RESERVE, "south": RESERVE})])
def test_a_present_value_is_not_discounted_again(nominal):
    with pytest.raises(tg.DataError, match="present value already"):
        nominal.discount(0.03).inflate(0.01).discount(0.02)
