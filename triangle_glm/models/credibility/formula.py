"""The credibility estimator and its mean square error, for every model of the family.

Origin ``i`` has a level ``b[i]``. A cell's volume ``v`` is its exposure times its age's share, and
given the level it has mean ``v b`` and variance ``dispersion * |v|`` (Neuhaus 2014, 4.9 and 7.5).
Vectors have an entry for each origin and a last one for the next period, which has no data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray


class Structure(NamedTuple):
    """What a model assumes of the levels and the cells.

    Attributes
    ----------
    mean, covariance : ndarray
        Of the levels. A random pattern takes ``scatter`` off the variances (Neuhaus 2014, 7.20).
    dispersion : ndarray
        A cell's variance for a unit of volume, a random pattern's part (7.19) included.
    scatter : ndarray
        The mean square level over the Dirichlet concentration plus 1; zero for a fixed pattern.
    estimated : bool
        Whether the mean comes from the same data, so that its error counts.
    """

    mean: FloatArray
    covariance: FloatArray
    dispersion: FloatArray
    scatter: FloatArray
    estimated: bool


class Volumes(NamedTuple):
    """By origin: the sum of the observed cells' volumes, that of their sizes, and of their shares."""

    weight: FloatArray
    size: FloatArray
    developed: FloatArray


class Weights(NamedTuple):
    """Matrices that turn each origin's claims, less those expected, into changes of level.

    ``pooling`` estimates the mean, and is zero if that is given. ``blending`` then moves each level
    from the mean toward experience; times the volumes, it is the credibility matrix.
    """

    pooling: FloatArray
    blending: FloatArray

    def gain(self, weight: FloatArray) -> FloatArray:
        """Return the matrix that does both."""
        return self.pooling + self.blending - (self.blending * weight) @ self.pooling


def without_rounding(missed: FloatArray, scale: FloatArray | float = 1.0) -> FloatArray:
    """Zero what full credibility misses only by rounding, which a vague prior would magnify."""
    return np.where(np.abs(missed) > 1e-11 * scale, missed, 0.0)


def best_weights(structure: Structure, volumes: Volumes) -> Weights:
    """Return the weights of least error: ``Z = L (L + diag(dispersion / weight))^-1`` (4.74).

    An estimated mean is the generalised least-squares one, which for independent levels weights
    the origins by their credibility factors (4.47).
    """
    seen = np.flatnonzero(volumes.weight)
    weight = volumes.weight[seen]
    noise = structure.dispersion[seen] * volumes.size[seen] / weight**2
    total = structure.covariance[np.ix_(seen, seen)] + np.diag(noise)
    scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), np.inf))
    scale = np.outer(scale, scale)
    precision = np.linalg.pinv(total / scale, 1e-13, hermitian=True) / scale
    pooling, blending = np.zeros((2, *structure.covariance.shape))
    blending[:, seen] = structure.covariance[:, seen] @ precision / weight
    if structure.estimated:
        say = precision.sum(axis=0) if precision.any() else np.abs(weight)
        pooling[:, seen] = say / say.sum() / weight
    return Weights(pooling, blending)


def best_revisions(structure: Structure, volumes: Volumes, surprise: FloatArray) -> FloatArray:
    """Return the gain of `best_weights` times ``surprise`` for many triangles, a column each.

    The next period has no row. All columns must have weight in the same origins.
    """
    seen = np.flatnonzero(volumes.weight[:, 0])
    weight, covariance = volumes.weight[seen], structure.covariance[:-1, seen]
    noise = structure.dispersion[seen, None] * volumes.size[seen] / weight**2
    among = covariance[seen]
    total = among.diagonal()[:, None] + noise
    scale = np.sqrt(np.where(total > 0, total, np.inf))
    sides = np.array([surprise[seen] / weight, np.ones(weight.shape)]) / scale
    if (among - np.diag(among.diagonal())).any():
        matrix = among / (scale.T[:, :, None] * scale.T[:, None, :])
        # The excess over 1 keeps a singular matrix solvable.
        matrix[:, np.arange(len(seen)), np.arange(len(seen))] = 1 + 1e-13
        sides = np.linalg.solve(matrix, sides.T).T
    own, say = sides / scale
    if not structure.estimated:
        return np.asarray(covariance @ own)
    mean = own.sum(axis=0) / say.sum(axis=0) if say.any() else surprise.sum(0) / weight.sum(0)
    return np.asarray(mean + covariance @ (own - say * mean))


def nearness(seen: BoolArray, decay: float) -> FloatArray:
    """Return what each seen origin, a column, counts in the ratio of each row."""
    positions = np.arange(len(seen))
    distance = np.where(seen, np.abs(positions[:, None] - positions), np.inf)
    # Measured from the nearest origin with data, so that a fast decay cannot underflow.
    return np.asarray(decay ** (distance - distance.min(axis=1, keepdims=True)) * seen)


def pooled_ratio(weight: FloatArray, trend: FloatArray, decay: float = 1.0) -> FloatArray:
    """Return the pooling of Cape Cod: claims over volume, trended, and damped with distance."""
    near = nearness(weight != 0, decay)
    return near * np.outer(trend, 1 / trend) / (near @ weight)[:, None]


@dataclass(frozen=True, eq=False)
class Forecast:
    """Estimated levels, ``mean + gain @ (claims - weight * mean)``, and what their error needs."""

    level: FloatArray
    structure: Structure
    volumes: Volumes
    gain: FloatArray

    @cached_property
    def error(self) -> FloatArray:
        """The levels' mean square error: ``(I - Z) L (I - Z)' + Z diag(noise) Z'`` (4.73)."""
        missed = without_rounding(np.eye(len(self.level)) - self.gain * self.volumes.weight)
        noise = self.structure.dispersion * self.volumes.size
        return missed @ self.structure.covariance @ missed.T + (self.gain * noise) @ self.gain.T

    @cached_property
    def floor(self) -> FloatArray:
        """The diagonal of `error` had the levels been known: zero, or less for a random pattern.

        What an origin pays early under a random pattern it does not pay later, so its future cells
        covary negatively. That belongs to the process error.
        """
        dispersion, scatter = self.structure.dispersion, self.structure.scatter
        left = dispersion - scatter * self.volumes.weight
        return -scatter * dispersion / np.where((scatter > 0) & (left > 0), left, np.inf)


@dataclass(frozen=True, eq=False)
class PredictionError:
    """The error of weighted sums of cells, to ultimate (4.76, 7.22) or over one year (11.22).

    Cells that are ``realised`` count as they turn out, and the others as estimated again with
    ``later_gain``. Less today's estimate, that is linear in three independent things: the levels,
    the noise in the past, and the noise in the realised cells.
    """

    forecast: Forecast
    origin: IntArray
    volume: FloatArray
    realised: BoolArray
    later_gain: FloatArray

    def both(self, weights: FloatArray, groups: IntArray, count: int) -> FloatArray:
        forecast, size = self.forecast, len(self.forecast.level)
        structure, past = forecast.structure, forecast.volumes

        def add_up(values: FloatArray) -> FloatArray:
            sums = np.bincount(groups * size + self.origin, values, count * size)
            return sums.astype(float).reshape(count, size)

        soon = self.volume * self.realised
        whole, paid = add_up(weights * self.volume), add_up(weights * soon)
        today, later = whole @ forecast.gain, (whole - paid) @ self.later_gain
        on_future = paid + later * np.bincount(self.origin, soon, size)
        on_levels = without_rounding(
            on_future + (later - today) * past.weight, np.abs(whole).sum(axis=1, keepdims=True)
        )
        sizes = np.abs(soon)
        squares = add_up(weights**2 * sizes) + 2 * later * add_up(weights * sizes)
        squares = squares + later**2 * np.bincount(self.origin, sizes, size)

        future_noise = squares @ structure.dispersion
        msep = future_noise + (later - today) ** 2 @ (structure.dispersion * past.size)
        msep += ((on_levels @ structure.covariance) * on_levels).sum(axis=1)
        process = np.maximum(np.fmin(future_noise + on_future**2 @ forecast.floor, msep), 0.0)
        variances = np.array([process, np.maximum(msep - process, 0.0)])
        return np.where(add_up(np.abs(weights * self.volume)).any(axis=1), variances, 0.0)
