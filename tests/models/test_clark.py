"""Clark's growth curves against his printed figures, other tools and slow computations."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import DATA, sample_path
from triangle_glm.extending import check_model
from triangle_glm.models.clark import Clark

CASES = json.loads((DATA / "methods" / "clark.json").read_text())["cases"]
ASHE = tg.datasets.load("taylor_ashe")
AMOUNTS = ASHE.arrays.cumulative


def triangle_of(case):
    given = case["inputs"]["triangle"]
    if given["sample"] == "quarterly":
        long = pd.read_csv(sample_path("quarterly"))
        return tg.Triangle.from_long(
            long, origin="origin", valuation="development", value="paid", cumulative=True
        )
    long = pd.read_csv(sample_path(given["sample"]))
    long["age"] = 12 * (long["development"] - long["origin"] + 1)
    wide = long.pivot(index="origin", columns="age", values="values")
    for row, column, value in given.get("replace", ()):
        wide.iloc[row, column] = value
    return tg.Triangle(wide, cumulative=True, exposure=case["inputs"].get("exposure"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_the_printed_and_reference_figures(case):
    triangle, options = triangle_of(case), {k: case["options"][k] for k in ("curve", "max_age")}
    form = "cape_cod" if case["method"] == "clark_cape_cod" else "ldf"
    fit = Clark(triangle, form=form, **options).fit()
    reserve = fit.reserve(earned=False)
    if case["method"] == "clark_tail":
        reserve = tg.Mack(triangle, tail=fit).fit().reserve()
    origins, year, present = reserve.by_origin(), reserve.by_calendar(), reserve.discount(0.06)
    found = dict(fit.params) | dict(origins) | {"scale": fit.scale}
    found["parameter_se"] = origins["estimation_se"]
    found["tail"] = origins["ultimate"].iloc[0] / origins["latest"].iloc[0]
    found |= {"reserve_total": reserve.total, "ultimate_total": origins["ultimate"].sum()}
    found["next_year_payments"] = year["reserve"].iloc[0]
    found["discounted_6pc_mid_year"] = present.total
    for theirs, ours in ("se", "se"), ("process_se",) * 2, ("parameter_se", "estimation_se"):
        found[f"{theirs}_total"] = getattr(reserve, ours)
        found[f"next_year_{theirs}"] = year[ours].iloc[0]
        found[f"discounted_{theirs}"] = getattr(present, ours)
    for name, value in case["values"].items():
        assert_allclose(found[name], value, rtol=case["rtol"], err_msg=name)


@pytest.mark.parametrize(
    "options", [{}, {"curve": "loglogistic", "form": "cape_cod", "max_age": 150}], ids=str
)
def test_it_keeps_the_promises_of_a_model(options):
    check_model(partial(Clark, **options))


def developed(months, width, curve, omega, theta):
    power = (np.maximum(months - width / 2, months / 2) / theta) ** omega
    grown = 1 - np.exp(-power) if curve == "weibull" else power / (1 + power)
    return np.minimum(months / width, 1) * grown


@pytest.mark.parametrize("curve", ["loglogistic", "weibull"])
@pytest.mark.parametrize(
    ("grain", "width", "step", "first"),
    [("Y", 12, 12, 6), ("Y", 12, 3, 3), ("Q", 3, 3, 3), ("M", 1, 1, 1), ("Y", 12, 12, 9)],
)
def test_a_known_curve_is_found_at_any_grain_and_off_cycle(curve, grain, width, step, first):
    ages = first + step * np.arange(8 * width // step)
    ultimates = np.linspace(900, 1600, 8)
    square = np.outer(ultimates, developed(ages, width, curve, 1.4, 2 * width))
    square[width * np.arange(8)[:, None] + ages > ages[-1]] = np.nan
    dev_grain = {12: "Y", 3: "Q", 1: "M"}[step]
    triangle = tg.Triangle(square, cumulative=True, ages=ages, grain=grain, dev_grain=dev_grain)
    fit = Clark(triangle, curve=curve).fit()
    assert_allclose(fit.params, [1.4, 2 * width, *ultimates], rtol=1e-6)
    assert_allclose(fit.expected().cumsum(axis=1)[0], square[0], rtol=1e-6)


def test_an_endless_curve_has_an_exact_total_and_says_where_its_cash_flows_stop():
    fit = Clark(ASHE, curve="loglogistic").fit()
    reserve = fit.reserve()
    assert_allclose(reserve.by_origin()["ultimate"], fit.params.iloc[2:], rtol=1e-12)
    assert "cash flows stop at age 110" in " ".join(reserve.notes)


def test_a_reserve_that_is_mostly_an_endless_tail_is_refused_unless_asked_for():
    shares = (0.25, 0.5, 0.72, 0.9, 1, 1, 1, 1)
    done = tg.Triangle([[1000 * x for x in shares[: 8 - i]] for i in range(8)], cumulative=True)
    assert Clark(done).fit().reserve().total == pytest.approx(1630, rel=0.3)
    heavy = Clark(done, curve="loglogistic").fit()
    for figure in (heavy.reserve, heavy.bootstrap, lambda: tg.Mack(done, tail=heavy).fit()):
        with pytest.raises(tg.ModelError, match="max_age="):
            figure()
    endless = Clark(done, curve="loglogistic", max_age=np.inf)
    assert_allclose(endless.fit().reserve().by_origin()["ultimate"], heavy.params.iloc[2:])


def test_max_age_is_in_the_triangles_ages_and_may_fall_inside_a_period():
    fit = Clark(ASHE, max_age=20.5).fit()
    share = developed(246, 12, "weibull", *fit.params.iloc[:2])
    assert_allclose(fit.reserve().by_origin()["ultimate"], share * fit.params.iloc[2:])
    from_zero = tg.Triangle(AMOUNTS, cumulative=True, ages=range(10))
    assert_allclose(Clark(from_zero, max_age=19.5).fit().reserve().total, fit.reserve().total)
    with pytest.warns(tg.TriangleWarning, match="240 years"):
        Clark(ASHE, max_age=240).fit()


def test_dev_periods_ends_the_curve_as_max_age_does():
    cut, ended = Clark(ASHE).fit().reserve(dev_periods=20), Clark(ASHE, max_age=20).fit().reserve()
    assert_allclose(cut.by_origin(), ended.by_origin())
    assert "leaves out" in " ".join(cut.notes)


def test_holes_exclusions_and_a_negative_increment_give_the_plain_maximum():
    from scipy.optimize import minimize

    values = AMOUNTS.copy()
    values[2, 3] = values[0, :2] = np.nan
    values[1, 7] = values[1, 6] - 50_000
    triangle = tg.Triangle(values, cumulative=True).exclude(cells=[(4, 4)])
    rows = []
    for origin, row in enumerate(values):
        known = np.flatnonzero(~np.isnan(row))
        ages, to_date = np.append(0, 12 * known + 12), np.append(0, row[known])
        rows += zip([origin] * 10, ages, ages[1:], np.diff(to_date), strict=False)
    origin, start, end, amount = np.array([r for r in rows if (r[0], r[2]) != (3, 48)]).T
    origin = origin.astype(int)

    def loss(curve):
        share = np.subtract(*(developed(t, 12, "weibull", *curve) for t in (end, start)))
        mean = (np.bincount(origin, amount) / np.bincount(origin, share))[origin] * share
        return -(amount * np.log(mean) - mean).sum() / 1e7

    best = minimize(loss, [1.3, 50], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-14})
    assert_allclose(Clark(triangle).fit().params.iloc[:2], best.x, rtol=1e-5)


def test_an_excluded_origin_has_no_say_in_the_curve_and_is_still_reserved():
    scaled = AMOUNTS.copy()
    scaled[4] *= 2
    one, two = (
        Clark(tg.Triangle(x, cumulative=True).exclude(origins=[5])).fit().params
        for x in (AMOUNTS, scaled)
    )
    assert_allclose(two / one, np.where(one.index == "ultimate[5]", 2, 1))


@pytest.mark.parametrize("latest", [0, -500])
def test_an_origin_with_nothing_positive_is_named(latest):
    values = AMOUNTS.copy()
    values[9, 0] = latest
    with pytest.warns(tg.TriangleWarning, match="origin 10 add up to zero or less"):
        fit = Clark(tg.Triangle(values, cumulative=True)).fit()
    assert_allclose(fit.params.iloc[:-1], Clark(ASHE).fit().params.iloc[:-1])


@pytest.mark.parametrize(
    ("increments", "words"),
    [
        ([1, 2, 4, 8, 16], "do not slow down"),
        ([100, -5, -5, -2, -1], "only rises"),
        ([100, 0, 0, 0, 0], "too few ages"),
        ([0, 0, 0, 0, 0], "more than zero"),
        ([5, 3], "three ages"),
    ],
)
@pytest.mark.parametrize("curve", ["loglogistic", "weibull"])
def test_data_that_no_curve_fits_are_refused_with_the_cause(increments, words, curve):
    size = len(increments)
    values = np.tile(increments, (size, 1)).astype(float)
    values[np.add.outer(range(size), range(size)) >= size] = np.nan
    with pytest.raises(tg.ModelError, match=words):
        Clark(tg.Triangle(values, cumulative=False), curve=curve).fit()


@pytest.mark.parametrize(
    "options",
    [{"curve": "gompertz"}, {"form": "cape_cod"}, {"max_age": 5}, {"max_age": "20"}],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(tg.DataError, match=next(iter(options))):
        Clark(ASHE.with_exposure(None), **options)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(1e-9, 1e9))
def test_the_currency_only_scales_the_figures(factor):
    plain, scaled = (Clark(x, max_age=15).fit().reserve() for x in (ASHE, ASHE * factor))
    assert_allclose([scaled.total, scaled.se], [plain.total * factor, plain.se * factor], rtol=1e-6)


def test_the_check_tells_a_curve_that_misses_the_pattern():
    bumped = ASHE.arrays.incremental * np.where(np.arange(10) == 4, 3, 1)
    p_values = [
        Clark(tg.Triangle(x, cumulative=False)).fit().own_checks()["Growth curve"].p_value
        for x in (ASHE.arrays.incremental, bumped)
    ]
    assert p_values[1] < 0.001 < p_values[0]
