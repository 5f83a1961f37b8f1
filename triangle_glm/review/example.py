"""Data to try a review on."""

from __future__ import annotations

import tempfile
from pathlib import Path

from triangle_glm import datasets
from triangle_glm._files import write_atomically
from triangle_glm.datasets import book_csv
from triangle_glm.errors import DataError

_DATES = ((2024, 12), (2025, 3), (2025, 12))
_SMALLEST = """\
format_version = 2

[segments.motor.data]
file = "motor.csv"
cumulative = true

[segments.motor.methods.paid_cl]
model = "mack"
"""


def write_book(review: Path) -> list[Path]:
    """Write the made-up book at three dates beside a review file, and return them in time order."""
    files = {
        review.parent / f"example_{year}q{month // 3}.csv": book_csv(year, month).encode()
        for year, month in _DATES
    }
    for path, content in files.items():
        ours = not path.exists() or (path.is_file() and path.read_bytes() == content)
        if path == review or not ours:
            raise DataError(f"{path} is taken. Write the example in another folder.")
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)


def small_review() -> Path:
    """Write a review of one chain ladder, with its data, in a new temporary folder."""
    file = Path(tempfile.mkdtemp(), "q4.toml")
    datasets.load("uk_motor").to_csv(file.with_name("motor.csv"))
    write_atomically(file, _SMALLEST.encode())
    return file
