"""Data to try a review on."""

from __future__ import annotations

import tempfile
from pathlib import Path

from triangle_glm import datasets
from triangle_glm._files import write_atomically
from triangle_glm.datasets.extract import premiums, transactions
from triangle_glm.errors import DataError

GRAINS = {"grain": "Y", "dev_grain": "Q"}
_VALUATIONS = {"2024q4": "2024-12-31", "2025q1": "2025-03-31", "2025q4": "2025-12-31"}
_SMALLEST = """\
format_version = 2

[segments.motor.data]
file = "motor.csv"
cumulative = true

[segments.motor.methods.paid_cl]
model = "mack"
"""


def write_extracts(review: Path) -> list[Path]:
    """Write the made-up premiums beside a review file, and then the extract at three dates."""
    rows = transactions()
    tables = {"premium": premiums()}
    tables |= {name: rows[rows["booked"] <= date] for name, date in _VALUATIONS.items()}
    files = {
        review.parent / f"example_{name}.csv": table.to_csv(index=False).encode()
        for name, table in tables.items()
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
