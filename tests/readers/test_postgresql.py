"""An extract in a real PostgreSQL server, which the test starts on loopback, read through Ibis."""

import os
import shutil
import socket
import subprocess
import tempfile
from math import inf
from pathlib import Path

import pandas as pd
import pytest

import triangle_glm as tg
from triangle_glm.datasets.extract import premiums, transactions

ibis = pytest.importorskip("ibis")
psycopg = pytest.importorskip("psycopg")

COLUMNS = {
    "cumulative": False,
    "origin": "loss_date",
    "date": "booked",
    "paid": "paid",
    "claim": "claim_id",
    "grain": "Y",
    "dev_grain": "Q",
    "as_of": "2024-12-31",
}
# A name and a value that would break SQL which was put together as text.
EVENT, STORM = "event; it's --", "STORM'22; DROP TABLE claims"


@pytest.fixture(scope="module")
def rows():
    rows = transactions().rename(columns={"event": EVENT}).replace("STORM22", STORM)
    rows["balance"] = rows.groupby("claim_id")["reserve_movement"].cumsum()
    return rows


@pytest.fixture(scope="module")
def port():
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    program = shutil.which("pg_ctl", path=os.pathsep.join([*map(str, debian), *os.get_exec_path()]))
    if program is None or not hasattr(os, "geteuid"):
        pytest.skip("It needs PostgreSQL's server, such as Debian's package postgresql.")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # The server refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def control(*words):
            command = [program, "--silent", "--pgdata", f"{folder}/data", *words]
            subprocess.run(command, user=user, cwd=folder, check=True)

        control("initdb", "-o", "--no-sync --auth=trust --username=actuary --encoding=UTF8")
        control("start", "--log", f"{folder}/log", "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F")
        yield port
        control("stop", "--mode", "immediate")


@pytest.fixture(scope="module")
def table(port, rows):
    with psycopg.connect(host="127.0.0.1", port=port, user="actuary", dbname="postgres") as server:
        server.execute(
            """CREATE TABLE claims (claim_id text, line text, "event; it's --" text, loss_date date,
            booked timestamp, paid numeric(12, 2), reserve_movement float8, balance integer)"""
        )
        with server.cursor().copy("COPY claims FROM STDIN (FORMAT csv)") as copy:
            copy.write(rows.to_csv(index=False, header=False))
    connection = ibis.postgres.connect(
        host="127.0.0.1", port=port, user="actuary", database="postgres"
    )
    yield connection.table("claims")
    connection.disconnect()


@pytest.mark.parametrize(
    "keywords",
    [
        {"case": "reserve_movement"},
        {"case_balance": "balance", "where": {"line": ["Motor", "Home"], EVENT: {"not": STORM}}},
        {"case": "reserve_movement", "layer": (0, 100_000), "where": {EVENT: ""}},
        {"case_balance": "balance", "layer": (100_000, inf)},
        {
            "where": {"line": "Home"},
            "exposure": {
                "file": premiums(),
                "origin": "year",
                "value": "full_year_premium",
                "where": {"line": "Home"},
            },
        },
    ],
    ids=["movements", "balances", "attritional", "excess", "premiums"],
)
def test_the_server_gives_the_triangles_of_the_same_rows_in_a_frame(table, rows, keywords):
    served, local = (tg.read_segment(source, **COLUMNS, **keywords) for source in (table, rows))
    assert list(served.measures) == list(local.measures)
    for name, triangle in local.measures.items():
        pd.testing.assert_frame_equal(served.measures[name].cumulative, triangle.cumulative)


def test_the_excess_layer_is_the_servers_own_sum_of_each_claims_excess(table, port):
    excess = tg.read_segment(table, **COLUMNS, layer=(100_000, inf))
    with psycopg.connect(host="127.0.0.1", port=port, user="actuary", dbname="postgres") as server:
        by_year = server.execute(
            """SELECT year, sum(greatest(paid - 100000, 0)) FROM (
                SELECT extract(year FROM loss_date) AS year, sum(paid) AS paid FROM claims
                WHERE booked <= '2024-12-31' GROUP BY claim_id, year
            ) AS each_claim GROUP BY year"""
        ).fetchall()
    assert excess.paid.latest.to_dict() == {int(year): float(paid) for year, paid in by_year}
