import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import chain_ladder, clrd_paid, simulated_increments
from triangle_glm.errors import silenced


def cumulative():
    return simulated_increments(8, cv=0.1).cumsum(axis=1)


def reserves(triangle):
    return tg.KalmanLinkRatio(triangle).fit().reserve().by_origin()["reserve"].to_numpy()


def of(values, **options):
    return reserves(tg.Triangle(values, cumulative=True, **options))


def test_zero_and_negative_increments_are_plain_data():
    values = simulated_increments(8)
    values[1, 5], values[2, 4] = 0, -30
    triangle = tg.Triangle(values, cumulative=False)
    expected = chain_ladder(triangle.arrays.cumulative).sum()
    assert reserves(triangle).sum() == pytest.approx(expected, rel=0.15)


def test_amounts_that_fall_give_a_negative_reserve():
    values = cumulative()[:, :1] ** 2 / cumulative() ** 0.2
    assert of(values).sum() == pytest.approx(chain_ladder(values).sum(), rel=0.1)
    assert of(values).sum() < 0


@pytest.mark.parametrize("amount", [0, -50])
def test_a_tenth_of_the_usual_amount_stands_in_for_one_that_is_not_positive(amount):
    values, filled = cumulative(), cumulative()
    values[3, 0], filled[3, 0] = amount, 0.1 * np.delete(values[:, 0], 3).mean()
    with pytest.warns(tg.TriangleWarning, match=r"zero or negative at \(origin 4, age 1\)"):
        assert of(values) == pytest.approx(of(filled))


def test_an_origin_without_business_has_no_reserve():
    values = cumulative()
    values[4] *= 0
    with pytest.warns(tg.TriangleWarning, match="recorded for origin 5"):
        guessed = of(values)
    told = of(values, exposure=1.0 * (np.arange(8) != 4))
    assert guessed[4] == told[4] == 0
    assert guessed.sum() == pytest.approx(chain_ladder(values).sum(), rel=0.1)


@pytest.mark.filterwarnings("ignore:The standard error is")
def test_an_origin_at_zero_is_reserved_if_others_have_started_late():
    values = cumulative()
    values[[1, 4, 7], 0] = 0
    with pytest.warns(tg.TriangleWarning, match="zero or negative"):
        assert 0.3 < of(values)[7] / of(cumulative())[7] < 1.5


def test_a_triangle_of_zeros_has_no_reserve():
    with pytest.warns(tg.TriangleWarning, match="No cumulative amount is above zero"):
        assert not of(cumulative() * 0).any()


def test_a_sparse_triangle_does_not_explode():
    values = clrd_paid()[22020, "othliab"]
    with silenced():
        assert 0 < of(values).sum() < 10 * chain_ladder(values).sum()


def test_a_hole_in_the_cumulative_amounts_only_drops_its_two_link_ratios():
    values = cumulative()
    whole = tg.Triangle(values, cumulative=True).exclude(cells=[(2, 3), (2, 4)])
    values[1, 2] = np.nan
    assert of(values) == pytest.approx(reserves(whole))


def test_unknown_increments_are_estimated_with_a_warning():
    triangle = tg.datasets.load("de_vylder")
    with pytest.warns(tg.TriangleWarning, match="fitted values stand in"):
        fit = tg.KalmanLinkRatio(triangle).fit()
    assert fit.reserve().total == pytest.approx(tg.GLM(triangle).fit().reserve().total, rel=0.1)


def test_a_hole_in_an_excluded_origin_can_still_be_filled():
    values = simulated_increments(8, cv=0.1)
    whole = reserves(tg.Triangle(values, cumulative=False).exclude(origins=3))
    values[2, 2] = np.nan
    with pytest.warns(tg.TriangleWarning, match="fitted values stand in"):
        fit = tg.KalmanLinkRatio(tg.Triangle(values, cumulative=False).exclude(origins=3)).fit()
    assert fit.reserve().cells.sum(axis=1).to_numpy() == pytest.approx(whole, rel=0.05)


def test_an_excluded_origin_does_not_move_the_others():
    values, changed = cumulative(), cumulative()
    changed[3, 1:] *= 7
    before, after = (
        reserves(tg.Triangle(table, cumulative=True).exclude(origins=4))
        for table in (values, changed)
    )
    assert after == pytest.approx(before * np.where(np.arange(8) == 3, 7, 1))


def test_an_age_without_link_ratios_is_reported():
    triangle = tg.Triangle(cumulative(), cumulative=True).exclude(cells=[(1, 8)])
    with pytest.warns(tg.TriangleWarning, match="ends at age 8"):
        assert reserves(triangle)[1] > 0


def test_an_origin_with_nothing_known_is_refused():
    values = cumulative()
    values[5] = np.nan
    with pytest.raises(tg.ModelError, match=r"origin 6, age 1"):
        of(values)


def test_exposure_that_varies_with_age_is_averaged():
    exposure = np.outer(np.arange(1.0, 9), np.linspace(1, 2, 8))
    averaged = of(cumulative(), exposure=exposure)
    assert averaged == pytest.approx(of(cumulative(), exposure=exposure[:, 0]))


@pytest.mark.filterwarnings("ignore:The standard error is")
def test_a_capped_error_is_reported():
    triangle = tg.Triangle(cumulative(), cumulative=True)
    fit = tg.KalmanLinkRatio(triangle, prior={"log_noise": 0.5, "catch_up": 0}).fit()
    with pytest.warns(tg.TriangleWarning, match="origins? .*8 that .* cap"):
        fit.reserve()


def test_too_large_a_triangle_is_refused_with_advice():
    with pytest.raises(tg.ModelError, match="coarser grain"):
        tg.KalmanLinkRatio(tg.Triangle(np.ones((700, 2)), cumulative=False))


@pytest.mark.parametrize("rows", [[[5, 2], [6]], [[5, 2, 1]], [[5, 2], [6, 3]], [[0, 2], [0]]])
def test_tiny_triangles_give_finite_answers(rows):
    with silenced():
        fit = tg.KalmanLinkRatio(tg.Triangle(rows, cumulative=False)).fit()
        answers = [fit.reserve(), fit.reserve(dev_periods=5), fit.bootstrap(200, seed=1)]
        answers.append(fit.bootstrap(200, seed=1, dev_periods=5))
        assert np.isfinite([(answer.total, answer.se) for answer in answers]).all()
        assert np.isfinite(fit.fitted.to_numpy()).all()
        assert np.isfinite(fit.forecast(2)).all()
        assert "nan" not in str(fit.summary()).lower()


def test_real_triangles_give_finite_answers_that_the_draws_confirm():
    for values in list(clrd_paid().values())[::8]:
        with silenced():
            fit = tg.KalmanLinkRatio(tg.Triangle(values, cumulative=True)).fit()
            exact, drawn = fit.reserve(), fit.bootstrap(1000, seed=1)
        assert abs(drawn.total - exact.total) <= 5 * exact.se / np.sqrt(1000)
