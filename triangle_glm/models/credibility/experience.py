"""What each origin has shown so far, measured against its exposure and the pattern."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, warn
from triangle_glm.models.credibility.formula import Volumes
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
        ``sum((X - v r)**2 / |v|)`` around the origin's own ratio ``r``, and its cells less 1.
    cells, counted : ndarray
        The rectangle's cells that enter ``squares``, and those that enter ``claims``.
    """

    claims: FloatArray
    volumes: Volumes
    exposure: FloatArray
    squares: FloatArray
    df: FloatArray
    cells: BoolArray
    counted: BoolArray

    @classmethod
    def of(cls, triangle: Triangle, shares: FloatArray, *, totals: bool) -> Experience:
        """Add up the observed cells; with ``totals``, also those known only through a cumulative."""
        grid, observed = triangle.grid, cells_to_fit(triangle)
        shares, exposure = shares[: grid.shape[1]], exposure_on(triangle, grid)
        volume = exposure * shares
        amount = np.where(observed, triangle.arrays.incremental, 0.0)
        claims, counted = amount.sum(axis=1), observed
        if totals:
            unknown = np.isnan(triangle.arrays.incremental) & ~grid.future
            whole = ~np.isnan(triangle.arrays.latest) & ~(unknown & triangle.arrays.excluded).any(
                axis=1
            )
            hidden = triangle.arrays.latest - np.nansum(triangle.arrays.incremental, axis=1)
            claims = claims + np.where(whole & unknown.any(axis=1), hidden, 0.0)
            counted = observed | (unknown & whole[:, None])
        weight, size = (volume * counted).sum(axis=1), np.abs(volume * counted).sum(axis=1)
        weight[np.abs(weight) <= 1e-12 * size] = 0.0
        if (weight < 0).any():
            raise ModelError(
                f"The pattern's shares add up to less than zero over the observed ages of "
                f"{grid.name_origins(weight < 0)}. Give another pattern."
            )
        if (stray := (volume == 0) & (amount != 0)).any():
            warn(
                f"The pattern expects nothing at {grid.name_cells(stray)}, yet there are claims. "
                "They add nothing to the dispersion: check the pattern."
            )

        cells = observed & (volume != 0)
        sizes = np.where(cells, np.abs(volume), 0.0)
        own = (amount * np.sign(volume)).sum(axis=1) / np.where(
            cells.any(axis=1), sizes.sum(axis=1), 1
        )
        residual = (amount - own[:, None] * volume) * cells
        residual[np.abs(residual) <= 1e-12 * np.abs(amount).max(axis=1, keepdims=True)] = 0.0
        squares = (residual**2 / np.where(cells, sizes, 1.0)).sum(axis=1)
        df = np.maximum(cells.sum(axis=1) - 1, 0)
        sums = claims * (weight != 0), weight, size, counted @ shares, exposure[:, 0], squares, df
        claims, weight, size, developed, first, squares, df = (np.append(x, 0.0) for x in sums)
        return cls(claims, Volumes(weight, size, developed), first, squares, df, cells, counted)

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
