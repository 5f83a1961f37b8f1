"""A projection laid out on the cells of a reserve: reported, unreported or unexpired claims."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.models.claims.development import divide
from triangle_glm.models.claims.histories import tabulate
from triangle_glm.models.claims.projection import Projection
from triangle_glm.models.claims.sums import Sensitivity, Weighting
from triangle_glm.reserves.basis import FutureCells


@dataclass(frozen=True, eq=False)
class Part:
    """The moments of sums of cells, grouped ``by`` total, origin or calendar period."""

    projection: Projection
    cells: FutureCells

    @cached_property
    def cell(self) -> IntArray:
        """The cell of each cohort and lag; one past the last where nothing is paid."""
        projection, cells = self.projection, self.cells
        places = np.full(cells.grid.shape, len(cells))
        places[cells.origin, cells.dev] = np.arange(len(cells))
        ages = np.minimum(projection.delay[:, None] + projection.lags, cells.grid.shape[1] - 1)
        return np.where(projection.active, places[projection.origin[:, None], ages], len(cells))

    @cached_property
    def mean(self) -> FloatArray:
        sums = np.bincount(self.cell.ravel(), self.projection.mean.ravel(), len(self.cells) + 1)
        return sums[:-1].astype(float)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self.projection.sensitivity(self.cell, len(self.cells))

    def weighting(self, weights: FloatArray, by: str) -> Weighting:
        groups, count = self.cells.groups(by)
        if by == "calendar":
            group = np.append(groups, 0)[self.cell]
        else:
            group = self.projection.origin[:, None] * (by == "origin")
        return Weighting(np.append(weights, 0.0)[self.cell], group, count, by == "calendar")

    def variances(self, weights: FloatArray, by: str) -> FloatArray:
        """Return the process variances, and the estimation variances of the claim numbers.

        For unreported claims this is Neuhaus (2014) 5.5 and 5.7, with any model of the numbers.
        """
        projection, weighting = self.projection, self.weighting(weights, by)
        variances = np.zeros((2, weighting.count))
        if not projection.active.any():
            return variances
        variances[0] = weighting.total(
            np.abs(projection.number)[:, None] * projection.variance(weighting)
        )
        if projection.counts is not None:
            amount = weighting.dot(projection.each)
            if weighting.by_lag:
                for group, (each,) in self._periods(weighting, amount):
                    variances[:, group] += self.of_numbers(each, "total")[:, 0]
            else:
                variances += self.of_numbers(amount[:, 0], by)
        return variances

    def _periods(
        self, weighting: Weighting, *values: FloatArray
    ) -> Iterator[tuple[int, list[FloatArray]]]:
        """Yield each calendar period with the values that each cohort has in it."""
        projection = self.projection
        first = projection.origin + projection.delay - projection.valuation - 1
        cohorts, width = np.arange(len(first)), len(projection.lags)
        for period in range(weighting.count):
            lag = period - first
            inside = (lag >= 0) & (lag < width)
            if inside.any():
                yield period, [value[cohorts, lag * inside] * inside for value in values]

    def of_numbers(self, amount: FloatArray, by: str) -> FloatArray:
        """Return the variances of the sums of claim numbers, each worth its cohort's amount."""
        counts = self.projection.counts
        assert counts is not None
        weights = np.zeros(len(counts.mean))
        weights[self.projection.chosen] = amount
        groups = counts.origin * (by == "origin")
        count = self.cells.grid.shape[0] if by == "origin" else 1
        errors = (counts.process, counts.estimation)
        return np.array([error.variances(weights, groups, count) for error in errors])

    def third_cumulants(self, weights: FloatArray, by: str) -> FloatArray:
        """Return third cumulants; those of unreported claims follow Neuhaus (2014) 11.7."""
        projection, weighting = self.projection, self.weighting(weights, by)
        if not projection.active.any():
            return np.zeros(weighting.count)
        number, third = projection.number[:, None], projection.third_cumulant(weighting)
        if projection.counts is None:
            return weighting.total(number * third)
        amount, variance = weighting.dot(projection.each), projection.variance(weighting)
        cumulants = weighting.total(number * (third + 3 * amount * variance + amount**3))
        if weighting.by_lag:
            for group, moments in self._periods(weighting, amount, variance):
                cumulants[group] += self._of_mixing(*moments).sum()
            return cumulants
        mixing = self._of_mixing(amount[:, 0], variance[:, 0])
        return cumulants + (mixing if by == "origin" else mixing.sum())

    def _of_mixing(self, amount: FloatArray, variance: FloatArray) -> FloatArray:
        """Return what each origin's third cumulant gains if its frequency is gamma.

        The gamma's variance is whatever the count model has beyond the Poisson's.
        """
        projection, origins = self.projection, self.cells.grid.shape[0]
        mean, poisson, spread = (
            tabulate(projection.origin, projection.number * values, (origins,))
            for values in (amount, amount**2, variance)
        )
        extra = np.maximum(self.of_numbers(amount, "origin").sum(axis=0) - poisson, 0.0)
        return divide(3 * extra * (poisson + spread) + 2 * extra**2, mean)
