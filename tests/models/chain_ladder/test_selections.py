"""Dropped link ratios against chainladder-python, and the slips of someone who comes from it."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import sample
from triangle_glm.errors import silenced

RAA = tg.Triangle(sample("raa").cumulative.set_axis(range(12, 121, 12), axis=1), cumulative=True)
AVERAGES = ("simple", "volume", "regression")


@cache
def their_raa():
    import chainladder

    return chainladder.load_sample("raa")


def theirs(**options):
    """Return chainladder-python's development and Mack estimators, fitted to RAA."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import chainladder

        development = chainladder.Development(**options).fit_transform(their_raa())
        return development, chainladder.MackChainladder().fit(development)


@pytest.mark.parametrize(
    ("alpha", "sigma"), [(1, "mack"), (1, "log-linear"), (0, "mack"), (2, "log-linear")]
)
@pytest.mark.parametrize(
    ("dropped", "excluded", "last"),
    [
        ({"drop": [("1982", 12), ("1985", 36)]}, {"cells": [(1982, 24), (1985, 48)]}, None),
        ({"drop_valuation": "1985"}, {"calendars": [1986]}, None),
        ({"n_periods": 4, "drop": ("1988", 12)}, {"cells": [(1988, 24)]}, 4),
    ],
    ids=["drop", "drop_valuation", "n_periods"],
)
def test_dropped_links_give_chainladder_pythons_figures(dropped, excluded, last, alpha, sigma):
    development, mack = theirs(average=AVERAGES[alpha], sigma_interpolation=sigma, **dropped)
    with silenced():
        fit = tg.Mack(RAA.exclude(**excluded), last=last, alpha=alpha, sigma=sigma).fit()
    table = fit.reserve().by_origin()
    for ours, other in (
        (fit.params, development.ldf_.values),
        (fit.sigma, development.sigma_.values),
        (fit.bse, development.std_err_.values),
        (table["reserve"], mack.ibnr_.values),
        (table["se"], mack.mack_std_err_.values[..., -1]),
        (fit.reserve().se, mack.total_mack_std_err_.values),
    ):
        assert_allclose(ours, np.nan_to_num(other).ravel(), rtol=1e-8)


def test_without_the_latest_diagonal_the_last_factor_must_be_selected():
    triangle = RAA.exclude(calendars=[1990])
    with pytest.raises(tg.ModelError, match=r"factors=\{108"):
        tg.Mack(triangle).fit()
    reserve = tg.Mack(triangle, factors={108: 1}).fit().reserve()
    assert_allclose(reserve.total, np.nansum(theirs(drop_valuation="1989")[1].ibnr_.values))


def test_a_lone_link_ratio_has_the_error_of_its_own_amount():
    fit = tg.Mack(RAA.exclude(cells=[(1981, 108)])).fit()
    assert_allclose(fit.bse["96-108"], fit.sigma["96-108"] / RAA.cumulative.loc[1982, 96] ** 0.5)


@pytest.mark.parametrize("origin", [1981, 1982])
def test_naming_a_link_by_its_first_age_is_flagged(origin):
    triangle = RAA.exclude(cells=[(origin, 12)])
    with pytest.warns(tg.TriangleWarning, match="no link ratio.*for 12-24, exclude age 24"):
        fit = tg.Mack(triangle).fit()
    with silenced():
        assert tg.Portfolio({1: triangle}).reserve(tg.Mack)["warnings"][1] == fit.warnings[0]
        assert fit.warnings[0] in tg.Hertig(triangle).fit().warnings


def test_whole_origins_and_diagonals_are_not_flagged_and_the_summary_names_the_links():
    assert not tg.Mack(RAA.exclude(origins=[1984, 1990], calendars=[1986])).fit().warnings
    text = str(tg.Mack(RAA.exclude(cells=[(1982, 24), (1985, 48)])).fit().summary())
    assert "left out: 12-24 of 1982, 36-48 of 1985." in text


@pytest.mark.parametrize("tail", [0.05, 105])
def test_a_tail_written_as_a_rate_or_a_percentage_is_refused(tail):
    with pytest.raises(tg.DataError, match="For 5% more"):
        tg.Mack(RAA, tail=tail, tail_se=0, tail_sigma=0).fit()


def test_factors_labelled_by_their_end_or_given_twice_do_not_pass_in_silence():
    with pytest.raises(tg.DataError, match=r"take its \.params"):
        tg.Mack(RAA, factors=tg.Mack(RAA).fit().development()["factor"].iloc[1:-1])
    with pytest.raises(tg.DataError, match="12-24 twice"):
        tg.Mack(RAA, factors={12: 3, "12-24": 4})
    with pytest.raises(tg.DataError, match="last=True"):
        tg.Mack(RAA, last=True)


def test_a_link_from_zero_does_not_use_up_the_drop_of_an_average_that_leaves_it_out():
    rows = [[0, 5], [10, 15], [10, 20], [10, 30], [10, 45], [10]]
    triangle = tg.Triangle(rows, cumulative=True)
    with silenced():
        assert triangle.averages().loc["medial"].item() == pytest.approx(2.5)
        simple = tg.Mack(triangle, average="simple", drop_high=1).fit()
    assert simple.params.item() == pytest.approx((1.5 + 2 + 3) / 3)
