import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import triangle_glm as tg
from tests.reference import simulated_increments
from tests.reserves.books import FITS, HALVES, SEG, segment

QUARTERLY = tg.Triangle(
    simulated_increments(14, seed=3),
    cumulative=False,
    origins=pd.period_range("2021Q3", "2024Q4", freq="Q"),
)
LINES = {
    "short": tg.GLM(segment(1, 5)).fit(),
    "long": tg.Mack(segment(2, 9), tail=1.03).fit(),
    "quarterly": tg.GLM(QUARTERLY).fit(),
}
RESERVES = {name: fit.reserve() for name, fit in LINES.items()}
SAMPLES = {name: fit.bootstrap(2000, seed=1) for name, fit in LINES.items()}
MATRIX = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
BOOKED = tg.select(SEG, FITS, weights=HALVES)


def by_year(amounts):
    return amounts.groupby(lambda period: getattr(period, "year", period)).sum()


@given(st.floats(-0.5, 1), st.floats(0, 0.2))
def test_present_values_add_and_errors_follow_the_correlation(correlation, rate):
    total = tg.combine(RESERVES, correlation=correlation).discount(rate)
    parts = [part.discount(rate) for part in RESERVES.values()]
    errors = np.array([part.se for part in parts])
    variance = correlation * errors.sum() ** 2 + (1 - correlation) * errors @ errors
    assert total.total == pytest.approx(sum(part.total for part in parts))
    assert total.msep == pytest.approx(variance)
    assert total.process_se**2 + total.estimation_se**2 == pytest.approx(variance)
    assert total.by_calendar()["reserve"].sum() == pytest.approx(total.total)


@pytest.mark.parametrize("parts", [RESERVES, SAMPLES])
@pytest.mark.parametrize(
    ("by", "column"),
    [("by_calendar", "reserve"), ("by_origin", "reserve"), ("by_origin", "ultimate")],
)
def test_grains_and_lengths_are_added_up_by_year(parts, by, column):
    own = [by_year(getattr(part.discount(0.03), by)()[column]) for part in parts.values()]
    found = getattr(tg.combine(parts, correlation=0.2).discount(0.03), by)()[column]
    assert found.to_dict() == pytest.approx(pd.concat(own, axis=1).sum(axis=1).to_dict())


def test_older_quarters_extend_the_years_and_their_errors_are_those_of_the_years_sum():
    recent = tg.GLM(segment(1, 3)).fit().reserve()
    total = tg.combine({"recent": recent, "quarterly": SAMPLES["quarterly"]})
    assert total.by_origin().index.tolist() == [2021, 2022, 2023, 2024]
    for by in ("origin", "calendar"):
        years = by_year(SAMPLES["quarterly"].draws_by(by).T).var(axis=1)
        expected = years.add(getattr(recent, f"by_{by}")()["se"] ** 2, fill_value=0) ** 0.5
        assert getattr(total, f"by_{by}")()["se"].to_dict() == pytest.approx(expected.to_dict())


def test_one_line_is_itself_and_sums_nest():
    alone = tg.combine({"long": RESERVES["long"]})
    pd.testing.assert_frame_equal(alone.by_origin(), RESERVES["long"].by_origin())
    pd.testing.assert_frame_equal(alone.by_calendar(), RESERVES["long"].by_calendar())
    twice = tg.combine({"a": RESERVES["quarterly"], "b": RESERVES["quarterly"]})
    nested = tg.combine({"both": twice, "long": alone}).discount(0.03)
    flat = tg.combine(dict(twice.parts) | dict(alone.parts)).discount(0.03)
    pd.testing.assert_frame_equal(nested.by_calendar(), flat.by_calendar())


def test_samples_keep_their_draws_and_take_the_correlation():
    total = tg.combine(SAMPLES, correlation=MATRIX)
    lines = total.draws_by("line")
    assert isinstance(total, tg.ReserveSample)
    assert np.array_equal(np.sort(lines["long"]), np.sort(SAMPLES["long"].draws))
    assert lines.corr().to_numpy() == pytest.approx(MATRIX, abs=0.02)
    for by in ("line", "origin", "calendar"):
        assert total.draws_by(by).sum(axis=1).to_numpy() == pytest.approx(total.draws)
    assert np.array_equal(tg.combine(SAMPLES, correlation=MATRIX).draws, total.draws)
    assert total.mc_error() == pytest.approx(total.se / 2000**0.5, rel=0.2)


def test_samples_of_one_seed_are_still_independent():
    twins = tg.combine({"a": SAMPLES["short"], "b": SAMPLES["short"]})
    assert twins.se == pytest.approx(2**0.5 * SAMPLES["short"].se, rel=0.02)


@pytest.mark.parametrize("parts", [RESERVES, SAMPLES])
def test_the_diversified_risk_adjustments_add_up_and_full_correlation_saves_nothing(parts):
    total = tg.combine(parts, correlation=0.25).discount(0.03)
    table = total.by_line(0.75)
    alone = [part.discount(0.03).risk_adjustment(0.75) for part in parts.values()]
    assert table["risk_adjustment"].tolist() == pytest.approx(alone)
    assert table["diversified"].sum() == pytest.approx(total.risk_adjustment(0.75))
    assert table["diversified"].sum() < sum(alone)
    tied = tg.combine(parts, correlation=1)
    # Of the matched distributions, only the normal's quantiles add up exactly.
    kind = {"distribution": None if parts is SAMPLES else "normal"}
    alone = tied.by_line(0.75, **kind)["risk_adjustment"].sum()
    assert tied.risk_adjustment(0.75, **kind) == pytest.approx(alone)


def test_the_skewness_of_a_sum_is_that_of_simulated_skewed_lines():
    counts = tg.Triangle(np.round(simulated_increments(5) / 150), cumulative=False, exposure=1)
    line = tg.PoissonGamma(counts, prior=12, variances={"row": 20}).fit().reserve()
    scores = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], 200_000)
    grid = np.linspace(-3.5, 5, 200)
    amounts = line.quantile(stats.norm.cdf(grid), distribution="normal_power")
    expected = np.quantile(np.interp(scores, grid, amounts).sum(axis=1), 0.99)
    total = tg.combine({"a": line, "b": line}, correlation=0.4)
    found, normal = (total.quantile(0.99, distribution=x) for x in ("normal_power", "normal"))
    assert abs(found - expected) < 0.15 * (expected - normal)


def test_selections_add_up_with_their_case_reserves_and_without_an_error(tmp_path):
    total = tg.combine({"a": BOOKED, "b": BOOKED})
    columns = ["case", "ibnr", "reserve", "ultimate"]
    pd.testing.assert_frame_equal(total.by_origin()[columns], 2 * BOOKED.by_origin()[columns])
    assert total.by_line().loc["a", "ibnr"] == pytest.approx(BOOKED.workings.ibnr.sum())
    assert "no uncertainty= is named for a, b" in " ".join(total.notes)
    with pytest.raises(tg.ModelError, match="uncertainty="):
        total.quantile(0.75)
    total.report(tmp_path / "sum.xlsx", discount=0.03)
    header, *_, last = list(openpyxl.load_workbook(tmp_path / "sum.xlsx")["By line"].values)[1:]
    assert last[header.index("reserve")] == pytest.approx(2 * BOOKED.discount(0.03).total)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (tg.Mack(segment(last=2023)).fit().reserve(), "a at 2024; b at 2023"),
        (LINES["long"].bootstrap(500, seed=1), "a 2,000, b 500"),
        (LINES["long"], "not a reserve"),
    ],
)
def test_what_cannot_be_added_is_refused(other, message):
    with pytest.raises(tg.DataError, match=message):
        tg.combine({"a": SAMPLES["short"], "b": other})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (FITS["incurred"].reserve(), "unlike things"),
        (BOOKED.discount(0.03), "only b had been"),
        (tg.Mack(SEG).fit().one_year(), "of b are for one year"),
        (
            tg.select(
                SEG, FITS, weights={"incurred": 1}, uncertainty=tg.Mack(SEG).fit().one_year()
            ),
            "one year",
        ),
    ],
)
def test_unlike_reserves_are_not_added(other, message):
    with pytest.raises(tg.DataError, match=message):
        tg.combine({"a": BOOKED, "b": other})


def test_a_sum_of_earned_and_whole_origins_is_refused():
    fit = tg.Mack(
        tg.Triangle(SEG.paid.cumulative.to_numpy(), cumulative=True, ages=range(6, 84, 12))
    ).fit()
    earned, whole = fit.reserve(earned=True), fit.reserve(earned=False)
    tg.combine({"a": earned, "b": earned})
    tg.combine({"a": whole, "b": whole})
    with pytest.raises(tg.DataError, match="in the reserve of b, and not in that of a"):
        tg.combine({"sum": tg.combine({"a": earned}), "b": whole})
