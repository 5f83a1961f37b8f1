"""The part of a reserve that is for accidents up to the valuation.

A development pattern projects the whole of an origin period. Let a share ``e`` of the period be
earned, and let the model expect ``D`` to date and ``R`` still to come. The accidents so far cost
``e (D + R)``, and all of ``D`` belongs to them, so ``e (D + R) - D`` is owed. For the chain ladder
that is ``e`` times the ultimate less the latest amount.

*Timing.* Let accidents fall evenly over ``L`` months, of which ``a = e L`` are over, and let
``S(t)`` be what the whole period still owes at age ``t``. The accidents of months ``L`` to
``L + a`` would owe at ``t + L`` what the earned ones owe at ``t``. So the earned ones owe
``S(t + L - a) - S(t + L)`` more at ``t`` than at ``t + L``, and in all::

    sum over k = 1, 2, ... of  S(t + k L - a) - S(t + k L)

*Errors.* A cell of mean ``m`` has the earned share ``w``. Claims fall on either side of the
valuation independently, so the earned amount is ``w`` times the cell, plus a noise of variance
``phi m w (1 - w)``, where ``phi`` is the model's process variance for a unit of mean. For an
over-dispersed Poisson cell that adds up to ``phi m w``, as it should. The shares themselves rest on
the estimate of ``G = D / (D + R)``, whose error is taken as binomial in the older origins' amounts.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.reserves.covariance import Independent, Linear, Sum, Weighted
from triangle_glm.reserves.engine import Block, Kernel, Tally
from triangle_glm.reserves.reserve import Moments
from triangle_glm.timeline.labels import show
from triangle_glm.triangles.grid import Grid


def earned_shares(earned: Any, grid: Grid) -> FloatArray:
    """Return the share of each origin that a reserve is to cover."""
    whole = np.ones(grid.shape[0])
    default = whole if grid.underwriting else grid.elapsed
    if earned is None:
        return default
    if isinstance(earned, bool | np.bool_):
        if earned and grid.underwriting:
            newest = show(grid.origins[-1])
            raise DataError(
                "The origins are underwriting periods, so their dates do not show how much is "
                "earned. Give the share of each that is not fully earned, as in "
                f"earned={{{newest!r}: 0.5}}, or earned=False for whole origins."
            )
        return default if earned else whole
    if isinstance(earned, Mapping | pd.Series):
        shares = default.astype(object)
        for origin, share in earned.items():
            shares[grid.find_origin(origin)] = share
        earned = shares
    try:
        shares = np.array(earned, dtype=float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.shape != grid.shape[:1]:
        raise DataError(
            f"earned= must be True, False, or the earned share of each of the {grid.shape[0]} "
            f"origins: a list, or a mapping such as {{{show(grid.origins[-1])!r}: 0.5}}."
        )
    if (bad := ~((shares >= 0) & (shares <= 1))).any():
        raise DataError(
            f"earned= must lie from 0 to 1, and does not at {grid.name_origins(bad)}. Write 50% as "
            "0.5."
        )
    if (early := (shares > 0) & (shares < 1) & (grid.elapsed == 0)).any():
        raise DataError(f"earned= gives a share to {grid.name_origins(early)}, not yet begun.")
    return shares


def whole_origins(grid: Grid) -> str:
    """Return the end of the title of a reserve for whole underwriting periods."""
    return f", whole underwriting {'years' if grid.origin_months == 12 else 'periods'}"


def unexpired(shares: FloatArray, to_date: FloatArray, to_come: FloatArray) -> FloatArray:
    """Return each origin's expected cost of accidents after the valuation."""
    return np.where(shares < 1, (1 - shares) * (to_date + to_come), 0.0)


def thinned(whole: Moments, weights: FloatArray, dispersion: FloatArray) -> Moments:
    """Return the moments of cells that keep each claim with the probability ``weights``."""
    share = np.clip(weights, 0.0, 1.0)
    noise = Independent(dispersion * np.abs(whole.mean) * share * (1 - share))
    process = Sum((Weighted(whole.process, weights), noise))
    return Moments(weights * whole.mean, process, Weighted(whole.estimation, weights))


def earned_weights(mean: FloatArray, owed: float, age: int, step: int, share: float) -> FloatArray:
    """Return the earned share of each future cell of one origin, so that they add up to ``owed``.

    The origin is ``age`` months old, and its cells follow every ``step`` months.
    """
    ages = age + step * np.arange(len(mean) + 1)
    left = np.append(mean[::-1].cumsum()[::-1], 0.0)
    length = age / share
    later = ages[:, None] + length * np.arange(1, ages[-1] // length + 2)
    earned_left = (_read(ages, left, later - age) - _read(ages, left, later)).sum(axis=1)
    if length < ages[1]:
        # No curve is needed for the part of the first cell in which accidents still happen.
        earned_left[0] = owed
    flows = -np.diff(earned_left)
    weights = np.clip(np.divide(flows, mean, out=np.zeros(len(mean)), where=mean != 0), 0.0, 1.0)
    # The rounding of a rough pattern is shared out in proportion to the amounts.
    slack = weights if (weights * mean).any() else np.ones(len(mean))
    return weights + (owed - weights @ mean) * slack * np.sign(mean) / (slack @ np.abs(mean))


def _read(ages: IntArray, left: FloatArray, at: FloatArray) -> FloatArray:
    """Interpolate what is left to pay: as a steady decay, or in a line where it changes sign."""
    place = np.clip((at - ages[0]) / (ages[1] - ages[0]), 0, len(ages) - 1)
    before = np.minimum(place.astype(int), len(ages) - 2)
    part, start, end = place - before, left[before], left[before + 1]
    decayed = np.sign(start) * np.abs(start) ** (1 - part) * np.abs(end) ** part
    return np.where((start != 0) & (start * end >= 0), decayed, start + part * (end - start))


@dataclass(frozen=True, eq=False)
class Earned:
    """What turns the future cells of whole origins into those of past accidents.

    Attributes
    ----------
    mean, weights : ndarray
        Each cell's whole mean, and its earned share.
    dispersion : ndarray
        Each cell's ``phi``; zero where the split of the cell adds no error.
    loadings : ndarray
        Cells by split origins: the effect of one standard error in that origin's shares.
    """

    mean: FloatArray
    weights: FloatArray
    dispersion: FloatArray
    loadings: FloatArray

    @classmethod
    def of(
        cls,
        cells: FutureCells,
        whole: Moments,
        shares: FloatArray,
        to_date: FloatArray,
        *,
        builds_on_latest: bool,
        horizon: int | None = None,
    ) -> Earned:
        """Split a projection. With ``horizon``, only so many calendar periods' noise counts."""
        grid, mean, sums = cells.grid, whole.mean, cells.groups("origin")
        to_come, size = cells.add_by_origin(mean), cells.add_by_origin(np.abs(mean))
        process, estimation = (
            part.variances(np.ones(len(cells)), *sums) for part in (whole.process, whole.estimation)
        )
        owed, total = to_come - unexpired(shares, to_date, to_come), to_date + to_come
        weights, dispersion = np.where(shares > 0, 1.0, 0.0)[cells.origin], np.zeros(len(cells))
        split = np.flatnonzero((shares > 0) & (shares < 1) & (size > 0))
        loadings = np.zeros((len(cells), len(split)))
        for column, origin in enumerate(split):
            own, age = cells.origin == origin, int(grid.latest_months[origin])
            weights[own] = earned_weights(
                mean[own], owed[origin], age, grid.dev_months, shares[origin]
            )
            developed = abs(to_date[origin]) / (abs(to_date[origin]) + size[origin])
            # A chain of factors also counts the noise in the latest amount as process variance.
            phi = process[origin] / size[origin] * (developed if builds_on_latest else 1.0)
            dispersion[own] = phi
            error = _error_of_split(
                shares[origin],
                developed,
                abs(total[origin]),
                phi / (np.nansum(np.abs(total[:origin])) or np.inf),
                estimation[origin],
            )
            earned = np.abs(weights[own] * mean[own])
            loadings[own, column] = error * earned / (earned.sum() or 1.0)
        if horizon is not None:
            dispersion[cells.ahead >= horizon] = 0.0
        return cls(mean, weights, dispersion, loadings)

    def moments(self, whole: Moments) -> Moments:
        """Return the means and covariances of the earned cells."""
        part = thinned(whole, self.weights, self.dispersion)
        of_shares = Linear(self.loadings, np.eye(self.loadings.shape[1]))
        return part._replace(estimation=Sum((part.estimation, of_shares)))

    def kernel(self, whole: Kernel) -> Kernel:
        """Return what draws the earned cells."""
        return _EarnedDraws(whole, self)


def _error_of_split(
    share: float, developed: float, total: float, precision: float, estimation: float
) -> float:
    """Return the standard error that estimating ``G`` adds to that of the weighted cells.

    ``precision`` is the dispersion over the older origins' amounts. The error in ``G`` moves the
    earned share ``(e - G) / (1 - G)``, and moves the whole reserve the same way: in proportion to
    ``1 / G``, but by no more than the model's own estimation error.
    """
    if not 0 < developed < 1:
        return 0.0
    of_pattern = total * np.sqrt(precision * developed * (1 - developed))
    of_share = of_pattern * (1 - share) / (1 - developed)
    weight = max(share - developed, 0.0) / (1 - developed)
    of_whole = weight * min(of_pattern / developed, np.sqrt(max(estimation, 0.0)))
    return float(np.sqrt(of_share * (of_share + 2 * of_whole)))


@dataclass(frozen=True, eq=False)
class _EarnedDraws:
    """Takes a beta share of each drawn cell, which splits a gamma amount into two gamma ones."""

    whole: Kernel
    earned: Earned

    @property
    def cost(self) -> int:
        return self.whole.cost

    def draw(self, rng: np.random.Generator, size: int, tally: Tally) -> Iterator[Block]:
        # A stream of its own leaves the draws of the complete origins as they were.
        earned, own = self.earned, rng.spawn(1)[0]
        errors = own.standard_normal((earned.loadings.shape[1], size))
        for start, expected, outcome in self.whole.draw(rng, size, tally):
            where = slice(start, start + len(outcome))
            weights, dispersion = earned.weights[where], earned.dispersion[where]
            claims = np.abs(earned.mean[where]) / np.where(dispersion > 0, dispersion, np.inf)
            split = (claims > 0) & (weights > 0) & (weights < 1)
            shares = np.repeat(weights[:, None], size, axis=1)
            before, after = ((claims * part)[split, None] for part in (weights, 1 - weights))
            shares[split] = own.beta(before, after, (len(before), size))
            shift = np.nan_to_num(earned.loadings[where]) @ errors
            yield Block(start, weights[:, None] * expected + shift, shares * outcome + shift)
