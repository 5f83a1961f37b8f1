"""Each sensitivity against a review whose file has been edited, or against sums by hand."""

import numpy as np
import pytest

import triangle_glm as tg
from tests.reporting.reviews import CLOSE, USUAL, run, run_close, single, usual, write_close

CURVE = [0.02, 0.03, 0.035, 0.04, 0.04, 0.04, 0.04]
SELECTIONS = USUAL[USUAL.index("[[segments") :].format(name="motor")
EDITS = {
    "Booked": [],
    "cape alone": [(SELECTIONS, "[[segments.motor.select]]\nweights = { cape = 1 }")],
    "Priors 5% higher": [("prior = 0.75", "prior = 0.7875")],
    "Tail factors 1% higher": [
        ("tail = 1.02", "tail = 1.0302"),
        ("tail = 1.04", "tail = 1.0504"),
        ('on = "incurred"', 'on = "incurred"\ntail = 1.01'),
        ('"cape_cod"', '"cape_cod"\ntail = 1.01'),
    ],
    "Discount rates 1 point lower": [(str(CURVE), str([x - 0.01 for x in CURVE]))],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_close(folder := tmp_path_factory.mktemp("cases"))
    return folder


@pytest.fixture(scope="module")
def result(folder):
    return run_close(folder)


@pytest.mark.parametrize("case", EDITS)
def test_a_case_is_the_review_with_that_edit(folder, result, case):
    total = run_close(folder, *EDITS[case]).to_dict()["total"]
    expected = [x[key] for key in ("reserve", "discounted") for x in (total, total["net"])]
    assert result.sensitivities().loc[case].iloc[:4].tolist() == pytest.approx(expected, rel=1e-10)


def test_inflation_compounds_on_each_years_payments(result):
    inflated = {
        name: sum(x * 1.01**k for k, x in enumerate(own.booked.by_calendar()["reserve"], 1))
        for name, own in result.segments.items()
    }
    case = result.sensitivities().loc["Inflation 1 point higher"]
    assert case["gross"] == pytest.approx(inflated["motor"] + inflated["storm"])
    net = 0.8 * (inflated["motor"] - inflated["xol"]) + inflated["storm"]
    assert case["net"] == pytest.approx(net)


@pytest.mark.parametrize(
    "method",
    [
        'model = "glm"',
        'model = "cape_cod"; pattern = { cdf = { 12 = 3, 24 = 1.5, 36 = 1.2, 84 = 1.1, 96 = 1.01 } }',
        'model = "munich"; tail = 1.03',
        'model = "mack"; tail = "exponential"; tail_from = 24; tail_attach = 60',
        'model = "mack"; tail = "inverse_power"; dev_periods = 12',
        'model = "mack"; factors = [2, 1.4, 1.2, 1.1, 1.05, 1.02, 1.01, 1.01]',
        'model = "kalman_paid_incurred"; dev_periods = "auto"',
    ],
)
def test_the_longer_tail_adds_a_hundredth_to_a_projected_ultimate(folder, method):
    result = run(folder, single("a", "year.csv", m=method))
    added = result.sensitivities()[["gross", "gross_discounted"]]
    added = added.loc["Tail factors 1% higher"] - added.loc["Booked"]
    assert added["gross"] == pytest.approx(0.01 * result.total.ultimate)
    assert 0.6 * added["gross"] < added["gross_discounted"] < added["gross"]


def test_an_expected_loss_does_not_depend_on_the_tail(folder):
    cases = run(
        folder, single("a", "year.csv", m='model = "expected_loss"; prior = 0.7')
    ).sensitivities()
    assert cases.loc["Tail factors 1% higher", "gross"] == cases.loc["Booked", "gross"]


def test_priors_by_origin_are_moved_too(folder):
    def review(scale):
        priors = ", ".join(
            f"{2018 + k} = {scale * x}" for k, x in enumerate(np.linspace(0.7, 0.8, 7))
        )
        return run(
            folder, single("a", "year.csv", m=f'model = "benktander"; prior = {{ {priors} }}')
        )

    moved = review(1).sensitivities().loc["Priors 5% higher", "gross"]
    assert moved == pytest.approx(review(1.05).total.reserve)


def test_a_prior_from_another_method_is_moved_too(folder):
    bf = 'model = "bornhuetter_ferguson"; pattern = "cl"; prior = "cl"; prior_trend = 0.02'
    result = run(folder, single("a", "year.csv", cl='model = "mack"', bf=bf))
    cases = result.sensitivities()["gross"]
    added = 0.05 * 0.5 * cases["bf alone"]
    assert cases["Priors 5% higher"] - cases["Booked"] == pytest.approx(added)


def test_a_review_that_failed_has_no_sensitivities(folder):
    with pytest.raises(tg.DataError, match=r"no total.*missing\.csv"):
        run(folder, CLOSE + usual(file="missing.csv"), "").sensitivities()
