"""When a GLM warns, when it only notes, and the error where movements nearly cancel."""

import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import triangle_glm as tg
from tests.reference import sample, simulated_increments

# The fourth age moves by -50, 60 and -9.
CANCELLING = tg.Triangle(
    [
        [2000, 2600, 2750, 2700, 2705, 2707],
        [2100, 2790, 2900, 2960, 2968],
        [1900, 2480, 2640, 2631],
        [2200, 2900, 3050],
        [2300, 2960],
        [2250],
    ],
    cumulative=True,
)


@pytest.mark.parametrize("excluded", [[], [(2, 2)]])
def test_an_age_that_nearly_cancels_leaves_the_error_near_macks(excluded):
    triangle = CANCELLING.exclude(cells=excluded)
    fit = tg.GLM(triangle).fit()
    assert fit.reserve().se == pytest.approx(tg.Mack(CANCELLING).fit().reserve().se, rel=0.3)
    assert "movements at age 4 nearly cancel" in fit.notes[0]


@pytest.mark.parametrize("excluded", [[], [(2, 2)]])
def test_an_ages_own_dispersion_gives_the_error_of_a_numerical_delta_method(excluded):
    values = CANCELLING.incremental.to_numpy()

    def total(amounts):
        triangle = tg.Triangle(amounts, cumulative=False).exclude(cells=excluded)
        return np.nansum(tg.GLM(triangle).fit().fitted.to_numpy()[np.isnan(values)])

    fit = tg.GLM(CANCELLING.exclude(cells=excluded)).fit()
    mean, used = fit.fitted.to_numpy(), fit.residuals("pearson").notna().to_numpy()
    squares = np.where(used, (values - mean) ** 2 / np.abs(mean), 0).sum(axis=0)
    common = (squares.sum() - squares[3]) / (fit.df_resid - 2)
    variance = np.where(np.arange(6) == 3, squares[3] / 2, common) * np.abs(mean)
    estimation = 0.0
    for cell in zip(*np.nonzero(used), strict=True):
        step = np.zeros(values.shape)
        step[cell] = 1e-3
        estimation += ((total(values + step) - total(values - step)) / 2e-3) ** 2 * variance[cell]
    reserve = fit.reserve()
    assert fit.scale == pytest.approx(common)
    assert reserve.process_se**2 == pytest.approx(variance[np.isnan(values)].sum())
    assert reserve.estimation_se**2 == pytest.approx(estimation, rel=1e-5)
    for method in ("residual", "parametric"):
        simulated = fit.bootstrap(4000, seed=1, method=method)
        assert simulated.estimation_se == pytest.approx(reserve.estimation_se, rel=0.05)
        assert simulated.process_se == pytest.approx(reserve.process_se, rel=0.05)
    assert np.nanmax(np.abs(fit.residuals())) < 3


def test_an_age_that_cancels_exactly_warns_of_the_error_that_it_leaves_out():
    values = CANCELLING.incremental.to_numpy().copy()
    values[2, 3] = -10
    fit = tg.GLM(tg.Triangle(values, cumulative=False)).fit()
    with pytest.warns(tg.TriangleWarning, match="age 4 cancel exactly"):
        fit.reserve()


def test_late_ages_that_sum_to_zero_or_less_are_only_noted():
    rows = [[900, 1100, 1140, 1132, 1132], [980, 1210, 1245, 1240], [850, 1030, 1072], [1040, 1290]]
    fit = tg.GLM(tg.Triangle([*rows, [960]], cumulative=True)).fit()
    fit.reserve()
    assert re.search("age 5 sum to zero.*age 4 sum below zero", " ".join(fit.notes))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        # Like age 4, age 3 would hold 1/13 of the amounts to date of the last two origins: 10, 9.4.
        ([[9, 4, 0, 1], [8, 5, 0], [7, 3], [6]], r"age 3 sum to zero.*about 1\.46 is missing"),
        ([[9, 4, 2, 1], [8, 5, 2], [7, 3], [0]], "origin 4 sum to zero.*is missing"),
    ],
)
def test_a_zero_age_or_origin_that_hides_much_of_the_reserve_warns(rows, message):
    with pytest.warns(tg.TriangleWarning, match=message):
        tg.GLM(tg.Triangle(rows, cumulative=False)).fit()


def test_a_gap_in_the_data_says_how_far_the_reserve_is_from_macks():
    values = tg.datasets.load("taylor_ashe").cumulative.to_numpy().copy()
    values[0, :2] = values[1, 0] = np.nan
    message = r"19,032,191 and Mack's chain ladder gives 18,898,663.*\(origin 1, age 1\).*unknown"
    with pytest.warns(tg.TriangleWarning, match=message):
        tg.GLM(tg.Triangle(values, cumulative=True)).fit()


def test_an_exclusion_notes_the_distance_from_mack_and_a_full_triangle_says_nothing():
    triangle = tg.datasets.load("taylor_ashe")
    assert not tg.GLM(triangle).fit().caveats
    assert (
        "(origin 4, age 4) are left out" in tg.GLM(triangle.exclude(cells=[(4, 4)])).fit().notes[0]
    )


def test_an_inverse_gaussian_that_overstates_the_scatter_of_large_cells_warns():
    with pytest.warns(tg.TriangleWarning, match="implies a coefficient of variation"):
        tg.GLM(sample("mw2008"), family="inverse_gaussian").fit()


def test_raised_pseudo_data_that_leave_the_bootstrap_near_the_formula_are_only_counted():
    fit = tg.GLM(tg.datasets.load("taylor_ashe"), family="normal").fit()
    assert fit.bootstrap(300, seed=1).adjustments.sum() > 3


@pytest.mark.parametrize("unit", [1e-12, 1.0])
def test_fits_in_threads_leave_the_warning_filters_alone_and_raise_nothing(unit, monkeypatch):
    triangle = tg.Triangle(simulated_increments(6) * unit, cumulative=False)
    models = [
        tg.GLM(triangle, "row + I(1e15 * dev)", family="gamma"),
        tg.GLM(triangle, family="tweedie", power=1.5),
        tg.ContingencyTable(triangle, criterion="linearized"),
    ]
    expected = [model.fit().reserve().total for model in models]
    actions = []
    with monkeypatch.context() as patch, ThreadPoolExecutor(3) as pool:
        # Even a filter that is set and restored can be left behind by another thread.
        patch.setattr(warnings, "simplefilter", lambda action, *_: actions.append(action))
        assert list(pool.map(lambda model: model.fit().reserve().total, models)) == expected
    assert "ignore" not in actions
