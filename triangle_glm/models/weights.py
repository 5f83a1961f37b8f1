"""Exposure and prior weights by cell, and the cells that they leave in a fit."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError, note, remedy
from triangle_glm.reserves.basis import FutureCells
from triangle_glm.timeline.periods import show
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.arrays import check_whole_exposure
from triangle_glm.triangles.grid import Grid, spread


def exposure_on(triangle: Triangle, grid: Grid) -> FloatArray:
    """Return the exposure of every cell of the triangle's grid or its tail; 1 if it has none.

    It is that of the whole origin period, also where the period is not over.
    """
    if triangle.arrays.exposure is None:
        return np.ones(grid.shape)
    return spread(triangle.arrays.exposure, grid, "exposure")


def check_exposure(triangle: Triangle, *, free_origins: bool = False) -> None:
    """Refuse a negative exposure, and note how that of an unfinished origin is read.

    A model whose reserve depends on the exposure calls this once, while it is fitted. With
    ``free_origins`` each origin has its own level, which takes up any meaning of its exposure.
    """
    arrays, grid = triangle.arrays, triangle.grid
    if arrays.exposure is None:
        return
    _refuse_negative(arrays.exposure, grid)
    if free_origins:
        return
    check_whole_exposure(arrays)
    elapsed, exposure = grid.elapsed[-1], arrays.exposure.mean(axis=1)
    if not 0 < elapsed < 1:
        return
    last, whole = f"origin {show(grid.origins[-1])}", exposure[-1]
    if arrays.exposure_earned:
        note(
            f"The exposure of {last}, {whole * elapsed:,.6g}, is that earned by the valuation. The "
            f"whole period's is taken as {whole:,.6g}."
        )
    else:
        note(f"The exposure of {last} is that of the whole period, of which {elapsed:.0%} is over.")


def add_exposure() -> str:
    """Name the way to give an exposure, in the interface in use."""
    return remedy(".with_exposure(premium)", command="--exposure", review="the data's exposure key")


def _remove_exposure() -> str:
    other = "leave it out of the data"
    return remedy("remove it with .with_exposure(None)", command=other, review=other)


def _refuse_negative(exposure: FloatArray, grid: Grid) -> None:
    if (negative := exposure.min(axis=1) < 0).any():
        raise ModelError(
            f"The exposure is negative at {grid.name_origins(negative)}. Correct it, "
            f"{_remove_exposure()}, or use a model that needs none, such as Mack."
        )


def cells_to_fit(triangle: Triangle, weights: FloatArray | None = None) -> BoolArray:
    """Return the observed cells that have both weight and exposure."""
    cells, grid = triangle.arrays.observed, triangle.grid
    if weights is not None:
        cells = cells & (spread(weights, grid, "weights") > 0)
    if triangle.arrays.exposure is None:
        return cells
    _refuse_negative(triangle.arrays.exposure, grid)
    unexposed = cells & (exposure_on(triangle, grid) == 0)
    if (impossible := unexposed & (triangle.arrays.incremental != 0)).any():
        raise ModelError(
            f"There are claims but no exposure at {grid.name_cells(impossible)}. Correct the "
            f"exposure, {_remove_exposure()}, or exclude the cells."
        )
    return cells & ~unexposed


def weights_on(weights: FloatArray | None, grid: Grid) -> FloatArray:
    """Return the prior weight of every cell of a grid; 1 if there are none."""
    return np.ones(grid.shape) if weights is None else spread(weights, grid, "weights")


def future_weights(weights: FloatArray | None, cells: FutureCells) -> FloatArray:
    """Return the prior weights of future cells, which divide their process variances."""
    chosen = cells.pick(weights_on(weights, cells.grid))
    if (chosen == 0).any():
        raise ModelError(
            f"weights= is zero at the future {cells.grid.name_cells(cells.scatter(chosen, 1) == 0)}"
            ", which makes the process variance infinite. Give future cells a positive weight."
        )
    return chosen
