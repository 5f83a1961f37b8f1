"""Reserves against the outcomes of simulated portfolios. Limits are Monte Carlo errors."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import triangle_glm as tg
from tests.models.claims import simulator as sim
from tests.models.claims.simulator import book_world, messy_world, study

PORTFOLIOS = 120
LIMIT = 3


def known_counts(triangle):
    pattern = np.pad(sim.DELAYS, (0, triangle.shape[1] - len(sim.DELAYS)))
    return tg.PoissonGamma(triangle, prior=150, variances={"row": 30**2}, pattern=pattern)


def assert_centred(values):
    assert (np.abs(values.mean() / values.sem()) < LIMIT).all(), values.mean() / values.sem()


@pytest.mark.parametrize("incurred", [False, True])
def test_with_given_parameters_each_part_is_unbiased_and_has_its_squared_error(incurred):
    world = partial(book_world, incurred=incurred, frequency_cv=0.2, trend=0.05)
    parameters = sim.INCURRED if incurred else sim.PAID
    options = {"parameters": parameters, "counts": known_counts, "trend": 0.05}
    mean, se, outcome = study(world, PORTFOLIOS, rate=0.1, **options)
    assert_centred(mean - outcome)
    assert_centred((mean - outcome) ** 2 - se**2)


@pytest.mark.parametrize(
    ("world", "basis"),
    [
        (book_world, "paid"),
        (partial(book_world, incurred=True), "incurred"),
        (messy_world, "paid"),
        (messy_world, "incurred"),
    ],
    ids=["book-paid", "book-incurred", "messy-paid", "messy-incurred"],
)
def test_with_estimated_parameters_each_part_is_unbiased_and_intervals_cover(world, basis):
    mean, se, outcome = (x.drop(columns="next") for x in study(world, PORTFOLIOS, basis=basis))
    assert_centred(mean - outcome)
    coverage = ((mean - outcome).abs() < 1.645 * se).mean()
    assert ((coverage - 0.9).abs() < 3 * np.sqrt(0.09 / PORTFOLIOS)).all(), coverage


def test_moment_estimates_recover_the_dirichlet_model_despite_zero_payments():
    world = book_world(1, claims=6000, trend=0.05)
    world.records["paid"] *= world.records["claim"] % 4 > 0
    fit = tg.ClaimsModel(world.claims(), basis="paid").fit()
    truth = np.concatenate([0.75 * sim.MEAN, [0.05], sim.PATTERN])
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()
    assert fit._severity.paid.concentration == pytest.approx(sim.CONCENTRATION, rel=0.05)
    second = 0.75 * sim.MEAN**2 * (1 + sim.CV**2)
    assert fit.severity()["sd"].to_numpy() == pytest.approx(
        np.sqrt(second - truth[:4] ** 2), rel=0.08
    )


def test_the_severity_has_none_of_the_bias_of_settled_or_immature_claims():
    world = messy_world(2, claims=6000, inflation=0.0)
    ultimate = world.records.groupby("claim")["paid"].sum()
    claims = world.claims()
    known = claims.by_claim().query("accident.dt.year == report.dt.year")
    truth = ultimate[known.index].mean()
    fit = tg.ClaimsModel(claims, basis="paid", trend=0).fit()
    assert fit.params["severity[0]"] == pytest.approx(truth, rel=0.015)
    assert known["paid"].mean() < known["paid"][known["case"] == 0].mean() < 0.95 * truth


def test_normal_power_quantiles_are_near_those_of_simulated_unreported_claims():
    claims = book_world(3, claims=150).claims()
    options = {"parameters": sim.PAID, "counts": known_counts, "exposure": 1}
    ibnr = tg.ClaimsModel(claims, **options).fit().reserve().ibnr
    rng, draws = np.random.default_rng(0), 400_000
    outcome = np.zeros(draws)
    for age, reported in enumerate(claims.triangle("count").latest.to_numpy()[:-4:-1]):
        rate = 25 / 150 + sim.DELAYS[: age + 1].sum()
        frequency = rng.gamma(25 + reported, 1 / rate, draws)
        for share, mean in zip(sim.DELAYS[age + 1 :], sim.MEAN[age + 1 :], strict=True):
            outcome += rng.gamma(rng.poisson(frequency * share), mean)
    assert ibnr.uncertainty.skewness("total")[0] == pytest.approx(stats.skew(outcome), abs=0.012)
    levels = [0.05, 0.5, 0.95, 0.995]
    simulated = np.quantile(outcome, levels)
    power = ibnr.quantile(levels, distribution="normal_power").to_numpy()
    assert np.abs(power - simulated).max() < 0.03 * ibnr.se
    assert simulated[-1] - ibnr.quantile(0.995, distribution="normal") > 0.2 * ibnr.se


def test_the_error_of_one_reported_claim_has_the_simulated_variance_and_skewness():
    world = book_world(0, years=2)
    world.records = world.records[world.records["claim"] == world.records["claim"].iloc[0]].copy()
    world.records["report"] = world.records["accident"]
    world.records["date"] = world.records["accident"] + np.arange(5) * np.timedelta64(366, "D")
    with pytest.warns(tg.TriangleWarning):
        fit = tg.ClaimsModel(world.claims(as_of=2015), parameters=sim.PAID).fit()
    rng, draws = np.random.default_rng(0), 1_000_000
    paid = rng.exponential(1000, (draws, 1)) * rng.dirichlet(3 * sim.PATTERN, draws)
    later = paid[:, 1:] @ 1.3 ** -np.arange(0.5, 4)
    slope, intercept = np.polyfit(paid[:, 0], later, 1)
    error, rbns = later - slope * paid[:, 0], fit.reserve().discount(0.3).rbns
    assert rbns.total == pytest.approx(intercept + slope * world.records["paid"].iloc[0], rel=0.01)
    assert rbns.se == pytest.approx(error.std(), rel=0.01)
    assert rbns.uncertainty.skewness("total")[0] == pytest.approx(stats.skew(error), rel=0.03)


def test_net_moments_equal_numerical_integration():
    fit = tg.ClaimsModel(book_world(0).claims(), parameters=sim.PAID).fit()
    net = fit.severity(share=0.7, retention=2500)
    for mean, row in zip(sim.MEAN, net.itertuples(), strict=True):
        law = stats.lognorm(np.sqrt(np.log(2)), scale=mean / np.sqrt(2))
        one, two, three = (
            law.expect(lambda y, k=k: (0.7 * y) ** k, ub=2500 / 0.7) + 2500**k * law.sf(2500 / 0.7)
            for k in (1, 2, 3)
        )
        assert (row.mean, row.sd**2) == pytest.approx((one, two - one**2), rel=1e-7)
        assert row.skewness * row.sd**3 == pytest.approx(
            three - 3 * one * two + 2 * one**3, rel=1e-6
        )


@pytest.mark.parametrize("basis", ["paid", "incurred"])
def test_a_net_fit_has_the_integrated_moments_and_predicts_the_net_payments(basis):
    world = book_world(4, claims=5000)
    fit = tg.ClaimsModel(world.claims().net(share=0.7, retention=1500), basis=basis).fit()
    for mean, (name, row) in zip(sim.MEAN, fit.severity().iterrows(), strict=True):
        law = stats.expon(scale=0.7 * mean)
        one, two = (
            law.expect(lambda y, k=k: y**k, ub=1500) + 1500**k * law.sf(1500) for k in (1, 2)
        )
        assert abs(row["mean"] - one) < 3.5 * fit.bse[f"severity[{name}]"]
        assert row["sd"] == pytest.approx(np.sqrt(two - one**2), rel=0.05)
    records = world.records
    to_date = (0.7 * records.groupby("claim")["paid"].cumsum()).clip(upper=1500)
    records["paid"] = to_date - to_date.groupby(records["claim"]).shift(fill_value=0)
    assert abs(fit.reserve().total - world.outcome()["total"]) < 3 * fit.reserve().se
