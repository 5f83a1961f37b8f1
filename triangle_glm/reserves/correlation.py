"""Correlation between triangles: checking the user's matrix, and imposing it on draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.errors import DataError, listing

_ROUNDING = 1e-8


def correlation_matrix(given: Any, keys: pd.Index) -> FloatArray:
    """Return a valid matrix in the order of ``keys`` from a number, an array or a labelled frame."""
    count = len(keys)
    if isinstance(given, pd.DataFrame):
        if absent := [key for key in keys if key not in given.index or key not in given.columns]:
            raise DataError(
                f"correlation= has no row and column for {listing(absent)}. Label both axes with "
                "the keys, or pass a plain array in their order."
            )
        given = given.loc[list(keys), list(keys)]
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.array(np.nan)
    if not (np.abs(matrix) <= 1 + _ROUNDING).all():
        raise DataError("correlation= must hold numbers from -1 to 1: write 25% as 0.25.")
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise DataError(
            f"correlation= has the shape {matrix.shape} for {count} triangles. Give one number "
            f"for every pair, or a {count} by {count} matrix."
        )
    wrong = (np.abs(matrix - matrix.T) > _ROUNDING) | np.diag(np.diag(matrix) < 1 - _ROUNDING)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise DataError(
            f"correlation= is {matrix[row, column]:g} for {keys[row]} with {keys[column]}. Make "
            "the matrix symmetric, with ones on its diagonal."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise DataError(
            f"No outcomes can have these correlations: the matrix has the eigenvalue {least:.3g}. "
            "Weaken them, or repair it with statsmodels.stats.correlation_tools.corr_nearest."
        )
    return matrix


def orders(draws: FloatArray, correlation: FloatArray, rng: np.random.Generator) -> IntArray:
    """Return the order in which each row of draws follows the ranks of correlated normal scores.

    Every row keeps its own values (Iman and Conover 1982). Given more draws than rows, the scores
    are first freed of their chance correlation, so that they have exactly the one asked for.
    """
    scores = rng.standard_normal(draws.shape)
    if draws.shape[1] > 2 * len(draws):
        scores = np.linalg.qr((scores - scores.mean(axis=1, keepdims=True)).T)[0].T
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root is unique, so the draws do not depend on the signs of the eigenvectors.
    root = vectors * np.sqrt(np.where(values > _ROUNDING, values, 0.0)) @ vectors.T
    return following(draws, root @ scores)


def following(draws: FloatArray, scores: FloatArray) -> IntArray:
    """Return the order in which each row of draws has the ranks of that row of scores."""
    order = np.empty(draws.shape, dtype=np.intp)
    np.put_along_axis(order, np.argsort(scores, axis=1), np.argsort(draws, axis=1), axis=1)
    return order
