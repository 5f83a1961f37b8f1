"""Data to try a review on."""

from __future__ import annotations

import tempfile
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np
import pandas as pd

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
    """Write beside a review file the premiums, the extract at three dates, a curve and a close."""
    rows = transactions()
    tables = {"premium": premiums()}
    tables |= {name: rows[rows["booked"] <= date] for name, date in _VALUATIONS.items()}
    tables["curve"] = pd.DataFrame(
        {"term": range(1, 41), "rate": np.geomspace(0.034, 0.027, 40).round(4)}
    )
    files = {
        review.parent / f"example_{name}.csv": table.to_csv(index=False).encode()
        for name, table in tables.items()
    }
    close = Template(resources.files(datasets).joinpath("close.toml").read_text("utf-8"))
    ledger = tables["2024q4"][["paid", "reserve_movement"]].sum()
    files[review.parent / "example_close.toml"] = close.substitute(ledger.to_dict()).encode()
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
