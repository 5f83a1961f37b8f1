"""From a segment of any grain to the years that are modelled, and from those years back to its cells.

Origins are added up to years that end at the valuation, or as soon after it as their periods allow,
and ages are counted back from it. A yearly amount X is shared among its cells in proportion to
their usual movements m, with noise that adds up to nothing::

    cell = X m / sum(m) + e - m / sum(m) * sum(e)        e ~ N(0, dispersion * m)

So the total of whole years has the yearly model's distribution, and the cells scatter about their
shares as they have in the past. On yearly data every share is 1 and the noise vanishes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.joint.history import FLOOR, Steps
from triangle_glm.models.joint.volumes import last_known, usual_by_age, volumes
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.triangles.arrays import Arrays
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.regrain import Regraining

# An age's usual movement is averaged with those within this part of its age on either side.
_WINDOW = 0.2


def to_years(grid: Grid) -> Regraining:
    """Return the map from a grid's cells to the model's years."""
    short = -int(grid.latest_months[0]) % 12
    return Regraining(grid.replace(start=short - short % grid.origin_months), "Y", "Y", None)


def yearly(arrays: Arrays) -> Arrays:
    """Return a measure by year, with at least two ages."""
    if arrays.grid.dev_months < 12:
        years = to_years(arrays.grid)
        # A year is not fitted at an age that some of its origins pass after the last column.
        cut_short = years.add_up_origins(1.0 * (years.source >= arrays.grid.shape[1])) > 0
        names = [arrays.grid.origins[k] for k in np.unique(years.group, return_index=True)[1]]
        arrays = years.apply(arrays)
        grid = arrays.grid.replace(origins=tuple(names), start=None)
        arrays = replace(arrays, grid=grid, excluded=arrays.excluded | cut_short)
    if arrays.grid.shape[1] > 1:
        return arrays
    blank = np.full(arrays.grid.shape, np.nan)
    return replace(
        arrays,
        grid=arrays.grid.extended(2),
        incremental=np.hstack([arrays.incremental, blank]),
        cumulative=np.hstack([arrays.cumulative, blank]),
        excluded=np.hstack([arrays.excluded, np.zeros(blank.shape, dtype=bool)]),
    )


class Layout(NamedTuple):
    """Where the cells of a grid fall among the years, and their shares of them.

    Attributes
    ----------
    origin, age : ndarray
        The yearly origin of each row, and the yearly age of each cell.
    shares : ndarray
        By cell. They add up to less than 1 in a year that runs on past the last column.
    variances : ndarray
        By yearly cell, the variance of ``sum(e)``.
    """

    origin: IntArray
    age: IntArray
    shares: FloatArray
    variances: FloatArray

    @classmethod
    def of(cls, paid: Arrays, incurred: Arrays, measure: int, ages: int) -> Layout:
        """Lay out the paid (0) or incurred (1) cells up to a number of ages."""
        grid = paid.grid
        if grid.dev_months == 12:
            shape = grid.shape[0], ages
            return cls(np.arange(shape[0]), np.indices(shape)[1], np.ones(shape), np.zeros(shape))
        width = ages + 24 // grid.dev_months
        years = to_years(grid.replace(ages=tuple(range(width))))
        origin, age = years.group, years.column
        position = origin[:, None] * (age.max() + 1) + age

        def by_year(values: FloatArray) -> FloatArray:
            count = (origin[-1] + 1) * (age.max() + 1)
            return np.bincount(position.ravel(), values.ravel(), count).astype(float)

        own = (paid, incurred)[measure]
        movements = _usual_movements(paid, incurred, own, width)
        totals = by_year(movements)
        shares = movements / np.where(totals > 0, totals, np.inf)[position]
        seen = np.full(position.shape, np.nan)
        seen[:, : grid.shape[1]] = np.where(own.observed, own.incremental, np.nan)
        misses = seen - shares * by_year(seen)[position]
        freedom = (movements * (1 - shares))[~np.isnan(misses)].sum()
        dispersion = np.nansum(misses**2) / freedom if freedom > 0 else 0.0
        variances = (dispersion * totals).reshape(origin[-1] + 1, -1)
        return cls(origin, age[:, :ages], shares[:, :ages], variances)


def _usual_movements(paid: Arrays, incurred: Arrays, own: Arrays, width: int) -> FloatArray:
    """Return each cell's likely size: by volume and age, and in future by what is still unpaid."""
    grid = paid.grid
    exposure = None if paid.exposure is None else paid.exposure.mean(axis=1)
    volume = volumes(
        np.fmax(paid.cumulative, incurred.cumulative), exposure, grid.origin_months / 12
    )
    sizes = usual_by_age(np.where(own.observed, np.abs(own.incremental), np.nan), volume)
    ages = np.arange(grid.shape[1])
    window = np.abs(ages[:, None] - ages) <= _WINDOW * ages[:, None]
    pattern = window @ sizes / window.sum(axis=1) + 1e-6
    movements = np.outer(volume, np.pad(pattern, (0, width - len(ages)), mode="edge"))

    cases = incurred.cumulative - paid.cumulative
    case, age = last_known(np.maximum(cases, 0))
    reported = np.append(0.0, usual_by_age(incurred.incremental, volume)[1:]).cumsum()
    to_report = volume * (reported[-1] - reported[age] + FLOOR)
    usual = to_report + volume * usual_by_age(cases, volume)[age]
    unpaid = np.divide(case + to_report, usual, out=np.zeros(len(case)), where=usual > 0)
    ahead = np.arange(width) >= grid.lengths[:, None]
    return np.where(ahead, movements * unpaid[:, None], movements)


@dataclass(frozen=True, eq=False)
class Sharing:
    """The map from the yearly steps of a projection to the cells of a reserve.

    Attributes
    ----------
    shares : sparse array
        Cells by steps; a cell of an origin with no volume has none.
    variances : ndarray
        By step, the variance of ``sum(e)``.
    """

    shares: sparse.csr_array
    variances: FloatArray

    @classmethod
    def of(cls, layout: Layout, steps: Steps, cells: FutureCells) -> Sharing:
        position = np.full(layout.variances.shape, -1)
        position[steps.origin, steps.step + 1] = np.arange(len(steps.step))
        step = position[layout.origin[cells.origin], cells.pick(layout.age)]
        live = np.flatnonzero(step >= 0)
        entries = cells.pick(layout.shares)[live], (live, step[live])
        shares = sparse.csr_array(entries, shape=(len(cells), len(steps.step)))
        return cls(shares, layout.variances[steps.origin, steps.step + 1])

    def noise(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Draw the cells' scatter about their shares."""
        beyond = self.variances * np.maximum(1 - self.shares.sum(axis=0), 0)
        own, rest = (
            np.sqrt(variances)[:, None] * rng.standard_normal((len(variances), size))
            for variances in (self.shares @ self.variances, beyond)
        )
        return np.asarray(own - self.shares @ (self.shares.T.sign() @ own + rest))


@dataclass(frozen=True, eq=False)
class SharedVariances:
    """The process or the estimation variances of cells that are shares of yearly steps."""

    sharing: Sharing
    covariance: FloatArray
    estimation: FloatArray
    process: bool

    def variances(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        shares, scatter = self.sharing.shares, self.sharing.variances
        members = sparse.csr_array(
            (weights, (groups, np.arange(len(groups)))), (count, len(groups))
        )
        on_steps = (members @ shares).toarray()
        whole, estimation = (
            np.maximum(((on_steps @ matrix) * on_steps).sum(axis=1), 0)
            for matrix in (self.covariance, self.estimation)
        )
        estimation = np.minimum(estimation, whole)
        if not self.process:
            return np.asarray(estimation)
        noise = members @ (weights * (shares @ scatter)) - on_steps**2 @ scatter
        return np.asarray(whole - estimation + np.maximum(noise, 0))
