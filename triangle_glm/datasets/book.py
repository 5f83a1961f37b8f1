"""A made-up book of three lines, at any month end, for the example of a review.

Each accident month has a Poisson number of claims. A claim is reported after an exponential delay
and settled after a gamma one, with payments on account in between. Its case reserve starts from an
estimate that is too low on average. Every valuation is a view of the same claims.
"""

from __future__ import annotations

import calendar
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray

FIRST_YEAR, YEARS = 2015, 11
HEADER = "Line,Accident year,Valuation,Paid,Incurred,Reported count,Closed count,Premium"


class Line(NamedTuple):
    """Claims a year, their mean size and log spread, and mean months to report and to settle."""

    name: str
    claims: int
    size: float
    spread: float
    to_report: float
    to_settle: float
    loss_ratio: float


LINES = (
    Line("Motor", 2400, 4200, 1.0, 1.5, 17, 0.72),
    Line("Home", 1800, 2600, 0.9, 1.0, 7, 0.61),
    Line("Liability", 500, 15000, 1.0, 7.0, 30, 0.68),
)
_GROWTH, _INFLATION = 1.03, 1.035


def book_csv(year: int, month: int) -> str:
    """Return the cumulative amounts at a month end and at its earlier anniversaries, as CSV."""
    rows = [row for seed, line in enumerate(LINES) for row in _rows(line, seed, year, month)]
    return "\n".join([HEADER, *rows, ""])


def _rows(line: Line, seed: int, last_year: int, month: int) -> Iterator[str]:
    rng = np.random.default_rng(seed)
    for age, origin in enumerate(range(FIRST_YEAR, min(last_year + 1, FIRST_YEAR + YEARS))):
        count, size = line.claims * _GROWTH**age, line.size * _INFLATION**age
        claims = _claims(line, rng.poisson(count * rng.lognormal(0, 0.03)), size, rng)
        premium = round(count * size / line.loss_ratio, -3)
        for year in range(origin, last_year + 1):
            date = f"{year}-{month:02}-{calendar.monthrange(year, month)[1]}"
            amounts = (*_position(claims, 12 * (year - origin) + month), premium)
            yield ",".join([line.name, str(origin), date, *(f"{x:.0f}" for x in amounts)])


def _claims(line: Line, count: int, size: float, rng: np.random.Generator) -> list[FloatArray]:
    """Return each claim's months of report and of settlement, its cost and its first estimate."""
    reported = rng.uniform(0, 12, count) + rng.exponential(line.to_report, count)
    settled = reported + rng.gamma(1.6, line.to_settle / 1.6, count)
    cost = size * rng.lognormal(-(line.spread**2) / 2, line.spread, count)
    return [reported, settled, cost, cost * rng.lognormal(-0.25, 0.4, count)]


def _position(claims: list[FloatArray], months: int) -> tuple[float, ...]:
    """Return the paid and incurred amounts, and the numbers reported and closed, at an age."""
    reported, settled, cost, estimate = claims
    known, closed = reported <= months, settled <= months
    progress = np.clip((months - reported) / (settled - reported), 0, 1)
    paid = cost * np.where(closed, 1.0, 0.5 * progress)
    incurred = np.maximum(known * (estimate + progress * (cost - estimate)), paid)
    return paid.sum(), incurred.sum(), known.sum(), closed.sum()
