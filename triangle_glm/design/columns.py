"""patsy's factors and columns, evaluated on a triangle's cells. Importing this module imports patsy.

patsy decides the coding. Each of its subterms is the product, cell by cell, of some factors: a
numerical one gives its values, and a categorical one the row of its contrast matrix for the cell's
level. Here those rows are looked up in a sparse table.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int
from patsy.splines import BS

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import FloatArray, IntArray
from triangle_glm.design import formula as vocabulary
from triangle_glm.design.knots import Knotted
from triangle_glm.errors import ModelError
from triangle_glm.triangles.grid import Grid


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


# The factors
#
# Three things that read naturally would go wrong in plain patsy, so a factor's code is rewritten and
# only its name stays as typed:
#
# - ``x[origin]`` on a Series keeps the index of ``x``, on which pandas would then align the cells.
#   It becomes a call of `formula.by_cell`, which returns one value a cell.
# - ``diagonal`` has only the levels in the fit, so ``diagonal >= 2020`` would be unknown in the
#   future. In a comparison or a look-up it becomes the variable that has every cell's label.
# - ``trend(dev)`` would see only numbers, and must know whose labels its knots are. It is told.


_TESTS_OF_LABELS, _KNOTTED = ("isin", "between", "astype"), ("trend", "steps")
# scipy's B-splines have a work array for this degree, and overrun it at a higher one.
MAX_DEGREE = 19


class _Spline(BS):  # type: ignore[misc]
    """patsy's ``bs()``, less the degrees that crash the interpreter."""

    def memorize_chunk(
        self, x: Any, df: Any = None, knots: Any = None, degree: Any = 3, *rest: Any, **named: Any
    ) -> None:
        if degree > MAX_DEGREE:
            raise ModelError(
                f"bs() has degree={degree}, and the limit is {MAX_DEGREE}. Keep the cubic default, "
                "and raise df= for a more flexible curve."
            )
        super().memorize_chunk(x, df, knots, degree, *rest, **named)


def environment(
    variables: Mapping[str, Any], seasons: int, walks: bool, grid: Grid, seen: dict[str, IntArray]
) -> Any:
    """Return the names that a formula sees, beside the cells' own and patsy's."""
    spline = patsy.stateful_transform(_Spline)
    hankel = patsy.stateful_transform(partial(vocabulary.Hankel, seasons, walks))
    callers = {name: spline if value is patsy.bs else value for name, value in variables.items()}
    own = {"hoerl": vocabulary.hoerl, "hankel": hankel}
    knotted = {x: patsy.stateful_transform(partial(Knotted, x, grid, seen)) for x in _KNOTTED}
    return patsy.EvalEnvironment([own, callers, {"np": np, "bs": spline, **knotted}])


class _OnCells(ast.NodeTransformer):
    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        node.left, *node.comparators = map(_labelled, (node.left, *node.comparators))
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _TESTS_OF_LABELS:
            node.func.value = _labelled(node.func.value)
            node.args[:1] = map(_labelled, node.args[:1])
        if ast.unparse(node.func) in _KNOTTED and node.args:
            typed = ast.unparse(node.args[0])
            axis = vocabulary.FACTORS.get(typed, typed)
            node.args[0] = ast.parse(axis, mode="eval").body
            node.keywords.append(ast.keyword("axis", ast.Constant(axis)))
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        typed, inside = ast.unparse(node.slice), list(ast.walk(node.slice))
        self.generic_visit(node)
        names = {part.id for part in inside if isinstance(part, ast.Name)}
        if names.isdisjoint(vocabulary.VARIABLES) or any(isinstance(p, ast.Slice) for p in inside):
            return node
        arguments = [node.value, _labelled(node.slice), ast.Constant(typed)]
        return ast.Call(ast.Name(vocabulary.BY_CELL), arguments, [])


def _labelled(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.Name) and node.id in vocabulary.FACTORS:
        return ast.Name(vocabulary.LABELS[node.id])
    return node


class _Factor(patsy.EvalFactor):  # type: ignore[misc]
    """A factor with rewritten code, which keeps the name that was typed."""

    def __init__(self, typed: Any, code: str) -> None:
        super().__init__(code, typed.origin)
        self.typed: str = typed.name()

    def name(self) -> str:
        return self.typed


def on_cells(terms: Sequence[Any]) -> list[Any]:
    """Return patsy's terms with their factors rewritten, where they need it."""

    def rewritten(factor: Any) -> Any:
        tree = ast.parse(factor.code, mode="eval")
        before = ast.unparse(tree)
        code = ast.unparse(_OnCells().visit(tree))
        return factor if code == before else _Factor(factor, code)

    return [patsy.Term([rewritten(factor) for factor in term.factors]) for term in terms]


def running_columns(terms: Sequence[Any], data: dict[str, Any], names: Any) -> Iterator[int]:
    """Yield about how many columns the design has so far, term by term.

    Factors are evaluated one at a time, so that the caller can stop before patsy builds any
    contrast or product. A categorical factor counts all its levels.
    """
    names = names.with_outer_namespace(vars(patsy.builtins))
    widths: dict[Any, int] = {}
    total = 0
    for term in terms:
        for factor in term.factors:
            if factor not in widths:
                widths[factor] = _width(_value(factor, data, names))
        total += math.prod(widths[factor] for factor in term.factors)
        yield total


def _value(factor: Any, data: dict[str, Any], names: Any) -> Any:
    state: dict[str, Any] = {}
    for step in range(factor.memorize_passes_needed(state, names)):
        factor.memorize_chunk(state, step, data)
        factor.memorize_finish(state, step)
    return factor.eval(state, data)


def _width(value: Any) -> int:
    if hasattr(value, "contrast"):  # The value of C().
        is_matrix = isinstance(value.contrast, list | tuple | np.ndarray)
        coded = np.shape(value.contrast)[1:] if is_matrix else ()
        return max((_levels(value.data) if value.levels is None else len(value.levels), *coded))
    if np.asarray(value).dtype.kind in "iuf" and not hasattr(value, "cat"):
        return math.prod(np.shape(value)[1:])
    return _levels(value)


def _levels(values: Any) -> int:
    known = getattr(getattr(values, "dtype", None), "categories", None)
    return len(pd.unique(np.asarray(values).ravel()) if known is None else known)
