import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

import triangle_glm as tg
from tests.models.kalman import dense
from tests.reference import clrd_paid, simulated_increments

SHAPES = dense.shapes()
TRIANGLE = SHAPES["taylor_ashe"]
MODELS = ["rows", "all", "hoerl", "lattice"]
quiet = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")


@quiet
@pytest.mark.parametrize("name", dense.VARIANTS)
def test_an_update_equals_the_dense_solution_at_the_old_variances(name):
    model, options, form, _ = dense.VARIANTS[name]
    before = model(TRIANGLE.as_of(8), **options).fit()
    after = before.update(TRIANGLE.as_of(9)).update(TRIANGLE)
    pd.testing.assert_series_equal(after.params, before.params)
    expected = dense.solve(form, TRIANGLE, before.params.to_dict())
    assert after.reserve().se == pytest.approx(expected.total_se, rel=1e-8)
    assert after.reserve().total == pytest.approx(expected.reserve.sum(), rel=1e-8)
    assert before.triangle.shape == (8, 8)


def test_an_update_keeps_the_options():
    options = {"dynamic": (), "prior": {"row": (0.3, 0.05)}, "nonpositive": "shift", "shift": 1e4}
    before = tg.KalmanChainLadder(TRIANGLE.as_of(9), **options).fit()
    refit = tg.KalmanChainLadder(TRIANGLE, variances=before.params, **options).fit()
    assert before.update(TRIANGLE).reserve().total == refit.reserve().total


def test_an_update_names_a_past_that_has_changed():
    before = tg.KalmanChainLadder(TRIANGLE.as_of(9).exclude(cells=[(4, 4)])).fit()
    values = TRIANGLE.incremental
    values.loc[2, 3] += 1000
    with pytest.warns(tg.TriangleWarning) as caught:
        before.update(tg.Triangle(values, cumulative=False, exposure=TRIANGLE.exposure))
    changed, freed = (str(x.message) for x in caught if x.category is tg.TriangleWarning)
    assert "changed at (origin 2, age 3)" in changed
    assert "excluded (origin 4, age 4)" in freed


def test_an_update_follows_a_rolling_window():
    frame = tg.Triangle(simulated_increments(9, 5), cumulative=False).incremental
    before = dense.variant("rows")[0](tg.Triangle(frame, cumulative=False).as_of(8)).fit()
    assert before.update(tg.Triangle(frame.iloc[1:], cumulative=False)).warnings == ()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (TRIANGLE.as_of(8), "same or a later date"),
        (SHAPES["quarterly"], "do not continue"),
        (TRIANGLE.with_exposure(None), "exposure"),
        ([0.1, 0.1], "needs a Triangle"),
    ],
)
def test_an_update_refuses_what_is_no_continuation(other, message):
    with pytest.raises(tg.DataError, match=message):
        tg.KalmanChainLadder(TRIANGLE).fit().update(other)


@quiet
@pytest.mark.parametrize("shape", ["holes", "quarterly"])
@pytest.mark.parametrize("name", ["static", *MODELS])
def test_past_estimates_are_those_of_the_triangle_as_it_stood(name, shape):
    build, triangle = dense.variant(name)[0], SHAPES[shape]
    fit = build(triangle).fit()
    for period in triangle.calendars[[4, 6, -1]]:
        then = build(triangle.as_of(period)).fit().effects()
        pd.testing.assert_frame_equal(fit.effects(as_of=period), then, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_one_step_errors_are_forecasts_from_the_diagonals_before(name):
    build, form, variances = dense.variant(name)
    triangle = SHAPES["trapezoid"]
    fit = build(triangle).fit()
    errors = fit.one_step_errors().loc[8]
    expected = dense.solve(form, triangle.exclude(calendars=[8, 9]), variances)
    cells = tuple(np.array(errors.index.tolist()).T - 1)
    assert len(errors) == 5
    assert errors["forecast"].to_numpy() == pytest.approx(expected.mean[cells], abs=1e-8)
    assert errors["se"].to_numpy() ** 2 == pytest.approx(expected.variance[cells] + 0.08, abs=1e-8)
    assert errors["actual"].to_numpy() == pytest.approx(np.log(triangle.arrays.incremental[cells]))
    assert fit.residuals("one_step").to_numpy()[cells] == pytest.approx(errors["standardized"])


def test_a_cell_with_a_new_diffuse_effect_has_no_forecast():
    assert len(tg.KalmanChainLadder(TRIANGLE, dynamic=()).fit().one_step_errors()) == 55 - 19


def test_future_calendar_steps_add_to_the_error():
    def error(calendar):
        variances = {"observation": 0.1, "calendar": calendar}
        model = tg.KalmanChainLadder(TRIANGLE, dynamic="calendar", variances=variances)
        return model.fit().reserve().se

    static = tg.KalmanChainLadder(TRIANGLE, dynamic=(), variances={"observation": 0.1})
    assert error(0) == pytest.approx(static.fit().reserve().se)
    assert error(0) < error(0.001) < error(0.01)


@pytest.mark.parametrize("name", MODELS)
def test_fits_are_statsmodels_own_and_survive_pickling(name):
    fit = dense.variant(name)[0](TRIANGLE).fit()
    assert isinstance(fit, MLEResults)
    assert isinstance(fit.model, MLEModel)
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.reserve().se == fit.reserve().se
    assert restored.forecast(1) == pytest.approx(fit.forecast(1))
    assert restored.model.fit().llf == fit.llf
    text = " ".join(str(fit.summary()).split())
    assert "Cells in the fit 55" in text
    assert "nan" not in text.lower()


@pytest.mark.parametrize("name", MODELS)
def test_plots_draw_the_filtered_and_smoothed_effects(name):
    fit = dense.variant(name)[0](TRIANGLE).fit()
    term = "column" if name == "lattice" else "row"
    figure = fit.plot_effects(level=0.8)
    filtered, smoothed = figure.axes[0].lines
    assert filtered.get_ydata() == pytest.approx(fit.effects(term, kind="filtered")["effect"])
    table = fit.effects(term)
    assert smoothed.get_ydata() == pytest.approx(table["effect"])
    top = figure.axes[0].collections[1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((table["effect"] + 1.281552 * table["se"]).max())
    plt.close(figure)


def test_a_walk_bridges_an_origin_that_has_no_cells():
    triangle = TRIANGLE.exclude(origins=[5])
    effects = tg.KalmanChainLadder(triangle).fit().effects("row")["effect"]
    assert effects[5] == pytest.approx((effects[4] + effects[6]) / 2)
    with pytest.raises(tg.ModelError, match=r"no estimate for \(origin 5, age 7\)"):
        tg.KalmanChainLadder(triangle, dynamic=()).fit().reserve()


@quiet
def test_without_the_first_origin_effects_are_measured_from_the_second():
    triangle = SHAPES["trapezoid"].exclude(origins=[1])
    fit, plain = tg.KalmanChainLadder(triangle, dynamic=()).fit(), tg.LogNormal(triangle).fit()
    assert fit.effects()["effect"].to_dict() == pytest.approx(plain.params.to_dict())
    for name in ("rows", "lattice"):
        assert "Intercept" in dense.variant(name)[0](triangle).fit().effects().index


def test_a_prior_on_a_walk_applies_to_its_start_and_says_so():
    with pytest.warns(tg.TriangleWarning, match=r"only to its start, row\[T.2\]"):
        fit = tg.KalmanChainLadder(TRIANGLE, prior={"row": (0.25, 0)}).fit()
    assert fit.effects("row").loc[2].tolist() == pytest.approx([0.25, 0])


def test_an_origin_projected_at_its_neighbours_volume_is_named():
    values = simulated_increments(10)
    values[-1] /= 20
    triangle = tg.Triangle(values, cumulative=False)
    with pytest.warns(tg.TriangleWarning, match="origin 10 is far from the level"):
        dense.variant("lattice")[0](triangle).fit().reserve()
    dense.variant("lattice")[0](triangle.with_exposure([20] * 9 + [1])).fit().reserve()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamic": ("rows",)}, "dynamic='rows' is not known"),
        ({"dynamic": None}, "dynamic=None is not known"),
        ({"variances": 0.1}, "must map names"),
        ({"variances": {"column": 0.1}}, "only if it is dynamic"),
        ({"variances": {"row": -1}}, "from 0 to"),
        ({"variances": {"row": np.nan}}, "from 0 to"),
        ({"variances": {"row": "0.1"}}, "from 0 to"),
        ({"variances": {"observation": 0}}, "from 1e-12 to"),
        ({"prior": {"row[T.5]": (0, 1)}}, "only for its start"),
        ({"prior": {"colum": (0, 1)}}, "Did you mean column"),
        ({"nonpositive": "ignore"}, "not known"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(tg.DataError, match=message):
        tg.KalmanChainLadder(TRIANGLE, **options)


def test_what_a_model_cannot_give_is_refused():
    fit = tg.KalmanChainLadder(TRIANGLE).fit()
    with pytest.raises(tg.ModelError, match="KalmanHoerl"):
        fit.reserve(dev_periods=12)
    with pytest.raises(tg.ModelError, match="no calendar effects"):
        fit.calendar_effects()
    with pytest.raises(tg.DataError, match="level=90"):
        fit.plot_effects(level=90)
    with pytest.raises(tg.ModelError, match="at most 2,500 cells"):
        tg.KalmanLattice(tg.Triangle(simulated_increments(51), cumulative=False))
    with pytest.raises(tg.ModelError, match="too many"):
        tg.KalmanChainLadder(tg.Triangle(simulated_increments(400), cumulative=False))


ODD = {
    "2x2": [[5.0, 3.0], [6.0, np.nan]],
    "3x3": simulated_increments(3),
    "row": [[5.0, 3.0, 2.5, 1.0, 0.7]],
    "square": simulated_increments(9, 5)[:5],
    "constant": simulated_increments(6) * 0 + 3,
}


def exercise(fit):
    reserve = fit.reserve()
    assert np.isfinite([reserve.total, fit.llf, *fit.bse, *fit.bootstrap(20, seed=0).draws]).all()
    assert "nan" not in str(fit.summary()).lower().split()
    assert np.isfinite(fit.one_step_errors()).all(axis=None)
    assert np.isfinite(fit.effects(kind="filtered")).all(axis=None)
    assert not np.isinf(fit.residuals()).any(axis=None)


@quiet
@pytest.mark.parametrize("shape", ODD)
@pytest.mark.parametrize("name", ["static", *MODELS])
def test_odd_shapes_are_fitted_at_given_variances_and_never_crash(name, shape):
    triangle = tg.Triangle(ODD[shape], cumulative=False)
    model, options = dense.VARIANTS[name][:2]
    exercise(dense.variant(name)[0](triangle).fit())
    try:
        fit = model(triangle, **options).fit()
    except tg.ModelError as error:
        assert "variances=" in str(error)  # noqa: PT017
    else:
        exercise(fit)


@quiet
@pytest.mark.parametrize("name", MODELS)
def test_real_triangles_give_a_reserve_or_a_reason(name):
    model, options = dense.VARIANTS[name][:2]
    totals = []
    for square in list(clrd_paid().values())[::30]:
        try:
            triangle = tg.Triangle(square, cumulative=True)
            fit = model(triangle, nonpositive="mixture_by_age", **options).fit()
            totals.append(fit.reserve().total)
        except tg.TriangleError:
            continue
    assert len(totals) > 15
    assert np.isfinite(totals).all()
