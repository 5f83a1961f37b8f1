"""What each origin has shown so far, measured against its exposure and the pattern."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from triangle_glm._findings import Finding, say
from triangle_glm._typing import BoolArray, FloatArray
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
    unfitted: Any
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
        experience, findings = cls.measured(
            amount,
            claims,
            observed,
            counted,
            exposure_on(triangle, grid),
            pattern.values,
            estimated=pattern.estimator is not None,
            gross=gross,
        )
        say(findings, grid)
        return experience

    @classmethod
    def measured(
        cls,
        amount: FloatArray,
        claims: FloatArray,
        observed: BoolArray,
        counted: BoolArray,
        exposure: FloatArray,
        pattern: FloatArray,
        *,
        estimated: bool,
        gross: bool,
    ) -> tuple[Experience, list[Finding]]:
        """Do the sums of `of`, on arrays that may have a leading axis of triangles."""
        width = amount.shape[-1]
        shares = pattern[..., None, :width]
        volume = exposure * shares
        weight = (volume * counted).sum(axis=-1)
        weight[np.abs(weight) <= 1e-12 * np.abs(volume * counted).sum(axis=-1)] = 0.0
        negative, sizes = weight < 0, np.abs(pattern)
        if gross:
            ratio = np.abs(claims) / np.where(weight > 0, weight, np.inf)
            ultimates = (ratio[..., None] * exposure * observed).sum(axis=-2)
            sizes[..., :width] += _cancelled(amount, ultimates)
        size = exposure * sizes[..., None, :width]
        stray, cells = (size == 0) & (amount != 0), observed & (size != 0)
        squares = _squares(amount, volume, np.where(cells, size, np.inf))
        df = np.maximum(cells.sum(axis=-1) - 1, 0)
        fitted = np.maximum(cells.any(axis=-2).sum(axis=-1) - 1, 0) * estimated
        unfitted = np.maximum(1 - fitted / np.maximum(df.sum(axis=-1), 1), 0.0)
        volumes = weight, (size * counted).sum(axis=-1), (counted * shares).sum(axis=-1)
        sums = claims * (weight != 0), exposure[..., 0], squares, df * unfitted[..., None], *volumes
        padded = np.zeros((len(sums), *claims.shape[:-1], claims.shape[-1] + 1))
        padded[..., :-1] = sums
        claims, first, squares, df, *by_origin = padded
        return cls(
            claims, Volumes(*by_origin), first, squares, df, unfitted, sizes, cells, counted
        ), [
            Finding(
                "error",
                negative.any(axis=-1),
                lambda grid, k: (
                    "The pattern's shares add up to less than zero over the observed ages of "
                    f"{grid.name_origins(negative[k])}. Give another pattern."
                ),
            ),
            Finding(
                "note" if estimated else "warning",
                stray.any(axis=(-2, -1)),
                lambda grid, k: (
                    f"The pattern expects nothing at {grid.name_cells(stray[k])}, yet there are "
                    "claims. They add nothing to the errors: check the pattern."
                ),
            ),
        ]

    @property
    def dispersion(self) -> FloatArray:
        """The variance within origins (Neuhaus 2014, 7.5); NaN if nothing shows it."""
        df, some = self.df.sum(axis=-1), self.claims.any(axis=-1) | self.squares.any(axis=-1)
        return np.where(some | (df > 0), self.squares.sum(-1) / np.where(df > 0, df, np.nan), 0.0)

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
    rises, falls = np.maximum(amount, 0).sum(axis=-2), np.maximum(-amount, 0).sum(axis=-2)
    return np.asarray(2 * np.minimum(rises, falls) / np.where(ultimates > 0, ultimates, np.inf))


def _squares(amount: FloatArray, volume: FloatArray, size: FloatArray) -> FloatArray:
    """Return each origin's squared residuals over their sizes, around its least-squares ratio."""
    precision = (volume**2 / size).sum(axis=-1)
    own = (amount * volume / size).sum(axis=-1) / np.where(precision > 0, precision, np.inf)
    residual = amount - own[..., None] * volume
    residual[np.abs(residual) <= 1e-12 * np.abs(amount).max(axis=-1, keepdims=True)] = 0.0
    return np.asarray((residual**2 / size).sum(axis=-1))
