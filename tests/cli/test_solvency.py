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
