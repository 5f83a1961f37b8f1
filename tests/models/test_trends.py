"""Trend terms, variances by age and future trends, against a paper and slow dense computations."""

import json
import pickle
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import triangle_glm as tg
from triangle_glm.cli import main
from triangle_glm.errors import silenced

ROWS = pd.read_csv(Path(find_spec("chainladder").origin).parent / "utils" / "data" / "abc.csv")
ROWS["age"] = 12 * (ROWS["development"] - ROWS["origin"] + 1)
EXPOSURE = np.array([2.2, 2.4, 2.2, 2.0, 1.9, 1.6, 1.6, 1.8, 2.2, 2.5, 2.6])
ABC = tg.Triangle.from_long(ROWS, origin="origin", dev="age", value="values", cumulative=True)
ABC = ABC.with_exposure(EXPOSURE)
FORMULA = (
    "steps(origin, knots=[1979, 1980, 1982]) + trend(dev, knots=[24, 36, 72, 96])"
    " + trend(calendar, knots=[1984, 1985])"
)
STATED = {"future_trend": 0.08, "future_trend_se": 0.03}
MODELS = [tg.GLM, tg.LogNormal]


@pytest.fixture(autouse=True)
def _quiet():
    with silenced():
        yield


def quarterly(origins, steps, noise=0.03):
    """Return amounts that fall by 10% a quarter, with a calendar trend that turns in 2021Q3."""
    origin, dev = np.indices((origins, origins * steps))
    t = steps * origin + dev
    logs = 9 - 0.1 * dev + 0.01 * t + 0.02 * np.maximum(t - 10, 0) + 0.2 * (t % 4 == 3)
    amounts = np.exp(logs + noise * np.random.default_rng(1).standard_normal(t.shape))
    labels = (
        pd.period_range("2019Q1", periods=origins, freq="Q")
        if steps == 1
        else range(2019, 2019 + origins)
    )
    cells = np.where(t < origins * steps, amounts, np.nan)
    return tg.Triangle(cells, cumulative=False, origins=labels, ages=3 * (dev[0] + 1))


def test_barnett_and_zehnwirths_abc_model():
    """The coefficients are those in chainladder's test of section 4.1 of their paper."""
    fit = tg.LogNormal(ABC.exclude(cells=[(1982, 72)]), FORMULA).fit()
    assert fit.params.round(4).tolist() == [
        *(11.1579, 0.1989, 0.0703, 0.0919),
        *(0.1871, -0.3771, -0.4465, -0.3727, -0.3154),
        *(0.0432, 0.0858, 0.1464),
    ]
    assert fit.params.index[[1, -2, -1]].tolist() == [
        "steps(origin)[from 1979]",
        "trend(calendar)[1984 to 1985]",
        "trend(calendar)[from 1985]",
    ]
    assert round(fit.reserve().total) == 7_071_016
    stated = fit.reserve(**STATED)
    assert (round(stated.total, -5), round(stated.se, -5)) == (5_700_000, 500_000)
    table = fit.trends().set_index(["direction", "from", "to"])
    assert len(table) == 12
    assert table.loc[("calendar", 1985, 1987), "rate"] == pytest.approx(np.expm1(0.1464), abs=1e-4)
    assert table.loc[("origin", 1980, 1981), "level"] == pytest.approx(np.exp(0.2692), abs=1e-4)
    se = np.exp(fit.params.iloc[-1]) * fit.bse.iloc[-1]
    assert table.loc[("calendar", 1985, 1987), "se"] == pytest.approx(se)


@pytest.mark.parametrize(("origins", "steps"), [(20, 1), (5, 4)])
def test_quarters_are_knots_and_rates_are_annual(origins, steps):
    tri, rest = quarterly(origins, steps), "dev + C(calendar % 4)"
    fit = tg.GLM(tri, f"{rest} + trend(calendar, knots=['2021Q3'])").fit()
    plain = tg.GLM(tri, f"{rest} + calendar + np.maximum(calendar - 10, 0)").fit()
    pd.testing.assert_frame_equal(fit.fitted, plain.fitted)
    rate = fit.trends().query("direction == 'calendar'")["rate"].dropna().iloc[-1]
    assert rate == pytest.approx(np.expm1(4 * 0.03), abs=0.01)
    for one in (fit, plain):
        # The seasons go on, and only the slope is replaced.
        np.testing.assert_allclose(one.reserve(future_trend=rate).mean, fit.reserve().mean)
        inflated = one.reserve(future_trend=0).inflate(0.05)
        np.testing.assert_allclose(one.reserve(future_trend=0.05).mean, inflated.mean)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("trend(dev, knots=[25])", r"knot 25 of trend\(dev\) is unknown"),
        ("trend(calendar, knots=[1990])", "knot 1990 .* unknown"),
        ("trend(dev, knots=[24, '24'])", "knot 24 .* repeats"),
        ("trend(calendar, knots=[1987])", "knot 1987 .* no data beyond"),
        ("steps(origin, knots=[1977])", "knot 1977 .* no data before"),
        ("steps(origin)", "takes origin, dev or calendar"),
        ("trend(dev + 1)", "takes origin, dev or calendar"),
        ("trend(dev, knot=24)", "only knots"),
    ],
)
def test_a_knot_that_cannot_be_fitted_is_refused_by_name(term, message):
    with pytest.raises(tg.ModelError, match=message):
        tg.GLM(ABC, term).fit()


def test_a_variable_of_the_callers_may_be_called_trend():
    trend = np.arange(11.0)
    fit = tg.GLM(ABC, "column + trend[origin]").fit()
    assert fit.params.iloc[-1] == pytest.approx(
        tg.GLM(ABC, "column + trend(row)").fit().params.iloc[-1]
    )
    assert trend[0] == 0


def test_a_back_test_leaves_out_the_knots_that_it_could_not_know():
    whole = partial(tg.LogNormal, formula=f"{FORMULA} + steps(dev, 132)", variance_knots=[48, 120])
    known = FORMULA.replace("1984, 1985", "").replace(", 96", "")
    early = tg.LogNormal(ABC.as_of(1984), known, variance_knots=[48])
    tests = (tg.backtest(ABC, x, holdout=3) for x in (whole, early.spec()))
    pd.testing.assert_frame_equal(*(x.table.select_dtypes(float) for x in tests))
    with pytest.raises(tg.ModelError, match="1995"):
        tg.backtest(ABC, partial(tg.GLM, formula="trend(calendar, [1995])"), holdout=3)


def dense(width=11):
    """Return ABC's logs, its design on a rectangle with time held at the valuation, and more."""
    origin, dev = np.indices((11, width)).reshape(2, -1)
    t = np.minimum(origin + dev, 10)
    columns = [1 + 0 * t, origin >= 2, origin >= 3, origin >= 5, dev, t]
    columns += [np.maximum(dev - k, 0) for k in (1, 2, 5, 7)] + [
        np.maximum(t - k, 0) for k in (7, 8)
    ]
    past = origin + dev <= 10
    logs = np.log(ABC.incremental.to_numpy()[origin[past], dev[past]] / EXPOSURE[origin[past]])
    return logs, np.column_stack(columns), past, origin, dev


def test_variances_by_age_maximise_the_restricted_likelihood():
    logs, x, past, _, dev = dense()
    x, ranges = x[past], np.digitize(dev[past], [2, 6])

    def deviance(levels):
        root = np.exp(-levels[ranges] / 2)
        squares = np.linalg.lstsq(x * root[:, None], logs * root)[1][0]
        return levels[ranges].sum() + np.linalg.slogdet((x.T * root**2) @ x)[1] + squares

    best = np.exp(optimize.minimize(deviance, np.full(3, -6.0), tol=1e-10).x)
    fit = tg.LogNormal(ABC, FORMULA, variance_knots=[36, 84]).fit()
    table = fit.describe().tables["Variances by age"]
    np.testing.assert_allclose(table["variance"], best, rtol=1e-4)
    assert table.index.tolist() == [12, 36, 84]
    assert fit.aic == pytest.approx(-2 * fit.llf + 2 * 14)


def test_a_range_of_ages_that_is_fitted_exactly_has_no_variance():
    with pytest.raises(tg.ModelError, match="fits age 132 almost exactly"):
        tg.GLM(ABC, variance_knots=[132]).fit()


@pytest.mark.parametrize("model", MODELS)
def test_the_errors_are_those_of_a_dense_computation(model):
    fit = model(ABC, FORMULA, variance_knots=[36, 84]).fit()
    logs, x, past, origin, dev = dense(14)
    levels = fit.describe().tables["Variances by age"]["variance"].to_numpy()
    variance, future = levels[np.digitize(dev, [2, 6])], x[~past]
    years, own = (origin + dev - 10)[~past], variance[~past]
    weight = 1 / variance[past]
    if model is tg.GLM:
        weight *= fit.fitted.to_numpy()[origin[past], dev[past]]
        logs = np.log(fit.fitted.to_numpy()[origin[past], dev[past]] / EXPOSURE[origin[past]])
    covariance = np.linalg.inv((x[past].T * weight) @ x[past])
    median = np.exp(future @ covariance @ (x[past].T @ (weight * logs)))
    median *= EXPOSURE[origin[~past]] * 1.08**years
    c = future @ covariance @ future.T
    mean, msep = median, own @ median + median @ c @ median
    if model is tg.LogNormal:
        half, t = fit.df_resid / 2, (own - c.diagonal()) / 2

        def g(t):
            return special.hyp0f1(half, half * t)

        mean = median * g(t)
        msep = median**2 @ (g(4 * t) - g(own - 2 * c.diagonal()))
        msep += median @ (np.outer(g(t), g(t)) - g(t[:, None] + t - c)) @ median
    added = mean @ np.expm1(np.outer(years, years) * (0.03 / 1.08) ** 2) @ mean
    certain, stated = (fit.reserve(dev_periods=14, **x) for x in ({"future_trend": 0.08}, STATED))
    assert [certain.total, certain.msep, stated.msep] == pytest.approx(
        [mean.sum(), msep, msep + added]
    )
    assert stated.total == certain.total


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("stated", [{}, {"future_trend": 0.08}, STATED, {"future_trend_se": 0.03}])
def test_the_draws_have_the_analytic_mean_and_error(model, stated):
    fit = model(ABC, FORMULA, variance_knots=[36, 84]).fit()
    reserve, sample = fit.reserve(**stated), fit.bootstrap(10_000, seed=1, **stated)
    assert sample.total == pytest.approx(reserve.total, abs=0.04 * reserve.se)
    assert sample.se == pytest.approx(reserve.se, rel=0.03)


def test_a_stated_trend_reaches_every_view_and_leaves_the_fit_as_it_was():
    fit = tg.LogNormal(ABC, FORMULA).fit()
    before, reserve = fit.reserve(dev_periods="auto"), fit.reserve(**STATED)
    year, certain = fit.one_year(**STATED), fit.one_year(future_trend=0.08)
    assert year.total == reserve.total
    assert 3 * certain.se < year.se < reserve.se
    assert fit.run_off(**STATED)["remaining_se"].iloc[0] == pytest.approx(reserve.se)
    assert fit.risk_margin(rate=0.03, **STATED) > 3 * fit.risk_margin(rate=0.03, future_trend=0.08)
    assert fit.reserve(dev_periods="auto", future_trend=0).future.periods < before.future.periods
    assert pickle.loads(pickle.dumps(reserve)).se == reserve.se
    assert fit.reserve(dev_periods="auto").total == before.total
    assert "8% a year" in str(reserve)


def test_a_stated_trend_replaces_the_drift_of_a_calendar_walk_and_keeps_its_steps():
    walk, still = (
        tg.GLM(ABC, f"column + calendar + hankel(calendar, future='{x}')").fit()
        for x in ("walk", "zero")
    )
    rate = np.expm1(walk.params["calendar"])
    stated, fitted = walk.reserve(future_trend=rate), walk.reserve()
    assert (stated.total, stated.process_se) == pytest.approx((fitted.total, fitted.process_se))
    # The same means come from a level for each age and diagonal, with the last one carried forward.
    _, _, past, origin, dev = dense()
    x = np.hstack([np.eye(11)[dev], np.eye(11)[np.minimum(origin + dev, 10), 1:]])
    mean = walk.fitted.to_numpy().ravel()
    slope, information = mean[~past] @ x[~past], (x[past].T * mean[past]) @ x[past]
    expected = walk.scale * slope @ np.linalg.solve(information, slope)
    assert stated.estimation_se**2 == pytest.approx(expected)
    assert still.reserve(future_trend=rate).total == pytest.approx(still.reserve().total)


def test_a_formula_with_no_calendar_term_has_a_trend_of_zero_to_replace():
    fit = tg.LogNormal(ABC, "steps(origin, [1982]) + column").fit()
    assert fit.reserve(future_trend=0.05).total == pytest.approx(fit.reserve().inflate(0.05).total)


@pytest.mark.parametrize(
    ("model", "stated", "message"),
    [
        (tg.Mack, STATED, "Mack has no formula"),
        (tg.GLM, STATED, "count twice"),
        (partial(tg.LogNormal, formula="row + dev + np.maximum(calendar - 7, 0)"), STATED, "twice"),
        (partial(tg.GLM, formula=FORMULA), {"future_trend": 8}, "8% is 0.08"),
        (partial(tg.GLM, formula=FORMULA), {"future_trend_se": -0.01}, "future_trend_se"),
    ],
)
def test_a_future_trend_that_cannot_be_applied_is_refused(model, stated, message):
    with pytest.raises(tg.TriangleError, match=message):
        model(ABC).fit().reserve(**stated)


def test_the_command_line_takes_knots_and_a_future_trend(tmp_path, capsys):
    tri, path = ABC.with_exposure(None), tmp_path / "abc.csv"
    tri.to_csv(path)
    flags = ["--formula", FORMULA, "--variance-knots", "[36]", "--future-trend", "0.08"]
    flags += ["--future-trend-se", "0.03", "--one-year", "--report", str(tmp_path / "abc.xlsx")]
    assert main(["reserve", str(path), "--cumulative", "--json", *flags]) == 0
    record = json.loads(capsys.readouterr().out)
    reserve = tg.GLM(tri, FORMULA, variance_knots=[36]).fit().reserve(**STATED)
    assert record["total"]["se"] == pytest.approx(reserve.se)
    assert record["one_year"]["total"]["reserve"] == pytest.approx(reserve.total)
    assert "range" not in record
