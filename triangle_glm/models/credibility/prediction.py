"""The error of weighted sums of future cells, to ultimate or over one year.

Cells that are realised count as they turn out, and the others as they are estimated at the end of
the horizon. Less today's estimate, that is linear in three independent things: the levels, the noise
in the past, and the noise in the realised cells (Neuhaus 2014, 4.76, 7.22 and 11.22). An estimated
pattern adds its statistics at the two dates, which are linear in the same three.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.credibility.formula import Forecast, without_rounding
from triangle_glm.models.credibility.pattern_error import PatternError, Statistics


class Targets(NamedTuple):
    """The future cells: place, exposure, volume and size, and whether within the horizon."""

    origin: IntArray
    age: IntArray
    exposure: FloatArray
    volume: FloatArray
    size: FloatArray
    realised: BoolArray


class Sums(NamedTuple):
    """The weighted sums that are asked for: each cell's weight and group, and the groups' count."""

    weights: FloatArray
    groups: IntArray
    length: int

    def by(self, place: IntArray, places: int, values: FloatArray) -> FloatArray:
        """Add up the weighted values, with a row a group and a column a place."""
        cell = self.groups * places + place
        sums = np.bincount(cell, self.weights * values, self.length * places)
        return sums.astype(float).reshape(self.length, places)


class Loadings(NamedTuple):
    """By group and origin, the slopes of a sum.

    Attributes
    ----------
    today, later : ndarray
        Of its estimates at the two dates, in the origin's claims.
    future, levels : ndarray
        Of its error in the origin's level: through the realised cells, and in all.
    """

    today: FloatArray
    later: FloatArray
    future: FloatArray
    levels: FloatArray


def _quadratic(left: FloatArray, matrix: FloatArray, right: FloatArray) -> FloatArray:
    return np.asarray(((left @ matrix) * right).sum(axis=1))


@dataclass(frozen=True, eq=False)
class KnownPattern:
    """The error for a known pattern, if the levels are estimated again with ``later_gain``."""

    forecast: Forecast
    cells: Targets
    later_gain: FloatArray

    def loadings(self, sums: Sums) -> Loadings:
        cells, origins = self.cells, len(self.forecast.level)
        soon = cells.volume * cells.realised
        whole, paid = (sums.by(cells.origin, origins, x) for x in (cells.volume, soon))
        today, later = whole @ self.forecast.gain, (whole - paid) @ self.later_gain
        future = paid + later * np.bincount(cells.origin, soon, origins)
        levels = future + (later - today) * self.forecast.volumes.weight
        scale = np.abs(whole).sum(axis=1, keepdims=True)
        return Loadings(today, later, future, without_rounding(levels, scale))

    def variances(self, sums: Sums) -> tuple[FloatArray, FloatArray]:
        """Return the process variance and the whole mean square error."""
        forecast, cells, origins = self.forecast, self.cells, len(self.forecast.level)
        assumptions, on = forecast.assumptions, self.loadings(sums)
        sizes = cells.size * cells.realised
        squares = sums.by(cells.origin, origins, sums.weights * sizes)
        squares += 2 * on.later * sums.by(cells.origin, origins, sizes)
        squares += on.later**2 * np.bincount(cells.origin, sizes, origins)
        future_noise = squares @ assumptions.dispersion
        past_noise = (on.later - on.today) ** 2 @ (assumptions.dispersion * forecast.volumes.size)
        msep = future_noise + past_noise + _quadratic(on.levels, assumptions.covariance, on.levels)
        return np.maximum(np.fmin(future_noise + on.future**2 @ forecast.floor, msep), 0.0), msep


@dataclass(frozen=True, eq=False)
class EstimatedPattern:
    """What estimating the pattern adds to the ``linear`` estimate's mean square error.

    ``later`` has the pattern's statistics at the end of the horizon; None if that is the ultimate.
    """

    linear: KnownPattern
    error: PatternError
    later: Statistics | None = None

    def added(self, sums: Sums) -> FloatArray:
        error, cells, now = self.error, self.linear.cells, self.error.statistics
        on, past_noise = self.linear.loadings(sums), error.noise * error.counted
        # The error's slopes in today's statistics, and then in the later ones.
        first = -self._slopes(sums, np.ones(len(cells.age)), on.today, error.counted) @ now.slopes
        levels = on.levels + first @ now.loadings(error.volume).T
        added = _quadratic(first, now.covariance(now, error.noise), first)
        added += 2 * _quadratic(on.later - on.today, now.loadings(past_noise), first)
        if (then := self.later) is not None:
            inside = cells.realised & (cells.age < error.noise.shape[1])
            origin, age = cells.origin[inside], cells.age[inside]
            soon = np.zeros(error.counted.shape, dtype=bool)
            soon[origin, age] = True
            second = self._slopes(sums, ~cells.realised, on.later, error.counted | soon)
            second = second @ then.slopes
            levels = levels + second @ then.loadings(error.volume).T
            added += _quadratic(second, then.covariance(then, error.noise), second)
            added += 2 * _quadratic(first, now.covariance(then, error.noise), second)
            added += 2 * _quadratic(on.later - on.today, then.loadings(past_noise), second)
            added += 2 * _quadratic(on.later, then.loadings(error.noise * soon), second)
            # A realised cell counts in its own sum, and in the statistics from its age on.
            groups = sums.groups[inside]
            through = (second[groups] * then.on_cells(origin, age)).sum(axis=1)
            direct = sums.weights[inside] * error.noise[origin, age]
            added += 2 * np.bincount(groups, direct * through, sums.length)
        prior = error.forecast.assumptions.covariance
        return added + _quadratic(levels - on.levels, prior, levels + on.levels)

    def _slopes(
        self, sums: Sums, estimated: np.ndarray, on_claims: FloatArray, counted: BoolArray
    ) -> FloatArray:
        """Return the slopes of a sum's ``estimated`` cells in the shares and then in the prior."""
        cells, width = self.linear.cells, counted.shape[1]
        ultimate = cells.exposure * self.error.forecast.level[cells.origin] * estimated
        direct = sums.by(np.minimum(cells.age, width), width + 1, ultimate)[:, :width]
        on_shares = direct - on_claims @ self.error.expected_slopes(counted)
        volume = np.bincount(sums.groups, sums.weights * cells.volume * estimated, sums.length)
        on_prior = volume - on_claims @ (self.error.volume * counted).sum(axis=1)
        return np.column_stack([on_shares, on_prior])


@dataclass(frozen=True, eq=False)
class PredictionError:
    """The process and estimation variances of a reserve."""

    known: KnownPattern
    pattern: EstimatedPattern | None

    def both(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        sums = Sums(weights, groups, count)
        process, msep = self.known.variances(sums)
        if self.pattern is not None:
            msep = msep + self.pattern.added(sums)
        variances = np.array([process, np.maximum(msep - process, 0.0)])
        # A sum of nothing has no error, even where the variances are unknown.
        some = np.bincount(groups, np.abs(weights * self.known.cells.size), count) > 0
        return np.where(some, variances, 0.0)
