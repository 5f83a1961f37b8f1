"""The simulated errors of the link-ratio models against the analytic ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import triangle_glm as tg
from tests.models.chain_ladder.awkward import quarterly
from tests.reference import sample
from triangle_glm.errors import collect_caveats, silenced

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
OPTIONS = [
    {},
    {"alpha": 0},
    {"alpha": 2},
    {"factors": {1: 3.0, 5: 1.2}, "last": 4},
    {"tail": "exponential"},
]


def assert_agree(simulated, analytic):
    """Allow for 20,000 draws, and for products of errors that the formulas leave out."""
    assert abs(simulated.total - analytic.total) < 4 * analytic.se / np.sqrt(20_000)
    assert_allclose(simulated.se, analytic.se, rtol=0.025)
    assert_allclose(simulated.estimation_se, analytic.estimation_se, rtol=0.025)
    for table in ("by_origin", "by_calendar"):
        ours, theirs = getattr(simulated, table)(), getattr(analytic, table)()
        assert_allclose(ours["se"], theirs["se"], rtol=0.04)


@pytest.mark.parametrize("method", ["residual", "parametric"])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_macks_bootstrap_agrees_with_his_formula(options, method):
    fit = tg.Mack(TAYLOR_ASHE, **options).fit()
    assert_agree(fit.bootstrap(20_000, seed=1, method=method), fit.reserve())


@pytest.mark.parametrize("options", [{}, {"tail": 1.05, "factors": {2: 2.0}}], ids=str)
def test_hertigs_bootstrap_agrees_with_his_formula(options):
    fit = tg.Hertig(TAYLOR_ASHE, **options).fit()
    assert_agree(fit.bootstrap(20_000, seed=1), fit.reserve())


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("triangle", [TAYLOR_ASHE, quarterly()], ids=["annual", "quarterly"])
def test_re_reserving_agrees_with_merz_and_wuthrich(triangle, options):
    if "factors" in options:
        options = options | {"factors": {triangle.ages[1]: 2.0}}
    with silenced():
        fit = tg.Mack(triangle, **options).fit()
        assert_agree(fit.one_year(20_000, seed=2), fit.one_year())


def test_the_draws_do_not_depend_on_the_threads():
    fit = tg.Mack(TAYLOR_ASHE).fit()
    for simulate in (fit.bootstrap, fit.one_year, tg.Hertig(TAYLOR_ASHE).fit().bootstrap):
        assert_array_equal(*(simulate(6000, seed=3, threads=n).draws for n in (1, 2)))


def test_negative_factors_are_counted_and_leave_the_mean_unbiased():
    fit = tg.Mack(sample("raa"), alpha=0).fit()
    with collect_caveats(quiet=True) as messages:
        simulated = fit.bootstrap(20_000, seed=1, method="parametric")
    from scipy.stats import norm

    expected = 20_000 * norm.cdf(-fit.params.iloc[0] / fit.bse.iloc[0])
    assert_allclose(simulated.adjustments.item(), expected, atol=4 * expected**0.5)
    assert any("factor fell below zero" in message for message in messages)
    assert abs(simulated.total - fit.reserve().total) < 4 * simulated.se / np.sqrt(20_000)


def test_a_denominator_that_cancels_next_year_holds_its_factor_and_is_counted():
    rows = [[10, 20, 22], [12, 21, 25], [-20, -40], [9]]
    with silenced():
        year = (
            tg.Mack(tg.Triangle(rows, cumulative=True), factors={1: 2}).fit().one_year(100, seed=1)
        )
    assert year.adjustments.filter(like="not re-estimated").item() == 100
