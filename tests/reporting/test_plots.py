from itertools import pairwise

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import triangle_glm as tg
from tests.models.chain_ladder.awkward import AWKWARD
from tests.reference import simulated_increments
from triangle_glm.errors import silenced

TRI = tg.datasets.load("taylor_ashe")
FIT = tg.GLM(TRI).fit()
Z = 1.959964


def blank():
    return Figure(figsize=(11, 7))


def every_plot(fit):
    yield fit.plot_diagnostics(fig=blank())
    yield fit.plot_effects(fig=blank())
    yield fit.plot_fan(fig=blank())
    yield fit.plot_development(scale="log", ax=blank().add_subplot())
    yield fit.reserve().plot_distribution(ax=blank().add_subplot())
    yield fit.reserve().plot_cash_flows(ax=blank().add_subplot())


def extent(band, x):
    """Return the bottom and top of a filled band at ``x``."""
    points = band.get_paths()[0].vertices
    return points[points[:, 0] == x, 1].min(), points[points[:, 0] == x, 1].max()


def test_the_diagnostics_put_each_residual_at_its_origin_age_diagonal_and_fitted_value():
    tri = AWKWARD["quarterly"]
    fit = tg.GLM(tri).fit()
    panels, residuals = fit.plot_diagnostics(fig=blank()).axes, fit.residuals().to_numpy()
    origin, dev = cells = np.nonzero(~np.isnan(residuals))
    for ax, x in zip(
        panels, (origin, dev, 4 * origin + dev, fit.fitted.values[cells]), strict=False
    ):
        np.testing.assert_allclose(ax.collections[0].get_offsets(), np.c_[x, residuals[cells]])
    np.testing.assert_allclose(panels[0].lines[0].get_ydata(), np.nanmean(residuals, axis=1))
    np.testing.assert_allclose(
        panels[4].collections[1].get_offsets()[:, 1], np.sort(residuals[cells])
    )
    np.testing.assert_array_equal(panels[5].images[1].get_array().filled(np.nan), residuals)


def test_development_curves_run_through_the_data_to_the_ultimates():
    lines = FIT.plot_development(ax=blank().add_subplot()).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in lines[1:20:2]], TRI.cumulative)
    ends = [line.get_ydata()[-1] for line in lines[:20:2]]
    np.testing.assert_allclose(ends, FIT.reserve().by_origin()["ultimate"])


def test_the_log_scale_says_how_many_increments_it_cannot_show():
    fit = tg.Mack(tg.Triangle([[9, 4, 0, 1], [8, -1, 2], [7, 3], [9]], cumulative=False)).fit()
    ax = fit.plot_development(scale="log", ax=blank().add_subplot()).axes[0]
    assert "2 zero or negative increments not shown" in ax.get_xlabel()


@pytest.mark.parametrize("model", [tg.GLM, tg.Mack, tg.LogNormal, tg.CapeCod])
def test_a_fan_opens_from_the_latest_amount_to_the_interval_of_the_ultimate(model):
    fit = model(TRI).fit()
    row, widest = (
        fit.reserve().by_origin().loc[8],
        fit.plot_fan(origins=8, distribution="normal", fig=blank()).axes[0].collections[0],
    )
    assert extent(widest, 2) == pytest.approx((row["latest"],) * 2)
    assert extent(widest, 9) == pytest.approx(row["ultimate"] + Z * row["se"] * np.array([-1, 1]))


def test_the_bands_of_a_glms_effects_are_its_errors_on_the_log_scale():
    fit = tg.GLM(TRI.with_exposure(None)).fit()
    rows, ages, diagonals, variance = fit.plot_effects(fig=blank()).axes
    for ax, name in ((rows, "row[T.5]"), (ages, "column[T.5]")):
        expected = fit.params[name] + Z * fit.bse[name] * np.array([-1, 1])
        assert extent(ax.collections[0], 4) == pytest.approx(expected)
    assert extent(diagonals.collections[0], 4) == (0, 0)
    expected = fit.scale * np.exp(Z * np.sqrt(2 / fit.df_resid) * np.array([-1, 1]))
    assert extent(variance.collections[0], 4) == pytest.approx(expected)


def test_macks_effects_are_his_factors_with_the_tail_apart():
    fit = tg.Mack(TRI, tail=1.05).fit()
    lines = {
        line.get_label(): line.get_ydata() for line in fit.plot_effects(fig=blank()).axes[1].lines
    }
    np.testing.assert_allclose([*lines["Estimate"], *lines["Tail"]], fit.params)


@pytest.mark.parametrize("simulated", [False, True])
def test_a_reserves_plots_show_its_own_figures(simulated):
    reserve = (FIT.bootstrap(1000, seed=1) if simulated else FIT.reserve()).discount(0.03)
    ax = reserve.plot_distribution(ax=blank().add_subplot()).axes[0]
    marks = [line.get_xdata()[0] for line in ax.lines[-4:]]
    assert marks == pytest.approx([reserve.total, *reserve.quantile([0.75, 0.95, 0.995])])
    assert "discounted at 3% a year" in ax.get_xlabel()
    ax = reserve.plot_cash_flows(level=0.8, ax=blank().add_subplot()).axes[0]
    np.testing.assert_allclose(
        [bar.get_height() for bar in ax.patches], reserve.by_calendar()["reserve"]
    )
    whiskers = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(whiskers, reserve.quantile([0.1, 0.9], by="calendar"))


def test_the_density_is_the_named_distributions():
    from scipy import stats

    reserve = FIT.reserve()
    x, y = (
        reserve.plot_distribution(distribution="gamma", ax=blank().add_subplot())
        .axes[0]
        .lines[0]
        .get_data()
    )
    law = stats.gamma(reserve.total**2 / reserve.msep, scale=reserve.msep / reserve.total)
    np.testing.assert_allclose(y, law.pdf(x), rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["Hertig", "HesselagerWitting", "KalmanChainLadder", "KalmanLinkRatio", "ClaimsModel"]
)
def test_every_family_has_every_plot_and_none_touches_global_state(name):
    data = tg.Claims.example() if name == "ClaimsModel" else AWKWARD["excluded cell"]
    settings, figures = dict(mpl.rcParams), plt.get_fignums()
    with silenced():
        plots = list(every_plot(getattr(tg, name)(data).fit()))
    assert all(isinstance(fig, Figure) and fig.axes[0].has_data() for fig in plots)
    assert plots[0].get_suptitle().startswith("Standardised residuals")
    assert (dict(mpl.rcParams), plt.get_fignums()) == (settings, figures)


@pytest.mark.parametrize("name", ["zero", "unknown latest"])
def test_triangles_with_little_to_show_still_draw(name):
    with silenced():
        for fig in every_plot(tg.Mack(AWKWARD[name]).fit()):
            fig.draw_without_rendering()
            assert np.isfinite([ax.axis() for ax in fig.axes]).all()


def test_labels_stay_text():
    origins, ages = ([f"$\\{word}<{k}$" for k in range(1, 5)] for word in ("oops", "no"))
    tri = tg.Triangle(simulated_increments(4), cumulative=False, origins=origins, ages=ages)
    plots = list(every_plot(tg.GLM(tri).fit()))
    # Read as mathematics, these labels would raise.
    for fig in plots:
        fig.draw_without_rendering()
    assert plots[0].axes[0].get_xticklabels()[0].get_text() == r"\$\oops<1\$"


def test_date_labels_do_not_collide_at_120_by_120():
    dates = pd.date_range("2015-01-01", periods=120, freq="MS")
    tri = tg.Triangle(simulated_increments(120), cumulative=False, origins=dates)
    fig = tg.Mack(tri).fit().plot_diagnostics(fig=blank())
    fig.draw_without_rendering()
    assert fig.axes[0].get_xticklabels()[0].get_text() == "2015-01-01"
    for axis in [ax.xaxis for ax in fig.axes[:3]] + [fig.axes[5].xaxis, fig.axes[5].yaxis]:
        boxes = [label.get_window_extent() for label in axis.get_ticklabels()]
        assert len(boxes) >= 2
        assert not any(first.overlaps(second) for first, second in pairwise(boxes))


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: FIT.plot_development(scale="logs"), "'log'"),
        (lambda: FIT.plot_development(ax=blank()), "Axes"),
        (lambda: FIT.plot_diagnostics(fig=blank().add_subplot()), "Figure"),
        (lambda: FIT.plot_fan(origins=[11]), "not in the triangle"),
        (lambda: FIT.plot_fan(origins=[]), "from 1 to"),
        (lambda: FIT.reserve().plot_cash_flows(level=95), "between 0 and 1"),
        (lambda: FIT.reserve().plot_distribution(distribution="beta"), "not known"),
    ],
)
def test_a_bad_option_is_refused_and_leaves_no_figure_open(draw, words):
    figures = plt.get_fignums()
    with pytest.raises(tg.DataError, match=words):
        draw()
    assert plt.get_fignums() == figures
