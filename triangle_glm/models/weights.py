"""Exposure and prior weights by cell, and the cells that they leave in a fit."""

from __future__ import annotations

import numpy as np

from triangle_glm._typing import BoolArray, FloatArray
from triangle_glm.errors import ModelError
from triangle_glm.reserves.cells import FutureCells
from triangle_glm.triangles import Triangle
from triangle_glm.triangles.amounts import spread
from triangle_glm.triangles.grid import Grid


def exposure_on(triangle: Triangle, grid: Grid) -> FloatArray:
    """Return the exposure of every cell of the triangle's grid or its tail; 1 if it has none."""
    if triangle.arrays.exposure is None:
        return np.ones(grid.shape)
    return spread(triangle.arrays.exposure, grid, "exposure")


def cells_to_fit(triangle: Triangle, weights: FloatArray | None = None) -> BoolArray:
    """Return the observed cells that have both weight and exposure."""
    cells, grid = triangle.arrays.observed, triangle.grid
    if weights is not None:
        cells = cells & (spread(weights, grid, "weights") > 0)
    if triangle.arrays.exposure is None:
        return cells
    unexposed = cells & (exposure_on(triangle, grid) == 0)
    if (impossible := unexposed & (triangle.arrays.incremental != 0)).any():
        raise ModelError(
            f"There are claims but no exposure at {grid.name_cells(impossible)}. Correct the "
            "exposure, exclude the cells, or remove the exposure with .with_exposure(None)."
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
