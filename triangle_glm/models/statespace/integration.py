"""A posterior of a few parameters by adaptive importance sampling, with no random numbers.

The parameters are scores with a standard normal prior. Newton's method finds the mode and its
curvature, which give a first normal proposal. Each round adds Sobol points from a proposal
refitted to all the points so far, and weighs every point against the mixture of the proposals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from triangle_glm._typing import FloatArray

LogDensity = Callable[[FloatArray], FloatArray]

_ROUND = 128
_MOST_ROUNDS = 16
_NEWTON_STEPS = 30
# A proposal a little wider than the posterior keeps the weights even.
_WIDENING = 1.15


@dataclass(frozen=True, eq=False)
class Sample:
    """Points in rows, with weights that sum to 1."""

    scores: FloatArray
    weights: FloatArray

    @property
    def effective_size(self) -> float:
        """The number of independent draws that would be as precise."""
        return float(1 / (self.weights @ self.weights))

    @property
    def mean(self) -> FloatArray:
        return self.weights @ self.scores

    @property
    def covariance(self) -> FloatArray:
        centred = self.scores - self.mean
        return (centred.T * self.weights) @ centred

    def thinned(self, count: int) -> FloatArray:
        """Return equally weighted points with the sample's means and standard deviations."""
        if not self.scores.shape[1]:
            return self.scores
        picks = np.searchsorted(np.cumsum(self.weights), (np.arange(count) + 0.5) / count)
        centred = self.scores[picks] - self.scores[picks].mean(axis=0)
        stretch = np.sqrt(np.diag(self.covariance)) / np.maximum(centred.std(axis=0), 1e-12)
        return self.mean + centred * np.minimum(stretch, 1.5)


def integrate(
    log_likelihood: LogDensity,
    size: int,
    enough: float,
    *,
    batch: int = _ROUND,
    survey: float = 1.0,
) -> Sample:
    """Sample ``size`` scores, ``batch`` points a round, until the effective size is ``enough``.

    The first round is ``survey`` times as wide, to find what the curvature at the mode does not show.
    """
    if not size:
        return Sample(np.zeros((1, 0)), np.ones(1))

    def log_posterior(scores: FloatArray) -> FloatArray:
        return log_likelihood(scores) - (scores**2).sum(axis=1) / 2

    centre, covariance = _laplace(log_posterior, size)
    scores, heights = np.zeros((0, size)), np.zeros(0)
    proposals: list[tuple[FloatArray, FloatArray]] = []
    for normals in _sobol_normals(size).reshape(-1, batch, size)[:_MOST_ROUNDS]:
        root = (1.0 if proposals else survey) * _WIDENING * np.linalg.cholesky(covariance)
        proposals.append((centre, np.linalg.inv(root)))
        scores = np.vstack([scores, centre + normals @ root.T])
        heights = np.append(heights, log_posterior(scores[-batch:]))
        densities = [
            np.log(np.diag(whiten)).sum() - (((scores - mean) @ whiten.T) ** 2).sum(axis=1) / 2
            for mean, whiten in proposals
        ]
        logs = heights - np.logaddexp.reduce(densities, axis=0)
        weights = np.exp(logs - logs.max())
        sample = Sample(scores, weights / weights.sum())
        if sample.effective_size >= enough:
            break
        # The covariance of a few heavy points is too small, so part of the last one is kept.
        trust = sample.effective_size / (sample.effective_size + 2 * size)
        centre, covariance = sample.mean, trust * sample.covariance + (1 - trust) * covariance
    return sample


@cache
def _sobol_normals(size: int) -> FloatArray:
    """Return standard normal points by round. The shift keeps the first off the cube's corner."""
    cube = qmc.Sobol(size, scramble=False).random(_ROUND * _MOST_ROUNDS)
    shift = np.arange(1, size + 1) * (np.sqrt(5) - 1) / 2
    return np.asarray(ndtri((cube + shift) % 1).reshape(_MOST_ROUNDS, _ROUND, size))


def _laplace(log_density: LogDensity, size: int) -> tuple[FloatArray, FloatArray]:
    """Return the mode and the inverse curvature there, by damped Newton steps.

    Differences are taken along the axes of the last curvature, so they suit any concentration.
    """
    first, second = np.triu_indices(size, 1)
    unit, reach = np.eye(size), 0.2
    stencil = reach * np.vstack([np.zeros(size), unit, -unit, unit[first] + unit[second]])
    lengths = 2.0 ** np.arange(2, -6, -1)[:, None]
    centre, root = np.zeros(size), unit / 4
    for _ in range(_NEWTON_STEPS):
        heights = log_density(centre + stencil @ root.T)
        if not np.isfinite(heights).all():
            root = root / 4
            continue
        up, down, both = np.split(heights[1:] - heights[0], [size, 2 * size])
        curvature = np.diag(-up - down)
        curvature[first, second] = curvature[second, first] = up[first] + up[second] - both
        inverse = np.linalg.inv(root * reach)
        values, axes = np.linalg.eigh(inverse.T @ curvature @ inverse)
        # Where the density is not concave, no direction is taken as much flatter than the prior.
        root = axes / np.sqrt(np.maximum(np.abs(values), 0.7))
        step = root @ root.T @ inverse.T @ (up - down) / 2
        trials = centre + lengths * step / max(np.abs(step).max() / 2, 1)
        gains = log_density(trials) - heights[0]
        if gains.max() > 0:
            centre = trials[gains.argmax()]
        if gains.max() < 0.1:
            break
    return centre, root @ root.T
