"""What each origin has shown so far, measured against its exposure and the pattern."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, note, warn
from triangle_glm.models.credibility.formula import Volumes
from triangle_glm.models.credibility.patterns import Shares
from triangle_glm.models.weights import cells_to_fit, exposure_on
from triangle_glm.triangles import Triangle


@dataclass(frozen=True, eq=False)
class Experience:
    """Sums by origin, with a last entry of zero for the next period.

    Attributes
    ----------
    claims : ndarray
        The claims of the cells that ``volumes`` adds up.
    exposure : ndarray
        That of the origin's first cell.
    squares, df : ndarray
        ``sum((X - v r)**2 / size)`` around the origin's own ratio ``r``, and its degrees of
        freedom: its cells less 1, times ``unfitted``.
    unfitted : float
        The part of the degrees of freedom that an estimated pattern leaves: 36/45 at 10 by 10.
    sizes : ndarray
        By age, tail included: a cell's variance for a unit of exposure and of dispersion.
    cells, counted : ndarray
        The rectangle's cells that enter ``squares``, and those that enter ``claims``.
    """

    claims: FloatArray
    volumes: Volumes
    exposure: FloatArray
    squares: FloatArray
    df: FloatArray
    unfitted: float
    sizes: FloatArray
    cells: BoolArray
    counted: BoolArray

    @classmethod
    def of(cls, triangle: Triangle, pattern: Shares, *, gross: bool) -> Experience:
        """Add up the observed cells, and those known only through a cumulative amount.

        With ``gross``, an age's size counts the rises and falls that cancel in its share. Its few
        residuals would otherwise be divided by nearly zero, and make up the whole dispersion.
        """
        grid, observed = triangle.grid, cells_to_fit(triangle)
        width, exposure = grid.shape[1], exposure_on(triangle, grid)
        shares = pattern.values[:width]
        volume = exposure * shares
        amount = np.where(observed, triangle.arrays.incremental, 0.0)
        claims, counted = amount.sum(axis=1), observed
        # The additive method rests on increments alone.
        if pattern.source != "additive":
            unknown = np.isnan(triangle.arrays.incremental) & ~grid.future
            whole = ~np.isnan(triangle.arrays.latest) & ~(unknown & triangle.arrays.excluded).any(
                axis=1
            )
            hidden = triangle.arrays.latest - np.nansum(triangle.arrays.incremental, axis=1)
            claims = claims + np.where(whole & unknown.any(axis=1), hidden, 0.0)
            counted = observed | (unknown & whole[:, None])
        weight = (volume * counted).sum(axis=1)
        weight[np.abs(weight) <= 1e-12 * np.abs(volume * counted).sum(axis=1)] = 0.0
        if (weight < 0).any():
            raise ModelError(
                f"The pattern's shares add up to less than zero over the observed ages of "
                f"{grid.name_origins(weight < 0)}. Give another pattern."
            )
        sizes = np.abs(pattern.values)
        if gross:
            ratio = np.abs(claims) / np.where(weight > 0, weight, np.inf)
            sizes[:width] += _cancelled(amount, ratio @ (exposure * observed))
        size = exposure * sizes[:width]
        if (stray := (size == 0) & (amount != 0)).any():
            (note if pattern.estimator else warn)(
                f"The pattern expects nothing at {grid.name_cells(stray)}, yet there are claims. "
                "They add nothing to the errors: check the pattern."
            )

        cells = observed & (size != 0)
        squares = _squares(amount, volume, np.where(cells, size, np.inf))
        df = np.maximum(cells.sum(axis=1) - 1, 0)
        fitted = max(int(cells.any(axis=0).sum()) - 1, 0) if pattern.estimator else 0
        unfitted = max(1 - fitted / max(int(df.sum()), 1), 0.0)
        volumes = weight, (size * counted).sum(axis=1), counted @ shares
        sums = claims * (weight != 0), exposure[:, 0], squares, df * unfitted, *volumes
        claims, first, squares, df, *by_origin = (np.append(x, 0.0) for x in sums)
        return cls(claims, Volumes(*by_origin), first, squares, df, unfitted, sizes, cells, counted)

    @property
    def seen(self) -> BoolArray:
        """The origins that say something about their level."""
        return np.asarray(self.volumes.weight != 0)

    @property
    def ratio(self) -> FloatArray:
        """The seen origins' own, chain-ladder, estimates of their levels."""
        return self.claims[self.seen] / self.volumes.weight[self.seen]

    @property
    def noise(self) -> FloatArray:
        """The variance of each `ratio` around its level, for a dispersion of 1."""
        return self.volumes.size[self.seen] / self.volumes.weight[self.seen] ** 2

    @property
    def pooled(self) -> float:
        """All claims over all volume."""
        return float(self.claims.sum() / self.volumes.weight.sum())


def _cancelled(amount: FloatArray, ultimates: FloatArray) -> FloatArray:
    """Return the movements that cancel at each age, as a share of the ``ultimates`` seen there."""
    rises, falls = np.maximum(amount, 0).sum(axis=0), np.maximum(-amount, 0).sum(axis=0)
    return np.asarray(2 * np.minimum(rises, falls) / np.where(ultimates > 0, ultimates, np.inf))


def _squares(amount: FloatArray, volume: FloatArray, size: FloatArray) -> FloatArray:
    """Return each origin's squared residuals over their sizes, around its least-squares ratio."""
    precision = (volume**2 / size).sum(axis=1)
    own = (amount * volume / size).sum(axis=1) / np.where(precision > 0, precision, np.inf)
    residual = amount - own[:, None] * volume
    residual[np.abs(residual) <= 1e-12 * np.abs(amount).max(axis=1, keepdims=True)] = 0.0
    return np.asarray((residual**2 / size).sum(axis=1))
