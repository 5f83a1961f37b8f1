"""A quarterly triangle from a million payments, beside chainladder-python, and other bulk reading.

Run with ``python benchmarks/transactions.py``.
"""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import chainladder as cl
import numpy as np
import pandas as pd
from timing import best_time, peer_data, report

import triangle_glm as tg
from triangle_glm.triangles.triangle import split_long

COLUMNS = {"origin": "loss", "date": "paid_on", "value": "amount", "grain": "Q"}


def payments(count: int) -> pd.DataFrame:
    """Return payments on ten years of accidents, all made by the end of 2024."""
    rng = np.random.default_rng(0)
    loss = rng.integers(0, 3653, count)
    paid = loss + (rng.beta(1, 3, count) * (3653 - loss)).astype(int)
    paid[0], loss[0] = 3652, 0
    first = np.datetime64("2015-01-01")
    amount = rng.gamma(2, 500, count).round(2)
    loss_on, paid_on = first + loss.astype("m8[D]"), first + paid.astype("m8[D]")
    return pd.DataFrame({"loss": loss_on, "paid_on": paid_on, "amount": amount})


def ours(frame: pd.DataFrame) -> tg.Triangle:
    return tg.Triangle.from_transactions(frame, **COLUMNS)


def theirs(frame: pd.DataFrame) -> cl.Triangle:
    names = {"origin": "loss", "development": "paid_on", "columns": "amount"}
    return cl.Triangle(frame, cumulative=False, **names).grain("OQDQ")


def main() -> None:
    warnings.simplefilter("ignore")
    frame, tenth = payments(1_000_000), payments(100_000)
    expected = np.nan_to_num(theirs(frame).set_backend("numpy").values[0, 0])
    np.testing.assert_allclose(ours(frame).incremental.fillna(0), expected)
    time = best_time(lambda: ours(frame))
    report("1,000,000 payments", time, "chainladder", best_time(lambda: theirs(frame)), "3x faster")
    report(
        "1,000,000 payments", time, "100,000", best_time(lambda: ours(tenth)), "about 10x as long"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "payments.csv"
        frame.to_csv(path, index=False)
        report(
            "The same from CSV",
            best_time(lambda: tg.read_triangle(path, cumulative=False, **COLUMNS)),
            "read_csv and chainladder",
            best_time(lambda: theirs(pd.read_csv(path))),
        )
    clrd, keys = peer_data("clrd"), ["GRCODE", "LOB"]
    names = {"origin": "AccidentYear", "cumulative": True}
    report(
        "779 triangles from one table",
        best_time(
            lambda: split_long(clrd, keys, dev="DevelopmentLag", value="CumPaidLoss", **names)
        ),
        "chainladder",
        best_time(
            lambda: cl.Triangle(
                clrd, development="DevelopmentYear", columns="CumPaidLoss", index=keys, **names
            )
        ),
    )


if __name__ == "__main__":
    main()
