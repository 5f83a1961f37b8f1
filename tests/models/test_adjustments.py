"""Adjustments inside a method, each against a computation by hand."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from triangle_glm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

N, YEARS = 8, range(2015, 2023)
PREMIUM = 2000.0 + 150 * np.arange(N)
LEVEL = np.array([1, 1, 1, 1, 1, 0.9, 0.75, 0.75])
RATES = np.array([100, 100, 104, 110, 110, 115, 108, 120])
PAID, INCURRED, REPORTED, CLOSED = (
    x.cumulative.to_numpy() for x in tg.Segment.example().measures.values()
)
PAIRED = [tg.Munich, tg.PaidIncurredChain, tg.CaseOutstanding, tg.FrequencySeverity]


def triangle(amounts):
    ages = range(12, 12 * len(amounts) + 1, 12)
    return tg.Triangle(amounts, cumulative=True, origins=YEARS[: len(amounts)], ages=ages)


def segment(paid=PAID, incurred=INCURRED):
    return tg.Segment(*map(triangle, (paid, incurred, REPORTED, CLOSED)), PREMIUM)


SEG = segment()


def factors(amounts, last=N):
    rows = [range(max(N - 1 - j - last, 0), N - 1 - j) for j in range(N - 1)]
    return np.array([amounts[r, j + 1].sum() / amounts[r, j].sum() for j, r in enumerate(rows)])


def cdfs(steps):
    """Return each origin's factor to the last age."""
    return np.array([np.prod(steps[N - 1 - i :]) for i in range(N)])


def latest(amounts):
    return np.array([amounts[i, N - 1 - i] for i in range(N)])


def ultimates(model, **options):
    return model.fit().reserve(**options).by_origin()["ultimate"].to_numpy()


# Rates, levels and priors


def test_cape_cod_pools_claims_and_premium_at_one_level():
    developed, trend = 1 / cdfs(factors(PAID)), 1.03 ** (N - 1 - np.arange(N))
    to_latest, premium = trend * LEVEL[-1] / LEVEL, PREMIUM * RATES[-1] / RATES
    ratio = (latest(PAID) * to_latest).sum() / (premium * developed).sum()
    model = tg.CapeCod(SEG, trend=0.03, rate_index=RATES, claim_level=LEVEL)
    assert_allclose(ultimates(model), latest(PAID) + ratio / to_latest * premium * (1 - developed))
    assert model.fit().prior.iloc[-1] == pytest.approx(ratio)
    assert_draws_agree(model.fit())


def test_a_given_prior_is_at_the_latest_rates():
    # A rise in mid-2021 is an eighth earned in that year, and seven eighths in the next.
    earned = np.array([0, 0, 0, 0, 0, 0, 1 / 8, 7 / 8])
    model = tg.ExpectedLoss(SEG, prior=1.1, rate_changes={"2021-07-01": 0.2})
    assert_allclose(ultimates(model), 1.1 * PREMIUM * 1.2 / (1 + 0.2 * earned))


@pytest.mark.parametrize("model", [tg.BornhuetterFerguson, tg.Benktander, tg.BuhlmannStraub])
def test_errors_and_draws_are_those_of_the_adjusted_exposure(model):
    by_hand = SEG.with_exposure(PREMIUM * LEVEL / 0.75 * 120 / RATES)
    adjusted = model(SEG, pattern="chain_ladder", rate_index=RATES, claim_level=LEVEL)
    fits = adjusted.fit(), model(by_hand, pattern="chain_ladder").fit()
    additive = model(SEG, pattern="additive", rate_index=RATES, claim_level=LEVEL)
    assert_allclose(ultimates(additive), ultimates(model(by_hand, pattern="additive")))
    assert_draws_agree(additive.fit())
    for view in (lambda x: x.reserve(), lambda x: x.one_year(), lambda x: x.bootstrap(300, seed=1)):
        pd.testing.assert_frame_equal(*(view(fit).by_origin() for fit in fits))


@pytest.mark.parametrize(("named", "rows"), [(None, range(7)), ([2019, "2017"], [2, 4])])
def test_a_prior_is_the_ratio_of_earlier_ultimates_trended_and_on_level(named, rows):
    earlier, premium = latest(INCURRED) * cdfs(factors(INCURRED)) * 1.01, PREMIUM / RATES
    expected = [
        sum(earlier[i] * 1.04 ** (k - i) * LEVEL[k] / LEVEL[i] for i in rows) / premium[rows].sum()
        for k in range(N)
    ] * premium
    options = {
        "prior_origins": named,
        "prior_trend": 0.04,
        "rate_index": RATES,
        "claim_level": LEVEL,
    }
    options["prior"] = tg.Mack(SEG.incurred, tail=1.01).fit()
    assert_allclose(ultimates(tg.ExpectedLoss(SEG, **options)), expected)
    model = tg.BornhuetterFerguson(SEG, **options)
    assert_allclose(ultimates(model), latest(PAID) + expected * (1 - 1 / cdfs(factors(PAID))))
    assert_allclose(ultimates(tg.from_spec(model.spec(), SEG)), ultimates(model))


def test_an_excluded_origin_has_no_say_in_the_prior():
    fit, data = tg.Mack(SEG).fit(), SEG.exclude(origins=[2018])
    named = [x for x in YEARS[:-1] if x != 2018]
    assert_allclose(
        tg.ExpectedLoss(data, prior=fit).fit().prior,
        tg.ExpectedLoss(SEG, prior=fit, prior_origins=named).fit().prior,
    )


def test_a_back_test_takes_the_prior_from_the_data_as_they_stood():
    later = tg.Mack(SEG).fit()
    tests = (
        tg.backtest(SEG, lambda x: tg.BornhuetterFerguson(x, prior=later)),
        tg.backtest(SEG, lambda x: tg.BornhuetterFerguson(x, prior=tg.Mack(x).fit())),
    )
    pd.testing.assert_frame_equal(*(x.table for x in tests))


# Floors and tails


@pytest.mark.parametrize("tail", [1.0, 0.98, 1.005])
def test_a_floor_holds_up_the_factors_to_ultimate(tail):
    falling = INCURRED * np.array([1, 1, 1, 1, 0.97, 0.93, 0.92, 0.9])
    cdf, data = cdfs(factors(falling)) * tail, segment(incurred=falling).incurred
    assert cdf.min() < 1 < cdf.max()
    cdf = np.maximum(cdf, 1)
    ladder = tg.Mack(data, tail=tail, cdf_floor=1)
    assert_allclose(ultimates(ladder), latest(falling) * cdf)
    model = tg.BornhuetterFerguson(data, prior=1.1, tail=tail, cdf_floor=1)
    assert_allclose(ultimates(model), latest(falling) + 1.1 * PREMIUM * (1 - 1 / cdf))
    for fit in (ladder.fit(), model.fit()):
        assert_draws_agree(fit)


def assert_draws_agree(fit, **options):
    reserve, sample = fit.reserve(**options), fit.bootstrap(4000, seed=1, **options)
    assert sample.total == pytest.approx(reserve.total, abs=0.08 * reserve.se)
    assert sample.se == pytest.approx(reserve.se, rel=0.06)


def test_a_tail_curve_is_fitted_to_the_chosen_ages():
    slope, level = np.polyfit([1, 2, 3, 4], np.log(factors(PAID)[1:5] - 1), 1)
    fit = tg.Mack(SEG, tail="exponential", tail_from=24, tail_to=60).fit()
    tail = np.prod(1 + np.exp(level + slope * np.arange(7, 200)))
    assert_allclose(fit.params, [*factors(PAID), tail])


@pytest.mark.parametrize("basis", ["paid", "incurred"])
@pytest.mark.parametrize("model", PAIRED)
def test_a_paired_tail_multiplies_the_amounts_at_the_last_age(model, basis):
    plain, tailed = model(SEG), model(SEG, tail=1.05, tail_se=0.03, tail_sigma=2)
    before = ultimates(plain, basis=basis)
    assert_allclose(ultimates(tailed, basis=basis), 1.05 * before)
    variance = 1.05**2 * plain.fit().reserve(basis=basis).msep
    variance += (0.03 * before.sum()) ** 2 + 2**2 * before.sum()
    assert tailed.fit().reserve(basis=basis).se == pytest.approx(variance**0.5, rel=0.04)
    assert_draws_agree(tailed.fit(), basis=basis)
    assert 0 < tailed.fit().one_year(basis=basis).se < variance**0.5


def test_a_paired_tail_curve_is_that_of_the_chain_ladder():
    tail = tg.Mack(SEG, last=3, tail="weibull", tail_from=24).fit().params["tail"]
    model = tg.Munich(SEG, last=3, tail="weibull", tail_from=24)
    assert_allclose(ultimates(model), tail * ultimates(tg.Munich(SEG, last=3)))


# The latest origins


@pytest.mark.parametrize("model", PAIRED)
def test_averaging_fewer_origins_adds_error_and_all_of_them_changes_nothing(model):
    whole, few = model(SEG).fit().reserve(), model(SEG, last=2).fit()
    pd.testing.assert_frame_equal(model(SEG, last=N).fit().reserve().by_origin(), whole.by_origin())
    assert few.reserve().se > whole.se
    assert_draws_agree(few)


def test_munich_centres_its_latest_factors_on_the_same_origins():
    fit, every = tg.Munich(SEG, last=2).fit(), tg.Munich(SEG).fit()
    assert_allclose(fit.steps()["factor_incurred"], factors(INCURRED, 2))
    # Origin 2016 has one step left, at whose start only two origins are known; 2017 has three.
    own = every.steps().iloc[5]
    slope = every.params["lambda_paid"] * own["sigma_paid"] / own["rho_paid"]
    gap = INCURRED[2, 5] - INCURRED[:3, 5].sum() / PAID[:3, 5].sum() * PAID[2, 5]
    assert fit.fitted.iloc[2, 6] == pytest.approx(
        (factors(PAID, 2)[5] - 1) * PAID[2, 5] + slope * gap
    )
    assert fit.steps()["paid_to_incurred"].iloc[0] == PAID[5:, 0].sum() / INCURRED[5:, 0].sum()


def test_the_paid_incurred_chain_regresses_on_the_latest_link_ratios_and_the_gaps():
    steps = tg.PaidIncurredChain(SEG, last=2).fit().steps()
    sigma = np.concatenate([steps["sigma_paid"], steps["sigma_incurred"]])
    logs, rows = np.hstack([np.diff(np.log(x)) for x in (PAID, INCURRED)]), []
    for k, column in enumerate(logs.T):
        rows += [np.append(np.eye(14)[k], x) / sigma[k] for x in column[~np.isnan(column)][-2:]]
    for i, gap in list(enumerate(np.log(latest(INCURRED) / latest(PAID))))[1:]:
        ahead = np.isnan(logs[i]) * np.repeat([1, -1], 7)
        rows.append(np.append(ahead, gap) / np.linalg.norm(ahead * sigma))
    means = np.linalg.lstsq(np.array(rows)[:, :-1], np.array(rows)[:, -1])[0]
    assert_allclose([*steps["log_factor_paid"], *steps["log_factor_incurred"]], means)


@pytest.mark.parametrize("selected", [{}, {24: 9.0, "48-60": 0}])
def test_disposal_rates_with_latest_averages_a_level_and_selections(selected):
    count, expected = latest(REPORTED) * cdfs(factors(REPORTED, 2)), latest(PAID)
    rows = [np.arange(max(N - j - 2, 0), N - j) for j in range(N)]
    rate = np.maximum.accumulate([CLOSED[r, j].sum() / count[r].sum() for j, r in enumerate(rows)])
    to_latest = 1.05 ** (N - 1 - np.arange(N)) * LEVEL[-1] / LEVEL
    for step, r in enumerate(rows[1:]):
        severity = (np.diff(PAID)[r, step] * to_latest[r]).sum() / np.diff(CLOSED)[r, step].sum()
        severity = {1: 9.0, 3: 0}.get(step, severity) if selected else severity
        for i in range(N - 1 - step, N):
            share = (rate[step + 1] - rate[step]) / (1 - rate[N - 1 - i])
            expected[i] += (count[i] - latest(CLOSED)[i]) * share * severity / to_latest[i]
    model = tg.FrequencySeverity(SEG, trend=0.05, last=2, claim_level=LEVEL, severity=selected)
    assert_allclose(ultimates(model), expected)
    assert_draws_agree(model.fit())


# Chain ladders with counts


@pytest.mark.parametrize(
    ("count", "amounts", "claims"), [("reported", INCURRED, REPORTED), ("closed", PAID, CLOSED)]
)
def test_count_times_severity_develops_each_on_its_own(count, amounts, claims):
    parts = [latest(x) * cdfs(factors(x, 3)) for x in (claims, amounts / claims)]
    model = tg.CountSeverity(SEG, count=count, last=3, tail=1.02)
    assert_allclose(ultimates(model), parts[0] * parts[1] * 1.02)
    assert_draws_agree(model.fit())


def test_berquist_sherman_develops_the_restated_history_and_keeps_the_real_scatter():
    still_open = REPORTED - CLOSED
    average = (latest(INCURRED - PAID) / latest(still_open))[::-1]
    years_back = N - 1 - np.add.outer(range(N), range(N))
    restated = PAID + still_open * average / 1.05**years_back
    model = tg.BerquistSherman(SEG, case_trend=0.05)
    assert_allclose(ultimates(model), latest(INCURRED) * cdfs(factors(restated)))
    sigmas = [tg.Mack(triangle(x)).fit().sigma[:-1] for x in (restated, INCURRED)]
    assert_allclose(model.fit().sigma[:-1], np.maximum(*sigmas))
    assert_draws_agree(model.fit())


def test_the_influence_of_a_cell_passes_through_the_restatement():
    paid = PAID.copy()
    paid[2, 1:] += 0.1 * (PAID[2, 1] - PAID[2, 0])
    before, after = (tg.BerquistSherman(x, settlement="linear").fit() for x in (SEG, segment(paid)))
    effect = before.influence(cells=[(2017, 24)])["effect"].item()
    assert effect == pytest.approx(after.reserve().total - before.reserve().total)


# Refusals, flags and the roll


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tg.CapeCod, {"claim_level": [1] * 7 + [-0.25]}, "claim_level= must be an index.*2022"),
        (tg.CapeCod, {"claim_level": [1] * 7 + [None]}, "claim_level= must be an index.*2022"),
        (tg.CapeCod, {"claim_level": {2022: 0.75}}, "claim_level"),
        (tg.CapeCod, {"rate_index": [0.05] * 8}, "rate_index= must be an index"),
        (tg.CapeCod, {"rate_index": RATES, "rate_changes": {}}, "would count twice"),
        (tg.CapeCod, {"rate_changes": {"2020-01-01": 1.05}}, "not a factor"),
        (tg.CapeCod, {"cdf_floor": 1.1}, "cdf_floor=1.1"),
        (tg.Benktander, {"prior": 1, "prior_trend": 0.03}, "ultimates of another fit"),
        (tg.Benktander, {"prior": tg.Mack(SEG).fit(), "prior_trend": 3}, "prior_trend=3"),
        (tg.Benktander, {"prior": tg.Mack(SEG).fit(), "prior_origins": [1999]}, "1999"),
        (tg.Benktander, {"prior": tg.Mack(SEG).fit(), "prior_origins": []}, "prior_origins="),
        (tg.Benktander, {"prior": tg.Mack(SEG.closed_count).fit()}, "fit of closed_count"),
        (tg.Mack, {"tail": 1.05, "tail_to": 60}, "tail_to=60 needs a curve"),
        (tg.Mack, {"tail": "weibull", "tail_from": 60, "tail_to": 48}, "tail_to=48 leaves"),
        (tg.Munich, {"tail": 0.05}, "tail=0.05"),
        (tg.Munich, {"last": 0}, "last=0"),
        (tg.FrequencySeverity, {"severity": {12: -1}}, "severity=-1"),
        (tg.FrequencySeverity, {"severity": {12: 9000}}, "severity= is out of all proportion"),
        (tg.BerquistSherman, {"case_trend": 5}, "case_trend=5"),
        (tg.CountSeverity, {"count": "open"}, "count='open'"),
    ],
)
def test_an_impossible_value_is_refused_by_name(model, options, message):
    with pytest.raises(tg.TriangleError, match=message):
        model(SEG, **options).fit()


def write(file, origins=N, months=0):
    measures = {"Paid": PAID, "Incurred": INCURRED, "Reported": REPORTED, "Closed": CLOSED}
    rows = [
        {"Year": YEARS[i], "Age": 12 * j + 12 - months, "Premium": PREMIUM[i]}
        | {name: x[i, j] for name, x in measures.items()}
        for i in range(origins)
        for j in range(origins - i)
    ]
    pd.DataFrame(rows).to_csv(file, index=False)
    return file


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        (
            "cape_cod --rate-changes 2019-07-01=0.1,2021-01-01=-0.05 --cdf-floor 1",
            tg.CapeCod(SEG, rate_changes={"2019-07-01": 0.1, "2021-01-01": -0.05}),
        ),
        (
            "expected_loss --prior model=mack,on=incurred --prior-origins [2016,2017]",
            tg.ExpectedLoss(SEG, prior=tg.Mack(SEG.incurred).fit(), prior_origins=[2016, 2017]),
        ),
        ("berquist_sherman --case-trend 0.05", tg.BerquistSherman(SEG, case_trend=0.05)),
        ("count_severity --count closed", tg.CountSeverity(SEG, count="closed")),
        ("munich --tail 1.05 --last 3", tg.Munich(SEG, tail=1.05, last=3)),
    ],
)
def test_the_flags_give_the_same(flags, model, tmp_path, capsys):
    reading = "--cumulative --paid Paid --incurred Incurred --exposure Premium --json"
    reading += " --reported-count Reported --closed-count Closed"
    main(["reserve", str(write(tmp_path / "all.csv")), *f"{reading} --model {flags}".split()])
    total = json.loads(capsys.readouterr().out)["total"]["reserve"]
    assert total == pytest.approx(model.fit().reserve().total)


REVIEW = """
format_version = 2
[segments.m]
select = [{ weights = { bf = 0.5, disposal = 0.25, munich = 0.25 } }]
[segments.m.data]
file = "old.csv"
cumulative = true
paid = "Paid"
incurred = "Incurred"
reported_count = "Reported"
closed_count = "Closed"
exposure = "Premium"
exposure_earned = false
[segments.m.methods]
cl = { model = "berquist_sherman", case_trend = 0.03, tail = 1.01 }
munich = { model = "munich", tail = "exponential", tail_to = 48 }
disposal = { model = "frequency_severity", trend = 0.1, severity = { 24 = 9 } }
[segments.m.methods.bf]
model = "bornhuetter_ferguson"
prior = "cl"
prior_origins = [2016, 2017]
rate_changes = { 2019-07-01 = 0.1 }
claim_level = [1, 1, 1, 1, 1, 0.9, 0.75]
"""


def rolled(folder, **new):
    write(folder / "old.csv", N - 1)
    review = tg.Review(REVIEW, folder / "old.toml")
    later = review.roll(write(folder / "new.csv", **new))
    assert later.run(previous=review.run()).change.assumptions == pytest.approx(0, abs=1e-6)
    return later.text, {name: x.spec for name, x in later.plan.segments["m"].methods.items()}


def test_a_year_on_severities_are_trended_and_the_level_goes_on(tmp_path):
    text, specs = rolled(tmp_path)
    assert specs["disposal"]["severity"] == {"24": 9.9}
    assert specs["bf"]["claim_level"] == dict(zip(map(str, YEARS), LEVEL, strict=True))
    assert (specs["bf"]["prior"], specs["bf"]["prior_origins"]) == ("cl", [2016, 2017])
    assert all(f"bf.{key}:" in text for key in ("rate_changes", "prior_origins"))


def test_at_other_ages_selected_severities_lapse_and_the_curve_moves(tmp_path):
    text, specs = rolled(tmp_path, months=3)
    assert "severity" not in specs["disposal"]
    assert "disposal.severity:" in text
    assert specs["munich"]["tail_to"] == 57
