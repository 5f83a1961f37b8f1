import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from tests.models.claims import simulator as sim
from tests.models.claims.simulator import book_world, messy_world
from triangle_glm.errors import silenced

BASES = ["paid", "incurred"]


@pytest.fixture(scope="module")
def world():
    return messy_world(5, claims=400)


def quietly(claims, **options):
    with silenced():
        return tg.ClaimsModel(claims, **options).fit()


def cohorts(world):
    """Yield each reported cohort's delay and its payments and incurred amounts by claim and lag."""
    records = world.records[world.records["date"] <= world.valuation]
    for (accident, report), own in records.groupby(["accident", "report"]):
        paid, case = (own.pivot(index="claim", columns="date", values=k) for k in ("paid", "case"))
        paid, case = paid.to_numpy(), case.to_numpy()
        yield report.year - accident.year, paid, paid + np.diff(case, prepend=0)


def test_the_paid_basis_is_the_books_proposition_6_for_each_claim():
    world, total, msep, alpha = book_world(0), 0.0, 0.0, sim.CONCENTRATION
    for delay, paid, _ in cohorts(world):
        xi, sigma2 = sim.MEAN[delay], (sim.CV * sim.MEAN[delay]) ** 2
        done, left = sim.PATTERN[: paid.shape[1]].sum(), sim.PATTERN[paid.shape[1] :].sum()
        z = sigma2 * (alpha + 1) * done / (sigma2 * (alpha + 1) * done + (sigma2 + xi**2) * left)
        total += (z * paid.sum(axis=1) / done + (1 - z) * xi - paid.sum(axis=1)).sum()
        own = z**2 * (sigma2 + xi**2) * left / ((alpha + 1) * done)
        msep += len(paid) * (own + (1 - z) ** 2 * sigma2)
    rbns = tg.ClaimsModel(world.claims(), parameters=sim.PAID).fit().reserve().rbns
    assert (rbns.total, rbns.msep, rbns.estimation_se) == pytest.approx((total, msep, 0))


def test_the_incurred_basis_is_the_books_proposition_7():
    world, total, msep = book_world(0, incurred=True), 0.0, 0.0
    for delay, paid, changes in cohorts(world):
        (number, seen), xi, sigma2 = paid.shape, sim.MEAN[delay], (sim.CV * sim.MEAN[delay]) ** 2
        omega, eta = sim.REVISIONS, sim.REVISION_VARIANCE
        precision = (omega**2 / eta)[:seen].sum()
        own = (omega / eta)[:seen] @ changes.mean(axis=0) / precision
        z = sigma2 * precision / (xi + sigma2 * precision)
        total += (changes - paid).sum() + number * (z * own + (1 - z) * xi) * omega[seen:].sum()
        error = (z**2 * xi / precision + (1 - z) ** 2 * sigma2) / number
        msep += number * xi * eta[seen:].sum() + (number * omega[seen:].sum()) ** 2 * error
    rbns = tg.ClaimsModel(world.claims(), parameters=sim.INCURRED).fit().reserve().rbns
    assert (rbns.total, rbns.msep) == pytest.approx((total, msep))


def test_unreported_and_unexpired_claims_follow_the_books_chapter_5():
    def counts(triangle):
        pattern = [*sim.DELAYS, 0, 0, 0]
        return tg.Credibility(triangle, mean=15, covariance=4 * np.eye(8), pattern=pattern)

    options = {"counts": counts, "exposure": 10, "unexpired": 6, "parameters": sim.PAID}
    fit = tg.ClaimsModel(book_world(0).claims(), **options).fit()
    rho, left = sim.MEAN**2 * (1 + sim.CV**2), np.arange(4) > np.arange(6, -1, -1)[:, None]
    cost, square = 10 * left @ (sim.DELAYS * sim.MEAN), 10 * left @ (sim.DELAYS * rho)
    ibnr, cbni = fit.reserve().ibnr.by_origin(), fit.reserve().cbni
    assert ibnr["reserve"].to_numpy() == pytest.approx(cost * fit.counts.params)
    # The spread of sizes is weighted by the estimated frequency, where 5.5 has its prior mean.
    spread = (fit.counts.params - 15) * (10 * left @ (sim.DELAYS * (rho - sim.MEAN**2)))
    msep = (cost * fit.counts.bse) ** 2 + 15 * square + spread
    assert ibnr["se"].to_numpy() ** 2 == pytest.approx(msep)
    assert cbni.total == pytest.approx(6 * 15 * sim.DELAYS @ sim.MEAN)
    assert cbni.msep == pytest.approx(4 * (6 * sim.DELAYS @ sim.MEAN) ** 2 + 90 * sim.DELAYS @ rho)
    flows = 90 * np.convolve(sim.DELAYS * sim.MEAN, sim.PATTERN)
    assert cbni.by_calendar()["reserve"].to_dict() == pytest.approx(dict(enumerate(flows, 2022)))


@pytest.mark.parametrize("basis", BASES)
def test_the_parts_add_up_and_follow_inflation_and_discounting(world, basis):
    plain = quietly(world.claims(), basis=basis, unexpired=[0.4, 0.1]).reserve()
    valued = plain.inflate(0.05).discount(0.02)
    for name in ("rbns", "ibnr", "cbni"):
        flows = getattr(plain, name).by_calendar()["reserve"].to_numpy()
        years = np.arange(1, len(flows) + 1)
        assert getattr(valued, name).total == pytest.approx(
            flows @ (1.05**years / 1.02 ** (years - 0.5))
        )
    pd.testing.assert_frame_equal(valued.rbns.cells + valued.ibnr.cells, valued.cells)
    assert valued.process_se == pytest.approx(
        np.hypot(valued.rbns.process_se, valued.ibnr.process_se)
    )


def test_the_parts_of_a_scaled_reserve_add_up_to_it(world):
    fit = quietly(world.claims())
    for whole in (fit.reserve(), fit.bootstrap(200, seed=1)):
        first = whole.scaled(whole.future.ahead == 0)
        assert first.rbns.total + first.ibnr.total == pytest.approx(first.total)
        assert first.total < whole.total


@pytest.mark.parametrize("basis", BASES)
def test_the_bootstrap_agrees_with_the_analytic_reserve(world, basis):
    fit = quietly(world.claims(), basis=basis, unexpired=1)
    reserve, sample = fit.reserve().discount(0.2), fit.bootstrap(10_000, seed=1).discount(0.2)
    assert sample.rbns.draws + sample.ibnr.draws == pytest.approx(sample.draws)
    pairs = [(getattr(reserve, k), getattr(sample, k)) for k in ("rbns", "ibnr", "cbni")]
    for analytic, drawn in [(reserve, sample), *pairs]:
        assert abs(drawn.total - analytic.total) < 0.05 * analytic.se
        assert drawn.se == pytest.approx(analytic.se, rel=0.03)
        assert drawn.estimation_se == pytest.approx(analytic.estimation_se, rel=0.03)
        first = [part.by_calendar()["se"].to_numpy()[:4] for part in (drawn, analytic)]
        assert first[0] == pytest.approx(first[1], rel=0.05)


def test_the_same_seed_gives_the_same_draws_on_any_threads_and_after_pickling(world):
    fit = quietly(world.claims())
    copy = pickle.loads(pickle.dumps(fit))
    one, two = fit.bootstrap(6000, seed=1, threads=1), copy.bootstrap(6000, seed=1, threads=2)
    assert (one.draws == pickle.loads(pickle.dumps(two)).draws).all()
    assert pickle.loads(pickle.dumps(fit.reserve())).ibnr.se == fit.reserve().ibnr.se


@pytest.mark.parametrize("basis", BASES)
def test_nothing_after_the_valuation_reaches_the_fit(world, basis):
    records = world.records.copy()
    later = records["date"] > world.valuation
    records.loc[later, ["paid", "case"]] *= 50
    expected = quietly(world.claims(), basis=basis).reserve().by_origin()
    for changed in (records, records[~later]):
        claims = sim.World(changed, world.years, world.exposure).claims()
        pd.testing.assert_frame_equal(quietly(claims, basis=basis).reserve().by_origin(), expected)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([1e-6, 7.0, 1e9]), st.sampled_from(BASES))
def test_the_reserve_scales_with_the_currency_whatever_the_order_of_claims(seed, unit, basis):
    world = messy_world(seed, years=5, claims=40)
    expected = quietly(world.claims(), basis=basis).reserve()
    world.records[["paid", "case"]] *= unit
    world.records = world.records.sort_values("claim", ascending=False, kind="stable")
    scaled = quietly(world.claims(), basis=basis).reserve()
    assert (scaled.total / unit, scaled.se / unit) == pytest.approx((expected.total, expected.se))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 999),
    st.integers(1, 4),
    st.sampled_from([4, 30]),
    st.sampled_from(["Y", "H", "Q"]),
    st.sampled_from(BASES),
    st.sampled_from(["as drawn", "nothing paid", "recoveries", "all alike", "no delay"]),
)
def test_thin_and_odd_records_give_finite_figures(seed, years, size, grain, basis, kind):
    world = messy_world(seed, years=years, claims=size)
    records = world.records
    records["paid"] *= {"nothing paid": 0, "recoveries": np.cos(records.index)}.get(kind, 1)
    if kind == "all alike":
        records[["paid", "case"]] = 100.0 * (records[["paid", "case"]] > 0)
    if kind == "no delay" or not (records["report"] <= world.valuation).any():
        records["report"] = records["accident"]
    assume((records["report"] <= world.valuation).any())
    with silenced():
        assume(world.claims(grain).triangle().shape[1] > 1)
        try:
            fit = tg.ClaimsModel(world.claims(grain), basis=basis, unexpired=1).fit()
        except tg.ModelError as error:
            # The one refusal that thin records may meet, which has tests of its own.
            assume("too short to show how late reports develop" not in str(error))
            raise
        for reserve in (fit.reserve(), fit.reserve().cbni, fit.bootstrap(20, seed=1)):
            assert np.isfinite(reserve.by_calendar().drop(columns="cv")).all(axis=None)
            assert np.isfinite(reserve.se)
        assert np.isfinite(fit.params + fit.bse).all()
        assert np.isfinite(fit.fitted).all(axis=None)
        assert "Severity" in str(fit.summary())


def test_no_origin_of_closed_claims_has_a_negative_reserve():
    for seed in range(12):
        fit = quietly(messy_world(seed, years=7, claims=60).claims())
        table = fit.reserve().rbns.by_origin()
        assert (table["reserve"] >= 0).all()
        assert table.notna().all(axis=None)


def test_records_without_case_estimates_use_the_paid_basis(world):
    expected = quietly(world.claims(), basis="paid").reserve().total
    assert quietly(world.claims(case=None)).reserve().total == expected
    with pytest.raises(tg.DataError, match="basis='paid'"):
        tg.ClaimsModel(world.claims(case=None), basis="incurred")


def test_grouped_records_give_nearly_the_reserve_of_their_claims():
    world = book_world(0, years=9, claims=400)
    groups = world.records.groupby(["accident", "report", "date"], as_index=False).agg(
        paid=("paid", "sum"), n=("claim", "size")
    )
    claims = sim.World(groups, 9, None).claims(claim=None, case=None, count="n")
    grouped = quietly(claims, trend=0).reserve()
    single = quietly(world.claims(case=None), trend=0).reserve()
    assert grouped.ibnr.total == pytest.approx(single.ibnr.total)
    assert abs(grouped.total - single.total) < single.se / 2
    assert grouped.se == pytest.approx(single.se, rel=0.3)


def test_fitted_values_reproduce_what_was_paid_and_residuals_have_unit_size():
    fit = tg.ClaimsModel(book_world(0, years=12, claims=500).claims(), trend=0).fit()
    assert fit.residuals("response").sum().sum() == pytest.approx(0, abs=1e-6)
    assert 0.7 < fit.residuals().stack().std() < 1.15
    future = fit.reserve().cells.iloc[:, :12]
    assert (fit.fitted - future).abs().max(axis=None) == 0


def test_payments_beyond_the_triangles_last_age_are_reserved():
    fit = quietly(book_world(0, years=5).claims(), basis="paid")
    assert fit.reserve().cells.iloc[:, 5:].sum().sum() > 0
    assert fit.reserve().cells.columns[-1] == 12 * (len(sim.DELAYS) + len(sim.PATTERN) - 1)
    with pytest.raises(tg.DataError, match="would cut off payments, which run for 8"):
        fit.reserve(dev_periods=5)


def test_an_unfinished_pattern_is_flagged_and_a_tail_adds_its_share():
    claims = book_world(0, years=4, claims=2000).claims(case=None)
    cut = quietly(claims, trend=0)
    assert any("Later development is not in the reserve" in text for text in cut.warnings)
    assert any("Later reports are not in the reserve" in text for text in cut.warnings)
    tailed = quietly(claims, trend=0, tail=1.05)
    assert not any("Later development" in text for text in tailed.warnings)
    assert tailed.reserve().ibnr.total == pytest.approx(1.05 * cut.reserve().ibnr.total)
    fitted = quietly(claims, trend=0, tail="exponential")
    # The last two shares are 0.2 and 0.1, so halving on adds another 0.1 to the 0.95 seen.
    assert fitted.reserve().ibnr.total / cut.reserve().ibnr.total == pytest.approx(1.105, abs=0.03)


def test_case_estimates_still_open_at_the_longest_lag_are_all_reserved():
    world = book_world(0, years=3, claims=500)
    rbns = quietly(world.claims()).reserve().rbns
    assert rbns.total == pytest.approx(world.outcome()["rbns"])
    assert rbns.by_calendar()["reserve"].iloc[3] > 0


@pytest.mark.parametrize("counts", [tg.Mack, tg.PoissonGamma, tg.BuhlmannStraub, tg.GLM])
def test_any_count_model_sets_the_number_of_unreported_claims(counts):
    claims = book_world(0, years=4, frequency_cv=0.3).claims()
    fit = quietly(claims, counts=counts, exposure=1, parameters=sim.PAID)
    numbers = counts(claims.triangle("count").with_exposure(1)).fit().reserve().cells
    assert fit.reserve().ibnr.total == pytest.approx(numbers.sum() @ sim.MEAN)
    assert fit.bootstrap(4000, seed=1).ibnr.se == pytest.approx(fit.reserve().ibnr.se, rel=0.06)


def test_delays_that_shorten_are_projected_and_flagged():
    world = book_world(0, years=9, claims=3000)
    records = world.records
    slow = records["report"].dt.year - records["accident"].dt.year
    kept = 0.97 ** (slow * (records["accident"].dt.year - 2015))
    world.records = records[(records["claim"] * 0.618) % 1 < kept]
    with pytest.warns(tg.TriangleWarning, match="ever sooner"):
        ibnr = tg.ClaimsModel(world.claims()).fit().reserve().ibnr
    plain = quietly(world.claims(), counts=tg.GLM).reserve().ibnr
    assert abs(ibnr.total - world.outcome()["ibnr"]) < 2.5 * ibnr.se
    assert plain.total > 1.1 * world.outcome()["ibnr"]


def test_own_estimates_are_the_reported_reserve_and_the_rest_keep_their_case(world):
    claims = world.claims()
    case = claims.by_claim()["case"]
    own = {case.idxmax(): 1e6, str(case.index[0]): 5e5}
    reserve = quietly(claims, estimates=own).reserve()
    assert reserve.rbns.total == pytest.approx(case.sum() - case.max() - case.iloc[0] + 1.5e6)
    assert reserve.ibnr.total == pytest.approx(quietly(claims).reserve().ibnr.total)
    with pytest.raises(tg.DataError, match="claim X9 was not reported"):
        tg.ClaimsModel(claims, estimates={"X9": 1.0})


def test_a_valuation_inside_a_period_is_flagged_and_loses_no_accidents(world):
    with pytest.raises(tg.DataError, match="year_end=6"):
        tg.ClaimsModel(world.claims(as_of="2023-07-15"), exposure=1)
    with pytest.warns(tg.TriangleWarning, match="as of 2023-06-30"):
        reserve = tg.ClaimsModel(world.claims(as_of="2023-07-15")).fit().reserve()
    records = world.records
    later = records["paid"][
        (records["accident"] <= "2023-06-30") & (records["date"] > "2023-06-30")
    ]
    assert abs(reserve.total - later.sum()) < 3 * reserve.se


@pytest.mark.parametrize("end", ["2023-02-28", "2023-08-31"])
def test_any_month_end_reserves_the_accidents_so_far_without_a_warning(end):
    world = messy_world(6, claims=1500)
    fit, records = tg.ClaimsModel(world.claims().as_of(end), tail=1).fit(), world.records
    assert not fit.warnings
    assert end in fit.notes[0]
    owed = records["paid"][(records["accident"] <= end) & (records["date"] > end)].sum()
    reserve = fit.reserve()
    assert abs(reserve.total - owed) < 2.5 * reserve.se
    assert fit.reserve(earned=True).total == fit.reserve(earned=False).total == reserve.total
    draws = [fit.bootstrap(20, seed=1, earned=earned).ibnr.draws for earned in (None, True)]
    assert (draws[0] == draws[1]).all()
    for method in (fit.reserve, fit.bootstrap):
        with pytest.raises(tg.DataError, match="cbni"):
            method(earned={fit.triangle.origins[-1]: 0.5})


def two_kinds(late_payments):
    """Prompt claims pay 100 a year for six years; those three years late pay as given."""
    rows = [
        row
        for y in range(2015, 2021)
        for c in range(50)
        for row in [(f"a{y}-{c}", y, y, y + t, 100.0) for t in range(6)]
        + [(f"b{y}-{c}", y, y + 3, y + 3 + t, paid) for t, paid in enumerate(late_payments)]
    ]
    frame = pd.DataFrame(rows, columns=list(sim.COLUMNS))
    claims = tg.Claims.from_records(frame, grain="Y", as_of=2020, **sim.COLUMNS)
    return claims, frame["paid"][frame["date"] > 2020].sum()


@pytest.mark.parametrize("late_payments", [[1e4], [1e4, 2e4], [700.0] * 6])
def test_a_band_borrows_growth_only_while_its_own_claims_still_pay(late_payments):
    claims, owed = two_kinds(late_payments)
    assert quietly(claims).reserve().total == pytest.approx(owed)


def test_a_given_tail_is_run_off_over_several_periods():
    claims = two_kinds([1e4])[0]
    plain = quietly(claims).reserve().rbns.cells

    def added(**options):
        cells = quietly(claims, tail=1.05, **options).reserve().rbns.cells
        return cells.sub(plain, fill_value=0).iloc[0].to_numpy()[6:9]

    # The oldest origin's 50 prompt claims have cost 600 each, in a pattern that does not fall.
    assert added() == pytest.approx([750, 375, 187.5])
    assert added(tail_decay=0.4) == pytest.approx([900, 360, 144], rel=1e-3)


@pytest.mark.parametrize("curve", ["inverse_power", "weibull", "bondy"])
def test_a_tail_curve_is_macks_on_the_same_pattern(curve):
    shares = [60.0, 25, 8, 2.5, 1]
    rows = [
        (f"{y}-{c}", y, y, y + t, paid)
        for y in range(2016, 2021)
        for c in range(20)
        for t, paid in enumerate(shares)
    ]
    frame = pd.DataFrame(rows, columns=list(sim.COLUMNS))
    claims = tg.Claims.from_records(frame, grain="Y", as_of=2020, **sim.COLUMNS)
    with silenced():
        expected = tg.Mack(claims.triangle(), tail=curve).fit().reserve().total
    assert quietly(claims, tail=curve).reserve().total == pytest.approx(expected)


def test_an_extract_of_payments_alone_is_refused(world):
    paid = world.records.query("paid > 0 and date <= @world.valuation")
    with pytest.raises(tg.DataError, match="add a row for each reported claim"):
        quietly(sim.World(paid, world.years, None).claims(case=None))


def test_case_estimates_that_are_never_released_are_flagged():
    world = book_world(0)
    world.records["case"] += 200
    with pytest.warns(tg.TriangleWarning, match="If they are stale"):
        tg.ClaimsModel(world.claims()).fit()


def test_a_shock_common_to_all_claims_is_flagged():
    world = book_world(0, claims=3000)
    world.records["paid"] *= 1 + 0.6 * (world.records["date"].dt.year == 2019)
    with pytest.warns(tg.TriangleWarning, match="errors are too low"):
        tg.ClaimsModel(world.claims(case=None)).fit()


def test_implied_figures_reconcile_with_the_reserve(world):
    fit = quietly(world.claims(), exposure=world.exposure[:-1])
    implied, reserve = fit.implied(), fit.reserve()
    ultimate = reserve.by_origin()["ultimate"].to_numpy()
    assert (implied["risk_premium"] * world.exposure[:-1]).to_numpy() == pytest.approx(ultimate)
    assert (implied["frequency"] * implied["severity"]).to_numpy() == pytest.approx(
        implied["risk_premium"]
    )
    assert (implied["unreported"] * implied["unreported_severity"]).sum() == pytest.approx(
        reserve.ibnr.total
    )
    assert implied["reported"].sum() == len(world.claims())


@pytest.mark.parametrize("basis", BASES)
def test_at_the_end_of_the_run_off_the_changes_are_the_errors_of_the_parts(basis):
    world = book_world(0, incurred=True)
    fit = tg.ClaimsModel(world.claims(), basis=basis).fit()
    with silenced():
        change = fit.actual_vs_expected(world.claims(as_of=2032), by="total").iloc[0]
    outcome, reserve = world.outcome(), fit.reserve()
    assert change["revaluation"] == pytest.approx(outcome["rbns"] - reserve.rbns.total)
    assert change["new_claims"] + change["claim_size"] == pytest.approx(
        outcome["ibnr"] - reserve.ibnr.total
    )
    assert change["change"] == pytest.approx(change["difference"])


def test_dearer_new_claims_show_as_size_alone():
    world = book_world(0)
    fit = tg.ClaimsModel(world.claims()).fit()
    usual = fit.actual_vs_expected(world.claims(as_of=2022))
    world.records.loc[world.records["report"].dt.year == 2022, ["paid", "case"]] *= 2
    moved = fit.actual_vs_expected(world.claims(as_of=2022)) - usual
    new = world.records.query("report.dt.year == 2022 and accident.dt.year < 2022")
    assert moved["claim_size"].sum() == pytest.approx(new["paid"].sum() / 2)
    assert moved[["new_claims", "revaluation"]].abs().max(axis=None) < 1e-6
    assert usual["actual_claims"].sum() == new["claim"].nunique()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": "case"}, "basis='case'"),
        ({"counts": "mack"}, "counts= must turn"),
        ({"counts": lambda triangle: triangle}, "into a model"),
        ({"trend": 3}, "0.03"),
        ({"tail": "long"}, "exponential"),
        ({"tail": 1.05, "tail_decay": 2}, "between 0 and 1"),
        ({"unexpired": -1}, "zero or more"),
        ({"exposure": [1, 2]}, "each of the 7"),
        ({"parameters": {"mean": 1}}, "'concentration'"),
        ({"parameters": sim.PAID | {"pattern": [0.5, 0.4]}}, "adds up to 0.9"),
        ({"parameters": sim.PAID | {"sd": -1}}, "each zero or more"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tg.DataError, match=message):
        tg.ClaimsModel(book_world(0).claims(), **options).fit()


def test_unexpired_risk_needs_its_exposure(world):
    with pytest.raises(tg.ModelError, match="unexpired="):
        _ = quietly(world.claims()).reserve().cbni
