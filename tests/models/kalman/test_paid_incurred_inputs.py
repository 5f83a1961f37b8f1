"""What the joint model makes of awkward segments and options, and the identities that it keeps."""

import pickle

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from tests.models.kalman.simulator import claims
from triangle_glm.errors import silenced
from triangle_glm.extending import diagnostics, future, labels, summaries, sums
from triangle_glm.models.kalman import has_case_reserves, paid_incurred

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")

Joint = tg.KalmanPaidIncurred
SEGMENT = claims(1, years=7).segment
PAID, INCURRED = (x.cumulative.to_numpy() for x in (SEGMENT.paid, SEGMENT.incurred))
EXPOSURE = SEGMENT.exposure.to_numpy()
QUARTERLY = claims(1, grain="Q", years=5).segment


def segment(paid=PAID, incurred=INCURRED, exposure=EXPOSURE, cumulative=True, **labels):
    pair = [tg.Triangle(x, cumulative=cumulative, **labels) for x in (paid, incurred)]
    return tg.Segment(*pair, exposure=exposure)


def changed(amounts, where, value=np.nan):
    amounts = amounts.copy()
    amounts[where] = value
    return amounts


def sample(data, **options):
    return Joint(data).fit().bootstrap(2000, seed=1, threads=1, **options)


@pytest.fixture(scope="module")
def fit():
    return Joint(SEGMENT).fit()


def test_an_ordinary_segment_draws_no_warning_and_one_reserve(fit):
    reserve, again = fit.reserve(), Joint(SEGMENT).fit().reserve()
    assert not fit.warnings
    assert [caveat.kind for caveat in reserve.caveats] == ["note"]
    assert (reserve.total, reserve.se) == (again.total, again.se)


def test_the_model_is_still_the_one_that_was_scored_on_the_hold_out(fit):
    """These are the package's own figures: they show a change, which would void that table."""
    reserves = fit.reserve(), fit.reserve(basis="incurred")
    assert [x for one in reserves for x in (one.total, one.se)] == pytest.approx(
        [1975.5, 240.4, 633.0, 253.8], rel=1e-3
    )


def test_the_incurred_basis_keeps_every_promise():
    fit = Joint(SEGMENT).fit().on_basis("incurred")
    for promise in (labels, sums, future, summaries, diagnostics):
        promise(fit)
    assert fit.reserve().measure == "incurred"
    assert fit.reserve(basis="paid").measure == "paid"


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e9), st.floats(1e-6, 1e9))
def test_neither_the_currency_nor_the_unit_of_exposure_matters(currency, unit):
    scaled = sample(segment(PAID * currency, INCURRED * currency, EXPOSURE * unit))
    assert scaled.draws == pytest.approx(currency * sample(SEGMENT).draws, rel=1e-5)


def test_a_small_change_in_the_data_makes_a_small_change_in_the_reserve(fit):
    nudged = Joint(segment(incurred=changed(INCURRED, (2, 2), INCURRED[2, 2] * 1.0001))).fit()
    assert nudged.reserve().total == pytest.approx(fit.reserve().total, rel=1e-4)


def test_paid_never_ends_above_incurred_and_a_long_tail_closes_the_gap(fit):
    case, rounding = SEGMENT.case.latest, 1e-5 * np.nanmax(INCURRED)
    for periods in (None, 60):
        paid, incurred = (
            fit.bootstrap(300, seed=1, basis=basis, dev_periods=periods).draws_by("origin")
            for basis in ("paid", "incurred")
        )
        left = (case + incurred - paid).iloc[:, 1:]
        assert left.min(axis=None) > -rounding
    assert left.sum(axis=1).median() < rounding


def test_a_tail_runs_off_the_case_reserves_and_then_stops():
    data = claims(2, years=4).segment
    fit = Joint(data).fit()
    short, long, longer = (fit.reserve(dev_periods=n) for n in (4, 25, 40))
    unpaid = data.case.latest.sum() + fit.reserve(dev_periods=25, basis="incurred").total
    assert short.total < long.total == pytest.approx(unpaid, rel=0.005)
    assert longer.total == pytest.approx(long.total, rel=0.01)
    assert [caveat.topic for caveat in short.caveats] == ["open at the last age"]


def test_much_left_open_at_the_last_age_warns():
    with pytest.warns(tg.TriangleWarning, match="still open.*dev_periods"):
        Joint(segment(PAID / 5, INCURRED)).fit().reserve()


@pytest.mark.parametrize("basis", ["paid", "incurred"])
def test_the_years_errors_add_up_to_the_whole(fit, basis):
    cells = fit.future_cells(None)
    by_year = fit.on_basis(basis).sampler(cells, "parametric").emergence()
    assert by_year[:-1].sum(axis=1) == pytest.approx(
        fit.reserve(basis=basis).by_origin()["se"] ** 2, rel=1e-5
    )
    assert by_year[-1, 0] == pytest.approx(fit.one_year(basis=basis).msep, rel=1e-5)
    assert fit.run_off(basis=basis)["se"].to_numpy() ** 2 == pytest.approx(by_year[-1], rel=1e-4)


def test_a_short_last_diagonal_gives_about_the_reserve_of_its_quarters():
    quarters = claims(3, dev_grain="Q", month=6, years=7).segment
    at_year_ends = [
        x.cumulative.ffill(axis=1).iloc[:, [3, 7, 11, 15, 19, 23, 25]]
        for x in (quarters.paid, quarters.incurred)
    ]
    short = segment(
        *(np.where(np.isnan(PAID), np.nan, x) for x in at_year_ends),
        quarters.exposure.to_numpy(),
        origins=range(2018, 2025),
    )
    reserve, ideal = (
        sample(short.valued_at("2024-06-30"), earned=True),
        sample(quarters, earned=True),
    )
    assert abs(reserve.total - ideal.total) < ideal.se


def test_a_hole_leaves_out_its_two_steps_and_little_else():
    holed = segment(changed(PAID, (1, 2)))
    assert Joint(holed).fit().describe().facts["Steps of reporting fitted"] == 21 - 2
    assert sample(holed).total == pytest.approx(sample(SEGMENT).total, rel=0.03)


@pytest.mark.parametrize("measure", ["paid", "incurred"])
def test_an_unknown_latest_amount_is_simulated_with_a_warning(measure):
    data = segment(**{measure: changed({"paid": PAID, "incurred": INCURRED}[measure], (5, 1))})
    with pytest.warns(tg.TriangleWarning, match="latest case reserve of origin 6 is unknown"):
        bridged = sample(data).by_origin().iloc[5]
    known = sample(SEGMENT).by_origin().iloc[5]
    assert known["se"] < bridged["se"]
    assert abs(bridged["reserve"] - known["reserve"]) < bridged["se"]


def test_the_increments_after_an_unknown_one_still_count():
    paid, incurred = (np.diff(x, axis=1, prepend=0) for x in (PAID, INCURRED))
    large = changed(incurred, (4, 2), incurred[4, 2] + 500)
    usual, raised = (
        sample(segment(changed(paid, (4, 1)), x, cumulative=False)).by_origin()["reserve"].iloc[4]
        for x in (incurred, large)
    )
    assert 400 < raised - usual < 600


def test_a_trapezoid_stops_at_its_own_last_age(fit):
    cells = Joint(segment(PAID[:, :4], INCURRED[:, :4])).fit().reserve().cells
    assert np.nansum(cells) == pytest.approx(np.nansum(fit.reserve().cells.iloc[:, :4]), rel=0.03)


def test_an_excluded_step_leaves_only_its_own_equation():
    data = tg.Segment(SEGMENT.paid.exclude(cells=[(2, 24)]), SEGMENT.incurred)
    facts = Joint(data).fit().describe().facts
    usual = Joint(SEGMENT).fit().describe().facts
    assert facts["Steps of settlement fitted"] == usual["Steps of settlement fitted"] - 1
    assert facts["Steps of reporting fitted"] == 21


def test_quarters_have_the_reserve_of_their_years():
    quarters, years = (Joint(x).fit() for x in (QUARTERLY, QUARTERLY.regrain("Y")))
    assert quarters.params.to_numpy() == pytest.approx(years.params.to_numpy())
    fine, coarse = (x.reserve(dev_periods=n) for x, n in ((quarters, 100), (years, 25)))
    assert (fine.total, fine.se) == pytest.approx((coarse.total, coarse.se), rel=0.03)
    next_year = fine.by_calendar()["reserve"].iloc[:4].sum()
    assert next_year == pytest.approx(coarse.by_calendar()["reserve"].iloc[0], rel=0.01)


def test_the_formulas_for_quarters_agree_with_their_draws():
    fit = Joint(QUARTERLY).fit()
    for exact, drawn in (
        (fit.reserve(), fit.bootstrap(6000, seed=1)),
        (fit.one_year(), fit.one_year(6000, seed=1)),
    ):
        for table in ("by_origin", "by_calendar"):
            ours, theirs = (getattr(x.discount(0.1), table)()["se"] for x in (exact, drawn))
            assert ours.to_numpy() == pytest.approx(theirs.to_numpy(), rel=0.15)
    assert fit.residuals().count().sum() == fit.describe().facts["Steps of settlement fitted"]
    assert fit.checks().loc["outliers", "p_value"] > 0
    assert np.isfinite(fit.fitted).all(axis=None)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (segment(incurred=PAID), "Incurred is the same as paid"),
        (segment(INCURRED, PAID), "not swapped"),
        (segment(incurred=INCURRED - PAID), "not the case reserves alone"),
    ],
)
def test_amounts_without_real_case_reserves_are_refused(data, words):
    with pytest.raises(tg.ModelError, match=words):
        Joint(data).fit()


@pytest.mark.parametrize(("strength", "words"), [(2, "too high"), (0.5, "too low"), (1, None)])
def test_a_sudden_change_in_the_strength_of_case_reserves_is_doubted(strength, words):
    latest = np.add.outer(range(7), range(7)) == 6
    data = segment(incurred=PAID + (INCURRED - PAID) * np.where(latest, strength, 1))
    doubts = [x for x in Joint(data).fit().warnings if x.topic == "case strength"]
    assert [words in x for x in doubts] == [True] * bool(words)
    change = abs(strength - 1) * (INCURRED - PAID)[latest].sum()
    assert sum(x.stake for x in doubts) == pytest.approx(change, rel=0.25)


def test_the_tail_of_a_short_triangle_pays_nothing_on_closed_origins():
    paid = np.outer(np.ones(5), [700, 980, 1000, 1000, 1000])
    incurred = np.outer(np.ones(5), [1100, 1020, 1000, 1000, 1000])
    future = np.add.outer(range(5), range(5)) > 4
    fit = Joint(segment(changed(paid, future), changed(incurred, future), None)).fit()
    tail = fit.reserve(dev_periods=17).cells.iloc[:, 5:]
    assert (tail.iloc[0] == 0).all()
    assert tail.sum(axis=None) >= 0


@pytest.mark.parametrize("data", [SEGMENT, QUARTERLY])
def test_running_on_pays_off_the_case_reserves(data):
    fit = Joint(data).fit()
    paid, ibnr = (fit.reserve(dev_periods="auto", basis=x).total for x in ("paid", "incurred"))
    assert paid == pytest.approx(ibnr + data.case.latest.sum(), rel=0.003)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (segment(incurred=0 * PAID + 1100 * EXPOSURE[:, None]), "bulk reserves"),
        (segment(PAID[4:, :3], INCURRED[4:, :3], EXPOSURE[4:]), "rests mostly on the prior"),
        (segment(*(changed(x, np.s_[:3, 0], 0) for x in (PAID, INCURRED))), "3 of 28.*few claims"),
        (segment(0 * PAID, 0 * PAID), "reserve is zero"),
    ],
)
def test_data_that_cannot_support_the_model_warn(data, words):
    with pytest.warns(tg.TriangleWarning, match=words):
        fit = Joint(data).fit()
    assert np.isfinite(fit.reserve().se)
    assert "nan" not in str(fit.summary()).lower()


def test_origins_without_business_have_no_reserve():
    paid, incurred = (x * (np.arange(7) < 5)[:, None] for x in (PAID, INCURRED))
    with pytest.warns(tg.TriangleWarning, match="Nothing above zero.*origins 6, 7"):
        inferred = sample(segment(paid, incurred, None))
    stated = sample(segment(paid, incurred, changed(EXPOSURE, slice(5, None), 0)))
    for reserve in (inferred, stated):
        assert reserve.by_origin()["reserve"].gt(0).tolist() == [False] + [True] * 4 + [False] * 2
    assert sample(segment(paid, incurred)).by_origin()["reserve"].iloc[-1] > 0


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Joint(SEGMENT.paid), "needs a Segment"),
        (lambda: Joint(tg.Segment(SEGMENT.paid)), "needs incurred"),
        (lambda: Joint(SEGMENT, prior=0.7), "must be a mapping"),
        (lambda: Joint(SEGMENT, prior={"setlement_level": 1}), "Did you mean settlement_level"),
        (lambda: Joint(SEGMENT, prior={"reporting_noise": 0}), "from 0.001 to 2"),
        (lambda: Joint(SEGMENT, prior={"reporting_gap": "high"}), "must be a number"),
        (lambda: Joint(segment(exposure=changed(EXPOSURE, 2, 0))), "claims but no exposure"),
        (lambda: Joint(segment(*[np.ones((61, 2))] * 2, None)), "limit is 60"),
        (lambda: sample(segment(incurred=changed(INCURRED, (6, 0)))), "no age at which both"),
        (lambda: sample(SEGMENT, dev_periods=400), "shorter tail"),
        (lambda: sample(SEGMENT, basis="case"), "basis='case' is not known"),
        (lambda: Joint(SEGMENT).fit().one_year(seed=1), "add draws"),
        (lambda: Joint.learn_prior([SEGMENT.paid]), "no segment from which"),
    ],
)
def test_what_cannot_be_done_is_refused_with_a_remedy(call, words):
    with pytest.raises(tg.TriangleError, match=words):
        call()


def test_learning_names_the_segments_that_it_leaves_out():
    with pytest.warns(tg.TriangleWarning, match="without the segments bare.*same as paid"):
        learnt = Joint.learn_prior({"good": SEGMENT, "bare": segment(incurred=PAID)})
    assert learnt == Joint.learn_prior([SEGMENT])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(2, 9), st.sampled_from("YQ"))
def test_any_small_sparse_segment_has_finite_figures(seed, origins, ages, grain):
    rng = np.random.default_rng(seed)
    amounts = rng.normal(1, 1.5, (2, origins, ages)) * (rng.random((2, origins, ages)) < 0.5)
    amounts[:, np.add.outer(np.arange(origins), np.arange(ages)) >= origins] = np.nan
    exposure = rng.lognormal(0, 2, origins) if seed % 2 else None
    data = segment(amounts[0], amounts.sum(axis=0), exposure, False, grain=grain, dev_grain=grain)
    assume(has_case_reserves(data))
    fit, periods = Joint(data).fit(), ages + seed % 3
    for reserve in (
        fit.bootstrap(50, dev_periods=periods, seed=1),
        fit.one_year(dev_periods=periods),
    ):
        assert np.isfinite(reserve.by_origin()[["reserve", "se"]]).all(axis=None)


@pytest.mark.parametrize("basis", ["paid", "incurred"])
def test_a_warning_names_the_open_case_reserves_on_either_basis(basis):
    nan = np.nan
    paid = [[30, 62, 80, 90], [34, 66, 87, nan], [31, 68, nan, nan], [36, nan, nan, nan]]
    case = [[45, 28, 14, 5], [48, 31, 13, nan], [52, 30, nan, nan], [50, nan, nan, nan]]
    paid, case = (tg.Triangle(amounts, cumulative=True) for amounts in (paid, case))
    prior = {"reporting_level": 2.0, "reporting_departure_chance": 0}
    fit = tg.KalmanPaidIncurred(tg.Segment(paid, paid + case), prior=prior).fit()
    assert f"case reserves of {5 + 13 + 30 + 50}," in " ".join(fit.reserve(basis=basis).warnings)


def test_fitted_values_are_simulated_once_and_leave_the_reserves_simulation(monkeypatch):
    made, original = [], paid_incurred.YearlyProjection
    monkeypatch.setattr(
        paid_incurred, "YearlyProjection", lambda *x: made.append(x[-1]) or original(*x)
    )
    with silenced():
        fit = tg.KalmanPaidIncurred(tg.Segment.example()).fit()
        for _ in range(2):
            fit.reserve(dev_periods=20)
            fit.expected()
        pickle.loads(pickle.dumps(fit)).expected()
    assert made == [20, fit.triangle.shape[1]]
