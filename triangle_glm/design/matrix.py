"""A formula's design matrix on the cells of a fit and on the whole rectangle, and its rank.

statsmodels reports convergence on a design of deficient rank, and patsy gives a column of zeros to a
level that it has not seen. So `Design` refuses aliased terms by name, and `Rectangle` knows the cells
on which some term has no estimate.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from triangle_glm import _linalg
from triangle_glm._linalg import Matrix
from triangle_glm._typing import BoolArray, FloatArray, IntArray
from triangle_glm.design.formula import (
    FACTORS,
    MAX_STATSMODELS_ENTRIES,
    Formula,
    cell_positions,
    cell_variables,
    check_columns,
    hankel_free,
    hoerl_names,
    parse_terms,
)
from triangle_glm.errors import ModelError, listing
from triangle_glm.triangles.grid import Grid

# How patsy writes a level under numpy 2: C(origin)[T.np.int64(1)].
_NUMPY_REPR = re.compile(r"(?:(?<=\[)|(?<=\[T\.))np\.(?:\w+\('?(.*?)'?\)|(True|False)_)(?=\])")


@dataclass(frozen=True, eq=False)
class Rectangle:
    """The design on every cell, origin by origin; zero where the data cannot estimate it.

    ``offset`` is each cell's log growth under a future trend that is stated, and else zero.
    """

    grid: Grid
    matrix: Matrix
    unknown_by_term: dict[str, BoolArray]
    offset: FloatArray

    @property
    def known(self) -> BoolArray:
        return _known(self.grid, self.unknown_by_term)

    def rows(self, origin: IntArray, dev: IntArray) -> Matrix:
        return self.matrix[origin * self.grid.shape[1] + dev]

    def predictor(self, params: FloatArray) -> FloatArray:
        """Return ``x'b``, with the offset, by origin and age."""
        return (self.matrix @ params).reshape(self.grid.shape) + self.offset

    def slopes(self, mean: FloatArray, axis: int) -> FloatArray:
        """Return the gradients of ``mean.sum(axis)``, for means in proportion to ``exp(x'b)``."""
        groups, count = np.indices(mean.shape)[1 - axis].ravel(), mean.shape[1 - axis]
        return _linalg.dense(_linalg.group_sums(self.matrix, mean.ravel(), groups, count))

    def touching(self, columns: IntArray) -> BoolArray:
        """Mark the cells that depend on any of these coefficients."""
        return (_linalg.largest(self.matrix[:, columns], 1) != 0).reshape(self.grid.shape)

    def require(self, needed: BoolArray) -> None:
        """Refuse to project cells on which some term has no estimate."""
        for term, unknown in self.unknown_by_term.items():
            if (unknown & needed).any():
                raise ModelError(
                    f"The term {term} has no estimate for {self.grid.name_cells(unknown & needed)}: "
                    "no cell in the fit has that level or value. Supply or stop excluding those data, "
                    "or use a term that goes on beyond them: a trend, hoerl(dev) or hankel(calendar)."
                )


class Design:
    """A formula evaluated on the cells of a fit.

    Parameters
    ----------
    formula : Formula
    grid : Grid
    cells : ndarray of bool
        The cells in the fit. Rows of `matrix` follow ``rectangle[cells]``.
    for_priors : bool
        Give ``row`` and ``column`` all their levels and skip the rank check, for a model whose
        priors may identify what the data do not.
    offered : ndarray of bool, optional
        The cells before some were set aside. Columns that are zero on the rest are then left out, in
        place of being refused. Cells elsewhere that need such a column have no estimate.

    Attributes
    ----------
    matrix : Matrix
    sizes : ndarray
        The largest size of an entry in each column.
    names : list of str
        Of the coefficients, in the user's labels.
    terms : dict
        The columns of each term.
    """

    # The columns that stay as they are at the valuation, and the log growth a period in their place.
    _held, _growth = np.zeros(0, dtype=bool), 0.0

    def __init__(
        self,
        formula: Formula,
        grid: Grid,
        cells: BoolArray,
        *,
        for_priors: bool = False,
        offered: BoolArray | None = None,
    ) -> None:
        if not cells.any():
            raise ModelError(
                "No increment is left to fit: all are excluded, unknown or zero. Exclude fewer cells, "
                "or add data."
            )
        self.formula, self.grid, self.cells = formula, grid, cells
        positions = cell_positions(grid, *np.nonzero(cells))
        self._seen = positions if offered is None else cell_positions(grid, *np.nonzero(offered))
        self.diagonals: IntArray = np.unique(positions["calendar"])
        levels = {factor: np.unique(positions[by]) for factor, by in FACTORS.items()}
        if for_priors:
            levels |= {"row": np.arange(grid.shape[0]), "column": np.arange(grid.shape[1])}
        self._levels = {factor: known for factor, known in levels.items() if formula.uses(factor)}
        seasonal = grid.steps > 1 and formula.uses("hankel") and formula.has_factor("column")
        self.seasons = grid.steps if seasonal else 1
        self._info: Any = None
        self._rectangles: dict[int, Rectangle] = {}

        info = self._patsy_info()
        self._sparse = int(cells.sum()) * len(info.column_names) >= _linalg.SMALL
        matrix = _linalg.compact(self._evaluate(grid, cells))
        self._sparse = not isinstance(matrix, np.ndarray)
        sizes = _linalg.largest(matrix, 0)
        self._kept: BoolArray = (sizes != 0) | (offered is None)
        self.matrix: Matrix = matrix if self._kept.all() else matrix[:, self._kept]
        self.sizes: FloatArray = sizes[self._kept]
        self.names: list[str] = np.array(self._column_names(info), object)[self._kept].tolist()
        column = np.cumsum(self._kept) - 1
        self.terms: dict[str, IntArray] = {
            term: column[span][self._kept[span]] for term, span in info.term_name_slices.items()
        }
        self._check_values()
        if not for_priors:
            try:
                check_rank(self.matrix, self.names, self.terms)
            except ModelError:
                if formula.has_factor("row") and formula.has_factor("column"):
                    check_connected(grid, cells)
                raise

    def for_statsmodels(self) -> FloatArray:
        """Return the matrix with all its zeros, refusing one too large for statsmodels to fit."""
        cells, columns = self.matrix.shape
        if cells * columns > MAX_STATSMODELS_ENTRIES:
            raise ModelError(
                f"The fit is too large for .statsmodels: {cells:,} cells times {columns:,} "
                f"coefficients is over the limit of {MAX_STATSMODELS_ENTRIES:,}, and would take "
                "gigabytes of memory. Use .params, .bse, .cov_params() and .residuals() of this fit, "
                "curves in place of factors, or a coarser grain."
            )
        return _linalg.dense(self.matrix)

    def description(self) -> Any:
        """Return patsy's description of the matrix, for statsmodels' tests by term."""
        if not self._kept.all():
            raise ModelError(
                "Origins or ages with only zeros are left out of this fit, so its terms cannot be "
                "tested by name. Use t_test() or wald_test() on the coefficients."
            )
        return self._patsy_info()

    def on(self, grid: Grid) -> Rectangle:
        """Return the design on the triangle's own grid, or on that grid extended by a tail."""
        width = grid.shape[1]
        if width not in self._rectangles:
            own = {k: kept for k, kept in self._rectangles.items() if k == self.grid.shape[1]}
            self._rectangles = own | {width: self._rectangle(grid)}
        return self._rectangles[width]

    def with_growth(self, columns: BoolArray, growth: float) -> Design:
        """Return the design with a log ``growth`` a period in place of these columns' future."""
        other = copy.copy(self)
        vars(other).update(_held=columns, _growth=growth, _rectangles={}, _info=self._info)
        return other

    def _rectangle(self, grid: Grid) -> Rectangle:
        check_columns(len(self.names), grid, self.formula.text)
        unknown = self._unseen_levels(grid)
        known = _known(grid, unknown)
        offset = self._growth * np.maximum(grid.calendar - grid.valuation, 0)
        every = Rectangle(
            grid, _linalg.spread_out(self._evaluate(grid, known), known.ravel()), {}, offset
        )
        for term, span in self._patsy_info().term_name_slices.items():
            if len(dropped := span.start + np.flatnonzero(~self._kept[span])):
                unknown[term] = every.touching(dropped) | unknown.get(term, False)
        matrix = every.matrix if self._kept.all() else every.matrix[:, self._kept]
        if self._held.any():
            then = _linalg.spread_out(self._evaluate(grid, known, grid.valuation), known.ravel())
            held, free = (_linalg.sparse(np.diag(1.0 * x)) for x in (self._held, ~self._held))
            matrix = matrix @ free + then[:, self._kept] @ held
        rectangle = Rectangle(grid, matrix, unknown, offset)
        in_fit = rectangle.rows(*np.nonzero(self.cells))
        moved = _linalg.largest(in_fit - self.matrix, 0) > 1e-9 * self.sizes
        undefined = ~np.isfinite(_linalg.largest(matrix, 0))
        for term, columns in self.terms.items():
            if moved[columns].any():
                raise ModelError(
                    f"The term {term} changes on the observed cells when future cells are added, "
                    "as x - x.mean() or x.max() does. Use center(x), or write the number itself."
                )
            if undefined[columns].any():
                cells = ~np.isfinite(_linalg.largest(matrix[:, columns], 1)).reshape(grid.shape)
                unknown[term] = cells | unknown.get(term, False)
        _linalg.clear_undefined(matrix)
        return rectangle

    def _variables(self, grid: Grid, cells: BoolArray, until: int | None = None) -> dict[str, Any]:
        """Return the formula's variables on some cells."""
        positions = cell_positions(grid, *np.nonzero(cells), until=until)
        return cell_variables(grid, positions, self._levels)

    def _patsy_info(self) -> Any:
        """Return patsy's `DesignInfo`, rebuilt after unpickling, which it does not survive."""
        import patsy

        from triangle_glm.design import columns

        if self._info is None:
            terms = columns.on_cells(parse_terms(self.formula.text))
            data = self._variables(self.grid, self.cells)
            names = columns.environment(
                self.formula.variables,
                self.seasons,
                self.formula.calendar_walks,
                self.grid,
                self._seen,
            )
            with self._explained("the observed cells"):
                for count in columns.running_columns(terms, data, names):
                    check_columns(count, self.grid, self.formula.text)
                self._info = patsy.design_matrix_builders(
                    [terms], lambda: iter([data]), names, NA_action=patsy.NAAction(NA_types=[])
                )[0]
        return self._info

    def _evaluate(self, grid: Grid, cells: BoolArray, until: int | None = None) -> Matrix:
        from triangle_glm.design.columns import build

        info = self._patsy_info()
        with self._explained("the observed cells" if cells is self.cells else "the future cells"):
            return build(info, self._variables(grid, cells, until), sparse=self._sparse)

    def _unseen_levels(self, grid: Grid) -> dict[str, BoolArray]:
        """Mark, for each factor, the cells whose level does not occur in the fit."""
        data, unknown = self._variables(grid, np.ones(grid.shape, bool)), {}
        for factor, info in self._patsy_info().factor_infos.items():
            if info.type == "categorical":
                with self._explained("the future cells"):
                    value = factor.eval(info.state, data)
                    levels = value if hasattr(value, "shape") else getattr(value, "data", value)
                    unseen = ~pd.Series(levels).isin(info.categories).to_numpy().reshape(grid.shape)
                if unseen.any():
                    unknown[factor.name()] = unseen
        return unknown

    @contextmanager
    def _explained(self, where: str) -> Iterator[None]:
        """Turn whatever the formula's own code raises into an error that says what to do."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            cause = error.__cause__ or error
            if isinstance(cause, ModelError):
                raise cause from None
            origin = getattr(error, "origin", None)
            term = f"term {origin.relevant_code()}" if origin else f"formula {self.formula.text!r}"
            remedy = (
                "row, column and diagonal are the triangle's labels; origin, dev and calendar count "
                "from 0. Index your own data by cell, as in x[origin], and let them cover the future."
            )
            if "knots" in str(cause):
                remedy = "Give bs() an upper_bound= that covers the future, or use cr()."
            reason = str(getattr(cause, "message", cause)).rstrip(".")
            raise ModelError(
                f"The {term} cannot be evaluated on {where}: {reason}. {remedy}"
            ) from error

    def _column_names(self, info: Any) -> list[str]:
        """Replace patsy's column numbers in our own functions by what they stand for."""
        names = [_NUMPY_REPR.sub(r"\1\2", name) for name in info.column_names]
        for factor, about in info.factor_infos.items():
            code = short = factor.name()
            if re.fullmatch(r"hoerl\([^()]*\)", code):
                labels = hoerl_names(about.num_columns)
            elif code == "hankel(calendar)":
                free = self.diagonals[hankel_free(self.diagonals, self.seasons)]
                labels = [str(self.grid.calendar_label(int(t))) for t in free]
            elif re.fullmatch(r"(trend|steps)\(.*\)", code):
                term = next(iter(about.state["transforms"].values()))
                short, labels = term.term, term.labels
            else:
                continue
            pattern = re.compile(rf"(?:^|(?<=:)){re.escape(code)}(?:\[(\d+)\])?")
            for k, name in enumerate(names):
                if found := pattern.search(name):
                    label = labels[int(found[1] or 0)]
                    names[k] = f"{name[: found.start()]}{short}[{label}]{name[found.end() :]}"
        return names

    def _check_values(self) -> None:
        if not self.names:
            raise ModelError(f"The formula {self.formula.text!r} has no terms. Add at least one.")
        undefined = ~(self.sizes < 1e100)
        if undefined.any():
            cells = np.zeros(self.grid.shape, bool)
            cells[self.cells] = ~(_linalg.largest(self.matrix, 1) < 1e100)
            bad = [term for term, columns in self.terms.items() if undefined[columns].any()]
            raise ModelError(
                f"The term {listing(bad)} is not finite at {self.grid.name_cells(cells)}. origin, "
                "dev and calendar start at 0, so write np.log(dev + 1), for example."
            )

    def __getstate__(self) -> dict[str, Any]:
        # The rectangle is kept only if the formula could not be evaluated again on the other side.
        rectangles = {}
        if self.formula.variables:
            with suppress(ModelError):
                rectangles = {self.grid.shape[1]: self.on(self.grid)}
        return self.__dict__ | {"_info": None, "_rectangles": rectangles}


def _known(grid: Grid, unknown_by_term: dict[str, BoolArray]) -> BoolArray:
    return ~reduce(np.logical_or, unknown_by_term.values(), np.zeros(grid.shape, dtype=bool))


def standard_errors(gradient: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return the error of each quantity whose gradient in the coefficients is a row."""
    return np.sqrt(np.maximum(((gradient @ covariance) * gradient).sum(axis=1), 0.0))


# Rank: the columns of a design that the data cannot tell apart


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
    """Mark which columns of ``vectors`` are combinations of the columns of a full-rank matrix."""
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
    remedy = "Drop one of them, or simplify it."
    if re.search(r"diagonal|calendar", " ".join(aliased)):
        remedy += (
            " A calendar trend is the sum of an origin trend and a development trend, and "
            "hankel(calendar) gives each diagonal a level with no trend."
        )
    if any(re.search(r"\b(cr|cc|te)\(", term) and "constraints" not in term for term in aliased):
        remedy = (
            "The columns of a cr() spline add up to a constant, which the model has already. Write "
            "cr(..., constraints='center')."
        )
    raise ModelError(
        f"The terms {listing(aliased)} are aliased: the {matrix.shape[0]} cells in the fit cannot tell "
        f"their effects apart ({directions.shape[1]} coefficient(s) too many). {remedy}"
    )
