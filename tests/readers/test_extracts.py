"""Extracts of transactions and loss runs give the figures of a slow computation, on every engine."""

import gzip
import io
import sqlite3
from math import inf

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import triangle_glm as tg
from triangle_glm.readers import files
from triangle_glm.readers.read import Reader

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
            return pytest.importorskip("polars").from_pandas(rows)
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
