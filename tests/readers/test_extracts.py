"""Extracts of transactions and loss runs give the figures of a slow computation, on every engine."""

import gzip
import io
import sqlite3
from itertools import pairwise
from math import inf

import duckdb
import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from triangle_glm.readers import files
from triangle_glm.readers.read import Reader
from triangle_glm.readers.rows import EngineRows
from triangle_glm.readers.segments import segment_of

DATED = {
    "cumulative": False,
    "origin": "loss_date",
    "date": "booked",
    "paid": "paid",
    "grain": "Y",
    "as_of": "2024-12-31",
}
YEARS = range(2021, 2025)


def transactions(claims=150, seed=1):
    """Claims that are paid in parts, with recoveries, closures and reopenings, in no order."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(claims):
        day = loss = pd.Timestamp("2021-01-01") + pd.Timedelta(days=int(rng.integers(1460)))
        line, event = rng.choice(["Auto", "Van", "Home"]), rng.choice(["STORM", None, None, None])
        before = 0.0
        for _ in range(rng.integers(1, 7)):
            day += pd.Timedelta(days=int(rng.integers(1, 200)))
            paid = round(rng.lognormal(6, 1) * rng.choice([1, 1, 1, -0.3]), 2)
            balance = round(rng.lognormal(6.5, 1), 2) * rng.choice([0, 1, 1])
            rows.append(
                (f"C{number}", line, event, loss, day, paid, round(balance - before, 2), balance)
            )
            before = balance
    names = ["claim id", "line", "event", "loss_date", "booked", "paid", "moved", "reserve"]
    frame = pd.DataFrame(rows, columns=names).sample(frac=1, random_state=seed)
    return frame.reset_index(drop=True)


ROWS = transactions()


def slowly(rows, lower=0, upper=inf, claim="claim id"):
    """Value each claim at each year end."""
    found = {}
    for year in YEARS:
        for _, own in rows[rows["booked"].dt.year <= year].groupby(claim):
            paid, case = own["paid"].sum(), round(own["moved"].sum(), 2)
            reported = lower == 0 or paid + case > lower
            inside = [min(max(x, lower or -inf), upper) - lower for x in (paid, paid + case)]
            cell = own["loss_date"].iloc[0].year, year
            found[cell] = found.get(cell, 0) + np.array([*inside, reported, reported and not case])
    grid = [[(a, a + k) for k in range(len(YEARS))] for a in YEARS]
    blank = {True: np.zeros(4), False: np.full(4, np.nan)}
    values = np.array([[found.get(x, blank[x[1] in YEARS]) for x in row] for row in grid])
    return dict(
        zip(
            ["paid", "incurred", "reported_count", "closed_count"],
            values.transpose(2, 0, 1),
            strict=True,
        )
    )


def assert_equal(segment, expected, measures=4):
    assert list(segment.measures) == list(expected)[:measures]
    for name, triangle in segment.measures.items():
        np.testing.assert_allclose(triangle.cumulative, expected[name], atol=1e-6, err_msg=name)


@pytest.fixture
def large(monkeypatch):
    """Have small files stay in DuckDB, as large ones do."""
    for name, size in {"LEAST_BYTES": 9000, "LARGE_BYTES": 9000, "_HEAD_BYTES": 8000}.items():
        monkeypatch.setattr(files, name, size)
    monkeypatch.setattr(files, "_FEWEST_LINES", 20)


SOURCES = [
    "pandas",
    "polars",
    "duckdb",
    "ibis",
    "csv",
    "continental",
    "parquet",
    "text in polars",
    "text in ibis",
]


@pytest.fixture(params=SOURCES)
def source(request, tmp_path, large):
    def make(rows):
        kind, path = request.param, tmp_path / "claims [1]*.dat"
        if kind.startswith("text"):
            days = {x: rows[x].dt.strftime("%d %b %Y") for x in rows.select_dtypes("datetime")}
            rows = rows.assign(
                **days,
                paid=rows["paid"].map("{:,.2f}".format).str.replace(r"-(.*)", r"(\1)", regex=True),
            )
        if kind.endswith("polars"):
            return polars.from_pandas(rows)
        if kind.endswith("ibis"):
            return pytest.importorskip("ibis").memtable(rows)
        if kind == "csv":
            rows.to_csv(path, index=False)
        elif kind == "continental":
            form = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y", "compression": "gzip"}
            rows.to_csv(path, index=False, **form)
        elif kind == "parquet":
            rows.to_parquet(path)
        else:
            return rows if kind == "pandas" else duckdb.connect().from_df(rows)
        return path

    return make


def test_rows_are_chosen_by_lists_exclusions_and_blanks(source):
    table = source(ROWS)
    calm = ROWS[ROWS["line"].isin(["Auto", "Van"]) & ROWS["event"].isna()]
    for event in ("", {"not": "STORM"}):
        where = {"line": ["Auto", "Van"], "event": event}
        assert_equal(tg.read_segment(table, **DATED, case="moved", where=where), slowly(calm), 2)
    counted = tg.read_segment(table, **DATED, case="moved", where=where, claim="claim id")
    assert_equal(counted, slowly(calm))


@pytest.mark.parametrize(
    ("case", "layer"),
    [({"case": "moved"}, (0, 1500)), ({"case_balance": "reserve"}, (1500, inf))],
)
def test_layers_and_counts_are_those_of_each_claim_valued_alone(source, case, layer):
    segment = tg.read_segment(source(ROWS), **DATED, **case, claim="claim id", layer=layer)
    assert_equal(segment, slowly(ROWS, *layer))


amounts = st.integers(-300, 900).map(float)
events = st.tuples(st.integers(0, 3), st.integers(0, 3), st.integers(0, 40), amounts, amounts)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(events, min_size=1, max_size=25), st.sets(st.integers(1, 1500), min_size=1, max_size=2)
)
def test_layers_add_up_to_the_whole_in_every_cell(events, cuts):
    # A claim may have several accident dates, as an event has.
    rows = pd.DataFrame(events, columns=["event", "loss_date", "booked", "paid", "change"])
    rows["loss_date"] = pd.Timestamp("2021-03-10") + pd.to_timedelta(rows["loss_date"] * 150, "D")
    rows["booked"] = rows["loss_date"] + pd.to_timedelta(rows["booked"] * 20, "D")
    keywords = DATED | {"case": "change", "dev_grain": "Q"}
    whole, edges = tg.read_segment(rows, **keywords), [0, *sorted(cuts), inf]
    rows["id"] = rows.index
    layers = [tg.read_segment(rows, **keywords, claim="event", layer=x) for x in pairwise(edges)]
    for name, triangle in whole.measures.items():
        total = sum(layer.measures[name].incremental for layer in layers)
        np.testing.assert_allclose(total, triangle.incremental, atol=1e-9)


def test_incurred_movements_are_layered_like_paid_plus_case():
    rows = ROWS.assign(incurred=ROWS["paid"] + ROWS["moved"])
    segment = tg.read_segment(
        rows, **DATED, incurred="incurred", claim="claim id", layer=(500, 2000)
    )
    assert_equal(segment, slowly(ROWS, 500, 2000))


def test_a_portfolio_has_the_layer_and_the_premiums_of_each_line(source):
    premiums = pd.DataFrame(
        [(line, year, len(line) * year) for line in ("Auto", "Van", "Home") for year in YEARS],
        columns=["line", "year", "earned"],
    )
    keywords = DATED | {"case_balance": "reserve", "claim": "claim id", "layer": (0, 900)}
    book = tg.Portfolio.from_file(source(ROWS), by="line", **keywords, exposure={"file": premiums})
    for line, rows in ROWS.groupby("line"):
        assert_equal(book[line], slowly(rows, 0, 900))
        assert book[line].exposure.tolist() == [len(line) * year for year in YEARS]


def test_balances_and_movements_are_not_taken_for_each_other():
    with pytest.raises(tg.DataError, match="case_balance='reserve' with claim='claim id'"):
        tg.read_segment(ROWS, **DATED, case="reserve")
    with pytest.raises(tg.DataError, match="case='moved' in place of"):
        tg.read_segment(ROWS, **DATED, case_balance="moved", claim="claim id")
    with pytest.raises(tg.DataError, match="applies to each claim"):
        tg.read_segment(ROWS, **DATED, case_balance="reserve")


def one_claim(*rows):
    lines = [f"A,2024-01-05,2024-{row}" for row in rows]
    return io.StringIO("\n".join(["claim,loss_date,booked,paid,reserve", *lines]))


def test_the_last_balance_of_a_day_counts_if_the_rows_show_which_that_is():
    def case(*rows):
        segment = tg.read_segment(one_claim(*rows), **DATED, claim="claim", case_balance="reserve")
        return segment.case.latest.item()

    rows = ["02-01,1,90", "03-01,2,80", "04-01,3,70", "04-01,4,60", "05-01,5,"]
    assert case(*rows) == case(*rows[::-1]) == 60
    assert case("04-01 17:00,3,70", "02-01 09:00,1,90", "04-01 08:00,4,60") == 70
    with pytest.raises(tg.DataError, match=r"claim A has the balances 60\.00 and 70\.00"):
        case(rows[2], rows[0], rows[3], rows[1])


# Faults in the rows


def spoilt(row, **cells):
    rows = ROWS.astype(dict.fromkeys(cells, str))
    rows.loc[row, list(cells)] = list(cells.values())
    return rows


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"paid": "ask"}, r"column 6 \('paid'\): 'ask' is not a finite number"),
        ({"paid": "nan"}, r"column 6 \('paid'\): (the amount is missing|'nan' is not)"),
        ({"paid": ""}, r"column 6 \('paid'\): the amount is missing"),
        ({"booked": "2023-02-30"}, r"column 5 \('booked'\): '2023-02-30' is not a date"),
        ({"booked": ""}, r"column 5 \('booked'\): '' is not a date"),
        ({"loss_date": "1900-01-01"}, r"column 4 \('loss_date'\): .* decades"),
        ({"booked": "2020-06-01", "paid": "1234.5"}, r"column 5 .* before its origin.* 1,234\.50"),
        ({"claim id": " "}, r"column 1 \('claim id'\): it is blank"),
    ],
)
@pytest.mark.parametrize("in_duckdb", [False, True])
def test_a_bad_cell_is_named_by_line_and_column(cells, message, in_duckdb, request):
    if in_duckdb:
        request.getfixturevalue("large")
    text = io.StringIO(spoilt(400, **cells).to_csv(index=False))
    with pytest.raises(tg.DataError, match=f"line 402, {message}"):
        tg.read_segment(text, **DATED, claim="claim id")


def test_a_rare_blank_beside_another_measure_and_an_empty_column_are_refused():
    with pytest.raises(tg.DataError, match="row 400, column 'paid': there is no amount"):
        tg.read_segment(spoilt(400, paid="n/a"), **DATED, case="moved")
    with pytest.raises(tg.DataError, match="'reserve' of the DataFrame is empty"):
        tg.read_segment(
            ROWS.assign(reserve=None), **DATED, case_balance="reserve", claim="claim id"
        )


def test_a_bad_cell_in_an_engine_stops_only_the_segment_that_reads_it(source):
    rows = ROWS.assign(moved=["ask" if k == 400 else "7" for k in ROWS.index])
    line = rows["line"][400]
    table = source(rows)
    with pytest.raises(tg.DataError, match=r"'moved'\)?: 'ask' is not"):
        tg.read_segment(table, **DATED, case="moved", where={"line": line})
    other = next(x for x in ("Auto", "Van") if x != line)
    segment = tg.read_segment(table, **DATED, where={"line": other})
    assert_equal(segment, slowly(ROWS[ROWS["line"] == other]), 1)


def test_copies_and_claims_with_two_accident_dates_are_reported_with_their_amounts(source):
    days = pd.to_datetime(["2023-01-01", "2023-01-02", "2023-06-01"])
    odd = [("X", "Van", None, day, days[2], 700.0, 0.0, 0.0) for day in days[[0, 0, 0, 1]]]
    rows = pd.concat([ROWS, pd.DataFrame(odd, columns=ROWS.columns).astype(ROWS.dtypes)])
    with pytest.warns(tg.TriangleWarning) as caught:
        tg.read_segment(
            source(rows.reset_index(drop=True)), **DATED, claim="claim id", where={"line": "Van"}
        )
    copies, dates = (str(x.message) for x in caught if x.category is tg.TriangleWarning)
    assert "2 duplicated row(s), with 1,400.00 in 'paid': claim X on 2023-06-01" in copies
    assert "2,800.00 in 'paid': X (2023-01-01 and 2023-01-02)" in dates


def test_an_export_that_overlaps_the_one_before_is_not_added_unless_that_is_confirmed(source):
    again = ROWS[ROWS["booked"].dt.to_period("M") == "2024-06"]
    rows = pd.concat([ROWS, again], ignore_index=True)
    amount = f"{len(again)} duplicated row.*{again['paid'].sum():,.2f}"
    with pytest.raises(tg.DataError, match=f"{amount}.*rows of 2024-06.*add_up=True"):
        tg.read_segment(source(rows), **DATED, claim="claim id")
    segment = tg.read_segment(source(rows), **DATED, claim="claim id", add_up=True)
    np.testing.assert_allclose(segment.paid.cumulative, slowly(rows)["paid"])


def test_a_row_that_repeats_a_transaction_number_is_refused_and_one_of_a_payment_code_is_not():
    rows = ROWS[ROWS["booked"] < "2025"]
    numbered = rows.assign(transaction_id=range(len(rows)))
    with pytest.raises(tg.DataError, match=r"1 duplicated row.*own 'transaction_id'"):
        tg.read_segment(pd.concat([numbered, numbered[:1]]), **DATED)
    coded = rows.assign(payment_code=np.arange(len(rows)) % 3)
    with pytest.warns(tg.TriangleWarning, match="1 duplicated row"):
        tg.read_segment(pd.concat([coded, coded[:1]]), **DATED)


def test_a_claim_that_a_loss_run_lists_twice_is_refused():
    text = "claim,loss,run,paid\nA,2023-03-09,2023-12-31,40\n" + 2 * "A,2023-03-09,2024-12-31,90\n"
    columns = {"claim": "claim", "origin": "loss", "valuation": "run", "value": "paid"}
    with pytest.raises(tg.DataError, match=r"90\.00 in 'paid'.*each claim once"):
        tg.read_triangle(io.StringIO(text), cumulative=True, grain="Y", **columns)


def test_a_large_file_is_asked_about_dates_and_decimals_that_it_leaves_open(large):
    lines = [f"C{k};0{k % 9 + 1}/01/2023;1{k % 3}/11/2024;{k % 7 + 1}.234" for k in range(500)]
    text = "\n".join(["claim;loss_date;booked;paid", *lines])
    for answer, asked in (({"decimal": ","}, "dayfirst"), ({"dayfirst": True}, "decimal")):
        with pytest.raises(tg.DataError, match=f"{asked}="):
            tg.read_segment(io.StringIO(text), **DATED, **answer)
    segment = tg.read_segment(io.StringIO(text), **DATED, decimal=",", dayfirst=True)
    assert segment.paid.latest.sum() == sum(1000 * (k % 7 + 1) + 234 for k in range(500))


# Loss runs


def loss_runs(first=2021, drop_closed=False):
    runs = []
    for year in range(first, 2025):
        rows = ROWS[ROWS["booked"].dt.year <= year].groupby(["claim id", "loss_date"])
        run = rows[["paid", "moved"]].sum().round(2).rename(columns={"moved": "case"}).reset_index()
        last = ROWS.groupby("claim id")["booked"].max().dt.year[run["claim id"]].to_numpy()
        kept = (last >= year) | (run["case"] != 0) | (not drop_closed)
        runs.append(run[kept].assign(evaluated=pd.Timestamp(year, 12, 31)))
    return pd.concat(runs, ignore_index=True)


RUNS = {
    "cumulative": True,
    "origin": "loss_date",
    "valuation": "evaluated",
    "paid": "paid",
    "grain": "Y",
}


def test_closed_claims_that_drop_out_of_loss_runs_keep_their_amounts(source):
    table = source(loss_runs(drop_closed=True))
    segment = tg.read_segment(table, **RUNS, case="case", claim="claim id", layer=(0, 1500))
    assert_equal(segment, slowly(ROWS, 0, 1500))


def test_loss_runs_leave_unknown_what_came_before_the_first():
    expected = slowly(ROWS)
    for values in expected.values():
        values[0, 0] = np.nan
    assert_equal(tg.read_segment(loss_runs(2022), **RUNS, case="case"), expected, 2)


def test_loss_runs_that_lose_an_open_claim_or_a_whole_run_are_refused():
    runs = loss_runs()
    lost = runs[(runs["case"] > 0) & (runs["loss_date"] < "2022")].index[-1]
    with pytest.raises(tg.DataError, match=f"drop out .*{runs['claim id'][lost]} after 2023-12-31"):
        tg.read_segment(runs.drop(lost), **RUNS, case="case")
    with pytest.raises(tg.DataError, match="no loss run at 2022-12-31"):
        tg.read_segment(runs[runs["evaluated"] != "2022-12-31"], **RUNS)


# Premiums


def monthly(last):
    months = pd.period_range("2020-07", last, freq="M").astype(str)
    lines = [(month, line, size) for month in months for line, size in (("Auto", 10), ("Van", 1))]
    return pd.DataFrame(lines, columns=["month", "line", "premium"])


@pytest.mark.parametrize(
    ("last", "newest", "earned"), [("2024-06", 60, True), ("2025-03", 120, False)]
)
def test_monthly_premiums_are_added_into_origins(last, newest, earned, tmp_path):
    monthly(last).to_csv(tmp_path / "premium.csv", index=False)
    table = {"file": tmp_path / "premium.csv", "origin": "month", "value": "premium"}
    keywords = DATED | {"as_of": "2024-06-30", "exposure": table | {"where": {"line": "Auto"}}}
    paid = tg.read_segment(ROWS, **keywords).paid
    assert paid.arrays.given_exposure[:, 0].tolist() == [120, 120, 120, newest]
    assert paid.arrays.exposure_earned is earned


@pytest.mark.parametrize(
    ("premiums", "message"),
    [
        (monthly("2024-11"), "ends on 2024-12-31"),
        (monthly("2023-12"), "no premium for 2024"),
        (monthly("2024-12").query("month != '2022-05'"), "ends on 2022-05-31"),
        (monthly("2024-12").replace("Van", "Total"), "'Total' would be added"),
    ],
)
def test_premiums_that_are_incomplete_or_hold_their_total_are_refused(premiums, message):
    with pytest.raises(tg.DataError, match=message):
        tg.read_segment(ROWS, **DATED, exposure={"file": premiums})


def test_premiums_are_added_with_the_claims_once_for_each_class():
    cells = [(1995, 12), (1995, 24), (1996, 12)]
    rows = [
        (firm, kind, year, age, 5, size + year)
        for firm, size in (("A", 100), ("B", 1000))
        for kind in ("indemnity", "fees")
        for year, age in cells
    ]
    frame = pd.DataFrame(rows[:-1], columns=["Firm", "Kind", "Year", "Age", "Paid", "Premium"])
    triangle = tg.read_triangle(frame, cumulative=False, add_up=True, exposure="Premium")
    assert triangle.exposure.tolist() == [1100 + 2 * 1995, 1100 + 2 * 1996]


# Sources


def test_a_folder_of_parquet_files_is_one_table(tmp_path):
    ROWS.to_parquet(tmp_path / "claims", partition_cols=["line"])
    (tmp_path / "claims" / "_SUCCESS").touch()
    segment = tg.read_segment(tmp_path / "claims", **DATED, where={"line": "Van"})
    assert_equal(segment, slowly(ROWS[ROWS["line"] == "Van"]), 1)


def test_a_name_like_a_pattern_is_one_file(tmp_path, large):
    for name in ("claims*.csv", "claims2.csv"):
        ROWS.to_csv(tmp_path / name, index=False)
    assert_equal(tg.read_segment(tmp_path / "claims*.csv", **DATED), slowly(ROWS), 1)


def test_a_small_gzipped_triangle_is_read():
    data = io.BytesIO(gzip.compress(b"AY,12,24\n2023,4,9\n2024,5,\n"))
    assert tg.read_triangle(data, cumulative=True).latest.tolist() == [9, 5]


@pytest.mark.parametrize("engine", [sqlite3, duckdb])
def test_a_database_file_is_refused_with_the_way_to_read_its_table(engine, tmp_path):
    connection = engine.connect(str(tmp_path / "claims.db"))
    connection.execute("CREATE TABLE claims (paid double)")
    connection.close()
    with pytest.raises(tg.DataError, match=r"database\. .*connect\(path\)\.table"):
        tg.read_segment(tmp_path / "claims.db", **DATED)


def test_the_tally_has_every_row_whatever_the_segment_reads(source):
    tally = Reader(source(ROWS)).tally(DATED | {"where": {"line": "Van"}}, ["event"])
    for event, rows, paid, later in tally.itertuples(index=False):
        own = ROWS[ROWS["event"].isna() if event is None else ROWS["event"] == event]
        late = own["booked"] > "2024-12-31"
        assert (rows, later, paid) == (
            len(own),
            late.sum(),
            pytest.approx(own["paid"][~late].sum()),
        )
    assert tally["rows"].sum() == len(ROWS)


def test_a_question_about_a_scan_is_asked_of_every_reading():
    text = "claim,loss_date,booked,paid\nA,01/02/2023,03/04/2024,5\nB,02/02/2023,03/04/2024,6"
    reader = Reader(io.StringIO(text))
    for _ in range(2):
        with pytest.raises(tg.DataError, match="dayfirst="):
            segment_of(reader, DATED)


def test_announced_segments_share_one_scan_and_one_calendar(monkeypatch, large):
    scans, read = [], EngineRows.read
    monkeypatch.setattr(EngineRows, "read", lambda *x: scans.append(read(*x)))
    rows = ROWS[(ROWS["line"] != "Van") | ROWS["loss_date"].between("2022", "2023")]
    rows = rows.assign(line=rows["line"].where(rows.index % 9 > 0, rows["line"].str.upper()))
    reader = Reader(io.StringIO(rows.to_csv(index=False)))
    plans = [DATED | {"where": {"line": "Van"}}, DATED | {"where": {"event": ""}, "case": "moved"}]
    reader.expect(plans)
    van, calm = (segment_of(reader, plan) for plan in plans)
    assert_equal(van, slowly(rows[rows["line"].str.title() == "Van"]), 1)
    assert_equal(calm, slowly(rows[rows["event"].isna()]), 2)
    assert len(scans) == 1


def test_a_large_file_may_have_titles_a_footer_mixed_line_ends_and_a_late_letter_of_windows(large):
    rows = ROWS.assign(line=ROWS["line"].where(ROWS.index < 500, "Incendie été"))
    text = f"Claims extract\n\n{rows.to_csv(index=False)}\n({len(rows)} rows affected)\n"
    text = text.replace("\n", "\r\n", 300)
    where = {"line": "Incendie été"}
    segment = tg.read_segment(io.BytesIO(text.encode("cp1252")), **DATED, where=where)
    assert_equal(segment, slowly(ROWS[500:]), 1)


def test_a_claim_that_changes_class_between_loss_runs_is_refused():
    runs = loss_runs()
    runs["line"] = np.where(runs["evaluated"] < "2023", "Old", "New")
    with pytest.raises(tg.DataError, match="could be counted twice"):
        tg.read_segment(runs, **RUNS, where={"line": "Old"})


def test_periods_serve_for_dates_in_any_engine(source):
    years = ROWS.assign(
        loss_date=ROWS["loss_date"].dt.year, booked=ROWS["booked"].dt.to_period("Q").astype(str)
    )
    segment = tg.read_segment(
        source(years), **DATED, case="moved", claim="claim id", layer=(0, 1500)
    )
    assert_equal(segment, slowly(ROWS, 0, 1500))


def test_a_long_query_shows_its_progress_on_a_terminal(monkeypatch, large):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("triangle_glm.readers.engines._PATIENCE", 0)
    tg.read_segment(io.StringIO(ROWS.to_csv(index=False)), **DATED)
    assert "Reading the file" in terminal.getvalue()
