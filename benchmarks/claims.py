"""Claim-level reserving: speed on a million records, a back-test on prism.csv, and a simulation.

Name any of ``speed``, ``prism`` and ``simulation`` as arguments; by default the first two run.
"""

from __future__ import annotations

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best_time, peer_data, report

import triangle_glm as tg

sys.path.append(str(Path(__file__).parents[1]))
from tests.models.claims.simulator import book_world, messy_world, study


def speed() -> None:
    world = messy_world(1, claims=28_500)
    records = world.records = world.records.iloc[-1_000_000:]
    orders = {"by claim": records, "by date": records.sort_values("date", kind="stable")}

    def reserve(grain: str) -> float:
        return tg.ClaimsModel(world.claims(grain)).fit().reserve().se

    def group_by() -> pd.Series:
        frame = world.records
        return frame.groupby([frame["accident"].dt.year, frame["date"].dt.year])["paid"].sum()

    for order, world.records in orders.items():
        peer = best_time(group_by)
        for grain in "YQM":
            name = f"{len(records):,} records {order} to a reserve and its error, grain {grain}"
            report(name, best_time(partial(reserve, grain)), "one group-by", peer, "10x as long")
        by_claim = best_time(lambda: world.records.groupby("claim")["paid"].sum())
        print(f"  a group-by on the claim number alone takes {1e3 * by_claim:,.0f} ms")


def prism() -> None:
    """The file holds the claims closed by the end of 2017, so the window ends there."""
    data = peer_data("prism")
    paid, accident = (
        pd.to_datetime(data[name]).dt.year for name in ("PaymentDate", "AccidentDate")
    )
    names = {"accident": "AccidentDate", "report": "ReportDate", "date": "PaymentDate"}
    rows = {}
    for year in (2012, 2013, 2014):
        for line in ("Auto", "Home", "both in one fit"):
            chosen = data["Line"].isin([line] if line in set(data["Line"]) else data["Line"])
            claims = tg.Claims.from_records(
                data[chosen], claim="ClaimNo", paid="Paid", grain="Q", as_of=year, **names
            )
            row = {"realised": data["Paid"][chosen & (paid > year) & (accident <= year)].sum()}
            fits = {
                "claim level": tg.ClaimsModel(claims),
                "chain ladder": tg.Mack(claims.triangle(grain="Y")),
            }
            for name, model in fits.items():
                reserve = model.fit().reserve()
                periods = (2017 - year) * (4 if name == "claim level" else 1)
                row[name] = reserve.by_calendar()["reserve"].iloc[:periods].sum()
                row[f"{name} s.e."] = reserve.se
            rows[year, line] = row
    print((pd.DataFrame(rows).T / 1e6).round(1).to_string())


def simulation(portfolios: int = 600) -> None:
    cases = {
        "the book's model, paid": (book_world, "paid"),
        "the book's model, incurred": (partial(book_world, incurred=True), "incurred"),
        "against its assumptions, paid": (messy_world, "paid"),
        "against its assumptions, incurred": (messy_world, "incurred"),
        "the same with 15 claims a year, paid": (partial(messy_world, claims=15), "paid"),
    }
    for name, (world, basis) in cases.items():
        mean, se, outcome = study(world, portfolios, basis=basis)
        error = mean - outcome
        table = {
            "bias %": 100 * error.mean() / outcome.mean(),
            "its s.e.": 100 * error.sem() / outcome.mean(),
            "squared error / MSEP": (error**2).mean() / (se**2).mean(),
            "90% coverage": (np.abs(error) < 1.645 * se).mean(),
        }
        print(name, pd.DataFrame(table).round(2).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tg.TriangleWarning)
    for work in (speed, prism, simulation):
        if work.__name__ in (sys.argv[1:] or ["speed", "prism"]):
            work()
