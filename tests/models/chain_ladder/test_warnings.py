"""Figures that rest on very little are kept in bounds, or come with their cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import clrd_paid
from triangle_glm.errors import silenced


def from_almost_nothing(first):
    rows = [[first, 120, 300, 380, 400, 410], [60, 190, 290, 350, 360], [50, 200, 260, 420]]
    return tg.Triangle([*rows, [70, 140, 280], [80, 170], [65]], cumulative=True)


def quietly(model, triangle, **options):
    with silenced():
        return model(triangle, **options).fit()


def test_a_small_tail_after_rising_sigmas_adds_a_small_error_and_asks_for_yours():
    rows = [[20, 36, 37, 70, 70, 70], [30, 50, 52, 52, 52], [25, 48, 49, 88], [28, 52, 53]]
    triangle = tg.Triangle([*rows, [22, 41], [26]], cumulative=True)
    fit = tg.Mack(triangle, tail=1.02).fit()
    assert "tail_se=0.02" in str(fit.summary())
    assert_allclose([fit.bse["tail"], fit.reserve().se], [0.02, 60], rtol=0.02)


@pytest.mark.parametrize("model", [tg.Mack, tg.Hertig])
@pytest.mark.parametrize("first", [1e-2, 0.5])
def test_a_link_from_almost_nothing_is_named(model, first):
    named = [
        text for text in quietly(model, from_almost_nothing(first)).warnings if "One link" in text
    ]
    assert f"from {first} to 120 at (origin 1, age 2)" in named[0]


def test_it_is_named_under_equal_weights_too_and_not_once_excluded_or_ordinary():
    with pytest.warns(tg.TriangleWarning, match=r"One link ratio .* \(origin 1, age 2\)"):
        tg.Mack(from_almost_nothing(0.01), alpha=0).fit()
    assert not tg.Mack(from_almost_nothing(0.01).exclude(links=[(1, 1)])).fit().warnings
    assert not tg.Mack(from_almost_nothing(40)).fit().warnings


def test_a_factor_that_no_origin_needs_is_only_a_note():
    rows = [[0, 5, 8, 9], [0, 6, 9, 11], [0, 7, 12, 13], [0, 4, 7, np.nan], [0, 5, np.nan, np.nan]]
    triangle = tg.Triangle(rows, cumulative=True)
    assert "No origin needs it" in quietly(tg.Mack, triangle).notes[0]


def test_on_the_cas_triangles_odd_figures_have_a_warning_and_few_others_do():
    positive = [values for values in clrd_paid().values() if np.nanmin(values) > 0]
    warned = 0
    for values in positive:
        with silenced():
            triangle = tg.Triangle(values, cumulative=True)
        fit = quietly(tg.Mack, triangle)
        plain, warned = fit.reserve(), warned + bool(fit.warnings)
        assert plain.se < triangle.arrays.latest.sum() + plain.total or fit.warnings
        for model, options in ((tg.Hertig, {}), (tg.Mack, {"alpha": 0}), (tg.Mack, {"tail": 1.05})):
            other = quietly(model, triangle, **options)
            assert other.warnings or other.reserve().se <= 5 * plain.se, (model, options)
    assert warned < 0.05 * len(positive)
