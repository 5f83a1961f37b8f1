"""Large claims extracts: time and memory beside DuckDB's own sum, and the same triangles from PySpark.

Run with ``python benchmarks/extracts.py [MILLIONS ...]`` (10 by default), or with ``spark`` for the
comparison with PySpark in local mode, which needs Java. Each reading has a process of its own. Its
time is the CPU time of all threads after the imports, and its memory is the process's peak.
"""

from __future__ import annotations

import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from math import inf
from multiprocessing import get_context
from pathlib import Path

import duckdb
import pandas as pd

import triangle_glm as tg

COLUMNS = {
    "cumulative": False,
    "origin": "loss_date",
    "date": "booked",
    "paid": "paid",
    "case": "reserve_movement",
    "grain": "Y",
    "dev_grain": "Q",
    "as_of": "2024-12-31",
}
READINGS = {
    "sums": {},
    "one line": {"where": {"line": "Motor"}},
    "with counts": {"claim": "claim_id"},
    "with a layer": {"claim": "claim_id", "layer": (0, 5_000)},
}
# Five rows to a claim, in no order, over ten years. Each reserve is released by the next row.
ROWS = """
    SELECT 'C' || claim AS claim_id, ['Motor', 'Home', 'Liability'][1 + claim % 3] AS line,
        DATE '2015-01-01' + loss AS loss_date,
        DATE '2015-01-01' + (loss + (3652 - loss) * pow((step + noise) / 5, 3))::INT AS booked,
        round(3000 * noise, 2) AS paid,
        round((1000 + claim % 977) * (CASE step WHEN 0 THEN 4 ELSE -1 END), 2) AS reserve_movement
    FROM (
        SELECT i // 5 AS claim, i % 5 AS step, (hash(i // 5) % 3653)::INT AS loss,
            hash(i, 1) % 1000003 / 1000003 AS noise
        FROM range($rows) AS t(i) ORDER BY hash(i, 2)
    )
"""
SUMS = "year(loss_date), date_trunc('quarter', booked), sum(paid), sum(reserve_movement)"


def write(rows: int, folder: Path) -> list[Path]:
    duckdb.execute("SET enable_progress_bar = false")
    table = duckdb.sql(ROWS, params={"rows": rows})
    table.write_parquet(str(parquet := folder / "claims.parquet"))
    duckdb.read_parquet(str(parquet)).write_csv(str(csv := folder / "claims.csv"))
    return [csv, parquet]


def measure(reading: str, path: str) -> None:
    """Print the CPU seconds, the clock's seconds and the megabytes of one reading."""
    read = tg.read_segment
    cpu, clock = time.process_time(), time.perf_counter()
    if reading == "DuckDB":
        table = duckdb.read_csv(path) if path.endswith("csv") else duckdb.read_parquet(path)
        table.aggregate(SUMS).fetchall()
    else:
        read(path, **COLUMNS, **READINGS[reading])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(time.process_time() - cpu, time.perf_counter() - clock, peak)


def compare(path: Path) -> None:
    print(f"{path.name}, {path.stat().st_size / 1e6:,.0f} MB")
    floor = None
    for reading in ["DuckDB", *READINGS]:
        command = [sys.executable, __file__, "measure", reading, str(path)]
        cpu, clock, peak = map(float, subprocess.check_output(command).split())
        floor = floor or cpu
        print(f"  {reading}: {cpu:.1f} s CPU ({cpu / floor:.2f}x), {clock:.1f} s, {peak:,.0f} MB")


def check_spark(path: Path) -> None:
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "4",
    }
    spark = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    excess = {"claim": "claim_id", "layer": (5_000, inf), "where": {"line": {"not": "Home"}}}
    for reading, keywords in (READINGS | {"an excess": excess}).items():
        began = time.perf_counter()
        theirs = tg.read_segment(spark.read.parquet(str(path)), **COLUMNS, **keywords)
        seconds = time.perf_counter() - began
        for name, triangle in tg.read_segment(path, **COLUMNS, **keywords).measures.items():
            pd.testing.assert_frame_equal(
                theirs.measures[name].cumulative, triangle.cumulative, rtol=1e-9
            )
        print(f"PySpark, {reading}: the same triangles, in {seconds:.1f} s")
    spark.stop()


def main(arguments: list[str]) -> None:
    duckdb.execute("SET enable_progress_bar = false")
    if arguments[:1] == ["measure"]:
        return measure(*arguments[1:])
    with tempfile.TemporaryDirectory() as folder:
        if arguments == ["spark"]:
            return check_spark(write(1_000_000, Path(folder))[1])
        for millions in map(float, arguments or [10]):
            print(f"{millions:g} million rows")
            # A child inherits its parent's peak memory, so the parent does not write the files.
            with ProcessPoolExecutor(1, get_context("spawn")) as writer:
                paths = writer.submit(write, int(1e6 * millions), Path(folder)).result()
            for path in paths:
                compare(path)


if __name__ == "__main__":
    main(sys.argv[1:])
