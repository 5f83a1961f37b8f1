"""A segment as the model sees it: by year, in units of each origin's volume, and step by step.

In a step an origin's paid and incurred amounts P and R move by dP and dR. With the case reserve
``W = max(R - P, 0) + FLOOR``, the two responses are::

    reporting     BEND * asinh(dR / (BEND * W))
    settlement    dP / (R + dR - P), held from 0 to 1

The first is about dR / W for a small movement, and grows like the log of a large one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.models.joint.prior import Constants
from triangle_glm.models.joint.volumes import usual_by_age, volumes
from triangle_glm.triangles.arrays import Arrays
from triangle_glm.triangles.grid import Grid

FLOOR, BEND = 0.015, 0.4
# Added to the amounts under a logarithm, so that they may be zero.
_OFFSET = 0.1
_MOST_GAP, _MOST_LOG_SIZE = 2.0, 3.0
# Rounding makes the fit the same, to the last bit, in any currency.
_DECIMALS = 10


class Steps(NamedTuple):
    """Steps of origins, each from the age of its column to the next, with their diagonals."""

    origin: IntArray
    step: IntArray

    @property
    def diagonal(self) -> IntArray:
        return self.origin + self.step + 1


class Observations(NamedTuple):
    """What one equation is fitted to. ``log_sizes`` has the logs of which the noise is a power."""

    steps: Steps
    response: FloatArray
    regressors: FloatArray
    log_sizes: FloatArray


class Opening(NamedTuple):
    """What follows from the amounts at the start of a step: W, and the terms of `Observations`."""

    case: Any
    regressors: tuple[Any, ...]
    log_sizes: tuple[Any, Any]

    def mean(self, constants: Constants) -> Any:
        """Return the prior mean of the response."""
        return _weighted(constants.coefficients, self.regressors)

    def scale(self, constants: Constants) -> Any:
        """Return what multiplies sigma."""
        return np.exp(-_weighted(constants.powers, self.log_sizes))


def _weighted(weights: tuple[float, ...], terms: tuple[Any, ...]) -> Any:
    """Add the terms up, the smallest arrays first."""
    pairs = sorted(zip(weights, terms, strict=True), key=lambda pair: np.size(pair[1]))
    return sum(weight * term for weight, term in pairs)


@dataclass(frozen=True, eq=False)
class History:
    """Yearly amounts over the volume; the first axis of a pair is paid, then incurred.

    Attributes
    ----------
    amounts, increments : ndarray
        By measure, origin and age; NaN where unknown, and for an origin with no volume. If the first
        valuation falls inside the origin year, its amounts are scaled up to a whole year's.
    usual : ndarray
        By measure and age, the mean of the positive amounts.
    allowed : ndarray
        By measure, origin and step, whether the step may be fitted.
    log_size : ndarray
        Of each origin's volume over their geometric mean.
    """

    grid: Grid
    volume: FloatArray
    amounts: FloatArray
    increments: FloatArray
    usual: FloatArray
    allowed: BoolArray
    log_size: FloatArray

    @classmethod
    def of(cls, paid: Arrays, incurred: Arrays) -> History:
        """Scale the yearly cells of the two measures."""
        grid, pair = paid.grid, (paid, incurred)
        amounts = np.array([measure.cumulative for measure in pair])
        increments = np.array([measure.incremental for measure in pair])
        amounts[:, :, 0] /= first_elapsed(grid)
        increments[:, :, 1] -= amounts[:, :, 0] * (1 - first_elapsed(grid))
        exposure = None if paid.exposure is None else paid.exposure.mean(axis=1)
        volume = volumes(np.fmax(*amounts), exposure, 1.0)
        usual = np.array([usual_by_age(measure, volume) for measure in amounts])
        unit = np.where(volume > 0, volume, np.nan)
        logs = np.log(unit) - (np.log(volume[volume > 0]).mean() if volume.any() else 0.0)
        return cls(
            grid,
            volume,
            (amounts / unit[:, None]).round(_DECIMALS),
            (increments / unit[:, None]).round(_DECIMALS),
            usual.round(_DECIMALS),
            ~np.array([measure.excluded[:, 1:] for measure in pair]),
            np.nan_to_num(logs).clip(-_MOST_LOG_SIZE, _MOST_LOG_SIZE).round(_DECIMALS),
        )

    @property
    def known(self) -> BoolArray:
        """The cells at which both amounts are known."""
        return np.asarray(~np.isnan(self.amounts).any(axis=0))

    @property
    def amounts_or_usual(self) -> FloatArray:
        """The amounts where both are known, and the usual ones elsewhere."""
        return np.where(self.known, self.amounts, self.usual[:, None])

    def years(self, step: Any) -> Any:
        """Return the age at the start of a step: half a year more than its accidents' mean age."""
        age = self.grid.first_age / 12 + step
        return np.maximum(age, (1 + age) / 2)

    def opening(self, origin: Any, step: Any, paid: Any, incurred: Any) -> Opening:
        """Describe steps by the amounts at their start, in the precision of those amounts."""
        usual_paid, usual_incurred = (
            self.usual[:, np.minimum(step, self.grid.shape[1] - 1)] + _OFFSET
        )
        # A first valuation inside the year has seen only part of the origin's accidents.
        log_size = self.log_size[origin] + (step == 0) * np.log(first_elapsed(self.grid))
        usual_ratio, maturity, early, log_size = (
            np.asarray(value, paid.dtype)
            for value in (
                usual_paid / usual_incurred,
                np.log(usual_incurred),
                1 / self.years(step),
                log_size,
            )
        )
        case = np.maximum(incurred - paid, 0) + FLOOR
        log_case, base = np.log(case), np.maximum(incurred, 0) + _OFFSET
        # Munich's signal: the payments ahead of what is usual for the incurred, in case reserves.
        gap = np.log((np.maximum(paid, 0) + _OFFSET) / (base * usual_ratio)) * base / case
        regressors = 1.0, early, early * log_case, early * gap.clip(-_MOST_GAP, _MOST_GAP), maturity
        return Opening(case, regressors, (log_case, log_size))

    def observations(self) -> tuple[Observations, Observations]:
        """Return the data of the reporting equation and of the settlement equation."""
        origin, step = np.nonzero(self.known[:, :-1] & self.known[:, 1:])
        paid, incurred = self.amounts[:, origin, step]
        paid_after, incurred_after = self.amounts[:, origin, step + 1]
        opening = self.opening(origin, step, paid, incurred)
        regressors, log_sizes = (np.column_stack(np.broadcast_arrays(*x)) for x in opening[1:])
        due = incurred_after - paid

        def chosen(kept: BoolArray, response: FloatArray) -> Observations:
            steps = Steps(origin[kept], step[kept])
            return Observations(steps, response[kept], regressors[kept], log_sizes[kept])

        movement = BEND * np.arcsinh((incurred_after - incurred) / (BEND * opening.case))
        share = np.clip((paid_after - paid) / np.maximum(due, FLOOR), 0, 1)
        paid_allowed, incurred_allowed = self.allowed[:, origin, step]
        return chosen(incurred_allowed, movement), chosen(paid_allowed & (due >= FLOOR), share)


def first_elapsed(grid: Grid) -> float:
    """Return the share of an origin year that is over at its first valuation."""
    return min(grid.first_age / 12, 1.0)


def movement_of(response: Any, case: Any) -> Any:
    """Return the change in incurred that a reporting response stands for."""
    # This is sinh, which numpy computes several times more slowly than exp.
    growth = np.exp(np.clip(response / BEND, -20, 20))
    return BEND / 2 * case * (growth - 1 / growth)
