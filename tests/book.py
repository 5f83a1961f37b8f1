"""A simulated book of three lines, as a long table of amounts to date.

Each accident year has a Poisson number of claims. A claim is reported after an exponential delay and
settled after a gamma one, with payments on account in between. Its case reserve starts from an
estimate that is too low on average. Every valuation is a view of the same claims.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from triangle_glm.timeline.periods import month_end

_FIRST_YEAR, _YEARS = 2015, 11


_HEADER = "Line,Accident year,Valuation,Paid,Incurred,Reported count,Closed count,Premium"


class _Line(NamedTuple):
    """Claims a year, their mean size and log spread, and mean months to report and to settle."""

    name: str
    claims: int
    size: float
    spread: float
    to_report: float
    to_settle: float
    loss_ratio: float


_LINES = (
    _Line("Motor", 2400, 4200, 1.0, 1.5, 17, 0.72),
    _Line("Home", 1800, 2600, 0.9, 1.0, 7, 0.61),
    _Line("Liability", 500, 15000, 1.0, 7.0, 30, 0.68),
)


_GROWTH, _INFLATION = 1.03, 1.035


def book_csv(year: int, month: int) -> str:
    """Return the simulated book at a month end and at its earlier anniversaries, as CSV."""
    rows = [row for seed, line in enumerate(_LINES) for row in _rows(line, seed, year, month)]
    return "\n".join([_HEADER, *rows, ""])


def _rows(line: _Line, seed: int, last_year: int, month: int) -> Iterator[str]:
    """Simulate each accident year's claims, and yield their totals at each valuation."""
    rng = np.random.default_rng(seed)
    for age, origin in enumerate(range(_FIRST_YEAR, min(last_year + 1, _FIRST_YEAR + _YEARS))):
        expected, size = line.claims * _GROWTH**age, line.size * _INFLATION**age
        premium = round(expected * size / line.loss_ratio, -3)
        count = rng.poisson(expected * rng.lognormal(0, 0.03))
        # Months from the start of the accident year.
        reported = rng.uniform(0, 12, count) + rng.exponential(line.to_report, count)
        settled = reported + rng.gamma(1.6, line.to_settle / 1.6, count)
        cost = size * rng.lognormal(-(line.spread**2) / 2, line.spread, count)
        estimate = cost * rng.lognormal(-0.25, 0.4, count)
        for year in range(origin, last_year + 1):
            months = 12 * (year - origin) + month
            known, closed = reported <= months, settled <= months
            progress = np.clip((months - reported) / (settled - reported), 0, 1)
            paid = cost * np.where(closed, 1.0, 0.5 * progress)
            incurred = np.maximum(known * (estimate + progress * (cost - estimate)), paid)
            amounts = paid.sum(), incurred.sum(), known.sum(), closed.sum(), premium
            date = month_end(12 * year + month - 1)
            yield ",".join([line.name, str(origin), date, *(f"{x:.0f}" for x in amounts)])
