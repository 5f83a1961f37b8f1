import inspect
import io
import json
import signal
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import triangle_glm as tg
from tests.book import book_csv
from tests.reference import PUBLISHED, sample
from triangle_glm import cli
from triangle_glm.cli import flags
from triangle_glm.models import registry
from triangle_glm.readers.engines import DuckFile
from triangle_glm.triangles.claims import example_records

MODELS = [name for name in registry.OWN if name != "claims"]
MODELS = [name for name in MODELS if not registry.load(name).needs_segment]
MODELS = [name for name in MODELS if not registry.load(name).needs_portfolio]
EXAMPLE = ("--example", "taylor_ashe")


def test_a_users_file_gives_the_published_reserve(run, paid):
    status, out, err = run("reserve", paid, "--cumulative")
    assert status == 0
    assert "18,680,856" in out
    assert "2,945,646" in out
    assert out.startswith("Read paid.csv")
    assert not err


def test_json_has_the_promised_keys(as_json, paid):
    record = as_json("reserve", paid, "--cumulative", "--family", "gamma")
    assert record["format_version"] == 1
    assert list(record) == [
        "format_version",
        "model",
        "total",
        "by_origin",
        "by_calendar",
        "range",
        "warnings",
        "notes",
    ]
    assert record["total"]["reserve"] == pytest.approx(18_085_772, abs=1)
    assert record["total"]["se"] == pytest.approx(2_702_701, abs=1)
    assert [row["origin"] for row in record["by_origin"]] == list(range(2001, 2011))
    assert list(record["by_origin"][0])[1:] == list(record["total"])


def test_tails_and_rates_reach_the_reserve_and_the_bootstrap(as_json):
    options = ["--dev-periods", 12, "--inflate", 0.05, "--discount", 0.02, "--bootstrap", 400]
    record = as_json("reserve", *EXAMPLE, "--formula", "row + hoerl(dev)", *options, "--seed", 7)
    fit = tg.GLM(tg.datasets.load("taylor_ashe"), "row + hoerl(dev)").fit()
    drawn = fit.bootstrap(400, seed=7, dev_periods=12).inflate(0.05).discount(0.02)
    assert record["total"]["se"] == fit.reserve(dev_periods=12).inflate(0.05).discount(0.02).se
    assert record["bootstrap"]["quantiles"]["0.995"] == drawn.quantile(0.995)


def test_warnings_go_to_standard_error_and_into_the_json(run, tmp_path):
    sample("genins").cumulative.to_csv(tmp_path / "paid.csv")
    status, out, err = run("reserve", tmp_path / "paid.csv", "--incremental", "--json")
    assert status == 0
    warning = next(x for x in json.loads(out)["warnings"] if "level off" in x)
    assert "read them with --cumulative" in warning
    assert f"warning: {warning}" in err


def test_with_no_model_the_range_and_the_quantiles_are_the_calibrated_ones(as_json, tmp_path):
    record = as_json("reserve", *EXAMPLE, "--discount", 0.02, "--report", tmp_path / "a.html")
    fit = tg.KalmanLinkRatio(tg.datasets.load("taylor_ashe")).fit()
    calibrated = fit.reserve(dev_periods="auto").discount(0.02)
    low, high = calibrated.interval(0.9)
    assert record["range"] == {"model": "kalman_link_ratio", "low": low, "high": high}
    assert f"{calibrated.quantile(0.995):,.0f}" in (tmp_path / "a.html").read_text("utf-8")
    assert "range" not in as_json("reserve", *EXAMPLE, "--model", "glm")


@pytest.mark.parametrize(
    ("incurred", "model"), [("Incurred", "kalman_paid_incurred"), ("Copy", "kalman_link_ratio")]
)
def test_the_range_reads_case_reserves_only_if_they_are_real(as_json, tmp_path, incurred, model):
    table = pd.read_csv(io.StringIO(book_csv(2025, 3))).query("Line == 'Motor'")
    table.assign(Copy=table["Paid"]).to_csv(tmp_path / "a.csv", index=False)
    flags = ("--cumulative", "--paid", "Paid", "--incurred", incurred)
    record = as_json("reserve", tmp_path / "a.csv", *flags)
    assert record["range"]["model"] == model
    assert record["range"]["low"] < record["total"]["reserve"] < record["range"]["high"]


def test_by_reserves_each_triangle_and_adds_them_up(as_json, book):
    record = as_json("reserve", book, "--cumulative", "--by", "line", "--correlation", 1)
    assert [row["key"] for row in record["by_triangle"]] == [{"line": "genins"}, {"line": "raa"}]
    assert record["total"]["reserve"] == pytest.approx(18_680_856 + 52_135, abs=2)
    assert record["total"]["se"] == pytest.approx(2_945_646 + 17_613, abs=2)


def test_by_gives_no_total_until_a_triangle_that_fails_is_left_out(run, as_json, book):
    command = ["reserve", book, "--cumulative", "--by", "line", "--family", "gamma"]
    status, out, err = run(*command)
    assert (status, "Total" in out) == (2, False)
    assert all(words in err for words in ("raa", "2002", "--leave-out"))
    record = as_json(*command, "--leave-out", "raa")
    assert record["total"]["reserve"] == pytest.approx(18_085_772, abs=1)
    assert "Left out on purpose: raa." in record["notes"]


def test_backtest_and_compare_give_the_same_scores_as_python(as_json):
    expected = tg.backtest(tg.datasets.load("taylor_ashe"), tg.GLM, holdout=2)
    assert as_json("backtest", *EXAMPLE, "--holdout", 2)["scores"]["crps"] == expected.crps
    rows = as_json("compare", *EXAMPLE, "--holdout", 2, "--model", "glm,Mack")["models"]
    assert [row["model"] for row in rows] == ["glm", "mack"]
    assert rows[0]["crps"] == expected.crps
    assert rows[1]["se"] == pytest.approx(2_447_095, abs=1)


NEEDS = {
    "expected_loss": {"prior": 100},
    "bayes_lognormal": {"prior": {"row": [0.3, 0.05]}},
    "empirical_bayes": {"exchangeable": "row"},
    "kalman_lattice": {"variances": {"column": 0.01}},
    "credibility": {"mean": 100, "covariance": (100 * np.eye(4)).tolist()},
}


@pytest.mark.filterwarnings("ignore::triangle_glm.TriangleWarning")
@pytest.mark.parametrize("name", MODELS)
def test_every_model_gives_on_the_command_line_what_it_gives_in_python(as_json, name):
    options, exposure = NEEDS.get(name, {}), [200, 240, 250, 300]
    typed = [f"--{k}={v if isinstance(v, str) else json.dumps(v)}" for k, v in options.items()]
    example = ("--example", "christofides_small", "--exposure", json.dumps(exposure))
    record = as_json("reserve", *example, "--model", name, *typed, "--summary")
    triangle = tg.datasets.load("christofides_small").with_exposure(exposure)
    fit = registry.load(name)(triangle, **options).fit()
    assert (record["total"]["reserve"], record["total"]["se"]) == (
        fit.reserve().total,
        fit.reserve().se,
    )
    assert len(record["params"]) == len(fit.params)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("3.3.1 predictive, no prior", ("lognormal", "--estimator", "predictive")),
        (
            "4.3.3 Kalman filter, dynamic rows",
            (
                "kalman",
                "--dynamic",
                "row",
                "--variances",
                '{"observation": 0.116217, "row": 0.0289}',
            ),
        ),
    ],
)
def test_flags_reach_verralls_figures(as_json, case, arguments):
    printed, total = (
        PUBLISHED["verrall"][case],
        as_json("reserve", *EXAMPLE, "--model", *arguments)["total"],
    )
    expected = pytest.approx((printed["total"], printed["total_se"]), rel=printed["rel"])
    assert (total["reserve"], total["se"]) == expected


def test_the_one_year_result_stands_beside_the_reserve(as_json):
    record = as_json("reserve", *EXAMPLE, "--model", "mack", "--one-year")
    assert record["total"]["se"] == pytest.approx(2_447_095, abs=1)
    assert record["one_year"]["total"]["se"] == pytest.approx(1_778_968, abs=1)


def test_checks_are_printed_with_their_verdicts(run, as_json):
    verdicts = tg.GLM(tg.datasets.load("taylor_ashe")).fit().checks()["verdict"].tolist()
    assert [
        row["verdict"] for row in as_json("reserve", *EXAMPLE, "--checks")["checks"]
    ] == verdicts
    assert verdicts[0] in run("reserve", *EXAMPLE, "--checks")[1]


def test_exclusions_reach_the_fit(as_json):
    record = as_json("reserve", *EXAMPLE, "--exclude-cells", "4:4,8:3", "--exclude-calendars", 3)
    triangle = tg.datasets.load("taylor_ashe").exclude(cells=[(4, 4), (8, 3)], calendars=3)
    assert record["total"]["reserve"] == tg.GLM(triangle).fit().reserve().total


def test_claims_are_reserved_from_a_file_in_their_parts(as_json, tmp_path):
    example_records().rename(columns={"report": "notified"}).to_csv(tmp_path / "c.csv", index=False)
    reading = ("--reported", "notified", "--case", "case", "--as-of", "2024-12-31")
    options = ("--share", 0.8, "--unexpired", 0.5, "--discount", 0.03)
    record = as_json("claims", tmp_path / "c.csv", *reading, *options)
    fit = tg.ClaimsModel(tg.Claims.example().net(share=0.8), unexpired=0.5).fit()
    for part in ("rbns", "ibnr", "cbni"):
        expected = getattr(fit.reserve().discount(0.03), part).total
        assert record[part]["total"]["reserve"] == pytest.approx(expected)


def test_a_report_never_replaces_the_data(run, tmp_path):
    sample("genins").cumulative.to_excel(path := tmp_path / "paid.xlsx")
    before = path.read_bytes()
    status, _, err = run("reserve", path, "--cumulative", "--report", path)
    assert (status, path.read_bytes()) == (2, before)
    assert "would overwrite" in err


def test_a_report_does_not_replace_the_workbook_of_the_discount_curve(run, tmp_path):
    curve = pd.DataFrame({"term": range(1, 11), "rate": 0.03})
    curve.to_excel(path := tmp_path / "curve.xlsx", index=False)
    before = path.read_bytes()
    status, _, err = run("reserve", *EXAMPLE, "--discount", path, "--report", path)
    assert (status, path.read_bytes()) == (2, before)
    assert "would overwrite the data in" in err


@pytest.mark.parametrize("model", [name for name in registry.OWN if name != "claims"])
def test_every_model_option_has_a_flag(model):
    _, *options = inspect.signature(registry.load(model)).parameters
    args = flags.parse(["reserve", "paid.csv", "--model", model])
    assert set(options) <= set(args.model_flags)


def test_every_reading_hint_has_a_flag():
    hints = set(inspect.signature(tg.read_triangle).parameters) - {"path", "cumulative"}
    assert hints == set(flags.READING)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "required"),
        (("reserve",), "FILE"),
        (("reserve", "absent.csv"), "--cumulative or --incremental"),
        (("reserve", "absent.csv", "--cumulative"), "absent.csv"),
        (("reserve", ".", "--cumulative"), "a folder must hold Parquet"),
        (("reserve", *EXAMPLE, "--model", "lognormal", "--negatives", "I(id(1))"), "may not have"),
        (("reserve", *EXAMPLE, "--model", "oracle"), "Choose one of glm"),
        (("reserve", *EXAMPLE, "--family", "binomial"), "--family binomial"),
        (("reserve", *EXAMPLE, "--family", "tweedie"), "--power"),
        (("reserve", *EXAMPLE, "--model", "mack", "--family", "gamma"), "does not apply"),
        (("reserve", *EXAMPLE, "--formula", "row + column + diagonal"), "hankel"),
        (("reserve", *EXAMPLE, "--formula", "row +"), "formula"),
        (("reserve", *EXAMPLE, "--seed", 1), "--bootstrap"),
        (("reserve", *EXAMPLE, "--bootstrap", 0), "whole number"),
        (("reserve", *EXAMPLE, "--bootstrap", 10**12), "limit"),
        (("reserve", *EXAMPLE, "--discount", "nan"), "rate"),
        (("reserve", *EXAMPLE, "--dev-periods", 13), "hoerl"),
        (("reserve", *EXAMPLE, "--sheet", "Paid"), "applies to a FILE"),
        (("reserve", *EXAMPLE, "--by", "line"), "applies to a FILE"),
        (("reserve", *EXAMPLE, "--next-period", "1"), "needs --model a credibility"),
        (("reserve", *EXAMPLE, "--model", "bayes_lognormal"), "needs --prior"),
        (("reserve", *EXAMPLE, "--report", "out.pdf"), ".html or .xlsx"),
        (("reserve", *EXAMPLE, "--report", "absent/out.html"), "Create its folder"),
        (("reserve", *EXAMPLE, "--exclude-cells", "4"), "as in 2019:24"),
        (("claims", "claims.csv", "--report", "notified"), "no known format"),
        (("backtest", *EXAMPLE, "--holdout", 99), "--holdout 99"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert len(err.splitlines()) == 1
    assert message in err


def test_a_formula_from_the_command_line_runs_no_code(run, tmp_path):
    marker = tmp_path / "ran"
    status, _, err = run("reserve", *EXAMPLE, "--formula", f"I(open({str(marker)!r}, 'w'))")
    assert status == 2
    assert "open" in err
    assert not marker.exists()


def test_the_main_job_runs_as_a_program_without_the_heavy_libraries(paid):
    program = (
        "import sys; from triangle_glm.cli import main; main(sys.argv[1:]); "
        "sys.exit(any(name in sys.modules for name in ('statsmodels', 'patsy', 'matplotlib')))"
    )
    command = [sys.executable, "-c", program, "reserve", paid, "--cumulative", "--model", "glm"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "18,680,856" in done.stdout


def test_ctrl_c_during_a_query_ends_the_command_quietly(monkeypatch):
    def query(words):
        threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
        file = DuckFile("claims.csv")
        file._run(
            lambda: file.connection.execute("SELECT sum(hash(i)) FROM range(1e12::BIGINT) t(i)")
        )

    monkeypatch.setattr(cli, "_run", query)
    assert cli.main([]) == 130
