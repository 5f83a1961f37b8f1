"""The figures of R ChainLadder, chainladder-python, Friedland (2010) and the papers' formulas."""

import numpy as np
import pytest

import triangle_glm as tg
from tests.models.paid_incurred.cases import assert_matches, cases, segment, triangles

pytestmark = pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")


def ultimates(fit):
    found = {}
    for basis in ("paid", "incurred"):
        ultimate = fit.reserve(basis=basis).by_origin()["ultimate"]
        found |= {f"ultimate_{basis}": ultimate, f"ultimate_{basis}_total": ultimate.sum()}
    return found


def reserves(fit):
    reserve = fit.reserve()
    table = reserve.by_origin()
    totals = {"ultimate_total": table["ultimate"].sum(), "reserve_total": reserve.total}
    return dict(table) | totals | {"se_total": reserve.se}


@cases("munich")
def test_munich_agrees_with_r(case):
    fit = tg.Munich(segment(case), **case["options"]).fit()
    steps = {name.replace("factor", "factors"): x for name, x in fit.steps().items()}
    found = dict(fit.params) | steps | ultimates(fit) | {"q": steps["paid_to_incurred"]}
    assert_matches(case, found)


@cases("paid_incurred_chain")
def test_the_paid_incurred_chain_follows_the_formulas(case):
    # R is up to 6% lower: it drops the precision between the paid means and the first incurred one.
    seg = segment(case)
    fit = tg.PaidIncurredChain(seg).fit()
    steps = fit.steps()
    first = np.log(seg.paid.cumulative.iloc[:, 0]).var()
    found = {
        "sigma2": [first, *steps["sigma_paid"] ** 2],
        "tau2": steps["sigma_incurred"] ** 2,
        "beta": [0, *steps["weight_of_incurred"][::-1]],
    }
    assert_matches(case, found | reserves(fit))


@cases("case_outstanding")
def test_case_outstanding_agrees_with_chainladder_python(case):
    fit = tg.CaseOutstanding(segment(case), average="simple", **case["options"]).fit()
    assert_matches(case, dict(fit.steps()) | ultimates(fit))


@cases("disposal_rate")
def test_disposal_rates_agree_with_chainladder_python(case):
    counts = triangles(case)
    # At 1 a claim, the payments are the closed counts.
    fit = tg.FrequencySeverity(tg.Segment(counts["closed_count"], **counts)).fit()
    steps = fit.steps()
    found = {
        "disposal_rate": [steps["disposal_rate_from"].iloc[0], *steps["disposal_rate_to"]],
        "closed_at_last_age": fit.counts()["closed_at_last_age"],
        "closed_newest_origin": fit.fitted.iloc[-1].cumsum(),
    }
    assert_matches(case, found)


@cases("berquist_sherman_case")
def test_restated_case_reserves_agree_with_r_and_friedland(case):
    incurred = tg.berquist_sherman(segment(case), case_trend=case["options"]["trend"]).incurred
    found = {"adjusted_incurred": incurred.cumulative}
    assert_matches(case, found | reserves(tg.Mack(incurred).fit()))


@cases("berquist_sherman_paid")
def test_restated_payments_agree_with_chainladder_python_and_friedland(case):
    # R differs, as it does not take the two ages that bracket the restated count.
    options = case["options"]
    seg = tg.berquist_sherman(
        segment(case),
        settlement=options["interpolation"],
        ultimate_count=options.get("ultimate_count"),
    )
    closed = seg.closed_count.cumulative
    count = tg.Mack(seg.reported_count).fit().reserve().by_origin()["ultimate"]
    found = {
        "adjusted_paid": seg.paid.cumulative,
        "adjusted_closed_count": closed,
        "disposal_rate": closed.iloc[0] / count.iloc[0],
    }
    assert_matches(case, found | reserves(tg.Mack(seg).fit()))


@cases("trend_by_age")
def test_trends_by_age_agree_with_the_reference(case):
    amount, count = triangles(case).values()
    seg = tg.Segment(0 * amount, amount, reported_count=count, closed_count=0 * count)
    assert_matches(case, seg.trends().loc["average_case"])
