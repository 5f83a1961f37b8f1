"""ContingencyTable against ter Berg's tables, his own equations and simulations."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from scipy import optimize, stats

import triangle_glm as tg
from tests.reference import PUBLISHED, clrd_paid, simulated_increments

CRITERIA = ["poisson", "gamma", "inverse_gaussian", "least_squares", "linearized"]
TER_BERG, DATA = PUBLISHED["ter_berg"], PUBLISHED["data"]["de_vylder"]
ZIGZAG = next(value for key, value in TER_BERG.items() if key.startswith("zigzag"))
DE_VYLDER = tg.datasets.load("de_vylder")
EXPOSED = DE_VYLDER.with_exposure(DATA["exposure_arbitrary"])
AMOUNT, VOLUME = DE_VYLDER.incremental.to_numpy(), np.array(DATA["exposure_arbitrary"], float)
SEEN = ~np.isnan(AMOUNT)


def fit(triangle, criterion, formula="row + column", **options):
    return tg.ContingencyTable(triangle, formula, criterion=criterion, **options).fit()


def table(values, **options):
    return tg.Triangle(values, cumulative=False, **options)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("name", ["table 1", "table 2"])
def test_the_published_tables_are_reproduced_to_the_last_digit(name, criterion):
    found, printed = fit(DE_VYLDER, criterion, TER_BERG[name]["formula"]), TER_BERG[name][criterion]
    completion = found.completion() / 1000
    # Half a printed unit, and a little for two ties that fall the other way: 45.4996 and 0.03104998.
    np.testing.assert_allclose(completion["completion"], printed["completion"], atol=0.501, rtol=0)
    assert round(completion["completion"].sum()) == printed["total"]
    assert round(found.calibration_factor, 5) == printed["calibration_factor"]
    calibrated = printed["total"] * printed["calibration_factor"]
    assert completion["calibrated"].sum() == pytest.approx(calibrated, abs=0.6)
    assert found.fitted.to_numpy()[~SEEN].sum() == pytest.approx(printed["total"] * 1000, abs=500)
    if name == "table 2":
        effects = found.calendar_effects()["effect"]
        assert effects.index.tolist() == [6, 7, 8, 9, 10]
        np.testing.assert_allclose(effects, printed["calendar_effects"], atol=0.501e-4, rtol=0)


@pytest.mark.parametrize("criterion", CRITERIA)
def test_reconstructed_cells_stay_out_of_the_reserve(criterion):
    found = fit(DE_VYLDER, criterion)
    cells = found.reserve().cells.sum(axis=1)
    printed = TER_BERG["table 1"][criterion]["completion"]
    assert (cells / 1000).round().tolist() == [0] * 5 + printed[5:]
    assert (found.completion()["reconstructed"] / 1000).round().tolist() == printed[:5] + [0] * 5
    assert "not in the reserve" in str(found.summary())


@pytest.mark.parametrize("exposure", ["no_exposure", "exposure_rank_one", "exposure_arbitrary"])
def test_the_zigzag_totals_are_reproduced(exposure):
    curve = fit(DE_VYLDER.with_exposure(DATA.get(exposure)), "poisson").zigzag(ZIGZAG["c"])
    np.testing.assert_allclose(curve["completion"], ZIGZAG[exposure], atol=0.51, rtol=0)


@pytest.mark.parametrize(("c", "criterion"), [(-1, "gamma"), (0, "poisson"), (1, "least_squares")])
@settings(max_examples=8)
@given(seed=st.integers(0, 999))
def test_three_members_of_the_zigzag_family_are_the_named_fits(c, criterion, seed):
    exposure = np.random.default_rng(seed).uniform(1, 2, (5, 5))
    triangle = table(simulated_increments(5, seed=seed, cv=0.05) * exposure, exposure=exposure)
    member, named = fit(triangle, "zigzag", c=c), fit(triangle, criterion)
    np.testing.assert_allclose(member.fitted, named.fitted, rtol=1e-8)
    assert member.reserve().se == pytest.approx(named.reserve().se, rel=1e-7)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("c", [-15, -2.5, 0.3, 4, 15])
def test_any_member_solves_the_zigzag_equations(c):
    rate = fit(EXPOSED, "zigzag", c=c).fitted.to_numpy() / VOLUME
    observed, fitted = np.nan_to_num(AMOUNT) * rate**c, SEEN * VOLUME * rate ** (c + 1)
    for axis in (0, 1):
        np.testing.assert_allclose(observed.sum(axis), fitted.sum(axis), rtol=1e-7)


def test_the_zigzag_family_takes_calendar_effects():
    curve = fit(DE_VYLDER, "poisson", TER_BERG["table 2"]["formula"]).zigzag([-1, 0, 1])
    assert (curve["completion"] / 1000).round().tolist() == [3619, 3566, 3525]


@pytest.mark.parametrize("criterion", ["gamma", "inverse_gaussian"])
def test_rates_and_shape_maximise_scipys_likelihood_under_a_full_exposure_matrix(criterion):
    found, (origin, dev) = fit(EXPOSED, criterion), np.nonzero(SEEN)
    design = np.c_[np.ones(30), np.eye(10)[origin, 1:], np.eye(6)[dev, 1:]]

    def misfit(values):
        mean, shape = VOLUME[SEEN] * np.exp(design @ values[1:]), VOLUME[SEEN] * np.exp(values[0])
        if criterion == "gamma":
            return -stats.gamma.logpdf(AMOUNT[SEEN], shape, scale=mean / shape).sum()
        return -stats.invgauss.logpdf(AMOUNT[SEEN], 1 / shape, scale=mean * shape).sum()

    ours = np.append(np.log(found.shape), found.params)
    best = optimize.minimize(misfit, ours + 0.05, jac="3-point", options={"gtol": 1e-7})
    np.testing.assert_allclose(ours, best.x, atol=1e-5)


def test_the_linearized_criterion_is_the_lognormal_regression_weighted_by_exposure():
    found, plain = fit(EXPOSED, "linearized"), tg.LogNormal(EXPOSED, weights=VOLUME).fit()
    np.testing.assert_allclose(found.params, plain.params, atol=1e-10)
    np.testing.assert_allclose(found.bse, plain.bse, rtol=1e-9)
    np.testing.assert_allclose(found.residuals(), plain.residuals(), atol=1e-8)
    assert found.shape is None


def test_the_lognormal_corrections_are_the_papers_and_ignore_the_unit_of_exposure():
    found = fit(DE_VYLDER, "linearized")
    squares = np.nansum(np.log(AMOUNT / found.fitted.to_numpy()) ** 2)
    expected = np.exp(squares / 2 / np.array([30, 15]))
    np.testing.assert_allclose(found.lognormal_corrections, expected)
    rescaled = fit(DE_VYLDER.with_exposure(500), "linearized")
    np.testing.assert_allclose(rescaled.lognormal_corrections, expected)


@pytest.mark.filterwarnings("ignore:The inverse Gaussian variance implies")
def test_the_inverse_gaussian_is_not_the_glms():
    glm = tg.GLM(DE_VYLDER, family="inverse_gaussian").fit()
    assert round(glm.fitted.to_numpy()[~SEEN].sum() / 1000) == 3679
    with pytest.raises(tg.ModelError, match="squared mean"):
        fit(DE_VYLDER, "inverse_gaussian").statsmodels  # noqa: B018


def test_inverse_gaussian_errors_and_f_tests_hold_in_a_simulation():
    rng, (origin, dev) = np.random.default_rng(0), np.indices((12, 12))
    volume = rng.uniform(0.5, 4, (12, 12))
    mean = np.where(origin + dev < 12, volume * np.exp(5 - 0.3 * dev), np.nan)
    estimates, errors, statistics = [], [], []
    for _ in range(150):
        triangle = table(mean * rng.wald(1, 4 * volume), exposure=volume)
        large, small = (fit(triangle, "inverse_gaussian", f) for f in ("origin + dev", "dev"))
        estimates.append(large.params)
        errors.append(large.bse)
        statistics.append(large.compare_f_test(small).p_value)
    np.testing.assert_allclose(np.mean(errors, 0), np.std(estimates, 0), rtol=0.15)
    assert stats.kstest(statistics, "uniform").pvalue > 0.01


@pytest.mark.filterwarnings("ignore:Nothing is known", "ignore:The increments of the oldest")
@pytest.mark.parametrize("criterion", CRITERIA)
@settings(max_examples=8)
@given(rows=st.permutations(range(10)), columns=st.permutations(range(6)), flip=st.booleans())
def test_permuting_or_transposing_leaves_the_completion_unchanged(criterion, rows, columns, flip):
    def moved(values):
        values = values[np.ix_(rows, columns)]
        return values.T if flip else values

    base = fit(EXPOSED, criterion)
    other = fit(table(moved(AMOUNT), exposure=moved(VOLUME)), criterion)
    np.testing.assert_allclose(other.fitted, moved(base.fitted.to_numpy()), rtol=1e-7)
    totals = [each.completion()["calibrated"].sum() for each in (base, other)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-8)


@pytest.mark.parametrize("method", ["residual", "parametric"])
@pytest.mark.parametrize(
    ("criterion", "c"), [*((k, None) for k in CRITERIA), ("zigzag", -1.5), ("zigzag", 0.5)]
)
def test_the_simulated_error_agrees_with_the_analytic_one(criterion, c, method):
    exposure = np.random.default_rng(1).uniform(1, 3, (7, 9))
    values = simulated_increments(7, cv=0.05) * exposure[:, :7]
    found = fit(table(values, exposure=exposure), criterion, "row + hoerl(dev)", c=c)
    simulated = found.bootstrap(4000, seed=2, method=method, dev_periods=9)
    analytic = found.reserve(dev_periods=9)
    assert simulated.total == pytest.approx(analytic.total, rel=0.005)
    assert simulated.estimation_se == pytest.approx(analytic.estimation_se, rel=0.05)
    np.testing.assert_allclose(simulated.by_origin()["se"], analytic.by_origin()["se"], rtol=0.05)


@pytest.mark.parametrize("criterion", ["gamma", "inverse_gaussian", "linearized"])
def test_calibration_scales_the_reserve_and_its_draws_but_not_the_fit(criterion):
    plain, calibrated = (fit(DE_VYLDER, criterion, calibrate=choice) for choice in (False, True))
    factor = TER_BERG["table 1"][criterion]["calibration_factor"]
    assert calibrated.fitted.equals(plain.fitted)
    assert calibrated.reserve().total == pytest.approx(factor * plain.reserve().total, rel=1e-5)
    draws = [each.bootstrap(50, seed=1).draws for each in (plain, calibrated)]
    np.testing.assert_allclose(draws[1], factor * draws[0], rtol=1e-5)


def test_a_calibration_factor_far_from_one_is_a_warning():
    with pytest.warns(tg.TriangleWarning, match="calibrate=True"):
        fit(table(simulated_increments(9, cv=0.9)), "linearized", "hoerl(dev)")


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_currency_scales_a_pickled_fit(criterion):
    one = fit(EXPOSED, criterion).reserve()
    other = pickle.loads(pickle.dumps(fit(table(AMOUNT * 1e-7, exposure=VOLUME * 1e3), criterion)))
    expected = (one.total * 1e-7, one.se * 1e-7)
    assert (other.reserve().total, other.reserve().se) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("formula", ["row + column", "C(origin) + C(dev) + hankel(calendar)"])
def test_disconnected_blocks_are_named(criterion, formula):
    values = np.full((4, 4), np.nan)
    values[:2, 2:], values[2:, :2] = [[3, 1], [4, 2]], [[9, 6], [8, 7]]
    with pytest.raises(tg.ModelError, match=r"2 disconnected blocks.*origins 1, 2; ages 3, 4"):
        fit(table(values), criterion, formula)


@pytest.mark.parametrize("criterion", ["inverse_gaussian", "linearized"])
def test_a_zero_has_no_weight_where_the_criterion_has_no_room_for_it(criterion):
    values = simulated_increments(6)
    values[1, 2] = 0
    with pytest.warns(tg.TriangleWarning, match=r"no weight to the zeros at \(origin 2, age 3\)"):
        found = fit(table(values), criterion)
    without = fit(table(values).exclude(cells=[(2, 3)]), criterion)
    assert found.reserve().se == pytest.approx(without.reserve().se)
    assert found.completion()["reconstructed"].sum() == 0
    values[1, 2] = -1
    with pytest.raises(tg.ModelError, match=r"negative at \(origin 2, age 3\)"):
        fit(table(values), criterion)


def test_a_zero_is_data_for_the_gamma_but_has_no_part_in_its_shape():
    values = simulated_increments(6)
    values[1, 2] = 0
    found = fit(table(values), "gamma")
    assert found.nobs == 21
    assert np.isfinite(found.shape)
    assert "positive cells" in " ".join(str(found.summary()).split())


def test_members_with_no_fit_are_named_in_the_curve():
    values = simulated_increments(6)
    values[1, 2] = -5
    with pytest.warns(tg.TriangleWarning, match=r"c of -1, so.*origin 2, age 3"):
        curve = fit(table(values), "poisson").zigzag([-1, 0, 0.5])
    assert curve["future"].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "normal"},
        {"criterion": "zigzag"},
        {"criterion": "zigzag", "c": np.nan},
        {"criterion": "zigzag", "c": 1e6},
        {"criterion": "gamma", "c": 1},
        {"calibrate": "yes"},
    ],
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(tg.TriangleError, match=r"(criterion|c|calibrate)="):
        tg.ContingencyTable(DE_VYLDER, **options)


def test_the_plot_draws_the_curve():
    ax = fit(DE_VYLDER, "gamma").plot_zigzag(ZIGZAG["c"], label="$1 a cell$").axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ZIGZAG["no_exposure"], atol=1)
    assert ax.get_legend().get_texts()[0].get_text() == r"\$1 a cell\$"
    plt.close(ax.figure)


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("criterion", ["inverse_gaussian", "linearized", "least_squares"])
def test_cas_triangles_give_finite_figures_or_a_reason(criterion):
    answered = 0
    for square in list(clrd_paid().values())[::20]:
        try:
            found = fit(tg.Triangle(square, cumulative=True), criterion)
            figures = [*found.bootstrap(20, seed=0).draws, found.reserve().se]
        except tg.TriangleError:
            continue
        assert np.isfinite(figures).all()
        answered += 1
    assert answered >= 10
