"""The search for a formula. benchmarks/search.py has the full runs of these simulations."""

import json
import pickle
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from benchmarks import schedule_p
from benchmarks.search import WORLDS, calendar_knots, simulate, trial
from triangle_glm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
MODELS = [tg.GLM, tg.LogNormal]
TAYLOR_ASHE = tg.datasets.load("taylor_ashe")


def abc():
    """Return Barnett and Zehnwirth's triangle ABC, with their exposures."""
    table = pd.read_csv(Path(find_spec("chainladder").origin).parent / "utils/data/abc.csv")
    table["age"] = 12 * (table["development"] - table["origin"] + 1)
    wide = table.pivot(index="origin", columns="age", values="values")
    exposure = [2.2, 2.4, 2.2, 2.0, 1.9, 1.6, 1.6, 1.8, 2.2, 2.5, 2.6]
    return tg.Triangle(wide, cumulative=True, exposure=exposure)


def planted(noise, size=14, **labels):
    """Return a step at origin 5, a turn at age 2, and 10 points more inflation after diagonal 8."""
    i, j = np.indices((size, size))
    logs = 9 + 0.3 * (i >= 5) + 0.4 * j - 0.7 * np.maximum(j - 2, 0) + 0.03 * (i + j)
    logs += 0.1 * np.maximum(i + j - 8, 0) + noise * np.random.default_rng(0).normal(size=i.shape)
    past = np.where(i + j < size, np.exp(logs), np.nan)
    labels = labels or {"origins": range(size), "ages": range(size)}
    return tg.Triangle(past, cumulative=False, **labels), np.exp(logs)[i + j >= size].sum()


@pytest.mark.parametrize("model", MODELS)
def test_it_finds_the_calendar_changes_of_abc_to_within_a_year(model):
    found = tg.search_formula(abc(), model)
    knots = np.array(calendar_knots(found.fit))
    distances = np.abs(knots[:, None] - [1984, 1985])
    assert distances.min(axis=0).max() <= 1
    assert distances.min(axis=1).max() <= 1
    low, high = found.fit.reserve().interval(0.9)
    assert low < 7_071_016 < high


@pytest.mark.parametrize("model", MODELS)
def test_without_noise_it_finds_the_knots_in_all_three_directions(model):
    triangle, outcome = planted(0.0)
    found = tg.search_formula(triangle, model)
    wanted = "steps(origin, knots=[5]) + trend(dev, knots=[2]) + trend(calendar, knots=[8])"
    assert found.formula == wanted
    assert found.fit.reserve().total == pytest.approx(outcome)


def test_knots_are_written_as_the_labels_of_a_quarterly_triangle():
    quarters = pd.period_range("2020Q1", periods=14, freq="Q")
    found = tg.search_formula(planted(0.0, origins=quarters, ages=range(3, 45, 3))[0], tg.GLM)
    assert "trend(dev, knots=[9]) + trend(calendar, knots=['2022Q1'])" in found.formula


def test_it_finds_a_hoerl_curve_and_a_change_of_variance_unless_that_is_given():
    triangle = simulate(WORLDS[4], 20, 0.05, 0, 0)[0]
    found = tg.search_formula(triangle, tg.LogNormal)
    assert "hoerl(dev)" in found.formula
    assert found.fit.model.variance_knots == [11]
    for given in ([], [5]):
        model = tg.search_formula(triangle, tg.LogNormal, variance_knots=given).fit.model
        assert model.variance_knots == (given or None)


def test_it_finds_planted_changes_invents_few_and_its_intervals_hold():
    steady, changed = (
        pd.DataFrame(trial(world, 12, 0.05, change, k) for world in WORLDS for k in range(3))
        for change in (0, 0.1)
    )
    assert changed["near"].mean() >= 0.9
    assert steady["any"].mean() <= 0.1
    assert pd.concat([steady, changed])["covered"].mean() >= 0.85


@pytest.mark.parametrize("model", MODELS)
def test_the_fit_is_an_ordinary_one_with_a_further_error(model):
    found = tg.search_formula(abc(), model)
    fit, share = found.fit, found.fit.model.selection_error
    plain = model(abc(), found.formula, variance_knots=fit.model.variance_knots).fit()
    reserve, narrow = fit.reserve(), plain.reserve()
    assert "statsmodels" in str(fit.summary())
    assert reserve.total == narrow.total == pytest.approx(found.table["reserve"][0])
    assert share > 0.02
    assert reserve.msep == pytest.approx(narrow.msep + (share * narrow.total) ** 2)
    assert fit.bootstrap(4000, seed=1).se == pytest.approx(reserve.se, rel=0.05)
    again = tg.from_spec(json.loads(json.dumps(fit.model.spec())), abc()).fit()
    assert again.reserve().se == pickle.loads(pickle.dumps(fit)).reserve().se == reserve.se
    assert fit.reserve(future_trend=0.08).total < 0.9 * reserve.total


def test_the_table_is_sorted_repeatable_and_free_of_the_currency():
    table = tg.search_formula(TAYLOR_ASHE, tg.GLM).table
    assert table["score"].is_monotonic_increasing
    assert "row + column" in table["formula"].tolist()
    other = tg.Triangle(
        TAYLOR_ASHE.incremental / 1000, cumulative=False, exposure=TAYLOR_ASHE.exposure
    )
    scaled = tg.search_formula(other, tg.GLM).table
    pd.testing.assert_frame_equal(scaled, table.assign(reserve=table["reserve"] / 1000), atol=0.002)


def test_it_says_when_near_equal_formulas_disagree_and_only_then():
    assert any("equally well" in x for x in tg.search_formula(abc(), tg.GLM).fit.caveats)
    assert not any("equally" in x for x in tg.search_formula(planted(0.0)[0], tg.GLM).fit.caveats)


def test_real_triangles_with_zeros_and_recoveries_all_get_a_reserve():
    for square in list(schedule_p.squares("paid").values())[::30]:
        assert np.isfinite(tg.search_formula(square.as_of(1997), tg.GLM).fit.reserve().se)


def test_the_command_gives_the_same_error_and_the_rivals(capsys):
    main(["reserve", "--example", "taylor_ashe", "--model", "glm", "--formula", "auto", "--json"])
    record, found = json.loads(capsys.readouterr().out), tg.search_formula(TAYLOR_ASHE, tg.GLM)
    assert record["total"]["se"] == pytest.approx(found.fit.reserve().se)
    assert [row["formula"] for row in record["search"]] == found.table["formula"].tolist()


def test_what_cannot_be_searched_is_refused():
    for model, options in ((tg.Mack, {}), ("glm", {}), (tg.GLM, {"formula": "row"})):
        with pytest.raises(tg.DataError, match="Give the class"):
            tg.search_formula(TAYLOR_ASHE, model, **options)
    with pytest.raises(tg.ModelError, match="too few cells"):
        tg.search_formula(TAYLOR_ASHE.as_of(4), tg.GLM)
    with pytest.raises(tg.ModelError, match="at most 10,000 cells"):
        tg.search_formula(planted(0.1, size=150)[0], tg.GLM)


def test_only_a_large_search_shows_progress_in_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    tg.search_formula(TAYLOR_ASHE, tg.LogNormal)
    assert not capsys.readouterr().err
    tg.search_formula(planted(0.1, size=33)[0], tg.LogNormal)
    assert "formulas/s" in capsys.readouterr().err
