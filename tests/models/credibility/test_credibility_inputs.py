"""Patterns, priors, tails, the next period, and triangles that are hard to fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.models.chain_ladder.awkward import AWKWARD, quarterly
from tests.reference import clrd_paid
from triangle_glm.errors import collect_caveats, silenced, warnings_in

TAYLOR_ASHE = tg.datasets.load("taylor_ashe")
COUNTS = tg.Triangle(
    [[60, 30, 10], [90, 40], [45]], cumulative=False, exposure=1000, origins=[2022, 2023, 2024]
)
MODELS = [
    tg.BornhuetterFerguson,
    tg.CapeCod,
    tg.Benktander,
    tg.BuhlmannStraub,
    tg.HesselagerWitting,
    tg.PoissonGamma,
    tg.RandomWalkCredibility,
]


def test_a_pattern_may_come_from_any_fit_or_be_written_either_way():
    plain, mack = tg.CapeCod(TAYLOR_ASHE).fit(), tg.Mack(TAYLOR_ASHE).fit()
    table = mack.development()
    for pattern in mack, tg.GLM(TAYLOR_ASHE).fit(), plain:
        fit = tg.CapeCod(TAYLOR_ASHE, pattern=pattern).fit()
        assert_allclose(fit.reserve().by_origin(), plain.reserve().by_origin())
    for pattern in table["share"], table["developed"], mack.to_pattern():
        reserve = tg.CapeCod(TAYLOR_ASHE, pattern=pattern).fit().reserve()
        assert_allclose(reserve.cells, plain.reserve().cells)
        assert "pattern as known" in reserve.notes[0]


def test_a_pattern_at_other_ages_is_interpolated_with_a_note():
    pattern = tg.Pattern.from_cdf({6: 5, 18: 1.6, 30: 1.1, 42: 1.0}, grain="Y")
    variances = {"row": 1e-4, "observation": 0.1}
    fit = tg.BornhuetterFerguson(COUNTS, prior=0.1, pattern=pattern, variances=variances).fit()
    left = 1 - pattern.at([36, 24, 12]).developed.sort_index(ascending=False)
    assert_allclose(fit.reserve().by_origin()["reserve"], 100 * left)
    assert any("interpolated" in text for text in fit.notes)


def test_a_pattern_of_another_origin_grain_is_refused_though_the_ages_match():
    rows = [[30 * 0.7**age for age in range(16 - i)] for i in range(16)]
    origins = pd.period_range("2021Q1", periods=16, freq="Q")
    triangle = tg.Triangle(rows, cumulative=False, origins=origins, exposure=125)
    by_year = tg.Mack(triangle.regrain("Y", dev_grain="Q")).fit()
    with pytest.raises(tg.DataError, match="annual origins"):
        tg.BornhuetterFerguson(triangle, prior=0.8, pattern=by_year)


@pytest.mark.parametrize("periods", [11, 13, 60])
def test_dev_periods_retimes_a_given_tail_and_keeps_its_size(periods):
    options = {"tail": 1.05, "tail_decay": 0.7}
    fit = tg.BornhuetterFerguson(TAYLOR_ASHE, **options).fit()
    assert round(fit.reserve(dev_periods=periods).total) == 15_626_559
    assert_allclose(fit.bootstrap(2000, seed=1, dev_periods=periods).total, 15_626_559, rtol=0.01)
    full = tg.BuhlmannStraub(TAYLOR_ASHE, credibility=1, **options).fit()
    mack = tg.Mack(TAYLOR_ASHE, **options).fit()
    assert_allclose(*(x.reserve(dev_periods=periods).cells for x in (full, mack)))


@pytest.mark.parametrize("model", [*MODELS[:4], tg.PoissonGamma, tg.ExpectedLoss])
def test_at_mid_year_exposure_and_pattern_are_both_the_whole_years(model):
    quarters = pd.period_range("2021Q1", "2024Q2", freq="Q")
    rows = [([40, 30, 20, 10] + [0] * 10)[: 14 - i] for i in range(14)]
    years = tg.Triangle(rows, cumulative=False, origins=quarters, exposure=125).regrain("Y")
    fit = model(years, **({"prior": 0.8} if model is tg.ExpectedLoss else {})).fit()
    assert_allclose([fit.reserve(earned=e).total for e in (True, False)], [100, 300])
    assert_allclose(fit.bootstrap(4000, seed=1, earned=True).total, 100, rtol=0.01)
    if model is not tg.ExpectedLoss:
        assert_allclose(fit.one_year(earned=True).total, 100)
        assert_allclose(fit.bootstrap(50, seed=1, earned=True, method="refit").total, 100)


@pytest.mark.parametrize("model", [tg.CapeCod, tg.BuhlmannStraub])
def test_an_age_whose_movements_cancel_leaves_the_error_of_the_order_of_macks(model):
    rows = [
        [2000, 2600, 2750, 2700, 2705, 2707],
        [2100, 2790, 2900, 2960, 2968],
        [1900, 2480, 2640, 2631],
        [2200, 2900, 3050],
        [2300, 2960],
        [2250],
    ]
    triangle = tg.Triangle(rows, cumulative=True, exposure=4000)
    fit, mack = model(triangle).fit(), tg.Mack(triangle).fit().reserve()
    assert 0.7 < fit.reserve().se / mack.se < 2
    for method in "parametric", "refit":
        assert_allclose(fit.bootstrap(4000, seed=1, method=method).se, fit.reserve().se, rtol=0.06)


def test_a_late_age_that_falls_draws_no_warning():
    rows = [[900, 1100, 1140, 1132, 1132], [980, 1210, 1245, 1240], [850, 1030, 1072], [1040, 1290]]
    fit = tg.CapeCod(tg.Triangle([*rows, [960]], cumulative=True, exposure=1500)).fit()
    assert fit.pattern[4] < 0
    assert not fit.warnings


def test_a_figure_far_from_macks_names_its_cause():
    exposure = TAYLOR_ASHE.exposure * np.array([1] * 9 + [40])
    fit = tg.CapeCod(TAYLOR_ASHE.with_exposure(exposure)).fit()
    with pytest.warns(tg.TriangleWarning, match="Origin 10 is reserved at"):
        fit.reserve()
    fit = tg.CapeCod(TAYLOR_ASHE, variances={"row": 1e10}).fit()
    with pytest.warns(tg.TriangleWarning, match="variance between origins"):
        fit.reserve()


@pytest.mark.parametrize(
    "tail", [{"tail": 1.1}, {"tail": "exponential"}, {"tail_decay": 0.6}], ids=str
)
def test_with_full_credibility_a_tail_gives_macks_cells(tail):
    mack = tg.Mack(TAYLOR_ASHE, **tail).fit()
    for options in (tail, {"pattern": mack}):
        fit = tg.BuhlmannStraub(TAYLOR_ASHE, variances={"observation": 0}, **options).fit()
        assert_allclose(fit.reserve().cells, mack.reserve().cells)
        with pytest.warns(tg.TriangleWarning, match="leave out the tail"):
            without = fit.reserve(dev_periods=10)
        assert_allclose(without.total, tg.Mack(TAYLOR_ASHE).fit().reserve().total)


def test_an_additive_pattern_decays_in_its_shares():
    reserve = tg.BornhuetterFerguson(TAYLOR_ASHE, tail_decay=0.6).fit().reserve()
    last = TAYLOR_ASHE.incremental.loc[1, 10]
    assert_allclose(reserve.cells.loc[1, [11, 12]], [0.6 * last, 0.36 * last])
    assert_allclose(reserve.by_origin().loc[1, "reserve"], last * 0.6 / 0.4)


def test_priors_go_by_label_and_may_cover_the_next_period():
    options = {"pattern": [0.5, 0.3, 0.2]}
    fit = tg.BornhuetterFerguson(COUNTS, prior={2024: 0.3, 2022: 0.1, 2023: 0.2}, **options).fit()
    with pytest.warns(tg.TriangleWarning, match="Origin 2024 is reserved at 0.3"):
        assert_allclose(fit.reserve().by_origin()["reserve"], [0, 40, 150])
    with pytest.warns(tg.TriangleWarning, match="takes the last origin's"):
        assert_allclose(fit.next_period(100).total, 30)
    fit = tg.BornhuetterFerguson(COUNTS, prior=[0.1, 0.2, 0.3, 0.4], **options).fit()
    assert_allclose(fit.next_period(100).by_calendar()["reserve"].loc[2025:], [20, 12, 8])
    assert fit.next_period(100).by_origin().index.tolist() == [2025]


def test_the_next_period_follows_cape_cods_trend_and_starts_when_its_origin_does():
    fit = tg.CapeCod(quarterly().as_of("2024Q2"), trend=0.1).fit()
    flows = fit.next_period(100).by_calendar()["reserve"]
    assert_allclose(flows.sum(), 110 * fit.prior.iloc[-1])
    assert str(flows[flows > 0].index[0]) == "2025Q1"


def test_an_excluded_origin_gets_the_prior():
    fit = tg.BuhlmannStraub(TAYLOR_ASHE.exclude(origins=[8])).fit()
    assert fit.credibility[8] == 0
    assert_allclose(fit.params[8], fit.prior[8])


def test_amounts_known_only_as_a_cumulative_count_as_experience():
    triangle = AWKWARD["no early history"]
    fit = tg.BuhlmannStraub(triangle, variances={"observation": 0}).fit()
    ultimate = tg.Mack(triangle).fit().reserve().by_origin()["ultimate"]
    assert_allclose(fit.params * triangle.exposure, ultimate)


def test_an_origin_with_no_claims_yet_is_still_reserved_when_none_come_at_first():
    rows = [[0, 30, 10], [0, 50, 14], [0, 20], [0]]
    fit = tg.PoissonGamma(tg.Triangle(rows, cumulative=False, exposure=100)).fit()
    with pytest.warns(tg.TriangleWarning, match="Origin 4 is reserved"):
        assert_allclose(fit.reserve().by_origin()["reserve"].iloc[-1], 100 * fit.prior.iloc[-1])


def test_a_labelled_covariance_goes_by_label():
    matrix = pd.DataFrame(np.diag([1e-4, 4e-4, 9e-4]), COUNTS.origins, COUNTS.origins)
    fits = [
        tg.Credibility(COUNTS, mean=0.1, covariance=m).fit() for m in (matrix.values, matrix[::-1])
    ]
    assert_allclose(fits[0].params, fits[1].params)
    with pytest.raises(tg.ModelError, match="one more row and column"):
        fits[0].next_period(100)


def test_the_general_form_with_a_dispersion_is_buhlmann_straub():
    variances = {"observation": 3e8}
    general = tg.Credibility(
        TAYLOR_ASHE, mean=9000, covariance=3e6 * np.eye(10), variances=variances
    )
    special = tg.BuhlmannStraub(TAYLOR_ASHE, prior=9000, variances=variances | {"row": 3e6})
    assert_allclose(general.fit().reserve().by_origin(), special.fit().reserve().by_origin())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (tg.BornhuetterFerguson, {"prior": -1}, "prior="),
        (tg.BornhuetterFerguson, {"prior": [1, 2]}, "3 origins"),
        (tg.BornhuetterFerguson, {"prior": np.ones((3, 3))}, "by cell"),
        (tg.CapeCod, {"pattern": "mack"}, "chain_ladder"),
        (tg.CapeCod, {"pattern": tg.Mack(COUNTS)}, r"call \.fit\(\)"),
        (tg.CapeCod, {"pattern": [0.5, 0.5]}, "covers 2"),
        (tg.CapeCod, {"pattern": [50, 30, 20]}, "adds up to 100"),
        (tg.CapeCod, {"pattern": [0.5, 0.8, 0.9]}, "ending at 1"),
        (tg.CapeCod, {"pattern": [0.5, 0.3, 0.1, 0.1], "tail": 1.1}, "already reaches"),
        (tg.BornhuetterFerguson, {"prior": 0.1, "trend": 0.05}, "additive"),
        (tg.BornhuetterFerguson, {"future_trend": 5}, "future_trend=5"),
        (tg.BuhlmannStraub, {"credibility": 40}, "write 40%"),
        (tg.BuhlmannStraub, {"credibility": [1, 0.5]}, "3 origins"),
        (tg.ExpectedLoss, {"prior": None}, "needs a loss ratio"),
        (tg.CapeCod, {"pattern": [1.5, 1.1, 1.02]}, "development factors"),
        (tg.CapeCod, {"pattern": pd.Series({3: 0.2, 2: 0.3, 1: 0.5})}, "order of age"),
        (tg.CapeCod, {"trend": 5}, "0.05"),
        (tg.CapeCod, {"decay": 2}, "decay=2"),
        (tg.Benktander, {"iterations": 0}, "iterations=0"),
        (tg.BuhlmannStraub, {"variances": {"between": 1}}, "'row', 'observation'"),
        (tg.BuhlmannStraub, {"variances": {"row": -1}}, "zero or more"),
        (tg.HesselagerWitting, {"concentration": -1}, "concentration=-1"),
        (tg.Credibility, {"mean": 0.1, "covariance": np.eye(2)}, "3 by 3"),
        (tg.Credibility, {"mean": 0.1, "covariance": 1 - np.eye(3)}, "semi-definite"),
    ],
)
def test_a_bad_option_is_named(model, options, message):
    with pytest.raises(tg.DataError, match=message):
        model(COUNTS, **options)


def test_doubtful_inputs_are_refused_or_flagged():
    with pytest.raises(tg.DataError, match="needs an exposure"):
        tg.BornhuetterFerguson(COUNTS.with_exposure(None), prior=0.7)
    with pytest.warns(tg.TriangleWarning, match="exposure of 1"):
        tg.PoissonGamma(COUNTS.with_exposure(None)).fit()
    with pytest.warns(tg.TriangleWarning, match="write 70% as 0.7"):
        tg.BornhuetterFerguson(COUNTS, prior=2).fit()
    with pytest.warns(tg.TriangleWarning, match="as much as Poisson counts"):
        tg.PoissonGamma(TAYLOR_ASHE).fit()
    with pytest.warns(tg.TriangleWarning, match="If these are development factors"):
        tg.CapeCod(COUNTS, pattern=[1.5, 1.1, 1], variances={"row": 1}).fit()
    assert "equal exposure" in " ".join(tg.HesselagerWitting(COUNTS).fit().notes)
    with pytest.raises(tg.ModelError, match=r"negative at \(origin 1, age 2\)"):
        tg.PoissonGamma(tg.Triangle([[5, -1], [4]], cumulative=False)).fit()
    with pytest.raises(tg.ModelError, match="too few cells"):
        tg.BuhlmannStraub(AWKWARD["2x2"]).fit()


@pytest.mark.parametrize("model", MODELS)
def test_every_figure_is_finite_or_explained(model):
    simulated = 0
    with silenced():
        cas = [
            tg.Triangle(x, cumulative=True, exposure=1) for x in list(clrd_paid().values())[::20]
        ]
    for triangle in [*AWKWARD.values(), *cas]:
        try:
            with collect_caveats(quiet=True) as messages:
                fit = model(triangle).fit()
                errors = [fit.reserve().se, fit.one_year().se, fit.next_period(1).se, *fit.bse]
                assert np.isfinite([*fit.params, *fit.credibility, fit.reserve().total]).all()
                assert np.isfinite(errors).all() or any(
                    "NaN" in text for text in warnings_in(messages)
                )
                assert not np.isinf(fit.residuals().to_numpy()).any()
                assert np.isfinite(fit.bootstrap(50, seed=1).draws).all()
                simulated += 1
        except tg.TriangleError:
            continue
    assert simulated > 25


@pytest.mark.parametrize("model", MODELS)
def test_fits_pickle_and_their_summaries_say_what_the_errors_cover(model):
    with silenced():
        fit = model(TAYLOR_ASHE).fit()
        things = fit, fit.reserve(), fit.bootstrap(50, seed=1)
    again, reserve, sample = pickle.loads(pickle.dumps(things))
    assert again.reserve().se == reserve.se
    assert len(sample.draws) == 50
    for thing in again, reserve, sample, fit.next_period(1):
        assert "errors include that of the development pattern" in str(thing.summary())
