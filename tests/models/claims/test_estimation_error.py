"""Each source of estimation error against a slow computation, closely enough to see 30% off."""

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.models.claims import simulator as sim
from tests.models.claims.simulator import book_world
from tests.models.claims.test_claims_model import cohorts, quietly

LAGS = np.arange(len(sim.PATTERN))


def known_numbers(triangle):
    pattern = np.pad(sim.DELAYS, (0, triangle.shape[1] - len(sim.DELAYS)))
    return tg.PoissonGamma(triangle, prior=1500, variances={"row": 1e-9}, pattern=pattern)


def slope_of_one_claim(delay, seen, incurred):
    """Differentiate the book's propositions 6 and 7 in the mean increments, at its parameters."""
    xi, sigma2, past = sim.MEAN[delay], (sim.CV * sim.MEAN[delay]) ** 2, seen > LAGS
    if incurred:
        omega, eta = sim.REVISIONS, sim.REVISION_VARIANCE
        precision = (omega**2 / eta)[past].sum()
        z = sigma2 * precision / (xi + sigma2 * precision)
        return np.where(past, -omega[~past].sum() * z * omega / eta / precision, 1.0)
    done, weight = sim.PATTERN[past].sum(), sigma2 * (sim.CONCENTRATION + 1)
    z = weight * done / (weight * done + (sigma2 + xi**2) * (1 - done))
    return np.where(past, 1 - z / done, 1.0)


@pytest.mark.parametrize("basis", ["paid", "incurred"])
def test_the_error_of_the_mean_sizes_is_the_sum_of_each_claims_squared_influence(basis):
    incurred = basis == "incurred"
    world = book_world(7, years=9, claims=1500, incurred=incurred)
    fit = quietly(world.claims(), basis=basis, trend=0, counts=known_numbers, exposure=1)
    amounts, slopes = [[] for _ in sim.DELAYS], np.zeros((len(sim.DELAYS), len(LAGS)))
    for delay, *both in cohorts(world):
        own = both[incurred]
        amounts[delay].append(pd.DataFrame(own))
        slopes[delay] += len(own) * slope_of_one_claim(delay, own.shape[1], incurred)
    unreported = np.outer(1500 * sim.DELAYS * np.arange(len(sim.DELAYS)), np.ones(len(LAGS)))
    reserve = fit.reserve()
    parts = [(reserve.rbns, slopes), (reserve.ibnr, unreported), (reserve, slopes + unreported)]
    for part, slope in parts:
        variance = 0.0
        for table, row in zip(map(pd.concat, amounts), slope, strict=True):
            influence = ((table - table.mean()) / table.count()).fillna(0).to_numpy() @ row
            variance += influence @ influence
        assert part.estimation_se**2 == pytest.approx(variance, rel=0.1)


def test_the_trend_has_the_error_of_a_regression_and_passes_it_to_the_reserve():
    world = book_world(8, years=9, claims=1500)
    options = {"basis": "paid", "counts": known_numbers, "exposure": 1}
    fit = quietly(world.claims(), **options)
    trend, se = fit.params["trend"], fit.bse["trend"]
    down, fixed, up = (
        quietly(world.claims(), trend=trend + step, **options).reserve() for step in (-se, 0, se)
    )
    added = fit.reserve().estimation_se ** 2 - fixed.estimation_se**2
    assert added == pytest.approx(((up.total - down.total) / 2) ** 2, rel=0.05)

    rng, year = np.random.default_rng(0), np.arange(2010, 2020).repeat(2000)
    columns = dict.fromkeys(("accident", "report", "date"), year)
    frame = pd.DataFrame(columns | {"claim": range(len(year)), "paid": rng.gamma(4, 1, len(year))})
    fit = quietly(tg.Claims.from_records(frame, grain="Y", **sim.COLUMNS))
    assert fit.bse["trend"] ** 2 == pytest.approx(0.25 / (len(year) * year.var()), rel=0.05)


def test_claims_of_one_known_size_have_the_estimation_error_of_their_number():
    claims = book_world(0, years=4, frequency_cv=0.3).claims()
    fit = quietly(claims, counts=tg.GLM, parameters=sim.PAID | {"mean": 700, "sd": 300})
    numbers = tg.GLM(claims.triangle("count")).fit().reserve()
    assert fit.reserve().ibnr.estimation_se == pytest.approx(700 * numbers.estimation_se)


def test_a_fitted_tail_adds_an_error_of_half_its_amount():
    claims = book_world(0, years=4, claims=2000).claims(case=None)
    cut, fitted = (quietly(claims, trend=0, tail=t).reserve().ibnr for t in (1, "exponential"))
    given = quietly(claims, trend=0, tail=fitted.total / cut.total).reserve().ibnr
    added = fitted.estimation_se**2 - given.estimation_se**2
    assert added == pytest.approx((0.5 * (fitted.total - cut.total)) ** 2, rel=0.02)
