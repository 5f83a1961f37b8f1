"""Finding the columns of a design that the data cannot tell apart."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.errors import ModelError, listing
from triangle_glm.triangles.grid import Grid


def null_space(matrix: Matrix) -> FloatArray:
    """Return, as columns, the directions in which the unit-length columns are dependent."""
    normal = _linalg.gram(matrix)
    lengths = np.sqrt(np.diag(normal))
    lengths[lengths == 0] = 1.0
    # The Gram matrix is several times cheaper than QR, and settles every design not near singular.
    try:
        np.linalg.cholesky(normal / np.outer(lengths, lengths) - 1e-8 * np.eye(len(lengths)))
    except np.linalg.LinAlgError:
        root = _linalg.triangular(matrix, np.ones(matrix.shape[0]))
        _, singular, directions = np.linalg.svd(root / lengths)
        return directions[int((singular > 1e-7).sum()) :].T
    return np.zeros((len(lengths), 0))


def in_span(matrix: Matrix, vectors: Matrix) -> BoolArray:
    """Say which columns of ``vectors`` are combinations of the columns of a full-rank matrix."""
    root = _linalg.inverse_root(matrix, np.ones(matrix.shape[0]))
    inside = np.zeros(vectors.shape[1], dtype=bool)
    for block in _linalg.blocks(len(inside), matrix.shape[0]):
        remainder = given = _linalg.dense(vectors[:, block]).astype(float)
        # The second pass takes out what rounding left of the first.
        for _ in range(2):
            remainder = remainder - matrix @ (root @ (root.T @ (matrix.T @ remainder)))
        inside[block] = np.linalg.norm(remainder, axis=0) <= 1e-7 * np.linalg.norm(given, axis=0)
    return inside


def linked(forward: BoolArray, back: BoolArray) -> tuple[IntArray, IntArray]:
    """Number the rows and the columns of a table, alike if each can be reached from the other.

    A cell of ``forward`` leads from its row to its column, and one of ``back`` the other way.
    """
    from scipy.sparse import bmat, csr_matrix
    from scipy.sparse.csgraph import connected_components

    graph = bmat([[None, csr_matrix(forward)], [csr_matrix(back.T), None]])
    groups = connected_components(graph, connection="strong")[1]
    return groups[: len(forward)], groups[len(forward) :]


def check_connected(grid: Grid, cells: BoolArray) -> None:
    """Refuse cells whose row and column levels cannot be put on one scale."""
    rows, columns = linked(cells, cells)
    blocks = list(dict.fromkeys(rows[cells.any(axis=1)]))
    if len(blocks) > 1:
        names = [
            f"[{grid.name_origins(rows == k)}; {grid.name_ages(columns == k)}]" for k in blocks
        ]
        raise ModelError(
            f"The cells in the fit fall into {len(blocks)} disconnected blocks, which share no origin "
            f"or age: {listing(names, most=3)}. Row and column effects cannot be compared between "
            "them. Supply a cell that links them, fit each apart, or use a trend or a curve."
        ) from None


def check_rank(matrix: Matrix, names: Sequence[str], terms: Mapping[str, IntArray]) -> None:
    """Refuse an aliased design, naming its terms."""
    empty = _linalg.largest(matrix, 0) == 0
    if empty.any():
        raise ModelError(
            f"No observed cell informs {listing(np.array(names)[empty])}: it is zero "
            "on every cell in the fit. Drop or simplify the term."
        )
    directions = null_space(matrix)
    if not directions.size:
        return
    involved = np.abs(directions).max(axis=1) > 1e-6
    aliased = [term for term, columns in terms.items() if involved[columns].any()]
    named = [term for term in aliased if term != "Intercept"]
    remedy = "Drop one of them, or simplify it."
    if len(named) > 2 and re.search(r"diagonal|calendar", " ".join(named)):
        remedy = (
            "A calendar trend is the sum of an origin trend and a development trend. Use "
            "hankel(calendar), which has no trend, or drop one of the three."
        )
    if any(re.search(r"\b(cr|cc|te)\(", term) and "constraints" not in term for term in named):
        remedy = (
            "The columns of a cr() spline add up to a constant, which the model has already. Write "
            "cr(..., constraints='center')."
        )
    elif "hankel(calendar)" in named:
        remedy = (
            "hankel(calendar) already gives each diagonal a level, and needs several cells on "
            "each. Drop it, or the other term."
        )
    elif len(named) == 2 and "diagonal" in named:
        remedy = "Drop one of them, or use hankel(calendar) and a trend in place of diagonal."
    raise ModelError(
        f"The terms {listing(aliased)} are aliased: the {matrix.shape[0]} cells in the fit cannot tell "
        f"their effects apart ({directions.shape[1]} coefficient(s) too many). {remedy}"
    )
