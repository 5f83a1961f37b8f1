"""The close of a small book, against the same arithmetic done by hand on each segment's Mack fit."""

import json
from math import inf
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import triangle_glm as tg
from triangle_glm.cli import main
from triangle_glm.datasets.extract import transactions
from triangle_glm.errors import silenced
from triangle_glm.review.example import small_review
from triangle_glm.review.syntax import ReviewError, toml

ROWS = transactions().query("line != 'Liability'")
COLUMNS = {"cumulative": False, "grain": "Y", "paid": "paid", "case": "reserve_movement"}
COLUMNS |= {"origin": "loss_date", "date": "booked", "claim": "claim_id"}
SEGMENTS = {
    "small": {"where": {"line": "Motor"}, "layer": [0, 10_000]},
    "large": {"where": {"line": "Motor"}, "layer": [10_000, inf]},
    "xol": {"where": {"line": "Motor"}, "layer": [20_000, inf]},
    "home": {"where": {"line": "Home"}},
}
QUARTERLY_HOME = SEGMENTS | {"home": SEGMENTS["home"] | {"grain": "Q"}}
GROSS = ["small", "large", "home"]
CURVE = np.linspace(0.02, 0.04, 15)
CLOSE = """
[groups.Motor]
segments = ["small", "large", "xol"]
quota_share = 0.2
[segments.storm.manual]
origin = 2024
reserve = 400000
cv = 0.3
payout = [0.7, 0.3]
[ulae]
ratio = 0.05
[ifrs17]
confidence = 0.75
[solvency2]
"""


def review(more=CLOSE, date="2024-12-31", top='discount = "curve.csv"', segments=SEGMENTS, **keys):
    text = f"format_version = 2\ncorrelation = 0.25\n{top}\n"
    for name, own in segments.items():
        data = {"file": "claims.csv", "as_of": date} | COLUMNS | own | keys
        text += f"[segments.{name}]\ndata = {toml(data)}\nceded = {toml(name == 'xol')}\n"
        text += "methods.cl.model = 'mack'\nuncertainty.method = 'cl'\n"
    return text + more


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("close")
    ROWS.to_csv(folder / "claims.csv", index=False)
    for name, rates in {"curve": CURVE, "higher": CURVE + 0.01, "short": CURVE[:1]}.items():
        pd.Series(rates, range(1, len(rates) + 1), name="rate").to_csv(folder / f"{name}.csv")

    def run(text, previous=None):
        with silenced():
            return tg.Review(text, folder / "r.toml").run(previous=previous)

    return run


def by_hand(date):
    """Return each segment's data and Mack fit."""
    with silenced():
        data = {k: tg.read_segment(ROWS, **COLUMNS, **x, as_of=date) for k, x in SEGMENTS.items()}
        return data, {name: tg.Mack(x.paid).fit() for name, x in data.items()}


def value(flows, rates=CURVE):
    terms = np.arange(len(flows)) + 0.5
    return float(np.sum(np.asarray(flows) * (1 + rates[: len(flows)]) ** -terms))


def summed(errors):
    errors = np.array(errors)
    return np.sqrt(0.75 * (errors**2).sum(axis=0) + 0.25 * errors.sum(axis=0) ** 2)


def margin(mean, se):
    return stats.gamma((mean / se) ** 2, scale=se**2 / mean).ppf(0.75) - mean


@pytest.fixture(scope="module")
def december(run):
    return run(review())


@pytest.fixture(scope="module")
def fits():
    return by_hand("2024-12-31")


def test_gross_ceded_net_and_expenses_are_sums_of_the_segments(december, fits):
    data, fits = fits
    total, group = december.to_dict()["total"], december.to_dict()["groups"]["Motor"]["total"]
    figures = {
        "paid": ({k: x.paid.latest.sum() for k, x in data.items()}, 0),
        "reserve": ({k: x.reserve().total for k, x in fits.items()}, 400_000),
        "discounted": (
            {k: value(x.reserve().by_calendar()["reserve"]) for k, x in fits.items()},
            value([280_000, 120_000]),
        ),
    }
    for key, (own, storm) in figures.items():
        motor = own["small"] + own["large"]
        kept = 0.8 * (motor - own["xol"])
        assert (group[key], group["net"][key]) == pytest.approx((motor, kept))
        assert total[key] == pytest.approx(motor + own["home"] + storm)
        assert total["net"][key] == pytest.approx(kept + own["home"] + storm)
        assert total["ceded"][key] == pytest.approx(motor - kept)
    case = ROWS.loc[ROWS["booked"] <= "2024-12-31", "reserve_movement"].sum()
    assert total["case"] == pytest.approx(case)
    assert total["ulae"] == pytest.approx(0.05 * (total["reserve"] - case + case / 2))
    assert december.segments["storm"].total.ibnr == 400_000


def test_the_risk_adjustment_is_a_quantile_of_the_present_value_shared_by_covariance(
    december, fits
):
    answer = december.to_dict()
    total = answer["total"]
    errors = [fits[1][name].reserve().discount(CURVE).se for name in GROSS]
    errors = np.array([*errors, 0.3 * value([280_000, 120_000])])
    whole = margin(total["discounted"], summed(errors))
    assert total["risk_adjustment"] == pytest.approx(whole)
    covariances = errors * (0.75 * errors + 0.25 * errors.sum())
    shares = [answer["segments"][x]["total"]["risk_adjustment"] for x in (*GROSS, "storm")]
    assert shares == pytest.approx(whole * covariances / covariances.sum())
    assert total["liability"] == pytest.approx(
        total["discounted"] + total["ulae_discounted"] + whole
    )


def test_the_risk_margin_costs_the_capital_of_the_correlated_run_offs(december, fits):
    yearly = [fits[1][name].run_off()["se"].to_numpy() for name in GROSS]
    yearly.append(np.pad(120_000 * np.sqrt([0.7, 0.3]), (0, len(yearly[0]) - 2)))
    capital = stats.norm.ppf(0.995) * summed(yearly)
    years = np.arange(len(capital))
    expected = 0.06 * capital @ (1 + CURVE[years]) ** -(years + 1.0)
    assert december.close.total.gross.risk_margin == pytest.approx(expected)


def test_a_layer_that_is_ceded_whole_takes_its_error_with_it(run, fits):
    segments = SEGMENTS | {"xol": SEGMENTS["large"]}
    net = run(review(segments=segments)).close.groups["Motor"].net
    assert net.se == pytest.approx(0.8 * fits[1]["small"].reserve().se)


def test_a_recovery_takes_its_share_of_each_origins_error(december, fits):
    small, large, xol = (fits[1][name].reserve() for name in ("small", "large", "xol"))
    gross, ceded = (x.by_origin()["reserve"] for x in (large, xol))
    kept = (1 - ceded / gross).fillna(1).clip(0, 1).to_numpy()
    errors = [small.se, large.scaled(kept[large.future.origin]).se]
    assert december.close.groups["Motor"].net.se == pytest.approx(0.8 * summed(errors))


@pytest.mark.parametrize("top", ["", "draws = 2000\ndiscount = 0.03"])
@pytest.mark.parametrize("treaty", ["quota_share = 0.4", "net_to_gross = 0.6"])
def test_a_proportional_treaty_on_everything_scales_every_figure(run, treaty, top):
    more = f"[groups.All]\nsegments = {toml(GROSS)}\n{treaty}\n[ifrs17]\nconfidence = 0.75"
    text = review(more, top=top, segments={name: SEGMENTS[name] for name in GROSS})
    total = run(text).to_dict()["total"]
    for key in ("paid", "case", "ibnr", "discounted", "se", "risk_adjustment"):
        assert total["net"][key] == pytest.approx(0.6 * total[key])
    if not top:
        assert total["risk_adjustment"] == pytest.approx(
            total["quantiles"]["0.75"] - total["reserve"]
        )


def test_shares_by_origin_start_with_the_first_that_is_listed(run, fits):
    text = review(CLOSE.replace("= 0.2\n", "= { 2023 = 0.1, 2024 = 0.5 }\n"))
    own = {name: x.reserve().by_origin()["reserve"] for name, x in fits[1].items()}
    left = own["small"] + own["large"] - own["xol"]
    expected = left.sum() - 0.1 * left[2023] - 0.5 * left[2024]
    assert run(text).close.groups["Motor"].net.figures.reserve == pytest.approx(expected)


def test_the_expense_ratio_is_derived_from_the_claims_paid_in_the_same_years(run):
    text = review(CLOSE.replace("ratio = 0.05", "paid = { 2023 = 300000, 2024 = 350000 }"))
    claims = ROWS.loc[ROWS["booked"].dt.year.isin([2023, 2024]), "paid"].sum()
    assert run(text).close.ulae_ratio == pytest.approx(650_000 / claims)


def test_a_manual_reserve_comes_on_top_of_its_data_and_is_simulated(run):
    text = review("", top="draws = 20000", segments={"home": {}})
    manual = "manual = { origin = 2024, reserve = 1000, cv = 0.3 }\n"
    own = run(text.replace("methods.cl.model = 'mack'\nuncertainty.method = 'cl'\n", manual))
    assert own.total.ibnr == pytest.approx(1000)
    assert own.sample.se == pytest.approx(0.3 * (own.total.case + 1000), rel=0.03)


def test_the_ledger_is_agreed_within_its_tolerance(run, december):
    def control(difference):
        return f"[control]\npaid = {december.total.paid + difference}\ntolerance = 5"

    assert run(review(CLOSE + control(5))).total == december.total
    failed = run(review(CLOSE + control(6)))
    assert failed.total is None
    assert str(failed.errors[0]).startswith("control.paid: ")


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ("quota_share = 0.2", "quota_share = 20", "groups.Motor.quota_share"),
        ("quota_share = 0.2", "quota_share = { 2024 = 1.2 }", "groups.Motor.quota_share.2024"),
        ("quota_share = 0.2", "quota_share = { 2023 = 0.2 }", "groups.Motor.quota_share"),
        ("quota_share = 0.2", "quota_share = { 2204 = 0.2 }", "groups.Motor.quota_share"),
        ("quota_share = 0.2", "quota_share = [0.2]", "groups.Motor.quota_share"),
        ("quota_share = 0.2", "net_to_gross = 0.8", "groups.Motor.net_to_gross"),
        ("[ulae]", "[groups.B]\nsegments = ['large']\n[ulae]", "groups.B.segments"),
        ('"small", "large", "xol"', '"smal"', "groups.Motor.segments"),
        ('"small", "large", "xol"', '"xol"', "groups.Motor.segments"),
        ('"small", "large", "xol"', '"storm", "xol"', "segments.xol.ceded"),
        ("curve.csv", "short.csv", "discount"),
        ("curve.csv", "none.csv", "discount"),
        ("curve.csv", "../curve.csv", "discount"),
        ('discount = "curve.csv"', "", "solvency2"),
        ("[solvency2]", "[solvency2]\ncost = 6", "solvency2.cost"),
        ("confidence = 0.75", "confidence = 75.0", "ifrs17.confidence"),
        ("cv = 0.3", "", "ifrs17"),
        ("cv = 0.3", "cv = 30", "segments.storm.manual.cv"),
        ("[0.7, 0.3]", "[0.7, 0.2]", "segments.storm.manual.payout"),
        ("origin = 2024", "origin = 2026", "segments.storm.manual"),
        ("reserve = 400000", "", "segments.storm.manual.reserve"),
        ("ratio = 0.05", "ratio = 5", "ulae.ratio"),
        ("ratio = 0.05", "paid = { 2030 = 5 }", "ulae.paid.2030"),
    ],
)
def test_impossible_input_is_refused_by_its_key(run, old, new, key):
    try:
        error = run(review().replace(old, new)).errors[0]
    except ReviewError as refusal:
        error = refusal
    assert str(error).startswith(f"{key}: ")


def test_two_recoveries_of_the_same_layer_are_refused(run):
    text = review(segments=SEGMENTS | {"again": SEGMENTS["xol"]})
    head, _, tail = text.partition("[segments.again]")
    result = run(f"{head}[segments.again]{tail.replace('ceded = false', 'ceded = true')}")
    assert "is also read by the segment xol" in str(result.errors[0])


# The movement


def test_the_movement_over_a_year_is_the_one_worked_out_by_hand(run, december, fits):
    later = run(review(date="2025-12-31", top='discount = "higher.csv"'), december).to_dict()[
        "total"
    ]
    (old, before), (new, after) = fits, by_hand("2025-12-31")
    bases = {"gross": (later, [1, 1, 0, 1]), "net": (later["net"], [0.8, 0.8, -0.8, 1])}
    for total, weights in bases.values():
        lines = dict.fromkeys(("paid", "current", "current_present", "unwind", "curve"), 0.0)
        for name, weight in zip(SEGMENTS, weights, strict=True):
            then, now = (x[name].reserve().by_calendar()["reserve"] for x in (before, after))
            newest, paid = after[name].reserve().cells.loc[2025].dropna(), new[name].paid.latest
            lines["paid"] += weight * (paid.sum() - old[name].paid.latest.sum())
            lines["current"] += weight * (paid[2025] + newest.sum())
            lines["current_present"] += weight * (paid[2025] + value(newest))
            lines["unwind"] += weight * (then.iloc[0] + value(then.iloc[1:]) - value(then))
            lines["curve"] += weight * (value(now, CURVE + 0.01) - value(now))
        storm = [280_000, 120_000]
        lines["unwind"] += storm[0] + value(storm[1:]) - value(storm)
        lines["curve"] += value(storm, CURVE + 0.01) - value(storm)
        plain, present = total["movement"], total["movement_discounted"]
        found = [plain["paid"], plain["current_year"], present["current_year"]]
        found += [present["unwind"], present["curve_change"]]
        assert found == pytest.approx(list(lines.values()))
        assert plain["closing"] == pytest.approx(total["reserve"])
        assert total["movement_liability"]["closing"] == pytest.approx(total["liability"])
    earlier = december.to_dict()["total"]
    assert later["movement"]["prior_years"] + later["movement"]["current_year"] == pytest.approx(
        later["ultimate"] - earlier["ultimate"]
    )
    assert later["net"]["movement_liability"]["opening"] == pytest.approx(
        earlier["net"]["liability"]
    )


def adds_up(movement):
    for tables in movement.values():
        for lines in tables.values():
            signs = {"paid": -1, "closing": -1}
            assert sum(signs.get(k, 1) * x for k, x in lines.items()) == pytest.approx(0, abs=1e-5)


def test_the_year_to_date_joins_its_quarters_and_starts_again_each_year(run):
    dates = ["2023-12-31", "2024-03-31", "2024-06-30", "2024-12-31", "2025-03-31"]
    segments = SEGMENTS | {"xol": SEGMENTS["large"]}
    texts = [
        review(CLOSE.replace("2024", "2023"), date, segments=segments, dev_grain="Q")
        for date in dates
    ]
    results = [None]
    for text in texts:
        results.append(run(text, results[-1]))
    start, march, june, end, next_march = (x.history for x in results[1:])
    assert start.movement is None
    for history in (march, june, end, next_march):
        adds_up(history.movement)
        adds_up(history.year_to_date)
    direct = run(texts[3], results[1]).history.movement
    for basis in ("gross", "net"):
        for table in ("reserve", "risk_adjustment"):
            assert end.year_to_date[basis][table] == pytest.approx(direct[basis][table])
    assert next_march.year_to_date == next_march.movement
    assert march.movement["gross"]["discounted"]["curve_change"] == 0
    # A quarter that was not compared with the year end breaks the chain.
    assert run(texts[2], run(texts[1])).history.year_to_date is None


def test_an_origin_that_leaves_the_data_is_not_paid_back(run, december, tmp_path):
    rows = ROWS[ROWS["loss_date"] >= "2016"]
    rows.to_csv(december.path.with_name("recent.csv"), index=False)
    later = run(review(date="2025-12-31").replace("claims.csv", "recent.csv"), december)
    paid = rows.loc[rows["booked"].dt.year == 2025, "paid"].sum()
    assert later.history.movement["gross"]["reserve"]["paid"] == pytest.approx(paid)
    adds_up(later.history.movement)


def test_the_standards_tables_come_from_the_chain_of_records(run, tmp_path):
    results, previous = {}, None
    for year in (2022, 2023, 2024):
        text = review(CLOSE.replace("origin = 2024", "origin = 2022"), f"{year}-12-31")
        results[year] = run(text, previous)
        results[year].save(previous := tmp_path / f"{year}.json")
    with silenced():
        tables = tg.Review.load(previous).run().history.tables()
    development = tables["Claims development, gross"]
    best = tables["S.19.01: gross undiscounted best estimate"].loc["Motor"]
    for year, result in results.items():
        own = {name: x.by_origin().loc[2022] for name, x in result.segments.items()}
        gross = sum(own[name]["ultimate"] for name in (*GROSS, "storm"))
        assert development.loc[2022, year - 2022] == pytest.approx(gross)
        motor = own["small"]["reserve"] + own["large"]["reserve"]
        assert best.loc[2022, year - 2022] == pytest.approx(motor)
    closed = results[2024].close.total
    net = tables["Claims development, net"]["liability"].sum()
    assert net == pytest.approx(closed.liability(closed.net))
    motor = ROWS[(ROWS["line"] == "Motor") & (ROWS["booked"] <= "2024-12-31")]
    origin = motor["loss_date"].dt.year
    sums = motor.groupby([origin, motor["booked"].dt.year - origin])[
        ["paid", "reserve_movement"]
    ].sum()
    paid, case = (sums[x].unstack(fill_value=0).loc[2018].loc[:4] for x in sums)
    assert [*tables["S.19.01: gross claims paid in each year"].loc["Motor", 2018][:5]] == [*paid]
    assert [*tables["S.19.01: gross case reserves (RBNS)"].loc["Motor", 2018][:5]] == [
        *case.cumsum()
    ]


def test_a_record_of_format_1_opens_a_movement():
    file = Path(__file__).parents[1] / "data/reviews/format1.json"
    with silenced():
        lines = tg.Review.load(file).run(previous=file).history.movement["gross"]["reserve"]
    assert lines["opening"] == pytest.approx(json.loads(file.read_text())["total"]["reserve"])
    assert lines["paid"] == 0


def test_a_manual_reserve_joins_triangles_that_have_no_dates():
    file = small_review()
    text = file.read_text() + "[segments.claim.manual]\norigin = 6\nreserve = 1000\n"
    result = tg.Review(text, file).run(previous=tg.Review.load(file).run())
    lines = result.history.movement["gross"]["reserve"]
    assert (lines["current_year"], lines["prior_years"]) == pytest.approx((1000, 0), abs=1e-6)


def test_a_manual_reserve_may_move_to_a_quarter_that_only_one_segment_has(run, december):
    text = review(CLOSE.replace("origin = 2024", 'origin = "2024Q3"'), segments=QUARTERLY_HOME)
    result = run(text, december)
    assert result.segments["storm"].by_origin()["reserve"]["2024Q3"] == 400_000
    assert result.history.movement["gross"]["reserve"]["closing"] == pytest.approx(
        result.total.reserve
    )
    adds_up(result.history.movement)


def test_a_record_keeps_its_curve_and_shows_an_edit_of_its_history(december, tmp_path):
    december.save(file := tmp_path / "saved.json")
    with silenced():
        assert tg.Review.load(file).run().to_dict()["total"] == december.to_dict()["total"]
    saved = json.loads(file.read_text())
    saved["positions"]["reserve"][-1] += 1
    file.write_text(json.dumps(saved))
    with pytest.raises(tg.DataError, match="has been changed since it was saved"):
        tg.Review.load(file)


@given(st.lists(st.floats(0, 1), min_size=10, max_size=10))
def test_gross_is_ceded_plus_net_whatever_the_shares(run, december, shares):
    text = review(CLOSE.replace("= 0.2\n", f"= {shares}\n"))
    with silenced():
        close = tg.Review(text, december.path).run(reuse=december).close
    group = close.groups["Motor"]
    ceded = close.total.ceded.figures.reserve
    assert group.gross.figures.reserve - group.net.figures.reserve == pytest.approx(ceded)
    assert group.net.se <= group.gross.se


def test_the_example_closes_the_year_and_rolls_to_march_without_python(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "march").mkdir()
    for words in (
        "init --example -o q4.toml",
        "run example_close.toml --save december.json",
        "roll example_close.toml --data example_2025q1.csv -o march/q1.toml --json",
        "run march/q1.toml --previous december.json --allow-data . --json",
    ):
        capsys.readouterr()
        assert main(["review", *words.split()]) == 0
    total = json.loads(capsys.readouterr().out)["total"]
    rows = pd.read_csv("example_2025q1.csv")
    assert total["movement"]["paid"] == pytest.approx(rows["paid"][rows["booked"] > "2025"].sum())
    opening = json.loads((tmp_path / "december.json").read_text())["total"]["net"]["liability"]
    assert total["net"]["movement_liability"]["opening"] == pytest.approx(opening)
    assert total["change"]["assumptions"] == 0
