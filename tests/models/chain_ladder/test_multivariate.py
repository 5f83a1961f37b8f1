"""The multivariate chain ladder against R ChainLadder, Mack and its own simulation."""

import json
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import DATA, sample_path
from triangle_glm.errors import collect_caveats, silenced, warnings_in
from triangle_glm.extending import check_model
from triangle_glm.models.chain_ladder import MultivariateChainLadder

CASES = json.loads((DATA / "methods" / "multivariate.json").read_text())["cases"]


@cache
def read(name, column, line):
    long = pd.read_csv(sample_path(name)).query("lob == @line")
    return tg.Triangle.from_long(
        long, origin="origin", valuation="development", value=column, cumulative=True
    )


def triangles_of(case):
    return {
        f"{x['where']['lob']} {x['column']}": read(x["sample"], x["column"], x["where"]["lob"])
        for x in case["inputs"]["triangles"]
    }


def liability():
    return {name: read("liab", "values", f"{name}Liab") for name in ("General", "Auto")}


def changed(triangle, where, value):
    frame = triangle.cumulative.copy()
    frame.iloc[where] = value
    return tg.Triangle(frame, cumulative=True)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_the_figures_of_r(case):
    theirs, triangles = case["options"], triangles_of(case)
    with collect_caveats(quiet=True) as caught:
        fit = MultivariateChainLadder(
            triangles,
            separate_last=99 if theirs["fit"] == "OLS" else theirs["separate_last"],
            general=theirs["model"].startswith("G"),
            intercept=theirs["model"] in ("MCL+int", "GMCL"),
            divisor=theirs["cov"].lower(),
            iterations=theirs["iterations"],
            mse=theirs["mse"].lower(),
        ).fit()
    # These two fit a step jointly with fewer degrees of freedom than triangles.
    assert bool(warnings_in(caught)) == (case["id"] in ("multivariate-2", "multivariate-9"))
    with silenced():
        reserve, parts = fit.reserve(), fit.reserves().values()
    origins = reserve.by_origin()
    found = dict(origins) | {
        "reserve_by_triangle": [part.total for part in parts],
        "se_by_triangle": [part.se for part in parts],
        "ultimate_total": origins["ultimate"].sum(),
        "reserve_total": reserve.total,
        "process_se_total": reserve.process_se,
        "parameter_se_total": reserve.estimation_se,
        "se_total": reserve.se,
        "factors": fit.params.to_numpy()[: len(parts) * (len(origins) - 1)].reshape(-1, len(parts)),
    }
    for name, value in case["values"].items():
        assert_allclose(found[name], value, rtol=case["rtol"], err_msg=name)


@pytest.mark.parametrize("mse", ["mack", "independence"])
def test_separate_steps_are_macks_by_calendar_period_and_discounted(mse):
    triangles = {k: x.exclude(links=[(x.origins[3], x.ages[1])]) for k, x in liability().items()}
    triangles["Auto"] = changed(triangles["Auto"], (2, 4), np.nan).exclude(
        links=[(triangles["Auto"].origins[3], triangles["Auto"].ages[1])]
    )
    parts = MultivariateChainLadder(triangles, separate_last=13, mse=mse).fit().reserves()
    for name, triangle in triangles.items():
        ours, macks = parts[name], tg.Mack(triangle, mse=mse).fit().reserve()
        assert_allclose(ours.by_calendar(), macks.by_calendar(), rtol=1e-8)
        assert_allclose(
            ours.discount(0.05).by_origin(), macks.discount(0.05).by_origin(), rtol=1e-8
        )


@pytest.mark.parametrize("options", [{}, {"general": True, "intercept": True, "separate_last": 5}])
def test_it_keeps_the_promises_of_a_model_and_its_draws_have_its_errors(options):
    check_model(partial(MultivariateChainLadder, **options), liability())
    fit = MultivariateChainLadder(liability(), **options).fit()
    drawn, exact = fit.bootstrap(10_000, seed=1).by_calendar(), fit.reserve().by_calendar()
    assert_allclose(drawn["se"], exact["se"], rtol=0.05)


def test_steps_with_too_few_links_fall_back_where_r_gives_billions():
    triangles = triangles_of(CASES[7])
    with pytest.warns(tg.TriangleWarning) as caught:
        reserve = MultivariateChainLadder(triangles, separate_last=0).fit().reserve()
    assert any("Separate chain ladders are used" in str(one.message) for one in caught)
    wanted = CASES[7]["values"]
    assert_allclose(
        [reserve.total, reserve.se], [wanted["reserve_total"], wanted["se_total"]], 0.02
    )


def test_a_triangle_given_twice_is_singular_at_every_step():
    one = liability()["Auto"]
    with pytest.warns(tg.TriangleWarning, match="singular"):
        fit = MultivariateChainLadder({"one": one, "twice": 2 * one}).fit()
    assert_allclose(fit.reserve().total, 3 * tg.Mack(one).fit().reserve().total)
    assert_allclose(fit.correlation, 1)


@pytest.mark.parametrize("value", [0, -10, np.nan])
def test_a_link_that_one_triangle_lacks_is_named_and_left_out_of_all(value):
    triangles = liability()
    auto = triangles["Auto"]
    with pytest.warns(tg.TriangleWarning, match="left out of every triangle"):
        holed = MultivariateChainLadder(triangles | {"Auto": changed(auto, (4, 0), value)}).fit()
    without = auto.exclude(links=[(auto.origins[4], auto.ages[0])])
    assert_allclose(
        holed.params, MultivariateChainLadder(triangles | {"Auto": without}).fit().params
    )


@pytest.mark.parametrize("options", [{}, {"general": True, "intercept": True, "separate_last": 5}])
def test_one_triangles_currency_does_not_change_anothers_reserve(options):
    triangles = liability()
    plain, scaled = (
        MultivariateChainLadder(x, **options).fit().reserves()["General"]
        for x in (triangles, triangles | {"Auto": triangles["Auto"] * 1e-9})
    )
    assert_allclose([scaled.total, scaled.se], [plain.total, plain.se], rtol=1e-6)


def test_an_unknown_latest_amount_is_refused():
    triangles = liability()
    triangles["Auto"] = changed(triangles["Auto"], (5, 8), np.nan)
    with pytest.raises(tg.ModelError, match="In Auto the amount to date"):
        MultivariateChainLadder(triangles).fit()


@pytest.mark.parametrize(
    "options",
    [
        {"separate_last": -1},
        {"iterations": 0},
        {"divisor": "plain"},
        {"general": "yes"},
        {"mse": "independence", "intercept": True},
    ],
    ids=str,
)
def test_bad_options_are_refused(options):
    with pytest.raises(tg.DataError, match=next(iter(options))):
        MultivariateChainLadder(liability(), **options)


def test_data_that_are_not_several_triangles_on_one_grid_are_refused():
    auto = liability()["Auto"]
    for data, words in [
        (auto, "triangles at once"),
        ({"Auto": auto}, "from 2 to 40"),
        ({"Auto": auto, "Motor": tg.datasets.load("uk_motor")}, "Motor"),
    ]:
        with pytest.raises(tg.DataError, match=words):
            MultivariateChainLadder(data)


def test_a_spec_keeps_the_exclusions_and_builds_on_a_portfolio():
    triangles = liability()
    auto = triangles["Auto"].exclude(links=[(triangles["Auto"].origins[4], 12)])
    model = MultivariateChainLadder(triangles | {"Auto": auto}, separate_last=4)
    again = tg.from_spec(json.loads(json.dumps(model.spec())), tg.Portfolio(triangles))
    assert_allclose(again.fit().params, model.fit().params)


def test_a_back_test_cuts_the_triangles_together_and_scores_their_sum():
    triangles = liability()
    row = tg.backtest(tg.Portfolio(triangles), MultivariateChainLadder).table.iloc[0]
    earlier = {name: x.as_of(x.origins[-2]) for name, x in triangles.items()}
    year = MultivariateChainLadder(earlier).fit().reserve().by_calendar().iloc[0]
    outcome = tg.backtest(tg.Portfolio(triangles), tg.Mack).table["outcome"].sum()
    assert_allclose(row[["predicted", "se", "outcome"]].tolist(), [*year[:2], outcome])


def test_a_report_lists_each_triangle(tmp_path):
    MultivariateChainLadder(liability()).fit().report(tmp_path / "both.html", draws=200, seed=1)
    assert "General with Auto" in (tmp_path / "both.html").read_text()


def test_a_segments_paid_reserve_is_not_added_to_its_own_ibnr():
    segment = tg.Segment.example()
    fit = tg.MultivariateChainLadder({"p": segment.paid, "i": segment.incurred}).fit()
    for figure in (fit.reserve, fit.bootstrap, fit.one_year):
        with pytest.raises(tg.ModelError, match=r"different measures.*reserves\(\)"):
            figure()
    assert list(fit.reserves()) == ["p", "i"]
    assert "reserve" in str(fit.summary())


def test_the_one_year_error_of_separate_chain_ladders_is_merz_and_wuthrichs():
    paid = tg.datasets.load("taylor_ashe")
    lines = {"one": paid, "other": tg.Triangle(800 * paid.incremental**0.5, cumulative=False)}
    fit = tg.MultivariateChainLadder(lines, separate_last=9).fit()
    apart = np.hypot(*(tg.Mack(line).fit().one_year().se for line in lines.values()))
    assert fit.one_year().se == pytest.approx(apart, rel=0.02)
