"""Mack's figures against R ChainLadder and chainladder-python."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import triangle_glm as tg
from tests.reference import case_id, peer_cases, sample, sample_path


def triangle_of(case):
    if case["sample"] == "clrd":
        long = pd.read_csv(sample_path("clrd")).query("LOB == @case['line']")
        wide = long.groupby(["AccidentYear", "DevelopmentLag"])[case["column"]].sum().unstack()
        return tg.Triangle(wide, cumulative=True, exposure=case["exposure"])
    if case["sample"] != "quarterly":
        return sample(case["sample"])
    long = pd.read_csv(sample_path("quarterly"))
    long["age"] = 3 + 3 * long.sort_values("development").groupby("origin").cumcount()
    wide = long.pivot(index="origin", columns="age", values=case["column"])
    return tg.Triangle(wide, cumulative=True)


def fit_of(case, **options):
    if alpha := re.search(r"alpha=(\d)", case["call"]):
        options["alpha"] = int(alpha[1])
    falls_back = False
    if "log-linear" in case["call"]:
        options["sigma"] = "log-linear"
        falls_back = bool(case.get("warnings"))
    with pytest.warns(tg.TriangleWarning, match="Mack's rule") if falls_back else nullcontext():
        return tg.Mack(triangle_of(case), **options).fit()


def assert_agrees(fit, values, atol=1e-9):
    reserve, steps = fit.reserve(earned=False), fit.triangle.shape[1] - 1
    table = reserve.by_origin()
    ours = {
        "factors": fit.params[:steps],
        "factor_se": fit.bse[:steps],
        "sigma": fit.sigma[:steps],
        "latest": table["latest"],
        "reserve": table["reserve"],
        "se": table["se"],
        "process_se": table["process_se"],
        "parameter_se": table["estimation_se"],
        "reserve_total": reserve.total,
        "se_total": reserve.se,
        "process_se_total": reserve.process_se,
        "parameter_se_total": reserve.estimation_se,
        "tail": fit.params.iloc[-1],
        "tail_se": fit.bse.iloc[-1],
        "tail_sigma": fit.sigma.iloc[-1],
    }
    for name, theirs in values.items():
        assert_allclose(ours[name], theirs, rtol=1e-8, atol=atol, err_msg=name)


@pytest.mark.parametrize("case", peer_cases("chain_ladder", "mack"), ids=case_id)
def test_factors_reserves_and_errors_equal_the_other_tools(case):
    # Two of these sigmas are zero. R fits its line through their rounding error of 1e-14, and so
    # gives one origin an error of 0.0033 where Mack's rule gives none.
    rounding = case["sample"] == "quarterly" and "log-linear" in case["call"]
    assert_agrees(fit_of(case), case["values"], atol=0.0034 if rounding else 1e-9)


@pytest.mark.parametrize("case", peer_cases("mack_tail"), ids=case_id)
def test_a_tail_with_given_errors_equals_r(case):
    given = {name: case["values"][name] for name in ("tail", "tail_se", "tail_sigma")}
    assert_agrees(fit_of(case, **given), case["values"])


@pytest.mark.parametrize("case", peer_cases("mack_tail"), ids=case_id)
def test_the_default_errors_of_a_tail_equal_r(case):
    assert_agrees(fit_of(case, tail=1.05), case["values"])


@pytest.mark.parametrize("case", peer_cases("cdr"), ids=case_id)
def test_the_one_year_error_equals_r(case):
    year, values = fit_of(case).one_year(), case["values"]
    assert_allclose(year.by_origin()["se"], values["cdr_se"], rtol=1e-8)
    assert_allclose([year.se, year.total], [values["cdr_se_total"], values["reserve_total"]], 1e-8)
    assert np.all(year.by_origin()["se"] <= fit_of(case).reserve().by_origin()["se"] * (1 + 1e-12))
