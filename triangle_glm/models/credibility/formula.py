"""The credibility estimator and its mean square error, for every model of the family.

Origin ``i`` has a level ``b[i]``. A cell's volume ``v`` is its exposure times its age's share, and
given the level it has mean ``v b`` and variance ``dispersion * size`` (Neuhaus 2014, 4.9 and 7.5).
Its size is ``|v|``, or more at an age whose movements cancel (see `Experience`).
Vectors have an entry for each origin and a last one for the next period, which has no data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triangle_glm._typing import FloatArray


class Assumptions(NamedTuple):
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


@dataclass(frozen=True, eq=False)
class Forecast:
    """Estimated levels, ``mean + gain @ (claims - weight * mean)``, and what their error needs."""

    level: FloatArray
    assumptions: Assumptions
    volumes: Volumes
    gain: FloatArray

    @cached_property
    def missed(self) -> FloatArray:
        """``I - Z``: what the estimates miss of each level's distance from the mean."""
        return without_rounding(np.eye(len(self.level)) - self.gain * self.volumes.weight)

    @cached_property
    def error(self) -> FloatArray:
        """The levels' mean square error: ``(I - Z) L (I - Z)' + Z diag(noise) Z'`` (4.73)."""
        missed, noise = self.missed, self.assumptions.dispersion * self.volumes.size
        return missed @ self.assumptions.covariance @ missed.T + (self.gain * noise) @ self.gain.T

    @cached_property
    def floor(self) -> FloatArray:
        """The diagonal of `error` had the levels been known: zero, or less for a random pattern.

        What an origin pays early under a random pattern it does not pay later, so its future cells
        covary negatively. That belongs to the process error.
        """
        dispersion, scatter = self.assumptions.dispersion, self.assumptions.scatter
        left = dispersion - scatter * self.volumes.weight
        return -scatter * dispersion / np.where((scatter > 0) & (left > 0), left, np.inf)
