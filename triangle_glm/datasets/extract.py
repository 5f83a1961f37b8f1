"""A simulated claims extract of three lines, with its premiums, for the example of a review.

Each accident year has a Poisson number of claims. Most have a lognormal cost, and a few are large,
with a Pareto one. A storm in November 2022 adds claims to Home. A claim is reported after an
exponential delay and settled after a gamma one, with a payment on account in between. Its first
estimate is too low on average, and one claim in thirty is reopened. An extract at any date is a view
of the same claims.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray

_YEARS = range(2015, 2026)
_FIRST_DAY = np.datetime64(f"{_YEARS[0]}-01-01")
_GROWTH, _INFLATION = 1.03, 1.035
# Large claims cost at least this in the first year, and have this Pareto index.
_LARGE, _PARETO = 80_000, 2.5
_STORM_DAY, _STORM_CLAIMS = np.datetime64("2022-11-23"), 120


class _Line(NamedTuple):
    """Claims a year, the share that are large, the others' mean cost, and mean delays in days."""

    name: str
    claims: int
    large: float
    cost: float
    to_report: float
    to_settle: float
    loss_ratio: float


_LINES = (
    _Line("Motor", 300, 0.01, 9_000, 45, 520, 0.72),
    _Line("Home", 200, 0.004, 6_000, 30, 210, 0.61),
    _Line("Liability", 100, 0.04, 22_000, 210, 900, 0.68),
)


def transactions() -> pd.DataFrame:
    """Return every transaction of the claims, however late, in the order in which they were booked."""
    rng, claims = np.random.default_rng(0), []
    for line in _LINES:
        for age, year in enumerate(_YEARS):
            first, last = (np.datetime64(f"{x}-01-01") - _FIRST_DAY for x in (year, year + 1))
            count = rng.poisson(line.claims * _GROWTH**age)
            days = rng.integers(first.astype(int), last.astype(int), count)
            claims.append(_claims(rng, line, days, _INFLATION**age, event=""))
    days = np.full(_STORM_CLAIMS, (_STORM_DAY - _FIRST_DAY).astype(int))
    claims.append(_claims(rng, _LINES[1], days, 2.0, event="STORM22"))
    rows = pd.concat(claims, keys=range(len(claims)))
    rows.insert(0, "claim_id", [f"C{x:05d}" for x in rows.index.factorize()[0] + 1])
    moved = rows["paid"].ne(0) | rows["reserve_movement"].ne(0)
    return rows[moved].sort_values("booked", kind="stable", ignore_index=True)


def _claims(
    rng: np.random.Generator, line: _Line, days: np.ndarray, prices: float, event: str
) -> pd.DataFrame:
    """Simulate the five stages of some claims: reported, part paid, settled, reopened, closed."""
    count = len(days)
    large = _LARGE * (1 + rng.pareto(_PARETO, count))
    usual = line.cost * rng.lognormal(-0.32, 0.8, count)
    cost = prices * np.where(rng.random(count) < line.large, large, usual)
    further = cost * 0.2 * (rng.random(count) < 1 / 30)
    first_estimate = cost * rng.lognormal(-0.25, 0.4, count)
    on_account, none = cost * rng.uniform(0.1, 0.6, count), np.zeros(count)
    left = (cost - on_account) * rng.lognormal(-0.1, 0.2, count)
    paid = np.column_stack([none, on_account, cost, cost, cost + further])
    case = np.column_stack([first_estimate, left, none, further, none])

    open_for, part = rng.gamma(1.6, line.to_settle / 1.6, count), rng.uniform(0.2, 0.8, count)
    waits = [rng.exponential(line.to_report, count), part * open_for, (1 - part) * open_for]
    waits += [rng.exponential(120, count), rng.exponential(90, count)]
    booked = days[:, None] + np.ceil(np.column_stack(waits)).astype(int).cumsum(axis=1)
    columns = {
        "line": line.name,
        "event": event,
        "loss_date": _FIRST_DAY + days.repeat(5),
        "booked": _FIRST_DAY + booked.ravel(),
        "paid": _movements(paid),
        "reserve_movement": _movements(case),
    }
    return pd.DataFrame(columns, np.arange(count).repeat(5))


def _movements(to_date: FloatArray) -> np.ndarray:
    """Return the changes in whole units, so that a closed claim's reserves add up to exactly zero."""
    return np.diff(to_date.round().astype(int), axis=1, prepend=0).ravel()


def premiums() -> pd.DataFrame:
    """Return each line's premium for every whole year, which is a plan for one that is not over."""
    rows = []
    for line in _LINES:
        mean = (1 - line.large) * line.cost + line.large * _LARGE * _PARETO / (_PARETO - 1)
        for age, year in enumerate(_YEARS):
            expected = line.claims * mean * (_GROWTH * _INFLATION) ** age
            rows.append((line.name, year, int(round(expected / line.loss_ratio, -3))))
    return pd.DataFrame(rows, columns=["line", "year", "full_year_premium"])
