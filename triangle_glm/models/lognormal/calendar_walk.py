"""The error of future calendar effects, which go on from the last one as a random walk.

The observed effects are a walk with drift, less its least-squares line, which the other terms have
absorbed and continue. With steps of variance ``q``, the errors of the log effects ``h`` and ``k``
periods after the last observed one have the covariance

    q * min(h, k) + q * h * k * sum(w**2),

where ``w`` are the weights of the past steps in the line's slope. The first part is process error
and the second estimation error. A cell is multiplied by a lognormal factor of mean 1 for each.

The differences of the estimated effects have the covariance ``q * diag(gaps)`` plus that of their
estimation. ``sqrt(q)`` is its posterior median under their restricted likelihood and a flat prior.
The maximum is often zero, and its 90% intervals held only 83% to 85% of simulated outcomes.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.design.formula import hankel_basis
from triangle_glm.design.matrix import Design
from triangle_glm.errors import ModelError
from triangle_glm.reserves import Reserve
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.reserves.reserve import Moments, moments_of, with_moments
from triangle_glm.reserves.simulation import Block, Kernel, Tally
from triangle_glm.reserves.uncertainty import OneParameterEach, Sum


def step_variance(design: Design, params: FloatArray, covariance: FloatArray) -> float:
    """Return the variance of one period's step in the log calendar effect."""
    columns, gaps = design.terms["hankel(calendar)"], np.diff(design.diagonals)
    steps = np.diff(hankel_basis(design.diagonals, design.seasons), axis=0) / np.sqrt(gaps)[:, None]
    # The constraints have taken out the drift and the seasons, so only contrasts of those are seen.
    seasons = np.eye(design.seasons)[design.diagonals % design.seasons]
    fixed = np.column_stack([gaps, np.diff(seasons, axis=0)[:, 1:]]) / np.sqrt(gaps)[:, None]
    contrasts = np.linalg.svd(fixed)[0][:, fixed.shape[1] :].T @ steps
    noise = contrasts @ covariance[np.ix_(columns, columns)] @ contrasts.T
    if np.isnan(noise).any():
        return np.nan
    values, vectors = np.linalg.eigh(noise)
    squares = (vectors.T @ contrasts @ params[columns]) ** 2
    if not squares.any():
        return 0.0
    deviations = np.linspace(0.005, 3, 300) * np.sqrt(squares.mean())
    variances = deviations[:, None] ** 2 + np.maximum(values, 0.0)
    likelihood = -(np.log(variances) + squares / variances).sum(axis=1) / 2
    below = np.exp(likelihood - likelihood.max()).cumsum()
    return float(np.interp(below[-1] / 2, below, deviations) ** 2)


def _log_covariances(
    design: Design, params: FloatArray, covariance: FloatArray, cells: FutureCells
) -> FloatArray:
    """Return the process and the estimation covariance of the future periods' log effects."""
    past = design.diagonals - design.diagonals.mean()
    weights = np.cumsum(past)[:-1] / (past @ past)
    ahead = cells.grid.valuation - design.diagonals[-1] + 1.0 + np.arange(cells.periods)
    shapes = np.minimum.outer(ahead, ahead), np.outer(ahead, ahead) * (np.diff(past) @ weights**2)
    return step_variance(design, params, covariance) * np.array(shapes)


def _walks(design: Design) -> bool:
    terms = {term for term in design.terms if re.search(r"hankel\(.*calendar", term)}
    if design.formula.calendar_walks and (others := terms - {"hankel(calendar)"}):
        raise ModelError(
            f"The term {min(others)} has no single effect for a diagonal to go on from. Write "
            "hankel(calendar) as a term of its own, or hankel(calendar, future='zero')."
        )
    return design.formula.calendar_walks and bool(terms)


def with_walk(
    reserve: Reserve, design: Design, params: FloatArray, covariance: FloatArray
) -> Reserve:
    """Return a reserve with the error of its future calendar effects, if they walk."""
    cells, (mean, *errors) = reserve.future, moments_of(reserve)
    if not (_walks(design) and len(cells)):
        return reserve
    logs = _log_covariances(design, params, covariance, cells)
    process, estimation = (
        Sum((own, OneParameterEach(cells.ahead, mean, np.expm1(walk))))
        for own, walk in zip(errors, logs, strict=True)
    )
    return with_moments(reserve, Moments(mean, process, estimation))


def walking(
    kernel: Kernel, cells: FutureCells, design: Design, params: FloatArray, covariance: FloatArray
) -> Kernel:
    """Return a kernel that also draws the future calendar effects, if they walk."""
    if not (_walks(design) and len(cells)):
        return kernel
    process, estimation = _log_covariances(design, params, covariance, cells)
    steps = np.sqrt(np.diff(process.diagonal(), prepend=0.0))
    return _Walking(kernel, cells.ahead, steps[:, None], np.sqrt(estimation.diagonal())[:, None])


@dataclass(frozen=True, eq=False)
class _Walking:
    """By period, the standard deviations of the walk's ``steps`` and of the ``trend`` so far."""

    kernel: Kernel
    period: IntArray
    steps: FloatArray
    trend: FloatArray

    @property
    def cost(self) -> int:
        return self.kernel.cost + 2 * len(self.period)

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        trend = np.exp(self.trend * (rng.standard_normal(size) - self.trend / 2))
        steps = self.steps * (rng.standard_normal((len(self.steps), size)) - self.steps / 2)
        both = trend * np.exp(steps.cumsum(axis=0))
        for start, expected, outcome in self.kernel.draw(rng, size, tally):
            period = self.period[start : start + len(expected)]
            yield Block(start, expected * trend[period], outcome * both[period])
