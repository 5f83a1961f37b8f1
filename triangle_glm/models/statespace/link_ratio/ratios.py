"""From a triangle to log link ratios: unknown, zero and negative cumulative amounts."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, note, silenced, warn
from triangle_glm.models.glm import GLM
from triangle_glm.models.weights import cells_to_fit
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.grid import Grid
from triangle_glm.triangles.triangle import altered

FLOOR = 0.1
# Rounding makes the fit the same, to the last bit, in any currency.
_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Ratios:
    """What the model sees of a triangle.

    Attributes
    ----------
    grid : Grid
    logs : ndarray
        The first column is ``log(amount / base)`` and the rest are log link ratios, each in the
        cell where it ends. NaN is not in the fit.
    amounts : ndarray
        Cumulative amounts after filling and flooring; 0 for an origin that has no exposure.
    base : ndarray
        Each origin's exposure, or 1, in units of the typical first amount.
    size : ndarray
        Exposure over its geometric mean, or 1.
    has_exposure : bool
    """

    grid: Grid
    logs: FloatArray
    amounts: FloatArray
    base: FloatArray
    size: FloatArray
    has_exposure: bool

    @classmethod
    def of(cls, triangle: Triangle) -> Ratios:
        """Prepare a triangle, warning of every amount that is filled in or raised."""
        grid, exposure = triangle.grid, _exposure(triangle)
        volume = np.ones(grid.shape[0]) if exposure is None else exposure
        cumulative = _completed(triangle, volume > 0)
        volume = np.where(_empty(grid, cumulative, exposure), 0.0, volume)
        used = cells_to_fit(triangle) & ~np.isnan(cumulative) & (volume > 0)[:, None]
        used[:, 1:] &= ~np.isnan(cumulative[:, :-1])
        amounts = _floored(grid, cumulative, used, volume)

        logs = np.log(np.where(amounts > 0, amounts, np.nan))
        log_volume = np.log(np.where(volume > 0, volume, 1.0))
        logs = np.where(used, np.diff(logs, axis=1, prepend=log_volume[:, None]), np.nan)
        centre = logs[used[:, 0], 0].mean() if used[:, 0].any() else 0.0
        logs[:, 0] -= centre
        active = used.any(axis=1)
        log_size = log_volume - (log_volume[active].mean() if active.any() else log_volume)
        size = np.exp(np.where(volume > 0, log_size, 0.0).clip(-3, 3).round(_DECIMALS))
        base = volume * np.exp(centre)
        return cls(grid, logs.round(_DECIMALS), amounts, base, size, exposure is not None)

    @property
    def links(self) -> BoolArray:
        """The link ratios in the fit, by origin and step."""
        return ~np.isnan(self.logs[:, 1:])

    @property
    def latest(self) -> FloatArray:
        """The amount from which each origin is projected."""
        return np.nan_to_num(self.amounts[np.arange(len(self.base)), self.grid.lengths - 1])


def _exposure(triangle: Triangle) -> FloatArray | None:
    exposure = triangle.arrays.exposure
    if exposure is None:
        return None
    if (varying := np.ptp(exposure, axis=1) > 0).any():
        note(
            f"The exposure of {triangle.grid.name_origins(varying)} varies with age. Link ratios "
            "need one figure for each origin, so its mean over the ages is used."
        )
    return exposure.mean(axis=1)


def _completed(triangle: Triangle, exposed: BoolArray) -> FloatArray:
    """Return the cumulative amounts, with estimates where unknown increments hide them.

    A gap that a later known cumulative amount closes needs no estimate and stays unknown.
    """
    grid, cumulative = triangle.grid, triangle.arrays.cumulative.copy()
    if (unborn := (grid.lengths == 0) & exposed).any():
        raise ModelError(
            f"There is no amount yet for {grid.name_origins(unborn)} to which link ratios could "
            "apply. Remove the origin, or use an exposure-based model such as BornhuetterFerguson."
        )
    hidden = (
        np.logical_and.accumulate(np.isnan(cumulative)[:, ::-1], axis=1)[:, ::-1] & ~grid.future
    )
    hidden &= (~np.isnan(triangle.arrays.incremental)).any(axis=1, keepdims=True) | exposed[:, None]
    hidden &= ((hidden & triangle.arrays.observed) | grid.future).any(axis=1, keepdims=True)
    if not hidden.any():
        return cumulative
    gaps = hidden & np.isnan(triangle.arrays.incremental)
    increments = np.where(gaps, _chain_ladder(triangle, gaps), triangle.arrays.incremental)
    for age in np.flatnonzero(hidden.any(axis=0)):
        rows = hidden[:, age]
        cumulative[rows, age] = increments[rows, age] + (cumulative[rows, age - 1] if age else 0)
    warn(
        f"Link ratios need cumulative amounts, so the chain ladder's fitted values stand in for "
        f"the unknown increments at {grid.name_cells(gaps)}. They are not fitted as data, and "
        "their own error is not in the prediction error."
    )
    return cumulative


def _chain_ladder(triangle: Triangle, gaps: BoolArray) -> FloatArray:
    """Return the Poisson GLM's fitted values; excluded cells help only where nothing else does."""
    fitted = np.full(triangle.shape, np.nan)
    for excluded in (triangle.arrays.excluded, np.zeros_like(gaps)):
        with silenced(), suppress(ModelError):
            values = GLM(altered(triangle, excluded=excluded, exposure=None)).fit().expected()
            fitted = np.where(np.isnan(fitted), values, fitted)
        unknown = gaps & np.isnan(fitted)
        if not unknown.any():
            return fitted
    raise ModelError(
        "Link ratios need cumulative amounts, and the increments at "
        f"{triangle.grid.name_cells(unknown)} are unknown and cannot be estimated by the chain "
        "ladder. Supply them or the cumulative amounts, or use a model of the increments."
    )


def _empty(grid: Grid, cumulative: FloatArray, exposure: FloatArray | None) -> BoolArray:
    """Mark the origins that are taken to have no business, and so no reserve.

    Without exposure those have never been positive, at an age after which no origin has started.
    """
    positive = cumulative > 0
    if exposure is not None:
        positive &= (exposure > 0)[:, None]
    empty = np.count_nonzero(positive, axis=1) == 0
    if empty.all():
        warn("No cumulative amount is above zero, so the reserve is zero, with no error.")
        return empty
    if exposure is not None:
        return exposure == 0
    waiting = (cumulative <= 0) & ~np.logical_or.accumulate(positive, axis=1)
    longest_wait = np.nonzero(waiting[~empty])[1].max(initial=-1) + 1
    empty &= grid.lengths > longest_wait
    if (unfinished := empty & grid.future.any(axis=1)).any():
        warn(
            f"Nothing above zero has been recorded for {grid.name_origins(unfinished)}, and no "
            "origin has started later than that, so the reserve there is zero, with no error. If "
            "there is business, give its size with exposure=."
        )
    return empty


def _floored(grid: Grid, cumulative: FloatArray, used: BoolArray, volume: FloatArray) -> FloatArray:
    """Replace each zero or negative amount by `FLOOR` times what is usual for its origin and age.

    Usual is the origin's volume times the positive amounts per unit of volume at that age, or at
    an earlier one if that is more. The result is held to the origin's later positive amounts.
    """
    active = (volume > 0)[:, None]
    positive, low = active & (cumulative > 0), active & (cumulative <= 0)
    amounts = np.where(active, cumulative, 0.0)
    if not low.any():
        return amounts
    counted = positive & used if (positive & used).any() else positive
    behind = volume @ counted
    usual = np.where(counted, amounts, 0).sum(axis=0) / np.where(behind > 0, behind, 1)
    usual = np.maximum.accumulate(usual)
    usual = np.where(usual > 0, usual, usual[usual > 0].min())
    later = np.minimum.accumulate(np.where(positive, amounts, np.inf)[:, ::-1], axis=1)[:, ::-1]
    warn(
        f"The cumulative amount is zero or negative at {grid.name_cells(low)}. Link ratios need a "
        f"positive one, so up to {FLOOR:.0%} of what is usual at that age stands in for it. Compare "
        "the origins concerned with an exposure-based model."
    )
    return np.where(low, np.minimum(FLOOR * np.outer(volume, usual), later), amounts)
