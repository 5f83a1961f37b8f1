"""The error of a pattern that was estimated from the triangle, by the delta method.

To first order the estimated shares move with one statistic for each age ``l``,

    t[l] = sum over origins i of  own[i, l] X[i, l] + earlier[i, l] (X[i, 0] + ... + X[i, l - 1]).

For the additive pattern ``t`` is the age's claims over its exposure. For the chain ladder it is the
change in ``log(before / after)`` of the step into that age. Every cell is its volume times its
origin's level plus independent noise, so the covariances of ``t`` with itself, with the origins'
claims and with the levels are sums over the triangle, and no matrix of cells by cells is formed.

A prior that adds up the ages' rates is a sum of more such statistics. It is carried as one more
parameter after the shares.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.credibility.formula import Forecast, without_rounding


def _before(values: FloatArray) -> FloatArray:
    """Return the sum of each row's earlier entries."""
    return np.asarray(values.cumsum(axis=-1) - values)


class AgeStatistics(NamedTuple):
    """The coefficients of ``t``, by origin and age, and the ``slopes`` of the shares in it.

    All but `covariance` also work with a leading axis of triangles.
    """

    own: FloatArray
    earlier: FloatArray
    slopes: FloatArray

    @classmethod
    def chain_ladder(
        cls, cumulative: FloatArray, used: BoolArray, shares: FloatArray
    ) -> AgeStatistics:
        """``used`` marks the cells in which a link ratio that counts ends."""
        developed, after = shares.cumsum(axis=-1), np.where(used, cumulative, 0.0).sum(axis=-2)
        start = developed - shares
        live = (after > 0) & (start > 0)
        own = -1 / np.where(live, after, np.inf)[..., None, :] * used
        ages = np.arange(shares.shape[-1])
        # A step moves the share developed at every earlier age in proportion.
        slopes = np.diff(developed[..., None] * (ages[:, None] < ages), axis=-2, prepend=0.0)
        return cls(own, -own * (shares / np.where(live, start, np.inf))[..., None, :], slopes)

    @classmethod
    def additive(cls, amounts: FloatArray, own: FloatArray, shares: FloatArray) -> AgeStatistics:
        """``own`` is each cell's say in its age's rate."""
        total = (own * np.nan_to_num(amounts)).sum(axis=(-2, -1), keepdims=True)
        slopes = np.eye(shares.shape[-1]) * shares.sum(axis=-1)[..., None, None] - shares[..., None]
        return cls(own, 0 * own, slopes / np.where(total > 0, total, np.inf))

    def through(self, weights: FloatArray) -> FloatArray:
        """Return the slope in each cell of a weighted sum of the statistics."""
        weights = weights[..., None, :]
        return np.asarray(
            self.own * weights + _before((self.earlier * weights)[..., ::-1])[..., ::-1]
        )

    def loadings(self, values: FloatArray) -> FloatArray:
        """Return each origin's part of each statistic, with ``values`` for its cells."""
        own = self.own * values
        return without_rounding(own + self.earlier * _before(values), np.abs(own))

    def covariance(self, other: AgeStatistics, noise: FloatArray) -> FloatArray:
        """Return that of these statistics, a row each, with others, from the cells' noise."""
        same_age = self.own * other.own * noise + self.earlier * other.earlier * _before(noise)
        return np.asarray(
            np.diag(same_age.sum(axis=0))
            + np.triu(self.loadings(noise).T @ other.earlier, 1)
            + np.tril(self.earlier.T @ other.loadings(noise), -1)
        )


class Statistics(NamedTuple):
    """Sets of `AgeStatistics` side by side, and the ``slopes`` in them of the shares and the prior."""

    sets: tuple[AgeStatistics, ...]
    slopes: FloatArray

    @classmethod
    def of(cls, pattern: AgeStatistics | None, prior: FloatArray | None) -> Statistics:
        """``prior`` is each cell's say in the prior. Each set gains a row for the next period."""
        sets = [] if pattern is None else [pattern._replace(slopes=with_zero_row(pattern.slopes))]
        if prior is not None:
            slopes = np.zeros((prior.shape[1] + 1, prior.shape[1]))
            slopes[-1] = 1.0
            sets.append(AgeStatistics(prior, 0 * prior, slopes))
        padded = (
            t._replace(own=with_zero_row(t.own), earlier=with_zero_row(t.earlier)) for t in sets
        )
        return cls(tuple(padded), np.hstack([t.slopes for t in sets]))

    def loadings(self, values: FloatArray) -> FloatArray:
        return np.hstack([t.loadings(values) for t in self.sets])

    def covariance(self, other: Statistics, noise: FloatArray) -> FloatArray:
        return np.block([[t.covariance(u, noise) for u in other.sets] for t in self.sets])

    def on_cells(self, origin: IntArray, age: IntArray) -> FloatArray:
        """Return the slopes of the statistics in some cells, a row each."""
        ahead = np.arange(len(self.slopes) - 1) - age[:, None]
        return np.hstack(
            [t.own[origin] * (ahead == 0) + t.earlier[origin] * (ahead > 0) for t in self.sets]
        )


def with_zero_row(rectangle: np.ndarray) -> np.ndarray:
    return np.vstack([rectangle, np.zeros_like(rectangle[:1])])


@dataclass(frozen=True, eq=False)
class PatternError:
    """How the error of the estimated shares goes with that of the levels.

    The rectangles have the triangle's ages, and a last row of zeros for the next period.

    Attributes
    ----------
    forecast : Forecast
        The linear estimate of the levels.
    exposure, volume, noise : ndarray
        Of each cell, past and future. ``noise`` is its variance given the level.
    counted : ndarray
        The cells that are an origin's experience.
    """

    forecast: Forecast
    statistics: Statistics
    exposure: FloatArray
    volume: FloatArray
    noise: FloatArray
    counted: BoolArray

    def expected_slopes(self, cells: BoolArray) -> FloatArray:
        """Return the slope in each share of what each origin is expected to have in some cells."""
        return np.asarray(self.forecast.level[:, None] * self.exposure * cells)

    @cached_property
    def _parts(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The levels' slopes in the shares, and the shares' covariances: with those, and their own.

        The first covariance is with the levels' errors had the pattern been known.
        """
        forecast, t, prior = self.forecast, self.statistics, self.forecast.assumptions.covariance
        on_levels = t.loadings(self.volume)
        among = t.covariance(t, self.noise) + on_levels.T @ prior @ on_levels
        cross = forecast.gain @ t.loadings(self.noise * self.counted)
        cross -= forecast.missed @ prior @ on_levels
        # A larger share to date explains more of an origin's claims, and so lowers its level.
        slopes = -forecast.gain @ self.expected_slopes(self.counted)
        slopes = np.column_stack([slopes, forecast.missed.sum(axis=1)])
        return slopes, cross @ t.slopes.T, t.slopes @ among @ t.slopes.T

    def added_to_levels(self) -> FloatArray:
        """Return what the pattern adds to the covariance of the levels' errors."""
        slopes, cross, among = self._parts
        return np.asarray(slopes @ among @ slopes.T + cross @ slopes.T + slopes @ cross.T)

    def covariances(self, ages: int) -> tuple[FloatArray, FloatArray]:
        """Return those of the levels' errors with the shares', and of the shares'; a tail has none."""
        slopes, cross, among = self._parts
        tail, with_levels = (0, ages + 1 - len(among)), cross + slopes @ among
        return np.pad(with_levels[:, :-1], ((0, 0), tail)), np.pad(among[:-1, :-1], tail)
