"""Reading files, every cell checked, beside pandas reading them unchecked; and whole commands.

Run ``python benchmarks/reading.py [ROWS]``; the default is a million payments.
"""

from __future__ import annotations

import io
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_time, peak_memory, report, synthetic

import triangle_glm as tg
from triangle_glm.cli import main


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


def book_of(size: int, segments: int) -> pd.DataFrame:
    """Return the wide triangles of some lines, one under another."""
    grain, months = {10: ("Y", 12), 40: ("Q", 3), 120: ("M", 1)}[size]
    origins = pd.period_range(end="2024-12", periods=size, freq=grain).astype(str)
    ages, rng = pd.Index(months * np.arange(1, size + 1), name="Age"), np.random.default_rng(0)
    noise = rng.gamma(50, 1 / 50, (segments, size, size))
    amounts = (synthetic(size) * noise).cumsum(axis=2).round().reshape(-1, size)
    lines = [f"Line {k}" for k in range(segments)]
    rows = pd.MultiIndex.from_product([lines, origins], names=["Line", "Accident period"])
    return pd.DataFrame(amounts, rows, ages)


def run(*words: str) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        assert main(words) == 0, errors.getvalue()


def commands(folder: Path) -> None:
    """Time inspect and Mack's reserve, after the imports, from each layout and format."""
    print("Seconds for inspect, and for reserve --model mack")
    for size, segments in [(10, 1), (40, 1), (120, 1), (10, 3), (10, 30), (10, 300), (40, 30)]:
        wide, times = book_of(size, segments), []
        for layout, table in {"wide": wide, "long": wide.stack().dropna().rename("Paid")}.items():
            table.to_csv(csv := folder / f"{layout}.csv")
            table.reset_index().to_excel(xlsx := folder / f"{layout}.xlsx", index=False)
            for path in (csv, xlsx):
                flags = [str(path), "--cumulative", *(["--by", "Line"] if segments > 1 else [])]
                listed = best_time(partial(run, "inspect", *flags))
                fitted = best_time(partial(run, "reserve", *flags, "--model", "mack"))
                times.append(f"{path.name} {listed:.2f}, {fitted:.2f}")
        print(f"  {segments} of {size}x{size}: {'; '.join(times)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        payments(Path(name), int(sys.argv[1]) if sys.argv[1:] else 10**6)
        one_sheet(Path(name))
        commands(Path(name))
