"""Flags that choose a segment's measures, a pattern, a valuation or a model from elsewhere."""

import json

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.errors import note
from triangle_glm.models import registry

ROWS = [[100, 150, 165], [110, 165], [120]]
BF = ("--model", "bornhuetter_ferguson", "--prior", 0.8, "--exposure", "[200,200,200]")


class Loaded(tg.Mack):
    """A model of another package: the chain ladder with every factor's excess multiplied."""

    def __init__(self, triangle, *, loading, label=None):
        super().__init__(triangle, factors=[1 + 0.5 * loading, 1 + 0.1 * loading])
        self.label = label

    def estimate(self):
        note(f"Loaded for {self.label}.")
        return super().estimate()


@pytest.fixture
def small(tmp_path):
    triangle = tg.Triangle(ROWS, cumulative=True, origins=[2022, 2023, 2024], ages=[12, 24, 36])
    triangle.to_csv(tmp_path / "small.csv")
    return tmp_path / "small.csv", "--cumulative"


@pytest.fixture
def measures(tmp_path):
    motor = tg.datasets.load("uk_motor").cumulative.to_numpy()
    origin, dev = np.nonzero(~np.isnan(motor))
    cells = {"year": 2018 + origin, "age": 12 * dev + 12, "Paid": motor[origin, dev]}
    frame = pd.DataFrame(cells | {"Case": 6000 * 0.5**dev + 100 * origin})
    frame.to_csv(tmp_path / "one.csv", index=False)
    pd.concat(frame.assign(line=line) for line in "ab").to_csv(tmp_path / "two.csv", index=False)
    incurred = tg.Triangle.from_long(
        frame.eval("x = Paid + Case"), origin="year", dev="age", value="x", cumulative=True
    )
    return tmp_path, ("--cumulative", "--paid", "Paid", "--case", "Case"), incurred


def test_a_model_of_one_triangle_fits_paid_unless_told_otherwise(as_json, run, measures):
    folder, flags, incurred = measures
    command = ("reserve", folder / "one.csv", *flags, "--model", "mack")
    assert round(as_json(*command)["total"]["reserve"]) == 28_656
    record = as_json(*command, "--on", "incurred")
    assert record["measure"] == "incurred"
    assert record["total"]["reserve"] == pytest.approx(tg.Mack(incurred).fit().reserve().total)
    assert "case reserves" in " ".join(run(*command, "--on", "incurred")[1].split())


def test_portfolios_back_tests_and_comparisons_take_the_measures_too(as_json, measures):
    folder, flags, incurred = measures
    flags = (*flags, "--model", "mack", "--on", "incurred")
    reserve, crps = tg.Mack(incurred).fit().reserve().total, tg.backtest(incurred, tg.Mack).crps
    book = as_json("reserve", folder / "two.csv", "--by", "line", *flags)
    assert book["total"]["reserve"] == pytest.approx(2 * reserve)
    assert as_json("backtest", folder / "one.csv", *flags)["scores"]["crps"] == pytest.approx(crps)
    [row] = as_json("compare", folder / "one.csv", *flags)["models"]
    assert (row["reserve"], row["crps"]) == pytest.approx((reserve, crps))


def test_a_link_is_excluded_by_the_age_at_which_it_starts(as_json):
    command = ("reserve", "--example", "taylor_ashe", "--model", "mack")
    by_cell = as_json(*command, "--exclude-cells", "4:4")["total"]
    assert as_json(*command, "--exclude-links", "4:3")["total"] == by_cell
    assert as_json(*command, "--exclude-links", "4:3-4")["total"] == by_cell


def test_at_mid_year_the_reserve_leaves_out_accidents_to_come(as_json, tmp_path):
    quarters = pd.period_range("2021Q1", "2024Q2", freq="Q")
    rows = [([40, 30, 20, 10] + [0] * 10)[: 14 - k] for k in range(14)]
    tg.Triangle(rows, cumulative=False, origins=quarters).regrain("Y").to_csv(tmp_path / "june.csv")
    command = ("reserve", tmp_path / "june.csv", "--cumulative", "--model", "mack")
    assert as_json(*command)["total"]["reserve"] == pytest.approx(100)
    as_json(*command, "--report", tmp_path / "june.html")
    assert "have not happened yet" not in (tmp_path / "june.html").read_text("utf-8")
    whole = as_json(*command, "--no-earned")
    assert (whole["total"]["reserve"], whole["warnings"]) == (pytest.approx(300), [])


@pytest.mark.parametrize(
    ("flag", "name", "text"),
    [
        ("--pattern", "p.csv", "Age,Factor\n12,2\n24,1.25\n"),
        ("--pattern", "p.csv", "age;cdf\n12;2.5\n24;1.25\n36;1\n"),
        ("--pattern", "p.csv", "age,developed,grain\n12,0.4,Y\n24,0.8,\n36,1,\n"),
        ("--pattern", "p.json", json.dumps({"factors": {"12": 2, "24": 1.25}, "grain": "Y"})),
        ("--pattern", "p.csv", "months,cdf\n12,2.5\n24,1.25\n36,1\n"),
        ("--pattern", "p.csv", "Age;Cumulative factor\n12;2,5\n24;1,25\n36;1\n"),
        ("--pattern", "p.csv", "Age (months),% developed\n12,40\n24,80\n36,100\n"),
        ("--pattern", "p.csv", "age,developed\n12,40%\n24,80%\n36,100%\n"),
        ("--factors", "p.csv", "Step,Age-to-age factor\n12-24,2\n24-36,1.25\n"),
        ("--factors", "p.csv", "age,ldf\n12-24,2\n24-36,1.25\n"),
    ],
)
def test_bornhuetter_ferguson_takes_its_pattern_from_a_file(as_json, small, flag, name, text):
    (path := small[0].parent / name).write_text(text)
    reserve = as_json("reserve", *small, *BF, flag, path)["total"]["reserve"]
    assert reserve == pytest.approx(160 * (0.2 + 0.6))


def test_a_few_selected_factors_leave_the_others_to_the_chain_ladder(as_json, small):
    record = as_json("reserve", *small, *BF, "--factors", '{"12": 2}')
    assert record["total"]["reserve"] == pytest.approx(160 * (2 - 1 / 1.1 - 1 / 2.2))
    record = as_json("reserve", *small, *BF[4:], "--model", "cape_cod", "--factors", "[2, 1.25]")
    assert record["total"]["reserve"] == pytest.approx(450 / 2.2 * 0.8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,factor\n1,2\n2,1.25\n", "in months"),
        ("age,factor\n12,2\n12,1.25\n", "age of its own"),
        ("age,factor\n12,2,5\n", "plain number"),
        ("age,factor\n12,\n", "plain number"),
        ("age,developed\n12,40\n24,100\n", "reaches 10000%"),
        ("12,2\n", "headed age"),
        ("", "headed age"),
        ("{", "cannot be read"),
        ('{"cdf": {"3": 4, "6": 2}, "grain": "Q"}', "quarter"),
    ],
)
def test_a_doubtful_pattern_file_is_refused(run, small, text, message):
    (path := small[0].parent / "p.csv").write_text(text)
    status, _, err = run("reserve", *small, *BF, "--pattern", path)
    assert status == 2
    assert message in err


def test_a_model_of_another_package_is_listed_and_takes_its_own_options(
    run, as_json, small, monkeypatch
):
    monkeypatch.setattr(registry, "_added", lambda: {"loaded": f"{__name__}:Loaded"})
    command = ("reserve", *small, "--model", "loaded")
    assert "loaded" in run("reserve", "--help")[1]
    assert "needs --loading" in run(*command)[2]
    command = (*command, "--option", "loading=2")
    assert "Did you mean label?" in run(*command, "--option", "lable=x")[2]
    record = as_json(*command, "--option", "label=inflation")
    assert record["total"]["reserve"] == pytest.approx(165 * 0.2 + 120 * 1.4)
    assert "Loaded for inflation." in set(record["notes"]) - set(record["warnings"])
    assert "Loaded for None." in run(*command)[1]


def test_a_formula_given_as_an_option_passes_the_allow_list(run):
    status, _, err = run("reserve", "--example", "uk_motor", "--option", "formula=I(print(1))")
    assert status == 2
    assert "print" in err


def test_discounting_keeps_the_nominal_figures(as_json, run):
    command = ("reserve", "--example", "taylor_ashe", "--discount", 0.03)
    record = as_json(*command)
    assert round(record["nominal"]["total"]["reserve"]) == 18_680_856 > record["total"]["reserve"]
    assert round(record["total"]["ultimate"]) == 53_038_946
    assert "18,680,856" in run(*command)[1]
