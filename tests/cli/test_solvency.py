"""The regulatory figures on the command line."""

import pytest

import triangle_glm as tg


def test_a_curve_in_a_file_discounts_the_reserve_and_the_risk_margin(as_json, tmp_path):
    curve = tmp_path / "curve.csv"
    curve.write_text("term,rate\n" + "".join(f"{term},3%\n" for term in range(1, 11)))
    flags = ("--one-year", "--run-off", "--risk-margin", "--discount", str(curve))
    record = as_json("reserve", "--example", "taylor_ashe", *flags)
    fit = tg.GLM(tg.datasets.load("taylor_ashe")).fit()
    assert fit.reserve().discount(curve).total == pytest.approx(fit.reserve().discount(0.03).total)
    assert record["one_year"]["total"]["se"] == pytest.approx(fit.one_year().discount(0.03).se)
    assert record["run_off"][0]["year"] == 1
    assert record["run_off"][0]["remaining_se"] == pytest.approx(2_945_646, abs=1)
    assert record["risk_margin"]["margin"] == pytest.approx(fit.risk_margin(rate=0.03))
    assert (record["risk_margin"]["cost"], record["risk_margin"]["taper"]) == (0.0475, 0.96)
    assert "30 January 2027" in record["risk_margin"]["rule"]


def test_a_risk_margin_needs_rates_and_does_not_relabel_the_errors_to_ultimate(run):
    command = ("reserve", "--example", "taylor_ashe", "--model", "mack", "--risk-margin")
    status, _, err = run(*command)
    assert (status, "--discount" in err) == (2, True)
    status, out, _ = run(*command, "--discount", 0.03)
    assert (status, "twelve months" in out) == (0, False)
