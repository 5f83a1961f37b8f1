"""Claims in discrete time: accident period, reporting delay and periods since the report.

A cohort is the claims of one accident period and one delay (Neuhaus 2014, 3.3). Its age is the
number of periods from its report to the valuation, and a lag counts periods from the report.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.triangles.claims.ledger import Ledger, diagonals, opens_run
from triangle_glm.triangles.grid import Grid

# A band of delays needs this many claims, each counted by the share of it that has developed.
_BAND_CLAIMS = 10


@dataclass(frozen=True, eq=False)
class Histories:
    """Each claim's amounts by lag.

    Attributes
    ----------
    origin, delay, size, outstanding
        One entry for each claim, or group of ``size`` claims.
    claim, lag, paid, incurred
        One entry for each claim and lag with a record, in that order.
    """

    grid: Grid
    origin: IntArray
    delay: IntArray
    size: FloatArray
    outstanding: FloatArray
    claim: IntArray
    lag: IntArray
    paid: FloatArray
    incurred: FloatArray

    @classmethod
    def of(cls, ledger: Ledger, grid: Grid, *, incurred: bool) -> Histories:
        """Add up the records by period; without ``incurred`` the case estimates play no part."""
        origin, report = diagonals(grid, ledger.accident), diagonals(grid, ledger.report)
        period = diagonals(grid, ledger.day)
        first = ledger.first | opens_run(period)
        starts, entry = np.flatnonzero(first), np.cumsum(first) - 1
        claim = ledger.claim[starts]
        paid = changes = np.bincount(entry, ledger.paid, len(starts)).astype(float)
        outstanding: FloatArray = np.zeros(len(origin))
        if incurred:
            changes = np.bincount(entry, ledger.incurred, len(starts)).astype(float)
            # A payment that uses up its case estimate leaves rounding, which is no revision.
            changes[np.abs(changes) < 1e-11 * np.abs(paid)] = 0.0
            outstanding = ledger.outstanding
        lag = period[starts] - report[claim]
        return cls(
            grid, origin, report - origin, ledger.size, outstanding, claim, lag, paid, changes
        )

    @cached_property
    def age(self) -> IntArray:
        return self.grid.valuation - self.origin - self.delay

    @cached_property
    def lags(self) -> int:
        """The number of lags that the oldest claim has been through."""
        return int(self.age.max()) + 1

    @cached_property
    def cohort(self) -> IntArray:
        """Each claim's place in the flattened square of accident periods by delays."""
        return self.origin * self.grid.shape[1] + self.delay

    def by_cohort(self, values: FloatArray) -> FloatArray:
        """Add up a value of each claim by accident period and delay."""
        return tabulate(self.cohort, values, self.grid.shape)

    def by_claim(self, values: FloatArray) -> FloatArray:
        """Add up a value of each entry."""
        return tabulate(self.claim, values, self.size.shape)

    @cached_property
    def counts(self) -> FloatArray:
        return self.by_cohort(self.size)

    @cached_property
    def exposed(self) -> FloatArray:
        """The number of claims that have been through each lag."""
        return from_end(tabulate(self.age, self.size, (self.lags,)))

    def pooled_means(self, amounts: FloatArray) -> FloatArray:
        """Return the amount for a claim at each lag, whatever its delay."""
        return np.bincount(self.lag, amounts, self.lags) / self.exposed


def tabulate(places: IntArray, values: FloatArray | None, shape: tuple[int, ...]) -> FloatArray:
    """Add up values, or count them if None, by their places in a flattened array."""
    return np.bincount(places, values, prod(shape)).reshape(shape).astype(float, copy=False)


def from_end(values: FloatArray, axis: int = -1) -> FloatArray:
    """Return the sums from each position to the end."""
    return np.flip(np.flip(values, axis).cumsum(axis), axis)


def delay_bands(histories: Histories, pattern: FloatArray) -> IntArray:
    """Return the band of each delay. Neighbours are joined only as far as the data are thin.

    From the eighth period on a band also spans a quarter of its first delay, which bounds their
    number. Delays longer than any seen belong to the last band.
    """
    grid = histories.grid
    developed = np.abs(pattern).cumsum()
    developed = developed / developed[-1] if developed[-1] else np.ones(1)
    ages = np.clip(grid.valuation - grid.calendar, 0, len(developed) - 1)
    weight = (histories.counts * developed[ages]).sum(axis=0)
    later = from_end(weight)
    bands, first = np.zeros(len(weight), dtype=np.intp), 0
    for delay in range(1, len(weight)):
        full = min(later[first] - later[delay], later[delay]) >= _BAND_CLAIMS
        if full and delay - first >= first // 4:
            bands[delay:], first = bands[delay] + 1, delay
    return bands
