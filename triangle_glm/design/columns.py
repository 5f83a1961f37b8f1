"""patsy's columns, built without their zeros. Importing this module imports patsy.

patsy decides the coding. Each of its subterms is the product, cell by cell, of some factors: a
numerical one gives its values, and a categorical one the row of its contrast matrix for the cell's
level. Here those rows are looked up in a sparse table.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import patsy
from patsy.categorical import categorical_to_int

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import FloatArray, IntArray


def build(info: Any, data: dict[str, Any], *, sparse: bool) -> Matrix:
    """Return the design of patsy's ``DesignInfo`` on the cells in ``data``, keeping any NaN."""
    count, keep_nan = len(data["origin"]), patsy.NAAction(NA_types=[])
    if not sparse and info.factor_infos:
        return _counted(np.asarray(patsy.build_design_matrices([info], data, keep_nan)[0]), count)
    values = {
        factor: _evaluate(about, data, keep_nan) for factor, about in info.factor_infos.items()
    }

    def columns(factor: Any, subterm: Any) -> Matrix:
        codes, table = values[factor]
        table = subterm.contrast_matrices[factor].matrix if table is None else table
        return _linalg.sparse(table, dtype=float)[_counted(codes, count)]

    parts = [
        reduce(_crossed, [columns(factor, subterm) for factor in subterm.factors])
        if subterm.factors
        else np.ones((count, 1))
        for subterms in info.term_codings.values()
        for subterm in subterms
    ]
    return _linalg.beside(parts) if parts else np.ones((count, 0))


def _counted(values: Any, count: int) -> Any:
    if len(values) != count:
        raise ValueError(f"it gives {len(values)} values for {count} cells")
    return values


def _evaluate(
    about: Any, data: dict[str, Any], keep_nan: Any
) -> tuple[IntArray, FloatArray | None]:
    """Return each cell's row in a table, and the table, unless that is a contrast matrix."""
    factor = about.factor
    if factor.name() == "hankel(calendar)":
        diagonals, codes = np.unique(data["calendar"], return_inverse=True)
        return codes, factor.eval(about.state, {"calendar": diagonals})
    value = factor.eval(about.state, data)
    if about.type == "numerical":
        table = np.atleast_1d(np.asarray(value, dtype=float))
        return np.arange(len(table)), table.reshape(len(table), about.num_columns)
    codes = np.asarray(categorical_to_int(value, about.categories, keep_nan, origin=factor))
    if (codes < 0).any():
        raise patsy.PatsyError("some cells have no level", factor)
    return codes, None


def _crossed(first: Matrix, second: Matrix) -> Matrix:
    """Multiply every column of one matrix by every column of another, the first varying fastest."""
    entries = second.tocoo()
    pieces = _linalg.scaled(first[entries.row], entries.data)
    width = first.shape[1]
    columns = pieces.indices + width * np.repeat(entries.col, np.diff(pieces.indptr))
    shape = first.shape[0], width * second.shape[1]
    return _linalg.sparse((pieces.data, columns, pieces.indptr[second.indptr]), shape)
