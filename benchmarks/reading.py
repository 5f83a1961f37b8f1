"""Reading files, every cell checked, beside pandas reading them unchecked.

Run ``python benchmarks/reading.py [ROWS]``; the default is a million payments.
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_time, peak_memory, report, synthetic

import triangle_glm as tg


def write_payments(path: Path, count: int) -> None:
    """Write ten years of payments, a million at a time."""
    rng = np.random.default_rng(0)
    days = np.arange("2015-01-01", "2025-01-01", dtype="M8[D]").astype(str)
    for first in range(0, count, 10**6):
        size = min(count - first, 10**6)
        loss = rng.integers(len(days), size=size)
        paid = np.minimum(loss + rng.exponential(400, size).astype(int), len(days) - 1)
        columns = {"loss_date": days[loss], "payment_date": days[paid]}
        frame = pd.DataFrame(columns | {"amount": rng.gamma(2, 500, size).round(2)})
        frame.to_csv(path, index=False, header=not first, mode="a")


def payments(folder: Path, count: int) -> None:
    path = folder / "payments.csv"
    write_payments(path, count)

    def read() -> object:
        return tg.read_triangle(path, cumulative=False, grain="Q")

    ours, work = best_time(read), f"{count:,} payments"
    dated = best_time(lambda: pd.read_csv(path, parse_dates=["loss_date", "payment_date"]))
    report(work, ours, "pandas.read_csv with dates", dated, "2x as long")
    report(work, ours, "pandas.read_csv, dates left as text", best_time(lambda: pd.read_csv(path)))
    print(
        f"  peak memory {peak_memory(read):,.0f} MB, for {path.stat().st_size / 1e6:,.0f} MB of text"
    )


def one_sheet(folder: Path) -> None:
    path = folder / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        frame = pd.DataFrame(synthetic(10).round(), range(2015, 2025), range(12, 121, 12))
        frame.to_excel(book, sheet_name="Paid")
        for k in range(10):
            pd.DataFrame(np.arange(10_000).reshape(-1, 20)).to_excel(book, sheet_name=f"Other {k}")
    ours = best_time(lambda: tg.read_triangle(path, cumulative=False, sheet="Paid"))
    theirs = best_time(lambda: pd.read_excel(path, sheet_name="Paid", engine="openpyxl"))
    report("One sheet of eleven", ours, "pandas.read_excel with openpyxl", theirs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        payments(Path(name), int(sys.argv[1]) if sys.argv[1:] else 10**6)
        one_sheet(Path(name))
